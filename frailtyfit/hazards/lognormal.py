"""Log-normal frailty, integrated by adaptive quadrature."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import interpolate

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import unknown
from frailtyfit.core.jets import JETS, interpolated
from frailtyfit.hazards.base import Law, Parameter, Values, variance

NODES = 64
DROP = 26.0  # the integrand is cut off where its log has fallen this far
# Projections need millions of values, which a table gives to 7 digits in a twentieth of the time.
TABULATED_FROM = 2000  # values
REACH, PIECES = 25.0, 320  # the table is a cubic spline in y = log(s spread) from -REACH to REACH
WIDEST, DEGREE = 2.5, 23  # and a Chebyshev series in the SD of log Z up to WIDEST


def _lambert(xp: Namespace, y: Value) -> Value:
    """log W(exp(y)), by Newton's method on w + exp(w) = y."""
    w = xp.where(y < 1, y, xp.log(xp.maximum(y, 1.0)))
    for _ in range(4):
        w = w - (w + xp.exp(w) - y) / (1 + xp.exp(w))
    return w


@dataclass(frozen=True, repr=False)
class LogNormalFrailty(Law):
    """Log-normal frailty, which is a normal random effect on the log hazard.

    The log of frailty Z has variance ``log(1 + variance)``, so that Z has mean 1 and that
    `variance`.

    Args:
        variance: The variance of Z itself, not of its log. None is estimated.
        centre: ``"median"`` gives log Z mean 0 instead, as parfm and mixed models do. That only
            rescales the rate of a baseline that has one, but changes a log-logistic or log-normal
            model.

    Example:
        >>> import frailtyfit as ff
        >>> import numpy as np
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.LogNormalFrailty(), "C(sex)"), cohort)
        >>> print(f"{np.log1p(fit.params['variance']):.1f} is the variance of log Z")
        0.6 is the variance of log Z
    """

    variance: float | None = None
    _: KW_ONLY
    centre: str = "mean"
    cost = NODES
    command_name = "log-normal"
    formula_text = "log-normal, where log Z has variance log(1 + variance)"

    def __post_init__(self) -> None:
        if self.centre not in ("mean", "median"):
            raise unknown("centre", self.centre, ["mean", "median"])
        super().__post_init__()

    def parameters(self) -> Sequence[Parameter]:
        return (variance(self.variance),)

    def _normal(self, xp: Namespace, p: Values) -> tuple[Value, Value]:
        spread = xp.log1p(p["variance"])
        return (-0.5 * spread if self.centre == "mean" else 0.0), spread

    def _nodes(self, xp: Namespace, log_s: Value, spread: Value) -> tuple[Value, Value]:
        """Nodes u, and the log terms whose sum is E[exp(-s exp(U))] for U ~ N(0, spread).

        The trapezoid rule converges geometrically here. Its range follows the integrand, whose
        log at distance x from the mode -W is down by (x^2 / 2 + W (e^x - 1 - x)) / spread. Nodes
        are fixed multiples of the SD, so that derivatives stay exact as the spread goes to 0.
        """
        fixed = xp.constant(spread)
        w = xp.exp(_lambert(xp, xp.maximum(xp.constant(log_s) + xp.log(fixed), -600.0)))
        sd, room = fixed**0.5, DROP * fixed
        width = (2 * room / (1 + w)) ** 0.5
        right = -xp.maximum(-width, -xp.log1p(width + room / w))
        left = -xp.maximum(-((2 * room) ** 0.5), -(width + room / w))
        count = NODES if xp.traced else int(np.fmin(20 + 16 * np.max(sd, initial=0), NODES))
        grid = np.linspace(0, 1, count).reshape(-1, *[1] * getattr(w, "ndim", 0))
        z = (grid * (left + right) - left - w) / sd
        u = z * xp.exp(0.5 * xp.log(spread))
        log_weights = xp.log((left + right) / (sd * (count - 1) * (2 * np.pi) ** 0.5)) - z * z / 2
        return u, log_weights - xp.exp(log_s + u)

    def _log_transform(self, xp: Namespace, log_s: Value, spread: Value) -> Value:
        """log E[exp(-s exp(U))]."""
        if xp.traced or np.ndim(xp.constant(spread)):
            return self._quadrature(xp, log_s, spread)
        rows = xp.constant(log_s)
        if np.ndim(rows) != 1 or len(rows) < TABULATED_FROM or not np.abs(rows).max() < 700:
            return self._quadrature(xp, log_s, spread)
        return interpolated(
            lambda u, log_spread: self._quadrature(JETS, u, JETS.exp(log_spread)),
            log_s,
            xp.log(spread),
        )

    def _quadrature(self, xp: Namespace, log_s: Value, spread: Value) -> Value:
        general = xp.logsumexp(self._nodes(xp, log_s, spread)[1])
        # The rule's small absolute error would swamp a tiny s, where two cumulants are enough.
        tiny = xp.constant(log_s) + 1.5 * xp.constant(spread) < -12
        mean = xp.exp(xp.where(tiny, log_s, -20.0) + 0.5 * spread)
        return xp.where(tiny, mean * mean * (xp.exp(spread) - 1) / 2 - mean, general)

    def _log_integral(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        # Weighting a normal density by exp(k U) moves its mean by k variances.
        mean, spread = self._normal(xp, p)
        shifted = xp.collapse(log_s + mean + k * spread)
        return k * mean + k * k * spread / 2 + self._log_transform(xp, shifted, spread)

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return self._log_integral(xp, 0, log_s, p)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        return self._moment(xp, k, log_s, p, self.log_laplace(xp, log_s, p))

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        mean, spread = self._normal(NUMPY, p)
        if np.broadcast(log_s, spread).size < TABULATED_FROM or np.size(spread) != len(
            np.atleast_1d(spread)
        ):
            return self._integrated(log_s, p, moments)
        shifted = log_s + mean
        (scale, *higher), covered = _table(shifted + np.log(spread), np.sqrt(spread), moments)
        found = [-np.exp(shifted + scale), *(k * mean + x for k, x in enumerate(higher, 1))]
        if not covered.all():
            s, variance = (
                np.broadcast_to(x, covered.shape)[~covered] for x in (log_s, p["variance"])
            )
            for x, rest in zip(
                found, self._integrated(s, {"variance": variance}, moments), strict=True
            ):
                x[~covered] = rest
        return found

    def _integrated(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        survival = self.log_laplace(NUMPY, log_s, p)
        return [
            survival,
            *(self._moment(NUMPY, k, log_s, p, survival) for k in range(1, moments + 1)),
        ]

    def _moment(self, xp: Namespace, k: Any, log_s: Value, p: Values, survival: Value) -> Value:
        # Once survival is astronomically small the difference is all rounding, but by then the
        # survivors' log frailty is close to normal about its mode.
        mean, spread = self._normal(xp, p)
        log_w = _lambert(xp, xp.maximum(xp.constant(log_s + mean + xp.log(spread)), -600.0))
        w, fixed = xp.exp(log_w), xp.constant(spread)
        limit = k * (xp.constant(mean) - w) + fixed / (1 + w) * (k * k - k * w / (1 + w)) / 2
        return xp.where(w > 1e4 * fixed, limit, self._log_integral(xp, k, log_s, p) - survival)

    def _log_kernel(self, xp: Namespace, u: Array, p: Values) -> Value:
        mean, spread = self._normal(xp, p)
        return -(u - mean) * (u - mean) / (2 * spread)

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        mean, spread = self._normal(NUMPY, p)
        return rng.lognormal(mean, np.sqrt(spread), size)


@functools.cache
def _table_coefficients() -> Array:
    """Functions x Chebyshev degrees x powers x pieces, for a law of median 1.

    The functions are log(-log L(s) / s) and the survivors' first two log moments. Against y they
    stay smooth as the spread goes to 0, and are constant below the table.
    """
    y, nodes = np.linspace(-REACH, REACH, PIECES + 1), chebyshev.chebpts1(DEGREE + 1)
    spread = ((nodes[:, None] + 1) * WIDEST / 2) ** 2
    log_s, law = y - np.log(spread), LogNormalFrailty(centre="median")
    with np.errstate(all="ignore"):
        survival, *moments = law._integrated(log_s, {"variance": np.expm1(spread)}, 2)
    values = np.linalg.inv(chebyshev.chebvander(nodes, DEGREE)) @ [
        np.log(-survival) - log_s,
        *moments,
    ]
    return (
        interpolate.CubicSpline(np.arange(PIECES + 1), values, axis=-1)
        .c.transpose(2, 3, 0, 1)
        .copy()
    )


def _table(y: Array, sd: Array, moments: int) -> tuple[list[Array], Array]:
    """The tabulated functions, for each draw's `sd` along the first axis; and where they hold."""
    weights = chebyshev.chebvander(2 * np.minimum(np.ravel(sd), WIDEST) / WIDEST - 1, DEGREE)
    position = np.fmin(np.fmax((y + REACH) * (PIECES / (2 * REACH)), 0), PIECES - 1e-9)
    piece = position.astype(np.intp)
    within = position - piece
    first, last = piece.min(), piece.max() + 1  # most draws use the same few of the pieces
    piece += (last - first) * np.arange(len(weights)).reshape(np.shape(sd)) - first
    found = []
    for coefficients in _table_coefficients()[: 1 + moments, ..., first:last]:
        value, *lower = ((weights @ coefficients[:, power]).take(piece) for power in range(4))
        for term in lower:  # Horner's rule
            value *= within
            value += term
        found.append(value)
    return found, (y <= REACH) & (sd <= WIDEST)
