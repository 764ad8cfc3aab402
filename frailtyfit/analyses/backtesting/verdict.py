"""Whether a forecast and a later observation agree, given that they share their early data."""

import numpy as np
import pandas as pd

from frailtyfit.analyses.backtesting.observed import SeenSurvival
from frailtyfit.core.arrays import Array


def _shared(draws: Array, at_cut: int, error: Array) -> Array:
    """At each time, the correlation of forecast and observation that their common data cause.

    An efficient estimate covaries with any other from the same data as it does with itself. So the
    forecast covaries with the observed curve, whose later steps are new, as it does with its own
    value at the cut.
    """
    if not len(draws):
        return np.zeros(len(error))
    ranks = pd.DataFrame(draws).rank().to_numpy()
    low, high = np.quantile(draws[:, at_cut], [0.16, 0.84])  # a standard deviation either side
    with np.errstate(all="ignore"):
        scores = (ranks - ranks.mean(axis=0)) / ranks.std(axis=0)
        with_cut = (scores * scores[:, [at_cut]]).mean(axis=0)
        spread = min(np.log(high / low) / 2, error[at_cut])
        return np.nan_to_num(with_cut * spread / error, posinf=0).clip(0, 1)


def _agrees(curves: pd.DataFrame, shared: Array) -> Array:
    """Whether the gap is within the two intervals' combined reach, or within either's alone."""
    above = curves["survival"] > curves["observed"]
    forecast = curves["survival_lower"].where(above, curves["survival_upper"]) - curves["survival"]
    observed = curves["observed_upper"].where(above, curves["observed_lower"]) - curves["observed"]
    forecast, observed = forecast.abs(), observed.abs()
    combined = np.sqrt(forecast**2 + observed**2 - 2 * shared * forecast * observed + 1e-24)
    allowed = np.maximum(combined, np.maximum(forecast, observed))
    return np.asarray((curves["survival"] - curves["observed"]).abs() <= allowed)


def judged(forecast: pd.DataFrame, draws: Array, seen: SeenSurvival, cut: float) -> pd.DataFrame:
    """The forecast's `time` and `survival` with its interval, the observed ones, and `agrees`.

    Args:
        draws: The forecast in each draw, at its times. `cut` is one of those.
    """
    curves = forecast.reindex(columns=["time", "survival", "survival_lower", "survival_upper"])
    curves = curves.assign(
        observed=seen.survival, observed_lower=seen.lower, observed_upper=seen.upper
    )
    shared = _shared(draws, int(curves["time"].searchsorted(cut)), seen.error)
    return curves.assign(agrees=_agrees(curves, shared))
