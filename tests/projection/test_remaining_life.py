"""Survivors' remaining life, and limits at time 0, where hazards are not constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import frailtyfit as ff

HALF = ff.HazardRatio(0.5)
COLUMNS = ["survival", "hazard", "hazard_ratio", "remaining_life"]


@pytest.mark.parametrize(
    "baseline", [ff.Weibull(0.2, 0.6), ff.Weibull(0.002, 2), ff.Gompertz(0.001, 0.09)], ids=repr
)
def test_one_living_state_agrees_with_a_survival_model(baseline):
    ratio = ff.HazardRatio(0.5, interval=(0.4, 0.6))
    ours, theirs = (
        ff.assess(model, ratio, times=[0, 20, 90], draws=40).curves.query("scenario != 'simple'")
        for model in (ff.MultiState({}, {"alive": {"dead": baseline}}), ff.Frailty(baseline))
    )
    assert_allclose(ours[COLUMNS], theirs[COLUMNS], 1e-6)
    limits = ["remaining_life_lower", "remaining_life_upper", "hazard_ratio_lower"]
    assert_allclose(ours[limits], theirs[limits], 2e-3)


def test_an_annual_model_counts_each_year_by_its_two_ends():
    model = ff.MultiState({}, {"alive": {"dead": 0.2}}, annual=True)
    curves = ff.assess(model, times=[0, 7, 150]).curves
    assert_allclose(curves["remaining_life"], 1 / 0.2 - 0.5, 1e-9)


def test_a_jump_diffusion_has_the_curves_and_the_coverage_of_other_models():
    model = ff.dynamics.JumpDiffusion(
        "x",
        drift=lambda x, age: [0 * x[0]],
        diffusion=lambda x, age: [0 * x[0] + 1],
        jumps={"alive": {"dead": 0.1}},
        mean=0,
        covariance=1,
    )
    asked = {"times": [0, 5, 20], "horizon": 20}
    ours = ff.assess(model, HALF.coverage(0.3), paths=10, **asked)
    theirs = ff.assess(ff.Frailty(ff.Exponential(0.1)), HALF.coverage(0.3), **asked)
    assert_allclose(ours.curves[COLUMNS], theirs.curves[COLUMNS][:9], 1e-4, 1e-9)
    assert_allclose(ours.overstatement(), theirs.overstatement(), 1e-3, 1e-4)
    assert np.isclose(ours.curves["remaining_life"].iloc[-1], 0)
