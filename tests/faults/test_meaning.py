"""The data's structure is misunderstood, and the number is wrong without a word."""

import warnings

import numpy as np
import pandas as pd

import frailtyfit as ff


def test_forecast_before_anyone_entered():
    """Nobody is seen before age 50. Cox, Gompertz and Weibull baselines all give a gain near
    3.2.
    """
    table = ff.load_dataset("flchain").query("futime > 0")
    table = table.assign(exit=table.age + table.futime / 365.25)
    fit = ff.fit(
        ff.Frailty(ff.Piecewise()), ff.Cohort(table, time="exit", event="death", entry="age")
    )
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            forecast = ff.assess(fit, ff.HazardRatio(0.7), horizon=100, draws=0)
        except ff.InputError:
            return
    gain = forecast.summary().loc["standardized", "gain"]
    assert told or abs(gain - 3.2) < 0.5, gain


def test_consecutive_episodes_given_as_entry():
    """R: coxph(Surv(tstart, tstop, status) ~ treat + frailty(id)) on cgd has a variance of
    0.825.
    """
    roles = {"time": "tstop", "event": "status", "entry": "tstart", "cluster": "id"}
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            cohort = ff.Cohort(ff.load_dataset("cgd"), **roles)
            fit = ff.fit(ff.Frailty(ff.Cox(), ff.Gamma(), "treat"), cohort)
        except ff.InputError:
            return
    variance = fit.params["variance"]
    assert any("start" in str(x.message) for x in told) or abs(variance - 0.825) < 0.01, variance


def test_cluster_without_a_law():
    """R: coxph(Surv(tstart, tstop, status) ~ treat + cluster(id)) on cgd has a robust SE of
    0.3112.
    """
    roles = {"time": "tstop", "event": "status", "start": "tstart", "cluster": "id"}
    fit = ff.fit(ff.Frailty(ff.Cox(), formula="treat"), ff.Cohort(ff.load_dataset("cgd"), **roles))
    error = fit.se.iloc[0]
    assert abs(error - 0.3112) < 0.005, error


def test_forecast_with_time_varying_covariates():
    """The model is true and nobody is censored before 15, so the mean of t is the restricted
    mean.
    """
    rng = np.random.default_rng(6)
    early, late = rng.exponential(50, 3000), 3 + rng.exponential(5, 3000)
    time = np.where(early < 3, early, late)
    whole = pd.DataFrame({"id": range(3000), "t": np.minimum(time, 15), "e": time < 15})
    first = whole.assign(s=0, on_drug=1, e=whole.t < 3, t=whole.t.clip(upper=3))
    table = pd.concat([first, whole[whole.t > 3].assign(s=3, on_drug=0)])
    cohort = ff.Cohort(table, time="t", event="e", start="s", cluster="id")
    fit = ff.fit(ff.Frailty(ff.Exponential(), formula="on_drug"), cohort)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        forecast = ff.assess(fit, horizon=15, draws=0)
    found = forecast.summary().loc["baseline", "life_years"], whole.t.mean()
    assert told or abs(found[0] - found[1]) < 0.3, found


def test_background_table_and_time_unit():
    """The simulated excess rate is 0.05 a year, which the same call finds with
    time_unit="years".
    """
    rng = np.random.default_rng(8)
    life = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=2010, sex="female")
    age, grid = rng.uniform(55, 85, 2000), np.linspace(0, 119, 5000)
    reached = life.cumulative_hazard(age) + rng.exponential(size=2000)
    years = np.minimum(
        np.interp(reached, life.cumulative_hazard(grid), grid) - age, rng.exponential(20, 2000)
    )
    table = {
        "t": pd.to_timedelta(np.ceil(np.minimum(years, 10) * 365.25), unit="D"),
        "e": years < 10,
        "age": age,
    }
    model = ff.Frailty(ff.Exponential(), background=life, background_age="age")
    fit = ff.fit(model, ff.Cohort(table, time="t", event="e", time_unit="days"))
    rate = fit.params["rate"] * 365.25
    assert abs(rate - 0.05) < 0.01, rate


def test_background_above_all_mortality():
    """The table's hazard is three times the simulated one, so no excess can fit. That needs
    saying.
    """
    rng = np.random.default_rng(9)
    life = ff.LifeTable.read(ff.load_dataset("us_life_tables"), year=2010, sex="female")
    age, grid = rng.uniform(55, 85, 2000), np.linspace(0, 119, 5000)
    reached = life.cumulative_hazard(age) + 3 * rng.exponential(size=2000)
    years = np.interp(reached, life.cumulative_hazard(grid), grid) - age
    cohort = ff.Cohort(
        {"t": np.minimum(years, 10), "e": years < 10, "age": age}, time="t", event="e"
    )
    fit = ff.fit(ff.Frailty(ff.Weibull(), background=life, background_age="age"), cohort)
    assert any("background" in text for text in fit.warnings), fit.warnings


def test_outcome_in_the_formula():
    """Hazards are proportional, so the true x:log(t) is 0. R's coxph warns of such a formula."""
    rng = np.random.default_rng(14)
    x = rng.normal(size=1000)
    time = 10 * (rng.exponential(size=1000) * np.exp(-0.5 * x)) ** (1 / 1.3)
    cohort = ff.Cohort({"t": np.minimum(time, 15), "e": time < 15, "x": x}, time="t", event="e")
    try:
        fit = ff.fit(ff.Frailty(ff.Cox(), formula="x + x:log(t)"), cohort)
    except ff.InputError:
        return
    z = fit.params.iloc[-1] / fit.se.iloc[-1]
    assert fit.warnings or abs(z) < 3, z


def test_late_entry_into_centres():
    """The right value is the mean time lived from 65 to 90 by everyone simulated, before
    truncation.
    """
    rng = np.random.default_rng(0)
    centre = np.repeat(np.arange(300), 20)
    frailty = rng.gamma(5, 0.2, 300)[centre]
    death = np.log1p(rng.exponential(size=6000) / (frailty * 3e-4)) / 0.1
    entry = rng.uniform(60, 75, 6000)
    table = pd.DataFrame(
        {
            "centre": centre,
            "entry": entry,
            "t": np.minimum(death, entry + 20),
            "e": death < entry + 20,
        }
    )[death > entry]
    cohort = ff.Cohort(table, time="t", event="e", entry="entry", cluster="centre")
    fit = ff.fit(ff.Frailty(ff.Gompertz(), ff.Gamma()), cohort)
    forecast = ff.assess(fit, from_age=65, horizon=90, draws=0)
    got, right = (
        forecast.summary().life_years["baseline"],
        np.mean(np.minimum(death, 90)[death > 65] - 65),
    )
    assert abs(got - right) < 1 or fit.warnings or forecast.warnings, (got, right)


def test_one_published_ratio_in_two_windows_is_drawn_once():
    """The right limits are the gains at the published limits, since the gain is monotone in the
    ratio.
    """
    model = ff.Frailty(ff.Gompertz(1e-4, 0.09), ff.Gamma(0.3))

    def standardized(ratio):
        return (
            ff.assess(model, ratio.window(50, 65) + ratio.window(65, 80), from_age=50)
            .summary()
            .loc["standardized"]
        )

    row = standardized(ff.HazardRatio(0.7, interval=(0.55, 0.9)))
    got, right = (
        [row.gain_lower, row.gain_upper],
        [standardized(ff.HazardRatio(x)).gain for x in (0.9, 0.55)],
    )
    assert np.allclose(got, right, rtol=0.03), (got, right)


def test_intervals_within_centres_average_over_everyone():
    """The right value is the fitted survival, in closed form, averaged over all 2,000 people."""
    rng = np.random.default_rng(0)
    centre, start = rng.integers(0, 8, 2000), rng.uniform(0, 5, 2000)
    x = (rng.random(2000) < start / 5) * 1  # commoner among later recruits
    event = start + rng.exponential(size=2000) / (
        rng.gamma(4, 0.25, 8)[centre] * 0.03 * np.exp(1.2 * x)
    )
    table = pd.DataFrame(
        {"centre": centre, "x": x, "t0": start, "t1": np.minimum(event, 20), "e": event < 20}
    )
    cohort = ff.Cohort(table, time="t1", start="t0", event="e", cluster="centre")
    fit = ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma(), "x"), cohort)
    forecast = ff.assess(fit, times=[10], horizon=20, draws=0)
    rate, v, b = fit.params[["rate", "variance", "x"]]
    got, right = (
        forecast.curves.survival.iloc[0],
        np.mean((1 + v * 10 * rate * np.exp(b * x)) ** (-1 / v)),
    )
    assert abs(got - right) < 1e-4, (got, right)


def test_cox_stratum_before_anyone_in_it_was_seen():
    """Nobody in stratum 1 is at risk before 75, so its survival is unknown; fitted alone, it
    gets a note.
    """
    rng = np.random.default_rng(0)
    stratum = np.arange(400) % 2
    entry = np.where(stratum, rng.uniform(75, 80, 400), rng.uniform(60, 80, 400))
    death = entry + rng.exponential(8, 400)
    table = pd.DataFrame(
        {"s": stratum, "entry": entry, "t": np.minimum(death, 95), "e": death < 95}
    )
    fit = ff.fit(
        ff.Frailty(ff.Cox()), ff.Cohort(table, time="t", event="e", entry="entry", strata="s")
    )
    forecast = ff.assess(fit, from_age=62, horizon=90, times=[75], target={"s": 1}, draws=200)
    told = forecast.warnings or any("observed" in note for note in forecast.notes)
    assert forecast.curves.survival_lower.iloc[0] < 1 or told, (
        "survival from 62 to 75 is 1 (1 to 1)"
    )


def test_misspelt_level_inside_a_comparison():
    """The right value is the gain with the level spelt as in the data; the formula "treat"
    refuses the typo.
    """
    cohort = ff.Cohort(
        ff.load_dataset("cgd"), time="tstop", start="tstart", event="status", cluster="id"
    )
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "I(treat == 'rIFN-g')"), cohort)
    right = (
        ff.assess(fit, ff.SetCovariate("treat", "rIFN-g"), horizon=365, draws=0)
        .summary()
        .gain["standardized"]
    )
    try:
        forecast = ff.assess(fit, ff.SetCovariate("treat", "rIFN-G"), horizon=365, draws=0)
    except ff.InputError:
        return
    got = forecast.summary().gain["standardized"]
    assert np.isclose(got, right) or forecast.warnings, (got, right)


def test_simulate_uses_the_central_ratio():
    """Without `draws`, the docstring promises the central estimate. Seed 5 gave a ratio of 1.47."""
    ratio = ff.HazardRatio(0.5, interval=(0.2, 1.25))
    people = ff.simulate(ff.Frailty(ff.Exponential(1.0)), 20_000, intervention=ratio, seed=5)
    assert abs(1 / people["time"].mean() - 0.5) < 0.02
