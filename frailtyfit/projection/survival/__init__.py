"""Forecasts and simulations from `Frailty` and `Mixture` models."""

from frailtyfit.projection.survival.forecasting import project
from frailtyfit.projection.survival.simulation import simulate

__all__ = ["project", "simulate"]
