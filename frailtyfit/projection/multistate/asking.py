"""What the measures of a multi-state model have in common: their options and their draws."""

from dataclasses import dataclass
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, unknown, warn
from frailtyfit.inference.draws import Draws, draws_of
from frailtyfit.populations.multistate import MultiState
from frailtyfit.populations.multistate.network import Network
from frailtyfit.projection.multistate.people import CovariateGroups, observed_ages, people_of
from frailtyfit.projection.reach import unobserved


class Options(TypedDict, total=False):
    """The keyword arguments of every measure. They mean what they do in `assess`."""

    shares: Any
    target: Any
    draws: int | None
    seed: Any
    level: float


@dataclass(frozen=True)
class Question:
    draws: Draws
    network: Network
    people: CovariateGroups
    age: float
    rng: np.random.Generator
    level: float

    @classmethod
    def of(cls, source: Any, age: float | None, options: Options, mixed: bool = True) -> Self:
        """About `source` from `age`. Unless the answer is `mixed`, starting shares play no part."""
        for name in options.keys() - Options.__annotations__.keys():
            raise unknown("option", name, Options.__annotations__)
        rng = np.random.default_rng(options.get("seed", 0))
        model = getattr(source, "model", source)
        if not isinstance(model, MultiState):
            raise InputError(f"Expected a MultiState model or its fit, not {type(model).__name__}.")
        draws = draws_of(source, options.get("draws"), rng)
        network = Network(draws.model)
        age = None if age is None else number("The age", age, 0)
        shares = options.get("shares") if mixed else network.states[0]
        people = people_of(draws, options.get("target"), shares, age)
        age = people.start if age is None else age
        unseen = unobserved(observed_ages(draws), age, age, draws.time_unit)
        for caution in (*draws.cautions, *people.cautions, *unseen):
            warn(caution)
        level = number("level", options.get("level", 0.95), 0, 1, strict=True)
        return cls(draws, network, people, age, rng, level)

    def table(self, index: pd.Index, **results: Array) -> pd.DataFrame:
        """A column for each result (draws x index), with intervals if there are draws."""
        columns: dict[str, Array] = {}
        for name, rows in results.items():
            columns |= self.draws.summarise(name, rows, self.level)
        return pd.DataFrame(columns, index=index)
