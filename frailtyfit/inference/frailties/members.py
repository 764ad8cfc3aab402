"""The distribution of members' own frailties given their clusters' records, under a `MemberLaw`."""

import copy
from dataclasses import replace

import numpy as np
from scipy.optimize import elementwise

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.hazards.base import Values
from frailtyfit.hazards.members import MemberLaw, Members, run_positions
from frailtyfit.inference.frailties.conditional import Factors

FURTHER = -1  # in place of a row: a further member of the cluster, of whom nothing is on record
MOST_EXPOSURE = 300.0  # in logs. Past it, powers of the exposure would overflow.
USUAL_REACH, LONGEST_REACH = 5.0, 690.0  # of a quantile below the mean, in logs


class Roll:
    """The members of some units, numbered unit by unit.

    Args:
        unit, member: Of each row on record.
        asked: The member in question in each unit, or `FURTHER`. None asks of every member.

    Attributes:
        place: Each row's member, in the new numbering.
        focus: The members in question.
        codes: Every member's code in the cohort.
    """

    def __init__(self, unit: Array, member: Array, asked: Array | None) -> None:
        span = max(member.max(), 0 if asked is None else asked.max()) + 2
        keys = unit * span + member + 1
        if asked is not None:
            keys = np.append(keys, np.arange(len(asked)) * span + asked + 1)
        keys, places = np.unique(keys, return_inverse=True)
        self.size, self.place, self.codes = len(keys), places[: len(unit)], keys % span - 1
        self.focus = np.arange(self.size) if asked is None else places[len(unit) :]
        self.starts = np.flatnonzero(np.diff(keys // span, prepend=-1))

    def totals(self, values: Array) -> Array:
        """From draws x rows x 1 to draws x 1 x members."""
        order = np.argsort(self.place, kind="stable")
        present, starts = np.unique(self.place[order], return_index=True)
        totals = np.zeros((len(values), 1, self.size))
        totals[:, 0, present] = np.add.reduceat(values[:, order, 0], starts, axis=1)
        return totals


def _multiplied_out(
    members: Members, factors: Factors | None
) -> tuple[Members, Array, Array, Array]:
    """Plain records whose chances, times weights, add up to those of records with `factors`.

    Returns:
        A copy of each cluster for every way to take one half of each of its factors, the number of
        copies of each cluster, and each copy's sign and log weight.
    """
    count = len(members.starts)
    if factors is None:
        return members, np.ones(count, dtype=int), np.ones(count), np.zeros((1, 1, count))
    sizes = np.bincount(members.cluster[factors.unit], minlength=count)
    order, first = np.argsort(factors.unit, kind="stable"), np.cumsum(sizes) - sizes
    owner = np.repeat(np.arange(count), 2**sizes)
    halves, _ = run_positions(0 * sizes, 2**sizes)
    copies = members.of_clusters(NUMPY, owner)
    signs, log_weights = np.ones(len(owner)), np.zeros((len(members.exposure), 1, len(owner)))
    for turn in range(sizes.max()):
        here = np.flatnonzero(sizes[owner] > turn)
        event, second = order[first[owner[here]] + turn], (halves[here] >> turn) & 1 == 1
        place = copies.starts[here] + factors.unit[event] - members.starts[owner[here]]
        frail, steady = (x[:, None, event, 0] for x in (factors.frail, factors.steady))
        exact = ~factors.interval[event]
        late = second & ~exact
        copies.events[place] += exact & ~second
        copies.exposure[..., place] += np.where(late, frail, 0)
        log_rate = np.log(np.where(second, steady, frail))
        log_weights[..., here] += np.where(exact, log_rate, np.where(late, -steady, 0))
        signs[here] *= 1 - 2 * late
    return copies, 2**sizes, signs, log_weights


class MemberEvidence:
    """What is known of the frailty of each member in `focus`. It answers as `Evidence` does.

    Args:
        factors: Events that are no plain power of frailty, whose `unit` is their member.
    """

    def __init__(
        self, law: MemberLaw, p: Values, members: Members, focus: Array, factors: Factors | None
    ) -> None:
        self.law, self.p, self.count = law, law._floored(p), len(focus)
        self.members, copies, signs, log_weights = _multiplied_out(members, factors)
        clusters = members.cluster[focus]
        self.sizes = copies[clusters]  # how many terms each answer is a sum of
        terms, self.starts = run_positions((np.cumsum(copies) - copies)[clusters], self.sizes)
        self.question = np.repeat(np.arange(len(focus)), self.sizes)
        self.focus = self.members.starts[terms] + (focus - members.starts[clusters])[self.question]
        self.signs, self.log_weights = signs[terms], log_weights[..., terms]

    def parts(self) -> dict[str, "MemberEvidence"]:
        """The same evidence, of each factor of the members' frailties."""
        parts = {}
        for name, law in self.law._parts().items():
            parts[name] = copy.copy(self)
            parts[name].law = law
        return parts

    def _terms(self, more: Array) -> tuple[Array, Array, Array]:
        """The log chance of each record, and its terms' shares in it and log mean frailties."""
        chances, means = self.law._member_survivors(
            self.members, self.focus, more[..., self.question], self.p
        )
        chances = np.fmax(chances + self.log_weights, -1e300)
        top = np.maximum.reduceat(chances, self.starts, axis=-1)
        shares = self.signs * np.exp(chances - top[..., self.question])
        totals = np.add.reduceat(shares, self.starts, axis=-1).clip(1e-300)
        return top + np.log(totals), shares / totals[..., self.question], means

    def after(self, log_more: Array | float = -np.inf) -> tuple[Array, Array]:
        """The log chance of the records and of surviving more, and log mean frailty then.

        `log_more` is draws x members x times, or broadcasts to that.
        """
        more = np.exp(np.minimum(log_more, MOST_EXPOSURE)) + np.zeros((1, self.count, 1))
        chance, shares, log_means = self._terms(more.swapaxes(1, 2))
        mean = np.add.reduceat(shares * np.exp(log_means), self.starts, axis=-1)
        return chance.swapaxes(1, 2), np.log(mean.clip(0)).swapaxes(1, 2)

    def quantiles(self, probabilities: list[float], rows: slice) -> Array:
        """Members x probabilities: quantiles of frailty, averaging its distribution over `rows`."""
        _, shares, log_means = self._terms(np.zeros((1, 1, self.count)))
        means = np.add.reduceat(shares * np.exp(log_means), self.starts, axis=-1)[rows, 0]
        shares, members = shares[rows, 0], self.members
        recruited = None if members.recruited is None else members.recruited[rows]
        distribution = self.law._member_distribution(
            replace(members, exposure=members.exposure[rows], recruited=recruited),
            self.focus,
            {name: x[rows] if np.ndim(x) and len(x) > 1 else x for name, x in self.p.items()},
        )

        def excess(u: Array, question: Array, wanted: Array) -> Array:
            """On this scale a gamma's distribution function is nearly straight in both tails."""
            terms, starts = run_positions(self.starts[question], self.sizes[question])
            each = distribution(np.repeat(np.exp(u), self.sizes[question]), terms)
            chances = np.add.reduceat((shares[:, terms] * each).mean(axis=0), starts)
            return np.log(np.log1p(-chances.clip(1e-300, 1 - 1e-15)) / np.log1p(-wanted))

        grid = np.broadcast_arrays(np.arange(self.count)[:, None], probabilities)
        question, wanted = (x.ravel() for x in grid)
        centre = np.log(means.mean(axis=0))[question]
        middle = centre - USUAL_REACH
        usual = excess(middle, question, wanted) < 0
        highest = centre - np.log1p(-wanted) + 0.01  # by Markov's inequality
        ends = np.where(usual, middle, centre - LONGEST_REACH), np.where(usual, highest, middle)
        root = elementwise.find_root(
            excess, ends, args=(question, wanted), tolerances={"xatol": 1e-4, "fatol": 1e-5}
        )
        # No root is bracketed only where the quantile is too small to be written.
        return np.where(root.success, np.exp(root.x), 0.0).reshape(self.count, -1)
