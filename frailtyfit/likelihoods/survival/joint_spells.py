"""A cohort of repeated events and deaths, as each person's stretches of time on the two clocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.people import earliest, overlapping

MUCH_UNSEEN = 0.05  # the share of follow-up in gaps past which their meaning matters


def joint_cohort(cohort: Cohort) -> Cohort:
    """The cohort, if a `JointFrailty` can read it, with each person's late entry written out.

    Whoever is first seen after time 0 had to be alive then, whether or not `entry` says so.
    """
    if cohort.terminal is None:
        raise InputError(
            "JointFrailty needs the column that marks deaths: Cohort(table, time=..., start=..., "
            "event=..., terminal=..., id=...). Without deaths, use Frailty."
        )
    if cohort.cause is not None:
        raise InputError(
            "JointFrailty has one kind of repeated event. Leave out cause=, or use Frailty with a "
            "baseline for each cause."
        )
    columns, role = Columns(cohort._named_table), "cluster" if cohort.id is None else "id"
    person, name = cohort.cluster if cohort.id is None else cohort.id, cohort.columns[role]
    assert person is not None  # as a cohort with deaths names its people
    shared = cohort.cluster is not None and cohort.cluster.max() != person.max()
    if shared or cohort.subcluster is not None:
        raise InputError(
            f"A JointFrailty's frailty belongs to one person, so it cannot be shared within "
            f"{cohort.columns['cluster']!r}. Name the person with id=, and pass that column as "
            "strata= or as a covariate."
        )
    if cohort.counts is not None:
        remedy = "Each person has a frailty of their own, so give each their own rows."
        columns.refuse(cohort.counts != 1, cohort.columns["counts"], "repeats rows", remedy)
    columns.refuse(
        overlapping(person, cohort._opens, cohort.lower),
        name,
        "has intervals that overlap",
        "Give each person's rows in turn on one clock, with start= and time=. For the time since "
        'the last event, keep that layout and give the model clock="gap".',
    )
    first = earliest(person, cohort._opens)
    entry = first if cohort.entry is None and first.any() else cohort.entry
    levels = cohort._levels | {"cluster": cohort._levels[role]}
    roles = cohort.columns | {"cluster": name}
    start = cohort._opens.copy()
    return cohort._changed(entry=entry, start=start, cluster=person, _levels=levels, columns=roles)


@dataclass(frozen=True)
class JointSpells:
    """Some people's rows, each person's in turn and in order of time.

    Attributes:
        index: The rows' positions in the cohort.
        starts: Where each person's rows begin.
        opens, closes: When a row is at risk of the event, on the cohort's clock.
        origin: When the event's own clock read 0.
        since, until: The stretch of life that a row's covariates hold for. It runs from time 0 on a
            person's first row, and across any gap to their next.
        entry: On a person's first row, the time that they had to survive to be seen; otherwise 0.
    """

    index: Array
    starts: Array
    opens: Array
    closes: Array
    origin: Array
    since: Array
    until: Array
    entry: Array
    event: Array
    died: Array

    @classmethod
    def of(cls, cohort: Cohort, clock: str) -> Self:
        """Those of everyone in a `joint_cohort`, in the order of its clusters."""
        assert cohort.cluster is not None and cohort.terminal is not None
        index = np.lexsort((cohort._opens, cohort.cluster))
        opens, closes, event = cohort._opens[index], cohort.lower[index], cohort.event[index]
        first = np.diff(cohort.cluster[index], prepend=-1) > 0
        entry = np.zeros(len(index)) if cohort.entry is None else cohort.entry[index]
        origin = np.zeros(len(index))
        if clock == "gap":
            restarts = np.where(first | np.roll(event, 1), np.arange(len(index)), 0)
            origin = np.where(first, entry, np.roll(closes, 1))[np.maximum.accumulate(restarts)]
        until = np.where(np.roll(first, -1), closes, np.roll(opens, -1))
        lived = opens * ~first, until, entry * first
        starts = np.flatnonzero(first)
        return cls(index, starts, opens, closes, origin, *lived, event, cohort.terminal[index])

    @property
    def sizes(self) -> Array:
        """How many rows each person has."""
        return np.diff(self.starts, append=len(self.index))

    @property
    def last(self) -> Array:
        """Each person's last row."""
        return self.starts + self.sizes - 1

    @property
    def person(self) -> Array:
        """Each row's position among the people."""
        return np.repeat(np.arange(len(self.starts)), self.sizes)

    def of_people(self, people: Array) -> Self:
        """The rows of the people at these positions."""
        sizes = self.sizes[people]
        starts = np.cumsum(sizes) - sizes
        rows = np.repeat(self.starts[people] - starts, sizes) + np.arange(sizes.sum())
        own = {name: x[rows] for name, x in vars(self).items() if name != "starts"}
        return type(self)(starts=starts, **own)

    def cautions(self, clock: str) -> Iterator[Warning]:
        """What the fit had to assume about time that the rows do not cover."""
        unseen = (self.until - self.closes).sum() / (self.until - self.opens).sum()
        if unseen > MUCH_UNSEEN:
            yield DataWarning(
                f"Gaps between a person's rows make up {unseen:.0%} of follow-up. The fit takes "
                "people to be at risk of death in them, though not of the event. If a death in a "
                "gap would have gone unrecorded, mortality is understated: end each person's "
                "follow-up at their first gap."
            )
        if clock == "gap" and self.entry.any():
            yield DataWarning(
                "People enter late, and the gap clock is taken to start at each one's entry, as it "
                "does if they enter at an event. If the time since their last event is unknown, "
                'use clock="calendar".'
            )
