"""Survival over the whole of follow-up without a model, and how uncertain it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import with_progress
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.cutting import lifetimes
from frailtyfit.data.people import earliest
from frailtyfit.inference.nonparametric import ENOUGH_AT_RISK, Records, incidence, turnbull

MOST_STEPS = 300  # of a drawn curve
RESAMPLES = 40  # behind the standard error of Turnbull's estimate


@dataclass(frozen=True)
class SeenSurvival:
    """Survival at some times, with its interval and the standard `error` of its log."""

    survival: Array
    lower: Array
    upper: Array
    error: Array

    @classmethod
    def of(cls, survival: Array, error: Array, level: float, freedom: float) -> "SeenSurvival":
        """With an interval that is symmetric in log(-log survival)."""
        reach = special.stdtrit(min(freedom, 1e12), (1 + level) / 2) * error
        with np.errstate(all="ignore"):
            factor = np.exp(np.nan_to_num(reach / -np.log(survival)).clip(0, 50))
        return cls(survival, survival**factor, survival ** (1 / factor), error)


class Observation(ABC):
    """How a cohort shows survival, among those alive at `start`, until `end`."""

    method: str
    start: float
    end: float

    @abstractmethod
    def at(self, times: Array, level: float, rng: np.random.Generator) -> SeenSurvival:
        """The estimate at these increasing times."""

    @abstractmethod
    def last_reliable(self, cut: float) -> float:
        """The last time at which enough are at risk for the estimate to be worth testing on."""

    @abstractmethod
    def steps(self) -> pd.DataFrame:
        """The whole curve's `time` and `observed` value, at enough times to draw."""

    def last_look(self, times: Array) -> Array:
        """For each time, the latest one up to it at which the data show who is alive."""
        return times


def first_spells(cohort: Cohort, columns: Sequence[str]) -> Records:
    """Unbroken follow-up with unchanged `columns`. What follows a first event has no weight."""
    spells, life = Records.of_spells(cohort, columns), lifetimes(cohort)
    alive = spells.begin < earliest(life, np.where(cohort.event, cohort.upper, np.inf))
    return replace(spells, count=spells.count * alive, weight=spells.weight * alive)


class _Lifetimes(Observation):
    """People's own records, in `units` that are independent of each other."""

    def __init__(self, cohort: Cohort) -> None:
        spells = first_spells(cohort, [])
        counted = spells.weight > 0
        self.records, self.weighted = spells.take(counted), cohort.weights is not None
        self.start, self.end = self.records.span()
        in_turn = cohort._personal and cohort.start is not None
        self.clustered = not (cohort._one_lifetime or in_turn)
        units = cohort.cluster if self.clustered else lifetimes(cohort)
        self.units = np.unique(np.asarray(units)[counted], return_inverse=True)[1]
        self.clustered &= bool(self.units.any())
        self.repeats = np.ones(self.units.max() + 1)  # how many people are like each unit
        if not self.clustered:
            self.repeats[self.units] = self.records.count
        self.freedom = float(self.units.max()) if self.clustered else np.inf

    def last_reliable(self, cut: float) -> float:
        known_alive = replace(self.records, event=np.zeros(len(self.units), dtype=bool))
        times = np.append(cut, known_alive.exit[known_alive.exit <= self.end])
        at_risk = known_alive.at_risk(times, known_alive.count)
        return float(times[at_risk >= min(ENOUGH_AT_RISK, at_risk[0] / 4) - 1e-9].max())


class _KaplanMeier(_Lifetimes):
    method = "Kaplan-Meier"

    def steps(self) -> pd.DataFrame:
        curve = incidence(replace(self.records, cause=None), (self.start, self.end), None)
        curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, MOST_STEPS).astype(int))]
        return pd.DataFrame({"time": curve["time"], "observed": 1 - curve["value"]})

    def at(self, times: Array, level: float, rng: np.random.Generator) -> SeenSurvival:
        records = self.records
        dying = records.event & (records.exit > self.start)
        moments, place = np.unique(records.exit[dying], return_inverse=True)
        at_risk = records.at_risk(moments, records.weight)
        hazard = np.bincount(place, records.weight[dying], len(moments)) / at_risk
        last = hazard > 1 - 1e-9  # such a step has no variance, so it keeps the upper end before it
        hazard[last] = 0
        per_survivor, passed = 1 / (at_risk * (1 - hazard)), moments.searchsorted(times, "right")
        greenwood = np.append(0, np.cumsum(hazard * per_survivor))
        variance = greenwood[passed]
        if self.clustered or self.weighted:
            jumps = np.zeros(len(dying))
            jumps[dying] = (per_survivor * ~last)[place]
            variance = self._jackknife(moments, greenwood, jumps, passed)
        survival = np.append(1, np.cumprod(1 - hazard))[passed]
        seen = SeenSurvival.of(survival, np.sqrt(variance), level, self.freedom)
        anybody = np.append(0, np.cumsum(last))[passed] == 0
        return replace(seen, survival=survival * anybody, lower=seen.lower * anybody)

    def _jackknife(self, moments: Array, greenwood: Array, jumps: Array, passed: Array) -> Array:
        """The variance of log survival, from each independent unit's influence on it."""
        records, variances = self.records, []
        opens, closes = (moments.searchsorted(x, "right") for x in (records.begin, records.exit))
        for k in passed:
            expected = greenwood[np.minimum(closes, k)] - greenwood[np.minimum(opens, k)]
            influence = np.bincount(self.units, records.weight * (jumps * (closes <= k) - expected))
            variances.append((influence**2 / self.repeats).sum())
        return np.array(variances) * (1 + 1 / self.freedom)


class _Turnbull(_Lifetimes):
    """For events in intervals. Between two looks, survival may be anything that they allow."""

    method = "Turnbull"

    def __init__(self, cohort: Cohort) -> None:
        super().__init__(cohort)
        self.looks, self.survival = self._estimate(self.records).to_numpy().T

    def _estimate(self, records: Records) -> pd.DataFrame:
        return turnbull(records, (self.start, self.end))

    def last_look(self, times: Array) -> Array:
        return self.looks[(self.looks.searchsorted(times * (1 + 1e-12), "right") - 1).clip(0)]

    def steps(self) -> pd.DataFrame:
        return pd.DataFrame({"time": self.looks, "observed": self.survival})

    def _resampled_error(self, rng: np.random.Generator) -> Array:
        """By a bootstrap that gives each unit a random weight, in an order set by its records."""
        records, units, repeats = self.records, self.units, self.repeats
        if not self.clustered and len(repeats) == len(units):  # like rows count as one, repeated
            keys = [records.begin, records.lower, records.upper, records.weight / records.count]
            units = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
            repeats = np.bincount(units, records.count)
        curves = []
        for _ in with_progress(range(RESAMPLES), "resamples of the observed curve"):
            factors = np.maximum(rng.gamma(repeats) / repeats, 1e-12)
            again = self._estimate(replace(records, weight=records.weight * factors[units]))
            curves.append(again["value"].to_numpy())
        return np.std(curves, axis=0, ddof=1) / np.maximum(self.survival, 1e-12)

    def at(self, times: Array, level: float, rng: np.random.Generator) -> SeenSurvival:
        freedom = min(self.freedom, RESAMPLES - 1)
        seen = SeenSurvival.of(self.survival, self._resampled_error(rng), level, freedom)
        before = self.looks.searchsorted(self.last_look(times))
        after = self.looks.searchsorted(times * (1 - 1e-12)).clip(max=len(self.looks) - 1)
        # Where the estimate reaches 0 the bootstrap says nothing, so the last upper end holds.
        alive = np.maximum.accumulate(np.arange(len(self.looks)) * (self.survival > 1e-4))
        return SeenSurvival(
            np.interp(times, self.looks, self.survival),
            seen.lower[after],
            seen.upper[alive[before]],
            seen.error[alive[before]],
        )


class DeathRates(Observation):
    """For deaths and exposures: the survival that the pooled rate in each band of age implies.

    Attributes:
        rows: The rows in closed bands that have any exposure.
        cell: For each of those, which band and cause it is of.
    """

    method = "Life table"

    def __init__(self, cohort: Cohort) -> None:
        deaths, exposure = np.asarray(cohort.deaths), np.asarray(cohort.exposure)
        self.rows = rows = np.flatnonzero((exposure > 0) & np.isfinite(cohort.upper))
        if not len(rows):
            raise InputError("A back-test needs bands of age that have an end. Pass width=.")
        cause = np.zeros(len(cohort)) if cohort.cause is None else cohort.cause
        keys = np.column_stack([cohort.lower, cohort.upper, cause])[rows]
        cells, cell = np.unique(keys, axis=0, return_inverse=True)
        self.cell, (lower, upper, cause) = cell.ravel(), cells.T[..., None]
        self.deaths = np.bincount(self.cell, deaths[rows])
        self.edges = np.unique(cells[:, :2])
        overlap = np.minimum(upper, self.edges[1:]) - np.maximum(lower, self.edges[:-1])
        shares = overlap.clip(0) / (upper - lower)
        lived = shares * np.bincount(self.cell, exposure[rows])[:, None]
        kind = np.unique(cause.ravel(), return_inverse=True)[1]
        pooled = np.array([lived[kind == k].sum(axis=0) for k in range(kind.max() + 1)])
        self._per_death = shares / np.maximum(pooled[kind], 1e-300)  # cells x steps of age
        gaps = (pooled.sum(axis=0) == 0) & (np.diff(self.edges) > 1e-9 * self.edges[-1])
        self.start = float(self.edges[0])
        self.end = float(self.edges[:-1][gaps].min(initial=self.edges[-1]))

    def hazard_per_death(self, times: Array) -> Array:
        """What a death in each cell adds to the cumulative hazard at each time."""
        spent = (times - self.edges[:-1, None]).clip(0, np.diff(self.edges)[:, None])
        return self._per_death @ spent

    def last_look(self, times: Array) -> Array:
        return self.edges[(self.edges.searchsorted(times * (1 + 1e-12), "right") - 1).clip(0)]

    def steps(self) -> pd.DataFrame:
        ages = self.edges[self.edges <= self.end]
        survival = np.exp(-self.deaths @ self.hazard_per_death(ages))
        return pd.DataFrame({"time": ages, "observed": survival})

    def last_reliable(self, cut: float) -> float:
        dying = self.deaths @ (self._per_death > 0) > 0
        return min(float(self.edges[1:][dying].max(initial=self.start)), self.end)

    def at(self, times: Array, level: float, rng: np.random.Generator) -> SeenSurvival:
        added = self.hazard_per_death(times)
        error = np.sqrt(self.deaths @ added**2)
        return SeenSurvival.of(np.exp(-self.deaths @ added), error, level, np.inf)


def observation_of(cohort: Cohort) -> Observation:
    """The estimate that suits this kind of cohort."""
    if cohort.kind == "exposures":
        return DeathRates(cohort)
    return _KaplanMeier(cohort) if Records.of_cohort(cohort).exact else _Turnbull(cohort)
