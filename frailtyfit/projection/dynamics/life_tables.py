"""A forecast of risk dynamics, laid out as Tolley and Manton's life tables are."""

import pandas as pd

from frailtyfit.core.errors import InputError, unknown
from frailtyfit.projection.forecast import Forecast


def life_table(forecast: Forecast, scenario: str = "baseline") -> pd.DataFrame:
    """Lay out one scenario of a `RiskDynamics` forecast as a life table, without its intervals.

    Args:
        forecast: What `assess` returned.
        scenario: "baseline", "standardized" or "traditional".

    Returns:
        A row for each `age`, with `survival`, `deaths`, `q`, `life_expectancy`, each
        ``deaths[cause]``, and the survivors' ``mean[factor]`` and ``sd[factor]``. The deaths and
        `q` run to the next row's age, and `life_expectancy` to the forecast's horizon.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> table = ff.dynamics.life_table(ff.assess(model, times=[50, 70]))
        >>> table[["life_expectancy", "mean[pressure]"]].round(1)
              life_expectancy  mean[pressure]
        age
        50.0             24.0           135.0
        70.0             10.6           146.9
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
