"""Forecasts of `RiskDynamics`: a run for each stratum, arm and scenario, and their mixture."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, unknown
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.dynamics.gaussian import outer
from frailtyfit.populations.dynamics.system import System
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE, Controls, Ratios, refuse_paths
from frailtyfit.projection.dynamics.moment_equations import Run
from frailtyfit.projection.dynamics.starting import START_OPTIONS, starting
from frailtyfit.projection.dynamics.totals import RunPlan, RunTotals
from frailtyfit.projection.grids import default_times, round_gap
from frailtyfit.projection.interventions import HazardRatio, Intervention
from frailtyfit.projection.limits import NEGLIGIBLE
from frailtyfit.projection.reach import extrapolated, unobserved
from frailtyfit.projection.request import Projection, Request, overstatement_parts, remaining_life
from frailtyfit.projection.treatment_arms import Arm, arms, effect_sizes

STEP_OPTIONS = ("person_years", "death_payment")  # for the discrete form alone
OPTIONS = (*START_OPTIONS, *STEP_OPTIONS)
UNTREATED = (Arm(1.0, ()),)
LAST_SHOWN = 1e-3  # the baseline survival at which curves end by default


def run_of(
    system: System,
    plan: RunPlan | None = None,
    group: Sequence[Arm] = UNTREATED,
    sizes: Mapping[int, Array] | None = None,
    independent: bool = False,
) -> Run:
    """A run of arms that have the same controls, under the mean of their hazard ratios."""
    size = len(system.factors) + 1
    costs = [cost._quadratic(system.factors) for cost in (plan.costs if plan else ())]
    levels = 0, system.states + 1 - size
    ratios = Ratios(group, system.causes, sizes or {})
    return Run(
        system,
        ratios,
        Controls(group[0].effects, system),
        np.pad(np.reshape(costs, (-1, size, size)), [(0, 0), levels, levels]),
        independent,
    )


def project(draws: Draws, intervention: Intervention, request: Request) -> Projection:
    """The forecast of a `RiskDynamics` model for every row of the draws."""
    options = request.options
    refuse_paths(request.stated)
    if draws.model.step is None:
        request.accept(*START_OPTIONS)
    whom = {name: options.get(name) for name in START_OPTIONS}
    start = starting(draws, request.target, **whom, rng=request.rng)
    systems, shares = _advanced(list(start.systems.values()), start.shares, request.from_age)
    age = systems[0].start
    request.check_start(age, TIME_TOLERANCE)
    plan = RunPlan(
        times=_round_times(systems, request.horizon) if request.times is None else request.times,
        horizon=request.horizon,
        outcomes=request.outcomes,
        exact_years=_choice(options, "person_years", "trapezoid", "exact"),
        pay_at_end=_choice(options, "death_payment", "middle", "end"),
    )
    groups = arms(intervention, age)
    sizes = effect_sizes(draws, groups)
    scenarios: dict[str, Sequence[Sequence[Arm]]] = {
        "baseline": [UNTREATED],
        "standardized": [(arm,) for arm in groups],
    }
    result = Projection(age, plan.times, notes=start.notes, cautions=start.cautions)
    result.step = systems[0].step
    if any(isinstance(effect.action, HazardRatio) for arm in groups for effect in arm.effects):
        scenarios["traditional"] = _pooled(groups)
        result.notes.append(
            "In 'standardized' the hazard ratios also change who survives (dependent elimination). "
            "In 'traditional' survivors' risk factors stay as they were (independent elimination)."
        )
    end = max(request.horizon, plan.times[-1])
    result.cautions += unobserved(start.observed, age, end, draws.time_unit)
    result.notes += extrapolated(start.observed, age, end, draws.time_unit)
    for arm in groups:  # refuse a bad intervention before any work is done
        run_of(systems[0], plan, [arm], sizes)
    untreated = [RunTotals(run_of(system, plan), plan) for system in systems]

    def followed(
        parts: Sequence[Sequence[Arm]], independent: bool
    ) -> tuple[list[RunTotals], Array]:
        """The totals of each stratum and part, and their starting shares."""
        ledgers, weights = [], []
        strata = zip(systems, shares, untreated, strict=True)
        for (system, share, baseline), group in itertools.product(strata, parts):
            run = run_of(system, plan, group, sizes, independent)
            ledgers.append(RunTotals(run, plan) if any(x.effects for x in group) else baseline)
            weights.append(share * sum(arm.share for arm in group))
        return ledgers, np.array(weights)

    def error_within_arms(alike: bool) -> Array:
        ledgers, weights = followed(scenarios["standardized"], independent=True)
        years = weights * [ledger.years.sum(axis=1) for ledger in ledgers]
        return years.sum(axis=0) - result.totals["standardized"]["life_years"]

    for name, parts in scenarios.items():
        with np.errstate(all="ignore"):
            _report(result, name, *followed(parts, name == "traditional"))
    result.split = lambda total: overstatement_parts(
        total, error_within_arms, partial=len(groups) > 1, varied=False, hidden=True
    )
    return result


def _pooled(split: Sequence[Arm]) -> list[tuple[Arm, ...]]:
    """The arms that differ only in hazard ratios, whose mean the traditional assessment takes."""
    alike: dict[tuple[int, ...], tuple[Arm, ...]] = {}
    for arm in split:
        controls = tuple(e.key for e in arm.effects if not isinstance(e.action, HazardRatio))
        alike[controls] = (*alike.get(controls, ()), arm)
    return list(alike.values())


def _choice(options: Mapping[str, Any], name: str, usual: str, other: str) -> bool:
    if options.get(name, usual) not in (usual, other):
        raise unknown(f"choice of {name}", options[name], [usual, other])
    return bool(options.get(name) == other)


def _advanced(
    systems: list[System], shares: list[float], age: float | None
) -> tuple[list[System], Array]:
    """The untreated survivors at a later age, and each stratum's share of them in each row."""
    first = systems[0]
    logs = np.log(shares)[:, None] + np.zeros(first.size)
    if age is None or abs(age - first.start) < TIME_TOLERANCE:
        return systems, np.exp(logs)
    other = "for a fit, start_age= begins with the people first seen at any age."
    if age < first.start:
        raise InputError(f"from_age is before the model's start, at age {first.start:g}; {other}")
    if first.step and abs(math.remainder(age - first.start, first.step)) > TIME_TOLERANCE:
        below = age - (age - first.start) % first.step
        raise InputError(
            f"from_age must fall on a step, such as {below:g} or {below + first.step:g}; {other}"
        )
    plan, later = RunPlan(np.array([age]), age), []
    for system, log in zip(systems, logs, strict=True):
        ledger = RunTotals(run_of(system), plan)
        if not (ledger.log_survival > NEGLIGIBLE).all():
            raise InputError(
                f"Nobody survives to from_age={age:g}, at least in some draws. Lower it."
            )
        log += ledger.log_survival[:, 0]
        later.append(
            replace(system, start=age, mean=ledger.mean[:, 0], covariance=ledger.covariance[:, 0])
        )
    return later, special.softmax(logs, axis=0)


def _round_times(systems: list[System], horizon: float) -> Array:
    """Round steps up to the horizon, or until hardly anyone is left at the central estimate."""
    start, step, end = systems[0].start, systems[0].step, horizon
    if math.isinf(horizon):
        ends = []
        for system in systems:
            stretches = run_of(system.rows([0])).stretches(math.inf, lambda stretch: stretch.tame)
            with np.errstate(all="ignore"):
                path = [(start, 0.0)]
                for stretch in itertools.islice(stretches, 2000):
                    path.append((stretch.end, -stretch.log_end[0]))
                    if not path[-1][1] < -math.log(LAST_SHOWN):
                        break
            ages, falls = np.transpose(path)
            # If some never die, stop where nearly all the deaths are over.
            enough = min(-math.log(LAST_SHOWN), 0.999 * falls[-1])
            ends.append(np.interp(enough, falls, ages) if enough > 0 else start + 100 * (step or 1))
        end = max(ends)
    least = (end - start) / 100
    gap = round_gap(least) if step is None else step * math.ceil(least / step)
    return default_times(start, end - start, gap, horizon)


def _report(result: Projection, scenario: str, ledgers: list[RunTotals], weights: Array) -> None:
    """Mix the groups of one scenario, whose starting shares are `weights` (groups x rows)."""
    system, plan = ledgers[0].run.system, ledgers[0].plan

    def total(parts: list[Array], shares: Array) -> Array:
        if len(parts) == 1:
            return parts[0]
        shares = shares.reshape(*shares.shape, *[1] * (parts[0].ndim + 1 - shares.ndim))
        terms = (
            np.where(share == 0, 0, share * part) for share, part in zip(shares, parts, strict=True)
        )
        return sum(terms, np.zeros(1))

    logs = np.log(weights)[..., None] + [ledger.log_survival for ledger in ledgers]
    log_survival = np.logaddexp.reduce(logs, axis=0)
    survival, mix = np.exp(log_survival), np.exp(logs - log_survival)
    hazard, mean = (total([getattr(x, name) for x in ledgers], mix) for name in ("hazard", "mean"))
    covariance = ledgers[0].covariance
    if len(ledgers) > 1:
        covariance = total(
            [x.covariance + outer(x.mean - mean, x.mean - mean) for x in ledgers], mix
        )
    count = len(system.factors)
    mean, covariance = mean[..., :count], covariance[..., :count, :count]
    deaths, years = (
        total([getattr(x, name) for x in ledgers], weights) for name in ("deaths", "years")
    )
    totals = {"life_years": years.sum(axis=1)} | {
        name: total([ledger.values[name] for ledger in ledgers], weights)
        for name in ledgers[0].values
    }
    remaining = remaining_life(years, survival)
    result.add(
        scenario, totals, survival=survival, hazard=hazard.sum(axis=-1), remaining_life=remaining
    )
    dying = np.column_stack([deaths[:, 1:-1].sum(axis=-1), np.full(len(deaths), np.nan)])
    life_table = {
        "survival": survival,
        "deaths": dying,
        "q": dying / survival,
        "life_expectancy": np.where(plan.times <= plan.horizon + TIME_TOLERANCE, remaining, np.nan),
    }
    columns = {name: values[..., None] for name, values in life_table.items()}
    result.add_table("life_table", "cause", scenario, ["all"], **columns)
    dead = np.cumsum(deaths, axis=1)[:, :-1]
    result.add_table("causes", "cause", scenario, system.causes, hazard=hazard, deaths=dead)
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))
    result.add_table("risk_factors", "factor", scenario, system.factors, mean=mean, sd=sd)
    pairs = [f"{x}, {y}" for x, y in itertools.combinations_with_replacement(system.factors, 2)]
    upper = covariance[..., *np.triu_indices(len(system.factors))]
    result.add_table("covariances", "factors", scenario, pairs, covariance=upper)
    lost = np.any([ledger.lost for ledger in ledgers], axis=0)
    if lost.any():
        where = f" in {lost.sum():,} of {len(lost):,} draws" if len(lost) > 1 else ""
        result.cautions.append(
            ForecastWarning(
                f"Under {scenario!r}{where}, the factors grow without limit or people outlive the "
                "projection, so the totals are unknown. Give a nearer horizon."
            )
        )
