"""Likelihoods of `Frailty`, `Mixture` and `JointFrailty` models for a `Cohort`."""

from typing import Any

from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.hazards.flexible import Cox
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival import joint_replicate as joint_replicate  # registers itself
from frailtyfit.likelihoods.survival.cox import CoxLikelihood
from frailtyfit.likelihoods.survival.joint import JointLikelihood
from frailtyfit.likelihoods.survival.parametric import ParametricLikelihood
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel


def build(model: SurvivalModel | JointFrailty, data: Any, version: int) -> Likelihood:
    if not isinstance(data, Cohort):
        raise InputError(
            f"{type(model).__name__} is fitted to a Cohort, not a {type(data).__name__}. "
            "Name the columns first: Cohort(table, time=..., event=...)."
        )
    if isinstance(model, JointFrailty):
        return JointLikelihood(model, data, version)
    if any(isinstance(term.baseline, Cox) for term in Structure(model).terms):
        return CoxLikelihood(model, data, version)
    return ParametricLikelihood(model, data, version)
