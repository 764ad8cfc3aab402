"""Data from a set of named options, whether they came as flags or as a model file's keys."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pydantic

import frailtyfit as ff
from frailtyfit.cli.settings import Settings, parse
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import TableLike

# Each kind of data's layouts, and the constructor that reads each. The first is the usual one.
LAYOUTS = {
    "Cohort": {
        "times": "",
        "intervals": "from_intervals",
        "exposures": "from_exposures",
        "curve": "from_curve",
    },
    "Panel": {"visits": ""},
    "Transitions": {"visits": "", "counts": "from_counts", "exposures": "from_exposures"},
}


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The keyword arguments of a reader of tables, with the options it hands to `read_table`."""
    parameters = [
        x for f in (function, ff.read_table) for x in inspect.signature(f).parameters.values()
    ]
    return {x.name: x for x in parameters if x.kind is x.KEYWORD_ONLY}


def constructor(
    kind: str, given: Mapping[str, Any], layout: str | None = None
) -> Callable[..., Any]:
    """The constructor for the layout that is named, or else that best suits the options given."""
    base = getattr(ff, kind)
    readers = {name: getattr(base, x) if x else base for name, x in LAYOUTS[kind].items()}
    return readers[layout or min(readers, key=lambda x: len(given.keys() - keywords(readers[x])))]


def check_keys(table: str, function: Callable[..., Any], given: Mapping[str, Any]) -> None:
    """Check a table of a model file against the signature of the reader that it is for."""
    fields: dict[str, Any] = {
        name: (x.annotation, ... if x.default is x.empty else None)
        for name, x in keywords(function).items()
    }
    inner = pydantic.create_model("Table", __base__=Settings, **fields)
    outer: dict[str, Any] = {table: (inner, ...)}
    parse(pydantic.create_model("File", __base__=Settings, **outer), {table: dict(given)})


def beside(folder: Path, name: str) -> Path:
    """The path of a file that a model file names. A device or a pipe could be read for ever."""
    path = folder / os.path.expanduser(name)
    if os.path.exists(path) and not (path.is_file() or path.is_dir()):
        raise InputError(f"{name} is not an ordinary file.")
    return path


class StoredTable(Settings):
    """A model file's table that names a file or a bundled data set, and perhaps some rows."""

    file: str | None = None
    dataset: str | None = None
    where: dict[str, Any] | None = None

    def located(self, folder: Path, place: str) -> TableLike:
        if (self.file is None) == (self.dataset is None):
            raise InputError(f"{place} needs either file or dataset.")
        return (
            ff.load_dataset(str(self.dataset)) if self.file is None else beside(folder, self.file)
        )


def is_bundled(name: str) -> bool:
    """Whether a name is that of a bundled data set, and of no file."""
    return not os.path.isfile(name) and name.lower().replace("-", "_") in ff.dataset_names()


def table_source(name: str) -> tuple[TableLike, str]:
    """A file's path or, if there is no such file, a bundled data set; with a sentence about it."""
    if is_bundled(name):
        return dataset(name)
    return name, f"Read from {os.path.basename(name)}."


def dataset(name: str) -> tuple[TableLike, str]:
    return ff.load_dataset(name), f"The bundled data set {dataset_words(name)}."


def dataset_words(name: str) -> str:
    """A bundled data set's name, in a spelling that is not code."""
    return "\u201c" + re.sub(r"^us\b", "US", name.replace("_", " ")) + "\u201d"


def where_of(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """The values to keep in each column, from every ``--where COLUMN=VALUE``."""
    wanted: dict[str, list[str]] = {}
    for column, value in pairs:
        wanted.setdefault(column, []).append(value)
    return wanted


def where_words(where: Mapping[str, Any] | None) -> str:
    """Which rows were read, as in "where PARAMCD is OS"; nothing if all were."""
    conditions = [
        f"{column} is {' or '.join(map(str, x)) if isinstance(x, list) else x}"
        for column, x in (where or {}).items()
    ]
    return f"where {' and '.join(conditions)}" if conditions else ""


def narrowed_origin(origin: str, where: Mapping[str, Any] | None) -> str:
    """The sentence on where data came from, with one on which rows were used."""
    return f"{origin} Only rows {where_words(where)} are used." if where else origin


def curve_origin(origin: str, data: object) -> str:
    """The sentence on where data came from, with one on how they were rebuilt, if they were."""
    agreement = getattr(data, "curve_agreement", None)
    if agreement is None:
        return origin
    return (
        f"{origin} The people are rebuilt from a digitised curve, which they redraw to within "
        f"{agreement['largest_gap'].max():.3f} in survival."
    )


def by_arm(flag: str, texts: Iterable[str]) -> Any:
    """What ``--at-risk`` or ``--events`` says: once, or as ARM=VALUE for each arm."""

    def value(text: str) -> Any:
        pairs = [part.partition(":") for part in text.split(",")]
        if not any(colon for _, colon, _ in pairs):
            return number_or_text(text)
        found = {number_or_text(time): number_or_text(count) for time, _, count in pairs}
        if len(found) < len(pairs):
            raise InputError(f"{flag} has a time twice in {text}. Give each once.")
        return found

    parts = [text.rpartition("=") for text in texts]
    found = {arm: value(text) for arm, _, text in parts}
    if len(found) < len(parts) or ("" in found and len(found) > 1):
        raise InputError(f"Give {flag} once, or once for each arm with ARM= before its value.")
    return found.get("", found)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
