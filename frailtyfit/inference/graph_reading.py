"""A PyTensor graph recorded on a tape, so that it runs without being compiled.

The graphs of priors are small, so each entry of an array is recorded by itself. A value here is an
array of numbers if it is known already, and an array of objects if some entries are traced.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.tape.recording import Tape, Traced

STEP = 1e-6  # as a share of an argument, for a special function's slope
LARGEST = np.finfo(float).max
# These only move entries about, so what they do can be found by running them on serial numbers.
REARRANGING = {
    *("AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "DimShuffle", "Join", "Reshape"),
    *("ScalarFromTensor", "SpecifyShape", "Subtensor", "TensorFromScalar"),
}


def _power(tape: Tape, x: Value, power: Value) -> Value:
    if type(power) is not Traced and power % 1 == 0 and abs(power) < 100:
        product = math.prod([x] * int(abs(power)))  # which x may be negative in
        return product if power >= 0 else 1 / product
    return tape.exp(tape.log(x) * power)


def _unequal(tape: Tape, x: Value, y: Value) -> Value:
    return 1.0 * (x < y) + 1.0 * (x > y)


def _maximum(tape: Tape, x: Value, y: Value) -> Value:
    return tape.where(x < y, y, x)


def _minimum(tape: Tape, x: Value, y: Value) -> Value:
    return tape.where(x > y, y, x)


# PyTensor's operations on single entries, by the name of their class. Truth is 1 and falsehood 0.
ON_ENTRIES: dict[str, Callable[..., Value]] = {
    "Abs": lambda tape, x: _maximum(tape, x, -x),
    "Add": lambda tape, *x: functools.reduce(operator.add, x),
    "AND": lambda tape, x, y: x * y,
    "Clip": lambda tape, x, low, high: _minimum(tape, _maximum(tape, x, low), high),
    "EQ": lambda tape, x, y: 1 - _unequal(tape, x, y),
    "Exp": Tape.exp,
    "GE": lambda tape, x, y: x >= y,
    "GT": lambda tape, x, y: x > y,
    "Identity": lambda tape, x: x,
    "Invert": lambda tape, x: 1 - x,
    "IsInf": lambda tape, x: (x > LARGEST) + (x < -LARGEST),
    "LE": lambda tape, x, y: x <= y,
    "Log": Tape.log,
    "Log1mexp": Tape.log1mexp,
    "Log1p": Tape.log1p,
    "LT": lambda tape, x, y: x < y,
    "Maximum": _maximum,
    "Minimum": _minimum,
    "Mul": lambda tape, *x: functools.reduce(operator.mul, x),
    "Neg": lambda tape, x: -x,
    "NEQ": _unequal,
    "OR": _maximum,
    "Pow": _power,
    "Reciprocal": lambda tape, x: 1 / x,
    "Second": lambda tape, x, y: y,
    "Sigmoid": lambda tape, x: tape.exp(-tape.softplus(-x)),
    "Sign": lambda tape, x: (x > 0) - (x < 0),
    "Softplus": Tape.softplus,
    "Sqr": lambda tape, x: x * x,
    "Sqrt": lambda tape, x: x**0.5,
    "Sub": lambda tape, x, y: x - y,
    "Switch": Tape.where,
    "TrueDiv": lambda tape, x, y: x / y,
}


def _kind(x: Variable) -> str:
    """The name of what made a variable."""
    op = x.owner.op if x.owner else None
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def packed(entries: Iterable[Value], shape: Sequence[int]) -> Array:
    """An array of entries, any of which may be traced."""
    entries = [x if type(x) is Traced else np.float64(x) for x in entries]
    kind = object if any(type(x) is Traced for x in entries) else float
    return np.fromiter(entries, kind, len(entries)).reshape(shape)


def _entrywise(function: Callable[..., Value], arrays: Sequence[Array]) -> Array:
    arrays = np.broadcast_arrays(*(x if x.dtype == object else x.astype(float) for x in arrays))
    return packed(map(function, *(x.flat for x in arrays)), arrays[0].shape)


def _reduced(function: Callable[[list[Value]], Value], x: Array, axis: Any) -> Array:
    axes = list(range(x.ndim) if axis is None else axis)
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = moved.shape[: x.ndim - len(axes)]
    return packed((function(list(run)) for run in moved.reshape(math.prod(shape), -1)), shape)


def _performed(node: Apply, inputs: Sequence[Array]) -> list[Array]:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, list(inputs), outputs)
    return [output[0] for output in outputs]


def _special(tape: Tape, function: Callable[..., float], *arguments: Value) -> Value:
    """A function that the tape lacks, such as log gamma, with its slopes from differences.

    The value is exact, and that alone decides what the sampler converges to.
    """
    moving = [k for k, x in enumerate(arguments) if type(x) is Traced]

    def with_slopes(point: Array) -> tuple[float, Array]:
        slopes, at = np.zeros(len(point)), point.tolist()
        for k in moving:
            step = STEP * (abs(at[k]) or 1.0)
            above, below = (
                float(function(*at[:k], at[k] + x, *at[k + 1 :])) for x in (step, -step)
            )
            slopes[k] = (above - below) / (2 * step) if math.isfinite(above - below) else 0.0
        return function(*at), slopes

    return tape.call(with_slopes, tape.joined(arguments))


class GraphReader:
    """Gives the value of any variable of a graph, or raises NotImplementedError.

    Args:
        inputs: The values of the graph's own inputs.
    """

    def __init__(self, tape: Tape, inputs: Mapping[Variable, Array]) -> None:
        self._tape, self._inputs, self._values = tape, inputs, dict(inputs)

    def __call__(self, x: Variable) -> Array:
        if x not in self._values:
            if x.owner is not None:
                self._values |= zip(x.owner.outputs, self._outputs(x.owner), strict=True)
            elif isinstance(x, Constant) or hasattr(x, "get_value"):
                self._values[x] = x.data if isinstance(x, Constant) else x.get_value()
            else:
                raise NotImplementedError(f"{x} has no value.")
        return self._values[x]

    def _outputs(self, node: Apply) -> list[Array]:
        op, kind = node.op, _kind(node.outputs[0])
        if kind == "Switch" and np.size(self(node.inputs[0])) == 1:
            return [self._branched(*node.inputs)]
        if kind == "Log" and _kind(total := node.inputs[0]) == "Sum":
            terms = total.owner.inputs[0]
            if _kind(terms) == "Exp":  # a mixture, all of whose terms may underflow
                logs = self(terms.owner.inputs[0])
                return [_reduced(self._tape.logaddexp, logs, total.owner.op.axis)]
        inputs = [self(x) for x in node.inputs]
        if isinstance(op, OpFromGraph):
            inner = GraphReader(self._tape, dict(zip(op.inner_inputs, inputs, strict=True)))
            return [inner(x) for x in op.inner_outputs]
        if isinstance(op, CheckAndRaise) and node.outputs[0].dtype.startswith("float"):
            valid = packed([math.prod(np.asarray(x).item() for x in inputs[1:])], ())
            return [self._chosen(valid, inputs[0], np.array(-np.inf))]
        if not any(map(_is_traced, inputs)):
            typed = [_typed(x, value) for x, value in zip(node.inputs, inputs, strict=True)]
            return _performed(node, typed)
        return [self._traced(node, kind, inputs)]

    def _traced(self, node: Apply, kind: str, inputs: list[Any]) -> Array:
        op = node.op
        if isinstance(op, ViewOp):
            return inputs[0]
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return _entrywise(self._on_entries(node), list(map(np.asarray, inputs)))
        if isinstance(op, CAReduce):
            fold = functools.partial(functools.reduce, self._on_entries(node))
            return _reduced(fold, inputs[0], op.axis)
        if kind == "MakeVector":
            return packed((np.asarray(x).item() for x in inputs), [len(inputs)])
        if kind in ("Shape", "Shape_i"):
            return _performed(node, [np.zeros(inputs[0].shape)])[0]
        if kind not in REARRANGING:
            raise NotImplementedError(f"{op} cannot be recorded.")
        entries: list[Value] = []
        for k, x in enumerate(node.inputs):
            if getattr(x, "dtype", "").startswith("float") or (k == 0 and kind != "Join"):
                array = np.asarray(inputs[k])
                inputs[k] = len(entries) + np.arange(float(array.size)).reshape(array.shape)
                entries += array.flat
            elif _is_traced(inputs[k]):
                raise NotImplementedError(f"{op} cannot be recorded with a traced index.")
        serials = np.asarray(_performed(node, inputs)[0])
        return packed((entries[int(k)] for k in serials.flat), serials.shape)

    def _on_entries(self, node: Apply) -> Callable[..., Value]:
        op = node.op.scalar_op
        name = type(op).__name__.removeprefix("Scalar")
        if name == "Cast" and (node.inputs[0].dtype == "bool" or "float" in node.outputs[0].dtype):
            name = "Identity"

        def function(*entries: Value) -> Value:
            if name in ON_ENTRIES and (name in ("AND", "OR", "Invert") or _any_traced(entries)):
                return ON_ENTRIES[name](self._tape, *entries)
            return (
                _special(self._tape, op.impl, *entries)
                if _any_traced(entries)
                else op.impl(*entries)
            )

        return function

    def _branched(self, condition: Variable, first: Variable, second: Variable) -> Array:
        """A choice between two formulas.

        The one not taken may have an infinite slope, and 0 times that would spoil the gradient. So
        each is recorded from copies of the inputs that pass slopes back only when it is taken.
        """
        tape, test = self._tape, np.asarray(self(condition))
        branches = [self(first), self(second)]
        if _is_traced(test) and all(map(_is_traced, branches)):
            for k, taken in enumerate([test.item(), 1 - test.item()]):
                gate = functools.partial(_gated, tape, taken)
                gated = {
                    x: _entrywise(gate, [v]) if _is_traced(v) else v
                    for x, v in self._inputs.items()
                }
                branches[k] = GraphReader(tape, gated)((first, second)[k])
        return self._chosen(test, *branches)

    def _chosen(self, test: Array, first: Array, second: Array) -> Array:
        def choice(true: Value, x: Value, y: Value) -> Value:
            return self._tape.where(true, x, y) if type(true) is Traced else x if true else y

        return _entrywise(choice, [np.asarray(x) for x in (test, first, second)])


def _gated(tape: Tape, taken: Value, x: Value) -> Value:
    return tape.where(taken, x, tape.constant(x)) if type(x) is Traced else x


def _any_traced(entries: Iterable[Value]) -> bool:
    return any(type(x) is Traced for x in entries)


def _is_traced(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def _typed(x: Variable, value: Any) -> Any:
    """A known value in its variable's type, which it lost if it was chosen from traced ones."""
    return value.astype(x.dtype) if isinstance(value, np.ndarray) else value
