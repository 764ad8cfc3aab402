"""All the events of people who do not die, under a model of the wait from one event to the next."""

from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.base import NO_FRAILTY
from frailtyfit.hazards.joint_law import JointLaw
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.lognormal import LogNormalFrailty
from frailtyfit.inference.draws import recentred
from frailtyfit.projection.quadrature import in_batches
from frailtyfit.projection.survival.joint import forecast
from frailtyfit.projection.survival.joint.counts import Counting, gap_events, refuse_reductions
from frailtyfit.projection.survival.scenarios import TargetPopulation


def _law(subject: TargetPopulation) -> JointLaw:
    structure = subject.structure
    law: Any = Gamma(0.0) if structure.groups[0].law is NO_FRAILTY else structure.groups[0].law
    plain = len(structure.groups) == 1 and structure.proportional and not structure.competing
    plain = plain and all(term.frail for term in structure.terms)
    if not (plain and type(law) in (Gamma, LogNormalFrailty)) or subject.start > 0:
        raise InputError(
            'repeated="gap" counts from time 0, under a Frailty with one cause, proportional '
            "hazards, no background, and gamma, log-normal or no frailty. For any other model, fit "
            "each person's intervals on one clock with start= and id=, and give repeated=True."
        )
    refuse_reductions(subject.arms)
    return JointLaw(law, 1.0)


def _moments(subject: TargetPopulation, law: JointLaw, plan: Counting) -> dict[str, Array]:
    untreated, treated = subject.regimes()
    given = untreated.population.law_values(subject.structure.groups[0])
    variance = np.ravel(given.get("variance", 1e-20)) * np.ones(subject.size)
    log_z, log_shares = law.points({"variance": variance, "alpha": 1.0}, *plan.points)
    weights = np.exp(log_shares.T)[:, None] * subject.profiles.weights[:, None]
    found = np.zeros((subject.size, 2, 2, len(plan.times)))
    for regime in (untreated, *treated):
        parts = gap_events(subject, regime, log_z.T[:, None], plan.edges, plan.exact)
        for k, cells in enumerate(parts):
            pooled = regime.arm.share * np.einsum("dpz,dpzt->dt", weights, cells)
            found[:, int(regime is not untreated), k] += plan.running(pooled)
    return {"moments": found}


def restarting_moments(
    centre: TargetPopulation, everyone: TargetPopulation | None, times: Array
) -> Array:
    """Draws x scenarios x (the mean of a person's events, and of their square) x times."""
    law, end = _law(centre), max(times[-1], 1e-100)
    marks = [t for arm in centre.arms for effect in arm.effects for t in effect.breakpoints]
    inside = np.array([t for t in (*marks, *(t for t, _ in centre.path)) if 0 < t < end])

    def plan(cells: int, exact: bool) -> Counting:
        free = end * np.linspace(0, 1, cells + 1)[1:-1] ** 2
        free = np.delete(free, np.abs(free[:, None] - inside).argmin(axis=0))
        return Counting(np.unique([0.0, *free, *inside, end]), times, end, (), exact)

    centre = forecast.with_fewer(centre, forecast.CENTRE_PROFILES)
    exact = _moments(centre, law, plan(forecast.CENTRE_CELLS, True))["moments"]
    if everyone is None:
        return exact
    few, rough = (
        forecast.with_fewer(everyone, forecast.DRAW_PROFILES),
        plan(forecast.DRAW_CELLS, False),
    )
    drawn = in_batches(lambda rows: _moments(few.rows(rows), law, rough), few.size, 50)
    return recentred(exact, drawn["moments"])
