"""Proportional hazards given frailty, against effects that drift steadily with time.

Frailty alone makes a population's hazard ratios fade. These tests keep the law in the model, so
they ask whether the effects change for people of the same frailty.

There is one test for `check` and `ph_test` alike: the score test of the Cox model that contains the
fit. Where there is no such model, as for a mixture or for events in intervals, the fit's own
likelihood is widened by a `Drift`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.inference.checking.cox_trends import CoxTrends, Score, cox_peak
from frailtyfit.inference.checking.departures import Course, Departed, Departure, event_counts
from frailtyfit.inference.checking.ratios import Peak, Ratio, Untestable, nested_ratio
from frailtyfit.inference.checking.terms import Tested, estimated_effects
from frailtyfit.likelihoods.basis import orthogonalise, outlier_weights
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, time_at_risk
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows

RatioTest = Callable[[Peak], Ratio]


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

    def __init__(self, source: CohortLikelihood, tested: Sequence[Tested]) -> None:
        self.centre, scaling = _standardized(source)
        self.parts: dict[str, tuple[slice, Array]] = {}  # each cause's coordinates and columns
        self.size, self.triangles = 0, []
        for part in tested:
            axes, triangle = np.linalg.qr(np.linalg.solve(scaling.T, part.loadings))
            self.parts[part.cause] = slice(self.size, self.size + len(triangle)), axes.T @ scaling
            self.triangles.append(triangle)
            self.size += len(triangle)

    def applied(
        self, xp: Namespace, own: Sequence[Value], course: Course, cause: str, rows: CohortRows
    ) -> Course:
        if cause not in self.parts:
            return course
        place, scaling = self.parts[cause]
        power = xp.dot(own[place], scaling @ (rows.designs["hazard"] - self.centre[:, None]))
        clock = xp.softplus(course.now)
        tiny = xp.constant(course.now) < -30  # where the clock equals exp(now), and may underflow
        log_clock = xp.where(tiny, course.now, xp.log(xp.where(tiny, 1.0, clock)))
        centring = power * np.log(2)  # so that the fitted effects are those at the median
        now = xp.collapse(log_clock + xp.log_exprel(xp.collapse((1 + power) * clock)) - centring)
        log_factor = course.log_factor + power * clock - centring - (now - course.now)
        return replace(course, now=now, log_factor=log_factor)


def drift_test(fitted: Peak, tested: Sequence[Tested]) -> Ratio:
    """The likelihood ratio for a `Drift`, from a fitted model or one with departures already."""
    narrower = fitted.likelihood
    if isinstance(narrower, Departed):
        source, departures = narrower.source, narrower.departures
    else:
        assert isinstance(narrower, ParametricLikelihood)
        source, departures = narrower, ()
    return nested_ratio(fitted, Departed(source, [*departures, Drift(source, tested)]))


def _drifts(test: Ratio, tested: Sequence[Tested]) -> pd.Series:
    """Each coefficient's trend over its standard error: positive if its hazard ratio rises."""
    likelihood, optimum = test.wider.likelihood, test.wider.optimum
    assert isinstance(likelihood, Departed) and isinstance(likelihood.departures[-1], Drift)
    # The trends belong to orthonormal columns, which are combinations of the user's.
    mixing = np.linalg.inv(linalg.block_diag(*likelihood.departures[-1].triangles))
    own = slice(len(optimum.theta) - len(mixing), None)
    variances = np.diag(mixing @ optimum.spread(optimum.free)[own, own] @ mixing.T)
    names = [name for part in tested for name in part.names]
    return pd.Series(mixing @ optimum.theta[own] / np.sqrt(variances.clip(1e-300)), names)


@dataclass(frozen=True)
class Proportionality:
    """The test of all the terms at once, with each coefficient's trend in standard errors."""

    statistic: float
    df: int
    p_value: float
    drifts: pd.Series


class TrendTests:
    """The tests of one fit.

    Args:
        made: How to make a likelihood-ratio test of the fit, if it comes to one.
        enough: Whether to leave out causes with too few events to trust.

    Attributes:
        cox: The score tests, or None if the fit has no Cox counterpart.
    """

    def __init__(
        self,
        fitted: Peak,
        transform: str,
        made: Callable[[RatioTest, Peak], Ratio],
        enough: bool = False,
    ) -> None:
        assert isinstance(fitted.likelihood, CohortLikelihood)
        self.fitted, self.made = fitted, made
        self.tested, self.cox = estimated_effects(fitted.likelihood, enough), None
        if peak := cox_peak(fitted):
            assert isinstance(peak.likelihood, CohortLikelihood)
            self.tested = estimated_effects(peak.likelihood, enough)
            self.cox = CoxTrends(peak, self.tested, transform)

    def _ratio(self, tested: Sequence[Tested]) -> Ratio:
        return self.made(lambda peak: drift_test(peak, tested), self.fitted)

    def of_term(self, term: str) -> Score | Ratio:
        if self.cox:
            return self.cox.test(term)
        try:
            return self._ratio([part.of_term(term) for part in self.tested if term in part.terms])
        except Untestable:
            return Score(np.nan, 0)

    def of_all(self) -> Proportionality:
        test: Score | Ratio
        if self.cox:
            test, drifts = self.cox.test(), self.cox.drifts()
        else:
            test = self._ratio(self.tested)
            drifts = _drifts(test, self.tested)
        if not test.df:
            raise Untestable("the data cannot tell any wider model from this one")
        return Proportionality(test.statistic, test.df, test.p_value, drifts)
