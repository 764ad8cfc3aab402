import json

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff


def visits(**changes):
    table = {
        "id": ["b", "a", "a", "b", "a", "c", "c"],
        "time": [0, 2.5, 0, 3, 1, 1, 4],
        "state": ["well", "dead", "well", "ill", "ill", "ill", "ill"],
        "x": [1, 0, 0, 1, 0, 2, 2],
    }
    return pd.DataFrame(table | changes)


COUNTS = pd.DataFrame({"from": [1, 1, 2, 2], "to": [1, 2, 2, 3], "count": [80, 20, 30, 10]})
EXPOSURES = COUNTS.iloc[[1, 3]].assign(exposure=[90.0, 35.0])
KINDS = [
    ff.Transitions(visits(), dead="dead"),
    ff.Transitions.from_counts(COUNTS, interval=2),
    ff.Transitions.from_exposures(EXPOSURES),
]


def test_visits_are_paired_by_person_and_time():
    table = visits()
    data = ff.Transitions(table)
    assert (data.n, data.events) == (7, 3)
    assert data.counts().to_dict("index") == {
        "ill": {"dead": 1, "ill": 1, "well": 0},
        "well": {"dead": 0, "ill": 2, "well": 0},
    }
    frame = data._survival_frame()
    assert frame.to_numpy().tolist() == [[0, 2.5, True], [0, 3, False], [1, 4, False]]
    pd.testing.assert_frame_equal(table, visits())


def test_a_matrix_and_a_file_give_the_same_counts(tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv", index=False)
    data = ff.Transitions.from_counts(tmp_path / "counts.csv")
    assert (data.n, data.events, data._survival_frame()) == (140, 30, None)
    pd.testing.assert_frame_equal(ff.Transitions.from_matrix(data.counts()).counts(), data.counts())


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"time": [0, 1, 0, 3, 1, 1, 4]}, {}, "'time' has a duplicated visit in rows 1, 4"),
        ({"time": [0, 0.5, 0, 3, 1, 1, 4]}, {"dead": "dead"}, "visit after death in row 4"),
        ({"time": [0, 2, -1, 3, 1, 1, 4]}, {}, "'time' is negative in row 2"),
        ({"state": [1, 2, None, 1, 1, 1, 1]}, {}, "'state' has missing values in row 2"),
        ({"id": range(7)}, {}, "Nobody has two rows"),
        ({}, {"censored": "ill"}, "censored before the person's last row in rows 4, 5"),
        ({}, {"exact": True}, "choice of exact="),
        ({}, {"dead": "died"}, "Did you mean 'dead'"),
        ({}, {"state": "time"}, "a column of its own"),
    ],
)
def test_bad_visits_are_named(changes, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Transitions(visits(**changes), **options)


def test_bad_counts_are_named():
    with pytest.raises(ff.InputError, match="'count' is negative in row 1"):
        ff.Transitions.from_counts(COUNTS.assign(count=[1, -1, 1, 1]))
    with pytest.raises(ff.InputError, match="'exposure' is 0 despite events in row 3"):
        ff.Transitions.from_exposures(EXPOSURES.assign(exposure=[1, 0]))
    with pytest.raises(ff.InputError, match="repeats the starting state in rows 0, 2"):
        ff.Transitions.from_exposures(COUNTS.assign(exposure=5))


def test_rows_that_say_nothing_are_announced():
    with pytest.warns(ff.DataWarning, match="seen only once.*rows 5, 6"):
        ff.Transitions(visits(id=[*"baabacd"]))
    with pytest.warns(ff.DataWarning, match="people who stayed"):
        ff.Transitions.from_counts(EXPOSURES)


@pytest.mark.parametrize("data", KINDS)
def test_storing_keeps_the_data(data):
    table, settings = data._stored()
    restored = ff.Transitions._restore(table, json.loads(json.dumps(settings)))
    np.testing.assert_equal(vars(restored._spells), vars(data._spells))


@pytest.mark.parametrize("data", KINDS)
def test_resampling_is_unbiased(data):
    rng = np.random.default_rng(0)
    events = [data._resample(rng).events for _ in range(150)]
    assert np.mean(events) == pytest.approx(data.events, abs=4 * np.std(events) / 150**0.5)
    assert np.std(events) > 0
