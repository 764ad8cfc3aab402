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
NO_EXPOSURE = -1e5  # stands for log 0
LEAST_VARIANCE, LEAST_TAU = 1e-10, 1e-6  # below these everyone has frailty 1
SAMPLES, FEWEST_SAMPLES = 2_000_000, 5000  # for the centre; the other draws share as many again
ENOUGH_SAMPLES = 0.005  # a history that leaves this share of them in play can rest on them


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


def _variance(law: Law, p: Values) -> Array:
    """A bundled law's variance. For any other, its survivors' squared coefficient of variation."""
    if law.command_name:
        return p["variance"]
    log_s = np.zeros(np.broadcast(0, *p.values()).shape)
    first, second = (law.log_moment(NUMPY, k, log_s, p) for k in (1, 2))
    return np.expm1(second - 2 * first)


def _log_kernel(law: Law, u: Array, p: dict[str, float]) -> tuple[Array, float]:
    """The log density of log Z up to a constant, and the log share with Z = 0."""
    stable = isinstance(law, PositiveStable)
    if p["tau"] < LEAST_TAU if stable else _variance(law, p) < LEAST_VARIANCE:
        return np.where(u == 0, 0.0, -np.inf), -np.inf
    if stable:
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


def _narrowest(law: Law, p: Values) -> float:
    """The width in log frailty of the sharpest peak among the draws; all lie near frailty 1."""
    if isinstance(law, PositiveStable):
        widths, least = np.ravel(p["tau"]), LEAST_TAU
    else:
        widths, least = np.sqrt(np.ravel(_variance(law, p))), math.sqrt(LEAST_VARIANCE)
    if not (widths >= least).any():
        return 1e-12
    tempered = np.min(1 - p["power"]) if isinstance(law, PowerVariance) else 1
    return float(min(widths[widths >= least].min(), tempered, 0.5))


def is_sampled(law: Law) -> bool:
    """Whether a law gives no density, so that its masses have to be counted in its own samples."""
    computed = isinstance(law, PositiveStable | PowerVariance)
    return law.continuous and not (law._has_kernel or computed)


def _counted(law: Law, p: dict[str, float], edges: Array, size: int, seed: int) -> Array:
    """The log share of a law's samples in each cell. The first cell holds the frailties of 0."""
    u = np.log(law.sample(np.random.default_rng(seed), size, p))
    counts, _ = np.histogram(u.clip(NOTHING, edges[-2]), edges)
    return np.log(counts / size)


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
    core = _narrowest(law, p)
    peaks = np.log((events + 0.5) / (exposure + 1e-4))
    step /= max(float(np.max(np.sqrt(events) * np.hypot(peaks, core))) / 10, 1)
    first, last = (round(math.asinh(end / core) / step) for end in (LOWEST, HIGHEST))
    x = np.arange(first, last) * step
    u = core * np.sinh(x)
    edges = np.append(2 * NOTHING, core * np.sinh((np.arange(first, last + 1) - 0.5) * step))
    draws, rows = np.broadcast(0, *p.values()), []
    for i, (_, *numbers) in enumerate(draws):
        own = dict(zip(p, numbers, strict=True))
        if is_sampled(law):
            size = max(SAMPLES // (draws.size - 1), FEWEST_SAMPLES) if i else SAMPLES
            rows.append(_counted(law, own, edges, size, seed=i))
            continue
        kernel, log_zero = _log_kernel(law, u, own)
        masses = np.fmax(kernel, -np.inf) + np.log(np.cosh(x))
        rows.append(
            np.append(log_zero, masses - NUMPY.logsumexp(masses) + NUMPY.log1mexp(log_zero))
        )
    return Atoms(np.append(NOTHING, u)[None, None], np.array(rows)[:, None], edges)


def _generalized_gamma(atoms: Atoms, log_moments: list[Array]) -> Array:
    """The chances of the atoms under the generalised gamma law with about these moments, 0 to 3.

    In that family the inverse of the squared coefficient of variation rises by the `skew` with each
    event: by 1 for a gamma law, and by 0 for a log-normal one.
    """
    assert atoms.edges is not None
    before, after = 1 / np.maximum(np.expm1(np.diff(log_moments, 2, axis=0)), LEAST_VARIANCE)
    skew = np.clip(after - before, -1, 1)
    skew = np.where(np.abs(skew) < 0.01, 0.01, skew)
    shape = (before + (1 - skew) ** 2 / 2) / skew**2
    log_mean_ratio = (
        special.gammaln(shape + 1 / skew) - special.gammaln(shape) - np.log(shape) / skew
    )
    # For a very narrow law that ratio is all rounding error, and the mode is at the mean.
    log_mode = log_moments[1] - log_moments[0] - np.where(before < 1e5, log_mean_ratio, 0)
    y = skew * (atoms.u - log_mode)
    return special.softmax(shape * (y - np.expm1(y)) + np.log(np.diff(atoms.edges)), axis=-1)


def given_history(law: Law, p: Values, atoms: Atoms, k: Array | int, s: Array) -> Array:
    """The log mass at each atom of a history with `k` events in exposure `s`.

    A sampled law's masses are set right by its formulas, so that each history has its exact chance.
    One beyond the samples has so many events, or so much exposure, that its moments describe it.
    """
    masses = atoms.log_masses + k * atoms.u - s * np.exp(atoms.u)
    if not is_sampled(law):
        return masses
    log_s = np.maximum(np.log(s), NO_EXPOSURE)
    log_moments = [law.log_moment(NUMPY, k + j, log_s, p) + np.zeros_like(s) for j in range(4)]
    chances = special.softmax(masses, axis=-1)
    # Kish's effective size of the weighted sample, as a share of its real size.
    effective = 1 / np.nansum(chances**2 / np.exp(atoms.log_masses), axis=-1, keepdims=True)
    if (beyond := (effective < ENOUGH_SAMPLES) | np.isinf(effective)).any():
        chances = np.where(beyond, _generalized_gamma(atoms, log_moments), chances)
    return np.log(chances) + log_moments[0] + law.log_laplace(NUMPY, log_s, p)
