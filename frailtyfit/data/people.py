"""Which of a cohort's rows belong to one person, where the data do not say so by name."""

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array

NEARLY_ALL = 0.9


def overlapping(group: Array, opening: Array, closing: Array) -> Array:
    """The rows that open before the previous row of their group has closed."""
    order = np.lexsort((opening, group))
    result = np.zeros(len(group), dtype=bool)
    result[order[1:]] = (np.diff(group[order]) == 0) & (opening[order[1:]] < closing[order[:-1]])
    return result


def earliest(group: Array, times: Array) -> Array:
    """For each row, the earliest of the times in its group."""
    first = np.full(group.max() + 1, np.inf)
    np.minimum.at(first, group, times)
    return first[group]


def first_rows(person: Array, opening: Array) -> Array:
    """Mark the row with which each person's follow-up opens."""
    order, first = np.lexsort((opening, person)), np.zeros(len(person), dtype=bool)
    first[order] = np.diff(person[order], prepend=-1) > 0
    return first


def previous_rows(group: Array, opening: Array, closing: Array, open_ended: Array) -> Array:
    """For each row, the `open_ended` row of its group that closes as it opens, or -1.

    No row is continued twice. Rows that close together are continued in their order.
    """

    def ends(rows: Array, times: Array) -> pd.DataFrame:
        table = pd.DataFrame({"group": group[rows], "time": times[rows], "row": rows})
        return table.assign(turn=table.groupby(["group", "time"]).cumcount())

    later, earlier = np.flatnonzero(opening > 0), np.flatnonzero(open_ended & (closing > opening))
    pairs = ends(later, opening).merge(ends(earlier, closing), on=["group", "time", "turn"])
    previous = np.full(len(group), -1)
    previous[pairs["row_x"]] = pairs["row_y"]
    return previous


def continued_rows(group: Array, opening: Array, closing: Array, event: Array) -> Array:
    """Like `previous_rows`. Follow-up goes on after an event only if the data plainly show it."""
    previous = previous_rows(group, opening, closing, np.ones(len(group), dtype=bool))
    joined, late = np.count_nonzero(previous >= 0), np.count_nonzero(opening > opening.min())
    if not joined or joined >= NEARLY_ALL * late:
        return previous
    # Whole-number ages meet end to start by chance, which says nothing of who is who.
    rounded = len(np.unique(opening)) < late / 4
    if rounded and not look_like_episodes(group, opening, closing):
        return np.full(len(group), -1)
    return previous_rows(group, opening, closing, ~event)


def chained_people(previous: Array) -> Array:
    """A code for each row, shared by all the rows of a chain of `previous` ones."""
    head = np.where(previous < 0, np.arange(len(previous)), previous)
    while not np.array_equal(head, head[head]):
        head = head[head]
    return np.unique(head, return_inverse=True)[1]


def look_like_episodes(group: Array, entry: Array, closing: Array) -> bool:
    """Whether more rows open just as another of their group closes than chance would explain.

    Whole-number ages often coincide, but then they do so as often across groups as within them.
    """
    late = np.count_nonzero(entry > entry.min())
    sample = entry[:: len(entry) // 1000 + 1]
    if not late or not np.isin(closing, sample[sample > 0]).any():
        return False
    everyone = np.ones(len(group), dtype=bool)
    joined = np.count_nonzero(previous_rows(group, entry, closing, everyone) >= 0)
    shuffled = np.random.default_rng(0).permutation(group)
    by_chance = np.count_nonzero(previous_rows(shuffled, entry, closing, everyone) >= 0)
    return bool(joined >= max(NEARLY_ALL * late, 3) or joined > 5 + 3 * by_chance)
