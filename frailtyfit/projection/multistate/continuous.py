"""The forward equation of a model in continuous time.

Each panel of ages is solved by Radau collocation, which stays accurate however stiff the rates
become at old ages, and whose nodes double as the quadrature for life-years and costs. The unknowns
are the survivors' shares, with survival kept apart as a logarithm, so nothing underflows. A panel
is accepted when the top Legendre coefficient of everything on it is small.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import count_step
from frailtyfit.projection.limits import NEAR_ZERO, limit_at_zero
from frailtyfit.projection.multistate.totals import FAR, ArmPlan, Pooled, StateTotals

INSTANT = 1e13  # a state left this many times faster than time has passed is left at once
MOST_PANELS = 40_000
BLOCK = 1 << 18  # matrix entries solved at a time


@dataclass(frozen=True)
class Rule:
    """Radau IIA on [0, 1]. `points` are 0 and then the nodes, the last of which is 1."""

    points: Array
    integrals: Array  # from values at the nodes to integrals from 0 to each node
    top: Array  # from values at the points to the top Legendre coefficient


@functools.cache
def radau(count: int) -> Rule:
    x = np.sort(legendre.legroots([*[0] * (count - 1), -1, 1]).real)
    basis = np.linalg.inv(legendre.legvander(x, count - 1))
    integrals = legendre.legval(x, legendre.legint(basis, lbnd=-1)).T / 2
    x = np.append(-1, x)
    return Rule((x + 1) / 2, integrals, np.linalg.inv(legendre.legvander(x, count))[-1])


@dataclass(frozen=True)
class SolverStep:
    """The solution at a rule's points, which run along the last axis but for states and causes."""

    ages: Array
    logs: Array  # arms x draws x groups x points: the log share of the cohort alive
    shares: Array
    survival: Array  # scenarios x draws x points
    pooled: Pooled
    traditional: Array  # draws: the log survival of that scenario at the end
    error: float


class ForwardSolver:
    """Carry `logs` and `shares` (draws x groups, and x states) from the plan's start to its end."""

    def __init__(self, plan: ArmPlan, logs: Array, shares: Array) -> None:
        self.plan, self.ledger, self.age = plan, StateTotals(plan), plan.start
        few = len(plan.people.mass) * plan.rates.network.size**2 <= 2500
        count, self.tolerance = ((8, 3e-8) if few else (5, 1e-5)) if plan.precise else (4, 5e-3)
        self.rule = radau(count)
        self.logs = np.log(plan.shares)[:, None, None] + logs
        self.shares = np.broadcast_to(shares, (len(plan.arms), *shares.shape))
        self.active, self.traditional = np.arange(len(plan.rows)), np.zeros(len(plan.rows))

    def run(self) -> StateTotals:
        plan = self.plan
        last = max([plan.start, *plan.breakpoints()])
        end = plan.end if math.isfinite(plan.end) else plan.start + FAR
        stops = np.unique([*plan.breakpoints(), *self._birthdays(), min(plan.horizon, end), end])
        width = 1.0
        with np.errstate(all="ignore"):
            self._observe()
            for _ in range(MOST_PANELS):
                count_step()
                if self.age >= end or not len(self.active):
                    return self.ledger
                goal = stops[np.searchsorted(stops, self.age, side="right")]
                pieces = math.ceil((goal - self.age) / width / 1.05)
                stop = self.age + (goal - self.age) / pieces if pieces > 1 else goal
                panel, tried = self._solve(stop), stop - self.age
                error = panel.error if math.isfinite(panel.error) else 1e30
                change = np.clip(0.8 * (error + 1e-30) ** (-1 / len(self.rule.integrals)), 0.1, 8)
                least = max(1e-13 * self.age, 1e-200)
                if error > 1 and (tried > 2 * least or error == 1e30):
                    if tried <= 2 * least:
                        break
                    width = max(tried * min(change, 0.7), least)
                    continue
                width = max(tried * change, width if pieces == 1 and change > 1 else least)
                self._accept(panel, stop, stop >= last)
        raise InputError(
            f"The rates or costs change too abruptly near age {self.age:g} to be followed. Give "
            "steps as Piecewise rates or as schedules of amounts, or give an earlier horizon."
        )

    def _birthdays(self) -> list[float]:
        """A user's function is often a table by whole age, so panels end at those."""
        plan = self.plan
        functions = any(edge.opaque for edge in plan.rates.edges)
        if not (functions or any(callable(x) for o in plan.outcomes for x in o._parts())):
            return []
        return [age for age in range(math.floor(plan.start) + 1, 121) if age < plan.end]

    def _rates(self, ages: Array) -> Array:
        """The arms' rates, with instant exits slowed just enough to keep the algebra sound."""
        rates, scale = (
            self.plan.arm_rates(self.active, ages),
            1 / (ages - self.plan.start)[:, None],
        )
        if (rates * len(self.plan.rates.sources) < INSTANT * scale).all():
            return rates
        leaving = (rates @ self.plan.rates.leave)[..., self.plan.rates.sources]
        slowed = rates * np.fmin(1, INSTANT * scale / leaving)
        return np.maximum(slowed, np.minimum(rates, 1e-9 * INSTANT * scale))

    def _pool(self, logs: Array, shares: Array, rates: Array) -> tuple[Array, Array, Pooled]:
        """Each scenario's log survival, each group's part in it, and the pooled results."""
        totals, parts = [], np.empty_like(logs)
        for block in self.plan.blocks:
            flat = np.concatenate(list(np.moveaxis(logs[block], 2, 1)))
            totals.append(NUMPY.logsumexp(flat))
            parts[block] = np.exp(logs[block] - totals[-1][:, None])
        return np.stack(totals), parts, self.plan.pool(parts[..., None] * shares, rates)

    def _solve(self, stop: float) -> SolverStep:
        plan, rule, width = self.plan, self.rule, stop - self.age
        inset = 1e-10 * width  # so that a jump at either end belongs to the neighbouring panel
        inside = np.nextafter([self.age + inset, stop - inset], [stop, self.age])
        ages = np.clip(self.age + width * rule.points, *inside)
        rates = self._rates(ages)
        risks = rates @ (plan.rates.leave * plan.rates.fatal[:, None])
        shares = self._collocate(width * rates, width * risks)
        hazard = (shares * risks).sum(axis=-1)
        logs = self.logs[..., None] - self._integrated(width * hazard)
        totals, parts, pooled = self._pool(logs, shares, rates)
        traditional = self.traditional[:, None] - self._integrated(
            width * pooled.hazards[-1].sum(-1)
        )
        survival = np.exp(np.concatenate([totals, traditional[None]])[: len(plan.names)])

        rough = np.maximum(self._roughness(width * hazard), np.abs(rule.top @ shares).max(axis=-1))
        errors = [
            rough if plan.precise else rough * parts.max(axis=-1),
            self._roughness(width * pooled.hazards.sum(axis=-1)),
            *self._total_errors(ages, width, survival, pooled),
        ]
        if plan.precise:
            # A tiny group that outlives the rest will matter later, so it needs relative accuracy.
            gaining = (width * (hazard[..., None] - risks) > 1).any(axis=-2) & (self.shares > 1e-26)
            relative = np.abs(rule.top @ shares) / np.abs(shares).max(axis=-2)
            errors.append(np.where(gaining, relative * 1e-2, 0))
        error = float(np.max([x.max(initial=0) for x in errors])) / self.tolerance
        return SolverStep(ages, logs, shares, survival, pooled, traditional[:, -1], error)

    def _integrated(self, values: Array) -> Array:
        """From values at the points to their integrals from the panel's start, over its width."""
        return np.concatenate(
            [0 * values[..., :1], values[..., 1:] @ self.rule.integrals.T], axis=-1
        )

    def _roughness(self, values: Array) -> Array:
        return np.abs(values @ self.rule.top) / np.maximum(1, np.abs(values[..., 1:]).max(axis=-1))

    def _total_errors(
        self, ages: Array, width: float, survival: Array, pooled: Pooled
    ) -> list[Array]:
        """How well the panel resolves deaths, life-years and each outcome."""
        ledger, top, weights = self.ledger, width * self.rule.top, width * self.rule.integrals[-1]
        present, dying = (survival[..., None] * x for x in pooled)
        errors = [np.abs(top @ dying)]
        if self.age >= self.plan.horizon:
            return errors
        lived = survival[..., 1:] @ weights
        life = ledger.occupancy[:, self.active].sum(axis=-1) + lived
        errors.append(np.abs(survival @ top) / (ledger.lived_lately(self.active, self.age) + lived))
        for i, (density, largest) in enumerate(ledger.worth(ages, present, dying)):
            floor = 1e-5 * largest * (1 if self.plan.outcomes[i].on_death else life) + 1e-300
            total = np.abs(ledger.values[:, self.active, i]) + np.abs(density[..., 1:]) @ weights
            errors.append(np.abs(density @ top) / (total + floor))
        return errors

    def _collocate(self, rates: Array, risks: Array) -> Array:
        """The survivors' shares at the points, given rates already multiplied by the width."""
        network, integrals = self.plan.rates, self.rule.integrals
        count, size = len(integrals), self.shares.shape[-1]
        start = self.shares.reshape(-1, size)
        rates, risks = (x.reshape(len(start), count + 1, -1)[:, 1:] for x in (rates, risks))
        # Adding back the starting mix's death rate leaves only the slow drift of the shares.
        diagonal = risks @ start[..., None] - rates @ network.leave
        moves, states = ~network.fatal, np.arange(size)
        result = np.empty((len(start), count + 1, size))
        result[:, 0] = start
        length = max(1, BLOCK // (count * size) ** 2)
        for first in range(0, len(start), length):
            rows = slice(first, first + length)
            inflow = np.zeros((len(start[rows]), size, count, size))
            inflow[:, network.targets[moves], :, network.sources[moves]] = rates[rows][
                ..., moves
            ].transpose(2, 0, 1)
            inflow[:, states, :, states] = diagonal[rows].transpose(2, 0, 1)
            weights = np.repeat(-integrals, size, axis=1)[:, None, :]
            system = (weights * inflow.reshape(-1, 1, size, count * size)).reshape(len(inflow), -1)
            system[:, :: count * size + 1] += 1
            solved = self._solved(
                system.reshape(-1, count * size, count * size), np.tile(start[rows], count)
            )
            result[rows, 1:] = solved.reshape(-1, count, size)
        result *= self._reachable(start, rates)[:, None]
        result /= result.sum(axis=-1, keepdims=True)
        return result.reshape(*self.shares.shape[:-1], count + 1, size)

    def _solved(self, systems: Array, sides: Array) -> Array:
        sides = sides[..., None]
        try:
            solved = np.linalg.solve(systems, sides)
        except np.linalg.LinAlgError:
            return np.full_like(sides, np.nan)  # the panel is refused
        if self.plan.precise and ((sides > 0) & (sides < 1e-8)).any():
            # Pivoting smears rounding from large shares into tiny ones. Refinement removes it.
            solved += np.linalg.solve(systems, sides - systems @ solved)
        return solved

    def _reachable(self, start: Array, rates: Array) -> Array:
        """The states that anyone can be in. Rounding must not seed another, which might thrive."""
        network, reached = self.plan.rates, start > 0
        while not reached.all():
            used = reached[:, network.sources] & (rates > 0).any(axis=1)
            more = reached | (used @ network.enter > 0)
            if (more == reached).all():
                break
            reached = more
        return reached

    def _accept(self, panel: SolverStep, stop: float, free_to_stop: bool) -> None:
        plan, ledger, active = self.plan, self.ledger, self.active
        weights = (stop - self.age) * self.rule.integrals[-1][:, None]
        present, dying = (panel.survival[..., 1:, None] * x[:, :, 1:].clip(0) for x in panel.pooled)
        ages = panel.ages[1:]
        ledger.dead[:, active] += (weights * dying).sum(axis=2)
        if stop <= plan.horizon:
            ledger.book(active, ledger.flow(ages, weights * present, ages, weights * dying, ages))
        ledger.trace.append((ages, present[:, 0].copy()))
        self.age, self.traditional = stop, panel.traditional
        self.logs, self.shares = panel.logs[..., -1], panel.shares[..., -1, :].clip(0)
        self._observe()
        if stop >= plan.start + FAR and math.isinf(plan.horizon):
            mix, hazards = (x[:, :, -1] for x in panel.pooled)
            ledger.extrapolate(active, panel.survival[..., -1], mix, hazards)
        elif free_to_stop and stop < plan.end:
            done = ledger.settled(active, stop, present[:, :, -1], dying[:, :, -1]).all(axis=(0, 2))
            self.active, self.traditional = active[~done], self.traditional[~done]
            self.logs, self.shares = self.logs[:, ~done], self.shares[:, ~done]

    def _observe(self) -> None:
        """Record the curves, if this age is one of the plan's times."""
        plan, curves = self.plan, self.ledger.curves
        at = np.flatnonzero(plan.times == self.age)
        if not len(at):
            return
        if self.age == 0:  # formulas in log time are undefined at 0 itself, where they have a limit
            rates = plan.arm_rates(self.active, np.array(NEAR_ZERO))
        else:
            rates = self._rates(np.array([self.age]))
        totals, _, pooled = self._pool(self.logs[..., None], self.shares[..., None, :], rates)
        if self.age == 0:  # a ratio of hazards has a finite limit even where they do not
            near = pooled.hazards[:, :, 0].sum(axis=-1)
            self.ledger.ratios_at_zero = near / near[0]
            limits = limit_at_zero(np.swapaxes(pooled.hazards, -1, -2))
            pooled = Pooled(pooled.mix, limits[:, :, None])
        hazard = pooled.hazards.sum(axis=-1, keepdims=True)
        slowed = hazard * (self.age - plan.start) > 0.1 * INSTANT
        hazards = np.where(slowed, np.nan, np.where(pooled.hazards > 1e250, np.inf, pooled.hazards))
        survival = np.exp(np.concatenate([totals, self.traditional[None, :, None]]))
        curves["survival"][:, :, at] = np.minimum(survival[: len(plan.names)], 1)
        curves["hazard"][:, :, at] = hazards.sum(axis=-1)
        curves["mix"][:, :, at] = np.where(slowed, np.nan, pooled.mix)
        curves["hazards"][:, :, at] = hazards
        curves["deaths"][:, :, at] = self.ledger.dead[:, :, None]
