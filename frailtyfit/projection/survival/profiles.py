"""The people that a forecast is for, and what the fitted data do not say about them."""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, unknown
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.dates import per_year
from frailtyfit.data.design import fixed_design
from frailtyfit.data.people import earliest
from frailtyfit.data.spelling import as_known
from frailtyfit.data.strata import labels_of
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.nonparametric import events_recur
from frailtyfit.likelihoods.survival.model_frame import (
    CohortLikelihood,
    model_columns,
)
from frailtyfit.likelihoods.survival.starting_ages import background_ages, before_first_table
from frailtyfit.populations.background import background_columns
from frailtyfit.populations.effects import has_tilted_baseline, negative_hazards, varying_designs
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.covariate_paths import Stated, already_set, held_fixed
from frailtyfit.projection.interventions import Intervention, SetCovariate, actions
from frailtyfit.projection.reach import ObservedAges, extrapolated, unobserved
from frailtyfit.projection.survival.compression import Profiles, Setting, Stages
from frailtyfit.projection.target import TargetLike, TargetTable, single_values


def fitted_people(cohort: Cohort, columns: Sequence[str]) -> tuple[Array, Array]:
    """The rows of a cohort that stand for its people, and their weights."""
    if cohort.exposure is None:
        return cohort._entrants()
    ages = pd.Series(np.where(cohort.exposure > 0, cohort.lower, np.inf))
    kinds = [cohort.table[name] for name in columns] or np.zeros(len(ages))
    # The youngest band of each kind of people.
    rows = np.flatnonzero(ages == ages.groupby(kinds, observed=True).transform("min"))
    return rows, cohort.exposure[rows]


def changes_within_people(cohort: Cohort, column: str) -> bool:
    """Whether anybody has more than one value of a column over their follow-up."""
    person, opens = cohort.person, cohort._opens
    later = opens > earliest(person, opens)
    if not later.any():
        return False
    value = pd.factorize(cohort.table[column])[0]
    if not cohort._people_guessed:
        return bool((value != earliest(person, value.astype(float))).any())
    # Rows that meet at one time were joined in any order, so ask whether some order would do.
    opened = Counter(zip(opens[later].tolist(), value[later].tolist(), strict=True))
    return bool(opened - Counter(zip(cohort.lower.tolist(), value.tolist(), strict=True)))


def observed_ages(cohort: Cohort, strata: Array) -> dict[str, ObservedAges]:
    """When each of these strata had anybody under observation."""
    begin, end = cohort._opens, np.where(np.isfinite(cohort.upper), cohort.upper, cohort.lower)
    present = np.ones(len(end)) if cohort.counts is None else cohort.counts
    if cohort.exposure is not None:
        begin, end, present = cohort.lower, cohort.upper, cohort.exposure
    rows = np.flatnonzero(present > 0)

    def observed(own: Array) -> ObservedAges:
        if cohort.exposure is None:
            return ObservedAges.of(begin[own], end[own], cohort.event[own], present[own])
        ends, band = np.unique(end[own], return_inverse=True)
        ages = ObservedAges.of(begin[own], end[own], cohort.event[own])
        return replace(ages, bands=(ends, np.bincount(band, present[own])))

    if cohort.strata is None:
        return {"": observed(rows)}
    members = pd.Series(rows).groupby(cohort.strata[rows]).indices
    labels = cohort.strata_labels
    return {labels[s]: observed(rows[members[s]]) for s in strata.tolist() if s in members}


def columns_read(fitted: CohortLikelihood) -> list[str]:
    return list(dict.fromkeys([*fitted.columns, *fitted.data._strata_columns]))


class Target:
    """A table of people, read the way a model's fit read its cohort.

    Args:
        target: A table; a dictionary of single values that replace columns of the cohort; or None
            for the cohort itself.
        weights: A column of `target` with each row's weight.
        stated: The covariates that the call decides, whatever the table says.
    """

    def __init__(
        self,
        draws: Draws,
        target: TargetLike,
        weights: str | None = None,
        stated: Stated | None = None,
    ) -> None:
        self.model, self.unit, self.stated = draws.model, draws.time_unit, stated or Stated()
        self.fitted = cast(CohortLikelihood | None, draws.likelihood)
        self._unsettled: list[str] = []  # columns whose values come from the cohort's own rows
        self._whole_cohort, self._draws = False, draws
        self.entry: Array | None = None  # when each of a cohort's rows was first seen
        self.table, self.weights = self._table(target, weights)
        if self.stated.paths:
            self.table = self.stated.at_start(self.table)
            self.stated.check(self._covariates(self.table), target)
        self.path: Stages = tuple(
            (time, tuple(SetCovariate(*change) for change in changes))
            for time, changes in self.stated.stages
        )
        self.designs: Mapping[str, Any] = {}

    def _table(self, target: TargetLike, weighted_by: str | None) -> tuple[pd.DataFrame, Array]:
        given = TargetTable.of(target, weighted_by)
        if self.fitted is not None and (given is None or given.single):
            cohort, columns = self.fitted.data, columns_read(self.fitted)
            (rows, weights), table = fitted_people(cohort, columns), cohort._named_table[columns]
            entry = cohort.lower if cohort.kind == "exposures" else cohort.entry
            self.entry = None if entry is None or not columns else entry[rows]
            self._unsettled, self._whole_cohort = self.stated.left_open(columns, target), True
            table = table if len(rows) == len(table) else table.take(rows)
            for column, value in single_values(target).items():
                table = with_value(table, column, value)
            return table, weights
        if given is None:
            if (self.model._formulas() or background_columns(self.model)) and not self.stated.paths:
                raise InputError("The model has covariates, so give the people: target=table.")
            return pd.DataFrame(index=[0]), np.ones(1)
        if self.fitted is not None and self.fitted.data.columns.get("start") in given.table:
            self._unsettled = self.stated.left_open(columns_read(self.fitted))
        return given.table, given.weights

    def structure(self, settings: Sequence[Setting] = ()) -> Structure:
        """The model laid out for this table, whose designs it keeps."""
        if self.fitted is not None:
            self.designs = self.fitted.designs
            return self.fitted.structure
        try:
            return self._fixed_structure(self.table)
        except InputError:  # a category that only the intervention brings in may be missing
            return self._fixed_structure(pd.concat([self.table, *map(self._with, settings)]))

    def _fixed_structure(self, table: pd.DataFrame) -> Structure:
        formulas = self.model._formulas().items()
        designs = {key: fixed_design(x, table, offsets=True) for key, x in formulas}
        self.designs = designs | varying_designs(self.model, designs)
        names = {key: design.names for key, design in self.designs.items()}
        try:
            structure = Structure(self.model, (), names, self.unit)
        except InputError as error:
            raise InputError(
                f"{error} If the target lacks a category, list them: C(x, levels=[...])."
            ) from None
        if missing := structure.free_names():
            raise InputError(
                f"Give the coefficients of {listing(missing)}, or fit the model first."
            )
        return structure

    def _covariates(self, table: pd.DataFrame) -> list[str]:
        """The columns of the model's formulas that can be set."""
        used = model_columns(self.model, table)
        fixed = [Columns(table).name(column) for column in background_columns(self.model)]
        return [name for name in used if name not in fixed]

    def _with(self, setting: Setting) -> pd.DataFrame:
        table = self.table
        for change in setting:
            used = self._covariates(table)
            if not used or Columns(table).name(change.column) not in used:
                raise unknown("covariate of the model called", change.column, used)
            table = with_value(table, change.column, change.value)
        return table

    def design_columns(self, setting: Setting = ()) -> dict[str, Array]:
        """Each design's columns for these people, with some covariates set."""
        table = self._with(setting)
        return {key: design.apply(table) for key, design in self.designs.items()}

    def profiles(self, start: float, settings: Sequence[Setting] = ()) -> Profiles:
        """One profile for each row."""
        blocks: dict[Any, Array] = {}
        for setting in ((), *settings):
            blocks |= {(setting, key): x for key, x in self.design_columns(setting).items()}
        if (ages := background_ages(self.model, self.table, start, self.unit)) is not None:
            own = ages.values if self.model.background_age else None
            read = {"age": own, "group": ages.group, "year": ages.year}
            blocks |= {name: x[None] for name, x in read.items() if x is not None}
        ends = np.cumsum([len(block) for block in blocks.values()], dtype=int)
        places = {
            key: slice(end - len(blocks[key]), end) for key, end in zip(blocks, ends, strict=True)
        }
        features = np.vstack([np.zeros((0, len(self.table))), *blocks.values()])
        return Profiles(
            self.weights / self.weights.sum(), self._strata(), features, places, per_year(self.unit)
        )

    def cautions_over(
        self, start: float | Array | None, end: float, intervention: Intervention | None = None
    ) -> list[Warning]:
        """What to say of results for these people up to `end`. Refuses one past all knowledge.

        Args:
            start: When the results begin, for all or for each row; None if they are not totals.
        """
        cautions = (
            self._doubts_about_people()
            + self._deaths_left_out()
            + self._negative_hazards(intervention)
            + self._early_years(start)
        )
        if intervention is not None:
            cautions += already_set(intervention, self.stated, self.table, self.weights)
        if self.fitted is None:
            return cautions
        strata = self._strata()
        cautions += self.fitted.beyond_follow_up(strata[self.weights > 0], end)
        if start is None:
            return cautions
        labels = self.fitted.data.strata_labels or ("",)
        first = np.full(len(labels), np.inf)
        np.minimum.at(first, strata, start)
        starts = dict(zip(labels, first.tolist(), strict=True))
        return cautions + unobserved(self._observed, starts, end, self.unit)

    @property
    def _one_outcome(self) -> Cohort | None:
        """The fitted cohort, unless its model follows both repeated events and death."""
        return None if self.fitted is None or self.fitted.kind == "joint" else self.fitted.data

    def _deaths_left_out(self) -> list[Warning]:
        cohort = self._one_outcome
        if cohort is None or cohort.terminal is None or not cohort.terminal.any():
            return []
        message = (
            f"This model takes death ({cohort.columns['terminal']!r}) as censoring, so its curves "
            "and times are of the event as if nobody died, and are not years of life. For those, "
            "and for the events that people have before they die, fit a JointFrailty."
        )
        return [ForecastWarning(message)]

    def _early_years(self, start: float | Array | None) -> list[Warning]:
        if start is None or self.model.background_year is None:
            return []
        ages = background_ages(self.model, self.table, np.min(start), self.unit)
        if not (before_first_table(self.model, ages, start, self.unit) & (self.weights > 0)).any():
            return []
        message = (
            f"By {self.model.background_year!r}, some of these people start before the first year "
            "of the background, whose table stands in. Add earlier tables, or start later."
        )
        return [ForecastWarning(message)]

    def _negative_hazards(self, intervention: Intervention | None) -> list[Warning]:
        if not (self.model.varying and has_tilted_baseline(Structure(self.model))):
            return []
        asked = () if intervention is None else actions(intervention)
        own = tuple(action for action in asked if isinstance(action, SetCovariate))
        stages = [(), *(setting for _, setting in self.path)]
        settings = list(dict.fromkeys(stage + x for stage in stages for x in ((), own)))
        structure, estimate = self.structure(settings), self._draws.rows(slice(1)).values
        for setting in settings:
            designs = self.design_columns(setting)
            if message := negative_hazards(structure, estimate, designs, self._strata()):
                return [ForecastWarning(message)]
        return []

    def _doubts_about_people(self) -> list[Warning]:
        if self.fitted is None or not self._unsettled:
            return []
        cohort = self.fitted.data
        changing = [x for x in self._unsettled if changes_within_people(cohort, x)]
        cautions = held_fixed([x for x in changing if x not in cohort._strata_columns])
        for stratum in (x for x in changing if x in cohort._strata_columns):
            message = (
                f"People moved between the strata of {stratum!r} in the data, but this keeps each "
                "in their first for ever. To follow a path=, fit it as a covariate instead."
            )
            cautions.append(ForecastWarning(message))
        unnamed = cohort.cluster is None and cohort.id is None and cohort.start is not None
        if self._whole_cohort and (cohort._people_guessed or (unnamed and cohort._opens.any())):
            message = (
                "The cohort does not say whose intervals are whose. Rows that meet end to start "
                "were taken for one person, and otherwise this averages over intervals, not "
                "people. Name the person with id=, or give the people as target=."
            )
            cautions.append(ForecastWarning(message))
        return cautions

    def notes_over(self, start: float, end: float) -> list[str]:
        """Where the results from `start` to `end` are extrapolated, and what they count."""
        if self.fitted is None:
            return []
        notes = extrapolated(self._observed, start, end, self.unit)
        if (cohort := self._one_outcome) is not None and events_recur(cohort):
            notes.append(
                "Events recur in these data, and this is of the time to each person's first. "
                "events(n, repeated=True) counts them all."
            )
        return notes

    @functools.cached_property
    def _observed(self) -> dict[str, ObservedAges]:
        cohort = cast(CohortLikelihood, self.fitted).data
        return observed_ages(cohort, np.unique(self._strata()[self.weights > 0]))

    def _strata(self) -> Array:
        cohort = None if self.fitted is None else self.fitted.data
        if cohort is None or cohort.strata is None:
            return np.zeros(len(self.table), dtype=int)
        source = Columns(self.table).spelt_like(cohort.strata_labels)
        codes, labels = labels_of(source, cohort.columns["strata"])
        labels = as_known(labels, cohort.strata_labels)
        for label in set(labels) - set(cohort.strata_labels):
            raise unknown("fitted stratum", label, cohort.strata_labels)
        return np.array([cohort.strata_labels.index(label) for label in labels])[codes]


def with_value(table: pd.DataFrame, column: str, value: Any) -> pd.DataFrame:
    if not len(table.columns):
        raise InputError(f"The model has no covariates, so {column!r} cannot be set.")
    name, table = Columns(table).name(column), table.copy(deep=False)
    table[name] = value
    return table
