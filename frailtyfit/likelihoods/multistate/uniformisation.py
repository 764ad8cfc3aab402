"""The compiled loop that takes spells through their steps' transition matrices, and back.

A row vector is pushed through each step's matrix exponential by uniformisation, a series with no
negative terms, so that a tiny probability keeps its relative accuracy and repeated eigenvalues
need no care. The series is then run backwards for the derivatives.

`LANES` spells go side by side along each row of the scratch array `m`, so that the compiler
vectorises every loop over a row. Its rows are `ZEROS`, `ONES`, the planes that `propagate` names,
and then the partial sums of each step's series. An index that is worked out in such a loop is made
unsigned, which spares Numba's test for counting from the end.
"""

import math

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.compiling import kernel, subroutine

LANES = 48  # few enough for the fastest cache, in which rows of a power of 2 would clash
MAX_JUMPS = 1300.0  # expected jumps in one step, past which exp(-jumps / 2) nears underflow
DONE, TOO_FAST, NO_ROOM = range(3)
ZEROS, ONES = np.arange(2)  # as plain integers, each would get its own copy of a subroutine


@subroutine(inlined=True)
def _set(m: Array, out: int, base: int, a: int, b: int, factor: float) -> None:
    for i in range(LANES):
        m[out, i] = m[base, i] + m[a, i] * m[b, i] * factor


@subroutine(inlined=True)
def _add(m: Array, out: int, a: int, b: int, factor: float) -> None:
    for i in range(LANES):
        m[out, i] += m[a, i] * m[b, i] * factor


@subroutine(inlined=True)
def _add_gain(m: Array, out: int, a: int, after: int, before: int, factor: float) -> None:
    for i in range(LANES):
        m[out, i] += m[a, i] * (m[after, i] - m[before, i]) * factor


@subroutine()
def _load(
    m: Array, amounts: Array, sources: Array, size: int, start: int, width: int, annual: bool
) -> float:
    """Fetch one step of some spells into the planes `amount` and `staying`.

    Returns the rate of jumps, which is the most that leaves any state, or NaN. Lanes past the last
    spell stand still.
    """
    amount, staying = ONES + 1, ONES + 1 + len(sources)
    for k in range(size):
        _set(m, staying + k, ZEROS, ZEROS, ZEROS, 0.0)
    for e in range(len(sources)):
        if width < LANES:
            _set(m, amount + e, ZEROS, ZEROS, ZEROS, 0.0)
        for i in range(min(width, LANES)):
            m[amount + e, i] = amounts[e, np.uint64(start + i)]
        _add(m, staying + sources[e], amount + e, ONES, -1.0)
    jumps = 1.0 if annual else 0.0
    for k in range(size):
        for i in range(LANES):
            if not -m[staying + k, i] <= jumps:
                if not -m[staying + k, i] <= MAX_JUMPS:
                    return math.nan
                jumps = 1.0 if annual else -m[staying + k, i]
    for k in range(size):
        for i in range(LANES):
            left = m[staying + k, i] + jumps
            m[staying + k, i] = left if left > 0 else 0.0
    return jumps


@kernel(
    "int64(int64[::1], int64[::1], int64[::1], boolean, float64[:, ::1], int64[::1],"
    " float64[:, ::1], float64[::1], boolean, float64[:, ::1], float64[::1], float64[:, ::1],"
    " float64[:, ::1])"
)
def propagate(
    sources: Array,
    targets: Array,
    levels: Array,
    annual: bool,
    amounts: Array,
    first: Array,
    last: Array,
    weights: Array,
    logged: bool,
    reached: Array,
    chances: Array,
    slopes: Array,
    m: Array,
) -> int:
    """Fill in `reached`, `chances` and, unless `weights` is empty, `slopes`: see `Chain`.

    `levels` are where each level's steps begin, and where the last end. The result says whether
    the scratch array had rows enough.
    """
    size, edges = len(last), len(sources)
    amount = ONES + 1
    staying = amount + edges
    slope = staying + size
    state = slope + edges
    value, after, before = state + size, state + 2 * size, state + 3 * size
    if len(m) < state + 4 * size:
        return NO_ROOM
    for i in range(LANES):
        m[ZEROS, i], m[ONES, i] = 0.0, 1.0

    for spell in range(0, len(first), LANES):
        lanes = min(LANES, len(first) - spell)
        for k in range(size):
            for i in range(LANES):
                m[state + k, i] = 1.0 if i < lanes and first[np.uint64(spell + i)] == k else 0.0
        depth, at, count, half = 0, state + 4 * size, 1, 1.0
        while depth + 1 < len(levels) and levels[depth] + spell < levels[depth + 1]:
            start = levels[depth] + spell
            jumps = _load(m, amounts, sources, size, start, levels[depth + 1] - start, annual)
            if math.isnan(jumps):
                return TOO_FAST
            if not annual:
                count, half = int(jumps + 7 * math.sqrt(jumps)) + 4 + size, math.exp(-jumps / 2)
            if at + (count + 1) * size > len(m):
                return NO_ROOM
            opening = at
            for k in range(size):
                _set(m, opening + k, ZEROS, state + k, ONES, half)
            for n in range(count, 0, -1):  # Horner's rule
                for k in range(size):
                    base = ZEROS if annual else opening + k
                    _set(m, at + size + k, base, at + k, staying + k, 1 / n)
                for e in range(edges):
                    if targets[e] >= 0:
                        _add(m, at + size + targets[e], at + sources[e], amount + e, 1 / n)
                at += size
            for k in range(size):
                _set(m, state + k, ZEROS, at + k, ONES, half)
            depth += 1

        for i in range(LANES):
            own, chance = np.uint64(spell + min(i, lanes - 1)), 0.0
            if i < lanes:
                for k in range(size):
                    reached[k, own] = m[state + k, i]
                    chance += m[state + k, i] * last[k, own]
                chances[own] = chance
            if len(weights):
                weight = weights[own] / chances[own] if logged else weights[own]
                for k in range(size):
                    m[value + k, i] = last[k, own] * weight

        for level in range(depth - 1 if len(weights) else -1, -1, -1):
            start, width = levels[level] + spell, levels[level + 1] - levels[level] - spell
            if level < depth - 1:  # the last step is still loaded
                jumps = _load(m, amounts, sources, size, start, width, annual)
                if not annual:
                    count, half = int(jumps + 7 * math.sqrt(jumps)) + 4 + size, math.exp(-jumps / 2)
            for k in range(size):
                _set(m, after + k, ZEROS, value + k, ONES, half)
                _set(m, value + k, ZEROS, after + k, ONES, 0.0 if annual else half)
            for e in range(edges):
                _set(m, slope + e, ZEROS, ZEROS, ZEROS, 0.0)
            for n in range(1, count + 1):
                at -= size
                for k in range(size):
                    _set(m, before + k, ZEROS, after + k, staying + k, 1 / n)
                for e in range(edges):
                    source, target = sources[e], targets[e]
                    if target < 0:
                        _add(m, slope + e, at + source, after + source, -1 / n)
                        continue
                    _add_gain(m, slope + e, at + source, after + target, after + source, 1 / n)
                    _add(m, before + source, after + target, amount + e, 1 / n)
                for k in range(size if level else 0):
                    _add(m, value + k, before + k, ONES, half)
                after, before = before, after
            for e in range(edges):
                for i in range(min(LANES, width)):
                    slopes[e, np.uint64(start + i)] = m[slope + e, i]
    return DONE
