"""E[Z^k exp(-s Z - h Z^alpha)], by a trapezoid rule that follows each person's own integrand.

The log of gamma frailty and the log of log-normal frailty are both ``location + scale * z``, where
z has Prentice's (1974) density, proportional to ``exp(-(exp(q z) - 1 - q z) / q^2)``. The skew q is
the scale for the gamma law, and 0 for the log-normal. The integrand is then log-concave in z
whatever alpha is, so its mode and its ends can be found by bisection.

Nodes are fixed values of z, so derivatives are exact and stay so as the variance goes to 0.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value

DROP = 30.0  # the integrand is cut off where its log has fallen this far
FEWEST_NODES, MOST_NODES = 49, 1000
# The change allowed on leaving out every other node. The whole rule's error is about its square.
TOLERANCE = 3e-5
SMALL_SKEW = 0.01  # below this the density's closed form cancels, and its series is used
SHIFT = 12  # how far a gamma function's argument is raised before Stirling's series is used


def _stirling(x: Value) -> Value:
    """What Stirling's formula leaves out of log Gamma(1 / x), for x below 0.1."""
    square = x * x
    return x * (
        1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))
    )


def _log_normaliser(xp: Namespace, skew: Value) -> Value:
    """The log of the integral of Prentice's kernel, over that of the normal kernel."""
    variance = skew * skew
    small = xp.constant(variance) < 1 / SHIFT
    x = xp.where(small, 1.0, variance)
    raised = _stirling(x / (1 + SHIFT * x)) + (1 / x + (SHIFT - 0.5)) * xp.log1p(SHIFT * x) - SHIFT
    steps = xp.add([xp.log1p(j * x) for j in range(1, SHIFT)])
    return xp.where(small, _stirling(xp.where(small, variance, 0.0)), raised - steps)


def _log_kernel(xp: Namespace, z: Value, skew: Value | None) -> Value:
    """The log density of z, up to a constant."""
    if skew is None:
        return z * z * -0.5
    small = xp.constant(skew) * xp.constant(skew) < SMALL_SKEW**2

    def series() -> Value:
        x, total = z * xp.where(small, skew, 0.0), 0.0
        for order in range(8, 1, -1):  # Horner's rule
            total = total * x - 1 / math.factorial(order)
        return total * (z * z)

    if not xp.traced and np.all(small):
        return series()
    q = xp.where(small, SMALL_SKEW, skew)
    return xp.unless(small, series, (z * q + 1 - xp.exp(z * q)) * (1 / (q * q)))


@dataclass(frozen=True)
class Span:
    """Where integrands matter: at ``z = mode + width * sinh(x)``, for x from `low` to `high`."""

    mode: Value
    width: Value
    low: Value
    high: Value

    def nodes(self, xp: Namespace, count: int) -> tuple[Value, Value]:
        """Values of z along a new first axis, and the logs of their weights."""
        grid = np.linspace(0, 1, count).reshape(-1, *[1] * getattr(self.mode, "ndim", 0))
        rising = xp.exp(grid * (self.high - self.low) + self.low)
        falling, half = 1 / rising, self.width * 0.5
        step = half * (self.high - self.low) * (1 / (count - 1))
        return (rising - falling) * half + self.mode, xp.log((rising + falling) * step)


@dataclass(frozen=True)
class Integrand:
    """``W^power exp(-s W - h W^alpha)`` times the density of z, where ``W = exp(scale * z)``.

    Attributes:
        skew: That of z, or None if it is normal.
    """

    power: Value
    log_s: Value
    log_h: Value
    alpha: Value
    scale: Value
    skew: Value | None

    def log(self, xp: Namespace, z: Value) -> Value:
        """Its log, less the constant `log_normaliser`."""
        u = z * self.scale
        survived = xp.exp(u + self.log_s) + xp.exp(z * (self.scale * self.alpha) + self.log_h)
        return u * self.power + _log_kernel(xp, z, self.skew) - survived

    def log_normaliser(self, xp: Namespace) -> Value:
        normal = math.log(2 * math.pi) / 2
        return normal if self.skew is None else _log_normaliser(xp, self.skew) + normal

    def fixed(self, xp: Namespace) -> "Integrand":
        """The same integrand, through which no derivative passes."""
        parts = [getattr(self, field.name) for field in fields(self)]
        return Integrand(*(None if x is None else xp.constant(x) for x in parts))

    def _rough_log(self, xp: Namespace, z: Value) -> Value:
        """Its `log` at any distance, for a skew that is not tiny."""
        normal = replace(self, skew=None).log(xp, z)
        if self.skew is None:
            return normal
        x = z * self.skew
        return normal + z * z * 0.5 + (x + 1 - xp.exp(x)) / (self.skew * self.skew)

    def slopes(self, xp: Namespace, z: Value) -> tuple[Value, Value]:
        """The slope of its log and the curvature, for a skew that is not tiny."""
        steep = self.scale * self.alpha
        events = xp.exp(z * self.scale + self.log_s) * self.scale
        death = xp.exp(z * steep + self.log_h) * steep
        pull, bend = z, 1.0
        if self.skew is not None:
            bend = xp.exp(z * self.skew)
            pull = (bend - 1) / self.skew
        slope = self.power * self.scale - events - death - pull
        return slope, events * self.scale + death * steep + bend

    def unskewed(self, xp: Namespace) -> "Integrand":
        """The `fixed` integrand, with a tiny skew replaced by one that is safe to divide by."""
        own = self.fixed(xp)
        if own.skew is None:
            return own
        return replace(own, skew=xp.where(own.skew * own.skew < 1e-10, 1e-5, own.skew))

    def _mode(self, xp: Namespace) -> Value:
        unit = 0.5 / xp.maximum(self.scale, 1.0)

        def at(x: Value) -> Value:
            rising = xp.exp(x)
            return (rising - 1 / rising) * unit

        x: Value = 0.0
        for step in 4.0 * 0.5 ** np.arange(9):
            x = x + xp.where(self.slopes(xp, at(x))[0] > 0, step, -step)
        z, low, high = at(x), at(x - step), at(x + step)
        for _ in range(2):
            slope, curvature = self.slopes(xp, z)
            z = xp.maximum(-xp.maximum(-(z + slope / curvature), -high), low)
        return z

    def span(self, xp: Namespace, drop: float = DROP) -> Span:
        """The range over which it is within `drop` of its peak, in logs."""
        own = self.unskewed(xp)
        mode = own._mode(xp)
        floor = own._rough_log(xp, mode) - drop
        guess = xp.log(2 * drop / own.slopes(xp, mode)[1]) * 0.5  # right for a normal curve
        reach = []
        for side in (-1.0, 1.0):
            y = guess
            for step in 2.5 * 0.5 ** np.arange(7):
                y = y + xp.where(own._rough_log(xp, mode + xp.exp(y) * side) > floor, step, -step)
            reach.append(xp.exp(y + step))
        width = -xp.maximum(-reach[0], -reach[1]) * 0.5
        left, right = (xp.log(r + (r * r + 1) ** 0.5) for r in (x / width for x in reach))
        return Span(mode, width, -left, right)

    def terms(self, xp: Namespace, span: Span, count: int) -> tuple[Value, Value]:
        """Nodes z, and the logs of the terms that add up to the integral of `log`."""
        z, log_weights = span.nodes(xp, count)
        return z, self.log(xp, z) + log_weights

    def settled(self, xp: Namespace, span: Span) -> tuple[int, Array]:
        """How many nodes are enough, and the log of the sum of their `terms`."""
        own, count = self.fixed(xp), FEWEST_NODES
        while True:
            logs = own.terms(xp, span, count)[1]
            top = logs.max(axis=0)
            terms = np.exp(logs - top)
            total = terms.sum(axis=0)
            # A log this large has rounding errors to match.
            allowed = TOLERANCE + 1e-13 * np.abs(top)
            if (
                count >= MOST_NODES
                or not (np.abs(2 * terms[::2].sum(0) / total - 1) > allowed).any()
            ):
                return count, np.log(total) + top
            count += 2 * (count // 4)

    def log_integral(self, xp: Namespace, count: int | None = None, drop: float = DROP) -> Value:
        """The log of the integral, on `count` nodes or on as many as it needs.

        A traced namespace cannot see how many it needs, so it must be told.
        """
        span = self.span(xp, drop)
        if count is None:
            count, total = self.settled(xp, span)
            if type(xp) is Namespace:
                return total - self.log_normaliser(xp)
        return xp.logsumexp(self.terms(xp, span, count)[1]) - self.log_normaliser(xp)
