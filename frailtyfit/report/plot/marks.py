"""The marks that tell a reader which part of a curve the data support."""

import numpy as np

from frailtyfit.analyses.data_reach import data_reach
from frailtyfit.core.display import short
from frailtyfit.projection.forecast import Forecast
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes

GREY = "#666666"
NEAR = 0.02  # of the axis: a shorter stretch without data is not worth a mark


def _shade(ax: Axes, begin: float, end: float) -> None:
    limits = ax.get_xlim()
    ax.axvspan(begin, end, color="#000000", alpha=0.045, linewidth=0, zorder=0)
    ax.set_xlim(limits)


def _emptier_end(ax: Axes, time: float) -> int:
    """Whether the curves at a time leave more room at the top of the axes (1) or the bottom (0)."""
    curves = [x.get_xydata() for x in ax.lines if x.get_transform() == ax.transData]
    points = [(time, np.interp(time, *np.transpose(xy))) for xy in curves if len(np.asarray(xy))]
    ax.get_ylim()  # which settles the scale
    heights = (ax.transData - ax.transAxes).transform(np.reshape(points, (-1, 2)))[:, 1]
    return int(np.fmin.reduce(heights, initial=1) <= 1 - np.fmax.reduce(heights, initial=0))


def _note(ax: Axes, time: float, words: str, side: int = -1) -> None:
    """Upright words to the left of a time or, with `side` 1, to its right."""
    top = _emptier_end(ax, time)
    ax.annotate(
        words,
        (time, top),
        (2 * side, -3 if top else 3),
        xycoords=ax.get_xaxis_transform(),
        textcoords="offset points",
        rotation=90,
        ha="right" if side < 0 else "left",
        va="top" if top else "bottom",
        color=GREY,
        fontsize="small",
    )


def boundary(ax: Axes, time: float, words: str, shaded_to: float | None = None) -> None:
    """A labelled upright line, with the stretch from it to `shaded_to` greyed."""
    ax.axvline(time, color=GREY, linewidth=1, linestyle=(0, (4, 2)), label=f"_{words}")
    if shaded_to is not None:
        _shade(ax, time, shaded_to)
    low, high = ax.get_xlim()
    room = shaded_to is not None and shaded_to - time > 2 * NEAR * (high - low)
    _note(ax, time, words, 1 if room else -1)


def mark_data(ax: Axes, forecast: Forecast) -> None:
    """Show where the data behind a forecast end, and where they begin if that is in view."""
    if (reach := data_reach(forecast)) is None:
        return
    (low, high), words = ax.get_xlim(), f"Data end at {short(reach.end)}"
    if any(x.get_text().partition(", ")[0] == words for x in ax.texts):  # from an earlier call
        return
    if reach.end > high:
        _note(ax, high, f"{words}, past this plot")
    elif reach.end < low:
        _note(ax, low, f"{words}, before this plot", 1)
        _shade(ax, low, high)
    else:
        boundary(ax, reach.end, words, high)
    if reach.shortest is not None and low < reach.shortest[1] < high:
        name, end = reach.shortest
        boundary(ax, end, f"Stratum {style.literal(name)} ends at {short(end)}")
    if max(low, forecast.from_age) + NEAR * (high - low) < reach.begin < high:
        boundary(ax, reach.begin, f"Data begin at {short(reach.begin)}", low)
