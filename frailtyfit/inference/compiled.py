"""A log-likelihood and its gradient as one quick function, which threads can share."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.tape.program import Program
from frailtyfit.core.tape.recording import Differentiable, Tape
from frailtyfit.likelihoods.base import Likelihood

# From a point on a tape to the likelihood's coordinates, and the point's log prior density.
PriorFormula = Callable[[Tape, list[Value]], tuple[Sequence[Value], Value]]


def _flat(tape: Tape, point: list[Value]) -> tuple[Sequence[Value], Value]:
    return point, 0.0


def _evaluated(likelihood: Likelihood, theta: Array) -> tuple[float, Array]:
    if not math.isfinite(theta.sum()):
        return -math.inf, np.zeros(len(theta))
    value, gradient, _ = likelihood.evaluate(theta.copy(), 1)
    return value, gradient


def _agree(first: tuple[float, Array], second: tuple[float, Array]) -> bool:
    (value, gradient), (other, other_gradient) = first, second
    slack = 1e-6 * (1 + np.abs(other_gradient).max())
    close = math.isclose(value, other, rel_tol=1e-8, abs_tol=1e-6)
    return close and bool((np.abs(gradient - other_gradient) <= slack).all())


class CompiledDensity:
    """A log-likelihood, with a log `prior` density added, and the gradient of their sum.

    The likelihood's formulas are recorded on a tape and replayed. Its own `evaluate` is called
    instead if they cannot be recorded, or if the two differ at the point `probe`, as they might if
    a user's formula looks at the type of its arguments.

    Attributes:
        recorded: The replayed formulas, or None if `evaluate` is called.
    """

    def __init__(self, likelihood: Likelihood, probe: Array, prior: PriorFormula = _flat) -> None:
        def program(log_likelihood: Callable[[Tape, Sequence[Value]], Value]) -> Program:
            def formula(tape: Tape, point: list[Value]) -> Value:
                theta, log_prior = prior(tape, point)
                return log_likelihood(tape, theta) + log_prior

            return Program(formula, len(probe))

        evaluated: Differentiable = functools.partial(_evaluated, likelihood)
        self._called = program(lambda tape, theta: tape.call(evaluated, tape.joined(theta)))
        self.recorded: Program | None = None
        try:
            recorded = program(likelihood.recorded)
        except (TypeError, AttributeError):  # a formula took a traced value for an array
            return
        if _agree(recorded(probe), self._called(probe)):
            self.recorded = recorded

    def __call__(self, point: Array) -> tuple[float, Array]:
        if self.recorded is None:
            return self._called(point)
        value, gradient = self.recorded(point)
        # Running backwards meets 0 times infinity in some formulas that `evaluate` can manage.
        if math.isfinite(value) and not math.isfinite(sum(gradient.tolist())):
            return self._called(point)
        return value, gradient
