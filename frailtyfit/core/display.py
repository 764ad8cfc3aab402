"""How a result shows itself in a terminal and in a notebook."""

import functools
import itertools
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

import pandas as pd

from frailtyfit.core.digits import decimals_of, rounded, shared_place, shortened
from frailtyfit.core.digits import interval as interval
from frailtyfit.core.digits import short as short

_IN_YEARS = re.compile(r"(?P<name>life_years|qalys)(?P<ending>(_gain)?(_lower|_upper)?)")
_LIMIT, _CHANGE = re.compile(r"_(lower|upper)$"), re.compile(r"(^|_)(gain|saved|averted)$")


def figures_of(row: pd.Series, name: str) -> list[float]:
    """An estimate and its two limits, which are NaN if it has none."""
    return [float(row.get(name + end, math.nan)) for end in ("", "_lower", "_upper")]


def shared_places(table: pd.DataFrame) -> dict[str, float]:
    """The decimals of those columns of a forecast's summary that a reader will add up.

    A change is known by its name, and comes straight after the total that it is a change in.
    """
    if table.index.names != ["scenario"] or list(table.index).count("standardized") != 1:
        return {}
    row = table.loc["standardized"]
    places: dict[str, float] = {}
    names = [str(x) for x in table.select_dtypes("number") if not _LIMIT.search(str(x))]
    for total, change in itertools.pairwise(names):
        if _CHANGE.search(change) and not _CHANGE.search(total):
            place = shared_place(figures_of(row, total), figures_of(row, change))
            places |= {total: place, change: place}
    return places | ({"overstatement": places["gain"]} if "gain" in places else {})


def adds_up(summary: pd.DataFrame) -> bool:
    """Whether the times lived and their differences agree in their last digits, as written."""
    place = shared_places(summary).get("gain", math.inf)

    def written(scenario: str, name: str) -> float:
        text = rounded(*figures_of(summary.loc[scenario], name), place=place)[0]  # type: ignore[misc]
        return float(text.replace(",", "")) if text[-1].isdigit() else math.nan

    treated = [name for name in ("standardized", "traditional") if name in summary.index]
    sums = [(("baseline", "life_years"), (x, "gain"), (x, "life_years")) for x in treated]
    sums += [(("standardized", "gain"), (x, "overstatement"), (x, "gain")) for x in treated[1:]]
    return not any(abs(written(*a) + written(*b) - written(*c)) > 1e-9 for a, b, c in sums)


def folded(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each pair of `_lower` and `_upper` columns written beside its estimate."""
    result, places = table.copy(), shared_places(table)
    for name in table.columns:
        ends = [f"{name}_lower", f"{name}_upper"]
        if set(ends) <= set(table.columns):
            rows = table[[name, *ends]].to_numpy(float)
            # Scenarios are read against one another, so they share a decimal place if they can.
            compared = rows if "scenario" in table.index.names else ()
            like = min((decimals_of(*row) for row in compared), default=math.inf)
            place = places.get(name, math.inf)
            result[name] = [interval(*row, like=like, place=place) for row in rows]
            result = result.drop(columns=ends)
    return result


def as_results(table: pd.DataFrame) -> pd.DataFrame:
    """The table `folded`, with any sums that have no intervals written to one decimal place."""
    result = folded(table)
    for name, place in shared_places(table).items():
        if name in table and f"{name}_lower" not in table:
            result[name] = [rounded(x, place=place)[0] for x in table[name]]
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


class _Indexer:
    """A table's ``loc`` or ``iloc``, whose selections are passed through `keep`."""

    def __init__(self, indexer: Any, keep: Callable[[Any], Any]) -> None:
        self._indexer, self._keep = indexer, keep

    def __getitem__(self, key: Any) -> Any:
        return self._keep(self._indexer[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self._indexer[key] = value

    def __call__(self, axis: Any = None) -> "_Indexer":
        return _Indexer(self._indexer(axis), self._keep)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._indexer, name)


def _choosing_rows(name: str) -> Any:
    """A DataFrame's method, made to return a table that prints as its own does."""
    method = getattr(pd.DataFrame, name)

    @functools.wraps(method)
    def choose(self: "Readable", *args: Any, **options: Any) -> Any:
        return self._alike(method(self, *args, **options))

    return choose


class Readable(pd.DataFrame):
    """A DataFrame that prints every column, with intervals folded in, where pandas would elide.

    A choice of its rows prints in the same way, and anything else derived from one is a plain
    DataFrame. A ``"caption"`` in its `attrs` is printed first.
    """

    def _alike(self, part: Any) -> Any:
        if not isinstance(part, pd.DataFrame) or not part.columns.equals(self.columns):
            return part
        rows = type(self)(part)
        rows.attrs = part.attrs
        return rows

    @property
    def loc(self) -> Any:
        return _Indexer(super().loc, self._alike)

    @property
    def iloc(self) -> Any:
        return _Indexer(super().iloc, self._alike)

    __getitem__, drop, dropna = map(_choosing_rows, ("__getitem__", "drop", "dropna"))
    head, tail = map(_choosing_rows, ("head", "tail"))
    sort_values, sort_index = map(_choosing_rows, ("sort_values", "sort_index"))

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
