"""One search for a maximum, edges of the parameter space included, and its verification."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import IdentifiabilityWarning, listing
from frailtyfit.core.newton import Evaluation, Objective, optimise, resolution
from frailtyfit.inference.directions import blamed, moving
from frailtyfit.likelihoods.base import EDGE, Likelihood

NEAR_EDGE = 8.0  # a coordinate heading outwards past this is tried at its edge
PROBE = 13.0  # where the slope just inside an edge is read: close, but still above rounding
NEAR_PEAK = 0.5  # in log-likelihood, and in each coordinate
INERT = 1e-11  # a coordinate with no more slope or curvature than this has no effect
FLAT = 1e-7  # curvature below this, on a scale of order 1, does not determine a direction
SLIGHT = 1e-3  # a curvature under this share of the greatest may come from missing a ridge's crest


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes:
        problem: Why it is not a verified maximum; None if it is.
        spurious: Whether the likelihood is high here only because the model has degenerated.
        steadied: Parameters that the data leave open, which a weak pull keeps finite. The
            derivatives include the pull, and the value does not.
    """

    theta: Array
    at: Evaluation
    problem: str | None = None
    spurious: bool = False
    steadied: tuple[str, ...] = ()

    @property
    def on_edge(self) -> Array:
        return np.abs(self.theta) == EDGE

    @property
    def inert(self) -> Array:
        """Coordinates that an edge has switched off, such as the shape of a group of share 0."""
        if not (on_edge := self.on_edge).any():
            return on_edge
        effect = np.abs(self.at.gradient) + np.abs(self.at.hessian).sum(axis=0)
        return (effect < INERT) & ~on_edge

    @property
    def free(self) -> Array:
        return ~self.on_edge & ~self.inert

    def axes(self, free: Array) -> tuple[Array, Array]:
        """The principal curvatures in the `free` coordinates, least first, and their directions."""
        curvatures, axes = np.linalg.eigh(-self.at.restricted(free).hessian)
        directions = np.zeros((len(free), len(curvatures)))
        directions[free] = axes
        return curvatures, directions

    def spread(self, free: Array) -> Array:
        """A rough covariance of the `free` coordinates, which is huge along a ridge."""
        curvatures, axes = self.axes(free)
        return axes / np.maximum(np.abs(curvatures), 1e-30) @ axes.T

    def errors(self, free: Array) -> Array:
        return np.sqrt(np.diag(self.spread(free)))

    def attracts(self, theta: Array, at: Evaluation) -> bool:
        """Whether a point is on the last slope up to this verified peak.

        It is if it is close, slopes towards the peak, and is as high as the peak's shape implies.
        """
        drop, edge = self.at.value - at.value, self.on_edge
        if self.problem is not None or not 0 <= drop < NEAR_PEAK or self.inert.any():
            return False
        sides, away = np.sign(self.theta[edge]), (theta - self.theta)[~edge]
        heading_out = (sides * theta[edge] > 3) & (sides * at.gradient[edge] > 0)
        if not heading_out.all() or np.abs(away).max(initial=0) > NEAR_PEAK:
            return False
        # Near an edge the likelihood goes as exp(theta), so its slope is what is left to gain.
        fall = away @ self.at.restricted(~edge).hessian @ away / -2
        expected = fall + np.abs(at.gradient[edge]).sum()
        return bool(abs(drop - expected) < 0.3 * drop and away @ at.gradient[~edge] < 0.1 * drop)

    def cautions(self) -> list[Warning]:
        """What the user should know about how this point was found."""
        message = (
            f"The data do not determine {listing(self.steadied)}, as where nobody was observed, so "
            "a weak penalty keeps the spline near a Weibull there. Results for those times rest "
            "on that choice. Use fewer knots, or list knots within the times observed."
        )
        return [IdentifiabilityWarning(message)] if self.steadied else []


def _with(theta: Array, i: int, value: float) -> Array:
    return np.where(np.arange(len(theta)) == i, value, theta)


class Search:
    """Climbs a likelihood, or another `objective` on its coordinates, leaving `held` ones alone.

    Args:
        tolerance, trusted: As in `optimise`.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        objective: Objective | None = None,
        held: Array | None = None,
        tolerance: float = 1e-11,
        trusted: float = 0.0,
    ) -> None:
        axes = likelihood.coordinates
        self.likelihood, self.objective = likelihood, objective or likelihood.evaluate
        self.held = np.zeros(len(axes), dtype=bool) if held is None else held
        self.climb = functools.partial(optimise, tolerance=tolerance, trusted=trusted)
        self.slopes: dict[bytes, float] = {}  # just inside edges
        self.limits = np.array([axis.limit for axis in axes])
        self.noise = np.array([axis.noise for axis in axes])
        self.inner = np.minimum(self.limits, NEAR_EDGE)  # within which no climb pauses
        self.lower = np.array([-1 in axis.edges for axis in axes], dtype=bool)
        self.upper = np.array([1 in axis.edges for axis in axes], dtype=bool)

    def _facing_edge(self, theta: Array) -> Array:
        return np.where(theta < 0, self.lower, self.upper)

    def diverged(self, theta: Array) -> Array:
        return (np.abs(theta) > self.limits) & ~self._facing_edge(theta) & ~self.held

    def _optimise(
        self, start: Array, watched: Array, pinned: int = -1, known: Sequence[Optimum] = ()
    ) -> Optimum:
        """Climb, pausing if a `watched` coordinate makes for its edge or a `known` peak is near."""
        free = ~self.held & (np.abs(start) != EDGE) & (np.arange(len(start)) != pinned)

        def stop(theta: Array, at: Evaluation) -> bool:
            if any(peak.attracts(theta, at) for peak in known):
                return True
            if (np.abs(theta) <= self.inner).all():
                return False
            leaving = free & watched & self._facing_edge(theta) & (np.abs(theta) > NEAR_EDGE)
            return bool((leaving & (at.gradient * theta > 0)).any() or self.diverged(theta).any())

        at = self.objective(start)
        if (np.abs(start) == EDGE).any():
            free &= ~Optimum(start, at).inert
        end = self.climb(self.objective, start, at=at, free=free, stop=stop)
        return Optimum(end.theta, end.at)

    def _doubtful(self, optimum: Optimum, watched: Array) -> list[tuple[int, float]]:
        """Edges that may fit as well as this point, the nearest first."""
        free = optimum.free & ~self.held
        if not (free & watched).any():
            return []
        error = optimum.errors(free)
        far = self._facing_edge(optimum.theta) & (np.abs(optimum.theta) > NEAR_EDGE)
        # A coefficient that is running off inflates the errors of the levels that offset it.
        vague = (error > 20) & (error <= self.noise).all()
        suspects = np.flatnonzero(free & watched & (vague | far))
        suspects = suspects[np.argsort(-np.abs(optimum.theta[suspects]), kind="stable")]
        # Groups that fit alike are one group: a share at its edge says so better than a rate.
        suspects = suspects[np.argsort(~(self.upper[suspects] | far[suspects]), kind="stable")]
        edges = np.where(self.upper & (optimum.theta >= 0), EDGE, -EDGE)
        return [(i, edges[i]) for i in suspects.tolist()]

    def _slope_inwards(self, optimum: Optimum, i: int) -> float:
        """How the likelihood changes just inside coordinate i's edge."""
        side = np.sign(optimum.theta[i])
        inside = _with(optimum.theta, i, side * PROBE)
        if (key := inside.tobytes()) not in self.slopes:
            self.slopes[key] = -side * self.objective(inside).gradient[i]
        return self.slopes[key]

    def _try_edge(self, optimum: Optimum, i: int, edge: float, watched: Array) -> Optimum:
        """The maximum with coordinate i on this edge if it is as good, and otherwise off it."""
        trial = self._optimise(_with(optimum.theta, i, edge), watched)
        floor = optimum.at.value - resolution(optimum.at.value)
        # At a true edge the coordinate has stopped mattering. If it has not, it is only
        # offsetting another that is running off, such as the coefficient of a group with no events.
        if not (trial.at.finite and trial.at.value > floor and abs(trial.at.hessian[i, i]) < FLAT):
            return self._optimise(optimum.theta, watched)
        if trial.inert.sum() == optimum.inert.sum() and abs(self._slope_inwards(trial, i)) < 1e-6:
            # The end of a ridge is no estimate: stay on the ridge, where `verify` will see it.
            inner = self._optimise(_with(trial.theta, i, np.sign(edge)), watched, pinned=i)
            if inner.at.value > trial.at.value - 100 * resolution(trial.at.value):
                return inner
        return trial

    def settle(self, start: Array, known: Sequence[Optimum] = ()) -> Optimum:
        """Climb from `start`, moving coordinates on to their edges and off them as pays.

        A climb that is about to reach one of the `known` peaks ends with that one.
        """
        watched = (self.lower | self.upper) & ~self.held
        released = self.held.copy()
        optimum = self._optimise(start, watched, known=known)
        for peak in known:
            if peak.attracts(optimum.theta, optimum.at):
                return peak
        while optimum.at.finite and not self.diverged(optimum.theta).any():
            if doubtful := self._doubtful(optimum, watched):
                i, edge = doubtful[0]
                watched[i] = False
                optimum = self._try_edge(optimum, i, edge, watched)
                continue
            for i in np.flatnonzero(optimum.on_edge & ~released).tolist():
                if self._slope_inwards(optimum, i) > 1e-9 + 1e-16 * abs(optimum.at.value):
                    released[i], watched[i] = True, False
                    trial = self._optimise(_with(optimum.theta, i, optimum.theta[i] / 10), watched)
                    if trial.at.value > optimum.at.value + resolution(optimum.at.value):
                        optimum = trial
                        break
            else:
                break
        return optimum

    def onwards(self, nested: Array, known: Sequence[Optimum] = ()) -> Optimum:
        """Settle from a nested model's maximum, whose edges may only be the ends of ridges."""
        optimum = self.settle(nested, known)
        if any(optimum is peak for peak in known):
            return optimum
        for i in np.flatnonzero(optimum.on_edge & ~self.held).tolist():
            if optimum.at.finite and optimum.on_edge[i]:
                optimum = self._try_edge(optimum, i, optimum.theta[i], np.zeros_like(self.held))
        return optimum

    def verify(self, optimum: Optimum) -> Optimum:
        """Check the gradient and the curvature, and say what is wrong if either fails."""
        if not optimum.at.finite:
            return replace(optimum, problem="the log-likelihood is not finite", spurious=True)
        if degeneracy := self.likelihood.degeneracy(optimum.theta):
            return replace(optimum, problem=degeneracy, spurious=True)
        return replace(optimum, problem=self._problem(optimum) or optimum.problem)

    def _problem(self, optimum: Optimum) -> str | None:
        theta, free = optimum.theta, optimum.free & ~self.held
        if (diverged := self.diverged(theta)).any():
            names = blamed(self.likelihood, theta, diverged, optimum.spread(free | diverged))
            return f"the likelihood keeps rising as {listing(names)} runs off without limit"
        if not free.any():
            return None
        curvatures, axes = optimum.axes(free)
        if (flat := curvatures < max(FLAT, 1e-13 * curvatures[-1])).any():
            if curvatures[0] < -1e-4:
                involved = listing(moving(self.likelihood, theta, axes[:, flat]))
                return f"it stopped at a saddle, not a peak, in {involved}"
            return self._flat_along(theta, axes[:, flat])
        if (lost := optimum.errors(free) > self.noise).any():
            return self._flat_along(theta, np.eye(len(theta))[:, lost])
        step = axes @ (optimum.at.gradient @ axes / curvatures)
        promise = step @ optimum.at.gradient / 2
        if promise > 100 * resolution(optimum.at.value) or np.abs(step).max() > 0.05:
            involved = listing(moving(self.likelihood, theta, step[:, None]))
            return f"the likelihood is still rising in {involved}"
        if (ridge := self._ridges(optimum, free)).size:
            return self._flat_along(theta, ridge)
        return None

    def _flat_along(self, theta: Array, directions: Array) -> str:
        involved = listing(moving(self.likelihood, theta, directions))
        return f"the likelihood is flat in {involved}: the data give no finite best value"

    def _ridges(self, optimum: Optimum, free: Array) -> Array:
        """The directions whose curvature vanishes on the very crest, as columns.

        Just beside a level ridge that bends, the likelihood curves along it in proportion to the
        number of events. A climb's last derivatives are from such a point, so look again.
        """
        curvatures, axes = optimum.axes(free)
        slight = curvatures < SLIGHT * curvatures[-1]
        if not slight.any():
            return axes[:, slight]
        steep = axes[:, ~slight]
        crest = optimum.theta + steep @ (optimum.at.gradient @ steep / curvatures[~slight])
        if not (at := self.objective(crest)).finite:
            return axes[:, :0]
        on_crest, directions = Optimum(crest, at).axes(free)
        return directions[:, slight & (on_crest < curvatures / 4)]
