"""Predictions for people whose measurements are absent, or unlike those that were fitted."""

import warnings

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
VISITS = pd.DataFrame(
    {"id": "new", "time": [52, 53], "log_bili": [0.4, 0.9], "albumin": [3.8, 3.3]}
)
MODEL = ff.RiskDynamics(causes=ff.dynamics.QuadraticHazard(rank=1), age=50, age_transition=0)


@pytest.fixture(scope="module")
def fit():
    panel = ff.Panel(
        ff.load_dataset("pbcseq").query("id < 100"),
        time="day",
        exit="futime",
        unit="days",
        age="age",
        event="status",
        causes={1: "death", 2: "death"},
        factors={"log_bili": "log(bili)", "albumin": "albumin"},
    )
    return ff.fit(MODEL, panel)


def predicted(fit, table, **options):
    panel = ff.Panel(table, exit=None, event=None, **options)
    return ff.predict(fit, panel, times=[55], draws=0)


@pytest.mark.parametrize("empty", [np.nan, None])
def test_a_factor_that_was_never_measured_is_integrated_out(fit, empty):
    lacking = VISITS.assign(albumin=empty)
    alone = predicted(fit, lacking, factors=["log_bili", "albumin"])
    together = predicted(fit, pd.concat([VISITS.assign(albumin=np.nan), VISITS.assign(id="other")]))
    pd.testing.assert_frame_equal(alone, together.iloc[:1], rtol=1e-7)
    with pytest.raises(ff.InputError, match="add an empty column"):
        predicted(fit, VISITS.drop(columns="albumin"))


def test_a_panel_with_no_outcomes_is_not_fitted(fit):
    table = ff.simulate(fit, 20, seed=1, every=1, visits=4)
    options = {"exit": None, "event": None, "factors": ["log_bili", "albumin"]}
    with pytest.raises(ff.InputError, match="Nobody in the panel died"):
        ff.fit(MODEL, ff.Panel(table, **options))
    with pytest.raises(ff.InputError, match="'albumin' is never measured"):
        ff.fit(MODEL, ff.Panel(table.assign(albumin=np.nan), **options))


def test_measurements_in_another_unit_are_warned_of(fit):
    with pytest.warns(ff.ForecastWarning, match="'albumin' from .* id 'new' .* as 38"):
        predicted(fit, VISITS.assign(albumin=10 * VISITS["albumin"]))
    with pytest.warns(ff.ForecastWarning, match="'albumin' from .* the target .* as 35"):
        ff.assess(fit, target={"albumin": 35}, horizon=55, draws=0)
    # None of these is far below the least that was seen, but all are below it.
    several = pd.concat([VISITS.assign(id=k, albumin=[0.9, 1.0]) for k in range(5)])
    with pytest.warns(ff.ForecastWarning, match="'albumin' from"):
        predicted(fit, several)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        predicted(fit, several.iloc[:2])
        predicted(fit, VISITS)
        ff.assess(fit, target={"albumin": 2}, horizon=55, draws=0)
