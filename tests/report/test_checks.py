import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import frailtyfit as ff
from frailtyfit.inference import nonparametric
from frailtyfit.inference.nonparametric import Records


def drawn(plot, result, **options):
    ax = Figure().subplots()
    assert plot(result, ax=ax, **options) is ax
    return {line.get_label(): line.get_xydata().T for line in ax.lines}, ax


def largest_gap(seen, fitted):
    times = fitted[0][fitted[0] <= np.quantile(seen[0], 0.98)]
    steps = seen[1][seen[0].searchsorted(times, "right") - 1]
    return np.abs(steps - fitted[1][: len(times)]).max()


def records(**table):
    roles = {name: name for name in table}
    reader = ff.Cohort if "time" in table else ff.Cohort.from_intervals
    return Records.of_cohort(reader(table, **roles))


def test_hand_worked_curves():
    # At risk at times 1, 2 and 4: 4, 4 (one has entered) and 1. Entering at 1 is after the death.
    rows = records(
        time=[1, 2, 3, 4], entry=[0, 0, 1, 0], counts=[1, 2, 1, 1], cause=["a", "b", "", "a"]
    )
    curve = nonparametric.kaplan_meier(rows, (0, 4)).set_index("time")["value"]
    assert curve[[1, 2, 4]].tolist() == pytest.approx([3 / 4, 3 / 8, 0])
    assert nonparametric.incidence(rows, (0, 4), "a")["value"].tolist() == pytest.approx(
        [0, 1 / 4, 1 / 4, 5 / 8]
    )
    assert nonparametric.mean_events(rows, (0, 4), None)["value"].iloc[-1] == pytest.approx(1.75)


def test_turnbull_hand_worked():
    # The likelihood p1^2 p2 (p1 + p2) p3 is greatest at p = (8, 4, 3) / 15.
    rows = records(lower=[0, 1, 0, 2], upper=[1, 2, 2, np.inf], counts=[2, 1, 1, 1])
    curve = nonparametric.turnbull(rows, (0, 2))
    assert curve["value"].tolist() == pytest.approx([1, 7 / 15, 3 / 15], abs=1e-6)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 5), st.booleans()), max_size=25))
def test_the_estimators_agree_on_exact_times(people):
    entry, lived, event = np.transpose([(0, 12, False), (0, 3, True), *people])
    rows = records(time=entry + lived, entry=entry, event=event)
    expected = nonparametric.kaplan_meier(rows, (0, 12)).set_index("time")["value"]
    turnbull = nonparametric.turnbull(rows, (0, 12)).set_index("time")["value"]
    incidence = nonparametric.incidence(rows, (0, 12), None).set_index("time")["value"]
    np.testing.assert_allclose(turnbull, expected[turnbull.index], atol=1e-5)
    np.testing.assert_allclose(1 - incidence, expected[incidence.index], atol=1e-12)


def test_a_lone_early_entrant_does_not_pull_down_the_curve():
    rows = records(time=[2, *range(11, 31), 50], entry=[1, *[10] * 20, 40])
    assert rows.span() == (10, 30)
    assert nonparametric.kaplan_meier(rows, rows.span())["value"].iloc[1] == pytest.approx(0.95)


def test_kaplan_meier_passes_a_handover_and_stops_at_a_gap():
    # At time 2 one leaves as three enter. Nobody is at risk from 5 to 6.
    rows = records(time=[2, 3, 4, 5, 7, 8], entry=[0, 2, 2, 2, 6, 6], event=[0, 1, 1, 0, 1, 1])
    curve = nonparametric.kaplan_meier(rows, (0, 8))
    assert curve.iloc[-1].tolist() == pytest.approx([5, 1 / 3])


def test_the_fitted_curve_is_the_forecasts_baseline():
    cohort = ff.Cohort(ff.load_dataset("kidney"), time="time", event="status", cluster="id")
    result = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "age + C(sex)"), cohort)
    lines, ax = drawn(ff.plot.fit, result)
    times, survival = lines["Fitted"]
    curves = ff.assess(result, times=times, draws=0).curves.query("scenario == 'baseline'")
    np.testing.assert_allclose(survival, curves["survival"], rtol=1e-6)
    assert len(ax.collections) == 1
    lines, ax = drawn(ff.plot.predictive_check, result, draws=3, by="sex")
    assert len(ax.lines) == 2 * (3 + 1)


@pytest.fixture(scope="module")
def late():
    """Those at higher risk enter later, and everyone is followed for 15 years only."""
    rng = np.random.default_rng(1)
    x = rng.uniform(size=20_000)
    entry = 50 + 30 * x
    causes = {"a": ff.Gompertz(1e-4, 0.07), "b": ff.Exponential(0.01)}
    truth = ff.Frailty(causes, ff.Gamma(0.4), "x", coefficients={"x[a]": 1.5, "x[b]": -1})
    people = ff.simulate(truth, target={"x": x}, entry=entry, censor=entry + 15, seed=2)
    return truth, people


def test_late_entry_and_causes_are_like_for_like(late):
    truth, people = late
    cohort = ff.Cohort(people, time="time", entry="entry", cause="cause")
    model = ff.Frailty(truth.baseline, truth.law, "x")
    lines, _ = drawn(ff.plot.fit, ff.fit(model, cohort))
    for cause in "ab":
        assert largest_gap(lines[f"{cause}: Aalen-Johansen"], lines[f"{cause}: Fitted"]) < 0.02


def test_weights_act_as_counts_and_strata_are_split():
    table = ff.load_dataset("veteran").assign(w=lambda x: 1 + x["prior"] // 10)
    roles, curves = {"time": "time", "event": "status", "strata": "trt"}, []
    for role in ("counts", "weights"):
        cohort = ff.Cohort(table, **roles, **{role: "w"})
        curves.append(
            drawn(ff.plot.fit, ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort))[0]
        )
    assert len(curves[0]) == 4
    for name, values in curves[0].items():
        np.testing.assert_allclose(values, curves[1][name], atol=1e-6)


def test_repeated_events_follow_the_constant_rate():
    cohort = ff.Cohort(
        ff.load_dataset("cgd"), time="tstop", start="tstart", event="status", cluster="id"
    )
    result = ff.fit(ff.Frailty(ff.Exponential()), cohort)
    lines, ax = drawn(ff.plot.fit, result)
    assert ax.get_ylabel() == "Mean cumulative events"
    assert np.interp(250, *lines["Fitted"]) == pytest.approx(250 * result.params["rate"], rel=0.06)


def test_exposures_show_rates():
    bands = {"age": ["80-84", "85-89", "90+"], "deaths": [40, 52, 39], "years": [690, 480, 190]}
    cohort = ff.Cohort.from_exposures(bands, age="age", deaths="deaths", exposure="years")
    lines, _ = drawn(ff.plot.fit, ff.fit(ff.Frailty(ff.Exponential()), cohort))
    np.testing.assert_allclose(lines["Observed"][1], [40 / 690, 52 / 480, 39 / 190])
    np.testing.assert_allclose(lines["Fitted"][1], 131 / 1360, rtol=1e-6)


def test_a_multi_state_fit():
    moves = {"well": {"ill": 0.2}}
    truth = ff.MultiState(moves, {"well": 0.05, "ill": 0.3})
    visits = ff.Transitions(ff.simulate(truth, 1500, horizon=8, seed=1))
    lines, _ = drawn(ff.plot.fit, ff.fit(ff.MultiState(moves, {"well": 0.05, "ill": None}), visits))
    assert largest_gap(lines["Kaplan-Meier"], lines["Fitted, with 95% band"]) < 0.035


def test_forecast_and_risk_mix():
    model = ff.Mixture([ff.Exponential(0.2), ff.Exponential(1.0)], [0.5, 0.5])
    forecast = ff.assess(model, ff.HazardRatio(0.5), times=[3])
    lines, _ = drawn(ff.plot.forecast, forecast)
    t, survival = lines["traditional"]
    assert (t[0], len(t)) == (0, 101)  # a smooth curve, though one time was asked for
    np.testing.assert_allclose(survival**2, (np.exp(-0.2 * t) + np.exp(-t)) / 2, rtol=1e-9)
    lines, _ = drawn(ff.plot.forecast, forecast, column="hazard", scenarios=["standardized"])
    t, hazard = lines.pop("standardized")
    np.testing.assert_allclose(hazard, 0.5 - 0.4 / (1 + np.exp(-0.4 * t)), rtol=1e-9)
    assert not lines
    t, share = drawn(ff.plot.risk_mix, forecast)[0]["group 0: standardized"]
    np.testing.assert_allclose(share, 1 / (1 + np.exp(-0.4 * t)), rtol=1e-9)


def test_what_cannot_be_drawn_is_explained():
    plain = ff.assess(ff.Frailty(ff.Exponential(1.0)))
    with pytest.raises(ff.InputError, match="no hidden differences"):
        ff.plot.risk_mix(plain)
    with pytest.raises(ff.InputError, match="Did you mean 'hazard'"):
        ff.plot.forecast(plain, column="hazrd")
    with pytest.raises(ff.InputError, match="takes a Fit"):
        ff.plot.fit(pd.DataFrame())
