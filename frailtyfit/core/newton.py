"""One climb to a local maximum, by SciPy's trust-region Newton method."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import count_step

RADIUS = 1.5  # the first trust region, in coordinates of order 1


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


class _Ascent:
    """The best point so far, in the free coordinates."""

    def __init__(
        self, objective: Objective, theta: Array, at: Evaluation, free: Array, trusted: float
    ) -> None:
        self.objective, self.free, self.trusted = objective, free, trusted
        self.seen: dict[bytes, tuple[Array, Evaluation, Evaluation]] = {}
        self.move(theta, at, at.restricted(free))
        self.seen[theta[free].tobytes()] = theta, at, self.local

    def move(self, theta: Array, at: Evaluation, local: Evaluation) -> None:
        self.theta, self.at, self.local, self.step = theta, at, local, local.newton_step()
        self.promise = np.inf if self.step is None else self.step @ local.gradient / 2
        self.stride = np.inf if self.step is None else np.abs(self.step).max(initial=0)

    def look(self, x: Array) -> tuple[Array, Evaluation, Evaluation]:
        key = x.tobytes()
        if key not in self.seen:
            point = self.theta.copy()
            point[self.free] = x
            result = self.objective(point)
            count_step()
            if not result.finite:  # refuse the step, so that the region shrinks
                result = Evaluation(-np.inf, np.zeros(len(point)), -np.eye(len(point)))
            if len(self.seen) > 3:
                del self.seen[next(iter(self.seen))]
            self.seen[key] = point, result, result.restricted(self.free)
        return self.seen[key]

    @property
    def arrived(self) -> bool:
        """Whether the next step is so short that the local quadratic describes it well enough."""
        if max(self.stride, self.promise) < self.trusted:
            return True
        # With much data a further evaluation is dear, and would move nothing by 1e-4 of an SE.
        size = max(abs(self.at.value) / 1e4, 1)
        slack = min(size, 15)
        return self.stride < 2e-5 * slack and self.promise < 1e-5 * slack * min(size, 500)

    def newton(self) -> bool:
        """Take a full Newton step if it is short and delivers, as a trust region then would."""
        if self.step is None or self.stride > RADIUS:
            return False
        found = self.look(self.theta[self.free] + self.step)
        if found[1].value - self.at.value < self.promise / 4:
            return False
        self.move(*found)
        return True

    def trust_region(self, iterations: int, finished: Callable[[], bool]) -> None:
        stalled = 0

        def progress(intermediate_result: Any) -> None:
            nonlocal stalled
            gain = -intermediate_result.fun - self.at.value
            stalled = stalled + 1 if gain < 0.01 * resolution(self.at.value) else 0
            if gain > 0:
                self.move(*self.look(intermediate_result.x))
            if stalled >= 12 or finished():
                raise StopIteration

        # The ridge keeps the subproblem well posed along directions that are exactly flat.
        ridge = 1e-12 * np.eye(len(self.local.gradient))
        radii = {"initial_trust_radius": RADIUS, "max_trust_radius": 20.0}
        # SciPy's subproblem can break down on a wild Hessian. The best point so far then stands.
        broken = contextlib.suppress(ValueError, linalg.LinAlgError, UnboundLocalError)
        with broken, np.errstate(all="ignore"):
            optimize.minimize(
                lambda x: (-self.look(x)[2].value, -self.look(x)[2].gradient),
                self.theta[self.free],
                jac=True,
                hess=lambda x: ridge - self.look(x)[2].hessian,
                method="trust-exact",
                callback=progress,
                options={"gtol": 1e-14, "maxiter": iterations, **radii},
            )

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
        if finished():
            break
        if not ascent.newton():
            ascent.trust_region(iterations, finished)
            break
    return ascent.result()
