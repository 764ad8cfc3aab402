"""Where the ages are in a grid, and which rows go with them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.data.published.age_labels import age_label, is_infant, is_no_age, read_bands
from frailtyfit.data.published.cells import is_figure, is_missing
from frailtyfit.data.published.vocabulary import KEY_NAMES, is_period, is_total, names_age, plain
from frailtyfit.data.spelling import key, label

HEADER_DEPTH = 14  # the most rows between a heading and its first age
LONG_ENOUGH = 8  # ages that a sequence needs before it is believed with no heading


@dataclass
class AgePanel:
    """A column of ages, with the columns from `left` up to `right` that it indexes.

    Attributes:
        headed: Which rows have a heading for ages in that column.
        repeats: Other columns that give the same ages in another form.
    """

    column: int
    headed: Array
    left: int
    right: int
    repeats: tuple[int, ...] = ()


@dataclass
class RowRun:
    """Rows of data under one header, which lies between row `top` and the first of them."""

    top: int
    rows: list[int]


def _where(cells: Array, test: Callable[[object], bool]) -> Array:
    codes, distinct = pd.factorize(cells.ravel())
    return np.array([*map(test, distinct), False], dtype=bool)[codes].reshape(cells.shape)


def _is_age(cell: object) -> bool:
    return age_label(cell) is not None or is_infant(cell)


def find_panels(grid: Array, named: str | None) -> list[AgePanel]:
    """Each column of ages, found by its heading or else by what it holds."""

    def heads(cell: object) -> bool:
        if named is not None:
            return key(label(cell)) == key(named)
        return isinstance(cell, str) and 0 < len(cell) < 60 and cell[0] > "9" and names_age(cell)

    headed = _where(grid, heads)
    tops: dict[int, int] = {}
    likely: dict[int, int] = {}
    for j in np.flatnonzero(headed.any(axis=0)).tolist():
        for i in np.flatnonzero(headed[:, j])[:50].tolist():
            below = [cell for cell in grid[i + 1 : i + HEADER_DEPTH, j] if _is_age(cell)]
            flag = grid[i, j] == "x" and any(_is_measurement(cell) for cell in grid[i])
            if below and not flag and not all(is_period(label(cell)) for cell in below):
                tops[j] = i
                likely |= {j: i} if _go_like_ages(below) else {}
                break
    # A heading of several lines may have one that reads "ages x to x+1".
    return _laid_out(grid, headed, likely or tops or _unheaded(grid, named))


def _go_like_ages(cells: list[object]) -> bool:
    starts = read_bands(cells)[0]
    rising = (np.diff(starts) >= 0).all() and (starts % 1 == 0).all() and starts[-1] <= 130
    return bool(rising) or not all(map(is_figure, cells))


def _is_measurement(cell: object) -> bool:
    return is_figure(cell) and not is_period(label(cell))


def is_age_sequence(cells: Array) -> bool:
    """Whether cells can only be ages: labelled as such, or every age from birth to old age."""
    ages = [
        cell for cell in pd.unique(cells[:2000]) if age_label(cell) and not is_period(label(cell))
    ]
    starts = np.unique(read_bands(ages)[0])
    if len(starts) < LONG_ENOUGH or starts[-1] > 130:
        return False
    worded = sum(not is_figure(cell) or " " in label(cell) for cell in ages) > len(ages) / 2
    return worded or (starts[0] == 0 and starts[-1] >= 80 and set(np.diff(starts)) <= {1, 4, 5})


def _unheaded(grid: Array, named: str | None) -> dict[int, int]:
    """Columns of ages that have no known heading, and the last row of the header above each."""
    columns = range(grid.shape[1])
    if named is not None:
        found = [j for j in columns if key(named) == f"column{j + 1}"]
    else:
        found = [j for j in columns[:40] if is_age_sequence(grid[:, j])][:1]
        for j in found:  # a count of rows from 0 is no age if another column also counts
            own = read_bands(grid[-40:-20, j])[0]
            for other in (read_bands(grid[-40:-20, k])[0] for k in columns[:12]):
                if len(other) and (np.diff(other) == 1).all() and (other != own).all():
                    return {}
    ages = {j: _where(grid[:, j], lambda x: _is_age(x) and not is_period(label(x))) for j in found}
    firsts = {j: int(np.argmax(rows)) for j, rows in ages.items() if rows.any()}
    return {
        j: max(
            np.flatnonzero((grid[:first, j + 1 :] != "").any(axis=1)).tolist(), default=first - 1
        )
        for j, first in firsts.items()
    }


def _laid_out(grid: Array, headed: Array, tops: dict[int, int]) -> list[AgePanel]:
    """Share the columns among the ages. "Age" beside "Age code" is one panel, not two."""
    panels: list[AgePanel] = []
    order = KEY_NAMES["age"]

    def rank(j: int) -> int:
        name = plain(label(grid[tops[j], j]))
        return order.index(name) if name in order else len(order)

    for j, top in sorted(tops.items()):
        beside = [x for x in panels if abs(tops[x.column] - top) < HEADER_DEPTH]
        if not beside:
            panels.append(AgePanel(j, headed[:, j].copy(), 0, grid.shape[1]))
        else:
            last, first = beside[-1], beside[0].column
            apart = (grid[top : top + HEADER_DEPTH, j - 1] == "").all()
            if apart or grid[top, j] == grid[tops[last.column], last.column]:
                lead = first if j > 2 * first and grid[top, 0] == grid[top, j - first] != "" else 0
                last.right = j - lead
                panels.append(AgePanel(j, headed[:, j].copy(), j - lead, grid.shape[1]))
            elif rank(j) < rank(last.column) and not _has_values(grid, top, last.column, j):
                last.repeats, last.column = (*last.repeats, last.column), j
                last.headed = headed[:, j].copy()
            else:
                last.repeats += (j,)
    for panel in panels:
        panel.headed[: max(tops[panel.column], 0)] = False
        if not panel.headed.any() and tops[panel.column] >= 0:
            panel.headed[tops[panel.column]] = True
    return panels


def _has_values(grid: Array, top: int, left: int, right: int) -> bool:
    """Whether two columns of ages have figures between them, and agree, so that either serves."""
    rows = grid[top + 1 : top + HEADER_DEPTH]
    same = np.array_equal(read_bands(rows[:, left])[0], read_bands(rows[:, right])[0], True)
    return same and any(map(_is_measurement, rows[:, left + 1 : right].ravel()))


def find_runs(grid: Array, panel: AgePanel) -> Iterator[RowRun]:
    """The panel's rows of data, parted wherever a new header comes between them."""
    cells, j = grid[:, panel.left : panel.right], panel.column - panel.left
    filled = (cells != "").sum(axis=1)
    start = int(np.argmax(panel.headed)) + 1 if panel.headed.any() else 0
    is_data = _where(cells[:, j], _is_age) & ~panel.headed
    is_data &= ~_where(cells[:, j], lambda cell: is_period(label(cell))) | (filled > 1)
    is_data[:start] = False
    ages = np.flatnonzero(is_data).tolist()
    run = RowRun(0, [])
    for before, row in pairwise([start - 1, *ages, len(cells)]):
        between = [i for i in range(before + 1, row) if filled[i]]
        more: list[int] = []  # such as totals, and rows whose age is written only on the first
        while between and _is_more_data(cells[between[0]], j) and not panel.headed[between[0]]:
            if not run.rows or between[0] - max([before, *more]) > 1 + (row < len(cells)):
                break
            more.append(between.pop(0))
        if not run.rows:
            more = [i for i in between if is_no_age(cells[i, j])]
        run.rows += more
        header = [i for i in between if panel.headed[i] or _is_header(cells[i], j)]
        if run.rows and before >= start and (header or row == len(cells)):
            yield from _tidied(cells, j, run, panel)
            run = RowRun(run.rows[-1] + 1, [])
        elif run.rows:
            run.rows += [i for i in between if filled[i] > 1 and i not in more]
        if row < len(cells):
            run.rows.append(row)


def _is_more_data(row: Array, j: int) -> bool:
    withheld = any(cell != "" and is_missing(cell) for cell in row[j + 1 :])
    figures = any(map(_is_measurement, np.delete(row, j)))
    return withheld or figures or (is_no_age(row[j]) and any(cell != "" for cell in row[j + 1 :]))


def _is_header(row: Array, j: int) -> bool:
    if _is_more_data(row, j) or (is_total(label(row[0])) and row[j] == "" and j > 0):
        return False
    return sum(cell != "" for cell in row[j + 1 :]) > 1


def _tidied(cells: Array, j: int, run: RowRun, panel: AgePanel) -> Iterator[RowRun]:
    """The run without a first row that numbers the columns, or numbered footnotes at its end."""
    rows = run.rows
    if run.top and not panel.headed[run.top : rows[0]].any():
        above = [i for i in range(run.top, rows[0]) if _is_header(cells[i], j)]
        if cells[above[-1], j] != "":
            return  # another table, which has something else in this column
    numbers = [label(cell) for cell in cells[rows[0], j:] if cell != ""]
    counting = [str(k) for k in range(len(numbers) + 1)]
    if len(numbers) > 3 and numbers in (counting[:-1], counting[1:]):
        rows = rows[1:]
    last = len(rows)
    while last > 1 and not any(map(is_figure, np.delete(cells[rows[last - 1]], j))):
        last -= 1
        if rows[last] - rows[last - 1] > 1:
            rows = rows[:last]
    if rows:
        yield RowRun(run.top, rows)


def turned(grid: Array) -> Array | None:
    """A grid whose ages run along a row, turned so that they run down. Titles stay on top."""
    for i, row in enumerate(grid[:50]):
        if is_age_sequence(row):
            first = next(k for k, cell in enumerate(row) if _is_age(cell))
            body = grid[i:].T.copy()
            if not first:
                return None
            body[:first, 0] = ""
            body[first - 1, 0] = "age"
            titles = np.full((i + 1, body.shape[1]), "", dtype=object)
            titles[:i, 0] = [" ".join(label(x) for x in line if x != "") for line in grid[:i]]
            return np.vstack([titles, body])
    return None
