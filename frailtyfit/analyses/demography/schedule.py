"""The shape of a population's mortality by age: its mode, its rates of ageing and its limit.

Every result has a row for each draw. Peaks are found on one grid of ages for all the draws, and
placed between its points by a parabola.
"""

import functools
from typing import Literal

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.hazards.flexible import Spline
from frailtyfit.populations.population import log_total
from frailtyfit.populations.structure import Group, Structure
from frailtyfit.projection.survival.forecast import time_when
from frailtyfit.projection.survival.scenarios import Scenarios, TargetPopulation

Form = Literal["smooth", "banded", "irregular"]
STEP = 1e-5  # of a difference that stands for a derivative, as a share of the median wait
LAST_DEATHS = 1e-9  # the share of deaths that may lie past the grid
FAR = np.array([1e2, 1e4, 1e6])  # multiples of the median wait, at which a limit shows
NO_SPREAD = 1e-12  # a variance this small is a variance of 0
ADULT, OLD = 10, 60  # in years: where childhood ends, and what a human table reaches


def form_of(structure: Structure) -> Form:
    """Whether the hazard is smooth, steps at ages that everybody shares, or steps otherwise."""
    stepped = [
        term
        for term in structure.terms
        if term.baseline._breakpoints() and not isinstance(term.baseline, Spline)
    ]
    own_steps = any(
        structure.staggered if term.known else structure.model.aft and structure.model.formula
        for term in stepped
    )
    if own_steps or structure.steps:
        return "irregular"
    return "banded" if stepped else "smooth"


def _vertex(ages: Array, heights: Array, top: Array) -> Array:
    """The peak of the parabola through each row's `top` point and its two neighbours."""
    around = np.clip(top, 1, len(ages) - 2)[:, None] + np.arange(-1, 2)
    x, y = ages[around].T, np.take_along_axis(heights, around, axis=1).T
    before, after = np.diff(y, axis=0) / np.diff(x, axis=0)
    peak = (x[0] + x[1]) / 2 + (x[2] - x[0]) / 2 * before / (before - after)
    return np.where(np.isfinite(peak) & (top == around[:, 1]), peak, ages[top])


def _limit(logs: Array) -> Array:
    """The limit of a hazard, from its logs at the `FAR` times."""
    earlier, later = np.moveaxis(np.diff(logs), -1, 0)
    settled = np.abs(later) < np.clip(0.2 * np.abs(np.nan_to_num(earlier)), 1e-7, 0.01)
    return np.where(settled, np.exp(logs[..., -1]), np.where(later > 0, np.inf, 0.0))


class Schedule:
    """The pooled mortality of a subject's people, who are alive at its start.

    Args:
        centre: The subject's central row, which sets the scale of time.
        points: How many ages the grid has.
        year: The length of a year on the clock.
    """

    def __init__(
        self, subject: TargetPopulation, centre: TargetPopulation, points: int, year: float
    ) -> None:
        self.subject, self.start, self.year = subject, subject.start, year
        self.scenarios, self.form = Scenarios(subject), form_of(subject.structure)
        self.median, last = time_when(centre, [0.5, 1 - LAST_DEATHS], np.inf)
        reach = np.arcsinh(min(last / self.median, 1000))
        self.grid = self.start + self.median * np.sinh(np.linspace(STEP, reach, points))
        self.undefined = np.full(subject.size, np.nan)

    @functools.cached_property
    def edges(self) -> Array:
        """The edges of a banded hazard's closed bands, from the start on."""
        later = [x for x in self.subject.structure.breakpoints if x > self.start]
        return np.unique([self.start, *later])

    @functools.cached_property
    def _on_grid(self) -> tuple[Array, Array]:
        """The log survival and log hazard."""
        state = self.scenarios.at(self.grid)["baseline"]
        return state.log_survival, np.log(state.hazard)

    def modal_age(self) -> Array:
        """The highest peak in the density of deaths, or the start if the density only falls."""
        if self.form != "smooth":
            return self._modal_band() if self.form == "banded" else self.undefined
        density = np.fmax(np.add(*self._on_grid), -np.inf)
        peaks = np.diff(density, prepend=np.inf) > 0
        peaks[:, :-1] &= ~(np.diff(density) > 0)
        top = np.where(peaks, density, -np.inf).argmax(axis=1)
        return np.where(peaks.any(axis=1), _vertex(self.grid, density, top), self.start)

    def _modal_band(self) -> Array:
        """The peak of the deaths by band, or NaN if the last closed band has the most."""
        edges = self.edges
        if edges[-1] >= OLD * self.year:
            edges = edges[edges >= ADULT * self.year]
        if len(edges) < 4:
            return self.undefined
        survival = np.exp(self.scenarios.at(edges)["baseline"].log_survival)
        density = -np.diff(survival) / np.diff(edges)
        top = density.argmax(axis=1)
        mode = np.where(top == 0, edges[0], _vertex((edges[:-1] + edges[1:]) / 2, density, top))
        return np.where(top == len(edges) - 2, np.nan, mode)

    def deceleration_age(self) -> Array:
        """Where the population's rate of ageing peaks; infinite if it never falls from there.

        Under a spline that rate has corners at the knots, so its peak would only name a knot.
        """
        if self.form != "smooth" or self.subject.structure.breakpoints:
            return self.undefined
        middles = (self.grid[:-1] + self.grid[1:]) / 2
        rates = np.diff(self._on_grid[1]) / np.diff(self.grid)
        top, highest = np.fmax(rates, -np.inf).argmax(axis=1), np.fmax.reduce(rates, axis=1)
        later = np.where(np.arange(len(middles)) >= top[:, None], rates, np.nan)
        falls = np.fmin.reduce(later, axis=1) < highest * (1 - 1e-6)
        peak = np.where(top == 0, self.start, _vertex(middles, rates, top))
        return np.where(highest * self.median > 1e-8, np.where(falls, peak, np.inf), np.nan)

    def ageing_rates(self, ages: Array) -> tuple[Array, Array]:
        """The slope of the log hazard at each age, of an individual and of the population."""
        if self.form == "smooth":
            step = STEP * self.median
            return self._slopes(np.maximum(ages - step, self.start + step / 100), ages + step)
        found = np.full((self.subject.size, len(ages)), np.nan)
        if self.form == "irregular" or len(self.edges) < 3:
            return found, found
        # Between the middles of neighbouring bands, and linear from one such slope to the next.
        middles, inner = (self.edges[:-1] + self.edges[1:]) / 2, self.edges[1:-1]
        place = np.interp(ages, inner, np.arange(len(inner)))
        below, above, part = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
        inside = (ages >= inner[0]) & (ages <= inner[-1])
        low, high = (np.array(self._slopes(middles[i], middles[i + 1])) for i in (below, above))
        individual, pooled = np.where(inside, low + part * (high - low), np.nan)
        return individual, pooled

    def _slopes(self, before: Array, after: Array) -> tuple[Array, Array]:
        """Selection is what separates the two, so the individual's holds the survivors' mix."""
        hazards = [self.scenarios.at(t)["baseline"].hazard for t in (before, after)]
        population, groups = self.scenarios.untreated.population, self.subject.structure.groups
        mix = [self._log_frailty_alive(j, (before + after) / 2) for j in range(len(groups))]
        top = np.max([x.max(axis=1, keepdims=True) for x in mix], axis=0)

        def own(t: Array) -> Array:
            logs = [
                weight - top + log_total(group, True, lambda term: population.log_hazard(term, t))
                for weight, group in zip(mix, groups, strict=True)
            ]
            return NUMPY.logsumexp(np.concatenate(logs, axis=1).swapaxes(0, 1))

        width = after - before
        return (own(after) - own(before)) / width, np.log(hazards[1] / hazards[0]) / width

    def _spread(self, values: Array | float, t: Array) -> Array:
        return np.broadcast_to(values, (self.subject.size, len(self.subject.profiles), len(t)))

    def _log_start(self, j: int) -> Array:
        """The log share of everybody at time 0 who is in group j and in each profile."""
        weights = self.subject.profiles.weights[:, None]
        return np.log(weights) + self.scenarios.untreated.log_shares[j]

    def _survivors(self, group: Group, t: Array) -> list[Array]:
        """A group's log survival from what frailty multiplies, and its log mean frailty."""
        population = self.scenarios.untreated.population
        log_s = log_total(group, True, lambda term: population.log_cumulative(term, t))
        return group.law._survivors(self._spread(log_s, t), population.law_values(group), 1)

    def _log_frailty_alive(self, j: int, t: Array) -> Array:
        """The log of the total frailty of group j's survivors, in each profile."""
        population, group = self.scenarios.untreated.population, self.subject.structure.groups[j]
        alive, mean = self._survivors(group, t)
        steady = log_total(group, False, lambda term: population.log_cumulative(term, t))
        return self._spread(np.fmax(self._log_start(j) + alive + mean - np.exp(steady), -np.inf), t)

    def plateau(self) -> Array:
        """The hazard's limit: that of the kind of people whose limit is lowest, who remain."""
        if self.form != "smooth":
            return self.undefined
        groups = self.subject.structure.groups
        limits = [
            np.where(self._log_start(j) > -np.inf, self._limit_in(group)[..., None], np.inf)
            for j, group in enumerate(groups)
        ]
        return np.min([x.min(axis=(1, 2)) for x in limits], axis=0)

    def _limit_in(self, group: Group) -> Array:
        population, t = self.scenarios.untreated.population, self.start + self.median * FAR
        frail, steady = (
            self._spread(log_total(group, kind, lambda term: population.log_hazard(term, t)), t)
            for kind in (True, False)
        )
        mean = self._survivors(group, t)[1]
        # A variance of 0 is held just above it, which would show so far out.
        if spreads := group.law._spreads():
            values = population.law_values(group)
            largest = functools.reduce(np.maximum, [values[name] for name in spreads])
            mean = np.where(largest < NO_SPREAD, 0.0, mean)
        return _limit(frail + mean) + _limit(steady)
