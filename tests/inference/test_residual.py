"""Residuals against hand-worked cases, and their distribution under the true model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frailtyfit as ff

GAMMA = ff.Frailty(ff.Exponential(1), ff.Gamma(1))


def test_cox_martingale_residuals_by_hand():
    # With Breslow's rule for ties, the hazard ratio r solves r^2 - 3 r - 6 = 0.
    table = pd.DataFrame(
        {"t": [1, 1, 6, 6, 8, 9], "d": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]}, list("uvwxyz")
    )
    fit = ff.fit(ff.Frailty(ff.Cox(), formula="x"), ff.Cohort(table[::-1], time="t", event="d"))
    r = np.exp(fit.params["x"])
    assert r == pytest.approx((3 + np.sqrt(33)) / 2, rel=1e-5)
    steps = np.cumsum([1 / (3 * r + 3), 2 / (r + 3), 1])[[0, 0, 1, 1, 1, 2]]
    expected = table["d"] - r ** table["x"] * steps
    found = ff.residuals(fit).loc[table.index]
    np.testing.assert_allclose(found["martingale"], expected, atol=1e-7)
    deviance = np.sqrt(-2 * (expected + table["d"] * np.log(table["d"] - expected)))
    np.testing.assert_allclose(found["deviance"], np.sign(expected) * deviance, atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "population", "conditional"),
    [
        ({}, np.log([3, 6]), [2 * 2 / 3, 5 / 6]),
        ({"entry": "opened"}, np.log([3 / 2, 6 / 4]), [2 / 3, 2 / 6]),
        ({"cluster": "id"}, np.log([3, 6]), [2 * 2 / 8, 5 * 2 / 8]),
        ({"cluster": "id", "entry": "opened"}, np.log([6 / 5, 7 / 5]), [2 / 8, 2 * 2 / 8]),
        ({"cluster": "id", "start": "opened"}, [np.log(2), 2 * np.log(4 / 2)], [2 / 4, 2 * 2 / 4]),
    ],
)
def test_each_row_is_judged_by_what_was_known_when_it_opened(columns, population, conditional):
    table = pd.DataFrame({"id": 1, "opened": [1, 3], "t": [2, 5], "d": [1, 0]})
    fit = ff.fit(GAMMA, ff.Cohort(table[::-1], time="t", event="d", **columns))
    np.testing.assert_allclose(ff.residuals(fit)["cox_snell"][::-1], population)
    np.testing.assert_allclose(ff.residuals(fit, conditional=True)["cox_snell"][::-1], conditional)


@pytest.mark.parametrize(
    "truth",
    [
        ff.Frailty(ff.GompertzMakeham(0.2, 0.3, 0.1), ff.InverseGaussian(2)),
        ff.Frailty({"a": ff.Weibull(0.2, 2), "b": ff.Exponential(0.3)}, ff.PositiveStable(0.4)),
        ff.Mixture([ff.Exponential(0.1), ff.Frailty(ff.Weibull(1, 2), ff.Gamma(0.3))], [0.3, 0.7]),
    ],
)
def test_cox_snell_residuals_are_unit_exponential(truth):
    table = ff.simulate(truth, 3000, cluster_size=2, entry=np.linspace(0, 1, 3000), seed=0)
    roles = {x: x for x in ("time", "entry", "cluster", "cause") if x in table}
    values = ff.residuals(ff.fit(truth, ff.Cohort(table, **roles)))["cox_snell"]
    assert stats.kstest(values, "expon").pvalue > 0.01


def test_repeated_events_under_a_background_are_unit_exponential():
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=(500, 4)) / (rng.gamma(1, 1, (500, 1)) + 0.3)
    ends = gaps.cumsum(axis=1)
    table = pd.DataFrame(
        {
            "id": np.arange(2000) // 4,
            "b": ends.ravel(),
            "a": np.pad(ends, ((0, 0), (1, 0)))[:, :4].ravel(),
        }
    )
    model = ff.Frailty(ff.GompertzMakeham(1, 0, 0.3), ff.Gamma(1))
    values = ff.residuals(ff.fit(model, ff.Cohort(table, time="b", start="a", cluster="id")))[
        "cox_snell"
    ]
    assert stats.kstest(values, "expon").pvalue > 0.01


def test_an_interval_has_its_mean_residual(hernia):
    found = ff.residuals(ff.fit(ff.Frailty(ff.Exponential()), hernia))
    events = found[found["events"] == 1]
    low, high = events["cox_snell_from"], events["cox_snell_to"]
    np.testing.assert_allclose(events["cox_snell"], stats.truncexpon.mean(high - low, low))
    assert found["martingale"] @ found["weight"] == pytest.approx(0, abs=1e-5)


def test_deaths_by_age_have_poisson_residuals():
    table = pd.DataFrame({"age": [0, 1, 2, 3], "d": [0, 5.5, 2.5, 0], "e": [10, 20, 10, 0]})
    fit = ff.fit(
        ff.Frailty(ff.Exponential()),
        ff.Cohort.from_exposures(table, age="age", deaths="d", exposure="e"),
    )
    found = ff.residuals(fit)
    np.testing.assert_allclose(found["martingale"], [-2, 1.5, 0.5, 0], atol=1e-7)
    np.testing.assert_allclose(
        found["deviance"][:2], [-2, np.sqrt(11 * np.log(5.5 / 4) - 3)], atol=1e-7
    )
    with pytest.raises(ff.InputError, match="conditional"):
        ff.residuals(fit, conditional=True)
