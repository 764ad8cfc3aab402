"""A table as the text of its cells, the same for the terminal and for the report."""

import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyfit.core.digits import p_value, short, significant
from frailtyfit.core.display import as_results
from frailtyfit.report.names import heading, scenario_words

MOST_ROWS = 1000
_NUMERAL = re.compile(r"-|-?(infinite|\d[\d,]*(\.\d+)?(e[+-]\d+)?)( \(.* to .*\))?")
# The columns that are not estimates, and have conventions of their own.
FORMATS: dict[str, Callable[[float], str]] = {
    "p_value": p_value,
    "weight": lambda x: "< 1%" if 0 < x < 0.005 else f"{x:.0%}",
    "delta_aic": "{:.1f}".format,
    "statistic": "{:.1f}".format,
    "r_hat": "{:.3f}".format,
    "ess_bulk": "{:,.0f}".format,
    "ess_tail": "{:,.0f}".format,
}


def _text(value: object, written: Callable[[float], str]) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return str(value) if abs(int(value)) < 10_000 else f"{value:,}"
    if isinstance(value, numbers.Real):
        return written(float(value)) if np.isfinite(float(value)) else short(float(value))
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
            cells = [_text(x, short) for x in frame.index.get_level_values(level)]
            if name == "scenario":
                cells = scenario_words(cells)
            shown.append(Column("" if name is None else heading(name), cells, True, False))
    for name, values in as_results(frame).items():
        # Only a model's weight is a share. Any other is a number of people.
        usual = name == "weight" and frame.index.name != "model"
        written = significant if usual else FORMATS.get(str(name), significant)
        cells = [_text(x, written) for x in values]
        numeric = pd.api.types.is_numeric_dtype(frame[name]) or all(map(_NUMERAL.fullmatch, cells))
        key = not shown and f"{name}_lower" not in frame
        shown.append(Column(heading(name), cells, key, numeric))
    return shown, omitted
