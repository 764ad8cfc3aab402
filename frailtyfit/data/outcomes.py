"""The checks that turn a table's columns into the arrays of a `Cohort`."""

import contextlib
import itertools
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, number, unknown, warn
from frailtyfit.data.ages import read_ages, regular_widths
from frailtyfit.data.columns import Columns
from frailtyfit.data.dates import read_times
from frailtyfit.data.people import earliest, look_like_episodes, overlapping
from frailtyfit.data.strata import Crossed, cluster_roles, levels_of, strata_named
from frailtyfit.data.terminal import followed_after, same_moment
from frailtyfit.data.ties import restore_ties

GROUPS = ("id", "cluster", "subcluster", "strata", "cause")
TRUNCATIONS = ("cluster", "person")
CLOCKS = ("time", "lower", "upper", "entry", "start")


class Outcomes:
    """A cohort in the making: the rows kept so far, and the arrays read from them."""

    def __init__(
        self,
        source: Columns,
        missing: str,
        needed: list[str],
        roles: dict[str, Any],
        truncation: str | None = None,
    ) -> None:
        if truncation not in (None, *TRUNCATIONS):
            raise unknown("choice of truncation=", truncation, TRUNCATIONS)
        for role in needed:
            if roles[role] is None:
                raise InputError(f"Pass {role}= with the name of a column.")
        if not len(source.table):
            raise InputError("The table has no rows.")
        self.source, self.missing, self.truncation = source, missing, truncation
        roles = roles | cluster_roles(source, roles.get("cluster"))
        self.clustered = roles.get("cluster") is not None
        named = {
            role: strata_named(source, column) if role == "strata" else source.name(column)
            for role, column in roles.items()
            if column is not None
        }
        self.columns = {role: name for role, name in named.items() if name is not None}
        self.arrays: dict[str, Array] = {}
        self.levels: dict[str, Array] = {}
        for first, second in (("time", "event"), ("lower", "upper"), ("deaths", "exposure")):
            if first in self.columns and self.columns[first] == self.columns.get(second):
                raise InputError(f"{first}= and {second}= both name {self.columns[first]!r}.")
        for role in GROUPS:
            if role in self.columns:
                self.arrays[role], self.levels[role] = levels_of(source, self.columns[role])
        for role in ("counts", "weights", "deaths", "exposure", "width"):
            if role in self.columns:
                self.arrays[role] = source.numbers(self.columns[role], allow_missing=True)

    def times(self, event_value: Any, terminal_value: Any, zero_times: Any, **clock: Any) -> None:
        """Read exact and right-censored times."""
        if event_value is not None and "event" not in self.columns:
            raise InputError("event_value= needs event=, the column in which to look for it.")
        self._read_clock(**clock)
        self._complete(["time", "event", "terminal", "entry", "start", "counts", "weights"])
        if "event" in self.columns:
            self.arrays["event"] = self.source.events(self.columns["event"], event_value)
        elif "cause" in self.columns:
            ended = self.source.ended(self.columns["cause"], self.levels["cause"])
            self.arrays["event"] = np.array([*ended, False])[self.arrays["cause"]]
        else:
            self.arrays["event"] = np.ones(len(self.source.table), dtype=bool)
        if "terminal" in self.columns:
            self._read_deaths(event_value, terminal_value)
        elif terminal_value is not None:
            raise InputError("terminal_value= needs terminal=, the column in which to look for it.")
        self._follow_up(zero_times)
        time = self.arrays["lower"] = self.arrays.pop("time")
        with np.errstate(divide="ignore"):
            self.arrays["upper"] = time / self.arrays["event"]  # infinite where censored
        self._finish()

    def intervals(self, **clock: Any) -> None:
        """Read times known only to lie in (lower, upper]."""
        self._read_clock(**clock)
        lower, upper = self.arrays["lower"], self.arrays["upper"]
        unbounded = np.isnan(upper)
        lower[np.isnan(lower) & np.isfinite(upper)] = 0.0
        upper[unbounded] = np.inf
        self._complete(["lower", "entry", "start", "counts", "weights"])
        lower, upper = self.arrays["lower"], self.arrays["upper"]
        self._refuse(lower < 0, "lower", "is negative", "Use 0 for an event before the first look.")
        self._refuse(
            upper < lower,
            "upper",
            f"is below {self.columns['lower']!r}",
            "Correct those rows. Leave it empty where the event had not happened by the last look.",
        )
        self._refuse(
            upper == 0, "upper", "is zero", "Leave it empty where the event had not happened."
        )
        for role in ("start", "entry"):
            if role in self.arrays:
                opened = self.arrays[role]
                self._refuse(opened < 0, role, "is negative", "Measure it from the time origin.")
                lower[lower == 0] = opened[lower == 0]
                self._refuse(
                    (opened > lower) | (opened >= upper),
                    role,
                    f"is after {self.columns['lower']!r} or not before {self.columns['upper']!r}",
                    "A person is known to be free of the event on entry. Correct those rows.",
                )
        self.arrays["event"] = np.isfinite(upper)
        self._finish()

    def exposures(self, width: float | None, open_last: bool | None) -> None:
        """Read deaths and person-time by age."""
        if open_last not in (None, True, False):
            raise InputError(f"open_last must be True or False, not {open_last!r}.")
        age, end = read_ages(self.source, self.columns["age"])
        if open_last is False:
            end[np.isinf(end)] = np.nan
        elif open_last:
            end[age == np.fmax.reduce(age)] = np.inf
        unstated = np.isnan(end) & ~np.isnan(age)
        if "width" in self.arrays:
            widths = self.arrays["width"]
            self._refuse(widths <= 0, "width", "is not positive", "Give each band's length.")
            widths[np.isinf(end)] = np.inf
            end = age + widths
        elif width is not None:
            end = np.where(np.isinf(end), end, age + number("width", width, 0, strict=True))
        elif unstated.any():
            ages = np.unique(age[~np.isnan(age)])
            ends = ages + regular_widths(ages)
            self._refuse(
                unstated & np.isin(age, ages[:-1][~np.isclose(ends[:-1], ages[1:])]),
                "age",
                "is followed by a gap or a wider band",
                "Pass width= with the length of every band, or a column holding each one's.",
            )
            end[unstated] = ends[np.searchsorted(ages, age[unstated])]
        self.arrays.update(age=age, upper=end)
        self._complete(["age", "deaths", "exposure", "width", "weights"], groups=GROUPS)
        self.arrays.pop("width", None)
        self.arrays["lower"] = self.arrays.pop("age")
        deaths, exposure = self.arrays["deaths"], self.arrays["exposure"]
        self._refuse(deaths < 0, "deaths", "is negative", "Correct those rows.")
        self._refuse(exposure < 0, "exposure", "is negative", "Correct those rows.")
        self._refuse(
            (deaths > 0) & (exposure == 0),
            "exposure",
            "is zero although there are deaths",
            "Correct the exposure, merge those ages into a wider band, or leave them out.",
        )
        self.arrays["event"] = deaths > 0
        self._finish()

    def _read_deaths(self, event_value: Any, terminal_value: Any) -> None:
        """Read the deaths that end repeated events."""
        role, column = self._finest, self.columns["terminal"]
        if role not in self.arrays or not self.columns.keys() & {"event", "cause"}:
            raise InputError(
                "terminal= marks the death that ends a person's repeated events. Name the person "
                "with id=, and the column of events with event=."
            )
        if column == self.columns.get("event") and (event_value is None or terminal_value is None):
            raise InputError(
                f"event= and terminal= both name {column!r}. Say which of its values mean which, "
                "with event_value= and terminal_value=."
            )
        try:
            died = self.source.events(column, terminal_value).copy()
        except InputError as error:
            raise InputError(str(error).replace("event_value", "terminal_value")) from None
        person, time, event = self.arrays[role], self.arrays["time"], self.arrays["event"].copy()
        self.arrays.update(event=event, terminal=died)
        opens = self.arrays.get("start", self.arrays.get("entry"))
        if opens is not None and (opens == time).any() and "cause" not in self.arrays:
            earlier = same_moment(person, opens, time, event, died)
            joined = earlier >= 0
            for marks in (event, died):
                marks[earlier[joined]] |= marks[joined]
            self._keep(~joined)
        self._refuse(
            followed_after(self.arrays[role], self.arrays["time"], self.arrays["terminal"]),
            "terminal",
            f"marks a death before the last row of the same {self.columns[role]!r}",
            "Mark a death only on the row that it ends. If several people share that value, name "
            "each with id=.",
        )

    def _read_clock(self, **clock: Any) -> None:
        clocks = {role: self.columns[role] for role in CLOCKS if role in self.columns}
        times = read_times(self.source, clocks, **clock)
        origin = clock["origin"]
        if "entry" in clocks and "entry" not in times:
            origin = self.columns.pop("entry")
        if isinstance(origin, str):
            with contextlib.suppress(InputError):  # it may be one date for everybody
                self.columns["origin"] = self.source.name(origin)
        tied = dict(zip(times, restore_ties(list(times.values())), strict=True))
        # A row that is at risk for a moment stays so.
        for opened, closed in itertools.product(("entry", "start"), ("time", "upper")):
            if opened in times and closed in times:
                brief = (tied[opened] == tied[closed]) & (times[opened] < times[closed])
                for role in (opened, closed):
                    tied[role][brief] = times[role][brief]
        self.arrays.update(tied)

    def _complete(self, roles: list[str], groups: tuple[str, ...] = GROUPS[:-1]) -> None:
        absent: dict[Any, Array] = {}
        for role in ("origin", *roles, *groups):
            if role in self.columns:
                column = self.columns[role]
                if isinstance(column, Crossed):
                    absent |= {name: self.source.levels(name)[0] < 0 for name in column}
                elif role in GROUPS:
                    absent[column] = self.arrays[role] < 0
                elif role in self.arrays:
                    absent[column] = np.isnan(self.arrays[role])
                else:
                    absent[column] = self.source.missing(column, spelt=True)
        self._keep(self.source.complete(absent, self.missing))

    def _keep(self, rows: Array | None) -> None:
        if rows is not None:
            self.source = self.source.keep(rows)
            self.arrays = {role: values[rows] for role, values in self.arrays.items()}

    def _refuse(self, mask: Array, role: str, problem: str, remedy: str) -> None:
        self.source.refuse(mask, self.columns[role], problem, remedy)

    def _follow_up(self, zero_times: Any) -> None:
        """Check that every row is at risk for some time."""
        if isinstance(zero_times, str) and zero_times not in ("error", "drop"):
            raise unknown("choice of zero_times=", zero_times, ["error", "drop"])
        time, opened, since = self.arrays["time"], np.zeros(1), "zero"
        for role in ("origin", "entry", "start"):
            if role in self.columns:
                since = repr(self.columns[role])
            if role in self.arrays:
                opened = self.arrays[role]
                self._refuse(opened < 0, role, "is negative", "Measure it from the time origin.")
        if not isinstance(zero_times, str):
            zero_times = number("zero_times", zero_times, 0, strict=True)
        if (time > opened).all():
            return
        self._refuse(
            time < opened,
            "time",
            "is negative" if since == "zero" else f"is before {since}",
            "Correct or remove those rows: an exit cannot come before its entry. The time is "
            "that of the exit, on the same clock as entry= and start=, not the length of a stay.",
        )
        empty = time == opened
        if zero_times == "error":
            self._refuse(
                empty,
                "time",
                "is zero" if since == "zero" else f"equals {since}",
                'Such rows are never at risk. Pass zero_times="drop" to leave them out, or a '
                "number, such as zero_times=0.5, to give them that much follow-up.",
            )
        if zero_times == "drop":
            self._keep(self.source.drop(empty, "no time at risk"))
        else:
            time[empty] += zero_times

    def _finish(self) -> None:
        """The checks that every kind of cohort shares."""
        if "cause" in self.arrays and "deaths" not in self.arrays:
            absent = self.arrays["event"] & (self.arrays["cause"] < 0)
            self._keep(self.source.complete({self.columns["cause"]: absent}, self.missing))
            self.arrays["cause"] = np.where(self.arrays["event"], self.arrays["cause"], -1)
        arrays, event = self.arrays, self.arrays["event"]
        if "counts" in arrays:
            counts = arrays["counts"]
            self._refuse(counts < 0, "counts", "is negative", "Give how many people each row is.")
            if "cluster" in arrays:
                remedy = "A cluster has a whole number of members. Sampling weights go in weights=."
                self._refuse(counts % 1 != 0, "counts", "is not a whole number", remedy)
            event = event & (counts > 0)
        if "weights" in arrays:
            remedy = "Sampling weights are above zero. Remove the rows that should not count."
            self._refuse(arrays["weights"] <= 0, "weights", "is not positive", remedy)
        if "subcluster" in arrays:
            self._number_subclusters()
        if "id" in arrays:
            self._check_people()
        if "entry" in arrays and "start" in arrays:
            self._check_entry_with_start()
        elif "entry" in arrays:
            self._recognise_episodes()
        if "id" in arrays and not self.clustered:
            self._share_frailty_within_people()
        if not event.any() and "terminal" not in arrays:  # such histories serve for prediction
            role = next(
                r for r in ("event", "deaths", "upper", "cause", "time") if r in self.columns
            )
            hint = " If some value marks an event, pass it as event_value=." * (role == "event")
            raise InputError(
                f"Column {self.columns[role]!r} shows no events, so no hazard can be "
                f"estimated.{hint}"
            )

    def _number_subclusters(self) -> None:
        """Give each cluster its own subclusters, whose labels may be used again in another."""
        arrays, labels = self.arrays, self.levels["subcluster"]
        pairs = arrays["cluster"].astype(np.int64) * len(labels) + arrays["subcluster"]
        pairs, arrays["subcluster"] = np.unique(pairs, return_inverse=True)
        self.levels["subcluster"] = labels[pairs % len(labels)]
        if self.columns.get("id") == self.columns["subcluster"]:
            arrays["id"], self.levels["id"] = arrays["subcluster"], self.levels["subcluster"]

    @property
    def _finest(self) -> str:
        """The role that comes nearest to saying whose each row is."""
        return next((role for role in ("id", "subcluster") if role in self.arrays), "cluster")

    def _check_people(self) -> None:
        arrays, person, name = self.arrays, self.arrays["id"], repr(self.columns["id"])
        for role in (role for role in ("cluster", "subcluster") if role in arrays):
            self._refuse(
                arrays[role] != earliest(person, arrays[role]),
                role,
                f"changes within one {name}",
                "A person belongs to one cluster. If the same identifiers are used again in each "
                "cluster, join the two columns into one and pass that as id=.",
            )
        if "start" in arrays:
            strata = arrays.get("strata", np.zeros_like(person))
            self._refuse(
                overlapping(person * (strata.max() + 1) + strata, arrays["start"], arrays["lower"]),
                "start",
                f"opens before the previous interval of the same {name} has ended",
                "Correct those rows. If they are different people who share a frailty, or the "
                "clock restarts after each event, pass the column as cluster= in place of id=.",
            )

    def _check_entry_with_start(self) -> None:
        role = self._finest
        if role not in self.arrays:
            raise InputError(
                "With both entry= and start=, pass cluster= or id= to say which rows are one "
                "person's. entry is when they were first seen, and start opens each interval."
            )
        entry = self.arrays["entry"]
        self._refuse(
            entry != earliest(self.arrays[role], entry),
            "entry",
            f"changes within one {self.columns[role]!r}",
            "Repeat the time at which the person was first seen on each of their rows."
            + (" If a cluster holds several people, name them with id=." if role != "id" else ""),
        )
        self._refuse(
            entry > self.arrays["start"],
            "entry",
            f"is after {self.columns['start']!r}",
            "A person's first interval cannot open before they enter. Correct those rows.",
        )

    def _recognise_episodes(self) -> None:
        """Notice consecutive episodes given as entry=, and read them as such if it is certain."""
        entry, closing, column = self.arrays["entry"], self.arrays["lower"], self.columns["entry"]
        role = self._finest
        group = self.arrays.get(role, np.zeros(len(entry), dtype=int))
        if role == "id":
            repeated = np.bincount(group).max() > 1
            certain = suspected = repeated and not overlapping(group, entry, closing).any()
        else:
            suspected = look_like_episodes(group, entry, closing)
            certain = suspected and role in self.arrays and self.truncation is None
            certain = certain and not overlapping(group, entry, closing).any()
        if certain:
            self.arrays.update(start=entry, entry=earliest(group, entry))
            self.columns["start"] = column
            message = (
                f"The rows of each {self.columns[role]!r} are one person's consecutive episodes, "
                f"so {column!r} was read as start=, with late entry on their first row only. Pass "
                "start= to say so: entry= means that a person had to survive until then to be seen."
            )
            warn(DataWarning(message))
        elif suspected:
            message = (
                f"Many rows have a {column!r} at which another row ends. If they are one person's "
                "consecutive episodes, pass start= and id= in place of entry=, which treats each "
                "row as another person who had to survive until then to be seen."
            )
            warn(DataWarning(message))

    def _share_frailty_within_people(self) -> None:
        """Without cluster=, a person who may have several rows is a cluster of their own."""
        if "start" in self.arrays or np.bincount(self.arrays["id"]).max() > 1:
            self.arrays["cluster"], self.levels["cluster"] = self.arrays["id"], self.levels["id"]
            self.columns["cluster"] = self.columns["id"]
