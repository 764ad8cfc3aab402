"""Parameters or measures of mortality over calendar years or birth cohorts."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, as_list, unknown
from frailtyfit.inference.groups import GroupFits
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes

USUAL = ("life_expectancy", "modal_age", "e_dagger", "plateau")
# For each measure, its title and whether it is a length of "time" or a "rate".
MEASURES = {
    "life_expectancy": ("Life expectancy at {:g}", "time"),
    "e_dagger": ("Life lost at death (e\N{DAGGER}), from {:g}", "time"),
    "entropy": ("Life-table entropy, from {:g}", ""),
    "modal_age": ("Modal age at death", "time"),
    "deceleration_age": ("Age at which ageing decelerates", "time"),
    "plateau": ("Plateau of the hazard", "rate"),
    "individual_ageing_rate": ("Individual's rate of ageing at {:g}", "rate"),
    "population_ageing_rate": ("Population's rate of ageing at {:g}", "rate"),
}
WIDE = 30  # positive estimates that differ by more than this factor get a log scale
VAGUE = 10  # an estimate whose interval is this many times the usual width does not set the scale
GREY = "#555555"


def trends(
    result: GroupFits | pd.DataFrame,
    names: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    level: float = 0.95,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Estimates and their intervals over the years, with a panel for each parameter or measure.

    A cross on the lower edge marks a year whose fit failed, and a triangle on the upper edge an
    infinite estimate. A hollow point has a note in the table, as when it rests on ages beyond the
    data. An interval that is infinite, or dwarfs the others, runs off the panel. So may its
    estimate, which a hollow triangle then marks.

    Args:
        result: The result of ``fit_by``, for its parameters, or its table of
            ``mortality_measures``.
        names: The parameters or measures to draw. By default every parameter, or life expectancy,
            the modal age, e-dagger and the plateau. A rate of ageing has a panel for each age.
        x: The grouping column to put on the horizontal axis; by default, the numeric one with the
            most values. The other grouping columns, such as sex, get a line for each value.
        level: That of the parameters' intervals. A table of measures has its own.
        ax: Axes to draw on, one for each panel.

    Returns:
        The axes of each panel.

    Example:
        >>> import frailtyfit as ff
        >>> table = pd.DataFrame({"year": [2000, 2010, 2020], "age": 80, "deaths": [90, 70, 60]})
        >>> columns = {"age": "age", "deaths": "deaths", "exposure": "years"}
        >>> model = ff.Frailty(ff.Exponential())
        >>> fits = ff.fit_by(model, table.assign(years=1000), by="year", **columns)
        >>> [ax.get_title("left") for ax in ff.plot.trends(fits)]
        ['rate']
    """
    table, keys, panels = _panels(result, None if names is None else as_list(names), level)
    x = _horizontal(table, keys, x)
    others = [name for name in keys if name != x]
    axes = _axes(ax, len(panels))
    for own, (title, (rows, unit)) in zip(axes, panels.items(), strict=True):
        _draw(own, rows.sort_values(x, ignore_index=True), x, others)
        own.set_title(style.literal(title), loc="left", fontsize="medium")
        own.set(xlabel=style.literal(x).capitalize(), ylabel=unit)
    _legend(axes, shared=ax is None)
    return axes


Panels = dict[str, tuple[pd.DataFrame, str]]  # by title: the rows, and the unit


def _panels(
    result: GroupFits | pd.DataFrame, names: Sequence[str] | None, level: float
) -> tuple[pd.DataFrame, list[str], Panels]:
    """The groups, the columns that name them, and what each panel shows."""
    if isinstance(result, GroupFits) and result.fits:
        keys, groups = list(result.params.index.names), result.params.index.to_frame(index=False)
        groups["converged"] = [key in result.fits for key in result.params.index]
        found = result.summary(level=level).assign(note="")
        panels = {
            name: (groups.merge(found[found["parameter"] == name], how="left", on=keys), "")
            for name in _chosen(names, list(result.params), list(result.params), "parameter")
        }
        return groups, keys, panels
    if not (isinstance(result, pd.DataFrame) and {"measure", "converged"} <= set(result)):
        raise InputError(
            "This plot takes the result of fit_by() with at least one fit, or the table that "
            "mortality_measures() makes of it."
        )
    known, unit = result["measure"].unique().tolist(), result.attrs.get("time_unit")
    units = {"time": unit.capitalize(), "rate": f"Per {unit[:-1]}"} if unit else {}
    panels = {}
    for name in _chosen(names, known, [x for x in USUAL if x in known] or known, "measure"):
        title, kind = MEASURES[name]
        for age, rows in result[result["measure"] == name].groupby("age"):
            panels[title.format(age)] = rows, units.get(kind, "")
    return result, list(result.columns[: list(result).index("measure")]), panels


def _chosen(
    names: Sequence[str] | None, known: list[str], usual: list[str], kind: str
) -> Sequence[str]:
    for name in set(names or ()) - set(known):
        raise unknown(kind, name, known)
    if not (chosen := usual if names is None else names):
        raise InputError(f"There is no {kind} to draw.")
    return chosen


def _horizontal(table: pd.DataFrame, keys: list[str], x: str | None) -> str:
    if x is not None and x not in keys:
        raise unknown("grouping column", x, keys)
    if not keys:
        raise InputError("The table has no grouping column before 'measure'. Keep its columns.")
    numeric = [name for name in keys if pd.api.types.is_numeric_dtype(table[name])]
    return x or max(numeric or keys, key=lambda name: table[name].nunique())


def _axes(given: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    if given is None:
        from matplotlib import pyplot

        across = 1 if count == 1 else 3 if count in (3, 5, 6) or count > 8 else 2
        down = math.ceil(count / across)
        size = (7.0, 4.0) if count == 1 else (3.7 * across, 2.7 * down + 0.4)
        figure = pyplot.figure(figsize=size, layout="constrained")
        given = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    axes = np.ravel(np.asarray(given, dtype=object)).tolist()
    if len(axes) != count:
        raise InputError(f"There are {count} panels, so give {count} axes, or choose with names.")
    return [style.axes(ax) for ax in axes]


def _is_wide(estimates: pd.Series) -> bool:
    return bool(0 < WIDE * estimates.min() < estimates.max())


def _firm(rows: pd.DataFrame) -> pd.DataFrame:
    """The finite estimates, less those that the data determine far worse than most."""
    rows = rows[np.isfinite(rows["estimate"].astype(float))]
    lower, upper = rows["lower"].astype(float), rows["upper"].astype(float)
    with np.errstate(all="ignore"):
        width = (upper / lower).map(np.log) if _is_wide(rows["estimate"]) else upper - lower
    usual = width[np.isfinite(width) & (width > 0)].median()
    firm = width <= VAGUE * usual
    return rows[firm] if firm.any() else rows


def _limits(rows: pd.DataFrame, logarithmic: bool) -> tuple[float, float] | None:
    """Room for the firm estimates and most intervals, so that a few wild ones flatten nothing."""
    values = rows[["estimate", "lower", "upper"]].astype(float)
    with np.errstate(all="ignore"):
        values = values.map(np.log) if logarithmic else values
    values = values.where(np.isfinite(values))
    firm = values.loc[_firm(rows).index]
    if firm["estimate"].isna().all():
        return None
    low, high = firm["estimate"].min(), firm["estimate"].max()
    room = np.fmax(high - low, 2 * (firm["upper"] - firm["lower"]).median())
    low, high = max(values.min(axis=None), low - room), min(values.max(axis=None), high + room)
    margin = 0.07 * (high - low) if high - low > 1e-6 * abs(high) else 0.1 * abs(high) or 1.0
    ends = np.array([low - margin, high + margin])
    low, high = np.exp(ends) if logarithmic else ends
    return low, high


def _draw(ax: Axes, rows: pd.DataFrame, x: str, others: list[str]) -> None:
    from matplotlib import ticker

    logarithmic = _is_wide(_firm(rows)["estimate"])
    ax.set_yscale("log" if logarithmic else "linear")
    limits = _limits(rows, logarithmic)
    ax.set_ylim(limits or (0, 1))
    if limits is None:
        ax.set_yticks([])
        said = rows.loc[rows["converged"], "note"].dropna().unique()
        ax.text(0.5, 0.5, "\n".join(said), ha="center", transform=ax.transAxes, color=GREY)
    lines = rows.groupby(others, observed=True) if others else [((), rows)]
    for i, (key, own) in enumerate(lines):
        _line(ax, own, x, style.literal(", ".join(map(str, key))), i)
    if pd.api.types.is_integer_dtype(rows[x]):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")


def _line(ax: Axes, rows: pd.DataFrame, x: str, label: str, place: int) -> None:
    colour, (low, high) = style.PALETTE[place % len(style.PALETTE)], ax.get_ylim()
    along = rows[x].to_numpy() if pd.api.types.is_numeric_dtype(rows[x]) else rows[x].astype(str)
    estimate, noted = rows["estimate"].to_numpy(float), rows["note"].fillna("").to_numpy() != ""
    finite, failed = np.isfinite(estimate), ~rows["converged"].to_numpy(bool)
    floor = low / 1000 if ax.get_yscale() == "log" else low - 5 * (high - low)
    ends = rows[["lower", "upper"]].to_numpy(float).clip(floor, high + 5 * (high - low)).T
    ax.fill_between(along, *ends, color=colour, alpha=0.18, linewidth=0)
    # A year with no fitted neighbour has no band, so its interval is a bar.
    banded = np.pad(~np.isnan(ends[0]), 1)
    alone = banded[1:-1] & ~banded[:-2] & ~banded[2:]
    ax.vlines(along[alone], *ends[:, alone], color=colour, alpha=0.4)
    ax.plot(along, np.where(finite, estimate, np.nan), "o-", color=colour, ms=2.5, label=label)
    hollow = finite & noted
    ax.plot(along[hollow], estimate[hollow], "o", color=colour, mfc="white", ms=4, gid="noted")
    edge = ax.get_xaxis_transform()
    for kind, marker, height, chosen in (
        ("failed", "x", 0.025 + 0.04 * place, failed),
        ("infinite", "^", 0.975 - 0.04 * place, estimate == np.inf),
        ("outside", "^", 0.975 - 0.04 * place, finite & (estimate > high)),
        ("outside", "v", 0.025 + 0.04 * place, finite & (estimate < low)),
    ):
        if chosen.any():
            heights = np.full(chosen.sum(), height)
            fill = "white" if kind == "outside" else colour
            ax.plot(
                along[chosen], heights, marker, gid=kind, c=colour, mfc=fill, ms=5, transform=edge
            )


def _legend(axes: list[Axes], shared: bool) -> None:
    """The lines, and those marks that were used."""
    from matplotlib.lines import Line2D

    handles, _ = axes[0].get_legend_handles_labels()
    used = {line.get_gid() for ax in axes for line in ax.lines if np.size(line.get_xdata())}
    marks = {
        "noted": ("o", "Extrapolated, assumed or at the first age"),
        "infinite": ("^", "Infinite"),
        "outside": ("^", "Off the scale"),
        "failed": ("x", "Fit failed"),
    }
    handles += [
        Line2D([], [], marker=marker, color=GREY, mfc=fill, ms=5, linestyle="", label=words)
        for kind, (marker, words) in marks.items()
        for fill in ["white" if kind in ("noted", "outside") else GREY]
        if kind in used
    ]
    if handles and shared:
        axes[0].figure.legend(
            handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize="small"
        )
    elif handles:
        axes[0].legend(handles=handles, frameon=False, fontsize="small")
