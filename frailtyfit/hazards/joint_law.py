"""A frailty that multiplies the hazard of repeated events and, raised to a power, that of death."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import InputError
from frailtyfit.core.interpolation import lagrange
from frailtyfit.core.links import IDENTITY
from frailtyfit.hazards.base import Law, Parameter, Values
from frailtyfit.hazards.joint_integral import DROP, Integrand
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.lognormal import LogNormalFrailty

NONE = -500.0  # the log of a cumulative hazard of 0
ONE_LIFETIME = (
    "This analysis is of one lifetime, and a JointFrailty has repeated events as well as death. "
    "Use assess(), predict(), frailties() or check() on it, or fit a Frailty to the deaths alone."
)
# The first and last log cumulative hazard of a table, and its step.
FINE, ROUGH, ROUGH_POINTS = (-40.0, 60.0, 0.125), (-15.0, 18.0, 0.75), 41


@dataclass(frozen=True, repr=False)
class _Powered(Law):
    """A `law` of Z, with the power `alpha` to which death raises it."""

    law: Gamma | LogNormalFrailty
    alpha: float | None

    def parameters(self) -> Sequence[Parameter]:
        power = Parameter("alpha", self.alpha, IDENTITY, start=1, spread=1.5, limit=25)
        return (*self.law.parameters(), power)

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> NoReturn:
        raise InputError(ONE_LIFETIME)


@dataclass(frozen=True, repr=False)
class JointLaw(_Powered):
    """The frailty of a `JointFrailty`. Whatever asks it for a single lifetime is refused."""

    cost = 49

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> NoReturn:
        raise InputError(ONE_LIFETIME)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> NoReturn:
        raise InputError(ONE_LIFETIME)

    @property
    def closed(self) -> bool:
        """Whether a person's likelihood has a closed form."""
        return isinstance(self.law, Gamma) and self.alpha == 1

    def integrand(
        self, xp: Namespace, power: Value, log_s: Value, log_h: Value, p: Values, skew: Value = None
    ) -> tuple[Value, Integrand]:
        """The location of log Z, and ``Z^power exp(-s Z - h Z^alpha)`` for Z over its exponential.

        Args:
            skew: What to add to the skew of log Z, which takes the law out of its family.
        """
        location, spread = 0.0, p["variance"]
        if isinstance(self.law, LogNormalFrailty):
            location, spread = self.law._normal(xp, p)
        scale, alpha = xp.exp(0.5 * xp.log(spread)), p["alpha"]
        if isinstance(self.law, Gamma):
            skew = scale if skew is None else scale + skew
        log_s, log_h = xp.collapse(log_s + location), xp.collapse(log_h + alpha * location)
        return location, Integrand(power, log_s, log_h, alpha, scale, skew)

    def log_joint(
        self,
        xp: Namespace,
        power: Value,
        log_s: Value,
        log_h: Value,
        p: Values,
        *,
        skew: Value = None,
        nodes: int | None = None,
        drop: float = DROP,
    ) -> Value:
        """log E[Z^power exp(-s Z - h Z^alpha)]. The options are those of `Integrand`."""
        if self.closed and skew is None:
            total = xp.collapse(xp.logaddexp([log_s, log_h]))
            return self.law._log_integral(xp, np.rint(power).astype(int), total, p)
        location, integrand = self.integrand(xp, power, log_s, log_h, p, skew)
        return integrand.log_integral(xp, nodes, drop) + power * location

    def points(self, p: Values, count: int, drop: float) -> tuple[Array, Array]:
        """Values of log Z along a new first axis, with log shares that stand for the whole law."""
        nothing = np.full(np.broadcast(p["variance"], p["alpha"]).shape, NONE)
        location, integrand = self.integrand(NUMPY, 0.0, nothing, nothing, {**p, "alpha": 1.0})
        z, logs = integrand.terms(NUMPY, integrand.span(NUMPY, drop), count)
        return location + integrand.scale * z, logs - NUMPY.logsumexp(logs)

    def survivors(self, rng: np.random.Generator, h: Array, p: Values) -> Array:
        """The log frailties of people who each survived a cumulative hazard `h` of death.

        They are drawn by rejection from under the flat top and two tangents of a concave log.
        """
        location, integrand = self.integrand(NUMPY, 0.0, NONE, np.fmax(np.log(h), NONE), p)
        span, rough = integrand.span(NUMPY, 1.0), integrand.unskewed(NUMPY)
        ends = span.mode + span.width * np.sinh([span.low, span.high])
        top, slopes = integrand.log(NUMPY, span.mode) + 1e-6, rough.slopes(NUMPY, ends)[0]
        heights = integrand.log(NUMPY, ends) - top
        areas = np.cumsum([*(np.exp(heights) / np.abs(slopes)), ends[1] - ends[0]], axis=0)
        z, waiting = np.zeros(len(h)), np.ones(len(h), dtype=bool)
        while waiting.any():
            part = (rng.random(len(h)) * areas[2] > areas[:2]).sum(axis=0)
            fall = rng.exponential(size=len(h))
            trial = np.choose(part, [*(ends - fall / slopes), rng.uniform(*ends)])
            roof = top + np.choose(part, [*(heights - fall), 0.0])
            kept = waiting & ~(integrand.log(NUMPY, trial) < roof - rng.exponential(size=len(h)))
            z[kept], waiting = trial[kept], waiting & ~kept
        return location + integrand.scale * z

    def on_death(self, exact: bool = True) -> Law:
        """The law of Z^alpha, under which death alone is an ordinary lifetime with frailty."""
        return self.law if self.alpha == 1 else _OnDeath(self.law, self.alpha, exact)


@functools.lru_cache(maxsize=8)
def _table(law: "_OnDeath", variances: bytes, alphas: bytes) -> Array:
    """Log survival and the survivors' log mean: 2 x laws x log cumulative hazards."""
    first, last, step = FINE if law.exact else ROUGH
    p = {"variance": np.frombuffer(variances)[:, None], "alpha": np.frombuffer(alphas)[:, None]}
    log_h, joint = np.arange(first, last + step / 2, step), JointLaw(law.law, None)
    if law.exact:
        alive, dying = (joint.log_joint(NUMPY, k, NONE, log_h, p) for k in (0.0, p["alpha"]))
    else:  # one set of points serves every entry
        log_z, log_shares = joint.points(p, ROUGH_POINTS, 22.0)
        log_risk = np.clip(p["alpha"] * log_z, NONE, -NONE)
        logs = log_shares - np.exp(log_risk + log_h)
        terms = np.exp(logs - (top := logs.max(axis=0)))
        alive, dying = (top + np.log(x.sum(axis=0)) for x in (terms, terms * np.exp(log_risk)))
    return np.array([alive, dying - alive])


@dataclass(frozen=True, repr=False)
class _OnDeath(_Powered):
    """The law of Z^alpha, read from a table for each draw. It serves projections only."""

    exact: bool = True

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        first, last, step = FINE if self.exact else ROUGH
        variance, alpha = np.broadcast_arrays(p["variance"], p["alpha"])
        pairs, which = np.unique(variance + 1j * alpha, return_inverse=True)
        table = _table(self, pairs.real.tobytes(), pairs.imag.tobytes())
        size, which = table.shape[-1], which.reshape(variance.shape)
        log_s = np.fmax(log_s, 2 * NONE)
        inside = np.clip(log_s, first, last)
        place, weights = lagrange((inside - first) / step, size, 6 if self.exact else 4)
        place, found = place + size * which, []
        for values in table:
            within = sum(w * values.take(place + k) for k, w in enumerate(weights))
            early, late = (np.diff(x)[:, 0][which] / step for x in (values[:, :2], values[:, -2:]))
            found.append(within + np.where(log_s < first, early, late) * (log_s - inside))
        alive, mean = found
        rare = (log_s < first) | ((alive > -1e-8) & (log_s < 0))
        found = [np.where(rare, -np.exp(log_s + mean), alive), mean]
        if moments > 1:
            found.append(self.log_moment(NUMPY, 2, log_s, p))
        return found

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return self._survivors(log_s, p, 1)[0]

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        joint, log_s = JointLaw(self.law, None), np.fmax(log_s, NONE)
        higher, alive = (joint.log_joint(xp, x * p["alpha"], NONE, log_s, p) for x in (k, 0))
        return higher - alive
