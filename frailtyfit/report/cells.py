"""A table as the text of its cells, the same for the terminal and for the report."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MOST_ROWS = 1000


def short(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, without an exponent at ordinary sizes."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    rounded = float(f"{value:.{digits}g}")
    return f"{value:,.0f}" if 10**digits <= abs(rounded) < 1e12 else f"{rounded + 0.0:.{digits}g}"


def interval(value: float, low: float, high: float, digits: int = 4) -> str:
    if math.isnan(value) or math.isnan(low) or low == high == value:
        return short(value, digits)
    return f"{short(value, digits)} ({short(low, digits)} to {short(high, digits)})"


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value) if abs(int(value)) < 10_000 else f"{value:,}"
    if isinstance(value, numbers.Real):
        return short(float(value), 5)
    return "-" if value is None or value is pd.NA else str(value)


@dataclass(frozen=True)
class Column:
    """A `key` names its rows, so it is repeated if the table is split. Numbers align right."""

    heading: str
    cells: list[str]
    key: bool
    numeric: bool


def columns(frame: pd.DataFrame) -> tuple[list[Column], int]:
    """The columns, with each interval beside its estimate, and how many rows are left out."""
    omitted, frame = max(len(frame) - MOST_ROWS, 0), frame.head(MOST_ROWS)
    shown = []
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        for level, name in enumerate(frame.index.names):
            cells = [_text(x) for x in frame.index.get_level_values(level)]
            shown.append(Column("" if name is None else str(name), cells, True, False))
    paired = [x for x in frame if f"{x}_lower" in frame and f"{x}_upper" in frame]
    ends = {f"{name}_{end}" for name in paired for end in ("lower", "upper")}
    for name, values in frame.items():
        if name in paired:
            rows = frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
            shown.append(Column(str(name), [interval(*row) for row in rows], False, True))
        elif name not in ends:
            numeric = pd.api.types.is_numeric_dtype(values)
            shown.append(Column(str(name), [_text(x) for x in values], not shown, numeric))
    return shown, omitted
