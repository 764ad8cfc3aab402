"""Projection in whole steps: annual models, and Vaupel and Yashin's scheme for continuous ones.

Costs follow Tolley and Manton (1991): a state is paid for at the start of each year, and a death
at the end. Life-years and quality count each year by the mean of its two ends.
"""

import math

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import count_step
from frailtyfit.populations.multistate.network import ROUNDING
from frailtyfit.projection.multistate.totals import ArmPlan, Pooled, StateTotals

MOST_STEPS = 5_000_000
BLOCK = 1 << 21  # array entries in one run of steps
PATIENCE = 1024  # steps to wait before taking survivors who have stopped dying as immortal


def whole_steps(name: str, ages: Array | float, start: float) -> Array:
    """Ages as numbers of steps from the start."""
    steps = np.atleast_1d(ages) - start
    finite = steps[np.isfinite(steps)]
    uneven = finite[np.abs(finite - np.round(finite)) > 1e-9]
    if len(uneven):
        raise InputError(
            f"An annual forecast moves in whole steps from age {start:g}, so {name} cannot be "
            f"{uneven[0] + start:g}."
        )
    return np.round(steps)


class Steps:
    """Carry `mass` (draws x groups x states) from the plan's start to its end."""

    def __init__(self, plan: ArmPlan, mass: Array) -> None:
        self.plan, self.ledger = plan, StateTotals(plan)
        self.mass = plan.shares[:, None, None, None] * mass
        self.active, self.step = np.arange(len(plan.rows)), 0
        self.survival = np.ones((len(plan.names), len(plan.rows)))
        self.reports = whole_steps("a time", plan.times, plan.start)
        self.horizon = whole_steps("the horizon", plan.horizon, plan.start)[0]
        self.end = max([self.horizon, *self.reports])

    def run(self) -> StateTotals:
        plan = self.plan
        last = max([plan.start, *plan.breakpoints()]) - plan.start
        functions = any(edge.opaque for edge in plan.rates.edges)
        fading = [e.start + fade.cuts[-1] for e in plan.rates.effects for fade in e.wanes]
        jumps = [t for t in plan.changes() if math.isfinite(t)]
        steady = math.inf if functions or plan.scheme else max([0, *fading, *jumps]) - plan.start
        with np.errstate(all="ignore"):
            while self.step < self.end and self.survival.any():
                count_step()
                if self.step > MOST_STEPS:
                    raise InputError(
                        f"People are still alive after {MOST_STEPS:,} steps. Give a horizon, or "
                        "use longer steps or continuous time."
                    )
                room = BLOCK // (self.mass.size * max(plan.rates.network.size, 4))
                stop = self.horizon if self.step < self.horizon else self.end
                length = min(max(room, 1), max(self.step, 16), stop - self.step)
                # A function may be meaningless at ages that nobody reaches.
                careful = functions and self.step < 200
                self._advance(1 if careful else int(length), self.step > steady, last)
            if not self.survival.any():
                later, curves = self.reports >= self.step, self.ledger.curves
                curves["survival"][:, :, later] = 0
                curves["deaths"][:, :, later] = self.ledger.dead[:, :, None]
            elif self.step in self.reports:
                self._observe_end()
        return self.ledger

    def _rates(self, steps: Array) -> Array:
        ages = self.plan.start + steps
        return self.plan.arm_rates(
            self.active, np.nextafter(ages + 1, 0) if self.plan.scheme else ages
        )

    def _matrices(self, rates: Array) -> Array:
        """The living block of each step's transition matrix."""
        network = self.plan.rates
        moves, size = ~network.fatal, network.network.size
        dying = rates @ (network.leave * network.fatal[:, None])
        if self.plan.scheme:
            rates, dying = -np.expm1(-rates), -np.expm1(-dying)
        matrices = np.zeros((*rates.shape[:-1], size, size))
        matrices[..., network.sources[moves], network.targets[moves]] = rates[..., moves]
        staying = 1 - matrices.sum(axis=-1) - dying
        matrices[..., range(size), range(size)] = np.where(np.abs(staying) < ROUNDING, 0, staying)
        return matrices

    def _masses(self, matrices: Array, length: int) -> Array:
        """The arms' mass at the start of each step and the end of the last."""
        masses = self.mass[..., None, :]
        if matrices.shape[-3] == length:
            steps = [masses]
            for k in range(length):
                steps.append(steps[-1] @ matrices[..., k, :, :])
            return np.concatenate(steps, axis=-2)
        power = matrices[..., 0, :, :]
        while masses.shape[-2] <= length:
            more = masses[..., : length + 1 - masses.shape[-2], :] @ power
            masses, power = np.concatenate([masses, more], axis=-2), power @ power
        return masses

    def _check(self, matrices: Array, masses: Array) -> None:
        staying = np.diagonal(matrices, axis1=-2, axis2=-1)
        if self.plan.scheme or (staying >= 0).all():
            return
        negative = np.moveaxis((staying < 0) & (masses[..., :-1, :] > 0), 3, 0)
        for k, arm, row, group, state in np.argwhere(negative)[:1]:
            why = " under the intervention" * bool(self.plan.arms[arm].effects)
            why += " in some parameter draws" * bool(self.plan.rows[self.active[row]])
            leaving = 1 - staying[arm, row, group, min(k, staying.shape[3] - 1), state]
            age = self.plan.start + self.step + k
            raise self.plan.rates.network.negative(state, leaving, age, why)

    def _advance(self, length: int, steady: bool, last: float) -> None:
        plan, ledger, active = self.plan, self.ledger, self.active
        rates = self._rates(self.step + np.arange(1 if steady else length))
        worst = (rates @ plan.rates.fatal).max()
        if length * worst > 100:  # the mass must not underflow before it is next rescaled
            length = max(int(100 / worst), 1)
            rates = rates[..., :length, :]
        matrices = self._matrices(rates)
        masses = self._masses(matrices, length)
        self._check(matrices, masses)
        masses = self._rescaled(masses)
        ends = plan.pool(masses, np.zeros_like(rates[..., :1, :])).mix
        pooled = plan.pool(masses[..., :-1, :], rates)
        hazard, chances = self._dying(pooled)
        staying = np.cumprod(np.exp(-hazard), axis=-1)
        survival = self.survival[..., None] * np.insert(staying, 0, 1, axis=-1)
        present, died = survival[..., None] * ends, survival[..., :-1, None] * chances
        steps = self.step + np.arange(length)
        dead = ledger.dead[:, active, None] + np.cumsum(died, axis=2)
        self._observe(steps, survival[..., :-1], pooled, dead - died)
        ledger.dead[:, active] = dead[:, :, -1]
        ages = plan.start + steps
        if self.step < self.horizon:
            lived = (present[:, :, :-1] + present[:, :, 1:]) / 2
            paid = ledger.flow(ages, present[:, :, :-1], ages + 1, died, ages)
            ledger.book(active, ledger.flow(ages + 0.5, lived, ages + 1, died, ages), paid)
        ledger.trace.append((ages + 1, present[:, 0, 1:].copy()))
        self.step, self.mass, self.survival = (
            self.step + length,
            masses[..., -1, :],
            survival[..., -1],
        )
        if last < self.step < self.end:
            self._retire(present[:, :, -1], chances[:, :, -1], ends[:, :, -2:].mean(axis=2))

    def _rescaled(self, masses: Array) -> Array:
        """Make each scenario add up to 1. Once it has died out, it keeps its last mix."""
        for block in self.plan.blocks:
            totals = masses[block].sum(axis=(0, 2, 4))
            alive = np.maximum.accumulate(
                np.where(totals != 0, np.arange(totals.shape[1]), 0), axis=1
            )
            scaled = masses[block] / totals[None, :, None, :, None]
            masses[block] = np.take_along_axis(scaled, alive[None, :, None, :, None], axis=3)
        return masses

    def _dying(self, pooled: Pooled) -> tuple[Array, Array]:
        """The hazard that gives each step's deaths, and the chance of dying of each cause."""
        total = pooled.hazards.sum(axis=-1)
        if not self.plan.scheme:
            return -np.log1p(-np.where(total > 1 - ROUNDING, 1, total)), pooled.hazards
        return total, pooled.hazards * np.where(total != 0, -np.expm1(-total) / total, 1)[..., None]

    def _retire(self, present: Array, chances: Array, mix: Array) -> None:
        """Drop the draws that have nothing more to add, or whose survivors live for ever."""
        plan, ledger, active = self.plan, self.ledger, self.active
        dying = self.survival[..., None] * chances
        settled = ledger.settled(active, plan.start + self.step, present, dying)
        immortal = (chances.sum(axis=-1) * self.step < 1e-13) & (self.step >= PATIENCE)
        immortal &= math.isinf(self.horizon)
        endless = np.array([True, *(not outcome.discount for outcome in plan.outcomes)])
        done = (settled | (immortal[..., None] & endless)).all(axis=(0, 2))
        if (immortal & done).any():
            forever = np.where(immortal, self.survival, 0)[:, done]
            ledger.extrapolate(active[done], forever, mix[:, done], 0 * chances[:, done])
        self.active, self.mass, self.survival = (
            active[~done],
            self.mass[:, ~done],
            self.survival[:, ~done],
        )

    def _observe(self, steps: Array, survival: Array, pooled: Pooled, dead: Array) -> None:
        wanted = np.flatnonzero(np.isin(self.reports, steps))
        if not len(wanted):
            return
        at = (self.reports[wanted] - steps[0]).astype(int)
        hazard, chances = (x[:, :, at] for x in self._dying(pooled))
        gone = np.where(survival[:, :, at] > 0, 0, np.nan)
        split = np.where(chances > 0, chances * (hazard / chances.sum(axis=-1))[..., None], chances)
        curves = self.ledger.curves
        curves["survival"][:, :, wanted], curves["deaths"][:, :, wanted] = (
            survival[:, :, at],
            dead[:, :, at],
        )
        curves["hazard"][:, :, wanted] = hazard + gone
        curves["hazards"][:, :, wanted] = split + gone[..., None]
        curves["mix"][:, :, wanted] = pooled.mix[:, :, at] + gone[..., None]

    def _observe_end(self) -> None:
        """The last report needs one more step's rates, only for its hazard."""
        steps = np.array([self.step])
        try:
            rates = self._rates(steps)
        except (InputError, LookupError):  # a table of probabilities may end at the horizon
            rates = np.full((*self.mass.shape[:-1], 1, len(self.plan.rates.sources)), np.nan)
        pooled = self.plan.pool(self.mass[..., None, :], rates)
        self._observe(steps, self.survival[..., None], pooled, self.ledger.dead[:, :, None])
