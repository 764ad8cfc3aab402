"""What a cohort's rows say of its people: who they are, and what their entry selects."""

import functools

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.data.people import chained_people, continued_rows, earliest, first_rows, overlapping


class FollowUp:
    """The part of a `Cohort` that knows whose rows are whose. `Cohort` describes the attributes."""

    truncation: str | None
    lower: Array
    event: Array
    entry: Array | None
    start: Array | None
    counts: Array | None
    weights: Array | None
    id: Array | None
    cluster: Array | None
    subcluster: Array | None

    def __len__(self) -> int:
        return len(self.lower)

    @functools.cached_property
    def person(self) -> Array:
        """A code for each row's person.

        Without `id`, each row is a person unless there is a `start`. Then a cluster is one person
        if no cluster's intervals overlap, and otherwise rows that meet end to start are joined.
        Where there are subclusters, they take the place of clusters in this.
        """
        if self.id is not None:
            return self.id
        if self.start is None or not self.start.any():
            return np.arange(len(self))
        finest = self._finest_cluster
        if finest is not None and not overlapping(finest, self.start, self.lower).any():
            return finest
        group = np.zeros(len(self), dtype=int) if finest is None else finest
        return chained_people(continued_rows(group, self.start, self.lower, self.event))

    @property
    def _finest_cluster(self) -> Array | None:
        return self.cluster if self.subcluster is None else self.subcluster

    @property
    def _people_guessed(self) -> bool:
        """Whether rows were joined into people only because they meet end to start."""
        named = self.id is not None or self.person is self._finest_cluster
        return not named and bool(self.person.max() + 1 < len(self))

    @property
    def _opening(self) -> Array | None:
        """When each row comes under observation; None if all are followed from time 0."""
        return self.entry if self.start is None else self.start

    @property
    def _opens(self) -> Array:
        """The same, with those zeros written out."""
        return np.zeros(len(self)) if self._opening is None else self._opening

    def _entrants(self) -> tuple[Array, Array]:
        """Each person's first row, and its weight. Rows that open together share the person."""
        rows, weights = np.arange(len(self)), np.ones(len(self))
        if self.id is not None or self.start is not None:
            person, opening = self.person, self._opening
            rows = rows if opening is None else np.flatnonzero(opening == earliest(person, opening))
            weights = 1 / np.bincount(person[rows])[person[rows]]
        for factor in (self.counts, self.weights):
            weights = weights if factor is None else weights * factor[rows]
        return rows, weights

    def _cluster_sizes(self) -> Array:
        """For each row, how many people are in its cluster. Without clusters, each is alone."""
        if self.cluster is None:
            return np.ones(len(self))
        rows, _ = self._entrants()
        counts = None if self.counts is None else self.counts[rows]
        return np.bincount(self.cluster[rows], counts)[self.cluster]

    @functools.cached_property
    def _personal(self) -> bool:
        """Whether no two people share a frailty."""
        if self.cluster is None:
            return True
        return bool(self.person.max() == self.cluster.max())

    @functools.cached_property
    def _one_lifetime(self) -> bool:
        """Whether each frailty is seen in one lifetime only, however that is split into rows."""
        if self.cluster is None:
            return True
        counts = 1 if self.counts is None else self.counts
        single = np.bincount(self.cluster, self.event * counts).max() <= 1
        in_turn = self.start is not None or self.cluster.max() + 1 == len(self)
        return bool(self._personal and single and in_turn)

    @functools.cached_property
    def _selecting(self) -> Array:
        """How many times each row's survival to its entry counts as evidence of its frailty."""
        named = self.id is not None or self.start is not None
        if self.entry is None or (
            self.truncation == "person"
            and self.cluster is not None
            and not (named and self._personal)
        ):
            return np.zeros(len(self))
        # Without clusters a repeated row is other people, who have frailties of their own.
        shared = self.counts is not None and self.cluster is not None
        counts = self.counts if self.counts is not None and shared else np.ones(len(self))
        if self.start is None:
            return counts
        return first_rows(self.person, self.start) * (1.0 if self._personal else counts)
