"""Sums of gamma variables: the distribution of two, and the concordance of two that overlap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.hazards.members import Distribution, run_positions

DIGITS = 6.0  # the rule for a sum errs by about exp(-DIGITS) or less
RULES = np.array([1, 2, 3, 5, 8, 16, 32])  # its numbers of nodes


def beta_rule(a: Array, b: Array, size: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights, along a new last axis, for beta laws. `a` or `b` may be 0."""
    a, b, n = a[..., None], b[..., None], np.arange(1, size)
    total = a + b + 2 * n
    even = n * (b + (n - 1)) / (a + b + 2 * (n - 1)) / (total - 1)
    odd = np.concatenate([a / (a + b), (a + n) * (total - n - 1) / (total - 1) / total], axis=-1)
    jacobi = odd[..., None] * np.eye(size)
    jacobi[..., n, n] += even
    jacobi[..., n, n - 1] = np.sqrt(odd[..., :-1] * even)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes.clip(0, 1), vectors[..., 0, :] ** 2


@dataclass(frozen=True)
class GammaSum:
    """One part of the mixtures of some `units`: the sum of two independent gamma variables.

    Attributes:
        shapes: Of each variable, for each draw. All the units have the same.
        weights, scales: Draws x units, and the same for each variable.
    """

    units: Array
    weights: Array
    shapes: tuple[Array, Array]
    scales: tuple[Array, Array]

    def as_gammas(self) -> list[tuple[Array, Array, Array, Array]]:
        """Plain gamma variables that mix to the same law: their units, weights, shapes and scales.

        The sum is a gamma variable whose scale lies between the two, at a beta-distributed place.
        The more the scales differ, the more nodes that takes.
        """
        first, second = self.scales
        gap = np.abs(np.log(first / second)).mean(axis=0)
        needed = DIGITS / -(2 * np.log(np.tanh(gap / 4).clip(1e-9, 1 - 1e-9)))
        sizes, found = RULES[np.searchsorted(RULES[:-1], needed)], []
        for size in np.unique(sizes):
            here, (nodes, weights) = sizes == size, beta_rule(*self.shapes, size)
            for node, weight in zip(nodes.T[..., None], weights.T[..., None], strict=True):
                scale = node * first[:, here] + (1 - node) * second[:, here]
                shape = np.broadcast_to(np.add(*self.shapes)[:, None], scale.shape)
                found.append((self.units[here], weight * self.weights[:, here], shape, scale))
        return found


def mixture_distribution(parts: Sequence[GammaSum]) -> Distribution:
    """The distribution function of each unit's mixture. Its weights need not add up to 1."""
    gammas = [x for part in parts for x in part.as_gammas()]
    unit, *columns = (np.concatenate(x, axis=-1) for x in zip(*gammas, strict=True))
    order, sizes = np.argsort(unit, kind="stable"), np.bincount(unit)
    weights, shapes, scales = (x[:, order] for x in columns)
    first = np.cumsum(sizes) - sizes
    weights = weights / np.repeat(np.add.reduceat(weights, first, axis=1), sizes, axis=1)

    def distribution(z: Array, units: Array) -> Array:
        own, starts = run_positions(first[units], sizes[units])
        chances = special.gammainc(shapes[:, own], np.repeat(z, sizes[units]) / scales[:, own])
        return np.add.reduceat(weights[:, own] * chances, starts, axis=1)

    return distribution


def overlap_tau(shared: Array, own: Array) -> Array:
    """Kendall's tau of two lifetimes whose frailties have gamma parts of these shapes.

    With a = 2 shared and b = 2 own, it is a times the integral over positive s and t of
    (1 + s + t)^(-a - 2) ((1 + s) (1 + t))^-b. By symmetry t < s is enough, and double-exponential
    rules take log s and the ratio t / s.
    """
    a, b, step = 2 * shared, 2 * own, 0.1
    x, y = np.arange(-3.6, 9, step), np.arange(-3, 3, 2 * step)
    log_s, total = np.sinh(x) - np.log1p(a + b), 0.0
    log_ratios = -NUMPY.softplus(-np.pi * np.sinh(y))
    spans = np.pi * np.cosh(y) * np.exp(log_ratios) * special.expit(-np.pi * np.sinh(y))
    first = 2 * log_s - b * NUMPY.softplus(log_s) + np.log(np.cosh(x))
    for log_ratio, span in zip(log_ratios, spans, strict=True):
        both = NUMPY.softplus(log_s + np.log1p(np.exp(log_ratio)))
        terms = np.exp(first - (a + 2) * both - b * NUMPY.softplus(log_s + log_ratio))
        total = total + span * terms.sum(axis=-1, keepdims=True)
    return 4 * step**2 * a * total
