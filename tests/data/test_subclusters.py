"""Two cluster columns: an outer cluster, and the subclusters within it."""

import pickle

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

TABLE = pd.DataFrame(
    {
        "centre": list("bbbaaa"),
        "patient": [1, 1, 2, 1, 3, 3],
        "entry": [1, 1, 0, 2, 0, 0],
        "start": [1, 3, 0, 2, 0, 4],
        "time": [3, 5, 2, 6, 4, 7],
        "event": [1, 0, 1, 1, 1, 1],
    }
)
ROLES = {"time": "time", "event": "event", "cluster": ["centre", "patient"]}


@pytest.mark.parametrize("named", [{}, {"id": "patient"}])
def test_an_inner_label_may_be_used_again_in_another_cluster(named):
    cohort = ff.Cohort(TABLE, **ROLES, start="start", entry="entry", **named)
    assert cohort.cluster_labels == ("a", "b")
    assert cohort.subcluster.tolist() == cohort.person.tolist() == [2, 2, 3, 0, 1, 1]
    assert "2 clusters, 4 subclusters" in repr(cohort)
    for copy in (ff.Cohort._restore(*cohort._stored()), pickle.loads(pickle.dumps(cohort))):
        assert copy.subcluster.tolist() == cohort.subcluster.tolist()
        assert copy.columns == cohort.columns


def test_a_list_of_one_column_is_that_column():
    cohort = ff.Cohort(TABLE, time="time", cluster=["centre"])
    assert cohort.subcluster is None
    assert repr(cohort) == repr(ff.Cohort(TABLE, time="time", cluster="centre"))
    assert ff.Cohort(TABLE, time="time", cluster=[]).cluster is None


def test_a_cluster_that_is_drawn_twice_has_subclusters_of_its_own():
    cohort = ff.Cohort(TABLE, **ROLES)
    for seed in range(4):
        drawn = cohort._resample(np.random.default_rng(seed))
        assert pd.Series(drawn.subcluster).groupby(drawn.cluster).nunique().tolist() == [2, 2]
        assert len(set(drawn.subcluster)) == 4


def test_what_is_refused():
    for columns in (["centre", "centre"], ["centre", "patient", "event"]):
        with pytest.raises(ff.InputError, match="two different ones with the outer first"):
            ff.Cohort(TABLE, time="time", cluster=columns)
    with pytest.raises(ff.InputError, match="'patient' changes within one 'person'"):
        ff.Cohort(TABLE.assign(person=[0, 0, 0, 1, 2, 2]), **ROLES, id="person")
    gap = TABLE.assign(patient=[1, 1, None, 1, 3, 3])
    with pytest.raises(ff.InputError, match="patient"):
        ff.Cohort(gap, **ROLES)
    with pytest.warns(ff.DataWarning):
        assert ff.Cohort(gap, **ROLES, missing="drop").subcluster.tolist() == [2, 2, 0, 1, 1]
