"""Finding a likelihood's maximum, edges of the parameter space included, and verifying it."""

from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.newton import Evaluation, Objective, climb, resolution
from frailtyfit.likelihoods.base import EDGE, Likelihood

NEAR_EDGE = 8.0  # a coordinate heading outwards past this is tried at its edge
PROBE = 13.0  # where the slope just inside an edge is read: close, but still above rounding
INERT = 1e-11  # a coordinate with no more slope or curvature than this has no effect
FLAT = 1e-7  # curvature below this, on a scale of order 1, does not determine a direction


@dataclass(frozen=True)
class Peak:
    """Where a search ended.

    Attributes:
        problem: Why it is not a verified maximum; None if it is.
        spurious: Whether the likelihood is high here only because the model has degenerated.
    """

    theta: Array
    at: Evaluation
    problem: str | None = None
    spurious: bool = False

    @property
    def on_edge(self) -> Array:
        return np.abs(self.theta) == EDGE

    @property
    def inert(self) -> Array:
        """Coordinates that an edge has switched off, such as the shape of a group of share 0."""
        effect = np.abs(self.at.gradient) + np.abs(self.at.hessian).sum(axis=0)
        return (effect < INERT) & ~self.on_edge & self.on_edge.any()

    @property
    def free(self) -> Array:
        return ~self.on_edge & ~self.inert


def _with(theta: Array, i: int, value: float) -> Array:
    return np.where(np.arange(len(theta)) == i, value, theta)


class Search:
    """Climbs a likelihood, or another `objective` on its coordinates, leaving `held` ones alone."""

    def __init__(
        self,
        likelihood: Likelihood,
        objective: Objective | None = None,
        held: Array | None = None,
        tolerance: float = 1e-11,
    ) -> None:
        axes = likelihood.coordinates
        self.likelihood, self.objective = likelihood, objective or likelihood.evaluate
        self.held = np.zeros(len(axes), dtype=bool) if held is None else held
        self.tolerance = tolerance
        self.limits = np.array([axis.limit for axis in axes])
        self.lower = np.array([-1 in axis.edges for axis in axes], dtype=bool)
        self.upper = np.array([1 in axis.edges for axis in axes], dtype=bool)

    def _facing_edge(self, theta: Array) -> Array:
        return np.where(theta < 0, self.lower, self.upper)

    def _astray(self, theta: Array) -> Array:
        return (np.abs(theta) > self.limits) & ~self._facing_edge(theta) & ~self.held

    def _climb(self, start: Array, watched: Array, pinned: int = -1) -> Peak:
        """Climb, pausing if a `watched` coordinate makes for its edge."""
        free = ~self.held & (np.abs(start) != EDGE) & (np.arange(len(start)) != pinned)

        def stop(theta: Array, at: Evaluation) -> bool:
            leaving = free & watched & self._facing_edge(theta) & (np.abs(theta) > NEAR_EDGE)
            return bool((leaving & (at.gradient * theta > 0)).any() or self._astray(theta).any())

        at = self.objective(start)
        if (np.abs(start) == EDGE).any():
            free &= ~Peak(start, at).inert
        end = climb(self.objective, start, at=at, free=free, tolerance=self.tolerance, stop=stop)
        return Peak(end.theta, end.at)

    def _doubtful(self, peak: Peak, watched: Array) -> list[tuple[int, float]]:
        """Edges that may fit as well as this point, the nearest first."""
        free = peak.free & ~self.held
        if not (free & watched).any():
            return []
        spreads, axes = np.linalg.eigh(-peak.at.restricted(free).hessian)
        error = np.zeros(len(free))
        error[free] = np.sqrt(axes**2 @ (1 / np.maximum(np.abs(spreads), 1e-30)))
        far = self._facing_edge(peak.theta) & (np.abs(peak.theta) > NEAR_EDGE)
        suspects = np.flatnonzero(free & watched & ((error > 20) | far))
        suspects = suspects[np.argsort(-np.abs(peak.theta[suspects]), kind="stable")]
        # Groups that fit alike are one group: a share at its edge says so better than a rate.
        suspects = suspects[np.argsort(~(self.upper[suspects] | far[suspects]), kind="stable")]
        edges = np.where(self.upper & (peak.theta >= 0), EDGE, -EDGE)
        return [(i, edges[i]) for i in suspects.tolist()]

    def _slope_inwards(self, peak: Peak, i: int) -> float:
        """How the likelihood changes just inside coordinate i's edge."""
        side = np.sign(peak.theta[i])
        return -side * self.objective(_with(peak.theta, i, side * PROBE)).gradient[i]

    def _try_edge(self, peak: Peak, i: int, edge: float, watched: Array) -> Peak:
        """The maximum with coordinate i on this edge if it is as good, and otherwise off it."""
        trial = self._climb(_with(peak.theta, i, edge), watched)
        floor = peak.at.value - resolution(peak.at.value)
        # At a true edge the coordinate has stopped mattering. If it has not, it is only
        # offsetting another that is running off, such as the coefficient of a group with no events.
        if not (trial.at.finite and trial.at.value > floor and abs(trial.at.hessian[i, i]) < FLAT):
            return self._climb(peak.theta, watched)
        if trial.inert.sum() == peak.inert.sum() and abs(self._slope_inwards(trial, i)) < 1e-6:
            # The end of a ridge is no estimate: stay on the ridge, where `verify` will see it.
            inner = self._climb(_with(trial.theta, i, np.sign(edge)), watched, pinned=i)
            if inner.at.value > trial.at.value - 100 * resolution(trial.at.value):
                return inner
        return trial

    def settle(self, start: Array) -> Peak:
        """Climb from `start`, moving coordinates on to their edges and off them as pays."""
        watched = (self.lower | self.upper) & ~self.held
        released = self.held.copy()
        peak = self._climb(start, watched)
        while peak.at.finite and not self._astray(peak.theta).any():
            if doubtful := self._doubtful(peak, watched):
                i, edge = doubtful[0]
                watched[i] = False
                peak = self._try_edge(peak, i, edge, watched)
                continue
            for i in np.flatnonzero(peak.on_edge & ~released).tolist():
                if self._slope_inwards(peak, i) > 1e-9 + 1e-16 * abs(peak.at.value):
                    released[i], watched[i] = True, False
                    trial = self._climb(_with(peak.theta, i, peak.theta[i] / 10), watched)
                    if trial.at.value > peak.at.value + resolution(peak.at.value):
                        peak = trial
                        break
            else:
                break
        return peak

    def verify(self, peak: Peak) -> Peak:
        """Check the gradient and the curvature, and say what is wrong if either fails."""
        names = np.array([axis.name for axis in self.likelihood.coordinates])
        if not peak.at.finite:
            return replace(peak, problem="the log-likelihood is not finite", spurious=True)
        if flaw := self.likelihood.flaw(peak.theta):
            return replace(peak, problem=flaw, spurious=True)
        if (astray := self._astray(peak.theta)).any():
            problem = (
                f"the likelihood keeps rising as {listing(names[astray])} runs off without limit"
            )
            return replace(peak, problem=problem)
        free = peak.free & ~self.held
        if not free.any():
            return peak
        local, names = peak.at.restricted(free), names[free]
        curvatures, axes = np.linalg.eigh(-local.hessian)
        flat = curvatures < max(FLAT, 1e-13 * curvatures[-1])
        step = axes[:, ~flat] @ (local.gradient @ axes[:, ~flat] / curvatures[~flat])
        if flat.any():
            involved = listing(names[(axes[:, flat] ** 2).sum(axis=1) > 0.02])
            if curvatures[0] < -1e-4:
                return replace(peak, problem=f"it stopped at a saddle, not a peak, in {involved}")
            return replace(
                peak,
                problem=f"the likelihood is flat in {involved}: the data give no finite best value",
            )
        if step @ local.gradient / 2 > 100 * resolution(peak.at.value) or np.abs(step).max() > 0.05:
            moving = listing(names[np.abs(step) > np.abs(step).max() / 3])
            return replace(peak, problem=f"the likelihood is still rising in {moving}")
        return peak


def _best(peaks: list[Peak]) -> Peak:
    """The highest genuine peak; among equals a verified one, and then the simplest."""
    genuine = [peak for peak in peaks if not peak.spurious] or [p for p in peaks if p.at.finite]
    if not genuine:
        raise InputError(
            "The log-likelihood is not finite at any starting point. Check that the model's fixed "
            "parameters are in the data's unit of time and allow every event that occurred."
        )
    top = max(peak.at.value for peak in genuine)
    level = [peak for peak in genuine if peak.at.value > top - 1000 * resolution(top)]
    return min(level, key=lambda peak: (peak.problem is not None, peak.free.sum()))


def maximise(likelihood: Likelihood, starts: list[Array] | None = None) -> Peak:
    """The best maximum from the likelihood's own starting points, or first from `starts`."""
    search = Search(likelihood)
    peaks: list[Peak] = []
    sources = [likelihood.starts, likelihood.spare_starts]
    for source in sources if starts is None else [lambda: starts, *sources]:
        peaks += [search.verify(search.settle(start)) for start in source()]
        if any(peak.at.finite for peak in peaks):
            best = _best(peaks)
            if best.problem is None and not best.on_edge.any():
                break
    best = _best(peaks)
    ordered = likelihood.relabel(best.theta[None])[0]
    return best if np.array_equal(ordered, best.theta) else search.verify(search.settle(ordered))
