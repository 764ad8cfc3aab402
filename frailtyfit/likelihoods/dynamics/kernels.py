"""What a step does to someone whose risk factors are known, in discrete or continuous time.

With z = (1, x), they survive it with probability ``exp(-extra - z' exposure z / 2)``, and then
have factors ``Normal(transition z, noise)``. Each kernel can pull a gradient back to the `Parts`.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.dynamics.parameter_arrays import Parts, gompertz_average
from frailtyfit.populations.dynamics.gaussian import symmetric

TERMS = 24  # of each Taylor series
REACH = 2.5  # the fastest rate of change, times the distance over which a series is used
RADIUS = 0.75  # that distance, as a share of the longest step


class Kernels(ABC):
    """A stack of steps."""

    exposure: Array
    extra: Array
    transition: Array
    noise: Array

    @abstractmethod
    def pull(self, exposure: Array, transition: Array, noise: Array, gradient: Parts) -> None:
        """Add to `gradient`, given the gradient in each array. That in `extra` is -1."""


class DiscreteKernels(Kernels):
    """Mortality at frozen values for a time `lived`, and then the dynamics if a step `moves`."""

    def __init__(
        self, parts: Parts, start: Array, length: Array, lived: Array, moves: Array
    ) -> None:
        self.parts, self.acts = parts, np.column_stack([moves, moves * start])
        weights, self.ages, _ = gompertz_average(parts.slope, start, length)
        self.weights = weights * lived[:, None]
        self.exposure, self.extra = parts.total(self.weights), np.zeros(len(start))
        change = np.tensordot(self.acts, np.stack([parts.drift, parts.age_drift]), axes=1)
        self.transition = change + np.eye(parts.factors + 1)[1:]
        self.noise = moves[:, None, None] * parts.noise

    def pull(self, exposure: Array, transition: Array, noise: Array, gradient: Parts) -> None:
        self.parts.pull_total(self.weights, self.ages, exposure, gradient)
        gradient.motion += np.hstack(list(np.tensordot(self.acts.T, transition, axes=1)))
        gradient.noise += np.tensordot(self.acts[:, 0], noise, axes=1)


class StepGroups:
    """Steps no longer than `longest`, grouped about common ages at which series are expanded."""

    def __init__(self, start: Array, length: Array, longest: float) -> None:
        middle, width = start + length / 2, longest / 2
        index, cell = np.unique(np.round(middle / width), return_inverse=True)
        self.centres, self.radius = index * width, RADIUS * longest
        self.members = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
        ends = (np.stack([start, start + length]) - self.centres[cell]) / self.radius
        # Highest power first, as the coefficients are stored.
        self.powers = [ends[:, rows, None] ** np.arange(TERMS)[::-1] for rows in self.members]
        self.integrals = np.stack([length, length * middle])  # of 1 and of the age


def hamiltonian_series(parts: Parts, centres: Array, radius: float) -> tuple[Array, Array]:
    """Taylor coefficients of [[F, noise], [hazard, -F']] in (age - centre) / radius, times radius.

    Also returns the weights on the hazard's terms: centres x powers x terms.
    """
    n, powers = parts.factors + 1, np.arange(TERMS)[:, None]
    rising = radius * (parts.slope * radius) ** powers / special.factorial(powers)
    weights = np.exp(centres[:, None, None] * parts.slope) * rising
    series = np.zeros((len(centres), TERMS, 2 * n, 2 * n))
    series[:, :, n:, :n] = np.tensordot(weights, parts.hazard, axes=1)
    series[:, 0, 1:n, :n] = radius * (parts.drift + centres[:, None, None] * parts.age_drift)
    series[:, 1, 1:n, :n] = radius**2 * parts.age_drift
    series[:, :2, n:, n:] = -series[:, :2, :n, :n].mT
    series[:, 0, 1:n, n + 1 :] = radius * parts.noise
    return series, weights


def longest_step(parts: Parts, ages: Array) -> float:
    """The longest step for which the series should converge, at these extremes of age."""
    rates = np.linalg.eigvals(hamiltonian_series(parts, ages, 1.0)[0][:, 0])
    turning = math.sqrt(np.abs(parts.age_drift[:, 1:]).sum(axis=1).max())
    fastest = max(np.abs(rates).max(), 2 * np.abs(parts.slope).max(), 2 * turning, 1e-300)
    return float(REACH / RADIUS / fastest)


class ContinuousKernels(Kernels):
    """The Riccati equation solved exactly, through the linear system whose ratio it describes.

    That system is the same for everyone of an age, so it is expanded once about each of a few
    ages, and each person's step then costs a few products of small matrices.

    Attributes:
        accurate: Whether the series converged. If not, nothing else is computed.
    """

    def __init__(self, parts: Parts, cells: StepGroups) -> None:
        self.parts, self.cells = parts, cells
        n, count = parts.factors + 1, len(cells.centres)
        size = 2 * n
        series, self.weights = hamiltonian_series(parts, cells.centres, cells.radius)
        self.row = series.transpose(0, 2, 1, 3).reshape(count, size, TERMS * size)
        self.column = np.zeros((count, TERMS * size, size))  # highest power first
        self.column[:, -size:] = np.eye(size)
        for power in range(1, TERMS):
            known = (TERMS - power) * size
            product = self.row[:, :, : power * size] @ self.column[:, known:]
            self.column[:, known - size : known] = product / power
        self.accurate = bool(np.abs(self.column[:, : 2 * size]).max() < 1e-10)
        if not self.accurate:
            return
        ends = np.empty((2, cells.integrals.shape[1], size * size))
        for rows, powers, column in zip(cells.members, cells.powers, self.column, strict=True):
            ends[:, rows] = powers @ column.reshape(TERMS, -1)
        first, self.second = ends.reshape(2, -1, size, size)
        self.back = _symplectic_inverse(first)
        self.flow = self.second @ self.back
        self.inverse = np.linalg.inv(self.flow[:, n:, n:])
        self.transition = self.inverse.mT[:, 1:]
        self.noise = symmetric(self.flow[:, 1:n, n:] @ self.inverse[:, :, 1:])
        self.exposure = symmetric(self.inverse @ self.flow[:, n:, :n])
        traces = np.array([np.trace(parts.drift, 1), np.trace(parts.age_drift, 1)])
        self.extra = (np.linalg.slogdet(self.flow[:, n:, n:])[1] + traces @ cells.integrals) / 2

    def pull(self, exposure: Array, transition: Array, noise: Array, gradient: Parts) -> None:
        parts, cells, turned = self.parts, self.cells, self.inverse.mT
        n = parts.factors + 1
        size = 2 * n
        inverse = exposure @ self.flow[:, n:, :n].mT
        inverse[:, :, 1:] += self.flow[:, 1:n, n:].mT @ noise + transition.mT
        flow = np.zeros_like(self.flow)
        flow[:, 1:n, n:] = noise @ turned[:, 1:]
        flow[:, n:, :n] = turned @ exposure
        flow[:, n:, n:] = -turned @ inverse @ turned - turned / 2
        ends = np.stack([_symplectic_inverse(self.second.mT @ flow), flow @ self.back.mT])
        ends = ends.reshape(2, -1, size * size)
        column = np.stack(
            [
                (powers.mT @ ends[:, rows]).sum(axis=0)
                for rows, powers in zip(cells.members, cells.powers, strict=True)
            ]
        ).reshape(self.column.shape)
        row = np.zeros_like(self.row)
        for power in range(TERMS - 1, 0, -1):
            known = (TERMS - power) * size
            product = column[:, known - size : known] / power
            row[:, :, : power * size] += product @ self.column[:, known:].mT
            column[:, known:] += self.row[:, :, : power * size].mT @ product
        series = row.reshape(-1, size, TERMS, size).transpose(0, 2, 1, 3)
        radius, centres = cells.radius, cells.centres
        motion = (series[:, :2, :n, :n] - series[:, :2, n:, n:].mT)[:, :, 1:]
        traces = cells.integrals.sum(axis=1)[:, None, None] * np.eye(n)[1:] / 2
        gradient.drift += radius * motion[:, 0].sum(axis=0) - traces[0]
        gradient.age_drift += radius * np.tensordot(centres, motion[:, 0], axes=1) - traces[1]
        gradient.age_drift += radius**2 * motion[:, 1].sum(axis=0)
        gradient.noise += radius * series[:, 0, 1:n, n + 1 :].sum(axis=0)
        hazard = series[:, :, n:, :n].reshape(len(centres), TERMS, n * n)
        gradient.terms[:, :-1] += np.tensordot(self.weights, hazard, axes=([0, 1], [0, 1]))
        changes = centres[:, None, None] * self.weights
        changes[:, 1:] += radius * self.weights[:, :-1]
        gradient.slope += (changes * (hazard @ parts.terms[:, :-1].T)).sum(axis=(0, 1))


def _symplectic_inverse(matrix: Array) -> Array:
    """The inverse of a Hamiltonian system's flow. As a linear map, it is its own adjoint."""
    n, turned = matrix.shape[-1] // 2, matrix.mT
    result = np.empty_like(matrix)
    result[:, :n, :n], result[:, n:, n:] = turned[:, n:, n:], turned[:, :n, :n]
    result[:, :n, n:], result[:, n:, :n] = -turned[:, n:, :n], -turned[:, :n, n:]
    return result
