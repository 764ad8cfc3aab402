"""The search, the draws and the priors ignore how covariates are written."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.likelihoods.basis import orthogonalise
from frailtyfit.likelihoods.binding import bind

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
BASELINES = [ff.Weibull(), ff.Cox()]


def cohort_of(log_ratio, seed=0, **columns):
    time = 10 * np.random.default_rng(seed).exponential(size=len(log_ratio)) / np.exp(log_ratio)
    return ff.Cohort({"t": time.clip(max=15), "e": time < 15, **columns}, time="t", event="e")


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(1)
    year, arm = rng.integers(2012, 2022, 600), rng.integers(0, 2, 600)
    height = rng.normal(170, 8, 600)
    log_ratio = -arm * (0.5 + 0.15 * (year - 2017)) + 0.004 * (height - 170) ** 2
    return cohort_of(log_ratio, year=year, arm=arm, height=height)


SPELLINGS = [
    ("year * arm", "I(year - 2017) * arm"),
    ("height + I(height**2)", "poly(height, 2)"),
    ("year + I(year**2) + arm", "I(year - 2017) + I((year - 2017)**2) + arm"),
]
PERSON = {"year": 2020, "arm": 1, "height": 180}


def test_the_columns_become_orthonormal_and_can_be_restored():
    rng = np.random.default_rng(0)
    year, weights = rng.integers(1990, 2020, 500).astype(float), rng.uniform(size=500)
    original = np.array([year, year**2, year * (rng.uniform(size=500) < 0.5)])
    columns = original.copy()
    basis = orthogonalise(columns, weights)
    assert (columns * weights) @ columns.T / weights.sum() == pytest.approx(np.eye(3), abs=1e-6)
    assert basis.centre[:, None] + basis.triangle.T @ columns == pytest.approx(original, abs=1e-6)


@pytest.mark.parametrize("baseline", BASELINES, ids=repr)
@pytest.mark.parametrize("formulas", SPELLINGS, ids=lambda pair: pair[0])
def test_equivalent_formulas_give_the_same_intervals(trial, formulas, baseline):
    first, second = (
        ff.predict(ff.fit(ff.Frailty(baseline, formula=x), trial), PERSON, times=[5], draws=100)
        for x in formulas
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


@pytest.mark.parametrize("formulas", SPELLINGS, ids=lambda pair: pair[0])
def test_equivalent_formulas_have_the_same_default_priors(trial, formulas):
    """The priors are on the coordinates, and equal coordinates give equal likelihoods."""
    first, second = (bind(ff.Frailty(ff.Weibull(), formula=x), trial) for x in formulas)
    assert [x.prior for x in first.coordinates] == [x.prior for x in second.coordinates]
    theta = np.random.default_rng(0).normal(0, 0.5, len(first.coordinates))
    assert first.evaluate(theta, 0).value == pytest.approx(second.evaluate(theta, 0).value)


@pytest.mark.parametrize("fixed", ["year", "arm", "year:arm"])
def test_fixing_a_coefficient_at_its_estimate_leaves_the_others(trial, fixed):
    free = ff.fit(ff.Frailty(ff.Weibull(), formula="year * arm"), trial)
    model = ff.Frailty(ff.Weibull(), formula="year * arm", coefficients={fixed: free.params[fixed]})
    assert ff.fit(model, trial).params.to_dict() == pytest.approx(
        free.params.drop(fixed).to_dict(), rel=1e-4
    )


def test_a_profile_reaches_a_coefficient_of_any_size(trial):
    fit = ff.fit(ff.Frailty(ff.Exponential(), formula="year * arm"), trial)
    assert fit.params["arm"] > 100
    wald, profile = (fit.summary(method=x).loc["arm"] for x in ("wald", "profile"))
    for end in ("lower", "upper"):
        assert profile[end] == pytest.approx(wald[end], abs=0.1 * wald["se"])


@pytest.mark.parametrize("baseline", BASELINES, ids=repr)
@pytest.mark.parametrize("outlier", [-9999, -1e7])
def test_a_harmless_outlier_changes_neither_estimate_nor_prior(baseline, outlier):
    x = np.random.default_rng(3).normal(size=200)
    clean = cohort_of(0.5 * x, x=x)
    censored = int(np.argmin(clean.event))
    table = clean.table.assign(x=np.where(np.arange(200) == censored, outlier, x))
    model = ff.Frailty(baseline, formula="x")
    fit, without = (
        ff.fit(model, ff.Cohort(rows, time="t", event="e"))
        for rows in (table, table.drop(censored))
    )
    assert fit.converged
    assert fit.params["x"] == pytest.approx(without.params["x"], rel=1e-4)
    assert abs(fit._optimum.theta[-1]) < 1


def test_shares_far_from_the_origin_still_forecast():
    rng = np.random.default_rng(5)
    year = rng.integers(2010, 2020, 500)
    cured = rng.uniform(size=500) < 1 / (1 + np.exp(-0.6 * (year - 2015)))
    cohort = cohort_of(np.where(cured, -30, 1.5), year=year)
    first, second = (
        ff.predict(
            ff.fit(ff.Mixture([ff.Exponential(0), ff.Exponential()], share_formula=x), cohort),
            {"year": 2016},
            times=[10],
            draws=100,
        )
        for x in ("year", "I(year - 2015)")
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-5)


def test_a_baseline_without_a_rate_says_that_the_origin_matters(trial):
    def said(formula):
        return " ".join(ff.fit(ff.Frailty(ff.LogLogistic(), formula=formula), trial).warnings)

    assert "depends on where" in said("height")
    assert "depends on where" not in said("I(height - 170)")


class TestStrata:
    @staticmethod
    def cohort(strata, each):
        rng = np.random.default_rng(0)
        x, stratum = rng.normal(size=strata * each), np.arange(strata * each) // each
        table = cohort_of(0.5 * x + 1, x=x, s=stratum).table
        return ff.Cohort(table, time="t", event="e", strata="s")

    def test_many_baselines_each_match_their_own_fit(self):
        cohort = self.cohort(30, 20)
        fit = ff.fit(ff.Frailty(ff.Weibull()), cohort)
        alone = ff.Cohort(cohort.table.query("s == 17"), time="t", event="e")
        own = ff.fit(ff.Frailty(ff.Weibull()), alone)
        assert fit.se["shape[17]"] == pytest.approx(own.se["shape"], rel=1e-4)

    def test_matched_pairs_are_a_logistic_regression(self):
        cohort = self.cohort(3000, 2)
        fit = ff.fit(ff.Frailty(ff.Cox(), formula="x"), cohort)
        pairs = cohort.table.sort_values(["s", "t"])
        first, second = pairs.iloc[::2], pairs.iloc[1::2]
        gap = (first["x"].to_numpy() - second["x"].to_numpy())[first["e"]]
        assert gap @ (1 / (1 + np.exp(fit.params["x"] * gap))) == pytest.approx(0, abs=1e-3)

    @pytest.mark.parametrize(("strata", "each"), [(3000, 10), (100, 1)])
    def test_too_many_parametric_baselines_are_refused(self, strata, each):
        with pytest.raises(ff.InputError, match=r"'s' has .* strata.*Cox\(\)"):
            ff.fit(ff.Frailty(ff.Weibull(), formula="x"), self.cohort(strata, each))

    @pytest.mark.parametrize("formula", ["x:C(s)", "x * C(s)"])
    def test_a_slope_for_each_stratum_is_that_of_its_own_fit(self, formula):
        cohort = self.cohort(2, 100)
        together = ff.fit(ff.Frailty(ff.Weibull(), formula=formula), cohort)
        apart = [
            ff.fit(ff.Frailty(ff.Weibull(), formula="x"), ff.Cohort(rows, time="t", event="e"))
            for _, rows in cohort.table.groupby("s")
        ]
        assert together.converged
        assert together.log_likelihood == pytest.approx(sum(x.log_likelihood for x in apart))
