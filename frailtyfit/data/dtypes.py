"""Columns of other libraries' types, as the plain values that they stand for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array

EXACT = 2**53  # from here on, a double cannot hold every whole number


def plain_values(series: pd.Series) -> pd.Series:
    """A column that is not sparse, with single-precision numbers as they were written."""
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    dtype = series.dtype
    if not is_single(dtype):
        return series
    stored = series.to_numpy(dtype=f"f{dtype.itemsize}", na_value=np.nan)
    return pd.Series(_as_written(stored), index=series.index, name=series.name, copy=False)


def is_single(dtype: Any) -> bool:
    """Whether a type holds fractions in less than double precision."""
    return dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8


def _as_written(stored: Array) -> Array:
    """The short decimal that rounds to each value: 6.1 is stored as 6.099999904632568."""
    values = stored.astype(float)
    sure = np.finfo(stored.dtype).precision
    with np.errstate(all="ignore"):
        rows = np.flatnonzero(np.abs(values - np.rint(values)) > 0)
        exponent = np.floor(np.log10(np.abs(values[rows])))
        for digits in (sure, sure + 1, sure + 2):
            scale = 10.0 ** (digits - 1 - exponent)
            short = np.rint(values[rows] * scale) / scale
            same = short.astype(stored.dtype) == stored[rows]
            values[rows[same]] = short[same]
            rows, exponent = rows[~same], exponent[~same]
    return values


def may_be_rounded(values: Array, dtype: Any) -> bool:
    """Whether distinct whole numbers are too long for their floating-point column."""
    if dtype.kind != "f":
        return False
    sizes = np.abs(values[np.isfinite(values)])
    if is_single(dtype):
        return bool((sizes > 2**24).any())
    long = sizes[sizes >= 1e15]  # a spreadsheet keeps 15 digits, and writes zeros for the rest
    return bool(len(long) and (long.max() > EXACT or not (long % 10).any()))


def convert_types(table: pd.DataFrame) -> pd.DataFrame:
    """Replace decimals by numbers, and Arrow's dictionaries by categories, in place."""
    for place, dtype in enumerate(table.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            if str(dtype).startswith("dictionary"):
                table.isetitem(place, _categories(table.iloc[:, place]))
            elif str(dtype).startswith("decimal"):
                table.isetitem(place, _from_decimals(table.iloc[:, place]))
        elif isinstance(dtype, pd.CategoricalDtype) and is_single(dtype.categories.dtype):
            written = plain_values(pd.Series(dtype.categories)).tolist()
            table.isetitem(place, table.iloc[:, place].cat.rename_categories(written))
        elif isinstance(dtype, np.dtype) and dtype.kind == "O":
            series = table.iloc[:, place]
            if _holds_decimals(series.to_numpy()):
                table.isetitem(place, _from_decimals(series))
    return table


def _holds_decimals(cells: Array) -> bool:
    possible = types.infer_dtype(cells[:20]) in ("decimal", "empty")
    return possible and types.infer_dtype(cells) == "decimal"


def _categories(series: pd.Series) -> Any:
    import pyarrow as pa

    found = pa.array(series).to_pandas().array
    return found if found.ordered else found.reorder_categories(sorted(found.categories))


def _from_decimals(series: pd.Series) -> Any:
    """Floats, unless they would merge two values, as they do long identifiers."""
    codes, found = pd.factorize(series.astype(object))
    numbers = [float(value) for value in found]
    if len(set(numbers)) == len(numbers) and not any(EXACT <= abs(x) < np.inf for x in numbers):
        return np.array([*numbers, np.nan])[codes]
    return np.array([*(format(value, "f") for value in found), None], dtype=object)[codes]


def restore_integers(table: pd.DataFrame, original: Callable[[Any], Any]) -> pd.DataFrame:
    """Undo the rounding of long integers that became floats because one was missing.

    Args:
        original: Gives the named column as it was before pandas converted it.
    """
    for place, (name, series) in enumerate(table.items()):
        if series.dtype == np.dtype(float) and (np.abs(series.to_numpy()) >= EXACT).any():
            column = original(name)
            cells = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
            if all(isinstance(cell, int | np.integer) or pd.isna(cell) for cell in cells):
                whole = [None if pd.isna(cell) else int(cell) for cell in cells]
                table.isetitem(place, pd.array(whole, "Int64" if series.min() < 0 else "UInt64"))
    return table
