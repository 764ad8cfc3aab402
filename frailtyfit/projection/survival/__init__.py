"""Forecasts and simulations from `Frailty` and `Mixture` models."""
