"""Data with fewer figures than the model has parameters have no one best fit, however many die."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

FRAIL = ff.Frailty(ff.Gompertz(), ff.Gamma())


def bands(deaths, exposure):
    table = {"x": 70 + 5 * np.arange(len(deaths)), "d": deaths, "e": exposure}
    return ff.Cohort.from_exposures(pd.DataFrame(table), age="x", deaths="d", exposure="e", width=1)


def one_inspection(people):
    table = pd.DataFrame({"from": [0, 5], "to": [5, np.inf], "n": [0.3 * people, people]})
    return ff.Cohort.from_intervals(table, lower="from", upper="to", counts="n")


@pytest.mark.parametrize(
    ("model", "cohort"),
    [
        (FRAIL, bands([4351], 328_000)),
        (ff.Frailty(ff.Weibull()), one_inspection(1000)),
        (ff.Frailty(ff.Weibull()), one_inspection(1_000_000)),
    ],
)
def test_a_level_ridge_is_not_a_maximum(model, cohort):
    with pytest.warns(ff.ConvergenceWarning, match="flat in"):
        assert not ff.fit(model, cohort).converged


def test_as_many_bands_as_parameters_are_enough():
    ages = np.array([70.5, 75.5, 80.5])
    hazard = 1e-5 * np.exp(0.11 * ages) / (1 + 0.2 * 1e-5 / 0.11 * np.expm1(0.11 * ages))
    fit = ff.fit(FRAIL, bands(1e8 * hazard, 1e8))
    assert fit.converged
    np.testing.assert_allclose(fit.params, [1e-5, 0.11, 0.2], rtol=1e-4)
