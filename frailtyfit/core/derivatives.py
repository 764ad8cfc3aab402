"""Values that carry their first and second derivatives, and the chain rule that sums them.

A `Jet` carries a value with its derivatives in a few *variables*. A variable is one coordinate of
the search, or a vector of rows whose own Jacobian is known: a linear predictor, a sum over
clusters, or any result that was collapsed. So the work per row depends on the handful of variables
in a formula, not on the number of coefficients, and `accumulate` applies the one chain rule that
turns it into the full gradient and Hessian.

Time goes on passes over the rows. A derivative that is the same in every row therefore stays a
number, and one array may serve as several derivatives, so none is ever changed in place.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array, gram

_serial = itertools.count()
Backward = Callable[[Array, Array | None, Array | None], None]


class Variable(int):
    """Something to differentiate by. The integer only orders the pairs of second derivatives."""

    index: Any  # the coordinate that it is

    @classmethod
    def make(cls, index: int) -> "Variable":
        variable = cls(next(_serial))
        variable.index = index
        return variable


class RowVariable(Variable):
    """A vector of rows that depends on the coordinates in `index`, a sorted list.

    Attributes:
        place: The same coordinates as a slice, if they are consecutive, which is quicker to use.
        backward: Given the rows' weights, adds their sum's derivatives to a gradient and a
            Hessian, either of which may be None. Rows without it are linear in the coordinates.
        source: A Jet of the same rows, if its few terms are quicker to use than the Jacobian.
    """

    place: Any
    backward: Backward | None
    source: "Jet | None" = None
    _jacobian: Array | Callable[[], Array]

    @classmethod
    def of(
        cls, index: list[int], jacobian: Array | Callable[[], Array], backward: Backward | None
    ) -> "RowVariable":
        variable = cls(next(_serial))
        variable.index, variable.place = index, _place(index)
        variable._jacobian, variable.backward = jacobian, backward
        return variable

    @property
    def jacobian(self) -> Array:
        """Coordinates x rows, worked out when first needed. A gradient is found without it."""
        if callable(self._jacobian):
            self._jacobian = self._jacobian()
        return self._jacobian


def _place(index: list[int]) -> Any:
    consecutive = index and index[-1] - index[0] == len(index) - 1
    return slice(index[0], index[-1] + 1) if consecutive else np.array(index, dtype=int)


First = dict[Variable, Any]
Second = dict[tuple[Variable, Variable], Any]


def _times(x: Any, y: Any) -> Any:
    if type(x) is float and x == 1.0:
        return y
    return x if type(y) is float and y == 1.0 else x * y


def _merged(x: dict[Any, Any], y: dict[Any, Any]) -> dict[Any, Any]:
    if not (x and y):
        return x or y
    total = x | y
    if len(total) < len(x) + len(y):
        for key, term in y.items():
            if key in x:
                total[key] = x[key] + term
    return total


def _scaled(terms: dict[Any, Any], factor: Any, products: dict[int, Any]) -> dict[Any, Any]:
    """Each term times `factor`. `products` keeps those made, as one term often occurs again."""
    scaled = {}
    for key, term in terms.items():
        product = products.get(id(term))
        if product is None:
            unit = type(term) is float and term == 1.0
            product = products[id(term)] = factor if unit else term * factor
        scaled[key] = product
    return scaled


class Jet:
    """A value and its derivatives. `second` is None when only the gradient is wanted."""

    __slots__ = ("first", "logarithm", "second", "value")
    __array_ufunc__ = None  # makes `array * jet` call Jet.__rmul__

    def __init__(self, value: Any, first: First, second: Second | None) -> None:
        self.value, self.first, self.second = value, first, second
        self.logarithm: Jet | None = None  # kept by exp, so log(exp(u)) cannot underflow

    @classmethod
    def exponential(cls, logarithm: "Jet") -> "Jet":
        """exp(logarithm), which is not worked out unless more than its log is asked for."""
        jet = cls.__new__(cls)
        jet.logarithm = logarithm
        return jet

    def __getattr__(self, name: str) -> Any:
        """Work out an `exponential`. Python calls this only for a slot that is still empty."""
        if name not in ("value", "first", "second") or self.logarithm is None:
            raise AttributeError(name)
        value = np.exp(self.logarithm.value)
        found = self.logarithm.chain(value, value, lambda: value)
        self.value, self.first, self.second = value, found.first, found.second
        return getattr(self, name)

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
        products: dict[int, Any] = {}
        first = _scaled(self.first, slope, products)
        if self.second is None:
            return Jet(value, first, None)
        second, curve = _scaled(self.second, slope, products), bend()
        bent = first if curve is slope else _scaled(self.first, curve, {})
        for a, term in bent.items():
            for b, other in self.first.items():
                if a <= b:
                    product, pair = _times(term, other), (a, b)
                    second[pair] = second[pair] + product if pair in second else product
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
            if type(other) is float and other == 1:
                return self
            value = self.value * other
            products = {id(self.value): value}
            second = self.second and _scaled(self.second, other, products)
            return Jet(value, _scaled(self.first, other, products), second)
        x, y = self.value, other.value
        value = x * y
        by_y, by_x = {id(x): value}, {id(y): value}
        first = _merged(_scaled(self.first, y, by_y), _scaled(other.first, x, by_x))
        if self.second is None:
            return Jet(value, first, None)
        second = _merged(_scaled(self.second, y, by_y), _scaled(other.second or {}, x, by_x))
        for a, left in self.first.items():
            for b, term in _scaled(other.first, left, {}).items():
                product, pair = 2 * term if a == b else term, (a, b) if a < b else (b, a)
                second[pair] = second[pair] + product if pair in second else product
        return Jet(value, first, second)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        if type(other) is np.ndarray:
            return Jet(self.value - other, self.first, self.second)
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


class _Weighting:
    """Weights, one for each entry of a `shape` or one for all, applied to derivatives."""

    def __init__(self, weights: Any, shape: tuple[int, ...]) -> None:
        self.weights, self.shape = weights, shape
        self.totals: dict[int, Any] = {}  # of the terms seen so far, by identity

    def rows(self, term: Any) -> Array:
        product = _times(term, self.weights)
        whole = getattr(product, "shape", ()) == self.shape
        return product if whole else np.full(self.shape, product)

    def total(self, term: Any) -> Any:
        if not self.shape:
            return term * self.weights
        shape = getattr(term, "shape", ())
        key = id(term) if shape else 0  # a number only needs the total of the weights
        if key not in self.totals:
            if shape == self.shape:
                self.totals[key] = weighted_sum(term, self.weights)
            else:
                self.totals[key] = np.add.reduce(self.rows(term if shape else 1.0), None)
        return self.totals[key] if shape else term * self.totals[key]


def accumulate(jet: Jet, weights: Any, gradient: Array | None, hessian: Array | None) -> None:
    """Add the derivatives of sum(weights * jet) to `gradient` and `hessian`.

    `weights` is an array with one entry per row, or a number.
    """
    weighted = _Weighting(weights, getattr(jet.value, "shape", ()))
    for a, term in jet.first.items():
        if type(a) is not RowVariable:
            if gradient is not None:
                gradient[a.index] += weighted.total(term)
        elif a.backward is not None:
            a.backward(weighted.rows(term), gradient, hessian)
        elif gradient is not None:
            gradient[a.place] += a.jacobian @ weighted.rows(term)
    if hessian is None:
        return
    for (a, b), term in (jet.second or {}).items():
        if type(b) is RowVariable:
            a, b = b, a
        if type(a) is RowVariable and a.source and (a == b or type(b) is not RowVariable):
            _add_through(a.source, None if a == b else b.index, weighted.rows(term), hessian)
            continue
        at: tuple[Any, Any]
        if type(a) is not RowVariable:
            block, at = weighted.total(term), (a.index, b.index)
        elif type(b) is not RowVariable:
            block, at = a.jacobian @ weighted.rows(term), (a.place, b.index)
        else:
            w, sliced = weighted.rows(term), slice in (type(a.place), type(b.place))
            block = gram(a.jacobian, w) if a == b else (a.jacobian * w) @ b.jacobian.T
            at = (a.place if sliced else a.place[:, None], b.place)
        hessian[at] += block
        if a != b:
            hessian.T[at] += block


def varying_terms(jet: Jet) -> First:
    """The first derivatives that differ between rows."""
    pairs = jet.first.items()
    return {a: term for a, term in pairs if type(a) is RowVariable or np.ndim(term) > 0}


def _add_through(jet: Jet, coordinate: int | None, weights: Array, hessian: Array) -> None:
    """Add the weighted products of the rows' gradients with themselves, or with a `coordinate`."""
    varying, shared, total = varying_terms(jet), np.zeros(len(hessian)), np.zeros(len(hessian))
    for a in jet.first.keys() - varying.keys():
        shared[a.index] += jet.first[a]
    accumulate(Jet(jet.value, varying, None), weights, total, None)
    if coordinate is not None:
        total += shared * weights.sum()
        hessian[coordinate] += total
        hessian[:, coordinate] += total
        return
    used = np.flatnonzero(shared)
    half = np.outer(shared[used], total + shared * (weights.sum() / 2))
    hessian[used] += half
    hessian.T[used] += half
    pairs = itertools.combinations_with_replacement(varying.items(), 2)
    products = {(a, b): _times(x, y) for (a, x), (b, y) in pairs}
    accumulate(Jet(jet.value, {}, products), weights, None, hessian)


def coordinates(jet: Jet) -> list[int]:
    """The coordinates that a Jet depends on, in order."""
    found: set[int] = set()
    for a in jet.first:
        found.update(a.index if type(a) is RowVariable else (a.index,))
    return sorted(found)


def jacobian(jet: Jet) -> tuple[Array, Array]:
    """The coordinates a vector of rows depends on, and each row's derivatives in them."""
    index = coordinates(jet)
    position = {coordinate: i for i, coordinate in enumerate(index)}
    rows, filled = np.empty((len(index), len(jet.value))), set[int]()
    for a, term in jet.first.items():
        if type(a) is not RowVariable:
            i = position[a.index]
            rows[i] = rows[i] + term if i in filled else term
            filled.add(i)
            continue
        own = [position[i] for i in a.index]
        place = _place(own)
        if type(place) is slice and filled.isdisjoint(own):  # one pass, and no copies
            np.multiply(a.jacobian, term, out=rows[place])
        else:
            rows[[i for i in own if i not in filled]] = 0
            rows[place] += _times(a.jacobian, term)
        filled.update(own)
    return np.array(index, dtype=int), rows
