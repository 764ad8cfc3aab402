"""How a Forecast prints: the finding, then its caveats, and then the detail."""

import math
import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from frailtyfit.core.digits import decimals_of, interval, shortened, significant
from frailtyfit.core.display import as_results, figures_of, shared_places


@dataclass(frozen=True)
class Printout:
    """The paragraphs that come before a table, the table, and those that come after it."""

    before: list[str]
    table: pd.DataFrame
    after: list[str]

    def _cells(self) -> pd.DataFrame:
        cells = as_results(pd.DataFrame(self.table)).astype(object)
        return cells.map(lambda x: significant(x) if isinstance(x, float) else x)

    def text(self) -> str:
        before, after = (
            [textwrap.fill(shortened(x), 100, subsequent_indent="  ") for x in paragraphs]
            for paragraphs in (self.before, self.after)
        )
        table = self._cells().to_string(index_names=False)
        return "\n".join([*before[:-1], "", before[-1], table, *[""] * bool(after), *after])

    def html(self) -> str:
        before, after = (
            "".join(f"<p>{escape(shortened(x))}</p>" for x in paragraphs)
            for paragraphs in (self.before, self.after)
        )
        return f"<div>{before}{self._cells().to_html(index_names=False)}{after}</div>"


def _amount(
    summary: pd.DataFrame, scenario: str, name: str, unit: str | None, level: float | None = None
) -> str:
    """A figure with its interval, rounded as it is in the table."""
    rows = summary.drop(index="simple", errors="ignore").iterrows()
    like = min(decimals_of(*figures_of(row, name)) for _, row in rows)
    value, low, high = figures_of(summary.loc[scenario], name)
    suffix, place = f" {unit}" if unit else "", shared_places(summary).get(name, math.inf)
    return interval(value, low, high, suffix=suffix, level=level, like=like, place=place)


def headline(summary: pd.DataFrame, treated: bool, unit: str | None, level: float) -> str:
    """The gain, and what ignoring selection would make of it; or else the time lived."""
    if not treated:
        return f"Mean time lived: {_amount(summary, 'baseline', 'life_years', unit, level)}."
    if math.isnan(summary.loc["standardized", "gain"]):
        return "The gain cannot be measured without a horizon."
    text = f"Gain: {_amount(summary, 'standardized', 'gain', unit, level)}."
    if "traditional" in summary.index and math.isfinite(summary.loc["traditional", "gain"]):
        text += f" Ignoring selection gives {_amount(summary, 'traditional', 'gain', unit)}."
    return text


def simple_remark(summary: pd.DataFrame, unit: str | None) -> list[str]:
    """The simple assessment, which is for comparison only and so is kept out of the table."""
    if "simple" not in summary.index:
        return []
    gain = _amount(summary, "simple", "gain", unit)
    if not math.isfinite(summary.loc["simple", "gain"]):
        gain = "no finite size"
    return [
        f"The simple assessment, which holds the starting rates for ever, has a gain of {gain}."
    ]
