"""From the stretches of a run to a life table and present values."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE, between
from frailtyfit.projection.dynamics.costs import QuadraticCost, WeightedFlow
from frailtyfit.projection.dynamics.moment_equations import Run, Stretch
from frailtyfit.projection.limits import NEGLIGIBLE
from frailtyfit.projection.valuation import Flow, Outcome

NODES, WIDTHS = special.roots_sh_legendre(7)
TAIL = 25.0  # a row is dropped once its log survival falls this far past the last time asked for
MOST_STEPS = {True: 1_000, False: 30_000}  # in continuous and in discrete time


@dataclass(frozen=True)
class RunPlan:
    """What is wanted of every run in a forecast.

    Attributes:
        exact_years: In the discrete form, whether person-years are integrated and not trapezoids.
        pay_at_end: In the discrete form, whether deaths are paid for at the end of their step.
    """

    times: Array
    horizon: float
    outcomes: Sequence[Outcome] = ()
    exact_years: bool = False
    pay_at_end: bool = False

    @property
    def costs(self) -> list[QuadraticCost]:
        return [outcome for outcome in self.outcomes if isinstance(outcome, QuadraticCost)]


class RunTotals:
    """One run's results, with rows first and then the plan's times.

    Attributes:
        deaths: By cause, before the first time, between the times, and after the last.
        years: Person-years before the horizon, in the same bins.
        endless: Rows in which some people never die.
        lost: Rows that could not be followed to the end, though people were alive.
    """

    def __init__(self, run: Run, plan: RunPlan) -> None:
        system, self.run, self.plan = run.system, run, plan
        shape, factors, self.causes = (
            (system.size, len(plan.times)),
            system.states,
            len(system.causes),
        )
        self.log_survival = np.full(shape, -math.inf)
        self.hazard = np.full((*shape, self.causes), np.nan)
        self.mean = np.full((*shape, factors), np.nan)
        self.covariance = np.full((*shape, factors, factors), np.nan)
        self.deaths = np.zeros((system.size, shape[1] + 1, self.causes))
        self.years = np.zeros((system.size, shape[1] + 1))
        self.values = {outcome.name: np.zeros(system.size) for outcome in plan.outcomes}
        self.endless = np.zeros(system.size, dtype=bool)
        self.reached, self.log_left = np.full(system.size, system.start), np.zeros(system.size)
        self.stop = max(plan.horizon, plan.times[-1])
        changes = [*run.controls.breakpoints, *run.ratios.breakpoints]
        if system.step is None and any(abs(age - self.stop) < TIME_TOLERANCE for age in changes):
            self.stop += 1000 * TIME_TOLERANCE  # so that a change at the very end is shown
        self.breakpoints = [[*o._breakpoints(), plan.horizon] for o in plan.outcomes]
        self.cuts = [*plan.times, plan.horizon, *itertools.chain(*self.breakpoints)]
        with np.errstate(all="ignore"):
            for count, stretch in enumerate(run.stretches(self.stop, self._wanted)):
                self._record(stretch)
                if stretch.end > stretch.start + TIME_TOLERANCE:
                    self._account(stretch)
                self.reached[stretch.rows], self.log_left[stretch.rows] = (
                    stretch.end,
                    stretch.log_end,
                )
                if (
                    math.isinf(self.stop)
                    and count > MOST_STEPS[system.step is None]
                    and stretch.start > plan.times[-1]
                ):
                    break
        unfinished = ~(self.log_left < -TAIL) & (self.reached < self.stop - TIME_TOLERANCE)
        self.lost = unfinished & ~self.endless
        self._abandon(unfinished)

    def _wanted(self, stretch: Stretch) -> Array:
        rows, log_end, system = stretch.rows, stretch.log_end, self.run.system
        wanted = stretch.tame & (log_end > NEGLIGIBLE)
        if stretch.start < self.plan.times[-1] - TIME_TOLERANCE:
            return wanted
        wanted &= log_end > self.log_survival[rows, -1] - TAIL
        if math.isinf(self.stop):
            acts = (self.run.ratios.at(1e300, rows)[:, system.owner] > 0) & system.hazard[rows].any(
                axis=(2, 3)
            )
            fading = np.where(acts, -system.slope[rows], np.inf).min(axis=1)
            hazard = (stretch.log_survival - log_end) / (stretch.end - stretch.start)
            settled = stretch.start >= max(
                between([*self.cuts, *self.run.ratios.breakpoints], -math.inf)
            )
            negligible = 1e-10 if self.plan.outcomes else 1e-2  # the share still to die
            endless = settled & (fading > 0) & (hazard < negligible * fading) & wanted
            self.endless[rows] = endless
            # An annuity or a benefit goes on being counted until discounting ends it.
            for outcome in self.plan.outcomes:
                if outcome.discount > 0 and outcome._ends > stretch.end:
                    endless &= outcome._force * (stretch.end - system.start) > TAIL
            wanted &= ~endless
        return wanted

    def _abandon(self, rows: Array) -> None:
        """Say what is infinite, or unknown, in rows that still have people alive."""
        times, endless, reached = self.plan.times, self.endless[rows], self.reached[rows]
        self.log_survival[rows] = np.where(
            times > reached[:, None] + TIME_TOLERANCE, np.nan, self.log_survival[rows]
        )
        short = reached < self.plan.horizon - TIME_TOLERANCE
        self.years[rows, -1] += np.where(short, np.where(endless, math.inf, np.nan), 0.0)
        for outcome in self.plan.outcomes:
            discounted = outcome._force * (reached - self.run.system.start)
            open_ = short & (outcome._ends > reached) & (self.log_left[rows] - discounted > -TAIL)
            value = self.values[outcome.name][rows]
            # Those who never die get no death benefit, and anything else for ever.
            forever = (
                value if outcome.on_death else np.where(value == 0, 0, np.copysign(math.inf, value))
            )
            self.values[outcome.name][rows] = np.where(
                open_, np.where(endless, forever, np.nan), value
            )

    def _record(self, stretch: Stretch) -> None:
        """Fill in the times within a stretch. One at its end is filled again by the next."""
        times, rows = self.plan.times, stretch.rows
        last = (
            stretch.end - TIME_TOLERANCE
            if self.run.system.step and stretch.end < self.stop - TIME_TOLERANCE
            else stretch.end + TIME_TOLERANCE
        )
        for index in np.flatnonzero((times >= stretch.start - TIME_TOLERANCE) & (times <= last)):
            log_survival, means = stretch.at(times[index : index + 1])
            self.log_survival[rows, index] = log_survival[:, 0]
            self.hazard[rows, index] = means[:, : self.causes, 0]
            self.mean[rows, index], self.covariance[rows, index] = stretch.moments(times[index])

    def _integrate(
        self, stretch: Stretch, low: float, high: float, unit: Array | None = None, depth: int = 0
    ) -> tuple[Array, Array]:
        """Ages, and at each the masses of deaths by cause, of each cost and of person-time.

        The deaths must add up to the fall in survival, whose log is `unit` where the whole
        interval begins. Where they do not, the interval is halved.
        """
        ages = np.concatenate([[low], low + (high - low) * NODES, [high]])
        log_survival, means = stretch.at(ages)
        unit = log_survival[:, 0] if unit is None else unit
        alive = np.exp(log_survival - unit[:, None])
        means = np.concatenate([means, np.ones_like(means[:, :1])], axis=1)
        masses = (means * alive[:, None])[..., 1:-1] * (high - low) * WIDTHS
        counted = masses[:, : self.causes].sum(axis=(1, 2))
        drop = log_survival[:, 0] - log_survival[:, -1]
        fall = -alive[:, 0] * np.expm1(-drop)
        # Rows in which almost nobody is left need less, and would otherwise set the pace.
        rough = np.abs(counted - fall) > np.where(unit > -TAIL, stretch.tolerance, 1e-6)
        if self.run.system.step is None and depth > 2:
            rough &= drop > 1  # what is left is the solver's own error, which halving cannot cure
        force = max((outcome._force for outcome in self.plan.outcomes), default=0)
        coarse = force * (high - low) > 3 and force * (low - self.run.system.start) < TAIL
        if depth < 40 and (coarse or (rough & (unit > NEGLIGIBLE)).any()):
            halves = [(low, (low + high) / 2), ((low + high) / 2, high)]
            parts = [self._integrate(stretch, *half, unit, depth + 1) for half in halves]
            return np.concatenate([a for a, _ in parts]), np.concatenate([m for _, m in parts], -1)
        masses[:, : self.causes] *= np.where(counted > 1e-9, fall / counted, 1.0)[:, None, None]
        return ages[1:-1], masses * np.exp(unit)[:, None, None]

    def _account(self, stretch: Stretch) -> None:
        plan, rows, system = self.plan, stretch.rows, self.run.system
        start, end = stretch.start, stretch.end
        trapezoids = system.step is not None and not plan.exact_years
        if trapezoids:
            last = min(end, plan.horizon) if plan.horizon > start + TIME_TOLERANCE else end
            log_ends, means = stretch.at(np.array([start, last]))
            ends = np.concatenate([means[:, self.causes :], np.ones_like(means[:, :1])], axis=1)
            ends *= np.exp(log_ends)[:, None]
        for low, high in itertools.pairwise([start, *between(self.cuts, start, end), end]):
            ages, masses = self._integrate(stretch, low, high)
            deaths, living, middle = (
                masses[:, : self.causes],
                masses[:, self.causes :],
                (low + high) / 2,
            )
            place = np.searchsorted(plan.times, middle)
            self.deaths[rows, place] += deaths.sum(axis=-1)
            if middle > plan.horizon:
                continue
            if trapezoids:
                along = (middle - start) / (last - start)
                living = (high - low) * (ends @ [1 - along, along])[..., None]
            self.years[rows, place] += living[:, -1].sum(axis=-1)
            costs = itertools.count()
            for outcome, breakpoints in zip(plan.outcomes, self.breakpoints, strict=True):
                lived = died = paid = ages
                if system.step is not None:
                    # The middle of the step, or of the part of it that this outcome covers.
                    edges = [start, *between(breakpoints, start, end), end]
                    after = np.searchsorted(edges, middle)
                    died = paid = np.full(len(ages), (edges[after - 1] + edges[after]) / 2)
                    lived = died[:1] if trapezoids else ages
                    paid = np.full(len(ages), start + system.step) if plan.pay_at_end else paid
                weighted = isinstance(outcome, QuadraticCost)
                time = living[:, [next(costs) if weighted else -1]]
                flow = (WeightedFlow if weighted else Flow)(
                    system.start, ["alive"], lived, time, system.causes, paid, deaths, died
                )
                self.values[outcome.name][rows] += outcome._value(flow)
