"""What a quadratic hazard does to a normal distribution of risk factors.

A quadratic is a symmetric matrix M with the value z'Mz / 2, where z is 1 followed by the
factors. Every function takes stacks, and none inverts a covariance or a curvature.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array


def lift(mean: Array) -> Array:
    """Put a 1 before the factors."""
    return np.concatenate([np.ones((*mean.shape[:-1], 1)), mean], axis=-1)


def apply(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrix, vector)


def dot(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def moments(mean: Array, covariance: Array) -> Array:
    """The expectation of zz'."""
    z = lift(mean)
    second = outer(z, z)
    second[..., 1:, 1:] += covariance
    return second


def expect(quadratic: Array, mean: Array, covariance: Array) -> Array:
    """The mean of a quadratic."""
    return np.einsum("...ij,...ij->...", quadratic, moments(mean, covariance)) / 2


def root(covariance: Array) -> Array:
    """A matrix R with RR' equal to a covariance that may be singular."""
    size = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    safe = np.where(size > 0, size, 1.0)
    correlation = covariance / outer(safe, safe) + (size == 0)[..., None] * np.eye(size.shape[-1])
    try:
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        factor = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return size[..., None] * factor


def gompertz_integral(slope: Array, start: Array | float, length: Array | float) -> Array:
    """The integral of exp(slope t) over an interval."""
    return np.exp(slope * start) * length * special.exprel(slope * length)


class Survivors(NamedTuple):
    """The result of `survive`. `shrink` is the inverse of I + VB."""

    log_share: Array
    mean: Array
    covariance: Array
    shrink: Array


def survive(exposure: Array, mean: Array, covariance: Array) -> Survivors:
    """Weight a normal distribution by exp(-quadratic): who is left, and how many."""
    z = lift(mean)
    pull = apply(exposure, z)
    widened = np.eye(mean.shape[-1]) + covariance @ exposure[..., 1:, 1:]
    shrink = np.linalg.inv(widened)
    after = symmetric(shrink @ covariance)
    move = apply(after, pull[..., 1:])
    log_share = (dot(move, pull[..., 1:]) - dot(z, pull) - np.linalg.slogdet(widened)[1]) / 2
    return Survivors(log_share, mean - move, after, shrink)
