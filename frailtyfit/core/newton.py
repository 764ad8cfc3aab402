"""One climb to a local maximum, by SciPy's trust-region Newton method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from frailtyfit.core.arrays import Array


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


class Climb(NamedTuple):
    theta: Array
    at: Evaluation


def resolution(value: float) -> float:
    """The smallest change in a log-likelihood that means anything."""
    return 1e-9 + 2e-14 * abs(value)


def climb(
    objective: Objective,
    start: Array,
    *,
    at: Evaluation | None = None,
    free: Array | None = None,
    tolerance: float = 1e-11,
    iterations: int = 200,
    stop: Callable[[Array, Evaluation], bool] | None = None,
) -> Climb:
    """Maximise over the `free` coordinates until a Newton step would gain under `tolerance`.

    `at` is the objective at `start`, if already known. The caller judges the end point: this also returns when progress stalls or `stop` says so.
    """
    free = np.ones(len(start), dtype=bool) if free is None else free
    theta, at = np.array(start, dtype=float), objective(start) if at is None else at
    seen = {theta[free].tobytes(): (theta, at, at.restricted(free))}
    stalled = 0

    def look(x: Array) -> tuple[Array, Evaluation, Evaluation]:
        key = x.tobytes()
        if key not in seen:
            point = theta.copy()
            point[free] = x
            result = objective(point)
            if not result.finite:  # refuse the step, so that the region shrinks
                result = Evaluation(-np.inf, np.zeros(len(point)), -np.eye(len(point)))
            if len(seen) > 3:
                del seen[next(iter(seen))]
            seen[key] = point, result, result.restricted(free)
        return seen[key]

    def finished() -> bool:
        local = at.restricted(free)
        step = local.newton_step()
        done = step is not None and step @ local.gradient / 2 < max(tolerance, floor)
        return done or stalled >= 12 or (stop is not None and stop(theta, at))

    def progress(intermediate_result: Any) -> None:
        nonlocal theta, at, stalled
        gain = -intermediate_result.fun - at.value
        stalled = stalled + 1 if gain < 0.01 * resolution(at.value) else 0
        if gain > 0:
            theta, at, _ = look(intermediate_result.x)
        if finished():
            raise StopIteration

    if not at.finite:
        return Climb(theta, at)
    floor = resolution(at.value) - resolution(0)  # smaller gains are lost in rounding
    if not finished():
        # The ridge keeps the subproblem well posed along directions that are exactly flat.
        ridge = 1e-12 * np.eye(int(free.sum()))
        try:
            with np.errstate(all="ignore"):
                optimize.minimize(
                    lambda x: (-look(x)[2].value, -look(x)[2].gradient),
                    theta[free],
                    jac=True,
                    hess=lambda x: ridge - look(x)[2].hessian,
                    method="trust-exact",
                    callback=progress,
                    options={
                        "gtol": 1e-14,
                        "maxiter": iterations,
                        "initial_trust_radius": 1.5,
                        "max_trust_radius": 20.0,
                    },
                )
        except (ValueError, linalg.LinAlgError, UnboundLocalError):
            pass  # SciPy's subproblem broke down on a wild Hessian; the best point so far stands
    return Climb(theta, at)
