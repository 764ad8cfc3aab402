"""Selection by births as well as deaths (Vaupel and Yashin, 1985)."""

import math

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.selection.sources import Comparison, listed
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.hazards.base import NO_FRAILTY
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.inference.draws import Source
from frailtyfit.projection.interventions import InterventionLike, as_intervention
from frailtyfit.projection.survival.regime import Regime
from frailtyfit.projection.survival.scenarios import TargetPopulation

NOW = np.ones(1)  # the rates are constant, so any time will do


def _check(subject: TargetPopulation) -> None:
    structure = subject.structure
    constant = all(isinstance(term.baseline, Exponential) for term in structure.terms)
    alike = len(subject.profiles) == 1 and all(x.law is NO_FRAILTY for x in structure.groups)
    if not (constant and alike):
        raise InputError(
            "Each subpopulation needs one crude death rate. Give a Mixture of Exponential "
            "components, and if it has covariates a target of one person."
        )
    if structure.courses:
        raise InputError(
            "Each subpopulation needs one crude death rate, and varying= changes it with time. "
            "Leave that out, or use assess() to follow one cohort."
        )
    if len(subject.arms) > 1 or any(
        e.start > 0 or e.stop < math.inf or e.wanes for e in subject.arms[0].effects
    ):
        raise InputError("The change must be lasting: leave out window, waning and coverage.")


def _death_rates(regime: Regime, size: int) -> Array:
    """Draws x groups x 1."""
    rates = [
        sum(np.exp(regime.log_hazard(j, term, NOW)) for term in group.terms)
        - sum(amount for _, amount in regime.reductions(j, NOW))
        for j, group in enumerate(regime.population.structure.groups)
    ]
    return np.hstack([np.broadcast_to(x, (size, 1, 1)) for x in rates])


def growing_population(
    source: Source,
    intervention: InterventionLike = None,
    *,
    times: Numbers,
    birth_rates: Numbers | None = None,
    target: TableLike | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Follow the crude death rate of subpopulations that reproduce, after their rates change.

    Children stay in their parents' subpopulation, so the one whose death rate falls most takes
    over, and the crude rate can end higher than it began.

    Args:
        source: A `Mixture` of `Exponential` components, which are the crude death rates.
        intervention: The lasting change at time 0.
        times: The times since the change at which to report.
        birth_rates: One for each subpopulation. By default each equals its death rate before the
            change, which stands for any case in which all were growing equally fast.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `time`, with the `death_rate`, the `baseline_death_rate` without the change,
        the population's `size_ratio` to the baseline, and each ``share[j]``.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Mixture([ff.Exponential(0.02), ff.Exponential(0.1)], shares=[0.5, 0.5])
        >>> table = ff.selection.growing_population(model, ff.HazardRatio(0.8), times=[0, 200])
        >>> table[["time", "death_rate", "baseline_death_rate"]].round(3)
            time  death_rate  baseline_death_rate
        0    0.0       0.048                 0.06
        1  200.0       0.077                 0.06
    """
    t = np.unique(listed("A time", times, 0))
    study = Comparison([source], [target], draws, seed, level, time_unit, intervention)
    pair = study.populations[0].subjects(None, None, as_intervention(intervention))
    _check(pair[0])
    count = len(pair[0].structure.groups)
    births = None if birth_rates is None else listed("A birth rate", birth_rates, 0)[:, None]
    if births is not None and len(births) not in (1, count):
        raise InputError(f"birth_rates needs one number, or one for each of {count} components.")

    def measure(subject: TargetPopulation) -> dict[str, Array]:
        untreated, (treated,) = subject.regimes()
        before, after = (_death_rates(x, subject.size) for x in (untreated, treated))
        if (after[0] < -1e-12 * before[0]).any():
            raise InputError("The absolute reduction is larger than a death rate. Make it smaller.")
        born, courses = before if births is None else births, []
        for regime, rates in ((untreated, before), (treated, after.clip(0))):
            logs = np.hstack([np.broadcast_to(x, (subject.size, 1, 1)) for x in regime.log_shares])
            logs = logs + (born - rates) * t
            shares = special.softmax(logs, axis=1)
            courses.append(((shares * rates).sum(axis=1), special.logsumexp(logs, axis=1)))
        return {
            "death_rate": courses[1][0],
            "baseline_death_rate": courses[0][0],
            "size_ratio": np.exp(courses[1][1] - courses[0][1]),
        } | {f"share[{j}]": shares[:, j] for j in range(count)}

    return study.table(pd.Index(t, name="time"), **study.over_draws(measure, pair)).reset_index()
