"""Any source of a life table as grids of cells, with nothing yet taken for a header."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError
from frailtyfit.data.columns import Columns
from frailtyfit.data.decoding import decode
from frailtyfit.data.delimited import SEPARATORS, choose_separator
from frailtyfit.data.published.cells import is_figure
from frailtyfit.data.published.vocabulary import is_period, names_age, period_in
from frailtyfit.data.published.xtbml import is_xtbml, xtbml_rows
from frailtyfit.data.reading import is_file
from frailtyfit.data.spelling import label, plain_spaces
from frailtyfit.data.unpacking import unpack
from frailtyfit.data.workbooks import is_workbook, sheet_cells

Rows = list[list[Any]]
_SPACED_FIGURES = re.compile(r" *\d[\d+-]*(?: +\d[\d.+-]*(?:,\d+)?)+\s*")
_TYPED = {".por", ".xpt", ".dta", ".rds", ".rda", ".rdata", ".json", ".pdf"}  # some are text


@dataclass
class Sheet:
    """A grid of cells, or else a frame whose columns already have their names.

    Attributes:
        decimal: The decimal mark to assume if no number shows it.
    """

    name: str
    content: Array | pd.DataFrame
    decimal: str | None = None


def file_name(source: object) -> str:
    name = getattr(source, "name", "") if hasattr(source, "read") else source
    return PurePath(name).name if isinstance(name, str | PurePath) else ""


def read_sheets(source: Any, reading: Mapping[str, Any], year: object = None) -> list[Sheet]:
    """The sheets of a source. If some are named for `year`, those of other years go unread."""
    options = {name: x for name, x in reading.items() if name != "where" and x is not None}
    decimal = options.get("decimal")
    if not is_file(source) or "header" in options or decimal not in (None, ".", ","):
        return [_named_columns(source, options)]
    name = str(getattr(source, "name", "the file") if hasattr(source, "read") else source)
    if hasattr(source, "read"):  # it can be read only once
        stored = source.read()
        options |= {"encoding": "utf-8"} if isinstance(stored, str) else {}
        source = io.BytesIO(stored.encode() if isinstance(stored, str) else stored)
        source.name = name
    try:
        sheets = _grids(source, name, options, year)
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    except (MemoryError, Warning):
        raise
    except Exception:  # the file is missing or damaged, which `read_table` will explain
        sheets = None
    return sheets or [_named_columns(source, options)]


def _grids(source: Any, name: str, options: Mapping[str, Any], year: object) -> list[Sheet] | None:
    in_memory = isinstance(source, io.BytesIO)
    packed = source.getvalue() if in_memory else Path(source).expanduser().read_bytes()
    content, suffix = unpack(packed, name)
    if is_workbook(content):
        grids = sheet_cells(content, options.get("sheet"), lambda names: _of_year(names, year))
        return [Sheet(x, as_grid(rows), options.get("decimal")) for x, rows in grids.items()]
    if suffix in _TYPED or "sheet" in options or not content.strip():
        return None
    sheet = _text_sheet(content, options)
    return None if sheet is None else [sheet]


def _named_columns(source: Any, options: Mapping[str, Any]) -> Sheet:
    table = Columns(source, **options).table
    if is_file(source):
        table = table.set_axis(np.arange(1, len(table) + 1))
    return Sheet("", table, options.get("decimal"))


def _of_year(names: list[str], year: object) -> list[str]:
    wanted = None if year is None else period_in(label(year))
    if wanted is None or wanted not in map(period_in, filter(is_period, names)):
        return names
    return [name for name in names if not is_period(name) or period_in(name) == wanted]


def _text_sheet(content: bytes, options: Mapping[str, Any]) -> Sheet | None:
    """None for what `read_table` knows better: typed formats, and columns parted by spaces."""
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            text = decode(content, options.get("encoding"))  # a wrong code page alters no digit
    except InputError:
        return None
    if is_xtbml(text):
        return Sheet("", as_grid(xtbml_rows(text)), ".")
    separator = options.get("separator")
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if separator in (None, " ") and (spaced := _spaced_with_commas(text)):
        return Sheet("", as_grid(spaced), options.get("decimal") or ",")
    separator = choose_separator(text, separator) if separator else _separator(text)
    if separator in " \n":
        return None
    lines = io.StringIO(plain_spaces(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = _mended([[cell.strip() for cell in row] for row in reader], separator)
    return Sheet("", as_grid(rows), options.get("decimal") or ("." if separator == "," else None))


def _spaced_with_commas(text: str) -> Rows | None:
    """The rows of text whose columns are parted by spaces, and whose commas are within numbers."""
    top = text[:20_000].split("\n")[:150]
    data = [line.split() for line in top if _SPACED_FIGURES.fullmatch(line) and "," in line]
    if len(data) < max(len(top) / 3, 3):
        return None
    width = Counter(map(len, data)).most_common(1)[0][0]
    lines = plain_spaces(text).split("\n")
    splits = ((line.split(), re.split(r" {2,}", line.strip())) for line in lines)
    return [
        one if len(one) == width or any(map(is_figure, one[:1])) else two for one, two in splits
    ]


def _separator(text: str) -> str:
    """Judged from the lines that hold figures, since the notes may outnumber them."""
    top = text[:20_000].split("\n")
    lines = [line for line in top if re.search(r"\d", line)][:150]
    for mark in SEPARATORS:
        split = [line for line in lines if mark in line]
        data = [x for x in split if any(is_figure(cell.strip('" ')) for cell in x.split(mark)[1:])]
        if len(data) > max(len(lines) / 8, 2):
            return mark if mark != "," else choose_separator("\n".join(data[-20:]), None)
    return choose_separator("\n".join(top[:40]), None)


def _mended(rows: Rows, separator: str) -> Rows:
    """Put right what splitting text gets wrong, and refuse a row with too many cells."""
    widths = Counter(len(row) for row in rows[:1000] if any(map(is_figure, row[:12])))
    usual = widths.most_common(1)[0][0] if widths else 0
    first = rows[0] if rows else []
    if separator != "," and len(first) == usual - 1 > 1 and all(row[-1] for row in rows if row):
        first.insert(0, "")  # R writes row names with no name above them
    if separator != "," and first and any(map(names_age, first[0].split(",")[1:])):
        count = first[0].count(",")
        if all(row[0].count(",") == count for row in rows if row):  # several keys in one cell
            first[0] = first[0].partition("\\")[0]
            return [row[0].split(",") + row[1:] for row in rows if row]
    named = 0
    for line, row in enumerate(rows, 1):
        if line > 100 and len(row) == usual:
            continue
        figures = any(is_figure(cell) and not is_period(cell) for cell in row[:12])
        if not figures or any(map(names_age, row[:1])):
            named = max(named, len(row))
            prose = separator == "," and all(row) and not any(map(names_age, row))
            if prose and 1 < len(row) < usual:
                row[:] = [", ".join(row)]
        elif 1 < named < len(row) > usual and any(row[named:]) and not row[0].endswith(":"):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header has {named}. Put quotes round "
                "a value that holds the separator, or pass separator= if that was misjudged."
            )
    return rows


def as_grid(rows: Rows) -> Array:
    """Ragged rows as a rectangle. A row such as "Nation:", "Canada" becomes one line of text."""
    grid = np.full((len(rows), max(map(len, rows), default=0)), "", dtype=object)
    for i, row in enumerate(rows):
        if row and isinstance(row[0], str) and row[0].endswith((":", " #")) and len(row[0]) > 1:
            grid[i, 0] = " ".join(label(cell) for cell in row if cell != "")
        else:
            grid[i, : len(row)] = row
    return grid
