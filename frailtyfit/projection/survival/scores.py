"""Linear predictors put in units of log hazard, when they do more than multiply it.

A log time ratio of 0.1 is a log hazard ratio of 1 under a steep baseline. So the choice of profiles
measures each predictor by what it does to the log cumulative hazard, over the times that matter.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Structure, Term

HIGHEST = 1.5  # a log cumulative hazard past which few are left
BELOW = np.linspace(0.01, 5, 12)  # how far below the highest each of the times is
LEAST = 0.05  # the squared effect allowed to a step that comes after those times


def _times_that_matter(population: Population, term: Term) -> Array:
    top = min(float(np.ravel(population.log_cumulative(term, np.array([1e30])))[0]), HIGHEST)
    low, high = np.full(len(BELOW), -70.0), np.full(len(BELOW), 70.0)
    for _ in range(32):
        middle = (low + high) / 2
        reached = np.ravel(population.log_cumulative(term, np.exp(middle))) > top - BELOW
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.exp(high)


def score_matrix(
    structure: Structure, centre: Mapping[str, Array], people: People, weights: Array
) -> Array:
    """What to multiply the people's predictors by, at the estimate: scores x predictors."""
    keys, shares = list(people.predictors), weights / weights.sum()
    means = {key: float(x.ravel() @ shares) for key, x in people.predictors.items()}
    stratum = None if people.stratum is None else people.stratum.min(keepdims=True)
    typical, products = People(means, stratum), np.zeros((len(keys), len(keys)))

    def log_cumulative(somebody: People, term: Term, t: Array) -> Array:
        return np.ravel(Population.of_draws(structure, centre, somebody).log_cumulative(term, t))

    with np.errstate(all="ignore"):
        for term in (term for term in structure.terms if term.frail):
            t = _times_that_matter(Population.of_draws(structure, centre, typical), term)
            level, slopes = log_cumulative(typical, term, t), []
            for key in keys:
                step = 1e-5 * (float(np.ptp(people.predictors[key])) or 1e-3)
                moved = replace(typical, predictors=means | {key: means[key] + step})
                slopes.append((log_cumulative(moved, term, t) - level) / step)
            found = np.nan_to_num(slopes, posinf=0, neginf=0)
            products += found @ found.T / len(t)
    courses = [structure.courses.get(structure.predictors[key].design) for key in keys]
    stepping = np.array([course is not None and course.step is not None for course in courses])
    own = np.diag(products)
    ridge = np.where(own > 0, 1e-9 * own + LEAST * stepping, 1.0)
    return np.linalg.cholesky(products + np.diag(ridge)).T
