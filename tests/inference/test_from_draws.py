"""Posteriors from the user's own draws, and what they give ArviZ."""

import importlib.util
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import frailtyfit as ff
from frailtyfit.inference.compatibility import load_arviz
from frailtyfit.likelihoods.binding import bind
from tests.inference.open_cases import CASES, WEIBULL, kidney

no_alarm = pytest.mark.filterwarnings("error::frailtyfit.FrailtyfitWarning")
few_draws = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
HALF = ff.HazardRatio(0.5)


def made_up(model, data, count=20, spread=0.2):
    likelihood = bind(model, data)
    theta = np.random.default_rng(0).normal(0, spread, (count, len(likelihood.coordinates)))
    return pd.DataFrame(likelihood.reported(theta))


@pytest.fixture(scope="module")
def table():
    """Independent draws, in two chains."""
    frame = made_up(WEIBULL, kidney(cluster="id"), 1200)
    return frame.assign(chain=np.arange(1200) // 600, draw=np.arange(1200) % 600)


def posterior_of(draws):
    return ff.from_draws(WEIBULL, kidney(cluster="id"), draws)


@few_draws
@pytest.mark.parametrize("case", CASES)
def test_the_draws_come_back(case):
    frame = made_up(*CASES[case](), spread=0.05 if case == "years" else 0.2)
    pd.testing.assert_frame_equal(
        ff.from_draws(*CASES[case](), frame).draws(), frame, check_names=False, rtol=1e-6, atol=0
    )


@few_draws
def test_a_forecast_is_that_of_each_draw():
    data, rates = kidney(), np.array([0.004, 0.01, 0.02])
    cure = ff.Mixture([ff.Exponential(0), ff.Exponential()])
    posterior = ff.from_draws(cure, data, {"share[1]": [1, 0.8, 0.5], "rate[1]": rates})
    survival = ff.predict(posterior, times=[100])["survival"].item()
    assert survival == pytest.approx(0.5 + 0.5 * np.exp(-2))
    assert list(posterior.draws()["share[0]"]) == pytest.approx([0, 0.2, 0.5], abs=1e-15)


@no_alarm
def test_every_form_gives_one_posterior(table, tmp_path):
    expected = posterior_of(table)
    assert expected.converged is True and "divergences were not recorded" in repr(expected)
    indexed = table.set_index(["chain", "draw"])
    dataset = indexed.to_xarray()
    table.to_csv(tmp_path / "draws.csv", index=False)
    for form in (
        table.sample(frac=1, random_state=0).rename(columns={"chain": ".chain"}),
        indexed,
        dataset.transpose("draw", "chain"),
        dataset.stack(sample=["chain", "draw"]),
        xarray.DataTree.from_dict({"posterior": dataset}),
        expected.idata,
        {name: dataset[name].to_numpy() for name in dataset},
        tmp_path / "draws.csv",
    ):
        pd.testing.assert_frame_equal(posterior_of(form).summary(), expected.summary())


@no_alarm
def test_it_saves_and_compares(table, tmp_path):
    posterior = posterior_of(table.iloc[:900, :5].assign(shape=1.0))
    posterior.save(tmp_path / "x")
    for again in (ff.load(tmp_path / "x"), pickle.loads(pickle.dumps(posterior))):
        assert repr(again) == repr(posterior) and again.converged is None
    forecasts = [ff.assess(x, HALF, horizon=365, draws=20) for x in (posterior, again)]
    pd.testing.assert_frame_equal(*(x.summary() for x in forecasts))
    assert "Convergence is not known" in repr(posterior)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LOO is unreliable")
        assert list(ff.compare({"a": posterior, "b": again})["delta_elpd"]) == [0, 0]
    assert posterior.summary()["r_hat"].isna().all()
    assert posterior.summary().loc["shape", ["ess_bulk", "ess_tail"]].isna().all()
    with pytest.raises(ff.InputError, match="your own model"):
        posterior.to_idata(prior=True)


def test_what_the_draws_do_show_is_warned_of(table):
    for draws, message in [
        (table.assign(age=table["age"] + table["chain"] / 200), "disagree about 'age'"),
        (table.assign(diverging=table.index < 3), "3 of 1,200 draws were divergences"),
        (table.iloc[:50, :5], "effective sample size"),
        (table.iloc[[0] * 500, :5], "all the same"),
    ]:
        with pytest.warns(ff.SamplingWarning) as caught:
            assert posterior_of(draws).converged is False
        assert any(message in str(x.message) for x in caught)


def test_bad_draws_are_explained(table):
    def with_one(name, value):
        return table.assign(**{name: table[name].astype(object).mask(table.index == 603, value)})

    for draws, message in [
        (table.drop(columns="sex"), "lack 'sex'"),
        (table.add_prefix("a::"), "which study.*'a'"),
        (
            with_one("rate", np.nan),
            "'rate' is missing.* 1 of 1,200 draws .first in draw 3 of chain 1",
        ),
        (with_one("age", "old"), "'age' is missing, infinite or not a number"),
        (with_one("variance", -0.1), "'variance' is outside its range"),
        (with_one("shape", 0), "'shape' is outside its range"),
        (table.iloc[1:], "from 599 to 600 draws"),
        (table.assign(draw=0), "same chain and draw"),
        (table.iloc[:0], "at least two"),
        (table.to_numpy(), "not ndarray"),
        ({"rate": [1, 2], "shape": [1, 2, 3]}, "one shape"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            posterior_of(draws)
    for case, change, message in [
        ("mixture", {"share[0]": 0.9}, "must add up to 1"),
        ("annual", {"probability[a->a]": 0.001}, "must add up to 1"),
        ("points", {"point[0]": 3.0}, "No model of this form"),
        ("dynamics", {"noise[x, y]": 1e3}, "No model of this form"),
        ("years", {"rate": 0.0, "year": 0.5}, "underflowed"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            ff.from_draws(*CASES[case](), made_up(*CASES[case](), 5, 0.05).assign(**change))


@pytest.fixture(scope="module")
def sampled(table):
    """As if `sample` had made the draws, with a prior of the user's on the variance."""
    data, given = kidney(cluster="id"), {"variance": ff.Prior("Gamma", 2, 4)}
    statistics = {"diverging": np.zeros((2, 600), dtype=bool)}
    run, priors = {"seed": 0, "prior_only": False}, ff.priors(WEIBULL, data, given)
    theta = posterior_of(table)._theta
    return ff.Posterior(bind(WEIBULL, data), theta, statistics, priors, run, given)


def test_idata_has_the_data_and_the_log_prior(sampled, table):
    idata = sampled.idata
    np.testing.assert_array_equal(idata["observed_data"]["time"], kidney().table["time"])
    for name, expected in [
        ("variance", stats.gamma(2, scale=1 / 4).logpdf(table["variance"])),
        ("shape", stats.norm(0, 1.25).logpdf(np.log(table["shape"]))),
    ]:
        np.testing.assert_allclose(np.ravel(idata["log_prior"][name]), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_the_groups(sampled, tmp_path):
    (arviz, new), idata = load_arviz(), sampled.to_idata(prior=True, predictive=True, draws=10)
    assert float(idata["prior"]["variance"].mean()) == pytest.approx(0.5, abs=0.04)
    for group in ("prior_predictive", "posterior_predictive"):
        assert idata[group]["time"].shape == (2, 5, 76)
    assert list(arviz.summary(idata).index) == list(sampled.params.index)
    loo = arviz.loo(idata)
    assert (loo.elpd if new else loo.elpd_loo) == pytest.approx(sampled.loo()["elpd"], abs=0.05)
    sensitivity = arviz.psense(idata) if new else arviz.psens(idata, component="prior")
    assert 0 < float(sensitivity["variance"]) < 1
    if not importlib.util.find_spec("h5netcdf"):
        with pytest.raises(ff.InputError, match=r"frailtyfit\[netcdf\]"):
            idata.to_netcdf(tmp_path / "x.nc")
        return
    idata.to_netcdf(tmp_path / "x.nc")
    again = posterior_of(arviz.from_netcdf(tmp_path / "x.nc"))
    pd.testing.assert_frame_equal(again.summary(), sampled.summary())


@few_draws
def test_replicates_line_up_with_every_kind_of_cohort():
    model, cgd = ff.Frailty(ff.Exponential()), ff.load_dataset("cgd")
    bands = {"age": [0, 100], "deaths": [30, 40], "exposure": [1e4, 1e4]}
    for data, size in [
        (ff.Cohort(cgd, time="tstop", start="tstart", event="status", id="id"), 128),
        (ff.Cohort({"t": [50, 400], "n": [30, 10]}, time="t", counts="n"), 40),
        (ff.Cohort.from_intervals({"a": [0, 9], "b": [9, 99]}, lower="a", upper="b"), 2),
        (ff.Cohort.from_exposures(bands, age="age", deaths="deaths", exposure="exposure"), 2),
    ]:
        idata = ff.from_draws(model, data, {"rate": [0.002, 0.003]}).to_idata(predictive=True)
        observed = idata["observed_data"]
        assert observed["deaths" if "deaths" in observed else "event"].sum() == data.events
        for name in observed.data_vars:
            assert idata["posterior_predictive"][name].shape == (1, 2, *observed[name].shape)
            assert observed[name].shape == (size,)
    idata = ff.from_draws(model, data, {"rate": [0.01, 1]}).to_idata(predictive=True)
    np.testing.assert_allclose(idata["posterior_predictive"]["deaths"][0].T, [[100, 1e4]] * 2, 0.3)
    states = ff.from_draws(*CASES["states"](), made_up(*CASES["states"](), 4))
    assert "time" in states.idata["observed_data"]
    with pytest.raises(ff.InputError, match="need a Cohort"):
        states.to_idata(predictive=True)
