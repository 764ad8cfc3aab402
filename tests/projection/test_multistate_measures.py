import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import frailtyfit as ff

ms = ff.multistate
MOVES = {"w": {"s": 0.02, "h": 0.01}, "s": {"hs": 0.03}, "h": {"hs": 0.02}}
DEATHS = {
    x: {"heart": q, "other": 0.01} for x, q in {"w": 0.01, "s": 0.02, "h": 0.03, "hs": 0.08}.items()
}
MODEL = ff.MultiState(MOVES, DEATHS, {"w": 500, "s": 300, "h": 120, "hs": 80}, annual=True)
SMOKERS, HYPERTENSIVE = ["s", "hs"], ["h", "hs"]
RATES = ff.MultiState({"a": {"b": 0.2}, "b": {"a": 0.3}}, {"a": 0.03, "b": 0.2}, [1, 1])
BLOCK = np.array([[-0.23, 0.2], [0.3, -0.5]])


def test_measures_by_hand():
    exposed, unexposed = (6 + 6.4) / 380, (5 + 3.6) / 620
    cases = [
        (ms.prevalence(MODEL, HYPERTENSIVE), 0.2),
        (ms.incidence(MODEL, HYPERTENSIVE), (5 + 9) / 800),
        (ms.incidence(MODEL, "heart", among=SMOKERS), exposed),
        (ms.relative_risk(MODEL, SMOKERS, event="heart"), exposed / unexposed),
        (ms.relative_risk(MODEL, SMOKERS, event=HYPERTENSIVE), 3),
        (ms.relative_risk(MODEL, "hs", "w"), 4.5),
        (ms.excess_mortality(MODEL, SMOKERS), exposed - unexposed),
        (ms.prevalence_ratio(MODEL, SMOKERS, condition=HYPERTENSIVE), 80 / 380 / (120 / 620)),
        (ms.odds_ratio(MODEL, SMOKERS, condition=HYPERTENSIVE), 80 / 300 / (120 / 500)),
    ]
    assert [result.iloc[0, 0] for result, _ in cases] == pytest.approx([x for _, x in cases])


def test_measures_follow_the_survivors():
    result = ms.prevalence(RATES, "b", ages=[7, 2])["prevalence"]
    for age in (2, 7):
        alive = linalg.expm(age * BLOCK).sum(axis=0)
        assert result[age] == pytest.approx(alive[1] / alive.sum())
    dead = 1 - linalg.expm(BLOCK).sum(axis=1)
    odds = dead / (1 - dead)
    assert ms.odds_ratio(RATES, "b").iloc[0, 0] == pytest.approx(odds[1] / odds[0])


def test_an_empty_group_is_explained():
    with pytest.raises(ff.InputError, match="undefined at age 0.*shares="):
        ms.relative_risk(ms.smoking(), "smoker")
    with pytest.raises(ff.InputError, match="Expected a MultiState"):
        ms.prevalence(ff.Frailty(ff.Exponential(1)), "a")


def test_expectancies_are_the_fundamental_matrix():
    expected = np.linalg.inv(-BLOCK)
    result = ms.state_expectancies(RATES)["life_years"].unstack(sort=False)
    np.testing.assert_allclose(result, np.c_[expected, expected.sum(axis=1)], rtol=1e-9)
    np.testing.assert_allclose(ms.sojourn_times(RATES)["sojourn"], [1 / 0.23, 2], rtol=1e-9)


def test_h_lambda_is_flow_times_the_change_in_expectancy():
    inverse = np.linalg.inv(-BLOCK)
    (a, b), (life_a, life_b) = inverse.mean(axis=0), inverse.sum(axis=1)
    flows = [
        a * 0.2 * (life_a - life_b),
        a * 0.03 * life_a,
        b * 0.3 * (life_b - life_a),
        b * 0.2 * life_b,
    ]
    whole = ms.h_lambda(RATES)["h_lambda"]
    np.testing.assert_allclose(whole, np.divide(flows, a + b), rtol=1e-7)
    parts = sum(ms.h_lambda(RATES, band=band)["h_lambda"] for band in [(0, 4), (4, math.inf)])
    np.testing.assert_allclose(parts, whole, rtol=1e-7)


def test_a_fitted_relative_risk_has_the_textbook_interval():
    table = pd.DataFrame(
        {"from": [*"ab"], "to": "death", "count": [40, 90], "exposure": [1000, 600]}
    )
    fit = ff.fit(ff.MultiState({}, {"a": None, "b": None}), ff.Transitions.from_exposures(table))
    expected = 3.75 * np.exp(np.array([0, -1.96, 1.96]) * math.sqrt(1 / 40 + 1 / 90))
    np.testing.assert_allclose(ms.relative_risk(fit, "b").iloc[0], expected, rtol=0.02)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.floats(0.2, 5), st.floats(0.05, 0.95), st.floats(0.001, 0.1))
def test_published_figures_come_back_from_their_rates(ratio, share, overall):
    pairs = [
        (ms.from_odds_ratio, ms.odds_ratio, ratio),
        (ms.from_excess_mortality, ms.excess_mortality, overall * ratio / 6),
        (ms.from_relative_risk, ms.relative_risk, ratio),
    ]
    for convert, measure, figure in pairs:
        risks = convert(figure, overall=overall, exposed_share=share)
        assert convert(figure, unexposed=risks[0]) == pytest.approx(risks)
        model = ff.MultiState(
            {}, dict(zip("ue", risks, strict=True)), [1 - share, share], annual=True
        )
        assert measure(model, "e").iloc[0, 0] == pytest.approx(figure)
        assert ms.incidence(model).iloc[0, 0] == pytest.approx(overall)
    levin = share * (ratio - 1) / (1 + share * (ratio - 1))
    assert ms.attributable_fraction(model, {"e": "u"}).iloc[0, 0] == pytest.approx(levin, abs=1e-12)


def test_conversions():
    doubled = ms.from_relative_risk(2, unexposed=ff.Piecewise([5], [0.1, 0.3]))[1]
    assert doubled == ff.Piecewise([5], [0.2, 0.6])
    assert ms.rate_from_probability(0.75, time=2) == pytest.approx(math.log(2))
    with pytest.raises(ff.InputError, match="negative risk"):
        ms.from_excess_mortality(0.5, overall=0.01, exposed_share=0.5)
    with pytest.raises(ff.InputError, match="both overall= and exposed_share="):
        ms.from_odds_ratio(2, overall=0.1)
