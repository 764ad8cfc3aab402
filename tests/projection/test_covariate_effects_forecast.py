"""Forecasts under `aft`, `shape_formula` and `varying`, against hazards written out by hand."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff

VARIANCE, HORIZON = 0.5, 8.0
EDGES = np.linspace(0, HORIZON, 3201)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
PEOPLE = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 150), "arm": 0.0})
EVERYONE = PEOPLE[["x"]].to_numpy()
SLOPES = {"x": 0.4, "arm": -0.5}


def model(baseline, extra=(), **how):
    slopes = SLOPES | dict(extra)
    return ff.Frailty(baseline, ff.Gamma(VARIANCE), "x + arm", coefficients=slopes, **how)


def predictor(x, arm):
    return 0.4 * x - 0.5 * arm


def makeham(t, x, arm):
    pace = np.exp(-predictor(x, arm))
    return 0.02 * pace * np.exp(0.5 * pace * t)


def pieces(t, x, arm):
    pace = np.exp(-predictor(x, arm))
    return pace * np.where(pace * t <= 3, 0.1, 0.3)


def shaped(t, x, arm):
    shape = 2 * np.exp(0.3 * arm + 0.1 * x)
    return 0.03 * shape * t ** (shape - 1) * np.exp(predictor(x, arm))


def varied(t, x, arm):
    shape = 2 + 0.2 * x
    return 0.03 * shape * t ** (shape - 1) * np.exp(predictor(x, arm) + 0.7 * arm * (t > 3))


# Each model, its hazard that frailty multiplies, and its steady hazard.
CASES = {
    "aft": (model(ff.GompertzMakeham(0.02, 0.5, 0.03), aft=True), makeham, 0.03),
    "aft pieces": (model(ff.Piecewise([3], [0.1, 0.3]), aft=True), pieces, 0),
    "shape": (
        model(ff.Weibull(0.03, 2), {"shape:arm": 0.3, "shape:x": 0.1}, shape_formula="arm + x"),
        shaped,
        0,
    ),
    "varying": (
        model(
            ff.Weibull(0.03, 2),
            {"x:log(t)": 0.2, "arm:t>3": 0.7},
            varying={"x": "log", "arm": [3]},
            background=ff.Exponential(0.02),
        ),
        varied,
        0.02,
    ),
}
TREAT = ff.SetCovariate("arm", 1)
# Each intervention, with the share of the treated hazard and the further ratio at each time.
INTERVENTIONS = {
    "always": (TREAT, 1.0, 1.0),
    "window": (TREAT.window(2, 5), (MIDDLES > 2) & (MIDDLES < 5), 1.0),
    "waning": (
        [TREAT.waning(2), ff.HazardRatio(0.6).window(4, 6)],
        0.5 ** (MIDDLES / 2),
        np.where((MIDDLES > 4) & (MIDDLES < 6), 0.6, 1),
    ),
}


def cumulative(name, treated, ratio=1.0, x=EVERYONE):
    """People x edges: the cumulative hazard that frailty multiplies, and the steady one."""
    _, hazard, steady = CASES[name]
    mixed = treated * hazard(MIDDLES, x, 1) + (1 - treated) * hazard(MIDDLES, x, 0)
    return (
        np.insert(np.cumsum(ratio * h * EDGES[1], axis=1), 0, 0, axis=1)
        for h in (mixed, steady + 0 * mixed)
    )


def survival(*how, **who):
    frail, steady = cumulative(*how, **who)
    return (1 + VARIANCE * frail) ** (-1 / VARIANCE) * np.exp(-steady)


@pytest.mark.parametrize("action", INTERVENTIONS)
@pytest.mark.parametrize("name", CASES)
def test_life_years_are_those_of_the_hazard_written_out(name, action):
    intervention, *course = INTERVENTIONS[action]
    found = ff.assess(CASES[name][0], intervention, target=PEOPLE, horizon=HORIZON, times=[4])
    treated, untreated = (
        np.trapezoid(survival(name, *x).mean(axis=0), EDGES) for x in (course, [0.0])
    )
    row = found.summary().loc["standardized"]
    assert row["life_years"] == pytest.approx(treated, rel=2e-5)
    assert row["gain"] == pytest.approx(treated - untreated, abs=5e-5)


@pytest.mark.parametrize("name", CASES)
def test_forecasts_and_simulations_agree_with_individuals_simulated_apart(name):
    intervention, *course = INTERVENTIONS["window"]
    rng, each = np.random.default_rng(1), 30
    lives = [
        np.interp(rng.exponential(), rng.gamma(1 / VARIANCE, VARIANCE) * frail + steady, EDGES)
        for frail, steady in zip(*cumulative(name, *course), strict=True)
        for _ in range(each)
    ]
    error = np.std(lives) / np.sqrt(len(lives))
    forecast = ff.assess(CASES[name][0], intervention, target=PEOPLE, horizon=HORIZON, times=[4])
    expected = forecast.summary().loc["standardized", "life_years"]
    assert np.mean(lives) == pytest.approx(expected, abs=3 * error)
    own = ff.simulate(
        CASES[name][0], len(lives), target=PEOPLE, intervention=intervention, censor=HORIZON, seed=2
    )
    assert own["time"].mean() == pytest.approx(expected, abs=3 * error)


@pytest.mark.parametrize("name", CASES)
def test_a_path_switches_to_the_hazard_of_those_who_always_had_the_new_value(name):
    alive = survival(name, MIDDLES > 2, x=np.array([[1.0]]))[0]
    source, path = CASES[name][0], {"arm": [(0, 0), (2, 1)]}
    found = ff.predict(source, {"x": 1.0}, times=[1, 4, 8], path=path)["survival"]
    assert found.to_numpy() == pytest.approx(alive[[400, 1600, 3200]], abs=1e-4)
    for how in ({"intervention": None, "path": path}, {"intervention": TREAT}):
        forecast = ff.assess(
            source,
            target=pd.DataFrame({"x": [1.0], "arm": 0}),
            from_age=2,
            horizon=HORIZON,
            times=[4],
            **how,
        )
        expected = np.trapezoid(alive[800:], EDGES[800:]) / alive[800]
        assert forecast.summary().loc["standardized", "life_years"] == pytest.approx(
            expected, rel=1e-4
        )


def test_an_accelerated_weibull_gives_every_analysis_the_proportional_answer():
    usual = model(ff.Weibull(0.03, 2))
    timed = model(ff.Weibull(0.03, 2), {x: -b / 2 for x, b in SLOPES.items()}, aft=True)
    people = PEOPLE.iloc[::30]
    for analysis in (
        lambda x: ff.assess(x, TREAT.coverage(0.5), target=people, horizon=9, from_age=1).summary(),
        lambda x: ff.selection.period_bias(x, 0.02, years=[30], start=0, target=people, horizon=20),
        lambda x: ff.targeting.rank(x, target=people, horizon=20),
    ):
        pd.testing.assert_frame_equal(
            pd.DataFrame(analysis(timed)), pd.DataFrame(analysis(usual)), rtol=1e-6
        )


@pytest.mark.parametrize("cells", [8_000_000, 500])
def test_a_cox_forecast_gives_each_jump_the_ratio_of_its_own_time(cells, monkeypatch):
    monkeypatch.setattr("frailtyfit.populations.varying.CELLS", cells)
    table = ff.load_dataset("veteran")
    model = ff.Frailty(ff.Cox(), None, "karno + trt", varying={"karno": "log", "trt": [88.5]})
    fit = ff.fit(model, ff.Cohort(table, time="time", event="status"))
    times, deaths = np.unique(table["time"][table["status"] == 1], return_counts=True)
    b, karno = fit.params, table[["karno"]].to_numpy()

    def ratios(trt):
        late = b["trt"] + b["trt:t>88.5"] * (times > 88.5)
        return np.exp(karno * (b["karno"] + b["karno:log(t)"] * np.log(times)) + trt * late)

    own = ratios(table[["trt"]].to_numpy())
    jumps = deaths / (own * (table[["time"]].to_numpy() >= times)).sum(axis=0)
    found = ff.predict(fit, table, times=times[::9], draws=0)["cumulative_hazard"]
    assert found.to_numpy() == pytest.approx((own * jumps).cumsum(axis=1)[:, ::9].ravel())
    lived = (own * jumps * (table[["time"]].to_numpy() >= times)).sum(axis=1)
    assert ff.residuals(fit)["martingale"].to_numpy() == pytest.approx(table["status"] - lived)

    grid, begun = np.linspace(0, 300, 6001), np.append(0, times)
    forecast = ff.assess(
        fit, ff.SetCovariate("trt", 2, against=1), horizon=300, times=[90], draws=0
    )
    for scenario, trt in (("baseline", 1), ("standardized", 2)):
        running = np.insert((ratios(trt) * jumps).cumsum(axis=1), 0, 0, axis=1)
        alive = np.mean([np.exp(-np.interp(grid, begun, x)) for x in running], axis=0)
        expected = np.trapezoid(alive, grid)
        assert forecast.summary().loc[scenario, "life_years"] == pytest.approx(expected, rel=1e-5)


def test_an_average_pools_no_time_ratio_with_a_hazard_ratio(kidney):
    def average(*forms):
        models = [ff.Frailty(baseline, None, "age + sex", **how) for baseline, how in forms]
        return ff.fit(ff.Average(models, weights="equal"), kidney)

    mixed = average((ff.Weibull(), {}), (ff.LogNormal(), {"aft": True}))
    assert mixed.params.empty
    whole, *parts = (
        ff.predict(x, {"age": 40, "sex": 2}, times=[90], draws=0)["survival"].item()
        for x in (mixed, *mixed.fits.values())
    )
    assert whole == pytest.approx(np.mean(parts))
    assert list(
        average((ff.Weibull(), {}), (ff.Weibull(), {"varying": {"sex": "log"}})).params.index
    ) == ["age"]
