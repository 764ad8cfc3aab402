"""Who gets what: an intervention flattened into arms.

An arm is a share of the people, who all get the same list of simple effects. That is all that a
family of models has to understand, however the intervention was composed.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.projection.fading import Fade
from frailtyfit.projection.interventions import (
    Combined,
    Coverage,
    Intervention,
    Waning,
    Window,
    drawn_size,
)

MAX_ARMS = 64


@dataclass(frozen=True)
class Effect:
    """A simple intervention with its timing. `key` is the same in every arm that has it."""

    action: Intervention
    key: int
    start: float
    stop: float = math.inf
    wanes: tuple[Fade, ...] = ()
    during: tuple[float, float] = (0.0, math.inf)  # a part of its window, which leaves its waning

    def strength(self, t: Array) -> Array:
        """The share of the full effect that acts at `t`."""
        acts = (t >= max(self.start, self.during[0])) & (t < min(self.stop, self.during[1]))
        return math.prod((fade.share(self.start, t) for fade in self.wanes), start=acts * 1.0)

    def multiplier(self, ratio: Array | float, t: Array) -> Array:
        """What a rate is multiplied by at `t`, if at full strength that is `ratio`."""
        strength = self.strength(t)
        return 1 - strength + strength * ratio

    @property
    def breakpoints(self) -> list[float]:
        """Times at which `strength` is not smooth."""
        waning = [self.start + kink for fade in self.wanes for kink in fade.kinks]
        return [self.start, self.stop, *waning, *(t for t in self.during if 0 < t < math.inf)]


@dataclass(frozen=True)
class Arm:
    """A `share` of the people, who all get the same effects."""

    share: float
    effects: tuple[Effect, ...]


def arms(intervention: Intervention, start: float) -> list[Arm]:
    """Split the people alive at `start` by what they get. Separate coverages are independent."""
    keys = itertools.count()

    def retimed(inner: Intervention, change: Callable[[Effect], Effect]) -> list[Arm]:
        return [Arm(arm.share, tuple(map(change, arm.effects))) for arm in split(inner)]

    def split(node: Intervention) -> list[Arm]:
        if isinstance(node, Window):
            return retimed(
                node.of,
                lambda e: replace(e, start=max(e.start, node.start), stop=min(e.stop, node.stop)),
            )
        if isinstance(node, Waning):
            if node.hazard == "population":
                raise InputError(
                    "Waning of the population's hazard does not say what happens to each person. "
                    "So only assess takes it, and it must be applied last, to the whole "
                    "intervention: (a + b).coverage(0.8).waning(...)."
                )
            return retimed(node.of, lambda e: replace(e, wanes=(*e.wanes, node._fade)))
        if isinstance(node, Coverage):
            reached = [Arm(arm.share * node.share, arm.effects) for arm in split(node.of)]
            return [*reached, Arm(1 - node.share, ())]
        if not isinstance(node, Combined):
            return [Arm(1.0, (Effect(node, next(keys), start),))]
        result = [Arm(1.0, ())]
        for part in map(split, node.parts):
            result = [Arm(a.share * b.share, a.effects + b.effects) for a in result for b in part]
            if len(result) > MAX_ARMS:
                raise InputError(f"Partial coverages split people into over {MAX_ARMS} groups.")
        return result

    return [arm for arm in split(intervention) if arm.share > 0]


def effect_sizes(draws: Draws, split: Sequence[Arm]) -> dict[int, Array]:
    """The drawn sizes of the effects that are uncertain, by key."""
    effects = [effect for arm in split for effect in arm.effects]
    return {e.key: drawn_size(draws, e.action) for e in effects if e.action._uncertain()}
