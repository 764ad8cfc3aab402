"""Ages at which two populations change places (Shepard and Zeckhauser, 1980)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from frailtyfit.analyses.selection.sources import (
    JUST_AFTER_ZERO,
    Comparison,
    DrawnPopulation,
    one_each,
)
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import TableLike
from frailtyfit.data.columns import Columns
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Baseline
from frailtyfit.inference.draws import Source, recentred
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.interventions import Intervention, InterventionLike, as_intervention
from frailtyfit.projection.limits import limit_at_zero
from frailtyfit.projection.survival.scenarios import Scenarios

# What a model gives, or values tabulated by age.
Curve: TypeAlias = Source | Baseline | Mapping[float, float] | pd.Series
# For each measure, the relative difference below which rounding decides which is higher.
TIES = {"hazard": 1e-9, "survival": 1e-9, "remaining_life": 1e-7}
STEPS = 300
FINER = 200  # the points into which a bracket is cut, twice, before interpolating


@dataclass(frozen=True)
class _Tabulated:
    """Values joined by straight lines."""

    ages: Array
    values: Array

    @classmethod
    def read(cls, given: Mapping[Any, Any] | pd.Series) -> "_Tabulated":
        pairs = list(given.items())
        source = Columns({"age": [age for age, _ in pairs], "value": [x for _, x in pairs]})
        ages, values = source.numbers("age"), source.numbers("value")
        remedy = "Give one value an age: pick one sex or year first."
        source.refuse(pd.Index(ages).duplicated(), "age", "is repeated", remedy)
        if len(ages) < 2:
            raise InputError("Tabulated values need at least two ages.")
        return cls(np.sort(ages), values[np.argsort(ages)])

    @classmethod
    def rates(cls, table: LifeTable) -> "_Tabulated":
        """A table's rates at the middle of each band; the open band's, at its mean age."""
        ages, rates = np.array(table.ages), np.array(table.rates)
        middles = ages + np.append(np.diff(ages) / 2, 1 / (rates[-1] or 1))
        return cls(np.append(ages[0], middles), np.append(rates[0], rates))

    def at(self, t: Array) -> Array:
        return np.interp(t, self.ages, self.values)[None]


@dataclass(frozen=True)
class _Modelled:
    """A measure of a source's survivors, in each draw."""

    source: DrawnPopulation
    measure: str
    intervention: Intervention | None
    start: float | None

    @property
    def scenario(self) -> str:
        return "baseline" if self.intervention is None else "standardized"

    def end(self) -> float:
        """Roughly where its events are over."""
        if isinstance(self.source.draws.model, JointFrailty):
            raise InputError("Give until=, the last time at which to compare a JointFrailty.")
        last = self.source.last_time
        return self.source.centre().project(None, start=self.start, horizon=last).times[-1]

    def _pooled(self, t: Array) -> Array | None:
        """The measure without a forecast's integrals, if it needs none and nothing is amiss."""
        if self.measure == "remaining_life" or not isinstance(
            self.source.draws.model, SurvivalModel
        ):
            return None
        centre, rows = self.source.subjects(self.start, t[-1], self.intervention)
        found = []
        for subject in [centre] if rows is centre else [centre, rows]:
            state = Scenarios(subject).at(t)[self.scenario]
            if state.negative.any():
                return None
            found.append(state.hazard if self.measure == "hazard" else np.exp(state.log_survival))
        return recentred(found[0], found[-1])

    def at(self, t: Array) -> Array:
        # Both sides must give the same limit at time 0, or they would seem to cross just after it.
        probes = t if t[0] > 0 else np.append(JUST_AFTER_ZERO, t[1:])
        if (pooled := self._pooled(probes)) is not None:
            return pooled if t[0] > 0 else np.column_stack([limit_at_zero(pooled), pooled[:, 2:]])
        horizon = math.inf if self.measure == "remaining_life" else t[-1]
        projection = self.source.project(
            t, start=self.start, horizon=horizon, intervention=self.intervention
        )
        curves = projection.curves[self.scenario]
        if self.measure not in curves:
            raise unknown("measure, for this model, called", self.measure, curves.keys() & TIES)
        if self.measure == "remaining_life" and np.isinf(curves[self.measure][0]).all():
            raise InputError("Remaining life is infinite. Compare hazards or survival instead.")
        self.source.context.keep(projection.cautions)
        return curves[self.measure]


Side = _Tabulated | _Modelled


def crossovers(
    first: Curve,
    second: Curve | None = None,
    *,
    measure: str = "hazard",
    intervention: InterventionLike = None,
    from_age: float | None = None,
    until: float | None = None,
    targets: Sequence[TableLike | None] | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find the ages at which two populations' hazard, remaining life or survival cross.

    Args:
        first, second: Sources, or tabulated values as a Series or dictionary by age. Tabulated
            values, and a life table's rates (at mid-band), are joined by straight lines. Without
            `second`, the first is compared with itself under `intervention` or other `targets`.
        measure: "hazard", "remaining_life" or "survival".
        intervention: Applied to the second population, from `from_age`.
        from_age, until: The ages to search. By default: where both are tabulated, or else until
            nearly all events have happened. ``attrs["searched"]`` holds the range used.
        targets: A pair: the `target` of each population.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each crossing, with its `age`, the `value` there, and which population is
        `higher_after` it. With draws, `age_lower` and `age_upper` bound the ages around it at
        which the interval for the difference includes 0. A limit is infinite if that holds to the
        end of the search: the data then do not establish that the curves cross.

    Example:
        The second population starts with twice the hazard, but its people differ more.

        >>> import frailtyfit as ff
        >>> first = ff.Frailty(ff.Gompertz(1e-4, 0.09), ff.Gamma(0.1))
        >>> second = ff.Frailty(ff.Gompertz(2e-4, 0.09), ff.Gamma(0.5))
        >>> ff.selection.crossovers(first, second)["age"].round(1).tolist()
        [78.1]
    """
    if measure not in TIES:
        raise unknown("measure", measure, TIES)
    if second is None and intervention is None and targets is None:
        raise InputError("Give a second population, an intervention or a pair of targets.")
    given = [first, first if second is None else second]
    people = one_each("targets", targets, 2, "population")
    start = None if from_age is None else number("from_age", from_age, 0)
    sides: dict[int, Side] = {}
    for i, x in enumerate(given):
        if isinstance(x, Mapping | pd.Series):
            if people[i] is not None or (i and intervention is not None):
                raise InputError("Tabulated values take no target or intervention. Give a model.")
            sides[i] = _Tabulated.read(x)
        elif isinstance(x, LifeTable) and measure == "hazard" and intervention is None:
            sides[i] = _Tabulated.rates(x)
    rest = [i for i in (0, 1) if i not in sides]
    change = None if intervention is None else as_intervention(intervention)
    sources, people = [cast(Source, given[i]) for i in rest], [people[i] for i in rest]
    study = Comparison(sources, people, draws, seed, level, time_unit, change)
    for i, source in zip(rest, study.populations, strict=True):
        sides[i] = _Modelled(source, measure, change if i else None, start)
    pair, ages = _search_ages([sides[0], sides[1]], start, until)
    with np.errstate(all="ignore"):
        table = _found(pair, ages, study, TIES[measure])
    study.warn()
    table.attrs["searched"] = (float(ages[0]), float(ages[-1]))
    return table


def _search_ages(
    sides: list[Side], start: float | None, until: float | None
) -> tuple[list[Side], Array]:
    """The ages to look at, and the sides with both starting at the first of them."""
    knots = [x.ages for x in sides if isinstance(x, _Tabulated)]
    models = [x for x in sides if isinstance(x, _Modelled)]
    low = max(
        [
            -math.inf if start is None else start,
            *(x[0] for x in knots),
            *(x.source.start for x in models),
        ]
    )
    if until is not None:
        high = number("until", until, 0)
    else:
        high = math.inf if knots else max(replace(x, start=low).end() for x in models)
    high = min([high, *(x[-1] for x in knots), *(x.source.last_time for x in models)])
    if not low < high:
        raise InputError(
            f"There are no ages to compare: the search would start at {low:g} and end at {high:g}."
        )
    ages = np.concatenate([[low, high], *knots])
    if models:
        early = np.geomspace(1e-6, 0.1, STEPS // 5)
        ages = np.append(ages, low + (high - low) * np.append(np.arange(STEPS) / STEPS, early))
    sides = [replace(x, start=low) if isinstance(x, _Modelled) else x for x in sides]
    return sides, np.unique(ages[(ages >= low) & (ages <= high)])


def _gap(sides: list[Side], t: Array, tie: float) -> tuple[Array, Array]:
    """In each draw, the first less the second (0 for a tie), and the first."""
    a, b = (side.at(t) for side in sides)
    scale = np.minimum(np.abs(a), np.abs(b))
    return np.where(np.abs(a - b) > tie * scale, a - b, 0.0), a


def _zero(t: Array, y: Array, i: int) -> float:
    """Where the line from point i to the next reaches 0."""
    share = y[i] / (y[i] - y[i + 1]) if y[i] != y[i + 1] else 0.0
    return float(t[i] + (t[i + 1] - t[i]) * np.clip(np.nan_to_num(share, nan=1.0), 0, 1))


def _found(sides: list[Side], ages: Array, study: Comparison, tie: float) -> pd.DataFrame:
    centres = [
        replace(x, source=x.source.centre()) if isinstance(x, _Modelled) else x for x in sides
    ]
    gaps, values = _gap(sides, ages, tie)
    band = study.rows.summarise("gap", gaps, study.level)
    values = study.rows.summarise("value", values, study.level)["value"]
    gap, rows = band["gap"], []
    median = study.rows.posterior and study.rows.size > 1
    clear = np.flatnonzero(gap != 0)
    for i in clear[:-1][np.diff(np.sign(gap[clear])) != 0]:
        side, t, y, level, k = np.sign(gap[i]), ages, gap, values, i
        # A posterior's median is known only to its Monte Carlo error, so the grid will do.
        for _ in range(0 if median or not study.populations else 2):
            t = np.linspace(t[k], t[k + 1], FINER)
            y, level = (x[0] for x in _gap(centres, t, tie / 1000))
            k = max(int(np.argmax(np.append(side * y[:-1] <= 0, True))) - 1, 0)
        age = _zero(t, y, k)
        row: dict[str, Any] = {"age": age}
        if study.rows.size > 1:
            row |= _limits(ages, band, i, age)
        value = float(np.interp(age, t, level))
        rows.append(row | {"value": value, "higher_after": "second" if side > 0 else "first"})
    limits = ["age_lower", "age_upper"] if study.rows.size > 1 else []
    table = pd.DataFrame(rows, columns=["age", *limits, "value", "higher_after"])
    return table.astype(dict.fromkeys(["age", *limits, "value"], float))


def _limits(ages: Array, band: Mapping[str, Array], i: int, age: float) -> dict[str, float]:
    """The nearest ages before and after point i at which each population is clearly the higher."""
    before, after = band["gap_lower"], -band["gap_upper"]
    if band["gap"][i] < 0:
        before, after = after, before
    earlier, later = np.flatnonzero(before[: i + 1] > 0), i + np.flatnonzero(after[i + 1 :] > 0)
    return {
        "age_lower": min(_zero(ages, before, earlier[-1]), age) if len(earlier) else -math.inf,
        "age_upper": max(_zero(ages, after, later[0]), age) if len(later) else math.inf,
    }
