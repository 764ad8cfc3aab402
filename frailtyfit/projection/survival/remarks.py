"""What a forecast says of the fit behind it, beyond what it says of its people."""

import numpy as np

from frailtyfit.core.errors import ForecastWarning
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.projection.interventions import HazardRatio
from frailtyfit.projection.survival.scenarios import TargetPopulation

MANY_STRATA, SPARSE = 5, 0.25  # past these strata, and strata per event in each, bias matters


def sparse_strata(centre: TargetPopulation, fitted: CohortLikelihood | None) -> list[Warning]:
    """Each stratum's baseline has a small-sample bias, which averaging over strata does not reduce.

    In standard errors of the average, it is about the root of the strata over the events in each.
    """
    strata = np.unique(centre.profiles.stratum)
    if fitted is None or fitted.data.strata is None or len(strata) < MANY_STRATA:
        return []
    cohort = fitted.data
    events = cohort.event * (1 if cohort.counts is None else cohort.counts)
    each = np.bincount(cohort.strata, events if cohort.deaths is None else cohort.deaths)[strata]
    message = (
        f"This averages over {len(strata):,} strata whose baselines rest on about "
        f"{each.mean():.0f} events each. Their small-sample bias does not average out, so the gain "
        f"may be biased and its interval miss. Pass {cohort.columns['strata']!r} as cluster= or as "
        "a covariate, or merge strata."
    )
    return [ForecastWarning(message)] if len(strata) / each.mean() > SPARSE else []


def ratio_of_background(centre: TargetPopulation, fitted: CohortLikelihood | None) -> list[str]:
    """A fit's own ratios are of the excess hazard, so one of the whole hazard may surprise."""
    actions = [effect.action for arm in centre.arms for effect in arm.effects]
    whole = any(isinstance(x, HazardRatio) and x.cause is None for x in actions)
    if fitted is None or not whole or centre.structure.model.background is None:
        return []
    cause = next(label for label in centre.structure.labels if label != "background")
    return [
        "The hazard ratio also lowers or raises the background's deaths. For a ratio of the excess "
        f'hazard, as the fit\'s own are, name its cause: cause="{cause}".'
    ]
