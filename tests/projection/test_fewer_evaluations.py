"""Each way of doing less work, against the full work that it replaces."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import frailtyfit as ff
from frailtyfit.core import newton
from frailtyfit.core.arrays import NUMPY, gram
from frailtyfit.core.newton import Evaluation
from frailtyfit.inference import average_fit, profile
from frailtyfit.inference.search import Optimum
from frailtyfit.projection.survival import forecast, response_surface

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")


@functools.cache
def people(size, variance=0.5):
    rng = np.random.default_rng(3)
    x, skewed, arm = rng.normal(size=size), rng.lognormal(size=size), rng.integers(2, size=size)
    frailty = rng.gamma(1 / variance, variance, size) if variance else 1
    ratio = frailty * np.exp(0.7 * x + 0.2 * skewed - 0.5 * arm)
    time = 8 * (rng.exponential(size=size) / ratio) ** (1 / 1.5)
    table = pd.DataFrame({"x": x, "skewed": skewed, "arm": arm, "site": np.arange(size) % 3})
    return table.assign(t=time.clip(max=15), e=time < 15)


@pytest.mark.parametrize(
    ("law", "strata", "change", "options"),
    [
        (ff.Gamma(), None, ff.HazardRatio(0.5), {"horizon": 15}),
        (None, None, ff.HazardRatio(0.5), {"from_age": 4}),
        (ff.Gamma(), None, ff.SetCovariate("arm", 1), {"horizon": 15}),
        (None, "site", ff.HazardRatio(0.5).window(2, 9), {"horizon": 15}),
    ],
)
def test_gauss_points_give_the_limits_of_many_profiles(law, strata, change, options, monkeypatch):
    cohort = ff.Cohort(people(1500), time="t", event="e", strata=strata)
    fit = ff.fit(ff.Frailty(ff.Weibull(), law, "x + skewed + arm"), cohort)
    counts, choose = [], forecast.gauss_profiles

    def counted(everyone, accurate, *others):
        few = choose(everyone, accurate, *others)
        counts.append((len(few), len(accurate)))
        return few

    monkeypatch.setattr(forecast, "gauss_profiles", counted)
    found = ff.assess(fit, change, times=[5, 9, 14], draws=60, **options)
    assert counts[0][0] < counts[0][1] / 4
    monkeypatch.setattr(forecast, "gauss_profiles", lambda _, accurate, *others: accurate)
    exact = ff.assess(fit, change, times=[5, 9, 14], draws=60, **options)
    for ours, theirs, name in (
        (found.summary(), exact.summary(), "life_years"),
        (found.curves, exact.curves, "survival"),
        (found.curves, exact.curves, "hazard"),
    ):
        ends = [f"{name}_lower", f"{name}_upper"]
        limits = theirs[ends].to_numpy()
        assert (np.abs(ours[ends].to_numpy() - limits) <= 0.03 * np.diff(limits)).all(), name


def test_people_who_differ_in_two_ways_are_not_put_on_one_line(monkeypatch):
    cohort = ff.Cohort(people(300), time="t", event="e")
    fit, rules = ff.fit(ff.Frailty(ff.Weibull(), None, "x + skewed"), cohort), []
    choose = forecast.gauss_profiles
    monkeypatch.setattr(forecast, "gauss_profiles", lambda *x: rules.append(choose(*x)))
    ff.assess(fit, ff.SetCovariate("x", 0), times=[5], horizon=10, draws=5)
    assert rules == [None]


def test_a_hazard_that_a_surface_misses_is_worked_out_at_those_times():
    z = np.random.default_rng(0).normal(size=(700, 2))
    flows = np.exp(0.1 * z[:, :1] * np.arange(1, 9))
    flows[:, 3] = 1 + np.abs(np.sin(5 * z[:, 1]))
    sizes, key = [], ("baseline", "flows")

    def project(rows):
        sizes.append(len(rows))
        return {key: flows[rows]}

    found = response_surface.over_draws(project, len(z), z, lambda at: {key: flows[:, at]})
    assert max(sizes) < 300
    np.testing.assert_allclose(found[key], flows, rtol=1e-9)


@pytest.mark.parametrize(
    ("law", "p"),
    [
        (ff.Discrete(2), {"share[0]": 0.3, "share[1]": 0.7, "point[0]": 0.0, "point[1]": 1.4}),
        (ff.PowerVariance(), {"variance": 0.8, "power": 0.0}),
        (ff.PowerVariance(), {"variance": 1e-20, "power": -2.0}),
        (ff.InverseGaussian(), {"variance": 3.0}),
    ],
)
def test_a_law_that_shares_work_gives_its_own_formulas(law, p):
    log_s = np.linspace(-300, 300, 121)
    with np.errstate(all="ignore"):
        moments = [law.log_moment(NUMPY, k, log_s, p) for k in (1, 2)]
        expected = [law.log_laplace(NUMPY, log_s, p), *moments]
        np.testing.assert_allclose(law._survivors(log_s, p, 2), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "variance"),
    [
        (ff.Frailty(ff.Weibull(), ff.Gamma(), "x + skewed + arm"), 0.5),
        (ff.Frailty(ff.LogLogistic(), ff.Gamma(), "x"), 0),
        (ff.Frailty(ff.GompertzMakeham(), None, "x + skewed + arm"), 0),
    ],
)
def test_a_trace_passes_through_the_exact_profile(model, variance):
    fit = ff.fit(model, ff.Cohort(people(1500, variance), time="t", event="e"))
    likelihood, optimum = fit._likelihood, fit._optimum
    of = [axis.name for axis in likelihood.coordinates].index(likelihood.profiled[0])
    trace = profile.Trace(likelihood, optimum, of, np.zeros(len(optimum.theta), dtype=bool))
    assert trace.roots[-1] > 3.3
    exact = profile.Profile(likelihood, optimum, of)
    for root, point in zip(trace.roots, trace.points, strict=True):
        mark = exact.at(point[of], exact.centre)
        assert abs(root) == pytest.approx(mark.root, abs=0.01)
        np.testing.assert_allclose(point, mark.theta, atol=0.003)


def test_coarse_profiles_of_minor_candidates_leave_an_averages_interval(monkeypatch):
    laws = [ff.Gamma(), ff.InverseGaussian(), ff.Discrete([0, 1])]
    models = [ff.Frailty(x, law, "x") for x in (ff.Weibull(), ff.Spline(1)) for law in laws]
    cohort = ff.Cohort(people(600), time="t", event="e")
    average = ff.fit(ff.Average(models, weights="equal"), cohort)

    def limits():
        summary = ff.assess(average, ff.HazardRatio(0.5), horizon=10, times=[5]).summary()
        return summary.loc["standardized", ["gain_lower", "gain_upper"]].to_numpy(float)

    coarse = limits()
    monkeypatch.setattr(average_fit, "MINOR", 0)
    fine = limits()
    assert 0 < np.abs(coarse - fine).max() < 0.02 * np.ptp(fine)


def test_a_search_that_joins_a_known_peak_ends_where_it_would_have(monkeypatch):
    cohort = ff.Cohort(people(600, 0), time="t", event="e")
    model, joined = ff.Frailty(ff.LogNormal(), ff.Gamma(), "x + skewed"), []
    attracts = Optimum.attracts
    monkeypatch.setattr(Optimum, "attracts", lambda *x: joined.append(attracts(*x)) or joined[-1])
    found = ff.fit(model, cohort)
    assert any(joined)
    monkeypatch.setattr(Optimum, "attracts", lambda *_: False)
    pd.testing.assert_series_equal(found.params, ff.fit(model, cohort).params, rtol=1e-6)


@pytest.mark.parametrize("curvatures", [(3, 1, 0.1), (2, 0, -1), (-1, -1, -4)])
@pytest.mark.parametrize("slope", [2.0, 0.0])
def test_a_bounded_step_is_the_best_within_its_radius(curvatures, slope):
    axes = stats.ortho_group.rvs(3, random_state=1)
    at = Evaluation(0.0, axes @ [1.0, 0.5, slope], -(axes * curvatures) @ axes.T)
    trials = np.random.default_rng(0).normal(size=(20_000, 3))
    trials *= 0.5 / np.linalg.norm(trials, axis=1, keepdims=True)
    step = newton._best_within(at, 0.5)
    gains = [(x * (at.gradient + x @ at.hessian / 2)).sum(axis=-1).max() for x in (step, trials)]
    assert np.linalg.norm(step) < 0.501
    assert gains[0] > gains[1] - 1e-9


def test_the_climb_follows_a_curved_valley():
    def objective(x):
        return Evaluation(-optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x))

    np.testing.assert_allclose(newton.optimise(objective, np.array([-3.0, 8])).theta, 1, atol=1e-6)


def test_a_thin_gram_matrix_is_the_plain_product():
    columns, weights = np.split(np.random.default_rng(0).normal(size=(5, 3000)), [4])
    np.testing.assert_allclose(gram(columns, weights[0]), columns * weights @ columns.T)
    np.testing.assert_allclose(gram(columns), columns @ columns.T)


def test_a_covariate_fitted_as_numbers_stays_so_when_new_rows_spell_it_as_text():
    fit = ff.fit(ff.Frailty(ff.Weibull(), None, "x"), ff.Cohort(people(300), time="t", event="e"))
    text, plain = (ff.predict(fit, {"x": [x]}, times=[3], draws=0) for x in ("0.5", 0.5))
    pd.testing.assert_frame_equal(text, plain)
