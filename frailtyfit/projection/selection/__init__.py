"""What selection does to comparisons between populations, periods and systems.

A *source* is a model with every parameter fixed, a `LifeTable`, a `Fit` or a `Posterior`. The
keyword arguments ``target``, ``draws``, ``seed`` and ``level`` mean what they do in `assess`.
"""

from frailtyfit.projection.selection.crossing import crossovers
from frailtyfit.projection.selection.excess import relative_survival
from frailtyfit.projection.selection.growth import growing_population
from frailtyfit.projection.selection.odds import logistic, logistic_gains
from frailtyfit.projection.selection.periods import period_bias, progress
from frailtyfit.projection.selection.systems import last_survivor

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
