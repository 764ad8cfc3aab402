"""The populations that an analysis follows or compares, and checks of its lists."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.hazards.base import Baseline
from frailtyfit.inference.draws import Draws, Source, recentred
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty, SurvivalModel
from frailtyfit.projection.context import Context, check_cells
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.families import family_of
from frailtyfit.projection.interventions import (
    Intervention,
    InterventionLike,
    as_intervention,
)
from frailtyfit.projection.limits import limit_at_zero
from frailtyfit.projection.request import Projection, Request
from frailtyfit.projection.survival.forecast import subjects
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.scenarios import TargetPopulation
from frailtyfit.projection.valuation import Outcome

# Later than a forecast's own probes, at the first of which survival is exactly 1.
JUST_AFTER_ZERO = (1e-150, 1e-100)
Pair = tuple[TargetPopulation, TargetPopulation]  # the centre alone, and every row


def listed(name: str, values: Numbers, low: float = -math.inf, **how: Any) -> Array:
    """One number or a list of them, checked."""
    found = np.array([number(name, x, low, **how) for x in np.ravel(values).tolist()])
    if not len(found):
        raise InputError(f"{name} is missing from an empty list. Give at least one.")
    return found


def one_each(name: str, values: Any, count: int, of: str) -> list[Any]:
    """A list with an entry for each of `count` things, or None for each."""
    if values is None:
        return [None] * count
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
        raise InputError(f"{name} must be a list of {count}, with an entry for each {of}.")
    return list(values)


def with_limits(measure: Callable[[Array], dict[str, Array]], t: Array) -> dict[str, Array]:
    """A measure at increasing times, with its limit at time 0, where a hazard may be 0 or inf."""
    if t[0] > 0:
        return measure(t)
    results = {}
    for name, x in measure(np.append(JUST_AFTER_ZERO, t[1:])).items():
        limit = np.sign(x[..., 0]) * limit_at_zero(np.abs(x))
        results[name] = np.concatenate([limit[..., None], x[..., 2:]], axis=-1)
    return results


@dataclass(frozen=True)
class DrawnPopulation:
    """One of a context's sources: its draws, and the people to average over."""

    context: Context
    draws: Draws
    target: TableLike | None
    target_weights: str | None = None

    @property
    def last_time(self) -> float:
        """The latest time that it describes."""
        return getattr(self.draws.likelihood, "last_time", math.inf)

    @property
    def start(self) -> float:
        """The earliest."""
        if isinstance(self.draws.model, SurvivalModel | JointFrailty):
            return Structure(self.draws.model).begins
        return self.centre().project(None).start

    def centre(self) -> Self:
        return replace(self, draws=self.draws.rows(slice(1)))

    def project(
        self,
        times: Array | None,
        *,
        start: float | None = None,
        horizon: float = math.inf,
        intervention: Intervention | None = None,
        outcomes: Sequence[Outcome] = (),
    ) -> Projection:
        """A forecast's arrays, for a model of any family. Each call draws the same numbers."""
        check_cells(self.draws, 0 if times is None else len(times))
        options = {} if self.target_weights is None else {"target_weights": self.target_weights}
        rng, intervention = copy.deepcopy(self.context.rng), as_intervention(intervention)
        stated = Stated.of(intervention)
        request = Request(times, horizon, start, self.target, outcomes, rng, options, stated)
        return family_of(self.draws.model).project(self.draws, intervention, request)

    def subjects(
        self,
        start: float | None,
        until: float | None,
        intervention: Intervention | None = None,
        first: float | None = None,
    ) -> Pair:
        """The centre, accurately, and then all rows, for those alive at `start`.

        Args:
            until, first: The last age that results are about, or None if they are about no age;
                and the first, if it is not the start. The data should cover those between.
        """
        if not isinstance(self.draws.model, SurvivalModel):
            raise InputError(
                "This needs a Frailty or Mixture model, its fit, or a LifeTable; not a "
                f"{type(self.draws.model).__name__}."
            )
        target = Target(self.draws, self.target, self.target_weights, Stated.of(intervention))
        centre, rows = subjects(self.draws, target, start, intervention)
        first = None if until is None else first or centre.start
        self.context.keep(target.cautions_over(first, until or 0, intervention))
        if (fitted := target.fitted) is not None:
            centre = replace(centre, structure=fitted.smoothed(centre.structure))
            rows = rows and replace(rows, structure=fitted.smoothed(rows.structure))
        return centre, rows or centre


class Comparison(Context):
    """A context for some sources, or fixed baselines, each with its own target."""

    def __init__(
        self,
        sources: Sequence[Source | Baseline],
        targets: Sequence[TableLike | None],
        draws: int | None,
        seed: int | None,
        level: float,
        time_unit: str | None,
        intervention: InterventionLike = None,
    ) -> None:
        models = [Frailty(x) if isinstance(x, Baseline) else x for x in sources]
        super().__init__(models, draws, seed, level, time_unit, intervention)
        self.populations = [
            DrawnPopulation(self, *pair) for pair in zip(self.each, targets, strict=True)
        ]

    def over_draws(
        self, measure: Callable[..., dict[Any, Array]], *pairs: Pair
    ) -> dict[Any, Array]:
        """A measure of some subjects: exact in row 0, with the rougher draws moved to match."""
        with np.errstate(all="ignore"):
            exact = measure(*(pair[0] for pair in pairs))
            if self.rows.size == 1:
                return exact
            results = measure(*(pair[1] for pair in pairs))
            for name, rough in results.items():
                # A difference near 0 has no scale to correct, so it is shifted.
                near = np.abs(exact[name] / rough[:1] - 1) < 0.5
                shifted = recentred(exact[name], rough, signed=True)
                results[name] = np.where(near, recentred(exact[name], rough), shifted)
            return results
