"""Ratios, quantiles and scores do not depend on how the data are written down."""

import numpy as np
import pytest

import frailtyfit as ff
from tests.properties import test_spelling as spelling

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

RESPELLINGS = (
    spelling.shifted_and_scaled,
    spelling.split,
    spelling.in_days,
    spelling.with_rounding_error,
    spelling.shuffled,
    spelling.renamed,
    spelling.saved_and_loaded,
)
STUDIES = ["gompertz late entry", "cox robust strata", "weibull hospitals", "cure", "background"]


def results(s):
    """Everything that should not change, in years."""
    fit = ff.fit(s.model, s.cohort())
    if s.reopened:
        fit.save(s.reopened)
        fit = ff.load(s.reopened)
    person = s.person | ({s.roles["strata"]: "north"} if "strata" in s.roles else {})
    asked = {"horizon": 7 * s.clock, "initial_period": s.clock, "draws": 0}
    forecast = ff.assess(fit, ff.HazardRatio(0.6), **asked)
    return {
        "p-value": fit.hazard_ratios()["p_value"].iloc[-1],
        "rows": ff.quantiles(fit, person, [0.3, 0.6], draws=60).filter(like="time") / s.clock,
        "forecast": forecast.quantiles(0.3)[["time", "gain"]] / s.clock,
        "concordance": ff.concordance(fit),
        "brier": ff.brier_score(fit, times=np.array([2, 5]) * s.clock).drop(columns="time"),
    }


@pytest.mark.parametrize("name", STUDIES)
def test_the_spelling_changes_no_result(name, tmp_path):
    s = respelled = spelling.with_table(name)
    for respell in RESPELLINGS:
        respelled = respell(respelled, tmp_path)
    expected = results(s)
    for other in (respelled, spelling.counted(s, tmp_path)):
        for key, found in results(other).items():
            np.testing.assert_allclose(found, expected[key], rtol=5e-4, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("name", ["gompertz late entry", "cox robust strata"])
def test_the_spelling_changes_no_cross_validation(name, tmp_path):
    s = respelled = spelling.with_table(name)
    # People with the same outcome are dealt out in the order of their other columns' values.
    reordering = (spelling.with_rounding_error, spelling.renamed)
    for respell in (x for x in RESPELLINGS if x not in reordering):
        respelled = respell(respelled, tmp_path)
    expected, found = (ff.cross_validate(x.model, x.cohort(), folds=3) for x in (s, respelled))
    found["horizon"] /= respelled.clock
    if not isinstance(s.model.baseline, ff.Cox):  # a density is per unit of time
        found["log_likelihood"] += s.cohort().events * np.log(respelled.clock)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
