"""Fewer profiles still for the draws, where people differ along one line.

Then the average over people is an integral over one linear predictor, and Gauss's rule for its
distribution does with half a dozen points what cells do with thirty. Each point's covariates are
the rows' mean under its Lagrange polynomial, so it also follows a change in the coefficients.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.survival.compression import Profiles, cell_sums

FEWEST, MOST = 4, 16  # points for one kind of people
SURVIVING = 0.01  # a rule is checked until this share is left
MISFIT = 0.003  # the relative error allowed in the density of deaths, on which an interval rests


def _kinds(profiles: Profiles, scores: Array, most: int) -> Array:
    """Strata, split by what setting a covariate adds to a score if that takes few values."""
    kind = profiles.kinds
    for shift in scores[1:] - scores[0]:
        values, position = np.unique(shift.round(9), return_inverse=True)
        if len(values) * (kind.max() + 1) <= most:
            kind = np.unique(kind * len(values) + position, return_inverse=True)[1]
    return kind


def _rules(profiles: Profiles, score: Array, kind: Array) -> Iterator[Profiles]:
    """Gauss's rules with more and more points for each kind, by the method of Lanczos."""
    mass = np.bincount(kind, profiles.weights)
    share, stratum = profiles.weights / mass[kind], np.zeros(len(mass), dtype=int)
    stratum[kind] = profiles.stratum
    score = score - np.bincount(kind, share * score)[kind]
    jacobi = np.zeros((len(mass), MOST + 1, MOST + 1))
    means = np.zeros((len(mass), len(profiles.features), MOST))  # of features times polynomials
    polynomial, previous = np.ones(len(kind)), np.zeros(len(kind))
    for k in range(MOST):
        weighted = share * polynomial
        means[..., k] = cell_sums(kind, profiles.features * weighted).T
        jacobi[:, k, k] = np.bincount(kind, weighted * polynomial * score)
        if k + 1 >= FEWEST:
            vectors = np.linalg.eigh(jacobi[:, : k + 1, : k + 1])[1]
            owner, point = np.nonzero(vectors[:, 0] ** 2 > 1e-14)
            first = vectors[owner, 0, point]
            features = (means[..., : k + 1] @ vectors)[owner, :, point].T / first
            weights = mass[owner] * first**2
            yield replace(profiles, weights=weights, stratum=stratum[owner], features=features)
        following = (score - jacobi[kind, k, k]) * polynomial - previous
        norm = np.sqrt(np.bincount(kind, share * following**2))
        norm[norm < 1e-6] = 0  # a kind with no more distinct scores than this is already exact
        jacobi[:, k + 1, k] = norm
        previous = polynomial * norm[kind]
        polynomial = following / np.where(norm > 0, norm, np.inf)[kind]


def _deaths(weights: Array, scores: Array, levels: Array) -> tuple[Array, Array]:
    """For each score and log cumulative hazard: pooled survival, and the rate at which it falls."""
    hazards = np.exp(np.minimum(scores[:, None] + levels[..., None], 50))
    alive = np.exp(-hazards)
    return alive @ weights, (alive * hazards) @ weights


def gauss_profiles(
    everyone: Profiles,
    accurate: Profiles,
    structure: Structure,
    centre: Mapping[str, Array],
    most: int,
) -> Profiles | None:
    """The fewest profiles, up to `most`, that die off as the `accurate` ones do; or None.

    They are compared without frailty, which could only make the curves smoother.
    """
    if not structure.proportional:  # the comparison below takes scores for log hazard ratios
        return None
    scores, wanted = (x.scores(structure, centre) for x in (everyone, accurate))
    if not len(scores) or len(scores) != len(wanted):
        return None
    # Log cumulative hazards around those at which people across the range of each score die.
    levels = np.arange(-2, 3) - np.quantile(wanted, np.linspace(0, 1, 7), axis=1).T[..., None]
    levels = levels.reshape(len(wanted), -1)
    survival, density = _deaths(accurate.weights, wanted, levels)
    for rule in _rules(everyone, scores[0], _kinds(everyone, scores, most // FEWEST)):
        own = rule.scores(structure, centre)
        if len(rule) > most or len(own) != len(wanted):
            break
        errors = np.abs(_deaths(rule.weights, own, levels)[1] - density)
        if (errors <= MISFIT * density)[survival > SURVIVING].all():
            return rule
    return None
