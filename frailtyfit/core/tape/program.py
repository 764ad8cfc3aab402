"""A recorded formula and its gradient, laid out as instructions for the machine."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from frailtyfit.core.arrays import Array, Value, aligned
from frailtyfit.core.tape import machine
from frailtyfit.core.tape.adjoints import differentiated
from frailtyfit.core.tape.recording import ELEMENTWISE, Differentiable, Tape, Traced, grid

VIEWS = ("part", "constant", "sloped")  # these share the memory of their first input
LINE = 8  # numbers in a line of the processor's cache, on which every vector begins
ZERO = np.zeros(())


class _PythonCall(NamedTuple):
    """A function that reads one stretch of memory, and writes its value and gradient to another."""

    function: Differentiable
    argument: slice
    result: int


def _owner(x: Value) -> tuple[Value, int]:
    """The step or fixed array whose memory a value is in, and where in that it begins."""
    offset = 0
    while type(x) is Traced and x.operation in VIEWS:
        x, offset = x.inputs[0], offset + (x.detail or 0)
    return x, offset


class _Assembler:
    """Gives each step memory, reusing that of steps no longer needed, and writes its instructions.

    Attributes:
        stages: Lists of instructions, each but the last followed by one of `calls`.
        fixed: The fixed arrays, each with its address.
    """

    def __init__(self, size: int, steps: Sequence[Traced], result: Value) -> None:
        self.stages: list[list[list[int]]] = [[]]
        self.calls: list[_PythonCall] = []
        self.fixed: list[tuple[int, Array]] = []
        self.indices: list[Array] = [np.zeros(0, np.uint64)]
        self.extent, self._index_count = size, 0
        self._addresses: dict[int, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

        needed, last_uses = {id(_owner(result)[0])}, []
        for step in reversed(steps):
            if id(step) in needed:
                owners = {id(owner): owner for owner, _ in map(_owner, step.inputs)}
                last_uses.append((step, [x for key, x in owners.items() if key not in needed]))
                needed |= owners.keys()
        for step, finished in reversed(last_uses):
            is_input = step.operation == "input"
            self._addresses[id(step)] = step.detail if is_input else self._reserve(step.size)
            self._write(step)
            for x in finished:
                if type(x) is Traced and x.size > 1:
                    self._free[self._room(x.size)].append(self.address(x))

    @staticmethod
    def _room(size: int) -> int:
        """A few standard sizes, so that blocks of nearly equal length can share memory."""
        unit = max(LINE, 2 ** size.bit_length() // 8)
        return math.ceil(size / unit) * unit + LINE if size > 1 else 1

    def _extend(self, size: int) -> int:
        start = math.ceil(self.extent / LINE) * LINE if size > 1 else self.extent
        self.extent = start + size
        return start

    def _reserve(self, size: int) -> int:
        room = self._room(size)
        return self._free[room].pop() if self._free[room] else self._extend(room)

    def address(self, x: Value) -> int:
        owner, offset = _owner(x)
        if id(owner) not in self._addresses:
            self._addresses[id(owner)] = self._extend(max(owner.size, 1))
            self.fixed.append((self._addresses[id(owner)], owner))
        return self._addresses[id(owner)] + offset

    def _index_address(self, index: Array) -> int:
        if id(index) not in self._addresses:
            self._addresses[id(index)] = self._index_count
            self.indices.append(index.ravel())
            self._index_count += index.size
        return self._addresses[id(index)]

    def _emit(self, operation: int, repeats: int, length: int, *operands: tuple[int, int]) -> None:
        """Add an instruction. Each operand is an address and a stride."""
        addresses, strides = zip(*operands, *[(0, 0)] * (4 - len(operands)), strict=True)
        self.stages[-1].append([operation, length, repeats, *addresses, *strides])

    def _runs(self, x: Value) -> tuple[int, int]:
        """A value as an operand. If it has only one run, that is used for every repeat."""
        repeats, length = grid(x.shape)
        return self.address(x), length if repeats > 1 else 0

    def _clear(self, step: Traced) -> None:
        self._emit(machine.COPY_ONE, 1, step.size, self._runs(step), self._runs(ZERO))

    def _write(self, step: Traced) -> None:
        inputs, out, (repeats, length) = step.inputs, self._runs(step), grid(step.shape)
        operands = [self._runs(x) for x in inputs]
        match step.operation:
            case name if name in ELEMENTWISE or name == "spread":
                self._write_elementwise(step)
            case "joined":
                start = out[0]
                for x in inputs:
                    self._emit(machine.COPY, 1, x.size, (start, 0), self._runs(x))
                    start += x.size
            case "dot":
                self._emit(machine.DOT, repeats, inputs[0].shape[1], out, *operands)
            case "combination":
                self._clear(step)
                self._emit(machine.ADD_MULTIPLE, inputs[0].size, length, out, *operands)
            case "largest":
                entries = (self.address(inputs[0]), step.size)
                self._emit(machine.COPY, 1, step.size, out, entries)
                self._emit(machine.RAISE_TO, inputs[0].shape[0], step.size, out, entries)
            case "take":
                index = (self._index_address(step.detail), 0)
                self._emit(machine.TAKE, repeats, length, out, *operands, index)
            case "binned":
                index = (self._index_address(step.detail), 0)
                self._clear(step)
                self._emit(machine.ADD_AT, repeats, step.detail.size, out, *operands, index)
            case "call":
                start = self.address(inputs[0])
                argument = slice(start, start + inputs[0].size)
                self.calls.append(_PythonCall(step.detail, argument, out[0]))
                self.stages.append([])

    def _write_elementwise(self, step: Traced) -> None:
        inputs, (repeats, length) = list(step.inputs), grid(step.shape)
        name = "COPY" if step.operation == "spread" else step.operation.upper()
        has_scalar_form = hasattr(machine, f"{name}_ONE")
        if name in ("ADD", "MULTIPLY"):
            inputs.sort(key=lambda x: (grid(x.shape)[1], x.size))
        first, *others = inputs
        scalar = has_scalar_form and first.size == 1
        if all(x.size == step.size for x in others) and (scalar or first.size == step.size):
            repeats, length = 1, step.size  # one long run
        else:
            scalar = grid(first.shape)[1] < length
        operation = getattr(machine, f"{name}_ONE" if scalar else name)
        self._emit(operation, repeats, length, *map(self._runs, [step, *inputs]))


class Program:
    """A scalar formula of a vector, with its gradient. Threads may call it at the same time.

    Args:
        formula: Takes a `Tape` and a list of `size` scalars. It is called once.
    """

    def __init__(self, formula: Callable[[Tape, list[Value]], Value], size: int) -> None:
        tape = Tape(size)
        with np.errstate(all="ignore"):
            result, steps = differentiated(tape, formula(tape, list(tape.inputs)))
        assembled = _Assembler(size, steps, result)
        self._size, self._result = size, assembled.address(result)
        self._stages = [
            np.array(x, np.uint64).reshape(-1, machine.FIELDS) for x in assembled.stages
        ]
        self._calls, self._indices = assembled.calls, np.concatenate(assembled.indices)
        self._fixed, self._extent = assembled.fixed, assembled.extent
        self._idle: list[Array] = []  # memory that no thread is using

    def _fresh_memory(self) -> Array:
        memory = aligned(self._extent + 1)
        for address, array in self._fixed:
            memory[address : address + array.size] = array.ravel()
        return memory

    def __call__(self, point: Array) -> tuple[float, Array]:
        try:
            memory = self._idle.pop()
        except IndexError:
            memory = self._fresh_memory()
        memory[: self._size] = point
        for stage, (function, argument, result) in zip(self._stages, self._calls, strict=False):
            machine.run(stage, memory, self._indices)
            memory[result], gradient = function(memory[argument])
            memory[result + 1 : result + 1 + len(gradient)] = gradient
        machine.run(self._stages[-1], memory, self._indices)
        found = memory[self._result : self._result + 1 + self._size].copy()
        self._idle.append(memory)
        return float(found[0]), found[1:]
