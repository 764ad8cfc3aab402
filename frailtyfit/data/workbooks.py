"""The cells of an Excel or OpenDocument workbook, with failed formulas told from empty cells."""

import contextlib
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import pandas as pd

from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.data.extras import format_library
from frailtyfit.data.grids import from_rows
from frailtyfit.data.open_document import is_open_document, open_spreadsheet
from frailtyfit.data.spelling import SHEET_ERRORS, UNCALCULATED, choose_name, plain_spaces

Grid = list[list[Any]]
Choice = Callable[[list[str]], list[str]]
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    """Whether unpacked content is an .xlsx, .xls or .ods file."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def sheet_cells(
    content: bytes, sheet: str | int | None = None, among: Choice = list
) -> dict[str, Grid]:
    """The rows of the chosen sheet, or of every one, from cell A1. An empty cell is "".

    Text is stripped, and a failed formula is the text of its error. Rows may differ in length.
    Without a `sheet`, `among` picks those worth reading from the names of all.
    """
    choose = among if sheet is None else functools.partial(_chosen, sheet=sheet)
    if content.startswith(_OLD_EXCEL):
        return _old_grids(content, choose)
    return _open_grids(content, choose) if is_open_document(content) else _grids(content, choose)


def read_workbook(
    content: bytes, sheet: str | int | None, header: int | None, decimal: str | None
) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only one that has any."""
    grids = sheet_cells(content, sheet)
    shapes = {name: _shape(grid) for name, grid in grids.items()}
    filled = [name for name, shape in shapes.items() if min(shape)]
    tables = [name for name in filled if min(shapes[name]) > 1] or filled
    if not tables:
        raise InputError("It is empty.")
    if len(tables) > 1:
        raise InputError(f"It has tables on the sheets {listing(tables)}. Choose one with sheet=.")
    height, width = shapes[tables[0]]
    rows = [row[:width] + [""] * (width - len(row)) for row in grids[tables[0]][:height]]
    return from_rows(rows, header, decimal)


def _shape(grid: Grid) -> tuple[int, int]:
    """The number of rows and columns up to the last that hold anything."""
    ends = [max((j for j, cell in enumerate(row, 1) if cell != ""), default=0) for row in grid]
    return max((i for i, end in enumerate(ends, 1) if end), default=0), max(ends, default=0)


def _chosen(names: list[str], sheet: str | int) -> list[str]:
    if (chosen := choose_name(names, sheet)) is None:
        raise unknown("sheet", sheet, names)
    return [chosen]


def _open_grids(content: bytes, choose: Choice) -> dict[str, Grid]:
    with open_spreadsheet(content) as book:
        pages = {name: book.get_sheet_by_name(name) for name in choose(book.sheet_names)}
        return {
            name: [list(map(_value, row)) for row in page.to_python(skip_empty_area=False)]
            for name, page in pages.items()
        }


def _old_grids(content: bytes, choose: Choice) -> dict[str, Grid]:
    error_text_from_code = format_library("xlrd", "Old Excel (.xls)").error_text_from_code
    with pd.ExcelFile(io.BytesIO(content), engine="xlrd") as book:
        names = choose([str(name) for name in book.sheet_names])
        frames = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
        grids = {}
        for name, frame in frames.items():
            cells = frame.to_numpy(dtype=object, copy=True)
            for i, j in zip(*pd.isna(cells).nonzero(), strict=True):  # pandas' mark for an error
                code = book.book.sheet_by_name(name).cell_value(i, j)
                cells[i, j] = error_text_from_code.get(code, "#ERROR!")
            grids[name] = [list(map(_value, row)) for row in cells.tolist()]
    return grids


def _grids(content: bytes, choose: Choice) -> dict[str, Grid]:
    results = _cells(content, choose, results=True)
    grids = {name: [list(map(_result, row)) for row in rows] for name, rows in results.items()}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {n: archive.read(n) for n in archive.namelist() if re.search("work.*xml$", n)}
    if not any(re.search(rb"<(?:\w+:)?f[ >]", part) for part in parts.values()):
        return grids
    # A program that cannot calculate leaves a formula's result empty, or writes 0 for them all
    # and asks the next one that opens the file to calculate them.
    asked = any(re.search(rb'fullCalcOnLoad="(?:1|true)"', part) for part in parts.values())
    for name, rows in _cells(content, choose, results=False).items():
        formulas = {
            (i, j): results[name][i][j]
            for i, row in enumerate(rows)
            for j, cell in enumerate(row)
            if cell.data_type == "f"
        }
        zeros = asked and all(result.value == 0 for result in formulas.values())
        for (i, j), result in formulas.items():
            if zeros or (result.value is None and result.data_type == "n"):
                grids[name][i][j] = UNCALCULATED
    return grids


def _cells(content: bytes, choose: Choice, results: bool) -> dict[str, Grid]:
    """Each sheet's cells, holding either formulas or their results as last saved."""
    import openpyxl

    options = {"read_only": True, "data_only": results, "keep_links": False}
    with (
        # It remarks on styles, and on an impossible date, which becomes an error in its cell.
        warnings.catch_warnings(action="ignore", category=UserWarning),
        contextlib.closing(openpyxl.load_workbook(io.BytesIO(content), **options)) as book,
    ):
        grids = {}
        for name in choose([page.title for page in book.worksheets]):
            book[name].reset_dimensions()  # some programs record the wrong size
            grids[name] = list(map(list, book[name].rows))
    return grids


def _result(cell: Any) -> Any:
    if cell.data_type == "e" and cell.value not in SHEET_ERRORS and cell.value != "#N/A":
        return "#ERROR!"
    return _value(cell.value)


def _value(value: Any) -> Any:
    if isinstance(value, str):
        return plain_spaces(value).strip()
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, int) and abs(value) >= 1e15:
        # Excel keeps 15 digits. As a float, a number that it may have cut short is pointed out.
        return float(value) if int(float(value)) == value and value % 10 == 0 else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return "" if value is None else value
