"""Markov models of people who move between living states and die of several causes."""

from frailtyfit.populations.multistate.model import MultiState

__all__ = ["MultiState"]
