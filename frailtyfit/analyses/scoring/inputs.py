"""The model and the cohort that a score is of."""

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import IdentifiabilityWarning, InputError, warn
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.draws import Draws, Source, draws_of
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.likelihoods.survival.model_frame import model_columns
from frailtyfit.populations.survival import SurvivalModel


def has_exact_times(cohort: Cohort) -> bool:
    """Whether every event happened at a known time."""
    return cohort.kind != "exposures" and bool((cohort.lower == cohort.upper)[cohort.event].all())


def required_cohort(cohort: object, caller: str) -> Cohort:
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"{caller} needs a Cohort, not {type(cohort).__name__}. Name the columns first: "
            "Cohort(table, time=..., event=...)."
        )
    return cohort


def centre_of(source: Source) -> Draws:
    """A source's central values, with no draws."""
    return draws_of(source, 0, np.random.default_rng(0), averaged=True)


def scored(source: Source, cohort: Cohort | None, caller: str) -> tuple[Draws, Cohort]:
    """The source's centre, and the cohort to score it on, which by default is its own."""
    centre = centre_of(source)
    if not isinstance(centre.leading.model, SurvivalModel):
        raise InputError(
            f"{caller} is for Frailty and Mixture. Check a {type(centre.leading.model).__name__} "
            "against its data with plot.fit()."
        )
    if cohort is None and centre.likelihood is not None:
        cohort = centre.likelihood.data
    cohort = required_cohort(cohort, caller)
    if not has_exact_times(cohort):
        raise InputError(
            f"{caller} needs exact times of events. For intervals, compare models by the "
            "log-likelihood of cross_validate(), and for exposures with compare()."
        )
    if centre.time_unit and cohort.time_unit not in (None, centre.time_unit):
        raise InputError(
            f"The model's clock is in {centre.time_unit}, and the cohort's in {cohort.time_unit}. "
            f"Convert the cohort's times to {centre.time_unit}."
        )
    for caution in centre.cautions:
        if not isinstance(caution, IdentifiabilityWarning):  # a score rests on no parameter
            warn(caution)
    parts = centre.parts().values() if isinstance(centre, MixedDraws) else [centre]
    columns = [name for part in parts for name in model_columns(part.model, cohort.table)]
    return centre.in_unit(cohort.time_unit), cohort._complete(list(dict.fromkeys(columns)))


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """The least values up to which these shares of the weight lie."""
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return values[order][np.searchsorted(running, shares * running[-1] * (1 - 1e-9))]
