"""Whether the data cover the ages that a forecast or a prediction is about."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, listing

# A stretch with nobody in it is passed over if it is short beside both of these.
OF_RANGE, OF_TYPICAL = 0.02, 0.05  # all the ages observed; the wait for a typical event

ENOUGH, OF_MOST = 10, 0.01  # so many at risk are enough, or this share of the most there ever are

# The last few survivors leave bands of age empty. Such a gap is passed over if it is short beside
# the ages before it, and if next to none of the person-time lies in the band before it or later.
OF_EARLIER, OF_EXPOSURE = 0.25, 1e-3


@dataclass(frozen=True)
class ObservedAges:
    """The ages at which anybody was under observation.

    Attributes:
        gaps: The ends of each stretch with next to nobody, in order. The first begins at 0.
        last: The end of follow-up.
        slack: The longest stretch that does not matter.
        few: The most people who were at risk in any of the gaps.
        bands: For deaths and exposures, the person-time by the age at which each band ends.
    """

    gaps: Array
    last: float
    slack: float
    few: float = 0.0
    bands: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, begin: Array, end: Array, event: Array, counts: Array | None = None) -> Self:
        """From each row's time under observation, and whether that ended in an event.

        Given the `counts` of people in the rows, a stray early entrant does not fill a gap.
        """
        if not begin.any():
            return cls(np.zeros((1, 2)), float(end.max()), 0.0)
        people = np.ones(len(begin)) if counts is None else counts
        times, place = np.unique(np.concatenate([[0.0], begin, end]), return_inverse=True)
        at_risk = np.cumsum(np.bincount(place[1:], np.append(people, -people))).round(6)
        least = 1e-9 if counts is None else min(ENOUGH, OF_MOST * at_risk.max())
        covered = np.flatnonzero(at_risk >= least)
        if not len(covered):
            return cls(np.zeros((1, 2)), float(end.max()), 0.0)
        resumes = covered[np.append(True, np.diff(covered) > 1)]
        lapses = covered[:-1][np.diff(covered) > 1] + 1
        gaps = np.column_stack([np.append(0.0, times[lapses]), times[resumes]])
        typical, first = float(np.median(end[event] if event.any() else end)), gaps[0, 1]
        slack = min(OF_RANGE * (end.max() - first), OF_TYPICAL * abs(typical - first))
        # Entry always begins with one person, so a thin stretch counts only if it is long.
        thin = np.flatnonzero(at_risk[: covered[-1]] < least)
        lasting = np.diff(times)[thin] @ (at_risk[thin] > 0) > slack
        if counts is not None and not lasting:
            return cls.of(begin, end, event)
        return cls(gaps, float(end.max()), slack, float(at_risk[thin].max(initial=0)))

    def missed(self, start: float, end: float) -> tuple[float, float] | None:
        """The gap that takes up most of the time from `start` to `end`, if it matters."""
        lengths = np.minimum(self.gaps[:, 1], end) - np.maximum(self.gaps[:, 0], start)
        lengths = np.where(self._among_last_survivors(start), -np.inf, lengths)
        low, high = self.gaps[lengths.argmax()]
        inside = low <= start < high - self.slack  # which matters even for a single instant
        matters = inside or lengths.max() > min(self.slack, (end - start) / 2)
        return (float(low), float(high)) if matters else None

    def _among_last_survivors(self, start: float) -> Array:
        """Which gaps come when nearly everybody who was alive at `start` has gone."""
        if self.bands is None:
            return np.zeros(len(self.gaps), dtype=bool)
        (ends, exposure), (lows, highs) = self.bands, self.gaps.T
        later = (ends >= lows[:, None]) @ exposure
        short = highs - lows <= OF_EARLIER * (lows - highs[0])
        return short & (later < OF_EXPOSURE * exposure[ends > start].sum())


def _age(time: float, unit: str | None) -> str:
    figure = f"{time:.4g}" if time < 1e4 else f"{time:.0f}"
    return f"{figure} {unit}" if unit else figure


def unobserved(
    strata: Mapping[str, ObservedAges],
    start: float | Mapping[str, float],
    end: float,
    unit: str | None,
) -> list[Warning]:
    """Warn of ages from `start` to `end` at which a stratum had nobody. Without strata, use ""."""
    starts = start if isinstance(start, Mapping) else dict.fromkeys(strata, start)
    found = {name: gap for name, x in strata.items() if (gap := x.missed(starts[name], end))}
    if not found:
        return []
    worst = max(found, key=lambda name: found[name][1])
    low, high = found.pop(worst)
    few = strata[worst].few
    who = ("Almost nobody" if few else "Nobody") + (f" in stratum {worst!r}" if worst else "")
    say = f"little (at most {few:g} at risk)" if few else "nothing"
    when = f"between {_age(low, None)} and" if low else "before"
    others = f" There are such ages in {listing(found, 5)} too." if found else ""
    stop = f", or stop at {_age(low, None)}" if low > starts[worst] else ""
    message = (
        f"{who} was observed {when} {_age(high, unit)}, so the data say {say} of that time, on "
        f"which this result rests.{others} Start later with from_age={_age(high, None)}{stop}."
    )
    return [ForecastWarning(message)]


def extrapolated(
    strata: Mapping[str, ObservedAges], start: float, end: float, unit: str | None
) -> list[str]:
    """Notes on how far the data reach, if the results begin before them or run well past them."""
    if not strata:
        return []
    notes, first = [], min(strata.values(), key=lambda x: x.gaps[0, 1])
    if first.gaps[0, 1] - start > first.slack:
        who = "Almost nobody" if first.few else "Nobody"
        notes.append(f"{who} was observed before {_age(first.gaps[0, 1], unit)}.")
    name = min(strata, key=lambda name: strata[name].last)
    if end > strata[name].last * (1 + OF_RANGE):
        whose = f" of stratum {name!r}" if name else ""
        notes.append(
            f"Follow-up{whose} ends at {_age(strata[name].last, unit)}. Later results rest on the "
            "model's shape alone."
        )
    return notes
