"""The compiled loops: they run `Programs` on `LANES` cases at a time, without the GIL.

Nothing here depends on the model, so it is compiled once and kept on disk. Numba notices changes
to this file alone, which is why every compiled function is in it. Import it on first use.
"""

import math
from typing import Any, Final, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from frailtyfit.core.arrays import Array
from frailtyfit.core.compiling import kernel, subroutine
from frailtyfit.likelihoods.dynamics.tracing import FIRST_INPUT, LANES, ONE, ZERO, Operation

# The fields of the record of that name in `programs`, which calls these loops.
Programs: TypeAlias = tuple[Array, Array, Array, Array, Array, Array, int]
OUTPUTS: Final = 4
ADJOINTS: Final = 5
SIZE: Final = 6
SUM, RECIPROCAL, EXP, LOG, EXPREL, EXPREL_SLOPE = (operation.value for operation in Operation)
VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _read(kind: str, axes: int) -> str:
    """The type of a contiguous array that is only read."""
    return f"Array({kind}, {axes}, 'C', readonly=True)"


VECTOR_IN, MATRIX_IN, STACK_IN = (_read("f8", axes) for axes in (1, 2, 3))
INDICES, PLACES, CODES = _read("i8", 1), _read("i8", 2), _read("u4", 2)
PROGRAMS = f"Tuple(({CODES}, {CODES}, {VECTOR_IN}, {PLACES}, {CODES}, {CODES}, i8))"


def threads() -> int:
    """How many threads may run these loops: the cores in reach, or NUMBA_NUM_THREADS."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


class LanesType(types.Type):
    """A row of `LANES` numbers, which the processor keeps in its vector registers."""


LANES_TYPE = LanesType("frailtyfit.lanes")


@extending.register_model(LanesType)
class LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """That of a row of a contiguous array whose last axis is the lanes."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [row])


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


@extending.intrinsic
def _load(typing: Any, array: Any, row: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return LANES_TYPE(array, row), write


@extending.intrinsic
def _store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(array, row, lanes), write


@extending.intrinsic
def _filled(typing: Any, number: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return LANES_TYPE(types.float64), write


def _arithmetic(name: str) -> Any:
    def typed(typing: Any, left: Any, right: Any) -> Any:
        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, name)(*arguments, flags=("contract",))

        return LANES_TYPE(left, right), write

    return extending.intrinsic(typed)


_add, _multiply, _divide = map(_arithmetic, ("fadd", "fmul", "fdiv"))


@subroutine()
def _function(operation: int, x: float) -> float:
    if operation == EXP:
        return math.exp(x)
    if operation == LOG:
        return math.log(x)
    if operation == EXPREL:
        return math.expm1(x) / x if x != 0 else 1.0
    if abs(x) < 0.01:
        return 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x * (1 / 144 + x / 840))))
    return (1 + math.expm1(x) * (1 - 1 / x)) / x


@subroutine()
def _execute(programs: Programs, which: int, backward: bool, registers: Array) -> None:
    """Compute one formula's outputs and, if asked, go on to the gradient in its inputs."""
    instructions, operands, weights, bounds = programs[:4]
    for i in range(bounds[which, 0], bounds[which, 2 if backward else 1]):
        row = np.uint64(i)
        operation, target, total = instructions[row, 0], instructions[row, 1], _filled(0.0)
        for term in range(np.uint64(instructions[row, 2]), np.uint64(instructions[row, 3])):
            left = _multiply(_filled(weights[term]), _load(registers, operands[term, 0]))
            total = _add(total, _multiply(left, _load(registers, operands[term, 1])))
        if operation == RECIPROCAL:
            total = _divide(_filled(1.0), total)
        _store(registers, target, total)
        if operation > RECIPROCAL:
            for lane in range(LANES):
                registers[target, lane] = _function(operation, registers[target, lane])


@subroutine()
def _registers(size: int, shared: Array) -> Array:
    """Fresh registers, with the constants and the inputs that every case shares."""
    registers = np.empty((size, LANES))
    _store(registers, ZERO, _filled(0.0))
    _store(registers, ONE, _filled(1.0))
    for i in range(len(shared)):
        _store(registers, FIRST_INPUT + i, _filled(shared[i]))
    return registers


@subroutine()
def _read_row(registers: Array, first: int, lane: int, table: Array, row: int) -> None:
    for i in range(table.shape[1]):
        registers[np.uint64(first + i), np.uint64(lane)] = table[np.uint64(row), i]


@subroutine()
def _add_to_row(registers: Array, places: Array, lane: int, table: Array, row: int) -> None:
    for i in range(table.shape[1]):
        table[np.uint64(row), i] += registers[places[i], np.uint64(lane)]


@kernel(f"void({PROGRAMS}, {VECTOR_IN}, {MATRIX_IN}, {MATRIX_IN}, f8[:, ::1])")
def each_row(program: Programs, shared: Array, rows: Array, seeds: Array, results: Array) -> None:
    """Apply a formula to `shared` and each of `rows`, and add its outputs to `results`.

    With `seeds`, the gradient in each row's outputs, add the gradient in its inputs instead.
    """
    registers, backward = _registers(program[SIZE], shared), len(seeds) > 0
    own, seeded = FIRST_INPUT + len(shared), FIRST_INPUT + program[ADJOINTS].shape[1]
    places = program[ADJOINTS][0] if backward else program[OUTPUTS][0]
    for first in range(0, len(rows), LANES):
        for lane in range(LANES):
            row = min(first + lane, len(rows) - 1)
            _read_row(registers, own, lane, rows, row)
            if backward:
                _read_row(registers, seeded, lane, seeds, row)
        _execute(program, np.int64(0), backward, registers)
        for lane in range(min(LANES, len(rows) - first)):
            _add_to_row(registers, places, lane, results, first + lane)


@subroutine()
def _polynomials(series: Array, cell: int, ends: Array, batch: int, registers: Array) -> None:
    """Set the inputs to a cell's polynomials at the starts of a batch, and then at its stops."""
    entries, terms = series.shape[1:]
    start, stop = _load(ends, 2 * batch), _load(ends, 2 * batch + 1)
    for entry in range(entries):
        first = second = _filled(0.0)
        for power in range(terms):
            coefficient = _filled(series[np.uint64(cell), entry, np.uint64(terms - 1 - power)])
            first = _add(_multiply(first, start), coefficient)
            second = _add(_multiply(second, stop), coefficient)
        _store(registers, FIRST_INPUT + entry, first)
        _store(registers, FIRST_INPUT + entries + entry, second)


@subroutine()
def _pull_polynomials(
    registers: Array, adjoints: Array, powers: Array, batch: int, gradient: Array, cell: int
) -> None:
    """The adjoint of `_polynomials`. Here the lanes of two rows hold the powers."""
    entries = gradient.shape[1]
    for entry in range(entries):
        row = 2 * (cell * entries + entry)
        low, high = _load(gradient, row), _load(gradient, row + 1)
        for end in range(2):
            source = adjoints[0, np.uint64(end * entries + entry)]
            for lane in range(LANES):
                pull, place = _filled(registers[source, lane]), (2 * batch + end) * LANES + lane
                low = _add(low, _multiply(pull, _load(powers, 2 * place)))
                high = _add(high, _multiply(pull, _load(powers, 2 * place + 1)))
        _store(gradient, row, low)
        _store(gradient, row + 1, high)


@kernel(
    f"void({PROGRAMS}, {STACK_IN}, {INDICES}, {STACK_IN}, {MATRIX_IN}, f8[:, ::1], f8[:, :, ::1])"
)
def each_step(
    program: Programs,
    series: Array,
    cells: Array,
    ends: Array,
    powers: Array,
    table: Array,
    gradient: Array,
) -> None:
    """Apply a formula to the values of polynomials at both ends of steps.

    Args:
        series: Cells x entries x powers of coefficients.
        cells: The cell of each batch of steps, and `ends` their two ends: batches x 2 x lanes.
        powers: The first ``2 * LANES`` powers of each of those ends.
        table: The outputs are added to it, a row for each step. But if `gradient` is not empty,
            it holds the gradient in them, and that in `series` is added to `gradient`.
    """
    registers, backward = _registers(program[SIZE], ends[0, 0, :0]), len(gradient) > 0
    seeded, outputs = FIRST_INPUT + program[ADJOINTS].shape[1], program[OUTPUTS][0]
    for batch in range(len(cells)):
        _polynomials(series, cells[batch], ends, batch, registers)
        for lane in range(LANES if backward else 0):
            _read_row(registers, seeded, lane, table, batch * LANES + lane)
        _execute(program, np.int64(0), backward, registers)
        if backward:
            _pull_polynomials(registers, program[ADJOINTS], powers, batch, gradient, cells[batch])
        for lane in range(0 if backward else LANES):
            _add_to_row(registers, outputs, lane, table, batch * LANES + lane)


@kernel(
    f"f8({PROGRAMS}, {VECTOR_IN}, {INDICES}, {INDICES}, {STACK_IN}, {MATRIX_IN}, {PLACES}, "
    f"{MATRIX_IN}, f8[:, :, ::1], f8[::1], f8[:, ::1])"
)
def each_chain(
    programs: Programs,
    shared: Array,
    edges: Array,
    formulas: Array,
    data: Array,
    counted: Array,
    places: Array,
    kernels: Array,
    results: Array,
    gradient: Array,
    kernel_gradient: Array,
) -> float:
    """Carry a state along chains of rounds, and return the sum of every round's first output.

    A formula's inputs are `shared`, its round's data, a kernel and the state. Its last outputs are
    the next state. Unless `gradient` is empty, the sum's gradient in `shared` is added to it.

    Args:
        edges: The first round of each batch of chains, and the end of the last.
        formulas: The formula of each round.
        counted: Batches x lanes: 1 for a chain, and 0 for a copy that only fills the batch.
        places: Rounds x lanes: the rows of `kernels` to use.
        results: Rounds x outputs x lanes, to be filled in.
    """
    registers, backward = _registers(programs[SIZE], shared), len(gradient) > 0
    width, outputs, inputs = data.shape[1], results.shape[1], programs[ADJOINTS].shape[1]
    stored = len(shared) + width  # like the next, a position among the inputs
    state = stored + kernels.shape[1]
    carried, seeded = outputs - (inputs - state), FIRST_INPUT + inputs
    pulled, total = np.empty((len(shared), LANES)), 0.0
    for i in range(len(shared)):
        _store(pulled, i, _filled(0.0))
    for batch in range(len(edges) - 1):
        first, count = edges[batch], edges[batch + 1] - edges[batch]
        for i in range(outputs):
            _store(registers, seeded + i, _load(counted, batch) if i == 0 else _filled(0.0))
        # Go to the last round and, for the gradient, come back, recomputing each from its state.
        for turn in range(2 * count - 1 if backward else count):
            now = first + count - 1 - abs(count - 1 - turn)
            which, returning = formulas[now], backward and turn >= count - 1
            for i in range(width):
                _store(registers, FIRST_INPUT + len(shared) + i, _load(data, now * width + i))
            for lane in range(LANES):
                _read_row(registers, FIRST_INPUT + stored, lane, kernels, places[now, lane])
            for i in range(inputs - state if now > first else 0):
                before = _load(results, (now - 1) * outputs + carried + i)
                _store(registers, FIRST_INPUT + state + i, before)
            _execute(programs, which, returning, registers)
            if turn < count:
                for i in range(carried if returning else outputs):
                    _store(
                        results, now * outputs + i, _load(registers, programs[OUTPUTS][which, i])
                    )
                for lane in range(LANES):
                    total += counted[batch, lane] * results[now, 0, lane]
            if returning:
                adjoints = programs[ADJOINTS][which]
                for i in range(len(shared)):
                    if adjoints[i] != ZERO:
                        _store(pulled, i, _add(_load(pulled, i), _load(registers, adjoints[i])))
                own = adjoints[stored:]
                for lane in range(LANES):
                    _add_to_row(registers, own, lane, kernel_gradient, places[now, lane])
                for i in range(inputs - state):
                    _store(registers, seeded + carried + i, _load(registers, adjoints[state + i]))
    for i in range(len(gradient)):
        for lane in range(LANES):
            gradient[i] += pulled[i, lane]
    return total
