"""The map from the coordinates that are searched to the parameters that are reported.

Three changes make the search independent of units and nearly uncorrelated. Times are measured
against the data's own. Covariates are orthogonalised, and centred where a free rate can absorb
their mean. And a baseline's rate is replaced by its cumulative hazard at a typical time, which the
data fix whatever the shape. Where covariates change a power of time, so are their coefficients.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.links import IDENTITY, LOGIT, Link
from frailtyfit.core.prior import Prior
from frailtyfit.hazards.base import Formula, Parameter, Values
from frailtyfit.hazards.covariates import (
    can_be_slowed,
    is_additive,
    is_power_law,
    reshaped,
    shapes,
    slowed,
    tilted,
)
from frailtyfit.hazards.flexible import Cox
from frailtyfit.hazards.shares import free_positions, log_free_shares, split_logits
from frailtyfit.likelihoods.base import EDGE, Coordinate
from frailtyfit.likelihoods.basis import Basis, Slopes
from frailtyfit.likelihoods.survival.pivots import Pivot
from frailtyfit.populations.population import CENTRED, ORIGIN, Population
from frailtyfit.populations.structure import MAIN_DESIGNS, Group, Key, Structure, Term, tagged
from frailtyfit.populations.varying import LOG_TIME

ZERO = 1e-200  # stands in for a fixed 0 inside a likelihood


@dataclass(frozen=True)
class TimeScale:
    """A typical event time, the SD of the event times, and events per unit of time at risk."""

    typical: float
    spread: float
    rate: float


@dataclass(frozen=True)
class _Owner:
    """A baseline in one stratum, or a law, with the coordinates of its free parameters."""

    formula: Formula
    tags: tuple[str, ...]
    term: Term | None
    free: tuple[tuple[Parameter, int], ...]
    anchored: bool


def can_centre(structure: Structure, design: str) -> bool:
    """Whether free parameters can absorb the mean of a design's columns."""
    if design == "share":
        return len(free_positions(structure.shares)) == len(structure.shares)
    model, baselines = structure.model, [term.baseline for term in structure.terms if term.frail]
    if design == "hazard" and model.aft:
        # Coefficients on a slope are per unit of time, so they too must be free to change.
        given = "offset" in (model.shape_formula or "") or any(
            name.startswith("shape:") for name in model.coefficients or ()
        )
        return not (given and any(map(is_additive, baselines))) and all(
            map(can_be_slowed, baselines)
        )
    if design in ("shape", LOG_TIME.name):
        rates = [x.parameters()[0] for x in baselines if model.aft and is_power_law(x)]
        own = [p for baseline in baselines for p in shapes(baseline)]
        return all(p.value is None for p in own) and not any(p.value for p in rates)
    if design not in MAIN_DESIGNS:  # a step in time
        return all(isinstance(baseline, Cox) for baseline in baselines)
    causes = structure._causes_with(design)
    for term in (term for term in structure.terms if term.cause in causes):
        parameters = term.baseline.parameters()
        levels = [p.value for p in parameters if p.level]
        if term.frail and (any(levels) or (parameters and not levels)):
            return False
    return True


class Coordinates:
    """The coordinates of a structure.

    Args:
        marginal: Anchor on the population's cumulative hazard rather than the individual's. The
            data fix that one when frailty is per person and everyone is seen from time 0.
        pivot: How to measure coefficients at the typical time, if they differ from time to time.
    """

    def __init__(
        self,
        structure: Structure,
        time: TimeScale,
        bases: Mapping[str, Basis],
        marginal: bool,
        pivot: Pivot | None = None,
    ) -> None:
        self.structure, self.time, self.marginal, self.pivot = structure, time, marginal, pivot
        self.axes: list[Coordinate] = []
        self.links: dict[str, Link] = {}
        free = free_positions(structure.shares)
        self.splits = [
            self._add(
                Coordinate(
                    f"share[{j}]",
                    "the share" if i == 0 else "its fraction of what earlier shares leave",
                    Prior("Beta", 1, len(free) - 1 - i),
                    edges=(-1, 1),
                )
            )
            for i, j in enumerate(free[:-1])
        ]
        self.links |= {f"share[{j}]": LOGIT for j in free}
        self.owners = [self._owners(group) for group in structure.groups]
        self.slopes: dict[str, int] = {}
        self.predictors = {
            key: Slopes(bases[predictor.design], predictor.names, structure.coefficients)
            for key, predictor in structure.predictors.items()
        }
        for key, slopes in self.predictors.items():
            on_shape = structure.predictors[key].design in ("shape", LOG_TIME.name)
            spread = 1 if on_shape else 2.5
            for name, meaning in zip(slopes.free, slopes.meanings(), strict=True):
                if pivot and isinstance(key, str):
                    meaning += f", at time {time.typical:.4g}"
                self.slopes[name] = self._add(Coordinate.of_coefficient(name, meaning, spread))
                self.links[name] = IDENTITY
        # The designs whose mean the baselines take up, other than by multiplying their rates.
        designs = {x.design for x in structure.predictors.values()}
        designs &= {"shape", LOG_TIME.name, *["hazard"] * structure.model.aft}
        self._absorbed = {design for design in designs if can_centre(structure, design)}
        if LOG_TIME.name in self._absorbed:  # at covariates of 0, a shape may then be negative
            for owner, term in self._baselines():
                self.links |= {tagged(p.name, owner.tags): IDENTITY for p in shapes(term.baseline)}

    def _add(self, axis: Coordinate) -> int:
        self.axes.append(axis)
        return len(self.axes) - 1

    def _owners(self, group: Group) -> list[_Owner]:
        copies = [(t.baseline, tags, t) for t in group.terms for tags in self.structure.copies(t)]
        owners = []
        for formula, tags, term in [*copies, (group.law, group.tags, None)]:
            parameters = formula.parameters()
            anchored = sum(p.level for p in parameters) == 1
            free = tuple(
                (p, self._add(self._axis(p, tagged(p.name, tags), anchored)))
                for p in parameters
                if p.value is None
            )
            self.links |= {tagged(name, tags): link for name, link in formula._estimated().items()}
            owners.append(_Owner(formula, tags, term, free, anchored))
        return owners

    def _axis(self, p: Parameter, name: str, anchored: bool) -> Coordinate:
        time = self.time
        linked = {"LOG": "log {}", "LOGIT": "logit {}", "BELOW_ONE": "-log(1 - {})"}
        meaning = linked.get(p.link.name, "{}").format(name)
        if p.level and anchored:
            meaning = (
                f"log of the cumulative hazard at time {time.typical:.4g} over "
                f"{time.rate * time.typical:.4g}"
            )
        elif p.grows_by:
            meaning += f" plus {time.typical:.4g} times {p.grows_by}, minus log {time.rate:.4g}"
        elif p.unit == "slope":
            meaning += f" times {time.spread:.4g}"
        elif p.unit:
            meaning += f" minus log {time.rate if p.unit == 'rate' else time.typical:.4g}"
        elif p.link is IDENTITY and p.edges:
            meaning = "logit of its fraction of " + ("the rest" if "share" in name else "the next")
        return Coordinate(name, meaning, Prior("Normal", p.start, p.spread), p.edges, p.limit)

    def start(self) -> Array:
        """The centre of the default priors, where all groups are alike."""
        return np.array(
            [
                axis.prior.arguments.get("mu", -math.log(axis.prior.arguments.get("beta", 1)))
                for axis in self.axes
            ]
        )

    def _own_values(self, xp: Namespace, owner: _Owner, theta: Sequence[Value]) -> dict[str, Value]:
        time, searched = self.time, {}
        shifts = {"": 0.0, "time": math.log(time.typical), "rate": math.log(time.rate)}
        linked = {
            p.name: theta[i] / time.spread if p.unit == "slope" else theta[i] + shifts[p.unit]
            for p, i in owner.free
        }
        for p, _ in owner.free:
            u = linked[p.name]
            if p.grows_by:
                u = u - time.typical * (owner.formula._fixed() | linked)[p.grows_by]
            searched[p.name] = p.link.natural(xp, u)
        return owner.formula._report(xp, searched)

    def centred(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The free parameters other than coefficients, where the scaled designs are 0."""
        shares = log_free_shares(xp, self.structure.shares, [theta[i] for i in self.splits])
        values = {f"share[{j}]": xp.exp(share) for j, share in shares.items()}
        typical = np.array(self.time.typical)
        for group, owners in zip(self.structure.groups, self.owners, strict=True):
            law = self._own_values(xp, owners[-1], theta)
            for owner in owners[:-1]:
                own = self._own_values(xp, owner, theta)
                for p, i in owner.free:
                    if not (p.level and owner.anchored and owner.term):
                        continue
                    level = theta[i] + math.log(self.time.rate * self.time.typical)
                    if self.marginal:
                        p_law = group.law._floored(group.law._fixed() | law)
                        level = group.law._individual(xp, level, p_law)
                    unit = owner.formula._fixed() | own | {p.name: 1.0}
                    log_unit = owner.term.baseline.log_cumulative(xp, typical, unit)
                    if (
                        self.pivot
                        and self.pivot.design == "shape"
                        and is_power_law(owner.term.baseline)
                    ):
                        effects = self.coefficients(xp, theta, ("shape", owner.term.cause))
                        (mean,) = self.pivot.changes(xp, effects, self.pivot.loadings[:1])
                        log_unit = log_unit * (1 + mean)
                    own[p.name] = xp.exp(level - log_unit)
                values |= {tagged(name, owner.tags): value for name, value in own.items()}
            values |= {tagged(name, group.tags): value for name, value in law.items()}
        return values

    def _baselines(self) -> list[tuple[_Owner, Term]]:
        """Each copy of a baseline that covariates act on."""
        return [(x, x.term) for owners in self.owners for x in owners if x.term and x.term.frail]

    def _of_predictor(self, xp: Namespace, theta: Sequence[Value], key: Key) -> list[Value]:
        own = [theta[self.slopes[name]] for name in self.predictors[key].free]
        if not (
            self.pivot
            and isinstance(key, str)
            and own
            and (self.pivot.design, key) in self.predictors
        ):
            return own
        effects = self.coefficients(xp, theta, (self.pivot.design, key))
        loadings = self.predictors[key]._axes.T @ self.pivot.loadings[1:]
        changes, lever = self.pivot.changes(xp, effects, loadings), self._lever(xp, theta, key)
        return [x - lever * change for x, change in zip(own, changes, strict=True)]

    def _lever(self, xp: Namespace, theta: Sequence[Value], cause: str) -> Value:
        """What a change of 1 at the pivot adds to log H at the typical time."""
        if self.pivot and self.pivot.design != "shape":
            return math.log(self.time.typical)
        levers = [
            term.baseline.log_cumulative(
                xp,
                np.array(self.time.typical),
                term.baseline._fixed() | self._own_values(xp, owner, theta) | {"rate": 1.0},
            )
            for owner, term in self._baselines()
            if term.cause == cause and is_power_law(term.baseline)
        ]
        return xp.add(levers) / len(levers) if levers else 0.0

    def coefficients(self, xp: Namespace, theta: Sequence[Value], key: Key) -> list[Value]:
        """A predictor's coefficients on its scaled design."""
        return self.predictors[key].scaled(xp, self._of_predictor(xp, theta, key))

    def at_origin(self, xp: Namespace, theta: Sequence[Value], key: Key) -> Value:
        """A predictor's value where the user's covariates are 0."""
        if key not in self.predictors:
            return 0.0
        return self.predictors[key].at_origin(xp, self._of_predictor(xp, theta, key))

    def _levels(self) -> list[tuple[str, str]]:
        """The free rates that covariates multiply, each with its cause."""
        if self.structure.model.aft:
            return []
        return [
            (tagged(p.name, owner.tags), owner.term.cause)
            for owners in self.owners
            for owner in owners
            for p, _ in owner.free
            if p.level and owner.term and owner.term.cause in self.structure.predictors
        ]

    def _at_zero(
        self, xp: Namespace, values: Values, origins: Mapping[Key, Value]
    ) -> dict[str, Value]:
        """The baselines' free parameters, moved from the centre of the `_absorbed` designs to 0."""
        moved: dict[str, Value] = {}
        for owner, term in self._baselines() if self._absorbed else ():
            baseline, aft = term.baseline, self.structure.model.aft
            names = {name: tagged(name, owner.tags) for name in baseline._estimated()}
            p: Values = {name: x or ZERO for name, x in baseline._fixed().items()}
            p = {**p, **{name: values[x] for name, x in names.items()}}
            if "shape" in self._absorbed and shapes(baseline):
                p = reshaped(xp, baseline, p, origins["shape", term.cause], aft)
            if "hazard" in self._absorbed:
                p = slowed(xp, baseline, p, origins[term.cause])
            if LOG_TIME.name in self._absorbed:
                p = tilted(baseline, p, origins[LOG_TIME.name, term.cause])
            moved |= {x: p[name] for name, x in names.items()}
        return moved

    @property
    def _slopes_follow_the_clock(self) -> bool:
        """Whether the shape's coefficients are per unit of a time that centring has stretched."""
        additive = (is_additive(term.baseline) for _, term in self._baselines())
        return "hazard" in self._absorbed and any(additive)

    @property
    def _moving_shares(self) -> list[str]:
        """The shares, if they are estimated at the covariates' centre and reported at 0."""
        moving = 0 in self.predictors and can_centre(self.structure, "share")
        return [f"share[{j}]" for j in range(len(self.structure.groups))] if moving else []

    def safe_rates(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The `CENTRED` and `ORIGIN` values, which `Population` prefers."""
        values = self.centred(xp, theta)
        origins = {f"{ORIGIN}{key!r}": self.at_origin(xp, theta, key) for key in self.predictors}
        moving = [name for name, _ in self._levels()] + self._moving_shares
        for owner, term in self._baselines() if self._absorbed else ():
            moving += [tagged(name, owner.tags) for name in term.baseline._estimated()]
        return origins | {CENTRED + name: values[name] for name in moving}

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        """The free parameters in the user's units."""
        values = self.centred(xp, theta)
        origins = {key: self.at_origin(xp, theta, key) for key in self.predictors}
        values |= self._at_zero(xp, values, origins)
        for name, cause in self._levels():
            values[name] = xp.exp(xp.log(values[name]) + origins[cause])
        if names := self._moving_shares:
            odds = [xp.log(values[name]) + origins.get(j, 0.0) for j, name in enumerate(names)]
            total = xp.logaddexp(odds)
            values |= {name: xp.exp(x - total) for name, x in zip(names, odds, strict=True)}
        for key, slopes in self.predictors.items():
            own = slopes.natural(xp, self._of_predictor(xp, theta, key))
            if isinstance(key, tuple) and self._slopes_follow_the_clock:
                own = {name: x * xp.exp(-origins[key[1]]) for name, x in own.items()}
            values |= own
        return values

    def of_group(self, j: int) -> list[int]:
        return [i for owner in self.owners[j] for _, i in owner.free]

    def interchangeable(self, pinned: Sequence[str] = ()) -> list[list[int]]:
        """Sets of groups whose labels can be swapped without changing the model."""
        structure, alike = self.structure, dict[object, list[int]]()
        if any(
            ":" in name and name.startswith("share[") for name in [*structure.coefficients, *pinned]
        ):
            return []
        for j, part in enumerate(structure.model._groups()):
            names = {f"share[{j}]", *(self.axes[i].name for i in self.of_group(j))}
            if self.of_group(j) and not names & set(pinned):
                alike.setdefault((part, structure.shares[j]), []).append(j)
        return [groups for groups in alike.values() if len(groups) > 1]

    def relabel(self, theta: Array, pinned: Sequence[str] = ()) -> Array:
        """Order interchangeable groups by their cumulative hazard at the typical time."""
        sets, structure = self.interchangeable(pinned), self.structure
        if not sets:
            return theta
        rows, count = np.arange(len(theta))[:, None], len(structure.groups)
        order = np.tile(np.arange(count), (len(theta), 1))
        with np.errstate(all="ignore"):
            people = Population(NUMPY, structure, self.centred(NUMPY, list(theta.T)), zero=ZERO)
            risks = np.transpose(
                [self._risk(people, g) + np.zeros(len(theta)) for g in structure.groups]
            )
        result = theta.copy()
        for groups in sets:
            ranks = np.argsort(risks[:, groups], axis=1, kind="stable")
            order[:, groups] = np.take(groups, ranks)
            axes = np.array([self.of_group(j) for j in groups])
            result[:, axes] = theta[:, axes][rows, ranks]
        if free := free_positions(structure.shares):
            shares = np.zeros((len(theta), count))
            logs = log_free_shares(NUMPY, structure.shares, list(theta[:, self.splits].T))
            shares[:, free] = np.transpose(list(logs.values()))
            logits = np.transpose(split_logits(NUMPY, list(shares[rows, order][:, free].T)))
            result[:, self.splits] = np.where(np.abs(logits) > 30, np.sign(logits) * EDGE, logits)
        if 0 in structure.predictors:
            axes = np.array(
                [[self.slopes[x] for x in structure.predictors[j].names] for j in range(count - 1)]
            )
            odds = np.pad(theta[:, axes], ((0, 0), (0, 1), (0, 0)))[rows, order]
            result[:, axes] = odds[:, :-1] - odds[:, -1:]
        return np.where((order == np.arange(count)).all(axis=1, keepdims=True), theta, result)

    def _risk(self, people: Population, group: Group) -> Array:
        typical = np.array(self.time.typical)
        return NUMPY.logaddexp(
            [people.log_cumulative(t, typical) for t in group.terms if not t.known]
        )
