"""One constant hazard, written in every family, must give one forecast and one simulation.

Each family has the hazards of `RATES` for two causes. In the forms with a covariate, a person
with x = 1 has twice the hazards of one with x = 0.
"""

import dataclasses
import functools
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import frailtyfit as ff
from frailtyfit.projection.dynamics import QuadraticHazard

RATES = {"heart": 0.06, "other": 0.04}
RATE = sum(RATES.values())
FAMILIES = ["Frailty", "MultiState", "RiskDynamics"]
SCENARIOS = ["baseline", "standardized", "traditional"]
CURVES = ["survival", "hazard", "survival_gain", "hazard_ratio", "remaining_life"]
TOTALS = ["life_years", "gain", "overstatement", "overstatement_percent"]
HALF = ff.HazardRatio(0.5)
STILL = {"intercept": 0, "transition": 0, "age_effect": 0, "age_transition": 0, "age": 0}

pytestmark = [pytest.mark.parametrize("family", FAMILIES), pytest.mark.filterwarnings("error")]


def fixed(family, covariate=False):
    if family == "RiskDynamics":  # the hazard is rate (1 + x^2), or else just the rate
        causes = {c: QuadraticHazard(x, 0, 2 * x * covariate, slope=0) for c, x in RATES.items()}
        return ff.RiskDynamics(["x"], causes, noise=0, mean=0, covariance=0, **STILL)
    name = "x[{}]" if family == "Frailty" else "x[alive->{}]"
    terms = {"formula": "x", "coefficients": {name.format(c): math.log(2) for c in RATES}}
    terms = terms if covariate else {}
    if family == "Frailty":
        return ff.Frailty({c: ff.Exponential(x) for c, x in RATES.items()}, **terms)
    return ff.MultiState({}, {"alive": RATES}, **terms)


def lifetimes(n=400, end=15):
    rng = np.random.default_rng(5)
    death = rng.exponential(1 / RATE, n)
    return pd.DataFrame(
        {"id": range(n), "exit": death.clip(max=end), "event": (death < end).astype(int)}
    ).assign(x=rng.normal(size=n))


@functools.cache
def fitted(family, entry=0):
    """A single constant hazard, fitted to the same people, who are followed from `entry`."""
    people = lifetimes().assign(time=entry, exit=lambda table: table["exit"] + entry)
    if family == "Frailty":
        cohort = ff.Cohort(people, time="exit", event="event", entry="time")
        return ff.fit(ff.Frailty(ff.Exponential()), cohort)
    if family == "MultiState":
        last = people.assign(time=people["exit"], state=np.where(people["event"], "dead", "alive"))
        visits = ff.Transitions(pd.concat([people.assign(state="alive"), last]))
        return ff.fit(ff.MultiState({}, {"alive": ["dead"]}, start_age=0), visits)
    again = people.assign(time=(people["time"] + people["exit"]) / 2, x=people["x"] + 0.5)
    panel = ff.Panel(pd.concat([people, again]), factors=["x"], causes={1: "dead"})
    hazard = QuadraticHazard(1, 0, 0, slope=0, rate=None)
    return ff.fit(ff.RiskDynamics(["x"], hazard, noise=1, mean=0, covariance=1, **STILL), panel)


def curves(forecast, scenario):
    return forecast.curves.query("scenario == @scenario").set_index("time")


def restricted_mean(rate, span):
    return -np.expm1(-rate * np.maximum(span, 0)) / rate


def with_limits(columns):
    return [name + end for name in columns for end in ("", "_lower", "_upper")]


@pytest.mark.parametrize("horizon", [None, 25])
@pytest.mark.parametrize("from_age", [None, 7])
def test_curves_and_totals_have_the_closed_form(family, horizon, from_age):
    start, end = from_age or 0, horizon or math.inf
    elapsed = np.array([0, 0.5, 10, 18, 30, 300])
    forecast = ff.assess(
        fixed(family), HALF, times=start + elapsed, horizon=horizon, from_age=from_age
    )
    assert list(forecast.curves) == ["time", "scenario", *CURVES]
    assert list(forecast.summary()) == TOTALS
    assert list(forecast.summary().index[:3]) == SCENARIOS
    for scenario, ratio in zip(SCENARIOS, [1, 0.5, 0.5], strict=True):
        rate = ratio * RATE
        expected = {
            "survival": np.exp(-rate * elapsed),
            "hazard": rate,
            "survival_gain": np.exp(-rate * elapsed) - np.exp(-RATE * elapsed),
            "hazard_ratio": ratio,
            "remaining_life": restricted_mean(rate, end - start - elapsed),
        }
        for column, values in expected.items():
            assert_allclose(curves(forecast, scenario)[column], values, 1e-6, 1e-12, err_msg=column)
        years, untreated = (restricted_mean(x, end - start) for x in (rate, RATE))
        totals = [years, years - untreated, 0, 0]
        assert_allclose(forecast.summary().loc[scenario], totals, 1e-6, 1e-6)


def test_the_tables_of_a_forecast(family):
    times = np.array([0, 4, 20])
    forecast = ff.assess(fixed(family), ff.HazardRatio(0.5, cause="heart"), times=times)
    causes = forecast.table("causes")
    assert list(causes) == ["time", "scenario", "cause", "hazard", "deaths"]
    for cause, rate in {"heart": 0.03, "other": 0.04}.items():
        own = causes[causes["cause"] == cause].query("scenario == 'standardized'")
        assert_allclose(own["hazard"], rate, 1e-6)
        assert_allclose(own["deaths"], rate * restricted_mean(0.07, times), 1e-6, 1e-12)
    assert_allclose(forecast.bias()["bias"], 0, atol=1e-9)
    assert_allclose(forecast.bias()["population_hazard_ratio"], 0.7, 1e-6)
    assert list(forecast.overstatement().index) == ["covariates", "frailty", "total"]
    events = forecast.events(1000).query("scenario == 'baseline'")["events"]
    assert_allclose(events, -1000 * np.expm1(-RATE * times), 1e-6, 1e-9)


@pytest.mark.parametrize("horizon", [None, 0.03, 37, 3650])
def test_default_times_are_even_steps_over_the_whole_forecast(family, horizon):
    baseline = curves(ff.assess(fixed(family), HALF, horizon=horizon), "baseline")
    times, steps = baseline.index, np.diff(baseline.index)
    assert 40 <= len(times) <= 111
    assert times[0] <= steps[0] * (1 + 1e-9)
    assert_allclose(steps[:-1], steps[0])
    assert times[-1] == pytest.approx(horizon) if horizon else 46 < times[-1] < 120  # 99% die by 46
    early = baseline[times < 400]
    assert_allclose(early["survival"], np.exp(-RATE * early.index), 1e-6)


@pytest.mark.parametrize("horizon", [None, 10])
def test_time_zero_alone(family, horizon):
    forecast = ff.assess(fixed(family), HALF, times=[0], horizon=horizon)
    years = restricted_mean(0.05, horizon or math.inf)
    assert_allclose(curves(forecast, "standardized")[CURVES], [[1, 0.05, 0, 0.5, years]], 1e-6)


def test_outcomes(family):
    outcomes = [
        ff.Annuity(2, discount=0.03, start=5),
        ff.DeathBenefit({"heart": 100}, discount=0.03, until=12),
        ff.Quality([(0, 0.9), (10, 0.6)]),
        ff.StateCost(7, per="month"),
    ]
    summary = ff.assess(fixed(family), HALF, outcomes=outcomes, time_unit="years").summary()

    def values(ratio):
        rate = ratio * RATE
        force = rate + math.log(1.03)
        benefit = 100 * ratio * RATES["heart"] * restricted_mean(force, 12)
        quality = 0.6 / rate + 0.3 * restricted_mean(rate, 10)
        return np.array([2 * math.exp(-5 * force) / force, benefit, quality, 84 / rate])

    treated = summary.loc["standardized"]
    assert_allclose(treated[["annuity", "death_benefit", "qalys", "cost"]], values(0.5), 1e-6)
    changes = treated[["annuity_saved", "death_benefit_saved", "qalys_gain", "cost_saved"]]
    assert_allclose(changes, (values(0.5) - values(1)) * [-1, -1, 1, -1], 1e-6)


def half_strength(t, half_life=4):
    """The integral of a strength that is 1 until time 2, and then halves repeatedly."""
    return min(t, 2) + restricted_mean(math.log(2) / half_life, t - 2)


SURVIVAL_UNDER = {
    "window": (HALF.window(3, 8), lambda t: math.exp(-RATE * (t - np.clip(t - 3, 0, 5) / 2))),
    "waning": (HALF.waning(4, after=2), lambda t: math.exp(-RATE * (t - half_strength(t) / 2))),
    "waning that ends": (
        HALF.waning(after=2, until=8),
        lambda t: math.exp(-RATE * (t - (min(t, 2) + 3 - np.clip(8 - t, 0, 6) ** 2 / 12) / 2)),
    ),
    "coverage": (
        HALF.coverage(0.3),
        lambda t: 0.3 * math.exp(-RATE * t / 2) + 0.7 * math.exp(-RATE * t),
    ),
    "both": (HALF + ff.HazardRatio(0, cause="other"), lambda t: math.exp(-0.03 * t)),
    "nothing": (None, lambda t: math.exp(-RATE * t)),
}


@pytest.mark.parametrize("name", SURVIVAL_UNDER)
def test_composed_interventions(family, name):
    intervention, survival = SURVIVAL_UNDER[name]
    forecast = ff.assess(fixed(family), intervention, times=[1, 5, 12], horizon=30)
    treated = curves(forecast, "standardized")
    assert_allclose(treated["survival"], [survival(t) for t in treated.index], 1e-6)
    ahead = [integrate.quad(survival, t, 30, points=[2, 3, 8])[0] for t in treated.index]
    assert_allclose(treated["remaining_life"] * treated["survival"], ahead, 1e-6)


def test_partial_coverage_is_blamed_for_its_own_error(family):
    parts = ff.assess(fixed(family), HALF.coverage(0.3), times=[1]).overstatement()["overstatement"]
    error = 1 / 0.085 - (0.3 / 0.05 + 0.7 / 0.1)
    expected = {"covariates": 0, "frailty": 0, "coverage": error, "total": error}
    assert parts.to_dict() == pytest.approx(expected, abs=1e-5)


def test_an_uncertain_ratio_gives_the_same_draws(family):
    ratio = ff.HazardRatio(0.5, interval=(0.4, 0.625))
    forecast = ff.assess(fixed(family), ratio, times=[10], draws=400)
    treated = curves(forecast, "standardized").iloc[0]
    assert list(forecast.curves) == ["time", "scenario", *with_limits(CURVES)]
    assert_allclose(treated[with_limits(["hazard_ratio"])].astype(float), [0.5, 0.4, 0.625], 3e-3)
    assert_allclose(treated[with_limits(["remaining_life"])].astype(float), [20, 16, 25], 3e-3)
    first = ff.assess(fixed(FAMILIES[0]), ratio, times=[10], draws=400)
    ours, theirs = (x.draws().query("scenario == 'standardized'") for x in (forecast, first))
    assert_allclose(ours["life_years"], theirs["life_years"], 1e-3)


def test_a_fit_to_the_same_people(family):
    people = lifetimes()
    deaths = people["event"].sum()
    rate = deaths / people["exit"].sum()
    forecast = ff.assess(fitted(family), HALF, times=[0, 5], horizon=15, draws=2000)
    assert list(forecast.summary()) == with_limits(TOTALS)
    treated = curves(forecast, "standardized").loc[5]
    assert treated["hazard"] == pytest.approx(rate / 2, 1e-5)
    rates = rate / 2 * np.exp(np.array([0, 1.96, -1.96]) / math.sqrt(deaths))
    remaining = treated[with_limits(["remaining_life"])].astype(float)
    assert_allclose(remaining, restricted_mean(rates, 10), 3e-3)
    assert not any("Follow-up" in note for note in forecast.notes)
    later = ff.assess(fitted(family), HALF, times=[5], horizon=40, draws=0)
    assert any(note.startswith("Follow-up ends at 15") for note in later.notes)


def life_years(family, **people):
    forecast = ff.assess(fixed(family, covariate=True), HALF, times=[5], **people)
    return forecast.summary()["life_years"][SCENARIOS]


@pytest.mark.parametrize(
    "target", [{"x": 1}, {"x": [1, 1]}, pd.Series({"x": 1}), pd.DataFrame({"X": [1], "z": ["a"]})]
)
def test_each_spelling_of_a_target(family, target):
    assert_allclose(life_years(family, target=target), [5, 10, 10], 1e-6)


def test_weights_count_rows_and_zeros_stand_for_nobody(family):
    table = pd.DataFrame({"x": [0, 1, 30], "w": [1, 3, 0]})
    weighted = life_years(family, target=table, target_weights="w")
    assert_allclose(weighted, life_years(family, target={"x": [0, 1, 1, 1]}), 1e-6)
    alone = table.assign(w=[0, 2.5, 0])
    assert_allclose(life_years(family, target=alone, target_weights="w"), [5, 10, 10], 1e-6)
    people = ff.simulate(fixed(family, True), 50, target=alone, target_weights="w", censor=2)
    assert_allclose(people["x"], 1)


TWO = pd.DataFrame({"x": [0, 1], "w": [1, 2]})
MISTAKES = {
    "starts at age 10, so the horizon must be later": {"from_age": 10, "horizon": 5},
    "no time can be earlier": {"from_age": 10, "times": [5]},
    "times is empty": {"times": []},
    "A time must": {"times": [-1]},
    "no option of assess.*Did you mean 'target_weights'": {"target_weight": "w"},
    "no cause 'hart'": {"intervention": ff.HazardRatio(0.5, cause="hart")},
    "no cause 'hear'": {"outcomes": ff.DeathBenefit({"hear": 1})},
    "'w' is negative": {"target": TWO.assign(w=[1, -1]), "target_weights": "w"},
    "'w' has missing values": {"target": TWO.assign(w=[1, np.nan]), "target_weights": "w"},
    "no column 'v'": {"target": TWO, "target_weights": "v"},
    "weights are all 0": {"target": TWO.assign(w=0), "target_weights": "w"},
    "it has no rows": {"target": TWO.iloc[:0]},
    "target_weights names a column of target=": {"target": None, "target_weights": "w"},
    "must have the same length": {"target": {"x": [0, 1], "w": [1, 2, 3]}},
    "'x' has missing values": {"target": TWO.assign(x=[0, np.nan])},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_same_mistake_is_refused_in_the_same_words(family, message):
    arguments = {"intervention": HALF, "target": TWO} | MISTAKES[message]
    with pytest.raises(ff.InputError, match=message):
        ff.assess(fixed(family, covariate=True), **arguments)


@pytest.mark.parametrize("early", [{"horizon": 10}, {"times": [10, 50]}])
def test_a_time_before_the_model_starts(family, early):
    model = fixed(family)
    if family == "Frailty":
        model = ff.LifeTable.from_rates([40, 41], [RATE, RATE])
    else:
        model = dataclasses.replace(model, **{"start_age" if family == "MultiState" else "age": 40})
    with pytest.raises(ff.InputError, match="starts at age 40, so the horizon must be later"):
        ff.assess(model, HALF, **early)


def warned(source, intervention, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = ff.assess(source, intervention, draws=0, **options)
    assert [x.category for x in caught] == [ff.ForecastWarning]
    assert forecast.warnings == (str(caught[0].message),)
    return forecast.warnings[0]


def test_the_same_doubt_gives_the_same_warning(family):
    assert "has no effect" in warned(fixed(family), HALF.window(50, 60), horizon=20)
    assert "infinite under" in warned(fixed(family), ff.HazardRatio(0), times=[1])
    assert "Nobody was observed before 40" in warned(fitted(family, 40), HALF, horizon=50)
    yearly = {"outcomes": ff.Annuity(discount=0.03), "time_unit": "days"}
    assert "is taken for each day" in warned(fixed(family), HALF, horizon=20, **yearly)


def endings(table):
    """Each simulated person's time of leaving, and their cause of death if they had one."""
    if "id" not in table:
        return table["time"], table["cause"]
    last = table.groupby("id").last()
    return (last["exit"], last["event"]) if "exit" in last else (last["time"], last["state"])


@pytest.mark.parametrize("name", ["nothing", "window", "waning", "waning that ends", "coverage"])
def test_simulations_follow_the_closed_form(family, name):
    (intervention, survival), n = SURVIVAL_UNDER[name], 6000
    table = ff.simulate(fixed(family), n, intervention=intervention, censor=8.5, seed=1)
    time, cause = endings(table)
    died = cause.isin(RATES)
    assert len(time) == n
    assert_allclose(time[~died], 8.5)
    assert (time[died] < 8.5).all()
    for t in (2, 5, 8.4):
        assert (time > t).mean() == pytest.approx(survival(t), abs=3.5 * 0.5 / math.sqrt(n))
    assert (cause[died] == "heart").mean() == pytest.approx(0.6, abs=0.03)


def test_censor_and_horizon_are_one_option(family):
    first, second = (
        ff.simulate(fixed(family), 50, seed=2, **{x: 4}) for x in ("censor", "horizon")
    )
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("Keep one", {"n": 5, "censor": 3, "horizon": 4}),
        ("no option of simulate.*Did you mean 'censor'", {"n": 5, "censer": 3}),
        ("no option of simulate.*Did you mean 'horizon'", {"n": 5, "horizen": 3}),
        ("censor", {"n": 5, "censor": -1}),
        ("horizon", {"n": 5, "horizon": "soon"}),
        ("Say how many people", {"censor": 3}),
    ],
)
def test_the_same_mistake_in_a_simulation(family, message, arguments):
    with pytest.raises(ff.InputError, match=message):
        ff.simulate(fixed(family), **arguments)
