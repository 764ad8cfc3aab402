"""Weights that let those who were seen stand for those who were censored or had yet to enter."""

import numpy as np

from frailtyfit.analyses.scoring.inputs import weighted_quantiles
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, number, warn
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.cutting import lifetimes
from frailtyfit.inference.nonparametric import Records

ROUNDING = 1e-10  # a time this close to one in the data, in relative terms, is that time


def _until_first_event(cohort: Cohort, records: Records) -> Array:
    """Mark the rows that open before the first event of their lifetime."""
    life = lifetimes(cohort)
    first_event = np.full(life.max() + 1, np.inf)
    np.minimum.at(first_event, life[records.event], records.exit[records.event])
    return (records.begin < first_event[life]) & (records.weight > 0)


class CensoringWeights:
    """A cohort's follow-up to each first event, among those alive at `start`.

    An event weighs as much as it takes off the Kaplan-Meier curve, and the survivors at a time
    share what is left. Without late entry, that is the inverse of the chance of being uncensored.

    Attributes:
        rows: The positions of that follow-up in the cohort. The other arrays are for these.
        opening: The cohort's row with which each one's lifetime opens.
        end: The first time after which nobody is at risk.
    """

    def __init__(self, cohort: Cohort, from_age: float | None = None) -> None:
        everything = Records.of_cohort(cohort)
        kept = _until_first_event(cohort, everything)
        self.start = self._start(everything.take(kept), from_age)
        self.rows = np.flatnonzero(kept & (everything.exit > self.start))
        self.records = records = everything.take(self.rows)
        if not records.event.any() or records.begin.min() > self.start:
            raise InputError(
                f"Nobody is at risk at {self.start:g}, or no events follow, so there is nothing to "
                "score. Choose a from_age= within follow-up."
            )
        self._exits = np.unique(records.exit)
        left = records.at_risk(self._exits, np.ones(len(self.rows)), "right")
        self.end = float(self._exits[np.argmax(left < 0.5)])
        life, order = lifetimes(cohort)[self.rows], np.argsort(-records.begin, kind="stable")
        opening = np.empty(life.max() + 1, dtype=int)
        opening[life[order]] = self.rows[order]  # the earliest is written last
        self.opening = opening[life]

    @staticmethod
    def _start(records: Records, from_age: float | None) -> float:
        if from_age is not None:
            return number("from_age", from_age, 0)
        start = records.span()[0]
        if early := records.count[records.event & (records.exit <= start)].sum():
            message = (
                f"The score is of those alive at {start:g}, as too few were at risk before. It "
                f"leaves out {early:,.10g} earlier event(s). Choose a start with from_age=."
            )
            warn(DataWarning(message))
        return start

    def event_quantiles(self, shares: list[float]) -> Array:
        """The times by which these shares of the events had been seen, and none after the `end`."""
        events = self.records.take(self.records.event)
        found = weighted_quantiles(events.exit, events.weight, np.array(shares))
        return np.unique(np.minimum(found, self.end))

    def checked(self, times: Array) -> Array:
        """Times within follow-up, freed of rounding error."""
        place = self._exits.searchsorted(times * (1 - ROUNDING)).clip(max=len(self._exits) - 1)
        same = np.abs(self._exits[place] - times) <= ROUNDING * times
        times = np.where(same, self._exits[place], times)
        if times[0] <= self.start or times[-1] > self.end:
            raise InputError(
                f"A score needs times after {self.start:g} and no later than {self.end:g}, while "
                "people are at risk. They are on the cohort's clock."
            )
        return times

    def _steps(self, weight: Array) -> tuple[Array, Array, Array]:
        """At each exit: the weight at risk, the weight of the events, and survival after them."""
        records = self.records
        at_risk = np.maximum(records.at_risk(self._exits, weight), 1e-300)
        events = np.bincount(self._exits.searchsorted(records.exit), weight * records.event)
        return at_risk, events, np.cumprod((1 - events / at_risk).clip(0, 1))

    def survival(self, times: Array, among: Array | float = 1.0) -> Array:
        """The Kaplan-Meier curve, of all the `rows` or of those marked."""
        _, _, survival = self._steps(self.records.weight * among)
        return np.append(1, survival)[self._exits.searchsorted(times, "right")]

    def of_events(self) -> Array:
        """What a unit of each row's weight stands for, if the row ends in an event."""
        at_risk, _, survival = self._steps(self.records.weight)
        factors = np.append(1, survival[:-1]) / at_risk
        return factors[self._exits.searchsorted(self.records.exit)]

    def of_survivors(self, times: Array) -> Array:
        """The same for a survivor at each time, which includes someone censored just then."""
        records, (_, events, _) = self.records, self._steps(self.records.weight)
        place = self._exits.searchsorted(times)
        left = records.at_risk(times, records.weight) - events[place] * (
            self._exits[place] == times
        )
        return self.survival(times) / np.maximum(left, 1e-9 * records.weight.min())
