"""Reading a smooth function between the evenly spaced entries of a table."""

import math

import numpy as np

from frailtyfit.core.arrays import Array


def lagrange(position: Array, size: int, points: int) -> tuple[Array, list[Array]]:
    """The first of the `points` entries nearest each position, and each of their weights.

    Positions run from 0 to ``size - 1``.
    """
    first = np.clip(position.astype(np.intp) - (points // 2 - 1), 0, size - points)
    gaps = [position - first - k for k in range(points)]
    weights = []
    for k in range(points):
        others = [j for j in range(points) if j != k]
        scale = np.array(1 / math.prod(k - j for j in others))
        weights.append(math.prod((gaps[j] for j in others), start=scale))
    return first, weights
