"""Concordance: how often a model gives the higher risk to whoever has the event first."""

import numpy as np
import pandas as pd

from frailtyfit.analyses.scoring.censoring import CensoringWeights
from frailtyfit.analyses.scoring.inputs import scored, weighted_quantiles
from frailtyfit.analyses.scoring.pairs import pair_sums
from frailtyfit.analyses.scoring.periods import period_cuts, period_log_risks, within_period
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.core.progress import counting_steps
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.cutting import lifetimes, openings
from frailtyfit.data.people import earliest
from frailtyfit.inference.draws import Draws, Source
from frailtyfit.inference.nonparametric import Records, events_recur
from frailtyfit.likelihoods.survival.model_frame import event_times
from frailtyfit.projection.survival.row_risks import RowRisks

METHODS = ("harrell", "uno")
SAME_RISK = 1e-11  # log risks closer than this differ only by rounding error
NO_PAIRS = "No event has anybody else at risk beside it, so there are no pairs to compare."


def _median_event_time(cohort: Cohort) -> float:
    return float(weighted_quantiles(*event_times(cohort), np.array([0.5]))[0])


def _reference_times(cohort: Cohort, strata: Array) -> Array:
    """For people in these strata: the median time of the events in theirs, or else in all."""
    times = np.full(strata.max() + 1, _median_event_time(cohort))
    if cohort.strata is not None and cohort.kind != "exposures":
        records = Records.of_cohort(cohort)
        rows = np.flatnonzero(records.event & (records.weight > 0))
        for stratum, own in pd.Series(rows).groupby(cohort.strata[rows]).indices.items():
            if stratum < len(times):
                ended = records.exit[rows[own]], records.count[rows[own]]
                times[stratum] = weighted_quantiles(*ended, np.array([0.5]))[0]
    return times[strata]


def _log_risks(centre: Draws, cohort: Cohort) -> tuple[Array, Array, Array]:
    """The times that cut follow-up into periods, rows x periods of log risks, and rows' strata.

    With one period, risk is the cumulative hazard by a typical time of the row's stratum.
    """
    fitted = cohort if centre.likelihood is None else centre.likelihood.data
    opens = min(float(openings(x).min()) for x in (fitted, cohort))
    risks = RowRisks(centre, cohort.table, start=opens or None)
    strata = risks.strata
    if centre.likelihood is None and cohort.strata is not None:
        strata = cohort.strata
    times = _reference_times(fitted, strata)[:, None]
    with np.errstate(divide="ignore"):
        logs = np.log(risks.central(np.arange(len(cohort)), times))
    if len(cuts := period_cuts(centre, fitted)):
        logs = period_log_risks(risks, fitted, cuts, strata, logs[:, 0])
    return cuts, logs, strata


def _ranks(logs: Array) -> Array:
    order, ranks = np.argsort(logs), np.zeros(len(logs), dtype=int)
    with np.errstate(invalid="ignore"):
        ranks[order[1:]] = np.cumsum(np.diff(logs[order]) > SAME_RISK)
    return ranks


def compared_pairs(centre: Draws, cohort: Cohort, emphasis: Array | None = None) -> Array:
    """The two `pair_sums` of each row, under the model's order of risk at each event."""
    records, sums = Records.of_cohort(cohort), np.zeros((2, len(cohort)))
    emphasis = np.ones(len(cohort)) if emphasis is None else emphasis
    cuts, logs, strata = _log_risks(centre, cohort)
    for begin, end, own in zip([-np.inf, *cuts], [*cuts, np.inf], logs.T, strict=True):
        rows, part = within_period(records, begin, end)
        if part.event.any():
            sums[:, rows] += pair_sums(part, strata[rows], _ranks(own[rows]), emphasis[rows])
    return sums


def concordance_of(
    cohort: Cohort, sums: Array, emphasis: Array | float = 1.0
) -> tuple[float, float]:
    """The concordance of these `compared_pairs`, and its standard error; NaN if there are none.

    The error is the infinitesimal jackknife's, over clusters or else over people.
    """
    records, (pairs, lead) = Records.of_cohort(cohort), sums
    most = records.weight.sum() * (records.weight * emphasis)[records.event].sum()
    if not pairs.sum() > 1e-13 * most:
        return np.nan, np.nan
    somers = lead.sum() / pairs.sum()
    influence = (lead - somers * pairs) / pairs.sum()  # each pair was counted for both its rows
    if cohort.cluster is None:  # a repeated row is so many independent people
        repeats = np.where(records.count > 0, records.count, 1)
        by_unit = np.bincount(cohort.person, influence / np.sqrt(repeats))
    else:
        by_unit = np.bincount(cohort.cluster, influence)
    return (1 + somers) / 2, float(np.linalg.norm(by_unit)) if len(by_unit) > 1 else np.nan


def _against_censoring(cohort: Cohort) -> Array:
    """For each row's event, a multiple of the inverse squared chance of being seen until then."""
    if events_recur(cohort) or np.ptp(earliest(lifetimes(cohort), cohort._opens)):
        raise InputError(
            "Uno's weights need one lifetime for each person, and no late entry. Use "
            "method='harrell'."
        )
    weights, emphasis = CensoringWeights(cohort), np.zeros(len(cohort))
    emphasis[weights.rows] = (weights.of_events() * weights.records.event) ** 2
    return emphasis


@counting_steps("comparing pairs")
def concordance(
    source: Source, cohort: Cohort | None = None, *, method: str = "harrell"
) -> pd.Series:
    """Find the share of pairs in which the earlier event had the higher predicted risk.

    Each event is paired with the others then at risk in its stratum. Tied events are not compared,
    someone censored at an event's time outlives it, and tied risks count half.

    Risk is the chance of any event by the median time of the fitted events, from a row's covariates
    and nothing of its cluster. So it orders rows as the linear predictor does, if there is one.
    Under `varying`, it is the hazard at the time of each event, so the order can change.

    Args:
        source: A result, or a `Frailty` or `Mixture` with every parameter fixed.
        cohort: New people to score. By default those fitted, which flatters the model: see
            `cross_validate`.
        method: ``"harrell"`` counts all pairs alike. ``"uno"`` weighs them so that the answer does
            not depend on censoring.

    Returns:
        A Series with the `concordance`, which is 0.5 by chance, and its `se`, which allows for
        clusters and weights but takes the model as given.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ff.concordance(fit).round(2).to_dict()
        {'concordance': 0.71, 'se': 0.02}
    """
    if method not in METHODS:
        raise unknown("method of concordance", method, METHODS)
    centre, cohort = scored(source, cohort, "concordance")
    if not cohort.events:
        raise InputError(NO_PAIRS)
    emphasis = _against_censoring(cohort) if method == "uno" else np.ones(len(cohort))
    estimate, error = concordance_of(cohort, compared_pairs(centre, cohort, emphasis), emphasis)
    if np.isnan(estimate):
        raise InputError(NO_PAIRS)
    return pd.Series({"concordance": estimate, "se": error})
