"""A table as the text of its cells, the same for the terminal and for the report."""

import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyfit.core.display import folded, short

MOST_ROWS = 1000


def _text(value: object) -> str:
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
    for name, values in folded(frame, 4).items():
        numeric = pd.api.types.is_numeric_dtype(frame[name])
        key = not shown and f"{name}_lower" not in frame
        shown.append(Column(str(name), [_text(x) for x in values], key, numeric))
    return shown, omitted
