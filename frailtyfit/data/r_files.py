"""R's data frames, from the files that ``saveRDS`` (.rds) and ``save`` (.rda, .RData) write.

The rdata library parses the file, and runs none of the code in it. Only the chosen data frame is
converted, so the fitted models and functions in a workspace do no harm.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.data.extras import format_library
from frailtyfit.data.faults import note_fault
from frailtyfit.data.r_vectors import RValue, Unreadable, expand_as_text, read_column, read_labels
from frailtyfit.data.spelling import choose_name
from frailtyfit.data.value_labels import apply_labels

SUFFIXES = (".rds", ".rda", ".rdata")
_WORKSPACE = re.compile(rb"RD[XAB][23]\r?\n[XAB]\r?\n")
_ONE_OBJECT = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n")
_SURV = {"right": 2, "counting": 3}  # the kinds of Surv that need no recoding, and their widths


def is_r_file(content: bytes) -> bool:
    """Whether unpacked content has the signature of one of R's files."""
    return bool(_WORKSPACE.match(content) or _ONE_OBJECT.match(content))


def read_r_file(content: bytes, chosen: str | int | None, encoding: str | None) -> pd.DataFrame:
    """The data frame with the chosen name or position, or else the file's only one."""
    parser = format_library("rdata.parser", "R")
    workspace = bool(_WORKSPACE.match(content))
    try:
        parsed = parser.parse_data(
            re.sub(rb"^(RDA[23])\r\n", rb"\1\n", content),
            extension=".rda" if workspace else ".rds",
            altrep_constructor_dict={
                **parser.DEFAULT_ALTREP_MAP,
                b"deferred_string": expand_as_text,
            },
        )
    except (NotImplementedError, KeyError, RecursionError):
        raise InputError(
            "It holds a kind of object that only R can read. In R, save the data frame by itself "
            "with saveRDS() or write.csv()."
        ) from None
    top = RValue(parsed.object, encoding or parsed.extra.encoding or "utf-8")
    objects = top.pairs() if workspace else {"": top}
    frames = {name: x for parent, y in objects.items() for name, x in _frames_in(parent, y)}
    if not frames:
        held = [f"{name} ({x.kind})" if name else x.kind for name, x in objects.items()]
        raise InputError(
            f"It holds no data frame, only {listing(held) or 'an empty workspace'}. In R, make "
            "one with as.data.frame() and save that."
        )
    if chosen is None and len(frames) > 1:
        raise InputError(f"It holds the data frames {listing(frames, 40)}. Choose one with sheet=.")
    if chosen is not None and "" in frames:
        raise InputError("It holds one data frame, which has no name. Leave out sheet=.")
    name = next(iter(frames)) if chosen is None else choose_name(list(frames), chosen)
    if name is None:
        raise unknown("data frame", chosen, frames)
    return _table(frames[name])


def _frames_in(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    """An object if it is a data frame, or the data frames in it if it is a plain list."""
    if "data.frame" in value.classes:
        yield name, value
    elif value.type == "VEC" and not value.classes:
        for part, item in value.items():
            yield from _frames_in(f"{name}${part}" if name else part, item)


def _table(frame: RValue) -> pd.DataFrame:
    height, row_names = _row_names(frame)
    if not height:
        raise InputError("Its data frame has no rows.")
    columns = [] if row_names is None else [("row.names", row_names)]
    columns += [part for name, x in frame.items() for part in _flattened(name, x)]
    values, labels, faults = [], {}, {}
    for name, column in columns:
        try:
            series = read_column(column)
            if len(series) != height:
                raise Unreadable("does not have one value for each row")
            if found := read_labels(column):
                labels[name] = found
        except Unreadable as problem:
            series, faults[name] = pd.Series(np.full(height, np.nan)), str(problem)
        values.append(series)
    table = pd.DataFrame(dict(enumerate(values)), index=pd.RangeIndex(height))
    table.columns = pd.Index([name for name, _ in columns])
    for name, problem_words in faults.items():
        note_fault(table, name, f"Column {name!r} {problem_words}.")
    repeated = table.columns[table.columns.duplicated()]
    return apply_labels(table, {name: x for name, x in labels.items() if name not in repeated})


def _row_names(frame: RValue) -> tuple[int, RValue | None]:
    """The number of rows, and their names if they are text."""
    names = frame.attributes.get("row.names")
    if names is None:
        return next((len(column.data) for _, column in frame.items()), 0), None
    if names.type == "STR":
        return len(names.data), names
    abbreviated = len(names.data) == 2 and np.ma.getmaskarray(names.data)[0]  # c(NA, -n)
    return abs(int(names.data[1])) if abbreviated else len(names.data), None


def _flattened(name: str, column: RValue) -> Iterator[tuple[str, RValue]]:
    """A column, or each of those in a matrix, a Surv or a data frame, named as write.csv does."""
    if "data.frame" in column.classes:
        for part, inner in column.items():
            yield from _flattened(f"{name}.{part}", inner)
        return
    shape: Any = column.attributes["dim"].data if "dim" in column.attributes else ()
    kind = column.texts("type")[:1]
    recoded = "Surv" in column.classes and not (kind and kind[0] in _SURV)
    if len(shape) != 2 or recoded:
        yield name, column
        return
    height, width = map(int, shape)
    names = column.attributes.get("dimnames")
    parts = [x for _, x in names.items()][1].strings() if names else []
    for j, heading in enumerate(parts or map(str, range(1, width + 1))):
        whole = f"{name}.{heading}"
        yield (whole if width > 1 else name), column.part(j * height, (j + 1) * height)
