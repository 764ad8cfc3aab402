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


def _how_many(ordered: Array, values: Array) -> Array:
    """How many of some distinct `ordered` numbers are no larger than each of `values`.

    A search for each value in turn would wait on the processor's wrong guesses at every step.
    """
    if values.dtype.kind == "i" and len(ordered) and ordered[-1] < 4 * len(values):
        table = np.cumsum(np.bincount(ordered))
        return table.take(values, mode="clip")
    order, counts = np.argsort(values), np.empty(len(values), dtype=int)
    counts[order] = np.searchsorted(ordered, values[order], "right")
    return counts


def _summed(parts: list[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Any:
    """A sparse matrix from amounts with their rows and columns, leaving out column -1."""
    used = []
    for part in parts:
        kept = (part[2] >= 0) & (part[0] != 0)
        used.append(part if kept.all() else [x[kept] for x in part])
    amount, row, column = map(np.concatenate, zip(*used, strict=True))
    return sparse.csr_array((amount, (row, column)), shape)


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
        self._ended = _how_many(self.times, time)
        keys = self._key(self.cause[died], self.stratum[died], self._ended[died])
        ordered = np.sort(keys)
        self.keys = ordered[np.diff(ordered, prepend=-1) > 0]
        self.own_tie = _how_many(self.keys, keys) - 1
        self.tied = np.bincount(self.own_tie, self.events[died])
        self._lay_jumps(np.bincount(self.own_tie, counts[died]) if efron else None)

        if cohort.cluster is None:  # a repeated row is so many more people, each with a frailty
            outer, inner, repeats = counts * sampling, 1 / np.where(counts > 0, counts, 1), ones
        elif source.structure.latent:
            outer, inner, repeats = sampling[first], ones, counts
        else:
            outer, inner, repeats = ones[first], sampling, counts
        lived, required = cluster_spells(source, index)
        events = self.by_unit(cohort.event[index] * repeats).astype(int)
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
            self.deaths, steps = self.tied[self.tie] * shares, len(self.tie)
            parts = np.column_stack([np.ones(steps), spared]).ravel()
            places = np.column_stack([self.tie, count + self.tie]).ravel()
            self._rungs = sparse.csr_array((parts, places, 2 * np.arange(steps + 1)))
            self._ladders = self._rungs.T
        # Each jump's baseline, and its place in `times`.
        copy, passed = np.divmod(self.keys, len(self.times) + 1)
        self.copy, self.position = copy[self.tie], passed[self.tie] - 1

    def _key(self, cause: Any, stratum: Array, passed: Array) -> Array:
        """The key of a tie at the last of the `times` that have `passed`."""
        copy = np.asarray(cause, dtype=int) * self.copies[1] + stratum
        return copy * (len(self.times) + 1) + passed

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
        reached = [
            self._ended if np.array_equal(t, self.ends) else _how_many(self.times, t)
            for t, _ in spells
        ]
        for cause in range(self.copies[0]):
            # The number of ties that come before each stratum's first.
            copies = cause * self.copies[1] + np.arange(self.copies[1])
            before = np.searchsorted(self.keys, copies * (len(self.times) + 1))[self.stratum]
            parts = [(-sum(x for _, x in spells) * factor, rows, before - 1)]
            for times, (_, own) in zip(reached, spells, strict=True):
                passed = _how_many(self.keys, self._key(cause, self.stratum, times))
                parts.append((own * factor, rows, passed - 1))
            if dying is not None and self._ladders is not None:
                own = self.cause[self.died] == cause
                parts.append((-dying[own], self.died[own], count + self.own_tie[own]))
            spans.append(_summed(parts, shape))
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
