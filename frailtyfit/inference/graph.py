"""The PyMC model of a likelihood and its priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.links import LOGIT, Link
from frailtyfit.core.prior import Prior
from frailtyfit.inference.compatibility import variable_name
from frailtyfit.inference.priors import Priors
from frailtyfit.likelihoods.base import bind
from frailtyfit.populations.model import Model

THETA = "coordinates"


def _distribution(name: str, prior: Any, link: Link) -> Any:
    """A user's prior, cut off at the ends of the parameter's range."""
    import pymc as pm

    if isinstance(prior, Prior):
        prior = getattr(pm, prior.family).dist(**prior.arguments)
    sample = pm.draw(prior, 400, random_seed=0, mode="FAST_COMPILE")
    if np.mean((sample >= link.low) & (sample <= link.high)) < 0.02:
        raise InputError(
            f"The prior of {name!r} lies outside its range, {link.low:g} to {link.high:g}."
        )
    ends = [None if np.isinf(end) else end for end in (link.low, link.high)]
    outside = [end + step for end, step in zip(ends, (-1e-9, 1e-9), strict=True) if end is not None]
    if not outside or np.isinf(pm.logp(prior, np.array(outside)).eval(mode="FAST_COMPILE")).all():
        return prior
    return pm.Truncated.dist(prior, lower=ends[0], upper=ends[1])


def build(
    priors: Priors, start: Array | None = None, *, data: bool = True
) -> tuple[Any, dict[str, Any]]:
    """The model, and its variables' values at the coordinates `start`."""
    import pymc as pm
    import pytensor.tensor as pt

    from frailtyfit.inference.symbolic import PYTENSOR, log_likelihood

    likelihood, axes = priors.likelihood, priors.likelihood.coordinates
    start = np.zeros(len(axes)) if start is None else start
    theta: list[Any] = [0.0] * len(axes)
    initial: dict[str, Any] = {}
    with pm.Model(coords={"coordinate": [axis.name for axis in axes]}) as model:
        for family, name in (("Normal", "scaled"), ("Beta", "fractions")):
            own = [
                i for i, x in enumerate(axes) if x.prior.family == family and i not in priors.order
            ]
            if not own:
                continue
            arguments = {
                key: np.array([axes[i].prior.arguments[key] for i in own])
                for key in axes[own[0]].prior.arguments
            }
            model.add_coord(f"{name}_of", [axes[i].name for i in own])
            variable = getattr(pm, family)(name, **arguments, dims=f"{name}_of")
            initial[name] = start[own] if family == "Normal" else LOGIT.natural(NUMPY, start[own])
            for k, i in enumerate(own):
                theta[i] = variable[k] if family == "Normal" else LOGIT.free(PYTENSOR, variable[k])
        for i in priors.order:
            name, link = axes[i].name, likelihood.link(axes[i].name)
            value = model.register_rv(
                _distribution(name, priors.given[name], link), variable_name(name)
            )
            at = []
            for u in (0.0, 1.0):
                theta[i] = u
                at.append(link.free(PYTENSOR, likelihood.natural(PYTENSOR, theta)[name]))
            theta[i] = (link.free(PYTENSOR, value) - at[0]) / (at[1] - at[0])
            guess = likelihood.natural(NUMPY, list(start))[name]
            if np.isfinite(pm.logp(value, guess).eval(mode="FAST_COMPILE")):
                initial[value.name] = guess
        pm.Deterministic(THETA, pt.stack(theta), dims="coordinate")
        for name, value in likelihood.natural(PYTENSOR, theta).items():
            if name not in priors.given:
                pm.Deterministic(variable_name(name), pt.as_tensor_variable(value))
        if data:
            pm.Potential("log_likelihood", log_likelihood(likelihood, theta))
    return model, initial


def sampleable(model: Model, data: Any, priors: Mapping[str, Any] | None) -> Priors:
    likelihood = bind(model, data)
    if reason := likelihood.unsampleable():
        raise InputError(reason)
    if not likelihood.coordinates:
        raise InputError("Every parameter is fixed, so there is nothing to sample. Use assess().")
    return Priors(likelihood, priors)


def pymc_model(model: Model, data: Any, priors: Mapping[str, Any] | None = None) -> Any:
    """The PyMC model that `sample` would run, to inspect, extend or sample yourself.

    Each parameter is a variable of its own name. Frailties are integrated out, so the data enter
    through the Potential ``log_likelihood``.
    """
    return build(sampleable(model, data, priors))[0]
