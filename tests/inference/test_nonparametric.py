"""Survival without a model, as a table."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.inference.nonparametric import observed_survival

PEOPLE = pd.DataFrame({"time": [1, 2, 3, 4, 2, 5], "event": [1, 0, 1, 0, 1, 1], "arm": [*"aaaabb"]})


def values(table):
    return table.set_index("time")["survival"].to_dict()


def test_hand_worked_kaplan_meier_by_group_and_from_a_later_time():
    cohort = ff.Cohort(PEOPLE, time="time", event="event")
    table = observed_survival(cohort, by="arm")
    assert list(table) == ["group", "time", "survival"]
    first, second = (values(part) for _, part in table.groupby("group"))
    assert first == pytest.approx({0: 1, 1: 3 / 4, 2: 3 / 4, 3: 3 / 8, 4: 3 / 8})
    assert second == pytest.approx({0: 1, 2: 1 / 2, 5: 0})
    later = values(observed_survival(cohort, from_age=2.5))
    assert later == pytest.approx({2.5: 1, 3: 2 / 3, 4: 2 / 3, 5: 0})


def test_intervals_give_turnbulls_curve():
    rows = {"lower": [0, 1, 0, 2], "upper": [1, 2, 2, np.inf], "n": [2, 1, 1, 1]}
    cohort = ff.Cohort.from_intervals(rows, lower="lower", upper="upper", counts="n")
    expected = {0: 1, 1: 7 / 15, 2: 3 / 15}
    assert values(observed_survival(cohort)) == pytest.approx(expected, abs=1e-6)


def test_splitting_follow_up_changes_nothing():
    whole = PEOPLE.assign(id=range(6), start=0.0)
    halves = [whole.assign(start=whole["time"] / 2), whole.assign(time=whole["time"] / 2, event=0)]
    split = ff.Cohort(pd.concat(halves), time="time", event="event", start="start", id="id")
    expected = observed_survival(ff.Cohort(PEOPLE, time="time", event="event"), by="arm")
    pd.testing.assert_frame_equal(observed_survival(split, by="arm"), expected)


def test_follow_up_that_the_curve_leaves_out_is_named():
    rows = {"time": [2, *range(11, 31), 50], "entry": [1, *[10] * 20, 40]}
    with pytest.warns(ff.DataWarning) as caught:
        table = observed_survival(ff.Cohort(rows, time="time", entry="entry"))
    early, late = (str(warning.message) for warning in caught)
    assert "alive at 10" in early and "1 earlier event" in early and "stops at 30" in late
    assert values(table)[11] == pytest.approx(0.95)


def test_what_has_no_survival_curve_is_refused():
    cgd = ff.load_dataset("cgd")
    with pytest.raises(ff.InputError, match="after an event"):
        observed_survival(ff.Cohort(cgd, time="tstop", start="tstart", event="status", id="id"))
    with pytest.raises(ff.InputError, match="Nobody is at risk at from_age=9"):
        observed_survival(ff.Cohort(PEOPLE, time="time", event="event"), from_age=9)
    with pytest.raises(ff.InputError, match="takes a Cohort"):
        observed_survival(PEOPLE)


@pytest.mark.parametrize("seed", [0, 1, 6, 7])
def test_the_last_death_ends_the_curve_though_sums_of_weights_are_rounded(seed):
    rng, n = np.random.default_rng(seed), 30
    entry = rng.uniform(0, 1, n) * (rng.random(n) < 0.7)
    time, weight = entry + rng.exponential(1, n), rng.uniform(0.2, 2, n)
    died = rng.random(n) < 0.8
    table = pd.DataFrame({"entry": entry, "time": time, "weight": weight, "died": died})
    cohort = ff.Cohort(table, time="time", event="died", entry="entry", weights="weight")

    deaths = np.sort(time[died])
    hazards = [weight[time == t].sum() / weight[(entry < t) & (time >= t)].sum() for t in deaths]
    curve = ff.observed_survival(cohort).set_index("time")["survival"]
    assert curve.asof(deaths).to_numpy() == pytest.approx(np.cumprod(1 - np.array(hazards)))
