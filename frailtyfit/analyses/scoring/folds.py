"""The split of a cohort into folds, which keeps each cluster and person whole."""

import contextlib

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort

MOST_PEOPLE = 10_000_000  # that counts may stand for
MOST_COLUMNS = 20  # that put units with the same outcomes in order


def with_separable_rows(cohort: Cohort) -> Cohort:
    """The same people, such that each row belongs to one cluster or to one known person."""
    if cohort.cluster is not None:
        return cohort
    if cohort._people_guessed:
        raise InputError(
            "Some rows go on from others, but the cohort does not say whose they are, so a fold "
            "could split a person. Name the person with id=."
        )
    if cohort.counts is None:
        return cohort
    if (cohort.counts % 1).any() or cohort.n > MOST_PEOPLE:
        raise InputError(
            f"To be shared among folds, the counts in {cohort.columns['counts']!r} must be whole "
            f"numbers that total at most {MOST_PEOPLE:,}. For sampling weights, use weights=."
        )
    people = cohort._subset(np.arange(len(cohort)).repeat(cohort.counts.astype(int)))
    columns = {role: name for role, name in cohort.columns.items() if role != "counts"}
    return people._changed(counts=None, columns=columns, id=None)


def units_of(cohort: Cohort) -> Array:
    """Each row's cluster, or without clusters the row itself."""
    return np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster


def _alike_together(cohort: Cohort) -> Array:
    """The units in order of stratum, events and time, whatever the order or labels of the rows."""
    units, counts = units_of(cohort), 1 if cohort.counts is None else cohort.counts

    def highest(values: Array | pd.Series) -> Array:
        result = np.full(units.max() + 1, -1)
        np.maximum.at(result, units, pd.factorize(values, sort=True)[0])
        return result

    events = cohort.event * counts
    ends = np.unique(cohort.upper, return_inverse=True)[1]
    keys = [] if cohort.strata is None else [highest(cohort.strata)]
    keys += [np.bincount(units, events), highest(cohort.lower), np.bincount(units, events * ends)]
    keys += [highest(x) for x in (-cohort._opens, cohort.weights, cohort.cause) if x is not None]
    others = [name for name in cohort.table if name not in cohort.columns.values()]
    for name in others[:MOST_COLUMNS]:
        with contextlib.suppress(TypeError, NotImplementedError):  # its values have no order
            keys.append(highest(cohort.table[name]))
    return np.lexsort(keys[::-1])


def folds_of(cohort: Cohort, count: int, rng: np.random.Generator) -> Array:
    """Each row's fold. Each run of `count` similar units is dealt out at random, one to a fold."""
    order = _alike_together(cohort)
    if count > len(order):
        what = "people" if cohort.cluster is None or not cohort._clustered else "clusters"
        raise InputError(f"There are only {len(order):,} {what} to share among {count:,} folds.")
    hands = rng.permuted(np.tile(np.arange(count), (-(-len(order) // count), 1)), axis=1)
    fold = np.empty(len(order), dtype=int)
    fold[order] = hands.ravel()[: len(order)]
    return fold[units_of(cohort)]
