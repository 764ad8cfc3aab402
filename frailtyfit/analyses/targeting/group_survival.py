"""Each hidden group's survival and hazard at the nodes of a quadrature.

`Scenarios` pools over people. An elasticity needs them apart, because someone who is saved goes on
with their own frailty, group and covariates.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array, Value, log_increase
from frailtyfit.populations.population import log_total
from frailtyfit.populations.structure import Term
from frailtyfit.projection.limits import NOBODY
from frailtyfit.projection.quadrature import Panels
from frailtyfit.projection.survival.scenarios import TargetPopulation

LogBaselines = Callable[[Term], Value]  # each term's log cumulative baseline, or a part of it
STEEPEST = 300.0  # the largest log hazard, whose integral over any time still fits in a number


@dataclass(frozen=True)
class HazardComponent:
    """Some of the hazard: that of one group, from one cause, between two ages, or all of it."""

    group: int | None = None
    cause: str | None = None
    low: float = 0.0
    high: float = math.inf

    def covers(self, j: int, term: Term) -> bool:
        return self.group in (None, j) and self.cause in (None, term.label)


class GroupSurvival:
    """Those alive at a subject's start. Arrays are draws x profiles x nodes until pooled.

    Attributes:
        log_weights: For each group, the log share of the starters in it and in each profile.
        log_survival: For each group, since the start.
        survival: Of everyone, pooled.
    """

    def __init__(self, subject: TargetPopulation, panels: Panels) -> None:
        regime, _ = subject.regimes()
        self.population, self.groups = regime.population, subject.structure.groups
        self.panels, self.start = panels, subject.start
        self.shape = (subject.size, len(subject.profiles), len(panels.times))
        self._known: dict[tuple[int, float], Array] = {}
        self._at_nodes = {
            id(term): self.population.baseline_log_cumulative(term, panels.times)
            for term in subject.structure.terms
        }
        at_start = functools.partial(self._by, age=self.start)
        self._origins = [self._log_alive(j, at_start) for j in range(len(self.groups))]
        prior = np.log(subject.profiles.weights)[:, None]
        starters = [
            np.broadcast_to(prior + share + origin, (*self.shape[:2], 1))
            for share, origin in zip(regime.log_shares, self._origins, strict=True)
        ]
        self.log_weights = special.log_softmax(starters, axis=(0, 2))
        self.log_survival = [self._since_start(j, self._now) for j in range(len(self.groups))]
        self.survival = sum(self.pooled(j, x) for j, x in enumerate(self.log_survival))

    def _now(self, term: Term) -> Array:
        return self._at_nodes[id(term)]

    def _by(self, term: Term, age: float) -> Value:
        """A term's log cumulative baseline at one age."""
        if not 0 < age < math.inf:
            return math.inf if age else -math.inf
        if (key := (id(term), age)) not in self._known:
            self._known[key] = self.population.baseline_log_cumulative(term, np.array([age]))
        return self._known[key]

    def _totals(self, j: int, logs: LogBaselines) -> tuple[Value, Value]:
        """The log totals that frailty does and does not multiply."""
        group, log_ratio = self.groups[j], self.population.log_ratio
        frail = log_total(group, True, lambda term: logs(term) + log_ratio(term))
        return frail, log_total(group, False, logs)

    def _log_alive(self, j: int, logs: LogBaselines) -> Array:
        group, (frail, rest) = self.groups[j], self._totals(j, logs)
        alive = group.law.log_laplace(NUMPY, _spread(frail), self.population.law_values(group))
        return np.fmax(alive - np.exp(rest), NOBODY)

    def _since_start(self, j: int, logs: LogBaselines) -> Array:
        alive = self._log_alive(j, logs)
        return np.where(alive > NOBODY, np.minimum(alive - self._origins[j], 0), NOBODY)

    def _log_moment(self, j: int, k: int) -> Value:
        """log E[Z^k] among a group's survivors."""
        group, (frail, _) = self.groups[j], self._totals(j, self._now)
        return group.law.log_moment(NUMPY, k, _spread(frail), self.population.law_values(group))

    @functools.cached_property
    def _log_means(self) -> list[Value]:
        return [self._log_moment(j, 1) for j in range(len(self.groups))]

    def pooled(self, j: int, logs: Value) -> Array:
        """What a log quantity for each of a group's starters adds to the population's mean."""
        values = np.fmax(np.exp(self.log_weights[j] + logs), 0)  # nobody, times infinity, is 0
        return np.broadcast_to(values, self.shape).sum(axis=1)

    def _inside(self, j: int, part: HazardComponent, term: Term) -> Value:
        """The log of a term's cumulative baseline that falls within `part`."""
        if not part.covers(j, term):
            return -math.inf
        until = np.minimum(self._now(term), self._by(term, part.high))
        return log_increase(self._by(term, max(part.low, self.start)), until)

    def _scaled(self, j: int, part: HazardComponent, ratio: float, term: Term) -> Array:
        """The log of its whole cumulative baseline, once `part` is multiplied by `ratio`."""
        now = self._now(term)
        if not part.covers(j, term):
            return now
        before = np.minimum(now, self._by(term, max(part.low, self.start)))
        outside = np.logaddexp(before, log_increase(self._by(term, part.high), now))
        return np.logaddexp(outside, self._inside(j, part, term) + np.log(ratio))

    def _affected(self, part: HazardComponent) -> list[int]:
        return [j for j, x in enumerate(self.groups) if any(part.covers(j, t) for t in x.terms)]

    def rescued(self, part: HazardComponent, count: int = 1) -> Array:
        """E[l M^count] / count!, for a person's survival l and cumulative hazard M in `part`.

        It is the share alive after exactly `count` rescues, if every such death were averted.
        """
        total = np.zeros_like(self.survival)
        for j in self._affected(part):
            frail, rest = self._totals(j, functools.partial(self._inside, j, part))
            for k in range(0 if np.ndim(rest) else count, count + 1):  # the binomial expansion
                logs = self.log_survival[j] - math.lgamma(k + 1) - math.lgamma(count - k + 1)
                if k:
                    moment = self._log_means[j] if k == 1 else self._log_moment(j, k)
                    logs = logs + (moment + k * frail)
                total += self.pooled(j, logs + (count - k) * rest if k < count else logs)
        return total

    def gained(self, part: HazardComponent, ratio: float) -> Array:
        """The rise in survival if `part` of each person's hazard is multiplied by `ratio`."""
        total = np.zeros_like(self.survival)
        for j in self._affected(part):
            alive = self._since_start(j, functools.partial(self._scaled, j, part, ratio))
            change = np.exp(alive) - np.exp(self.log_survival[j])
            total += (np.exp(self.log_weights[j]) * change).sum(axis=1)
        return total

    @functools.cached_property
    def hazards(self) -> list[list[Array]]:
        """The mean hazard of each group's survivors, by term."""

        def hazard(j: int, term: Term) -> Array:
            logs = self.population.log_hazard(term, self.panels.times)
            logs = logs + self._log_means[j] if term.frail else logs
            return np.fmax(np.exp(np.minimum(logs, STEEPEST)), 0)

        return [[hazard(j, term) for term in group.terms] for j, group in enumerate(self.groups)]

    @functools.cached_property
    def log_living(self) -> Array:
        """The log share of the starters who are alive, as groups x draws x profiles x nodes."""
        return self.log_weights + [np.broadcast_to(x, self.shape) for x in self.log_survival]

    @functools.cached_property
    def _flows(self) -> list[tuple[int, Term, Array]]:
        shares = special.softmax(self.log_living, axis=(0, 2))
        return [
            (j, term, (shares[j] * hazard).sum(axis=1))
            for j, group in enumerate(self.groups)
            for term, hazard in zip(group.terms, self.hazards[j], strict=True)
        ]

    def pooled_hazard(self, part: HazardComponent) -> Array:
        """What `part` adds to the population's hazard."""
        t = self.panels.times
        flows = [flow for j, term, flow in self._flows if part.covers(j, term)]
        return sum(flows, 0 * self.survival) * ((t >= part.low) & (t < part.high))

    def accumulated(self, hazard: Array) -> Array:
        """A hazard's integral from the start to each node."""
        return self.panels.until(hazard, self.panels.times)


def _spread(values: Value) -> Array:
    """With an axis for each of draws, profiles and nodes, as the laws' quadratures need."""
    return np.reshape(values, (1,) * (3 - np.ndim(values)) + np.shape(values))
