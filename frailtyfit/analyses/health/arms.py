"""A forecast from two arms that were fitted separately."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, warn
from frailtyfit.core.progress import counting_steps
from frailtyfit.core.types import Numbers
from frailtyfit.data.life_table import LifeTable
from frailtyfit.inference.checking.identification import reliance_on_form
from frailtyfit.inference.draws import Draws, Source
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.projection import averaged
from frailtyfit.projection.assessment import _checked_outcomes, checked_times
from frailtyfit.projection.clock import clock_is_age, on_clock
from frailtyfit.projection.context import Context, check_cells, checked_horizon
from frailtyfit.projection.families import family_of
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import Intervention, _ChangeOfArm, as_intervention
from frailtyfit.projection.request import Projection, Request, check_options
from frailtyfit.projection.survival.adjusted import adjusted_projection
from frailtyfit.projection.survival.adjusting import Adjusting
from frailtyfit.projection.survival.general_population import OPTIONS
from frailtyfit.projection.survival.pooled_hazards import for_the_model
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.separate_arms import ARMS, SeparateArms, common_start
from frailtyfit.projection.survival.trial_people import WEIGHT, TrialPeople, columns_of
from frailtyfit.projection.target import TargetLike, TargetTable
from frailtyfit.projection.valuation import Outcome

NAMES = "The baseline is the control arm, and the standardized scenario is the treated arm."
WORDS = dict(zip(ARMS, ("Control arm", "Treated arm"), strict=True))


@counting_steps("forecasting")
def contrast(
    treated: Source,
    control: Source,
    *,
    waning: tuple[float, float] | None = None,
    times: Numbers | None = None,
    horizon: float | None = None,
    from_age: float | None = None,
    target: TargetLike = None,
    outcomes: Sequence[Outcome] | Outcome = (),
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
    **options: Any,
) -> Forecast:
    """Compare two arms that each have a model of their own, so that no ratio is assumed.

    The arms' draws are independent. The scenario ``baseline`` is the control arm, and
    ``standardized`` the treated one. Both are for the same people: those of `target`, or else the
    two fitted cohorts together, so that a chance difference in their ages is not taken for an
    effect.

    Args:
        treated, control: Each a `Fit`, a `Posterior`, an `AverageFit`, a model with every parameter
            fixed, or a `LifeTable`.
        waning: Two times since the start. Between them the ratio of the arms' hazards moves in a
            straight line to 1, and after them the treated arm has the control arm's hazard.
        times, horizon, from_age, target, outcomes: As in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".
        **options: Those of `assess`, such as a `background`, which applies to both arms.

    Returns:
        A `Forecast` whose `gain` is the treated arm's life-years less the control arm's.

    Example:
        >>> import frailtyfit as ff
        >>> treated, control = ff.Frailty(ff.Weibull(0.05, 1.2)), ff.Frailty(ff.Exponential(0.2))
        >>> forecast = ff.health.contrast(treated, control, horizon=10)
        >>> forecast.summary()["life_years"].round(1).to_dict()
        {'baseline': 4.3, 'standardized': 7.2}
    """
    context = Context([control, treated], draws, seed, level, time_unit, averaged=True)
    sources = _on_one_clock(context.each)
    change = _ChangeOfArm() if waning is None else _waned(waning)
    request = Request(
        checked_times(times),
        checked_horizon(horizon),
        None if from_age is None else number("from_age", from_age, 0),
        copy.copy(target),
        tuple(_checked_outcomes(outcomes)),
        context.rng,
        options,
    )
    request.check_start(request.from_age or 0.0)
    for arm in sources:
        known = family_of(arm.leading.model).options
        check_options("contrast", options, [x for x in known if x != "initial_period"])
    check_cells(context.rows, 100 if request.times is None else len(request.times))
    reliances = [reliance_on_form(x) for x in (control, treated)]
    notes = [NAMES, *_by_arm([x.notes for x in reliances])]
    cautions = _by_arm(
        [(*x.cautions, *y.cautions) for x, y in zip(sources, reliances, strict=True)]
    )
    cautions += _unlike_arms([control, treated], context.each, request.from_age)

    def forecast_at(times: Any, each_draw: bool = False) -> Forecast:
        asked = replace(request, times=times, each_draw=each_draw, rng=copy.deepcopy(request.rng))
        projection, unit = _project(sources, change, asked)
        projection.notes += notes
        projection.cautions += cautions
        return Forecast(projection, context.rows.in_unit(unit), change, asked, context.level)

    forecast = forecast_at(request.times)
    forecast.seed, forecast._at_times = context.seed, forecast_at
    for caution in forecast._cautions:
        warn(caution)
    return forecast


def _waned(waning: Any) -> Intervention:
    if not isinstance(waning, list | tuple | np.ndarray) or np.shape(waning) != (2,):
        raise InputError(
            f"waning is when the effect starts to fade and when it is gone, as in (2, 5); not "
            f"{waning!r}."
        )
    after, until = waning
    return _ChangeOfArm().waning(after=after, until=until, hazard="population")


def _on_one_clock(sources: list[Draws]) -> list[Draws]:
    units = sorted({x.time_unit for x in sources if x.time_unit})
    if len(units) > 1:
        raise InputError(f"The arms' clocks are in {' and '.join(units)}. Fit both in one unit.")
    return [x.in_unit(next(iter(units), None)) for x in sources]


def _unlike_arms(given: Sequence[Source], arms: list[Draws], start: float | None) -> list[Warning]:
    """Question differences between the arms' set-ups, which would be taken for an effect."""
    messages, names = [], [words.lower() for words in WORDS.values()]
    for own, other in ((0, 1), (1, 0)):
        arm, rival = arms[own].leading, arms[other].leading
        if arm.likelihood is None:
            continue
        if arm.time_unit is None and rival.time_unit is not None:
            messages.append(
                f"The {names[own]}'s clock has no unit, and is taken to be in {rival.time_unit} as "
                f"the {names[other]}'s is. Give its cohort a time_unit."
            )
        time_is_age = clock_is_age(arm, start) and not getattr(arm.model, "background_age", None)
        if isinstance(given[other], LifeTable) and not time_is_age:
            messages.append(
                f"The {names[other]} is a life table, which is followed from birth, but the "
                f"{names[own]}'s clock does not seem to be age. For people of its ages, use the "
                "model Frailty(Exponential(0), background=table, background_age=...)."
            )
        known = [getattr(x.model, "background", None) is not None for x in (arm, rival)]
        if known == [True, False] and rival.likelihood is not None:
            messages.append(
                f"Only the {names[own]} was fitted with a background, so the rise of other deaths "
                "with age counts against it alone. Fit both arms with it, or neither."
            )
    return [ForecastWarning(message) for message in messages]


def _by_arm(messages: Sequence[Sequence[Any]]) -> list[Any]:
    """Both arms' notes or warnings, with the arm named on those that they do not share."""
    shared = set.intersection(*({str(x) for x in own} for own in messages))
    found = {}
    for words, own in zip(WORDS.values(), messages, strict=True):
        for message in own:
            text = str(message) if str(message) in shared else f"{words}: {message}"
            found[text] = type(message)(text)
    return list(found.values())


def _members(draws: Draws) -> list[Draws]:
    return list(draws.parts().values()) if isinstance(draws, MixedDraws) else [draws]


def _for_both_cohorts(sources: list[Draws], request: Request) -> tuple[Request, list[Warning]]:
    """The request with the people of both arms as its target, unless it has people already."""
    given = TargetTable.of(request.target, request.options.get("target_weights"))
    if given is not None and not given.single:
        return request, []
    members = [x for arm in sources for x in _members(arm)]
    if not all(isinstance(x.likelihood, CohortLikelihood | None) for x in members):
        return request, []
    if not (columns := columns_of(members, request)):
        return replace(request, target=None) if given is None else request, []
    people = TrialPeople.of(sources, columns, request)
    if people.entry is not None and request.from_age:
        raise InputError(
            "People entered these cohorts late, so they do not show the mix of covariates at "
            "time 0. Give the people to compare the arms for: target=table."
        )
    doubts = _by_arm(
        [
            Target(x, for_the_model(x, request).target)._doubts_about_people()
            if x.likelihood
            else []
            for x in (arm.leading for arm in sources)
        ]
    )
    target = people.table.assign(**{WEIGHT: people.weights})
    options = {**request.options, "target_weights": WEIGHT}
    return replace(request, target=target, options=options), doubts


def _project(
    sources: list[Draws], change: Intervention, request: Request
) -> tuple[Projection, str | None]:
    """Both arms' results, and the unit of their clock."""
    adjusting = Adjusting.of(sources, change, request)
    sources = sources if adjusting is None else adjusting.sources
    request, doubts = _for_both_cohorts(sources, request)
    attained = None if adjusting is None else adjusting.attained
    clocked, other = (
        on_clock(request.outcomes, x.leading, request.from_age, attained) for x in sources
    )
    for mine, theirs in zip(clocked.outcomes, other.outcomes, strict=True):
        if mine._clock != theirs._clock:
            raise InputError(
                f"The schedule of {mine.name!r} would follow age in one arm and time in the other. "
                'Give by="time", or give both models a background_age.'
            )
    request = replace(request, outcomes=clocked.outcomes)
    if adjusting is None:
        projection = _as_fitted(sources, request)
    else:
        both = SeparateArms(sources, request)
        projection = adjusted_projection(both, adjusting.adjustments, request)
        projection.notes += [*adjusting.notes, *_by_arm(both.notes)]
        projection.cautions += [*adjusting.cautions, *_by_arm(both.cautions)]
    projection.notes += clocked.notes
    projection.cautions += [*doubts, *clocked.cautions]
    return projection, sources[0].time_unit


def _as_fitted(sources: list[Draws], request: Request) -> Projection:
    """Each arm's own forecast of doing nothing, at the times of the control's."""
    options = {name: x for name, x in request.options.items() if name not in OPTIONS}
    request, each = replace(request, options=options), []
    for draws in sources:
        solver = family_of(draws.leading.model).project
        if isinstance(draws, MixedDraws):
            solver = functools.partial(averaged.project, solver)  # type: ignore[assignment]
        each.append(solver(draws, as_intervention(None), request))
        common_start([x.start for x in each])
        request = replace(request, times=each[0].times)
    # The simple scenario is not shown, so its note goes too.
    notes = [[x for x in own.notes if "simple assessment" not in x] for own in each]
    return Projection(
        each[0].start,
        each[0].times,
        curves={arm: _plain(x.curves["baseline"]) for arm, x in zip(ARMS, each, strict=True)},
        totals={arm: x.totals["baseline"] for arm, x in zip(ARMS, each, strict=True)},
        notes=_by_arm(notes),
        cautions=_by_arm([x.cautions for x in each]),
        step=next((x.step for x in each if x.step), None),
    )


def _plain(curves: Mapping[str, Array]) -> dict[str, Array]:
    return {name: curves[name] for name in ("survival", "hazard", "remaining_life")}
