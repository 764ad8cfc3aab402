"""A known schedule of mortality by age."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import Description, FrozenMap
from frailtyfit.core.errors import DataWarning, InputError, number, warn
from frailtyfit.core.types import Numbers, TableLike, Unchecked
from frailtyfit.data.graduation import (
    CLOSE,
    FEW,
    AgeBands,
    extrapolated_expectancy,
    graduate,
    usable,
)

RADIX = 100_000
MAX_BANDS = 10_000
Ages: TypeAlias = Numbers | Sequence[str | float]
ByCause: TypeAlias = Mapping[str, Numbers] | pd.DataFrame


@dataclass(frozen=True, repr=False)
class LifeTable(Description):
    """A hazard that is constant from each age to the next, and after the last.

    Build one with `read` or a ``from_`` method. These reproduce the survivors at the edges of
    the source's bands, and cut an abridged table's bands into single years so that its
    person-years hold too. Every figure then follows from this one hazard.

    The ``from_`` methods share these arguments:

    - `ages`: where each band starts, or labels such as "1-4" and "85+". The last band is open.
    - `ax`: the mean years lived in each band by those who die in it. Without it, the shape within
      a wide band follows the slope between its neighbours.
    - `widths`: the bands' lengths, if they are so irregular that one looks like a gap.
    - `causes`: for each cause, numbers in proportion to its deaths in each band.

    Attributes:
        ages: The ages at which the hazard changes.
        rates: The hazard from each age on.
        causes: Each cause's part of `rates`.
        bands: The ages of the source's own rows, where `ages` is finer.
    """

    ages: Sequence[float]
    rates: Sequence[float]
    causes: Mapping[str, Sequence[float]] | None = None
    bands: Sequence[float] | None = None

    def __post_init__(self) -> None:
        ages = _listed("ages", self.ages)
        for earlier, later in itertools.pairwise(ages):
            if later <= earlier:
                raise InputError(f"Ages must rise, but age {later:g} follows age {earlier:g}.")
        rates = _listed("rates", self.rates, ages)
        causes = bands = None
        if self.causes is not None:
            if not isinstance(self.causes, Mapping) or not self.causes:
                raise InputError("causes must map each cause's name to its rates.")
            causes = FrozenMap({c: _listed(f"{c} rates", v, ages) for c, v in self.causes.items()})
            for i in np.flatnonzero(~np.isclose(np.sum([*causes.values()], 0), rates, 1e-9, 0)):
                raise InputError(f"At age {ages[i]:g} the causes do not add up to the rate.")
        if self.bands is not None:
            bands = _listed("bands", self.bands)
            if bands != tuple(age for age in ages if age in bands) or bands[0] != ages[0]:
                raise InputError("bands must be some of the ages, in order, from the first.")
        self._set(ages=ages, rates=rates, causes=causes, bands=None if bands == ages else bands)

    def __repr__(self) -> str:
        causes = f", {len(self.causes)} causes" if self.causes else ""
        return (
            f"LifeTable(ages {self.ages[0]:g} to {self.ages[-1]:g}+{causes}, "
            f"life expectancy {self.life_expectancy():.2f})"
        )

    @classmethod
    def from_rates(
        cls,
        ages: Ages,
        rates: Numbers | ByCause,
        *,
        ax: Numbers | None = None,
        widths: Numbers | None = None,
        causes: ByCause | None = None,
    ) -> Self:
        """From central death rates (mx), or a mapping from each cause to its rates."""
        bands = AgeBands.read(ages, widths)
        rates, parts = _by_cause(bands, "rates", rates, causes)
        size = usable(bands.ages, rates * bands.widths, "rates")
        return cls._graduated(bands, rates[:size], ax, parts, central=True)

    @classmethod
    def from_deaths(
        cls,
        ages: Ages,
        deaths: Numbers | ByCause,
        exposures: Numbers,
        *,
        open_age: float | None = None,
        ax: Numbers | None = None,
        widths: Numbers | None = None,
        causes: ByCause | None = None,
    ) -> Self:
        """From deaths (or a mapping from each cause to its deaths) and person-years.

        Ages from `open_age` up are pooled. By default, only the oldest ages that lack exposure
        or deaths are pooled with the last that has both.
        """
        bands = AgeBands.read(ages, widths)
        deaths, parts = _by_cause(bands, "deaths", deaths, causes)
        exposures = bands.column("exposures", exposures)
        rates = deaths / np.where(exposures > 0, exposures, np.nan)
        if open_age is None:
            size = usable(bands.ages, rates * bands.widths, "deaths and exposures")
        elif number("open_age", open_age) in bands.ages:
            size = int(np.searchsorted(bands.ages, open_age)) + 1
            for age in bands.ages[: size - 1][np.isnan(rates[: size - 1])]:
                raise InputError(f"There is no exposure at age {age:g}. Pass a lower open_age=.")
        else:
            raise InputError(f"open_age={open_age:g} is not an age at which a band starts.")
        pooled = (np.arange(len(rates)) >= size - 1) & ~np.isnan(deaths + exposures)
        if not exposures[pooled].sum() or not deaths[pooled].sum():
            raise InputError(
                f"There are no deaths, or no exposure, from age {bands.ages[size - 1]:g} on. "
                "Pass a lower open_age= to pool the last ages."
            )
        rates[size - 1] = deaths[pooled].sum() / exposures[pooled].sum()
        for part in parts.values():
            part[size - 1] = part[pooled].sum()
        return cls._graduated(bands, rates[:size], ax, parts, central=True)

    @classmethod
    def from_probabilities(
        cls,
        ages: Ages,
        probabilities: Numbers | ByCause,
        *,
        last_expectancy: float | None = None,
        ax: Numbers | None = None,
        widths: Numbers | None = None,
        causes: ByCause | None = None,
    ) -> Self:
        """From the probability of dying in each band (qx), or a mapping of them by cause.

        A last probability of 1 says nothing about the open band's hazard. That comes from
        `last_expectancy`, the remaining life at the last age, or from its `ax`; failing both,
        from the trend of the bands before it.
        """
        bands = AgeBands.read(ages, widths)
        dying, parts = _by_cause(bands, "probabilities", probabilities, causes, 1.0)
        return cls._from_dying(bands, dying, last_expectancy, ax, parts)

    @classmethod
    def from_survivors(
        cls,
        ages: Ages,
        survivors: Numbers,
        *,
        last_expectancy: float | None = None,
        ax: Numbers | None = None,
        widths: Numbers | None = None,
        causes: ByCause | None = None,
    ) -> Self:
        """From the number or share alive at each age (lx). See `from_probabilities`."""
        bands = AgeBands.read(ages, widths)
        alive = bands.column("survivors", survivors)
        for i in np.flatnonzero(np.isnan(alive)):
            raise InputError(f"The survivors have a gap at age {bands.ages[i]:g}. Fill it in.")
        for i in np.flatnonzero(np.diff(alive) > 0):
            raise InputError(
                f"Survivors rise from {alive[i]:g} at age {bands.ages[i]:g} to {alive[i + 1]:g} "
                f"at age {bands.ages[i + 1]:g}. Correct it: they can only fall."
            )
        if not alive[0]:
            raise InputError(f"There are no survivors at the first age, {bands.ages[0]:g}.")
        dying = np.divide(-np.diff(alive, append=0), alive, np.ones_like(alive), where=alive > 0)
        return cls._from_dying(bands, dying, last_expectancy, ax, _parts(bands, "causes", causes))

    @classmethod
    def read(
        cls,
        source: TableLike,
        *,
        year: int | str | None = None,
        sex: str | None = None,
        exposures: Annotated[TableLike | None, Unchecked] = None,
        columns: Mapping[str, str] | None = None,
        open_age: float | None = None,
        last_expectancy: float | None = None,
        **reading: Any,
    ) -> "LifeTable":
        """Read a Human Mortality Database file, a Social Security table, or any table by age.

        Args:
            source: Whatever `read_table` reads.
            year, sex: Which table to take, if the source holds several.
            exposures: The file of exposures that goes with an HMD file of deaths or rates.
            columns: Names that are not recognised, by role: "age", "rate", "probability",
                "survivors", "deaths", "exposure", "ax", "expectancy", "cause", "year" or "sex".
            open_age: As in `from_deaths`.
            last_expectancy: As in `from_probabilities`.
            **reading: Options of `read_table`.
        """
        from frailtyfit.data.mortality_files import read_schedule

        kind, ages, values, options = read_schedule(source, year, sex, exposures, columns, reading)
        if open_age is not None and kind != "deaths":
            raise InputError("open_age= pools deaths and exposures, which this table lacks.")
        if last_expectancy is not None and kind in ("deaths", "rates"):
            raise InputError("last_expectancy= is for a table of probabilities or survivors.")
        given = {"open_age": open_age, "last_expectancy": last_expectancy}
        options |= {name: value for name, value in given.items() if value is not None}
        return getattr(cls, f"from_{kind}")(ages, values, **options)

    @classmethod
    def read_years(cls, source: TableLike, **options: Any) -> "dict[int, LifeTable]":
        """The table of every calendar year in a file, for a model with a `background_year`.

        The options are those of `read`, such as `sex`. A period such as "1990-1994" is listed under
        its first year.
        """
        from frailtyfit.data.mortality_files import split_by_year

        return {year: cls.read(**arguments) for year, arguments in split_by_year(source, options)}

    @classmethod
    def _from_dying(
        cls,
        bands: AgeBands,
        dying: Array,
        expectancy: float | None,
        ax: Any,
        parts: dict[str, Array],
    ) -> Self:
        ends = np.flatnonzero(dying >= 1 - 1e-12)
        size = ends[0] + 1 if len(ends) else len(dying)
        with np.errstate(divide="ignore"):
            cumulative = -np.log1p(-dying[:size])
        size = usable(bands.ages[:size], cumulative, "probabilities")
        rates, last = cumulative[:size] / bands.widths[:size], size - 1
        alive, whole = math.exp(-cumulative[:last].sum()), size == len(dying)
        if last in ends and alive > FEW and (dying[size:] < 1).any():
            raise InputError(
                f"The probability is 1 at age {bands.ages[last]:g}, yet the table goes on. "
                "Correct it, or end the table there."
            )
        if expectancy is not None and whole:
            rates[last] = 1 / number("last_expectancy", expectancy, 0, strict=True)
        elif last in ends:
            lived = math.nan if ax is None else bands.column("ax", ax)[last]
            if not lived > 0 and not whole:
                lived = bands.widths[last] / 2  # all die within a closed band
            elif not lived > 0:
                if not last:
                    raise InputError(f"The table has only the age {bands.ages[0]:g}. {CLOSE}")
                lived = extrapolated_expectancy(bands.ages, rates[:last])
                if alive > FEW:
                    warn(
                        DataWarning(
                            f"{alive:.0%} reach the open age {bands.ages[last]:g}, and their "
                            f"remaining life was extrapolated as {lived:.3g}. {CLOSE}"
                        )
                    )
            rates[last] = 1 / lived
        elif whole and last and alive * (1 - dying[last]) > 10 * FEW:
            warn(
                DataWarning(
                    f"The table ends with {alive * (1 - dying[last]):.0%} alive, and the rate at "
                    f"age {bands.ages[last]:g} is carried on for ever. {CLOSE}"
                )
            )
        return cls._graduated(bands, rates, ax, parts, central=False)

    @classmethod
    def _graduated(
        cls, bands: AgeBands, rates: Array, ax: Any, parts: dict[str, Array], central: bool
    ) -> Self:
        starts = bands.ages[: len(rates)]
        lived = None if ax is None else bands.column("ax", ax)
        ages, hazards, owners = graduate(starts, rates, lived, central)
        causes = None
        if parts:
            total = np.sum([*parts.values()], axis=0)[owners]
            for i in np.flatnonzero(~(total > 0) & (np.array(hazards) > 0)):
                raise InputError(f"No cause accounts for the deaths at age {ages[i]:g}.")
            scale = np.divide(hazards, total, np.zeros(len(total)), where=total > 0)
            causes = {cause: (part[owners] * scale).tolist() for cause, part in parts.items()}
        return cls(ages, hazards, causes, starts.tolist())

    @functools.cached_property
    def _knots(self) -> tuple[Array, Array, Array, Array]:
        """The ages, with the rate, cumulative hazard and life expectancy at each."""
        ages, rates = np.array(self.ages), np.array(self.rates)
        widths = np.diff(ages)
        steps = rates[:-1] * widths
        remaining = np.append(widths * special.exprel(-steps), 0.0)
        remaining[-1] = 1 / rates[-1] if rates[-1] else math.inf
        for i in reversed(range(len(steps))):  # backwards, so that no survival underflows
            remaining[i] += math.exp(-min(steps[i], 700)) * remaining[i + 1]
        return ages, rates, np.append(0, np.cumsum(steps)), remaining

    def _locate(self, age: Any) -> tuple[Array, Array]:
        try:
            at = np.asarray(age, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"An age must be a number, not {age!r}.") from None
        if not (at >= self.ages[0]).all():
            raise InputError(f"The table starts at age {self.ages[0]:g}, so not {at.min():g}.")
        return at, np.searchsorted(self._knots[0], at, side="right") - 1

    def hazard(self, t: Numbers) -> Any:
        """The death rate at exact age `t`."""
        return self._knots[1][self._locate(t)[1]]

    def cumulative_hazard(self, t: Numbers) -> Any:
        """The hazard accumulated from the table's first age to age `t`."""
        (at, i), (ages, rates, cumulative, _) = self._locate(t), self._knots
        return cumulative[i] + rates[i] * np.where(rates[i] > 0, at - ages[i], 0)

    def survival(self, t: Numbers) -> Any:
        """The share of those alive at the table's first age who reach age `t`."""
        return np.exp(-self.cumulative_hazard(t))

    def life_expectancy(self, age: Numbers | None = None) -> Any:
        """The mean remaining life of those alive at `age`, by default the table's first."""
        at, i = self._locate(self.ages[0] if age is None else age)
        ages, rates, _, remaining = self._knots
        after = np.minimum(i + 1, len(ages) - 1)
        left = np.maximum(ages[after] - at, 0)
        steps = np.minimum(rates[i] * left, 700)
        return left * special.exprel(-steps) + np.exp(-steps) * remaining[after]

    def to_frame(self) -> pd.DataFrame:
        """The usual columns for 100,000 lives, in the source's bands: `rate` is dx / Lx."""
        ages, rates, cumulative, remaining = self._knots
        first = np.searchsorted(ages, self.bands or self.ages)
        owner = np.searchsorted(first, np.arange(len(ages)), side="right") - 1
        widths = np.diff(ages)
        lived = np.append(widths * special.exprel(-rates[:-1] * widths), remaining[-1])
        lived = np.add.reduceat(lived * np.exp(cumulative[first][owner] - cumulative), first)
        dying = np.append(-np.expm1(-np.diff(cumulative[first])), 1.0)
        alive = RADIX * np.exp(-cumulative[first])
        columns = {"age": ages[first], "rate": dying / lived, "qx": dying, "lx": alive}
        return pd.DataFrame(
            columns | {"dx": alive * dying, "Lx": alive * lived, "ex": remaining[first]}
        )


def _listed(name: str, values: Any, ages: Sequence[float] | None = None) -> tuple[float, ...]:
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{name} must be a list of numbers.")
    if len(values) > MAX_BANDS:
        raise InputError(f"There are {len(values):,} {name}, past the limit of {MAX_BANDS:,}.")
    if ages is None:
        return tuple(number(f"Each of the {name}", value, 0) for value in values)
    if len(values) != len(ages):
        raise InputError(f"There are {len(ages)} ages but {len(values)} {name}.")
    return tuple(number(f"The rate at age {a:g}", v, 0) for a, v in zip(ages, values, strict=True))


def _parts(bands: AgeBands, name: str, causes: Any) -> dict[str, Array]:
    if causes is None:
        return {}
    if not isinstance(causes, Mapping | pd.DataFrame) or not len(causes):
        raise InputError(f"{name} must map each cause's name to a number for each age.")
    return {str(cause): bands.column(f"{name} for {cause}", v) for cause, v in causes.items()}


def _by_cause(
    bands: AgeBands, name: str, values: Any, causes: Any, high: float = math.inf
) -> tuple[Array, dict[str, Array]]:
    """The all-cause column, and each cause's part."""
    if not isinstance(values, Mapping | pd.DataFrame):
        return bands.column(name, values, high), _parts(bands, "causes", causes)
    if causes is not None:
        raise InputError(f"The {name} are already by cause, so leave out causes=.")
    parts = _parts(bands, name, values)
    total = np.sum([*parts.values()], axis=0)
    total[np.isclose(total, high, 1e-12, 0)] = high
    return bands.column(name, total[np.argsort(bands.order)], high), parts
