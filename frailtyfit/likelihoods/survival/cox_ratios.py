"""Every row's hazard ratio at every jump of a Cox baseline, without the table of them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.jets import JETS
from frailtyfit.likelihoods.survival.cox_risk_sets import RiskSets, RiskTerm
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import Point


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
    size, effects = len(source.coordinates), []
    points = list(np.eye(size, size + 1))  # each axis, and then the origin
    for c, cause in enumerate(source.structure.causes):
        if cause in source.structure.predictors:
            found = np.array(
                [x + np.zeros(size + 1) for x in source.map.coefficients(NUMPY, points, cause)]
            )
            effects.append(CoxEffect(c, sets.rows.designs["hazard"], found[:, :-1] - found[:, -1:]))
    return effects


class HazardRatios:
    """Sums over rows or over jumps, weighted by the hazard ratios at one point of the search.

    Attributes:
        of_events: The total of the events' own log hazard ratios.
    """

    def __init__(self, source: CohortLikelihood, sets: RiskSets, theta: Array) -> None:
        self.sets = sets
        population = sets.rows.at(Point(NUMPY, source.map, list(theta))).population
        zero = np.zeros(len(sets.unit))
        logs = [population.log_ratio(term) + zero for term in source.structure.terms]
        self.of_events = sum(x @ (sets.events * (sets.cause == c)) for c, x in enumerate(logs))
        self.ratios = [np.exp(x)[:, None] for x in logs]

    def over_jumps(self, term: RiskTerm, cause: int, x: Array) -> Array:
        """For each row, the total of its ratio times `x` over the jumps that it is at risk of."""
        return self.ratios[cause] * (term.spans[cause] @ self.sets.running(x))

    def over_rows(self, term: RiskTerm, cause: int, x: Array) -> Array:
        """For each jump, the total of their ratios times `x` over the rows at risk of it."""
        return self.sets.remaining(term.reaches[cause] @ (self.ratios[cause] * x))

    def exposure(self, term: RiskTerm, x: Array) -> Array:
        """`over_jumps`, for all causes and by unit."""
        causes = range(self.sets.copies[0])
        return self.sets.by_unit(JETS.add([self.over_jumps(term, c, x) for c in causes]))

    def at_risk(self, values: Sequence[Array]) -> Array:
        """`over_rows`, for all causes and terms, given each term's `values` by unit."""
        causes, rows = range(self.sets.copies[0]), map(self.sets.by_row, values)
        pairs = zip(self.sets.terms, rows, strict=True)
        return JETS.add([self.over_rows(term, c, x) for term, x in pairs for c in causes])
