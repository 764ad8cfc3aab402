import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import frailtyfit as ff
from frailtyfit.data import cohort_arrays as module

INF = np.inf


def people(**changes):
    columns = {"time": [5.0, 2.0, 7.0, 3.0], "status": [1, 0, 1, 1], "x": [1.0, 2.0, 4.0, 8.0]}
    return pd.DataFrame(columns | changes)


def cohort(table=None, **options):
    return ff.Cohort(
        people() if table is None else table, **{"time": "time", "event": "status"} | options
    )


def test_times_become_bounds():
    found = cohort(
        people(ward=["w10", "w2", "w2", "w1"], n=[2, 1, 0, 3]), cluster="Ward ", counts="N"
    )
    assert_array_equal(found.lower, [5, 2, 7, 3])
    assert_array_equal(found.upper, [5, INF, 7, 3])
    assert found.cluster_labels == ("w1", "w2", "w10")
    assert_array_equal(found.cluster, [2, 1, 1, 0])
    assert (found.n, found.events, found.columns["cluster"]) == (6, 5, "ward")


@pytest.mark.parametrize(
    ("yes", "no"),
    [("Yes", " no"), (True, False), ("TRUE", "false"), ("Dead", "alive"), ("1", "0"), (1.0, 0.0)],
)
@pytest.mark.parametrize("dtype", [None, object, "category"])
def test_spellings_of_an_event(yes, no, dtype):
    status = pd.Series([yes, no, yes, yes], dtype=dtype)
    assert cohort(people(status=status)).event.tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"status": [2, 1, 2, 2]}, {}, "coded 1/2.*event_value=2"),
        ({"status": [2, 0, 1, 1]}, {}, "row 0 .*event_value=.*cause="),
        ({"Censored": [0, 1, 0, 0]}, {"event": "censored"}, "event_value=0"),
        ({"CNSR": ["n", "y", "n", "n"]}, {"event": "cnsr"}, "event_value=0"),
        ({"status": [0, 0, 0, 0]}, {}, "no events"),
        ({"n": [0, 1, 0, 0]}, {"counts": "n"}, "no events"),
        ({}, {"event_value": 3}, "No row has this event_value"),
        ({}, {"time": "tiem"}, "Did you mean 'time'"),
        ({}, {"time": np.ones(4)}, "by its name"),
        ({}, {"status": "status"}, "no option 'status'"),
        ({"time": [5, 0, 7, 3]}, {}, "'time' is zero in row 1 .*zero_times="),
        ({"time": [5, -2, 7, -3]}, {}, "'time' is negative in rows 1, 3"),
        ({"time": [5, INF, 7, 3]}, {}, "infinite in row 1"),
        ({"time": [5, "2 days", 7, 3]}, {}, "not a number in row 1 .*'2 days'"),
        ({"time": ["5", "1,234", "7", "3"]}, {}, "decimal="),
        ({"time": [5, None, 7, 3]}, {}, 'missing values in row 1 .*missing="drop"'),
        ({"e": [0, 3, 0, 0]}, {"entry": "e"}, "'time' is before 'e' in row 1"),
        ({"s": [0, 2, 0, 0]}, {"start": "s"}, "'time' equals 's' in row 1"),
        ({"w": [1, 0, 1, 1]}, {"weights": "w"}, "not positive in row 1"),
        ({"n": [1, 1.5, 1, 1]}, {"counts": "n", "cluster": "x"}, "whole number in row 1"),
        ({"s": [0, 0, 0, 0]}, {"entry": "s", "start": "s"}, "pass cluster="),
        (
            {"s": [2, 1, 1, 1], "e": [0, 1, 1, 1], "id": [1, 1, 2, 2]},
            {"entry": "e", "start": "s", "cluster": "id"},
            "'e' changes within one 'id'",
        ),
        (
            {"s": [2, 0, 1, 1], "e": [1, 1, 1, 1], "id": [1, 1, 2, 2]},
            {"entry": "e", "start": "s", "cluster": "id"},
            "'e' is after 's' in row 1",
        ),
        ({"time": [43100] * 4, "e": [43000] * 4}, {"entry": "e"}, "serial numbers"),
    ],
)
def test_refusals_name_cause_and_remedy(changes, options, message):
    with pytest.raises(ff.InputError, match=message):
        cohort(people(**changes), **options)


def test_options_settle_the_doubts():
    assert cohort(people(status=[2, 1, 2, 2]), event_value="2").events == 3
    assert cohort(people(status=[2, 0, 1, 3]), event_value=[1, 2]).events == 2
    assert cohort(people(censored=[0, 1, 0, 0]), event="censored", event_value=0).events == 3
    assert cohort(people(time=[5, 0, 7, 3]), zero_times=0.5).lower[1] == 0.5
    with pytest.warns(ff.DataWarning, match="Dropped 1 of 4 rows with no time at risk"):
        assert cohort(people(time=[5, 0, 7, 3]), zero_times="drop").n == 3


def test_rows_are_dropped_on_request_and_keep_their_names():
    table = people(status=["1", "NA", "1", "0"], x=[1, 2, None, 4], g=list("abcd"))
    table.index = [10, 20, 30, 40]
    with pytest.warns(ff.DataWarning, match="1 of 4 rows.*'status'.*row 20"):
        found = cohort(table, missing="drop", cluster="g")
    assert found._complete(["time"]) is found
    with pytest.warns(ff.DataWarning, match="1 of 3 rows.*'x'.*row 30"):
        rest = found._complete(["X"])
    assert (rest.cluster_labels, rest.cluster.tolist()) == (("a", "d"), [0, 1])


def test_rows_of_a_file_count_from_one():
    with pytest.raises(ff.InputError, match=r"row 2 \(counting from 1"):
        cohort(io.StringIO("time,status,x\n1,1,1\n2,0,\n"))._complete(["x"])


def test_causes():
    found = cohort(people(why=["heart", "censored", None, "cancer"]), event=None, cause="why")
    assert (found.cause_labels, found.cause.tolist()) == (("cancer", "heart"), [1, -1, -1, 0])
    assert cohort(people(why=[2, 0, 1, 0]), event=None, cause="why").cause_labels == ("1", "2")
    with pytest.raises(ff.InputError, match="'why' has missing values in row 2"):
        cohort(people(why=["a", None, None, "b"]), cause="why")


ENTERED = pd.to_datetime(["2020-01-31", "2020-02-01", "2019-12-05", "2020-03-01"])
LEFT = ENTERED + pd.to_timedelta([5, 2, 700, 3], "D")


@pytest.mark.parametrize(
    "style",
    [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y 00:00", "%d%b%Y", "%B %d, %Y", "%Y%m%d"],
)
def test_dates(style):
    dates = {"time": LEFT, "in": ENTERED}
    table = people(**{k: v.strftime(style) if style else v for k, v in dates.items()})
    found = cohort(
        io.StringIO(table.to_csv(index=False)) if style else table, entry="in", time_unit="week"
    )
    assert_allclose(found.lower * 7, [5, 2, 700, 3])
    assert (found.entry, found.time_unit) == (None, "weeks")


def test_dates_on_the_age_scale():
    table = people(time=LEFT, seen=ENTERED, born=ENTERED - pd.Timedelta(days=1461))
    found = cohort(table, entry="seen", origin="born", time_unit="years")
    assert_allclose(found.entry, 4)
    assert_allclose(found.lower, 4 + np.array([5, 2, 700, 3]) / 365.25)
    assert cohort(table, origin="2020-01-01", time_unit="days").lower[0] == 35
    assert cohort(people(time=LEFT - ENTERED), time_unit="days").lower[2] == 700


def test_doubtful_dates():
    table = people(time="01/03/2021", seen="01/02/2021")
    with pytest.raises(ff.InputError, match="time_unit="):
        cohort(table, entry="seen")
    with pytest.raises(ff.InputError, match="origin="):
        cohort(table, time_unit="days")
    with pytest.raises(ff.InputError, match="day_first=True"):
        cohort(table, entry="seen", time_unit="days")
    assert cohort(table, entry="seen", time_unit="days", day_first=True).lower[0] == 28
    assert cohort(table, entry="seen", time_unit="days", day_first=False).lower[0] == 1
    for bad in ("31/02/2021", "13/03/21"):
        with pytest.raises(ff.InputError, match="not a date"):
            cohort(table.assign(time=bad), entry="seen", time_unit="days")


def test_intervals():
    table = {"a": [None, 0, 2, 3, 4], "b": [2, 3, 2, None, INF], "e": [1, 0, 1, 1, 0]}
    found = ff.Cohort.from_intervals(table, lower="a", upper="b", entry="e")
    assert_array_equal(found.lower, [1, 0, 2, 3, 4])
    assert_array_equal(found.upper, [2, 3, 2, INF, INF])
    with pytest.raises(ff.InputError, match="'b' is below 'a' in row 0"):
        ff.Cohort.from_intervals({"a": [3], "b": [2]}, lower="a", upper="b")
    with pytest.raises(ff.InputError, match="'e' is after 'a'"):
        ff.Cohort.from_intervals({"a": [1], "b": [3], "e": [2]}, lower="a", upper="b", entry="e")


def exposures(age, **options):
    table = {"age": age, "d": [2.5, 0, 0, 1], "py": [10, 5, 0, 2]} | options.pop("columns", {})
    return ff.Cohort.from_exposures(table, age="age", deaths="d", exposure="py", **options)


@pytest.mark.parametrize(
    ("age", "options", "upper"),
    [
        ([60, 61, 62, 63], {}, [61, 62, 63, 64]),
        ([60, 65, 70, 75], {"open_last": True}, [65, 70, 75, INF]),
        ([0, 1, 5, 10], {}, [1, 5, 10, 15]),
        (["108", "109", "110+", "107"], {}, [109, 110, INF, 108]),
        (["<1", "1-4 years", "5-9", "10 and over"], {}, [1, 5, 10, INF]),
        (["0-1", "1-5", "5-10", "10-20"], {}, [1, 5, 10, 20]),
        ([60, 61, 63, 64], {"width": 1}, [61, 62, 64, 65]),
        ([0, 2, 3, 9], {"width": "w", "columns": {"w": [2, 1, 6, 1]}}, [2, 3, 9, 10]),
        ([1, 2, 3, 4], {"columns": {"OpenInterval": [False] * 3 + [True]}}, [2, 3, 4, INF]),
    ],
)
def test_exposure_bands(age, options, upper):
    found = exposures(age, **options)
    assert_array_equal(found.upper, upper)
    assert (found.n, found.events) == (4, 3.5)


def test_exposure_refusals():
    with pytest.raises(ff.InputError, match="gap or a wider band in row 1.*width="):
        exposures([60, 61, 63, 64])
    with pytest.raises(ff.InputError, match="zero although there are deaths in row 3"):
        exposures([1, 2, 3, 4], columns={"py": [1, 1, 1, 0]})


@pytest.mark.parametrize("copied", [0, 10**6])
def test_later_changes_to_the_frame_do_not_reach_a_fit(copied, monkeypatch):
    monkeypatch.setattr(module, "COPIED_CELLS", copied)
    table = people()
    found = cohort(table)._complete(["x"])
    pd.testing.assert_frame_equal(table, people())
    table.iloc[0] = [99.0, 0, 99.0]
    pd.testing.assert_frame_equal(found.table, people())
    assert found.lower[0] == 5
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(found)).lower[0] = 1
    with pytest.raises(AttributeError):
        found.kind = "other"


def test_round_trip_through_parquet():
    grade = pd.Categorical([3, 1, 3, 2], categories=[3, 2, 1], ordered=True)
    table = people(time=LEFT, seen=ENTERED, grade=grade, id=[10, "b", 2.0, "b"], unused=0)
    found = cohort(table, entry="seen", time_unit="years", cluster="id", strata="grade")
    stored, options = found._stored(["x"])
    back = ff.Cohort._restore(
        pd.read_parquet(io.BytesIO(stored.to_parquet())), json.loads(json.dumps(options))
    )
    for name in (*module.ARRAYS, *module.SETTINGS, "cluster_labels", "strata_labels"):
        assert_array_equal(getattr(back, name), getattr(found, name))
    assert "unused" not in back.table
    pd.testing.assert_frame_equal(back.table[["grade", "x"]], table[["grade", "x"]])
    with pytest.raises(ff.InputError, match="damaged"):
        ff.Cohort._restore(stored[["x"]], options)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=15), st.integers(0, 99))
def test_bootstrap_draws_whole_clusters(ids, seed):
    table = pd.DataFrame({"time": np.arange(1.0, len(ids) + 1), "id": ids, "was": ids})
    drawn = ff.Cohort(table, time="time", cluster="id")._resample(np.random.default_rng(seed))
    assert len(drawn.cluster_labels) == len(set(drawn.cluster)) == len(set(ids))
    assert_array_equal(drawn.lower, drawn.table["time"])
    for _, rows in drawn.table.groupby(drawn.cluster):
        assert rows["time"].tolist() == table["time"][table["id"] == rows["was"].iloc[0]].tolist()


def test_bootstrap_of_counts_and_deaths_has_their_variance():
    rng = np.random.default_rng(1)
    table = ff.load_dataset("hernia")
    hernia = ff.Cohort.from_intervals(table, lower="lower", upper="upper", counts="count")
    counts = np.array([hernia._resample(rng).counts for _ in range(800)])
    assert_allclose(counts.sum(axis=1), 600)
    assert counts[:, 0].var() == pytest.approx(600 * 0.03 * 0.97, rel=0.15)
    bands = exposures([1, 2, 3, 4])
    assert np.var([bands._resample(rng).events for _ in range(800)]) == pytest.approx(3.5, rel=0.15)
