"""Which kind of pooling makes the traditional assessment err.

The traditional calculation is repeated with less and less pooled: for everyone; within the groups
that a partial coverage makes; and for each kind of person within those. What error is left in the
last is due to hidden frailty, since there is nothing else to pool.
"""

from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.inference.draws import recentred
from frailtyfit.projection.request import overstatement_parts
from frailtyfit.projection.survival.lifetimes import IntegrationPlan, follow
from frailtyfit.projection.survival.scenarios import Scenarios, TargetPopulation
from frailtyfit.projection.treatment_arms import Arm

CENTRE_PROFILES, DRAW_PROFILES = 200, 12  # the most that are taken apart
ROWS_AT_ONCE = 500


def _error(subject: TargetPopulation, plan: IntegrationPlan) -> Array:
    """The traditional life-years less the standardized, in each row."""
    at_once = max(ROWS_AT_ONCE // len(subject.profiles), 16)
    results, _ = follow(lambda rows: Scenarios(subject.rows(rows)), subject.size, plan, at_once)
    return results["traditional", "life_years"] - results["standardized", "life_years"]


def _error_among_like(subject: TargetPopulation, plan: IntegrationPlan) -> Array:
    """The mean over profiles of the error in each one's own traditional assessment."""
    count = len(subject.profiles)
    apart = subject.rows(np.repeat(np.arange(subject.size), count))
    apart = replace(apart, profiles=subject.profiles.one_for_each_row(subject.size))
    alive = (np.ravel(Scenarios(apart).origin) + np.zeros(apart.size)).reshape(-1, count)
    weights = subject.profiles.weights * np.exp(alive - alive.max(axis=1, keepdims=True))
    errors = np.where(weights > 0, _error(apart, plan).reshape(-1, count), 0)
    return np.average(errors, axis=1, weights=weights)


def _errors_left(subject: TargetPopulation, plan: IntegrationPlan, alike: bool) -> Array:
    """In each row, the error within the arms, pooling their people or taking the `alike` apart."""
    most = CENTRE_PROFILES if subject.size == 1 else DRAW_PROFILES
    if alike and len(subject.profiles) > most:
        fewer = subject.profiles.summarised(subject.structure, subject.rows([0]).values, most, 1e-7)
        subject = replace(subject, profiles=fewer)
    error = _error_among_like if alike else _error
    parts = (
        arm.share * error(replace(subject, arms=[Arm(1.0, arm.effects)]), plan)
        for arm in subject.arms
        if arm.effects
    )
    return sum(parts, np.zeros(subject.size))


def split_overstatement(
    centre: TargetPopulation, everyone: TargetPopulation | None, plan: IntegrationPlan, total: Array
) -> dict[str, Array]:
    """The parts of the `total` overstatement, which add up to it in each row of the draws."""
    plan = replace(plan, times=plan.times[:1], outcomes=(), by_person=(), ages=None)
    plan = replace(plan, tolerance=max(plan.tolerance, 1e-7))
    roughly = 1e-3 if centre.profiles.ages is None else 1e-2  # as in the forecast's own draws

    def left(alike: bool) -> Array:
        exact = _errors_left(centre, plan, alike)
        if everyone is None:
            return exact
        rough = _errors_left(everyone, replace(plan, tolerance=roughly), alike)
        return recentred(exact, rough, signed=True)

    partial, varied = len(centre.arms) > 1, len(centre.profiles) > 1
    return overstatement_parts(total, left, partial, varied, centre.structure.latent)
