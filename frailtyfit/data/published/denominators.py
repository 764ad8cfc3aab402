"""How many people a column of rates or probabilities is for: 1, 1,000 or 100,000."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.graduation import FULL_TABLE
from frailtyfit.data.published.by_age import BandedValues
from frailtyfit.data.published.series import Series
from frailtyfit.data.published.vocabulary import denominator_in, unit_of_count

# Cumulative hazards before age 90. It is about 1.5 today, and was about 6 in the 18th century.
UNUSUAL, IMPOSSIBLE = 8.0, 40.0


def denominator(
    series: Series,
    table: BandedValues,
    others: Mapping[str, Array],
    titles: list[str],
    per: float | None,
) -> float:
    """What the user, the headings, the other columns or a title says. It is never guessed."""
    stated = next(filter(None, map(denominator_in, reversed(series.labels))), None)
    if per is not None and stated not in (None, per):
        raise InputError(
            f"The file says that {series.column!r} is per {stated:,.0f}. Leave out per=."
        )
    found = per or stated
    if found is None and (
        _too_high(table, series.measure) or _toll(table, series.measure) > UNUSUAL
    ):
        found = _implied(table, series.measure, others)
        found = found or next(filter(None, map(denominator_in, titles)), None)
    scaled = BandedValues(table.ages, table.widths, table.values / (found or 1))
    if _too_high(scaled, series.measure):
        if (np.diff(table.values) <= 0).mean() > 0.9:
            raise InputError(
                f"The values in {series.column!r} are above 1, and fall with age. If they are "
                f'the numbers alive, pass columns={{"survivors": "{series.column}"}}.'
            )
        likely = 10 ** np.ceil(np.log10(np.nanmax(table.values)))
        likely = 100 if likely <= 100 else 1000 if likely <= 1000 else 100_000
        raise InputError(
            f"The values in {series.column!r} reach {np.nanmax(scaled.values):g}, and many are "
            "above 1. If they are per 1,000 or per 100,000 people, say which, as in "
            f"per={likely}."
        )
    return found or 1.0


def _too_high(table: BandedValues, measure: str | None) -> bool:
    """Whether so many values are above 1 that they cannot be slips, or the rates of the oldest."""
    above = table.values > 1
    if measure == "probability":
        return bool(above.sum() > 2)
    human = len(above) >= FULL_TABLE and 60 <= table.ages[-1] <= 130
    most = len(above) > 10 and np.nanmedian(np.append(table.values, 0)) > 1
    deadly = above[table.ages < 90].any() and _toll(table, measure) > IMPOSSIBLE
    return bool(most or deadly or (human and above[table.ages < 90].sum() > 2))


def _toll(table: BandedValues, measure: str | None) -> float:
    """Roughly the hazard that accumulates before age 90, if the ages could be those of people."""
    if not 30 <= table.ages[-1] <= 130:
        return 0.0
    parts = table.values[:-1] * (np.diff(table.ages) if measure == "rate" else 1)
    return float(np.nansum(parts[table.ages[:-1] < 90]))


def counted(series: Series, table: BandedValues) -> BandedValues:
    """Deaths or exposures as numbers of people, where the heading has them in thousands."""
    unit = next(filter(None, map(unit_of_count, series.labels)), None)
    if unit is None or series.measure not in ("deaths", "exposure"):
        return table
    return replace(table, values=table.values * unit)


def refuse_other_units(table: BandedValues, exposures: Array) -> None:
    """Deaths that far outnumber their exposures were counted in another unit."""
    rates = replace(table, values=table.values / np.where(exposures > 0, exposures, np.nan))
    if np.nanmax(rates.values, initial=0) > 1 and _toll(rates, "rate") > IMPOSSIBLE:
        raise InputError(
            f"The deaths are up to {np.nanmax(rates.values):.3g} times their exposures. If the "
            'exposures are in thousands, add "(thousands)" to their heading, or multiply them.'
        )


def _implied(table: BandedValues, measure: str | None, others: Mapping[str, Array]) -> float | None:
    """The power of ten by which the values exceed those that the file's own counts give."""
    with np.errstate(all="ignore"):
        if "deaths" in others and "exposure" in others:
            known = others["deaths"] / others["exposure"]
        elif "survivors" in others:
            known = -np.diff(np.log(others["survivors"]), append=np.nan)
            known /= np.diff(table.ages, append=np.nan) if measure == "rate" else 1
        else:
            return None
        powers = np.log10(table.values / known)
    powers = powers[np.isfinite(powers)]
    if not len(powers) or abs(np.median(powers) - round(np.median(powers))) > 0.05:
        return None
    return 10.0 ** round(np.median(powers))
