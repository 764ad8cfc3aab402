"""What every likelihood for a cohort starts from: checked data, scaled designs and coordinates."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import linalg, special

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import DataWarning, InputError, listing
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import Design, build_design, formula_columns, refuse_redundant_terms
from frailtyfit.hazards.base import Baseline
from frailtyfit.hazards.covariates import is_additive
from frailtyfit.hazards.flexible import Piecewise, Spline
from frailtyfit.likelihoods.base import VERSION, Likelihood
from frailtyfit.likelihoods.basis import Basis, orthogonalise, outlier_weights, standardize
from frailtyfit.likelihoods.survival import checks, effect_checks
from frailtyfit.likelihoods.survival.membership import kind_columns, membership_of, with_kinds
from frailtyfit.likelihoods.survival.parameterisation import Coordinates, TimeScale, can_centre
from frailtyfit.likelihoods.survival.pivots import find_pivot
from frailtyfit.likelihoods.survival.starting_ages import background_ages, refuse_early_years
from frailtyfit.populations.background import background_columns
from frailtyfit.populations.effects import has_tilted_baseline, negative_hazards, varying_designs
from frailtyfit.populations.population import CENTRED
from frailtyfit.populations.structure import MAIN_DESIGNS, Structure
from frailtyfit.populations.survival import SurvivalModel, map_baselines

SUMMARY_ROWS = 10_000  # enough to set a scale; more would only cost time
THETA = "(coordinates)"  # a key of `values` that no parameter can have
WIDE = 0.05  # the SD of draws past which a log differs from what it is the log of
FAR_OUT = 4.0  # past this, a coordinate with an edge has all but reached it
MAX_REPEATED = 1_000_000  # event times, with counts applied, from which knots are placed


def model_columns(model: SurvivalModel, table: object) -> list[str]:
    """The columns of a table that a model reads."""
    names = [
        name for formula in model._formulas().values() for name in formula_columns(formula, table)
    ]
    names += [Columns(table).name(column) for column in background_columns(model)]
    return list(dict.fromkeys([*names, *kind_columns(model, table)]))


def unshared(cohort: Cohort, version: int) -> bool:
    """Whether each frailty acts on one lifetime. Format 1 took any cluster to mean otherwise."""
    return cohort._one_lifetime if version > 1 else cohort.cluster is None


def event_times(cohort: Cohort, most: float = np.inf) -> tuple[Array, Array]:
    """The times of the events, or of about `most` of them, with the count of each."""
    counts = cohort.deaths if cohort.kind == "exposures" else cohort.counts
    rows = np.flatnonzero(cohort.event if counts is None else cohort.event & (counts > 0))
    rows = rows[:: int(len(rows) / most) + 1]
    lower, upper = cohort.lower[rows], cohort.upper[rows]
    times = np.where(np.isfinite(upper), (lower + upper) / 2, lower)
    return times, np.ones(len(rows)) if counts is None else counts[rows]


def _with_knots(baseline: Baseline, cohort: Cohort) -> Baseline:
    if not isinstance(baseline, Piecewise | Spline):
        return baseline
    times, counts = event_times(cohort)
    if (counts % 1).any() or counts.sum() > MAX_REPEATED:
        counts = np.ceil(counts * (MAX_REPEATED / counts.sum()))
    return baseline._adapted(np.repeat(times, counts.astype(int)))


def _with_all_knots(model: SurvivalModel, cohort: Cohort) -> SurvivalModel:
    """Knots are placed among the event times, which under `aft` are those of typical people."""

    def centred(baseline: Baseline) -> Baseline:
        placed = _with_knots(baseline, cohort)
        unplaced = isinstance(placed, Spline) and placed is not baseline
        return replace(placed, centred=True) if unplaced else placed  # type: ignore[type-var]

    if model.aft and model.formula:
        candidate: SurvivalModel = map_baselines(model, centred)
        if can_centre(Structure(candidate), "hazard"):
            return candidate
    return map_baselines(model, lambda baseline: _with_knots(baseline, cohort))


def time_at_risk(cohort: Cohort) -> Array:
    """Each row's person-time, with counts applied."""
    if cohort.exposure is not None:
        return cohort.exposure
    at_risk = cohort.lower
    if cohort.kind == "intervals":
        at_risk = np.where(cohort.event, (cohort.lower + cohort.upper) / 2, cohort.lower)
    at_risk = at_risk if cohort._opening is None else at_risk - cohort._opening
    return at_risk if cohort.counts is None else at_risk * cohort.counts


def time_scale(times: Array, counts: Array, rate: float) -> TimeScale:
    order = np.argsort(times)
    running = np.cumsum(counts[order])
    typical = float(times[order][np.searchsorted(running, running[-1] / 2)]) or 1.0
    spread = float(np.sqrt(np.average((times - times @ counts / running[-1]) ** 2, weights=counts)))
    return TimeScale(typical, spread if spread > 1e-6 * typical else typical, rate)


def _design(cohort: Cohort, key: str, formula: str, by_stratum: bool, saved: bool) -> Design:
    """A formula's columns. A bootstrap sample keeps the levels and centres of its `_designs`."""
    if key not in cohort._designs:
        absorbs = by_stratum and key in (*MAIN_DESIGNS, "shape")
        strata = cohort.columns.get("strata") if absorbs else None
        table = Columns.of_read(cohort._named_table)
        return build_design(formula, table, strata=strata, saved=saved, offsets=True)
    design = copy.copy(cohort._designs[key])
    design.columns = design.apply(cohort.table)
    refuse_redundant_terms(design)
    return design


class CohortLikelihood(Likelihood):
    """The base of the parametric and Cox likelihoods.

    Attributes:
        scaled: Each design's orthogonalised columns.
        weights: Sampling weights rescaled to mean 1, or None.
        cause: Each row's position among the structure's causes.
        membership: Whose rows are whose, if members of a cluster have frailties of their own.
        last_time: The time past which the fit says nothing.
    """

    model: SurvivalModel
    last_time = np.inf
    _footing: "CohortLikelihood | None" = None  # whose coordinates to use in place of its own

    def __init__(self, model: SurvivalModel, cohort: Cohort, version: int = VERSION) -> None:
        self.version, self.columns = version, model_columns(model, cohort.table)
        self.data = cohort = cohort._complete(self.columns)
        times, counts = event_times(cohort, SUMMARY_ROWS)
        if not len(times):
            raise InputError("The cohort has no events, so no hazard can be estimated from it.")
        self.model = model = with_kinds(_with_all_knots(model, cohort), cohort)
        self.membership = membership_of(model, cohort)
        outline = Structure(model)
        if version > 1:
            checks.refuse_outcome_as_covariate(cohort, outline, self.columns)
            checks.refuse_unwieldy_strata(cohort, outline)
        self.designs = {
            key: _design(cohort, key, formula, can_centre(outline, key), saved=version == 1)
            for key, formula in model._formulas().items()
        }
        self.designs |= varying_designs(model, self.designs)
        names = {key: design.names for key, design in self.designs.items()}
        self.structure = Structure(model, cohort.strata_labels or (), names, self.time_unit)
        self.scaled: dict[str, Array] = {}
        self._design_cautions: list[Warning] = []
        if not self.structure.proportional:
            effect_checks.refuse_unsmooth_acceleration(self.structure)
            effect_checks.refuse_empty_periods(cohort, self.structure)
            self._design_cautions += effect_checks.arbitrary_origins(self.structure, self.designs)
        at_risk = time_at_risk(cohort)
        time = time_scale(times, counts, float(cohort.events / at_risk.sum()))
        bases = {key: self._orthogonalise(key, time.rate * at_risk) for key in self.designs}
        pivot = None
        if not self.structure.proportional:
            self._design_cautions += effect_checks.arbitrary_unit(
                cohort, self.structure, self.scaled
            )
            main = next(iter(self.designs))
            pivot = find_pivot(
                self.structure, self.scaled, self._row_weights(main, time.rate * at_risk)
            )
            if "shape" in bases and any(x.frail and is_additive(x.baseline) for x in outline.terms):
                self.scaled["shape"] /= time.spread  # these coefficients are per unit of time
                bases["shape"] = Basis(bases["shape"].centre, bases["shape"].triangle * time.spread)
        self.delayed = cohort.kind == "exposures" or (
            cohort.entry is not None and bool(cohort.entry.any())
        )
        unrevealed = unshared(cohort, version) or self.leans_on_baseline
        marginal = unrevealed and not self.delayed and not self.structure.competing
        self.map, self._bases = Coordinates(self.structure, time, bases, marginal, pivot), bases
        if (footing := self._footing) is not None:
            self.scaled = {x: footing._bases[x].rebased(self.scaled[x], bases[x]) for x in bases}
            self.structure, self.map, self._bases = footing.structure, footing.map, footing._bases
        self.coordinates, self.links = self.map.axes, self.map.links
        hidden = ("variance", "tau", "power", "share", "background", "correlation", "heritability")
        self.profiled = [
            name
            for name in self.links
            if name.partition("[")[0] in hidden and name not in self.map.slopes
        ]
        begin = cohort.lower if cohort.kind == "exposures" else cohort.entry
        first_time = 0 if begin is None else begin.min()
        self.age = background_ages(model, cohort._named_table, first_time, self.time_unit)
        opens = cohort.lower if cohort.kind == "exposures" else cohort._opening
        refuse_early_years(
            model, cohort._named_table, self.age, 0.0 if opens is None else opens, self.time_unit
        )
        self.cause = self._causes()
        self.repeats = cohort.counts if cohort.cluster is None else None
        self.weights = None
        if cohort.weights is not None:
            self.sandwich, self.scale = (
                True,
                float(np.average(cohort.weights, weights=cohort.counts)),
            )
            self.weights = cohort.weights / self.scale
        if self.structure.latent:
            checks.refuse_unclear_sharing(cohort)
        self.clustered = self._dependent_rows and len(cohort._levels["cluster"]) > 1

    def extended_to(self, cohort: Cohort) -> Self:
        """The likelihood of a larger cohort with the same strata, in these very coordinates."""
        other = type(self).__new__(type(self))
        other._footing = self
        type(self).__init__(other, self.model, cohort._changed(_designs=self.designs), self.version)
        return other

    @property
    def time_unit(self) -> str | None:
        return self.data.time_unit

    @property
    def leans_on_baseline(self) -> bool:
        """Whether the clusters leave the spread of a person's frailty to the baseline's shape."""
        return self.membership is not None and self.membership.leans_on_baseline(self.data)

    def notes(self) -> list[str]:
        return [] if self.membership is None else self.membership.law._notes()

    @property
    def _dependent_rows(self) -> bool:
        """Whether rows of a cluster, or a person's events, may be alike in ways the model omits."""
        cohort = self.data
        if cohort.cluster is None or self.structure.latent:
            return False
        return cohort._clustered or bool(np.bincount(cohort.cluster, cohort.event).max() > 1)

    def _orthogonalise(self, key: str, expected: Array) -> Basis:
        """Scale a design's columns. Its offsets, which come last, are only centred."""
        design, cohort = self.designs[key], self.data
        self.scaled[key], design.columns = design.columns, design.columns[:, :0].copy()
        columns, centred = self.scaled[key], can_centre(self.structure, key)
        if not centred and key in MAIN_DESIGNS and not self.model.aft:
            self._design_cautions += checks.arbitrary_origin(self.structure, design.names, columns)
        if self.version == 1:
            return standardize(columns, cohort.counts, centred)
        weights = self._row_weights(key, expected)
        basis = orthogonalise(columns[: design.estimable], weights, centred)
        if not len(offsets := columns[design.estimable :]):
            return basis
        means = offsets @ weights / weights.sum() * centred
        offsets -= means[:, None]
        triangle = linalg.block_diag(basis.triangle, np.eye(len(offsets)))
        return Basis(np.append(basis.centre, means), triangle)

    def _row_weights(self, key: str, expected: Array) -> Array:
        """Weigh rows by their observed and `expected` events, which splitting them leaves alone."""
        cohort = self.data
        observed = cohort.event if cohort.counts is None else cohort.event * cohort.counts
        weights = expected + (observed if cohort.deaths is None else cohort.deaths)
        return outlier_weights((cohort.table[x] for x in self.designs[key].variables), weights)

    def cautions(self, theta: Array) -> list[Warning]:
        cohort, structure = self.data, self.structure
        found = [
            *self._design_cautions,
            *checks.unstated_truncation(cohort, structure),
            *checks.rounded_times(cohort, structure),
            *checks.unstated_year(cohort, structure),
            *checks.excessive_background(cohort, structure, self.age),
        ]
        if has_tilted_baseline(structure):
            designs = {key: design.apply(cohort.table) for key, design in self.designs.items()}
            message = negative_hazards(structure, self.values(theta[None]), designs, cohort.strata)
            found += [DataWarning(message)] if message else []
        if self.designs and checks.fitted_plateaus(structure) and not self._design_cautions:
            designs = {key: design.apply(cohort.table) for key, design in self.designs.items()}
            found += checks.moved_plateau(cohort, structure, self.values(theta[None]), designs)
        if self._dependent_rows:
            found += checks.unreliable_robust_errors(cohort, structure, self.columns)
        return found

    def _causes(self) -> Array | None:
        cohort, causes = self.data, self.structure.causes
        if not self.structure.competing:
            return None
        if cohort.cause is None:
            raise InputError(
                f"The model has causes {listing(causes)}. Name the column that holds them: "
                "Cohort(..., cause=...)."
            )
        if extra := [label for label in cohort.cause_labels if label not in causes]:
            raise InputError(
                f"Column {cohort.columns['cause']!r} has events from {listing(extra)}, for which "
                f"the model has no baseline; it has {listing(causes)}. Add one, or mark those "
                "rows as censored."
            )
        if (cohort.event & (cohort.upper > cohort.lower)).any() and cohort.kind != "exposures":
            raise InputError(
                "Competing causes need exact event times. Use MultiState for interval-censored "
                "ones, or fit all causes together."
            )
        return np.array([*map(causes.index, cohort.cause_labels), -1])[cohort.cause]

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        return self.map.natural(xp, theta)

    def values(self, theta: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        return self.reported(theta) | self._by_row(self.map.safe_rates, theta) | {THETA: theta}

    def features(self, values: Mapping[str, Array]) -> Array:
        """For each row of `values`, the numbers that decide it, on scales with no infinite edge."""
        theta = values[THETA]
        lower, upper = (
            np.array([x in axis.edges for axis in self.coordinates], bool) for x in (-1, 1)
        )
        reached = ((theta < -FAR_OUT) & lower | (theta > FAR_OUT) & upper).any(axis=0)
        natural = np.where(upper, special.expit(theta), np.exp(theta))
        wide = lower & (theta.std(axis=0) > WIDE)
        return np.hstack([theta[:, ~reached], natural[:, reached | wide]])

    def beyond_range(self, theta: Array) -> list[str]:
        safe = self._by_row(self.map.safe_rates, theta[None])
        return [
            name
            for name, value in self.reported(theta[None]).items()
            if CENTRED + name in safe
            and 0 < safe[CENTRED + name][0] < self.link(name).high
            and value[0] in (0, self.link(name).high)
        ]

    def smoothed(self, structure: Structure) -> Structure:
        """A `projected` structure with hazards that are fit to be read, if its own are not."""
        return structure

    def thinned(self, structure: Structure, kept: Array) -> Structure:
        """An exact `projected` structure made cheaper to integrate, and alike at times `kept`."""
        return structure

    def beyond_follow_up(self, strata: Array, time: float) -> list[Warning]:
        """What to say of a result at `time` for people in these strata; it may refuse."""
        return checks.unreached_pieces(self.data, self.structure, strata, time)

    def projected(
        self, values: Mapping[str, Array], exact: bool
    ) -> tuple[Structure, dict[str, Array]]:
        """The structure and parameters that project some `values`: `exact`ly, or fit for draws."""
        return self.structure, {name: x for name, x in values.items() if name != THETA}

    def relabel(self, theta: Array, pinned: Sequence[str] = ()) -> Array:
        return self.map.relabel(theta, pinned)
