"""From the cells of a text file or a spreadsheet to a table: its header, its rows, its types."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, warn
from frailtyfit.data.faults import note_doubt, note_fault
from frailtyfit.data.row_names import file_rows
from frailtyfit.data.spelling import (
    EMPTY,
    SHEET_ERRORS,
    is_blank,
    label,
    numeric_twins,
    read_number,
    spells_number,
)

SAMPLE = 200  # rows in which to look for the header
DIGITS = 15  # a whole number with more may not survive as a float
Row = Sequence[Any]  # stripped text, or a spreadsheet's own numbers and dates; "" if empty

_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(
    r"\(\D.*\)|\[\D.*\]|%|-+|(?:day|week|month|year|hour|unit)s|kg|cm|mmHg", re.IGNORECASE
)
_EITHER = r"^[+-]?(?:\d+|[1-9]\d{0,2}\.\d{3})$"  # a point here could separate thousands


def is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or spells_number(cell)


def _is_value(cell: Any) -> bool:
    """Whether a cell is a number, a date or an age band, which a column's name seldom is."""
    return (
        is_number(cell) or cell in SHEET_ERRORS or bool(re.fullmatch(r"[\d<][\d\s.,:/+TZ-]*", cell))
    )


def find_header(rows: Sequence[Row], header: int | None) -> int:
    """The position of the row of names: the one with most words above columns of numbers."""
    if header is not None:
        if header > len(rows) or not _filled(rows[header - 1]):
            raise InputError(f"header={header} points at an empty line. Lines count from 1.")
        return header - 1
    sample = [(i, row) for i, row in enumerate(rows[:SAMPLE]) if _filled(row)]
    if not sample:
        raise InputError("It is empty.")
    lower = [row for _, row in sample[len(sample) // 2 :]]
    numeric = []
    for j in range(max(map(len, lower))):
        cells = [row[j] for row in lower if j < len(row) and not is_blank(str(row[j]))]
        if sum(map(_is_value, cells)) > len(cells) / 2:
            numeric.append(j)
    usual = np.median([len(_filled(row)) for row in lower])
    scores = {}
    for i, row in sample:
        cells = [row[j] for j in numeric if j < len(row) and not is_blank(str(row[j]))]
        words = sum(not _is_value(cell) for cell in cells)
        apart = not _filled(rows[i + 1] if i + 1 < len(rows) else "")
        comment = str(_filled(row)[0]).startswith("#")
        prose = sum(str(cell).count(" ") for cell in row) > 1
        filled = min(len(_filled(row)), max(map(len, lower)))
        scores[i] = (words, filled, not comment, not (apart and numeric), not prose)
        if cells and not words and filled >= usual:
            break  # the data have begun
    if not numeric:
        return next(i for i in scores if scores[i][1] >= usual)
    place = max(scores, key=scores.__getitem__)
    if all(map(_is_value, _filled(rows[place]))):
        raise InputError(
            "No line names the columns. Add one above the data, or point to it with header=."
        )
    return place


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row if cell != ""]


def from_rows(
    rows: Sequence[Row],
    header: int | None,
    decimal: str | None,
    usual: str | None = None,
    separator: str | None = None,
) -> pd.DataFrame:
    """A table from rows of cells, which may be ragged."""
    place = find_header(rows, header)
    names = list(rows[place])
    body = [(line, row) for line, row in enumerate(rows[place + 1 :], place + 2) if _filled(row)]
    while body and _is_note(body[-1][1], names):
        _leave_out(body.pop()[1])
    long = [(line, row) for line, row in body if _filled(row[len(names) :])]
    # R writes row names with no name above them.
    row_names = separator != "," and all(len(row) == len(names) + 1 for _, row in body)
    if long and row_names and len({row[0] for _, row in body}) == len(body):
        names = ["", *names]
    elif long:
        raise InputError(
            f"Line {long[0][0]} has {len(long[0][1])} cells, but the header on line {place + 1} "
            f"has {len(names)}. Put quotes round a value that holds the separator, or pass "
            "separator= or header= if either was misjudged."
        )
    for line, row in body if separator == " " else ():
        if len(row) < len(names):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header has {len(names)}. With spaces "
                "between columns, write NA for an empty cell and put no spaces in names."
            )
    columns = [[row[j] if j < len(row) else "" for _, row in body] for j in range(len(names))]
    return from_columns(rows[:place], names, list(map(_array, columns)), decimal, usual)


def _array(cells: list[Any]) -> Any:
    if all(isinstance(cell, str) for cell in cells):
        return pa.array(cells, pa.string())
    return np.array(cells, dtype=object)


def _is_note(row: Row, names: Row) -> bool:
    """Whether a last row is prose, such as "Source: the registry"."""
    cells = _filled(row)
    first = str(cells[0]) if cells else ""
    prose = " " in first and len(cells) == 1 and row[0] != "" and not _is_value(first)
    marked = re.match(r"#(?![\dN])|\*|```|(sources?|notes?):", first, re.IGNORECASE)
    record = first in SHEET_ERRORS or (len(row) == len(names) and sum(map(is_number, cells)) > 1)
    return len(_filled(names)) > 1 and bool(prose or marked) and not record


def _leave_out(row: Row) -> None:
    text = " ".join(map(label, _filled(row)))[:80]
    warn(DataWarning(f"Left out a line that holds a note, units or a total: {text!r}."))


def column_names(row: Row) -> list[str]:
    names = [" ".join(label(name).split()) for name in row]
    names[0] = names[0].removeprefix("# ")
    return names


def may_not_be_data(first: Row, last: Row, names: Row) -> bool:
    """Whether a table may open with a row of units, or close with a total or a note."""
    units = all(_UNIT.fullmatch(str(cell)) for cell in _filled(first))
    return units or bool(_TOTAL.fullmatch(str(_filled(last)[0]))) or _is_note(last, names)


def from_columns(
    title: Sequence[Row], names: Row, columns: list[Any], decimal: str | None, usual: str | None
) -> pd.DataFrame:
    """A table from columns of cells: Arrow arrays of text, or NumPy arrays of a sheet's values."""
    names = column_names(names)
    empty = np.array([_equal(column, "") for column in columns])
    repeats = np.all([_equal(c, name) for c, name in zip(columns, names, strict=True)], axis=0)
    kept = np.flatnonzero(~empty.all(axis=0) & ~repeats)
    while len(kept):
        last = [_values(column[kept[-1] : kept[-1] + 1])[0] for column in columns]
        first = _filled(last)[0]
        total = (
            _TOTAL.fullmatch(str(first)) and _equal(columns[last.index(first)], first).sum() == 1
        )
        if not (total or _is_note(last, names)):
            break
        _leave_out(last)
        kept = kept[:-1]
    if len(kept) > 1:
        top = _filled([_values(column[kept[0] : kept[0] + 1])[0] for column in columns])
        if all(_UNIT.fullmatch(str(cell)) for cell in top) and not any(
            _equal(column, cell).sum() > 1 for column in columns for cell in top[:1]
        ):
            _leave_out(top)
            kept = kept[1:]
    if not len(kept):
        raise InputError("It has a header but no rows.")
    # Two columns may share a name: that is an error only if the name is used.
    cells = {
        (j, name or f"column {j + 1}"): column.take(kept)
        for j, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or not empty[j, kept].all()
    }
    typed, faults = _typed(cells, decimal, usual)
    table = assemble(title, typed)
    for (_, name), fault in faults.items():
        note_fault(table, name, fault)
    for (_, name), column in cells.items():
        note_failed_lookups(table, name, _equal(column, "#N/A"))
    return table


def note_failed_lookups(table: pd.DataFrame, name: str, rows: Array) -> None:
    """A spreadsheet's #N/A is sometimes typed for a missing value, and sometimes a failure."""
    if rows.any():
        message = (
            f"Column {name!r} has the error #N/A in {file_rows(rows)}, which is read as a missing "
            "value. If a lookup failed there, correct it."
        )
        note_doubt(table, name, message)


def assemble(title: Sequence[Row], columns: dict[tuple[int, str], Any]) -> pd.DataFrame:
    """A table from its finished columns, by position and name, and the lines above its header."""
    table = pd.DataFrame(dict(enumerate(columns.values())), copy=False)
    table.columns = pd.Index([name for _, name in columns])
    lines = [" ".join(map(label, _filled(row))) for row in title if _filled(row)]
    if lines:
        table.attrs["title"] = "\n".join(lines)
    return table


def _equal(column: Any, text: str) -> Array:
    return column == text if isinstance(column, np.ndarray) else np.asarray(pc.equal(column, text))


def _values(column: Any) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else column.to_pylist()


def _typed(
    cells: dict[Any, Any], decimal: str | None, usual: str | None
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """Turn columns of numbers into numbers, and say which could be read in two ways.

    A decimal mark that is shown anywhere settles the doubtful columns.
    """
    table: dict[Any, Any] = dict.fromkeys(cells)
    shown: Counter[str] = Counter()  # the cells that have each mark, in columns of numbers
    doubtful, faults = {}, {}
    for name, column in cells.items():
        table[name], points = _plain_numbers(column, decimal)
        if table[name] is not None:
            shown["."] += points
            continue
        codes, found = pd.factorize(np.array(_values(column), dtype=object))
        values = found.tolist()
        readings = {mark: _numbers(values, mark) for mark in decimal or ".,"}
        possible = {mark: read for mark, read in readings.items() if read is not None}
        if not possible:
            table[name] = non_numbers(values).take(codes).reset_index(drop=True)
        elif len(possible) == 2 and not np.array_equal(possible["."], possible[","], True):
            doubtful[name] = codes, values, possible
        else:
            if len(possible) == 1:
                marked = [isinstance(x, str) and bool(set(x) & set(".,")) for x in values]
                shown.update(dict.fromkeys(possible, int(np.array(marked)[codes].sum())))
            table[name] = narrowed(next(iter(possible.values()))[codes])
    for name, (codes, values, possible) in doubtful.items():
        differ = np.abs(possible["."] - possible[","]) > 0
        i = int(np.argmax(differ))
        mark = _decimal_mark(+shown, usual, "," if "," in values[i] else ".", differ[codes].sum())
        if mark is None:
            table[name] = non_numbers(values).take(codes).reset_index(drop=True)
            rows = file_rows(codes == i).replace(" (", ", ").removesuffix(")")
            faults[name] = (
                f"In column {name[1]!r}, {values[i]!r} ({rows}) could be "
                f'{possible["."][i]:g} or {possible[","][i]:g}. Pass decimal="." for the first '
                'reading, or decimal="," for the second.'
            )
        else:
            table[name] = narrowed(possible[mark][codes])
    return table, faults


def _decimal_mark(shown: Counter[str], usual: str | None, own: str, cells: int) -> str | None:
    """The decimal mark of a column in which so many `cells` have the `own` mark before 3 digits.

    One cell elsewhere may be a slip. It does not outweigh the others, or turn a whole column of
    decimals into thousands.
    """
    if len(shown) == 2:
        shown = Counter({mark: count for mark, count in shown.items() if count > 1})
    if len(shown) != 1:
        return usual
    ((mark, count),) = shown.items()
    return usual if count == 1 and mark != own and cells > 2 else mark


def _plain_numbers(column: Any, decimal: str | None) -> tuple[Array | None, int]:
    """The quick reading of a column that leaves no doubt, and how many decimal points it has."""
    if isinstance(column, np.ndarray):
        return None, 0
    if pc.any(pc.match_substring_regex(column, r"^0[\dx]|^[+-]?\d{16,}$")).as_py():
        return None, 0  # perhaps identifiers
    known = pc.if_else(pc.is_in(column, pa.array(EMPTY)), None, column)
    try:
        values = np.array(pc.cast(known, pa.float64()))
    except pa.ArrowInvalid:
        return None, 0
    numbers = ~np.isnan(values)
    if pc.count_distinct(known.filter(numbers)).as_py() != len(pd.unique(values[numbers])):
        return None, 0  # one number is written in two ways, which may be two identifiers
    points = pc.filter(known, pc.match_substring(known, "."))
    doubtful = decimal is None and pc.all(pc.match_substring_regex(points, _EITHER)).as_py()
    if len(points) and (decimal == "," or doubtful):
        return None, 0
    return narrowed(values), len(points)


def _numbers(values: list[Any], decimal: str) -> Array | None:
    """Distinct cells as numbers, if all are and no two identifiers would become one."""
    numbers = []
    for value in values:
        if isinstance(value, str):
            value = np.nan if is_blank(value) else read_number(value, decimal)
        if isinstance(value, bool) or not isinstance(value, int | float):
            return None
        numbers.append(float(value))
    texts = [str(value) for value in values if not isinstance(value, float)]
    digits = {text for text in texts if text.removeprefix("-").isdecimal()}
    unsigned = {text for text in digits if not text.startswith("-")}
    if len(set(map(float, unsigned))) < len(unsigned):
        return None
    if any(len(text.removeprefix("-")) > DIGITS for text in digits):
        return None
    merged = len(set(numbers)) < len(numbers)
    return None if merged and numeric_twins(values) else np.array(numbers)


def narrowed(values: Array) -> Array:
    whole = max(values.max(), -values.min()) < 10**DIGITS and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


def non_numbers(values: list[Any]) -> pd.Series:
    """Distinct cells as truth values, a spreadsheet's dates, or text."""
    known = [value for value in values if not is_blank(str(value))]
    if known and all(str(value).lower() in ("true", "false") for value in known):
        truths = [{"true": True, "false": False}.get(str(value).lower()) for value in values]
        return pd.Series(truths, dtype=bool if len(known) == len(values) else "boolean")
    if known and all(isinstance(value, datetime.date | datetime.timedelta) for value in known):
        return pd.Series([None if isinstance(value, str) else value for value in values])
    return pd.Series([np.nan if label(value) in EMPTY else label(value) for value in values])
