"""The test of proportional hazards, against R's cox.zph (survival 3.5-3) and known truths."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import frailtyfit as ff

EFRON = ff.Cox(ties="efron")
FORMULAS = {"veteran": "trt + karno + age", "rats": "rx + sex"}
ANSWERS = {
    ("veteran", "km"): [0.28354692647, 12.00295745, 2.0995176245, 19.101664786],
    ("veteran", "identity"): [1.1138031863, 4.6545334956, 0.97244508136, 10.189143385],
    ("veteran", "log"): [0.16310850371, 9.570387412, 3.4885099336, 16.932236065],
    ("rats", "km"): [5.3927134442, 0.60190282457, 6.1449564383],
    ("rats", "identity"): [3.1241129987, 0.13653995887, 3.2983443853],
    ("rats", "log"): [1.8751313755, 0.022633483444, 1.9068951117],
}


def fitted(name="veteran", baseline=EFRON, formula=None, law=None, **options):
    cohort = ff.Cohort(ff.load_dataset(name), time="time", event="status")
    return ff.fit(ff.Frailty(baseline, law, formula or FORMULAS[name], **options), cohort)


def people(seed, size=160, share=4, bend=1.0):
    """Simulated: gamma frailty shared by `share` people. With a `bend`, x's effect changes."""
    rng, family = np.random.default_rng(seed), np.arange(size) // share
    x, z, frailty = rng.integers(0, 2, size), rng.normal(size=size), rng.gamma(1.25, 0.8, size)
    life = (rng.exponential(size=size) / frailty[family] / np.exp(0.8 * x + 0.5 * z)) ** (
        0.7 * bend**x
    )
    table = {"time": np.minimum(life, 3), "event": life < 3, "x": x, "z": z, "family": family}
    return pd.DataFrame(table)


@pytest.mark.parametrize(("name", "transform"), ANSWERS)
def test_reference_answers(name, transform):
    table, expected = ff.ph_test(fitted(name), transform=transform), ANSWERS[name, transform]
    assert list(table.index) == [*FORMULAS[name].split(" + "), "global"]
    np.testing.assert_allclose(table["statistic"], expected, rtol=1e-5)
    df = [1] * (len(expected) - 1) + [len(expected) - 1]
    np.testing.assert_allclose(table["p_value"], stats.chi2.sf(expected, df), rtol=1e-4)


def test_a_factor_is_one_term_with_strata_and_late_entry():
    """Breslow's score and information, written out, with the rank of time."""
    table = ff.load_dataset("veteran")
    table["entry"] = table["time"] // 3 * (table.index % 2)
    cohort = ff.Cohort(table, time="time", event="status", entry="entry", strata="trt")
    fit = ff.fit(ff.Frailty(ff.Cox(), None, "karno + celltype"), cohort)
    x = pd.get_dummies(table[["karno", "celltype"]], drop_first=True).to_numpy(float)
    risk, score, information = np.exp(x @ fit.params), 0, 0
    for i, row in table.assign(g=table["time"].rank())[table["status"] == 1].iterrows():
        present = (table["entry"] < row.time) & (table["time"] >= row.time)
        chance = risk * (present & (table["trt"] == row.trt)).to_numpy()
        wider = np.hstack([x, x[:, 1:] * row.g])
        score = score + wider[i] - np.average(wider, 0, chance)
        information = information + np.cov(wider.T, aweights=chance, ddof=0)
    found = ff.ph_test(fit, "rank").loc["celltype"]
    assert found["statistic"] == pytest.approx(score @ np.linalg.solve(information, score))
    assert found["df"] == 3


def test_with_frailty_it_is_close_to_the_likelihood_ratio():
    cohort = ff.Cohort(people(1, 1600, bend=0.9), time="time", event="event", cluster="family")
    plain, wider = (
        ff.fit(ff.Frailty(EFRON, ff.Gamma(), "x + z", varying=x), cohort)
        for x in (None, {"x": "log"})
    )
    rise = 2 * (wider.log_likelihood - plain.log_likelihood)
    assert ff.ph_test(plain, "log").loc["x", "statistic"] == pytest.approx(rise, rel=0.05)
    assert list(ff.ph_test(wider, "log")["df"]) == [0, 1, 1]


def test_right_models_with_frailty_give_uniform_p_values():
    model, found = ff.Frailty(EFRON, ff.Gamma(), "x + z"), []
    for seed in range(30):
        cohort = ff.Cohort(people(seed), time="time", event="event", cluster="family")
        found.append(ff.ph_test(ff.fit(model, cohort)).loc["global", "p_value"])
    assert stats.kstest(found, "uniform").pvalue > 0.05


def test_copies_in_a_cluster_add_no_evidence():
    table, model = people(2).assign(id=range(160)), ff.Frailty(ff.Cox(), None, "x + z")
    once, thrice = (
        ff.ph_test(ff.fit(model, ff.Cohort(x, time="time", event="event", cluster="id")))
        for x in (table, pd.concat([table] * 3))
    )
    pd.testing.assert_frame_equal(once, thrice, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"aft": True}])
def test_a_parametric_fit_is_tested_whatever_its_baseline(options):
    fit = fitted(baseline=ff.Exponential(), **options)
    table = ff.ph_test(fit)
    np.testing.assert_allclose(table["statistic"], ANSWERS["veteran", "km"], rtol=1e-5)
    row = ff.check(fit).set_index("test").loc["proportional hazards"]
    assert row["p_value"] == pytest.approx(table.loc["global", "p_value"])


def test_a_fit_that_no_cox_model_contains_gets_a_likelihood_ratio():
    table = people(3, 800, share=1, bend=0.5)
    lower = np.floor(table["time"] * 4) / 4
    table = table.assign(lower=lower, upper=(lower + 0.25).where(table["event"]))
    cohort = ff.Cohort.from_intervals(table, lower="lower", upper="upper")
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(0.8), "x + z"), cohort)
    found = ff.ph_test(fit)
    assert found.attrs["method"] == "likelihood ratio" and list(found["df"]) == [1, 1, 2]
    assert found.loc["x", "p_value"] < 1e-4 and found.loc["z", "p_value"] > 0.01
    with pytest.raises(ff.InputError, match="Leave transform= out"):
        ff.ph_test(fit, "log")
    with pytest.raises(ff.InputError, match="Use ph_test"):
        ff.schoenfeld_residuals(fit)


def test_each_cause_has_its_own_rows():
    table = people(4).assign(cause=["a", "b"] * 80)
    model = ff.Frailty({"a": EFRON, "b": EFRON}, None, "x")
    both = ff.fit(model, ff.Cohort(table, time="time", event="event", cause="cause"))
    own = table.assign(event=table["event"] & (table["cause"] == "b"))
    alone = ff.fit(ff.Frailty(EFRON, None, "x"), ff.Cohort(own, time="time", event="event"))
    expected = ff.ph_test(alone, "log").loc["x", "statistic"]
    assert ff.ph_test(both, "log").loc["x[b]", "statistic"] == pytest.approx(expected)
    residuals = ff.schoenfeld_residuals(both, "log").query("coefficient == 'x[b]'")
    np.testing.assert_allclose(
        residuals["smooth"], ff.schoenfeld_residuals(alone, "log")["smooth"], 1e-5
    )


def test_what_cannot_be_tested_is_left_out_or_refused():
    assert list(ff.ph_test(fitted(formula="trt + offset(-0.03 * karno)")).index) == [
        "trt",
        "global",
    ]
    with pytest.raises(ff.InputError, match="'identity'"):
        ff.ph_test(fitted(), "time")
    with pytest.raises(ff.InputError, match="no effect of a covariate"):
        ff.ph_test(fitted(formula="offset(-0.03 * karno)"))
    with pytest.raises(ff.InputError, match=r"does not assume them.*Cox\(\)"):
        ff.ph_test(fitted(baseline=ff.LogNormal(), aft=True))


def test_scaled_residuals_agree_with_lifelines():
    fit, table = fitted(), ff.load_dataset("veteran")[["time", "status", "trt", "karno", "age"]]
    theirs = lifelines.CoxPHFitter().fit(table, "time", "status")
    expected = theirs.compute_residuals(table, "scaled_schoenfeld")["karno"] + fit.params["karno"]
    ours = ff.schoenfeld_residuals(fit).query("coefficient == 'karno'")
    np.testing.assert_allclose(ours["residual"], expected[ours.index], atol=1e-5)
    assert ours["smooth"].mean() == pytest.approx(fit.params["karno"])
    early, late = (ours[ours["time"] == t].iloc[0] for t in (18, 151))
    assert early["smooth_upper"] < fit.params["karno"] < late["smooth_lower"]


def test_the_plot_draws_those_residuals():
    fit = fitted(formula="celltype + karno", varying={"karno": [90]})
    figure = ff.plot.proportional_hazards(fit).figure
    assert [ax.get_title() for ax in figure.axes] == list(fit.params.index[:4])
    points, _, line, _ = ff.plot.proportional_hazards(fit, "karno").lines
    rows = ff.schoenfeld_residuals(fit).query("coefficient == 'karno'")
    np.testing.assert_allclose(points.get_ydata(), rows["residual"])
    stepped = fit.params["karno"] + fit.params["karno:t>90"] * (rows["time"] > 90)
    np.testing.assert_allclose(line.get_ydata(), stepped)
    with pytest.raises(ff.InputError, match="Choose one with term="):
        ff.plot.proportional_hazards(fit, "celltype", ax=figure.axes[0])
    pyplot.close("all")
