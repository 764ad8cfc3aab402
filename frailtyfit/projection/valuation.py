"""Costs, benefits and quality of life: outcomes that weigh time lived or deaths.

Every family of models describes a scenario as a `Flow`, so each outcome works with all of them.
"""

import copy
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import Description, FrozenMap, Given
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import Numbers

PERIODS = ("year", "month", "week", "day")
SCALES = ("age", "time")

# A number, a function of age, a schedule by age, or one of these for each group.
Amount: TypeAlias = (
    float | Callable[[Array], Numbers] | Sequence[tuple[float, float]] | Mapping | pd.Series
)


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


@dataclass(frozen=True)
class Clock:
    """How an outcome's periods and ages stand to the clock of a forecast.

    Attributes:
        periods: How many of its periods make one unit of the clock.
        age_unit: How many units of the clock make one unit of its ages.
        attained: Whether its ages are people's own, and so run ahead of the clock.
        ahead: By how much they do, on the clock, if that is the same for everyone.
        since: The time before which nothing counts.
    """

    periods: float = 1.0
    age_unit: float = 1.0
    attained: bool = False
    ahead: float = 0.0
    since: float = 0.0


def _choice(name: str, value: str | None, choices: Sequence[str]) -> str | None:
    chosen = None if value is None else str(value).strip().lower().removesuffix("s")
    if chosen is not None and chosen not in choices:
        raise unknown(f"choice of {name}=", value, choices)
    return chosen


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
        discount: The effective rate of interest for one period, such as 0.035 a year.
        per: "year", "month", "week" or "day": the period of the discount rate and of a recurring
            amount, in which `Quality` is then totalled. By default, one unit of the clock.
        start: The age from which it counts.
        until: The age at which it stops.
        name: The column in the forecast's summary.
        by: "age" if the ages in `amount`, `start` and `until` are attained ages in years, or "time"
            if they are times on the clock. By default they are ages where the model has an age,
            unless they are too large to be years. The forecast's notes say which was taken.
    """

    amount: Given[Amount] = 1.0  # type: ignore[assignment]
    _: KW_ONLY
    discount: float = 0.0
    start: float = 0.0
    until: float = math.inf
    name: str = ""
    per: str | None = None
    by: str | None = None

    _clock: ClassVar[Clock] = Clock()  # until a forecast makes its own copy, with `_read`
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
            per=_choice("per", self.per, PERIODS),
            by=_choice("by", self.by, SCALES),
        )

    def _read(self, **clock: Any) -> Self:
        """A copy with these fields of its `Clock` changed."""
        outcome = copy.copy(self)
        outcome._set(_clock=replace(self._clock, **clock))
        return outcome

    @property
    def _force(self) -> float:
        """The force of interest, for one unit of the clock."""
        return math.log1p(self.discount) * self._clock.periods

    @property
    def _ends(self) -> float:
        """The time at which it stops."""
        return self.until * self._clock.age_unit - self._clock.ahead

    def _parts(self) -> list[Any]:
        return list(self.amount.values()) if isinstance(self.amount, Mapping) else [self.amount]

    def _marks(self) -> list[float]:
        """The ages after 0 at which the amount jumps."""
        ages = [age for part in self._parts() if isinstance(part, tuple) for age, _ in part]
        return [age for age in (*ages, self.start, self.until) if 0 < age < math.inf]

    def _varies(self) -> bool:
        """Whether it depends on age at all."""
        return bool(self._marks()) or any(map(callable, self._parts()))

    def _breakpoints(self) -> list[float]:
        """The times at which the amount jumps."""
        clock = self._clock
        return [*(age * clock.age_unit - clock.ahead for age in self._marks()), clock.since]

    def _time_scales(self) -> list[float]:
        """Elapsed times over which discounting acts."""
        return [x / self._force for x in (1, 30)] if self.discount else []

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

    def _amounts(self, labels: Sequence[str], ages: Array, needed: Any = True) -> Array:
        """What is paid for a death, or for a unit of the clock alive: labels x ages."""
        parts = [self.amount] * len(labels)
        if isinstance(self.amount, Mapping):
            kind = "cause" if self.on_death else "state or group"
            for label in self.amount.keys() - set(labels):
                raise unknown(kind, label, labels)
            missing = [label for label in labels if label not in self.amount]
            if missing and self.complete:
                raise InputError(f"{self.name!r} has no value for the {kind} {missing[0]!r}.")
            parts = [self.amount.get(label, 0.0) for label in labels]
        counted = (ages >= self.start) & (ages < self.until) & needed
        weights = np.zeros((len(labels), len(ages)))
        for row, part in zip(weights, parts, strict=True):
            row[counted] = self._at(part, ages[counted])
        if np.isnan(weights).any() or (weights > self.bounds[1]).any():
            raise InputError(f"The function given for {self.name!r} returned an invalid amount.")
        return weights if self.on_death else weights * self._clock.periods

    def _discounts(self, times: Array, delays: Array) -> Array:
        """The present value of 1 that falls due at `times` and is paid after `delays`."""
        return np.exp(-self._force * delays) * (times >= self._clock.since)

    def _weights(
        self, labels: Sequence[str], times: Array, delays: Array, needed: Any = True
    ) -> Array:
        """The present value of a unit of person-time or of deaths: labels x times."""
        factor, clock = self._discounts(times, delays), self._clock
        ages = (times + clock.ahead) / clock.age_unit
        return self._amounts(labels, ages, needed & (factor > 0)) * factor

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
    """A cost for each period alive, as one of the `outcomes` of `assess`.

    The forecast's summary gains its present value, `cost`, and `cost_saved`.

    Args:
        amount: The cost for each period. It is a number; a function of age; a schedule of (age,
            amount) pairs, or a Series indexed by age, where each amount holds until the next age;
            or a dictionary of any of these by state or mixture component. States not named cost
            nothing.
        discount: The effective rate of interest for one period, such as 0.035 a year. Amounts are
            discounted to the start of the forecast.
        start: The age from which it counts.
        until: The age at which it stops.
        name: Its column in the forecast's summary; by default "cost".
        per: "year", "month", "week" or "day": the period of the discount rate and of the amount. By
            default, one unit of the clock.
        by: "age" if the ages in `amount`, `start` and `until` are attained ages in years, or "time"
            if they are times on the clock. By default they are ages where the model has an age,
            unless they are too large to be years. The forecast's notes say which was taken.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> care = ff.StateCost({"ill": 1000}, discount=0.035)
        >>> print(f"{ff.assess(model, outcomes=care).summary().loc['baseline', 'cost']:.0f}")
        2311
    """

    default_name = "cost"


@dataclass(frozen=True, repr=False)
class Annuity(Outcome):
    """A life annuity, as one of the `outcomes` of `assess`.

    Args:
        amount: What is paid for each period alive, in any form that `StateCost` takes.
        discount, per, by: As in `StateCost`.
        start, until: The ages at which payment starts and stops. By default it is for life.
        name: Its column in the forecast's summary; by default "annuity".

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> forecast = ff.assess(model, from_age=65, outcomes=ff.Annuity(1, discount=0.03))
        >>> print(f"{forecast.summary().loc['baseline', 'annuity']:.1f}")
        10.5
    """

    default_name = "annuity"


@dataclass(frozen=True, repr=False)
class DeathBenefit(Outcome):
    """A sum paid on death, as one of the `outcomes` of `assess`.

    Args:
        amount: The sum, in any form that `StateCost` takes. A dictionary is by cause, and causes
            not named pay nothing.
        discount, per, by: As in `StateCost`.
        start, until: The ages between which deaths are covered. With `until` it is term insurance.
        name: Its column in the forecast's summary; by default "death_benefit".

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> term = ff.DeathBenefit(1000, until=65, discount=0.03)
        >>> forecast = ff.assess(model, from_age=45, outcomes=term)
        >>> print(f"{forecast.summary().loc['baseline', 'death_benefit']:.0f}")
        185
    """

    default_name = "death_benefit"
    on_death = True


@dataclass(frozen=True, repr=False)
class EventCost(Outcome):
    """A cost for each repeated event of a `JointFrailty`, as one of the `outcomes` of `assess`.

    Args:
        amount: The cost of one event, paid when it happens. It is a number, or varies with age as
            in `StateCost`.
        discount, start, until, per, by: As in `StateCost`.
        name: Its column in the forecast's summary; by default "event_cost".

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.JointFrailty(
        ...     ff.Exponential(1.0), ff.Exponential(0.1), ff.Gamma(0.5), alpha=1
        ... )
        >>> forecast = ff.assess(model, horizon=10, outcomes=ff.EventCost(100))
        >>> print(f"{forecast.summary().loc['baseline', 'event_cost']:.0f}")
        556
    """

    default_name = "event_cost"
    on_death = True  # it is a sum for each occurrence, which its flow holds in place of deaths


@dataclass(frozen=True, repr=False)
class Quality(Outcome):
    """Quality-adjusted life-years, as one of the `outcomes` of `assess`.

    The forecast's summary gains `qalys` and `qalys_gain`.

    Args:
        amount: Survivors' quality of life, at most 1, in any form that `StateCost` takes. A
            dictionary must name every state or group.
        discount, start, until, by: As in `StateCost`.
        name: Its column in the forecast's summary; by default "qalys".
        per: "year", "month", "week" or "day": the period of the discount rate, and the unit of the
            total. By default, one unit of the clock.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> quality = ff.Quality([(60, 0.85), (80, 0.7)], discount=0.035)
        >>> forecast = ff.assess(model, ff.HazardRatio(0.5), from_age=60, outcomes=quality)
        >>> print(f"{forecast.summary().loc['standardized', 'qalys_gain']:.1f}")
        2.2
    """

    default_name = "qalys"
    is_cost = False
    complete = True
    bounds = (-math.inf, 1.0)
