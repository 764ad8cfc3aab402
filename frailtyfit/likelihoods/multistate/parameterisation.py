"""The coordinates that are searched, and the rates or probabilities that they stand for.

Covariates are orthogonalised, and centred wherever a free rate can absorb their mean. A rate is
searched as its level at the data's typical age, over the transition's crude rate. A state's annual
probabilities are searched as a sequence of splits, like a mixture's shares.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.core.links import LOGIT, Link
from frailtyfit.core.prior import Prior
from frailtyfit.hazards.base import Parameter
from frailtyfit.hazards.shares import log_free_shares
from frailtyfit.likelihoods.base import Coordinate
from frailtyfit.likelihoods.basis import Basis, Slopes
from frailtyfit.populations.multistate.network import Edge, Network
from frailtyfit.populations.population import CENTRED, ORIGIN


@dataclass(frozen=True)
class Covariates:
    """An edge's design for the spells, terms x spells, in its `basis`."""

    names: list[str]
    columns: Array
    basis: Basis


@dataclass(frozen=True)
class _Split:
    """One state's probabilities in one age band: fixed ones, then None for each of `names`."""

    state: int
    shares: tuple[float | None, ...]
    names: list[str]  # staying comes last
    edges: list[int]
    axes: list[int]


def can_centre(network: Network, edge: Edge) -> bool:
    """Whether free parameters can absorb the mean of an edge's covariates."""
    group = [network.edges[i] for i in network.exits(edge.source)] if network.annual else [edge]
    terms = [term for member in group for term in member.rate._terms() if term.frail]
    levels = [[p.value for p in term.parameters() if p.level] for term in terms]
    return all(values and not any(values) for values in levels)


class NetworkCoordinates:
    """The axes of a network's search.

    Args:
        crude: A rough rate, or annual probability, for each edge.
        typical, spread: The mean and SD of the ages at which people were at risk.
    """

    def __init__(
        self,
        network: Network,
        covariates: dict[int, Covariates],
        crude: Array,
        typical: float,
        spread: float,
    ) -> None:
        self.network, self.covariates, self.crude = network, covariates, crude
        self.typical, self.spread = typical, spread
        self.axes: list[Coordinate] = []
        self.start: list[float] = []
        self.links: dict[str, Link] = {}
        self.place: dict[str, int] = {}
        self.splits: list[_Split] = []
        if network.annual:
            for state in range(network.size):
                self._add_splits(state)
        else:
            for i, edge in enumerate(network.edges):
                for p in edge.rate.parameters():
                    if p.value is None:
                        self._add_parameter(i, p)
        self.fixed = network.model.coefficients or {}
        names = [name for design in covariates.values() for name in design.names]
        for name in self.fixed.keys() - set(names):
            raise unknown("coefficient", name, names)
        for name in set(names) & self.links.keys():
            raise InputError(f"{name} names both a parameter and a covariate. Rename the column.")
        self.predictors = {i: Slopes(x.basis, x.names, self.fixed) for i, x in covariates.items()}
        for predictor in self.predictors.values():
            for name, meaning in zip(predictor.free, predictor.meanings(), strict=True):
                self._add(Coordinate.of_coefficient(name, meaning))

    def _add(self, axis: Coordinate, start: float = 0.0) -> int:
        self.place[axis.name] = len(self.axes)
        self.axes.append(axis)
        self.start.append(start)
        return len(self.axes) - 1

    def _add_parameter(self, i: int, p: Parameter) -> None:
        edge = self.network.edges[i]
        name = edge.name(p.name)
        meaning = {
            "rate": f"log of the rate over {self.crude[i]:.4g}",
            "time": f"{p.name}, against a time of {self._waiting(i):.4g}",
            "slope": f"{p.name} times {self.spread:.4g}",
            "": f"log {p.name}",
        }[p.unit]
        if p.level and not edge.stepwise:
            meaning += f", at age {self.typical:.4g}"
        # Visits cannot tell a fast rate from an instant one, so the prior has to.
        prior = Prior("Normal", p.start, 1.5 if p.unit in ("rate", "slope") else p.spread)
        self._add(Coordinate(name, meaning, prior, p.edges, p.limit), p.start)
        self.links[name] = p.link

    def _waiting(self, i: int) -> float:
        return self.typical + 1 / self.crude[i]

    def _add_splits(self, state: int) -> None:
        network, breaks = self.network, self.network.bands(state)
        if breaks is None:
            return
        exits = {i: network.edges[i] for i in network.exits(state)}
        for edge in exits.values():
            fixed_constant = edge.constant and not edge.free()
            if edge.opaque or not (fixed_constant or edge.rate._breakpoints() == breaks):
                raise InputError(
                    f"The annual probabilities of leaving {network.states[state]!r} are estimated "
                    f"together, so they need the same age bands, and {edge.tag} differs. Give each "
                    "the same Piecewise breaks or a fixed number, or leave out annual=True."
                )
        for k, staying in enumerate(network.staying_names(state)):
            own = {i: e.rate.parameters()[0 if e.constant else k] for i, e in exits.items()}
            free = [i for i, p in own.items() if p.value is None]
            known = sum(p.value or 0.0 for p in own.values())
            names = [exits[i].name(own[i].name) for i in free]
            if free and known >= 1:
                raise InputError(f"The fixed probabilities leave nothing for {names[0]}.")
            guess = self.crude[free] / max(1.0, 1.1 * self.crude[free].sum())
            starts = np.log(guess) - np.log1p(-np.cumsum(guess))
            axes = []
            for j, name in enumerate(names):
                # Together these make Jeffreys' Dirichlet prior, whatever the order of the exits.
                prior = Prior("Beta", 0.5, (len(free) - j) / 2)
                meaning = "its fraction of what the state's earlier exits leave"
                axes.append(self._add(Coordinate(name, meaning, prior, (-1, 1)), starts[j]))
            shares = (known, *[None] * (len(free) + 1))
            self.splits.append(_Split(state, shares, [*names, staying], free, axes))
            self.links |= dict.fromkeys([*names, staying], LOGIT)

    def centred(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The free parameters other than coefficients, where the scaled covariates are 0."""
        values: dict[str, Value] = {}
        for split in self.splits:
            if not split.axes:
                values[split.names[0]] = 1 - sum(filter(None, split.shares)) + 0 * theta[0]
                continue
            logs = log_free_shares(xp, split.shares, [theta[i] for i in split.axes]).values()
            values |= {name: xp.exp(x) for name, x in zip(split.names, logs, strict=True)}
        if not self.network.annual:
            for i in range(len(self.network.edges)):
                values |= self._baseline(xp, i, theta)
        return values

    def _baseline(self, xp: Namespace, i: int, theta: Sequence[Value]) -> dict[str, Value]:
        edge = self.network.edges[i]
        shifts = {"rate": math.log(self.crude[i]), "time": math.log(self._waiting(i))}
        values: dict[str, Value] = {}
        for term in edge.rate._terms():
            linked = {}
            for p in term.parameters():
                if p.value is None:
                    u = theta[self.place[edge.name(p.name)]]
                    linked[p] = u / self.spread if p.unit == "slope" else u + shifts.get(p.unit, 0)
            own = {p.name: p.link.natural(xp, u) for p, u in linked.items()}
            for p, u in linked.items():
                if p.level and not edge.stepwise:
                    unit = term._fixed() | own | {p.name: 1.0}
                    own[p.name] = xp.exp(u - term.log_hazard(xp, np.array(self.typical), unit))
            values |= {edge.name(name): value for name, value in own.items()}
        return values

    def _own(self, theta: Sequence[Value], i: int) -> list[Value]:
        return [theta[self.place[name]] for name in self.predictors[i].free]

    def slopes(self, xp: Namespace, theta: Sequence[Value], i: int) -> list[Value]:
        """An edge's coefficients on its scaled covariates."""
        return self.predictors[i].scaled(xp, self._own(theta, i))

    def origins(self, xp: Namespace, theta: Sequence[Value]) -> dict[int, Value]:
        """For each edge with centred covariates, its log relative risk where the user's are 0."""
        return {
            i: self.predictors[i].at_origin(xp, self._own(theta, i))
            for i, design in self.covariates.items()
            if design.basis.centre.any()
        }

    def safe_rates(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The `CENTRED` and `ORIGIN` values, which forecasts prefer as they cannot overflow."""
        origins = {
            ORIGIN + self.network.edges[i].tag: x for i, x in self.origins(xp, theta).items()
        }
        centred = self.centred(xp, theta) if origins else {}
        return origins | {CENTRED + name: value for name, value in centred.items()}

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The free parameters in the user's units, at covariates of 0."""
        values, origins = self.centred(xp, theta), self.origins(xp, theta)
        for split in self.splits:
            if origins.keys() & set(split.edges):
                shifts = [origins.get(i, 0.0) for i in split.edges] + [0.0]
                odds = [xp.log(values[x]) + s for x, s in zip(split.names, shifts, strict=True)]
                total = xp.logaddexp(odds)
                values |= {x: xp.exp(o - total) for x, o in zip(split.names, odds, strict=True)}
        for i, shift in () if self.network.annual else origins.items():
            edge = self.network.edges[i]
            for p in edge.rate.parameters():
                if p.level and p.value is None:
                    name = edge.name(p.name)
                    values[name] = xp.exp(xp.log(values[name]) + shift)
        for i, predictor in self.predictors.items():
            values |= predictor.natural(xp, self._own(theta, i))
        return values
