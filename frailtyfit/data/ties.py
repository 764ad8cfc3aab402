"""Times that differ only by rounding error, made equal."""

from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import Array

ROUNDING = 1e-9  # times closer than this fraction of their size are one time
DIGITS = 12
BUCKETS = 2**16
BLOCK = 32_768  # times that are compared while they are in the processor's cache


def _bucket(times: Array) -> Array:
    """Some leading bits of each time. Those of a run are the same as at one of its ends."""
    return (np.ascontiguousarray(times, dtype=float).view(np.int64) >> 36) & (BUCKETS - 1)


def _close(times: Array) -> Array:
    """Where in some sorted times the next is nearly, but not exactly, the same."""
    with np.errstate(invalid="ignore"):
        gaps = times[1:] - times[:-1]
        return np.flatnonzero((gaps > 0) & (gaps <= ROUNDING * times[:-1]) & np.isfinite(gaps))


def restore_ties(columns: Sequence[Array]) -> list[Array]:
    """The columns, with each run of nearly equal times replaced by one value.

    ``(age + 0.3) - age`` is a slightly different number at each age. That would split a tie, move
    an event across a knot, or open a gap between two intervals of one person.
    """
    times = np.concatenate(columns)
    times.sort()
    firsts = range(0, max(len(times), 1), BLOCK)
    close = np.concatenate([i + _close(times[i : i + BLOCK + 1]) for i in firsts])
    if not len(close):
        return list(columns)
    below, above = times[close], times[close + 1]
    opens_run = np.append(True, below[1:] != above[:-1])
    lowest, highest = below[opens_run], above[np.roll(opens_run, -1)]
    # The value as it was probably typed, if that lies within the run.
    scale = 10.0 ** np.clip(DIGITS - np.ceil(np.log10(highest)), 0, 22)
    typed = np.round((lowest + highest) / 2 * scale) / scale
    common = np.where(np.abs(typed - highest) <= ROUNDING * highest, typed, highest)

    suspect = np.zeros(BUCKETS, dtype=bool)  # spares most rows a search among the runs
    suspect[_bucket(lowest)] = suspect[_bucket(highest)] = True

    def tied(column: Array) -> Array:
        rows = np.flatnonzero(suspect[_bucket(column)])
        run = np.searchsorted(highest, column[rows]).clip(max=len(highest) - 1)
        inside = (lowest[run] <= column[rows]) & (column[rows] <= highest[run])
        result = column.copy()
        result[rows[inside]] = common[run[inside]]
        return result

    return [tied(column) for column in columns]
