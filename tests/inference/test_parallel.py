"""The runner of replicated work: seeds, failures, warnings, progress and backends."""

import os
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.errors import warn
from frailtyfit.inference.parallel import Failed, run


def test_each_job_has_its_own_spawned_stream():
    batch = run(lambda job, rng: job + rng.uniform(), [0, 10, 20], "jobs", seed=5)
    streams = map(np.random.default_rng, np.random.SeedSequence(5).spawn(3))
    assert batch.results == {i: 10 * i + rng.uniform() for i, rng in enumerate(streams)}
    assert batch.failures.empty


def test_a_seed_drawn_at_random_is_recorded():
    first = run(lambda _, rng: rng.uniform(), range(3), "jobs", seed=None)
    assert (
        run(lambda _, rng: rng.uniform(), range(3), "jobs", seed=first.seed).results
        == first.results
    )


def test_failures_are_listed_and_lose_no_others():
    def task(job, rng):
        if job == 3:
            raise Failed("no maximum")
        return 1 / job

    with pytest.warns(ff.ConvergenceWarning, match="2 of 5 jobs failed.*ZeroDivisionError"):
        batch = run(task, range(5), "jobs")
    assert batch.results == {1: 1, 2: 0.5, 4: 0.25}
    assert batch.failures.index.tolist() == [0, 3]
    assert batch.failures.loc[3, "cause"] == "no maximum"


def test_a_fault_of_the_call_is_refused():
    with pytest.raises(ff.InputError, match="None of the jobs.*KeyError"):
        run(lambda job, _: {}[job], range(3), "jobs")


@pytest.mark.parametrize("options", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"seed": -1}, {"seed": "a"}])
def test_bad_options_are_named(options):
    with pytest.raises(ff.InputError, match=next(iter(options))):
        run(lambda *_: 1, range(2), "jobs", **options)


@pytest.mark.parametrize("backend", ["sequential", "threading"])
def test_warnings_are_gathered_into_one_and_the_filters_restored(backend):
    def task(job, rng):
        if job % 2:
            warn(ff.DataWarning(f"job {job}"))

    with warnings.catch_warnings(record=True) as given, joblib.parallel_config(backend):
        warnings.simplefilter("always")
        before = list(warnings.filters), warnings.showwarning
        run(task, range(40), "jobs", n_jobs=4)
        assert (warnings.filters, warnings.showwarning) == before
    assert [str(x.message) for x in given] == [
        "20 of 40 jobs gave a warning (the first was number 1): job 1"
    ]


def test_progress_goes_to_standard_error(capsys):
    run(lambda *_: 1, range(3), "cohorts", progress=True)
    shown = capsys.readouterr()
    assert "cohorts" in shown.err
    assert not shown.out
    run(lambda *_: 1, range(3), "cohorts", progress=False)
    assert not capsys.readouterr().err


def test_a_worker_that_dies_loses_only_its_job():
    parent = os.getpid()

    def task(job, rng):
        if job == 0 and os.getpid() != parent:
            os._exit(1)
        return job

    with pytest.warns(ff.ConvergenceWarning, match="killed"):
        batch = run(task, range(2), "jobs", n_jobs=2)
    assert batch.results == {1: 1}


def test_processes_and_dask_give_the_same_results(kidney_fit):
    distributed = pytest.importorskip("distributed")
    alone = ff.bootstrap(kidney_fit, 6, seed=3).replicates
    pd.testing.assert_frame_equal(
        ff.bootstrap(kidney_fit, 6, seed=3, n_jobs=2).replicates, alone, check_exact=True
    )
    assert not ff.bootstrap(kidney_fit, 6, seed=4).replicates.equals(alone)

    def place(job, rng):
        return distributed.get_worker().address

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, processes=False, **local
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        assert all("127.0.0.1" in x for x in run(place, range(2), "jobs").results.values())
        spread = ff.bootstrap(kidney_fit, 6, seed=3).replicates
    pd.testing.assert_frame_equal(spread, alone, check_exact=True)
