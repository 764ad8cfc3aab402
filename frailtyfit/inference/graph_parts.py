"""The PyMC and PyTensor objects that our graphs need. Call `load_pymc` before importing this."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from frailtyfit.core.arrays import Array, Value
from frailtyfit.inference.compatibility import excuse_python_call


class Whitened(Transform):
    """The sampler moves in units in which a vector is ``centre + root @ value``."""

    name = "whitened"

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root  # a lower triangle

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return _times(np.linalg.inv(self.root), value - self.centre)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self.centre + _times(self.root, value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.zeros_like(value) + np.log(np.diag(self.root))


def _times(matrix: Array, vector: Variable) -> Variable:
    """A product that needs no BLAS, which PyTensor may not have found."""
    return (vector[..., None, :] * matrix).sum(axis=-1)


def started(family: str, name: str, arguments: Sequence[Value], start: Array, **more: Any) -> Any:
    """A variable of a PyMC family, at which samplers begin from `start`.

    An ``initval`` would do the same, but PyMC cannot then copy the model, as ``pm.do`` and
    ``pm.compute_log_prior`` need to.
    """

    def distribution(first: Variable, second: Variable, size: Variable) -> Variable:
        return getattr(pm, family).dist(first, second, size=size)

    def density(value: Variable, first: Variable, second: Variable) -> Variable:
        return pm.logp(getattr(pm, family).dist(first, second), value)

    return pm.CustomDist(
        name,
        *arguments,
        dist=distribution,
        logp=density,
        support_point=lambda *_: pt.as_tensor_variable(start),
        shape=len(start),
        **more,
    )


class RootFinder(Protocol):
    @property
    def written(self) -> list[int]: ...

    def root(self, theta: Array, targets: Array) -> tuple[Array, Array, Array]: ...


class NumericalRoot(Op):
    """The solution of some equations, and its derivatives, from NumPy."""

    def __init__(self, finder: RootFinder) -> None:
        self.finder = finder
        excuse_python_call(self)

    def make_node(self, theta: Value, targets: Value) -> Any:
        inputs = [pt.as_tensor_variable(x).astype(float) for x in (theta, targets)]
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, self.finder.root(*map(np.array, inputs)), strict=True):
            output[0] = np.ascontiguousarray(value)

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Value]:
        return [(cotangents[0][:, None] * slopes).sum(axis=0) for slopes in outputs[1:]]

    pullback = L_op  # its name from PyTensor 3


def traced_roots(
    finder: RootFinder, theta: Sequence[Value], targets: Sequence[Value]
) -> list[Value]:
    roots = NumericalRoot(finder)(pt.stack(theta), pt.stack(targets))[0]
    return [roots[k] for k in range(len(finder.written))]
