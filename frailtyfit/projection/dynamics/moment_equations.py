"""Survivors' normal distribution carried forward: by the exact recursion, or the Riccati equation.

Either way the result is a series of stretches of time, within which everything is smooth.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy import integrate

from frailtyfit.core.arrays import Array
from frailtyfit.core.progress import count_step
from frailtyfit.populations.dynamics import gaussian
from frailtyfit.populations.dynamics.gaussian import apply, dot, lift
from frailtyfit.populations.dynamics.system import System
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE, Controls, Ratios, between

WILD = 1e12  # factors that grow this many times past their usual size are no longer followed


class Stretch(ABC):
    """The `rows` of the draws that are still followed, from `start` to `end`.

    Attributes:
        log_survival: At the start. `log_end` has it at the end.
        tame: The rows whose factors are still of a size that can be followed further.
        tolerance: How closely the integrated deaths can be expected to match the fall in survival.
    """

    rows: Array
    start: float
    end: float
    log_survival: Array
    log_end: Array
    tame: Array
    tolerance: float

    @abstractmethod
    def at(self, ages: Array) -> tuple[Array, Array]:
        """Log survival (rows x ages), and the mean of each cause's hazard and then of each cost."""

    @abstractmethod
    def moments(self, age: float) -> tuple[Array, Array]:
        """The survivors' mean and covariance."""


class Run:
    """One group of people under one list of effects.

    Args:
        costs: Quadratics whose means are wanted beside the hazards.
        independent: Whether the ratios change deaths alone, leaving survivors' factors as if
            selection went on as before.
    """

    def __init__(
        self, system: System, ratios: Ratios, controls: Controls, costs: Array, independent: bool
    ) -> None:
        self.system, self.ratios, self.controls, self.costs = system, ratios, controls, costs
        self.independent = independent and bool(ratios.acting)
        first = system.rows([0])
        spread = np.diagonal(first.covariance + first.noise, axis1=1, axis2=2)[0]
        size = np.where(spread > 0, np.sqrt(np.abs(spread)), np.abs(first.mean[0]))
        self.size = np.where(size > 0, size, 1.0)

    def stretches(self, stop: float, wanted: Callable[[Stretch], Array]) -> Iterator[Stretch]:
        """Go on to `stop`, following after each stretch the rows that are `wanted`."""
        return (self._solve if self.system.step is None else self._recur)(stop, wanted)

    def tame(self, mean: Array, covariance: Array) -> Array:
        spread = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        return (np.abs(mean) + spread < WILD * self.size).all(axis=1)

    def _recur(self, stop: float, wanted: Callable[[Stretch], Array]) -> Iterator[Stretch]:
        system, step = self.system, self.system.step or 0.0
        rows, log_survival = np.arange(system.size), np.zeros(system.size)
        mean, covariance = system.mean, system.covariance
        for index in itertools.count():
            count_step()
            age = system.start + index * step
            mean, covariance = self.controls.apply(age, rows, mean, covariance)
            weights = self.ratios.weights(system, rows, age, step)
            stretch = _Step(self, system, weights, mean, covariance)
            stretch.place(rows, age, max(min(age + step, stop), age), log_survival)
            yield stretch
            # A last step of no length shows the factors at `stop`, after the dynamics have acted.
            if age + step > stop + TIME_TOLERANCE or not (kept := wanted(stretch)).any():
                return
            if self.independent:
                exposure = system.total(system.weights(age, step) * step)
                _, mean, covariance, _ = gaussian.survive(exposure, mean, covariance)
            else:
                mean, covariance = stretch.moments(age + step)
            # Full control removes the spread when it next acts, and only if it still does.
            keep = self.controls.freedom(age)[1]
            keep = np.where(keep == 0, 1.0, keep)
            mean, move = apply(system.motion(age), lift(mean)), system.spreading(age, keep)[..., 1:]
            covariance = gaussian.symmetric(move @ covariance @ move.mT)
            covariance += system.noise * np.outer(keep, keep)
            log_survival = stretch.log_end
            if not kept.all():
                system, rows, log_survival = system.rows(kept), rows[kept], log_survival[kept]
                mean, covariance = mean[kept], covariance[kept]

    def _solve(self, stop: float, wanted: Callable[[Stretch], Array]) -> Iterator[Stretch]:
        system, count = self.system, self.system.states
        rows, age, first_step = np.arange(system.size), system.start, None
        state = _pack(np.zeros(system.size), system.mean, system.covariance)
        accuracy = 1e-10 if system.size == 1 else 1e-8
        sizes = _pack(np.ones(1), self.size[None], np.outer(self.size, self.size)[None])
        for end in [
            *between([*self.controls.breakpoints, *self.ratios.breakpoints], age, stop),
            stop,
        ]:
            log_survival, *moments = _unpack(state, count)
            state = _pack(log_survival, *self.controls.apply(age, rows, *moments))
            while age < end:
                field = _Field(self, system, rows, age, end)
                solver = integrate.DOP853(
                    field,
                    age,
                    state.ravel(),
                    end,
                    rtol=accuracy,
                    atol=np.tile(accuracy * sizes[0], len(rows)),
                    first_step=first_step and min(first_step, end - age),
                    max_step=100 * max(age, 1.0),
                )
                kept = np.ones(len(rows), dtype=bool)
                while solver.status == "running" and kept.all():
                    count_step()
                    if solver.step() is not None:
                        return
                    stretch = _Solved(field, solver)
                    yield stretch
                    kept = wanted(stretch)
                if not kept.any():
                    return
                age, first_step = solver.t, solver.h_abs
                state = solver.y.reshape(len(rows), -1)[kept]
                system, rows = system.rows(kept), rows[kept]


class _Step(Stretch):
    """One discrete step. Diagonalising the covariance and the curvature together, once, makes the
    survivors' distribution at any time within it a matter of vectors."""

    tolerance = 1e-11

    def __init__(
        self, run: Run, system: System, weights: Array, mean: Array, covariance: Array
    ) -> None:
        count = len(system.causes)
        shares = weights[:, None] * (system.owner == np.arange(count)[:, None])
        hazards = shares @ system.hazard.reshape(*weights.shape, -1)
        hazards = hazards.reshape(len(mean), count, *system.hazard.shape[2:])
        costs = np.broadcast_to(run.costs, (len(mean), *run.costs.shape))
        quadratics = np.concatenate([hazards, costs], axis=1)
        self.tame = run.tame(mean, covariance) & (np.abs(hazards).max(axis=(1, 2, 3)) < 1e100)
        quadratics[~self.tame] = 0
        root = gaussian.root(np.where(self.tame[:, None, None], covariance, 0.0))
        curvature = root.mT @ quadratics[:, :count, 1:, 1:].sum(axis=1) @ root
        strengths, turns = np.linalg.eigh(curvature)
        self.strengths, self.axes, self.mean = np.maximum(strengths, 0), root @ turns, mean
        pulls = apply(quadratics, lift(mean)[:, None])
        self.levels = dot(pulls, lift(mean)[:, None]) / 2
        self.slopes = pulls[..., 1:] @ self.axes
        self.bends = self.axes.mT[:, None] @ quadratics[..., 1:, 1:] @ self.axes[:, None]
        self.level, self.slope = self.levels[:, :count].sum(1), self.slopes[:, :count].sum(1)

    def place(self, rows: Array, start: float, end: float, log_survival: Array) -> None:
        self.rows, self.start, self.end, self.log_survival = rows, start, end, log_survival
        self.log_end = self._selected(np.array([end]))[0][:, 0]

    def _selected(self, ages: Array) -> tuple[Array, Array, Array]:
        """Log survival, and along each axis the share of variance left and the fall in the mean."""
        elapsed = np.maximum(ages - self.start, 0)[:, None]
        strain = elapsed * self.strengths[:, None]
        left = 1 / (1 + strain)
        fall = elapsed * self.slope[:, None] * left
        lost = (elapsed * self.slope[:, None] * fall - np.log1p(strain)).sum(axis=-1) / 2
        lost = np.minimum(lost - elapsed.T * self.level[:, None], 0)
        return self.log_survival[:, None] + lost, left, fall

    def at(self, ages: Array) -> tuple[Array, Array]:
        log_survival, left, fall = self._selected(ages)
        squares = dot(fall[:, None] @ self.bends, fall[:, None])
        spreads = np.diagonal(self.bends, axis1=2, axis2=3) @ left.mT
        return log_survival, self.levels[..., None] - self.slopes @ fall.mT + (
            squares + spreads
        ) / 2

    def moments(self, age: float) -> tuple[Array, Array]:
        _, left, fall = self._selected(np.array([age]))
        return self.mean - apply(self.axes, fall[:, 0]), (self.axes * left) @ self.axes.mT


def _pack(log_survival: Array, mean: Array, covariance: Array) -> Array:
    return np.column_stack([log_survival, mean, covariance.reshape(len(mean), -1)])


def _unpack(state: Array, count: int) -> tuple[Array, Array, Array]:
    state = state.reshape(-1, 1 + count + count**2)
    return state[:, 0], state[:, 1 : 1 + count], state[:, 1 + count :].reshape(-1, count, count)


class _Field:
    """The rates of change of log survival, mean and covariance between two breakpoints."""

    def __init__(self, run: Run, system: System, rows: Array, start: float, end: float) -> None:
        self.run, self.system, self.rows = run, system, rows
        self.inside = start + TIME_TOLERANCE, end - TIME_TOLERANCE
        self.moves, keep = run.controls.freedom(start)
        self.keep = keep
        self.noise, self.spreads = system.noise * np.outer(keep, keep), np.outer(keep > 0, keep > 0)

    def weights(self, age: float) -> Array:
        """At either end, the ratios are those that hold inside."""
        ratios = self.run.ratios.at(float(np.clip(age, *self.inside)), self.rows)[
            :, self.system.owner
        ]
        return np.where(ratios == 0, 0.0, ratios * self.system.weights(age))

    def __call__(self, age: float, state: Array) -> Array:
        system = self.system
        _, mean, covariance = _unpack(state, system.states)
        counted = selecting = system.total(self.weights(age))
        if self.run.independent:
            selecting = system.total(system.weights(age))
        z, motion = lift(mean), system.motion(age)
        spreading = system.spreading(age, self.keep) if self.keep.min() < 1 else motion
        half = (spreading[:, :, 1:] - covariance @ selecting[:, 1:, 1:] / 2) @ covariance
        drift = apply(motion, z) - apply(covariance, apply(selecting[:, 1:], z))
        hazard = gaussian.expect(counted, mean, covariance)
        return _pack(
            -hazard, drift * self.moves, (half + half.mT + self.noise) * self.spreads
        ).ravel()


class _Solved(Stretch):
    """One step of the solver, with its interpolant."""

    tolerance = 1e-7

    def __init__(self, field: _Field, solver: integrate.DOP853) -> None:
        self.field, self.rows, self.start, self.end = field, field.rows, solver.t_old, solver.t
        self.count, self.interpolant = field.system.states, solver.dense_output()
        self.log_survival = _unpack(solver.y_old, self.count)[0]
        self.log_end, *moments = _unpack(solver.y, self.count)
        self.tame = field.run.tame(*moments) & (self.end < math.sqrt(np.finfo(float).max))

    def at(self, ages: Array) -> tuple[Array, Array]:
        system, logs, means = self.field.system, [], []
        for age in ages:
            log_survival, mean, covariance = _unpack(self.interpolant(age), self.count)
            moments = gaussian.moments(mean, covariance)
            terms = np.einsum("rtij,rij->rt", system.hazard, moments) * self.field.weights(age)
            costs = np.einsum("cij,rij->rc", self.field.run.costs, moments)
            logs.append(log_survival)
            means.append(np.hstack([system.by_cause(terms), costs]) / 2)
        return np.stack(logs, axis=-1), np.stack(means, axis=-1)

    def moments(self, age: float) -> tuple[Array, Array]:
        return _unpack(self.interpolant(age), self.count)[1:]
