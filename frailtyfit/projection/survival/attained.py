"""Outcomes that follow attained age, among people of different ages.

Each person meets a schedule's steps at their own times, which are too many to put edges at. So
the panels are chosen for survival alone, and each step is integrated within its panel.
"""

from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.projection.quadrature import Panels
from frailtyfit.projection.survival.scenarios import ScenarioCurves
from frailtyfit.projection.valuation import Flow, Outcome

CELLS = 500_000  # rows x profiles x times that are held at once


def amounts_by_age(
    outcome: Outcome, labels: Sequence[str], ages: Array, panels: Panels, at: Array, needed: Array
) -> Array:
    """Labels x profiles x times: amounts that integrate correctly with the panels' weights."""
    unit = outcome._clock.age_unit
    ages, owner = np.unique(ages, return_inverse=True)
    attained = (ages[:, None] + at) / unit
    amounts = outcome._amounts(labels, attained.ravel(), np.tile(needed, len(ages)))
    amounts = amounts.reshape(len(labels), *attained.shape)
    for mark in np.unique(outcome._marks()):
        times = mark * unit - ages
        who = np.flatnonzero((times > panels.start) & (times < at[-1]))
        if len(who):
            before, after = outcome._amounts(labels, np.array([np.nextafter(mark, 0), mark])).T
            nodes, shares = panels.shares_after(times[who])
            missed = shares - (attained[who[:, None], nodes] >= mark)
            amounts[:, who[:, None], nodes] += (after - before)[:, None, None] * missed
    return amounts[:, owner]


def attained_values(
    outcomes: Sequence[Outcome],
    courses: ScenarioCurves,
    ages: Array,
    panels: Panels,
    flows: dict[str, Flow],
    horizon: float,
) -> dict[tuple[str, str], Array]:
    """The present values in each row of the draws, by scenario and outcome.

    Args:
        ages: Each profile's age at time 0, on the clock.
        flows: By scenario, at the panels' times and at their end.
    """
    first = next(iter(flows.values()))
    times, rows = first.times, len(first.person_time)
    alive = np.any([(flow.person_time > 0).any(axis=(0, 1)) for flow in flows.values()], axis=0)
    reached = times < min(horizon, panels.end_of(times[alive].max(initial=first.start)))
    reached[-1] = alive[-1]
    weights = {
        outcome.name: outcome._discounts(times, times - first.start)
        * amounts_by_age(
            outcome,
            first.causes if outcome.on_death else first.states,
            ages,
            panels,
            times,
            reached,
        )
        for outcome in outcomes
    }
    values = {(name, outcome.name): np.zeros(rows) for name in flows for outcome in outcomes}
    step = max(CELLS // (rows * len(ages)), 1)
    for part in (slice(i, i + step) for i in range(0, len(times), step)):
        for name, state in courses.at(times[part], people=True).items():
            for outcome in outcomes:
                flow = flows[name]
                mass, whose = (
                    (flow.deaths, state.dying)
                    if outcome.on_death
                    else (flow.person_time, state.living)
                )
                mean = (whose * weights[outcome.name][..., part]).sum(axis=2)
                worth = np.where(mean != 0, mass[..., part], 0.0) * mean
                values[name, outcome.name] += worth.sum(axis=(1, 2))
    return values
