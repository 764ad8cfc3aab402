"""The block of clusters whose members have frailties of their own, under a `MemberLaw`."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Times, Value
from frailtyfit.hazards.members import Members
from frailtyfit.likelihoods.survival.contributions import EMPTY, Block, Clusters
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.products import Product
from frailtyfit.likelihoods.survival.rows import Point, RowHazards
from frailtyfit.populations.structure import Group


def _scattered(xp: Namespace, values: Value, places: Array, size: int) -> Value:
    """The total of the values at each of `size` places. The `places` do not decrease."""
    present, starts = np.unique(places, return_index=True)
    source, filled = np.zeros(size, dtype=int), np.zeros(size)
    source[present], filled[present] = np.arange(len(present)), 1
    return xp.take(xp.segment_sum(values, starts), source) * filled


class MemberClusters(Clusters):
    """Whole clusters, with each member's rows together. Any `product` is multiplied out."""

    def __init__(
        self, source: CohortLikelihood, index: Array, starts: Array, product: Product | None
    ) -> None:
        super().__init__(source, index, starts, product)
        cohort, membership = source.data, source.membership
        assert membership is not None
        begins = np.diff(membership.member[index], prepend=-1) != 0
        self.law, self.member_starts = membership.law, np.flatnonzero(begins)
        place = np.cumsum(begins) - 1  # of each row's member
        events = np.add.reduceat(self.events, self.member_starts).astype(int)
        self.members = Members(place[starts], membership.kinds[self.units], events, 0.0)
        self.awkward = None if product is None else place[product.covers[index]]
        self.recruiting = []
        if membership.recruiting is not None:
            late = membership.recruiting[index] & (cohort.entry[index] > 0)
            self.recruiting = [(np.where(late, cohort.entry[index], 1.0).view(Times), late * 1.0)]

    def _by_member(self, hazards: RowHazards, group: Group, spells: list[Any]) -> Value:
        """The cumulative hazard that each member's frailty multiplies."""
        if not spells:
            return np.full(len(self.member_starts), EMPTY)
        xp, rows = hazards.xp, []
        for t, weights in spells:
            cumulative = xp.exp(hazards.log_frail(group, t))
            rows.append(cumulative if weights is None else cumulative * weights)
        if len(self.member_starts) == len(self.events):
            return xp.collapse(xp.add(rows)) + EMPTY
        return xp.segment_sum(xp.add(rows), self.member_starts) + EMPTY

    def _steady(self, hazards: RowHazards, group: Group, spells: list[Any]) -> Value:
        if all(term.frail for term in group.terms):
            return 0.0
        return self._total(hazards, spells, lambda t: hazards.steady(group, t))

    def _integral(self, point: Point, hazards: RowHazards, group: Group) -> Value:
        xp, p = point.xp, hazards.population.law_values(group)
        members = replace(self.members, exposure=self._by_member(hazards, group, self.lived))
        if self.recruiting:
            members = replace(members, recruited=self._by_member(hazards, group, self.recruiting))
        steady = self._steady(hazards, group, self.lived)
        if self.product is None or self.awkward is None:
            return self.law._log_cluster(xp, members, p) - steady
        grid = self.product.grid
        copies = members.of_clusters(xp, grid.cluster)
        places = (copies.starts - members.starts[grid.cluster])[grid.node]
        places, size = places + self.awkward[grid.event], len(copies.events)

        def log_terms(powers: Array, more: Value) -> Value:
            events = copies.events + np.bincount(places[powers], minlength=size)
            exposure = xp.collapse(copies.exposure + _scattered(xp, more, places, size))
            return self.law._log_cluster(xp, replace(copies, events=events, exposure=exposure), p)

        factors = self.product.event_terms(point, group)
        return self.product.multiplied_out(xp, factors, log_terms) - steady

    def _seen(self, point: Point, hazards: RowHazards) -> Value:
        if not self.required:
            return 0.0
        (group,) = point.structure.groups
        exposure = self._by_member(hazards, group, self.required)
        entrants = replace(self.members, events=0 * self.members.events, exposure=exposure)
        chance = self.law._log_cluster(point.xp, entrants, hazards.population.law_values(group))
        return chance - self._steady(hazards, group, self.required)


def integration_error(blocks: Sequence[Block], point: Point) -> float:
    """How far a finer rule of integration moves the clusters' log-likelihoods, in total."""
    error = 0.0
    for block in blocks:
        if isinstance(block, MemberClusters) and (law := block.law._finer()) is not None:
            finer = copy.copy(block)
            finer.law = law
            change = finer.log_likelihood(point) - block.log_likelihood(point)
            error += float(np.sum(np.abs(change) * block.weights))
    return error
