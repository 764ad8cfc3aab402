"""Where to search from. The same model and data always give the same points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.newton import Evaluation, Objective, optimise, pulled
from frailtyfit.hazards.shares import emptied
from frailtyfit.likelihoods.base import EDGE, Likelihood
from frailtyfit.likelihoods.nesting import Nesting, Restriction, Simpler, formula_nesting, nesting
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood

FEW_PEOPLE = 400  # so few often give several peaks, and further starts cost little
SHORT = 0.15  # a Newton step on a pilot that needs no checking
SETTLED = 0.005  # one on all rows after which the next is sure to be the last
NEAR = 0.04  # one for which the smallest pilot knows enough of how the curvature varies
FAR = 1.2  # one past which a pilot is no guide to the other rows
CHEAP = 0.15  # the largest share of the rows for which a pilot's steps cost next to nothing
MANY_ROWS = 500_000
PRECISE = 600  # events for each entry of a pilot's Hessian, with which it serves for all rows
KEPT = 3  # distinct peaks that go on to the full search


def _kinds(source: CohortLikelihood) -> Array:
    """Each coordinate's role: level, shape, share, point, variance, other law, or coefficient."""
    kinds = np.full(len(source.coordinates), "coefficient", dtype=object)
    kinds[source.map.splits] = "share"
    for owner in (owner for owners in source.map.owners for owner in owners):
        for p, i in owner.free:
            stem = p.name.partition("[")[0]
            if owner.term is None or not owner.term.frail:
                kinds[i] = stem
            else:
                kinds[i] = "level" if p.level or p.grows_by or p.unit == "time" else "shape"
    return kinds


def _base(source: CohortLikelihood) -> Array:
    theta = source.map.start()
    theta[_kinds(source) == "variance"] = -1.0
    return theta


def _steadied(source: CohortLikelihood, pilot: Likelihood) -> Objective:
    """The pilot's likelihood with a weak pull to the centre, which stops runs to infinity."""
    spreads = [axis.prior.arguments.get("sigma", 2.0) for axis in source.coordinates]
    return pulled(pilot.evaluate, source.map.start(), (2 * np.array(spreads)) ** -2)


def _scattered(source: CohortLikelihood, base: Array, count: int, seed: int) -> list[Array]:
    """Points that pull the hidden groups apart in different ways."""
    kinds, rng, groups = _kinds(source), np.random.default_rng(seed), len(source.structure.groups)
    points = []
    for i in range(count):
        theta = base.copy()
        gap, steepness = (1.5, 3.5, 0.7)[i % 3], (0.0, 1.0)[i // 3 % 2]
        ranks = np.arange(groups) if i % 2 == 0 else rng.permutation(groups)
        for j in range(groups if groups > 1 else 0):
            own = np.isin(np.arange(len(base)), source.map.of_group(j))
            theta[own & (kinds == "level")] += gap * (ranks[j] - (groups - 1) / 2)
            theta[own & (kinds == "shape")] += steepness + (rng.normal(0, 0.8) if i else 0)
        hidden = np.isin(kinds, ["share", "point"])
        theta[hidden] += rng.normal(0, 1.3 if i else 0, hidden.sum())
        points.append(theta)
    return points


def _pooled(source: CohortLikelihood, objective: Objective, base: Array) -> Array:
    """The best point at which groups of one form are all alike."""
    tied = np.eye(len(base))
    tied[:, source.map.splits] = 0
    for first, *others in source.map.interchangeable():
        for j in others:
            tied[source.map.of_group(j)] = tied[source.map.of_group(first)]
    tied = tied[:, tied.any(axis=0)]

    def alike(x: Array) -> Evaluation:
        value, gradient, hessian = objective(base + tied @ x)
        return Evaluation(value, gradient @ tied, tied.T @ hessian @ tied)

    return base + tied @ optimise(alike, np.zeros(tied.shape[1]), tolerance=0.1).theta


def screened_starts(source: CohortLikelihood, pilots: Sequence[Likelihood]) -> list[Array]:
    """Starting points, already climbed roughly on `pilots` of growing size where that pays."""
    starts = _screened(source, pilots[0])
    for pilot in pilots[1:]:
        starts = [_climbed(_steadied(source, pilot), start) for start in starts]
    if pilots[-1].fraction > CHEAP:
        return starts
    return [_corrected(source, pilots, start) for start in starts]


def _short_step(at: Evaluation, short: float) -> Array | None:
    step = at.newton_step() if at.finite else None
    return step if step is not None and np.abs(step).max(initial=0) < short else None


def _climbed(
    objective: Objective,
    start: Array,
    at: Evaluation | None = None,
    short: float = SHORT,
    tolerance: float = 0.3,
    iterations: int = 200,
) -> Array:
    """Climb until Newton's step is `short`, and take that on trust."""

    def close(_: Array, at: Evaluation) -> bool:
        return _short_step(at, short) is not None

    theta, at = optimise(
        objective, start, at=at, tolerance=tolerance, iterations=iterations, stop=close
    )
    step = _short_step(at, short)
    return theta if step is None else theta + step


def _corrected(source: CohortLikelihood, pilots: Sequence[Likelihood], start: Array) -> Array:
    """A first step on all rows, which goes nearer to their peak than Newton's would.

    It climbs a pilot's likelihood, changed to have the derivatives of all rows at `start`, and
    so allows for how the curvature varies. A very large pilot's own Hessian is left as it is.
    """
    events = np.count_nonzero(source.data.event) * pilots[-1].fraction
    precise = len(source.data) >= MANY_ROWS and events > PRECISE * len(start) ** 2
    whole = source.evaluate(start, 1 if precise else 2)
    if (step := _short_step(whole, SETTLED)) is not None:
        return start + step
    pilot = pilots[-1 if _short_step(whole, NEAR) is None else 0]
    own = pilot.evaluate(start)
    hessian = own.hessian if precise else whole.hessian * pilot.fraction
    target = Evaluation(own.value, whole.gradient * pilot.fraction, hessian)
    if (step := _short_step(target, FAR)) is None:
        return start
    tilt, bend = target.gradient - own.gradient, target.hessian - own.hessian

    def matched(theta: Array) -> Evaluation:
        (value, gradient, hessian), away = pilot.evaluate(theta), theta - start
        value += away @ (tilt + bend @ away / 2)
        return Evaluation(value, gradient + tilt + bend @ away, hessian + bend)

    at = matched(start + step)
    if not (at.finite and at.value > target.value):
        return start
    return _climbed(matched, start + step, at, short=NEAR, tolerance=0.0, iterations=2)


def _single_peak(
    source: CohortLikelihood, objective: Objective, base: Array, plain: Array
) -> Array:
    """A pilot's peak. Single lifetimes reveal a variance only once the rest is roughly right."""
    if plain.all() or not source.map.marginal:
        return _climbed(objective, base)
    theta, at = optimise(objective, base, free=plain, iterations=1)
    return _climbed(objective, theta, at=at)


def _screened(source: CohortLikelihood, pilot: Likelihood) -> list[Array]:
    base, kinds, objective = _base(source), _kinds(source), _steadied(source, pilot)
    plain = np.isin(kinds, ["level", "shape", "coefficient"])
    single = len(source.structure.groups) == 1
    if source.delayed and single and not plain.all():
        # Under late entry, frailty makes any rate that is too high fit about equally badly.
        homogeneous = np.where(kinds == "variance", -6.0, base)
        base = np.where(
            plain, optimise(objective, homogeneous, free=plain, tolerance=0.1).theta, base
        )
    free_groups = sum(bool(source.map.of_group(j)) for j in range(len(source.structure.groups)))
    hidden = (0 if single else free_groups) + int((kinds == "point").sum())
    small = source.data.person.max() < FEW_PEOPLE
    if not hidden:
        start = base if pilot is source else _single_peak(source, objective, base, plain)
        unrevealed = source.data._one_lifetime or source.leans_on_baseline
        if not (small and unrevealed and (kinds == "variance").any()):
            return [start]
        # Much frailty with a steep baseline can be a second peak.
        steep = optimise(objective, start, free=plain, tolerance=0.1).theta + 4 * (
            kinds == "variance"
        )
        return [start, optimise(objective, steep, free=plain, tolerance=0.1).theta]
    count = min(hidden * (4 if (kinds == "shape").any() else 2), 24)
    peaks: list[tuple[float, Array]] = []
    starts = _scattered(source, base, count, seed=0)
    if small:
        starts += _scattered(source, _pooled(source, objective, base), count, seed=2)
    for start in starts:
        end = optimise(objective, start, tolerance=0.005, iterations=40)
        theta = source.relabel(end.theta[None])[0]
        if end.at.finite and all(np.abs(theta - other).max() > 0.3 for _, other in peaks):
            peaks.append((end.at.value, theta))
    peaks.sort(key=lambda peak: -peak[0])
    return [theta for value, theta in peaks[:KEPT] if value > peaks[0][0] - 6] or [base]


def spare_starts(source: CohortLikelihood) -> list[Array]:
    base, kinds = _base(source), _kinds(source)
    if len(source.structure.groups) > 1 or (kinds == "point").any():
        return _scattered(source, base, 6, seed=1)
    if not np.isin(kinds, ["variance", "tau"]).any():
        return []
    # Much frailty with a steep baseline can be a second peak.
    return [base + 2.5 * np.isin(kinds, ["variance", "tau"]) + 0.7 * (kinds == "shape")]


@nesting.register
def _cohort_nesting(source: CohortLikelihood) -> Nesting:
    """What the baselines and laws nest, and the mixtures with fewer groups."""
    owners = [owner for owners in source.map.owners for owner in owners]
    placed = [(owner.formula, {p.name: i for p, i in owner.free}) for owner in owners]
    found = formula_nesting(placed, _base(source), source.delayed)
    groups, splits = len(source.structure.groups), source.map.splits
    own = [i for j in range(groups) for i in source.map.of_group(j)]
    alike = [len(members) for members in source.map.interchangeable()] == [groups]
    # With shares alone to estimate, the likelihood has one peak.
    fewer = [
        Restriction(frozenset((i, float(np.sign(x) * EDGE)) for i, x in logits.items()))
        for logits in (emptied(splits, alike) if own else [])
    ]
    return replace(found, simpler=(*(Simpler(x, (*splits, *own)) for x in fewer), *found.simpler))
