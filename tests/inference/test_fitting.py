import warnings

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import frailtyfit as ff

CURED = ff.Exponential(rate=0)
pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.IdentifiabilityWarning")


def cohort(table, **roles):
    return ff.Cohort(table, time="time", event="event", **roles)


def simulated(model, n, seed=0, **options):
    roles = {"cluster": "cluster"} if "cluster_size" in options else {}
    roles |= {"entry": "entry"} if "entry" in options else {}
    return cohort(ff.simulate(model, n, seed=seed, **options), **roles)


def recovers(result, **truth):
    assert result.converged
    for name, value in truth.items():
        name = f"{name[:-1]}[{name[-1]}]" if name[-1].isdigit() else name
        assert abs(result.params[name] - value) < 3.3 * result.se[name], name


def test_an_exponential_by_hand():
    result = ff.fit(
        ff.Frailty(ff.Exponential()),
        cohort(pd.DataFrame({"time": [1, 2, 3, 4], "event": [1, 0, 1, 1]})),
    )
    assert result.params["rate"] == pytest.approx(0.3, rel=1e-6)
    assert result.se["rate"] == pytest.approx(0.3 / np.sqrt(3), rel=1e-6)
    assert result.log_likelihood == pytest.approx(3 * np.log(0.3) - 3)
    assert (result.aic, result.bic) == pytest.approx(
        (2 - 2 * result.log_likelihood, np.log(4) - 2 * result.log_likelihood)
    )
    ends = result.summary(level=0.9).loc["rate", ["lower", "upper"]].tolist()
    assert ends == pytest.approx(0.3 * np.exp(np.array([-1, 1]) * 1.6448536 / np.sqrt(3)), rel=1e-6)


def test_kidney_and_hernia(kidney_fit, hernia):
    assert kidney_fit.log_likelihood == pytest.approx(-332.18782, abs=1e-5)
    assert kidney_fit.params["variance"] == pytest.approx(0.51018, abs=2e-5)
    np.testing.assert_allclose(np.sqrt(np.diag(kidney_fit.cov)), kidney_fit.se)
    result = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma()), hernia)
    assert result.params.tolist() == pytest.approx([0.056087, 36.212], rel=2e-5)
    assert result.log_likelihood == pytest.approx(-219.80333, abs=1e-5)


def test_without_frailty_fits_agree_with_lifelines():
    table = ff.load_dataset("veteran")[["time", "status", "karno", "age"]].assign(
        entry=lambda x: x["time"] / 3
    )
    data = ff.Cohort(table, time="time", event="status", entry="entry")
    theirs = lifelines.WeibullAFTFitter().fit(table, "time", "status", entry_col="entry")
    ours = ff.fit(ff.Frailty(ff.Weibull(), formula="karno + age"), data)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood_, abs=1e-5)
    assert ours.params["karno"] == pytest.approx(
        -theirs.params_["lambda_", "karno"] * ours.params["shape"], rel=1e-3
    )


def test_a_cox_fit_and_its_robust_errors_agree_with_lifelines():
    rng = np.random.default_rng(0)
    table = ff.simulate(
        ff.Frailty(ff.Weibull(0.1, 1.5), ff.Gamma(1), "x", coefficients={"x": 0.7}),
        target={"x": rng.normal(size=300)},
        censor=9,
        seed=0,
    )
    table = table[["time", "event", "x"]].assign(w=rng.uniform(1, 5, 300), s=np.arange(300) % 2)
    theirs = lifelines.CoxPHFitter().fit(
        table, "time", "event", weights_col="w", strata="s", robust=True
    )
    ours = ff.fit(ff.Frailty(ff.Cox(), formula="x"), cohort(table, weights="w", strata="s"))
    assert ours.params["x"] == pytest.approx(theirs.params_["x"], rel=1e-5)
    assert ours.se["x"] == pytest.approx(theirs.standard_errors_["x"], rel=1e-4)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood_, rel=1e-9)


def test_sandwich_errors_by_hand():
    table = pd.DataFrame(
        {"time": [1, 2, 3, 4, 6], "event": [1, 0, 1, 1, 0], "w": [10, 20, 50, 10, 30]}
    )
    result = ff.fit(ff.Frailty(ff.Exponential()), cohort(table, weights="w"))
    rate = table["w"] @ table["event"] / (table["w"] @ table["time"])
    scores = table["w"] * (table["event"] - rate * table["time"])
    assert result.params["rate"] == pytest.approx(rate, rel=1e-6)
    assert result.se["rate"] == pytest.approx(
        rate * np.sqrt(scores @ scores) / (table["w"] @ table["event"]), rel=1e-5
    )


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
def test_counts_are_repeated_rows(baseline):
    table = ff.load_dataset("veteran").assign(k=lambda x: np.arange(len(x)) % 3)
    model = ff.Frailty(baseline, ff.Gamma(), "karno")
    counted = ff.fit(model, ff.Cohort(table, time="time", event="status", counts="k"))
    repeated = ff.fit(
        model, ff.Cohort(table.loc[table.index.repeat(table["k"])], time="time", event="status")
    )
    assert counted.bic == pytest.approx(repeated.bic, abs=1e-6)
    np.testing.assert_allclose(
        [counted.params, counted.se], [repeated.params, repeated.se], rtol=1e-4
    )


@given(
    st.floats(-12, 12),
    st.floats(-6, 6),
    st.sampled_from([ff.Weibull(), ff.Gompertz(), ff.LogNormal(), ff.Spline(1)]),
)
def test_units_and_row_order_do_not_matter(log_unit, log_size, baseline):
    table, model = ff.load_dataset("kidney"), ff.Frailty(baseline, ff.Gamma(), "age + sex")
    changed = table.assign(
        time=table["time"] * np.exp(log_unit), age=table["age"] * np.exp(log_size)
    )
    first, second = (
        ff.fit(model, ff.Cohort(x, time="time", event="status", cluster="id"))
        for x in (table, changed.sample(frac=1, random_state=1))
    )
    assert second.log_likelihood + 58 * log_unit == pytest.approx(first.log_likelihood, abs=1e-7)
    assert second.params["variance"] == pytest.approx(first.params["variance"], rel=1e-4)
    assert second.se["age"] * np.exp(log_size) == pytest.approx(first.se["age"], rel=1e-4)


def test_splitting_follow_up_into_intervals_changes_nothing(kidney_fit):
    table = ff.load_dataset("kidney")
    halves = pd.concat(
        [
            table.assign(start=0, time=table["time"] / 2, status=0),
            table.assign(start=table["time"] / 2),
        ]
    )
    result = ff.fit(
        kidney_fit.model,
        ff.Cohort(halves, time="time", event="status", start="start", cluster="id"),
    )
    assert result.log_likelihood == pytest.approx(kidney_fit.log_likelihood, abs=1e-8)


def test_entry_counts_once_for_a_person_with_several_intervals():
    model = ff.Frailty(ff.Gompertz(), ff.Gamma())
    table = ff.simulate(
        ff.Frailty(ff.Gompertz(0.01, 0.2), ff.Gamma(1)), 800, entry=np.linspace(0, 15, 800), seed=0
    )
    table["id"], middle = table.index, (table["entry"] + table["time"]) / 2
    halves = pd.concat(
        [table.assign(start=middle), table.assign(start=table["entry"], time=middle, event=0)]
    )
    split = ff.fit(model, cohort(halves, entry="entry", start="start", cluster="id"))
    assert split.log_likelihood == pytest.approx(
        ff.fit(model, cohort(table, entry="entry")).log_likelihood, abs=1e-8
    )
    recovers(split, slope=0.2, variance=1)
    with pytest.raises(ff.InputError, match="cluster="):
        ff.fit(model, cohort(halves, start="start"))


def test_deaths_and_exposures_are_a_poisson_regression():
    age, rng = np.arange(60.0, 105), np.random.default_rng(0)
    exposure = np.append(2e4 * np.exp(-(((age[:-1] - 60) / 18) ** 2.5)), 0)
    deaths = rng.poisson(exposure * 2e-5 * np.exp(0.1 * (age + 0.5))) * 0.75
    data = ff.Cohort.from_exposures(
        pd.DataFrame({"a": age, "d": deaths, "e": exposure}), age="a", deaths="d", exposure="e"
    )
    result = ff.fit(ff.Frailty(ff.Gompertz()), data)
    expected = exposure * result.params["rate"] * np.exp(result.params["slope"] * (age + 0.5))
    assert result.log_likelihood == pytest.approx(
        np.sum(special.xlogy(deaths, expected) - expected - special.gammaln(deaths + 1))
    )
    np.testing.assert_allclose(
        [expected.sum(), expected @ age], [deaths.sum(), deaths @ age], rtol=1e-7
    )


def test_exact_central_rates_and_an_open_band_recover_the_model():
    truth = ff.Frailty(ff.GompertzMakeham(1e-5, 0.12, 0.002), ff.Gamma(0.2))
    age = np.arange(50, 101, 5)
    curves = ff.assess(truth, times=age).curves.query("scenario == 'baseline'")
    alive, onward = (
        1e6 * curves["survival"].to_numpy(),
        1e6 * (curves["survival"] * curves["remaining_life"]).to_numpy(),
    )
    table = pd.DataFrame(
        {"a": age, "d": -np.diff(alive, append=0), "e": -np.diff(onward, append=0)}
    )
    data = ff.Cohort.from_exposures(
        table, age="a", deaths="d", exposure="e", open_last=True, within="average"
    )
    result = ff.fit(ff.Frailty(ff.GompertzMakeham(), ff.Gamma()), data)
    assert result.params.tolist() == pytest.approx([1e-5, 0.12, 0.002, 0.2], rel=1e-4)


@pytest.mark.parametrize("law", [ff.Gamma(), ff.InverseGaussian()], ids=repr)
def test_narrow_intervals_in_large_clusters_approach_exact_times(law):
    table = ff.simulate(
        ff.Frailty(ff.Weibull(0.1, 1.3), ff.Gamma(0.6)), 300, cluster_size=25, seed=2
    )
    table = table.assign(lower=table["time"] - 5e-6, upper=table["time"] + 5e-6)
    exact = ff.fit(ff.Frailty(ff.Weibull(), law), cohort(table, cluster="cluster"))
    intervals = ff.Cohort.from_intervals(table, lower="lower", upper="upper", cluster="cluster")
    result = ff.fit(exact.model, intervals)
    assert result.log_likelihood - 300 * np.log(1e-5) == pytest.approx(
        exact.log_likelihood, abs=1e-5
    )
    with pytest.raises(ff.InputError, match="Use Gamma"):
        ff.fit(ff.Frailty(ff.Weibull(), ff.PositiveStable()), intervals)


class TestMixtures:
    def test_only_the_share_is_estimated_when_hazards_are_known(self):
        table = pd.DataFrame(
            {"time": [0.5, 1, 2, 3, 5, 8, 10, 10, 10, 10], "event": [1] * 6 + [0] * 4}
        )
        result = ff.fit(ff.Mixture([ff.Exponential(0.02), ff.Exponential(0.3)]), cohort(table))
        assert (result.params["share[0]"], result.se["share[0]"]) == pytest.approx(
            (0.461033, 0.199672), abs=2e-6
        )
        assert result.aic == pytest.approx(2 + 2 * 19.412371, abs=1e-5)

    def test_a_known_hazard_may_be_zero(self):
        data = simulated(ff.Mixture([CURED, ff.Exponential(0.25)], [0.3, 0.7]), 2000, censor=10)
        recovers(ff.fit(ff.Mixture([CURED, ff.Exponential(0.25)]), data), share0=0.3)

    def test_unknown_hazards_come_out_in_order(self):
        truth = ff.Mixture([ff.Exponential(x) for x in (3, 0.01, 0.2)], [0.2, 0.5, 0.3])
        result = ff.fit(ff.Mixture([ff.Exponential()] * 3), simulated(truth, 6000, censor=150))
        recovers(result, rate0=0.01, rate1=0.2, rate2=3, share0=0.5, share1=0.3, share2=0.2)
        summary = result.summary().loc["share[1]"]  # not a coordinate, so found by the penalty
        assert summary["upper"] - summary["lower"] == pytest.approx(3.92 * summary["se"], rel=0.02)

    @pytest.mark.parametrize("seed", range(3))
    def test_gompertz_groups_with_a_covariate(self, seed):
        truth = ff.Mixture(
            [ff.Gompertz(0.01, 0.06), ff.Gompertz(1e-4, 0.11)],
            [0.35, 0.65],
            "x",
            coefficients={"x": 0.5},
        )
        data = simulated(truth, 4000, seed, target={"x": np.arange(4000) % 2}, censor=75)
        result = ff.fit(ff.Mixture([ff.Gompertz()] * 2, formula="x"), data)
        recovers(result, slope0=0.11, slope1=0.06, share0=0.65, x=0.5)

    def test_a_component_may_not_collapse_onto_one_time(self):
        times = np.append(np.random.default_rng(4).exponential(10, 25), [31.0, 31.0, 31.0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = ff.fit(
                ff.Mixture([ff.Gompertz()] * 2), cohort(pd.DataFrame({"time": times, "event": 1}))
            )
        slopes = result.params.filter(like="slope")
        assert slopes.max() < 1 if result.converged else "collapsed" in result.warnings[0]

    def test_a_share_on_the_edge_is_flagged_and_forecasts(self):
        data = simulated(ff.Frailty(ff.Exponential(0.4)), 200)
        with pytest.warns(ff.BoundaryWarning, match=r"share\[0\] = 0"):
            result = ff.fit(ff.Mixture([ff.Exponential(0.01), ff.Exponential(0.25)]), data)
        assert result.converged
        assert result.params.tolist() == [0, 1]
        assert (
            0
            == result.summary().loc["share[0]", "lower"]
            < result.summary().loc["share[0]", "upper"]
            < 0.05
        )
        summary = ff.assess(result, ff.HazardRatio(0.5)).summary()
        assert np.isfinite(summary).all(axis=None)
        assert summary.loc["standardized", "life_years"] == pytest.approx(8)

    def test_groups_that_the_data_do_not_split_become_one(self):
        data = simulated(ff.Frailty(ff.Weibull(0.1, 1.5)), 300)
        with pytest.warns(ff.BoundaryWarning, match="say nothing of 'rate"):
            result = ff.fit(ff.Mixture([ff.Exponential()] * 2), data)
        assert result.log_likelihood == pytest.approx(
            ff.fit(ff.Frailty(ff.Exponential()), data).log_likelihood
        )
        assert np.isfinite(ff.assess(result, ff.HazardRatio(0.5)).summary()).all(axis=None)


class TestProfiles:
    @pytest.mark.parametrize("name", ["variance", "rate", "C(sex)[T.2]"])
    def test_fixing_a_parameter_at_its_limit_costs_the_right_likelihood(
        self, kidney_fit, kidney, name
    ):
        for end in kidney_fit.summary(method="profile").loc[name, ["lower", "upper"]]:
            fixed = {name: end}
            model = ff.Frailty(
                ff.Weibull(fixed.pop("rate", None)),
                ff.Gamma(fixed.pop("variance", None)),
                "age + C(sex)",
                coefficients=fixed,
            )
            drop = kidney_fit.log_likelihood - ff.fit(model, kidney).log_likelihood
            assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)

    def test_a_share_by_hand(self):
        table = ff.simulate(
            ff.Mixture([CURED, ff.Exponential(0.3)], [0.1, 0.9]), 40, censor=6, seed=1
        )
        result = ff.fit(ff.Mixture([CURED, ff.Exponential(0.3)]), cohort(table))
        risky = 0.3 ** table["event"] * np.exp(-0.3 * table["time"])

        def excess(share):
            return (
                np.log(share * (1 - table["event"]) + (1 - share) * risky).sum()
                - result.log_likelihood
                + 1.92073
            )

        lower, upper = result.summary().loc["share[0]", ["lower", "upper"]]
        assert excess(0) > 0
        assert lower == 0
        assert upper == pytest.approx(
            optimize.brentq(excess, result.params["share[0]"], 0.99), rel=1e-4
        )

    def test_draws_follow_the_profile(self, kidney_fit):
        draws, summary = kidney_fit.draws(20_000), kidney_fit.summary()
        ends = summary.loc["variance", ["lower", "upper"]].astype(float)
        np.testing.assert_allclose(draws["variance"].quantile([0.025, 0.975]), ends, rtol=0.02)
        assert draws["age"].std() == pytest.approx(kidney_fit.se["age"], rel=0.05)


class TestFaultsReportedOfOtherPackages:
    @pytest.mark.parametrize("unit", [1e-4, 1, 365.25 * 86400])
    def test_a_falling_gompertz_in_any_unit(self, unit):
        table = ff.simulate(ff.Frailty(ff.Gompertz(0.5, -0.4)), 2000, censor=12, seed=0)
        result = ff.fit(ff.Frailty(ff.Gompertz()), cohort(table.assign(time=table["time"] * unit)))
        recovers(result, rate=0.5 / unit, slope=-0.4 / unit)

    def test_variance_zero_is_a_result_with_finite_forecasts(self):
        data = simulated(ff.Frailty(ff.Weibull(0.1, 1.4)), 300, cluster_size=3)
        with pytest.warns(ff.BoundaryWarning, match="variance = 0"):
            result = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma()), data)
        assert (result.converged, result.at_boundary, result.params["variance"]) == (
            True,
            ("variance",),
            0,
        )
        assert np.isnan(result.se["variance"])
        assert 0.4 < (result.draws()["variance"] == 0).mean() < 0.6
        forecast = ff.assess(result, ff.HazardRatio(0.5))
        assert np.isfinite(forecast.summary()).all(axis=None)
        assert np.isfinite(forecast.curves.drop(columns="scenario")).all(axis=None)

    def test_a_singular_hessian_names_its_parameters(self):
        data = simulated(ff.Frailty(ff.Weibull(0.1, 0.7)), 200)
        with pytest.warns(ff.ConvergenceWarning, match="flat in .*'shape', 'tau'"):
            result = ff.fit(ff.Frailty(ff.Weibull(), ff.PositiveStable()), data)
        assert not result.converged
        assert result.se.isna().all()
        assert "NOT CONVERGED" in repr(result)
        with pytest.warns(ff.ConvergenceWarning, match="no intervals"):
            ff.assess(result, horizon=5)

    @pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()], ids=repr)
    def test_a_covariate_level_with_no_events_does_not_converge(self, baseline):
        table = ff.load_dataset("kidney").assign(odd=lambda x: (x["status"] == 0) & (x["age"] > 50))
        with pytest.warns(ff.ConvergenceWarning, match="odd"):
            result = ff.fit(
                ff.Frailty(baseline, formula="age + odd"),
                ff.Cohort(table, time="time", event="status"),
            )
        assert not result.converged
        assert result.se["age"] < 0.02

    def test_equal_known_hazards_leave_the_share_undetermined(self):
        with pytest.warns(ff.ConvergenceWarning, match="share"):
            assert not ff.fit(
                ff.Mixture([ff.Exponential(0.2)] * 2),
                simulated(ff.Frailty(ff.Exponential(0.2)), 50),
            ).converged

    @pytest.mark.parametrize(
        "law",
        [
            ff.Gamma(),
            ff.InverseGaussian(),
            ff.LogNormalFrailty(),
            ff.PositiveStable(),
            ff.Discrete(2),
        ],
        ids=repr,
    )
    def test_clusters_with_500_events(self, law):
        data = simulated(ff.Frailty(ff.Weibull(0.1, 1.5), ff.Gamma(0.5)), 4000, cluster_size=500)
        result = ff.fit(ff.Frailty(ff.Weibull(), law), data)
        assert result.converged
        assert result.params["shape"] == pytest.approx(
            1.5, rel=0.2 if isinstance(law, ff.Discrete) else 0.04
        )

    def test_a_barely_determined_variance_is_named(self):
        data = simulated(ff.Frailty(ff.Weibull(0.05, 1.5), ff.Gamma(1)), 150, seed=3, censor=4)
        with pytest.warns(ff.IdentifiabilityWarning, match="'variance'"):
            ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma()), data)

    def test_a_rate_too_small_to_print_is_explained(self):
        table = ff.load_dataset("veteran").assign(year=lambda x: 2000 - x["karno"] / 50)
        cohort = ff.Cohort(table, time="time", event="status")
        with pytest.warns(ff.DataWarning, match="centre covariates"):
            far = ff.fit(ff.Frailty(ff.Weibull(), formula="year"), cohort)
        near = ff.fit(ff.Frailty(ff.Weibull(), formula="I(year - 2000)"), cohort)
        assert np.isnan(far.se["rate"]) and not far.at_boundary
        assert far.summary().iloc[1:, :4].to_numpy() == pytest.approx(
            near.summary().iloc[1:, :4].to_numpy()
        )
