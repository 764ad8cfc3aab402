"""Correlated gamma frailty for twins and other pairs (Yashin, Vaupel and Iachine, 1995)."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.description import FrozenMap
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.core.links import LOGIT, WITHIN_TWO, Link
from frailtyfit.core.types import Label
from frailtyfit.hazards.base import Nest, Parameter, Values, variance
from frailtyfit.hazards.gamma_sums import GammaSum, mixture_distribution, overlap_tau
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.members import Distribution, MemberLaw, Members
from frailtyfit.hazards.zygosity import refuse_reversed, zygosities

MOST_KINDS = 20
LEAST_VARIANCE = 1e-10  # below this, everyone's frailty is as good as 1
ON_BASELINE = (
    "The variance and correlation of frailty lean heavily on the baseline's assumed shape, and "
    "their intervals do not allow for that. Fit other baselines before reporting them."
)
OF_FRAILTY = "It is the heritability of frailty, not of the length of life."


def _text(label: Any) -> str:
    """A label as the data's own are written, in which 1.0 is 1."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label).strip()


def _share(name: str, value: float | None) -> Parameter:
    return Parameter(name, value, LOGIT, spread=1.5, edges=(-1, 1))


def _moments(part: Value, spread: Value, shrinkage: Value, most: int) -> list[Value]:
    """E[Y^n] for n up to `most`, among survivors, of a gamma part whose mean began as `part`."""
    moments: list[Value] = [1.0]
    for n in range(most):
        moments.append(moments[-1] * (part + n * spread) * shrinkage if n else part * shrinkage)
    return moments


def _binomial_term(k: Array, i: int, own: Sequence[Value]) -> Value:
    """The coefficient of shared^i in the mean of (shared + own)^k, from the `own` moments."""
    return NUMPY.add([own[n] * (math.comb(i + n, i) * (k == i + n)) for n in range(len(own) - i)])


def _product(first: Sequence[Value], second: Sequence[Value]) -> list[Value]:
    """The coefficients of the product of two polynomials."""
    terms: list[list[Value]] = [[] for _ in range(len(first) + len(second) - 1)]
    for (i, x), (j, y) in itertools.product(enumerate(first), enumerate(second)):
        terms[i + j].append(x * y)
    return [NUMPY.add(alike) for alike in terms]


class _SelectedParts:
    """The shared and own parts of some members' frailties, after selection by their exposure.

    Every value has an entry for each cluster. Lists run over a cluster's first member, its second,
    and so on, and one who is absent has no exposure and no events.

    Attributes:
        shared_load, own_loads: The variance times the exposure that has selected each part.
    """

    def __init__(self, xp: Namespace, members: Members, spread: Value, correlation: Value) -> None:
        self.xp, self.members, self.spread, self.correlation = xp, members, spread, correlation
        self.own_loads = [spread * x for x in self._in_turn(xp, members.exposure)]
        self.shared_load = xp.add(self.own_loads)
        self.entry_loads: list[Value] = []
        if members.recruited is not None:
            self.entry_loads = [spread * x for x in self._in_turn(xp, members.recruited)]
            self.own_loads = [x + y for x, y in zip(self.own_loads, self.entry_loads, strict=True)]

    def _in_turn(self, xp: Namespace, values: Value) -> list[Value]:
        starts, sizes, each = self.members.starts, self.members.sizes, []
        for turn in range(sizes.max()):
            taken = xp.take(values, starts + np.minimum(turn, sizes - 1))
            each.append(taken if turn < sizes.min() else taken * (turn < sizes))
        return each

    def own_load(self, places: Array) -> Array:
        """That of the members at some places."""
        clusters = self.members.cluster[places]
        return np.stack(self.own_loads, -1)[..., clusters, places - self.members.starts[clusters]]

    def log_survival(self) -> Value:
        xp, entered = self.xp, [-self.xp.log1p(x) for x in self.entry_loads]
        own = xp.add([*map(xp.log1p, self.own_loads), *entered])
        return (self.correlation * (own - xp.log1p(self.shared_load)) - own) / self.spread

    def shared_moments(self, most: int) -> list[Value]:
        return _moments(self.correlation, self.spread, 1 / (1 + self.shared_load), most)

    def polynomial(self, events: Array) -> list[Value]:
        """The product of Z^events over a cluster, by powers of the shared part.

        The members' own parts are integrated out.
        """
        factors = []
        for k, load in zip(self._in_turn(NUMPY, events), self.own_loads, strict=True):
            if most := int(k.max()):
                own = _moments(1 - self.correlation, self.spread, 1 / (1 + load), most)
                factors.append([_binomial_term(k, i, own) for i in range(most + 1)])
        return functools.reduce(_product, factors) if factors else [1.0]


@dataclass(frozen=True, repr=False)
class CorrelatedGamma(Gamma, MemberLaw):
    """Gamma frailties with mean 1 that are correlated within the pairs named by ``cluster=``.

    Each member's frailty is the sum of a gamma part that the pair shares and one of their own. A
    correlation of 1 is shared `Gamma` frailty, and 0 is unrelated people. A pair may lack a member.
    The estimates lean heavily on the baseline's shape.

    Args:
        variance: The variance of one person's frailty. None is estimated.
        correlation: The correlation of the two frailties, from 0 to 1, or None to estimate it. With
            `by`, a dictionary with an entry for every kind of pair, in which None is estimated.
        by: The column, such as zygosity, whose values each have a correlation.
        structure: ``"AE"`` puts all the likeness down to additive genes. The correlation is then
            the `heritability` in monozygotic pairs, and half of it in dizygotic ones.
        heritability: Fixes that parameter of the AE structure.
        monozygotic, dizygotic: Their labels in `by`, unless those say so plainly, as "MZ" and "DZ"
            do. Of two labels, one is enough. When both are known, a fit with free correlations also
            reports Falconer's `heritability` of frailty: twice their difference.

    Example:
        >>> import frailtyfit as ff
        >>> twins = ff.CorrelatedGamma(1.0, {"MZ": 0.8, "DZ": 0.4}, by="zygosity")
        >>> ff.kendall_tau(twins).round(2).to_dict()
        {'tau[MZ]': 0.25, 'tau[DZ]': 0.11}
    """

    correlation: float | Mapping[Any, float | None] | None = None
    by: str | None = None
    _: KW_ONLY
    structure: str | None = None
    heritability: float | None = None
    monozygotic: Label = None
    dizygotic: Label = None

    command_name = "correlated-gamma"
    formula_text = "gamma, with mean 1 and a variance, and correlated within a pair"
    _most_members = 2
    _most_events = 12
    _usual_size = 2

    def __post_init__(self) -> None:
        for name in ("monozygotic", "dizygotic"):
            if getattr(self, name) is not None:
                self._set(**{name: _text(getattr(self, name))})
        if isinstance(self.correlation, Mapping):
            self._set(correlation=FrozenMap({_text(k): x for k, x in self.correlation.items()}))
        if self.structure is not None:
            if str(self.structure).upper() != "AE":
                raise unknown("structure", self.structure, ["AE"])
            self._set(structure="AE")
        self._refuse_contradictions()
        super().__post_init__()

    def _refuse_contradictions(self) -> None:
        by_kind = isinstance(self.correlation, Mapping)
        stated = [x for x in self._twins if x is not None]
        if self.by is not None and not isinstance(self.by, str):
            raise InputError(f"by must be the name of one column, not {self.by!r}.")
        if self.by is None and (by_kind or self.structure or stated):
            raise InputError("Name the column that tells the kinds of pair apart: by='zygosity'.")
        if self.structure and self.correlation is not None:
            raise InputError(
                "The AE structure decides the correlations. Fix heritability= instead."
            )
        if self.heritability is not None and not self.structure:
            raise InputError("heritability= goes with structure='AE'. Or fix the correlations.")
        if self.by is not None and self.correlation is not None and not (by_kind and self._kinds):
            raise InputError(
                "With by=, give correlation as a dictionary, such as {'mz': 0.6, 'dz': None}."
            )
        refuse_reversed(*self._twins)
        for label in (x for x in stated if by_kind and x not in self._kinds):
            raise unknown(f"value of {self.by!r} called", label, self._kinds)

    @property
    def _twins(self) -> tuple[str | None, str | None]:
        """The monozygotic and the dizygotic label, as far as they are known."""
        first, second = (None if x is None else str(x) for x in (self.monozygotic, self.dizygotic))
        return first, second

    @property
    def _by(self) -> str | None:
        return self.by

    @property
    def _kinds(self) -> Sequence[str]:
        if self.structure:
            return self._twins[0] or "monozygotic", self._twins[1] or "dizygotic"
        return tuple(self.correlation) if isinstance(self.correlation, Mapping) else ()

    def _for_labels(self, labels: Sequence[str]) -> Self:
        column = str(self.by)
        if self.structure:
            first, second = zygosities(column, labels, *self._twins)
            if first is None and second is None:
                raise InputError(
                    f"The AE structure needs to know which of {listing(labels)} in {column!r} are "
                    "the identical twins. Say so with monozygotic=."
                )
            return replace(self, monozygotic=first, dizygotic=second)
        if len(kinds := self._kinds or labels) > MOST_KINDS:
            raise InputError(
                f"Column {column!r} has {len(kinds):,} values, each of which would have its own "
                f"correlation. Merge them into at most {MOST_KINDS} kinds of pair."
            )
        first, second = zygosities(column, kinds, *self._twins)
        if first is None or second is None:
            first, second = self._twins
        correlation = self.correlation or dict.fromkeys(kinds)
        return replace(self, correlation=correlation, monozygotic=first, dizygotic=second)

    def parameters(self) -> Sequence[Parameter]:
        if self.structure:
            shares = [_share("heritability", self.heritability)]
        elif isinstance(self.correlation, Mapping):
            shares = [_share(f"correlation[{kind}]", x) for kind, x in self.correlation.items()]
        else:
            shares = [_share("correlation", self.correlation)]
        return (variance(self.variance), *shares)

    @property
    def _shares(self) -> list[str]:
        """The parameters that decide the correlations."""
        return [p.name for p in self._parameters[1:]]

    @property
    def _falconer(self) -> list[str]:
        """The two correlations that give a heritability, if they are known and not both fixed."""
        names = [f"correlation[{label}]" for label in self._twins]
        known = not self.structure and None not in self._twins
        return names if known and not self._fixed().keys() >= set(names) else []

    def _estimated(self) -> dict[str, Link]:
        return super()._estimated() | ({"heritability": WITHIN_TWO} if self._falconer else {})

    def _report(self, xp: Namespace, searched: Values) -> dict[str, Value]:
        if not self._falconer:
            return dict(searched)
        identical, fraternal = ({**self._fixed(), **searched}[name] for name in self._falconer)
        return {**searched, "heritability": 2 * (identical - fraternal)}

    def _nests(self) -> Sequence[Nest]:
        free = [name for name in self._shares if name not in self._fixed()]
        ends = [Nest(f"correlation {r:g}", dict.fromkeys(free, r)) for r in (1.0, 0.0) if free]
        return (*ends, *super()._nests())

    def _fixing(self, values: Mapping[str, float]) -> Self:
        changes: dict[str, Any] = {name: x for name, x in values.items() if "[" not in name}
        if isinstance(self.correlation, Mapping):
            kinds = self.correlation.items()
            changes["correlation"] = {k: values.get(f"correlation[{k}]", x) for k, x in kinds}
        return replace(self, **changes)

    @property
    def _leans_on_baseline(self) -> bool:
        """Pairs show the variance times the correlation, which is enough if one is known."""
        return self.variance is None and not any(self._fixed().values())

    def _refuse_unrevealed(self, kinds: Array) -> None:
        seen = np.isin(np.arange(len(self._shares)), 0 * kinds if self.structure else kinds)
        for p, revealed in zip(self._parameters[1:], seen, strict=True):
            if p.value is None and not revealed:
                raise InputError(
                    f"No pair that bears on {p.name} has both its members, so it cannot be "
                    "estimated. Check the column that names the pairs, fix it at a number, or use "
                    "Gamma()."
                )

    def _notes(self) -> list[str]:
        notes = [ON_BASELINE] if self._leans_on_baseline else []
        first, second = self._twins
        named = zip(self._twins, ("monozygotic", "dizygotic"), strict=True)
        which = " and ".join(f"{self.by} = {x} as {kind}" for x, kind in named if x is not None)
        if self.structure:
            notes.append(
                f"The AE structure takes {which}. The correlation is the heritability in "
                f"monozygotic pairs, and half of it in dizygotic ones. {OF_FRAILTY}"
            )
        elif self._falconer:
            notes.append(
                f"heritability is Falconer's, 2 (correlation[{first}] - correlation[{second}]), "
                f"taking {which}. {OF_FRAILTY} A value outside 0 to 1 is noise, or means that "
                "genes do not simply add up."
            )
        elif len(self._kinds) > 1 and None in self._twins:
            notes.append(
                f"If {self.by!r} is zygosity, name its labels with monozygotic= and dizygotic= to "
                "get the heritability of frailty."
            )
        return notes

    def _correlations(self, p: Values) -> list[Value]:
        """That of each kind of pair."""
        if self.structure:
            return [p["heritability"], p["heritability"] / 2]
        return [p[name] for name in self._shares]

    def _selected(self, xp: Namespace, members: Members, p: Values) -> _SelectedParts:
        each, kinds = self._correlations(p), members.kinds
        alike = (kinds == kinds[0]).all()
        return _SelectedParts(
            xp, members, p["variance"], each[kinds[0]] if alike else xp.choose(kinds, each)
        )

    def _log_cluster(self, xp: Namespace, members: Members, p: Values) -> Value:
        parts = self._selected(xp, members, p)
        if not members.events.any():
            return parts.log_survival()
        powers = parts.polynomial(members.events)
        moments = parts.shared_moments(len(powers) - 1)
        total = xp.add([x * moment for x, moment in zip(powers, moments, strict=True)])
        return parts.log_survival() + xp.log(total)

    def _sample_members(self, rng: np.random.Generator, members: Members, p: Values) -> Array:
        parts, spread = self._selected(NUMPY, members, p), p["variance"]
        r = parts.correlation + np.zeros(len(members.starts))
        shared = rng.gamma(r / spread, spread / (1 + parts.shared_load))
        own_load = parts.own_load(np.arange(len(members.events)))
        own = rng.gamma((1 - r[members.cluster]) / spread, spread / (1 + own_load))
        return shared[members.cluster] + own

    def _member_distribution(self, members: Members, focus: Array, p: Values) -> Distribution:
        """A mixture over how many events are put down to the shared part, and to the own one."""
        p = {**p, "variance": np.maximum(p["variance"], LEAST_VARIANCE)}
        copies, places = members.apart(focus)
        parts, k = self._selected(NUMPY, copies, p), copies.events[places]
        own_events = np.bincount(places, k, len(copies.events)).astype(int)
        own, others = parts.polynomial(own_events), parts.polynomial(copies.events - own_events)
        moments = parts.shared_moments(len(own) + len(others) - 2)
        k_others = np.add.reduceat(copies.events, copies.starts) - k
        shape = (len(members.exposure), 1, len(focus))
        spread, r, shared_load, own_load = (
            np.broadcast_to(x, shape)[:, 0]
            for x in (
                p["variance"],
                parts.correlation,
                parts.shared_load,
                parts.own_load(places),
            )
        )
        sums = []
        for i, j in itertools.product(range(len(own)), range(len(others))):
            weights = np.broadcast_to(own[i] * others[j] * moments[i + j], shape)[:, 0]
            possible = (i <= k) & (j <= k_others)
            for kind, events in np.unique([copies.kinds[possible], k[possible]], axis=1).T:
                units = np.flatnonzero(possible & (copies.kinds == kind) & (k == events))
                v, share = spread[:, :1], r[:, units[0]]
                shapes = share / v[:, 0] + i + j, (1 - share) / v[:, 0] + events - i
                scales = v / (1 + shared_load[:, units]), v / (1 + own_load[:, units])
                sums.append(GammaSum(units, weights[:, units], shapes, scales))
        return mixture_distribution(sums)

    def _taus(self, p: Values) -> dict[str, Array]:
        names = [f"tau[{kind}]" for kind in self._kinds] or ["tau"]
        spread = np.reshape(p["variance"], (-1, 1))
        return {
            name: overlap_tau(r / spread, (1 - r) / spread)
            for name, r in zip(names, self._correlations(p), strict=True)
        }
