"""The generalised gamma baseline, and the gamma baseline inside it."""

from collections.abc import Sequence
from dataclasses import dataclass

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.links import IDENTITY
from frailtyfit.hazards.base import Baseline, Nest, Parameter, Values
from frailtyfit.hazards.gamma_tails import standard_log_cumulative, standard_log_hazard


@dataclass(frozen=True, repr=False)
class GeneralizedGamma(Baseline):
    """log T = mu + sigma W, where W = log(Q^2 G) / Q and G is gamma with shape 1 / Q^2.

    This is Prentice's form, as in flexsurv. `Q` may be negative. It gives a Weibull at 1, a
    log-normal at 0, and a gamma where it equals `sigma`.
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
    """T is gamma with mean shape * scale. The hazard tends to 1 / scale, from below if shape > 1.

    `Gamma` is the law of frailty.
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
