import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import frailtyfit as ff
from frailtyfit.analyses.targeting import individual_ratio

TABLE = ff.LifeTable([0, 60, 70, 80], [0.003, 0.02, 0.05, 0.15])
MODEL = ff.table_model(TABLE, ff.Gamma(1))


def by_hand(observed, alive, variance):
    """Under gamma frailty the population's ratio is c / (c + (1 - c) S^variance)."""
    return observed * alive**variance / (1 - observed + observed * alive**variance)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(0.05, 1.05), st.floats(0, 2), st.floats(60, 82))
def test_at_an_age_matches_the_gamma_formula(observed, variance, age):
    model = ff.table_model(TABLE, ff.Gamma(variance))
    expected = by_hand(observed, TABLE.survival(age) / TABLE.survival(60), variance)
    found = individual_ratio(model, observed, from_age=60, at=age)
    assert found.ratio == pytest.approx(expected, rel=1e-8)


def test_a_published_interval_is_carried_limit_by_limit():
    observed = ff.HazardRatio(0.8, interval=(0.6, 1.1), level=0.9)
    found = individual_ratio(MODEL, observed, from_age=60, at=70)
    expected = by_hand(np.array([0.8, 0.6, 1.1]), math.exp(-0.2), 1)
    np.testing.assert_allclose([found.ratio, *found.interval], expected, rtol=1e-8)
    assert found.level == 0.9


@pytest.mark.parametrize("observed", [0.3, 1, 2])
def test_nothing_changes_when_all_are_alike(observed):
    assert individual_ratio(TABLE, observed, over=75).ratio == pytest.approx(observed, rel=1e-8)


@pytest.mark.parametrize("shape", [0.4, 2])
def test_over_follow_up_solves_the_limit_of_the_cox_score(shape):
    model = ff.Frailty(ff.Weibull(0.5, shape), ff.Gamma(1))
    c = individual_ratio(model, 0.6, over=3, treated_share=0.75).ratio

    def score(s):  # on the clock of the individual cumulative hazard
        control, treated = 0.25 / (1 + s), 0.75 / (1 + c * s)
        events = control / (1 + s) + treated * c / (1 + c * s)
        return treated * c / (1 + c * s) - events * 0.6 * treated / (control + 0.6 * treated)

    assert integrate.quad(score, 0, 0.5 * 3**shape)[0] == pytest.approx(0, abs=1e-9)


def test_a_simulated_trial_sees_the_published_ratio():
    found = individual_ratio(MODEL, 0.7, from_age=60, over=25)
    assert found.ratio < 0.6
    model = ff.table_model(TABLE, ff.Gamma(1), age=60)
    both = [
        ff.simulate(model, 30_000, intervention=x, censor=85, seed=i).assign(arm=i)
        for i, x in enumerate([None, found])
    ]
    cohort = ff.Cohort(pd.concat(both, ignore_index=True), time="time", event="event")
    fit = ff.fit(ff.Frailty(ff.Cox(), None, "arm"), cohort)
    assert abs(fit.params["arm"] - math.log(0.7)) < 3 * fit.se["arm"]


def test_a_cause_is_compared_on_its_own_hazard():
    model = ff.Frailty({"a": ff.Exponential(0.1), "b": ff.Exponential(0.3)}, ff.Gamma(1))
    found = individual_ratio(model, ff.HazardRatio(0.5, cause="a"), at=10)
    # c (1 + 4) / (1 + 3 + c) = 0.5
    assert (found.ratio, found.cause) == (pytest.approx(2 / 4.5, rel=1e-8), "a")


def test_stable_frailty_raises_the_ratio_to_a_power():
    model = ff.table_model(TABLE, ff.PositiveStable(0.5), age=60)
    assert individual_ratio(model, 0.7, over=10).ratio == pytest.approx(0.49, rel=1e-7)


def test_a_fit_adds_its_own_uncertainty():
    truth = ff.Frailty(ff.Exponential(0.2), ff.Gamma(1))
    data = ff.simulate(truth, 1500, censor=20, seed=3)
    fit = ff.fit(
        ff.Frailty(ff.Exponential(), ff.Gamma()), ff.Cohort(data, time="time", event="event")
    )
    product = fit.params["rate"] * fit.params["variance"]
    spread = 1.96 * np.sqrt((fit.cov / np.outer(fit.params, fit.params)).to_numpy().sum())
    expected = by_hand(0.7, 1 / (1 + 5 * product * np.exp([0, spread, -spread])), 1)
    found = individual_ratio(fit, 0.7, at=5)
    assert found.ratio == pytest.approx(expected[0], rel=1e-7)
    np.testing.assert_allclose(found.interval, expected[1:], rtol=0.02)
    own = individual_ratio(fit, 0.7, over=5, draws=300)
    both = individual_ratio(fit, ff.HazardRatio(0.7, interval=(0.6, 0.8)), over=5, draws=300)
    assert both.interval[0] < own.interval[0] < own.ratio < own.interval[1] < both.interval[1]


def test_several_answers_are_said():
    model = ff.Mixture([ff.Exponential(0.01), ff.Exponential(1)], [0.5, 0.5])
    with pytest.warns(ff.ForecastWarning, match="More than one"):
        found = individual_ratio(model, 0.8, at=12)
    seen = ff.assess(model, found, times=[12]).bias()["population_hazard_ratio"]
    assert seen[0] == pytest.approx(0.8, rel=1e-8)
    assert found.ratio > 0.7


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        (0.7, {}, "either over="),
        (0.7, {"at": 70, "over": 5}, "either over="),
        (0.7, {"at": 5, "from_age": 60}, "at least 60"),
        (0, {"over": 5}, "above 0"),
        ([0.5, 0.7], {"over": 5}, "one hazard ratio"),
        (3, {"at": 90}, "No individual ratio gives a population ratio of 3"),
        (ff.HazardRatio(0.5, cause="x"), {"over": 5}, "no cause 'x'"),
    ],
)
def test_bad_input(observed, options, message):
    with pytest.raises(ff.InputError, match=message):
        individual_ratio(MODEL, observed, **options)


def test_no_hazard_means_no_ratio():
    with pytest.raises(ff.InputError, match="hazard is 0"):
        individual_ratio(ff.LifeTable([0, 10], [0, 0.1]), 0.7, over=5)
