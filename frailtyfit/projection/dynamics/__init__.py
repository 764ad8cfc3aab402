"""Tools for `RiskDynamics`: hazards, interventions, costs, rescaling, and the jump-diffusion."""

from frailtyfit.populations.dynamics import JumpDiffusion, QuadraticHazard
from frailtyfit.projection.dynamics.controls import (
    DriftControl,
    FixFactor,
    ShiftFactor,
    VarianceControl,
)
from frailtyfit.projection.dynamics.costs import FactorCost, QuadraticCost
from frailtyfit.projection.dynamics.fitted import observed_and_fitted as observed_and_fitted
from frailtyfit.projection.dynamics.life_tables import life_table
from frailtyfit.projection.dynamics.rescaling import fixed_model, rescale

__all__ = [
    "DriftControl",
    "FactorCost",
    "FixFactor",
    "JumpDiffusion",
    "QuadraticCost",
    "QuadraticHazard",
    "ShiftFactor",
    "VarianceControl",
    "fixed_model",
    "life_table",
    "rescale",
]
