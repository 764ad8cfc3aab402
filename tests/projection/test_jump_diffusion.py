import dataclasses
import math

import numpy as np
import pytest
from scipy import linalg

import frailtyfit as ff
from frailtyfit.projection.dynamics import FactorCost, JumpDiffusion, QuadraticCost
from tests.dynamics_cases import REFERENCE, cell


def quadratic(hazard):
    def rate(x, age):
        away = x - np.array(hazard.optimum)[:, None]
        shape = hazard.floor + (away * (hazard.curvature @ away)).sum(axis=0) / 2
        return hazard.rate * math.exp(hazard.slope * (age - 40)) * shape

    return rate


GAUSSIAN = REFERENCE["continuous"]
GENERAL = JumpDiffusion(
    GAUSSIAN.factors,
    drift=lambda x, t: [
        7 + 0.025 * t + (0.00025 * t - 0.1) * x[0] + 0.025 * x[1],
        0.75 - 0.0025 * t - 0.075 * x[1],
    ],
    diffusion=GAUSSIAN.noise,
    jumps={"alive": {name: quadratic(hazard) for name, hazard in GAUSSIAN.causes.items()}},
    mean=GAUSSIAN.mean,
    covariance=GAUSSIAN.covariance,
    age=40,
)
ILLNESS = JumpDiffusion(
    "x",
    drift={"well": 0, "ill": 1},
    diffusion=0.5,
    jumps={"well": {"ill": 0.2, "death": 0.05}, "ill": {"well": 0.1, "death": 0.3}},
    mean=0,
    covariance=1,
)
RATES = np.array([[-0.25, 0.2], [0.1, -0.4]])
GRID, PATHS = {"method": "grid", "cells": 100, "steps": 100}, {"paths": 30_000, "steps": 10}


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"method": "grid", "cells": 30, "bounds": [(25, 150), (-22, 40)]}, 5e-4),
        ({"paths": 3000}, 0.02),
    ],
)
def test_both_solvers_match_the_gaussian_solution(options, error):
    cost = QuadraticCost(linear={"x1": 1}, curvature={"x2": 2}, discount=0.03)
    common = {
        "times": [70],
        "horizon": 70,
        "from_age": 45,
        "outcomes": [cost, ff.DeathBenefit({"two": 1})],
    }
    change = ff.HazardRatio(0.2, cause="one").window(50)
    exact = ff.assess(GAUSSIAN, change, **common)
    found = ff.assess(GENERAL, change, steps=60, **common, **options)
    columns = ["life_years", "gain", "cost", "death_benefit"]
    np.testing.assert_allclose(found.summary()[columns], exact.summary()[columns], rtol=2 * error)
    for table, column in (("causes", "deaths"), ("risk_factors", "mean"), ("risk_factors", "sd")):
        np.testing.assert_allclose(
            found.table(table)[column], exact.table(table)[column], rtol=2 * error
        )
    assert found.summary().loc["traditional", "overstatement"] == pytest.approx(
        exact.summary().loc["traditional", "overstatement"], rel=0.1
    )


@pytest.mark.parametrize(("options", "error"), [(GRID, 2e-4), (PATHS, 0.03)])
def test_jumps_match_the_matrix_exponential(options, error):
    onset = FactorCost({"well": 100}, function=lambda x, t: 0.2, name="onset")
    forecast = ff.assess(
        ILLNESS, times=[5], horizon=5, outcomes=[onset, ff.StateCost({"ill": 1})], **options
    )
    alive = linalg.expm(5 * RATES)[0]
    years = np.linalg.solve(RATES.T, alive - [1, 0])
    summary = forecast.summary().loc["baseline", ["life_years", "onset", "cost"]]
    np.testing.assert_allclose(summary, [years.sum(), 20 * years[0], years[1]], rtol=error)
    assert cell(forecast, "risk_mix", "baseline", "ill", "share", 5) == pytest.approx(
        alive[1] / alive.sum(), rel=error
    )
    # The mean of x is the survivors' mean time spent ill.
    ill = linalg.expm(5 * np.block([[RATES, np.diag([0, 1])], [0 * RATES, RATES]]))[0, 2:].sum()
    assert cell(forecast, "risk_factors", "baseline", "x", "mean", 5) == pytest.approx(
        ill / alive.sum(), rel=error
    )


def test_simulated_people_jump_and_die_at_the_right_rates():
    table = ff.simulate(ILLNESS, 10_000, seed=1, every=5, follow_up=5, resolution=0.1)
    shares = table[table["time"] == 5]["state"].value_counts()[["well", "ill"]] / 10_000
    np.testing.assert_allclose(shares, linalg.expm(5 * RATES)[0], atol=0.015)
    assert ff.Panel(table).events == 10_000 - (table["time"] == 5).sum()


def test_an_array_of_variances_is_never_read_as_a_matrix():
    model = dataclasses.replace(GENERAL, diffusion=lambda x, t: x**2)
    found = model._diffusion("alive", np.array([[1.0, 2], [2, 5]]), 40)
    np.testing.assert_array_equal(found, [np.diag([1, 4]), np.diag([4, 25])])


def test_a_grid_that_is_too_small_is_announced():
    with pytest.warns(ff.ForecastWarning, match="edge of the grid"):
        ff.assess(ILLNESS, horizon=5, bounds=(-3, 3), **GRID)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"jumps": {"well": {"death": -1}, "ill": {}}}, {}, "rate from 'well' to 'death' must be"),
        ({"jumps": {"well": {"death": lambda x, t: x[0]}, "ill": {}}}, {}, "'death' is negative"),
        ({"diffusion": lambda x, t: x[0]}, {}, "diffusion of 'well' at x = .* not positive semi"),
        ({"drift": lambda x, t: [0, 0]}, {}, "an entry for each of 'x'"),
        ({"drift": lambda x, t: math.nan}, {}, "not finite"),
        ({"shares": {"well": 1.2, "ill": -0.2}}, {}, "share in 'well' must be"),
        ({}, {"horizon": None}, "needs a horizon"),
        ({}, {"intervention": ff.dynamics.FixFactor("x")}, "second model"),
        ({}, {"cells": 10}, "no option"),
    ],
)
def test_bad_input_is_named(changes, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.assess(dataclasses.replace(ILLNESS, **changes), **{"horizon": 1, "paths": 50} | options)
