"""The one reader behind cohorts, panels and life tables."""

import bz2
import difflib
import gzip
import importlib
import io
import lzma
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from frailtyfit.core.errors import InputError, listing, unknown, whole
from frailtyfit.data.selecting import select_rows
from frailtyfit.data.spelling import key, label

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".xpt": "xport"}
_STATISTICAL[".sas7bdat"] = "sas7bdat"
_UNREAD = {".rds", ".rda", ".rdata", ".pkl", ".pickle", ".json", ".ods", ".numbers", ".pdf"}
_FORMATS = "CSV, TSV, Excel, Parquet, Stata, SPSS or SAS"


def read_table(
    source: Any,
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
        content = source.read() if hasattr(source, "read") else _bytes(Path(source).expanduser())
        if isinstance(content, str):
            content, encoding = content.encode(), "utf-8"
        content, suffix = _unpacked(content, Path(name.lower()))
        table = _typed_file(content, suffix, encoding)
        if table is not None:
            return table
        if content.startswith((b"PK\x03\x04", _OLD_EXCEL)):
            return _from_workbook(content, sheet, header, decimal)
        if sheet is not None:
            raise InputError("sheet= is for Excel files, and this is text.")

        from frailtyfit.data.delimited import read_delimited

        return read_delimited(content, encoding, separator, decimal, header)
    except InputError as error:
        raise InputError(f"Cannot read {name}. {error}") from None
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(
            f"Cannot read {name}: {str(error).strip().rstrip('.') or type(error).__name__}. "
            f"If it is damaged or locked, save it again as {_FORMATS}."
        ) from error


def is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike | io.IOBase)


def _from_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.copy(deep=False)
    if isinstance(source, Mapping):
        try:
            return pd.DataFrame(dict(source))
        except ValueError as error:
            raise InputError(f"Give a list of equal length for each column: {error}.") from None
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
    return table


def _bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("It is a folder. Name a file in it.")
    if not path.exists():
        names = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        close = difflib.get_close_matches(path.name, names, n=1, cutoff=0.75)
        hint = f" Did you mean {str(path.with_name(close[0]))!r}?" if close else ""
        raise InputError(f"There is no such file.{hint}")
    return path.read_bytes()


def _unpacked(content: bytes, name: Path) -> tuple[bytes, str]:
    """The content of a compressed file or an archive of one file, with that file's suffix."""
    for magic, module in _COMPRESSED.items():
        if content.startswith(magic):
            return module.decompress(content), Path(name.stem).suffix
    if name.suffix == ".zip":
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            files = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(files) != 1:
                raise InputError(f"The archive holds {listing(files)}. Unpack it and name one.")
            return archive.read(files[0]), Path(files[0].lower()).suffix
    return content, name.suffix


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
        table = pd.read_parquet(file)
        return table.reset_index(drop=not any(table.index.names))
    if content.startswith(b"ARROW1"):
        return pd.read_feather(file)
    if suffix == ".dta" or content.startswith(b"<stata_dta>"):
        table = pd.read_stata(file)
        for name, dtype in table.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                table[name] = _labelled(table[name].astype(object), list(dtype.categories))
        return table
    kind = "sav" if content.startswith((b"$FL2", b"$FL3")) else _STATISTICAL.get(suffix)
    if kind is None:
        return None
    options = {"encoding": encoding} if encoding and kind != "por" else {}
    read = getattr(_extra("pyreadstat", "SPSS and SAS"), f"read_{kind}")
    table, metadata = read(file, dates_as_pandas_datetime=True, **options)
    for name, labels in metadata.variable_value_labels.items():
        values = table[name].astype(object).map(lambda code, known=labels: known.get(code, code))
        table[name] = _labelled(values, [labels[code] for code in sorted(labels)])
    return table


def _labelled(values: pd.Series, labels: list[Any]) -> Any:
    """Value labels as ordered categories, unless they cover only some codes, like 99 = unknown."""
    order = list(dict.fromkeys(text for text in labels if isinstance(text, str)))
    if values.dropna().isin(order).all():
        return pd.Categorical(values, categories=order, ordered=True)
    return values.infer_objects()


def _from_workbook(
    content: bytes, sheet: str | int | None, header: int | None, decimal: str | None
) -> pd.DataFrame:
    from frailtyfit.data.grids import from_rows

    old = content.startswith(_OLD_EXCEL)
    if old:
        _extra("xlrd", "Old Excel (.xls)")
    with pd.ExcelFile(io.BytesIO(content), engine="xlrd" if old else "openpyxl") as book:
        names = list(book.sheet_names)
        if sheet is not None:
            chosen = [name for name in names if name == sheet]
            chosen = chosen or [name for name in names if key(name) == key(sheet)]
            chosen = chosen or [name for i, name in enumerate(names) if str(i) == label(sheet)]
            if not chosen:
                raise unknown("sheet", sheet, names)
            names = chosen[:1]
        grids = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    filled = [name for name, grid in grids.items() if grid.size]
    tables = [name for name in filled if min(grids[name].shape) > 1] or filled
    if not tables:
        raise InputError("It is empty.")
    if len(tables) > 1:
        raise InputError(f"It has tables on the sheets {listing(tables)}. Choose one with sheet=.")
    rows = [[_cell(value) for value in row] for row in grids[tables[0]].to_numpy().tolist()]
    return from_rows(rows, header, decimal)


def _cell(value: Any) -> Any:
    return value.strip() if isinstance(value, str) else "" if pd.isna(value) else value
