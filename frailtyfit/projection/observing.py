"""Our likelihood inside the user's own PyMC model."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from frailtyfit.core.arrays import Array, Value
from frailtyfit.core.errors import InputError, as_list, listing, number, unknown
from frailtyfit.core.types import Numbers
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.compatibility import Names, load_pymc, quietly
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.geometry import Geometry, default_mode
from frailtyfit.inference.graph import Assembly, with_posterior
from frailtyfit.inference.inversion import Inversion
from frailtyfit.inference.priors import LEAST_INSIDE
from frailtyfit.inference.solving import SUM_TOLERANCE, SimplexStep
from frailtyfit.inference.studies import MARKED, checked_name, marked_dimension
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.parameterisation import ZERO
from frailtyfit.likelihoods.survival.starting_ages import background_ages
from frailtyfit.populations.model import Model
from frailtyfit.populations.population import People, Population
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.target import TargetLike

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Tensor: TypeAlias = "TensorVariable"
PRIOR_DRAWS = 100
NEARLY_NONE = 1e-24  # what stands for 0, as a share of a parameter's usual size


class Observed(Mapping[str, Tensor]):
    """A study's parameters as PyTensor scalars, as `observe` returns them.

    It is a mapping by the names that a fit prints, and the values are in the data's units.
    """

    def __init__(
        self, likelihood: Likelihood, theta: list[Value], parameters: Mapping[str, Tensor]
    ) -> None:
        self._likelihood, self._theta, self._parameters = likelihood, theta, dict(parameters)

    def __getitem__(self, name: str) -> Tensor:
        return self._parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    def __repr__(self) -> str:
        return f"Observed({listing(self)})"

    def survival(self, times: float | Numbers, target: TargetLike = None) -> Tensor:
        """Express survival as a tensor, on which outside evidence can be put.

        Args:
            times: One time or several, on the model's clock.
            target: The people, as in `assess`: a table, values that replace columns of the cohort,
                or by default the cohort itself.

        Returns:
            The share alive, of those alive at time 0. It is a scalar for one time, and a vector for
            several.
        """
        import pytensor.tensor as pt

        likelihood = self._likelihood
        if not isinstance(likelihood, CohortLikelihood):
            raise InputError(
                "survival() is for a Frailty or Mixture. For other models, put the evidence on the "
                "parameters, or observe() the outside data as a second study that shares them."
            )
        at = [number("A time", t, 0) for t in as_list(times)]
        if not at:
            raise InputError("times is empty. Give at least one.")
        population, weights = _population(likelihood, self._theta, target)
        alive = [pt.sum(_alive(population, t) * weights) if t else pt.ones(()) for t in at]
        return pt.stack(alive) if np.ndim(times) else alive[0]


def _population(
    likelihood: CohortLikelihood, theta: list[Value], target: TargetLike
) -> tuple[Population, Array]:
    """The target's people under the coordinates' tensors, and their shares."""
    from frailtyfit.inference.symbolic import PYTENSOR

    people = Target(Draws(likelihood.model, likelihood=likelihood), target)
    structure, designs = people.structure(), people.design_columns()
    values = likelihood.natural(PYTENSOR, theta) | likelihood.map.safe_rates(PYTENSOR, theta)
    slopes = {**structure.coefficients, **values}
    predictors = {
        key: PYTENSOR.dot([slopes[name] for name in x.names], designs[x.design])
        for key, x in structure.predictors.items()
    }
    ages = background_ages(likelihood.model, people.table, 0.0, people.unit)
    rows = People(predictors, people._strata(), ages)
    return Population(
        PYTENSOR, structure, values, rows, ZERO
    ), people.weights / people.weights.sum()


def _alive(population: Population, time: float) -> Value:
    """Each person's chance of being alive, with their frailty and group unknown."""
    xp, t, parts = population.xp, np.array([time]), []
    for group, log_share in zip(population.structure.groups, population.log_shares(), strict=True):
        logs = [(term.frail, population.log_cumulative(term, t)) for term in group.terms]
        log_s = xp.logaddexp([x for frail, x in logs if frail])
        steady = sum(xp.exp(x) for frail, x in logs if not frail)
        log_alive = group.law.log_laplace(xp, log_s, population.law_values(group)) - steady
        parts.append(xp.exp(log_share + log_alive))
    return xp.add(parts)


def _tensor(owner: Any, name: str, value: object) -> Tensor:
    """The user's variable or expression, having checked that it is one number of their model."""
    import pytensor.tensor as pt

    from frailtyfit.inference.distributions import is_distribution

    value = getattr(value, "values", value) if hasattr(value, "owner") else value  # pymc.dims
    if not isinstance(value, pt.TensorVariable):
        raise InputError(
            f"{name!r} must be a variable of your model, an expression of some, or a number; not "
            f"{value!r}. To give a prior as text, use sample(..., priors=...)."
        )
    if any(size != 1 for size in value.type.shape):
        raise InputError(f"{name!r} is one number, but was given an array. Give one entry: x[0].")
    known = owner.root.basic_RVs
    if any(is_distribution(x) and x not in known for x in _ancestors(value, known)):
        raise InputError(
            f"{name!r} uses a distribution that is not a variable of the open model. Make it "
            "inside the model and with a name, as in pm.Normal('x', 0, 1), not with .dist()."
        )
    return (value.squeeze() if value.ndim else value).astype("float64")


def _fixed(inversion: Inversion, name: str, value: object, usual: float) -> float:
    """A number to solve for. An end of the range, if it is allowed, becomes a value next to it."""
    link = inversion.form.links[name]
    value = number(repr(name), value, link.low, link.high)
    if value in {link.low, link.high} - inversion.form.allowed_ends(name):
        side = "above" if value == link.low else "below"
        raise InputError(f"{name!r} must be {side} {value:g}.")
    if value == link.high:
        return value - 1e-14
    return NEARLY_NONE * usual if value == link.low else value


def _check_ranges(inversion: Inversion, given: Mapping[str, Value]) -> None:
    """Refuse values that would all but never be possible, before a sampler fails to start."""
    if not given or (draws := _prior_draws(given)) is None:
        return
    for name, values in draws.items():
        link = inversion.form.links[name]
        if ((values >= link.low) & (values <= link.high)).mean() < LEAST_INSIDE:
            raise InputError(
                f"What was given for {name!r} lies outside its range, {link.low:g} to "
                f"{link.high:g}. Give a variable that stays inside."
            )
    for step in (x for x in inversion.steps if isinstance(x, SimplexStep)):
        total = step.simplex.total
        left = total - sum(draws[name] for name in step.links)
        if step.rest and np.mean(left > 0) < LEAST_INSIDE:
            raise InputError(f"{listing(step.links)} leave nothing for {listing(step.rest)}.")
        if not step.rest and (np.abs(left) > SUM_TOLERANCE).any():
            raise InputError(
                f"{listing(step.links)} must add up to {total:.6g}. Leave one out, or give the "
                "entries of a pm.Dirichlet."
            )


def _prior_draws(given: Mapping[str, Value]) -> dict[str, Array] | None:
    """Draws of the user's variables; None if some are flat, or have only a density."""
    import pymc as pm
    import pytensor

    interpreted = pytensor.compile.Mode(linker="py", optimizer="merge")
    try:
        with quietly(), np.errstate(all="ignore"):
            draws = pm.draw(list(given.values()), PRIOR_DRAWS, random_seed=0, mode=interpreted)
    except (NotImplementedError, ValueError):  # the second if an argument was out of its range
        return None
    return dict(zip(given, draws, strict=True))


def _names(model: Any, every: list[str], given: Mapping[str, Any]) -> Names:
    """Names for our variables that the model does not have yet."""
    prefix = model.name_for("x").removesuffix("x")
    for dimension in model.root.coords:
        if (found := MARKED.fullmatch(dimension)) and (found["study"] or "") == prefix[:-2]:
            study = f"called {prefix[:-2]!r}" if prefix else "with no name"
            raise InputError(
                f"This model already observes a study {study}. Give each study its own name=, as "
                "in observe(model, data, name='second')."
            )
    random = {x.name for x in (*model.root.free_RVs, *model.root.deterministics)}
    used = {x.name for value in given.values() for x in _ancestors(value)}
    for name in every:
        if prefix + name in random - used and name not in given:
            raise InputError(
                f"Your model has a variable called {prefix + name!r}, but it was not given for the "
                f"parameter of that name. Add {name!r} to the dictionary, or if the two differ, "
                "rename yours or give the study a name=."
            )
    theirs = [x for x in (*model.root.named_vars, *model.root.coords) if x.startswith(prefix)]
    return Names(every, taken=[x.removeprefix(prefix) for x in theirs])


def _ancestors(value: Value, ends: Sequence[Value] = ()) -> list[Value]:
    from pytensor.graph.traversal import ancestors

    return list(ancestors([value], blockers=ends))


def observe(
    model: Model,
    data: DataSet,
    parameters: Mapping[str, "TensorVariable | float"] | None = None,
    *,
    name: str | None = None,
) -> Observed:
    """Add the likelihood of the data to a PyMC model of your own.

    Call it inside ``with pm.Model():``. Sample that model as you like, and pass the result to
    `from_draws` for forecasts.

    Args:
        model: The frailtyfit model whose likelihood is added.
        data: The `Cohort`, `Panel` or `Transitions` that it reads.
        parameters: Any of the model's parameters, by the names that a fit prints and in the data's
            units. Each is a variable of your model, an expression of some, or a number. The others
            get the default priors.
        name: Tells apart several studies in one model. Its variables are then called ``name::rate``
            and so on.

    Returns:
        An `Observed`, which maps each parameter's name to a tensor. Its ``survival(times, target)``
        is a tensor too.

    Example:
        >>> import frailtyfit as ff
        >>> import pymc as pm
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> with pm.Model():
        ...     shape = pm.LogNormal("shape", 0, 0.5)
        ...     observed = ff.observe(ff.Frailty(ff.Weibull()), cohort, {"shape": shape})
        >>> list(observed)
        ['rate', 'shape']
    """
    load_pymc()
    import pymc as pm
    import pytensor.tensor as pt

    study, parameters = checked_name(name), {} if parameters is None else parameters
    if (owner := pm.Model.get_context(error_if_none=False)) is None:
        raise InputError("observe() adds to a PyMC model, so call it inside 'with pm.Model():'.")
    if not isinstance(parameters, Mapping):
        raise InputError("parameters is a dictionary, such as {'variance': variance}.")
    likelihood = with_posterior(model, data)
    mode, precision = default_mode(likelihood)
    usual = {x: float(value[0]) for x, value in likelihood.reported(mode[None]).items()}
    for wrong in (x for x in parameters if x not in usual):
        raise unknown("estimated parameter called", wrong, usual)
    inversion = Inversion(likelihood, parameters, mode)
    if inversion.determined:
        raise InputError(
            f"{listing(inversion.determined)} cannot be given too, as the other parameters that "
            "were given decide it. Leave it out."
        )
    shown, given, moving = {}, {}, []
    for x, value in parameters.items():
        value = value[()] if isinstance(value, np.ndarray) else value
        if isinstance(value, numbers.Real):
            given[x] = pt.constant(_fixed(inversion, x, value, usual[x]), dtype="float64")
            shown[x] = pt.constant(value, dtype="float64")
        else:
            shown[x] = given[x] = _tensor(owner, x, value)
        if not (isinstance(value, numbers.Real) and given[x].data != value):
            moving.append(x)
    _check_ranges(inversion, given)
    geometry = Geometry.of(inversion, mode, precision, moving)
    with pm.Model(name=study) if study else owner as inner:
        assembly = Assembly(likelihood, inversion, _names(inner, list(usual), given))
        assembly.add_shaped_defaults(geometry, given)
        assembly.solve(given)
        for x, value in shown.items():
            if value.name != inner.name_for(x):
                pm.Deterministic(assembly.names[x], value)
        tensors = shown | assembly.record(given, marked_dimension(likelihood))
        assembly.add_data(mode if given else None)
    return Observed(likelihood, assembly.theta, {x: tensors[x] for x in usual})
