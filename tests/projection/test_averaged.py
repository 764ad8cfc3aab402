"""Forecasts, predictions and simulations of a model average."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

HALF = ff.HazardRatio(0.5)
# With a rate of 0.01, one has S = exp(-0.01 t) and the other S = 1 / (1 + 0.01 t).
KNOWN = {
    "alike": ff.Frailty(ff.Exponential(0.01)),
    "varied": ff.Frailty(ff.Exponential(0.01), ff.Gamma(1)),
}
FITTED = {
    "plain": ff.Frailty(ff.Weibull(), None, "sex"),
    "shared": ff.Frailty(ff.Gompertz(), ff.Gamma(), "sex"),
}


@pytest.fixture(scope="module")
def known(kidney):
    return ff.fit(ff.Average(KNOWN, weights=[0.7, 0.3]), kidney)


@pytest.fixture(scope="module")
def fitted(kidney):
    return ff.fit(ff.Average(FITTED, weights=[0.4, 0.6]), kidney)


def lived(rate):
    """The mean time lived up to 100 under each of the known models."""
    return np.array([-np.expm1(-100 * rate), np.log1p(100 * rate)]) / rate


def test_a_hand_worked_average(known):
    gains = lived(0.005) - lived(0.01)
    forecast = ff.assess(known, HALF, horizon=100, times=[100], draws=100)
    found = forecast.summary().loc["standardized", ["gain", "gain_lower", "gain_upper"]]
    assert found.tolist() == pytest.approx([gains @ [0.7, 0.3], gains[1], gains[0]], rel=1e-6)
    models = forecast.table("models")
    assert models["model"].tolist() == ["alike", "varied"]
    assert models["gain"].tolist() == pytest.approx(gains, rel=1e-6)
    assert forecast.model_share == pytest.approx(1)
    assert "100% of the variance of the gain" in repr(forecast)
    survival = 0.7 * np.exp(-1) + 0.3 / 2
    assert forecast.curves["survival"][0] == pytest.approx(survival)
    assert ff.predict(known, times=[100])["survival"][0] == pytest.approx(survival)
    frailty = forecast.table("risk_mix")["mean_frailty"][0]
    assert frailty == pytest.approx(0.7 + 0.3 / 2)


def test_an_average_of_one_model_is_that_model(kidney, kidney_fit):
    average = ff.fit(ff.Average([kidney_fit.model]), kidney)
    costs = [ff.Quality(0.8), ff.StateCost(10)]
    first, second = (
        ff.assess(x, HALF, horizon=365, times=[100], outcomes=costs, draws=200)
        for x in (average, kidney_fit)
    )
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    pd.testing.assert_frame_equal(first.overstatement(), second.overstatement())
    assert (first.model_share, second.model_share) == (pytest.approx(0), None)


def test_intervals_are_quantiles_of_the_mixture(fitted):
    person, weights = {"sex": 2}, fitted.weights.to_numpy()
    each = [
        ff.assess(x, HALF, horizon=200, times=[200], target=person)
        .draws()
        .query("scenario == 'standardized'")["gain"]
        for x in fitted.fits.values()
    ]
    forecast = ff.assess(fitted, HALF, horizon=200, times=[200], target=person)
    ends = forecast.summary().loc["standardized", ["gain_lower", "gain_upper"]]
    chances = [weights @ [(x <= end).mean() for x in each] for end in ends]
    assert chances == pytest.approx([0.025, 0.975], abs=0.01)
    means, variances = np.array([(x.mean(), x.var()) for x in each]).T
    between = weights @ (means - weights @ means) ** 2
    assert forecast.model_share == pytest.approx(
        between / (between + weights @ variances), abs=0.04
    )
    columns = ["survival", "survival_lower", "survival_upper"]
    predicted = ff.predict(fitted, person, times=[200])[columns].to_numpy()[0]
    assert predicted == pytest.approx(forecast.curves[columns].to_numpy()[0], rel=1e-3)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(forecast)).table("models"), forecast.table("models")
    )


def test_an_uncertain_ratio_is_drawn_within_every_candidate(known):
    uncertain = ff.HazardRatio(0.5, interval=(0.25, 1))
    upper = (
        ff.assess(known, uncertain, horizon=100, times=[100])
        .summary()
        .loc["standardized", "gain_upper"]
    )

    def ratio_that_gains(k):
        return optimize.brentq(lambda r: (lived(0.01 * r) - lived(0.01))[k] - upper, 0.01, 1)

    chances = special.ndtr(1.96 * np.log2([2 * ratio_that_gains(k) for k in (0, 1)]))
    assert chances @ [0.7, 0.3] == pytest.approx(0.025, abs=0.006)


def test_the_parts_of_the_overstatement_add_up_and_are_weighted_means(fitted):
    options = {"horizon": 365, "times": [365], "draws": 40}
    parts = ff.assess(fitted, HALF, **options).overstatement()["overstatement"]
    each = [
        ff.assess(x, HALF, **options).overstatement()["overstatement"] for x in fitted.fits.values()
    ]
    assert parts.tolist() == pytest.approx(fitted.weights.to_numpy() @ each, rel=1e-6)


def test_a_minority_that_never_dies_is_left_out_of_the_estimate_and_named(known):
    with pytest.warns(ff.ForecastWarning, match="infinite under 'varied', with 30% of the weight"):
        row = ff.assess(known, HALF, draws=100).summary().loc["standardized"]
    assert row[["life_years", "gain", "life_years_upper"]].tolist() == pytest.approx(
        [200, 100, np.inf]
    )


def test_simulated_people_follow_the_averaged_curve_and_clusters_one_candidate(known):
    people = ff.simulate(known, 20_000, intervention=HALF, cluster_size=2, censor=400, seed=1)
    assert 1 - people["event"].mean() == pytest.approx(0.7 * np.exp(-2) + 0.3 / 3, abs=0.01)
    assert people["cluster"].tolist() == (np.arange(20_000) // 2).tolist()
    assert (people.groupby("cluster")["frailty"].nunique() == 1).all()
    assert (people["frailty"] == 1).mean() == pytest.approx(0.7, abs=0.015)


def test_each_predictive_simulation_is_from_one_candidate(known):
    people = ff.simulate(known, 5, draws=10, seed=1)
    assert people["frailty"].eq(1).groupby(people["draw"]).mean().value_counts().to_dict() == {
        1: 7,
        0: 3,
    }


def test_the_fitted_cohort_is_simulated_again_with_its_own_people(fitted, kidney):
    again = ff.simulate(fitted, seed=1)
    assert again["cluster"].astype(int).tolist() == kidney.table["id"].tolist()
    assert again["sex"].tolist() == kidney.table["sex"].tolist()


def test_fitted_curves_and_a_clusters_prediction_are_weighted_means(fitted):
    def curve(result):
        return ff.fitted_curves(result).query("curve == 'fitted'")["survival"].to_numpy()

    def next_wait(result):
        return ff.predict(result, {"sex": 1}, times=[30, 90], cluster=21, start=0, draws=0)[
            "survival"
        ]

    for result in (curve, next_wait):
        each = [result(x) for x in fitted.fits.values()]
        assert np.array(result(fitted)) == pytest.approx(fitted.weights.to_numpy() @ each, abs=1e-9)
