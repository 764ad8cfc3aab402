"""Quantiles of survival in a forecast of any family, read from its curves at well-chosen times."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.inference.draws import Draws
from frailtyfit.projection.crossings import tabulated_crossings
from frailtyfit.projection.request import Projection

# A scenario, and whether this is its own curve or the one that its gain is measured from.
CurveName = tuple[str, bool]

LONGER = 8.0  # each look further ahead covers this many times as long
MOST_LOOKS, MOST_REFINEMENTS = 20, 4
STALLED = (
    1e-4  # a curve that a look takes less than this share of the way to its goal never arrives
)
SETTLED = 1e-3  # an estimate that a refinement moves by less than this share is right to its square
EVEN, NEAR_DRAWS = (
    16,
    24,
)  # times spread over the whole span, and for each probability over its draws
AROUND = 1 + np.array([-10, -1, 0, 1, 10]) * SETTLED


def _survival(projection: Projection, scenarios: Sequence[str]) -> dict[CurveName, Array]:
    curves, baseline = {}, projection.curves["baseline"]
    for name in scenarios:
        curves[name, True] = projection.curves[name]["survival"]
        curves[name, False] = projection.own_baselines.get(name, baseline)["survival"]
    return curves


class _Reading:
    """One projection's crossings, as the time elapsed: draws x probabilities for each curve."""

    def __init__(self, projection: Projection, scenarios: Sequence[str], chances: Array) -> None:
        later = projection.times > projection.start
        self.elapsed, self.chances = projection.times[later] - projection.start, chances
        self.survival = {key: x[:, later] for key, x in _survival(projection, scenarios).items()}
        self.crossings = {
            key: np.column_stack([self._crossing(x, p, projection.step) for p in chances])
            for key, x in self.survival.items()
        }
        self.centres = np.array([x[0] for x in self.crossings.values()])

    def _crossing(self, survival: Array, chance: float, step: float | None) -> Array:
        """Within a model's step, deaths are spread evenly, as they are for its life-years."""
        if not len(self.elapsed):
            return np.full(len(survival), np.inf)
        if step is not None:
            return tabulated_crossings(self.elapsed, 1 - survival, chance, straight=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            return tabulated_crossings(self.elapsed, -np.log(survival), -np.log1p(-chance))

    def _shortfalls(self, position: int) -> dict[CurveName, Array]:
        return {key: x[:, position, None] - (1 - self.chances) for key, x in self.survival.items()}

    def still_falling(self, finite: dict[str, Array]) -> bool:
        """Whether some curve may yet cross. It must, in a draw whose mean lifetime is `finite`."""
        earlier = self._shortfalls(int(np.searchsorted(self.elapsed, self.elapsed[-1] / LONGER)))
        for (name, own), left in self._shortfalls(-1).items():
            moving = earlier[name, own] - left > STALLED * left
            if ((left > 0) & (moving | (finite[name][:, None] & own))).any():
                return True
        return False

    def finer(self) -> Array:
        """Times at which to look again: among the draws' crossings, and close to the estimates."""
        parts = [
            self.elapsed[-1:],
            np.outer(self.centres[np.isfinite(self.centres)], AROUND).ravel(),
        ]
        for found in np.concatenate(list(self.crossings.values())).T:
            if len(found := found[np.isfinite(found)]):
                low, high = np.quantile(found, [0.002, 0.998])
                parts.append(np.quantile(found, np.linspace(0, 1, NEAR_DRAWS)))
                parts.append(np.geomspace(low / 1.5, high * 1.5, NEAR_DRAWS // 2))
        return np.concatenate(parts)


def _on_clock(elapsed: Array, projection: Projection, end: float) -> Array:
    """Increasing times no later than the `end`. A model in steps gets those on either side."""
    if (step := projection.step) is not None:
        elapsed = step * np.concatenate([np.floor(elapsed / step), np.ceil(elapsed / step)])
    times = np.unique(np.minimum(projection.start + elapsed, end))
    return times[np.append(np.diff(times) > 1e-7 * (times[1:] - projection.start), True)]


def _settled(
    projection: Projection,
    again: Callable[[Array], Projection],
    end: float,
    scenarios: Sequence[str],
    chances: Array,
) -> _Reading:
    """Project again until the times reach every crossing there is, and then close in on them."""

    def read(elapsed: Array) -> _Reading:
        return _Reading(again(_on_clock(elapsed, projection, end)), scenarios, chances)

    def covering(span: float) -> Array:
        return span * np.append(np.linspace(0, 1, EVEN + 1)[1:], 0.5 ** np.arange(3, 3 + EVEN))

    reading, span = _Reading(projection, scenarios, chances), end - projection.start
    if span < np.inf:
        if len(reading.elapsed) < EVEN or reading.elapsed[-1] < span * (1 - 1e-12):
            reading = read(covering(span))
    else:
        lived = {name: projection.totals[name]["life_years"] for name in scenarios}
        finite = {name: np.isfinite(x) for name, x in lived.items()}
        # Survival at t is at most the mean lifetime over t, which bounds each quantile.
        bounds = [x[0] / (1 - chances[-1]) for x in lived.values() if np.isfinite(x[0])]
        span = max([*reading.elapsed[-1:], *bounds[:1]], default=1.0)
        if len(reading.elapsed) < EVEN:
            reading = read(covering(span))
        for _ in range(MOST_LOOKS):
            if not reading.still_falling(finite):
                break
            span = LONGER * reading.elapsed[-1]
            reading = read(np.union1d(covering(span), reading.finer()))
    for _ in range(MOST_REFINEMENTS):
        before, reading = reading.centres, read(reading.finer())
        if np.allclose(before, reading.centres, rtol=SETTLED, atol=0):
            break
    return reading


def _gain(reading: _Reading, name: str, censored: bool) -> tuple[Array, Array]:
    """The least and the most that a scenario's gain can be in each draw.

    They differ where a curve does not cross: then its quantile is only known to be later than the
    last time, if the curves are `censored` there, and otherwise infinite.
    """
    own, reference = reading.crossings[name, True], reading.crossings[name, False]
    last = reading.elapsed.max(initial=0) if censored else np.inf
    with np.errstate(invalid="ignore"):
        least, most = np.minimum(own, last) - reference, own - np.minimum(reference, last)
    # If neither crosses, a curve that has always been the higher is taken to stay so.
    lead = reading.survival[name, True] - reading.survival[name, False]
    ahead, behind = ((side * lead >= -1e-12).all(axis=1, keepdims=True) for side in (1, -1))
    neither = np.isinf(own) & np.isinf(reference)
    least = np.where(neither, np.where(ahead, 0, -np.inf), least)
    return least, np.where(neither, np.where(behind, 0, np.inf), most)


def scenario_quantiles(
    projection: Projection,
    again: Callable[[Array], Projection] | None,
    draws: Draws,
    horizon: float,
    scenarios: Sequence[str],
    chances: Array,
    level: float,
) -> pd.DataFrame:
    """The table of `Forecast.quantiles`.

    Args:
        again: The same projection at other times; None if only these curves are to be had.
    """
    end = max(horizon, projection.times[-1])
    censored = again is None or end < np.inf
    if again is None:
        reading = _Reading(projection, scenarios, chances)
    else:
        reading = _settled(projection, again, end, scenarios, chances)
    frames = []
    for name in scenarios:
        time = draws.summarise("time", projection.start + reading.crossings[name, True], level)
        if censored:
            unknown = {key: x for key, x in time.items() if key != "time_upper"}
            time |= {key: np.where(np.isinf(x), np.nan, x) for key, x in unknown.items()}
        least, most = (draws.summarise("gain", x, level) for x in _gain(reading, name, censored))
        gain = {"gain": np.where(least["gain"] == most["gain"], least["gain"], np.nan)}
        if draws.size > 1:
            gain |= {"gain_lower": least["gain_lower"], "gain_upper": most["gain_upper"]}
        frames.append(pd.DataFrame({"scenario": name, "probability": chances} | time | gain))
    return pd.concat(frames, ignore_index=True)
