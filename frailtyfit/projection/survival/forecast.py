"""The three assessments of an intervention on a `Frailty` or `Mixture`."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.core.errors import ForecastWarning, InputError, number
from frailtyfit.hazards.flexible import Breslow, Spline
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parameterisation import ZERO
from frailtyfit.likelihoods.survival.rows import RowHazards
from frailtyfit.populations.population import Population
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.clock import outgrown, unit_words
from frailtyfit.projection.interventions import AbsoluteReduction, Intervention
from frailtyfit.projection.limits import NEAR_ZERO
from frailtyfit.projection.request import Projection, Request, clipped_reduction
from frailtyfit.projection.survival.compression import Profiles
from frailtyfit.projection.survival.gauss_profiles import gauss_profiles
from frailtyfit.projection.survival.lifetimes import LADDER, IntegrationPlan, Results, follow
from frailtyfit.projection.survival.overstatement import split_overstatement
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.regime import check_effects, settings_needed
from frailtyfit.projection.survival.remarks import ratio_of_background, sparse_strata
from frailtyfit.projection.survival.response_surface import over_draws
from frailtyfit.projection.survival.results import assemble
from frailtyfit.projection.survival.scenarios import (
    Constant,
    Scenarios,
    State,
    TargetPopulation,
)
from frailtyfit.projection.treatment_arms import arms, effect_sizes

EXACT_PROFILES, MOST_PROFILES = 100, 8000  # for the central forecast
WORK = 4_000_000  # draws x profiles x times that the intervals may cost


def _as_entrants(profiles: Profiles, target: Target, draws: Draws, start: float) -> Profiles:
    """Undo the selection before entry, which a cohort's covariates have already been through."""
    if target.fitted is None or target.entry is None or not start:
        return profiles
    structure, values = target.fitted.projected(draws.rows(slice(1)).values, exact=True)
    structure = structure.lifetime()
    columns = {name: np.reshape(x, (1, 1, 1)) for name, x in values.items()}
    population = Population(NUMPY, structure, columns, profiles.people(structure, values), ZERO)
    hazards, seen = RowHazards(NUMPY, population, None), np.clip(target.entry, TINY, start)[:, None]
    with np.errstate(all="ignore"):
        alive = hazards.mixed(
            [hazards.log_survival(group, seen) for group in structure.groups]
        ).ravel()
    return replace(profiles, weights=profiles.weights * np.exp(alive.min() - alive))


def subjects(
    draws: Draws,
    target: Target,
    start: float | None,
    intervention: Intervention | None,
    times: int = 100,
    share: float = 1.0,
) -> tuple[TargetPopulation, TargetPopulation | None]:
    """What to project: the centre, accurately, and if there are draws all rows, more roughly.

    `share` is as in `Request`.
    """
    begins = Structure(draws.model).begins
    start = begins if start is None else number("from_age", start, begins)
    split = [] if intervention is None else arms(intervention, start)
    settings = settings_needed(split, target.path)
    structure, fitted = target.structure(settings), target.fitted
    check_effects(split, structure)
    sizes = effect_sizes(draws, split)
    everyone = _as_entrants(target.profiles(start, settings), target, draws, start).distinct()

    def subject(rows: Draws, exact: bool) -> tuple[TargetPopulation, dict[str, Array]]:
        layout, values = (structure, {}) if fitted is None else fitted.projected(rows.values, exact)
        own = {key: x[: rows.size] for key, x in sizes.items()}
        whole = TargetPopulation(
            layout, values, rows.size, everyone, start, split, own, target.path
        )
        return whole, {name: x[:1] for name, x in values.items()}

    centre, estimate = subject(draws.rows(slice(1)), True)
    if len(everyone) > EXACT_PROFILES:
        error = 1e-7 if fitted is None else 1e-5
        cells = everyone.summarised(centre.structure, estimate, MOST_PROFILES, error)
        if len(cells) < len(everyone):  # people who differ in many ways are cheaper as they are
            centre = replace(centre, profiles=cells)
    if draws.size == 1:
        return centre, None
    # The fewer the rows, the further the draws stray from the centre that corrects them.
    least = 6 if len(everyone) > 20_000 else 16
    most = int(np.clip(share * WORK / (draws.size * (times + 100)), least, 64))
    most = max(most, 8 * (int(everyone.kinds.max()) + 1)) * len(structure.causes)
    rough, estimate = subject(draws, False)
    if len(everyone) <= most:
        return centre, rough
    few = gauss_profiles(everyone, centre.profiles, rough.structure, estimate, most)
    few = few or everyone.summarised(rough.structure, estimate, most, 1e-4)
    return centre, replace(rough, profiles=few)


def time_when(centre: TargetPopulation, fractions: list[float], limit: float) -> Array:
    """Roughly when these fractions of the baseline's events (up to time `limit`) have happened."""
    scenarios = Scenarios(replace(centre, arms=()))
    elapsed = np.append(
        LADDER[limit - centre.start > LADDER], min(limit - centre.start, LADDER[-1])
    )
    dead = -np.expm1(scenarios.at(centre.start + elapsed)["baseline"].log_survival[0])
    if not dead[-1] > 0:
        return np.full(len(fractions), 1.0 if limit == np.inf else elapsed[-1])
    found = []
    for wanted in np.multiply(fractions, dead[-1]):
        finer, reached = elapsed, dead
        for _ in range(3):
            i = max(int(np.argmax(reached >= wanted)), 1)
            finer = np.geomspace(finer[i - 1], finer[i], 40)
            reached = -np.expm1(scenarios.at(centre.start + finer)["baseline"].log_survival[0])
        found.append(finer[20])
    return np.array(found)


def _default_times(centre: TargetPopulation, draws: Draws, horizon: float) -> Array:
    span = horizon - centre.start
    if span == np.inf:
        early, late = time_when(centre, [0.1, 0.995], np.inf)
        span = min(1.15 * late, 50 * early)
        if (
            draws.likelihood is not None
            and (followed := draws.likelihood.data.lower.max()) > centre.start
        ):
            span = min(span, 1.5 * (followed - centre.start))
    return centre.start + span * np.arange(1, 101) / 100


def _plan(
    subject: TargetPopulation, request: Request, times: Array, tolerance: float
) -> IntegrationPlan:
    structure = subject.structure
    kinks = structure.breakpoints
    kinks += [t for arm in subject.arms for effect in arm.effects for t in effect.breakpoints]
    kinks += [t for t, _ in subject.path]
    outcomes, ages = list(request.outcomes), subject.profiles.ages
    by_person = [outcome for outcome in outcomes if outcome._clock.attained]
    if ages is not None and np.ptp(ages) == 0:
        ahead, by_person = float(ages[0]), []
        outcomes = [x._read(ahead=ahead) if x._clock.attained else x for x in outcomes]
    elif by_person:
        outcomes = [outcome for outcome in outcomes if not outcome._clock.attained]
    groups = [group.label for group in structure.groups]
    # Each age meets a life table's steps at its own times, too many to put edges at. So does
    # each accelerated person meet those of a baseline, unless it is a spline, which is smooth.
    own = [x.baseline for x in structure.terms if x.frail and not isinstance(x.baseline, Spline)]
    moving = structure.model.aft and any(baseline._breakpoints() for baseline in own)
    tolerance = max(tolerance, 1e-6) * 10 if structure.staggered or moving else tolerance
    plan = IntegrationPlan(
        subject.start,
        times,
        request.horizon,
        outcomes,
        groups,
        structure.labels,
        kinks,
        tolerance,
        by_person,
        ages if by_person else None,
    )
    return replace(plan, breakpoints=[*kinks, *_steps_in_value(plan)])


def _steps_in_value(plan: IntegrationPlan) -> list[float]:
    return [t for outcome in plan.guides for t in outcome._breakpoints()]


def _initial_period(
    centre: TargetPopulation, request: Request, unit: str | None, notes: list[str]
) -> float:
    """The period over which the simple assessment measures its rate; 0 for the first instant.

    The instant serves only if every group's hazard of every cause has a usable value then.
    """
    period = number("initial_period", request.options.get("initial_period", 0), 0)
    if period:
        return period
    scenarios = Scenarios(replace(centre, arms=()))
    flows = scenarios.at(centre.start + np.array(NEAR_ZERO))["baseline"].flows[0]
    first, second = flows[..., 0], flows[..., 1]
    level = np.isfinite(first).all() and np.allclose(first, second, rtol=1e-6, atol=0)
    usable = level and first.any() and not isinstance(centre.structure.terms[0].baseline, Breslow)
    if usable and first.all():
        return 0.0
    period = float(time_when(centre, [0.1], request.horizon)[0])
    later = scenarios.at(centre.start + np.array([period / 2]))["baseline"].flows[0, ..., 0]
    if usable and not later[first == 0].any():
        return 0.0
    notes.append(
        "The simple assessment needs a starting rate, but at the first instant this model's hazard "
        "(or that of a group or cause) is zero, infinite or undefined. So the simple assessment "
        f"holds the average rate of the first {period:.3g} {unit_words(unit)}. Choose another with "
        "initial_period=."
    )
    return period


def _simple(subject: TargetPopulation, period: float, people: bool) -> Constant:
    states = Scenarios(subject).at(subject.start + np.array([period / 2, period]), people=people)
    held = {}
    for name, source in (("simple", "standardized"), ("simple baseline", "baseline")):
        state = states[source]
        flows = state.flows[..., :1]
        if period:  # the average rate, split among causes as it is half way through
            total = flows.sum(axis=(1, 2), keepdims=True)
            parts = np.where(total > 0, flows / total, 1 / flows[0].size)
            flows = parts * -state.log_survival[:, None, None, 1:] / period
        whose = {"living": state.living[..., :1], "dying": state.dying[..., :1]} if people else {}
        held[name] = State(None, state.shares[..., :1], flows, **whose)
    return Constant(subject.start, held)


def _run(
    subject: TargetPopulation, plan: IntegrationPlan, period: float, cautions: list[Warning]
) -> Results:
    at_once = max(2000 // len(subject.profiles), 16)
    results, settled = follow(
        lambda rows: Scenarios(subject.rows(rows)), subject.size, plan, at_once
    )
    if not settled and subject.size == 1:
        cautions.append(
            ForecastWarning(
                "Life-years and outcomes may be right to only about 4 digits: a hazard or an "
                "amount changes too abruptly to integrate. Give an amount's steps as a schedule."
            )
        )
    constant = _simple(subject, period, bool(plan.by_person))
    steady = replace(plan, breakpoints=_steps_in_value(plan))
    simple, _ = follow(constant.rows, subject.size, steady, 1000)
    return results | simple


def _smoothed(subject: TargetPopulation, fitted: CohortLikelihood | None) -> TargetPopulation:
    """The same people with hazards that are fit to be read, which a Cox baseline's are not."""
    if fitted is None or fitted.kind != "partial":
        return subject
    return replace(subject, structure=fitted.smoothed(subject.structure))


def _reduces(subject: TargetPopulation) -> bool:
    return any(isinstance(e.action, AbsoluteReduction) for x in subject.arms for e in x.effects)


def _followed(
    centre: TargetPopulation,
    everyone: TargetPopulation | None,
    draws: Draws,
    request: Request,
    times: Array,
    period: float,
    cautions: list[Warning],
) -> tuple[Results, Callable[[Array], dict[str, Array]]]:
    """The results in every row of the draws, and a way to split their overstatement."""
    fitted = cast(CohortLikelihood | None, draws.likelihood)

    def hazards(subject: TargetPopulation, t: Array) -> Results:
        states = Scenarios(_smoothed(subject, fitted)).at(t)
        return {(name, "flows"): x.flows for name, x in states.items()}

    def with_hazards(subject: TargetPopulation, results: Results) -> Results:
        rough = fitted is not None and fitted.kind == "partial"
        return results | hazards(subject, times) if rough else results

    followed, plan = centre, _plan(centre, request, times, 1e-8)
    if fitted is not None:
        own = plan.breakpoints[len(centre.structure.breakpoints) :]
        kept = np.array([*own, *times, plan.start, plan.start + period, plan.horizon])
        if (thin := fitted.thinned(centre.structure, kept)) is not centre.structure:
            followed = replace(centre, structure=thin)
            plan = _plan(followed, request, times, 1e-6)
    exact = with_hazards(centre, _run(followed, plan, period, cautions))
    split = functools.partial(split_overstatement, followed, everyone, plan)
    if everyone is None:
        return exact, split
    rough_plan, features = _plan(everyone, request, times, 1e-3), None
    # A reduction must be checked in every draw.
    if fitted is not None and not (request.each_draw or _reduces(centre)):
        ratios = np.log([np.ones(draws.size), *everyone.sizes.values()]).T
        features = np.hstack([fitted.features(draws.values), ratios])

    def project_rows(rows: Array) -> Results:
        some = everyone.rows(rows)
        return with_hazards(some, _run(some, rough_plan, period, cautions))

    rough = over_draws(project_rows, everyone.size, features, lambda i: hazards(everyone, times[i]))
    results = {
        key: np.append(x, rough[key][1:]) if key[1] == "negative" else recentred(x, rough[key])
        for key, x in exact.items()
    }
    return results, split


def check_reductions(centre: TargetPopulation, results: Results, cautions: list[Warning]) -> None:
    negative = results["standardized", "negative"]
    if negative[0]:
        raise InputError(
            "The absolute reduction is larger than the hazard it is taken from, for some people "
            "or at some times. Make it smaller, give one for each component, limit it with "
            ".window() or a horizon, or use a HazardRatio."
        )
    if negative.any():
        cautions.append(clipped_reduction(float(negative.mean())))
    if _reduces(centre) and any(group.law.continuous for group in centre.structure.groups):
        cautions.append(
            ForecastWarning(
                "Under a continuous frailty law the least frail may have less hazard than the "
                "absolute reduction takes away, so read it as acting on the group as a whole."
            )
        )


def subjects_of(
    draws: Draws, intervention: Intervention | None, request: Request, count: int
) -> tuple[Target, TargetPopulation, TargetPopulation | None, list[Warning], list[str]]:
    """A request's people, their `subjects` for `count` times, and the warnings and notes."""
    target = Target(draws, request.target, request.options.get("target_weights"), request.stated)
    centre, everyone = subjects(draws, target, request.from_age, intervention, count, request.share)
    request.check_start(centre.start)
    end = max(request.horizon, 0 if request.times is None else request.times[-1])
    cautions, notes = (
        target.cautions_over(centre.start, end, intervention),
        target.notes_over(centre.start, end),
    )
    cautions += sparse_strata(centre, target.fitted)
    notes = [*notes, *ratio_of_background(centre, target.fitted)]
    if (ages := centre.profiles.ages) is not None:
        cautions += outgrown(request.outcomes, centre.start + ages.min())
    return target, centre, everyone, cautions, notes


def project(draws: Draws, intervention: Intervention, request: Request) -> Projection:
    count = 100 if request.times is None else len(request.times)
    return projection_of(draws, request, *subjects_of(draws, intervention, request, count))


def projection_of(
    draws: Draws,
    request: Request,
    target: Target,
    centre: TargetPopulation,
    everyone: TargetPopulation | None,
    cautions: list[Warning],
    notes: list[str],
) -> Projection:
    """The forecast for what `subjects_of` gives."""
    with np.errstate(all="ignore"):
        times = (
            _default_times(centre, draws, request.horizon)
            if request.times is None
            else request.times
        )
        period = _initial_period(centre, request, draws.time_unit, notes)
        results, split = _followed(centre, everyone, draws, request, times, period, cautions)
        check_reductions(centre, results, cautions)
        centre = _smoothed(centre, target.fitted)
        everyone = everyone and _smoothed(everyone, target.fitted)
        projection = assemble(centre, everyone, results, times, request.outcomes)
    return replace(projection, notes=notes, cautions=cautions, split=split)
