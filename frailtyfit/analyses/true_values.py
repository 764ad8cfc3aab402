"""A fixed model's numbers, under the names that a fit of some other model gives its estimates.

A name is left out where it would mean something else in the two models, as `rate` does in a
Weibull and a Gompertz baseline.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from frailtyfit.hazards.base import NO_FRAILTY, Baseline
from frailtyfit.populations.average import Average
from frailtyfit.populations.dynamics.model import LATENT, MATRICES, VECTORS, RiskDynamics, label
from frailtyfit.populations.multistate.network import Network
from frailtyfit.populations.structure import Structure, tagged

Named = Iterator[tuple[str, float]]


def true_values(truth: Any, model: Any) -> dict[str, float]:
    """The values in `truth` of whichever of `model`'s parameters the two share."""
    if isinstance(model, Average):  # whose only parameters are its coefficients
        alike = _acts(truth) == _acts(model._example())
        return dict(getattr(truth, "coefficients", None) or {}) if alike else {}
    if truth.family != model.family:
        return {}
    read = {"survival": _survival, "dynamics": _dynamics, "multistate": _multistate}
    return {name: float(value) for name, value in read[truth.family](truth, model)}


def _alike(true: Baseline, fitted: Baseline) -> bool:
    return type(true) is type(fitted) and list(true._breakpoints()) == list(fitted._breakpoints())


def _acts(model: Any) -> tuple[object, ...]:
    """How a model's covariates act. Where that differs, coefficients of one name do too."""
    return tuple(getattr(model, x, None) or None for x in ("aft", "shape_formula", "varying"))


def _survival(truth: Any, model: Any) -> Named:
    true, fitted = Structure(truth), Structure(model)
    if getattr(truth, "clock", None) != getattr(model, "clock", None):
        return
    aft, *bends = _acts(truth)
    if aft == _acts(model)[0] and (not any(bends) or _acts(truth) == _acts(model)):
        yield from true.coefficients.items()
    if len(true.groups) != len(fitted.groups):
        return
    if len(true.groups) > 1:
        yield from ((f"share[{j}]", x or 0.0) for j, x in enumerate(true.shares))
    for known, group in zip(true.groups, fitted.groups, strict=True):
        numbers = known.law._fixed()
        if known.law is NO_FRAILTY:
            numbers = dict.fromkeys(("variance", "tau", *group.law._spreads()), 0.0)
        yield from ((tagged(name, group.tags), x) for name, x in numbers.items())
        for term in group.terms:
            for other in known.terms:
                if other.cause == term.cause and _alike(other.baseline, term.baseline):
                    numbers = {} if other.known else other.baseline._fixed()
                    yield from ((tagged(name, term.tags), x) for name, x in numbers.items())


def _multistate(truth: Any, model: Any) -> Named:
    yield from (truth.coefficients or {}).items()
    fitted = {edge.tag: edge.rate for edge in Network(model).edges}
    for edge in Network(truth).edges:
        if edge.tag in fitted and _alike(edge.rate, fitted[edge.tag]):
            yield from ((edge.name(name), x) for name, x in edge.rate._fixed().items())


def _dynamics(truth: Any, model: Any) -> Named:
    if not isinstance(truth, RiskDynamics) or truth.step != model.step:
        return
    factors = truth.factors

    def entries(name: str, values: Any, *first: str) -> Named:
        for index, value in np.ndenumerate(values):
            yield label(name, *first, *(factors[i] for i in index)), value

    for name in (*VECTORS, *MATRICES, "noise", *LATENT, "level_slopes"):
        yield from entries(name, truth._entries(name))
    fitted = model._hazards()
    for cause, hazard in truth._hazards().items():
        if cause not in fitted or hazard.additive != fitted[cause].additive:
            continue
        yield label("slope", cause), hazard.slope or 0.0
        # The level refers to the starting age, and is shared between the rate and the shape.
        shift = (hazard.slope or 0.0) * ((model.age or 0.0) - (truth.age or 0.0))
        if hazard.additive and shift:
            continue
        level = (hazard.rate or 1.0) * np.exp(shift)
        if fitted[cause].rate is None:
            yield label("rate", cause), level
            continue
        level /= fitted[cause].rate
        shape = hazard._shape() * level
        yield label("floor", cause), (hazard.floor or 0.0) * level
        yield label("constant", cause), shape[0, 0] / 2
        yield from entries("optimum", hazard.optimum, cause)
        yield from entries("linear", shape[0, 1:], cause)
        yield from entries("curvature", shape[1:, 1:], cause)
