"""Weighted rows of a table, and the cells that grouping columns divide them into."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.data.columns import FILL_IN, Columns

ColumnNames = str | Sequence[str]
KEEP_THE_DEAD = "Fill them in. Those who have died stay in the population, with quality 0."


def names(columns: Any) -> list[Any]:
    """No column, one or several, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]


@dataclass(frozen=True)
class Cells:
    """Each row's cell and weight, and the cells' labels."""

    codes: Array
    weights: Array
    index: pd.Index

    def total(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self.index))

    def mean(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self.total(self.weights * values) / self.total(self.weights)

    def centred(self, values: Array) -> Array:
        return values - self.mean(values)[self.codes]

    def members(self) -> list[Array]:
        """The positions of each cell's rows."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])


class Weighted:
    """A table whose rows each stand for a weight of people."""

    def __init__(self, table: TableLike, weights: str | None = None) -> None:
        self.source = Columns(table)
        if not len(self.source.table):
            raise InputError("The table has no rows.")
        self.weights = self.sizes(weights)

    def sizes(self, column: str | None) -> Array:
        """A column of weights or counts; ones without it."""
        if column is None:
            return np.ones(len(self.source.table))
        sizes = self.source.numbers(column)
        self.source.refuse(sizes < 0, column, "is negative", "Give 0 or more.")
        if not sizes.any():
            raise InputError(f"Column {self.source.name(column)!r} is 0 in every row.")
        return sizes

    def values(self, column: str, remedy: str = KEEP_THE_DEAD) -> Array:
        values = self.source.numbers(column, allow_missing=True)
        self.source.refuse(np.isnan(values), column, "has missing values", remedy)
        return values

    def quality(self, column: str) -> Array:
        values = self.values(column)
        remedy = "Quality is at most 1, for full health. Divide a percentage by 100."
        self.source.refuse(values > 1, column, "is above 1", remedy)
        return values

    def cells(self, by: ColumnNames | None = None) -> Cells:
        """The combinations of the columns `by` that occur, in order; one cell without any."""
        codes, found = np.zeros(len(self.weights), dtype=np.int64), []
        columns = list(dict.fromkeys(self.source.name(column) for column in names(by)))
        for column in columns:
            own, levels = self.source.levels(column)
            self.source.refuse(own < 0, column, "has missing values", FILL_IN)
            _, first, codes = np.unique(
                codes * len(levels) + own, return_index=True, return_inverse=True
            )
            found.append((own, levels))
        index = pd.Index(["all"])
        if columns:
            index = pd.MultiIndex.from_arrays([x[own[first]] for own, x in found], names=columns)
            index = index if len(columns) > 1 else index.get_level_values(0)
        cells = Cells(codes, self.weights, index)
        if columns:
            empty = cells.total(self.weights)[codes] == 0
            remedy = "Remove those rows, or merge their cell with another."
            self.source.refuse(empty, columns[-1], "makes a cell of no weight", remedy)
        return cells


def quantiles(values: Array, weights: Array, probabilities: Numbers) -> Array:
    """The least value at which the weighted distribution function reaches each probability."""
    values, weights = values[weights > 0], weights[weights > 0]
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    # Without the allowance, rounding in the sum would skip a value that reaches it exactly.
    return values[order][
        np.searchsorted(reached, np.multiply(probabilities, reached[-1] * (1 - 1e-12)))
    ]
