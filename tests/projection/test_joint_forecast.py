"""Forecasts and predictions of repeated events and death, against people simulated separately."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import frailtyfit as ff
from tests import joint_reference as reference
from tests.joint_reference import LOG_Z, ROLES, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
FOUR = pd.DataFrame({"x": [0, 1, 0, 1], "w": [0, 0, 1, 1]})
BOTH = ff.HazardRatio(0.8, cause="event") + ff.HazardRatio(0.5, cause="death")
TABLE = reference.people(120, 1)


@pytest.fixture(scope="module")
def fit():
    return ff.fit(reference.model(), ff.Cohort(TABLE, **ROLES))


def assert_agrees(forecast, scenario, table, start=0.0):
    each = table.groupby("id").agg(events=("event", "sum"), life_years=("stop", "max"))
    each["life_years"] -= start
    each["event_cost"] = (
        (table["event"] * 1.2 ** (start - table["stop"])).groupby(table["id"]).sum()
    )
    expected = forecast.summary().loc[scenario, each.columns]
    assert ((each.mean() - expected).abs() < 3.5 * each.sem()).all()
    spread = forecast.table("events").query("scenario == @scenario")["sd"].iloc[-1]
    assert spread == pytest.approx(each["events"].std(), rel=0.05)


@pytest.mark.parametrize(
    ("clock", "law", "changes"),
    [
        ("calendar", ff.Gamma, {}),
        ("gap", ff.Gamma, {"alpha": -0.7}),
        ("gap", ff.LogNormalFrailty, {"shape[event]": 2.0, "alpha": 0.5}),
    ],
)
def test_a_forecast_is_the_mean_of_separately_simulated_people(clock, law, changes):
    p, cost = TRUTH | changes, ff.EventCost(1, discount=0.2)
    forecast = ff.assess(
        reference.fixed(p, law, clock), BOTH, horizon=4, target=FOUR, outcomes=cost
    )
    for scenario, ratios in (("baseline", (1, 1)), ("standardized", (0.8, 0.5))):
        table = reference.people(30_000, 7, p, clock, normal=law is not ff.Gamma, ratios=ratios)
        assert_agrees(forecast, scenario, table)


@pytest.mark.parametrize("clock", ["calendar", "gap"])
def test_simulate_agrees_under_timed_effects_from_a_later_age(clock):
    model = replace(
        reference.fixed(TRUTH, clock=clock), terminal=ff.GompertzMakeham(0.1, 0.2, 0.05)
    )
    change = ff.HazardRatio(2, cause="event").window(2, 3) + ff.SetCovariate("x", 1).waning(1)
    change, person = change.coverage(0.7), {"x": 0, "w": 1}
    asked = {"horizon": 4, "from_age": 1, "outcomes": ff.EventCost(1, discount=0.2)}
    forecast = ff.assess(model, change, target=person, **asked)
    table = ff.simulate(
        model, 12_000, intervention=change, target=person, entry=1, censor=4, seed=1
    )
    assert_agrees(forecast, "standardized", table, start=1.0)


@pytest.mark.parametrize("clock", ["calendar", "gap"])
@pytest.mark.parametrize("rate", [2.0, 300.0])
def test_constant_rates_give_a_closed_form(clock, rate):
    """With Z on both, events are deaths times the ratio of their rates."""
    model = ff.JointFrailty(
        ff.Exponential(rate), ff.Exponential(0.3), ff.Gamma(0.5), alpha=1, clock=clock
    )
    row = ff.assess(model, BOTH, horizon=5).summary().loc["standardized"]
    usual, treated = (rate / h * (1 - (1 + 0.5 * h * 5) ** -2) for h in (0.3, 0.15))
    assert row["events"] == pytest.approx(0.8 * treated, rel=2e-4)
    assert row["events_prevented"] == pytest.approx(0.2 * usual, rel=2e-4)
    assert row["events_added"] == pytest.approx(0.8 * (treated - usual), rel=2e-4)
    assert row["events_averted"] == pytest.approx(row["events_prevented"] - row["events_added"])


def test_survival_is_the_integral_over_frailty():
    for alpha in (2.5, -0.9):
        p, one = TRUTH | {"alpha": alpha}, FOUR.iloc[3]
        curves = ff.assess(reference.fixed(p), horizon=6, times=[0.01, 6], target=dict(one)).curves
        risks = np.outer(reference.death_risk(p, one, np.array([0.01, 6])), np.exp(alpha * LOG_Z))
        expected = np.exp(reference.log_law(p, False) - risks).sum(axis=1)
        np.testing.assert_allclose(curves["survival"][:2], expected, rtol=1e-6)


def test_intervals_are_those_of_each_draw_projected_alone(fit):
    forecast = ff.assess(fit, BOTH, horizon=4, draws=12, seed=3)
    drawn = forecast.draws().query("scenario == 'standardized'")
    for i in (0, 5):
        p = {name: forecast._source.values[name][1 + i] for name in TRUTH}
        alone = ff.assess(reference.fixed(p), BOTH, horizon=4, target=FOUR).summary()
        for name in ("gain", "events", "events_added"):
            assert drawn[name].iloc[i] == pytest.approx(alone.loc["standardized", name], rel=0.005)
    counts = forecast.events(100).iloc[-1]
    assert counts["events"] == pytest.approx(100 * forecast.summary().loc["standardized", "events"])
    dead = 100 * (1 - forecast.curves["survival"])
    np.testing.assert_allclose(forecast.events(100, repeated=False)["events"], dead)


def test_two_arms_can_be_contrasted():
    treated = reference.fixed(TRUTH | {"rate[event]": 0.64, "rate[death]": 0.06})
    asked = {"horizon": 3, "target": FOUR, "outcomes": ff.EventCost(5)}
    contrast = ff.health.contrast(treated, reference.fixed(TRUTH), **asked).summary()
    expected = ff.assess(reference.fixed(TRUTH), BOTH, **asked).summary()
    names = ["gain", "event_cost_saved"]
    np.testing.assert_allclose(contrast.iloc[1][names], expected.iloc[1][names], rtol=1e-3)


def given(rows, p):
    logs = reference.log_law(p, False) + reference.log_record(rows, p)
    return np.exp(logs - special.logsumexp(logs))


def test_the_chance_of_death_follows_from_the_events_so_far(fit):
    p, found = fit.params, ff.predict(fit, times=[1.5], from_age=2, ahead=True, draws=0)
    assert set(found["id"]) == set(TABLE.query("stop > 2")["id"])
    for person in found.head(6).itertuples():
        rows = TABLE.query("id == @person.id and start < 2").assign(death=0)
        rows = rows.assign(event=rows["event"] * (rows["stop"] <= 2), stop=rows["stop"].clip(0, 2))
        risk = np.diff(reference.death_risk(p, rows.iloc[-1], np.array([2, 3.5])))
        dying = given(rows, p) @ -np.expm1(-risk * np.exp(p["alpha"] * LOG_Z))
        assert (person.time, person.death) == pytest.approx((3.5, dying), rel=1e-6)
    one = TABLE[TABLE["id"] == found["id"][0]].tail(1)
    named = ff.predict(fit, one, cluster="id", from_age=2, times=[3.5], draws=0)
    assert named["death"][0] == pytest.approx(found["death"][0])


def test_a_new_person_needs_no_event_and_more_events_mean_more_risk(fit):
    quiet = pd.DataFrame(
        {"id": "a", "start": [0], "stop": 2, "event": 0, "death": 0, "x": 0, "w": 0}
    )
    busy = quiet.loc[[0, 0, 0]].assign(id="b", start=[0, 1, 1.5], stop=[1, 1.5, 2], event=1)
    low, high = (ff.predict(fit, ff.Cohort(x, **ROLES), times=[3], draws=50) for x in (quiet, busy))
    unknown = ff.predict(fit, {"x": 0, "w": 0}, from_age=2, times=[3], draws=0)
    assert low["death_lower"][0] < low["death"][0] < unknown["death"][0] < high["death"][0]
    curve = ff.assess(fit, horizon=3, from_age=2, target={"x": 0, "w": 0}, draws=0).curves
    assert unknown["survival"][0] == pytest.approx(curve["survival"].iloc[-1], rel=1e-6)


def test_frailties_are_each_persons_posterior(fit):
    found = ff.frailties(fit, draws=0)
    for name, rows in list(TABLE.groupby("id"))[:8]:
        shares = given(rows, fit.params)
        ends = np.exp(np.interp([0.025, 0.975], shares.cumsum() - shares / 2, LOG_Z))
        own = found.loc[name]
        assert (own["events"], own["died"]) == (rows["event"].sum(), rows["death"].any())
        assert own["frailty"] == pytest.approx(shares @ np.exp(LOG_Z), rel=1e-6)
        assert [own["frailty_lower"], own["frailty_upper"]] == pytest.approx(ends, rel=0.005)


def test_a_cohort_simulated_again_gives_back_its_parameters():
    table = reference.people(700, 8, clock="gap", entry=2)
    first = ff.fit(reference.model(clock="gap"), ff.Cohort(table, **ROLES))
    again = ff.simulate(first, seed=1)
    assert again.groupby("id")["start"].min().sum() == pytest.approx(
        table.groupby("id")["entry"].min().sum()
    )
    second = ff.fit(first.model, ff.Cohort(again, **ROLES))
    assert ((second.params - first.params).abs() < 3.5 * first.se).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: ff.assess(fit, BOTH), "horizon"),
        (lambda fit: ff.assess(fit, ff.AbsoluteReduction(0.1), horizon=2), "HazardRatio"),
        (lambda fit: ff.assess(fit, ff.HazardRatio(0.5, cause="deaths"), horizon=2), "'death'"),
        (lambda fit: ff.assess(fit, BOTH.waning(1, hazard="population"), horizon=2), "each person"),
        (lambda fit: ff.residuals(fit), "JointFrailty"),
        (lambda fit: ff.ph_test(fit), "JointFrailty"),
        (lambda fit: ff.concordance(fit), "JointFrailty"),
        (lambda fit: ff.quantiles(fit, FOUR, [0.5]), "assess"),
        (lambda fit: ff.kendall_tau(fit), "JointFrailty"),
        (lambda fit: ff.backtest(fit.model, fit.data, cut=2, times=[3]), "JointFrailty"),
        (
            lambda fit: ff.compare({"a": fit, "b": ff.fit(ff.Frailty(ff.Weibull()), fit.data)}),
            "kinds",
        ),
        (
            lambda fit: ff.assess(ff.Frailty(ff.Exponential(1)), outcomes=ff.EventCost()),
            "JointFrailty",
        ),
    ],
)
def test_what_assumes_one_lifetime_is_refused(fit, call, message):
    with pytest.raises(ff.InputError, match=message):
        call(fit)


def test_all_events_of_a_gamma_frailty_are_negative_binomial():
    model = ff.Frailty(ff.Weibull(0.5, 2), ff.Gamma(0.8))
    found = ff.assess(model, ff.HazardRatio(0.5).window(1), times=[2]).events(50, repeated=True)
    assert list(found["events"]) == pytest.approx([100, 62.5])
    assert list(found["averted"]) == pytest.approx([0, 37.5])
    ends = stats.nbinom.ppf([0.025, 0.975], 50 / 0.8, 1 / (1 + 0.8 * 2))
    assert [found["events_lower"][0], found["events_upper"][0]] == pytest.approx(ends, abs=2)


def test_all_events_of_a_mixture_add_up_over_groups():
    model = ff.Mixture([ff.Exponential(0), ff.GompertzMakeham(2, 0, 0.5)], [0.4, 0.6])
    found = ff.assess(model, ff.HazardRatio(0.5).coverage(0.5), times=[3]).events(10, repeated=True)
    assert list(found["events"]) == pytest.approx([45, 45 * 0.75])


@pytest.mark.parametrize(
    "model",
    [
        ff.Frailty(ff.Cox(), ff.Gamma(), "treat"),
        ff.Average([ff.Frailty(x, ff.Gamma(), "treat") for x in (ff.Weibull(), ff.Gompertz())]),
    ],
)
def test_all_events_of_a_fit_match_the_observed_rate(model):
    cgd = ff.load_dataset("cgd")
    fit = ff.fit(model, ff.Cohort(cgd, time="tstop", start="tstart", event="status", id="id"))
    forecast = ff.assess(fit, times=[300], horizon=300, draws=100)
    times = cgd.query("status == 1 and tstop <= 300")["tstop"]
    observed = 1000 * sum(1 / ((cgd["tstart"] < t) & (cgd["tstop"] >= t)).sum() for t in times)
    every = forecast.events(1000, repeated=True).iloc[0]
    assert every["events"] == pytest.approx(observed, rel=0.06)
    assert forecast.events(1000)["events"][0] < every["events_lower"] < observed


def test_first_events_are_half_of_all_in_the_cgd_trial():
    cgd = ff.Cohort(ff.load_dataset("cgd"), time="tstop", start="tstart", event="status", id="id")
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "treat"), cgd)
    forecast = ff.assess(fit, times=[365], target={"treat": "placebo"}, draws=0)
    first, every = (forecast.events(1000, repeated=x)["events"][0] for x in (False, True))
    assert (round(first), round(every)) == (542, 1120)
    with pytest.raises(ff.InputError, match="repeated=True"):
        forecast.events(10, repeated="gap")


def test_a_fit_to_waits_counts_with_a_clock_that_restarts(kidney_fit):
    model = ff.Frailty(ff.Weibull(0.8, 0.8), ff.Gamma(0.7), "x", coefficients={"x": -0.4})
    forecast = ff.assess(model, ff.HazardRatio(0.5), times=[4], target=FOUR)
    for expected, ratio in zip(forecast.events(1, repeated="gap")["events"], (1, 0.5), strict=True):
        table = reference.people(20_000, 9, clock="gap", ratios=(ratio, 1e-200))
        each = table.groupby("id")["event"].sum()
        assert abs(each.mean() - expected) < 3.5 * each.sem()
    fitted = ff.assess(kidney_fit, times=[365], draws=40)
    with pytest.raises(ff.InputError, match='repeated="gap"'):
        fitted.events(10, repeated=True)
    every = fitted.events(100, repeated="gap").iloc[0]
    assert 100 < every["events_lower"] < every["events"] < every["events_upper"]
