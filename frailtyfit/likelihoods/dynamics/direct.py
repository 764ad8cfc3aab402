"""The discrete likelihood as published, for steps in which the risk factors are known.

It is a least-squares problem beside a hazard regression, so its Hessian has a closed form.
"""

import math

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.newton import Evaluation
from frailtyfit.likelihoods.dynamics.parameter_arrays import Parts, gompertz_average
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.populations.dynamics.gaussian import lift, outer


class Direct:
    """Spans of one step each, with nothing missing.

    Args:
        length: The length of each step, over which its hazard is averaged.
        share: How much of it was lived.
        gaps: How many times the drift and the noise act in it.
        exact: Whether deaths count at their time, rather than anywhere in the step.
    """

    def __init__(self, spans: Spans, length: Array, share: Array, gaps: Array, exact: bool) -> None:
        self.spans, self.exact = spans, exact
        regular = len(length) and np.ptp(length) <= 1e-13 * length[0]
        self.length = length[:1] if regular else length  # one length saves most of the work
        self.dead = np.flatnonzero(spans.cause >= 0)
        self.exposure = length * np.where((spans.cause >= 0) & (not exact), 1.0, share)
        self.z = lift(spans.before)
        self.squares = outer(self.z, self.z).reshape(len(spans), self.z.shape[1] ** 2) / 2
        moved = ~spans.last
        scale = np.sqrt(gaps[moved, None])
        self.x = np.hstack([self.z, spans.start[:, None] * self.z])[moved] * scale
        self.y = (spans.after - spans.before)[moved] / scale
        self.xx, self.yx, self.yy = self.x.T @ self.x, self.y.T @ self.x, self.y.T @ self.y
        self.constants = -self.y.shape[1] * np.log(math.sqrt(2 * math.pi) * scale[:, 0])

    def evaluate(self, parts: Parts, order: int) -> Evaluation:
        """The log-likelihood, with its derivatives in the flat parameters."""
        gradient, size = parts.zeros(), len(parts.flat) if order > 1 else 0
        hessian = np.zeros((size, size))
        value = self._dying(parts, order, gradient, hessian).sum()
        if len(self.y):
            value += self._moving(parts, order, gradient, hessian)
        return Evaluation(float(value), gradient.flat, hessian)

    def pointwise(self, parts: Parts) -> Array:
        """The log-likelihood of each span."""
        values = self._dying(parts, 0, parts.zeros(), np.zeros((0, 0)))
        if len(self.y):
            lower = np.linalg.cholesky(parts.noise)
            scaled = np.linalg.solve(lower, (self.y - self.x @ parts.motion.T).T)
            density = -(scaled**2).sum(axis=0) / 2 - np.log(np.diag(lower)).sum()
            values[~self.spans.last] += self.constants + density
        return values

    def _moving(self, parts: Parts, order: int, gradient: Parts, hessian: Array) -> float:
        count, lower = len(self.y), np.linalg.cholesky(parts.noise)
        precision = np.linalg.inv(parts.noise)
        slack = self.yx - parts.motion @ self.xx
        squares = self.yy - self.yx @ parts.motion.T - parts.motion @ slack.T
        excess = precision @ squares @ precision
        gradient.motion += precision @ slack
        gradient.noise += (excess - count * precision) / 2
        if order > 1:
            drift, noise = parts.places["motion"], parts.places["noise"]
            hessian[drift, drift] = -np.kron(precision, self.xx)
            hessian[drift, noise] = -np.kron(precision, (precision @ slack).T)
            hessian[noise, drift] = hessian[drift, noise].T
            both = np.kron(precision, excess) + np.kron(excess, precision)
            hessian[noise, noise] = (count * np.kron(precision, precision) - both) / 2
        fit = (precision * squares).sum() / 2 + count * np.log(np.diag(lower)).sum()
        return float(self.constants.sum() - fit)

    def _dying(self, parts: Parts, order: int, gradient: Parts, hessian: Array) -> Array:
        dead, exposure = self.dead, self.exposure
        weights, age, age_variance = gompertz_average(parts.slope, self.spans.start, self.length)
        rates = weights * (self.squares @ parts.terms[:, :-1].T)
        total = rates.sum(axis=1) * exposure
        mine = parts.owner == self.spans.cause[dead, None]
        own = (rates[dead] * mine).sum(axis=1)
        values = -total
        pull = np.repeat(-exposure[:, None], len(parts.owner), axis=1)  # d values / d rates
        bend = np.zeros(len(dead))
        if not self.exact:
            # (1 - exp(-Q)) / Q is the average of exp(-Q s) over the step.
            ends = np.zeros(1), np.ones(1)
            average, first, second = (x[0] for x in gompertz_average(-total[dead], *ends))
            values[dead] = np.log(average * exposure[dead])
            pull[dead] *= first[:, None]
            bend = second * exposure[dead] ** 2
        values[dead] += np.log(own)
        if order == 0:
            return values
        pull[dead] += mine / own[:, None]
        gradient.terms[:, :-1] += (pull * weights).T @ self.squares
        gradient.slope += (pull * rates * age).sum(axis=0)
        if order > 1:
            shapes = weights[dead, :, None] * self.squares[dead, None]
            slopes = np.concatenate([shapes, (rates * age)[dead, :, None]], axis=-1)
            every = slopes.reshape(len(dead), parts.terms.size)
            owned = (slopes * (mine / own[:, None])[..., None]).reshape(every.shape)
            block = hessian[parts.places["terms"], parts.places["terms"]]
            block += (every.T * bend) @ every - owned.T @ owned
            crossed = (pull * weights * age).T @ self.squares
            curved = (pull * rates * (age**2 + age_variance)).sum(axis=0)
            for term, index in enumerate(np.arange(len(block)).reshape(parts.terms.shape)):
                block[index[-1], index[:-1]] += crossed[term]
                block[index[:-1], index[-1]] += crossed[term]
                block[index[-1], index[-1]] += curved[term]
        return values
