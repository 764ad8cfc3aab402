"""One population's series as the arguments of a life table's constructors."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, listing, number, warn
from frailtyfit.data.graduation import FEW, FULL_TABLE
from frailtyfit.data.published.by_age import BandedValues
from frailtyfit.data.published.choosing import Holdings, as_exposures, companion_of, the_one
from frailtyfit.data.published.denominators import counted, denominator, refuse_other_units
from frailtyfit.data.published.measures import (
    DESCRIBED,
    NAMES,
    SOURCES,
    is_bare,
    mentions_life_table,
    other_subject,
)
from frailtyfit.data.published.series import NAMED, Series
from frailtyfit.data.published.vocabulary import MATRIX_CORNER
from frailtyfit.data.spelling import key, label

NOT_ALL_DEATHS = "The table is of a life with no other way to die, so it overstates survival."


@dataclass
class TableRecipe:
    """One way to build a table: from this measure, with what the other columns add.

    Attributes:
        column: The name of the column that the values came from.
        others: The population's other measures at the same ages.
        per: What the file's values were divided by.
        said_to_stop: Whether the file says in words that it lacks the older ages.
    """

    measure: str
    column: str
    table: BandedValues
    others: dict[str, Array] = field(default_factory=dict)
    per: float = 1.0
    said_to_stop: bool = False

    def options(self) -> dict[str, Any]:
        """The constructor's arguments, beside the ages and the values."""
        options: dict[str, Any] = {
            "widths": self.table.widths,
            "causes": self.table.causes or None,
            "ax": self._ax(),
        }
        if self.measure == "deaths":
            return options | {"exposures": self.others["exposure"]}
        if self.measure != "rate":
            options["last_expectancy"] = self._last_expectancy()
        return options

    def _ax(self) -> Array | None:
        other, widths = self.others, np.append(np.diff(self.table.ages), np.inf)
        if "ax" in other:
            return np.where(other["ax"] > 0, other["ax"], np.nan)
        if "survivors" not in other or not other.keys() & {"lived", "expectancy"}:
            return None
        alive = other["survivors"]
        dying = -np.diff(alive, append=0)
        with np.errstate(all="ignore"):
            lived = other.get("lived", -np.diff(alive * other.get("expectancy", np.nan), append=0))
            ax = (lived - widths * np.append(alive[1:], 0)) / dying
        # Rounding swamps ax where few die, and there it hardly matters.
        many = dying > alive * (0.001 if "lived" in other else 0.05)
        return np.where(many & (ax > 0) & (ax < widths) & (widths > 1), ax, np.nan)

    def _last_expectancy(self) -> float | None:
        last = {name: values[-1] for name, values in self.others.items()}
        with np.errstate(all="ignore"):
            candidates = [1 / last.get("rate", np.nan), last.get("expectancy", np.nan)]
            candidates.append(last.get("lived", np.nan) / last.get("survivors", np.nan))
        if self.measure == "probability" and self.table.values[-1] < 1:
            candidates = candidates[1:2]  # the last row is a closed band
        return next((float(value) for value in candidates if 0 < value < np.inf), None)

    def widths(self) -> Array:
        """The length of each band, taking the last to be closed."""
        steps, last = np.diff(self.table.ages), self.table.widths[-1]
        return np.append(steps, last if np.isfinite(last) else steps[-1])

    def hazards(self) -> Array:
        """The hazard that accumulates within each band."""
        values = self.table.values
        with np.errstate(all="ignore"):
            if self.measure == "probability":
                return -np.log1p(-values)
            rates = values / self.others["exposure"] if self.measure == "deaths" else values
        return self.widths() * rates

    def closed_bands(self) -> tuple[int, float] | None:
        """The number of bands and the share that outlives them, if many do and none is open."""
        if self.measure == "survivors" or len(self.table.ages) < FULL_TABLE:
            return None
        hazards = self.hazards()
        missing = np.isnan(hazards)
        size = int(np.argmax(missing)) if missing.any() else len(hazards)
        if not size or not missing[size:].all() or not np.isfinite(hazards[:size]).all():
            return None
        alive = math.exp(-hazards[:size].sum())
        if size < len(hazards):
            go_on = np.nansum(self.others.get("deaths", np.zeros(1))[size:]) > 0
            stops = alive > (0.05 if go_on or self.said_to_stop else 0.5)
        elif self.measure == "probability":
            return None  # its constructor closes it, or warns
        else:
            stops = self.table.last_is_closed and alive > 0.1
        return (size, alive) if stops else None


@dataclass
class TableRequest:
    """The options of `LifeTable.read` that choose and scale a table."""

    year: int | str | None = None
    sex: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    per: float | None = None
    issue_age: float | None = None


def schedules(
    held: Holdings, exposures: Holdings | None, request: TableRequest
) -> Iterator[Callable[[], TableRecipe]]:
    """The ways to build the table that was asked for, best first. Each is read when called."""
    everything = _with_measures(held, held.of(request.year, request.sex), exposures is not None)
    series = [x for x in everything if x.duration is None]
    if request.issue_age is not None or not series:
        _caution(held, everything[0])
        yield lambda: _select_schedule(held, everything, request)
        return
    order = _order(series, request, exposures is not None)
    chosen = the_one([x for x in series if x.measure == order[0]], series)
    _caution(held, chosen)
    yield lambda: _schedule(held, chosen, series, exposures, request)
    if chosen.rank != NAMED and exposures is None:
        for other in filter(None, (companion_of(chosen, x, series) for x in order[1:])):
            yield lambda other=other: _schedule(held, other, series, None, request)  # type: ignore[misc]


def _caution(held: Holdings, chosen: Series) -> None:
    """Warn if the text around a table says that it is not of all deaths."""
    if note := chosen.block.restriction:
        warn(DataWarning(f"The file counts only some deaths ({note[:90]!r}). {NOT_ALL_DEATHS}"))
    subject = other_subject(held.settings[chosen.block].lines)
    if subject and chosen.rank != NAMED and key(chosen.column) in ("rate", "rates", "probability"):
        warn(
            DataWarning(
                f"The column {chosen.column!r} was read as mortality, but it stands under "
                f"{subject[:90]!r}. If that is meant, pass "
                f'columns={{"{chosen.measure}": "{chosen.column}"}}.'
            )
        )


def _with_measures(held: Holdings, series: list[Series], exposed: bool) -> list[Series]:
    """The series, with a measure for those that have none if the file has no better ones."""
    unnamed = [x for x in series if x.measure is None]
    if any(x.measure in SOURCES for x in series):
        # A table with no known heading is still a choice, if it could be one of mortality.
        understood = {x.block for x in series if x.measure in SOURCES}
        return [x for x in series if x.measure or (x.block not in understood and _are_shares(x))]
    if not unnamed:
        for subject in filter(None, (other_subject(x.lines) for x in held.settings.values())):
            raise InputError(f"This is not a table of mortality: it is headed {subject[:90]!r}.")
        names = dict.fromkeys(name for block in held.settings for name in block.headings)
        raise InputError(
            "The table has no death rates, probabilities, survivors or deaths among "
            f'{listing(names)}. Name one, as in columns={{"rate": ...}}; a file of exposures goes '
            "in exposures=."
        )
    only = the_one(unnamed, series)
    values = only.numbers()
    highest = np.nanmax(values, initial=0)
    if highest > 10 and is_bare(only.labels) and (exposed or only.sex in only.labels):
        return [replace(only, measure="deaths")]
    titled = any(map(mentions_life_table, held.settings[only.block].lines))
    known = values[~np.isnan(values)]
    if titled and is_bare(only.labels) and 0 < highest <= 1 and known[-1] > known[0]:
        warn(
            DataWarning(
                f"Only the title says what {only.column!r} holds, so it was read as a life table's "
                f'probabilities of dying. Pass columns={{"probability": "{only.column}"}} to '
                f'confirm that, or columns={{"rate": "{only.column}"}} for central rates.'
            )
        )
        return [replace(only, measure="probability")]
    raise InputError(
        "Nothing says whether the table holds rates or probabilities. Name its column by role, as "
        f'in columns={{"rate": "{only.column}"}} or columns={{"probability": "{only.column}"}}.'
    )


def _are_shares(series: Series) -> bool:
    try:
        values = series.numbers()
    except InputError:
        return False
    return bool(np.nanmin(values, initial=0) >= 0 and 0 < np.nanmax(values, initial=0) <= 1)


def _order(series: list[Series], request: TableRequest, exposed: bool) -> list[str]:
    """The measures that can give a table: any that was named, then those with plain names."""
    present = [x for x in SOURCES if any(s.measure == x for s in series)]
    if exposed:
        usable = [x for x in ("deaths", "rate") if x in present]
        if not usable:
            raise InputError("exposures= goes with a file of deaths or of death rates.")
        return sorted(usable, key=lambda x: x not in request.columns)
    if not any(x.measure == "exposure" for x in series):
        present = [x for x in present if x != "deaths"]
    if not present:
        raise InputError(
            "Deaths need exposures. Pass exposures= with the matching file, or name the column "
            'with columns={"exposure": ...}.'
        )
    named = [role for role in request.columns if role in present]
    if request.per is not None:
        named += [x for x in ("probability", "rate") if x in present]
    ranks = {x: min(s.rank for s in series if s.measure == x) for x in present}
    # A plain name is surer than a description. "Crude Rate" is only the counts' rounded ratio.
    present.sort(key=lambda x: ranks[x] == DESCRIBED)
    return list(dict.fromkeys(named + present))


def _schedule(
    held: Holdings,
    chosen: Series,
    series: list[Series],
    exposures: Holdings | None,
    request: TableRequest,
) -> TableRecipe:
    measure, table = str(chosen.measure), counted(chosen, BandedValues.of(chosen))
    if len(table.ages) >= FULL_TABLE and not np.isnan(table.values).all():
        table = table.part(slice(_first_row(table, chosen), None))
    corner = key(" ".join(chosen.block.headings[chosen.block.age]))
    unlabelled = corner == MATRIX_CORNER and measure == "probability" and chosen.rank != NAMED
    if unlabelled and (np.diff(table.ages) > 1).any():
        raise InputError(
            "The table skips ages, and does not say whether each probability is for one year or "
            f'for the whole band. If it is for the band, pass columns={{"probability": '
            f'"{chosen.column}"}}.'
        )
    others, companions = {measure: table.values}, {}
    for name in NAMES.keys() - {measure}:
        if (companion := companion_of(chosen, name, series)) is not None:
            try:
                companions[name] = companion, counted(companion, BandedValues.of(companion))
            except InputError:
                if (measure, name) == ("deaths", "exposure"):
                    raise
                continue  # a fault in a column that is not needed
            others[name] = companions[name][1].at(table.ages)
    titles = held.settings[chosen.block].lines
    if "rate" in companions:
        rates = replace(table, values=others.pop("rate"))
        try:
            if not table.causes:
                others["rate"] = rates.values / denominator(
                    companions["rate"][0], rates, others, titles, None
                )
        except InputError:
            pass
    per = 1.0
    if measure in ("probability", "rate"):
        given = None if request.per is None else number("per", request.per, 0, strict=True)
        per = denominator(chosen, table, others, titles, given)
        table = replace(table, values=table.values / per)
        if measure == "probability" and _open_band_is_blank(table, others):
            table.values[-1] = 1
        others[measure] = table.values
    elif request.per is not None:
        raise InputError("per= is for rates or probabilities, which this table lacks.")
    if exposures is not None:
        return _with_exposures(
            TableRecipe(measure, chosen.column, table, others, per), chosen, exposures
        )
    if measure == "deaths" and "exposure" not in others:
        the_one([x for x in series if x.measure == "exposure"], series)
        raise InputError(
            'The exposures are of another year or sex. Pass columns={"exposure": ...}.'
        )
    if measure != "deaths":
        return TableRecipe(measure, chosen.column, table, others, per)
    refuse_other_units(table, others["exposure"])
    cells = companions["exposure"][0].cells(companions["exposure"][0].column)
    withheld = any(label(cell).lower().startswith("not ") for cell in cells.unique())
    stops = withheld or chosen.block.some_ages
    return TableRecipe(measure, chosen.column, table, others, said_to_stop=stops)


def _open_band_is_blank(table: BandedValues, others: Mapping[str, Array]) -> bool:
    """Whether many reach a last band that has all but its probability, which can only be 1."""
    described = any(others[x][-1] > 0 for x in ("rate", "expectancy") if x in others)
    return bool(described and np.isnan(table.values[-1]) and np.prod(1 - table.values[:-1]) > FEW)


def _first_row(table: BandedValues, chosen: Series) -> int:
    """Where a column starts. Beside others it may start late, as pensioners' rates do."""
    first = int(np.argmax(~np.isnan(table.values)))
    cells = chosen.cells(chosen.column)
    empty = cells.isna() | cells.eq("")
    return first if first > 1 and empty.sum() >= first else 0


def _with_exposures(schedule: TableRecipe, chosen: Series, exposures: Holdings) -> TableRecipe:
    held = replace(exposures, series=as_exposures(exposures.series))
    year = chosen.period if any(x.period for x in held.series) or "year" in chosen.keys else None
    sex = chosen.sex_meant if any(x.sex for x in held.series) or "sex" in chosen.keys else None
    series = held.of(year, sex)
    exposed = the_one(series, series)
    table, years = schedule.table, counted(exposed, BandedValues.of(exposed))
    for age in np.setxor1d(table.ages, years.ages):
        raise InputError(f"Age {age:g} is in only one of the two files. Use the same age bands.")
    if schedule.measure == "rate":
        causes = {cause: rates * years.values for cause, rates in table.causes.items()}
        table = replace(table, values=table.values * years.values, causes=causes)
    refuse_other_units(table, years.values)
    others = schedule.others | {"deaths": table.values, "exposure": years.values}
    return TableRecipe("deaths", schedule.column, table, others)


def _select_schedule(held: Holdings, series: list[Series], request: TableRequest) -> TableRecipe:
    """The select rates of those who entered at the issue age, and then the ultimate ones."""
    select = [x for x in series if x.duration is not None]
    if not select:
        raise InputError("issue_age= is for a select table, and the file has none.")
    first = the_one([x for x in select if x.duration == 0], select)
    columns = [x for x in select if x.block is first.block and x.rows is first.rows]
    entries = BandedValues.of(first).ages
    span = f"ages at issue from {entries[0]:g} to {entries[-1]:g}"
    if request.issue_age is None:
        raise InputError(
            f"The table has only select rates, for {span}. Choose one with issue_age=."
        )
    age = number("issue_age", request.issue_age)
    if age not in entries:
        raise InputError(
            f"The select table has {span}, and not {age:g}. Choose one with issue_age=."
        )
    rates = {age + (x.duration or 0): BandedValues.of(x).at(np.array([age]))[0] for x in columns}
    rates = {at: value for at, value in rates.items() if not math.isnan(value)}
    if not rates:
        raise InputError(f"There are no select rates at age {age:g}. Choose another issue_age=.")
    ultimate = [x for x in series if x.duration is None and x.measure == first.measure]
    ultimate = [x for x in ultimate if x.block.sheet == first.block.sheet]
    if ultimate and rates[max(rates)] != 1:
        later = BandedValues.of(the_one(ultimate, ultimate))
        onward = (later.ages > max(rates)) & ~np.isnan(later.values)
        rates |= dict(zip(later.ages[onward], later.values[onward], strict=True))
    ages = np.array(sorted(rates))
    table = BandedValues(ages, np.ones(len(ages)), np.array([rates[at] for at in ages]))
    per = denominator(first, table, {}, held.settings[first.block].lines, request.per)
    return TableRecipe(
        "probability", first.column, replace(table, values=table.values / per), per=per
    )


def calendar_years(held: Holdings, sex: str | None) -> dict[int, str]:
    """Each period of a file, under its first year."""
    periods: dict[int, str] = {}
    for period in dict.fromkeys(x.period for x in held.of(None, sex)):
        if period is None or period == "Total":
            continue
        if not re.match(r"\d{4}(?!\d)", period):
            raise InputError(f"The table has the period {period!r}, which is not a calendar year.")
        # After a change of territory, "1920+" is the table that goes on from "1920-".
        if periods.setdefault(int(period[:4]), period) != period:
            if period[4:] not in ("+", "-"):
                raise InputError(
                    f"Two tables begin in {period[:4]}. Choose among them with where=."
                )
            periods[int(period[:4])] = f"{period[:4]}+"
    if not periods:
        raise InputError('The table has no year column. Name it with columns={"year": ...}.')
    return dict(sorted(periods.items()))
