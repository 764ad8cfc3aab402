"""What the measures of a multi-state model have in common: their options and their people."""

from collections.abc import Mapping, Sequence
from typing import Self, TypedDict

from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import Label, TableLike
from frailtyfit.inference.draws import Source
from frailtyfit.populations.multistate import MultiState
from frailtyfit.populations.multistate.network import Network
from frailtyfit.projection.context import Context
from frailtyfit.projection.multistate.people import CovariateGroups, observed_ages, people_of
from frailtyfit.projection.reach import unobserved


class Options(TypedDict, total=False):
    """The keyword arguments of every measure. They mean what they do in `assess`."""

    shares: Label | Mapping[Label, float] | Sequence[float]
    target: TableLike | None
    target_weights: str | None
    draws: int | None
    seed: int | None
    level: float
    time_unit: str | None


class Question(Context):
    """A multi-state source's draws, and its `people` from some `age` on."""

    network: Network
    people: CovariateGroups
    age: float

    @classmethod
    def of(cls, source: Source, age: float | None, options: Options, mixed: bool = True) -> Self:
        """About `source` from `age`. Unless the answer is `mixed`, starting shares play no part."""
        for name in options.keys() - Options.__annotations__.keys():
            raise unknown("option", name, Options.__annotations__)
        model = getattr(source, "model", source)
        if not isinstance(model, MultiState):
            raise InputError(f"Expected a MultiState model or its fit, not {type(model).__name__}.")
        seed, level = options.get("seed", 0), options.get("level", 0.95)
        self = cls([source], options.get("draws"), seed, level, options.get("time_unit"))
        draws, self.network = self.draws, Network(self.draws.model)
        age = None if age is None else number("The age", age, 0)
        shares = options.get("shares") if mixed else self.network.states[0]
        target, weights = options.get("target"), options.get("target_weights")
        self.people = people_of(draws, target, shares, age, weights)
        self.age = self.people.start if age is None else age
        self.keep(self.people.cautions)
        self.reaches(self.age)
        return self

    def reaches(self, end: float) -> None:
        """Keep a warning if the answer rests on ages up to `end` at which nobody was observed."""
        self.keep(unobserved(observed_ages(self.draws), self.age, end, self.draws.time_unit))
