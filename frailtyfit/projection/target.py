"""The people that a caller gives as ``target=``, read and weighted alike for every family."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import TableLike
from frailtyfit.data.columns import Columns
from frailtyfit.data.spelling import key

# A table of people, one value for each of some columns, or None for those who were fitted.
TargetLike: TypeAlias = TableLike | pd.Series | None


@dataclass(frozen=True)
class TargetTable:
    """A checked table of people.

    Attributes:
        weights: How many people each row stands for. Some may be 0, but not all.
        single: Whether it was given as one value for each column. A fit then sets those columns
            for its own people, and does not take the row for a person.
    """

    table: pd.DataFrame
    weights: Array
    single: bool

    @classmethod
    def of(cls, target: TargetLike, weights: str | None = None) -> Self | None:
        """Read `target`, weighted by the column `weights`; None if no target was given."""
        values = single_values(target)
        single = bool(values) or (isinstance(target, Mapping) and not target)
        if weights is not None and (target is None or single):
            if key(weights) not in map(key, values):
                raise InputError(
                    "target_weights names a column of target=, so that must be a table."
                )
            single = False
        if target is None:
            return None
        if isinstance(target, Mapping | pd.Series):
            try:
                target = pd.DataFrame([values] if values or single else dict(target))
            except ValueError:
                raise InputError("The target's columns must have the same length.") from None
        columns = Columns(target)
        counts = np.ones(len(columns.table))
        if weights is not None:
            counts = columns.numbers(weights)
            columns.refuse(counts < 0, weights, "is negative", "Weights cannot be.")
        if not counts.sum() > 0:
            raise InputError(
                "The target has no people: it has no rows, or their weights are all 0."
            )
        return cls(columns.table, counts, single)


def single_values(target: object) -> dict[Any, Any]:
    """A target that gives one value for each of some columns; empty for any other."""
    given = dict(target) if isinstance(target, Mapping | pd.Series) else {}
    return {} if any(map(pd.api.types.is_list_like, given.values())) else given
