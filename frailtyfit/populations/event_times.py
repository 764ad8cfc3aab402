"""Drawing people's hidden traits and their times of death."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.hazards.members import MemberLaw, Members
from frailtyfit.populations.population import Population, log_total
from frailtyfit.populations.structure import Term

EARLIEST, LATEST = 1e-100, 1e100
# People are rows of a column: arrays are n x 1, or broadcast to 1 x n x 1.
TermCurve = Callable[[int, Term, Array], Array]


def _flat(x: object, size: int) -> Array:
    return np.broadcast_to(x, (1, size, 1)).ravel()  # type: ignore[call-overload]


def pick_one(rng: np.random.Generator, log_weights: Array) -> Array:
    """A position along the first axis for each column, with these log odds."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=0)


def hidden_traits(
    rng: np.random.Generator,
    population: Population,
    log_shares: Sequence[Array],
    cluster: Array,
    entry: Array,
) -> tuple[Array, Array]:
    """Each person's group and frailty, shared by a cluster all of whom survived to `entry`."""
    size, groups = len(cluster), population.structure.groups
    first = np.unique(cluster, return_index=True)[1]
    odds, exposures, laws = [], [], []
    for group, share in zip(groups, log_shares, strict=True):
        lived = {True: np.zeros(len(first)), False: np.zeros(len(first))}
        for term in group.terms if entry.any() else ():
            cumulative = np.exp(
                population.log_cumulative(term, np.maximum(entry, EARLIEST)[:, None])
            )
            lived[term.frail] += np.bincount(cluster, _flat(cumulative, size) * (entry > 0))
        p = {name: float(np.ravel(x)[0]) for name, x in population.law_values(group).items()}
        survived = (
            group.law.log_laplace(NUMPY, np.log(lived[True] + 1e-300), p) if entry.any() else 0
        )
        odds.append(_flat(share, size)[first] + survived - lived[False])
        exposures.append(lived[True])
        laws.append(p)
    member, frailty = pick_one(rng, np.array(odds)), np.ones(len(first))
    for j, group in enumerate(groups):
        chosen = member == j
        frailty[chosen] = group.law._sample_survivors(rng, exposures[j][chosen], laws[j])
    return member[cluster], frailty[cluster]


def member_frailties(
    rng: np.random.Generator,
    population: Population,
    cluster: Array,
    member: Array,
    kinds: Array,
    entry: Array,
    recruited: Array | None = None,
) -> Array:
    """Each row's frailty under a `MemberLaw`, whose codes for `cluster` and `member` have no gaps.

    Args:
        kinds: Each cluster's position among the law's kinds.
        entry: The time that a row had to survive for its whole cluster to be seen.
        recruited: The time that it had to survive for its own member to be seen.
    """
    (group,) = population.structure.groups
    _, first, place = np.unique(
        cluster * (member.max() + 1) + member, return_index=True, return_inverse=True
    )

    def exposure(t: Array) -> Array:
        times = np.maximum(t, EARLIEST)[:, None]
        log_s = log_total(group, True, lambda term: population.log_cumulative(term, times))
        return np.bincount(place, np.where(t > 0, np.exp(_flat(log_s, len(t))), 0))

    members = Members(
        np.flatnonzero(np.diff(cluster[first], prepend=-1)),
        kinds,
        np.zeros(len(first), dtype=int),
        exposure(entry),
        None if recruited is None else exposure(recruited),
    )
    p = {name: float(np.ravel(x)[0]) for name, x in population.law_values(group).items()}
    return cast(MemberLaw, group.law)._sample_members(rng, members, p)[place]


class EventTimes:
    """People with known groups and frailties, whose hazard terms two functions give."""

    def __init__(
        self,
        population: Population,
        member: Array,
        frailty: Array,
        log_cumulative: TermCurve | None = None,
        log_hazard: TermCurve | None = None,
    ) -> None:
        self.structure, self.member, self.log_frailty = (
            population.structure,
            member,
            np.log(frailty),
        )
        self.log_cumulative = log_cumulative or (
            lambda j, term, t: population.log_cumulative(term, t)
        )
        self.log_hazard = log_hazard or (lambda j, term, t: population.log_hazard(term, t))

    def by_cause(self, curve: TermCurve, t: Array) -> Array:
        """Each person's hazard, or cumulative hazard, from each of the structure's labels."""
        total = np.zeros((len(self.structure.labels), len(t)))
        for j, group in enumerate(self.structure.groups):
            for term in group.terms:
                log = _flat(curve(j, term, np.maximum(t, EARLIEST)[:, None]), len(t))
                value = np.fmax(np.exp(log + self.log_frailty if term.frail else log), 0)
                total[self.structure.labels.index(term.label)] += np.where(
                    (self.member == j) & (t > 0), value, 0
                )
        return total

    def cumulative(self, t: Array) -> Array:
        return self.by_cause(self.log_cumulative, t).sum(axis=0)

    def hazards(self, t: Array) -> Array:
        return self.by_cause(self.log_hazard, t)

    def next_event(self, rng: np.random.Generator, after: Array) -> tuple[Array, Array]:
        """The time of each person's first event `after` a time (inf if never), and its label."""
        goal = self.cumulative(after) + rng.exponential(size=len(after))
        low, high = np.log(np.maximum(after, EARLIEST)), np.full(len(after), np.log(LATEST))
        never = self.cumulative(np.exp(high)) < goal
        for _ in range(52):
            middle = (low + high) / 2
            reached = self.cumulative(np.exp(middle)) >= goal
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        time = np.maximum(np.exp(high), np.nextafter(after, np.inf))
        label = np.zeros(len(time), dtype=int)
        if len(self.structure.labels) > 1:
            label = pick_one(rng, np.log(self.hazards(time)))
        return np.where(never, np.inf, time), label
