"""The events and censorings behind a Kaplan-Meier curve, after Guyot et al. (2012).

Between two numbers at risk, censoring is spread evenly. Each drop of the curve is then a whole
number of events, and the number censored is the one that leaves the next number at risk. Events
are counted against the rebuilt curve so far, so that rounding errors do not add up.
"""

import bisect
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.data.curves.points import StepCurve

LEAN = 4.0  # the most that a total of events may crowd censoring towards one end of an interval
MISREAD = 0.01  # and the most that it may then move the end of the curve
LAST_LEANS = (1.0, 2.0, 4.0, 8.0)  # tried in turn after a short table, until a total is met
HALVINGS = 12  # in the search for a total of events
ALTERNATIVES = 10  # numbers censored that are compared within an interval
AT_END = 0.98  # a count of 0 after this share of the curve's length only says that it has ended


class RiskTable(NamedTuple):
    """How many people are followed until at least each time. The first time is 0."""

    times: Array
    counts: Array


class Leavers(NamedTuple):
    """The times of the events and of the censorings."""

    events: Array
    censorings: Array

    @property
    def size(self) -> int:
        return len(self.events) + len(self.censorings)


class _Redrawing(NamedTuple):
    """Some leavers, the survival after them, and the sum of their squared gaps from the curve."""

    leavers: Leavers
    survival: float
    misfit: float

    def surplus(self, events: int) -> int:
        return len(self.leavers.events) - events


class _Interval:
    """A stretch of the curve, with the people at risk and the rebuilt survival as it opens."""

    def __init__(
        self, curve: StepCurve, start: float, stop: float, people: int, survival: float, last: bool
    ) -> None:
        inside = (curve.times > start) & ((curve.times < stop) | last)
        # A drop that the last interval had too few people for is made up as this one opens.
        self.times = np.append(start, np.minimum(curve.times[inside], stop))
        self.levels = np.append(curve.at(start), curve.levels[inside])
        self.start, self.stop, self.people, self.survival = start, stop, people, survival

    def _censorings(self, count: int, lean: float) -> Array:
        """Their times, which are even at a `lean` of 1, earlier above it and later below it."""
        shares = (np.arange(1, count + 1) / (count + 1)) ** lean
        return self.start + (self.stop - self.start) * shares

    def _follow(self, censorings: Array, most: int) -> _Redrawing:
        """Follow the curve through these censorings, with at `most` so many events."""
        uncensored = self.people - np.searchsorted(censorings, self.times)
        events, total, survival, misfit = [], 0, self.survival, 0.0
        for level, people in zip(self.levels.tolist(), uncensored.tolist(), strict=True):
            count, at_risk = 0, people - total
            if level < survival and at_risk > 0:
                count = min(round(at_risk * (1 - level / survival)), most - total)
                total, survival = total + count, survival * (1 - count / at_risk)
            events.append(count)
            misfit += (survival - level) ** 2
        return _Redrawing(Leavers(np.repeat(self.times, events), censorings), survival, misfit)

    def most_censored(self, lean: float) -> float:
        """How many can be censored while someone is left to show the curve's last level."""
        alive = self.levels > MISREAD
        if not (alive.any() and self.stop > self.start and self.survival > 0):
            return 0.0
        passed = ((self.times - self.start) / (self.stop - self.start)) ** (1 / lean)
        shares, levels = np.diff(passed, append=1.0)[alive], self.levels[alive]
        spare = self.people / self.survival - 1 / (levels[-1] + MISREAD / 2)
        return max(spare / max(shares @ (1 / levels), 1.0), 0.0)

    def _leaving(self, censored: int, lean: float) -> int:
        return self._follow(self._censorings(censored, lean), self.people).leavers.size

    def censoring(self, censored: int, leaving: int, lean: float) -> _Redrawing:
        """So many `censored`, or fewer if otherwise more than `leaving` people would leave."""
        if censored and self._leaving(censored, lean) > leaving:
            too_many = bisect.bisect(range(censored), leaving, key=lambda x: self._leaving(x, lean))
            censored = max(too_many - 1, 0)
        return self._follow(self._censorings(censored, lean), leaving - censored)

    def losing(self, leaving: int, lean: float) -> _Redrawing:
        """The attempt nearest to the curve among those in which exactly so many leave."""
        most = len(self.censoring(leaving, leaving, lean).leavers.censorings)
        attempts: list[_Redrawing] = []
        # One more censored can mean one event fewer, so several numbers may fit the table.
        for censored in range(most, max(most - ALTERNATIVES, -1), -1):
            attempt = self._follow(self._censorings(censored, lean), leaving - censored)
            if attempts and attempt.leavers.size < leaving:
                break
            attempts.append(attempt)
        return self.filled(min(attempts, key=lambda attempt: attempt.misfit), leaving)

    def filled(self, attempt: _Redrawing, leaving: int, time: float | None = None) -> _Redrawing:
        """The attempt with the rest of those `leaving` censored at a `time` after its events."""
        events, censorings = attempt.leavers
        time = (events.max(initial=self.start) + self.stop) / 2 if time is None else time
        rest = np.full(leaving - attempt.leavers.size, time)
        return attempt._replace(leavers=Leavers(events, np.append(censorings, rest)))


def _within_curve(table: RiskTable, end: float) -> tuple[RiskTable, float]:
    """The table without counts of 0 that only say that follow-up is over, and when it is over."""
    times, counts = table
    first_empty = np.count_nonzero(counts)
    if first_empty < len(counts) and times[first_empty] >= AT_END * end:
        end = min(end, times[first_empty] * (1 - 1e-6))
        times, counts = times[:first_empty], counts[:first_empty]
    return RiskTable(times, counts), max(end, times[-1])


def _rebuilt(curve: StepCurve, table: RiskTable, pressure: float, last_lean: float) -> _Redrawing:
    """Everyone's times, given how far censoring departs from its default.

    At a `pressure` of 0, censoring is even within intervals, and goes on after the table at its
    last pace. Up to 1 it comes earlier and is heavier after the table, which leaves fewer events,
    and down to -1 the reverse.
    """
    table, end = _within_curve(table, curve.end)
    times, counts = table.times.tolist(), table.counts.tolist()
    parts, survival, pace = [], 1.0, 0.0
    for k in range(len(times) - 1):
        interval = _Interval(curve, times[k], times[k + 1], counts[k], survival, last=False)
        parts.append(interval.losing(counts[k] - counts[k + 1], LEAN**pressure))
        survival = parts[-1].survival
        pace = len(parts[-1].leavers.censorings) / (times[k + 1] - times[k])

    interval = _Interval(curve, times[-1], end, counts[-1], survival, last=True)
    most = interval.most_censored(last_lean)
    censored = np.interp(pressure, [-1, 0, 1], [0, min(pace * (end - times[-1]), most), most])
    leaving = max(counts[-1] - int(curve.levels[-1] > MISREAD), 0)
    attempt = interval.censoring(min(round(censored), leaving), leaving, last_lean)
    parts.append(interval.filled(attempt, counts[-1], end))
    everyone = Leavers(*map(np.concatenate, zip(*(part.leavers for part in parts), strict=True)))
    return _Redrawing(everyone, attempt.survival, sum(part.misfit for part in parts))


def _matched(rebuilt: Callable[[float], _Redrawing], events: int) -> tuple[float, _Redrawing]:
    """The setting from -1 to 1, nearest 0, that comes closest to a total. Higher gives fewer."""
    tried = {0.0: rebuilt(0.0)}
    sign = int(np.sign(tried[0.0].surplus(events)))
    near, far = 0.0, float(sign)
    for _ in range(HALVINGS if sign else 0):
        middle = (near + far) / 2
        tried[middle] = rebuilt(middle)
        near, far = (middle, far) if sign * tried[middle].surplus(events) > 0 else (near, middle)
    return min(tried.items(), key=lambda x: (abs(x[1].surplus(events)), abs(x[0])))


def leavers(curve: StepCurve, table: RiskTable, events: int | None) -> Leavers:
    """Times that have the table's numbers at risk, and follow the curve as far as those allow.

    A total of `events` is met first by moving the censoring, of which the curve says little, and
    then by supposing that the curve's height was slightly misread.
    """
    if events is None:
        return _rebuilt(curve, table, 0.0, 1.0).leavers
    found = {}
    for lean in LAST_LEANS if table.times[-1] < curve.end / 2 else (1.0,):
        found[lean] = _matched(functools.partial(_rebuilt, curve, table, last_lean=lean), events)
        if not found[lean][1].surplus(events):
            break
    lean = min(found, key=lambda x: abs(found[x][1].surplus(events)))
    fallen = (1 - curve.levels) / max(1 - curve.levels[-1], MISREAD)

    def raised(setting: float) -> _Redrawing:
        levels = np.clip(curve.levels + setting * MISREAD * fallen, 0, 1) * (curve.levels > 0)
        return _rebuilt(StepCurve(curve.times, levels), table, found[lean][0], lean)

    return _matched(raised, events)[1].leavers
