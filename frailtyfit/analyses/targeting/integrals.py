"""Integrating many functions of the same lives at once, to the horizon or for ever."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from frailtyfit.analyses.targeting.group_survival import GroupSurvival, HazardComponent
from frailtyfit.core.arrays import Array
from frailtyfit.projection.quadrature import (
    LADDER,
    Panels,
    in_batches,
    initial_edges,
    pilot_rows,
    refined,
)
from frailtyfit.projection.survival.scenarios import CHUNK, Scenarios, TargetPopulation

Integrands = Callable[[GroupSurvival], Mapping[Hashable, Array]]  # each is draws x nodes
LIFE = "life_years"
NOISE = 1e-12  # the rounding in a difference of survival curves, relative to the curves
AROUND = 10.0 ** np.array([-32, -16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16, 32, 64])


def _evaluated(
    subject: TargetPopulation, panels: Panels, integrands: Integrands
) -> tuple[list[Hashable], Array, Array]:
    """The names, their values as functions x draws x nodes with survival first, and the hazard."""
    lives = GroupSurvival(subject, panels)
    named = {LIFE: lives.survival, **integrands(lives)}
    return list(named), np.array([*named.values()]), lives.pooled_hazard(HazardComponent())


def _first_panels(
    pilot: TargetPopulation,
    integrands: Integrands,
    horizon: float,
    marks: Sequence[float],
    tolerance: float,
) -> Panels:
    """Panels over the stretch of time that adds anything to any of the integrals."""
    start, reach = pilot.start, min(horizon - pilot.start, LADDER[-1])
    marks = [t - start for t in marks if start < t < horizon]
    ladder = np.append(LADDER[(start * 1e-13 < LADDER) & (reach / 2 > LADDER)], reach / 2)
    dead = -np.expm1(Scenarios(pilot).at(start + ladder)["baseline"].log_survival)
    quiet = ladder[dead.max(axis=0) < tolerance * dead[:, -1].min()]
    first = min([quiet.max(initial=ladder[0]), *marks])
    typical = ladder[np.argmax(dead[0] >= dead[0, -1] / 2)]
    survey = Panels(start, initial_edges(first, reach, [*ladder, *marks]), 3)
    _, values, _ = _evaluated(pilot, survey, integrands)
    sizes = survey.totals(np.abs(values))
    matters = ~(sizes <= 1e-4 * tolerance * sizes.sum(axis=-1, keepdims=True) + NOISE * sizes[0])
    last = np.flatnonzero(matters.any(axis=(0, 1))).max(initial=0)
    end = min(10 * survey.edges[last], reach)
    edges = initial_edges(first, end, [*marks, *typical * AROUND])
    return Panels(start, edges, 4 if len(edges) > 400 else 8 if tolerance > 1e-7 else 10)


def integrate(
    subject: TargetPopulation,
    integrands: Integrands,
    horizon: float,
    marks: Sequence[float],
    tolerance: float,
) -> tuple[dict[Hashable, Array], bool]:
    """Each integral in each row of the draws, with `LIFE`, and whether the tolerance was reached.

    Args:
        marks: Times, beside the model's own, at which an integrand is not smooth.
    """
    pilot = subject.rows(pilot_rows(subject.size))
    if subject.structure.staggered:  # too many steps to put edges at
        tolerance = max(tolerance, 1e-5)

    def rough(panels: Panels) -> Array:
        _, values, hazard = _evaluated(pilot, panels, integrands)
        unsettled = panels.unresolved(values, tolerance, NOISE * panels.totals(values[0]))
        # Some integrands hold a running integral of the hazard, so that must be resolved too.
        return unsettled | panels.unresolved(values[0] * hazard, tolerance)

    marks = [*marks, *subject.structure.breakpoints]
    panels, settled = refined(_first_panels(pilot, integrands, horizon, marks, tolerance), rough)

    def integrals(rows: slice) -> dict[Hashable, Array]:
        names, values, _ = _evaluated(subject.rows(rows), panels, integrands)
        totals = values @ panels.weights
        if horizon == np.inf:
            mass = np.abs(values[..., -1]) * (panels.times[-1] - panels.start)
            real = mass > NOISE * np.maximum(mass[0], np.abs(totals))
            totals = totals + np.where(real, panels.beyond(values), 0)
        return dict(zip(names, totals, strict=True))

    at_once = max(CHUNK // (len(subject.profiles) * len(panels.times)), 16)
    return in_batches(integrals, subject.size, at_once), settled
