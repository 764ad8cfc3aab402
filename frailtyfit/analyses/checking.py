"""`check`: the tests of a fit against its data, with what each failure means."""

import textwrap
from collections.abc import Callable
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses.drift_remedies import drift_remedy
from frailtyfit.core.display import short
from frailtyfit.core.errors import ConvergenceWarning, warn
from frailtyfit.core.progress import counting_steps
from frailtyfit.hazards.discrete import Discrete
from frailtyfit.hazards.flexible import Spline
from frailtyfit.hazards.nested.law import Nested
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.checking import joint_tests
from frailtyfit.inference.checking.departures import Extended, event_counts
from frailtyfit.inference.checking.dispersion import Scatter, dispersion_test
from frailtyfit.inference.checking.proportional import Proportionality, TrendTests
from frailtyfit.inference.checking.ratios import LEVEL, Peak, Ratio, Unfinished, Untestable
from frailtyfit.inference.checking.rivals import law_test
from frailtyfit.inference.checking.shape import baseline_test
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.frailties.histories import cohort_likelihood
from frailtyfit.inference.maximise import maximise
from frailtyfit.likelihoods.survival.joint import JointLikelihood
from frailtyfit.likelihoods.survival.membership import member_law
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood

BASELINE, LAW = "baseline", "frailty law"
PROPORTIONAL, DISPERSION = "proportional hazards", "overdispersion"
COLUMNS = {"test": object, "statistic": float, "df": int, "p_value": float, "passed": bool}
COLUMNS |= {"finding": object}
PASSED = {
    BASELINE: "A flexible baseline fits no better.",
    LAW: "No wider law of frailty fits better.",
    PROPORTIONAL: "The covariates' effects show no trend with time.",
    DISPERSION: "Deaths scatter about the fit no more than Poisson counts would.",
}
ADVICE = "Or let Average() weigh several forms."
ADVICE_TO_AVERAGE = "List that with the average's other candidates, not in place of them."
HEAVY_TIES = 0.02  # the share of events at one time past which rounding may be what a test sees


class CheckTable(pd.DataFrame):
    """The result of `check`, which prints its findings in full. What derives from it is plain."""

    def _sentences(self) -> list[str]:
        failed = self[~self["passed"]]
        lines = [f"FAILED {x.test}: {x.finding}" for x in failed.itertuples()]
        if len(self) and not lines:
            lines = ["No test failed. That does not prove the form, least of all beyond the data."]
        skipped = self.attrs.get("not_tested", {})
        lines += self.attrs.get("notes", ())
        return lines + [f"Not tested, {test}: {why}." for test, why in skipped.items()]

    def _numbers(self) -> pd.DataFrame:
        shown = {x: [short(value, 3) for value in self[x]] for x in ("statistic", "p_value")}
        return pd.DataFrame(self).drop(columns="finding").assign(**shown)

    def __repr__(self) -> str:
        if not COLUMNS.keys() <= set(self.columns):
            return super().__repr__()
        lines = [textwrap.fill(x, 100, subsequent_indent="  ") for x in self._sentences()]
        body = self._numbers().to_string(index=False) if len(self) else "(nothing was tested)"
        return "\n".join([*lines, "", body])

    def _repr_html_(self) -> str | None:
        if not COLUMNS.keys() <= set(self.columns):
            return super()._repr_html_()
        lines = "".join(f"<p>{escape(x)}</p>" for x in self._sentences())
        return f"<div>{lines}{self._numbers().to_html(index=False)}</div>"


class _Examination:
    """The tests that could be made of one peak, and why the others could not."""

    def __init__(self, fitted: Peak, skipped: dict[str, str]) -> None:
        self.fitted = fitted
        self.results: dict[str, Any] = {}
        self.not_tested = dict(skipped)
        self.unfinished: list[str] = []
        if isinstance(fitted.likelihood, JointLikelihood):
            self._of_joint_model()
            return
        self._attempt(DISPERSION, dispersion_test)
        self._attempt(BASELINE, lambda peak: self._ratio(baseline_test, peak))
        self._attempt(LAW, lambda peak: self._apart_from_shape(law_test, peak))
        self._attempt(PROPORTIONAL, self._proportionality)

    def _of_joint_model(self) -> None:
        def proportionality(peak: Peak) -> Proportionality:
            drift = self._apart_from_shape(joint_tests.joint_drift_test, peak)
            return joint_tests.joint_proportionality(drift)

        self._attempt(BASELINE, lambda peak: self._ratio(joint_tests.joint_baseline_test, peak))
        self._attempt(LAW, lambda peak: self._apart_from_shape(joint_tests.joint_law_test, peak))
        self._attempt(PROPORTIONAL, proportionality)

    def failed(self, name: str) -> bool:
        return name in self.results and self.results[name].p_value < LEVEL

    def _attempt(
        self, name: str, test: Callable[[Peak], Ratio | Scatter | Proportionality]
    ) -> None:
        if name in self.not_tested:
            return
        try:
            with np.errstate(all="ignore"):
                self.results[name] = test(self.fitted)
        except (Untestable, Unfinished) as reason:
            self.not_tested[name] = str(reason)
            self.unfinished += [name] * isinstance(reason, Unfinished)

    def _proportionality(self, fitted: Peak) -> Proportionality:
        return TrendTests(fitted, "km", self._apart_from_shape, enough=True).of_all()

    def _ratio(self, test: Callable[[Peak], Ratio], narrower: Peak) -> Ratio:
        ratio = test(narrower)
        if self.failed(DISPERSION):  # noise that no model explains would fail every test
            scatter = self.results[DISPERSION]
            left = scatter.statistic - 2 * (ratio.wider.height - self.fitted.height)
            df = scatter.df - ratio.df
            if df > 0 and left > df:
                ratio = replace(ratio, effects=(left / df,), units=df)
        # A search that stopped short understates the rise, which can confirm only a failure.
        if ratio.p_value >= LEVEL and not ratio.wider.reached:
            raise Unfinished("the search for the wider model's maximum did not finish")
        return ratio

    def _apart_from_shape(self, test: Callable[[Peak], Ratio], fitted: Peak) -> Ratio:
        """A wrong baseline can fail the other tests too. If it explains more, allow for it."""
        ratio = self._ratio(test, fitted)
        if not self.failed(BASELINE) or ratio.p_value >= LEVEL:
            return ratio
        flexible = self.results[BASELINE]
        if ratio.rise - 2 * ratio.df >= flexible.rise - 2 * flexible.df:
            return ratio
        return self._ratio(test, flexible.wider)


def _baseline_finding(source: CohortLikelihood, test: Ratio) -> str:
    cohort = source.data
    spline = any(isinstance(term.baseline, Spline) for term in source.structure.terms)
    finding = "A flexible baseline fits better, so the hazard does not have the assumed shape"
    if source.structure.latent and cohort._one_lifetime:
        finding += ", and the frailty may only be making up for that"
    remedy = "Try Spline() with more knots." if spline else "Try Spline() or another baseline."
    if cohort.kind == "times":
        counts = event_counts(source)
        tied = np.bincount(np.unique(cohort.lower, return_inverse=True)[1], counts).max()
        if tied > max(HEAVY_TIES * counts.sum(), 10):
            return (
                f"{finding}. Many times are tied, and rounding alone can cause this. If they were "
                "rounded, give the interval of each event: Cohort.from_intervals(lower=, upper=)."
            )
    return f"{finding}. {remedy}"


def _wider_model(test: Ratio) -> Any:
    wider = test.wider.likelihood
    return (wider.source if isinstance(wider, Extended) else wider).model


def _law_finding(source: CohortLikelihood, test: Ratio) -> str:
    law = next(part.law for part in _wider_model(test)._groups() if part.law is not None)
    if isinstance(law, Nested):
        return (
            "People differ within their clusters as well, so shared frailty alone corrects too "
            f"little for selection. Try Nested({law.outer!r}, {law.inner!r}) frailty."
        )
    named = f"Discrete({law.points})" if isinstance(law, Discrete) else repr(law)
    if len(source.structure.groups) > 1:
        finding = "People differ within the groups more than the model allows"
    elif source.structure.latent:
        finding = "Another law of frailty fits better than the assumed one"
    else:
        finding = "People differ in hidden ways that the model leaves out"
    if source.data._one_lifetime:
        finding += ", though without clusters a wrong baseline or a fading effect can look the same"
    return f"{finding}. Try {named} frailty."


def _proportional_finding(source: CohortLikelihood, test: Proportionality) -> str:
    trends = test.drifts
    name = trends.abs().idxmax()
    given = ", even among people of the same frailty" if source.structure.latent else ""
    trend = "rises" if trends[name] > 0 else "falls"
    return (
        f"The hazard ratio of {name!r} {trend} with time{given}. "
        f"{drift_remedy(source, name)} ph_test() tests each term."
    )


def _dispersion_finding(source: CohortLikelihood, test: Scatter) -> str:
    return (
        f"Deaths scatter about the fit with {test.dispersion:.3g} times the Poisson variance "
        f"(deviance {short(test.statistic)} on {test.df:,} degrees of freedom), so intervals "
        f"should be about {np.sqrt(test.dispersion):.2g} times as wide. Look in residuals() for a "
        "pattern by age or cohort, and fit a more flexible baseline or a narrower range of ages."
    )


FINDINGS: dict[str, Callable[[CohortLikelihood, Any], str]] = {
    BASELINE: _baseline_finding,
    LAW: _law_finding,
    PROPORTIONAL: _proportional_finding,
    DISPERSION: _dispersion_finding,
}


JOINT_FINDINGS: dict[str, Callable[[CohortLikelihood, Any], str]] = {
    BASELINE: joint_tests.baseline_finding,
    LAW: joint_tests.law_finding,
    PROPORTIONAL: joint_tests.drift_finding,
}


def _table(rows: list[tuple[Any, ...]], notes: list[str], not_tested: dict[str, str]) -> CheckTable:
    frame = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    table = CheckTable(frame.sort_values("passed", kind="stable", ignore_index=True))
    table.attrs = {"notes": tuple(notes), "not_tested": not_tested}
    return table


def _checked(fit: Estimate, notes: list[str], advice: str, skipped: dict[str, str]) -> CheckTable:
    """The table for one model. The `advice` follows a failure that another form could mend.

    Args:
        skipped: Tests not to make, each with the reason.
    """
    source, rows = cohort_likelihood(fit, "check", joint=True), list[tuple[Any, ...]]()
    result = getattr(fit, "fit", fit)  # a bootstrap has the fit that it resampled
    if isinstance(result, Fit):
        optimum = result._optimum
    else:
        optimum = maximise(source)
        notes.append("The posterior's model was checked at its maximum likelihood, without priors.")
    fitted = Peak(source, optimum)
    usable = not optimum.spurious and fitted.reached
    if optimum.problem and isinstance(result, Fit):
        finding = (
            f"The fit did not converge: {optimum.problem}. Fix the parameter at a number, or "
            "simplify the model."
        )
        rows.append(("convergence", np.nan, 0, np.nan, False, finding))
    elif not usable:
        warn(ConvergenceWarning(f"Nothing was tested, as {optimum.problem}. Use plot.fit()."))
    if not usable:
        return _table(rows, notes, dict.fromkeys(FINDINGS, "there is no maximum to test"))
    found = _Examination(fitted, skipped)
    explanations = FINDINGS
    if isinstance(source, JointLikelihood):
        explanations, advice = JOINT_FINDINGS, "Then compare the forecasts."
        error = source.integration_error(optimum.theta)
        notes.append(f"A finer rule of integration moves the log-likelihood by {error:.1g}.")
    for name, explain in explanations.items():
        if test := found.results.get(name):
            failed = found.failed(name)
            finding = explain(source, test) if failed else PASSED[name]
            # No default candidate of an average is nested, so one would not mend that failure.
            nested = name in (BASELINE, LAW) and member_law(_wider_model(test)) is not None
            finding += f" {advice}" * (failed and name in (BASELINE, LAW) and not nested)
            rows.append((name, test.statistic, test.df, test.p_value, not failed, finding))
    for name in found.unfinished:
        message = f"The test of the {name} neither passed nor failed: {found.not_tested[name]}."
        warn(ConvergenceWarning(message + " Use compare() with a wider model of your own."))
    return _table(rows, notes, {x: found.not_tested[x] for x in FINDINGS if x in found.not_tested})


@counting_steps("checking")
def check(fit: Estimate) -> pd.DataFrame:
    """Test a fitted model against its data, and say what to try if it fails.

    The tests are of the `baseline` against a flexible one, of the `frailty law` against wider ones,
    of `proportional hazards` given frailty, and of `overdispersion` in deaths and exposures. Each
    fails at p < 0.015, so that about 1 right model in 25 has any failure. A posterior's model is
    checked at its maximum likelihood. An average fails if even its candidate of lowest AIC does.

    Args:
        fit: A fit or posterior of a `Frailty`, `Mixture`, `JointFrailty` or `Average`.

    Returns:
        A row for each test that was made, failures first, with its `test`, `statistic`, `df`,
        `p_value`, `passed`, and a `finding` in words. A test that does not apply, or whose wider
        model could not be fitted, has no row: ``.attrs["not_tested"]`` says why, and the second
        kind also warns. A fit that did not converge has a failed row `convergence`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ff.check(fit)[["test", "passed"]]
                           test  passed
        0           frailty law   False
        1  proportional hazards   False
        2              baseline    True
    """
    if not isinstance(fit, AverageFit):
        return _checked(fit, [], ADVICE, {})
    candidates = fit.summary()
    name = candidates.loc[candidates["weight"] > 0, "aic"].idxmin()
    note = f"The average was checked by its candidate of lowest AIC: {name}."
    assumed = {} if fit.variances is None else {LAW: "its variance was assumed to lie in a range"}
    return _checked(fit.fits[name], [note], ADVICE_TO_AVERAGE, assumed)
