"""What a march through age is asked for, and the running totals that it fills in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.projection.limits import NEGLIGIBLE
from frailtyfit.projection.multistate.people import CovariateGroups
from frailtyfit.projection.multistate.rates import Rates
from frailtyfit.projection.quadrature import power_tail
from frailtyfit.projection.treatment_arms import Arm
from frailtyfit.projection.valuation import Flow, Outcome

FAR = 1e20  # someone still alive this long after the start is counted by extrapolation
TRADITIONAL = "traditional"


class Pooled(NamedTuple):
    """Survivors' shares (scenarios x draws x times x states) and their death rates by cause."""

    mix: Array
    hazards: Array


@dataclass(frozen=True)
class ArmPlan:
    """One projection of several scenarios. All their arms are solved together.

    Attributes:
        rows: The rows of the draws to project.
        scenarios: The arms of each. The first scenario has one arm, which changes nothing.
        traditional: Whether to add a scenario with the second's death rates on the first's mix.
        precise: Whether to work to about 1e-9, rather than to what the limits of an interval need.
        scheme: Whether to take a continuous model in Vaupel and Yashin's annual steps.
    """

    rates: Rates
    people: CovariateGroups
    rows: Array
    scenarios: dict[str, list[Arm]]
    start: float
    times: Array
    horizon: float
    outcomes: Sequence[Outcome] = ()
    traditional: bool = False
    precise: bool = True
    scheme: bool = False

    @property
    def names(self) -> list[str]:
        return [*self.scenarios, *[TRADITIONAL] * self.traditional]

    @property
    def arms(self) -> list[Arm]:
        return [arm for split in self.scenarios.values() for arm in split]

    @property
    def blocks(self) -> list[slice]:
        """The arms of each scenario."""
        ends = np.cumsum([0, *map(len, self.scenarios.values())])
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def shares(self) -> Array:
        return np.array([arm.share for arm in self.arms])

    @property
    def end(self) -> float:
        return max(self.horizon, self.times[-1]) if len(self.times) else self.horizon

    def changes(self) -> list[float]:
        """The ages at which a rate jumps."""
        return [*self.rates.breakpoints(), *(time for time, _ in self.people.path)]

    def breakpoints(self) -> Array:
        """The finite ages after the start at which something jumps or is reported."""
        jumps = [t for outcome in self.outcomes for t in outcome._breakpoints()]
        ages = np.unique([*self.changes(), *jumps, *self.times])
        return ages[(ages > self.start) & (ages <= self.end) & np.isfinite(ages)]

    def arm_rates(self, active: Array, t: Array) -> Array:
        """Arms x draws x groups x times x edges, for the draws at positions `active`."""
        rates, people, rows = self.rates, self.people, self.rows[active]
        plain = rates.untreated(people, rows, t)
        return np.stack([rates.treated(plain, arm.effects, people, rows, t) for arm in self.arms])

    def pool(self, mass: Array, rates: Array) -> Pooled:
        """Sum over arms and groups. Each scenario's `mass` may be on any scale."""
        pairs = [(mass[block], rates[block]) for block in self.blocks]
        if self.traditional:
            treated = self.blocks[1]
            pairs.append((mass[:1], np.tensordot(self.shares[treated], rates[treated], 1)[None]))
        mixes, hazards, fatal = [], [], self.rates.fatal
        for people, risks in pairs:
            by_state = people.sum(axis=(0, 2))
            total = by_state.sum(axis=-1, keepdims=True)
            at_risk = people[..., self.rates.sources[fatal]]
            deaths = np.where(at_risk == 0, 0, at_risk * risks[..., fatal]).sum(axis=(0, 2))
            mixes.append(by_state / total)
            hazards.append(deaths @ self.rates.causes[fatal] / total)
        return Pooled(np.stack(mixes), np.stack(hazards))


class StateTotals:
    """Results by name. Every array begins scenarios x draws.

    Attributes:
        curves: ``survival`` and ``hazard`` by time; ``mix`` by time and state; ``hazards`` and
            cumulative ``deaths`` by time and cause.
        occupancy: Time lived in each state, up to the horizon.
        years: The same in all states, before the first time, between times and after the last.
        values: Each outcome's present value.
        ratios_at_zero: The limits of the hazard ratios, if time 0 is reported in continuous time.
        trace: For the first draw, ages passed and the share of the cohort then in each state.
    """

    def __init__(self, plan: ArmPlan) -> None:
        self.plan, network = plan, plan.rates.network
        front, times = (len(plan.names), len(plan.rows)), len(plan.times)
        states, causes = network.size, len(network.causes)
        shapes = {"survival": (), "hazard": (), "mix": (states,), "hazards": (causes,)}
        self.curves = {
            name: np.full((*front, times, *shape), np.nan)
            for name, shape in (shapes | {"deaths": (causes,)}).items()
        }
        self.occupancy, self.dead = np.zeros((*front, states)), np.zeros((*front, causes))
        self.years = np.zeros((*front, times + 1))
        self.values = np.zeros((*front, len(plan.outcomes)))
        self.ratios_at_zero: Array | None = None
        self.trace: list[tuple[Array, Array]] = []

    def flow(self, times: Array, lived: Array, paid: Array, died: Array, ages: Array) -> Flow:
        """Scenarios x draws x times x labels, as a flow with a row for each scenario and draw."""
        network = self.plan.rates.network
        lived, died = (np.swapaxes(np.concatenate(list(x)), 1, 2) for x in (lived, died))
        return Flow(self.plan.start, network.states, times, lived, network.causes, paid, died, ages)

    def book(self, active: Array, lived: Flow, paid: Flow | None = None) -> None:
        """Add time `lived` before the horizon. Costs are taken from `paid`, if it differs."""
        front = (len(self.values), len(active))
        self.occupancy[:, active] += lived.person_time.sum(axis=2).reshape(*front, -1)
        places = np.searchsorted(self.plan.times, lived.times)
        alive = lived.person_time.sum(axis=1).reshape(*front, -1)
        for place in np.unique(places):
            self.years[:, active, place] += alive[..., places == place].sum(axis=-1)
        for i, outcome in enumerate(self.plan.outcomes):
            flow = paid if paid is not None and outcome.is_cost else lived
            self.values[:, active, i] += outcome._value(flow).reshape(front)

    def lived_lately(self, active: Array, age: float) -> Array:
        """The time lived since the last report up to `age`, beside which errors must be small."""
        floor = math.exp(NEGLIGIBLE) * self.occupancy[:, active].sum(axis=-1)
        return self.years[:, active, np.searchsorted(self.plan.times, age, side="right")] + floor

    def worth(self, ages: Array, present: Array, dying: Array) -> list[tuple[Array, float]]:
        """Each outcome's value per unit of time at `ages`, and its largest weight there."""
        network, result = self.plan.rates.network, []
        for outcome in self.plan.outcomes:
            labels, mass = (
                (network.causes, dying) if outcome.on_death else (network.states, present)
            )
            needed = (mass > 0).any(axis=(0, 1, 3))
            weights = outcome._weights(labels, ages, ages - self.plan.start, needed)
            density = (np.where(mass > 0, weights.T, 0) * mass).sum(axis=-1)
            result.append((density, float(np.abs(weights).max(initial=0))))
        return result

    def settled(self, active: Array, age: float, present: Array, dying: Array) -> Array:
        """Scenarios x draws x totals: whether what is left at these densities is negligible.

        The first total is life-years and the others are the outcomes.
        """
        small, elapsed = 1e-13 if self.plan.precise else 1e-5, age - self.plan.start
        values = self.worth(np.array([age]), present[:, :, None], dying[:, :, None])
        densities = np.stack([present.sum(axis=-1), *(x[..., 0] for x, _ in values)], axis=-1)
        life = self.lived_lately(active, age)[..., None]
        totals = np.concatenate([life, self.values[:, active]], axis=-1)
        return np.abs(densities) * elapsed <= small * np.abs(totals)

    def extrapolate(self, active: Array, survival: Array, mix: Array, hazards: Array) -> None:
        """Book those alive at `FAR`, whose survival then falls as a power of time, if at all."""
        power, age = hazards.sum(axis=-1) * FAR, np.array([self.plan.start + FAR])
        years = power_tail(survival * FAR, power - 1)
        years = np.where(survival * FAR > 1e-13 * self.lived_lately(active, age[0]), years, 0)
        lived = np.where(mix > 1e-12, years[..., None] * mix, 0)
        died = np.where(power[..., None] > 1e-6, (survival * FAR / power)[..., None] * hazards, 0)
        self.book(active, self.flow(age, lived[:, :, None], age, died[:, :, None], age))
