"""Clusters whose events do not each just multiply the likelihood by frailty z.

An event in an interval contributes 1 - exp(-z dH - dB), and an exact event under a background
hazard contributes z h + b. A cluster's product of these is integrated over z in one of three ways:

- a law with a few points is summed over them;
- a short product is multiplied out into terms of the law's Laplace transform;
- a long one, or one whose alternating terms would cancel, is integrated numerically over log z.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.hazards.base import Values
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows, Point
from frailtyfit.populations.structure import Group

NODES = 96
MAX_CANCELLATION = 1e11  # past this ratio of a sum's terms to its total, the total is refused


@dataclass(frozen=True)
class _EventTerms:
    """For each event: dH or h, and dB or b."""

    interval: Array
    frail: Value
    steady: Value

    def take(self, xp: Namespace, index: Array) -> "_EventTerms":
        return _EventTerms(
            self.interval[index], xp.take(self.frail, index), xp.take(self.steady, index)
        )

    def log_at(self, xp: Namespace, z: Value) -> Value:
        total = xp.collapse(z * self.frail + self.steady) + 1e-100
        if self.interval.all():
            return xp.log1mexp(-total)
        return xp.where(self.interval, xp.log1mexp(-total), xp.log(total))


class _NodeLayout:
    """Every (cluster, node, event) in one flat run, for so many nodes to each cluster."""

    def __init__(self, starts: Array, sizes: Array, nodes: Array) -> None:
        self.cluster = np.repeat(np.arange(len(sizes)), nodes)  # of each node
        self.cluster_starts = np.cumsum(nodes) - nodes
        self.position = np.arange(len(self.cluster)) - self.cluster_starts[self.cluster]
        lengths = sizes[self.cluster]
        self.node = np.repeat(np.arange(len(lengths)), lengths)  # of each (node, event) pair
        self.node_starts = np.cumsum(lengths) - lengths
        self.slot = np.arange(len(self.node)) - self.node_starts[self.node]
        self.event = starts[self.cluster][self.node] + self.slot


def adaptive_nodes(log_f: Callable[[Array], Array], count: int) -> tuple[Array, Array]:
    """Nodes and log weights, each NODES x `count`, for integrals of single-peaked functions.

    They are evenly spaced in asinh of the distance from the peak, which serves a spike as well as
    the very long left tail of a gamma with a large variance.
    """
    peak, reach, columns = np.zeros(count), 200.0, np.arange(count)
    while reach > 1e-11:
        trial = peak + np.linspace(-reach, reach, 9)[:, None]
        peak, reach = (
            trial[np.nan_to_num(log_f(trial), nan=-np.inf).argmax(axis=0), columns],
            reach / 4,
        )
    distances, top = 2.0 ** np.arange(-36, 15), log_f(peak[None])
    drops = [top - log_f(peak + side * distances[:, None]) for side in (-1, 1)]

    def distance(drop: Array, size: float) -> Array:
        return distances[np.minimum((drop < size).sum(axis=0), len(distances) - 1)]

    core = np.minimum(2 * np.minimum(distance(drops[0], 1), distance(drops[1], 1)), 6)
    left, right = (np.arcsinh(distance(drop, 30) / core) for drop in drops)
    x = np.linspace(-left, right, NODES)
    return peak + core * np.sinh(x), np.log(core * np.cosh(x) * (left + right) / (NODES - 1))


class Product:
    """The awkward events of a block of clusters.

    Args:
        covers: Which of the cohort's rows are such events.
        index: Those of this block, grouped by cluster and repeated by their counts.
        sizes: How many each cluster has.
        expand: Whether a continuous law multiplies the product out, or integrates numerically.
    """

    def __init__(
        self, source: CohortLikelihood, covers: Array, index: Array, sizes: Array, expand: bool
    ) -> None:
        cohort = source.data
        self.covers, self.rows, self.sizes, self.expand = (
            covers,
            CohortRows(source, index),
            sizes,
            expand,
        )
        self.starts = np.cumsum(sizes) - sizes
        self.lower, self.upper = cohort.lower[index], cohort.upper[index]
        self.interval = self.lower < self.upper
        laws = [group.law for group in source.structure.groups if group.law.continuous]
        self.symbolic = all(expand and law._traceable(sizes.max()) for law in laws)

    @functools.cached_property
    def grid(self) -> _NodeLayout:
        nodes = 2**self.sizes if self.expand else np.full(len(self.sizes), NODES)
        return _NodeLayout(self.starts, self.sizes, nodes)

    def event_terms(self, point: Point, group: Group) -> _EventTerms:
        xp, hazards = point.xp, self.rows.at(point)
        begun = self.lower > 0
        lower = np.where(begun, self.lower, self.upper)

        def amount(cumulative: Callable[[Array], Value], frail: bool) -> Value:
            between = cumulative(self.upper) - cumulative(lower) * begun
            if not self.interval.all():
                between = (
                    between + xp.exp(hazards.log_event(group, self.upper, frail)) * ~self.interval
                )
            return xp.collapse(between)

        return _EventTerms(
            self.interval,
            amount(lambda t: xp.exp(hazards.log_frail(group, t)), True),
            amount(lambda t: hazards.steady(group, t), False),
        )

    def log_integral(
        self, point: Point, group: Group, k: Array, exposure: Value, p: Values
    ) -> Value:
        """log E[z^k exp(-z exposure) times the product], for each cluster."""
        xp, factors = point.xp, self.event_terms(point, group)
        if group.law.continuous:
            method = self._expanded if self.expand else self._numerical
            return method(xp, group, p, factors, k, exposure)
        terms = []
        for log_share, log_z in group.law._atoms(xp, p):
            events = xp.segment_sum(factors.log_at(xp, xp.exp(log_z)), self.starts)
            terms.append(xp.collapse(log_share + k * log_z - xp.exp(log_z) * exposure + events))
        return xp.logaddexp(terms)

    def _expanded(
        self, xp: Namespace, group: Group, p: Value, factors: _EventTerms, k: Array, exposure: Value
    ) -> Value:
        grid = self.grid

        def log_terms(powers: Array, more: Value) -> Value:
            events = k[grid.cluster] + np.add.reduceat(powers, grid.node_starts, dtype=int)
            s = xp.take(exposure, grid.cluster) + xp.segment_sum(more, grid.node_starts)
            return group.law._log_integral(xp, events, xp.log(xp.collapse(s)), p)

        return self.multiplied_out(xp, factors, log_terms)

    def multiplied_out(
        self, xp: Namespace, factors: _EventTerms, log_terms: Callable[[Array, Value], Value]
    ) -> Value:
        """The log expectation of each cluster's product, as a sum over the `grid`'s nodes.

        Args:
            log_terms: Each node's log expectation, from whether each of its events adds a power of
                frailty, and the exposure that it adds.
        """
        grid = self.grid
        pairs = factors.take(xp, grid.event)
        second = (grid.position[grid.node] >> grid.slot) & 1 == 1  # which half of each factor
        late, exact = pairs.interval & second, ~pairs.interval
        log_factors = -pairs.steady * late
        if exact.any():
            chosen = xp.where(second, pairs.steady, pairs.frail)
            log_factors = log_factors + xp.log(chosen + 1e-100) * exact
        signs = (-1.0) ** np.add.reduceat(late, grid.node_starts, dtype=int)
        terms = log_terms(exact & ~second, pairs.frail * late)
        terms = xp.collapse(terms + xp.segment_sum(log_factors, grid.node_starts))
        first = xp.take(xp.constant(terms), grid.cluster_starts)
        sizes = xp.exp(terms - xp.take(first, grid.cluster))
        total = xp.segment_sum(sizes * signs, grid.cluster_starts)
        bulk = xp.segment_sum(xp.constant(sizes), grid.cluster_starts)
        lost = xp.constant(total) * MAX_CANCELLATION < bulk
        return xp.log(total) + xp.where(lost, -np.inf, first)

    def _numerical(
        self, xp: Namespace, group: Group, p: Value, factors: _EventTerms, k: Array, exposure: Value
    ) -> Value:
        law, grid, fixed = group.law, self.grid, {name: xp.constant(x) for name, x in p.items()}
        plain = _EventTerms(self.interval, xp.constant(factors.frail), xp.constant(factors.steady))
        owner, s = np.repeat(np.arange(len(k)), self.sizes), xp.constant(exposure)

        def log_integrand(u: Array) -> Array:
            events = NUMPY.segment_sum(plain.log_at(NUMPY, np.exp(u)[:, owner]), self.starts)
            return law._log_kernel(NUMPY, u, fixed) + k * u - s * np.exp(u) + events

        u, log_weights = (x.T.ravel() for x in adaptive_nodes(log_integrand, len(k)))
        events = factors.take(xp, grid.event).log_at(xp, np.exp(u)[grid.node])
        terms = xp.collapse(
            law._log_kernel(xp, u, p)
            + (log_weights + k[grid.cluster] * u)
            - xp.take(exposure, grid.cluster) * np.exp(u)
            + xp.segment_sum(events, grid.node_starts)
        )
        top = np.maximum.reduceat(xp.constant(terms), grid.cluster_starts)
        total = xp.log(xp.segment_sum(xp.exp(terms - top[grid.cluster]), grid.cluster_starts))
        # The kernel's constant follows from one integral that the law knows: E[z^4 exp(-4 z)].
        u, log_weights = adaptive_nodes(
            lambda u: law._log_kernel(NUMPY, u, fixed) + 4 * (u - np.exp(u)), 1
        )
        known = xp.logsumexp(law._log_kernel(xp, u, p) + log_weights + 4 * (u - np.exp(u)))
        return total + top - known + law._log_integral(xp, 4, np.log([4.0]), p)
