"""The repeated events of a number of people, with an interval that covers chance."""

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.inference.draws import Draws, quantiles
from frailtyfit.projection.request import Table


def _drawn(rng: np.random.Generator, mean: Array, variance: Array) -> Array:
    """Counts with these moments: negative binomial or, if they vary less than Poisson, binomial."""
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(np.minimum((variance - mean) / mean**2, 1e12))
        mixed, mean = np.maximum(excess, 1e-24), np.nan_to_num(mean).clip(0, 1e18)
        spread = rng.poisson((mean * rng.gamma(1 / mixed, mixed)).clip(0, 1e18))
        trials = np.ceil(np.maximum(-1 / np.minimum(excess, -1e-18), mean)).clip(1, 1e18)
        narrow = rng.binomial(trials.astype(np.int64), (mean / trials).clip(0, 1))
    return np.where(excess < 0, narrow, spread)


def counted_events(
    each: Table, draws: Draws, times: Array, n: int, rows: Array, level: float, seed: int | None
) -> pd.DataFrame:
    """The table of `Forecast.events`, from the mean and SD of `each` person's events.

    Args:
        rows: The row of the draws behind each simulated count.
    """
    rng, tail, frames = np.random.default_rng(seed), (1 - level) / 2, []
    for (scenario, _), own in each.items():
        mean, spread = (np.broadcast_to(own[x], (draws.size, len(times))) for x in ("events", "sd"))
        counts = _drawn(rng, n * mean[rows], n * spread[rows] ** 2)
        lower, upper = quantiles(counts.astype(float), [tail, 1 - tail])
        frame = {"time": times, "scenario": scenario}
        frame |= {"events": n * draws.summarise("events", mean, level)["events"]}
        frame |= {"events_lower": np.floor(lower), "events_upper": np.ceil(upper)}
        averted = n * (each["baseline", "all"]["events"] - mean)
        frames.append(pd.DataFrame(frame | draws.summarise("averted", averted, level)))
    table = pd.concat(frames, ignore_index=True)
    table.attrs["exception"] = ", except those of the events averted"
    return table
