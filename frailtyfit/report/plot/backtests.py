"""The picture of a back-test."""

import pandas as pd

from frailtyfit.core.display import short
from frailtyfit.core.errors import InputError
from frailtyfit.report.plot import marks, style
from frailtyfit.report.plot.checks import DARK
from frailtyfit.report.plot.style import Axes

VERDICTS = {True: ("Agrees", "o", style.PALETTE[2]), False: ("Misses", "X", style.PALETTE[1])}


def backtest(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the forecast from early follow-up, over the curve that was later observed.

    Each time in the table has the observed interval, and a mark for whether the two agree.

    Args:
        table: What `ff.backtest` returned.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> ax = ff.plot.backtest(ff.backtest(ff.Frailty(ff.Weibull()), cohort, cut=100))
    """
    if not isinstance(table, pd.DataFrame) or "agrees" not in table or "curves" not in table.attrs:
        raise InputError("This plot takes the table that backtest() returns, with its attrs.")
    about, ax = table.attrs, style.axes(ax)
    curves, steps = pd.DataFrame(about["curves"]), pd.DataFrame(about["observed"])
    band = f"{100 * about['level']:g}%"
    label = f"Forecast, with {band} band" if curves["survival_lower"].notna().any() else None
    look = {"color": style.PALETTE[0], "label": label or "Forecast (NOT CONVERGED)"}
    style.line(ax, curves, "time", "survival", **look)
    ax.plot(
        steps["time"],
        steps["observed"],
        drawstyle="steps-post" if about["method"] == "Kaplan-Meier" else "default",
        color=DARK,
        linewidth=0.9,
        label=f"Observed ({about['method']}), with {band} bars",
    )
    for agrees, rows in table.groupby("agrees"):
        words, marker, colour = VERDICTS[bool(agrees)]
        ax.vlines(rows["time"], rows["observed_lower"], rows["observed_upper"], colour, zorder=3)
        ax.plot(rows["time"], rows["observed"], marker, color=colour, label=words, zorder=4)
    marks.boundary(ax, about["cut"], f"Fitted data end at {short(about['cut'])}", ax.get_xlim()[1])
    measure = f"Survival from {short(about['start'])}" if about["start"] else "Survival"
    ax.set(xlabel=style.time_label(about["time_unit"]), ylabel=measure)
    ax.legend(frameon=False, fontsize="small")
    return ax
