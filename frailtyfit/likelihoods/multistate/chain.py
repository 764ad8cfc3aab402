"""The chance of each spell's end given its start, with derivatives in every step's rates."""

from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array, aligned

NO_WEIGHTS = np.zeros(0)
OUT = -1  # the target of an edge along which people are lost for good, and need not be counted
USUAL_TERMS = 40  # room is first made for so many terms of the series in each step


class Passage(NamedTuple):
    """The distribution at each spell's end, its product with `last`, and slopes by the amounts."""

    reached: Array
    chances: Array
    slopes: Array


class Chain:
    """Products of transition matrices.

    Its methods take `amounts`, edges x steps, which are rates times lengths or probabilities, and
    `last`, states x spells, which is the chance of what was seen at the end given each state.

    Args:
        sources, targets: The ends of the edges. A target may be `OUT`.
        first: Each spell's first state. Spells are in order of decreasing number of steps.
        widths: How many spells have a first step, a second, and so on. Steps are in order of
            level and then spell.
        annual: Whether a step's matrix is I + G rather than exp(G).
    """

    def __init__(
        self, sources: Array, targets: Array, first: Array, widths: Array, annual: bool
    ) -> None:
        self.sources, self.targets, self.first, self.widths = (
            np.array(x, dtype=np.int64) for x in (sources, targets, first, widths)
        )
        self.levels, self.annual = np.append(0, np.cumsum(self.widths)), annual

    def run(
        self, amounts: Array, last: Array, weights: Array = NO_WEIGHTS, logged: bool = True
    ) -> Passage:
        """Given `weights`, the slopes are of the weighted sum of the chances, or of their logs."""
        from frailtyfit.likelihoods.multistate import uniformisation as loop  # which loads Numba

        terms = (1 if self.annual else USUAL_TERMS) * len(self.widths)
        rows = 2 * len(amounts) + (terms + 8) * len(last)
        found = Passage(np.empty(last.shape), np.empty(len(self.first)), np.empty(amounts.shape))
        given = self.sources, self.targets, self.levels, self.annual, amounts, self.first, last
        outcome = loop.NO_ROOM
        while outcome == loop.NO_ROOM:
            scratch, rows = aligned(rows * loop.LANES).reshape(rows, -1), 3 * rows
            outcome = loop.propagate(*given, weights, logged, *found, scratch)
        for array in found if outcome == loop.TOO_FAST else ():
            array.fill(np.nan)
        return found

    def changes(
        self, amounts: Array, last: Array, weights: Array, by_amounts: Array, by_last: Array
    ) -> Passage:
        """The exact derivatives of ``run(logged=False)`` as `amounts` and `last` move by so much.

        The derivative of exp(G) along D is the upper right block of the exponential of
        [[G, D], [0, G]] (Van Loan, 1978). That is a chain on two copies of the states, in which D
        leads from the first copy to the second.
        """
        size, edges, states = len(last), len(amounts), np.unique(self.sources)
        second = np.where(self.targets == OUT, OUT, self.targets + size)
        doubled = Chain(
            np.concatenate([self.sources, self.sources + size, self.sources, states]),
            np.concatenate([self.targets, second, second, states + size]),
            self.first,
            self.widths,
            self.annual,
        )
        diagonal = -1.0 * (states[:, None] == self.sources) @ by_amounts
        every = np.vstack([amounts, amounts, by_amounts, diagonal])
        reached, chances, slopes = doubled.run(every, np.vstack([by_last, last]), weights, False)
        return Passage(reached[size:], chances, slopes[:edges] + slopes[edges : 2 * edges])
