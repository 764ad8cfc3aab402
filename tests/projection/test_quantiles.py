"""Medians and other quantiles, for rows and in forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import frailtyfit as ff
from frailtyfit.projection import row_quantiles
from tests.projection.test_families import FAMILIES, RATE, fixed

ENDS = ["time", "time_lower", "time_upper"]
PEOPLE = pd.DataFrame({"karno": [30, 60, 90], "age": [50, 60, 70]}, index=["a", "b", "c"])
GAMMA = ff.Frailty(ff.Weibull(0.1, 2), ff.Gamma(0.5))
CURE = ff.Mixture([ff.Exponential(0), ff.Exponential(0.5)], [0.6, 0.4])


def gamma_quantile(p, ratio=1.0, after=0.0):
    """Of `GAMMA`, whose survival is (1 + 0.05 ratio t^2)^-2."""
    return np.sqrt(((1 + 0.05 * ratio * after**2) / np.sqrt(1 - np.array(p)) - 1) / (0.05 * ratio))


@pytest.fixture(scope="module")
def veteran():
    return ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")


@pytest.fixture(scope="module")
def weibull(veteran):
    return ff.fit(ff.Frailty(ff.Weibull(), None, "karno + age"), veteran)


def test_quantiles_under_each_condition_match_their_formulas():
    chances = [1e-6, 0.25, 0.5, 0.999]
    found = ff.quantiles(GAMMA, None, chances)
    assert list(found) == ["row", "probability", "time"]
    assert found["time"].tolist() == pytest.approx(gamma_quantile(chances), rel=1e-8)
    later = ff.quantiles(GAMMA, {"seen": [0.0, 3.0, 40.0]}, from_age="seen")["time"]
    assert later.tolist() == pytest.approx(gamma_quantile(0.5, after=np.array([0, 3, 40])))
    assert ff.quantiles(GAMMA, frailty=2)["time"][0] == pytest.approx(np.sqrt(np.log(2) / 0.2))
    assert ff.quantiles(GAMMA, frailty=0)["time"][0] == np.inf
    opened = ff.quantiles(GAMMA, start=3)["time"][0]
    assert opened == pytest.approx(np.hypot(3, gamma_quantile(0.5)))
    drug = ff.Frailty(ff.Exponential(0.1), None, "on", coefficients={"on": np.log(0.5)})
    stopped = ff.quantiles(drug, path={"on": [(0, 1), (4, 0)]})["time"][0]
    assert stopped == pytest.approx(4 + (np.log(2) - 0.2) / 0.1)


def test_the_cured_never_reach_a_quantile_unless_a_background_takes_them():
    found = ff.quantiles(CURE, None, [0.3, 0.5])["time"]
    assert found.tolist() == pytest.approx([2 * np.log(4), np.inf])
    assert ff.quantiles(CURE, group=1)["time"][0] == pytest.approx(2 * np.log(2))
    mortal = ff.Mixture(CURE.components, CURE.shares, background=ff.Exponential(0.01))
    median = optimize.brentq(lambda t: (0.6 + 0.4 * np.exp(-t / 2)) - 0.5 * np.exp(t / 100), 1, 99)
    assert ff.quantiles(mortal)["time"][0] == pytest.approx(median)


def test_limits_are_the_quantiles_of_the_draws(weibull):
    found = ff.quantiles(weibull, PEOPLE, [0.1, 0.5], draws=201, level=0.9)
    assert list(found) == ["row", "probability", *ENDS]
    drawn = weibull.draws(201)
    for _, row in found.iterrows():
        risk = drawn["rate"] * np.exp(drawn[["karno", "age"]] @ PEOPLE.loc[row["row"]])
        times = (-np.log1p(-row["probability"]) / risk) ** (1 / drawn["shape"])
        assert row[ENDS[1:]].tolist() == pytest.approx(times.quantile([0.05, 0.95]).tolist())


def test_medians_agree_with_lifelines(weibull):
    from lifelines import CoxPHFitter, WeibullAFTFitter

    table = ff.load_dataset("veteran")[["time", "status", "karno", "age", "celltype"]]
    peer = WeibullAFTFitter().fit(table.drop(columns="celltype"), "time", "status")
    found = ff.quantiles(weibull, PEOPLE, draws=0)["time"]
    assert found.tolist() == pytest.approx(peer.predict_median(PEOPLE).tolist(), rel=1e-3)

    table["time"] += np.arange(len(table)) / 1000  # with no ties, the rules for them agree
    cohort = ff.Cohort(table, time="time", event="status", strata="celltype")
    cox = ff.fit(ff.Frailty(ff.Cox(), None, "karno + age"), cohort)
    peer = CoxPHFitter().fit(table, "time", "status", strata="celltype")
    found = ff.quantiles(cox, table[::4], 0.8, draws=100).set_index("row")
    expected = peer.predict_percentile(table[::4], p=0.2).replace(np.inf, np.nan)[found.index]
    assert found["time"].tolist() == pytest.approx(expected.tolist(), nan_ok=True)
    for row, limit in found["time_lower"].items():
        assert limit in set(table["time"][table["celltype"] == table["celltype"][row]])


def test_a_cox_quantile_past_follow_up_is_unknown():
    rats = ff.Cohort(ff.load_dataset("rats"), time="time", event="status")
    cox = ff.fit(ff.Frailty(ff.Cox(), None, "rx"), rats)
    found = ff.quantiles(cox, {"rx": 1}, [0.1, 0.35, 0.9], draws=200)[ENDS].to_numpy()
    assert found[0, 1] < found[0, 0] < found[0, 2] <= 104
    np.testing.assert_equal(found[1:, [0, 2]], [[np.nan, np.inf]] * 2)
    assert found[1, 1] <= 104
    assert np.isnan(found[2, 1])


@pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")
def test_every_kind_of_result_crosses_where_its_predictions_do(kidney, kidney_fit):
    models = [ff.Frailty(x, ff.Gamma(), "age + C(sex)") for x in (ff.Weibull(), ff.Gompertz())]
    average = ff.fit(ff.Average(models, weights="equal"), kidney)
    posterior = ff.from_draws(kidney_fit.model, kidney, kidney_fit.draws(300))
    person = {"age": 40, "sex": 2}
    for source, given in (
        (average, {}),
        (posterior, {"from_age": 30}),
        (kidney_fit, {"cluster": 21}),
    ):
        times = ff.quantiles(source, person, 0.4, draws=100, **given).loc[0, ENDS[::-1]]
        curves = ff.predict(source, person, times=times.tolist(), draws=100, **given)
        crossed = np.diag(curves[["survival_lower", "survival", "survival_upper"]])
        assert crossed == pytest.approx(0.6, abs=1e-4)


@pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning", "ignore:invalid value")
@pytest.mark.parametrize(
    "model",
    [
        ff.Frailty(ff.Weibull(), ff.Gamma(), "karno + age"),
        ff.Frailty(ff.Cox(), None, "karno + age"),
        ff.Mixture([ff.Exponential(0), ff.Weibull()], [0.1, 0.9], "karno + age"),
    ],
)
def test_tabulated_bands_agree_with_the_exact_search(veteran, model, monkeypatch):
    fit, table = ff.fit(model, veteran), veteran.table[::9].assign(seen=lambda x: x["age"] % 3 * 20)
    asked = {"probabilities": [0.5, 0.92], "from_age": "seen", "draws": 200}
    exact = ff.quantiles(fit, table, **asked)[ENDS].to_numpy()
    monkeypatch.setattr(row_quantiles, "EXACT_WORK", 0)
    quick = ff.quantiles(fit, table, **asked)[ENDS].to_numpy()
    finite = np.isfinite(exact)
    np.testing.assert_equal(quick[~finite], exact[~finite])
    if isinstance(getattr(model, "baseline", None), ff.Cox):
        events = np.unique(veteran.lower[veteran.event])
        assert np.abs(events.searchsorted(quick) - events.searchsorted(exact)).max() <= 2
    else:  # a limit from 200 draws has a Monte Carlo error of about a tenth of its distance
        error, distance = np.abs(np.log([quick / exact, exact / exact[:, :1]]))
        assert (error <= 0.06 * distance)[finite].all()


def test_bad_requests_are_refused():
    for wrong in (50, 0, [0.5, 1], "median", []):
        with pytest.raises(ff.InputError, match="probabilit"):
            ff.quantiles(GAMMA, None, wrong)
    with pytest.raises(ff.InputError, match=r"assess\(source, target=...\).quantiles"):
        ff.quantiles(ff.MultiState({"well": {"ill": 0.1}}, {"ill": 0.1}))


@pytest.mark.filterwarnings("ignore::frailtyfit.ForecastWarning")
@pytest.mark.parametrize("asked", [{}, {"times": [0.01]}, {"horizon": 1000}])
def test_a_forecasts_quantiles_match_their_formulas(asked):
    chances = [0.01, 0.5, 0.99]
    forecast = ff.assess(GAMMA, ff.HazardRatio(0.5), **asked)
    found = forecast.quantiles(chances).set_index("scenario")
    base, treated = gamma_quantile(chances), gamma_quantile(chances, 0.5)
    usual = gamma_quantile(1 - (1 - np.array(chances)) ** 2)  # its survival is the root of the base
    for name, times in {"baseline": base, "standardized": treated, "traditional": usual}.items():
        assert found.loc[name, "time"].tolist() == pytest.approx(times, rel=1e-5)
        assert found.loc[name, "gain"].tolist() == pytest.approx(times - base, rel=1e-4)
    simple = forecast.curves.query("scenario == 'simple'").iloc[0]
    gains = -np.log1p(-np.array(chances)) * (1 - simple["hazard_ratio"]) / simple["hazard"]
    assert found.loc["simple", "gain"].tolist() == pytest.approx(gains, rel=1e-5)


@pytest.mark.filterwarnings("ignore::frailtyfit.ForecastWarning")
def test_a_forecast_tells_never_from_not_yet():
    cured = ff.assess(CURE, ff.HazardRatio(0.5)).quantiles([0.3, 0.5]).set_index("scenario")
    assert cured.loc["standardized", "time"].tolist() == pytest.approx([4 * np.log(4), np.inf])
    assert cured.loc["standardized", "gain"].isna().tolist() == [False, True]
    short = ff.assess(GAMMA, ff.HazardRatio(0.5), horizon=3.5).quantiles().set_index("scenario")
    assert short.loc["baseline", "time"] == pytest.approx(gamma_quantile(0.5))
    assert short.loc["standardized", ["time", "gain"]].isna().all()


def test_a_forecasts_limits_are_the_quantiles_of_its_draws(weibull):
    person, drawn = {"karno": 60, "age": 60}, weibull.draws(201)
    risk = drawn["rate"] * np.exp(60 * drawn["karno"] + 60 * drawn["age"])
    base, treated = ((np.log(2) / (risk * x)) ** (1 / drawn["shape"]) for x in (1, 0.7))

    def row(**asked):
        forecast = ff.assess(weibull, ff.HazardRatio(0.7), target=person, draws=201, **asked)
        return forecast.quantiles().set_index("scenario").loc["standardized"]

    found, gains = row(), (treated - base).quantile([0.025, 0.975]).tolist()
    assert found[ENDS[1:]].tolist() == pytest.approx(treated.quantile([0.025, 0.975]), rel=1e-4)
    assert found[["gain_lower", "gain_upper"]].tolist() == pytest.approx(gains, rel=1e-3)
    cut = row(horizon=found["time"] * 1.02)
    assert cut["time_upper"] == cut["gain_upper"] == np.inf
    assert cut["gain_lower"] <= gains[0] * 1.001


def test_an_averages_quantile_is_that_of_its_curve(kidney):
    models = [ff.Frailty(x, ff.Gamma(), "C(sex)") for x in (ff.Weibull(), ff.Gompertz())]
    average = ff.fit(ff.Average(models, weights="equal"), kidney)
    asked = {"intervention": ff.HazardRatio(0.5), "horizon": 500, "draws": 100}
    found = ff.assess(average, **asked).quantiles().set_index("scenario").loc["standardized"]
    curves = ff.assess(average, times=found[ENDS].tolist(), **asked).curves
    curves = curves.query("scenario == 'standardized'")
    crossed = np.diag(curves[["survival_lower", "survival", "survival_upper"]])
    assert crossed == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("asked", [{}, {"from_age": 7, "horizon": 60, "times": [8]}])
def test_every_family_gives_a_constant_hazards_quantiles(family, asked):
    found = ff.assess(fixed(family), ff.HazardRatio(0.5), **asked).quantiles([0.5, 0.9])
    found, waits = found.set_index("scenario"), np.log([2, 10]) / RATE
    assert found.loc["baseline", "time"].tolist() == pytest.approx(asked.get("from_age", 0) + waits)
    assert found.loc["standardized", "gain"].tolist() == pytest.approx(waits)


def test_a_model_in_steps_spreads_deaths_evenly_within_one():
    annual = ff.MultiState({}, {"well": 0.2}, annual=True, start_age=50)
    found = ff.assess(annual, ff.HazardRatio(0.5)).quantiles()
    assert found["time"][0] == pytest.approx(53 + (0.8**3 - 0.5) / (0.8**3 - 0.8**4))
