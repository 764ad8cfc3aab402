"""What every message calls a table's rows.

The rows of a frame go by its index. Those of a file count from 1 below the header: the table that
was read says so in the name of its index, which stays with the rows when they are chosen or sorted.
"""

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array

ROWS_NAMED = 8
IN_FILE, IN_SAVED_FIT = "position in file", "position in saved fit"
_COUNTED = {
    IN_FILE: "counting from 1 below the header",
    IN_SAVED_FIT: "counting from 1 among the rows that were fitted",
}


def name_rows(index: pd.Index, mask: Array) -> str:
    """Name the marked rows as their owner would look them up."""
    places = np.flatnonzero(mask)
    counted = _COUNTED.get(str(index.name))
    names = index[places[:ROWS_NAMED]]
    listed = ", ".join(str(name + 1 if counted else name) for name in names)
    more = f" and {len(places) - ROWS_NAMED:,} more" if len(places) > ROWS_NAMED else ""
    return f"row{'s' if len(places) > 1 else ''} {listed}{more} ({counted or 'by index'})"


def file_rows(mask: Array) -> str:
    """Name the marked rows among all those of a file."""
    return name_rows(pd.RangeIndex(len(mask), name=IN_FILE), mask)


def plain_index(index: pd.Index) -> pd.Index:
    """The index for a result, which matches that of the table that `read_table` returns."""
    return index.rename(None) if str(index.name) in _COUNTED else index
