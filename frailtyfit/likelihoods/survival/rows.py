"""Some rows of a cohort, and a group's hazards on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parameterisation import ZERO, Coordinates
from frailtyfit.populations.background import StartingAges
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Group, Term

IMPOSSIBLE = -1e4  # the log hazard of an event from a cause that a term does not have


def pick(values: Array | StartingAges | None, index: Any) -> Any:
    """Some rows. Unlike indexing by an array, `take` keeps each column together in memory."""
    if values is None:
        return None
    if isinstance(index, slice) or isinstance(values, StartingAges):
        return values[..., index]
    return values.take(index, axis=-1)


class Point:
    """A point of the search, with the parameters that all blocks share worked out once."""

    def __init__(self, xp: Namespace, coordinates: Coordinates, theta: Sequence[Value]) -> None:
        self.xp, self.structure = xp, coordinates.structure
        self.values = coordinates.centred(xp, theta)
        self.coefficients = {
            key: coordinates.coefficients(xp, theta, key) for key in self.structure.predictors
        }


class CohortRows:
    """The covariates and causes of the rows at `index`, a slice or an array of positions."""

    def __init__(self, source: CohortLikelihood, index: Any) -> None:
        self.designs = {key: pick(columns, index) for key, columns in source.scaled.items()}
        self.stratum = pick(source.data.strata, index)
        self.age, self.cause = pick(source.age, index), pick(source.cause, index)

    def at(self, point: Point) -> "RowHazards":
        xp, structure = point.xp, point.structure
        predictors = {
            key: xp.dot(coefficients, self.designs[structure.predictors[key].design])
            for key, coefficients in point.coefficients.items()
        }
        people = People(predictors, self.stratum, self.age)
        return RowHazards(xp, Population(xp, structure, point.values, people, ZERO), self.cause)


@dataclass(frozen=True)
class RowHazards:
    """A group's terms added up: those that frailty multiplies, and the steady rest."""

    xp: Namespace
    population: Population
    cause: Array | None

    def log_frail(self, group: Group, t: Array) -> Value:
        """The log cumulative hazard that frailty multiplies."""
        terms = [self.population.log_cumulative(term, t) for term in group.terms if term.frail]
        return self._log_sum(terms)

    def steady(self, group: Group, t: Array) -> Value:
        """The cumulative hazard that it does not."""
        logs = [self.population.log_cumulative(term, t) for term in group.terms if not term.frail]
        return self.xp.add([self.xp.exp(x) for x in logs]) if logs else 0.0

    def log_event(self, group: Group, t: Array, frail: bool) -> Value:
        """The log hazard, frail or steady, of the cause recorded on each row."""
        terms = [self._of_cause(term, t) for term in group.terms if term.frail == frail]
        return self._log_sum(terms) if terms else np.full(np.shape(t), IMPOSSIBLE)

    def _log_sum(self, terms: list[Value]) -> Value:
        return terms[0] if len(terms) == 1 else self.xp.logaddexp([*map(self.xp.collapse, terms)])

    def _of_cause(self, term: Term, t: Array) -> Value:
        log_hazard = self.population.log_hazard(term, t)
        if self.cause is None:
            return log_hazard
        other = self.cause != self.population.structure.causes.index(term.cause)
        return log_hazard + IMPOSSIBLE * other

    def log_integral(self, group: Group, t: Array, events: Any) -> Value:
        """log E[Z^events exp(-Z H(t))], for the hazard that frailty Z multiplies."""
        p, log_s = self.population.law_values(group), self.xp.collapse(self.log_frail(group, t))
        return group.law._log_integral(self.xp, events, log_s, p)

    def log_survival(self, group: Group, t: Array) -> Value:
        return self.log_integral(group, t, 0) - self.steady(group, t)

    def log_density(self, group: Group, t: Array, event: Any) -> Value:
        """Log survival to `t`, plus the group's log hazard there on rows where `event` is 1."""
        log_h = self.log_event(group, t, True)
        if all(term.frail for term in group.terms):
            return self.log_integral(group, t, event) + event * log_h
        xp, law, p = self.xp, group.law, self.population.law_values(group)
        log_s = xp.collapse(self.log_frail(group, t))
        frail = xp.collapse(log_h + law.log_moment(xp, 1, log_s, p))
        log_hazard = xp.logaddexp([frail, self.log_event(group, t, False)])
        return law.log_laplace(xp, log_s, p) - self.steady(group, t) + event * log_hazard

    def joint(self, parts: Sequence[Value], shares: Sequence[Value] | None = None) -> list[Value]:
        """Each group's log-likelihood with its log share added."""
        if len(parts) == 1:
            return list(parts)
        shares = self.population.log_shares() if shares is None else shares
        return [self.xp.collapse(x + share) for x, share in zip(parts, shares, strict=True)]

    def mixed(self, parts: Sequence[Value], shares: Sequence[Value] | None = None) -> Value:
        return self.xp.logaddexp(self.joint(parts, shares))
