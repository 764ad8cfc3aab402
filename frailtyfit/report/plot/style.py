"""One look for every plot, set on its own axes so that the user's matplotlib settings stay."""

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.axis import Axis as Axis
    from matplotlib.figure import Figure as Canvas
else:  # a command that draws nothing should not wait for matplotlib
    Axes = Axis = Canvas = object

# The palette of Okabe and Ito (2008), which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
SCENARIOS: dict[str, dict[str, Any]] = {
    "baseline": {"color": "#333333", "linestyle": "-"},
    "standardized": {"color": PALETTE[0], "linestyle": "-"},
    "traditional": {"color": PALETTE[1], "linestyle": "--"},
    "simple": {"color": PALETTE[2], "linestyle": ":"},
}
LENGTHS = ("remaining_life", "gain", "overstatement")  # columns in units of time


def axes(ax: Axes | None = None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """The given axes, or new ones, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with round numbers written out, however narrow its range."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    locator: ticker.Locator = ticker.MaxNLocator(6)
    if high > 4 * low:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,))
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def literal(text: object) -> str:
    """A user's label, kept from being read as mathematics or hidden from the legend."""
    return str(text).replace("$", r"\$").lstrip("_")


def time_label(unit: str | None, name: str = "Time") -> str:
    """An axis of time, with its unit if that is known."""
    return f"{name} ({literal(unit)})" if unit else name


def measure_label(column: str, unit: str | None) -> str:
    """An axis for a column of a forecast, with the unit of a rate or of a length of time."""
    name = literal(column).replace("_", " ").capitalize()
    if column == "hazard":
        return f"{name} (per {literal(unit).removesuffix('s')})" if unit else name
    if column == "life_years":
        return time_label(unit, "Mean time lived")
    if column in ("qalys", "qalys_gain"):  # in the outcome's own period, which may not be a year
        return name.replace("Qalys", "Quality-adjusted time")
    return time_label(unit, name) if column in LENGTHS else name


def line(ax: Axes, frame: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    """Column `y` against `x`, with its band if the frame has one."""
    (drawn,) = ax.plot(frame[x], frame[y], linewidth=1.8, **style)
    if f"{y}_lower" in frame:
        ends = frame[f"{y}_lower"], frame[f"{y}_upper"]
        ax.fill_between(frame[x], *ends, color=drawn.get_color(), alpha=0.15, linewidth=0)
