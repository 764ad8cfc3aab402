"""Predictions for new rows, against closed forms and against forecasts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import frailtyfit as ff
from frailtyfit.projection import row_intervals
from tests.inference.test_comparison import stand_in
from tests.test_combinations import fitted, table

TIMES = np.array([1.0, 2, 6])
MODEL = ff.Frailty(ff.Weibull(0.1, 2), ff.Gamma(0.5), "x", coefficients={"x": np.log(2)})
PEOPLE = pd.DataFrame({"x": [1, 0], "z": [3, 0], "age": [2, 0]}, ["ann", "bo"])
CUMULATIVE, HAZARD = np.outer([2, 1], 0.1 * TIMES**2), np.outer([2, 1], 0.2 * TIMES)


def grid(frame, column):
    return frame[column].to_numpy().reshape(-1, len(TIMES))


def test_population_and_individual_curves():
    found = ff.predict(MODEL, PEOPLE, times=TIMES)
    assert found.columns.tolist() == ["row", "time", "survival", "hazard", "cumulative_hazard"]
    assert found["row"].tolist() == ["ann"] * 3 + ["bo"] * 3
    np.testing.assert_allclose(grid(found, "survival"), (1 + CUMULATIVE / 2) ** -2)
    np.testing.assert_allclose(grid(found, "hazard"), HAZARD / (1 + CUMULATIVE / 2))
    own = ff.predict(MODEL, PEOPLE, times=TIMES, frailty="z")
    np.testing.assert_allclose(grid(own, "cumulative_hazard"), CUMULATIVE * [[3], [0]])
    np.testing.assert_allclose(grid(own, "hazard"), HAZARD * [[3], [0]])


def test_surviving_to_an_age_selects_and_a_start_does_not():
    entered, opened = (
        ff.predict(MODEL, PEOPLE, times=TIMES, **{x: "age"}) for x in ("from_age", "start")
    )
    np.testing.assert_allclose(grid(entered, "survival")[0], [1, 1, (4.6 / 1.4) ** -2])
    np.testing.assert_allclose(grid(opened, "survival")[0], [1, 1, 4.2**-2])
    np.testing.assert_allclose(grid(entered, "hazard")[0], [0, 0.8 / 1.4, 2.4 / 4.6])
    np.testing.assert_allclose(grid(opened, "hazard")[1], (HAZARD / (1 + CUMULATIVE / 2))[1])


@pytest.mark.parametrize("events", [2, 500])
def test_a_cluster_s_history_updates_its_frailty(events):
    rows = pd.DataFrame({"id": [7] * events + [9], "t": 1.0, "d": [1] * events + [0], "x": 0.0})
    rows.loc[events, "x"] = 1
    fit = ff.fit(MODEL, ff.Cohort(rows, time="t", event="d", cluster="id"))
    found = ff.predict(fit, PEOPLE.assign(home=[9, 7]), times=TIMES, cluster="home", draws=0)
    shape, rate = np.array([[2], [2 + events]]), np.array([[2.2], [2 + events / 10]])
    np.testing.assert_allclose(
        grid(found, "cumulative_hazard"), shape * np.log1p(CUMULATIVE / rate), rtol=1e-7
    )
    np.testing.assert_allclose(
        grid(found, "hazard"), HAZARD * shape / (rate + CUMULATIVE), rtol=1e-7
    )
    one = ff.predict(fit, {"x": 0}, times=TIMES, cluster=7, draws=0)
    np.testing.assert_allclose(one["survival"], grid(found, "survival")[1], rtol=1e-7)


def test_mixtures_by_group_and_by_history():
    rates = np.array([[0.1], [1]])
    model = ff.Mixture([ff.Exponential(0.1), ff.Exponential(1)], [0.5, 0.5])
    found = ff.predict(model, {"g": [0, 1]}, times=TIMES, group="g")
    np.testing.assert_allclose(grid(found, "survival"), np.exp(-rates * TIMES))
    fit = ff.fit(model, ff.Cohort(pd.DataFrame({"t": [2.0], "id": "a"}), time="t", cluster="id"))
    odds = rates * np.exp(-2 * rates)
    expected = (odds * np.exp(-rates * TIMES)).sum(axis=0) / odds.sum()
    np.testing.assert_allclose(
        ff.predict(fit, times=TIMES, cluster="a", draws=0)["survival"], expected
    )


@pytest.mark.parametrize(("shape", "limit"), [(0.5, np.inf), (1, 0.1), (2, 0)])
def test_the_hazard_at_time_zero_is_its_limit(shape, limit):
    found = ff.predict(ff.Frailty(ff.Weibull(0.1, shape), ff.Gamma(1)), times=[0, 1])
    np.testing.assert_allclose(found[["survival", "hazard"]], [[1, limit], [1 / 1.1, shape / 11]])


@given(
    st.sampled_from(
        [
            None,
            ff.Gamma(2),
            ff.InverseGaussian(2),
            ff.PositiveStable(0.3),
            ff.Discrete([0, 2], [0.5, 0.5]),
        ]
    ),
    st.floats(-0.5, 2),
    st.floats(0, 50),
)
def test_curves_stay_proper_at_any_age(law, slope, age):
    model = ff.Frailty(ff.Gompertz(0.01, slope), law)
    found = ff.predict(model, times=age + np.array([0, 1e-3, 1, 100, 2000]), from_age=age)
    assert found["survival"].iloc[0] == 1
    assert (found["survival"].diff()[1:] <= 1e-12).all()
    assert (found[["survival", "hazard"]] >= 0).all(axis=None)


def test_a_life_table_predicts_itself():
    life = ff.LifeTable.from_rates([40, 50], [0.01, 0.1])
    for source in (life, ff.table_model(life, ff.Gamma(1))):
        found = ff.predict(source, times=[40, 55])
        np.testing.assert_allclose(found[["survival", "hazard"]], [[1, 0.01], [np.exp(-0.6), 0.1]])


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("gompertz-makeham-gamma", "strata"),
        ("piecewise-log-normal", "intervals"),
        ("gompertz-discrete", "counts"),
        ("weibull-positive-stable", "start"),
        ("background", "entry"),
        ("cure", "weights"),
        ("causes-cox", "strata"),
    ],
)
def test_every_kind_of_fit_agrees_with_its_forecast(name, data):
    fit, rows = fitted(name, data), table(data).head(2)
    options = {"times": [2, 5], "draws": 20, "from_age": 1}
    found = ff.predict(fit, rows, **options).tail(2)
    forecast = ff.assess(fit, target=rows.tail(1), horizon=5, **options).curves.head(2)
    np.testing.assert_allclose(
        found[["survival", "hazard"]], forecast[["survival", "hazard"]], rtol=1e-7
    )
    ends = ["survival_lower", "survival_upper"]
    np.testing.assert_allclose(found[ends], forecast[ends], atol=0.003)
    if "causes" in name:
        np.testing.assert_allclose(found["hazard[a]"] + found["hazard[b]"], found["hazard"])

    # The cluster's hazard at time 0 is the individual's times its mean frailty.
    hidden = ff.frailties(fit, draws=0).loc[rows["cluster"]]
    if "frailty" in hidden and name not in ("gompertz-makeham-gamma", "background"):
        own, unit = (
            ff.predict(fit, rows, times=2, start=2, draws=0, **x)
            for x in ({"cluster": "cluster"}, {"frailty": 1})
        )
        np.testing.assert_allclose(
            own["hazard"], unit["hazard"] * hidden["frailty"].to_numpy(), rtol=1e-6
        )
    if "group[0]" in hidden:
        np.testing.assert_allclose(
            hidden["group[0]"],
            fit._likelihood.group_chances(fit._optimum.theta)[0, rows["cluster"]],
        )


def test_chunks_change_nothing(kidney_fit, monkeypatch):
    def predicted():
        return ff.predict(kidney_fit, kidney_fit.data.table, times=[0, 30], cluster="id", draws=10)

    whole = predicted()
    monkeypatch.setattr(row_intervals, "CELLS", 2000)
    pd.testing.assert_frame_equal(predicted(), whole)


def test_a_posterior_serves_as_a_fit_does(kidney_fit):
    posterior, person = stand_in(kidney_fit), {"age": 40, "sex": 2}
    draws = posterior.draws()
    ratio = np.exp(40 * draws["age"] + draws["C(sex)[T.2]"])
    exposure = draws["rate"] * 100 ** draws["shape"] * ratio
    survival = (1 + draws["variance"] * exposure) ** (-1 / draws["variance"])
    found = ff.predict(posterior, person, times=[100])["survival"].item()
    assert found == pytest.approx(survival.median(), rel=1e-5)
    tau = draws["variance"] / (draws["variance"] + 2)
    assert ff.kendall_tau(posterior)["tau"] == pytest.approx(tau.median())
    rows = kidney_fit.data.table.query("id == 21")
    exposure = sum(
        draws["rate"]
        * row.time ** draws["shape"]
        * np.exp(row.age * draws["age"] + (row.sex == 2) * draws["C(sex)[T.2]"])
        for row in rows.itertuples()
    )
    mean = (1 + draws["variance"] * rows["status"].sum()) / (1 + draws["variance"] * exposure)
    frailties = ff.frailties(posterior, draws=len(draws))
    assert frailties.loc[21, "frailty"] == pytest.approx(mean.mean())
    residuals = [ff.residuals(x)["cox_snell"] for x in (posterior, kidney_fit)]
    np.testing.assert_allclose(*residuals, rtol=0.25)
    for refit in (ff.bootstrap, ff.heterogeneity_test, ff.components_test, ff.sensitivity):
        with pytest.raises(ff.InputError, match=r"fit\(result.model, result.data\)"):
            refit(posterior)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": None}, "give a table"),
        ({"table": {"age": 40}}, "sex"),
        ({"table": {"age": 40, "sex": 3}}, "level"),
        ({"cluster": 99}, "'99' is not a fitted cluster"),
        ({"cluster": 1, "frailty": 1}, "cluster= or frailty="),
        ({"group": 0}, "Mixture"),
        ({"frailty": -1}, "at least 0"),
        ({"from_age": 50}, "model's clock"),
        ({"from_age": 1, "start": 1}, "not both"),
    ],
)
def test_bad_requests_are_refused(kidney_fit, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.predict(kidney_fit, **{"table": {"age": 40, "sex": 2}, "times": 30} | options)


def test_cox_does_not_extrapolate(kidney):
    with pytest.raises(ff.InputError, match="Spline"):
        ff.predict(ff.fit(ff.Frailty(ff.Cox()), kidney), times=600)


def test_a_stratified_cox_interval_falls_only_with_its_estimate():
    cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status", strata="celltype")
    fit = ff.fit(ff.Frailty(ff.Cox(ties="efron"), None, "karno"), cohort)
    curves = ff.predict(fit, {"karno": 60, "celltype": "large"}, times=np.arange(1, 151))
    steps = curves[["survival", "survival_lower", "survival_upper"]].diff().dropna()
    assert (steps < 1e-12).all(axis=None)
    level = steps[steps["survival"].abs() < 1e-12]
    assert len(level) > 20
    assert (level.abs() < 1e-9).all(axis=None)
