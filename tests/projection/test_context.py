"""Every analysis treats draws, seeds, levels, time units and warnings as `assess` does."""

import warnings

import numpy as np
import pytest

import frailtyfit as ff
from frailtyfit import health, multistate, selection, targeting
from frailtyfit.projection.quadrature import Panels, power_tail

TRUTH = ff.Frailty(ff.Gompertz(0.001, 0.08), ff.Gamma(0.3))
HALF = ff.HazardRatio(0.5)
# Each is about the ages from `age` to 70.
ANALYSES = {
    "assess": lambda x, age, **more: ff.assess(x, from_age=age, horizon=70, **more),
    "entropy": lambda x, age, **more: targeting.entropy(x, from_age=age, horizon=70, **more),
    "rank": lambda x, age, **more: targeting.rank(x, from_age=age, horizon=70, **more),
    "second_chance": lambda x, age, **more: targeting.second_chance(
        x, from_age=age, horizon=70, **more
    ),
    "individual_ratio": lambda x, age, **more: targeting.individual_ratio(
        x, 0.9, at=70, from_age=age, **more
    ),
    "crossovers": lambda x, age, **more: selection.crossovers(
        x, intervention=HALF, from_age=age, until=70, **more
    ),
    "relative_survival": lambda x, age, **more: selection.relative_survival(
        x, ff.HazardRatio(2), times=[70], from_age=age, **more
    ),
    "progress": lambda x, age, **more: selection.progress(
        x, 0.01, years=0, ages=[age or 0, 70], **more
    ),
    "period_bias": lambda x, age, **more: selection.period_bias(
        x, 0.01, ages=age, horizon=70, **more
    ),
    "last_survivor": lambda x, age, **more: selection.last_survivor(
        [x, x], ages=[age, age], horizon=70 - (age or 0), **more
    ),
    "healthy_years": lambda x, age, **more: health.healthy_years(
        x, 0.8, ages=age, horizon=70, **more
    ),
}


def late_entry_fit(time_unit):
    table = ff.simulate(TRUTH, 400, entry=40, censor=90, seed=1)
    cohort = ff.Cohort(table, time="time", event="event", entry="entry", time_unit=time_unit)
    return ff.fit(ff.Frailty(ff.Gompertz(), ff.Gamma(0.3)), cohort)


@pytest.fixture(scope="module")
def fit():
    return late_entry_fit("years")


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(x.message) for x in caught]


@pytest.mark.parametrize("name", ANALYSES)
def test_ages_never_observed_are_warned_of_once(fit, name):
    (message,) = warned(lambda: ANALYSES[name](fit, None, draws=0))
    assert "Nobody was observed before 40 years" in message
    assert not warned(lambda: ANALYSES[name](fit, 40, draws=0))


@pytest.mark.parametrize("name", ANALYSES)
def test_a_unit_that_contradicts_the_data_is_refused(fit, name):
    with pytest.raises(ff.InputError, match="which is in years"):
        ANALYSES[name](fit, 40, time_unit="days")


def test_one_seed_gives_the_draws_of_assess(fit):
    options = {"draws": 40, "seed": 3, "level": 0.8}
    life = ff.assess(fit, from_age=40, horizon=70, **options).summary().loc["baseline"]
    columns = ["life_years_lower", "life_years_upper"]
    for name in ("entropy", "healthy_years"):
        table = ANALYSES[name](fit, 40, **options)
        np.testing.assert_allclose(table[columns].iloc[0], life[columns].astype(float), rtol=1e-3)


def test_a_life_table_behind_a_fixed_model_follows_the_stated_unit():
    table = ff.LifeTable.from_rates([0, 50], [0.05, 0.05])
    model = ff.Frailty(ff.Exponential(0.05 / 365.25), background=table)
    life = targeting.entropy(model, time_unit="days")["life_years"].iloc[0]
    assert life == pytest.approx(365.25 / 0.1, rel=1e-6)
    first = selection.last_survivor([model, model], needed=2, time_unit="days")
    assert first.summary().loc["baseline", "life_years"] == pytest.approx(365.25 / 0.2, rel=1e-6)
    assert first.time_unit == "days"


def test_clocks_that_differ_are_warned_of_and_listed(fit):
    daily = late_entry_fit("days")
    with pytest.warns(ff.ForecastWarning, match="clocks are in days and years"):
        both = selection.last_survivor([fit, daily], ages=[40, 40], horizon=20, draws=0)
    assert len(both.warnings) == 1
    with pytest.warns(ff.ForecastWarning, match="clock is in days"):
        selection.logistic(daily, 0.5, risk_odds_ratios=[1, 2], from_age=40, draws=0)


def test_multi_state_measures_check_the_unit():
    model = ff.MultiState({"well": {"ill": 0.1}}, {"well": 0.1, "ill": 0.5})
    stays = multistate.sojourn_times(model, time_unit="days")["sojourn"]
    np.testing.assert_allclose(stays, [5, 2], rtol=1e-7)
    with pytest.raises(ff.InputError):
        multistate.sojourn_times(model, time_unit="furlongs")


def test_multi_state_measures_weight_their_target():
    effects = {"x[well->ill]": np.log(2), "x[ill->death]": 0.0}
    model = ff.MultiState({"well": {"ill": 0.1}}, {"ill": 0.5}, formula="x", coefficients=effects)
    people = {"x": [0, 1], "n": [3, 1]}
    stays = multistate.sojourn_times(model, target=people, target_weights="n")["sojourn"]
    assert stays["well"] == pytest.approx(0.75 * 10 + 0.25 * 5)


@pytest.mark.parametrize(("shape", "excess"), [(0.5, -np.inf), (1, -0.05), (5, 0)])
def test_limits_at_time_zero(shape, excess):
    model = ff.Frailty(ff.Weibull(0.1, shape), ff.Gamma(0.5))
    first = selection.relative_survival(model, HALF, times=[0, 1]).iloc[0]
    assert first["excess_hazard"] == pytest.approx(excess)
    assert first["relative_survival"] == 1
    assert selection.progress(model, 0.02, years=10, ages=0)["ratio"][0] == pytest.approx(1)


def test_tails_that_fall_as_a_power():
    np.testing.assert_array_equal(
        power_tail(np.array([3.0, 3, -3]), np.array([2, 0, -1])), [1.5, np.inf, -np.inf]
    )
    panels = Panels(0.0, np.geomspace(1, 1e100, 101), 10)
    t, end, decay = panels.times, 1e100, 0.05
    with np.errstate(all="ignore"):
        found = panels.beyond(np.array([t ** -(1 + decay), t ** -(1 + decay) * np.log(t), 1 / t]))
    plain = end**-decay / decay
    np.testing.assert_allclose(found, [plain, plain * (np.log(end) + 1 / decay), np.inf], rtol=1e-5)
