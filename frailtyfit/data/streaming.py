"""Large, clean text files, read a block at a time so that their text is never all in memory.

Nothing is decided here that `frailtyfit.data.delimited` would decide otherwise. Whatever would
take judgement, such as a note below the table, sends the whole file to that reader instead.
"""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data import grids
from frailtyfit.data.delimited import LARGE, choose_separator, top_rows
from frailtyfit.data.spelling import EMPTY, is_blank, read_number, spells_number

BLOCK = 2**21  # bytes
RESTARTS = 3
MANY = 1000  # distinct cells, which cannot all be ways to write true, false or a missing value
_EMPTY = pa.array(sorted(EMPTY))
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_ZERO, _NINE = b"09"


class _NotClean(Exception):
    """The file needs the general reader."""


class _LateWord(Exception):
    """The column in this position began with numbers or empty cells, but is one of text."""


def read_clean(
    file: BinaryIO,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header: int | None,
) -> pd.DataFrame | None:
    """The table in a large UTF-8 file of regular rows, or None if the file is not one."""
    if encoding is not None and str(encoding).lower().replace("-", "") not in ("utf8", "utf8sig"):
        return None
    wordy: set[int] = set()
    while len(wordy) <= RESTARTS:
        try:
            file.seek(0)
            return _read(file, separator, decimal, header, wordy)
        except _LateWord as found:
            wordy.add(found.args[0])
        except (_NotClean, InputError, UnicodeDecodeError, pa.ArrowInvalid):
            break
    return None


def _read(
    file: BinaryIO, separator: str | None, decimal: str | None, header: int | None, wordy: set[int]
) -> pd.DataFrame:
    separator, top, place = _top(file, separator, header)
    names = grids.column_names(top[place])
    sample = [row for row in top[place + 1 : -1] if len(row) == len(names)]
    mark = decimal or _likely_mark(sample, separator)
    columns = [
        _Text() if j in wordy or any(map(_is_word, cells)) else _Numbers(mark)
        for j, cells in enumerate(zip(*sample, strict=True))
    ]
    numbers = {j: column for j, column in enumerate(columns) if isinstance(column, _Numbers)}
    if not any(_is_word(names[j]) for j in numbers):
        raise _NotClean  # a header that is repeated further down would go unnoticed
    last: list[str] = []
    for block in _blocks(file, separator, len(names)):
        _add(columns, block)
        last = [cells[-1].as_py().strip() for cells in block]
    if not last or grids.may_not_be_data(sample[0], last, names):
        raise _NotClean
    settled = decimal or separator == "," or any(x.shows_mark for x in numbers.values())
    if not settled and any(x.has_mark for x in numbers.values()):
        raise _NotClean
    finished = {
        (j, name or f"column {j + 1}"): column.finish()
        for j, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or column.filled
    }
    return grids.assemble(top[:place], finished)


def _top(
    file: BinaryIO, separator: str | None, header: int | None
) -> tuple[str, list[list[str]], int]:
    """The separator, the first rows and the header's place. The file is left below the header."""
    head = file.read(LARGE) + file.readline(BLOCK)
    if len(head) <= LARGE:
        raise _NotClean
    text = head.decode("utf-8-sig").replace("\r\n", "\n")
    if re.search('[\r\x00\ufeff]|^"?sep=', text, re.IGNORECASE):
        raise _NotClean
    separator = choose_separator(text, separator)
    if separator in " \n" or (found := top_rows(text, separator, header)) is None:
        raise _NotClean
    top, place = found
    file.seek(len(head) - len(head.split(b"\n", place + 1)[-1]))
    return separator, top, place


def _add(columns: list["_Text | _Numbers"], block: list[pa.StringArray]) -> None:
    blank = np.ones(len(block[0]), dtype=bool)
    for j, (column, cells) in enumerate(zip(columns, block, strict=True)):
        try:
            blank &= column.add(cells) == 0
        except pa.ArrowInvalid:
            if any(map(_is_word, cells.unique().to_pylist())):
                raise _LateWord(j) from None
            raise
    if blank.any():
        raise _NotClean


def _is_word(cell: str) -> bool:
    """Whether one such cell is enough to make its column text."""
    long = len(cell) > grids.DIGITS and cell.isdecimal()
    return long or not (is_blank(cell) or spells_number(cell))


def _likely_mark(sample: list[list[str]], separator: str) -> str:
    commas = (re.fullmatch(r"-?\d+,\d+", cell) for row in sample for cell in row)
    return "," if separator != "," and any(commas) else "."


def _blocks(file: BinaryIO, separator: str, width: int) -> Iterator[list[pa.StringArray]]:
    """The rest of the file, as a column of text for each of `width` columns at a time."""
    names = [str(j) for j in range(width)]
    parsing = pyarrow.csv.ParseOptions(delimiter=separator)
    types = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    while content := file.read(BLOCK) + file.readline():
        if b'"' in content and np.count_nonzero(np.frombuffer(content, np.uint8) == ord('"')) % 2:
            raise _NotClean
        size = len(content) + 1
        reading = pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=size)
        table = pyarrow.csv.read_csv(pa.py_buffer(content), reading, parsing, types)
        yield from (batch.columns for batch in table.to_batches() if len(batch))


def _characters(cells: pa.StringArray) -> tuple[Array, Array]:
    """The bytes of a whole array of text, and the places at which its cells start and end."""
    _, offsets, data = cells.buffers()
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return np.frombuffer(data or b"", np.uint8, edges[-1]), edges


class _Numbers:
    """A column of plain numbers and empty cells, in which no two identifiers become one."""

    def __init__(self, mark: str) -> None:
        self.mark = mark
        self.values, self.lengths = bytearray(), bytearray()  # these grow without being copied
        self.filled = self.has_mark = self.shows_mark = self.padded = False

    def add(self, cells: pa.StringArray) -> Array:
        """Take a block of cells, and give their lengths."""
        data, edges = _characters(cells)
        lengths = np.diff(edges)
        self.filled |= bool(len(data))
        if not self.shows_mark and not self.has_mark and (data == ord(self.mark)).any():
            self.has_mark = True
            other = ",."[self.mark == ","]
            marked = pc.filter(cells, pc.match_substring(cells, self.mark))[: grids.SAMPLE]
            texts = [text for text in marked.to_pylist() if not is_blank(text)]
            self.shows_mark = any(read_number(text, other) is None for text in texts)
        lettered = bool(len(data)) and data.max() > _NINE
        values = _floats(cells, self.mark, lettered)
        if lettered:  # identifiers such as 1E2, unlike exponents as programs write them
            after = data[1:][(data[:-1] | 32) == ord("e")]
            if ((after >= _ZERO) & (after <= _NINE)).any():
                raise _NotClean
        if len(data):
            self._check_spelling(data, edges, lengths, values)
        self.values += values.data
        self.lengths += lengths.astype(np.uint8).data
        return lengths

    def _check_spelling(self, data: Array, edges: Array, lengths: Array, values: Array) -> None:
        """Notice the zeros before or after a number that could be all that sets it apart."""
        longest = lengths.max()
        if longest > 255:
            raise _NotClean
        leading = np.flatnonzero((data.take(edges[:-1], mode="clip") == _ZERO) & (lengths > 1))
        self.padded |= bool((data[edges[leading] + 1] >= _ZERO).any())
        if not self.padded:
            trailing = values[data.take(edges[1:] - 1, mode="clip") == _ZERO]
            self.padded = bool((np.abs(trailing - np.rint(trailing)) > 0).any())
        if longest > grids.DIGITS:
            long = np.flatnonzero(lengths > grids.DIGITS)
            if (values[long] == np.rint(values[long])).any():
                raise _NotClean
            # Programs write each double in its own way; fixed digits beyond a double's are not so.
            self.padded |= bool(lengths[long].min() == longest > 17)

    def finish(self) -> Array:
        values, lengths = np.frombuffer(self.values), np.frombuffer(self.lengths, np.uint8)
        if self.padded and not _one_spelling_each(values, lengths):
            raise _NotClean
        self.values = self.lengths = bytearray()
        return grids.narrowed(values)


def _floats(cells: pa.StringArray, mark: str, lettered: bool) -> Array:
    """The cells as numbers, with NaN where missing. Arrow raises an error at any other cell."""
    data, edges = _characters(cells)
    if not len(data):
        return np.full(len(cells), np.nan)
    first, lengths = data.take(edges[:-1], mode="clip"), np.diff(edges)
    empty = (lengths == 0) | ((lengths == 1) & (first == ord(".")))
    if lettered:
        rows = np.flatnonzero(first > _NINE)  # and so not #N/A, which needs a warning
        empty[rows] |= np.asarray(pc.is_in(cells.take(rows), _EMPTY))
    if mark == ",":
        data = np.frombuffer(data.tobytes().translate(_SWAP_MARKS), np.uint8)
    buffers = map(pa.py_buffer, (edges, data, np.packbits(~empty, bitorder="little")))
    return np.asarray(pc.cast(pa.StringArray.from_buffers(len(cells), *buffers), pa.float64()))


def _one_spelling_each(values: Array, lengths: Array) -> bool:
    """Whether equal numbers were all written with as many characters, and exactly."""
    known = np.isfinite(values)
    if not known.all():
        values, lengths = values[known], lengths[known]
    if lengths.min() > 17:
        return not pd.Series(values).duplicated().any()
    if lengths.min() == lengths.max():
        return True
    rest = lengths - np.signbit(values).view(
        np.uint8
    )  # less the sign and the digits before the mark
    sizes, power = np.abs(values), 10.0
    while (larger := sizes >= power).any():
        rest -= larger.view(np.uint8)
        power *= 10
    if rest.min() == rest.max():
        return True
    codes, distinct = pd.factorize(values.view(np.int64))  # by their bits, as -0.0 is longer
    any_length = np.empty(len(distinct), np.uint8)
    any_length[codes] = lengths
    return bool((any_length[codes] == lengths).all())


class _Text:
    """A column with words in it."""

    filled = True

    def __init__(self) -> None:
        self.blocks: list[pa.StringArray] = []

    def add(self, cells: pa.StringArray) -> Array:
        """Take a block of cells, and give their lengths."""
        data, edges = _characters(cells)
        if len(data) and (data.min() <= ord(" ") or data.max() > 127):
            if (data < ord(" ")).any() or "\ufeff".encode() in data.tobytes():
                raise _NotClean
            cells = pc.utf8_trim_whitespace(cells)
            data, edges = _characters(cells)
        self.blocks.append(cells)
        return np.diff(edges)

    def finish(self) -> pd.Series:
        encoded = pc.dictionary_encode(pa.chunked_array(self.blocks))
        self.blocks = []
        codes = np.concatenate([block.indices.to_numpy() for block in encoded.chunks])
        distinct = encoded.chunks[-1].dictionary
        if pc.any(pc.match_substring_regex(distinct, '^"|^#N/A$')).as_py():
            raise _NotClean
        if len(distinct) > MANY and _characters(distinct)[0].max() < 128:  # no accents to unify
            cells = distinct.to_numpy(zero_copy_only=False)
            cells[np.asarray(pc.is_in(distinct, _EMPTY))] = np.nan
            return pd.Series(cells.take(codes), copy=False)
        values = grids.non_numbers(distinct.to_pylist())
        cells = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        return pd.Series(cells.take(codes), dtype=values.dtype, copy=False)
