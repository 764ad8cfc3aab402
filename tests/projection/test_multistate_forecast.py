import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from scipy import integrate, linalg

import frailtyfit as ff
from frailtyfit.inference.draws import draws_of

ms = ff.multistate
pytestmark = pytest.mark.filterwarnings("ignore:.*infinite:frailtyfit.ForecastWarning")

MOVES = {"well": {"ill": 0.2}, "ill": {"well": 0.3}}
DEATHS = {"well": {"other": 0.03}, "ill": {"other": 0.05, "disease": 0.15}}
MODEL = ff.MultiState(MOVES, DEATHS)
ANNUAL = ff.MultiState(MOVES, DEATHS, annual=True)
LIVING = np.array([[-0.23, 0.2], [0.3, -0.5]])


def totals(model, intervention=None, scenario="standardized", **options):
    options = {"times": [options.get("from_age", 1)]} | options
    return ff.assess(model, intervention, **options).summary().loc[scenario]


def years(*args, **options):
    return totals(*args, **options)["life_years"]


def curve(table, column, scenario="standardized", **labels):
    chosen = table["scenario"] == scenario
    for name, value in labels.items():
        chosen &= table[name] == value
    return table.loc[chosen, column].to_numpy()


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.floats(-4, 3), min_size=9, max_size=9))
def test_constant_rates_of_any_size_agree_with_linear_algebra(powers):
    rates = 10 ** np.reshape(powers, (3, 3))
    moves = {i: {j: rates[i, j] for j in range(3) if j != i} for i in range(3)}
    model = ff.MultiState(moves, dict(enumerate(np.diag(rates))), [0.5, 0.5, 0])
    block = rates - np.diag(np.diag(rates) + rates.sum(axis=1))
    cost = ff.StateCost({"2": 1}, discount=0.05)
    result = totals(model, outcomes=[cost, ff.DeathBenefit()])
    assert result["life_years"] == pytest.approx((np.linalg.inv(-block)[:2] / 2).sum(), rel=1e-7)
    discounted = np.linalg.inv(math.log(1.05) * np.eye(3) - block)[:2, 2].mean()
    assert result["cost"] == pytest.approx(discounted, rel=1e-6)
    assert result["death_benefit"] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (ff.Weibull(0.5, 0.3), math.gamma(1 + 1 / 0.3) * 0.5 ** (-1 / 0.3)),
        (ff.LogLogistic(2, 1.2), 2 * math.pi / 1.2 / math.sin(math.pi / 1.2)),
        (ff.LogLogistic(2, 1), math.inf),
        (ff.Gompertz(0.1, -0.1), math.inf),
        (1e-9, 1e9),
        (lambda age: 0.1 if age < 5.5 else 0.2, 10 - 5 * math.exp(-0.55)),
    ],
)
def test_whole_life_expectancy_with_awkward_rates(rate, expected):
    """Both states die alike, so the moves between them change nothing."""
    model = ff.MultiState(MOVES, {"well": rate, "ill": rate})
    assert years(model, scenario="baseline") == pytest.approx(expected, rel=1e-7)


def test_the_cured_live_for_ever_but_cost_a_finite_amount():
    model = ff.MultiState({"ill": {"cured": 0.1}}, {"ill": 0.3})
    outcomes = [ff.StateCost({"ill": 1}), ff.DeathBenefit(), ff.Annuity(discount=0.03)]
    result, force = totals(model, outcomes=outcomes), math.log(1.03)
    expected = [math.inf, 2.5, 0.75, (1 + 0.1 / force) / (0.4 + force)]
    assert result[["life_years", "cost", "death_benefit", "annuity"]].tolist() == pytest.approx(
        expected
    )
    annual = totals(ff.MultiState(model.moves, model.deaths, annual=True), outcomes=outcomes)
    expected[3] = (1 + 0.1 / 0.03) / (1 - 0.6 / 1.03)
    assert annual[["life_years", "cost", "death_benefit", "annuity"]].tolist() == pytest.approx(
        expected
    )


def test_a_tiny_robust_group_is_not_lost():
    model = ff.MultiState({}, {"frail": 1.0, "robust": 0.01}, [1, 1e-20])
    survival = curve(ff.assess(model, times=[200]).curves, "survival")
    assert survival == pytest.approx([1e-20 * math.exp(-2)], rel=1e-6, abs=0)


def test_an_immortal_state_that_nobody_reaches_changes_nothing():
    model = ff.MultiState({**MOVES, "immune": {"well": 1e-3}}, DEATHS)
    forecast = ff.assess(model, times=[1500])
    assert curve(forecast.curves, "hazard") == pytest.approx([-np.linalg.eigvals(LIVING).max()])


def test_composed_interventions_agree_with_an_ode_solver():
    model = ff.MultiState(
        {"well": {"ill": 0.2}}, {"well": ff.Gompertz(0.01, 0.1), "ill": {"disease": 0.3}}
    )
    change = (
        ms.ScaleTransition("well", "ill", 0.25).waning(3)
        + ms.SetTransition("ill", "well", 0.4).window(4, 9)
        + ff.HazardRatio(0.5, cause="disease")
        + ff.AbsoluteReduction([0, 0.05]).window(6)
    ).coverage(0.7)

    def solved(start, state, stop, on):
        def slope(t, p):
            onset = 0.2 * (1 - on * 0.75 * 2 ** (-(t - 2) / 3))
            moved = onset * p[0] - on * 0.4 * (4 <= t < 9) * p[1]
            dying = (0.3 - on * (0.15 + 0.05 * (t >= 6))) * p[1]
            return [-moved - 0.01 * np.exp(0.1 * t) * p[0], moved - dying, dying, p[0] + p[1]]

        return integrate.solve_ivp(slope, (start, stop), state, rtol=1e-11, atol=1e-13).y[:, -1]

    alive = solved(0, [1, 0, 0, 0], 2, 0) * [1, 1, 0, 0]
    well, ill, dead, lived = sum(
        w * solved(2, alive / alive.sum(), 12, on) for on, w in enumerate((0.3, 0.7))
    )
    forecast = ff.assess(model, change, from_age=2, horizon=12, times=[12, 20])
    assert forecast.summary().loc["standardized", "life_years"] == pytest.approx(lived, rel=1e-7)
    assert curve(forecast.table("risk_mix"), "share", state="ill")[0] == pytest.approx(
        ill / (well + ill)
    )
    assert curve(forecast.table("causes"), "deaths", cause="disease")[0] == pytest.approx(dead)


def test_without_moves_it_is_a_mixture():
    rates, change = (
        [ff.Gompertz(0.01, 0.05), ff.Exponential(0.3)],
        ff.HazardRatio([0.9, 0.4]).coverage(0.8),
    )
    first, second = (
        ff.assess(model, change, times=[1, 8, 30], from_age=1)
        for model in (
            ff.MultiState({}, dict(enumerate(rates)), [0.4, 0.6]),
            ff.Mixture(rates, [0.4, 0.6]),
        )
    )
    for scenario in ("baseline", "standardized", "traditional"):
        for column in ("survival", "hazard"):
            expected = curve(second.curves, column, scenario)
            assert curve(first.curves, column, scenario) == pytest.approx(expected, rel=1e-6)
        expected = second.summary().loc[scenario, "life_years"]
        assert first.summary().loc[scenario, "life_years"] == pytest.approx(expected, rel=1e-6)


def test_annual_timing_conventions():
    outcomes = [ff.Annuity(discount=0.1), ff.DeathBenefit(discount=0.1, until=2), ff.Quality()]
    result = totals(ff.MultiState({}, {"a": 0.2}, annual=True), outcomes=outcomes, horizon=3)
    assert result["life_years"] == pytest.approx(0.5 + 0.8 + 0.64 + 0.256)
    assert result["qalys"] == pytest.approx(result["life_years"])
    assert result["annuity"] == pytest.approx(1 + 0.8 / 1.1 + 0.64 / 1.21)
    assert result["death_benefit"] == pytest.approx(0.2 / 1.1 + 0.16 / 1.21)
    assert years(ANNUAL) == pytest.approx(np.linalg.inv(-LIVING)[0].sum() - 0.5, rel=1e-10)


@pytest.mark.parametrize(
    "q", [ff.Piecewise([1, 2], [0.1, 0.5, 1]), lambda age: [0.1, 0.5, 1][int(age)]]
)
def test_an_annual_life_table(q):
    model = ff.MultiState({}, {"a": q}, annual=True)
    assert years(model) == pytest.approx(0.5 + 0.9 + 0.45)
    assert years(model, from_age=1) == pytest.approx(1)
    assert years(model, ff.HazardRatio(2)) == pytest.approx(0.5 + 0.9**2 + 0.45**2)
    assert years(model, ms.ScaleTransition(ratio=2).window(0, 1)) == pytest.approx(0.5 + 0.8 + 0.4)
    survival = curve(ff.assess(model).curves, "survival")
    assert survival == pytest.approx([1, 0.9, 0.45, 0])


def test_debilitation_limits_and_risk_compensation():
    def limit(model, intervention=None):
        return ms.long_run(model, intervention).loc[("hazard", "all"), "limit"]

    model, treatment = ms.debilitation(0.01, 0.21, 0.05), ff.HazardRatio([1, 0.8])
    assert limit(model, treatment) == pytest.approx(0.06)
    assert limit(model, ms.ScaleTransition("healthy", "debilitated", 0.5)) == pytest.approx(0.035)
    for response in (1, lambda risk: 0.0105 / risk):
        careless = ms.RiskCompensation("healthy", "debilitated", response)
        assert limit(model, [careless, treatment]) == pytest.approx(0.01 + 0.05 / 0.8)
    assert limit(ms.debilitation(0.01, 0.168, lambda risk: 0.0105 / risk)) == pytest.approx(0.0725)
    tied = ff.assess(ms.debilitation(0.01, 0.06, 0.05, share=0.2), times=[10]).table("risk_mix")
    assert curve(tied, "share", state="debilitated") == pytest.approx([0.6 / 1.4])


def test_independent_causes_look_dependent():
    model = ms.debilitation({"one": 0.01}, {"two": 0.1, "three": 0.15}, 0.05)
    limits = ms.long_run(model, ff.HazardRatio(0.4, cause="three"))["limit"]["hazard"]
    assert limits.tolist() == pytest.approx([0.01 * 2 / 3, 0.1 / 3, 0.06 / 3, 0.06])


def test_fixed_covariates_average_over_the_target():
    model = ff.MultiState(
        {},
        {"a": 0.1},
        formula="x * z",
        coefficients={"x[a->death]": 0.5, "z[a->death]": 0.2, "x:z[a->death]": 0.3},
    )
    target = pd.DataFrame({"x": [0, 1], "z": [0, 0], "w": [3, 1]})
    assert years(model, target=target, target_weights="w") == pytest.approx(
        7.5 + 2.5 / math.exp(0.5)
    )
    both = [ff.SetCovariate("x", 1), ff.SetCovariate("z", 1)]
    assert years(model, both, target=target) == pytest.approx(10 / math.e)
    with pytest.raises(ff.InputError, match="target="):
        ff.assess(model)


def test_a_published_interval_carries_through():
    change = ms.ScaleTransition("well", "ill", 0.5, interval=(0.25, 0.8))
    result = totals(MODEL, change, draws=400)
    ends = [years(MODEL, ms.ScaleTransition("well", "ill", x)) for x in (0.8, 0.25)]
    assert [result["life_years_lower"], result["life_years_upper"]] == pytest.approx(
        ends, rel=0.005
    )


@pytest.fixture(scope="module")
def cav():
    data = ff.Transitions(ff.load_dataset("cav"), id="PTNUM", time="years")
    moves = {1: [2], 2: [1, 3], 3: [2]}
    return ff.fit(
        ff.MultiState(moves, {k: [4] for k in moves}, formula={"1->2": "dage", "1->4": "dage"}),
        data,
    )


def test_draws_with_merged_people_agree_with_exact_ones(cav):
    forecast = ff.assess(cav, times=[10], horizon=10)
    drawn = forecast.draws().query("scenario == 'baseline'")["life_years"].to_numpy()
    values = draws_of(cav, None, np.random.default_rng(0)).values
    ages = ff.load_dataset("cav").groupby("PTNUM")["dage"].first().value_counts(normalize=True)
    for row in range(1, 6):
        p, expected = {name: x[row] for name, x in values.items()}, 0
        for age, weight in ages.items():
            q = np.zeros((4, 4))
            for tag in ("1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"):
                q[int(tag[0]) - 1, int(tag[3]) - 1] = p[f"rate[{tag}]"] * np.exp(
                    p.get(f"dage[{tag}]", 0) * age
                )
            block = (q - np.diag(q.sum(axis=1)))[:3, :3]
            expected += (
                weight * np.linalg.solve(block, linalg.expm(10 * block) - np.eye(3))[0].sum()
            )
        assert drawn[row - 1] == pytest.approx(expected, rel=1e-3)


def test_fitted_survival_follows_kaplan_meier_under_late_entry():
    parts = [
        ff.simulate(
            MODEL, 1500, seed=age, from_age=age, shares=state, times=[age + 2, age + 4, 10]
        ).assign(id=lambda x, age=age: x["id"] + 10_000 * age)
        for age, state in ((0, "well"), (3, "ill"))
    ]
    fit = ff.fit(
        ff.MultiState({"well": ["ill"], "ill": ["well"]}, DEATHS),
        data := ff.Transitions(pd.concat(parts)),
    )
    fitted = ms.observed_and_fitted(draws_of(fit, 20, np.random.default_rng(0)), 0.95)
    frame = data._survival_frame()
    observed = KaplanMeierFitter().fit(frame["time"], frame["event"], entry=frame["entry"])
    np.testing.assert_allclose(fitted["survival"], observed.predict(fitted["time"]), atol=0.02)
    assert (fitted["survival_lower"] < fitted["survival_upper"])[1:].all()


@pytest.mark.parametrize(
    "model",
    [
        ANNUAL,
        ff.MultiState(
            {"well": {"ill": ff.Weibull(0.3, 0.5)}, "ill": {"well": ff.Gompertz(0.1, 0.2)}}, DEATHS
        ),
    ],
)
def test_simulated_people_agree_with_the_forecast(model):
    n, change = (
        30_000,
        (ff.HazardRatio(0.3).waning(2) + ms.ScaleTransition("well", "ill", 2).window(3)).coverage(
            0.6
        ),
    )
    table = ff.simulate(model, n, seed=1, intervention=change, times=[2, 8], from_age=1)
    forecast = ff.assess(model, change, times=[8], from_age=1)
    seen = table.groupby("id")["state"].last().value_counts() / n
    expected = [
        *curve(forecast.table("risk_mix"), "occupancy"),
        *curve(forecast.table("causes"), "deaths"),
    ]
    np.testing.assert_allclose(
        seen[["well", "ill", "other", "disease"]], expected, atol=3.5 * 0.5 / n**0.5
    )


def test_simulation_by_default_follows_almost_everyone_to_death():
    last = ff.simulate(ms.smoking(), 4000, seed=1).groupby("id").last()
    assert (last["state"] == "death").mean() > 0.999
    assert last["time"].mean() == pytest.approx(61.928, abs=3.5 * last["time"].sem())


@pytest.mark.parametrize(
    ("model", "intervention", "options", "message"),
    [
        (
            ANNUAL,
            ms.ScaleTransition("ill", "well", 3),
            {},
            "staying in 'ill' is negative at age 1 under the",
        ),
        (ANNUAL, None, {"times": [1.5]}, "whole steps"),
        (ANNUAL, ms.SetTransition("ill", "well", 2), {}, "at most 1"),
        (MODEL, ms.ScaleTransition("well", "disease", 0), {}, "no transition from 'well'"),
        (MODEL, ms.ScaleTransition("wel", "ill", 0), {}, "Did you mean 'well'"),
        (MODEL, ff.HazardRatio([1, 2, 3]), {}, "one for each living state"),
        (MODEL, ff.HazardRatio(0, cause="ill"), {}, "no cause 'ill'"),
        (MODEL, ff.AbsoluteReduction(0.04), {}, "death rate in 'well' negative"),
        (MODEL, ff.SetCovariate("x", 1), {}, "needs a model with a formula"),
        (MODEL, None, {"sheme": "x"}, "Did you mean 'scheme'"),
        (ff.MultiState(MOVES, {"ill": lambda age: 1 - age}), None, {}, "ill->death is negative"),
        (ff.MultiState(MOVES, DEATHS, start_age=40), None, {"from_age": 30}, "starts at age 40"),
    ],
)
def test_bad_requests(model, intervention, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.assess(model, intervention, **options)


def test_requests_that_would_silently_mean_something_else():
    plain = ff.MultiState({"well": {"ill": 0.2}}, {"well": 0.05, "ill": 0.3})
    with pytest.warns(ff.ForecastWarning, match="has no effect"):
        ff.assess(plain, ff.HazardRatio(0.5).window(0, 10), from_age=60)
    learnt = ff.MultiState(
        plain.moves, plain.deaths, formula="center(x)", coefficients={"center(x)[well->ill]": 1}
    )
    with pytest.raises(ff.InputError, match="Write the numbers out"):
        ff.assess(learnt, target={"x": 5})


def test_a_relative_risk_scales_makehams_constant_too():
    _, exposed = ff.multistate.from_relative_risk(2, unexposed=ff.GompertzMakeham(0.001, 0.1, 0.01))
    assert exposed == ff.GompertzMakeham(0.002, 0.1, 0.02)
