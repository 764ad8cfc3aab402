"""A `RiskDynamics` model as arrays, with a row for each draw of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.populations.dynamics.gaussian import gompertz_integral
from frailtyfit.populations.dynamics.model import QuadraticHazard, RiskDynamics, label

ARRAYS = ("drift", "age_drift", "noise", "hazard", "slope", "mean", "covariance")


@dataclass(frozen=True)
class System:
    """One stratum's parameters in the user's units. z is 1 followed by the factors.

    Attributes:
        drift: The next value, or the rate of change, is ``(drift + age age_drift) z``.
        hazard: Rows x terms of quadratics, each times ``exp(slope (age - origin))``.
        owner: The cause of each term. An additive hazard has two terms.
        start: The age at which `mean` and `covariance` hold.
    """

    factors: Sequence[str]
    causes: Sequence[str]
    step: float | None
    origin: float
    start: float
    owner: Array
    drift: Array
    age_drift: Array
    noise: Array
    hazard: Array
    slope: Array
    mean: Array
    covariance: Array

    @property
    def size(self) -> int:
        return len(self.mean)

    def rows(self, index: Array | slice | list[int]) -> "System":
        return replace(self, **{name: getattr(self, name)[index] for name in ARRAYS})

    def motion(self, age: float) -> Array:
        return self.drift + age * self.age_drift

    def weights(self, age: float, length: float = 0.0) -> Array:
        """Each term's Gompertz factor at an age, or its average over a `length` of time from it."""
        if length == 0:
            return np.exp(self.slope * (age - self.origin))
        return gompertz_integral(self.slope, age - self.origin, length) / length

    def total(self, weights: Array) -> Array:
        """The quadratic that is a weighted sum of the terms."""
        return np.einsum("rt,rtij->rij", weights, self.hazard)

    def by_cause(self, terms: Array) -> Array:
        """Add up a last axis of terms by cause."""
        return terms @ np.eye(len(self.causes))[self.owner]


class _Reader:
    """Gathers one stratum's estimates from named draws into arrays."""

    def __init__(self, values: Mapping[str, Array], size: int, stratum: str) -> None:
        self.values, self.size, self.stratum = values, size, stratum

    def scalar(self, name: str, given: float | None, *indices: str) -> Array:
        if given is None:
            return np.asarray(self.values[label(name, *indices, stratum=self.stratum)])
        return np.full(self.size, given)

    def fill(self, name: str, given: Array, factors: Sequence[str], *first: str) -> Array:
        result = np.repeat(given[None], self.size, axis=0)
        mirrored = name in ("noise", "curvature")
        for index in np.argwhere(np.isnan(given)):
            named = [factors[i] for i in (sorted(index) if mirrored else index)]
            result[:, *index] = self.scalar(name, None, *first, *named)
        return result

    def shape(self, cause: str, hazard: QuadraticHazard, factors: Sequence[str]) -> Array:
        if hazard.floor is not None:
            return np.repeat(hazard._shape()[None], self.size, axis=0)
        count = len(factors)
        shape = np.zeros((self.size, count + 1, count + 1))
        shape[:, 0, 0] = 2 * self.scalar("constant", None, cause)
        if hazard.rank != 0:
            free = np.full(count, np.nan)
            square = np.diag(free) if hazard.curvature else np.outer(free, free)
            shape[:, 0, 1:] = shape[:, 1:, 0] = self.fill("linear", free, factors, cause)
            shape[:, 1:, 1:] = self.fill("curvature", square, factors, cause)
        return shape


def system_of(
    model: RiskDynamics, values: Mapping[str, Array], size: int, stratum: str = ""
) -> System:
    """The arrays of a model whose free parameters have named `values`. A start left out is NaN."""
    read = _Reader(values, size, stratum)

    def block(name: str) -> Array:
        return read.fill(name, model._entries(name), model.factors)

    terms, slopes, owner = [], [], []
    hazards = model._hazards()
    for index, (cause, hazard) in enumerate(hazards.items()):
        rate = read.scalar("rate", hazard.rate, cause)
        shape = read.shape(cause, hazard, model.factors) * rate[:, None, None]
        if hazard.additive and hazard.rank != 0:
            floor = np.zeros_like(shape)
            floor[:, 0, 0] = 2 * rate * read.scalar("floor", hazard.floor, cause)
            terms.append(shape - floor)
            slopes.append(np.zeros(size))
            owner.append(index)
            shape = floor
        terms.append(shape)
        slopes.append(read.scalar("slope", hazard.slope, cause))
        owner.append(index)
    age = model.age or 0.0
    return System(
        factors=model.factors,
        causes=tuple(hazards),
        step=model.step,
        origin=age,
        start=age,
        owner=np.array(owner),
        drift=np.concatenate([block("intercept")[..., None], block("transition")], axis=-1),
        age_drift=np.concatenate([block("age_effect")[..., None], block("age_transition")], -1),
        noise=block("noise"),
        hazard=np.stack(terms, axis=1),
        slope=np.stack(slopes, axis=1),
        mean=np.tile(model._entries("mean"), (size, 1)),
        covariance=np.tile(model._entries("covariance"), (size, 1, 1)),
    )
