"""What can be checked of the user's own draws, beyond the diagnostics of our parameters."""

import math
import re
from collections.abc import Collection

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.inference.convergence import FAILED_R_HAT, diagnose
from frailtyfit.inference.graph import DEFAULTS
from frailtyfit.inference.studies import MARKED
from frailtyfit.inference.traces import SampledDraws
from frailtyfit.likelihoods.base import Likelihood

MOST_VARIABLES = 100  # of the user's that are diagnosed, those that are not arrays first
TRIED_DRAWS = 20
SLACK = 20.0  # in the log-likelihood, beyond 1 for each event and each parameter
_OURS = re.compile(rf"(coordinates|{'|'.join(DEFAULTS.values())})(_.*|\[.*)?")


def unmixed_variables(trace: SampledDraws, parameters: Collection[str]) -> dict[str, float]:
    """The R-hat of each of the user's own variables whose chains are far apart.

    The parameters of studies are left to their own posteriors, which put components in order first.
    """
    marks = (MARKED.fullmatch(vector.dimension) for vector in trace.vectors.values())
    studies = tuple(f"{found['study']}::" for found in marks if found and found["study"])
    own = [
        name
        for name, x in trace.scalars.items()
        if not (name.startswith(studies) or _OURS.fullmatch(name) or name.rstrip("_") in parameters)
        and x.dtype.kind == "f"
        and np.isfinite(x).all()
        and np.ptp(x) > 1e-9 * np.abs(x).max()
    ]
    own = sorted(own, key=lambda name: "[" in name)[:MOST_VARIABLES]
    if not own:
        return {}
    r_hats = diagnose(np.stack([trace.scalars[name] for name in own], axis=-1))["r_hat"]
    return {
        name: float(min(x, 99)) for name, x in zip(own, r_hats, strict=True) if x > FAILED_R_HAT
    }


def far_from_data(likelihood: Likelihood, theta: Array) -> bool:
    """Whether most draws explain the data far worse than even the crude start of a search does."""
    flat = theta.reshape(-1, theta.shape[-1])
    tried = flat[:: math.ceil(len(flat) / TRIED_DRAWS)]
    least = likelihood.evaluate(likelihood.starts()[0], 0).value
    least -= SLACK + likelihood.data.events + flat.shape[1]
    plausible = [likelihood.evaluate(x, 0).value > least for x in tried]
    return math.isfinite(least) and 2 * sum(plausible) < len(plausible)
