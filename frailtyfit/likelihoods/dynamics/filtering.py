"""The likelihood where risk factors are not all known: the Gaussian recursion, and its adjoint.

Between measurements a person's factors are normal, given their survival and what was measured.
Each function that pulls a gradient back takes the gradient in its outputs' mean and covariance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.dynamics import kernels as kernel
from frailtyfit.likelihoods.dynamics.parameter_arrays import Parts, gompertz_average
from frailtyfit.likelihoods.dynamics.records import FilterSchedule, Spans
from frailtyfit.populations.dynamics import gaussian
from frailtyfit.populations.dynamics.gaussian import Survivors, apply, dot, lift, outer, symmetric

# Dynamics that need more steps, in the usual gap between visits or in the mean span, are so much
# faster than the visits that the data cannot tell them apart.
MOST_IN_GAP, MOST_IN_SPAN = 8, 500
FEW_NODES, MANY_NODES = special.roots_sh_legendre(8), special.roots_sh_legendre(48)


class _Update(NamedTuple):
    """What a measurement left for the adjoint."""

    precision: Array
    surprise: Array
    kept: Array


class Filter:
    """Chains of spans, each from a person's first visit or from a complete one.

    Args:
        mean: The factors at the start of each span that opens a chain.
        covariance: Their uncertainty there.
        step: The discrete form's step, or None for continuous time.
        exact: Whether the discrete form counts deaths at their time.
    """

    def __init__(
        self, spans: Spans, mean: Array, covariance: Array, step: float | None, exact: bool
    ) -> None:
        self.spans, self.mean, self.covariance = spans, mean, covariance
        self.step, self.timed = step, exact or step is None
        self.extremes = np.array([spans.start.min(), (spans.start + spans.length).max()])
        self._levels: dict[int, tuple[FilterSchedule, kernel.StepGroups]] = {}
        self.death_start, self.death_length = spans.start + spans.length, np.zeros(len(spans))
        if step is None:
            gap = np.median(spans.length[~spans.last])
            self.shortest = max(gap / MOST_IN_GAP, spans.length.mean() / MOST_IN_SPAN)
        else:
            count, length, share = spans.steps(step)
            self.schedule = plan = FilterSchedule(spans, count, length)
            share = np.where((spans.cause >= 0) & (not exact), 0.0, share)
            self.lived = plan.length * np.where(plan.closing, share[plan.span], 1.0)
            self.moves = 1.0 - (plan.closing & spans.last[plan.span])
            self.death_start, self.death_length = spans.start + (count - 1) * length, length

    def _kernels(self, parts: Parts) -> tuple[FilterSchedule, kernel.Kernels]:
        if self.step is not None:
            plan = self.schedule
            return plan, kernel.DiscreteKernels(
                parts, plan.start, plan.length, self.lived, self.moves
            )
        whole = self.extremes[1] - self.extremes[0]
        level = max(math.ceil(2 * math.log2(whole / kernel.longest_step(parts, self.extremes))), 0)
        while True:
            if level not in self._levels:
                longest = whole / 2 ** (level / 2)
                if longest < self.shortest:
                    raise np.linalg.LinAlgError("The dynamics are too fast to follow.")
                count = np.maximum(np.ceil(self.spans.length / longest), 1).astype(int)
                plan = FilterSchedule(self.spans, count, self.spans.length / count)
                if len(self._levels) > 3:
                    self._levels.clear()
                self._levels[level] = plan, kernel.StepGroups(plan.start, plan.length, longest)
            plan, cells = self._levels[level]
            kernels = kernel.ContinuousKernels(parts, cells)
            if kernels.accurate:
                return plan, kernels
            level += 1

    def run(self, parts: Parts, gradient: Parts | None = None) -> tuple[Array, Array]:
        """Each chain's person and log-likelihood. The total's gradient is added to `gradient`."""
        plan, kernels = self._kernels(parts)
        mean, covariance = self.mean[plan.heads], self.covariance[plan.heads]
        values, tape = np.zeros(len(mean)), []
        for rows, seen in plan.rounds:
            live = slice(rows.stop - rows.start)
            left = _survive(kernels.exposure[rows], mean[live], covariance[live])
            values[live] += left.log_share - kernels.extra[rows]
            move = kernels.transition[rows]
            spread = move[:, :, 1:] @ left.covariance
            mean[live] = apply(move, lift(left.mean))
            covariance[live] = spread @ move[:, :, 1:].mT + kernels.noise[rows]
            update = None
            if len(seen):
                measured = self.spans.after[plan.span[rows][seen]]
                density, mean[seen], covariance[seen], update = _measure(
                    measured, mean[seen], covariance[seen]
                )
                values[seen] += density
            tape.append((left, spread, update))
        mean_bar, covariance_bar = np.zeros_like(mean), np.zeros_like(covariance)
        dead = np.flatnonzero(self.spans.cause[plan.tails] >= 0)
        if len(dead):
            density, mean_bar[dead], covariance_bar[dead] = self._deaths(
                parts, plan.tails[dead], mean[dead], covariance[dead], gradient
            )
            values[dead] += density
        if gradient is not None:
            exposure, transition, noise = map(
                np.empty_like, (kernels.exposure, kernels.transition, kernels.noise)
            )
            for (rows, seen), (left, spread, update) in zip(
                plan.rounds[::-1], tape[::-1], strict=True
            ):
                live = slice(rows.stop - rows.start)
                if update is not None:
                    mean_bar[seen], covariance_bar[seen] = _pull_measure(
                        update, mean_bar[seen], covariance_bar[seen]
                    )
                noise[rows], move = covariance_bar[live], kernels.transition[rows, :, 1:]
                transition[rows] = outer(mean_bar[live], lift(left.mean))
                transition[rows, :, 1:] += 2 * noise[rows] @ spread
                exposure[rows], mean_bar[live], covariance_bar[live] = _pull_survive(
                    kernels.exposure[rows],
                    left,
                    np.ones(1),
                    apply(move.mT, mean_bar[live]),
                    move.mT @ noise[rows] @ move,
                )
            kernels.pull(exposure, transition, noise, gradient)
        return self.spans.person[plan.heads], values

    def _deaths(
        self, parts: Parts, spans: Array, mean: Array, covariance: Array, gradient: Parts | None
    ) -> tuple[Array, Array, Array]:
        """The log of survivors' mean hazard of the cause, at the death or summed over its step."""
        weights, ages, _ = gompertz_average(
            parts.slope, self.death_start[spans], self.death_length[spans]
        )
        own_weights = weights * (parts.owner == self.spans.cause[spans, None])
        total, own = parts.total(weights), parts.total(own_weights)
        nodes, widths = np.zeros(1), np.ones(1)
        if not self.timed and self.step is not None:
            mild = gaussian.expect(total, mean, covariance).max() * self.step < 4
            nodes, widths = (self.step * x for x in (FEW_NODES if mild else MANY_NODES))
        exposure = nodes[:, None, None, None] * total
        left = gaussian.survive(exposure, mean, covariance)
        moments = gaussian.moments(left.mean, left.covariance)
        rates = (own * moments).sum(axis=(-2, -1)) / 2
        top = left.log_share.max(axis=0)
        shares = widths[:, None] * np.exp(left.log_share - top)
        chance = (shares * rates).sum(axis=0)
        if gradient is None:
            return np.log(chance) + top, mean, covariance
        rate_bar = shares / chance
        exposure_bar, mean_bar, covariance_bar = _pull_survive(
            exposure,
            left,
            rate_bar * rates,
            rate_bar[..., None] * apply(own, lift(left.mean))[..., 1:],
            rate_bar[..., None, None] * own[:, 1:, 1:] / 2,
        )
        parts.pull_total(weights, ages, np.tensordot(nodes, exposure_bar, axes=1), gradient)
        own_bar = np.einsum("nd,ndij->dij", rate_bar / 2, moments)
        parts.pull_total(own_weights, ages, own_bar, gradient)
        return np.log(chance) + top, mean_bar.sum(axis=0), covariance_bar.sum(axis=0)


def _survive(exposure: Array, mean: Array, covariance: Array) -> Survivors:
    """`survive`, without the matrix work for people whose factors are known."""
    unsure = np.flatnonzero(covariance[:, np.eye(mean.shape[1], dtype=bool)].any(axis=1))
    if 2 * len(unsure) > len(mean):
        return gaussian.survive(exposure, mean, covariance)
    z, identity = lift(mean), np.zeros_like(covariance) + np.eye(mean.shape[1])
    left = Survivors(-dot(z, apply(exposure, z)) / 2, mean.copy(), covariance.copy(), identity)
    some = gaussian.survive(exposure[unsure], mean[unsure], covariance[unsure])
    for whole, part in zip(left, some, strict=True):
        whole[unsure] = part
    return left


def _pull_survive(
    exposure: Array, left: Survivors, weight: Array, mean_bar: Array, covariance_bar: Array
) -> tuple[Array, Array, Array]:
    """The gradient in exposure, mean and covariance, where `weight` is that in the log share."""
    z, turned, half = lift(left.mean), left.shrink.mT, weight[..., None] / 2
    slope, carried = apply(exposure, z)[..., 1:], apply(turned, mean_bar)
    moved = half * z
    moved[..., 1:] += apply(left.covariance, mean_bar)
    exposure_bar = -outer(moved, z)
    exposure_bar[..., 1:, 1:] -= (
        half[..., None] * left.covariance + left.covariance @ covariance_bar @ left.covariance
    )
    before = (turned @ covariance_bar - half[..., None] * exposure[..., 1:, 1:]) @ left.shrink
    before += outer(half * slope - carried, slope)
    return symmetric(exposure_bar), carried - 2 * half * slope, symmetric(before)


def _measure(values: Array, mean: Array, covariance: Array) -> tuple[Array, Array, Array, _Update]:
    """The log density of what was measured, and the mean and covariance given it."""
    seen, identity = ~np.isnan(values), np.eye(values.shape[1])
    both = outer(seen, seen)
    padded = np.where(both, covariance, identity)
    log_root = np.log(np.diagonal(np.linalg.cholesky(padded), axis1=1, axis2=2)).sum(axis=1)
    precision = np.linalg.inv(padded) * both
    residual = np.where(seen, values - mean, 0.0)
    surprise = apply(precision, residual)
    density = -(dot(residual, surprise) + seen.sum(axis=1) * math.log(2 * math.pi)) / 2 - log_root
    kept = (identity - covariance @ precision) * ~seen[:, :, None]
    after = symmetric(kept @ covariance) * outer(~seen, ~seen)
    return density, mean + apply(covariance, surprise), after, _Update(precision, surprise, kept)


def _pull_measure(update: _Update, mean_bar: Array, covariance_bar: Array) -> tuple[Array, Array]:
    precision, surprise, kept = update
    carried = apply(kept.mT, mean_bar)
    before = kept.mT @ covariance_bar @ kept + outer(carried + surprise / 2, surprise)
    return carried + surprise, symmetric(before - precision / 2)
