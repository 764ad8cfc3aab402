"""Proportional hazards given frailty, against effects that drift steadily with time.

Frailty alone makes a population's hazard ratios fade. These tests keep the law in the model, so
they ask whether the effects change for people of the same frailty.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.newton import Evaluation
from frailtyfit.hazards.flexible import Cox
from frailtyfit.inference.checking.departures import (
    Course,
    Departed,
    Departure,
    Extended,
    event_counts,
    event_quantiles,
)
from frailtyfit.inference.checking.ratios import Peak, Ratio, Untestable, nested_ratio
from frailtyfit.likelihoods.basis import orthogonalise, outlier_weights
from frailtyfit.likelihoods.survival.cox import CoxLikelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, time_at_risk
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows
from frailtyfit.populations.survival import Frailty

FEWEST_EVENTS = 10  # a cause's effects are tested if it has this many events,
EVENTS_PER_TERM = 3  # and this many for each term
PERIODS = 4  # in which a Cox model's effects step


def _tested_causes(source: CohortLikelihood) -> list[str]:
    terms = len(source.scaled.get("hazard", ()))
    if not terms:
        raise Untestable("the model has no covariates on the hazard")
    needed = max(FEWEST_EVENTS, EVENTS_PER_TERM * terms)
    causes = [x for x in source.structure.causes if event_counts(source, x).sum() >= needed]
    if not causes:
        raise Untestable(f"it takes {needed} events to test this many terms")
    return causes


def _standardized(source: CohortLikelihood) -> tuple[Array, Array]:
    """The centre of the scaled columns, and a matrix that then makes them orthonormal.

    They are so already, unless the baseline has no rate to absorb their means.
    """
    cohort, columns = source.data, source.scaled["hazard"].copy()
    variables = (cohort.table[name] for name in source.designs["hazard"].variables)
    weights = event_counts(source) + source.map.time.rate * time_at_risk(cohort)
    basis = orthogonalise(columns, outlier_weights(variables, weights))
    return basis.centre, np.linalg.inv(basis.triangle).T


class Drift(Departure):
    """Covariates x multiply the hazard by a further (1 + H / H at the median event)^(x'd).

    That function of time is close to the events' rank, and it has a closed integral.
    """

    def __init__(self, source: CohortLikelihood) -> None:
        self.causes = _tested_causes(source)
        self.centre, self.scaling = _standardized(source)
        self.size = len(self.causes) * len(self.centre)

    def applied(
        self, xp: Namespace, own: Sequence[Value], course: Course, cause: str, rows: CohortRows
    ) -> Course:
        if cause not in self.causes:
            return course
        first = self.causes.index(cause) * len(self.centre)
        columns = self.scaling @ (rows.designs["hazard"] - self.centre[:, None])
        power = xp.dot(own[first : first + len(columns)], columns)
        clock = xp.softplus(course.now)
        tiny = xp.constant(course.now) < -30  # where the clock equals exp(now), and may underflow
        log_clock = xp.where(tiny, course.now, xp.log(xp.where(tiny, 1.0, clock)))
        centring = power * np.log(2)  # so that the fitted effects are those at the median
        now = xp.collapse(log_clock + xp.log_exprel(xp.collapse((1 + power) * clock)) - centring)
        log_factor = course.log_factor + power * clock - centring - (now - course.now)
        return replace(course, now=now, log_factor=log_factor)


class SteppedCox(Extended):
    """A Cox likelihood whose effects move in equal steps from one period of time to the next.

    Calling the events of each period a cause of their own gives every period its own coefficients
    with no splitting of rows. They are then tied to a straight line.
    """

    def __init__(self, source: CoxLikelihood) -> None:
        tested, terms = _tested_causes(source), len(source.scaled["hazard"])
        super().__init__(source, len(tested) * terms)
        cohort, known = source.data, len(source.coordinates)
        code = np.full(len(cohort), -1)
        periods: list[tuple[str, float]] = []  # the cause and the centred rank of each
        for cause in source.structure.causes:
            counts = event_counts(source, cause)
            if not counts.any():
                continue
            cuts = event_quantiles(cohort, counts, [k / PERIODS for k in range(1, PERIODS)])
            rows = np.flatnonzero(counts)
            _, period = np.unique(np.searchsorted(cuts, cohort.lower[rows]), return_inverse=True)
            shares = np.bincount(period, counts[rows]) / counts.sum()
            code[rows] = len(periods) + period
            periods += [(cause, rank) for rank in np.cumsum(shares) - shares / 2 - 0.5]
        labels = np.array([f"period {k}" for k in range(len(periods))], dtype=object)
        by_period = cohort._changed(cause=code, _levels=cohort._levels | {"cause": labels})
        (only,) = source.model._groups()
        model = Frailty(dict.fromkeys(labels, Cox()), only.law, source.model.formula)
        self.untied = CoxLikelihood(model, by_period, source.version)

        _, scaling = _standardized(source)

        def untie(theta: Array) -> Array:
            parts = [theta[: known - len(source.map.slopes)]]
            for cause, rank in periods:
                effects = np.array(source.map.coefficients(NUMPY, list(theta), cause))
                if cause in tested:
                    trends = theta[known + tested.index(cause) * terms :][:terms]
                    effects = effects + rank * trends @ scaling
                parts.append(effects)
            return np.concatenate(parts)

        axes = np.eye(len(self.coordinates))
        self.offset = untie(0 * axes[0])
        self.ties = np.transpose([untie(axis) - self.offset for axis in axes])

    def evaluate(self, theta: Array, order: int = 2) -> Evaluation:
        value, gradient, hessian = self.untied.evaluate(self.offset + self.ties @ theta, order)
        return Evaluation(value, gradient @ self.ties, self.ties.T @ hessian @ self.ties)

    def scores(self, theta: Array) -> Array:
        return self.untied.scores(self.offset + self.ties @ theta) @ self.ties


def proportional_test(fitted: Peak) -> Ratio:
    """All the terms at once, for a fitted model or for one with departures already."""
    narrower = fitted.likelihood
    if isinstance(narrower, CoxLikelihood):
        return nested_ratio(fitted, SteppedCox(narrower))
    if isinstance(narrower, Departed):
        source, departures = narrower.source, narrower.departures
    else:
        assert isinstance(narrower, ParametricLikelihood)
        source, departures = narrower, ()
    return nested_ratio(fitted, Departed(source, [*departures, Drift(source)]))


def drifts(test: Ratio) -> pd.Series:
    """Each coefficient's trend over its standard error: positive if its hazard ratio rises."""
    likelihood, optimum = test.wider.likelihood, test.wider.optimum
    assert isinstance(likelihood, Extended)
    source = likelihood.source
    causes, design = _tested_causes(source), source.designs["hazard"]
    # The trends belong to the orthogonalised columns, which are combinations of the user's.
    rows = slice(None, None, len(source.data) // 100_000 + 1)
    columns = design.apply(source.data.table)[:, rows]
    scaled = _standardized(source)[1] @ source.scaled["hazard"][:, rows]
    columns, scaled = (x - x.mean(axis=1, keepdims=True) for x in (columns, scaled))
    mixing = linalg.block_diag(*[np.linalg.lstsq(columns.T, scaled.T)[0]] * len(causes))
    own = slice(len(optimum.theta) - len(mixing), None)
    variances = np.diag(mixing @ optimum.spread(optimum.free)[own, own] @ mixing.T)
    names = [name for cause in causes for name in source.structure.predictors[cause].names]
    return pd.Series(mixing @ optimum.theta[own] / np.sqrt(variances.clip(1e-300)), names)
