import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

import frailtyfit as ff
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.binding import bind
from frailtyfit.projection.dynamics import (
    DriftControl,
    FixFactor,
    QuadraticCost,
    QuadraticHazard,
    ShiftFactor,
    VarianceControl,
    observed_and_fitted,
)
from tests.dynamics_cases import REFERENCE, cell, three_factors

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
DISCRETE, CONTINUOUS = REFERENCE.values()
BOTH = pytest.mark.parametrize("model", REFERENCE.values(), ids=list(REFERENCE))


def unchanging(step, hazard, variance=1.0):
    """One standard normal factor that never moves."""
    still = {"intercept": 0, "age_effect": 0, "age_transition": 0, "noise": 0}
    return ff.RiskDynamics(
        "x",
        hazard,
        step=step,
        transition=0 if step is None else 1,
        age=0,
        mean=0,
        covariance=variance,
        **still,
    )


def total(forecast, column="life_years", scenario="standardized"):
    return forecast.summary().loc[scenario, column]


@pytest.mark.parametrize("step", [None, 1])
def test_a_squared_normal_is_a_gamma_frailty(step):
    """With the hazard 0.01 x^2 exp(0.1 t), frailty is chi-squared: gamma with variance 2."""
    model, times = unchanging(step, QuadraticHazard(0, [0], 0.02, slope=0.1)), [10, 30, 60]
    gamma = ff.Frailty(ff.Gompertz(0.01, 0.1), ff.Gamma(2))
    ours, theirs = (
        ff.assess(x, ff.HazardRatio(0.4), times=times, horizon=60).curves for x in (model, gamma)
    )
    rows = slice(6 if step else 9)  # the discrete form has its own independent elimination
    np.testing.assert_allclose(ours["survival"][rows], theirs["survival"][rows], rtol=1e-7)


@pytest.mark.parametrize("step", [None, 2])
def test_a_constant_hazard_has_closed_forms(step):
    model = unchanging(step, QuadraticHazard(0.5, [0], 0, slope=0), variance=4)
    outcomes = [
        ff.Annuity(3, discount=0.05, start=1, until=4.5),
        QuadraticCost(constant=-7, curvature=2),
    ]
    options = {"person_years": "exact"} if step else {}
    forecast = ff.assess(model, outcomes=outcomes, times=[0, 3, 40], **options)
    force = 0.5 + math.log(1.05)
    assert total(forecast) == pytest.approx(2, rel=1e-8)
    assert total(forecast, "annuity") == pytest.approx(
        3 * (math.exp(-force) - math.exp(-4.5 * force)) / force
    )
    assert total(forecast, "cost") == pytest.approx(2 * (4 - 7))
    np.testing.assert_allclose(forecast.curves["remaining_life"], 2, rtol=1e-7)


def test_discrete_conventions_by_hand():
    model, left = unchanging(2, QuadraticHazard(0.1, [0], 0, slope=0)), np.exp(-0.1 * np.arange(5))
    outcomes = [ff.DeathBenefit(1, discount=0.1, until=3), ff.Annuity(1, discount=0.1)]
    for times in ([4], [0.5, 1, 3.3]):
        forecast = ff.assess(model, outcomes=outcomes, horizon=4, times=times)
        years = left[:3:2] + left[2::2]
        assert total(forecast) == pytest.approx(years.sum())
        assert total(forecast, "annuity") == pytest.approx(years @ 1.1 ** -np.array([1, 3]))
        deaths = np.array([1 - left[2], left[2] - left[3]])
        assert total(forecast, "death_benefit") == pytest.approx(
            deaths @ 1.1 ** -np.array([1, 2.5])
        )
    late = ff.assess(model, outcomes=outcomes, horizon=4, death_payment="end")
    assert total(late, "death_benefit") == pytest.approx(deaths @ 1.1 ** -np.array([2, 4]))


@BOTH
def test_the_life_table_adds_up(model):
    table = ff.dynamics.life_table(ff.assess(model))
    assert table.index[0] == 40
    assert 1e-4 < table["survival"].iloc[-1] < 1e-3
    np.testing.assert_allclose(table["deaths"], -table["survival"].diff().shift(-1), atol=1e-10)
    np.testing.assert_allclose(table["deaths[one]"] + table["deaths[two]"], table["deaths"])
    later = ff.assess(model, from_age=70, times=[70])
    assert total(later) == pytest.approx(table.loc[70, "life_expectancy"], rel=1e-8)


@BOTH
def test_controls_do_what_they_say(model):
    def moments(intervention, time, scenario="standardized"):
        forecast = ff.assess(model, intervention, times=[time], horizon=time)
        return [cell(forecast, "risk_factors", scenario, "x1", x, time) for x in ("mean", "sd")]

    mean, sd = moments(None, 50)
    assert moments(DriftControl("x1", 75), 50) == pytest.approx([75, sd])
    assert moments(DriftControl("x1").window(50), 60)[0] == pytest.approx(mean)
    assert moments(FixFactor("x1", 75).window(40, 45), 50)[1] > 0.5 * sd
    once = ShiftFactor("x1", 3, scale=0.9).window(50)
    assert moments(once, 50) == pytest.approx([0.9 * mean + 3, 0.9 * sd])
    halved = dataclasses.replace(
        model,
        **{
            k: np.array(getattr(model, k)) * [[0.25, 0.5], [0.5, 1]]
            for k in ("noise", "covariance")
        },
    )
    partial = ff.assess(model, VarianceControl("x1", keep=0.5), times=[60], horizon=60)
    assert total(partial) == pytest.approx(
        total(ff.assess(halved, times=[60], horizon=60)), rel=1e-9
    )


def test_coverage_mixes_survivors():
    options = {"times": [70], "horizon": 70}
    full, some = (ff.assess(DISCRETE, FixFactor("x2", 0).coverage(c), **options) for c in (1, 0.3))
    assert total(some, "gain") == pytest.approx(0.3 * total(full, "gain"))
    untreated = 0.7 * 0.525797 / (0.7 * 0.525797 + 0.3 * 0.630903)
    mean, sd = (cell(full, "risk_factors", "baseline", "x2", x, 70) for x in ("mean", "sd"))
    found = [cell(some, "risk_factors", "standardized", "x2", x, 70) for x in ("mean", "sd")]
    variance = untreated * sd**2 + untreated * (1 - untreated) * mean**2
    assert found == pytest.approx([untreated * mean, math.sqrt(variance)], rel=1e-5)


@pytest.mark.parametrize("step", [None, 2])
def test_windows_and_waning_integrate_the_ratio(step):
    model = unchanging(step, QuadraticHazard(0.1, [0], 0, slope=0))
    effect = ff.HazardRatio(0.2).window(1, 7).waning(2, after=0.5)
    spared = 0.08 * (0.5 + 2 / math.log(2) * (1 - 2**-2.75))
    survival = ff.assess(model, effect, times=[10], horizon=10).curves["survival"]
    np.testing.assert_allclose(survival, np.exp([-1, spared - 1, spared - 1]), rtol=1e-8)


@BOTH
def test_life_without_death_is_infinite(model):
    outcomes = [ff.Annuity(1, discount=0.5), ff.DeathBenefit(1), ff.StateCost(1)]
    with pytest.warns(ff.ForecastWarning, match="infinite"):
        forecast = ff.assess(model, ff.HazardRatio(0), outcomes=outcomes, times=[50])
    assert (total(forecast), total(forecast, "cost"), total(forecast, "death_benefit")) == (
        math.inf,
        math.inf,
        0,
    )
    exact = 2 / 1.5 / (1 - 1.5**-2) if model.step else 1 / math.log(1.5)
    assert total(forecast, "annuity") == pytest.approx(exact)


def test_runaway_factors_give_no_number():
    model = dataclasses.replace(unchanging(1, QuadraticHazard(1e-3, [0], 0, slope=0)), transition=3)
    with pytest.warns(ff.ForecastWarning, match="grow without limit"):
        assert math.isnan(total(ff.assess(model, horizon=100)))


def test_a_target_is_a_person_or_a_table():
    def start(target):
        forecast = ff.assess(DISCRETE, target=target, times=[40], horizon=41)
        return forecast.table("risk_factors")[["mean", "sd"]][:2].to_numpy()

    np.testing.assert_allclose(start({"x1": 90}), [[90, 0], [11, math.sqrt(35)]], atol=1e-6)
    np.testing.assert_allclose(
        start(pd.DataFrame({"x1": [70, 90], "x2": 3})), [[80, 10], [3, 0]], atol=1e-6
    )


@pytest.mark.parametrize(
    ("intervention", "options", "message"),
    [
        (ff.HazardRatio(0, cause="on"), {}, "Did you mean 'one'"),
        (ff.HazardRatio([1, 2]), {}, "takes one number"),
        (ff.AbsoluteReduction(0.01), {}, "no meaning for RiskDynamics"),
        (FixFactor("x3"), {}, "no factor 'x3'"),
        (FixFactor("x1").waning(2), {}, "cannot wane"),
        (FixFactor("x1").window(41, 42), {}, "between two steps"),
        (FixFactor("x1") + DriftControl("x1", 70), {}, "same thing at once"),
        (None, {"horizon": 20}, "starts at age 40"),
        (None, {"from_age": 45}, "44 or 46"),
        (None, {"from_age": 30}, "before the model's start"),
        (None, {"from_age": 200}, "Nobody survives"),
        (None, {"start_age": 50}, "at age 40 only"),
        (None, {"stratum": "f"}, "no stratum"),
        (None, {"person_years": "exactly"}, "Did you mean 'exact'"),
        (None, {"outcomes": [ff.dynamics.FactorCost(function=max)]}, "needs|suit"),
    ],
)
def test_what_has_no_meaning_is_refused(intervention, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.assess(DISCRETE, intervention, **options)


@settings(derandomize=True, max_examples=6, deadline=None)
@given(st.floats(0, 1), st.floats(0.01, 3000), st.sampled_from([1.5, 5]))
def test_everyone_is_accounted_for_at_any_level_of_risk(ratio, level, step):
    causes = {k: dataclasses.replace(h, rate=h.rate * level) for k, h in DISCRETE.causes.items()}
    model = dataclasses.replace(DISCRETE, causes=causes, step=step)
    forecast = ff.assess(model, ff.HazardRatio(ratio, cause="one"), times=[52], horizon=52)
    dead = forecast.table("causes").groupby("scenario")["deaths"].sum().to_numpy()
    np.testing.assert_allclose(dead + forecast.curves["survival"], 1, atol=1e-9)
    assert total(forecast, "gain") >= -1e-12


@pytest.mark.parametrize(
    "intervention",
    [
        None,
        ff.HazardRatio(0, cause="one") + DriftControl("x1"),
        VarianceControl("x1").window(40, 60) + ShiftFactor("x2", scale={"x1": 0.1}).window(50),
        (FixFactor("x2", 0) + VarianceControl("x1", keep=0.4)).coverage(0.6),
    ],
)
@BOTH
def test_simulated_people_agree_with_the_closed_forms(model, intervention):
    n, options = (20_000, {}) if model.step else (8_000, {"resolution": 0.5})
    table = ff.simulate(
        model, n, seed=1, intervention=intervention, every=30, follow_up=30, **options
    )
    forecast = ff.assess(model, intervention, times=[70], horizon=70)
    events = table.drop_duplicates("id")["event"].value_counts()
    for cause in model.causes:
        p = cell(forecast, "causes", "standardized", cause, "deaths", 70)
        assert abs(events.get(cause, 0) / n - p) <= 3.5 * math.sqrt(p * (1 - p) / n)
    left = table[np.isclose(table["time"], 70)]
    assert len(left) == events["censored"]
    for x in model.factors:
        mean = cell(forecast, "risk_factors", "standardized", x, "mean", 70)
        assert abs(left[x].mean() - mean) < 3.5 * left[x].sem()
    for x, y in (("x1", "x1"), ("x1", "x2"), ("x2", "x2")):
        products = (left[x] - left[x].mean()) * (left[y] - left[y].mean())
        expected = cell(forecast, "covariances", "standardized", f"{x}, {y}", "covariance", 70)
        assert abs(products.mean() - expected) < 3.5 * products.sem()


@pytest.mark.filterwarnings("error")
def test_people_followed_until_all_die_load_straight_into_a_panel():
    panel = ff.Panel(ff.simulate(DISCRETE, 50, seed=0))
    assert (panel.n, panel.events, panel.factors) == (50, 50, DISCRETE.factors)


@pytest.fixture(scope="module")
def fit():
    table = ff.simulate(three_factors(1), 3000, seed=4, visits=8, entry=(50, 70))
    return ff.fit(ff.RiskDynamics(step=1, age_transition="diagonal"), ff.Panel(table))


def test_a_fit_starts_from_first_visits_and_carries_uncertainty(fit):
    options = {"horizon": 80, "times": [60, 80]}
    forecast = ff.assess(fit, FixFactor("b", 9), draws=300, **options)
    assert "age 60" in forecast.notes[0]
    truth = ff.assess(three_factors(1), FixFactor("b", 9), from_age=60, **options)
    for column in ("life_years", "gain"):
        assert (
            total(forecast, f"{column}_lower")
            < total(truth, column)
            < total(forecast, f"{column}_upper")
        )
    low, high = (
        cell(forecast, "risk_factors", "baseline", "c", f"mean_{x}", 60) for x in ("lower", "upper")
    )
    assert high - low == pytest.approx(
        2 * 1.96 * fit.data._values[fit.data._first(), 2].std() / math.sqrt(3000), rel=0.2
    )
    fixed = ff.assess(ff.dynamics.fixed_model(fit), FixFactor("b", 9), **options)
    assert total(fixed) == pytest.approx(total(forecast), rel=1e-9)
    with pytest.warns(ff.ForecastWarning, match="first visits were at ages 50 to 70"):
        ff.assess(fit, start_age=30, draws=0, horizon=40)


@pytest.mark.parametrize("step", [None, 1])
def test_fitted_survival_estimates_what_kaplan_meier_does(step):
    model = three_factors(step)
    table = ff.simulate(model, 4000, seed=5, every=6, follow_up=12, entry=(50, 70), missing=0.1)
    likelihood = bind(model, ff.Panel(table))
    curve = observed_and_fitted(Draws(model, {}, 1, likelihood), 0.95)
    people = likelihood.data._survival_frame()
    observed = KaplanMeierFitter().fit(people["time"], people["event"]).predict(curve["time"])
    assert np.abs(observed.to_numpy() - curve["survival"]).max() < 1.63 / math.sqrt(
        4000
    )  # Kolmogorov, 1%

    few = table[table["id"].isin(table.drop_duplicates("id").dropna()["id"][:4])]
    curve = observed_and_fitted(Draws(model, {}, 1, bind(model, ff.Panel(few))), 0.95)
    time, each = curve["time"].iloc[-3], []
    for _, row in few.drop_duplicates("id").iterrows():
        end = row["time"] + time
        person = {"target": dict(row[["a", "b", "c"]]), "start_age": row["time"]}
        each.append(ff.assess(model, times=[end], horizon=end, **person).curves["survival"][0])
    assert curve["survival"].iloc[-3] == pytest.approx(np.mean(each), rel=1e-6)


def table_of(model, ages, causes=False):
    rows = ff.dynamics.life_table(ff.assess(model, times=ages, horizon=ages[-1])).iloc[:-1]
    parts = {name: rows[f"deaths[{name}]"].to_numpy() for name in model.causes} if causes else None
    rates = -np.log1p(-rows["q"].to_numpy()) / np.diff(ages)
    return ff.LifeTable(
        ages[:-1],
        rates,
        parts and {k: x / rows["deaths"].to_numpy() * rates for k, x in parts.items()},
    )


def test_rescaling_recovers_known_gompertz_terms():
    one, two = DISCRETE.causes.values()
    causes = {
        "one": dataclasses.replace(one, rate=0.0004, slope=0.095),
        "two": dataclasses.replace(two, rate=0.003),
    }
    other = dataclasses.replace(DISCRETE, causes=causes)
    rescaled = ff.dynamics.rescale(DISCRETE, table_of(other, np.arange(40, 92, 2), causes=True))
    np.testing.assert_allclose(rescaled.adjustments, [[0.4, 0.015], [2, 0]], atol=1e-6)
    np.testing.assert_allclose(
        rescaled.comparison["after"], rescaled.comparison["table"], rtol=1e-6
    )
    expected = total(ff.assess(other, FixFactor("x2", 0)))
    for source in (rescaled, ff.dynamics.fixed_model(rescaled)):
        assert total(ff.assess(source, FixFactor("x2", 0))) == pytest.approx(expected)


def test_rescaling_pins_the_level_but_keeps_the_effects_uncertain(fit):
    ages = np.arange(50, 101)
    table = ff.LifeTable(ages, 0.004 * np.exp(0.09 * (ages - 50)))
    options = {"draws": 60, "horizon": 85, "times": [85]}
    forecast = ff.assess(ff.dynamics.rescale(fit, table, until=85), FixFactor("b", 9), **options)
    base = forecast.summary().loc["baseline"]
    assert base["life_years_upper"] - base["life_years_lower"] < 0.05
    assert forecast.curves["survival"][0] == pytest.approx(
        table.survival(85) / table.survival(60), rel=0.01
    )
    assert total(forecast, "gain_upper") - total(forecast, "gain_lower") > 0.1
