"""One climb to a local maximum, by Newton's method within a trust region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import count_step

RADIUS, WIDEST = 1.5, 20.0  # the first trust region and the largest, in coordinates of order 1


class Evaluation(NamedTuple):
    """A log-likelihood with its derivatives. Those not asked for are zero."""

    value: float
    gradient: Array
    hessian: Array

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.hessian.sum()))

    def restricted(self, free: Array) -> "Evaluation":
        if free.all():
            return self
        return Evaluation(self.value, self.gradient[free], self.hessian[np.ix_(free, free)])

    def newton_step(self) -> Array | None:
        """The step to the top of the local quadratic, or None if that is not concave."""
        if not len(self.gradient):
            return self.gradient
        _, step, failed = linalg.lapack.dposv(-self.hessian, self.gradient)
        return None if failed else step


Objective = Callable[[Array], Evaluation]


class LocalSearch(NamedTuple):
    theta: Array
    at: Evaluation


def pulled(objective: Objective, centre: Array, precision: Array) -> Objective:
    """An objective with the log density of independent normals about `centre` added."""

    def total(theta: Array) -> Evaluation:
        value, gradient, hessian = objective(theta)
        pull = precision * (theta - centre)
        value = value - pull @ (theta - centre) / 2
        return Evaluation(value, gradient - pull, hessian - np.diag(precision))

    return total


def resolution(value: float) -> float:
    """The smallest change in a log-likelihood that means anything."""
    return 1e-9 + 2e-14 * abs(value)


def _best_within(at: Evaluation, radius: float) -> Array:
    """The step to the top of the local quadratic on a sphere (Moré and Sorensen, 1983)."""
    curvatures, axes = np.linalg.eigh(-at.hessian)
    slopes = at.gradient @ axes
    # Damped at least this much, the quadratic is concave even along directions that are flat.
    damped = curvatures - min(curvatures[0], 0) + 1e-12
    for _ in range(50):
        step = slopes / damped
        length = np.linalg.norm(step)
        if not length > 1.001 * radius:
            break
        unit = step / length
        damped = damped + (length / radius - 1) / (unit @ (unit / damped))
    if length < radius and curvatures[0] < -1e-9:  # at a saddle no slope shows the way out
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    return axes @ step


class _Ascent:
    """The best point so far, and the region about it in which its quadratic is trusted."""

    def __init__(
        self, objective: Objective, theta: Array, at: Evaluation, free: Array, trusted: float
    ) -> None:
        self.objective, self.free, self.trusted = objective, free, trusted
        self.radius, self.bounded, self.stalled = RADIUS, False, 0
        self.move(theta, at)

    def move(self, theta: Array, at: Evaluation) -> None:
        self.theta, self.at, self.local = theta, at, at.restricted(self.free)
        self.step = self.local.newton_step()
        self.promise = np.inf if self.step is None else self.step @ self.local.gradient / 2
        self.stride = np.inf if self.step is None else np.abs(self.step).max(initial=0)

    @property
    def arrived(self) -> bool:
        """Whether the next step is so short that the local quadratic describes it well enough."""
        if max(self.stride, self.promise) < self.trusted:
            return True
        # With much data a further evaluation is dear, and would move nothing by 1e-4 of an SE.
        size = max(abs(self.at.value) / 1e4, 1)
        slack = min(size, 15)
        return self.stride < 2e-5 * slack and self.promise < 1e-5 * slack * min(size, 500)

    def _proposal(self) -> tuple[Array, float]:
        """The next step and the gain expected. Newton's is let further until one has failed."""
        if self.step is not None:
            length = np.linalg.norm(self.step) if self.bounded else self.stride
            if length <= self.radius:
                return self.step, self.promise
        self.bounded = True
        with np.errstate(all="ignore"):
            step = _best_within(self.local, self.radius)
            return step, step @ (self.local.gradient + self.local.hessian @ step / 2)

    def advance(self) -> bool:
        """Try a step, and resize the region by how it went. Says whether to go on."""
        step, expected = self._proposal()
        if not expected > 0:
            return False
        theta, length = self.theta.copy(), float(np.linalg.norm(step))
        theta[self.free] += step
        at = self.objective(theta)
        count_step()
        gain = at.value - self.at.value if at.finite else -np.inf
        if gain < expected / 4:
            self.radius, self.bounded = min(self.radius, length) / 4, True
        elif gain > 0.75 * expected and step is not self.step:
            self.radius = min(2 * self.radius, WIDEST)
        accepted = gain > 0.15 * expected
        progress = accepted and gain >= 0.01 * resolution(self.at.value)
        self.stalled = 0 if progress else self.stalled + 1
        if accepted:
            self.move(theta, at)
        return self.stalled < 12

    def result(self) -> LocalSearch:
        if self.step is None or not self.arrived:
            return LocalSearch(self.theta, self.at)
        step = np.zeros(len(self.theta))
        step[self.free] = self.step
        value, gradient, hessian = self.at
        return LocalSearch(
            self.theta + step, Evaluation(value + self.promise, gradient + hessian @ step, hessian)
        )


def optimise(
    objective: Objective,
    start: Array,
    *,
    at: Evaluation | None = None,
    free: Array | None = None,
    tolerance: float = 1e-11,
    trusted: float = 0.0,
    iterations: int = 200,
    stop: Callable[[Array, Evaluation], bool] | None = None,
) -> LocalSearch:
    """Maximise over the `free` coordinates until a Newton step would gain under `tolerance`.

    `at` is the objective at `start`, if already known. The caller judges the end point: this also
    returns when progress stalls or `stop` says so. A last step whose length and gain are both
    under `trusted` is taken without looking.
    """
    theta = np.array(start, dtype=float)
    at = objective(theta) if at is None else at
    if not at.finite:
        return LocalSearch(theta, at)
    free = np.ones(len(theta), dtype=bool) if free is None else free
    ascent = _Ascent(objective, theta, at, free, trusted)

    def finished() -> bool:
        rounding = resolution(ascent.at.value) - resolution(0)
        done = ascent.arrived or ascent.promise < max(tolerance, rounding)
        return done or (stop is not None and stop(ascent.theta, ascent.at))

    for _ in range(iterations):
        if finished() or not ascent.advance():
            break
    return ascent.result()
