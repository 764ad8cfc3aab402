"""The one reader behind cohorts, panels and life tables."""

import contextlib
import difflib
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from frailtyfit.core.errors import InputError, whole
from frailtyfit.core.types import TableLike
from frailtyfit.data.dtypes import convert_types, restore_integers
from frailtyfit.data.extras import format_library
from frailtyfit.data.faults import reason_for, report_notes, salvage
from frailtyfit.data.r_files import SUFFIXES, is_r_file, read_r_file
from frailtyfit.data.row_names import IN_FILE, plain_index
from frailtyfit.data.selecting import select_rows
from frailtyfit.data.unpacking import unpack
from frailtyfit.data.value_labels import apply_labels

_STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".xpt": "xport"}
_STATISTICAL[".sas7bdat"] = "sas7bdat"
_SIGNATURES = {
    rb"\$FL[23]": "sav",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
}
_UNREAD = {".pkl", ".pickle", ".json", ".fods", ".numbers", ".pdf"}
_TEXT = {".csv", ".tsv", ".tab", ".txt"}
_FORMATS = "CSV, TSV, Excel, OpenDocument, Parquet, R, Stata, SPSS or SAS"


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
    """Read a table from a file, or take a pandas or Polars frame.

    The file may be CSV or other delimited text, Excel, OpenDocument, Parquet, Feather, R, Stata,
    SPSS or SAS. Every option is detected if left out, and asked for if the file could be read in
    two ways. A `Cohort` that is given the path minds only the columns that it uses.

    Args:
        source: A path, an open file, a frame, or a dictionary of columns.
        encoding: The text encoding, such as "cp1250".
        separator: The character between columns; " " is any run of spaces.
        decimal: "." or ",". The other is then taken to separate thousands.
        sheet: The name of a workbook's sheet or of a data frame in an R file, or its position
            from 0.
        header: The line or spreadsheet row that holds the column names, counting from 1.
        where: The rows to keep, as a value or a list of values for each column, such as
            ``{"PARAMCD": "OS"}``. They keep their index.

    Returns:
        The table. A file's rows are indexed from 0, and any lines above its header are kept in
        ``attrs["title"]``.

    Example:
        >>> import io
        >>> import frailtyfit as ff
        >>> text = "Trial 7\\narm;months\\nA;1,5\\nB;2,25\\nA;4\\n"
        >>> ff.read_table(io.StringIO(text), where={"arm": "A"})
          arm  months
        0   A     1.5
        2   A     4.0
    """
    table = read_source(
        source,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        sheet=sheet,
        header=header,
        where=where,
    )
    if is_file(source):
        table.index = plain_index(table.index)
        report_notes(table)
    return table


def read_source(
    source: TableLike,
    *,
    decimal: str | None = None,
    where: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """As `read_table`, with a file's rows marked as such and its faults only noted."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if not is_file(source):
        return select_rows(_from_frame(source), where)
    table = _from_file(source, encoding, separator, decimal, sheet, header)
    table.index = pd.RangeIndex(len(table), name=IN_FILE)
    return select_rows(table, where)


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
            f"Cannot read {name}: {reason_for(error)}. "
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
    from frailtyfit.data.workbooks import is_workbook, read_workbook

    options = encoding, separator, decimal, header
    as_text = sheet is None and Path(name.lower()).suffix in _TEXT and file.seekable()
    as_text = as_text and file.tell() == 0
    if as_text:
        if (table := read_clean(file, *options)) is not None:
            return table
        file.seek(0)
    packed = file.read()
    content, suffix = unpack(packed, name)
    if (table := _typed_file(content, suffix, encoding, sheet)) is not None:
        return table
    if is_workbook(content):
        return read_workbook(content, sheet, header, decimal)
    if sheet is not None:
        raise InputError("sheet= is for workbooks and R files, and this is text.")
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


def _typed_file(
    content: bytes, suffix: str, encoding: str | None, sheet: str | int | None = None
) -> pd.DataFrame | None:
    """Read a format that records its columns' names and types, if this is one."""
    if not content.strip():
        raise InputError("It is empty.")
    if suffix in _UNREAD:
        raise InputError(f"{suffix} files are not read. Save the table as {_FORMATS}.")
    if is_r_file(content):
        return read_r_file(content, sheet, encoding)
    if suffix in SUFFIXES:
        raise InputError("It was not written by R's saveRDS() or save(). Check its name's ending.")
    if suffix in (".parquet", ".pq") or content[:4] == content[-4:] == b"PAR1":
        return _from_arrow(content, parquet=True)
    if content.startswith(b"ARROW1\x00"):
        return _from_arrow(content, parquet=False)
    if suffix == ".dta" or content.startswith(b"<stata_dta>"):
        return _from_stata(content)
    signed = (kind for mark, kind in _SIGNATURES.items() if re.match(mark, content))
    kind = next(signed, _STATISTICAL.get(suffix))
    return None if kind is None else _from_spss_or_sas(content, kind, encoding)


def _from_spss_or_sas(content: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    parse = getattr(format_library("pyreadstat", "SPSS and SAS"), f"read_{kind}")
    options = {"encoding": encoding} if encoding and kind != "por" else {}
    labels: dict[str, Any] = {}

    def read(names: list[str] | None) -> pd.DataFrame:
        table, metadata = parse(io.BytesIO(content), usecols=names, **options)
        labels.update(metadata.variable_value_labels)
        return _with_datetimes(table)

    def names() -> list[str]:
        return parse(io.BytesIO(content), metadataonly=True, **options)[1].column_names

    return apply_labels(salvage(read, names), labels)


def _with_datetimes(table: pd.DataFrame) -> pd.DataFrame:
    """Dates in pandas' own type, in a unit that has room for 31 December 9999 if it is needed."""
    for name in table.select_dtypes(["object"]):
        if pd.api.types.infer_dtype(table[name]) in ("date", "datetime"):
            moments = table[name].where(table[name].notna(), None).to_numpy("datetime64[us]")
            table[name] = moments
            with contextlib.suppress(pd.errors.OutOfBoundsDatetime):
                table[name] = table[name].dt.as_unit("ns")
    return table


def _from_arrow(content: bytes, parquet: bool) -> pd.DataFrame:
    import pyarrow.feather
    import pyarrow.parquet

    stored = pyarrow.parquet.read_table if parquet else pyarrow.feather.read_table

    def read(names: list[str] | None) -> pd.DataFrame:
        reader = pd.read_parquet if parquet else pd.read_feather
        return reader(io.BytesIO(content), columns=names)

    table = salvage(read, lambda: stored(io.BytesIO(content)).column_names)
    table = table.reset_index(drop=not any(table.index.names))
    restore_integers(table, lambda x: stored(io.BytesIO(content), columns=[str(x)])[str(x)])
    return convert_types(table)


def _from_stata(content: bytes) -> pd.DataFrame:
    """pandas would apply the labels itself, but forgets the codes and refuses a repeated label."""

    def read(names: list[str] | None) -> pd.DataFrame:
        return pd.read_stata(io.BytesIO(content), convert_categoricals=False, columns=names)

    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        names, sets = list(reader.variable_labels()), reader.value_labels()
        chosen = zip(names, reader._lbllist, strict=True)  # each column's set of labels
    table = salvage(read, lambda: names)
    return apply_labels(table, {name: sets[used] for name, used in chosen if used in sets})
