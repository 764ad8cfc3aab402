"""Forecasts, predictions and simulations of a `JointFrailty`."""
