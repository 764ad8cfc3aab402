import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import frailtyfit as ff

HALF = ff.HazardRatio(0.5)
QUICK = {"draws": 600, "tune": 400, "chains": 2, "seed": 1}
TWO_POINT = ff.Mixture([ff.Exponential(0), ff.Exponential(0.25)])


def cohort(table, **roles):
    return ff.Cohort(table, time="time", event="event", **roles)


@pytest.fixture(scope="module")
def posterior(kidney_fit, kidney):
    return ff.sample(kidney_fit.model, kidney, seed=1)


@pytest.mark.sampling
def test_kidney(posterior, kidney_fit, tmp_path):
    assert posterior.converged
    summary = posterior.summary()
    assert ((summary["median"] - kidney_fit.params).abs() < 0.35 * kidney_fit.se).all()
    assert "Normal(mu=0, sigma=2.25) on log variance" in repr(posterior)
    assert posterior.idata["posterior"]["C(sex)[T.2]"].shape == (4, 1000)
    assert posterior.idata["log_likelihood"]["observed"].shape == (4, 1000, 38)

    first = posterior.draws().iloc[0]
    at_first = ff.Frailty(
        ff.Weibull(first["rate"], first["shape"]),
        ff.Gamma(first["variance"]),
        "age + C(sex)",
        coefficients=first.iloc[3:].to_dict(),
    )
    total = float(posterior.idata["log_likelihood"]["observed"][0, 0].sum())
    assert total == pytest.approx(ff.fit(at_first, posterior.data).log_likelihood)

    forecast = ff.assess(posterior, HALF, times=[30, 90, 365], horizon=365)
    gain = forecast.summary().loc["standardized"]
    assert (
        gain["gain_lower"]
        < ff.assess(kidney_fit, HALF, horizon=365, draws=0).summary().loc["standardized", "gain"]
        < gain["gain_upper"]
    )
    counts = forecast.events(100).query("scenario == 'baseline' and time == 90").iloc[0]
    binomial = stats.binom(100, counts["events"] / 100).interval(0.95)
    assert counts["events_upper"] - counts["events_lower"] > 1.2 * np.ptp(binomial)
    replicated = ff.simulate(posterior, draws=40, seed=1).groupby("draw")["event"].sum()
    assert replicated.min() < 58 < replicated.max()

    posterior.save(tmp_path / "x")
    again = ff.load(tmp_path / "x")
    assert repr(again) == repr(posterior)
    pd.testing.assert_frame_equal(
        ff.assess(again, HALF, times=[30, 90, 365], horizon=365).summary(),
        forecast.summary(),
        check_exact=True,
    )


@pytest.mark.sampling
def test_a_conjugate_posterior_and_its_exact_leave_one_out():
    table = ff.simulate(ff.Frailty(ff.Exponential(0.2)), 12, censor=6, seed=0).assign(
        k=[1, 2, 3] * 4
    )
    result = ff.sample(
        ff.Frailty(ff.Exponential()),
        cohort(table, counts="k"),
        priors={"rate": "Gamma(3, 20)"},
        seed=1,
    )
    events, exposure = 3 + table["k"] @ table["event"], 20 + table["k"] @ table["time"]
    exact = stats.gamma(events, scale=1 / exposure)
    assert result.params["rate"] == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert result.se["rate"] == pytest.approx(exact.std(), rel=0.08)
    a, b = events - table["event"], exposure - table["time"]
    left_out = table["event"] * np.log(a / exposure) + a * np.log(b / exposure)
    assert result.loo()["elpd"] == pytest.approx(table["k"] @ left_out, abs=0.15)
    assert result.idata["log_likelihood"]["observed"].shape[-1] == 24


@pytest.mark.sampling
def test_the_two_point_share_against_a_grid():
    table = ff.simulate(ff.Mixture(TWO_POINT.components, [0.15, 0.85]), 40, censor=8, seed=0)
    result, share = ff.sample(TWO_POINT, cohort(table), seed=1), np.linspace(0, 1, 2001)[1:-1, None]
    risky = (0.25 ** table["event"] * np.exp(-0.25 * table["time"])).to_numpy()
    weights = special.softmax(
        np.log(share * (1 - table["event"].to_numpy()) + (1 - share) * risky).sum(axis=1)
    )
    assert result.params["share[0]"] == pytest.approx(
        weights @ share[:, 0], abs=0.1 * result.se["share[0]"]
    )


@pytest.mark.sampling
def test_default_priors_admit_the_hernia_variance(hernia):
    result = ff.sample(ff.Frailty(ff.Exponential(), ff.Gamma()), hernia, **QUICK | {"draws": 1500})
    assert result.summary().loc["variance", "median"] == pytest.approx(36.2, rel=0.1)
    with pytest.warns(ff.ForecastWarning, match="infinite"):
        ff.assess(result, HALF, draws=100)


@pytest.mark.sampling
def test_mixture_labels_do_not_switch():
    truth = ff.Mixture(
        [ff.Gompertz(1e-4, 0.11), ff.Gompertz(0.01, 0.08)], [0.6, 0.4], "x", coefficients={"x": 0.4}
    )
    table = ff.simulate(truth, 400, target={"x": [0, 1]}, censor=80, seed=0)
    result = ff.sample(
        ff.Mixture([ff.Gompertz()] * 2, formula="x"), cohort(table), **QUICK | {"draws": 1200}
    )
    summary, draws = result.summary(level=0.99), result.draws()
    assert (draws["rate[0]"] < draws["rate[1]"]).all()
    assert summary["r_hat"].max() < 1.02
    for name, value in {"share[0]": 0.6, "slope[0]": 0.11, "slope[1]": 0.08, "x": 0.4}.items():
        assert summary.loc[name, "lower"] < value < summary.loc[name, "upper"]


@pytest.mark.sampling
def test_an_untraceable_likelihood_samples_and_a_short_run_warns():
    table = ff.simulate(
        ff.Frailty(ff.Exponential(1), ff.PositiveStable(0.3)), 120, cluster_size=6, seed=0
    )
    model, data = (
        ff.Frailty(ff.Exponential(), ff.PositiveStable()),
        cohort(table, cluster="cluster"),
    )
    with pytest.warns(ff.SamplingWarning, match="effective sample size of .*'tau'"):
        result = ff.sample(model, data, draws=120, tune=120, chains=2, seed=1)
    best = ff.fit(model, data)
    assert not result.converged
    assert not result._likelihood.symbolic
    assert ((result.params - best.params).abs() < 0.6 * best.se).all()


def test_relabelling_leaves_the_likelihood_alone():
    from frailtyfit.likelihoods.binding import bind

    table = ff.load_dataset("veteran")
    likelihood = bind(
        ff.Mixture([ff.Weibull()] * 3, formula="karno", share_formula="age"),
        ff.Cohort(table, time="time", event="status"),
    )
    theta = np.random.default_rng(0).normal(size=(12, len(likelihood.coordinates)))
    ordered = likelihood.relabel(theta)
    assert (ordered != theta).any()
    np.testing.assert_allclose(likelihood.relabel(ordered), ordered)
    np.testing.assert_allclose(
        *([likelihood.evaluate(x, 0).value for x in rows] for rows in (theta, ordered))
    )


def test_priors_scale_with_the_data_and_can_be_replaced():
    import pymc as pm

    table, model = (
        ff.load_dataset("kidney"),
        ff.Frailty(ff.Gompertz(), ff.Gamma(), "age + I(sex / 2)"),
    )
    days, years = (
        ff.Cohort(
            table.assign(time=table["time"] / unit), time="time", event="status", cluster="id"
        )
        for unit in (1, 365)
    )
    first, second = (
        ff.sample(model, data, prior_only=True, **QUICK).draws() for data in (days, years)
    )
    np.testing.assert_allclose(first["slope"] * 365, second["slope"])
    assert first["variance"].quantile(0.025) < 0.05 < 36 < first["variance"].quantile(0.975)

    given = {
        "rate": pm.Gamma.dist(2, 100),
        "slope": "Normal(0.001, 0.002)",
        "variance": ff.Prior("Normal", 0, 1),
        "I(sex / 2)": "Uniform(1, 2)",
    }
    prior = ff.sample(model, days, priors=given, prior_only=True, **QUICK)
    laws = [
        stats.gamma(2, scale=0.01),
        stats.norm(0.001, 0.002),
        stats.halfnorm(),
        stats.uniform(1, 1),
    ]
    for name, law in zip(given, laws, strict=True):
        assert stats.kstest(prior.draws()[name], law.cdf).pvalue > 0.001
    assert ff.priors(model, days, given)["source"].tolist() == ["given"] * 3 + ["default", "given"]
    assert ff.simulate(prior, draws=3, seed=0).groupby("draw").size().tolist() == [76] * 3
    assert {"rate", "variance", "log_likelihood"} <= set(ff.pymc_model(model, days).named_vars)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"varaince": "Gamma(2, 1)"}, "Did you mean 'variance'"),
        ({"variance": 3}, "must be text"),
        ({"variance": "Normal(-9, 1)"}, "outside its range"),
    ],
)
def test_bad_priors_are_explained(priors, message, kidney_fit, kidney):
    with pytest.raises(ff.InputError, match=message):
        ff.sample(kidney_fit.model, kidney, priors=priors)
