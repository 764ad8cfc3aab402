"""Median survival and other quantiles for new rows, where `predict`'s curves cross a height."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import FrailtyfitWarning, InputError, warn
from frailtyfit.core.progress import counting_steps
from frailtyfit.core.types import Label, Numbers
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.panel import Panel
from frailtyfit.inference.draws import Source
from frailtyfit.inference.estimate import checked_level
from frailtyfit.inference.frailties.estimates import cautious_draws
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.crossings import checked_probabilities, first_crossings
from frailtyfit.projection.prediction import predict
from frailtyfit.projection.survival.row_risks import RowCurve, RowRisks
from frailtyfit.projection.target import TargetLike

# The highest curve reaches a height first.
BANDS = {
    "time": "cumulative_hazard",
    "time_lower": "cumulative_hazard_upper",
    "time_upper": "cumulative_hazard_lower",
}
EXACT_WORK = 400_000  # draws x quantiles, up to which every draw is evaluated throughout the search
REACH = 3.0  # tabulated bands cover cumulative hazards within this factor of the quantiles'
GRID_TIMES = 12  # spread evenly in logs, beside twice as many where the quantiles are thickest


class _RowSearch:
    """The quantiles of all rows, flattened so that a row's probabilities are together."""

    def __init__(self, risks: RowRisks, probabilities: Array) -> None:
        self.risks, count = risks, len(risks.index)
        self.row = np.arange(count).repeat(len(probabilities))
        self.goal = np.tile(-np.log1p(-probabilities), count)
        self.begin, self.all = risks.begin[self.row], np.arange(len(self.row))
        self.central = self.solve(risks.central, self.all, self.begin + 1)

    def solve(self, curve: RowCurve, cells: Array, guess: Array, factor: float = 1.0) -> Array:
        """When a `curve` reaches the goals of some `cells`, each multiplied by a `factor`."""

        def heights(which: Array, t: Array) -> Array:
            return curve(self.row[cells[which]], t[:, None])[:, 0]

        goal, end = factor * self.goal[cells], self.risks.last_time
        return first_crossings(heights, goal, self.begin[cells], end, guess)

    def grid(self) -> Array:
        """Times that cover the rows' likely limits."""
        around = [
            self.solve(self.risks.central, self.all, self.central, x) for x in (1 / REACH, REACH)
        ]
        times = np.concatenate([self.central, *around, [self.risks.last_time]])
        if not len(times := times[np.isfinite(times)]):
            return times
        even = np.geomspace(times.min(), times.max(), GRID_TIMES)
        thick = np.quantile(times, np.linspace(0, 1, 2 * GRID_TIMES))
        return np.union1d(even.clip(times.min(), times.max()), thick)


def _from_table(search: _RowSearch, grid: Array, band: Array) -> tuple[Array, Array]:
    """Where a `band`, known as rows x times of the `grid`, crosses; and which answers are sound.

    A band's ratio to the central curve changes slowly, so only that is interpolated.
    """
    risks, logs = search.risks, np.log(grid)
    with np.errstate(all="ignore"):
        ratios = np.log(band / risks.central(np.arange(len(band)), grid))
    known = np.isfinite(ratios)
    ratios = np.where(known, ratios, 0)

    def step_of(t: Array) -> Array:
        return np.searchsorted(grid, t).clip(1, len(grid) - 1)

    def curve(rows: Array, t: Array) -> Array:
        k, own = step_of(t), rows[:, None]
        along = ((np.log(t) - logs[k - 1]) / (logs[k] - logs[k - 1])).clip(0, 1)
        ratio = (1 - along) * ratios[own, k - 1] + along * ratios[own, k]
        return risks.central(rows, t) * np.exp(ratio)

    times = search.solve(curve, search.all, search.central)
    reached, k = np.minimum(times, risks.last_time), step_of(times)
    within = (grid[0] <= reached) & (reached <= grid[-1])
    return times, within & known[search.row, k - 1] & known[search.row, k]


def _times(search: _RowSearch, level: float, predicted: Callable[..., Any]) -> dict[str, Array]:
    """Each column, infinite where it is not reached. `predicted` gives `predict`'s table."""
    risks, draws, found = search.risks, search.risks.draws, {"time": search.central}
    if draws.size == 1:
        return found
    table = None
    if draws.size * len(search.all) > EXACT_WORK and len(grid := search.grid()) > 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FrailtyfitWarning)  # they are given for the quantiles
            table = predicted(times=grid)
    for name, column in BANDS.items():
        if name == "time" and not draws.posterior:
            continue
        times, sound = search.central.copy(), np.zeros(len(search.all), dtype=bool)
        if table is not None:
            times, sound = _from_table(
                search, grid, table[column].to_numpy().reshape(-1, len(grid))
            )
        exact = functools.partial(risks.summarised, column, level)
        times[~sound] = search.solve(exact, search.all[~sound], times[~sound])
        found[name] = times
    found["time_lower"] = np.minimum(found["time_lower"], found["time"])
    found["time_upper"] = np.maximum(found["time_upper"], found["time"])
    return found


def _on_event_times(times: Array, strata: Array, cohort: Cohort) -> Array:
    """Each time moved on to the next event in its stratum, where a Cox model's curve steps."""
    events = cohort.event.copy()
    for factor in (cohort.counts, cohort.weights):
        events &= True if factor is None else factor > 0
    stepped = np.empty(len(times))
    for stratum, own in pd.Series(strata).groupby(strata).indices.items():
        chosen = events if cohort.strata is None else events & (cohort.strata == stratum)
        steps = np.append(np.unique(cohort.lower[chosen]), np.inf)
        stepped[own] = steps[np.searchsorted(steps, times[own] * (1 - 1e-9))]
    return stepped


@counting_steps("finding quantiles")
def quantiles(
    source: Source,
    table: TargetLike = None,
    probabilities: Numbers = 0.5,
    *,
    from_age: float | str | None = None,
    start: float | str | None = None,
    frailty: float | str | None = None,
    group: int | str | None = None,
    cluster: Label = None,
    person: Label = None,
    path: Mapping[str, Any] | pd.DataFrame | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find median survival, or other quantiles, for people with given covariates.

    A quantile is the time at which survival in `predict` falls to 1 - probability, and its limits
    are where the band around that curve does. For a whole cohort, or for a model of another family,
    use `Forecast.quantiles`.

    Args:
        source: A `Frailty` or `Mixture` with every parameter fixed, a result, or a `LifeTable`.
        table: A table of covariates, or a dictionary for one person.
        probabilities: Chances of the event, from any cause, by then. 0.25 is the first quartile.
        from_age, start, frailty, group, cluster, person: What else is known of each row, as in
            `predict`.
        path: How covariates change with time, as in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `row` of the table and `probability`, with the `time` on the model's clock,
        and with uncertainty `time_lower` and `time_upper`. They are infinite if so many never have
        the event. Under a Cox baseline they are times of events; one that follow-up does not reach
        is NaN, or infinite if it is an upper limit.

    Example:
        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> medians = ff.quantiles(fit, pd.DataFrame({"sex": [1, 2]}))
        >>> medians["time"].round().tolist()
        [24.0, 115.0]
    """
    level, wanted = checked_level(level), checked_probabilities(probabilities)
    drawn = cautious_draws(source, draws, seed, averaged=True).in_unit(time_unit)
    if not isinstance(drawn.leading.model, SurvivalModel) or isinstance(table, Panel):
        raise InputError(
            "quantiles is for a Frailty or Mixture, and a table of covariates. For other models, "
            "use assess(source, target=...).quantiles()."
        )
    known: dict[str, Any] = {"from_age": from_age, "start": start, "frailty": frailty}
    known |= {"group": group, "cluster": cluster, "person": person, "path": path}
    risks = RowRisks(drawn, table, **known)
    search = _RowSearch(risks, wanted)
    settings: dict[str, Any] = {"draws": draws, "seed": seed, "time_unit": time_unit}
    predicted = functools.partial(predict, source, table, level=level, **known, **settings)
    found = _times(search, level, predicted)
    if risks.stepped:
        cohort, strata = drawn.likelihood.data, risks.strata[search.row]  # type: ignore[union-attr]
        found = {name: _on_event_times(x, strata, cohort) for name, x in found.items()}
    reached = found["time"][np.isfinite(found["time"])]
    # A Cox quantile lies within its own stratum's follow-up, however late those of others are.
    furthest = np.min if risks.stepped else np.max
    end = furthest(reached) if len(reached) else min(risks.begin.min(), risks.last_time)
    for caution in risks.cautions(float(end)):
        warn(caution)
    if risks.last_time < np.inf:
        unknown = {name: x for name, x in found.items() if name != "time_upper"}
        found |= {name: np.where(np.isinf(x), np.nan, x) for name, x in unknown.items()}
    front = {
        "row": risks.index.to_flat_index().repeat(len(wanted)),
        "probability": np.tile(wanted, len(risks.index)),
    }
    return pd.DataFrame(front | found)
