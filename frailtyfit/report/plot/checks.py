"""Plots that set a fit beside the data that it was fitted to."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses.fit_checks import CurveCheck, fit_check, replicate_check
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes

DARK = "#222222"
MOST_STEPS = 2000  # of a drawn curve
AXIS_LABELS = {"Nelson-Aalen": "Mean cumulative events", "Aalen-Johansen": "Cumulative incidence"}


def _colours(check: CurveCheck) -> list[str]:
    return list(itertools.islice(itertools.cycle(style.PALETTE), len(check.keys)))


def _draw(ax: Axes, method: str, curve: pd.DataFrame, **look: Any) -> None:
    """A curve of real or simulated data, in the way that suits its estimator."""
    if method == "Observed":
        curve = curve[curve["value"] > 0]
        ax.plot(curve["time"], curve["value"], "o", markersize=3.5, **look)
    elif method == "Turnbull":  # it says nothing of where in an interval the events fell
        marker = "o" if len(curve) <= 40 else ""
        ax.plot(curve["time"], curve["value"], marker=marker, markersize=3.5, **look)
    else:
        curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, MOST_STEPS).astype(int))]
        ax.step(curve["time"], curve["value"], where="post", **look)


def _legend(ax: Axes, check: CurveCheck, width: float, model: str, **look: Any) -> None:
    """A key to any colours, to the data's line of this `width`, and to the model's."""
    from matplotlib.lines import Line2D

    seen: dict[str, Any] = {"label": check.method, "color": DARK, "linewidth": width}
    if check.method in ("Observed", "Turnbull"):
        seen |= {"marker": "o", "markersize": 3.5}
    if check.method == "Observed":
        seen["linewidth"] = 0
    entries: list[Any] = [
        {"label": style.literal(x.label), "color": colour, "linewidth": 5}
        for x, colour in zip(check.keys, _colours(check), strict=True)
        if x.label
    ]
    entries += [seen, {"label": model, "color": DARK if entries else style.PALETTE[0], **look}]
    ax.legend(handles=[Line2D([], [], **x) for x in entries], frameon=False, fontsize="small")


def _label(ax: Axes, check: CurveCheck) -> None:
    unit, measure = check.draws.time_unit, AXIS_LABELS.get(check.method, "Survival")
    if check.method == "Observed":
        per = f" (per {unit.removesuffix('s')})" if unit else ""
        ax.set(xlabel=style.time_label(unit, "Age"), ylabel=f"Death rate{per}", yscale="log")
        return
    if max(begins := {key.span[0] for key in check.keys}) > 0:
        measure += f" from {max(begins):.4g}" if len(begins) == 1 else " from each curve's start"
    ax.set(xlabel=style.time_label(unit), ylabel=measure)


def fit(
    result: Fit | Posterior,
    *,
    by: str | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the fitted curve and its band, over the curve that the data show without a model.

    That is Kaplan-Meier's survival, or Turnbull's for intervals; cumulative incidence for (the
    seven commonest) competing causes; mean cumulative events for repeated events; and death rates
    for exposures. Under late entry both curves start when ten people are at risk. The fitted curve
    and band are the median and range of simulated cohorts for repeated events, and for a frailty
    with late entry into clusters or with changing covariates and several causes. `fitted_curves`
    returns the numbers.

    Args:
        result: A `Fit` or a `Posterior`.
        by: A column of the cohort, to draw a pair of curves for each value, or for each third of a
            measurement. The default is the strata.
        level: The coverage of the intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ax = ff.plot.fit(fit, by="karno")
        >>> ax.figure.savefig("fit.png")
    """
    check, ax = fit_check(result, by, level, seed), style.axes(ax)
    words = "Fitted"
    if "value_lower" in check.modelled[0][0]:
        words += f", with {100 * level:g}% {'of simulated cohorts' if check.simulated else 'band'}"
    if result.converged is False:
        words += " (NOT CONVERGED)"
    for key, colour, seen, (fitted,) in zip(
        check.keys, _colours(check), check.observed, check.modelled, strict=True
    ):
        name = style.literal(f"{key.label}: " if key.label else "")
        look = {"color": colour if key.label else DARK, "linewidth": 0.9, "zorder": 3}
        _draw(ax, check.method, seen, label=name + check.method, **look)
        label = f"{name}Fitted" if isinstance(result.data, Cohort) else words
        style.line(ax, fitted, "time", "value", color=colour, label=label)
    _legend(ax, check, 0.9, words, linewidth=1.8)
    _label(ax, check)
    return ax


def predictive_check(
    result: Fit | Posterior,
    *,
    draws: int = 50,
    by: str | None = None,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed curve in front of the curves of cohorts simulated from the result.

    Each has a fresh draw of the parameters, and the real cohort's covariates, clusters, entry and
    pattern of censoring. If the model suits the data, the observed curve looks like one of them.
    `predictive_curves` returns the numbers.

    Args:
        result: A `Fit` or a `Posterior` of a `Cohort`. With ``prior_only`` it checks the priors.
        draws: How many cohorts to simulate. Fewer are drawn of a very large one.
        by: As in `fit`.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ax = ff.plot.predictive_check(fit, draws=10)
    """
    check, ax = replicate_check(result, by, draws, seed), style.axes(ax)
    for key, colour, seen, simulated in zip(
        check.keys, _colours(check), check.observed, check.modelled, strict=True
    ):
        for curve in simulated:
            _draw(ax, check.method, curve, color=colour, alpha=0.18, linewidth=0.7, mew=0)
        look = {"color": colour if key.label else DARK, "linewidth": 1.8, "zorder": 3}
        _draw(ax, check.method, seen, label=check.method, **look)
    _legend(ax, check, 1.8, f"{len(simulated)} simulated cohorts", alpha=0.4, linewidth=0.7)
    _label(ax, check)
    return ax
