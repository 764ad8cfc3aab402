"""People followed until an event or censoring, checked once."""

import datetime
import functools
from collections.abc import Sequence
from typing import Annotated, Any, Self, TypeAlias

import numpy as np

from frailtyfit.core.errors import unknown
from frailtyfit.core.types import Labels, TableLike, Unchecked
from frailtyfit.data.cohort_arrays import CohortArrays
from frailtyfit.data.columns import Columns
from frailtyfit.data.curves.arms import Reported, rebuilt_people
from frailtyfit.data.outcomes import Outcomes

Origin: TypeAlias = Annotated[str | float | datetime.date | np.datetime64 | None, Unchecked]


class Cohort(CohortArrays):
    """Times to an event, some of them censored, and what the columns of their table mean.

    It has a row for each person, or for each interval of a person's follow-up. The data are checked
    once, here, and covariates are then named in a model's formula. `from_intervals`,
    `from_exposures` and `from_curve` read other kinds of survival data.

    Args:
        table: A DataFrame (pandas or Polars), or the path of a file that `read_table` reads.
        time: The column with the time or date of the event or censoring.
        event: The column that says whether it was an event: 1/0, yes/no, true/false or dead/alive.
            Without it, every row is an event.
        entry: The column of late entry: the person had to survive until then to be seen. If the
            times are dates and there is no `origin`, the clock starts here instead.
        start: The column with the opening of each at-risk interval of someone already followed.
        id: The column that says whose rows these are. A person's rows share a frailty and count as
            one person.
        cluster: Rows with one value here share a frailty. Without a frailty law, the standard
            errors are cluster-robust. Two columns, outer first, such as ``["centre", "id"]``, are
            for `Nested` frailty. Inner labels may be used again in each outer cluster.
        truncation: What late entry into a cluster means. "cluster": all its members had to survive
            for it to be seen, as with twins. "person": each was recruited if alive, as in a
            hospital. If it is not stated, "cluster" is assumed, with a warning where it matters.
        strata: Each value has its own baseline hazard. With a list of columns, each combination
            has, and is labelled like "sex=1, stage=2".
        counts: The column that says how many times each row is repeated.
        weights: The column of sampling weights, which call for sandwich errors.
        cause: The column with the cause of each event. Without `event`, empty, 0 and "censored" are
            censored.
        terminal: For repeated events, the column that marks a death on a person's last row, which
            may have an event too. `JointFrailty` models it, and other models take it as censoring.
        terminal_value: The value, or list of values, of `terminal` that means a death.
        missing: "error", or "drop" to leave out rows with missing values and count them.
        zero_times: For rows with no time at risk: "error", "drop", or the follow-up to give them.
        event_value: The value, or list of values, of `event` that means an event.
        origin: The column, date or number at which the clock reads zero, such as date of birth.
        time_unit: The unit of the times: "days", "weeks", "months" or "years". Dates need one, and
            results are labelled with it.
        day_first: Whether 01/02/2020 is in February, where the dates do not settle it.
        **reading: Options of `read_table`.

    Attributes:
        kind: "times", "intervals" or "exposures".
        table: The rows kept, in their order, with every column and an index from 0.
        columns: The column that plays each role.
        event: Whether the row has an event.
        terminal: Whether it ends in death, or None if the cohort does not say.
        subcluster: With two cluster columns, a code for each inner cluster. `cluster` is the outer.
        curve_agreement: After `from_curve`, each curve's people and events, and the mean and
            largest gap in survival between it and the rebuilt curve. Otherwise None.
        lower: Each row's time. The event lies in (lower, upper], or at lower if they are equal. For
            exposures the two are the ends of the age band.
        upper: The end of that interval, which is infinite on a right-censored row.
        cluster: Each row's position in `cluster_labels`. With `id` alone, people who have several
            rows are the clusters.
        strata: Each row's position in `strata_labels`.
        cause: Each row's position in `cause_labels`, or -1 on a censored row.
        time_unit: The unit of the times, or None if it was not stated.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id", time_unit="days")
        >>> cohort.n, cohort.events, len(cohort.cluster_labels)
        (76, 58, 38)
    """

    def __init__(
        self,
        table: TableLike,
        *,
        time: str,
        event: str | None = None,
        entry: str | None = None,
        start: str | None = None,
        id: str | None = None,
        cluster: str | Sequence[str] | None = None,
        truncation: str | None = None,
        strata: str | Sequence[str] | None = None,
        counts: str | None = None,
        weights: str | None = None,
        cause: str | None = None,
        terminal: str | None = None,
        terminal_value: Labels | None = None,
        missing: str = "error",
        zero_times: str | float = "error",
        event_value: Labels | None = None,
        origin: Origin = None,
        time_unit: str | None = None,
        day_first: bool | None = None,
        **reading: Any,
    ) -> None:
        roles: dict[str, Any]
        roles = {"time": time, "event": event, "entry": entry, "start": start, "cause": cause}
        roles |= {"id": id, "cluster": cluster, "strata": strata}
        roles |= {"counts": counts, "weights": weights, "terminal": terminal}
        found = Outcomes(Columns(table, **reading), missing, ["time"], roles, truncation)
        clock = {"origin": origin, "time_unit": time_unit, "day_first": day_first}
        found.times(event_value, terminal_value, zero_times, **clock)
        self._adopt("times", found, time_unit)

    @classmethod
    def from_intervals(
        cls,
        table: TableLike,
        *,
        lower: str,
        upper: str,
        entry: str | None = None,
        start: str | None = None,
        id: str | None = None,
        cluster: str | Sequence[str] | None = None,
        truncation: str | None = None,
        strata: str | Sequence[str] | None = None,
        counts: str | None = None,
        weights: str | None = None,
        cause: str | None = None,
        missing: str = "error",
        origin: Origin = None,
        time_unit: str | None = None,
        day_first: bool | None = None,
        **reading: Any,
    ) -> Self:
        """Read events that are known only to lie in an interval, (lower, upper].

        An empty or infinite `upper` is right-censored, an empty or zero `lower` is left-censored,
        and equal ends give an exact time.

        Args:
            table: A DataFrame or the path of a file.
            lower: The column with the last time at which the event had not happened.
            upper: The column with the first time at which it had.
            entry, start, id, cluster, truncation, strata: Who was at risk and when, as in `Cohort`.
            counts, weights, cause, missing, origin, time_unit, day_first: As in `Cohort`.
            **reading: Options of `read_table`.

        Returns:
            A `Cohort` of the kind "intervals".

        Example:
            The events came by month 3 and between months 3 and 6, and the third person had none.

            >>> import frailtyfit as ff
            >>> import pandas as pd
            >>> table = pd.DataFrame({"well_at": [0, 3, 6], "ill_at": [3, 6, None]})
            >>> cohort = ff.Cohort.from_intervals(table, lower="well_at", upper="ill_at")
            >>> cohort.n, cohort.events
            (3, 2)
        """
        roles: dict[str, Any]
        roles = {"lower": lower, "upper": upper, "entry": entry, "start": start, "cause": cause}
        roles |= {"id": id, "cluster": cluster, "strata": strata}
        roles |= {"counts": counts, "weights": weights}
        found = Outcomes(Columns(table, **reading), missing, ["lower", "upper"], roles, truncation)
        found.intervals(origin=origin, time_unit=time_unit, day_first=day_first)
        return cls.__new__(cls)._adopt("intervals", found, time_unit)

    @classmethod
    def from_exposures(
        cls,
        table: TableLike,
        *,
        age: str,
        deaths: str,
        exposure: str,
        strata: str | Sequence[str] | None = None,
        cause: str | None = None,
        width: float | str | None = None,
        open_last: bool | None = None,
        within: str = "midpoint",
        missing: str = "error",
        time_unit: str | None = None,
        **reading: Any,
    ) -> Self:
        """Read deaths and person-time by age, for a Poisson likelihood.

        Args:
            table: A DataFrame or the path of a file, with a row for each band of age.
            age: The age at which each band starts, or a label such as "65-69" or "110+".
            deaths: Deaths in the band, which may be zero or fractional.
            exposure: Person-time lived in the band.
            strata, missing, time_unit: As in `Cohort`.
            cause: The cause that each row counts, with the exposure repeated for each cause.
            width: The length of every band, or a column of lengths. By default it is taken from the
                labels or from the spacing of the ages.
            open_last: Whether the highest age has no upper end. By default it is open if written
                like "110+" or marked in an OpenInterval column.
            within: Whether a band's rate is the hazard at its "midpoint" or its "average".
            **reading: Options of `read_table`.

        Returns:
            A `Cohort` of the kind "exposures".

        Example:
            >>> import frailtyfit as ff
            >>> import pandas as pd
            >>> table = pd.DataFrame({"age": [60, 70, 80], "deaths": [20, 50, 125], "years": 1000})
            >>> cohort = ff.Cohort.from_exposures(
            ...     table, age="age", deaths="deaths", exposure="years"
            ... )
            >>> print(f"{ff.fit(ff.Frailty(ff.Gompertz()), cohort).params['slope']:.3f}")
            0.092
        """
        if within not in ("midpoint", "average"):
            raise unknown("choice of within=", within, ["midpoint", "average"])
        roles = {"age": age, "deaths": deaths, "exposure": exposure, "strata": strata}
        roles |= {"cause": cause, "width": width if isinstance(width, str) else None}
        found = Outcomes(Columns(table, **reading), missing, ["age", "deaths", "exposure"], roles)
        found.exposures(None if isinstance(width, str) else width, open_last)
        return cls.__new__(cls)._adopt("exposures", found, time_unit, within)

    @classmethod
    def from_curve(
        cls,
        coordinates: TableLike,
        *,
        time: str,
        survival: str,
        at_risk: Reported,
        events: Reported | None = None,
        by: str | None = None,
        time_unit: str | None = None,
        **reading: Any,
    ) -> Self:
        """Rebuild people from a digitised Kaplan-Meier curve (Guyot et al., 2012).

        Args:
            coordinates: A table of points on the curve, in any order.
            time: The column of times.
            survival: The column of proportions or percentages surviving.
            at_risk: The numbers at risk by time, from time 0, such as ``{0: 213, 10: 122}``.
            events: The total of events, if it was reported.
            by: The column that names each point's curve. `at_risk` and `events` are then
                dictionaries with an entry for each.
            time_unit: As in `Cohort`.
            **reading: Options of `read_table`.

        Returns:
            A `Cohort` whose `table` has the columns "time", "event" and `by`. Its `curve_agreement`
            says how closely it follows the curve.

        Example:
            >>> import frailtyfit as ff
            >>> import numpy as np
            >>> import pandas as pd
            >>> curve = pd.DataFrame({"t": np.linspace(0, 10, 51), "s": np.linspace(1, 0.5, 51)})
            >>> cohort = ff.Cohort.from_curve(
            ...     curve, time="t", survival="s", at_risk={0: 100, 5: 75, 10: 50}
            ... )
            >>> cohort.n, cohort.events
            (100, 50)
        """
        source = Columns(coordinates, **reading)
        people, agreement = rebuilt_people(source, time, survival, at_risk, events, by)
        cohort = cls(people, time="time", event="event", time_unit=time_unit)
        return cohort._changed(curve_agreement=agreement)

    def __repr__(self) -> str:
        parts = [f"{len(self):,} rows"]
        if self.counts is not None:
            parts.append(f"{self.n:,.10g} with counts")
        parts.append(f"{self.events:,.10g} {'events' if self.deaths is None else 'deaths'}")
        if self.terminal is not None:
            parts.append(f"{np.count_nonzero(self.terminal):,} deaths")
        plural = {"id": "people", "cluster": "clusters", "strata": "strata", "cause": "causes"}
        plural |= {"subcluster": "subclusters"}
        named = [role for role in self._levels if role != "cluster" or self._clustered]
        parts += [f"{len(self._levels[role]):,} {plural[role]}" for role in named]
        if self.curve_agreement is not None:
            gap = self.curve_agreement["largest_gap"].max()
            parts.append(f"rebuilt to within {gap:.3f} of the digitised survival")
        return f"<Cohort of {self.kind}: {', '.join(parts)}>"

    @functools.cached_property
    def cluster_labels(self) -> tuple[str, ...]:
        """The clusters' labels, in the order of the codes in `cluster`."""
        return self._labels("cluster")

    @functools.cached_property
    def strata_labels(self) -> tuple[str, ...]:
        """The strata's labels, in the order of the codes in `strata`."""
        return self._labels("strata")

    @functools.cached_property
    def cause_labels(self) -> tuple[str, ...]:
        """The causes' labels, in the order of the codes in `cause`."""
        return self._labels("cause")
