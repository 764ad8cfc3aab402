"""How a result shows itself in a terminal and in a notebook."""

import math
import textwrap
from collections.abc import Sequence
from html import escape

import pandas as pd


def figure(value: float, digits: int = 5) -> str:
    """So many significant digits, without an exponent at ordinary sizes."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 1 < abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Fold each pair of `_lower` and `_upper` columns into its own, for a narrower table."""
    folded = table.astype(object)
    for name in table.columns:
        ends = [f"{name}_lower", f"{name}_upper"]
        if set(ends) <= set(table.columns):
            folded[name] = [
                figure(x)
                if low == high == x or math.isnan(low)
                else f"{figure(x)} ({figure(low, 4)} to {figure(high, 4)})"
                for x, low, high in table[[name, *ends]].to_numpy()
            ]
            folded = folded.drop(columns=ends)
    return folded.map(lambda x: figure(x) if isinstance(x, float) else x)


def text(heading: Sequence[str], table: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    body = (
        with_intervals(table).to_string(index_names=False) if len(table) else "(nothing estimated)"
    )
    notes = [textwrap.fill(f"Warning: {x}", 100, subsequent_indent="  ") for x in warnings]
    return "\n".join([*heading, "", body, *([""] if notes else []), *notes])


def html(heading: Sequence[str], table: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    notes = "".join(f"<p><strong>Warning:</strong> {escape(x)}</p>" for x in warnings)
    lines = "<br>".join(map(escape, heading))
    return f"<div><p>{lines}</p>{with_intervals(table).to_html(index_names=False)}{notes}</div>"


class Readable(pd.DataFrame):
    """A DataFrame that prints every column, with intervals folded in, where pandas would elide.

    Anything derived from one is a plain DataFrame.
    """

    def __repr__(self) -> str:
        if not 0 < len(self) <= 100:
            return super().__repr__()
        return with_intervals(self).to_string(index_names=False)
