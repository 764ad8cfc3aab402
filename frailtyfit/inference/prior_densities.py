"""Default priors and those given as text, as a density on unbounded axes that needs no PyMC."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import InputError
from frailtyfit.core.links import Link
from frailtyfit.core.prior import Prior
from frailtyfit.core.tape.program import Program
from frailtyfit.core.tape.recording import Tape
from frailtyfit.inference.priors import Priors, check_inside

NUDGE = 1e-6


class _PriorFamily(NamedTuple):
    """Two functions of a family's arguments, in PyMC's order.

    `scipy` gives SciPy's distribution. `kernel` first takes a namespace, x and log(1 - x), and
    gives the log density up to a constant.
    """

    scipy: Callable[..., Any]
    kernel: Callable[..., Value]


def _squared(x: Value) -> Value:
    return x * x


PRIOR_FAMILIES = {
    "Beta": _PriorFamily(
        stats.beta, lambda xp, x, rest, a, b: (a - 1) * xp.log(x) + (b - 1) * rest
    ),
    "Cauchy": _PriorFamily(stats.cauchy, lambda xp, x, _, a, b: -xp.log1p(_squared((x - a) / b))),
    "Exponential": _PriorFamily(
        lambda lam: stats.expon(scale=1 / lam), lambda xp, x, _, lam: -lam * x
    ),
    "Gamma": _PriorFamily(
        lambda a, b: stats.gamma(a, scale=1 / b), lambda xp, x, _, a, b: (a - 1) * xp.log(x) - b * x
    ),
    "HalfCauchy": _PriorFamily(
        lambda b: stats.halfcauchy(scale=b), lambda xp, x, _, b: -xp.log1p(_squared(x / b))
    ),
    "HalfNormal": _PriorFamily(
        lambda sd: stats.halfnorm(scale=sd), lambda xp, x, _, sd: -_squared(x / sd) / 2
    ),
    "InverseGamma": _PriorFamily(
        lambda a, b: stats.invgamma(a, scale=b),
        lambda xp, x, _, a, b: -(a + 1) * xp.log(x) - b * xp.exp(-xp.log(x)),
    ),
    "LogNormal": _PriorFamily(
        lambda mu, sd: stats.lognorm(sd, scale=np.exp(np.clip(mu, -700, 700))),
        lambda xp, x, _, mu, sd: -_squared((xp.log(x) - mu) / sd) / 2 - xp.log(x),
    ),
    "Normal": _PriorFamily(stats.norm, lambda xp, x, _, mu, sd: -_squared((x - mu) / sd) / 2),
    "StudentT": _PriorFamily(
        stats.t, lambda xp, x, _, nu, mu, sd: -(nu + 1) / 2 * xp.log1p(_squared((x - mu) / sd) / nu)
    ),
    "Uniform": _PriorFamily(lambda low, high: stats.uniform(low, high - low), lambda *_: 0.0),
}


def values_at(formula: Callable[[Tape, list[Value]], Sequence[Value]], points: Array) -> Array:
    """What a formula on a tape gives for each point. Both lie along the last axis."""
    found, size = [], points.shape[-1]

    def note(values: Array) -> tuple[float, Array]:
        found.append(values.copy())
        return 0.0, np.zeros(len(values))

    program = Program(lambda tape, u: tape.call(note, tape.joined(formula(tape, u))), size)
    for point in points.reshape(-1, size):
        program(point)
    return np.reshape(found, (*points.shape[:-1], -1))


class _CutPrior:
    """A parameter's own prior, cut off at the ends of its range and laid along an unbounded axis.

    The axis is the log of the distance from a single end, or the logit of the way between two.
    """

    def __init__(self, name: str, prior: Prior, link: Link) -> None:
        self.family, self.arguments = PRIOR_FAMILIES[prior.family], [*prior.arguments.values()]
        law = self.family.scipy(*self.arguments)
        self.low, self.high = np.clip(law.support(), link.low, link.high).tolist()
        below, through = law.cdf([self.low, self.high])
        check_inside(name, link, through - below)
        self.name, self.link, self.median = name, link, float(law.ppf((below + through) / 2))

    def at(self, xp: Namespace, u: Value) -> tuple[Value, Value]:
        """The parameter on its link's scale at the place `u`, and the log density of that place."""
        low, high, link = self.low, self.high, self.link
        log_above, log_below = 0.0, 0.0  # its distances from the ends
        if math.isfinite(low) and math.isfinite(high):
            log_above, log_below = (math.log(high - low) - xp.softplus(v) for v in (-u, u))
            x = low + xp.exp(log_above)
        elif math.isfinite(low):
            log_above, x = u, low + xp.exp(u)
        elif math.isfinite(high):
            log_below, x = -u, high - xp.exp(-u)
        else:
            x = u
        # Near 1, x itself has rounded away its distance from 1.
        log_rest = log_below if high == 1 else xp.log1p(-x)
        linked = link.free(xp, x)
        if link.name in ("LOGIT", "BELOW_ONE"):
            linked = (xp.log(x) if link.name == "LOGIT" else 0.0) - log_rest
        kernel = self.family.kernel(xp, x, log_rest, *self.arguments)
        return linked, kernel + log_above + log_below

    def place(self, x: Array) -> Array:
        """Where values of the parameter are on the axis. NaN or infinite if they are not."""
        low, high = self.low, self.high
        if math.isfinite(low) and math.isfinite(high):
            return special.logit((x - low) / (high - low))
        return np.log(x - low) if math.isfinite(low) else -np.log(high - x) if high < np.inf else x

    def stretch(self, x: Value) -> Value:
        """How fast the parameter changes along the axis, at the value `x`."""
        gaps = [abs(x - end) for end in (self.low, self.high) if math.isfinite(end)]
        return 1 / sum(1 / gap for gap in gaps) if gaps else np.ones_like(x)

    def check_precision(self, spread: float) -> None:
        """Refuse a lower end so distant that rounding it would blur a posterior with this SD."""
        if math.isfinite(self.low) and math.ulp(self.low) > spread / 1000:
            raise InputError(
                f"The prior of {self.name!r} is so much wider than its standard error, about "
                f"{spread:.2g}, that rounding would spoil the draws. Narrow it, or use pm.Flat."
            )


class PriorDensity:
    """The joint prior of a point, whose entries are unbounded and stand for the coordinates.

    An entry is the coordinate itself, unless its parameter has a prior of its own. It is then that
    parameter's place in its range, from which the coordinate is solved.
    """

    def __init__(self, priors: Priors) -> None:
        self.likelihood = likelihood = priors.likelihood
        self._names = [axis.name for axis in likelihood.coordinates]
        self._own = {
            i: _CutPrior(name, priors.given[name], likelihood.link(name))
            for i in priors.order
            for name in [self._names[i]]
        }

    def __call__(self, tape: Tape, point: list[Value]) -> tuple[Sequence[Value], Value]:
        """The coordinates at a point, and its log density up to a constant."""
        theta = [0.0 if i in self._own else u for i, u in enumerate(point)]
        total = self._defaults(tape, point)
        for i, own in self._own.items():
            linked, log_density = own.at(tape, point[i])
            at = []
            for theta[i] in (0.0, 1.0):
                at.append(own.link.free(tape, self.likelihood.natural(tape, theta)[self._names[i]]))
            theta[i], total = (linked - at[0]) / (at[1] - at[0]), total + log_density
        return theta, total

    def _defaults(self, tape: Tape, point: list[Value]) -> Value:
        """The log density of the coordinates that keep a Normal, or a Beta on the inverse logit."""
        total, axes = 0.0, self.likelihood.coordinates
        for family in ("Normal", "Beta"):
            kept = [
                i for i, x in enumerate(axes) if x.prior.family == family and i not in self._own
            ]
            if not kept:
                continue
            u = tape.joined([point[i] for i in kept])
            first, second = np.transpose([[*axes[i].prior.arguments.values()] for i in kept])
            if family == "Normal":
                total += tape.total(_squared((u - first) / second), -0.5)
            else:
                total += tape.total(first * u - (first + second) * tape.softplus(u))
        return total

    def coordinates(self, points: Array) -> Array:
        """The coordinates of points along the last axis."""
        # NumPy could overflow on the way, where the tape that was sampled keeps to logarithms.
        return values_at(lambda tape, u: self(tape, u)[0], points) if self._own else points

    def near(self, theta: Array, axes: Array) -> tuple[Array, Array]:
        """The point at the coordinates `theta`, and its changes along the columns of `axes`.

        A parameter whose prior rules out its value there is put at that prior's median instead.
        """
        point, changes = theta.copy(), axes.copy()
        around = theta + NUDGE * np.vstack([np.zeros(len(theta)), axes.T])
        with np.errstate(all="ignore"):
            values = self.likelihood.natural(NUMPY, list(around.T)) if self._own else {}
            for i, own in self._own.items():
                x, *nudged = values[self._names[i]]
                slopes = (np.array(nudged) - x) / NUDGE
                point[i], changes[i] = own.place(x), slopes / own.stretch(x)
                if not (np.isfinite(point[i] + changes[i].sum()) and changes[i].any()):
                    point[i], changes[i] = own.place(np.array(own.median)), np.eye(len(theta))[i]
                elif own.low != own.link.low or own.high != own.link.high:
                    own.check_precision(float(np.abs(slopes).max()))
                    # Close to a cut, the axis is stretched without limit.
                    changes[i] /= max(np.linalg.norm(changes[i]), 1)
        return point, changes
