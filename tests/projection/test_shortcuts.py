"""Each shortcut against the draws, the steps or the quadrature that it replaces."""

import functools

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY
from frailtyfit.hazards import lognormal
from frailtyfit.inference import profile
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival import cox
from frailtyfit.projection import row_intervals
from frailtyfit.projection.survival import response_surface

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
FORMULA = "x + y + rare"
MODELS = {
    "gamma": ff.Frailty(ff.Weibull(), ff.Gamma(), FORMULA),
    "log-normal": ff.Frailty(ff.Gompertz(), ff.LogNormalFrailty(), FORMULA),
    "cox": ff.Frailty(ff.Cox(), ff.Gamma(), FORMULA),
    "cure": ff.Mixture([ff.Exponential(0), ff.Weibull()], formula=FORMULA),
}


def people(size):
    rng = np.random.default_rng(0)
    x, y, rare = rng.normal(size=size), rng.exponential(size=size), rng.uniform(size=size) < 0.04
    frailty = rng.gamma(2, 0.5, size // 4).repeat(4)
    time = 10 * (rng.exponential(size=size) / frailty / np.exp(0.5 * x - 0.3 * y + rare)) ** 0.8
    table = pd.DataFrame({"x": x, "y": y, "rare": rare * 1, "family": np.arange(size) // 4})
    return table.assign(t=time.clip(max=20), e=time < 20, age=time / 2)


@functools.cache
def fitted(name, size):
    cluster = None if name == "cure" else "family"
    return ff.fit(MODELS[name], ff.Cohort(people(size), time="t", event="e", cluster=cluster))


def assert_same_limits(found, exact, column, within):
    """The limits agree to `within` of the interval's width."""
    ends = [f"{column}_lower", f"{column}_upper"]
    width = (exact[ends[1]] - exact[ends[0]]).to_numpy()[:, None]
    gap = np.abs(found[ends].to_numpy() - exact[ends].to_numpy())
    same = np.isclose(found[ends], exact[ends], rtol=1e-5, atol=1e-12, equal_nan=True)
    assert (same | (gap <= within * width)).all(), column


@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("gamma", 2000, {}),
        ("gamma", 600, {"from_age": "age"}),
        ("gamma", 120, {}),
        ("log-normal", 800, {}),
        ("cox", 2000, {}),
        ("cure", 2000, {}),
    ],
)
def test_interpolated_draws_give_the_limits_of_all_of_them(name, size, options, monkeypatch):
    fit, table, times = fitted(name, size), people(240), np.linspace(0, 18, 10)
    used = []
    shortcut = row_intervals.interpolated_quantiles

    def counted(*arguments):
        for rows, ends in shortcut(*arguments):
            used.extend(rows)
            yield rows, ends

    monkeypatch.setattr(row_intervals, "interpolated_quantiles", counted)
    monkeypatch.setattr(row_intervals, "EXACT_CELLS", 0)
    found = ff.predict(fit, table, times=times, **options)
    assert len(used) > 150
    monkeypatch.setattr(row_intervals, "EXACT_CELLS", np.inf)
    exact = ff.predict(fit, table[::4], times=times, **options)
    found = found[found["row"] % 4 == 0].reset_index(drop=True)
    pd.testing.assert_series_equal(found["survival"], exact["survival"], rtol=1e-6)
    # A limit from 2,000 draws has a Monte Carlo error of 1.5% of the width.
    for column in ("survival", "hazard"):
        assert_same_limits(found, exact, column, 0.1)
    width = [(x["survival_upper"] - x["survival_lower"]).mean() for x in (found, exact)]
    assert width[0] == pytest.approx(width[1], rel=0.015)


@pytest.mark.parametrize(("baseline", "strata"), [(ff.Cox(), 2), (ff.Cox(), 40), (ff.Weibull(), 1)])
def test_poorly_known_curves_keep_their_limits_in_a_large_table(baseline, strata, monkeypatch):
    table, times = people(240).assign(s=np.arange(240) % strata), np.linspace(0.5, 12, 8)
    cohort = ff.Cohort(table, time="t", event="e", strata="s")
    fit = ff.fit(ff.Frailty(baseline, formula=FORMULA), cohort)
    exact = ff.predict(fit, table, times=times)
    monkeypatch.setattr(row_intervals, "EXACT_CELLS", 0)
    found = ff.predict(fit, table, times=times)
    for column in ("survival", "hazard"):
        assert_same_limits(found, exact, column, 0.1)


@pytest.mark.parametrize("name", ["gamma", "log-normal", "cox"])
def test_a_response_surface_gives_the_limits_of_all_the_draws(name, monkeypatch):
    treatment = ff.HazardRatio(0.6, interval=(0.55, 0.65)).window(0, 8)
    options = {"horizon": 18, "times": [2, 9], "outcomes": ff.Quality(0.8, discount=0.03)}
    surfaces, fitting = [], response_surface._from_surface
    monkeypatch.setattr(
        response_surface, "_from_surface", lambda *x: surfaces.append(fitting(*x)) or surfaces[-1]
    )
    found = ff.assess(fitted(name, 16_000), treatment, draws=800, **options)
    assert surfaces[0] is not None
    monkeypatch.setattr(response_surface, "SAMPLE", 10_000)
    exact = ff.assess(fitted(name, 16_000), treatment, draws=800, **options)
    for column in ("life_years", "gain", "overstatement", "qalys_gain"):
        assert_same_limits(found.summary(), exact.summary(), column, 0.02)
    for column in ("survival", "hazard", "survival_gain", "hazard_ratio"):
        assert_same_limits(found.curves, exact.curves, column, 0.05)


def test_a_surface_that_does_not_fit_is_not_used():
    z = np.random.default_rng(0).normal(size=(1000, 2))

    def project(rows):
        return {("baseline", "life_years"): np.abs(z[rows, 0])}

    found = response_surface.over_draws(project, len(z), z)
    assert np.array_equal(found["baseline", "life_years"], np.abs(z[:, 0]))


def test_a_thinned_cox_baseline_gives_the_same_forecast(monkeypatch):
    def forecast():
        treatment = ff.HazardRatio(0.5).window(3.3, 7.7)
        return ff.assess(fitted("cox", 2000), treatment, from_age=1.1, horizon=18, draws=0)

    found = forecast()
    monkeypatch.setattr(cox, "THIN_BANDS", 10_000)
    exact = forecast()
    assert not found.summary().equals(exact.summary())
    pd.testing.assert_frame_equal(found.summary(), exact.summary(), rtol=2e-5)
    for x in (found, exact):
        x.curves.query("scenario in ['baseline', 'standardized']", inplace=True)
    np.testing.assert_allclose(found.curves["survival"], exact.curves["survival"], rtol=1e-10)


@pytest.mark.parametrize("centre", ["mean", "median"])
def test_the_table_of_log_normal_frailty_agrees_with_its_quadrature(centre):
    law, log_s = ff.LogNormalFrailty(centre=centre), np.linspace(-40, 60, 701)[None, None]
    p = {"variance": np.array([1e-20, 1e-4, 0.05, 0.5, 3, 30, 5000]).reshape(-1, 1, 1)}
    with np.errstate(all="ignore"):
        survival, *moments = law._survivors(log_s, p, 2)
        np.testing.assert_allclose(survival, law.log_laplace(NUMPY, log_s, p), rtol=2e-6)
        for k, moment in enumerate(moments, 1):
            np.testing.assert_allclose(moment, law.log_moment(NUMPY, k, log_s, p), atol=1e-6)


@pytest.mark.parametrize("log_variance", [-13, -1, 3])
def test_a_grid_of_log_normal_frailty_gives_the_same_likelihood(log_variance, monkeypatch):
    likelihood = bind(MODELS["log-normal"], ff.Cohort(people(3000), time="t", event="e"))
    theta = np.where(
        [axis.name == "variance" for axis in likelihood.coordinates], log_variance, 0.2
    )
    found = likelihood.evaluate(theta)
    monkeypatch.setattr(lognormal, "TABULATED_FROM", np.inf)
    for value, exact in zip(found, likelihood.evaluate(theta), strict=True):
        np.testing.assert_allclose(value, exact, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
def test_a_rough_profile_gives_the_same_draws(baseline, monkeypatch):
    model, cohort = (
        ff.Frailty(baseline, ff.Gamma(), "x"),
        ff.Cohort(people(8000), time="t", event="e"),
    )
    found = ff.fit(model, cohort).draws()
    monkeypatch.setattr(profile, "MANY_EVENTS", np.inf)
    exact = ff.fit(model, cohort).draws()
    assert not found.equals(exact)
    gap = (found.quantile([0.025, 0.975]) - exact.quantile([0.025, 0.975])).abs()
    assert (gap <= 0.1 * exact.std()).all(axis=None)
