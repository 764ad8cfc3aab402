"""The logistic model in whole years, with odds-ratio treatments (Shepard and Zeckhauser, 1980)."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.selection.sources import Comparison, listed
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, unknown, whole
from frailtyfit.core.progress import with_progress
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.hazards.base import as_tuple
from frailtyfit.hazards.shares import checked_shares
from frailtyfit.inference.draws import Source
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import HazardRatio, drawn_size
from frailtyfit.projection.request import Projection, Request

ARMS = ("untreated", "treated")
MAX_YEARS = 2000
FEW = 0.001  # a share alive at the last age that is too small to mention


@dataclass(frozen=True, repr=False)
class _OddsRatio(HazardRatio):
    """A ratio of annual odds, checked and drawn as a hazard ratio is."""

    def __repr__(self) -> str:
        return super().__repr__().replace("_OddsRatio", "odds ratio ")


def _intercept(pooled: Array, shares: Array, shifts: Array) -> Array:
    """For each draw, the x at which the mean of expit(x + shifts) is `pooled`."""
    logit = special.logit(np.clip(pooled, 1e-300, 1 - 1e-16))
    low, high = logit - shifts.max(axis=1), logit - shifts.min(axis=1)
    x = (low + high) / 2
    for _ in range(100):
        q = special.expit(x[:, None] + shifts)
        mean = (shares * q).sum(axis=1)
        error = special.logit(mean) - logit
        if not (np.abs(error) * (1 - mean) > 1e-13).any():
            break
        low, high = np.where(error < 0, x, low), np.where(error > 0, x, high)
        step = x - error * mean * (1 - mean) / (shares * q * (1 - q)).sum(axis=1)
        x = np.where((step >= low) & (step <= high), step, (low + high) / 2)
    return x


def _matched(pooled: Array, log_shares: Array, shifts: Array) -> Array:
    """Intercepts, draws x years, under which the survivors have the `pooled` probabilities."""
    intercepts = np.empty((max(len(pooled), len(shifts)), pooled.shape[1]))
    alive = log_shares + np.zeros((len(intercepts), 1))
    for year, wanted in enumerate(pooled.T):
        intercepts[:, year] = _intercept(wanted, special.softmax(alive, axis=1), shifts)
        alive = alive + special.log_expit(-intercepts[:, year, None] - shifts)
    return intercepts


def _pooled(study: Comparison, from_age: float | None, last_age: float) -> tuple[Array, Array]:
    """The ages, and a source's probability of dying in the year from each."""
    (source,) = study.populations
    if (unit := source.draws.time_unit) not in (None, "years"):
        message = (
            f"The source's clock is in {unit}, so each step, the odds and last_age are in {unit} "
            "too. For annual odds, refit it in years."
        )
        study.keep([ForecastWarning(message)])
    ages = _ages(source.start if from_age is None else from_age, last_age)
    edges = np.append(ages, min(ages[-1] + 1, source.last_time))
    projection = source.project(edges, start=ages[0], horizon=last_age)
    study.keep(projection.cautions)
    alive = projection.curves["baseline"]["survival"]
    return ages, np.where(alive[:, :-1] > 1e-290, 1 - alive[:, 1:] / alive[:, :-1], 1.0)


def _ages(from_age: float, last_age: float) -> Array:
    start = number("from_age", from_age, 0)
    return start + np.arange(whole("last_age - from_age", last_age - start, 1, MAX_YEARS) + 1.0)


def _projection(ages: Array, log_shares: Array, logits: dict[str, Array]) -> Projection:
    """From each arm's logits, shaped draws x groups x years."""
    mixes = {}
    for name, logit in logits.items():
        steps = special.log_expit(-logit)
        mixes[name] = special.softmax(log_shares[:, None] + steps.cumsum(axis=-1) - steps, axis=1)
    mixes["traditional"], logits["traditional"] = mixes["baseline"], logits["standardized"]
    result = Projection(ages[0], ages, {}, {}, {"risk_mix": {}}, {"risk_mix": "group"})
    for name, mix in mixes.items():
        own = special.expit(logits[name])
        dying = (mix * own).sum(axis=1)
        survival = np.cumprod(np.insert(1 - dying[:, :-1].clip(max=1), 0, 1.0, axis=1), axis=1)
        onward = np.cumsum(survival[:, ::-1], axis=1)[:, ::-1]
        remaining = onward / survival - 0.5
        result.curves[name] = {"survival": survival, "hazard": dying, "remaining_life": remaining}
        result.totals[name] = {"life_years": remaining[:, 0]}
        for j in range(len(log_shares)):
            result.tables["risk_mix"][name, str(j)] = {"share": mix[:, j], "hazard": own[:, j]}
    result.notes.append("Time moves in whole years, and a hazard is the year's probability.")
    left = max(x["survival"][0, -1] for x in result.curves.values())
    if left > FEW:
        result.notes.append(
            f"Up to {left:.1%} reach the last age, {ages[-1]:g}, and are given half a year more."
        )
    return result


def logistic(
    source: float | Source,
    odds_ratio: Numbers,
    *,
    risk_odds_ratios: Numbers,
    shares: Numbers | None = None,
    slope: float | None = None,
    from_age: float | None = None,
    last_age: float = 120,
    calibrated: str = "untreated",
    interval: tuple[float, float] | None = None,
    target: TableLike | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
) -> Forecast:
    """Forecast a treatment that multiplies the annual odds of death of people in risk groups.

    Life expectancy is half a year plus the sum of survival to each birthday up to `last_age`.

    Args:
        source: The whole population's probability of dying in the first year, with `slope`. Or a
            life table or other source, whose annual probabilities are then matched at every age.
        odds_ratio: Treated over untreated odds, so 0.5 is a benefit; or one for each group.
        risk_odds_ratios: Each group's odds relative to the others', such as ``[1, 2]``.
        shares: The groups' shares at `from_age`. By default they are equal.
        slope: The rise in everyone's log odds with each year of age.
        from_age: The age at which treatment starts. By default it is the source's first, or 0.
        last_age: The last birthday that is counted.
        calibrated: The arm that `source` describes: "untreated" or "treated".
        interval: A published 95% interval for `odds_ratio`.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.

    Returns:
        A `Forecast` in whole years.

    Example:
        >>> import frailtyfit as ff
        >>> forecast = ff.selection.logistic(
        ...     0.01, 0.5, risk_odds_ratios=[1, 5], slope=0.08, from_age=50
        ... )
        >>> forecast.summary().loc[["standardized", "traditional"], "gain"].round(1).to_dict()
        {'standardized': 7.2, 'traditional': 9.2}
    """
    if calibrated not in ARMS:
        raise unknown("arm", calibrated, ARMS)
    risks = np.log(listed("A risk odds ratio", risk_odds_ratios, 0, strict=True))
    ratios = listed("An odds ratio", odds_ratio, 0, strict=True)
    if len(ratios) not in (1, len(risks)):
        raise InputError(f"odds_ratio needs one number, or one for each of {len(risks)} groups.")
    treatment = _OddsRatio(ratios.tolist() if len(ratios) > 1 else ratios[0], interval=interval)
    given = [1 / len(risks)] * len(risks) if shares is None else as_tuple("shares", shares)
    weights = listed("A share", np.array(checked_shares(given, len(risks))), 0)
    by_hand = np.isscalar(source)
    if by_hand == (slope is None):
        raise InputError("Give either a first year's probability and slope=, or a source alone.")
    sources, targets = ([], []) if by_hand else ([cast(Source, source)], [target])
    study = Comparison(sources, targets, draws, seed, level, None, treatment)
    last_age = number("last_age", last_age, 0)
    effect = np.log(ratios * drawn_size(study.rows, treatment)[:, None])
    known = risks + (effect if calibrated == "treated" else np.zeros_like(effect))
    with np.errstate(all="ignore"):
        log_shares = np.log(weights)
        if by_hand:
            ages = _ages(from_age or 0, last_age)
            first = np.array([number("The first year's probability", source, 0, 1, strict=True)])
            rise = number("slope", slope) * (ages - ages[0])
            intercepts = _intercept(first, weights, known)[:, None] + rise
        else:
            ages, pooled = _pooled(study, from_age, last_age)
            intercepts = _matched(pooled, log_shares, known)
        untreated = intercepts[:, None] + risks[:, None]
        logits = {"baseline": untreated, "standardized": untreated + effect[..., None]}
        projection = _projection(ages, log_shares, logits)
    request = Request(ages, ages[-1], ages[0], target, (), study.rng)
    return study.forecast(projection, treatment, request)


def logistic_gains(
    source: float | Source,
    odds_ratios: Numbers,
    *,
    risk_odds_ratios: Numbers,
    share: float = 0.5,
    **options: Any,
) -> pd.DataFrame:
    """Tabulate the gain, and its traditional overstatement, by treatment and risk factor.

    Args:
        source: As in `logistic`.
        odds_ratios: The treatments to try, each as treated over untreated odds.
        risk_odds_ratios: The risk factors to try, each as the odds with it over those without.
        share: The share who have the risk factor at the start.
        **options: Those of `logistic`.

    Returns:
        A row for each `odds_ratio` and `risk_odds_ratio`, with the baseline's `life_years`, the
        standardized `gain`, the `traditional_gain` and its `overstatement_percent`.

    Example:
        >>> import frailtyfit as ff
        >>> table = ff.selection.logistic_gains(0.01, [0.5], risk_odds_ratios=[2, 5], slope=0.08)
        >>> table["overstatement_percent"].round(1).tolist()
        [7.2, 28.9]
    """
    shares, rows = [1 - number("share", share, 0, 1), share], []
    for ratio in with_progress(listed("An odds ratio", odds_ratios, 0, strict=True), "odds ratios"):
        for risk in listed("A risk odds ratio", risk_odds_ratios, 0, strict=True):
            forecast = logistic(source, ratio, risk_odds_ratios=[1, risk], shares=shares, **options)
            row, summary = {"odds_ratio": ratio, "risk_odds_ratio": risk}, forecast.summary()
            for scenario, column, prefix in (
                ("baseline", "life_years", ""),
                ("standardized", "gain", ""),
                ("traditional", "gain", "traditional_"),
                ("traditional", "overstatement_percent", ""),
            ):
                row |= summary.loc[scenario].filter(regex=f"^{column}").add_prefix(prefix).to_dict()
            rows.append(row)
    return pd.DataFrame(rows)
