"""The trapezoid rule over the outer log frailty u, placed around each integrand's own mode.

The log integrand is concave, and its curvature changes by at most a factor of e in each unit of u.
So the curvature at the mode bounds both how far the nodes must reach and how close they must be.
They are evenly spaced, except that they spread out along the long left tail of a gamma.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.hazards.lognormal import _lambert
from frailtyfit.hazards.nested.levels import Level

DROP = 30.0  # the integrand is cut off where its log has fallen this far
STEP_IN_SD, LONGEST_STEP = 0.8, 0.38  # which give 11 digits for a normal and for a gamma shape
SPREADING = 4.0  # along a long tail, the steps grow by a factor of e in this many nodes
STRAIGHT = 3.0  # a gamma's tail is nearly straight this far left of the last bend
FEWEST_NODES, MOST_NODES = 16, 400
TRACED_NODES, TRACED_STEPS = 32, 6  # a graph cannot choose its own numbers of nodes and of steps
MOST_STEPS = 80

# From u to the slope of the log-likelihood, and its curvature downwards.
Slopes = Callable[[Value], tuple[Value, Value]]


def smaller(xp: Namespace, x: Value, y: Value) -> Value:
    return -xp.maximum(-x, -y)


@dataclass(frozen=True)
class OuterRule:
    """For each integral: its mode, how far its nodes go either way, and the step between them.

    Attributes:
        even: How far left of the mode the steps stay even.
    """

    xp: Namespace
    mode: Value
    left: Value
    right: Value
    step: Value
    even: Value

    def _extent(self) -> tuple[Value, Value]:
        """In steps from the right: where the steps have doubled, and where the nodes end."""
        doubled = (self.right + self.even) / self.step
        beyond = _lambert(self.xp, (self.left - self.even) / (self.step * SPREADING))
        return doubled, doubled + SPREADING * beyond

    def counts(self) -> Array:
        """How many nodes each integral needs."""
        if self.xp.traced:
            return np.array(TRACED_NODES)
        needed = np.fmin(np.fmax(self._extent()[1] + 2, FEWEST_NODES), MOST_NODES)
        return np.where(np.isfinite(self.mode), needed, FEWEST_NODES).astype(int)

    def nodes(
        self, place: Array, count: Array | int, of: Array | None = None
    ) -> tuple[Value, Value]:
        """The node at each `place` among `count`, and its log weight.

        Args:
            of: The integral that each belongs to. Otherwise places broadcast against integrals.
        """
        xp, parts = self.xp, (self.mode + self.right, self.step, *self._extent())
        end, step, doubled, length = parts if of is None else (xp.take(x, of) for x in parts)
        gap = length * (1 / (count - 1))
        growth = xp.exp((gap * place - doubled) / SPREADING)
        return end - step * (gap * place + SPREADING * growth), xp.log(step * gap * (1 + growth))

    def stacked(self) -> tuple[Value, Value]:
        """As many nodes for every integral, along a new first axis, and their log weights."""
        count = int(self.counts().max())
        places = np.arange(count, dtype=float).reshape(-1, *[1] * getattr(self.mode, "ndim", 0))
        return self.nodes(places, count)

    def finer(self) -> Self:
        """A rule with half the step and a longer reach, against which to verify this one."""
        longer = {"left": 1.5 * self.left, "right": 1.25 * self.right, "even": 1.5 * self.even}
        return replace(self, step=self.step / 2, **longer)

    def widened(self, log_integrand: Callable[[Value], Value]) -> Self:
        """The rule for an integrand that is not concave, whose ends have to be found by trial."""
        xp, least = self.xp, log_integrand(self.mode) - 0.8 * DROP
        ends = []
        for side, reach in ((-1, self.left), (1, self.right)):
            for _ in range(3 if xp.traced else 10):
                short = log_integrand(self.mode + side * reach) > least
                if not (xp.traced or short.any()):
                    break
                reach = xp.where(short, 1.4 * reach, reach)
            ends.append(reach)
        return replace(self, left=ends[0], right=ends[1], step=0.8 * self.step)


def _climbed(outer: Level, slopes: Slopes, u: Value) -> tuple[Value, Value, Value]:
    """The mode, with the curvature there of the density and of the likelihood."""
    xp = outer.xp
    for _ in range(TRACED_STEPS if xp.traced else MOST_STEPS):
        (own_slope, own), (slope, curvature) = outer.slopes(u), slopes(u)
        curvature = xp.maximum(curvature, 0.0)
        step = (own_slope + slope) / (own + curvature)
        # Shortened in this way, Newton's step cannot overshoot.
        u = u + xp.log1p(xp.maximum(step, 0.0)) - xp.log1p(xp.maximum(-step, 0.0))
        if not (xp.traced or (step * step * (own + curvature + 4) > 0.01).any()):
            break
    return u, own, curvature


def rule_around_mode(outer: Level, slopes: Slopes, start: Value, log_bend: Value) -> OuterRule:
    """The rule for the `outer` density times a likelihood. No argument may have derivatives.

    Args:
        log_bend: The likelihood's log is straight well to the left of minus this.
    """
    xp = outer.xp
    mode, own, curvature = _climbed(outer, slopes, start)
    room = DROP / (own + curvature)
    furthest = smaller(xp, room + 1, (2 * room) ** 0.5 + room / 2)
    left, right = (smaller(xp, x, furthest) for x in outer.reach(own, DROP))
    step = ((own + curvature) / STEP_IN_SD**2 + LONGEST_STEP**-2) ** -0.5
    if not outer.long_tailed:
        return OuterRule(xp, mode, left, right, step, left + 20 * SPREADING * step)
    even = STRAIGHT + xp.softplus(mode + log_bend)
    return OuterRule(
        xp, mode, smaller(xp, left, even + 2 * DROP * outer.variance), right, step, even
    )
