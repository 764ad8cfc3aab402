"""The namespace that records a formula as a list of operations on arrays of known shape."""

import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn

import numpy as np

from frailtyfit.core.arrays import NUMPY, SERIES_BELOW, Array, Namespace, Value

Shape = tuple[int, ...]
Differentiable = Callable[[Array], tuple[float, Array]]  # a vector in; a value and its gradient out

# What each operation on single entries does in NumPy, where none of its arguments is traced.
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "reciprocal": np.reciprocal,
    "absolute": np.abs,
    "maximum": np.maximum,
    "less": np.less,
    "select": np.where,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log_ndtr": NUMPY.log_ndtr,
}
WITH_SCALARS = ("add", "subtract", "multiply")  # the others need rows of equal length
CONSTANT = ("maximum", "less", "largest", "constant", "call")  # no derivative passes through these


def grid(shape: Shape) -> tuple[int, int]:
    """A shape as so many runs of one length. Runs lie along the last axis."""
    if len(shape) > 2:
        raise TypeError("A tape holds arrays of at most two dimensions.")
    return (1, 1, *shape)[-2], (1, *shape)[-1]


class Traced:
    """The result of an `operation` on `inputs`, each of which is `Traced` or a fixed array.

    Attributes:
        detail: What else the operation needs: a position, indices or a function.
        active: Whether derivatives pass through it.
        serial: Its place on the tape.
    """

    __array_ufunc__ = None  # makes `array * traced` call Traced.__rmul__

    def __init__(
        self, tape: "Tape", operation: str, inputs: Sequence[Value], shape: Shape, detail: Any
    ) -> None:
        self.tape, self.operation, self.inputs = tape, operation, inputs
        self.shape, self.ndim, self.size, self.detail = shape, len(shape), math.prod(shape), detail
        self.serial: int = len(tape.steps)
        self.active: bool = operation == "input" or (
            operation not in CONSTANT and any(map(is_active, inputs))
        )

    def __add__(self, other: Value) -> Value:
        return self if _is(other, 0) else self.tape.apply("add", self, other)

    def __mul__(self, other: Value) -> Value:
        return self if _is(other, 1) else self.tape.apply("multiply", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return self * -1.0

    def __sub__(self, other: Value) -> Value:
        if type(other) is not Traced:
            return self + np.multiply(other, -1.0)
        if grid(other.shape)[1] < grid(self.shape)[1]:
            return self + -other
        return self.tape.apply("subtract", self, other)

    def __rsub__(self, other: Value) -> Value:
        if self.size == 1 < np.size(other) or grid(self.shape)[1] < grid(np.shape(other))[1]:
            return -self + other
        return self.tape.apply("subtract", other, self)

    def __truediv__(self, other: Value) -> Value:
        return self * (1 / other if type(other) is Traced else np.divide(1.0, other))

    def __rtruediv__(self, other: Value) -> Value:
        value = self.tape.apply("reciprocal", self.tape.constant(self))
        return self.tape.sloped(value, self, lambda: -(value * value)) * other

    def __pow__(self, power: float) -> Value:
        if power in (1, 2, 3, 4):
            return math.prod([self] * int(power))
        return self.tape.exp(self.tape.log(self) * power)

    def __lt__(self, other: Value) -> Value:
        return self.tape.apply("less", self, other)

    def __gt__(self, other: Value) -> Value:
        return self.tape.apply("less", other, self)

    def __le__(self, other: Value) -> Value:
        return 1 - (self > other)

    def __ge__(self, other: Value) -> Value:
        return 1 - (self < other)

    def __getitem__(self, i: int) -> Value:
        length = math.prod(self.shape[1:])
        return self.tape.part(self, range(self.shape[0]).index(i) * length, self.shape[1:])

    def _unknown(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A traced value is not known until its tape is run.")

    __array__ = __bool__ = __eq__ = __ne__ = __iter__ = _unknown


def is_active(x: Value) -> bool:
    return type(x) is Traced and x.active


def _is(x: Value, number: float) -> bool:
    return type(x) is not Traced and np.ndim(x) == 0 and x == number


def _any_traced(values: Sequence[Value]) -> bool:
    return any(type(x) is Traced for x in values)


class Tape(Namespace):
    """Records what is done to its `inputs`. Work on plain numbers and arrays is done at once.

    Repeated work is recorded once. A formula that asks for the number behind a traced value, or
    gives one to NumPy, raises a TypeError.
    """

    traced = True
    block_rows = 2048  # so that a block's arrays stay in the processor's cache

    def __init__(self, size: int) -> None:
        self.steps: list[Traced] = []
        self._recorded: dict[Hashable, Traced] = {}
        self._arrays: dict[Hashable, Array] = {}
        self.inputs = [self.record("input", [], (), i) for i in range(size)]

    # Recording

    def _kept(self, x: Value, kind: type = float) -> Value:
        """The tape's one copy of a fixed array."""
        if type(x) is Traced:
            return x
        array: Array = np.array(x, dtype=kind, order="C")
        content = array.tobytes() if array.size < 9 else hashlib.sha256(array.data).digest()
        return self._arrays.setdefault((kind, array.shape, content), array)

    def record(
        self, operation: str, inputs: Sequence[Value], shape: Shape, detail: Any = None
    ) -> Traced:
        inputs = [self._kept(x) for x in inputs]
        detail = self._kept(detail, np.uint64) if isinstance(detail, np.ndarray) else detail
        key = operation, shape, detail if type(detail) is int else id(detail), *map(id, inputs)
        if key not in self._recorded:
            self._recorded[key] = Traced(self, operation, inputs, shape, detail)
            self.steps.append(self._recorded[key])
        return self._recorded[key]

    def apply(self, operation: str, *inputs: Value) -> Value:
        """One of the `ELEMENTWISE` operations, with NumPy's broadcasting."""
        if not _any_traced(inputs):
            return ELEMENTWISE[operation](*inputs)
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        length = grid(shape)[1]
        if operation not in WITH_SCALARS:
            inputs = tuple(self.spread(x, (*np.shape(x)[:-1], length)) for x in inputs)
        return self.record(operation, inputs, shape)

    def sloped(self, value: Value, x: Value, slope: Callable[[], Value]) -> Value:
        """A `value` that was worked out from ``constant(x)``, given its derivative in `x`."""
        return self.record("sloped", [value, x, slope()], value.shape) if is_active(x) else value

    def call(self, function: Differentiable, x: Value) -> Value:
        """A function of a vector that Python works out, with its gradient, at every run."""
        both = self.record("call", [x], (1 + np.size(x),), function)
        return self.sloped(both[0], x, lambda: self.part(both, 1, np.shape(x)))

    # Rearranging

    def part(self, x: Value, start: int, shape: Shape) -> Value:
        """Consecutive entries of the flattened `x`, in a new shape."""
        if type(x) is not Traced:
            return np.ravel(x)[start : start + math.prod(shape)].reshape(shape)
        return x if shape == x.shape else self.record("part", [x], shape, start)

    def joined(self, parts: Sequence[Value]) -> Value:
        """One vector of all the entries of some values."""
        if not _any_traced(parts):
            return np.concatenate([np.ravel(x) for x in parts])
        return self.record("joined", parts, (sum(map(np.size, parts)),))

    def spread(self, x: Value, shape: Shape) -> Value:
        """`x` broadcast to a shape."""
        if grid(np.shape(x)) == grid(shape):
            return x
        return self.record("spread", [x], shape) if type(x) is Traced else x + np.zeros(shape)

    def shifted(self, x: Value, fill: float) -> Value:
        if type(x) is not Traced:
            return NUMPY.shifted(x, fill)
        first = np.full(x.shape[1:], fill)
        return self.part(self.joined([first, self.part(x, 0, (x.size - first.size,))]), 0, x.shape)

    def take(self, x: Value, index: Array) -> Value:
        if type(x) is not Traced:
            return NUMPY.take(x, index)
        (length,), index = x.shape[-1:], np.arange(x.shape[-1])[index]
        if np.array_equal(index, np.arange(length)):
            return x
        taken = self.record("take", [x], (*x.shape[:-1], index.size), index)
        return self.part(taken, 0, (*x.shape[:-1], *index.shape))

    def choose(self, index: Array, options: Sequence[Value]) -> Value:
        if any(map(np.ndim, options)):
            return super().choose(index, options)
        return self.take(self.joined(options), index)

    # Sums

    def binned(self, x: Value, index: Array, length: int) -> Value:
        """The sum of the rows that `index` sends to each of so many places."""
        shape = (*np.shape(x)[:-1], length)
        if type(x) is Traced:
            return self.record("binned", [x], shape, index)
        runs = [np.bincount(index.astype(int), run, length) for run in np.atleast_2d(x)]
        return np.reshape(runs, shape)

    def segment_sum(self, x: Value, starts: Array) -> Value:
        if type(x) is not Traced:
            return NUMPY.segment_sum(x, starts)
        segment = np.repeat(np.arange(len(starts)), np.diff(starts, append=x.shape[-1]))
        return self.binned(x, segment, len(starts))

    def contracted(self, x: Value, y: Value, full: Shape, shape: Shape) -> Value:
        """The product of `x` and `y`, broadcast to `full`, and summed down to `shape`.

        The result may lack an axis of `shape` along which it does not vary.
        """
        for axis in (1, 0):
            if grid(shape)[axis] < grid(full)[axis]:
                x, y = (self.part(v, 0, grid(np.shape(v))) for v in (x, y))
                x, y = self._summed(x, y, axis, grid(full)[axis]), 1.0
        product = x * y
        return self.part(product, 0, np.shape(product)[max(np.ndim(product) - len(shape), 0) :])

    def _summed(self, x: Value, y: Value, axis: int, count: int) -> Value:
        """The sum of `count` products along an axis of two grids."""
        x, y = sorted((x, y), key=lambda v: (v.shape[axis], v.shape[1]))
        if y.shape[axis] == 1:
            return x * y * float(count)
        if x.shape[axis] == 1:
            factor = x.item() if type(x) is not Traced and x.size == 1 else x
            return factor * self._summed(
                np.ones((1, count) if axis else (count, 1)), y, axis, count
            )
        if not _any_traced([x, y]):
            return np.sum(x * y, axis, keepdims=True)
        if axis:
            return self.record("dot", [x, y], (max(x.shape[0], y.shape[0]), 1))
        if y.shape[1] == 1:
            x, y = (self.part(v, 0, (1, count)) for v in (x, y))
            return self._summed(x, y, 1, count)
        if x.shape[1] > 1:
            x, y = np.ones((count, 1)), x * y
        return self.record("combination", [x, y], (1, y.shape[1]))

    def total(self, x: Value, weights: Value = 1.0) -> Value:
        """The weighted sum of all the entries."""
        return self.contracted(x, weights, np.broadcast_shapes(np.shape(x), np.shape(weights)), ())

    def sum(self, x: Value) -> Value:
        if type(x) is not Traced:
            return NUMPY.sum(x)
        return self.contracted(x, 1.0, x.shape, x.shape[1:])

    def largest(self, x: Value) -> Value:
        return self.record("largest", [x], x.shape[1:]) if type(x) is Traced else NUMPY.largest(x)

    def dot(self, coefficients: Sequence[Value], columns: Array) -> Value:
        if not _any_traced(coefficients):
            return NUMPY.dot(coefficients, columns)
        column = self.part(self.joined(coefficients), 0, (len(columns), 1))
        return self.contracted(column, columns, columns.shape, columns.shape[1:])

    # Functions of single entries

    def constant(self, x: Value) -> Value:
        return self.record("constant", [x], x.shape) if is_active(x) else x

    def maximum(self, x: Value, y: Value) -> Value:
        return self.apply("maximum", x, y)

    def where(self, condition: Value, x: Value, y: Value) -> Value:
        return self.apply("select", condition, x, y)

    def exp(self, x: Value) -> Value:
        value = self.apply("exp", self.constant(x))
        return self.sloped(value, x, lambda: value)

    def log(self, x: Value) -> Value:
        if type(x) is not Traced:
            return NUMPY.log(x)
        if x.operation == "sloped" and x.inputs[0] is x.inputs[2]:
            return x.inputs[1]  # only exp is its own slope, and log(exp(u)) must not underflow
        fixed = self.constant(x)
        return self.sloped(self.apply("log", fixed), x, lambda: 1 / fixed)

    def log1p(self, x: Value) -> Value:
        fixed = self.constant(x)
        return self.sloped(self.apply("log1p", fixed), x, lambda: 1 / (1 + fixed))

    def softplus(self, x: Value) -> Value:
        fixed = self.constant(x)
        small = self.exp(-self.apply("absolute", fixed))
        value = self.maximum(fixed, 0.0) + self.log1p(small)
        return self.sloped(value, x, lambda: self.maximum(small, fixed > 0) / (1 + small))

    def log1mexp(self, x: Value) -> Value:
        fixed = self.constant(x)
        less_one = self.apply("expm1", fixed)
        return self.sloped(self.log(-less_one), x, lambda: self.exp(fixed) / less_one)

    def log_exprel(self, x: Value) -> Value:
        fixed = self.constant(x)
        size = self.maximum(self.apply("absolute", fixed), 1e-300)
        fall = -self.apply("expm1", -size)

        def slope() -> Value:
            square, below = fixed * fixed, 1 / size - 1 / fall + 1
            series = 0.5 + fixed * (1 / 12 - square * (1 / 720 - square / 30240))
            return self.where(size < SERIES_BELOW, series, self.where(fixed > 0, 1 - below, below))

        return self.sloped(self.maximum(fixed, 0.0) + self.log(fall / size), x, slope)

    def log_ndtr(self, x: Value) -> Value:
        fixed = self.constant(x)
        value = self.apply("log_ndtr", fixed)

        def slope() -> Value:
            ratio = self.exp(fixed * fixed * -0.5 - value - math.log(2 * math.pi) / 2)
            return self.where(fixed < -300, -fixed - 1 / fixed, ratio)  # where the logs cancel

        return self.sloped(value, x, slope)
