"""Maximum likelihood, and what to tell the user about its result."""

from collections.abc import Iterator
from typing import Any, overload

import numpy as np
from scipy import special

from frailtyfit.core.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    listing,
    warn,
)
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.averaging import fit_average
from frailtyfit.inference.directions import blamed
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.maximise import maximise
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model

WEAK = 2.0  # a standard error past this, on a coordinate of order 1, says almost nothing


@overload
def fit(model: Average, data: DataSet) -> AverageFit: ...  # type: ignore[overload-overlap]
@overload
def fit(model: Model, data: DataSet) -> Fit: ...
def fit(model: Model, data: DataSet) -> Fit | AverageFit:
    """Estimate by maximum likelihood every parameter that the model leaves out.

    No starting values are needed. Check `Fit.converged`: a search that does not end at a verified
    maximum is returned with a `ConvergenceWarning` that names the cause.

    Args:
        model: A `Frailty`, `Mixture`, `JointFrailty`, `MultiState`, `RiskDynamics` or `Average`.
        data: A `Cohort` for `Frailty`, `Mixture` and `JointFrailty`, a `Panel` for `RiskDynamics`,
            or `Transitions` for `MultiState`. An `Average` takes what its candidates do.

    Returns:
        A `Fit`, or for an `Average` an `AverageFit`. Print it to read the estimates, or pass it to
        `check`, `predict` or `assess`.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> fit.converged
        True
        >>> fit.summary().loc[["variance"], ["estimate", "lower", "upper"]].round(2)
                   estimate  lower  upper
        parameter
        variance        0.5   0.13   1.18
    """
    result: Fit | AverageFit
    if isinstance(model, Average):
        result = fit_average(model, data, quiet_fit)
    else:
        result = quiet_fit(bind(model, data))
    for caution in result._cautions:
        warn(caution)
    return result


def quiet_fit(likelihood: Likelihood, starts: list[Any] | None = None) -> Fit:
    """A fit whose warnings are recorded on it but not given."""
    result = Fit(likelihood, maximise(likelihood, starts))
    if result._unrepresentable and result.converged:
        raise InputError(
            f"{listing(result._unrepresentable)} is too extreme to be written as a number, because "
            "it refers to time 0, far from the data. Measure time from a later origin."
        )
    result._cautions = tuple(_cautions(result))
    return result


def _cautions(result: Fit) -> Iterator[Warning]:
    optimum = result._optimum
    names = np.array([axis.name for axis in result._likelihood.coordinates])
    yield from result._likelihood.cautions(optimum.theta)
    if not result.converged:
        yield ConvergenceWarning(
            f"The fit did not converge: {optimum.problem}. Do not report these estimates. Fix the "
            "parameter at a number, simplify the model, or use sample(), whose priors bound it."
        )
        return
    yield from optimum.cautions()
    if result._beyond_range:
        yield DataWarning(
            f"{listing(result._beyond_range)} refers to covariates of 0, so far from the data that "
            "it is too extreme to be written as a number. The other estimates, predictions and "
            "forecasts are sound. To read it, centre covariates, as in 'I(year - 2000)'."
        )
    if optimum.on_edge.any():
        values = ", ".join(f"{name} = {result.params[name]:g}" for name in result.at_boundary)
        weighted = result._likelihood.sandwich
        interval = "bootstrap() gives an interval" if weighted else "read its interval in summary()"
        inert = listing(names[optimum.inert])
        unused = f" The data then say nothing of {inert}." if inert else ""
        yield BoundaryWarning(
            "The maximum lies on the edge of the parameter space "
            f"({values or listing(names[optimum.on_edge])}). "
            f"That is a valid estimate, but it has no standard error: {interval}.{unused}"
        )
    if weak := _weak(result):
        yield IdentifiabilityWarning(
            f"The data barely determine {listing(weak)}. Results that depend on it rest on the "
            "model's assumed shape: read its interval in summary(), and compare other choices "
            "with sensitivity()."
        )


def _weak(result: Fit) -> list[str]:
    """Parameters whose plausible range is about as wide as anyone's would be without data."""
    likelihood, optimum, hidden = result._likelihood, result._optimum, []
    errors = np.sqrt(np.diag(result._covariance).clip(0)) * optimum.free
    wide = errors > WEAK * np.maximum(1, np.abs(optimum.theta) / 2)
    for i, axis in enumerate(likelihood.coordinates):
        if axis.name in likelihood.profiled:
            # On the log scale a small variance always looks uncertain, so judge its plain size.
            share, wide[i] = special.expit(optimum.theta[i]), False
            spread, enough = (share * (1 - share), 0.25) if 1 in axis.edges else (share, 0.6)
            if errors[i] * spread > enough:
                hidden.append(axis.name)
    weak = {*hidden, *blamed(likelihood, optimum.theta, wide, result._covariance)}
    return [name for name in result.params.index if name in weak]
