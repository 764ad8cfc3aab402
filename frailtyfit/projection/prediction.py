"""Survival and hazard for new rows."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, TINY, Array, log_increase
from frailtyfit.core.errors import InputError, listing, number, warn
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import Label, Numbers
from frailtyfit.data.columns import Columns
from frailtyfit.data.panel import Panel
from frailtyfit.data.spelling import label
from frailtyfit.hazards.base import NO_FRAILTY
from frailtyfit.inference.draws import Draws, Source, quantiles
from frailtyfit.inference.estimate import checked_level
from frailtyfit.inference.frailties.conditional import CELLS, Evidence, runs
from frailtyfit.inference.frailties.estimates import cautious_draws
from frailtyfit.inference.frailties.histories import (
    Hazards,
    Histories,
    Rows,
    Units,
)
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, background_ages
from frailtyfit.likelihoods.survival.rows import pick
from frailtyfit.populations.dynamics import RiskDynamics
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.assessment import checked_times
from frailtyfit.projection.context import check_cells
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.interpolated_draws import Curves, interpolated_quantiles
from frailtyfit.projection.limits import NEAR_ZERO, NOBODY, limit_at_zero
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.target import TargetLike

EXACT_CELLS = 20_000_000  # draws x rows x times, up to which every draw is evaluated for every row
BATCH = 200_000  # of those at once, which is about what the processor's cache holds


def _table(draws: Draws, table: Any, stated: Stated) -> pd.DataFrame:
    if isinstance(table, pd.Series | Mapping):
        single = not any(np.ndim(value) for _, value in table.items())
        table = pd.DataFrame([dict(table)] if single else dict(table))
    if table is not None:
        return table
    model, strata = draws.model, getattr(getattr(draws.likelihood, "data", None), "strata", None)
    if (model._formulas() and not stated.paths) or model.background_age or strata is not None:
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


def _clusters(draws: Draws, columns: Columns, cluster: Any) -> Array:
    """Each row's position among the fitted clusters, from a label or the name of a column."""
    cohort = getattr(draws.likelihood, "data", None)
    if cohort is None or cohort.cluster is None:
        raise InputError(
            "cluster= needs a model fitted to a cohort with clusters. For someone known to be "
            "alive at some time, use from_age=."
        )
    codes = np.zeros(len(columns.table), dtype=int)
    labels: tuple[str, ...] = (label(cluster),)
    if isinstance(cluster, str) and cluster in columns.table:
        codes, labels = columns.labels(cluster)
    places = pd.Index(cohort.cluster_labels).get_indexer(labels)
    if (places < 0).any():
        raise InputError(
            f"{listing(np.array(labels)[places < 0])} is not a fitted cluster, or a column of "
            f"them. They are {listing(cohort.cluster_labels, 5)}. For a new one, omit cluster=."
        )
    return places[codes]


@dataclass(frozen=True)
class _Conditions:
    """What is known of each row besides its covariates. `begin` is always there."""

    begin: Array
    selects: bool
    frailty: Array | None
    group: Array | None
    cluster: Array | None

    def take(self, rows: Array) -> "_Conditions":
        known = (pick(x, rows) for x in (self.frailty, self.group, self.cluster))
        return _Conditions(self.begin[rows], self.selects, *known)


class _Changing(Rows):
    """People whose covariates change: the same rows as they are from each of some times on."""

    def __init__(self, times: Sequence[float], stages: Sequence[Rows]) -> None:
        self.stages = list(zip(times, [*times[1:], np.inf], stages, strict=True))
        self.population = stages[0].population  # groups are decided at time 0

    def log_cumulative(self, j: int, t: Array, frail: bool) -> Array:
        parts = [
            log_increase(
                *(
                    rows.log_cumulative(j, x, frail)
                    for x in (t.clip(begin, begin), t.clip(begin, end))
                )
            )
            for begin, end, rows in self.stages
        ]
        return functools.reduce(np.logaddexp, parts)

    def log_hazard(self, j: int, t: Array, frail: bool, cause: Any = None) -> Array:
        result = np.full(t.shape, -np.inf)
        for begin, _, rows in self.stages:
            result = np.where(t >= begin, rows.log_hazard(j, t, frail, cause), result)
        return result


def _beliefs(hazards: Hazards, rows: Rows, given: _Conditions, units: Any) -> tuple[Any, Any]:
    """For each group: what is known of frailty, and the log weight."""
    groups, population = hazards.structure.groups, rows.population
    if given.cluster is not None:
        histories = Histories(hazards, *units.rows(given.cluster))
        evidence, weights = histories.evidence, histories.log_weights
    else:
        laws = [group.law if given.frailty is None else NO_FRAILTY for group in groups]
        evidence = [
            Evidence(x, population.law_values(g)) for x, g in zip(laws, groups, strict=True)
        ]
        weights = population.log_shares()
    if given.group is not None:
        weights = [np.where(given.group[:, None] == j, 0, -np.inf) for j in range(len(groups))]
    return evidence, weights if len(groups) > 1 else [0.0]


def _curves(
    hazards: Hazards, rows: Rows, given: _Conditions, units: Any, times: Array
) -> dict[str, Array]:
    """Draws x rows x times. The first time is each row's own beginning."""
    begin, structure = given.begin[:, None], hazards.structure
    # A shared beginning lets every row share the baseline's values.
    t = np.maximum(np.append(0, times), begin if np.ptp(begin) else begin[:1]).clip(TINY)
    after = t * (1 + 4e-16)  # hazards are continuous from the right, as in a forecast
    log_z = 0.0 if given.frailty is None else np.log(given.frailty[:, None])
    alive, means = [], []
    for j, (evidence, weight) in enumerate(
        zip(*_beliefs(hazards, rows, given, units), strict=True)
    ):
        log_s, steady = rows.log_cumulative(j, t, True), np.exp(rows.log_cumulative(j, t, False))
        if not given.selects:
            gained = log_s + NUMPY.log1mexp(np.minimum(log_s[..., :1] - log_s, 0))
            log_s, steady = np.fmax(gained, -np.inf), steady - steady[..., :1]
        chance, mean = evidence.after(log_s if given.frailty is None else log_s + log_z)
        alive.append(np.fmax(chance - (steady - weight), NOBODY))
        means.append(mean if given.frailty is None else mean + log_z)
    total = NUMPY.logaddexp(alive)
    shares = [x - total for x in alive] if len(alive) > 1 else [0.0]

    def hazard(cause: int | None) -> Array:
        parts = [
            np.exp((x + mean if frail else x) + rows.log_hazard(j, after, frail, cause))
            for j, (x, mean) in enumerate(zip(shares, means, strict=True))
            for frail in {term.frail for term in structure.groups[j].terms}
        ]
        total, begun = (
            NUMPY.add([np.fmax(part[..., 1:], 0) for part in parts]),
            times >= begin - TINY,
        )
        return total if begun.all() else total * begun

    curves = {
        "cumulative_hazard": np.maximum(total[..., :1] - total[..., 1:], 0),
        "hazard": hazard(None),
    }
    for i, cause in enumerate(structure.causes if structure.competing else ()):
        curves[f"hazard[{cause}]"] = hazard(i)
    return curves


def _at_zero(name: str, values: Array) -> Array:
    """Drop the second time, after using it to find a hazard's limit at 0."""
    result = np.delete(values, 1, axis=-1)
    if name != "cumulative_hazard":
        result[..., 0] = limit_at_zero(values)
    return result


def _given(draws: Draws, columns: Columns, begins: float, **known: Any) -> _Conditions:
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
    return _Conditions(
        _numbers(columns, name, begins if begin is None else begin, begins),
        start is None,
        _numbers(columns, "frailty", known["frailty"], 0),
        group,
        None if known["cluster"] is None else _clusters(draws, columns, known["cluster"]),
    )


class _Subjects:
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
        if times[0] < given.begin.min() and not isinstance(
            known["from_age"] or known["start"], str
        ):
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
            self.units = Units(cast(CohortLikelihood, draws.likelihood))
            self.costs = self.costs * structure.cost + self.units.sizes[given.cluster]

    def under(self, draws: Draws) -> Callable[[Array], dict[str, Array]]:
        """From the positions of some rows to their curves, as draws x rows x times."""
        return functools.partial(self._curves_of, Hazards(draws, self.structure))

    def _curves_of(self, hazards: Hazards, some: Array) -> dict[str, Array]:
        own = [{key: x[:, some] for key, x in design.items()} for design in self.designs]
        each = [Rows(hazards, x, self.strata[some], pick(self.ages, some)) for x in own]
        people = _Changing([t for t, _ in self.stages], each) if self.target.path else each[0]
        found = _curves(hazards, people, self.given.take(some), self.units, self.grid)
        shape = (hazards.size, len(some), len(self.grid))
        whole = {name: np.broadcast_to(x, shape) for name, x in found.items()}
        return {name: x if self.grid[0] else _at_zero(name, x) for name, x in whole.items()}


def _averaged(
    draws: MixedDraws, each: Mapping[str, Callable[[Array], dict[str, Array]]], some: Array
) -> dict[str, Array]:
    """The candidates' curves for some rows, pooled. The centre averages their survival."""
    found = {name: curves(some) for name, curves in each.items()}
    shared = [x for x in next(iter(found.values())) if all(x in own for own in found.values())]
    pooled = {x: draws.pool({name: own[x] for name, own in found.items()}) for x in shared}
    alive = [np.log(draws.weights[x]) - own["cumulative_hazard"][0] for x, own in found.items()]
    pooled["cumulative_hazard"][draws.central] = np.maximum(-np.logaddexp.reduce(alive), 0)
    return pooled


def _has_visits(draws: Draws) -> bool:
    return isinstance(draws.leading.model, RiskDynamics)


def predict(
    source: Source,
    table: TargetLike | Panel = None,
    *,
    times: Numbers,
    from_age: float | str | None = None,
    start: float | str | None = None,
    frailty: float | str | None = None,
    group: int | str | None = None,
    cluster: Label = None,
    path: Mapping[str, Any] | pd.DataFrame | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
    ahead: bool = False,
) -> pd.DataFrame:
    """Survival, hazard and cumulative hazard for each row of a table.

    By default these are the population's: the average over the hidden frailty or group of people
    with the row's covariates. Each of the next five arguments is one value, or a column of `table`.

    For `RiskDynamics`, `table` is a `Panel`, by default the fit's own. Each person is predicted
    from their visits up to the last, or up to `from_age`, given that they were alive then. The
    result also has their `id`, that `from_age`, and ``factor[name]``: the true factor if they live,
    whose interval covers their own chance course as well as the parameters.

    Args:
        source: A `Frailty` or `Mixture` with every parameter fixed, a result, or a `LifeTable`.
        table: A table of covariates, or a dictionary for one person. A model with none needs none.
        times: On the model's own clock.
        from_age: Given survival to this time, which selects the frailty as late entry does.
        start: For an at-risk interval that opens at this time and selects nothing, such as the wait
            for a fitted cluster's next event.
        frailty: Given this frailty. 1 gives the individual hazard that the parameters describe.
        group: Given this component of a mixture, counted from 0.
        cluster: Given all the records of this fitted cluster.
        path, time_unit: As in `assess`.
        draws, seed, level: As in `assess`. The intervals cover the parameters' uncertainty.
        ahead: For `RiskDynamics`, count `times` from each person's last visit or `from_age`.

    Returns:
        A row for each `row` of the table and `time`, with `survival`, `hazard`,
        `cumulative_hazard`, and ``hazard[cause]`` for competing causes. With uncertainty each has
        `_lower` and `_upper`. Before a row's `from_age` or `start`, its hazard is 0.
    """
    level = checked_level(level)
    rows = cautious_draws(source, draws, seed, averaged=True).in_unit(time_unit)
    if not isinstance(rows.leading.model, SurvivalModel) and not _has_visits(rows):
        raise InputError(
            f"predict is for Frailty, Mixture and RiskDynamics. For one person under a "
            f"{type(rows.leading.model).__name__}, use assess(source, target=...)."
        )
    if (wanted := checked_times(times)) is None:
        raise InputError("Give the times at which to predict.")
    check_cells(rows, len(wanted))
    known = {
        "from_age": from_age,
        "start": start,
        "frailty": frailty,
        "group": group,
        "cluster": cluster,
    }
    if _has_visits(rows):
        from frailtyfit.projection.dynamics.prediction import predict_people

        return predict_people(rows, table, wanted, known | {"path": path}, ahead, level)
    if ahead or isinstance(table, Panel):
        raise InputError("A Panel and ahead= are for RiskDynamics. Give a table, and plain times.")
    parts = rows.parts() if isinstance(rows, MixedDraws) else {"": rows}
    subjects = {name: _Subjects(x, table, wanted, path, known) for name, x in parts.items()}
    for caution in {str(x): x for own in subjects.values() for x in own.cautions}.values():
        warn(caution)

    def under(positions: Array) -> Callable[[Array], dict[str, Array]]:
        if isinstance(some := rows.rows(positions), MixedDraws):
            each = {name: subjects[name].under(x) for name, x in some.parts().items()}
            return functools.partial(_averaged, some, each)
        return subjects[""].under(some)

    first = next(iter(subjects.values()))
    with np.errstate(all="ignore"):
        strata = first.strata if cluster is None else None
        columns = _summarised(under, rows, first.costs, level, strata)
    flat = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    return _tidy(flat, first.target.table.index, wanted)


def _summarised(
    under: Curves, draws: Draws, costs: Array, level: float, strata: Array | None
) -> dict[str, Array]:
    """Each curve and its interval as rows x times, given what each row `costs` under one draw.

    Args:
        strata: Rows of one stratum can stand in for each other; None if no rows can.
    """
    everyone, central = np.arange(len(costs)), under(np.arange(1))
    parts = [central(everyone[some]) for some in runs(costs, CELLS / 2)]
    centres = {name: np.concatenate([part[name][0] for part in parts]) for name in parts[0]}
    if draws.size == 1:
        return centres
    probabilities, exact = draws.probabilities(level), under(np.arange(draws.size))
    found = {name: np.empty((len(probabilities), *x.shape)) for name, x in centres.items()}
    risk, left = centres["cumulative_hazard"][:, -1], np.ones(len(costs), dtype=bool)
    if strata is not None and costs.sum() * draws.size > EXACT_CELLS:
        shortcut = itertools.chain.from_iterable(
            interpolated_quantiles(
                under, exact, draws.size - 1, alike, risk, costs[0], probabilities
            )
            for alike in pd.Series(everyone).groupby(strata).indices.values()
        )
        for some, ends in with_progress(shortcut, "groups of predictions"):
            left[some] = False
            for name, x in ends.items():
                found[name][:, some] = x
        # Interpolation can leave a bound a hair below the one before it.
        found["cumulative_hazard"] = np.maximum.accumulate(found["cumulative_hazard"], axis=-1)
    if left.any():
        rest = everyone[left]
        groups = list(runs(costs[rest] * draws.size, BATCH))
        for group in with_progress(groups, "groups of predictions"):
            for name, x in exact(rest[group]).items():
                found[name][:, rest[group]] = quantiles(x[1:], probabilities)
    return {
        column: x
        for name, centre in centres.items()
        for column, x in draws.columns(name, centre, found[name]).items()
    }


def _tidy(curves: pd.DataFrame, index: pd.Index, times: Array) -> pd.DataFrame:
    front = {"row": index.to_flat_index().repeat(len(times)), "time": np.tile(times, len(index))}
    for own, other in (("", ""), ("_lower", "_upper"), ("_upper", "_lower")):
        if f"cumulative_hazard{other}" in curves:
            front[f"survival{own}"] = np.exp(-curves[f"cumulative_hazard{other}"])
    order = sorted(curves, key=lambda name: ("[" in name, name.startswith("cumulative")))
    return pd.concat([pd.DataFrame(front), curves[order]], axis=1)
