"""The shortcuts that Jets take, against closed forms and finite differences."""

import copy
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import special

from frailtyfit.core import jets
from frailtyfit.core.derivatives import Jet, Variable, accumulate, seeds
from frailtyfit.core.jets import JETS

POINTS = [-900, -300, -41, -3, -0.051, -0.049, -1e-9, 1e-9, 0.049, 0.051, 2, 37, 299, 301, 900]


def derivatives(operation, x):
    by = Variable.make(0)
    found = operation(Jet(x, {by: 1.0}, {}))
    return np.array([found.value, found.first[by], found.second[by, by]])


def softplus(x):
    e = x.exp()
    return (1 + e).ln(), e / (1 + e), e / (1 + e) ** 2


def log_exprel(x):
    e = x.exp()
    return ((e - 1) / x).ln(), e / (e - 1) - 1 / x, 1 / x**2 - e / (e - 1) ** 2


@pytest.mark.parametrize("exact", [softplus, log_exprel])
def test_functions_keep_their_digits_from_tail_to_tail(exact):
    with localcontext(prec=450):
        expected = np.array([exact(Decimal(x)) for x in POINTS], dtype=float).T
    operation, x = getattr(JETS, exact.__name__), np.array(POINTS, dtype=float)
    np.testing.assert_allclose(derivatives(operation, x), expected, rtol=1e-10, atol=1e-125)
    singly = np.transpose([derivatives(operation, point) for point in x])
    np.testing.assert_allclose(singly, expected, rtol=1e-10, atol=1e-125)


def test_a_remembered_normal_tail_is_never_that_of_other_values():
    x = np.array([-1e6, -30, -5.1, -4.9, 0, 3, 30])
    for _ in range(2):
        value, slope, _ = derivatives(JETS.log_ndtr, x)
        np.testing.assert_array_equal(value, special.log_ndtr(x))
        mills = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
        np.testing.assert_allclose(slope, mills, rtol=1e-12)
        x += 0.5


def test_an_exponential_is_taken_only_if_more_than_its_log_is_used():
    (x,) = seeds(np.array([1000.0]), 2)
    with np.errstate(over="raise"):
        assert JETS.log(JETS.exp(x)) is x
    assert copy.copy(JETS.exp(x / 500)).value == pytest.approx(np.exp(2))


@pytest.mark.parametrize("starts", [[0, 4, 8], [0, 1, 7]])
@pytest.mark.parametrize("many_rows", [0, 100])
def test_derivatives_found_backwards_agree_with_differences(starts, many_rows, monkeypatch):
    monkeypatch.setattr(jets, "MANY_ROWS", many_rows)
    columns = np.random.default_rng(0).normal(size=(3, 12))

    def evaluate(theta, order):
        a, b, c, d = seeds(theta, order)
        # The first predictor's coordinates are not consecutive, and the second's are not in order.
        rows = JETS.collapse(JETS.dot([a, c], columns[:2]) + JETS.exp(b) * columns[2] + a * d)
        direct = JETS.softplus(rows + d) * c
        rows = rows * JETS.dot([d, b * a], columns[1:])
        total = JETS.log(JETS.segment_sum(JETS.exp(rows), np.array(starts))) * c
        gradient, hessian = np.zeros(4), np.zeros((4, 4))
        accumulate(total, 1.0, gradient, hessian if order > 1 else None)
        accumulate(direct, columns[0], gradient, hessian if order > 1 else None)
        return total.value.sum() + direct.value @ columns[0], gradient, hessian

    theta = np.array([0.3, -0.2, 0.5, 0.4])
    pairs = [(evaluate(theta + step, 1), evaluate(theta - step, 1)) for step in 1e-6 * np.eye(4)]
    _, gradient, hessian = evaluate(theta, 2)
    np.testing.assert_allclose(gradient, [(x[0] - y[0]) / 2e-6 for x, y in pairs], atol=1e-7)
    np.testing.assert_allclose(hessian, [(x[1] - y[1]) / 2e-6 for x, y in pairs], atol=1e-7)
