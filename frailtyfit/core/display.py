"""How a result shows itself in a terminal and in a notebook."""

import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape

import pandas as pd

from frailtyfit.core.digits import decimals_of, shortened
from frailtyfit.core.digits import interval as interval
from frailtyfit.core.digits import short as short

_IN_YEARS = re.compile(r"(?P<name>life_years|qalys)(?P<ending>(_gain)?(_lower|_upper)?)")


def folded(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each pair of `_lower` and `_upper` columns written beside its estimate."""
    result = table.copy()
    for name in table.columns:
        ends = [f"{name}_lower", f"{name}_upper"]
        if set(ends) <= set(table.columns):
            rows = table[[name, *ends]].to_numpy(float)
            # Scenarios are read against one another, so they share a decimal place if they can.
            compared = rows if "scenario" in table.index.names else ()
            like = min((decimals_of(*row) for row in compared), default=math.inf)
            result[name] = [interval(*row, like=like) for row in rows]
            result = result.drop(columns=ends)
    return result


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, with its intervals folded in to make it narrower."""
    cells = folded(table).astype(object)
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
    return "\n".join([*map(shortened, heading), *notes, "", body])


def html(heading: Sequence[str], table: pd.DataFrame, warnings: Sequence[str] = ()) -> str:
    notes = "".join(f"<p><strong>Warning:</strong> {escape(x)}</p>" for x in warnings)
    lines = "<br>".join(escape(shortened(line)) for line in heading)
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
