"""The best of several searches: from each start, and from the maxima of nested models."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.newton import Objective, pulled, resolution
from frailtyfit.core.progress import counting_steps
from frailtyfit.inference.search import Optimum, Search
from frailtyfit.likelihoods.base import EDGE, Likelihood
from frailtyfit.likelihoods.nesting import Restriction, Simpler, nesting

SHARP = 0.3  # a peak with smaller standard errors is trusted to be above the nested models
MOST_NESTED = 12  # simpler models fitted on the way to one maximum
LOOSE = 1.5  # a larger standard error on the log of a spline's shape makes its draws rough
UNDETERMINED = 2.5  # and one larger than this makes them meaningless
PULL = 0.7  # the SD that then holds it: a factor of 4 either way, and close to normal in its draws
BUMP = 2.0  # a peak with loose shapes has to be this much higher than one with firm shapes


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
            for start in source():
                search = self._search(within)
                end = search.settle(within.nearest(start), peaks)
                if not any(end is peak for peak in peaks):
                    peaks.append(self._verified(search, within, end))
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

    def _firm(self, optimum: Optimum, within: Restriction) -> bool:
        """Whether a peak is verified and determines every local shape well."""
        return optimum.problem is None and not self._undetermined(optimum, within, PULL).any()

    def _in_doubt(self, optimum: Optimum, within: Restriction, simpler: Simpler) -> bool:
        """Whether a nested model could be higher. A sharp, verified peak is trusted."""
        rugged = self.nesting.rugged and not within.held(self.size)[self.local].any()
        # A firm peak of a spline is confirmed by the climb from its Weibull alone.
        unconfirmed = rugged and (simpler.restriction.tied or not self._firm(optimum, within))
        if optimum.problem is not None or unconfirmed:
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
            (self._errors(optimum, within) > error) | idle | search.diverged(optimum.theta)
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
        anchored = not self._search(within).diverged(centre).any()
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
        confirmed = not self.nesting.rugged
        for inner in nested:
            if confirmed and best.problem is None and best.at.value > inner.at.value:
                break
            if (end := search.onwards(inner.theta, peaks)) is best:
                confirmed |= self._firm(best, within)
            if any(end is peak for peak in peaks):
                continue
            peaks.append(self._verified(search, within, end))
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
