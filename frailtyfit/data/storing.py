"""Tables that survive a round trip through Parquet, with what Parquet forgets kept as JSON.

A column that Parquet would refuse or alter is stored in a plainer form, from which formulas and
roles read the same numbers and the same labels. Unusual spaces are stored as plain ones, so any
that a stored table has are from a fit in which they set a label apart, and there they still do.
"""

import datetime
import decimal
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.data.spelling import ODD_SPACE, label, saved_label

# Numbers that only their digits hold exactly, by the name that pandas infers for them.
_SPELT = {"decimal": decimal.Decimal, "integer": int}
_NULLABLE = {"boolean": "boolean", "floating": "float64", "mixed-integer-float": "float64"}

Stored = tuple[pd.Series, dict[str, Any]]  # a column, and what it takes to restore it


def storable(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A copy that Parquet can hold, and notes on the columns that `from_storable` must rebuild."""
    columns, notes = {}, {}
    for name, series in table.items():
        columns[str(name)], note = _column(respelt(series.reset_index(drop=True), label))
        if note:
            notes[str(name)] = note
    return pd.DataFrame(columns), notes


def from_storable(table: pd.DataFrame, notes: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `storable`."""
    table = table.reset_index(drop=True)
    for name, note in notes.items():
        if "spelt" in note:
            read = _SPELT[note["spelt"]]
            values = [None if pd.isna(text) else read(text) for text in table[name]]
            table[name] = pd.Series(values, dtype=object)
        else:
            table[name] = pd.Categorical.from_codes(table[name], note["levels"], note["ordered"])
    for name, series in table.items():
        if (kept := respelt(series, saved_label)) is not series:
            table[name] = kept
    return table


def respelt(series: pd.Series, spell: Callable[[str], str]) -> pd.Series:
    """A column in which any text with an unusual space is as `spell` writes it."""
    if series.dtype.kind not in "OU":
        return series
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):  # it holds lists
        return series
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if categorical:
        codes, found = series.cat.codes.to_numpy(), series.cat.categories
    values = found.tolist()
    if not ODD_SPACE.search("".join(x for x in values if isinstance(x, str))):
        return series
    values = [spell(x) if isinstance(x, str) and ODD_SPACE.search(x) else x for x in values]
    if not categorical:
        return pd.Series(np.array([*values, None], dtype=object)[codes], dtype=object)
    recode, levels = pd.factorize(np.array(values, dtype=object))
    codes, levels = np.append(recode, -1)[codes], pd.Index(levels, dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, levels, series.cat.ordered))


def with_saved_labels(value: Any) -> Any:
    """A saved fit's settings, in which labels with unusual spaces will stay as they are."""
    if isinstance(value, dict):
        return {with_saved_labels(key): with_saved_labels(x) for key, x in value.items()}
    if isinstance(value, list):
        return [with_saved_labels(x) for x in value]
    odd = isinstance(value, str) and ODD_SPACE.search(value) and saved_label(value) == value
    return saved_label(value) if odd else value


def _column(series: pd.Series) -> Stored:
    if isinstance(series.dtype, pd.SparseDtype):
        series = pd.Series(np.asarray(series))
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _categorical(series)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return series.astype(float if dtype.itemsize > 8 else dtype.newbyteorder("=")), {}
    if not types.is_object_dtype(dtype) and _survives(series):
        return series, {}
    return _objects(pd.Series(series.tolist(), dtype=object))


def _categorical(series: pd.Series) -> Stored:
    levels = [
        level if type(level) is str or isinstance(level, int | float) else label(level)
        for level in series.cat.categories.tolist()
    ]
    place = {level: i for i, level in enumerate(dict.fromkeys(levels))}
    codes = series.cat.codes.to_numpy()
    recode = np.array([*map(place.get, levels), -1], dtype=codes.dtype)
    return pd.Series(recode[codes]), {"levels": list(place), "ordered": bool(series.cat.ordered)}


def _objects(series: pd.Series) -> Stored:
    present = series.dropna()
    series, kind = series.where(series.notna(), None), types.infer_dtype(present)
    if set(map(type, present)) in ({str}, {datetime.date}):
        return series, {}
    if kind in _NULLABLE:
        return series.astype(_NULLABLE[kind]), {}
    if kind == "integer" and -(2**63) <= present.min() <= present.max() < 2**63:
        return series.astype("Int64" if len(present) < len(series) else "int64"), {}
    return series.map(label, na_action="ignore"), {"spelt": kind} if kind in _SPELT else {}


def _survives(series: pd.Series) -> bool:
    """Whether Parquet gives a column back as it was, which varies with pandas and PyArrow."""
    try:
        back = pd.read_parquet(io.BytesIO(series.to_frame("x").to_parquet(index=False)))["x"]
    except Exception:  # each kind of column has its own error
        return False
    return back.dtype == series.dtype and back.equals(series)
