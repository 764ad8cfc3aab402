"""A table of people from the digitised curves of one or several arms."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd

from frailtyfit.core.errors import DataWarning, InputError, listing, number, unknown, warn, whole
from frailtyfit.core.types import Unchecked
from frailtyfit.data.columns import Columns
from frailtyfit.data.curves.agreement import CurveAgreement
from frailtyfit.data.curves.leavers import RiskTable, leavers
from frailtyfit.data.curves.points import falling_curve, read_points
from frailtyfit.data.spelling import label, read_number

# One number, or numbers by time or by arm.
Reported: TypeAlias = Annotated[int | Mapping[Any, Any] | pd.Series, Unchecked]
MOST_PEOPLE = 10_000_000


def _risk_table(given: Any, whose: str) -> RiskTable:
    """The numbers at risk by time. One number is that at time 0."""
    pairs = given.items() if isinstance(given, Mapping | pd.Series) else [(0, given)]
    rows = []
    for time, count in pairs:
        if isinstance(count, Mapping | pd.Series):
            raise InputError(
                "at_risk= has several arms' numbers. Name the column of arms with by=."
            )
        spelt = read_number(time, ".") if isinstance(time, str) else None
        at = number(f"A time in at_risk={whose}", time if spelt is None else spelt, 0)
        rows.append((at, whole(f"The number at risk{whose} at time {at:g}", count, 0, MOST_PEOPLE)))
    rows.sort()
    if not rows or rows[0][0] > 0 or not rows[0][1]:
        raise InputError(
            f"at_risk={whose} needs the number of people at time 0. If the curve begins later, "
            "subtract that time from all the times."
        )
    for (before, more), (time, fewer) in itertools.pairwise(rows):
        if time == before:
            raise InputError(f"at_risk={whose} has time {time:g} twice. Give it once.")
        if fewer > more:
            raise InputError(
                f"The number at risk{whose} rises from {more} at time {before:g} to {fewer} at "
                f"time {time:g}. Correct it. A curve with late entry cannot be rebuilt."
            )
    return RiskTable(*map(np.array, zip(*rows, strict=True)))


def _by_arm(name: str, given: Any, by: str, arms: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"With by=, give {name}= under each arm's name: {listing(arms)}.")
    found = {label(arm): value for arm, value in given.items()}
    for arm in [arm for arm in found if arm not in arms]:
        problem = unknown(f"arm in column {by!r} called", arm, arms)
        raise InputError(f"With by=, give {name}= under each arm's name. {problem}")
    return found


def rebuilt_people(
    source: Columns, time: str, survival: str, at_risk: Any, events: Any, by: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each person, and a row for each curve that says how well they redraw it."""
    times, levels = read_points(source, time, survival)
    codes, arms = np.zeros(len(times), int), tuple[str, ...](["all"])
    tables, totals = {"all": at_risk}, {"all": events}
    if by is not None:
        by, (codes, arms) = source.name(by), source.labels(by)
        if by in ("time", "event"):
            raise InputError(f"The rebuilt cohort has its own column {by!r}. Rename that of arms.")
        tables = _by_arm("at_risk", at_risk, by, arms)
        totals = {} if events is None else _by_arm("events", events, by, arms)
        if absent := [arm for arm in arms if arm not in tables]:
            raise InputError(
                f"at_risk= has no numbers for {listing(absent)} of column {by!r}. Add them, or "
                "choose arms with where=."
            )

    people, figures = [], {}
    for code, arm in enumerate(arms):
        rows, whose = np.flatnonzero(codes == code), "" if by is None else f" of {by} {arm!r}"
        table, total = _risk_table(tables[arm], whose), totals.get(arm)
        if total is not None:
            total = whole(f"The total of events{whose}", total, 0, table.counts[0])
        curve = falling_curve(times[rows], levels[rows], whose)
        found = leavers(curve, table, total)
        agreement = CurveAgreement(found, curve, table, total, whose)
        for concern in list(agreement.concerns()):
            warn(DataWarning(concern))
        figures[arm] = agreement.figures()
        event = np.repeat([1, 0], [len(found.events), len(found.censorings)])
        own = pd.DataFrame({"time": np.concatenate(found), "event": event})
        if by is not None:
            own[by] = source.values(by).array.take(np.full(len(own), rows[0]))
        people.append(own.sort_values("time", kind="stable"))
    everyone = pd.concat(people, ignore_index=True)
    if not everyone["event"].any():
        raise InputError(
            f"Column {source.name(survival)!r} never falls far enough for one event among those at "
            "risk. Check that it is survival, and check at_risk=."
        )
    return everyone, pd.DataFrame.from_dict(figures, orient="index").rename_axis(by)
