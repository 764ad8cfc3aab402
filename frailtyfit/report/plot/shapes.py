"""Plots for choosing a baseline: the shape that the data show, and where each fit takes it."""

import itertools
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses import extrapolation
from frailtyfit.analyses.scoring.inputs import has_exact_times
from frailtyfit.core.display import short
from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.nonparametric import observed_survival
from frailtyfit.projection.survival.observed import CohortGroups
from frailtyfit.report.plot import marks, style
from frailtyfit.report.plot.checks import DARK, _draw
from frailtyfit.report.plot.style import Axes

LINE = 44  # characters in each line of a legend
LINE_HEIGHT = 0.2  # in inches
DASHES = ("-", "--", ":", "-.")


def _estimator(cohort: Cohort) -> str:
    return "Kaplan-Meier" if has_exact_times(cohort) else "Turnbull"


def _from(start: float) -> str:
    return f" from {start:.4g}" if start else ""


def log_cumulative_hazard(
    data: Cohort | Estimate, *, by: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the observed cumulative hazard, -log(survival), against time, with both axes in logs.

    Straight lines suggest a Weibull baseline, and parallel ones proportional hazards. Lines that
    converge suggest frailty, or an effect that wanes. `observed_survival` returns the numbers.

    Args:
        data: A `Cohort`, or a result whose cohort to draw.
        by: A column, to draw a curve for each value, or for each third of a measurement. The
            default is the strata.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> ax = ff.plot.log_cumulative_hazard(cohort, by="celltype")
    """
    cohort = data.data if isinstance(data, Estimate) else data
    if not isinstance(cohort, Cohort):
        raise InputError(f"This plot takes a Cohort or its fit, not {type(cohort).__name__}.")
    groups = CohortGroups(cohort, by)
    codes = groups.codes(cohort.table)
    members = {code: cohort._subset(codes == code) for code in np.unique(codes)}
    curves = {code: observed_survival(own) for code, own in members.items()}
    start = max(curve["time"].iloc[0] for curve in curves.values())
    if any(curve["time"].iloc[0] < start for curve in curves.values()):
        # Cumulative hazards are in proportion only if they are counted from one time.
        curves = {code: observed_survival(own, from_age=start) for code, own in members.items()}
    ax = style.axes(ax)
    for (code, curve), colour in zip(curves.items(), itertools.cycle(style.PALETTE)):
        curve = curve[(curve["survival"] > 0) & (curve["survival"] < 1)]
        label = style.literal(groups.labels[code]) + " (no events)" * curve.empty
        heights = pd.DataFrame({"time": curve["time"], "value": -np.log(curve["survival"])})
        if curve.empty:
            ax.plot([], [], color=colour, label=label)
        else:
            _draw(ax, _estimator(cohort), heights, color=colour, label=label, linewidth=1.4)
    ax.set(xscale="log", yscale="log", xlabel=style.time_label(cohort.time_unit))
    ax.set_ylabel(f"Cumulative hazard{_from(start)}")
    for axis in (ax.xaxis, ax.yaxis):
        style.plain_log_ticks(axis)
    if groups.column is not None:
        ax.legend(frameon=False, fontsize="small")
    return ax


def extrapolations(
    fits: extrapolation.Fits,
    *,
    horizon: float | None = None,
    where: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw several fits over one Kaplan-Meier curve, carried on past the end of the data.

    Each curve is the mean of the people's own, from their first covariates. A Cox fit's stops
    where follow-up does.

    Args:
        fits: Results of one cohort, in a list or by name. A fitted `Average` by itself is drawn
            with each candidate that has a weight.
        horizon: The last time. By default the curves run three times as long as the data.
        where: The people to draw, as in ``{"arm": "treated"}``. By default, all who were fitted.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fits = [ff.fit(ff.Frailty(x), cohort) for x in (ff.Weibull(), ff.LogNormal())]
        >>> ax = ff.plot.extrapolations(fits, horizon=1500)
    """
    found = extrapolation.extrapolations(fits, horizon, where)
    labels = [textwrap.fill(x, LINE, max_lines=3, placeholder=" ...") for x in found.fitted]
    # A legend that is taller than the figure would squeeze the axes flat.
    legend_height = LINE_HEIGHT * (1 + sum(len(label.splitlines()) for label in labels))
    ax, method = style.axes(ax, (8.5, max(4.2, legend_height + 0.6))), _estimator(found.cohort)
    observed = found.observed.rename(columns={"survival": "value"})
    _draw(ax, method, observed, color=DARK, linewidth=1.1, zorder=3, label=method)
    looks = itertools.cycle(itertools.product(DASHES, style.PALETTE[:-1]))
    for name, curve, (dashes, colour) in zip(labels, found.fitted.values(), looks, strict=False):
        label = style.literal(name)
        style.line(ax, curve, "time", "survival", color=colour, linestyle=dashes, label=label)
    start, end = observed["time"].iloc[[0, -1]]
    last = horizon or max(end, *(curve["time"].iloc[-1] for curve in found.fitted.values()))
    ax.set(xlim=(start, last), ylim=(0, 1.02), ylabel=f"Survival{_from(start)}")
    ax.set_xlabel(style.time_label(found.cohort.time_unit))
    if end <= last:
        marks.boundary(ax, end, f"Data end at {short(end)}", last)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
