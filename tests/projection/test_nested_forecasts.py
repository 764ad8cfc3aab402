"""Forecasts, predictions and simulations under nested frailty, against simulated individuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frailtyfit as ff
from tests.nested_cases import CGD, GAMMAS, centres, cgd_fit

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
OUTER, INNER = "variance[outer]", "variance[inner]"
TIMES = {"time": "time", "event": "event"}


def drawn(rng, law, size):
    if isinstance(law, ff.Gamma):
        return rng.gamma(1 / law.variance, law.variance, size)
    spread = np.log1p(law.variance)
    return rng.lognormal(-spread / 2, np.sqrt(spread), size)


@pytest.mark.parametrize("outer", [ff.Gamma(0.3), ff.LogNormalFrailty(0.3)], ids=repr)
@pytest.mark.parametrize("inner", [ff.Gamma(1), ff.LogNormalFrailty(1)], ids=repr)
def test_a_forecast_is_the_mean_of_simulated_lives(outer, inner):
    rng, size = np.random.default_rng(0), 400_000
    fate = rng.exponential(size=size) / (drawn(rng, outer, size) * drawn(rng, inner, size))
    untreated, treated = (np.log1p(0.1 * fate / (1e-3 * ratio)) / 0.1 for ratio in (1, 0.5))
    model = ff.Frailty(ff.Gompertz(1e-3, 0.1), ff.Nested(outer, inner))
    found = ff.assess(model, ff.HazardRatio(0.5)).summary().loc["standardized"]
    for name, lives in (("life_years", treated), ("gain", treated - untreated)):
        assert found[name] == pytest.approx(lives.mean(), abs=4 * stats.sem(lives))
    curve = ff.predict(model, times=[50, 70], from_age=40)["survival"]
    alive = untreated[untreated > 40]
    assert curve.tolist() == pytest.approx([(alive > 50).mean(), (alive > 70).mean()], abs=0.004)


def test_frailties_and_predictions_are_those_of_weighted_draws():
    table = centres(count=12, size=4, ward=2)
    model = ff.Frailty(ff.Exponential(), ff.Nested(ff.Gamma(0.5), ff.LogNormalFrailty(0.8)))
    fit = ff.fit(model, ff.Cohort(table, **TIMES, cluster=["centre", "ward"]))
    rng, size, rate = np.random.default_rng(0), 300_000, fit.params["rate"]
    shared, own = drawn(rng, model.law.outer, size), drawn(rng, model.law.inner, (3, size))
    wards, weights = table.query("centre == 5").groupby("ward").sum(numeric_only=True), 1.0
    for z, events, time in zip(shared * own, wards["event"], wards["time"], strict=False):
        weights = weights * z**events * np.exp(-z * rate * time)

    found = ff.frailties(fit, draws=0).query("cluster == 5").loc[1]
    levels = {"frailty": shared * own[1], "frailty[outer]": shared, "frailty[inner]": own[1]}
    for name, z in levels.items():
        assert found[name] == pytest.approx(np.average(z, weights=weights), rel=0.01)
        below = [np.average(z < found[f"{name}_{x}"], weights=weights) for x in ("lower", "upper")]
        assert below == pytest.approx([0.025, 0.975], abs=0.003)

    for given, z in (({}, shared * own[2]), ({"person": 1, "start": 0}, shared * own[1])):
        curve = ff.predict(fit, times=[1, 6], cluster=5, draws=0, **given)["survival"]
        expected = [np.average(np.exp(-z * rate * t), weights=weights) for t in (1, 6)]
        assert curve.tolist() == pytest.approx(expected, abs=0.004)
    with pytest.raises(ff.InputError, match="give cluster= as well"):
        ff.predict(fit, times=[1], person=1)


def test_simulated_people_share_each_level():
    truth = ff.Frailty(ff.Exponential(1), ff.Nested(ff.Gamma(0.5), ff.Gamma(1)))
    table = ff.simulate(truth, 12_000, cluster_size=[4, 2], seed=1)
    assert table.groupby("subcluster")["frailty"].nunique().eq(1).all()
    logs = np.log(table["frailty"].to_numpy()).reshape(-1, 4)
    outer, inner = stats.loggamma.var(2), stats.loggamma.var(1)
    assert np.cov(logs[:, 1], logs[:, 2]).ravel()[:2] == pytest.approx(
        [outer + inner, outer], rel=0.15
    )
    assert ff.simulate(truth, 8, cluster_size=4, seed=1)["frailty"].nunique() == 8
    with pytest.raises(ff.InputError, match="Nested"):
        ff.simulate(ff.Frailty(ff.Exponential(1), ff.Gamma(1)), 8, cluster_size=[4, 2])
    with pytest.raises(ff.InputError, match="multiple"):
        ff.simulate(truth, 8, cluster_size=[4, 3])


def test_a_cohort_is_simulated_again_with_both_levels():
    again = ff.simulate(cgd_fit(), seed=1)
    assert (again["cluster"].nunique(), again["subcluster"].nunique()) == (13, 128)
    test = ff.heterogeneity_test(cgd_fit(), null={INNER: 0}, method="bootstrap", replicates=2)
    assert len(test.replicates) == 2 and test.p_value == pytest.approx(1 / 3)


def test_it_is_a_candidate_of_an_average():
    cohort = ff.Cohort(centres(count=60, inner=1.5), **TIMES, cluster="centre")
    laws = [ff.Gamma(), GAMMAS]
    average = ff.fit(ff.Average([ff.Frailty(ff.Weibull(), law, "x") for law in laws]), cohort)
    assert average.best.model.law == GAMMAS and average.weights.max() > 0.99
    gains = [
        ff.assess(x, ff.HazardRatio(0.5), horizon=8, draws=20).summary().loc["standardized", "gain"]
        for x in (average, average.best)
    ]
    assert gains[0] == pytest.approx(gains[1], rel=1e-3)
    p = average.best.params
    whole = (1 + p[OUTER]) * (1 + p[INNER]) - 1
    assert average.summary()["variance"].max() == pytest.approx(whole)


def test_a_forecast_says_when_the_inner_variance_rests_on_the_models_form():
    fit = ff.fit(
        ff.Frailty(ff.Weibull(), GAMMAS, "x"), ff.Cohort(centres(), **TIMES, cluster="centre")
    )
    for result, said in ((fit, True), (cgd_fit(), False)):
        text = str(ff.assess(result, ff.HazardRatio(0.5), horizon=5, draws=0))
        assert ("only what their members share" in " ".join(text.split())) == said


def test_checks_and_residuals_reduce_to_those_of_shared_frailty():
    table = ff.load_dataset("cgd")
    nested = cgd_fit(ff.Nested(ff.Gamma(0), ff.Gamma()))
    model = ff.Frailty(ff.Weibull(), ff.Gamma(), "treat")
    shared = ff.fit(model, ff.Cohort(table, **CGD | {"cluster": "id"}))
    for conditional in (False, True):
        found, expected = (ff.residuals(x, conditional=conditional) for x in (nested, shared))
        pd.testing.assert_frame_equal(found, expected, atol=1e-4, rtol=1e-3)
    found, expected = (ff.check(x).set_index("test") for x in (nested, shared))
    assert found.loc["proportional hazards", "passed"]
    assert found.loc["baseline", "statistic"] == pytest.approx(
        expected.loc["baseline", "statistic"], abs=0.02
    )


def test_check_finds_the_frailty_that_a_shared_law_leaves_out():
    model = ff.Frailty(ff.Weibull(), ff.Gamma(), "x")
    for inner in (0, 1.5):
        cohort = ff.Cohort(centres(count=60, inner=inner), **TIMES, cluster="centre")
        row = ff.check(ff.fit(model, cohort)).set_index("test").loc["frailty law"]
        assert row["passed"] == (inner == 0)
        assert ("Try Nested(Gamma(), Gamma())" in row["finding"]) == (inner > 0)


def test_sensitivity_varies_the_inner_variance():
    fit, options = cgd_fit(), {"horizon": 300, "draws": 0, "variances": [None, 0]}
    table = ff.sensitivity(fit, ff.HazardRatio(0.5), **options).query("scenario == 'baseline'")
    assert table["variance"].tolist() == pytest.approx([fit.params[INNER], 0])
    shared = cgd_fit(ff.Nested(ff.Gamma(), ff.Gamma(0)))
    assert table["aic"].tolist() == pytest.approx([fit.aic, shared.aic])
