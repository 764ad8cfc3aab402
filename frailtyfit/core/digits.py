"""How many digits a result deserves.

An estimate and its limits are rounded to one decimal place: that of the second significant digit
of the interval's width, or the units of an estimate under 1,000.
Without an interval, a result has three significant digits. Figures that a reader will add up,
such as a total and its gain, share a decimal place.
"""

import math
import re
from collections.abc import Sequence

ALONE = 3  # significant digits without an interval
NOISE = 1e-7  # a relative difference that comes from rounding or integration
MOST_DECIMALS, LARGEST = 6, 1e12  # past these a number has an exponent
LOPSIDED, MANY_FOLD = 3, 20  # an interval that is both is read on the log scale
_LONG_NUMBER = re.compile(r"(?<![\w.])\d+\.\d{9,}(?:e[+-]?\d+)?")


def short(value: float, digits: int = 4) -> str:
    """A number to at most so many significant digits, without an exponent at ordinary sizes."""
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    nearest = float(f"{value:.{digits}g}") + 0.0  # adding 0 turns -0 into 0
    return f"{value:,.0f}" if 10**digits <= abs(nearest) < LARGEST else f"{nearest:.{digits}g}"


def head_count(number: float) -> str:
    """A number of people or events, which weights can make fractional."""
    return f"{number:,.0f}" if number >= 1000 else short(number, 5)


def shortened(text: str) -> str:
    """The text with any number that was written to full precision cut to four digits."""
    return _LONG_NUMBER.sub(lambda found: f"{float(f'{float(found[0]):.4g}'):g}", text)


def _place(size: float, digits: int) -> int:
    """The decimals at which a number of this size has so many significant digits."""
    return digits - 1 - int(f"{size:.{digits - 1}e}".partition("e")[2])


def _written(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return short(value)
    nearest = round(value, decimals) + 0.0
    if decimals <= MOST_DECIMALS and abs(nearest) < LARGEST:
        return f"{nearest:,.{max(decimals, 0)}f}"
    return f"{nearest:.{max(decimals - _place(nearest, 1), 0)}e}" if nearest else "0"


def significant(value: float, digits: int = ALONE) -> str:
    """A result with no interval. One that is exactly a round number, such as 3, stays so."""
    if not math.isfinite(value) or value == 0:
        return short(value)
    decimals = _place(value, digits)
    if math.isclose(value, round(value, decimals), rel_tol=NOISE) and abs(value) < 10**digits:
        return short(value, digits)
    return _written(value, max(decimals, 0) if abs(value) < LARGEST else decimals)


def decimals_of(value: float, low: float, high: float) -> float:
    """The decimal places that an interval supports; infinite if it does not say."""
    finite = [x for x in (value, low, high) if math.isfinite(x)]
    width = max(finite, default=0) - min(finite, default=0)
    return (
        _place(width, 2) if _has_interval(value, low, high) and 0 < width < math.inf else math.inf
    )


def _has_interval(value: float, low: float, high: float) -> bool:
    return not any(map(math.isnan, (value, low, high))) and not math.isclose(
        low, high, rel_tol=NOISE
    )


def _own_place(value: float, low: float, high: float) -> float:
    """The decimals of an estimate that stands by itself; infinite if no one place suits it."""
    if not math.isfinite(value) or value == 0:
        return math.inf
    if not _has_interval(value, low, high):
        return max(_place(value, ALONE), 0)
    own = math.inf if _on_log_scale(value, low, high) else decimals_of(value, low, high)
    return max(own, 0) if abs(value) < 1000 else own


def shared_place(total: Sequence[float], change: Sequence[float]) -> float:
    """The decimals at which to write a total and its change, each an estimate with its limits.

    They are the change's own, or one fewer if that suits the total and leaves two digits.
    """
    place = _own_place(*change)
    if math.isinf(place) or not _has_interval(*change):
        return place
    fewest = max(_own_place(*total), _place(change[0], 2), min(place, 0))
    return place - 1 if place - 1 >= fewest else place


def _at_place(figures: Sequence[float], place: float) -> tuple[str, ...] | None:
    """The figures at a shared place, unless that is far from their own, or would hide them."""
    if not abs(place - _own_place(*figures)) <= 1 or place > MOST_DECIMALS:
        return None
    decimals = int(place)
    if round(figures[0], decimals) == 0:
        return None
    if not _has_interval(*figures):
        nearest = round(figures[0], min(decimals, _place(figures[0], ALONE)))
        exact = math.isclose(figures[0], nearest, rel_tol=NOISE)
        return (significant(figures[0]) if exact else _written(figures[0], decimals),)
    hidden = [round(x, decimals) == 0 != round(x, decimals + 1) for x in figures]
    pairs = zip(figures, hidden, strict=True)
    return tuple("0" if x == 0 else _written(x, decimals + more) for x, more in pairs)


def rounded(
    value: float,
    low: float = math.nan,
    high: float = math.nan,
    like: float = math.inf,
    place: float = math.inf,
) -> tuple[str, ...]:
    """An estimate and its two limits as text; or the estimate alone, if it has no interval.

    Args:
        like: The decimals of a figure beside it, which it takes if they are one fewer.
        place: The `shared_place` of a sum that it is part of. This comes before `like`.
    """
    figures = (float(value), float(low), float(high))
    if shared := _at_place(figures, place):
        return shared
    if not _has_interval(*figures):
        return (significant(figures[0]),)
    own = decimals_of(*figures)
    if math.isinf(own) or _on_log_scale(*figures):
        return tuple(
            _written(x, _place(x, 2)) if 0 < abs(x) < math.inf else short(x) for x in figures
        )
    decimals = int(like if like == own - 1 else own)
    if abs(value) < 1000:  # tens would save no digit, and would keep differences from adding up
        decimals = max(decimals, 0)
    # Whether a limit is 0 matters, so it is worth one more digit to show that it is not.
    decimals += any(round(x, decimals) == 0 != round(x, decimals + 1) for x in figures)
    return tuple("0" if x == 0 else _written(x, decimals) for x in figures)


def standard_error(error: float, value: float, low: float, high: float) -> str:
    """Two significant digits, or one if the second is finer than its estimate is written."""
    if not 0 < error < math.inf:
        return short(error)
    return _written(
        error, _place(error, 2 if _place(error, 2) <= decimals_of(value, low, high) else 1)
    )


def _on_log_scale(value: float, low: float, high: float) -> bool:
    """Whether an interval runs so far out on one side that no one decimal place suits it."""
    if low * high < 0 or not value:
        return False
    least, middle, most = sorted(map(abs, (low, value, high)))
    return most > MANY_FOLD * (least or middle) and most - middle > LOPSIDED * (middle - least)


def interval(
    value: float,
    low: float,
    high: float,
    *,
    suffix: str = "",
    level: float | None = None,
    like: float = math.inf,
    place: float = math.inf,
) -> str:
    """An estimate, a `suffix` such as its unit, and in brackets any interval and its `level`."""
    estimate, *ends = rounded(value, low, high, like, place)
    if not ends:
        return estimate + suffix
    name = "" if level is None else f"{100 * level:g}% interval "
    return f"{estimate}{suffix} ({name}{ends[0]} to {ends[1]})"


def p_value(p: float) -> str:
    """Two decimals, or three below 0.1."""
    if math.isnan(p):
        return "-"
    return "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"
