"""The events that people have before they die, summed over cells of time and points of frailty.

Given frailty, events and death are independent. So a cell's events are those of someone who stays
alive, times the chance of being alive in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.joint_law import JointLaw
from frailtyfit.populations.population import People, Population, log_total
from frailtyfit.populations.structure import DEATH, EVENT
from frailtyfit.projection.interventions import AbsoluteReduction
from frailtyfit.projection.survival.joint.renewal import renewals
from frailtyfit.projection.survival.lifetimes import Results
from frailtyfit.projection.survival.regime import Regime
from frailtyfit.projection.survival.scenarios import Scenarios, TargetPopulation
from frailtyfit.projection.treatment_arms import Arm
from frailtyfit.projection.valuation import Flow, Outcome

HELD = "held"  # a scenario with the intervention's events, and the baseline's deaths
LARGEST = 250.0  # the log of a cumulative hazard that is as good as infinite


def refuse_reductions(split: Sequence[Arm]) -> None:
    if any(isinstance(x.action, AbsoluteReduction) for arm in split for x in arm.effects):
        raise InputError(
            "An absolute reduction is more than the least frail people's whole rate, so it cannot "
            "be applied to repeated events. Use a HazardRatio."
        )


def cell_edges(lives: TargetPopulation, end: float, marks: Sequence[float], count: int) -> Array:
    """About `count` cells up to `end`, with an edge at each mark.

    They are narrow near the start, and where the people of `lives` are alive or dying.
    """
    span, ladder = end - lives.start, np.geomspace(1e-9, 1, 400)
    progress = 2 * np.sqrt(ladder)
    for state in Scenarios(lives).at(lives.start + span * ladder).values():
        if state.log_survival is not None:
            risk = np.minimum(-state.log_survival[0], 16)
            lived = np.cumsum(np.exp(-risk) * (risk < 16) * np.diff(ladder, prepend=0))
            progress += (lived / max(lived[-1], TINY) - np.expm1(-risk) + risk / 8) / 2
    even = np.linspace(progress[0], progress[-1], count + 1)[1:-1]
    free = lives.start + span * np.exp(np.interp(even, progress, np.log(ladder)))
    inside = np.array([t for t in marks if lives.start < t < end])
    free = np.delete(free, np.abs(free[:, None] - inside).argmin(axis=0))  # or a cell is a sliver
    return np.unique([lives.start, *free, *inside, end])


@dataclass(frozen=True)
class Counting:
    """How to count: on the cells between `edges`, up to the `horizon`, and `exact`ly or roughly."""

    edges: Array
    times: Array
    horizon: float
    costs: Sequence[Outcome]
    exact: bool

    @property
    def points(self) -> tuple[int, float]:
        """How many values of frailty are used, and how far their log density may fall."""
        return (81, 30.0) if self.exact else (17, 12.0)

    def at_times(self, values: Array) -> Array:
        """Draws x times, from values at the edges."""
        place = np.interp(self.times, self.edges, np.arange(len(self.edges)))
        cell = np.minimum(place.astype(int), len(self.edges) - 2)
        return values[:, cell] + (place - cell) * (values[:, cell + 1] - values[:, cell])

    def running(self, cells: Array) -> Array:
        """Draws x times, from what each cell adds."""
        return self.at_times(np.insert(np.cumsum(cells, axis=1), 0, 0, axis=1))

    def totals(self, scenario: str, events: Array) -> Results:
        """A scenario's events up to the horizon, and what they cost."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        times, counted = middles[middles < self.horizon], events[:, middles < self.horizon]
        flow = Flow(self.edges[0], (), times, counted[:, :0], (EVENT,), times, counted[:, None])
        costs = {(scenario, f"outcome {x.name}"): x._value(flow) for x in self.costs}
        return {(scenario, "total"): counted.sum(axis=1)} | costs


class _Frailties:
    """A subject's people at each point of frailty. Arrays are draws x profiles x points x cells."""

    def __init__(self, subject: TargetPopulation, population: Population, plan: Counting) -> None:
        self.subject, self.plan, self.edges = subject, plan, np.maximum(plan.edges, TINY)
        self.parts = {x: subject.structure.part(x).groups[0] for x in (EVENT, DEATH)}
        law, given = self.parts[DEATH].law, population.law_values(self.parts[DEATH])
        assert isinstance(law, JointLaw)
        p = {name: np.ravel(x) * np.ones(subject.size) for name, x in given.items()}
        self.log_z, log_shares = (x.T[:, None, :, None] for x in law.points(p, *plan.points))
        self.on_death = np.exp(np.minimum(p["alpha"].reshape(-1, 1, 1, 1) * self.log_z, LARGEST))
        self.log_shares = log_shares + np.log(subject.profiles.weights)[:, None, None]

    def _by_profile(self, values: Array, times: int) -> Array:
        return np.broadcast_to(values, (self.subject.size, len(self.subject.profiles), times))

    def _cumulative(self, regime: Regime, cause: str, frail: bool) -> Array:
        logs = log_total(
            self.parts[cause], frail, lambda x: regime.log_cumulative(0, x, self.edges)
        )
        return self._by_profile(np.exp(np.minimum(logs, LARGEST)), len(self.edges))[:, :, None]

    def dying(self, regime: Regime) -> Array:
        """The cumulative hazard of death at each edge."""
        frail, steady = (self._cumulative(regime, DEATH, x) for x in (True, False))
        return self.on_death * frail + steady

    def events(self, regime: Regime) -> tuple[Array, Array]:
        """What each cell adds to the mean number of events of the living, and to its square."""
        if self.subject.structure.model.clock == "gap":  # type: ignore[attr-defined]
            edges, exact = self.plan.edges, self.plan.exact
            return gap_events(self.subject, regime, self.log_z[..., 0], edges, exact)
        cumulative, z = self._cumulative(regime, EVENT, True), np.exp(self.log_z)
        events = z * np.diff(cumulative)
        so_far = cumulative[..., 1:] + cumulative[..., :-1] - 2 * cumulative[..., :1]
        return events, events * (1 + z * so_far)


def gap_events(
    subject: TargetPopulation, regime: Regime, log_z: Array, edges: Array, exact: bool
) -> tuple[Array, Array]:
    """The `renewals` of a subject's people at points of frailty, given as draws x 1 x points.

    People share a table if they share a stratum, and their ratios change alike with time.
    """
    group, size, cells = subject.structure.part(EVENT).groups[0], subject.size, len(edges) - 1
    factor = regime.factor(0, group.terms[0], (edges[:-1] + edges[1:]) / 2)
    factor = np.broadcast_to(factor, (size, len(subject.profiles), cells))
    highest = np.maximum(factor.max(axis=-1, keepdims=True), 1e-100)
    course, stratum = factor / highest, subject.profiles.stratum
    level = np.log(highest) + regime.population.log_ratio(group.terms[0]) + log_z
    signature = np.column_stack([stratum, course.mean(axis=0).round(9)])
    kinds = np.unique(signature, axis=0, return_inverse=True)[1].ravel()
    found = np.zeros((2, *level.shape, cells))
    for alike in (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)):
        somebody = People(stratum=stratum[alike[:1], None])
        own = Population(NUMPY, subject.structure, regime.population.values, somebody)

        def cumulative(t: Array, own: Population = own) -> Array:
            logs = log_total(group, True, lambda x: own.baseline_log_cumulative(x, t))
            return np.exp(np.minimum(logs, LARGEST)).reshape(-1, len(t)) * np.ones((size, 1))

        levels = level[:, alike].reshape(size, -1)
        moments = renewals(cumulative, edges, course[:, alike[0]], levels, exact)
        found[:, :, alike] = np.reshape(moments, (2, size, len(alike), -1, cells))
    return found[0], found[1]


def _pooled(weights: Array, values: Array) -> Array:
    return np.einsum("dpzt,dpzt->dt", weights, values)


def counts(subject: TargetPopulation, plan: Counting) -> Results:
    """Each scenario's events and their costs, with curves of the events and of mean frailty."""
    untreated, treated = subject.regimes()
    people = _Frailties(subject, untreated.population, plan)
    risk = people.dying(untreated)
    at_start = special.logsumexp(people.log_shares - risk[..., :1], axis=(1, 2), keepdims=True)
    sums: Results = {}

    def add(scenario: str, share: float, **parts: Array) -> None:
        for name, part in parts.items():
            sums[scenario, name] = sums.get((scenario, name), 0) + share * part

    usual = None  # the chance of being alive within each cell, without the intervention
    for regime in (untreated, *treated):
        risk = risk if usual is None else people.dying(regime)
        alive, steps = np.exp(people.log_shares - at_start - risk), np.maximum(np.diff(risk), TINY)
        within = alive[..., :-1] * (np.expm1(-steps) / -steps)
        events, squares = people.events(regime)
        scenario, share = "baseline" if usual is None else "standardized", regime.arm.share
        add(scenario, share, events=_pooled(within, events), squares=_pooled(within, squares))
        by_point = alive.sum(axis=1, keepdims=True)
        frailty = (by_point * np.exp(people.log_z)).sum(axis=(1, 2))
        add(scenario, share, alive=by_point.sum(axis=(1, 2)), frailty=frailty)
        if usual is None:
            usual = within
        else:
            add(HELD, share, events=_pooled(usual, events), deaths=_pooled(usual, steps))
    assert usual is not None
    # The traditional assessment takes both rates from the baseline's survivors.
    living = np.maximum(usual.sum(axis=(1, 2)), 1e-300)
    steps = np.maximum(sums[HELD, "deaths"] / living, TINY)
    left = np.exp(steps - np.cumsum(steps, axis=1)) * np.expm1(-steps) / -steps
    results = plan.totals("traditional", left * sums[HELD, "events"] / living)
    results[HELD, "total"] = plan.totals(HELD, sums[HELD, "events"])[HELD, "total"]
    for name in ("baseline", "standardized"):
        results |= plan.totals(name, sums[name, "events"])
        results |= {(name, x): plan.running(sums[name, x]) for x in ("events", "squares")}
        mean = sums[name, "frailty"] / np.maximum(sums[name, "alive"], 1e-300)
        results[name, "frailty"] = plan.at_times(mean)
    return results
