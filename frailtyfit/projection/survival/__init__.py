"""Forecasts and simulations from `Frailty` and `Mixture` models."""

from frailtyfit.projection.survival.forecast import project
from frailtyfit.projection.survival.simulation import simulate

__all__ = ["project", "simulate"]
