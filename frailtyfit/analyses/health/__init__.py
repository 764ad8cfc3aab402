"""Summary measures of a population's health (Mullahy, 2000), and value for money.

A *table* is anything that `read_table` reads. Moments are the population's: they divide by the
total weight. Keep those who died in the table, with quality 0, or their deaths look like progress.
"""

from frailtyfit.analyses.health.arms import contrast
from frailtyfit.analyses.health.economics import CostEffectiveness, cost_effectiveness
from frailtyfit.analyses.health.expectancy import healthy_years, sullivan
from frailtyfit.analyses.health.functionals import covariance, mean_variance, summarise
from frailtyfit.analyses.health.stochastic_dominance import dominance

__all__ = [
    "CostEffectiveness",
    "contrast",
    "cost_effectiveness",
    "covariance",
    "dominance",
    "healthy_years",
    "mean_variance",
    "sullivan",
    "summarise",
]
