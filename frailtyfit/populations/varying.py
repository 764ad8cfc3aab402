"""Effects that change with time: the `varying` argument, and the cumulative hazards under it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, number
from frailtyfit.hazards.flexible import Breslow

Varying: TypeAlias = Mapping[str, str | Sequence[float]]
MOST_STEPS = 20
CELLS = 8_000_000  # kinds of people x event times that are held at once


@dataclass(frozen=True)
class TimeCourse:
    """A function of time that some covariates are multiplied by: log t, or 1 after a `step`."""

    step: float | None = None

    @property
    def name(self) -> str:
        """What its design is called, and how its coefficients' names end."""
        return "log(t)" if self.step is None else f"t>{self.step:.12g}"

    def at(self, t: Array) -> Array:
        return np.log(t) if self.step is None else np.greater(t, self.step).astype(float)


LOG_TIME = TimeCourse()


def checked_varying(given: object) -> FrozenMap[str | tuple[float, ...]] | None:
    """The argument in its tidy form. Whether its keys are terms is for the formula to say."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(
            'varying says how each term\'s effect changes, as in {"age": "log"} or '
            f'{{"arm": [90, 180]}}; not {given!r}.'
        )
    return FrozenMap({term: _checked_course(term, x) for term, x in given.items()}) or None


def _checked_course(term: str, how: object) -> str | tuple[float, ...]:
    if isinstance(how, str):
        if how != "log":
            raise InputError(
                f'The effect of {term!r} can vary with "log", or step at a list of times such as '
                f"[90]; not {how!r}."
            )
        return how
    listed = np.ravel(np.asarray(how, dtype=object))
    times = tuple(number(f"A time at which {term!r} steps", t, 0, strict=True) for t in listed)
    if not 1 <= len(times) <= MOST_STEPS or (np.diff(times) <= 0).any() or np.inf in times:
        raise InputError(
            f"Give from 1 to {MOST_STEPS} finite, increasing times at which {term!r} steps, not "
            f"{list(times)}."
        )
    return times


def terms_by_course(varying: Varying | None) -> dict[TimeCourse, list[str]]:
    """The terms that follow each course: log time first, and then the steps in order."""
    found: dict[TimeCourse, list[str]] = {}
    for term, how in (varying or {}).items():
        for course in [LOG_TIME] if isinstance(how, str) else map(TimeCourse, how):
            found.setdefault(course, []).append(term)
    return {course: found[course] for course in sorted(found, key=lambda x: x.step or 0)}


def stepped_log_cumulative(
    xp: Namespace, plain: Callable[[Array], Value], steps: Sequence[tuple[float, Value]], t: Array
) -> Value:
    """The log cumulative hazard, when the log hazard rises by an amount after each of some times.

    Each period's part is taken as a share of the `plain` total, so that nothing overflows.
    """
    whole = plain(t)
    if not steps:
        return whole
    total = xp.where(xp.constant(whole) > -1e300, whole, 0.0)  # a cured group has no hazard
    shares = [xp.exp(plain(np.minimum(t, time)) - total) for time, _ in steps]
    weighted, level = shares[0], 0.0
    for (_, rise), before, after in zip(steps, shares, [*shares[1:], 1.0], strict=True):
        level = level + rise
        weighted = weighted + xp.exp(level) * (after - before)
    return whole + xp.log(xp.collapse(weighted))


def event_time_at(baseline: Breslow, t: Array) -> Array:
    """The time of the jump that a fitted Cox baseline spreads over each of `t`."""
    return baseline.times[np.searchsorted(baseline.times[:-1], t)]


def last_event_by(baseline: Breslow, time: float) -> float:
    """From when a step at `time` acts, as the first jump after it is spread back to here."""
    return float(baseline.times[baseline.times <= time].max(initial=1e-300))


class TiltedBreslow:
    """Fitted Cox baselines with each jump multiplied by its own time to a power.

    Args:
        row: Which of the baseline's rows each person has in each draw.
        power: Each one's coefficient of log time.
    """

    def __init__(self, baseline: Breslow, row: Array, power: Value) -> None:
        row, power = np.broadcast_arrays(row, power)
        kinds, kind = np.unique(row + 1j * power, return_inverse=True)
        self.baseline, self.kind = baseline, kind.reshape(row.shape)
        self.rows, self.powers = kinds.real.astype(int), kinds.imag
        self.size = max(CELLS // len(baseline.times), 1)
        self._kept: tuple[int, Breslow] | None = None

    def _of_kinds(self, first: int) -> Breslow:
        """A baseline with a row for each of the kinds from `first` that can be held at once."""
        if self._kept is None or self._kept[0] != first:
            own, times = slice(first, first + self.size), self.baseline.times
            ratios = np.exp(self.powers[own, None] * np.log(times))
            self._kept = first, Breslow(times, self.baseline.rates[self.rows[own]] * ratios)
        return self._kept[1]

    def log_cumulative(self, t: Array) -> Array:
        if len(self.rows) <= self.size:
            return self._of_kinds(0).log_cumulative(NUMPY, t, {"row": self.kind})
        kind, t = np.broadcast_arrays(self.kind, t)
        result = np.empty(kind.shape)
        for first in range(0, len(self.rows), self.size):
            here = (kind >= first) & (kind < first + self.size)
            some = self._of_kinds(first)
            result[here] = some.log_cumulative(NUMPY, t[here], {"row": kind[here] - first})
        return result
