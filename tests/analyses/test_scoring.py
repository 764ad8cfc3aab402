"""Concordance, the Brier score and cross-validation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frailtyfit as ff
from frailtyfit.analyses.scoring.folds import folds_of

KNOWN = ff.Frailty(ff.Exponential(0.2), None, "x", coefficients={"x": 0.5})


def cohort_of(table, **roles):
    return ff.Cohort(table, time="time", event="status", **roles)


def tied_people(size=90, seed=0):
    """Simulated, with ties in the times and in the covariate."""
    rng = np.random.default_rng(seed)
    x, centre = rng.integers(-2, 3, size), np.arange(size) // 3
    life, end = np.ceil(rng.exponential(5 * np.exp(-0.5 * x))), rng.integers(2, 12, size)
    time = np.minimum(life, end)
    return pd.DataFrame(
        {"time": time, "status": 1 * (life <= end), "x": x, "centre": centre, "site": centre % 3}
    ).assign(
        entry=np.floor(time * rng.uniform(size=size) * (rng.uniform(size=size) < 0.4)),
        w=rng.uniform(0.5, 3, size),
        n=rng.integers(1, 4, size),
        z=rng.normal(size=size),
    )


@pytest.mark.parametrize(
    ("name", "formula", "harrell", "error", "uno"),
    [  # from R's survival 3.5-3
        ("veteran", "trt + karno + age", 0.71194911404, 0.022354961253, 0.70136757613),
        ("rats", "rx + sex", 0.76425650958, 0.031045030117, 0.79390774996),
    ],
)
def test_concordance_agrees_with_r(name, formula, harrell, error, uno):
    model = ff.Frailty(ff.Cox(ties="efron"), None, formula)
    fit = ff.fit(model, cohort_of(ff.load_dataset(name)))
    assert ff.concordance(fit).to_dict() == pytest.approx({"concordance": harrell, "se": error})
    assert ff.concordance(fit, method="uno")["concordance"] == pytest.approx(uno)


def by_pairs(table, w):
    time, died, x, site, entry = (
        table[c].to_numpy() for c in ("time", "status", "x", "site", "entry")
    )
    t = time[:, None]
    pairs = (died[:, None] == 1) & ((time > t) | (time == t) & (died == 0)) & (entry < t)
    weights = np.outer(w, w) * (pairs & (site[:, None] == site))
    return (weights * (1 + np.sign(x[:, None] - x)) / 2).sum() / weights.sum()


@pytest.mark.filterwarnings("ignore::frailtyfit.DataWarning")
def test_concordance_is_the_count_of_pairs_with_strata_entry_weights_and_clusters():
    table = tied_people()
    roles = {"entry": "entry", "strata": "site", "weights": "w", "cluster": "centre"}
    found = ff.concordance(KNOWN, cohort_of(table, **roles))
    w = table["w"].to_numpy()
    assert found["concordance"] == pytest.approx(by_pairs(table, w))
    nudged = [by_pairs(table, w * (1 + 1e-6 * (table["centre"] == k))) for k in range(30)]
    jackknife = np.linalg.norm(np.array(nudged) - by_pairs(table, w)) / 1e-6
    assert found["se"] == pytest.approx(jackknife, rel=1e-4)


def test_concordance_on_new_data_agrees_with_lifelines_for_either_kind_of_effect():
    from lifelines.utils import concordance_index

    table = ff.load_dataset("veteran")
    old, new = table[::2], table[1::2]
    for aft in (False, True):
        fit = ff.fit(ff.Frailty(ff.LogLogistic(), None, "karno + age", aft=aft), cohort_of(old))
        longer = new[["karno", "age"]] @ fit.params[["karno", "age"]] * (1 if aft else -1)
        expected = concordance_index(new["time"], longer, new["status"])
        assert ff.concordance(fit, cohort_of(new))["concordance"] == pytest.approx(expected)


def test_a_model_without_covariates_ranks_nobody():
    fit = ff.fit(ff.Frailty(ff.Weibull()), cohort_of(tied_people()))
    assert ff.concordance(fit).tolist() == [0.5, 0]


def test_a_brier_score_by_hand():
    table = pd.DataFrame({"time": [1, 2, 3, 5], "status": [1, 0, 1, 0], "x": [2, 0, 1, -1]})
    s = np.exp(-0.2 * 4 * np.exp(0.5 * table["x"]))
    # The censoring at 2 leaves two of three, who then count for one and a half each.
    expected = (s[0] ** 2 + 1.5 * s[2] ** 2 + 1.5 * (1 - s[3]) ** 2) / 4
    found = ff.brier_score(KNOWN, cohort_of(table), times=[4, 5]).iloc[0]
    assert found["brier"] == pytest.approx(expected)
    assert found["null"] == pytest.approx(3 / 8 * 5 / 8)
    assert found["integrated_null"] == pytest.approx((2 * 3 / 16 + 15 / 64) / 4)


def test_weights_recover_the_score_without_censoring_or_late_entry():
    rng, size, times = np.random.default_rng(1), 6000, np.array([2.0, 6.0])
    x = rng.normal(size=size)
    life = rng.exponential(5 * np.exp(-0.5 * x))
    entry = rng.uniform(-3, 4, size).clip(0)
    end = entry + rng.exponential(8, size)
    table = pd.DataFrame({"time": np.minimum(life, end), "status": life < end, "x": x, "in": entry})
    found = ff.brier_score(KNOWN, cohort_of(table[life > entry], entry="in"), times=times)
    grid = np.linspace(0, 6, 301)
    s = np.exp(-0.2 * np.outer(np.exp(0.5 * x), grid))
    truth = (s * (1 - s)).mean(axis=0)
    assert found["brier"].tolist() == pytest.approx(truth[[100, 300]], abs=0.008)
    assert found["integrated"][1] == pytest.approx(np.trapezoid(truth, grid) / 6, abs=0.006)


def test_a_later_start_scores_the_survivors_with_their_covariates_then():
    table = tied_people().assign(id=range(90), start=0.0)
    later = table[table["time"] > 2].assign(start=2.0, x=lambda t: -t["x"])
    early = table.assign(
        time=table["time"].clip(upper=2), status=table["status"] * (table["time"] <= 2)
    )
    split = cohort_of(pd.concat([early, later]), start="start", id="id")
    moved = cohort_of(later.assign(time=later["time"] - 2))
    found = ff.brier_score(KNOWN, split, times=6, from_age=2).drop(columns="time")
    pd.testing.assert_frame_equal(found, ff.brier_score(KNOWN, moved, times=4).drop(columns="time"))
    from_the_start = ff.brier_score(KNOWN, cohort_of(table), times=6)
    pd.testing.assert_frame_equal(ff.brier_score(KNOWN, split, times=6), from_the_start)


def test_leaving_each_cluster_out_by_hand():
    table = tied_people(24)
    found = ff.cross_validate(
        ff.Frailty(ff.Exponential()), cohort_of(table, cluster="centre"), folds=8
    )
    own = table.groupby("centre")[["status", "time"]].sum()
    rates = (own["status"].sum() - own["status"]) / (own["time"].sum() - own["time"])
    assert found["log_likelihood"] == pytest.approx(
        own["status"] @ np.log(rates) - own["time"] @ rates
    )
    assert found["concordance"] == 0.5


def test_held_out_scores_are_those_of_separate_fits():
    table = tied_people().assign(
        year=lambda t: 2000 + t["x"], time=lambda t: t["time"] + t["z"] / 9
    )
    cohort, model = cohort_of(table), ff.Frailty(ff.Weibull(), None, "center(year) + z")
    fold = folds_of(cohort, 3, np.random.default_rng(0))
    fits = [ff.fit(model, cohort_of(table[fold != k])) for k in range(3)]
    cox = [ff.fit(replace(model, baseline=ff.Cox()), x.data) for x in fits]
    heights, partial = np.zeros((2, len(table))), 0.0
    for k, fit in enumerate(fits):
        own, p = table[fold == k], fit.params
        centred = table.assign(year=table["year"] - table["year"][fold != k].mean())[["year", "z"]]
        rate = p["rate"] * np.exp(centred[fold == k] @ p.iloc[-2:].to_numpy())
        law = stats.weibull_min(p["shape"], scale=rate ** (-1 / p["shape"]))
        heights[0, fold == k] = np.where(
            own["status"], law.logpdf(own["time"]), law.logsf(own["time"])
        )
        constant = table["status"][fold != k].sum() / table["time"][fold != k].sum()
        heights[1, fold == k] = own["status"] * np.log(constant) - constant * own["time"]
        risk, time = np.exp(centred @ cox[k].params.to_numpy()).to_numpy(), table["time"].to_numpy()
        partial += table["status"] @ np.log(risk / ((time >= time[:, None]) @ risk))
        partial -= cox[k].log_likelihood
    found = ff.cross_validate(model, cohort, folds=3)
    assert found["log_likelihood"] == pytest.approx(heights[0].sum())
    assert ff.cross_validate(cox[0].model, cohort, folds=3)["log_likelihood"] == pytest.approx(
        partial
    )
    average = ff.Average([model, ff.Frailty(ff.Exponential())], weights="equal")
    mixed = np.log(np.exp(heights).mean(axis=0)).sum()
    assert ff.cross_validate(average, cohort, folds=3)["log_likelihood"] == pytest.approx(mixed)
    each = [
        ff.concordance(x, cohort_of(table[fold == k]))["concordance"] for k, x in enumerate(fits)
    ]
    assert found["concordance"] == pytest.approx(np.mean(each), abs=0.01)
    within = ff.brier_score(ff.fit(model, cohort), times=found["horizon"]).iloc[0]
    assert within["integrated"] < found["brier"] < within["integrated_null"] < found["brier_null"]


@pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
@pytest.mark.parametrize(
    "model",
    [
        ff.Frailty(ff.Spline(1), ff.Gamma(), "x + offset(z / 9)"),
        ff.Frailty(ff.LogNormal(), None, "x + z", aft=True, shape_formula="x"),
        ff.Frailty(ff.Gompertz(), None, "x", shape_formula="x"),
        ff.Frailty(ff.Weibull(), None, "x + z", varying={"x": "log"}),
        ff.Mixture([ff.Exponential(0), ff.Weibull()], formula="z", share_formula="I(centre % 2)"),
    ],
)
def test_a_likelihood_extended_to_more_people_keeps_that_of_its_own(model):
    table = tied_people()
    roles = {"cluster": "centre", "strata": "site", "entry": "entry", "truncation": "person"}
    fit = ff.fit(model, cohort_of(table[:60], **roles))
    everyone = fit._likelihood.extended_to(cohort_of(table, **roles))
    assert everyone.pointwise(fit._optimum.theta)[:20].sum() == pytest.approx(fit.log_likelihood)


def test_counts_are_so_many_people():
    table, model = tied_people(), ff.Frailty(ff.Weibull(), None, "x")
    counted = cohort_of(table, counts="n")
    repeated = cohort_of(table.loc[table.index.repeat(table["n"])])
    for score in (ff.concordance, ff.brier_score):
        np.testing.assert_allclose(score(KNOWN, counted), score(KNOWN, repeated))
    found, expected = (ff.cross_validate(model, x, folds=2) for x in (counted, repeated))
    pd.testing.assert_series_equal(found, expected)


def test_intervals_have_only_a_log_likelihood():
    table = tied_people().eval("lower = time - status").eval("upper = time / status")
    visits = ff.Cohort.from_intervals(table, lower="lower", upper="upper")
    found = ff.cross_validate(ff.Frailty(ff.Exponential()), visits, folds=2)
    fit = ff.fit(ff.Frailty(ff.Exponential()), visits)
    assert fit.log_likelihood - 1 < found["log_likelihood"] <= fit.log_likelihood + 1e-6
    assert found.drop("log_likelihood").isna().all()
    with pytest.raises(ff.InputError, match="exact times"):
        ff.concordance(fit)


@pytest.mark.filterwarnings("ignore::frailtyfit.DataWarning")
def test_bad_requests_are_refused():
    table, model = tied_people(), ff.Frailty(ff.Weibull(), None, "x")
    cohort = cohort_of(table, time_unit="years")
    fit, rare = ff.fit(model, cohort), table.assign(kind=["a", "b"] * 44 + ["a", "c"])
    halves = pd.concat([table.assign(start=0, time=0.5, status=0), table.assign(start=0.5)])
    refusals = {
        "needs a Cohort": lambda: ff.concordance(fit, table),
        "clock is in years": lambda: ff.brier_score(fit, cohort_of(table, time_unit="days")),
        "no later than 11": lambda: ff.brier_score(fit, times=[3, 50]),
        "Nobody is at risk": lambda: ff.brier_score(fit, from_age=50),
        "no pairs": lambda: ff.concordance(fit, cohort_of(table[table["status"] == 1][:1])),
        "no late entry": lambda: ff.concordance(fit, cohort_of(table, entry="entry"), method="uno"),
        "not its fit": lambda: ff.cross_validate(fit, cohort),
        "only 3 clusters": lambda: ff.cross_validate(model, cohort_of(table, cluster="site")),
        "with id=": lambda: ff.cross_validate(model, cohort_of(halves, start="start")),
        "1 of the 2 folds.*stratum 'c'": lambda: ff.cross_validate(
            model, cohort_of(rare.assign(kind=["a"] * 89 + ["c"], status=1), strata="kind"), folds=2
        ),
        "'kind'.*Merge rare": lambda: ff.cross_validate(
            replace(model, formula="kind"), cohort_of(rare), folds=2
        ),
    }
    for message, call in refusals.items():
        with pytest.raises(ff.InputError, match=message):
            call()
