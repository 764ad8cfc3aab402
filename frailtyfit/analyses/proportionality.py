"""Whether each term's hazard ratio stays the same: the test, and the residuals that show it."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import interpolate, special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ConvergenceWarning, InputError, warn
from frailtyfit.core.progress import counting_steps
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.checking.cox_trends import cox_peak
from frailtyfit.inference.checking.proportional import RatioTest, TrendTests
from frailtyfit.inference.checking.ratios import Peak, Ratio, Unfinished, Untestable
from frailtyfit.inference.checking.terms import Tested, estimated_effects
from frailtyfit.inference.checking.time_scales import TIME_SCALES, checked_transform
from frailtyfit.inference.draws import ONE_MODEL
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.frailties.histories import cohort_likelihood
from frailtyfit.inference.maximise import maximise
from frailtyfit.likelihoods.survival.cox import CoxLikelihood
from frailtyfit.likelihoods.survival.cox_profile import CoxProfile
from frailtyfit.likelihoods.survival.cox_ratios import CoxEffect

KNOTS = 4  # of the natural spline through the residuals
NO_COX = (
    "a Cox model that contains the fit. There is none for a mixture, a background hazard, events "
    "that are not exactly timed, or a parametric baseline with a frailty that nobody shares"
)


def _peak(result: Estimate, caller: str) -> Peak:
    """The maximum of the result's likelihood."""
    if isinstance(result, AverageFit):
        raise InputError(f"{caller} is for one model. {ONE_MODEL}")
    source = cohort_likelihood(result, caller)
    fit = getattr(result, "fit", result)  # a bootstrap has the fit that it resampled
    peak = Peak(source, fit._optimum if isinstance(fit, Fit) else maximise(source))
    if peak.optimum.spurious or not peak.reached:
        raise InputError(
            f"{caller} needs a maximum of the likelihood, but {peak.optimum.problem}. Simplify the "
            "model and fit it again."
        )
    if peak.optimum.problem:
        warn(
            ConvergenceWarning(
                f"This rests on a fit that did not converge: {peak.optimum.problem}."
            )
        )
    return peak


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (Untestable, Unfinished) as reason:
        raise InputError(f"Proportional hazards cannot be examined here: {reason}.") from None


def _made(test: RatioTest, fitted: Peak) -> Ratio:
    ratio = test(fitted)
    if not ratio.wider.reached:
        message = "The search for a wider model did not finish, so a p-value may be too large."
        warn(ConvergenceWarning(message))
    return ratio


@counting_steps("testing")
def ph_test(fit: Estimate, transform: str = "km") -> pd.DataFrame:
    """Test whether each term's hazard ratio, among people of the same frailty, changes with time.

    It is the exact score test for adding x g(t) to a Cox model, as in R's ``cox.zph``. A parametric
    fit is tested with its baseline set free, and a posterior at its maximum likelihood. Sampling
    weights, or clusters without a frailty, make the test robust. A fit that no Cox model contains
    gets a likelihood-ratio test instead, of a drift that is close to "km" and "rank".

    Args:
        fit: A fit or posterior of a `Frailty` or `Mixture` with covariates.
        transform: The function g(t). "km" is one minus the Kaplan-Meier curve just before t, "rank"
            the rank of t, "log" its log and "identity" t itself.

    Returns:
        A row for each term, with a factor's columns together, and then "global". The columns are
        `statistic`, `df` and `p_value`. A trend that the model has already, through `varying`, has
        a `df` of 0. ``.attrs["method"]`` is "score" or "likelihood ratio".

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Cox(), None, "karno + trt"), cohort)
        >>> ff.ph_test(fit)["p_value"].round(3).to_dict()
        {'karno': 0.001, 'trt': 0.575, 'global': 0.001}
    """
    transform, peak = checked_transform(transform), _peak(fit, "ph_test")
    with _refusing():
        tests = TrendTests(peak, transform, _made)
        if tests.cox is None and transform not in ("km", "rank"):
            raise InputError(f'transform="{transform}" needs {NO_COX}. Leave transform= out.')
        terms = list(dict.fromkeys(term for part in tests.tested for term in part.terms))
        overall = tests.cox.test() if tests.cox else tests.of_all()
        found = [*map(tests.of_term, terms), overall] if len(terms) > 1 else [overall] * 2
    rows = [(test.statistic, test.df, test.p_value) for test in found]
    index = pd.Index([*terms, "global"], name="term")
    table = pd.DataFrame(rows, index, ["statistic", "df", "p_value"])
    table.attrs = {"method": "score" if tests.cox else "likelihood ratio", "transform": transform}
    return table


def _scaled(source: CoxLikelihood, profile: CoxProfile, part: Tested) -> tuple[Array, Array, Array]:
    """One cause's events, their scaled residuals, and the standard errors of their means."""
    sets, cause = source.sets, source.structure.causes.index(part.cause)
    axes, triangle = np.linalg.qr(part.loadings)
    effect = CoxEffect(cause, axes.T @ sets.rows.designs["hazard"], np.zeros((len(triangle), 0)))
    alone = CoxProfile(profile.best, [effect], 0)
    means = alone.expected_totals(effect) / sets.deaths[:, None]
    weights = sets.deaths * (sets.copy // sets.copies[1] == cause)
    spread = (alone.expected_products() - means.T * weights @ means) / weights.sum()
    own = sets.cause[sets.died] == cause
    residuals = effect.columns.T[sets.died[own]] - sets.at_events(means)[own]
    mixing = np.linalg.inv(triangle)
    scaling = mixing @ np.linalg.pinv(spread)
    errors = np.sqrt((scaling * mixing).sum(axis=1) / weights.sum())
    return sets.died[own], residuals @ scaling.T, errors


def _as_fitted(cox: Fit, source: CoxLikelihood, cause: str, name: str, times: Array) -> Array:
    """A coefficient at some times, with any change that the model gives it."""
    structure = source.structure
    values, total = structure.coefficients | cox.params.to_dict(), np.zeros(len(times))
    for design, course in structure.courses.items():
        for other in structure.predictors[design, cause].names:
            if other.replace(f":{design}", "") == name:
                total += values[other] * course.at(times)
    return values[name] + total


def _smoother(x: Array, weights: Array) -> Array:
    """The columns of a natural spline in `x`, orthonormal under `weights` that add up to 1."""
    order = np.argsort(x)
    inner = np.searchsorted(np.cumsum(weights[order]), np.arange(1, KNOTS - 1) / (KNOTS - 1) - 1e-9)
    knots = np.unique(x[order[[0, *inner, -1]]])
    if len(knots) < 2:
        raise Untestable("all the events are at one time")
    basis = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)
    return np.linalg.solve(np.linalg.cholesky(basis.T * weights @ basis), basis.T).T


def schoenfeld_residuals(
    fit: Estimate, transform: str = "km", *, level: float = 0.95
) -> pd.DataFrame:
    """Compute the scaled Schoenfeld residuals that `plot.proportional_hazards` draws.

    Each is a very noisy estimate of a coefficient at the time of one event. They come from the
    same Cox model as `ph_test`, with any frailties at their estimates.

    Args:
        fit, transform: As in `ph_test`.
        level: The coverage of the band around the smooth.

    Returns:
        A row for each `coefficient` and event, in order of time and under the table's own index. It
        has the `time`, its `transformed` value, the `residual`, and the coefficient as `fitted`.
        `smooth` is a natural spline through the residuals, with a pointwise band in `_lower` and
        `_upper`. A row with counts or weights has one person's residual, and a `weight`.

    Example:
        The performance score matters at the first death, but hardly at the hundredth.

        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Cox(), None, "karno"), cohort)
        >>> ff.schoenfeld_residuals(fit)["smooth"].iloc[[0, 99]].round(3).tolist()
        [-0.052, -0.004]
    """
    transform, z = checked_transform(transform), special.ndtri((1 + checked_level(level)) / 2)
    frames = []
    with _refusing():
        given = _peak(fit, "schoenfeld_residuals")
        estimated_effects(cohort_likelihood(fit, "schoenfeld_residuals"))  # or refuse
        peak = cox_peak(given)
        if peak is None:
            raise InputError(f"Schoenfeld residuals need {NO_COX}. Use ph_test().")
        source = peak.likelihood
        assert isinstance(source, CoxLikelihood)
        cox, cohort, sets = Fit(source, peak.optimum), source.data, source.sets
        profile = source.profile(peak.optimum.theta)
        for part in estimated_effects(source):
            rows, residuals, errors = _scaled(source, profile, part)
            if not source.structure.courses:  # these also allow for frailty, weights and clusters
                errors = cox.se[list(part.names)].to_numpy()
            order = np.argsort(cohort.lower[sets.index[rows]], kind="stable")
            rows, weights = sets.index[rows[order]], sets.events[rows[order]]
            times = cohort.lower[rows]
            shared = {"time": times, "transformed": TIME_SCALES[transform](cohort, times)}
            basis = _smoother(shared["transformed"], weights / weights.sum())
            reach = z * np.linalg.norm(basis, axis=1)
            weighted = cohort.counts is not None or cohort.weights is not None
            for name, own, error in zip(part.names, residuals[order].T, errors, strict=True):
                fitted = _as_fitted(cox, source, part.cause, name, times)
                smooth = fitted + basis @ (own * weights @ basis) / weights.sum()
                columns = {"residual": fitted + own, "fitted": fitted, "smooth": smooth}
                columns["smooth_lower"] = smooth - reach * error
                columns["smooth_upper"] = smooth + reach * error
                columns |= {"weight": weights * source.scale} if weighted else {}
                index = cohort._row_names[0][rows]
                frames.append(pd.DataFrame({"coefficient": name} | shared | columns, index))
    table = pd.concat(frames)
    table.attrs = {"transform": transform, "time_unit": cohort.time_unit}
    return table
