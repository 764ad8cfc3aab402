"""The distribution of frailty given a history, for many units and draws at once.

A history multiplies the law's density by z^events exp(-z exposure), and by one more factor for
each event that lies in an interval or that a background hazard may have caused. Arrays are draws x
units x 1, or broadcast to that.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.progress import count_step
from frailtyfit.hazards.base import Law, Values
from frailtyfit.hazards.laws import Gamma
from frailtyfit.inference.frailties.densities import (
    LEAST_VARIANCE,
    NO_EXPOSURE,
    Atoms,
    atoms_of,
    given_history,
    is_sampled,
)

CELLS = 1_000_000  # array elements worked on at once
FEW_EVENTS = 8  # with more, a law's own formulas cost more than the grid
FOR_INTEGRALS, FOR_QUANTILES = 0.05, 0.015  # steps of the grid
NEGLIGIBLE = 34.0  # atoms this far below the heaviest, in logs, are left out


def runs(costs: Array, most: float) -> list[slice]:
    """Consecutive runs of items whose costs add up to about `most`."""
    ends = np.append(np.flatnonzero(np.diff(np.cumsum(costs) // most)) + 1, len(costs))
    return list(map(slice, [0, *ends[:-1].tolist()], ends.tolist()))


@dataclass(frozen=True)
class Factors:
    """Events that contribute 1 - exp(-z frail - steady) if an `interval`, else z frail + steady.

    `unit` is increasing, and `frail` and `steady` are draws x events x 1.
    """

    unit: Array
    counts: Array
    interval: Array
    frail: Array
    steady: Array

    def multiply(self, log_masses: Array, z: Array, units: slice) -> None:
        own = np.arange(*np.searchsorted(self.unit, [units.start, units.stop]))
        turn = own - np.searchsorted(self.unit, self.unit[own])
        for i in range(turn.max(initial=-1) + 1):  # one event of each unit at a time
            here = own[turn == i]
            total = np.minimum(z * self.frail[:, here] + self.steady[:, here], 1e300)
            factor = np.where(self.interval[here, None], -np.expm1(-total), total)
            log_masses[:, self.unit[here] - units.start] += self.counts[here, None] * np.log(factor)


class Evidence:
    """What is known of frailty within one group. By default nothing is, beyond its law."""

    def __init__(
        self,
        law: Law,
        p: Values,
        events: Array | None = None,
        exposure: Array | None = None,
        factors: Factors | None = None,
    ) -> None:
        self.law, self.p, self.factors = law, law._floored(p), factors
        self.events = np.zeros((1, 1), dtype=int) if events is None else events
        self.exposure = np.zeros((1, 1, 1)) if exposure is None else exposure
        self.all_events, self.all_exposure = self.events[:, 0], self.exposure[0, :, 0]
        if factors is not None:
            tally = functools.partial(np.bincount, factors.unit, minlength=len(self.events))
            spans = factors.interval * factors.counts * factors.frail[0, :, 0]
            self.all_events = self.all_events + tally(factors.counts)
            self.all_exposure = self.all_exposure + tally(spans) / 2

    def _atoms(self, step: float) -> Atoms:
        return atoms_of(self.law, self.p, self.all_events, self.all_exposure, step)

    @functools.cached_property
    def _coarse(self) -> Atoms:
        return self._atoms(FOR_INTEGRALS)

    def _trimmed(self, atoms: Atoms, more: float) -> Atoms:
        """The atoms between those that the most and the least reassuring history leave likely."""
        if atoms.edges is None:
            return atoms
        kept = []
        for events, exposure in (
            (self.events.min(), self.exposure.max(axis=1, keepdims=True) + more),
            (math.ceil(self.all_events.max()) + 1, self.exposure.min(axis=1, keepdims=True)),
        ):
            masses = given_history(self.law, self.p, atoms, events, exposure)
            likely = masses > masses.max(axis=-1, keepdims=True) - NEGLIGIBLE
            kept += np.flatnonzero(likely.any(axis=(0, 1))).tolist()
        return atoms.between(min(kept), max(kept) + 1)

    def _masses(self, atoms: Atoms) -> Iterator[tuple[slice, Array]]:
        """Runs of units, each with the log mass of its history at every atom."""
        z, size = np.exp(atoms.u), max(len(atoms.log_masses), len(self.exposure))
        for units in runs(np.full(len(self.events), size * atoms.u.shape[-1]), CELLS):
            masses = given_history(
                self.law, self.p, atoms, self.events[units], self.exposure[:, units]
            )
            if self.factors is not None:
                self.factors.multiply(masses, z, units)
            count_step()
            yield units, masses

    def after(self, log_more: Array | float = -np.inf) -> tuple[Array, Array]:
        """The log chance of the history and of surviving more exposure, and log mean frailty then.

        `log_more` is draws x units x times, or broadcasts to that.
        """
        law, k = self.law, self.events
        if self.factors is None and not (k.any() or self.exposure.any()):
            log_s = np.maximum(log_more, np.full(self.exposure.shape, NO_EXPOSURE))
            chance, mean = law._survivors(log_s, self.p, 1)
            return chance, np.broadcast_to(mean, chance.shape)
        by_formula = is_sampled(law) or (law.continuous and k.max() <= FEW_EVENTS)
        if by_formula and self.factors is None:
            log_s = np.maximum(np.logaddexp(np.log(self.exposure), log_more), NO_EXPOSURE)
            before = law.log_moment(NUMPY, k, log_s, self.p) if k.any() else 0.0
            chance = law.log_laplace(NUMPY, log_s, self.p) + before
            return chance, law.log_moment(NUMPY, k + 1, log_s, self.p) - before
        # Past exp(600) only the lowest atom is left, and the exposure would soon overflow.
        log_more = np.minimum(log_more, 600.0) + np.zeros_like(self.exposure)
        atoms, parts = self._trimmed(self._coarse, np.exp(log_more.max())), []
        for units, masses in self._masses(atoms):
            own = log_more[:, units] if len(k) > 1 else log_more
            pieces = min(-(-own.size * masses.shape[-1] // CELLS), own.shape[-1])
            times = np.array_split(own, pieces, axis=-1)
            parts.append(np.concatenate([_summed(masses, atoms.u, x) for x in times], axis=-1))
        chance, mean = np.concatenate(parts, axis=-2)
        return chance, mean

    def quantiles(self, probabilities: list[float], rows: slice) -> Array:
        """Units x probabilities: quantiles of frailty, averaging its distribution over `rows`."""
        if isinstance(self.law, Gamma) and self.factors is None:
            return self._gamma_quantiles(np.array(probabilities), rows)
        atoms, found = self._trimmed(self._atoms(FOR_QUANTILES), 0.0), []
        for _, masses in self._masses(atoms):
            chances = np.nan_to_num(special.softmax(masses[rows], axis=-1))
            if atoms.edges is None:
                u = np.broadcast_to(atoms.u[:, 0], (len(masses), masses.shape[-1]))[rows]
                found.append(_among_points(chances, u, probabilities))
            else:
                found.append(_within_cells(chances.sum(axis=0), atoms.edges, probabilities))
        return np.exp(np.concatenate(found))

    def _gamma_quantiles(self, probabilities: Array, rows: slice) -> Array:
        """Each draw's distribution is gamma, so the average's quantile lies among theirs."""
        variance = np.broadcast_to(self.p["variance"], (len(self.exposure), 1, 1))[rows]
        if (variance < LEAST_VARIANCE).all():
            return np.ones((len(self.events), len(probabilities)))
        precision = 1 / np.maximum(variance, LEAST_VARIANCE)
        shape, rate = precision + self.events, precision + self.exposure[rows]
        # Units with as many events share their shapes.
        _, first, kind = np.unique(self.events[:, 0], return_index=True, return_inverse=True)
        each = special.gammaincinv(shape[:, first], probabilities)[:, kind] / rate
        if len(each) == 1:
            return each[0]

        def excess(u: Array, unit: Array, probability: Array) -> Array:
            chances = special.gammainc(shape[:, unit, 0], rate[:, unit, 0] * np.exp(u))
            return special.ndtri(chances.mean(axis=0).clip(1e-300, 1 - 1e-16)) - probability

        logs = np.log(np.maximum(each, 1e-300))
        ends = np.ravel(logs.min(axis=0) - 1e-9), np.ravel(logs.max(axis=0) + 1e-9)
        unit, wanted = np.broadcast_arrays(np.arange(len(kind))[:, None], probabilities)
        arguments = unit.ravel(), special.ndtri(wanted.ravel())
        root = elementwise.find_root(excess, ends, args=arguments, tolerances={"xatol": 1e-6})
        # No root is bracketed only where the quantile is too small to be written.
        return np.where(root.success, np.exp(root.x), 0.0).reshape(unit.shape)


def _summed(masses: Array, u: Array, log_more: Array) -> Array:
    u = u[:, :, None]
    terms = masses[:, :, None] - np.exp(np.minimum(log_more[..., None] + u, 700))
    top = np.maximum(terms.max(axis=-1), -1e308)
    weights = np.exp(terms - top[..., None])
    total = weights.sum(axis=-1)
    mean = (weights * np.exp(u)).sum(axis=-1) / np.maximum(total, 1e-300)
    return np.array([top + np.log(total), np.log(mean)])


def _among_points(chances: Array, u: Array, probabilities: list[float]) -> Array:
    order = np.argsort(u, axis=None)
    running = np.cumsum(chances.swapaxes(0, 1).reshape(-1, u.size)[:, order], axis=1)
    places = [np.argmax(running >= x * running[:, -1:], axis=1) for x in probabilities]
    return u.ravel()[order][np.transpose(places)]


def _within_cells(chances: Array, edges: Array, probabilities: list[float]) -> Array:
    """Interpolate on the probit scale, where a distribution function is nearly straight."""
    running = np.pad(np.cumsum(chances, axis=1), ((0, 0), (1, 0)))
    running /= running[:, -1:]
    above = np.transpose([np.argmax(running >= x, axis=1) for x in probabilities])
    low, high = (
        special.ndtri(np.take_along_axis(running, x, axis=1).clip(1e-16, 1 - 1e-16))
        for x in (above - 1, above)
    )
    fraction = (special.ndtri(probabilities) - low) / (high - low)
    return edges[above - 1] + fraction * (edges[above] - edges[above - 1])
