"""Build a table from the best of a file's columns, and compare it with the others."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, listing, warn
from frailtyfit.data.ages import OLDEST
from frailtyfit.data.graduation import FULL_TABLE
from frailtyfit.data.published.cells import rounding_unit
from frailtyfit.data.published.schedule import NOT_ALL_DEATHS, TableRecipe

# Gaps in life expectancy, in years, beyond those that rounding explains.
AGREES = 0.06  # publishers' conventions differ by this much, so no other column is tried
WORRIES = 0.25


class Built(Protocol):
    """What the checks need of a `LifeTable`."""

    @property
    def open_ended(self) -> bool: ...

    def survival(self, t: Array) -> Array: ...

    def life_expectancy(self, age: Array) -> Array: ...


T = TypeVar("T", bound=Built)


class Gap(NamedTuple):
    """Where our life expectancy is furthest from the file's."""

    size: float = 0.0
    age: float = math.nan
    ours: float = math.nan
    printed: float = math.nan


def best_table(ways: Iterator[Callable[[], TableRecipe]], build: Callable[[TableRecipe], T]) -> T:
    """The table from the first way, unless another agrees far better with the file."""
    schedule = next(ways)()
    table, cautions = _quietly(build, schedule)
    gap, coarse = _gap(table, schedule), _is_coarse(schedule)
    for way in ways if gap.size > AGREES or coarse else ():
        with contextlib.suppress(InputError):
            other = way()
            built, said = _quietly(build, other)
            other_gap = _gap(built, other)
            exacter = coarse and not _is_coarse(other) and other_gap.size <= gap.size
            # A wide gap that rounding cannot explain is a fault, which the user should hear of.
            if exacter or (other_gap.size < gap.size / 2 and gap.size < WORRIES):
                schedule, table, cautions, gap, coarse = other, built, said, other_gap, False
    if repeated := schedule.table.repeated_cause:
        warn(
            DataWarning(
                f"There are several rows for the cause {repeated}, so only the total of all causes "
                "was read. Remove the extra rows to have the causes too."
            )
        )
    if schedule.table.is_partial:
        warn(
            DataWarning(
                f"The causes are only {listing(schedule.table.causes, 3)}, with no total. "
                f"{NOT_ALL_DEATHS} Include the rows for all causes."
            )
        )
    else:
        _refuse_endless(table, schedule)
    _doubt_sudden_end(table, schedule)
    for caution in cautions:
        warn(caution)
    if gap.size > WORRIES:
        warn(
            DataWarning(
                f"Life expectancy at age {gap.age:g} is {gap.ours:.2f} from the column "
                f"{schedule.column!r}, but the file prints {gap.printed:.2f}. That column may be "
                "rounded, mistyped or misread. Name another by its role with columns=."
            )
        )
    elif coarse:
        warn(
            DataWarning(
                f"The column {schedule.column!r} is so rounded that it has no deaths at many ages. "
                "Use a copy of the table with more decimals."
            )
        )
    return table


def _quietly(build: Callable[[TableRecipe], T], schedule: TableRecipe) -> tuple[T, list[Warning]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = build(schedule)
    return table, [x.message for x in caught or () if isinstance(x.message, Warning)]


def _is_coarse(schedule: TableRecipe) -> bool:
    """Whether rounding has wiped out the rates of the young."""
    values = schedule.table.values
    if schedule.measure not in ("probability", "rate") or len(values) < 2 * FULL_TABLE:
        return False
    return rounding_unit(values) >= 1e-3 and bool((values[: len(values) // 2] == 0).sum() > 3)


def _gap(table: Built, schedule: TableRecipe) -> Gap:
    if "expectancy" not in schedule.others or not table.open_ended:
        return Gap()
    ages, printed = schedule.table.ages, schedule.others["expectancy"]
    compared = np.isfinite(printed) & (table.survival(ages) > 0.2)
    if not compared.any():
        return Gap()
    ages, ours = ages[compared], table.life_expectancy(ages[compared])
    gaps = np.abs(ours - printed[compared]) - rounding_unit(printed) / 2
    i = int(np.argmax(gaps))
    i = 0 if gaps[0] > WORRIES else i
    return Gap(float(gaps[i]), float(ages[i]), float(ours[i]), float(printed[compared][i]))


def _refuse_endless(table: Built, schedule: TableRecipe) -> None:
    """People do not live for centuries, except in a table of one cause alone."""
    ages = schedule.table.ages
    if not table.open_ended or len(ages) < FULL_TABLE or ages[-1] > OLDEST:
        return
    life = float(ages[0] + table.life_expectancy(ages[:1])[0])
    if life <= (OLDEST if ages[-1] >= 80 else 4 * OLDEST):
        return
    opening = f"By the column {schedule.column!r}, people live to {life:,.0f} on average."
    if schedule.per != 1 and not schedule.table.causes and ages[-1] >= 60:
        raise InputError(f"{opening} Check that it is per {schedule.per:,.0f}, and correct per=.")
    warn(DataWarning(f"{opening} It may lack some causes of death, or the older ages."))


def _doubt_sudden_end(table: Built, schedule: TableRecipe) -> None:
    """A table does not run on for decades after everyone has died."""
    ages = schedule.table.ages
    if not table.open_ended or len(ages) < FULL_TABLE or not 60 <= ages[-1] <= OLDEST:
        return
    middle = min((ages[0] + ages[-1]) / 2, 70)
    if middle > ages[0] and table.survival(np.array([middle]))[0] < 1e-6:
        warn(
            DataWarning(
                f"By the column {schedule.column!r}, nobody lives to {middle:.0f}, though the "
                f"table goes on to {ages[-1]:g}. Check what the column holds, and whether it needs "
                "per=."
            )
        )
