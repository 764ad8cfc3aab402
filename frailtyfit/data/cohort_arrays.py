"""The checked arrays behind a cohort: how they are held, subset, resampled and stored."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.columns import Columns
from frailtyfit.data.dates import unit_name
from frailtyfit.data.faults import keep_notes
from frailtyfit.data.follow_up import FollowUp
from frailtyfit.data.outcomes import GROUPS, Outcomes
from frailtyfit.data.row_names import IN_FILE, IN_SAVED_FIT, plain_index
from frailtyfit.data.spelling import label
from frailtyfit.data.storing import from_storable, storable
from frailtyfit.data.strata import Crossed, each_column

_OPTIONAL = ("entry", "start", "counts", "weights", "deaths", "exposure", "terminal", *GROUPS)
ARRAYS = ("lower", "upper", "event", *_OPTIONAL)
SETTINGS = ("kind", "columns", "within", "time_unit", "truncation", "_clustered", "_missing")
COPIED_CELLS = 1_000_000  # a larger table's columns are copied only once a model uses them
STORED = "frailtyfit:"  # the prefix of the checked arrays in a saved table


class CohortArrays(FollowUp):
    """The part of a `Cohort` that holds its rows. `Cohort` describes the attributes."""

    kind: str
    table: pd.DataFrame
    columns: dict[str, Any]
    within: str | None
    time_unit: str | None
    upper: Array
    deaths: Array | None
    exposure: Array | None
    strata: Array | None
    cause: Array | None
    terminal: Array | None
    curve_agreement: pd.DataFrame | None = None
    _clustered: bool  # whether the user named the clusters
    _missing: str
    _levels: dict[str, Array]
    _row_names: tuple[pd.Index, str | None]  # the source's index, and how messages count it
    _borrowed: frozenset[Any]  # columns whose memory the caller's frame may still share
    _designs: Mapping[str, Any] = MappingProxyType({})  # in a bootstrap, the original fit's

    def _adopt(
        self, kind: str, found: Outcomes, time_unit: str | None, within: str | None = None
    ) -> Self:
        source = found.source
        copied = source.from_file or source.table.size <= COPIED_CELLS
        table = _copy(source.table, lambda _: copied and not source.from_file)
        table.index = pd.RangeIndex(len(table))
        counted = IN_FILE if source.from_file else None
        self.__setstate__(
            dict.fromkeys(ARRAYS)
            | found.arrays
            | _compact(found.arrays, found.levels)
            | {"kind": kind, "table": table, "columns": found.columns, "within": within}
            | {"time_unit": unit_name(time_unit), "_missing": found.missing}
            | {"truncation": found.truncation, "_clustered": found.clustered}
            | {"_row_names": (plain_index(source.table.index), counted)}
            | {"_borrowed": frozenset(() if copied else table.columns)}
        )
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A cohort pickled before id=, truncation= and subclusters existed lacks them.
        state = {"subcluster": None} | state
        state = {"id": None, "truncation": None, "_clustered": state["cluster"] is not None} | state
        state.setdefault("terminal", None)
        if state["_row_names"][1] is True:  # as it was pickled for a file
            state["_row_names"] = state["_row_names"][0], IN_FILE
        vars(self).update(state)
        for name in ARRAYS:
            if state[name] is not None:
                state[name].flags.writeable = False

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Cohort cannot be changed. Build another from a changed table.")

    @property
    def n(self) -> float:
        """The number of rows, with counts applied."""
        return len(self) if self.counts is None else _tidy(self.counts.sum())

    @property
    def events(self) -> float:
        """The number of events, with counts applied."""
        if self.deaths is not None:
            return _tidy(self.deaths.sum())
        if self.counts is not None:
            return _tidy(self.counts[self.event].sum())
        return int(np.count_nonzero(self.event))

    @property
    def _named_table(self) -> pd.DataFrame:
        """The table under its source's index, so that errors call its rows what the user does."""
        index, counted = self._row_names
        table = self.table.copy(deep=False)
        table.index = index.rename(counted) if counted else index
        return table

    @property
    def _strata_columns(self) -> tuple[Any, ...]:
        return each_column(self.columns.get("strata"))

    @property
    def _own_columns(self) -> list[Any]:
        return [name for named in self.columns.values() for name in each_column(named)]

    def _labels(self, role: str) -> tuple[str, ...]:
        return tuple(map(label, self._levels[role].tolist())) if role in self._levels else ()

    def _changed(self, **changes: Any) -> Self:
        cohort = type(self).__new__(type(self))
        members = [member for kind in type(self).__mro__ for member in vars(kind).items()]
        derived = [name for name, x in members if isinstance(x, functools.cached_property)]
        state = {name: value for name, value in vars(self).items() if name not in derived}
        cohort.__setstate__(state | changes)
        return cohort

    def _complete(self, columns: Sequence[str]) -> Self:
        """The rows on which these covariates are known, safe from changes to the caller's frame."""
        names = [Columns.of_read(self.table).name(column) for column in columns]
        used = self._borrowed.intersection([*names, *self._own_columns])
        if used:
            table = _copy(self.table, used.__contains__)
            vars(self).update(table=table, _borrowed=self._borrowed - used)
        absent = {name: Columns.of_read(self.table).missing(name) for name in names}
        if not any(mask.any() for mask in absent.values()):
            return self
        source = Columns.of_read(self._named_table)
        cohort = self._subset(source.complete(absent, self._missing))
        if not cohort.events:
            raise InputError("No events are left after dropping the rows with missing values.")
        return cohort

    def _rows(self, rows: Array) -> dict[str, Any]:
        state = {name: vars(self)[name][rows] for name in ARRAYS if vars(self)[name] is not None}
        table = self.table.take(rows)
        table.index = pd.RangeIndex(len(table))
        names = (self._row_names[0][rows], self._row_names[1])
        state |= {"table": table, "curve_agreement": None}
        return state | {"_row_names": names, "_borrowed": frozenset()}

    def _subset(self, rows: Any) -> Self:
        """The rows picked by a mask or by position. Labels that no longer occur are forgotten."""
        state = self._rows(np.arange(len(self))[rows])
        return self._changed(**state | _compact(state, self._levels))

    def _resample(self, rng: np.random.Generator) -> Self:
        """A bootstrap sample. Strata and causes keep their codes, so parameters keep theirs."""
        if self.deaths is not None:
            deaths = rng.poisson(self.deaths).astype(float)
            return self._changed(
                deaths=deaths, event=deaths > 0, table=self._with(self.table, "deaths", deaths)
            )
        if self.cluster is not None:
            sizes = np.bincount(self.cluster)
            drawn = rng.integers(len(sizes), size=len(sizes))
            cluster = np.repeat(np.arange(len(sizes)), sizes[drawn])
            shift = np.cumsum(sizes)[drawn] - np.cumsum(sizes[drawn])
            order = np.argsort(self.cluster, kind="stable")
            state = self._rows(order[np.arange(len(cluster)) + shift[cluster]])
            state["table"] = self._with(state["table"], "cluster", cluster)
            levels = self._levels | {"cluster": np.arange(len(sizes))}
            for role in {"id", "subcluster"} & levels.keys():  # someone drawn twice is two people
                copies = cluster * len(self._levels[role]) + state[role]
                drawn, state[role] = np.unique(copies, return_inverse=True)
                levels[role] = np.arange(len(drawn))
            return self._changed(**state | {"cluster": cluster, "_levels": levels})
        if self.counts is not None:
            people = max(round(self.n), 1)
            counts = rng.multinomial(people, self.counts / self.counts.sum()) * (self.n / people)
            return self._changed(counts=counts, table=self._with(self.table, "counts", counts))
        state = self._rows(rng.integers(len(self), size=len(self)))
        return self._changed(**state | ({} if self.id is None else {"id": self.id}))

    def _with(self, table: pd.DataFrame, role: str, values: Array) -> pd.DataFrame:
        table = table.copy(deep=False)
        table[self.columns[role]] = values
        return table

    def _stored(self, columns: Sequence[str] = ()) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The cohort's own columns and `columns`, beside the checked arrays."""
        source = Columns(self.table)
        names = dict.fromkeys([*self._own_columns, *map(source.name, columns)])
        table, types = storable(self.table[list(names)])
        for name in ARRAYS:
            if vars(self)[name] is not None:
                table[STORED + name] = vars(self)[name]
        settings = {name.lstrip("_"): vars(self)[name] for name in SETTINGS}
        settings["columns"] = {
            role: list(map(str, name)) if isinstance(name, Crossed) else str(name)
            for role, name in self.columns.items()
        }
        labels = {role: list(self._labels(role)) for role in self._levels}
        return table, settings | {"labels": labels, "types": types}

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        """The inverse of `_stored`."""
        own = [name for name in ARRAYS if STORED + name in table]
        try:
            state = {name: settings[name.lstrip("_")] for name in SETTINGS}
            roles = state["columns"].items()
            state["columns"] = {role: Crossed(x) if isinstance(x, list) else x for role, x in roles}
            state |= dict.fromkeys(ARRAYS) | {n: table[STORED + n].to_numpy(copy=True) for n in own}
            levels = {role: np.array(v, dtype=object) for role, v in settings["labels"].items()}
            rest = from_storable(table.drop(columns=[STORED + n for n in own]), settings["types"])
            sound = (state["lower"] <= state["upper"]).all() and state["event"].dtype == bool
            sound &= all(state[role].max() < len(levels[role]) for role in GROUPS if role in own)
        except (KeyError, TypeError, ValueError, AttributeError):
            sound = False
        if not sound:
            raise InputError("The saved cohort is damaged. Fit the model again from the data.")
        state |= {"table": rest, "_levels": levels, "_row_names": (rest.index, IN_SAVED_FIT)}
        cohort = cls.__new__(cls)
        cohort.__setstate__(state | {"_borrowed": frozenset()})
        return cohort


def _compact(arrays: dict[str, Any], levels: dict[str, Array]) -> dict[str, Any]:
    """Renumber each grouping so that every label occurs."""
    state: dict[str, Any] = {"_levels": {}}
    for role, known in levels.items():
        used = np.zeros(len(known) + 1, dtype=bool)
        used[arrays[role]] = True
        used = used[:-1]  # -1 marked the spare last place
        state["_levels"][role] = known[used]
        if not used.all():
            state[role] = np.append(np.cumsum(used) - 1, -1)[arrays[role]]
    return state


def _tidy(total: float) -> float:
    nearest = round(float(total))
    return nearest if abs(total - nearest) <= 1e-12 * total else float(total)


def _copy(table: pd.DataFrame, wanted: Callable[[Any], bool]) -> pd.DataFrame:
    """A table with its own memory for the `wanted` columns. DataFrame.copy moves each thrice."""
    if table.size < 50_000 and all(map(wanted, table.columns)):
        return table.copy()
    parts = []
    for name, column in table.items():  # pandas would search a wrapped array for missing values
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
        values = column.to_numpy() if plain else column.array
        parts.append(values.copy() if wanted(name) else values)
    result = pd.DataFrame(dict(enumerate(parts)), index=table.index, copy=False)
    result.columns = table.columns
    keep_notes(table, result)
    return result
