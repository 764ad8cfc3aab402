"""Bayesian inference: PyMC builds the model, and nutpie samples it."""

import sys
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, warn, whole
from frailtyfit.core.newton import optimise, pulled
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.compatibility import STATISTICS, quietly
from frailtyfit.inference.graph import build, sampleable
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.priors import Priors, default_moments
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.model import Model


def _near_mode(likelihood: Likelihood, rng: np.random.Generator) -> Array:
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
    mode = max(ends, key=lambda end: end.at.value)
    # The sampler sets its first step from the gradient, which must not be 0.
    return mode.theta + rng.choice([-0.5, 0.5], len(means)) / np.sqrt(
        np.maximum(-np.diag(mode.at.hessian), 1)
    )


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
    rng, statistics, seconds = np.random.default_rng(seed), {}, 0.0
    with quietly():
        if prior_only:
            theta = _prior_draws(chosen, shape, rng)
        else:
            graph = build(chosen, _near_mode(likelihood, rng))
            import nutpie

            compiled = nutpie.compile_pymc_model(
                graph.model, initial_points=graph.initial, jitter_rvs=set(), var_names=[graph.theta]
            )
            began = time.perf_counter()
            trace = nutpie.sample(
                compiled,
                draws=shape[1],
                tune=tune,
                chains=shape[0],
                cores=None if likelihood.symbolic else 1,  # NumPy calls would only queue for Python
                seed=int(rng.integers(2**31)),
                target_accept=target_accept,
                save_warmup=False,
                progress_bar=(sys.stderr.isatty() or "ipykernel" in sys.modules)
                if progress is None
                else progress,
            )
            seconds = time.perf_counter() - began
            theta = np.asarray(trace["posterior"][graph.theta])
            if theta.shape[:2] != shape or np.isnan(theta).any():
                raise KeyboardInterrupt  # nutpie answers an interrupt with what it has so far
            statistics = {
                ours: np.asarray(trace["sample_stats"][its]) for its, ours in STATISTICS.items()
            }
    # Interchangeable parts have the same priors, so ordering the draws is an exact constraint.
    theta = likelihood.relabel(theta.reshape(-1, theta.shape[-1]), list(chosen.given)).reshape(
        theta.shape
    )
    run = {"seed": seed, "tune": tune, "prior_only": bool(prior_only), "seconds": seconds}
    posterior = Posterior(likelihood, theta, statistics, chosen.table(), run, chosen.given)
    for caution in posterior._cautions:
        warn(caution)
    return posterior
