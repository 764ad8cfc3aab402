"""What ArviZ needs beside the draws: the data, their replicates, and the log prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.prior import Prior
from frailtyfit.core.progress import with_progress
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.compatibility import Names
from frailtyfit.inference.graph import build
from frailtyfit.inference.priors import Priors
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.replicate import replicate

MOST_REPEATED = 1_000_000  # people, up to which a row with a count is written out for each
MOST_REPLICATED = 50_000_000  # draws x people


def _written_out(cohort: Cohort) -> bool:
    """Whether the outcomes can be listed with one entry for each person."""
    counts = cohort.counts
    return counts is None or (
        cohort.start is None and bool((counts % 1 == 0).all()) and cohort.n <= MOST_REPEATED
    )


def _by_person(cohort: Cohort, rows: Array, time: Array, event: Array) -> dict[str, Array]:
    """Outcomes that came from the cohort's `rows`, with each person's intervals joined up."""
    if cohort.start is None:
        return {"time": time, "event": event.astype(int)}
    people, person = np.unique(cohort.person, return_inverse=True)
    last = np.zeros(len(people))
    np.maximum.at(last, person[rows], time)
    return {"time": last, "event": np.bincount(person[rows], event, len(people)).astype(int)}


def observed_data(data: Any) -> dict[str, Array]:
    """When each person was last seen free of the event or had it, and their number of events."""
    if not isinstance(data, Cohort):
        if (people := data._survival_frame()) is not None:
            return {"time": people["time"].to_numpy(), "event": people["event"].to_numpy(int)}
        return {"count": data._spells.count}
    if data.deaths is not None:
        return {"deaths": data.deaths}
    if not _written_out(data):
        return {"time": data.lower, "event": data.event.astype(int), "count": np.array(data.counts)}
    rows = np.arange(len(data.lower))
    rows = rows if data.counts is None else np.repeat(rows, data.counts.astype(int))
    return _by_person(data, rows, data.lower[rows], data.event[rows])


def replicated_data(
    likelihood: Likelihood, theta: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """The `observed_data` simulated again for each of chains x draws of the coordinates."""
    data = likelihood.data
    if not (
        isinstance(likelihood, CohortLikelihood) and (data.deaths is not None or _written_out(data))
    ):
        raise InputError(
            "Predictive groups need a Cohort whose rows are whole people, as the simulations must "
            "line up with the data. Use simulate(posterior, draws=...), or plot.fit()."
        )
    flat = theta.reshape(-1, theta.shape[-1])
    if len(flat) * len(next(iter(observed_data(data).values()))) > MOST_REPLICATED:
        raise InputError(f"That is over {MOST_REPLICATED:,} simulated people. Ask for fewer draws.")
    found = []
    for point in with_progress(flat, "Simulating"):
        new = replicate(likelihood, likelihood.values(point[None], rng), rng)
        if data.deaths is not None:
            found.append({"deaths": new.outcomes["deaths"]})
        else:
            time = new.outcomes.get("lower", new.outcomes["time"])
            found.append(_by_person(data, new.rows, time, new.outcomes["event"]))
    return {x: np.reshape([one[x] for one in found], (*theta.shape[:2], -1)) for x in found[0]}


def log_priors(
    priors: Priors, theta: Array, draws: Mapping[str, Array], names: Names
) -> dict[str, Array]:
    """Each prior's log density, on the scale on which it is stated.

    Args:
        draws: Of the parameters and hyperparameters, under their names in the PyMC model.
    """
    found = {}
    for axis, x in zip(priors.likelihood.coordinates, np.moveaxis(theta, -1, 0), strict=True):
        first, second = axis.prior.arguments.values()
        if axis.name in priors.given:
            continue
        if axis.prior.family == "Normal":
            found[names[axis.name]] = (
                -(((x - first) / second) ** 2 + np.log(2 * np.pi * second**2)) / 2
            )
        else:
            logs = (first - 1) * special.log_expit(x) + (second - 1) * special.log_expit(-x)
            found[names[axis.name]] = logs - special.betaln(first, second)
    if not all(isinstance(prior, Prior) for prior in priors.given.values()):
        own = _object_log_priors(priors, draws)
        return found | own if own else {}
    for name, prior in priors.given.items():
        from frailtyfit.inference.prior_densities import PRIOR_FAMILIES  # which loads Numba

        law, link = (
            PRIOR_FAMILIES[prior.family].scipy(*prior.arguments.values()),
            priors.likelihood.link(name),
        )
        inside = law.cdf(link.high) - law.cdf(link.low)
        found[names[name]] = law.logpdf(draws[names[name]]) - np.log(inside)
    return found


def _object_log_priors(priors: Priors, draws: Mapping[str, Array]) -> dict[str, Array]:
    """Those of priors that are PyMC's objects; none if a hyperparameter's draws were not kept."""
    graph = build(priors, data=False)
    import pytensor
    import pytensor.tensor as pt
    from pymc.logprob.basic import conditional_logp
    from pytensor.graph.replace import vectorize_graph

    own = [x for x in graph.model.free_RVs if x.name in draws]
    if not set(graph.hyperparameters) <= {x.name for x in own}:
        return {}
    values = {x: x.type() for x in own}
    densities = conditional_logp(values)
    arrays = {values[x]: pt.as_tensor_variable(draws[x.name]).astype(x.dtype) for x in own}
    outputs = vectorize_graph([densities[values[x]] for x in own], arrays)
    results = pytensor.function([], outputs, mode="FAST_COMPILE")()
    shape = draws[own[0].name].shape[:2]
    return {
        x.name: np.reshape(result, (*shape, -1)).sum(axis=-1)
        for x, result in zip(own, results, strict=True)
    }
