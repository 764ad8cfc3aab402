"""Interventions, measures and helpers for `MultiState` models.

Every measure takes a fixed model, a Fit or a Posterior, and the keyword arguments ``shares``,
``target``, ``draws``, ``seed`` and ``level`` of `assess`.
"""

from frailtyfit.projection.multistate.expectancies import (
    h_lambda,
    long_run,
    sojourn_times,
    state_expectancies,
    transition_probabilities,
)
from frailtyfit.projection.multistate.fitted import observed_and_fitted as observed_and_fitted
from frailtyfit.projection.multistate.interventions import (
    RiskCompensation,
    ScaleTransition,
    SetTransition,
)
from frailtyfit.projection.multistate.measures import (
    attributable_fraction,
    excess_mortality,
    incidence,
    odds_ratio,
    prevalence,
    prevalence_ratio,
    relative_risk,
)
from frailtyfit.projection.multistate.published import (
    debilitation,
    from_excess_mortality,
    from_odds_ratio,
    from_relative_risk,
    rate_from_probability,
    smoking,
)

__all__ = [
    "RiskCompensation",
    "ScaleTransition",
    "SetTransition",
    "attributable_fraction",
    "debilitation",
    "excess_mortality",
    "from_excess_mortality",
    "from_odds_ratio",
    "from_relative_risk",
    "h_lambda",
    "incidence",
    "long_run",
    "odds_ratio",
    "prevalence",
    "prevalence_ratio",
    "rate_from_probability",
    "relative_risk",
    "smoking",
    "sojourn_times",
    "state_expectancies",
    "transition_probabilities",
]
