"""From the hazard ratio that a trial observed to the one that acts on each person."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import elementwise

from frailtyfit.analyses.targeting.study import Targeting
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, unknown, warn
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import TableLike
from frailtyfit.inference.draws import Source, quantiles
from frailtyfit.projection.interventions import HazardRatio, drawn_size, with_sizes
from frailtyfit.projection.quadrature import Panels, initial_edges, refined
from frailtyfit.projection.survival.scenarios import Scenarios, TargetPopulation
from frailtyfit.projection.treatment_arms import arms

FINE = np.append(0, np.geomspace(0.02, 30, 50))  # sizes of log ratio to look between
COARSE = np.array([0, 0.2, 0.5, 1, 2, 4, 10, 30])


def individual_ratio(
    source: Source,
    observed: float | HazardRatio,
    *,
    at: float | None = None,
    over: float | None = None,
    treated_share: float = 0.5,
    from_age: float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    time_unit: str | None = None,
) -> HazardRatio:
    """Convert the hazard ratio that a trial observed into the one that acts on each person.

    Treatment keeps frail people alive, so the arms' hazards drift together and a trial's ratio is
    nearer 1 than the one that `assess` needs.

    Args:
        source: The untreated population: a fixed model such as `table_model` gives, a `Fit` or a
            `Posterior`.
        observed: A number, or a `HazardRatio` with the published interval or the cause.
        at: The age at which the arms' hazards were in that ratio.
        over: Or the length of follow-up, if the ratio is a Cox analysis's. Everyone is taken to be
            followed that long, and the analysis to have treatment as its only covariate.
        treated_share: The share of that trial in the treated arm.
        from_age: The age at randomisation.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        target_weights: A column of `target` that says how many people each row stands for.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        An intervention for `assess`. Its interval, at the level of the published one, carries that
        interval and the uncertainty of a fit.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> print(f"{ff.targeting.individual_ratio(model, 0.7, over=20, from_age=60).ratio:.2f}")
        0.68
    """
    observed = observed if isinstance(observed, HazardRatio) else HazardRatio(observed)
    if not isinstance(observed.ratio, float) or not observed.ratio:
        raise InputError(f"A trial observes one hazard ratio, above 0, not {observed.ratio!r}.")
    if (at is None) == (over is None):
        raise InputError(
            "Say what the trial's ratio refers to: either over=, the length of its follow-up, or "
            "at=, one age."
        )
    share = number("treated_share", treated_share, 0, 1, strict=True)
    length = None if over is None else number("over", over, 0, strict=True)
    study = Targeting(
        source, from_age, None, target, target_weights, draws, seed, observed.level, time_unit
    )
    end = number("at", at, study.start) if length is None else study.start + length
    study.check_known(end)
    if observed.cause is not None and observed.cause not in study.structure.labels:
        raise unknown("cause", observed.cause, study.structure.labels)
    trial = _Trial(observed.cause, end, length is not None, share)
    published = np.array([observed.ratio, *(observed.interval or ())])
    with np.errstate(all="ignore"):
        if study.everyone is None:
            ratio, *limits = trial.exactly(study.centre, published)
        else:
            (ratio,) = trial.exactly(study.centre, published[:1])
            sizes = observed.ratio * drawn_size(
                with_sizes(study.draws, observed, study.rng), observed
            )
            ratio, *limits = _with_draws(study, ratio, trial.roughly(study.everyone, sizes))
    study.warn()
    interval = (min(ratio, *limits), max(ratio, *limits)) if limits else None
    return replace(observed, ratio=ratio, interval=interval)


def _with_draws(study: Targeting, centre: float, ratios: Array) -> list[float]:
    """The ratio to report, and its limits."""
    ratios, tail = ratios * centre / ratios[0], (1 - study.level) / 2
    lower, median, upper = map(float, quantiles(ratios[1:], [tail, 0.5, 1 - tail]))
    if not 0 < lower <= upper < np.inf:
        missed = np.mean(~((ratios > 0) & (ratios < np.inf)))
        raise InputError(
            f"In {missed:.0%} of the draws no individual ratio gives the observed one, so there is "
            "no interval. Pass draws=0 to convert it at the central estimate."
        )
    return [median if study.draws.posterior else centre, lower, upper]


@dataclass(frozen=True)
class _Trial:
    """Two arms followed to `end`, and compared over that time if `averaged`, or else at it."""

    cause: str | None
    end: float
    averaged: bool
    share: float

    def _arms(
        self, subject: TargetPopulation, log_ratios: Array, t: Array
    ) -> list[tuple[Array, Array]]:
        """Each arm's log survival and hazard of the endpoint, with a ratio for each row."""
        split = arms(HazardRatio(1.0, cause=self.cause), subject.start)
        sizes = {split[0].effects[0].key: np.exp(log_ratios)}
        states = Scenarios(replace(subject, arms=split, sizes=sizes)).at(t)
        counted = [self.cause in (None, label) for label in subject.structure.labels]
        return [
            (states[name].log_survival, states[name].flows[:, :, counted].sum(axis=(1, 2)))
            for name in ("baseline", "standardized")
        ]

    def _panels(
        self, subject: TargetPopulation, log_ratios: Array, tolerance: float
    ) -> Panels | None:
        if not self.averaged:
            return None
        start, span = subject.start, self.end - subject.start
        marks = [t - start for t in subject.structure.breakpoints]

        def rough(panels: Panels) -> Array:
            both = self._arms(subject, log_ratios, panels.times)
            events = np.nan_to_num([np.exp(alive) * hazard for alive, hazard in both])
            return panels.unresolved(events, tolerance)

        first = min([span * 1e-6, *(x for x in marks if x > 0)])
        edges = initial_edges(first, span, [*marks, span / 1000, span / 10])
        return refined(Panels(start, edges, 4 if len(edges) > 400 else 8), rough)[0]

    def _excess(
        self, subject: TargetPopulation, observed: Array, panels: Panels | None
    ) -> Callable:
        """A function of log ratios and their rows: positive where the trial would see more."""
        t = np.array([self.end]) if panels is None else panels.times

        def excess(log_ratios: Array, rows: Array) -> Array:
            seen = observed[rows, None]
            (alive, hazard), (spared, treated) = self._arms(subject.rows(rows), log_ratios, t)
            if panels is None:
                return np.log(treated / (seen * hazard))[:, 0]
            # The limit of Cox's score at the observed ratio (Struthers and Kalbfleisch, 1986).
            risk = np.exp(
                -np.logaddexp(np.log(1 - self.share) - spared, np.log(self.share * seen) - alive)
            )
            more, fewer = (
                np.nan_to_num(risk * x) @ panels.weights for x in (treated, seen * hazard)
            )
            return np.log(more / fewer)

        return excess

    def exactly(self, centre: TargetPopulation, observed: Array) -> list[float]:
        subject = centre.rows(np.zeros(len(observed), dtype=int))
        found = np.log(observed)
        for _ in range(1 + self.averaged):  # the panels have to suit the answer
            excess = self._excess(subject, observed, self._panels(subject, found, 1e-8))
            if not np.isfinite(excess(np.zeros(1), np.zeros(1, dtype=int))).all():
                raise InputError(
                    f"The untreated hazard is 0 or undefined {'up to' if self.averaged else 'at'} "
                    f"{self.end:g}, so there is no ratio to observe. Check at= or over=."
                )
            found, crossings = _roots(excess, observed, FINE, every=True)
            for ratio in observed[crossings == 0]:
                raise InputError(
                    f"No individual ratio gives a population ratio of {ratio:g} here: with this "
                    "much hidden variation, selection keeps the arms closer. Assume less "
                    "variation, or check the ages."
                )
        if (crossings > 1).any():
            warn(
                ForecastWarning(
                    "More than one individual ratio gives this population ratio, because the "
                    "groups die out at different times. This is the one nearest 1."
                )
            )
        return np.exp(found).tolist()

    def roughly(self, subject: TargetPopulation, observed: Array) -> Array:
        """For every draw. Where no ratio will do, it is 0 or infinite."""
        panels = self._panels(subject.rows(slice(8)), 2 * np.log(observed[:8]), 1e-3)
        return np.exp(_roots(self._excess(subject, observed, panels), observed, COARSE, False)[0])


def _roots(excess: Callable, observed: Array, steps: Array, every: bool) -> tuple[Array, Array]:
    """The log ratio nearest 0 on the observed side, and (if `every`) how many there are."""
    side, count = np.sign(np.log(observed)), len(observed)
    first, crossings = np.zeros(count, dtype=int), (side == 0).astype(int)
    passed = np.zeros(count, dtype=bool)
    if every:  # there are few rows, so one evaluation serves all the steps
        scanned = excess(np.outer(steps, side).ravel(), np.tile(np.arange(count), len(steps)))
    for i in with_progress(range(1, len(steps)), "trial ratios"):
        if not len(rows := np.flatnonzero((side != 0) & (every | (crossings == 0)))):
            break
        beyond = scanned[i * count + rows] if every else excess(side[rows] * steps[i], rows)
        beyond = beyond * side[rows]
        now = np.where(np.abs(beyond) > 1e-10, beyond > 0, passed[rows])
        first[rows[now & (crossings[rows] == 0)]] = i
        crossings[rows] += now != passed[rows]
        passed[rows] = now
    found = np.where(side == 0, 0.0, side * np.inf)
    if len(rows := np.flatnonzero(first)):
        # From two steps back, since the root may lie on the step before.
        ends = side[rows] * steps[[np.maximum(first[rows] - 2, 0), first[rows]]]
        found[rows] = elementwise.find_root(
            lambda x, i: excess(x, i.astype(int)),
            tuple(np.sort(ends, axis=0)),
            args=(rows,),
            tolerances={"xatol": 1e-11 if every else 1e-5},
        ).x
    return found, crossings
