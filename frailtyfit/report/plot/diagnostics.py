"""Plots of individual frailties, residuals and sensitivity."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.residual_curves import Residuals
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, unknown, whole
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.frailties import estimates
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes

MOST_UNITS, MOST_LABELS = 300, 40  # of a caterpillar plot
MOST_POINTS = 5000


def _spread(count: int, most: int) -> Array:
    """At most so many evenly spread positions, the two ends among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def frailties(
    result: Estimate | pd.DataFrame, *, group: int = 0, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw each cluster's frailty with its interval, in increasing order.

    Of over 300 clusters, 300 evenly spaced ranks are drawn.

    Args:
        result: A result, or the table that `ff.frailties` made of it.
        group: For a mixture, the group whose probability is drawn.
        level: The coverage of the intervals.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> ax = ff.plot.frailties(fit)
    """
    table = result if isinstance(result, pd.DataFrame) else estimates.frailties(result, level=level)
    name = "frailty" if "frailty" in table else f"group[{whole('group', group, 0)}]"
    if name not in table:
        raise unknown("column of frailties() called", name, table.columns)
    ranks = _spread(len(table), MOST_UNITS)
    shown, ax = table.sort_values(name, kind="stable").iloc[ranks], style.axes(ax)
    few = len(table) <= MOST_LABELS
    if f"{name}_lower" in shown:
        ends = shown[f"{name}_lower"], shown[f"{name}_upper"]
        ax.vlines(ranks + 1, *ends, color=style.PALETTE[5], linewidth=1.6 if few else 0.8)
    ax.plot(ranks + 1, shown[name], "o", color=style.PALETTE[0], markersize=4 if few else 2)
    if name == "frailty":
        ax.axhline(1, color="#333333", linewidth=0.9, linestyle="--")
        ax.set_ylabel("Frailty")
        ax.set_ylim(bottom=0)
    else:
        ax.set(ylabel=f"Probability of group {group}", ylim=(-0.02, 1.02))
    unit = style.literal(table.index.name or "row")
    if few:
        ax.set_xticks(ranks + 1, [style.literal(x) for x in shown.index], rotation=90, fontsize=8)
    ax.set_xlabel(unit if few else f"Rank of {unit}")
    ax.grid(False, axis="x")
    return ax


def _unit_exponential(ax: Axes, curve: pd.DataFrame) -> None:
    """The cumulative hazard of Cox-Snell residuals, against the diagonal that it should follow."""
    x, y, lower, upper = curve.iloc[_spread(len(curve), MOST_POINTS)].to_numpy().T
    colour = style.PALETTE[0]
    ax.step(x, y, where="post", color=colour, label="Residuals, with a rough 95% band")
    ax.fill_between(x, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
    ax.axline((0, 0), slope=1, color="#333333", linewidth=0.9, linestyle="--", label="Expected")
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    ax.legend(frameon=False, loc="upper left")


def _scatter(ax: Axes, chosen: Residuals) -> None:
    """Points, with their local means: a trend in those is what to look for."""
    drawn = np.random.default_rng(0).permutation(len(chosen.x))[:MOST_POINTS]
    x, y, means = chosen.x[drawn], chosen.table[chosen.kind].iloc[drawn], chosen.local_means()
    ax.plot(x, y, "o", color=style.PALETTE[0], markersize=3, alpha=0.4, mew=0)
    ax.plot(*means.to_numpy().T, "s-", color=style.PALETTE[1], markersize=4, label="Local mean")
    ax.axhline(0, color="#333333", linewidth=0.9, linestyle="--")
    if 0 < len(chosen.levels) <= MOST_LABELS:
        ax.set_xticks(range(len(chosen.levels)), map(style.literal, chosen.levels))
    ax.legend(frameon=False)


def residuals(
    result: Estimate,
    kind: str | None = None,
    *,
    against: str | None = None,
    conditional: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Check a model by its residuals. `residual_curve` returns the line that is drawn.

    Args:
        result: A `Fit`, `Posterior` or bootstrap of a `Frailty` or `Mixture`.
        kind: ``"cox_snell"`` checks the whole distribution, ``"martingale"`` a covariate's form and
            ``"deviance"`` looks for outliers. By default the first, the second with `against`, and
            the third for deaths and exposures.
        against: A column of the cohort's table. By default, the row's position, or its age band.
        conditional: As in `ff.residuals`.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ax = ff.plot.residuals(fit, against="age")
    """
    chosen, ax = Residuals(result, kind, against, conditional), style.axes(ax)
    if chosen.kind == "cox_snell":
        _unit_exponential(ax, chosen.cumulative_hazard())
        return ax
    _scatter(ax, chosen)
    banded = result.data.kind == "exposures"
    default = style.time_label(result.data.time_unit, "Age") if banded else "Row"
    label = default if against is None else style.literal(against)
    ax.set(xlabel=label, ylabel=f"{chosen.kind.capitalize()} residual")
    return ax


def sensitivity(
    table: pd.DataFrame,
    *,
    measure: str = "gain",
    scenario: str = "standardized",
    ax: Axes | None = None,
) -> Axes:
    """Draw a forecast against the assumed frailty variance, with a line for each law.

    A diamond marks an estimated variance. A hollow point fits clearly worse than the best: its
    log-likelihood is over 1.92 lower. A law with no variance is a horizontal line.

    Args:
        table: What `ff.sensitivity` returned.
        measure: One of its columns, such as ``"overstatement"`` or ``"log_likelihood"``.
        scenario: The scenario to draw.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> table = ff.LifeTable.from_rates([60, 70, 80, 90], [0.01, 0.03, 0.08, 0.2])
        >>> ax = ff.plot.sensitivity(
        ...     ff.sensitivity(table, ff.HazardRatio(0.5), variances=[0, 0.5, 1])
        ... )
    """
    if not isinstance(table, pd.DataFrame) or not {"law", "variance", "scenario"} <= set(table):
        raise InputError("This plot takes the table that sensitivity() returns.")
    if measure not in table:
        raise unknown("measure", measure, table.select_dtypes("number").columns)
    if not (table["scenario"] == scenario).any():
        raise unknown("scenario", scenario, table["scenario"].unique())
    rows, ax = table[table["scenario"] == scenario].sort_values("variance"), style.axes(ax)
    fitted = rows.get("log_likelihood", pd.Series(0.0, rows.index))
    rows = rows.assign(poor=fitted < fitted.max() - special.chdtri(1, 0.05) / 2)
    laws = table["law"][table["scenario"] == scenario].unique()
    for law, colour in zip(laws, itertools.cycle(style.PALETTE)):
        own = rows[rows["law"] == law]
        estimated = own.get("estimated", pd.Series(False, own.index))
        named: dict[str, Any] = {"color": colour, "label": style.literal(law)}
        if own["variance"].isna().all():
            ax.axhline(own[measure].iloc[0], linestyle="--", linewidth=1.4, **named)
            continue
        fixed = own[~estimated]
        style.line(ax, fixed, "variance", measure, **named)
        faces = ["white" if poor else colour for poor in fixed["poor"]]
        ax.scatter(fixed["variance"], fixed[measure], c=faces, ec=colour, zorder=3)
        free = own[estimated]
        ax.plot(free["variance"], free[measure], "D", color=colour, markersize=8, mec="white")
        if f"{measure}_lower" in free:
            ax.vlines(free["variance"], free[f"{measure}_lower"], free[f"{measure}_upper"], colour)
    if rows["poor"].any():
        ax.plot([], [], "o", color="#555555", mfc="white", label="Fits clearly worse")
    if "estimated" in rows and rows["estimated"].any():
        ax.plot([], [], "D", color="#555555", label="Variance estimated")
    name = style.measure_label(measure, table.attrs.get("time_unit"))
    ax.set_xlabel("Frailty variance")
    ax.set_ylabel(name if measure in ("log_likelihood", "aic") else f"{name}, {scenario}")
    ax.legend(frameon=False)
    return ax
