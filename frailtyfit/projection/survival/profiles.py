"""The people a forecast averages over, and a few profiles that stand in for them.

A forecast depends on a person only through a few linear predictors. So rows are split into cells
that are alike in those, and each cell is replaced by points with its mean and covariance. The cost
of a forecast then depends on the number of cells, not of rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, unknown
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import fixed_design
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.survival.setting import CohortLikelihood, background_ages, model_columns
from frailtyfit.populations.population import People
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.interventions import SetCovariate

Setting = tuple[SetCovariate, ...]  # covariates set by an intervention; () is people as they are
AGE_SLOPE = 0.1  # about how much the log of a background hazard rises with a year of age


@dataclass(frozen=True)
class Profiles:
    """Weighted rows of design columns.

    Attributes:
        features: All the columns, as features x rows.
        places: Which features make up each (setting, design), and ``"age"``.
    """

    weights: Array
    stratum: Array
    features: Array
    places: Mapping[Any, slice]

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, index: Array, weights: Array | None = None) -> "Profiles":
        weights = self.weights[index] if weights is None else weights
        return Profiles(weights, self.stratum[index], self.features[:, index], self.places)

    def people(
        self, structure: Structure, values: Mapping[str, Array], setting: Setting = ()
    ) -> People:
        """These profiles under each draw, shaped draws x profiles x 1."""
        known: dict[str, Any] = {**structure.coefficients, **values}
        predictors = {}
        for key, predictor in structure.predictors.items():
            slopes = np.column_stack(
                np.broadcast_arrays(*[np.ravel(known[x]) for x in predictor.names])
            )
            predictors[key] = (slopes @ self.features[self.places[setting, predictor.design]])[
                ..., None
            ]
        age = self.features[self.places["age"]].T.clip(0) if "age" in self.places else None
        return People(predictors, self.stratum[:, None] if structure.strata else None, age)

    def distinct(self) -> "Profiles":
        """Merge identical rows, and drop those of no weight."""
        mixing = np.random.default_rng(0).uniform(1, 2, len(self.features))
        spread = np.abs(self.features).max(axis=1, initial=0) + 1e-300
        key = sum(map(np.multiply, mixing / spread, self.features), self.stratum * np.pi)
        _, first, position = np.unique(key, return_index=True, return_inverse=True)
        weights = np.bincount(position, self.weights)
        return self.take(first[weights > 0], weights[weights > 0] / weights.sum())

    def _scores(self, structure: Structure, centre: Mapping[str, Array]) -> Array:
        """Everything about each row that matters at the estimate, in units of log hazard."""
        settings = {place[0] for place in self.places if place != "age"}
        scores = [
            x.ravel()
            for setting in sorted(settings, key=repr)
            for x in self.people(structure, centre, setting).predictors.values()
        ]
        if "age" in self.places:
            scores.append(AGE_SLOPE * self.features[self.places["age"]].ravel())
        return np.reshape(scores, (-1, len(self)))

    def summarised(
        self, structure: Structure, centre: Mapping[str, Array], most: int, error: float
    ) -> "Profiles":
        """At most about `most` profiles, or fewer if they give averages to within `error`."""
        scores = self._scores(structure, centre)
        if not len(scores):
            return self
        cell = np.unique(self.stratum, return_inverse=True)[1]
        while True:
            mass = np.bincount(cell, self.weights)
            centred = scores - (_sums(cell, scores * self.weights) / mass)[:, cell]
            variances = _sums(cell, centred**2 * self.weights) / mass
            # The points match two moments, so what is left is of the order of variance^(3/2).
            losses = mass * variances.sum(axis=0) ** 1.5 / 20
            room = most // (2 * len(scores)) - len(mass)
            if losses.sum() < error or room <= 0:
                return self._points(cell, mass, centred)
            split = np.zeros(len(mass), dtype=bool)
            split[np.argsort(-losses)[:room]] = True
            split &= losses > losses.max() / 30
            upper = centred[variances.argmax(axis=0)[cell], np.arange(len(cell))] > 0
            cell = np.where(split[cell] & upper, len(mass) + np.cumsum(split)[cell] - 1, cell)

    def _points(self, cell: Array, mass: Array, centred: Array) -> "Profiles":
        """For each cell, a pair of points along each principal axis of its scores."""
        weighted, count = centred * self.weights / mass[cell], len(centred)
        covariance = np.transpose([_sums(cell, centred * row) for row in weighted], (2, 0, 1))
        crossed = np.transpose([_sums(cell, self.features * row) for row in weighted], (2, 1, 0))
        variances, axes = np.linalg.eigh(covariance)
        used = variances > np.maximum(1e-9 * variances[:, -1:], 1e-24)
        used[:, -1] = True
        rank = used.sum(axis=1, keepdims=True)
        steps = crossed @ axes * np.sqrt(rank / np.maximum(variances, 1e-24))[:, None, :]
        owner = np.nonzero(used)[0]
        steps = steps.transpose(1, 0, 2).reshape(len(self.features), len(mass) * count)[
            :, used.ravel()
        ]
        means = (_sums(cell, self.features * self.weights) / mass)[:, owner]
        stratum = np.zeros(len(mass), dtype=int)
        stratum[cell] = self.stratum
        weights = np.tile((mass / (2 * rank[:, 0]))[owner], 2)
        return Profiles(
            weights,
            np.tile(stratum[owner], 2),
            np.hstack([means - steps, means + steps]),
            self.places,
        )


def _sums(cell: Array, rows: Array) -> Array:
    return np.array([np.bincount(cell, row) for row in rows])


def fitted_people(cohort: Any, columns: Sequence[str]) -> tuple[Array, Array]:
    """The rows of a cohort that stand for its people, and their weights."""
    rows = np.arange(len(cohort.lower))
    if cohort.kind == "exposures":  # the youngest band of each kind of people
        ages = pd.Series(np.where(cohort.exposure > 0, cohort.lower, np.inf))
        kinds = [cohort.table[name] for name in columns] or np.zeros(len(rows))
        rows = rows[ages == ages.groupby(kinds, observed=True).transform("min")]
        return rows, cohort.exposure[rows]
    if cohort.start is not None and cohort.cluster is not None:  # each person's first interval
        earliest = np.full(cohort.cluster.max() + 1, np.inf)
        np.minimum.at(earliest, cohort.cluster, cohort.start)
        rows = rows[cohort.start == earliest[cohort.cluster]]
    weights = np.ones(len(rows))
    for factor in (cohort.counts, cohort.weights):
        weights = weights if factor is None else weights * factor[rows]
    return rows, weights


class Target:
    """A table of people, read the way a model's fit read its cohort.

    Args:
        target: A table; a dictionary of single values that replace columns of the cohort; or None
            for the cohort itself.
        weights: A column of `target` with each row's weight.
    """

    def __init__(self, draws: Draws, target: Any, weights: str | None = None) -> None:
        self.model = draws.model
        self.fitted = cast(CohortLikelihood | None, draws.likelihood)
        self.cautions: list[Warning] = []
        self.entry: Array | None = None  # when each of a cohort's rows was first seen
        self.table, self.weights = self._table(target)
        if weights is not None:
            columns = Columns(self.table)
            self.weights = columns.numbers(weights)
            columns.refuse(self.weights < 0, weights, "is negative", "Weights cannot be.")
        if not self.weights.sum() > 0:
            raise InputError(
                "The target has no people: it has no rows, or their weights are all 0."
            )
        self.designs: Mapping[str, Any] = {}

    def _table(self, target: Any) -> tuple[pd.DataFrame, Array]:
        single = isinstance(target, Mapping) and not any(map(np.ndim, target.values()))
        if self.fitted is not None and (target is None or single):
            cohort = self.fitted.data
            strata = [cohort.columns["strata"]] if cohort.strata is not None else []
            columns = list(dict.fromkeys([*self.fitted.columns, *strata]))
            (rows, weights), table = fitted_people(cohort, columns), cohort.table[columns]
            entry = cohort.lower if cohort.kind == "exposures" else cohort.entry
            self.entry = None if entry is None or not columns else entry[rows]
            split = cohort.cluster is None and cohort.start is not None and cohort.start.any()
            if split and len(target or ()) < len(columns):
                self.cautions.append(
                    ForecastWarning(
                        "The cohort has intervals but no cluster= to say whose they are, so this "
                        "averages over intervals, not people. Give cluster=, or target=."
                    )
                )
            table = table if len(rows) == len(table) else table.take(rows)
            for column, value in (target or {}).items():
                table = with_value(table, column, value)
            return table, weights
        if target is None:
            if self.model._formulas() or self.model.background_age:
                raise InputError("The model has covariates, so give the people: target=table.")
            return pd.DataFrame(index=[0]), np.ones(1)
        if isinstance(target, Mapping):
            target = pd.DataFrame([target] if single else target)
        table = Columns(target).table
        return table, np.ones(len(table))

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
        self.designs = {key: fixed_design(x, table) for key, x in formulas}
        names = {key: design.names for key, design in self.designs.items()}
        try:
            structure = Structure(self.model, (), names)
        except InputError as error:
            raise InputError(
                f"{error} If the target lacks a category, list them: C(x, levels=[...])."
            ) from None
        if missing := structure.free_names():
            raise InputError(
                f"Give the coefficients of {listing(missing)}, or fit the model first."
            )
        return structure

    def _with(self, setting: Setting) -> pd.DataFrame:
        table = self.table
        for change in setting:
            used = model_columns(self.model, table)
            if not used or Columns(table).name(change.column) not in set(used) - {
                self.model.background_age
            }:
                raise unknown("covariate of the model called", change.column, used)
            table = with_value(table, change.column, change.value)
        return table

    def profiles(self, start: float, settings: Sequence[Setting] = ()) -> Profiles:
        """One profile for each row."""
        blocks: dict[Any, Array] = {}
        for setting in ((), *settings):
            table = self._with(setting)
            blocks |= {(setting, key): design.apply(table) for key, design in self.designs.items()}
        if (ages := background_ages(self.model, self.table, start)) is not None:
            blocks["age"] = ages[None]
        ends = np.cumsum([len(block) for block in blocks.values()], dtype=int)
        places = {
            key: slice(end - len(blocks[key]), end) for key, end in zip(blocks, ends, strict=True)
        }
        features = np.vstack([np.zeros((0, len(self.table))), *blocks.values()])
        return Profiles(self.weights / self.weights.sum(), self._strata(), features, places)

    def cautions_until(self, time: float) -> list[Warning]:
        """What to say of results for these people up to `time`. Refuses one past all knowledge."""
        late = [] if self.fitted is None else self.fitted.beyond_follow_up(self._strata(), time)
        return [*self.cautions, *late]

    def _strata(self) -> Array:
        cohort = None if self.fitted is None else self.fitted.data
        if cohort is None or cohort.strata is None:
            return np.zeros(len(self.table), dtype=int)
        codes, labels = Columns(self.table).labels(cohort.columns["strata"])
        for label in set(labels) - set(cohort.strata_labels):
            raise unknown("fitted stratum", label, cohort.strata_labels)
        return np.array([cohort.strata_labels.index(label) for label in labels])[codes]


def with_value(table: pd.DataFrame, column: str, value: Any) -> pd.DataFrame:
    if not len(table.columns):
        raise InputError(f"The model has no covariates, so {column!r} cannot be set.")
    name, table = Columns(table).name(column), table.copy(deep=False)
    table[name] = value
    return table
