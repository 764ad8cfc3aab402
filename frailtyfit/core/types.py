"""Names for the kinds of argument that public functions share."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import IO, Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike


class ForeignTable(Protocol):
    """A table of another library, such as Polars or PyArrow."""

    def to_pandas(self) -> pd.DataFrame: ...


class LazyTable(Protocol):
    """A query that gives a table, such as a Polars LazyFrame."""

    def collect(self) -> Any: ...


FilePath: TypeAlias = str | os.PathLike[str]

# A frame, a mapping from names to columns, a path or an open file: what `read_table` reads.
TableLike: TypeAlias = (
    pd.DataFrame | ForeignTable | LazyTable | Mapping[str, Any] | FilePath | IO[Any]
)

# One number, or a list, array or Series of them, such as times.
Numbers: TypeAlias = ArrayLike

# A value in a column that names something, such as a state, a cause or a stratum.
Label: TypeAlias = Hashable

Labels: TypeAlias = Label | Sequence[Label]  # one label, or a list of them


class Unchecked:
    """In ``Annotated[kind, Unchecked]``, marks a keyword of a reader that checks it for itself.

    Model files are checked against the readers' annotations by pydantic, which knows no tables.
    """

    @staticmethod
    def __get_pydantic_core_schema__(*_: object) -> dict[str, str]:
        return {"type": "any"}
