"""People rebuilt from digitised Kaplan-Meier curves."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import frailtyfit as ff
from benchmarks.digitised_curves import corners, digitised, log_ratio
from frailtyfit.cli import main

pytestmark = pytest.mark.filterwarnings("error::frailtyfit.DataWarning")

# Ten people: events at 1, 3, 3 and 7, one censored in [4, 6) and the rest followed until 8.
STEPS = {"t": [1, 3, 7, 8], "s": [0.9, 0.7, 0.7 * 5 / 6, 0.7 * 5 / 6]}
AT_RISK = {0: 10, 4: 7, 6: 6, 8: 5}


def rebuilt(points=STEPS, at_risk=AT_RISK, **options):
    return ff.Cohort.from_curve(points, time="t", survival="s", at_risk=at_risk, **options)


def trial(name):
    if name == "veteran":
        rows = ff.load_dataset(name).eval("arm = trt - 1")
    else:
        rows = ff.load_dataset("colon").query(f"etype == {name[-1]} and rx != 'Lev'")
        rows = rows.assign(arm=(rows["rx"] != "Obs") * 1)
    return rows.rename(columns={"status": "event"})[["time", "event", "arm"]]


@pytest.mark.parametrize(
    "points",
    [
        STEPS,
        {"t": [8, 3, 0, 7, 1], "s": [58.3, 70, 100, 58.3, 90]},
        {"t": [0, 1, 1, 3, 3, 7, 7, 8], "s": [1, 1, 0.9, 0.9, 0.7, 0.7, 0.583, 0.583]},
        {"t": [-0.02, 1.01, 0.99, 2, 3, 5, 7, 8], "s": [1.01, 1, 0.9, 0.91, 0.7, 0.71, 0.58, 0.59]},
    ],
    ids=["lower corners", "unsorted percentages", "both corners", "a shaky hand"],
)
def test_a_small_curve_gives_back_its_people(points):
    cohort = rebuilt(points)
    np.testing.assert_allclose(cohort.lower[cohort.event], [1, 3, 3, 7])
    np.testing.assert_allclose(cohort.lower[~cohort.event], [5, 8, 8, 8, 8, 8])
    figures = cohort.curve_agreement.loc["all"]
    assert (figures["people"], figures["events"]) == (10, 4)
    assert figures["largest_gap"] < 0.007
    assert "rebuilt to within 0.00" in repr(cohort)


@pytest.mark.parametrize("name", ["colon 1", "colon 2", "veteran"])
@pytest.mark.parametrize("totals", [True, False])
def test_noisy_curves_of_real_trials_give_their_hazard_ratios(name, totals):
    people, rng = trial(name), np.random.default_rng(3)
    truth, error = log_ratio(ff.Cohort(people, time="time", event="event"))
    for _ in range(3):
        given = digitised(people, rng)
        cohort = ff.Cohort.from_curve(**given | ({} if totals else {"events": None}))
        found, found_error = log_ratio(cohort)
        assert np.exp(found - truth) == pytest.approx(1, abs=0.02)
        assert found_error == pytest.approx(error, rel=0.02)
        for arm, rows in cohort.table.groupby("arm"):
            numbers = given["at_risk"][arm]
            assert {time: (rows["time"] >= time).sum() for time in numbers} == numbers
            assert not totals or abs(rows["event"].sum() - given["events"][arm]) <= 1


def test_the_agreement_is_that_of_an_independent_kaplan_meier_curve():
    from lifelines import KaplanMeierFitter

    rows = trial("colon 2").query("arm == 0")
    t, s = corners(rows["time"].to_numpy(), rows["event"].to_numpy(bool))
    cohort = rebuilt({"t": t, "s": s}, {x: (rows["time"] >= x).sum() for x in range(0, 3000, 500)})
    curve = KaplanMeierFitter().fit(cohort.lower, cohort.event)
    gap = np.abs(curve.predict(t[2::2]).to_numpy() - s[2::2]).max()
    assert gap < 0.01
    assert cohort.curve_agreement.loc["all", "largest_gap"] == pytest.approx(gap, abs=0.001)


def test_the_unit_of_time_changes_nothing():
    given = digitised(trial("colon 2"), np.random.default_rng(1))
    days = ff.Cohort.from_curve(**given)
    given["coordinates"] = given["coordinates"].eval("t = t / 365")
    given["at_risk"] = {
        arm: pd.Series(x).rename(lambda t: t / 365) for arm, x in given["at_risk"].items()
    }
    years = ff.Cohort.from_curve(**given, time_unit="years")
    np.testing.assert_allclose(years.lower * 365, days.lower)
    assert years.time_unit == "years"


def test_with_only_the_size_a_total_of_events_brings_in_the_censoring():
    rows = trial("colon 2").query("arm == 0")
    t, s = corners(rows["time"].to_numpy(), rows["event"].to_numpy(bool))
    assert rebuilt({"t": t, "s": s}, 315, events=168).events == 168
    with pytest.warns(ff.DataWarning, match="nobody is taken to be censored"):
        assert rebuilt({"t": t, "s": s}, {0: 315}).events == round(315 * (1 - s[-1]))


def test_a_drop_read_just_before_its_number_at_risk_is_put_after_it():
    cohort = rebuilt({"t": [0, 5.98, 5.98, 12], "s": [1, 1, 0.6, 0.6]}, {0: 50, 6: 50, 12: 30})
    assert cohort.lower[cohort.event].tolist() == [6] * 20


def test_a_last_count_of_0_does_not_thin_out_those_followed_to_the_end():
    points = {"t": [1, 3, 7, 8], "s": [0.9, 0.7, 0.6, 0.6]}
    assert rebuilt(points, {0: 10, 4: 7, 8: 0}).lower[4:] == pytest.approx(8, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"at_risk": {4: 7}}, "number of people at time 0"),
        ({"at_risk": {0: 10, 4: 11}}, "rises from 10 at time 0 to 11"),
        ({"at_risk": {0: 10.5}}, "whole number"),
        ({"at_risk": [10, 7]}, "must be a number"),
        ({"at_risk": {"a": AT_RISK}}, "with by="),
        ({"at_risk": {0: 100, 4: 99}}, r"disagree: at time 3 it is at 0\.700"),
        ({"events": 11}, "at most 10"),
        ({"points": {"t": [1, 2, 3], "s": [0.1, 0.3, 0.4]}}, "1 minus it"),
        ({"points": {"t": [1, 2, 3], "s": [0.9, 1.4, 0.4]}}, "'s' is outside the range"),
        ({"points": {"t": [-1, 2, 3], "s": [1, 0.5, 0.4]}}, "'t' is negative"),
        ({"points": {"t": [1, 2, 3], "s": [1, None, 0.4]}}, "'s' has missing"),
        ({"points": {"t": [1, 8], "s": [1, 1]}}, "never falls"),
        ({"points": STEPS | {"arm": list("aabb")}, "by": "arm"}, "under each arm's name"),
        (
            {"points": STEPS | {"arm": list("aabb")}, "by": "arm", "at_risk": {"a": AT_RISK}},
            "no numbers for 'b'",
        ),
    ],
)
def test_impossible_input_is_refused(changes, message):
    with pytest.raises(ff.InputError, match=message):
        rebuilt(**changes)


def test_two_curves_are_not_taken_for_one():
    points = digitised(trial("colon 1"), np.random.default_rng(1))["coordinates"]
    with pytest.raises(ff.InputError, match="several curves"):
        rebuilt(points, {0: 315, 1000: 160})


SMOOTH = {"t": np.arange(61.0), "s": np.exp(-np.arange(61) / 60)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": SMOOTH, "at_risk": {0: 200, 30: 132}}, "follows the numbers"),
        ({"points": SMOOTH, "at_risk": {0: 200, 30: 121, 60: 73}, "events": 90}, "no closer"),
        ({"points": SMOOTH, "at_risk": {0: 200, 1: 160, 2: 120, 3: 80}}, "one unit of time"),
        ({"at_risk": AT_RISK | {16: 3}}, "stay flat"),
        ({"points": {"t": [5, 10], "s": [0.6, 0.3]}, "at_risk": {0: 200, 6: 110}}, "few points"),
        ({"points": {"t": [1, 3, 3.1, 7, 8], "s": [0.9, 0.7, 0.7, 0.85, 0.58]}}, "goes back up"),
    ],
)
def test_doubtful_input_is_pointed_out(changes, message):
    with pytest.warns(ff.DataWarning, match=message):
        rebuilt(**changes)


def test_the_command_line_and_model_files_rebuild_two_arms(tmp_path):
    given = digitised(trial("colon 2"), np.random.default_rng(1))
    given["coordinates"].to_csv(tmp_path / "curves.csv", index=False)
    expected = ff.fit(ff.Frailty(ff.Weibull(), None, "arm"), ff.Cohort.from_curve(**given))
    flags = ["--time", "t", "--survival", "s", "--by", "arm", "--formula", "arm"]
    flags += ["--frailty", "none", "--no-check", "--json"]
    tables = ""
    for arm, numbers in given["at_risk"].items():
        flags += ["--at-risk", f"{arm}=" + ",".join(f"{t}:{n}" for t, n in numbers.items())]
        flags += ["--events", f"{arm}={given['events'][arm]}"]
        tables += f"[data.at_risk.{arm}]\n" + "".join(f'"{t}" = {n}\n' for t, n in numbers.items())
    saved = tmp_path / "curves.fit"
    run = CliRunner().invoke(
        main, ["fit", str(tmp_path / "curves.csv"), *flags, "--save", str(saved)]
    )
    assert run.exit_code == 0, run.output
    assert json.loads(run.stdout)["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert ff.load(saved).params["arm"] == pytest.approx(expected.params["arm"])

    (tmp_path / "model.toml").write_text(
        '[model]\ntype = "Frailty"\nbaseline = "Weibull"\nformula = "arm"\n'
        '[data]\nfile = "curves.csv"\ntime = "t"\nsurvival = "s"\nby = "arm"\n'
        "events = { 0 = 168, 1 = 123 }\n" + tables
    )
    words = ["run", str(tmp_path / "model.toml"), "--output", str(tmp_path), "--no-check"]
    run = CliRunner().invoke(main, [*words, "--save", str(saved)])
    assert run.exit_code == 0, run.output
    assert ff.load(saved).params["arm"] == pytest.approx(expected.params["arm"])
    assert "rebuilt from a digitised curve" in (tmp_path / "model.html").read_text()
