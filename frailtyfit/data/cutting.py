"""A cohort as it would have stood had follow-up stopped at some time on its clock."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.people import earliest, overlapping


def openings(cohort: Cohort) -> Array:
    """When each row comes under observation."""
    if cohort.kind == "exposures":
        return cohort.lower
    return cohort._opens


def lifetimes(cohort: Cohort) -> Array:
    """A code shared by the rows that follow one another in one lifetime."""
    if cohort.start is None:
        return np.arange(len(cohort))
    person = cohort.person
    if cohort.strata is None or not overlapping(person, cohort.start, cohort.lower).any():
        return person
    # A person is at risk in several strata at once, so each has a lifetime of its own.
    return np.unique(person * (cohort.strata.max() + 1) + cohort.strata, return_inverse=True)[1]


def straddling(cohort: Cohort, cut: float) -> Array:
    """The rows whose event may lie on either side of the cut."""
    return cohort.event & (cohort.lower < cut) & (cohort.upper > cut)


def _selecting_later(cohort: Cohort, kept: Array) -> Array:
    """Later entrants whose survival until then is why a cluster that is kept was seen at all."""
    if cohort.cluster is None or cohort._personal:
        return np.zeros(len(cohort), dtype=bool)
    return ~kept & (cohort._selecting > 0) & np.isin(cohort.cluster, cohort.cluster[kept])


def cut_at(cohort: Cohort, cut: float, ended: Array | None = None) -> Cohort:
    """The follow-up until `cut`. Whoever is still at risk is censored there.

    Rows that open later are left out, as are bands of age that end later.

    Args:
        ended: Which of the `straddling` rows had their event by the cut. By default none did.
    """
    if cohort.kind == "exposures":
        return cohort._subset(cohort.upper <= cut)
    opens = openings(cohort)
    event = cohort.event & (cohort.upper <= cut)
    if ended is not None:
        event = event | ended
    lived = np.where(cohort.event & ~event, cut, np.minimum(cohort.lower, cut))
    changes = {
        "event": event,
        "lower": np.maximum(lived, opens),
        "upper": np.where(event, np.minimum(cohort.upper, cut), np.inf),
        "cause": None if cohort.cause is None else np.where(event, cohort.cause, -1),
    }
    kept = opens < cut
    return cohort._changed(**changes)._subset(kept | _selecting_later(cohort, kept))


def held_at(cohort: Cohort, cut: float, columns: Sequence[str]) -> tuple[Cohort, list[str]]:
    """The whole cohort, with these columns and its strata kept as they last were before `cut`.

    Those who enter later keep their first values. Also returns the columns that this changed.
    """
    if cohort.start is None:
        return cohort, []
    life, opens = lifetimes(cohort), cohort.start
    known = (opens < cut) | (opens == earliest(life, opens))
    order = np.lexsort((opens, life))
    source = np.empty(len(cohort), dtype=int)
    source[order] = order[np.maximum.accumulate(np.arange(len(order)) * known[order])]
    table, changed = cohort.table.copy(deep=False), []
    for name in dict.fromkeys([*columns, *cohort._strata_columns]):
        codes = pd.factorize(table[name])[0]
        if (codes != codes[source]).any():
            table[name] = table[name].array.take(source)
            changed.append(name)
    strata = None if cohort.strata is None else cohort.strata[source]
    return cohort._changed(table=table, strata=strata)._subset(slice(None)), changed
