"""Ranking fits and posteriors, and refusing those that cannot be ranked together."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import frailtyfit as ff
from frailtyfit.inference.posterior import Posterior
from tests import dynamics_cases

PLAIN = ff.Frailty(ff.Exponential())
KIDNEY = ff.load_dataset("kidney")


def fit(table, model=PLAIN, **columns):
    return ff.fit(model, ff.Cohort(table, **{"time": "time", "event": "status"} | columns))


def stand_in(result, seed=0):
    """A posterior made of normal draws about a fit, so that no sampler has to run."""
    theta = np.random.default_rng(seed).multivariate_normal(
        result._optimum.theta, result._covariance, (2, 300)
    )
    checks = {"r_hat": 1.0, "ess_bulk": 600, "ess_tail": 600}
    run = {"seed": seed, "prior_only": False}
    return Posterior(
        result._likelihood,
        theta,
        {"diverging": np.zeros((2, 300))},
        pd.DataFrame(),
        run,
        {},
        checks,
    )


def test_fits_are_ranked_by_criteria_worked_by_hand(kidney_fit):
    plain = fit(KIDNEY)
    table = ff.compare({"plain": plain, "frail": kidney_fit})
    deaths, years = KIDNEY["status"].sum(), KIDNEY["time"].sum()
    log_likelihood = deaths * (np.log(deaths / years) - 1)
    assert table.index.tolist() == ["frail", "plain"]
    assert table.loc["plain", "aic"] == pytest.approx(2 - 2 * log_likelihood)
    assert table.loc["plain", "bic"] == pytest.approx(np.log(76) - 2 * log_likelihood)
    gap = plain.aic - kidney_fit.aic
    np.testing.assert_allclose(table["delta_aic"], [0, gap])
    np.testing.assert_allclose(table["weight"], special.expit([gap / 2, -gap / 2]))
    pd.testing.assert_frame_equal(ff.compare(plain, kidney_fit), ff.compare([plain, kidney_fit]))
    assert ff.compare(plain, plain).index.is_unique


def test_order_grouping_and_saving_do_not_change_the_data(kidney_fit, tmp_path):
    kidney_fit.save(tmp_path / "fit")
    grouped = KIDNEY.groupby(["time", "status"]).size().reset_index(name="k")
    same = [
        fit(KIDNEY.sample(frac=1, random_state=1)),
        fit(grouped, counts="k"),
        ff.load(tmp_path / "fit"),
    ]
    assert ff.compare(fit(KIDNEY), *same)["aic"].round(8).nunique() == 2


@pytest.mark.parametrize(
    ("change", "columns", "message"),
    [
        (lambda x: x.iloc[1:], {}, "numbers of rows"),
        (lambda x: x.assign(time=x["time"] / 365), {}, "times or events"),
        (lambda x: x.assign(status=x["status"].to_numpy()[::-1]), {}, "times or events"),
        (lambda x: x.assign(e=1.0), {"entry": "e"}, "entry"),
        (lambda x: x.assign(e=1.0), {"start": "e"}, "start"),
        (lambda x: x.assign(k=2), {"counts": "k"}, "counts"),
        (lambda x: x, {"weights": "sex"}, "weights"),
    ],
)
def test_different_data_are_refused(change, columns, message):
    with pytest.raises(ff.InputError, match=f"different data.*{message}"):
        ff.compare(fit(KIDNEY), fit(change(KIDNEY), **columns))


def test_dropping_different_rows_with_equal_outcomes_is_refused():
    table = KIDNEY.assign(a=KIDNEY["age"] * 1.0, b=KIDNEY["age"] * 1.0)
    twins = table.query("time == 30 and status == 1").index
    table.loc[twins[0], "a"] = table.loc[twins[1], "b"] = np.nan
    with pytest.warns(ff.DataWarning):
        fits = [fit(table, ff.Frailty(ff.Exponential(), formula=x), missing="drop") for x in "ab"]
    with pytest.raises(ff.InputError, match="dropped"):
        ff.compare(fits)


def test_likelihoods_on_different_scales_are_refused():
    cox = ff.Frailty(ff.Cox(), formula="age")
    with pytest.raises(ff.InputError, match="partial.*Piecewise"):
        ff.compare(fit(KIDNEY), fit(KIDNEY, cox))
    with pytest.raises(ff.InputError, match="strata"):
        ff.compare(fit(KIDNEY, cox), fit(KIDNEY, cox, strata="sex"))
    table = KIDNEY.assign(cause=np.where(KIDNEY["status"], KIDNEY["sex"], 0))
    apart = ff.Frailty({"1": ff.Exponential(), "2": ff.Exponential()})
    with pytest.raises(ff.InputError, match="causes"):
        ff.compare(fit(table, cause="cause"), fit(table, apart, cause="cause"))
    with pytest.raises(ff.InputError, match="a fit and a posterior"):
        ff.compare(fit(KIDNEY), stand_in(fit(KIDNEY)))
    for wrong in ((fit(KIDNEY),), (fit(KIDNEY), PLAIN), ([],)):
        with pytest.raises(ff.InputError, match="compare needs"):
            ff.compare(*wrong)


def test_an_unconverged_fit_is_flagged_and_not_ranked():
    table = KIDNEY.assign(spared=1 - KIDNEY["status"])
    with pytest.warns(ff.ConvergenceWarning):
        separated = fit(table, ff.Frailty(ff.Exponential(), formula="spared"))
    with pytest.warns(ff.ConvergenceWarning, match="'bad' did not converge"):
        ranks = ff.compare({"bad": separated, "good": fit(table)})
    assert ranks["converged"].to_dict() == {"good": True, "bad": False}
    np.testing.assert_array_equal(ranks["weight"], [1, np.nan])


@pytest.mark.filterwarnings("ignore::frailtyfit.DataWarning")
def test_other_families_are_compared_on_their_own_data():
    model = ff.RiskDynamics(causes=ff.dynamics.QuadraticHazard(rank=0), step=1)
    steady = ff.RiskDynamics(causes=ff.dynamics.QuadraticHazard(rank=0, slope=0), step=1)
    panel = dynamics_cases.pbcseq(x="albumin")
    aging = ff.fit(model, panel)
    assert ff.compare(aging, ff.fit(steady, panel))["parameters"].diff().abs().iloc[1] == 2
    with pytest.raises(ff.InputError, match="different data"):
        ff.compare(aging, ff.fit(model, dynamics_cases.pbcseq(x="log(albumin)")))
    with pytest.raises(ff.InputError, match="different data"):
        ff.compare(aging, fit(KIDNEY))


@pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")
def test_posteriors_are_ranked_by_paired_leave_one_out():
    table = ff.simulate(ff.Frailty(ff.Weibull(0.1, 1.6)), 200, censor=8, seed=1)
    table = table.rename(columns={"event": "status"}).assign(id=np.arange(200) // 2)
    weibull = ff.Frailty(ff.Weibull())
    fits = {"plain": fit(table, cluster="id"), "weibull": fit(table, weibull, cluster="id")}
    ranks = ff.compare({name: stand_in(x) for name, x in fits.items()})
    assert ranks.index.tolist() == ["weibull", "plain"]
    np.testing.assert_allclose(ranks["elpd"], [-fits[x].aic / 2 for x in ranks.index], atol=0.7)
    np.testing.assert_allclose(ranks["delta_elpd"], ranks["elpd"].max() - ranks["elpd"], atol=1e-9)
    gaps = np.subtract(*(x._likelihood.pointwise(x._optimum.theta) for x in fits.values()))
    np.testing.assert_allclose(ranks["delta_se"], [0, gaps.std() * 10], rtol=0.05)

    relabelled = stand_in(fit(table.assign(id=-table["id"]), cluster="id"))
    again = ff.compare(relabelled, stand_in(fits["weibull"]))
    np.testing.assert_allclose(again["delta_se"], ranks["delta_se"], rtol=1e-6)
    with pytest.raises(ff.InputError, match="clusters"):
        ff.compare(stand_in(fit(table)), stand_in(fits["weibull"]))
