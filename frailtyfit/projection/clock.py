"""Putting outcomes on a forecast's clock: their periods, their discount rates and their ages."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.errors import ForecastWarning, InputError
from frailtyfit.data.dates import per_year
from frailtyfit.inference.draws import Draws
from frailtyfit.projection.valuation import Outcome

OLDEST = 130.0  # a larger number is not an age in years
ADULT = 18.0  # a clock on which people are typically seen this many years along is their age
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


def on_clock(outcomes: Sequence[Outcome], draws: Draws, start: float | None) -> Clocked:
    """Read each outcome's period and ages for a forecast of `draws` that begins at `start`."""
    unit, read, notes = draws.time_unit, [], []
    cautions: list[Warning] = []
    has_ages = getattr(draws.model, "background_age", None) is not None
    for outcome in outcomes:
        outcome = outcome._read(periods=_periods(outcome, unit))
        if _looks_yearly(outcome, unit):
            cautions.append(_yearly_discount(outcome, unit))
        if outcome._varies() and (has_ages or per_year(unit) != 1):
            if by_age := _follows_age(outcome, draws, start, has_ages):
                outcome = outcome._read(age_unit=per_year(unit), attained=has_ages)
            notes.append(_reading(outcome, draws, by_age))
            if by_age and not has_ages and not outcome.by and any(map(callable, outcome._parts())):
                cautions.append(
                    ForecastWarning(notes.pop())
                )  # a function shows nothing of its unit
        read.append(outcome)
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


def _follows_age(outcome: Outcome, draws: Draws, start: float | None, has_ages: bool) -> bool:
    """Whether an outcome's numbers are ages in years, and not times on the clock."""
    if outcome.by is not None:
        return outcome.by == "age"
    if draws.time_unit != "years" and max(outcome._marks(), default=0) > OLDEST:
        return False
    return has_ages or _clock_is_age(draws, start)


def _clock_is_age(draws: Draws, start: float | None) -> bool:
    if getattr(draws.model, "background", None) is not None and draws.on_life_table:
        return True
    data = getattr(draws.likelihood, "data", None)
    seen = getattr(getattr(data, "_spells", None), "stop", getattr(data, "lower", [0.0]))
    return max(start or 0.0, float(np.median(seen))) >= ADULT * per_year(draws.time_unit)


def _reading(outcome: Outcome, draws: Draws, by_age: bool) -> str:
    subject, unit = f"The schedule of {outcome.name!r}", unit_words(draws.time_unit)
    if not by_age:
        other = "" if outcome.by else ' For ages in years, give by="age".'
        return f"{subject} is read as times on the clock, in {unit}.{other}"
    years = " in years" if draws.time_unit else ""
    whose = f", from {draws.model.background_age!r}" if outcome._clock.attained else ""
    other = "" if outcome.by else f' For times on the clock, in {unit}, give by="time".'
    return f"{subject} follows attained age{years}{whose}.{other}"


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
