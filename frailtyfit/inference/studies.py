"""How `observe` marks a study in a trace, so that `from_draws` can find it and check it.

Only a variable's name, dimensions and labels survive every sampler and file. So the name of the
dimension of a study's coordinates holds its log-likelihood at one fixed point. That changes with
the model or the data, but not with their units or the order of their rows.
"""

import math
import re

import numpy as np

from frailtyfit.core.errors import InputError
from frailtyfit.likelihoods.base import Likelihood

MARKED = re.compile(r"(?:(?P<study>.*)::)?coordinate \((?P<mark>[^()]+)\)_*")


def mark_of(likelihood: Likelihood) -> float:
    point = np.linspace(0.05, 0.15, len(likelihood.coordinates))
    value = likelihood.evaluate(point, 0).value
    return value if math.isfinite(value) else 0.0


def marked_dimension(likelihood: Likelihood) -> str:
    return f"coordinate ({mark_of(likelihood):.12g})"


def checked_name(name: object) -> str:
    """A study's name, which is empty if there is none."""
    if name is None:
        return ""
    if not isinstance(name, str) or not name or "/" in name or name.strip(":") != name:
        raise InputError(f"name must be text with no slash, and no colon at an end; not {name!r}.")
    return name
