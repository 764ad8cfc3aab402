"""An orthogonalised design, in which a search, its draws and its priors ignore the spelling.

``year * arm`` and ``I(year - 2017) * arm`` span the same columns, and get the same basis. A row
with a far outlier counts for less in setting the scale, which would otherwise be that row's.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from frailtyfit.core.arrays import Array, Namespace, Value, gram
from frailtyfit.core.jets import JETS

FENCE = 5.0  # a far outlier lies this many interquartile ranges beyond a quartile
QUARTILE_ROWS = 4000  # enough to place the quartiles; more would only cost time
BLOCK = 16_384


@dataclass(frozen=True)
class Basis:
    """A design's columns are ``centre + triangle.T @ scaled``, with `triangle` upper triangular."""

    centre: Array
    triangle: Array

    @property
    def origin(self) -> Array:
        """The scaled columns where the user's are 0."""
        return -linalg.solve_triangular(self.triangle, self.centre, trans="T")

    def rebased(self, scaled: Array, other: "Basis") -> Array:
        """Columns that were `scaled` in an `other` basis of the same design, scaled in this one."""
        centred = other.triangle.T @ scaled + (other.centre - self.centre)[:, None]
        return np.ascontiguousarray(linalg.solve_triangular(self.triangle, centred, trans="T"))


def _quartiles(values: Array, weights: Array) -> Array:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    # Slightly off the quarters, where equal weights would leave the choice to rounding error.
    return values[order[np.searchsorted(running, running[-1] * np.array([0.2499991, 0.7500009]))]]


def outlier_weights(variables: Iterable[pd.Series], weights: Array) -> Array:
    """The rows' weights, reduced so that no far outlier counts for more than one at the fence."""
    reduced = weights
    step = len(weights) // QUARTILE_ROWS + 1
    for variable in variables:
        if variable.dtype.kind not in "fiu":
            continue
        values = variable.to_numpy(dtype=float)
        some, their_weights = values[::step], weights[::step]
        low, high = _quartiles(some, their_weights)
        if low == high and (others := some != low).any():  # mostly one value, such as no dose
            low, high = np.sort([low, *_quartiles(some[others], their_weights[others])])[[0, -1]]
        middle, reach = (low + high) / 2, (FENCE + 0.5) * (high - low)
        if 0 < reach < max(values.max() - middle, middle - values.min()):
            far = np.flatnonzero((values < middle - reach) | (values > middle + reach))
            reduced = reduced.copy() if reduced is weights else reduced
            own = weights[far] * (reach / (values[far] - middle)) ** 2
            reduced[far] = np.minimum(reduced[far], own)
    return reduced


def orthogonalise(columns: Array, weights: Array, centred: bool = True) -> Basis:
    """Make the columns (coefficients x rows) orthonormal under `weights`, in place.

    Each becomes what the earlier ones leave unexplained, as in the Gram-Schmidt process.
    """
    size, total = len(columns), weights.sum()
    centre = columns @ weights / total if centred else np.zeros(size)
    if not size:
        return Basis(centre, np.zeros((0, 0)))
    blocks = [slice(first, first + BLOCK) for first in range(0, len(weights), BLOCK)]
    products = np.zeros((size, size))
    for rows in blocks:  # in place, as this may be most of the memory in use
        columns[:, rows] -= centre[:, None]
        products += gram(columns[:, rows], weights[rows]) / total
    # The ridge lets a column through that varies only in rows of no weight.
    spread = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
    triangle = (
        linalg.cholesky(products / np.outer(spread, spread) + 1e-14 * size * np.eye(size)) * spread
    )
    inverse = linalg.solve_triangular(triangle, np.eye(size), trans="T")
    for rows in blocks:
        columns[:, rows] = inverse @ columns[:, rows]
    return Basis(centre, triangle)


def standardize(columns: Array, counts: Array | None, centred: bool = True) -> Basis:
    """Divide each column by its SD, in place. Fits saved in format 1 have these coordinates."""
    mean, spread = np.average(columns, axis=1, weights=counts), np.ones(len(columns))
    for i, column in enumerate(columns):
        squares = (column - mean[i]) ** 2
        spread[i] = np.sqrt(np.average(squares, weights=counts) or squares.mean())
        column -= mean[i] * centred
        column /= spread[i]
    return Basis(mean * centred, np.diag(spread))


def _combined(xp: Namespace, matrix: Array, values: Sequence[Value], offset: Array) -> list[Value]:
    """``matrix @ values + offset``, for a list of numbers, arrays of draws, Jets or tensors."""
    if not len(values):
        return offset.tolist()
    if xp is JETS:
        return [
            xp.add([x * float(w) for x, w in zip(values, row, strict=True) if w] + [float(shift)])
            for row, shift in zip(matrix, offset, strict=True)
        ]
    product = xp.dot(values, matrix.T) if xp.traced else matrix @ np.array(values)
    return [product[i] + shift for i, shift in enumerate(offset.tolist())]


class Slopes:
    """The coordinates of one linear predictor: one for each coefficient that is not `fixed`.

    Attributes:
        free: The names of those coefficients.
        spreads: For each, the SD of what the earlier free columns leave unexplained of its own.
    """

    def __init__(self, basis: Basis, names: Sequence[str], fixed: Mapping[str, float]) -> None:
        is_free = np.array([name not in fixed for name in names], dtype=bool)
        self.free = [name for name in names if name not in fixed]
        self._all_free, self._origin = bool(is_free.all()), basis.origin
        axes, triangle = np.eye(len(names)), basis.triangle
        if not self._all_free:
            axes, triangle = np.linalg.qr(triangle[:, is_free])
        signs = np.sign(np.diag(triangle))
        self._axes, triangle = axes * signs, triangle * signs[:, None]
        self.spreads = np.diag(triangle)
        # Free columns take up as much of the fixed ones' effect as they can at coordinates of 0.
        known = basis.triangle @ np.array([fixed.get(name, 0.0) for name in names])
        self._taken_up = self._axes.T @ known
        self._left_over = known - self._axes @ self._taken_up
        self._inverse = np.triu(np.linalg.inv(triangle))

    def scaled(self, xp: Namespace, theta: Sequence[Value]) -> list[Value]:
        """The coefficients of the scaled columns, given this predictor's own coordinates."""
        return list(theta) if self._all_free else _combined(xp, self._axes, theta, self._left_over)

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The free coefficients of the user's columns."""
        found = _combined(xp, self._inverse, theta, -self._inverse @ self._taken_up)
        return dict(zip(self.free, found, strict=True))

    def at_origin(self, xp: Namespace, theta: Sequence[Value]) -> Value:
        """The scaled predictor's value where the user's covariates are 0."""
        row = self._origin[None]
        return _combined(xp, row @ self._axes, theta, row @ self._left_over)[0]

    def meanings(self) -> list[str]:
        """Each coordinate in words, for the table of priors."""
        mixed = np.triu(self._inverse, 1).any()
        return [
            f"the effect of one SD ({spread:.4g}) of the covariate, "
            + (
                "apart from the terms before it"
                if i
                else "with the part of later terms it explains"
            )
            if mixed
            else f"the coefficient times {spread:.4g}, the covariate's SD"
            for i, spread in enumerate(self.spreads)
        ]
