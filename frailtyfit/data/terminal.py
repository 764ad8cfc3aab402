"""The death that ends a person's repeated events."""

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array


def same_moment(person: Array, start: Array, time: Array, event: Array, died: Array) -> Array:
    """For a row of no length, the same person's row that ends then and that it completes, or -1.

    An event and a death at one time are often written so: one on a row, the other on the next.
    """
    rows = pd.DataFrame({"person": person, "time": time, "row": np.arange(len(time))})
    empty = start == time
    pairs = rows[empty & (event | died)].merge(rows[~empty], on=["person", "time"])
    later, earlier = pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()
    fits = (died[later] != died[earlier]) & ~(event[later] & event[earlier])
    fits &= ~pd.Series(earlier).duplicated(keep=False).to_numpy()
    completed = np.full(len(time), -1)
    completed[later[fits]] = earlier[fits]
    return completed


def followed_after(person: Array, time: Array, died: Array) -> Array:
    """The rows with a death that are not their person's last, or not their only such row."""
    last = np.full(person.max() + 1, -np.inf)
    np.maximum.at(last, person, time)
    return died & ((time < last[person]) | (np.bincount(person, died)[person] > 1))
