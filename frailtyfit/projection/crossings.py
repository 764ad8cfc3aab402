"""When rising curves first reach given heights: the search behind every quantile of survival."""

from collections.abc import Callable

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.progress import count_step
from frailtyfit.core.types import Numbers
from frailtyfit.populations.event_times import EARLIEST, LATEST

FIRST_STRIDE = 0.3  # in the log of the time elapsed; each further one is four times as long
TOLERANCE = 1e-11  # in the same log
FAR = 60.0  # a curve further than this from its goal, in logs, is only known to be far


def checked_probabilities(probabilities: Numbers) -> Array:
    """Chances of the event: distinct, in increasing order, and strictly between 0 and 1."""
    given = np.ravel(probabilities).tolist()
    if not given:
        raise InputError("probabilities is empty. List some, such as [0.5] for the median.")
    return np.unique([number("A probability", p, 0, 1, strict=True) for p in given])


def first_crossings(
    curve: Callable[[Array, Array], Array], goal: Array, begin: Array, end: float, guess: Array
) -> Array:
    """When each of many cumulative hazards reaches its `goal`; infinite if not by the `end`.

    Args:
        curve: From the positions of some of the curves, and a time for each, to their heights.
        begin: When each leaves 0.
        guess: A time from which to search for each, which may be infinite.
    """
    from scipy.optimize import elementwise

    def excess(log_elapsed: Array, which: Array) -> Array:
        count_step()
        heights = curve(which, np.minimum(begin[which] + np.exp(log_elapsed), end))
        with np.errstate(divide="ignore"):  # an undefined height has overflowed
            return np.nan_to_num(np.log(heights / goal[which]), nan=FAR).clip(-FAR, FAR)

    bottom, top = np.log(EARLIEST), np.log(np.clip(end - begin, EARLIEST, LATEST))
    place = np.minimum(np.log(np.maximum(guess - begin, EARLIEST)), top)
    before, after = np.full(len(goal), -np.inf), np.full(len(goal), np.inf)
    searching, stride = np.arange(len(goal)), FIRST_STRIDE
    while len(searching):
        here = place[searching]
        reached = excess(here, searching) >= 0
        after[searching[reached]], before[searching[~reached]] = here[reached], here[~reached]
        place[searching] = np.clip(
            here + np.where(reached, -stride, stride), bottom, top[searching]
        )
        unbracketed = np.isinf(after[searching] - before[searching])
        searching, stride = searching[unbracketed & (place[searching] != here)], 4 * stride
    if len(bracketed := np.flatnonzero(np.isfinite(after - before))):
        ends = before[bracketed], after[bracketed]
        tolerances = {"xatol": TOLERANCE, "fatol": TOLERANCE / 100}
        root = elementwise.find_root(excess, ends, args=(bracketed,), tolerances=tolerances)
        # Rounding error can undo a bracket, but only where one of its ends is the root.
        nearer = np.where(np.less(*np.abs(root.f_bracket)), *ends)
        after[bracketed] = np.where(root.success, root.x, nearer)
    return np.where(np.isinf(after), np.inf, np.minimum(begin + np.exp(after), end))


def tabulated_crossings(
    elapsed: Array, heights: Array, goal: float, *, straight: bool = False
) -> Array:
    """When each row of rising `heights` reaches the `goal`; infinite if not by the last time.

    They are known at the positive times `elapsed`. Between those they are taken as powers of
    time, unless they are `straight` or just leaving 0.
    """
    elapsed, heights = np.append(0, elapsed), np.pad(heights, ((0, 0), (1, 0)))
    reached, rows = heights >= goal, np.arange(len(heights))
    k = np.maximum(reached.argmax(axis=1), 1)
    early, late, low, high = elapsed[k - 1], elapsed[k], heights[rows, k - 1], heights[rows, k]
    with np.errstate(all="ignore"):
        high = np.minimum(high, 1e3)  # survival has underflowed
        linear = early + (late - early) * (goal - low) / (high - low)
        power = early * (late / early) ** (np.log(goal / low) / np.log(high / low))
    return np.where(reached.any(axis=1), np.where(straight | (low <= 0), linear, power), np.inf)
