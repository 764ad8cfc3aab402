import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import frailtyfit as ff
from frailtyfit.inference.compiled import CompiledDensity
from frailtyfit.likelihoods.binding import bind

TRUTH = ff.MultiState(
    {"well": {"ill": 0.2}, "ill": {"well": 0.3}},
    {"well": {"other": 0.03}, "ill": {"other": 0.05, "disease": 0.15}},
)
FREE = ff.MultiState(
    {"well": ["ill"], "ill": ["well"]}, {"well": ["other"], "ill": ["other", "disease"]}
)
COUNTS = pd.DataFrame({"from": [*"aaabbb"], "to": [*"abdabd"], "count": [70, 20, 10, 15, 25, 10]})
ANNUAL = ff.MultiState({"a": ["b"], "b": ["a"]}, {"a": ["d"], "b": ["d"]}, annual=True)


@pytest.fixture(scope="module")
def panel():
    table = ff.simulate(TRUTH, 120, seed=1, times=[1, 2, 4, 7])
    return table.assign(x=table["id"] % 3, time=table["time"] * (1 + table["id"] % 2))


def assert_recovers(fit, truth):
    assert fit.converged
    errors = (fit.params[list(truth)] - pd.Series(truth)) / fit.se[list(truth)]
    assert errors.abs().max() < 3.3, errors


def test_by_hand_with_an_exact_death_and_a_censored_state():
    table = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [0, 1, 3, 0, 2], "state": [*"abda?"]})
    model = ff.MultiState({"a": ["b"]}, {"a": {"d": 0.1}, "b": {"d": 0.5}})
    likelihood = bind(model, ff.Transitions(table, censored="?"))
    q = likelihood.values(np.zeros((1, 1)))["rate[a->b]"][0]

    def ill(t):
        return q * (np.exp(-0.5 * t) - np.exp(-(q + 0.1) * t)) / (q + 0.1 - 0.5)

    expected = [ill(1) * np.exp(-1) * 0.5, np.exp(-2 * (q + 0.1)) + ill(2)]
    np.testing.assert_allclose(likelihood.pointwise(np.zeros(1)), np.log(expected), rtol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.floats(-8, 4), min_size=4, max_size=4), st.floats(0.01, 3))
def test_counts_agree_with_the_matrix_exponential(theta, interval):
    model = ff.MultiState(ANNUAL.moves, ANNUAL.deaths)
    likelihood = bind(model, ff.Transitions.from_counts(COUNTS, interval=interval))
    ab, ad, ba, bd = (x[0] for x in likelihood.values(np.array([theta])).values())
    chances = linalg.expm(interval * np.array([[-ab - ad, ab, ad], [ba, -ba - bd, bd], [0, 0, 0]]))
    expected = COUNTS["count"] @ np.log(chances[:2].ravel())
    assert likelihood.evaluate(np.array(theta), 0).value == pytest.approx(expected, rel=1e-9)


def test_smooth_rates_agree_with_an_ode_solver(panel):
    moves = {"well": {"ill": ff.Weibull(None, 1.4)}, "ill": {"well": lambda age: 0.3 + 0.01 * age}}
    deaths = {"well": {"other": 0.03}, "ill": {"other": ff.Gompertz(0.05, 0.1), "disease": 0.15}}
    few = panel[panel["id"] <= 25]
    likelihood = bind(ff.MultiState(moves, deaths), ff.Transitions(few))
    rate = likelihood.values(np.zeros((1, 1)))["rate[well->ill]"][0]
    order = ["well", "ill", "other", "disease"]

    def matrix(t):
        q = np.array(
            [[0, rate * 1.4 * t**0.4, 0.03, 0], [0.3 + 0.01 * t, 0, 0.05 * np.exp(0.1 * t), 0.15]]
        )
        return q - np.eye(2, 4) * q.sum(axis=1, keepdims=True)

    expected = 0
    for _, rows in few.groupby("id"):
        times, states = rows["time"].to_numpy(), [order.index(x) for x in rows["state"]]
        for a, b, i, j in zip(times, times[1:], states, states[1:], strict=False):
            path = integrate.solve_ivp(
                lambda t, p: p @ matrix(t)[:, :2], (a, b), np.eye(2)[i], rtol=1e-8, atol=1e-11
            )
            expected += np.log(path.y[j, -1] if j < 2 else path.y[:, -1] @ matrix(b)[:, j])
    assert likelihood.evaluate(np.zeros(1), 0).value == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("rate", "exact", "annual"),
    [
        (None, "deaths", False),
        (ff.GompertzMakeham(), "none", False),
        (ff.Piecewise([3], [0.1, None]), "deaths", False),
        (ff.Spline(1), "deaths", False),
        (ff.LogLogistic(), "all", False),
        (None, "none", True),
    ],
)
def test_derivatives_agree_with_differences(panel, rate, exact, annual):
    model = ff.MultiState(
        {"well": {"ill": rate}, "ill": ["well"]},
        {"well": {"other": 0.03, "disease": None}, "ill": {"other": None, "disease": rate}},
        formula={"well->ill": "C(x)", "ill->disease": "x"},
        annual=annual,
    )
    table = panel.assign(time=np.ceil(panel["time"])) if annual else panel
    likelihood = pickle.loads(pickle.dumps(bind(model, ff.Transitions(table, exact=exact))))
    theta = likelihood.spare_starts()[0]
    at = likelihood.evaluate(theta)
    for i, step in enumerate(1e-5 * np.eye(len(theta))):
        up, down = likelihood.evaluate(theta + step, 1), likelihood.evaluate(theta - step, 1)
        assert at.gradient[i] == pytest.approx((up.value - down.value) / 2e-5, rel=1e-6, abs=1e-6)
        np.testing.assert_allclose(
            at.hessian[i], (up.gradient - down.gradient) / 2e-5, rtol=1e-4, atol=1e-4
        )
    value, gradient = CompiledDensity(likelihood, theta / 2).recorded(theta)
    np.testing.assert_allclose([value, *gradient], [at.value, *at.gradient], rtol=1e-9)
    assert likelihood.pointwise(theta).shape == (120,)
    np.testing.assert_allclose(likelihood.scores(theta).sum(axis=0), at.gradient, atol=1e-9)


def test_the_hessian_is_exact_even_for_fast_rates():
    """With one way out, those who stay give -rate t, and those who leave log(1 - exp(-rate t))."""
    counts = pd.DataFrame({"from": "a", "to": ["a", "d"], "count": [3, 40]})
    likelihood = bind(ff.MultiState({}, {"a": ["d"]}), ff.Transitions.from_counts(counts))
    for theta in np.array([[-9.0], [0.5], [6.0]]):
        q, at = likelihood.values(theta[None])["rate[a->d]"][0], likelihood.evaluate(theta)
        ratio = q / np.expm1(q)
        assert at.gradient[0] == pytest.approx(40 * ratio - 3 * q, rel=1e-10)
        assert at.hessian[0, 0] == pytest.approx(40 * ratio * (1 - q - ratio) - 3 * q, rel=1e-9)
    assert not likelihood.evaluate(np.array([9.0])).finite


def test_annual_counts_give_proportions_with_binomial_errors():
    fit = ff.fit(ANNUAL, ff.Transitions.from_counts(COUNTS))
    names = [f"probability[{i}->{j}]" for i, j in zip(COUNTS["from"], COUNTS["to"], strict=True)]
    n = COUNTS.groupby("from")["count"].transform("sum").to_numpy()
    p = COUNTS["count"].to_numpy() / n
    np.testing.assert_allclose(fit.params[names], p, rtol=1e-6)
    np.testing.assert_allclose(fit.se[names], np.sqrt(p * (1 - p) / n), rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(COUNTS["count"] @ np.log(p))


def test_annual_age_bands_and_an_empty_cell():
    old = COUNTS.assign(age=50, count=[40, 30, 30, 0, 10, 10])
    data = ff.Transitions.from_counts(pd.concat([COUNTS.assign(age=49), old]), age="age")
    rate = ff.Piecewise([50])
    model = ff.MultiState(
        {"a": {"b": rate}, "b": {"a": rate}}, {"a": {"d": rate}, "b": {"d": rate}}, annual=True
    )
    with pytest.warns(ff.BoundaryWarning):
        fit = ff.fit(model, data)
    names = [f"probability[{x}]" for x in ("a->b,0", "a->b,1", "b->a,1", "b->b,1")]
    np.testing.assert_allclose(fit.params[names], [0.2, 0.3, 0, 0.5], atol=1e-6)
    survival = ff.assess(fit, times=[50, 51], shares="a", draws=0).curves["survival"]
    np.testing.assert_allclose(survival[:2], [0.9, 0.7 * 0.7 + 0.2 * 0.5], rtol=1e-6)


def test_annual_covariates_multiply_odds_far_from_zero():
    later = COUNTS.assign(year=160, count=[40, 40, 20, 10, 20, 20])
    data = ff.Transitions.from_counts(pd.concat([COUNTS.assign(year=150), later]))
    model = ff.MultiState(ANNUAL.moves, ANNUAL.deaths, formula="year", annual=True)
    fit = ff.fit(model, data)
    assert fit.params["year[a->b]"] == pytest.approx(np.log(70 / 20) / 10, rel=1e-5)
    result = ff.multistate.transition_probabilities(fit, 1, target={"year": 160}, draws=0)
    np.testing.assert_allclose(result["probability"], [0.4, 0.4, 0.2, 0.2, 0.4, 0.4], rtol=1e-5)


def test_person_time_gives_occurrence_over_exposure():
    table = pd.DataFrame(
        {"from": [*"aab"], "to": [*"bdd"], "count": [20, 5, 9], "exposure": [400, 400, 30]}
    )
    model = ff.MultiState({"a": ["b"]}, {"a": ["d"], "b": ["d"]})
    fit = ff.fit(model, ff.Transitions.from_exposures(table))
    np.testing.assert_allclose(fit.params, [0.05, 0.0125, 0.3], rtol=1e-6)
    np.testing.assert_allclose(fit.se, np.sqrt(table["count"]) / table["exposure"], rtol=1e-5)
    with pytest.warns(ff.DataWarning, match="a->d has 100 units of person-time"):
        bind(model, ff.Transitions.from_exposures(table.assign(exposure=[400, 100, 30])))
    with pytest.raises(ff.InputError, match="person-time at risk of a->d"):
        bind(model, ff.Transitions.from_exposures(table.iloc[[0, 2]]))


def test_person_time_by_age_band_recovers_gompertz():
    ages = np.arange(40, 90, 5)
    deaths = 1e4 * 1e-4 * np.exp(0.08 * ages) * np.expm1(0.4) / 0.4
    table = pd.DataFrame(
        {"from": "a", "to": "death", "count": deaths, "exposure": 1e4, "age": ages}
    )
    data = ff.Transitions.from_exposures(table, age="age", width=5)
    fit = ff.fit(ff.MultiState({}, {"a": ff.Gompertz()}), data)
    np.testing.assert_allclose(fit.params, [1e-4, 0.08], rtol=1e-6)


def test_one_living_state_is_an_ordinary_survival_model():
    kidney = ff.load_dataset("kidney").assign(id=range(76))
    ends = kidney.assign(state=np.where(kidney["status"], "death", "a"))
    data = ff.Transitions(pd.concat([kidney.assign(time=0, state="a"), ends]))
    fit = ff.fit(ff.MultiState({}, {"a": ff.Weibull()}, formula="age + sex"), data)
    plain = ff.fit(
        ff.Frailty(ff.Weibull(), None, "age + sex"), ff.Cohort(kidney, time="time", event="status")
    )
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-4)
    np.testing.assert_allclose(fit.se, plain.se, rtol=1e-4)


@pytest.mark.parametrize("exact", ["deaths", "all", "none"])
def test_recovers_simulated_rates(exact):
    table = ff.simulate(TRUTH, 3000, seed=2, horizon=8, exact=exact)
    fit = ff.fit(FREE, ff.Transitions(table, exact=exact))
    assert_recovers(fit, dict(zip(fit.params.index, [0.2, 0.03, 0.3, 0.05, 0.15], strict=True)))


def test_recovers_ageing_and_a_covariate():
    def model(onset, dying, **fixed):
        deaths = {"well": 0.01, "ill": dying}
        return ff.MultiState({"well": {"ill": onset}}, deaths, None, {"well->ill": "x"}, **fixed)

    truth = model(0.05, ff.Gompertz(0.001, 0.08), coefficients={"x[well->ill]": 0.5})
    options = {"from_age": 60, "shares": [3, 1], "times": [63, 66, 70], "target": {"x": [0, 1, 2]}}
    fit = ff.fit(
        model(None, ff.Gompertz()), ff.Transitions(ff.simulate(truth, 1000, seed=3, **options))
    )
    assert_recovers(fit, {"rate[well->ill]": 0.05, "x[well->ill]": 0.5, "slope[ill->death]": 0.08})


def test_recovers_annual_probabilities_from_gappy_visits():
    truth = ff.MultiState(TRUTH.moves, TRUTH.deaths, annual=True)
    data = ff.Transitions(ff.simulate(truth, 2000, seed=4, times=[1, 3, 6]))
    fit = ff.fit(ff.MultiState(FREE.moves, FREE.deaths, annual=True), data)
    tags = {"well->ill": 0.2, "ill->well": 0.3, "ill->disease": 0.15, "ill->ill": 0.5}
    assert_recovers(fit, {f"probability[{tag}]": p for tag, p in tags.items()})


def test_days_give_the_same_fit_as_years(panel):
    years = ff.fit(FREE, ff.Transitions(panel))
    days = ff.fit(FREE, ff.Transitions(panel.assign(time=panel["time"] * 365)))
    np.testing.assert_allclose(days.params * 365, years.params, rtol=1e-6)


def test_a_saved_fit_forecasts_the_same(panel, tmp_path):
    model = ff.MultiState(FREE.moves, FREE.deaths, formula={"well->ill": "C(x)"})
    fit = ff.fit(model, ff.Transitions(panel))
    fit.save(tmp_path / "fit.ffit")
    first, second = (
        ff.assess(source, ff.HazardRatio(0.5), horizon=5, times=[5], draws=50).summary()
        for source in (fit, ff.load(tmp_path / "fit.ffit"))
    )
    pd.testing.assert_frame_equal(first, second)


def test_data_that_the_model_cannot_explain_are_named(panel):
    data = ff.Transitions(panel)
    cases = {
        "does not allow, such as ill->well, in rows": ff.MultiState({"well": ["ill"]}, FREE.deaths),
        "a state that the model lacks.*'disease'": ff.MultiState(FREE.moves, {"ill": ["other"]}),
        "gives no chance": ff.MultiState({"well": ["ill"], "ill": {"well": 0}}, FREE.deaths),
        "whole number of steps": ff.MultiState(FREE.moves, FREE.deaths, annual=True),
        "at risk of new->well": ff.MultiState({**FREE.moves, "new": ["well"]}, FREE.deaths),
    }
    for message, model in cases.items():
        with pytest.raises(ff.InputError, match=message):
            ff.fit(model, data)
    ghost = pd.DataFrame({"id": 1, "time": [0, 1, 2], "state": ["well", "other", "well"]})
    with pytest.raises(ff.InputError, match="visit after death in row 2"):
        ff.fit(FREE, ff.Transitions(ghost))
    with pytest.raises(ff.InputError, match="A Cohort holds.*Use Transitions"):
        ff.fit(FREE, ff.Cohort(ff.load_dataset("kidney"), time="time", event="status"))


@pytest.mark.sampling
def test_the_posterior_of_annual_counts_is_dirichlet():
    posterior = ff.sample(
        ANNUAL, ff.Transitions.from_counts(COUNTS), seed=1, chains=2, draws=500, tune=200
    )
    exact = stats.beta(20.5, 81)
    assert posterior.params["probability[a->b]"] == pytest.approx(exact.median(), abs=0.005)
    assert posterior.se["probability[a->b]"] == pytest.approx(exact.std(), rel=0.1)
    risk = ff.multistate.incidence(posterior, "b").iloc[0]
    assert risk.tolist() == pytest.approx(exact.ppf([0.5, 0.025, 0.975]), abs=0.012)


@pytest.mark.sampling
def test_the_posterior_from_visits_is_near_the_likelihood():
    table = ff.simulate(TRUTH, 400, seed=5, times=[1, 2, 3, 4])
    model, data = ff.MultiState(FREE.moves, TRUTH.deaths), ff.Transitions(table)
    fit, posterior = (
        ff.fit(model, data),
        ff.sample(model, data, seed=1, chains=2, draws=400, tune=150),
    )
    assert ((posterior.params - fit.params).abs() < 0.25 * fit.se).all()
    np.testing.assert_allclose(posterior.se, fit.se, rtol=0.15)
