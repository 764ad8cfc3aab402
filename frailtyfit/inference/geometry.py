"""Where a user's sampler should start our variables, and the units in which it should move them.

Both are linear changes of variable, so they alter how well it mixes and not what it converges to.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.links import Link
from frailtyfit.inference.inversion import Inversion
from frailtyfit.inference.laplace import under_default_priors
from frailtyfit.inference.priors import default_moments
from frailtyfit.likelihoods.base import Likelihood

NUDGE = 1e-6
NEGLIGIBLE = 0.05  # of a coordinate's SD, for a change of one SD in a given parameter


def default_mode(likelihood: Likelihood) -> tuple[Array, Array]:
    """The highest point found under the default priors, and the precision matrix there."""
    theta = likelihood.relabel(under_default_priors(likelihood).centre[None])[0]
    curvature = np.diag(default_moments(likelihood)[1] ** -2) - likelihood.evaluate(theta).hessian
    values, vectors = np.linalg.eigh(curvature)
    return theta, vectors * np.maximum(np.abs(values), 0.25) @ vectors.T


@dataclass(frozen=True)
class Geometry:
    """The shape of the posterior of the coordinates that keep their default priors.

    A rate at covariates of 0 mixes the centred rate with every coefficient, so once it is given
    the coefficients must follow it closely. Measuring them from where they follow it to leaves
    them independent of it, however far from 0 the covariates are.

    Attributes:
        start: The value of each coordinate at the mode.
        precision: Of the coordinates, with the given parameters held fixed.
        pulls: For a given parameter: its link, its linked value at the mode, and how far each
            coordinate moves for each unit that it does.
    """

    start: Array
    precision: Array
    pulls: dict[str, tuple[Link, float, Array]]

    @classmethod
    def of(
        cls, inversion: Inversion, mode: Array, precision: Array, moving: Collection[str]
    ) -> "Geometry":
        """Around the `mode`. Only the given parameters that are `moving` pull the coordinates."""
        start, free, size = inversion.inputs(mode), inversion.free, len(mode)
        links = {name: inversion.form.links[name] for x in inversion.steps for name in x.links}
        reported = inversion.likelihood.reported(mode[None])
        with np.errstate(all="ignore"):
            centres = {name: float(x.free(NUMPY, reported[name][0])) for name, x in links.items()}
        # A step in a parameter is sized to be as large as one in a coordinate.
        units = [np.linalg.norm(inversion.form.gradients[name]) for name in links]
        nudges = NUDGE * np.diag([*np.ones(size), *units])
        points = np.append(start, list(centres.values())) + np.vstack([0 * nudges[0], nudges])
        with np.errstate(all="ignore"):
            values = {
                name: link.natural(NUMPY, column)
                for (name, link), column in zip(links.items(), points.T[size:], strict=True)
            }
        solved = np.array(inversion.solve(NUMPY, list(points.T[:size]), values))
        if not np.allclose(solved[:, 0], mode, atol=1e-4):
            raise InputError(
                f"{listing(links)} cannot be given: at covariates of 0, so far from the data, a "
                "rate or share is too extreme to be written as a number. Centre the covariates, "
                "as in 'I(year - 2000)'."
            )
        slopes = np.nan_to_num((solved[:, 1:] - solved[:, :1]) / np.diag(nudges))
        own, given = slopes[:, free], slopes[:, size:]
        # The coordinates are taken as uncorrelated here. What correlation they have holds only
        # near the mode, and following it into a variance's long tail would do harm.
        weighted = own.T * np.diag(precision)
        pulls = np.zeros((size, len(links)))
        pulls[free] = -np.linalg.solve(weighted @ own, weighted @ given)
        held = np.zeros((size, size))
        held[np.ix_(free, free)] = own.T @ precision @ own
        spreads = 1 / np.sqrt(np.diag(precision) @ (given + own @ pulls[free]) ** 2 + 1e-300)
        pulls[np.abs(pulls) * spreads * np.sqrt(np.diag(held))[:, None] < NEGLIGIBLE] = 0
        return cls(
            start,
            held,
            {
                name: (links[name], centres[name], pull)
                for name, pull in zip(links, pulls.T, strict=True)
                if name in moving and pull.any()
            },
        )

    def root(self, positions: list[int]) -> Array:
        """The Cholesky factor of the covariance of some coordinates, with the others held fixed."""
        values, vectors = np.linalg.eigh(self.precision[np.ix_(positions, positions)])
        upper = np.linalg.qr((vectors / np.sqrt(np.maximum(values, 0.01))).T, mode="r")
        return (upper * np.sign(np.diag(upper))[:, None]).T
