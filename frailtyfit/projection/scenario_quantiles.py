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

CONSTANT = "simple"  # the scenario whose hazard never changes
LONGER = 8.0  # each look further ahead covers at most this many times as long
MOST_LOOKS, MOST_REFINEMENTS = 30, 4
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
    """One projection's crossings, as the time elapsed: draws x probabilities for each curve.

    The `CONSTANT` scenario is carried on to the `end` by its own hazard. Projecting that far would
    be slow, as nobody may be left in the others.
    """

    def __init__(
        self, projection: Projection, scenarios: Sequence[str], chances: Array, end: float
    ) -> None:
        later, self.span = projection.times > projection.start, end - projection.start
        self.elapsed, self.chances = projection.times[later] - projection.start, chances
        self.survival = {key: x[:, later] for key, x in _survival(projection, scenarios).items()}
        self.followed = [key for key in self.survival if key[0] != CONSTANT]
        self.crossings = {
            key: np.column_stack([self._crossing(key, p, projection.step) for p in chances])
            for key in self.survival
        }
        self.centres = np.array([x[0] for x in self.crossings.values()])

    def _crossing(self, key: CurveName, chance: float, step: float | None) -> Array:
        """Within a model's step, deaths are spread evenly, as they are for its life-years."""
        survival, goal = self.survival[key], -np.log1p(-chance)
        if not len(self.elapsed):
            return np.full(len(survival), np.inf)
        if step is not None:
            return tabulated_crossings(self.elapsed, 1 - survival, chance, straight=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = tabulated_crossings(self.elapsed, -np.log(survival), goal)
            if key in self.followed:
                return found
            later = self.elapsed[-1] * goal / np.abs(np.log(survival[:, -1]))
        return np.where(np.isinf(found) & (later <= self.span), later, found)

    def further(self, finite: dict[str, Array]) -> float | None:
        """How far to look next; None if no curve will yet cross.

        A curve must cross in a draw whose mean lifetime is `finite`.
        """
        before, most = int(np.searchsorted(self.elapsed, self.elapsed[-1] / LONGER)), 0.0
        for name, own in self.followed:
            earlier, last = self.survival[name, own].T[[before, -1], :, None]
            left = last - (1 - self.chances)
            going = (left > 0) & ((earlier - last > STALLED * left) | finite[name][:, None] & own)
            with np.errstate(divide="ignore"):  # how many times as long a constant hazard needs
                needed = np.abs(np.log1p(-self.chances) / np.log(last)) * np.ones(going.shape)
            most = max(most, needed[going].max(initial=0))
        return self.elapsed[-1] * min(max(most, 1.5), LONGER) if most else None

    def finer(self) -> Array:
        """Times at which to look again: among the draws' crossings, and close to the estimates."""
        crossings = np.concatenate([self.crossings[key] for key in self.followed])
        beyond = min(np.searchsorted(self.elapsed, crossings.max() * 1.02), len(self.elapsed) - 1)
        parts = [self.elapsed[beyond:][:1], np.outer(self.centres, AROUND).ravel()]
        for found in crossings.T:
            if len(found := found[np.isfinite(found)]):
                parts.append(np.quantile(found, np.linspace(0, 1, NEAR_DRAWS)))
                parts.append(np.geomspace(found.min() / 1.2, found.max(), NEAR_DRAWS // 2))
        return np.minimum(np.concatenate(parts), self.elapsed[beyond])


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
        return _Reading(again(_on_clock(elapsed, projection, end)), scenarios, chances, end)

    def covering(span: float) -> Array:
        return span * np.append(np.linspace(0, 1, EVEN + 1)[1:], 0.5 ** np.arange(3, 3 + EVEN))

    reading, span = _Reading(projection, scenarios, chances, end), end - projection.start
    if span < np.inf:
        if len(reading.elapsed) < EVEN or reading.elapsed[-1] < span * (1 - 1e-12):
            reading = read(covering(span))
    else:
        lived = {name: projection.totals[name]["life_years"] for name in scenarios}
        finite = {name: np.isfinite(x) for name, x in lived.items()}
        if len(reading.elapsed) < EVEN:
            means = [x[0] for x in lived.values() if np.isfinite(x[0])]
            reading = read(covering(max([*reading.elapsed[-1:], *means[:1]], default=1.0)))
        for _ in range(MOST_LOOKS):
            if (further := reading.further(finite)) is None:
                break
            reading = read(np.union1d(covering(further), reading.finer()))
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
    last = reading.span if reading.span < np.inf or not censored else reading.elapsed.max(initial=0)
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
        reading = _Reading(projection, scenarios, chances, end)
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
