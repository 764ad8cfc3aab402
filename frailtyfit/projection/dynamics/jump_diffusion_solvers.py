"""Two solvers of a `JumpDiffusion`: simulated paths, and the forward equation on a grid.

Each yields, age by age, a cloud: for every living state, points (factors x points) and the share
of the starting population at each.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e
from scipy import integrate, sparse

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import count_step
from frailtyfit.populations.dynamics import JumpDiffusion, gaussian
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE, Ratios, between
from frailtyfit.projection.dynamics.simulation import VisitDesign, Visits, choose

Cloud = list[tuple[Array, Array]]
MOST_JUMPS = 1000  # by one person in half a step


class Particles:
    """People's factors (people x factors) and living states, moved by Heun's method."""

    def __init__(self, model: JumpDiffusion, n: int, rng: np.random.Generator) -> None:
        self.model, self.rng, self.states = model, rng, list(model.jumps)
        self.ends = self.states + model._causes()
        spread = gaussian.root(np.array(model.covariance))
        self.x = model.mean + rng.standard_normal((n, len(spread))) @ spread.T
        self.state = rng.choice(
            len(self.states), n, p=[model.shares.get(s, 0) for s in self.states]
        )

    def groups(self, people: Array) -> Iterator[tuple[str, Array]]:
        states = self.state[people]
        for index, state in enumerate(self.states):
            if (states == index).any():
                yield state, np.flatnonzero(states == index)

    def move(self, people: Array, age: float, length: float) -> None:
        for state, places in self.groups(people):
            x = self.x[people[places]].T
            variance = self.model._diffusion(state, x, age + length / 2) * length
            diagonal = np.diagonal(variance, axis1=1, axis2=2)
            noise = self.rng.standard_normal(diagonal.shape)
            if np.count_nonzero(variance) > np.count_nonzero(diagonal):
                noise = gaussian.apply(gaussian.root(variance), noise).T
            else:
                noise = (np.sqrt(diagonal) * noise).T
            drift = self.model._drift(state, x, age)
            drift = drift + self.model._drift(state, x + drift * length + noise, age + length)
            self.x[people[places]] = (x + drift * length / 2 + noise).T

    def jump(self, people: Array, age: float, length: float) -> Array:
        """Jump between living states for a time, with the factors and the age held still.

        Returns the mean rates of death over that time: people x causes.
        """
        count, left = len(self.states), np.full(len(people), length)
        dying, active = np.zeros((len(people), len(self.ends) - count)), np.arange(len(people))
        for _ in range(MOST_JUMPS):
            rates, some = np.zeros((len(active), len(self.ends))), people[active]
            for state, places in self.groups(some):
                for end, rate in self.model._rates(state, self.x[some[places]].T, age).items():
                    rates[places, self.ends.index(end)] = rate
            if count == 1:
                return rates[:, 1:]
            with np.errstate(divide="ignore"):
                wait = self.rng.exponential(size=len(active)) / rates[:, :count].sum(axis=1)
            dying[active] += rates[:, count:] * np.minimum(wait, left[active])[:, None] / length
            left[active] -= wait
            jumps = left[active] > 0
            self.state[some[jumps]] = choose(rates[jumps, :count], self.rng)
            if not len(active := active[jumps]):
                return dying
        raise InputError(f"Jumps are too frequent to simulate at age {age:.4g}. Check their rates.")


def follow(
    model: JumpDiffusion, ratios: Ratios, study: VisitDesign, n: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulated individuals, seen at visits."""
    if study.entry is not None:
        raise InputError(
            "Everyone in a JumpDiffusion enters at its starting age; leave entry= out."
        )
    finest = study.resolution or (study.every or 1.0) / 20
    visits = Visits(replace(study, resolution=finest), n, model.age, None, 0.0, rng)
    walkers, half = Particles(model, n, rng), visits.tick / 2
    for tick, age, people in visits.ticks():
        visits.see(tick, people, walkers.x, walkers.state)
        visits.expose(
            people, walkers.jump(people, age, half) * ratios.at(age + half / 2), age, half
        )
        walkers.move(people, age, visits.tick)
        rates = walkers.jump(people, age + visits.tick, half) * ratios.at(age + 1.5 * half)
        visits.expose(people, rates, age + half, half)
    return visits.frame(model.factors, model._causes(), walkers.states)


class Paths:
    """Paths weighted by their chance of survival. Every scenario gets the same ones.

    Attributes:
        years: Each path's expected years of life at the ages marked `counted`.
    """

    def __init__(self, model: JumpDiffusion, n: int, seed: int) -> None:
        self.model, self.n, self.seed = model, n, seed

    def clouds(self, ages: Array, ratios: Ratios, counted: Any = False) -> Iterator[Cloud]:
        walkers = Particles(self.model, self.n, np.random.default_rng(self.seed))
        everyone, mass = np.arange(self.n), np.full(self.n, 1 / self.n)
        self.years = np.zeros(self.n)

        def cloud() -> Cloud:
            members = [walkers.state == index for index in range(len(walkers.states))]
            return [(walkers.x[member].T, mass[member]) for member in members]

        yield cloud()
        for age, length, counts in zip(
            ages, np.diff(ages), np.broadcast_to(counted, len(ages) - 1), strict=False
        ):
            rates = walkers.jump(everyone, age, length / 2)
            walkers.move(everyone, age, length)
            rates = rates + walkers.jump(everyone, age + length, length / 2)
            before, mass = mass, mass * np.exp(-length / 2 * rates @ ratios.at(age + length / 2)[0])
            self.years += counts * self.n * length * (before + mass) / 2
            yield cloud()


class FiniteVolumes:
    """Finite volumes with central fluxes, and none through the edges, so that no mass is lost.

    Attributes:
        crowded: The largest share of the starting population found in the outermost cells.
        negative: The most negative mass late in a run, once a narrow start has spread out.
    """

    def __init__(self, model: JumpDiffusion, bounds: Array, cells: int) -> None:
        self.model, self.states = model, list(model.jumps)
        self.low, self.width = bounds[:, 0], (bounds[:, 1] - bounds[:, 0]) / cells
        self.shape = (cells,) * len(bounds)
        index = np.indices(self.shape).reshape(len(bounds), -1)
        self.x = self.low[:, None] + (index + 0.5) * self.width[:, None]
        self.rim = ((index == 0) | (index == cells - 1)).any(axis=0)
        self.crowded = self.negative = 0.0
        across = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells - 1, cells))

        def along(axis: int, operator: Any) -> Any:
            parts = [operator if k == axis else sparse.eye_array(cells) for k in range(len(bounds))]
            return sparse.csr_array(functools.reduce(sparse.kron, parts))

        self.first = [along(i, -across.T @ abs(across) / (2 * h)) for i, h in enumerate(self.width)]
        self.second = {
            (i, i): along(i, -across.T @ across / (2 * h * h)) for i, h in enumerate(self.width)
        }
        if len(bounds) == 2:
            self.second[0, 1] = self.first[0] @ self.first[1]

    def _start(self) -> Array:
        """Each cell's mass, with the starting mean and covariance even if cells are wider."""
        centre = (self.model.mean - self.low) / self.width - 0.5
        covariance = np.array(self.model.covariance) / np.outer(self.width, self.width)
        size, cells = len(centre), self.shape[0]
        if (np.abs(centre - (cells - 1) / 2) > cells / 2).any():
            raise InputError("The starting mean lies outside the bounds of the grid. Widen them.")
        if np.linalg.eigvalsh(covariance)[0] > 0.8:
            away = (self.x.T - self.model.mean) / self.width
            mass = np.exp(-(away @ np.linalg.inv(covariance) * away).sum(axis=1) / 2)
            return mass / mass.sum()
        nodes, weights = hermite_e.hermegauss(150 if covariance.any() else 1)
        points = np.array(list(itertools.product(nodes, repeat=size))) @ gaussian.root(covariance).T
        shares = np.prod(list(itertools.product(weights, repeat=size)), axis=1)
        points = np.clip(points + centre, 0, cells - 1)
        nearest = np.clip(np.round(points), 1, cells - 2).astype(int)
        u, mass = points - nearest, np.zeros(self.shape)
        parabola = np.array([u * (u - 1) / 2, 1 - u * u, u * (u + 1) / 2])
        for side in itertools.product(range(3), repeat=size):
            spread = parabola[side, :, range(size)].prod(axis=0)
            np.add.at(mass, tuple((nearest + side - 1).T), shares * spread)
        return mass.ravel() / mass.sum()

    def _terms(self, age: float, ratios: Array) -> Iterator[tuple[int, int, Any, Array]]:
        """The forward operator, as (to state, from state, difference operator, coefficient)."""
        model, x = self.model, self.x
        ratio = dict(zip(model._causes(), ratios, strict=True))
        for d, state in enumerate(self.states):
            for operator, drift in zip(self.first, model._drift(state, x, age), strict=True):
                yield d, d, operator, -drift
            diffusion = model._diffusion(state, x, age)
            for (i, j), operator in self.second.items():
                yield d, d, operator, diffusion[:, i, j]
            for end, rate in model._rates(state, x, age).items():
                yield d, d, None, -rate * ratio.get(end, 1.0)
                if end in self.states:
                    yield self.states.index(end), d, None, rate

    def _advance(self, mass: Array, ages: Array, ratios: Ratios) -> Array:
        count, points = len(self.states), self.x.shape[1]

        def terms(age: float) -> Iterator[tuple[int, int, Any, Array]]:
            return self._terms(
                age,
                ratios.at(min(max(age, ages[0] + TIME_TOLERANCE), ages[-1] - TIME_TOLERANCE))[0],
            )

        def change(age: float, flat: Array) -> Array:
            count_step()
            now, result = flat.reshape(count, points), np.zeros((count, points))
            for to, origin, operator, coefficient in terms(age):
                carried = coefficient * now[origin]
                result[to] += carried if operator is None else operator @ carried
            return result.ravel()

        def jacobian(age: float, _: Array) -> Any:
            blocks = [[sparse.csr_array((points, points))] * count for _ in range(count)]
            for to, origin, operator, coefficient in terms(age):
                scaled = sparse.diags_array(coefficient)
                blocks[to][origin] = blocks[to][origin] + (
                    scaled if operator is None else operator @ scaled
                )
            return sparse.block_array(blocks, format="csc")

        solution = integrate.solve_ivp(
            change,
            ages[[0, -1]],
            mass,
            "BDF",
            ages[1:],
            jac=jacobian,
            rtol=1e-6,
            atol=1e-7 / points,
        )
        if not solution.success:
            raise InputError(
                f"The forward equation failed ({solution.message}) Use method='paths'."
            )
        return solution.y.T

    def clouds(self, ages: Array, ratios: Ratios, counted: Any = False) -> Iterator[Cloud]:
        shares = [self.model.shares.get(state, 0.0) for state in self.states]
        masses = np.outer(shares, self._start()).reshape(1, -1)
        yield self._cloud(masses[0])
        cuts = [
            int(np.abs(ages - t).argmin()) for t in between(ratios.breakpoints, ages[0], ages[-1])
        ]
        for low, high in itertools.pairwise(sorted({0, *cuts, len(ages) - 1})):
            masses = self._advance(masses[-1], ages[low : high + 1], ratios)
            yield from map(self._cloud, masses)
        late = masses[len(masses) // 2 :]
        self.negative = max(self.negative, -np.minimum(late, 0).sum(axis=1).min())

    def _cloud(self, flat: Array) -> Cloud:
        masses = flat.reshape(len(self.states), -1)
        self.crowded = max(self.crowded, float(np.abs(masses[:, self.rim]).sum()))
        return [(self.x, mass) for mass in masses]
