"""The two ways in which an effect wanes: by halving for ever, or in a straight line to nothing."""

from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import Array

# Where to cut time while an effect halves, in half-lives.
HALVINGS = np.append(np.arange(0, 12, 0.5), np.arange(12, 57, 2))
STRAIGHT_CELLS = 24


@dataclass(frozen=True)
class Halving:
    """Full strength for a time `after` an effect begins, and then half in each `half_life`."""

    after: float
    half_life: float

    def share(self, begins: float, t: Array) -> Array:
        """What is left at `t` of an effect that `begins` then."""
        return np.exp2(-np.maximum(t - begins - self.after, 0) / self.half_life)

    @property
    def kinks(self) -> tuple[float, ...]:
        """The times since the effect began at which its share is not smooth."""
        return (self.after,)

    @property
    def cuts(self) -> Array:
        """Such times between which it changes little. Nothing is left after the last."""
        return self.after + self.half_life * HALVINGS


@dataclass(frozen=True)
class StraightDecline:
    """Full strength for a time `after` an effect begins, and none from the time `until` on."""

    after: float
    until: float

    def share(self, begins: float, t: Array) -> Array:
        first, last = begins + self.after, begins + self.until
        if first == last:
            return np.where(t < last, 1.0, 0.0)
        return np.clip((last - t) / (last - first), 0, 1)

    @property
    def kinks(self) -> tuple[float, ...]:
        return (self.after, self.until)

    @property
    def cuts(self) -> Array:
        return np.linspace(self.after, self.until, STRAIGHT_CELLS + 1)


Fade = Halving | StraightDecline
