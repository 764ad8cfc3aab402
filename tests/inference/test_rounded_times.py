"""Times in whole units pass for frailty, so a fit that could be misled says so."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

FRAIL = ff.Frailty(ff.Weibull(), ff.Gamma(), "x")


def people():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    life = rng.exponential(8 * np.exp(-0.6 * x))
    table = pd.DataFrame({"x": x, "exact": life.clip(max=10), "event": life < 10})
    return table.assign(
        up=np.ceil(table["exact"]),
        days=365.25 * np.ceil(table["exact"]),
        middle=np.ceil(table["exact"]) - 0.5,
        age=60 + np.ceil(table["exact"]),
        entry=60,
        pair=np.arange(400) // 2,
    )


def warned(model, **roles):
    fit = ff.fit(model, ff.Cohort(people(), event="event", **roles))
    return any("looks rounded" in x for x in fit.warnings)


@pytest.mark.parametrize("time", ["up", "days", "middle"])
def test_a_heap_at_the_first_unit_is_named(time):
    assert warned(FRAIL, time=time)


@pytest.mark.parametrize(
    ("model", "roles"),
    [
        (FRAIL, {"time": "exact"}),
        (FRAIL, {"time": "age", "entry": "entry"}),
        (FRAIL, {"time": "up", "cluster": "pair"}),
        (ff.Frailty(ff.Weibull(), None, "x"), {"time": "up"}),
        (ff.Frailty(ff.Exponential(), ff.Gamma(), "x"), {"time": "up"}),
    ],
)
def test_nothing_is_said_where_no_shape_can_imitate_the_heap(model, roles):
    assert not warned(model, **roles)


def test_the_remedy_removes_the_frailty_that_rounding_made():
    table = people()
    table = table.assign(
        lower=table["up"] - table["event"], upper=table["up"].where(table["event"], np.inf)
    )
    rounded = ff.fit(FRAIL, ff.Cohort(table, time="up", event="event"))
    intervals = ff.fit(FRAIL, ff.Cohort.from_intervals(table, lower="lower", upper="upper"))
    assert rounded.summary().loc["variance", "lower"] > 0
    assert intervals.summary().loc["variance", "lower"] == 0


def test_the_warning_reaches_an_averages_forecast():
    cohort = ff.Cohort(people(), time="up", event="event")
    average = ff.fit(ff.Average([FRAIL, ff.Frailty(ff.Weibull(), None, "x")]), cohort)
    forecast = ff.assess(average, ff.HazardRatio(0.5), horizon=10, draws=0)
    assert any("looks rounded" in x for x in forecast.warnings)
