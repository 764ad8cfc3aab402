"""The pooled state of a population at given times, under each assessment."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Structure, Term
from frailtyfit.projection.interventions import HazardRatio
from frailtyfit.projection.limits import NOBODY
from frailtyfit.projection.survival.compression import Profiles, Stages
from frailtyfit.projection.survival.regime import Regime
from frailtyfit.projection.survival.switching import Switching
from frailtyfit.projection.treatment_arms import Arm

CHUNK = 40_000  # array elements worked on at once


@dataclass
class State:
    """One scenario. Arrays are draws x (groups) x (causes) x times.

    Attributes:
        log_survival: Since the start; None if it has to be found by integrating the hazard.
        shares: Of the survivors, by group.
        flows: The pooled hazard's parts, by group and cause.
        moments: The first two moments of each group's frailty, times its share, if asked for.
        negative: Whether a reduction has taken someone's hazard below 0.
        living, dying: If asked for, each profile's part of each group's survivors and of each
            cause's deaths: draws x groups or causes x profiles x times.
    """

    log_survival: Any
    shares: Array
    flows: Array
    moments: Any = None
    negative: Any = None
    living: Any = None
    dying: Any = None

    @property
    def hazard(self) -> Array:
        return self.flows.sum(axis=(1, 2))

    def changed(self, change: Callable[[Array], Array]) -> "State":
        """The same `change` made to each array."""
        parts: list[Any] = [None if x is None else change(x) for x in vars(self).values()]
        return State(*parts)


class ScenarioCurves(Protocol):
    """Scenarios that can be evaluated at any times, for some rows of the draws."""

    def at(self, t: Array, moments: bool = False, people: bool = False) -> dict[str, State]: ...


class _SharingBaselines(Population):
    """Profiles whose baselines are worked out once for each stratum, not for each of them."""

    @functools.cached_property
    def _strata(self) -> tuple[Population, Array] | None:
        """Somebody from each stratum, and which of those each profile is like."""
        if (stratum := self.people.stratum) is None or stratum.ndim != 2:
            return None
        present, place = np.unique(stratum.ravel(), return_inverse=True)
        people = People(stratum=present[:, None])
        return Population(NUMPY, self.structure, self.values, people), place

    def _shared(self, formula: Callable[..., Array], term: Term, t: Array) -> Array:
        if self._strata is None or term.known or np.ndim(t) != 1:
            return formula(self, term, t)
        found = formula(self._strata[0], term, t)
        varies = np.ndim(found) > 1 and found.shape[-2] > 1
        return found.take(self._strata[1], axis=-2) if varies else found

    def baseline_log_hazard(self, term: Term, t: Array) -> Array:
        return self._shared(Population.baseline_log_hazard, term, t)

    def baseline_log_cumulative(self, term: Term, t: Array) -> Array:
        return self._shared(Population.baseline_log_cumulative, term, t)


@dataclass(frozen=True)
class TargetPopulation:
    """Everything that a forecast is of, for all rows of the draws."""

    structure: Structure
    values: Mapping[str, Array]
    size: int
    profiles: Profiles
    start: float
    arms: Sequence[Arm] = ()
    sizes: Mapping[int, Array] = field(default_factory=dict)
    path: Stages = ()

    def rows(self, index: Any) -> "TargetPopulation":
        values = {name: x[index] for name, x in self.values.items()}
        sizes = {key: x[index] for key, x in self.sizes.items()}
        size, profiles = len(np.arange(self.size)[index]), self.profiles.rows(index)
        return replace(self, values=values, sizes=sizes, size=size, profiles=profiles)

    def regimes(self) -> tuple[Regime, list[Regime]]:
        """The untreated population, and the same under each arm."""

        def people(setting: Any = ()) -> Any:
            return self.profiles.people(self.structure, self.values, setting)

        values = {name: np.reshape(x, (-1, 1, 1)) for name, x in self.values.items()}
        sizes = {key: x.reshape(-1, 1, 1) for key, x in self.sizes.items()}
        proportional = self.structure.proportional
        whole, regime = (_SharingBaselines, Regime) if proportional else (Population, Switching)
        population = whole(NUMPY, self.structure, values, people())
        untreated = regime(population, Arm(1.0, ()), {}, people, self.path)
        return untreated, [regime(population, x, sizes, people, self.path) for x in self.arms]


class Scenarios:
    """The baseline of a subject and, if it has arms, the standardized and traditional courses."""

    def __init__(self, subject: TargetPopulation) -> None:
        self.subject, self.structure = subject, subject.structure
        self.untreated, self.treated = subject.regimes()
        effects = [effect for arm in subject.arms for effect in arm.effects]
        # One ratio for everyone scales the pooled hazard, which saves pooling it again.
        self.uniform = not subject.path and all(
            isinstance(e.action, HazardRatio)
            and isinstance(e.action.ratio, float)
            and e.action.cause is None
            for e in effects
        )
        self.steady = all(
            e.start <= subject.start and e.stop == np.inf and not e.wanes for e in effects
        )
        self.origin = 0.0
        if subject.start > 0:
            self.origin = self._pooled([self.untreated], np.array([subject.start])).log_survival

    def _branch(self, regime: Regime, past: Regime, j: int, t: Array, moments: int) -> list[Any]:
        """For an arm and group, by profile: its log mass alive, and its log moments of frailty."""
        group, shape = (
            self.structure.groups[j],
            (self.subject.size, len(self.subject.profiles), len(t)),
        )
        logs = [(term.frail, past.log_cumulative(j, term, t)) for term in group.terms]
        log_s = NUMPY.logaddexp([x for frail, x in logs if frail])
        alive, *higher = group.law._survivors(log_s, past.population.law_values(group), moments)
        if steady := [np.exp(x) for frail, x in logs if not frail]:
            alive = alive - sum(steady)
        if np.ndim(reduced := past.reduced(j, t)):
            alive = _net(alive + reduced, reduced)
        prior = (
            np.log(regime.arm.share * self.subject.profiles.weights[:, None]) + regime.log_shares[j]
        )
        return [np.broadcast_to(np.fmax(alive, NOBODY) + prior, shape), *higher]

    def _pooled(
        self,
        regimes: Sequence[Regime],
        t: Array,
        moments: bool = False,
        people: bool = False,
        selected: bool = True,
    ) -> State:
        """Pool over arms, groups and profiles; unless `selected`, with untreated survivors' mix."""
        structure, rows = self.structure, self.subject.size
        branches = {
            (regime, j): self._branch(
                regime, regime if selected else self.untreated, j, t, 1 + moments
            )
            for regime in regimes
            for j in range(len(structure.groups))
        }
        top = np.max([alive.max(axis=1) for alive, *_ in branches.values()], axis=0)[:, None]
        shares = np.zeros((rows, len(structure.groups), len(t)))
        flows, powers = (
            np.zeros((*shares.shape[:2], n, len(t))) for n in (len(structure.labels), 2)
        )
        negative = np.zeros((rows, len(t)), dtype=bool)
        count = len(self.subject.profiles) * people
        living, dying = (
            np.zeros((rows, len(x), count, len(t))) for x in (structure.groups, structure.labels)
        )
        after = t * (1 + 4e-16)  # hazards are continuous from the right, as in a life table
        for (regime, j), (alive, *higher) in branches.items():
            alive = alive - top
            weights, first = np.exp(alive), alive + higher[0]
            shares[:, j] += weights.sum(axis=1)
            parts: dict[str, Array] = {}
            for term in structure.groups[j].terms:
                part = np.exp((first if term.frail else alive) + regime.log_hazard(j, term, after))
                part = np.fmax(part, 0)  # nobody, or nobody at risk, times an infinite hazard
                parts[term.label] = parts[term.label] + part if term.label in parts else part
            for cause, amount in regime.reductions(j, after):
                negative |= _reduce(parts, cause, amount * weights) & (top[:, 0] > -700)
            for label, part in parts.items():
                flows[:, j, structure.labels.index(label)] += part.sum(axis=1)
            if people:
                living[:, j] += weights
                for label, part in parts.items():
                    dying[:, structure.labels.index(label)] += part
            for k, log_moment in enumerate(higher if moments else ()):
                powers[:, j, k] += (
                    np.exp(alive + log_moment) if np.ndim(log_moment) else weights
                ).sum(axis=1)
        total = shares.sum(axis=1, keepdims=True)
        log_survival, per_survivor = (np.log(total) + top)[:, 0], 1 / total[:, None]
        return State(
            log_survival,
            shares / total,
            flows * per_survivor,
            powers * per_survivor if moments else None,
            negative,
            *(_parts_of_whole(x) if people else None for x in (living, dying)),
        )

    def _at(self, t: Array, moments: bool, people: bool) -> dict[str, State]:
        states = {"baseline": self._pooled([self.untreated], t, moments, people)}
        if self.treated:
            states["standardized"] = self._pooled(self.treated, t, moments, people)
        for state in states.values():
            state.log_survival = np.minimum(state.log_survival - self.origin, 0) * (
                t > max(self.subject.start, TINY)
            )
        if not self.treated:
            return states
        if not self.uniform:
            states["traditional"] = replace(
                self._pooled(self.treated, t, moments, people, False), log_survival=None
            )
            return states
        term, base = self.structure.terms[0], states["baseline"]
        ratio = sum(r.arm.share * r.factor(0, term, t * (1 + 4e-16)) for r in self.treated)
        ratio = np.broadcast_to(ratio, (self.subject.size, 1, len(t)))
        log_survival = ratio[:, 0] * base.log_survival if self.steady else None
        flows = np.where(ratio[:, None] > 0, base.flows * ratio[:, None], 0)
        states["traditional"] = replace(base, log_survival=log_survival, flows=flows)
        return states

    def at(self, t: Array, moments: bool = False, people: bool = False) -> dict[str, State]:
        t = np.maximum(t, TINY)
        pieces = -(-len(t) * self.subject.size * len(self.subject.profiles) // CHUNK)
        chunks = [
            self._at(part, moments, people) for part in np.array_split(t, min(pieces, len(t)))
        ]
        return {name: _joined([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _parts_of_whole(masses: Array) -> Array:
    """Each profile's part of a total over profiles; 0 where there is no such thing."""
    return np.nan_to_num(masses / masses.sum(axis=2, keepdims=True), posinf=0)


def _net(difference: Array, size: Array) -> Array:
    """Make exact a difference that is only rounding, as when a reduction removes a whole hazard."""
    return np.where(np.abs(difference) < 1e-12 * np.abs(size), 0, difference)


def _reduce(parts: dict[str, Array], cause: str | None, amount: Array) -> Any:
    """Take `amount` from one cause, or from all in proportion. Says where there was too little."""
    chosen = list(parts) if cause is None else [cause]
    available = sum(parts.setdefault(label, 0 * amount) for label in chosen)
    for label in chosen:
        portion = np.where(available > 0, parts[label] / available, 1 / len(chosen))
        left = _net(parts[label] - amount * np.nan_to_num(portion), parts[label])
        parts[label] = np.fmax(left, 0)
    return (amount > available * (1 + 1e-9) + 1e-290).any(axis=1)


def _joined(states: list[State]) -> State:
    if len(states) == 1:
        return states[0]
    columns = zip(*(vars(state).values() for state in states), strict=True)
    joined: list[Any] = [None if x[0] is None else np.concatenate(x, axis=-1) for x in columns]
    return State(*joined)


class Remembered:
    """Scenarios that are evaluated only once at any time, however often the panels are refined."""

    def __init__(self, curves: ScenarioCurves) -> None:
        self.curves, self.times = curves, np.zeros(0)
        self.states: dict[str, State] = {}

    def at(self, t: Array, moments: bool = False, people: bool = False) -> dict[str, State]:
        if moments or people:
            return self.curves.at(t, moments, people)
        if len(new := np.setdiff1d(t, self.times)):
            found, self.times = self.curves.at(new), np.append(self.times, new)
            # The simple scenario brings its people unasked, and not for each time.
            found = {name: replace(x, living=None, dying=None) for name, x in found.items()}
            self.states = {
                name: _joined([self.states[name], state]) if self.states else state
                for name, state in found.items()
            }
        order = np.argsort(self.times)
        places = order[np.searchsorted(self.times, t, sorter=order)]
        return {
            name: state.changed(lambda x: x.take(places, axis=-1))
            for name, state in self.states.items()
        }


@dataclass(frozen=True)
class Constant:
    """Scenarios in which the starting mix and hazards hold for ever: the simple assessment."""

    start: float
    states: Mapping[str, State]

    def rows(self, index: Any) -> "Constant":
        some = {name: state.changed(lambda x: x[index]) for name, state in self.states.items()}
        return Constant(self.start, some)

    def at(self, t: Array, moments: bool = False, people: bool = False) -> dict[str, State]:
        ones = np.ones(len(t))
        return {
            name: replace(
                state,
                log_survival=-state.hazard * (t - self.start),
                shares=state.shares * ones,
                flows=state.flows * ones,
            )
            for name, state in self.states.items()
        }
