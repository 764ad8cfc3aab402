"""Sums over every pair of an event and a row that outlives it, without listing the pairs."""

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import count_step
from frailtyfit.inference.nonparametric import Records

# The order of what happens at one time. Tied deaths are not compared; the censored outlive them.
DIES, IS_COMPARED, LEAVES_OR_ENTERS = range(3)


def _signed_sums(ranks: Array, early: Array, late: Array) -> tuple[Array, Array]:
    """Sums over the other items of a sequence, each times the sign of the earlier's rank less the
    later's: of the `early` weights before each item, and of the `late` weights after it.

    Two ranks are told apart by their highest differing bit. Items that agree on the bits above one
    are kept together and in order, so each bit takes one pass.
    """
    size = len(ranks)
    place: Array = np.arange(size)
    before, after = np.zeros((2, size))
    for bit in reversed(range(int(ranks.max(initial=0)).bit_length())):
        count_step()
        high = (ranks >> bit & 1).astype(bool)
        edges = np.append(np.flatnonzero(np.diff(ranks >> bit + 1, prepend=-1)), size)
        for side, sign in ((high, 1), (~high, -1)):
            passed = np.append(0, np.cumsum(early * ~side))
            before -= sign * side * (passed[:-1] - passed[edges[:-1]].repeat(np.diff(edges)))
            passed = np.append(0, np.cumsum(late * ~side))
            after += sign * side * (passed[edges[1:]].repeat(np.diff(edges)) - passed[1:])
        order = np.argsort(high, kind="stable")
        ranks, early, late, place, before, after = (
            x[order] for x in (ranks, early, late, place, before, after)
        )
    sums = np.empty((2, size))
    sums[:, place] = before, after
    return sums[0], sums[1]


def pair_sums(
    records: Records, strata: Array, ranks: Array, emphasis: Array
) -> tuple[Array, Array]:
    """For each row: the weight of its pairs, and that of the concordant less the discordant ones.

    A pair is an event, and another row of its stratum that is then at risk. It is concordant if
    the event has the higher rank. It weighs their weights times the event's `emphasis`.
    """
    size, events = len(ranks), np.flatnonzero(records.event)
    # Entry takes back what a row's exit gave to the events before it, as does a change of stratum.
    entering = np.flatnonzero((records.begin > records.begin.min()) | (np.ptp(strata) > 0))
    row = np.concatenate([np.arange(size), entering, events])
    counts = [size, len(entering), len(events)]
    time = np.concatenate([records.exit, records.begin[entering], records.exit[events]])
    turn = np.repeat([LEAVES_OR_ENTERS, LEAVES_OR_ENTERS, IS_COMPARED], counts)
    turn[events] = DIES
    order = np.lexsort((turn, time, strata[row]))
    row, presence = row[order], np.repeat([1.0, -1.0, 0.0], counts)[order]
    as_event = (presence == 0) * (records.weight * emphasis)[row]
    at_risk = presence * records.weight[row]

    def by_row(events_before: Array, rows_after: Array) -> Array:
        return np.bincount(row, at_risk * events_before + as_event * rows_after, size)

    pairs = by_row(np.cumsum(as_event), at_risk.sum() - np.cumsum(at_risk))
    return pairs, by_row(*_signed_sums(ranks[row], as_event, at_risk))
