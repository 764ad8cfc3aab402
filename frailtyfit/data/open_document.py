"""OpenDocument spreadsheets (.ods), as LibreOffice saves them."""

import html
import io
import re
import zipfile
from typing import Any

from frailtyfit.core.errors import InputError
from frailtyfit.data.extras import format_library
from frailtyfit.data.spelling import SHEET_ERRORS, UNCALCULATED

_CONTENT = "content.xml"
_ATTRIBUTES = rb"""(?:\s+[\w:.-]+\s*=\s*(?:"[^"]*"|'[^']*'))*+"""
_FORMULA_OR_ERROR = re.compile(
    rb'<table:table-cell(?=[^<]*(?:table:formula=|value-type="error"))'
    rb"(" + _ATTRIBUTES + rb")\s*(?:/>|>(.*?)</table:table-cell>)",
    re.DOTALL,
)
_COMMENT = re.compile(rb"<office:annotation.*?</office:annotation>", re.DOTALL)
_REPEATS = re.compile(rb"""\s+table:number-columns-repeated=["']\d+["']""")


def is_open_document(content: bytes) -> bool:
    """Whether a zip file is an OpenDocument one."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "mimetype" in archive.namelist()


def open_spreadsheet(content: bytes) -> Any:
    """The workbook as calamine reads it, with each failed formula as the text of its error."""
    calamine = format_library("python_calamine", "OpenDocument (.ods)")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if b"opendocument.spreadsheet" not in archive.read("mimetype"):
            raise InputError("It is a document, not a spreadsheet. Save its table as .ods or CSV.")
        cells = archive.read(_CONTENT) if _CONTENT in archive.namelist() else b""
        if b"table:table" not in cells:
            raise InputError("Its sheets cannot be seen. If it has a password, save it without.")
        if b"table:formula=" in cells or b'value-type="error"' in cells:
            content = _with_content(archive, _FORMULA_OR_ERROR.sub(_error_as_text, cells))
    return calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))


def _error_as_text(cell: re.Match[bytes]) -> bytes:
    """The format has no type for an error, and calamine would read one as empty or as 0."""
    attributes, body = cell[1], _COMMENT.sub(b"", cell[2] or b"")
    shown = html.unescape(re.sub(rb"<[^>]*>", b"", body).decode()).strip()
    if shown in SHEET_ERRORS or shown == "#N/A":
        error = shown
    elif b'value-type="error"' in attributes or re.fullmatch(r"\w+: ?5\d\d", shown):
        error = "#ERROR!"  # such as Err:502
    elif b"office:value-type" not in attributes and b"<text:p" not in body:
        error = UNCALCULATED
    else:
        return cell[0]
    repeats = b"".join(_REPEATS.findall(attributes))
    text = b'<table:table-cell office:value-type="string"%s><text:p>%s</text:p></table:table-cell>'
    return text % (repeats, error.encode())


def _with_content(archive: zipfile.ZipFile, cells: bytes) -> bytes:
    changed = io.BytesIO()
    with zipfile.ZipFile(changed, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, cells if name == _CONTENT else archive.read(name))
    return changed.getvalue()
