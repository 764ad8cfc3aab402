"""Bayesian inference: PyMC builds the model, and nutpie samples it."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, warn, whole
from frailtyfit.core.newton import LocalSearch, optimise, pulled
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.compatibility import quietly
from frailtyfit.inference.graph import build, sampleable
from frailtyfit.inference.nuts import Chains, SamplerSettings, run_chains, sample_density
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.priors import Priors, default_moments
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.model import Model


def _near_mode(likelihood: Likelihood) -> LocalSearch:
    """A point of high posterior density, so that no chain starts in a negligible local mode."""
    means, spreads = default_moments(likelihood)
    objective = pulled(likelihood.evaluate, means, spreads**-2)
    ends = [
        optimise(objective, start.clip(-10, 10), tolerance=0.01, iterations=50)
        for start in likelihood.starts()
    ]
    ends = [end for end in ends if end.at.finite]
    if not ends:
        raise InputError(
            "The log-likelihood is not finite at any starting point. Check the fixed parameters."
        )
    return max(ends, key=lambda end: end.at.value)


def _sample_directly(priors: Priors, settings: SamplerSettings, rng: np.random.Generator) -> Chains:
    likelihood = priors.likelihood
    mode = _near_mode(likelihood)
    means, spreads = default_moments(likelihood)
    arguments = [axis.prior.arguments for axis in likelihood.coordinates]
    normal = np.array(["mu" in p for p in arguments])
    alpha, beta = (np.array([p.get(x, 0.0) for p in arguments]) for x in ("alpha", "beta"))

    def density(theta: Array) -> tuple[float, Array]:
        value, gradient, _ = likelihood.evaluate(theta, 1)
        z = normal * (theta - means) / spreads
        value += alpha @ theta - (alpha + beta) @ np.logaddexp(0, theta) - z @ z / 2
        return value, gradient + alpha - (alpha + beta) * special.expit(theta) - z / spreads

    curvatures, directions = np.linalg.eigh(-mode.at.hessian)
    axes = directions / np.sqrt(np.maximum(np.abs(curvatures), 0.25)) @ directions.T
    return sample_density(density, mode.theta, axes, settings)


def _sample_through_pymc(
    priors: Priors, settings: SamplerSettings, rng: np.random.Generator
) -> Chains:
    mode = _near_mode(priors.likelihood)
    # The sampler sets its first step from the gradient, which must not be 0.
    nudge = rng.choice([-0.5, 0.5], len(mode.theta))
    graph = build(priors, mode.theta + nudge / np.sqrt(np.maximum(-np.diag(mode.at.hessian), 1)))
    import nutpie

    compiled = nutpie.compile_pymc_model(
        graph.model, initial_points=graph.initial, jitter_rvs=set(), var_names=[graph.theta]
    )
    return run_chains(compiled, graph.theta, settings)


def _prior_draws(priors: Priors, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    graph = build(priors, data=False)
    import pymc as pm

    try:
        theta = pm.draw(
            graph.model[graph.theta], shape[0] * shape[1], random_seed=rng, mode="FAST_COMPILE"
        )
    except NotImplementedError:
        raise InputError(
            "A flat prior, or one that has only a density, cannot be drawn from. For "
            "prior_only=True, give a proper distribution such as 'Normal(0, 10)'."
        ) from None
    return np.reshape(theta, (*shape, -1))


def sample(
    model: Model,
    data: DataSet,
    *,
    priors: Mapping[str, Any] | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    target_accept: float = 0.85,
    progress: bool | None = None,
    prior_only: bool = False,
) -> Posterior:
    """Sample the posterior of every parameter that the model leaves out.

    Args:
        priors: Replacements for the default priors, by parameter name and in the user's units:
            ``{"variance": "Gamma(2, 1)"}``, a `Prior`, or a PyMC distribution made with ``.dist``.
        draws: Draws kept from each of the `chains`, after `tune` steps of adaptation.
        target_accept: Raise it towards 1 if there are divergences.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        prior_only: Draw from the priors instead. The data then only set their scale and supply
            the people for `simulate`, which gives a prior predictive check.
    """
    shape = whole("chains", chains, 1, 256), whole("draws", draws, 10, 1e6)
    tune, target_accept = (
        whole("tune", tune, 20),
        number("target_accept", target_accept, 0, 1, strict=True),
    )
    chosen = sampleable(model, data, priors)
    likelihood = chosen.likelihood
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole("seed", seed, 0)
    rng = np.random.default_rng(seed)
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    with quietly():
        if prior_only:
            theta, statistics, seconds = Chains(_prior_draws(chosen, shape, rng), {}, 0.0)
        else:
            settings = SamplerSettings(
                *shape, tune, int(rng.integers(2**31)), target_accept, bool(progress)
            )
            direct = not (likelihood.symbolic or chosen.given)
            route = _sample_directly if direct else _sample_through_pymc
            theta, statistics, seconds = route(chosen, settings, rng)
    # Interchangeable parts have the same priors, so ordering the draws is an exact constraint.
    theta = likelihood.relabel(theta.reshape(-1, theta.shape[-1]), list(chosen.given)).reshape(
        theta.shape
    )
    run = {"seed": seed, "tune": tune, "prior_only": bool(prior_only), "seconds": seconds}
    posterior = Posterior(likelihood, theta, statistics, chosen.table(), run, chosen.given)
    for caution in posterior._cautions:
        warn(caution)
    return posterior
