"""Exact gradients and Hessians of formulas written against the array namespace.

`JETS` is the namespace whose values are the Jets of `frailtyfit.core.derivatives`.
"""

import math
from collections import deque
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
    run_lengths,
    run_sums,
)
from frailtyfit.core.derivatives import Jet as Jet
from frailtyfit.core.derivatives import RowVariable, coordinates, varying_terms
from frailtyfit.core.derivatives import Variable as Variable
from frailtyfit.core.derivatives import accumulate as accumulate
from frailtyfit.core.derivatives import jacobian as jacobian
from frailtyfit.core.derivatives import seeds as seeds

_last_tail: deque[tuple[Array, tuple[Any, Any]]] = deque(maxlen=1)
MANY_ROWS = 20_000  # past which copying them into a Jacobian costs more than a few extra steps
GRID_NODES = 9  # in each cell of `interpolated`
HUGE = 300.0  # exp of this is far past the precision of a sum with 1, and far from overflow


def _linear(
    x: Jet,
    forward: Callable[[Array], Array],
    backward: Callable[[Array], Array],
    source: Jet | None = None,
) -> Jet:
    """A linear map over rows as a new variable. `backward` is the map's transpose."""
    variable = RowVariable.of(
        coordinates(x),
        lambda: forward(jacobian(x)[1]),
        lambda w, gradient, hessian: accumulate(x, backward(w), gradient, hessian),
    )
    variable.source = source
    return Jet(forward(x.value), {variable: 1.0}, None if x.second is None else {})


def _capped(x: Any) -> Any:
    """Values no larger than `HUGE`: `x` itself if none is, which spares the usual case a pass."""
    largest = np.maximum.reduce(x, None, initial=0.0) if getattr(x, "ndim", 0) else x
    return x if largest <= HUGE else np.minimum(x, HUGE)


def _exprel_closed(x: Any) -> tuple[Any, Any, Any]:
    """log((exp(x) - 1) / x) and its two derivatives, away from 0."""
    capped = _capped(x)
    growth = np.exp(capped)
    growth -= 1
    r, q = 1 / x, 1 / growth
    growth *= r
    value, slope, bend = np.log(growth), 1 + q, r * r
    if capped is not x:
        value += x - capped
    q *= slope
    bend -= q
    slope -= r
    return value, slope, bend


def _exprel_series(x: Any) -> tuple[Any, Any, Any]:
    """The same near 0."""
    square = x * x
    return (
        x / 2 + square * (1 / 24 - square * (1 / 2880 - square / 181440)),
        0.5 + x * (1 / 12 - square * (1 / 720 - square / 30240)),
        1 / 12 - square * (1 / 240 - square / 6048),
    )


def _normal_tail(x: Any) -> tuple[Any, Any]:
    """log_ndtr and its slope. The last are kept, as a hazard and its integral both ask for them."""
    for known, found in tuple(_last_tail):
        if np.array_equal(x, known):
            return found
    value = special.log_ndtr(x)
    slope = np.exp(-0.5 * x * x - value) / math.sqrt(2 * math.pi)
    if np.any(far := x < -5):  # where that difference cancels
        slope = np.where(far, math.sqrt(2 / math.pi) / special.erfcx(x / -math.sqrt(2)), slope)[()]
    _last_tail.append((np.array(x), (value, slope)))
    return value, slope


def _as_coordinates(values: Sequence[Value]) -> list[int] | None:
    """The coordinates that these values are, if each is one and they are in order."""
    index = [-1]
    for x in values:
        if type(x) is not Jet or x.second or len(x.first) != 1:
            return None
        ((variable, slope),) = x.first.items()
        if slope != 1 or variable.index <= index[-1]:
            return None
        index.append(variable.index)
    return index[1:]


def _full(term: Any, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(term, shape)


class JetNamespace(Namespace):
    """The namespace for Jets. Plain numbers and arrays pass through as in NumPy."""

    def exp(self, x: Value) -> Value:
        return Jet.exponential(x) if type(x) is Jet else np.exp(x)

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
        capped = _capped(x.value)
        e = np.exp(capped)
        rounded = 1 + e
        r = 1 / rounded
        value = 1 - rounded  # what rounding lost of e, with which log is as accurate as log1p
        value += e
        value *= r
        value += np.log(rounded)
        if capped is not x.value:
            value += x.value - capped
        slope = e * r
        return x.chain(value, slope, lambda: slope * r)

    def log1mexp(self, x: Value) -> Value:
        if type(x) is not Jet:
            return NUMPY.log1mexp(x)
        slope = -1 / np.expm1(-x.value)
        return x.chain(NUMPY.log1mexp(x.value), slope, lambda: slope * (1 - slope))

    def log_exprel(self, x: Value) -> Value:
        if type(x) is not Jet:
            return NUMPY.log_exprel(x)
        v = x.value
        if not x.ndim:
            if abs(v) < SERIES_BELOW:
                value, slope, bend = _exprel_series(v)
            else:
                value, slope, bend = _exprel_closed(v)
            return x.chain(value, slope, lambda: bend)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            value, slope, bend = _exprel_closed(v)
        if len(small := np.flatnonzero(np.abs(v) < SERIES_BELOW)):  # where those forms cancel
            series = _exprel_series(v.take(small))
            for closed, near in zip((value, slope, bend), series, strict=True):
                closed.put(small, near)
        return x.chain(value, slope, lambda: bend)

    def log_ndtr(self, x: Value) -> Value:
        if type(x) is not Jet:
            return special.log_ndtr(x)
        value, slope = _normal_tail(x.value)
        return x.chain(value, slope, lambda: -slope * (x.value + slope))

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
        if x.ndim == 1 and any(type(a) is RowVariable for a in x.first):
            return _linear(x, forward, backward)
        if any(type(a) is RowVariable for a in x.first):
            raise ValueError("Rows can be mixed only in a one-dimensional Jet.")
        return x.map(forward(x.value), lambda term: forward(_full(term, x.value.shape)))

    def take(self, x: Value, index: Array) -> Value:
        size = np.shape(self.constant(x))[-1]
        return self._rowwise(x, lambda a: a[..., index], lambda w: np.bincount(index, w, size))

    def segment_sum(self, x: Value, starts: Array) -> Value:
        lengths = run_lengths(starts, np.shape(self.constant(x))[-1])
        return self._rowwise(x, lambda a: run_sums(a, starts, lengths), lambda w: w.repeat(lengths))

    def dot(self, coefficients: Sequence[Value], columns: Array) -> Value:
        value = NUMPY.dot([self.constant(c) for c in coefficients], columns)
        moving = [(i, c) for i, c in enumerate(coefficients) if type(c) is Jet]
        if not moving:
            return value
        second: dict[Any, Any] | None = None if moving[0][1].second is None else {}
        if index := _as_coordinates(coefficients):
            return Jet(value, {RowVariable.of(index, columns, None): 1.0}, second)
        index = sorted({a.index for _, c in moving for a in c.first})

        def differentiate() -> Array:
            slopes = np.zeros((len(index), len(coefficients)))
            for i, c in moving:
                for a, term in c.first.items():
                    slopes[index.index(a.index), i] += term
            return slopes @ columns

        def backward(w: Array, gradient: Array | None, hessian: Array | None) -> None:
            totals = columns @ w
            for i, c in moving:
                accumulate(c, totals[i], gradient, hessian)

        return Jet(value, {RowVariable.of(index, differentiate, backward): 1.0}, second)

    def collapse(self, x: Value) -> Value:
        if type(x) is not Jet or x.ndim != 1 or len(x.first) < 2:
            return x
        few = len(x.value) > MANY_ROWS and len(varying_terms(x)) <= 2
        return _linear(x, lambda a: a, lambda w: w, x if few else None)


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
