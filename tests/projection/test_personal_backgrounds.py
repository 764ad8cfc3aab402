"""Background mortality by sex and calendar year, against steps along each person's diagonal."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild

AGES = np.arange(0, 101, 10.0)
LEVELS = {"f": {1980: 1.0, 1990: 0.8, 1993: 0.7}, "m": {1975: 1.9, 1991: 1.3}}
TABLES = {
    sex: {year: ff.LifeTable(AGES, x * 1e-4 * np.exp(0.08 * AGES)) for year, x in levels.items()}
    for sex, levels in LEVELS.items()
}
KNOWN = {
    "background": TABLES,
    "background_by": "sex",
    "background_age": "age",
    "background_year": "year",
}
TRUTH = ff.Frailty(ff.Exponential(0.05), **KNOWN)


def rate(sex, age, year):
    level = [x for start, x in LEVELS[sex].items() if start <= year][-1]
    return level * 1e-4 * np.exp(0.08 * min(age // 10 * 10, 100))


def lived(sex, age, year, t):
    steps = np.unique(np.clip([0, t, *(AGES - age), *(x - year for x in LEVELS[sex])], 0, t))
    return sum(
        (b - a) * rate(sex, age + (a + b) / 2, year + (a + b) / 2)
        for a, b in itertools.pairwise(steps)
    )


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "sex": rng.choice(["f", "m"], n),
            "age": rng.uniform(45, 92, n),
            "year": rng.uniform(1980, 1996, n),
        }
    )


@functools.cache
def trial():
    return ff.simulate(TRUTH, target=people(300), censor=12, seed=1)


@functools.cache
def fitted():
    cohort = ff.Cohort(trial(), time="time", event="event", time_unit="years")
    return ff.fit(ff.Frailty(ff.Exponential(), **KNOWN), cohort)


def survival(table, t, excess=0.05):
    rows = table[["sex", "age", "year"]].itertuples(index=False)
    return np.exp([-excess * t - lived(*row, t) for row in rows])


def test_predictions_follow_the_diagonal_past_the_last_year_and_age():
    table, times = people(12), [0.5, 7, 45]
    found = ff.predict(TRUTH, table, times=times)
    expected = np.column_stack([survival(table, t) for t in times]).ravel()
    assert found["survival"].to_numpy() == pytest.approx(expected, rel=1e-10)
    hazards = [0.05 + rate(x.sex, x.age + t, x.year + t) for x in table.itertuples() for t in times]
    assert found["hazard"].to_numpy() == pytest.approx(hazards)


def test_a_birthday_and_new_year_bring_the_new_rate():
    person = {"sex": "f", "age": 60, "year": 1990}
    found = ff.predict(TRUTH, person, times=[0, 3, 10])["hazard"] - 0.05
    assert found.tolist() == pytest.approx([rate("f", 60 + t, 1990 + t) for t in (0, 3, 10)])


def test_the_fit_maximises_the_likelihood_written_by_hand():
    data = trial()
    known = np.array([rate(x.sex, x.age + x.time, x.year + x.time) for x in data.itertuples()])
    best = optimize.brentq(
        lambda x: (data["event"] / (x + known)).sum() - data["time"].sum(), 1e-4, 1
    )
    assert fitted().params["rate"] == pytest.approx(best, rel=1e-5)
    assert abs(best - 0.05) < 3 * fitted().se["rate"]  # so the simulation is right too


def test_a_forecast_averages_over_people_without_blending_the_sexes():
    forecast = ff.assess(fitted(), times=[5, 20], horizon=20, draws=100)
    found = forecast.curves.query("scenario == 'baseline'")
    for t, row in zip([5, 20], found.itertuples(), strict=True):
        assert row.survival == pytest.approx(
            survival(trial(), t, fitted().params["rate"]).mean(), rel=2e-4
        )
        assert row.survival_lower < row.survival < row.survival_upper


def test_days_dates_labels_and_split_follow_up_change_nothing():
    data = trial().assign(id=range(300), start=0.0, time=trial()["time"] * 365.25)
    data["sex"] = (data["sex"] == "m") * 1.0
    opens = pd.to_datetime(data["year"].astype(int).astype(str))
    data["year"] = opens + pd.to_timedelta(data["year"] % 1 * (365 + opens.dt.is_leap_year), "D")
    half = data["time"] / 2
    split = pd.concat([data.assign(start=half), data.assign(time=half, event=0)])
    cohort = ff.Cohort(split, time="time", start="start", event="event", id="id", time_unit="days")
    known = KNOWN | {"background": {1: TABLES["m"], 0: TABLES["f"]}}
    fit = ff.fit(ff.Frailty(ff.Exponential(), **known), cohort)
    assert fit.params["rate"] * 365.25 == pytest.approx(fitted().params["rate"], rel=1e-5)
    days, years = (
        ff.assess(x, horizon=20 * unit, times=[unit], draws=0).summary()["life_years"].iloc[0]
        for x, unit in ((fit, 365.25), (fitted(), 1))
    )
    assert days / 365.25 == pytest.approx(years, rel=1e-5)


def test_age_as_the_clock_with_late_entry_gives_the_same_fit():
    data = trial().eval("exit = age + time").eval("born = year - age")
    model = ff.Frailty(
        ff.Exponential(), background=TABLES, background_by="sex", background_year="born"
    )
    fit = ff.fit(model, ff.Cohort(data, time="exit", entry="age", event="event"))
    assert fit.params["rate"] == pytest.approx(fitted().params["rate"], rel=1e-5)
    with pytest.warns(ff.ForecastWarning, match="before the first year"):
        ff.predict(fit, {"sex": "f", "born": 1900}, times=[85], from_age=60, draws=0)


def test_baselines_by_group_with_age_as_the_clock():
    known = {"f": ff.Gompertz(1e-4, 0.08), "m": ff.Gompertz(3e-4, 0.07)}
    model = ff.Mixture(
        [ff.Exponential(0), ff.Exponential(0.01)], [0.4, 0.6], background=known, background_by="sex"
    )
    found = ff.assess(model, target={"sex": ["f", "m", "m"]}, times=[70]).curves["survival"][0]
    women, men = np.exp([-1e-4 / 0.08 * np.expm1(5.6), -3e-4 / 0.07 * np.expm1(4.9)])
    assert found == pytest.approx((women + 2 * men) / 3 * (0.4 + 0.6 * np.exp(-0.7)))


def test_relative_survival_removes_each_persons_own_background():
    found = ff.selection.relative_survival(TRUTH, times=[3, 9], target=people(8))
    assert found["relative_survival"].to_numpy() == pytest.approx(np.exp([-0.15, -0.45]))


def test_it_is_saved_checked_and_averaged(tmp_path):
    fitted().save(tmp_path / "fit")
    loaded = ff.load(tmp_path / "fit")
    assert loaded.model == fitted().model == rebuild(describe(fitted().model))
    pd.testing.assert_frame_equal(
        *(ff.predict(x, people(2), times=[5], draws=20) for x in (loaded, fitted()))
    )
    assert ff.check(loaded)["passed"].all()
    assert ff.Average(**KNOWN)._example() == ff.Frailty(ff.Exponential(), **KNOWN)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"background_by": None}, "'f' is not one"),
        ({"background_year": None}, "needs the column that picks"),
        ({"background": TABLES["f"][1980]}, "background_by needs a dictionary"),
        ({"background": None, "background_age": None}, "background_by needs a background"),
        ({"background": {"f": {1980: ff.Exponential(0.1)}}}, "must be a LifeTable"),
        ({"background_by": ["sex", "region"]}, "one column"),
    ],
)
def test_a_background_that_does_not_suit_its_columns_is_refused(changes, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Frailty(ff.Weibull(), **KNOWN | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sex": "x"}, "'sex' has a value with no background.*not for 'x'"),
        ({"year": 85}, "'year' is not a calendar year"),
        ({"year": 1978}, "'year' puts follow-up before"),
        ({"year": "01/02/1990"}, "Write the dates as"),
    ],
)
def test_people_without_a_table_are_refused(changes, message):
    cohort = ff.Cohort(trial().assign(**changes), time="time", event="event")
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.Frailty(ff.Exponential(), **KNOWN), cohort)
