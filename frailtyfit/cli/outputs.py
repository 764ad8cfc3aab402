"""What commands write: checked paths, strict JSON, and CSV that is safe in a spreadsheet."""

import json
import math
import numbers
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.description import Description, describe
from frailtyfit.core.errors import InputError
from frailtyfit.core.files import expanded, replacing
from frailtyfit.core.types import FilePath

_FORMULA_STARTS = ("=", "+", "-", "@")


def _same(first: Path, second: Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_paths(outputs: Mapping[str, FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Before any work, refuse an output that cannot be written or would replace an input.

    Args:
        outputs: Paths, or None, by the flag that named them.
    """
    taken = {"an input file": [expanded(x) for x in inputs if x is not None]}
    for flag, given in outputs.items():
        if given is None:
            continue
        path = expanded(given)
        for owner, others in taken.items():
            if any(_same(path, other) for other in others):
                raise InputError(f"{flag} would write over {given}, {owner}. Choose another name.")
        taken[f"which {flag} writes"] = [path]
        try:
            if path.exists() and not path.is_file():
                what = "a folder" if path.is_dir() else "not an ordinary file"
                raise InputError(f"{flag} names {given!s}, which is {what}. Name a file to write.")
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except (OSError, RuntimeError) as error:
            missing = isinstance(error, FileNotFoundError)
            reason = (
                f"there is no folder {path.parent}"
                if missing
                else getattr(error, "strerror", error)
            )
            raise InputError(f"Cannot write {given} for {flag}: {reason}.") from None


def plain(value: Any) -> Any:
    """JSON's types. It has no NaN, which becomes null, and no infinity, which becomes a string."""
    if isinstance(value, pd.DataFrame):
        labelled = any(value.index.names) or not pd.api.types.is_integer_dtype(value.index)
        value = value.reset_index(drop=not labelled or value.index.name in value).to_dict("records")
    if isinstance(value, Description):
        value = describe(value)
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | pd.Index):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, str | numbers.Real) else str(value)


def to_json(value: object) -> str:
    return json.dumps(plain(value), allow_nan=False, indent=1)


def _text(value: object) -> object:
    risky = isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def write_csv(path: FilePath, table: pd.DataFrame) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""
    table = table.reset_index(drop=not any(table.index.names), allow_duplicates=True)
    table = table.apply(lambda x: x if pd.api.types.is_numeric_dtype(x) else x.map(_text))
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        table.rename(columns=_text).to_csv(file, index=False, lineterminator="\n")
