"""A forecast of risk dynamics, laid out as Tolley and Manton's life tables are."""

import pandas as pd

from frailtyfit.core.errors import InputError, unknown
from frailtyfit.projection.forecast import Forecast


def life_table(forecast: Forecast, scenario: str = "baseline") -> pd.DataFrame:
    """One scenario of a `RiskDynamics` forecast as a life table, without its intervals.

    A row is an age. `deaths`, the deaths from each cause and `q` run to the next row's age, and
    `life_expectancy` to the forecast's horizon. The means and SDs are those of the survivors.
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"life_table takes what assess() returns, not {type(forecast).__name__}.")

    def rows(name: str) -> pd.DataFrame:
        table = forecast.table(name)
        if scenario not in set(table["scenario"]):
            raise unknown("scenario", scenario, dict.fromkeys(table["scenario"]))
        return table[table["scenario"] == scenario].set_index("time").rename_axis("age")

    result = rows("life_table")[["survival", "deaths", "q", "life_expectancy"]].copy()
    for cause, part in rows("causes").groupby("cause", sort=False):
        result[f"deaths[{cause}]"] = part["deaths"].diff().shift(-1)
    for factor, part in rows("risk_factors").groupby("factor", sort=False):
        result[f"mean[{factor}]"], result[f"sd[{factor}]"] = part["mean"], part["sd"]
    return result
