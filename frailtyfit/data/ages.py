"""Age bands, written as numbers or as labels such as "65-69", "<1" and "110+"."""

import re
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.data.columns import Columns
from frailtyfit.data.spelling import is_blank, key, label

OLDEST = 130.0  # a larger number is not a person's age in years
LAST_TABULATED = 150  # a life table in years may be extrapolated as far as this

_AGE = r"(\d+(?:\.\d+)?)"
_UNITS = re.compile(r"\b(?:aged?|ages)\b|(?<![a-z])(?:years?|yrs?|y)(?![a-z])(?: old)?")
_OPEN = re.compile(
    rf"{_AGE} *(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|≥) *{_AGE}"
)
_RANGE = re.compile(rf"{_AGE} *(?:-|\N{{EN DASH}}|\N{{EM DASH}}|to) *{_AGE}")
_HALF_OPEN = re.compile(rf"\[ *{_AGE} *[,;] *(\d+(?:\.\d+)?|inf) *\)")
_UNDER = re.compile(rf"(?:<|under|less than) *{_AGE}")


def read_ages(source: Columns, column: Any) -> tuple[Array, Array]:
    """The age at which each row's band starts, and that at which it ends.

    The end is infinite for an open band, and NaN where the table does not give it.
    """
    bands = []
    if source.series(column).dtype.kind not in "fiu":
        codes, values = source.distinct(column)
        bands = [_band(label(value)) for value in values]
    if any(band is not None and not np.isnan(band[1]) for band in bands):
        source.refuse(
            np.array([band is None for band in bands] + [False])[codes],
            column,
            "is not an age",
            "Write ages like 65, 65-69 or 85+, and remove any rows of totals.",
        )
        starts, ends = np.array([*bands, (np.nan, np.nan)]).T
        # "0-1, 1-5" share their edges, while "0, 1-4, 5-9" count completed years.
        ranged = np.array([bool(_RANGE.search(label(value))) for value in values] + [False])
        if not np.isin(ends[ranged & (ends > starts)], starts).any():
            ends = np.where(ranged, ends + 1, ends)
        starts, ends = starts[codes], ends[codes]
    else:
        starts = source.numbers(column, allow_missing=True)
        ends = np.full(len(starts), np.nan)
    for name in source.table.columns:
        if key(name) == "openinterval":
            ends[source.events(name)] = np.inf
    source.refuse(starts < 0, column, "is negative", "Give the age at which each band starts.")
    source.refuse(ends <= starts, column, "ends before it starts", "Correct those ages.")
    return starts, ends


def _band(text: str) -> tuple[float, float] | None:
    if is_blank(text):
        return np.nan, np.nan
    text = _UNITS.sub("", text.lower()).strip()
    if re.fullmatch(_AGE, text):
        return float(text), np.nan
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2]), np.inf
    if match := _RANGE.fullmatch(text) or _HALF_OPEN.fullmatch(text):
        return float(match[1]), float(match[2])
    if match := _UNDER.fullmatch(text):
        return 0.0, float(match[1])
    return None


def regular_widths(ages: Array) -> Array:
    """The width of the band that each of some sorted, distinct ages starts, judged from the rest.

    Bands are all of one width, except that an abridged table may split the first five years.
    An age whose successor comes later than its width implies is followed by a gap.
    """
    steps = np.diff(ages)
    if not len(steps):
        return np.ones(1)
    later = steps[ages[:-1] >= 5]
    if ages[0] < 5 and (later.min() if len(later) else steps.max()) >= 4 and 5 in ages:
        usual = later.min() if len(later) else 5.0
        return np.where(ages < 5, np.append(steps, usual), usual)
    return np.full(len(ages), steps.min())
