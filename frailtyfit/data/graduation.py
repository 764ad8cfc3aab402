"""From a life table's bands to a piecewise-constant hazard that reproduces it.

A constant hazard across five years of rising mortality gets either the survivors or the
person-years wrong. So a wide band is cut into single years whose hazard changes geometrically,
keeping the band's own probability or central rate and, where it is given, its ax.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, warn
from frailtyfit.data.ages import read_ages, regular_widths
from frailtyfit.data.columns import Columns

FEW = 0.01  # a share of survivors too small for the table's closing to matter
FULL_TABLE = 8  # with fewer bands than this, neighbours say little about the slope within one
WIDEST = 10.0  # a wider band is taken as meant to be constant
HIGH_INFANT_RATE = 0.01  # below this, the shape of the first year moves life expectancy < 0.005


@dataclass
class AgeBands:
    """Sorted, contiguous age bands, and the order that sorts a column given beside them."""

    ages: Array
    widths: Array  # the last is the width that a closed last band would have
    order: Array
    marked_open: bool

    @classmethod
    def read(cls, ages: object, widths: object) -> "AgeBands":
        if np.ndim(ages) != 1 or not np.size(ages):  # type: ignore[arg-type]
            raise InputError("ages must be a list of the ages at which the bands start.")
        source = Columns({"age": list(ages)})  # type: ignore[call-overload]
        starts, ends = read_ages(source, "age")
        source.refuse(np.isnan(starts), "age", "is missing", "Give each band's first age.")
        if widths is not None:
            lengths = _floats("widths", widths)
            if lengths.shape not in ((), starts.shape) or (lengths <= 0).any():
                raise InputError("widths must be one positive number, or one for each age.")
            ends = np.where(np.isinf(ends), ends, starts + lengths)
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], ends[order]
        steps = np.diff(starts)
        for age in starts[:-1][steps == 0]:
            raise InputError(f"Age {age:g} is listed twice, so bands overlap. Give one row an age.")
        implied = np.where(np.isnan(ends), starts + _implied_widths(starts), ends)
        for i in np.flatnonzero(~np.isclose(implied[:-1], starts[1:])):
            if implied[i] > starts[i + 1]:
                raise InputError(
                    f"The band at age {starts[i]:g} overlaps the one at age {starts[i + 1]:g}. "
                    "Each must end where the next starts."
                )
            raise InputError(
                f"There is a gap at age {implied[i]:g}, between the bands at ages {starts[i]:g} "
                f"and {starts[i + 1]:g}. Add the missing ages, or pass widths= for wider bands."
            )
        last = (ends - starts)[-1] if np.isfinite(ends[-1]) else steps[-1] if len(steps) else 1.0
        return cls(starts, np.append(steps, last), order, bool(np.isinf(ends[-1])))

    def column(self, name: str, values: object, high: float = math.inf) -> Array:
        """One number for each band, from 0 to `high`, or NaN."""
        found = _floats(name, values)
        if found.shape != self.order.shape:
            raise InputError(f"There are {len(self.order)} ages but {found.size} {name}.")
        found = found[self.order]
        for i in np.flatnonzero((found < 0) | (found > high) | np.isinf(found)):
            problem = f"above {high:g}" if found[i] > high else "negative or infinite"
            hint = ", and divide by the base if they are per 100 or 1,000" * int(found[i] > high)
            raise InputError(
                f"The {name} hold {found[i]:g} at age {self.ages[i]:g}, which is {problem}. "
                f"Correct it{hint}."
            )
        return found


def _floats(name: str, values: object) -> Array:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers.") from None


def _implied_widths(ages: Array) -> Array:
    """Each band reaches the next, unless an otherwise regular table seems to skip an age."""
    widths, steps = regular_widths(ages), np.diff(ages)
    skips = ~np.isclose(steps, widths[:-1])
    multiples = np.isclose(steps / widths[:-1], np.rint(steps / widths[:-1])) & (widths[:-1] <= 5)
    widening = skips.sum() > 1 and (np.diff(steps) >= 0).all()
    if widening or skips.sum() > len(steps) / 2 or not multiples[skips].all():
        widths[:-1] = steps
    return widths


def usable(ages: Array, cumulative: Array, name: str) -> int:
    """How many bands to keep, given each one's cumulative hazard: those before any is missing.

    The oldest ages of real tables are often empty, or hold zeros that would make life endless.
    """
    absent = np.isnan(cumulative)
    size = int(np.argmax(absent)) if absent.any() else len(ages)
    alive = np.exp(-np.append(0, np.cumsum(cumulative[:size])))
    if size < len(ages) and alive[size] > FEW:
        if not size or not absent[size:].all():
            raise InputError(
                f"The {name} have a gap at age {ages[size]:g}. Fill it in, or start the table "
                "at a later age."
            )
        warn(
            DataWarning(
                f"The {name} stop at age {ages[size]:g}, with {alive[size]:.0%} still alive. The "
                "last rate is carried on for ever, which overstates life expectancy."
            )
        )
    while size > 1 and cumulative[size - 1] == 0 and alive[size] <= FEW:
        size -= 1
    return size


def extrapolated_expectancy(ages: Array, rates: Array) -> float:
    """Remaining life at the last age, if the trend of the closed bands before it goes on."""
    middles = (ages[:-1] + ages[1:]) / 2
    recent = (middles >= min(ages[-1] - 10, middles[-2:][0])) & (rates > 0)
    if not recent.any():
        raise InputError(f"Nothing shows how long life lasts past age {ages[-1]:g}. " + CLOSE)
    x, y = middles[recent] - ages[-1], np.log(rates[recent])
    slope = float(np.clip(np.polyfit(x, y, 1)[0], 0, 0.15)) if len(x) > 1 else 0.0
    level = math.exp(np.mean(y - slope * x))
    if level > 500 * slope:
        return 1 / (level + slope)
    return float(math.exp(level / slope) * special.exp1(level / slope) / slope)


CLOSE = "Pass last_expectancy= with the remaining life expectancy at that age."


def graduate(
    ages: Array, rates: Array, ax: Array | None, central: bool
) -> tuple[list[float], list[float], Array]:
    """The finer ages, their hazards, and the band in which each lies.

    Args:
        rates: For each closed band, deaths over person-years if `central`, or else the
            cumulative hazard over the width. Then the open band's rate.
        ax: The mean time lived in each band by those who die in it, NaN where unknown.
    """
    widths, full = np.diff(ages), len(ages) >= FULL_TABLE
    fine_ages, fine_rates, owners = [], [], []
    for i, width in enumerate(widths):
        rate, lived = rates[i], math.nan if ax is None else ax[i]
        infant = ages[i] == 0 and width == 1 and rate > max(HIGH_INFANT_RATE, 2 * rates[i + 1])
        if lived >= width or lived == 0:
            raise InputError(f"ax at age {ages[i]:g} must be above 0 and below {width:g}.")
        if infant and full and math.isnan(lived):
            lived = min(0.05 + 2.8 * rate, 0.34)  # Coale and Demeny's rule, between the sexes
        if central and not math.isnan(lived):
            dying = width * rate / (1 + (width - lived) * rate)
            rate, lived = (-math.log1p(-dying) / width, lived) if dying < 1 else (rate, math.nan)
        pieces = 12 if infant else math.ceil(width - 1e-9)
        if rate == 0 or pieces == 1 or (math.isnan(lived) and (not full or width > WIDEST)):
            hazards = np.array([rate])
        elif math.isnan(lived):
            hazards = _with_slope(rate, _slope(ages, rates, i), width, pieces, central)
        else:
            hazards = _with_ax(rate, lived, width, pieces)
        fine_ages += (ages[i] + width * np.arange(len(hazards)) / len(hazards)).tolist()
        fine_rates += hazards.tolist()
        owners += [i] * len(hazards)
    return [*fine_ages, ages[-1]], [*fine_rates, rates[-1]], np.array([*owners, len(widths)])


def _slope(ages: Array, rates: Array, i: int) -> float:
    """The slope of log mortality across the closed neighbours of band i."""
    low, high = max(i - 1, 0), min(i + 1, len(ages) - 2)
    if rates[low] == 0 or rates[high] == 0:
        return 0.0
    distance = (ages[high] + ages[high + 1] - ages[low] - ages[low + 1]) / 2
    return float(np.clip(math.log(rates[high] / rates[low]) / distance, -1, 0.5))


def _shape(growth: float, pieces: int) -> Array:
    """Relative hazards with mean 1, which change by exp(growth) from one piece to the next."""
    return pieces * special.softmax(growth * np.arange(pieces))


def _person_years(hazards: Array, width: float) -> float:
    steps = hazards * width / len(hazards)
    return float(np.mean(np.exp(steps - np.cumsum(steps)) * special.exprel(-steps)) * width)


def _with_slope(rate: float, slope: float, width: float, pieces: int, central: bool) -> Array:
    from scipy.optimize import brentq

    # Steps are flat within, so they must climb a little faster to age people as the curve does.
    shape = _shape(slope * width * pieces / (pieces**2 - 1), pieces)
    if not central or slope == 0:
        return rate * shape

    def excess(mean: float) -> float:
        return -math.expm1(-mean * width) / _person_years(mean * shape, width) - rate

    # The central rate is an average of the pieces' hazards, which brackets it.
    low, high = rate / shape.max() * 0.99, rate / shape.min() * 1.01
    return brentq(excess, low, high, xtol=1e-300) * shape


def _with_ax(rate: float, lived: float, width: float, pieces: int) -> Array:
    from scipy.optimize import brentq

    target = width * math.exp(-rate * width) - lived * math.expm1(-rate * width)

    def excess(growth: float) -> float:
        return _person_years(rate * _shape(growth, pieces), width) - target

    if excess(-3) * excess(3) > 0:  # an ax too near an end of the band to be reached
        return rate * _shape(-3 if excess(3) > 0 else 3, pieces)
    return rate * _shape(brentq(excess, -3, 3), pieces)
