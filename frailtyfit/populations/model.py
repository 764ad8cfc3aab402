"""What every kind of model has in common."""

import importlib
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from frailtyfit.core.description import Description
from frailtyfit.core.errors import InputError


class Model(Description, ABC):
    """An immutable description of a population. Parameters given a number are fixed.

    `family` names the modules that serve the model in the later folders:

    - ``frailtyfit.likelihoods.<family>.build(model, data)`` returns a `Likelihood`;
    - ``frailtyfit.projection.<family>.project(draws, intervention, request)`` returns a
      `Projection`, and ``simulate(draws, n, rng, ...)`` beside it returns a DataFrame.
    """

    family: ClassVar[str]

    @abstractmethod
    def _free(self) -> list[str]:
        """What is left to estimate, for the message when a model is projected without a fit."""


def required_model(model: object) -> Model:
    """The argument, if it is a model."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model such as Frailty(Weibull(), Gamma()), not {type(model).__name__}."
        )
    return model


def family_module(folder: str, model: object) -> Any:
    """The module of `folder` that serves this model."""
    return importlib.import_module(f"frailtyfit.{folder}.{required_model(model).family}")
