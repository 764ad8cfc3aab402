"""Some rows' cumulative hazard at any times, under one model or an average of several."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import number
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.frailties.conditional import runs
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.survival.subjects import Subjects
from frailtyfit.projection.target import TargetLike

# From the positions of some rows, and times that are shared or rows x times, to a result for each.
RowCurve = Callable[[Array, Array], Array]

CONDITIONS = ("from_age", "start", "frailty", "group", "cluster")
BATCH = 200_000  # draws x rows x times evaluated at once


def _first_time(draws: Draws, known: Mapping[str, Any]) -> float:
    """A time at which a prediction can be made, whatever it is later asked for."""
    for name in ("from_age", "start"):
        if known[name] is not None and not isinstance(known[name], str):
            return number(name, known[name], 0)
    return Structure(draws.model).begins


def _parts(draws: Draws) -> dict[str, Draws]:
    return draws.parts() if isinstance(draws, MixedDraws) else {"": draws}


def _pooled(draws: MixedDraws, each: Mapping[str, RowCurve], rows: Array, times: Array) -> Array:
    """The candidates' draws side by side. The centre averages their survival."""
    found = {name: curve(rows, times) for name, curve in each.items()}
    pooled = draws.pool(found)
    alive = [np.log(draws.weights[name]) - own[0] for name, own in found.items()]
    pooled[draws.central] = np.maximum(-np.logaddexp.reduce(alive), 0)
    return pooled


class RowRisks:
    """A table of people, with the `CONDITIONS` of `predict` that are `known` of them.

    Attributes:
        index: The table's own index.
        begin, strata: When each row's curve begins, and its position among the fit's strata.
        last_time: The time past which some model says nothing. It is finite for a Cox baseline.
        stepped: Whether every model has a Cox baseline, so that events fall on known times.
    """

    def __init__(
        self, draws: Draws, table: TargetLike, path: Any = None, **known: float | str | None
    ) -> None:
        self.draws, parts = draws, _parts(draws)
        known = dict.fromkeys(CONDITIONS) | known
        self._subjects = {
            name: Subjects(x, table, np.array([_first_time(x, known)]), path, known)
            for name, x in parts.items()
        }
        first = next(iter(self._subjects.values()))
        self.index, self.begin = first.target.table.index, first.given.begin
        self.strata, self._costs = first.strata, first.costs
        ends = [getattr(x.likelihood, "last_time", np.inf) for x in parts.values()]
        self.last_time, self.stepped = min(ends), max(ends) < np.inf

    def cautions(self, end: float) -> list[Warning]:
        """What to say of results up to `end`, each once. Refuses a time past all knowledge."""
        each = self._subjects.values()
        found = (x for own in each for x in own.target.cautions_over(self.begin, end))
        return list({str(x): x for x in found}.values())

    def _under(self, draws: Draws) -> RowCurve:
        each = {x: self._subjects[x].cumulative_under(part) for x, part in _parts(draws).items()}
        mixed = isinstance(draws, MixedDraws)
        return functools.partial(_pooled, draws, each) if mixed else each[""]  # type: ignore[arg-type]

    @functools.cached_property
    def _centre(self) -> RowCurve:
        return self._under(self.draws.rows(slice(1)))

    @functools.cached_property
    def _drawn(self) -> RowCurve:
        return self._under(self.draws)

    def _in_batches(self, curve: RowCurve, size: int, rows: Array, times: Array) -> Array:
        work = size * (self._costs[rows] + times.shape[-1])
        with np.errstate(all="ignore"):
            parts = [
                curve(rows[some], times if times.ndim == 1 else times[some])
                for some in runs(work, BATCH)
            ]
        return np.concatenate(parts)

    def central(self, rows: Array, times: Array) -> Array:
        """Rows x times of the cumulative hazard at the estimate, or at a posterior's centre."""
        return self._in_batches(lambda *x: self._centre(*x)[0], 1, rows, times)

    def summarised(self, column: str, level: float, rows: Array, times: Array) -> Array:
        """The same for one of `predict`'s columns, such as ``cumulative_hazard_upper``."""

        def curve(some: Array, t: Array) -> Array:
            return self.draws.summarise("cumulative_hazard", self._drawn(some, t), level)[column]

        return self._in_batches(curve, self.draws.size, rows, times)
