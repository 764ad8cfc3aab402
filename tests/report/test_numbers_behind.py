"""What the commands and plots compute can be had from Python."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import frailtyfit as ff
from frailtyfit.inference.draws import draws_of
from frailtyfit.projection.families import family_of

TABLE = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=2010, sex="female")
CONSTANT = ff.Frailty(ff.Exponential(0.1))


@pytest.fixture(scope="module")
def fit():
    cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", time_unit="days")
    return ff.fit(ff.Frailty(ff.Exponential(), None, "C(sex)"), cohort)


def test_a_trials_ratio_is_converted_under_each_variance():
    treatment = ff.HazardRatio(0.7).coverage(0.5)
    sweep = ff.sensitivity(
        TABLE, treatment, variances=[0, 1], from_age=75, population_ratio_over=10
    )
    alike, varied = (row for _, row in sweep.query("scenario == 'standardized'").iterrows())
    model = ff.table_model(TABLE, ff.Gamma(1))
    own = ff.targeting.individual_ratio(model, 0.7, from_age=75, over=10)
    gain = ff.assess(model, own.coverage(0.5), from_age=75).summary().loc["standardized", "gain"]
    assert alike["individual_ratio"] == pytest.approx(0.7)
    assert own.ratio < 0.68
    assert [varied["individual_ratio"], varied["gain"]] == pytest.approx([own.ratio, gain])


def test_a_trials_ratio_is_converted_for_the_target_of_each_refit(fit):
    people = {"target": {"sex": fit.data.table["sex"].iloc[0]}, "draws": 0}
    sweep = ff.sensitivity(
        fit, ff.HazardRatio(0.7), variances=[0, 0.5], population_ratio_over=200, **people
    )
    alike, varied = sweep.query("scenario == 'standardized'")["individual_ratio"]
    assert alike == pytest.approx(0.7)  # the target has one sex, so nobody differs
    assert varied < 0.65


@pytest.mark.parametrize(
    ("treatment", "options", "message"),
    [
        (ff.AbsoluteReduction(0.001), {}, "needs a hazard ratio"),
        (ff.HazardRatio(0.7), {"population_ratio_over": 0}, "population_ratio_over"),
        (ff.HazardRatio(0.7), {"path": {"x": [(0, 1)]}}, "cannot be used with path"),
    ],
)
def test_a_conversion_without_meaning_is_refused(treatment, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.sensitivity(TABLE, treatment, **{"population_ratio_over": 5} | options)


def test_alternatives_are_compared():
    forecasts = {
        name: ff.assess(CONSTANT, ff.HazardRatio(ratio), outcomes=ff.Quality(0.5))
        for name, ratio in (("weak", 0.8), ("strong", 0.5))
    }
    table = ff.compare_forecasts(forecasts)
    assert table.index.tolist() == ["weak", "strong"]
    expected = [[2.5, 1.25, 2.5], [10, 5, 10]]
    np.testing.assert_allclose(table[["gain", "qalys_gain", "traditional_gain"]], expected, 1e-6)
    with pytest.raises(ff.InputError, match=r"differ in horizon: .* 5.0 in 'short'"):
        ff.compare_forecasts(forecasts | {"short": ff.assess(CONSTANT, horizon=5)})
    with pytest.raises(ff.InputError, match="by name"):
        ff.compare_forecasts(list(forecasts.values()))


def test_fitted_curves_are_each_groups_exponential_and_kaplan_meier(fit):
    curves = ff.fitted_curves(fit, by="sex")
    assert curves.attrs == {"method": "Kaplan-Meier", "time_unit": "days"}
    observed = ff.observed_survival(fit.data, by="sex")
    for sex, people in fit.data.table.groupby("sex"):
        own = curves[curves["group"] == str(sex)]
        fitted, rate = own[own["curve"] == "fitted"], people["status"].sum() / people["time"].sum()
        np.testing.assert_allclose(fitted["survival"], np.exp(-rate * fitted["time"]), 1e-5)
        assert (fitted["survival_lower"] < fitted["survival"]).iloc[1:].all()
        seen = observed.loc[observed["group"] == str(sex), "survival"]
        np.testing.assert_allclose(own.loc[own["curve"] == "observed", "survival"], seen)


def test_fitted_curves_of_competing_causes_are_incidences():
    table = pd.DataFrame({"time": [1, 2, 3, 4], "event": 1, "cause": ["a", "a", "a", "b"]})
    model = ff.Frailty({"a": ff.Exponential(), "b": ff.Exponential()})
    fit = ff.fit(model, ff.Cohort(table, time="time", event="event", cause="cause"))
    last = ff.fitted_curves(fit).groupby(["curve", "cause"])["incidence"].last()
    assert last["observed"].tolist() == pytest.approx([0.75, 0.25])
    assert last["fitted"].tolist() == pytest.approx(np.array([0.75, 0.25]) * -np.expm1(-0.4 * 4))


def test_the_survival_family_has_a_fitted_curve(fit):
    curve = family_of(fit.model).fitted(draws_of(fit, 0, np.random.default_rng(0)), 0.95)
    sexes = fit.data.table.groupby("sex")
    rates = (sexes["status"].transform("sum") / sexes["time"].transform("sum")).to_numpy()
    expected = np.exp(-np.outer(curve["time"], rates)).mean(axis=1)
    np.testing.assert_allclose(curve["survival"], expected, 1e-5)


def test_predictive_curves_are_those_drawn(fit):
    curves = ff.predictive_curves(fit, draws=3, seed=5)
    lines = ff.plot.predictive_check(fit, draws=3, seed=5, ax=Figure().subplots()).lines
    assert len(lines) == 4
    for (_, curve), line in zip(curves.groupby("draw", dropna=False), lines, strict=True):
        np.testing.assert_allclose(curve[["time", "survival"]], line.get_xydata())


def test_residual_curves():
    table = pd.DataFrame({"time": [1, 2, 3, 4], "event": 1, "ward": ["a", "a", "b", "b"]})
    fit = ff.fit(ff.Frailty(ff.Exponential()), ff.Cohort(table, time="time", event="event"))
    curve = ff.residual_curve(fit)
    assert curve["cox_snell"].tolist() == pytest.approx([0, 0.4, 0.8, 1.2, 1.6])
    assert curve["cumulative_hazard"].tolist() == pytest.approx(
        [0, 1 / 4, 7 / 12, 13 / 12, 25 / 12]
    )
    means = ff.residual_curve(fit, against="ward")
    assert means["x"].tolist() == ["a", "b"]
    assert means["martingale"].tolist() == pytest.approx([0.4, -0.4])
    assert ff.log_likelihood(fit) == pytest.approx(4 * np.log(0.4) - 4)


def test_a_selection_effect():
    model = ff.Mixture([ff.Exponential(0.06), ff.Exponential(0.01)], shares=[0.8, 0.2])
    effect = ff.selection_effect("groups", model=model, until=75)
    alive = np.array([0.8, 0.2]) * np.exp(-np.outer(effect.x, [0.06, 0.01]))
    np.testing.assert_allclose(effect.frame()["population"], alive @ [0.06, 0.01] / alive.sum(1))
    with pytest.raises(ff.InputError, match="also needs 'intervention'"):
        ff.selection_effect("trial", model=model, until=75)
