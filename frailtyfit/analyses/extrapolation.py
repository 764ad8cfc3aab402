"""Several fits of one cohort, each followed past the end of its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from frailtyfit.analyses.scoring.inputs import centre_of
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.progress import with_progress
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.selecting import select_rows
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.frailties.conditional import runs
from frailtyfit.inference.nonparametric import observed_survival
from frailtyfit.populations.model import Model
from frailtyfit.populations.survival import Frailty
from frailtyfit.projection.survival.row_risks import RowRisks

Fits: TypeAlias = Estimate | Sequence[Estimate] | Mapping[str, Estimate]

POINTS = 150
LONGER = 3.0  # by default the curves run this many times as long as the data
CELLS = 1_000_000  # rows x times held at once


@dataclass(frozen=True)
class Extrapolations:
    """Tables of `time` and `survival`: the `observed` curve, and the `fitted` ones by name."""

    cohort: Cohort
    observed: pd.DataFrame
    fitted: dict[str, pd.DataFrame]


def _description(model: Model, details: int) -> str:
    """A model's baseline and law, with 1 `details` its formula too, and with 2 everything."""
    if details > 1 or not isinstance(model, Frailty) or isinstance(model.baseline, Mapping):
        return repr(model) if details else type(model).__name__
    law = model.law and f"{type(model.law).__name__.removesuffix('Frailty')} frailty"
    parts = [type(model.baseline).__name__, model.aft and "AFT", law, details and model.formula]
    return ", ".join(part for part in parts if isinstance(part, str))


def _named(fits: Fits) -> dict[str, Estimate]:
    """The results by name. An average alone stands for itself and its weighted candidates."""
    if isinstance(fits, AverageFit):
        weighted = fits._weighted.items()
        return {"Average": fits} | {f"{x} ({fits.weights[x]:.0%})": own for x, own in weighted}
    results = list(fits.values()) if isinstance(fits, Mapping) else fits
    results = results if isinstance(results, Sequence) else [results]
    if not results or not all(isinstance(getattr(x, "data", None), Cohort) for x in results):
        raise InputError("Give results of fit() or sample() on a Cohort, in a list or by name.")
    if isinstance(fits, Mapping):
        return {str(name): result for name, result in fits.items()}
    for details in range(3):  # say no more than tells them apart
        names = [_description(result.model, details) for result in results]
        if len(set(names)) == len(names):
            return dict(zip(names, results, strict=True))
    return {f"{i + 1}: {name}": results[i] for i, name in enumerate(names)}


def _outcomes(cohort: Cohort) -> Array:
    rows = np.array([cohort.lower, cohort.upper, cohort._opens])
    return rows[:, np.lexsort(rows)]


def _chosen(cohort: Cohort, where: Mapping[str, Any] | None) -> Cohort:
    if where is None:
        return cohort
    return cohort._subset(select_rows(cohort.table, where).index.to_numpy())


def _mean_survival(result: Estimate, cohort: Cohort, times: Array) -> pd.DataFrame:
    """The mean of the people's own curves from the first time, for as long as the model has one."""
    rows, weights = cohort._entrants()
    risks = RowRisks(centre_of(result), cohort.table.take(rows), from_age=times[0] or None)
    times, alive = np.unique(np.minimum(times, risks.last_time)), 0.0
    for some in runs(np.full(len(rows), len(times)), CELLS):
        alive += weights[some] @ np.exp(-risks.central(np.arange(len(rows))[some], times))
    return pd.DataFrame({"time": times, "survival": alive / weights.sum()})


def extrapolations(
    fits: Fits, horizon: float | None, where: Mapping[str, Any] | None
) -> Extrapolations:
    """The observed survival of the people chosen by `where`, and each fit's up to the `horizon`."""
    named = _named(fits)
    first, *others = (_outcomes(result.data) for result in named.values())
    if not all(x.shape == first.shape and np.allclose(x, first, rtol=1e-9, atol=0) for x in others):
        raise InputError(
            "The fits are of different data, so no one observed curve suits them. Draw each "
            "cohort's fits on axes of their own."
        )
    cohorts = {name: _chosen(result.data, where) for name, result in named.items()}
    cohort = next(iter(cohorts.values()))
    observed = observed_survival(cohort)
    start, end = observed["time"].iloc[[0, -1]]
    horizon = start + LONGER * (end - start) if horizon is None else horizon
    span = number("horizon", horizon, start, strict=True) - start
    times = start + span * np.linspace(0, 1, POINTS) ** 1.5
    fitted = {
        name: _mean_survival(result, cohorts[name], times)
        for name, result in with_progress(named.items(), "fits")
    }
    return Extrapolations(cohort, observed, fitted)
