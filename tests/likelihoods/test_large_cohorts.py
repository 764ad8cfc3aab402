"""The shortcuts of a large fit give what the plain route gives."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.derivatives import accumulate, seeds, weighted_sum
from frailtyfit.core.errors import InputError
from frailtyfit.core.jets import JETS
from frailtyfit.data import ties
from frailtyfit.data.columns import Columns
from frailtyfit.data.design import build_design
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.likelihoods.binding import bind
from frailtyfit.likelihoods.survival import starts


def people(n, variance=0.5, size=1):
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"x": rng.normal(size=n), "family": rng.permutation(n) // size})
    frailty = rng.gamma(1 / variance, variance, n)[table["family"]] if variance else 1
    time = 10 * (rng.exponential(size=n) / frailty / np.exp(0.7 * table["x"])) ** (1 / 1.5)
    end = rng.uniform(5, 40, n)
    return table.assign(time=np.minimum(time, end), event=time < end)


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Spline()])
@pytest.mark.parametrize("effects", [{}, {"aft": True}, {"aft": True, "shape_formula": "x"}])
def test_a_hazard_from_the_local_shape_is_the_hazard(baseline, effects):
    table = people(300).assign(
        entry=lambda t: t["time"] * (t.index % 3) / 4, arm=np.arange(300) % 2
    )
    table["weight"] = 1 + table.index % 5
    cohort = ff.Cohort(
        table, time="time", event="event", entry="entry", strata="arm", weights="weight"
    )
    likelihood = bind(ff.Frailty(baseline, ff.Gamma(), "x", **effects), cohort)
    size = len(likelihood.coordinates)
    theta = np.random.default_rng(0).normal(0, 0.2, size)
    value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
    for term, weights in likelihood.terms(JETS, seeds(theta, 2)):
        value += weighted_sum(term.value, weights)
        accumulate(term, weights, gradient, hessian)
    for found, expected in zip(likelihood.evaluate(theta), (value, gradient, hessian), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


def unlike_its_pilots(table):
    """Every ninth row, which is what the larger pilot takes, has the opposite effect."""
    return table.assign(x=np.where(table.index % 9, table["x"], -table["x"]))


def rare_group(table):
    """A covariate that is 0 in all the rows of either pilot."""
    return table.assign(x=table.index.isin(range(1, 9)).astype(float))


@pytest.mark.parametrize(
    ("variance", "size", "changed", "precise"),
    [
        (0.5, 1, lambda table: table.sort_values("time"), False),
        (0.0, 1, lambda table: table, False),
        (0.5, 4, unlike_its_pilots, False),
        (0.5, 4, rare_group, False),
        (0.5, 4, lambda table: table, True),
        (0.5, 4, unlike_its_pilots, True),
    ],
)
def test_pilots_lead_to_the_peak_of_all_rows(variance, size, changed, precise, monkeypatch):
    if precise:
        monkeypatch.setattr(starts, "MANY_ROWS", 0)
        monkeypatch.setattr(starts, "PRECISE", 0)
    table = changed(people(64_000, variance, size))
    cohort = ff.Cohort(table, time="time", event="event", cluster="family" if size > 1 else None)
    likelihood = bind(ff.Frailty(ff.Weibull(), ff.Gamma(), "x"), cohort)
    piloted, plain = quiet_fit(likelihood), quiet_fit(likelihood, [likelihood.map.start()])
    assert piloted.converged and piloted.at_boundary == plain.at_boundary
    assert piloted.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert ((piloted.params - plain.params).abs() / plain.se).max() < 1e-3
    pd.testing.assert_series_equal(piloted.se, plain.se, rtol=1e-3)


def test_a_far_row_outside_the_subset_still_makes_columns_collinear():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50_000, 2)), columns=["a", "b"])
    assert build_design("a + b", table).names == ("a", "b")
    table.loc[1] = 1e12
    with pytest.raises(InputError, match="'b' is collinear with 'a'"):
        build_design("a + b", table)


@pytest.mark.parametrize("values", [[7, 5, 7, 6], [-2, 1, 1, -2, 0], [2**63 - 1, -(2**63), 0]])
def test_whole_number_labels_are_ranked(values):
    codes, levels = Columns({"id": values}).levels("id")
    assert levels.tolist() == sorted(set(values))
    assert levels[codes].tolist() == values


def test_a_near_tie_across_two_blocks_is_restored():
    times = np.arange(1.0, ties.BLOCK + 3)
    times[ties.BLOCK] = times[ties.BLOCK - 1] * (1 + 1e-13)
    (tied,) = ties.restore_ties([times])
    assert tied[ties.BLOCK] == tied[ties.BLOCK - 1] == ties.BLOCK
