"""The likelihoods of states seen at visits, and of transitions seen as they happen."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.jets import JETS, Jet, jacobian, seeds
from frailtyfit.data.transitions import ALIVE, Transitions
from frailtyfit.hazards.base import Baseline
from frailtyfit.hazards.baselines import Gompertz, GompertzMakeham
from frailtyfit.likelihoods.base import Evaluation, Likelihood
from frailtyfit.likelihoods.multistate.chain import Chain
from frailtyfit.likelihoods.multistate.model_frame import Setting
from frailtyfit.likelihoods.nesting import Nesting, formula_nesting, nesting
from frailtyfit.populations.multistate import MultiState
from frailtyfit.populations.multistate.network import Edge
from frailtyfit.populations.population import CENTRED

ZERO = 1e-200  # stands in for a fixed rate of 0, whose logarithm has no derivative
NUDGE = 2e-7  # the Hessian is the forward difference of the exact gradient over this step
MOST_STEPS = 24  # for one spell, where rates change smoothly with age
STEP_ERROR = 0.05  # halving the steps must not move an estimate by this many standard errors
NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class NetworkPoint:
    """The parameters at the centre of the covariates, and each edge's log relative risks."""

    xp: Namespace
    values: dict[str, Value]
    risks: dict[int, Value]


class _MultiStateLikelihood(Likelihood):
    """A subclass gives each spell's log-likelihood, and its derivatives in vectors of rates."""

    symbolic = False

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
    def _parts(
        self, point: NetworkPoint, order: int
    ) -> tuple[Array, list[tuple[Value, Array, Array]]]:
        """Each spell's log-likelihood, and triples that carry its derivatives.

        A triple is a vector, the log-likelihood's slope in each entry, and the entry's spell.
        """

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

    def _spellwise(self, theta: Array, order: int) -> tuple[Array, Array]:
        """Each spell's log-likelihood, and its gradient as coordinates x spells."""
        xp, at = (JETS, seeds(theta, 1)) if order else (NUMPY, list(theta))
        count = len(self.weights)
        scores = np.zeros((len(theta), count if order else 0))
        with np.errstate(all="ignore"):
            risks = {
                i: xp.dot(self.map.slopes(xp, at, i), design.columns)
                for i, design in self.map.covariates.items()
            }
            logs, parts = self._parts(NetworkPoint(xp, self.map.centred(xp, at), risks), order)
            for vector, slope, spell in parts:
                if isinstance(vector, Jet) and len(spell):
                    for i, row in zip(*jacobian(vector), strict=True):
                        scores[i] += np.bincount(spell, row * slope, count)
        return logs, scores

    def evaluate(self, theta: Array, order: int = 2) -> Evaluation:
        size = len(theta)
        logs, scores = self._spellwise(theta, min(order, 1))
        with np.errstate(all="ignore"):
            value, hessian = float(logs @ self.weights), np.zeros((size, size))
            gradient = scores @ self.weights if order else np.zeros(size)
            if order > 1 and math.isfinite(value):
                for i, nudge in enumerate(NUDGE * np.eye(size)):
                    hessian[i] = (self._spellwise(theta + nudge, 1)[1] - scores) @ self.weights
            return Evaluation(value, gradient, (hessian + hessian.T) / (2 * NUDGE))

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
def _network_nesting(source: _MultiStateLikelihood) -> Nesting:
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


class ExactHistories(_MultiStateLikelihood):
    """Every transition is seen: events times log rate, minus the rate's integral over time at risk.

    Person-time is taken as spread evenly over its age band.
    """

    def __init__(self, model: MultiState, data: Transitions, version: int) -> None:
        super().__init__(model, data, complete=True, version=version)
        self._check_possible()

    def _parts(
        self, point: NetworkPoint, order: int
    ) -> tuple[Array, list[tuple[Value, Array, Array]]]:
        spells, xp = self.spells, point.xp
        logs, parts = np.zeros(len(spells.count)), []
        for i, edge in enumerate(self.network.edges):
            at_risk = spells.source == edge.source
            seen = np.flatnonzero(at_risk & (spells.target == edge.target))
            if spells.exposure is None:
                rows = np.flatnonzero(at_risk)
                total = self._amount(point, i, rows, spells.start[rows], spells.stop[rows])
                rate = self._amount(point, i, seen, spells.stop[seen])
            else:
                rows, a, b = seen, spells.start[seen], spells.stop[seen]
                rate = self._amount(point, i, rows, a, b) / (b - a)
                total = rate * spells.exposure[rows]
            events = spells.count[seen]
            level = np.where(events > 0, xp.constant(rate), 1.0)
            logs[rows] -= xp.constant(total)
            logs[seen] += events * np.log(level)
            parts += [(total, -np.ones(len(rows)), rows), (rate, events / level, seen)]
        return logs, parts


class Snapshots(_MultiStateLikelihood):
    """States are seen at visits, with any number of unseen moves between (Kalbfleisch and Lawless).

    Constant, piecewise and annual models are exact. Rates that change smoothly are followed by a
    fourth-order commutator-free Magnus method, which needs only their integrals over half-steps.
    """

    def __init__(self, model: MultiState, data: Transitions, version: int) -> None:
        super().__init__(model, data, complete=False, version=version)
        network, spells = self.network, self.spells
        self.smooth = not model.annual and not all(edge.stepwise for edge in network.edges)
        timed = data._settings["exact"] == "deaths" and not model.annual
        self.timed = (spells.target >= network.size) & timed
        self._lay_out(1)
        self._check_possible()

    def _cuts(self, fineness: int) -> tuple[Array, Array]:
        """The spell and the time of every end of a step, in order."""
        spells, network = self.spells, self.network
        gaps, every = spells.stop - spells.start, np.arange(len(spells.start))
        pieces = np.round(gaps) if network.annual else np.ones(len(gaps))
        if self.smooth:
            fastest = np.bincount(network.sources, self.map.crude).max()
            longest = min(0.5 / fastest, self.map.spread / 3)
            pieces = fineness * np.minimum(np.ceil(gaps / longest), MOST_STEPS)
        spell = np.repeat(every, pieces.astype(int))
        within = np.arange(len(spell)) - np.searchsorted(spell, spell)
        owners = [spell, every]
        times = [spells.start[spell] + gaps[spell] * within / pieces[spell], spells.stop]
        if self.smooth:
            # Who is in a fast state at the end depends on the rates just before it.
            ending = np.flatnonzero(self.timed | (pieces > 2 * fineness))
            for part in (0.1, 0.4):
                owners.append(ending)
                times.append(spells.stop[ending] - part * gaps[ending] / pieces[ending])
        extra = [] if network.annual else network.breakpoints()
        singular = any(
            not (edge.stepwise or isinstance(edge.rate, Gompertz | GompertzMakeham))
            for edge in network.edges
        )
        if self.smooth and singular:
            # Such a rate may be infinite at 0, so the steps shrink towards it.
            extra = [*extra, *(np.median(gaps / pieces) * 3.0 ** -np.arange(1, 4 + fineness))]
        for time in extra:
            inside = np.flatnonzero((spells.start < time) & (time < spells.stop))
            owners, times = [*owners, inside], [*times, np.full(len(inside), time)]
        cuts = np.unique(np.stack([np.concatenate(owners), np.concatenate(times)]), axis=1)
        return cuts[0].astype(int), cuts[1]

    def _lay_out(self, fineness: int) -> None:
        """Cut the spells into steps, and order those as a `Chain` wants them."""
        spells, network = self.spells, self.network
        owner, time = self._cuts(fineness)
        inner = owner[1:] == owner[:-1]
        spell, a, b = owner[1:][inner], time[:-1][inner], time[1:][inner]
        if self.smooth:
            middle = (a + b) / 2
            spell, a, b = np.repeat(spell, 2), np.c_[a, middle].ravel(), np.c_[middle, b].ravel()
        level = np.arange(len(spell)) - np.searchsorted(spell, spell)
        self.order = np.lexsort((spells.start - spells.stop, -np.bincount(spell)))
        self.rank = np.argsort(self.order)
        steps = np.lexsort((self.rank[spell], level))
        self.spell, self.a, self.b = spell[steps], a[steps], b[steps]
        self.partner = np.argsort(steps)[steps ^ 1] if self.smooth else np.arange(len(steps))
        size = len(network.labels)
        ends = network.sources, network.targets
        self.chain = Chain(*ends, size, np.bincount(level), network.annual)
        self.first = np.eye(size)[:, spells.source[self.order]]
        self.last = np.eye(size)[:, spells.target] * ~self.timed
        self.last[:, spells.target == ALIVE] = (np.arange(size) < network.size)[:, None]

    def _mixed(self, amounts: Array) -> Array:
        """The Magnus exponents from the half-steps' integrals. The map is its own transpose."""
        return amounts + (amounts - amounts[:, self.partner]) / 6 if self.smooth else amounts

    def _probabilities(self, point: NetworkPoint) -> list[Value]:
        network, xp, ages = self.network, point.xp, self.a + 0.5
        plain = NetworkPoint(xp, point.values, {})
        amounts = [self._amount(plain, i, self.spell, ages) for i in range(len(network.edges))]
        for state in range(network.size):
            exits = network.exits(state)
            leaving = sum(xp.constant(amounts[i]) for i in exits)
            if np.max(leaving) > 1 + 1e-9:
                raise network.negative(state, np.max(leaving), self.a[np.argmax(leaving)])
            if point.risks.keys() & set(exits):
                for i in point.risks.keys() & set(exits):
                    amounts[i] = amounts[i] * xp.exp(xp.take(point.risks[i], self.spell))
                staying = network.staying(state, point.values, self.a, leaving)
                total = xp.add([amounts[i] for i in exits]) + staying
                for i in exits:
                    amounts[i] = amounts[i] / total
        return amounts

    def _parts(
        self, point: NetworkPoint, order: int
    ) -> tuple[Array, list[tuple[Value, Array, Array]]]:
        network, spells, xp = self.network, self.spells, point.xp
        if network.annual:
            amounts = self._probabilities(point)
        else:
            every = range(len(network.edges))
            amounts = [self._amount(point, i, self.spell, self.a, self.b) for i in every]
        # An exactly timed death happened from whichever state the person was in just before.
        last, dying = self.last.copy(), []
        for i, edge in enumerate(network.edges):
            rows = np.flatnonzero(self.timed & (spells.target == edge.target))
            if len(rows):
                dying.append((self._amount(point, i, rows, spells.stop[rows]), edge.source, rows))
                last[edge.source, rows] = xp.constant(dying[-1][0])
        exponents = self._mixed(np.array([xp.constant(amount) for amount in amounts]))
        reached, slopes = self.chain.run(exponents, self.first, last[:, self.order], order)
        reached = reached[:, self.rank]
        chance = (reached * last).sum(axis=0)
        if not order:
            return np.log(chance), []
        slopes = self._mixed(slopes) / chance[self.spell]
        parts = [(x, slope, self.spell) for x, slope in zip(amounts, slopes, strict=True)]
        parts += [(rate, reached[k, rows] / chance[rows], rows) for rate, k, rows in dying]
        return np.log(chance), parts

    def degeneracy(self, theta: Array) -> str | None:
        if not self.smooth:
            return None
        coarse = self._spellwise(theta, 1)[1]
        try:
            self._lay_out(2)
            shift = (self._spellwise(theta, 1)[1] - coarse) @ self.weights
        finally:
            self._lay_out(1)
        spread = np.sqrt(coarse**2 @ self.weights)
        if (np.abs(shift) <= STEP_ERROR * spread + 1e-6).all():
            return None
        return (
            "the rates change too fast between visits to be followed accurately; "
            "use Piecewise rates, which are exact"
        )
