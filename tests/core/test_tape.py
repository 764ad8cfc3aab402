"""Formulas recorded on a tape, against NumPy, SciPy and the derivatives of Jets."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

from frailtyfit.core import compiling
from frailtyfit.core.jets import JETS, accumulate, seeds
from frailtyfit.core.tape.program import Program
from tests.core.test_jets import formula

POWERS = 10.0 ** np.linspace(-320, 308, 1500)
LINE = np.r_[np.linspace(-750, 715, 1500), np.linspace(-40, 40, 900), POWERS, -POWERS]
EDGES = [0, np.inf, -np.inf, np.nan]


def entries(function, x):
    """What a function on the tape makes of each entry of `x`."""
    found = []

    def note(values):
        found.append(values.copy())
        return 0.0, np.zeros(len(values))

    Program(lambda tape, u: tape.call(note, function(tape, u[0] * x)), 1)(np.ones(1))
    return found[0]


def assert_same_as_jets(function, theta):
    value, gradient = Program(lambda tape, u: tape.total(function(tape, u)), len(theta))(theta)
    jet, expected = function(JETS, seeds(theta, 1)), np.zeros(len(theta))
    accumulate(jet, 1.0, expected, None)
    assert value == pytest.approx(np.sum(jet.value), rel=1e-12)
    np.testing.assert_allclose(gradient, expected, rtol=1e-10, atol=1e-300)


def test_every_operation_has_the_right_gradient():
    assert_same_as_jets(
        lambda xp, u: formula(xp, u) * np.arange(1.0, 7), np.array([0.3, -0.7, 0.5])
    )


@pytest.mark.parametrize("second", [(), (1,), (4,), (3, 1), (1, 4), (3, 4)])
@pytest.mark.parametrize("first", [(), (4,), (3, 1), (3, 4)])
def test_any_two_shapes_broadcast(first, second):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=first), rng.normal(size=second)

    def mixed(xp, u):
        x, y = xp.exp(u[0] * a), u[1] + b
        both = (x - y) * (y - x * y) + (a - y) / x + xp.where(xp.constant(x) > b, x, y) + x
        return xp.logsumexp(both) if both.ndim else both

    assert_same_as_jets(mixed, np.array([0.4, -0.8]))


@pytest.mark.parametrize(
    ("name", "reference", "tolerance"),
    [
        ("exp", np.exp, 5e-16),
        ("log", np.log, 5e-16),
        ("log1p", np.log1p, 7e-16),
        ("softplus", lambda x: np.logaddexp(0, x), 1e-15),
        ("log1mexp", lambda x: np.log(-np.expm1(x)), 1e-15),
        ("log_ndtr", special.log_ndtr, 1e-12),
    ],
)
def test_functions_are_exact_over_their_whole_range(name, reference, tolerance):
    x = np.r_[LINE, EDGES]
    with np.errstate(all="ignore"):
        expected = reference(x)
    found = entries(lambda tape, values: getattr(tape, name)(values), x)
    floor = 3e-16 if name == "log1mexp" else 1e-307  # that formula rounds 1 - exp(x)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=floor)


@pytest.mark.parametrize("name", ["softplus", "log_exprel", "log_ndtr"])
@pytest.mark.parametrize("x", [0.0, 1e-12, -0.0499, 0.0501, -3.0, 8.0, -35.0, 200.0, -1e5])
def test_slopes_hold_at_joins_and_in_tails(name, x):
    assert_same_as_jets(lambda xp, u: getattr(xp, name)(u[0]) + 1, np.array([x]))


def test_the_log_of_an_exponential_cannot_underflow():
    value, gradient = Program(lambda tape, u: tape.log(tape.exp(u[0])), 2)(np.array([-2000.0, 1]))
    assert (value, *gradient) == (-2000, 1, 0)


@pytest.mark.parametrize("peek", [np.exp, np.asarray, float, bool, lambda x: x == 0])
def test_a_formula_cannot_read_a_traced_value(peek):
    with pytest.raises(TypeError):
        Program(lambda tape, u: peek(u[0]), 1)


def test_blocks_share_memory_and_threads_do_not():
    columns = np.random.default_rng(0).normal(size=(40, 2, 500))

    def total(tape, u):
        return tape.add([tape.total(tape.softplus(tape.dot(u, block))) for block in columns])

    program = pickle.loads(pickle.dumps(Program(total, 2)))
    assert program._extent < 1.3 * columns.size
    points = np.random.default_rng(1).normal(size=(60, 2))
    with ThreadPoolExecutor(4) as pool:
        values = [value for value, _ in pool.map(program, points)]
    np.testing.assert_allclose(values, np.logaddexp(0, points @ columns).sum(axis=(0, 2)))


def test_a_kernel_that_cannot_be_cached_is_still_compiled():
    space = {}
    exec("def double(x): return 2 * x", space)  # it has no file for Numba to keep code beside
    assert compiling.kernel("float64(float64)")(space["double"])(1.5) == 3
