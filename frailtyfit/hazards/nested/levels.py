"""What the integrals of nested frailty need to know of a gamma or log-normal law."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.lognormal import LogNormalFrailty

SHIFT = 8  # Stirling's series is used this far up from a gamma's shape, where it has 12 digits
STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
Cumulants = tuple[Array, Array, Array]


class Level(ABC):
    """One level's frailty V, whose `variance` is a value of the namespace `xp`.

    As the outer level, it is a density of u = log V. As the inner one, it is integrated over, for
    someone with `k` events in a cumulative hazard s.
    """

    long_tailed: bool  # whether the log density of u falls only linearly on the left

    def __init__(self, xp: Namespace, law: Any, variance: Value) -> None:
        self.xp, self.law, self.variance = xp, law, variance
        self.p = {"variance": variance}

    def constant(self) -> Self:
        """The same level with no derivatives, for placing nodes."""
        xp = self.xp
        return type(self)(xp if xp.traced else NUMPY, self.law, xp.constant(self.variance))

    @abstractmethod
    def log_density(self, u: Value) -> Value:
        """The log density at constant values of u."""

    @abstractmethod
    def slopes(self, u: Value) -> tuple[Value, Value]:
        """The slope of the log density, and its curvature downwards."""

    @abstractmethod
    def where_slope(self, slope: Value) -> Value:
        """The u at which the log density has this slope, or one far to the left if none has."""

    @abstractmethod
    def reach(self, curvature: Value, drop: float) -> tuple[Value, Value]:
        """How far left and right of a point the log density must be `drop` below its tangent."""

    @abstractmethod
    def log_power(self, k: Any, like: Value) -> Value:
        """log E[V^k], in the shape of `like`."""

    @abstractmethod
    def log_survival(self, k: Any, log_s: Value) -> Value:
        """log E[V^k exp(-s V)], less `log_power`."""

    @abstractmethod
    def expected(self, k: Any, log_s: Value) -> tuple[Value, Value]:
        """E[s V] given the history, which is how fast `log_survival` falls; and its slope."""

    @abstractmethod
    def survivors(self, k: Any, log_s: Array) -> list[Array]:
        """`log_survival` and the log mean of V given the history, quickly for many draws."""

    @abstractmethod
    def cumulants(self, k: Any, log_s: Array) -> Cumulants:
        """The first three cumulants of log V given the history."""


class GammaLevel(Level):
    long_tailed = True

    def log_density(self, u: Value) -> Value:
        xp, variance = self.xp, self.variance
        series = 1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720 + u / 5040))))
        excess = xp.where(u * u < 1e-3, u * u * series, xp.exp(u) - 1 - u)
        normal = -0.5 * (xp.log(variance) + math.log(2 * math.pi))
        return normal - self._stirling_error() - excess * (1 / variance)

    def _stirling_error(self) -> Value:
        """What Stirling's formula leaves out of log Gamma(1 / variance)."""
        xp, variance = self.xp, self.variance
        steps = np.arange(1.0, SHIFT).reshape(-1, *[1] * getattr(variance, "ndim", 0))
        inverse, series = variance / (1 + SHIFT * variance), 0.0
        square = inverse * inverse
        for coefficient in STIRLING:
            series = square * series + coefficient
        climb = (1 / variance + (SHIFT - 0.5)) * xp.log1p(SHIFT * variance) - SHIFT
        return inverse * series + climb - xp.sum(xp.log1p(steps * variance))

    def slopes(self, u: Value) -> tuple[Value, Value]:
        frailty = self.xp.exp(u)
        return (1 - frailty) / self.variance, frailty / self.variance

    def where_slope(self, slope: Value) -> Value:
        return self.xp.log(self.xp.maximum(1 - slope * self.variance, 1e-300))

    def reach(self, curvature: Value, drop: float) -> tuple[Value, Value]:
        room = drop / curvature
        return room + 1, self.xp.log1p((2 * room) ** 0.5 + room)

    def log_power(self, k: Any, like: Value) -> Value:
        return self.law._log_rising(self.xp, k, like, self.p)

    def log_survival(self, k: Any, log_s: Value) -> Value:
        return (-1 / self.variance - k) * self.law._shrinkage(self.xp, log_s, self.p)

    def expected(self, k: Any, log_s: Value) -> tuple[Value, Value]:
        xp, shrinkage = self.xp, self.law._shrinkage(self.xp, log_s, self.p)
        mean = (1 + k * self.variance) * xp.exp(log_s - shrinkage)
        return mean, mean * xp.exp(-shrinkage)

    def survivors(self, k: Any, log_s: Array) -> list[Array]:
        shrinkage = self.law._shrinkage(NUMPY, log_s, self.p)
        return [(-1 / self.variance - k) * shrinkage, np.log1p(k * self.variance) - shrinkage]

    def cumulants(self, k: Any, log_s: Array) -> Cumulants:
        shape, shrinkage = 1 / self.variance + k, self.law._shrinkage(NUMPY, log_s, self.p)
        mean = special.digamma(shape) + np.log(self.variance) - shrinkage
        return mean, special.polygamma(1, shape), special.polygamma(2, shape)


class LogNormalLevel(Level):
    """Weighting a normal density by exp(k u) moves its mean by k times its variance, `spread`."""

    long_tailed = False

    def __init__(self, xp: Namespace, law: Any, variance: Value) -> None:
        super().__init__(xp, law, variance)
        self.mean, self.spread = law._normal(xp, self.p)

    def log_density(self, u: Value) -> Value:
        gap, constant = u - self.mean, self.xp.log(self.spread) + math.log(2 * math.pi)
        return -0.5 * (gap * gap / self.spread + constant)

    def slopes(self, u: Value) -> tuple[Value, Value]:
        return (self.mean - u) / self.spread, 1 / self.spread

    def where_slope(self, slope: Value) -> Value:
        return self.mean - slope * self.spread

    def reach(self, curvature: Value, drop: float) -> tuple[Value, Value]:
        return ((2 * drop / curvature) ** 0.5,) * 2

    def log_power(self, k: Any, like: Value) -> Value:
        return k * self.mean + k * k / 2 * self.spread

    def log_survival(self, k: Any, log_s: Value) -> Value:
        if self.xp is NUMPY and np.ndim(log_s) > 1:  # no likelihood needs these
            return self.survivors(k, log_s)[0]
        shifted = self.xp.collapse(log_s + self.mean + k * self.spread)
        return self.law._log_transform(self.xp, shifted, self.spread)

    def expected(self, k: Any, log_s: Value) -> tuple[Value, Value]:
        xp, tilted = self.xp, log_s + k * self.spread
        if not xp.traced and np.ndim(self.spread):
            _, first, second = self.law._survivors(tilted, self.p, 2)
            mean = np.exp(tilted + first)
            return mean, mean - mean * mean * np.expm1(second - 2 * first)
        u, terms = self.law._nodes(xp, tilted + self.mean, self.spread)
        weights, hazard = xp.exp(terms - xp.logsumexp(terms)), xp.exp(tilted + self.mean + u)
        mean = xp.sum(weights * hazard)
        return mean, mean - xp.sum(weights * (hazard - mean) * (hazard - mean))

    def survivors(self, k: Any, log_s: Array) -> list[Array]:
        survival, mean = self.law._survivors(log_s + k * self.spread, self.p, 1)
        return [survival, mean + k * self.spread]

    def cumulants(self, k: Any, log_s: Array) -> Cumulants:
        spread, step = self.spread, 0.05
        (mean, slope), (_, later) = self.expected(k, log_s), self.expected(k, log_s + step)
        second = np.maximum(spread - spread**2 * slope, 0)
        return self.mean + spread * (k - mean), second, spread**3 * (slope - later) / step


LEVELS: dict[type, type[Level]] = {Gamma: GammaLevel, LogNormalFrailty: LogNormalLevel}


def level_of(xp: Namespace, law: Gamma | LogNormalFrailty, variance: Value) -> Level:
    return LEVELS[type(law)](xp, law, variance)
