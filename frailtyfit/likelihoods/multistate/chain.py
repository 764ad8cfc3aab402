"""The chance of each spell's end given its start, with derivatives in every step's rates.

A row vector is pushed through each step's matrix exponential by uniformisation, a series with no
negative terms, so that a tiny probability keeps its relative accuracy and repeated eigenvalues
need no care. The series is then run backwards for the derivatives.
"""

import numpy as np

from frailtyfit.core.arrays import Array

MAX_JUMPS = 1300.0  # expected jumps in one step, past which exp(-jumps / 2) nears underflow


class Chain:
    """Products of transition matrices.

    Args:
        sources, targets: The ends of the edges, among `size` states, deaths included.
        widths: How many spells have a first step, a second, and so on. Spells are in order of
            decreasing number of steps, and steps in order of level and then spell.
        annual: Whether a step's matrix is I + G rather than exp(G).
    """

    def __init__(
        self, sources: Array, targets: Array, size: int, widths: Array, annual: bool
    ) -> None:
        self.sources, self.targets, self.size, self.annual = sources, targets, size, annual
        self.leave, self.enter = np.eye(size)[:, sources], np.eye(size)[:, targets]
        ends = np.cumsum(widths)
        self.levels = [slice(end - width, end) for width, end in zip(widths, ends, strict=True)]

    def run(self, amounts: Array, first: Array, last: Array, order: int) -> tuple[Array, Array]:
        """The distribution at each spell's end, and the derivatives of its product with `last`.

        `amounts` is edges x steps: rates times lengths, or probabilities. `first` and `last` are
        states x spells.
        """
        leaving = self.leave @ amounts
        jumps = np.ones(amounts.shape[1]) if self.annual else leaving.max(axis=0)
        slopes = np.zeros_like(amounts)
        if not (np.abs(jumps) <= MAX_JUMPS).all():
            return np.full_like(first, np.nan), slopes
        staying, state, kept = np.maximum(jumps - leaving, 0), first.copy(), []
        for level in self.levels:
            width = level.stop - level.start
            terms = self._forward(
                state[:, :width], amounts[:, level], staying[:, level], jumps[level]
            )
            kept.append(terms if order else [])
        if order:
            value = last.copy()
            for level, terms in zip(self.levels[::-1], kept[::-1], strict=True):
                arrays = amounts[:, level], staying[:, level], jumps[level], slopes[:, level]
                self._backward(value[:, : level.stop - level.start], terms, *arrays)
        return state, slopes

    def _forward(self, state: Array, amounts: Array, staying: Array, jumps: Array) -> list[Array]:
        """Advance `state` in place, and return the terms of the series that had a successor."""
        if self.annual:
            before = state.copy()
            state[:] = before * staying + self.enter @ (before[self.sources] * amounts)
            return [before]
        # Long spells come first, so each term is needed by a shrinking leading block.
        most = np.maximum.accumulate(np.abs(jumps)[::-1])
        needed = most + 7 * np.sqrt(most) + 3 + self.size
        widths = len(most) - np.searchsorted(needed, np.arange(int(needed[-1])))
        half = np.exp(-jumps / 2)
        state *= half
        term, terms = state.copy(), []
        for n, width in enumerate(widths.tolist(), 1):
            term = term[:, :width] / n
            terms.append(term)
            term = term * staying[:, :width] + self.enter @ (
                term[self.sources] * amounts[:, :width]
            )
            state[:, :width] += term
        state *= half
        return terms

    def _backward(
        self,
        value: Array,
        terms: list[Array],
        amounts: Array,
        staying: Array,
        jumps: Array,
        slopes: Array,
    ) -> None:
        """Carry `value` back over one level in place, and fill in the level's `slopes`."""
        half = 1.0 if self.annual else np.exp(-jumps / 2)
        value *= half
        tail = value.copy()
        for n in range(len(terms), 0, -1):
            term = terms[n - 1]
            width = term.shape[1]
            after = tail[:, :width]
            arrived = after[self.targets]
            slopes[:, :width] += term[self.sources] * (arrived - after[self.sources])
            back = after * staying[:, :width] + self.leave @ (arrived * amounts[:, :width])
            tail[:, :width] = back if self.annual else value[:, :width] + back / n
        value[:] = tail * half
