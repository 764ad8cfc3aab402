"""Twins simulated, and their likelihood integrated numerically, without the package."""

import functools

import numpy as np
import pandas as pd
from scipy import special

VARIANCE, CORRELATIONS = 1.5, {"dz": 0.3, "mz": 0.7}
RATE, SHAPE, SLOPE = 0.02, 2.0, 0.8


@functools.cache
def twins(pairs=150, seed=1, lone=0.1):
    """Weibull lifetimes with a covariate, in no order. Some pairs lack a member."""
    rng, pair = np.random.default_rng(seed), np.arange(2 * pairs) // 2
    zygosity = np.where(np.arange(pairs) % 2, "mz", "dz")
    r = np.vectorize(CORRELATIONS.get)(zygosity)
    z = rng.gamma(r / VARIANCE, VARIANCE)[pair] + rng.gamma((1 - r[pair]) / VARIANCE, VARIANCE)
    x = rng.normal(size=2 * pairs)
    life = (rng.exponential(size=2 * pairs) / (RATE * z * np.exp(SLOPE * x))) ** (1 / SHAPE)
    time = np.minimum(life, rng.uniform(10, 25, 2 * pairs))
    table = pd.DataFrame({"pair": pair, "zygosity": zygosity[pair], "x": x, "time": time})
    table = table.assign(event=(life == time) * 1, person=1000 + np.arange(2 * pairs), frailty=z)
    return table.sample(frac=1 - lone, random_state=seed).reset_index(drop=True)


def _gamma_rule(shape, scale):
    """Nodes and weights for a gamma law, crowded near 0 where survival puts the mass."""
    nodes, weights = special.roots_genlaguerre(70, shape - 1)
    return nodes * scale / 4, weights * np.exp(0.75 * nodes) / 4**shape / special.gamma(shape)


def expectation(variance, correlation, members, recruited=None):
    """The mean of the product of each member's function of their frailty.

    Each member's own part is first selected by their function in `recruited`, if there is one.
    """
    shared, shared_weights = _gamma_rule(correlation / variance, variance)
    own, own_weights = _gamma_rule((1 - correlation) / variance, variance)
    z = shared[:, None] + own
    for member, alive in zip(members, recruited or [np.ones_like] * len(members), strict=True):
        shared_weights = shared_weights * (member(z) * alive(own) @ own_weights)
        shared_weights = shared_weights / (alive(own) @ own_weights)
    return shared_weights.sum()
