"""The cells of an Excel workbook, with failed formulas told from empty cells."""

import contextlib
import io
import re
import zipfile
from typing import Any

import pandas as pd

from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.data.grids import from_rows
from frailtyfit.data.spelling import SHEET_ERRORS, UNCALCULATED, key, label, warn_of_failed_lookups

Grid = list[list[Any]]


def read_workbook(
    content: bytes, old: bool, sheet: str | int | None, header: int | None, decimal: str | None
) -> pd.DataFrame:
    """The table on the chosen sheet, or on the only one that has any. `old` is for .xls files."""
    grids = _old_grids(content, sheet) if old else _grids(content, sheet)
    shapes = {name: _shape(grid) for name, grid in grids.items()}
    filled = [name for name, shape in shapes.items() if min(shape)]
    tables = [name for name in filled if min(shapes[name]) > 1] or filled
    if not tables:
        raise InputError("It is empty.")
    if len(tables) > 1:
        raise InputError(f"It has tables on the sheets {listing(tables)}. Choose one with sheet=.")
    height, width = shapes[tables[0]]
    rows = [row[:width] + [""] * (width - len(row)) for row in grids[tables[0]][:height]]
    warn_of_failed_lookups(rows)
    return from_rows(rows, header, decimal)


def _shape(grid: Grid) -> tuple[int, int]:
    """The number of rows and columns up to the last that hold anything."""
    ends = [max((j for j, cell in enumerate(row, 1) if cell != ""), default=0) for row in grid]
    return max((i for i, end in enumerate(ends, 1) if end), default=0), max(ends, default=0)


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    chosen = [name for name in names if name == sheet]
    chosen = chosen or [name for name in names if key(name) == key(sheet)]
    chosen = chosen or [name for i, name in enumerate(names) if str(i) == label(sheet)]
    if not chosen:
        raise unknown("sheet", sheet, names)
    return chosen[:1]


def _old_grids(content: bytes, sheet: str | int | None) -> dict[str, Grid]:
    from xlrd import error_text_from_code

    with pd.ExcelFile(io.BytesIO(content), engine="xlrd") as book:
        names = _chosen([str(name) for name in book.sheet_names], sheet)
        frames = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
        grids = {}
        for name, frame in frames.items():
            cells = frame.to_numpy(dtype=object, copy=True)
            for i, j in zip(*pd.isna(cells).nonzero(), strict=True):  # pandas' mark for an error
                code = book.book.sheet_by_name(name).cell_value(i, j)
                cells[i, j] = error_text_from_code.get(code, "#ERROR!")
            grids[name] = [list(map(_value, row)) for row in cells.tolist()]
    return grids


def _grids(content: bytes, sheet: str | int | None) -> dict[str, Grid]:
    results = _cells(content, sheet, results=True)
    grids = {name: [list(map(_result, row)) for row in rows] for name, rows in results.items()}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {n: archive.read(n) for n in archive.namelist() if re.search("work.*xml$", n)}
    if not any(re.search(rb"<(?:\w+:)?f[ >]", part) for part in parts.values()):
        return grids
    # A program that cannot calculate leaves a formula's result empty, or writes 0 for them all
    # and asks the next one that opens the file to calculate them.
    asked = any(re.search(rb'fullCalcOnLoad="(?:1|true)"', part) for part in parts.values())
    for name, rows in _cells(content, sheet, results=False).items():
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


def _cells(content: bytes, sheet: str | int | None, results: bool) -> dict[str, Grid]:
    """Each sheet's cells, holding either formulas or their results as last saved."""
    import openpyxl

    options = {"read_only": True, "data_only": results, "keep_links": False}
    with contextlib.closing(openpyxl.load_workbook(io.BytesIO(content), **options)) as book:
        grids = {}
        for name in _chosen([page.title for page in book.worksheets], sheet):
            book[name].reset_dimensions()  # some programs record the wrong size
            grids[name] = list(map(list, book[name].rows))
    return grids


def _result(cell: Any) -> Any:
    if cell.data_type == "e" and cell.value not in SHEET_ERRORS and cell.value != "#N/A":
        return "#ERROR!"
    return _value(cell.value)


def _value(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int) and abs(value) >= 1e15:
        # Excel keeps 15 digits. As a float, a number that it may have cut short is pointed out.
        return float(value) if int(float(value)) == value and value % 10 == 0 else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return "" if value is None else value
