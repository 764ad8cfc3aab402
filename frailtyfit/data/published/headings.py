"""The text above a table, sorted into its titles and the headings of each column."""

from itertools import pairwise
from typing import NamedTuple

from frailtyfit.core.arrays import Array
from frailtyfit.data.published.axes import AgePanel, RowRun
from frailtyfit.data.published.vocabulary import names_age, sex_in
from frailtyfit.data.spelling import label

LONGEST_HEADING = 45  # a longer text, alone in a row above the header, is a title


class Headings(NamedTuple):
    """Each column's headings from the top down, the titles from the nearest up, the last row."""

    columns: list[tuple[str, ...]]
    titles: list[str]
    bottom: int


def text_of(cell: object) -> str:
    return " ".join(label(cell).split())


def line_of(row: Array) -> str:
    return " ".join(text_of(cell) for cell in row if cell != "")


def read_headings(grid: Array, panel: AgePanel, run: RowRun, section_columns: set[int]) -> Headings:
    """Read upwards from a run's first row.

    Args:
        section_columns: Where lone labels stand among the data. One above the first row is
            another of those, and no heading.
    """
    cells, j = grid[:, panel.left : panel.right], panel.column - panel.left
    above = [i for i in range(run.top, run.rows[0]) if (cells[i] != "").any()]
    anchor = min((i for i in above if panel.headed[i]), default=run.rows[0])
    header: list[int] = []
    while above:
        i = above[-1]
        places = (cells[i] != "").nonzero()[0].tolist()
        alone = len(places) == 1 and not panel.headed[i]
        if alone and not header and (places[0] <= j or places[0] in section_columns):
            above.pop()
            if i < anchor:
                above.append(i)
                break
        elif i < anchor and header and _is_title(cells[i], places, j, header[0] - i > 1):
            break
        else:
            header.insert(0, above.pop())
    rows = [[text_of(cell) for cell in cells[i]] for i in header]
    titles = [row[j] for row in reversed(rows) if not names_age(row[j])]
    if j and len(rows) > 1:
        titles += [row[0] for i, row in zip(header, rows, strict=True) if i < anchor][::-1]
    titles += [line_of(cells[i]) for i in reversed(above)]
    _spread(rows, [j, *(k - panel.left for k in panel.repeats)])
    columns = [tuple(row[k] for row in rows if row[k]) for k in range(cells.shape[1])]
    return Headings(columns, list(filter(None, titles)), header[-1] if header else run.rows[0] - 1)


def _is_title(row: Array, places: list[int], j: int, apart: bool) -> bool:
    first = text_of(row[places[0]])
    if places[-1] <= j or (
        len(places) <= 2 and len(first) > LONGEST_HEADING and places[0] <= j + 1
    ):
        return True
    return apart and len(places) == 2 and places[0] <= j and not sex_in(first)  # a name and value


def _spread(rows: list[list[str]], ages: list[int]) -> None:
    """Give each heading to all the columns that it spans. A merged cell is written only once."""
    if not rows:
        return
    first, width = ages[0] + 1, len(rows[0])
    groups = _repeating_groups(rows, first)
    edges = {k + step for k in ages for step in (0, 1)}
    for row in rows[:-1]:
        written = [k for k in range(first, width) if row[k]]
        owners = [[k for k in written if low <= k < high] for low, high in groups]
        if groups and all(len(owner) == 1 for owner in owners):  # perhaps centred, not merged
            for (low, high), (k,) in zip(groups, owners, strict=True):
                row[low:high] = [row[k]] * (high - low)
            edges.update(low for low, _ in groups)
            continue
        for k in range(first + 1, width):
            if not row[k] and k not in edges:
                row[k] = row[k - 1]
        edges.update(k for k in written if row[k] != row[k - 1])


def _repeating_groups(rows: list[list[str]], first: int) -> list[tuple[int, int]]:
    """The ranges of columns over which the fullest row of names repeats itself, if it does."""
    names = max(reversed(rows), key=lambda row: len(set(row[first:])))
    written = [k for k in range(first, len(names)) if names[k]]
    texts = [names[k] for k in written]
    for size in range(2, len(texts) // 2 + 1):
        if texts == texts[:size] * (len(texts) // size):
            return list(pairwise([*written[::size], len(names)]))
    return []
