"""Who a multi-state forecast is for: their covariates and their starting states."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, unknown
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import Design, fixed_design
from frailtyfit.data.spelling import find_column, key
from frailtyfit.data.transitions import Transitions
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.multistate.model import StartingMix, checked_mix
from frailtyfit.populations.multistate.network import Network
from frailtyfit.projection.covariate_paths import Stated, held_fixed
from frailtyfit.projection.reach import ObservedAges
from frailtyfit.projection.target import TargetLike, TargetTable, single_values

Settings = tuple[tuple[str, Any], ...]  # columns that are given one value for everyone


@dataclass(frozen=True)
class CovariateGroups:
    """Groups of people with the same covariates.

    Attributes:
        start: The age at which `mass` holds.
        mass: Groups x living states, adding up to 1.
        table: The covariates of each group, or of its members if groups were `merged`.
        members: After merging, each member's group and its weight within that group.
        path: The ages at which covariates change, each with the values that hold from then.
    """

    start: float
    mass: Array
    table: pd.DataFrame
    designs: Mapping[str, Design]
    members: tuple[Array, Array] | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[Warning, ...] = ()
    path: tuple[tuple[float, Settings], ...] = ()
    _known: dict[tuple[str, Settings], Array] = field(default_factory=dict, init=False)

    def columns(self, formula: str, settings: Settings = ()) -> Array:
        """A formula's design, terms x groups."""
        if (formula, settings) not in self._known:
            table = self.table.copy()
            for name, value in settings:
                table[name] = value
            columns = self.designs[formula].apply(table)
            if self.members is not None:
                group, weight = self.members
                means = [np.bincount(group, row * weight) for row in columns]
                columns = np.reshape(means, (len(columns), len(self.mass)))
            self._known[formula, settings] = columns
        return self._known[formula, settings]

    def merged(self, risks: Array, count: int) -> Self:
        """At most `count` groups, each at the mean design of members with like log `risks`."""
        weight, group = self.mass.sum(axis=1), np.zeros(len(self.mass), dtype=int)

        def deviations(k: int) -> Array:
            own = risks[group == k]
            return own - np.average(own, axis=0, weights=weight[group == k])

        scatter = [1.0]
        for new in range(1, count):
            widest = int(np.argmax(scatter))
            offsets = deviations(widest)
            upper = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0
            if upper.all() or not upper.any():
                break
            group[np.flatnonzero(group == widest)[upper]] = new
            scatter.append(0.0)
            for k in (widest, new):
                scatter[k] = weight[group == k] @ (deviations(k) ** 2).sum(axis=1)
        mass = np.transpose([np.bincount(group, column) for column in self.mass.T])
        return replace(self, mass=mass, members=(group, weight / mass.sum(axis=1)[group]))

    def only(self, chosen: int) -> Self:
        """One of the groups, as if it were everybody."""
        mass = self.mass[[chosen]] / self.mass[chosen].sum()
        if self.members is None:
            return replace(self, mass=mass, table=self.table.iloc[[chosen]])
        group, weight = self.members
        own = group == chosen
        return replace(
            self, mass=mass, table=self.table[own], members=(0 * group[own], weight[own])
        )

    def within(self, state: int) -> Self:
        """The same covariates, with everyone in one state."""
        mix = np.eye(self.mass.shape[1])[state]
        return replace(self, mass=np.outer(self.mass.sum(axis=1), mix))


def grouped(table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """A table's distinct rows, and each row's place among them."""
    if not len(table.columns):
        return table.iloc[:1], np.zeros(len(table), dtype=int)
    group = table.groupby(list(table), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    return table.iloc[np.unique(group, return_index=True)[1]], group


def people_of(
    draws: Draws,
    target: TargetLike | Transitions = None,
    shares: StartingMix | None = None,
    age: float | None = None,
    weights: str | None = None,
    stated: Stated | None = None,
) -> CovariateGroups:
    """The `target`, or else those fitted. `shares`, if given, hold at `age`."""
    model, network = draws.model, Network(draws.model)
    likelihood: Any = draws.likelihood
    stated = stated or Stated()
    start, notes, cautions = model.start_age or 0.0, [], []
    table, weight, own = pd.DataFrame(index=[0]), np.ones(1), None
    mix = np.eye(network.size)[0]
    if likelihood is not None:
        table, weight, states, entries = _fitted(likelihood)
        mix = np.bincount(states, weight, network.size)
        start = float(entries.min()) if model.start_age is None else start
        own = states if model.shares is None else None
        cautions += _held_fixed(likelihood, stated, target)
    roles = {} if likelihood is None else likelihood.data._roles
    if isinstance(target, Transitions):
        roles, target = target._roles, _first_visits(target)
    chosen = TargetTable.of(target, weights)
    if chosen is not None and chosen.single and likelihood is not None:
        table, own = _overwritten(table, own, single_values(target), network, likelihood)
    elif chosen is not None:
        table, weight = chosen.table, chosen.weights
        own = _states(table, network, roles.get("state", "state"))
    elif likelihood is None and network.formulas and not stated.paths:
        raise InputError("The model has covariates. Give their values as target=.")
    as_fitted = likelihood is not None and (own is None or own is states)
    if as_fitted and shares is None and model.shares is None:
        notes.append("The starting mix of states is that of the data when first seen.")
        if np.ptp(entries) > 0 and not all(edge.constant for edge in network.edges):
            message = (
                f"People were first seen at ages from {entries.min():g} to {entries.max():g}, but "
                f"the forecast starts their mix of states at {start:g}. Say who it is for with "
                "from_age= and shares=."
            )
            cautions.append(ForecastWarning(message))
    if shares is not None:
        own, start = None, start if age is None else age
    if (given := model.shares if shares is None else shares) is not None:
        checked = checked_mix(given, network.states)
        mix = np.array([checked.get(state, 0.0) for state in network.states])
    table = stated.at_start(table)
    designs = _designs(network, table) if likelihood is None else likelihood.designs
    source = Columns(table)
    used = dict.fromkeys(v for design in designs.values() for v in design.variables)
    stated.check(list(used), target)
    path = tuple(
        (time, tuple((find_column(name, used), value) for name, value in changes))
        for time, changes in stated.stages
    )
    for design in designs.values():
        design.apply(source)  # refuses bad values while the rows still have their own names
    covariates = pd.DataFrame({v: source.series(v) for v in used}, index=source.table.index)
    distinct, group = grouped(covariates)
    mass = np.outer(np.bincount(group, weight), mix)
    if own is not None:
        mass[:] = 0
        np.add.at(mass, (group, own), weight)
    peopled = mass.any(axis=1)
    mass, distinct = mass[peopled], distinct[peopled]
    return CovariateGroups(
        start, mass / mass.sum(), distinct, designs, None, tuple(notes), tuple(cautions), path
    )


def _fitted(likelihood: Any) -> tuple[pd.DataFrame, Array, Array, Array]:
    """Covariates, weight, state and age at each first visit, or in the counts' first age band."""
    spells, data = likelihood.spells, likelihood.data
    first = data._entries()
    if data._kind != "visits":
        first = np.flatnonzero(spells.start == spells.start.min())
    weight = spells.count[first]
    if spells.exposure is not None:  # each exit from a state repeats the state's person-time
        exits = np.bincount(likelihood.network.sources)
        weight = spells.exposure[first] / exits[spells.source[first]]
    return data.table.iloc[spells.first[first]], weight, spells.source[first], spells.start[first]


def _held_fixed(likelihood: Any, stated: Stated, target: Any) -> list[Warning]:
    data, spells = likelihood.data, likelihood.spells
    own_rows = isinstance(target, Transitions) or data._roles.get("time") in getattr(
        target, "columns", ()
    )
    if not likelihood.columns or not (target is None or own_rows or single_values(target)):
        return []
    if data._kind == "visits":
        counts = data.table.iloc[spells.first][likelihood.columns].groupby(spells.unit).nunique()
        changing = [name for name in counts if counts[name].max() > 1]
    else:
        changing = [name for name in likelihood.columns if name == data._roles.get("age")]
    advice = "For ageing, use age as the time and a baseline such as Gompertz()."
    return held_fixed(stated.left_open(changing, target), advice)


def observed_ages(draws: Draws) -> dict[str, ObservedAges]:
    """When anybody was under observation; nothing for a fixed model, or for counts with no ages."""
    likelihood: Any = draws.likelihood
    if likelihood is None:
        return {}
    data, spells = likelihood.data, likelihood.spells
    if data._kind != "visits" and data._roles.get("age") is None:
        return {}
    seen = (spells.count if spells.exposure is None else spells.exposure) > 0
    moved = spells.source != spells.target
    return {"": ObservedAges.of(spells.start[seen], spells.stop[seen], moved[seen])}


def _overwritten(
    table: pd.DataFrame,
    own: Array | None,
    values: dict[Any, Any],
    network: Network,
    likelihood: Any,
) -> tuple[pd.DataFrame, Array | None]:
    """Those fitted, with some covariates, or their state, set to one value."""
    table, state = table.copy(), likelihood.data._roles.get("state", "state")
    for name, value in values.items():
        if key(name) in ("state", key(state)):
            own = np.full(len(table), network.find([value])[0])
        else:
            table[find_column(name, likelihood.columns)] = value
    return table, own


def _first_visits(target: Transitions) -> pd.DataFrame:
    if target._kind != "visits":
        raise InputError("A target needs a row for each person. Give counts as shares=.")
    return target.table.iloc[target._spells.first[target._entries()]]


def _states(table: pd.DataFrame, network: Network, fitted_column: str) -> Array | None:
    """The state that each row of a target starts in, if it has a column of them."""
    source, wanted = Columns(table), {"state", key(fitted_column)}
    column = next((name for name in source.table if key(name) in wanted), None)
    if column is None:
        if not network.formulas:
            raise InputError(
                "The model has no covariates, so a target needs a 'state' column. To choose the "
                "starting mix of states, use shares=."
            )
        return None
    codes, labels = source.labels(column)
    states = np.array([network.states.index(x) if x in network.states else -1 for x in labels])
    remedy = f"Start each person in one of {listing(network.states)}."
    source.refuse(states[codes] < 0, column, "is not a living state", remedy)
    return states[codes]


def _designs(network: Network, table: pd.DataFrame) -> dict[str, Design]:
    """The designs of a fixed model, whose terms must match its coefficients."""
    designs = {formula: fixed_design(formula, table) for formula in network.formulas}
    names = [
        n for e in network.edges if e.formula for n in e.coefficients(designs[e.formula].names)
    ]
    given = network.model.coefficients or {}
    for name in given.keys() - set(names):
        raise InputError(
            f"{unknown('coefficient', name, names)} If the target lacks one of a factor's levels, "
            "list them in the formula, as in C(sex, levels=['f', 'm'])."
        )
    if missing := [name for name in names if name not in given]:
        raise InputError(f"The model needs a value for the coefficient {listing(missing)}.")
    return designs
