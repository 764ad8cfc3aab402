"""Plots of individual frailties, residuals and sensitivity."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, unknown, whole
from frailtyfit.data.columns import Columns
from frailtyfit.inference import residual
from frailtyfit.inference.frailties import estimates
from frailtyfit.inference.nonparametric import events_recur
from frailtyfit.report.plot import style

MOST_UNITS, MOST_LABELS = 300, 40  # of a caterpillar plot
MOST_POINTS, MOST_BINS = 5000, 12
KINDS = ("cox_snell", "martingale", "deviance")


def _spread(count: int, most: int) -> Any:
    """At most so many evenly spread positions, the two ends among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def frailties(result: Any, *, group: int = 0, level: float = 0.95, ax: Any = None) -> Any:
    """A caterpillar plot: each cluster's frailty with its interval, in increasing order.

    Of over 300 clusters, 300 evenly spaced ranks are drawn.

    Args:
        result: A result, or the table that `frailties` made of it.
        group: For a mixture, the group whose probability is drawn.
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


def _by_lifetime(table: pd.DataFrame, weights: Array, person: Array) -> tuple[pd.DataFrame, Array]:
    """Add up each person's residuals, so that splitting their follow-up changes nothing."""
    totals = table.filter(regex="^(events|cox_snell)").groupby([person, weights]).sum()
    return totals, totals.index.get_level_values(1).to_numpy()


def _unit_exponential(ax: Any, table: pd.DataFrame, weights: Any) -> None:
    """Nelson and Aalen's cumulative hazard of the residuals, which should follow the diagonal."""
    values = table["cox_snell"].to_numpy()
    if "cox_snell_from" in table:
        # Means would bunch them, so each is placed at random in its interval.
        low, high = table["cox_snell_from"].to_numpy(), table["cox_snell_to"].to_numpy()
        chance = np.random.default_rng(0).uniform(size=len(table))
        values = low - np.log1p(chance * np.expm1(low - high))
    points, place = np.unique(values, return_inverse=True)
    at_risk = np.bincount(place, weights)[::-1].cumsum()[::-1]
    jumps = np.bincount(place, weights * table["events"]) / np.maximum(at_risk, 1e-300)
    kept = np.flatnonzero(jumps)
    kept = kept[_spread(len(kept), MOST_POINTS)]
    x, y = (np.append(0, values[kept]) for values in (points, jumps.cumsum()))
    error = np.append(0, np.sqrt(np.cumsum(jumps / np.maximum(at_risk, 1e-300)))[kept])
    ax.step(x, y, where="post", color=style.PALETTE[0], label="Residuals, with a rough 95% band")
    reach = special.ndtri(0.975) * error
    shade = {"step": "post", "color": style.PALETTE[0], "alpha": 0.15, "linewidth": 0}
    ax.fill_between(x, (y - reach).clip(0), y + reach, **shade)
    ax.axline((0, 0), slope=1, color="#333333", linewidth=0.9, linestyle="--", label="Expected")
    ax.set(xlabel="Cox-Snell residual", ylabel="Cumulative hazard of the residuals")
    ax.legend(frameon=False, loc="upper left")


def _scatter(ax: Any, x: Any, y: Any, weights: Any) -> None:
    """Points, with the mean in each band of `x`: a trend in those is what to look for."""
    drawn = np.random.default_rng(0).permutation(len(x))[:MOST_POINTS]
    ax.plot(x[drawn], y[drawn], "o", color=style.PALETTE[0], markersize=3, alpha=0.4, mew=0)
    bins = int(np.clip(len(x) // 10, 1, MOST_BINS))
    cuts = (
        np.unique(x) if len(np.unique(x)) <= MOST_BINS else np.quantile(x, np.arange(bins) / bins)
    )
    band = np.searchsorted(cuts, x, "right")
    total = np.bincount(band, weights)
    means = (np.bincount(band, weights * z)[total > 0] / total[total > 0] for z in (x, y))
    ax.plot(*means, "s-", color=style.PALETTE[1], markersize=4, label="Local mean")
    ax.axhline(0, color="#333333", linewidth=0.9, linestyle="--")
    ax.legend(frameon=False)


def residuals(
    result: Any,
    kind: str | None = None,
    *,
    against: str | None = None,
    conditional: bool = False,
    ax: Any = None,
) -> Any:
    """Check a model by its residuals.

    Args:
        kind: ``"cox_snell"`` checks the whole distribution, ``"martingale"`` a covariate's form and
            ``"deviance"`` looks for outliers. By default the first, the second with `against`, and
            the third for deaths and exposures.
        against: A column of the cohort's table. By default, the row's position, or its age band.
        conditional: As in `residuals`.
    """
    table, cohort = residual.residuals(result, conditional=conditional), result.data
    banded = cohort.kind == "exposures"
    kind = kind or ("deviance" if banded else "cox_snell" if against is None else "martingale")
    if kind not in KINDS:
        raise unknown("kind of residual", kind, KINDS)
    if kind == "cox_snell" and (banded or against is not None):
        raise InputError(
            "Cox-Snell residuals are drawn for individuals, against their own cumulative hazard. "
            "Use kind='martingale' or 'deviance'."
        )
    weights = np.ones(len(table)) if cohort.counts is None else cohort.counts
    if cohort.weights is not None:
        weights = weights * cohort.weights / cohort.weights.mean()
    if kind == "cox_snell":
        if cohort.start is not None and not events_recur(cohort):
            table, weights = _by_lifetime(table, weights, cohort.person)
        _unit_exponential(ax := style.axes(ax), table, weights)
        return ax
    x, columns = cohort.lower if banded else np.arange(len(table)), Columns(cohort.table)
    names: tuple[str, ...] = ()
    if against is not None and pd.api.types.is_numeric_dtype(columns.series(against)):
        x = columns.numbers(against)
    elif against is not None:
        x, names = columns.labels(against)
    _scatter(ax := style.axes(ax), x, table[kind].to_numpy(), weights)
    if 0 < len(names) <= MOST_LABELS:
        ax.set_xticks(range(len(names)), [style.literal(name) for name in names])
    default = style.time_label(cohort.time_unit, "Age") if banded else "Row"
    label = default if against is None else style.literal(against)
    ax.set(xlabel=label, ylabel=f"{kind.capitalize()} residual")
    return ax


def sensitivity(
    table: pd.DataFrame, *, measure: str = "gain", scenario: str = "standardized", ax: Any = None
) -> Any:
    """A forecast against the assumed frailty variance, with a line for each law.

    A diamond marks an estimated variance. A hollow point fits clearly worse than the best: its
    log-likelihood is over 1.92 lower. A law with no variance is a horizontal line.

    Args:
        table: What `sensitivity` returned.
        measure: One of its columns, such as ``"overstatement"`` or ``"log_likelihood"``.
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
        named = {"color": colour, "label": style.literal(law)}
        if own["variance"].isna().all():
            ax.axhline(own[measure].iloc[0], linestyle="--", linewidth=1.4, **named)
            continue
        style.line(ax, own[~estimated], "variance", measure, **named)
        faces = ["white" if poor else colour for poor in own["poor"][~estimated]]
        ax.scatter(*own[~estimated][["variance", measure]].T.values, c=faces, ec=colour, zorder=3)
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
