"""Whole clusters under nested frailty: their likelihood, and their frailties given their records.

Given the outer frailty the members are independent, and each inner frailty is integrated out by its
own law. That leaves one integral for each cluster, over its outer log frailty u.
"""

import functools

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array, Value
from frailtyfit.hazards.members import Members, run_positions
from frailtyfit.hazards.nested.levels import Cumulants, Level
from frailtyfit.hazards.nested.rule import OuterRule, rule_around_mode

NO_HAZARD, MOST_HAZARD = 1e-100, 1e290  # what keeps the log of a cumulative hazard finite
Powers = tuple[int, int]  # 1 for each of the outer and inner frailties that is asked about, else 0
MOST_CELLS = 500_000  # nodes x draws x members that are worked on at once
CELLS_TO_A_STEP = 8  # of the grid from which outer frailties are drawn


class ClusterIntegrand:
    """The density of each cluster's u, times the chance of its members' records given u."""

    def __init__(self, outer: Level, inner: Level, members: Members) -> None:
        self.xp, self.outer, self.inner, self.members = outer.xp, outer, inner, members
        xp, self.lived, self.log_recruited = self.xp, members.exposure + NO_HAZARD, None
        if members.recruited is not None:
            self.lived = self.lived + members.recruited
            self.log_recruited = xp.log(members.recruited + NO_HAZARD)
        self.log_lived = xp.collapse(xp.log(self.lived))
        self.events = np.add.reduceat(members.events, members.starts)

    def constant(self) -> "ClusterIntegrand":
        xp, members = self.xp, self.members
        recruited = None if members.recruited is None else xp.constant(members.recruited)
        exposure = xp.constant(members.exposure)
        plain = Members(members.starts, members.kinds, members.events, exposure, recruited)
        return ClusterIntegrand(self.outer.constant(), self.inner.constant(), plain)

    def _total(self, of_members: Value) -> Value:
        return self.xp.segment_sum(of_members, self.members.starts)

    def _slopes(self, u: Value) -> tuple[Value, Value]:
        shift = self.xp.take(u, self.members.cluster)
        expected, slope = self.inner.expected(self.members.events, self.log_lived + shift)
        if self.log_recruited is not None:
            before, earlier_slope = self.inner.expected(0, self.log_recruited + shift)
            expected, slope = expected - before, slope - earlier_slope
        return self.events - self._total(expected), self._total(slope)

    def log_at(self, u: Value, of: Array | None = None) -> Value:
        """The log integrand less `_log_powers`, at a u for each cluster or for those in `of`."""
        xp, members = self.xp, self.members
        of = np.arange(len(members.starts)) if of is None else of
        index, starts = run_positions(members.starts[of], members.sizes[of])
        shift = xp.take(u, np.repeat(np.arange(len(of)), members.sizes[of]))
        log_s = xp.take(self.log_lived, index) + shift
        each = self.inner.log_survival(members.events[index], log_s)
        if self.log_recruited is not None:
            each = each - self.inner.log_survival(0, xp.take(self.log_recruited, index) + shift)
        return xp.segment_sum(each, starts) + self.events[of] * u + self.outer.log_density(u)

    def _log_powers(self) -> Value:
        """The part of the log integrand that does not depend on u."""
        if not self.members.events.any():
            return 0.0
        powers = self.inner.log_power(self.members.events, self.log_lived)
        return self._total(powers) if getattr(powers, "ndim", 0) else 0.0

    def rule(self) -> OuterRule:
        """Nodes for these integrands, which must be `constant`."""
        xp, variance = self.xp, self.outer.variance
        exposure = self._total(self.members.exposure)
        start = xp.log1p(variance * self.events) - xp.log1p(variance * exposure)
        log_bend = xp.log(self.inner.variance * self._total(self.lived))
        rule = rule_around_mode(self.outer, self._slopes, start, log_bend)
        return rule if self.log_recruited is None else rule.widened(self.log_at)

    def log_integral(self, finer: bool = False) -> Value:
        """Each cluster's log-likelihood. Every cluster's nodes are laid out in one flat run."""
        xp, size = self.xp, len(self.events)
        rule = self.constant().rule()
        rule = rule.finer() if finer else rule
        counts = rule.counts()
        counts = counts.reshape(-1, size).max(axis=0) if counts.ndim else np.full(size, counts)
        of = np.repeat(np.arange(size), counts)
        places, first = run_positions(np.zeros(size, dtype=int), counts)
        u, log_weights = rule.nodes(places.astype(float), counts[of], of)
        terms = xp.collapse(self.log_at(u, of) + log_weights)
        if xp.traced:
            top = xp.largest(xp.take(xp.constant(terms), np.arange(len(of)).reshape(size, -1).T))
        else:
            top = np.maximum.reduceat(xp.constant(terms), first, axis=-1)
        total = xp.segment_sum(xp.exp(terms - xp.take(top, of)), first)
        return xp.log(total) + top + self._log_powers()


class ClusterBeliefs:
    """The distribution of each cluster's u given its records, as chances on nodes.

    Attributes:
        u, log_chances: Nodes x draws x 1 x clusters.
    """

    def __init__(self, integrand: ClusterIntegrand) -> None:
        self.integrand, self.members = integrand, integrand.members
        self.u, log_weights = integrand.rule().stacked()
        pieces = min(len(self.u) * np.size(integrand.lived) // MOST_CELLS + 1, len(self.u))
        terms = np.concatenate([*map(integrand.log_at, np.array_split(self.u, pieces))])
        terms += log_weights
        self._log_total = NUMPY.logsumexp(terms)
        self.log_chances = terms - self._log_total

    def survivors(self, focus: Array, more: Array, powers: Powers) -> tuple[Array, Array]:
        """The log chance of the records and of a member's surviving more, and their log mean."""
        integrand, inner = self.integrand, self.integrand.inner
        cluster, events = self.members.cluster[focus], self.members.events[focus]
        u, lived = self.u[..., cluster], integrand.lived[..., focus]
        others = self.log_chances[..., cluster] - inner.survivors(events, np.log(lived) + u)[0]
        alive, mean = inner.survivors(events, np.log(np.minimum(lived + more, MOST_HAZARD)) + u)
        terms = others + alive
        top = terms.max(axis=0)
        weights = np.exp(terms - top)
        total = weights.sum(axis=0)
        records = (self._log_total + integrand._log_powers())[..., cluster]
        log_mean = np.log((weights * np.exp(powers[0] * u + powers[1] * mean)).sum(axis=0) / total)
        return records + top + np.log(total), log_mean

    def cumulants(self, focus: Array, powers: Powers) -> Cumulants:
        """Those of the log of some members' frailties."""
        cluster, integrand = self.members.cluster[focus], self.integrand
        u, chances = self.u[..., cluster], np.exp(self.log_chances)[..., cluster]
        if not powers[1]:
            return _mixed(chances, u, 0.0, 0.0)
        log_s = integrand.log_lived[..., focus] + u
        mean, second, third = integrand.inner.cumulants(self.members.events[focus], log_s)
        return _mixed(chances, mean + powers[0] * u, second, third)


def _mixed(chances: Array, mean: Array, second: Array | float, third: Array | float) -> Cumulants:
    """The cumulants of a mixture, from those of its parts along the first axis."""
    centre = (chances * mean).sum(axis=0)
    gap = mean - centre
    square = gap * gap
    moments = second + square, third + gap * (3 * second + square)
    return centre, (chances * moments[0]).sum(axis=0), (chances * moments[1]).sum(axis=0)


@functools.cache
def _shapes_by_skewness() -> tuple[Array, Array]:
    """The size of the skewness of the log of a gamma variable, rising, and its log shape."""
    log_shapes = np.linspace(14, -5, 4000)
    shapes = np.exp(log_shapes)
    return -special.polygamma(2, shapes) / special.polygamma(1, shapes) ** 1.5, log_shapes


class GeneralizedGammas:
    """The generalised gamma laws whose logs have some given cumulants, each draws x 1 x units.

    The family holds the gamma and log-normal laws, and is very close to their products.
    """

    def __init__(self, cumulants: Cumulants) -> None:
        mean, second, third = (x[:, 0] for x in np.broadcast_arrays(*cumulants))
        second = np.maximum(second, 1e-18)
        skewness = np.where(second > 1e-12, third / second**1.5, 0.0)
        self.mean, self.shape = mean, np.exp(np.interp(np.abs(skewness), *_shapes_by_skewness()))
        self.power = np.copysign(np.sqrt(special.polygamma(1, self.shape) / second), -skewness)
        self.centre = special.digamma(self.shape)

    def __call__(self, frailty: Array, unit: Array) -> Array:
        """Draws x frailties: the chance that the frailty of each `unit` is no larger."""
        power = self.power[:, unit]
        log_gamma = self.centre[:, unit] + power * (np.log(frailty) - self.mean[:, unit])
        below = special.gammainc(self.shape[:, unit], np.exp(np.minimum(log_gamma, 700)))
        return np.where(power > 0, below, 1 - below)


def sample_outer(rng: np.random.Generator, integrand: ClusterIntegrand) -> Array:
    """An outer frailty for each cluster given its records, from a fine grid of cells."""
    rule = integrand.rule()
    count = CELLS_TO_A_STEP * int(rule.counts().max())
    best, chosen = np.full(len(rule.mode), -np.inf), np.zeros(len(rule.mode))
    for places in np.array_split(np.arange(count, dtype=float), count // CELLS_TO_A_STEP):
        u, log_weights = rule.nodes(places[:, None], count)
        scores = integrand.log_at(u) + log_weights + rng.gumbel(size=u.shape)
        chosen = np.where(scores.max(axis=0) > best, places[scores.argmax(axis=0)], chosen)
        best = np.maximum(best, scores.max(axis=0))
    return np.exp(rule.nodes(chosen + rng.uniform(-0.5, 0.5, len(chosen)), count)[0])
