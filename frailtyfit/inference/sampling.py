"""Bayesian inference: the posterior of a model, drawn by nutpie's No-U-Turn sampler."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, warn, whole
from frailtyfit.core.prior import Prior
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.averaging import fit_average, sample_average
from frailtyfit.inference.compatibility import Names, quietly
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.inference.graph import Graph, build, prior_draws, sampleable
from frailtyfit.inference.laplace import (
    NormalApproximation,
    check_start,
    refined,
    under_default_priors,
)
from frailtyfit.inference.nuts import Chains, SamplerSettings, run_chains, sample_density
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.priors import Priors
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model


def _as_text(priors: Priors) -> Priors | None:
    """The same priors without PyMC's objects, if each of those could have been given as text."""
    if all(isinstance(prior, Prior) for prior in priors.given.values()):
        return priors
    from frailtyfit.inference.prior_variables import as_prior

    plain = {name: as_prior(prior) for name, prior in priors.given.items()}
    return Priors(priors.likelihood, plain) if all(plain.values()) else None


def _sample_directly(priors: Priors, settings: SamplerSettings) -> Chains:
    """Under default priors and those given as text, which need neither PyMC nor a compiler."""
    from frailtyfit.inference.compiled import CompiledDensity
    from frailtyfit.inference.prior_densities import PriorDensity

    prior = PriorDensity(priors)
    start = NormalApproximation(*prior.near(*under_default_priors(priors.likelihood)))
    density = CompiledDensity(priors.likelihood, start.beside(), prior)
    start = refined(density, start) if priors.given else start
    found = sample_density(density, *start.for_sampler(), settings)
    return found._replace(draws=prior.coordinates(found.draws))


def _sample_through_pymc(priors: Priors, settings: SamplerSettings) -> Chains:
    """Under priors that are PyMC's objects, whose graph is recorded beside the likelihood."""
    from frailtyfit.inference.compiled import CompiledDensity

    rough = under_default_priors(priors.likelihood)
    # The sampler sets its first step from the gradient, which must not be 0.
    graph = build(priors, rough.beside(), data=False)
    from frailtyfit.inference.graph_density import GraphDensity

    try:
        prior = GraphDensity(graph)
        start = prior.near(rough.axes)
    except NotImplementedError:
        return _sample_compiled(priors, graph, rough.beside(), settings)
    density = CompiledDensity(priors.likelihood, start.centre, prior)
    check_start(bool(np.isfinite(density(start.centre)[0])))
    found = sample_density(density, *start.for_sampler(), settings)
    theta, hyperparameters = prior.values(found.draws)
    return Chains(theta, found.statistics | _as_statistics(hyperparameters), found.seconds)


def _sample_compiled(
    priors: Priors, graph: Graph, start: Array, settings: SamplerSettings
) -> Chains:
    """Under priors that no tape can hold. Only they are compiled; the likelihood is called."""
    import nutpie
    import pymc as pm

    from frailtyfit.inference.symbolic import NumericalLikelihood

    called = NumericalLikelihood(priors.likelihood, start)
    name = Names(graph.model.named_vars).spare("log_likelihood")
    pm.Potential(name, called(graph.model[graph.theta])[0], model=graph.model)
    kept = [graph.theta, *graph.hyperparameters]
    compiled = nutpie.compile_pymc_model(
        graph.model, initial_points=graph.initial, jitter_rvs=set(), var_names=kept
    )
    return run_chains(compiled, graph.theta, settings, graph.hyperparameters)


def _as_statistics(hyperparameters: Mapping[str, Array]) -> dict[str, Array]:
    return {f"hyperparameter/{name}": x for name, x in hyperparameters.items()}


def _sample_priors(priors: Priors, shape: tuple[int, int], rng: np.random.Generator) -> Chains:
    theta, hyperparameters = prior_draws(priors, shape, rng)
    return Chains(theta, _as_statistics(hyperparameters), 0.0)


def _posterior(priors: Priors, settings: SamplerSettings, prior_only: bool = False) -> Posterior:
    """A posterior whose warnings are recorded on it but not given."""
    likelihood, rng = priors.likelihood, np.random.default_rng(settings.seed)
    with quietly():
        if prior_only:
            shape = settings.chains, settings.draws
            theta, statistics, seconds = _sample_priors(priors, shape, rng)
        else:
            seeded, plain = settings._replace(seed=int(rng.integers(2**31))), _as_text(priors)
            theta, statistics, seconds = (
                _sample_directly(plain, seeded) if plain else _sample_through_pymc(priors, seeded)
            )
    # Interchangeable parts have the same priors, so ordering the draws is an exact constraint.
    flat = likelihood.relabel(theta.reshape(-1, theta.shape[-1]), list(priors.given))
    run = {
        "seed": settings.seed,
        "tune": settings.tune,
        "prior_only": bool(prior_only),
        "seconds": seconds,
    }
    table = priors.table()
    return Posterior(likelihood, flat.reshape(theta.shape), statistics, table, run, priors.given)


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
) -> Posterior | AverageFit:
    """Sample the Bayesian posterior of every parameter that the model leaves out.

    The No-U-Turn sampler is used, with frailties integrated out. Check `Posterior.converged`: a run
    that fails its diagnostics comes with a `SamplingWarning`.

    An `Average` has its weights from maximum likelihood. Each candidate that has a weight is
    sampled, under those of the `priors` whose parameter it has.

    Args:
        model: Any model that `fit` takes.
        data: The `Cohort`, `Panel` or `Transitions` that the model reads, as in `fit`.
        priors: Replacements for the default priors, by parameter name and in the user's units:
            ``{"variance": "Gamma(2, 1)"}``, a `Prior`, or a PyMC distribution made with ``.dist``.
            The function `priors` shows the defaults.
        draws: How many draws to keep from each chain.
        tune: How many steps each chain spends adapting before those.
        chains: How many independent chains to run.
        seed: The seed of the random numbers. By default one is drawn, and kept in `Posterior.seed`.
        target_accept: The acceptance rate to aim for. Raise it towards 1 if there are divergences.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        prior_only: Draw from the priors instead. The data then only set their scale and supply the
            people for `simulate`, which gives a prior predictive check.

    Returns:
        A `Posterior`, or for an `Average` an `AverageFit`. Either goes wherever a `Fit` does in
        `assess`, `predict` and `simulate`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> model = ff.Frailty(ff.Exponential())
        >>> posterior = ff.sample(
        ...     model, cohort, priors={"rate": "Gamma(2, 100)"}, chains=2, seed=1, progress=False
        ... )
        >>> print(f"{posterior.params['rate']:.3f} deaths a day")
        0.008 deaths a day
    """
    shape = whole("chains", chains, 1, 256), whole("draws", draws, 10, 1e6)
    tune, target_accept = (
        whole("tune", tune, 20),
        number("target_accept", target_accept, 0, 1, strict=True),
    )
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole("seed", seed, 0)
    if progress is None:
        progress = sys.stderr.isatty() or "ipykernel" in sys.modules
    settings = SamplerSettings(*shape, tune, seed, target_accept, bool(progress))
    result: Posterior | AverageFit
    if not isinstance(model, Average):
        result = _posterior(sampleable(model, data, priors), settings, prior_only)
    elif prior_only:
        raise InputError("An Average's weights come from the data. Draw from a candidate's priors.")
    else:
        fitted = fit_average(model, data, quiet_fit)
        result = sample_average(
            fitted,
            priors,
            lambda own, given: _posterior(sampleable(own, fitted.data, given), settings),
        )
    for caution in result._cautions:
        warn(caution)
    return result
