"""The default candidates of an `Average`, which depend on what the cohort can reveal.

They were chosen by their coverage and width: see ``python -m benchmarks choice_of_average``.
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
from frailtyfit.hazards.laws import Gamma, InverseGaussian
from frailtyfit.inference.fit_result import Fit
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model
from frailtyfit.populations.survival import Frailty

SMOOTH, FLEXIBLE = "spline, 2 knots", "spline, 4 knots"
NO_FRAILTY, GAMMA, HEAVY_TAIL = "no frailty", "gamma", "inverse Gaussian"
CURE, GROUPS = "a cured group", "two groups"
LAWS: dict[str, Law | None] = {
    NO_FRAILTY: None,
    GAMMA: Gamma(),
    HEAVY_TAIL: InverseGaussian(),
    CURE: Discrete([0, 1]),
    GROUPS: Discrete(2),
}
PAIRS = {
    "Weibull": (NO_FRAILTY, GAMMA, HEAVY_TAIL, CURE, GROUPS),
    "Gompertz": (NO_FRAILTY, GAMMA, HEAVY_TAIL),
    "Weibull and ageing": (NO_FRAILTY, GAMMA),
    SMOOTH: (NO_FRAILTY, GAMMA, HEAVY_TAIL, CURE),
    FLEXIBLE: (NO_FRAILTY, GAMMA, HEAVY_TAIL),
}
AGEING = 2.0  # the log of the factor by which the ageing part of a hazard rises during follow-up
EVENTS_FOR_FLEXIBLE = 100  # for each stratum and cause

# Where in the stated range of variances each rung lies, and its share of the weight. The ends have
# the most, so that the interval covers a truth that lies at either.
RUNGS = {0.0: 1 / 3, 0.25: 1 / 6, 0.5: 1 / 6, 1.0: 1 / 3}
DECISIVE = 3.84  # a difference in deviance at which the data rule out part of the range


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
        self.baselines = self._baselines()

    def _baselines(self) -> dict[str, Baseline]:
        cohort = self.cohort
        begin = cohort.lower if cohort.kind == "exposures" else cohort.entry
        end = np.where(np.isfinite(cohort.upper), cohort.upper, cohort.lower).max()
        span = float(end - (0.0 if begin is None else begin.min()))
        baselines = {
            "Weibull": Weibull(),
            "Gompertz": Gompertz(),
            "Weibull and ageing": WeibullGompertz(late_slope=AGEING / span),
            SMOOTH: Spline(2),
        }
        copies = max(len(self.causes), 1) * max(len(cohort.strata_labels), 1)
        enough = cohort.events >= EVENTS_FOR_FLEXIBLE * copies
        return baselines | ({FLEXIBLE: Spline(4)} if enough else {})

    def _model(self, baseline: str, law: Law | None) -> Frailty:
        form = self.baselines[baseline]
        return self.average._like(dict.fromkeys(self.causes, form) if self.causes else form, law)

    def _paired(self, baseline: str, law: str) -> Candidate:
        return Candidate(f"{baseline}; {law}", self._model(baseline, LAWS[law]))

    def _rungs(self) -> dict[float, float]:
        """Each variance, and its share of the weight."""
        low, high = self.average.variances
        return {low + x * (high - low): share for x, share in RUNGS.items()}

    def _at_variance(self, baseline: str, variance: float) -> Candidate:
        if not variance:
            return self._paired(baseline, NO_FRAILTY)
        name = f"{baseline}; gamma, variance {variance:.4g}"
        return Candidate(name, self._model(baseline, Gamma(variance)))

    def separable(self) -> bool:
        """Whether the data rule out part of the range of variances, whatever the baseline's shape.

        With one lifetime for each frailty only covariates can, so the part of the evidence that
        is there without them is put down to the shape, and taken off.
        """
        alone = self.cohort._one_lifetime
        if alone and not self.average.formula:
            return False
        for baseline in (SMOOTH, "Weibull"):
            criteria = [self._evidence(baseline, x, alone) for x in (0.0, 2 / 3, 2.0)]
            if np.isfinite(criteria).all():
                return bool(np.ptp(criteria) > DECISIVE)
        return not alone

    def _evidence(self, baseline: str, variance: float, alone: bool) -> float:
        def criterion(model: Model) -> float:
            return np.nan if (result := self.fitted(model)) is None else result.aic

        model = self._model(baseline, Gamma(variance) if variance else None)
        return criterion(model) - (criterion(replace(model, formula=None)) if alone else 0)

    def estimating_the_law(self) -> list[Candidate]:
        """The candidates for data that can tell frailty from the baseline's shape."""
        return [
            self._paired(baseline, law) for baseline in self.baselines for law in PAIRS[baseline]
        ]

    def spanning_the_range(self) -> Iterator[Candidate]:
        """Every baseline at each variance. Hidden groups compete on the middle rung."""
        rungs = self._rungs()
        for variance, share in rungs.items():
            for baseline in self.baselines:
                yield replace(self._at_variance(baseline, variance), rung=variance, share=share)
        if len(rungs) > 1:
            variance, share = list(rungs.items())[2]
            for law in (CURE, GROUPS):
                yield replace(self._paired("Weibull", law), rung=variance, share=share)
