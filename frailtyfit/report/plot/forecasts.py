"""Plots of a Forecast."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, unknown
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import Combined
from frailtyfit.report.plot import marks, style
from frailtyfit.report.plot.style import Axes

FEW_TIMES = 12  # so few are marked, because the lines between them are not the model's


def _checked(forecast: object) -> Forecast:
    if not isinstance(forecast, Forecast):
        raise InputError(f"This plot takes what assess() returns, not {type(forecast).__name__}.")
    return forecast._smooth


def scenarios_of(forecast: Forecast) -> list[str]:
    """The scenarios worth showing: without an intervention, the baseline alone."""
    names = list(forecast.curves["scenario"].unique())
    untreated = isinstance(forecast.intervention, Combined) and not forecast.intervention.parts
    return names[:1] if untreated else names


def measures(frame: pd.DataFrame) -> list[str]:
    """The numeric columns of a tidy table, without its times and the ends of its intervals."""
    ends = {f"{name}_{end}" for name in frame for end in ("lower", "upper")}
    return [name for name in frame.select_dtypes("number") if name not in {"time", *ends}]


def _line(ax: Axes, frame: pd.DataFrame, column: str, **look: Any) -> None:
    marker = {"marker": "o", "markersize": 4} if len(frame) <= FEW_TIMES else {}
    frame = frame.replace([np.inf, -np.inf], np.nan)
    style.line(ax, frame, "time", column, **look, **marker)
    if len(frame) == 1 and f"{column}_lower" in frame:
        ax.vlines(frame["time"], frame[f"{column}_lower"], frame[f"{column}_upper"], look["color"])


def forecast(
    forecast: Forecast,
    *,
    column: str = "survival",
    scenarios: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each scenario's curve, with its band. The time past the end of the data is greyed.

    Args:
        forecast: What `assess` returned.
        column: A column of `Forecast.curves`, such as ``"hazard"`` or ``"survival_gain"``.
        scenarios: Those to draw. The default is all.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> ax = ff.plot.forecast(
        ...     ff.assess(model, ff.HazardRatio(0.5), from_age=60), column="hazard"
        ... )
    """
    curves = _checked(forecast).curves
    if column not in measures(curves):
        raise unknown("column of the curves called", column, measures(curves))
    names = [scenarios] if isinstance(scenarios, str) else scenarios or scenarios_of(forecast)
    for name in set(names) - set(curves["scenario"]):
        raise unknown("scenario", name, curves["scenario"].unique())
    ax, spare = style.axes(ax), itertools.cycle(style.PALETTE[3:])
    for name in names:
        frame = curves.loc[curves["scenario"] == name].drop(columns="scenario")
        if column == "survival" and frame["time"].iloc[0] > forecast.from_age:
            start = dict.fromkeys(frame, 1.0) | {"time": forecast.from_age}
            frame = pd.concat([pd.DataFrame([start]), frame])
        look = style.SCENARIOS.get(name) or {"color": next(spare)}
        _line(ax, frame, column, label=style.literal(name), **look)
    label_axes(ax, column, forecast.time_unit)
    if column == "hazard" and (low := curves["hazard"].min()) > 0:
        ax.set_yscale("log" if curves["hazard"].replace(np.inf, low).max() > 50 * low else "linear")
    marks.mark_data(ax, forecast)
    _legend(ax, forecast, "survival_lower" in curves)
    return ax


def label_axes(ax: Axes, column: str, unit: str | None) -> None:
    ax.set(xlabel=style.time_label(unit), ylabel=style.measure_label(column, unit))


def _legend(ax: Axes, forecast: Forecast, bands: bool, handles: list[Any] | None = None) -> None:
    title = f"Bands: {100 * forecast.level:g}% intervals" if bands else None
    handles = handles or ax.get_legend_handles_labels()[0]
    ax.legend(handles=handles, frameon=False, fontsize="small", title=title, title_fontsize="small")


def split(forecast: Forecast, table: pd.DataFrame, column: str, ax: Axes | None) -> Axes:
    """A column of one of a forecast's further tables: a colour for each label."""
    from matplotlib.lines import Line2D

    ax, key = style.axes(ax), table.columns[2]
    names = [name for name in scenarios_of(forecast) if name in ("baseline", "standardized")]
    dashes: dict[str, Any] = {"baseline": "--" if len(names) > 1 else "-", "standardized": "-"}
    parts, handles = list(table.groupby(key, sort=False)), []
    for (label, part), colour in zip(parts, itertools.cycle(style.PALETTE)):
        text = style.literal(f"{key} {label}" if str(label).isdigit() else label)
        for name in names:
            frame = part.loc[part["scenario"] == name].select_dtypes("number")
            look = {"color": colour, "linestyle": dashes[name]}
            if len(parts) == 1:
                look = style.SCENARIOS[name]
            _line(ax, frame, column, label=f"{text}: {name}" if len(parts) > 1 else name, **look)
        handles.append(Line2D([], [], color=colour, linewidth=5, label=text))
    if len(names) > 1:
        handles += [Line2D([], [], color="#555555", linestyle=dashes[x], label=x) for x in names]
    label_axes(ax, column, forecast.time_unit)
    marks.mark_data(ax, forecast)
    _legend(ax, forecast, f"{column}_lower" in table, handles if len(parts) > 1 else None)
    return ax


def _factors(table: pd.DataFrame) -> pd.DataFrame:
    """Risk factors' means in starting SDs from the starting mean, so that they share an axis."""
    first = table[table["scenario"] == "baseline"].groupby("factor")[["mean", "sd"]].first()
    widest = table.groupby("factor")["sd"].max()
    scale = first["sd"].where(first["sd"] > 1e-9 * widest, widest).replace(0, 1)
    means = table.filter(regex="^mean(_lower|_upper)?$")
    means = means.sub(table["factor"].map(first["mean"]), axis=0)
    return table.assign(**means.div(table["factor"].map(scale), axis=0))


def mix_of(forecast: Forecast) -> tuple[pd.DataFrame, str, str] | None:
    """The table, column and title that show who survives; None if everyone is alike."""
    mix = forecast.table("risk_mix") if "risk_mix" in forecast.tables else None
    if mix is not None and mix.iloc[:, 2].nunique() > 1:
        return mix, "share", "Share of survivors"
    if mix is not None and "mean_frailty" in mix:
        return mix, "mean_frailty", "Mean frailty of survivors"
    if "risk_factors" in forecast.tables:
        return _factors(forecast.table("risk_factors")), "mean", "Change in survivors' mean (SDs)"
    return None


def risk_mix(forecast: Forecast, *, ax: Axes | None = None) -> Axes:
    """Draw how selection changes who is left, with and without the intervention.

    It shows the survivors' shares by group or state, their mean frailty, or their mean risk
    factors. The traditional assessment keeps the baseline's mix, which is why it errs.

    Args:
        forecast: What `assess` returned.
        ax: The Matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> ax = ff.plot.risk_mix(ff.assess(model, ff.HazardRatio(0.5), from_age=60))
    """
    if (found := mix_of(_checked(forecast))) is None:
        if "traditional" not in forecast.summary().index:
            raise InputError(
                "A contrast, a forecast's background and waning of the population's hazard do not "
                "say who survives. Plot the risk mix of a forecast without them."
            )
        raise InputError("This model has no hidden differences, so its risk mix never changes.")
    table, column, title = found
    ax = split(forecast, table, column, ax)
    ax.set_ylabel(title)
    return ax
