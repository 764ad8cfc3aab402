"""One person's frailty under a nested law: the product of two independent ones."""

import functools
from typing import Any

import numpy as np
from scipy import interpolate

from frailtyfit.core.arrays import NUMPY, Array, Value
from frailtyfit.hazards.lognormal import LogNormalFrailty
from frailtyfit.hazards.nested.levels import GammaLevel, Level, LogNormalLevel, level_of
from frailtyfit.hazards.nested.rule import OuterRule, rule_around_mode

# Projections need millions of values, so each draw has a table against y = log(s variance). Its
# knots are even in asinh(y / CORE). Below them nobody is selected yet, and above them survival
# falls as a power of s.
LOWEST, HIGHEST, CORE = -18.0, 100.0, 3.0
KNOTS, POINTS = 64, 400  # integrated, and then filled in by a spline of degree 7
ENDS = float(np.arcsinh(LOWEST / CORE)), float(np.arcsinh(HIGHEST / CORE))
DRAWS_TOGETHER, BANDS = 64, 4
MEDIAN_ONE = LogNormalFrailty(centre="median")


class ProductLaw:
    """The product's Laplace transform. A gamma level, if any, is integrated in closed form."""

    def __init__(self, outer: Level, inner: Level) -> None:
        self.xp = outer.xp
        self.summed, self.closed = (outer, inner) if inner.long_tailed else (inner, outer)
        self.variance = outer.variance + inner.variance + outer.variance * inner.variance

    def _log_normal_mean(self) -> Value | None:
        """The mean of the log of a product of log-normal frailties, which is log-normal itself."""
        if isinstance(self.summed, LogNormalLevel) and isinstance(self.closed, LogNormalLevel):
            return self.summed.mean + self.closed.mean
        return None

    def _rule(self, k: Any, log_s: Value) -> OuterRule:
        summed, closed = self.summed.constant(), self.closed.constant()
        xp, log_s = summed.xp, self.xp.constant(log_s)

        def slopes(u: Value) -> tuple[Value, Value]:
            expected, slope = closed.expected(k, log_s + u)
            return k - expected, slope

        alone = xp.log1p(k * summed.variance) - xp.softplus(log_s + xp.log(summed.variance))
        start = xp.maximum(alone, summed.where_slope(1 / closed.variance))
        return rule_around_mode(summed, slopes, start, log_s + xp.log(closed.variance))

    def log_integral(self, k: Any, log_s: Value) -> Value:
        """log E[Z^k exp(-s Z)], with derivatives if the namespace has them."""
        if (mean := self._log_normal_mean()) is not None:
            p = {"variance": self.variance}
            return k * mean + MEDIAN_ONE._log_integral(self.xp, k, log_s + mean, p)
        u, log_weights = self._rule(k, log_s).stacked()
        terms = self.closed.log_survival(k, log_s + u) + self.summed.log_density(u)
        return self.xp.logsumexp(terms + (k * u + log_weights)) + self.closed.log_power(k, log_s)

    def integrated(self, log_s: Array) -> list[Array]:
        """log(-log survival / s), and the survivors' first two log moments."""
        u, log_weights = self._rule(0, log_s).stacked()
        alive, mean = self.closed.survivors(0, log_s + u)
        terms = alive + self.summed.log_density(u) + log_weights
        top = terms.max(axis=0)
        chances = np.exp(terms - top)
        total = chances.sum(axis=0)
        chances /= total
        cumulative = -top - np.log(total)
        # The rule's small absolute error would swamp a tiny hazard, which this form keeps.
        tiny = np.log1p((chances * np.expm1(np.minimum(-alive, 50))).sum(axis=0))
        cumulative = np.where(cumulative < 1e-3, tiny, cumulative)
        frailty = np.exp(mean + u)
        chances *= frailty
        second = np.log((chances * frailty).sum(axis=0)) + np.log1p(self.closed.variance)
        return [np.log(cumulative) - log_s, np.log(chances.sum(axis=0)), second]

    def survivors(self, log_s: Array, moments: int) -> list[Array]:
        """Log survival and the survivors' first one or two log moments, in NumPy."""
        if (mean := self._log_normal_mean()) is not None:
            alive, *higher = MEDIAN_ONE._survivors(
                log_s + mean, {"variance": self.variance}, moments
            )
            return [alive, *(x + k * mean for k, x in enumerate(higher, 1))]
        variances = np.array(np.broadcast_arrays(self.summed.variance, self.closed.variance), float)
        tables = _tables(self.summed.law, self.closed.law, variances.tobytes())
        draw = np.arange(variances[0].size).reshape(variances[0].shape)
        y = log_s + np.log(self.variance)
        scale, *higher = _looked_up(tables[: 1 + max(moments, 1)], draw, y)
        past = np.maximum(y - HIGHEST, 0)
        if not past.any():
            return [-np.exp(log_s + scale), *higher[:moments]]
        last = np.where(past > 0, HIGHEST - np.log(self.variance), log_s)
        alive = -np.exp(last + scale) - past * np.exp(last + higher[0])
        return [alive, *(x - k * past for k, x in enumerate(higher[:moments], 1))]


@functools.cache
def _filling() -> Array:
    """Knots x points: the weights that fill a table in."""
    spline = interpolate.make_interp_spline(np.linspace(*ENDS, KNOTS), np.eye(KNOTS), k=7)
    return np.asarray(spline(np.linspace(*ENDS, POINTS)).T)


@functools.lru_cache(maxsize=4)
def _tables(summed: Any, closed: Any, variances: bytes) -> Array:
    """The three `integrated` functions, each at every point of every draw."""
    pairs = np.frombuffer(variances).reshape(2, -1, 1)
    y = CORE * np.sinh(np.linspace(*ENDS, KNOTS))
    values = np.empty((3, pairs.shape[1], KNOTS))
    order = np.argsort(np.abs(np.diff(1 / pairs[..., 0], axis=0))[0])  # like rules go together
    with np.errstate(all="ignore"):
        for some in np.array_split(order, -(-len(order) // DRAWS_TOGETHER)):
            levels = (
                level_of(NUMPY, summed, pairs[0, some]),
                GammaLevel(NUMPY, closed, pairs[1, some]),
            )
            product = ProductLaw(*levels)
            for band in np.array_split(np.arange(KNOTS), BANDS):
                log_s = y[band] - np.log(product.variance)
                values[:, some[:, None], band] = product.integrated(log_s)
    return np.asarray(values @ _filling()).reshape(3, -1)


def _looked_up(tables: Array, draw: Array, y: Array) -> list[Array]:
    """Each table's values at `y`, by the cubic through the four nearest points."""
    position = (np.arcsinh(y / CORE) - ENDS[0]) * ((POINTS - 1) / (ENDS[1] - ENDS[0]))
    position = np.fmin(np.fmax(position, 0), POINTS - 1)
    first = np.clip(position.astype(np.intp) - 1, 0, POINTS - 4)
    x = position - first
    first = first + POINTS * draw
    early, late = x * (x - 1), (x - 2) * (x - 3)
    weights = late * (1 - x) / 6, late * x / 2, early * (3 - x) / 2, early * (x - 2) / 6
    return [
        NUMPY.add([weight * table[i:].take(first) for i, weight in enumerate(weights)])
        for table in tables
    ]
