"""Quality-adjusted life-years and healthy years, against hand integrals and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import frailtyfit as ff

HALF = ff.HazardRatio(0.5)
PAIR = ff.Mixture([ff.Exponential(0.2), ff.Exponential(1.0)], [0.5, 0.5])
AGEING = ff.Frailty(ff.Gompertz(0.0001, 0.1), ff.Gamma(0.25))
AGES = np.arange(101)
TABLE = ff.LifeTable(AGES, 0.0001 * np.exp(0.085 * AGES))
BY_AGE = pd.Series([0.95, 0.85, 0.7, 0.5], [0, 40, 65, 85])


def close(value, rel=1e-6):
    return pytest.approx(value, rel=rel, abs=1e-12)


def qalys(model, quality, intervention=HALF, **options):
    return ff.assess(model, intervention, outcomes=quality, **options).summary()["qalys"]


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-0.5, 1), st.floats(0.1, 1), st.floats(0, 0.2), st.floats(0, 5), st.floats(1, 50))
def test_by_group_with_discount_start_and_horizon(first, second, discount, age, span):
    rates, force = np.array([0.2, 1.0]), np.log1p(discount)
    shares = np.exp(-rates * age) / np.exp(-rates * age).sum()
    expected = [
        shares @ ([first, second] * -np.expm1(-(c * rates + force) * span) / (c * rates + force))
        for c in (1, 0.5)
    ]
    quality = ff.Quality({0: first, 1: second}, discount=discount)
    assert qalys(PAIR, quality, from_age=age, horizon=age + span)[:2].tolist() == close(expected)


def test_the_traditional_assessment_keeps_the_baseline_mix():
    def lived(t):
        alive = 0.5 * np.exp([-0.2 * t, -t])
        return alive @ [0.9, 0.4] / np.sqrt(alive.sum())

    found = qalys(PAIR, ff.Quality({0: 0.9, 1: 0.4}))
    assert found["traditional"] == close(integrate.quad(lived, 0, 400)[0])
    assert found["simple"] == close(0.65 / 0.3)


def test_by_age_as_a_schedule_and_as_a_function():
    def worth(quality):
        def lived(t):
            before, now = 1e-3 * np.expm1(6), 1e-3 * np.expm1(0.1 * t)
            survival = ((1 + before / 4) / (1 + (before + now) / 8)) ** 4
            return survival * quality(t) / 1.035 ** (t - 60)

        return integrate.quad(lived, 60, 200, points=[65, 85])[0]

    def smooth(t):
        return np.exp(-t / 200)

    for amount, function in ((BY_AGE, lambda t: BY_AGE.loc[:t].iloc[-1]), (smooth, smooth)):
        found = qalys(AGEING, ff.Quality(amount, discount=0.035), from_age=60)
        assert found["standardized"] == close(worth(function))


def test_by_state():
    model, force = ff.multistate.debilitation(0.01, 0.21, 0.05), np.log(1.03)
    quality = ff.Quality({"healthy": 0.95, "debilitated": 0.6}, discount=0.03)
    expected = [(0.95 + 0.6 * 0.05 / (death + force)) / (0.06 + force) for death in (0.21, 0.105)]
    assert qalys(model, quality, ff.HazardRatio([1, 0.5]))[:2].tolist() == close(expected)


def test_against_simulated_lives():
    model = ff.Mixture([AGEING, ff.Weibull(0.002, 1.5)], [0.7, 0.3])
    treatment = HALF.window(30, 70).coverage(0.6)
    people = ff.simulate(model, 20_000, intervention=treatment, seed=3)
    edges, force = np.append(BY_AGE.index, np.inf), np.log(1.02)
    years = -np.diff(np.exp(-force * np.minimum(people[["time"]].to_numpy(), edges))) / force
    own = np.where(people["group"].astype(int) == 0, years @ BY_AGE, 0.6 * years.sum(axis=1))
    found = qalys(model, ff.Quality({0: BY_AGE, 1: 0.6}, discount=0.02), treatment)
    assert abs(found["standardized"] - own.mean()) < 3 * own.std() / np.sqrt(len(own))


def test_full_health_is_life_years():
    summary = ff.assess(TABLE, HALF, outcomes=ff.Quality(1)).summary()
    assert summary["qalys_gain"].tolist() == close(summary["gain"].tolist())


@pytest.mark.parametrize(
    ("amount", "message"),
    [
        (85, "at most 1"),
        ({0: 0.9}, "no value for"),
        ({0: 0.9, 1: 0.5, 2: 0.1}, "no state or group"),
        ([(18, 0.9)], "begins at age 18"),
        (lambda age: 1.5, "invalid amount"),
    ],
)
def test_bad_quality(amount, message):
    with pytest.raises(ff.InputError, match=message):
        qalys(PAIR, ff.Quality(amount))


def test_a_function_above_1_is_refused_when_discounted():
    with pytest.raises(ff.InputError, match="invalid amount"):
        qalys(AGEING, ff.Quality(lambda age: 0.9 + age / 500, discount=0.035))


def bands(table=TABLE):
    frame = table.to_frame()
    return frame.assign(q=BY_AGE.reindex(frame["age"], method="ffill").to_numpy())


def sullivan(frame, **options):
    columns = {"age": "age", "survivors": "lx", "person_years": "Lx", "quality": "q"}
    return ff.health.sullivan(frame, **columns | options)


def test_a_life_table_and_its_columns_agree_at_every_age():
    exact, printed = ff.health.healthy_years(TABLE, BY_AGE, ages=AGES), sullivan(bands())
    pd.testing.assert_frame_equal(exact, printed, rtol=1e-7)
    assert exact["life_years"].tolist() == close(TABLE.life_expectancy(AGES).tolist())


def test_healthy_years_are_discounted_from_each_age_however_late():
    ages, force = np.array([0, 3, 500, 5000]), np.log(1.05)
    table = ff.health.healthy_years(PAIR, {0: 0.9, 1: 0.4}, ages=ages, discount=0.05)
    low = 1 / (1 + np.exp(-0.8 * ages))
    expected = 0.9 * low / (0.2 + force) + 0.4 * (1 - low) / (1 + force)
    assert table["healthy_years"].tolist() == close(expected.tolist())


def test_healthy_years_by_state():
    model = ff.multistate.debilitation(0.01, 0.21, 0.05)
    table = ff.health.healthy_years(model, {"healthy": 1, "debilitated": 0}, ages=[0, 10])
    assert table["healthy_years"].tolist() == close([1 / 0.06, (1 - 0.205691452) / 0.06])


def test_healthy_years_from_a_fit_and_a_weighted_target():
    cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
    fit = ff.fit(ff.Frailty(ff.Exponential(), None, "karno"), cohort)
    people = pd.DataFrame({"karno": [30, 80], "n": [1, 3]})
    row = ff.health.healthy_years(fit, 0.6, target=people, target_weights="n").iloc[0]
    draws = fit.draws()
    years = sum(
        0.15 * n / (draws["rate"] * np.exp(draws["karno"] * x)) for x, n in people.to_numpy()
    )
    limits = row[["healthy_years_lower", "healthy_years_upper"]]
    assert limits.tolist() == close(years.quantile([0.025, 0.975]).tolist(), 1e-4)


SMALL = {
    "age": ["10+", "0-9"],
    "lx": [80, 100],
    "Lx": [400, 900],
    "q": [0.5, 0.9],
    "se": [0.1, 0.02],
}


def test_sullivan_by_hand():
    row = sullivan(SMALL, quality_se="se").loc[0]
    margin = 1.959963985 * np.hypot(40, 18) / 100
    assert row.filter(like="healthy_years").tolist() == close([10.1, 10.1 - margin, 10.1 + margin])
    assert row["life_years"] == 13
    assert sullivan(SMALL, person_years=None)["healthy_years"].tolist() == close([7.2, 0])


def test_sullivan_by_sex():
    frame = pd.concat([bands().assign(sex="f"), bands().assign(sex="m", q=0.5)])
    result = sullivan(frame, by="sex")
    pd.testing.assert_frame_equal(result.loc["f"], sullivan(bands()))
    assert result.loc["m", "healthy_share"].tolist() == close([0.5] * 101)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(50), "gap at age 50"),
        (lambda x: pd.concat([x, x.loc[[7]]]), "Age 7 is listed twice"),
        (lambda x: x.assign(lx=x["lx"].mask(x["age"] == 60, 1e5)), "at age 60"),
        (lambda x: x.assign(Lx=x["lx"] * x["ex"]), "not Tx"),
        (lambda x: x.assign(q=100 * x["q"]), "above 1"),
    ],
)
def test_sullivan_refuses_a_broken_table(change, message):
    with pytest.raises(ff.InputError, match=message):
        sullivan(change(bands()))
