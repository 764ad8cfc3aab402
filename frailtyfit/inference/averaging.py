"""Fitting the candidates of an `Average`, and weighing them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    listing,
    unknown,
)
from frailtyfit.core.progress import counting_steps, with_progress
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.average_fit import AverageFit, shared_doubts, unseparated
from frailtyfit.inference.candidates import Candidate, DefaultCandidates
from frailtyfit.inference.comparison import refuse_different_data
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival.membership import one_level_only
from frailtyfit.populations.average import USUAL_VARIANCES, Average
from frailtyfit.populations.model import Model

TEMPERATURES = {"aic": 1.0, "tempered": 2.0, "equal": np.inf}  # by which AIC is divided
NEGLIGIBLE = 0.01  # a smaller weight from a rule is made 0
LARGE_CLUSTER = 20  # people; a larger one is a centre or a region, and not a family
MISFIT = 50.0  # in AIC, far beyond what chance or a slight fault of shape explains


class _Attempts:
    """Fits each model to the data once, and remembers why any could not be."""

    def __init__(self, data: DataSet, fit: Callable[[Likelihood], Fit]) -> None:
        self.data, self.fit = data, fit
        self.outcomes: dict[Model, Fit | str] = {}

    def __call__(self, model: Model) -> Fit | None:
        if model not in self.outcomes:
            try:
                self.outcomes[model] = self.fit(bind(model, self.data))
            except InputError as error:
                self.outcomes[model] = str(error)
        outcome = self.outcomes[model]
        return outcome if isinstance(outcome, Fit) and outcome.converged else None

    def cause(self, model: Model) -> str:
        outcome = self.outcomes[model]
        if isinstance(outcome, str):
            return outcome
        return f"The fit did not converge: {outcome._optimum.problem}."

    def aic_reached(self, model: Model) -> float:
        """The criterion where the search stopped, which a maximum could only better."""
        outcome = self.outcomes[model]
        return np.inf if isinstance(outcome, str) else outcome.aic


def _weights(rule: str | Sequence[float], candidates: pd.DataFrame) -> pd.Series:
    """From each candidate's `aic`, `rung`, `share` and `position` in the list."""
    if not isinstance(rule, str):
        weights = pd.Series(np.take(rule, candidates["position"]), candidates.index)
        if not weights.any():
            raise InputError("Every candidate that was given a weight failed to fit.")
        return weights / weights.sum()
    support = -candidates["aic"] / (2 * TEMPERATURES[rule])
    within = support.groupby(candidates["rung"]).transform(special.softmax)
    if rule != "equal":
        within = within.where(within * candidates["share"] >= NEGLIGIBLE, 0.0)
    weights = candidates["share"] * within / within.groupby(candidates["rung"]).transform("sum")
    return weights / weights.sum()


def _failures_that_matter(
    average: Average, failed: Sequence[Candidate], attempts: _Attempts, best: float
) -> Iterator[Warning]:
    """A user's own candidate always matters, and a default one if it looked like the best."""
    if average.candidates is None:
        failed = [x for x in failed if attempts.aic_reached(x.model) < best - 2]
    if failed:
        yield ConvergenceWarning(
            f"The average leaves out {listing(x.name for x in failed)}, which could not be fitted, "
            f"so it may be too narrow. {attempts.cause(failed[0].model)}"
        )


def _unshared_frailty(cohort: Cohort) -> Iterator[Warning]:
    """In large clusters, or with most people alone, what is shared is a small part of frailty."""
    if cohort._personal:
        return
    rows, _ = cohort._entrants()
    if not 1 < np.median(cohort._cluster_sizes()[rows]) <= LARGE_CLUSTER:
        name = cohort.columns["cluster"]
        yield IdentifiabilityWarning(
            f"This allows only for the frailty that people share with their {name!r}. Their own "
            "differences select too, so the gain may be well overstated and its interval too "
            "narrow. Fit Nested() frailty, which allows for both. Or fit it without cluster= as "
            "well, with a centre or site among the covariates."
        )


def _unmet_range(
    average: Average, variances: Sequence[float] | None, candidates: pd.DataFrame
) -> Iterator[Warning]:
    """Say if a stated range went unused, or if no candidate fits at one of its variances."""
    if variances is None:
        if average.variances != USUAL_VARIANCES:
            yield DataWarning(
                "variances= was not used, because these data tell frailty variances apart. To "
                "impose some, list candidates such as Frailty(Spline(), Gamma(0.5))."
            )
        return
    behind = candidates.groupby("rung")["aic"].min() - candidates["aic"].min()
    if behind.max() > MISFIT:
        yield IdentifiabilityWarning(
            f"No baseline describes the data at a variance of {behind.idxmax():g}, where the best "
            f"AIC is {behind.max():,.0f} behind. That distorts the untreated curves. Compare them "
            "with the data in plot.fit(), and state a narrower range of variances."
        )


def _default_candidates(
    average: Average, data: DataSet, attempts: _Attempts
) -> tuple[list[Candidate], Sequence[float] | None]:
    """The candidates, and the range of variances that they assume, if they must assume one."""
    if not isinstance(data, Cohort):
        raise InputError(
            f"The default Average is fitted to a Cohort, not a {type(data).__name__}. Name the "
            "columns first, as in Cohort(table, time=..., event=...), or list your own candidates."
        )
    if data.subcluster is not None:
        raise one_level_only(data, "the default candidates of an Average have frailty at one level")
    # What no candidate could accept is refused at once, and incomplete rows are dropped once.
    attempts.data = cohort = bind(average._example(), data).data
    defaults = DefaultCandidates(average, cohort, attempts)
    if defaults.separable():
        return defaults.estimating_the_law(), None
    return list(defaults.spanning_the_range()), average.variances


@counting_steps("fitting candidates")
def fit_average(average: Average, data: DataSet, fit: Callable[[Likelihood], Fit]) -> AverageFit:
    """Weigh the candidates that `fit` can estimate. Warnings are recorded but not given."""
    attempts, variances = _Attempts(data, fit), None
    if average.candidates is None:
        candidates, variances = _default_candidates(average, data, attempts)
    else:
        candidates = [Candidate(name, model) for name, model in average._own_candidates().items()]
    fits = {x.name: result for x in candidates if (result := attempts(x.model)) is not None}
    failed = [x for x in candidates if x.name not in fits]
    if not fits:
        raise InputError(f"No candidate could be fitted. {attempts.cause(failed[0].model)}")
    if average.candidates is not None:
        refuse_different_data(fits)
    criteria = pd.DataFrame(
        [(len(x._optimum.theta), x.log_likelihood, x.aic) for x in fits.values()],
        list(fits),
        ["parameters", "log_likelihood", "aic"],
    )
    places = pd.DataFrame(candidates).assign(position=range(len(candidates))).set_index("name")
    places = criteria.join(places)
    criteria.insert(0, "weight", _weights(average.weights, places))
    of_data = {name: x._likelihood.cautions(x._optimum.theta) for name, x in fits.items()}
    cautions = [
        *_failures_that_matter(average, failed, attempts, criteria["aic"].min()),
        *unseparated(variances),
        *_unmet_range(average, variances, places),
        *(_unshared_frailty(attempts.data) if average.candidates is None else ()),  # type: ignore[arg-type]
        *shared_doubts(of_data, criteria["weight"]),
    ]
    failures = {x.name: attempts.cause(x.model) for x in failed}
    return AverageFit(average, fits, criteria, failures, variances, cautions)


def sample_average(
    fitted: AverageFit,
    priors: Mapping[str, Any] | None,
    sample: Callable[[Model, Mapping[str, Any]], Estimate],
) -> AverageFit:
    """Replace each candidate that has a weight by its posterior, under the priors that it takes."""
    priors = priors or {}
    names = {name: list(result.params.index) for name, result in fitted.fits.items()}
    known = list(dict.fromkeys(x for own in names.values() for x in own))
    for name in priors.keys() - set(known):
        raise unknown("parameter of any candidate called", name, known)
    posteriors = {
        name: sample(result.model, {x: priors[x] for x in names[name] if x in priors})
        for name, result in with_progress(fitted._weighted.items(), "candidates sampled")
    }
    doubts = shared_doubts({name: x._cautions for name, x in posteriors.items()}, fitted.weights)
    cautions = {str(x): x for x in (*fitted._cautions, *doubts)}
    others = fitted._criteria, fitted.failures, fitted.variances, list(cautions.values())
    return AverageFit(fitted.model, fitted.fits | posteriors, *others)
