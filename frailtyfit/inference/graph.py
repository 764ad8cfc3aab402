"""A likelihood and its priors as part of a PyMC model."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Value
from frailtyfit.core.errors import InputError
from frailtyfit.core.links import LOGIT
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.compatibility import Names, load_pymc, quietly
from frailtyfit.inference.inversion import Inversion
from frailtyfit.inference.priors import Priors
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.model import Model

if TYPE_CHECKING:
    from frailtyfit.inference.geometry import Geometry

# What the vector of coordinates with each family of default prior is called.
DEFAULTS = {"Normal": "scaled", "Beta": "fractions"}


class Graph(NamedTuple):
    """A PyMC model, its variables' starting values, and the name of its vector of coordinates.

    Attributes:
        hyperparameters: The names of the variables that the user's priors depend on.
    """

    model: Any
    initial: dict[str, Any]
    theta: str
    hyperparameters: list[str]


class Assembly:
    """Adds a likelihood to the PyMC model that is open, one part at a time.

    Attributes:
        theta: The coordinates so far.
        initial: The starting values of the variables with default priors.
    """

    def __init__(self, likelihood: Likelihood, inversion: Inversion | None, names: Names) -> None:
        load_pymc()
        import pymc as pm

        self.likelihood, self.inversion, self.names = likelihood, inversion, names
        self.model = pm.modelcontext(None)
        self.theta: list[Value] = [0.0] * len(likelihood.coordinates)
        self.initial: dict[str, Any] = {}
        self.vector, self.total = names.spare("coordinates"), names.spare("log_likelihood")

    def _dimension(self, wanted: str, positions: Iterable[int]) -> str:
        name = self.model.name_for(self.names.spare(wanted))
        self.model.add_coord(name, [self.likelihood.coordinates[i].name for i in positions])
        return name

    def _families(self) -> Iterable[tuple[str, str, str, list[int], dict[str, Array]]]:
        """Each default family with its variable's name, dimension, coordinates and arguments."""
        axes = self.likelihood.coordinates
        free = range(len(axes)) if self.inversion is None else self.inversion.free
        for family, wanted in DEFAULTS.items():
            if own := [i for i in free if axes[i].prior.family == family]:
                arguments = {
                    key: np.array([axes[i].prior.arguments[key] for i in own])
                    for key in axes[own[0]].prior.arguments
                }
                name = self.names.spare(wanted)
                yield family, name, self._dimension(f"{name}_of", own), own, arguments

    def _place(self, family: str, positions: list[int], variable: Value) -> None:
        from frailtyfit.inference.symbolic import PYTENSOR

        for k, i in enumerate(positions):
            self.theta[i] = variable[k] if family == "Normal" else LOGIT.free(PYTENSOR, variable[k])

    def add_defaults(self, start: Array) -> None:
        """Give the coordinates that are not solved for their default priors."""
        import pymc as pm

        start = start if self.inversion is None else self.inversion.inputs(start)
        for family, name, dimension, own, arguments in self._families():
            self._place(family, own, getattr(pm, family)(name, **arguments, dims=dimension))
            self.initial[name] = (
                start[own] if family == "Normal" else LOGIT.natural(NUMPY, start[own])
            )

    def add_shaped_defaults(self, geometry: "Geometry", given: Mapping[str, Value]) -> None:
        """The same priors, written so that a sampler that we do not control starts well."""
        import pymc as pm

        from frailtyfit.inference.graph_parts import Whitened, started
        from frailtyfit.inference.symbolic import PYTENSOR

        for family, name, dimension, own, arguments in self._families():
            first, second = arguments.values()
            start, shift = geometry.start[own], 0.0
            if family == "Normal":
                transform = Whitened(start, geometry.root(own))
                for parameter, (link, centre, pull) in geometry.pulls.items():
                    shift += pull[own] * _finite(link.free(PYTENSOR, given[parameter]) - centre)
            else:
                start, transform = LOGIT.natural(NUMPY, start), pm.distributions.transforms.logodds
            options = {"dims": dimension, "default_transform": transform}
            variable = started(family, name, [first - shift, second], start, **options)
            self._place(family, own, variable + shift)

    def solve(self, given: Mapping[str, Value]) -> None:
        """Find the other coordinates from the parameters that are `given`."""
        from frailtyfit.inference.symbolic import PYTENSOR

        if self.inversion is not None:
            self.theta = self.inversion.solve(PYTENSOR, self.theta, given)

    def record(self, skipped: Iterable[str], dimension: str = "coordinate") -> dict[str, Value]:
        """Keep the draws of the coordinates, and of each parameter that is not `skipped`."""
        import pymc as pm
        import pytensor.tensor as pt

        from frailtyfit.inference.symbolic import PYTENSOR

        every = self._dimension(dimension, range(len(self.theta)))
        pm.Deterministic(self.vector, pt.stack(self.theta), dims=every)
        return {
            name: pm.Deterministic(self.names[name], pt.as_tensor_variable(value))
            for name, value in self.likelihood.natural(PYTENSOR, self.theta).items()
            if name not in skipped
        }

    def add_data(self, spare: Array | None = None) -> None:
        """Add the log-likelihood.

        Args:
            spare: Valid coordinates, if the given parameters may leave their ranges. The density
                is then 0, and compiled code is run on these instead of on NaN.
        """
        import pymc as pm
        import pytensor.tensor as pt

        from frailtyfit.inference.symbolic import log_likelihood

        if spare is None:
            pm.Potential(self.total, log_likelihood(self.likelihood, self.theta))
            return
        vector = pt.stack(self.theta)
        possible = pt.abs(vector).sum() < np.inf
        safe = pt.switch(possible, vector, spare)
        total = log_likelihood(self.likelihood, [safe[i] for i in range(len(spare))])
        pm.Potential(self.total, pt.switch(possible, total, -np.inf))


def _finite(x: Value) -> Value:
    import pytensor.tensor as pt

    return pt.switch(pt.abs(x) < np.inf, x, 0.0)


def build(priors: Priors, start: Array | None = None, *, data: bool = True) -> Graph:
    """The model, to be started at the coordinates `start`."""
    load_pymc()
    import pymc as pm

    from frailtyfit.inference.prior_variables import Variables

    likelihood = priors.likelihood
    start = np.zeros(len(likelihood.coordinates)) if start is None else start
    with np.errstate(all="ignore"):
        guesses = likelihood.natural(NUMPY, list(start))
    names = Names(guesses)
    inversion = Inversion(likelihood, priors.given, start) if priors.given else None
    with pm.Model(model=None) as model:  # apart from any model that the caller has open
        assembly = Assembly(likelihood, inversion, names)
        assembly.add_defaults(start)
        links = {name: likelihood.link(name) for name in priors.given}
        given = Variables(model, names, priors.given, links, guesses)
        order = [likelihood.coordinates[i].name for i in priors.order]
        assembly.solve({name: given.parameter(name) for name in order})
        assembly.record(priors.given)
        if data:
            assembly.add_data()
    ours = {*assembly.initial, *(names[name] for name in order)}
    hyperparameters = [x.name for x in model.free_RVs if x.name not in ours]
    return Graph(model, assembly.initial | given.initial, assembly.vector, hyperparameters)


def prior_draws(
    priors: Priors, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Chains x draws of the coordinates, and of each hyperparameter, from the priors alone."""
    with quietly():
        graph = build(priors, data=False)
        import pymc as pm

        wanted = [graph.model[name] for name in (graph.theta, *graph.hyperparameters)]
        try:
            drawn = pm.draw(wanted, shape[0] * shape[1], random_seed=rng, mode="FAST_COMPILE")
        except NotImplementedError:
            raise InputError(
                "A flat prior, or one that has only a density, cannot be drawn from. To draw from "
                "the priors, give a proper distribution such as 'Normal(0, 10)'."
            ) from None
    theta, *others = (np.reshape(x, (*shape, *np.shape(x)[1:])) for x in drawn)
    return theta, dict(zip(graph.hyperparameters, others, strict=True))


def with_posterior(model: Model, data: Any) -> Likelihood:
    """The likelihood, having checked that it has a posterior."""
    likelihood = bind(model, data)
    if reason := likelihood.unsampleable():
        raise InputError(reason)
    if not likelihood.coordinates:
        raise InputError("Every parameter is fixed, so there is nothing to sample. Use assess().")
    return likelihood


def sampleable(model: Model, data: Any, priors: Mapping[str, Any] | None) -> Priors:
    return Priors(with_posterior(model, data), priors)


def pymc_model(model: Model, data: DataSet, priors: Mapping[str, Any] | None = None) -> Any:
    """Build the PyMC model of the posterior that `sample` draws from, to inspect or extend.

    Each parameter is a variable of its own name. Frailties are integrated out, so the data enter
    through the Potential ``log_likelihood``.

    Args:
        model, data, priors: As in `sample`.

    Returns:
        A ``pymc.Model``.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> graph = ff.pymc_model(ff.Frailty(ff.Exponential()), cohort)
        >>> "rate" in graph.named_vars
        True
    """
    return build(sampleable(model, data, priors)).model
