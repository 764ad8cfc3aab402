"""A digitiser's points as a curve that never rises."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, warn
from frailtyfit.data.columns import Columns

SLIP = 0.03  # how far a point may miss, as a share of an axis
LOST = 0.2  # when this share of the points miss, they are not one curve


class StepCurve(NamedTuple):
    """Survival is `levels[k]` from `times[k]` on, and 1 before the first. Times never fall."""

    times: Array
    levels: Array

    @property
    def end(self) -> float:
        return float(self.times[-1])

    def at(self, times: Array | float) -> Array:
        return np.append(1.0, self.levels)[np.searchsorted(self.times, times, "right")]


def read_points(source: Columns, time: str, survival: str) -> tuple[Array, Array]:
    """Every row's time and proportion surviving, moved on to the axes if it just misses them."""
    times, levels = source.numbers(time), source.numbers(survival)
    if not (times > 0).any():
        raise InputError(f"Column {source.name(time)!r} has no time above 0, so there is no curve.")
    source.refuse(times < -SLIP * times.max(), time, "is negative", "Check the axis's calibration.")
    if np.median(levels) > 1 + SLIP or levels.max() > 50:
        levels = levels / 100
    source.refuse(
        np.abs(levels - 0.5) > 0.5 + SLIP,
        survival,
        "is outside the range of survival",
        "Give proportions from 0 to 1, or percentages, and check the axis's calibration.",
    )
    return np.maximum(times, 0), np.clip(levels, 0, 1)


def falling_curve(times: Array, levels: Array, whose: str) -> StepCurve:
    """The nearest curve to the points on which time never falls and survival never rises.

    Points are put in order of distance along the curve, not of time. A step's two corners then keep
    their order, even if the upper one was read slightly later.
    """
    span = times.max()
    if not span > 0:
        raise InputError(f"The curve{whose} has no time above 0.")
    if np.ptp(levels) > SLIP and np.ptp(times) > 0 and np.corrcoef(times, levels)[0, 1] > 0.3:
        raise InputError(
            f"The curve{whose} rises. If it is the share who have had the event, give 1 minus it."
        )
    order = np.lexsort((times, times / span - levels))
    times, levels = times[order], levels[order]
    fitted_times = optimize.isotonic_regression(times).x
    fitted_levels = optimize.isotonic_regression(levels, increasing=False).x
    misses = np.hypot((times - fitted_times) / span, levels - fitted_levels)
    _judge(misses, times, levels, whose)

    # Nobody can leave at time 0, so a drop there comes just after it.
    earliest = min(span / 500, fitted_times[fitted_times > 0][0])
    return StepCurve(np.maximum(fitted_times, earliest), fitted_levels)


def _judge(misses: Array, times: Array, levels: Array, whose: str) -> None:
    worst, astray = misses.argmax(), misses > SLIP
    place = f"time {times[worst]:.4g} and survival {levels[worst]:.3g}"
    if astray.sum() > max(LOST * len(misses), 3):
        raise InputError(
            f"The points{whose} do not lie on one falling curve: {astray.sum()} of {len(misses)} "
            f"are far off it, as at {place}. If they are several curves, name the column that "
            "tells them apart with by=."
        )
    if astray.any():
        warn(
            DataWarning(
                f"The curve{whose} goes back up near {place}, by more than a slip of the hand. It "
                "was averaged with the neighbouring points. Correct or remove any stray point."
            )
        )
