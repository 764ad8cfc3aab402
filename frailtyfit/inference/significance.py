"""Likelihood-ratio tests of whether people differ in hidden ways, and in how many."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.display import Summarised
from frailtyfit.core.errors import ConvergenceWarning, InputError, unknown, warn
from frailtyfit.hazards.discrete import Discrete
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.maximise import maximise
from frailtyfit.inference.parallel import Failed, replications, run
from frailtyfit.inference.refitting import required_fit, riskless
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival.membership import member_law
from frailtyfit.likelihoods.survival.replicate import replicate
from frailtyfit.populations.background import background_settings
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.survival import Frailty, Mixture

TIE = 1e-6  # statistics this close are equal, and one this small is 0
METHODS = ("auto", "asymptotic", "bootstrap")
HIDDEN = ("variance", "tau", "share")


def _open(mixed: Discrete | Mixture) -> bool:
    """Whether every share is estimated."""
    return all(share is None for share in mixed._shares())


def _simpler_laws(law: Any) -> list[Any]:
    """The laws with no variation that `law` contains."""
    if isinstance(law, Discrete) and not isinstance(law.points, int):
        return [Discrete([z]) for z in law.points if z] if _open(law) else [law]
    searched = (
        {p.name.partition("[")[0] for p in law.parameters() if p.value is None} if law else {}
    )
    return [None] if {"variance", "tau", "point"} & set(searched) else [law]


def _of_parts(model: Mixture, parts: Sequence[Frailty]) -> Frailty | Mixture:
    """The mixture of some components, or the one component with the mixture's covariates."""
    fixed = {k: x for k, x in (model.coefficients or {}).items() if not k.startswith("share[")}
    if len(parts) > 1:
        components = [part if part.law else part.baseline for part in parts]
        return replace(model, components=components, shares=None, coefficients=fixed or None)
    shared = {x: getattr(model, x) for x in ("formula", "aft", "shape_formula", "varying")}
    shared |= background_settings(model)
    return replace(parts[0], coefficients=fixed or None, **shared)


def _shrinkable(model: Mixture) -> bool:
    """Whether fewer components are a special case: by a share of 0, or by components agreeing."""
    alike = len(set(model._groups())) == 1 and len(model.components) == 2
    return alike or _open(model)


def _homogeneous(model: Frailty | Mixture | JointFrailty) -> list[Any]:
    if isinstance(model, Frailty | JointFrailty):
        return [replace(model, law=law) for law in _simpler_laws(model.law)]
    if _shrinkable(model) or len(set(model._groups())) == 1:
        parts = [part for part in model._groups() if not riskless(part)]
        return [null for part in parts for null in _homogeneous(_of_parts(model, [part]))]
    # The groups are given, so only what varies within them is in question.
    parts = [replace(x, law=None) if _simpler_laws(x.law) == [None] else x for x in model._groups()]
    return [replace(model, components=parts)] if parts != model._groups() else []


def _on_edge(fit: Fit, values: Mapping[str, float]) -> Frailty:
    """The fitted model with some of its law's parameters fixed at ends of their ranges."""
    if (law := member_law(fit.model)) is None:
        raise InputError(
            "null= is for a law with several parameters to test, such as CorrelatedGamma. Leave "
            "it out to test against no heterogeneity."
        )
    if not isinstance(values, Mapping) or not values:
        raise InputError("Give null= as a dictionary, such as {'correlation': 0}.")
    free, fixed = {p.name: p for p in law.parameters() if p.value is None}, {}
    for given, value in values.items():
        if not (names := [x for x in free if given in (x, x.partition("[")[0])]):
            raise unknown("freely estimated parameter of the law called", given, free)
        for p in map(free.__getitem__, names):
            ends = [p.link.low if edge < 0 else p.link.high for edge in p.edges]
            if value not in ends:
                raise InputError(
                    f"{p.name} can be tested only at an end of its range, which {value!r} is not. "
                    "For any other value, read its interval in summary()."
                )
            fixed[p.name] = float(value)
    spreads = law._spreads()
    alike = all((law._fixed() | fixed).get(name) == 0 for name in spreads)
    return replace(fit.model, law=None if spreads and alike else law._fixing(fixed))


def _one_fewer(model: Frailty | Mixture) -> list[Any]:
    if isinstance(model, Mixture):
        parts = list(model._groups())
        fewer = [parts[:j] + parts[j + 1 :] for j in range(len(parts)) if _shrinkable(model)]
        return [_of_parts(model, some) for some in fewer if not all(map(riskless, some))]
    law = model.law
    if not isinstance(law, Discrete):
        raise InputError(
            "components_test needs a Mixture or Discrete frailty. For a continuous law, use "
            "heterogeneity_test()."
        )
    if isinstance(law.points, int) and law.points == 2:
        return [replace(model, law=None)]
    if not _open(law):
        return []
    if isinstance(law.points, int):
        return [replace(model, law=Discrete(law.points - 1))]
    rests = [np.delete(law.points, k).tolist() for k in range(len(law.points))]
    return [replace(model, law=Discrete(points)) for points in rests if any(points)]


def _null_fits(models: Sequence[Any], data: Any) -> list[Fit]:
    """Fits of those null models that the data allow, the best first."""
    fits, refusals = [], []
    for model in models:
        try:
            likelihood = bind(model, data)
            fits.append(Fit(likelihood, maximise(likelihood)))
        except InputError as error:
            refusals.append(error)
    if not fits:
        raise InputError(f"The null model cannot be fitted. {refusals[0]}")
    return sorted(fits, key=lambda x: (x._optimum.spurious, -x.log_likelihood))


def _replicate(
    source: Any, values: Any, nulls: Sequence[Any], model: Any, _: int, rng: np.random.Generator
) -> tuple[float, bool]:
    """The statistic for a cohort simulated under the null, and whether both peaks were verified.

    Under the null some parameters are undetermined, so a flat ridge is a usual outcome and its
    height is what the statistic needs. Leaving those cohorts out would bias the p-value.
    """
    cohort = replicate(source, values, rng).cohort()
    null, optimum = _null_fits(nulls, cohort)[0]._optimum, maximise(bind(model, cohort))
    if null.spurious or optimum.spurious:
        raise Failed(f"The fit did not converge: {optimum.problem or null.problem}.")
    return max(2 * (optimum.at.value - null.at.value), 0.0), not (optimum.problem or null.problem)


class LikelihoodRatio(Summarised):
    """The result of `heterogeneity_test` or `components_test`.

    Attributes:
        statistic: Twice the rise in log-likelihood over the null model.
        p_value: The chance under the null of a statistic this large. It is 1 for a statistic of 0.
        p_value_mcse: Its Monte Carlo standard error, which is 0 without simulation.
        method: ``"asymptotic"`` or ``"bootstrap"``.
        null: The fit of the null model.
        replicates: Each simulated `statistic`, and whether both its fits `converged`.
        failures: The `cause` of each replicate that gave no statistic.
        warnings: Everything that was warned of.
    """

    def __init__(self, title: str, result: Fit, null: Fit, method: str) -> None:
        self._title, self._model, self.null, self.method = title, result.model, null, method
        rise = 2 * (result._optimum.at.value - null._optimum.at.value)
        self.statistic, self.p_value, self.p_value_mcse = (rise if rise > TIE else 0.0), 1.0, 0.0
        self.replicates = pd.DataFrame({"statistic": [], "converged": []})
        self.failures, self.warnings = pd.DataFrame({"cause": []}), tuple[str, ...]()
        for name, optimum in (("model", result._optimum), ("null model", null._optimum)):
            if optimum.spurious or (optimum.problem and method == "asymptotic"):
                raise InputError(
                    f"The {name} did not converge ({optimum.problem}), so it cannot be tested. "
                    "Simplify it" + ("." if optimum.spurious else ", or use method='bootstrap'.")
                )
            if optimum.problem:
                self._warn(
                    f"The {name} did not converge ({optimum.problem}). The test uses the highest "
                    "log-likelihood found."
                )
        if rise < -1e-3:
            self._warn(
                "The null model fits better than the model that contains it, which has therefore "
                "missed its maximum."
            )

    def _warn(self, message: str) -> None:
        self.warnings += (message,)
        warn(ConvergenceWarning(message))

    def _asymptotic(self, result: Fit) -> None:
        """Half chi-squared (Self and Liang, 1987); with weights, after Rao and Scott's scaling."""
        if not self.statistic:
            return
        likelihood, optimum = result._likelihood, result._optimum
        if likelihood.sandwich:
            names = [axis.name for axis in likelihood.coordinates]
            tested = np.isin([name.partition("[")[0] for name in names], HIDDEN)
            if member_law(result.model) is not None:
                tested = ~np.isin(names, [axis.name for axis in self.null._likelihood.coordinates])
            tested &= optimum.free
            plain = np.diag(np.linalg.inv(-optimum.at.restricted(optimum.free).hessian))
            self.statistic *= (
                plain[tested[optimum.free]].sum() / np.diag(result._covariance)[tested].sum()
            )
        self.p_value = float(special.chdtrc(1, self.statistic)) / 2

    def _simulate(self, result: Fit, nulls: Sequence[Any], jobs: range, **running: Any) -> None:
        if not self.statistic:
            return
        source = copy.copy(self.null._likelihood)
        source.columns = result._likelihood.columns  # the shares' covariates are needed too
        values = source.values(self.null._optimum.theta[None])
        task = functools.partial(_replicate, source, values, nulls, result.model)
        batch = run(task, jobs, "simulated cohorts", relay=False, **running)
        if not batch.results:
            raise InputError(
                f"No simulated cohort could be fitted. {batch.failures['cause'].iloc[0]}"
            )
        index = pd.Index(list(batch.results), name="replicate")
        self.replicates = pd.DataFrame(batch.results.values(), index, ["statistic", "converged"])
        self.failures = batch.failures
        self.warnings += tuple(map(str, batch.cautions))
        beyond = int((self.replicates["statistic"] >= self.statistic - TIE).sum())
        self.p_value = (1 + beyond) / (1 + len(index))
        self.p_value_mcse = math.sqrt(self.p_value * (1 - self.p_value) / len(index))

    def summary(self) -> pd.DataFrame:
        """Tabulate the test.

        Returns:
            One row, with `statistic`, `p_value`, `p_value_mcse`, `method` and the number of
            `replicates` used.
        """
        row = {x: getattr(self, x) for x in ("statistic", "p_value", "p_value_mcse", "method")}
        return pd.DataFrame(row | {"replicates": len(self.replicates)}, [self._title])

    def _heading(self) -> list[str]:
        lines = [f"Likelihood-ratio test of {self._model!r}", f"Null: {self.null.model!r}"]
        if ridges := len(self.replicates) - int(self.replicates["converged"].sum()):
            lines.append(
                f"In {ridges:,} replicates the highest point found was not a verified peak."
            )
        return lines

    def _shown(self) -> tuple[Sequence[str], pd.DataFrame, Sequence[str]]:
        return self._heading(), self.summary(), self.warnings


def _regular(result: Fit, nulls: Sequence[Fit]) -> bool:
    """Whether the null is one parameter on its edge, with all the others determined and inside."""
    optimum, best = result._optimum, nulls[0]._optimum
    single = all(len(optimum.theta) - len(null._optimum.theta) == 1 for null in nulls)
    names = [axis.name for axis in result._likelihood.coordinates]
    distinct = all(best.at.value - null._optimum.at.value > TIE for null in nulls[1:])
    law = getattr(result.model, "law", None)
    points = isinstance(law, Discrete) and isinstance(law.points, int)
    agreeing = isinstance(result.model, Mixture) and not any(x.startswith(HIDDEN) for x in names)
    return single and distinct and not points and not agreeing


def _tested(fit: Any, caller: str) -> Fit:
    if not isinstance(required_fit(fit, caller).model, Frailty | Mixture | JointFrailty):
        raise InputError(
            f"{type(fit.model).__name__} has no frailty or hidden groups to test. Fit a simpler "
            "model, and use compare()."
        )
    return fit


def _test(
    title: str, result: Fit, models: Sequence[Any], method: str, jobs: range, **running: Any
) -> LikelihoodRatio:
    nulls = _null_fits(list(dict.fromkeys(models)), result.data)
    regular, weighted = _regular(result, nulls), result._likelihood.sandwich
    if method == "asymptotic" and not regular:
        raise InputError(
            "Some of this model's parameters are undetermined under the null, so the statistic is "
            "not half chi-squared. Use method='bootstrap'."
        )
    if method == "auto":
        # A second parameter that leaves its edge, such as Makeham's background, adds to the rise.
        second = nulls[0]._optimum.on_edge.sum() > result._optimum.on_edge.sum()
        method = "asymptotic" if regular and (weighted or not second) else "bootstrap"
    if method == "bootstrap" and weighted:
        raise InputError(
            "Cohorts cannot be simulated under a design that sampling weights stand for. Test a "
            "law with one parameter, such as Gamma(), by heterogeneity_test(), or use compare()."
        )
    test = LikelihoodRatio(title, result, nulls[0], method)
    if method == "asymptotic":
        test._asymptotic(result)
    else:
        test._simulate(result, [null.model for null in nulls], jobs, **running)
    return test


def heterogeneity_test(
    fit: Fit,
    *,
    null: Mapping[str, float] | None = None,
    method: str = "auto",
    replicates: int = 499,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodRatio:
    """Test whether people differ in hidden ways, against their all being alike.

    It is a likelihood-ratio test. The null lies on the edge of the parameter space, so the usual
    chi-squared does not apply.

    Args:
        fit: A `Fit` of a `Frailty`, `Mixture` or `JointFrailty` that estimates its heterogeneity.
        null: Test only that some of the law's parameters are at an end of their range. Under
            `CorrelatedGamma`, ``{"correlation": 0}`` is unrelated members, and 1 a shared frailty.
        method: ``"asymptotic"`` halves the chi-squared p-value, which is right for one variance,
            tau or share. ``"bootstrap"`` simulates the cohort under the fitted null `replicates`
            times. ``"auto"`` simulates only where it must.
        replicates: How many cohorts to simulate, if any are.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        n_jobs: Worker processes, or -1 for all cores. By default joblib's active setting.
        progress: Whether to show a bar on standard error; by default, only for slow work.

    Returns:
        A `LikelihoodRatio`, with the `statistic`, its `p_value` and the `null` fit.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> test = ff.heterogeneity_test(fit)
        >>> print(f"{test.statistic:.1f}, p = {test.p_value:.3f}")
        8.6, p = 0.002
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    jobs, model = replications(replicates, 1), _tested(fit, "heterogeneity_test").model
    running = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
    if null is not None:
        models = [_on_edge(fit, null)]
        title = ", ".join(f"{name} = {value:g}" for name, value in null.items())
        return _test(title, fit, models, method, jobs, **running)
    models = [simpler for simpler in _homogeneous(model) if simpler != model]
    if not models:
        raise InputError(
            "The model estimates no heterogeneity: it has none, or a fixed amount. Fit a law or "
            "shares that are left open, such as Gamma(), or use compare()."
        )
    return _test("no heterogeneity", fit, models, method, jobs, **running)


def components_test(
    fit: Fit,
    *,
    replicates: int = 499,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodRatio:
    """Test whether a mixture needs all its components, against the best with one fewer.

    The p-value comes from cohorts simulated under that null (McLachlan, 1987).

    Args:
        fit: A `Fit` of a `Mixture`, or of a `Frailty` with `Discrete` points.
        replicates: How many cohorts to simulate. The p-value is at least 1 / (replicates + 1).
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        n_jobs: Worker processes, or -1 for all cores. By default joblib's active setting.
        progress: Whether to show a bar on standard error; by default, only for slow work.

    Returns:
        A `LikelihoodRatio`, with the `statistic`, its `p_value` and the `null` fit.

    Example:
        Four replicates keep this quick, and 0.2 is the least that they can give. Use the default
        for a p-value to report.

        >>> import frailtyfit as ff
        >>> truth = ff.Mixture([ff.Exponential(0.1), ff.Exponential(2)], shares=[0.5, 0.5])
        >>> cohort = ff.Cohort(ff.simulate(truth, 200, seed=1), time="time", event="event")
        >>> fit = ff.fit(ff.Mixture([ff.Exponential(), ff.Exponential()]), cohort)
        >>> test = ff.components_test(fit, replicates=4, progress=False)
        >>> print(f"{test.statistic:.0f}, p = {test.p_value}")
        152, p = 0.2
    """
    jobs = replications(replicates, 1)
    if not (models := _one_fewer(_tested(fit, "components_test").model)):
        raise InputError(
            "With one component, or with fixed shares, a model with one component fewer is not a "
            "special case of this one. Leave the shares out, or use compare()."
        )
    running = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
    return _test("one component fewer", fit, models, "bootstrap", jobs, **running)
