"""The jumps of an unspecified baseline: who is at risk of each, and their best values.

The Hessian in the log jumps is never formed. Its product with a vector costs one pass over the
rows, so conjugate gradients solve with it in linear time.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.jets import JETS, Jet, JetNamespace, Variable, accumulate, jacobian, seeds
from frailtyfit.core.newton import Evaluation
from frailtyfit.likelihoods.survival.contributions import EMPTY, cluster_spells
from frailtyfit.likelihoods.survival.layout import cluster_order
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows, Point


@dataclass(frozen=True)
class _Exposure:
    """A term of the likelihood: `weights` times log E[Z^events exp(-Z s)] for each unit.

    For each cause, a row adds its hazard ratio times ``span @ _running(jumps)`` to its unit's s.
    """

    weights: Array
    events: Array
    spans: list[Any]


class _Uncollapsed(JetNamespace):
    """Keeps every variable apart, so that the derivatives in one of them can be read off."""

    def collapse(self, x: Value) -> Value:
        return x


def _running(x: Array) -> Array:
    return np.concatenate([np.zeros_like(x[:1]), np.cumsum(x, axis=0)])


def _remaining(x: Array) -> Array:
    """The transpose of `_running`."""
    return np.cumsum(x[:0:-1], axis=0)[::-1]


class RiskSets:
    """A cohort's rows, grouped into units, against jumps numbered by cause, stratum and time."""

    def __init__(self, source: CohortLikelihood) -> None:
        cohort, size = source.data, len(source.data.lower)
        self.copies = len(source.structure.causes), max(len(source.structure.strata), 1)
        unit = np.arange(size) if cohort.cluster is None else cohort.cluster
        index = cluster_order(source, unit)
        self.rows, self.unit, time = CohortRows(source, index), unit[index], cohort.lower[index]
        self.first = np.flatnonzero(np.diff(self.unit, prepend=-1))
        self.members = sparse.csr_array((np.ones(size), (self.unit, np.arange(size))))
        zeros, ones = np.zeros(size, dtype=int), np.ones(size)
        self.stratum = zeros if self.rows.stratum is None else self.rows.stratum
        self.cause = zeros if self.rows.cause is None else self.rows.cause
        counts = ones if cohort.counts is None else cohort.counts[index]
        sampling = ones if source.weights is None else source.weights[index]
        self.events = cohort.event[index] * counts * sampling

        died = np.flatnonzero(self.events)
        # Each stratum's first entry is among the times too, so that no jump is spread before it.
        begin, opened = cohort._opening, np.zeros(0)
        if begin is not None:
            opened = np.full(self.copies[1], np.inf)
            np.minimum.at(opened, self.stratum, begin[index])
            opened = opened[(opened > 0) & (opened < np.inf)]
        self.times = np.union1d(time[died], opened)
        self.openings = np.searchsorted(self.times, opened)
        keys = self._key(self.cause[died], self.stratum[died], time[died])
        self.keys, jump = np.unique(keys, return_inverse=True)
        self.died_at = sparse.csr_array((self.events[died], (died, jump)), (size, len(self.keys)))
        self.deaths = self.died_at.sum(axis=0)

        if cohort.cluster is None:  # a repeated row is so many more people, each with a frailty
            outer, inner, repeats = counts * sampling, 1 / np.where(counts > 0, counts, 1), ones
        elif source.structure.latent:
            outer, inner, repeats = sampling[self.first], ones, counts
        else:
            outer, inner, repeats = ones[self.first], sampling, counts
        lived, required = cluster_spells(source, index)
        events = np.add.reduceat(cohort.event[index] * repeats, self.first).astype(int)
        self.exposures = [_Exposure(outer, events, self._spans(lived, inner))]
        if required:
            self.exposures.append(_Exposure(-outer, 0 * events, self._spans(required, inner)))

    def _key(self, cause: Any, stratum: Array, t: Array) -> Array:
        copy = np.asarray(cause, dtype=int) * self.copies[1] + stratum
        return copy * (len(self.times) + 1) + np.searchsorted(self.times, t, "right")

    def places(self) -> tuple[Array, Array]:
        """Each jump's copy of the baseline, and its position in `times`."""
        copy, passed = np.divmod(self.keys, len(self.times) + 1)
        return copy, passed - 1

    def _spans(self, spells: list[Any], factor: Array) -> list[Any]:
        rows, shape = np.arange(len(factor)), (len(factor), len(self.keys) + 1)
        spans = [sparse.csr_array(shape) for _ in range(self.copies[0])]
        for cause in range(self.copies[0]):
            for times, weights in spells:
                for t, sign in ((times, 1), (0 * times, -1)):
                    passed = np.searchsorted(self.keys, self._key(cause, self.stratum, t), "right")
                    spans[cause] += sparse.csr_array(
                        (sign * weights * factor, (rows, passed)), shape
                    )
        return spans


class Jumps:
    """The best `jumps` at one point of the other coordinates, and the derivatives there.

    Args:
        start: Jumps to search from, in place of those that would be best with no frailty.
        trusted: The longest last step in the log jumps that is taken without working out the
            derivatives at its end. For a caller that wants only the `jumps`.
    """

    def __init__(
        self,
        source: CohortLikelihood,
        sets: RiskSets,
        theta: Array,
        start: Array | None = None,
        trusted: float = 0.0,
    ) -> None:
        self.sets, self.size, group = sets, len(theta), source.structure.groups[0]
        population = sets.rows.at(Point(JETS, source.map, seeds(theta, 2))).population
        zero = np.zeros(len(sets.unit))
        self.log_ratios = [population.log_ratio(term) + zero for term in group.terms]
        self.ratios = [JETS.exp(x) for x in self.log_ratios]
        self.law, self.p = group.law, population.law_values(group)
        scaled = [sets.members * JETS.constant(ratio) for ratio in self.ratios]
        self.matrices = [
            JETS.add([rows @ span for rows, span in zip(scaled, e.spans, strict=True)]).tocsr()
            for e in sets.exposures
        ]
        self.transposes = [matrix.T.tocsr() for matrix in self.matrices]
        self._maximise(start, trusted)

    def _at_risk(self, weights: Sequence[Array]) -> Array:
        return _remaining(JETS.add([m @ w for m, w in zip(self.transposes, weights, strict=True)]))

    def _move_to(self, jumps: Array) -> float:
        """Take these jumps, with each exposure's derivatives in s; return the likelihood."""
        self.jumps, self.slopes, self.bends = jumps, [], []
        value, by = self.sets.deaths @ np.log(jumps), Variable.make(0)
        p = {name: JETS.constant(x) for name, x in self.p.items()}
        for exposure, matrix in zip(self.sets.exposures, self.matrices, strict=True):
            s = np.maximum(matrix @ _running(jumps), 0)
            log_s = JETS.log(Jet(s + EMPTY, {by: 1.0 * (s > 0)}, {}))
            term = self.law._log_integral(JETS, exposure.events, log_s, p) * exposure.weights
            value += term.value.sum()
            self.slopes.append(term.first[by])
            self.bends.append(term.second[by, by])
        self.expected = -jumps * self._at_risk(self.slopes)
        return float(value)

    def _maximise(self, start: Array | None, trusted: float) -> None:
        deaths = self.sets.deaths
        if start is None:
            start = deaths / self._at_risk([e.weights for e in self.sets.exposures])
        value = self._move_to(start)
        for _ in range(100):
            gradient, start = deaths - self.expected, self.jumps
            step = self.solve(gradient[:, None], 1e-3)[:, 0]
            if not gradient @ step > 1e-17 * deaths.sum():
                return
            if np.abs(step).max() < trusted:
                self.jumps = start * np.exp(step)
                return
            step, before = step / max(np.abs(step).max() / 3, 1), value
            for _ in range(20):
                value = self._move_to(start * np.exp(step))
                if value >= before - 1e-13 * abs(before):
                    break
                step = step / 2
        self.jumps = self.jumps * np.nan  # no maximum was found, so the profile is undefined here

    def _curvature(self, x: Array) -> Array:
        """Minus the Hessian in the log jumps, times the columns of `x`."""
        running = _running(self.jumps[:, None] * x)
        bent = [
            bend[:, None] * (m @ running) for bend, m in zip(self.bends, self.matrices, strict=True)
        ]
        return self.expected[:, None] * x - self.jumps[:, None] * self._at_risk(bent)

    def solve(self, right: Array, tolerance: float = 1e-7) -> Array:
        """Conjugate gradients on every column at once, stopping short of negative curvature."""
        scale = np.maximum(self.expected, self.sets.deaths / 20)[:, None]
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / scale
        size = (residual * direction).sum(axis=0)
        target = size * tolerance**2
        for iteration in range(500):
            active = size > target
            if not active.any():
                break
            image = self._curvature(direction)
            bend = (direction * image).sum(axis=0)
            if (bend[active] <= 0).any():
                return solution if iteration else direction
            length = np.divide(size, bend, out=np.zeros_like(size), where=active)
            solution, residual = solution + length * direction, residual - length * image
            size, previous = (residual**2 / scale).sum(axis=0), size
            turn = np.divide(size, previous, out=np.zeros_like(size), where=active)
            direction = residual / scale + turn * direction
        return solution

    def _dense(self, x: Value) -> Array:
        """Rows x coordinates, without the extra one that `_terms` adds."""
        result = np.zeros((len(JETS.constant(x)), self.size + 1))
        if isinstance(x, Jet):
            index, rows = jacobian(x)
            result[:, index] = rows.T
        return result[:, : self.size]

    @functools.cached_property
    def _terms(self) -> tuple[Variable, list[Jet], Value]:
        """The exposures' terms and the events', with one more variable that is added to s."""
        sets, by, running, terms = self.sets, Variable.make(self.size), _running(self.jumps), []
        for exposure in sets.exposures:
            rows = [
                r * (span @ running) for r, span in zip(self.ratios, exposure.spans, strict=True)
            ]
            s = JETS.segment_sum(JETS.add(rows), sets.first)
            s = s + Jet(EMPTY, {by: 1.0 * (JETS.constant(s) > 0)}, {})
            terms.append(
                self.law._log_integral(_Uncollapsed(), exposure.events, JETS.log(s), self.p)
                * exposure.weights
            )
        events = [x * (sets.events * (sets.cause == c)) for c, x in enumerate(self.log_ratios)]
        return by, terms, JETS.add(events)

    @functools.cached_property
    def _cross(self) -> Array:
        """Second derivatives in a log jump and a coordinate."""
        by, terms, _ = self._terms
        changes = []
        for term in terms:
            mixed = {
                b if a == by else a: x for (a, b), x in (term.second or {}).items() if by in (a, b)
            }
            changes.append(self._dense(Jet(term.value, mixed, None)))
        total = self._at_risk(changes)
        for exposure, slope in zip(self.sets.exposures, self.slopes, strict=True):
            for ratio, span in zip(self.ratios, exposure.spans, strict=True):
                total = total + _remaining(
                    span.T @ (slope[self.sets.unit, None] * self._dense(ratio))
                )
        return self.jumps[:, None] * total

    @functools.cached_property
    def response(self) -> Array:
        """How the best log jumps move with each coordinate."""
        return self.solve(self._cross)

    def profile(self, order: int) -> Evaluation:
        """The full log-likelihood here. Its Hessian allows for the jumps' response."""
        size, (_, terms, events) = self.size, self._terms
        value = self.sets.deaths @ np.log(self.jumps)
        gradient, hessian = np.zeros(size + 1), np.zeros((size + 1, size + 1))
        for term in [*terms, events]:
            value += JETS.constant(term).sum()
            if isinstance(term, Jet) and order:
                accumulate(term, 1.0, gradient, hessian if order > 1 else None)
        hessian = hessian[:size, :size] + (self._cross.T @ self.response if order > 1 else 0)
        return Evaluation(float(value), gradient[:size], (hessian + hessian.T) / 2)

    def jump_scores(self, directions: Array) -> Array:
        """Each unit's derivative along each column of `directions` in the log jumps."""
        running = _running(self.jumps[:, None] * directions)
        exposed = [
            g[:, None] * (m @ running) for g, m in zip(self.slopes, self.matrices, strict=True)
        ]
        return self.sets.members @ (self.sets.died_at @ directions) + sum(exposed)

    def scores(self) -> Array:
        """Each unit's part of the profile's gradient."""
        _, terms, events = self._terms
        direct = sum(map(self._dense, terms)) + self.sets.members @ self._dense(events)
        return direct + self.jump_scores(self.response)
