"""Forecasts from a multi-state model."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.projection.covariate_paths import already_set
from frailtyfit.projection.grids import default_times, round_gap
from frailtyfit.projection.interventions import Intervention, as_intervention, with_sizes
from frailtyfit.projection.multistate.annual import Steps, whole_steps
from frailtyfit.projection.multistate.continuous import ForwardSolver
from frailtyfit.projection.multistate.people import CovariateGroups, observed_ages, people_of
from frailtyfit.projection.multistate.rates import Rates
from frailtyfit.projection.multistate.totals import ArmPlan, StateTotals
from frailtyfit.projection.reach import extrapolated, unobserved
from frailtyfit.projection.request import (
    Projection,
    Request,
    clipped_reduction,
    overstatement_parts,
    remaining_life,
)
from frailtyfit.projection.treatment_arms import Arm, arms
from frailtyfit.projection.valuation import Outcome

OPTIONS = ("shares", "scheme", "target_weights")
SCHEME = "vaupel-yashin"
SCHEME_STEPS = 100
WORK = 8_000  # draws times groups of people, past which the draws use merged groups
FEWEST_GROUPS = 4
GROUPS_APART = 16  # the kinds of people that are assessed one by one, to split the overstatement
NOTHING = [Arm(1.0, ())]


def plan_for(
    draws: Draws,
    people: CovariateGroups,
    rng: np.random.Generator,
    scenarios: Mapping[str, Intervention] | None = None,
    *,
    start: float | None = None,
    times: Sequence[float] | Array = (),
    horizon: float | None = None,
    outcomes: Sequence[Outcome] = (),
) -> ArmPlan:
    """A plan for the baseline and `scenarios`. Without a `horizon`, nothing is totalled."""
    start = people.start if start is None else start
    if start < people.start:
        raise InputError(
            f"The cohort starts at age {people.start:g}, after {start:g}. To start earlier, say "
            "who is in each state then with shares=."
        )
    times = np.asarray(times, dtype=float)
    if len(times) and times[0] < start:
        raise InputError(f"The forecast starts at age {start:g}, so it has no time {times[0]:g}.")
    if horizon is not None and horizon <= start:
        raise InputError(f"The horizon, {horizon:g}, must come after the start at age {start:g}.")
    splits = {name: arms(change, start) for name, change in (scenarios or {}).items()}
    effects = [effect for split in splits.values() for arm in split for effect in arm.effects]
    draws = with_sizes(draws, as_intervention(list((scenarios or {}).values())), rng)
    rates, rows = Rates(draws, effects), np.arange(draws.size)
    horizon = start if horizon is None else horizon
    return ArmPlan(
        rates, people, rows, {"baseline": NOTHING} | splits, start, times, horizon, outcomes
    )


def marcher(plan: ArmPlan, mass: Array) -> ForwardSolver | Steps:
    if plan.scheme or plan.rates.network.annual:
        return Steps(plan, mass)
    groups = mass.sum(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return ForwardSolver(
            plan, np.log(groups[..., 0]), np.where(groups > 0, mass / groups, 1 / mass.shape[-1])
        )


def survivors(plan: ArmPlan, known: tuple[float, Array] | None = None) -> Array:
    """Draws x groups x states: who is alive, untreated, at the plan's start. Each draw sums to 1.

    `known` is an earlier age and the result for it.
    """
    people = plan.people
    since, mass = known or (people.start, people.mass[None].repeat(len(plan.rows), axis=0))
    if plan.start == since:
        return mass
    if plan.scheme or plan.rates.network.annual:
        whole_steps("the age to start from", plan.start, since)
    before = replace(
        plan,
        scenarios={"baseline": NOTHING},
        start=since,
        times=np.array([plan.start]),
        horizon=since,
        outcomes=(),
        traditional=False,
    )
    march = marcher(before, mass)
    if np.isnan(march.run().curves["mix"]).any():
        raise InputError(f"Nobody survives to age {plan.start:g}. Start earlier, or give shares=.")
    if isinstance(march, Steps):
        return march.mass[0]
    mass = (
        np.exp(march.logs[0] - march.logs[0].max(axis=1, keepdims=True))[..., None]
        * march.shares[0]
    )
    return mass / mass.sum(axis=(1, 2), keepdims=True)


def rough(plan: ArmPlan, work: int = WORK) -> ArmPlan:
    """The plan for all the draws: less precise, and with like people merged if there are many."""
    return replace(_merged(plan, max(FEWEST_GROUPS, work // len(plan.rows))), precise=False)


def _merged(plan: ArmPlan, count: int) -> ArmPlan:
    people = plan.people
    if len(people.mass) > count:
        risks = [plan.rates.risk(edge, people, plan.rows[:1]) for edge in plan.rates.network.edges]
        people = people.merged(np.hstack([risk[0] for risk in risks if np.ndim(risk)]), count)
    return replace(plan, people=people)


def carry_out(plan: ArmPlan, work: int = WORK) -> StateTotals:
    """Project the first row precisely, and the other draws as well as their quantiles need."""
    centre = replace(plan, rows=plan.rows[:1])
    ledger = marcher(centre, survivors(centre)).run()
    if len(plan.rows) > 1:
        plan = rough(plan, work)
        others = marcher(plan, survivors(plan)).run()
        for name, rows in others.curves.items():
            moved = recentred(ledger.curves[name], rows, 1)
            ledger.curves[name] = moved if name.startswith("hazard") else np.minimum(moved, 1)
        ledger.years = recentred(ledger.years, others.years, 1)
        if ledger.ratios_at_zero is not None and others.ratios_at_zero is not None:
            ledger.ratios_at_zero = recentred(ledger.ratios_at_zero, others.ratios_at_zero, 1)
        ledger.occupancy = recentred(ledger.occupancy, others.occupancy, 1)
        ledger.values = recentred(ledger.values, others.values, 1, signed=True)
    return ledger


def _error_within_arms(plan: ArmPlan) -> Array:
    """The mean over the arms of each one's traditional life-years less its standardized."""
    error = np.zeros(len(plan.rows))
    for arm in (arm for arm in plan.scenarios["standardized"] if arm.effects):
        own = {"baseline": NOTHING, "standardized": [Arm(1.0, arm.effects)]}
        _, right, usual = carry_out(replace(plan, scenarios=own)).occupancy.sum(axis=-1)
        error += arm.share * (usual - right)
    return error


def _error_left(plan: ArmPlan, alike: bool) -> Array:
    if not alike:
        return _error_within_arms(plan)
    plan = _merged(plan, GROUPS_APART)
    shares = survivors(replace(plan, precise=False)).sum(axis=-1).T
    apart = (replace(plan, people=plan.people.only(k)) for k in range(len(shares)))
    return np.sum(shares * [_error_within_arms(one) for one in apart], axis=0)


def _split_overstatement(plan: ArmPlan, total: Array) -> dict[str, Array]:
    plan = replace(plan, times=plan.times[:1], outcomes=())
    partial, varied = len(plan.scenarios["standardized"]) > 1, len(plan.people.mass) > 1
    left = functools.partial(_error_left, plan)
    return overstatement_parts(total, left, partial, varied, plan.rates.network.size > 1)


def round_times(plan: ArmPlan, near: float = 0.005) -> Array:
    """Round times up to the horizon, or else until the cohort is `near` where it ends up."""
    span = plan.horizon - plan.start
    if math.isinf(span):
        pilot = replace(rough(plan), rows=plan.rows[:1], outcomes=(), traditional=False)
        ages, present = zip(*carry_out(pilot).trace, strict=True)
        path = np.concatenate(present, axis=1)
        moving = np.abs(path - path[:, -1:]).sum(axis=-1).max(axis=0) > near
        settled = min(np.flatnonzero(moving).max(initial=-1) + 1, len(moving) - 1)
        span = np.concatenate(ages)[settled] - plan.start if moving.any() else 10.0
    gap = round_gap(span / (110 if len(plan.rows) == 1 else 50))
    if plan.scheme or plan.rates.network.annual:
        gap = max(gap, 1.0)
    return default_times(plan.start, span, gap, plan.horizon)


def project(draws: Draws, intervention: Intervention, request: Request) -> Projection:
    """Survival, the mix of states, deaths by cause and outcomes, with and without the intervention.

    Options:
        shares: Who is in each state at `from_age`, in place of the survivors of the model's start.
        scheme: ``"vaupel-yashin"`` takes a continuous model in that paper's annual steps.
        target_weights: A column of the target that says how many people each row stands for.
    """
    scheme, horizon = request.options.get("scheme"), request.horizon
    if scheme not in (None, "continuous", SCHEME):
        raise unknown("scheme", scheme, ["continuous", SCHEME])
    if scheme and draws.model.annual:
        raise InputError("scheme= is for models of rates. An annual model has its own steps.")
    shares, weights = request.options.get("shares"), request.options.get("target_weights")
    people = people_of(draws, request.target, shares, request.from_age, weights, request.stated)
    request.check_start(people.start if request.from_age is None else request.from_age)
    if scheme == SCHEME and math.isinf(horizon):
        horizon = people.start + SCHEME_STEPS
    plan = plan_for(
        draws,
        people,
        request.rng,
        {"standardized": intervention},
        start=request.from_age,
        times=() if request.times is None else request.times,
        horizon=horizon,
        outcomes=request.outcomes,
    )
    plan = replace(plan, traditional=plan.rates.changes_deaths(), scheme=scheme == SCHEME)
    if request.times is None:
        plan = replace(plan, times=round_times(plan))
    result, observed = _projection(plan, carry_out(plan)), observed_ages(draws)
    result.cautions += unobserved(observed, plan.start, plan.end, draws.time_unit)
    result.notes += extrapolated(observed, plan.start, plan.end, draws.time_unit)
    result.cautions += already_set(
        intervention, request.stated, people.table, people.mass.sum(axis=1)
    )
    result.split = functools.partial(_split_overstatement, plan)
    if plan.rates.clipped.any():
        result.cautions.append(clipped_reduction(float(plan.rates.clipped.mean())))
    return result


def _projection(plan: ArmPlan, ledger: StateTotals) -> Projection:
    network, curves = plan.rates.network, ledger.curves
    result, outcomes = Projection(plan.start, plan.times), [x.name for x in plan.outcomes]
    result.step = 1.0 if plan.scheme or network.annual else None
    with np.errstate(all="ignore"):
        ratios = curves["hazard"] / curves["hazard"][0]
    if ledger.ratios_at_zero is not None:
        ratios[..., 0] = ledger.ratios_at_zero
    for s, name in enumerate(plan.names):
        values = dict(zip(outcomes, ledger.values[s].T, strict=True))
        survival, mix = curves["survival"][s], curves["mix"][s]
        result.add(
            name,
            {"life_years": ledger.occupancy[s].sum(axis=-1), **values},
            survival=survival,
            hazard=curves["hazard"][s],
            hazard_ratio=ratios[s],
            remaining_life=remaining_life(ledger.years[s], survival),
        )
        occupancy = np.where(survival[..., None] > 0, mix * survival[..., None], 0.0)
        result.add_table("risk_mix", "state", name, network.states, share=mix, occupancy=occupancy)
        hazards, deaths = curves["hazards"][s], curves["deaths"][s]
        result.add_table("causes", "cause", name, network.causes, hazard=hazards, deaths=deaths)
    result.cautions += plan.people.cautions
    result.notes += [*plan.people.notes, *_notes(plan)]
    return result


def _notes(plan: ArmPlan) -> list[str]:
    notes = []
    if plan.traditional:
        notes.append(
            "The traditional scenario applies the treated death rates to the untreated survivors' "
            "mix of states, so it ignores both selection and any change in the moves."
        )
    if plan.scheme:
        notes.append(
            "Vaupel and Yashin's (1987) annual scheme reproduces their figures, by default over "
            f"{SCHEME_STEPS} steps. It is crude, and at old ages its shares can be negative. Leave "
            "out scheme= for the exact solution."
        )
    if plan.outcomes and (plan.scheme or plan.rates.network.annual):
        notes.append("States are paid for at the start of each year, and deaths at its end.")
    if len(plan.rows) > 1 and len(plan.people.mass) > max(FEWEST_GROUPS, WORK // len(plan.rows)):
        notes.append(
            "The estimates average over everyone's covariates. The spread of the draws around "
            "them is found with people of like risk merged into a few groups."
        )
    return notes
