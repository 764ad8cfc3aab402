"""Text files whose columns are separated by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from frailtyfit.core.errors import InputError
from frailtyfit.data.decoding import DAMAGE, decode, decode_damaged
from frailtyfit.data.faults import note_fault
from frailtyfit.data.grids import SAMPLE, find_header, from_columns, from_rows, is_number
from frailtyfit.data.row_names import file_rows
from frailtyfit.data.spelling import plain_spaces

SEPARATORS = ("\t", ";", "|", ",")  # commas last, as they also occur inside numbers and names
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
LARGE = 200_000  # characters, from which Arrow's parser is worth trying


def read_delimited(
    content: bytes,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header: int | None,
) -> pd.DataFrame:
    """The table in a text file. Bytes that are not text spoil only the columns that hold them."""
    try:
        text = decode(content, encoding)
    except InputError as error:
        if (damaged := decode_damaged(content, encoding)) is None:
            raise
        try:
            table = _parsed(damaged, separator, decimal, header)
        except (InputError, csv.Error):
            raise error from None
        if all(DAMAGE in name or not name.isascii() for name in table.columns):
            raise
        return _with_damage_noted(table)
    return _parsed(text, separator, decimal, header)


def _with_damage_noted(table: pd.DataFrame) -> pd.DataFrame:
    for name, column in table.select_dtypes(exclude="number").items():
        rows = np.array([DAMAGE in str(cell) for cell in column])
        if rows.any():
            message = (
                f"Column {name!r} has bytes that are not valid text in {file_rows(rows)}. Pass "
                "the right encoding=, or correct those cells and save the file as UTF-8."
            )
            note_fault(table, name, message)
    return table


def _parsed(
    text: str, separator: str | None, decimal: str | None, header: int | None
) -> pd.DataFrame:
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):  # Excel's hint
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = choose_separator(text, separator)
    if separator != " ":  # where a no-break space is what keeps a name in one piece
        text = plain_spaces(text)
    # Whoever separates columns with commas writes decimal points, unless the file shows otherwise.
    usual = "." if separator == "," else None
    if len(text) > LARGE and separator not in " \n" and text.count('"') % 2 == 0:
        table = _regular(text, separator, header, decimal, usual)
        if table is not None:
            return table
    rows = list(_split(text, separator))
    for line, row in enumerate(rows if '"' in text else (), 1):
        if any("\n" in cell and cell.count(separator) >= max(len(row) - 1, 1) for cell in row):
            raise InputError(f'A quotation mark (") on line {line} is not closed. Remove it.')
    return from_rows(rows, header, decimal, usual, separator)


def choose_separator(text: str, given: str | None) -> str:
    """The character that `given` names or, without it, the one that suits the text."""
    separator = _separator(text) if given is None else _NAMED.get(given, given)
    if not isinstance(separator, str) or len(separator) != 1:
        raise InputError(f'separator must be one character, such as ";", not {separator!r}.')
    return separator


def top_rows(text: str, separator: str, header: int | None) -> tuple[list[list[str]], int] | None:
    """The first rows and the header's position, if each row up to the header is one line."""
    top = list(itertools.islice(_split(text[:LARGE], separator), SAMPLE + (header or 0)))
    place = find_header(top, header)
    return None if any("\n" in cell for row in top[: place + 1] for cell in row) else (top, place)


def _split(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text)
    if separator == " ":
        return ([a.replace('""', '"') or b for a, b in _WORD.findall(line)] for line in lines)
    if separator == "\n":  # a single column
        return ([line.strip().strip('"')] for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ([cell.strip() for cell in row] for row in reader)


def _separator(text: str) -> str:
    """The separator that gives the most lines one same number of columns."""
    head = text[:LARGE]
    lines = [line.strip().strip('"') for line in head.split("\n")[:SAMPLE] if line.strip()]
    names = list(itertools.takewhile(lambda line: not is_number(line), lines))
    if names and not set(names[-1]) & set(SEPARATORS) and lines[len(names) :]:
        alone = all(map(is_number, lines[len(names) :]))
        if alone and (" " not in names[-1] or not any(" " in n for n in lines[len(names) :])):
            return "\n"

    def score(separator: str) -> tuple[bool, float]:
        try:
            rows = [row for row in itertools.islice(_split(head, separator), SAMPLE) if any(row)]
        except csv.Error:
            return False, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return False, 0
        # A wrong separator leaves the right one inside the cells, and few of them are numbers.
        cells = [cell for row in rows if len(row) > 1 for cell in row if cell]
        clean = sum(is_number(c) or not re.search("[\t;|,]", c) for c in cells) / len(cells)
        split = widths.total() / len(rows)
        return split >= 0.5, (split + max(widths.values()) / len(rows)) * (1 + clean)

    scores = {separator: score(separator) for separator in SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0]:
        return best
    spaces = score(" ")
    return " " if spaces > scores[best] and spaces[0] else best


def _regular(
    text: str, separator: str, header: int | None, decimal: str | None, usual: str | None
) -> pd.DataFrame | None:
    """Read a file in which every row has the header's width, many times faster than `_split`."""
    if (found := top_rows(text, separator, header)) is None:
        return None
    top, place = found
    names = [str(i) for i in range(len(top[place]))]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text.split("\n", place + 1)[-1].encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns: list[Any] = [pc.utf8_trim_whitespace(column) for column in table.columns]
    if '"' in text and any(pc.any(pc.match_substring_regex(c, '^"|\n')).as_py() for c in columns):
        return None
    return from_columns(top[:place], top[place], columns, decimal, usual)
