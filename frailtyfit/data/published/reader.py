"""The steps from a file to its life tables, in order."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from frailtyfit.core.errors import DataWarning, InputError, warn
from frailtyfit.data.graduation import CLOSE
from frailtyfit.data.published.checks import Built, best_table
from frailtyfit.data.published.choosing import Holdings
from frailtyfit.data.published.schedule import TableRecipe, TableRequest, calendar_years, schedules
from frailtyfit.data.spelling import label

T = TypeVar("T", bound=Built)
_CONSTRUCTORS = {
    "probability": "from_probabilities",
    "rate": "from_rates",
    "deaths": "from_deaths",
    "survivors": "from_survivors",
}


@dataclass
class TableReader:
    """The arguments of `LifeTable.read`. Each file is read once, however many tables are taken."""

    source: Any
    year: int | str | None = None
    sex: str | None = None
    exposures: Any = None
    columns: Mapping[str, str] | None = None
    per: float | None = None
    issue_age: float | None = None
    open_age: float | None = None
    last_expectancy: float | None = None
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of_every_year(cls, source: Any, options: Mapping[str, Any]) -> Self:
        if "year" in options:
            raise InputError("Every year is being read. Leave out year=, or read that one alone.")
        own = {x.name for x in dataclasses.fields(cls)} - {"source", "reading"}
        reading = {name: x for name, x in options.items() if name not in own}
        return cls(
            source, **{name: options[name] for name in own & options.keys()}, reading=reading
        )

    @property
    def _named(self) -> dict[str, str]:
        if not isinstance(self.columns, Mapping | None):
            raise InputError('columns= maps roles to names, as in columns={"rate": "Total"}.')
        return {role: label(name) for role, name in (self.columns or {}).items()}

    @functools.cached_property
    def _held(self) -> tuple[Holdings, Holdings | None]:
        held = Holdings.read(self.source, self._named, self.reading, self.year)
        if self.exposures is None:
            return held, None
        return held, Holdings.read(self.exposures, {}, self.reading, self.year, companion=True)

    def table(self, kind: type[T], year: int | str | None = None) -> T:
        """The table that was asked for, or that of another `year`. `kind` is `LifeTable`."""
        year = self.year if year is None else year
        request = TableRequest(year, self.sex, self._named, self.per, self.issue_age)
        return best_table(schedules(*self._held, request), functools.partial(self._build, kind))

    def tables_by_year(self, kind: type[T]) -> dict[int, T]:
        periods = calendar_years(self._held[0], self.sex)
        return {year: self.table(kind, period) for year, period in periods.items()}

    def _build(self, kind: type[T], schedule: TableRecipe) -> T:
        if self.open_age is not None and schedule.measure != "deaths":
            raise InputError("open_age= pools deaths and exposures, which this table lacks.")
        try:
            if (closed := schedule.closed_bands()) is not None:
                size, alive = closed
                if schedule.said_to_stop or self.last_expectancy is not None:
                    return self._without_open_age(kind, schedule, size)
                if size == len(schedule.table.ages) and self.open_age is None:
                    end = schedule.table.ages[-1] + schedule.widths()[-1]
                    warn(
                        DataWarning(
                            f"The table stops at age {end:g}, with {alive:.0%} alive. The last "
                            f"rate is carried on for ever, which overstates later life. {CLOSE}"
                        )
                    )
            if self.last_expectancy is not None and schedule.measure in ("deaths", "rate"):
                raise InputError(
                    "last_expectancy= is for a table of probabilities or survivors, or one with "
                    "no open age."
                )
            given = {"open_age": self.open_age, "last_expectancy": self.last_expectancy}
            options = schedule.options() | {name: x for name, x in given.items() if x is not None}
            build = getattr(kind, _CONSTRUCTORS[schedule.measure])
            return build(schedule.table.ages, schedule.table.values, **options)
        except InputError as error:  # the constructors' remedies, as options of `read`
            message = str(error).replace(
                "pass widths=", 'name a column with columns={"width": ...}'
            )
            scaling = "and divide by the base if they are per 100 or 1,000"
            raise InputError(
                message.replace(scaling, "or pass per= if they are per 1,000")
            ) from None

    def _without_open_age(self, kind: Any, schedule: TableRecipe, size: int) -> Any:
        """A table that stops, in which each band keeps its rate times its width as its hazard."""
        table, hazards = schedule.table.part(slice(size)), schedule.hazards()[:size]
        for age in table.ages[hazards < 0]:
            raise InputError(f"Column {schedule.column!r} is negative at age {age:g}. Correct it.")
        ages = np.append(table.ages, table.ages[-1] + schedule.widths()[size - 1])
        if self.open_age is not None:
            raise InputError(
                f"The rates stop at age {ages[-1]:g}, so open_age= would leave out the oldest. "
                "Close the table with last_expectancy= instead."
            )
        causes = {cause: np.append(x, x[-1]) for cause, x in table.causes.items()}
        stand_in = 1 / max(hazards[-1] / (ages[-1] - ages[-2]), 1e-6)  # never part of a result
        built = kind.from_probabilities(
            ages,
            np.append(-np.expm1(-hazards), 1),
            last_expectancy=stand_in if self.last_expectancy is None else self.last_expectancy,
            widths=np.append(table.widths, np.inf),
            causes=causes or None,
        )
        return dataclasses.replace(built, open_ended=self.last_expectancy is not None)
