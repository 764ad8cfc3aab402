import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from frailtyfit.core.arrays import NUMPY
from frailtyfit.core.jets import JETS, accumulate, seeds

COLUMNS = np.random.default_rng(0).normal(size=(2, 6))


def formula(xp, theta):
    """Every operation of the namespace, at least once."""
    a, b, c = theta
    row = xp.collapse(xp.dot([a, b * c], COLUMNS) + xp.log1p(xp.exp(c)))
    pooled = xp.segment_sum(xp.softplus(row) / (2 + b * b), np.array([0, 2, 5]))
    grid = xp.shifted(np.linspace(0, 1, 4)[:, None] * pooled, 0.5)
    bends = xp.log_exprel(row * 0.1) + xp.log_ndtr(-row) + xp.log1mexp(-xp.exp(row))
    chosen = xp.where(COLUMNS[0] > 0, bends, 1 - xp.choose(np.arange(6) % 2, [a, c * c]))
    return xp.logaddexp([xp.take(xp.logsumexp(grid), np.array([0, 0, 1, 2, 2, 1])), chosen])


def test_derivatives_agree_with_pytensor():
    import pytensor
    import pytensor.tensor as pt

    from frailtyfit.inference.symbolic import PYTENSOR

    theta, weights, point = np.array([0.3, -0.7, 0.5]), np.arange(1.0, 7), pt.dvector(shape=(3,))
    total = pt.sum(formula(PYTENSOR, [point[i] for i in range(3)]) * weights)
    slopes = pt.grad(total, point)
    outputs = [total, slopes, pt.stack([pt.grad(slopes[i], point) for i in range(3)])]
    expected = pytensor.function([point], outputs, mode=pytensor.compile.Mode("py", None))(theta)
    jet, gradient, hessian = formula(JETS, seeds(theta, 2)), np.zeros(3), np.zeros((3, 3))
    accumulate(jet, weights, gradient, hessian)
    for found, right in zip([jet.value @ weights, gradient, hessian], expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9)
    np.testing.assert_allclose(formula(NUMPY, theta), jet.value, rtol=1e-14)


@pytest.mark.sampling
def test_every_operation_of_the_graph_compiles_with_numba():
    """That is how nutpie, and PyMC 6 by default, run a model from `pymc_model` or `observe`."""
    import pytensor
    import pytensor.tensor as pt

    from frailtyfit.inference.symbolic import PYTENSOR

    theta, point = np.array([0.3, -0.7, 0.5]), pt.dvector(shape=(3,))
    rows = formula(PYTENSOR, [point[i] for i in range(3)])
    found = pytensor.function([point], rows, mode="NUMBA")(theta)
    np.testing.assert_allclose(found, formula(NUMPY, theta), rtol=1e-12)


@given(st.floats(-700, 700))
def test_special_functions_keep_their_precision(x):
    assert NUMPY.softplus(np.float64(x)) == pytest.approx(np.logaddexp(0, x), rel=1e-14, abs=0)
    assert NUMPY.log_exprel(x) == pytest.approx(np.log(special.exprel(x)), rel=1e-13, abs=1e-15)


@pytest.mark.parametrize("x", [0.0, 1e-12, -0.0499, 0.0501, -0.0501, 800.0, -800.0])
def test_log_exprel_is_smooth_through_its_series(x):
    # It is the cumulant function of a uniform variable, so its derivatives are tilted moments.
    u, w = special.roots_sh_legendre(400)
    w = special.softmax(np.log(w) + x * u)
    jet = JETS.log_exprel(seeds(np.array([x]), 2)[0])
    assert next(iter(jet.first.values())) == pytest.approx(w @ u, rel=1e-9)
    assert next(iter(jet.second.values())) == pytest.approx(w @ (u - w @ u) ** 2, rel=1e-8)
