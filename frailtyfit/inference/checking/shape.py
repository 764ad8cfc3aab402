"""The baseline against a flexible one that contains it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.inference.checking.departures import (
    Course,
    Departed,
    Departure,
    departs,
    event_counts,
    stratum_of,
)
from frailtyfit.inference.checking.ratios import Peak, Ratio, Untestable, nested_ratio
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.likelihoods.survival.rows import CohortRows

FEWEST_EVENTS = 15  # with fewer, a cause's baseline is not tested
OWN_CURVE = 50  # strata bend separately if all have this many events,
MOST_CURVES = 6  # and there are no more of them than this
SLOPES = 4  # before, between and after three knots
SHARPNESS = 6  # the outer knots are this many widths of a bend apart


class Bend(Departure):
    """log H becomes a smooth increasing function of itself, with a knot at each landmark.

    For a Weibull this is much like a Royston-Parmar spline with three inner knots.
    """

    def __init__(self, source: ParametricLikelihood) -> None:
        self.curves: dict[str, Array] = {}  # by cause, the curve of each stratum
        count, stratum = 0, stratum_of(source.data)
        for cause in source.structure.causes:
            events = np.bincount(stratum, event_counts(source, cause))
            if events.sum() >= FEWEST_EVENTS:
                separate = len(events) <= MOST_CURVES and events.min() >= OWN_CURVE
                self.curves[cause] = count + np.arange(len(events)) * separate
                count = int(self.curves[cause].max()) + 1
        # A curve's coordinates are its log slopes, and a level unless the baselines have their own.
        self.levelled = not all(
            any(p.level for p in term.baseline.parameters())
            and all(p.value is None for p in term.baseline.parameters() if p.level)
            for term in source.structure.terms
            if departs(term)
        )
        self.size = count * (SLOPES + self.levelled)

    def applied(
        self, xp: Namespace, own: Sequence[Value], course: Course, cause: str, rows: CohortRows
    ) -> Course:
        if cause not in self.curves:
            return course
        curves = np.unique(self.curves[cause]).tolist()

        def coordinate(k: int) -> Value:
            options = [own[curve * (SLOPES + self.levelled) + k] for curve in curves]
            if rows.stratum is None or len(options) == 1:
                return options[0]
            return xp.choose(rows.stratum, options)

        slopes = [xp.exp(coordinate(k)) for k in range(SLOPES)]
        width = xp.collapse(course.late - course.early) / SHARPNESS + 1e-6
        level = coordinate(SLOPES) if self.levelled else 0.0
        now, slope = slopes[0] * course.now, slopes[0]
        for k, knot in enumerate((course.early, 0.0, course.late)):
            past = xp.collapse((course.now - knot) / width)
            ramp, turn = xp.softplus(past), slopes[k + 1] - slopes[k]
            now, slope = now + (turn * width) * ramp, slope + turn * xp.exp(past - ramp)
            # The middle landmark stays put as the slopes change, which shortens the search.
            level = level - (turn * width) * xp.softplus(-knot / width)
        log_factor = course.log_factor + xp.log(xp.collapse(slope))
        return replace(course, now=xp.collapse(now + level), log_factor=log_factor)


def baseline_test(fitted: Peak) -> Ratio:
    """Every other parameter is estimated again under the flexible baseline, the law's included."""
    source = fitted.likelihood
    if not isinstance(source, ParametricLikelihood):
        raise Untestable("a Cox baseline assumes no shape")
    bend = Bend(source)
    if not bend.size:
        raise Untestable(f"it takes {FEWEST_EVENTS} events to test a shape")
    return nested_ratio(fitted, Departed(source, [bend]))
