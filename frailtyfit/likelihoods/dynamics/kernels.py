"""What a step does to someone whose state is known, in discrete or continuous time.

In continuous time the Riccati equation is solved exactly, through the linear system whose ratio it
describes. That system is the same for everyone of an age, so it is expanded once about each of a
few ages, and each person's step then costs a few products of small matrices.
"""

import functools
from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array, Value
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout, Parts
from frailtyfit.likelihoods.dynamics.programs import Programs, compiled
from frailtyfit.likelihoods.dynamics.small_matrices import (
    blocks,
    cut,
    mirrored,
    packed,
    padded,
    solved,
    triangle,
    unpacked,
)
from frailtyfit.likelihoods.dynamics.tracing import LANES

TERMS = 24  # of each Taylor series; at most twice the lanes
RADIUS = 0.75  # the distance over which a series is used, as a share of the longest step
CONVERGED = 1e-10  # the most that its last two terms may be


class Kernel(NamedTuple):
    """With z = (1, state), a person survives with probability ``exp(-extra - z' exposure z / 2)``,
    and then has the state ``Normal(transition z, noise)``."""

    exposure: Value
    extra: Value
    transition: Value
    noise: Value


def _motions(parts: Parts) -> tuple[Value, Value]:
    """The change in z, and its growth with age, as square matrices that multiply z."""
    layout, n = parts.layout, parts.layout.states + 1
    pushes = np.eye(layout.factors, layout.states - layout.factors)
    drift = np.concatenate([parts.drift, pushes], axis=1)
    return padded(drift, n, top=1), padded(parts.age_drift, n, top=1)


def discrete_kernel(parts: Parts, exposure: Value, age: Value, moves: Value) -> Kernel:
    """Mortality at frozen values, and then the dynamics if the step `moves`."""
    (drift, age_drift), size = _motions(parts), parts.layout.states
    transition = np.eye(size + 1) + moves * drift + moves * age * age_drift
    return Kernel(exposure, 0.0, transition[1:], moves * padded(mirrored(parts.noise), size))


def _stored_sizes(layout: Layout) -> list[int]:
    n = layout.states + 1
    return [triangle(n), layout.factors * n, triangle(layout.factors), 1]


def stored_size(layout: Layout) -> int:
    """How many numbers `ContinuousKernels` keeps for each step."""
    return 0 if layout.discrete else sum(_stored_sizes(layout))


def stored_kernel(parts: Parts, stored: Value, start: Value, length: Value) -> Kernel:
    """The kernel in a row of `ContinuousKernels.table`."""
    count, n = parts.layout.factors, parts.layout.states + 1
    exposure, transition, noise, log_determinant = cut(stored, _stored_sizes(parts.layout))
    diagonal = np.arange(count), np.arange(count) + 1
    traces = (parts.drift[diagonal] + (start + length / 2) * parts.age_drift[diagonal]).sum(0)
    return Kernel(
        unpacked(exposure, n),
        (log_determinant[0] + traces * length) / 2,
        np.concatenate([transition.reshape(count, n), np.eye(n)[count + 1 :]]),
        padded(unpacked(noise, count), n - 1),
    )


def _changing(layout: Layout) -> Array:
    """The entries of the system's flow that differ from the identity.

    The 1 and the levels in z never change, and nothing depends on the variables paired with them.
    """
    n = layout.states + 1
    moving, every = np.isin(np.arange(n), np.arange(layout.factors) + 1), np.ones(n, dtype=bool)
    return np.outer(np.append(moving, every), np.append(every, moving))


def _series(layout: Layout, flat: Value, cell: Value) -> Value:
    """The flow of [[F, noise], [hazard, -F']], as a Taylor series in (age - centre) / radius."""
    parts, (centre, radius) = Parts(layout, flat), (cell[0], cell[1])
    n, active = layout.states + 1, layout.factors + 1
    drift, age_drift = _motions(parts)
    now, growth = (drift + centre * age_drift) * radius, age_drift * (radius * radius)
    noise = padded(padded(mirrored(parts.noise), n, top=1).mT, n, top=1) * radius
    weights, hazards = np.exp(parts.slope * centre) * radius, []
    upper, lower = ([0 * half, half] for half in np.split(np.eye(2 * n), 2))
    for power in range(1, TERMS):
        hazards.append(mirrored(parts.total(weights)[0]))
        weights = weights * (parts.slope * radius) / power
        history = np.concatenate([x[:active] for x in upper[:0:-1]])
        dying = np.eye(n, active) @ (np.concatenate(hazards, axis=1) @ history)
        upper.append((now @ upper[-1] + growth @ upper[-2] + noise @ lower[-1]) / power)
        lower.append((dying - now.mT @ lower[-1] - growth.mT @ lower[-2]) / power)
    flows = [np.concatenate(halves) for halves in zip(upper[1:], lower[1:], strict=True)]
    return np.stack(flows, axis=-1)[_changing(layout)].reshape(-1)


def _between(layout: Layout, first: Value, second: Value) -> Value:
    """A step's row of the table, from the flows to its two ends."""
    changing, count, n = _changing(layout), layout.factors, layout.states + 1
    places = np.where(changing, np.cumsum(changing).reshape(changing.shape) + 1, np.eye(2 * n))
    start, end = (np.concatenate([[0.0, 1.0], x])[places.astype(int)] for x in (first, second))
    # The flow is symplectic, so its inverse is a rearrangement.
    back = blocks([[start[n:, n:].mT, -start[:n, n:].mT], [-start[n:, :n].mT, start[:n, :n].mT]])
    flow, moving = end @ back, slice(1, count + 1)
    right = np.concatenate([flow[n:, :n], np.eye(n)[:, moving]], axis=1)
    solution, determinant = solved(flow[n:, n:], right)
    exposure, inverse = solution[:, :n], solution[:, n:]
    noise = flow[moving, n:] @ inverse
    pieces = packed(exposure), inverse.mT.reshape(-1), packed(noise), np.log(determinant)[None]
    return np.concatenate(pieces)


@functools.lru_cache(maxsize=16)
def _programs(layout: Layout) -> tuple[Programs, Programs]:
    series = compiled(functools.partial(_series, layout), [layout.size, 2], constant=[1])
    entries = int(_changing(layout).sum())
    return series, compiled(functools.partial(_between, layout), [entries, entries])


def _expanded(parts: Parts, cells: Array) -> Array:
    """Cells x entries x powers, for rows of a centre and a radius."""
    program = _programs(parts.layout)[0]
    return program.values(parts.flat, cells).reshape(len(cells), -1, TERMS)


def longest_step(parts: Parts, ages: Array, usual: float) -> float:
    """The longest step for which the series should converge, at these extremes of age."""
    series = _expanded(parts, np.array([[ages[0], usual], [ages[1], usual]]))
    last = np.abs(series[..., -2:]).max(axis=(0, 1)) * (10 / CONVERGED) + 1e-300
    return float(usual / RADIUS / np.max(last ** (1 / np.arange(TERMS - 2, TERMS))))


class StepGroups:
    """Distinct steps no longer than `longest`, in batches that share a series about one age.

    Attributes:
        centres: A row for each cell of ages: its centre and its radius.
        cells: The cell of each batch.
        ends: Batches x 2 x lanes, as distances from the centre over the radius.
        powers: Those of each end, which the adjoint needs.
        places: For each of the steps given, its place in the batches.
    """

    def __init__(self, start: Array, length: Array, longest: float) -> None:
        distinct, inverse = np.unique(start + 1j * length, return_inverse=True)
        start, length = distinct.real, distinct.imag
        middle, width, radius = start + length / 2, longest / 2, RADIUS * longest
        index, cell = np.unique(np.round(middle / width), return_inverse=True)
        centres = np.clip(index * width, middle.min(), middle.max())
        self.centres = np.column_stack([centres, np.full(len(centres), radius)])
        sizes, order = np.bincount(cell), np.argsort(cell, kind="stable")
        batches = -(-sizes // LANES)
        self.cells = np.repeat(np.arange(len(sizes)), batches)
        spare = batches * LANES - sizes
        place = np.argsort(order) + (np.cumsum(spare) - spare)[cell]
        ends = np.zeros((2, len(self.cells) * LANES))
        ends[:, place] = (np.stack([start, start + length]) - centres[cell]) / radius
        self.ends = np.ascontiguousarray(ends.reshape(2, -1, LANES).swapaxes(0, 1))
        self.powers = np.vander(self.ends.ravel(), 2 * LANES, increasing=True)
        self.places = place[inverse]


class ContinuousKernels:
    """The kernels of some steps in continuous time.

    Attributes:
        accurate: Whether the series converged.
    """

    def __init__(self, parts: Parts, groups: StepGroups) -> None:
        self.parts, self.groups = parts, groups
        self.series = _expanded(parts, groups.centres)
        self.accurate = bool(np.abs(self.series[..., -2:]).max() < CONVERGED)

    def _run(self, table: Array, gradient: Array) -> None:
        from frailtyfit.likelihoods.dynamics import machine

        program, groups = _programs(self.parts.layout)[1], self.groups
        steps = groups.cells, groups.ends, groups.powers
        machine.each_step(tuple(program), self.series, *steps, table, gradient)

    def table(self) -> Array:
        """A row for each place in the groups' batches, which `stored_kernel` reads."""
        table = np.zeros((len(self.groups.cells) * LANES, stored_size(self.parts.layout)))
        self._run(table, np.zeros((0, 0, 0)))
        return table

    def pull(self, gradient: Array) -> Array:
        """The gradient in the flat parameters, given that in the table."""
        pulled = np.zeros((*self.series.shape[:2], 2 * LANES))
        self._run(gradient, pulled)
        seeds = pulled[..., :TERMS].reshape(len(pulled), -1)
        program = _programs(self.parts.layout)[0]
        return program.gradients(self.parts.flat, self.groups.centres, seeds).sum(axis=0)[:-2]
