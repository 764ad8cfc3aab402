"""Efron's rule, against R's survival 3.5-3, lifelines, and the formula written out."""

import lifelines
import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

EFRON = ff.Cox(ties="efron")
OUTCOME = {"time": "time", "event": "status"}


def dataset(name):
    table = ff.load_dataset(name)
    if name == "cgd":
        return table.assign(time=table["tstop"], treat=table["treat"] != "placebo")
    return (
        table.assign(female=table["sex"] == 2, male=table["sex"] == "m")
        if "sex" in table
        else table
    )


# The data, roles and formula; then the log-likelihood, estimates and errors. With a cluster the
# first estimate is a gamma variance, and the errors allow for its uncertainty.
ANSWERS = [
    (
        "veteran",
        {},
        "trt + karno + age",
        -483.87798004,
        [0.18954644, -0.03444390, -0.00386442],
        [0.18553067, 0.00523241, 0.00918738],
    ),
    ("rats", {}, "rx + male", -200.26420125, [0.79099615, -3.06769358], [0.30935988, 0.72479679]),
    (
        "kidney",
        {"cluster": "id"},
        "age + female",
        -181.63862653,
        [0.40776959, 0.00522232, -1.58323379],
        [0.23805774, 0.01176998, 0.50465738],
    ),
    (
        "rats",
        {"cluster": "litter"},
        "rx + male",
        -199.50529584,
        [0.46751506, 0.79467936, -3.14383128],
        [0.45799569, 0.31387754, 0.74179596],
    ),
    (
        "cgd",
        {"cluster": "id", "start": "tstart"},
        "treat",
        -326.62732106,
        [0.83079764, -1.05459233],
        [0.39932532, 0.31072634],
    ),
]


@pytest.mark.parametrize(("name", "roles", "formula", "height", "estimates", "errors"), ANSWERS)
def test_reference_answers(name, roles, formula, height, estimates, errors):
    model = ff.Frailty(EFRON, ff.Gamma() if roles else None, formula)
    fit = ff.fit(model, ff.Cohort(dataset(name), **OUTCOME, **roles))
    assert fit.log_likelihood == pytest.approx(height, abs=1e-6)
    np.testing.assert_allclose(fit.params, estimates, rtol=1e-5)
    np.testing.assert_allclose(fit.se, errors, rtol=1e-3)


@pytest.fixture(scope="module")
def tied():
    """Simulated: 50 centres of 6, followed in whole years."""
    rng, size = np.random.default_rng(3), 300
    centre, x = np.arange(size) // 6, rng.normal(size=size)
    life = 4 * rng.exponential(size=size) / rng.gamma(2, 0.5, 50)[centre] / np.exp(0.6 * x)
    entry = rng.integers(0, 2, size)
    return pd.DataFrame(
        {
            "entry": entry,
            "time": np.minimum(entry + np.ceil(life), 9),
            "status": entry + life < 9,
            "cause": rng.choice(["a", "b"], size),
            "x": x,
            "site": centre % 2,
            "centre": centre,
            "copies": rng.integers(0, 4, size),
            "weight": rng.uniform(1, 3, size),
        }
    )


def written_out(table, risk):
    """Efron's log-likelihood, each time's hazard, and each row's expected events."""
    height, hazard, expected = np.log(risk[table["status"]]).sum(), {}, np.zeros(len(table))
    for t in np.unique(table["time"][table["status"]]):
        present = ((table["entry"] < t) & (table["time"] >= t)).to_numpy()
        dying = ((table["time"] == t) & table["status"]).to_numpy()
        shares = np.arange(dying.sum()) / dying.sum()
        steps = 1 / (risk[present].sum() - shares * risk[dying].sum())
        height, hazard[t] = height + np.log(steps).sum(), steps.sum()
        expected += risk * (present * steps.sum() - dying * (shares @ steps))
    return height, pd.Series(hazard), expected


def test_likelihood_baseline_and_residuals_follow_the_formula(tied):
    table = pd.concat([tied] * 20, ignore_index=True).assign(status=True)  # the last tie is all
    fit = ff.fit(ff.Frailty(EFRON, None, "x"), ff.Cohort(table, **OUTCOME, entry="entry"))
    height, hazard, expected = written_out(table, np.exp(fit.params["x"] * table["x"].to_numpy()))
    assert fit.log_likelihood == pytest.approx(height, rel=1e-12)
    curve = ff.predict(fit, pd.DataFrame({"x": [0.0]}), times=hazard.index, draws=0)
    np.testing.assert_allclose(curve["survival"], np.exp(-hazard.cumsum()), rtol=1e-9)
    np.testing.assert_allclose(ff.residuals(fit)["cox_snell"], expected, rtol=1e-9)


def test_frailties_solve_the_penalised_likelihood(tied):
    cohort = ff.Cohort(tied, **OUTCOME, start="entry", cluster="centre")
    fit = ff.fit(ff.Frailty(EFRON, ff.Gamma(), "x"), cohort)
    z = ff.frailties(fit, draws=0)["frailty"].to_numpy()
    *_, expected = written_out(tied, z[tied["centre"]] * np.exp(fit.params["x"] * tied["x"].values))
    unexplained = np.bincount(tied["centre"], tied["status"] - expected)
    np.testing.assert_allclose(unexplained, (z - 1) / fit.params["variance"], atol=1e-6)
    np.testing.assert_allclose(ff.residuals(fit, conditional=True)["cox_snell"], expected, 1e-6)
    null = ff.fit(ff.Frailty(EFRON, None, "x"), cohort)
    rise = 2 * (fit.log_likelihood - null.log_likelihood)
    assert ff.heterogeneity_test(fit).statistic == pytest.approx(rise)
    upper = fit.summary().loc["variance", "upper"]
    at_end = ff.fit(ff.Frailty(EFRON, ff.Gamma(upper), "x"), cohort)
    assert fit.log_likelihood - at_end.log_likelihood == pytest.approx(1.9207, abs=0.01)
    assert "frailty law" in set(ff.check(fit)["test"])


@pytest.mark.filterwarnings("ignore:.*weights")
def test_lifelines_agrees_with_late_entry_strata_and_weights(tied):
    roles = {"entry": "entry", "strata": "site", "weights": "weight"}
    fit = ff.fit(ff.Frailty(EFRON, None, "x"), ff.Cohort(tied, **OUTCOME, **roles))
    theirs = lifelines.CoxTimeVaryingFitter().fit(
        tied[["entry", "time", "status", "x", "site", "weight"]],
        event_col="status",
        start_col="entry",
        stop_col="time",
        weights_col="weight",
        strata="site",
    )
    assert fit.params["x"] == pytest.approx(theirs.params_["x"], rel=1e-5)
    assert fit.log_likelihood == pytest.approx(theirs.log_likelihood_, rel=1e-9)
    fit = ff.fit(ff.Frailty(EFRON, None, "x"), ff.Cohort(tied, **OUTCOME, strata="site"))
    theirs = lifelines.CoxPHFitter().fit(tied, "time", "status", strata="site", formula="x")
    assert fit.params["x"] == pytest.approx(theirs.params_["x"], rel=1e-4)
    assert fit.se["x"] == pytest.approx(theirs.standard_errors_["x"], rel=1e-4)


def test_robust_errors_come_from_efrons_score_residuals(tied):
    cohort = ff.Cohort(tied, **OUTCOME, start="entry", cluster="centre")
    fit, x = ff.fit(ff.Frailty(EFRON, None, "x"), cohort), tied["x"].to_numpy()
    risk, scores, information = np.exp(fit.params["x"] * x), np.zeros(len(x)), 0
    for t in np.unique(tied["time"][tied["status"]]):
        present = ((tied["entry"] < t) & (tied["time"] >= t)).to_numpy()
        dying = ((tied["time"] == t) & tied["status"]).to_numpy()
        for k in range(dying.sum()):
            chance = risk * (present - dying * k / dying.sum())
            chance /= chance.sum()
            scores += (x - chance @ x) * (dying / dying.sum() - chance)
            information += chance @ (x - chance @ x) ** 2
    robust = np.linalg.norm(np.bincount(tied["centre"], scores)) / information
    assert fit.se["x"] == pytest.approx(robust, rel=1e-6)


@pytest.mark.parametrize("law", [None, ff.Gamma(0.5)])
@pytest.mark.parametrize("roles", [{}, {"cluster": "centre", "truncation": "cluster"}])
def test_counts_equal_repeated_rows(tied, law, roles):
    model, roles = ff.Frailty(EFRON, law, "x"), OUTCOME | roles | {"entry": "entry"}
    counted = ff.fit(model, ff.Cohort(tied, **roles, counts="copies"))
    repeated = ff.fit(model, ff.Cohort(tied.loc[tied.index.repeat(tied["copies"])], **roles))
    assert counted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-7)
    pd.testing.assert_frame_equal(counted.summary(), repeated.summary(), rtol=1e-6)


def test_counts_in_the_billions_need_no_more_memory(tied):
    model, fits = ff.Frailty(EFRON, None, "x"), []
    for copies in (1e5, 1e9):
        fits.append(ff.fit(model, ff.Cohort(tied.assign(n=copies), **OUTCOME, counts="n")))
    assert fits[1].params["x"] == pytest.approx(fits[0].params["x"], rel=1e-6)
    assert fits[1].se["x"] == pytest.approx(fits[0].se["x"] / 100, rel=1e-5)


def test_causes_are_separate_fits_without_frailty(tied):
    model = ff.Frailty({"a": EFRON, "b": EFRON}, None, "x")
    both, expected = ff.fit(model, ff.Cohort(tied, **OUTCOME, cause="cause")), 0
    for cause in "ab":
        own = tied.assign(status=tied["status"] & (tied["cause"] == cause))
        fit = ff.fit(ff.Frailty(EFRON, None, "x"), ff.Cohort(own, **OUTCOME))
        assert both.params[f"x[{cause}]"] == pytest.approx(fit.params["x"], rel=1e-6)
        expected += ff.residuals(fit)["cox_snell"]
    np.testing.assert_allclose(ff.residuals(both)["cox_snell"], expected, rtol=1e-6)


def test_bands_of_the_baseline_match_the_bootstrap(tied):
    fit = ff.fit(ff.Frailty(EFRON, None, "x"), ff.Cohort(tied, **OUTCOME))
    drawn, resampled = (
        ff.predict(x, pd.DataFrame({"x": [0.0]}), times=[4], seed=1).iloc[0]
        for x in (fit, ff.bootstrap(fit, 100, seed=1))
    )
    for name in ("survival", "survival_lower", "survival_upper"):
        assert drawn[name] == pytest.approx(resampled[name], abs=0.02)


def test_what_has_no_meaning_is_refused(tied):
    cohort = ff.Cohort(tied, **OUTCOME, cluster="centre", cause="cause")
    with pytest.raises(ff.InputError, match="'efron'"):
        ff.Cox(ties="exact")
    with pytest.raises(ff.InputError, match=r"no frailty or Gamma\(\)"):
        ff.fit(ff.Frailty(EFRON, ff.InverseGaussian()), cohort)
    with pytest.raises(ff.InputError, match="different rules"):
        ff.fit(ff.Frailty({"a": EFRON, "b": ff.Cox()}), cohort)
    with pytest.warns(ff.DataWarning, match='ties="efron"'):
        breslow = ff.fit(ff.Frailty(ff.Cox(), None, "x"), cohort)
    with pytest.raises(ff.InputError, match="different rules for ties"):
        ff.compare({"b": breslow, "e": ff.fit(ff.Frailty(EFRON, None, "x"), cohort)})
