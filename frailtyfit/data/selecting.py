"""The ``where=`` option of every reader: which rows of a table to keep."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, as_list, listing, unknown
from frailtyfit.data.dtypes import plain_values
from frailtyfit.data.faults import check_column
from frailtyfit.data.spelling import find_column, label, natural_order, read_number
from frailtyfit.data.value_labels import by_label


def select_rows(table: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
    """The rows that have one of the given values in every named column, under their old index."""
    if where is None:
        return table
    if not isinstance(where, Mapping):
        raise InputError(
            f'where= maps columns to the values to keep, as in where={{"PARAMCD": "OS"}}, and '
            f"cannot be {type(where).__name__}. For other conditions, filter the table first."
        )
    kept = np.ones(len(table), dtype=bool)
    applied: list[object] = []
    for column, wanted in where.items():
        name = find_column(column, table.columns.tolist())
        check_column(table, name)
        series = plain_values(table[name])
        listed = as_list(wanted)
        matching = _matching(series, by_label(table, series.name, listed))
        if not (kept & matching).any():
            raise InputError(
                f"No row meets every condition of where=. Among the rows chosen by "
                f"{listing(applied)}, column {series.name!r} has only "
                f"{listing(_present(series[kept]))}."
            )
        kept &= matching
        applied.append(series.name)
    return table if kept.all() else table.take(np.flatnonzero(kept))


def _matching(series: pd.Series, wanted: list[object]) -> Array:
    """Which rows hold a wanted value. None or empty text asks for the missing ones."""
    if not wanted:
        raise InputError(f"where= gives no value for {series.name!r}. List the values to keep.")
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise InputError(f"where= cannot use {series.name!r}, which holds lists.") from None
    values = found.tolist()
    texts = np.array([*map(label, values), ""], dtype=object)
    matching = np.zeros(len(series), dtype=bool)
    for value in wanted:
        text = "" if types.is_scalar(value) and pd.isna(value) else label(value)
        rows = (texts == text)[codes]
        if not rows.any():
            rows = np.array([*(_spells(text, cell) for cell in values), False])[codes]
        if not rows.any():
            absent = unknown(f"{series.name!r} value", text, _present(series))
            raise InputError(f"where= asks for a value that no row has. {absent}")
        matching |= rows
    return matching


def _spells(text: str, cell: object) -> bool:
    """Whether `text` is another way to write a number, a truth value or a date."""
    if isinstance(cell, bool):
        return text.lower() in (("true", "1") if cell else ("false", "0"))
    if isinstance(cell, int) and text.isdecimal():
        return int(text) == cell  # exactly, since a float would round a long identifier
    if isinstance(cell, datetime.date):
        return text.removesuffix(" 00:00:00") == str(cell).removesuffix(" 00:00:00")
    if types.is_number(cell):
        value = read_number(text, ".")
        return (read_number(text, ",") if value is None else value) == float(str(cell))
    return False


def _present(series: pd.Series) -> list[str]:
    return sorted({label(value) for value in series.dropna().unique()}, key=natural_order)
