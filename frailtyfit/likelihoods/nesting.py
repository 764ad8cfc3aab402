"""The simpler models inside a likelihood, as restrictions on its own coordinates."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.newton import Evaluation, Objective
from frailtyfit.hazards.base import Formula
from frailtyfit.likelihoods.base import EDGE, Likelihood

# A baseline or law, and the coordinate of each of its free parameters.
Placed = tuple[Formula, Mapping[str, int]]


@dataclass(frozen=True)
class Restriction:
    """Coordinates that are `fixed` at values, and sets of them that are `tied` to be equal."""

    fixed: frozenset[tuple[int, float]] = frozenset()
    tied: frozenset[tuple[int, ...]] = frozenset()

    def __or__(self, other: "Restriction") -> "Restriction":
        return Restriction(self.fixed | other.fixed, self.tied | other.tied)

    @property
    def possible(self) -> bool:
        """Whether no coordinate is fixed at two different values."""
        return len(dict(self.fixed)) == len(self.fixed)

    def held(self, size: int) -> Array:
        """The coordinates that are not searched: the fixed, and all but the first of each tie."""
        followers = [i for tie in self.tied for i in tie[1:]]
        held = np.zeros(size, dtype=bool)
        held[[*dict(self.fixed), *followers]] = True
        return held

    def nearest(self, theta: Array) -> Array:
        """A point of the simpler model that resembles `theta`."""
        point = theta.copy()
        for tie in map(list, self.tied):
            point[tie] = np.median(point[tie])
        for i, value in self.fixed:
            point[i] = value
        return point

    def leaders(self, size: int) -> Array:
        """For each coordinate, the one whose value it takes."""
        leaders = np.arange(size)
        for tie in self.tied:
            leaders[list(tie)] = tie[0]
        return leaders

    def of(self, objective: Objective, size: int) -> Objective:
        """An objective in which the first coordinate of each tie moves the others."""
        if not self.tied:
            return objective
        leaders = self.leaders(size)
        moves = np.eye(size)[leaders]

        def tied(theta: Array) -> Evaluation:
            value, gradient, hessian = objective(theta[leaders])
            with np.errstate(invalid="ignore"):
                return Evaluation(value, gradient @ moves, moves.T @ hessian @ moves)

        return tied


@dataclass(frozen=True)
class Simpler:
    """A nested model, and the coordinates whose uncertainty is a reason to fit it as well."""

    restriction: Restriction
    telling: tuple[int, ...]


@dataclass(frozen=True)
class Nesting:
    """What a search needs to know to end no lower than any nested model.

    Attributes:
        neutral: A starting point that has not been fitted to the data.
        local: Coordinates that each shape a stretch of time, which the data may not cover.
        rugged: Whether even a sharp peak may be a false one.
    """

    simpler: tuple[Simpler, ...]
    neutral: Array
    local: tuple[int, ...] = ()
    rugged: bool = False


@functools.singledispatch
def nesting(likelihood: Likelihood) -> Nesting:
    """The models inside a likelihood. A family that has any registers its own version."""
    return Nesting((), np.zeros(len(likelihood.coordinates)))


def formula_nesting(placed: Iterable[Placed], neutral: Array, delayed: bool) -> Nesting:
    """The nesting that some baselines and laws declare.

    Formulas of one kind are simplified together, so that many strata or causes add no more fits.

    Args:
        delayed: Whether anyone enters late, which hides the cumulative hazard before entry.
    """
    kinds: dict[tuple[type, str], Simpler] = {}
    local: list[int] = []
    for formula, place in placed:
        free = {p.name: p for p in formula.parameters() if p.value is None}
        local += [place[name] for name, p in free.items() if p.local]
        telling = tuple(place[name] for name, p in free.items() if not p.level)
        for nest in formula._nests():
            if not free.keys() >= {*nest.fixed, *nest.tied}:
                continue
            with np.errstate(divide="ignore"):
                linked = {place[x]: free[x].link.free(NUMPY, at) for x, at in nest.fixed.items()}
            own = Restriction(
                frozenset((i, float(np.clip(u, -EDGE, EDGE))) for i, u in linked.items()),
                frozenset([tuple(place[x] for x in nest.tied)] if len(nest.tied) > 1 else []),
            )
            known = kinds.get((type(formula), nest.name), Simpler(Restriction(), ()))
            kinds[type(formula), nest.name] = Simpler(
                known.restriction | own, known.telling + telling
            )
    return Nesting(tuple(kinds.values()), neutral, tuple(local), delayed and bool(local))
