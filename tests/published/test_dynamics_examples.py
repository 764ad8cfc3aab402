"""The reference example of the quadratic-hazard model, and Tolley and Manton's (1991) examples."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy import integrate, interpolate

import frailtyfit as ff
from frailtyfit.projection.dynamics import DriftControl, FixFactor, JumpDiffusion, VarianceControl
from tests.dynamics_cases import REFERENCE, cell

SCENARIOS = [
    (None, "baseline"),
    (ff.HazardRatio(0, cause="one"), "standardized"),
    (ff.HazardRatio(0, cause="one"), "traditional"),
    (DriftControl("x1"), "standardized"),
    (VarianceControl("x1"), "standardized"),
    (FixFactor("x1"), "standardized"),
    (FixFactor("x2", 0), "standardized"),
]
# At age 70: survival, deaths from cause 1, and the mean and variance of x1. Then years to 120.
TABLES = {
    "discrete": [
        (0.525797, 0.289728, 100.283421, 117.659261, 29.657950),
        (0.780766, 0, 101.168021, 119.778903, 41.257925),
        (0.782517, 0, 100.283421, 117.659261, 41.797924),
        (0.617560, 0.201986, 80, 117.659261, 33.311743),
        (0.538842, 0.276743, 101.287055, 0, 29.905414),
        (0.638664, 0.181577, 80, 0, 34.184827),
        (0.630903, 0.224832, 98.228895, 114.781837, 32.823513),
    ],
    "continuous": [
        (0.524499, 0.291835, 100.148201, 107.758108, 29.602802),
        (0.781525, 0, 101.089969, 110.051212, 41.278500),
        (0.783607, 0, 100.148201, 107.758108, 41.921785),
        (0.620882, 0.199719, 80, 107.758108, 33.430445),
        (0.536194, 0.280154, 101.231776, 0, 29.816293),
        (0.640719, 0.180532, 80, 0, 34.266258),
        (0.627824, 0.227660, 98.140058, 104.974339, 32.698912),
    ],
}


@functools.cache
def forecast_of(form, intervention):
    return ff.assess(REFERENCE[form], intervention, times=[70], horizon=120)


@pytest.mark.parametrize("row", range(7))
@pytest.mark.parametrize("form", TABLES)
def test_reference_table_to_six_decimals(form, row):
    intervention, scenario = SCENARIOS[row]
    forecast = forecast_of(form, intervention)
    found = (
        cell(forecast, "life_table", scenario, "all", "survival", 70),
        cell(forecast, "causes", scenario, "one", "deaths", 70),
        cell(forecast, "risk_factors", scenario, "x1", "mean", 70),
        cell(forecast, "covariances", scenario, "x1, x1", "covariance", 70),
        forecast.summary().loc[scenario, "life_years"],
    )
    assert found == pytest.approx(TABLES[form][row], abs=5.1e-7)


def test_first_discrete_step():
    before = 42 - 1e-7
    forecast = ff.assess(REFERENCE["discrete"], times=[before, 42], horizon=42)

    def means(time):
        return [cell(forecast, "risk_factors", "baseline", x, "mean", time) for x in ("x1", "x2")]

    survival = cell(forecast, "life_table", "baseline", "all", "survival", 42)
    assert survival == pytest.approx(0.99017272, abs=5.1e-9)
    assert means(before) == pytest.approx([79.982615, 9.980928], abs=5.1e-7)
    assert means(42) == pytest.approx([82.084791, 9.783789], abs=5.1e-7)


def test_deaths_by_cause_are_exact_where_hazards_are_high():
    table = ff.dynamics.life_table(ff.assess(REFERENCE["discrete"], times=[100, 102]))
    row = table.loc[100]
    assert row["q"] == pytest.approx(0.7398, abs=5e-5)
    assert row["deaths[one]"] / row["deaths"] == pytest.approx(0.7667, abs=5e-5)


def test_present_values():
    term = ff.DeathBenefit(1000, until=70, discount=0.06)
    discrete = ff.assess(REFERENCE["discrete"], outcomes=[term]).summary().loc["baseline"]
    assert discrete["death_benefit"] == pytest.approx(169.70455, abs=5.1e-6)
    outcomes = [ff.DeathBenefit(1, discount=0.06), ff.Annuity(1, discount=0.06)]
    continuous = ff.assess(REFERENCE["continuous"], outcomes=outcomes).summary().loc["baseline"]
    assert continuous["death_benefit"] == pytest.approx(0.227972, abs=5.1e-7)
    assert continuous["annuity"] == pytest.approx(13.249397, abs=5.1e-7)


def test_discrete_form_tends_to_the_continuous_one():
    model, errors = REFERENCE["continuous"], []
    for h in (0.5, 0.25):
        scaled = ("intercept", "age_effect", "age_transition", "noise")
        terms = {name: h * np.array(getattr(model, name)) for name in scaled}
        transition = np.eye(2) + h * np.array(model.transition)
        stepped = dataclasses.replace(model, step=h, transition=transition, **terms)
        errors.append(ff.assess(stepped, times=[70], horizon=70).curves["survival"][0] - 0.524499)
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.05)


def test_tm91_eq16_half():
    """The paper's forward equation lacks a half, and would give 2."""
    model = JumpDiffusion("x", drift=0, diffusion=1, jumps={"alive": {"death": 0}}, mean=0)
    forecast = ff.assess(model, times=[1], horizon=1, method="grid", bounds=(-8, 8))
    assert cell(forecast, "risk_factors", "baseline", "x", "sd", 1) ** 2 == pytest.approx(
        1, rel=1e-6
    )


@pytest.mark.parametrize(
    ("options", "mean_error", "sd_error"),
    [
        ({"method": "grid", "cells": 60, "steps": 50}, 1e-4, 2e-3),
        ({"paths": 10_000, "steps": 50}, 2e-3, 0.025),
    ],
)
def test_tm91_diffusion_entry(options, mean_error, sd_error):
    model = JumpDiffusion(
        ["smoking", "pressure"],
        drift=lambda x, t: [0.03 * x[0], 0.01 * x[1]],
        diffusion=lambda x, t: [(0.02 * x[0]) ** 2, (0.005 * x[1]) ** 2],
        jumps={"alive": {"death": 0.01}},
        mean=[20, 120],
    )
    forecast = ff.assess(model, times=[10], horizon=10, **options)
    for factor, first, growth, sd in (("smoking", 20, 0.03, 0.02), ("pressure", 120, 0.01, 0.005)):
        mean = first * math.exp(10 * growth)
        found = [cell(forecast, "risk_factors", "baseline", factor, x, 10) for x in ("mean", "sd")]
        assert found[0] == pytest.approx(mean, rel=mean_error)
        assert found[1] == pytest.approx(mean * math.sqrt(math.expm1(10 * sd**2)), rel=sd_error)


def test_framingham_life_expectancy_follows_from_two_year_probabilities():
    table = ff.load_dataset("framingham_male_life_table").query("scenario == 'baseline'")
    q = np.where(
        table["survivors"] > 1000, table["deaths_2yr"] / table["survivors"], table["q_2yr"]
    )
    spline = interpolate.CubicSpline(table["age"], np.log(-np.log1p(-q)), bc_type="natural")
    ages = np.arange(30, 140, 2)
    logs = np.where(ages <= 110, spline(ages), spline(110) + spline(110, 1) * (ages - 110))
    alive = np.exp(-np.append(0, np.cumsum(np.exp(logs))))
    assert integrate.trapezoid(alive, dx=2) == pytest.approx(43.8211642, rel=1e-6)
    assert table["life_expectancy"].iloc[0] == 43.80
