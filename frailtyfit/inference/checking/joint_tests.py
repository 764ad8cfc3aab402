"""A `JointFrailty` against wider models: in its baselines, in its law and in its effects."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from frailtyfit.core.arrays import Namespace, Value
from frailtyfit.hazards.laws import Gamma
from frailtyfit.inference.checking.departures import (
    Course,
    Departed,
    Departure,
    _DepartedPoint,
    _landmarks,
)
from frailtyfit.inference.checking.proportional import Drift, Proportionality
from frailtyfit.inference.checking.ratios import Peak, Ratio, Untestable, nested_ratio
from frailtyfit.inference.checking.shape import FEWEST_EVENTS, Bend
from frailtyfit.inference.checking.terms import estimated_effects
from frailtyfit.likelihoods.survival.joint import JointLikelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows

SMALL_VARIANCE = 0.02  # below which a law has no shape to test


class Skew(Departure):
    """log Z may have any skew in Prentice's family, which holds the gamma and log-normal laws."""

    size = 1

    def applied(
        self, xp: Namespace, own: Sequence[Value], course: Course, cause: str, rows: CohortRows
    ) -> Course:
        return course  # it acts on the integral, and leaves the hazards alone


class _PartDrift(Drift):
    """The drift of one part's effects, whichever design they are of."""

    def __init__(self, source: JointLikelihood, cause: str) -> None:
        part = source.part(cause)
        (self.tested,) = estimated_effects(part, enough=True)
        self.design = source.structure.predictors[cause].design
        super().__init__(part, [self.tested])

    def applied(
        self, xp: Namespace, own: Sequence[Value], course: Course, cause: str, rows: CohortRows
    ) -> Course:
        renamed = copy.copy(rows)
        renamed.designs = {"hazard": rows.designs[self.design]}
        return super().applied(xp, own, course, cause, renamed)


class JointDeparted(Departed):
    """A joint likelihood with some departures. Each part's landmarks are on its own clock."""

    def __init__(self, source: JointLikelihood, departures: Sequence[Departure]) -> None:
        super().__init__(source, departures)
        self.landmarks = {x: _landmarks(source.part(x), x) for x in source.structure.causes}

    def terms(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        point = _DepartedPoint(xp, self, theta)
        skew = next((own[0] for kind, own in point.departures if isinstance(kind, Skew)), None)
        blocks: list[Any] = self.blocks
        for block in blocks:
            yield block.log_likelihood(point, skew=skew), block.weights

    def summands(self, xp: Namespace, theta: Sequence[Value]) -> Iterator[tuple[Value, Any]]:
        return self.terms(xp, theta)


def _source(fitted: Peak) -> JointLikelihood:
    found = getattr(fitted.likelihood, "source", fitted.likelihood)
    assert isinstance(found, JointLikelihood)
    return found


def _against(fitted: Peak, departures: Sequence[Departure]) -> Ratio:
    already = getattr(fitted.likelihood, "departures", ())
    return nested_ratio(fitted, JointDeparted(_source(fitted), [*already, *departures]))


def joint_baseline_test(fitted: Peak) -> Ratio:
    """Both baselines against flexible ones, or whichever has enough events."""
    source = _source(fitted)
    bends = [Bend(source.part(cause)) for cause in source.structure.causes]  # type: ignore[arg-type]
    if not any(bend.size for bend in bends):
        raise Untestable(f"it takes {FEWEST_EVENTS} events to test a shape")
    return _against(fitted, [bend for bend in bends if bend.size])


def joint_law_test(fitted: Peak) -> Ratio:
    source = _source(fitted)
    values = source.law._fixed() | fitted.likelihood.reported(fitted.optimum.theta[None])
    if np.ravel(values["variance"])[0] < SMALL_VARIANCE:
        raise Untestable("there is too little frailty for its law to have a shape")
    return _against(fitted, [Skew()])


def joint_drift_test(fitted: Peak) -> Ratio:
    """Every effect, of each part that has enough events, against one that drifts with time."""
    source, drifts, reasons = _source(fitted), [], []
    for cause in source.structure.causes:
        try:
            if cause in source.structure.predictors:
                drifts.append(_PartDrift(source, cause))
        except Untestable as reason:
            reasons.append(reason)
    if not drifts:
        raise reasons[0] if reasons else Untestable("the model has no covariates")
    return _against(fitted, drifts)


def joint_proportionality(test: Ratio) -> Proportionality:
    """A `joint_drift_test`, with each coefficient's trend in standard errors."""
    wider, optimum = test.wider.likelihood, test.wider.optimum
    assert isinstance(wider, Departed)
    drifts = [x for x in wider.departures if isinstance(x, _PartDrift)]
    mixing = np.linalg.inv(linalg.block_diag(*(x.triangles[0] for x in drifts)))
    own = slice(len(optimum.theta) - len(mixing), None)
    variances = np.diag(mixing @ optimum.spread(optimum.free)[own, own] @ mixing.T)
    trends = mixing @ optimum.theta[own] / np.sqrt(variances.clip(1e-300))
    names = [name for drift in drifts for name in drift.tested.names]
    return Proportionality(test.statistic, test.df, test.p_value, pd.Series(trends, names))


def baseline_finding(source: CohortLikelihood, test: Ratio) -> str:
    return (
        "Flexible baselines fit better, so the rate of events or the hazard of death does not have "
        "the assumed shape. Try Spline(), or more knots, for each in turn, and the other clock=."
    )


def law_finding(source: CohortLikelihood, test: Ratio) -> str:
    assert isinstance(source, JointLikelihood) and isinstance(test.wider.likelihood, Departed)
    gamma, longer_right = isinstance(source.law.law, Gamma), test.wider.optimum.theta[-1] < 0
    remedy = "Neither Gamma() nor LogNormalFrailty() is that skewed, so fit both."
    if gamma == longer_right:
        remedy = f"Try {'LogNormalFrailty()' if gamma else 'Gamma()'}."
    tail = "very frail" if longer_right else "very robust"
    return f"There are more {tail} people than the law of frailty allows. {remedy}"


def drift_finding(source: CohortLikelihood, test: Proportionality) -> str:
    name = test.drifts.abs().idxmax()
    return (
        f"The ratio of {name!r} {'rises' if test.drifts[name] > 0 else 'falls'} with time, even "
        "among people of the same frailty. Give its groups their own baselines with strata=, or "
        "split follow-up and give it an effect in each period."
    )
