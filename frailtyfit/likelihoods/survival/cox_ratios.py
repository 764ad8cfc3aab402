"""Every row's hazard ratio at every jump of a Cox baseline, without the table of them all.

That table is the sum of a few layers, each a row's ratio times a jump's weight. Constant ratios
need one layer, steps one for each period, and an effect in log time a few dozen. So work and memory
grow with the rows, and not with the rows times the events.
"""

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.likelihoods.survival.cox_risk_sets import RiskSets, RiskTerm
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import Point
from frailtyfit.populations.varying import TimeCourse

REACH = 3.0  # how far a log ratio may move from the middle of a panel of log time
MOST_PANELS = 40
ACCURACY = 1e-13  # of an interpolated ratio
KEPT_RATIOS = 20_000_000  # any more are worked out again each time, to save memory


def _total(parts: Iterable[Array]) -> Array:
    """The sum of new arrays, of which only two are held at once."""
    return functools.reduce(operator.iadd, parts)


@dataclass(frozen=True)
class CoxEffect:
    """Covariates whose coefficients, times one function of time, add to a cause's log hazard.

    Attributes:
        columns: Covariates x rows, in the order of the risk sets.
        axes: The derivatives of the coefficients in the coordinates, which are constant.
        course: The function's value at each jump, or None if it is 1.
    """

    cause: int
    columns: Array
    axes: Array
    course: Array | None = None


def cox_effects(source: CohortLikelihood, sets: RiskSets) -> list[CoxEffect]:
    """The model's own effects."""
    structure, size, effects = source.structure, len(source.coordinates), []
    points = list(np.eye(size, size + 1))  # each axis, and then the origin
    courses = {name: x.at(sets.times)[sets.position] for name, x in structure.courses.items()}
    for key, predictor in structure.predictors.items():
        cause = structure.causes.index(key[1] if isinstance(key, tuple) else key)
        coefficients = source.map.coefficients(NUMPY, points, key)
        found = np.array([x + np.zeros(size + 1) for x in coefficients])
        columns, axes = sets.rows.designs[predictor.design], found[:, :-1] - found[:, -1:]
        effects.append(CoxEffect(cause, columns, axes, courses.get(predictor.design)))
    return effects


class _Layer:
    """A part of the table of ratios: a weight for each jump, times a ratio for each row.

    Args:
        jumps, weights: The jumps whose weight is not 0, and their weights. None means all, with 1.
        power, log_time: The log ratio is ``level + power * log_time``.
    """

    def __init__(
        self,
        level: Array,
        jumps: Array | None = None,
        weights: Array | float = 1.0,
        power: Array | float = 0.0,
        log_time: float = 0.0,
    ) -> None:
        self.level, self.power, self.log_time = level, power, log_time
        self.jumps, self.weights = jumps, np.reshape(weights, (-1, 1))
        self.kept: Array | None = None

    @property
    def ratios(self) -> Array:
        if self.kept is not None:
            return self.kept
        return np.exp(self.level + self.power * self.log_time)[:, None]

    def weighted(self, x: Array) -> Array:
        if self.jumps is None:
            return x
        result = np.zeros_like(x)
        result[self.jumps] = self.weights * x[self.jumps]
        return result


def _interpolation(x: Array, steepest: float) -> tuple[Array, Array]:
    """Nodes, and nodes x points of weights, that give exp(c x) for any c up to `steepest`."""
    distinct, middle, half = np.unique(x), (x.max() + x.min()) / 2, np.ptp(x) / 2
    count, error = 1, steepest * half * np.exp(steepest * half)
    while error > ACCURACY:
        count += 1
        error *= steepest * half / 2 / count
    if len(distinct) <= count:
        return distinct, 1.0 * (distinct[:, None] == x)
    nodes = chebyshev.chebpts1(count)
    at_nodes, at_points = (chebyshev.chebvander(u, count - 1) for u in (nodes, (x - middle) / half))
    return middle + half * nodes, np.linalg.inv(at_nodes).T @ at_points.T


def _tilted(level: Array, power: Array, jumps: Array, log_times: Array) -> Iterator[_Layer]:
    """Layers that add up to exp(level) t^power, which is a polynomial in log t on each panel."""
    steepest = float(np.abs(power).max())
    reach = steepest * np.ptp(log_times) / 2
    if not reach <= REACH * MOST_PANELS:  # no data have such ratios, so a search must turn back
        yield _Layer(level * np.nan)
        return
    panels = max(math.ceil(reach / REACH), 1)
    edges = np.linspace(log_times.min(), log_times.max(), panels + 1)[1:-1]
    panel = np.searchsorted(edges, log_times)
    for own in (panel == k for k in np.unique(panel)):
        nodes, weights = _interpolation(log_times[own], steepest)
        within = jumps[own]
        for node, weight in zip(nodes, weights, strict=True):
            yield _Layer(level, within, weight, power, node)


def _layers(
    sets: RiskSets, cause: int, level: Array, varying: Sequence[tuple[TimeCourse, Array]]
) -> Iterator[_Layer]:
    """One cause's layers. Between two steps in time, ratios are constant or powers of time."""
    if not varying:
        yield _Layer(level)
        return
    power = next((value for course, value in varying if course.step is None), None)
    steps = [(course.step, value) for course, value in varying if course.step is not None]
    times, own = sets.times[sets.position], sets.copy // sets.copies[1] == cause
    period = np.searchsorted([time for time, _ in steps], times)
    for k in range(len(steps) + 1):
        level = level + steps[k - 1][1] if k else level
        jumps = np.flatnonzero(own & (period == k))
        if power is None or not len(jumps):
            yield _Layer(level, jumps)
        else:
            yield from _tilted(level, power, jumps, np.log(times[jumps]))


class HazardRatios:
    """Sums over rows or over jumps, weighted by the hazard ratios at one point of the search.

    Attributes:
        of_events: The total of the events' own log hazard ratios.
    """

    def __init__(self, source: CohortLikelihood, sets: RiskSets, theta: Array) -> None:
        population = sets.rows.at(Point(NUMPY, source.map, list(theta))).population
        self.sets, self.of_events, self.layers = sets, 0.0, []
        for cause, term in enumerate(source.structure.terms):
            level, varying = (
                population.log_ratio(term) + np.zeros(len(sets.unit)),
                population.varying(term),
            )
            own = level + sum(value * course.at(sets.ends) for course, value in varying)
            self.of_events += own @ (sets.events * (sets.cause == cause))
            self.layers.append(list(_layers(sets, cause, level, varying)))
        layers = [layer for own in self.layers for layer in own]
        for layer in layers[: max(KEPT_RATIOS // len(sets.unit), len(self.layers))]:
            layer.kept = layer.ratios

    def over_jumps(self, term: RiskTerm, cause: int, x: Array) -> Array:
        """For each row, the total of its ratio times `x` over the jumps that it is at risk of."""
        span, running = term.spans[cause], self.sets.running
        return _total(
            layer.ratios * (span @ running(layer.weighted(x))) for layer in self.layers[cause]
        )

    def over_rows(self, term: RiskTerm, cause: int, x: Array) -> Array:
        """For each jump, the total of their ratios times `x` over the rows at risk of it."""
        reach, remaining = term.reaches[cause], self.sets.remaining
        return _total(
            layer.weighted(remaining(reach @ (layer.ratios * x))) for layer in self.layers[cause]
        )

    def exposure(self, term: RiskTerm, x: Array) -> Array:
        """`over_jumps`, for all causes and by unit."""
        causes = range(self.sets.copies[0])
        return self.sets.by_unit(_total(self.over_jumps(term, c, x) for c in causes))

    def at_risk(self, values: Sequence[Array]) -> Array:
        """`over_rows`, for all causes and terms, given each term's `values` by unit."""
        causes, rows = range(self.sets.copies[0]), map(self.sets.by_row, values)
        pairs = zip(self.sets.terms, rows, strict=True)
        return _total(self.over_rows(term, c, x) for term, x in pairs for c in causes)
