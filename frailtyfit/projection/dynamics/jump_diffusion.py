"""Forecasts of a `JumpDiffusion`."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, unknown, whole
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.dynamics import JumpDiffusion, checks
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE, Ratios, between, refuse_paths
from frailtyfit.projection.dynamics.costs import WeightedFlow, _OfFactors
from frailtyfit.projection.dynamics.jump_diffusion_solvers import (
    Cloud,
    FiniteVolumes,
    Paths,
    follow,
)
from frailtyfit.projection.dynamics.simulation import VisitDesign, shuffled
from frailtyfit.projection.interventions import HazardRatio, Intervention, as_intervention
from frailtyfit.projection.request import (
    Projection,
    Request,
    overstatement_parts,
    people_wanted,
    remaining_life,
)
from frailtyfit.projection.treatment_arms import Arm, arms, effect_sizes
from frailtyfit.projection.valuation import Flow, Outcome

METHODS = {"paths": ("paths",), "grid": ("bounds", "cells")}  # each with its own options
OPTIONS = ("method", "steps", *METHODS["paths"], *METHODS["grid"])


def arm_ratios(
    model: JumpDiffusion, groups: Sequence[Arm], sizes: Mapping[int, Array]
) -> list[Ratios]:
    """Each arm's ratios. One that is uncertain needs a single size among `sizes`."""
    for effect in itertools.chain(*(arm.effects for arm in groups)):
        undecided = effect.action._uncertain() and effect.key not in sizes
        if not isinstance(effect.action, HazardRatio) or undecided:
            raise InputError(
                f"A JumpDiffusion takes a HazardRatio without an interval, not {effect.action!r}. "
                "To change its drift, diffusion or other jumps, project a second model."
            )
    return [Ratios([arm], model._causes(), sizes) for arm in groups]


def simulate(
    draws: Draws,
    n: int | None,
    rng: np.random.Generator,
    intervention: Intervention | None,
    **options: Any,
) -> pd.DataFrame:
    """A panel with each person's `state` too. The options are those of `VisitDesign`."""
    model, study = draws.model, VisitDesign(**options)
    groups = arms(as_intervention(intervention), model.age)
    counts = rng.multinomial(people_wanted(n), [arm.share for arm in groups])
    cells = zip(arm_ratios(model, groups, effect_sizes(draws, groups)), counts, strict=True)
    return shuffled([follow(model, x, study, count, rng) for x, count in cells if count], rng)


def project(draws: Draws, intervention: Intervention, request: Request) -> Projection:
    """The forecast by simulated paths or on a grid, with results on a fine lattice of ages."""
    model, options, horizon = draws.model, request.options, request.horizon
    method = options.get("method", "paths")
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    request.accept("method", "steps", *METHODS[method])
    refuse_paths(request.stated)
    start = (
        model.age if request.from_age is None else number("from_age", request.from_age, model.age)
    )
    if request.target is not None:
        raise InputError(
            "A JumpDiffusion takes no target. Give it a mean and a covariance instead."
        )
    if math.isinf(horizon) or horizon <= start:
        raise InputError(f"A JumpDiffusion needs a horizon: a finite age after {start:g}.")
    times = np.linspace(start, horizon, 51) if request.times is None else request.times
    request.check_start(start, TIME_TOLERANCE)
    groups = [Arm(1.0, ()), *arms(intervention, start)]
    ratios = arm_ratios(model, groups, {})
    cuts = [start, horizon, *times, *(t for r in ratios for t in r.breakpoints)]
    cuts += [age for outcome in request.outcomes for age in outcome._breakpoints()]
    stop = max(horizon, times[-1])
    longest = (stop - model.age) / whole("steps", options.get("steps", 400), 1, 100_000)
    pieces = [
        np.linspace(low, high, math.ceil((high - low) / longest - TIME_TOLERANCE) + 1)[1:]
        for low, high in itertools.pairwise([model.age, *between(cuts, model.age, stop), stop])
        if high > low + TIME_TOLERANCE
    ]
    ages = np.concatenate([[model.age], *pieces])
    seed = int(request.rng.integers(2**62))
    solver: Paths | FiniteVolumes = Paths(
        model, whole("paths", options.get("paths", 20_000), 2, 1e7), seed
    )
    if method == "grid":
        solver = _grid(model, options, ages, ratios[0], seed)
    first = int(np.abs(ages - start).argmin())
    counted = (ages[:-1] >= start - TIME_TOLERANCE) & (ages[:-1] < horizon - TIME_TOLERANCE)

    def trace(acting: Ratios) -> dict[str, Array]:
        clouds = zip(ages, solver.clouds(ages, acting, counted), strict=True)
        sums = [_sums(model, request.outcomes, *pair) for pair in clouds][first:]
        if not (alive := sums[0]["states"].sum()) > 1e-9:
            raise InputError(f"Almost nobody survives to from_age={start:g}. Lower it.")
        result = {name: np.array([row[name] for row in sums]) / alive for name in sums[0]}
        if isinstance(solver, Paths) and not acting.acting:
            error = solver.years.std(ddof=1) / math.sqrt(solver.n) / alive
            notes.append(
                f"From {solver.n:,} simulated paths, shared by the scenarios. The baseline's "
                f"life-years have a Monte Carlo standard error of about {error:.2g}."
            )
        return result

    notes: list[str] = []
    baseline = trace(ratios[0])
    result = Projection(start, times, notes=notes)
    report = _Report(model, request, ages[first:], result)
    report.add("baseline", [(1.0, baseline, ratios[0])])
    treated = list(zip((arm.share for arm in groups[1:]), ratios[1:], strict=True))
    report.add("standardized", [(w, trace(r) if r.acting else baseline, r) for w, r in treated])
    if any(r.acting for r in ratios):
        mean = Ratios(groups[1:], model._causes(), {})
        report.add("traditional", [(1.0, report.independent(baseline, mean), mean)])

        def error_within_arms(alike: bool) -> Array:
            years = [w * report.life_years(report.independent(baseline, r)) for w, r in treated]
            return sum(years) - result.totals["standardized"]["life_years"]

        result.split = lambda total: overstatement_parts(
            total, error_within_arms, partial=len(treated) > 1, varied=False, hidden=True
        )
    result.cautions += map(ForecastWarning, _doubts(solver, report.imbalance))
    return result


def _doubts(solver: Paths | FiniteVolumes, imbalance: float) -> Iterator[str]:
    if imbalance > (1e-3 if isinstance(solver, FiniteVolumes) else 1e-3 + 1 / math.sqrt(solver.n)):
        yield f"The living and the dead add up to 1 only within {imbalance:.2g}. Raise steps=."
    if isinstance(solver, FiniteVolumes) and solver.crowded > 1e-3:
        yield (
            f"Up to {solver.crowded:.1%} of people are at the edge of the grid, which reflects "
            "them. Widen bounds=."
        )
    if isinstance(solver, FiniteVolumes) and solver.negative > 1e-2:
        yield (
            f"The grid is too coarse for the drift: {solver.negative:.0%} of the density is "
            "negative. Raise cells=, or use method='paths'."
        )


def _grid(
    model: JumpDiffusion, options: Mapping[str, Any], ages: Array, ratios: Ratios, seed: int
) -> FiniteVolumes:
    size = len(model.factors)
    if size > 2:
        raise InputError(f"The grid serves one or two factors, not {size}. Use method='paths'.")
    cells = whole("cells", options.get("cells", 400 if size == 1 else 80), 5, 10 ** (5 / size))
    if "bounds" in options:
        bounds = np.atleast_2d(checks.numbers("bounds", options["bounds"]))
        if bounds.shape != (size, 2) or (bounds[:, 0] >= bounds[:, 1]).any():
            raise InputError("bounds needs a (low, high) pair for each factor.")
        return FiniteVolumes(model, bounds, cells)
    # Take the range of some trial paths, with a margin that does not cross 0 if they did not.
    clouds = Paths(model, 2000, seed).clouds(ages, ratios)
    points = np.hstack([x[:, mass > 1e-9] for cloud in clouds for x, mass in cloud])
    low, high = points.min(axis=1), points.max(axis=1)
    margin = np.where(high > low, 0.15 * (high - low), 1.0)
    lower = np.where(low > 0, np.maximum(low - margin, 0), low - margin)
    return FiniteVolumes(model, np.column_stack([lower, high + margin]), cells)


def _sums(
    model: JumpDiffusion, outcomes: Sequence[Outcome], age: float, cloud: Cloud
) -> dict[Any, Array]:
    """A cloud's totals. Those of a cost are filed under its outcome's position."""
    deaths = dict.fromkeys(model._causes(), 0.0)
    for state, (x, mass) in zip(model.jumps, cloud, strict=True):
        for end, rate in model._rates(state, x, age).items() if len(mass) else ():
            if end in deaths:
                deaths[end] += rate @ mass
    sums: dict[Any, Array] = {
        "states": np.array([mass.sum() for _, mass in cloud]),
        "dying": np.array(list(deaths.values())),
        "first": np.sum([x @ mass for x, mass in cloud], axis=0),
        "second": np.sum([x * x @ mass for x, mass in cloud], axis=0),
    }
    for index, outcome in enumerate(outcomes):
        if isinstance(outcome, _OfFactors):
            sums[index] = np.array(
                [
                    outcome._each(model.factors, x, age) @ mass if len(mass) else 0.0
                    for x, mass in cloud
                ]
            )
    return sums


class _Report:
    """Turns totals at each age, per person alive at the first, into a scenario's results."""

    def __init__(
        self, model: JumpDiffusion, request: Request, ages: Array, result: Projection
    ) -> None:
        self.model, self.request, self.ages, self.result = model, request, ages, result
        self.middles, self.imbalance = (ages[:-1] + ages[1:]) / 2, 0.0

    def _trapezoids(self, values: Array) -> Array:
        return (values[:-1] + values[1:]) / 2 * np.diff(self.ages)[:, None]

    def _ratios(self, ratios: Ratios, ages: Array) -> Array:
        return np.vstack([ratios.at(age) for age in ages])

    def independent(self, baseline: dict[Any, Array], ratios: Ratios) -> dict[Any, Array]:
        """The baseline's survivors, in the numbers that the ratios alone would leave."""
        alive = baseline["states"].sum(axis=1, keepdims=True)
        hazards = np.divide(
            baseline["dying"], alive, out=np.zeros_like(baseline["dying"]), where=alive > 0
        )
        spared = (self._trapezoids(hazards) * (1 - self._ratios(ratios, self.middles))).sum(axis=1)
        factor = np.exp(np.minimum(np.append(0, np.cumsum(spared)), 700))[:, None]
        return {name: value * factor for name, value in baseline.items()}

    def life_years(self, sums: dict[Any, Array]) -> Array:
        lived = self._trapezoids(sums["states"])[self.middles < self.request.horizon]
        return lived.sum(keepdims=True)[0]

    def add(self, scenario: str, parts: list[tuple[float, dict[Any, Array], Ratios]]) -> None:
        model, result = self.model, self.result
        sums = {
            name: np.sum([w * trace[name] for w, trace, _ in parts], axis=0) for name in parts[0][1]
        }
        dying = np.sum([w * t["dying"] * self._ratios(r, self.ages) for w, t, r in parts], axis=0)
        deaths = np.sum(
            [w * self._trapezoids(t["dying"]) * self._ratios(r, self.middles) for w, t, r in parts],
            axis=0,
        )
        alive = sums["states"].sum(axis=1, keepdims=True)
        self.imbalance = max(self.imbalance, abs(alive[-1, 0] + deaths.sum() - 1))
        total = deaths.sum(axis=1, keepdims=True)
        deaths *= np.divide(
            -np.diff(alive, axis=0), total, out=np.zeros_like(total), where=total > 0
        )
        within = self.middles < self.request.horizon
        ages, states, causes = self.middles[within], list(model.jumps), model._causes()
        totals = {"life_years": self.life_years(sums)}
        for index, outcome in enumerate(self.request.outcomes):
            time = self._trapezoids(sums.get(index, sums["states"]))[within].T[None]
            kind = WeightedFlow if index in sums else Flow
            totals[outcome.name] = outcome._value(
                kind(result.start, states, ages, time, causes, ages, deaths[within].T[None])
            )
        shown = [int(np.abs(self.ages - time).argmin()) for time in result.times]
        with np.errstate(all="ignore"):
            mean, hazard, shares = sums["first"] / alive, dying / alive, sums["states"] / alive
            spread = np.sqrt(np.maximum(sums["second"] / alive - mean**2, 0))
        dead = np.vstack([np.zeros(len(causes)), np.cumsum(deaths, axis=0)])
        years = np.pad(self._trapezoids(alive)[:, 0] * within, 1)
        result.add(
            scenario,
            totals,
            survival=alive[shown].T,
            hazard=hazard[shown].sum(axis=1)[None],
            remaining_life=remaining_life(years, alive[:, 0])[None, shown],
        )
        hazard, dead, shares, mean, sd = (
            x[None, shown] for x in (hazard, dead, shares, mean, spread)
        )
        result.add_table("causes", "cause", scenario, causes, hazard=hazard, deaths=dead)
        result.add_table("risk_mix", "state", scenario, states, share=shares)
        result.add_table("risk_factors", "factor", scenario, model.factors, mean=mean, sd=sd)
