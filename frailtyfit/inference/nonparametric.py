"""What the data show without a model: Kaplan-Meier and its relatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, number, warn
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns

ENOUGH_AT_RISK = 10
MOST_CELLS = 400  # of Turnbull's estimate, whose work grows with their number


@dataclass(frozen=True)
class Records:
    """Rows followed from `begin`, whose event lies in (`lower`, `upper`], as in a Cohort.

    Attributes:
        count: How many people each row stands for.
        weight: That times its sampling weight.
        cause: The label of each event's cause, if causes are told apart.
    """

    begin: Array
    lower: Array
    upper: Array
    event: Array
    count: Array
    weight: Array
    cause: Array | None = None

    @classmethod
    def of_cohort(cls, cohort: Cohort) -> Self:
        count = np.ones(len(cohort)) if cohort.counts is None else cohort.counts
        weight = count if cohort.weights is None else count * cohort.weights
        begin = cohort._opening
        causes = np.array([*cohort.cause_labels, ""], dtype=object)
        cause = None if cohort.cause is None else causes[cohort.cause]
        begin = np.zeros(len(cohort)) if begin is None else begin
        return cls(begin, cohort.lower, cohort.upper, cohort.event, count, weight, cause)

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> Self:
        """From a row for each person, with `entry`, `time` and `event`."""
        begin, time = (frame[name].to_numpy(float) for name in ("entry", "time"))
        event, ones = frame["event"].to_numpy(bool), np.ones(len(frame))
        return cls(begin, time, np.where(event, time, np.inf), event, ones, ones).take(time > begin)

    @classmethod
    def of_spells(cls, cohort: Cohort, columns: Sequence[str]) -> Self:
        """Split follow-up joined again, wherever a person goes on with these columns unchanged.

        The rows keep their places. A spell's first row takes its outcome, and the rest count 0.
        """
        records = cls.of_cohort(cohort)
        if cohort.start is None:
            return records
        order = np.lexsort((records.begin, cohort.person))
        before, after = order[:-1], order[1:]
        goes_on = (records.begin[after] == records.lower[before]) & ~records.event[before]
        codes = [pd.factorize(cohort.table[name])[0] for name in columns]
        for values in (cohort.person, records.count, records.weight, *codes):
            goes_on &= values[after] == values[before]
        first, last = order[np.append(True, ~goes_on)], order[np.append(~goes_on, True)]
        source, opens = np.arange(len(cohort)), np.zeros(len(cohort))
        source[first], opens[first] = last, 1
        return replace(
            records.take(source),
            begin=records.begin,
            count=records.count * opens,
            weight=records.weight * opens,
        )

    def take(self, rows: Array) -> Self:
        return type(self)(*(None if x is None else x[rows] for x in vars(self).values()))  # type: ignore[arg-type]

    @property
    def exit(self) -> Array:
        """The last time at which each row could still be at risk."""
        return np.where(self.event, self.upper, self.lower)

    @property
    def exact(self) -> bool:
        return bool((self.lower == self.upper)[self.event].all())

    def at_risk(
        self, times: Array, weights: Array, side: Literal["left", "right"] = "left"
    ) -> Array:
        """The weight at risk just before each time or, with the side "right", just after."""

        def passed(moments: Array) -> Array:
            order = np.argsort(moments)
            return np.append(0, weights[order].cumsum())[moments[order].searchsorted(times, side)]

        return passed(self.begin) - passed(self.exit)

    def span(self) -> tuple[float, float]:
        """The stretch of time over which a curve can be estimated.

        Under late entry one death among the first few entrants would pull down the whole curve,
        so it starts once enough are at risk. It ends where nobody is.
        """
        times = np.unique([self.begin, self.exit])
        people = self.at_risk(times, self.count, "right")
        peak = int(people.argmax())
        thin = np.flatnonzero(people[:peak] < min(ENOUGH_AT_RISK, people[peak] / 2))
        first = thin[-1] + 1 if len(thin) else 0
        last = peak + int(np.argmax(people[peak:] <= 1e-9 * people[peak]))
        return float(times[first]), float(times[last])


def events_recur(cohort: Cohort) -> bool:
    """Whether anyone is followed on from an earlier row that ended in an event."""
    if cohort.start is None:
        return False
    first_event = np.full(cohort.person.max() + 1, np.inf)
    np.minimum.at(first_event, cohort.person[cohort.event], cohort.upper[cohort.event])
    return bool((cohort.start >= first_event[cohort.person]).any())


def _curve(times: Array, values: Array) -> pd.DataFrame:
    return pd.DataFrame({"time": times, "value": values})


def _within(records: Records, span: tuple[float, float]) -> Records:
    return records.take((records.exit > span[0]) & (records.begin < span[1]) & (records.weight > 0))


def kaplan_meier(records: Records, span: tuple[float, float]) -> pd.DataFrame:
    """Survival among those alive at the start of `span`, at every entry and exit.

    It is written here because a predictive check needs dozens, and lifelines is slow to set up.
    """
    # Past a gap in the risk set the curve is unknown.
    kept = _within(records, span)
    entries = np.unique(kept.begin[kept.begin > span[0]])
    gaps = entries[kept.at_risk(entries, np.ones(len(kept.begin))) == 0]
    kept = _within(kept, (span[0], gaps.min(initial=span[1])))
    if not len(kept.begin):
        return _curve(np.array(span[:1]), np.ones(1))
    times = np.unique(np.concatenate([span[:1], kept.begin, kept.exit]).clip(*span))
    jumps, hazards, _ = _jumps(kept, span, None)
    # Sums of weights are rounded, so the last death's hazard may miss 1 either way.
    survival = np.cumprod(np.where(hazards > 1 - 1e-9, 0, 1 - hazards))
    return _curve(times, survival[jumps.searchsorted(times, "right") - 1])


def _jumps(records: Records, span: tuple[float, float], cause: str | None) -> tuple[Array, ...]:
    """The times, from the start to the end of `span`, with the hazard of any event and of one."""
    events = records.take(records.event & (records.exit > span[0]) & (records.exit <= span[1]))
    times = np.union1d(span, events.exit)
    at_risk = np.maximum(records.at_risk(times, records.weight), 1e-300)
    own = events.weight if cause is None else events.weight * (events.cause == cause)
    place = times.searchsorted(events.exit)
    return times, *(np.bincount(place, x, len(times)) / at_risk for x in (events.weight, own))


def mean_events(records: Records, span: tuple[float, float], cause: str | None) -> pd.DataFrame:
    """Nelson and Aalen's cumulative events for each person at risk."""
    times, _, own = _jumps(records, span, cause)
    return _curve(times, own.cumsum())


def incidence(records: Records, span: tuple[float, float], cause: str | None) -> pd.DataFrame:
    """Aalen and Johansen's cumulative incidence. Ties are kept, where lifelines jitters them."""
    times, every, own = _jumps(records, span, cause)
    return _curve(times, (np.append(1, np.cumprod(1 - every)[:-1]) * own).cumsum())


def turnbull(records: Records, span: tuple[float, float]) -> pd.DataFrame:
    """Survival at the ends of the intervals, by Turnbull's self-consistency algorithm.

    It is written here because lifelines' has no late entry, and takes minutes on large cohorts.
    """
    kept = records.take(records.weight > 0)
    edges = np.union1d([kept.begin, kept.lower, kept.exit], span)
    if len(edges) > MOST_CELLS:
        edges = np.union1d(np.quantile(edges, np.linspace(0, 1, MOST_CELLS), method="lower"), span)
    # Cell j is (edges[j], edges[j + 1]], and the last is open.
    high = np.minimum(edges.searchsorted(kept.upper), len(edges))
    low = np.minimum(edges.searchsorted(kept.lower), high - 1).clip(0)
    high, size = np.maximum(high, 1), len(edges) + 1
    entering = np.bincount(np.minimum(edges.searchsorted(kept.begin), low), kept.weight, size)
    waiting = entering[::-1].cumsum()[::-1][1:]
    pairs, position = np.unique(low * size + high, return_inverse=True)
    (low, high), weight = np.divmod(pairs, size), np.bincount(position, kept.weight)
    survival = np.linspace(1, 0, size)
    for _ in range(5000):
        pull = weight / np.maximum(survival[low] - survival[high], 1e-300)
        covering = np.cumsum(np.bincount(low, pull, size) - np.bincount(high, pull, size))
        deaths = -np.diff(survival) * covering[:-1].clip(0)
        at_risk = deaths[::-1].cumsum()[::-1] - waiting
        hazard = (deaths / np.maximum(at_risk, 1e-300)).clip(0, 1 - 1e-9)
        previous, survival = survival, np.append(np.append(1, np.cumprod(1 - hazard[:-1])), 0)
        if np.abs(survival - previous).max() < 1e-7:
            break
    shown = np.flatnonzero((edges >= span[0]) & (edges <= span[1]))
    return _curve(edges[shown], np.append(1, np.cumprod(1 - hazard[shown[:-1]])))


def _survival_table(records: Records, from_age: float | None, whose: str) -> pd.DataFrame:
    """One group's curve, with a warning if it cannot cover all of the group's follow-up."""
    if from_age is None:
        start, end = records.span()
        if early := records.count[records.event & (records.exit <= start)].sum():
            message = (
                f"The curve{whose} is of those alive at {start:g}, as too few were at risk before. "
                f"It leaves out {early:,.10g} earlier event(s). Choose a start with from_age=."
            )
            warn(DataWarning(message))
    else:
        start, end = from_age, float(records.exit.max())
        if records.at_risk(np.array([start]), records.count, "right")[0] <= 1e-9:
            raise InputError(
                f"Nobody{whose} is at risk at from_age={start:g}. Choose a time within follow-up, "
                f"which runs from {records.begin.min():g} to {end:g}."
            )
        exits = np.unique(records.exit[records.exit > start])
        end = exits[np.argmax(records.at_risk(exits, records.count, "right") <= 1e-9)]
    if end < records.exit.max():
        warn(
            DataWarning(
                f"The curve{whose} stops at {end:g}, after which nobody is at risk for a time."
            )
        )
    if records.exact:
        curve = kaplan_meier(records, (start, end))
    else:
        curve = turnbull(records, (start, end))
    return curve.rename(columns={"value": "survival"})


def observed_survival(
    cohort: Cohort, *, by: str | None = None, from_age: float | None = None
) -> pd.DataFrame:
    """Estimate survival without a model, by Kaplan-Meier or, for intervals, Turnbull's method.

    Late entry, counts, weights and split follow-up are allowed for. Any cause ends survival.

    Args:
        cohort: A `Cohort` of times or intervals, in which nobody has more than one event.
        by: A column of its table, to get a curve for each value.
        from_age: The curve is of those alive at this time. By default it is the first entry or,
            under late entry, the time when ten people are at risk.

    Returns:
        The columns `time` and `survival`, after `group` if there is a `by`. A Kaplan-Meier value
        holds until the next time. Turnbull's is known only at the times given, at most about 400.

    Example:
        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> table = pd.DataFrame({"years": [1, 2, 3, 4], "died": [1, 0, 1, 0]})
        >>> curve = ff.observed_survival(ff.Cohort(table, time="years", event="died"))
        >>> curve.set_index("time")["survival"].round(3).to_dict()
        {0.0: 1.0, 1.0: 0.75, 2.0: 0.75, 3.0: 0.375, 4.0: 0.375}
    """
    if not isinstance(cohort, Cohort) or cohort.kind == "exposures":
        raise InputError(
            "observed_survival takes a Cohort of times or intervals. For deaths and exposures, "
            "use a LifeTable."
        )
    if events_recur(cohort):
        raise InputError(
            "Some people are followed on after an event, so their rows are not one lifetime. Keep "
            "each person's rows up to their first event."
        )
    start = None if from_age is None else number("from_age", from_age, 0)
    columns = Columns(cohort._named_table)
    records = Records.of_spells(cohort, [] if by is None else [columns.name(by)])
    counted = records.weight > 0
    if by is None:
        return _survival_table(records.take(counted), start, "")
    codes, labels = columns.labels(by)
    tables = {
        labels[code]: _survival_table(
            records.take(counted & (codes == code)), start, f" with {by} {labels[code]!r}"
        )
        for code in np.unique(codes[counted])
    }
    return pd.concat(tables, names=["group"]).reset_index("group").reset_index(drop=True)
