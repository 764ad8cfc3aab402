"""A normal approximation to a posterior, which tells the sampler where to start and how to move.

Only the sampler's speed depends on it, and not the distribution that it draws from.
"""

from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.newton import Evaluation, optimise, pulled
from frailtyfit.core.tape.recording import Differentiable
from frailtyfit.inference.priors import default_moments
from frailtyfit.likelihoods.base import Likelihood

NUDGE = 1e-2  # in SDs, for the curvature from differences of the gradient
WIDEST = 4.0  # no axis is made longer than this, however flat the density is along it
STRONG = 3.0  # a correlation is strong if it stretches or squeezes a direction by this factor
MANY = 16  # from so many dimensions on, the sampler's steps are short whatever the correlations


class NormalApproximation(NamedTuple):
    """The distribution of ``centre + axes @ z``, for standard normal z."""

    centre: Array
    axes: Array

    def beside(self) -> Array:
        """A point half an SD from the centre, where the gradient is not 0."""
        return self.centre + self.axes.sum(axis=1) / np.sqrt(4 * len(self.centre))

    def for_sampler(self) -> "NormalApproximation":
        """The same scales, with only the strong correlations unless there are `MANY` dimensions.

        Removing mild ones too would halve the gradients needed, but the sampler's longer steps
        would then diverge now and then, wherever the posterior is not normal.
        """
        if len(self.centre) >= MANY:
            return self
        lengths = np.linalg.norm(self.axes, axis=1)
        unit = self.axes / lengths[:, None]
        balance = np.linalg.norm(np.linalg.inv(unit), axis=0) ** 0.5
        directions, stretches, _ = np.linalg.svd(unit * balance[:, None])
        stretches[(stretches < STRONG) & (stretches > 1 / STRONG)] = 1
        axes = (lengths / balance)[:, None] * (directions * stretches @ directions.T)
        return NormalApproximation(self.centre, axes)


def _axes(hessian: Array) -> Array:
    """Axes of unit curvature, turned as little as possible from those of the Hessian."""
    curvatures, directions = np.linalg.eigh(-hessian)
    return directions / np.sqrt(np.maximum(np.abs(curvatures), WIDEST**-2)) @ directions.T


def under_default_priors(likelihood: Likelihood) -> NormalApproximation:
    """At the highest mode found, so that no chain starts in a negligible one."""
    means, spreads = default_moments(likelihood)
    objective = pulled(likelihood.evaluate, means, spreads**-2)
    ends = [
        optimise(objective, start.clip(-10, 10), tolerance=0.01, iterations=50)
        for start in likelihood.starts()
    ]
    ends = [end for end in ends if end.at.finite]
    if not ends:
        raise InputError(
            "The log-likelihood is not finite at any starting point. Check the fixed parameters."
        )
    mode = max(ends, key=lambda end: end.at.value)
    return NormalApproximation(mode.theta, _axes(mode.at.hessian))


def check_start(finite: bool) -> None:
    """Refuse to sample from a place where the density is not `finite`."""
    if not finite:
        raise InputError(
            "The posterior density is not finite near the data's own estimates or the middle of "
            "the priors. Check that the priors are in the data's units, at covariates of 0."
        )


def refined(density: Differentiable, rough: NormalApproximation) -> NormalApproximation:
    """The approximation at the mode of a log density, which is searched for from a rough one."""
    centre, axes = rough

    def objective(z: Array) -> Evaluation:
        point = centre + axes @ z
        value, gradient = density(point)
        with np.errstate(all="ignore"):
            nudged = np.array([density(point + NUDGE * axis)[1] for axis in axes.T])
            hessian = (nudged - gradient) @ axes / NUDGE
            return Evaluation(value, gradient @ axes, (hessian + hessian.T) / 2)

    mode = optimise(objective, np.zeros(len(centre)), tolerance=0.01, iterations=100)
    check_start(mode.at.finite)
    return NormalApproximation(centre + axes @ mode.theta, axes @ _axes(mode.at.hessian))
