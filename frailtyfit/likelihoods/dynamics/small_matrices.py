"""Linear algebra for single small matrices, in operations that can be traced."""

import itertools
from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import Value


def triangle(size: int) -> int:
    """The number of distinct entries in a symmetric matrix."""
    return size * (size + 1) // 2


def packed(matrix: Value) -> Value:
    """The upper triangle, as a vector."""
    return matrix[np.triu_indices(len(matrix))]


def unpacked(entries: Value, size: int) -> Value:
    """The symmetric matrix with this upper triangle, which is the last axis."""
    places = np.zeros((size, size), dtype=int)
    places[np.triu_indices(size)] = np.arange(triangle(size))
    return entries[..., np.maximum(places, places.T)]


def mirrored(matrix: Value) -> Value:
    """A symmetric matrix from its upper triangle, so that the rest need not be computed."""
    return unpacked(packed(matrix), len(matrix))


def lifted(vector: Value) -> Value:
    return np.concatenate([np.ones(1), vector])


def padded(matrix: Value, rows: int, columns: int | None = None, top: int = 0) -> Value:
    """A larger matrix of zeros, with this one at its left, `top` rows down."""
    height, width = matrix.shape
    return np.eye(rows, height, -top) @ matrix @ np.eye(width, rows if columns is None else columns)


def blocks(rows: Sequence[Sequence[Value]]) -> Value:
    return np.concatenate([np.concatenate(row, axis=1) for row in rows])


def cut(vector: Value, sizes: Sequence[int]) -> list[Value]:
    edges = itertools.accumulate(sizes, initial=0)
    return [vector[low:high] for low, high in itertools.pairwise(edges)]


def solved(matrix: Value, right: Value) -> tuple[Value, Value]:
    """The solution of ``matrix x = right``, and the determinant, by Crout's elimination.

    Every case in a batch takes the same operations, so there is no pivoting. The matrices here are
    the identity plus the effect of one step.
    """
    size, whole = len(matrix), np.concatenate([matrix, right], axis=1)
    columns: list[Value] = []
    rows: list[Value] = []
    determinant = 1.0
    for k in range(size):
        column, row = whole[:, k], whole[k]
        if k:
            lower, upper = np.stack(columns, axis=1), np.stack(rows)
            column, row = column - lower @ upper[:, k], row - lower[k] @ upper
        columns.append(column)
        rows.append(row / column[k])
        determinant = determinant * column[k]
    solution = [rows[-1][size:]]
    for k in reversed(range(size - 1)):
        solution.insert(0, rows[k][size:] - rows[k][k + 1 : size] @ np.stack(solution))
    return np.stack(solution), determinant
