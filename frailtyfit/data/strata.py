"""Strata and clusters that are named by one column, or by the combinations of several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.columns import Columns
from frailtyfit.data.spelling import label, warn_of_twins


class Crossed(tuple[Any, ...]):
    """Several columns that play one role. Each combination of their values is a level."""

    def __str__(self) -> str:
        return f"({', '.join(map(str, self))})"


def each_column(named: Any) -> tuple[Any, ...]:
    """The columns that play a role: none, one or several."""
    return named if isinstance(named, Crossed) else () if named is None else (named,)


def strata_named(source: Columns, given: Any) -> Any:
    """The table's own name for the strata's column, or `Crossed` names; None for an empty list."""
    if not isinstance(given, list | tuple | pd.Index | np.ndarray):
        return source.name(given)
    names = [source.name(column) for column in given]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"strata= names {name!r} twice. List each column once.")
    return Crossed(names) if len(names) > 1 else next(iter(names), None)


def cluster_roles(source: Columns, given: Any) -> dict[str, Any]:
    """The columns of a list of clusters, outer first, by role. One column keeps its own role."""
    if not isinstance(given, list | tuple | pd.Index | np.ndarray):
        return {}
    names = [source.name(column) for column in given]
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError(
            "cluster= takes one column, or two different ones with the outer first, as in "
            f"['centre', 'id']. It was given {names}."
        )
    return {"cluster": None} | dict(zip(("cluster", "subcluster"), names, strict=False))


def _combined(names: Crossed, parts: Sequence[tuple[Array, Any]]) -> tuple[Array, list[str]]:
    """Codes and labels, such as "sex=1, stage=2", of the combinations that occur."""
    known = np.flatnonzero(np.all([codes >= 0 for codes, _ in parts], axis=0))
    joint = first = np.zeros(len(known), dtype=int)
    for codes, levels in parts:  # renumbering each time keeps the codes from overflowing
        pairs = joint * len(levels) + codes[known]
        _, first, joint = np.unique(pairs, return_index=True, return_inverse=True)
    words = [
        [f"{name}={label(levels[code])}" for code in codes[known[first]]]
        for name, (codes, levels) in zip(names, parts, strict=True)
    ]
    result = np.full(len(parts[0][0]), -1)
    result[known] = joint
    return result, [", ".join(row) for row in zip(*words, strict=True)]


def levels_of(source: Columns, named: Any) -> tuple[Array, Array]:
    """Each row's code, which is -1 where a value is missing, and the levels."""
    parts = [source.levels(name) for name in each_column(named)]
    for name, (_, levels) in zip(each_column(named), parts, strict=True):
        if levels.dtype == object:
            warn_of_twins(f"Column {name!r}", levels)
    if len(parts) == 1:
        return parts[0]
    codes, labels = _combined(named, parts)
    return codes, np.array(labels, dtype=object)


def labels_of(source: Columns, named: Any) -> tuple[Array, Sequence[str]]:
    """The same for a table in which none may be missing, with the levels as text."""
    parts = [source.labels(name) for name in each_column(named)]
    return parts[0] if len(parts) == 1 else _combined(named, parts)
