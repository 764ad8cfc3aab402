"""The array namespace for PyTensor, and a likelihood as a node of its graph."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from frailtyfit.core.arrays import SERIES_BELOW, Array, Namespace, Value
from frailtyfit.inference.compatibility import excuse_python_call
from frailtyfit.likelihoods.base import Likelihood


def _traced(name: str, symbolic: Callable[..., Value]) -> Callable[..., Value]:
    """An operation that builds a graph only if an argument is in one."""

    def operation(self: Namespace, *arguments: Any) -> Value:
        if any(isinstance(argument, Variable) for argument in arguments):
            return symbolic(*arguments)
        return getattr(Namespace, name)(self, *arguments)

    return operation


def _log_exprel(x: Value) -> Value:
    # Each branch gets a harmless argument where it is not used, or its gradient would be NaN.
    small = pt.abs(x) < SERIES_BELOW
    size, square = pt.switch(small, 1.0, pt.abs(x)), x * x
    series = x / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181440))
    return pt.switch(small, series, pt.maximum(x, 0) + pt.log1mexp(-size) - pt.log(size))


def _log_ndtr(x: Value) -> Value:
    low, high = pt.minimum(x, -1.0), pt.maximum(x, -1.0)
    tail = pt.log(pt.erfcx(-low / math.sqrt(2)) / 2) - low * low / 2
    return pt.switch(x < -1, tail, pt.log1p(-pt.erfc(high / math.sqrt(2)) / 2))


def _segment_sum(x: Value, starts: Array) -> Value:
    segment = np.repeat(np.arange(len(starts)), np.diff(starts, append=x.type.shape[0]))
    return pt.zeros(len(starts))[segment].inc(x)


class GraphNamespace(Namespace):
    """Builds a PyTensor graph. Plain numbers and arrays pass through as in NumPy."""

    traced = True
    exp = _traced("exp", pt.exp)
    log = _traced("log", pt.log)
    log1p = _traced("log1p", pt.log1p)
    softplus = _traced("softplus", pt.softplus)
    log1mexp = _traced("log1mexp", pt.log1mexp)
    log_exprel = _traced("log_exprel", _log_exprel)
    log_ndtr = _traced("log_ndtr", _log_ndtr)
    maximum = _traced("maximum", lambda x, y: pt.maximum(*map(_double, (x, y))))
    constant = _traced("constant", disconnected_grad)
    where = _traced("where", lambda condition, x, y: pt.switch(condition, _double(x), _double(y)))
    shifted = _traced(
        "shifted", lambda x, fill: pt.concatenate([pt.zeros_like(x[:1]) + fill, x[:-1]])
    )
    segment_sum = _traced("segment_sum", _segment_sum)

    def dot(self, coefficients: Sequence[Value], columns: Array) -> Value:
        # Written out, the products fuse with the rest of the formula into one loop over rows.
        if len(columns) <= 8:
            return self.add([b * x for b, x in zip(coefficients, columns, strict=True)])
        return pt.stack([_double(b) for b in coefficients]) @ np.ascontiguousarray(columns)


def _double(x: Value) -> Value:
    return x if isinstance(x, Variable) else np.asarray(x, dtype=float)


PYTENSOR = GraphNamespace()


class NumericalLikelihood(Op):
    """A log-likelihood and its gradient as one node, which PyTensor calls and need not compile.

    Args:
        probe: Coordinates at which the likelihood is finite.
    """

    def __init__(self, likelihood: Likelihood, probe: Array) -> None:
        from frailtyfit.inference.compiled import CompiledDensity  # which loads Numba

        self.density = CompiledDensity(likelihood, probe)
        excuse_python_call(self)

    def make_node(self, theta: Value) -> Any:
        theta = pt.as_tensor_variable(theta)
        return Apply(self, [theta], [pt.dscalar(), theta.type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, gradient = self.density(inputs[0])
        finite = math.isfinite(value + sum(gradient.tolist()))
        outputs[0][0] = np.array(value if finite else -np.inf)
        outputs[1][0] = gradient if finite else np.zeros(len(gradient))

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Value]:
        return [cotangents[0] * outputs[1]]

    pullback = L_op  # its name from PyTensor 3


def log_likelihood(likelihood: Likelihood, theta: Sequence[Value]) -> Value:
    """The total log-likelihood as a graph of the scalar coordinates."""
    if not likelihood.symbolic:
        return NumericalLikelihood(likelihood, likelihood.starts()[0])(pt.stack(theta))[0]
    with np.errstate(all="ignore"):
        terms = list(likelihood.summands(PYTENSOR, theta))
    return PYTENSOR.add([pt.sum(term * weights) for term, weights in terms])
