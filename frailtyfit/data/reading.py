"""The one reader behind cohorts, panels and life tables."""

import contextlib
import difflib
import importlib
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from frailtyfit.core.errors import InputError, whole
from frailtyfit.core.types import TableLike
from frailtyfit.data.dtypes import convert_types, restore_integers
from frailtyfit.data.selecting import select_rows
from frailtyfit.data.unpacking import unpack
from frailtyfit.data.value_labels import apply_labels

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".xpt": "xport"}
_STATISTICAL[".sas7bdat"] = "sas7bdat"
_UNREAD = {".rds", ".rda", ".rdata", ".pkl", ".pickle", ".json", ".ods", ".numbers", ".pdf"}
_TEXT = {".csv", ".tsv", ".tab", ".txt"}
_FORMATS = "CSV, TSV, Excel, Parquet, Stata, SPSS or SAS"


def read_table(
    source: TableLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    where: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file, or take a pandas or Polars frame.

    Every option is detected if left out, and asked for if the file could be read in two ways.
    Any lines above the header are kept in ``attrs["title"]``.

    Args:
        source: A path, an open file, a frame, or a dictionary of columns.
        encoding: The text encoding, such as "cp1250".
        separator: The character between columns; " " is any run of spaces.
        decimal: "." or ",". The other is then taken to separate thousands.
        sheet: The name of an Excel sheet, or its position from 0.
        header: The line or spreadsheet row that holds the column names, counting from 1.
        where: The rows to keep, as a value or a list of values for each column, such as
            ``{"PARAMCD": "OS"}``. They keep their index.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if not is_file(source):
        return select_rows(_from_frame(source), where)
    return select_rows(_from_file(source, encoding, separator, decimal, sheet, header), where)


def _from_file(
    source: Any,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    sheet: str | int | None,
    header: int | None,
) -> pd.DataFrame:
    header = None if header is None else whole("header", header)
    name = str(getattr(source, "name", "the file") if hasattr(source, "read") else source)
    try:
        with _opened(source) as file:
            if isinstance(file.read(0), str):
                file, encoding = io.BytesIO(file.read().encode()), "utf-8"
            return _parsed(file, name, sheet, encoding, separator, decimal, header)
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(
            f"Cannot read {name}: {str(error).strip().rstrip('.') or type(error).__name__}. "
            f"If it is damaged or locked, save it again as {_FORMATS}."
        ) from error


def _parsed(
    file: BinaryIO,
    name: str,
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header: int | None,
) -> pd.DataFrame:
    """Tell a file's format, and read it."""
    from frailtyfit.data.delimited import read_delimited
    from frailtyfit.data.streaming import read_clean

    options = encoding, separator, decimal, header
    as_text = sheet is None and Path(name.lower()).suffix in _TEXT and file.seekable()
    as_text = as_text and file.tell() == 0
    if as_text:
        if (table := read_clean(file, *options)) is not None:
            return table
        file.seek(0)
    packed = file.read()
    content, suffix = unpack(packed, name)
    if (table := _typed_file(content, suffix, encoding)) is not None:
        return table
    if content.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        from frailtyfit.data.workbooks import read_workbook

        if old := content.startswith(_OLD_EXCEL):
            _extra("xlrd", "Old Excel (.xls)")
        return read_workbook(content, old, sheet, header, decimal)
    if sheet is not None:
        raise InputError("sheet= is for Excel files, and this is text.")
    tried = as_text and content is packed
    table = None if tried else read_clean(io.BytesIO(content), *options)
    return read_delimited(content, *options) if table is None else table


def is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase)


def _from_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return convert_types(source.copy(deep=False))
    if isinstance(source, Mapping):
        try:
            table = pd.DataFrame(dict(source))
        except ValueError as error:
            raise InputError(f"Give a list of equal length for each column: {error}.") from None
        return convert_types(restore_integers(table, source.__getitem__))
    if type(source).__name__ == "LazyFrame":
        source = source.collect()
    table = source.to_pandas() if hasattr(source, "to_pandas") else None
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Expected a DataFrame or the path of a {_FORMATS} file, not {type(source).__name__}."
        )
    for name, dtype in table.dtypes.items():
        # Polars lists categories as it met them, which would tie the reference level to row order.
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            table[name] = table[name].cat.reorder_categories(sorted(dtype.categories))
    return convert_types(restore_integers(table, lambda name: source[name]))


def _opened(source: Any) -> contextlib.AbstractContextManager[Any]:
    """The file at a path, or a file that the caller opened and will close."""
    if hasattr(source, "read"):
        return contextlib.nullcontext(source)
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError("It is a folder. Name a file in it.")
    if not path.exists():
        names = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        close = difflib.get_close_matches(path.name, names, n=1, cutoff=0.75)
        hint = f" Did you mean {str(path.with_name(close[0]))!r}?" if close else ""
        raise InputError(f"There is no such file.{hint}")
    return path.open("rb")


def _extra(module: str, files: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{files} files need an extra: pip install "frailtyfit[formats]".'
        ) from None


def _typed_file(content: bytes, suffix: str, encoding: str | None) -> pd.DataFrame | None:
    """Read a format that records its columns' names and types, if this is one."""
    if not content.strip():
        raise InputError("It is empty.")
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files are not read. Save the table as {_FORMATS}.")
    file = io.BytesIO(content)
    if suffix in (".parquet", ".pq") or content[:4] == content[-4:] == b"PAR1":
        return _from_arrow(file, parquet=True)
    if content.startswith(b"ARROW1\x00"):
        return _from_arrow(file, parquet=False)
    if suffix == ".dta" or content.startswith(b"<stata_dta>"):
        return _from_stata(file)
    kind = "sav" if content.startswith((b"$FL2", b"$FL3")) else _STATISTICAL.get(suffix)
    if kind is None:
        return None
    options = {"encoding": encoding} if encoding and kind != "por" else {}
    read = getattr(_extra("pyreadstat", "SPSS and SAS"), f"read_{kind}")
    table, metadata = read(file, dates_as_pandas_datetime=True, **options)
    return apply_labels(table, metadata.variable_value_labels)


def _from_arrow(file: BinaryIO, parquet: bool) -> pd.DataFrame:
    import pyarrow.feather
    import pyarrow.parquet

    table = pd.read_parquet(file) if parquet else pd.read_feather(file)
    table = table.reset_index(drop=not any(table.index.names))
    read = pyarrow.parquet.read_table if parquet else pyarrow.feather.read_table
    restore_integers(table, lambda name: read(file, columns=[str(name)])[str(name)])
    return convert_types(table)


def _from_stata(file: BinaryIO) -> pd.DataFrame:
    """pandas would apply the labels itself, but forgets the codes and refuses a repeated label."""
    with pd.read_stata(file, convert_categoricals=False, iterator=True) as reader:
        table, sets = reader.read(), reader.value_labels()
        chosen = zip(table.columns, reader._lbllist, strict=True)  # each column's set of labels
    return apply_labels(table, {name: sets[used] for name, used in chosen if used in sets})
