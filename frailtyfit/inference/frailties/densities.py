"""Any continuous frailty law as masses on a grid of log frailty, for each draw."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.hazards.base import Law, Values
from frailtyfit.hazards.laws import Gamma, PositiveStable, PowerVariance

LOWEST, HIGHEST = -1e6, 700.0  # log frailty; a large variance has a very long left tail
NOTHING = -1e7  # the log of a frailty of 0, which must stay finite when multiplied by no events
LEAST_VARIANCE, LEAST_TAU = 1e-10, 1e-6  # below these everyone has frailty 1


def _log_stable(y: Array, power: float) -> Array:
    """The log density of y = power / (1 - power) log S, where E exp(-s S) = exp(-s^power).

    By Kanter (1975), y is a(angle) less the log of an exponential variable. Integrating over that
    variable, with the density of a(angle) interpolated, is accurate far into both tails.
    """
    tau, logits = 1 - power, np.linspace(-7.5, 24, 3000)
    angle, rest = np.pi * special.expit(logits), np.pi * special.expit(-logits)
    sine = np.sin(np.minimum(angle, rest))
    rise, slope = -np.log(sine / angle), -np.cos(angle) / sine
    for x in (power, tau):
        rise = rise + x * np.log(np.sinc(x * angle / np.pi))
        slope = slope + x * x / np.tan(x * angle)
    rise, slope = np.maximum.accumulate(np.maximum(rise / tau, 1e-300)), np.abs(slope) / tau

    def tails(b: Array) -> Array:
        """What is taken out of the rise's log density to leave it level at both ends."""
        return np.log1p(1 / b) / 2 - tau * b

    level = -np.log(np.pi * slope) - tails(rise)
    log_c = (power * math.log(power)) / tau + math.log(tau) - y
    result, possible = np.full(len(y), -np.inf), log_c < 40
    log_t = np.arange(-28, 4, 0.7)[:, None]
    b = NUMPY.softplus(log_t - log_c[possible])
    terms = np.interp(np.log(b), np.log(rise), level) + tails(b) + log_t - np.exp(log_t)
    result[possible] = NUMPY.logsumexp(terms) - np.exp(log_c[possible])
    return result


def _log_compound(log_x: Array, shape: float, intensity: float) -> Array:
    """The log of the sum over n > 0 of intensity^n x^(n shape) / (n! Gamma(n shape))."""
    log_rate = math.log(intensity) + shape * log_x
    mode = np.exp(np.minimum((log_rate - shape * math.log(shape)) / (1 + shape), 32))
    stride = np.maximum(np.floor(np.sqrt(mode / (1 + shape)) / 2), 1)
    n = np.maximum(np.round(mode) - 25 * stride, 1) + np.arange(55)[:, None] * stride
    terms = n * log_rate - special.gammaln(n + 1) - special.gammaln(n * shape)
    return NUMPY.logsumexp(terms) + np.log(stride)


def _log_kernel(law: Law, u: Array, p: dict[str, float]) -> tuple[Array, float]:
    """The log density of log Z up to a constant, and the log share with Z = 0."""
    if p.get("variance", 1) < LEAST_VARIANCE or p.get("tau", 1) < LEAST_TAU:
        return np.where(u == 0, 0.0, -np.inf), -np.inf
    if isinstance(law, PositiveStable):
        return _log_stable(u * (1 - p["tau"]) / p["tau"], 1 - p["tau"]), -np.inf
    if not isinstance(law, PowerVariance):
        return np.asarray(law._log_kernel(NUMPY, u, p)), -np.inf
    power, w = p["power"], p["variance"] / (1 - p["power"])
    if abs(power) < 1e-6 or abs(power) * w < 1e-9:  # all but gamma, and past what rounding allows
        return Gamma()._log_kernel(NUMPY, u, p), -np.inf
    log_x, intensity = u - math.log(w), 1 / (abs(power) * w)
    if power < 0:
        return _log_compound(log_x, -power, intensity) - np.exp(log_x), -intensity
    y = (power * log_x - math.log(intensity)) / (1 - power)
    return _log_stable(y, power) - np.exp(log_x), -np.inf


def _narrowest(p: Values) -> float:
    """The width in log frailty of the sharpest peak among the draws; all lie near frailty 1."""
    variance, tau = np.ravel(p.get("variance", 0)), np.ravel(p.get("tau", 0))
    widths = np.append(np.sqrt(variance[variance >= LEAST_VARIANCE]), tau[tau >= LEAST_TAU])
    if not len(widths):
        return 1e-12
    return float(min(widths.min(), np.min(1 - np.ravel(p.get("power", 0))), 0.5))


@dataclass(frozen=True)
class Atoms:
    """A law's `log_masses` at log frailties `u`, as draws x 1 x atoms.

    Attributes:
        edges: For a continuous law, the ends of the cells that the atoms stand for.
    """

    u: Array
    log_masses: Array
    edges: Array | None = None

    def between(self, first: int, last: int) -> "Atoms":
        edges = None if self.edges is None else self.edges[first : last + 1]
        return Atoms(self.u[..., first:last], self.log_masses[..., first:last], edges)


def atoms_of(law: Law, p: Values, events: Array, exposure: Array, step: float) -> Atoms:
    """A law's points, or a grid that also resolves histories with these events and exposures.

    The grid is even in asinh of log frailty. There the midpoint rule converges geometrically, and
    spans both the spike of a tiny variance and the tail of a large one.
    """
    if not law.continuous:
        pairs = np.broadcast_arrays(*(x for atom in law._atoms(NUMPY, p) for x in atom))
        log_masses, u = (
            np.stack(pairs[i::2], axis=-1).reshape(-1, 1, len(pairs) // 2) for i in (0, 1)
        )
        return Atoms(np.maximum(u, NOTHING), log_masses)
    core = _narrowest(p)
    peaks = np.log((events + 0.5) / (exposure + 1e-4))
    step /= max(float(np.max(np.sqrt(events) * np.hypot(peaks, core))) / 10, 1)
    first, last = (round(math.asinh(end / core) / step) for end in (LOWEST, HIGHEST))
    x = np.arange(first, last) * step
    u, rows = core * np.sinh(x), []
    for numbers in zip(*map(np.ravel, np.broadcast_arrays(*p.values())), strict=True):
        kernel, log_zero = _log_kernel(law, u, dict(zip(p, numbers, strict=True)))
        masses = np.fmax(kernel, -np.inf) + np.log(np.cosh(x))
        rows.append(
            np.append(log_zero, masses - NUMPY.logsumexp(masses) + NUMPY.log1mexp(log_zero))
        )
    edges = np.append(2 * NOTHING, core * np.sinh((np.arange(first, last + 1) - 0.5) * step))
    return Atoms(np.append(NOTHING, u)[None, None], np.array(rows)[:, None], edges)
