"""Faults in a file's columns, which matter only once the column is used.

A reader cannot know which columns a model will need. So it notes what is wrong with one in the
table's ``attrs``, and `Columns` raises the error, or gives the warning, when it is asked for it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from frailtyfit.core.errors import DataWarning, InputError, warn

FAULTS, DOUBTS = "faults", "doubts"


def note_fault(table: pd.DataFrame, name: Any, message: str) -> None:
    """Record why a column cannot be used."""
    table.attrs.setdefault(FAULTS, {}).setdefault(name, message)


def note_doubt(table: pd.DataFrame, name: Any, message: str) -> None:
    """Record a warning for whoever uses a column."""
    table.attrs.setdefault(DOUBTS, {}).setdefault(name, message)


def fault_in(table: pd.DataFrame, name: Any) -> str | None:
    """Why a column cannot be used, or None if it can."""
    fault = table.attrs.get(FAULTS, {}).get(name)
    # A reader leaves such a column empty or as text. If it holds numbers, they replaced it.
    mended = fault and table[name].to_numpy().dtype.kind != "O" and not _is_empty(table, name)
    return None if mended else fault


def _is_empty(table: pd.DataFrame, name: Any) -> bool:
    return bool(table[name].isna().all(axis=None))


def check_column(table: pd.DataFrame, name: Any) -> None:
    """Refuse a faulty column, and warn once of a doubtful one."""
    if fault := fault_in(table, name):
        raise InputError(fault)
    if doubt := table.attrs.get(DOUBTS, {}).pop(name, None):
        warn(DataWarning(doubt))


def report_notes(table: pd.DataFrame) -> None:
    """Say all that was noted, when the whole table is wanted.

    A column that was left empty gives a warning, so that the others can be had. One that could
    be read in two ways is refused, since an option settles it.
    """
    for doubt in table.attrs.pop(DOUBTS, {}).values():
        warn(DataWarning(doubt))
    for name, fault in table.attrs.pop(FAULTS, {}).items():
        if not _is_empty(table, name):
            raise InputError(fault)
        warn(DataWarning(f"{fault} It is left empty."))


def keep_notes(source: pd.DataFrame, copy: pd.DataFrame) -> None:
    """Give a copy that was built column by column the notes on its source."""
    copy.attrs |= {x: dict(source.attrs[x]) for x in (FAULTS, DOUBTS) if x in source.attrs}


def salvage(
    read: Callable[[list[str] | None], pd.DataFrame], names: Callable[[], Sequence[str]]
) -> pd.DataFrame:
    """Read a file of typed columns, even if its library fails on some of them.

    Args:
        read: Reads the listed columns, or all of them if given None.
        names: Gives the names of all the columns.
    """
    try:
        return read(None)
    except (MemoryError, Warning, InputError):
        raise
    except Exception:  # each library has its own errors, for a date out of range for example
        listed = list(names())
        parts, failures = _halved(read, listed)
        if not parts:
            raise
    table = pd.concat(parts, axis=1).reindex(columns=listed)
    for name, reason in failures.items():
        message = f"Column {name!r} cannot be read: {reason}. Correct it, and save the file again."
        note_fault(table, name, message)
    return table


def _halved(
    read: Callable[[list[str]], pd.DataFrame], names: list[str]
) -> tuple[list[pd.DataFrame], dict[str, str]]:
    """The sound columns of some that failed together, and why each of the others fails."""
    parts: list[pd.DataFrame] = []
    failures: dict[str, str] = {}
    for half in filter(None, (names[: len(names) // 2], names[len(names) // 2 :])):
        try:
            parts.append(read(half))
        except MemoryError:
            raise
        except Exception as error:
            found = _halved(read, half) if len(half) > 1 else ([], {half[0]: reason_for(error)})
            parts, failures = parts + found[0], failures | found[1]
    return parts, failures


def reason_for(error: Exception) -> str:
    """A library's error, as part of a sentence."""
    return str(error).strip().rstrip(".") or type(error).__name__
