"""Several interventions on one population, side by side."""

from collections.abc import Mapping

import pandas as pd

from frailtyfit.core import display
from frailtyfit.core.errors import InputError
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.request import COUNTS

SHARED = ("from_age", "horizon", "time_unit", "level")  # or a column would mix two meanings


def with_ends(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Those of these columns that a frame has, each followed by the ends of its interval."""
    return frame.filter([name + end for name in names for end in ("", "_lower", "_upper")])


def outcome_columns(forecast: Forecast) -> list[str]:
    """The names that a forecast's outcomes, and their changes, can have in its summary."""
    names = [x.name + end for x in forecast._outcomes for end in ("", "_saved", "_gain")]
    return [*COUNTS, *names] if forecast._counts_events else names


def _row(name: str, forecast: Forecast) -> pd.Series:
    summary = forecast.summary()
    if "standardized" not in summary.index:
        raise InputError(f"The forecast {name!r} has no standardized scenario. Use assess().")
    row = with_ends(summary, "life_years", "gain", *outcome_columns(forecast)).loc["standardized"]
    if "traditional" not in summary.index:
        return row
    usual = with_ends(summary, "gain", "overstatement_percent").loc["traditional"]
    return pd.concat([row, usual.set_axis(usual.index.str.replace("gain", "traditional_gain"))])


def compare_forecasts(forecasts: Mapping[str, Forecast]) -> pd.DataFrame:
    """Set the forecasts of alternative interventions side by side.

    Args:
        forecasts: What `assess` returned for each, by name. They must have the same `from_age`,
            `horizon`, `time_unit` and `level`.

    Returns:
        A row for each `alternative`, in the order given, with the standardized `life_years`, `gain`
        and outcomes of `Forecast.summary`, then the `traditional_gain` and its
        `overstatement_percent`. Gains are over each forecast's own baseline, and their intervals
        do not test the difference between two alternatives.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> drug = ff.HazardRatio(0.5)
        >>> plans = {"for life": drug, "until 70": drug.window(stop=70)}
        >>> forecasts = {name: ff.assess(model, x, from_age=60) for name, x in plans.items()}
        >>> ff.compare_forecasts(forecasts)["gain"].round(1).to_dict()
        {'for life': 5.7, 'until 70': 1.8}
    """
    named = isinstance(forecasts, Mapping) and len(forecasts) > 0
    if not named or not all(isinstance(x, Forecast) for x in forecasts.values()):
        raise InputError(
            "Give the forecasts by name, as in "
            "compare_forecasts({'drug': assess(...), 'surgery': assess(...)})."
        )
    for setting in SHARED:
        values = {name: getattr(forecast, setting) for name, forecast in forecasts.items()}
        if len(set(values.values())) > 1:
            found = ", ".join(f"{value} in {name!r}" for name, value in values.items())
            raise InputError(f"The forecasts differ in {setting}: {found}. Assess them alike.")
    rows = [_row(name, forecast) for name, forecast in forecasts.items()]
    table = display.Readable(rows, pd.Index(list(forecasts), name="alternative"))
    table.attrs["time_unit"] = next(iter(forecasts.values())).time_unit
    return table
