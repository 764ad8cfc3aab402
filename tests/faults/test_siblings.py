"""Near relatives of the other faults: each once gave a wrong number, or a false alarm."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
HALF = ff.HazardRatio(0.5)
BY_AGE = {"time": "exit", "entry": "age", "event": "death"}


@pytest.fixture(scope="module")
def flchain():
    table = ff.load_dataset("flchain").query("futime > 0").reset_index(drop=True)
    return table.assign(exit=table["age"] + table["futime"] / 365.25)


@pytest.mark.parametrize("months", [200, 360, 900])
def test_long_follow_up_does_not_turn_a_time_into_an_age(months):
    time = np.random.default_rng(0).exponential(500, 1000)
    table = {"t": time.clip(max=months), "e": time < months}
    cohort = ff.Cohort(table, time="t", event="e", time_unit="months")
    fit = ff.fit(ff.Frailty(ff.Exponential()), cohort)
    forecast = ff.assess(fit, horizon=120, outcomes=ff.StateCost(100, until=12), draws=0)
    rate = fit.params["rate"]
    assert forecast.summary()["cost"].iloc[0] == pytest.approx(100 * -np.expm1(-12 * rate) / rate)


@pytest.mark.parametrize(("unit", "until", "doubted"), [("years", 2, False), ("days", 90, True)])
def test_a_lone_limit_beside_a_background(unit, until, doubted):
    """Everyone is over 18, so 2 is a time. 90 could be either, and is questioned."""
    rows = ff.load_dataset("colon").query("etype == 2")
    rows = rows.assign(time=rows["time"] / (365.25 if unit == "years" else 1))
    table = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=1980, sex="male")
    model = ff.Frailty(ff.Weibull(), background=table, background_age="age")
    fit = ff.fit(model, ff.Cohort(rows, time="time", event="status", time_unit=unit))

    def forecast(**by):
        cost = ff.StateCost(10, until=until, **by)
        return ff.assess(fit, horizon=2 * until, outcomes=cost, target={"age": 60}, draws=0)

    if doubted:
        assert any('by="time"' in text for text in forecast().warnings)
    else:
        assert forecast().summary().equals(forecast(by="time").summary())


@pytest.mark.parametrize("counted", [False, True])
def test_one_early_entrant_does_not_cover_the_ages_before_the_rest(flchain, counted):
    table, roles = flchain.assign(age=flchain["age"].mask(flchain.index == 0, 0)), {}
    if counted:
        table = table.assign(exit=np.ceil(table["exit"]))
        table = table.groupby(["age", "exit", "death"]).size().reset_index(name="n")
        roles = {"counts": "n"}
    fit = ff.fit(ff.Frailty(ff.Piecewise()), ff.Cohort(table, **BY_AGE, **roles))
    said = ff.assess(fit, HALF, horizon=100, draws=0).warnings
    assert any("Almost nobody was observed before 50" in text for text in said)
    assert not ff.assess(fit, HALF, from_age=50, horizon=100, draws=0).warnings


def test_a_piece_that_a_stratum_never_reached(flchain):
    table = flchain.query("sex == 'F' or exit < 69")
    model = ff.Frailty(ff.Piecewise([60, 70, 80]))
    fit = ff.fit(model, ff.Cohort(table, **BY_AGE, strata="sex"))

    def said(sex, horizon):
        return " ".join(ff.assess(fit, from_age=55, horizon=horizon, target={"sex": sex}).warnings)

    assert "hazard from 70 has no estimate" in said("M", 90)
    assert "no estimate" not in said("M", 70) + said("F", 90)
    with pytest.warns(ff.ForecastWarning, match="no estimate"):
        ff.predict(fit, {"sex": "M"}, from_age=60, times=[80], draws=0)


@pytest.mark.parametrize(("strata", "warned"), [(4, False), (40, True)])
def test_many_small_strata_bias_a_forecast(strata, warned):
    time = np.random.default_rng(0).exponential(size=240)
    cohort = ff.Cohort({"t": time, "s": np.arange(240) % strata}, time="t", strata="s")
    forecast = ff.assess(ff.fit(ff.Frailty(ff.Cox()), cohort), HALF, horizon=0.3, draws=0)
    assert any("small-sample bias" in text for text in forecast.warnings) == warned


def test_whole_number_ages_do_not_join_different_people(flchain):
    table = flchain.assign(exit=np.ceil(flchain["exit"]))
    cohort = ff.Cohort(table, time="exit", start="age", event="death")
    assert len(np.unique(cohort.person)) == len(table)


def test_a_profile_of_a_robust_fit_says_that_it_is_not_robust(kidney):
    fit = ff.fit(ff.Frailty(ff.Exponential()), kidney)
    with pytest.warns(ff.DataWarning, match="as independent"):
        fit.summary(method="profile")


def test_spreadsheet_errors_in_a_text_file(tmp_path):
    (tmp_path / "x.csv").write_text("t,end\n1,died\n2,#WERT!\n3,alive\n", encoding="utf-8")
    with pytest.raises(ff.InputError, match="formula without a result"):
        ff.Cohort(tmp_path / "x.csv", time="t", event="end", event_value="died")
    (tmp_path / "x.csv").write_text("lower,upper\n1,2\n2,#N/A\n", encoding="utf-8")
    with pytest.warns(ff.DataWarning, match="#N/A in row 2 "):
        ff.Cohort.from_intervals(tmp_path / "x.csv", lower="lower", upper="upper")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-1/*.fit")), ids=lambda x: x.stem)
def test_sound_fits_of_format_1_open_in_silence(path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ff.DataWarning)
        assert len(ff.load(path).params)


@pytest.mark.parametrize(
    ("name", "message"),
    [("conditions", "misread"), ("episodes", "start="), ("days", "not converted from years")],
)
def test_wrong_fits_of_format_1_open_as_they_were_and_say_so(name, message, tmp_path):
    """Loading checks that the stored estimates are reproduced."""
    with pytest.warns(ff.DataWarning, match=message):
        fit = ff.load(FIXTURES / "wrong" / "format-1" / f"{name}.fit")
    fit.save(tmp_path / "again.fit")
    again = ff.load(tmp_path / "again.fit")
    assert again.params.equals(fit.params)
    assert any(message in text for text in again.warnings)


def test_a_target_says_which_stratum_of_risk_dynamics_its_people_are_in():
    hazard = ff.dynamics.QuadraticHazard(0.02, [-0.5], [[0.04]], slope=0.05)
    start = {"age": 50, "mean": [0], "covariance": [[1]], "age_effect": 0, "age_transition": 0}
    motion = {"intercept": [0.1], "transition": [[0.8]], "noise": [[0.4]]}
    truth = ff.RiskDynamics(["x"], {"death": hazard}, step=1, **motion, **start)
    visits = ff.simulate(truth, 400, visits=6, seed=1).assign(sex=lambda x: x["id"] % 2)
    fit = ff.fit(ff.RiskDynamics(step=1, by="sex"), ff.Panel(visits, factors=["x"]))

    def life(target, **options):
        forecast = ff.assess(fit, target=target, horizon=60, draws=0, **options)
        return forecast.summary().loc["baseline", "life_years"]

    together = life({"x": [2, 2, 2, 0], "sex": [0, 0, 0, 1]})
    apart = 0.75 * life({"x": 2}, stratum=0) + 0.25 * life({"x": 0}, stratum=1)
    assert together == pytest.approx(apart)
