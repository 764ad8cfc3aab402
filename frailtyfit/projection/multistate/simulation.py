"""Simulated life histories."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, unknown, warn
from frailtyfit.core.progress import count_step
from frailtyfit.data.transitions import EXACT
from frailtyfit.hazards.base import as_tuple
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.multistate.network import ROUNDING
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.interventions import Intervention, as_intervention
from frailtyfit.projection.multistate.annual import whole_steps
from frailtyfit.projection.multistate.forecast import plan_for, round_times, survivors
from frailtyfit.projection.multistate.people import people_of
from frailtyfit.projection.multistate.totals import ArmPlan
from frailtyfit.projection.request import people_wanted

OPTIONS = ("times", "horizon", "from_age", "shares", "target", "target_weights", "exact")
DRIFT = 0.02  # how much a rate may change within a stretch that is simulated at its mean rate
MOST_ROWS = 50_000_000
NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


class _Walk:
    """Everyone's state as age advances, and the rows recorded so far."""

    def __init__(self, plan: ArmPlan, n: int, rng: np.random.Generator, exact: str) -> None:
        self.plan, self.rng, self.exact = plan, rng, exact
        self.network = plan.rates.network
        mass = survivors(plan)[0]
        self.group, self.state = np.divmod(rng.choice(mass.size, n, p=mass.ravel()), mass.shape[1])
        self.arm = 1 + rng.choice(len(plan.arms) - 1, n, p=plan.shares[1:])
        self.followed = np.arange(n)
        self.rows: list[tuple[Array, Array, Array]] = []

    def record(self, people: Array, ages: Any) -> None:
        self.rows.append((people, np.broadcast_to(ages, len(people)), self.state[people]))

    def visit(self, age: float) -> None:
        self.record(self.followed, age)
        self.followed = self.living()

    def living(self) -> Array:
        return self.followed[self.state[self.followed] < self.network.size]

    def rates(self, ages: Array) -> Array:
        return self.plan.arm_rates(np.zeros(1, dtype=int), ages)[:, 0]

    def _exits(self, rates: Array, people: Array) -> Array:
        """Each person's running total of the rates out of their state."""
        own = self.plan.rates.sources == self.state[people, None]
        return np.cumsum(np.where(own, rates[self.arm[people], self.group[people]], 0), axis=1)

    def step(self, age: float) -> None:
        """One year of an annual model."""
        people = self.living()
        exits = self._exits(self.rates(np.array([age]))[:, :, 0], people)
        for i in np.flatnonzero(exits[:, -1] > 1 + ROUNDING):
            raise self.network.negative(self.state[people[i]], exits[i, -1], age)
        edge = (exits <= self.rng.random((len(people), 1))).sum(axis=1)
        moved = edge < exits.shape[1]
        self._move(people[moved], edge[moved], np.full(moved.sum(), age + 1))

    def stretch(self, start: float, stop: float) -> None:
        """From `start` to `stop` in continuous time, halving wherever the rates drift."""
        pending = [(start, stop)]
        while pending and len(people := self.living()):
            count_step()
            a, b = pending.pop()
            rates = self.rates(a + (b - a) * (NODES + 1) / 2)
            mean, drift = WEIGHTS @ rates / 2, np.ptp(rates, axis=2)
            uneven = (
                (drift > DRIFT * mean) & (drift * (b - a) > 1e-5) & (mean * (b - a) < 1e6)
            ).any()
            if uneven and b - a > 1e-12 * b:
                pending += [((a + b) / 2, b), (a, (a + b) / 2)]
            else:
                self._race(people, mean, a, b)

    def _race(self, people: Array, rates: Array, start: float, stop: float) -> None:
        ages = np.full(len(people), start)
        leaving = rates @ self.plan.rates.leave
        for _ in range(100_000):
            total = leaving[self.arm[people], self.group[people], self.state[people]]
            with np.errstate(divide="ignore", over="ignore"):
                waits = self.rng.standard_exponential(len(people)) / total
            ages = np.maximum(ages + waits, np.nextafter(ages, stop))
            people, ages = people[ages < stop], ages[ages < stop]
            if not len(people):
                return
            exits = self._exits(rates, people)
            edge = (exits <= self.rng.random((len(people), 1)) * exits[:, -1:]).sum(axis=1)
            self._move(people, edge, ages)
            alive = self.state[people] < self.network.size
            people, ages = people[alive], ages[alive]
        raise InputError(f"People move too often near age {start:g} to simulate every move.")

    def _move(self, people: Array, edge: Array, ages: Array) -> None:
        self.state[people] = self.plan.rates.targets[edge]
        died = self.state[people] >= self.network.size
        seen = {"all": np.ones_like(died), "deaths": died, "none": np.zeros_like(died)}[self.exact]
        self.record(people[seen], ages[seen])
        if self.exact != "none" and died.any():
            self.followed = self.living()


def _visits(plan: ArmPlan, times: Any, horizon: float) -> Array:
    if times is not None:
        listed = np.unique([number("A time", t, plan.start) for t in as_tuple("times", times)])
        return np.unique([plan.start, *listed[listed <= horizon]])
    times = round_times(replace(plan, horizon=horizon), near=1e-4)
    if 2 <= times[-1] - plan.start <= 200:
        return np.unique([*np.arange(plan.start, times[-1]), times[-1]])
    return times


def simulate(
    draws: Draws,
    n: int | None,
    rng: np.random.Generator,
    intervention: Intervention | None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each visit and death of `n` people: ``id``, ``time``, ``state`` and covariates.

    Options:
        times: The visits, besides one at the start. The default is about one a year.
        horizon: The last visit. The default leaves almost nobody alive.
        exact: As in `Transitions`: whether ``"deaths"``, ``"all"`` changes or ``"none"`` are
            recorded when they happen.
        from_age, shares, target, target_weights: As in `assess`. People are drawn at random.
    """
    exact, age, horizon = (
        options.get("exact", "deaths"),
        options.get("from_age"),
        options.get("horizon"),
    )
    if exact not in EXACT:
        raise unknown("choice of exact=", exact, EXACT)
    if exact == "all" and draws.model.annual:
        raise InputError("An annual model has no exact times. A visit each year shows every move.")
    age = None if age is None else number("from_age", age, 0)
    horizon = (
        math.inf if horizon is None else number("horizon (or censor)", horizon, 0, infinite=True)
    )
    target, weights = options.get("target"), options.get("target_weights")
    people = people_of(draws, target, options.get("shares"), age, weights, Stated.of(intervention))
    for caution in people.cautions:
        warn(caution)
    scenario = {"treated": as_intervention(intervention)}
    plan = plan_for(draws, people, rng, scenario, start=age, horizon=horizon)
    visits = _visits(plan, options.get("times"), horizon)
    if len(visits) < 2:
        raise InputError(f"times needs a visit after the start at age {plan.start:g}.")
    data = getattr(draws.likelihood, "data", None)
    if n is None and data is not None and data._kind == "visits":
        n = len(data._entries())
    n = people_wanted(n)
    if n * len(visits) > MOST_ROWS:
        raise InputError(f"That could make over {MOST_ROWS:,} rows. Ask for fewer people or times.")
    walk = _Walk(plan, n, rng, exact)
    if draws.model.annual:
        visits = plan.start + whole_steps("a visit", visits, plan.start)
    stops = np.unique([*visits, *plan.breakpoints()]) if not draws.model.annual else visits
    stops = stops[stops <= visits[-1]]
    walk.visit(plan.start)
    for a, b in itertools.pairwise(stops):
        if draws.model.annual:
            for k in range(round(a - plan.start), round(b - plan.start)):
                if len(walk.living()):
                    walk.step(plan.start + k)
        else:
            walk.stretch(a, b)
        if b in visits:
            walk.visit(b)
    person, time, state = map(np.concatenate, zip(*walk.rows, strict=True))
    order = np.lexsort((time, person))
    labels = np.array(walk.network.labels, dtype=object)
    table = pd.DataFrame(
        {"id": person[order] + 1, "time": time[order], "state": labels[state[order]]}
    )
    covariates = people.table.iloc[walk.group[person[order]]].reset_index(drop=True)
    return table.join(covariates, rsuffix="_covariate")
