"""The compiled loop that runs a program: a table of instructions on one array of memory.

An instruction is a row of `FIELDS`. It does its operation on runs of `length` numbers, `repeats`
times, moving each of its four addresses on by a stride in between. The system's exp and log take
one number at a time, so they are written out here in a form that the compiler vectorises.
"""

import math

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.compiling import kernel, subroutine

FIELDS = 11  # the operation, length and repeats; the addresses out, a, b and c; their strides
# In the operations that end in _ONE, `a` is one number for the whole run.
(ADD, ADD_ONE, SUBTRACT, SUBTRACT_ONE, MULTIPLY, MULTIPLY_ONE, COPY, COPY_ONE) = range(8)
(RECIPROCAL, ABSOLUTE, MAXIMUM, LESS, SELECT, EXP, EXPM1, LOG, LOG1P, LOG_NDTR) = range(8, 18)
(DOT, ADD_MULTIPLE, RAISE_TO, TAKE, ADD_AT) = range(18, 23)

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which lands in the lowest bits
_LOG_2_HEAD = float.fromhex("0x1.62e42fep-1")  # so short that its multiples are exact
_LOG_2_TAIL = 1.8206359985041462e-09
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@subroutine(inlined=True)
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """From an even number of coefficients, highest first, by two halves that run side by side."""
    odd, even = coefficients[0], coefficients[1]
    for k in range(2, len(coefficients), 2):
        odd, even = odd * (x * x) + coefficients[k], even * (x * x) + coefficients[k + 1]
    return odd * x + even


@subroutine(inlined=True)
def _exp_parts(x: float) -> tuple[float, float, float]:
    """exp(x) as (1 + small) times two powers of 2, neither of which can overflow."""
    x = 710.0 if x > 710.0 else -746.0 if x < -746.0 else x
    power = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    rest = (x - power * _LOG_2_HEAD) - power * _LOG_2_TAIL
    half = power * 0.5 + _ROUNDER
    other = (power - (half - _ROUNDER)) + _ROUNDER
    first = np.int64((np.float64(half).view(np.int64) + 1023) << 52).view(np.float64)
    second = np.int64((np.float64(other).view(np.int64) + 1023) << 52).view(np.float64)
    return rest + rest * rest * _polynomial(_EXP_SERIES, rest), first, second


@subroutine(inlined=True)
def _log(x: float) -> float:
    """The power of 2 that leaves a fraction near 1, and the series of atanh for that fraction."""
    tiny = x < 1e-300
    bits = np.float64(x * 2.0**80 if tiny else x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    fraction = np.int64(bits - (power << 52)).view(np.float64)
    twos = np.int64(power + np.float64(_ROUNDER).view(np.int64)).view(np.float64) - _ROUNDER
    ratio = (fraction - 1) / (fraction + 1)
    series = _polynomial(_ATANH_SERIES, ratio * ratio)
    found = (twos - 80 if tiny else twos) * math.log(2) + ratio * series
    special = -np.inf if x == 0 else x if x > 0 else np.nan
    return found if (x > 0) & (x < np.inf) else special


@subroutine()
def _log_ndtr(x: float) -> float:
    if x > 0:
        return math.log1p(-math.erfc(x / math.sqrt(2)) / 2)
    if x > -30:
        return math.log(math.erfc(-x / math.sqrt(2)) / 2)
    series = 1.0  # the asymptotic one, for the ratio of the tail to the density
    for k in range(13, 0, -2):
        series = 1 - series * k / (x * x)
    return math.log(series / (-x * math.sqrt(2 * math.pi))) - x / 2 * x


@subroutine(reordered=True)
def _dot(memory: Array, a: int, b: int, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += memory[a + i] * memory[b + i]
    return total


@kernel("void(uint64[:, ::1], float64[::1], uint64[::1])")
def run(instructions: Array, m: Array, indices: Array) -> None:
    """Carry out the instructions on the memory `m`. TAKE and ADD_AT find `b` in `indices`."""
    for row in range(len(instructions)):
        operation, n = instructions[row, 0], instructions[row, 1]
        for repeat in range(instructions[row, 2]):
            out = instructions[row, 3] + repeat * instructions[row, 7]
            a = instructions[row, 4] + repeat * instructions[row, 8]
            b = instructions[row, 5] + repeat * instructions[row, 9]
            c = instructions[row, 6] + repeat * instructions[row, 10]
            one = m[a]
            if operation == ADD:
                for i in range(n):
                    m[out + i] = m[a + i] + m[b + i]
            elif operation == ADD_ONE:
                for i in range(n):
                    m[out + i] = one + m[b + i]
            elif operation == SUBTRACT:
                for i in range(n):
                    m[out + i] = m[a + i] - m[b + i]
            elif operation == SUBTRACT_ONE:
                for i in range(n):
                    m[out + i] = one - m[b + i]
            elif operation == MULTIPLY:
                for i in range(n):
                    m[out + i] = m[a + i] * m[b + i]
            elif operation == MULTIPLY_ONE:
                for i in range(n):
                    m[out + i] = one * m[b + i]
            elif operation == COPY:
                for i in range(n):
                    m[out + i] = m[a + i]
            elif operation == COPY_ONE:
                for i in range(n):
                    m[out + i] = one
            elif operation == RECIPROCAL:
                for i in range(n):
                    m[out + i] = 1 / m[a + i]
            elif operation == ABSOLUTE:
                for i in range(n):
                    m[out + i] = abs(m[a + i])
            elif operation == MAXIMUM:
                for i in range(n):
                    x, y = m[a + i], m[b + i]
                    m[out + i] = x if (x > y) | (x != x) else y
            elif operation == LESS:
                for i in range(n):
                    m[out + i] = 1.0 if m[a + i] < m[b + i] else 0.0
            elif operation == SELECT:
                for i in range(n):
                    x, y = m[b + i], m[c + i]
                    m[out + i] = x if m[a + i] != 0 else y
            elif operation == EXP:
                for i in range(n):
                    small, first, second = _exp_parts(m[a + i])
                    m[out + i] = (1 + small) * first * second
            elif operation == EXPM1:
                for i in range(n):
                    small, first, second = _exp_parts(m[a + i])
                    m[out + i] = small * first * second + (first * second - 1)
            elif operation == LOG:
                for i in range(n):
                    m[out + i] = _log(m[a + i])
            elif operation == LOG1P:
                for i in range(n):
                    x = m[a + i]
                    lost = (x - ((1 + x) - 1)) / (1 + x)  # in rounding 1 + x
                    m[out + i] = _log(1 + x) + (lost if lost == lost else 0.0)
            elif operation == LOG_NDTR:
                for i in range(n):
                    m[out + i] = _log_ndtr(m[a + i])
            elif operation == DOT:
                m[out] = _dot(m, a, b, n)
            elif operation == ADD_MULTIPLE:
                for i in range(n):
                    m[out + i] += one * m[b + i]
            elif operation == RAISE_TO:
                for i in range(n):
                    x, y = m[a + i], m[out + i]
                    m[out + i] = x if (x > y) | (x != x) else y
            elif operation == TAKE:
                for i in range(n):
                    m[out + i] = m[a + indices[b + i]]
            elif operation == ADD_AT:
                for i in range(n):
                    m[out + indices[b + i]] += m[a + i]
