"""Life tables read for the wrong people, ages or years, and arms that are set up differently."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

AGES = np.arange(0, 111.0)
TABLE = ff.LifeTable(AGES, 5e-5 * np.exp(0.09 * AGES))
KNOWN = {"background": TABLE, "background_age": "age"}
BY_YEAR = {"background": {1950: TABLE, 1990: TABLE}, "background_year": "year"}
HALVED = ff.HazardRatio(0.5)
ONCE = {"horizon": 40, "draws": 0}


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    x, age = rng.normal(size=150), rng.uniform(40, 58, 150)
    time = rng.exponential(5 * np.exp(-0.5 * x))
    table = pd.DataFrame({"time": time.clip(max=6), "died": time < 6, "age": age, "x": x})
    return table.assign(exit=age + table["time"], year=2005.5, born=2005.5 - age)


def since_entry(trial, unit="years"):
    return ff.Cohort(trial, time="time", event="died", time_unit=unit)


def by_age(trial):
    return ff.Cohort(trial, time="exit", entry="age", event="died", time_unit="years")


def constant(cohort, formula=None, **known):
    return ff.fit(ff.Frailty(ff.Exponential(), None, formula, **known), cohort)


def said(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args, **options)
    return " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize("formula", [None, "x", "age"])
def test_one_age_for_everybody_needs_no_column_of_ages(trial, formula):
    fit = constant(since_entry(trial if formula == "age" else trial.drop(columns="age")), formula)
    for call, other in ((ff.assess, HALVED), (ff.health.contrast, ff.Frailty(ff.Exponential(0.3)))):
        one, each = (
            call(fit, other, target=x, background_rule="add", **KNOWN, **ONCE).summary()
            for x in ({"age": 70}, trial.assign(age=70))
        )
        assert one["life_years"].tolist() == pytest.approx(each["life_years"].tolist(), 1e-4)
    with pytest.raises(ff.InputError, match="'weight'"):
        ff.assess(fit, HALVED, target={"age": 70, "weight": 1}, **KNOWN, **ONCE)
    with pytest.raises(ff.InputError, match="one age for everybody"):
        ff.assess(fit, HALVED, background=TABLE, background_age=70, **ONCE)


def test_a_fit_questions_a_life_table_on_the_wrong_clock(trial):
    assert "newborn" in said(constant, since_entry(trial), background=TABLE)
    assert "newborn" in said(constant, since_entry(trial), **BY_YEAR)
    assert "time is age already" in said(constant, by_age(trial), **KNOWN)
    assert "year of birth" in said(constant, by_age(trial), **BY_YEAR)
    assert not said(constant, since_entry(trial), **KNOWN | BY_YEAR)
    assert not said(constant, by_age(trial), **BY_YEAR | {"background_year": "born"})


def test_so_does_a_forecast(trial):
    aged, timed = constant(by_age(trial)), constant(since_entry(trial))
    later = {"from_age": 50, "horizon": 90, "draws": 0}
    assert "time is age already" in said(ff.assess, aged, HALVED, **KNOWN, **later)
    assert "newborn" in said(ff.assess, timed, HALVED, **BY_YEAR, **ONCE)
    assert not said(ff.assess, aged, HALVED, background=TABLE, **later)
    assert not said(ff.assess, timed, HALVED, **KNOWN, **ONCE)


def test_a_contrast_questions_arms_that_are_set_up_differently(trial):
    plain, excess = constant(since_entry(trial)), constant(since_entry(trial), **KNOWN)
    contrast, general = ff.health.contrast, ff.Frailty(ff.Exponential(0), **KNOWN)
    unitless = constant(since_entry(trial, None))
    assert "control arm's clock has no unit" in said(contrast, plain, unitless, **ONCE)
    assert "from birth" in said(contrast, plain, TABLE, **ONCE)
    assert "from birth" in said(contrast, TABLE, excess, **ONCE)
    assert "Only the treated arm" in said(contrast, excess, plain, **ONCE)
    assert not said(contrast, plain, general, **ONCE)
    assert not said(contrast, constant(by_age(trial)), TABLE, from_age=50, horizon=90, draws=0)


def test_a_floor_says_how_far_it_is_from_one_on_each_person():
    people = pd.DataFrame({"age": [40, 75], "ill": [1, 0]})
    model = ff.Frailty(ff.Exponential(0.02), None, "ill", coefficients={"ill": np.log(5)})
    with pytest.warns(ff.ForecastWarning, match="each person's") as caught:
        forecast = ff.assess(model, HALVED, target=people, horizon=40, **KNOWN)
    middles = np.arange(0.005, 40, 0.01)
    general = np.array([TABLE.hazard(age + middles) for age in people["age"]])

    def lived(ratio):
        steps = 0.01 * np.maximum(ratio * np.array([[0.1], [0.02]]), general)
        return 0.01 * np.exp(steps / 2 - steps.cumsum(axis=1)).mean(axis=0).sum()

    used = forecast.summary()
    change = (lived(0.5) - lived(1)) / used.loc["standardized", "gain"] - 1
    stated = re.search(r"the gain by about (\S+)%", str(caught[0].message))[1]
    assert float(stated) == pytest.approx(100 * change, abs=1)
    assert not said(ff.assess, model, HALVED, target=people.assign(ill=1), horizon=40, **KNOWN)


def test_a_schedule_by_age_needs_ages(trial):
    fit, quality = constant(since_entry(trial)), ff.Quality([(0, 0.9), (65, 0.7)], by="age")
    assert "born at time 0" in said(ff.assess, fit, HALVED, outcomes=quality, **ONCE)
    assert not said(ff.assess, fit, HALVED, outcomes=quality, **KNOWN, **ONCE)


def test_a_ratio_says_that_it_acts_on_a_fitted_background(trial):
    fit = constant(since_entry(trial), **KNOWN)
    for cause, noted in ((None, True), ("event", False)):
        notes = ff.assess(fit, ff.HazardRatio(0.5, cause=cause), horizon=5, draws=0).notes
        assert any('cause="event"' in note for note in notes) == noted
