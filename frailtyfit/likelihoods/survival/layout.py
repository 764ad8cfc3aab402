"""Sorting a cohort's rows into blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.columns import Columns
from frailtyfit.likelihoods.survival.contributions import Bands, Block, Clusters, Singles
from frailtyfit.likelihoods.survival.member_blocks import MemberClusters
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.products import NODES, Product

# A product is multiplied out while it has at most this many factors, and its alternating terms
# are expected to cancel by at most this ratio; the second pair holds for laws with no density.
SHORT, MILD = 5, 1e6
LONGEST, WORST = 10, 1e9
MANY_EVENTS = (16, 256)  # in one cluster: the limits of the kinds that are kept apart
MANY_CLUSTERS = 2000  # of members: enough that those with no event repay a block of their own
STRATA_TOGETHER = 4  # in one block


def blocks(source: CohortLikelihood, size: float, step: int = 1) -> list[Block]:
    """Blocks of about `size` rows, made of every `step`-th unit."""
    cohort = source.data
    if cohort.kind == "exposures":
        used = cohort.exposure > 0  # the others have no deaths, and a likelihood of exactly 1
        kinds = _within_strata(np.where(used, np.isinf(cohort.upper), -1), cohort.strata, size)
        return [Bands(source, np.arange(len(used))[rows]) for rows in _runs(kinds, size, step)]
    if cohort.cluster is not None and source.structure.latent:
        return list(_clusters(source, size, step))
    # With nothing hidden to select, an interval that opens late is the same as late entry.
    entry = cohort._opening
    kinds = (
        np.zeros(len(cohort.lower), dtype=np.int8) if entry is None else (entry > 0).view(np.int8)
    )
    if cohort.kind == "intervals":
        unbegun = cohort.lower == 0
        kinds = kinds + 2 * (cohort.event & (cohort.lower < cohort.upper)) + 4 * unbegun
        kinds[unbegun & ~cohort.event] = -1
    kinds = _within_strata(kinds, cohort.strata, size)
    return [Singles(source, rows, entry) for rows in _runs(kinds, size, step)]


def _within_strata(kinds: Array, strata: Array | None, size: float) -> Array:
    """Kinds that also keep many strata apart, since work grows as a block's parameters squared."""
    if strata is None or strata.max() < 2 * STRATA_TOGETHER or size == np.inf:
        return kinds
    return np.where(kinds < 0, -1, kinds + (int(kinds.max()) + 1) * (strata // STRATA_TOGETHER))


def _runs(kinds: Array, size: float, step: int) -> Iterator[Any]:
    """Evenly sized sets of positions, each of one kind. Kind -1 is left out."""
    if step == 1 and kinds.min() == kinds.max() >= 0:  # slices need no copy of the design
        edges = np.linspace(0, len(kinds), max(round(len(kinds) / size), 1) + 1).astype(int)
        yield from map(slice, edges[:-1].tolist(), edges[1:].tolist())
        return
    kinds = kinds[::step]
    for kind in np.flatnonzero(np.bincount(kinds[kinds >= 0])):
        rows = np.flatnonzero(kinds == kind) * step
        yield from np.array_split(rows, max(round(len(rows) / size), 1))


def _in_order(source: CohortLikelihood, cluster: Array) -> bool:
    return source.data.start is None and bool((cluster[1:] >= cluster[:-1]).all())


def cluster_order(source: CohortLikelihood, cluster: Array) -> Array:
    """The rows grouped by cluster, each cluster's earliest interval first."""
    start = source.data.start
    if _in_order(source, cluster):
        return np.arange(len(cluster))
    return np.argsort(cluster, kind="stable") if start is None else np.lexsort((start, cluster))


def _clusters(source: CohortLikelihood, size: float, step: int) -> Iterator[Block]:
    cohort = source.data
    cluster, counts = cohort.cluster, 1 if cohort.counts is None else cohort.counts.astype(int)
    interval = cohort.event & (cohort.lower < cohort.upper)
    steady = not all(term.frail for term in source.structure.terms)
    awkward = cohort.event if steady else interval
    awkward = awkward if cohort.counts is None else awkward & (counts > 0)
    work = sizes = np.bincount(cluster)
    factors, expand = np.zeros_like(sizes), np.zeros(len(sizes), dtype=bool)
    _check_shares(source)

    # Work grows with the most events in any of a block's clusters, so like goes with like.
    kinds = np.zeros_like(sizes)
    if awkward.any():
        factors = np.bincount(cluster, awkward * counts).astype(int)
        expand = _expandable(source, interval, counts, factors)
        kinds += (factors > 0) * (1 + expand)
        work = sizes + factors * np.where(expand, 1 << np.minimum(factors, LONGEST), NODES)
    if source.membership is None and (cohort.counts is not None or sizes.max() >= MANY_EVENTS[0]):
        events = np.bincount(cluster, cohort.event * counts)
        kinds += 3 * np.searchsorted(MANY_EVENTS, events, side="right")
    first = np.cumsum(sizes) - sizes
    order = None if _in_order(source, cluster) else cluster_order(source, cluster)
    block = Clusters
    if source.membership is not None:
        block, order = MemberClusters, np.lexsort((source.membership.member, cluster))
        if len(sizes) >= MANY_CLUSTERS:
            kinds = 2 * kinds + (np.bincount(cluster, cohort.event) > 0)
    if cohort.strata is not None:
        kinds = _within_strata(kinds, cohort.strata[first if order is None else order[first]], size)
    kinds = kinds[::step]
    for kind in np.flatnonzero(np.bincount(kinds)):
        alike = np.flatnonzero(kinds == kind) * step
        for members in _batches(alike, work[alike], size):
            lengths = sizes[members]
            starts = np.cumsum(lengths) - lengths
            index = np.repeat(first[members] - starts, lengths) + np.arange(lengths.sum())
            index = index if order is None else order[index]
            product = None
            if factors[members[0]]:
                repeated = np.repeat(index, (awkward * counts)[index])
                product = Product(source, awkward, repeated, factors[members], expand[members[0]])
            yield block(source, index, starts, product)


def _batches(members: Array, work: Array, size: float) -> list[Array]:
    """Consecutive members, in batches whose `work` is about `size` and about equal."""
    done = np.cumsum(work)
    limits = np.linspace(0, done[-1], max(round(done[-1] / size), 1) + 1)[1:-1]
    batches = np.split(members, np.searchsorted(done, limits, side="right"))
    return [batch for batch in batches if len(batch)]


def _expandable(
    source: CohortLikelihood, interval: Array, counts: Array | int, factors: Array
) -> Array:
    """Which clusters' products to multiply out. Refuses those that no method can integrate."""
    cohort, structure = source.data, source.structure
    chance = np.where(interval, (cohort.upper - cohort.lower) * source.map.time.rate, np.inf)
    cancellation = np.bincount(cohort.cluster, counts * np.log1p(2 / chance))
    for law in (group.law for group in structure.groups if group.law.continuous):
        if law._has_kernel and source.membership is None:
            continue
        beyond = (factors > LONGEST) | (cancellation > np.log(WORST))
        Columns(cohort._named_table).refuse(
            beyond[cohort.cluster],
            cohort.columns["cluster"],
            f"has clusters with too many events for {type(law).__name__} frailty to integrate "
            "accurately, given interval censoring or a background hazard",
            "Use Gamma, InverseGaussian, LogNormalFrailty or Discrete, which have no such limit.",
        )
        return factors > 0
    return (factors <= SHORT) & (cancellation < np.log(MILD))


def _check_shares(source: CohortLikelihood) -> None:
    if "share" not in source.scaled:
        return
    cohort, columns = source.data, source.scaled["share"]
    example = np.zeros(cohort.cluster.max() + 1, dtype=int)
    example[cohort.cluster] = np.arange(len(cohort.cluster))
    varies = (columns != columns[:, example[cohort.cluster]]).any(axis=1)
    if varies.any():
        raise InputError(
            f"{source.designs['share'].names[varies.argmax()]!r} in share_formula varies within a "
            "cluster, whose members share one group. Use covariates of the whole cluster."
        )
