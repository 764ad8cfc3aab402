"""A fit beside the data that it was fitted to: the numbers behind the plots that check it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from frailtyfit.core.errors import ForecastWarning, InputError, warn, whole
from frailtyfit.core.progress import counting_steps
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.draws import ONE_MODEL, Draws, draws_of
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.nonparametric import Records, kaplan_meier
from frailtyfit.inference.posterior import Posterior
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.projection.families import family_of
from frailtyfit.projection.survival import fitted
from frailtyfit.projection.survival.observed import MEASURES, CohortCurves, CurveKey

FEWEST_REPLICATES = 3  # of a very large cohort


@dataclass(frozen=True)
class CurveCheck:
    """Curves with columns `time` and `value`: the `observed` for each key, and the model's.

    Attributes:
        method: How the observed curves were estimated: a key of `MEASURES`.
        modelled: For each key, the fitted curve alone or those of several simulated cohorts.
        simulated: Whether the model's curves come from simulation.
    """

    method: str
    keys: Sequence[CurveKey]
    observed: Sequence[pd.DataFrame]
    modelled: Sequence[Sequence[pd.DataFrame]]
    draws: Draws
    simulated: bool = False


def _draws(result: Estimate, count: int, rng: np.random.Generator) -> Draws:
    if not isinstance(result, Estimate):
        raise InputError(f"This check takes a Fit or a Posterior, not {type(result).__name__}.")
    return draws_of(result, count, rng, averaged=True)


def _curves(result: Estimate, by: str | None) -> CohortCurves:
    """The curves to check. For an average, they must suit its candidates with frailty."""
    results = result._weighted.values() if isinstance(result, AverageFit) else [result]
    likelihoods = [cast(CohortLikelihood, x._likelihood) for x in results]
    return CohortCurves(max(likelihoods, key=lambda x: (x.structure.latent, len(x.columns))), by)


def _check_of_visits(result: Estimate, draws: Draws, level: float) -> CurveCheck:
    """For a Panel or Transitions, whose family supplies the fitted curve."""
    if isinstance(result, AverageFit):
        raise InputError(ONE_MODEL)
    expected = family_of(draws.model).fitted
    assert expected is not None  # as every model that can be fitted has one
    curve = expected(draws, level).set_index("time")
    records = Records.of_frame(result.data._survival_frame())
    begin, end = records.span()
    curve = curve.loc[begin - 1e-9 * abs(begin) : end]
    curve, begin = curve / curve.iloc[0], max(curve.index[0], begin)
    if begin > records.begin.min():  # the band is from the first entry, and cannot be conditioned
        curve = curve[["survival"]]
    curve = curve.rename(columns=lambda name: name.replace("survival", "value")).reset_index()
    observed = kaplan_meier(records, (begin, end))
    return CurveCheck("Kaplan-Meier", [CurveKey((begin, end))], [observed], [[curve]], draws)


@counting_steps("fitted curves")
def fit_check(result: Estimate, by: str | None, level: float, seed: int | None) -> CurveCheck:
    """The observed curves, and the fitted ones with their bands."""
    level, rng = checked_level(level), np.random.default_rng(seed)
    draws = _draws(result, fitted.DRAWS, rng)
    if not isinstance(result.data, Cohort):
        if by is not None:
            raise InputError("by= splits a Cohort. Leave it out for other data.")
        return _check_of_visits(result, draws, level)
    curves = _curves(result, by)
    expected = [[curve] for curve in fitted.expected(curves, draws, level, rng)]
    observed, simulated = curves.observed(result.data), fitted.needs_simulation(curves)
    return CurveCheck(curves.method, curves.keys, observed, expected, draws, simulated)


def replicate_check(result: Estimate, by: str | None, count: int, seed: int | None) -> CurveCheck:
    """The observed curves, and those of at most `count` simulated cohorts."""
    count, rng = whole("draws", count, 1, 10_000), np.random.default_rng(seed)
    draws = _draws(result, count, rng)
    if not isinstance(result.data, Cohort):
        raise InputError(
            "A predictive check needs a Cohort. For other data use plot.fit() or fitted_curves()."
        )
    curves = _curves(result, by)
    simulated = fitted.replicates(curves, draws, rng, FEWEST_REPLICATES, count)
    return CurveCheck(
        curves.method, curves.keys, curves.observed(result.data), simulated, draws, True
    )


def _table(check: CurveCheck, name: str) -> pd.DataFrame:
    """All the curves in one table, with the model's called `name`."""
    for caution in check.draws.cautions:
        if not isinstance(caution, ForecastWarning):
            warn(caution)
    frames = []
    for key, observed, modelled in zip(check.keys, check.observed, check.modelled, strict=True):
        labels = {"group": key.group, "cause": key.cause}
        labels = {column: label for column, label in labels.items() if label is not None}
        frames.append(observed.assign(**labels, curve="observed"))
        frames += [x.assign(**labels, curve=name, draw=i) for i, x in enumerate(modelled)]
    order = ["group", "cause", "curve", "draw", "time", "value", "value_lower", "value_upper"]
    table = pd.concat(frames, ignore_index=True).filter(order).astype({"draw": "Int64"})
    table.columns = table.columns.str.replace("value", MEASURES[check.method])
    table.attrs = {"method": check.method, "time_unit": check.draws.time_unit}
    return table


def fitted_curves(
    result: Estimate, *, by: str | None = None, level: float = 0.95, seed: int | None = 0
) -> pd.DataFrame:
    """Tabulate the observed and fitted curves that `plot.fit` draws.

    Args:
        result: A `Fit` or a `Posterior`.
        by: A column of the cohort, to get a pair of curves for each value, or for each third of a
            measurement. The default is the strata.
        level: The coverage of the fitted curve's band.
        seed: The seed of the random numbers. The default makes the result repeat exactly.

    Returns:
        A row for each `curve` ("observed" or "fitted") and `time`, within any `group` and `cause`.
        The values are `survival`, or `incidence` for competing causes, `mean_events` for repeated
        events and `death_rate` for exposures. A fitted curve's band is in `_lower` and `_upper`.
        Each curve is of those at risk at its first time. ``attrs["method"]`` names the estimator.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> curves = ff.fitted_curves(fit)
        >>> curves[curves["time"] <= 100].groupby("curve")["survival"].last().round(1).to_dict()
        {'fitted': 0.4, 'observed': 0.4}
    """
    return _table(fit_check(result, by, level, seed), "fitted").drop(columns="draw")


def predictive_curves(
    result: Estimate, *, draws: int = 50, by: str | None = None, seed: int | None = 0
) -> pd.DataFrame:
    """Tabulate the observed and simulated curves that `plot.predictive_check` draws.

    Args:
        result: A `Fit` or a `Posterior` of a `Cohort`.
        draws: How many cohorts to simulate, each with a fresh draw of the parameters.
        by: As in `fitted_curves`.
        seed: The seed of the random numbers. The default makes the result repeat exactly.

    Returns:
        A table like that of `fitted_curves`, whose `curve` is "observed" or "simulated". `draw`
        numbers the simulated cohorts, of which a very large cohort gets fewer than `draws`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> curves = ff.predictive_curves(fit, draws=5)
        >>> curves[curves["curve"] == "simulated"]["draw"].nunique()
        5
    """
    return _table(replicate_check(result, by, draws, seed), "simulated")


def log_likelihood(result: Fit | Posterior) -> float:
    """Find the log-likelihood of the data at a fit's maximum, or at a posterior's median.

    The median is taken in the sampler's coordinates. To rank posteriors use `compare`.

    Args:
        result: A `Fit` or a `Posterior`.

    Returns:
        The log-likelihood, as one number.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> print(f"{ff.log_likelihood(fit):.1f}")
        -726.0
    """
    if isinstance(result, Fit):
        return result.log_likelihood
    if not isinstance(result, Posterior):
        raise InputError(f"Expected a Fit or a Posterior, not {type(result).__name__}.")
    at_median = result._likelihood.evaluate(np.median(result._flat, axis=0), 0)
    return float(at_median.value * result._likelihood.scale)
