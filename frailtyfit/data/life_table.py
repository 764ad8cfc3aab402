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
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import Numbers, TableLike, Unchecked
from frailtyfit.data.graduation import AgeBands, graduate, usable
from frailtyfit.data.table_columns import (
    cause_columns,
    dying_from_survivors,
    pooled_rates,
    rates_by_cause,
    rates_from_dying,
    total_and_causes,
)

RADIX = 100_000
MAX_BANDS = 10_000
Ages: TypeAlias = Numbers | Sequence[str | float]
ByCause: TypeAlias = Mapping[str, Numbers] | pd.DataFrame


@dataclass(frozen=True, repr=False)
class LifeTable(Description):
    """A population's mortality by age, as a hazard that is constant from each age to the next.

    Build one with `read` or a ``from_`` method. These reproduce the survivors at the edges of
    the source's bands, and cut an abridged table's bands into single years so that its
    person-years hold too. Every figure then follows from this one hazard. The constructor itself
    takes the rates exactly as they are given.

    Args:
        ages: The ages at which the hazard changes.
        rates: The hazard from each age on.
        causes: Each cause's part of `rates`.
        bands: The ages of the source's own rows, where `ages` is finer.
        open_ended: Whether the last rate holds for the rest of life. If not, the table stops at
            its last age: it gives survival that far, and no life expectancy.

    Example:
        >>> import frailtyfit as ff
        >>> ff.LifeTable([60, 70, 80], [0.01, 0.03, 0.12])
        LifeTable(ages 60 to 80+, life expectancy 22.92)
    """

    ages: Sequence[float]
    rates: Sequence[float]
    causes: Mapping[str, Sequence[float]] | None = None
    bands: Sequence[float] | None = None
    open_ended: bool = True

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
        if not isinstance(self.open_ended, bool):
            raise InputError(f"open_ended must be True or False, not {self.open_ended!r}.")
        self._set(ages=ages, rates=rates, causes=causes, bands=None if bands == ages else bands)

    def __repr__(self) -> str:
        causes = f", {len(self.causes)} causes" if self.causes else ""
        if not self.open_ended:
            return f"LifeTable(ages {self.ages[0]:g} to {self.ages[-1]:g}{causes}, no open age)"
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
        """Build a table from central death rates (mx): deaths per person-year.

        Args:
            ages: Where each band starts, or labels such as "1-4" and "85+". The last band is open.
            rates: The rate in each band, or a mapping from each cause to its rates.
            ax: The mean years lived in each band by those who die in it. Without it, the hazard
                within a wide band follows the slope between its neighbours.
            widths: The bands' lengths, if they are so irregular that one looks like a gap.
            causes: For each cause, numbers in proportion to its deaths in each band.

        Returns:
            The table.

        Example:
            >>> import frailtyfit as ff
            >>> table = ff.LifeTable.from_rates(["60-69", "70-79", "80+"], [0.01, 0.03, 0.12])
            >>> print(table.life_expectancy(70).round(1))
            14.8
        """
        bands = AgeBands.read(ages, widths)
        rates, parts = total_and_causes(bands, "rates", rates, causes)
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
        """Build a table from counts of deaths and the person-years in which they occurred.

        Args:
            ages: Where each band starts, or labels such as "1-4" and "85+". The last band is open.
            deaths: The deaths in each band, or a mapping from each cause to its deaths.
            exposures: The person-years in each band, for which a mid-year population serves.
            open_age: Ages from this one up are pooled. By default, only the oldest ages that lack
                exposure or deaths are pooled with the last that has both.
            ax: The mean years lived in each band by those who die in it. Without it, the hazard
                within a wide band follows the slope between its neighbours.
            widths: The bands' lengths, if they are so irregular that one looks like a gap.
            causes: For each cause, numbers in proportion to its deaths in each band.

        Returns:
            The table.

        Example:
            >>> import frailtyfit as ff
            >>> ff.LifeTable.from_deaths([90, 91, 92], [20, 18, 30], [100, 72, 60]).rates
            (0.2, 0.25, 0.5)
        """
        bands = AgeBands.read(ages, widths)
        deaths, parts = total_and_causes(bands, "deaths", deaths, causes)
        rates = pooled_rates(bands, deaths, bands.column("exposures", exposures), parts, open_age)
        return cls._graduated(bands, rates, ax, parts, central=True)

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
        """Build a table from the probability of dying in each band (qx).

        A last probability of 1 says nothing about the open band's hazard. That comes from
        `last_expectancy` or from its `ax`; failing both, from the trend of the bands before it.

        Args:
            ages: Where each band starts, or labels such as "1-4" and "85+". The last band is open.
            probabilities: One for each band, or a mapping from each cause to its probabilities.
            last_expectancy: The remaining life expectancy at the last age.
            ax: The mean years lived in each band by those who die in it. Without it, the hazard
                within a wide band follows the slope between its neighbours.
            widths: The bands' lengths, if they are so irregular that one looks like a gap.
            causes: For each cause, numbers in proportion to its deaths in each band.

        Returns:
            The table.

        Example:
            >>> import frailtyfit as ff
            >>> dying = [0.2, 0.25, 1]
            >>> table = ff.LifeTable.from_probabilities([90, 91, 92], dying, last_expectancy=3)
            >>> print(table.survival(92).round(2))
            0.6
        """
        bands = AgeBands.read(ages, widths)
        dying, parts = total_and_causes(bands, "probabilities", probabilities, causes, 1.0)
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
        """Build a table from the number or share alive at each age (lx).

        The open band is closed as in `from_probabilities`.

        Args:
            ages: Where each band starts, or labels such as "1-4" and "85+". The last band is open.
            survivors: How many are alive at the start of each band.
            last_expectancy: The remaining life expectancy at the last age.
            ax: The mean years lived in each band by those who die in it. Without it, the hazard
                within a wide band follows the slope between its neighbours.
            widths: The bands' lengths, if they are so irregular that one looks like a gap.
            causes: For each cause, numbers in proportion to its deaths in each band.

        Returns:
            The table.

        Example:
            >>> import frailtyfit as ff
            >>> alive = [1000, 800, 600]
            >>> table = ff.LifeTable.from_survivors([90, 91, 92], alive, last_expectancy=3)
            >>> print(table.life_expectancy().round(1))
            3.4
        """
        bands = AgeBands.read(ages, widths)
        dying = dying_from_survivors(bands, bands.column("survivors", survivors))
        return cls._from_dying(
            bands, dying, last_expectancy, ax, cause_columns(bands, "causes", causes)
        )

    @classmethod
    def read(
        cls,
        source: TableLike,
        *,
        year: int | str | None = None,
        sex: str | None = None,
        exposures: Annotated[TableLike | None, Unchecked] = None,
        columns: Mapping[str, str] | None = None,
        per: float | None = None,
        issue_age: float | None = None,
        open_age: float | None = None,
        last_expectancy: float | None = None,
        **reading: Any,
    ) -> "LifeTable":
        """Read a life table, or deaths and exposures by age, as its publisher laid it out.

        The tables are found among any titles and notes. Where the file holds more than one, the
        error lists them. Where it prints life expectancies, a gap from ours gives a warning.

        Args:
            source: Whatever `read_table` reads, or an XTbML file of the Society of Actuaries.
            year: Which year, period or birth cohort to take, such as 2019 or "2017-2019".
            sex: "female", "male" or "total", or the file's own label or code.
            exposures: The file of exposures that goes with a file of deaths or rates.
            columns: Headings that are not recognised or leave a choice, by role: "age", "rate",
                "probability", "survivors", "deaths", "exposure", "ax", "lived", "expectancy",
                "width", "end", "cause", "year" or "sex".
            per: The number of people that the rates or probabilities are for, such as 100000, if
                the file does not say.
            issue_age: For a select table, the age at selection. The table then starts there, and
                goes on with the ultimate rates. Without it, they alone are read.
            open_age: As in `from_deaths`.
            last_expectancy: The remaining life expectancy at the last age. It closes a table of
                probabilities or survivors, or any table that has no open age.
            **reading: Options of `read_table`, such as ``sheet`` and ``where``. Among the tables
                on one sheet, ``where={"table": "annuitant"}`` chooses by words from the title.

        Returns:
            The table.

        Example:
            >>> import frailtyfit as ff
            >>> ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=2010, sex="female")
            LifeTable(ages 0 to 109+, life expectancy 81.03)
        """
        from frailtyfit.data.published.reader import TableReader

        reader = TableReader(
            source,
            year,
            sex,
            exposures,
            columns,
            per,
            issue_age,
            open_age,
            last_expectancy,
            reading,
        )
        return reader.table(cls)

    @classmethod
    def read_years(cls, source: TableLike, **options: Any) -> "dict[int, LifeTable]":
        """Read the table of every calendar year in a file, for a model with a `background_year`.

        Args:
            source: As in `read`.
            **options: Those of `read`, such as ``sex``, apart from ``year``.

        Returns:
            The tables by year. A period such as "1990-1994" is listed under its first year.

        Example:
            >>> import frailtyfit as ff
            >>> list(ff.LifeTable.read_years(ff.load_dataset("us_life_tables"), sex="male"))
            [1950, 1980, 2010]
        """
        from frailtyfit.data.published.reader import TableReader

        return TableReader.of_every_year(source, options).tables_by_year(cls)

    @classmethod
    def _from_dying(
        cls,
        bands: AgeBands,
        dying: Array,
        expectancy: float | None,
        ax: Any,
        parts: dict[str, Array],
    ) -> Self:
        rates = rates_from_dying(bands, dying, expectancy, ax)
        return cls._graduated(bands, rates, ax, parts, central=False)

    @classmethod
    def _graduated(
        cls, bands: AgeBands, rates: Array, ax: Any, parts: dict[str, Array], central: bool
    ) -> Self:
        starts = bands.ages[: len(rates)]
        lived = None if ax is None else bands.column("ax", ax)
        ages, hazards, owners = graduate(starts, rates, lived, central)
        causes = rates_by_cause(ages, hazards, owners, parts) if parts else None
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
        self._check_reach(float(at.max(initial=0)), f"Age {at.max(initial=0):g}")
        return at, np.searchsorted(self._knots[0], at, side="right") - 1

    def _check_reach(self, age: float, what: str, alternative: str = "") -> None:
        """Refuse `what` needs mortality up to `age`, if the table stops before that."""
        if not self.open_ended and age > self.ages[-1]:
            raise InputError(
                f"The life table stops at age {self.ages[-1]:g}, with "
                f"{math.exp(-self._knots[2][-1]):.0%} alive and no open age. {what} needs later "
                "ages. Read it with last_expectancy=, the remaining life expectancy at that age "
                f"from another source{alternative}."
            )

    def hazard(self, t: Numbers) -> Any:
        """The death rate at exact age `t`.

        Args:
            t: An age, or an array of them.

        Returns:
            A number for each age.

        Example:
            >>> import frailtyfit as ff
            >>> table = ff.LifeTable([60, 70, 80], [0.01, 0.03, 0.12])
            >>> print(table.hazard([65, 90]))
            [0.01 0.12]
        """
        return self._knots[1][self._locate(t)[1]]

    def cumulative_hazard(self, t: Numbers) -> Any:
        """The hazard accumulated from the table's first age to age `t`.

        Args:
            t: An age, or an array of them.

        Returns:
            A number for each age.

        Example:
            >>> import frailtyfit as ff
            >>> table = ff.LifeTable([60, 70, 80], [0.01, 0.03, 0.12])
            >>> print(table.cumulative_hazard(75).round(2))
            0.25
        """
        (at, i), (ages, rates, cumulative, _) = self._locate(t), self._knots
        return cumulative[i] + rates[i] * np.where(rates[i] > 0, at - ages[i], 0)

    def survival(self, t: Numbers) -> Any:
        """The share of those alive at the table's first age who reach age `t`.

        Args:
            t: An age, or an array of them.

        Returns:
            A number for each age.

        Example:
            >>> import frailtyfit as ff
            >>> table = ff.LifeTable([60, 70, 80], [0.01, 0.03, 0.12])
            >>> print(table.survival([70, 80]).round(2))
            [0.9  0.67]
        """
        return np.exp(-self.cumulative_hazard(t))

    def life_expectancy(self, age: Numbers | None = None) -> Any:
        """The mean remaining life of those alive at `age`. It needs an open last band.

        Args:
            age: An age, or an array of them. By default it is the table's first.

        Returns:
            A number for each age.

        Example:
            >>> import frailtyfit as ff
            >>> table = ff.LifeTable([60, 70, 80], [0.01, 0.03, 0.12])
            >>> print(table.life_expectancy([60, 80]).round(1))
            [22.9  8.3]
        """
        self._check_reach(math.inf, "Life expectancy")
        at, i = self._locate(self.ages[0] if age is None else age)
        ages, rates, _, remaining = self._knots
        after = np.minimum(i + 1, len(ages) - 1)
        left = np.maximum(ages[after] - at, 0)
        steps = np.minimum(rates[i] * left, 700)
        return left * special.exprel(-steps) + np.exp(-steps) * remaining[after]

    def to_frame(self) -> pd.DataFrame:
        """The usual columns for 100,000 lives, in the source's bands.

        Returns:
            A row for each band, with `age`, `rate` (dx / Lx), `qx`, `lx`, `dx`, `Lx` and `ex`. What
            needs an open band is missing from a table that has none.

        Example:
            >>> import frailtyfit as ff
            >>> table = ff.LifeTable([60, 70, 80], [0.01, 0.03, 0.12])
            >>> table.to_frame()[["age", "qx", "ex"]].round(2)
                age    qx     ex
            0  60.0  0.10  22.92
            1  70.0  0.26  14.81
            2  80.0  1.00   8.33
        """
        ages, rates, cumulative, remaining = self._knots
        first = np.searchsorted(ages, self.bands or self.ages)
        owner = np.searchsorted(first, np.arange(len(ages)), side="right") - 1
        widths = np.diff(ages)
        lived = np.append(widths * special.exprel(-rates[:-1] * widths), remaining[-1])
        lived = np.add.reduceat(lived * np.exp(cumulative[first][owner] - cumulative), first)
        dying = np.append(-np.expm1(-np.diff(cumulative[first])), 1.0)
        alive = RADIX * np.exp(-cumulative[first])
        columns = {"age": ages[first], "rate": dying / lived, "qx": dying, "lx": alive}
        frame = pd.DataFrame(
            columns | {"dx": alive * dying, "Lx": alive * lived, "ex": remaining[first]}
        )
        if not self.open_ended:
            frame["ex"] = frame.loc[len(frame) - 1, ["rate", "qx", "dx", "Lx"]] = np.nan
        return frame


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
