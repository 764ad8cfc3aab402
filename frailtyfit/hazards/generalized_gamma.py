"""The generalised gamma baseline, and the gamma baseline inside it."""

from collections.abc import Sequence
from dataclasses import dataclass

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.links import IDENTITY
from frailtyfit.hazards.base import Baseline, Nest, Parameter, Values
from frailtyfit.hazards.gamma_tails import standard_log_cumulative, standard_log_hazard


@dataclass(frozen=True, repr=False)
class GeneralizedGamma(Baseline):
    r"""The generalised gamma baseline, which contains the Weibull, log-normal and gamma.

    .. math:: \log T = \mu + \sigma \log(Q^2 G) / Q,

    where G is gamma with shape :math:`1 / Q^2`. This is Prentice's form, as in flexsurv. A
    parameter that is left out is estimated.

    Args:
        mu: The location of the log time.
        sigma: The scale of the log time.
        Q: The shape, which may be negative. It gives a Weibull at 1, a log-normal at 0, and a gamma
            where it equals `sigma`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> ff.fit(ff.Frailty(ff.GeneralizedGamma()), cohort).params.round(1).to_dict()
        {'mu': 4.5, 'sigma': 1.3, 'Q': 0.6}
    """

    mu: float | None = None
    sigma: float | None = None
    Q: float | None = None
    command_name = "generalized-gamma"
    shape_parameter = "sigma"
    _traceable = False  # PyTensor takes over a minute to rewrite the quadrature
    formula_text = (
        "the hazard of a generalised gamma time with location mu, scale sigma and shape Q"
    )

    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("mu", self.mu, IDENTITY, unit="time", spread=3, limit=200),
            Parameter("sigma", self.sigma, spread=1.25, limit=6),
            Parameter("Q", self.Q, IDENTITY, start=0.5, spread=1.5, limit=20),
        )

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Weibull", {"Q": 1.0}), Nest("LogNormal", {"Q": 0.0}))

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        w = (xp.log(t) - p["mu"]) / p["sigma"]
        return standard_log_hazard(xp, w, p["Q"]) - xp.log(p["sigma"]) - xp.log(t)

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return standard_log_cumulative(xp, (xp.log(t) - p["mu"]) / p["sigma"], p["Q"])


@dataclass(frozen=True, repr=False)
class GammaBaseline(Baseline):
    """A baseline whose times are gamma distributed, with mean ``shape * scale``.

    A parameter that is left out is estimated. The law of frailty is `Gamma`.

    Args:
        shape: The hazard rises if it is above 1, and falls if it is below.
        scale: A time. The hazard tends to ``1 / scale``.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.GammaBaseline(shape=2, scale=5))
        >>> ff.predict(model, times=[1, 5, 50])["hazard"].round(2).tolist()
        [0.03, 0.1, 0.18]
    """

    shape: float | None = None
    scale: float | None = None
    command_name = "gamma"
    formula_text = "the hazard of a gamma time with mean shape * scale"
    _traceable = False

    def parameters(self) -> Sequence[Parameter]:
        return (
            Parameter("shape", self.shape, spread=2, limit=12),
            Parameter("scale", self.scale, unit="time", spread=3, limit=200),
        )

    def _nests(self) -> Sequence[Nest]:
        return (Nest("Exponential", {"shape": 1.0}),)

    def _generalized(self, xp: Namespace, p: Values) -> Values:
        log_shape = xp.log(p["shape"])
        sigma = xp.exp(-0.5 * log_shape)
        return {"mu": log_shape + xp.log(p["scale"]), "sigma": sigma, "Q": sigma}

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        return GeneralizedGamma().log_hazard(xp, t, self._generalized(xp, p))

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        return GeneralizedGamma().log_cumulative(xp, t, self._generalized(xp, p))
