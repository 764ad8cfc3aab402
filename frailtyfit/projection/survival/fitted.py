"""What a fitted `Frailty` or `Mixture` expects the data's own curves to be."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import with_progress
from frailtyfit.inference.draws import Draws, quantiles, recentred
from frailtyfit.inference.frailties.conditional import runs
from frailtyfit.inference.frailties.histories import Hazards, Histories, Units
from frailtyfit.inference.nonparametric import Records
from frailtyfit.likelihoods.survival import layout
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.replicate import replicate
from frailtyfit.likelihoods.survival.rows import RowHazards
from frailtyfit.populations.population import Population
from frailtyfit.projection.limits import TINY
from frailtyfit.projection.survival.observed import MEASURES, CohortCurves, age_bands
from frailtyfit.projection.survival.profiles import Profiles, Target

EXACT_ROWS, ROUGH_ROWS = 4000, 160  # rows averaged over at each time: for the centre, and for draws
HISTORY_ROWS, ROUGH_HISTORY_ROWS = 20_000, 300  # the same, where each brings its history
DRAWS, COSTLY_DRAWS, POINTS = 400, 100, 80
FEWEST_REPLICATES = 20  # behind a simulated curve
SIMULATED_ROWS = 400_000  # in all replicates together, times the terms of the hazard
CELLS = 500_000  # draws x rows x times worked on at once


class _FittedCurves:
    """The fitted model under some draws. Results are draws x profiles x times."""

    def __init__(self, draws: Draws, exact: bool) -> None:
        fitted: Any = draws.likelihood
        self.size, (self.structure, self.values) = draws.size, fitted.projected(draws.values, exact)

    def logs(self, profiles: Profiles, t: Array, cause: Any = None, dying: bool = False) -> Array:
        """Log survival to `t` or, if `dying`, the log density of an event from `cause`."""
        people = profiles.people(self.structure, self.values)
        population = Population.of_draws(self.structure, self.values, people, TINY)
        hazards = RowHazards(NUMPY, population, cause)
        t = np.maximum(t, TINY)
        parts = [
            hazards.log_density(group, t, 1) if dying else hazards.log_survival(group, t)
            for group in self.structure.groups
        ]
        return np.broadcast_to(hazards.mixed(parts), (self.size, len(profiles), t.shape[-1]))


def _thinned(profiles: Profiles, rows: Array, weights: Array, most: int) -> Profiles:
    """The profiles at `rows`, or a systematic sample of them, with identical ones merged."""
    if len(rows) > most:
        running = weights.cumsum()
        rows = rows[running.searchsorted((np.arange(most) + 0.5) / most * running[-1])]
        weights = np.ones(most)
    return profiles.take(rows, weights).distinct()


class Expected:
    """Curves for any rows of the fitted cohort. Each has a row for every row of the draws."""

    def __init__(self, draws: Draws, records: Records) -> None:
        self.draws, self.fitted = draws, draws.likelihood
        cohort = draws.likelihood.data  # type: ignore[union-attr]
        self.records, target = records, Target(draws, cohort.table)
        target.structure()
        first = cohort.lower if cohort.kind == "exposures" else self.records.begin
        self.profiles = target.profiles(float(first.min()))
        self.centre, self.all = (
            _FittedCurves(draws.rows(slice(1)), True),
            _FittedCurves(draws, False),
        )

    def curves(self, rows: Array, times: Array, causes: Sequence[str]) -> Array:
        """The chance of an event from each cause (or from any) since `times[0]`.

        With a common start, this is the average of everyone's own curve. Under late entry no such
        cohort exists, so each step averages over those then at risk, as Kaplan-Meier does.
        """
        rows = rows[self.records.weight[rows] > 0]
        predictors = self.profiles.take(rows).people(self.centre.structure, self.centre.values)
        order = [x.ravel() for x in predictors.predictors.values()]
        rows = rows[np.lexsort([*order, self.profiles.stratum[rows]])]  # so that thinning is even
        cost = self.centre.structure.cost**0.5
        with np.errstate(all="ignore"):
            steps = self._steps(self.centre, rows, times, causes, int(EXACT_ROWS / cost))
            if self.draws.size > 1:
                rough = self._steps(self.all, rows, times, causes, max(int(ROUGH_ROWS / cost), 30))
                steps = recentred(steps, rough)
            total = steps.sum(axis=1, keepdims=True)
            drops = -np.diff(np.exp(-total.cumsum(axis=-1)), prepend=1)
            return np.insert((drops * np.nan_to_num(steps / total)).cumsum(axis=-1), 0, 0, axis=-1)

    def _steps(
        self, model: _FittedCurves, rows: Array, times: Array, causes: Sequence[str], most: int
    ) -> Array:
        """The pooled cumulative hazard over each step: draws x causes x steps."""
        records = self.records.take(rows)
        late, exit_ = records.begin.max() > records.begin.min(), records.exit
        people = _thinned(self.profiles, rows, records.weight, most)
        begun = model.logs(people, times[:1])
        steps = np.zeros((model.size, max(len(causes), 1), len(times) - 1))
        for k in with_progress(range(len(times) - 1), "steps of the fitted curve"):
            ends = times[k : k + 2]
            if late:
                lived = np.minimum(exit_, ends[1]) - np.maximum(records.begin, ends[0])
                if not (here := lived * records.weight > 0).any():
                    continue
                people = _thinned(self.profiles, rows[here], (lived * records.weight)[here], most)
            alive = model.logs(people, ends).clip(-1e300)
            weights = np.log(people.weights)[:, None] - (alive[..., :1] if late else begun)
            before, after = special.logsumexp(alive + weights, axis=1).T
            steps[..., k] = (before - after).clip(0, 700)[:, None]
            if causes:
                middle, known = ends.mean(keepdims=True), model.structure.causes
                logs = [model.logs(people, middle, np.array(known.index(c)), True) for c in causes]
                flows = special.logsumexp(np.concatenate(logs, axis=-1) + weights, axis=1)
                steps[..., k] *= special.softmax(flows, axis=-1)
        return steps

    def deaths(self, chosen: Array, band: Array) -> Array:
        """For deaths and exposures: those expected in the `chosen` rows, summed by their `band`."""
        fitted: Any = self.fitted
        total = np.zeros((band.max(initial=-1) + 1, self.draws.size))
        cell = np.full(len(fitted.data), -1)
        cell[chosen] = band
        for block in layout.blocks(fitted, np.inf):
            bands: Any = block
            times, weights = (
                x.reshape(len(bands.units), -1) for x in (bands.times, bands.node_weights)
            )
            wanted = np.flatnonzero(cell[bands.units] >= 0)
            size = max(CELLS // (times.shape[1] * self.draws.size), 1)
            for start in range(0, len(wanted), size):
                part = wanted[start : start + size]
                rows = bands.units[part]
                cause = None if fitted.cause is None else fitted.cause[rows, None]
                with np.errstate(all="ignore"):
                    dying, living = (
                        special.logsumexp(
                            self.all.logs(self.profiles.take(rows), times[part], cause, dying),
                            axis=-1,
                            b=weights[part],
                        )
                        for dying in (True, False)
                    )
                    np.add.at(total, cell[rows], (np.exp(dying - living) * bands.exposure[part]).T)
        return total.T


def log_survival_given(known: Histories, hazards: Hazards, rows: Array, times: Array) -> Array:
    """Draws x rows x times, from each row's first time, and up to a constant for each row."""
    people, alive = hazards.of_cohort(rows), []
    for j, evidence in enumerate(known.evidence):
        frail, steady = (np.exp(people.log_cumulative(j, times, part)) for part in (True, False))
        frail, steady = (np.maximum(x - x[..., :1], 0) for x in (frail, steady))
        weight = known.log_weights[j] if len(known.evidence) > 1 else 0.0
        alive.append(weight + evidence.after(np.log(frail))[0] - steady)
    return np.asarray(NUMPY.logaddexp(alive))


def _log_survival(hazards: Hazards, units: Units, rows: Array, times: Array) -> Array:
    """Draws x rows x times, given the person's earlier rows, and up to a constant for each row."""
    unit, place = units.of_row[rows], np.argsort(units.order)[rows]
    sizes = place - units.first[unit] + 1
    index, starts = units.rows(unit, sizes)
    known = Histories(hazards, index, starts, seen=index != np.repeat(rows, sizes), about=rows)
    return log_survival_given(known, hazards, rows, times)


def _history_steps(
    draws: Draws, fitted: CohortLikelihood, rows: Array, times: Array, most: int
) -> Array:
    """The pooled cumulative hazard over each step, from at most so many rows: draws x steps."""
    cost = fitted.structure.cost
    chosen = np.random.default_rng(0).permutation(rows)[: max(int(most / cost**0.5), 30)]
    hazards, units, records = Hazards(draws), Units(fitted), Records.of_cohort(fitted.data)
    events, lived = np.zeros((draws.size, len(times) - 1)), np.zeros(len(times) - 1)
    batches = list(runs(np.full(len(chosen), draws.size * len(times) * cost), CELLS))
    for some in with_progress(batches, "batches of histories"):
        own = records.take(chosen[some])
        begin = own.begin[:, None]
        within = times.clip(begin, own.exit[:, None])
        alive = _log_survival(hazards, units, chosen[some], np.hstack([begin, within]))
        events -= np.einsum("r,drt->dt", own.weight, np.diff(alive[..., 1:]))
        lived += own.weight @ np.diff(within)
    return np.nan_to_num(events / lived * np.diff(times))


def _along_histories(draws: Draws, fitted: CohortLikelihood, rows: Array, times: Array) -> Array:
    """Survival from `times[0]` for some `rows` of the fitted cohort: draws x times.

    Simulation cannot give it, because the later covariates of those who died are unknown. Instead
    each step averages the hazard of those then at risk, given their own history.
    """
    with np.errstate(all="ignore"):
        steps = _history_steps(draws.rows(slice(1)), fitted, rows, times, HISTORY_ROWS)
        if draws.size > 1:
            steps = recentred(steps, _history_steps(draws, fitted, rows, times, ROUGH_HISTORY_ROWS))
    return np.exp(-np.insert(steps.cumsum(axis=1), 0, 0, axis=1))


def replicates(
    curves: CohortCurves, draws: Draws, rng: np.random.Generator, fewest: int, most: int = DRAWS
) -> list[tuple[pd.DataFrame, ...]]:
    """Each curve in a simulated cohort for each draw or, if the cohort is large, for `fewest`."""
    affordable = int(SIMULATED_ROWS / (curves.cohort.n * len(curves.fitted.structure.terms)))
    count = min(draws.size - 1 or DRAWS, max(affordable, fewest), most)
    nothing, cohorts = float(MEASURES[curves.method] == "survival"), []
    for i in with_progress(range(count), "simulated cohorts"):
        drawn = draws.row(min(i + 1, draws.size - 1))
        again = replicate(cast(CohortLikelihood, drawn.likelihood), drawn.values, rng)
        try:
            cohort = again.cohort()
        except InputError:  # it has no events
            cohorts.append([pd.DataFrame({"time": x.span, "value": nothing}) for x in curves.keys])
        else:
            cohorts.append(curves.observed(cohort))
    return list(zip(*cohorts, strict=True))


def _needs_history(curves: CohortCurves) -> bool:
    """Whether what is known of a spell's frailty depends on other rows.

    It does if the spell begins after time 0, unless it is that of one person who was seen
    because they survived until then.
    """
    cohort, spells = curves.cohort, curves.spells
    late = (spells.begin > 0) & (spells.weight > 0)
    if cohort.kind == "exposures" or not (curves.fitted.structure.latent and late.any()):
        return False
    if cohort.entry is None or not cohort._personal:
        return True
    return bool(((spells.begin != cohort.entry) | (cohort._selecting == 0))[late].any())


def needs_simulation(curves: CohortCurves) -> bool:
    """Whether the expected curve is taken from simulated cohorts, for want of a formula."""
    if curves.method == "Nelson-Aalen":
        return True
    own_histories = curves.method == "Kaplan-Meier" and curves.cohort._personal
    return _needs_history(curves) and not own_histories


def _middle(simulated: Sequence[pd.DataFrame], times: Array, level: float) -> pd.DataFrame:
    """The median of some step curves, and their central range."""
    values = [
        x["value"].to_numpy()[(x["time"].searchsorted(times, "right") - 1).clip(0)]
        for x in simulated
    ]
    median, lower, upper = quantiles(np.array(values), [0.5, (1 - level) / 2, (1 + level) / 2])
    return pd.DataFrame(
        {"time": times, "value": median, "value_lower": lower, "value_upper": upper}
    )


def _by_formula(curves: CohortCurves, draws: Draws, grids: Sequence[Array]) -> Iterator[Array]:
    """What one model expects of each curve at its times: draws x times."""
    model, causes, by_group = Expected(draws, curves.spells), curves.causes, {}
    with_history = _needs_history(curves)
    for key, rows, times in zip(curves.keys, curves.rows(curves.cohort), grids, strict=True):
        if curves.cohort.kind == "exposures":
            _, band, exposure = age_bands(curves.cohort, rows)
            yield model.deaths(rows, band) / exposure
        elif with_history:
            yield _along_histories(draws, cast(CohortLikelihood, draws.likelihood), rows, times)
        else:
            if key.code not in by_group:
                by_group[key.code] = model.curves(rows, times, causes)
            chances = by_group[key.code]
            yield chances[:, causes.index(key.cause)] if causes else 1 - chances[:, 0]


def expected(
    curves: CohortCurves, draws: Draws, level: float, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """What the model expects of each curve: its `time` and `value`, with a band."""
    grids = [x.span[0] + np.ptp(x.span) * np.linspace(0, 1, POINTS) ** 1.5 for x in curves.keys]
    simulating, with_history = needs_simulation(curves), _needs_history(curves)
    if simulating or with_history:
        draws = draws.rows(slice(COSTLY_DRAWS + 1))
    if simulating:
        simulated = replicates(curves, draws, rng, FEWEST_REPLICATES)
        yield from (_middle(x, times, level) for x, times in zip(simulated, grids, strict=True))
        return
    if curves.cohort.kind == "exposures":
        grids = [age_bands(curves.cohort, rows)[0] for rows in curves.rows(curves.cohort)]
    values = draws.evaluate(lambda own: np.hstack(list(_by_formula(curves, own, grids))))
    ends = np.cumsum([len(times) for times in grids])
    for times, rows in zip(grids, np.split(values, ends[:-1], axis=1), strict=True):
        yield pd.DataFrame({"time": times, **draws.summarise("value", rows, level)})


def observed_and_fitted(draws: Draws, level: float = 0.95) -> pd.DataFrame:
    """Expected survival of the fitted cohort, if that one curve describes it."""
    curves = None if draws.likelihood is None else CohortCurves(draws.likelihood, None)
    if curves is None or len(curves.keys) > 1 or MEASURES[curves.method] != "survival":
        raise InputError("This is not a fit with a single survival curve. See fitted_curves().")
    (curve,) = expected(curves, draws, level, np.random.default_rng(0))
    return curve.rename(columns=lambda name: name.replace("value", "survival"))
