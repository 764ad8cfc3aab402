"""The arrays in which the likelihood is computed, and the scales that standardise them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array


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


class Parts:
    """Views of one flat vector, of parameters or of a gradient, for standardised factors.

    With t the age less its centre and z = (1, x), x changes by ``(drift + t age_drift) z`` per
    step or per unit of time, and each term adds ``exp(slope t) z' hazard z / 2`` to the hazard
    of the cause that is its `owner`.
    """

    def __init__(self, factors: int, owner: Array, flat: Array | None = None) -> None:
        n = factors + 1
        self.factors, self.owner = factors, owner
        self.moving = 2 * factors * n  # where the drifts end
        self.dying = self.moving + factors**2  # where the terms begin
        self.flat = np.zeros(self.dying + len(owner) * (n * n + 1)) if flat is None else flat
        self.motion = self.flat[: self.moving].reshape(factors, 2 * n)
        self.drift, self.age_drift = self.motion[:, :n], self.motion[:, n:]
        self.noise = self.flat[self.moving : self.dying].reshape(factors, factors)
        self.terms = self.flat[self.dying :].reshape(len(owner), n * n + 1)
        self.slope = self.terms[:, -1]

    @property
    def hazard(self) -> Array:
        return self.terms[:, :-1].reshape(-1, self.factors + 1, self.factors + 1)

    def zeros(self) -> "Parts":
        return Parts(self.factors, self.owner)

    def total(self, weights: Array) -> Array:
        """A quadratic for each row of weights on the terms."""
        return (weights @ self.terms[:, :-1]).reshape(-1, self.factors + 1, self.factors + 1)

    def pull_total(self, weights: Array, ages: Array, bar: Array, gradient: "Parts") -> None:
        """Add the gradient through `total`, where `ages` is d log(weights) / d slope."""
        bar = bar.reshape(len(weights), -1)
        gradient.terms[:, :-1] += weights.T @ bar
        gradient.slope += ((bar @ self.terms[:, :-1].T) * weights * ages).sum(axis=0)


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
