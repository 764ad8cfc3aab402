"""The parametric baselines. Time is on the user's clock, and nothing is shifted."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import number
from frailtyfit.core.links import IDENTITY
from frailtyfit.hazards.base import Baseline, Nest, Parameter, Values, rate


@dataclass(frozen=True, repr=False)
class Exponential(Baseline):
    r"""A baseline hazard that is constant.

    .. math:: h(t) = \text{rate}

    Args:
        rate: Events per unit of time. 0 describes people who never have the event, and None is
            estimated.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(rate=0.1))
        >>> ff.predict(model, times=[1, 10])["survival"].round(2).tolist()
        [0.9, 0.37]
    """

    rate: float | None = None
    command_name = "exponential"
    formula_text = "rate"

    def parameters(self) -> Sequence[Parameter]:
        return (rate(self.rate),)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + (np.zeros_like(t) if isinstance(t, np.ndarray) else 0.0)

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + xp.log(t)


@dataclass(frozen=True, repr=False)
class Weibull(Baseline):
    r"""A baseline hazard that rises or falls as a power of time.

    .. math:: H(t) = \text{rate} \; t^\text{shape}

    H is the cumulative hazard. A parameter that is left out is estimated.

    Args:
        rate: The cumulative hazard at time 1. In the form :math:`(t / s)^\text{shape}`, the scale s
            is ``rate ** (-1 / shape)``.
        shape: The hazard rises if it is above 1, and falls if it is below.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Weibull(rate=0.01, shape=2))
        >>> ff.predict(model, times=[1, 5, 10])["hazard"].round(2).tolist()
        [0.02, 0.1, 0.2]
    """

    rate: float | None = None
    shape: float | None = None
    command_name = "weibull"
    formula_text = "rate * shape * t^(shape - 1)"

    def parameters(self) -> Sequence[Parameter]:
        return (rate(self.rate), Parameter("shape", self.shape, spread=1.25, limit=6))

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Exponential", {"shape": 1.0}),)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + xp.log(p["shape"]) + (p["shape"] - 1) * xp.log(t)

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + p["shape"] * xp.log(t)

    def _log_local_shape(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["shape"])


@dataclass(frozen=True, repr=False)
class Gompertz(Baseline):
    r"""A baseline hazard that grows exponentially, as adult mortality does.

    .. math:: h(t) = \text{rate} \; e^{\text{slope} \; t}

    A parameter that is left out is estimated.

    Args:
        rate: The hazard at time 0.
        slope: The rise in the log hazard per unit of time. If it is negative, some people never
            have the event.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09))
        >>> ff.predict(model, times=[60, 70, 80])["hazard"].round(3).tolist()
        [0.022, 0.054, 0.134]
    """

    rate: float | None = None
    slope: float | None = None
    shape_parameter = "slope"
    command_name = "gompertz"
    formula_text = "rate * exp(slope * t)"

    def parameters(self) -> Sequence[Parameter]:
        slope = Parameter("slope", self.slope, IDENTITY, unit="slope", spread=4, limit=500)
        return (rate(self.rate), slope)

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Exponential", {"slope": 0.0}),)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + p["slope"] * t

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["rate"]) + xp.log(t) + xp.log_exprel(p["slope"] * t)


@dataclass(frozen=True, repr=False)
class Kannisto(Baseline):
    """Kannisto's logistic hazard for the oldest ages: h = g / (1 + g / plateau).

    Here g = rate exp(slope t). The hazard follows Gompertz's law while it is low, and levels off
    at one death per year. Frailty and covariates multiply the whole hazard, plateau included. To
    estimate a plateau, use ``Frailty(Gompertz(), Gamma())``.

    Args:
        rate: The value of g at time 0, per unit of the clock.
        slope: The growth of log g per unit of the clock.
        plateau: The limit of the hazard, per unit of the clock. It is never estimated. By default
            it is one per year whatever the ``time_unit``, so 1 / 365.25 on a clock in days. A clock
            with no stated unit is taken to be in years.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Kannisto(rate=1e-5, slope=0.11))
        >>> ff.predict(model, times=[90, 110, 130])["hazard"].round(2).tolist()
        [0.17, 0.64, 0.94]
    """

    rate: float | None = None
    slope: float | None = None
    _: KW_ONLY
    plateau: float | None = None
    shape_parameter = "slope"
    command_name = "kannisto"
    formula_text = (
        "g / (1 + g / plateau), where g = rate * exp(slope * t) and the usual plateau is 1 a year"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.plateau is not None:
            self._set(plateau=number("Kannisto's plateau", self.plateau, 0, strict=True))

    def parameters(self) -> Sequence[Parameter]:
        level, slope = Gompertz(self.rate, self.slope).parameters()
        return (replace(level, level=False, grows_by="slope"), slope)

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Exponential", {"slope": 0.0}),)

    @property
    def _log_plateau(self) -> float:
        return math.log(self.plateau or 1.0)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        log_odds = xp.log(p["rate"]) - self._log_plateau + p["slope"] * t
        return self._log_plateau - xp.softplus(-log_odds)

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        # H = plateau * gain / slope. It is written as t times the hazard at its higher end, times
        # a ratio that stays accurate as the slope passes through 0 and at any time.
        first = xp.log(p["rate"]) - self._log_plateau
        growth = xp.collapse(p["slope"] * t)
        last = xp.collapse(first + growth)
        gain = xp.collapse(xp.softplus(last) - xp.softplus(first))

        def falling() -> Value:
            return xp.log_exprel(growth) - xp.log_exprel(gain) - xp.softplus(-first)

        rising = xp.log_exprel(-growth) - xp.log_exprel(-gain) - xp.softplus(-last)
        return self._log_plateau + xp.log(t) + xp.unless(xp.constant(growth) < 0, falling, rising)


@dataclass(frozen=True, repr=False)
class _Background(Baseline):
    """Makeham's constant, which neither frailty nor covariates multiply."""

    background: float | None = None
    frail = False

    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter(
                "background",
                self.background,
                unit="rate",
                start=-3,
                spread=2,
                edges=(-1,),
                limit=math.inf,
            ),
        )

    def _nests(self) -> Sequence[Nest]:
        return (Nest("no background", {"background": 0.0}),)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["background"]) + np.zeros_like(t)

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["background"]) + xp.log(t)


class _Sum(Baseline):
    """A hazard that is the sum of its `_terms`."""

    def parameters(self) -> Sequence[Parameter]:
        return [parameter for term in self._terms() for parameter in term.parameters()]

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.logaddexp([term.log_hazard(xp, t, p) for term in self._terms()])

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.logaddexp([term.log_cumulative(xp, t, p) for term in self._terms()])


@dataclass(frozen=True, repr=False)
class GompertzMakeham(_Sum):
    r"""A Gompertz baseline hazard, plus a constant that is the same for everyone.

    .. math:: h(t) = \text{rate} \; e^{\text{slope} \; t} + \text{background}

    A parameter that is left out is estimated.

    Args:
        rate, slope: As in `Gompertz`.
        background: Makeham's constant hazard, which neither frailty nor covariates multiply.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.GompertzMakeham(rate=1e-4, slope=0.09, background=0.005))
        >>> ff.predict(model, times=[20, 60, 80])["hazard"].round(3).tolist()
        [0.006, 0.027, 0.139]
    """

    rate: float | None = None
    slope: float | None = None
    background: float | None = None
    command_name = "gompertz-makeham"
    formula_text = "rate * exp(slope * t), and a constant background outside Z and covariates"

    def _terms(self) -> tuple[Baseline, ...]:
        return (Gompertz(self.rate, self.slope), _Background(self.background))


@dataclass(frozen=True, repr=False)
class _Ageing(Baseline):
    """The part of a `WeibullGompertz` hazard that rises exponentially."""

    late_rate: float | None = None
    late_slope: float | None = None

    def parameters(self) -> Sequence[Parameter]:
        return (
            replace(rate(self.late_rate, "late_rate"), start=-2),
            Parameter("late_slope", self.late_slope, unit="rate", spread=1.25, limit=8),
        )

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Weibull", {"late_rate": 0.0}),)

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["late_rate"]) + p["late_slope"] * t

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["late_rate"]) + xp.log(t) + xp.log_exprel(p["late_slope"] * t)


@dataclass(frozen=True, repr=False)
class WeibullGompertz(_Sum):
    r"""A baseline hazard that can fall and then rise again, as after an operation.

    .. math:: h(t) = \text{rate} \; \text{shape} \; t^{\text{shape} - 1} + a \, e^{b t}

    Frailty and covariates multiply both parts. A parameter that is left out is estimated.

    Args:
        rate, shape: The early part, as in `Weibull`.
        late_rate: The late part's hazard at time 0, a.
        late_slope: The rise in its log per unit of time, b, which is positive.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.WeibullGompertz(0.2, 0.5, late_rate=0.01, late_slope=0.1))
        >>> ff.predict(model, times=[1, 10, 30])["hazard"].round(2).tolist()
        [0.11, 0.06, 0.22]
    """

    rate: float | None = None
    shape: float | None = None
    late_rate: float | None = None
    late_slope: float | None = None
    command_name = "weibull-gompertz"
    formula_text = "rate * shape * t^(shape - 1) + late_rate * exp(late_slope * t)"

    def _terms(self) -> tuple[Baseline, ...]:
        return (Weibull(self.rate, self.shape), _Ageing(self.late_rate, self.late_slope))


def _log_softplus(xp: Namespace, x: Value) -> Value:
    """log(log(1 + exp(x))), which is x itself where exp(x) is lost beside 1."""
    tiny = xp.constant(x) < -40
    return xp.unless(tiny, lambda: x, xp.log(xp.softplus(xp.unless(tiny, lambda: 0.0, x))))


@dataclass(frozen=True, repr=False)
class LogLogistic(Baseline):
    r"""A baseline whose odds of having had the event grow as a power of time.

    .. math:: H(t) = \log\left(1 + (t / \text{scale})^\text{shape}\right)

    H is the cumulative hazard. Covariates multiply the hazard, unless the model has ``aft=True``. A
    parameter that is left out is estimated.

    Args:
        scale: The median time.
        shape: Above 1, the hazard rises and then falls. Otherwise it falls from the start.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.LogLogistic(scale=10, shape=2))
        >>> ff.predict(model, times=[5, 10, 20])["survival"].round(2).tolist()
        [0.8, 0.5, 0.2]
    """

    scale: float | None = None
    shape: float | None = None
    command_name = "log-logistic"
    formula_text = "d/dt log(1 + (t / scale)^shape)"

    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("scale", self.scale, unit="time", spread=3, limit=200),
            Parameter("shape", self.shape, spread=1.25, limit=6),
        )

    def _log_odds(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.collapse(p["shape"] * (xp.log(t) - xp.log(p["scale"])))

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.log(p["shape"]) - xp.log(t) - xp.softplus(-self._log_odds(xp, t, p))

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return _log_softplus(xp, self._log_odds(xp, t, p))


@dataclass(frozen=True, repr=False)
class LogNormal(Baseline):
    r"""A baseline whose log time is normal, so that its hazard rises and then falls.

    .. math:: S(t) = 1 - \Phi\left((\log t - \mu) / \sigma\right)

    Covariates multiply the hazard, unless the model has ``aft=True``. A parameter that is left out
    is estimated. The law of frailty is `LogNormalFrailty`.

    Args:
        mu: The mean of the log time, which is the log of the median.
        sigma: The standard deviation of the log time.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.LogNormal(mu=0, sigma=1))
        >>> ff.predict(model, times=[0.5, 1, 2])["survival"].round(2).tolist()
        [0.76, 0.5, 0.24]
    """

    mu: float | None = None
    sigma: float | None = None
    shape_parameter = "sigma"
    command_name = "log-normal"
    formula_text = "the hazard of a time whose log is normal with mean mu and SD sigma"

    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("mu", self.mu, IDENTITY, unit="time", spread=3, limit=200),
            Parameter("sigma", self.sigma, spread=1.25, limit=6),
        )

    def _standardised(self, xp: Namespace, t: Array, p: Values) -> Value:
        return xp.collapse((xp.log(t) - p["mu"]) / p["sigma"])

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        z = self._standardised(xp, t, p)
        log_scale = xp.log(p["sigma"]) + math.log(2 * math.pi) / 2 + xp.log(t)
        return -0.5 * z * z - xp.log_ndtr(-z) - log_scale

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        z = self._standardised(xp, t, p)
        early = xp.constant(z) < -9  # here H equals the distribution function, and may underflow
        usual = xp.log(-xp.log_ndtr(-xp.unless(early, lambda: 0.0, z)))
        return xp.unless(early, lambda: xp.log_ndtr(z), usual)
