import json

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild

MATRIX = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0, 0, 1]])


def test_descriptions_round_trip_without_nulls():
    model = ff.MultiState(
        {1: [2], 2: {1: ff.Gompertz(slope=0.1)}},
        {1: 0.01, 2: {"heart": None}},
        [3, 1],
        {"1 -> 2": "x"},
        coefficients={"x[1->2]": 0.5},
    )
    text = json.dumps(describe(model), sort_keys=True)
    assert "null" not in text
    assert rebuild(json.loads(text)) == model
    assert hash(rebuild(json.loads(text))) == hash(model)
    assert model._free() == ["rate[1->2]", "rate[2->1]", "rate[2->heart]"]


def test_a_matrix_describes_the_same_model():
    expected = ff.MultiState(
        {"a": {"b": 0.2}, "b": {"a": 0.1}}, {"a": {"d": 0.1}, "b": {"d": 0.3}}, annual=True
    )
    assert ff.MultiState.from_matrix(MATRIX, annual=True, dead="d", states="abd") == expected
    shuffled = pd.DataFrame(MATRIX, index=[*"abd"], columns=[*"abd"]).iloc[::-1]
    assert ff.MultiState.from_matrix(shuffled, annual=True, dead="d") == expected
    rates = ff.MultiState.from_matrix(MATRIX - np.eye(3), annual=False, dead="d", states="abd")
    assert (rates.moves, rates.annual) == (expected.moves, False)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (MATRIX.T, "Row '0' adds up to 0.8, not 1"),
        ([[1.1, -0.2, 0.1], *MATRIX[1:]], "probability of 0->1 is negative"),
        ([[-0.2, 0.6, 0.6], *MATRIX[1:]], "staying in '0' is negative"),
        ([*MATRIX[:2], [0.5, 0, 0.5]], "leads back to a living state"),
        (MATRIX[:2], "2 by 3"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(ff.InputError, match=message):
        ff.MultiState.from_matrix(matrix, annual=True, dead=2)


@pytest.mark.parametrize(
    ("moves", "options", "message"),
    [
        ({"a": {"b": -0.1}}, {}, "rate of a->b is negative"),
        ({"a": {"b": 1.2}}, {"annual": True}, "at most 1"),
        ({"a": {"b": 0.7}}, {"deaths": {"a": 0.4}, "annual": True}, "staying in 'a' is negative"),
        (
            {"a": {"b": ff.Piecewise([40], [0.1, 0.7]), "c": 0.4}},
            {"annual": True},
            "negative at age 40.*1.1",
        ),
        ({"a": {"b": ff.Gompertz()}}, {"annual": True}, "which is a rate"),
        ({"a": {"b": ff.Cox()}}, {}, "Piecewise"),
        ({"a": {"b": ff.Weibull}}, {}, "parentheses"),
        ({"a": {"a": 0.1}}, {}, "moves to itself"),
        ({"a": ["d"]}, {"deaths": {"a": ["d"]}}, "both a living state and a cause"),
        ({"a": ["b"]}, {"shares": {"c": 1}}, "no living state 'c'"),
        ({"a": ["b"]}, {"formula": {"b->a": "x"}}, "no transition 'b->a'"),
        ({k: [k + 1] for k in range(50)}, {}, "51 living states.*limit of 50"),
        (MATRIX, {}, "from_matrix"),
        ({}, {}, "no transitions"),
    ],
)
def test_bad_models(moves, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.MultiState(moves, **options)
