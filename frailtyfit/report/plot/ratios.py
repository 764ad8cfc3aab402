"""The forest plot of a result's hazard ratios."""

import textwrap

import numpy as np

from frailtyfit.core.digits import interval
from frailtyfit.core.errors import InputError
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.ratio_terms import INDIVIDUAL
from frailtyfit.report.names import ratio_label
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes

LINE = 34  # characters in each line of a label
WIDEST = 1e4  # an interval that reaches further than this factor from 1 runs off the edge


def hazard_ratios(result: Estimate, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a forest plot of ``result.hazard_ratios()``, on a log scale.

    Under ``aft=True`` it is of ``result.time_ratios()``, and its axis says so.

    Args:
        result: A fit, posterior, average or bootstrap of a model with covariates.
        level: The coverage of the intervals.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Cox(), None, "C(trt) + celltype"), cohort)
        >>> ax = ff.plot.hazard_ratios(fit)
    """
    if not isinstance(result, Estimate):
        raise InputError(
            f"This plot takes the result of fit() or sample(), not {type(result).__name__}."
        )
    table = result._ratios(None, level)
    if table.empty:
        raise InputError(" ".join(["The model has no ratios to draw.", *table.attrs["notes"]]))
    ax, places = style.axes(ax, (7.0, 1.3 + 0.36 * len(table))), np.arange(len(table))
    ratio, lower, upper = table[["ratio", "lower", "upper"]].to_numpy().T
    shown = np.array([ratio, lower, upper]).clip(1 / WIDEST**2, WIDEST**2)
    logs = np.log(np.append(shown, 1).clip(1 / WIDEST, WIDEST))
    low, high = np.nanmin(logs), np.nanmax(logs)
    ax.axvline(1, color="#666666", linewidth=1)
    ax.hlines(places, shown[1], shown[2], color=style.PALETTE[0], linewidth=1.6)
    ax.plot(shown[0], places, "s", color=style.PALETTE[0], markersize=5)
    ax.set(xscale="log", ylim=(len(table) - 0.4, -0.6))
    ax.set_xlim(*np.exp([low - 0.06 * (high - low), high + 0.06 * (high - low)]))
    style.plain_log_ticks(ax.xaxis)
    labels = [style.literal(textwrap.fill(ratio_label(x), LINE)) for x in table.index]
    ax.set_yticks(places, labels, fontsize="small", linespacing=0.95)
    figures = ax.secondary_yaxis("right")
    words = [interval(*row) for row in zip(ratio, lower, upper, strict=True)]
    figures.set_ticks(places, words, fontsize="small")
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    within = "\nbetween people of the same hidden risk" * (INDIVIDUAL in table.attrs["notes"])
    ax.set_xlabel(table.attrs["heading"] + within)
    ax.grid(False, axis="y")
    return ax
