"""Forecasts in which the hazards of whole groups are adjusted, as health economists' models do.

A background is applied to each arm, and then the treated arm's hazard wanes towards the control's.
Both act on cumulative hazards between the times of a fine grid, so a life table's steps do no harm
and every draw's survival is a proper curve.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.projection.fading import Fade
from frailtyfit.projection.quadrature import Panels, initial_edges, refined
from frailtyfit.projection.request import Projection, Request
from frailtyfit.projection.survival.general_population import GeneralPopulation
from frailtyfit.projection.survival.pooled_hazards import PooledHazard
from frailtyfit.projection.valuation import Flow, Outcome

ORDER, TOLERANCE = 8, 1e-5
MOST_DEATHS = 0.08  # the share who may die within one panel, which keeps the grid's cells small
FIRST_EDGES = (1e-6, 1e-4, 1e-2, 0.1)  # as shares of the span
WITHIN_CELL = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # Gauss's two points


class TwoArms(Protocol):
    """The hazards of the scenarios ``baseline`` and one other.

    Attributes:
        weights: Of the first rows, which are central. Their weighted mean is the estimate.
    """

    start: float
    kinks: list[float]
    weights: Array

    def at(self, grid: Array, drawn: bool) -> dict[str, PooledHazard]: ...

    def amounts(self, outcome: Outcome, panels: Panels, horizon: float) -> dict[str, Array]: ...


@dataclass(frozen=True)
class Adjustments:
    """What is done to the arms' hazards.

    Attributes:
        fade: How the ratio of their hazards wanes, counted from the time at which it `begins`.
    """

    background: GeneralPopulation | None = None
    fade: Fade | None = None
    begins: float = 0.0

    def applied(self, arms: TwoArms, grid: Array, drawn: bool) -> dict[str, PooledHazard]:
        hazards = arms.at(grid, drawn)
        if self.background is not None:
            hazards = self.background.applied(hazards, grid)
        return self.waned(hazards, grid)

    def waned(self, hazards: Mapping[str, PooledHazard], grid: Array) -> dict[str, PooledHazard]:
        """The hazards, with each scenario's drawn towards the baseline's as the effect fades."""
        if self.fade is None:
            return dict(hazards)
        within = grid[:-1] + np.diff(grid) * WITHIN_CELL[:, None]
        left = PooledHazard(*(self.fade.share(self.begins, t) for t in (within, grid)))
        left = replace(left, steps=left.steps.mean(axis=0))
        waned = functools.partial(PooledHazard.of, _between, left, hazards["baseline"])
        return {name: x if name == "baseline" else waned(x) for name, x in hazards.items()}

    @property
    def kinks(self) -> list[float]:
        waning = [] if self.fade is None else [self.begins + t for t in self.fade.kinks]
        if self.background is None:
            return waning
        return [*waning, self.background.since, *self.background.hazards.kinks]

    @property
    def cuts(self) -> Array:
        return np.zeros(0) if self.fade is None else self.begins + self.fade.cuts


def _between(share: Array, control: Array, treated: Array) -> Array:
    """The hazard with a `share` of the treatment's effect left. Either may be infinite."""
    return np.where(share > 0, share * treated, 0) + np.where(share < 1, (1 - share) * control, 0)


def _grid(panels: Panels, others: Sequence[Array]) -> Array:
    ends = panels.start + np.append(0, panels.edges)
    grid = np.unique(np.concatenate([ends, panels.times, *others]))
    return grid[grid <= ends[-1] * (1 + 1e-12)]


def _panels(arms: TwoArms, adjustments: Adjustments, request: Request, end: float) -> Panels:
    """Panels on which the central survival curves are smooth, and fall only a little."""
    span, steps = end - arms.start, [t for x in request.outcomes for t in _steps_of(x)]
    marks = np.array([*arms.kinks, *adjustments.kinks, *steps, request.horizon]) - arms.start
    scales = [t for outcome in request.outcomes for t in outcome._time_scales()]
    cuts = np.array([*marks[marks > 1e-12 * end], *scales, *np.multiply(FIRST_EDGES, span)])

    def rough(panels: Panels) -> Array:
        grid = _grid(panels, [adjustments.cuts])
        hazards = adjustments.applied(arms, grid, False).values()
        survival = np.array([arms.weights @ x.survival for x in hazards])
        at_ends = survival[:, np.searchsorted(grid, arms.start + np.append(0, panels.edges))]
        steep = (-np.diff(at_ends) > MOST_DEATHS).any(axis=0)
        at_nodes = survival[:, np.searchsorted(grid, panels.times)]
        return steep | panels.unresolved(at_nodes, TOLERANCE)

    return refined(Panels(arms.start, initial_edges(cuts.min(), span, cuts), ORDER), rough)[0]


def _steps_of(outcome: Outcome) -> list[float]:
    """The times at which an amount jumps, if they are the same for everyone."""
    return [outcome._clock.since] if outcome._clock.attained else outcome._breakpoints()


def _check(request: Request) -> None:
    if request.horizon == np.inf:
        raise InputError(
            "A forecast with a background, or with waning of the population's hazard, needs a "
            "horizon. For a lifetime, give one that nobody outlives."
        )
    for outcome in request.outcomes:
        if isinstance(outcome.amount, Mapping) or (outcome.on_death and outcome._clock.attained):
            raise InputError(
                f"{outcome.name!r} depends on who dies, of what, or in which hidden group, and "
                "that is not known once a whole group's hazard is adjusted. Give it one amount or "
                "a schedule by time; or put the background in the fit, and let individuals wane."
            )


def adjusted_projection(arms: TwoArms, adjustments: Adjustments, request: Request) -> Projection:
    """The curves and totals of both arms, in every row of the draws."""
    _check(request)
    start, horizon, times = arms.start, request.horizon, request.times
    if times is None:
        times = np.linspace(start, horizon, 101)[1:]
    with np.errstate(all="ignore"):
        panels = _panels(arms, adjustments, request, max(horizon, times[-1]))
        # Each node stands for the deaths in a stretch as long as its weight.
        borders = np.minimum(start + np.append(0, panels.weights.cumsum()), horizon)
        paid_on_death = any(outcome.on_death for outcome in request.outcomes)
        grid = _grid(panels, [adjustments.cuts, times, *([borders] if paid_on_death else [])])
        hazards = adjustments.applied(arms, grid, True)
        amounts = _attained_amounts(arms, adjustments, request, panels, list(hazards))
        projection, counted = Projection(start, times), panels.times < horizon
        nodes, shown = np.searchsorted(grid, panels.times), np.searchsorted(grid, times)
        centred = functools.partial(_centred, arms.weights)
        for name, hazard in hazards.items():
            survival = hazard.survival
            alive = survival[:, nodes] * counted
            lived, dying = (alive * panels.weights)[:, None], np.zeros((1, 1, len(nodes)))
            if paid_on_death:
                dying = -np.diff(survival[:, np.searchsorted(grid, borders)])[:, None]
            flow = Flow(start, ["all"], panels.times, lived, ["event"], panels.times, dying)
            totals = {"life_years": lived.sum(axis=(1, 2))}
            for outcome in request.outcomes:
                totals[outcome.name] = _value(
                    outcome, flow, amounts.get(outcome.name, {}).get(name)
                )
            projection.add(
                name,
                {key: centred(x) for key, x in totals.items()},
                survival=centred(survival[:, shown]),
                hazard=centred(hazard.rates[:, shown]),
                remaining_life=centred(panels.after(alive, times) / survival[:, shown]),
            )
    return projection


def _attained_amounts(
    arms: TwoArms, adjustments: Adjustments, request: Request, panels: Panels, scenarios: list[str]
) -> dict[str, dict[str, Array]]:
    """By outcome and scenario. A background's survivors stand for those of every arm."""
    found = {}
    for outcome in (x for x in request.outcomes if x._clock.attained):
        if adjustments.background is None:
            found[outcome.name] = arms.amounts(outcome, panels, request.horizon)
        else:
            own = adjustments.background.hazards.amounts(outcome, panels, request.horizon)
            found[outcome.name] = dict.fromkeys(scenarios, own["baseline"])
    return found


def _value(outcome: Outcome, flow: Flow, amounts: Array | None) -> Array:
    if amounts is None:
        return outcome._value(flow)
    worth = amounts * outcome._discounts(flow.times, flow.times - flow.start)
    return (flow.person_time[:, 0] * worth).sum(axis=1)


def _centred(weights: Array, rows: Array) -> Array:
    """The rows with the first few, which are central, replaced by their weighted mean."""
    return np.concatenate([(weights @ rows[: len(weights)])[None], rows[len(weights) :]])
