"""The arrays in which the likelihood is computed, and the scales that standardise them."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array, Value


@dataclass(frozen=True)
class Scales:
    """The centres and spreads of one stratum's factors and ages, and its usual gap in time."""

    mean: Array
    spread: Array
    age: float
    age_spread: float
    gap: float

    @property
    def standardiser(self) -> Array:
        """The matrix that takes (1, x) to (1, standardised x)."""
        matrix = np.diag(np.append(1.0, 1 / self.spread))
        matrix[1:, 0] = -self.mean / self.spread
        return matrix


class Layout(NamedTuple):
    """The shape of a model: all that its programs depend on.

    Attributes:
        owner: The cause of each term of the hazard.
        error: Whether measurements have errors, and `levels` whether people have their own.
    """

    factors: int
    owner: tuple[int, ...]
    discrete: bool
    error: bool = False
    levels: bool = False

    @property
    def states(self) -> int:
        return self.factors * (1 + self.levels)

    @property
    def latent(self) -> bool:
        """Whether a complete visit still leaves something about a person unknown."""
        return self.error or self.levels

    @property
    def size(self) -> int:
        """The number of flat parameters."""
        return sum(math.prod(shape) for shape in _shapes(self).values())


@functools.cache
def _shapes(layout: Layout) -> dict[str, tuple[int, int]]:
    count, n = layout.factors, layout.factors + 1
    square = count, count
    shapes = {"motion": (count, 2 * n), "noise": square, "terms": (len(layout.owner), n * n + 1)}
    if layout.error:
        shapes["error"] = square
    if layout.levels:
        shapes |= {"levels": square, "level_slopes": square, "level_trend": (count, 2)}
    return shapes


class Parts:
    """Views of one flat vector, of parameters or of a gradient, for standardised factors.

    With t the age less its centre and z = (1, x), x changes by ``(drift + t age_drift) z`` per
    step or per unit of time, and each term adds ``exp(slope t) z' hazard z / 2`` to the hazard
    of the cause that is its `owner`.

    Measurements of x have errors with covariance `error`. A person's level is added to their
    change. Its mean is `level_trend` times (1, t) at their first visit, plus `level_slopes` times
    their distance from the mean x there, and `levels` is its covariance about that.
    """

    motion: Value
    noise: Value
    terms: Value
    error: Value = 0.0
    levels: Value
    level_slopes: Value
    level_trend: Value

    def __init__(self, layout: Layout, flat: Value = None) -> None:
        self.layout, self.factors, self.owner = layout, layout.factors, np.array(layout.owner)
        self.flat = np.zeros(layout.size) if flat is None else flat
        self.places: dict[str, slice] = {}
        end = 0
        for name, shape in _shapes(layout).items():
            self.places[name] = slice(end, end := end + math.prod(shape))
            setattr(self, name, self.flat[self.places[name]].reshape(*shape))
        n = layout.factors + 1
        self.drift, self.age_drift = self.motion[:, :n], self.motion[:, n:]
        self.slope = self.terms[:, -1]

    def zeros(self) -> "Parts":
        return Parts(self.layout)

    def total(self, weights: Value) -> Value:
        """A quadratic for each row of weights on the terms."""
        return (weights @ self.terms[:, :-1]).reshape(-1, self.factors + 1, self.factors + 1)


def gompertz_average(slope: Array, start: Array, length: Array) -> tuple[Array, Array, Array]:
    """The average of exp(slope t) over intervals, and two derivatives of its log in the slope."""
    start, length = start[:, None], length[:, None]
    x = slope * length
    small = np.abs(x) < 0.05
    safe = np.where(small, 1.0, x)
    square = x * x
    first = np.where(
        small,
        0.5 + x * (1 / 12 - square * (1 / 720 - square / 30240)),
        -1 / np.expm1(-safe) - 1 / safe,
    )
    second = np.where(
        small,
        1 / 12 - square * (1 / 240 - square / 6048),
        1 / safe**2 - 0.25 / np.sinh(safe / 2) ** 2,
    )
    return np.exp(slope * start) * special.exprel(x), start + length * first, length**2 * second
