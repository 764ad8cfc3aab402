"""Likelihoods of `MultiState` models."""

from typing import Any

from frailtyfit.core.errors import InputError
from frailtyfit.data.transitions import Transitions
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.multistate.likelihood import ExactHistories
from frailtyfit.likelihoods.multistate.snapshots import Snapshots
from frailtyfit.populations.multistate import MultiState

INSTEAD = {
    "Panel": "A Panel holds measured risk factors, for RiskDynamics. ",
    "Cohort": "A Cohort holds one lifetime a row, for Frailty and Mixture. ",
}


def build(model: MultiState, data: Any, version: int) -> Likelihood:
    """The likelihood of a model on visits, counts, or counts with person-time."""
    if not isinstance(data, Transitions):
        kind = type(data).__name__
        raise InputError(
            f"{INSTEAD.get(kind, '')}MultiState is fitted to Transitions, not to a {kind}. Use "
            "Transitions(table, id=, time=, state=), Transitions.from_counts or "
            "Transitions.from_exposures."
        )
    complete = data._kind == "exposures" or data._settings["exact"] == "all"
    if complete and model.annual:
        raise InputError(
            "Person-time and exact histories give rates, not annual probabilities. Leave out "
            "annual=True, or give the states a whole number of years apart."
        )
    return (ExactHistories if complete else Snapshots)(model, data, version)
