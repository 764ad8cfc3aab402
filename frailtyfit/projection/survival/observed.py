"""The curves that suit a fitted cohort, estimated without the model from it or from a replicate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.strata import Crossed, each_column, labels_of
from frailtyfit.inference import nonparametric
from frailtyfit.inference.nonparametric import Records
from frailtyfit.populations.structure import DEATH

MOST_GROUPS = 7  # and causes: as many as a plot has colours
MEASURES = {  # what each method estimates
    "Kaplan-Meier": "survival",
    "Turnbull": "survival",
    "Aalen-Johansen": "incidence",
    "Nelson-Aalen": "mean_events",
    "Observed": "death_rate",
}


class CohortGroups:
    """The split of a cohort by a column. A measurement is cut into thirds."""

    def __init__(self, cohort: Cohort, by: str | None) -> None:
        if by is None and 1 < len(cohort.strata_labels) <= MOST_GROUPS:
            by = cohort.columns["strata"]
        self.column, self.edges, self.labels = by, None, [""]
        self.names: list[str | None] = [None]
        if by is None:
            return
        if isinstance(by, Crossed):
            self.levels: list[str] = list(cohort.strata_labels)
            self.labels = self.levels
            self.names = [*self.labels]
            return
        columns = Columns(cohort._named_table)
        self.column, self.levels = columns.name(by), list(columns.labels(by)[1])
        names, relation = list(self.levels), " ="
        if len(names) > MOST_GROUPS:
            if not pd.api.types.is_numeric_dtype(columns.series(by)):
                raise InputError(
                    f"{by!r} has {len(names):,} values; at most {MOST_GROUPS} can be drawn."
                )
            self.edges = cuts = np.unique(np.quantile(columns.numbers(by), [1 / 3, 2 / 3]))
            names = [f"up to {cuts[0]:.4g}", f"{cuts[0]:.4g} to {cuts[-1]:.4g}"][: len(cuts)]
            names, relation = [*names, f"over {cuts[-1]:.4g}"], ""
        self.names = [*names]
        self.labels = [f"{self.column}{relation} {name}" for name in names]

    def codes(self, table: pd.DataFrame) -> Array:
        if self.column is None:
            return np.zeros(len(table), dtype=int)
        if not all(name in table for name in each_column(self.column)):
            raise InputError(
                f"Simulated cohorts have only the model's columns, so cannot be split by "
                f"{self.column!r}. Choose a covariate or the strata."
            )
        if self.edges is not None:
            return self.edges.searchsorted(Columns(table).numbers(self.column))
        codes, levels = labels_of(Columns(table), self.column)
        return np.array([self.levels.index(level) for level in levels])[codes]


@dataclass(frozen=True)
class CurveKey:
    """Which curve: that over a `span` of time for one group or all, and one cause or all.

    Attributes:
        code: The group's position among the groups.
        label: The group with its column, and the cause, in words.
    """

    span: tuple[float, float]
    code: int = 0
    group: str | None = None
    cause: str | None = None
    label: str = ""


class CohortCurves:
    """The curves that suit the cohort behind a likelihood: their `method`, and their `keys`."""

    def __init__(self, fitted: Any, by: str | None) -> None:
        self.fitted, self.cohort, self.groups = fitted, fitted.data, CohortGroups(fitted.data, by)
        self.causes = fitted.structure.causes if fitted.structure.competing else ()
        self.spells = self._spells(self.cohort)
        if self.cohort.kind == "exposures":
            self.method = "Observed"
        elif fitted.structure.joint or nonparametric.events_recur(self.cohort):
            self.method = "Nelson-Aalen"
        elif self.causes:
            self.method = "Aalen-Johansen"
        else:
            self.method = "Kaplan-Meier" if self.spells.exact else "Turnbull"
        self.keys = list(self._keys())
        begin = max(key.span[0] for key in self.keys)  # curves that start together can be compared
        if begin < min(key.span[1] for key in self.keys):
            self.keys = [replace(key, span=(begin, key.span[1])) for key in self.keys]

    def _keys(self) -> Iterator[CurveKey]:
        codes = self.groups.codes(self.cohort.table)
        for code in np.unique(codes[self.spells.weight > 0]):
            banded = self.cohort.kind == "exposures"
            span = (0.0, 0.0) if banded else self.spells.take(codes == code).span()
            for cause in self._commonest(self.spells) or [None]:
                label = ", ".join(filter(None, [self.groups.labels[code], cause]))
                yield CurveKey(span, code, self.groups.names[code], cause, label)

    def _spells(self, cohort: Cohort) -> Records:
        """The rows, joined wherever follow-up was split with no change in covariates or group."""
        columns = [*self.fitted.columns, *cohort._strata_columns, self.groups.column]
        return Records.of_spells(cohort, [name for name in cohort.table if name in columns])

    def _commonest(self, records: Records) -> list[Any]:
        """The causes that get a curve."""
        events = records.weight if self.cohort.deaths is None else self.cohort.deaths
        ranked = sorted(self.causes, key=lambda cause: -events[records.cause == cause].sum())
        return [cause for cause in self.causes if cause in ranked[:MOST_GROUPS]]

    def rows(self, cohort: Cohort) -> Iterator[Array]:
        """The rows behind each curve."""
        codes = self.groups.codes(cohort.table)
        for key in self.keys:
            chosen = codes == key.code
            if cohort.kind == "exposures":
                chosen &= cohort.exposure > 0  # type: ignore[operator]
                if key.cause is not None:
                    chosen &= np.take(cohort.cause_labels, cohort.cause) == key.cause  # type: ignore[arg-type]
            yield np.flatnonzero(chosen)

    def observed(self, cohort: Cohort) -> list[pd.DataFrame]:
        """Each curve's `time` and `value`."""
        records, curves = self._spells(cohort), []
        for key, rows in zip(self.keys, self.rows(cohort), strict=True):
            if cohort.kind == "exposures":
                ages, band, exposure = age_bands(cohort, rows)
                rates = np.bincount(band, cohort.deaths[rows]) / exposure  # type: ignore[index]
                curves.append(pd.DataFrame({"time": ages, "value": rates}))
            elif self.fitted.structure.joint:
                curves.append(_among_living(cohort, rows, key))
            else:
                curves.append(self._estimate(records.take(rows[records.weight[rows] > 0]), key))
        return curves

    def _estimate(self, records: Records, key: CurveKey) -> pd.DataFrame:
        if self.method == "Nelson-Aalen":
            return nonparametric.mean_events(records, key.span, key.cause)
        if self.method == "Aalen-Johansen":
            return nonparametric.incidence(records, key.span, key.cause)
        if self.method == "Turnbull":
            return nonparametric.turnbull(records, key.span)
        return nonparametric.kaplan_meier(records, key.span)


def _among_living(cohort: Cohort, rows: Array, key: CurveKey) -> pd.DataFrame:
    """The cumulative rate of repeated events or of the deaths that end them."""
    records = Records.of_cohort(cohort)
    if key.cause == DEATH and cohort.terminal is not None:
        upper = np.where(cohort.terminal, cohort.lower, np.inf)
        records = replace(records, event=cohort.terminal, upper=upper)
    return nonparametric.mean_events(records.take(rows), key.span, None)


def age_bands(cohort: Any, rows: Array) -> tuple[Array, Array, Array]:
    """The middle of each band of age, the band of each of `rows`, and each band's exposure."""
    lower, upper = cohort.lower[rows], cohort.upper[rows]
    ages, band = np.unique(
        np.where(upper < np.inf, (lower + upper) / 2, lower), return_inverse=True
    )
    return ages, band, np.bincount(band, cohort.exposure[rows])
