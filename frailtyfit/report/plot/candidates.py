"""The picture of a model average: what each candidate forecasts, and how much it counts."""

import textwrap

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError
from frailtyfit.projection.forecast import Forecast
from frailtyfit.report.plot import style
from frailtyfit.report.plot.forecasts import scenarios_of
from frailtyfit.report.plot.style import Axes

LINE = 26  # characters in each of a label's two lines
SMALLEST, LARGEST = 12, 130  # the area of a mark, in points squared, at no weight and at all of it


def size_for(count: int) -> tuple[float, float]:
    """The size of a figure with so many candidates."""
    return 7.0, 1.5 + 0.34 * (count + 1)


def _label(name: str) -> str:
    return style.literal(textwrap.fill(name, LINE, max_lines=2, placeholder=" ..."))


def models(forecast: Forecast, *, unweighted: bool = False, ax: Axes | None = None) -> Axes:
    """Draw each candidate's gain and interval beside its weight, under those of the average.

    `forecast.table("models")` has the numbers, and the candidates that failed.

    Args:
        forecast: What `assess` made of a fitted `Average`, with an intervention.
        unweighted: Whether to draw the candidates that have no weight too.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> average = ff.fit(
        ...     ff.Average([ff.Frailty(ff.Exponential()), ff.Frailty(ff.Weibull())]), cohort
        ... )
        >>> ax = ff.plot.models(ff.assess(average, ff.HazardRatio(0.7), horizon=365, draws=200))
    """
    if not isinstance(forecast, Forecast) or "models" not in forecast.tables:
        raise InputError("This plot takes what assess() returns for a fitted Average.")
    if len(scenarios_of(forecast)) == 1:
        raise InputError("Without an intervention there are no gains to draw. Give assess() one.")
    table = forecast.table("models")
    table = table[(table["failure"] == "") & ((table["weight"] > 0) | unweighted)]
    pooled = forecast.summary().loc[["standardized"]].filter(regex="^gain")
    rows = pd.concat([pooled.assign(model="Average", weight=1.0), table], ignore_index=True)
    if not np.isfinite(rows["gain"]).all():
        raise InputError("Some gains are infinite or undefined. Assess them with a horizon.")
    ax, places = style.axes(ax, size_for(len(table))), np.arange(len(rows))
    colours = [style.PALETTE[1], *[style.PALETTE[0]] * len(table)]
    label = style.measure_label("gain", forecast.time_unit)
    if "gain_lower" in rows:
        ends = rows[["gain_lower", "gain_upper"]].to_numpy()
        finite = np.append(ends[np.isfinite(ends)], rows["gain"])
        ends = ends.clip(finite.min(), finite.max())  # an endless interval runs to the edge
        ax.axvspan(*ends[0], color=colours[0], alpha=0.08, linewidth=0)
        ax.hlines(places, ends[:, 0], ends[:, 1], colors=colours, linewidth=1.4)
        label += f", with {100 * forecast.level:g}% intervals"
    areas = SMALLEST + (LARGEST - SMALLEST) * rows["weight"]
    ax.scatter(rows["gain"], places, areas, colours, zorder=3)
    ax.set_yticks(places, map(_label, rows["model"]), fontsize="small", linespacing=0.95)
    weights = ax.secondary_yaxis("right")
    weights.set_ticks(places, ["Weight", *map("{:.0%}".format, table["weight"])], fontsize="small")
    weights.tick_params(length=0)
    weights.spines["right"].set_visible(False)
    ax.set(xlabel=label, ylim=(len(rows) - 0.4, -0.6))
    ax.grid(False, axis="y")
    return ax
