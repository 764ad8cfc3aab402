"""The default candidates of an `Average`, which depend on what the cohort can reveal.

Each baseline has a free rate, so that none depends on where the covariates' zero lies.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.data.cohort import Cohort
from frailtyfit.hazards.base import Baseline, Law
from frailtyfit.hazards.baselines import Gompertz, Weibull, WeibullGompertz
from frailtyfit.hazards.discrete import Discrete
from frailtyfit.hazards.flexible import Spline
from frailtyfit.hazards.laws import Gamma, InverseGaussian, PowerVariance
from frailtyfit.inference.fit_result import Fit
from frailtyfit.likelihoods.survival.model_frame import event_times
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model
from frailtyfit.populations.survival import Frailty

WEIBULL, GOMPERTZ, AGEING = "Weibull", "Gompertz", "Weibull and ageing"
SMOOTH, FLEXIBLE = "smooth spline", "flexible spline"
NO_FRAILTY, GAMMA, HEAVY_TAIL = "no frailty", "gamma", "inverse Gaussian"
CURE, GROUPS, ANY_TAIL = "a cured group", "two groups", "power variance"
LAWS: dict[str, Law | None] = {
    NO_FRAILTY: None,
    GAMMA: Gamma(),
    HEAVY_TAIL: InverseGaussian(),
    CURE: Discrete([0, 1]),
    GROUPS: Discrete(2),
    ANY_TAIL: PowerVariance(),
}
PAIRS = {
    WEIBULL: (NO_FRAILTY, GAMMA, HEAVY_TAIL, CURE, GROUPS),
    GOMPERTZ: (NO_FRAILTY, GAMMA, HEAVY_TAIL),
    AGEING: (NO_FRAILTY, GAMMA),
    SMOOTH: (NO_FRAILTY, GAMMA, HEAVY_TAIL, CURE),
    FLEXIBLE: (NO_FRAILTY, GAMMA, HEAVY_TAIL),
}
MOST_EVENTS = 50  # in one cluster, past which the power-variance law is too slow to try
ADEQUATE = 2.0  # how far behind the best AIC a Weibull candidate may be, for its shape to serve

RISE = 2.0  # the log of the factor by which ageing is taken to grow during follow-up
EVIDENT = 4.0  # a fall in AIC that shows ageing clearly enough to estimate its pace
TIMES_PER_SHAPE = 5  # distinct event times; with fewer, a spline follows the ties
EVENTS_FOR_FLEXIBLE = 100  # for each stratum and cause

# Where in the stated range of variances each rung lies, and its share of the weight. The ends have
# the most, so that the interval covers a truth that lies at either.
RUNGS = {0.0: 1 / 3, 0.25: 1 / 6, 0.5: 1 / 6, 1.0: 1 / 3}
PROBES = (0.0, 2 / 3, 2.0)  # variances that data should tell apart, if they tell any
DECISIVE = 3.84  # the difference in deviance between two of them that does so


@dataclass(frozen=True)
class Candidate:
    """A model, and the `rung` of those that it competes with for their `share` of the weight."""

    name: str
    model: Model
    rung: float = 0.0
    share: float = 1.0


class DefaultCandidates:
    """The candidates for one cohort.

    Args:
        fitted: Fits a model to the cohort, or gives None if that fails. It remembers its results.
    """

    def __init__(
        self, average: Average, cohort: Cohort, fitted: Callable[[Model], Fit | None]
    ) -> None:
        self.average, self.cohort, self.fitted = average, cohort, fitted
        exact = cohort.kind == "exposures" or not (cohort.upper > cohort.lower)[cohort.event].any()
        self.causes = cohort.cause_labels if cohort.cause is not None and exact else ()
        self.baselines: dict[str, Baseline] = {WEIBULL: Weibull(), GOMPERTZ: Gompertz()}
        self.baselines |= {AGEING: self._ageing()} | self._splines()

    def _model(self, baseline: Baseline, law: Law | None) -> Frailty:
        hazard = dict.fromkeys(self.causes, baseline) if self.causes else baseline
        return self.average._like(hazard, law)

    def _aic(self, model: Model) -> float:
        return np.nan if (result := self.fitted(model)) is None else result.aic

    def _ageing(self) -> Baseline:
        """A hazard that may rise again: at a set pace, unless the data show the rise."""
        cohort = self.cohort
        begin = cohort.lower if cohort.kind == "exposures" else cohort.entry
        end = np.where(np.isfinite(cohort.upper), cohort.upper, cohort.lower).max()
        span = float(end - (0.0 if begin is None else begin.min()))
        paced, free = WeibullGompertz(late_slope=RISE / span), WeibullGompertz()
        forms: list[Baseline] = [Weibull(), Gompertz()]
        simpler = np.fmin.reduce([self._aic(self._model(form, None)) for form in forms])
        evident = self._aic(self._model(paced, None)) < simpler - EVIDENT
        return free if evident and self.fitted(self._model(free, None)) else paced

    def _splines(self) -> dict[str, Baseline]:
        """Splines with as many inner knots as the events can place, up to 2 and 4."""
        cohort = self.cohort
        most_knots = len(np.unique(event_times(cohort)[0])) // TIMES_PER_SHAPE - 1
        splines: dict[str, Baseline] = {SMOOTH: Spline(2 if most_knots >= 2 else 1)}
        copies = max(len(self.causes), 1) * max(len(cohort.strata_labels), 1)
        if most_knots >= 4 and cohort.events >= EVENTS_FOR_FLEXIBLE * copies:
            splines[FLEXIBLE] = Spline(4)
        return splines

    def _paired(self, baseline: str, law: str) -> Candidate:
        return Candidate(f"{baseline}; {law}", self._model(self.baselines[baseline], LAWS[law]))

    def _at_variance(self, baseline: str, variance: float) -> Candidate:
        if not variance:
            return self._paired(baseline, NO_FRAILTY)
        name = f"{baseline}; gamma, variance {variance:.4g}"
        return Candidate(name, self._model(self.baselines[baseline], Gamma(variance)))

    def separable(self) -> bool:
        """Whether the data tell frailty variances apart, whatever the baseline's shape.

        With one lifetime for each frailty only covariates can, so the part of the evidence that
        is there without them is put down to the shape, and taken off.
        """
        alone = self.cohort._one_lifetime
        if alone and not self.average.formula:
            return False
        for baseline in (SMOOTH, WEIBULL):
            models = [self._at_variance(baseline, variance).model for variance in PROBES]
            criteria = np.array([self._aic(model) for model in models])
            if alone:
                criteria -= [self._aic(replace(model, formula=None)) for model in models]  # type: ignore[type-var]
            if np.isfinite(criteria).all():
                return bool(np.ptp(criteria) > DECISIVE)
        return not alone

    def estimating_the_law(self) -> list[Candidate]:
        """The candidates for data that can tell frailty from the baseline's shape."""
        pairs = [(baseline, law) for baseline in self.baselines for law in PAIRS[baseline]]
        if self.baselines[AGEING] == WeibullGompertz():  # it will have most of the weight
            pairs.append((AGEING, HEAVY_TAIL))
        cohort, shared = self.cohort, not self.cohort._one_lifetime
        most_events = (
            1 if cohort.cluster is None else np.bincount(cohort.cluster, cohort.event).max()
        )
        if shared and most_events <= MOST_EVENTS:
            pairs.append((SMOOTH, ANY_TAIL))  # only shared frailty shows so much of the law's shape
        if shared or not self._weibull_serves(pairs):
            pairs.append((SMOOTH, GROUPS))
        return [self._paired(*pair) for pair in pairs]

    def _weibull_serves(self, pairs: list[tuple[str, str]]) -> bool:
        """Whether a Weibull is among the best, so that its two groups stand for any others."""
        criteria = {pair: self._aic(self._paired(*pair).model) for pair in pairs}
        weibull = [x for (baseline, _), x in criteria.items() if baseline == WEIBULL]
        return bool(np.fmin.reduce(weibull) <= np.fmin.reduce(list(criteria.values())) + ADEQUATE)

    def spanning_the_range(self) -> Iterator[Candidate]:
        """Every baseline at each variance. Hidden groups compete on the middle rung."""
        low, high = self.average.variances
        rungs = {low + place * (high - low): share for place, share in RUNGS.items()}
        for variance, share in rungs.items():
            for baseline in self.baselines:
                yield replace(self._at_variance(baseline, variance), rung=variance, share=share)
        if low == 0 < high:  # a range without 0 comes from knowledge that groups would overrule
            middle = high / 2
            for law in (CURE, GROUPS):
                yield replace(self._paired(WEIBULL, law), rung=middle, share=rungs[middle])
