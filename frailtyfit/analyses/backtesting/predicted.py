"""What an early fit expects the observed curve of the whole cohort to be."""

from dataclasses import replace
from typing import cast

import numpy as np

from frailtyfit.analyses.backtesting.observed import DeathRates, Observation, first_spells
from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import with_progress
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.cutting import lifetimes, openings
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.inference.frailties.conditional import runs
from frailtyfit.inference.frailties.histories import Hazards, Histories
from frailtyfit.inference.nonparametric import Records
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.projection.survival.fitted import CELLS, Expected, log_survival_given

EXACT_ROWS, ROUGH_ROWS = 4000, 60  # spells averaged over: for the centre, and for the draws
ROUGH_LATE_ROWS = 150  # under late entry, where each covers only part of the time


def _systematic(rows: Array, sizes: Array, most: int) -> tuple[Array, Array]:
    """At most so many of these ordered rows, drawn by size, and the size that each stands for."""
    if len(rows) <= most:
        return rows, sizes
    running = sizes.cumsum()
    places = running.searchsorted((np.arange(most) + 0.5) / most * running[-1])
    places, times = np.unique(places, return_counts=True)
    return rows[places], times * running[-1] / most


class _Openings:
    """A cohort's spells of follow-up, and what is known of each one's frailty when it opens.

    That is the person's own survival so far, and the survival to entry of whoever had to survive
    for them to be seen. The outcomes of the rest of a cluster are never used.
    """

    def __init__(self, fitted: CohortLikelihood) -> None:
        cohort, self.cost = fitted.data, fitted.structure.cost
        self.records = first_spells(cohort, _columns(fitted))
        self.rows = np.flatnonzero(self.records.weight > 0)
        self.life, self.opens = lifetimes(cohort), openings(cohort)
        self.unit = self.life if fitted.structure.latent else np.arange(len(cohort))
        if fitted.structure.latent and cohort.cluster is not None and cohort._selecting.any():
            self.unit = cohort.cluster
        self.order, self.sizes = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        self.first = np.cumsum(self.sizes) - self.sizes
        repeated = cohort.counts is not None and cohort.cluster is not None
        self.once = 1 / np.maximum(cohort.counts, 1) if repeated else np.ones(len(cohort))

    def batches(self, rows: Array, draws: int, times: int) -> list[slice]:
        work = draws * self.cost * (times + self.sizes[self.unit[rows]])
        return list(runs(work, CELLS))

    def log_survival(self, hazards: Hazards, rows: Array, times: Array) -> Array:
        """Draws x rows x times: the log chance of living from each spell's opening to `times`."""
        sizes = self.sizes[self.unit[rows]]
        starts, owner = np.cumsum(sizes) - sizes, np.repeat(rows, sizes)
        places = np.repeat(self.first[self.unit[rows]] - starts, sizes) + np.arange(sizes.sum())
        index = self.order[places]
        earlier = (self.life[index] == self.life[owner]) & (self.opens[index] < self.opens[owner])
        known = Histories(hazards, index, starts, seen=earlier * self.once[index], about=rows)
        begin = self.opens[rows, None]
        times = np.hstack([begin, np.maximum(times, begin)])
        alive = log_survival_given(known, hazards, rows, times)
        total = np.broadcast_to(alive, (hazards.size, *times.shape))
        return total[..., 1:] - total[..., :1]


def _columns(fitted: CohortLikelihood) -> list[str]:
    return [*fitted.columns, *fitted.data._strata_columns]


def _mean_of_own_curves(draws: Draws, spells: _Openings, times: Array) -> Array:
    """The cumulative hazard of people who all start together, whatever became of them."""
    centre = Hazards(draws.rows(slice(1)))
    middle = times[len(times) // 2 :][:1]
    risks = [
        spells.log_survival(centre, spells.rows[some], middle)[0, :, 0]
        for some in spells.batches(spells.rows, 1, 1)
    ]
    # People with one risk count as one, and the rest are in order, so that thinning is even.
    _, first, kind = np.unique(np.concatenate(risks), return_index=True, return_inverse=True)
    kinds, sizes = spells.rows[first], np.bincount(kind, spells.records.weight[spells.rows])

    def cumulative(hazards: Hazards, most: int) -> Array:
        rows, weights = _systematic(kinds, sizes, most)
        alive = np.zeros((hazards.size, len(times)))
        for some in with_progress(spells.batches(rows, hazards.size, len(times)), "people"):
            alive += weights[some] @ np.exp(spells.log_survival(hazards, rows[some], times))
        return -np.log(alive / weights.sum())

    return recentred(cumulative(centre, EXACT_ROWS), cumulative(Hazards(draws), ROUGH_ROWS))


def _among_those_at_risk(draws: Draws, spells: _Openings, times: Array) -> Array:
    """The cumulative hazard pooled over whoever is then at risk, as Kaplan-Meier's is."""
    records = spells.records
    rows = spells.rows[(records.exit > times[0])[spells.rows]]
    rows = rows[np.lexsort((records.begin[rows], records.exit[rows]))]
    # Spells are drawn by their share of the risk sets, so that a thin one is not left empty.
    at_risk = records.at_risk((times[1:] + times[:-1]) / 2, records.weight)
    clock = np.append(0, np.cumsum(np.diff(times) / at_risk.clip(records.weight[rows].min())))
    share = np.interp(records.exit, times, clock) - np.interp(records.begin, times, clock)
    rows = rows[share[rows] > 0]

    def steps(hazards: Hazards, most: int) -> Array:
        chosen, sizes = _systematic(rows, (share * records.weight)[rows], most)
        events, lived = np.zeros((hazards.size, len(times) - 1)), np.zeros(len(times) - 1)
        for some in with_progress(spells.batches(chosen, hazards.size, len(times)), "spells"):
            own = chosen[some]
            weights = sizes[some] / share[own]
            within = times.clip(records.begin[own, None], records.exit[own, None])
            events -= weights @ np.diff(spells.log_survival(hazards, own, within))
            lived += weights @ np.diff(within)
        return events / lived * np.diff(times)

    exact = np.nan_to_num(steps(Hazards(draws.rows(slice(1))), 5 * EXACT_ROWS))
    drawn = recentred(exact, steps(Hazards(draws), ROUGH_LATE_ROWS))
    drawn = np.where(np.isnan(drawn[1:]).all(axis=0), exact, drawn)  # no spell drawn was at risk
    return np.insert(drawn.cumsum(axis=1), 0, 0, axis=1)


def predicted_survival(early: Draws, whole: Cohort, seen: Observation, times: Array) -> Array:
    """Draws x times: survival from `times[0]` in the `whole` cohort, under an `early` fit.

    The fit's knots, categories and centres are kept.
    """
    designs = cast(CohortLikelihood, early.likelihood).designs
    fitted = cast(CohortLikelihood, bind(early.model, whole._changed(_designs=designs)))
    draws = replace(early, likelihood=fitted)
    with np.errstate(all="ignore"):
        if isinstance(seen, DeathRates):
            deaths = Expected(draws, Records.of_cohort(whole)).deaths(seen.rows, seen.cell)
            return np.exp(-deaths @ seen.hazard_per_death(times))
        spells = _Openings(fitted)
        late = np.ptp(spells.opens[spells.rows]) > 0
        cumulative = _among_those_at_risk if late else _mean_of_own_curves
        return np.exp(-cumulative(draws, spells, times))
