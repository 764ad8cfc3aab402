"""The derivatives of a Cox likelihood, with the baseline's jumps kept at their best values."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import Array, gram
from frailtyfit.core.jets import Jet, Variable, accumulate, jacobian
from frailtyfit.core.newton import Evaluation
from frailtyfit.likelihoods.survival.cox_jumps import Jumps
from frailtyfit.likelihoods.survival.cox_ratios import CoxEffect


def _product(*courses: Array | None) -> Array | float:
    """The product of some functions of time, as a column with a row for each jump."""
    return math.prod(x[:, None] for x in courses if x is not None)


class CoxProfile:
    """The derivatives at the `best` jumps.

    Args:
        effects: The model's own, and any that are to be tested, whose coefficients are 0.
        size: The number of coordinates, with those of the effects that are tested.
    """

    def __init__(self, best: Jumps, effects: Sequence[CoxEffect], size: int) -> None:
        self.best, self.sets, self.effects, self.size = best, best.sets, effects, size
        # Work is done in the effects' coefficients, which `axes` then turns into coordinates.
        padded = [np.pad(x.axes, ((0, 0), (0, size - x.axes.shape[1]))) for x in effects]
        self.axes = np.vstack([np.zeros((0, size)), *padded])
        ends = np.cumsum([0, *map(len, padded)]).tolist()
        self.places = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.slopes = [self.sets.by_row(slope) for slope in best.slopes]
        self._moments: dict[tuple[int, ...], Array] = {}

    def _exposure(self, term: int, *effects: CoxEffect) -> Array:
        """Each row's cumulative hazard in a term, weighted by the effects' functions of time."""
        cause, courses = effects[0].cause, [x.course for x in effects if x.course is not None]
        key = (term, cause, *sorted(map(id, courses)))
        if key not in self._moments:
            weighted = self.best.jumps[:, None] * _product(*courses)
            found = self.best.ratios.over_jumps(self.sets.terms[term], cause, weighted)
            self._moments[key] = found[:, 0]
        return self._moments[key]

    def _expected(self, *effects: CoxEffect) -> Array:
        """The same, as each row's expected events given what is known of its frailty."""
        parts = [slope * self._exposure(k, *effects) for k, slope in enumerate(self.slopes)]
        return -functools.reduce(np.add, parts)

    def _unexplained(self, effect: CoxEffect) -> Array:
        """Each row's events less those expected, weighted by the effect's function of time."""
        sets = self.sets
        observed = sets.events * (sets.cause == effect.cause)
        if effect.course is not None:
            observed[sets.died] *= sets.at_events(effect.course[:, None])[:, 0]
        return observed - self._expected(effect)

    def _by_unit(self, weights: Sequence[Array]) -> Array:
        """Units x coordinates: the total of the columns, given each effect's weights by row."""
        parts = [(x.columns * w).T for x, w in zip(self.effects, weights, strict=True)]
        return (
            self.sets.by_unit(np.hstack([np.zeros((len(self.sets.unit), 0)), *parts])) @ self.axes
        )

    def _dense(self, x: Jet) -> Array:
        """Units x coordinates, without the extra variable that stands for s."""
        result = np.zeros((len(x.value), self.size + 1))
        index, rows = jacobian(x)
        result[:, index] = rows.T
        return result[:, : self.size]

    @functools.cached_property
    def _integrals(self) -> tuple[Variable, list[Jet]]:
        """The likelihood's terms, as functions of the law's coordinates and of s."""
        by = Variable.make(self.size)
        return by, self.best.integrals(by, self.best.p) if self.best.latent else []

    @functools.cached_property
    def _through_frailty(self) -> list[tuple[Array, Array]]:
        """For each term, units x coordinates: how s moves, and how the law moves the slope in s."""
        (by, terms), found = self._integrals, []
        for k, term in enumerate(terms):
            pairs = (term.second or {}).items()
            mixed = {b if a == by else a: x for (a, b), x in pairs if by in (a, b)}
            moves = self._by_unit([self._exposure(k, effect) for effect in self.effects])
            found.append((moves, self._dense(Jet(term.value, mixed, None))))
        return found

    def expected_totals(self, effect: CoxEffect) -> Array:
        """Jumps x covariates: the total of each covariate over the events expected at each jump."""
        best, pairs = self.best, zip(self.sets.terms, self.slopes, strict=True)
        totals = sum(
            best.ratios.over_rows(term, effect.cause, (effect.columns * slope).T)
            for term, slope in pairs
        )
        return -best.jumps[:, None] * totals

    @functools.cached_property
    def _cross(self) -> Array:
        """Second derivatives in a log jump and a coordinate."""
        best = self.best
        direct = [-self.expected_totals(x) * _product(x.course) for x in self.effects]
        total = np.hstack([np.zeros((len(best.jumps), 0)), *direct]) @ self.axes
        if best.latent:
            pairs = zip(best.bends, self._through_frailty, strict=True)
            changes = [bend[:, None] * moves + mixed for bend, (moves, mixed) in pairs]
            total += best.jumps[:, None] * best.ratios.at_risk(changes)
        return total

    @functools.cached_property
    def response(self) -> Array:
        """How the best log jumps move with each coordinate."""
        return self.best.solve(self._cross)

    def expected_products(self) -> Array:
        """The totals of the products of the effects' covariates, over the expected events."""
        products = np.zeros((len(self.axes), len(self.axes)))
        placed = zip(self.effects, self.places, strict=True)
        for (a, rows), (b, columns) in itertools.combinations_with_replacement(placed, 2):
            if a.cause == b.cause:
                weights, same = self._expected(a, b), a.columns is b.columns
                block = gram(a.columns, weights) if same else (a.columns * weights) @ b.columns.T
                products[rows, columns], products[columns, rows] = block, block.T
        return products

    def evaluation(self, order: int) -> Evaluation:
        """The full log-likelihood here. Its Hessian allows for the jumps' response."""
        size, value = self.size, float(self.best.value)
        gradient, hessian = np.zeros(size + 1), np.zeros((size + 1, size + 1))
        for term in self._integrals[1] if order else ():
            accumulate(term, 1.0, gradient, hessian if order > 1 else None)
        gradient, hessian = gradient[:size], hessian[:size, :size]
        for effect, place in zip(self.effects, self.places, strict=True) if order else ():
            gradient += effect.columns @ self._unexplained(effect) @ self.axes[place]
        if order > 1:
            hessian += self.best.inverse_form(self._cross)
            hessian -= self.axes.T @ self.expected_products() @ self.axes
            for k, (moves, mixed) in enumerate(self._through_frailty):
                hessian += moves.T @ (self.best.bends[k][:, None] * moves + 2 * mixed)
        return Evaluation(value, gradient, (hessian + hessian.T) / 2)

    def scores(self) -> Array:
        """Each unit's part of the gradient."""
        direct = self._by_unit([self._unexplained(effect) for effect in self.effects])
        return direct + sum(map(self._dense, self._integrals[1])) + self.best.scores(self.response)
