"""Coordinates that do not depend on the clock's unit, when covariates change a power of time.

A coefficient is then the log ratio of cumulative hazards at time 1, which may be far from any data.
So the search, its draws and its priors use the log ratio at a typical time instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.hazards.covariates import is_power_law
from frailtyfit.likelihoods.basis import _combined
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.varying import LOG_TIME

MOST_KINDS = 32  # with more kinds of rows than this, the pivot is only linear in the covariates


@dataclass(frozen=True)
class Pivot:
    """How a design's change to the power of time falls on the rate and on the main predictor.

    Attributes:
        points: Some values of the design's scaled columns, at which that change is worked out.
        loadings: For the mean and then each scaled column of the main design, the weight of each
            point in a regression of the change on them.
    """

    design: str
    points: Array
    loadings: Array

    def changes(self, xp: Namespace, coefficients: Sequence[Value], onto: Array) -> list[Value]:
        """The change in the power (or relative change in the shape), for rows of loadings."""
        found = _combined(xp, self.points, coefficients, np.zeros(len(self.points)))
        found = [xp.exp(x) - 1 for x in found] if self.design == "shape" else found
        return _combined(xp, onto, found, np.zeros(len(onto)))


def has_powered_shape(structure: Structure) -> bool:
    """Whether covariates act on the shape of H = rate t^shape, while it keeps its rate."""
    model = structure.model
    powered = any(term.frail and is_power_law(term.baseline) for term in structure.terms)
    return bool(model.shape_formula) and powered and not model.aft


def find_pivot(structure: Structure, scaled: Mapping[str, Array], weights: Array) -> Pivot | None:
    """The pivot for designs whose main one is orthonormal under `weights`, if one is needed."""
    design = "shape" if has_powered_shape(structure) else LOG_TIME.name
    if not len(columns := scaled.get(design, np.zeros(0))):
        return None
    weighted = np.vstack([np.ones(len(weights)), *scaled.get("hazard", ())]) * weights
    weighted /= weights.sum()
    axes, linear = np.eye(len(columns)), weighted @ columns.T
    if design != "shape":
        return Pivot(design, axes, linear)
    key = (np.random.default_rng(0).uniform(1, 2, len(columns)) @ columns).round(9)
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > MOST_KINDS:
        return Pivot(design, np.vstack([axes, -axes]), np.hstack([linear, -linear]) / 2)
    return Pivot(design, columns[:, first].T, np.array([np.bincount(kind, x) for x in weighted]))
