"""What a forecast should say when its frailty is known only through the model's form.

One lifetime for each frailty shows only the population's hazard, and any law can be matched to that
by some baseline. Covariates separate the two only if their effects are exactly proportional
(Elbers and Ridder, 1982). Clusters and repeated events show frailty directly.
"""

import contextlib
import weakref
from dataclasses import dataclass

import numpy as np
from scipy import special

from frailtyfit.core.errors import IdentifiabilityWarning
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.checking.departures import Departed, event_counts
from frailtyfit.inference.checking.ratios import LEVEL, PULL, Peak, Unfinished, Untestable
from frailtyfit.inference.checking.rivals import law_axes
from frailtyfit.inference.checking.shape import Bend, baseline_test
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.frailties.histories import cohort_likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.populations.survival import Frailty, Mixture

WELL_CLUSTERED = 0.1  # the share of the events that must be of people who share a frailty
MOST_ROWS = 5000  # past this a refit would hold a forecast up, and the score test can be trusted
SCORED_ROWS = 50_000  # and past this, so would that test
SUSPICIOUS = 0.05  # a larger p-value of the score test is far from failing the baseline's test
MOVED = 0.25  # the relative change in a variance that is worth a warning
REMEDY = "Use Average() for an interval that allows for other forms"


@dataclass(frozen=True)
class Reliance:
    """What the estimated frailty rests on, as a forecast's `notes` or as its `cautions`."""

    notes: tuple[str, ...] = ()
    cautions: tuple[Warning, ...] = ()


_KNOWN: weakref.WeakKeyDictionary[object, Reliance] = weakref.WeakKeyDictionary()


def _shown_directly(source: CohortLikelihood) -> bool:
    cohort = source.data
    if cohort._one_lifetime:
        return False
    if cohort._personal:
        return True
    events = event_counts(source)
    return bool(events[cohort._cluster_sizes() > 1].sum() >= WELL_CLUSTERED * events.sum())


def _hidden_part(source: CohortLikelihood) -> str | None:
    """The hidden variation that was estimated along with a baseline, in words."""
    laws = law_axes(source)
    others = len(source.coordinates) - len(laws) - len(source.map.splits) - len(source.map.slopes)
    if not others and isinstance(source, ParametricLikelihood):
        return None  # the baseline was given in full, so it is known and not assumed
    if any(source.coordinates[i].name.startswith("variance") for i in laws):
        return "frailty variance"
    if len(source.structure.groups) > 1 and source.map.splits:
        return "mix of hidden groups"
    return "spread of frailty" if laws else None


def _score_test(fitted: Peak, source: ParametricLikelihood) -> float:
    """The p-value of the baseline against a flexible one, from one pass over the data."""
    bend = Bend(source)
    wider = Departed(source, [bend])
    scores = wider.scores(wider.padded(fitted.optimum.theta))
    gradient = scores.sum(axis=0) if wider.repeats is None else wider.repeats @ scores
    variance = wider._outer(scores) + PULL * np.eye(len(gradient))
    return float(special.chdtrc(bend.size, gradient @ np.linalg.solve(variance, gradient)))


def _under_flexible_baseline(fit: Fit) -> str | None:
    """What becomes of the frailty, if a flexible baseline fits better and moves it."""
    source = fit._likelihood
    if not isinstance(source, ParametricLikelihood) or len(source.data) > SCORED_ROWS:
        return None
    fitted = Peak(source, fit._optimum)
    with np.errstate(all="ignore"), contextlib.suppress(Untestable, Unfinished):
        if not fit.converged or (p_value := _score_test(fitted, source)) >= SUSPICIOUS:
            return None
        if len(source.data) > MOST_ROWS:
            return "a flexible baseline fits better" if p_value < LEVEL else None
        if (test := baseline_test(fitted)).p_value >= LEVEL:
            return None
        if "variance" not in fit.params:
            return "a flexible baseline fits better"
        before = fit.params["variance"]
        after = test.wider.likelihood.reported(test.wider.optimum.theta[None])["variance"][0]
        if abs(after - before) > MOVED * max(before, after, 0.4):
            return f"a flexible baseline fits better and moves it from {before:.2g} to {after:.2g}"
    return None


def _reliance(result: object, source: CohortLikelihood) -> Reliance:
    hidden = _hidden_part(source)
    if hidden is not None and source.leans_on_baseline:
        note = (
            f"The clusters show only what their members share. The rest of the {hidden}, and of "
            "the correction for selection, rests heavily on the baseline's assumed shape. Compare "
            "the gain under other baselines."
        )
        return Reliance(notes=(note,))
    if hidden is None or _shown_directly(source):
        return Reliance()
    if not source.structure.predictors:
        message = (
            f"With no clusters and no covariates, the {hidden} rests wholly on the baseline's "
            "assumed shape, and so does the correction for selection. Another shape could fit as "
            f"well and give another gain. {REMEDY}."
        )
        return Reliance(cautions=(IdentifiabilityWarning(message),))
    rests = "the baseline's assumed shape and on " * isinstance(source, ParametricLikelihood)
    form = "proportional hazards" if source.structure.proportional else "how the covariates act"
    opening = f"With no clusters, the {hidden} rests on {rests}{form}"
    steady = "hazard" in source.structure.coefficient_kinds.values()
    if source.structure.courses and not steady and law_axes(source):
        message = (
            f"{opening}. Selection and an effect that varies with time can fade a hazard ratio "
            "alike, so the data may say little of which it is. See sensitivity()."
        )
        return Reliance(cautions=(IdentifiabilityWarning(message),))
    if isinstance(result, Fit) and (change := _under_flexible_baseline(result)):
        message = f"{opening}, and {change}. Do not rely on this gain. {REMEDY}, and see check()."
        return Reliance(cautions=(IdentifiabilityWarning(message),))
    return Reliance(notes=(f"{opening}. {REMEDY}.",))


def reliance_on_form(result: object) -> Reliance:
    """For a fitted `Frailty` or `Mixture`; any other source of a forecast has nothing to add.

    An average of the user's own candidates rests on their forms, as its heaviest does on its own.
    """
    if isinstance(result, AverageFit) and result.model.candidates is not None:
        result = result.best
    if not (isinstance(result, Estimate) and isinstance(result.model, Frailty | Mixture)):
        return Reliance()
    if result not in _KNOWN:
        _KNOWN[result] = _reliance(result, cohort_likelihood(result, "assess"))
    return _KNOWN[result]
