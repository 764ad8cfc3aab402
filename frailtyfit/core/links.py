"""Maps between a parameter's range and the whole real line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Map = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Link:
    """`free` takes a parameter to the real line and `natural` brings it back; both increase.

    Each takes an array namespace, then the value.
    """

    name: str
    low: float
    high: float
    free: Map
    natural: Map

    def __reduce__(self) -> str:
        return self.name  # by reference, so that `link is LOG` holds in a worker process


IDENTITY = Link("IDENTITY", -math.inf, math.inf, lambda xp, x: x, lambda xp, u: u)
LOG = Link("LOG", 0.0, math.inf, lambda xp, x: xp.log(x), lambda xp, u: xp.exp(u))
LOGIT = Link(
    "LOGIT",
    0.0,
    1.0,
    lambda xp, x: xp.log(x) - xp.log1p(-x),
    lambda xp, u: xp.exp(-xp.softplus(-u)),
)
WITHIN_TWO = Link(
    "WITHIN_TWO",
    -2.0,
    2.0,
    lambda xp, x: xp.log(2 + x) - xp.log(2 - x),
    lambda xp, u: 4 * xp.exp(-xp.softplus(-u)) - 2,
)
BELOW_ONE = Link(
    "BELOW_ONE", -math.inf, 1.0, lambda xp, x: -xp.log1p(-x), lambda xp, u: 1 - xp.exp(-u)
)
