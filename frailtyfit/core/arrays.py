"""The small array namespace that every formula is written against.

`NUMPY` gives values, `frailtyfit.core.jets.JETS` gives exact first and second derivatives, a
`frailtyfit.core.tape.recording.Tape` gives a compiled gradient for sampling, and
`frailtyfit.inference.symbolic.PYTENSOR` gives a graph for PyMC. Arithmetic uses the operators.
Rows always run along the last axis, and any axis to be summed over comes first.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import special

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = Any  # a number, a NumPy array, a Jet or a PyTensor variable

SERIES_BELOW = 0.05  # where log_exprel changes from its series to its closed form
TINY = 1e-200  # the time at which what is true "at 0" is evaluated
FEW_COLUMNS = 16  # BLAS multiplies so thin a matrix twice as fast one column at a time


class Times(np.ndarray):
    """Times that are used at every step of a search, and so remember what depends on them alone."""

    @functools.cached_property
    def memory(self) -> dict[Hashable, Array]:
        return {}

    @functools.cached_property
    def logarithm(self) -> Array:
        return np.log(self)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def remembered(t: Array, key: Hashable, work: Callable[[], Array]) -> Array:
    """The result of `work`, which `key` and the times decide. `Times` have it done only once."""
    if type(t) is not Times:
        return work()
    if key not in t.memory:
        t.memory[key] = work()
    return t.memory[key]


def log1p_of_small(e: Array) -> Array:
    """log(1 + e) for e from 0 to 1, as accurate as NumPy's log1p and a third faster."""
    rounded = 1 + e
    total = 1 - rounded  # built up in place, as fresh arrays cost as much as the logarithm
    total += e
    total /= rounded
    total += np.log(rounded)
    return total


def gram(columns: Array, weights: Array | None = None) -> Array:
    """``(columns * weights) @ columns.T``, for variables x rows."""
    size, rows = columns.shape
    if size > FEW_COLUMNS or rows < 500 * size:
        return (columns if weights is None else columns * weights) @ columns.T
    result = np.empty((size, size))
    for i, column in enumerate(columns):
        weighted = column if weights is None else column * weights
        result[i, i:] = result[i:, i] = columns[i:] @ weighted
    return result


def run_lengths(starts: Array, size: int) -> Array | int:
    """The lengths of runs of `size` rows that begin at `starts`: one number if all are alike."""
    lengths = np.empty_like(starts)
    lengths[:-1], lengths[-1] = starts[1:] - starts[:-1], size - starts[-1]
    return int(lengths[0]) if starts[0] == 0 and (lengths == lengths[0]).all() else lengths


def run_sums(x: Array, starts: Array, lengths: Array | int) -> Array:
    """The sum of each run along the last axis."""
    if isinstance(lengths, int):  # BLAS is much quicker
        return (x.reshape(-1, lengths) @ np.ones(lengths)).reshape(*x.shape[:-1], -1)
    return np.add.reduceat(x, starts, axis=-1)


class Namespace:
    """The operations, as NumPy does them. Other namespaces override the primitive ones."""

    traced = False  # whether results are a graph to be run later
    block_rows = float("inf")  # how many rows such a graph should take at a time

    def exp(self, x: Value) -> Value:
        return np.exp(x)

    def log(self, x: Value) -> Value:
        return x.logarithm if type(x) is Times else np.log(x)

    def log1p(self, x: Value) -> Value:
        return np.log1p(x)

    def softplus(self, x: Value) -> Value:
        """log(1 + exp(x))."""
        return np.maximum(x, 0) + log1p_of_small(np.exp(-np.abs(x)))

    def log1mexp(self, x: Value) -> Value:
        """log(1 - exp(x)), for x < 0."""
        return np.log(-np.expm1(x))

    def log_exprel(self, x: Value) -> Value:
        """log((exp(x) - 1) / x), smooth through 0 and finite for any finite x."""
        size = np.maximum(np.abs(x), 1e-300)
        return np.maximum(x, 0) + np.log(-np.expm1(-size) / size)

    def log_ndtr(self, x: Value) -> Value:
        """The log of the standard normal distribution function."""
        return special.log_ndtr(x)

    def maximum(self, x: Value, y: Value) -> Value:
        """The larger of two `constant` values."""
        return np.maximum(x, y)

    def constant(self, x: Value) -> Value:
        """The value alone, through which no derivative passes."""
        return x

    def where(self, condition: Value, x: Value, y: Value) -> Value:
        return np.where(condition, x, y)

    def unless(self, rare: Value, special: Callable[[], Value], usual: Value) -> Value:
        """The `usual` value but in `rare` rows, whose formula is skipped if there are none."""
        return self.where(rare, special(), usual) if self.traced or np.any(rare) else usual

    def sum(self, x: Value) -> Value:
        """Sum over the first axis, which is not the row axis."""
        return x.sum(axis=0)

    def largest(self, x: Value) -> Value:
        """The maximum of a `constant` value over the first axis."""
        return x.max(axis=0)

    def shifted(self, x: Value, fill: float) -> Value:
        """Move every entry one place along the first axis, and put `fill` in the first."""
        return np.concatenate([np.full_like(x[:1], fill), x[:-1]])

    def take(self, x: Value, index: Array) -> Value:
        """Pick rows."""
        return x[..., index]

    def segment_sum(self, x: Value, starts: Array) -> Value:
        """Sum runs of consecutive rows, each beginning at one of `starts`."""
        return run_sums(x, starts, run_lengths(starts, x.shape[-1]))

    def dot(self, coefficients: Sequence[Value], columns: Array) -> Value:
        """The linear predictor of scalar `coefficients` and a matrix with one row for each."""
        return np.asarray(coefficients, dtype=float) @ columns

    def choose(self, index: Array, options: Sequence[Value]) -> Value:
        """In each row, the option that `index` names."""
        if type(self) is Namespace:  # plain numbers can be picked out, in time linear in the rows
            table = np.stack(np.broadcast_arrays(*options), axis=-1)
            size = max(table.ndim - 1, index.ndim)
            table, picks = (x[(None,) * (size + 1 - x.ndim)] for x in (table, index[..., None]))
            return np.take_along_axis(table, picks, axis=-1)[..., 0]
        return self.collapse(self.add([x * (index == i) for i, x in enumerate(options)]))

    def collapse(self, x: Value) -> Value:
        """Mark a vector of rows that much will be built on. This only saves work."""
        return x

    def add(self, terms: Sequence[Value]) -> Value:
        return functools.reduce(operator.add, terms)

    def logaddexp(self, terms: Sequence[Value]) -> Value:
        """log(sum(exp(term))) over a list."""
        if len(terms) == 1:
            return terms[0]
        if len(terms) == 2 and type(self) is Namespace:  # the larger's exponential is 1
            top = np.maximum(*terms)
            return top + np.log(1 + np.exp(np.minimum(*terms) - self._finite(top)))
        top = self._finite(functools.reduce(self.maximum, map(self.constant, terms)))
        return self.log(self.add([self.exp(term - top) for term in terms])) + top

    def logsumexp(self, x: Value) -> Value:
        """log(sum(exp(x))) over the first axis."""
        top = self._finite(self.largest(self.constant(x)))
        return self.log(self.sum(self.exp(x - top))) + top

    def _finite(self, x: Value) -> Value:
        return -self.maximum(-self.maximum(x, -1e308), -1e308)


NUMPY = Namespace()


def aligned(size: int) -> Array:
    """An empty vector that begins on a line of the processor's cache, for compiled loops."""
    room = np.empty(size + 8)
    return room[-(room.ctypes.data // room.itemsize) % 8 :][:size]


@functools.cache
def keep_freed_memory() -> None:
    """Have the allocator reuse the arrays of one block of rows for the next.

    glibc hands freed memory back to the system, at the price of a page fault for every page that
    is used again, unless there is less of it than twice the largest array freed so far. So free a
    large one. It is never written to, and takes no memory.
    """
    np.empty(30_000_000, dtype=np.uint8)


def log_increase(lower: Array, upper: Array) -> Array:
    """log(exp(upper) - exp(lower)), or -inf where there is no increase."""
    return np.where(upper > lower, upper + NUMPY.log1mexp(lower - upper), -np.inf)
