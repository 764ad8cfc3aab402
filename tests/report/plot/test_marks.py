"""Where the data end, the picture of a back-test, and that of an average's candidates."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import frailtyfit as ff
from frailtyfit.analyses.data_reach import share_of_gain_after

SAVED = Path(__file__).parents[2] / "fixtures" / "format-2"
HALVED = ff.HazardRatio(0.5)
pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")


def drawn(plot, *subjects, **options):
    return plot(*subjects, ax=Figure().subplots(), **options)


def marks(ax):
    """The time of each upright line, by its first two words."""
    upright = [line for line in ax.lines if line.get_label()[1].isupper()]
    return {" ".join(x.get_label()[1:].split()[:2]): x.get_xdata()[0] for x in upright}


@pytest.fixture(scope="module")
def average(kidney):
    candidates = {"plain": ff.Frailty(ff.Weibull()), "frail": ff.Frailty(ff.Weibull(), ff.Gamma())}
    return ff.fit(ff.Average(candidates, weights=[1, 3]), kidney)


def test_every_plot_of_a_forecast_marks_the_last_follow_up(kidney_fit, average):
    for result in (kidney_fit, average):
        forecast = ff.assess(result, HALVED, horizon=1000, draws=0)
        for plot in (ff.plot.forecast, ff.plot.risk_mix):
            assert marks(drawn(plot, forecast)) == {"Data end": 562}
    within = drawn(ff.plot.forecast, ff.assess(kidney_fit, HALVED, horizon=100, draws=0))
    assert [x.get_text() for x in within.texts] == ["Data end at 562, past this plot"]
    assert within.get_xlim()[1] < 110


@pytest.mark.parametrize("family", ["multistate", "dynamics"])
def test_the_other_families_are_marked_too(family):
    fit = ff.load(SAVED / f"{family}.fit")
    last = (fit.data._exit if family == "dynamics" else fit.data._survival_frame()["time"]).max()
    ax = drawn(ff.plot.forecast, ff.assess(fit, HALVED, horizon=last + 10, draws=0))
    assert marks(ax)["Data end"] == pytest.approx(last)


def test_late_entry_and_a_short_stratum_are_marked_and_a_fixed_model_is_not():
    table = {"time": [55, 60, 70, 58, 75, 90], "entry": [50] * 6, "arm": list("aaabbb")}
    cohort = ff.Cohort(table, time="time", entry="entry", strata="arm")
    forecast = ff.assess(ff.fit(ff.Frailty(ff.Exponential()), cohort), horizon=120, draws=0)
    expected = {"Data begin": 50, "Stratum a": 70, "Data end": 90}
    assert marks(drawn(ff.plot.forecast, forecast)) == expected
    assert not marks(drawn(ff.plot.forecast, ff.assess(ff.Frailty(ff.Exponential(1.0)))))


def test_the_share_of_a_gain_that_comes_later():
    forecast = ff.assess(ff.Frailty(ff.Exponential(1.0)), HALVED)  # the whole gain is 1
    later = 2 * np.exp(-1.5) - np.exp(-3)
    assert share_of_gain_after(forecast, 3) == pytest.approx(later, abs=0.005)


def test_a_backtest_is_drawn_over_the_observed_curve(kidney):
    table = ff.backtest(ff.Frailty(ff.Weibull()), kidney, cut=100, times=[200, 400], draws=50)
    ax = drawn(ff.plot.backtest, table)
    forecast, observed = (line.get_xydata().T for line in ax.lines[:2])
    np.testing.assert_allclose(np.interp([200, 400], *forecast), table["survival"])
    np.testing.assert_allclose(observed[1][observed[0] <= 200][-1], table["observed"][0])
    assert marks(ax) == {"Fitted data": 100}
    with pytest.raises(ff.InputError, match="backtest\\(\\) returns"):
        ff.plot.backtest(table[["time"]])


def test_an_averages_candidates_are_drawn_with_their_gains(average, kidney_fit):
    forecast = ff.assess(average, HALVED, horizon=365, draws=40)
    ax = drawn(ff.plot.models, forecast)
    own = [
        ff.assess(x, HALVED, horizon=365, draws=0).summary().gain.iloc[1]
        for x in average.fits.values()
    ]
    expected = [np.average(own, weights=[3, 1]), *own]
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], expected, rtol=1e-6)
    assert [x.get_text() for x in ax.get_yticklabels()] == ["Average", "frail", "plain"]
    with pytest.raises(ff.InputError, match="fitted Average"):
        ff.plot.models(ff.assess(kidney_fit, HALVED, horizon=365, draws=0))


def test_a_plot_of_a_fit_draws_an_average_or_names_its_best(average):
    assert len(drawn(ff.plot.fit, average).lines) == 2
    assert len(drawn(ff.plot.predictive_check, average, draws=3).lines) == 4
    for plot in (ff.plot.frailties, ff.plot.residuals):
        with pytest.raises(ff.InputError, match=r"average\.best"):
            drawn(plot, average)
