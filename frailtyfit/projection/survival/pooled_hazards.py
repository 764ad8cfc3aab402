"""The hazard of a whole group of people, in every draw, between the times of a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.spelling import key
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.populations.background import COLUMNS
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.limits import NEAR_ZERO, limit_at_zero
from frailtyfit.projection.quadrature import Panels, in_batches
from frailtyfit.projection.request import Request
from frailtyfit.projection.survival.attained import amounts_by_age
from frailtyfit.projection.survival.forecast import check_reductions, subjects_of
from frailtyfit.projection.survival.profiles import columns_read
from frailtyfit.projection.survival.scenarios import Remembered, ScenarioCurves, Scenarios
from frailtyfit.projection.target import single_values
from frailtyfit.projection.valuation import Outcome

SCENARIOS = ("baseline", "standardized")
EXTINCT = 1e12  # past this cumulative hazard, differences in it are only rounding
GRID, ROWS_AT_ONCE = 400, 250  # about how many times are asked for, and draws in a batch


@dataclass(frozen=True)
class PooledHazard:
    """Arrays have a row for each draw, or one row for all.

    Attributes:
        steps: The cumulative hazard from each time of the grid to the next.
        rates: The hazard at each time of the grid.
    """

    steps: Array
    rates: Array

    @staticmethod
    def of(combine: Callable[..., Array], *parts: "PooledHazard") -> "PooledHazard":
        """The same function of the steps, and of the rates, of some hazards."""
        return PooledHazard(*(combine(*(vars(x)[k] for x in parts)) for k in ("steps", "rates")))

    @property
    def survival(self) -> Array:
        """At each time of the grid."""
        return np.exp(-np.insert(self.steps.cumsum(axis=1), 0, 0, axis=1))


def for_the_model(draws: Draws, request: Request) -> Request:
    """The request without the single values of its target that only its background reads."""
    values, fitted = single_values(request.target), draws.likelihood
    weighted = request.options.get("target_weights") is not None  # which makes the values a row
    if not values or weighted or not isinstance(fitted, CohortLikelihood):
        return request
    named = {key(column) for name in COLUMNS if (column := request.options.get(name)) is not None}
    unread = named - set(map(key, columns_read(fitted)))
    kept = {column: value for column, value in values.items() if key(column) not in unread}
    return replace(request, target=kept or None)


class ModelHazards:
    """The pooled hazards of one model's people: untreated, and under any intervention.

    Attributes:
        cautions, notes: What a forecast of them should say.
    """

    weights = np.ones(1)  # it has one centre

    def __init__(self, draws: Draws, intervention: Intervention | None, request: Request) -> None:
        if getattr(draws.likelihood, "kind", None) == "partial":
            raise InputError(
                "A Cox baseline has jumps in place of a hazard, so it can neither converge on "
                "another nor meet a background. Fit Spline() or Piecewise() instead."
            )
        found = subjects_of(draws, intervention, for_the_model(draws, request), GRID)
        _, self.centre, self.everyone, self.cautions, self.notes = found
        self.start, self.names = self.centre.start, SCENARIOS[: 1 + (intervention is not None)]
        effects = [effect for arm in self.centre.arms for effect in arm.effects]
        self.kinks = [
            *self.centre.structure.breakpoints,
            *(t for effect in effects for t in effect.breakpoints),
            *(t for t, _ in self.centre.path),
        ]
        with np.errstate(all="ignore"):
            self._central = Remembered(Scenarios(self.centre))  # finer grids repeat most times

    def _of(self, scenarios: ScenarioCurves, grid: Array) -> dict[tuple[str, str], Array]:
        states, found = scenarios.at(grid), {}
        near_zero = {} if grid[0] else scenarios.at(np.array(NEAR_ZERO))
        for name in self.names:
            lived, rates = -states[name].log_survival, states[name].hazard
            if near_zero:
                rates[:, 0] = limit_at_zero(near_zero[name].hazard)
            found[name, "steps"] = np.where(lived[:, 1:] < EXTINCT, np.diff(lived), EXTINCT).clip(0)
            found[name, "rates"], found[name, "negative"] = rates, states[name].negative.any(axis=1)
        return found

    def at(self, grid: Array, drawn: bool) -> dict[str, PooledHazard]:
        """By scenario: the centre, and if `drawn` the draws after it. `grid` opens at the start."""
        found = self._of(self._central, grid)
        if drawn and (everyone := self.everyone) is not None:
            rough = in_batches(
                lambda rows: self._of(Scenarios(everyone.rows(rows)), grid),
                everyone.size,
                ROWS_AT_ONCE,
            )
            found = {
                name: np.append(x, rough[name][1:]) if x.ndim == 1 else recentred(x, rough[name])
                for name, x in found.items()
            }
        if drawn and len(self.names) > 1:
            check_reductions(self.centre, found, self.cautions)
        return {x: PooledHazard(found[x, "steps"], found[x, "rates"]) for x in self.names}

    def amounts(self, outcome: Outcome, panels: Panels, horizon: float) -> dict[str, Array]:
        """By scenario, the survivors' mean amount of an outcome that follows attained age."""
        ages, times = self.centre.profiles.ages, panels.times
        assert ages is not None
        each = amounts_by_age(outcome, ["all"], ages, panels, times, times < horizon)[0]
        states = Scenarios(self.centre).at(times, people=True)
        mixes = {
            x: (states[x].living * states[x].shares[:, :, None]).sum(axis=1) for x in self.names
        }
        return {name: (np.nan_to_num(mix) * each).sum(axis=1) for name, mix in mixes.items()}
