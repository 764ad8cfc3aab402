"""Kannisto's plateau of one death per year, restated on a clock that is not in years."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from frailtyfit.core.description import Description
from frailtyfit.data.dates import per_year
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.baselines import Kannisto

Described = TypeVar("Described")


def on_clock(model: Described, time_unit: str | None) -> Described:
    """The model with the plateau of each `Kannisto` that leaves it out set to one per year.

    A model with no such baseline, or on a clock in years, is returned as it is.
    """
    year = per_year(time_unit)
    return model if year == 1 else _with_plateau(model, 1 / year)


def _with_plateau(item: Any, plateau: float) -> Any:
    if isinstance(item, Kannisto):
        return dataclasses.replace(item, plateau=plateau) if item.plateau is None else item
    parts: Mapping[Any, Any] = {}
    if isinstance(item, Description) and not isinstance(item, LifeTable):
        parts = item._given()
    elif isinstance(item, Mapping | tuple | list):
        parts = item if isinstance(item, Mapping) else dict(enumerate(item))
    changed = {key: _with_plateau(part, plateau) for key, part in parts.items()}
    if all(changed[key] is part for key, part in parts.items()):
        return item
    if isinstance(item, Description):
        return dataclasses.replace(item, **changed)  # type: ignore[type-var]
    return changed if isinstance(item, Mapping) else tuple(changed.values())
