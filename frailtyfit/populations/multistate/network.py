"""A multi-state model as numbered states and edges, and its rates for given parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.data.spelling import label
from frailtyfit.hazards.base import Baseline, Parameter, Values
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.hazards.flexible import Piecewise
from frailtyfit.populations.structure import tagged

ARROW = "->"
ESTIMATE = "estimate"  # how a description spells None, which TOML lacks
ROUNDING = 1e-12  # probabilities that add up to 1 may exceed it by this much


@dataclass(frozen=True, repr=False)
class _Function(Baseline):
    """The user's own function of age. It is read `lag` before the time asked for."""

    function: Callable[[float], float]
    tag: str
    lag: float

    def parameters(self) -> Sequence[Parameter]:
        return ()

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        def at(age: float) -> float:
            try:
                return self.function(age)
            except OverflowError:
                return np.inf

        ages = np.asarray(t - self.lag)
        values = np.array([at(age) for age in ages.ravel()], dtype=float).reshape(ages.shape)
        if not (values >= 0).all():
            where = np.argmin(values >= 0)
            raise InputError(
                f"The function for {self.tag} is negative or undefined at age "
                f"{ages.flat[where]:g}: {values.flat[where]:g}."
            )
        return np.log(np.minimum(values, 1e300))

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        raise InputError(f"The function for {self.tag} has no closed integral. Use a baseline.")


@dataclass(frozen=True)
class Edge:
    """A transition. `target` counts the living states first, then the causes."""

    source: int
    target: int
    tag: str
    rate: Baseline
    annual: bool
    formula: str | None = None

    def name(self, parameter: str) -> str:
        """What a fit calls one of the baseline's parameters."""
        own = parameter.replace("rate", "probability") if self.annual else parameter
        return tagged(own, [self.tag])

    def free(self) -> list[str]:
        return [self.name(name) for name in self.rate._estimated()]

    def coefficients(self, terms: Sequence[str]) -> list[str]:
        return [f"{term}[{self.tag}]" for term in terms]

    def own(self, values: Values, zero: float = 0.0) -> dict[str, Value]:
        """The baseline's parameters, fixed and estimated. A fixed rate of 0 becomes `zero`."""
        return {
            p.name: values[self.name(p.name)]
            if p.value is None
            else float(p.value) or (zero if p.level else 0.0)
            for p in self.rate.parameters()
        }

    @property
    def constant(self) -> bool:
        return isinstance(self.rate, Exponential)

    @property
    def stepwise(self) -> bool:
        """Whether the rate is constant between its breakpoints."""
        return isinstance(self.rate, Exponential | Piecewise)

    @property
    def opaque(self) -> bool:
        return isinstance(self.rate, _Function)


class Network:
    """The living `states`, the `causes` of death, and the `edges` between them."""

    def __init__(self, model: Any) -> None:
        self.model, self.annual = model, bool(model.annual)
        self.states: tuple[str, ...] = model.states
        self.causes = tuple(dict.fromkeys(j for row in model.deaths.values() for j in row))
        self.labels = (*self.states, *self.causes)
        self.size = len(self.states)
        self.edges = [
            self.edge(state, target, rate)
            for state in self.states
            for table in (model.moves, model.deaths)
            for target, rate in table.get(state, {}).items()
        ]
        self.formulas = list(dict.fromkeys(edge.formula for edge in self.edges if edge.formula))

    def edge(self, source: str, target: str, rate: Any) -> Edge:
        tag, formula = f"{source}{ARROW}{target}", self.model.formula
        if isinstance(rate, str | float):
            rate = Exponential(None if isinstance(rate, str) else rate)
        elif not isinstance(rate, Baseline):
            rate = _Function(rate, tag, 0.5 * self.annual)
        formula = formula.get(tag) if isinstance(formula, Mapping) else formula
        ends = self.labels.index(source), self.labels.index(target)
        return Edge(*ends, tag, rate, self.annual, formula or None)

    @property
    def sources(self) -> Array:
        return np.array([edge.source for edge in self.edges], dtype=int)

    @property
    def targets(self) -> Array:
        return np.array([edge.target for edge in self.edges], dtype=int)

    def exits(self, state: int) -> list[int]:
        """The positions of the edges that leave a state."""
        return [i for i, edge in enumerate(self.edges) if edge.source == state]

    def breakpoints(self) -> list[float]:
        return sorted({t for edge in self.edges for t in edge.rate._breakpoints()})

    def find(self, names: Any, kind: str = "living state") -> list[int]:
        """The positions of one name or several, of a `kind`: living state, cause or state."""
        allowed = {"living state": self.states, "cause": self.causes, "state": self.labels}[kind]
        listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
        if not listed:
            raise InputError(f"Name at least one {kind}.")
        for name in listed:
            if label(name) not in allowed:
                raise unknown(kind, name, allowed)
        return list(dict.fromkeys(self.labels.index(label(name)) for name in listed))

    def rate(self, edge: Edge, values: Values, t: Array, risk: Value = 0.0) -> Array:
        """An edge's rate at `t` with log relative `risk`, or its annual probability from `t`."""
        at, own = t + 0.5 * self.annual, edge.own(values)
        with np.errstate(all="ignore"):
            if edge.constant and not np.ndim(risk):
                return own["rate"] + np.zeros_like(at)
            logs = [
                term.log_hazard(NUMPY, at, own) + (risk if term.frail else 0.0)
                for term in edge.rate._terms()
            ]
            return np.exp(np.minimum(NUMPY.logaddexp(logs), 600))

    def bands(self, state: int) -> Sequence[float] | None:
        """The ages at which an annual state's probabilities change, if it has any to estimate."""
        free = [self.edges[i] for i in self.exits(state) if self.edges[i].free()]
        return free[0].rate._breakpoints() if free else None

    def staying_names(self, state: int) -> list[str]:
        """What a fit calls the probability of staying, in each of the `bands`."""
        tag, breaks = ARROW.join([self.states[state]] * 2), self.bands(state) or ()
        indices = [f",{k}" for k in range(len(breaks) + 1)] if breaks else [""]
        return [f"probability[{tag}{index}]" for index in indices]

    def staying(self, state: int, values: Values, t: Array, leaving: Value) -> Value:
        """The annual probability of staying, at covariates of 0.

        A fit's own value is used where there is one, since 1 - `leaving` may round to 0.
        """
        breaks = self.bands(state)
        if breaks is None:
            return 1 - leaving
        band = np.searchsorted(breaks, t + 0.5)
        return sum(values[name] * (band == k) for k, name in enumerate(self.staying_names(state)))

    def check_staying(self) -> None:
        """Refuse annual probabilities whose known part leaves a negative remainder."""
        if not self.annual:
            return
        ages = np.array([0.0, *self.breakpoints()])
        middles = np.append((ages[:-1] + ages[1:]) / 2, ages[-1] + 1) - 0.5
        unknowns = {name: 0.0 for edge in self.edges for name in edge.free()}
        leaving = np.zeros((self.size, len(ages)))
        for edge in self.edges:
            if not edge.opaque and not (isinstance(edge.rate, Piecewise) and not edge.rate.breaks):
                leaving[edge.source] += self.rate(edge, unknowns, middles)
        for state, k in np.argwhere(leaving > 1 + ROUNDING):
            raise self.negative(state, leaving[state, k], ages[k] if len(ages) > 1 else None)

    def negative(self, state: int, leaving: float, age: float | None, why: str = "") -> InputError:
        when = "" if age is None else f" at age {age:g}"
        return InputError(
            f"The probability of staying in {self.states[state]!r} is negative{when}{why}: its "
            f"moves and deaths add up to {leaving:.6g}. Lower them, or use continuous rates."
        )
