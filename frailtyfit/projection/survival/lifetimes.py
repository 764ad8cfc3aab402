"""Following scenarios to the horizon, or for ever: life-years, deaths and outcomes.

The panels are chosen on a few pilot draws and then used for all. Past the last panel survival is
continued as a power of time, which is exact for the heaviest tails and shows when the mean is
infinite.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.projection.limits import UNDERFLOW
from frailtyfit.projection.quadrature import (
    LADDER,
    Panels,
    in_batches,
    initial_edges,
    pilot_rows,
    power_tail,
    refined,
)
from frailtyfit.projection.survival.attained import attained_values
from frailtyfit.projection.survival.scenarios import Remembered, ScenarioCurves, State
from frailtyfit.projection.valuation import Flow, Outcome

Results = dict[tuple[str, str], Array]  # by scenario and name


@dataclass(frozen=True)
class IntegrationPlan:
    """What to integrate, and how well.

    Attributes:
        by_person: Outcomes that follow attained age, where people's `ages` at time 0 differ.
    """

    start: float
    times: Array
    horizon: float
    outcomes: Sequence[Outcome]
    groups: Sequence[str]
    causes: Sequence[str]
    breakpoints: Sequence[float]
    tolerance: float
    by_person: Sequence[Outcome] = ()
    ages: Array | None = None

    @property
    def guides(self) -> list[Outcome]:
        """The outcomes to choose panels for. One that goes `by_person` counts as a level amount."""
        level = [
            replace(x, amount=1.0, start=0.0, until=np.inf)._read(**vars(x._clock))
            for x in self.by_person
        ]
        return [*self.outcomes, *level]


def _rough_log_survival(states: dict[str, State], name: str) -> Array:
    """Log survival on the ladder; for a scenario known by its hazard, a value that errs high."""
    if states[name].log_survival is not None:
        return np.nan_to_num(states[name].log_survival, nan=-np.inf)
    base = states["baseline"]
    ratio = np.nan_to_num(states[name].hazard / base.hazard, nan=1.0, posinf=1.0)
    drops = np.diff(base.log_survival, prepend=0).clip(max=0)
    return np.cumsum(drops * np.minimum(ratio, np.roll(ratio, 1, axis=1)), axis=1)


def _first_panels(courses: ScenarioCurves, plan: IntegrationPlan) -> Panels:
    """Panels over the stretch of time in which anything happens."""
    last = plan.times[-1] - plan.start
    reach = max(plan.horizon - plan.start, last)
    marks = [t - plan.start for t in (*plan.breakpoints, plan.horizon) if plan.start < t < np.inf]
    marks += [t for outcome in plan.guides for t in outcome._time_scales()]
    ladder = np.union1d(
        LADDER[(reach > LADDER) & (plan.start * 1e-13 < LADDER)],
        [x for x in (last, min(reach, LADDER[-1])) if x > 0],
    )
    states = courses.at(plan.start + ladder)
    logs = np.concatenate([_rough_log_survival(states, name) for name in states])
    mass = logs + np.log(ladder)
    needed = np.maximum(np.where(ladder >= last, mass, -np.inf).max(axis=1), UNDERFLOW)
    needed = np.minimum(needed, np.where(logs > -1, mass, UNDERFLOW).max(axis=1))
    alive = np.flatnonzero((mass > needed[:, None] + np.log(plan.tolerance * 1e-3)).any(axis=0))
    end = max(ladder[min(alive.max(initial=0) + 2, len(ladder) - 1)], last)
    quiet = ladder[: np.argmin(np.append((logs > -plan.tolerance).all(axis=0), False))]
    first = min([quiet.max(initial=ladder[0]), end / 2, *marks])
    # Cut where each row's mass is greatest, so that no narrow peak can hide between nodes.
    peaks = np.unique(ladder[np.where(logs > -1, mass, -np.inf).argmax(axis=1)])
    edges = initial_edges(first, end, [*marks, peaks[0], 10 * peaks[-1]])
    order = 4 if len(edges) > 200 else 8 if len(edges) > 40 or plan.tolerance > 1e-7 else 14
    return Panels(plan.start, edges, order)


def _survival(panels: Panels, state: State) -> Array:
    known = state.log_survival
    return np.exp(-panels.until(state.hazard, panels.times) if known is None else known)


def _rough_panels(courses: ScenarioCurves, plan: IntegrationPlan, panels: Panels) -> Array:
    rough = np.zeros(len(panels.edges), dtype=bool)
    ends, counted = plan.start + panels.edges, panels.times < plan.horizon
    guides = plan.guides
    for state in courses.at(panels.times).values():
        survival = _survival(panels, state)
        # Remaining life is reported at each time, so early panels answer to what comes after.
        remaining = panels.after(survival, np.minimum(ends, plan.times[-1]))
        checks: list[tuple[Array, Any]] = [(survival, np.maximum(remaining, np.exp(UNDERFLOW)))]
        living = state.shares * survival[:, None]
        dying = np.nan_to_num(state.flows.sum(axis=1) * survival[:, None])
        if len(plan.causes) > 1:
            checks.append((dying, 1.0))
        for outcome in guides:
            labels, mass = (plan.causes, dying) if outcome.on_death else (plan.groups, living)
            weights = outcome._weights(
                labels,
                panels.times,
                panels.times - plan.start,
                counted & (mass > 0).any(axis=(0, 1)),
            )
            value = np.abs(np.where(mass > 0, mass * weights, 0)).sum(axis=1)
            checks.append((value, (value @ panels.weights)[:, None]))
        if state.log_survival is None:
            begun = survival.reshape(len(survival), -1, panels.order)[..., 0] > np.exp(UNDERFLOW)
            checks.append((state.hazard, np.where(begun | (ends <= plan.times[-1]), 1.0, np.inf)))
        for values, reference in checks:
            allowed = plan.tolerance * np.maximum(reference, panels.totals(values))
            rough |= (panels.errors(values) > allowed).reshape(-1, len(rough)).any(axis=0)
    return rough


def _results(courses: ScenarioCurves, plan: IntegrationPlan, panels: Panels) -> Results:
    """Every result for some rows, by scenario and name."""
    end = plan.start + panels.edges[-1]
    on_grid, at_times = courses.at(np.append(panels.times, end)), courses.at(plan.times)
    weights = panels.weights * (panels.times < plan.horizon)
    results: Results = {}
    flows = {}
    for name, grid in on_grid.items():
        state, hazard, log_survival = at_times[name], grid.hazard, grid.log_survival
        if log_survival is None:
            log_survival = -panels.until(hazard[:, :-1], np.append(panels.times, end))
            state.log_survival = -panels.until(hazard[:, :-1], plan.times)
        survival = np.exp(log_survival)
        tail = np.zeros(len(survival))
        if plan.horizon == np.inf:
            tail = power_tail(
                survival[:, -1] * panels.edges[-1], panels.edges[-1] * hazard[:, -1] - 1
            )
            tail = np.where(survival[:, -1] > np.exp(UNDERFLOW), tail, 0)
        lived = np.column_stack([survival[:, :-1] * weights, tail])
        dying = np.where(survival[:, None] > 0, grid.flows.sum(axis=1) * survival[:, None], 0)[
            ..., :-1
        ]
        remaining = panels.after(survival[:, :-1] * (weights > 0), plan.times) + tail[:, None]
        own = {
            "life_years": lived.sum(axis=1),
            "log_survival": state.log_survival,
            "remaining_life": np.where(
                state.log_survival > UNDERFLOW + 30, remaining / np.exp(state.log_survival), np.nan
            ),
            "shares": state.shares,
            "flows": state.flows,
            "deaths": panels.until(dying, plan.times) if len(plan.causes) > 1 else None,
            "negative": None if grid.negative is None else grid.negative.any(axis=1),
        }
        if plan.outcomes or plan.by_person:
            by_group = np.where(grid.shares > 0, grid.shares * lived[:, None], 0)
            # In a power tail all who remain die in the end; on a plateau none do.
            late = np.where(
                panels.edges[-1] * hazard[:, -1] > 1e-6, survival[:, -1] / hazard[:, -1], 0
            )
            last = np.nan_to_num(grid.flows[..., -1].sum(axis=1) * late[:, None]) * (
                plan.horizon == np.inf
            )
            deaths, times = np.dstack([dying * weights, last]), np.append(panels.times, end)
            flow = Flow(plan.start, plan.groups, times, by_group, plan.causes, times, deaths)
            flows[name] = flow
            own |= {f"outcome {outcome.name}": outcome._value(flow) for outcome in plan.outcomes}
        results |= {(name, key): value for key, value in own.items() if value is not None}
    if plan.ages is not None:
        values = attained_values(plan.by_person, courses, plan.ages, panels, flows, plan.horizon)
        results |= {(name, f"outcome {outcome}"): x for (name, outcome), x in values.items()}
    return results


def follow(
    courses: Callable[[Any], ScenarioCurves], size: int, plan: IntegrationPlan, rows_at_once: int
) -> tuple[Results, bool]:
    """The results for all `size` rows, and whether the tolerance was reached.

    Args:
        courses: The scenarios for a slice or an array of rows.
    """
    pilot = Remembered(courses(pilot_rows(size)))
    panels, settled = refined(_first_panels(pilot, plan), lambda x: _rough_panels(pilot, plan, x))
    if size == 1:
        return _results(pilot, plan, panels), settled
    results = in_batches(lambda rows: _results(courses(rows), plan, panels), size, rows_at_once)
    return results, settled
