"""Draws from a fit's sampling distribution.

Most coordinates are close to normal. A variance or share near its edge is not, so it is drawn
through its profile likelihood, with the other coordinates following. Draws can then sit on the
edge, and an estimate on the edge still has draws inside it.
"""

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import with_progress
from frailtyfit.inference.profile import Trace
from frailtyfit.inference.search import FLAT, Optimum
from frailtyfit.likelihoods.base import EDGE, Likelihood
from frailtyfit.likelihoods.nesting import nesting

NORMAL_ENOUGH = 0.1  # a profiled coordinate with a smaller standard error is drawn as normal
POORLY_KNOWN = 1.0  # any coordinate with an edge and a larger one is traced
MAX_TRACES = 6  # besides those on an edge, which would otherwise have no spread at all
SKEWED = 0.45  # a spline's shape with a larger one has its draws checked against the likelihood
CHECKED = 30


def covariance(likelihood: Likelihood, optimum: Optimum) -> tuple[Array, Array]:
    """The covariance of the coordinates, 0 for those held, and the directions that it leaves out.

    Those are flat, a column each. Their variance is infinite, which spoils only the parameters that
    they move.
    """
    curvatures, axes = optimum.axes(optimum.free)
    flat = curvatures < FLAT
    inverse = (axes[:, ~flat] / curvatures[~flat]) @ axes[:, ~flat].T
    if likelihood.robust and optimum.free.any():
        scores = likelihood.score_variance(optimum.theta)
        inverse = inverse @ np.where(np.outer(optimum.free, optimum.free), scores, 0) @ inverse
    return inverse, np.hstack([axes[:, flat], np.eye(len(inverse))[:, optimum.inert]])


def balanced_normals(rng: np.random.Generator, count: int, size: int) -> Array:
    """Standard normal columns that each take one value from `count` equally likely slices."""
    slices = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return special.ndtri((slices + 0.5) / count)


class SamplingDistribution:
    """The distribution of the coordinates around a verified peak. `coarse` is as in `Trace`."""

    def __init__(
        self, likelihood: Likelihood, optimum: Optimum, spread: Array, coarse: bool = False
    ) -> None:
        axes, self.theta = likelihood.coordinates, optimum.theta
        edged = np.array([bool(axis.edges) for axis in axes], dtype=bool)
        profiled = np.array([axis.name in likelihood.profiled for axis in axes], dtype=bool)
        error = np.where(optimum.on_edge, np.inf, np.sqrt(np.diag(spread)))
        awkward = np.flatnonzero(edged & (error > np.where(profiled, NORMAL_ENOUGH, POORLY_KNOWN)))
        awkward = awkward[np.lexsort((-error[awkward], ~profiled[awkward]))]
        awkward = awkward[
            optimum.on_edge[awkward] | (np.cumsum(~optimum.on_edge[awkward]) <= MAX_TRACES)
        ]
        self.two_sided = np.array([1 in axis.edges for axis in axes], dtype=bool)
        if optimum.inert.any():  # an empty group could be anything, so it has no profile to follow
            awkward = awkward[~(optimum.on_edge & self.two_sided)[awkward]]
        self.likelihood, self.optimum, self.edged = likelihood, optimum, edged
        shapes = np.sqrt(np.diag(spread))[list(nesting(likelihood).local)]
        self.skewed = bool((shapes > SKEWED).any())
        self.bounded = edged & (error > POORLY_KNOWN / 2) | np.isin(np.arange(len(axes)), awkward)
        self.traces, self.stretches, held = [], [], np.zeros(len(axes), dtype=bool)
        model_based = np.linalg.pinv(
            -optimum.at.hessian * np.outer(optimum.free, optimum.free), hermitian=True
        )
        for i in awkward:
            # As in a Cholesky factor, each moves given those before it.
            self.traces.append(Trace(likelihood, optimum, int(i), held, coarse))
            held[i] = True
            weighted = likelihood.robust and optimum.free[i]
            self.stretches.append(np.sqrt(spread[i, i] / model_based[i, i]) if weighted else 1.0)
        given = held & optimum.free
        through = spread[:, given] @ np.linalg.pinv(spread[np.ix_(given, given)], hermitian=True)
        variances, directions = np.linalg.eigh(spread - through @ spread[given])
        self.root = (directions * np.sqrt(variances.clip(0))) @ directions.T
        self.root[held | ~optimum.free] = 0

    def _soft(self, theta: Array) -> Array:
        """A scale on which an edge is a finite distance away, so that moves can be added."""
        soft = np.where(self.two_sided, special.expit(theta), np.logaddexp(0, theta))
        return np.where(self.bounded, soft, theta)

    def _hard(self, soft: Array) -> Array:
        with np.errstate(all="ignore"):
            inside = np.maximum(soft, 0)
            theta = np.where(
                self.two_sided,
                special.logit(np.minimum(inside, 1)),
                inside + np.log(-np.expm1(-inside)),
            )
        return np.where(
            self.bounded, np.where(np.abs(theta) > 30, np.sign(theta) * EDGE, theta), soft
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, bool]:
        """The draws, and whether the likelihood is too irregular for them to be trusted."""
        z = balanced_normals(rng, count, len(self.theta) + len(self.traces))
        z[:, : len(self.theta)] *= self.root.any(axis=1)
        theta, expected, rows = self._points(z), (z**2).sum(axis=1), np.arange(count)

        def excess(rows: Array) -> Array:
            points = with_progress(theta[rows], "checking draws")
            values = np.array([self.likelihood.evaluate(x, 0).value for x in points])
            return np.nan_to_num(2 * (self.optimum.at.value - values), nan=np.inf) / (
                expected[rows] + 2
            )

        # Moves along several profiles are added, which can leave a curved ridge far behind.
        # So can a normal draw of the log of a spline's shape, if that is poorly known.
        if self.likelihood.robust or not (len(self.traces) > 1 or self.skewed):
            return theta, bool(self.optimum.inert.any())
        irregular = len(self.traces) > 1 and (excess(rows[:CHECKED]) > 1.5).mean() > 0.1
        if not (irregular or self.skewed):
            return theta, bool(self.optimum.inert.any())
        for _ in range(3):
            ratios = excess(rows)
            rows, ratios = rows[ratios > 1.5], ratios[ratios > 1.5]
            z[rows] /= np.sqrt(np.minimum(ratios, 4))[:, None]
            theta[rows] = self._points(z[rows])
        return theta, bool(irregular or self.optimum.inert.any())

    def _points(self, z: Array) -> Array:
        count, centre = len(z), self._soft(self.theta)
        moves = [
            trace(z[:, -1 - k] * stretch, self._soft) - centre
            for k, (trace, stretch) in enumerate(zip(self.traces, self.stretches, strict=True))
        ]
        traced = self._hard(centre + sum(moves, np.zeros((count, len(centre)))))
        return np.where(
            (np.abs(traced) >= EDGE) & self.edged,
            np.clip(traced, -EDGE, EDGE),
            traced + z[:, : len(centre)] @ self.root.T,
        )
