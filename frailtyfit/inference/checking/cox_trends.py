"""The exact score test for adding x g(t) to a Cox model (Grambsch and Therneau, 1994)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.flexible import Cox
from frailtyfit.inference.checking.ratios import Peak, Unfinished, Untestable
from frailtyfit.inference.checking.rivals import SMALL_VARIANCE, law_axes
from frailtyfit.inference.checking.terms import Tested
from frailtyfit.inference.checking.time_scales import TIME_SCALES
from frailtyfit.inference.maximise import maximise
from frailtyfit.inference.search import FLAT
from frailtyfit.likelihoods.survival.cox import CoxLikelihood, takes_efron
from frailtyfit.likelihoods.survival.cox_jumps import Jumps
from frailtyfit.likelihoods.survival.cox_profile import CoxProfile
from frailtyfit.likelihoods.survival.cox_ratios import CoxEffect
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.populations.survival import Frailty, map_baselines

REPEATED = 1e-9  # a trend with less information than this for each event is in the model already
LEAST_LEFT = 0.5  # of the information on a trend, once the frailty law has been estimated


def cox_peak(fitted: Peak) -> Peak | None:
    """The fit itself, or the same model with its baseline set free; None if there is none.

    A wrong shape of baseline then cannot pass for a changing effect. But a frailty that nobody
    shares is known mostly through that shape, so such a model has no Cox counterpart.
    """
    source = fitted.likelihood
    assert isinstance(source, CohortLikelihood)
    if isinstance(source, CoxLikelihood):
        return fitted
    structure = source.structure
    if not isinstance(source.model, Frailty) or not all(term.frail for term in structure.terms):
        return None
    if structure.latent and source.data._one_lifetime:
        return None
    baseline = Cox("efron" if takes_efron(structure.groups[0].law) else "breslow")
    try:
        model = map_baselines(replace(source.model, aft=False), lambda _: baseline)
        cox = CoxLikelihood(model, source.data, source.version)
    except InputError:
        return None
    known = dict(zip((x.name for x in source.coordinates), fitted.optimum.theta, strict=True))
    start, law = np.array([known[axis.name] for axis in cox.coordinates]), law_axes(cox)
    start[law] = start[law].clip(SMALL_VARIANCE, -SMALL_VARIANCE)
    peak = Peak(cox, maximise(cox, None if source.model.aft else [start]))
    return peak if peak.optimum.at.finite and peak.reached else None


@dataclass(frozen=True)
class Score:
    """A score statistic, which is chi-squared on `df` if chance."""

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else np.nan


def _inverse(information: Array, floor: float) -> Array:
    """The inverse within the directions that have more information than `floor`."""
    sizes, axes = np.linalg.eigh(information)
    return axes[:, sizes > floor] / sizes[sizes > floor] @ axes[:, sizes > floor].T


class CoxTrends:
    """The scores of trends in some effects, and their variance once all else is estimated.

    Attributes:
        score, variance: In orthonormal combinations of each cause's columns.
    """

    def __init__(self, fitted: Peak, tested: Sequence[Tested], transform: str) -> None:
        source, theta = fitted.likelihood, fitted.optimum.theta
        assert isinstance(source, CoxLikelihood)
        self.tested, sets = tested, source.sets
        axes, triangles = zip(*(np.linalg.qr(x.loadings) for x in tested), strict=True)
        self.triangle, self.floor = linalg.block_diag(*triangles), REPEATED * sets.tied.sum()
        size, first = len(theta) + len(self.triangle), len(theta)
        course = TIME_SCALES[transform](source.data, sets.times)[sets.position]
        if np.ptp(course) == 0:
            raise Untestable("all the events are at one time")
        course = course - np.average(course, weights=sets.deaths)
        course = course / np.sqrt(np.average(course**2, weights=sets.deaths))
        effects = list(source.effects)
        for part, own in zip(tested, axes, strict=True):
            cause, placed = (
                source.structure.causes.index(part.cause),
                np.pad(own, ((0, 0), (first, 0))),
            )
            effects.append(CoxEffect(cause, sets.rows.designs["hazard"], placed, course))
            first += own.shape[1]
        profile = CoxProfile(Jumps(source, sets, theta), effects, size)
        at = profile.evaluation(2)
        if not at.finite:
            raise Unfinished("the wider model's likelihood could not be computed")
        scores = source._per_person(profile.scores()) if source.robust else None

        def variance_of(combined: Array) -> Array:
            if scores is None:
                return -combined @ at.hessian @ combined.T
            return source._outer(scores @ combined.T)

        free, law = fitted.optimum.free, np.isin(np.arange(len(theta)), law_axes(source))
        efficient, law_known = (self._efficient(-at.hessian, x) for x in (free, free & ~law))
        self.score = efficient @ at.gradient
        self.variance = self._steadied(variance_of(efficient), variance_of(law_known))

    def _steadied(self, variance: Array, law_known: Array) -> Array:
        """The variance, kept in every direction above a share of what it is if the law is known.

        A frailty that nobody shares is estimated from the fading of hazard ratios, which leaves
        next to nothing of that one trend. The remainder is too noisy to divide by: in simulations,
        the test then rejected 17% of right models at the 5% level.
        """
        sizes, axes = np.linalg.eigh(law_known)
        roots, axes = np.sqrt(sizes[sizes > self.floor]), axes[:, sizes > self.floor]
        shares, turned = np.linalg.eigh((axes / roots).T @ variance @ (axes / roots))
        directions = axes * roots @ turned
        return directions * np.maximum(shares, LEAST_LEFT) @ directions.T

    @staticmethod
    def _efficient(information: Array, free: Array) -> Array:
        """Trends x coordinates: each trend, less its regression on the `free` coordinates."""
        known, estimated = len(free), np.flatnonzero(free)
        inverse = _inverse(information[np.ix_(estimated, estimated)], FLAT)
        efficient = np.eye(len(information))[known:]
        efficient[:, estimated] = -information[known:, estimated] @ inverse
        return efficient

    def test(self, term: str | None = None) -> Score:
        """The test of one term's trends, or of all."""
        own = [term in (None, label) for part in self.tested for label in part.terms]
        directions = np.linalg.qr(self.triangle[:, own])[0]
        sizes, axes = np.linalg.eigh(directions.T @ self.variance @ directions)
        kept, scores = sizes > self.floor, self.score @ directions @ axes
        if not kept.any():
            return Score(np.nan, 0)
        return Score(float((scores[kept] ** 2 / sizes[kept]).sum()), int(kept.sum()))

    def drifts(self) -> pd.Series:
        """Each coefficient's score over its standard error: positive if its hazard ratio rises."""
        variances = np.diag(self.triangle.T @ self.variance @ self.triangle)
        variances = np.maximum(variances, self.floor * (self.triangle**2).sum(axis=0))
        names = [name for part in self.tested for name in part.names]
        return pd.Series(self.score @ self.triangle / np.sqrt(variances), names)
