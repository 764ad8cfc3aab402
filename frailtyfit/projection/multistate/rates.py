"""Every transition's rate, for each parameter draw and group of people, under a list of effects."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.spelling import find_column
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.multistate.model import checked_rate
from frailtyfit.populations.multistate.network import ARROW, Edge, Network
from frailtyfit.populations.population import CENTRED, ORIGIN
from frailtyfit.projection.interventions import (
    AbsoluteReduction,
    HazardRatio,
    SetCovariate,
    drawn_size,
)
from frailtyfit.projection.multistate.interventions import (
    RiskCompensation,
    ScaleTransition,
    SetTransition,
)
from frailtyfit.projection.multistate.people import CovariateGroups, Settings
from frailtyfit.projection.treatment_arms import Effect

# The order in which effects are applied, whatever the order in which they were given.
ORDER = (
    SetCovariate,
    SetTransition,
    ScaleTransition,
    HazardRatio,
    AbsoluteReduction,
    RiskCompensation,
)


class Rates:
    """A network, extended by any transitions that the `effects` open.

    Results are arrays of draws x groups x times x edges. In an annual model they are the
    probabilities for the step that begins at each time.
    """

    def __init__(self, draws: Draws, effects: Sequence[Effect]) -> None:
        self.draws, self.network, self.effects = draws, Network(draws.model), effects
        self.replacements: dict[int, Edge] = {}
        self.clipped = np.zeros(draws.size, dtype=bool)  # where a reduction exceeded a hazard
        for effect in effects:
            action = effect.action
            if not isinstance(action, ORDER):
                raise InputError(
                    f"{type(action).__name__} does not act on a MultiState model. Use HazardRatio, "
                    "ScaleTransition, SetTransition, AbsoluteReduction or SetCovariate."
                )
            if isinstance(action, SetTransition):
                self.replacements[effect.key] = self._opened(action)
        network = self.network
        self.sources, self.targets = network.sources, network.targets
        self.fatal = self.targets >= network.size
        self.leave = np.eye(network.size)[self.sources]
        ends = np.eye(len(network.labels))[self.targets]
        self.enter, self.causes = ends[:, : network.size], ends[:, network.size :]

    def _opened(self, action: SetTransition) -> Edge:
        network = self.network
        network.find(action.source), network.find(action.target, "state")
        tag = f"{action.source}{ARROW}{action.target}"
        if tag not in [edge.tag for edge in network.edges]:
            closed = network.edge(action.source, action.target, 0.0)
            network.edges.append(
                Edge(closed.source, closed.target, tag, closed.rate, closed.annual)
            )
        rate = checked_rate(action.rate, tag, network.annual)
        return network.edge(action.source, action.target, rate)

    @property
    def edges(self) -> list[Edge]:
        """The model's edges, and those that replace them."""
        return [*self.network.edges, *self.replacements.values()]

    def breakpoints(self) -> list[float]:
        times = [t for edge in self.edges for t in edge.rate._breakpoints()]
        return times + [t for effect in self.effects for t in effect.breakpoints]

    def between(self, source: Any, target: Any) -> Array:
        """Which edges lead from any of the `source` states to any `target`; None is any at all."""
        network, chosen = self.network, np.ones(len(self.sources), dtype=bool)
        if source is not None:
            chosen &= np.isin(self.sources, network.find(source))
        if target is not None:
            chosen &= np.isin(self.targets, network.find(target, "state"))
        if not chosen.any():
            raise InputError(
                f"The model has no transition from {source or 'any state'!r} to "
                f"{target or 'any state'!r}. It has {listing(e.tag for e in network.edges)}."
            )
        return chosen

    def changes_deaths(self) -> bool:
        """Whether any effect can change a death rate."""

        def fatal(action: Any) -> bool:
            if isinstance(action, SetCovariate):
                return any(e.formula and e.target >= self.network.size for e in self.network.edges)
            if isinstance(action, HazardRatio | AbsoluteReduction):
                return True
            return bool((self.between(action.source, action.target) & self.fatal).any())

        return any([fatal(effect.action) for effect in self.effects])  # noqa: C419 (checks them all)

    def risk(
        self, edge: Edge, people: CovariateGroups, rows: Array, settings: Settings = ()
    ) -> Any:
        """An edge's log relative risk, draws x groups x 1."""
        if not edge.formula:
            return 0.0
        fixed, values = self.draws.model.coefficients or {}, self.draws.values
        names = edge.coefficients(people.designs[edge.formula].names)
        slopes = [np.full(len(rows), fixed[x]) if x in fixed else values[x][rows] for x in names]
        slopes_by_row = np.reshape(slopes, (len(names), len(rows))).T
        risk = slopes_by_row @ people.columns(edge.formula, settings)
        if ORIGIN + edge.tag in values:
            risk = risk + values[ORIGIN + edge.tag][rows, None]
        return risk[..., None]

    def _risks_at(
        self, edge: Edge, people: CovariateGroups, rows: Array, t: Array, settings: Settings
    ) -> Any:
        """The same at each time, as covariates follow the people's path."""
        risk = self.risk(edge, people, rows, settings)
        for time, stage in people.path if edge.formula else ():
            if (later := t >= time).any():
                risk = np.where(later, self.risk(edge, people, rows, stage + settings), risk)
        return risk

    def untreated(
        self, people: CovariateGroups, rows: Array, t: Array, settings: Settings = ()
    ) -> Array:
        network = self.network
        drawn = self.draws.values
        values = {name: drawn.get(CENTRED + name, x)[rows, None, None] for name, x in drawn.items()}
        rates = np.empty((len(rows), len(people.mass), len(t), len(network.edges)))
        risks = [self._risks_at(edge, people, rows, t, settings) for edge in network.edges]
        for i, edge in enumerate(network.edges):
            rates[..., i] = network.rate(edge, values, t, 0.0 if network.annual else risks[i])
        for state in range(network.size) if network.annual else ():
            exits = network.exits(state)
            if any(np.ndim(risks[i]) for i in exits):
                staying = network.staying(state, values, t, rates[..., exits].sum(axis=-1))
                for i in exits:
                    rates[..., i] *= np.exp(risks[i])
                rates[..., exits] /= (staying + rates[..., exits].sum(axis=-1))[..., None]
        return rates

    def treated(
        self,
        plain: Array,
        effects: Sequence[Effect],
        people: CovariateGroups,
        rows: Array,
        t: Array,
    ) -> Array:
        """The rates under `effects`, given the `untreated` ones."""
        if not effects:
            return plain
        setters = [effect for effect in effects if isinstance(effect.action, SetCovariate)]
        rates = self._with_covariates(plain, setters, people, rows, t)
        steps = (self._set, self._scale, self._ratio, self._reduce, self._compensate)
        for kind, step in zip(ORDER[1:], steps, strict=True):
            for effect in effects:
                if isinstance(effect.action, kind):
                    strength = effect.strength(t)[:, None]
                    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                        changed = step(rates, effect, strength, rows, t, plain)
                    rates = np.where(strength > 0, changed, rates)
        return rates

    def _with_covariates(
        self,
        plain: Array,
        setters: Sequence[Effect],
        people: CovariateGroups,
        rows: Array,
        t: Array,
    ) -> Array:
        """A mean over which settings are in force, so that interactions between them count."""
        if not setters:
            return plain
        if not len(people.table.columns):
            raise InputError("SetCovariate needs a model with a formula.")
        rates, strengths = np.zeros_like(plain), [effect.strength(t) for effect in setters]
        actions: list[Any] = [effect.action for effect in setters]
        pairs = [
            (find_column(action.column, people.table.columns), action.value) for action in actions
        ]
        for chosen in itertools.product((False, True), repeat=len(setters)):
            weight = math.prod(s if on else 1 - s for s, on in zip(strengths, chosen, strict=True))
            if np.any(weight):
                settings = tuple(itertools.compress(pairs, chosen))
                rates += np.asarray(weight)[:, None] * self.untreated(people, rows, t, settings)
        return rates

    def _set(
        self, rates: Array, effect: Any, strength: Array, rows: Array, t: Array, _: Any
    ) -> Array:
        new = self.network.rate(self.replacements[effect.key], {}, t)[:, None]
        chosen = self.between(effect.action.source, effect.action.target)
        return np.where(chosen, (1 - strength) * rates + strength * new, rates)

    def _multiplier(self, effect: Effect, ratio: Array | float, rows: Array, t: Array) -> Array:
        drawn = ratio * drawn_size(self.draws, effect.action)[rows, None, None, None]
        return effect.multiplier(drawn, t[:, None])

    def _scale(
        self, rates: Array, effect: Any, strength: Array, rows: Array, t: Array, _: Any
    ) -> Array:
        chosen = self.between(effect.action.source, effect.action.target)
        return rates * np.where(chosen, self._multiplier(effect, effect.action.ratio, rows, t), 1)

    def _by_state(self, amounts: Any, neutral: float) -> Array:
        """One number, a list or a dictionary by living state, as a number for each edge."""
        states = self.network.states
        if isinstance(amounts, Mapping):
            self.network.find(list(amounts))
            amounts = tuple(amounts.get(state, neutral) for state in states)
        if isinstance(amounts, tuple) and len(amounts) != len(states):
            raise InputError(
                f"Give one number, or one for each living state ({listing(states)}); "
                f"there are {len(amounts)}."
            )
        return np.broadcast_to(amounts, len(states))[self.sources]

    def _deaths(self, cause: str | None) -> Array:
        if not self.fatal.any():
            raise InputError("The model has no deaths. To change a move, use ScaleTransition.")
        return self.fatal if cause is None else self.targets == self.network.find(cause, "cause")[0]

    def _state_total(self, rates: Array, chosen: Array) -> Array:
        """For each edge, the sum of the `chosen` edges that leave the same state."""
        return (np.where(chosen, rates, 0) @ self.leave)[..., self.sources]

    def _hazards(self, rates: Array) -> Array:
        """Annual probabilities of death as constant hazards within the year; moves unchanged."""
        if not self.network.annual:
            return rates
        q = self._state_total(rates, self.fatal)
        total = np.where(q < 1, -np.log1p(-q), 1e200)
        return np.where(self.fatal & (q > 0), rates * total / np.minimum(q, 1), rates)

    def _probabilities(self, hazards: Array) -> Array:
        """The inverse of `_hazards`."""
        if not self.network.annual:
            return hazards
        total = self._state_total(hazards, self.fatal)
        return np.where(self.fatal & (total > 0), -hazards / total * np.expm1(-total), hazards)

    def _ratio(
        self, rates: Array, effect: Any, strength: Array, rows: Array, t: Array, _: Any
    ) -> Array:
        ratio = self._multiplier(effect, self._by_state(effect.action.ratio, 1.0), rows, t)
        factor = np.where(self._deaths(effect.action.cause), ratio, 1)
        return self._probabilities(self._hazards(rates) * factor)

    def _reduce(
        self, rates: Array, effect: Any, strength: Array, rows: Array, t: Array, _: Any
    ) -> Array:
        """Each cause loses its part of the reduction, in proportion to its hazard."""
        chosen, hazards = self._deaths(effect.action.cause), self._hazards(rates)
        total = self._state_total(hazards, chosen)
        left = total - strength * self._by_state(effect.action.amount, 0.0)
        negative = (left < -1e-12 * total) & chosen
        self.clipped[rows] |= negative.any(axis=(1, 2, 3))
        for _, _, when, i in np.argwhere(negative[rows == 0]):
            raise InputError(
                f"{effect.action!r} makes the death rate in "
                f"{self.network.states[self.sources[i]]!r} negative at age {t[when]:g}. "
                "Subtract less, start later with .window(), or use a HazardRatio."
            )
        part = np.where(total > 0, hazards / total, 1 / self._state_total(chosen * 1.0, chosen))
        return self._probabilities(np.where(chosen, part * np.maximum(left, 0), hazards))

    def _compensate(
        self, rates: Array, effect: Any, strength: Array, rows: Array, t: Array, plain: Array
    ) -> Array:
        action = effect.action
        chosen = self.between(action.source, action.target)
        risky = self.fatal & (self.sources == self.network.find(action.target)[0])
        old, new = (x[..., risky].sum(axis=-1, keepdims=True) for x in (plain, rates))
        if callable(action.response):
            distinct, where = np.unique(new, return_inverse=True)
            answer = np.array([action.response(x) for x in distinct], dtype=float)[where]
        else:
            answer = rates[..., chosen] * np.where(old == new, 1, old / new) ** action.response
        if not (np.isfinite(answer) & (answer >= 0)).all():
            raise InputError(
                f"{action!r} gives a negative or infinite rate. If the risk can fall to 0, give "
                "the response as a function that stays finite there."
            )
        return np.where(chosen, (1 - strength) * rates + strength * answer, rates)
