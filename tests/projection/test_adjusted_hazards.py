"""Waning of the population's hazard and a background at the forecast, against plain sums."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import frailtyfit as ff

T = np.linspace(0, 40, 40_001)
MIDDLES = (T[1:] + T[:-1]) / 2
AGES = np.arange(0, 111.0)
TABLES = {sex: ff.LifeTable(AGES, x * np.exp(0.09 * AGES)) for sex, x in (("f", 3e-5), ("m", 6e-5))}
KNOWN = {"background": TABLES, "background_by": "sex", "background_age": "age"}
PEOPLE = pd.DataFrame({"sex": ["f", "m", "m"], "age": [55.3, 62, 78.5], "arm": 0})
CURE = ff.Mixture(
    [ff.Exponential(0), ff.Weibull(0.3, 1.2)],
    [0.3, 0.7],
    share_formula="arm",
    coefficients={"share[0]:arm": np.log(7 / 3)},  # so that half of the treated are cured
)
TREAT = ff.SetCovariate("arm", 1, against=0)
CONVERGES = TREAT.waning(after=2, until=5, hazard="population")


def cured(share):
    return share + (1 - share) * np.exp(-0.3 * T**1.2)


def steps(survival):
    return -np.diff(np.log(survival))


def curve(hazard_steps):
    return np.exp(-np.append(0, hazard_steps.cumsum()))


def waned(treated, control):
    left = np.interp(MIDDLES, [2, 5], [1, 0])
    return left * treated + (1 - left) * control


def general():
    """Each person's survival in the general population."""
    return np.array(
        [
            TABLES[x.sex].survival(x.age + T) / TABLES[x.sex].survival(x.age)
            for x in PEOPLE.itertuples()
        ]
    )


def area(values):
    return integrate.trapezoid(values, T)


def test_a_cure_models_treated_hazard_converges_on_the_controls():
    outcomes = [ff.Quality(0.8, discount=0.035), ff.DeathBenefit(100, discount=0.035)]
    forecast = ff.assess(CURE, CONVERGES, times=[0, 1, 3.5, 5, 9], horizon=40, outcomes=outcomes)
    expected = curve(waned(steps(cured(0.5)), steps(cured(0.3))))
    found = forecast.curves.query("scenario == 'standardized'")
    assert found["survival"].tolist() == pytest.approx(np.interp(found["time"], T, expected), 1e-4)
    assert found["hazard_ratio"].tolist()[3:] == [1, 1]
    totals = forecast.summary().loc["standardized"]
    assert totals["gain"] == pytest.approx(area(expected - cured(0.3)), 3e-4)
    assert totals["qalys"] == pytest.approx(area(0.8 * expected * 1.035**-T), 1e-4)
    assert totals["death_benefit"] == pytest.approx(
        -100 * np.diff(expected) @ 1.035**-MIDDLES, 1e-4
    )


def test_the_two_kinds_of_waning_differ_only_under_frailty():
    def gains(law, **timing):
        model = ff.Frailty(ff.Weibull(0.2, 0.8), law)
        effects = (
            ff.HazardRatio(0.5).waning(**timing, hazard=x) for x in ("individual", "population")
        )
        return [
            ff.assess(model, x, from_age=1, horizon=30).summary()["gain"].iloc[1] for x in effects
        ]

    for timing in ({"after": 2, "until": 5}, {"half_life": 1.5}):
        individual, population = gains(None, **timing)
        assert individual == pytest.approx(population, rel=3e-4)
    individual, population = gains(ff.Gamma(1), after=2, until=5)
    assert population > 1.2 * individual


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({}, np.maximum),
        ({"background_rule": "add"}, np.add),
        ({"background_rule": "add", "background_from": 3}, lambda x, y: x + y * (MIDDLES > 3)),
    ],
)
def test_a_background_is_applied_to_each_arm_before_waning(options, rule):
    forecast = ff.assess(CURE, CONVERGES, target=PEOPLE, horizon=40, **KNOWN, **options)
    treated, control = (rule(steps(cured(x)), steps(general().mean(axis=0))) for x in (0.5, 0.3))
    expected = [area(curve(control)), area(curve(waned(treated, control)))]
    assert forecast.summary()["life_years"].tolist() == pytest.approx(expected, rel=1e-4)


def test_adding_at_the_forecast_is_as_having_it_in_the_model():
    quality = ff.Quality([(0, 0.9), (65, 0.8), (80, 0.6)], discount=0.035, per="year", by="age")
    asked = {"target": PEOPLE, "outcomes": quality}
    utility = np.select([PEOPLE[["age"]].to_numpy() + T < x for x in (65, 80)], [0.9, 0.8], 0.6)
    expected = area((general() * utility).mean(axis=0) * np.exp(-0.1 * T) * 1.035**-T)
    in_days = ff.assess(
        ff.Frailty(ff.Exponential(0.1 / 365.25)),
        horizon=40 * 365.25,
        time_unit="days",
        background_rule="add",
        **KNOWN,
        **asked,
    )
    inside = ff.Frailty(ff.Exponential(0.1), **KNOWN)
    both = ff.health.contrast(inside, inside, waning=(1, 2), horizon=40, **asked)
    for forecast in (in_days, both):
        assert forecast.summary()["qalys"].tolist() == pytest.approx([expected] * 2, rel=1e-4)


@functools.cache
def arm(rate, seed, years=1.0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(
        {"sex": rng.choice(["f", "m"], 150), "age": rng.integers(60, 66, 150) + 5 * seed}
    )
    data = ff.simulate(ff.Frailty(ff.Exponential(rate)), target=people, censor=4, seed=seed)
    unit = "years" if years == 1 else "days"
    return ff.Cohort(
        data.assign(time=data["time"] * years), time="time", event="event", time_unit=unit
    )


@functools.cache
def fits(years=1.0):
    return [ff.fit(ff.Frailty(ff.Exponential()), arm(*x, years)) for x in ((0.1, 1), (0.2, 2))]


def test_a_contrast_has_independent_draws_and_gives_a_cost_effectiveness_ratio():
    outcomes = [ff.Quality(0.8, discount=0.035), ff.StateCost(1000, discount=0.035)]
    forecast = ff.health.contrast(*fits(), outcomes=outcomes, draws=600)
    rates, events = (
        np.array(x) for x in zip(*((x.params["rate"], x.data.events) for x in fits()), strict=True)
    )
    assert forecast.summary().loc["standardized", "gain"] == pytest.approx(
        1 / rates[0] - 1 / rates[1]
    )
    years = forecast.draws().pivot(index="draw", columns="scenario", values="life_years")
    assert abs(years.corr().iloc[0, 1]) < 0.12
    assert np.log(years).diff(axis=1)["standardized"].std() == pytest.approx(
        np.sqrt((1 / events).sum()), 0.1
    )
    value = ff.health.cost_effectiveness(
        forecast, effect="qalys", cost="cost", treatment_cost=5000, willingness=4000
    )
    extra = (1 / (1 / years + np.log(1.035))).diff(axis=1)["standardized"]
    row = value.summary().loc["standardized"]
    assert row["icer"] == pytest.approx((5000 + 1000 * extra.mean()) / (0.8 * extra.mean()), 1e-3)
    chance = (2200 * extra > 5000).mean()
    assert value.acceptability([4000])["probability"].item() == pytest.approx(chance, abs=0.005)


def test_both_arms_are_forecast_for_the_same_people():
    # The arms' ages differ by five years, and the one model gives them the same hazard.
    model = ff.Frailty(ff.Exponential(), **KNOWN)
    treated, control = (ff.fit(model, arm(*x)) for x in ((0.1, 1), (0.2, 2)))
    asked = {"horizon": 30, "times": [10], "draws": 0}
    everyone = pd.concat([treated.data.table, control.data.table])
    expected = [
        ff.assess(x, target=everyone, **asked).summary()["life_years"].iloc[0]
        for x in (control, treated)
    ]
    assert ff.health.contrast(treated, control, **asked).summary()[
        "life_years"
    ].tolist() == pytest.approx(expected)


def test_a_contrast_with_waning_and_a_floor_is_the_same_in_days():
    def summary(year):
        asked = {
            "horizon": 30 * year,
            "draws": 50,
            "outcomes": ff.Quality(0.8, discount=0.035, per="year"),
        }
        return ff.health.contrast(
            *fits(year), waning=(2 * year, 5 * year), **KNOWN, **asked
        ).summary()

    years, days = summary(1.0), summary(365.25)
    columns = ["qalys_gain", "qalys_gain_lower", "qalys_gain_upper"]
    pd.testing.assert_frame_equal(days[columns], years[columns], rtol=1e-4)
    assert days.loc["standardized", "gain"] / 365.25 == pytest.approx(
        years.loc["standardized", "gain"], 1e-4
    )


def test_averages_are_contrasted_over_every_pair_of_candidates():
    model = ff.Average([ff.Frailty(ff.Exponential()), ff.Frailty(ff.LogNormal())], weights=[3, 1])
    treated, control = (ff.fit(model, arm(*x)) for x in ((0.1, 1), (0.2, 2)))

    def gain(first, second, **asked):
        return (
            ff.health.contrast(first, second, horizon=20, times=[9], **asked)
            .summary()
            .loc["standardized"]
        )

    expected = sum(
        treated.weights[a] * control.weights[b] * gain(x, y, waning=(2, 5), draws=0)["gain"]
        for a, x in treated.fits.items()
        for b, y in control.fits.items()
    )
    assert gain(treated, control, waning=(2, 5), draws=20)["gain"] == pytest.approx(expected, 1e-4)
    never, plain = (gain(treated, control, draws=40, waning=x) for x in ((20, 20), None))
    pd.testing.assert_series_equal(never, plain, rtol=1e-3)


def test_cycles_are_each_draws_own_curve():
    forecast = ff.assess(fits()[0], ff.HazardRatio(0.5), horizon=10, times=[1], draws=700)
    table = forecast.cycles(9, per="months")
    assert table["time"].unique().tolist() == pytest.approx([*np.arange(0, 10, 0.75), 10])
    wide = forecast.cycles(0.75, wide=True).set_index(["scenario", "draw"])
    assert wide.to_numpy().ravel() == pytest.approx(table["survival"].to_numpy())
    rates = -np.log(wide["cycle_4"]) / 3
    exact = np.exp(-np.outer(rates, table["time"].unique()))
    np.testing.assert_allclose(wide, exact, rtol=1e-9)
    np.testing.assert_allclose(rates["standardized"], rates["baseline"] / 2)
    lived = forecast.draws().set_index(["scenario", "draw"])["life_years"][wide.index]
    np.testing.assert_allclose(-np.expm1(-10 * rates) / rates, lived, rtol=2e-3)


def test_cycles_of_a_contrast_share_the_controls_risk_once_the_effect_is_gone():
    forecast = ff.health.contrast(*fits(), waning=(2, 5), horizon=30, draws=30, **KNOWN)
    wide = forecast.cycles(wide=True).set_index(["scenario", "draw"])
    risks = np.log(wide).diff(axis=1).iloc[:, 1:]
    assert (risks < 0).all(axis=None)
    np.testing.assert_allclose(
        risks.loc["standardized"].iloc[:, 5:], risks.loc["baseline"].iloc[:, 5:]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ff.assess(CURE, TREAT.waning(until=5), horizon=9), 'hazard="population"'),
        (lambda: ff.assess(CURE, CONVERGES), "needs a horizon"),
        (lambda: ff.assess(CURE, CONVERGES.coverage(0.5), horizon=9), "applied last"),
        (lambda: ff.simulate(CURE, 5, intervention=CONVERGES), "only assess"),
        (lambda: ff.assess(CURE, CONVERGES, horizon=9, outcomes=ff.StateCost({"0": 1})), "hidden"),
        (lambda: ff.assess(ff.Frailty(ff.Exponential(1), **KNOWN), **KNOWN), "already"),
        (lambda: ff.assess(fits()[0], background_rule="add"), "needs a background"),
        (lambda: ff.assess(fits()[0], background_rule="max", **KNOWN), "floor"),
        (lambda: ff.assess(fits()[0], **KNOWN | {"background_age": "old"}), "have no 'old'"),
        (lambda: ff.health.contrast(fits()[0], fits(365.25)[1]), "one unit"),
        (lambda: ff.health.contrast(*fits(), waning=5), r"as in \(2, 5\)"),
        (lambda: ff.health.contrast(*fits(), draws=0).cycles(), "horizon"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ff.InputError, match=message):
        call()
