"""Spells that must have the same chance are followed once, and no others are merged."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.inference.compiled import CompiledDensity
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.multistate.snapshots import Snapshots

TRUTH = ff.MultiState({"a": {"b": 0.3}, "b": {"a": 0.2}}, {"a": {"d": 0.05}, "b": {"d": 0.2}})


def model_with(onset=None, **options):
    return ff.MultiState({"a": {"b": onset}, "b": ["a"]}, {"a": ["d"], "b": ["d"]}, **options)


@pytest.mark.parametrize("exact", ["deaths", "none"])
@pytest.mark.parametrize(
    "model",
    [
        model_with(),
        model_with(formula={"a->b": "x", "b->d": "z"}),
        model_with(ff.Piecewise([2.5])),
        model_with(ff.Weibull(), formula="x"),
        model_with(annual=True, formula="x"),
    ],
)
def test_pooling_changes_no_value_or_derivative(model, exact, monkeypatch):
    table = ff.simulate(TRUTH, 80, seed=1, times=[1, 2, 4, 5], exact="none")
    table = table.assign(x=table["id"] % 2, z=table["id"] % 3, time=table["time"] + table["id"] % 2)
    data = ff.Transitions(table, exact=exact)
    pooled = bind(model, data)
    monkeypatch.setattr(Snapshots, "_first_alike", lambda self: np.arange(len(self.weights)))
    apart = bind(model, data)
    assert len(pooled.order) < len(apart.order) / 2

    theta = pooled.starts()[0] + np.linspace(-0.3, 0.3, len(pooled.coordinates))
    expected = apart.evaluate(theta)
    replayed = CompiledDensity(pooled, theta).recorded(theta)
    for found, wanted in [
        *zip(pooled.evaluate(theta), expected, strict=True),
        *zip(replayed, expected, strict=False),
        (pooled.pointwise(theta), apart.pointwise(theta)),
        (pooled.scores(theta), apart.scores(theta)),
    ]:
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


def test_gaps_are_alike_only_if_rounding_is_all_that_parts_them():
    starts, gaps = np.array([0.1, 50.7, 63.3, 0.0]), np.array([0.3, 0.3, 0.3, 0.3 + 1e-7])
    table = pd.DataFrame({"id": np.arange(4).repeat(2), "state": [*"ab"] * 4})
    table["time"] = np.column_stack([starts, starts + gaps]).ravel()
    likelihood = bind(model_with(), ff.Transitions(table))
    assert likelihood.alike.tolist() == [0, 0, 0, 3]
