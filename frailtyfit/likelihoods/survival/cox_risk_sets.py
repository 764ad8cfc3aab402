"""The jumps of an unspecified baseline, and who is at risk of each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.survival.contributions import cluster_spells
from frailtyfit.likelihoods.survival.cox_ties import efron_steps
from frailtyfit.likelihoods.survival.layout import cluster_order
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows


@dataclass(frozen=True)
class RiskTerm:
    """A term of the likelihood: `weights` times log E[Z^events exp(-Z s)] for each unit.

    For each cause, a row adds its hazard ratio times ``span @ running(jumps)`` to its unit's s.

    Attributes:
        reaches: The transposes of the `spans`.
    """

    weights: Array
    events: Array
    spans: list[Any]
    reaches: list[Any]


class RiskSets:
    """A cohort's rows, grouped into units, against jumps in order of cause, stratum and time.

    The events of one cause, stratum and time are a tie. Under Breslow's rule a tie has one jump,
    and under Efron's a ladder of them.

    Attributes:
        index: The cohort's rows, in the order that is used here.
        ends: The time at which each of them ends.
        keys: A number for each tie.
        tied: Each tie's number of events, with weights applied.
        tie, deaths: Each jump's tie, and its part of those events.
        died, own_tie: The rows that have an event, and the tie of each.
    """

    def __init__(self, source: CohortLikelihood, efron: bool = False) -> None:
        cohort, size = source.data, len(source.data.lower)
        self.copies = len(source.structure.causes), max(len(source.structure.strata), 1)
        unit = np.arange(size) if cohort.cluster is None else cohort.cluster
        self.index = index = cluster_order(source, unit)
        self.rows, self.unit, time = CohortRows(source, index), unit[index], cohort.lower[index]
        self.ends = time
        first = np.flatnonzero(np.diff(self.unit, prepend=-1))
        self._members = None
        if len(first) < size:
            self._members = sparse.csr_array((np.ones(size), (self.unit, np.arange(size))))
        zeros, ones = np.zeros(size, dtype=int), np.ones(size)
        self.stratum = zeros if self.rows.stratum is None else self.rows.stratum
        self.cause = zeros if self.rows.cause is None else self.rows.cause
        counts = ones if cohort.counts is None else cohort.counts[index]
        sampling = ones if source.weights is None else source.weights[index]
        self.events = cohort.event[index] * counts * sampling

        self.died = died = np.flatnonzero(self.events)
        # Each stratum's first entry is among the times too, so that no jump is spread before it.
        begin, opened = cohort._opening, np.zeros(0)
        if begin is not None:
            opened = np.full(self.copies[1], np.inf)
            np.minimum.at(opened, self.stratum, begin[index])
            opened = opened[(opened > 0) & (opened < np.inf)]
        self.times = np.union1d(time[died], opened)
        self.openings = np.searchsorted(self.times, opened)
        keys = self._key(self.cause[died], self.stratum[died], time[died])
        self.keys, self.own_tie = np.unique(keys, return_inverse=True)
        self.tied = np.bincount(self.own_tie, self.events[died])
        self._lay_jumps(np.bincount(self.own_tie, counts[died]) if efron else None)

        if cohort.cluster is None:  # a repeated row is so many more people, each with a frailty
            outer, inner, repeats = counts * sampling, 1 / np.where(counts > 0, counts, 1), ones
        elif source.structure.latent:
            outer, inner, repeats = sampling[first], ones, counts
        else:
            outer, inner, repeats = ones[first], sampling, counts
        lived, required = cluster_spells(source, index)
        events = np.add.reduceat(cohort.event[index] * repeats, first).astype(int)
        self.terms = [self._term(outer, events, lived, inner, (counts * inner)[died])]
        if required:
            self.terms.append(self._term(-outer, 0 * events, required, inner))

    def _lay_jumps(self, sizes: Array | None) -> None:
        """One jump for each tie, or given the ties' `sizes` the ladders of Efron's rule."""
        count = len(self.keys)
        self.tie, self.deaths = np.arange(count), self.tied
        self._ladders: Any = None  # adds up each tie's jumps, and then the parts that are spared
        if sizes is not None and sizes.max() > 1:
            self.tie, spared, shares = efron_steps(sizes)
            self.deaths, jumps = self.tied[self.tie] * shares, np.arange(len(self.tie))
            places = np.append(self.tie, count + self.tie), np.append(jumps, jumps)
            self._ladders = sparse.csr_array((np.append(np.ones(len(jumps)), spared), places))
            self._rungs = self._ladders.T.tocsr()
        copy, passed = np.divmod(self.keys[self.tie], len(self.times) + 1)
        self.copy, self.position = copy, passed - 1  # each jump's baseline, and place in `times`

    def _key(self, cause: Any, stratum: Array, t: Array) -> Array:
        copy = np.asarray(cause, dtype=int) * self.copies[1] + stratum
        return copy * (len(self.times) + 1) + np.searchsorted(self.times, t, "right")

    def _term(
        self,
        weights: Array,
        events: Array,
        spells: list[Any],
        factor: Array,
        dying: Array | None = None,
    ) -> RiskTerm:
        """The term for some `spells`, in which each row with an event counts `dying` times."""
        rows, count, spans = np.arange(len(factor)), len(self.keys), []
        shape = len(rows), count if self._ladders is None else 2 * count
        for cause in range(self.copies[0]):
            # The number of ties that come before each stratum's first.
            copies = cause * self.copies[1] + np.arange(self.copies[1])
            before = np.searchsorted(self.keys, copies * (len(self.times) + 1))[self.stratum]
            parts = [(-sum(x for _, x in spells) * factor, rows, before - 1)]
            for times, own in spells:
                passed = np.searchsorted(self.keys, self._key(cause, self.stratum, times), "right")
                parts.append((own * factor, rows, passed - 1))
            if dying is not None and self._ladders is not None:
                own = self.cause[self.died] == cause
                parts.append((-dying[own], self.died[own], count + self.own_tie[own]))
            amount, row, column = map(np.concatenate, zip(*parts, strict=True))
            kept = (column >= 0) & (amount != 0)
            spans.append(sparse.csr_array((amount[kept], (row[kept], column[kept])), shape))
        return RiskTerm(weights, events, spans, [span.T for span in spans])

    def running(self, jumps: Array) -> Array:
        """The total of the jumps up to each tie, and then any parts that ties are spared."""
        if self._ladders is None:
            return np.cumsum(jumps, axis=0)
        totals = self._ladders @ jumps
        totals[: len(self.keys)] = np.cumsum(totals[: len(self.keys)], axis=0)
        return totals

    def remaining(self, x: Array) -> Array:
        """The transpose of `running`."""
        count = len(self.keys)
        later = np.cumsum(x[count - 1 :: -1], axis=0)[::-1]
        return later if self._ladders is None else self._rungs @ np.concatenate([later, x[count:]])

    def by_tie(self, x: Array) -> Array:
        """The total over each tie's jumps."""
        return x if self._ladders is None else (self._ladders @ x)[: len(self.keys)]

    def spared(self, jumps: Array) -> Array:
        """The share of each tie's hazard that its own events are spared, given ladders."""
        whole, part = np.split(self._ladders @ jumps, 2)
        return part / whole

    def at_events(self, x: Array) -> Array:
        """For each row that `died`, the mean of the columns of `x` over the jumps of its tie."""
        return (self.by_tie(self.deaths[:, None] * x) / self.tied[:, None])[self.own_tie]

    def by_unit(self, x: Array) -> Array:
        """The total over each unit's rows."""
        return x if self._members is None else self._members @ x

    def by_row(self, x: Array) -> Array:
        """The value of each row's unit."""
        return x if self._members is None else x.take(self.unit, axis=0)
