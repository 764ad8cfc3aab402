"""The picture behind the test of proportional hazards."""

import math

import numpy as np
import pandas as pd

from frailtyfit.analyses.proportionality import schoenfeld_residuals
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.inference.estimate import Estimate
from frailtyfit.report.plot import style
from frailtyfit.report.plot.diagnostics import _spread
from frailtyfit.report.plot.style import Axes

MOST_PANELS, MOST_POINTS, TICKS = 16, 1000, 6
SCALES = {"km": "Kaplan-Meier scale", "rank": "by rank", "log": "log scale"}


def _time_axis(ax: Axes, rows: pd.DataFrame, transform: str, unit: str | None) -> None:
    """Label the transformed axis with round times that are about evenly spread along it."""
    label = style.time_label(unit)
    ax.set_xlabel(f"{label}, {SCALES[transform]}" if transform in SCALES else label)
    if transform not in SCALES:
        return
    time, place = rows["time"].to_numpy(), rows["transformed"].to_numpy()
    even = np.interp(np.linspace(place[0], place[-1], 2 * TICKS + 1)[1::2], place, time)
    for digits in range(2, 10):
        if len(ticks := np.unique([float(f"{t:.{digits}g}") for t in even])) == len(set(even)):
            break
    places = np.log(ticks) if transform == "log" else np.interp(ticks, time, place)
    ax.set_xticks(places, [f"{t:.10g}" for t in ticks])


def _panel(ax: Axes, rows: pd.DataFrame, level: float) -> None:
    shown = rows.iloc[_spread(len(rows), MOST_POINTS)]
    x = shown["transformed"]
    ax.plot(x, shown["residual"], "o", color="#777777", markersize=3, alpha=0.45, mew=0)
    label = f"Smooth, with {100 * level:g}% band"
    style.line(ax, shown, "transformed", "smooth", color=style.PALETTE[0], label=label)
    ax.plot(x, shown["fitted"], color=style.PALETTE[1], linestyle="--", label="As fitted")
    ax.axhline(0, color="#333333", linewidth=0.6)
    ax.set_title(style.literal(rows["coefficient"].iloc[0]), fontsize="medium")
    ax.set_ylabel("Log hazard ratio")


def _grid(count: int) -> list[Axes]:
    from matplotlib import pyplot

    across = count if count <= 3 else math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    figure = pyplot.figure(figsize=(3.8 * across, 3.1 * down), layout="constrained")
    return [style.axes(figure.add_subplot(down, across, k + 1)) for k in range(count)]


def proportional_hazards(
    result: Estimate,
    term: str | None = None,
    *,
    transform: str = "km",
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw scaled Schoenfeld residuals against time, with a smooth and its band.

    The smooth shows how a log hazard ratio changes. Under proportional hazards it stays near the
    fitted line. `schoenfeld_residuals` returns the numbers.

    Args:
        result: A fit or posterior with covariates, as in `ph_test`.
        term: One coefficient, or a factor with several. By default each coefficient has a panel.
        transform: The scale of time, as in `ph_test`.
        level: The coverage of the band.
        ax: Where to draw a single coefficient.

    Returns:
        The first panel. Its ``figure`` holds them all.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> ax = ff.plot.proportional_hazards(ff.fit(ff.Frailty(ff.Cox(), None, "karno"), cohort))
    """
    table = schoenfeld_residuals(result, transform, level=level)
    known = list(table["coefficient"].unique())
    names = [x for x in known if term is None or x == term or x.startswith(f"{term}[")]
    if not names:
        raise unknown("coefficient", term, known)
    if len(names) > (MOST_PANELS if ax is None else 1):
        raise InputError(f"There is no room for all of {listing(names)}. Choose one with term=.")
    panels = [style.axes(ax)] if len(names) == 1 else _grid(len(names))
    for name, panel in zip(names, panels, strict=True):
        rows = table[table["coefficient"] == name]
        _panel(panel, rows, level)
        _time_axis(panel, rows, transform, table.attrs["time_unit"])
    if len(panels) == 1:
        panels[0].legend(frameon=False, fontsize="small")
    else:
        entries = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*entries, frameon=False, loc="outside upper center", ncols=2)
    return panels[0]
