"""A `RiskDynamics` model as arrays, with a row for each draw of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.populations.dynamics.gaussian import gompertz_integral
from frailtyfit.populations.dynamics.model import LATENT, QuadraticHazard, RiskDynamics, label

ARRAYS = (
    *("drift", "age_drift", "noise", "hazard", "slope", "mean", "covariance"),
    *("error", "levels", "level_slopes", "level_trend"),
)


@dataclass(frozen=True)
class System:
    """One stratum's parameters in the user's units. z is 1 followed by the state.

    The state is the true factors, and then each person's levels if the model has them. A level
    never changes, and is added to its factor's next value or rate of change.

    Attributes:
        drift: The next value, or the rate of change, is ``(drift + age age_drift) z``.
        hazard: Rows x terms of quadratics, each times ``exp(slope (age - origin))``.
        owner: The cause of each term. An additive hazard has two terms.
        start: The age at which `mean` and `covariance` hold.
        error: The covariance of a visit's errors, which is 0 if there are none.
        levels: With `level_slopes` and `level_trend`, the model's fields about personal levels.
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
    error: Array
    levels: Array
    level_slopes: Array
    level_trend: Array

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def states(self) -> int:
        return self.noise.shape[-1]

    def starting_with(self, mean: Array, covariance: Array, level: Array | float = 0.0) -> "System":
        """The same for people with this distribution of factors, and this mean of their levels."""
        if self.states > len(self.factors):
            crossed = self.level_slopes @ covariance
            own = crossed @ self.level_slopes.mT + self.levels
            mean = np.hstack([mean, np.zeros_like(mean) + level])
            covariance = np.block([[covariance, crossed.mT], [crossed, own]])
        return replace(self, mean=mean, covariance=covariance)

    def standardised(self, mean: Array, spread: Array) -> "System":
        """The same system for the factors less `mean`, over `spread`."""
        sizes = np.resize(spread, self.states)
        back = np.diag(np.append(1.0, sizes))
        back[1 : len(mean) + 1, 0] = mean
        drift, squares = self.drift @ back, np.outer(spread, spread)
        drift[..., 0] -= back[1:, 0] * (self.step is not None)
        return replace(
            self,
            drift=drift / sizes[:, None],
            age_drift=self.age_drift @ back / sizes[:, None],
            noise=self.noise / np.outer(sizes, sizes),
            hazard=back.T @ self.hazard @ back,
            mean=(self.mean - back[1:, 0]) / sizes,
            covariance=self.covariance / np.outer(sizes, sizes),
            error=self.error / squares,
            levels=self.levels / squares,
            level_slopes=self.level_slopes * spread / spread[:, None],
            level_trend=self.level_trend / spread,
        )

    def rows(self, index: Array | slice | list[int]) -> "System":
        return replace(self, **{name: getattr(self, name)[index] for name in ARRAYS})

    def motion(self, age: float) -> Array:
        return self.drift + age * self.age_drift

    def spreading(self, age: float, keep: Array) -> Array:
        """The motion of distances from the mean, with a share `keep` of each level's effect."""
        motion, count = self.motion(age), len(self.factors)
        motion[:, :count, count + 1 :] *= keep[:count, None]
        return motion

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
        mirrored = name in ("noise", "curvature", *LATENT)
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
    age, count = model.age or 0.0, len(model.factors)
    extra = count * bool(model.personal_levels)

    def widened(array: Array) -> Array:
        """With zeros for the levels, in the last two axes."""
        return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(0, extra)] * 2)

    drift = widened(np.concatenate([block("intercept")[..., None], block("transition")], axis=-1))
    drift[:, :count, count + 1 :] = np.eye(count, extra)
    drift[:, count:, count + 1 :] = np.eye(extra) * (model.step is not None)
    age_drift = np.concatenate([block("age_effect")[..., None], block("age_transition")], axis=-1)
    trended = extra and (values or model.level_trend is not None)
    system = System(
        factors=model.factors,
        causes=tuple(hazards),
        step=model.step,
        origin=age,
        start=age,
        owner=np.array(owner),
        drift=drift,
        age_drift=widened(age_drift),
        noise=widened(block("noise")),
        hazard=widened(np.stack(terms, axis=1)),
        slope=np.stack(slopes, axis=1),
        mean=np.tile(model._entries("mean"), (size, 1)),
        covariance=np.tile(model._entries("covariance"), (size, 1, 1)),
        error=block("measurement_error"),
        levels=block("personal_levels"),
        level_slopes=block("level_slopes") if extra else np.zeros((size, count, count)),
        level_trend=block("level_trend") if trended else np.zeros((size, count)),
    )
    return system.starting_with(system.mean, system.covariance)
