"""Tables that survive a round trip through Parquet, with what Parquet forgets kept as JSON."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.data.spelling import label

_KEPT = {"string", "boolean", "integer", "floating", "date", "datetime", "empty"}


def storable(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A copy that Parquet can hold, and the levels and order of its categorical columns."""
    columns, categories = {}, {}
    for name, series in table.items():
        series = series.reset_index(drop=True)
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = [
                level if isinstance(level, str | int | float) else label(level)
                for level in series.dtype.categories.tolist()
            ]
            categories[str(name)] = {"levels": levels, "ordered": bool(series.dtype.ordered)}
            series = series.cat.codes
        elif series.dtype == np.dtype(object) and types.infer_dtype(series) not in _KEPT:
            numeric = types.infer_dtype(series) in ("mixed-integer-float", "decimal")
            series = series.astype(float) if numeric else series.map(label, na_action="ignore")
        columns[str(name)] = series
    return pd.DataFrame(columns), categories


def from_storable(table: pd.DataFrame, categories: dict[str, Any]) -> pd.DataFrame:
    """The inverse of `storable`."""
    table = table.reset_index(drop=True)
    for name, kind in categories.items():
        table[name] = pd.Categorical.from_codes(table[name], kind["levels"], kind["ordered"])
    return table
