"""How a result shows itself in a terminal and in a notebook."""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape

import pandas as pd

_IN_YEARS = re.compile(r"(?P<name>life_years|qalys)(?P<ending>(_gain)?(_lower|_upper)?)")


def short(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, without an exponent at ordinary sizes."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    rounded = float(f"{value:.{digits}g}") + 0.0  # adding 0 turns -0 into 0
    return f"{value:,.0f}" if 10**digits <= abs(rounded) < 1e12 else f"{rounded:.{digits}g}"


def interval(value: float, low: float, high: float, digits: int = 4, suffix: str = "") -> str:
    """An estimate, a `suffix` such as its unit, and its interval in brackets if it has one."""
    estimate = short(value, digits) + suffix
    if any(map(math.isnan, (value, low, high))) or low == high == value:
        return estimate
    low_end, high_end = (short(end, min(digits, 4)) for end in (low, high))
    return f"{estimate} ({low_end} to {high_end})"


def folded(table: pd.DataFrame, digits: int) -> pd.DataFrame:
    """The table with each pair of `_lower` and `_upper` columns written beside its estimate."""
    result = table.copy()
    for name in table.columns:
        ends = [f"{name}_lower", f"{name}_upper"]
        if set(ends) <= set(table.columns):
            rows = table[[name, *ends]].to_numpy(float)
            result[name] = [interval(value, low, high, digits) for value, low, high in rows]
            result = result.drop(columns=ends)
    return result


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, with its intervals folded in to make it narrower."""
    cells = folded(table, 5).astype(object)
    return cells.map(lambda x: short(x, 5) if isinstance(x, float) else x)


def with_units(table: pd.DataFrame, unit: str | None, quality_unit: str | None) -> pd.DataFrame:
    """The table for people to read, with no heading that says years of another unit.

    Args:
        unit: That of the column `life_years`, or None if it is not known.
        quality_unit: That of the column `qalys`.
    """
    headings = {"life_years": "life_years", "qalys": "qalys"}
    if unit != "years":
        headings["life_years"] = f"{unit or 'time'}_lived"
    if quality_unit != "years":
        headings["qalys"] = f"quality_adjusted_{quality_unit or 'time'}"

    def heading(column: object) -> object:
        found = _IN_YEARS.fullmatch(str(column))
        return headings[found["name"]] + found["ending"] if found else column

    return table.rename(columns=heading)


def text(heading: Sequence[str], table: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    body = (
        with_intervals(table).to_string(index_names=False) if len(table) else "(nothing estimated)"
    )
    notes = [textwrap.fill(f"Warning: {x}", 100, subsequent_indent="  ") for x in warnings]
    return "\n".join([*heading, *notes, "", body])


def html(heading: Sequence[str], table: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    notes = "".join(f"<p><strong>Warning:</strong> {escape(x)}</p>" for x in warnings)
    lines = "<br>".join(map(escape, heading))
    return f"<div><p>{lines}</p>{notes}{with_intervals(table).to_html(index_names=False)}</div>"


class Readable(pd.DataFrame):
    """A DataFrame that prints every column, with intervals folded in, where pandas would elide.

    Anything derived from one is a plain DataFrame. A ``"caption"`` in its `attrs` is printed first.
    """

    def __repr__(self) -> str:
        if not 0 < len(self) <= 100:
            return super().__repr__()
        caption = [textwrap.fill(self.attrs["caption"], 100)] if "caption" in self.attrs else []
        return "\n".join([*caption, with_intervals(self).to_string(index_names=False)])


class Summarised(ABC):
    """A result that prints, or shows in a notebook, as a heading, its warnings and a table."""

    @abstractmethod
    def _shown(self) -> tuple[Sequence[str], pd.DataFrame, Sequence[str]]:
        """The lines of the heading, the table and the warnings."""

    def __repr__(self) -> str:
        return text(*self._shown())

    def _repr_html_(self) -> str:
        return html(*self._shown())
