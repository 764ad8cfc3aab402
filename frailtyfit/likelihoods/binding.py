"""From a model of any family, and its kind of data, to their likelihood."""

from typing import Any

from frailtyfit.core.errors import InputError
from frailtyfit.likelihoods.base import VERSION, Data, Likelihood
from frailtyfit.populations.model import Model, required_model
from frailtyfit.populations.plateaus import on_clock


def bind(model: Model, data: Data, version: int = VERSION) -> Likelihood:
    """The likelihood of any model on its kind of data, in the coordinates of that `version`.

    A family is imported when it is first used, so that no fit waits for another's.
    """
    build: Any
    match required_model(model).family:
        case "survival":
            from frailtyfit.likelihoods.survival import build
        case "multistate":
            from frailtyfit.likelihoods.multistate import build
        case "average":
            raise InputError(
                "This needs one model, not an Average. Give it each candidate in turn, or pass "
                "the Average to fit() or sample()."
            )
        case _:
            from frailtyfit.likelihoods.dynamics import build
    model = on_clock(model, getattr(data, "time_unit", None))
    likelihood: Likelihood = build(model, data, version)
    likelihood.version = version
    return likelihood
