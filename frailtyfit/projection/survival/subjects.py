"""The rows that a prediction is for, checked and read as each model reads them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, number
from frailtyfit.data.columns import Columns
from frailtyfit.data.spelling import as_known, label
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.frailties.histories import (
    Hazards,
    Rows,
    Units,
)
from frailtyfit.inference.frailties.members import FURTHER
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import pick
from frailtyfit.likelihoods.survival.starting_ages import background_ages
from frailtyfit.populations.background import background_columns
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.limits import NEAR_ZERO
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.row_curves import (
    ChangingRows,
    Conditions,
    row_cumulative,
    row_curves,
    with_limit_at_zero,
)
from frailtyfit.projection.target import TargetLike


def _table(draws: Draws, table: Any, stated: Stated) -> pd.DataFrame:
    if isinstance(table, pd.Series | Mapping):
        single = not any(np.ndim(value) for _, value in table.items())
        table = pd.DataFrame([dict(table)] if single else dict(table))
    if table is not None:
        return table
    model, strata = draws.model, getattr(getattr(draws.likelihood, "data", None), "strata", None)
    if (model._formulas() and not stated.paths) or background_columns(model) or strata is not None:
        raise InputError(
            "The model has covariates or strata, so give a table of the people to predict for. "
            "For the fitted cohort's average, use assess()."
        )
    return pd.DataFrame({"row": [0]})


def _numbers(columns: Columns, name: str, value: Any, low: float, high: float = np.inf) -> Any:
    """One number for each row, from a number or the name of a column; None if not given."""
    if value is None:
        return None
    if not isinstance(value, str):
        return np.full(len(columns.table), number(name, value, low, high))
    values = columns.numbers(value)
    limits = f"at least {low:g}" + (f" and at most {high:g}" if high < np.inf else "")
    columns.refuse(
        (values < low) | (values > high), value, "is out of range", f"{name} must be {limits}."
    )
    return values


def _labels(columns: Columns, given: Any) -> tuple[Array, tuple[str, ...]]:
    """Each row's code and the labels, from one label or the name of a column."""
    if isinstance(given, str) and given in columns.table:
        return columns.labels(given)
    return np.zeros(len(columns.table), dtype=int), (label(given),)


def _clusters(draws: Draws, columns: Columns, cluster: Any) -> Array:
    """Each row's position among the fitted clusters, from a label or the name of a column."""
    cohort = getattr(draws.likelihood, "data", None)
    if cohort is None or cohort.cluster is None:
        raise InputError(
            "cluster= needs a model fitted to a cohort with clusters. For someone known to be "
            "alive at some time, use from_age=."
        )
    codes, labels = _labels(columns.spelt_like(cohort.cluster_labels), cluster)
    places = pd.Index(cohort.cluster_labels).get_indexer(as_known(labels, cohort.cluster_labels))
    if (places < 0).any():
        raise InputError(
            f"{listing(np.array(labels)[places < 0])} is not a fitted cluster, or a column of "
            f"them. They are {listing(cohort.cluster_labels, 5)}. For a new one, omit cluster=."
        )
    return places[codes]


def _people(draws: Draws, columns: Columns, person: Any, cluster: Any) -> Array:
    """The last fitted row of each row's person, from a label or the name of a column."""
    fitted: Any = draws.likelihood
    if getattr(fitted, "membership", None) is None:
        raise InputError(
            "person= needs a fit whose clusters' members have frailties of their own, such as one "
            "of CorrelatedGamma or Nested. For a frailty that a cluster shares, use cluster=."
        )
    codes, labels = _labels(columns, person)
    known = pd.Index(map(label, fitted.membership.labels(fitted.data)))
    if cluster is not None and fitted.data.subcluster is not None:
        names, own = np.array(fitted.data.cluster_labels), fitted.membership.first_rows
        known = known + " in " + pd.Index(names[fitted.data.cluster[own]])
        asked = zip(np.take(labels, codes), names[_clusters(draws, columns, cluster)], strict=True)
        codes, labels = np.arange(len(codes)), tuple(f"{x} in {outer}" for x, outer in asked)
    elif cluster is not None:
        raise InputError("person= already says which cluster they are in, so leave out cluster=.")
    if not known.is_unique:
        raise InputError(
            "The fitted table's index repeats, so name the people: Cohort(..., id=)."
            if fitted.data.subcluster is None
            else "The inner labels are used again in other clusters, so give cluster= as well."
        )
    members = known.get_indexer(pd.Index(as_known(labels, known)))
    if (members < 0).any():
        raise InputError(
            f"{listing(np.array(labels)[members < 0])} is not a fitted person, or a column of "
            f"them. They are {listing(known, 5)}, as in frailties(). For a further member of a "
            "fitted cluster, use cluster= alone."
        )
    order = np.lexsort((fitted.data.lower, fitted.membership.member))
    return order[np.cumsum(np.bincount(fitted.membership.member)) - 1][members[codes]]


def _given_person(draws: Draws, columns: Columns, begins: float, **known: Any) -> Conditions:
    """A fitted person goes on from the end of their records, unless a `start` is given."""
    about = _people(draws, columns, known["person"], known["cluster"])
    for name in (x for x in ("from_age", "frailty", "group") if known[x] is not None):
        raise InputError(
            f"person= already says what is known of them, so leave out {name}=. To predict from "
            "another time than the end of their records, use start=."
        )
    cohort = cast(CohortLikelihood, draws.likelihood).data
    start = _numbers(columns, "start", known["start"], begins)
    begin = cohort.lower[about] if start is None else start
    return Conditions(begin, False, None, None, cohort.cluster[about], about)


def _full_clusters(fitted: CohortLikelihood, given: Conditions) -> list[Warning]:
    """A prediction for a further member of a complete pair is seldom the one that was meant."""
    if fitted.membership is None or given.about is None:
        return []
    sizes = np.bincount(fitted.data.cluster[fitted.membership.first_rows])[given.cluster]
    if not ((sizes >= fitted.membership.law._most_members) & (given.about == FURTHER)).any():
        return []
    message = (
        "cluster= predicts for a further member, and a cluster here already has all its members. "
        "For one of those, given their own record and their partner's, use person=."
    )
    return [ForecastWarning(message)]


def _given(draws: Draws, columns: Columns, begins: float, **known: Any) -> Conditions:
    if known.get("person") is not None:
        return _given_person(draws, columns, begins, **known)
    count, from_age, start = len(draws.model._groups()), known["from_age"], known["start"]
    if from_age is not None and start is not None:
        raise InputError("Give from_age= for someone who survived to it, or start=, but not both.")
    if known["cluster"] is not None and known["frailty"] is not None:
        raise InputError("A cluster's history estimates its frailty. Give cluster= or frailty=.")
    if count > 1 and known["frailty"] is not None and known["group"] is None:
        raise InputError("In a Mixture, frailty acts within a group. Give group= as well.")
    if count == 1 and known["group"] is not None:
        raise InputError("group= needs a Mixture. For one of Discrete's points, give frailty=.")
    group = _numbers(columns, "group", known["group"], 0, count - 1)
    if group is not None and (group % 1).any():
        raise InputError(f"group must be a whole number from 0 to {count - 1}.")
    name, begin = ("from_age", from_age) if start is None else ("start", start)
    return Conditions(
        _numbers(columns, name, begins if begin is None else begin, begins),
        start is None,
        _numbers(columns, "frailty", known["frailty"], 0),
        group,
        None if known["cluster"] is None else _clusters(draws, columns, known["cluster"]),
        None if known["cluster"] is None else np.full(len(columns.table), FURTHER),
    )


class Subjects:
    """The rows to predict for and what is `known` of them, as one model reads them.

    Attributes:
        costs: How many numbers each row takes under one draw.
    """

    def __init__(
        self, draws: Draws, table: TargetLike, times: Array, path: Any, known: Mapping[str, Any]
    ) -> None:
        stated = Stated.of(path=path)
        self.target = target = Target(draws, _table(draws, table, stated), stated=stated)
        self.stages = [(0.0, ()), *target.path]
        self.structure = structure = target.structure([setting for _, setting in target.path])
        self.given = given = _given(draws, Columns(target.table), structure.begins, **known)
        stated_begin = known["start"] if known["from_age"] is None else known["from_age"]
        own_begins = isinstance(stated_begin, str) or (
            stated_begin is None and known.get("person") is not None
        )
        if times[0] < given.begin.min() and not own_begins:
            raise InputError(
                f"The prediction starts at {given.begin[0]:g}, so no time can be earlier. Times "
                "are on the model's clock, not counted from there."
            )
        self.cautions = target.cautions_over(given.begin, times[-1])
        self.designs = [target.design_columns(setting) for _, setting in self.stages]
        self.strata = target._strata()
        self.ages = background_ages(draws.model, target.table, given.begin.min(), draws.time_unit)
        self.grid = np.insert(times, 1, NEAR_ZERO[1]) if times[0] == 0 else times
        self.costs, self.units = np.full(len(self.strata), len(self.grid)), None
        if given.cluster is not None:
            fitted = cast(CohortLikelihood, draws.likelihood)
            self.units = Units(fitted)
            self.cautions += _full_clusters(fitted, given)
            per_record = 1 if fitted.membership is None else structure.cost
            self.costs = self.costs * structure.cost + self.units.sizes[given.cluster] * per_record

    def under(self, draws: Draws) -> Callable[[Array], dict[str, Array]]:
        """From the positions of some rows to their curves, as draws x rows x times."""
        return functools.partial(self._curves_of, Hazards(draws, self.structure))

    def cumulative_under(self, draws: Draws) -> Callable[[Array, Array], Array]:
        """From some rows' positions and any times to cumulative hazards: draws x rows x times."""
        return functools.partial(self._cumulative_of, Hazards(draws, self.structure))

    def _people(self, hazards: Hazards, some: Array) -> Rows:
        own = [{key: x[:, some] for key, x in design.items()} for design in self.designs]
        each = [Rows(hazards, x, self.strata[some], pick(self.ages, some)) for x in own]
        return ChangingRows([t for t, _ in self.stages], each) if self.target.path else each[0]

    def _cumulative_of(self, hazards: Hazards, some: Array, times: Array) -> Array:
        people = self._people(hazards, some)
        found = row_cumulative(hazards, people, self.given.take(some), self.units, times)
        return np.broadcast_to(found, (hazards.size, len(some), times.shape[-1]))

    def _curves_of(self, hazards: Hazards, some: Array) -> dict[str, Array]:
        people = self._people(hazards, some)
        found = row_curves(hazards, people, self.given.take(some), self.units, self.grid)
        shape = (hazards.size, len(some), len(self.grid))
        whole = {name: np.broadcast_to(x, shape) for name, x in found.items()}
        return {
            name: x if self.grid[0] else with_limit_at_zero(name, x) for name, x in whole.items()
        }


def pooled_curves(
    draws: MixedDraws, each: Mapping[str, Callable[[Array], dict[str, Array]]], some: Array
) -> dict[str, Array]:
    """The candidates' curves for some rows, pooled. The centre averages their survival."""
    found = {name: curves(some) for name, curves in each.items()}
    shared = [x for x in next(iter(found.values())) if all(x in own for own in found.values())]
    pooled = {x: draws.pool({name: own[x] for name, own in found.items()}) for x in shared}
    alive = [np.log(draws.weights[x]) - own["cumulative_hazard"][0] for x, own in found.items()]
    pooled["cumulative_hazard"][draws.central] = np.maximum(-np.logaddexp.reduce(alive), 0)
    return pooled
