"""Follow-up cut into periods, so that people whose order of risk changes are ranked afresh."""

from dataclasses import replace

import numpy as np

from frailtyfit.analyses.scoring.inputs import weighted_quantiles
from frailtyfit.core.arrays import Array
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.inference.nonparametric import Records
from frailtyfit.likelihoods.survival.model_frame import event_times
from frailtyfit.populations.varying import LOG_TIME, terms_by_course
from frailtyfit.projection.survival.row_risks import RowRisks

WORK = 2**15  # periods x distinct event times, for an effect that follows log time
FEWEST_PERIODS = 16
NO_HAZARD = 1e-9  # a smaller share of the cumulative hazard is rounding error


def period_cuts(centre: Draws, fitted: Cohort) -> Array:
    """The times after which the model's `varying` effects may put people in another order.

    They are its steps. For an effect that follows log time they are the times of the events or,
    where those are many, their quantiles.
    """
    parts = centre.parts().values() if isinstance(centre, MixedDraws) else [centre]
    courses = {x for part in parts for x in terms_by_course(getattr(part.model, "varying", None))}
    if not courses:
        return np.zeros(0)
    times, counts = event_times(fitted)
    cuts = np.array([course.step for course in courses - {LOG_TIME}], dtype=float)
    if LOG_TIME in courses:
        ends = np.unique(times)
        if len(ends) > (most := max(WORK // len(ends), FEWEST_PERIODS)):
            ends = weighted_quantiles(times, counts, np.arange(1, most) / most)
        cuts = np.append(cuts, ends)
    return np.unique(cuts[(cuts >= times.min()) & (cuts < times.max())])


def period_log_risks(
    risks: RowRisks, fitted: Cohort, cuts: Array, strata: Array, overall: Array
) -> Array:
    """Rows x periods: the log of the hazard met from a period's start to its last fitted event.

    Where a stratum meets none, as between the jumps of a Cox baseline, the `overall` risks stand.
    """
    times = np.unique(event_times(fitted)[0])
    lasts = times[np.searchsorted(times, np.append(cuts, np.inf), "right") - 1]
    needed, place = np.unique(np.append(cuts, lasts), return_inverse=True)
    cumulative = risks.central(np.arange(len(strata)), needed)
    met = cumulative[:, place[len(cuts) :]]
    met[:, 1:] -= cumulative[:, place[: len(cuts)]]
    some = met > NO_HAZARD * cumulative[:, place[len(cuts) :]]
    exposed = np.transpose([np.bincount(strata, x) > 0 for x in some.T])[strata]
    with np.errstate(divide="ignore"):
        return np.where(exposed, np.log(met.clip(0)), overall[:, None])


def within_period(records: Records, begin: float, end: float) -> tuple[Array, Records]:
    """The rows that are at risk after `begin` and by `end`, and that part of their follow-up."""
    rows = np.flatnonzero((records.exit > begin) & (records.begin < end))
    own = records.take(rows)
    event, lower = own.event & (own.exit <= end), np.minimum(own.exit, end)
    upper = np.where(event, lower, np.inf)
    return rows, replace(
        own, begin=np.maximum(own.begin, begin), lower=lower, upper=upper, event=event
    )
