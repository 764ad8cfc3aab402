"""Efron's rule, as a ladder of steps that the baseline climbs at one tied time.

Of m tied events, the k-th (from 0) has a step of its own, from which the tied rows are spared the
share k / m. Maximising over the steps gives Efron's partial likelihood. With gamma frailty it gives
exactly the integrated likelihood that goes with the penalised one (Therneau, Grambsch and Pankratz,
2003), since that law's integral is a penalised maximum plus a constant.
"""

import functools

import numpy as np
from scipy import linalg

from frailtyfit.core.arrays import Array

NODES = 8  # of each Gauss rule, which is then good to about 12 digits


@functools.lru_cache(maxsize=1024)
def _gauss_sum(count: int) -> tuple[Array, Array]:
    """Nodes and weights that stand in for a sum over 0, 1, ..., count - 1."""
    if count <= NODES:
        return np.arange(float(count)), np.ones(count)
    k = np.arange(1.0, NODES)
    couplings = k / 2 * np.sqrt((float(count) ** 2 - k**2) / (4 * k**2 - 1))
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(NODES), couplings)
    return nodes + (count - 1) / 2, count * vectors[0] ** 2


def _ladder(count: int) -> tuple[Array, Array]:
    """For `count` tied events: each step's spared share, and its share of the events.

    Only the last events can all but empty the risk set. Before them the terms change smoothly, so
    runs of doubling length are each summed by one Gauss rule, and a million ties take 144 steps.
    """
    later, weights, done = [], [], 0
    while done < count:
        length = min(max(done, NODES), count - done)
        nodes, own = _gauss_sum(length)
        later.append(done + nodes)
        weights.append(own)
        done += length
    return (count - 1 - np.concatenate(later)) / count, np.concatenate(weights) / count


def efron_steps(tied: Array) -> tuple[Array, Array, Array]:
    """For ties of these sizes: each step's tie, its spared share, and its share of the events.

    A fractional size, which fractional counts can give, is rounded up.
    """
    sizes, kind = np.unique(np.ceil(tied * (1 - 1e-14)).astype(int), return_inverse=True)
    spared, shares = zip(*map(_ladder, sizes.tolist()), strict=True)
    lengths = np.array([len(x) for x in spared])
    tie = np.repeat(np.arange(len(tied)), lengths[kind])
    shift = np.cumsum(lengths)[kind] - np.cumsum(lengths[kind])
    step = np.arange(len(tie)) + shift[tie]
    return tie, np.concatenate(spared)[step], np.concatenate(shares)[step]
