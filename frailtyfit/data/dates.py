"""Dates and durations, turned into numbers on one clock."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.data.columns import FILL_IN, Columns
from frailtyfit.data.spelling import is_blank, label

DAY = 86_400.0
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
SERIALS = (25_569, 32_874, 55_000)  # a spreadsheet's numbers for 1970, 1990 and 2050
DAY_FIRST = "Pass day_first=True for day/month/year, or day_first=False for month/day/year."
_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIGURES = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:(?:T|,? +)(\d.*))?")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(\d{1,2})(?:st|nd|rd|th|\.)?"
_REST = r"(\d{4}|\d\d)(?:(?::|,? +)(\d.*))?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY_MONTH = re.compile(rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH}[-/, ]*{_REST}", re.IGNORECASE)
_MONTH_DAY = re.compile(rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}[-/, ]+{_REST}", re.IGNORECASE)
_COMPACT = re.compile(r"((?:1[89]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")


def unit_name(time_unit: str | None) -> str | None:
    """The full, plural name of a time unit."""
    if time_unit is None:
        return None
    name = str(time_unit).strip().lower().removesuffix("s") + "s"
    if name not in SECONDS:
        raise unknown("time_unit", time_unit, SECONDS)
    return name


def per_year(time_unit: str | None) -> float:
    """How many units of a clock make a year. With no stated unit, it is in years."""
    return SECONDS["years"] / SECONDS[unit_name(time_unit) or "years"]


def read_times(
    source: Columns,
    columns: Mapping[str, Any],
    *,
    origin: Any = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
) -> dict[str, Array]:
    """Each role's column as time since `origin` (NaN where missing).

    `origin` is a column, one date or one number. Dates with no origin count from the "entry"
    column, which is then left out of the result.
    """
    unit = unit_name(time_unit)
    columns = dict(columns)
    if origin is not None:
        if isinstance(origin, str) and not _parts(origin):
            columns["origin"] = source.name(origin)
        else:
            source = source.keep(np.arange(len(source.table)))
            source.table = source.table.assign(**{"origin=": origin})
            columns["origin"] = "origin="
    kinds = {role: _kind(source.series(column)) for role, column in columns.items()}
    dated = [role for role in columns if kinds[role] == "date"]
    timed = dated + [role for role in columns if kinds[role] == "duration"]
    if timed and unit is None:
        raise InputError(
            f"Column {columns[timed[0]]!r} holds {kinds[timed[0]]}s. Say which unit the results "
            'should use, with time_unit="days", "weeks", "months" or "years".'
        )
    per_unit = SECONDS[unit or "seconds"]
    if not dated:
        times = {
            role: pd.to_timedelta(source.series(column)).dt.total_seconds().to_numpy() / per_unit
            if kinds[role] == "duration"
            else source.numbers(column, allow_missing=True, infinite=role == "upper")
            for role, column in columns.items()
        }
        if "origin" in times:
            zero = times.pop("origin")
            times = {role: values - zero for role, values in times.items()}
        elif "entry" in times and len(times["entry"]) and times["entry"][0] > SERIALS[0]:
            _refuse_serials(times["entry"], columns["entry"])
        return times
    if origin is None and "entry" not in columns:
        raise InputError(
            f"Column {columns[dated[0]]!r} holds dates, so time needs a starting point. Pass "
            "entry= with the date each person's follow-up began, or origin= with the column "
            "(or the one date) at which the clock reads zero."
        )
    seconds = read_dates(source, columns, day_first)
    zero = seconds.pop("entry" if origin is None else "origin")
    return {role: (values - zero) / per_unit for role, values in seconds.items()}


def _refuse_serials(entry: Array, column: Any) -> None:
    """A spreadsheet's date numbers, taken as ages at entry, would put everyone past 90 years."""
    low, typical, high = SERIALS
    if low < np.nanmin(entry) and typical < np.nanmedian(entry) and np.nanmax(entry) < high:
        raise InputError(
            f"Column {column!r} looks like a spreadsheet's serial numbers for dates, such as "
            f"{entry[0]:g}. Format the cells as dates and save again, or pass origin={column!r} "
            "to count days from it. If these really are times since zero, pass origin=0."
        )


def read_dates(
    source: Columns,
    columns: Mapping[str, Any],
    day_first: bool | None = None,
    unclear: str = DAY_FIRST,
) -> dict[str, Array]:
    """Seconds since 1970 in each role's column. All share one order of day and month.

    Args:
        unclear: The remedy to give for dates that could be in either order.
    """
    if day_first not in (None, True, False):
        raise InputError(f"day_first must be True or False, not {day_first!r}.")
    found, spelt = {}, {}
    for role, column in columns.items():
        series = source.series(column)
        if series.dtype.kind == "M":
            stamps = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
            found[role] = (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        else:
            spelt[role] = source.distinct(column)
    orders = (True, False) if day_first is None else (day_first,)
    readings = [
        {
            role: np.array([_seconds(value, order) for value in values] + [np.nan])[codes]
            for role, (codes, values) in spelt.items()
        }
        for order in orders
    ]
    failures = [sum(np.isinf(values).sum() for values in one.values()) for one in readings]
    best = readings[int(np.argmin(failures))]
    for role, values in best.items():
        source.refuse(
            np.isinf(values),
            columns[role],
            "is not a date that can be read",
            "Write dates with four-digit years and in one order, best as 2021-03-31, and check "
            "day_first= if you gave it. If one time column holds dates, all must.",
        )
    if not any(failures):
        for role, values in best.items():
            source.refuse(
                np.abs(values - readings[-1][role]) > 0,
                columns[role],
                "could have the day or the month first",
                unclear,
            )
    return found | best


def calendar_years(source: Columns, column: Any) -> Array:
    """A column of years or dates as years with their fraction: 2 July 1995 is about 1995.5."""
    if _kind(source.series(column)) != "date":
        return source.numbers(column)
    source.refuse(source.missing(column), column, "has missing values", FILL_IN)
    remedy = "Write the dates as 2021-03-31, or give the year."
    seconds = read_dates(source, {"date": column}, unclear=remedy)["date"]
    year = seconds.astype("datetime64[s]").astype("datetime64[Y]")
    opens, closes = (x.astype("datetime64[s]").astype(float) for x in (year, year + 1))
    return _EPOCH.year + year.astype(float) + (seconds - opens) / (closes - opens)


def _kind(series: pd.Series) -> str:
    """Whether a column holds a "date", a "duration" or a "number" in most rows."""
    kind = series.dtype.kind
    if kind in "mM":
        return "date" if kind == "M" else "duration"
    if kind in "fiu":
        # 20210331 is a date: taken as a number, it would give a fit that is silently wrong.
        first = series.to_numpy()[:1].tolist()
        if first and not pd.isna(first[0]) and first[0] < 18_000_000:
            return "number"
    values = [value for value in series.dropna().iloc[:200].tolist() if not is_blank(str(value))]
    if values and all(isinstance(value, datetime.timedelta) for value in values):
        return "duration"
    dates = sum(isinstance(value, datetime.date) or bool(_parts(label(value))) for value in values)
    needed = len(values) if kind in "fiu" else len(values) / 2
    return "date" if values and dates >= needed else "number"


def _parts(text: str, day_first: bool = True) -> tuple[str, int, int, str | None] | None:
    """The year as written, the month, the day and any time of day."""
    text = text.strip()
    if match := _FIGURES.fullmatch(text):
        first, _, second, third, clock = match.groups()
        if len(first) == 4:
            return first, int(second), int(third), clock
        day, month = (first, second) if day_first else (second, first)
        return third, int(month), int(day), clock
    if match := _DAY_MONTH.fullmatch(text):
        return match[3], _MONTHS.index(match[2].lower()) + 1, int(match[1]), match[4]
    if match := _MONTH_DAY.fullmatch(text):
        return match[3], _MONTHS.index(match[1].lower()) + 1, int(match[2]), match[4]
    if match := _COMPACT.fullmatch(text):
        return match[1], int(match[2]), int(match[3]), None
    return None


def _seconds(value: Any, day_first: bool) -> float:
    """Seconds since 1970: NaN if blank, and infinite if it is no date."""
    if not isinstance(value, datetime.date):
        text = label(value)
        if is_blank(text):
            return np.nan
        parts = _parts(text, day_first)
        if parts is None or len(parts[0]) != 4:  # a two-digit year could be in either century
            return np.inf
        try:
            value = datetime.datetime(int(parts[0]), parts[1], parts[2])
            if parts[3]:
                value = datetime.datetime.combine(value, _time_of_day(parts[3]))
        except ValueError:
            return np.inf
    if not isinstance(value, datetime.datetime):
        value = datetime.datetime.combine(value, datetime.time())
    return value.timestamp() if value.tzinfo else (value - _EPOCH).total_seconds()


def _time_of_day(text: str) -> datetime.time:
    try:
        return datetime.time.fromisoformat(text)
    except ValueError:
        return pd.Timestamp(f"2000-01-01 {text}").timetz()
