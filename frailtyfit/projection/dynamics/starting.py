"""Who a forecast starts with: each stratum's parameters, age and distribution of factors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, listing, number, unknown
from frailtyfit.core.types import Label
from frailtyfit.data.columns import Columns
from frailtyfit.data.panel import Panel
from frailtyfit.data.spelling import key, label
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.dynamics.gaussian import apply, root
from frailtyfit.populations.dynamics.system import System, system_of
from frailtyfit.projection.dynamics.unfamiliar import unfamiliar
from frailtyfit.projection.reach import ObservedAges
from frailtyfit.projection.target import TargetLike, TargetTable

START_OPTIONS = ("stratum", "start_age", "target_weights")


@dataclass(frozen=True)
class SystemDraws(Draws):
    """Draws that are already arrays, as a rescaled model's are."""

    system: Any = None

    def rows(self, index: Any) -> Self:
        return replace(super().rows(index), system=self.system.rows(index))


@dataclass
class Start:
    """Each stratum's `System` by name, and its share of the people."""

    systems: dict[str, System]
    shares: list[float]
    notes: list[str] = field(default_factory=list)
    cautions: list[Warning] = field(default_factory=list)
    observed: dict[str, ObservedAges] = field(default_factory=dict)

    def single(self, purpose: str) -> System:
        if len(self.systems) > 1:
            raise InputError(f"To {purpose}, choose a stratum= from {listing(self.systems)}.")
        return next(iter(self.systems.values()))


def starting(
    draws: Draws,
    target: TargetLike = None,
    stratum: Label = None,
    start_age: float | None = None,
    target_weights: str | None = None,
    rng: np.random.Generator | None = None,
) -> Start:
    """The people of a forecast. With `rng`, a start estimated from first visits is uncertain."""
    model, likelihood = draws.model, draws.likelihood
    strata: dict[str, Any] = {part.name: part for part in getattr(likelihood, "strata", ())}
    if isinstance(draws, SystemDraws):
        strata = {}
    if stratum is not None:
        named = {name.partition("=")[2]: name for name in strata if name}
        chosen = named.get(label(stratum), stratum)
        if not named or chosen not in strata:
            raise unknown("stratum", stratum, named)
        strata = {chosen: strata[chosen]}
    if isinstance(draws, SystemDraws):
        systems = {"": draws.system}
    else:
        systems = {
            name: system_of(model, draws.values, draws.size, name) for name in strata or [""]
        }
    people = TargetTable.of(target, target_weights)
    if isinstance(target, Mapping | pd.Series):  # a table may have other columns, unlike this
        names = [x for x in dict(target) if len(systems) == 1 or key(x) != key(model.by)]
        _check_names(names, next(iter(systems.values())).factors, target_weights)
    own = _by_stratum(people, model.by, list(systems)) if len(systems) > 1 else {}
    if own:
        systems, strata = ({name: x[name] for name in own} for x in (systems, strata))
    sizes = [x.weights.sum() for x in own.values()] or [part.panel.n for part in strata.values()]
    counts = np.array(sizes or [1])
    start = Start(systems, (counts / counts.sum()).tolist())
    start.observed = {name: observed_ages(part.panel) for name, part in strata.items()}
    from_visits = bool(strata) and model.mean is None
    for name, system in systems.items():
        age = system.start if start_age is None else number("start_age", start_age, 0)
        moved = system
        if strata:
            moved = _like_entrants(system, strata[name], age, from_visits, rng)
        if from_visits:
            entry = strata[name].entry
            if not entry.youngest - 1 <= age <= entry.oldest + 1:
                start.cautions.append(
                    ForecastWarning(
                        f"The forecast starts at age {age:g}, but first visits{strata[name].where} "
                        f"were at ages {entry.youngest:.4g} to {entry.oldest:.4g}."
                    )
                )
        elif age != system.start and target is None:
            raise InputError(
                f"The model gives its people's factors at age {system.start:g} only. Use from_age= "
                "for those who survive to a later age, or describe them with target=."
            )
        moved = replace(moved, start=age)
        known = from_visits or age == system.start
        systems[name] = moved if people is None else _aimed(moved, own.get(name, people), known)
        if people is not None and strata:
            given = _factor_values(own.get(name, people), system.factors)
            start.cautions += unfamiliar(strata[name].panel, system.factors, given)
    if target is not None:
        start.notes.append(
            f"The factors start at age {age:g} as a normal distribution with the target's mean "
            "and covariance."
        )
    elif from_visits:
        start.notes.append(
            f"The factors start at age {age:g} as a normal distribution, from a regression of the "
            "panel's first visits on age."
        )
    if model.measurement_error:
        start.notes.append(
            "The factors are the true values behind the measurements, as are any that a target or "
            "a control gives."
        )
    if len(systems) > 1:
        whose = "target" if own else "panel"
        start.notes.append(f"The strata {listing(systems)} start in their shares of the {whose}.")
    return start


def _like_entrants(
    system: System, stratum: Any, age: float, from_visits: bool, rng: np.random.Generator | None
) -> System:
    """A fitted system whose levels, and if `from_visits` its factors, are as at first visits."""
    count = len(system.factors)
    mean, covariance = system.mean[:, :count], system.covariance[:, :count, :count]
    if from_visits:
        mean, covariance = stratum.first_visits(age, system.size, rng)
        if system.error.any():
            # The two are drawn apart, so in a rare draw the errors would vary the more.
            factor = root(covariance - system.error)
            covariance = factor @ factor.mT
    level = apply(system.level_slopes, mean - stratum.first_visits(age, 1, None)[0])
    return system.starting_with(
        mean, covariance, level + system.level_trend * (age - system.origin)
    )


def _by_stratum(people: TargetTable | None, by: str, names: list[str]) -> dict[str, TargetTable]:
    """Each stratum's part of a target that says which its people are in; nothing if it does not."""
    if people is None or key(by) not in map(key, people.table):
        return {}
    named = {name.partition("=")[2]: name for name in names}
    codes, labels = Columns(people.table).labels(by)
    parts = {}
    for code, value in enumerate(labels):
        if value not in named:
            raise unknown("stratum", value, named)
        if people.weights[rows := codes == code].any():
            parts[named[value]] = TargetTable(people.table[rows], people.weights[rows], False)
    return parts


def observed_ages(panel: Panel) -> ObservedAges:
    first = np.flatnonzero(np.diff(panel._person, prepend=-1))
    return ObservedAges.of(panel._age[first], panel._exit, panel._cause >= 0)


def _check_names(names: Iterable[Label], factors: Sequence[str], weights: str | None) -> None:
    for name in names:
        if key(name) not in map(key, factors) and name != weights:
            raise unknown("factor", name, factors)


def _factor_values(target: TargetTable, factors: Sequence[str]) -> dict[str, Array]:
    """The values of those factors that a target gives."""
    columns = Columns(target.table)
    respelled = {key(name) for name in target.table if name not in factors}
    return {x: columns.numbers(x) for x in factors if x in target.table or key(x) in respelled}


def _aimed(system: System, target: TargetTable, partial: bool) -> System:
    """Start from a table's moments, or from one person. Factors left out follow by regression."""
    by_name = _factor_values(target, system.factors)
    given = np.array([x in by_name for x in system.factors])
    if not (given.all() or (partial and given.any())):
        raise InputError(f"The target needs values of the factors {listing(system.factors)}.")
    values = np.array(list(by_name.values()))
    given = np.pad(given, (0, system.states - len(given)))
    centre = np.average(values, axis=1, weights=target.weights)
    spread = np.atleast_2d(np.cov(values, aweights=target.weights, bias=True))
    known = system.covariance[:, given][:, :, given]
    size = np.sqrt(np.diagonal(known, axis1=1, axis2=2))[:, :, None] + 1e-150
    inverse = np.linalg.pinv(known / size / size.mT, hermitian=True) / size / size.mT
    gain: Array = system.covariance[:, :, given] @ inverse
    gain[:, given] = np.eye(given.sum())
    left = (system.covariance - gain @ system.covariance[:, given]) * np.outer(~given, ~given)
    mean = system.mean + apply(gain, centre - system.mean[:, given])
    return replace(system, mean=mean, covariance=left + gain @ spread @ gain.mT)
