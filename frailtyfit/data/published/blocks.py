"""The tables in a sheet: each a frame with an age axis, its columns' headings and its titles."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.data.dtypes import plain_values
from frailtyfit.data.published.age_labels import age_label, is_infant, is_no_age, read_bands
from frailtyfit.data.published.axes import AgePanel, RowRun, find_panels, find_runs, turned
from frailtyfit.data.published.cells import decimal_shown, is_figure, is_numeric
from frailtyfit.data.published.headings import line_of, read_headings, text_of
from frailtyfit.data.published.sheets import Sheet, as_grid
from frailtyfit.data.published.vocabulary import (
    KEY_NAMES,
    is_total,
    names_age,
    period_in,
    plain,
    sex_in,
)
from frailtyfit.data.spelling import key

# Columns that are added for the labels that stand alone between rows of data.
SECTION, SECTION_YEAR, SECTION_SEX = "table", "year of table", "sex of table"
_FOOTNOTE = re.compile(r"(?:sex|gender|year(?:/month)?|calculate rates per):", re.IGNORECASE)
_SOME_AGES = re.compile(r"[\w -]{0,15}\bage(?:s| groups?): (?!all\b)\S", re.IGNORECASE)
_SOME_DEATHS = re.compile(
    r"(?:(?:[um]cd - )?(?:icd[^:]{0,30}|injury [^:]{0,40}|drug/alcohol[^:]{0,20}|causes? of death)"
    r"|place of death|weekday|autopsy): (?!all\b)\S|content type: adb",
    re.IGNORECASE,
)


@dataclass(eq=False)
class PrintedBlock:
    """One table as it is printed, which may hold several years, sexes and measures.

    Attributes:
        table: The cells, indexed by the numbers of their rows in the file.
        headings: Each column's headings, from the top down.
        age: The name of the column of ages.
        titles: The lines above it, from the nearest up.
        inherited: The titles of the sheet's first table, and notes below the last.
        restriction: The note, if any, which says that only some deaths were counted.
        some_ages: Whether a note says that only some ages were asked for.
    """

    sheet: str
    table: pd.DataFrame
    headings: dict[str, tuple[str, ...]]
    age: str
    titles: list[str]
    decimal: str | None
    inherited: list[str] = field(default_factory=list)
    restriction: str | None = None
    some_ages: bool = False

    def called(self, wanted: object) -> list[str]:
        """The columns that a user's name could mean: by their own name, or by any heading."""
        names = list(self.headings)
        found = [name for name in names if name == str(wanted)]
        found = found or [name for name in names if key(name) == key(wanted)]
        for spell in (str, key):
            found = found or [
                name
                for name, texts in self.headings.items()
                if spell(wanted) in map(spell, (*texts, " ".join(texts)))
            ]
        return found


def find_blocks(sheet: Sheet, age: str | None) -> list[PrintedBlock]:
    """Every table in a sheet. `age` is the heading of the ages, if the user gave it."""
    grid = sheet.content
    if isinstance(grid, pd.DataFrame):
        if (block := _of_frame(sheet, grid, age)) is not None:
            return [block]
        cells = grid.astype(object).where(grid.notna(), "").to_numpy().tolist()
        names = ["" if re.match(r"Unnamed: \d", str(name)) else name for name in grid.columns]
        unnamed = names == list(range(len(names))) and not is_numeric(grid.iloc[:3, 0])
        titles = [[line] for line in str(grid.attrs.get("title", "")).splitlines()]
        grid = as_grid([*titles, *([] if unnamed else [list(map(text_of, names))]), *cells])
    blocks = _of_grid(sheet, grid, age)
    if not blocks and age is None and (across := turned(grid)) is not None:
        blocks = _of_grid(sheet, across, None)
    return blocks


def _of_frame(sheet: Sheet, frame: pd.DataFrame, age: str | None) -> PrintedBlock | None:
    headings = [tuple(map(text_of, x if isinstance(x, tuple) else [x])) for x in frame.columns]
    names = _names(headings, 0)
    table = frame.set_axis(names, axis=1)
    titles = str(frame.attrs.get("title", "")).splitlines()[::-1]
    block = PrintedBlock(
        "", table, dict(zip(names, headings, strict=True)), "", titles, sheet.decimal
    )
    order = KEY_NAMES["age"]
    found = (
        block.called(age) if age else [x for x in names if any(map(names_age, block.headings[x]))]
    )
    found.sort(key=lambda name: order.index(plain(name)) if plain(name) in order else len(order))
    if not found or (
        len(table) and table[found[0]].isna().iloc[0] and table.dtypes.eq(object).all()
    ):
        return None  # the header, or the rest of it, is among the rows
    block.age = found[0]
    return block


def _of_grid(sheet: Sheet, grid: Array, age: str | None) -> list[PrintedBlock]:
    blocks: list[PrintedBlock] = []
    last = 0
    for panel in find_panels(grid, age):
        for run in find_runs(grid, panel):
            block, last = _block(sheet, grid, panel, run), max(last, run.rows[-1])
            earlier = next((x for x in reversed(blocks) if _continues(x, block)), None)
            if earlier is not None:
                earlier.table = pd.concat(
                    [earlier.table, block.table.set_axis(earlier.table.columns, axis=1)]
                )
            elif any(is_numeric(block.table[x]) for x in block.table if x != block.age):
                blocks.append(block)
    below = list(map(line_of, grid[last + 1 :]))
    notes = list(filter(_FOOTNOTE.match, below))
    for block in blocks:
        block.inherited = (blocks[0].titles if block is not blocks[0] else []) + notes
        block.restriction = next(filter(_SOME_DEATHS.match, block.titles + below), None)
        block.some_ages = any(map(_SOME_AGES.match, below))
    return blocks


def _block(sheet: Sheet, grid: Array, panel: AgePanel, run: RowRun) -> PrintedBlock:
    cells, j = grid[:, panel.left : panel.right], panel.column - panel.left
    rows = np.array(sorted(run.rows))
    between = np.setdiff1d(np.arange(rows[0], rows[-1]), rows)
    lone = set((cells[between] != "").nonzero()[1].tolist())
    above = read_headings(grid, panel, RowRun(run.top, rows.tolist()), lone)
    body = cells[rows]
    repeats = {k - panel.left for k in panel.repeats}
    used = [k for k in range(body.shape[1]) if (body[:, k] != "").any() and k not in repeats]
    names = _names([above.columns[k] for k in used], panel.left, used)
    table = pd.DataFrame(body[:, used], index=rows + 1, columns=names)
    age = names[used.index(j)]
    _fill_keys(table, age)
    headings = dict(zip(names, (above.columns[k] for k in used), strict=True))
    lines = {i + 1: line_of(cells[i]) for i in [*range(above.bottom + 1, rows[0]), *between]}
    for name, labels in _sections(lines).items():
        if name not in headings:
            table[name] = pd.Series(labels).reindex(table.index, method="ffill").fillna("")
            headings[name] = (name,)
    decimal = decimal_shown(np.delete(body[:300], j, axis=1).ravel()) or sheet.decimal
    return PrintedBlock(sheet.name, table, headings, age, above.titles, decimal)


def _names(
    headings: list[tuple[str, ...]], left: int, places: list[int] | None = None
) -> list[str]:
    """A name for each column: its lowest heading, or as much more as tells it from the others."""
    numbers = [f"column {left + k + 1}" for k in places or range(len(headings))]
    lowest = [texts[-1] if texts else x for texts, x in zip(headings, numbers, strict=True)]
    whole = [" ".join(texts) for texts in headings]
    short, long = Counter(lowest), Counter(whole)
    return [
        name if short[name] == 1 else full if long[full] == 1 else f"{full} ({number})"
        for name, full, number in zip(lowest, whole, numbers, strict=True)
    ]


def _sections(lines: dict[int, str]) -> dict[str, dict[int, str]]:
    """The labels between rows, by kind and row. Each holds until the next of its kind."""
    found: dict[str, dict[int, str]] = {}
    for row, text in sorted(lines.items()):
        if not re.search(r"\w", text) or re.fullmatch(r"[\d ()]{1,3}(?: [\d()]{1,4})+", text):
            continue
        sex = sex_in(text) or ("total" if is_total(text) else None)
        facts = {SECTION_YEAR: period_in(text), SECTION_SEX: sex}
        if len(text.split()) > 1 or not any(facts.values()):
            facts[SECTION] = text
        for name, value in facts.items():
            if value:
                found.setdefault(name, {})[row] = value
    return found


def _fill_keys(table: pd.DataFrame, age: str) -> None:
    """Write out the labels that are given only once, and those that a row of totals leaves out."""
    blank = table == ""
    gappy = [name for name in table if blank[name].any()]
    worded = [name for name in gappy if name == age or not is_numeric(table[name])]
    totals = np.zeros(len(table), dtype=bool)
    for name in worded:
        if name != age and set(map(key, table[name].unique())) == {"", "total"}:
            totals |= ~blank[name].to_numpy()
            table[name] = ""
    names = list(table.columns)
    place = names.index(age)
    stubs = [name for name in names[place + 1 :] if not is_numeric(table[name])]
    for name in gappy:
        if (blank[name] == totals).all() or (totals.any() and not blank[name][~totals].any()):
            if name in worded or plain(name).removesuffix("code") in KEY_NAMES["year"]:
                table.loc[blank[name], name] = "Total"
        elif (not blank[name].iloc[0] and name in names[:place]) or (
            name == age and stubs and not blank[stubs[0]].any() and blank[name].mean() >= 0.5
        ):
            table[name] = _carried_down(table[name])


def _carried_down(cells: pd.Series) -> Array:
    written = np.where(cells != "", np.arange(len(cells)), 0)
    return cells.to_numpy()[np.maximum.accumulate(written)]


def _continues(earlier: PrintedBlock, later: PrintedBlock) -> bool:
    """Whether a block is more of an earlier one: folded beside it, or after a repeated header."""
    texts = [[x for name, x in b.headings.items() if name != b.age] for b in (earlier, later)]
    if texts[0] != texts[1] or len(earlier.headings) != len(later.headings):
        return False
    for fact in (sex_in, period_in):
        said = [next(filter(None, map(fact, x.titles)), None) for x in (earlier, later)]
        if said[1] is not None and said[0] != said[1]:
            return False
    first, second = (read_bands(x.table[x.age])[0] for x in (earlier, later))
    goes_on = np.nanmin(second, initial=np.inf) > np.nanmax(first, initial=-np.inf)
    keyed = any(plain(x) in KEY_NAMES["year"] + KEY_NAMES["sex"] for x in later.headings)
    return goes_on or (
        keyed and not later.titles and later.table.index[0] > earlier.table.index[-1]
    )


def rows_with_ages(block: PrintedBlock) -> pd.DataFrame:
    """The table without its totals over ages, unknown ages, and parts of the first year."""
    cells = plain_values(block.table[block.age])
    if cells.dtype.kind in "fiu":
        return block.table
    codes, labels = pd.factorize(cells.to_numpy(dtype=object))
    left_out = np.array([*map(is_no_age, labels), False])[codes]
    births = np.array([*((age_label(x) or [1])[0] == 0 for x in labels), False])[codes]
    if births.any():  # else the first year would be lost, and its labels are refused later
        infants = np.array([*map(is_infant, labels), False])[codes]
        left_out |= infants
        first = int(np.argmax(births))
        if infants[0] and first < 12 and (infants | cells.map(is_figure))[:first].all():
            left_out[:first] = True  # "0 weeks, 1, 2, 3" leaves the unit understood
    return block.table[~left_out]
