"""What multi-state likelihoods share, and that of transitions seen as they happen."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.jets import JETS, Jet, jacobian, seeds
from frailtyfit.data.transitions import Transitions
from frailtyfit.hazards.base import Baseline
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.multistate.model_frame import Setting
from frailtyfit.likelihoods.nesting import Nesting, formula_nesting, nesting
from frailtyfit.populations.multistate import MultiState
from frailtyfit.populations.multistate.network import Edge
from frailtyfit.populations.population import CENTRED

ZERO = 1e-200  # stands in for a fixed rate of 0, whose logarithm has no derivative
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class NetworkPoint:
    """The parameters at the centre of the covariates, and each edge's log relative risks."""

    xp: Namespace
    values: dict[str, Value]
    risks: dict[int, Value]


class SpellVector(NamedTuple):
    """A vector, the slope of a spell's log-likelihood in each entry, and that entry's spell."""

    vector: Value
    slope: Array
    spell: Array


class MultiStateLikelihood(Likelihood):
    """A subclass gives each spell's log-likelihood, and its derivatives in vectors of rates."""

    def __init__(self, model: MultiState, data: Transitions, complete: bool, version: int) -> None:
        self.setting = setting = Setting(model, data, complete, version)
        self.model, self.data, self.spells = setting.model, setting.data, setting.spells
        self.network, self.designs, self.map = setting.network, setting.designs, setting.coordinates
        self.coordinates, self.links = self.map.axes, self.map.links
        self.columns = list(dict.fromkeys(v for d in self.designs.values() for v in d.variables))
        self.repeats = self.spells.count if data._kind == "counts" else None
        self.weights = np.ones(len(self.spells.count)) if self.repeats is None else self.repeats
        self.kind = f"{data._kind} with {data._settings['exact']} timed exactly"
        if model.annual:
            self.kind = f"{data._kind} with none timed exactly"

    def _check_possible(self) -> None:
        impossible = ~(self._spellwise(self.starts()[0], 0)[0] > math.log(ZERO) * 0.75)
        if self.spells.exposure is None and not self.model.coefficients:  # type: ignore[attr-defined]
            self.setting.refuse(
                impossible,
                "shows a change, or a stay, that the model gives no chance in the time available",
                "Add the transition or loosen the fixed numbers, or correct the data.",
            )

    @abstractmethod
    def _parts(self, point: NetworkPoint, order: int) -> tuple[Array, list[SpellVector]]:
        """Each spell's log-likelihood, and if `order` is not 0 the vectors that it depends on."""

    def starts(self) -> list[Array]:
        return [np.array(self.map.start)]

    def spare_starts(self) -> list[Array]:
        rng, start = np.random.default_rng(0), self.starts()[0]
        return [start + 0.5 * rng.standard_normal(len(start)) for _ in range(2)]

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        return self.map.natural(xp, theta)

    def values(self, theta: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        return self.reported(theta) | self._by_row(self.map.safe_rates, theta)

    def beyond_range(self, theta: Array) -> list[str]:
        values = self.values(theta[None])
        return [
            name
            for name, link in self.links.items()
            if CENTRED + name in values
            and link.low < values[CENTRED + name][0] < link.high
            and values[name][0] in (link.low, link.high)
        ]

    def _point(self, xp: Namespace, theta: Sequence[Value]) -> NetworkPoint:
        risks = {
            i: xp.dot(self.map.slopes(xp, theta, i), design.columns)
            for i, design in self.map.covariates.items()
        }
        return NetworkPoint(xp, self.map.centred(xp, theta), risks)

    def _spellwise(self, theta: Array, order: int) -> tuple[Array, Array]:
        """Each spell's log-likelihood, and its gradient as coordinates x spells."""
        xp, at = (JETS, seeds(theta, 1)) if order else (NUMPY, list(theta))
        with np.errstate(all="ignore"):
            logs, parts = self._parts(self._point(xp, at), order)
            return logs, self._spell_scores(parts) if order else np.zeros((len(theta), 0))

    def _spell_scores(self, parts: Sequence[SpellVector]) -> Array:
        scores = np.zeros((len(self.coordinates), len(self.weights)))
        for vector, slope, spell in parts:
            if isinstance(vector, Jet):
                for i, row in zip(*jacobian(vector), strict=True):
                    scores[i] += np.bincount(spell, row * slope, len(self.weights))
        return scores

    def pointwise(self, theta: Array) -> Array:
        return np.bincount(self.spells.unit, self._spellwise(theta, 0)[0])

    def scores(self, theta: Array) -> Array:
        return np.add.reduceat(self._spellwise(theta, 1)[1], self.data._entries(), axis=1).T

    def _amount(
        self, point: NetworkPoint, i: int, spell: Array, a: Array, b: Array | None = None
    ) -> Value:
        """An edge's rate at `a` in each of the spells, or its integral from `a` to `b`."""
        xp, edge = point.xp, self.network.edges[i]
        own, parts = edge.own(point.values, ZERO), []
        for term in edge.rate._terms():
            if edge.constant:
                part = own["rate"] * (np.ones(len(a)) if b is None else b - a)
            elif b is None:
                part = xp.exp(term.log_hazard(xp, a, own))
            else:
                part = _integral(xp, edge, term, own, a, b)
            if term.frail and i in point.risks:
                part = part * xp.exp(xp.take(point.risks[i], spell))
            parts.append(part)
        return xp.add(parts)


@nesting.register
def _network_nesting(source: MultiStateLikelihood) -> Nesting:
    """What the rates' baselines nest. Annual probabilities are searched as splits instead."""
    edges, place = () if source.network.annual else source.network.edges, source.map.place
    placed = [
        (term, {p.name: place[edge.name(p.name)] for p in term.parameters() if p.value is None})
        for edge in edges
        for term in edge.rate._terms()
    ]
    return formula_nesting(placed, source.starts()[0], delayed=bool(source.spells.start.min() > 0))


def _integral(
    xp: Namespace, edge: Edge, term: Baseline, own: dict[str, Value], a: Array, b: Array
) -> Value:
    if edge.opaque:
        ages = a + (b - a) * (NODES[:, None] + 1) / 2
        return (b - a) / 2 * (WEIGHTS @ np.exp(term.log_hazard(NUMPY, ages, own)))
    before = xp.exp(term.log_cumulative(xp, np.where(a > 0, a, b), own)) * (a > 0).astype(float)
    return xp.exp(term.log_cumulative(xp, b, own)) - before


class ExactHistories(MultiStateLikelihood):
    """Every transition is seen: events times log rate, minus the rate's integral over time at risk.

    Person-time is taken as spread evenly over its age band.
    """

    def __init__(self, model: MultiState, data: Transitions, version: int) -> None:
        super().__init__(model, data, complete=True, version=version)
        self.symbolic = all(edge.rate._traceable for edge in self.network.edges)
        self._check_possible()

    def _linear_parts(self, point: NetworkPoint) -> Iterator[SpellVector]:
        """Vectors whose entries, times their slopes, add up to the log-likelihood."""
        spells = self.spells
        for i, edge in enumerate(self.network.edges):
            at_risk = spells.source == edge.source
            own = at_risk & (spells.target == edge.target)
            rows = np.flatnonzero(at_risk if spells.exposure is None else own)
            if not len(rows):
                continue
            a, b = spells.start[rows], spells.stop[rows]
            total, seen = self._amount(point, i, rows, a, b), own & (spells.count > 0)
            people = (
                np.ones(len(rows)) if spells.exposure is None else spells.exposure[rows] / (b - a)
            )
            yield SpellVector(total, -people, rows)
            if not seen.any():
                continue
            if spells.exposure is None:
                rate = self._amount(point, i, np.flatnonzero(seen), spells.stop[seen])
            else:
                rate = point.xp.take(total / (b - a), np.flatnonzero(seen[rows]))
            yield SpellVector(point.xp.log(rate), spells.count[seen], np.flatnonzero(seen))

    def summands(self, xp: Namespace, theta: Sequence[Value]) -> list[tuple[Value, Array]]:
        return [(part.vector, part.slope) for part in self._linear_parts(self._point(xp, theta))]

    def _parts(self, point: NetworkPoint, order: int) -> tuple[Array, list[SpellVector]]:
        logs, parts = np.zeros(len(self.weights)), list(self._linear_parts(point))
        for vector, slope, spell in parts:
            logs[spell] += slope * point.xp.constant(vector)
        return logs, parts
