"""Numbers as publishers print them: with flags, separators, and words for what is withheld."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.spelling import SHEET_ERRORS, is_blank, label, read_number

_WITHHELD = re.compile(
    r":(?: ?[a-z]+)?|not (?:applicable|available)|suppressed|unreliable|[x/*·†]|\.+|-+",
    re.IGNORECASE,
)
_UNRELIABLE = "F"  # in place of a number. Anywhere else it stands for women
_FLAG = re.compile(r"(?<=\d)(?: [a-z]{1,3}|[EFpr]| ?\*+| ?\([A-Za-z ]+\)| ?\[[a-z]\]| ?%)$")


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return is_blank(cell) or bool(_WITHHELD.fullmatch(cell.strip()))
    return cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell))


def number_in(cell: object, decimal: str) -> float | None:
    """A cell's number, without any flag such as the "p" of a provisional figure."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number) else None
    value = read_number(_FLAG.sub("", cell), decimal)
    return value / 100 if value is not None and cell.endswith("%") else value


def is_figure(cell: object) -> bool:
    """Whether a cell holds a number, or a formula that should have given one."""
    if isinstance(cell, str):
        if cell.replace(".", "", 1).isdecimal() or cell in SHEET_ERRORS:
            return True
        return number_in(cell, ".") is not None or number_in(cell, ",") is not None
    return number_in(cell, ".") is not None and not is_missing(cell)


def is_numeric(cells: pd.Series) -> bool:
    """Whether most of what a column holds is numbers, judged from a sample."""
    if cells.dtype.kind in "fiu":
        return True
    sample = cells.to_numpy(dtype=object)[:: max(len(cells) // 200, 1)]
    present = [cell for cell in sample if not is_missing(cell)]
    figures = sum(map(is_figure, present))
    flags = present.count(_UNRELIABLE) if figures else 0
    return figures + flags >= len(present) / 2


def decimal_shown(cells: Iterable[object]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if number_in(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def read_numbers(cells: pd.Series, decimal: str | None) -> Array:
    """Part of a column, indexed by its rows' numbers, as floats. What is withheld is NaN."""
    if cells.dtype.kind in "fiu":
        return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    mark = decimal_shown(cells) or decimal
    values = []
    for row, cell in cells.items():
        withheld = is_missing(cell) or cell == _UNRELIABLE
        value = math.nan if withheld else number_in(cell, mark or ".")
        if value is None:
            raise InputError(
                f"Column {cells.name!r} is not a number in row {row}, which has {label(cell)!r}. "
                "Correct that cell, or leave it empty if the value is unknown."
            )
        if mark is None and not math.isnan(value) and value != number_in(cell, ","):
            raise InputError(
                f"In column {cells.name!r}, {cell!r} (row {row}) could have decimals or "
                'thousands. Pass decimal="." or decimal=",".'
            )
        values.append(value)
    return np.array(values, dtype=float)


def rounding_unit(values: Array) -> float:
    """The last decimal place that some numbers use, such as 0.01; or 0 if they are not rounded."""
    known = values[np.isfinite(values)]
    for places in range(9):
        if np.allclose(known, known.round(places), rtol=1e-12, atol=0):
            return 10.0**-places
    return 0.0
