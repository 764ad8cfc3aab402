"""Fitting nested frailty: known answers, the models that it contains, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import frailtyfit as ff
from frailtyfit.hazards.nested import rule
from frailtyfit.inference.compiled import CompiledDensity
from frailtyfit.likelihoods.binding import bind
from tests.nested_cases import CGD, GAMMAS, centres, cgd_fit

OUTER, INNER = "variance[outer]", "variance[inner]"
NORMALS = ff.Nested(*[ff.LogNormalFrailty(centre="median")] * 2)
TIMES = {"time": "time", "event": "event"}
quietly = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")


def test_infections_of_patients_in_centres():
    """The answers are those of a separate maximisation in SciPy."""
    fit = cgd_fit()
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(-529.80997425, abs=1e-6)
    assert fit.params[[OUTER, INNER]].tolist() == pytest.approx([0.033783, 0.813364], abs=1e-4)
    assert fit.se[[OUTER, INNER]].tolist() == pytest.approx([0.123404, 0.427714], rel=2e-3)
    normal = cgd_fit(NORMALS)
    assert normal.log_likelihood == pytest.approx(-530.10954501, abs=1e-6)
    spreads = np.log1p(normal.params[[OUTER, INNER]]).tolist()
    assert spreads == pytest.approx([0.027241, 0.660689], abs=1e-4)


def test_each_variance_is_tested_at_zero_and_has_a_profile_interval():
    fit, table = cgd_fit(), ff.load_dataset("cgd")
    for name, left in ((OUTER, {"cluster": "id"}), (INNER, {"cluster": "center", "id": "id"})):
        shared = ff.fit(
            ff.Frailty(ff.Weibull(), ff.Gamma(), "treat"), ff.Cohort(table, **CGD | left)
        )
        rise = 2 * (fit.log_likelihood - shared.log_likelihood)
        test = ff.heterogeneity_test(fit, null={name: 0})
        assert test.statistic == pytest.approx(rise, abs=1e-5)
        assert test.p_value == pytest.approx(stats.chi2.sf(rise, 1) / 2, rel=1e-3)
    summary = fit.summary()
    assert summary.loc[OUTER, "lower"] == 0 < summary.loc[INNER, "lower"]
    at_end = cgd_fit(ff.Nested(ff.Gamma(summary.loc[OUTER, "upper"]), ff.Gamma()))
    assert 2 * (fit.log_likelihood - at_end.log_likelihood) == pytest.approx(3.84, abs=0.02)


SETTINGS = {
    "strata and aft": ({"strata": "site"}, ff.LogLogistic(), {"aft": True}),
    "causes": ({"cause": "cause"}, {"a": ff.Weibull(), "b": ff.Exponential()}, {}),
    "whole clusters": ({"entry": "entry", "truncation": "cluster"}, ff.Weibull(), {}),
    "each recruited": ({"entry": "entry", "truncation": "person"}, ff.Gompertz(), {}),
}


@quietly
@pytest.mark.parametrize("name", SETTINGS)
def test_with_a_variance_of_zero_it_is_the_shared_frailty_of_the_other_level(name):
    roles, baseline, effects = SETTINGS[name]
    table = centres(ward=2).assign(pair=lambda rows: rows.index // 2, row=lambda rows: rows.index)

    def fitted(law, cluster):
        cohort = ff.Cohort(table, **TIMES, **roles, cluster=cluster)
        return ff.fit(ff.Frailty(baseline, law, "x", **effects), cohort)

    for law, both, alone in (
        (ff.Nested(ff.Gamma(), ff.Gamma(0)), ["centre", "ward"], "centre"),
        (ff.Nested(ff.LogNormalFrailty(0), ff.Gamma()), ["centre", "ward"], "pair"),
        (ff.Nested(ff.Gamma(0), ff.Gamma()), "centre", None),
    ):
        nested, shared = fitted(law, both), fitted(ff.Gamma(), alone)
        assert nested.log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-6)
        assert nested.params.tolist() == pytest.approx(shared.params.tolist(), rel=1e-3, abs=1e-5)
        assert nested.se.tolist() == pytest.approx(shared.se.tolist(), rel=2e-3, nan_ok=True)


@pytest.mark.parametrize("truncation", ["cluster", "person"])
def test_late_entry_by_hand(truncation):
    table = centres(count=5)
    cohort = ff.Cohort(table, **TIMES, entry="entry", cluster="centre", truncation=truncation)
    model = ff.Frailty(ff.Exponential(), ff.Nested(ff.Gamma(0.5), ff.Gamma(2)))
    fit = ff.fit(model, cohort)
    rate, total = fit.params["rate"], 0.0
    u, weights = special.roots_genlaguerre(150, 1)  # for a gamma of shape 2, which is twice U
    u = u[:, None] / 2
    for _, rows in table.groupby("centre"):
        time, entry, event = rows[["time", "entry", "event"]].to_numpy().T
        lived = np.prod((rate * u) ** event * (1 + 2 * u * rate * time) ** (-0.5 - event), axis=1)
        seen = np.prod((1 + 2 * u * rate * entry) ** -0.5, axis=1)
        whole = weights @ lived / (weights @ seen)
        total += np.log(whole if truncation == "cluster" else weights @ (lived / seen))
    assert fit.log_likelihood == pytest.approx(total, abs=1e-5)


@pytest.mark.parametrize("truncation", ["cluster", "person"])
@pytest.mark.parametrize("law", [GAMMAS, NORMALS], ids=["gamma", "log-normal"])
def test_derivatives_are_exact_and_the_tape_agrees(law, truncation):
    roles = {"entry": "entry", "cluster": "centre", "truncation": truncation}
    cohort = ff.Cohort(centres(count=4), **TIMES, **roles)
    likelihood = bind(ff.Frailty(ff.Weibull(), law, "x"), cohort)
    theta = np.array([0.2, 0.3, -0.7, 0.1, 0.5])
    at = likelihood.evaluate(theta)
    for i, step in enumerate(1e-4 * np.eye(5)):
        up, down = likelihood.evaluate(theta + step, 1), likelihood.evaluate(theta - step, 1)
        assert at.gradient[i] == pytest.approx((up.value - down.value) / 2e-4, abs=1e-4)
        assert at.hessian[i] == pytest.approx((up.gradient - down.gradient) / 2e-4, abs=1e-4)
    density = CompiledDensity(likelihood, theta)
    value, gradient = density(theta)
    assert value == pytest.approx(at.value, abs=1e-6)
    assert gradient == pytest.approx(at.gradient, abs=1e-5)


def test_a_few_huge_centres():
    table = centres(count=3, size=1500, outer=0.5, inner=1.5)
    cohort = ff.Cohort(table, **TIMES, cluster="centre")
    fit = ff.fit(ff.Frailty(ff.Weibull(), GAMMAS, "x"), cohort)
    assert fit.converged and not any("finer" in warning for warning in fit.warnings)
    for name, true in {INNER: 1.5, "shape": 1.5, "x": 0.7}.items():
        assert fit.params[name] == pytest.approx(true, abs=3 * fit.se[name])


@quietly
def test_centres_that_are_alike_give_a_variance_of_exactly_zero():
    one = centres(count=1, size=40, outer=0)
    table = pd.concat([one.assign(centre=i) for i in range(5)], ignore_index=True)
    model = ff.Frailty(ff.Weibull(), GAMMAS, "x")
    fit = ff.fit(model, ff.Cohort(table, **TIMES, cluster="centre"))
    alone = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "x"), ff.Cohort(table, **TIMES))
    assert fit.converged and fit.params[OUTER] == 0
    assert fit.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-7)


def test_a_rule_that_is_too_coarse_is_noticed(monkeypatch):
    monkeypatch.setattr(rule, "DROP", 4.0)
    cohort = ff.Cohort(centres(), **TIMES, cluster="centre")
    likelihood = bind(ff.Frailty(ff.Weibull(), GAMMAS, "x"), cohort)
    (caution,) = likelihood.cautions(np.zeros(5))
    assert isinstance(caution, ff.ConvergenceWarning) and "finer rule" in str(caution)


def test_with_no_frailty_errors_are_robust_by_the_outer_cluster():
    model, table = ff.Frailty(ff.Weibull(), None, "x"), centres(ward=2)
    both, outer = (
        ff.fit(model, ff.Cohort(table, **TIMES, cluster=x)) for x in (["centre", "ward"], "centre")
    )
    assert both.se.tolist() == pytest.approx(outer.se.tolist())


@pytest.mark.parametrize(
    ("model", "cluster", "message"),
    [
        (ff.Frailty(ff.Weibull(), ff.Gamma()), ["centre", "ward"], "Nested.*cluster='centre'"),
        (ff.Frailty(ff.Cox(), ff.Gamma()), ["centre", "ward"], "Nested.*cluster='centre'"),
        (ff.Mixture([ff.Weibull()] * 2), ["centre", "ward"], "Nested.*cluster='centre'"),
        (ff.Average(), ["centre", "ward"], "Nested.*cluster='centre'"),
        (ff.Frailty(ff.Cox(), GAMMAS), ["centre", "ward"], "Spline"),
        (ff.Frailty(ff.Weibull(), GAMMAS), None, "name the clusters"),
        (ff.Frailty(ff.Weibull(), GAMMAS), ["pair", "centre"], "outer column first"),
        (ff.Frailty(ff.Weibull(), GAMMAS), "row", "cannot be told apart"),
    ],
)
def test_what_is_refused(model, cluster, message):
    table = centres(ward=2).assign(pair=lambda rows: rows.index // 2, row=lambda rows: rows.index)
    with pytest.raises(ff.InputError, match=message):
        ff.fit(model, ff.Cohort(table, **TIMES, cluster=cluster))


def test_each_level_is_gamma_or_log_normal():
    for wrong in (ff.PositiveStable(), None, GAMMAS):
        with pytest.raises(ff.InputError, match="must be Gamma"):
            ff.Nested(ff.Gamma(), wrong)
    with pytest.raises(ff.InputError, match="parentheses"):
        ff.Nested(ff.Gamma, ff.Gamma())
