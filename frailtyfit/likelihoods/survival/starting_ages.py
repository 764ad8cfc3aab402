"""Reading where each person stands in a known background: their age, group and calendar year."""

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.ages import LAST_TABULATED
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.dates import calendar_years
from frailtyfit.data.life_table import LifeTable
from frailtyfit.data.spelling import as_known
from frailtyfit.populations.background import (
    YEARS,
    StartingAges,
    background_columns,
    first_table,
    hazards_in,
)
from frailtyfit.populations.structure import Grouped, age_scale

ADULT, MIDDLE_AGE, VERY_OLD = 18, 50, 100  # in years
NEWBORN = (
    "The life table is read as if time were age, but these people are followed from near time 0. "
    "Unless they are newborn, name the column of ages in background_age."
)


def _ages(columns: Columns, column: str, scale: float, time_unit: str | None) -> Array:
    ages = columns.numbers(column)
    columns.refuse(ages < 0, column, "is negative", "Give ages from birth.")
    if scale != 1:
        remedy = f"Give ages in years, as the life table does, although time is in {time_unit}."
        columns.refuse(ages > LAST_TABULATED, column, f"is above {LAST_TABULATED}", remedy)
    return ages * scale


def _groups(columns: Columns, column: str, background: Mapping[str, Any]) -> Array:
    codes, labels = columns.labels(column)
    places = {name: place for place, name in enumerate(background)}
    group = np.array([places.get(name, -1) for name in as_known(labels, places)], dtype=int)[codes]
    lacking = [labels[code] for code in np.unique(codes[group < 0])]
    remedy = (
        f"The background is for {listing(background)}, and not for {listing(lacking)}. Use the "
        "column's own values as its keys."
    )
    columns.refuse(group < 0, column, "has a value with no background", remedy)
    return group


def _years(columns: Columns, column: str) -> Array:
    years = calendar_years(columns, column)
    remedy = "Give the year at time 0, such as 1995.5, or its date."
    outside = ~((years >= YEARS[0]) & (years <= YEARS[1]))
    columns.refuse(outside, column, "is not a calendar year", remedy)
    return years


def _by_group(model: Grouped, people: StartingAges | None) -> Iterator[tuple[Any, Any]]:
    """The background of each group that has somebody in it, with an index of its rows."""
    if people is None or people.group is None:
        yield model.background, ...
        return
    parts = list(model.background.values())
    yield from ((parts[group], people.group == group) for group in np.unique(people.group))


def background_ages(
    model: Grouped, table: object, first_time: float, time_unit: str | None = None
) -> StartingAges | None:
    """Where each row starts in the background, having checked that its tables cover their ages."""
    people, scale = None, age_scale(model, time_unit)
    if background_columns(model):
        columns, age = Columns(table), model.background_age
        by, year = model.background_by, model.background_year
        people = StartingAges(
            np.zeros(len(columns.table)) if age is None else _ages(columns, age, scale, time_unit),
            None if by is None else _groups(columns, by, model.background),
            None if year is None else _years(columns, year),
        )
    for part, rows in _by_group(model, people):
        youngest = (first_time + (0 if people is None else people.values[rows].min())) / scale
        first = max((x.ages[0] for x in hazards_in(part) if isinstance(x, LifeTable)), default=0)
        if youngest < first - 1e-9:
            raise InputError(
                f"The background table starts at age {first:g}, but people are followed from age "
                f"{youngest:g}. If time is not age, name the column of ages in background_age."
            )
    return people


def before_first_table(
    model: Grouped, people: StartingAges | None, begin: Array | float, time_unit: str | None
) -> Array:
    """Which rows, followed from the times `begin`, start in a year that has no table yet."""
    if people is None or people.year is None:
        return np.zeros(1, dtype=bool)
    years = people.year + begin / age_scale(model, time_unit)
    early = np.zeros(len(years), dtype=bool)
    for tables, rows in _by_group(model, people):
        early[rows] = years[rows] < int(next(iter(tables))) - 0.01  # a year is not 365.25 days
    return early


def refuse_early_years(
    model: Grouped,
    table: object,
    people: StartingAges | None,
    begin: Array | float,
    time_unit: str | None,
) -> None:
    """Refuse follow-up from before the first calendar year of the background."""
    if (early := before_first_table(model, people, begin, time_unit)).any():
        remedy = (
            "Add tables for the earlier years, or list the first under an earlier year too. The "
            "column is the year at time 0, which is the year of birth if time is age."
        )
        problem = "puts follow-up before the background's first year"
        Columns(table).refuse(early, model.background_year, problem, remedy)


def _has_human_ages(model: Grouped) -> bool:
    table = first_table(model.background)
    return table is not None and MIDDLE_AGE <= table.ages[-1] <= LAST_TABULATED


def age_counted_twice(
    model: Grouped, people: StartingAges | None, seen: Array | float, time_unit: str | None
) -> Iterator[str]:
    """Question a column of ages where the times at which people are first `seen` are ages too."""
    if people is None or model.background_age is None or not _has_human_ages(model):
        return
    year = age_scale(model, time_unit)
    ages, times = people.values / year, np.divide(seen, year)
    alike, attained = np.median(np.abs(ages - times)) < 1, np.median(ages + times)
    if np.median(times) >= ADULT and (alike or attained >= VERY_OLD):
        yield (
            f"{model.background_age!r} is read as the age at time 0, so these people are typically "
            f"{attained:.0f} years old when they start. If time is age already, leave out "
            "background_age."
        )


def misread_clock(model: Grouped, cohort: Cohort, people: StartingAges | None) -> Iterator[str]:
    """Question a life table that seems to be read at the wrong ages, or in the wrong years."""
    if not _has_human_ages(model):
        return
    seen = cohort.lower if cohort.kind == "exposures" else cohort._opens
    yield from age_counted_twice(model, people, seen, cohort.time_unit)
    if model.background_age is not None:
        return
    year = age_scale(model, cohort.time_unit)
    if cohort.kind != "exposures" and cohort.lower.max() < MIDDLE_AGE * year:
        first_seen = seen[cohort._entrants()[0]]
        if np.median(first_seen) < year:
            yield NEWBORN
    if people is not None and people.year is not None and np.median(seen) >= ADULT * year:
        last = (people.year + cohort.lower / year).max()
        if last > datetime.date.today().year + 1:
            yield (
                f"{model.background_year!r} is read as the year at time 0, which puts follow-up as "
                f"late as {last:.0f}. If time is age, background_year is the year of birth."
            )
