"""One look for every plot, set on its own axes so that the user's matplotlib settings stay."""

from typing import Any

import pandas as pd

# The palette of Okabe and Ito (2008), which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
SCENARIOS: dict[str, dict[str, Any]] = {
    "baseline": {"color": "#333333", "linestyle": "-"},
    "standardized": {"color": PALETTE[0], "linestyle": "-"},
    "traditional": {"color": PALETTE[1], "linestyle": "--"},
    "simple": {"color": PALETTE[2], "linestyle": ":"},
}


def axes(ax: Any = None, size: tuple[float, float] = (7.0, 4.0)) -> Any:
    """The given axes, or new ones, with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def literal(text: object) -> str:
    """A user's label, kept from being read as mathematics or hidden from the legend."""
    return str(text).replace("$", r"\$").lstrip("_")


def line(ax: Any, frame: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    """Column `y` against `x`, with its band if the frame has one."""
    (drawn,) = ax.plot(frame[x], frame[y], linewidth=1.8, **style)
    if f"{y}_lower" in frame:
        ends = frame[f"{y}_lower"], frame[f"{y}_upper"]
        ax.fill_between(frame[x], *ends, color=drawn.get_color(), alpha=0.15, linewidth=0)
