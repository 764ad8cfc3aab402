"""The likelihood of `RiskDynamics` on a `Panel`."""

from frailtyfit.likelihoods.dynamics.likelihood import DynamicsLikelihood, build

__all__ = ["DynamicsLikelihood", "build"]
