"""The PyMC model of a likelihood and its priors."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.links import LOGIT
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.compatibility import Names, load_pymc
from frailtyfit.inference.priors import Priors
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.model import Model


class Graph(NamedTuple):
    """A PyMC model, its variables' starting values, and the name of its vector of coordinates."""

    model: Any
    initial: dict[str, Any]
    theta: str


def build(priors: Priors, start: Array | None = None, *, data: bool = True) -> Graph:
    """The model, to be started at the coordinates `start`."""
    load_pymc()
    import pymc as pm
    import pytensor.tensor as pt

    from frailtyfit.inference.prior_variables import Variables
    from frailtyfit.inference.symbolic import PYTENSOR, log_likelihood

    likelihood, axes = priors.likelihood, priors.likelihood.coordinates
    start = np.zeros(len(axes)) if start is None else start
    with np.errstate(all="ignore"):
        guesses = likelihood.natural(NUMPY, list(start))
    names = Names(guesses)
    theta: list[Any] = [0.0] * len(axes)
    initial: dict[str, Any] = {}
    with pm.Model(model=None) as model:  # apart from any model that the caller has open

        def dimension(wanted: str, positions: Iterable[int]) -> str:
            name = names.spare(wanted)
            model.add_coord(name, [axes[i].name for i in positions])
            return name

        vector, total = names.spare("coordinates"), names.spare("log_likelihood")
        every = dimension("coordinate", range(len(axes)))
        for family, wanted in (("Normal", "scaled"), ("Beta", "fractions")):
            own = [
                i for i, x in enumerate(axes) if x.prior.family == family and i not in priors.order
            ]
            if not own:
                continue
            arguments = {
                key: np.array([axes[i].prior.arguments[key] for i in own])
                for key in axes[own[0]].prior.arguments
            }
            name = names.spare(wanted)
            variable = getattr(pm, family)(name, **arguments, dims=dimension(f"{name}_of", own))
            initial[name] = start[own] if family == "Normal" else LOGIT.natural(NUMPY, start[own])
            for k, i in enumerate(own):
                theta[i] = variable[k] if family == "Normal" else LOGIT.free(PYTENSOR, variable[k])
        links = {name: likelihood.link(name) for name in priors.given}
        given = Variables(model, names, priors.given, links, guesses)
        for i in priors.order:
            name, at = axes[i].name, []
            free = links[name].free
            for u in (0.0, 1.0):
                theta[i] = u
                at.append(free(PYTENSOR, likelihood.natural(PYTENSOR, theta)[name]))
            theta[i] = (free(PYTENSOR, given.parameter(name)) - at[0]) / (at[1] - at[0])
        pm.Deterministic(vector, pt.stack(theta), dims=every)
        for name, value in likelihood.natural(PYTENSOR, theta).items():
            if name not in priors.given:
                pm.Deterministic(names[name], pt.as_tensor_variable(value))
        if data:
            pm.Potential(total, log_likelihood(likelihood, theta))
    return Graph(model, initial | given.initial, vector)


def sampleable(model: Model, data: Any, priors: Mapping[str, Any] | None) -> Priors:
    likelihood = bind(model, data)
    if reason := likelihood.unsampleable():
        raise InputError(reason)
    if not likelihood.coordinates:
        raise InputError("Every parameter is fixed, so there is nothing to sample. Use assess().")
    return Priors(likelihood, priors)


def pymc_model(model: Model, data: DataSet, priors: Mapping[str, Any] | None = None) -> Any:
    """The PyMC model that `sample` would run, to inspect, extend or sample yourself.

    Each parameter is a variable of its own name. Frailties are integrated out, so the data enter
    through the Potential ``log_likelihood``.
    """
    return build(sampleable(model, data, priors)).model
