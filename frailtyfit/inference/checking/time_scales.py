"""The functions of time along which a hazard ratio is tested for a trend."""

from collections.abc import Callable

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import unknown
from frailtyfit.data.cohort import Cohort


def _tally(cohort: Cohort) -> tuple[Array, Array, Array, Array]:
    """The distinct times, and at each the numbers of rows that end, have an event, and open."""
    times, place = np.unique(np.append(cohort.lower, cohort._opens), return_inverse=True)
    ends, opens = np.split(place, 2)
    counts = np.ones(len(cohort)) if cohort.counts is None else cohort.counts
    pairs = (ends, counts), (ends, counts * cohort.event), (opens, counts)
    ending, events, opening = (np.bincount(at, x, len(times)) for at, x in pairs)
    return times, ending, events, opening


def _kaplan_meier(cohort: Cohort, t: Array) -> Array:
    """One minus the whole cohort's survival just before each time."""
    times, ending, events, opening = _tally(cohort)
    at_risk = np.cumsum((ending - opening)[::-1])[::-1]
    chance = np.divide(events, at_risk, out=np.zeros(len(times)), where=events > 0)
    # Under late entry the first few can all die, which must not flatten the rest of the scale.
    surviving = np.where(chance > 1 - 1e-9, np.exp(-1), 1 - chance)
    return 1 - np.append(1, np.cumprod(surviving))[np.searchsorted(times, t)]


def _rank(cohort: Cohort, t: Array) -> Array:
    """The rank among events and censorings. A split of follow-up is neither."""
    times, ending, events, opening = _tally(cohort)
    if cohort.start is not None:
        ending = np.maximum(ending - opening, events)
    return (np.cumsum(ending) - (ending - 1) / 2)[np.searchsorted(times, t)]


TIME_SCALES: dict[str, Callable[[Cohort, Array], Array]] = {
    "km": _kaplan_meier,
    "rank": _rank,
    "log": lambda _, t: np.log(t),
    "identity": lambda _, t: t,
}


def checked_transform(transform: object) -> str:
    if not isinstance(transform, str) or transform not in TIME_SCALES:
        raise unknown("transform", transform, TIME_SCALES)
    return transform
