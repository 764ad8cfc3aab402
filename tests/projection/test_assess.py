import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import frailtyfit as ff

HALF = ff.HazardRatio(0.5)
COMPLIANCE = ff.Mixture([ff.Exponential(0.2), ff.Exponential(1.0)], shares=[0.5, 0.5])
AGEING = ff.Frailty(ff.Gompertz(0.002, 0.08), ff.Gamma(0.6))
pytestmark = pytest.mark.filterwarnings("ignore:Life expectancy is infinite")


def curve(forecast, scenario, column="survival"):
    return forecast.curves.loc[forecast.curves["scenario"] == scenario, column].to_numpy()


def years(forecast, scenario):
    return forecast.summary().loc[scenario, "life_years"]


def test_compliance():
    forecast = ff.assess(COMPLIANCE, HALF, times=[0, 3])
    summary = forecast.summary()
    assert summary["life_years"].tolist() == pytest.approx([3, 6, 7.424152, 1 / 0.3], rel=1e-7)
    assert summary["gain"].tolist() == pytest.approx([0, 3, 4.424152, 1 / 0.6], rel=1e-7)
    assert summary.loc[
        "traditional", ["overstatement", "overstatement_percent"]
    ].tolist() == pytest.approx([1.424152, 47.47173], rel=1e-6)
    assert not any(name.endswith("_lower") for name in [*summary, *forecast.curves])
    bias = forecast.bias().iloc[1]
    assert (bias["bias"], bias["covariance"], bias["relative_bias"]) == pytest.approx(
        (0.059321008, 0.059321008, 0.308016934)
    )
    assert (bias["individual_hazard_ratio"], bias["population_hazard_ratio"]) == pytest.approx(
        (0.5, 0.722561035)
    )
    mix = forecast.table("risk_mix").query("time == 3 and group == '0'")["share"]
    assert mix.tolist() == pytest.approx([0.916827304, 0.768524783, 0.916827304])


@given(st.floats(-25, 10), st.floats(0.25, 12), st.floats(0.01, 0.97), st.floats(0.05, 3))
def test_weibull_gamma_means_with_long_tails_in_any_unit(log_rate, shape, heaviness, ratio):
    rate, v = np.exp(log_rate), heaviness * shape

    def mean(rate, power):  # of survival (1 + v rate t^shape)^-power
        return (
            special.beta(1 / shape, power - 1 / shape) / shape / (v * rate) ** (1 / shape)
            if power * shape > 1
            else np.inf
        )

    forecast = ff.assess(ff.Frailty(ff.Weibull(rate, shape), ff.Gamma(v)), ff.HazardRatio(ratio))
    expected = [mean(rate, 1 / v), mean(rate * ratio, 1 / v), mean(rate, ratio / v)]
    assert forecast.summary()["life_years"].tolist()[:3] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (ff.Frailty(ff.Gompertz(1e-3, 0.1)), np.exp(0.01) * special.exp1(0.01) / 0.1),
        (ff.Frailty(ff.Weibull(2, 0.1)), special.gamma(11) / 2**10),
        (ff.Frailty(ff.Weibull(80.0**-60, 60)), 80 * special.gamma(1 + 1 / 60)),
        (ff.Frailty(ff.LogNormal(1, 3)), np.exp(5.5)),
        (ff.Frailty(ff.LogLogistic(2, 1.05)), 2 * (np.pi / 1.05) / np.sin(np.pi / 1.05)),
        (ff.Frailty(ff.Exponential(0.1), ff.InverseGaussian(30)), 310),
        (ff.Frailty(ff.Exponential(0.1), ff.LogNormalFrailty(8)), 90),
        (ff.Frailty(ff.Exponential(0.1), ff.PositiveStable(0.6)), 10 * special.gamma(3.5)),
        (
            ff.Frailty(ff.Gompertz(1e-3, 0.1), ff.Gamma(36)),
            special.hyp2f1(1 / 36, 1, 1 + 1 / 36, 0.64) * 360,
        ),
        (ff.Mixture([ff.Exponential(1e-9), ff.Exponential(1e3)], [1e-6, None]), 1e3 + 1e-3),
        (ff.Frailty(ff.Piecewise([5], [0, 0.5])), 7),
        (ff.Frailty(ff.Exponential(0.1), ff.Gamma(1)), np.inf),
        (ff.Frailty(ff.Gompertz(0.5, -0.1)), np.inf),
        (ff.Frailty(ff.LogNormal(1, 1), ff.Gamma(0.2)), np.inf),
        (ff.Frailty(ff.Weibull(1, 2), ff.PowerVariance(0.5, -1)), np.inf),
        (
            ff.Mixture(
                [ff.Exponential(0), ff.Frailty(ff.Gompertz(0.01, 0.1), ff.Gamma(1))], [1e-12, None]
            ),
            np.inf,
        ),
    ],
    ids=repr,
)
def test_life_expectancy_in_closed_form(model, expected):
    assert years(ff.assess(model, HALF), "baseline") == pytest.approx(expected, rel=1e-6)


def test_infinite_life_expectancy_is_said_and_the_restricted_mean_offered():
    model, k, b = (
        ff.Frailty(ff.Exponential(0.056087), ff.Gamma(36.212)),
        1 / 36.212,
        1 / (36.212 * 0.056087),
    )
    with pytest.warns(ff.ForecastWarning, match="infinite.*restricted mean"):
        assert np.isnan(ff.assess(model, HALF).summary().loc["standardized", "gain"])
    assert years(ff.assess(model, HALF, horizon=10), "baseline") == pytest.approx(
        b * ((1 + 10 / b) ** (1 - k) - 1) / (1 - k)
    )


def by_hand(ratio, start=0.0, horizon=70.0, breaks=()):
    """Both assessments of AGEING under an individual ratio(t), from differential equations."""

    def slopes(t, y):
        h, (cumulative, treated, usual) = 0.002 * np.exp(0.08 * t), y[:3]
        right = ((1 + 0.6 * treated) / (1 + 0.6 * before)) ** (-1 / 0.6)
        return [h, ratio(t) * h, ratio(t) * h / (1 + 0.6 * cumulative), right, np.exp(-usual)]

    before = 0.025 * np.expm1(0.08 * start)
    y, edges = [before, before, 0, 0, 0], [start, *breaks, horizon]
    for low, high in itertools.pairwise(edges):
        y = integrate.solve_ivp(
            slopes, (low + 1e-12, high - 1e-12), y, "DOP853", rtol=1e-11, atol=1e-13
        ).y[:, -1]
    return [((1 + 0.6 * y[1]) / (1 + 0.6 * before)) ** (-1 / 0.6), np.exp(-y[2]), y[3], y[4]]


@pytest.mark.parametrize(
    ("intervention", "ratio", "start", "breaks"),
    [
        (HALF, lambda t: 0.5, 40, ()),
        (ff.HazardRatio(0).window(20, 45), lambda t: 0 if 20 <= t < 45 else 1, 0, (20, 45)),
        (HALF.waning(8), lambda t: 1 - 0.5 * 2 ** (-t / 8), 0, ()),
        (HALF.waning(500), lambda t: 1 - 0.5 * 2 ** (-t / 500), 0, ()),
        (HALF.waning(3, after=5), lambda t: 1 - 0.5 * 2 ** (-max(t - 35, 0) / 3), 30, (35,)),
        (
            [HALF.window(50).waning(4), ff.HazardRatio(3)],
            lambda t: 3 - 1.5 * (t >= 50) * 2 ** (-(t - 50) / 4),
            10,
            (50,),
        ),
    ],
)
def test_effects_that_vary_with_time_act_on_individuals(intervention, ratio, start, breaks):
    forecast = ff.assess(AGEING, intervention, times=[70], horizon=70, from_age=start)
    found = [curve(forecast, x)[0] for x in ("standardized", "traditional")]
    found += [years(forecast, x) for x in ("standardized", "traditional")]
    assert found == pytest.approx(by_hand(ratio, start, 70, breaks), rel=1e-7)
    people = ff.simulate(
        AGEING, 20_000, intervention=as_started(intervention, start), entry=start, seed=0
    )
    assert (people["time"] > 70).mean() == pytest.approx(found[0], abs=0.014)


def as_started(intervention, start):
    parts = intervention if isinstance(intervention, list) else [intervention]
    return [part.window(start) for part in parts]


def test_waning_where_the_hazard_starts_infinite():
    model = ff.Frailty(ff.Weibull(0.3, 0.4))
    removed = (
        0.5
        * 0.3
        * special.gamma(1.4)
        * (2 / np.log(2)) ** 0.4
        * special.gammainc(0.4, 9 * np.log(2) / 2)
    )
    forecast = ff.assess(model, HALF.waning(2), times=[0, 9])
    for scenario in ("standardized", "traditional"):
        assert curve(forecast, scenario) == pytest.approx(
            [1, np.exp(removed - 0.3 * 9**0.4)], rel=1e-7
        )
    assert curve(forecast, "baseline", "hazard")[0] == np.inf
    assert curve(forecast, "standardized", "hazard_ratio")[0] == pytest.approx(0.5)


def test_partial_coverage_mixes_people_not_hazards():
    def survival(intervention, scenario="standardized"):
        return curve(ff.assess(AGEING, intervention, times=[30, 60]), scenario)

    none, half, quarter = survival(None), survival(HALF), survival(HALF + HALF)
    assert survival(HALF.coverage(0.3)) == pytest.approx(0.3 * half + 0.7 * none)
    assert survival(HALF.coverage(0.3), "traditional") == pytest.approx(none**0.85)
    assert survival((HALF + HALF).coverage(0.5)) == pytest.approx((quarter + none) / 2)
    assert survival([HALF.coverage(0.5)] * 2) == pytest.approx((quarter + 2 * half + none) / 4)


def test_ratios_by_group_and_equal_absolute_reductions():
    t = np.array([1.0, 4.0])
    forecast = ff.assess(COMPLIANCE, ff.HazardRatio([1, 0.2]), times=t)
    assert years(forecast, "standardized") == pytest.approx(5)
    assert curve(forecast, "traditional") == pytest.approx(np.exp(-0.2 * t), rel=1e-7)
    reduced = ff.assess(COMPLIANCE, ff.AbsoluteReduction(0.1), times=t)
    assert years(reduced, "traditional") == pytest.approx((10 + 1 / 0.9) / 2, rel=1e-7)
    assert reduced.bias()["bias"].tolist() == pytest.approx([0, 0], abs=1e-12)
    people = ff.simulate(COMPLIANCE, 40_000, intervention=ff.AbsoluteReduction(0.1), seed=0)
    assert people["time"].mean() == pytest.approx((10 + 1 / 0.9) / 2, rel=0.03)
    with pytest.raises(ff.InputError, match="larger than the hazard"):
        ff.assess(COMPLIANCE, ff.AbsoluteReduction(0.3))


def test_an_intervention_on_one_cause():
    model = ff.Frailty({"a": ff.Exponential(0.1), "b": ff.Exponential(0.3)}, ff.Gamma(0.25))
    benefit = ff.DeathBenefit({"a": 100})
    forecast = ff.assess(model, ff.HazardRatio(1 / 3, cause="b"), times=[5], outcomes=benefit)
    deaths = forecast.table("causes").query("scenario == 'standardized'")["deaths"]
    assert deaths.tolist() == pytest.approx([(1 - 1.25**-4) / 2] * 2, rel=1e-7)
    assert forecast.summary()["death_benefit"].tolist() == pytest.approx([25, 50, 50, 50], rel=1e-6)
    assert years(forecast, "traditional") == pytest.approx(10, rel=1e-6)


def test_makeham_background_is_outside_frailty_and_covariates():
    model = ff.Frailty(
        ff.GompertzMakeham(0.002, 0.08, 0.01), ff.Gamma(0.6), "x", coefficients={"x": np.log(2)}
    )
    forecast = ff.assess(model, ff.HazardRatio(0.5, cause="event"), times=[50], target={"x": 1})
    assert curve(forecast, "standardized") == pytest.approx(
        np.exp(-0.5) * curve(ff.assess(AGEING, times=[50]), "baseline")
    )


def test_remaining_life_and_survivors_frailty_at_very_old_ages():
    t = np.array([0.0, 10, 500, 1e5])
    forecast = ff.assess(ff.Frailty(ff.Exponential(0.2), ff.Gamma(0.5)), times=t)
    assert curve(forecast, "baseline", "remaining_life") == pytest.approx(10 + t, rel=1e-6)
    mix = forecast.table("risk_mix").query("scenario == 'baseline'")
    np.testing.assert_allclose(mix["mean_frailty"], 1 / (1 + 0.1 * t))
    np.testing.assert_allclose(mix["frailty_variance"], 0.5 / (1 + 0.1 * t) ** 2)
    old = ff.assess(
        ff.Mixture([ff.Gompertz(1e-4, 0.2), ff.Gompertz(1e-4, 0.1)], [0.5, 0.5]), times=[150]
    )
    assert curve(old, "baseline") == [0]
    assert curve(old, "baseline", "hazard") == pytest.approx(1e-4 * np.exp(15))


def test_discounted_outcomes():
    delta = np.log(1.06)
    outcomes = [
        ff.Annuity(2, discount=0.06, start=1, until=4),
        ff.DeathBenefit(1000, discount=0.06, until=3),
        ff.StateCost({"1": lambda age: 5 * age}),
    ]
    row = ff.assess(COMPLIANCE, HALF, outcomes=outcomes).summary().loc["standardized"]
    force = np.array([0.1, 0.5]) + delta
    assert row["annuity"] == pytest.approx(
        np.sum((np.exp(-force) - np.exp(-4 * force)) / force), rel=1e-7
    )
    assert row["death_benefit"] == pytest.approx(
        500 * np.sum((force - delta) / force * -np.expm1(-3 * force)), rel=1e-7
    )
    assert (row["cost"], row["cost_saved"]) == pytest.approx((10, -7.5), rel=1e-7)
    forever = ff.assess(ff.Frailty(ff.Exponential(0)), outcomes=ff.Annuity(discount=0.06)).summary()
    assert forever.loc["baseline", "annuity"] == pytest.approx(1 / delta, rel=1e-7)


class TestCovariates:
    TABLE = pd.DataFrame(
        np.random.default_rng(0).normal(size=(20_000, 2)), columns=["x", "y"]
    ).assign(arm=lambda t: (t["y"] > 0) * 1)

    def test_averages_over_a_large_table_are_exact(self):
        slopes = {"x": 0.9, "y": -0.4, "arm": -0.7, "x:arm": 0.3}
        model = ff.Frailty(
            ff.Exponential(0.1), ff.Gamma(0.25), "x + y + arm + x:arm", coefficients=slopes
        )
        forecast = ff.assess(model, ff.SetCovariate("arm", 1), times=[8], target=self.TABLE)
        for scenario, rows in (
            ("baseline", self.TABLE),
            ("standardized", self.TABLE.assign(arm=1)),
        ):
            rate = 0.1 * np.exp(rows.eval("0.9 * x - 0.4 * y - 0.7 * arm + 0.3 * x * arm"))
            assert curve(forecast, scenario) == pytest.approx(
                np.mean((1 + 2 * rate) ** -4), rel=1e-6
            )
            assert years(forecast, scenario) == pytest.approx(np.mean(1 / (0.75 * rate)), rel=1e-6)

    def test_intervals_match_a_draw_by_draw_calculation(self):
        truth = ff.Frailty(
            ff.Weibull(0.1, 1.3), ff.Gamma(0.5), "x + y", coefficients={"x": 1, "y": 0.3}
        )
        table = ff.simulate(truth, target=self.TABLE.head(1500), censor=15, seed=0)
        result = ff.fit(
            ff.Frailty(ff.Weibull(), ff.Gamma(), "x + y"),
            ff.Cohort(table, time="time", event="event"),
        )
        forecast, draws = (
            ff.assess(result, HALF, times=[6], horizon=6, draws=4000),
            result.draws(4000),
        )
        cumulative = (
            np.exp(table[["x", "y"]].to_numpy() @ draws[["x", "y"]].T.to_numpy())
            * (draws["rate"] * 6 ** draws["shape"]).to_numpy()
        )
        v = draws["variance"].to_numpy()
        base, treated = (((1 + v * c * cumulative) ** (-1 / v)).mean(axis=0) for c in (1, 0.5))
        row = forecast.curves.set_index("scenario").loc["standardized"]
        for column, values in (("survival", treated), ("survival_gain", treated - base)):
            ends = np.quantile(values, [0.025, 0.975])
            assert row[[f"{column}_lower", f"{column}_upper"]].tolist() == pytest.approx(
                ends, abs=0.02 * np.ptp(ends)
            )

    def test_setting_a_covariate_is_its_hazard_ratio(self, kidney_fit):
        ratio = ff.HazardRatio(np.exp(kidney_fit.params["C(sex)[T.2]"]))
        first, second = (
            ff.assess(kidney_fit, x, horizon=300, target={"sex": 1}, draws=0).summary()
            for x in (ff.SetCovariate("sex", 2), ratio)
        )
        np.testing.assert_allclose(first, second, rtol=1e-6)

    def test_a_fixed_model_may_be_set_to_a_new_level_but_cannot_learn_a_centre(self):
        model = ff.Frailty(ff.Exponential(1), formula="arm", coefficients={"arm[T.b]": np.log(2)})
        forecast = ff.assess(model, ff.SetCovariate("arm", "b"), target={"arm": "a"})
        assert years(forecast, "standardized") == pytest.approx(0.5)
        model = ff.Frailty(ff.Exponential(1), formula="center(x)", coefficients={"center(x)": 1})
        with pytest.raises(ff.InputError, match="Write the numbers out"):
            ff.assess(model, target={"x": 5})

    def test_setting_a_covariate_of_the_cured_share(self):
        model = ff.Mixture(
            [ff.Exponential(0), ff.Exponential(1)],
            [0.2, 0.8],
            share_formula="arm",
            coefficients={"share[0]:arm": np.log(4)},
        )
        forecast = ff.assess(
            model, ff.SetCovariate("arm", 1), times=[2], horizon=2, target={"arm": 0}
        )
        assert curve(forecast, "standardized") == pytest.approx(0.5 + 0.5 * np.exp(-2))

    def test_a_cox_forecast_is_breslows_curve(self):
        table = pd.DataFrame({"time": [1, 2, 2, 3, 5, 6], "event": [1, 1, 1, 0, 1, 0]})
        result = ff.fit(ff.Frailty(ff.Cox()), ff.Cohort(table, time="time", event="event"))
        forecast = ff.assess(result, HALF, times=[1, 2, 5, 6], horizon=6)
        assert curve(forecast, "baseline") == pytest.approx(
            np.exp(-np.cumsum([1 / 6, 2 / 5, 1 / 2, 0]))
        )
        with pytest.raises(ff.InputError, match="says nothing after the last follow-up"):
            ff.assess(result, HALF)


def test_an_uncertain_ratio_gives_its_own_interval_back():
    forecast = ff.assess(ff.Frailty(ff.Exponential(0.1)), ff.HazardRatio(0.5, interval=(0.25, 0.8)))
    row = forecast.summary().loc["standardized"]
    assert row[["life_years", "life_years_lower", "life_years_upper"]].tolist() == pytest.approx(
        [20, 12.5, 40], rel=5e-3
    )
    assert forecast.draws().query("scenario == 'standardized'")["gain"].median() == pytest.approx(
        10, rel=1e-3
    )


def test_predicted_counts_are_binomial_for_a_fixed_model():
    from scipy import stats

    row = (
        ff.assess(COMPLIANCE, HALF, times=[3])
        .events(1000)
        .set_index("scenario")
        .loc["standardized"]
    )
    assert (row["events"], row["averted"]) == pytest.approx((518.02581, 182.674838))
    assert [row["averted_lower"], row["averted_upper"]] == pytest.approx(
        stats.binom(1000, 0.182674838).interval(0.95), abs=2
    )


def test_the_control_arm_alone_forecasts_the_treated_arm():
    truth, times = ff.Frailty(ff.Weibull(0.05, 1.5), ff.Gamma(1.0)), np.array([4.0, 8, 12])
    control = ff.simulate(truth, 3000, censor=12, seed=5)
    result = ff.fit(
        ff.Frailty(ff.Weibull(), ff.Gamma()), ff.Cohort(control, time="time", event="event")
    )
    forecast, treated = (
        ff.assess(result, HALF, times=times, horizon=12),
        1 / (1 + 0.025 * times**1.5),
    )
    assert (curve(forecast, "standardized", "survival_lower") < treated).all()
    assert (curve(forecast, "standardized", "survival_upper") > treated).all()
    assert (curve(forecast, "traditional", "survival_lower")[1:] > treated[1:]).all()
    assert forecast.summary().loc["traditional", "overstatement_lower"] > 0


@pytest.mark.parametrize(
    ("source", "intervention", "options", "message"),
    [
        (ff.Frailty(ff.Weibull(shape=1)), HALF, {}, "leaves 'rate' to be estimated"),
        (COMPLIANCE, 0.5, {}, r"such as HazardRatio\(0.5\)"),
        (COMPLIANCE, ff.HazardRatio([1, 2, 3]), {}, "one for each component"),
        (COMPLIANCE, ff.HazardRatio(0.5, cause="x"), {}, "no cause 'x'"),
        (COMPLIANCE, ff.SetCovariate("x", 1), {}, "no covariate"),
        (COMPLIANCE, HALF, {"from_age": 60, "horizon": 10}, "model's clock"),
        (COMPLIANCE, HALF, {"times": [-1]}, "at least 0"),
        (COMPLIANCE, HALF, {"horizn": 3}, "no option"),
        (
            ff.Frailty(ff.Exponential(1), formula="x", coefficients={"x": 1}),
            HALF,
            {},
            "target=table",
        ),
    ],
)
def test_bad_requests_are_explained(source, intervention, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.assess(source, intervention, **options)


class TestAwkwardFits:
    @staticmethod
    def people(n, seed=0, **options):
        model = ff.Frailty(ff.Exponential(0.1), formula="x", coefficients={"x": 0.25})
        return ff.simulate(
            model, n, target={"x": np.arange(n) % 5}, seed=seed, **{"censor": 12} | options
        )

    @staticmethod
    def fit(model, table, **roles):
        return ff.fit(model, ff.Cohort(table, time="time", event="event", **roles))

    @pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
    def test_a_calendar_year_forecasts_like_its_centred_self(self, baseline):
        table = self.people(100).assign(year=lambda t: t["x"] + 2015)
        first, second = (
            ff.assess(
                self.fit(ff.Frailty(baseline, formula=x), table), HALF, horizon=10, draws=300
            ).summary()
            for x in ("x", "year")
        )
        np.testing.assert_allclose(first, second, rtol=1e-5)

    def test_cox_hazards_by_cause_are_smooth_enough_to_read(self):
        table = ff.simulate(
            ff.Frailty(dict.fromkeys("ab", ff.Exponential(0.1))), 3000, censor=6, seed=0
        )
        result = self.fit(ff.Frailty(dict.fromkeys("ab", ff.Cox())), table, cause="cause")
        forecast = ff.assess(
            result, ff.HazardRatio(0.5, cause="a"), times=[1, 2, 3, 4], horizon=4, draws=200
        )
        ratio, lower, upper = (
            curve(forecast, "standardized", f"hazard_ratio{x}") for x in ("", "_lower", "_upper")
        )
        assert ratio == pytest.approx([0.75] * 4, abs=0.05)
        assert ((lower < ratio) & (ratio < upper)).all()

    def test_a_cox_baseline_starts_at_the_first_entry(self):
        table = pd.DataFrame({"entry": [60, 60, 60.5], "time": [61, 63, 65], "event": [1, 1, 0]})
        result = self.fit(ff.Frailty(ff.Cox()), table, entry="entry")
        forecast = ff.assess(result, from_age=60, times=[63], horizon=65, draws=0)
        assert curve(forecast, "baseline") == pytest.approx(np.exp(-1 / 3 - 1 / 2))
        assert "Nobody was observed before 60" in ff.assess(result, horizon=65, draws=0).notes[0]

    def test_cox_warns_of_a_stratum_that_ends_early_and_of_grouped_times(self):
        table = pd.concat([self.people(50, censor=x).assign(s=x) for x in (3, 30)])
        result = self.fit(ff.Frailty(ff.Cox()), table, strata="s")
        with pytest.warns(ff.ForecastWarning, match="stratum '3' ends as early as 3"):
            ff.assess(result, horizon=10, draws=0)
        with pytest.warns(ff.DataWarning, match="Breslow"):
            self.fit(
                ff.Frailty(ff.Cox()), self.people(400).assign(time=lambda t: np.ceil(t["time"] / 3))
            )

    @pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
    def test_every_stratum_without_events_has_an_interval(self):
        empty = pd.DataFrame({"time": 5.0, "event": 0, "s": np.repeat(list("abcdefgh"), 6)})
        result = self.fit(
            ff.Frailty(ff.Exponential()),
            pd.concat([self.people(40).assign(s="z"), empty]),
            strata="s",
        )
        forecast = ff.assess(result, times=[5], horizon=5, target={"s": "h"})
        assert curve(forecast, "baseline", "survival_lower") == pytest.approx(
            np.exp(-1.92 / 6), abs=0.01
        )

    @pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
    def test_a_mixture_with_an_empty_group_has_the_one_group_interval_and_says_so(self):
        table = ff.simulate(ff.Frailty(ff.Weibull(0.1, 1.5)), 300, seed=0)
        plain = ff.assess(self.fit(ff.Frailty(ff.Exponential()), table)).summary()
        with pytest.warns(ff.IdentifiabilityWarning, match="bootstrap"):
            mixed = ff.assess(self.fit(ff.Mixture([ff.Exponential()] * 2), table)).summary()
        np.testing.assert_allclose(mixed, plain, rtol=1e-4)

    def test_late_entrants_are_not_selected_twice(self):
        table = self.people(400, entry=20, censor=40)
        result = self.fit(ff.Frailty(ff.Exponential(), formula="x"), table, entry="entry")
        rates = result.params["rate"] * np.exp(result.params["x"] * table["x"])
        assert years(ff.assess(result, from_age=20, draws=0), "baseline") == pytest.approx(
            np.mean(1 / rates)
        )

    def test_intervals_without_people_are_not_averaged_in_silence(self):
        table = self.people(60).assign(start=lambda t: t["time"] / 2)
        with pytest.warns(ff.ForecastWarning, match="intervals, not people"):
            ff.assess(
                self.fit(ff.Frailty(ff.Exponential(), formula="x"), table, start="start"), draws=0
            )


def test_removing_a_groups_whole_hazard_makes_it_immortal():
    summary = ff.assess(COMPLIANCE, ff.AbsoluteReduction(0.2)).summary()
    assert np.isinf(summary.loc[["standardized", "traditional"], "life_years"]).all()


def test_a_window_before_the_forecast_is_noticed_and_a_series_is_read_by_its_index():
    with pytest.warns(ff.ForecastWarning, match="has no effect"):
        ff.assess(AGEING, HALF.window(0, 5), from_age=60)
    assert years(
        ff.assess(COMPLIANCE, ff.HazardRatio(pd.Series({1: 0.2, 0: 1}))), "standardized"
    ) == pytest.approx(5)


def test_tables_show_the_limits_at_time_zero():
    model = ff.Frailty(
        {"a": ff.Weibull(1, 0.5), "b": ff.Weibull(1, 2), "c": ff.Exponential(3)}, ff.Gamma(0.1)
    )
    forecast = ff.assess(model, times=[0, 1], horizon=1)
    assert forecast.table("causes").query("time == 0 and scenario == 'baseline'")[
        "hazard"
    ].tolist() == pytest.approx([np.inf, 0, 3])
    assert forecast.table("risk_mix").iloc[0][["hazard", "mean_frailty"]].tolist() == pytest.approx(
        [np.inf, 1]
    )


def test_results_show_themselves_in_a_notebook_with_users_text_escaped():
    table = ff.load_dataset("kidney").assign(arm=lambda t: np.where(t["sex"] == 1, "a", "b<i>"))
    result = ff.fit(
        ff.Frailty(ff.Weibull(), formula="arm"), ff.Cohort(table, time="time", event="status")
    )
    for shown in (result, ff.assess(result, ff.SetCovariate("arm", "b<i>"), horizon=9, draws=20)):
        page = shown._repr_html_()
        assert "<table" in page
        assert "b&lt;i&gt;" in page
        assert "<i>" not in page
