"""The bundled baselines and laws, by the names that they give themselves."""

from collections.abc import Mapping
from typing import TypeVar

from frailtyfit.core.errors import unknown
from frailtyfit.hazards import (
    baselines,
    correlated,
    discrete,
    flexible,
    generalized_gamma,
    laws,
    lognormal,
)
from frailtyfit.hazards.base import Baseline, Formula, Law
from frailtyfit.hazards.nested import law as nested

MODULES = (baselines, generalized_gamma, flexible, laws, lognormal, discrete, correlated, nested)
Kind = TypeVar("Kind", bound=Formula)
Choice = TypeVar("Choice")


def _bundled(base: type[Kind]) -> dict[str, type[Kind]]:
    members = [member for module in MODULES for member in vars(module).values()]
    kinds = [kind for kind in members if isinstance(kind, type) and issubclass(kind, base)]
    return {kind.command_name: kind for kind in kinds if kind.command_name}


BASELINES = _bundled(Baseline)  # type: ignore[type-abstract]
LAWS = _bundled(Law)  # type: ignore[type-abstract]


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower().removesuffix("frailty")


def _chosen(name: str, choices: Mapping[str, Choice]) -> Choice:
    for known, choice in choices.items():
        if _plain(known) == _plain(name):
            return choice
    raise unknown("choice", name, choices)


def baseline_named(name: str) -> type[Baseline]:
    """The baseline with this name, in any case and with hyphens, underscores or neither."""
    return _chosen(name, BASELINES)


def law_named(name: str) -> type[Law] | None:
    """The law with this name, spelt as freely as a baseline's; None for "none"."""
    return _chosen(name, {"none": None, **LAWS})
