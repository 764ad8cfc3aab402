"""What every likelihood for a cohort starts from: checked data, scaled designs and coordinates."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from frailtyfit.core.arrays import Array, Namespace, Value
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import Design, _refuse_redundant, build_design, formula_columns
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Baseline
from frailtyfit.hazards.flexible import Piecewise, Spline
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.coordinates import Coordinates, Scaling, TimeScale, can_centre
from frailtyfit.populations.structure import Structure, map_baselines
from frailtyfit.populations.survival import SurvivalModel

SUMMARY_ROWS = 10_000  # enough to set a scale; more would only cost time
MAX_REPEATED = 1_000_000  # event times, with counts applied, from which knots are placed


def model_columns(model: SurvivalModel, table: object) -> list[str]:
    """The columns of a table that a model reads."""
    names = [
        name for formula in model._formulas().values() for name in formula_columns(formula, table)
    ]
    if model.background_age is not None:
        names.append(Columns(table).name(model.background_age))
    return list(dict.fromkeys(names))


def background_ages(model: SurvivalModel, table: object, first_time: float) -> Array | None:
    """Each row's age at time 0, having checked that a life table covers those followed."""
    ages = None
    if model.background_age is not None:
        columns = Columns(table)
        ages = columns.numbers(model.background_age)
        columns.refuse(ages < 0, model.background_age, "is negative", "Give ages from birth.")
    youngest = first_time + (0 if ages is None else ages.min())
    if isinstance(model.background, LifeTable) and youngest < model.background.ages[0]:
        raise InputError(
            f"The background table starts at age {model.background.ages[0]:g}, but people are "
            f"followed from age {youngest:g}. If time is not age, name the column of ages in "
            "background_age."
        )
    return ages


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


def time_scale(cohort: Cohort, times: Array, counts: Array) -> TimeScale:
    order = np.argsort(times)
    running = np.cumsum(counts[order])
    typical = float(times[order][np.searchsorted(running, running[-1] / 2)]) or 1.0
    spread = float(np.sqrt(np.average((times - times @ counts / running[-1]) ** 2, weights=counts)))
    if cohort.exposure is not None:
        at_risk = cohort.exposure
    else:
        at_risk = np.where(cohort.event, (cohort.lower + cohort.upper) / 2, cohort.lower)
        begin = cohort.entry if cohort.start is None else cohort.start
        at_risk = at_risk if begin is None else at_risk - begin
        at_risk = at_risk if cohort.counts is None else at_risk * cohort.counts
    rate = float(cohort.events / at_risk.sum())
    return TimeScale(typical, spread if spread > 1e-6 * typical else typical, rate)


def _design(cohort: Cohort, key: str, formula: str) -> Design:
    """A formula's columns. A bootstrap sample keeps the levels and centres of its `_designs`."""
    if key not in getattr(cohort, "_designs", ()):
        return build_design(formula, cohort.table)
    design = copy.copy(vars(cohort)["_designs"][key])
    design.columns = design.apply(cohort.table)
    _refuse_redundant(design.names, design.columns)
    return design


class CohortLikelihood(Likelihood):
    """The base of the parametric and Cox likelihoods.

    Attributes:
        scaled: Each design's centred and scaled columns.
        weights: Sampling weights rescaled to mean 1, or None.
        cause: Each row's position among the structure's causes.
        last_time: The time past which the fit says nothing.
    """

    model: SurvivalModel
    last_time = np.inf

    def __init__(self, model: SurvivalModel, cohort: Cohort) -> None:
        self.columns = model_columns(model, cohort.table)
        self.data = cohort = cohort._complete(self.columns)
        times, counts = event_times(cohort, SUMMARY_ROWS)
        if not len(times):
            raise InputError("The cohort has no events, so no hazard can be estimated from it.")
        self.model = model = map_baselines(model, lambda baseline: _with_knots(baseline, cohort))
        self.designs = {key: _design(cohort, key, x) for key, x in model._formulas().items()}
        names = {key: design.names for key, design in self.designs.items()}
        self.structure = Structure(model, cohort.strata_labels or (), names)
        self.scaled: dict[str, Array] = {}
        scalings = {key: self._standardize(key) for key in self.designs}
        self.delayed = cohort.kind == "exposures" or (
            cohort.entry is not None and bool(cohort.entry.any())
        )
        marginal = cohort.cluster is None and not self.delayed and not self.structure.competing
        self.map = Coordinates(
            self.structure, time_scale(cohort, times, counts), scalings, marginal
        )
        self.coordinates, self.links = self.map.axes, self.map.links
        hidden = ("variance", "tau", "power", "share", "background")
        self.profiled = [
            name
            for name in self.links
            if name.partition("[")[0] in hidden and name not in self.map.slopes
        ]
        begin = cohort.lower if cohort.kind == "exposures" else cohort.entry
        self.age = background_ages(model, cohort.table, 0 if begin is None else begin.min())
        self.cause = self._causes()
        self.repeats = cohort.counts if cohort.cluster is None else None
        self.weights = None
        if cohort.weights is not None:
            self.sandwich, self.scale = (
                True,
                float(np.average(cohort.weights, weights=cohort.counts)),
            )
            self.weights = cohort.weights / self.scale
        self._check_clusters()

    def _standardize(self, key: str) -> Scaling:
        design = self.designs[key]
        columns, design.columns = design.columns, design.columns[:, :0].copy()
        centre, spread = np.zeros(len(columns)), np.ones(len(columns))
        centred = can_centre(self.structure, key)
        counts = self.data.counts
        for i, column in enumerate(columns):  # in place, as this may be most of the memory in use
            mean = np.average(column, weights=counts)
            deviation = column - mean
            square = deviation @ deviation / len(column)
            spread[i] = np.sqrt(
                square if counts is None else np.average(deviation**2, weights=counts) or square
            )
            centre[i] = mean if centred else 0.0
            np.divide(deviation if centred else column, spread[i], out=column)
        self.scaled[key] = columns
        return Scaling(centre, spread)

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

    def _check_clusters(self) -> None:
        cohort = self.data
        if not self.structure.latent:
            return
        if cohort.cluster is None:
            if cohort.start is not None and cohort.start.any():
                raise InputError(
                    "start= marks intervals of a person who is already followed, so name the "
                    "person with cluster=. If people had to survive until then to be seen, use "
                    "entry= instead."
                )
        elif cohort.weights is not None:
            of_cluster = np.zeros(cohort.cluster.max() + 1)
            of_cluster[cohort.cluster] = cohort.weights
            Columns(cohort.table).refuse(
                ~np.isclose(of_cluster[cohort.cluster], cohort.weights, rtol=1e-9, atol=0),
                cohort.columns["weights"],
                "differs within a cluster",
                "Members share their frailty, so give each cluster one weight.",
            )

    def natural(self, xp: Namespace, theta: Sequence[Value]) -> dict[str, Value]:
        return self.map.natural(xp, theta)

    def values(self, theta: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        return self.reported(theta) | self._by_row(self.map.safe_rates, theta)

    def smoothed(self, structure: Structure) -> Structure:
        """A `projected` structure with hazards that are fit to be read, if its own are not."""
        return structure

    def beyond_follow_up(self, strata: Array, time: float) -> list[Warning]:
        """What to say of a result at `time` for people in these strata; it may refuse."""
        return []

    def projected(
        self, values: Mapping[str, Array], exact: bool
    ) -> tuple[Structure, dict[str, Array]]:
        """The structure and parameters that project some `values`: `exact`ly, or fit for draws."""
        return self.structure, dict(values)

    def relabel(self, theta: Array, pinned: Sequence[str] = ()) -> Array:
        return self.map.relabel(theta, pinned)
