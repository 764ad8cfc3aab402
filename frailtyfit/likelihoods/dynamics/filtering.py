"""The filter: the Gaussian recursion along everyone's steps, compiled, with its exact gradient."""

import math
from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.dynamics import kernels
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout, Parts
from frailtyfit.likelihoods.dynamics.programs import Programs
from frailtyfit.likelihoods.dynamics.recursion import Kind, Variant, step_program
from frailtyfit.likelihoods.dynamics.small_matrices import unpacked
from frailtyfit.likelihoods.dynamics.steps import Batches, FilterSteps
from frailtyfit.likelihoods.dynamics.tracing import LANES

FEW_NODES, MANY_NODES = 8, 48  # of the quadrature over the step in which someone died
MILD = 4.0  # the exposure within such a step up to which few nodes are enough
MOST_PLANS = 6  # ways of cutting the steps that are kept for later calls


class Filtered(NamedTuple):
    """For each step, its log-likelihood and the mean and covariance of the state after it."""

    values: Array
    mean: Array
    covariance: Array


class _Plan:
    """The steps cut to at most one length, in batches, with the programs that run them.

    Attributes:
        whole: The step that each piece is cut from.
        places: Rounds x lanes: each piece's row in the table of kernels.
    """

    def __init__(self, steps: FilterSteps, layout: Layout, longest: float) -> None:
        self.layout, self.whole = layout, np.arange(len(steps))
        places = np.zeros(len(steps) + 1, dtype=int)
        if not layout.discrete:
            steps, self.whole = steps.cut(longest)
            # Other steps, and the idle one after them all, get a passage of no length.
            passes = np.append(steps.kind == Kind.PASSAGE, False)
            start = np.where(passes, np.append(steps.start, 0), np.median(steps.start))
            self.groups = kernels.StepGroups(start, np.append(steps.length, 0) * passes, longest)
            places = self.groups.places
        self.batches = Batches(steps, layout)
        self.places = places[self.batches.steps]
        self._programs: dict[tuple[int, bool], tuple[Programs, Array]] = {}

    def programs(self, nodes: int, to_the_end: bool) -> tuple[Programs, Array]:
        """The programs, and each round's. With `to_the_end` they give each chain's last state."""
        if (nodes, to_the_end) not in self._programs:
            rounds, size = self.batches, kernels.stored_size(self.layout)
            flags = [rounds.kind, rounds.known, rounds.measured, rounds.last & (not to_the_end)]
            flags.append(nodes * (rounds.kind == Kind.DEATH))
            variants, which = np.unique(np.column_stack(flags), axis=0, return_inverse=True)
            each = [step_program(self.layout, Variant(*x), size) for x in variants.tolist()]
            self._programs[nodes, to_the_end] = Programs.joined(each), which.ravel()
        return self._programs[nodes, to_the_end]


class Filter:
    """Runs the recursion for any parameters. Several threads may use one at the same time.

    Args:
        first: The covariance of first measurements, about their mean at that age.
        timed: Whether deaths count at their time, rather than anywhere in their step.
        shortest: In continuous time, dynamics that need shorter steps than this are refused.
    """

    def __init__(
        self, steps: FilterSteps, layout: Layout, first: Array, timed: bool, shortest: float
    ) -> None:
        self.steps, self.layout, self.first, self.shortest = steps, layout, first, shortest
        self.nodes = (0,) if timed else (FEW_NODES, MANY_NODES)
        ends = steps.start + steps.length * (steps.kind == Kind.PASSAGE)
        self.extremes = np.array([steps.start.min(), ends.max()])
        self.range = max(float(np.ptp(self.extremes)), shortest)
        self._plans: dict[int, _Plan] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_plans": {}}

    def _plan(self, level: int) -> _Plan:
        """That in which the range of ages is halved for every two levels."""
        if (plan := self._plans.get(level)) is None:
            longest = self.range / 2 ** (level / 2)
            if longest < self.shortest and not self.layout.discrete:
                raise np.linalg.LinAlgError("The dynamics are too fast to follow.")
            plan = _Plan(self.steps, self.layout, longest)
            self._plans = (self._plans if len(self._plans) < MOST_PLANS else {}) | {level: plan}
        return plan

    def _kernels(self, parts: Parts) -> tuple[_Plan, kernels.ContinuousKernels | None]:
        if self.layout.discrete:
            return self._plan(0), None
        longest = kernels.longest_step(parts, self.extremes, self.shortest)
        if not longest > 0:
            raise np.linalg.LinAlgError("The parameters overflow.")
        level = max(math.ceil(2 * math.log2(self.range / longest)), 0)
        while True:
            plan = self._plan(level)
            if (found := kernels.ContinuousKernels(parts, plan.groups)).accurate:
                return plan, found
            level += 1

    def _run(
        self, parts: Parts, derivatives: bool = False, to_the_end: bool = False
    ) -> tuple[float, Array, _Plan, Array]:
        """The log-likelihood, its gradient, and every round's results under the plan used."""
        from frailtyfit.likelihoods.dynamics import machine

        plan, found = self._kernels(parts)
        table, rounds = np.zeros((1, 0)) if found is None else found.table(), plan.batches
        shared = np.concatenate([parts.flat, self.first.ravel()])
        for nodes in self.nodes:
            programs, formulas = plan.programs(nodes, to_the_end)
            results = np.empty((len(formulas), programs.outputs.shape[1], LANES))
            gradient, pulled = np.zeros(len(shared) * derivatives), np.zeros(table.shape)
            schedule = rounds.edges, formulas, rounds.data, rounds.counted, plan.places
            value = machine.each_chain(
                tuple(programs), shared, *schedule, table, results, gradient, pulled
            )
            if not (nodes and results[:, 1].max() >= MILD):
                break
        gradient = gradient[: len(parts.flat)]
        if derivatives and found is not None:
            gradient += found.pull(pulled)
        return value, gradient, plan, results

    def total(self, parts: Parts, derivatives: bool) -> tuple[float, Array]:
        """The log-likelihood, and if asked its gradient in the flat parameters."""
        return self._run(parts, derivatives)[:2]

    def values(self, parts: Parts) -> Array:
        """The log-likelihood of each step."""
        _, _, plan, results = self._run(parts)
        return np.bincount(plan.whole, results[:, 0][plan.batches.spots])

    def course(self, parts: Parts, wanted: Array) -> Filtered:
        """Every step's log-likelihood, and the state after the `wanted` ones."""
        _, _, plan, results = self._run(parts, to_the_end=True)
        (rounds, lanes), size = plan.batches.spots, self.layout.states
        ends = np.searchsorted(plan.whole, wanted, side="right") - 1
        state = results[rounds[ends], 2:, lanes[ends]]
        values = np.bincount(plan.whole, results[rounds, 0, lanes])
        return Filtered(values, state[..., :size], unpacked(state[..., size:], size))
