"""One person's Gaussian recursion, a step at a time. `programs` traces it and derives its adjoint.

Between measurements a person's state is normal, given their survival and what was measured. The
state is the true factors, followed by the personal levels if the model has them.
"""

import enum
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Value
from frailtyfit.likelihoods.dynamics.kernels import Kernel, discrete_kernel, stored_kernel
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout, Parts
from frailtyfit.likelihoods.dynamics.programs import Programs, compiled
from frailtyfit.likelihoods.dynamics.small_matrices import (
    blocks,
    cut,
    lifted,
    mirrored,
    packed,
    padded,
    solved,
    triangle,
    unpacked,
)

JITTER = 1e-12  # added to the first visits' covariance, which may be singular


class Kind(enum.IntEnum):
    """What a step of the recursion does."""

    OPENING = 0  # begins from the distribution at first visits, and sees the first measurements
    PASSAGE = 1  # survives a stretch of time, and sees any measurements at its end
    DEATH = 2


class Variant(NamedTuple):
    """What is the same for a batch of steps, and so can be left out of their program.

    Attributes:
        known: Whether the factors are known exactly at the start, from the step's own data.
        measured: Whether anything is measured at the end.
        last: Whether nothing needs the state afterwards.
        nodes: Those of the quadrature over a death's step; 0 if its time counts.
    """

    kind: Kind
    known: bool
    measured: bool
    last: bool
    nodes: int


class Belief(NamedTuple):
    mean: Value
    covariance: Value


def data_sizes(layout: Layout) -> list[int]:
    """A step's data: its start, length, time lived and moves, and then four vectors."""
    return [1, 1, 1, 1, *[layout.factors] * 3, len(layout.owner)]


def _survive(exposure: Value, state: Belief) -> tuple[Value, Belief]:
    """Weight a normal by exp(-z' exposure z / 2): the log of the share left, and who they are."""
    z, size = lifted(state.mean), len(state.mean)
    pull = exposure @ z
    after, determinant = solved(
        np.eye(size) + state.covariance @ exposure[1:, 1:], state.covariance
    )
    after = mirrored(after)
    move = after @ pull[1:]
    log_share = (move @ pull[1:] - z @ pull - np.log(determinant)) / 2
    return log_share, Belief(state.mean - move, after)


def _expect(quadratic: Value, state: Belief) -> Value:
    z = lifted(state.mean)
    return (z @ (quadratic @ z) + (quadratic[1:, 1:] * state.covariance).sum((0, 1))) / 2


def _measure(values: Value, seen: Value, error: Value, state: Belief) -> tuple[Value, Belief]:
    """The log density of the `values` that are `seen`, and the state given them.

    The measurements are conditioned on one at a time, so each person may miss different ones.
    """
    count = len(values)
    joint = np.concatenate([state.covariance[:count, :count] + error, state.covariance[:, :count]])
    mean = np.concatenate([state.mean[:count], state.mean])
    covariance, squares, determinant = state.covariance, 0.0, 1.0
    columns: list[tuple[Value, Value, Value]] = []
    for j in range(count):
        column, residual = joint[:, j], values[j] - mean[j]
        for earlier, gain, surprise in columns:
            column, residual = column - earlier * gain[j], residual - gain[j] * surprise
        variance = seen[j] * column[j] + (1 - seen[j])
        precision = seen[j] / variance
        columns.append((column, column * precision, residual))
        squares, determinant = squares + residual * precision * residual, determinant * variance
    mean = state.mean
    for column, gain, surprise in columns:
        mean = mean + gain[count:] * surprise
        covariance = covariance - gain[count:, None] * column[None, count:]
    density = -(squares + np.log(determinant) + seen.sum(0) * math.log(2 * math.pi)) / 2
    return density, Belief(mean, mirrored(covariance))


def _at_first_visit(parts: Parts, first: Value, expected: Value, age: Value) -> Belief:
    """The state of those first seen at an age, whose measurements are Normal(expected, first)."""
    true = first - parts.error + JITTER * np.eye(len(first))
    if not parts.layout.levels:
        return Belief(expected, true)
    crossed = parts.level_slopes @ true
    levels = mirrored(crossed @ parts.level_slopes.mT + parts.levels)
    mean = np.concatenate([expected, parts.level_trend @ lifted(age[None])])
    return Belief(mean, blocks([[true, crossed.mT], [crossed, levels]]))


def _pass(kernel: Kernel, state: Belief) -> tuple[Value, Belief]:
    log_share, left = _survive(kernel.exposure, state)
    move = kernel.transition[:, 1:]
    covariance = mirrored(move @ left.covariance @ move.mT + kernel.noise)
    return log_share - kernel.extra, Belief(kernel.transition @ lifted(left.mean), covariance)


def _die(total: Value, own: Value, state: Belief, nodes: int) -> Value:
    """The log of survivors' mean hazard of the cause: at the death, or summed over its step."""
    if not nodes:
        return np.log(_expect(own, state))
    chance, top = 0.0, None
    for node, width in zip(*special.roots_sh_legendre(nodes), strict=True):
        log_share, left = _survive(total * node, state)
        top = log_share if top is None else top
        chance = chance + np.exp(log_share - top) * _expect(own, left) * width
    return np.log(chance) + top


def _step(
    layout: Layout, variant: Variant, shared: Value, data: Value, stored: Value, carried: Value
) -> Value:
    """The step's log-likelihood, the exposure within it if it is a death's, and the next state."""
    count, size = layout.factors, layout.states
    flat, first = cut(shared, [layout.size, count**2])
    parts = Parts(layout, flat)
    *times, before, after, seen, mine = cut(data, data_sizes(layout))
    start, length, lived, moves = (x[0] for x in times)
    state = Belief(carried[:size], unpacked(carried[size:], size))
    if variant.known:
        state = Belief(before, 0 * state.covariance)
    weights = np.exp(parts.slope * start)
    if layout.discrete:
        weights = weights * special.exprel(parts.slope * length)

    def hazard(weights: Value) -> Value:
        return padded(mirrored(parts.total(weights)[0]), size + 1)

    value = severity = 0 * start
    if variant.kind == Kind.OPENING:
        state = _at_first_visit(parts, first.reshape(count, count), before, start)
    elif variant.kind == Kind.DEATH:
        weights = weights * length if variant.nodes else weights
        total = hazard(weights)
        value = _die(total, hazard(weights * mine), state, variant.nodes)
        severity = _expect(total, state) if variant.nodes else severity
    elif layout.discrete:
        value, state = _pass(discrete_kernel(parts, hazard(weights * lived), start, moves), state)
    else:
        value, state = _pass(stored_kernel(parts, stored, start, length), state)
    if variant.measured:
        density, state = _measure(after, seen, parts.error, state)
        value = value if variant.kind == Kind.OPENING else value + density
    following = np.concatenate([state.mean, packed(state.covariance)])
    return np.concatenate([np.stack([value, severity]), following * (not variant.last)])


@functools.lru_cache(maxsize=128)
def step_program(layout: Layout, variant: Variant, kernel_size: int) -> Programs:
    sizes = [
        layout.size + layout.factors**2,
        sum(data_sizes(layout)),
        kernel_size,
        layout.states + triangle(layout.states),
    ]
    return compiled(functools.partial(_step, layout, variant), sizes, constant=[1])
