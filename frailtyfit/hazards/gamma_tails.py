"""The hazard of Prentice's standard variable W, in any namespace and however far into a tail.

W is log(Q^2 G) / Q, where G is gamma with shape 1 / Q^2, so its survival is an incomplete gamma
function. At Q = 0 it is standard normal.
"""

from collections import deque

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.jets import JETS, Jet, Variable
from frailtyfit.hazards.gamma_quadrature import composed, fall, log_integrals, reach

STEEP = 110.0  # a slope of the log density, times the reach, that the quadrature cannot follow
LEVELS = 10  # of the continued fraction that takes over there
LARGEST = 200.0  # past this Q w, exp(Q w) is taken in logs, or its derivatives would overflow
_W, _Q = Variable.make(0), Variable.make(1)
_recent: deque[tuple[Array, Array, tuple[Jet, Jet]]] = deque(maxlen=2)


def _continued_fraction(steepness: Value, outward: Value) -> Value:
    """One over Mills's ratio by Legendre's fraction, which at Q = 0 is Laplace's for the normal."""
    square, total = outward * outward, steepness + (2 * LEVELS + 1) * outward
    for n in range(LEVELS, 0, -1):
        total = steepness + (2 * n - 1) * outward + (n - n * n * square) / total
    return total


def _log_ratio_and_density(xp: Namespace, w: Value, q: Value, above: Value) -> tuple[Value, Value]:
    """The logs of Mills's ratio on the side away from the mode, and of the density."""
    x, side, fixed = q * w, xp.where(above, 1.0, -1.0), xp.constant(q)
    slope, bend = w * xp.exp(xp.log_exprel(x)), xp.exp(x)
    length = xp.where(above, reach(xp, fixed), -reach(xp, -fixed))
    steep = xp.constant(slope) * length > STEEP
    gentle = xp.unless(steep, lambda: 0.0, slope), xp.unless(steep, lambda: 1.0, bend)
    log_ratio, log_total = log_integrals(xp, *gentle, q, above)

    def far_out() -> Value:
        steepness, outward = xp.where(steep, slope * side, STEEP), xp.where(steep, q * side, 0.0)
        return -xp.log(_continued_fraction(steepness, outward))

    return xp.unless(steep, far_out, log_ratio), -(fall(xp, w, q) + log_total)


def _formulas(xp: Namespace, w: Value, q: Value) -> tuple[Value, Value]:
    above, huge = xp.constant(w) > 0, xp.constant(w) * xp.constant(q) > LARGEST
    capped = xp.unless(huge, lambda: LARGEST / xp.where(huge, q, 1.0), w)
    log_ratio, log_density = _log_ratio_and_density(xp, capped, q, above)
    log_tail = log_density + log_ratio
    lost = xp.constant(log_tail) < -40  # below the mode, H then equals the tail, and may underflow
    tail = xp.exp(xp.unless(lost, lambda: -40.0, log_tail))
    log_survival = xp.where(above, log_tail, xp.log1p(-tail))
    log_hazard = xp.where(above, -log_ratio, log_density - log_survival)
    log_late = xp.log(-log_survival)
    log_cumulative = xp.unless(lost, lambda: xp.where(above, log_late, log_tail), log_late)

    def uncapped(x: Value) -> Value:
        """Above the mode both logs go on rising with Q w. Below it, both hazards are already 0."""
        return xp.unless(huge, lambda: x + xp.where(above, q * w - LARGEST, 0.0), x)

    return uncapped(log_hazard), uncapped(log_cumulative)


def _differentiated(w: Array, q: Array) -> tuple[Jet, Jet]:
    """The formulas with their derivatives in w and Q. A likelihood asks twice, so they are kept."""
    for known_w, known_q, found in tuple(_recent):
        if np.array_equal(q, known_q) and np.array_equal(w, known_w):
            return found
    found = _formulas(JETS, Jet(w, {_W: 1.0}, {}), Jet(q, {_Q: 1.0}, {}))
    _recent.append((np.array(w), np.array(q), found))
    return found


def _evaluated(xp: Namespace, w: Value, q: Value, which: int) -> Value:
    if xp.traced:
        return _formulas(xp, w, q)[which]
    point = np.clip(xp.constant(w), -1e100, 1e100), np.asarray(xp.constant(q), dtype=float)
    if type(w) is not Jet and type(q) is not Jet:
        return _formulas(NUMPY, *point)[which]
    found = _differentiated(*point)[which]
    first, second = found.first, found.second or {}
    bends = [[second[_W, _W], second[_W, _Q]], [second[_W, _Q], second[_Q, _Q]]]
    return composed(found.value, [first[_W], first[_Q]], bends, [w, q])


def standard_log_hazard(xp: Namespace, w: Value, q: Value) -> Value:
    """The log of W's hazard at `w`."""
    return _evaluated(xp, w, q, 0)


def standard_log_cumulative(xp: Namespace, w: Value, q: Value) -> Value:
    """The log of W's cumulative hazard at `w`."""
    return _evaluated(xp, w, q, 1)
