"""A series as one value for each band of age, in order."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.columns import Columns
from frailtyfit.data.published.age_labels import finest_bands, read_bands
from frailtyfit.data.published.causes import are_coded, is_all, look_complete, split_by_cause
from frailtyfit.data.published.cells import is_figure, is_missing, is_numeric
from frailtyfit.data.published.series import Series
from frailtyfit.data.published.vocabulary import names_causes
from frailtyfit.data.spelling import key, label, natural_order

_OF_EACH_CAUSE = ("probability", "rate", "deaths")


@dataclass
class BandedValues:
    """The ages at which bands start, their widths (NaN if the file does not say), and values.

    Attributes:
        causes: Each cause's part of the values.
        last_is_closed: Whether the last band's label gives it an end.
        is_partial: Whether the causes are a selection from a publisher's list, with no total.
        repeated_cause: A cause with two rows for one age, so that only the total was read.
    """

    ages: Array
    widths: Array
    values: Array
    causes: dict[str, Array] = field(default_factory=dict)
    last_is_closed: bool = False
    is_partial: bool = False
    repeated_cause: str | None = None

    @classmethod
    def of(cls, series: Series) -> Self:
        starts, ends = _bands(series)
        values = series.numbers()
        bands, first, place = np.unique(
            np.column_stack([starts, np.nan_to_num(ends, nan=-1, posinf=np.inf)]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        place = place.ravel()
        names, codes = _causes(series)
        cells = place * len(names) + codes
        repeated = pd.Series(cells).duplicated().to_numpy()
        is_total = np.array([*map(is_all, names)])[codes]
        if repeated.any() and is_total.any() and not repeated[is_total].any():
            fault = f"{names[codes[repeated][0]]!r} at age {starts[repeated][0]:g}"
            totals = cls.of(replace(series, rows=series.rows[is_total]))
            return replace(totals, causes={}, repeated_cause=fault)
        _refuse_repeats(series, starts, cells)
        grid, listed = np.zeros((len(names), len(bands))), np.zeros((len(names), len(bands)), bool)
        grid[codes, place], listed[codes, place] = values, True
        kept = finest_bands(starts[first], ends[first], (listed & ~np.isnan(grid)).sum(axis=0) > 0)
        rows, grid, listed = first[kept], grid[:, kept], listed[:, kept]
        ages, causes, partial = starts[rows], dict[str, Array](), False
        if "cause" not in series.keys:
            total = grid[0]
        elif series.measure in _OF_EACH_CAUSE:
            parts, present = (dict(zip(names, x, strict=True)) for x in (grid, listed))
            counts = series.measure == "deaths"
            column = series.keys["cause"]
            total, causes, totalled = split_by_cause(ages, parts, present, counts, column)
            partial = not totalled and _is_selection(series, names)
        else:
            total = _shared(series, ages, np.where(listed, grid, np.nan))
        last = series.cells(series.block.age).iloc[rows[-1]]
        one_year = np.isnan(ends[rows[-1]]) and ages[-1] < 85 and not is_figure(last)
        closed = bool(one_year or (np.isfinite(ends[rows[-1]]) and not is_figure(last)))
        widths = (ends - starts)[rows]
        return cls(ages + series.age_shift, widths, total, causes, closed, partial)

    def at(self, ages: Array) -> Array:
        """The values at other bands' ages: NaN where there is none."""
        return pd.Series(self.values, self.ages).groupby(level=0).first().reindex(ages).to_numpy()

    def part(self, rows: slice) -> Self:
        causes = {cause: values[rows] for cause, values in self.causes.items()}
        whole = rows.stop is None or rows.stop >= len(self.ages)
        closed = self.last_is_closed and whole
        ages, widths, values = self.ages[rows], self.widths[rows], self.values[rows]
        return replace(
            self, ages=ages, widths=widths, values=values, causes=causes, last_is_closed=closed
        )


def _bands(series: Series) -> tuple[Array, Array]:
    cells = series.cells(series.block.age)
    starts, ends = read_bands(cells)
    for i in np.flatnonzero(np.isnan(starts) | (ends <= starts)):
        problem = "is missing" if is_missing(cells.iloc[i]) else "is not an age"
        problem = "is negative" if label(cells.iloc[i]).startswith("-") else problem
        raise InputError(
            f"Column {cells.name!r} {problem} in row {cells.index[i]}, which has "
            f"{label(cells.iloc[i])!r}. Write ages like 65, 65-69 or 85+, or remove that row."
        )
    if "end" in series.keys:
        ends = series.numbers(series.keys["end"])
        ends += not np.isin(ends[ends > starts], starts).any() and len(set(starts)) > 1
    elif "width" in series.keys and is_numeric(series.cells(series.keys["width"])):
        widths = series.numbers(series.keys["width"])
        if np.isin(starts + widths, starts).mean() >= 0.5:  # else n is a sample size
            ends = np.where(widths > 0, starts + widths, np.where(np.isinf(ends), ends, np.nan))
    for name in series.block.table:
        if key(name) == "openinterval":
            ends[Columns({name: series.cells(name).tolist()}).events(name)] = np.inf
    return starts, ends


def _causes(series: Series) -> tuple[list[str], Array]:
    if "cause" not in series.keys:
        return [""], np.zeros(len(series.rows), dtype=int)
    source = Columns(series.cells(series.keys["cause"]).replace("", None).to_frame())
    codes, names = source.labels(series.keys["cause"])
    return list(names), codes


def _is_selection(series: Series, causes: list[str]) -> bool:
    """Whether a database was asked for only some causes. A user's own list is taken as whole."""
    column = series.keys["cause"]
    codes = [x for x in series.block.table if x != column and names_causes(x)]
    stacked = len(series.labels) > len(series.block.headings[series.column])
    if not (codes or stacked or are_coded(causes)):
        return False
    coded = [label(code) for x in codes for code in series.cells(x).unique()]
    return not look_complete(causes + coded)


def _refuse_repeats(series: Series, ages: Array, cells: Array) -> None:
    """Several rows for one age are several populations. Say what tells them apart."""
    repeated = pd.Series(cells).duplicated(keep=False).to_numpy()
    if not repeated.any():
        return
    table = series.block.table.iloc[series.rows]
    same = table[cells == cells[repeated][0]]
    others = [x for x in same if x not in (series.column, *series.keys.values())]
    differing = [x for x in others if same[x].nunique() > 1]
    keys = [x for x in differing if table[x].nunique() <= len(same)]  # unlike values, and flags
    worded = [x for x in keys if not is_numeric(table[x])]
    opening = f"Age {ages[repeated][0]:g} has {len(same)} rows"
    if not keys:
        hint = f", which differ in {listing(differing, 4)}" if differing else ""
        raise InputError(f"{opening}{hint}, so bands overlap. Give one row an age.")
    keys = (worded or keys)[:4]
    levels = {x: sorted(set(map(label, table[x])), key=natural_order) for x in keys}
    held = " ".join(f"{name!r} has {listing(values)}." for name, values in levels.items())
    raise InputError(
        f"{opening}, which differ in {listing(keys)}. {held} Keep one population's rows, as in "
        f'where={{"{keys[0]}": "{levels[keys[0]][0]}"}}.'
    )


def _shared(series: Series, ages: Array, grid: Array) -> Array:
    """A measure that is the whole population's, and so is repeated for every cause."""
    low, high = np.fmin.reduce(grid), np.fmax.reduce(grid)
    if series.measure in ("exposure", "survivors"):
        for age in ages[~np.isclose(low, high, equal_nan=True)]:
            raise InputError(
                f"Column {series.column!r} differs between causes at age {age:g}. Every cause has "
                f"the whole population's {series.measure}."
            )
    return np.where(np.isclose(low, high), high, np.nan)
