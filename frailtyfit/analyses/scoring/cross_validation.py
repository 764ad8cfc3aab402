"""`cross_validate`: score each part of a cohort under a fit to the rest."""

import functools
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.scoring.brier import SquaredErrors
from frailtyfit.analyses.scoring.censoring import CensoringWeights
from frailtyfit.analyses.scoring.concordance import compared_pairs, concordance_of
from frailtyfit.analyses.scoring.folds import folds_of, units_of, with_separable_rows
from frailtyfit.analyses.scoring.inputs import centre_of, has_exact_times, required_cohort
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ConvergenceWarning, InputError, listing, number, warn, whole
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.fitting import fit
from frailtyfit.inference.parallel import run
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, model_columns
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model
from frailtyfit.populations.survival import SurvivalModel

SEEN_BY_HORIZON = 0.9  # the share of the events, by default
MEASURES = ("log_likelihood", "concordance", "concordance_se", "brier", "brier_null", "horizon")


@dataclass(frozen=True)
class _HeldOut:
    """One fold's part of the log-likelihood and the scores, and its rows' compared pairs."""

    converged: bool
    log_likelihood: float
    brier: tuple[float, float] = (np.nan, np.nan)
    pairs: Array | None = None


def _columns(model: Model, cohort: Cohort) -> list[str]:
    """The columns that the model reads, having checked that it can be cross-validated."""
    if isinstance(model, Estimate):
        raise InputError(
            "cross_validate fits the model itself, so pass the model as you wrote it, not its fit."
        )
    models = [model]
    if isinstance(model, Average):
        models = [*model._own_candidates().values()] or [model._example()]
    if not isinstance(models[0], SurvivalModel):
        raise InputError(
            "cross_validate takes a Frailty, a Mixture or an Average of them, not "
            f"{type(models[0]).__name__}."
        )
    if required_cohort(cohort, "cross_validate").kind == "exposures":
        raise InputError("Deaths and exposures have no people to hold out. Use compare().")
    each = (model_columns(cast(SurvivalModel, x), cohort.table) for x in models)
    return list(dict.fromkeys(name for names in each for name in names))


def _log_likelihoods(result: Fit, cohort: Cohort, held: Array) -> Array:
    """Of each unit that was `held` out, with its weight.

    A partial likelihood is no sum over units. So it has one entry: what they add to that of the
    others (Verweij and van Houwelingen, 1993).
    """
    everyone = cast(CohortLikelihood, result._likelihood).extended_to(cohort)
    theta = result._optimum.theta
    if everyone.kind == "partial":
        return np.array(
            [everyone.evaluate(theta, 0).value * everyone.scale - result.log_likelihood]
        )
    return everyone.pointwise(theta)[np.unique(units_of(cohort)[held])] * everyone.scale


def _log_likelihood(result: Fit | AverageFit, cohort: Cohort, held: Array) -> float:
    """An average's is that of the mixture of its candidates, for each unit."""
    if isinstance(result, Fit):
        return float(_log_likelihoods(result, cohort, held).sum())
    fits = cast(dict[str, Fit], result._weighted)
    each, shares = (
        [_log_likelihoods(x, cohort, held) for x in fits.values()],
        result.weights[[*fits]],
    )
    if any(x._likelihood.kind == "partial" for x in fits.values()):
        return float(shares @ [x.sum() for x in each])
    weights = np.ones(len(cohort)) if cohort.weights is None else cohort.weights
    weights = pd.Series(weights[held]).groupby(units_of(cohort)[held]).mean().to_numpy()
    logs = np.divide(each, np.where(weights > 0, weights, 1))
    return float(weights @ special.logsumexp(logs, axis=0, b=shares.to_numpy()[:, None]))


def _held_out(
    model: Model, cohort: Cohort, errors: SquaredErrors | None, fold: Array, k: int, _: object
) -> _HeldOut | InputError:
    held = fold == k
    training = cohort._subset(~held)
    try:
        if unseen := [x for x in cohort.strata_labels if x not in training.strata_labels]:
            raise InputError(f"No other fold has anybody in stratum {listing(unseen)}.")
        result = fit(model, training)
        height = _log_likelihood(result, cohort, held)
    except InputError as error:
        return error
    if errors is None:
        return _HeldOut(result.converged, height)
    centre, marked, brier = centre_of(result), held[errors.weights.rows], (0.0, 0.0)
    if len(chosen := np.flatnonzero(marked)):
        own = errors.of_model(errors.risks(centre, cohort, chosen), chosen)
        brier = own[1, 0], errors.of_null(chosen, ~marked)[1, 0]
    return _HeldOut(result.converged, height, brier, compared_pairs(centre, cohort._subset(held)))


def _within_folds(cohort: Cohort, fold: Array, parts: list[_HeldOut]) -> tuple[float, float]:
    """The concordance over pairs in one fold, whose risks come from one fit."""
    sums = np.empty((2, len(cohort)))
    for k, part in enumerate(parts):
        sums[:, fold == k] = part.pairs
    return concordance_of(cohort, sums)


def cross_validate(
    model: Model,
    cohort: Cohort,
    *,
    folds: int = 5,
    horizon: float | None = None,
    from_age: float | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.Series:
    """Score how well a model predicts for new clusters, or without clusters for new people.

    Each fold is scored under a maximum-likelihood fit to the others, which alone decide any knots,
    centres and weights. No cluster or person is split. Folds are balanced in strata, events and
    times. They depend on the cohort and the seed, so different models get the same ones.

    Args:
        model: A `Frailty`, `Mixture` or `Average`.
        cohort: The `Cohort` to split.
        folds: How many parts to split it into.
        horizon: Where the Brier score's mean over time ends. By default, once nine tenths of the
            events have been seen.
        from_age: Where it starts, as in `brier_score`.
        seed: The seed that assigns the folds.
        n_jobs, progress: As in `bootstrap`.

    Returns:
        A Series. `log_likelihood` is that of the whole cohort when held out, and higher is better.
        A Cox model's is partial, and compares only with another's. `concordance` and
        `concordance_se` are over pairs within a fold. `brier` is integrated up to `horizon`, and
        `brier_null` is the same for the other folds' Kaplan-Meier curve. Events in intervals have a
        log-likelihood alone.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> scores = ff.cross_validate(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> print(f"{scores['concordance']:.1f}")
        0.7
    """
    count, columns = whole("folds", folds, 2), _columns(model, cohort)
    cohort, errors, end = with_separable_rows(cohort._complete(columns)), None, np.array([np.nan])
    if has_exact_times(cohort):
        weights = CensoringWeights(cohort, from_age)
        end = weights.event_quantiles([SEEN_BY_HORIZON])
        if horizon is not None:
            end = weights.checked(np.array([number("horizon", horizon, 0)]))
        errors = SquaredErrors(weights, end)
    seed = None if seed is None else whole("seed", seed, 0)
    fold = folds_of(cohort, count, np.random.default_rng(seed))
    task = functools.partial(_held_out, model, cohort, errors, fold)
    batch = run(task, range(count), "folds", relay=False, n_jobs=n_jobs, progress=progress)
    parts = list(batch.results.values())
    if failures := [*batch.failures["cause"], *(x for x in parts if isinstance(x, InputError))]:
        advice = " Merge rare categories or strata, or use more folds." * (len(failures) < count)
        raise InputError(
            f"{len(failures)} of the {count} folds could not be scored. {failures[0]}{advice}"
        )
    if astray := sum(not x.converged for x in parts):
        message = (
            f"{astray} of the {count} fits did not converge, so these scores are not those of "
        )
        warn(ConvergenceWarning(message + "the model at its best. Simplify it, or use more folds."))
    ranking = (np.nan, np.nan) if errors is None else _within_folds(cohort, fold, parts)
    brier = np.sum([x.brier for x in parts], axis=0)
    return pd.Series([sum(x.log_likelihood for x in parts), *ranking, *brier, *end], MEASURES)
