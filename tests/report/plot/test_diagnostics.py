"""The diagnostic plots draw the numbers in the tables."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import frailtyfit as ff


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_caterpillar_is_sorted_and_labelled(kidney_fit, ax):
    table = ff.frailties(kidney_fit, draws=20)
    ff.plot.frailties(table, ax=ax)
    table = table.sort_values("frailty")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), table["frailty"])
    assert [x.get_text() for x in ax.get_xticklabels()] == table.index.astype(str).tolist()
    bars = np.array(ax.collections[0].get_segments())[..., 1]
    np.testing.assert_array_equal(bars, table[["frailty_lower", "frailty_upper"]])


def test_a_mixture_s_caterpillar_shows_membership(hernia, ax):
    fit = ff.fit(ff.Mixture([ff.Exponential(0.01), ff.Exponential(0.25)]), hernia)
    ff.plot.frailties(fit, group=1, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(ff.frailties(fit)["group[1]"]))
    with pytest.raises(ff.InputError, match="group"):
        ff.plot.frailties(fit, group=2, ax=ax)


@pytest.mark.parametrize(("baseline", "right"), [(ff.Weibull(), True), (ff.Exponential(), False)])
def test_cox_snell_residuals_follow_the_diagonal_only_for_the_right_model(ax, baseline, right):
    table = ff.simulate(ff.Frailty(ff.Weibull(0.1, 2)), 3000, seed=0)
    table = table.assign(a=np.floor(table["time"]), b=np.ceil(table["time"]))
    fit = ff.fit(ff.Frailty(baseline), ff.Cohort.from_intervals(table, lower="a", upper="b"))
    x, y = ff.plot.residuals(fit, ax=ax).lines[0].get_data()
    assert (np.abs(x - y)[x < 2].max() < 0.1) == right


def test_residuals_against_a_column(kidney_fit, ax):
    ff.plot.residuals(kidney_fit, against="disease", ax=ax)
    means = ff.residuals(kidney_fit)["martingale"].groupby(kidney_fit.data.table["disease"]).mean()
    assert [x.get_text() for x in ax.get_xticklabels()] == means.index.tolist()
    np.testing.assert_allclose(ax.lines[1].get_ydata(), means)
    with pytest.raises(ff.InputError, match="deviance"):
        ff.plot.residuals(kidney_fit, "devience", ax=ax)


def test_sensitivity_has_a_line_for_each_law(ax):
    life, laws = ff.LifeTable.from_rates([0], [0.1]), [ff.Gamma(), ff.InverseGaussian()]
    table = ff.sensitivity(life, ff.HazardRatio(0.5), variances=[1, 0], laws=laws, times=[1])
    ff.plot.sensitivity(table, ax=ax)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    for law, own in table.query("scenario == 'standardized'").groupby("law"):
        np.testing.assert_array_equal(lines[law], own["gain"][::-1])
    with pytest.raises(ff.InputError, match="measure"):
        ff.plot.sensitivity(table, measure="gian", ax=ax)
