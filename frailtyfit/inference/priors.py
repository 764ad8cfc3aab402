"""Default priors, which scale with the data, and the user's, which are in the user's units."""

import graphlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.core.links import Link
from frailtyfit.core.prior import Prior
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.directions import linked
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.model import Model

LEAST_INSIDE = 0.02  # the share of a prior that must lie in its parameter's range


class Priors:
    """A likelihood's priors, with some of them replaced.

    A user's prior is on a reported parameter. That parameter is then sampled directly, and its
    coordinate is solved from it, which works because the link of one is linear in the other.

    Attributes:
        given: The user's priors by name: each a `Prior` or a PyMC distribution.
        order: Their coordinates' positions, each after those that its parameter depends on.
    """

    def __init__(self, likelihood: Likelihood, given: Mapping[str, Any] | None) -> None:
        self.likelihood = likelihood
        names = [axis.name for axis in likelihood.coordinates]
        if not isinstance(given or {}, Mapping):
            raise InputError("priors is a dictionary, such as {'variance': 'Gamma(2, 1)'}.")
        self.given = {name: _checked(name, prior) for name, prior in (given or {}).items()}
        for name in self.given.keys() - set(names):
            raise unknown("parameter that takes a prior called", name, names)
        positions = {names.index(name) for name in self.given}
        needs = {i: self._depends_on(i) & positions for i in sorted(positions)}
        try:
            self.order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError:
            raise InputError(f"{listing(self.given)} cannot all have their own priors.") from None

    def _depends_on(self, i: int) -> set[int]:
        size, name = len(self.likelihood.coordinates), self.likelihood.coordinates[i].name
        point, steps = np.linspace(-0.3, 0.4, size), np.eye(size) / 2
        values = linked(self.likelihood, point + np.vstack([0 * steps[i], -steps[i], steps]))[name]
        rise, fall = values[2:] - values[0], values[0] - values[1]
        if not (rise[i] != 0 and np.isclose(rise[i], fall, rtol=1e-6, atol=0)):
            raise InputError(
                f"{name!r} is tied to other parameters, so it cannot have a prior of its own. "
                "Leave it its default, or fix it at a number."
            )
        return set(np.flatnonzero(np.abs(rise) > 1e-12 * abs(fall)).tolist()) - {i}

    def table(self) -> pd.DataFrame:
        rows = [
            (_text(self.given[axis.name]), f"{axis.name} itself", "given")
            if axis.name in self.given
            else (repr(axis.prior), axis.meaning, "default")
            for axis in self.likelihood.coordinates
        ]
        index = pd.Index([axis.name for axis in self.likelihood.coordinates], name="parameter")
        return Readable(rows, index, ["prior", "on", "source"])


def check_inside(name: str, link: Link, share: float) -> None:
    """Refuse a prior of which only so small a share lies in its parameter's range."""
    if share < LEAST_INSIDE:
        raise InputError(
            f"The prior of {name!r} lies outside its range, {link.low:g} to {link.high:g}."
        )


def _checked(name: str, prior: Any) -> Any:
    if isinstance(prior, str):
        return Prior.parse(prior)
    if isinstance(prior, Prior):
        return prior
    if hasattr(prior, "owner") and getattr(prior, "ndim", 1) == 0:
        from frailtyfit.inference.distributions import check

        check(name, prior)
        return prior
    raise InputError(
        f"The prior of {name!r} must be text such as 'Gamma(2, 1)', a Prior, or a scalar PyMC "
        f"distribution such as pm.Gamma.dist(2, 1); not {prior!r}."
    )


def _text(prior: Any) -> str:
    if isinstance(prior, Prior):
        return repr(prior)
    from frailtyfit.inference.distributions import text

    return text(prior)


def default_moments(likelihood: Likelihood) -> tuple[Array, Array]:
    """Roughly the mean and SD of each coordinate under its default prior."""
    moments = [
        (p["mu"], p["sigma"]) if "mu" in p else (np.log(p["alpha"] / p["beta"]), 1.8)
        for p in (axis.prior.arguments for axis in likelihood.coordinates)
    ]
    means, spreads = np.reshape(moments, (-1, 2)).T
    return means, spreads


def priors(model: Model, data: DataSet, priors: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """List the priors that `sample` would use, without sampling.

    Args:
        model, data, priors: As in `sample`.

    Returns:
        A row for each prior, with the `prior` itself, what it is `on`, and its `source`, which says
        whether it is a default or was given.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> model = ff.Frailty(ff.Weibull(), ff.Gamma())
        >>> ff.priors(model, cohort, {"variance": "Gamma(2, 1)"}).loc["variance"].to_dict()
        {'prior': 'Gamma(alpha=2, beta=1)', 'on': 'variance itself', 'source': 'given'}
    """
    return Priors(bind(model, data), priors).table()
