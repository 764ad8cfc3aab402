"""Plots of where saving lives adds the most."""

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, whole
from frailtyfit.report.plot import style
from frailtyfit.report.plot.style import Axes

DAYS = 365.25
LONGEST = 42  # characters of a label
KINDS = {  # the colour, the legend's entry, and how a row is labelled
    "all": (style.PALETTE[6], "Cut everywhere", "All the hazard"),
    "age": (style.PALETTE[0], "Cut at some ages", "Ages {}"),
    "cause": (style.PALETTE[1], "Cut one cause", "{}"),
    "group": (style.PALETTE[2], "Cut in one group", "Group {}"),
    "shrink": (style.PALETTE[3], "Shrink a group", "Shrink group {}"),
}


def target_words(kind: str, target: object) -> str:
    """A row of a ranking, as a short label."""
    if (kind, target) == ("shrink", "all"):
        return "Shrink all the other groups"
    return KINDS[kind][2].format(target)


def _keys(table: pd.DataFrame) -> list[tuple[str, object]]:
    name = table.index.name
    keys = list(table.index) if name is None else [(name, label) for label in table.index]
    known = all(isinstance(key, tuple) and len(key) == 2 and key[0] in KINDS for key in keys)
    return keys if known else []


def targets(
    table: pd.DataFrame, *, most: int = 25, days: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a bar for each target's exact gain, largest first, with a mark at its approximation.

    Args:
        table: What `targeting.rank` returned, or `targeting.entropy` with `by`.
        most: How many to draw. The axis says how many smaller ones are left out.
        days: Show gains in days, for a model whose time is in years.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> ax = ff.plot.targets(ff.targeting.rank(model, ages=[60, 80]), days=True)
    """
    wanted = {"exact_gain", "approximate_gain"}
    if not isinstance(table, pd.DataFrame) or not wanted <= set(table) or not _keys(table):
        raise InputError("This plot takes the table from targeting.rank(), or entropy(by=...).")
    if not np.isfinite(table["exact_gain"]).all():
        raise InputError("Some gains are infinite or undefined. Rank them with a horizon.")
    shown = table.sort_values("exact_gain", ascending=False, kind="stable").head(
        whole("most", most)
    )
    keys, gains = _keys(shown), shown.filter(like="_gain") * (DAYS if days else 1)
    ax, places = style.axes(ax, (7.0, 1.6 + 0.24 * len(keys))), np.arange(len(keys))
    for kind, (colour, meaning, _) in KINDS.items():
        if (own := np.array([key[0] == kind for key in keys])).any():
            ax.barh(places[own], gains["exact_gain"][own], 0.7, color=colour, label=meaning)
    if "exact_gain_lower" in gains:
        ends = gains["exact_gain_lower"], gains["exact_gain_upper"]
        ax.hlines(places, *ends, color="black", linewidth=1, label="Interval")
    ax.plot(
        gains["approximate_gain"],
        places,
        "o",
        ms=4.5,
        mfc="white",
        mec="black",
        label="Approximation",
    )
    labels = [target_words(*key) for key in keys]
    labels = [x if len(x) <= LONGEST else f"{x[: LONGEST - 3]}..." for x in labels]
    ax.set_yticks(places, map(style.literal, labels), fontsize="small")
    rest = len(table) - len(keys)
    label = "Days gained" if days else "Gain in mean time lived"
    if rest:
        label += f" ({rest} smaller not shown)"
    ax.set(xlabel=label, ylim=(len(keys) - 0.4, -0.6))
    ax.grid(False, axis="y")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax
