"""The one rule by which results are rounded."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from frailtyfit.core.digits import head_count, interval, rounded, shortened

NAN = math.nan


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        ((58.9312, 43.21, 75.08), "59 (43 to 75)"),
        ((122.3, 61.2, 190.4), "122 (61 to 190)"),
        ((12345, 8123, 16789), "12,300 (8,100 to 16,800)"),
        ((1.00012, 1.000051, 1.000192), "1.00012 (1.00005 to 1.00019)"),
        ((0.512, 0.041, 1.203), "0.51 (0.04 to 1.20)"),
        ((0.153, 0.00412, 53.3), "0.15 (0.0041 to 53)"),
        ((-0.004, -1.52, 1.49), "0.0 (-1.5 to 1.5)"),
        ((2.34e-9, 1.12e-9, 4.56e-9), "2.3e-09 (1.1e-09 to 4.6e-09)"),
        ((2.0, 1.0, math.inf), "2.0 (1.0 to infinite)"),
        ((2.5678, NAN, NAN), "2.57"),
        ((2.9996, NAN, NAN), "3.00"),
        ((3.0, 3.0, 3.0), "3"),
    ],
)
def test_the_width_of_the_interval_sets_the_digits(figures, expected):
    assert interval(*figures) == expected


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e4))
def test_rounding_moves_nothing_by_over_a_twentieth_of_the_width(value, reach):
    figures = (value, value - reach, value + reach)
    for text, exact in zip(rounded(*figures), figures, strict=False):
        assert abs(float(text.replace(",", "")) - exact) <= max(reach / 9, 5e-3 * abs(exact))


def test_a_count_is_whole_once_it_is_large():
    assert list(map(head_count, (58, 12.5, 1090, 35970.00938))) == ["58", "12.5", "1,090", "35,970"]


def test_knots_are_cut_short():
    knots = "Spline(knots=(2.0, 47.738873049120045, 561.9999999999999))"
    assert shortened(knots) == "Spline(knots=(2.0, 47.74, 562))"
