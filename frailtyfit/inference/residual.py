"""Cox-Snell, martingale and deviance residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import with_progress
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.frailties.conditional import CELLS, runs
from frailtyfit.inference.frailties.estimates import cautious_draws
from frailtyfit.inference.frailties.histories import (
    Hazards,
    Histories,
    Units,
    cohort_likelihood,
)
from frailtyfit.inference.posterior import Posterior
from frailtyfit.likelihoods.survival import layout
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import Point


def _exposures(hazards: Hazards, index: Array, frail: bool) -> Array:
    """Groups x 1 x rows x 2: hazard from each row's opening to either end of its event."""
    source: Any = hazards.fitted
    cohort, rows = source.data, hazards.of_cohort(index)
    begin, lower = cohort._opens[index], cohort.lower[index]
    upper = np.where(cohort.event[index], cohort.upper[index], lower)
    return np.array(
        [
            np.concatenate([rows.between(j, begin, end, frail) for end in (lower, upper)], axis=-1)
            for j in range(len(hazards.structure.groups))
        ]
    )


def _conditional(hazards: Hazards, units: Units) -> Array:
    result = np.empty((len(units.of_row), 2))
    for some in with_progress(runs(units.sizes, CELLS / 64), "groups of residuals"):
        index, starts = units.rows(np.arange(some.start, some.stop))
        histories = Histories(hazards, index, starts)
        chances, means = (x[:, :, histories.of_row] for x in histories.membership())
        frail = _exposures(hazards, index, True)
        amounts = np.where(frail > 0, means * frail, 0) + _exposures(hazards, index, False)
        result[index] = np.where(chances > 0, chances * amounts, 0).sum(axis=0)[0]
    return result


def _population(hazards: Hazards, units: Units) -> Array:
    """Minus the log chance of lasting so long, given what was known when the row opened.

    That is the person's earlier intervals, or that the whole cluster survived to enter. In a
    cluster of several people with intervals, it is the cluster's intervals that opened earlier.
    """
    cohort, order = units.cohort, units.order
    unit = units.of_row[order]
    latent = hazards.structure.latent
    sequential = latent and cohort.start is not None
    together = latent and cohort.cluster is not None and bool(cohort._selecting.any())
    sizes = units.sizes[unit] if together else np.ones(len(order), dtype=int)
    if sequential:
        sizes = np.arange(len(order)) - units.first[unit] + 1
    result = np.empty((len(order), 2))
    for some in with_progress(runs(sizes, CELLS / 64), "groups of residuals"):
        own = order[some]
        index, starts = own, np.arange(len(own))
        if sequential or together:
            index, starts = units.rows(unit[some], sizes[some])
        seen = sequential & (index != np.repeat(own, sizes[some]))
        known, alive = Histories(hazards, index, starts, seen, about=own), []
        frail, steady = (
            np.pad(_exposures(hazards, own, x), [(0, 0)] * 3 + [(1, 0)]) for x in (True, False)
        )
        for j, evidence in enumerate(known.evidence):
            weight = known.log_weights[j] if len(known.evidence) > 1 else 0.0
            alive.append(weight + evidence.after(np.log(frail[j]))[0] - steady[j])
        log_survival = NUMPY.logaddexp(alive)[0]
        result[own] = np.maximum(log_survival[:, :1] - log_survival[:, 1:], 0)
    return result


def central_coordinates(result: Any) -> Array:
    if isinstance(result, Posterior):
        return np.median(result._flat, axis=0)
    return getattr(result, "fit", result)._optimum.theta


def expected_deaths(source: CohortLikelihood, theta: Array) -> Array:
    """The deaths that each row of a cohort of exposures expects."""
    point, deaths = Point(NUMPY, source.map, list(theta)), np.zeros(len(source.data))
    bands: Any
    for bands in layout.blocks(source, np.inf):
        deaths[bands.units] = bands.exposure * np.exp(bands.log_rate(bands.rows.at(point)))
    return deaths


def _columns(source: CohortLikelihood, result: Any, conditional: bool) -> dict[str, Array]:
    cohort, draws = source.data, cautious_draws(result, 0, 0)
    if cohort.kind == "exposures":
        if conditional:
            raise InputError(
                "Deaths and exposures have no individual frailties. Leave out conditional=."
            )
        return {
            "events": cohort.deaths,
            "cox_snell": expected_deaths(source, central_coordinates(result)),
        }
    low, high = (_conditional if conditional else _population)(Hazards(draws), Units(source)).T
    columns = {"events": cohort.event.astype(int), "cox_snell": low}
    if not (cohort.event & (cohort.lower < cohort.upper)).any():
        return columns
    # The mean of a unit exponential variable between the ends (Farrington, 2000).
    inside = low + 1 - 1 / special.exprel(high - low)
    return columns | {"cox_snell": inside, "cox_snell_from": low, "cox_snell_to": high}


def residuals(result: Estimate, *, conditional: bool = False) -> pd.DataFrame:
    """Compute Cox-Snell, martingale and deviance residuals, for all causes together.

    They are taken at the estimate, or at the posterior median.

    Args:
        result: A `Fit`, `Posterior` or bootstrap of a `Frailty` or `Mixture`.
        conditional: Put each cluster's estimated frailty into its hazard, as R's ``coxph`` does.
            That suits a search for a covariate's form. By default frailty is integrated out, so
            that under the right model Cox-Snell residuals are a censored unit exponential sample.

    Returns:
        A row for each of the cohort's, under the table's own index. The columns are its `events`;
        `cox_snell`, the events expected while it was at risk; their difference `martingale`; and
        `deviance`. An event in an interval has the mean residual between `cox_snell_from` and
        `cox_snell_to`. A row with counts or weights has one person's residuals, and a `weight`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ff.residuals(fit).head(2).round(2)
           events  cox_snell  martingale  deviance
        0       1       0.63        0.37      0.42
        1       1       2.47       -1.47     -1.06
    """
    source = cohort_likelihood(result, "residuals")
    with np.errstate(all="ignore"):
        table = pd.DataFrame(_columns(source, result, conditional))
    cohort, events, expected = source.data, table["events"], table["cox_snell"]
    table.insert(2, "martingale", events - expected)
    halved = special.kl_div(events.astype(float), expected).clip(lower=0)
    table.insert(3, "deviance", np.sign(events - expected) * np.sqrt(2 * halved))
    if factors := [x for x in (cohort.counts, cohort.weights) if x is not None]:
        table["weight"] = np.prod(factors, axis=0)
    return table.set_axis(cohort._row_names[0])
