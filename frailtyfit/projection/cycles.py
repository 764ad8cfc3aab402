"""Survival at the end of each cycle in every draw, for a model that is kept in a spreadsheet."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.data.dates import per_year

MOST_CYCLES, MOST_VALUES = 16_000, 20_000_000  # a sheet has 16,384 columns


def cycle_ends(
    start: float, horizon: float, length: float, per: str | None, unit: str | None, draws: int
) -> Array:
    """The times from `start` at which cycles end. The last is cut short at the horizon."""
    length = number("A cycle's length", length, 0, strict=True)
    if per is not None:
        if unit is None:
            raise InputError(
                f"The cycle has per={per!r}, but the clock's unit is not known. Give time_unit= to "
                "the Cohort, or to assess."
            )
        length *= per_year(unit) / per_year(per)
    if horizon == np.inf:
        raise InputError("Cycles run up to the horizon, so give the forecast one.")
    count = max(np.ceil((horizon - start) / length - 1e-9), 1)
    if count > MOST_CYCLES or count * draws > MOST_VALUES:
        raise InputError(
            f"That is {count:,.0f} cycles in each of {draws:,} draws. Use longer cycles, a nearer "
            "horizon or fewer draws."
        )
    return np.append(start + length * np.arange(1, count), horizon)


def cycle_table(
    start: float, ends: Array, survival: Mapping[str, Array], size: int, wide: bool
) -> pd.DataFrame:
    """From each scenario's survival at the `ends`, in the `size` rows of the draws."""
    times, draws = np.append(start, ends), max(size - 1, 1)
    drawn = [np.broadcast_to(x, (size, len(ends)))[-draws:] for x in survival.values()]
    # Moving rough draws onto the exact centre can lift a flat stretch of a curve by a hair.
    curves = np.minimum.accumulate(np.insert(np.vstack(drawn), 0, 1, axis=1), axis=1).clip(0)
    labels = {
        "draw": np.tile(np.arange(draws), len(survival)),
        "scenario": np.repeat(list(survival), draws),
    }
    if wide:
        columns = [f"cycle_{cycle}" for cycle in range(len(times))]
        return pd.concat([pd.DataFrame(labels), pd.DataFrame(curves, columns=columns)], axis=1)
    long = {name: x.repeat(len(times)) for name, x in labels.items()}
    along = {"cycle": np.arange(len(times)), "time": times}
    long |= {name: np.tile(x, len(curves)) for name, x in along.items()}
    return pd.DataFrame(long | {"survival": curves.ravel()})
