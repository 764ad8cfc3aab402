"""Each run of numbers by age in a block, with its measure, sex and period."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.dtypes import plain_values
from frailtyfit.data.faults import check_column
from frailtyfit.data.published import vocabulary
from frailtyfit.data.published.blocks import SECTION_SEX, SECTION_YEAR, PrintedBlock
from frailtyfit.data.published.cells import is_missing, is_numeric, read_numbers
from frailtyfit.data.published.measures import (
    DESCRIBED,
    NAMES,
    SOURCES,
    UNUSED,
    Measure,
    is_bare,
    measure_in_title,
    measure_of,
    symbol_in,
)
from frailtyfit.data.published.vocabulary import (
    FEMALE,
    KEY_NAMES,
    MALE,
    MATRIX_CORNER,
    TOTAL,
    is_period,
    period_in,
    plain,
    sex_in,
    sexes_of,
    words,
)
from frailtyfit.data.spelling import key, label

NAMED = -1  # the rank of a column that the user named
MOST_INDICATORS = 60
_PROSE = re.compile(r"comments:|table reference:|.{250}", re.IGNORECASE)
_BY_AGE_REACHED = re.compile(r"q ?\[x ?[-\u2013] ?t\] ?\+ ?t")
_INDICATORS = re.compile(r"\b(?:measure|metric|unit|uom|indicator)(?: name)?$")


@dataclass(frozen=True, eq=False)
class Series:
    """Some rows of one column.

    Attributes:
        keys: The block's column for each role of `KEY_NAMES` that it has.
        labels: The column's headings, and the labels that say what these rows measure.
        sex, period: As the file writes them. `sex_meant` is "female", "male", "total" or a code.
        duration: In a select table, the whole years since selection.
        age_shift: What to add to the rows' ages, for ultimate rates printed by age at issue, or
            select rates printed by the age reached.
    """

    block: PrintedBlock
    keys: Mapping[str, str]
    column: str
    rows: Array
    labels: tuple[str, ...]
    measure: str | None
    rank: int
    sex: str | None
    sex_meant: str | None
    period: str | None
    duration: int | None = None
    age_shift: int = 0

    def cells(self, column: str) -> pd.Series:
        check_column(self.block.table, column)
        return plain_values(self.block.table[column].iloc[self.rows])

    def numbers(self, column: str | None = None) -> Array:
        return read_numbers(self.cells(column or self.column), self.block.decimal)


@dataclass
class BlockSetting:
    """What the titles, the sheet's name and the file's name say of a block, most telling first."""

    lines: list[str]
    sex: str | None = None
    period: str | None = None


def setting_of(block: PrintedBlock, neighbours: list[PrintedBlock], file: str) -> BlockSetting:
    """A sheet's name outranks the titles, unless they differ among the `neighbours` on it."""

    def titles(of: PrintedBlock) -> list[str]:
        return [line for line in of.titles + of.inherited if not _PROSE.match(line)]

    def fact(read: Callable[[str], str | None], of_sheet: str | None) -> str | None:
        said = {x: next(filter(None, map(read, titles(x))), None) for x in neighbours}
        differing = len(set(said.values())) > 1
        return said[block] or of_sheet if differing else of_sheet or said[block]

    sheet_sex = sexes_of([block.sheet], lone_letters=len(block.sheet) == 1).get(block.sheet)
    sheet_sex = TOTAL if vocabulary.is_total(block.sheet) else sheet_sex
    sex = fact(sex_in, sheet_sex)
    if sex in (None, TOTAL):  # "Total Population" may mean only that it is not the civilian one
        sex = _sex_of_file(file) or sex
    lines = [block.sheet, *titles(block), file.rpartition(".")[0] or file]
    return BlockSetting(list(filter(None, lines)), sex, fact(period_in, period_in(block.sheet)))


def _sex_of_file(name: str) -> str | None:
    coded = re.search(
        r"([fmb])lt(?:per|coh)|(?:lifetables|probse|[mq]x)_?([fm])(?![a-z])", name.lower()
    )
    return vocabulary.sex_asked(coded[1] or coded[2]) if coded else sex_in(name)


def _distinct(cells: pd.Series) -> list[str]:
    return [label(cell) for cell in pd.unique(plain_values(cells)) if not is_missing(cell)]


def find_keys(block: PrintedBlock, named: Mapping[str, str]) -> dict[str, str]:
    """The columns that give each row's year, sex, cause and band."""
    keys = {"age": block.age}
    keys |= {
        r: x[0] for r in KEY_NAMES if r != "age" and r in named and (x := block.called(named[r]))
    }
    taken = {*keys.values(), *(x for name in named.values() for x in block.called(name))}
    free = {name: texts[-1] if texts else "" for name, texts in block.headings.items()}
    free = {name: text for name, text in free.items() if name not in taken}
    for role, known in KEY_NAMES.items():
        for spelling in known:
            for name in (name for name, text in free.items() if plain(text) == spelling):
                if role != "sex" or not _is_measured(block.table[name]):
                    keys.setdefault(role, name)
    for name, text in free.items():
        worded = not is_numeric(block.table[name])
        dated = not text or (vocabulary.names_years(text) and not measure_of((text,)))
        if name in keys.values() or not (worded or dated):
            continue
        values = _distinct(block.table[name].iloc[:: max(len(block.table) // 997, 1)])
        if not values:
            continue
        is_year = period_in if vocabulary.names_years(text) else is_period
        if name == SECTION_YEAR or all(map(is_year, values)):
            keys.setdefault("year", name)
        elif name == SECTION_SEX or (worded and _are_sexes(values)):
            keys.setdefault("sex", name)
        elif worded and vocabulary.names_causes(text):
            keys.setdefault("cause", name)
    return keys


def _is_measured(cells: pd.Series) -> bool:
    return is_numeric(cells) and cells.nunique() > 9


def _are_sexes(values: list[str]) -> bool:
    sexes = sexes_of(values)
    return len(values) <= 4 and len(sexes) == len(values) and all(len(x) < 25 for x in values)


def _indicators(block: PrintedBlock, others: list[str]) -> list[str]:
    """The columns that say what each row measures, where the measures are stacked."""
    found, describing = [], []
    for name in others:
        cells = block.table[name]
        if len(values := _distinct(cells)) > MOST_INDICATORS or cells.eq("").all():
            continue
        measures = [x for value in values if (x := measure_of((value,))) and x.name != UNUSED]
        if measures and (len(measures) >= len(values) / 3 or _INDICATORS.search(words(name))):
            found.append(name)
        elif _INDICATORS.search(words(name)):
            describing.append(name)
    return [name for name in others if name in found + describing]


def _groups(block: PrintedBlock, columns: list[str]) -> Iterator[tuple[dict[str, str], Array]]:
    """The rows of each combination of labels, in the order in which they first appear."""
    combined, levels = np.zeros(len(block.table), dtype=np.int64), {}
    for name in columns:
        codes, found = pd.factorize(plain_values(block.table[name]).to_numpy(dtype=object))
        texts, distinct = pd.factorize(np.array([*map(label, found), ""], dtype=object))
        levels[name] = distinct[texts[codes]]
        combined = pd.factorize(combined * len(distinct) + texts[codes])[0]
    order = np.argsort(combined, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(combined[order])) + 1):
        yield {name: levels[name][rows[0]] for name in columns}, rows


def _column_measures(
    block: PrintedBlock, columns: list[str], named: Mapping[str, str]
) -> dict[str, Measure | None]:
    measures = {name: measure_of(block.headings[name]) for name in columns}
    # Only case tells survivors from person-years. Where it is lost, survivors come first.
    twins = [name for name in columns if [*map(plain, block.headings[name])] == ["lx"]]
    if len(twins) == 2 and measures[twins[0]] == measures[twins[1]]:
        measures[twins[0]], measures[twins[1]] = Measure("survivors", 0), Measure("lived", 0)
    for role in NAMES.keys() & named.keys():
        measures |= {x: None for x, found in measures.items() if found and found.name == role}
    for role in NAMES.keys() & named.keys():
        measures |= dict.fromkeys(block.called(named[role]), Measure(role, NAMED))
    return measures


def _column_sexes(block: PrintedBlock, columns: list[str]) -> dict[str, tuple[str, str]]:
    """The heading that gives each column's sex, and its meaning. Actuaries' qy is for women."""
    sexes = sexes_of(text for name in columns for text in block.headings[name])
    found, subscripts = {}, {}
    for name in columns:
        texts = block.headings[name][::-1]
        said = [text for text in texts if text in sexes]
        for text in sorted(said, key=lambda text: sexes[text] == TOTAL)[:1]:
            found[name] = text if is_bare((text,)) else sexes[text], sexes[text]
        for symbol in filter(None, map(symbol_in, texts)):
            subscripts[name] = symbol[1]
    if "y" in subscripts.values():
        for name, subscript in subscripts.items():
            found.setdefault(name, (FEMALE, FEMALE) if subscript == "y" else (MALE, MALE))
    return found


def _durations(block: PrintedBlock, columns: list[str]) -> dict[str, int]:
    """The years since selection of each column, if this is a select table by age at issue."""
    corner = " ".join(block.headings[block.age])
    if key(corner) != MATRIX_CORNER and not re.search(r"\biss(?:ue)?\b", words(corner)):
        return {}
    lowest = {name: "".join(block.headings[name][-1:]) for name in columns}
    numbered = {name: int(text) for name, text in lowest.items() if text.isdecimal()}
    first = min(numbered.values(), default=0)
    axes = " ".join(block.titles[:7])
    from_issue = "Duration" in axes and not re.search(r"MinScaleValue: \d+ (?![01]\b)\d", axes)
    if first > 1 or len(numbered) < 2 - from_issue:
        return {}
    return {name: number - first for name, number in numbered.items()}


def find_series(
    block: PrintedBlock, setting: BlockSetting, named: Mapping[str, str]
) -> list[Series]:
    keys, table = find_keys(block, named), block.table
    chosen = {x for role in NAMES.keys() & named.keys() for x in block.called(named[role])}
    rest = [name for name in table if name not in keys.values()]
    columns = [x for x in rest if x in chosen or _holds_values(block, x)]
    worded = [name for name in rest if name not in columns]
    measures = _column_measures(block, columns, named)
    columns = [x for x in columns if measures[x] or not vocabulary.names_age(x)]
    headed = any(x and x.name in SOURCES for x in measures.values())
    indicators = _indicators(block, worded) if not headed or chosen else []
    unnamed = [] if headed else [name for name in columns if measures[name] is None]
    if any(is_bare(block.headings[name]) for name in unnamed):  # the rest are codes and notes
        unnamed = [x for x in unnamed if is_bare(block.headings[x]) or _is_of_group(block, x)]
    exact = [x for x in unnamed if "numeric" in words(x).split() and is_bare(block.headings[x])]
    unnamed = exact or unnamed  # any other value is that number, rounded for display
    titled = _measure_of_setting(block, setting)
    sexes, durations = _column_sexes(block, columns), _durations(block, columns)
    unnamed = columns if durations else unnamed
    attained = any(_BY_AGE_REACHED.search(line) for line in block.titles)
    stacked = any(table[name].nunique() > 1 for name in indicators)
    row_sexes = sexes_of(_distinct(table[keys["sex"]]), lone_letters=True) if "sex" in keys else {}
    found = []
    for said, rows in _groups(block, [keys[x] for x in ("year", "sex") if x in keys] + indicators):
        year, sex = said.get(keys.get("year", "")), said.get(keys.get("sex", ""))
        for role in ("year", "sex"):
            if said.get(keys.get(role, "")) == "" and keys[role] not in (SECTION_YEAR, SECTION_SEX):
                raise InputError(
                    f"Column {keys[role]!r} has missing values, as in row {table.index[rows[0]]}. "
                    "Fill them in, or remove those rows."
                )
        described = tuple(said[name] for name in indicators)
        of_rows = measure_of(described) if described else None
        for name in columns:
            measure, headings = measures[name], block.headings[name]
            if measure is None and name in unnamed:
                measure = of_rows or (Measure(UNUSED) if stacked else titled)
            elif measure is None or (measure.rank == NAMED and _is_other(of_rows, measure)):
                continue
            of_column = next((_period(x) for x in reversed(headings) if period_in(x)), None)
            written, meant = sexes.get(name, (setting.sex, setting.sex))
            if sex:
                written, meant = sex, row_sexes.get(sex, key(sex))
            period = year or of_column or setting.period
            kind, rank = measure or (None, DESCRIBED)
            labels = headings + described
            series = Series(block, keys, name, rows, labels, kind, rank, written, meant, period)
            if durations and name not in durations and words(" ".join(headings)).count("ult"):
                series = replace(series, measure="probability", age_shift=len(durations))
            elif durations and name in durations:
                series = replace(series, measure=kind or "probability", duration=durations[name])
                series = replace(series, age_shift=-durations[name] if attained else 0)
            elif durations:
                continue
            found.append(series)
    return [series for series in found if series.measure != UNUSED]


def _is_other(of_rows: Measure | None, named: Measure) -> bool:
    """Whether stacked rows are plainly of another measure than that which the user named."""
    family = {"probability", "rate"}
    return (
        of_rows is not None
        and of_rows.name != named.name
        and not {of_rows.name, named.name} <= family
    )


def _holds_values(block: PrintedBlock, name: str) -> bool:
    """Whether a column has numbers, or is a sex's or a period's and has none yet."""
    cells = block.table[name]
    return is_numeric(cells) and (_is_of_group(block, name) or not all(map(is_missing, cells)))


def _is_of_group(block: PrintedBlock, name: str) -> bool:
    return any(sex_in(text) or is_period(text) for text in block.headings[name])


def _period(heading: str) -> str | None:
    return heading if is_period(heading) else period_in(heading)


def _measure_of_setting(block: PrintedBlock, setting: BlockSetting) -> Measure | None:
    if key(" ".join(block.headings[block.age])) == MATRIX_CORNER:
        kinds = [line for line in setting.lines if line.startswith("Content Type:")]
        if UNUSED in map(measure_in_title, kinds):
            return Measure(UNUSED)
        counts = "Content Type: Life Table" in kinds and _falls_from_many(block)
        return Measure("survivors" if counts else "probability")
    found = next(filter(None, map(measure_in_title, setting.lines)), None)
    return None if found is None else Measure(found)


def _falls_from_many(block: PrintedBlock) -> bool:
    values = pd.to_numeric(block.table.iloc[:, -1], errors="coerce").dropna()
    return bool(len(values) and values.iloc[0] == values.max() > 1)
