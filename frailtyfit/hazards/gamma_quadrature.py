"""The integral behind the incomplete gamma function, by one rule that holds for every shape.

Prentice's standard variable W has a density proportional to exp(-g(w)), where
g(w) = (exp(Q w) - 1 - Q w) / Q^2. Its mode is 0. The probability beyond w, on the side away from
the mode, is the density at w times Mills's ratio: the integral of exp(-slope u - bend g(u)) over
steps u outwards, where `slope` and `bend` are g's first two derivatives at w.

The steps depend on Q alone, so all rows share them. Nothing divides by Q, and a derivative of the
integral is a moment under the same rule, so derivatives are about as accurate as values.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.jets import JETS, Jet

NODES = 32  # Gauss-Legendre's, up to the `reach`
DEPTH = 34.0  # how far the log density has fallen at the reach
STRAIGHT = 30.0  # past -Q u = this, g is a straight line, which two Laguerre nodes integrate
CHUNK = 1024  # rows taken at a time, so that their nodes stay in the processor's cache
_SERIES = tuple(1 / math.factorial(n) for n in range(16, 3, -1))


@functools.cache
def _standard_rule() -> Array:
    """Each node's position and weight in units of the reach, and in those of a straight tail."""
    near, near_weights = special.roots_sh_legendre(NODES)
    far, far_weights = special.roots_laguerre(2)
    return np.block(
        [
            [near, np.ones(2)],
            [near_weights, np.zeros(2)],
            [np.zeros(NODES), far],
            [np.zeros(NODES), far_weights * np.exp(far)],
        ]
    )


def _remainders(xp: Namespace, x: Value) -> list[Value]:
    """What is left of exp(x) after 2, 3 and 4 terms of its series, over that power of x."""
    small = xp.constant(x) * xp.constant(x) < 0.25
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, x)
    fourth = functools.reduce(lambda total, term: total * near + term, _SERIES)
    third = fourth * near + 1 / 6
    series = [third * near + 0.5, third, fourth]
    closed = [(xp.exp(far) - 1 - far) / far / far]
    closed += [(closed[0] - 0.5) / far]
    closed += [(closed[1] - 1 / 6) / far]
    return [xp.where(small, *forms) for forms in zip(series, closed, strict=True)]


def _remainder_derivatives(x: Array) -> tuple[Array, Array, Array]:
    second, third, fourth = _remainders(NUMPY, x)
    return second, second - 2 * third, second - 4 * third + 6 * fourth


def fall(xp: Namespace, w: Value, q: Value) -> Value:
    """g(w): how far the log density is below that at the mode. At Q = 0 it is w^2 / 2."""
    x = q * w
    if type(x) is not Jet:
        return w * w * _remainders(xp, x)[0]
    value, slope, bend = _remainder_derivatives(x.value)
    return w * w * x.chain(value, slope, lambda: bend)


def reach(xp: Namespace, outward: Value) -> Value:
    """The longest step that matters, given a constant Q above the mode or -Q below it."""
    normal = math.sqrt(2 * DEPTH)
    steep, gentle = xp.maximum(outward, 1e-9), xp.maximum(-outward, 1e-9)
    doubly_exponential = xp.log1p(steep * (normal + DEPTH * steep)) / steep
    exponential = -xp.maximum(-normal - 26 * gentle, -STRAIGHT / gentle)
    return xp.where(outward > 0, doubly_exponential, exponential)


def _steps(xp: Namespace, q: Value, side: Value, standard: Array) -> tuple[Value, Value]:
    """The nodes above the mode (`side` 1) or below it (-1), and their weights."""
    outward = side * xp.constant(q)
    length, tail = reach(xp, outward), xp.maximum(-outward, 0.0)
    nodes = length * standard[0] + tail * standard[2]
    return side * nodes, length * standard[1] + tail * standard[3]


def _traced_integrals(
    xp: Namespace, slope: Value, bend: Value, q: Value, above: Value
) -> tuple[Value, Value]:
    """`log_integrals` as a formula, which a tape or a graph differentiates for itself."""
    standard = _standard_rule().reshape(4, -1, *[1] * max(np.ndim(slope), 1))
    exponents, weights, halves = [], [], []
    for side, own in ((1.0, (-1.0, 0.0)), (-1.0, (0.0, -1.0))):
        steps, step_weights = _steps(xp, q, side, standard)
        falls, minus_own = fall(xp, steps, q), xp.where(above, *own)
        exponents += [steps * (minus_own * slope), falls * (minus_own * bend)]
        weights.append(step_weights)
        halves.append(xp.sum(xp.exp(-falls) * step_weights))
    heights = xp.exp(xp.add(exponents))
    ratio = xp.where(above, *(xp.sum(heights * x) for x in weights))
    return xp.log(ratio), xp.log(xp.add(halves))


class _TwoSidedRule:
    """The nodes on both sides of the mode, for each of several values of Q.

    Attributes:
        exponents: Values of Q x nodes x (minus the step and its fall, for each side).
        integrands: Values of Q x sides x functions x nodes, with the weights multiplied in. The
            functions are 1 and, for `derivatives`, those whose means `_with_derivatives` takes.
        at_mode: Their integrals over the whole line, as values of Q x functions.
    """

    def __init__(self, q: Array, derivatives: bool) -> None:
        q = q[:, None, None]
        u, weights = _steps(NUMPY, q, np.array([[1.0], [-1.0]]), _standard_rule())
        value, slope, bend = _remainder_derivatives(q * u)
        square = u * u
        g, functions = square * value, [np.ones_like(u)]
        if derivatives:
            dg, ddg = square * u * slope, square * square * bend  # in Q
            functions += [u, g, dg, ddg, square, u * g, u * dg, g * g, g * dg, dg * dg]
        self.exponents = -np.stack([u[:, 0], g[:, 0], u[:, 1], g[:, 1]], axis=-1)
        self.integrands = np.stack(functions, axis=2) * weights[:, :, None]
        self.at_mode = (self.integrands @ np.exp(-g)[..., None]).sum(axis=(1, 3))

    def integrals(self, which: Array, slope: Array, bend: Array, above: Array) -> Array:
        """Each function's integral, for runs of rows that each have the Q that `which` names."""
        (runs, length), functions = slope.shape, self.at_mode.shape[1]
        terms = np.stack([slope * above, bend * above, slope * ~above, bend * ~above], axis=1)
        found, together = np.empty((functions, runs, length)), max(CHUNK // max(length, 2), 1)
        for first in range(0, runs, together):
            some = slice(first, first + together)
            exponents, integrands = self.exponents[which[some]], self.integrands[which[some]]
            for start in range(0, length, CHUNK):
                rows = slice(start, start + CHUNK)
                heights = np.exp(exponents @ terms[some, :, rows])
                upper, lower = (integrands @ heights[:, None]).transpose(1, 2, 0, 3)
                found[:, some, rows] = np.where(above[some, rows], upper, lower)
        return found


def _integrals(
    slope: Array, bend: Array, q: Array, above: Array, derivatives: bool
) -> tuple[Array, Array]:
    """The rule's integrals for each row and at the mode, with the functions on a first axis."""
    shape = np.shape(slope)
    sizes = (1,) * (len(shape) - np.ndim(q)) + np.shape(q)
    axes = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)  # those of Q come first
    distinct, which = np.unique(np.ravel(q), return_inverse=True)
    rule = _TwoSidedRule(distinct, derivatives)
    runs = [
        np.broadcast_to(x, shape).transpose(axes).reshape(len(which), np.size(slope) // len(which))
        for x in (slope, bend, above)
    ]
    found = rule.integrals(which, *runs)
    found = found.reshape(len(found), *(shape[axis] for axis in axes))
    restored = found.transpose(0, *(1 + axes.index(axis) for axis in range(len(shape))))
    return restored, rule.at_mode[which].T.reshape(-1, *np.shape(q))


def composed(
    value: Array, slopes: Sequence[Array], bends: Sequence[Sequence[Array]], inputs: Sequence[Value]
) -> Value:
    """A function of several Jets or numbers, given its gradient and Hessian in them."""
    moving = [(i, x) for i, x in enumerate(inputs) if type(x) is Jet]
    linear = JETS.add([x.map(0.0, functools.partial(np.multiply, slopes[i])) for i, x in moving])
    if linear.second is None:
        return Jet(value, linear.first, None)
    second = dict(linear.second)
    for i, x in moving:
        bent = JETS.add([Jet(0.0, y.first, None) * bends[i][j] for j, y in moving])
        for a, left in x.first.items():
            for b, right in bent.first.items():
                if a <= b:
                    second[a, b] = second[a, b] + left * right if (a, b) in second else left * right
    return Jet(value, linear.first, second)


def _with_derivatives(integrals: Array, slope: Value, bend: Value, q: Value) -> Value:
    """The log of the first integral. Its derivatives are the exponent's means and covariances."""
    if not any(type(x) is Jet for x in (slope, bend, q)):
        return np.log(integrals[0])
    u, g, dg, ddg, u_u, u_g, u_dg, g_g, g_dg, dg_dg = integrals[1:] / integrals[0]
    b = JETS.constant(bend)
    slope_bend, slope_q, bend_q = u_g - u * g, b * (u_dg - u * dg), b * (g_dg - g * dg) - dg
    bends = [
        [u_u - u * u, slope_bend, slope_q],
        [slope_bend, g_g - g * g, bend_q],
        [slope_q, bend_q, b * (b * (dg_dg - dg * dg) - ddg)],
    ]
    return composed(np.log(integrals[0]), [-u, -g, -b * dg], bends, [slope, bend, q])


def log_integrals(
    xp: Namespace, slope: Value, bend: Value, q: Value, above: Value
) -> tuple[Value, Value]:
    """The logs of Mills's ratio, and of the integral of exp(-g) over the whole line.

    `above` says which rows are above the mode. The ratio is good to about 12 digits while the size
    of `slope` times the `reach` is under 110.
    """
    if xp.traced:
        return _traced_integrals(xp, slope, bend, q, above)
    moving = type(slope) is Jet
    rows, whole = _integrals(xp.constant(slope), xp.constant(bend), xp.constant(q), above, moving)
    return _with_derivatives(rows, slope, bend, q), _with_derivatives(whole, 0.0, 1.0, q)
