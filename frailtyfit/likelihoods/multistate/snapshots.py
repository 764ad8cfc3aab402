"""The likelihood of states seen at visits."""

import math
from collections.abc import Sequence

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Value
from frailtyfit.core.jets import JETS, Jet, accumulate, jacobian, seeds
from frailtyfit.core.tape.recording import Tape
from frailtyfit.data.transitions import ALIVE, Transitions
from frailtyfit.hazards.baselines import Gompertz, GompertzMakeham
from frailtyfit.likelihoods.base import Evaluation
from frailtyfit.likelihoods.multistate.chain import OUT, Chain, Passage
from frailtyfit.likelihoods.multistate.likelihood import (
    MultiStateLikelihood,
    NetworkPoint,
    SpellVector,
)
from frailtyfit.populations.multistate import MultiState

MOST_STEPS = 24  # for one spell, where rates change smoothly with age
STEP_ERROR = 0.05  # halving the steps must not move an estimate by this many standard errors
GAP_BITS = 40  # gaps that agree in so many binary digits differ only by the rounding of their ends


class Snapshots(MultiStateLikelihood):
    """States are seen at visits, with any number of unseen moves between (Kalbfleisch and Lawless).

    Constant, piecewise and annual models are exact. Rates that change smoothly are followed by a
    fourth-order commutator-free Magnus method, which needs only their integrals over half-steps.

    Attributes:
        alike: For each spell, the first that has the same chance under any parameters. Only those
            are followed, each with the `pooled` weight of all that it stands for.
    """

    symbolic = False

    def __init__(self, model: MultiState, data: Transitions, version: int) -> None:
        super().__init__(model, data, complete=False, version=version)
        network, spells = self.network, self.spells
        self.smooth = not model.annual and not all(edge.stepwise for edge in network.edges)
        timed = data._settings["exact"] == "deaths" and not model.annual
        self.timed = (spells.target >= network.size) & timed
        self.alike = self._first_alike()
        self.pooled = np.bincount(self.alike, self.weights, len(self.alike))
        self._lay_out(1)
        self._check_possible()

    def _first_alike(self) -> Array:
        spells = self.spells
        timing = [spells.start, spells.stop]
        if all(edge.constant for edge in self.network.edges):
            fraction, power = np.frexp(spells.stop - spells.start)
            timing = [np.ldexp(np.round(fraction * 2.0**GAP_BITS), power)]
        covariates = [design.columns for design in self.designs.values()]
        traits = np.vstack([spells.source, spells.target, *timing, *covariates])
        order = np.lexsort(traits)
        opens = np.append(True, np.diff(traits[:, order]).any(axis=0))
        return order[opens][np.cumsum(opens) - 1][np.argsort(order)]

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
        followed = self.alike == np.arange(len(self.alike))
        inner = (owner[1:] == owner[:-1]) & followed[owner[1:]]
        spell, a, b = owner[1:][inner], time[:-1][inner], time[1:][inner]
        if self.smooth:
            middle = (a + b) / 2
            spell, a, b = np.repeat(spell, 2), np.c_[a, middle].ravel(), np.c_[middle, b].ravel()
        level = np.arange(len(spell)) - np.searchsorted(spell, spell)
        counts = np.bincount(spell, minlength=len(followed))
        order = np.lexsort((spells.start - spells.stop, -counts, ~followed))
        self.order, self.rank = order[: followed.sum()], np.argsort(order)[self.alike]
        steps = np.lexsort((self.rank[spell], level))
        self.spell, self.a, self.b = spell[steps], a[steps], b[steps]
        self.partner = np.argsort(steps)[steps ^ 1] if self.smooth else np.arange(len(steps))
        size, target = len(network.labels), spells.target[self.order]
        self.last = np.ascontiguousarray(np.eye(size)[:, target] * ~self.timed[self.order])
        self.last[:, target == ALIVE] = (np.arange(size) < network.size)[:, None]
        first, targets = spells.source[self.order], np.array(network.targets)
        if not self.last[network.size :].any():  # as when deaths are timed, so the dead never count
            self.last, targets[targets >= network.size] = self.last[: network.size], OUT
        self.chain = Chain(network.sources, targets, first, np.bincount(level), network.annual)
        self.chain_weights = self.pooled[self.order]
        # An exactly timed death happened from whichever state the person was in just before.
        self.dying = {
            i: rows
            for i, edge in enumerate(network.edges)
            if len(rows := np.flatnonzero(followed & self.timed & (spells.target == edge.target)))
        }
        self.owners = [self.spell] * len(network.edges) + list(self.dying.values())
        places = [
            network.edges[i].source * len(first) + self.rank[x] for i, x in self.dying.items()
        ]
        self.dying_places = np.concatenate([np.zeros(0, dtype=int), *places])  # in `last`
        self.dying_spells = self.dying_places % len(first)

    def _probabilities(self, point: NetworkPoint) -> list[Value]:
        network, xp, ages = self.network, point.xp, self.a + 0.5
        plain = NetworkPoint(xp, point.values, {})
        amounts = [self._amount(plain, i, self.spell, ages) for i in range(len(network.edges))]
        for state in range(network.size):
            exits = network.exits(state)
            leaving = sum(xp.constant(amounts[i]) for i in exits)
            # Estimated probabilities are splits of what is left, so only given ones can exceed 1.
            if network.bands(state) is None and np.max(leaving) > 1 + 1e-9:
                raise network.negative(state, np.max(leaving), self.a[np.argmax(leaving)])
            if point.risks.keys() & set(exits):
                for i in point.risks.keys() & set(exits):
                    amounts[i] = amounts[i] * xp.exp(xp.take(point.risks[i], self.spell))
                staying = network.staying(state, point.values, self.a, leaving)
                total = xp.add([amounts[i] for i in exits]) + staying
                for i in exits:
                    amounts[i] = amounts[i] / total
        return amounts

    def _vectors(self, point: NetworkPoint) -> list[Value]:
        """Each edge's amount in every step, and then the rates of the exactly timed deaths."""
        if self.network.annual:
            return self._probabilities(point)
        every = range(len(self.network.edges))
        amounts = [self._amount(point, i, self.spell, self.a, self.b) for i in every]
        if self.smooth:  # the Magnus exponents, from the integrals over half-steps
            amounts = [x + (x - point.xp.take(x, self.partner)) / 6 for x in amounts]
        stop = self.spells.stop
        return amounts + [self._amount(point, i, x, stop[x]) for i, x in self.dying.items()]

    def _split(self, joined: Array, last: Array) -> tuple[Array, Array]:
        """The chain's two arguments, from the `_vectors` end to end and the rest of `last`."""
        count, last = len(self.network.edges) * len(self.spell), last.copy()
        last.ravel()[self.dying_places] = joined[count:]
        return joined[:count].reshape(-1, len(self.spell)), last

    def _joined_slopes(self, passage: Passage, weights: Array) -> Array:
        """The slopes in the `_vectors`, end to end, if the chances were given these weights."""
        dying = passage.reached.ravel()[self.dying_places] * weights[self.dying_spells]
        return np.concatenate([passage.slopes.ravel(), dying])

    def _total(self, joined: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient, as a function of the `_vectors` end to end."""
        weights = self.chain_weights
        with np.errstate(all="ignore"):
            passage = self.chain.run(*self._split(joined, self.last), weights)
            slopes = self._joined_slopes(passage, weights / passage.chances)
            return float(np.log(passage.chances) @ weights), slopes

    def recorded(self, tape: Tape, theta: Sequence[Value]) -> Value:
        return tape.call(self._total, tape.joined(self._vectors(self._point(tape, theta))))

    def _parts(self, point: NetworkPoint, order: int) -> tuple[Array, list[SpellVector]]:
        vectors, ones = self._vectors(point), np.ones(len(self.order) if order else 0)
        joined = np.concatenate([point.xp.constant(x) for x in vectors])
        passage = self.chain.run(*self._split(joined, self.last), ones)
        logs = np.log(passage.chances)[self.rank]
        if not order:
            return logs, []
        slopes = self._pieces(self._joined_slopes(passage, 1 / passage.chances))
        return logs, list(map(SpellVector, vectors, slopes, self.owners))

    def _spell_scores(self, parts: Sequence[SpellVector]) -> Array:
        return super()._spell_scores(parts)[:, self.alike]

    def _pieces(self, joined: Array) -> list[Array]:
        return np.split(joined, np.cumsum([len(spell) for spell in self.owners[:-1]]))

    def evaluate(self, theta: Array, order: int = 2) -> Evaluation:
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        xp, at = (JETS, seeds(theta, order)) if order else (NUMPY, list(theta))
        with np.errstate(all="ignore"):
            logs, parts = self._parts(self._point(xp, at), order)
            value = float(logs @ self.weights)
            for vector, slope, spell in parts:
                if isinstance(vector, Jet):
                    weighted = slope * self.pooled[spell]
                    accumulate(vector, weighted, gradient, hessian if order > 1 else None)
            if order > 1 and math.isfinite(value):
                scores = self._spell_scores(parts)
                hessian += self._bending(parts, logs) - (scores * self.weights) @ scores.T
        return Evaluation(value, gradient, (hessian + hessian.T) / 2)

    def _bending(self, parts: Sequence[SpellVector], logs: Array) -> Array:
        """The weighted sum of each chance's Hessian over that chance, were the vectors linear."""
        vectors, size = [part.vector for part in parts], len(self.coordinates)
        moving = {k: jacobian(x) for k, x in enumerate(vectors) if isinstance(x, Jet)}
        joined = np.concatenate([JETS.constant(x) for x in vectors])
        at, weights = self._split(joined, self.last), (self.pooled * np.exp(-logs))[self.order]
        hessian = np.zeros((size, size))
        for i in range(size):
            direction = np.zeros(len(joined))
            pieces = self._pieces(direction)
            for k, (index, rows) in moving.items():
                if i in index:
                    pieces[k][:] = rows[np.searchsorted(index, i)]
            changes = self.chain.changes(*at, weights, *self._split(direction, 0 * self.last))
            pieces = self._pieces(self._joined_slopes(changes, weights))
            for k, (index, rows) in moving.items():
                hessian[i, index] += rows @ pieces[k]
        return hessian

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
