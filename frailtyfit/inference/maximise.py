"""Finding a likelihood's maximum, edges of the parameter space included, and verifying it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import IdentifiabilityWarning, InputError, listing
from frailtyfit.core.newton import Evaluation, Objective, optimise, pulled, resolution
from frailtyfit.core.progress import count_step, counting_steps
from frailtyfit.likelihoods.base import EDGE, Likelihood
from frailtyfit.likelihoods.nesting import Restriction, Simpler, nesting

NEAR_EDGE = 8.0  # a coordinate heading outwards past this is tried at its edge
PROBE = 13.0  # where the slope just inside an edge is read: close, but still above rounding
INERT = 1e-11  # a coordinate with no more slope or curvature than this has no effect
FLAT = 1e-7  # curvature below this, on a scale of order 1, does not determine a direction
SHARP = 0.3  # a peak with smaller standard errors is trusted to be above the nested models
MOST_NESTED = 12  # simpler models fitted on the way to one maximum
LOOSE = 1.5  # a larger standard error on the log of a spline's shape makes its draws rough
UNDETERMINED = 2.5  # and one larger than this makes them meaningless
PULL = 0.7  # the SD that then holds it: a factor of 4 either way, and close to normal in its draws
BUMP = 2.0  # a peak with loose shapes has to be this much higher than one with firm shapes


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
        effect = np.abs(self.at.gradient) + np.abs(self.at.hessian).sum(axis=0)
        return (effect < INERT) & ~self.on_edge & self.on_edge.any()

    @property
    def free(self) -> Array:
        return ~self.on_edge & ~self.inert

    def errors(self, free: Array) -> Array:
        """Rough standard errors of the `free` coordinates, which are huge along a ridge."""
        spreads, axes = np.linalg.eigh(-self.at.restricted(free).hessian)
        error = np.zeros(len(free))
        error[free] = np.sqrt(axes**2 @ (1 / np.maximum(np.abs(spreads), 1e-30)))
        return error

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
    """Climbs a likelihood, or another `objective` on its coordinates, leaving `held` ones alone."""

    def __init__(
        self,
        likelihood: Likelihood,
        objective: Objective | None = None,
        held: Array | None = None,
        tolerance: float = 1e-11,
    ) -> None:
        axes = likelihood.coordinates
        self.likelihood, self._objective = likelihood, objective or likelihood.evaluate
        self.held = np.zeros(len(axes), dtype=bool) if held is None else held
        self.tolerance = tolerance
        self.limits = np.array([axis.limit for axis in axes])
        self.lower = np.array([-1 in axis.edges for axis in axes], dtype=bool)
        self.upper = np.array([1 in axis.edges for axis in axes], dtype=bool)

    def objective(self, theta: Array) -> Evaluation:
        count_step()
        return self._objective(theta)

    def _facing_edge(self, theta: Array) -> Array:
        return np.where(theta < 0, self.lower, self.upper)

    def _diverged(self, theta: Array) -> Array:
        return (np.abs(theta) > self.limits) & ~self._facing_edge(theta) & ~self.held

    def _optimise(self, start: Array, watched: Array, pinned: int = -1) -> Optimum:
        """Climb, pausing if a `watched` coordinate makes for its edge."""
        free = ~self.held & (np.abs(start) != EDGE) & (np.arange(len(start)) != pinned)

        def stop(theta: Array, at: Evaluation) -> bool:
            leaving = free & watched & self._facing_edge(theta) & (np.abs(theta) > NEAR_EDGE)
            return bool((leaving & (at.gradient * theta > 0)).any() or self._diverged(theta).any())

        at = self.objective(start)
        if (np.abs(start) == EDGE).any():
            free &= ~Optimum(start, at).inert
        end = optimise(self.objective, start, at=at, free=free, tolerance=self.tolerance, stop=stop)
        return Optimum(end.theta, end.at)

    def _doubtful(self, optimum: Optimum, watched: Array) -> list[tuple[int, float]]:
        """Edges that may fit as well as this point, the nearest first."""
        free = optimum.free & ~self.held
        if not (free & watched).any():
            return []
        error = optimum.errors(free)
        far = self._facing_edge(optimum.theta) & (np.abs(optimum.theta) > NEAR_EDGE)
        suspects = np.flatnonzero(free & watched & ((error > 20) | far))
        suspects = suspects[np.argsort(-np.abs(optimum.theta[suspects]), kind="stable")]
        # Groups that fit alike are one group: a share at its edge says so better than a rate.
        suspects = suspects[np.argsort(~(self.upper[suspects] | far[suspects]), kind="stable")]
        edges = np.where(self.upper & (optimum.theta >= 0), EDGE, -EDGE)
        return [(i, edges[i]) for i in suspects.tolist()]

    def _slope_inwards(self, optimum: Optimum, i: int) -> float:
        """How the likelihood changes just inside coordinate i's edge."""
        side = np.sign(optimum.theta[i])
        return -side * self.objective(_with(optimum.theta, i, side * PROBE)).gradient[i]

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

    def settle(self, start: Array) -> Optimum:
        """Climb from `start`, moving coordinates on to their edges and off them as pays."""
        watched = (self.lower | self.upper) & ~self.held
        released = self.held.copy()
        optimum = self._optimise(start, watched)
        while optimum.at.finite and not self._diverged(optimum.theta).any():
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

    def onwards(self, nested: Array) -> Optimum:
        """Settle from a nested model's maximum, whose edges may only be the ends of ridges."""
        optimum = self.settle(nested)
        for i in np.flatnonzero(optimum.on_edge & ~self.held).tolist():
            if optimum.at.finite and optimum.on_edge[i]:
                optimum = self._try_edge(optimum, i, optimum.theta[i], np.zeros_like(self.held))
        return optimum

    def verify(self, optimum: Optimum) -> Optimum:
        """Check the gradient and the curvature, and say what is wrong if either fails."""
        names = np.array([axis.name for axis in self.likelihood.coordinates])
        if not optimum.at.finite:
            return replace(optimum, problem="the log-likelihood is not finite", spurious=True)
        if degeneracy := self.likelihood.degeneracy(optimum.theta):
            return replace(optimum, problem=degeneracy, spurious=True)
        if (diverged := self._diverged(optimum.theta)).any():
            problem = (
                f"the likelihood keeps rising as {listing(names[diverged])} runs off without limit"
            )
            return replace(optimum, problem=problem)
        free = optimum.free & ~self.held
        if not free.any():
            return optimum
        local, names = optimum.at.restricted(free), names[free]
        curvatures, axes = np.linalg.eigh(-local.hessian)
        flat = curvatures < max(FLAT, 1e-13 * curvatures[-1])
        step = axes[:, ~flat] @ (local.gradient @ axes[:, ~flat] / curvatures[~flat])
        if flat.any():
            involved = listing(names[(axes[:, flat] ** 2).sum(axis=1) > 0.02])
            if curvatures[0] < -1e-4:
                return replace(
                    optimum, problem=f"it stopped at a saddle, not a peak, in {involved}"
                )
            return replace(
                optimum,
                problem=f"the likelihood is flat in {involved}: the data give no finite best value",
            )
        if (
            step @ local.gradient / 2 > 100 * resolution(optimum.at.value)
            or np.abs(step).max() > 0.05
        ):
            moving = listing(names[np.abs(step) > np.abs(step).max() / 3])
            return replace(optimum, problem=f"the likelihood is still rising in {moving}")
        return optimum


def _best(peaks: list[Optimum]) -> Optimum:
    """The highest genuine peak; among equals a verified one, and then the simplest."""
    genuine = [optimum for optimum in peaks if not optimum.spurious] or [
        p for p in peaks if p.at.finite
    ]
    if not genuine:
        raise InputError(
            "The log-likelihood is not finite at any starting point. Check that the model's fixed "
            "parameters are in the data's unit of time and allow every event that occurred."
        )
    top = max(optimum.at.value for optimum in genuine)
    level = [optimum for optimum in genuine if optimum.at.value > top - 1000 * resolution(top)]
    return min(level, key=lambda optimum: (optimum.problem is not None, optimum.free.sum()))


class _Survey:
    """The search of a likelihood and, where its peak is in doubt, of the models that it nests."""

    def __init__(self, likelihood: Likelihood, starts: list[Array] | None) -> None:
        self.likelihood, self.nesting = likelihood, nesting(likelihood)
        self.size = len(likelihood.coordinates)
        self.sources: list[Callable[[], list[Array]]]
        self.sources = [cache(likelihood.starts), cache(likelihood.spare_starts)]
        if starts is not None:
            self.sources.insert(0, lambda: starts)
        self.local = np.isin(np.arange(self.size), self.nesting.local)
        self.found: dict[Restriction, Optimum | None] = {}

    def _search(self, within: Restriction, objective: Objective | None = None) -> Search:
        objective = within.of(objective or self.likelihood.evaluate, self.size)
        return Search(self.likelihood, objective, within.held(self.size))

    def _optimum(
        self, within: Restriction, start: Array, objective: Objective | None = None
    ) -> Optimum:
        search = self._search(within, objective)
        return self._verified(search, within, search.settle(within.nearest(start)))

    def _verified(self, search: Search, within: Restriction, optimum: Optimum) -> Optimum:
        return search.verify(replace(optimum, theta=optimum.theta[within.leaders(self.size)]))

    def _from_starts(self, within: Restriction) -> list[Optimum]:
        peaks: list[Optimum] = []
        for source in self.sources:
            peaks += [self._optimum(within, start) for start in source()]
            if any(optimum.at.finite for optimum in peaks):
                best = _best(peaks)
                if best.problem is None and not (best.on_edge & ~within.held(self.size)).any():
                    break
        return peaks

    def _fit(self, inner: Restriction) -> Optimum | None:
        """A nested model's maximum. Further starts are tried only if the first is not decisive."""
        start = self.nesting.neutral if self.nesting.rugged else self.sources[0]()[0]
        peaks = [self._optimum(inner, start)]
        doubts = (self._in_doubt(peaks[0], inner, simpler) for simpler in self._inside(inner))
        if peaks[0].problem is not None or any(doubts):
            peaks += self._from_starts(inner)
        return self._improved(peaks, inner) if any(x.at.finite for x in peaks) else None

    def _inside(self, within: Restriction) -> list[Simpler]:
        pairs = [(simpler, within | simpler.restriction) for simpler in self.nesting.simpler]
        return [simpler for simpler, inner in pairs if inner != within and inner.possible]

    def _errors(self, optimum: Optimum, within: Restriction) -> Array:
        return optimum.errors(optimum.free & ~within.held(self.size))

    def _in_doubt(self, optimum: Optimum, within: Restriction, simpler: Simpler) -> bool:
        """Whether a nested model could be higher. A sharp, verified peak is trusted."""
        loose_spline = self.nesting.rugged and not within.held(self.size)[self.local].any()
        if optimum.problem is not None or loose_spline:
            return True
        # On the log scale a small variance always looks uncertain, so judge its plain size.
        edged = np.array([bool(axis.edges) for axis in self.likelihood.coordinates])
        errors = self._errors(optimum, within) * np.where(edged, special.expit(optimum.theta), 1)
        moved = simpler.restriction.nearest(optimum.theta) != optimum.theta
        open_ = ~within.held(self.size) & (
            (errors > SHARP) | optimum.inert | optimum.on_edge & moved
        )
        return bool(open_[list(simpler.telling)].any())

    def _nested(self, optimum: Optimum, within: Restriction) -> list[Optimum]:
        """The maxima of those models just inside this one that are worth fitting."""
        found = []
        for simpler in self._inside(within):
            if not self._in_doubt(optimum, within, simpler):
                continue
            inner = within | simpler.restriction
            if inner not in self.found and len(self.found) < MOST_NESTED:
                self.found[inner] = None  # it counts towards the limit while it is being fitted
                self.found[inner] = self._fit(inner)
            found.append(self.found.get(inner))
        return [x for x in found if x is not None and not x.spurious]

    def _undetermined(self, optimum: Optimum, within: Restriction, error: float) -> Array:
        """The local coordinates that have a larger `error` or no effect, or have run off."""
        if not (self.local.any() and optimum.at.finite):
            return np.zeros(self.size, dtype=bool)
        search = self._search(within)
        empty_group = (optimum.on_edge & search.upper).any()  # whose shapes rightly have no effect
        idle = optimum.inert & ~search.held & ~empty_group
        return self.local & (
            (self._errors(optimum, within) > error) | idle | search._diverged(optimum.theta)
        )

    def _steadied(self, optimum: Optimum, within: Restriction, centre: Array) -> Optimum:
        """The maximum when the local shapes that `peak` leaves open are pulled towards `centre`.

        The pull is 0 at the centre, so the likelihood itself ends no lower than it is there. The
        result keeps the pull's curvature, which bounds the draws.
        """
        loose = self._undetermined(optimum, within, PULL) | (self.local & optimum.on_edge)
        loose &= np.abs(centre) != EDGE
        names = [self.likelihood.coordinates[i].name for i in np.flatnonzero(loose).tolist()]
        precision = loose / PULL**2
        objective = pulled(self.likelihood.evaluate, centre, precision)
        inside = np.where(loose & optimum.on_edge, centre, optimum.theta)
        end = _best([self._optimum(within, start, objective) for start in (centre, inside)])
        value = end.at.value + precision @ (end.theta - centre) ** 2 / 2
        return replace(end, at=end.at._replace(value=value), steadied=tuple(names))

    def _determined(
        self, peaks: list[Optimum], within: Restriction, floor: Optimum | None
    ) -> list[Optimum]:
        """The peaks to choose from, once a spline's undetermined shapes have been dealt with."""
        centre, best = self.nesting.neutral if floor is None else floor.theta, _best(peaks)
        open_ = [self._undetermined(optimum, within, UNDETERMINED).any() for optimum in peaks]
        anchored = not self._search(within)._diverged(centre).any()
        if anchored and self._undetermined(best, within, UNDETERMINED).any():
            steadied = self._steadied(best, within, centre)
            if steadied.problem is None:
                peaks = [steadied, *(x for x, lost in zip(peaks, open_, strict=True) if not lost)]
        # Late entry leaves a long ridge with low bumps, all of which describe the data alike.
        least = max(_best(peaks).at.value - BUMP, -np.inf if floor is None else floor.at.value)
        firm = [
            optimum
            for optimum in peaks
            if optimum.problem is None and optimum.at.value > least - 1000 * resolution(least)
            if not (optimum.steadied or self._undetermined(optimum, within, LOOSE).any())
        ]
        return firm if firm and self.nesting.rugged else peaks

    def _improved(self, peaks: list[Optimum], within: Restriction) -> Optimum:
        """The best of some peaks, and of those reached from the nested models' maxima."""
        best, search = _best(peaks), self._search(within)
        nested = sorted(self._nested(best, within), key=lambda optimum: -optimum.at.value)
        for inner in nested:
            if best.problem is None and best.at.value > inner.at.value and not self.nesting.rugged:
                break
            peaks.append(self._verified(search, within, search.onwards(inner.theta)))
            if peaks[-1].spurious:
                peaks.append(search.verify(Optimum(inner.theta, search.objective(inner.theta))))
            best = _best(peaks)
        if not self.local.any():
            return best
        return _best(self._determined(peaks, within, nested[0] if nested else None))

    def maximum(self) -> Optimum:
        whole = Restriction()
        best = self._improved(self._from_starts(whole), whole)
        ordered = self.likelihood.relabel(best.theta[None])[0]
        return best if np.array_equal(ordered, best.theta) else self._optimum(whole, ordered)


@counting_steps("fitting")
def maximise(likelihood: Likelihood, starts: list[Array] | None = None) -> Optimum:
    """The best maximum from the likelihood's own starting points, or first from `starts`."""
    return _Survey(likelihood, starts).maximum()
