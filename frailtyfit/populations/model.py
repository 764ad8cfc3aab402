"""What every kind of model has in common."""

from abc import ABC, abstractmethod
from typing import ClassVar

from frailtyfit.core.description import Description
from frailtyfit.core.errors import InputError


class Model(Description, ABC):
    """An immutable description of a population. Parameters given a number are fixed.

    `family` is the key to the model's likelihood in ``likelihoods/binding.py``, and to its solvers
    in ``projection/families.py``.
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
