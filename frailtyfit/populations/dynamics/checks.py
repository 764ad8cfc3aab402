"""Checks on the vectors and matrices that describe risk factors, and their storage as tuples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, as_list, listing, unknown

ROUNDING = 1e-9  # how far, on the scale of correlations, a matrix may miss a property


def names(what: str, given: Any) -> tuple[str, ...]:
    """One name, or a list of distinct ones."""
    items = as_list(given)
    if not items or not all(isinstance(item, str) and item for item in items):
        raise InputError(f"{what} must be one or more names, not {given!r}.")
    if repeated := sorted({item for item in items if items.count(item) > 1}):
        raise InputError(f"{what} names {listing(repeated)} more than once.")
    return tuple(items)


def numbers(name: str, value: Any, *, gaps: bool = False) -> Array:
    """An array of finite numbers. With `gaps`, None or NaN marks an entry to estimate."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length: {value!r}.") from None
    if np.isinf(array).any() or (np.isnan(array).any() and not gaps):
        raise InputError(f"{name} must be finite numbers, not {value!r}.")
    return array


def vector(name: str, value: Any, factors: Sequence[str], *, gaps: bool = False) -> Array:
    """A number for each factor: one for all, a list in order, or a dictionary by name."""
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and _labelled(value.index)):
        _match(name, list(value.keys()), factors)
        value = [value[factor] for factor in factors]
    array = numbers(name, value, gaps=gaps)
    if array.shape not in {(), (len(factors),)}:
        raise InputError(f"{name} needs one number for each of {listing(factors)}, not {value!r}.")
    return np.broadcast_to(array, len(factors))


def matrix(name: str, value: Any, factors: Sequence[str], *, gaps: bool = False) -> Array:
    """A square matrix. A number, or a list of numbers, is its diagonal."""
    if isinstance(value, pd.DataFrame) and _labelled(value.columns):
        _match(name, list(value.columns), factors)
        _match(name, list(value.index), factors)
        value = value.loc[list(factors), list(factors)]
    array, size = numbers(name, value, gaps=gaps), len(factors)
    if array.shape in {(), (size,)}:
        return np.diag(np.broadcast_to(array, size))
    if array.shape != (size, size):
        raise InputError(
            f"{name} must be a {size} by {size} matrix, or its diagonal, for the factors "
            f"{listing(factors)}; its shape is {array.shape}."
        )
    return array


def semidefinite(name: str, array: Array) -> Array:
    """Refuse a matrix that is not symmetric and positive semidefinite, whatever its units."""
    size = np.sqrt(np.abs(np.diag(array)))
    scaled = array / np.outer(*[np.where(size > 0, size, 1.0)] * 2)
    if np.abs(scaled - scaled.T).max() > ROUNDING:
        raise InputError(f"{name} must be symmetric, and {array.tolist()} is not.")
    if np.linalg.eigvalsh(scaled)[0] < -ROUNDING or array[size == 0].any():
        raise InputError(
            f"{name} is not positive semidefinite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(array)[0]:.4g}. Check the signs on its diagonal, and that no "
            "entry implies a correlation beyond -1 or 1."
        )
    return (array + array.T) / 2


def covariance(name: str, value: Any, factors: Sequence[str]) -> Array:
    return semidefinite(name, matrix(name, value, factors))


def frozen(array: Array) -> Any:
    """Nested tuples, with None for each NaN."""
    if array.ndim == 0:
        return None if np.isnan(array) else float(array)
    return tuple(frozen(row) for row in array)


def _labelled(index: pd.Index) -> bool:
    return not pd.api.types.is_numeric_dtype(index)


def _match(name: str, given: list[str], factors: Sequence[str]) -> None:
    for label in given:
        if label not in factors:
            raise unknown("factor", label, factors)
    if missing := [factor for factor in factors if factor not in given]:
        raise InputError(f"{name} has no value for {listing(missing)}.")
