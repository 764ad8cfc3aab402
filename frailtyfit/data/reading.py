"""The one reader."""

from typing import Any

import pandas as pd


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.copy(deep=False)
    if hasattr(source, "to_pandas"):
        return source.to_pandas()
    return pd.read_csv(
        source,
        encoding=encoding,
        sep=separator or ",",
        decimal=decimal or ".",
        float_precision="round_trip",
    )


def is_file(source: object) -> bool:
    return not isinstance(source, pd.DataFrame)
