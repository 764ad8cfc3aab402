"""Data for multi-state models: visits with a state, counts of moves, or counts with person-time."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, as_list, number, unknown, warn
from frailtyfit.core.types import Label, Labels, TableLike
from frailtyfit.data.columns import Columns
from frailtyfit.data.dtypes import is_single
from frailtyfit.data.spelling import label, natural_order
from frailtyfit.data.storing import from_storable, storable
from frailtyfit.data.value_labels import by_label

ALIVE = -1  # the target of a spell that ends alive in an unknown state
EXACT = ("deaths", "all", "none")


@dataclass(frozen=True)
class Spells:
    """Stretches of time with a known state at each end, in order of person and time.

    Attributes:
        first, last: The rows of the table that hold the two ends.
        source, target: Positions in `Transitions.states`.
        unit: The independent unit, a person or a row of counts, numbered from 0.
        exposure: Person-time, where `count` is a number of events rather than of people.
    """

    first: Array
    last: Array
    start: Array
    stop: Array
    source: Array
    target: Array
    count: Array
    unit: Array
    exposure: Array | None = None


class Transitions:
    """People who are seen in a state from time to time, for `MultiState`.

    The table has a row for each visit, or death.

    `from_counts`, `from_matrix` and `from_exposures` read aggregated data. A covariate keeps the
    value of one visit until the next.

    Args:
        table: A DataFrame or the path of a file. Rows may come in any order.
        id: The column that identifies people.
        time: The column of times, on the clock that the model's rates depend on.
        state: The column of states, with each cause of death as a state of its own.
        exact: Which changes happened at the time recorded rather than at some time since the
            previous visit: ``"deaths"``, ``"all"`` (complete histories) or ``"none"``.
        censored: A value of `state` that means alive in an unknown state, on a person's last row.
        dead: The states that are deaths. A fit takes them from its model.
        **reading: Options of `read_table`.

    Attributes:
        table: A copy of the data.
        states: The states that occur.

    Example:
        >>> import frailtyfit as ff
        >>> cav = ff.load_dataset("cav")
        >>> visits = ff.Transitions(cav, id="PTNUM", time="years", state="state", dead=4)
        >>> visits.counts()
        to       1    2    3    4
        from
        1     1367  204   44  148
        2       46  134   54   48
        3        4   13  107   55
    """

    def __init__(
        self,
        table: TableLike,
        *,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        exact: str = "deaths",
        censored: Label | None = None,
        dead: Labels | None = None,
        **reading: Any,
    ) -> None:
        if exact not in EXACT:
            raise unknown("choice of exact=", exact, EXACT)
        source = Columns(table, **reading)
        if censored is not None:
            censored = label(by_label(source.table, source.name(state), [censored])[0])
        settings = {"exact": exact, "censored": censored}
        self._read(source, "visits", {"id": id, "time": time, "state": state}, settings, {})
        if dead is not None:
            given = as_list(dead)
            names = [label(x) for x in by_label(source.table, source.name(state), given)]
            for name in set(names) - set(self.states):
                raise unknown("state in the data called", name, self.states)
            self._bury(names)
        alone = np.ones(len(self.table), dtype=bool)
        alone[self._spells.first] = alone[self._spells.last] = False
        if alone.any():
            where = self._source.rows(alone)
            warn(DataWarning(f"People seen only once say nothing about transitions: {where}."))

    @classmethod
    def from_counts(
        cls,
        table: TableLike,
        *,
        source: str = "from",
        target: str = "to",
        count: str = "count",
        age: str | None = None,
        interval: float | str = 1.0,
        **reading: Any,
    ) -> Self:
        """Read the numbers of people who were in one state, and an interval later in another.

        Those who stayed need rows too.

        Args:
            table: A DataFrame or the path of a file.
            source: The column with the state at the start.
            target: The column with the state at the end.
            count: The column with the number of people.
            age: The column with the age at the start, if rates depend on it.
            interval: The time between the two, as a number or a column.
            **reading: Options of `read_table`.

        Returns:
            The `Transitions`.
        """
        roles = {"source": source, "target": target, "count": count, "age": age}
        data = cls._aggregated(table, "counts", roles, interval, reading)
        if not (data._spells.source == data._spells.target).any():
            warn(
                DataWarning("No row counts people who stayed, so everyone is taken to have moved.")
            )
        return data

    @classmethod
    def from_matrix(cls, counts: pd.DataFrame, *, interval: float = 1.0) -> Self:
        """Read a table of counts, such as ``pandas.crosstab`` makes.

        Args:
            counts: A DataFrame with a row for each starting state and a column for each later one.
            interval: The time between the two.

        Returns:
            The `Transitions`.
        """
        if not isinstance(counts, pd.DataFrame):
            raise InputError("Give the counts as a DataFrame with states as its index and columns.")
        cells = [(i, j, x) for i, row in counts.iterrows() for j, x in row.items()]
        table = pd.DataFrame(cells, columns=["from", "to", "count"])
        table.index = pd.Index([f"{i}->{j}" for i, j, _ in cells])
        return cls.from_counts(table, interval=number("interval", interval, 0, strict=True))

    @classmethod
    def from_exposures(
        cls,
        table: TableLike,
        *,
        source: str = "from",
        target: str = "to",
        count: str = "count",
        exposure: str = "exposure",
        age: str | None = None,
        width: float | str = 1.0,
        **reading: Any,
    ) -> Self:
        """Read numbers of transitions, each with the person-time that was at risk of it.

        A transition that did not happen in a band of age needs its row too, with a count of 0.

        Args:
            table: A DataFrame or the path of a file.
            source, target: The columns with the state that is left and the one that is entered.
            count: The column with the number of transitions.
            exposure: The column with the person-time spent in `source`.
            age: The column with the age at which each row's band starts, if there are bands.
            width: The length of a band, as a number or a column.
            **reading: Options of `read_table`.

        Returns:
            The `Transitions`.
        """
        roles = {"source": source, "target": target, "count": count, "exposure": exposure}
        return cls._aggregated(table, "exposures", roles | {"age": age}, width, reading)

    @classmethod
    def _aggregated(
        cls, table: Any, kind: str, roles: dict[str, Any], width: Any, reading: dict[str, Any]
    ) -> Self:
        settings: dict[str, Any] = {"exact": "none"}
        if isinstance(width, str):
            roles = roles | {"width": width}
        else:
            settings["width"] = number("The length of the interval", width, 0, strict=True)
        data = cls.__new__(cls)
        data._read(table, kind, roles, settings, reading)
        return data

    def _read(
        self,
        table: Any,
        kind: str,
        roles: dict[str, Any],
        settings: dict[str, Any],
        reading: dict[str, Any],
    ) -> None:
        source = Columns(table, **reading)
        source.table = source.table.copy()
        if not len(source.table):
            raise InputError("The table has no rows.")
        self._source, self.table, self._kind, self._settings = source, source.table, kind, settings
        self._roles = {role: source.name(x) for role, x in roles.items() if x is not None}
        if len(set(self._roles.values())) < len(self._roles):
            raise InputError(f"Each of {', '.join(self._roles)} needs a column of its own.")
        self.states: tuple[str, ...]
        self._spells = self._visits() if kind == "visits" else self._cells()
        for name in self._roles.values():
            if is_single(self.table[name].dtype):
                self.table[name] = source.values(name)  # so that a saved fit has the values used
        if settings.get("dead") is not None:
            self._bury(settings["dead"])

    def _numbers(self, role: str) -> Array:
        column = self._roles[role]
        values = self._source.numbers(column)
        self._source.refuse(values < 0, column, "is negative", "Give 0 or more.")
        if self.table[column].dtype.kind not in "fiu":
            self.table[column] = values  # so that a saved fit does not depend on the decimal mark
        return values

    def _refuse(self, rows: Array, role: str, problem: str, remedy: str) -> None:
        """Refuse the data if there are any `rows`, given by position."""
        mask = np.zeros(len(self.table), dtype=bool)
        mask[rows] = True
        self._source.refuse(mask, self._roles[role], problem, remedy)

    def _visits(self) -> Spells:
        person, _ = self._source.labels(self._roles["id"])
        time = self._numbers("time")
        codes, found = self._source.labels(self._roles["state"])
        censored = self._settings["censored"]
        self.states = tuple(name for name in found if name != censored)
        state = np.array([ALIVE if x == censored else self.states.index(x) for x in found])[codes]
        order = np.lexsort((time, person))
        followed = person[order][1:] == person[order][:-1]
        first, last = order[:-1][followed], order[1:][followed]
        if not len(first):
            raise InputError(
                f"Nobody has two rows with the same {self._roles['id']!r}, so no change of state "
                "can be seen. Give a row for each visit, including the first."
            )
        tied = time[first] == time[last]
        self._refuse(
            np.append(first[tied], last[tied]),
            "time",
            "has a duplicated visit",
            "Keep one row for each person and time.",
        )
        self._refuse(
            first[state[first] == ALIVE],
            "state",
            "is censored before the person's last row",
            "Remove those rows: a later row already shows that the person was alive.",
        )
        unit = np.unique(person[first], return_inverse=True)[1]
        ends = time[first], time[last], state[first], state[last]
        return Spells(first, last, *ends, np.ones(len(first)), unit)

    def _cells(self) -> Spells:
        ends = [self._source.labels(self._roles[role]) for role in ("source", "target")]
        self.states = tuple(sorted({*ends[0][1], *ends[1][1]}, key=natural_order))
        source, target = (np.array([self.states.index(x) for x in xs])[i] for i, xs in ends)
        count, rows = self._numbers("count"), np.arange(len(source))
        start = self._numbers("age") if "age" in self._roles else np.zeros(len(rows))
        width = self._settings.get("width")
        if width is None:
            width = self._numbers("width")
            self._refuse(rows[width == 0], "width", "is 0", "Give the length of the interval.")
        exposure, used = None, count > 0
        if self._kind == "exposures":
            exposure = self._numbers("exposure")
            remedy = "Give the person-time spent in the state that the transition leaves."
            self._refuse(rows[used & (exposure == 0)], "exposure", "is 0 despite events", remedy)
            remedy = "With person-time, list only changes of state."
            self._refuse(rows[source == target], "target", "repeats the starting state", remedy)
            used = exposure > 0
            exposure = exposure[used]
        if not used.any():
            raise InputError("The table counts nobody.")
        cells = (x[used] for x in (rows, rows, start, start + width, source, target, count))
        return Spells(*cells, np.arange(used.sum()), exposure)  # type: ignore[call-arg, misc]

    def _bury(self, dead: Sequence[str]) -> None:
        """Record which states are deaths, and refuse any sign of life after one."""
        self._settings = self._settings | {"dead": list(dead)}
        after = self._spells.last[np.isin(self.states, dead)[self._spells.source]]
        if self._kind == "visits":
            remedy = "End each person's rows with their death."
            self._refuse(after, "time", "has a visit after death", remedy)
        else:
            self._refuse(after, "source", "starts from a death", "Count only the living.")

    def _with_dead(self, dead: Sequence[str]) -> Self:
        data = copy.copy(self)
        data._bury(dead)
        return data

    @property
    def n(self) -> float:
        """The number of rows, or of people counted."""
        return float(self._spells.count.sum() if self._kind == "counts" else len(self.table))

    @property
    def events(self) -> float:
        """The number of changes of state seen, deaths included."""
        spells = self._spells
        return float(
            spells.count[(spells.source != spells.target) & (spells.target != ALIVE)].sum()
        )

    def counts(self) -> pd.DataFrame:
        """Count how often each state was followed by each other.

        Returns:
            A row for each state moved `from`, and a column for each moved `to`.
        """
        spells, size = self._spells, len(self.states)
        table = np.zeros((size, size + 1))
        np.add.at(table, (spells.source, spells.target), spells.count)
        names = pd.Index([*self.states, self._settings.get("censored")], name="to")
        frame = pd.DataFrame(table, index=names[:-1].rename("from"), columns=names)
        frame = frame.iloc[np.unique(spells.source), : size + bool(table[:, -1].any())]
        return frame.astype(int) if (table % 1 == 0).all() else frame

    def __repr__(self) -> str:
        return (
            f"Transitions({len(self.table):,} rows of {self._kind}, {self.events:,.0f} changes, "
            f"states {list(self.states)})"
        )

    def _entries(self) -> Array:
        """The position of each unit's first spell."""
        return np.flatnonzero(np.diff(self._spells.unit, prepend=-1))

    def _survival_frame(self) -> pd.DataFrame | None:
        """Each person's entry, exit and death: by default, any state that ends all follow-up."""
        if self._kind != "visits":
            return None
        spells, entries = self._spells, self._entries()
        exits = np.append(entries[1:], len(spells.unit)) - 1
        dead = ~np.isin(np.arange(len(self.states)), spells.source)
        if self._settings.get("dead") is not None:
            dead = np.isin(self.states, self._settings["dead"])
        event = np.append(dead, False)[spells.target[exits]]
        return pd.DataFrame(
            {"entry": spells.start[entries], "time": spells.stop[exits], "event": event}
        )

    def _stored(self, columns: Sequence[str] = ()) -> tuple[pd.DataFrame, dict[str, Any]]:
        names = dict.fromkeys([*self._roles.values(), *map(self._source.name, columns)])
        table, types = storable(self.table[list(names)])
        roles = {role: str(name) for role, name in self._roles.items()}
        own = {"kind": self._kind, "roles": roles, "settings": self._settings, "types": types}
        return table, own | {"decimal": self._source.decimal}

    @classmethod
    def _restore(cls, table: pd.DataFrame, settings: dict[str, Any]) -> Self:
        data = cls.__new__(cls)
        try:
            kept = settings["kind"], settings["roles"], settings["settings"]
            source = Columns(from_storable(table, settings["types"]), decimal=settings["decimal"])
            source.as_saved = True  # its own columns were stored as they were used
            data._read(source, *kept, {})
        except (KeyError, TypeError, AttributeError):
            raise InputError("The saved data are damaged. Fit the model again.") from None
        return data

    def _resample(self, rng: np.random.Generator) -> Self:
        spells = self._spells
        if self._kind == "visits":
            entries = self._entries()
            people = np.split(spells.last, entries[1:])
            chosen = rng.integers(len(people), size=len(people))
            rows = [np.append(spells.first[entries[i]], people[i]) for i in chosen]
            table = self.table.iloc[np.concatenate(rows)].reset_index(drop=True)
            table[self._roles["id"]] = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        else:
            table, total = self.table.iloc[spells.first].copy(), spells.count.sum()
            table[self._roles["count"]] = (
                rng.multinomial(round(total), spells.count / total)
                if self._kind == "counts"
                else rng.poisson(spells.count)
            )
        data = type(self).__new__(type(self))
        reading = {"decimal": self._source.decimal}
        data._read(table, self._kind, self._roles, self._settings, reading)
        return data
