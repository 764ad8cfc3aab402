import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import frailtyfit as ff
from tests.dynamics_cases import pbcseq


def visits(**changes):
    table = {
        "id": ["b", "a", "a", "b", "c"],
        "time": [62.0, 52, 50, 60, 70],
        "sbp": [150.0, np.nan, 120, 140, 130],
        "exit": [63.5, 55, 55, 63.5, 71],
        "event": ["stroke", "censored", "censored", "stroke", "cancer"],
    }
    return pd.DataFrame(table | changes)


def test_rows_are_sorted_and_nothing_is_filled_in_or_changed():
    table = visits()
    panel = ff.Panel(table)
    assert (panel.n, panel.events, panel.factors, panel.causes) == (
        3,
        2,
        ("sbp",),
        ("cancer", "stroke"),
    )
    np.testing.assert_array_equal(panel._values[:, 0], [120, np.nan, 140, 150, 130])
    expected = {"entry": [0, 0, 0], "time": [5, 3.5, 1], "event": [False, True, True]}
    assert panel._survival_frame().to_dict("list") == expected
    pd.testing.assert_frame_equal(table, visits())


def test_pbcseq_is_read_as_it_is():
    table, panel = ff.load_dataset("pbcseq"), pbcseq(log_chol="log(chol)")
    assert (panel.n, np.bincount(panel._cause + 1).tolist()) == (312, [143, 140, 29])
    np.testing.assert_allclose(panel._age, table["age"] + table["day"] / 365.25)
    np.testing.assert_allclose(panel._values[:, 0], np.log(table["chol"]))


def test_the_outcome_may_be_on_one_row_only():
    sparse = visits(exit=[63.5, 55, None, None, 71], event=[1, 0, None, None, 1])
    panel = ff.Panel(sparse)
    assert (panel.causes, panel._cause.tolist(), panel._exit.tolist()) == (
        ("death",),
        [-1, 0, 0],
        [55, 63.5, 71],
    )


def test_an_age_at_each_visit_is_counted_on_from_the_first():
    table = visits(
        time=[730.5, 730.5, 0, 0, 365.25],
        exit=[1461, 1461, 1461, 1461, 730.5],
        age=[63, 52, 50, 60, 70],
    )
    panel = ff.Panel(table, age="age", unit="days")
    assert (panel._age.tolist(), panel._exit.tolist()) == ([50, 52, 60, 62, 70], [54, 64, 71])
    with pytest.warns(ff.DataWarning) as caught:
        ff.Panel(table, age="age")
    assert ["unit=" in str(warning.message) for warning in caught] == [True, True]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (
            {"time": [62, 50, 50, 60, 70]},
            {},
            "'time' has a duplicated visit for id 'a' in rows 1, 2",
        ),
        ({"time": [64, 52, 50, 60, 70]}, {}, "'time' has a visit after death for id 'b' in row 0"),
        ({"time": [62, 56, 50, 60, 70]}, {}, "after the end of follow-up for id 'a'"),
        ({"time": [62, None, 50, 60, 70]}, {}, "'time' has missing values in row 1"),
        ({"time": [62, -1, 50, 60, 70]}, {}, "negative age"),
        ({"exit": [63.5, 55, 56, 63.5, 71]}, {}, "'exit' changes between visits for id 'a'"),
        ({"event": [1, 0, 0, 1, None]}, {}, "'event' is empty for id 'c'"),
        ({"event": [2, 1, 1, 2, 2]}, {}, "none is known to mean censoring"),
        (
            {"event": [2, 0, 0, 2, 3]},
            {"causes": {2: "death"}},
            "neither a cause nor a censoring in row 4",
        ),
        ({"sbp": [150, 0, 120, 140, 130]}, {"factors": {"x": "log(sbp)"}}, "'sbp' makes .* row 1"),
        ({"sbp": [150, "high", 120, 140, 130]}, {"factors": ["sbp"]}, "is not a number in row 1"),
        ({"sbp": np.nan}, {}, "never measured"),
        ({}, {"factors": ["spb"]}, "'sbp'"),
        ({}, {"factors": {"x": "__import__('os')"}}, "not allowed"),
        ({}, {"unit": "day"}, "Did you mean 'days'"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Panel(visits(**changes), **options)


def test_a_column_called_censored_is_questioned():
    table = visits(event=[1, 0, 0, 1, 1]).rename(columns={"event": "censored"})
    with pytest.raises(ff.InputError, match="censored=1"):
        ff.Panel(table, event="censored")
    assert ff.Panel(table, event="censored", censored=1).events == 1
    assert ff.Panel(table, event="censored", censored=0).events == 2


def test_an_unknown_word_for_censoring_is_not_silently_a_cause():
    table = visits(event=["dead", "lost", "lost", "dead", "dead"])
    with pytest.warns(ff.DataWarning, match="none is known to mean censoring"):
        ff.Panel(table)
    assert ff.Panel(table, censored="lost").events == 2


def test_codes_can_share_a_cause_or_count_as_censoring():
    table = visits(event=[2, 1, 1, 2, 3])
    assert ff.Panel(table, causes={2: "death", 3: "death"}, censored=1)._cause.tolist() == [
        -1,
        0,
        0,
    ]
    assert ff.Panel(table, censored=[1, 3]).events == 1


def test_a_file_and_a_stored_copy_give_the_same_panel(tmp_path):
    table = visits(sex=["m", "f", "f", "m", "f"])
    table.to_csv(tmp_path / "visits.csv", index=False)
    panel = ff.Panel(tmp_path / "visits.csv")
    stored, options = panel._stored(["sex"])
    stored.to_parquet(tmp_path / "panel.parquet")
    again = ff.Panel._restore(pd.read_parquet(tmp_path / "panel.parquet"), options)
    assert repr(again) == repr(ff.Panel(table))
    np.testing.assert_array_equal(again._values, panel._values)
    assert again._strata("sex")[0].tolist() == [0, 1, 0]


def test_resampling_takes_whole_people():
    panel = pbcseq()
    sample = panel._resample(np.random.default_rng(0))
    assert sample.n == panel.n > len(set(sample._ids))
    for person in (0, 100, 311):
        original = list(panel._ids).index(sample._ids[person])
        rows = sample._values[sample._person == person], panel._values[panel._person == original]
        np.testing.assert_array_equal(*rows)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.permutations(range(5)))
def test_the_order_of_rows_does_not_matter(order):
    shuffled, panel = ff.Panel(visits().iloc[order]), ff.Panel(visits())
    for name in ("_age", "_values", "_exit", "_cause"):
        np.testing.assert_array_equal(getattr(shuffled, name), getattr(panel, name))


@pytest.mark.parametrize("name", ["CNSR", "event_free", "living", "censored"])
def test_a_column_named_for_censoring_is_not_read_as_deaths(name):
    table = {"id": [1, 2], "time": [50, 50], "exit": [55, 60], name: [0, 1], "x": [1.0, 2.0]}
    with pytest.raises(ff.InputError, match="censored=1"):
        ff.Panel(table, event=name)
