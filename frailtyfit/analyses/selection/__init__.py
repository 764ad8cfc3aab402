"""What selection does to comparisons between populations, periods and systems.

A *source* is a model with every parameter fixed, a `LifeTable`, a `Fit` or a `Posterior`. The
keyword arguments ``target``, ``draws``, ``seed`` and ``level`` mean what they do in `assess`.
"""

from frailtyfit.analyses.selection.crossing import crossovers
from frailtyfit.analyses.selection.excess import relative_survival
from frailtyfit.analyses.selection.growth import growing_population
from frailtyfit.analyses.selection.odds import logistic, logistic_gains
from frailtyfit.analyses.selection.periods import period_bias, progress
from frailtyfit.analyses.selection.systems import last_survivor

__all__ = [
    "crossovers",
    "growing_population",
    "last_survivor",
    "logistic",
    "logistic_gains",
    "period_bias",
    "progress",
    "relative_survival",
]
