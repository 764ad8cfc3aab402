"""Repeated measurements of risk factors, with each person's death or censoring."""

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, as_list, listing, number, unknown, warn
from frailtyfit.core.types import Labels, TableLike
from frailtyfit.data.ages import OLDEST
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import build_design, formula_columns
from frailtyfit.data.faults import fault_in
from frailtyfit.data.indicators import CENSORED, NO, YES, censoring_label, marks_censoring
from frailtyfit.data.spelling import SHEET_ERRORS, is_blank, label, numeric_twins, spells_number
from frailtyfit.data.storing import from_storable, storable
from frailtyfit.data.ties import restore_ties
from frailtyfit.data.value_labels import by_label, codes_behind

PER_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}
AGE_SLACK = 1.5  # ages in whole years can stray this far from the time between visits


class Panel:
    """Repeated measurements of risk factors until death or censoring, for `RiskDynamics`.

    The table has a row for each person and visit. People enter at their first visit, at any age.

    Args:
        source: A table, or the path of one.
        id: The column that identifies people.
        time: The time of the visit: an age, or with `age` the time since enrolment.
        exit: The time of death or censoring, on the same clock.
        event: How follow-up ended. It and `exit` may be on any or all of a person's rows. Both are
            None for people to predict for, who are then censored at their last visit.
        factors: The risk factors: a list of columns, or a dictionary from names to columns or
            expressions, as in ``{"log_bili": "log(bili)"}``. Empty cells are missing measurements.
            The default is every other numeric column.
        causes: A dictionary from the values of `event` to causes of death; several values may share
            a cause. By default each value is a cause, and a lone 1 is called "death".
        censored: The value, or list of values, of `event` that means alive at `exit`. By default 0,
            and words such as "censored", "alive" and "no".
        age: The column with the age in years, either at time 0 or at each visit.
        unit: The unit of `time` and `exit`, if they are to be turned into years: "days", "weeks",
            "months", or how many make a year.
        **options: Those of `read_table`.

    Attributes:
        factors: The names of the risk factors.
        causes: The names of the causes of death.

    Example:
        >>> import frailtyfit as ff
        >>> panel = ff.Panel(
        ...     ff.load_dataset("pbcseq"), time="day", exit="futime", event="status", age="age",
        ...     unit="days", causes={1: "transplant", 2: "death"}, factors=["albumin"]
        ... )
        >>> panel.n, panel.events
        (312, 169)
    """

    def __init__(
        self,
        source: TableLike,
        *,
        id: str = "id",
        time: str = "time",
        exit: str | None = "exit",
        event: str | None = "event",
        factors: Sequence[str] | Mapping[str, str] | None = None,
        causes: Mapping[Any, str] | None = None,
        censored: Labels | None = None,
        age: str | None = None,
        unit: str | float = "years",
        **options: Any,
    ) -> None:
        columns = Columns(source, **options)
        if not len(columns.table):
            raise InputError("The table has no rows.")
        if isinstance(unit, str) and unit not in PER_YEAR:
            raise unknown("unit", unit, PER_YEAR)
        per_year = PER_YEAR[unit] if isinstance(unit, str) else number("unit", unit, 0, strict=True)
        person, ids = columns.labels(id)
        people = _RowOwners(columns, person, ids)
        self.causes: tuple[str, ...] = ()
        if exit is None and event is None:
            times = restore_ties([columns.numbers(time)])[0]
            exits, cause = people.extremes(times)[1], np.full(len(ids), -1)
        elif exit is None or event is None:
            raise InputError("Name both exit and event, or give None for both if there is no end.")
        else:
            times, exits = restore_ties(
                [columns.numbers(time), columns.numbers(exit, allow_missing=True)]
            )
            exits = people.single(exit, exits)
            codes, self.causes = _causes(columns, event, causes, censored)
            cause = people.single(event, codes).astype(int)
        order = np.lexsort((times, person))
        _check_visits(people, time, order, times, exits, cause)
        first = order[np.flatnonzero(np.diff(person[order], prepend=-1))]
        offset = (
            np.zeros(len(ids)) if age is None else _offsets(people, age, times / per_year, first)
        )
        ages = times / per_year + offset[person]
        columns.refuse(ages < 0, age or time, "gives a negative age", "Correct those rows.")
        own = [
            columns.name(column) for column in (id, time, exit, event, age) if column is not None
        ]
        measured = _factors(columns, factors, own)
        empty = [name for name, values in measured.items() if np.isnan(values).all()]
        if empty and exit is not None:  # a person to predict for may never have had one test
            raise InputError(
                f"The factor {listing(empty)} is never measured. Remove it from factors=. To "
                "predict without it from a model that has it, pass exit=None and event=None."
            )

        self.factors = tuple(measured)
        self._table = columns.table.iloc[order].copy()
        self._ids = np.array(ids, dtype=object)
        self._person = person[order]
        self._age = ages[order]
        self._values = np.column_stack(list(measured.values()))[order]
        self._exit = exits / per_year + offset
        self._cause = cause  # -1 if censored
        if age is not None and self._exit.max() > OLDEST:
            warn(
                DataWarning(
                    f"Follow-up runs to age {self._exit.max():,.0f}. If {time!r} and {exit!r} are "
                    'not in years, pass their unit, as in unit="days".'
                )
            )

    @property
    def n(self) -> int:
        """The number of people."""
        return len(self._exit)

    @property
    def events(self) -> int:
        """The number of deaths."""
        return int((self._cause >= 0).sum())

    def __repr__(self) -> str:
        deaths = np.bincount(self._cause + 1, minlength=len(self.causes) + 1)[1:]
        counts = ", ".join(
            f"{count:,} {name}" for name, count in zip(self.causes, deaths, strict=True)
        )
        return (
            f"Panel({self.n:,} people, {len(self._age):,} visits, events: {counts or 'none'}; "
            f"{np.isnan(self._values).sum():,} missing values of {', '.join(self.factors)})"
        )

    def _first(self) -> Array:
        """The row of each person's first visit."""
        return np.flatnonzero(np.diff(self._person, prepend=-1))

    def _column(self, name: str) -> str:
        """The table's own spelling of a column."""
        return Columns(self._table).name(name)

    def _labels(self) -> Array:
        """The ids, as whole numbers if that is what they all spell."""
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", text) for text in self._ids)
        return self._ids.astype(np.int64) if whole else self._ids

    def _single(self, column: str) -> Array:
        """Each person's one number in a column."""
        columns = Columns(self._table)
        people = _RowOwners(columns, self._person, self._ids)
        return people.single(column, columns.numbers(column, allow_missing=True))

    def _strata(self, column: str) -> tuple[Array, tuple[str, ...]]:
        """Each person's code in a column that must not change, and the labels."""
        columns = Columns(self._table)
        codes, levels = columns.levels(column)
        people = _RowOwners(columns, self._person, self._ids)
        chosen = people.single(column, np.where(codes < 0, np.nan, codes)).astype(int)
        used, chosen = np.unique(chosen, return_inverse=True)
        return chosen, tuple(label(level) for level in levels[used].tolist())

    def _people(self, chosen: Array) -> Self:
        """The panel of some people, by position. One who is repeated counts as several."""
        first, counts = self._first()[chosen], np.bincount(self._person)[chosen]
        person = np.repeat(np.arange(len(chosen)), counts)
        rows = np.arange(len(person)) + (first - (np.cumsum(counts) - counts))[person]
        panel = copy.copy(self)
        panel._table, panel._person = self._table.iloc[rows], person
        panel._age, panel._values = self._age[rows], self._values[rows]
        panel._ids, panel._exit = self._ids[chosen], self._exit[chosen]
        panel._cause = self._cause[chosen]
        return panel

    def _resample(self, rng: np.random.Generator) -> Self:
        return self._people(rng.integers(self.n, size=self.n))

    def _survival_frame(self) -> pd.DataFrame:
        """A row per person, in time since the first visit, with death from any cause."""
        time = self._exit - self._age[self._first()]
        return pd.DataFrame({"entry": 0.0, "time": time, "event": self._cause >= 0})

    def _stored(self, columns: Sequence[str] = ()) -> tuple[pd.DataFrame, dict[str, Any]]:
        table, categories = storable(self._table[list(columns)])
        own = {
            "person": self._person,
            "id": self._ids[self._person].astype(str),
            "age": self._age,
            "exit": self._exit[self._person],
            "cause": self._cause[self._person],
            **{f"factor {i}": values for i, values in enumerate(self._values.T)},
        }
        own = {f"panel: {name}": values for name, values in own.items()}
        settings = {"factors": list(self.factors), "causes": list(self.causes)}
        return pd.concat([pd.DataFrame(own), table], axis=1), settings | {"categories": categories}

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        def own(name: str) -> Array:
            return table[f"panel: {name}"].to_numpy()

        panel = cls.__new__(cls)
        panel.factors, panel.causes = tuple(settings["factors"]), tuple(settings["causes"])
        panel._table = from_storable(table, settings["categories"])
        panel._person, panel._age = own("person"), own("age")
        panel._values = np.column_stack([own(f"factor {i}") for i in range(len(panel.factors))])
        panel._ids, panel._exit, panel._cause = (
            own(name)[panel._first()] for name in ("id", "exit", "cause")
        )
        return panel


class _RowOwners:
    """Whose each row is, for errors that name people as well as rows."""

    def __init__(self, columns: Columns, person: Array, ids: Any) -> None:
        self.columns, self.person, self.ids = columns, person, np.array(ids, dtype=object)

    def refuse(self, rows: Array, column: str, problem: str, remedy: str) -> None:
        if rows.any():
            whose = listing(self.ids[np.unique(self.person[rows])], 5)
            self.columns.refuse(rows, column, f"{problem} for id {whose}", remedy)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        grouped = pd.Series(values).groupby(self.person)
        return grouped.min().to_numpy(), grouped.max().to_numpy()

    def single(self, column: str, values: Array) -> Array:
        """Each person's one value in a column, which may be empty on some of their rows."""
        low, high = self.extremes(values)
        remedy = "Give each person one value, on any or all of their rows."
        self.refuse(np.isnan(low)[self.person], column, "is empty", remedy)
        self.refuse((low != high)[self.person], column, "changes between visits", remedy)
        return low


def _causes(
    columns: Columns, event: str, causes: Any, censored: Any
) -> tuple[Array, tuple[str, ...]]:
    """Each row's cause (-1 if censored, NaN if empty), and the causes' names."""
    codes, levels = columns.levels(event)
    values = [label(level) for level in levels.tolist()]
    table, name = columns.table, columns.name(event)
    behind = codes_behind(table, name)
    if censored is None:
        zero = censoring_label(behind)
        alive = {*NO, *CENSORED, *([zero.lower()] if zero else [])}
    else:
        given = as_list(censored)
        alive = {label(value).lower() for value in by_label(table, name, given)}
    if causes is None:
        dead = [value for value in values if value.lower() not in alive]
        indicator = len(dead) == 1 and dead[0].lower() in {*YES, *NO}
        reverse = marks_censoring(event) or re.search("cens|surviv", str(event), re.IGNORECASE)
        if censored is None and indicator and reverse:
            raise InputError(
                f"Column {event!r} is named as if it marked those who did not die. Pass "
                "censored=1 if so, or censored=0 if 1 means a death."
            )
        declared = getattr(columns.series(event).dtype, "categories", values)
        if len(values) > 1 and not alive & {label(value).lower() for value in declared}:
            doubt = (
                f"Column {event!r} has the values {listing(values)}, and none is known to mean "
                "censoring. Pass censored=, or causes= if every person died."
            )
            if censored is not None or not all(value[0].isalpha() for value in values):
                raise InputError(doubt)
            warn(DataWarning(f"{doubt} Each is taken as a cause of death."))
        named = {value: "death" if indicator else value for value in dead}
    elif isinstance(causes, Mapping):
        listed = map(label, by_label(table, name, list(causes)))
        named = dict(zip(listed, map(str, causes.values()), strict=True))
    else:
        raise InputError("causes must map values of the event column to names: {2: 'death'}.")
    names = tuple(dict.fromkeys(named.values()))
    strange = [value not in named and value.lower() not in alive for value in values]
    columns.refuse(
        np.array([*strange, False])[codes],
        event,
        "is neither a cause nor a censoring",
        f"Add the value to causes= (now {listing(named)}) or to censored=.",
    )
    places = [names.index(named[value]) if value in named else -1 for value in values]
    return np.array([*places, np.nan])[codes], names


def _check_visits(
    people: _RowOwners, time: str, order: Array, times: Array, exits: Array, cause: Array
) -> None:
    person = people.person
    same = (np.diff(person[order]) == 0) & (np.diff(times[order]) == 0)
    repeated = np.zeros(len(times), dtype=bool)
    repeated[order[1:][same]] = repeated[order[:-1][same]] = True
    people.refuse(repeated, time, "has a duplicated visit", "Merge those rows, or remove one.")
    late, remedy = times > exits[person], "Correct the time of the visit or of the exit."
    people.refuse(late & (cause[person] >= 0), time, "has a visit after death", remedy)
    people.refuse(late, time, "has a visit after the end of follow-up", remedy)


def _offsets(people: _RowOwners, column: str, years: Array, first: Array) -> Array:
    """Each person's age at time 0, from the age at time 0 or from the age at each visit."""
    ages = people.columns.numbers(column, allow_missing=True)
    low, high = people.extremes(ages)
    if not (high > low).any():
        return people.single(column, ages)
    rows = np.zeros(len(ages), dtype=bool)
    rows[first] = True
    people.refuse(rows & np.isnan(ages), column, "is empty at the first visit", "Fill it in.")
    offset = (ages - years)[first]
    astray = np.abs(ages - years - offset[people.person]) > AGE_SLACK
    if astray.any():
        warn(
            DataWarning(
                f"Column {column!r} does not advance with the time between visits in "
                f"{people.columns.rows(astray)}. Ages are counted on from each first visit; "
                "check those rows, and that unit= is right."
            )
        )
    return offset


def _factors(columns: Columns, given: Any, own: list[Any]) -> dict[str, Array]:
    if given is None:
        others = [name for name in columns.table.columns if name not in own]
        given = [name for name in others if _is_measurement(columns, name)]
    if not isinstance(given, Mapping):
        listed = as_list(given)
        given = {str(name): name for name in listed}
        if len(given) < len(listed):
            raise InputError(f"factors names a column more than once: {listing(listed)}.")
    if not given:
        raise InputError("A Panel needs at least one risk factor. Name the columns in factors=.")
    return {str(name): _measured(columns, text) for name, text in given.items()}


def _is_measurement(columns: Columns, name: Any) -> bool:
    """Whether a column is a risk factor by default. A stray cell must not take it out unseen."""
    series = columns.table[name]
    if isinstance(series, pd.DataFrame) or isinstance(series.dtype, pd.CategoricalDtype):
        return False
    if types.is_numeric_dtype(series):  # unless it is only a place for a column that was not read
        return not fault_in(columns.table, name)
    kind = types.infer_dtype(series)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return True
    if kind not in ("string", "mixed", "mixed-integer"):
        return False
    cells = series.dropna().astype(str)
    counts = cells[~cells.map(is_blank).astype(bool)].value_counts()
    words = [text for text in counts.index if not spells_number(text)]
    if words and SHEET_ERRORS.issuperset(words):
        return True  # and refused when it is read, even if every formula failed
    if counts[words].sum() >= counts.sum() / 2 and len(words) >= len(counts) / 2:
        return False
    if not words and (numeric_twins(counts.index) or fault_in(columns.table, name)):
        return True
    remedy = "name the risk factors in factors=."
    if words and columns.stray_text(name) is not None:
        stray = series.astype(str).isin(words).to_numpy()
        columns.refuse(stray, name, "is not a number", f"Correct those cells, or {remedy}")
    warn(
        DataWarning(
            f"Column {name!r} holds numbers as text, and is not taken as a risk factor. To use "
            f"it, or to leave it out without this warning, {remedy}"
        )
    )
    return False


def _measured(columns: Columns, text: Any) -> Array:
    """A column, or an expression that is missing wherever one of its columns is."""
    if text in columns.table.columns or not set(str(text)) & set("()+-*/=<>`"):
        return columns.numbers(text, allow_missing=True)
    formula = f"I({text})"
    used = formula_columns(formula, columns.table)
    present = ~np.any([columns.missing(column) for column in used], axis=0)
    values = np.full(len(present), np.nan)
    if present.any():
        design = build_design(formula, columns.keep(present), check=False)
        if len(design.names) != 1 or design.names[0].endswith("]"):
            raise InputError(f"The factor {text} must be one number for each row.")
        values[present] = design.columns[0]
    return values
