"""The log-likelihood of a block of like units: single rows, clusters, or bands of age.

A block holds its own copy of what it needs, is small enough to stay in the processor's cache, and
has one kind of unit only, so that its formula needs no branches.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array, Times, Value
from frailtyfit.core.errors import InputError
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.products import Product
from frailtyfit.likelihoods.survival.rows import CohortRows, Point, RowHazards
from frailtyfit.populations.structure import Group

EMPTY = 1e-100  # added to a cluster's cumulative hazard, which may be 0, before taking its log


class Block(ABC):
    """Units with their `weights`. `units` are their rows, or their clusters, in the cohort."""

    units: Any
    weights: Any = 1.0
    symbolic = True

    @abstractmethod
    def log_likelihood(self, point: Point) -> Value: ...

    def summands(self, point: Point) -> list[tuple[Value, Any]]:
        """Vectors with weights, which add up to the block's total in whatever way is cheapest."""
        return [(self.log_likelihood(point), self.weights)]

    def joint(self, point: Point) -> list[Value]:
        """The log probability of each unit's data together with its being in each group."""
        raise InputError("Deaths and exposures have no individuals to place in groups.")


class Singles(Block):
    """Rows that share frailty with no other: all exact or right-censored, or all intervals."""

    def __init__(self, source: CohortLikelihood, index: Any, entry: Array | None) -> None:
        cohort = source.data
        self.units, self.rows = index, CohortRows(source, index)
        self.lower, upper = cohort.lower[index].view(Times), cohort.upper[index]
        self.upper = upper.view(Times) if self.lower[0] < upper[0] < np.inf else None
        self.event = cohort.event[index].astype(float)
        late = entry is not None and entry[index][0] > 0
        self.entry = entry[index].view(Times) if entry is not None and late else None
        for factor in (cohort.counts, source.weights):
            self.weights = self.weights if factor is None else self.weights * factor[index]

    def _part(self, hazards: RowHazards, group: Group) -> Value:
        if self.upper is None:
            return hazards.log_density(group, self.lower, self.event)
        xp, after = hazards.xp, hazards.log_survival(group, self.upper)
        before = hazards.log_survival(group, self.lower) if self.lower[0] > 0 else 0.0
        return before + xp.log1mexp(xp.collapse(after - before) - EMPTY)

    def _parts(self, hazards: RowHazards, point: Point) -> list[Value]:
        return hazards.joint([self._part(hazards, group) for group in point.structure.groups])

    def joint(self, point: Point) -> list[Value]:
        return self._parts(self.rows.at(point), point)

    def log_likelihood(self, point: Point) -> Value:
        hazards = self.rows.at(point)
        return point.xp.logaddexp(self._parts(hazards, point)) - self._seen(hazards, point)

    def _seen(self, hazards: RowHazards, point: Point) -> Value:
        if self.entry is None:
            return 0.0
        return hazards.mixed([hazards.log_survival(g, self.entry) for g in point.structure.groups])

    def summands(self, point: Point) -> list[tuple[Value, Any]]:
        group, *others = point.structure.groups
        if others or self.upper is not None or not all(term.frail for term in group.terms):
            return super().summands(point)
        xp, t, hazards = point.xp, self.lower, self.rows.at(point)
        population, log_s = hazards.population, xp.collapse(hazards.log_frail(group, t))
        frailty = group.law._log_integral(xp, self.event, log_s, population.law_values(group))
        frailty = frailty - self._seen(hazards, point)
        events = self.event if isinstance(self.weights, float) else self.event * self.weights
        alone = len(group.terms) == 1 and hazards.cause is None
        if not alone or (log_shape := population.log_local_shape(group.terms[0], t)) is None:
            return [(frailty, self.weights), (hazards.log_event(group, t, True), events)]
        # The hazard is H times the local shape over t, and H has been worked out already.
        return [(frailty + self.event * log_s, self.weights), (log_shape - xp.log(t), events)]


def cluster_spells(source: CohortLikelihood, index: Array | slice) -> tuple[list[Any], list[Any]]:
    """(times, weights) pairs whose weighted cumulative hazards add up to clusters' exposure.

    The first list covers everything a cluster is known to have lived through, and the second the
    part that it had to survive to be seen.
    """
    cohort, opening = source.data, source.data._opening
    lower = cohort.lower[index]
    counts = np.ones(len(lower)) if cohort.counts is None else cohort.counts[index]
    lived, required = [(lower, counts)], []
    if cohort.entry is not None:
        selecting = cohort._selecting[index] * (counts if cohort.cluster is None else 1)
        if selecting.any():
            required.append((cohort.entry[index], selecting))
    # Without start=, the time before entry is lived and required alike, if it is either.
    if opening is not None and not (required and cohort.start is None):
        lived += [(opening[index], -counts), *required]

    def tidy(spells: list[Any]) -> list[Any]:
        """Leave out times of 0, by giving them no weight."""
        kept = []
        for t, weights in spells:
            if (positive := t > 0).all():
                kept.append((t.view(Times), weights))
            elif positive.any():
                kept.append((np.where(positive, t, 1.0).view(Times), weights * positive))
        return kept

    return tidy(lived), tidy(required)


class Clusters(Block):
    """Whole clusters, whose rows at `index` are grouped and begin at `starts`.

    Args:
        product: How to integrate those of their events that do not just add a power of frailty.
    """

    def __init__(
        self, source: CohortLikelihood, index: Array, starts: Array, product: Product | None
    ) -> None:
        cohort = source.data
        in_order = (np.diff(index) == 1).all()  # then a slice saves copying the rows
        rows = slice(index[0], index[-1] + 1) if in_order else index
        self.rows = CohortRows(source, rows)
        self.starts, self.product = starts, product
        self.units = cohort.cluster[index[starts]]
        self.first = CohortRows(source, index[starts]) if "share" in source.scaled else self.rows
        self.lived, self.required = (
            [(t, None if (weights == 1).all() else weights) for t, weights in spells]
            for spells in cluster_spells(source, rows)
        )
        exact = cohort.lower[rows] == cohort.upper[rows]
        self.events = exact.astype(float) if cohort.counts is None else exact * cohort.counts[rows]
        if product is not None:
            self.events = self.events * ~product.covers[index]
            self.symbolic = product.symbolic
        self.time = self.lived[0][0] if exact.any() else np.ones(len(index))
        self.count = np.add.reduceat(self.events, starts).astype(int)
        self.symbolic &= all(g.law._traceable(self.count.max()) for g in source.structure.groups)
        self.event_weights = self.events
        if source.weights is not None:
            self.weights = source.weights[index[starts]]
            self.event_weights = self.events * source.weights[rows]

    def _total(self, hazards: RowHazards, spells: list[Any], of: Callable[[Array], Value]) -> Value:
        if not spells:
            return np.zeros(len(self.starts))
        xp = hazards.xp
        rows = [of(t) if weights is None else of(t) * weights for t, weights in spells]
        return xp.segment_sum(xp.add(rows), self.starts)

    def _exposure(
        self, hazards: RowHazards, group: Group, spells: list[Any]
    ) -> tuple[Value, Value]:
        xp, steady = hazards.xp, 0.0
        frail = self._total(hazards, spells, lambda t: xp.exp(hazards.log_frail(group, t)))
        if not all(term.frail for term in group.terms):
            steady = self._total(hazards, spells, lambda t: hazards.steady(group, t))
        return frail + EMPTY, steady

    def _integral(self, point: Point, hazards: RowHazards, group: Group) -> Value:
        """A group's log-likelihood, less the log hazards of the exact events."""
        xp, p = point.xp, hazards.population.law_values(group)
        exposure, steady = self._exposure(hazards, group, self.lived)
        if self.product is None:
            return group.law._log_integral(xp, self.count, xp.log(exposure), p) - steady
        return self.product.log_integral(point, group, self.count, exposure, p) - steady

    def _shares(self, point: Point, hazards: RowHazards) -> list[Value]:
        return (
            hazards if self.first is self.rows else self.first.at(point)
        ).population.log_shares()

    def _parts(self, point: Point, hazards: RowHazards) -> list[Value]:
        parts = [self._integral(point, hazards, group) for group in point.structure.groups]
        for j, group in enumerate(point.structure.groups if self.count.any() else ()):
            log_hazards = self.events * hazards.log_event(group, self.time, True)
            parts[j] = parts[j] + point.xp.segment_sum(log_hazards, self.starts)
        return hazards.joint(parts, self._shares(point, hazards))

    def _seen(self, point: Point, hazards: RowHazards) -> Value:
        if not self.required:
            return 0.0
        xp, seen = point.xp, []
        for group in point.structure.groups:
            exposure, steady = self._exposure(hazards, group, self.required)
            p = hazards.population.law_values(group)
            seen.append(group.law.log_laplace(xp, xp.log(exposure), p) - steady)
        return hazards.mixed(seen, self._shares(point, hazards))

    def joint(self, point: Point) -> list[Value]:
        return self._parts(point, self.rows.at(point))

    def log_likelihood(self, point: Point) -> Value:
        hazards = self.rows.at(point)
        return point.xp.logaddexp(self._parts(point, hazards)) - self._seen(point, hazards)

    def summands(self, point: Point) -> list[tuple[Value, Any]]:
        group, *others = point.structure.groups
        if others or not self.count.any():
            return super().summands(point)
        hazards = self.rows.at(point)
        frailty = self._integral(point, hazards, group) - self._seen(point, hazards)
        return [
            (frailty, self.weights),
            (hazards.log_event(group, self.time, True), self.event_weights),
        ]


class Bands(Block):
    """Poisson deaths in bands of age that are all closed, or all open.

    A band's rate is the population's hazard at its midpoint, or its central death rate: deaths
    over person-time, by quadrature. An open band always uses the second, which is 1 / e(age).
    """

    def __init__(self, source: CohortLikelihood, index: Array) -> None:
        cohort = source.data
        lower, width = cohort.lower[index], (cohort.upper - cohort.lower)[index]
        self.units, self.deaths, self.exposure = index, cohort.deaths[index], cohort.exposure[index]
        nodes, weights = special.roots_sh_legendre(1 if cohort.within == "midpoint" else 6)
        if np.isinf(width[0]):
            edges = np.append(0, 2.0 ** np.arange(-6, 6))
            nodes, weights = special.roots_sh_legendre(6)
            nodes = np.ravel(edges[:-1, None] + np.outer(np.diff(edges), nodes))
            weights = np.ravel(np.outer(np.diff(edges), weights))
            closed = np.isfinite(cohort.upper)
            typical = source.map.time.spread if closed.sum() > 1 else 1 / source.map.time.rate
            width = np.full(len(index), typical)
        self.times = np.ravel(lower[:, None] + np.outer(width, nodes))
        self.node_weights = np.tile(weights, len(index))
        self.starts = np.arange(len(index)) * len(nodes)
        self.first = np.repeat(self.starts, len(nodes))
        self.rows = CohortRows(source, np.repeat(index, len(nodes)))
        self.constant = special.xlogy(self.deaths, self.exposure) - special.gammaln(self.deaths + 1)

    def log_rate(self, hazards: RowHazards) -> Value:
        xp, groups = hazards.xp, hazards.population.structure.groups
        dying = hazards.mixed([hazards.log_density(group, self.times, 1) for group in groups])
        living = hazards.mixed([hazards.log_survival(group, self.times) for group in groups])
        if len(self.starts) < len(self.times):
            shift = xp.take(xp.constant(living), self.first)
            dying, living = (
                xp.log(xp.segment_sum(xp.exp(x - shift) * self.node_weights, self.starts))
                for x in (dying, living)
            )
        return xp.collapse(dying - living)

    def log_likelihood(self, point: Point) -> Value:
        log_rate = self.log_rate(self.rows.at(point))
        return self.deaths * log_rate - self.exposure * point.xp.exp(log_rate) + self.constant
