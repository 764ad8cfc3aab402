"""Baseline hazards and frailty laws: formulas only."""
