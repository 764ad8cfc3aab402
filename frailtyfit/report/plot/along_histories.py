"""The survival curve that a frailty model expects of people whose covariates change.

Simulation cannot give it, because the later covariates of those who died are unknown. Instead each
step averages the hazard of those then at risk, given their own history, as Kaplan-Meier does.
"""

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.frailties.conditional import CELLS, runs
from frailtyfit.inference.frailties.histories import Hazards, Histories, Units
from frailtyfit.inference.nonparametric import Records
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.projection.survival.forecast import recentred

EXACT_ROWS, ROUGH_ROWS = 20_000, 300  # rows averaged over: for the centre, and for draws


def _log_survival(hazards: Hazards, units: Units, rows: Array, times: Array) -> Array:
    """Draws x rows x times, given the person's earlier rows, and up to a constant for each row."""
    unit, place = units.of_row[rows], np.argsort(units.order)[rows]
    sizes = place - units.first[unit] + 1
    index, starts = units.rows(unit, sizes)
    known = Histories(hazards, index, starts, seen=index != np.repeat(rows, sizes))
    people, alive = hazards.of_cohort(rows), []
    for j, evidence in enumerate(known.evidence):
        frail, steady = (np.exp(people.log_cumulative(j, times, part)) for part in (True, False))
        frail, steady = (np.maximum(x - x[..., :1], 0) for x in (frail, steady))
        weight = known.log_weights[j] if len(known.evidence) > 1 else 0.0
        alive.append(weight + evidence.after(np.log(frail))[0] - steady)
    return np.asarray(NUMPY.logaddexp(alive))


def _steps(draws: Draws, fitted: CohortLikelihood, rows: Array, times: Array, most: int) -> Array:
    """The pooled cumulative hazard over each step, from at most so many rows: draws x steps."""
    cost = fitted.structure.cost
    chosen = np.random.default_rng(0).permutation(rows)[: max(int(most / cost**0.5), 30)]
    hazards, units, records = Hazards(draws), Units(fitted), Records.of_cohort(fitted.data)
    events, lived = np.zeros((draws.size, len(times) - 1)), np.zeros(len(times) - 1)
    for some in runs(np.full(len(chosen), draws.size * len(times) * cost), CELLS):
        own = records.take(chosen[some])
        begin = own.begin[:, None]
        within = times.clip(begin, own.exit[:, None])
        alive = _log_survival(hazards, units, chosen[some], np.hstack([begin, within]))
        events -= np.einsum("r,drt->dt", own.weight, np.diff(alive[..., 1:]))
        lived += own.weight @ np.diff(within)
    return np.nan_to_num(events / lived * np.diff(times))


def survival(draws: Draws, fitted: CohortLikelihood, rows: Array, times: Array) -> Array:
    """Survival from `times[0]` for some `rows` of the fitted cohort: draws x times."""
    with np.errstate(all="ignore"):
        steps = _steps(draws.rows(slice(1)), fitted, rows, times, EXACT_ROWS)
        if draws.size > 1:
            steps = recentred(steps, _steps(draws, fitted, rows, times, ROUGH_ROWS))
    return np.exp(-np.insert(steps.cumsum(axis=1), 0, 0, axis=1))
