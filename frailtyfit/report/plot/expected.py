"""What a fitted `Frailty` or `Mixture` expects the data's own curves to be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.nonparametric import Records
from frailtyfit.likelihoods.survival import layout
from frailtyfit.likelihoods.survival.rows import RowHazards
from frailtyfit.populations.population import Population
from frailtyfit.projection.survival.forecast import recentred
from frailtyfit.projection.survival.profiles import Profiles, Target
from frailtyfit.projection.survival.scenarios import TINY

EXACT_ROWS, ROUGH_ROWS = 4000, 160  # rows averaged over at each time: for the centre, and for draws
CELLS = 500_000  # draws x rows x times worked on at once


class _FittedCurves:
    """The fitted model under some draws. Results are draws x profiles x times."""

    def __init__(self, draws: Draws, exact: bool) -> None:
        fitted: Any = draws.likelihood
        self.size, (self.structure, self.values) = draws.size, fitted.projected(draws.values, exact)

    def logs(self, profiles: Profiles, t: Array, cause: Any = None, dying: bool = False) -> Array:
        """Log survival to `t` or, if `dying`, the log density of an event from `cause`."""
        values = {name: np.reshape(x, (-1, 1, 1)) for name, x in self.values.items()}
        people = profiles.people(self.structure, self.values)
        hazards = RowHazards(
            NUMPY, Population(NUMPY, self.structure, values, people, 1e-200), cause
        )
        t = np.maximum(t, TINY)
        parts = [
            hazards.log_density(group, t, 1) if dying else hazards.log_survival(group, t)
            for group in self.structure.groups
        ]
        return np.broadcast_to(hazards.mixed(parts), (self.size, len(profiles), t.shape[-1]))


def _thinned(profiles: Profiles, rows: Array, weights: Array, most: int) -> Profiles:
    """The profiles at `rows`, or a systematic sample of them, with identical ones merged."""
    if len(rows) > most:
        running = weights.cumsum()
        rows = rows[running.searchsorted((np.arange(most) + 0.5) / most * running[-1])]
        weights = np.ones(most)
    return profiles.take(rows, weights).distinct()


class Expected:
    """Curves for any rows of the fitted cohort. Each has a row for every row of the draws."""

    def __init__(self, draws: Draws, records: Records) -> None:
        self.draws, self.fitted = draws, draws.likelihood
        cohort = draws.likelihood.data  # type: ignore[union-attr]
        self.records, target = records, Target(draws, cohort.table)
        target.structure()
        first = cohort.lower if cohort.kind == "exposures" else self.records.begin
        self.profiles = target.profiles(float(first.min()))
        self.centre, self.all = (
            _FittedCurves(draws.rows(slice(1)), True),
            _FittedCurves(draws, False),
        )

    def curves(self, rows: Array, times: Array, causes: Sequence[str]) -> Array:
        """The chance of an event from each cause (or from any) since `times[0]`.

        With a common start, this is the average of everyone's own curve. Under late entry no such
        cohort exists, so each step averages over those then at risk, as Kaplan-Meier does.
        """
        rows = rows[self.records.weight[rows] > 0]
        predictors = self.profiles.take(rows).people(self.centre.structure, self.centre.values)
        order = [x.ravel() for x in predictors.predictors.values()]
        rows = rows[np.lexsort([*order, self.profiles.stratum[rows]])]  # so that thinning is even
        cost = self.centre.structure.cost**0.5
        with np.errstate(all="ignore"):
            steps = self._steps(self.centre, rows, times, causes, int(EXACT_ROWS / cost))
            if self.draws.size > 1:
                rough = self._steps(self.all, rows, times, causes, max(int(ROUGH_ROWS / cost), 30))
                steps = recentred(steps, rough)
            total = steps.sum(axis=1, keepdims=True)
            drops = -np.diff(np.exp(-total.cumsum(axis=-1)), prepend=1)
            return np.insert((drops * np.nan_to_num(steps / total)).cumsum(axis=-1), 0, 0, axis=-1)

    def _steps(
        self, model: _FittedCurves, rows: Array, times: Array, causes: Sequence[str], most: int
    ) -> Array:
        """The pooled cumulative hazard over each step: draws x causes x steps."""
        records = self.records.take(rows)
        late, exit_ = records.begin.max() > records.begin.min(), records.exit
        people = _thinned(self.profiles, rows, records.weight, most)
        begun = model.logs(people, times[:1])
        steps = np.zeros((model.size, max(len(causes), 1), len(times) - 1))
        for k in range(len(times) - 1):
            ends = times[k : k + 2]
            if late:
                lived = np.minimum(exit_, ends[1]) - np.maximum(records.begin, ends[0])
                if not (here := lived * records.weight > 0).any():
                    continue
                people = _thinned(self.profiles, rows[here], (lived * records.weight)[here], most)
            alive = model.logs(people, ends).clip(-1e300)
            weights = np.log(people.weights)[:, None] - (alive[..., :1] if late else begun)
            before, after = special.logsumexp(alive + weights, axis=1).T
            steps[..., k] = (before - after).clip(0, 700)[:, None]
            if causes:
                middle, known = ends.mean(keepdims=True), model.structure.causes
                logs = [model.logs(people, middle, np.array(known.index(c)), True) for c in causes]
                flows = special.logsumexp(np.concatenate(logs, axis=-1) + weights, axis=1)
                steps[..., k] *= special.softmax(flows, axis=-1)
        return steps

    def deaths(self, chosen: Array, band: Array) -> Array:
        """For deaths and exposures: those expected in the `chosen` rows, summed by their `band`."""
        fitted: Any = self.fitted
        total = np.zeros((band.max(initial=-1) + 1, self.draws.size))
        cell = np.full(len(fitted.data), -1)
        cell[chosen] = band
        for block in layout.blocks(fitted, np.inf):
            bands: Any = block
            times, weights = (
                x.reshape(len(bands.units), -1) for x in (bands.times, bands.node_weights)
            )
            wanted = np.flatnonzero(cell[bands.units] >= 0)
            size = max(CELLS // (times.shape[1] * self.draws.size), 1)
            for start in range(0, len(wanted), size):
                part = wanted[start : start + size]
                rows = bands.units[part]
                cause = None if fitted.cause is None else fitted.cause[rows, None]
                with np.errstate(all="ignore"):
                    dying, living = (
                        special.logsumexp(
                            self.all.logs(self.profiles.take(rows), times[part], cause, dying),
                            axis=-1,
                            b=weights[part],
                        )
                        for dying in (True, False)
                    )
                    np.add.at(total, cell[rows], (np.exp(dying - living) * bands.exposure[part]).T)
        return total.T
