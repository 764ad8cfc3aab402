"""The Brier score: the mean squared error of predicted survival, weighted for censoring."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from frailtyfit.analyses.scoring.censoring import CensoringWeights
from frailtyfit.analyses.scoring.inputs import scored
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import warn
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import Numbers
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.draws import Draws, Source
from frailtyfit.inference.frailties.conditional import runs
from frailtyfit.projection.assessment import checked_times
from frailtyfit.projection.survival.row_risks import RowRisks

PANELS = 100  # of the integral over time, each with Gauss's two points
GAUSS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
CELLS = 500_000  # rows x times worked on at once
QUARTILES = [0.25, 0.5, 0.75]


class SquaredErrors:
    """The score at some `times`, and its mean over time up to each, as sums over rows."""

    def __init__(self, weights: CensoringWeights, times: Array) -> None:
        self.weights, start = weights, weights.start
        edges = np.union1d(np.linspace(start, times[-1], PANELS + 1)[:-1], times)
        nodes = (edges[:-1, None] + np.diff(edges)[:, None] * GAUSS).ravel()
        self.grid, widths = np.append(times, nodes), np.diff(edges).repeat(2) / 2
        self._averaging = (nodes[:, None] < times) * widths[:, None] / (times - start)
        self._of_events, self._of_survivors = weights.of_events(), weights.of_survivors(self.grid)

    def _total(self, chosen: Array, predicted: Callable[[slice], Array]) -> Array:
        """Two rows: the part that some of the weights' rows have in the score, and in its mean."""
        total, grid = np.zeros(len(self.grid)), self.grid
        for some in with_progress(runs(np.full(len(chosen), len(grid)), CELLS), "groups of people"):
            own, survival = self.weights.records.take(chosen[some]), predicted(some)
            dead = own.event[:, None] & (own.exit[:, None] <= grid)
            alive = (own.begin[:, None] < grid) & (grid <= own.exit[:, None]) & ~dead
            total += (own.weight * self._of_events[chosen[some]]) @ (dead * survival**2)
            total += own.weight @ (alive * (1 - survival) ** 2) * self._of_survivors
        at_times, at_nodes = np.split(total, [self._averaging.shape[1]])
        return np.array([at_times, at_nodes @ self._averaging])

    def of_model(self, risks: RowRisks, chosen: Array) -> Array:
        """Under a model, whose `risks` have a row for each of those `chosen`."""
        rows = np.arange(len(chosen))
        return self._total(chosen, lambda some: np.exp(-risks.central(rows[some], self.grid)))

    def of_null(self, chosen: Array, fitted_to: Array | float = 1.0) -> Array:
        """Under the Kaplan-Meier curve of the rows that are marked, which ignores covariates."""
        curve = self.weights.survival(self.grid, fitted_to)
        return self._total(chosen, lambda _: curve)

    def risks(self, centre: Draws, cohort: Cohort, chosen: Array) -> RowRisks:
        """The people behind those `chosen`, with their covariates as they first were."""
        table = cohort.table.take(self.weights.opening[chosen])
        return RowRisks(centre, table, from_age=self.weights.start or None)


def brier_score(
    source: Source,
    cohort: Cohort | None = None,
    *,
    times: Numbers | None = None,
    from_age: float | None = None,
) -> pd.DataFrame:
    """Score predicted survival by its mean squared error, weighted for censoring.

    Survival is freedom from any event, or from the first if they recur. It is predicted from each
    person's first covariates, and knows nothing of their cluster. The weights take censoring and
    entry to be unrelated to the covariates (Graf et al., 1999).

    Args:
        source: A result, or a `Frailty` or `Mixture` with every parameter fixed.
        cohort: New people to score. By default those fitted, which flatters the model: see
            `cross_validate`.
        times: The times at which to score. By default, the quartiles of the times of the events.
        from_age: Score predictions for those alive at this time. By default it is the first entry
            or, under late entry, the time when ten people are at risk.

    Returns:
        A row for each `time`. `brier` is the score, where lower is better, and `null` that of the
        cohort's Kaplan-Meier curve. `integrated` and `integrated_null` are their means over time,
        from ``attrs["start"]`` until then.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ff.brier_score(fit, times=[30, 90])[["time", "brier", "null"]].round(2)
           time  brier  null
        0  30.0   0.15  0.21
        1  90.0   0.17  0.25
    """
    centre, cohort = scored(source, cohort, "brier_score")
    weights, given = CensoringWeights(cohort, from_age), checked_times(times)
    wanted = weights.event_quantiles(QUARTILES) if given is None else weights.checked(given)
    errors, everyone = SquaredErrors(weights, wanted), np.arange(len(weights.rows))
    risks = errors.risks(centre, cohort, everyone)
    for caution in risks.cautions(wanted[-1]):
        warn(caution)
    model, null = errors.of_model(risks, everyone), errors.of_null(everyone)
    columns = {"brier": model[0], "null": null[0], "integrated": model[1]}
    table = pd.DataFrame({"time": wanted, **columns, "integrated_null": null[1]})
    table.attrs = {"start": weights.start, "time_unit": centre.time_unit}
    return table
