"""Spans as chains of the recursion's steps, and chains arranged in batches for the filter."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.likelihoods.dynamics.recursion import Kind
from frailtyfit.likelihoods.dynamics.tracing import LANES


@dataclass(frozen=True)
class FilterSteps:
    """Steps in order. A chain of them needs nothing from those before it.

    Attributes:
        opens: Whether a step begins a chain: it is an opening, or the factors are known.
        length: In the discrete form the hazard is averaged over this, and suffered for `lived`.
        moves: In the discrete form, 1 if the dynamics act at its end.
        before: The known factors, or for an opening their mean among those first seen at `start`.
        after: The measurements at the end, NaN where there are none.
        cause: That of a death.
    """

    person: Array
    kind: Array
    opens: Array
    start: Array
    length: Array
    lived: Array
    moves: Array
    before: Array
    after: Array
    cause: Array

    def __len__(self) -> int:
        return len(self.person)

    def take(self, rows: Array) -> Self:
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @classmethod
    def of(
        cls, spans: Spans, expected: Array, step: float | None, exact: bool, latent: bool
    ) -> Self:
        """The steps of the likelihood.

        Args:
            expected: The first visits' mean at the start of each span.
            step: The discrete form's step, or None for continuous time.
            exact: Whether the discrete form counts deaths at their time.
            latent: Whether even a complete visit leaves the state unknown.
        """
        dead, known = spans.cause >= 0, ~np.isnan(spans.before).any(axis=1) & (not latent)
        count, length, share = np.ones(len(spans), dtype=int), spans.length, np.ones(len(spans))
        if step is not None:
            count, length, share = spans.steps(step)
        # A death at an unknown time takes the place of its step.
        within = dead & (step is not None and not exact)
        passages, opening = count - within, spans.first & ~known
        span, place = _repeated(opening + passages + dead)
        heads, place = place == 0, place - opening[span]
        kind = np.select(
            [place < 0, place < passages[span]], [Kind.OPENING, Kind.PASSAGE], Kind.DEATH
        )
        closing, opened = place == count[span] - 1, (kind == Kind.OPENING)[:, None]
        elapsed = np.clip(place, 0, count[span] - (step is not None))
        after = np.where(closing[:, None], spans.after[span], np.nan)
        return cls(
            person=spans.person[span],
            kind=kind,
            opens=heads & (known | spans.first)[span],
            start=spans.start[span] + elapsed * length[span],
            length=length[span],
            lived=length[span] * np.where(closing, share[span], 1.0),
            moves=1.0 - (closing & spans.last[span]),
            before=np.where(opened, expected[span], spans.before[span]),
            after=np.where(opened, spans.before[span], after),
            cause=spans.cause[span],
        )

    def cut(self, longest: float) -> tuple[Self, Array]:
        """In continuous time, the same with no passage too long, and which each is a piece of."""
        count = np.where(self.kind == Kind.PASSAGE, np.ceil(self.length / longest), 1)
        count = np.maximum(count, 1).astype(int)
        whole, place = _repeated(count)
        steps, length = self.take(whole), (self.length / count)[whole]
        after = np.where((place == count[whole] - 1)[:, None], steps.after, np.nan)
        start, opens = steps.start + place * length, steps.opens & (place == 0)
        return replace(steps, opens=opens, start=start, length=length, after=after), whole


def _repeated(counts: Array) -> tuple[Array, Array]:
    """Each position as many times as its count, and which of those times each is."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


class Batches:
    """Chains side by side in the lanes of batches, each of which is a series of rounds.

    A batch's chains begin and end in the same kinds of step and are of about the same length. The
    shorter ones wait through idle steps, before their death if they have one.

    Attributes:
        edges: The first round of each batch, and the end of the last.
        counted: Batches x lanes: 0 where a chain is repeated only to fill the batch.
        steps: Rounds x lanes: the position of each step, or -1 for an idle one.
        spots: For each step, its round and its lane.
        kind, known, measured, last: What each round's `Variant` is made of.
        data: Rounds x the recursion's data x lanes.
    """

    def __init__(self, steps: FilterSteps, layout: Layout) -> None:
        heads = np.flatnonzero(steps.opens)
        depth = np.diff(heads, append=len(steps))
        tails, seen = heads + depth - 1, ~np.isnan(steps.after)
        dies = steps.kind[tails] == Kind.DEATH
        group = 2 * steps.kind[heads] + dies
        order = np.lexsort((seen[tails].any(axis=1), depth, group))
        alike = [order[group[order] == value] for value in np.unique(group)]
        filled = [np.pad(x, (0, -len(x) % LANES), "edge") for x in alike]
        chains = np.concatenate(filled).reshape(-1, LANES)
        self.counted = 1.0 * (np.diff(chains, prepend=-1) != 0)
        rounds = depth[chains].max(axis=1)
        self.edges = np.append(0, np.cumsum(rounds))
        batch, place = _repeated(rounds)
        chain, self.last = chains[batch], place == rounds[batch] - 1
        rows = np.where(place[:, None] < (depth - dies)[chain], heads[chain] + place[:, None], -1)
        self.steps = rows = np.where(self.last[:, None] & dies[chain], tails[chain], rows)
        spots = np.nonzero((rows >= 0) & (self.counted[batch] > 0))
        self.spots = tuple(x[np.argsort(rows[spots])] for x in spots)
        self.kind = steps.kind[rows.max(axis=1)]
        self.known = (place == 0) & (self.kind != Kind.OPENING)
        self.measured = ((seen.sum(axis=1)[rows] > 0) & (rows >= 0)).any(axis=1)
        mine = steps.cause[:, None] == np.array(layout.owner)
        columns = [steps.start, steps.length, steps.lived, steps.moves, steps.before, steps.after]
        table = np.nan_to_num(np.column_stack([*columns, seen, mine]))
        idle = np.zeros((1, table.shape[1]))
        self.data = np.ascontiguousarray(np.vstack([table, idle])[rows].swapaxes(1, 2))
