"""The times at which a solver that steps through age reports, if the caller lists none."""

import math

import numpy as np

from frailtyfit.core.arrays import Array

SLACK = 1e-9  # the relative rounding error that must not add a step


def round_gap(least: float) -> float:
    """The shortest gap of 1, 2 or 5 times a power of ten that is at least this long."""
    decade = 10.0 ** math.floor(math.log10(least))
    return next(k * decade for k in (1, 2, 5, 10) if k * decade >= least * (1 - SLACK))


def default_times(start: float, span: float, gap: float, horizon: float) -> Array:
    """Times `gap` apart that cover `span` from the start, the last cut short at the horizon."""
    elapsed = gap * np.arange(math.ceil(span / gap - SLACK) + 1)
    return np.minimum(start + np.round(elapsed, 12 - int(math.log10(gap))), horizon)
