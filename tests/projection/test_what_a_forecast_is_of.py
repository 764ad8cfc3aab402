"""A forecast says which outcome it follows, and averages over people whatever their origin."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

JOINT = ff.JointFrailty(ff.Weibull(0.5, 1.2), ff.Weibull(0.1, 1.5), ff.Gamma(1), alpha=1)
ROLES = {"id": "id", "start": "start", "time": "stop", "event": "event"}
HALVED = ff.HazardRatio(0.5)


@pytest.fixture(scope="module")
def records():
    return ff.simulate(JOINT, 150, censor=5, seed=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_average_over_many_people_ignores_a_covariates_origin(seed):
    since = 10 * np.random.default_rng(seed).standard_t(5, 544)
    baseline = ff.Weibull(0.1 * np.exp(-0.1 * 1950), 2)
    model = ff.Frailty(baseline, ff.Gamma(1), "born", coefficients={"born": 0.1})
    forecast = ff.assess(model, target=pd.DataFrame({"born": 1950 + since}), times=[3], horizon=6)
    each = 1 / (1 + 0.1 * 3**2 * np.exp(0.1 * since))
    assert forecast.curves["survival"].iloc[0] == pytest.approx(each.mean(), abs=1e-7)


def test_a_model_that_censors_deaths_warns_that_its_times_are_not_years_of_life(records):
    cohort = ff.Cohort(records, **ROLES, terminal="death")
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma()), cohort)
    with pytest.warns(ff.ForecastWarning, match="not years of life"):
        ff.assess(fit, HALVED, horizon=4, draws=0)
    with pytest.warns(ff.ForecastWarning, match="as if nobody died"):
        ff.predict(fit, times=[2], draws=0)

    joint = ff.fit(ff.JointFrailty(ff.Weibull(), ff.Weibull(), alpha=1), cohort)
    printed = str(ff.assess(joint, HALVED, horizon=4, draws=0))
    assert "nobody died" not in printed and "first" not in printed


def test_a_forecast_of_recurring_events_says_that_it_is_of_the_first(records):
    def notes(table):
        fit = ff.fit(ff.Frailty(ff.Weibull()), ff.Cohort(table, **ROLES))
        return " ".join(ff.assess(fit, HALVED, horizon=4, draws=0).notes)

    assert "repeated=True" in notes(records)
    assert "repeated=True" not in notes(records[records["start"] == 0])


def test_analyses_of_death_take_a_joint_model_up_to_a_stated_end():
    deaths = ff.Frailty(ff.Weibull(0.1, 1.5), ff.Gamma(1))
    found, wanted = (ff.health.healthy_years(x, 0.8, horizon=5) for x in (JOINT, deaths))
    np.testing.assert_allclose(found["healthy_years"], wanted["healthy_years"], rtol=1e-4)

    other = ff.Weibull(0.08, 1.5)
    crossing = ff.selection.crossovers(JOINT, other, until=10)
    assert crossing["age"].tolist() == pytest.approx([2.5 ** (2 / 3)], rel=1e-4)
    with pytest.raises(ff.InputError, match="until="):
        ff.selection.crossovers(JOINT, other)
