"""Events known only to lie in an interval that contains the cut.

Censoring them at their last look would keep those who were later seen alive and lose those who
were not, and so make every model look too hopeful. They are shared between the two sides instead.
"""

import contextlib

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, warn
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.cutting import straddling
from frailtyfit.hazards.baselines import Weibull
from frailtyfit.hazards.flexible import Spline
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.inference.frailties.histories import Hazards
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.survival import Frailty


def _chances(cohort: Cohort, rows: Array, cut: float, formula: str | None) -> Array:
    """The chance that each row's event came by the cut, under a smooth hazard if one can be fitted.

    Turnbull's estimate is too rough for this: its noise at the cut would pass into the forecast.
    """
    lower, upper = cohort.lower[rows], cohort.upper[rows]
    even = (cut - lower) / (upper - lower)
    for baseline in (Spline(2), Weibull()):
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            smooth = quiet_fit(bind(Frailty(baseline, None, formula), cohort))
            if smooth.converged:
                people = Hazards(smooth._draws(0, np.random.default_rng(0))).of_cohort(rows)
                ends = np.full(len(rows), cut), upper
                early, ever = (np.expm1(-people.between(0, lower, x, True)).ravel() for x in ends)
                return np.where(ever < 0, early / ever, even)
    return even


def ended_by(cohort: Cohort, cut: float, formula: str | None) -> Array | None:
    """Which of those rows to count as events by the cut; None if there are no such rows."""
    rows = np.flatnonzero(straddling(cohort, cut))
    if cohort.kind != "intervals" or not len(rows):
        return None
    counts = np.ones(len(rows)) if cohort.counts is None else cohort.counts[rows]
    chances = _chances(cohort, rows, cut, formula)
    ended, owed = np.zeros(len(cohort), dtype=bool), 0.0
    for i in np.lexsort((chances, cohort.upper[rows], cohort.lower[rows])):
        owed += counts[i] * chances[i]
        ended[rows[i]] = owed > counts[i] / 2
        owed -= counts[i] * ended[rows[i]]
    message = (
        f"The intervals of {counts.sum():,.10g} events contain the cut at {cut:g}. They were "
        "shared between its two sides by a smooth curve through all the data, so the fit has a "
        "little knowledge of what came later. A cut at a visit that everybody had avoids this."
    )
    warn(DataWarning(message))
    return ended
