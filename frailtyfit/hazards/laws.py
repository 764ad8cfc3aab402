"""The power-variance family of frailty laws (Hougaard, 2000), with closed-form transforms."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.links import BELOW_ONE, LOGIT
from frailtyfit.hazards.base import Law, Nest, Parameter, Values, variance

ABSENT = -1e30  # the log of a coefficient that is 0; -inf would spoil derivatives
MAX_TRACED_EVENTS = 4
MAX_STABLE_PIECES = 400


def _leading(values: Array, like: Value) -> Array:
    """Lay `values` along a new first axis, in front of those of `like`."""
    return values.reshape(-1, *[1] * getattr(like, "ndim", 0))


def _excess(u: Array) -> Array:
    """exp(u) - 1 - u, accurate near 0."""
    return np.where(np.abs(u) < 1e-3, u * u * (0.5 + u * (1 / 6 + u / 24)), np.expm1(u) - u)


def _log_polynomial(xp: Namespace, k: Any, log_x: Value, q: Value) -> Value:
    """log of the sum over j of c(k, j) x^j, where c(k+1, j) = c(k, j-1) + (k - j + j q) c(k, j).

    These are the Laplace transform's derivatives with power 1 - q. Every term is positive, so
    the sum is safe in logs for any number of events.
    """
    most = int(np.max(k))
    if most <= 1:
        return k * log_x
    j = np.arange(1.0, most + 1)
    coefficients: Value = _leading(np.where(j == 1, 0.0, ABSENT), log_x)
    j = _leading(j, log_x)
    inner = NUMPY if isinstance(q, float) else xp
    chosen = coefficients * (np.asarray(k) <= 1)
    wanted = set(np.ravel(k).tolist())
    for events in range(1, most):
        kept = coefficients + inner.log(np.maximum(events - j, 0) + j * q)
        coefficients = inner.logaddexp([kept, inner.shifted(coefficients, ABSENT)])
        if events + 1 in wanted:
            chosen = chosen + coefficients * (np.asarray(k) == events + 1)
    return xp.logsumexp(chosen + j * log_x) * (np.asarray(k) > 0)


def _log_stable(rng: np.random.Generator, power: float, size: Any) -> Array:
    """The log of a variable with Laplace transform exp(-s^power), by Kanter's (1975) method."""
    angle, wait = rng.uniform(0, np.pi, size), rng.exponential(size=size)
    rest = 1 - power
    tail = rest * np.log(np.sin(rest * angle) / wait) if rest else 0.0
    return np.log(np.sin(power * angle)) + (tail - np.log(np.sin(angle))) / power


@dataclass(frozen=True, repr=False)
class Gamma(Law):
    """Gamma frailty with mean 1, which is the usual choice.

    If H is the cumulative hazard at frailty 1, and v the variance, the population's survival is

    .. math:: S = (1 + v H)^{-1 / v}.

    Survivors stay gamma distributed, with the same coefficient of variation.

    Args:
        variance: The variance of frailty at time 0. At 0 all are alike, and None is estimated.

    Example:
        Each person's hazard is constant, but the population's falls.

        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(0.1), ff.Gamma(variance=1))
        >>> ff.predict(model, times=[1, 10, 40])["hazard"].round(3).tolist()
        [0.091, 0.05, 0.02]
    """

    variance: float | None = None
    command_name = "gamma"
    formula_text = "gamma, with mean 1 and a variance"

    def parameters(self) -> Sequence[Parameter]:
        return (variance(self.variance),)

    def _log_rising(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        if np.max(k) <= 1:
            return 0.0
        j = _leading(np.arange(1.0, np.max(k)), log_s)
        return xp.sum(xp.log1p(j * p["variance"]) * (j < k))

    def _shrinkage(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return xp.softplus(log_s + xp.log(p["variance"]))

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return self._log_integral(xp, 0, log_s, p)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        return self._log_rising(xp, k, log_s, p) - k * self._shrinkage(xp, log_s, p)

    def _log_integral(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        result = (-1 / p["variance"] - k) * self._shrinkage(xp, log_s, p)
        return result + self._log_rising(xp, k, log_s, p) if np.max(k) > 1 else result

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        log_mean = -self._shrinkage(NUMPY, log_s, p)
        second = [2 * log_mean + np.log1p(p["variance"])] if moments > 1 else []
        return [log_mean / p["variance"], log_mean, *second]

    def _log_kernel(self, xp: Namespace, u: Array, p: Values) -> Value:
        return -_excess(u) / p["variance"]

    def _individual(self, xp: Namespace, log_population: Value, p: Values) -> Value:
        return log_population + xp.log_exprel(p["variance"] * xp.exp(log_population))

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        return rng.gamma(1 / p["variance"], p["variance"], size)

    def _sample_survivors(self, rng: np.random.Generator, s: Array, p: Values) -> Array:
        return self.sample(rng, len(s), p) / (1 + p["variance"] * s)


class _Tempered(Law):
    """The power-variance formulas, for a law with mean 1 and a `variance`."""

    @abstractmethod
    def _power(self, p: Values) -> Value: ...

    def _pieces(self, xp: Namespace, log_s: Value, p: Values) -> tuple[Value, Value, Value]:
        power = self._power(p)
        log_w = xp.log(p["variance"]) - xp.log1p(-power)
        return power, log_w, xp.softplus(log_s + log_w)

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        power, log_w, growth = self._pieces(xp, log_s, p)
        return -growth * xp.exp(xp.log_exprel(power * growth) - log_w)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        power, log_w, growth = self._pieces(xp, log_s, p)
        if np.max(k) <= 1:
            return k * (power - 1) * growth
        return k * (log_w - growth) + _log_polynomial(xp, k, power * growth - log_w, 1 - power)

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        power, log_w, growth = self._pieces(NUMPY, log_s, p)
        log_mean = (power - 1) * growth
        second = (
            [2 * log_mean + np.log1p(p["variance"] * np.exp(-power * growth))]
            if moments > 1
            else []
        )
        power = np.where(power == 0, 1e-20, power)  # which gives the limit
        return [np.expm1(power * growth) * (-np.exp(-log_w) / power), log_mean, *second]


@dataclass(frozen=True, repr=False)
class InverseGaussian(_Tempered):
    r"""Inverse Gaussian frailty with mean 1, under which survivors grow more alike with age.

    If H is the cumulative hazard at frailty 1, and v the variance, the population's survival is

    .. math:: S = \exp\left(\left(1 - \sqrt{1 + 2 v H}\right) / v\right).

    Args:
        variance: The variance of frailty at time 0. At 0 all are alike, and None is estimated.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(0.1), ff.InverseGaussian(variance=1))
        >>> ff.predict(model, times=[1, 10, 40])["hazard"].round(3).tolist()
        [0.091, 0.058, 0.033]
    """

    variance: float | None = None
    command_name = "inverse-gaussian"
    formula_text = "inverse Gaussian, with mean 1 and a variance"

    def parameters(self) -> Sequence[Parameter]:
        return (variance(self.variance),)

    def _power(self, p: Values) -> Value:
        return 0.5

    def _log_kernel(self, xp: Namespace, u: Array, p: Values) -> Value:
        return -u / 2 - 2 * np.sinh(u / 2) ** 2 / p["variance"]

    def _individual(self, xp: Namespace, log_population: Value, p: Values) -> Value:
        return log_population + xp.softplus(log_population + xp.log(p["variance"]) - math.log(2))

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        return self._sample_survivors(rng, np.zeros(size), p)

    def _sample_survivors(self, rng: np.random.Generator, s: Array, p: Values) -> Array:
        return rng.wald((1 + 2 * p["variance"] * s) ** -0.5, 1 / p["variance"])


@dataclass(frozen=True, repr=False)
class PowerVariance(_Tempered):
    r"""The power-variance family of frailties with mean 1, which contains the gamma.

    If H is the cumulative hazard at frailty 1, p the power and ``w = variance / (1 - p)``, the
    population's survival is given by

    .. math:: \log S = \left(1 - (1 + w H)^p\right) / (w p).

    A parameter that is left out is estimated.

    Args:
        variance: The variance of frailty at time 0.
        power: A number below 1. At 0 the law is gamma, and at 0.5 inverse Gaussian. A negative one
            is compound Poisson, in which a share ``exp(1 / (w p))`` has frailty 0 and never has the
            event.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(0.1), ff.PowerVariance(variance=1, power=-1))
        >>> ff.predict(model, times=[10, 100, 10_000])["survival"].round(2).tolist()
        [0.51, 0.19, 0.14]
    """

    variance: float | None = None
    power: float | None = None
    command_name = "power-variance"
    formula_text = "power-variance, with mean 1, a variance and a power"

    def parameters(self) -> Sequence[Parameter]:
        return (variance(self.variance), Parameter("power", self.power, BELOW_ONE, limit=8))

    def _nests(self) -> Sequence[Nest]:
        members = Nest("Gamma", {"power": 0.0}), Nest("InverseGaussian", {"power": 0.5})
        return (*members, *super()._nests())

    def _power(self, p: Values) -> Value:
        return p["power"]

    def _traceable(self, events: int) -> bool:
        return self.power is not None or events <= MAX_TRACED_EVENTS

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        power, w = p["power"], p["variance"] / (1 - p["power"])
        intensity = 1 / max(abs(power) * w, 1e-300)
        if power < 0 and intensity < 1e12:
            return rng.gamma(-power * rng.poisson(intensity, size), w)
        if intensity > MAX_STABLE_PIECES:
            # The power or the variance is all but 0. A shifted gamma has the first three moments.
            scale = w * (2 - power) / 2
            shape = p["variance"] / scale**2
            return 1 - shape * scale + rng.gamma(shape, scale, size)
        # A sum of tilted stable variables, each small enough for rejection to accept 1 in e.
        pieces, total = math.ceil(intensity), np.zeros(size)
        for _ in range(pieces):
            waiting = np.arange(size)
            while len(waiting):
                log_z = _log_stable(rng, power, len(waiting)) + math.log(intensity / pieces) / power
                accepted = log_z < np.log(rng.exponential(size=len(waiting)))
                total[waiting[accepted]] += np.exp(log_z[accepted])
                waiting = waiting[~accepted]
        return w * total


@dataclass(frozen=True, repr=False)
class PositiveStable(Law):
    r"""Positive stable frailty, under which proportional hazards stay so in the population.

    If H is the cumulative hazard at frailty 1, the population's survival is

    .. math:: S = \exp\left(-H^{1 - \tau}\right).

    The law has no mean, and it takes clusters to estimate it.

    Args:
        tau: Kendall's tau between two members of a cluster, from 0 to below 1. None is estimated.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(0.1), ff.PositiveStable(tau=0.5))
        >>> ff.predict(model, times=[10, 40])["cumulative_hazard"].round(2).tolist()
        [1.0, 2.0]
    """

    tau: float | None = None
    command_name = "positive-stable"
    formula_text = "positive stable, with Kendall's tau and no mean"

    def parameters(self) -> Sequence[Parameter]:
        return (Parameter("tau", self.tau, LOGIT, start=-1.5, spread=1.5, edges=(-1,)),)

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return -xp.exp((1 - p["tau"]) * log_s)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        log_x = xp.log1p(-p["tau"]) + (1 - p["tau"]) * log_s
        return _log_polynomial(xp, k, log_x, p["tau"]) - k * log_s

    def _traceable(self, events: int) -> bool:
        return self.tau is not None or events <= MAX_TRACED_EVENTS

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        return np.exp(np.minimum(_log_stable(rng, 1 - p["tau"], size), 700))
