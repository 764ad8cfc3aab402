"""The log cumulative hazard, and several fits over one observed curve."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

TABLE = ff.load_dataset("veteran")
VETERAN = ff.Cohort(TABLE, time="time", event="status", time_unit="days")


def drawn(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_the_log_cumulative_hazard_is_minus_log_survival_by_group():
    table = pd.DataFrame({"time": [1, 2, 4, 8, 3, 5], "event": [1, 1, 0, 1, 0, 0]})
    cohort = ff.Cohort(table.assign(arm=list("aaaabb")), time="time", event="event")
    ax = ff.plot.log_cumulative_hazard(cohort, by="arm")
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    expected = [[1, np.log(4 / 3)], [2, np.log(2)], [4, np.log(2)]]
    np.testing.assert_allclose(drawn(ax)["arm = a"], expected)
    assert not len(drawn(ax)["arm = b (no events)"])


def test_extrapolations_are_the_forecasts_of_those_chosen():
    fits = [
        ff.fit(ff.Frailty(x, None, "karno + C(trt)"), VETERAN) for x in (ff.Weibull(), ff.Cox())
    ]
    ax = ff.plot.extrapolations(fits, horizon=1500, where={"trt": 1})
    curves, arm = drawn(ax), TABLE.query("trt == 1")
    times, survival = curves["Weibull"].T
    forecast = ff.assess(fits[0], target=arm, times=times, draws=0).curves
    np.testing.assert_allclose(survival, forecast.query("scenario == 'baseline'")["survival"], 1e-6)
    observed = ff.observed_survival(ff.Cohort(arm, time="time", event="status"))
    np.testing.assert_allclose(curves["Kaplan-Meier"], observed)
    assert (times[-1], curves["Cox"][-1, 0]) == (1500, 999)
    assert [x.get_text() for x in ax.texts] == ["Data end at 553"]


def test_a_long_legend_leaves_room_for_the_curves():
    fit = ff.fit(ff.Frailty(ff.Exponential()), VETERAN)
    ax = ff.plot.extrapolations({f"{'a long name ' * 5}{i}": fit for i in range(15)})
    ax.figure.draw_without_rendering()
    assert ax.get_position().height > 0.8
    assert ax.get_legend().get_window_extent().y0 >= 0


def test_an_average_is_drawn_with_its_candidates():
    models = {"flat": ff.Frailty(ff.Exponential()), "bent": ff.Frailty(ff.LogNormal())}
    average = ff.fit(ff.Average(models, weights=[3, 1]), VETERAN)
    curves = drawn(ff.plot.extrapolations(average))
    mean = 0.75 * curves["flat (75%)"] + 0.25 * curves["bent (25%)"]
    np.testing.assert_allclose(curves["Average"], mean)
    other = ff.fit(models["flat"], ff.Cohort(TABLE[:50], time="time", event="status"))
    with pytest.raises(ff.InputError, match="different data"):
        ff.plot.extrapolations([average, other])
