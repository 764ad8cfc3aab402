"""From a formula to instructions for its value and for its adjoint, which `machine` runs.

The formula is traced once for a shape of model. Its adjoint is derived from the trace, so it is
exact, and whatever no output needs is left out of both.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.dynamics.tracing import (
    FIRST_INPUT,
    ONE,
    ZERO,
    Formal,
    Operation,
    Products,
    Trail,
)


class Programs(NamedTuple):
    """The instructions of some formulas that have the same numbers of inputs and of outputs.

    Attributes:
        instructions: A row for each: its operation, its register, and its range of terms.
        operands: The two registers of each term, and `weights` its constant.
        bounds: For each formula, where its instructions begin, its adjoint's begin, and they end.
        outputs: For each formula, the registers that hold its outputs.
        adjoints: For each formula, the registers that hold the gradient in its inputs.
        size: The number of registers.
    """

    instructions: Array
    operands: Array
    weights: Array
    bounds: Array
    outputs: Array
    adjoints: Array
    size: int

    def _each_row(self, shared: Array, rows: Array, seeds: Array, width: int) -> Array:
        from frailtyfit.likelihoods.dynamics import machine

        results = np.zeros((len(rows), width))
        machine.each_row(tuple(self), shared, rows, seeds, results)
        return results

    def values(self, shared: Array, rows: Array) -> Array:
        """The outputs for each of `rows`, which follow `shared` among the inputs."""
        return self._each_row(shared, rows, np.zeros((0, 0)), self.outputs.shape[1])

    def gradients(self, shared: Array, rows: Array, seeds: Array) -> Array:
        """For each of `rows`, the gradient in every input, given `seeds`, that in the outputs."""
        return self._each_row(shared, rows, seeds, self.adjoints.shape[1])

    @classmethod
    def joined(cls, each: Sequence["Programs"]) -> "Programs":
        instructions, bounds, terms, count = [], [], 0, 0
        for one in each:
            instructions.append(one.instructions + np.array([0, 0, terms, terms], dtype=np.uint32))
            bounds.append(one.bounds + count)
            terms, count = terms + len(one.weights), count + len(one.instructions)
        return cls(
            np.concatenate(instructions),
            np.concatenate([one.operands for one in each]),
            np.concatenate([one.weights for one in each]),
            np.concatenate(bounds),
            np.concatenate([one.outputs for one in each]),
            np.concatenate([one.adjoints for one in each]),
            max(one.size for one in each),
        )


def _needed(terms: Products, wanted: Array, size: int) -> Array:
    """Which registers the `wanted` ones are computed from, themselves included."""
    sources = np.concatenate([terms.target, terms.target, np.full(len(wanted), size)])
    reads = np.concatenate([terms.left, terms.right, wanted])
    graph = sparse.csr_array((np.ones(len(reads)), (sources, reads)), shape=(size + 1, size + 1))
    needed = np.zeros(size + 1, dtype=bool)
    needed[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return needed[:size]


def _adjoint(sums: Products, slopes: Products, objective: int, size: int) -> tuple[Products, Array]:
    """The terms of the gradient of `objective` in every register, and where each is kept.

    They are numbered backwards, so that they too read only registers with lower numbers.
    """
    swapped = sums._replace(left=sums.right, right=sums.left)
    uses = Products.joined([sums, swapped, slopes])
    uses = uses.take(uses.left > ONE)
    place = np.full(size, ZERO)
    place[uses.left] = 2 * size - 1 - uses.left
    place[objective] = ONE
    return Products(place[uses.left], uses.weight, place[uses.target], uses.right), place


def compiled(
    formula: Callable[..., Any], sizes: Sequence[int], constant: Sequence[int] = ()
) -> Programs:
    """The program of a formula that takes vectors of these `sizes` and returns one.

    Args:
        constant: The positions of the arguments in which no gradient is wanted.
    """
    trail = Trail()
    inputs = [trail.inputs(size) for size in sizes]
    outputs = formula(*inputs).registers()
    seeds = trail.allot(len(outputs))
    objective = int(trail.allot(1)[0])
    trail.products.append(
        Products(np.full(len(seeds), objective), np.ones(len(seeds)), seeds, outputs).take(
            outputs != ZERO
        )
    )
    forward, size = Products.joined(trail.products), trail.size
    operations = np.full(2 * size, Operation.SUM.value)
    for registers, operation in trail.functions:
        operations[registers] = operation
    live = _needed(forward, np.array([objective]), size)
    sums = forward.take(live[forward.target] & (operations[forward.target] == Operation.SUM))
    slopes = Products.joined([forward.take(np.arange(0)), *trail.slopes])
    backward, place = _adjoint(sums, slopes.take(live[slopes.target]), objective, size)
    adjoints = np.concatenate([_gradients(x, place, i in constant) for i, x in enumerate(inputs)])

    terms = Products.joined([forward, backward])
    kept = _needed(terms, np.concatenate([outputs, adjoints]), 2 * size)
    given = np.concatenate([np.arange(FIRST_INPUT + sum(sizes)), seeds])
    kept[given] = False
    early = np.append(live, np.zeros(size, dtype=bool))
    order = np.concatenate([given, np.flatnonzero(kept & early), np.flatnonzero(kept & ~early)])
    number = np.zeros(2 * size, dtype=np.uint32)
    number[order] = np.arange(len(order))
    terms = terms.take(kept[terms.target])
    terms = terms.take(np.argsort(number[terms.target], kind="stable"))
    targets = np.arange(len(given), len(order))
    edges = np.searchsorted(number[terms.target], np.append(targets, len(order)))
    instructions = [operations[order[targets]], targets, edges[:-1], edges[1:]]
    return Programs(
        np.column_stack(instructions).astype(np.uint32),
        np.column_stack([number[terms.left], number[terms.right]]),
        terms.weight,
        np.array([[0, (kept & early).sum(), len(targets)]]),
        number[outputs][None],
        number[adjoints][None],
        len(order),
    )


def _gradients(argument: Formal, place: Array, constant: bool) -> Array:
    return np.full(len(argument), ZERO) if constant else place[argument.registers()]
