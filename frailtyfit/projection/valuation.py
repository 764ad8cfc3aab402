"""Costs, benefits and quality of life: outcomes that weigh time lived or deaths.

Every family of models describes a scenario as a `Flow`, so each outcome works with all of them.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import Description, FrozenMap
from frailtyfit.core.errors import InputError, number, unknown


@dataclass(frozen=True)
class Flow:
    """Where one scenario's person-time and deaths fall, per person alive at `start`.

    Entries are masses, not rates: a continuous model multiplies by its quadrature weights, and
    puts the outcomes' `breakpoints` among its panel edges.

    Attributes:
        person_time: rows x states x `times`.
        deaths: rows x causes x `death_times`.
        death_ages: The ages that decide a death's benefit and whether it falls within a term,
            if they differ from `death_times`, when it is paid.
    """

    start: float
    states: Sequence[str]
    times: Array
    person_time: Array
    causes: Sequence[str]
    death_times: Array
    deaths: Array
    death_ages: Array | None = None


def _tidy(amount: Any, low: float, high: float, split: bool = True) -> Any:
    """Check an amount, and turn a schedule into a tuple of (age, value) pairs."""
    if callable(amount):
        return amount
    if isinstance(amount, pd.Series) and pd.api.types.is_numeric_dtype(amount.index):
        amount = list(amount.items())
    if isinstance(amount, Mapping | pd.Series) and split:
        return FrozenMap({key: _tidy(value, low, high, False) for key, value in amount.items()})
    if isinstance(amount, numbers.Real | str) or amount is None:
        return number("amount", amount, low, high)
    try:
        pairs = sorted((number("age", age), number("amount", x, low, high)) for age, x in amount)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        pairs = []
    if not pairs or len({age for age, _ in pairs}) < len(pairs):
        raise InputError(
            "An amount is a number, a function of age, a schedule of (age, amount) pairs with "
            "distinct ages, or a dictionary of these by state, group or cause."
        )
    return tuple(pairs)


@dataclass(frozen=True, repr=False)
class Outcome(Description):
    """An amount, discounted to the start of the forecast.

    Args:
        amount: A number; a function of age; a schedule of (age, amount) pairs, or a Series
            indexed by age, where each amount holds until the next age; or a dictionary of any of
            these by state, mixture component or cause.
        discount: The effective rate of interest per unit of time, such as 0.035 a year.
        start: The age from which it counts.
        until: The age at which it stops.
        name: The column in the forecast's summary.
    """

    amount: Any = 1.0
    _: KW_ONLY
    discount: float = 0.0
    start: float = 0.0
    until: float = math.inf
    name: str = ""

    default_name: ClassVar[str]
    is_cost: ClassVar[bool] = True  # costs report what is saved, the others what is gained
    on_death: ClassVar[bool] = False
    complete: ClassVar[bool] = False  # whether a dictionary must name every state
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        start = number("start", self.start, 0)
        self._set(
            amount=_tidy(self.amount, *self.bounds),
            discount=number("discount", self.discount, 0, 1),
            start=start,
            until=number("until", self.until, start, strict=True, infinite=True),
            name=str(self.name or self.default_name),
        )

    def _parts(self) -> list[Any]:
        return list(self.amount.values()) if isinstance(self.amount, Mapping) else [self.amount]

    def _breakpoints(self) -> list[float]:
        """Ages at which the amount jumps."""
        ages = [age for part in self._parts() if isinstance(part, tuple) for age, _ in part]
        return [*ages, self.start, self.until]

    def _time_scales(self) -> list[float]:
        """Elapsed times over which discounting acts."""
        return [x / math.log1p(self.discount) for x in (1, 30)] if self.discount else []

    def _at(self, part: Any, ages: Array) -> Array:
        if isinstance(part, float):
            return np.full(len(ages), part)
        if isinstance(part, tuple):
            edges, values = np.transpose(part)
            if len(ages) and ages.min() < edges[0]:
                raise InputError(
                    f"The schedule of {self.name!r} begins at age {edges[0]:g}, after the forecast "
                    f"does. Extend it, or give start={edges[0]:g}."
                )
            return values[np.searchsorted(edges, ages, side="right") - 1]
        with np.errstate(over="ignore"):
            return np.vectorize(part, otypes=[float])(ages)

    def _weights(
        self, labels: Sequence[str], ages: Array, delays: Array, needed: Any = True
    ) -> Array:
        """The present value of a unit of person-time or of deaths: labels x ages."""
        parts = [self.amount] * len(labels)
        if isinstance(self.amount, Mapping):
            kind = "cause" if self.on_death else "state or group"
            for label in self.amount.keys() - set(labels):
                raise unknown(kind, label, labels)
            missing = [label for label in labels if label not in self.amount]
            if missing and self.complete:
                raise InputError(f"{self.name!r} has no value for the {kind} {missing[0]!r}.")
            parts = [self.amount.get(label, 0.0) for label in labels]
        factor = np.exp(-math.log1p(self.discount) * delays)
        counted = (ages >= self.start) & (ages < self.until) & (factor > 0) & needed
        weights = np.zeros((len(labels), len(ages)))
        for row, part in zip(weights, parts, strict=True):
            row[counted] = self._at(part, ages[counted])
        if np.isnan(weights).any() or (weights > self.bounds[1]).any():
            raise InputError(f"The function given for {self.name!r} returned an invalid amount.")
        return weights * np.where(counted, factor, 0)

    def _value(self, flow: Flow) -> Array:
        """The present value in each row of the draws."""
        if self.on_death:
            labels, mass, paid = flow.causes, flow.deaths, flow.death_times
            ages = paid if flow.death_ages is None else flow.death_ages
        else:
            labels, mass, paid, ages = flow.states, flow.person_time, flow.times, flow.times
        weights = self._weights(labels, ages, paid - flow.start, (mass > 0).any(axis=(0, 1)))
        return (np.where(weights != 0, mass, 0.0) * weights).sum(axis=(1, 2))


@dataclass(frozen=True, repr=False)
class StateCost(Outcome):
    """A cost per unit of time alive, overall or by state. States not named cost nothing."""

    default_name = "cost"


@dataclass(frozen=True, repr=False)
class Annuity(Outcome):
    """A life annuity: `amount` per unit of time alive, from `start` to `until`."""

    default_name = "annuity"


@dataclass(frozen=True, repr=False)
class DeathBenefit(Outcome):
    """A sum paid on death, overall or by cause. With `until` it is term insurance."""

    default_name = "death_benefit"
    on_death = True


@dataclass(frozen=True, repr=False)
class Quality(Outcome):
    """Quality-adjusted life-years. `amount` is survivors' quality of life, at most 1."""

    default_name = "qalys"
    is_cost = False
    complete = True
    bounds = (-math.inf, 1.0)
