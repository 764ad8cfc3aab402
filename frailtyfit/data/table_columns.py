"""A life table's usual columns, checked and turned into a rate for each band of age."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, number, warn
from frailtyfit.core.types import Numbers
from frailtyfit.data.graduation import CLOSE, FEW, AgeBands, extrapolated_expectancy, usable


def pooled_rates(
    bands: AgeBands,
    deaths: Array,
    exposures: Array,
    parts: dict[str, Array],
    open_age: float | None,
) -> Array:
    """Deaths per person-year, with the oldest ages pooled. `parts` are pooled too, in place."""
    rates = deaths / np.where(exposures > 0, exposures, np.nan)
    if open_age is None:
        size = usable(bands.ages, rates * bands.widths, "deaths and exposures")
    elif number("open_age", open_age) in bands.ages:
        size = int(np.searchsorted(bands.ages, open_age)) + 1
        for age in bands.ages[: size - 1][np.isnan(rates[: size - 1])]:
            raise InputError(f"There is no exposure at age {age:g}. Pass a lower open_age=.")
    else:
        raise InputError(f"open_age={open_age:g} is not an age at which a band starts.")
    pooled = (np.arange(len(rates)) >= size - 1) & ~np.isnan(deaths + exposures)
    if not exposures[pooled].sum() or not deaths[pooled].sum():
        raise InputError(
            f"There are no deaths, or no exposure, from age {bands.ages[size - 1]:g} on. "
            "Pass a lower open_age= to pool the last ages."
        )
    rates[size - 1] = deaths[pooled].sum() / exposures[pooled].sum()
    for part in parts.values():
        part[size - 1] = part[pooled].sum()
    return rates[:size]


def dying_from_survivors(bands: AgeBands, alive: Array) -> Array:
    """The probability of dying in each band, which is 1 in the last."""
    for i in np.flatnonzero(np.isnan(alive)):
        raise InputError(f"The survivors have a gap at age {bands.ages[i]:g}. Fill it in.")
    for i in np.flatnonzero(np.diff(alive) > 0):
        raise InputError(
            f"Survivors rise from {alive[i]:g} at age {bands.ages[i]:g} to {alive[i + 1]:g} "
            f"at age {bands.ages[i + 1]:g}. Correct it: they can only fall."
        )
    if not alive[0]:
        raise InputError(f"There are no survivors at the first age, {bands.ages[0]:g}.")
    return np.divide(-np.diff(alive, append=0), alive, np.ones_like(alive), where=alive > 0)


def rates_from_dying(
    bands: AgeBands, dying: Array, expectancy: float | None, ax: Numbers | None
) -> Array:
    """Each band's mean hazard, up to the one that nobody outlives, which becomes the open band."""
    ends = np.flatnonzero(dying >= 1 - 1e-12)
    size = ends[0] + 1 if len(ends) else len(dying)
    with np.errstate(divide="ignore"):
        cumulative = -np.log1p(-dying[:size])
    size = usable(bands.ages[:size], cumulative, "probabilities")
    rates, last = cumulative[:size] / bands.widths[:size], size - 1
    alive, whole = math.exp(-cumulative[:last].sum()), size == len(dying)
    if last in ends and alive > FEW and (dying[size:] < 1).any():
        raise InputError(
            f"The probability is 1 at age {bands.ages[last]:g}, yet the table goes on. "
            "Correct it, or end the table there."
        )
    if expectancy is not None and whole:
        rates[last] = 1 / number("last_expectancy", expectancy, 0, strict=True)
    elif last in ends:
        lived = math.nan if ax is None else bands.column("ax", ax)[last]
        if not lived > 0 and not whole:
            lived = bands.widths[last] / 2  # all die within a closed band
        elif not lived > 0:
            if not last:
                raise InputError(f"The table has only the age {bands.ages[0]:g}. {CLOSE}")
            lived = extrapolated_expectancy(bands.ages, rates[:last])
            if alive > FEW:
                warn(
                    DataWarning(
                        f"{alive:.0%} reach the open age {bands.ages[last]:g}, and their "
                        f"remaining life was extrapolated as {lived:.3g}. {CLOSE}"
                    )
                )
        rates[last] = 1 / lived
    elif whole and last and alive * (1 - dying[last]) > 10 * FEW:
        warn(
            DataWarning(
                f"The table ends with {alive * (1 - dying[last]):.0%} alive, and the rate at "
                f"age {bands.ages[last]:g} is carried on for ever. {CLOSE}"
            )
        )
    return rates


def rates_by_cause(
    ages: Sequence[float],
    hazards: Sequence[float],
    owners: Sequence[int] | Array,
    parts: dict[str, Array],
) -> dict[str, list[float]]:
    """Share each piece of the hazard among the causes, as in the band that owns it."""
    total = np.sum([*parts.values()], axis=0)[owners]
    for i in np.flatnonzero(~(total > 0) & (np.array(hazards) > 0)).tolist():
        raise InputError(f"No cause accounts for the deaths at age {ages[i]:g}.")
    scale = np.divide(hazards, total, np.zeros(len(total)), where=total > 0)
    return {cause: (part[owners] * scale).tolist() for cause, part in parts.items()}


def cause_columns(bands: AgeBands, name: str, causes: Any) -> dict[str, Array]:
    if causes is None:
        return {}
    if not isinstance(causes, Mapping | pd.DataFrame) or not len(causes):
        raise InputError(f"{name} must map each cause's name to a number for each age.")
    return {str(cause): bands.column(f"{name} for {cause}", v) for cause, v in causes.items()}


def total_and_causes(
    bands: AgeBands, name: str, values: Any, causes: Any, high: float = math.inf
) -> tuple[Array, dict[str, Array]]:
    """The all-cause column, and each cause's part."""
    if not isinstance(values, Mapping | pd.DataFrame):
        return bands.column(name, values, high), cause_columns(bands, "causes", causes)
    if causes is not None:
        raise InputError(f"The {name} are already by cause, so leave out causes=.")
    parts = cause_columns(bands, name, values)
    total = np.sum([*parts.values()], axis=0)
    total[np.isclose(total, high, 1e-12, 0)] = high
    return bands.column(name, total[np.argsort(bands.order)], high), parts
