"""What covariates do to a baseline's parameters, other than multiply its hazard.

Each function takes a baseline's values `p` and returns them all, changed. The same functions give
each row its own parameters, and carry fitted ones from the covariates' centre to their origin.
"""

import numpy as np

from frailtyfit.core.arrays import NUMPY, Namespace, Value
from frailtyfit.core.links import IDENTITY
from frailtyfit.hazards.base import Baseline, Parameter, Values
from frailtyfit.hazards.baselines import Weibull
from frailtyfit.hazards.flexible import Spline

FLOOR_WIDTH = 0.002  # a local shape bends towards 0 over this range, and is exact above 0.05


def shapes(baseline: Baseline) -> list[Parameter]:
    """The parameters that `shape_formula` acts on."""
    own = baseline.shape_parameter
    return [p for p in baseline.parameters() if p.name.partition("[")[0] == own]


def is_power_law(baseline: Baseline) -> bool:
    """Whether log H is the log of its rate, plus its shapes times parts of log t."""
    return type(baseline) in (Weibull, Spline)


def is_additive(baseline: Baseline) -> bool:
    """Whether its shape can have either sign, so that covariates add to it and not to its log."""
    return any(p.link is IDENTITY for p in shapes(baseline))


def reshaped(xp: Namespace, baseline: Baseline, p: Values, shift: Value, aft: bool) -> Values:
    """With `shift` added to the log of the shape, or to a shape that can have either sign.

    In an accelerated model a power law keeps its scale, the time at which H is 1, and not its rate.
    """
    changed = {
        x.name: p[x.name] + shift if x.link is IDENTITY else xp.exp(xp.log(p[x.name]) + shift)
        for x in shapes(baseline)
    }
    if aft and is_power_law(baseline):
        changed["rate"] = xp.exp(xp.log(p["rate"]) * xp.exp(shift))
    return {**p, **changed}


def tilted(baseline: Baseline, p: Values, power: Value) -> Values:
    """A power law whose cumulative hazard is multiplied by t to this `power`."""
    return {**p, **{x.name: p[x.name] + power for x in shapes(baseline)}}


def floored(xp: Namespace, baseline: Baseline, p: Values) -> Values:
    """A `tilted` power law whose cumulative hazard levels off wherever it would have fallen."""
    bent = {x.name: xp.softplus(p[x.name] / FLOOR_WIDTH) for x in shapes(baseline)}
    return {**p, **{name: x * FLOOR_WIDTH + 1e-30 for name, x in bent.items()}}


def slowed(xp: Namespace, baseline: Baseline, p: Values, shift: Value) -> Values:
    """The parameters under which everything takes exp(`shift`) times as long."""
    if is_power_law(baseline):
        return {**p, "rate": xp.exp(xp.log(p["rate"]) - p[shapes(baseline)[0].name] * shift)}
    changed = {}
    for x in baseline.parameters():
        if x.value is not None or not x.unit:
            continue
        if x.unit == "slope":
            changed[x.name] = p[x.name] * xp.exp(-shift)
        else:
            step = shift if x.unit == "time" else -shift
            changed[x.name] = x.link.natural(xp, x.link.free(xp, p[x.name]) + step)
    return {**p, **changed}


def can_be_slowed(baseline: Baseline) -> bool:
    """Whether `slowed` describes it, by changing only parameters that are estimated."""
    parameters = baseline.parameters()
    given = [p for p in parameters if p.unit and p.value is not None]
    if any(p.value or p.unit == "time" for p in given):
        return False
    if isinstance(baseline, Spline):
        return baseline.centred or len(shapes(baseline)) == 1
    free = {p.name: p.link.natural(NUMPY, 0.3) for p in parameters if p.value is None}
    if not parameters or baseline._breakpoints() or free.keys() != baseline._estimated().keys():
        return False
    p, t = baseline._fixed() | free, np.array([0.5, 1.0, 3.0])
    with np.errstate(all="ignore"):
        later = baseline.log_cumulative(NUMPY, t * np.e, slowed(NUMPY, baseline, p, 1.0))
        return bool(np.allclose(later, baseline.log_cumulative(NUMPY, t, p), rtol=1e-9))
