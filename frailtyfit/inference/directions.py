"""Which reported parameters move along a direction of the search.

Coordinates mix the parameters: the coefficient of ``odd`` in ``age + odd`` also moves those named
``age`` and ``rate``. So a message about a direction cannot just name its coordinates.
"""

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.likelihoods.base import Likelihood

STEP = 1e-5
NOTICEABLE = 0.1  # as a share of the movement of the parameter that moves most


def linked(likelihood: Likelihood, theta: Array) -> dict[str, Array]:
    """The reported parameters on their linked scales, for each row of `theta`."""
    with np.errstate(all="ignore"):
        values = likelihood.natural(NUMPY, list(theta.T))
        return {name: likelihood.link(name).free(NUMPY, x) for name, x in values.items()}


def _alignments(likelihood: Likelihood, theta: Array, directions: Array) -> dict[str, float]:
    """The cosine between each parameter's gradient and the space of `directions`, a column each.

    This is free of units. A parameter that is constant, or has overflowed, is left out.
    """
    steps, space, found = STEP * np.eye(len(theta)), np.linalg.qr(directions)[0], {}
    for name, values in linked(likelihood, theta + np.vstack([steps, -steps])).items():
        if np.isfinite(values).all() and np.ptp(values) > 1e-13 * np.abs(values).max():
            gradient = np.subtract(*np.split(values, 2)) / np.ptp(values)
            found[name] = float(np.linalg.norm(gradient @ space) / np.linalg.norm(gradient))
    return found


def moving(likelihood: Likelihood, theta: Array, directions: Array) -> list[str]:
    """The reported parameters that change along any of `directions`, a column each."""
    alignments = _alignments(likelihood, theta, directions)
    most = max(alignments.values(), default=0.0)
    if most < 1e-4:  # the one that changes has overflowed, so only its coordinate can name it
        return [likelihood.coordinates[np.abs(directions).max(axis=1).argmax()].name]
    return [name for name, cosine in alignments.items() if cosine > NOTICEABLE * most]


def blamed(likelihood: Likelihood, theta: Array, suspects: Array, covariance: Array) -> list[str]:
    """The parameters behind some wayward coordinates, given how the others follow each of them."""
    names: list[str] = []
    for i in np.flatnonzero(suspects).tolist():
        own, movers = likelihood.coordinates[i].name, moving(likelihood, theta, covariance[:, [i]])
        names += [own] if own in movers else movers
    return list(dict.fromkeys(names))
