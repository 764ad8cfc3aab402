"""The expected events of someone who stays alive, when each event restarts the hazard's clock.

Anyone with an event by time t had a last one, at some time u, and then none until t. So if dM(u) is
the expected number of events at u and S(t | u) the chance of no more, the integral of S dM is the
chance of any event by t. That is solved for M a cell at a time, with events spread evenly within a
cell, which holds up even where a cell has many of them. Weighing each event by its number gives the
same equation with M in place of that chance, and so the second moment.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.interpolation import lagrange

RARE = 9.0  # below exp(-RARE) expected events, they are proportional to the hazard


def _solved(
    cumulative: Callable[[Array], Array], edges: Array, factor: Array, levels: Array, exact: bool
) -> Array:
    """The two moments' parts, as 2 x draws x levels x cells."""
    widths, (draws, count) = np.diff(edges), factor.shape
    # The wait since an event in the same cell can be any fraction of it, so these go by its logit.
    fractions = special.expit(np.arange(-20, 13, 0.4 if exact else 1.3))
    weights = fractions * (1 - fractions) / (fractions @ (1 - fractions))
    within, shares = special.roots_sh_legendre(3 if exact else 2)  # an earlier cell's events
    sources = np.append(edges[0], edges[:-1, None] + widths[:, None] * within)
    reached, lived = np.zeros((2, draws, len(sources)))
    found, total = np.zeros((2, *levels.shape, count)), np.zeros(levels.shape)
    for i in range(count):
        known, ratio = 1 + len(within) * (i + 1), factor[:, i, None]
        waits = cumulative(np.append(edges[i + 1] - sources[:known], widths[i] * fractions))
        lived[:, :known] += ratio * (waits[:, :known] - reached[:, :known])
        reached[:, :known] = waits[:, :known]
        free = np.exp(-levels[..., None] * lived[:, None, 1 : known - len(within)])
        earlier = (found[..., :i] * (free.reshape(*levels.shape, i, len(within)) @ shares)).sum(
            axis=-1
        )
        own = np.exp(-levels[..., None] * (ratio * waits[:, known:])[:, None]) @ weights
        own = np.maximum(own, fractions[0])
        found[0, ..., i] = (-np.expm1(-levels * lived[:, :1]) - earlier[0]) / own
        total += found[0, ..., i]
        found[1, ..., i] = (total - earlier[1]) / own
    return found


def renewals(
    cumulative: Callable[[Array], Array], edges: Array, factor: Array, log_level: Array, exact: bool
) -> tuple[Array, Array]:
    """In each cell, the rise in the mean number of events and in the mean of its square.

    Args:
        cumulative: From times since an event to the baseline's cumulative hazard: draws x times.
        edges: Of the cells. The clock starts at the first.
        factor: What multiplies everyone's hazard in each cell, at most 1: draws x cells.
        log_level: The log of what multiplies each person's: draws x people.

    Returns:
        Two arrays of draws x people x cells, read from a table by level.
    """
    size = 72 if exact else 16
    rare = -RARE - np.log(cumulative(edges[-1:] - edges[0]) + 1e-200)
    low = np.maximum(log_level.min(axis=1, keepdims=True), rare)
    spacing = np.maximum(log_level.max(axis=1, keepdims=True) - low, 0.1) / (size - 1)
    tables = _solved(cumulative, edges, factor, np.exp(low + spacing * np.arange(size)), exact)
    first, weights = lagrange(np.maximum(log_level - low, 0) / spacing, size, 4)
    reading = np.zeros((*log_level.shape, size))
    for k, weight in enumerate(weights):
        np.put_along_axis(reading, first[..., None] + k, weight[..., None], axis=-1)
    totals = np.maximum(tables.sum(axis=-1, keepdims=True), 1e-300)
    below = np.minimum(log_level - low, 0)[..., None]
    events, numbered = np.exp(reading @ np.log(totals) + below) * (reading @ (tables / totals))
    return events, 2 * numbered - events
