"""Frailty at two levels, such as patients within centres."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.base import Nest, Parameter, Values
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.lognormal import LogNormalFrailty
from frailtyfit.hazards.members import Distribution, MemberLaw, Members
from frailtyfit.hazards.nested.clusters import (
    ClusterBeliefs,
    ClusterIntegrand,
    GeneralizedGammas,
    sample_outer,
)
from frailtyfit.hazards.nested.levels import LEVELS, Level, level_of
from frailtyfit.hazards.nested.product import ProductLaw
from frailtyfit.hazards.nested.rule import TRACED_NODES

OUTER, INNER = "variance[outer]", "variance[inner]"
RATIO_NODES = 81  # for each level, in Kendall's tau


@dataclass(frozen=True, repr=False)
class Nested(MemberLaw):
    """Frailty at two levels, such as patients within centres.

    Frailty is Z = U V, where a cluster shares U and each unit within it has its own V.

    With ``Cohort(cluster=["centre", "id"])``, U is the centre's and V belongs to each id. With one
    cluster column, V belongs to each person. The parameters are ``variance[outer]`` and
    ``variance[inner]``, and a forecast allows for selection on both.

    Args:
        outer, inner: The laws of U and V, each `Gamma` or `LogNormalFrailty`. Both are ``Gamma()``
            by default.

    Example:
        Two times are more alike if they share both levels than if they share the outer alone.

        >>> import frailtyfit as ff
        >>> ff.kendall_tau(ff.Nested(ff.Gamma(0.2), ff.Gamma(0.5))).round(2).to_dict()
        {'tau[outer]': 0.06, 'tau[inner]': 0.25}
    """

    outer: Gamma | LogNormalFrailty = field(default_factory=Gamma)
    inner: Gamma | LogNormalFrailty = field(default_factory=Gamma)
    cost = TRACED_NODES
    command_name = "nested"
    formula_text = "U * V, with an outer U and an inner V that are independent"
    _takes_subclusters = True
    _powers: ClassVar[tuple[int, int]] = (1, 1)  # of U and V, in the frailty that is asked about

    def __post_init__(self) -> None:
        for name, law in (("outer", self.outer), ("inner", self.inner)):
            if isinstance(law, type) and law in LEVELS:
                raise InputError(f"Write {law.__name__}(), with its parentheses.")
            if type(law) not in LEVELS:
                raise InputError(
                    f"Nested's {name} law must be Gamma() or LogNormalFrailty(), not {law!r}. "
                    "For no variation at that level, give Gamma(0)."
                )

    @property
    def _laws(self) -> dict[str, Gamma | LogNormalFrailty]:
        return {OUTER: self.outer, INNER: self.inner}

    def parameters(self) -> Sequence[Parameter]:
        return [replace(law.parameters()[0], name=name) for name, law in self._laws.items()]

    def _nests(self) -> Sequence[Nest]:
        return [Nest(f"no {name}", {name: 0.0}) for name in self._laws]

    def _fixing(self, values: Mapping[str, float]) -> Self:
        outer, inner = (
            replace(law, variance=values.get(name, law.variance))
            for name, law in self._laws.items()
        )
        return replace(self, outer=outer, inner=inner)

    @property
    def _leans_on_baseline(self) -> bool:
        return self.inner.variance is None

    def _whole_variance(self, p: Mapping[str, float]) -> float:
        """The variance of U V, relative to the square of its mean."""
        return p[OUTER] + p[INNER] + p[OUTER] * p[INNER]

    def _parts(self) -> Mapping[str, MemberLaw]:
        laws = self.outer, self.inner
        return {"outer": _OuterFactor(*laws), "inner": _InnerFactor(*laws)}

    def _finer(self) -> MemberLaw:
        return _FinelyNested(self.outer, self.inner)

    def _traceable(self, events: int) -> bool:
        return False

    def _levels(self, xp: Namespace, p: Values) -> tuple[Level, Level]:
        return level_of(xp, self.outer, p[OUTER]), level_of(xp, self.inner, p[INNER])

    # One person taken at random

    def _log_integral(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        product = ProductLaw(*self._levels(xp, p))
        if xp is NUMPY and not np.ndim(k) and k <= 2:
            alive, *higher = product.survivors(log_s, int(k))
            return alive + higher[-1] if higher else alive
        return product.log_integral(k, log_s)

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return self._log_integral(xp, 0, log_s, p)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        if xp is NUMPY and not np.ndim(k) and 1 <= k <= 2:
            return self._survivors(log_s, p, int(k))[-1]
        product = ProductLaw(*self._levels(xp, p))
        return product.log_integral(k, log_s) - product.log_integral(0, log_s)

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        return ProductLaw(*self._levels(NUMPY, p)).survivors(log_s, moments)

    def _individual(self, xp: Namespace, log_population: Value, p: Values) -> Value:
        """Single lifetimes fix the hazard of a whole cluster whose outer frailty is 1."""
        return self.inner._individual(xp, log_population, {"variance": p[INNER]})

    def _population(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return self.inner._population(xp, log_s, {"variance": p[INNER]})

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        outer, inner = (law.sample(rng, size, {"variance": p[x]}) for x, law in self._laws.items())
        return outer * inner

    # Whole clusters

    def _integrand(self, xp: Namespace, members: Members, p: Values) -> ClusterIntegrand:
        return ClusterIntegrand(*self._levels(xp, p), members)

    def _beliefs(self, members: Members, p: Values) -> ClusterBeliefs:
        return ClusterBeliefs(self._integrand(NUMPY, members, p))

    def _log_cluster(self, xp: Namespace, members: Members, p: Values) -> Value:
        return self._integrand(xp, members, p).log_integral()

    def _member_survivors(
        self, members: Members, focus: Array, more: Array, p: Values
    ) -> tuple[Array, Array]:
        return self._beliefs(members, p).survivors(focus, more, self._powers)

    def _member_distribution(self, members: Members, focus: Array, p: Values) -> Distribution:
        return GeneralizedGammas(self._beliefs(members, p).cumulants(focus, self._powers))

    def _sample_members(self, rng: np.random.Generator, members: Members, p: Values) -> Array:
        if np.any(members.exposure):
            outer = sample_outer(rng, self._integrand(NUMPY, members, p))[members.cluster]
        else:
            shared = self.outer.sample(rng, len(members.starts), {"variance": p[OUTER]})
            outer = shared[members.cluster]
        lived = members.exposure + (0 if members.recruited is None else members.recruited)
        return outer * self.inner._sample_survivors(rng, lived * outer, {"variance": p[INNER]})

    def _taus(self, p: Values) -> dict[str, Array]:
        """Between two times that share only the outer frailty, and two that share both.

        The first of two people fails first with a chance that is logistic in their log ratio of
        frailties, which is the sum of an outer and an inner part.
        """
        (outer, of_outer), (inner, of_inner) = map(_log_ratios, self._levels(NUMPY, p))
        lead = np.tanh((outer[:, None] + inner[None]) / 2)
        total = functools.partial(np.sum, axis=0)
        return {
            "tau[outer]": total(of_outer * np.sum(of_inner * lead, axis=1) ** 2),
            "tau[inner]": total(of_outer * np.sum(of_inner * lead**2, axis=1)),
        }


class _OuterFactor(Nested):
    _powers = (1, 0)


class _InnerFactor(Nested):
    _powers = (0, 1)


class _FinelyNested(Nested):
    def _log_cluster(self, xp: Namespace, members: Members, p: Values) -> Value:
        return self._integrand(xp, members, p).log_integral(finer=True)


def _log_ratios(level: Level) -> tuple[Array, Array]:
    """Nodes x draws x 1: the log ratio of two of a level's frailties, and its chances."""
    variance = np.reshape(level.variance, (-1, 1))
    core = np.sqrt(np.minimum(variance, 1))
    reach = np.arcsinh((11 * np.sqrt(variance) + 25 * variance) / core)
    x = np.linspace(-1, 1, RATIO_NODES)[:, None, None] * reach
    ratio = core * np.sinh(x)
    if level.long_tailed:  # the logit of a symmetric beta variable
        density = -2 / variance * np.log1p(2 * np.sinh(np.abs(ratio).clip(max=1e3) / 4) ** 2)
    else:
        density = -(ratio**2) / (4 * np.log1p(variance))
    weights = np.exp(density) * np.cosh(x)
    return ratio, weights / weights.sum(axis=0)
