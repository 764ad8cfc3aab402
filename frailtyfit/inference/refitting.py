"""What the methods that fit a model again have in common."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.panel import Panel
from frailtyfit.data.transitions import Transitions
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.draws import ONE_MODEL
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.parallel import Failed
from frailtyfit.likelihoods.survival.parametric import _is_zero
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty


def required_fit(result: Any, caller: str) -> Fit:
    """The result, if it is a maximum-likelihood fit."""
    if isinstance(result, Fit):
        return result
    if isinstance(result, AverageFit):
        raise InputError(f"{caller} refits one model. {ONE_MODEL}")
    if isinstance(result, Estimate):
        raise InputError(
            f"{caller} refits by maximum likelihood, so it needs a Fit, not a "
            f"{type(result).__name__}. Pass fit(result.model, result.data)."
        )
    raise InputError(f"{caller} needs the result of fit(), not a {type(result).__name__}.")


def converged(result: Fit) -> Fit:
    """The fit of one job of a run, which fails unless the fit converged."""
    if not result.converged:
        raise Failed(f"The fit did not converge: {result._optimum.problem}.")
    return result


def riskless(part: Frailty) -> bool:
    """Whether a mixture's component is a cured group."""
    return all(_is_zero(term.baseline) for term in Structure(part).terms)


def data_class(model: Model, keywords: Mapping[str, Any]) -> Callable[..., Any]:
    """The constructor of this model's kind of data that takes these keywords."""
    model = model._example() if isinstance(model, Average) else model
    if model.family == "dynamics":
        return Panel
    if model.family == "multistate":
        if "exposure" in keywords:
            return Transitions.from_exposures
        return Transitions.from_counts if "source" in keywords else Transitions
    if "exposure" in keywords:
        return Cohort.from_exposures
    return Cohort.from_intervals if "lower" in keywords else Cohort


def make_data(model: Model, data: Any, table: pd.DataFrame) -> Any:
    """The data in a table, by a function of it or by the keywords of their constructor."""
    return data(table) if callable(data) else data_class(model, data)(table, **data)
