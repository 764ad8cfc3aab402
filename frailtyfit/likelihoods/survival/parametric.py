"""The likelihood of any `Frailty` or `Mixture` whose baselines have parameters."""

import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value, keep_freed_memory
from frailtyfit.core.errors import ConvergenceWarning, InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.likelihoods.survival import layout
from frailtyfit.likelihoods.survival.member_blocks import integration_error
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parameterisation import ZERO
from frailtyfit.likelihoods.survival.rows import Point, RowHazards
from frailtyfit.likelihoods.survival.starts import MANY_ROWS, screened_starts, spare_starts
from frailtyfit.populations.population import Population
from frailtyfit.populations.survival import SurvivalModel

BLOCK_ROWS = 50_000
LARGEST_PILOT = 200_000
PILOT_ROWS = 2_500  # starting points are screened on about this many rows
INTEGRATED_TO = 1e-3  # the most by which a finer rule may move the log-likelihood


class ParametricLikelihood(CohortLikelihood):
    """A sum over blocks of independent units."""

    def __init__(self, model: SurvivalModel, cohort: Cohort, version: int) -> None:
        keep_freed_memory()
        super().__init__(model, cohort, version)
        if all(_is_zero(term.baseline) for term in self.structure.terms):
            raise InputError("Every hazard in the model is fixed at 0, but the cohort has events.")
        cost = self.structure.cost
        self.blocks = layout.blocks(self, BLOCK_ROWS / math.sqrt(cost))
        self.symbolic = all(block.symbolic for block in self.blocks)
        self.symbolic &= all(term.baseline._traceable for term in self.structure.terms)

    def terms(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        point = Point(xp, self.map, theta)
        for block in self.blocks:
            yield block.log_likelihood(point), block.weights

    def summands(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        point = Point(xp, self.map, theta)
        size = xp.block_rows / math.sqrt(self.structure.cost)
        for block in layout.blocks(self, size) if xp.traced else self.blocks:
            yield from block.summands(point)

    @functools.cached_property
    def _units(self) -> tuple[Array, Array]:
        """For each entry of `terms`: its row or cluster, and its weight within that."""
        cohort = self.data
        rows = np.arange(len(cohort.lower))
        units = np.concatenate([rows[block.units] for block in self.blocks])
        weights = [np.broadcast_to(b.weights, len(rows[b.units])) for b in self.blocks]
        if cohort.cluster is None:
            return units, np.ones(len(units)) if self.weights is None else self.weights[units]
        return units if self.structure.latent else cohort.cluster[units], np.concatenate(weights)

    def _by_unit(self, values: Array) -> Array:
        cohort, (units, weights) = self.data, self._units
        count = len(cohort.lower) if cohort.cluster is None else cohort.cluster.max() + 1
        return np.bincount(units, values * weights, count)

    def pointwise(self, theta: Array) -> Array:
        """Each cluster's log-likelihood, or without clusters each row's, in the cohort's order."""
        return self._by_unit(super().pointwise(theta))

    def scores(self, theta: Array) -> Array:
        return np.transpose([self._by_unit(column) for column in super().scores(theta).T])

    def group_chances(self, theta: Array) -> Array:
        """The probability that each cluster, or row, is in each group: groups x units."""
        cohort, groups = self.data, len(self.structure.groups)
        count = len(cohort.lower) if cohort.cluster is None else cohort.cluster.max() + 1
        result = np.full((groups, count), np.nan if groups > 1 else 1.0)
        with np.errstate(all="ignore"):
            point = Point(NUMPY, self.map, list(theta))
            for block in self.blocks if groups > 1 else ():
                result[:, block.units] = special.softmax(block.joint(point), axis=0)
        return result

    def cautions(self, theta: Array) -> list[Warning]:
        found = super().cautions(theta)
        if self.membership is None:
            return found
        with np.errstate(all="ignore"):
            error = integration_error(self.blocks, Point(NUMPY, self.map, list(theta)))
        if not error <= INTEGRATED_TO:
            message = (
                "The integral over frailty is not accurate at the estimate: a finer rule moves the "
                f"log-likelihood by {error:.2g}. Do not report these estimates. Fix a variance at "
                "a number, or use one level of frailty."
            )
            found.append(ConvergenceWarning(message))
        return found

    def degeneracy(self, theta: Array) -> str | None:
        """A component with a free shape can pile up on one or two times, without limit."""
        cohort, structure = self.data, self.structure
        exact = cohort.lower == cohort.upper
        if len(structure.groups) == 1 or not exact.any():
            return None
        weights = self.group_chances(theta)
        weights = (weights if cohort.cluster is None else weights[:, cohort.cluster])[:, exact]
        weights = weights if cohort.counts is None else weights * cohort.counts[exact]
        times, position = np.unique(np.log(cohort.lower[exact]), return_inverse=True)
        masses = [np.bincount(position, row) / max(row.sum(), 1e-300) for row in weights]
        steepness = self._steepness(theta, np.exp(np.dot(masses, times)))
        for j, (group, mass) in enumerate(zip(structure.groups, masses, strict=True)):
            parameters = [p for term in group.terms for p in term.baseline.parameters()]
            shaped = any(p.value is None and p.unit != "rate" for p in parameters)
            # A small group whose hazard is no steeper than the others' just has few events.
            steep = steepness[j] > 3 * np.delete(steepness, j).min()
            if not (shaped and steep) or weights[j].sum() < 0.5:
                continue
            distinct, spread = 1 / (mass @ mass), np.sqrt(mass @ (times - mass @ times) ** 2)
            if spread < times.std() * (0.25 if distinct < 3 else 0.04 if distinct < 10 else 0):
                return (
                    f"component {group.label} has collapsed onto the events near time "
                    f"{np.exp(mass @ times):.4g}"
                )
        return None

    def _steepness(self, theta: Array, times: Array) -> Array:
        """Each group's local Weibull shape, t h / H, at its own time; at least 1."""
        with np.errstate(all="ignore"):
            values = self.map.centred(NUMPY, list(theta))
            hazards = RowHazards(NUMPY, Population(NUMPY, self.structure, values, zero=ZERO), None)
            logs = [
                hazards.log_event(group, t, True) - hazards.log_frail(group, t)
                for group, t in zip(self.structure.groups, times[:, None], strict=True)
            ]
            return np.fmax(times * np.exp(np.ravel(logs)), 1)

    def _pilot(self, rows: int) -> "ParametricLikelihood":
        """This likelihood on about so many evenly spread rows, if it has many more."""
        cohort = self.data
        step = min(len(cohort.lower) // rows, int(np.count_nonzero(cohort.event)) // 400)
        if cohort.cluster is not None:
            step = min(step, (cohort.cluster.max() + 1) // 200)
        if step < 2:
            return self
        pilot, step = copy.copy(self), step | 1  # odd, as rows often alternate
        pilot.blocks, pilot.fraction = layout.blocks(self, BLOCK_ROWS, step), 1 / step
        return pilot

    def starts(self) -> list[Array]:
        pilots, rows = [self._pilot(PILOT_ROWS)], len(self.data.lower)
        if rows > 24 * PILOT_ROWS:
            larger = rows // 8 if rows < MANY_ROWS else min(rows // 16, LARGEST_PILOT)
            pilots.append(self._pilot(larger))
        return screened_starts(self, pilots)

    def spare_starts(self) -> list[Array]:
        return spare_starts(self)


def _is_zero(baseline: Any) -> bool:
    rates = [p.value for p in baseline.parameters() if p.unit == "rate"]
    return bool(rates) and all(value == 0 for value in rates)
