"""A frailty that clusters share, against one to which each person adds their own."""

from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.nested.law import INNER, OUTER, Nested
from frailtyfit.inference.checking.departures import Departed
from frailtyfit.inference.checking.ratios import Peak, Ratio, climb, rise
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.populations.survival import Frailty

NEARLY_NONE, SOME = -4.0, -2.0  # log variances: where the score is taken, and a search starts
WORTH_FITTING = 1.5  # standard errors. A smaller score is far from failing the test.
MOST_PEOPLE = 1_000_000  # that counts are written out for


def _person_by_person(cohort: Cohort) -> Cohort:
    """The cohort with repeated rows written out, where they are plainly different people."""
    if cohort.counts is None or cohort.id is not None or cohort.start is not None:
        return cohort
    if cohort.n > MOST_PEOPLE:
        return cohort
    people = cohort._subset(np.arange(len(cohort)).repeat(cohort.counts.astype(int)))
    return people._changed(counts=None)


def _nested(source: Likelihood) -> ParametricLikelihood | None:
    """The likelihood with each person's own gamma frailty added, if it can be had cheaply."""
    model, cohort = source.model, source.data
    if not (isinstance(source, ParametricLikelihood) and isinstance(model, Frailty)):
        return None
    steady = not all(term.frail for term in source.structure.terms)
    if cohort._personal or steady or (cohort.event & (cohort.lower < cohort.upper)).any():
        return None
    try:  # Nested refuses most laws, and cohorts that do not say who is who
        wider = replace(model, law=Nested(model.law, Gamma()))  # type: ignore[arg-type]
        return ParametricLikelihood(wider, _person_by_person(cohort), source.version)
    except InputError:
        return None


def _promising(likelihood: Likelihood, start: Array, inner: Array) -> bool:
    """Whether Newton's step in the inner variance itself, not its log, goes clearly above 0."""
    _, gradient, hessian = likelihood.evaluate(start)
    information = np.diag(gradient * inner) - hessian
    if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
        return True
    spread = np.linalg.solve(information, inner.astype(float))
    return bool(1 + spread @ gradient > WORTH_FITTING * np.sqrt(spread @ inner))


def own_frailty_test(fitted: Peak) -> Ratio | None:
    """The likelihood ratio against `Nested`; None if it does not apply, or would surely pass.

    An inner variance of 0 is on the edge, which would halve the p-value. It is left whole, since
    this is a second chance for the law to fail.
    """
    narrower, theta = fitted.likelihood, fitted.optimum.theta
    source = narrower.source if isinstance(narrower, Departed) else narrower
    if (nested := _nested(source)) is None:
        return None
    wider = Departed(nested, narrower.departures) if isinstance(narrower, Departed) else nested
    known = {axis.name: x for axis, x in zip(narrower.coordinates, theta, strict=True)}
    known |= {OUTER: max(known.get("variance", 0.0), NEARLY_NONE), INNER: NEARLY_NONE}
    start = np.array([known[axis.name] for axis in wider.coordinates])
    inner = np.array([axis.name == INNER for axis in wider.coordinates])
    if not _promising(wider, start, inner):
        return None
    peak = climb(wider, np.where(inner, SOME, start))
    return Ratio(peak, rise(fitted, peak), 1).robust(inner)
