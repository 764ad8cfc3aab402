"""The pooled hazards of two arms that each have a model, or an average of models, of their own."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.projection.averaged import once_each
from frailtyfit.projection.quadrature import Panels
from frailtyfit.projection.request import Request
from frailtyfit.projection.survival.pooled_hazards import ModelHazards, PooledHazard
from frailtyfit.projection.valuation import Outcome

ARMS = ("baseline", "standardized")  # the control arm and the treated one, as in any forecast


def common_start(starts: Sequence[float]) -> float:
    """The time at which both arms' forecasts begin."""
    if min(starts) < max(starts):
        raise InputError(
            f"One arm starts at {min(starts):g} and the other at {max(starts):g}. Give from_age=."
        )
    return starts[0]


class SeparateArms:
    """Rows are every pair of the arms' candidates at their centres, and then the draws.

    Attributes:
        weights: Those of the pairs.
        notes, cautions: Each arm's.
    """

    def __init__(self, sources: Sequence[Draws], request: Request) -> None:
        self.sources, self.size = sources, max(x.size for x in sources)
        self.members: list[dict[str, ModelHazards]] = []
        self.notes, self.cautions, shares = [], [], []
        for draws in sources:
            mixed = draws if isinstance(draws, MixedDraws) else None
            parts = {"": draws} if mixed is None else mixed.parts()
            own = {name: ModelHazards(part, None, request) for name, part in parts.items()}
            self.members.append(own)
            shares.append([1.0 if mixed is None else mixed.weights[name] for name in own])
            notes = once_each(note for x in own.values() for note in x.notes)
            self.notes.append([*(() if mixed is None else mixed.notes), *notes])
            self.cautions.append(once_each(y for x in own.values() for y in x.cautions))
        everyone = [x for own in self.members for x in own.values()]
        self.start = common_start([x.start for x in everyone])
        self.kinks = [t for x in everyone for t in x.kinks]
        products = np.outer(shares[0], shares[1]).ravel()
        self.weights = products / products.sum()
        self._pairs = np.indices([len(x) for x in shares]).reshape(2, -1)

    def _rows(self, arm: int, drawn: bool, *results: Array) -> Array:
        """An arm's rows, from each of its candidates' centre and draws."""
        centres, draws = np.array([x[0] for x in results])[self._pairs[arm]], self.sources[arm]
        if not drawn:
            return centres
        rows = results[0]
        if isinstance(draws, MixedDraws):
            rows = draws.pool(dict(zip(self.members[arm], results, strict=True)))
        return np.concatenate([centres, np.broadcast_to(rows, (self.size, rows.shape[1]))[1:]])

    def _each(self, result: Callable[[ModelHazards], dict]) -> list[tuple[int, str, list]]:
        """Each arm's position and name, with its candidates' untreated results."""
        found = [[result(x)["baseline"] for x in own.values()] for own in self.members]
        return list(zip(range(len(ARMS)), ARMS, found, strict=True))

    def at(self, grid: Array, drawn: bool) -> dict[str, PooledHazard]:
        return {
            name: PooledHazard.of(functools.partial(self._rows, arm, drawn), *found)
            for arm, name, found in self._each(lambda x: x.at(grid, drawn))
        }

    def amounts(self, outcome: Outcome, panels: Panels, horizon: float) -> dict[str, Array]:
        each = self._each(lambda x: x.amounts(outcome, panels, horizon))
        return {name: self._rows(arm, True, *found) for arm, name, found in each}
