"""The default average does not depend on how the data are written down.

It fits some twenty models, so several respellings are applied at once.
"""

import functools
from dataclasses import replace

import numpy as np
import pytest

import frailtyfit as ff
from tests.properties import test_spelling as spelling

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

STUDIES = {
    "clusters": spelling.study(None, model=ff.Average(formula="x + arm"), cluster="centre"),
    "late entry": spelling.study(None, model=ff.Average(formula="x"), entry="entry"),
}
RESPELLINGS = {
    "days, shifted, split and shuffled": (
        spelling.in_days,
        spelling.shifted_and_scaled,
        spelling.split,
        spelling.shuffled,
    ),
    "counted, rounded and saved": (
        spelling.counted,
        spelling.with_rounding_error,
        spelling.saved_and_loaded,
    ),
}


def analyse(s):
    average = ff.fit(s.model, s.cohort())
    if s.reopened:
        average.save(s.reopened)
        average = ff.load(s.reopened)
    forecast = ff.assess(
        average, ff.HazardRatio(0.6), horizon=7 * s.clock, times=[3 * s.clock], draws=100
    )
    gain = forecast.summary().loc["standardized", ["gain", "gain_lower", "gain_upper"]] / s.clock
    survival = ff.predict(average, s.person, times=np.array([5.0]) * s.clock, draws=100)
    return (
        average.weights.to_dict() | gain.to_dict() | dict(survival.filter(like="survival").iloc[0])
    )


@functools.cache
def original(name):
    study = replace(STUDIES[name], table=spelling.people(0))
    return study, analyse(study)


@pytest.mark.parametrize("respelling", RESPELLINGS)
@pytest.mark.parametrize("name", STUDIES)
def test_the_spelling_changes_nothing(name, respelling, tmp_path):
    study, expected = original(name)
    for respell in RESPELLINGS[respelling]:
        study = respell(study, tmp_path)
    assert analyse(study) == pytest.approx(expected, rel=2e-4, abs=1e-6)
