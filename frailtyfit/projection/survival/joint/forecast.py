"""A forecast of life-years and of repeated events together.

Death by itself is a lifetime whose frailty is Z^alpha, so the usual solver gives survival. The
events are then counted among the same people.
"""

from dataclasses import replace

import numpy as np

from frailtyfit.core.errors import ForecastWarning, InputError
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.projection.interventions import Intervention, actions
from frailtyfit.projection.quadrature import in_batches
from frailtyfit.projection.request import COUNTS, Projection, Request
from frailtyfit.projection.survival.forecast import projection_of, subjects_of
from frailtyfit.projection.survival.joint.counts import (
    HELD,
    Counting,
    cell_edges,
    counts,
    refuse_reductions,
)
from frailtyfit.projection.survival.lifetimes import Results
from frailtyfit.projection.survival.scenarios import TargetPopulation
from frailtyfit.projection.treatment_arms import arms
from frailtyfit.projection.valuation import EventCost

OPTIONS = ("target_weights",)
CENTRE_CELLS, DRAW_CELLS = 192, 16
CENTRE_PROFILES, DRAW_PROFILES = 200, 16
AT_ONCE = 150_000  # draws x profiles x points x cells
DOUBTFUL = 0.01  # a change in the events, on halving the cells, that leaves fewer than 3 digits


def _of_death(subject: TargetPopulation, exact: bool) -> TargetPopulation:
    return replace(subject, structure=subject.structure.lifetime(exact))


def with_fewer(subject: TargetPopulation, most: int) -> TargetPopulation:
    """The same people as about `most` profiles, or as many as their strata need."""
    most = max(most, 8 * (int(subject.profiles.kinds.max()) + 1))
    if len(subject.profiles) <= most:
        return subject
    estimate = subject.rows([0]).values
    return replace(
        subject, profiles=subject.profiles.summarised(subject.structure, estimate, most, 1e-6)
    )


def _counted(
    centre: TargetPopulation,
    everyone: TargetPopulation | None,
    request: Request,
    projection: Projection,
) -> Results:
    """The `counts` in every row of the draws."""
    costs = [x for x in request.outcomes if isinstance(x, EventCost)]
    marks = [t for arm in centre.arms for effect in arm.effects for t in effect.breakpoints]
    marks += [request.horizon, *(t for t, _ in centre.path)]
    marks += [t for cost in costs for t in cost._breakpoints()]
    centre, end = with_fewer(centre, CENTRE_PROFILES), max(request.horizon, projection.times[-1])

    def plan(cells: int, exact: bool) -> Counting:
        edges = cell_edges(_of_death(centre, True), end, marks, cells)
        return Counting(edges, projection.times, request.horizon, costs, exact)

    exact, coarse = (counts(centre, plan(x, True)) for x in (CENTRE_CELLS, CENTRE_CELLS // 2))
    totals = [[x[name, "total"] for name in ("baseline", "standardized")] for x in (exact, coarse)]
    if not np.allclose(totals[0], totals[1], rtol=DOUBTFUL, atol=1e-9):
        message = (
            "The numbers of events may be right to only about 2 digits, as their rate changes too "
            "sharply to integrate. Use a shorter horizon."
        )
        projection.cautions.append(ForecastWarning(message))
    if everyone is None:
        return exact
    few, rough = with_fewer(everyone, DRAW_PROFILES), plan(DRAW_CELLS, False)
    at_once = max(AT_ONCE // (len(few.profiles) * rough.points[0] * len(rough.edges)), 8)
    drawn = in_batches(lambda rows: counts(few.rows(rows), rough), few.size, at_once)
    return {key: recentred(x, drawn[key]) for key, x in exact.items()}


def _record(projection: Projection, found: Results, request: Request) -> None:
    usual, held = found["baseline", "total"], found[HELD, "total"]
    for name, totals in projection.totals.items():
        events = found[name, "total"]
        before_deaths = usual if name == "baseline" else held
        changes = [usual - events, usual - before_deaths, events - before_deaths]
        changes = [np.where(np.abs(x) > 1e-11 * usual, x, 0.0) for x in changes]
        totals |= dict(zip(COUNTS, (events, *changes), strict=True))
        for cost in (x for x in request.outcomes if isinstance(x, EventCost)):
            totals[cost.name] = found[name, f"outcome {cost.name}"]
    for name in ("baseline", "standardized"):
        events, squares, frailty = (
            found[name, x][..., None] for x in ("events", "squares", "frailty")
        )
        spread = np.sqrt(np.maximum(squares - events**2, 0))
        projection.add_table("events", "group", name, ["all"], events=events, sd=spread)
        mix = {"share": np.ones_like(frailty), "mean_frailty": frailty}
        projection.add_table("risk_mix", "group", name, ["all"], **mix)


def _notes(draws: Draws, intervention: Intervention, start: float) -> list[str]:
    notes = []
    if any(getattr(action, "cause", "") is None for action in actions(intervention)):
        notes.append(
            "A hazard ratio with no cause acts on the events and on death alike. For one of them, "
            'give cause="event" or cause="death".'
        )
    if draws.model.clock == "gap" and start > 0:
        notes.append(f"Everyone's gap clock starts at {start:g}, as if they had just had an event.")
    return notes


def project(draws: Draws, intervention: Intervention, request: Request) -> Projection:
    if request.horizon == np.inf:
        raise InputError(
            "Repeated events are counted up to a horizon, so give one. For a whole life, give one "
            "that hardly anybody outlives."
        )
    if taken := [x.name for x in request.outcomes if x.name in COUNTS]:
        raise InputError(f"The name {taken[0]!r} is taken. Give the outcome another name=.")
    refuse_reductions(arms(intervention, 0.0))
    count = 100 if request.times is None else len(request.times)
    target, centre, everyone, cautions, notes = subjects_of(draws, intervention, request, count)
    of_life = replace(
        request,
        outcomes=[x for x in request.outcomes if not isinstance(x, EventCost)],
        options={"initial_period": (request.horizon - centre.start) / 10},
    )
    lives = (
        _of_death(centre, True),
        everyone and with_fewer(_of_death(everyone, False), DRAW_PROFILES),
    )
    notes += _notes(draws, intervention, centre.start)
    projection = projection_of(draws, of_life, target, *lives, cautions, notes)
    del projection.curves["simple"], projection.totals["simple"]
    projection = replace(projection, own_baselines={}, deferred={})
    with np.errstate(all="ignore"):
        _record(projection, _counted(centre, everyone, request, projection), request)
    return projection
