"""Interventions in words."""

import math
from collections.abc import Callable
from typing import Any

from frailtyfit.core.digits import short
from frailtyfit.projection import interventions as iv
from frailtyfit.report.names import joined
from frailtyfit.report.wording import value_words


def _either(states: Any) -> str:
    return " or ".join(map(str, states)) if isinstance(states, tuple | list) else str(states)


def _published(item: Any) -> str:
    if not item.interval:
        return ""
    return (
        f" ({100 * item.level:g}% interval {short(item.interval[0])} to {short(item.interval[1])})"
    )


def _scaling_words(item: Any) -> str:
    source, target = ("any state" if x is None else _either(x) for x in (item.source, item.target))
    ratio = value_words(item.ratio) + _published(item)
    return f"multiplies the moves from {source} to {target} by {ratio}"


def _shift_words(item: Any) -> str:
    steps = [f"multiplies {item.factor} by {value_words(item.scale)}"] * (item.scale != 1)
    steps += [
        f"{'raises' if item.by > 0 else 'lowers'} {item.factor} by {short(abs(item.by))}"
    ] * bool(item.by)
    return f"{joined(steps) or f'leaves {item.factor} alone'}, once for everyone"


def _held(value: float | None) -> str:
    return "its starting mean" if value is None else short(value)


# By name, so that a report does not import the solvers of every family.
OTHER_ACTIONS: dict[str, Callable[[Any], str]] = {
    "ScaleTransition": _scaling_words,
    "SetTransition": lambda x: (
        f"sets the move from {x.source} to {x.target} at {value_words(x.rate)}"
    ),
    "RiskCompensation": lambda x: (
        f"draws more people from {x.source} to {x.target} as that gets safer"
    ),
    "DriftControl": lambda x: f"keeps the survivors' mean of {x.factor} at {_held(x.target)}",
    "VarianceControl": lambda x: (
        f"brings everyone's {x.factor} to the survivors' mean"
        + f", but for {short(x.keep)} of the difference" * bool(x.keep)
    ),
    "FixFactor": lambda x: f"holds everyone's {x.factor} at {_held(x.value)}",
    "ShiftFactor": _shift_words,
}


def _waning_words(item: iv.Waning) -> str:
    effect = "an effect" if item.hazard == "individual" else "an effect on the population's hazard"
    if item.until is not None:
        return f"with {effect} that is whole for {item.after:g} and gone after {item.until:g}"
    delay = f" after the first {item.after:g}" if item.after else ""
    return f"with {effect} that halves every {item.half_life:g}{delay}"


def intervention_words(item: Any) -> str:
    """What is done, as a phrase that follows "The intervention"."""
    if (own := OTHER_ACTIONS.get(type(item).__name__)) is not None:
        return own(item)
    cause = f" of {item.cause}" if getattr(item, "cause", None) else ""
    if isinstance(item, iv.HazardRatio):
        if not isinstance(item.ratio, float):
            return f"multiplies the hazard{cause}, by group or state, by {value_words(item.ratio)}"
        return f"multiplies each person's hazard{cause} by {short(item.ratio)}{_published(item)}"
    if isinstance(item, iv.AbsoluteReduction):
        return f"subtracts {value_words(item.amount)} from each person's hazard{cause}"
    if isinstance(item, iv.SetCovariate):
        setting = f"sets {item.column} to {value_words(item.value)} for everyone"
        if item.against is None:
            return setting
        return f"{setting}, against {value_words(item.against)} for everyone"
    if isinstance(item, iv._ChangeOfArm):
        return "moves everyone from the control arm to the treated arm"
    if isinstance(item, iv.Combined):
        return "; and ".join(map(intervention_words, item.parts)) or "does nothing"
    if isinstance(item, iv.Window):
        limit = f"from {item.start:g}"
        if math.isfinite(item.stop):
            limit += f" until {item.stop:g}"
    elif isinstance(item, iv.Waning):
        limit = _waning_words(item)
    elif isinstance(item, iv.Coverage):
        limit = f"reaching {100 * item.share:g}% of people"
    else:
        return f"applies {value_words(item)}"
    inner = intervention_words(item.of)
    several = isinstance(item.of, iv.Combined) and len(item.of.parts) > 1
    return f"{inner}{'; all' if several else ','} {limit}"
