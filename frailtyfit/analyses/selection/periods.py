"""Progress over calendar time, and the bias of a period life table.

In year y every individual hazard of group j is its hazard in year 0 times exp(-rate_j y), with y
held within the years of progress. Every cohort is born with the same mix. Those now old were
selected under older rates, so what is observed differs from what today's rates would bring if they
persisted (Shepard and Zeckhauser, 1980; Vaupel and Yashin, 1985).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from frailtyfit.analyses.selection.sources import Comparison, Pair, listed, with_limits
from frailtyfit.core.arrays import NUMPY, Array, log_increase
from frailtyfit.core.errors import ForecastWarning, InputError, number
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.inference.draws import Source
from frailtyfit.populations.population import Population
from frailtyfit.populations.structure import Term
from frailtyfit.projection.survival.lifetimes import IntegrationPlan, follow
from frailtyfit.projection.survival.regime import Regime, _Scaled
from frailtyfit.projection.survival.scenarios import Scenarios, State, TargetPopulation
from frailtyfit.projection.treatment_arms import Arm

CELLS = np.geomspace(1e-7, 300, 600)  # values of rate x age between which the weighted H is found
RESOLVED = 1e-7  # a difference of two integrals, relative to them, that has lost half its digits


@dataclass(frozen=True)
class _Trend:
    """Each group's rate of progress, from year `start` to year `stop`."""

    rates: Array
    start: float
    stop: float

    def log_ratio(self, j: int, year: float) -> float:
        """The log of group j's hazard in `year` over that in year 0."""
        since = np.clip(year, self.start, self.stop) - np.clip(0, self.start, self.stop)
        return -self.rates[j] * since


class _Persistent(Regime):
    """People who have lived all their lives under the rates of one `year`."""

    def __init__(self, population: Population, trend: _Trend, year: float) -> None:
        super().__init__(population, Arm(1.0, ()), {}, lambda _: population.people)
        self.trend, self.year = trend, year

    def log_hazard(self, j: int, term: Term, t: Array) -> Array:
        return self.population.log_hazard(term, t) + self.trend.log_ratio(j, self.year)

    def log_cumulative(self, j: int, term: Term, t: Array) -> Array:
        return self.population.log_cumulative(term, t) + self.trend.log_ratio(j, self.year)


class _PeriodCrossSection(_Persistent):
    """The people of each age in one year, who have each come along their own cohort's path."""

    def _weighted(self, j: int, term: Term) -> _Scaled:
        """The log of the integral of h(a) exp(-rate a), which serves every cohort."""
        rate, population = self.trend.rates[j], self.population
        if ("progress", j, id(term)) not in self._scaled:
            self._scaled["progress", j, id(term)] = _Scaled(
                lambda t: population.baseline_log_cumulative(term, t),
                lambda t: population.baseline_log_hazard(term, t),
                lambda t: np.exp(np.clip(-rate * t, -600, 600)),
                np.unique(
                    [
                        0.0,
                        *CELLS / abs(rate),
                        *term.baseline._breakpoints(),
                        *population.structure.steps,
                    ]
                ),
                False,
            )
        return self._scaled["progress", j, id(term)]

    def log_cumulative(self, j: int, term: Term, t: Array) -> Array:
        trend, year, rate = self.trend, self.year, self.trend.rates[j]
        if not rate or year <= trend.start:
            return super().log_cumulative(j, term, t)
        # The cohort's ages when progress began and when it ended, and the years between them.
        ended = min(year, trend.stop)
        low, high = (np.clip(t - (year - y), 1e-300, None) for y in (trend.start, ended))
        span = np.minimum(high, ended - trend.start)
        before, through, whole = (
            self.population.baseline_log_cumulative(term, x) for x in (low, high, t)
        )
        first, last = (self._weighted(j, term)(x) for x in (low, high))
        during = log_increase(first, last) + rate * high
        # At very remote ages the hazard is all but constant through the years of progress.
        even = log_increase(before, through) + NUMPY.log_exprel(rate * span)
        exact = (last - first > RESOLVED) & (abs(rate) * high < CELLS[-1])
        latest = np.logaddexp(np.where(exact, during, even), log_increase(through, whole))
        total = latest + trend.log_ratio(j, year)
        if trend.start > -math.inf:
            total = np.logaddexp(total, before + trend.log_ratio(j, trend.start))
        return total + self.population.log_ratio(term)


class _Period:
    """One year, as the scenarios ``baseline`` (its rates persist) and ``observed``."""

    def __init__(self, subject: TargetPopulation, trend: _Trend, year: float) -> None:
        self.scenarios = Scenarios(subject)
        population = self.scenarios.untreated.population
        self.regimes = [x(population, trend, year) for x in (_Persistent, _PeriodCrossSection)]

    def at(self, t: Array, moments: bool = False, people: bool = False) -> dict[str, State]:
        states = []
        for regime in self.regimes:
            self.scenarios.untreated = regime
            states.append(self.scenarios.at(t)["baseline"])
        # A period table chains the hazards of different cohorts, so it has no survival of its own.
        return {"baseline": states[0], "observed": replace(states[1], log_survival=None)}

    def hazards(self, t: Array) -> dict[str, Array]:
        persistent, observed = (state.hazard for state in self.at(t).values())
        ratio = np.where(observed == persistent, 1.0, observed / persistent)  # both may be 0
        return {"observed_hazard": observed, "persistent_hazard": persistent, "ratio": ratio}


def _setting(
    study: Comparison,
    rate: Numbers,
    start: float | None,
    stop: float | None,
    ages: Array,
    until: float,
) -> tuple[Pair, _Trend]:
    pair = study.populations[0].subjects(None, until, first=ages[0])
    structure = pair[0].structure
    if structure.staggered:
        raise InputError(
            "Time must be age here, and progress is at the rate given, so the model cannot have "
            "background_age or background_year."
        )
    if ages[0] < pair[0].start:
        raise InputError(f"The model starts at age {pair[0].start:g}, so not at {ages[0]:g}.")
    rates, count = listed("A rate of progress", rate, -1, high=1), len(structure.groups)
    if len(rates) not in (1, count):
        raise InputError(f"rate needs one number, or one for each of the {count} component(s).")
    start = -math.inf if start is None else number("start", start)
    stop = math.inf if stop is None else number("stop", stop, start, strict=True)
    return pair, _Trend(np.broadcast_to(rates, count), start, stop)


def _table(study: Comparison, years: Array, ages: Array, results: dict[str, Array]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([years, ages], names=["year", "age"])
    return study.table(index, **results).reset_index()


def progress(
    source: Source,
    rate: Numbers,
    *,
    years: Numbers,
    ages: Numbers,
    start: float | None = None,
    stop: float | None = None,
    target: TableLike | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find death rates by year and age while every individual's hazard falls steadily.

    Args:
        source: The mix at birth, and individuals' hazards by age in year 0.
        rate: The continuous rate of decline, such as 0.02; or one for each component.
        years: The years to report, counted from year 0.
        ages: The ages to report.
        start, stop: The years in which progress begins and ends. By default it has no limits.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `year` and `age`, with the `observed_hazard`; the `persistent_hazard` of a
        cohort that lived its whole life under that year's rates; and their `ratio`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> table = ff.selection.progress(model, 0.02, years=0, ages=[60, 90])
        >>> table[["age", "observed_hazard", "persistent_hazard"]].round(3)
            age  observed_hazard  persistent_hazard
        0  60.0            0.021              0.021
        1  90.0            0.152              0.172
    """
    years, ages = np.unique(listed("A year", years)), np.unique(listed("An age", ages, 0))
    study = Comparison([source], [target], draws, seed, level, time_unit)
    pair, trend = _setting(study, rate, start, stop, ages, ages[-1])

    def measure(subject: TargetPopulation) -> dict[str, Array]:
        periods = (_Period(subject, trend, year) for year in with_progress(years, "years"))
        found = [with_limits(period.hazards, ages) for period in periods]
        return {name: np.hstack([x[name] for x in found]) for name in found[0]}

    return _table(study, years, ages, study.over_draws(measure, pair))


def period_bias(
    source: Source,
    rate: Numbers,
    *,
    years: Numbers = 0,
    ages: Numbers | None = None,
    start: float | None = None,
    stop: float | None = None,
    horizon: float | None = None,
    target: TableLike | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find how far a period life table is from the life that its year's rates would bring.

    Args:
        source, rate, years, start, stop: As in `progress`.
        ages: The ages at which to find remaining life; by default the model's first.
        horizon: The age up to which years of life are counted; by default, all.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `year` and `age`, with `period_life`, the remaining life from the observed
        death rates; `persistent_life`, that of a cohort under the year's individual rates from
        birth; and the `bias`, the first less the second.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> table = ff.selection.period_bias(model, 0.02)
        >>> table[["period_life", "persistent_life", "bias"]].round(1)
           period_life  persistent_life  bias
        0         71.1             70.7   0.4
    """
    years = np.unique(listed("A year", years))
    study = Comparison([source], [target], draws, seed, level, time_unit)
    first = study.populations[0].start
    ages = np.unique(listed("An age", first if ages is None else ages, 0))
    end = math.inf if horizon is None else number("horizon", horizon, ages[-1], strict=True)
    pair, trend = _setting(study, rate, start, stop, ages, end)
    structure = pair[0].structure
    kinks = structure.breakpoints

    def remaining(subject: TargetPopulation, year: float) -> list[Array]:
        def courses(rows: Array | slice) -> _Period:
            return _Period(subject.rows(rows), trend, year)

        marks = [*kinks, *(first + year - y for y in (trend.start, trend.stop))]
        tolerance = 1e-8 if subject.size == 1 else 1e-3
        plan = IntegrationPlan(first, ages, end, (), ["all"], ["event"], marks, tolerance)
        results, settled = follow(courses, subject.size, plan, max(500 // len(subject.profiles), 8))
        if not settled and subject.size == 1:
            message = f"Remaining life in year {year:g} may be right to only 4 digits."
            study.keep([ForecastWarning(message)])
        return [results[name, "remaining_life"] for name in ("observed", "baseline")]

    def measure(subject: TargetPopulation) -> dict[str, Array]:
        by_year = [remaining(subject, year) for year in with_progress(years, "years")]
        period, persistent = np.concatenate(by_year, axis=-1)
        return {"period_life": period, "persistent_life": persistent}

    results = study.over_draws(measure, pair)
    if any(np.isinf(x[0]).any() for x in results.values()):
        message = "Life expectancy is infinite, as too many survive. Give a horizon."
        study.keep([ForecastWarning(message)])
    with np.errstate(invalid="ignore"):
        results["bias"] = results["period_life"] - results["persistent_life"]
    return _table(study, years, ages, results)
