"""From all the series in a file to those of one population, or an error that lists the choice."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from frailtyfit.core.errors import DataWarning, InputError, as_list, listing, unknown, warn
from frailtyfit.data.columns import OPTIONS
from frailtyfit.data.published.blocks import SECTION, PrintedBlock, find_blocks, rows_with_ages
from frailtyfit.data.published.headings import text_of
from frailtyfit.data.published.measures import NAMES, SOURCES, WITH_SEX, is_bare
from frailtyfit.data.published.series import NAMED, BlockSetting, Series, find_series, setting_of
from frailtyfit.data.published.sheets import Sheet, file_name, read_sheets
from frailtyfit.data.published.vocabulary import KEY_NAMES, period_in, sex_asked, words
from frailtyfit.data.selecting import select_rows
from frailtyfit.data.spelling import key, label, natural_order

ROLES = (*KEY_NAMES, *NAMES)


@dataclass
class Holdings:
    """The series of a source that ``where=`` leaves, and the setting of each one's block."""

    series: list[Series]
    settings: dict[PrintedBlock, BlockSetting]

    @classmethod
    def read(
        cls,
        source: Any,
        named: Mapping[str, str],
        reading: Mapping[str, Any],
        year: object = None,
        companion: bool = False,
    ) -> "Holdings":
        """A `companion`, such as a file of exposures, may lack a column that ``where=`` names."""
        for option in reading.keys() - set(OPTIONS):
            raise InputError(
                f"There is no option {option!r}. The options for reading a file are "
                f"{', '.join(OPTIONS[:-1])} and {OPTIONS[-1]}."
            )
        for role in named.keys() - set(ROLES):
            raise unknown("role for a column called", role, ROLES)
        sheets = read_sheets(source, reading, year)
        settings: dict[PrintedBlock, BlockSetting] = {}
        for sheet in sheets:
            blocks = find_blocks(sheet, named.get("age"))
            settings |= {x: setting_of(x, blocks, file_name(source)) for x in blocks}
        if not settings:
            raise _no_ages(sheets, named.get("age"))
        for name in named.values():
            if not any(block.called(name) for block in settings):
                raise unknown(
                    "column", name, dict.fromkeys(x for b in settings for x in b.headings)
                )
        wanted = [name for role, name in named.items() if role in SOURCES]
        blocks = [x for x in settings if not wanted or any(map(x.called, wanted))]
        series = []
        for block in _narrowed(blocks, reading.get("where"), companion):
            block.table = rows_with_ages(block)
            series += find_series(block, settings[block], named) if len(block.table) else []
        return cls(series, settings)

    def of(self, year: object, sex: object) -> list[Series]:
        """The series of one year and sex. Either may be None, to leave that choice open."""
        series = self.series
        if not series:
            return []
        if sex is not None:
            series = _of_sex(series, sex)
        return series if year is None else _of_year(series, year)


def _no_ages(sheets: list[Sheet], named: str | None) -> InputError:
    content = sheets[0].content if sheets else pd.DataFrame()
    if isinstance(content, pd.DataFrame):
        names = list(content.columns)
    else:
        top: list[object] = max(
            content[:50].tolist(), key=lambda row: sum(x != "" for x in row), default=[]
        )
        names = [text_of(cell) or f"column {j}" for j, cell in enumerate(top, 1)]
    if named is None and any(key(name) in KEY_NAMES["age"] for name in names):
        return InputError("The column of ages has no ages in it. Write them like 65, 65-69 or 85+.")
    error = unknown("column", named or "age", names)
    return InputError(f'{error} Name it with columns={{"age": ...}}.')


def _narrowed(blocks: list[PrintedBlock], where: Any, companion: bool) -> list[PrintedBlock]:
    """The blocks that have rows which meet ``where=``, cut down to those rows."""
    if not isinstance(where, Mapping):
        select_rows(pd.DataFrame(), where)  # which refuses all but None
        return blocks
    kept, errors = [], []
    for block in blocks:
        try:
            block.table = select_rows(block.table, _conditions(block, blocks, where, companion))
            kept.append(block)
        except InputError as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    return kept


def _conditions(
    block: PrintedBlock, blocks: list[PrintedBlock], where: Mapping[str, Any], companion: bool
) -> dict[str, Any]:
    """``where=`` in the block's own spelling. "table" may also be words from its title."""
    conditions = {}
    for name, wanted in where.items():
        found = block.called(name)
        if not found and key(name) == SECTION:
            if block not in _titled(blocks, label(wanted)):
                raise unknown("table", wanted, _table_names(blocks).values())
        elif len(found) == 1 and block.table[found[0]].dtype.kind == "O":
            levels = [x for x in block.table[found[0]].unique() if isinstance(x, str)]
            spelt = {x.casefold(): x for x in levels} | {x: x for x in levels}
            conditions[found[0]] = [
                spelt.get(x, spelt.get(x.casefold(), x)) if isinstance(x, str) else x
                for x in as_list(wanted)
            ]
        elif found or not companion:
            conditions[found[0] if len(found) == 1 else name] = wanted
    return conditions


def _table_names(blocks: list[PrintedBlock]) -> dict[PrintedBlock, str]:
    """A name for each block: its number, and the first of its titles that is its alone."""
    names = {}
    for number, block in enumerate(blocks, 1):
        others = {line for x in blocks if x is not block for line in x.titles}
        own = [line for line in block.titles if line not in others and not re.search("->|#", line)]
        names[block] = (
            f"{number}: {own[0].removeprefix('Table Description: ')}" if own else f"{number}"
        )
    return names


def _titled(blocks: list[PrintedBlock], wanted: str) -> list[PrintedBlock]:
    names = _table_names(blocks)
    found = [x for x in blocks if wanted in (names[x], names[x].partition(":")[0])]
    sought = f" {words(wanted)} "
    for lines in (lambda x: [names[x]], lambda x: [x.sheet, *x.titles]):
        found = found or [x for x in blocks if any(sought in f" {words(t)} " for t in lines(x))]
    return found


def _distinct(series: list[Series], read: Callable[[Series], str | None]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(read, series))))


def _periods(series: list[Series]) -> str:
    periods = sorted(_distinct(series, lambda x: x.period), key=natural_order)
    return listing(periods) if len(periods) <= 12 else f"{periods[0]} to {periods[-1]}"


def _of_year(series: list[Series], year: object) -> list[Series]:
    text = label(year)
    if not any(x.period for x in series):
        raise InputError(
            f"The table has no year column to find {year!r} in. Leave out year=, or name the "
            'column with columns={"year": ...}.'
        )
    found = [x for x in series if x.period == text]
    if period := period_in(text):
        found = found or [x for x in series if x.period and period_in(x.period) == period]
    if not found:
        raise InputError(
            f"The table holds no year {year!r}, only {_periods(series)}. Choose one with year=."
        )
    return found


def _of_sex(series: list[Series], sex: object) -> list[Series]:
    asked = sex_asked(sex)
    found = [x for x in series if x.sex_meant == asked]
    if found or not series:
        return found
    unstated = _distinct(series, lambda x: x.column if x.sex is None else None)
    stated = _distinct(series, lambda x: x.sex)
    if len(stated) == 1 and not unstated:
        meant = series[0].sex_meant
        if stated[0] == meant or "sex" not in series[0].keys:
            raise InputError(f"The file is the {meant} table, not {sex!r}.")
    if stated:
        raise InputError(
            f"The table holds no sex {sex!r}, only {listing(stated)}. Choose one with sex=."
        )
    if any(x.rank == NAMED and x.measure in SOURCES for x in series):
        raise InputError(
            "The table does not say which sex it is "
            "for. Since columns= chooses the column, it needs no sex=."
        )
    others = [x for x in series[0].block.headings if x not in (*unstated, *series[0].keys.values())]
    hint = f" Its other columns are {listing(others)}." if others else ""
    raise InputError(
        f"The table does not say which sex it is for, so {listing(unstated)} may not be for "
        f"{sex!r}.{hint} Name that sex's column by its role, or a column of sexes, with columns=."
    )


def plainest(series: list[Series]) -> tuple[list[Series], list[Series]]:
    """Part the columns with the plainest names in their blocks from the rest: qx from qx(2012)."""
    best: dict[PrintedBlock, int] = {}
    for x in series:
        best[x.block] = min(x.rank, best.get(x.block, x.rank))
    kept = [x for x in series if x.rank == best[x.block]]
    return kept, [x for x in series if x.rank > best[x.block]]


def the_one(series: list[Series], everything: list[Series]) -> Series:
    """The only series of some measure, among `everything` that the options leave."""
    rivals, passed_over = plainest(series)
    rivals += [x for x in passed_over if x.sex and rivals[0].sex and x.sex != rivals[0].sex]
    if not any(x.rank == NAMED for x in rivals):
        # A sheet with another measure may be another population.
        sheets = {x.block.sheet for x in rivals}
        rivals += [x for x in everything if x.measure in SOURCES and x.block.sheet not in sheets]
        if rivals[0].measure:
            rivals += [x for x in everything if x.measure is None]
    if len(rivals) > 1:
        raise _choice(rivals, everything)
    chosen = rivals[0]
    if others := _distinct(passed_over, lambda x: x.column if x.rank >= WITH_SEX else None):
        warn(
            DataWarning(
                f"The column {chosen.column!r} was read, and not {listing(others, 6)}. To choose, "
                f'pass columns={{"{chosen.measure}": "{chosen.column}"}} or another of them.'
            )
        )
    if "partial" in str(chosen.period):
        warn(DataWarning(f"The year is {chosen.period!r}, so its rates are probably too low."))
    return chosen


def _choice(rivals: list[Series], everything: list[Series]) -> InputError:
    """List each way in which the rivals differ, with the option that settles it."""
    parts, settled = [], list[Callable[[Series], object]]()

    def differ(read: Callable[[Series], object]) -> bool:
        """Whether this tells apart series that the choices already listed do not."""
        cases = {tuple(f(x) for f in settled) for x in rivals}
        finer = {tuple(f(x) for f in (*settled, read)) for x in rivals}
        settled.append(read)
        return len(finer) > len(cases)

    if len(_distinct(rivals, lambda x: x.period)) > 1 and differ(lambda x: x.period):
        parts.append(f"years: {_periods(rivals)}. Choose one with year=.")
    if len(_distinct(rivals, lambda x: x.sex_meant)) > 1 and differ(lambda x: x.sex_meant):
        sexes = {x.sex_meant: x.sex for x in rivals if x.sex}
        parts.append(f"sexes: {listing(sexes.values())}. Choose one with sex=.")
    if differ(lambda x: x.block.sheet):
        titles = {x.block.sheet: x.block.titles for x in rivals}
        common = set.intersection(*map(set, titles.values()))
        own = {name: [line for line in x if line not in common] for name, x in titles.items()}
        shown = [f"{name!r} ({x[0][:70]})" if x else repr(name) for name, x in own.items()]
        parts.append(f"sheets: {', '.join(shown[:30])}. Choose one with sheet=.")
    if differ(lambda x: x.block):
        sheet = rivals[0].block.sheet
        names = _table_names(list(dict.fromkeys(x.block for x in everything)))
        shown = _distinct(rivals, lambda x: names[x.block] if x.block.sheet == sheet else None)
        parts.append(
            f"tables: {listing(shown)}. Choose one by words from its title, with "
            'where={"table": ...}.'
        )
    if differ(lambda x: x.column):
        shown = _distinct(rivals, lambda x: x.column)
        role = rivals[-1].measure or "probability"
        parts.append(
            f"columns: {listing(shown, 24)}. Name one by its role, as in "
            f'columns={{"{role}": "{shown[-1]}"}}.'
        )
    if differ(lambda x: x.labels) or not parts:
        table = rivals[0].block.table.iloc[
            [x.rows[0] for x in rivals if x.block is rivals[0].block]
        ]
        said = {text for x in rivals for text in (*x.labels, x.sex)}
        keys = [x for x in table if table[x].nunique() > 1 and set(map(label, table[x])) <= said]
        name = keys[0] if keys else table.columns[0]
        parts.append(
            f"values of {name!r}: {listing(table[name].unique())}. Choose one with "
            f'where={{"{name}": ...}}.'
        )
    return InputError("The table holds several " + " It also holds several ".join(parts))


def companion_of(chosen: Series, measure: str, series: list[Series]) -> Series | None:
    """The series of another measure that is about the same people, if one plainly is."""

    def fits(x: Series, exactly: bool) -> bool:
        pairs = (x.sex_meant, chosen.sex_meant), (x.period, chosen.period)
        return x.measure == measure and all(
            a == b or (None in (a, b) and not exactly) for a, b in pairs
        )

    beside = [x for x in series if x.block is chosen.block]
    alike = [x for x in beside if fits(x, True)] or [x for x in beside if fits(x, False)]
    if measure == "exposure":  # which may lie on another sheet
        alike = alike or [x for x in series if fits(x, True)]
    alike = plainest(alike)[0]
    shared = set(words(" ".join(chosen.labels)).split())
    scores = [len(shared & set(words(" ".join(x.labels)).split())) for x in alike]
    best = [x for x, score in zip(alike, scores, strict=True) if score == max(scores)]
    return best[0] if len(best) == 1 else None


def as_exposures(series: list[Series]) -> list[Series]:
    """The exposures in a file that was given as holding them."""
    found = [x for x in series if x.measure == "exposure"]
    found = found or [
        replace(x, measure="exposure") for x in series if x.measure is None and is_bare(x.labels)
    ]
    if found:
        return found
    if any(x.measure in SOURCES for x in series):
        raise InputError("exposures= names a file of deaths or rates, not of exposures.")
    raise unknown("column", "exposure", _distinct(series, lambda x: x.column))
