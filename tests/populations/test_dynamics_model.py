import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import hermite_e

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild
from frailtyfit.populations.dynamics import QuadraticHazard, gaussian
from tests.dynamics_cases import REFERENCE

MODEL = REFERENCE["discrete"]


@pytest.mark.parametrize(
    "thing",
    [
        MODEL,
        ff.RiskDynamics(
            ["a", "b"],
            QuadraticHazard(rank=1),
            transition=[[None, 0], [1, None]],
            noise="diagonal",
            by="sex",
        ),
        ff.dynamics.ShiftFactor("a", scale={"a": 0.9, "b": 0.1}).window(50)
        + ff.dynamics.VarianceControl("b", keep=0.5),
        ff.dynamics.QuadraticCost(2, linear={"a": 1}, curvature=[[1, 0], [0, 2]], discount=0.03),
    ],
)
def test_descriptions_survive_a_file(thing):
    again = rebuild(json.loads(json.dumps(describe(thing))))
    assert again == thing
    assert hash(again) == hash(thing)


def test_labelled_values_are_matched_by_name():
    covariance = pd.DataFrame([[36, 10], [10, 100]], ["x2", "x1"], ["x2", "x1"])
    assert dataclasses.replace(MODEL, mean={"x2": 10, "x1": 80}, covariance=covariance) == MODEL


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "covariance is not positive semidefinite"),
        ({"covariance": [[1e12, 2], [2, 1e-12]]}, "covariance is not positive semidefinite"),
        ({"covariance": [[0, 1e-6], [1e-6, 1]]}, "covariance is not positive semidefinite"),
        ({"noise": [1, -1e-12]}, "noise is not positive semidefinite"),
        ({"noise": [[1, 0.5], [0, 1]]}, "noise must be symmetric"),
        ({"transition": np.eye(3)}, "2 by 2"),
        ({"mean": [80, np.nan]}, "mean must be finite"),
        ({"mean": {"x1": 80}}, "no value for 'x2'"),
        ({"covariance": None}, "together"),
        ({"age": None}, "starting age"),
        ({"step": 0}, "step must be"),
        ({"factors": ["x1", "x1"]}, "more than once"),
        ({"causes": QuadraticHazard(1, [0], 1)}, "optimum needs one number for each"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(ff.InputError, match=message):
        dataclasses.replace(MODEL, **changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: QuadraticHazard(-0.1, [0], 1), "floor must be"),
        (lambda: QuadraticHazard(1, [0, 0], [[1, 3], [3, 1]]), "curvature is not positive semi"),
        (lambda: QuadraticHazard(floor=1), "together"),
        (lambda: QuadraticHazard(rate=None), "rate cannot be estimated"),
        (lambda: QuadraticHazard(curvature="diagonal", rank=1), "not both"),
        (lambda: QuadraticHazard.from_coefficients(1, [2], [[1]]), "negative for some people"),
        (lambda: ff.assess(dataclasses.replace(MODEL, noise=None)), "leaves 'noise' to be"),
    ],
)
def test_bad_hazards_are_refused(build, message):
    with pytest.raises(ff.InputError, match=message):
        build()


def test_coefficients_complete_the_square():
    hazard = QuadraticHazard.from_coefficients(11, [-6, 0], [2, 0], slope=0.1)
    assert (hazard.floor, *hazard.optimum) == pytest.approx((2, 3, 0))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 10**6), st.integers(0, 2), st.integers(1, 3))
def test_survivors_match_quadrature_even_when_matrices_are_singular(seed, spread_rank, hazard_rank):
    rng = np.random.default_rng(seed)
    root, lower = rng.uniform(-1, 1, (2, spread_rank)), rng.uniform(-0.6, 0.6, (3, hazard_rank))
    mean, exposure = rng.normal(size=2), lower @ lower.T
    nodes, weights = hermite_e.hermegauss(60)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    x = mean + grid[:, :spread_rank] @ root.T
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    weights *= np.exp(-((gaussian.lift(x) @ lower) ** 2).sum(axis=1) / 2)
    left = gaussian.survive(exposure, mean, root @ root.T)
    assert np.exp(left.log_share) == pytest.approx(weights.sum())
    np.testing.assert_allclose(left.mean, np.average(x, 0, weights), atol=1e-8)
    np.testing.assert_allclose(left.covariance, np.cov(x.T, aweights=weights, ddof=0), atol=1e-8)
