"""Sensitivity sweeps and simulation studies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

HALF = ff.HazardRatio(0.5)
QUICK = {"horizon": 365, "times": [100], "draws": 20}


def test_each_row_is_a_refit_and_its_forecast(kidney, kidney_fit):
    laws = [ff.Gamma(), ff.PositiveStable()]
    table = ff.sensitivity(kidney_fit, HALF, variances=[None, 0, 1], laws=laws, **QUICK)
    rows = table.query("scenario == 'standardized'")
    np.testing.assert_allclose(rows["variance"], [kidney_fit.params["variance"], 0, 1, np.nan])
    assert rows["law"].tolist() == ["Gamma"] * 3 + ["PositiveStable"]
    assert rows["estimated"].tolist() == [True, False, False, False]
    for i, law in ((1, None), (2, ff.Gamma(1))):
        fit = ff.fit(replace(kidney_fit.model, law=law), kidney)
        expected = ff.assess(fit, HALF, **QUICK).summary().loc["standardized"]
        assert rows["log_likelihood"].iloc[i] == pytest.approx(fit.log_likelihood)
        np.testing.assert_allclose(rows.iloc[i][expected.index].astype(float), expected)


def test_a_table_is_held_fixed():
    life = ff.LifeTable.from_rates([0], [0.1])
    for source in (life, ff.table_model(life, ff.Gamma(0.3))):
        table = ff.sensitivity(source, HALF, variances=[0, 1]).set_index(["scenario", "variance"])
        np.testing.assert_allclose(table.loc["baseline", "life_years"], 10, rtol=1e-6)
        # With variance 1, treated survival is 2 / (1 + exp(t / 10)).
        np.testing.assert_allclose(
            table.loc["standardized", "life_years"], [20, 20 * np.log(2)], rtol=1e-6
        )
        assert "log_likelihood" not in table


def test_an_assumption_that_fails_is_named():
    life = ff.LifeTable.from_rates([0], [0.1])
    with pytest.warns(ff.ConvergenceWarning, match="1 of 2 assumptions"):
        table = ff.sensitivity(
            life, HALF, variances=[1], laws=[ff.PowerVariance(power=-1), ff.Gamma()]
        )
    assert "never dies" in table["failure"][0]
    assert table["gain"].isna().tolist() == [True, False, False, False, False]


def test_a_cured_group_is_given_no_frailty(hernia):
    cured = ff.Exponential(0)
    fit = ff.fit(ff.Mixture([cured, ff.Exponential()]), hernia)
    table = ff.sensitivity(fit, HALF, variances=[0.2], horizon=5, draws=0)
    frail = ff.fit(ff.Mixture([cured, ff.Frailty(ff.Exponential(), ff.Gamma(0.2))]), hernia)
    assert table["log_likelihood"][0] == pytest.approx(frail.log_likelihood)


def test_bad_sweeps_are_refused(kidney_fit):
    for source, options, message in (
        (ff.Frailty(ff.Exponential(1), ff.Gamma(1)), {}, "table_model"),
        (kidney_fit, {"variances": [-1]}, "at least 0"),
        (kidney_fit, {"laws": ["gamma"]}, "frailty law"),
        (kidney_fit, {"variances": [0], "horizn": 3}, "horizn"),
    ):
        with pytest.raises(ff.InputError, match=message):
            ff.sensitivity(source, HALF, **options)


def test_a_study_finds_the_exponential_rate_s_known_bias():
    study = ff.simulation_study(
        ff.Frailty(ff.Exponential(2)), ff.Frailty(ff.Exponential()), 6, replicates=80
    )
    row, own = study.summary().loc["rate"], study.replicates
    assert row["bias"] == pytest.approx(2 / 5, abs=2.5 * row["bias_mcse"])
    assert row["rmse"] == pytest.approx(np.sqrt(((own["estimate"] - 2) ** 2).mean()))
    assert row["coverage"] == ((own["lower"] < 2) & (own["upper"] > 2)).mean()
    assert row["coverage"] == pytest.approx(0.94, abs=0.05)
    assert "80 cohorts of 6" in repr(study)


def test_a_study_scores_the_gain_for_the_simulated_people():
    truth = ff.Frailty(ff.Weibull(0.1, 1.5), ff.Gamma(0.5), "x", coefficients={"x": 0.7})
    people = pd.DataFrame({"x": [0, 1, 3]})
    study = ff.simulation_study(
        truth,
        ff.Frailty(ff.Weibull(), ff.Gamma(), "x"),
        1500,
        replicates=4,
        intervention=HALF,
        forecast={"horizon": 8, "times": [8], "draws": 50},
        target=people,
        cluster_size=3,
        entry=lambda rng, n: rng.uniform(0, 0.2, n),
        censor=10,
    ).summary()
    gain = ff.assess(truth, HALF, horizon=8, target=people).summary().loc["standardized", "gain"]
    assert study["truth"].to_dict() == {
        "rate": 0.1,
        "shape": 1.5,
        "variance": 0.5,
        "x": 0.7,
        "gain": gain,
    }
    np.testing.assert_allclose(study["mean"], study["truth"], rtol=0.1)


def test_names_that_mean_something_else_have_no_truth():
    truth, model = ff.Frailty(ff.Gompertz(0.1, 0.1)), ff.Frailty(ff.Weibull(), ff.Gamma())
    with pytest.warns(ff.FrailtyfitWarning):
        study = ff.simulation_study(truth, model, 100, replicates=2, true_values={"shape": 1})
    np.testing.assert_array_equal(study.summary()["truth"], [np.nan, 1, 0])


def test_a_fit_can_be_the_truth(kidney_fit):
    forecast = QUICK | {"draws": 0}
    study = ff.simulation_study(
        kidney_fit,
        kidney_fit.model,
        2000,
        replicates=2,
        intervention=HALF,
        forecast=forecast,
        cluster_size=4,
    ).summary()
    np.testing.assert_allclose(study["truth"][:-1], kidney_fit.params)
    assert study.loc["gain", "mean"] == pytest.approx(study.loc["gain", "truth"], rel=0.05)


def test_risk_dynamics_and_multistate_studies():
    hazard = ff.dynamics.QuadraticHazard(1, [0.5], [1.0], rate=0.05, slope=0.05)
    fixed = {
        "intercept": [0.1],
        "transition": [[0.7]],
        "noise": [[0.5]],
        "mean": [0],
        "covariance": [[1]],
    }
    shared = {"step": 1, "age": 50, "age_effect": 0, "age_transition": 0}
    dynamics = ff.RiskDynamics(["x"], hazard, **shared, **fixed), ff.RiskDynamics(["x"], **shared)
    chains = [ff.MultiState({"a": {"b": x}}, {"b": {"dead": x}}) for x in (0.3, None)]
    for (truth, model), options in ((dynamics, {"data": ff.Panel}), (chains, {"horizon": 6})):
        own = ff.simulation_study(truth, model, 500, replicates=2, **options).replicates
        assert (np.abs(own["estimate"] - own["truth"]) < 4 * own["se"]).all()
