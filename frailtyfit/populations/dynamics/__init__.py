"""Populations whose risk factors change over life."""

from frailtyfit.populations.dynamics.jumps import JumpDiffusion
from frailtyfit.populations.dynamics.model import QuadraticHazard, RiskDynamics

__all__ = ["JumpDiffusion", "QuadraticHazard", "RiskDynamics"]
