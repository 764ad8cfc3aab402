"""Whether the data cover the ages that a forecast or a prediction is about."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, listing

# A stretch with nobody in it is passed over if it is short beside both of these.
OF_RANGE, OF_TYPICAL = 0.02, 0.05  # all the ages observed; the wait for a typical event


@dataclass(frozen=True)
class ObservedAges:
    """The ages at which anybody was under observation.

    Attributes:
        gaps: The ends of each stretch with nobody, in order. The first runs from 0 to first entry.
        last: The end of follow-up.
        slack: The longest stretch that does not matter.
    """

    gaps: Array
    last: float
    slack: float

    @classmethod
    def of(cls, begin: Array, end: Array, event: Array) -> Self:
        """From each row's time under observation, and whether that ended in an event."""
        if not begin.any():
            return cls(np.zeros((1, 2)), float(end.max()), 0.0)
        order = np.argsort(begin)
        opens, reached = begin[order], np.maximum.accumulate(end[order])
        edges = np.column_stack([np.append(0.0, reached[:-1]), opens])
        empty = edges[:, 1] > edges[:, 0]
        empty[0] = True
        typical = float(np.median(end[event] if event.any() else end))
        slack = min(OF_RANGE * (reached[-1] - opens[0]), OF_TYPICAL * (typical - opens[0]))
        return cls(edges[empty], float(reached[-1]), slack)

    def missed(self, start: float, end: float) -> tuple[float, float] | None:
        """The gap that takes up most of the time from `start` to `end`, if it matters."""
        lengths = np.minimum(self.gaps[:, 1], end) - np.maximum(self.gaps[:, 0], start)
        low, high = self.gaps[lengths.argmax()]
        inside = low <= start < high - self.slack  # which matters even for a single instant
        matters = inside or lengths.max() > min(self.slack, (end - start) / 2)
        return (float(low), float(high)) if matters else None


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
    who = f"Nobody in stratum {worst!r}" if worst else "Nobody"
    when = f"between {_age(low, None)} and" if low else "before"
    others = f" There are such ages in {listing(found, 5)} too." if found else ""
    stop = f", or stop at {_age(low, None)}" if low > starts[worst] else ""
    message = (
        f"{who} was observed {when} {_age(high, unit)}, so the data say nothing of that time, on "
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
        notes.append(f"Nobody was observed before {_age(first.gaps[0, 1], unit)}.")
    name = min(strata, key=lambda name: strata[name].last)
    if end > strata[name].last * (1 + OF_RANGE):
        whose = f" of stratum {name!r}" if name else ""
        notes.append(
            f"Follow-up{whose} ends at {_age(strata[name].last, unit)}. Later results rest on the "
            "model's shape alone."
        )
    return notes
