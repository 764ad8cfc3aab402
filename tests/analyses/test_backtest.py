"""Back-tests, against fits made by hand, lifelines' curves and simulations with a known truth."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter

import frailtyfit as ff
from frailtyfit.data.cutting import cut_at

pytestmark = pytest.mark.filterwarnings(
    "ignore::frailtyfit.BoundaryWarning", "ignore::frailtyfit.IdentifiabilityWarning"
)
MODEL, PLAIN = ff.Frailty(ff.Weibull(), ff.Gamma(), "x"), ff.Frailty(ff.Weibull())
ASKED = {"cut": 3, "times": [5, 7], "draws": 200}
FORECAST = ["survival", "survival_lower", "survival_upper"]
OBSERVED = ["observed", "observed_lower", "observed_upper"]


def people(n=600, size=1, seed=0):
    rng = np.random.default_rng(seed)
    x, frailty = rng.normal(size=n), rng.gamma(2, 0.5, n // size).repeat(size)
    life = (rng.exponential(size=n) / (0.08 * frailty * np.exp(0.7 * x))) ** (1 / 1.4)
    end = rng.uniform(4, 25, n).clip(max=10)
    columns = {"x": x, "time": np.minimum(life, end), "event": life <= end, "id": np.arange(n)}
    entry = rng.uniform(-2, 5, n).clip(0)
    return pd.DataFrame(columns).assign(family=np.arange(n) // size, entry=entry, start=0.0)


def cohort(table, **roles):
    return ff.Cohort(table, time="time", event="event", **roles)


def censored(table, cut=3):
    return table.assign(time=table.time.clip(upper=cut), event=table.event & (table.time <= cut))


def split(table, at):
    later = table[table.time > at].assign(start=at)
    return pd.concat([censored(table, at), later], ignore_index=True)


def same(first, second, columns=(*FORECAST, *OBSERVED), rtol=1e-4):
    np.testing.assert_allclose(first[list(columns)], second[list(columns)], rtol=rtol)


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (MODEL, {}),
        (MODEL, {"cluster": "family"}),
        (ff.Frailty(ff.Spline(1), None, "center(x)"), {"strata": "half"}),
        (ff.Mixture([ff.Exponential(rate=0), ff.Weibull()], formula="x"), {}),
        (ff.Frailty(ff.Weibull(), None, "x", background=ff.Exponential(0.01)), {}),
        (ff.Average([MODEL, ff.Frailty(ff.Gompertz(), None, "x")], weights="equal"), {}),
    ],
)
def test_the_forecast_is_the_mean_prediction_of_a_fit_cut_by_hand(model, roles):
    table = people(300, 3).eval("half = id % 2")
    result = ff.backtest(model, cohort(table, **roles), **ASKED)
    early = ff.fit(model, cohort(censored(table), **roles))
    by_hand = ff.predict(early, table, times=[5, 7], draws=0).groupby("time")["survival"].mean()
    np.testing.assert_allclose(result["survival"], by_hand, rtol=1e-6)
    assert list(result) == ["time", *FORECAST, *OBSERVED, "agrees"]


def test_late_entry_gives_lifelines_curve_and_fits_nobody_who_enters_after_the_cut():
    table = people().query("time > entry")
    result = ff.backtest(ff.Frailty(ff.Exponential()), cohort(table, entry="entry"), **ASKED)
    peer = KaplanMeierFitter().fit(table.time, table.event, entry=table.entry)
    curves = pd.concat([peer.survival_function_, peer.confidence_interval_], axis=1)
    np.testing.assert_allclose(result[OBSERVED], curves.asof([5.0, 7.0]), rtol=1e-8)
    early = censored(table.query("entry < 3"))
    rate = early.event.sum() / (early.time - early.entry).sum()
    np.testing.assert_allclose(result["survival"], np.exp(-rate * result["time"]), rtol=1e-6)


def test_late_entrants_are_selected_as_everybody_else_is():
    table, model = people().query("time > entry"), ff.Frailty(ff.Weibull(), ff.Gamma(1.0))
    result = ff.backtest(model, cohort(table, entry="entry"), **ASKED)
    p = ff.fit(model, cohort(censored(table.query("entry < 3")), entry="entry")).params
    expected = 1 / (1 + p["rate"] * result["time"] ** p["shape"])
    np.testing.assert_allclose(result["survival"], expected, rtol=2e-3)


def test_a_twin_who_enters_after_the_cut_still_selects_the_pair():
    table = {
        "entry": [0, 4, 5, 6],
        "time": [2, 8, 7, 9],
        "event": [1, 1, 0, 1],
        "pair": [0, 0, 1, 1],
    }
    early = cut_at(cohort(table, entry="entry", cluster="pair", truncation="cluster"), 3)
    assert (early.lower.tolist(), early.event.tolist()) == ([2, 4], [True, False])
    assert len(cut_at(cohort(table, entry="entry", cluster="pair", truncation="person"), 3)) == 1


def test_nothing_after_the_cut_reaches_the_forecast():
    model, table = ff.Frailty(ff.Spline(1), ff.Gamma(), "scale(x)"), split(people(), 3.0)
    later = table.start > 0
    changed = table.assign(x=table.x + 5 * later, event=table.event & ~later)
    before = ff.backtest(model, cohort(table, start="start", id="id"), **ASKED)
    with pytest.warns(ff.ForecastWarning, match="'x' changed within people after the cut"):
        after = ff.backtest(model, cohort(changed, start="start", id="id"), **ASKED)
    same(before, after, FORECAST, 1e-9)
    told = ff.backtest(
        model, cohort(changed, start="start", id="id"), later_covariates=True, **ASKED
    )
    assert (told["survival"] < 0.5 * before["survival"]).all()


def test_the_spelling_of_the_data_changes_nothing():
    table = people(300).assign(n=2)
    plain = ff.backtest(MODEL, cohort(pd.concat([table, table])), **ASKED)
    same(plain, ff.backtest(MODEL, cohort(table[::-1], counts="n"), **ASKED))
    once = ff.backtest(MODEL, cohort(table), **ASKED)
    same(once, ff.backtest(MODEL, cohort(split(table, 4.0), start="start", id="id"), **ASKED))
    same(once, ff.backtest(MODEL, cohort(table, weights="n"), **ASKED), ["survival", *OBSERVED])
    in_days = cohort(table.assign(time=365 * table.time, x=table.x + 50), time_unit="days")
    same(once, ff.backtest(MODEL, in_days, cut=1095, times=[1825, 2555], draws=200))


def test_copies_in_a_cluster_do_not_narrow_the_observed_interval():
    table = people(300)
    once = ff.backtest(PLAIN, cohort(table), **ASKED)
    copied = ff.backtest(PLAIN, cohort(pd.concat([table] * 4), cluster="id"), **ASKED)
    same(once, copied, OBSERVED, 2e-3)


def test_competing_causes_and_repeated_events_test_freedom_from_any_event():
    table = people().assign(why=np.tile(["a", "b"], 300))
    constant = ff.Frailty(ff.Exponential())
    single = ff.backtest(constant, cohort(table), **ASKED)
    both = ff.Frailty({"a": ff.Exponential(), "b": ff.Exponential()})
    same(single, ff.backtest(both, cohort(table, cause="why"), **ASKED), ["survival", *OBSERVED])
    again = table[table.event].assign(start=table.time, time=11.0, event=False)
    repeated = ff.backtest(
        MODEL, cohort(pd.concat([table, again]), start="start", id="id"), **ASKED
    )
    same(single, repeated, OBSERVED)


def test_intervals_are_cut_at_a_visit():
    table = people(400).assign(time=lambda x: x.time.where(x.event, 10.0))
    visits = table.assign(lower=np.floor(table.time), upper=np.ceil(table.time).where(table.event))
    yearly = ff.Cohort.from_intervals(visits, lower="lower", upper="upper")
    result = ff.backtest(PLAIN, yearly, cut=3.5, times=[5, 7], draws=200)
    assert result.attrs["cut"] == 3
    same(result, ff.backtest(PLAIN, cohort(table), **ASKED), OBSERVED, 0.03)


def test_events_whose_intervals_contain_the_cut_do_not_bias_the_forecast():
    """Lives are the quantiles of a Weibull law, seen at odd years by half and at even by half."""
    life = np.tile(6 * (-np.log((np.arange(500) + 0.5) / 500)) ** (1 / 1.5), 2)
    phase = np.repeat([0, 1], 500)
    upper = 2 * np.ceil((life - phase) / 2) + phase
    table = {"lower": (upper - 2).clip(0, 8 + phase), "upper": np.where(upper > 9, np.inf, upper)}
    data = ff.Cohort.from_intervals(table, lower="lower", upper="upper")
    with pytest.warns(ff.DataWarning, match=f"of {(upper == 4).sum()} events contain the cut"):
        result = ff.backtest(PLAIN, data, **ASKED)
    np.testing.assert_allclose(
        result["survival"], np.exp(-((result["time"] / 6) ** 1.5)), atol=0.01
    )


def test_deaths_and_exposures_give_the_life_tables_survival():
    table = {"age": [60, 61, 62, 63], "deaths": [10, 14, 30, 200], "years": [1000.0] * 4}
    data = ff.Cohort.from_exposures(table, age="age", deaths="deaths", exposure="years")
    result = ff.backtest(ff.Frailty(ff.Exponential()), data, cut=62.5, times=[62.5, 64])
    np.testing.assert_allclose(result["survival"], np.exp([-0.03, -0.048]), rtol=1e-6)
    np.testing.assert_allclose(result["observed"], np.exp([-0.039, -0.254]))
    assert result["agrees"].tolist() == [True, False]


def test_a_right_model_agrees_and_a_wrong_one_does_not():
    def agrees(model, seed):
        life = 7 * np.random.default_rng(seed).weibull(1.6, 400)
        table = {"time": life.clip(max=9), "event": life < 9}
        return ff.backtest(model, cohort(table), draws=200)["agrees"]

    assert np.mean([agrees(PLAIN, seed) for seed in range(40)]) >= 0.9
    assert np.mean([agrees(ff.Frailty(ff.Exponential()), seed) for seed in range(5)]) <= 0.2


def test_by_default_a_third_of_follow_up_is_fitted():
    result = ff.backtest(PLAIN, cohort(people()), draws=50)
    assert result.attrs["cut"] == pytest.approx(10 / 3)
    np.testing.assert_allclose(result["time"], np.linspace(10 / 3, 10, 5)[1:])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ff.Frailty(ff.Cox(), None, "x"), {}, "Use Spline"),
        (ff.Frailty(ff.Piecewise([2, 5])), {}, "changes at 5"),
        (PLAIN, {"cut": 10}, "within follow-up"),
        (PLAIN, {"cut": 1e-4}, "no events by the cut"),
        (PLAIN, {"cut": 3, "times": [2, 5]}, "between the cut"),
        (PLAIN, {"times": [11]}, "end of follow-up"),
        (ff.RiskDynamics(), {}, "Frailty, a Mixture or an Average"),
    ],
)
def test_what_cannot_be_back_tested_is_refused(model, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.backtest(model, cohort(people(100)), **options)


def test_a_fit_and_a_stratum_that_begins_after_the_cut_are_refused(kidney, kidney_fit):
    with pytest.raises(ff.InputError, match="not its fit"):
        ff.backtest(kidney_fit, kidney)
    table = people().query("time > entry").eval("late = entry > 4")
    with pytest.raises(ff.InputError, match="Nobody in stratum"):
        ff.backtest(PLAIN, cohort(table, entry="entry", strata="late"), **ASKED)
