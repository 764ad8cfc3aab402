"""Where people go, how long they stay, and which transitions matter most to life expectancy."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError, number
from frailtyfit.inference.draws import Source
from frailtyfit.projection.interventions import Intervention, InterventionLike, as_intervention
from frailtyfit.projection.multistate.asking import Options, Question
from frailtyfit.projection.multistate.forecast import carry_out, plan_for
from frailtyfit.projection.multistate.interventions import ScaleTransition
from frailtyfit.projection.multistate.totals import StateTotals

CUT = 1e-4  # of a rate, for its derivative


def _from_state(
    question: Question, state: int, scenarios: Mapping[str, Intervention] | None = None, **ends: Any
) -> StateTotals:
    people = replace(question.people.within(state), start=question.age)
    plan = plan_for(question.draws, people, question.rng, scenarios, **ends)
    question.reaches(plan.end)
    return carry_out(plan)


def _horizon(horizon: float) -> float:
    return number("horizon", horizon, 0, infinite=True)


def transition_probabilities(
    source: Source, time: float, *, from_age: float | None = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Find the chance of being in each state, or dead of each cause, some time later.

    With covariates it is the mean over the target, or over those fitted.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        time: How long after `from_age`.
        from_age: The age at which people are in their state; by default the model's start.
        **options: `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`, as in
            `assess`.

    Returns:
        A row for each pair of states, `from` and `to`, with its `probability`.
        ``result["probability"].unstack(sort=False)`` is the matrix.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> chances = ff.multistate.transition_probabilities(model, 10)
        >>> chances.loc["well", "probability"].round(2).to_dict()
        {'well': 0.74, 'ill': 0.11, 'death': 0.15}
    """
    question = Question.of(source, from_age, options, mixed=False)
    network, rows = question.network, []
    for state in range(network.size):
        curves = _from_state(question, state, times=[question.age + number("time", time, 0)]).curves
        alive = curves["survival"][0]
        rows += [np.where(alive > 0, alive * curves["mix"][0, :, 0], 0), curves["deaths"][0, :, 0]]
    index = pd.MultiIndex.from_product([network.states, network.labels], names=["from", "to"])
    return question.table(index, probability=np.hstack(rows))


def state_expectancies(
    source: Source,
    *,
    from_age: float | None = None,
    horizon: float = math.inf,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Find the time that someone who is now in each state will spend in each.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        from_age: The age at which people are in their state; by default the model's start.
        horizon: The age up to which time is counted; by default, for life.
        **options: `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`, as in
            `assess`.

    Returns:
        The `life_years`, with a row for each state that one starts `from` and each that the time is
        spent `in`. ``all`` is the total, which is life expectancy.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.state_expectancies(model).loc["well", "life_years"].round(1).to_dict()
        {'well': 33.3, 'ill': 6.7, 'all': 40.0}
    """
    question = Question.of(source, from_age, options, mixed=False)
    states, rows = question.network.states, []
    for state in range(len(states)):
        years = _from_state(question, state, horizon=_horizon(horizon)).occupancy[0]
        rows += [years, years.sum(axis=1, keepdims=True)]
    index = pd.MultiIndex.from_product([states, [*states, "all"]], names=["from", "in"])
    return question.table(index, life_years=np.hstack(rows))


def sojourn_times(
    source: Source, *, from_age: float | None = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Find the mean time until someone in each state first leaves it.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        from_age: The age at which people are in their state; by default the model's start.
        **options: `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`, as in
            `assess`.

    Returns:
        A row for each `state`, with its mean `sojourn`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.sojourn_times(model)["sojourn"].round(1).to_dict()
        {'well': 33.3, 'ill': 10.0}
    """
    question = Question.of(source, from_age, options, mixed=False)
    network, rows = question.network, []
    for k, state in enumerate(network.states):
        no_return = ScaleTransition(target=state, ratio=0) if k in network.targets else None
        scenario = {"once": as_intervention(no_return)}
        rows.append(_from_state(question, k, scenario, horizon=math.inf).occupancy[1, :, k])
    return question.table(pd.Index(network.states, name="state"), sojourn=np.transpose(rows))


def h_lambda(
    source: Source,
    *,
    from_age: float | None = None,
    horizon: float = math.inf,
    band: tuple[float, float] | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Find the elasticity of life expectancy to each transition.

    Cutting a rate by a small share d gains the share ``d * h_lambda`` of life expectancy (Vaupel
    and Yashin, 1987, corrected). It is positive for a move to a riskier state, and for a death.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        from_age, horizon: The ages between which life is counted, as in `assess`.
        band: The (start, stop) ages within which the rate is cut; by default, all.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `transition`, with `h_lambda` and `gain_per_percent`, which is the time
        gained by a cut of 1 percent.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.h_lambda(model)["h_lambda"].round(2).to_dict()
        {'well->ill': 0.5, 'well->death': 0.33, 'ill->death': 0.17}
    """
    question = Question.of(source, from_age, options)
    network, scenarios = question.network, {}
    question.reaches(_horizon(horizon))
    if band is not None and np.shape(band) != (2,):
        raise InputError(f"band is a pair of ages such as (40, 50), not {band!r}.")
    for edge in network.edges:
        for times in (1, 2):
            ends = network.labels[edge.source], network.labels[edge.target]
            cut = ScaleTransition(*ends, 1 - times * CUT)
            scenarios[f"{edge.tag} {times}"] = cut if band is None else cut.window(*band)
    asked = question.draws, question.people, question.rng
    plan = plan_for(*asked, scenarios, start=question.age, horizon=_horizon(horizon))
    years = carry_out(plan).occupancy.sum(axis=-1)
    if np.isinf(years[:, 0]).any():
        raise InputError("Life expectancy is infinite, so it has no elasticity. Give a horizon.")
    # All scenarios share one set of panels, so their differences are smooth. Cuts alone are used,
    # since raising an annual probability could leave a negative remainder.
    with np.errstate(invalid="ignore"):
        slopes = (4 * years[1::2] - years[2::2] - 3 * years[0]) / (2 * CUT)
        elasticities = slopes / years[0]
    index = pd.Index([edge.tag for edge in network.edges], name="transition")
    return question.table(index, h_lambda=elasticities.T, gain_per_percent=slopes.T / 100)


def long_run(
    source: Source, intervention: InterventionLike = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """Find the shares that survivors settle into, and their death rates, under constant rates.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        intervention: A lasting change to the rates, if any.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        The `limit`, with a row for each state's ``share``, each cause's ``hazard``, and the hazard
        of ``all``.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.long_run(model).loc["share", "limit"].round(2).to_dict()
        {'well': 0.78, 'ill': 0.22}
    """
    question = Question.of(source, None, options)
    network = question.network
    plan = plan_for(
        question.draws, question.people, question.rng, {"treated": as_intervention(intervention)}
    )
    if network.annual or not all(edge.constant for edge in plan.rates.edges):
        raise InputError("long_run needs constant rates in continuous time. Use assess instead.")
    fastest = plan.arm_rates(plan.rows[:1], np.array([plan.start])).max() or 1.0
    curves = carry_out(replace(plan, times=np.array([plan.start + 1e10 / fastest]))).curves
    limits = np.hstack([curves["mix"][1, :, 0], curves["hazards"][1, :, 0], curves["hazard"][1]])
    rows = [("share", x) for x in network.states] + [
        ("hazard", x) for x in (*network.causes, "all")
    ]
    return question.table(pd.MultiIndex.from_tuples(rows, names=["measure", "of"]), limit=limits)
