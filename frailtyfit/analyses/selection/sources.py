"""Several populations whose draws line up row by row, so that they can be compared."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, warn, whole
from frailtyfit.hazards.base import Baseline
from frailtyfit.inference.draws import DEFAULT_DRAWS, MAX_DRAWS, Draws, draws_of
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty, SurvivalModel
from frailtyfit.projection.assessment import MAX_CELLS
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.families import family_of
from frailtyfit.projection.interventions import (
    Intervention,
    as_intervention,
    uncertain_ratios,
    with_sizes,
)
from frailtyfit.projection.request import Projection, Request
from frailtyfit.projection.survival.forecast import subjects
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.scenarios import TargetPopulation
from frailtyfit.projection.valuation import Outcome


def listed(name: str, values: Any, low: float = -math.inf, **how: Any) -> Array:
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
    for name, x in measure(np.append([1e-150, 1e-100], t[1:])).items():
        change = x[..., :1] / x[..., 1:2]
        limit = x[..., :1] * np.select([change > 1.01, change < 0.99], [np.inf, 0.0], 1.0)
        results[name] = np.concatenate([limit, x[..., 2:]], axis=-1)
    return results


@dataclass(frozen=True)
class Source:
    """A population: a model's draws, and the people to average over."""

    draws: Draws
    target: Any
    rng: np.random.Generator
    target_weights: str | None = None

    @property
    def last_time(self) -> float:
        """The latest time that it describes."""
        return getattr(self.draws.likelihood, "last_time", math.inf)

    @property
    def start(self) -> float:
        """The earliest."""
        if isinstance(self.draws.model, SurvivalModel):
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
        intervention: Any = None,
        outcomes: Sequence[Outcome] = (),
    ) -> Projection:
        """A forecast's arrays, for a model of any family. Each call draws the same numbers."""
        if times is not None and self.draws.size * len(times) > MAX_CELLS:
            raise InputError(f"draws x times is past the limit of {MAX_CELLS:,}. Ask for fewer.")
        options = {} if self.target_weights is None else {"target_weights": self.target_weights}
        rng, intervention = copy.deepcopy(self.rng), as_intervention(intervention)
        stated = Stated.of(intervention)
        request = Request(times, horizon, start, self.target, outcomes, rng, options, stated)
        family = family_of(self.draws.model)
        return family.project(with_sizes(self.draws, intervention, rng), intervention, request)

    def subjects(
        self, start: float | None, until: float, intervention: Intervention | None = None
    ) -> tuple[TargetPopulation, TargetPopulation]:
        """The centre, accurately, and then all rows, for use up to the time `until`."""
        if not isinstance(self.draws.model, SurvivalModel):
            raise InputError(
                "This needs a Frailty or Mixture model, its fit, or a LifeTable; not a "
                f"{type(self.draws.model).__name__}."
            )
        target = Target(self.draws, self.target, self.target_weights, Stated.of(intervention))
        draws = with_sizes(self.draws, as_intervention(intervention), copy.deepcopy(self.rng))
        centre, rows = subjects(draws, target, start, intervention)
        for caution in target.cautions_over(start, until, intervention):
            warn(caution)
        if (fitted := target.fitted) is not None:
            centre = replace(centre, structure=fitted.smoothed(centre.structure))
            rows = rows and replace(rows, structure=fitted.smoothed(rows.structure))
        return centre, rows or centre


class Sources:
    """Populations to be used together.

    Different fits are taken to be independent. One that is given twice keeps the same draws, so
    two kinds of people in one fit share its uncertainty.

    Attributes:
        rows: Summarises results that have a row for each draw.
    """

    def __init__(
        self,
        sources: Sequence[Any],
        targets: Sequence[Any],
        draws: int | None,
        seed: int | None,
        level: float,
        intervention: Any = None,
    ) -> None:
        self.level = number("level", level, 0, 1, strict=True)
        self.rng = np.random.default_rng(seed)
        count = None if draws is None else whole("draws", draws, 0, MAX_DRAWS)
        found = {
            key: draws_of(Frailty(x) if isinstance(x, Baseline) else x, count, self.rng)
            for key, x in {id(x): x for x in sources}.items()
        }
        estimated = [x for x in found.values() if x.likelihood is not None]
        size = min((x.size for x in estimated), default=1)
        uncertain = bool(uncertain_ratios(as_intervention(intervention)))
        if uncertain and not estimated:
            size = 1 + (DEFAULT_DRAWS if count is None else count)
        for key, x in found.items():
            if x.likelihood is None:
                found[key] = x.rows(np.zeros(size if uncertain else 1, dtype=int))
            elif len(estimated) > 1:  # chains run from one seed could move together
                found[key] = x.rows(np.append(0, 1 + self.rng.permutation(x.size - 1))[:size])
        self.each = [
            Source(found[id(x)], target, self.rng.spawn(1)[0])
            for x, target in zip(sources, targets, strict=True)
        ]
        units = {x.time_unit for x in found.values()} - {None}
        self.rows = Draws(
            self.each[0].draws.model if len(self.each) == 1 else None,
            size=size,
            posterior=any(x.posterior for x in estimated),
            cautions=tuple(caution for x in found.values() for caution in x.cautions),
            stated_unit=units.pop() if len(units) == 1 else None,
        )

    def table(self, keys: Mapping[str, Any], results: Mapping[str, Array]) -> pd.DataFrame:
        """The `keys` as columns, then each result (draws x rows) with its interval."""
        columns = dict(keys)
        for name, rows in results.items():
            columns |= self.rows.summarise(name, rows, self.level)
        return pd.DataFrame(columns)

    def warn(self) -> None:
        for caution in self.rows.cautions:
            warn(caution)

    def over_draws(
        self,
        measure: Callable[..., dict[Any, Array]],
        *pairs: tuple[TargetPopulation, TargetPopulation],
    ) -> dict[Any, Array]:
        """A measure of some subjects: exact in row 0, with the rougher draws moved to match."""
        with np.errstate(all="ignore"):
            exact = measure(*(pair[0] for pair in pairs))
            if self.rows.size == 1:
                return exact
            results = {}
            for name, rough in measure(*(pair[1] for pair in pairs)).items():
                ratio, shift = exact[name] / rough[:1], exact[name] - rough[:1]
                moved = np.where(
                    np.abs(ratio - 1) < 0.5,
                    rough * ratio,
                    rough + np.where(np.isfinite(shift), shift, 0),
                )
                moved = np.broadcast_to(moved, (self.rows.size, *moved.shape[1:]))
                results[name] = np.concatenate([exact[name], moved[1:]])
            return results
