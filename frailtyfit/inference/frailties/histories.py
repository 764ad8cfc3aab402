"""Given people's hazards under every draw, and what a cohort's records say of their frailty."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.members import Members
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.frailties.conditional import Evidence, Factors
from frailtyfit.inference.frailties.members import FURTHER, MemberEvidence, Roll
from frailtyfit.likelihoods.survival.layout import cluster_order
from frailtyfit.likelihoods.survival.model_frame import THETA, CohortLikelihood
from frailtyfit.likelihoods.survival.rows import pick
from frailtyfit.populations.background import StartingAges
from frailtyfit.populations.population import People, Population, log_total
from frailtyfit.populations.structure import Structure, Term

TermFormula = Callable[[Population, Term, Array], Array]


def cohort_likelihood(result: Any, caller: str, joint: bool = False) -> CohortLikelihood:
    """What a `Frailty` or `Mixture` was fitted with or, if allowed, a `joint` model."""
    if not isinstance(result, Estimate):
        raise InputError(
            f"{caller} needs the result of fit() or sample(), not a {type(result).__name__}."
        )
    if not isinstance(result._likelihood, CohortLikelihood):
        raise InputError(
            f"{caller} is for Frailty and Mixture. Check a {type(result.model).__name__} against "
            "its data with plot.fit(), and see its changing mix of people with assess()."
        )
    if result._likelihood.structure.joint and not joint:
        raise InputError(
            f"{caller} is for Frailty and Mixture. Test a JointFrailty with check(), and see it "
            "beside its data with plot.fit()."
        )
    return result._likelihood


class Hazards:
    """A model's draws, ready to be evaluated for any people.

    Args:
        structure: The layout of a fixed model. A fitted one has its own.
    """

    def __init__(self, draws: Draws, structure: Structure | None = None) -> None:
        self.size, self.fitted = draws.size, draws.likelihood
        fitted: Any = draws.likelihood
        self.cox = fitted is not None and fitted.kind == "partial"
        layouts: list[Any] = [(structure, {})]
        if fitted is not None:
            layouts = [fitted.projected(draws.values, exact=draws.size == 1)]
        if self.cox and draws.size > 1:  # its draws are in broad bands, so the centre is needed too
            layouts.append(fitted.projected(draws.rows(slice(1)).values, exact=True))
        self.layouts, self.structure = layouts, layouts[0][0]
        self._values = draws.values

    @functools.cached_property
    def smoothed(self) -> list[Any]:
        """The `layouts` with hazards that are fit to be read."""
        fitted: Any = self.fitted
        return [(fitted.smoothed(x) if self.cox else x, values) for x, values in self.layouts]

    @functools.cached_property
    def _designs(self) -> dict[str, Array]:
        fitted: Any = self.fitted
        return {key: design.apply(fitted.data.table) for key, design in fitted.designs.items()}

    @functools.cached_property
    def _spared(self) -> Array | None:
        fitted: Any = self.fitted
        return fitted.spared(self._values[THETA][0]) if self.cox else None

    def of_cohort(self, index: Array) -> "Rows":
        """Rows of the fitted cohort. For them a Cox baseline is a step function, as fitted."""
        fitted: Any = self.fitted
        designs = {key: x[:, index] for key, x in self._designs.items()}
        steps = np.append(0, fitted.sets.times) if self.cox else None
        rows = Rows(self, designs, pick(fitted.data.strata, index), pick(fitted.age, index), steps)
        if self._spared is not None:
            rows.tied = fitted.data.lower[index], self._spared[index], pick(fitted.cause, index)
        return rows


def _in_step(exact: Population, twin: Term, banded: Term, t: Array) -> Array:
    """When a `banded` Cox baseline is as far through its band's hazard as its exact `twin` at t.

    Read there, a draw rises only when the estimate does, so an interval's limits never turn back.
    """
    edges = np.append(TINY, banded.baseline._breakpoints())
    band = np.searchsorted(edges[1:-1], t)
    opens, closes = edges[band], edges[band + 1]
    before, now, after = (
        np.exp(exact.baseline_log_cumulative(twin, x)) for x in (opens, t, closes)
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        through = np.nan_to_num((now - before) / (after - before), nan=1.0).clip(0, 1)
    return opens + through * (closes - opens)


class Rows:
    """Some people's hazards. Results are draws x rows x times, or broadcast to that.

    Attributes:
        tied: Under Efron's rule, each row's last time, the share of the jump there that the row is
            spared as one of its tied events, and the cause of that jump.
    """

    tied: tuple[Array, Array, Array | None] | None = None

    def __init__(
        self,
        hazards: Hazards,
        designs: Mapping[str, Array],
        stratum: Array | None,
        age: StartingAges | None,
        steps: Array | None = None,
    ) -> None:
        self.steps, self.populations = steps, []
        for structure, values in hazards.smoothed if steps is None else hazards.layouts:
            people = People.of_rows(structure, values, designs, stratum, age)
            self.populations.append(Population.of_draws(structure, values, people))
        self.population = self.populations[0]

    def _curve(self, formula: TermFormula, term: Term, t: Array) -> Array:
        """A term's log curve. The banded draws of a Cox baseline are moved onto the exact one."""
        if len(self.populations) == 1:
            return formula(self.population, term, t)
        exact = self.populations[1]
        twins = zip(self.population.structure.terms, exact.structure.terms, strict=True)
        twin = next(other for own, other in twins if own is term)
        cumulative = formula is Population.log_cumulative
        drawn = formula(self.population, term, _in_step(exact, twin, term, t) if cumulative else t)
        shift = drawn - drawn[:1]
        return formula(exact, twin, t) + np.where(np.isnan(shift) | (shift == np.inf), 0, shift)

    def _total(
        self, formula: TermFormula, j: int, t: Array, frail: bool, cause: Array | int | None = None
    ) -> Array:
        structure = self.population.structure

        def log_term(term: Term) -> Array:
            log = self._curve(formula, term, np.maximum(t, TINY))
            own = cause is None or cause == structure.causes.index(term.cause)
            return log if own is True else np.where(own, log, -np.inf)

        total = log_total(structure.groups[j], frail, log_term)
        return np.fmax(total, np.full(np.broadcast_shapes((1, 1, 1), t.shape), -np.inf))

    def log_cumulative(self, j: int, t: Array, frail: bool) -> Array:
        """Group j's log cumulative hazard that frailty multiplies, or the steady rest."""
        if self.steps is not None:
            t = self.steps[np.searchsorted(self.steps, t, "right") - 1]
        total = self._total(Population.log_cumulative, j, t, frail)
        return total if (t > 0).all() else np.where(t > 0, total, -np.inf)

    def log_hazard(self, j: int, t: Array, frail: bool, cause: Array | int | None = None) -> Array:
        """The same part's log hazard: of all causes, or of a position among them for each row."""
        return self._total(Population.log_hazard, j, t, frail, cause)

    def between(self, j: int, begin: Array, end: Array, frail: bool) -> Array:
        """The cumulative hazard from one time to another, each given for every row."""
        before, after = (np.exp(self.log_cumulative(j, t[:, None], frail)) for t in (begin, end))
        return np.maximum(after - before - self._spared(j, end, frail), 0)

    def _spared(self, j: int, end: Array, frail: bool) -> Array | float:
        """The hazard up to `end` that Efron's rule takes off the rows with a tied event there."""
        if self.tied is None or self.steps is None or not frail:
            return 0.0
        (last, share, cause), place = self.tied, np.searchsorted(self.steps, end, "right") - 1
        own = None if cause is None else cause[:, None]
        after, before = (
            np.exp(self._total(Population.log_cumulative, j, self.steps[k, None], True, own))
            for k in (place, np.maximum(place - 1, 0))
        )
        return (after - before) * (share * (end == last))[:, None]


class Units:
    """A cohort's clusters, or without clusters its rows, each with its rows in order of time."""

    def __init__(self, source: CohortLikelihood) -> None:
        self.cohort = cohort = source.data
        self.of_row = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
        self.order, self.sizes = cluster_order(source, self.of_row), np.bincount(self.of_row)
        self.first = np.cumsum(self.sizes) - self.sizes

    @property
    def labels(self) -> pd.Index:
        """What the user calls them."""
        cohort = self.cohort
        column = cohort.columns.get("cluster", cohort.columns.get("id"))
        if column is None:
            return cohort._row_names[0]
        return pd.Index(cohort.table[column].take(self.order[self.first]))

    def rows(self, units: Array, sizes: Array | None = None) -> tuple[Array, Array]:
        """The rows of some units, or the first `sizes` rows of each, and where each unit begins."""
        sizes = self.sizes[units] if sizes is None else sizes
        starts = np.cumsum(sizes) - sizes
        places = np.repeat(self.first[units] - starts, sizes) + np.arange(sizes.sum())
        return self.order[places], starts


class Histories:
    """The `evidence` in each group for units whose rows, at `index`, begin at `starts`.

    Args:
        seen: Which rows' outcomes count. The others say only that the person lived to enter.
        about: Where members have frailties of their own, a row of the member in question in each
            unit, or `FURTHER`. Without it, the evidence is of every member.

    Attributes:
        log_weights: For each group, its log share and the part of the log-likelihood that does not
            depend on frailty.
        of_row: For each row, the position in the evidence of the frailty that acts on it.
        members: The code of each member that the evidence is of, or None if it is of whole units.
    """

    def __init__(
        self,
        hazards: Hazards,
        index: Array,
        starts: Array,
        seen: Array | None = None,
        about: Array | None = None,
    ) -> None:
        source: Any = hazards.fitted
        cohort, self.size, self.starts = source.data, hazards.size, starts
        rows, seen = hazards.of_cohort(index), np.ones(len(index), bool) if seen is None else seen
        # Without clusters a repeated row is other people, who have frailties of their own.
        shared = cohort.counts is not None and cohort.cluster is not None
        counts = cohort.counts[index] if shared else np.ones(len(index))
        lower, upper, cause = cohort.lower[index], cohort.upper[index], pick(source.cause, index)
        spells = [(cohort._opens[index], lower, counts * seen)]
        if cohort.entry is not None:
            spells.append((0 * lower, cohort.entry[index], cohort._selecting[index]))
        events, interval = cohort.event[index] * counts * seen, lower < upper
        unit = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(index)))
        self.evidence: list[Evidence | MemberEvidence] = []
        self.log_weights: list[Array] = []
        self.of_row, self.members = unit, None
        if source.membership is not None:
            self._of_members(hazards, rows, index, spells, events, about)
            return
        shares = hazards.of_cohort(index[starts]).population.log_shares()
        for j, group in enumerate(hazards.structure.groups):
            exposure, steady = (
                sum(self._added(rows.between(j, a, b, frail), x) for a, b, x in spells)
                for frail in (True, False)
            )
            awkward = (events > 0) & (interval | (not all(term.frail for term in group.terms)))
            powers, factors, weight = events * ~awkward, None, shares[j] - steady
            if len(shares) > 1:
                causes = None if cause is None else cause[:, None]
                weight = weight + self._added(
                    rows.log_hazard(j, lower[:, None], True, causes), powers
                )
            if awkward.any():
                amounts = _amounts(hazards, j, index[awkward])
                factors = Factors(unit[awkward], events[awkward], interval[awkward], *amounts)
            k = np.add.reduceat(powers, starts).round().astype(int)[:, None]
            p = rows.population.law_values(group)
            self.evidence.append(Evidence(group.law, p, k, np.asarray(exposure), factors))
            self.log_weights.append(weight)

    def _of_members(
        self,
        hazards: Hazards,
        rows: Rows,
        index: Array,
        spells: list[tuple[Array, Array, Array]],
        events: Array,
        about: Array | None,
    ) -> None:
        """Gather the evidence member by member, for a law that relates their frailties."""
        source: Any = hazards.fitted
        cohort, known, (group,) = source.data, source.membership, hazards.structure.groups
        asked = None if about is None else np.where(about == FURTHER, FURTHER, known.member[about])
        roll = Roll(self.of_row, known.member[index], asked)

        def exposure(begin: Array, end: Array, weights: Array) -> Array:
            amounts = np.where(weights[:, None] > 0, rows.between(0, begin, end, True), 0)
            return roll.totals(amounts) + np.zeros((self.size, 1, 1))

        recruited, factors = None, None
        if known.recruiting is not None:
            recruited = exposure(np.zeros(len(index)), cohort.entry[index], known.recruiting[index])
        interval = cohort.lower[index] < cohort.upper[index]
        awkward = (events > 0) & (interval | (not all(term.frail for term in group.terms)))
        if awkward.any():
            amounts = _amounts(hazards, 0, index[awkward])
            factors = Factors(roll.place[awkward], events[awkward], interval[awkward], *amounts)
        members = Members(
            roll.starts,
            known.kinds[cohort.cluster[index[self.starts]]],
            np.bincount(roll.place, events * ~awkward, roll.size).round().astype(int),
            NUMPY.add([exposure(*spell) for spell in spells]),
            recruited,
        )
        p = rows.population.law_values(group)
        self.evidence.append(MemberEvidence(known.law, p, members, roll.focus, factors))
        self.log_weights.append(np.zeros((1, 1, 1)))
        self.of_row, self.members = roll.place, roll.codes[roll.focus]

    def _added(self, values: Array, weights: Array) -> Array:
        terms = np.where(weights[:, None] > 0, values * weights[:, None], 0)
        return np.add.reduceat(terms, self.starts, axis=1) + np.zeros((self.size, 1, 1))

    def membership(self) -> tuple[Array, Array]:
        """Groups x draws x units x 1: the probability of each group, and mean frailty within it."""
        chances, means = zip(*(evidence.after() for evidence in self.evidence), strict=True)
        joint = np.add(chances, self.log_weights)
        joint = np.zeros_like(joint) if len(joint) == 1 else joint
        return np.exp(joint - NUMPY.logsumexp(joint)), np.exp(means)


def _amounts(hazards: Hazards, j: int, index: Array) -> list[Array]:
    """For events: the frail and the steady hazard over their interval, or at their exact time."""
    source: Any = hazards.fitted
    rows, lower, upper = (
        hazards.of_cohort(index),
        source.data.lower[index],
        source.data.upper[index],
    )
    cause = None if source.cause is None else source.cause[index, None]
    return [
        np.where(
            (lower < upper)[:, None],
            rows.between(j, lower, upper, frail),
            np.exp(rows.log_hazard(j, upper[:, None], frail, cause)),
        )
        for frail in (True, False)
    ]
