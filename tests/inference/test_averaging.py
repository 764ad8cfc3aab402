"""Fitting an Average: its candidates, weights and failures, and its saved file."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

HALF = ff.HazardRatio(0.5)
PLAIN = ff.Frailty(ff.Weibull(), None, "sex")
SHARED = ff.Frailty(ff.Weibull(), ff.Gamma(), "sex")
CONSTANT = ff.Frailty(ff.Exponential(), ff.InverseGaussian(), "sex")
THREE = {"plain": PLAIN, "shared": SHARED, "constant": CONSTANT}


def lifetimes(size, variance=0.0, slope=0.0, seed=0):
    """Simulated: Weibull lifetimes with gamma frailty and one normal covariate, censored at 3."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    frailty = rng.gamma(1 / variance, variance, size) if variance else 1.0
    life = (rng.exponential(size=size) / (0.4 * frailty * np.exp(slope * x))) ** (1 / 1.5)
    return pd.DataFrame({"time": life.clip(max=3), "event": life < 3, "x": x})


def cohort(table, **roles):
    return ff.Cohort(table, time="time", event="event", **roles)


@pytest.fixture(scope="module")
def three(kidney):
    return ff.fit(ff.Average(THREE), kidney)


@pytest.mark.parametrize(("rule", "divisor"), [("aic", 2), ("tempered", 4), ("equal", np.inf)])
def test_weights_follow_the_criteria_of_separate_fits(rule, divisor, kidney):
    criteria = pd.Series({name: ff.fit(model, kidney).aic for name, model in THREE.items()})
    weights = ff.fit(ff.Average(THREE, weights=rule), kidney).weights
    assert weights[list(THREE)].tolist() == pytest.approx(special.softmax(-criteria / divisor))
    assert weights.is_monotonic_decreasing


def test_given_weights_are_scaled_to_sum_to_one(kidney):
    average = ff.fit(ff.Average([PLAIN, SHARED], weights=[1, 3]), kidney)
    assert average.weights.to_dict() == {repr(SHARED): 0.75, repr(PLAIN): 0.25}
    assert average.best.model == SHARED


def test_a_coefficients_error_includes_the_differences_between_candidates(three):
    estimates, errors = (
        np.array([getattr(x, name)["sex"] for x in three.fits.values()])
        for name in ("params", "se")
    )
    mean = three.weights.to_numpy() @ estimates
    variance = three.weights.to_numpy() @ (errors**2 + estimates**2) - mean**2
    assert three.params.to_dict() == pytest.approx({"sex": mean})
    assert three.se["sex"] == pytest.approx(variance**0.5)


def test_draws_come_from_each_candidate_in_proportion(three):
    draws = three.draws(1000)
    assert draws.index.tolist() == list(range(1000))
    counts = draws["model"].value_counts()[three.weights.index]
    assert np.abs(counts - 1000 * three.weights).max() < 1
    assert draws["variance"].isna().equals(draws["model"] == "plain")


def test_a_failed_candidate_is_listed_with_its_cause(kidney):
    candidates = {"shared": SHARED, "typo": ff.Frailty(ff.Weibull(), None, "sx")}
    with pytest.warns(ff.ConvergenceWarning, match="leaves out 'typo'"):
        average = ff.fit(ff.Average(candidates), kidney)
    assert average.weights.to_dict() == {"shared": 1.0}
    assert "sx" in average.failures["typo"]
    assert average.failures["typo"] in repr(average)
    for table in (average.summary(), ff.assess(average, HALF, horizon=99, draws=0).table("models")):
        assert table["failure"].tolist() == ["", average.failures["typo"]]
        assert table["weight"].tolist() == [1, 0]


def test_the_default_candidates_include_none_cure_and_ageing_and_find_the_variance():
    average = ff.fit(ff.Average(formula="x"), cohort(lifetimes(1000, 1.0, 1.2)))
    wanted = {"Weibull; no frailty", "Weibull; a cured group", "Weibull and ageing; gamma"}
    assert wanted <= set(average.fits)
    assert average.variances is None
    assert average.warnings == ()
    assert average.weights.sum() == pytest.approx(1)
    assert not average.weights.filter(like="no frailty").any()
    assert abs(average.params["x"] - 1.2) < 2 * average.se["x"]


@pytest.mark.parametrize("formula", [None, "x"], ids=["no covariate", "an idle covariate"])
def test_without_evidence_the_interval_spans_the_stated_variances(formula):
    """Any variance reproduces a survival curve S, and then gives the gain worked out here."""
    data = cohort(lifetimes(600))
    with pytest.warns(ff.IdentifiabilityWarning, match="variances from 0 to 1"):
        average = ff.fit(ff.Average(formula=formula, variances=(0, 1)), data)
    with pytest.warns(ff.IdentifiabilityWarning, match="cannot separate"):
        forecast = ff.assess(average, HALF, horizon=3, times=[3], draws=400)
    times = np.linspace(0, 3, 301)
    survival = np.exp(-0.4 * times**1.5)
    least, most = (
        np.trapezoid(x - survival, times) for x in (2 * survival / (1 + survival), survival**0.5)
    )
    lower, upper = forecast.summary().loc["standardized", ["gain_lower", "gain_upper"]]
    assert 0.9 * least < lower < least
    assert most < upper < 1.1 * most
    assert forecast.model_share > 0.9


def cohorts():
    table = lifetimes(240, 0.8, 1.0, seed=1)
    table = table.assign(
        lower=np.floor(4 * table["time"]) / 4,
        upper=lambda x: np.where(x["event"], x["lower"] + 0.25, np.nan),
        cause=np.where(table["event"], np.resize(["a", "b"], 240), "censored"),
        weight=np.resize([1.0, 2.0, 4.0], 240),
        age=70.0,
    )
    bands = {"age": range(60, 101, 5), "deaths": [52, 70, 101, 140, 171, 160, 110, 45, 11]}
    bands["exposure"] = [4900, 4600, 4200, 3600, 2800, 1800, 850, 250, 40]
    known = {"background": ff.Gompertz(1e-4, 0.08), "background_age": "age"}
    exposures = ff.Cohort.from_exposures(bands, age="age", deaths="deaths", exposure="exposure")
    return {
        "intervals": (ff.Cohort.from_intervals(table, lower="lower", upper="upper"), {}, 0, 3),
        "causes": (cohort(table, cause="cause"), {}, 0, 3),
        "weights and background": (cohort(table, weights="weight"), known, 0, 3),
        "exposures": (exposures, {}, 60, 90),
    }


@pytest.mark.parametrize("kind", cohorts())
def test_the_default_average_reproduces_every_kind_of_cohort(kind):
    data, known, start, end = cohorts()[kind]
    average = ff.fit(ff.Average(**known), data)
    forecast = ff.assess(average, HALF, from_age=start, horizon=end, times=[end], draws=0)
    alive = forecast.curves.set_index("scenario").loc["baseline", "survival"]
    if kind == "exposures":
        observed = np.exp(-5 * (data.deaths / data.exposure)[:6].sum())
    else:
        observed = 1 - np.average(data.event, weights=data.weights)
    assert alive == pytest.approx(observed, abs=0.02)
    assert ("causes" in forecast.tables) == (kind == "causes" or bool(known))


def test_incomplete_rows_are_dropped_once_and_from_every_candidate():
    table = lifetimes(80, slope=1.0)
    table.loc[:4, "x"] = np.nan
    with pytest.warns(ff.DataWarning) as caught:
        average = ff.fit(ff.Average(formula="x"), cohort(table, missing="drop"))
    assert sum(issubclass(x.category, ff.DataWarning) for x in caught) == 1
    assert {result.n for result in average.fits.values()} == {75}
    unequal = [ff.Frailty(ff.Weibull()), ff.Frailty(ff.Weibull(), None, "x")]
    with pytest.raises(ff.InputError, match="different data"):
        ff.fit(ff.Average(unequal), cohort(table, missing="drop"))


def test_a_saved_average_gives_the_same_forecast(kidney, tmp_path):
    older = ff.Frailty(ff.Spline(1), ff.Gamma(), "age")
    average = ff.fit(
        ff.Average(THREE | {"older": older, "typo": ff.Frailty(ff.Weibull(), None, "z")}), kidney
    )
    average.save(tmp_path / "average.fit")
    again = ff.load(tmp_path / "average.fit")
    assert repr(again) == repr(average) == repr(pickle.loads(pickle.dumps(average)))
    assert again.model == average.model
    first, second = (
        ff.assess(x, HALF, horizon=200, times=[50], draws=80) for x in (average, again)
    )
    pd.testing.assert_frame_equal(first.draws(), second.draws(), check_exact=True)


def test_an_average_is_compared_by_its_mean_criteria(three, kidney_fit):
    table = ff.compare({"average": three, "one": kidney_fit})
    criteria = [result.aic for result in three.fits.values()]
    assert table.loc["average", "aic"] == pytest.approx(three.weights @ criteria)
    assert ff.compare(three).index.tolist() == three.weights.index.tolist()


def test_groups_and_simulation_studies_take_an_average():
    table = lifetimes(300, slope=1.0).assign(half=np.arange(300) % 2)
    truth = ff.Frailty(ff.Weibull(0.4, 1.5), None, "x", coefficients={"x": 1.0})
    average = ff.Average([ff.Frailty(x, None, "x") for x in (ff.Weibull(), ff.Gompertz())])
    groups = ff.fit_by(average, table, by="half", time="time", event="event").summary()
    assert ((groups["lower"] < 1) & (groups["upper"] > 1)).tolist() == [True, True]
    study = ff.simulation_study(
        truth,
        average,
        n=200,
        replicates=2,
        target=table,
        censor=3,
        intervention=HALF,
        forecast={"horizon": 3, "draws": 20},
    )
    assert study.summary()["bias"].abs().lt(0.2).to_dict() == {"x": True, "gain": True}


@pytest.mark.parametrize(
    "call",
    [
        ff.frailties,
        ff.kendall_tau,
        ff.residuals,
        ff.bootstrap,
        ff.heterogeneity_test,
        lambda x: ff.sensitivity(x, HALF, variances=[0, 1], horizon=99),
    ],
)
def test_what_needs_one_model_says_which_to_pass(call, three):
    with pytest.raises(ff.InputError, match=r"average\.best"):
        call(three)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"candidates": "age + sex"}, "formula="),
        ({"candidates": []}, "empty"),
        ({"candidates": [ff.Weibull()]}, "Expected a model"),
        ({"candidates": [PLAIN, PLAIN]}, "twice"),
        ({"candidates": [PLAIN, ff.Average()]}, "cannot be an Average"),
        ({"candidates": [PLAIN], "formula": "age"}, "each of your own"),
        ({"candidates": [PLAIN, SHARED], "weights": [1]}, "one for each"),
        ({"weights": "bic"}, "tempered"),
        ({"variances": (2, 1)}, "lowest and highest"),
        ({"background": ff.Weibull()}, "give all its parameters"),
    ],
)
def test_a_wrong_description_is_refused(arguments, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Average(**arguments)


def test_likelihoods_of_different_kinds_are_not_averaged(kidney):
    with pytest.raises(ff.InputError, match="not on one scale"):
        ff.fit(ff.Average([SHARED, ff.Frailty(ff.Cox(), ff.Gamma(), "sex")]), kidney)


@pytest.mark.sampling
def test_sampling_keeps_the_weights_and_pools_the_posteriors(three, kidney, tmp_path):
    options = {"draws": 300, "tune": 200, "chains": 2, "seed": 1}
    sampled = ff.sample(three.model, kidney, priors={"variance": "Gamma(2, 4)"}, **options)
    assert sampled.weights.equals(three.weights)
    assert ["variance" in x.priors.index for x in sampled.fits.values()].count(True) == 2
    sampled.save(tmp_path / "sampled.fit")
    gains = [
        ff.assess(x, HALF, horizon=365, times=[365], draws=600)
        .draws()
        .query("scenario == 'standardized'")["gain"]
        for x in (ff.load(tmp_path / "sampled.fit"), *sampled.fits.values())
    ]
    assert gains[0].mean() == pytest.approx(
        sampled.weights @ [x.mean() for x in gains[1:]], rel=0.03
    )
    table = ff.compare({"average": sampled, **sampled.fits})
    assert (
        table.loc["average", "elpd"] >= sampled.weights @ table.loc[sampled.weights.index, "elpd"]
    )
    with pytest.raises(ff.InputError, match="varience"):
        ff.sample(three.model, kidney, priors={"varience": "Gamma(2, 4)"})


def test_large_clusters_bring_a_warning_that_is_repeated_in_forecasts(kidney):
    table = lifetimes(150).assign(centre=np.arange(150) % 3)
    with pytest.warns(ff.IdentifiabilityWarning, match="share with their 'centre'"):
        average = ff.fit(ff.Average(), cohort(table, cluster="centre"))
    forecast = ff.assess(average, HALF, horizon=3, times=[3], draws=0)
    assert any("share with their 'centre'" in text for text in forecast.warnings)
    with pytest.warns(ff.DataWarning, match="variances= was not used") as caught:
        ff.fit(ff.Average(formula="sex", variances=(0, 1)), kidney)
    assert not any("share with their" in str(x.message) for x in caught)


def test_your_own_candidates_say_that_frailty_rests_on_their_shape():
    own = ff.Average([ff.Frailty(x, ff.Gamma()) for x in (ff.Weibull(), ff.Gompertz())])
    average = ff.fit(own, cohort(lifetimes(200, 1.0)))
    with pytest.warns(ff.IdentifiabilityWarning, match="rests wholly on the baseline"):
        ff.assess(average, HALF, horizon=3, times=[3], draws=0)


def test_a_rate_on_its_edge_survives_a_covariate_far_from_zero():
    table, ageing = (
        lifetimes(300, 2.0, 1.0),
        ff.Frailty(ff.WeibullGompertz(late_slope=1), None, "x"),
    )
    near, far = (ff.fit(ageing, cohort(table.assign(x=table["x"] + x))) for x in (0, 2015))
    assert near.at_boundary == ("late_rate",)
    assert far.log_likelihood == pytest.approx(near.log_likelihood)
