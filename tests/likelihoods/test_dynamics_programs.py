"""Tracing, its adjoint, and the compiled loops that run both."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

import frailtyfit as ff
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.dynamics.programs import compiled
from frailtyfit.likelihoods.dynamics.small_matrices import padded, solved
from tests.dynamics_cases import pbcseq


def formula(shared, own):
    """Every operation, on NumPy's arrays or on traced ones."""
    matrix = np.eye(3) + padded(shared.reshape(2, 2), 3) / 3 + own[:, None] * own[None] / 9
    solution, determinant = solved(matrix, np.stack([own, np.exp(-own)], axis=1))
    ratio = special.exprel(own * np.array([1, 1e-3, 0])) / (2 - shared[0] * shared[0] / 9)
    return np.concatenate([solution.sum(0), np.log(determinant)[None], ratio, own, 0 * own])


def test_a_program_gives_its_formula_and_its_gradient():
    rng = np.random.default_rng(1)
    shared, rows, seeds = rng.normal(0, 0.5, 4), rng.normal(size=(19, 3)), rng.normal(size=(19, 12))
    program = compiled(formula, [4, 3])
    expected = [formula(shared, row) for row in rows]
    np.testing.assert_allclose(program.values(shared, rows), expected, rtol=1e-13, atol=1e-15)
    steps = 1e-6 * np.eye(7)
    for row, seed, found in zip(rows, seeds, program.gradients(shared, rows, seeds), strict=True):
        up, down = (
            np.array([formula(shared + h[:4], row + h[4:]) @ seed for h in sign * steps])
            for sign in (1, -1)
        )
        np.testing.assert_allclose(found, (up - down) / 2e-6, atol=1e-7)


def test_elimination_matches_lapack():
    matrix, right = np.eye(4) + np.random.default_rng(2).normal(0, 0.3, (2, 4, 4))
    solution, determinant = solved(matrix, right)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right))
    assert determinant == pytest.approx(np.linalg.det(matrix))


def test_threads_get_exactly_what_one_thread_does():
    model = ff.RiskDynamics(measurement_error=True, age_transition=0)
    alone, together = (bind(model, pbcseq(bili="log(bili)")) for _ in range(2))
    # These points need steps of several lengths, and some have no likelihood.
    points = np.random.default_rng(3).normal(0, 0.5, (40, len(alone.coordinates)))
    points[:2, :2] = [[np.nan, 0], [0, 1e3]]
    expected = [alone.evaluate(point, 1) for point in points[::-1]][::-1]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda point: together.evaluate(point, 1), points))
    assert [x.finite for x in expected[:2]] == [False, False]
    assert sum(x.finite for x in expected) > 20
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours.value, theirs.value)
        np.testing.assert_array_equal(ours.gradient, theirs.gradient)


def test_the_fit_of_a_complete_discrete_panel_compiles_nothing():
    code = (
        "import sys, frailtyfit as ff\n"
        "from tests.dynamics_cases import three_factors\n"
        "table = ff.simulate(three_factors(1), 200, seed=1, visits=4)\n"
        "assert ff.fit(ff.RiskDynamics(['a'], step=1), ff.Panel(table)).converged\n"
        "assert 'numba' not in sys.modules"
    )
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | paths)
