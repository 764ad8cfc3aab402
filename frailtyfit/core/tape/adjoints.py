"""The gradient of a recorded formula, as more operations on its tape (reverse mode)."""

from collections.abc import Iterator

import numpy as np

from frailtyfit.core.arrays import Value
from frailtyfit.core.tape.recording import Tape, Traced, grid, is_active


def _passed_back(tape: Tape, step: Traced, slope: Value) -> Iterator[tuple[Traced, Value]]:
    """Each active input with its share of `slope`, the result's derivative in this step.

    A derivative may lack any axis along which it does not vary.
    """
    inputs, start = step.inputs, 0
    if step.operation in ("part", "joined", "take", "binned"):
        slope = tape.spread(slope, step.shape)
    for k, x in enumerate(inputs):
        start += x.size
        if not is_active(x):
            continue
        match step.operation:
            case "add" | "spread":
                yield x, tape.contracted(slope, 1.0, step.shape, x.shape)
            case "subtract":
                yield x, tape.contracted(slope, -1.0 if k else 1.0, step.shape, x.shape)
            case "multiply" | "dot" | "combination":
                full = np.broadcast_shapes(inputs[0].shape, inputs[1].shape)
                yield x, tape.contracted(slope, inputs[1 - k], full, x.shape)
            case "sloped":
                yield x, slope * inputs[2]
            case "select":
                own = tape.where(inputs[0], *((slope, 0.0) if k == 1 else (0.0, slope)))
                yield x, tape.contracted(own, 1.0, step.shape, x.shape)
            case "part" if step.size == x.size:
                yield x, tape.part(slope, 0, x.shape)
            case "part":
                before, after = np.zeros(step.detail), np.zeros(x.size - step.size - step.detail)
                yield x, tape.part(tape.joined([before, slope, after]), 0, x.shape)
            case "joined":
                yield x, tape.part(slope, start - x.size, x.shape)
            case "take":
                runs = tape.part(slope, 0, step.shape)
                yield x, tape.binned(runs, step.detail, grid(x.shape)[1])
            case "binned":
                yield x, tape.take(tape.part(slope, 0, step.shape), step.detail)
            case _:
                raise TypeError(f"{step.operation} has no derivative.")


def differentiated(tape: Tape, total: Value) -> tuple[Value, list[Traced]]:
    """One vector of a scalar and its gradient in the inputs, and the steps in an order to run.

    A step of the gradient comes as soon as it can. So each block of rows is finished, forwards
    and backwards, while it is in the processor's cache, and the next block reuses its memory.
    """
    forward = list(tape.steps)
    due = list(range(len(forward)))  # for each step, the forward step that it must follow
    slopes: dict[int, Value] = {total.serial: 1.0} if is_active(total) else {}

    def schedule(earliest: int) -> None:
        for new in tape.steps[len(due) :]:
            due.append(max(earliest, *(due[x.serial] for x in new.inputs if type(x) is Traced)))

    for step in reversed(forward):
        if step.serial in slopes:
            for x, share in _passed_back(tape, step, slopes[step.serial]):
                slopes[x.serial] = slopes[x.serial] + share if x.serial in slopes else share
            schedule(step.serial)
    result = tape.joined([total, *(slopes.get(x.serial, 0.0) for x in tape.inputs)])
    schedule(0)
    return result, sorted(tape.steps, key=lambda step: due[step.serial])
