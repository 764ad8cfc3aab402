"""Intervals for many rows' curves: from every draw, or by a shortcut where that is too slow."""

import itertools

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import with_progress
from frailtyfit.inference.draws import Draws, quantiles
from frailtyfit.inference.frailties.conditional import CELLS, runs
from frailtyfit.projection.interpolated_draws import Curves, interpolated_quantiles

EXACT_CELLS = 20_000_000  # draws x rows x times, up to which every draw is evaluated for every row
BATCH = 200_000  # of those at once, which is about what the processor's cache holds


def summarised_curves(
    under: Curves, draws: Draws, costs: Array, level: float, strata: Array | None
) -> dict[str, Array]:
    """Each curve and its interval as rows x times, given what each row `costs` under one draw.

    Args:
        strata: Rows of one stratum can stand in for each other; None if no rows can.
    """
    everyone, central = np.arange(len(costs)), under(np.arange(1))
    parts = [central(everyone[some]) for some in runs(costs, CELLS / 2)]
    centres = {name: np.concatenate([part[name][0] for part in parts]) for name in parts[0]}
    if draws.size == 1:
        return centres
    probabilities, exact = draws.probabilities(level), under(np.arange(draws.size))
    found = {name: np.empty((len(probabilities), *x.shape)) for name, x in centres.items()}
    risk, left = centres["cumulative_hazard"][:, -1], np.ones(len(costs), dtype=bool)
    if strata is not None and costs.sum() * draws.size > EXACT_CELLS:
        shortcut = itertools.chain.from_iterable(
            interpolated_quantiles(
                under, exact, draws.size - 1, alike, risk, costs[0], probabilities
            )
            for alike in pd.Series(everyone).groupby(strata).indices.values()
        )
        for some, ends in with_progress(shortcut, "groups of predictions"):
            left[some] = False
            for name, x in ends.items():
                found[name][:, some] = x
        # Interpolation can leave a bound a hair below the one before it.
        found["cumulative_hazard"] = np.maximum.accumulate(found["cumulative_hazard"], axis=-1)
    if left.any():
        rest = everyone[left]
        groups = list(runs(costs[rest] * draws.size, BATCH))
        for group in with_progress(groups, "groups of predictions"):
            for name, x in exact(rest[group]).items():
                found[name][:, rest[group]] = quantiles(x[1:], probabilities)
    return {
        column: x
        for name, centre in centres.items()
        for column, x in draws.columns(name, centre, found[name]).items()
    }
