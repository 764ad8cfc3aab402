"""The coordinates of the dynamics: from a slice of `theta` to `Parts` and to reported values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import InputError
from frailtyfit.core.links import LOG, Link
from frailtyfit.likelihoods.base import Coordinate
from frailtyfit.likelihoods.dynamics.parameter_arrays import Scales
from frailtyfit.populations.dynamics.model import RiskDynamics, label

BEND = 1e-5  # the step with which the flat parameters' derivatives are differenced
TINY = 1e-30  # the imaginary step, which gives derivatives that are exact to rounding


class _Root(Link):
    """A subclass, so that pickle finds its one instance in this module."""


# For a parameter that is a square, and may be estimated at 0: its interval then stops there.
ROOT = _Root("ROOT", -math.inf, math.inf, lambda xp, x: x**0.5, lambda xp, u: xp.maximum(u, 0) ** 2)


class ParameterBlock(ABC):
    """Some coordinates, which alone decide one stretch of the flat parameters."""

    coordinates: list[Coordinate]
    links: dict[str, Link]

    @abstractmethod
    def flat(self, theta: Value) -> Value:
        """The stretch for each row of `theta`, which may be complex or traced."""

    @abstractmethod
    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]: ...

    def relabel(self, theta: Array) -> Array:
        return theta

    def jacobian(self, theta: Array) -> Array:
        """Coordinates x flat parameters."""
        return self.flat(theta[..., None, :] + TINY * 1j * np.eye(theta.shape[-1])).imag / TINY

    def curvature(self, theta: Array, gradient: Array) -> Array:
        """The part of the Hessian that comes from the bending of `flat`."""
        if not len(theta):
            return np.zeros((0, 0))
        steps = BEND * np.eye(len(theta))
        change = (
            (self.jacobian(theta + steps) - self.jacobian(theta - steps)) @ gradient / (2 * BEND)
        )
        return (change + change.T) / 2


def combine(weights: Array, values: Sequence[Value], constant: float = 0.0) -> Value:
    """A weighted sum in any namespace, passing over zeros to keep graphs small."""
    total = float(constant)
    for index in np.flatnonzero(weights).tolist():
        total = total + float(weights[index]) * values[index]
    return total


class MotionBlock(ParameterBlock):
    """The free entries of the four terms of the mean change, for whitened factors and age.

    Args:
        colouring: The lower triangle that takes uncorrelated factors to the standardised ones.
    """

    def __init__(self, model: RiskDynamics, scales: Scales, stratum: str, colouring: Array) -> None:
        factors, size = model.factors, len(model.factors)
        terms = ("intercept", "transition", "age_effect", "age_transition")
        given = np.column_stack([model._entries(name) for name in terms])
        still = np.eye(size, 2 * size + 2, 1) * (model.step is not None)
        units = np.repeat([1.0, 1 / scales.age_spread], size + 1) / scales.gap
        # A row of whitened coefficients, times this, is one of standardised coefficients.
        standard = np.kron(np.eye(2), linalg.block_diag(1.0, np.linalg.inv(colouring))) * units
        # Times this and the factor's spread, it is the user's.
        to_user = standard @ np.kron([[1, 0], [-scales.age, 1]], scales.standardiser)
        # The changes can be whitened too, if every factor has the same terms estimated.
        mixing = colouring if (np.isnan(given) == np.isnan(given[0])).all() else np.eye(size)
        from_user = np.linalg.inv(to_user)
        self.coordinates, self.links = [], {}
        self.origin = np.zeros(given.shape)
        self._rows: list[tuple[str, int, Array, float]] = []
        basis: list[Array] = []
        for row, factor in enumerate(factors):
            names = [
                label(name, factor, *other, stratum=stratum)
                for constant, linear in (terms[:2], terms[2:])
                for name, other in [(constant, ()), *((linear, (x,)) for x in factors)]
            ]
            free, spread = np.flatnonzero(np.isnan(given[row])), scales.spread[row]
            axes, upper = np.linalg.qr(from_user[free].T)
            axes = np.where(np.abs(axes) < 1e-11, 0.0, axes * np.sign(np.diag(upper))).T
            fixed = np.nan_to_num(given[row] - still[row]) @ from_user / spread
            fixed -= fixed @ axes.T @ axes
            self.origin[row] = fixed @ standard
            offsets, slopes = spread * fixed @ to_user + still[row], spread * axes @ to_user
            first = np.flatnonzero(mixing[row])[0]
            slopes = np.kron(mixing[row, first : row + 1, None], slopes)
            start = len(basis) - (row - first) * len(free)
            self._rows += [(names[j], start, slopes[:, j], offsets[j]) for j in free]
            meaning = "the standardised change per usual gap, apart from the other terms"
            self.coordinates += [Coordinate(names[j], meaning) for j in free]
            basis += [np.outer(mixing[:, row], axis @ standard).ravel() for axis in axes]
        self.basis = np.reshape(basis, (len(basis), given.size))

    def flat(self, theta: Value) -> Value:
        return self.origin.ravel() + theta @ self.basis

    def jacobian(self, theta: Array) -> Array:
        return self.basis

    def curvature(self, theta: Array, gradient: Array) -> Array:
        return np.zeros((len(theta), len(theta)))

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        return {
            name: combine(slopes, theta[first : first + len(slopes)], offset)
            for name, first, slopes, offset in self._rows
        }


class NoiseBlock(ParameterBlock):
    """The Cholesky factor of the noise, with the logs of its diagonal.

    If all of it is estimated, it is that of the whitened factors' noise: see `MotionBlock`.
    """

    def __init__(self, model: RiskDynamics, scales: Scales, stratum: str, colouring: Array) -> None:
        given, factors = model._entries("noise"), model.factors
        self.units = np.outer(scales.spread, scales.spread)
        self.gap = scales.gap
        self.colouring = colouring if np.isnan(given).all() else np.eye(len(given))
        self.given = np.nan_to_num(given) / self.units
        self.rows, self.columns = np.nonzero(np.tril(np.isnan(given)))
        if not len(self.rows) and np.linalg.eigvalsh(self.given)[0] <= 1e-14:
            raise InputError(
                "To be fitted, the noise must be positive definite: measurements have no "
                "likelihood without it. Leave noise out to estimate it."
            )
        self.coordinates, self.links = [], {}
        for row, column in zip(self.rows, self.columns, strict=True):
            name = label("noise", factors[column], factors[row], stratum=stratum)
            meaning = "an entry of the standardised noise's Cholesky factor"
            if row == column:
                self.links[name], meaning = LOG, f"the log of {meaning}"
            self.coordinates.append(Coordinate(name, meaning, limit=25.0))

    def flat(self, theta: Value) -> Value:
        diagonal = 1.0 * (self.rows == self.columns)
        entries = np.exp(theta * diagonal) * diagonal + theta * (1 - diagonal)
        places = np.eye(self.given.size)[self.rows * len(self.given) + self.columns]
        lower = self.colouring @ (entries @ places).reshape(*theta.shape[:-1], *self.given.shape)
        return (self.given + lower @ lower.mT / self.gap).reshape(
            *theta.shape[:-1], self.given.size
        )

    def start(self, noise: Array) -> Array:
        lower = np.linalg.solve(self.colouring, np.linalg.cholesky(noise * self.gap))
        entries = lower[self.rows, self.columns]
        return np.log(entries, out=entries, where=self.rows == self.columns)

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        places = list(zip(self.rows.tolist(), self.columns.tolist(), strict=True))
        white = {
            (i, j): xp.exp(x) if i == j else x for (i, j), x in zip(places, theta, strict=True)
        }
        lower = {
            (i, j): combine(self.colouring[i], [white.get((k, j), 0.0) for k in range(i + 1)])
            for i, j in places
        }
        return {
            coordinate.name: float(self.units[i, j] / self.gap)
            * xp.add([lower[i, k] * lower[j, k] for k in range(j + 1) if (i, k) in lower])
            for coordinate, (i, j) in zip(self.coordinates, places, strict=True)
        }
