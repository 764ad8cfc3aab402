"""The two ways to run any model forwards: a forecast, and simulated people."""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, warn, whole
from frailtyfit.core.progress import counting_steps, with_progress
from frailtyfit.core.types import Numbers
from frailtyfit.inference.checking.identification import Reliance, reliance_on_form
from frailtyfit.inference.draws import Draws, Source, draws_of
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.projection import averaged
from frailtyfit.projection.clock import on_clock
from frailtyfit.projection.context import Context, check_cells, checked_horizon
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.families import Family, family_of
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import (
    Intervention,
    InterventionLike,
    as_intervention,
    population_waning,
    with_sizes,
)
from frailtyfit.projection.request import Request, Table, check_options
from frailtyfit.projection.target import TargetLike
from frailtyfit.projection.treatment_arms import arms
from frailtyfit.projection.valuation import Outcome

if TYPE_CHECKING:
    from frailtyfit.projection.survival.adjusting import Adjusting

RESERVED = ("life_years", "gain", "overstatement", "survival", "hazard", "draw", "scenario")
END_OPTIONS = ("censor", "horizon")  # two names for the end of a simulation's follow-up


def checked_times(times: Numbers | None) -> Array | None:
    """Times for curves: distinct, and in increasing order."""
    if times is None:
        return None
    checked = np.unique([number("A time", t, 0) for t in np.ravel(times).tolist()])
    if not len(checked):
        raise InputError("times is empty. List some, or leave it out.")
    return checked


def _checked_outcomes(outcomes: Any) -> Iterator[Outcome]:
    names = set(RESERVED)
    for outcome in [outcomes] if isinstance(outcomes, Outcome) else outcomes:
        if not isinstance(outcome, Outcome):
            raise InputError(f"Expected an outcome such as Quality(0.8), not {outcome!r}.")
        if outcome.name in names:
            raise InputError(f"The name {outcome.name!r} is taken. Give the outcome another name=.")
        names.add(outcome.name)
        yield outcome


@counting_steps("forecasting")
def assess(
    source: Source,
    intervention: InterventionLike = None,
    *,
    times: Numbers | None = None,
    horizon: float | None = None,
    from_age: float | None = None,
    target: TargetLike = None,
    path: Mapping[str, Any] | pd.DataFrame | None = None,
    outcomes: Sequence[Outcome] | Outcome = (),
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
    **options: Any,
) -> Forecast:
    """Forecast what an intervention does, with and without allowing for selection.

    Those whom an intervention saves are frailer than other survivors. So applying a ratio for
    individuals to the population's hazard, as is traditional, usually overstates the gain. The
    ``standardized`` scenario applies it to each person instead, and is the one to report.

    All times and ages are on the model's own clock. A family of models has options of its own,
    which are listed after the arguments.

    Args:
        source: A model with every parameter fixed, a `Fit`, a `Posterior`, an `AverageFit` or a
            `LifeTable`.
        intervention: One, such as ``HazardRatio(0.5)``, or a list to apply together. None forecasts
            life as it is.
        times: The times at which to report the curves. By default, a grid of round times.
        horizon: Count life-years and outcomes only up to this time. Without it they are for life.
        from_age: Start the forecast and the intervention here, among those who survived to it. By
            default they start when the model does.
        target: A table of people, as they are at time 0, to average over in place of the fitted
            cohort. A dictionary of single values sets those columns for the whole cohort.
        path: How covariates change without the intervention. For each, pairs of a time and the
            value from then on, as in ``{"on_drug": [(0, 1), (3, 0)]}``, or a mapping or Series.
        outcomes: Costs and measures of quality to total beside life-years, such as `StateCost` and
            `Quality`.
        draws: How many draws of the parameters give the intervals: by default 2,000, or all of a
            posterior's. 0 gives no intervals.
        seed: The seed of the draws. The default makes a forecast repeat exactly.
        level: The coverage of the intervals.
        time_unit: "days", "weeks", "months" or "years": the unit of a clock that does not have one
            from its data, such as a fixed model's.
        **options: The keywords below. One that the model's family does not take is refused.

    Keyword Args:
        target_weights: For all but `JumpDiffusion`, a column of `target` that says how many people
            each row stands for.
        initial_period: For `Frailty` and `Mixture`, the length of time over which the ``simple``
            scenario measures its rate. By default it takes the rate at the start, or if that will
            not serve, a period that the notes state.
        background: For a `Frailty` or `Mixture` that was fitted without one, the general
            population's mortality, as in `Frailty`.
        background_age: With `background`, the column with each person's age at time 0.
        background_by: The column, such as sex, whose values are the keys of `background`.
        background_year: The column with each person's calendar year or date at time 0.
        background_rule: With `background`, "floor" (the default) keeps the group's hazard from
            falling below the matched general population's, and "add" adds the two.
        background_from: The time from which that rule holds; by default, throughout.
        shares: For `MultiState`, who is in each state at `from_age`, in place of the survivors of
            the model's start: a state's name, a list, or a dictionary by state.
        scheme: For a `MultiState` of rates, "vaupel-yashin" takes that paper's annual steps. The
            default, "continuous", is exact.
        stratum: For `RiskDynamics` fitted with ``by=``, the one value to forecast. By default the
            strata are mixed in their shares of the panel or the target.
        start_age: For a fitted `RiskDynamics`, start with people like those first seen at this age.
            `from_age`, in contrast, takes the survivors of the model's own start.
        person_years: For `RiskDynamics` with a step, how the time lived within one is counted:
            "trapezoid" (the default) or "exact".
        death_payment: For `RiskDynamics` with a step, whether a death is paid for at its "middle"
            (the default) or its "end".
        method: For `JumpDiffusion`, which needs a `horizon`, "paths" (the default) simulates
            people, and "grid" solves for the density of one or two factors.
        steps: For `JumpDiffusion`, about how many steps of time to take; by default 400.
        paths: Under ``method="paths"``, how many people to simulate; by default 20,000.
        bounds: Under ``method="grid"``, a (low, high) pair for each factor. By default they cover
            some trial paths.
        cells: Under ``method="grid"``, the cells along each factor: by default 400 for one factor,
            and 80 for two.

    Returns:
        A `Forecast`. Print it for the gains in life expectancy, or read its `summary` and `curves`.

    Example:
        Halving everyone's hazard from age 60 gains less than the traditional calculation says.

        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> forecast = ff.assess(model, ff.HazardRatio(0.5), from_age=60)
        >>> forecast.summary().loc[["standardized", "traditional"], ["life_years", "gain"]].round(1)
                      life_years  gain
        scenario
        standardized        22.4   5.7
        traditional         23.9   7.2
    """
    intervention = as_intervention(intervention)
    asked, end = checked_times(times), checked_horizon(horizon)
    until = end if asked is None else float(asked.max(initial=end))
    context = Context(
        [source], draws, seed, level, time_unit, intervention, averaged=True, until=until
    )
    request = Request(
        asked,
        end,
        None if from_age is None else number("from_age", from_age, 0),
        copy.copy(target),  # plots may project it again, after the caller has changed theirs
        tuple(_checked_outcomes(outcomes)),
        context.rng,
        options,
        Stated.of(intervention, path),
    )
    request.check_start(request.from_age or 0.0)
    request.accept(*family_of(context.draws.leading.model).options)
    check_cells(context.draws, 100 if request.times is None else len(request.times))
    at_times = functools.partial(
        _forecast, context.draws, intervention, request, context.level, reliance_on_form(source)
    )
    forecast = at_times(request.times)
    forecast.seed, forecast._at_times = context.seed, at_times
    context.keep(forecast._cautions)
    context.warn()
    return forecast


def _adjusting(rows: Draws, intervention: Intervention, request: Request) -> "Adjusting | None":
    """What the call does to whole groups' hazards. Its solver is imported only if it may."""
    if population_waning(intervention) is None and rows.leading.model.family != "survival":
        return None
    from frailtyfit.projection.survival.adjusting import Adjusting

    return Adjusting.of([rows], intervention, request)


def _forecast(
    rows: Draws,
    intervention: Intervention,
    request: Request,
    level: float,
    reliance: Reliance,
    times: Array | None,
    each_draw: bool = False,
) -> Forecast:
    request = replace(request, times=times, each_draw=each_draw, rng=copy.deepcopy(request.rng))
    solver, acting, attained = family_of(rows.leading.model).project, intervention, None
    if (adjusting := _adjusting(rows, intervention, request)) is not None:
        solver, acting = adjusting.project, adjusting.intervention
        rows, attained = adjusting.sources[0], adjusting.attained
    clocked = on_clock(request.outcomes, rows.leading, request.from_age, attained)
    request = replace(request, outcomes=clocked.outcomes)
    if isinstance(rows, MixedDraws):
        projection = averaged.project(solver, rows, acting, request)
    else:
        projection = solver(rows, acting, request)
    if adjusting is not None:
        projection.notes[:0] = adjusting.notes
        projection.cautions += adjusting.cautions
    projection.notes += clocked.notes
    projection.cautions += clocked.cautions
    end = max(request.horizon, projection.times[-1])
    effects = (effect for arm in arms(acting, projection.start) for effect in arm.effects)
    if idle := next((e for e in effects if e.stop <= e.start or e.start >= end), None):
        message = (
            f"{idle.action!r} has no effect, as its window lies outside the forecast. "
            "Windows are on the model's clock, not counted from from_age."
        )
        projection.cautions.append(ForecastWarning(message))
    projection.notes += reliance.notes
    projection.cautions += reliance.cautions
    forecast = Forecast(projection, rows, intervention, request, level)
    if adjusting is None and rows.leading.model.family == "survival":
        forecast._all_events = functools.partial(
            _all_events, rows, acting, request, projection.times
        )
    return forecast


def _all_events(
    rows: Draws, intervention: Intervention, request: Request, times: Array, gap: bool
) -> Table:
    from frailtyfit.projection.survival.repeated import repeated_events

    return repeated_events(rows, intervention, request, times, gap)


def _simulation_options(options: dict[str, Any], family: Family) -> dict[str, Any]:
    """The checked options, with the end of follow-up under the name that the family knows."""
    check_options("simulate", options, [*family.simulate_options, *END_OPTIONS])
    ends = [options[name] for name in END_OPTIONS if options.get(name) is not None]
    if len(ends) > 1:
        raise InputError("censor= and horizon= both give the end of follow-up. Keep one.")
    others = {name: value for name, value in options.items() if name not in END_OPTIONS}
    return others | {family.end_option: ends[0]} if ends else others


@counting_steps("simulating")
def simulate(
    source: Source,
    n: int | None = None,
    *,
    intervention: InterventionLike = None,
    draws: int | None = None,
    seed: int | None = None,
    time_unit: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate people from a model, in a table like the data that it would be fitted to.

    A family of models has options of its own, which are listed after the arguments.

    Args:
        source: A model with every parameter fixed, a `Fit`, a `Posterior` or an `AverageFit`.
        n: How many people. For a fitted `Frailty` or `Mixture` it may be left out: with no options
            or intervention, the cohort is then simulated again, with its own covariates, clusters,
            entry and pattern of censoring.
        intervention: One that the people live under, such as ``HazardRatio(0.5)``.
        draws: Simulate this many times over, each with a fresh draw of the parameters and of any
            uncertain ratio, numbered in a column `draw`: a predictive simulation. Without it the
            central values are used; for an average, each person or cluster follows one candidate.
        seed: The seed of the random numbers. By default each call gives different people.
        time_unit: As in `assess`.
        **options: The keywords below. One that the model's family does not take is refused.

    Keyword Args:
        censor: For every model, the time on its clock at which follow-up ends. For `Frailty`,
            `Mixture` and `JointFrailty` it may be one for each person.
        horizon: Another name for `censor`.
        target: For all but `JumpDiffusion`, a table of the people's covariates. For `Frailty`,
            `Mixture` and `JointFrailty` it is used as it is if it has `n` rows of equal weight, and
            otherwise resampled. For the others it is as in `assess`.
        target_weights: A column of `target` that says how many people each row stands for.
        entry: For `Frailty`, `Mixture` and `JointFrailty`, the time at which people enter as
            survivors, or one for each. For `RiskDynamics` and `JumpDiffusion`, the youngest and
            oldest ages, between which they enter evenly.
        cluster_size: For `Frailty` and `Mixture`, how many people share a frailty. Under `Nested`
            it may be a pair: the people in each cluster and in each subcluster.
        times: For `MultiState`, the visits besides one at the start; by default about one a year.
            The last is at the `horizon`, which by default leaves almost nobody alive.
        exact: For `MultiState`, which changes are recorded when they happen: "deaths" (the
            default), "all" or "none".
        from_age: For `MultiState`, the age at which people start, as survivors to it.
        shares: For `MultiState`, who is in each state then, as in `assess`.
        stratum: For `RiskDynamics`, the one stratum to simulate, as in `assess`.
        start_age: For `RiskDynamics`, the age at which people start, as in `assess`.
        every: For `RiskDynamics` and `JumpDiffusion`, as are all the rest, the time between visits;
            by default one step, or 1.
        visits: The most visits that anyone has; by default there is no limit.
        follow_up: How long each person is followed: by default until a visit after their last would
            be due or, without `visits`, until they die.
        attendance: The chance that each visit after the first takes place; by default 1.
        missing: The chance that each measurement is missing; by default 0.
        jitter: In continuous time, how far a visit may move, as a share of `every` up to 0.45.
        resolution: In continuous time, the longest step of the simulation.

    Returns:
        A table whose layout depends on the model.

        - `Frailty` and `Mixture` give a row for each person, with `time`, `event` and the
          covariates. Where they apply, it also has `entry`, `cluster`, `subcluster`, `cause`, and
          the hidden `frailty` and `group`.
        - `JointFrailty` gives a row for each interval between events, with `id`, `start`, `stop`,
          `event` and `death`.
        - `MultiState` gives a row for each visit and death, with `id`, `time`, `state` and the
          covariates.
        - `RiskDynamics` gives a row for each visit, with `id`, `time` (the age), the factors,
          `exit` and `event`. `JumpDiffusion` adds the `state`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Weibull(rate=0.1, shape=1.5), ff.Gamma(0.5))
        >>> people = ff.simulate(model, 1000, cluster_size=2, censor=5, seed=1)
        >>> list(people.columns)
        ['time', 'event', 'cluster', 'frailty']
        >>> print(f"{people['event'].mean():.1f} of them had the event")
        0.6 of them had the event
    """
    rng = np.random.default_rng(seed)
    n = None if n is None else whole("n", n, 1, 1e8)
    draws = None if draws is None else whole("draws", draws)
    rows = draws_of(source, draws or 0, rng, averaged=True).in_unit(time_unit)
    family = family_of(rows.leading.model)
    options = _simulation_options(options, family)
    treatment = None if intervention is None else as_intervention(intervention)
    for caution in rows.cautions:
        if not isinstance(caution, ForecastWarning):
            warn(caution)
    if draws is not None:  # a source with too few rows gives each more than once
        order = 1 + np.arange(draws) % (rows.size - 1) if rows.size > 1 else np.zeros(draws, int)
        rows = rows.rows(np.append(0, order))
    rows = with_sizes(rows, as_intervention(intervention), rng, fresh=True)

    def once(chosen: Draws) -> pd.DataFrame:
        return family.simulate(replace(chosen, posterior=False), n, rng, treatment, **options)

    mixed = isinstance(rows, MixedDraws)
    if draws is None:
        return averaged.simulate(once, cast(MixedDraws, rows), rng) if mixed else once(rows.row(0))
    replicates = with_progress(range(draws), "Simulating")
    people = pd.concat(
        [once(rows.row(1 + i)).assign(draw=i) for i in replicates], ignore_index=True
    )
    return averaged.with_everyones_frailty(people) if mixed else people
