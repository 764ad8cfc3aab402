"""The plots of a fit follow what the cohort says of people, entry and the clock."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import frailtyfit as ff
from frailtyfit.report.fit_sections import check_section

from .test_checks import drawn, largest_gap

ROLES = {"time": "time", "event": "event"}


def halved(people):
    whole = people.assign(id=range(len(people)), start=people.get("entry", 0.0))
    middle = (whole["start"] + whole["time"]) / 2
    return pd.concat([whole.assign(start=middle), whole.assign(time=middle, event=0)])


def residual_gap(result, until):
    """How far the residuals' cumulative hazard strays from the diagonal."""
    ax = ff.plot.residuals(result, ax=Figure().subplots())
    x, y = ax.lines[0].get_xydata().T
    return np.abs(y - x)[x < until].max()


@pytest.mark.parametrize("late", [False, True])
def test_splitting_follow_up_changes_no_curve(late):
    x, entry = np.tile([0, 1], 200), {"entry": np.linspace(0, 2, 400)} if late else {}
    truth = ff.Frailty(ff.Weibull(0.1, 1.5), ff.Gamma(0.5), "x", coefficients={"x": 0.7})
    people = ff.simulate(truth, target={"x": x}, censor=8, seed=1, **entry)
    roles, model = ROLES | {x: x for x in entry}, ff.Frailty(ff.Weibull(), ff.Gamma(0.5), "x")
    whole = ff.fit(model, ff.Cohort(people, **roles))
    split = ff.fit(model, ff.Cohort(halved(people), **roles, start="start", id="id"))
    for plot in (ff.plot.fit, ff.plot.residuals):
        expected, found = drawn(plot, whole)[0], drawn(plot, split)[0]
        assert found.keys() == expected.keys()
        for name in expected:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-4)
    assert drawn(ff.plot.predictive_check, split, draws=2)[1].get_ylabel().startswith("Survival")


def test_a_covariate_that_changes_under_a_frailty():
    rng, n = np.random.default_rng(2), 3000
    frailty, dose = rng.gamma(1, 1, n), rng.exponential(size=n)
    needed = dose / (0.3 * frailty)  # the hazard is 0.3 Z until time 2, and then four times that
    time = np.where(needed < 2, needed, 2 + (needed - 2) / 4).clip(max=6)
    switched = np.arange(n) % 2 == 0
    time = np.where(switched, time, needed.clip(max=6))
    people = pd.DataFrame({"id": range(n), "start": 0.0, "time": time, "event": time < 6, "x": 0})
    cut = switched & (time > 2)
    parts = [
        people[~cut],
        people[cut].assign(time=2, event=False),
        people[cut].assign(start=2, x=1),
    ]
    cohort = ff.Cohort(pd.concat(parts), **ROLES, start="start", id="id")
    result = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma(), "x"), cohort)
    lines, _ = drawn(ff.plot.fit, result)
    assert largest_gap(lines["Kaplan-Meier"], lines["Fitted"]) < 0.02
    assert "covariates change" in check_section(result, [], 0.95, 0).parts[1].caption
    assert residual_gap(result, 1) < 0.07


def test_a_background_on_a_clock_in_days_draws_the_curves_of_one_in_years():
    table = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=1980, sex="male")
    known = {"background": table, "background_age": "age"}
    truth = ff.Frailty(ff.Exponential(0.05), **known)
    people = ff.simulate(truth, target={"age": np.tile([60, 80], 500)}, censor=10, seed=4)
    curves = {}
    for unit, scale in {"years": 1, "days": 365.25}.items():
        cohort = ff.Cohort(people.assign(time=people["time"] * scale), **ROLES, time_unit=unit)
        result = ff.fit(ff.Frailty(ff.Exponential(), **known), cohort)
        lines, ax = drawn(ff.plot.fit, result)
        assert ax.get_xlabel() == f"Time ({unit})"
        assert largest_gap(lines["Kaplan-Meier"], lines["Fitted"]) < 0.04
        simulated = drawn(ff.plot.predictive_check, result, draws=1)[1].lines[0].get_ydata()
        assert simulated[-1] == pytest.approx(lines["Kaplan-Meier"][1][-1], abs=0.06)
        curves[unit] = lines["Fitted"][1], residual_gap(result, 1)
    for in_days, in_years in zip(curves["days"], curves["years"], strict=True):
        np.testing.assert_allclose(in_days, in_years, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        ff.Frailty(ff.Cox(), ff.Gamma(0.5), "x"),
        ff.Frailty(ff.Weibull(), ff.LogNormalFrailty(0.5), "x"),
        ff.Mixture([ff.Exponential(0.05), ff.Exponential()], formula="x"),
    ],
)
def test_histories_serve_every_kind_of_model(model):
    truth = ff.Mixture([ff.Exponential(0.05), ff.Exponential(0.5)], [0.5, 0.5])
    people = ff.simulate(truth, 300, censor=8, seed=5).assign(id=range(300), start=0.0)
    cut = people["time"] > 1
    later = people[cut].assign(start=1.0, x=people["id"] % 2)
    first = people.assign(time=people["time"].clip(upper=1), event=people["event"] * ~cut, x=0)
    cohort = ff.Cohort(pd.concat([first, later]), **ROLES, start="start", id="id")
    lines, ax = drawn(ff.plot.fit, ff.fit(model, cohort))
    assert largest_gap(lines["Kaplan-Meier"], lines["Fitted"]) < 0.07
    band = ax.collections[0].get_paths()[0].vertices
    assert 0.05 < np.ptp(band[band[:, 0] == 8, 1]) < 0.25


def test_people_recruited_late_into_centres():
    rng, centres, size = np.random.default_rng(3), 800, 4
    frailty = np.repeat(rng.gamma(1, 1, centres), size)
    entry = rng.uniform(4, 5, centres * size)
    time = (entry + rng.exponential(1 / (0.4 * frailty))).clip(max=12)
    rows = {
        "time": time,
        "event": time < 12,
        "entry": entry,
        "centre": np.arange(len(time)) // size,
    }
    cohort = ff.Cohort(rows, **ROLES, entry="entry", cluster="centre", truncation="person")
    result = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma()), cohort)
    lines, _ = drawn(ff.plot.fit, result)
    assert largest_gap(lines["Kaplan-Meier"], lines["Fitted"]) < 0.04
    assert residual_gap(result, 1) < 0.07


def test_split_follow_up_within_centres_is_simulated_by_person():
    truth = ff.Frailty(ff.Exponential(0.3), ff.Gamma(0.5))
    people = ff.simulate(truth, 1200, cluster_size=4, censor=5, seed=6)
    cohort = ff.Cohort(halved(people), **ROLES, start="start", id="id", cluster="cluster")
    result = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma()), cohort)
    again = ff.simulate(result, seed=1)
    assert again.groupby("id")["event"].sum().max() == 1
    assert again["event"].sum() == pytest.approx(people["event"].sum(), rel=0.07)
    lines = drawn(ff.plot.predictive_check, result, draws=3)[1].lines
    assert lines[0].get_ydata()[-1] == pytest.approx(lines[-1].get_ydata()[-1], abs=0.08)
