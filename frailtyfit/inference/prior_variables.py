"""Adding the user's priors to a PyMC model of our own.

The user's objects are never registered, renamed or drawn from. Each parameter gets its own copy of
its distribution. A random argument of one is a hyperparameter, which all that use it share.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing
from frailtyfit.core.links import Link
from frailtyfit.core.prior import FAMILIES, Prior
from frailtyfit.inference.compatibility import Names
from frailtyfit.inference.distributions import (
    INTERPRETED,
    copy_graph,
    family_of,
    is_distribution,
    sources_of,
)
from frailtyfit.inference.priors import check_inside


def _typical(x: Variable) -> Variable:
    """The value at which the sampler starts a hyperparameter."""
    return support_point(copy_graph(x, _typical))


def _possible(distribution: Variable, values: Any) -> bool:
    """Whether any of the values has some density when the hyperparameters are typical."""
    density = pm.logp(copy_graph(distribution, _typical), np.asarray(values, dtype=float))
    return bool(np.isfinite(density.eval(mode=INTERPRETED)).any())


def _draws(x: Variable) -> Array | None:
    """Draws from a copy of a prior; None if it is flat, or has only a density."""
    fresh: Callable[[Variable], Variable] = functools.cache(lambda each: copy_graph(each, fresh))
    try:
        return pm.draw(copy_graph(x, fresh), 400, random_seed=0, mode=INTERPRETED)
    except NotImplementedError:
        return None


def as_prior(x: Prior | Variable) -> Prior | None:
    """The `Prior` that a PyMC distribution equals, if there is one."""
    if isinstance(x, Prior):
        return x
    if not is_distribution(x) or (family := family_of(x.owner.op)) not in FAMILIES:
        return None
    if not isinstance(x.owner.op, getattr(pm, family).rv_type):
        return None
    arguments = x.owner.op.dist_params(x.owner)
    if any(map(sources_of, arguments)):
        return None
    numbers = [float(each.eval(mode=INTERPRETED)) for each in arguments]
    locations, own = np.split(numbers, [-len(FAMILIES[family])])
    if family in ("Gamma", "Exponential"):  # PyTensor holds a scale where PyMC takes a rate
        own[-1] = 1 / own[-1]
    return None if locations.any() else Prior(family, *own.tolist())


def _flat(low: float, high: float) -> tuple[Variable, dict[str, Any]]:
    """A flat prior over a range from 0 or from minus infinity, and how to register it."""
    if low == 0:
        return pm.HalfFlat.dist() if np.isinf(high) else pm.Uniform.dist(0, high), {}
    below = None if np.isinf(high) else pm.distributions.transforms.Interval(upper=high)
    return pm.Flat.dist(), {"default_transform": below}


class Variables:
    """Adds the user's priors to a model, each cut off at the ends of its parameter's range.

    Args:
        given: The priors, by parameter.
        links: Each parameter's link, which has its range.
        guesses: Where to start each parameter, if its prior allows that value.

    Attributes:
        initial: The starting values that were allowed, by variable.
    """

    def __init__(
        self,
        model: pm.Model,
        names: Names,
        given: Mapping[str, Prior | Variable],
        links: Mapping[str, Link],
        guesses: Mapping[str, float],
    ) -> None:
        self._model, self._names, self._links, self._guesses = model, names, links, guesses
        self._priors = {
            name: getattr(pm, x.family).dist(**x.arguments) if isinstance(x, Prior) else x
            for name, x in given.items()
        }
        self._parameters: dict[str, Variable] = {}
        self._shared: dict[Variable, Variable] = {}
        self.initial: dict[str, float] = {}

    def parameter(self, name: str) -> Variable:
        """A parameter's variable, which is added to the model when it is first asked for."""
        if name not in self._parameters:
            prior, link = self._priors[name], self._links[name]
            sample = _draws(prior)
            inside = None if sample is None else (sample >= link.low) & (sample <= link.high)
            if inside is not None:
                check_inside(name, link, inside.mean())
            add = self._distribution if is_distribution(prior) else self._expression
            self._parameters[name] = add(name, spills=inside is not None and not inside.all())
        return self._parameters[name]

    def _holders(self, x: Variable) -> list[str]:
        return [name for name, prior in self._priors.items() if prior is x]

    def _hyperparameter(self, x: Variable) -> Variable:
        if len(holders := self._holders(x)) > 1:
            raise InputError(
                f"One distribution is the prior of {listing(holders)} and also part of another "
                "prior, where it could mean any of them. Make a distribution for each."
            )
        if holders:
            return self.parameter(holders[0])
        if x not in self._shared:
            copied = copy_graph(x, self._hyperparameter)
            name = self._names.spare(x.name or f"hyperparameter_{len(self._shared) + 1}")
            self._shared[x] = self._model.register_rv(copied, name)
        return self._shared[x]

    def _distribution(self, name: str, spills: bool) -> Variable:
        prior, link = copy_graph(self._priors[name], self._hyperparameter), self._links[name]
        family, options = family_of(prior.owner.op), dict[str, Any]()
        beyond = [end for end in (link.low - 1e-9, link.high + 1e-9) if np.isfinite(end)]
        if family in ("Flat", "HalfFlat"):
            prior, options = _flat(
                max(link.low, 0) if family == "HalfFlat" else link.low, link.high
            )
        elif spills or (beyond and _possible(prior, beyond)):
            ends = [None if np.isinf(end) else end for end in (link.low, link.high)]
            prior = self._truncated(name, prior, *ends)
        variable = self._model.register_rv(prior, self._names[name], **options)
        if _possible(variable, self._guesses[name]):
            self.initial[variable.name] = self._guesses[name]
        return variable

    def _truncated(
        self, name: str, prior: Variable, low: float | None, high: float | None
    ) -> Variable:
        try:
            cut = pm.Truncated.dist(prior, lower=low, upper=high)
            pm.logp(cut, self._guesses[name])
        except NotImplementedError:
            raise self._spilling(name) from None
        return cut

    def _spilling(self, name: str) -> InputError:
        link = self._links[name]
        return InputError(
            f"The prior of {name!r} reaches outside its range, {link.low:g} to {link.high:g}, and "
            "PyMC cannot cut off a prior of this kind. Give one that stays inside."
        )

    def _expression(self, name: str, spills: bool) -> Variable:
        """A prior such as ``1 + pm.HalfNormal.dist()``, or ``spread * pm.Normal.dist()``."""
        prior = self._priors[name]
        if spills:
            raise self._spilling(name)
        (first, *others), holders = sources_of(prior), self._holders(prior)
        replace: Callable[[Variable], Variable] = self._hyperparameter
        if len(holders) > 1 and others:
            raise InputError(
                f"{listing(holders)} have one expression of several distributions as their prior, "
                "which would make them equal. Give each an expression with a draw of its own."
            )
        if len(holders) > 1:
            own = copy_graph(first, self._hyperparameter)
            self._model.register_rv(own, self._names.spare(f"{name}_draw"))
            replace = {first: own}.__getitem__
        return pm.Deterministic(self._names[name], copy_graph(prior, replace), model=self._model)
