"""Checked access to a table's columns, with errors that name the column, rows and remedy."""

import copy
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, as_list, listing, unknown, warn
from frailtyfit.data.dtypes import may_be_rounded, plain_values
from frailtyfit.data.faults import check_column
from frailtyfit.data.indicators import (
    CENSORED,
    HAPPENED,
    NO,
    UNDERSTOOD,
    censoring_label,
    indicator_codes,
    indicator_word,
    marks_censoring,
)
from frailtyfit.data.reading import read_source
from frailtyfit.data.row_names import IN_FILE, ROWS_NAMED, name_rows
from frailtyfit.data.selecting import select_rows
from frailtyfit.data.spelling import (
    SHEET_ERRORS,
    SavedLabel,
    find_column,
    is_blank,
    key,
    label,
    natural_order,
    read_number,
    saved_label,
    spells_number,
)
from frailtyfit.data.storing import respelt
from frailtyfit.data.value_labels import by_label, codes_behind

OPTIONS = ("encoding", "separator", "decimal", "sheet", "header", "where")
FILL_IN = "Fill them in, or remove those rows."
MOSTLY = 0.9  # the share of rows from which a column with a few words is one of numbers


def _ranked(series: pd.Series) -> tuple[Array, Any]:
    """Each number's place among the distinct ones (-1 if it is missing), and those in order."""
    if series.dtype == np.int64 and len(series):
        values = series.to_numpy()
        lowest = int(values.min())
        if (span := int(values.max()) - lowest + 1) <= len(values):  # ticking off beats hashing
            present, offsets = np.zeros(span, dtype=bool), values - lowest
            present[offsets] = True
            codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
            return codes, np.flatnonzero(present) + lowest
    codes, found = pd.factorize(series, sort=True)
    return codes, found


class Columns:
    """A table from any source, read a column at a time.

    Args:
        source: Whatever `read_table` reads, or another `Columns`.
        **options: Those of `read_table`.

    Attributes:
        as_saved: Whether to read the table as the release that saved format 1 did, which took
            single-precision numbers as stored and a spreadsheet's errors for labels.
    """

    as_saved = False
    _keeps_spaces = False
    _grouping: frozenset[Any] = frozenset()  # the columns that have been read as labels

    def __init__(self, source: Any, **options: Any) -> None:
        for option in options.keys() - set(OPTIONS):
            raise InputError(
                f"There is no option {option!r}. The options for reading a file are "
                f"{', '.join(OPTIONS[:-1])} and {OPTIONS[-1]}."
            )
        self.table: pd.DataFrame
        self.decimal: str | None = options.get("decimal")
        if isinstance(source, Columns):
            vars(self).update(vars(source))
            self.table = select_rows(self.table, options.get("where"))
        else:
            self.table = read_source(source, **options)

    @property
    def from_file(self) -> bool:
        return self.table.index.name == IN_FILE

    @classmethod
    def of_read(cls, table: pd.DataFrame) -> Self:
        """A table that `read_table` has already returned, which is shared rather than copied."""
        source = cls.__new__(cls)
        source.table, source.decimal = table, None
        return source

    def name(self, column: Any) -> Any:
        """The table's own name for `column`."""
        try:
            return find_column(column, self.table.columns.tolist())
        except InputError as error:
            if self.from_file and "title" in self.table.attrs:
                raise InputError(
                    f"{error} If the names are on another line, pass header=."
                ) from None
            raise

    def series(self, column: Any) -> pd.Series:
        name = self.name(column)
        check_column(self.table, name)
        return self.table[name]

    def values(self, column: Any) -> pd.Series:
        """The column with the values that its owner wrote, whatever type they are stored in."""
        series = self.series(column)
        series = respelt(series, saved_label) if self._keeps_spaces else series
        return series if self.as_saved else plain_values(series)

    def spelt_like(self, known: Iterable[Any]) -> Self:
        """The table as it is read by a fit whose labels may be set apart by unusual spaces."""
        if not any(isinstance(x, SavedLabel) for x in known):
            return self
        source = copy.copy(self)
        source._keeps_spaces = True
        return source

    def missing(self, column: Any, *, spelt: bool = False) -> Array:
        """Which rows are empty or, with `spelt`, hold a mark for that such as "NA"."""
        series = self.series(column)
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
            values = series.to_numpy()
            return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
        codes, values = self.distinct(column)
        texts = [label(value) if isinstance(value, str) else None for value in values]
        marks = [t is not None and t.lower() != "none" and is_blank(t) for t in texts]
        return np.array([*(marks if spelt else (text == "" for text in texts)), True])[codes]

    def distinct(self, column: Any) -> tuple[Array, list[Any]]:
        """Each row's place among the distinct values (-1 if it has none), and those values."""
        try:
            codes, values = pd.factorize(self.values(column))
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {self.name(column)!r} holds lists or other objects. "
                "Give one number or label in each row."
            ) from None
        return codes, values.tolist()

    def numbers(self, column: Any, allow_missing: bool = False, *, infinite: bool = False) -> Array:
        """A new array of floats. Missing values are NaN, if allowed."""
        series = self.values(column)
        kind = series.dtype.kind
        if kind in "mMc":
            raise InputError(
                f"Column {series.name!r} holds {series.dtype} values where plain numbers are "
                "needed. Convert it, to days or years for example."
            )
        if kind not in "fiub":
            values = self._spelt_numbers(column)
        elif isinstance(series.dtype, np.dtype):
            values = series.to_numpy().astype(float)
        else:
            values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if not np.isfinite(values).all():
            if not allow_missing:
                self.refuse(np.isnan(values), column, "has missing values", FILL_IN)
            if not infinite:
                self.refuse(np.isinf(values), column, "is infinite", "Give a finite number.")
        return values

    def _spelt_numbers(self, column: Any) -> Array:
        codes, values = self.distinct(column)
        self.refuse_sheet_errors(column, codes, values)

        def read(decimal: str) -> list[float | None]:
            return [
                float(value)
                if types.is_number(value)
                else (np.nan if is_blank(str(value)) else read_number(str(value), decimal))
                for value in values
            ] + [np.nan]

        readings = sorted(map(read, self.decimal or ".,"), key=lambda found: found.count(None))
        best, other = readings[0], readings[-1]
        self.refuse(
            np.array([value is None for value in best])[codes],
            column,
            "is not a number",
            "Correct those cells, or leave them empty if the value is unknown.",
        )
        if None not in other and any("," in str(value) for value in values):
            self.refuse(
                np.not_equal(np.nan_to_num(np.array(best)), np.nan_to_num(np.array(other)))[codes],
                column,
                "has a comma that could mark decimals or thousands",
                'Pass decimal="," or decimal=".".',
            )
        return np.array(best, dtype=float)[codes]

    def refuse_sheet_errors(self, column: Any, codes: Array, values: list[Any]) -> None:
        """A formula that failed gives neither a number, nor a label, nor a missing value."""
        if not self.as_saved and not SHEET_ERRORS.isdisjoint(values):
            self.refuse(
                np.array([*(value in SHEET_ERRORS for value in values), False])[codes],
                column,
                "is not a number or a label but a formula without a result",
                "Open the spreadsheet, correct or calculate those cells, and save it again.",
            )

    def stray_text(self, column: Any) -> Array | None:
        """In a text column that is really one of numbers, the rows that hold something else."""
        codes, values = self.distinct(column)
        spelt = np.array([spells_number(value) for value in values], dtype=bool)
        rows = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
        share = rows[spelt].sum() / max(rows.sum(), 1)
        rare_words = share > MOSTLY or (share > 0.5 and (rows[~spelt] == 1).all())
        if spelt.sum() > len(spelt) / 2 or (rare_words and not self.as_saved):
            return np.append(~spelt, False)[codes]
        return None

    def levels(self, column: Any) -> tuple[Array, Array]:
        """Like `labels`, with -1 where missing, and numbers not yet turned into text."""
        series = self.values(column)
        self._grouping |= {series.name}
        if series.dtype.kind in "fiu":
            codes, found = _ranked(series)
            self.warn_if_rounded(column, np.asarray(found))
            return codes, np.asarray(found)
        codes, values = self.distinct(column)
        self.refuse_sheet_errors(column, codes, values)
        texts = [label(value) for value in values]
        present = set(texts) - {""}
        if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered:
            declared = dict.fromkeys(map(label, series.dtype.categories))
            order = [text for text in declared if text in present]
        else:
            order = sorted(present, key=natural_order)
        place = {text: i for i, text in enumerate(order)}
        recode = np.array([place.get(text, -1) for text in texts] + [-1])
        return recode[codes], np.array(order, dtype=object)

    def warn_if_rounded(self, column: Any, levels: Array) -> None:
        """Point out identifiers that may have merged before the table reached us."""
        series = self.series(column)
        if not self.as_saved and may_be_rounded(levels, series.dtype):
            warn(
                DataWarning(
                    f"Column {series.name!r} holds numbers such as {label(levels[-1])} that are "
                    "too long for the type they were stored in, so different ones may have been "
                    "rounded to one. Export it from its source again, as text."
                )
            )

    def labels(self, column: Any) -> tuple[Array, tuple[str, ...]]:
        """Each row's code, and the labels in natural order (or an ordered categorical's own)."""
        codes, levels = self.levels(column)
        self.refuse(codes < 0, column, "has missing values", FILL_IN)
        return codes, tuple(map(label, levels.tolist()))

    def events(self, column: Any, event_value: Any = None) -> Array:
        """Which rows end in an event. `event_value` is the value, or list of values, that do."""
        series = self.series(column)
        name = series.name
        self._warn_of_endpoints()
        reverse = marks_censoring(name)
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub"
        if plain and event_value is None and not reverse:
            values = series.to_numpy()
            happened = values == 1
            if np.count_nonzero(happened) + np.count_nonzero(values == 0) == len(values):
                return happened
        codes, levels = self.levels(column)
        shown = [label(level) for level in levels.tolist()]
        words = [indicator_word(text) for text in shown]
        self.refuse(self.missing(column, spelt=True), column, "has missing values", FILL_IN)
        if event_value is not None:
            return self._chosen(name, shown, event_value)[codes]
        if not set(words) <= UNDERSTOOD:
            words = indicator_codes(shown, codes_behind(self.table, name)) or words
        if reverse and set(words) <= {"0", "1"}:
            raise InputError(
                f"Column {name!r} is named as if it marked the rows without an event. Pass "
                "event_value=0 if 1 (or yes) means censored, or event_value=1 if it means an event."
            )
        if "2" in words and set(words) <= {"1", "2"}:
            raise InputError(
                f"Column {name!r} is coded 1/2, and either could be the event. Pass event_value=2 "
                "if 2 is an event and 1 is censored (as in R), or event_value=1 for the reverse."
            )
        self.refuse(
            ~np.isin(words, list(UNDERSTOOD))[codes],
            column,
            "is neither an event nor a censoring (1/0, yes/no, true/false or dead/alive)",
            f"Its values are {listing(shown)}. Pass event_value= with the value or values that "
            "mean an event; the rest count as censored. For competing causes, pass it as cause=.",
        )
        return np.isin(words, ["1", *HAPPENED])[codes]

    def _chosen(self, name: Any, shown: list[str], event_value: Any) -> Array:
        """Which of a column's values `event_value` names, by their spelling or by their code."""
        given = as_list(event_value)
        given = given or [""]
        words = [indicator_word(text) for text in shown]
        chosen = []
        for value, text in zip(given, by_label(self.table, name, given), strict=True):
            word, spelt = indicator_word(label(text)), indicator_word(label(value))
            if word not in words:
                raise InputError(
                    f"No row has this event_value. {unknown(f'{name!r} value', value, shown)}"
                )
            if spelt != word and spelt in words:
                raise InputError(
                    f"In column {name!r}, event_value={value!r} could mean the code of {text!r}, "
                    f"or the answer {shown[words.index(spelt)]!r}. Pass the label instead."
                )
            chosen.append(word)
        return np.isin(words, chosen)

    def ended(self, column: Any, causes: Array) -> Array:
        """Which of the `levels` of a column of causes are events, rather than censorings."""
        zero = censoring_label(codes_behind(self.table, self.name(column)))
        texts = [label(cause) for cause in causes.tolist()]
        alive = CENSORED | NO
        censored = [is_blank(t) or indicator_word(t) in alive or t == zero for t in texts]
        return ~np.array(censored, dtype=bool)

    def _warn_of_endpoints(self) -> None:
        """A CDISC time-to-event table has a row for each person and endpoint."""
        names = {key(name): name for name in self.table.columns}
        naming = [names[name] for name in ("paramcd", "param", "paramn") if name in names]
        if not naming or not names.keys() & {"aval", "cnsr"} or self._grouping & set(naming):
            return
        endpoints = sorted({label(value) for value in self.distinct(naming[0])[1]} - {""})
        if len(endpoints) > 1:
            example = "OS" if "OS" in endpoints else endpoints[0]
            warn(
                DataWarning(
                    f"The table holds {len(endpoints)} endpoints in {naming[0]!r} "
                    f"({listing(endpoints)}). They are pooled, so a person counts once for each. "
                    f'Choose one, as in where={{"{naming[0]}": "{example}"}}.'
                )
            )

    def refuse(self, mask: Array, column: Any, problem: str, remedy: str) -> None:
        """If any row is marked, raise "Column <name> <problem> in <rows>. <remedy>"."""
        mask = np.asarray(mask)
        if mask.any():
            series = self.series(column)
            shown = series.iloc[np.flatnonzero(mask)[:ROWS_NAMED]].dropna().tolist()
            values = f": {listing(label(value)[:40] for value in shown)}" if shown else ""
            raise InputError(
                f"Column {series.name!r} {problem} in {self.rows(mask)}{values}. {remedy}"
            )

    def rows(self, mask: Array) -> str:
        """Name the marked rows as their owner would look them up."""
        return name_rows(self.table.index, mask)

    def keep(self, rows: Array) -> Self:
        """The rows picked by a mask or by position, which errors still call by their old names."""
        kept = copy.copy(self)
        kept.table = self.table.iloc[rows]
        return kept

    def complete(self, absent: dict[Any, Array], missing: str) -> Array | None:
        """Apply ``missing=`` to each column's empty rows: which to keep, or None for all."""
        if missing not in ("error", "drop"):
            raise unknown("choice of missing=", missing, ["error", "drop"])
        absent = {column: mask for column, mask in absent.items() if mask.any()}
        if not absent:
            return None
        if missing == "error":
            for column, mask in absent.items():
                remedy = 'Fill them in, or pass missing="drop" to leave those rows out.'
                self.refuse(mask, column, "has missing values", remedy)
        counts = ", ".join(f"{column!r} ({mask.sum():,})" for column, mask in absent.items())
        return self.drop(np.any(list(absent.values()), axis=0), f"missing values in {counts}")

    def drop(self, mask: Array, reason: str) -> Array:
        """Announce that the marked rows are left out, and return the mask of the others."""
        if mask.all():
            raise InputError(f"No rows are left after dropping those with {reason}.")
        count = f"{mask.sum():,} of {len(mask):,} rows"
        warn(DataWarning(f"Dropped {count} with {reason}: {self.rows(mask)}."))
        return ~mask
