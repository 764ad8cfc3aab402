"""A known background hazard: one for everybody, or one for each sex and calendar year.

People age as the calendar moves on, so each follows a diagonal of the Lexis diagram. A year's table
holds until that of the next year listed, and the last holds for ever.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.ages import LAST_TABULATED
from frailtyfit.data.life_table import LifeTable
from frailtyfit.data.spelling import label
from frailtyfit.hazards.base import Baseline, Parameter, Values
from frailtyfit.hazards.flexible import Piecewise

# One hazard, or a dictionary of them by group or by calendar year, or by group and then year.
Background: TypeAlias = LifeTable | Baseline | Mapping[Any, Any]
COLUMNS = ("background_age", "background_by", "background_year")
SETTINGS = ("background", *COLUMNS)
YEARS = (1500, 2500)  # a number outside these is not a calendar year
BY_YEAR = "{1990: table, 2000: table}"


class WithBackground(Protocol):
    background: Any
    background_age: str | None
    background_by: str | None
    background_year: str | None


def background_settings(model: object) -> dict[str, Any]:
    """The arguments that give another model the same background."""
    return {name: getattr(model, name) for name in SETTINGS}


def background_columns(model: object) -> list[str]:
    """The columns that say which part of the background applies to each person."""
    return [column for name in COLUMNS if (column := getattr(model, name, None)) is not None]


def hazards_in(background: Any) -> Iterator[Any]:
    """Every life table or baseline that a background holds."""
    if isinstance(background, Mapping):
        for part in background.values():
            yield from hazards_in(part)
    elif background is not None:
        yield background


def first_table(background: Any) -> LifeTable | None:
    """One of a background's life tables, if that is what it is made of."""
    first = next(hazards_in(background), None)
    return first if isinstance(first, LifeTable) else None


def table_baseline(table: LifeTable, scale: float) -> Piecewise:
    """A life table's hazard on a clock with `scale` units to a year of age.

    Before its first age, the first rate stands in.
    """
    ages, rates = np.multiply(table.ages, scale), np.divide(table.rates, scale)
    return Piecewise(ages[1:].tolist(), rates.tolist())


class TablesByYear(FrozenMap[LifeTable]):
    """Life tables in order of calendar year. There may be too many to print."""

    def __repr__(self) -> str:
        years = list(self)
        if len(years) <= 2:
            return super().__repr__()
        ends = [f"{year!r}: {self[year]!r}" for year in (years[0], years[-1])]
        return f"{{{ends[0]}, ... {len(years) - 2} more ..., {ends[1]}}}"


def _one_hazard(value: Any) -> Any:
    if isinstance(value, Mapping):
        raise InputError(
            "A dictionary of backgrounds needs the column that picks from it: background_by= for "
            "groups such as the sexes, background_year= for calendar years, or both for "
            f'{{"f": {BY_YEAR}, "m": ...}}.'
        )
    if isinstance(value, type) and issubclass(value, Baseline):
        raise InputError(f"Write {value.__name__}(), with its parentheses.")
    if not isinstance(value, LifeTable | Baseline):
        raise InputError(f"Expected a LifeTable or a fixed baseline as background, not {value!r}.")
    if isinstance(value, LifeTable):
        value._check_reach(np.inf, "A background")
    if isinstance(value, Baseline) and any(p.value is None for p in value.parameters()):
        raise InputError(
            "A background is known, so give all its parameters. To estimate a constant one, use "
            "GompertzMakeham()."
        )
    return value


def _labelled(value: Any, setting: str, example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{setting} needs a dictionary of backgrounds, such as {example}.")
    labelled = {label(key): part for key, part in value.items()}
    if len(labelled) < len(value):
        raise InputError(f"The background has two entries for one of {listing(labelled)}.")
    return labelled


def _by_year(value: Any) -> TablesByYear:
    tables = _labelled(value, "background_year", BY_YEAR)
    for year, table in tables.items():
        if not (year.isdecimal() and YEARS[0] <= int(year) <= YEARS[1]):
            raise InputError(
                f"With background_year the tables go by calendar year, as in {BY_YEAR}, and "
                f"{year!r} is not one. For groups too, give background_by, and each group's own "
                "dictionary of years."
            )
        if not isinstance(table, LifeTable) or table.ages[-1] > LAST_TABULATED:
            raise InputError(f"The background for {year} must be a LifeTable with ages in years.")
        table._check_reach(np.inf, "A background")
    return TablesByYear(dict(sorted(tables.items())))


def checked_background(model: WithBackground) -> Any:
    """A model's background in a form that cannot change, if it suits the columns named."""
    for name in COLUMNS:
        if (column := getattr(model, name)) is None:
            continue
        if model.background is None:
            raise InputError(f"{name} needs a background, such as a LifeTable.")
        if isinstance(column, list | tuple):
            raise InputError(f"{name} is the name of one column. Join several into one first.")
    if model.background is None:
        return None
    one_group = _one_hazard if model.background_year is None else _by_year
    if model.background_by is None:
        return one_group(model.background)
    groups = _labelled(model.background, "background_by", '{"f": women, "m": men}')
    checked = FrozenMap({name: one_group(groups[name]) for name in sorted(groups)})
    in_years = {
        isinstance(x, LifeTable) and x.ages[-1] <= LAST_TABULATED for x in hazards_in(checked)
    }
    if len(in_years) > 1:
        raise InputError(
            "The groups' backgrounds must share a unit of age. Give life tables in years for all "
            "of them, or baselines for all."
        )
    return checked


@dataclass(frozen=True)
class StartingAges:
    """Each row's age at time 0, with what else decides its background. Index it as an array.

    Attributes:
        values: The ages, on the clock. They are 0 where time is age.
        group: Each row's position among the background's groups.
        year: The calendar year at time 0, with its fraction.
    """

    values: Array
    group: Array | None = None
    year: Array | None = None

    def changed(self, change: Callable[[Array], Array]) -> "StartingAges":
        """The same `change` made to each array."""
        group, year = (None if x is None else change(x) for x in (self.group, self.year))
        return StartingAges(change(self.values), group, year)

    def __getitem__(self, index: Any) -> "StartingAges":
        return self.changed(lambda x: x[index])


def _later(origin: Array, t: Array) -> Array:
    """`origin` + `t`. From a whole age, a moment after a birthday is not rounded back onto it."""
    total, whole = origin + t, origin % 0.25 == 0  # a year of 365.25 days is whole too
    return np.where(whole & (total - origin < t), np.nextafter(total, np.inf), total)


class _ByAge:
    """A baseline on the clock of age."""

    def __init__(self, baseline: Baseline) -> None:
        self.baseline, self.values = baseline, baseline._fixed()

    def log_hazard(self, t: Array, age: Array, year: Array | None) -> Array:
        return self.baseline.log_hazard(Namespace(), _later(age, t), self.values)

    def cumulative(self, t: Array, age: Array, year: Array | None) -> Array:
        now, before = (
            np.exp(self.baseline.log_cumulative(Namespace(), x, self.values))
            for x in (age + t, age + 1e-300)
        )
        return now - before


class _ByAgeAndYear:
    """Life tables by calendar year, on a clock with `scale` units to a year.

    Along a diagonal the cumulative hazard is that of the table in force, plus what was carried over
    at each change of table. That carry is piecewise linear in the date of birth, so it is worked
    out once, and the cost of a row does not grow with the number of years.
    """

    def __init__(self, tables: Mapping[str, LifeTable], scale: float) -> None:
        self.scale, self.first = scale, int(next(iter(tables)))
        ages = np.unique([0, *(age for table in tables.values() for age in table.ages)])
        rates = [table.hazard(ages.clip(table.ages[0])) for table in tables.values()]
        self.ages, self.rates = ages * scale, np.divide(rates, scale)
        steps = self.rates[:, :-1] * np.diff(self.ages)
        self.before = np.insert(steps.cumsum(axis=1), 0, 0, axis=1)
        self.changes = self._date(np.array([int(year) for year in tables][1:], dtype=float))
        births = np.unique(np.append(self.changes[:, None] - self.ages, 0))
        self.births = np.concatenate([[births[0] - scale], births, [births[-1] + scale]])
        ending, age = np.arange(len(self.changes))[:, None], self.changes[:, None] - self.births
        carried = self._within(ending, age.clip(0)) - self._within(ending + 1, age.clip(0))
        self.carried = np.insert(carried.cumsum(axis=0), 0, 0, axis=0)

    def _date(self, year: Any) -> Array:
        return (year - self.first) * self.scale

    def _within(self, table: Array, age: Array) -> Array:
        """The hazard accumulated from birth to `age`, had one table held throughout."""
        band = np.searchsorted(self.ages[1:], age)
        return self.before[table, band] + self.rates[table, band] * (age - self.ages[band])

    def log_hazard(self, t: Array, age: Array, year: Array | None) -> Array:
        table = np.searchsorted(self.changes, _later(self._date(year), t))
        return np.log(self.rates[table, np.searchsorted(self.ages[1:], _later(age, t))])

    def cumulative(self, t: Array, age: Array, year: Array | None) -> Array:
        date = self._date(year)
        knot = np.searchsorted(self.births[1:-1], date - age)
        share = (date - age - self.births[knot]) / np.diff(self.births)[knot]

        def since_birth(elapsed: Array | float) -> Array:
            table = np.searchsorted(self.changes, date + elapsed)
            low, high = self.carried[table, knot], self.carried[table, knot + 1]
            return self._within(table, age + elapsed) + (low + share * (high - low))

        return since_birth(t) - since_birth(0.0)


def _schedule(part: Any, scale: float) -> _ByAge | _ByAgeAndYear:
    if isinstance(part, Mapping):
        return _ByAgeAndYear(part, scale)
    return _ByAge(table_baseline(part, scale) if isinstance(part, LifeTable) else part)


@dataclass(frozen=True, repr=False)
class _PersonalBackground(Baseline):
    """A background that differs between people, so that it is read along their `StartingAges`.

    Attributes:
        groups: The background of each group, in order.
        scale: How many units of the clock make one of the tables' units of age.
    """

    groups: tuple[Any, ...]
    scale: float

    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        raise InputError("The background differs between people, so give them as target=.")

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return self.log_hazard(xp, t, p)

    @functools.cached_property
    def _schedules(self) -> list[_ByAge | _ByAgeAndYear]:
        return [_schedule(part, self.scale) for part in self.groups]

    def _breakpoints(self) -> list[float]:
        """The ages at which any group's hazard steps, if the year plays no part."""
        by_age = [x.baseline for x in self._schedules if isinstance(x, _ByAge)]
        return sorted({age for baseline in by_age for age in baseline._breakpoints()})

    def _begins(self) -> float:
        return max((x._begins() for x in self.groups if isinstance(x, Baseline)), default=0.0)

    def _along(self, curve: str, t: Array, people: StartingAges) -> Array:
        if people.group is None:
            return getattr(self._schedules[0], curve)(t, people.values, people.year)
        shape = np.broadcast_shapes(np.shape(t), people.values.shape)
        result, t = np.empty(shape), np.broadcast_to(t, shape)
        for group in np.flatnonzero(np.bincount(people.group.ravel())):
            own = np.broadcast_to(people.group == group, shape)
            these = people.changed(lambda x: np.broadcast_to(x, shape))[own]
            result[own] = getattr(self._schedules[group], curve)(t[own], these.values, these.year)
        return result


@functools.lru_cache(maxsize=8)
def _personal(groups: tuple[Any, ...], scale: float) -> _PersonalBackground:
    return _PersonalBackground(groups, scale)


def background_baseline(model: WithBackground, scale: float) -> Baseline:
    """The background as one term of a hazard, on a clock with `scale` units to a year of age."""
    background = model.background
    if not background_columns(model):
        tabulated = isinstance(background, LifeTable)
        return table_baseline(background, scale) if tabulated else background
    grouped = model.background_by is not None
    return _personal(tuple(background.values()) if grouped else (background,), scale)


def known_log_hazard(baseline: Any, t: Array, people: StartingAges) -> Array:
    """The log hazard of a `background_baseline` for some people, at times on the clock."""
    return baseline._along("log_hazard", t, people)


def known_cumulative(baseline: Any, t: Array, people: StartingAges) -> Array:
    """What it adds up to from time 0."""
    return baseline._along("cumulative", t, people)
