"""The coordinates of what a visit does not show: its errors, and each person's lasting level."""

from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.prior import Prior
from frailtyfit.likelihoods.base import Coordinate
from frailtyfit.likelihoods.dynamics.parameter_arrays import Scales
from frailtyfit.likelihoods.dynamics.parameterisation import ROOT, ParameterBlock, combine
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.populations.dynamics.model import LATENT, RiskDynamics, label

NONE = 1e-8  # a variance of the whitened factors that counts as 0


def check_latent(
    model: RiskDynamics, spans: Spans, first: Array, scales: Scales, where: str
) -> None:
    """Refuse data that cannot tell errors or levels apart from the dynamics.

    Args:
        first: The covariance of the standardised first measurements.
    """
    factors = np.array(model.factors)
    estimated = [name for name in LATENT if np.isnan(model._entries(name)).any()]
    most = np.array([np.bincount(spans.person, seen).max() for seen in ~np.isnan(spans.before.T)])
    if estimated and (most < 3).any():
        raise InputError(
            f"Nobody{where} has three measurements of {listing(factors[most < 3])}, so "
            f"{' and '.join(estimated)} cannot be told apart from the dynamics. Give the numbers "
            "from another study, or leave that out of the model."
        )
    values, vectors = np.linalg.eigh(first)
    if values[0] < NONE:
        raise InputError(
            f"At first visits{where}, people of an age do not differ in "
            f"{listing(factors[np.abs(vectors[:, 0]) > 1e-4])}, or in a mix of them, so those "
            "values can show neither errors nor levels. Begin each record at the next visit."
        )
    given = np.nan_to_num(model._entries("measurement_error"))
    if np.linalg.eigvalsh(first - given / np.outer(scales.spread, scales.spread))[0] <= 0:
        variances = ", ".join(f"{x:.4g}" for x in np.diag(first) * scales.spread**2)
        raise InputError(
            f"measurement_error varies more than the first measurements do{where}: the variances "
            f"of {listing(factors)} there are {variances}. Give variances, in the factors' units."
        )


class CovarianceBlock(ParameterBlock):
    """A covariance as the square of a symmetric matrix, so that 0 is an ordinary maximum.

    Args:
        name: The model's field: "measurement_error" or "personal_levels".
        colouring: As in `MotionBlock`. It is used if every entry is estimated.
        unit: The size, in standardised factors, of a coordinate of 1.
    """

    def __init__(
        self,
        model: RiskDynamics,
        name: str,
        scales: Scales,
        stratum: str,
        colouring: Array,
        unit: float,
    ) -> None:
        given, self.name = model._entries(name), name
        self.units = np.outer(scales.spread, scales.spread)
        self.given = np.nan_to_num(given) / self.units
        self.colouring = unit * (colouring if np.isnan(given).all() else np.eye(len(given)))
        self.rows, self.columns = np.nonzero(np.triu(np.isnan(given)))
        self.basis = np.zeros((len(self.rows), *given.shape))
        self.coordinates, self.links = [], {}
        for axis, row, column in zip(self.basis, self.rows, self.columns, strict=True):
            axis[row, column] = axis[column, row] = 1
            reported = label(name, model.factors[row], model.factors[column], stratum=stratum)
            meaning = "an entry of a square root of the standardised covariance"
            self.coordinates.append(Coordinate(reported, meaning, Prior("Normal", 0, 0.5)))
            if row == column:
                self.links[reported] = ROOT

    def _root(self, theta: Value) -> Value:
        entries = theta @ self.basis.reshape(len(self.basis), self.given.size)
        return entries.reshape(*theta.shape[:-1], *self.given.shape)

    def flat(self, theta: Value) -> Value:
        root = self.colouring @ self._root(theta)
        return (self.given + root @ root.mT).reshape(*theta.shape[:-1], self.given.size)

    def start(self, covariance: Array) -> Array:
        """The coordinates of a standardised covariance, or of its diagonal."""
        back = np.linalg.inv(self.colouring)
        white = back @ covariance @ back.T * self.basis.any(axis=0)
        values, vectors = np.linalg.eigh(white)
        return (vectors * np.sqrt(np.abs(values)) @ vectors.T)[self.rows, self.columns]

    def relabel(self, theta: Array) -> Array:
        """Choose the square root that has no negative eigenvalue."""
        if not np.isfinite(theta).all():
            return theta
        values, vectors = np.linalg.eigh(self._root(theta))
        return (vectors * np.abs(values)[..., None, :] @ vectors.mT)[..., self.rows, self.columns]

    def vanished(self, theta: Array) -> list[str]:
        """The variances that are estimated at 0, and the covariances between them."""
        root = self.colouring @ self._root(theta)
        zero = (root**2).sum(axis=1) < NONE * (self.colouring**2).sum(axis=1)
        pairs = zip(self.coordinates, self.rows, self.columns, strict=True)
        return [axis.name for axis, row, column in pairs if zero[row] and zero[column]]

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        size, weights = len(self.given), self.colouring @ self.basis
        root = [[combine(weights[:, i, k], theta) for k in range(size)] for i in range(size)]
        return {
            axis.name: float(self.units[i, j])
            * xp.add([x * y for x, y in zip(root[i], root[j], strict=True)])
            for axis, i, j in zip(self.coordinates, self.rows, self.columns, strict=True)
        }


class LevelMeanBlock(ParameterBlock):
    """The regression of the levels on the factors at the first visit, and on the age there.

    Args:
        age_spread: The standard deviation of the ages at first visits.
    """

    def __init__(
        self, model: RiskDynamics, scales: Scales, stratum: str, age_spread: float
    ) -> None:
        factors, spread, self.links = model.factors, scales.spread, {}
        trend = model._entries("level_trend")
        given = np.append(model._entries("level_slopes"), trend)
        names = [label("level_slopes", x, y, stratum=stratum) for x in factors for y in factors]
        names += [label("level_trend", x, stratum=stratum) for x in factors]
        units = np.append(np.outer(spread, 1 / spread), spread)
        steps = np.append(np.ones(len(factors) ** 2), np.full(len(factors), 1 / (age_spread or 1)))
        # The levels' mean is 0 in those first seen at the model's starting age.
        line = np.kron(np.eye(len(factors)), [scales.age - (model.age or 0.0), 1])
        count = len(factors) ** 2
        to_flat = np.zeros((len(given), count + line.shape[1]))
        to_flat[:count, :count], to_flat[count:, count:] = np.eye(count), line
        free = np.flatnonzero(np.isnan(given))
        self.origin = np.nan_to_num(given) / units @ to_flat
        self.basis = (steps[:, None] * to_flat / scales.gap)[free]
        self.units = (steps * units / scales.gap)[free]
        meaning = "the standardised level per usual gap, for a standard deviation at entry"
        self.coordinates = [Coordinate(names[i], meaning, Prior("Normal", 0, 1)) for i in free]

    def flat(self, theta: Value) -> Value:
        return self.origin + theta @ self.basis

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        rows = zip(self.coordinates, self.units.tolist(), theta, strict=True)
        return {axis.name: unit * x for axis, unit, x in rows}
