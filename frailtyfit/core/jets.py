"""Exact gradients and Hessians of formulas written against the array namespace.

A `Jet` carries a value with its first and second derivatives in a few *variables*. A variable is
one coordinate of the search, or a vector of rows whose own Jacobian is known: a linear
predictor, a sum over clusters, or any result that was `collapse`d. So the work per row depends
on the handful of variables in a formula, not on the number of coefficients, and `accumulate`
applies the one chain rule that turns it into the full gradient and Hessian.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import (
    NUMPY,
    SERIES_BELOW,
    Array,
    Namespace,
    Value,
    gram,
    log1p_of_small,
)

GRID_NODES = 9  # in each cell of `interpolated`
_serial = itertools.count()


class Variable(int):
    """Something to differentiate by. The integer only orders the pairs of second derivatives."""

    index: Any  # the coordinate it is, or the array of those it depends on
    jacobian: Array | None  # coordinates x rows; None for a single coordinate
    curvature: Callable[[Array, Array], None] | None  # adds its weighted Hessian to the second

    @classmethod
    def make(cls, index: Any, jacobian: Array | None = None, curvature: Any = None) -> "Variable":
        variable = cls(next(_serial))
        variable.index, variable.jacobian, variable.curvature = index, jacobian, curvature
        return variable


First = dict[Variable, Any]
Second = dict[tuple[Variable, Variable], Any]


def _times(x: Any, y: Any) -> Any:
    if type(x) is float and x == 1.0:
        return y
    return x if type(y) is float and y == 1.0 else x * y


def _add_into(total: dict[Any, Any], key: Any, term: Any) -> None:
    total[key] = total[key] + term if key in total else term


def _merged(x: dict[Any, Any], y: dict[Any, Any]) -> dict[Any, Any]:
    total = dict(x)
    for key, term in y.items():
        _add_into(total, key, term)
    return total


def _scaled(terms: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    return {key: _times(term, factor) for key, term in terms.items()}


class Jet:
    """A value and its derivatives. `second` is None when only the gradient is wanted."""

    __slots__ = ("first", "logarithm", "second", "value")
    __array_ufunc__ = None  # makes `array * jet` call Jet.__rmul__

    def __init__(self, value: Any, first: First, second: Second | None) -> None:
        self.value, self.first, self.second = value, first, second
        self.logarithm: Jet | None = None  # kept by exp, so log(exp(u)) cannot underflow

    @property
    def ndim(self) -> int:
        return getattr(self.value, "ndim", 0)

    def map(self, value: Any, change: Callable[[Any], Any]) -> "Jet":
        """A new value whose derivatives are a linear `change` of these."""
        first = {key: change(term) for key, term in self.first.items()}
        if self.second is None:
            return Jet(value, first, None)
        return Jet(value, first, {key: change(term) for key, term in self.second.items()})

    def chain(self, value: Any, slope: Any, bend: Callable[[], Any]) -> "Jet":
        """f(self), given f, f' and a way to get f''."""
        first = _scaled(self.first, slope)
        if self.second is None:
            return Jet(value, first, None)
        second, curve = _scaled(self.second, slope), bend()
        bent = first if curve is slope else _scaled(self.first, curve)
        for a, term in bent.items():
            for b, other in self.first.items():
                if a <= b:
                    _add_into(second, (a, b), _times(term, other))
        return Jet(value, first, second)

    def __add__(self, other: Any) -> "Jet":
        if type(other) is not Jet:
            if type(other) is float and other == 0:
                return self
            return Jet(self.value + other, self.first, self.second)
        second = None if self.second is None else _merged(self.second, other.second or {})
        return Jet(self.value + other.value, _merged(self.first, other.first), second)

    def __mul__(self, other: Any) -> "Jet":
        if type(other) is not Jet:
            return self.map(self.value * other, lambda term: _times(term, other))
        x, y = self.value, other.value
        first = _merged(_scaled(self.first, y), _scaled(other.first, x))
        if self.second is None:
            return Jet(x * y, first, None)
        second = _merged(_scaled(self.second, y), _scaled(other.second or {}, x))
        for a, left in self.first.items():
            for b, right in other.first.items():
                term = _times(left, right)
                _add_into(second, (min(a, b), max(a, b)), 2 * term if a == b else term)
        return Jet(x * y, first, second)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self.map(-self.value, lambda term: -term)

    def __sub__(self, other: Any) -> "Jet":
        return self + (-other)

    def __rsub__(self, other: Any) -> "Jet":
        return (-self) + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Jet":
        r = np.reciprocal(self.value)
        return self.chain(r, -r * r, lambda: 2 * r * r * r) * other


def seeds(theta: Array, order: int) -> list[Jet]:
    """The coordinates of a point, ready to be differentiated `order` (1 or 2) times."""
    return [
        Jet(value, {Variable.make(i): 1.0}, {} if order > 1 else None)
        for i, value in enumerate(theta)
    ]


def weighted_sum(x: Any, weights: Any) -> Any:
    if not getattr(weights, "ndim", 0):
        return np.add.reduce(x, None) * weights
    return x.dot(weights) if getattr(x, "ndim", 0) == 1 else np.sum(x * weights)


def accumulate(jet: Jet, weights: Any, gradient: Array | None, hessian: Array | None) -> None:
    """Add the derivatives of sum(weights * jet) to `gradient` and `hessian`.

    `weights` is an array with one entry per row, or a number.
    """
    shape = np.shape(jet.value)

    def weighted(term: Any) -> Any:
        product = _times(term, weights)
        return product if getattr(product, "shape", ()) == shape else np.full(shape, product)

    def total(term: Any) -> Any:
        whole = getattr(term, "shape", ()) == shape
        return weighted_sum(term, weights) if whole else np.add.reduce(weighted(term), None)

    for a, term in jet.first.items():
        if a.jacobian is None:
            if gradient is not None:
                gradient[a.index] += total(term)
            continue
        if gradient is not None or a.curvature is not None:
            w = weighted(term)
        if gradient is not None:
            gradient[a.index] += a.jacobian @ w
        if hessian is not None and a.curvature is not None:
            a.curvature(w, hessian)
    if hessian is None:
        return
    for (a, b), term in (jet.second or {}).items():
        rows = a.jacobian if b.jacobian is None else b.jacobian
        if a.jacobian is None or b.jacobian is None:
            block, at = total(term) if rows is None else rows @ weighted(term), (a.index, b.index)
        elif a == b:
            block, at = gram(a.jacobian, weighted(term)), (a.index[:, None], a.index)
        else:
            block, at = (a.jacobian * weighted(term)) @ b.jacobian.T, (a.index[:, None], b.index)
        hessian[at] += block
        if a != b:
            hessian.T[at] += block


def jacobian(jet: Jet) -> tuple[Array, Array]:
    """The coordinates a vector of rows depends on, and each row's derivatives in them."""
    owned = {a: [a.index] if a.jacobian is None else a.index.tolist() for a in jet.first}
    index = sorted({i for own in owned.values() for i in own})
    position = {coordinate: i for i, coordinate in enumerate(index)}
    rows, filled = np.empty((len(index), len(jet.value))), set[int]()
    for a, term in jet.first.items():
        own = [position[i] for i in owned[a]]
        source = 1.0 if a.jacobian is None else a.jacobian
        if filled.isdisjoint(own) and own[-1] - own[0] == len(own) - 1:  # one pass, no copies
            np.multiply(source, term, out=rows[own[0] : own[-1] + 1])
        else:
            rows[[i for i in own if i not in filled]] = 0
            rows[own] += source * term
        filled.update(own)
    return np.array(index, dtype=int), rows


def _linear(x: Jet, forward: Callable[[Array], Array], backward: Callable[[Array], Array]) -> Jet:
    """A linear map over rows as a new variable. `backward` is the map's transpose."""
    index, rows = jacobian(x)
    variable = Variable.make(
        index, forward(rows), lambda w, hessian: accumulate(x, backward(w), None, hessian)
    )
    return Jet(forward(x.value), {variable: 1.0}, None if x.second is None else {})


def _full(term: Any, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(term, shape)


class JetNamespace(Namespace):
    """The namespace for Jets. Plain numbers and arrays pass through as in NumPy."""

    def exp(self, x: Value) -> Value:
        if type(x) is not Jet:
            return np.exp(x)
        value = np.exp(x.value)
        result = x.chain(value, value, lambda: value)
        result.logarithm = x
        return result

    def log(self, x: Value) -> Value:
        if type(x) is not Jet:
            return NUMPY.log(x)
        if x.logarithm is not None:
            return x.logarithm
        r = np.reciprocal(x.value)
        return x.chain(np.log(x.value), r, lambda: -r * r)

    def log1p(self, x: Value) -> Value:
        if type(x) is not Jet:
            return np.log1p(x)
        r = 1 / (1 + x.value)
        return x.chain(np.log1p(x.value), r, lambda: -r * r)

    def softplus(self, x: Value) -> Value:
        if type(x) is not Jet:
            return NUMPY.softplus(x)
        e = np.exp(-np.abs(x.value))
        r = 1 / (1 + e)
        value = np.maximum(x.value, 0) + log1p_of_small(e)
        return x.chain(value, np.maximum(e, x.value > 0) * r, lambda: e * r * r)

    def log1mexp(self, x: Value) -> Value:
        if type(x) is not Jet:
            return NUMPY.log1mexp(x)
        slope = -1 / np.expm1(-x.value)
        return x.chain(NUMPY.log1mexp(x.value), slope, lambda: slope * (1 - slope))

    def log_exprel(self, x: Value) -> Value:
        if type(x) is not Jet:
            return NUMPY.log_exprel(x)
        v = x.value
        size = np.maximum(np.abs(v), SERIES_BELOW)
        r, q = 1 / size, 1 / (1 - np.exp(-size))
        value = np.asarray(np.maximum(v, 0) + np.log(r / q))
        slope, bend = np.asarray(0.5 + np.copysign(q - r - 0.5, v)), np.asarray(r * r + q * (1 - q))
        if len(small := np.flatnonzero(size == SERIES_BELOW)):  # where those forms cancel
            near = np.take(v, small)
            square = near * near
            value.put(small, near / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181440)))
            slope.put(small, 0.5 + near * (1 / 12 - square * (1 / 720 - square / 30240)))
            bend.put(small, 1 / 12 - square * (1 / 240 - square / 6048))
        return x.chain(value[()], slope[()], lambda: bend[()])

    def log_ndtr(self, x: Value) -> Value:
        if type(x) is not Jet:
            return special.log_ndtr(x)
        slope = np.sqrt(2 / np.pi) / special.erfcx(-x.value / np.sqrt(2))
        return x.chain(special.log_ndtr(x.value), slope, lambda: -slope * (x.value + slope))

    def constant(self, x: Value) -> Value:
        return x.value if type(x) is Jet else x

    def where(self, condition: Value, x: Value, y: Value) -> Value:
        value = np.where(condition, self.constant(x), self.constant(y))
        if type(x) is Jet and type(y) is Jet:
            return self.where(condition, x, 0.0) + self.where(condition, 0.0, y)
        if type(x) is Jet:
            return x.map(value, lambda term: np.where(condition, term, 0.0))
        if type(y) is Jet:
            return y.map(value, lambda term: np.where(condition, 0.0, term))
        return value

    def sum(self, x: Value) -> Value:
        if type(x) is not Jet:
            return x.sum(axis=0)
        return x.map(x.value.sum(axis=0), lambda term: _full(term, x.value.shape).sum(axis=0))

    def shifted(self, x: Value, fill: float) -> Value:
        if type(x) is not Jet:
            return NUMPY.shifted(x, fill)
        moved = NUMPY.shifted(x.value, fill)
        return x.map(moved, lambda term: NUMPY.shifted(_full(term, moved.shape), 0.0))

    def _rowwise(self, x: Value, forward: Any, backward: Any) -> Value:
        if type(x) is not Jet:
            return forward(x)
        if x.ndim == 1 and any(a.jacobian is not None for a in x.first):
            return _linear(x, forward, backward)
        if any(a.jacobian is not None for a in x.first):
            raise ValueError("Rows can be mixed only in a one-dimensional Jet.")
        return x.map(forward(x.value), lambda term: forward(_full(term, x.value.shape)))

    def take(self, x: Value, index: Array) -> Value:
        size = np.shape(self.constant(x))[-1]
        return self._rowwise(x, lambda a: a[..., index], lambda w: np.bincount(index, w, size))

    def segment_sum(self, x: Value, starts: Array) -> Value:
        size = np.shape(self.constant(x))[-1]
        return self._rowwise(
            x,
            lambda a: NUMPY.segment_sum(a, starts),
            lambda w: np.repeat(w, np.diff(starts, append=size)),
        )

    def dot(self, coefficients: Sequence[Value], columns: Array) -> Value:
        value = NUMPY.dot([self.constant(c) for c in coefficients], columns)
        moving = [(i, c) for i, c in enumerate(coefficients) if type(c) is Jet]
        if not moving:
            return value
        index = sorted({a.index for _, c in moving for a in c.first})
        slopes = np.zeros((len(index), len(coefficients)))
        for i, c in moving:
            for a, term in c.first.items():
                slopes[index.index(a.index), i] += term

        def curvature(w: Array, hessian: Array) -> None:
            totals = columns @ w
            for i, c in moving:
                accumulate(c, totals[i], None, hessian)

        plain = slopes.shape[0] == slopes.shape[1] and (slopes == np.eye(len(index))).all()
        variable = Variable.make(
            np.array(index),
            columns if plain else slopes @ columns,
            curvature if any(c.second for _, c in moving) else None,
        )
        return Jet(value, {variable: 1.0}, None if moving[0][1].second is None else {})

    def collapse(self, x: Value) -> Value:
        if type(x) is not Jet or x.ndim != 1 or len(x.first) < 2:
            return x
        return _linear(x, lambda a: a, lambda w: w)


JETS = JetNamespace()


def interpolated(formula: Callable[[Value, Value], Value], x: Value, scalar: Value) -> Value:
    """A costly smooth ``formula(x, scalar)`` for many rows of `x`, from its values on a grid.

    It and its derivatives are polynomials within each half unit of `x`, good to about 12 digits.
    """
    rows, point = JETS.constant(x), JETS.constant(scalar)
    cells = np.floor(2 * rows).astype(int)
    occupied, cell = np.unique(cells, return_inverse=True)
    nodes = np.polynomial.chebyshev.chebpts1(GRID_NODES)
    grid = ((occupied[:, None] + (nodes + 1) / 2) / 2).ravel()
    a, b = Variable.make(0), Variable.make(1)
    found = formula(Jet(grid, {a: 1.0}, {}), Jet(point, {b: 1.0}, {}))
    dx, ds = x - rows, scalar - point
    terms = [(1.0, found.value)]
    if type(x) is Jet:
        terms += [(dx, found.first[a]), (dx * dx, found.second[a, a] / 2)]
    if type(scalar) is Jet:
        terms += [(ds, found.first[b]), (ds * ds, found.second[b, b] / 2)]
    if type(x) is Jet and type(scalar) is Jet:
        terms += [(dx * ds, found.second[a, b])]
    values = np.reshape([on_grid for _, on_grid in terms], (len(terms), -1, GRID_NODES))
    coefficients = (values @ np.linalg.inv(np.vander(nodes)).T).transpose(2, 0, 1)
    within, result = 4 * rows - 2 * cells - 1, coefficients[0].take(cell, axis=1)
    for lower in coefficients[1:]:  # Horner's rule
        result *= within
        result += lower.take(cell, axis=1)
    return JETS.add([step * row for (step, _), row in zip(terms, result, strict=True)])
