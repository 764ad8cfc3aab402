"""From a model of any family, and its kind of data, to their likelihood."""

from collections.abc import Callable
from typing import Any

from frailtyfit.likelihoods import dynamics, multistate, survival
from frailtyfit.likelihoods.base import VERSION, Data, Likelihood
from frailtyfit.populations.model import Model, required_model

BUILDERS: dict[str, Callable[[Any, Any, int], Likelihood]] = {
    "survival": survival.build,
    "multistate": multistate.build,
    "dynamics": dynamics.build,
}


def bind(model: Model, data: Data, version: int = VERSION) -> Likelihood:
    """The likelihood of any model on its kind of data, in the coordinates of that `version`."""
    likelihood = BUILDERS[required_model(model).family](model, data, version)
    likelihood.version = version
    return likelihood
