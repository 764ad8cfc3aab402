"""The likelihood of a `JointFrailty`."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Times, Value, keep_freed_memory
from frailtyfit.core.errors import InputError
from frailtyfit.core.newton import optimise
from frailtyfit.data.cohort import Cohort
from frailtyfit.hazards.joint_integral import DROP, FEWEST_NODES
from frailtyfit.hazards.joint_law import NONE, JointLaw
from frailtyfit.likelihoods.base import VERSION
from frailtyfit.likelihoods.survival.contributions import EMPTY, Block
from frailtyfit.likelihoods.survival.joint_spells import JointSpells, joint_cohort
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, model_columns
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood, _is_zero
from frailtyfit.likelihoods.survival.rows import CohortRows, Point, RowHazards
from frailtyfit.likelihoods.survival.starts import _base, _kinds, _steadied
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.structure import DEATH, EVENT, Group

BLOCK_PEOPLE = 500  # so that the terms of their integrals stay in the processor's cache
PILOT_PEOPLE = 2000
INTEGRAL_ERROR = 1e-4  # allowed in the whole log-likelihood

Stretch = list[tuple[Array, Array]]  # times, and the signs with which their hazards add up


def _stretch(begin: Array, end: Array) -> Stretch:
    """From one time to another on each row. A time of 0 is left out, by giving it no weight."""
    signed = ((end, 1.0), (begin, -1.0))
    return [(np.where(t > 0, t, end.max()).view(Times), s * (t > 0)) for t, s in signed if t.any()]


class JointPeople(Block):
    """Whole people, each of whom adds the log of an integral over their frailty."""

    symbolic = False

    def __init__(self, source: "JointLikelihood", people: Array) -> None:
        spells = source.spells.of_people(people)
        self.units, self.rows, self.law = people, CohortRows(source, spells.index), source.law
        self.starts, self.last = spells.starts, spells.last
        self.parts = {x: source.structure.part(x).groups[0] for x in (EVENT, DEATH)}
        self.at_risk = _stretch(spells.opens - spells.origin, spells.closes - spells.origin)
        self.lived = _stretch(spells.since, spells.until)
        self.required = _stretch(0 * spells.entry, spells.entry)
        self.event, self.died = spells.event * 1.0, spells.died[self.last] * 1.0
        self.count = np.add.reduceat(self.event, self.starts)
        if source.weights is not None:
            self.weights = source.weights[spells.index[self.starts]]

    def _total(self, xp: Namespace, stretch: Stretch, of: Callable[[Array], Value]) -> Value:
        return xp.segment_sum(xp.add([of(t) * signs for t, signs in stretch]), self.starts)

    def _log_exposure(self, hazards: RowHazards, part: Group, stretch: Stretch) -> Value:
        xp = hazards.xp
        return xp.log(
            self._total(xp, stretch, lambda t: xp.exp(hazards.log_frail(part, t))) + EMPTY
        )

    def _evidence(self, hazards: RowHazards) -> tuple[Value, Value]:
        """The log cumulative hazards of the event and of death that each person lived through."""
        pairs = ((EVENT, self.at_risk), (DEATH, self.lived))
        log_s, log_h = (self._log_exposure(hazards, self.parts[x], own) for x, own in pairs)
        return log_s, log_h

    def log_likelihood(self, point: Point, **rule: Any) -> Value:
        """Each person's, by a `rule` made of the options of `JointLaw.log_joint`."""
        xp, hazards, death = point.xp, self.rows.at(point), self.parts[DEATH]
        p = hazards.population.law_values(death)
        (log_s, log_h), end = self._evidence(hazards), self.lived[0][0]

        def integral(power: Value, log_s: Value, log_h: Value) -> Value:
            return self.law.log_joint(xp, power, log_s, log_h, p, **rule)

        def dying(frail: bool) -> Value:
            log_hazard = hazards.log_event(death, end, frail) + np.zeros(len(end))
            return xp.take(log_hazard, self.last)

        log_rates = hazards.log_event(self.parts[EVENT], self.at_risk[0][0], True)
        total = integral(self.count + self.died * p["alpha"], log_s, log_h)
        if all(term.frail for term in death.terms):
            total = total + self.died * dying(True)
        else:  # a death may come from the background instead
            steady = integral(self.count, log_s, log_h) + dying(False)
            either = xp.logaddexp([xp.collapse(total + dying(True)), xp.collapse(steady)])
            seen = self.lived + [(t, -signs) for t, signs in self.required]
            total = either * self.died + total * (1 - self.died)
            total = total - self._total(xp, seen, lambda t: hazards.steady(death, t))
        if self.required:
            nothing = np.zeros(len(self.starts))
            before = self._log_exposure(hazards, death, self.required)
            total = total - integral(nothing, nothing + NONE, before)
        return total + xp.segment_sum(log_rates * self.event, self.starts)

    def nodes_needed(self, point: Point) -> int:
        """How many nodes these people's integrals take at a point of plain numbers."""
        hazards = self.rows.at(point)
        p, (log_s, log_h) = (
            hazards.population.law_values(self.parts[DEATH]),
            self._evidence(hazards),
        )
        evidence = [(self.count + self.died * p["alpha"], log_s, log_h)]
        if self.required:
            evidence.append(
                (0.0, NONE, self._log_exposure(hazards, self.parts[DEATH], self.required))
            )
        integrands = [self.law.integrand(NUMPY, *x, p)[1] for x in evidence]
        return max(x.settled(NUMPY, x.span(NUMPY))[0] for x in integrands)


def _with_own_knots(model: JointFrailty, spells: JointSpells) -> JointFrailty:
    """Each baseline's knots are placed among its own events, on its own clock."""
    for part, baseline, seen in (
        ("events", model.baseline, spells.event),
        ("deaths", model.terminal, spells.died),
    ):
        if not seen.any():
            raise InputError(
                f"The cohort has no {part}, so their hazard cannot be estimated. Fit a Frailty to "
                "the other outcome alone."
            )
        if all(map(_is_zero, baseline._terms())):
            raise InputError(f"The hazard of {part} is fixed at 0, but the cohort has some.")
    return replace(
        model,
        baseline=model.baseline._adapted((spells.closes - spells.origin)[spells.event]),
        terminal=model.terminal._adapted(spells.closes[spells.died]),
    )


class JointLikelihood(ParametricLikelihood):
    """A sum over people. Its integrals take as many nodes as they need, wherever it is read."""

    kind = "joint"
    symbolic = False

    def __init__(self, model: JointFrailty, cohort: Cohort, version: int = VERSION) -> None:
        keep_freed_memory()
        used = model_columns(model, cohort.table)  # type: ignore[arg-type]
        if cohort.columns.get("terminal") in used:
            raise InputError(
                f"The model uses {cohort.columns['terminal']!r}, which is the outcome (terminal=), "
                "so its estimates would mean nothing. Use what was known at the start of each row."
            )
        cohort = joint_cohort(cohort._complete(used))
        self.spells = JointSpells.of(cohort, model.clock)
        self.joint = _with_own_knots(model, self.spells)
        CohortLikelihood.__init__(self, self.joint, cohort, version)  # type: ignore[arg-type]
        self.law: JointLaw = self.joint._law
        self.blocks = self._blocks(1)

    def _causes(self) -> None:
        """A row is at risk of both parts, and can end in both."""

    def _blocks(self, step: int) -> list[Any]:
        people = np.arange(len(self.spells.starts))[::step]
        size = BLOCK_PEOPLE * (20 if self.law.closed else 1)
        return [JointPeople(self, x) for x in np.array_split(people, -(-len(people) // size))]

    def terms(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        point = Point(xp, self.map, theta)
        for i, block in enumerate(self.blocks):
            assert isinstance(block, JointPeople)
            nodes = self._traced_nodes[i] if xp.traced else None
            yield block.log_likelihood(point, nodes=nodes), block.weights

    def summands(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        return self.terms(xp, theta)

    @functools.cached_property
    def _traced_nodes(self) -> list[int]:
        """A recorded formula cannot add nodes, so each block gets those it needs at the peak."""
        if self.law.closed:
            return [FEWEST_NODES] * len(self.blocks)
        blocks: list[Any] = self.blocks
        with np.errstate(all="ignore"):
            point = Point(NUMPY, self.map, list(self.starts()[0]))
            return [block.nodes_needed(point) for block in blocks]

    def integration_error(self, theta: Array) -> float:
        """How far people's log-likelihoods move in all under a wider rule, four times as fine."""
        blocks: list[Any] = self.blocks
        with np.errstate(all="ignore"):
            point = Point(NUMPY, self.map, list(theta))
            moves = [
                x.log_likelihood(point)
                - x.log_likelihood(point, nodes=4 * x.nodes_needed(point), drop=DROP + 15)
                for x in blocks
            ]
        return float(sum(np.abs(x).sum() for x in moves))

    def degeneracy(self, theta: Array) -> str | None:
        """A peak may be made by the error of an integral, and not by the data."""
        if (error := self.integration_error(theta)) <= INTEGRAL_ERROR:
            return None
        return (
            f"the integral over frailty is not accurate there (a finer rule moves it {error:.2g})"
        )

    def cautions(self, theta: Array) -> list[Warning]:
        return [*super().cautions(theta), *self.spells.cautions(self.joint.clock)]

    def beyond_follow_up(self, strata: Array, time: float) -> list[Warning]:
        causes = (DEATH,) if self.joint.clock == "gap" else (EVENT, DEATH)
        parts = [self.part(cause) for cause in causes]
        return [x for part in parts for x in CohortLikelihood.beyond_follow_up(part, strata, time)]

    def part(self, cause: str) -> CohortLikelihood:
        """The rows, designs and terms of one part, as if it were all. It cannot be evaluated."""
        part, spells = copy.copy(self), self.spells
        back = np.argsort(spells.index)
        seen, origin = (spells.event, spells.origin) if cause == EVENT else (spells.died, 0.0)
        time, start = (spells.closes - origin)[back], (spells.opens - origin)[back]
        upper = np.where(seen[back], time, np.inf)
        part.data = self.data._changed(event=seen[back], start=start, lower=time, upper=upper)
        part.structure = structure = self.structure.part(cause)
        if cause in structure.predictors:
            own = structure.predictors[cause].design
            part.scaled, part.designs = {"hazard": self.scaled[own]}, {"hazard": self.designs[own]}
        return part

    def _pilot(self, rows: int) -> "JointLikelihood":
        people = len(self.spells.starts)
        step = min(people // PILOT_PEOPLE, int(self.spells.died.sum()) // 200)
        if step < 2:
            return self
        pilot = copy.copy(self)
        pilot.blocks, pilot.fraction = self._blocks(step), 1 / step
        return pilot

    def _rough_peak(self, variance: float, alpha: float) -> Array:
        """Climb from a log variance and a power, after fitting the rest without frailty."""
        theta, kinds, objective = self._homogeneous.copy(), _kinds(self), self._objective
        theta[kinds == "variance"], theta[kinds == "alpha"] = variance, alpha
        return optimise(objective, theta, tolerance=0.05, iterations=40).theta

    @property
    def _objective(self) -> Any:
        return _steadied(self, self._pilot(0))

    @functools.cached_property
    def _homogeneous(self) -> Array:
        theta, kinds = _base(self), _kinds(self)
        theta[kinds == "variance"] = -5.0
        theta[_levels_of_death(self)] += np.log(self.spells.died.sum() / self.data.events)
        plain = np.isin(kinds, ["level", "shape", "coefficient"])
        return optimise(self._objective, theta, free=plain, tolerance=2.0, iterations=30).theta

    def starts(self) -> list[Array]:
        return [self._rough_peak(-0.5, 0.5)]

    def spare_starts(self) -> list[Array]:
        """Near a variance of 0 the sign of alpha is all but lost, so both are tried."""
        if not self.law._estimated():
            return []
        return [self._rough_peak(0.5, alpha) for alpha in (-1.5, 2.0)]


def _levels_of_death(source: CohortLikelihood) -> list[int]:
    """The coordinates that multiply the hazard of death."""
    owners = [x for x in source.map.owners[0] if x.term and x.term.cause == DEATH]
    return [i for owner in owners for p, i in owner.free if p.level]
