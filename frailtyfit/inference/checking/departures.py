"""A fitted model with its hazards allowed to depart from their form.

A departure maps the log cumulative hazard that frailty multiplies through an increasing function.
So the result is always a valid hazard with a closed form, for any baseline, and the model's own
blocks of likelihood serve every kind of cohort unchanged.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.data.cohort import Cohort
from frailtyfit.likelihoods.base import Coordinate, Likelihood
from frailtyfit.likelihoods.survival.contributions import Block
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood, _is_zero
from frailtyfit.likelihoods.survival.rows import CohortRows, Point, RowHazards
from frailtyfit.populations.population import Population
from frailtyfit.populations.structure import Term

LANDMARKS = (0.1, 0.5, 0.9)  # the shares of the events that come before each landmark
OWN_LANDMARKS = 20  # a stratum with fewer events uses those of the whole cohort


def event_counts(source: CohortLikelihood, cause: str | None = None) -> Array:
    """Each row's number of events, of one of the structure's causes or of all."""
    cohort = source.data
    counts = cohort.event * (1.0 if cohort.counts is None else cohort.counts)
    counts = counts if cohort.deaths is None else cohort.deaths
    if cause is None or source.cause is None:
        return counts
    return counts * (source.cause == source.structure.causes.index(cause))


def departs(term: Term) -> bool:
    """Whether departures apply to a term: not to a background, nor to a cured group."""
    return term.frail and not _is_zero(term.baseline)


def stratum_of(cohort: Cohort) -> Array:
    return np.zeros(len(cohort), dtype=int) if cohort.strata is None else cohort.strata


def event_quantiles(cohort: Cohort, counts: Array, shares: Sequence[float]) -> Array:
    """Quantiles of the times of the events, of which each row has `counts`."""
    rows = np.flatnonzero(counts)
    lower, upper = cohort.lower[rows], cohort.upper[rows]
    times = np.where(np.isfinite(upper), (lower + upper) / 2, lower)
    order = np.argsort(times)
    running = np.cumsum(counts[rows][order])
    # Slightly off the shares, where equal counts would leave the choice to rounding error.
    return times[order][np.searchsorted(running, running[-1] * (np.array(shares) - 1e-9))]


def _landmarks(source: CohortLikelihood, cause: str) -> Array:
    """An early, a middle and a late time among a cause's events: 3 x strata."""
    cohort, counts = source.data, event_counts(source, cause)
    stratum = stratum_of(cohort)

    def among(some: Array) -> Array:
        times = event_quantiles(cohort, some, LANDMARKS)
        return times if times[2] > times[0] * (1 + 1e-6) else times * [0.5, 1, 2]

    pooled = among(counts if counts.any() else event_counts(source))
    totals = np.bincount(stratum, counts)
    if len(totals) == 1:
        return pooled[:, None]
    own = [
        among(counts * (stratum == s)) if x >= OWN_LANDMARKS else pooled
        for s, x in enumerate(totals)
    ]
    return np.transpose(own)


@dataclass(frozen=True)
class Course:
    """One cause's log cumulative hazard on some rows, less its value at the middle landmark.

    Attributes:
        now: At the rows' own times.
        early, late: At the outer landmarks.
        log_factor: What departures have added to the log hazard, beyond what they added to `now`.
    """

    now: Value
    early: Value
    late: Value
    log_factor: Value = 0.0


class Departure(ABC):
    """A way to differ from the model, which is switched off when its `size` coordinates are 0."""

    size: int

    @abstractmethod
    def applied(
        self, xp: Namespace, own: Sequence[Value], course: Course, cause: str, rows: CohortRows
    ) -> Course: ...


class _DepartedPoint(Point):
    def __init__(self, xp: Namespace, wider: "Departed", theta: Sequence[Value]) -> None:
        first = len(wider.source.coordinates)
        super().__init__(xp, wider.source.map, theta[:first])
        self.landmarks, self.departures = wider.landmarks, []
        for departure in wider.departures:
            self.departures.append((departure, theta[first : first + departure.size]))
            first += departure.size


class _DepartedPopulation(Population):
    def __init__(self, plain: Population, point: _DepartedPoint, rows: CohortRows) -> None:
        super().__init__(plain.xp, plain.structure, plain.values, plain.people, plain.zero)
        self.point, self.rows = point, rows
        self._marks: dict[int, list[Value]] = {}
        self._curves: dict[tuple[int, int], tuple[Array, Value, Value]] = {}

    def _at_landmarks(self, term: Term) -> list[Value]:
        if id(term) not in self._marks:
            times, stratum = self.point.landmarks[term.cause], self.rows.stratum
            self._marks[id(term)] = [
                self.xp.collapse(Population.baseline_log_cumulative(self, term, np.asarray(t)))
                for t in times[:, 0 if stratum is None else stratum]
            ]
        return self._marks[id(term)]

    def _departed(self, term: Term, t: Array) -> tuple[Value, Value]:
        """A term's log cumulative hazard, and what is added to its log hazard."""
        key, xp = (id(term), id(t)), self.xp
        if key not in self._curves:
            early, middle, late = self._at_landmarks(term)
            plain = xp.collapse(super().baseline_log_cumulative(term, t) - middle)
            course = Course(plain, early - middle, late - middle)
            for departure, own in self.point.departures:
                course = departure.applied(xp, own, course, term.cause, self.rows)
            added = course.now - plain + course.log_factor
            self._curves[key] = t, course.now + middle, added  # holding t keeps its id unique
        return self._curves[key][1:]

    def baseline_log_cumulative(self, term: Term, t: Array) -> Value:
        if departs(term):
            return self._departed(term, t)[0]
        return super().baseline_log_cumulative(term, t)

    def baseline_log_hazard(self, term: Term, t: Array) -> Value:
        plain = super().baseline_log_hazard(term, t)
        return plain + self._departed(term, t)[1] if departs(term) else plain


class _DepartedRows(CohortRows):
    def __init__(self, plain: CohortRows) -> None:
        vars(self).update(vars(plain))

    def at(self, point: Any) -> RowHazards:
        hazards = super().at(point)
        return replace(hazards, population=_DepartedPopulation(hazards.population, point, self))


def _departed_block(block: Any) -> Block:
    changed = copy.copy(block)
    changed.rows = _DepartedRows(block.rows)
    if getattr(block, "product", None) is not None:
        changed.product = _departed_block(block.product)
    return changed


class Extended(Likelihood):
    """A likelihood whose coordinates are those of a `source`, and then `added` ones."""

    symbolic = False

    def __init__(self, source: CohortLikelihood, added: int) -> None:
        self.source, self.model, self.data = source, source.model, source.data
        extra = [Coordinate(f"departure[{k}]", "a departure from the model") for k in range(added)]
        self.coordinates = [*source.coordinates, *extra]
        self.sandwich, self.clustered = source.sandwich, source.clustered
        self.repeats = source.repeats

    def padded(self, theta: Array) -> Array:
        """A point of the source, or of a narrower extension of it, in these coordinates."""
        return np.pad(theta, (0, len(self.coordinates) - len(theta)))

    def starts(self) -> list[Array]:
        return [self.padded(start) for start in self.source.starts()]

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        return self.source.natural(xp, theta[: len(self.source.coordinates)])


class Departed(Extended):
    """A parametric likelihood with some `departures`, which apply in turn."""

    source: ParametricLikelihood

    def __init__(self, source: ParametricLikelihood, departures: Sequence[Departure]) -> None:
        super().__init__(source, sum(departure.size for departure in departures))
        self.departures = departures
        self.landmarks = {cause: _landmarks(source, cause) for cause in source.structure.causes}
        self.blocks = [_departed_block(block) for block in source.blocks]

    def terms(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        point = _DepartedPoint(xp, self, theta)
        for block in self.blocks:
            yield block.log_likelihood(point), block.weights

    def summands(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        point = _DepartedPoint(xp, self, theta)
        for block in self.blocks:
            yield from block.summands(point)

    def scores(self, theta: Array) -> Array:
        return np.transpose([self.source._by_unit(column) for column in super().scores(theta).T])
