"""The files of the Human Mortality Database, as frames."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.types import TableLike
from frailtyfit.data.ages import read_ages
from frailtyfit.data.columns import Columns
from frailtyfit.data.row_names import plain_index
from frailtyfit.data.spelling import key


def read_hmd(path: TableLike, **reading: Any) -> pd.DataFrame:
    """Read a Human Mortality Database file as downloaded, with or without its title.

    For one year's life table, use `LifeTable.read`.

    Args:
        path: The file, or whatever else `read_table` reads.
        **reading: Options of `read_table`, such as ``where={"Year": 2019}``.

    Returns:
        The file's own columns, in which "." is missing. `Age` is the age at which each band
        starts, and `OpenInterval` marks the band written like "110+".

    Example:
        >>> import io
        >>> import frailtyfit as ff
        >>> text = "Year Age Female Male\\n2019 109 0.71 0.80\\n2019 110+ 0.75 .\\n"
        >>> ff.read_hmd(io.StringIO(text))
           Year  Age  Female  Male  OpenInterval
        0  2019  109    0.71   0.8         False
        1  2019  110    0.75   NaN          True
    """
    source = Columns(path, **reading)
    starts, ends = read_ages(source, "Age")
    source.refuse(np.isnan(starts), "Age", "is missing", "Download the file again.")
    table = source.table.copy()
    for name in table.columns:
        if key(name) not in ("age", "year", "cohort", "openinterval", "popname", "sex"):
            table[name] = source.numbers(name, allow_missing=True)
    table[source.name("Age")] = starts if (starts % 1).any() else starts.astype(int)
    table["OpenInterval"] = np.isinf(ends)
    table.index = plain_index(table.index)
    return table
