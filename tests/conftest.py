import os

# Small matrices gain nothing from threads, and parallel test workers would fight over them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import frailtyfit as ff

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def kidney():
    return ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")


@pytest.fixture(scope="session")
def kidney_fit(kidney):
    return ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), formula="age + C(sex)"), kidney)


@pytest.fixture(scope="session")
def hernia():
    table = ff.load_dataset("hernia")
    return ff.Cohort.from_intervals(table, lower="lower", upper="upper", counts="count")
