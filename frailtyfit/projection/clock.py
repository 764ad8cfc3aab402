"""Putting outcomes on a forecast's clock: their periods, their discount rates and their ages."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError
from frailtyfit.data.ages import OLDEST
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.dates import per_year
from frailtyfit.data.panel import Panel
from frailtyfit.data.transitions import Transitions
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.background import StartingAges
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.projection.valuation import EventCost, Outcome

ADULT = 18.0  # a clock on which people are typically seen this many years along is their age
MIDDLE_AGE = 50.0  # a schedule with a step this late is more likely by age than by time
HIGHEST_YEARLY_RATE = 0.12


def unit_words(unit: str | None) -> str:
    """What a message calls the clock's unit."""
    return unit or "time units"


@dataclass(frozen=True)
class Clocked:
    """Outcomes that are ready to be totalled, and what to say of how they were read."""

    outcomes: tuple[Outcome, ...]
    notes: list[str]
    cautions: list[Warning]


@dataclass(frozen=True)
class AttainedAge:
    """The `column` of people's ages at time 0, and the `youngest` age seen, on the clock."""

    column: str
    youngest: float


def on_clock(
    outcomes: Sequence[Outcome], draws: Draws, start: float | None, ages: AttainedAge | None = None
) -> Clocked:
    """Read each outcome's period and ages for a forecast of `draws` that begins at `start`.

    Args:
        ages: Those that the forecast brings with its background, where the model has none.
    """
    counted = isinstance(draws.model, JointFrailty)
    if not counted and any(isinstance(outcome, EventCost) for outcome in outcomes):
        raise InputError(
            "EventCost is for assess() of a JointFrailty. For the cost of an event that ends "
            "follow-up use DeathBenefit, and to count repeated ones use events(n, repeated=True)."
        )
    unit, read, notes = draws.time_unit, [], []
    cautions: list[Warning] = []
    if outcomes and (column := getattr(draws.model, "background_age", None)) is not None:
        ages = AttainedAge(column, _youngest(draws))
    has_ages = ages is not None
    ageless = not has_ages and not clock_is_age(draws, start)
    # On a clock in years that is, or may be, age, the two readings are the same.
    plain = per_year(unit) == 1 and not has_ages and (draws.likelihood is None or not ageless)
    for outcome in outcomes:
        outcome = outcome._read(periods=_periods(outcome, unit))
        if _looks_yearly(outcome, unit):
            cautions.append(_yearly_discount(outcome, unit))
        if outcome._varies() and not plain:
            if by_age := _follows_age(outcome, draws, ageless, ages):
                outcome = outcome._read(age_unit=per_year(unit), attained=has_ages)
            reading = _reading(outcome, draws, by_age, ageless, ages)
            if by_age and ageless and _ages_unknown(outcome, draws):
                cautions.append(ForecastWarning(_from_birth(outcome)))
            elif outcome.by is None and _in_doubt(outcome, draws, by_age, has_ages):
                cautions.append(ForecastWarning(reading))
            else:
                notes.append(reading)
        read.append(outcome)
    if draws.on_life_table and getattr(_data(draws), "time_unit", "unfitted") is None:
        notes.append(
            "The clock is taken to be in years, as the life table is. If not, state time_unit=."
        )
    return Clocked(tuple(read), notes, cautions)


def _periods(outcome: Outcome, unit: str | None) -> float:
    """How many of an outcome's periods make one unit of the clock."""
    if outcome.per is None:
        return 1.0
    if unit is None:
        raise InputError(
            f"{outcome.name!r} has per={outcome.per!r}, but the clock's unit is not known. Give "
            'time_unit="days", "weeks", "months" or "years" to the Cohort, or to assess.'
        )
    return per_year(outcome.per) / per_year(unit)


def _looks_yearly(outcome: Outcome, unit: str | None) -> bool:
    if outcome.per is not None or per_year(unit) == 1:
        return False
    return outcome._force * per_year(unit) > math.log1p(HIGHEST_YEARLY_RATE)


def _yearly_discount(outcome: Outcome, unit: str | None) -> Warning:
    period, lost = str(unit).removesuffix("s"), -math.expm1(-outcome._force * per_year(unit))
    return ForecastWarning(
        f"The discount of {outcome.discount:g} for {outcome.name!r} is taken for each {period}, "
        f'which removes {lost:.0%} of the value in a year. If it is yearly, give per="year", '
        f'which makes a recurring amount yearly too. If it is meant, give per="{period}".'
    )


def crushing_discounts(
    outcomes: Sequence[Outcome], unit: str | None, lifetime: float
) -> Iterator[Warning]:
    """Question a discount that leaves little of a mean `lifetime`, on a clock of unknown unit."""
    if unit is not None or not math.isfinite(lifetime):
        return
    most = 3 if lifetime > OLDEST else 10  # so long a life is not in years
    for outcome in outcomes:
        if outcome._force * lifetime > most:
            yield ForecastWarning(
                f"The discount of {outcome.discount:g} for {outcome.name!r} is taken for each time "
                f"unit, and people live {lifetime:.4g} of them, so little value is left. If it is "
                'yearly, give per="year", and state the clock\'s unit with time_unit=.'
            )


def _follows_age(outcome: Outcome, draws: Draws, ageless: bool, ages: AttainedAge | None) -> bool:
    """Whether an outcome's numbers are ages in years, and not times on the clock."""
    if outcome.by is not None:
        return outcome.by == "age"
    if ageless or not outcome._marks():
        return not ageless
    last, unit = max(outcome._marks()), draws.time_unit
    # Ages that all the people had long passed would mean nothing.
    passed = last < (ages.youngest if ages else _youngest(draws)) / per_year(unit) / 2
    return not passed and (unit == "years" or last <= OLDEST)


def _data(draws: Draws) -> object:
    return getattr(draws.likelihood, "data", None)


def _times_seen(draws: Draws) -> tuple[Array, Array]:
    """When each row of the fitted data opens and ends; 0 for a fixed model."""
    data = _data(draws)
    if isinstance(data, Cohort):
        opens = data.lower if data.kind == "exposures" else data._opening
        opens = np.zeros(len(data)) if opens is None else opens[data._entrants()[0]]
        return opens, data.lower
    if isinstance(data, Transitions):
        return data._spells.start, data._spells.stop
    return (data._age, data._exit) if isinstance(data, Panel) else (np.zeros(1), np.zeros(1))


def _youngest(draws: Draws) -> float:
    """The least age at which anyone in the fitted data was seen, on the clock."""
    ages = getattr(draws.likelihood, "age", None)
    return float(
        _times_seen(draws)[0].min() + (ages.values.min() if isinstance(ages, StartingAges) else 0)
    )


def clock_is_age(draws: Draws, start: float | None) -> bool:
    """Long follow-up does not make a clock age. Adults who enter late on it do."""
    opens, ends = _times_seen(draws)
    banded = getattr(_data(draws), "kind", None) == "exposures"
    typical = max(start or 0.0, float(np.median(ends if banded else opens)))
    return draws.on_life_table or typical >= ADULT * per_year(draws.time_unit)


def _in_doubt(outcome: Outcome, draws: Draws, by_age: bool, has_ages: bool) -> bool:
    """Whether the reading may well be the wrong one."""
    steps = [age for age in outcome._marks() if age != outcome.until]
    if by_age and per_year(draws.time_unit) == 1:
        return False
    if by_age:  # a lone number could as well be a time, and a function shows nothing of its unit
        function = any(map(callable, outcome._parts()))
        return (function and not has_ages) or (has_ages and not function and len(steps) < 2)
    if has_ages or draws.likelihood is None:
        return False
    # Steps up to old age, on a clock that they overrun or that would crowd them into its start.
    reach, last = _times_seen(draws)[1].max(), max(steps, default=0)
    lifelong = reach > MIDDLE_AGE * per_year(draws.time_unit) > MIDDLE_AGE
    return MIDDLE_AGE <= last <= OLDEST and (last >= 2 * reach or lifelong)


def _ages_unknown(outcome: Outcome, draws: Draws) -> bool:
    """Whether a schedule runs into old age, for a cohort that was only followed from near 0."""
    followed = _times_seen(draws)[1].max() / per_year(draws.time_unit)
    old = max(outcome._marks(), default=0) >= MIDDLE_AGE
    return draws.likelihood is not None and old and followed < MIDDLE_AGE / 2


def _from_birth(outcome: Outcome) -> str:
    return (
        f"The schedule of {outcome.name!r} follows age, but nothing gives these people's ages, so "
        "they are taken to be born at time 0. Give a background with background_age, or subtract "
        'their starting age from the schedule\'s and give by="time".'
    )


def _reading(
    outcome: Outcome, draws: Draws, by_age: bool, ageless: bool, ages: AttainedAge | None
) -> str:
    unit = unit_words(draws.time_unit)
    if by_age:
        years = " in years" if draws.time_unit else ""
        whose = f", from {ages.column!r}" if ages else ""
        reading = f"follows attained age{years}{whose}."
        other = f'For times on the clock, in {unit}, give by="time".'
    else:
        reading = f"is read as times on the clock, in {unit}."
        other = 'For attained ages in years, give by="age".'
        if ageless:
            other = (
                'If that is meant, by="time" says so. To follow attained age, the model needs '
                'background_age, or age as its clock and by="age".'
            )
    return f"The schedule of {outcome.name!r} {reading}" + ("" if outcome.by else f" {other}")


def outgrown(outcomes: Sequence[Outcome], youngest: float) -> Iterator[Warning]:
    """Question ages that everyone passed long ago. `youngest` is the least age, on the clock."""
    for outcome in outcomes:
        if not outcome._clock.attained or outcome.by:
            continue
        age, last = youngest / outcome._clock.age_unit, max(outcome._marks(), default=0)
        if outcome.until <= age or 0 < last < age / 2:
            yield ForecastWarning(
                f"The schedule of {outcome.name!r} follows attained age, but its last age is "
                f"{last:g} and the youngest person starts at {age:.4g}. If these are times on the "
                'clock, give by="time". If they are ages, give by="age".'
            )
