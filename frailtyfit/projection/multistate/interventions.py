"""Interventions on the transitions of a multi-state model."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from frailtyfit.core.description import NOT_GIVEN, Given
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import Labels
from frailtyfit.hazards.base import Baseline
from frailtyfit.populations.multistate.model import checked_rate, state_name
from frailtyfit.populations.multistate.network import ARROW, ESTIMATE
from frailtyfit.projection.interventions import HazardRatio, Intervention, PublishedRatio

Rate: TypeAlias = float | Baseline | Callable[[float], float]  # a function is of age


def _names(value: Any) -> Any:
    if value is None or isinstance(value, str) or not np.iterable(value):
        return None if value is None else state_name(value)
    return tuple(map(state_name, value))


@dataclass(frozen=True, repr=False)
class ScaleTransition(Intervention):
    """Multiply the rate of a move or a death; in an annual model, its probability.

    Args:
        source: The living state it leaves, a list of them, or None for any.
        target: The state or cause it leads to, a list of them, or None for any.
        ratio: 0.5 halves it and 0 removes it.
        interval: A published (lower, upper) interval for the ratio, as in `HazardRatio`.
        level: The coverage of `interval`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> forecast = ff.assess(model, ff.multistate.ScaleTransition("well", "ill", 0.5))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        15.0 years gained
    """

    source: Given[Labels] = NOT_GIVEN
    target: Given[Labels] = NOT_GIVEN
    ratio: float = math.nan
    _: KW_ONLY
    interval: tuple[float, float] | None = None
    level: float = 0.95

    def __post_init__(self) -> None:
        self._set(source=_names(self.source), target=_names(self.target))
        self._set(ratio=number("ratio", self.ratio, 0))
        self._set(interval=self._as_ratio().interval)

    def _as_ratio(self) -> HazardRatio:
        return HazardRatio(self.ratio, interval=self.interval, level=self.level)

    def _uncertain(self) -> PublishedRatio | None:
        return self._as_ratio()._uncertain()


@dataclass(frozen=True, repr=False)
class SetTransition(Intervention):
    """Replace the rate of a move or a death for everyone, or open a new one, such as a cure.

    Ratios and reductions that are combined with it act on the new rate.

    Args:
        source: The living state that it leaves.
        target: The state or cause that it leads to.
        rate: A number, a baseline with every parameter fixed, or a function of age. In an annual
            model it is a probability.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> forecast = ff.assess(model, ff.multistate.SetTransition("ill", "well", 0.1))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        15.0 years gained
    """

    source: str
    target: str
    rate: Rate

    def __post_init__(self) -> None:
        self._set(source=state_name(self.source), target=state_name(self.target))
        rate = checked_rate(self.rate, f"{self.source}{ARROW}{self.target}", annual=False)
        if rate == ESTIMATE or (isinstance(rate, Baseline) and rate._estimated()):
            raise InputError("SetTransition needs a rate with every parameter given.")
        if self.source == self.target:
            raise InputError("Staying takes the remainder, and cannot be set. Set the exits.")
        self._set(rate=rate)


@dataclass(frozen=True, repr=False)
class RiskCompensation(Intervention):
    """People enter a risky state more readily as it gets safer (Vaupel and Yashin, 1985).

    Combine it with whatever changes the death rate in `target`.

    Args:
        source, target: The move that responds.
        response: An elasticity e, so that the move's rate is multiplied by (old death rate / new
            death rate) ** e; or a function from the death rate in `target` to the move's rate.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> safer = ff.multistate.ScaleTransition("ill", "death", 0.5)
        >>> forecast = ff.assess(model, safer + ff.multistate.RiskCompensation("well", "ill"))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        -4.0 years gained
    """

    source: str
    target: str
    response: float | Callable[[float], float] = 1.0

    def __post_init__(self) -> None:
        self._set(source=state_name(self.source), target=state_name(self.target))
        if not callable(self.response):
            self._set(response=number("response", self.response))
