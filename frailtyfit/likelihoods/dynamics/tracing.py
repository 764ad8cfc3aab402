"""Arrays that record the arithmetic done with them, so that it can be replayed by compiled code.

Every number is a register. An instruction sets one to a sum of terms ``weight * left * right``,
or to a function of another. Zeros and other constants are worked out while recording, so a
formula written for full matrices costs only what their pattern needs.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from frailtyfit.core.arrays import Array

# `machine` is compiled with these numbers and the operations'. If they change, touch that file.
ZERO, ONE = 0, 1  # the registers that hold those constants
FIRST_INPUT = 2  # the inputs come next, and are followed by the gradient in each output.
LANES = 16  # each register holds this many cases, which the processor works on together


class Operation(enum.IntEnum):
    SUM = 0
    RECIPROCAL = 1
    EXP = 2
    LOG = 3
    EXPREL = 4
    EXPREL_SLOPE = 5


class Products(NamedTuple):
    """Terms ``weight * left * right``, each of which belongs to the sum in a `target` register."""

    target: Array
    weight: Array
    left: Array
    right: Array

    @classmethod
    def joined(cls, pieces: Sequence["Products"]) -> "Products":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def take(self, rows: Array) -> "Products":
        return Products(*(column[rows] for column in self))


class Trail:
    """The instructions so far. Each reads only registers with lower numbers than its own.

    Attributes:
        size: The number of registers.
        functions: The registers that are not sums, and the operation that sets each.
        slopes: For each such register, its derivative `weight * right` in its argument `left`.
    """

    def __init__(self) -> None:
        self.size = 2
        self.products: list[Products] = []
        self.functions: list[tuple[Array, Operation]] = []
        self.slopes: list[Products] = []

    def allot(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size)

    def inputs(self, count: int) -> "Formal":
        return Formal.of(self, np.ones(count), self.allot(count))


class Formal(NDArrayOperatorsMixin):
    """An array on a `Trail`, with the part of NumPy's interface that the formulas use.

    Each entry is a sum of products along a hidden last axis, which is recorded only when the entry
    is needed as one number. So ``a - b @ c`` becomes a single instruction for each entry.
    """

    def __init__(self, trail: Trail, weight: Array, left: Array, right: Array) -> None:
        self.trail = trail
        self.terms = tuple(np.broadcast_arrays(weight, left, right))
        self._settled: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, trail: Trail, weight: Array, register: Array) -> "Formal":
        """The array whose entries are multiples of single registers."""
        weight, register = np.broadcast_arrays(weight, register)
        result = cls(trail, weight[..., None], register[..., None], np.array(ONE))
        result._settled = weight, register
        return result

    def _like(self, value: Any) -> "Formal":
        if isinstance(value, Formal):
            return value
        return Formal.of(self.trail, np.asarray(value, dtype=float), np.array(ONE))

    def settled(self) -> tuple[Array, Array]:
        """Each entry as a weight times a register, after recording the sums that this takes."""
        if self._settled is None:
            shape = math.prod(self.shape), self.terms[0].shape[-1]
            weight, left, right = (x.reshape(shape) for x in self.terms)
            live = weight != 0
            varying = (live & ((left != ONE) | (right != ONE))).any(axis=1)
            linear = (~live | (left == ONE) | (right == ONE)).all(axis=1)
            new = varying & ~(linear & (live.sum(axis=1) == 1))
            register = np.where(live, np.maximum(left, right), ONE).max(axis=1, initial=ONE)
            register[new] = self.trail.allot(int(new.sum()))
            rows, places = np.nonzero(live & new[:, None])
            found = (x[rows, places] for x in (weight, left, right))
            self.trail.products.append(Products(register[rows], *found))
            scale = np.where(new, 1.0, weight.sum(axis=1))
            self._settled = scale.reshape(self.shape), register.reshape(self.shape)
            self.terms = Formal.of(self.trail, *self._settled).terms
        return self._settled

    def registers(self) -> Array:
        """A register that holds each entry as it is."""
        weight, register = (x.ravel() for x in self.settled())
        scaled, result = (weight != 0) & (weight != 1), np.where(weight == 0, ZERO, register)
        result[scaled] = new = self.trail.allot(int(scaled.sum()))
        unit = np.full(len(new), ONE)
        self.trail.products.append(Products(new, weight[scaled], register[scaled], unit))
        return result.reshape(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms[0].shape[:-1]

    def __len__(self) -> int:
        return self.shape[0]

    def _rearranged(self, change: Callable[[Array], Array]) -> "Formal":
        return Formal.of(self.trail, *map(change, self.settled()))

    def __getitem__(self, index: Any) -> "Formal":
        return self._rearranged(lambda x: x[index])

    def reshape(self, *shape: int) -> "Formal":
        return self._rearranged(lambda x: x.reshape(*shape))

    @property
    def mT(self) -> "Formal":
        return self._rearranged(lambda x: x.mT)

    def sum(self, axis: int | tuple[int, ...], keepdims: bool = False) -> "Formal":
        axes = np.atleast_1d(axis) % len(self.shape)
        shape = [1 if i in axes else x for i, x in enumerate(self.shape)]
        shape = [x for i, x in enumerate(shape) if keepdims or i not in axes]
        last = np.arange(-len(axes), 0)
        shape.append(math.prod(self.terms[0].shape[i] for i in (*axes, -1)))
        return Formal(self.trail, *(np.moveaxis(x, axes, last).reshape(shape) for x in self.terms))

    def _plus(self, other: "Formal") -> "Formal":
        shape = np.broadcast_shapes(self.shape, other.shape)
        for part in (self, other):
            if part.shape != shape:
                part.settled()  # or its sums would be repeated for each copy
        joined = (
            np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in pair], axis=-1)
            for pair in zip(self.terms, other.terms, strict=True)
        )
        return Formal(self.trail, *joined)

    def _scaled(self, factor: float) -> "Formal":
        return Formal(self.trail, self.terms[0] * factor, *self.terms[1:])

    def _times(self, other: "Formal") -> "Formal":
        (a, left), (b, right) = self.settled(), other.settled()
        return Formal(self.trail, (a * b)[..., None], left[..., None], right[..., None])

    def _matmul(self, other: "Formal") -> "Formal":
        if len(other.shape) == 1:
            return self._times(other).sum(-1)
        if len(self.shape) == 1:
            return self._times(other.mT).sum(-1)
        return self[..., None, :]._times(other.mT[..., None, :, :]).sum(-1)

    def _function(self, operation: Operation) -> "Formal":
        argument = self.registers()
        result = self.trail.allot(argument.size)
        ones, units = np.ones(len(result)), np.full(len(result), ONE)
        self.trail.products.append(Products(result, ones, argument.ravel(), units))
        self.trail.functions.append((result, operation))
        return Formal.of(self.trail, np.array(1.0), result.reshape(self.shape))

    def _differentiable(self, ufunc: np.ufunc) -> "Formal":
        weight, register = self.settled()
        if ((register == ONE) | (weight == 0)).all():
            return self._like(ufunc(weight))
        operation, derivative = FUNCTIONS[ufunc]
        argument = Formal.of(self.trail, np.array(1.0), self.registers())
        value = argument._function(operation)
        columns = value.registers(), *derivative(argument, value).settled(), argument.registers()
        target, weight, slope, source = (x.ravel() for x in columns)
        self.trail.slopes.append(Products(target, weight, source, slope))
        return value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in FUNCTIONS:
            return self._differentiable(ufunc)
        if ufunc is np.negative:
            return self._scaled(-1)
        first, second = given
        if ufunc is np.divide:
            return first * np.reciprocal(second if isinstance(second, Formal) else 1.0 * second)
        if ufunc is np.subtract:
            return first + -self._like(second)
        numbers = [x for x in given if not isinstance(x, Formal) and np.ndim(x) == 0]
        if ufunc is np.multiply and numbers:
            return self._scaled(numbers[0])
        binary = {np.add: Formal._plus, np.multiply: Formal._times, np.matmul: Formal._matmul}
        return binary[ufunc](self._like(first), self._like(second))

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> Any:
        if function not in (np.concatenate, np.stack):
            return NotImplemented
        join = functools.partial(function, **options)
        weights, registers = zip(*(self._like(x).settled() for x in given[0]), strict=True)
        return Formal.of(self.trail, join(weights, *given[1:]), join(registers, *given[1:]))


# Each function's operation, and its derivative given its argument x and its value y.
FUNCTIONS: dict[np.ufunc, tuple[Operation, Callable[[Formal, Formal], Formal]]] = {
    np.reciprocal: (Operation.RECIPROCAL, lambda x, y: -(y * y)),
    np.exp: (Operation.EXP, lambda x, y: y),
    np.log: (Operation.LOG, lambda x, y: x._function(Operation.RECIPROCAL)),
    special.exprel: (Operation.EXPREL, lambda x, y: x._function(Operation.EXPREL_SLOPE)),
}
