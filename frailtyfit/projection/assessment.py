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
    arms,
    as_intervention,
    population_waning,
    with_sizes,
)
from frailtyfit.projection.request import Request, Table, check_options
from frailtyfit.projection.target import TargetLike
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

    All times and ages are on the model's own clock.

    Args:
        source: A model with every parameter fixed, a `Fit`, a `Posterior`, an `AverageFit` or a
            `LifeTable`.
        intervention: One, such as ``HazardRatio(0.5)``, or a list to apply together.
        times: Where to report the curves.
        horizon: Count life-years and outcomes only up to this time. Without it they are for life.
        from_age: Start the forecast and the intervention here, among those who survived to it.
        target: A table of people, as they are at time 0, to average over in place of the fitted
            cohort. A dictionary of single values sets those columns for the whole cohort.
        path: How covariates change without the intervention. For each, pairs of a time and the
            value from then on, as in ``{"on_drug": [(0, 1), (3, 0)]}``, or a mapping or Series.
        outcomes: Costs and quality measures to total beside life-years.
        draws: How many parameter draws give the intervals: by default 2,000, or all of a
            posterior's. 0 gives no intervals.
        seed: For the draws. The default makes a forecast repeat exactly.
        level: The coverage of the intervals.
        time_unit: "days", "weeks", "months" or "years": the unit of a clock that does not have one
            from its data, such as a fixed model's.
        **options: `target_weights` names a column of `target` that says how many people each row
            stands for. `Frailty` and `Mixture` take `initial_period`, over which the simple
            assessment measures its rate. If fitted without one, they also take a `background`, with
            `background_age`, `background_by` and `background_year` as in `Frailty`. Then
            `background_rule` is "floor" (the default: the group's hazard never falls below the
            matched general population's) or "add", from the time `background_from` on. Other
            models describe their own.
    """
    intervention = as_intervention(intervention)
    context = Context([source], draws, seed, level, time_unit, intervention, averaged=True)
    request = Request(
        checked_times(times),
        checked_horizon(horizon),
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
    """Simulate `n` people from a model, a `Fit` or a `Posterior`.

    For `Frailty` and `Mixture` the table has `time` and `event`, the covariates, and each person's
    hidden `frailty` and `group`. Without `n`, the fitted cohort is simulated again, with its own
    covariates, clusters, entry and pattern of censoring. A `JointFrailty` gives a row for each
    interval between events, with `id`, `start`, `stop`, `event` and `death`.

    Args:
        draws: Simulate this many times over, each with a fresh draw of the parameters and of any
            uncertain ratio, numbered in a column `draw`: a predictive simulation. Without it the
            central values are used; for an average, each person or cluster follows one candidate.
        time_unit: As in `assess`.
        **options: For every model, `censor` or `horizon`: the time on the model's clock at which
            follow-up ends. For `Frailty` and `Mixture` it may be one for each person, as may
            `entry`; they also take `cluster_size` (under `Nested`, also a pair: the people in each
            cluster and in each subcluster), and `target`, a table of covariates that is
            used as it is if it has `n` rows and resampled otherwise, by any `target_weights`.
            Other models describe their own.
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
