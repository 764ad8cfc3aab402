"""Integrating many functions of the same lives at once, to the horizon or for ever."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from frailtyfit.analyses.targeting.group_survival import GroupSurvival, HazardComponent
from frailtyfit.core.arrays import Array
from frailtyfit.projection.quadrature import Panels, initial_edges, refined
from frailtyfit.projection.survival.lifetimes import LADDER, PILOTS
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


def _allowed(panels: Panels, values: Array, tolerance: float) -> Array:
    """The error that can be borne in each panel of each integral."""
    sizes = panels.totals(np.abs(values))
    return tolerance * sizes.sum(axis=-1, keepdims=True) + NOISE * sizes[0]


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
    matters = ~(survey.totals(np.abs(values)) <= _allowed(survey, values, tolerance * 1e-4))
    last = np.flatnonzero(matters.any(axis=(0, 1))).max(initial=0)
    end = min(10 * survey.edges[last], reach)
    edges = initial_edges(first, end, [*marks, *typical * AROUND])
    return Panels(start, edges, 4 if len(edges) > 400 else 8 if tolerance > 1e-7 else 10)


def _tails(panels: Panels, values: Array, totals: Array) -> Array:
    """What lies past the last panel, if each function goes on as a power of time.

    A cumulative hazard multiplies that by the log of time. So in u, the log of time over the last
    edge, the integrand is taken as a (1 + b u) exp(-q u), with b from its curvature.
    """
    elapsed = panels.times[-3:] - panels.start
    u, mass = np.log(elapsed / panels.edges[-1]), values[..., -3:] * elapsed
    slopes = np.log(mass[..., 1:] / mass[..., :-1]) / np.diff(u)
    bend, b = slopes[..., 0] - slopes[..., 1], np.full(totals.shape, 0.004)
    for _ in range(12):
        own = np.diff(np.log1p(b[..., None] * u)) / np.diff(u)
        b = b * np.sqrt(bend / (own[..., 0] - own[..., 1]))
    b = np.where((b > 1e-4) & (b < 0.01), b, 0)  # about 1 / log(1e100), if it is real
    q = np.log((1 + b * u[2]) / (1 + b * u[1])) / (u[2] - u[1]) - slopes[..., 1]
    last = mass[..., 2]
    beyond = last * np.exp(q * u[2]) / (1 + b * u[2]) * (1 / q + b / q**2)
    real = np.abs(last) > NOISE * np.maximum(last[0], np.abs(totals))
    return np.where(real, np.where(q > 1e-9, beyond, last * np.inf), 0)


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
    pilot = subject.rows(np.unique(np.linspace(0, subject.size - 1, PILOTS).astype(int)))
    if subject.structure.model.background_age:  # too many steps to put edges at
        tolerance = max(tolerance, 1e-5)

    def rough(panels: Panels) -> Array:
        _, values, hazard = _evaluated(pilot, panels, integrands)
        unsettled = panels.errors(values) > _allowed(panels, values, tolerance)
        # Some integrands hold a running integral of the hazard, so that must be resolved too.
        deaths = values[0] * hazard
        sudden = panels.errors(deaths) > tolerance * (deaths @ panels.weights)[:, None]
        return unsettled.any(axis=(0, 1)) | sudden.any(axis=0)

    marks = [*marks, *subject.structure.breakpoints]
    panels, settled = refined(_first_panels(pilot, integrands, horizon, marks, tolerance), rough)
    at_once, chunks = max(CHUNK // (len(subject.profiles) * len(panels.times)), 16), []
    for i in range(0, subject.size, at_once):
        names, values, _ = _evaluated(subject.rows(slice(i, i + at_once)), panels, integrands)
        totals = values @ panels.weights
        chunks.append(totals + _tails(panels, values, totals) if horizon == np.inf else totals)
    return dict(zip(names, np.hstack(chunks), strict=True)), settled
