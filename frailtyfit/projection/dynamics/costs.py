"""Costs that depend on a person's risk factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import FrozenMap, Given
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import Numbers
from frailtyfit.populations.dynamics import checks
from frailtyfit.populations.dynamics.gaussian import lift
from frailtyfit.populations.dynamics.jumps import evaluated
from frailtyfit.projection.valuation import Flow, Outcome


class WeightedFlow(Flow):
    """A flow whose person-time is already multiplied by the survivors' mean of a cost."""


@dataclass(frozen=True, repr=False)
class _OfFactors(Outcome, ABC):
    default_name = "cost"

    @abstractmethod
    def _each(self, factors: Sequence[str], x: Array, age: float) -> Array:
        """The cost at each point, before `amount`."""

    def _value(self, flow: Flow) -> Array:
        if not isinstance(flow, WeightedFlow):
            raise InputError(
                f"{type(self).__name__} does not suit this model: QuadraticCost needs RiskDynamics "
                "or a JumpDiffusion, and FactorCost a JumpDiffusion."
            )
        # The flow's own test for ages with nobody alive cannot serve when costs are negative.
        weights = self._weights(flow.states, flow.times, flow.times - flow.start)
        return (flow.person_time * weights).sum(axis=(1, 2))


@dataclass(frozen=True, repr=False)
class QuadraticCost(_OfFactors):
    """A cost of being alive that depends on the risk factors x, as an outcome of `assess`.

    For each unit of time it is ``amount (constant + linear'x + x' curvature x / 2)``.

    Args:
        amount, discount, start, until, name, per, by: As in `StateCost`.
        constant: The cost where every factor is 0.
        linear: A list in the order of the model's factors, or a dictionary of some by name.
        curvature: A symmetric matrix, or its diagonal in either of those forms.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> cost = ff.dynamics.QuadraticCost(constant=-100, linear={"pressure": 1})
        >>> print(f"{ff.assess(model, outcomes=cost).summary().loc['baseline', 'cost']:.0f}")
        1044
    """

    _: KW_ONLY
    constant: float = 0.0
    linear: Given[Numbers | Mapping[str, float]] = 0.0  # type: ignore[assignment]
    curvature: Given[Numbers | Mapping[str, float]] = 0.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(constant=number("constant", self.constant))
        for name in ("linear", "curvature"):
            given = getattr(self, name)
            if hasattr(given, "keys") and np.ndim(given) < 2:
                self._set(**{name: FrozenMap({k: number(name, v) for k, v in given.items()})})
            else:
                self._set(**{name: checks.frozen(checks.numbers(name, given))})

    def _quadratic(self, factors: Sequence[str]) -> Array:
        def complete(given: Any) -> Any:
            if not isinstance(given, Mapping):
                return given
            for factor in given.keys() - set(factors):
                raise unknown("factor", factor, factors)
            return [given.get(factor, 0.0) for factor in factors]

        linear = checks.vector("linear", complete(self.linear), factors)
        square = checks.matrix("curvature", complete(self.curvature), factors)
        if not np.allclose(square, square.T, atol=0):
            raise InputError(f"The curvature of {self.name!r} must be symmetric.")
        return np.block([[2 * self.constant, linear], [linear[:, None], square]])

    def _each(self, factors: Sequence[str], x: Array, age: float) -> Array:
        z = lift(x.T)
        return ((z @ self._quadratic(factors)) * z).sum(axis=1) / 2


@dataclass(frozen=True, repr=False)
class FactorCost(_OfFactors):
    """For a `JumpDiffusion`, a cost per unit of time alive of ``amount * function(x, age)``.

    For a lump sum on a jump between living states, make `function` the rate of that jump and
    give `amount` for the state that it leaves.

    Args:
        amount, discount, start, until, name, per, by: As in `StateCost`.
        function: It is called as ``function(x, age)``, like the model's own functions.

    Example:
        >>> import frailtyfit as ff
        >>> jumps = {"alive": {"death": 0.1}}
        >>> model = ff.dynamics.JumpDiffusion(
        ...     ["x"], drift=[0], diffusion=[0], jumps=jumps, mean=[2]
        ... )
        >>> cost = ff.dynamics.FactorCost(function=lambda x, age: x[0] ** 3)
        >>> forecast = ff.assess(model, horizon=10, outcomes=cost, paths=100)
        >>> forecast.summary().loc["baseline", ["life_years", "cost"]].round(1).to_dict()
        {'life_years': 6.3, 'cost': 50.6}
    """

    _: KW_ONLY
    function: Callable[[Array, float], Numbers]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise InputError("FactorCost needs a function of (x, age).")

    def _each(self, factors: Sequence[str], x: Array, age: float) -> Array:
        return evaluated(f"function of {self.name!r}", self.function(x, age), x, age)
