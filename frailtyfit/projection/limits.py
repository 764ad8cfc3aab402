"""The two ends of a forecast: what holds at time 0, and when nobody is left."""

import numpy as np

from frailtyfit.core.arrays import TINY, Array

NEAR_ZERO = (TINY, 1e-100)  # two times that show where a value is heading

# Floors on log survival.
NEGLIGIBLE = -70.0  # a solver that steps through age stops being accurate below this
UNDERFLOW = -650.0  # survival itself cannot be represented below this
NOBODY = -1e300  # stands for the log of 0, where -inf would make differences undefined


def limit_at_zero(values: Array) -> Array:
    """The limit of values whose last axis begins with the times `NEAR_ZERO`.

    What is infinite or 0 at time 0, as a Weibull's hazard is, shows by still changing near it.
    """
    change = values[..., 0] / values[..., 1]
    return np.select([change > 1 + 1e-6, change < 1 - 1e-6], [np.inf, 0.0], values[..., 0])
