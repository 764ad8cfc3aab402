"""Checked access to a table's columns, with errors that name the column, rows and remedy."""

import copy
import re
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, listing, unknown, warn
from frailtyfit.data.reading import is_file, read_table
from frailtyfit.data.selecting import select_rows
from frailtyfit.data.spelling import find_column, is_blank, key, label, natural_order, read_number

OPTIONS = ("encoding", "separator", "decimal", "sheet", "header", "where")
ROWS_NAMED = 8
FILL_IN = "Fill them in, or remove those rows."

# Answers whose meaning depends on the column's name, and words that speak for themselves.
YES = frozenset({"1", "true", "t", "yes", "y", "ja", "oui", "si", "sí", "wahr", "vrai"})
NO = frozenset({"0", "false", "f", "no", "n", "nein", "nej", "nee", "non", "falsch", "faux"})
HAPPENED = frozenset({"dead", "death", "died", "deceased", "event", "failed", "failure"})
CENSORED = frozenset({"alive", "living", "survived", "censored", "censor", "cens", "noevent"})
_REVERSED = re.compile(r"censor|censur|^cens$|cnsr|alive|living|survived|survivor|eventfree")


class Columns:
    """A table from any source, read a column at a time.

    Args:
        source: Whatever `read_table` reads, or another `Columns`.
        **options: Those of `read_table`.
    """

    def __init__(self, source: Any, **options: Any) -> None:
        for option in options.keys() - set(OPTIONS):
            raise InputError(
                f"There is no option {option!r}. The options for reading a file are "
                f"{', '.join(OPTIONS[:-1])} and {OPTIONS[-1]}."
            )
        self.table: pd.DataFrame
        self.decimal: str | None = options.get("decimal")
        self.from_file: bool
        if isinstance(source, Columns):
            vars(self).update(vars(source))
            self.table = select_rows(self.table, options.get("where"))
        else:
            self.table, self.from_file = read_table(source, **options), is_file(source)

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
        return self.table[self.name(column)]

    def missing(self, column: Any, *, spelt: bool = False) -> Array:
        """Which rows are empty or, with `spelt`, hold a mark for that such as "NA"."""
        series = self.series(column)
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
            return np.isnan(series.to_numpy())
        codes, values = self.distinct(column)
        texts = [value.strip() if isinstance(value, str) else None for value in values]
        marks = [t is not None and t.lower() != "none" and is_blank(t) for t in texts]
        return np.array([*(marks if spelt else (text == "" for text in texts)), True])[codes]

    def distinct(self, column: Any) -> tuple[Array, list[Any]]:
        """Each row's place among the distinct values (-1 if it has none), and those values."""
        try:
            codes, values = pd.factorize(self.series(column))
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {self.name(column)!r} holds lists or other objects. "
                "Give one number or label in each row."
            ) from None
        return codes, values.tolist()

    def numbers(self, column: Any, allow_missing: bool = False, *, infinite: bool = False) -> Array:
        """A new array of floats. Missing values are NaN, if allowed."""
        series = self.series(column)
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

    def levels(self, column: Any) -> tuple[Array, Array]:
        """Like `labels`, with -1 where missing, and numbers not yet turned into text."""
        series = self.series(column)
        if series.dtype.kind in "fiu":
            codes, found = pd.factorize(series, sort=True)
            return codes, np.asarray(found)
        codes, values = self.distinct(column)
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

    def labels(self, column: Any) -> tuple[Array, tuple[str, ...]]:
        """Each row's code, and the labels in natural order (or an ordered categorical's own)."""
        codes, levels = self.levels(column)
        self.refuse(codes < 0, column, "has missing values", FILL_IN)
        return codes, tuple(map(label, levels.tolist()))

    def events(self, column: Any, event_value: Any = None) -> Array:
        """Which rows end in an event. `event_value` is the value, or list of values, that do."""
        series = self.series(column)
        name = series.name
        reverse = bool(_REVERSED.search(key(name))) and "uncensor" not in key(name)
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub"
        if plain and event_value is None and not reverse:
            values = series.to_numpy()
            happened = values == 1
            if np.count_nonzero(happened) + np.count_nonzero(values == 0) == len(values):
                return happened
        codes, levels = self.levels(column)
        shown = [label(level) for level in levels.tolist()]
        words = [_word(text) for text in shown]
        self.refuse(self.missing(column, spelt=True), column, "has missing values", FILL_IN)
        if event_value is not None:
            chosen = list(event_value) if types.is_list_like(event_value) else [event_value]
            for value in chosen or [""]:
                if _word(label(value)) not in words:
                    raise InputError(
                        f"No row has this event_value. {unknown(f'{name!r} value', value, shown)}"
                    )
            return np.isin(words, [_word(label(value)) for value in chosen])[codes]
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
            ~np.isin(words, ["0", "1", *HAPPENED, *CENSORED])[codes],
            column,
            "is neither an event nor a censoring (1/0, yes/no, true/false or dead/alive)",
            f"Its values are {listing(shown)}. Pass event_value= with the value or values that "
            "mean an event; the rest count as censored. For competing causes, pass it as cause=.",
        )
        return np.isin(words, ["1", *HAPPENED])[codes]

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
        places = np.flatnonzero(mask)
        names = self.table.index[places[:ROWS_NAMED]]
        listed = ", ".join(str(name + 1 if self.from_file else name) for name in names)
        more = f" and {len(places) - ROWS_NAMED:,} more" if len(places) > ROWS_NAMED else ""
        how = "counting from 1 below the header" if self.from_file else "by index"
        return f"row{'s' if len(places) > 1 else ''} {listed}{more} ({how})"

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


def _word(text: str) -> str:
    """One spelling for each way of writing an event indicator."""
    value = read_number(text, ".")
    value = read_number(text, ",") if value is None else value
    word = key(text) if value is None else label(value)
    return "1" if word in YES else "0" if word in NO else word
