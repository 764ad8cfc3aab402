"""Ordinary data on which the search, the intervals or the default priors go wrong."""

import numpy as np
import pandas as pd

import frailtyfit as ff


def test_intervals_survive_a_large_coefficient():
    """R: survfit(coxph(~ age + I(yr - 1997) * sex), conf.type="log-log") is 0.6644 (0.6447,
    0.6833).
    """
    table = ff.load_dataset("flchain").query("futime > 0").rename(columns={"sample.yr": "yr"})
    cohort = ff.Cohort(table, time="futime", event="death")
    fit = ff.fit(ff.Frailty(ff.Cox(), formula="age + yr * sex"), cohort)
    row = ff.predict(fit, {"age": 70, "yr": 1997, "sex": "M"}, times=[3650], draws=400).iloc[0]
    found = [row.survival, row.survival_lower, row.survival_upper]
    assert np.allclose(found, [0.6644, 0.6447, 0.6833], atol=0.006), found


def test_intervals_survive_a_large_coefficient_when_skewed():
    """A skewed covariate: R's survfit(coxph(~ x), conf.type="log-log") at x = 1 and t = 5."""
    rng = np.random.default_rng(2)
    x = rng.lognormal(0, 2.5, 1000)
    time = 10 * rng.exponential(size=1000) * np.exp(np.minimum(0.4 * x, 50))
    cohort = ff.Cohort({"t": np.minimum(time, 20), "e": time < 20, "x": x}, time="t", event="e")
    row = ff.predict(ff.fit(ff.Frailty(ff.Cox(), formula="x"), cohort), {"x": 1}, times=[5]).iloc[0]
    found = [row.survival, row.survival_lower, row.survival_upper]
    assert np.allclose(found, [0.7127, 0.6797, 0.7429], atol=0.008), found


def test_default_priors_do_not_erase_a_term():
    """The simulated interaction is -0.15; maximum likelihood and a centred year both find it."""
    rng = np.random.default_rng(1)
    year, arm = rng.integers(2012, 2022, 1000), rng.integers(0, 2, 1000)
    time = 10 * rng.exponential(size=1000) * np.exp(arm * (0.5 + 0.15 * (year - 2017)))
    table = {"t": np.minimum(time, 15), "e": time < 15, "year": year, "arm": arm}
    cohort = ff.Cohort(table, time="t", event="e")
    model = ff.Frailty(ff.Exponential(), formula="year * arm")
    fit, posterior = ff.fit(model, cohort), ff.sample(model, cohort, draws=2000, seed=1)
    found = posterior.params["year:arm"], fit.params["year:arm"], posterior.converged
    assert abs(found[0] - found[1]) < fit.se["year:arm"], found


def test_spline_is_no_worse_than_weibull():
    """A spline with equal shapes is a Weibull, so its maximum cannot be lower than the
    Weibull's.
    """
    rng = np.random.default_rng(18)
    entry = rng.uniform(60, 80, 1000)
    age = (entry**9 + rng.exponential(size=1000) * 84.0**9) ** (1 / 9)
    table = {"entry": entry, "t": np.minimum(age, entry + 10), "e": age < entry + 10}
    cohort = ff.Cohort(table, time="t", event="e", entry="entry")
    found = [ff.fit(ff.Frailty(x), cohort).log_likelihood for x in (ff.Spline(), ff.Weibull())]
    assert found[0] > found[1] - 1e-4, found


def test_extreme_covariate_has_a_finite_maximum():
    """R: coxph(Surv(t, e) ~ x) converges without a warning."""
    rng = np.random.default_rng(10)
    x = rng.normal(size=200)
    time = 10 * rng.exponential(size=200) * np.exp(-0.5 * x)
    x[np.argmax(time)] = -9999
    cohort = ff.Cohort({"t": np.minimum(time, 15), "e": time < 15, "x": x}, time="t", event="e")
    fit = ff.fit(ff.Frailty(ff.Cox(), formula="x"), cohort)
    assert fit.converged and abs(fit.params["x"] - 0.5519) < 1e-3, (fit.converged, fit.params["x"])


def test_uncentred_covariate_is_fitted():
    """The same model with the year centred. R's survreg also fits such data as they are."""
    rng = np.random.default_rng(11)
    year = rng.integers(1995, 2021, 500)
    time = 10 * rng.weibull(1.3, 500) * np.exp(0.02 * (year - 2008))
    cohort = ff.Cohort(
        {"t": np.minimum(time, 15), "e": time < 15, "year": year}, time="t", event="e"
    )
    formulas = ("I(year - 2008) + I((year - 2008)**2)", "year + I(year**2)")
    found = [ff.fit(ff.Frailty(ff.Weibull(), formula=x), cohort).log_likelihood for x in formulas]
    assert abs(found[0] - found[1]) < 1e-4, found


def test_factor_by_stratum():
    """R: coxph(Surv(s, t, e) ~ arm:strata(phase)) on veteran, split at day 90, has loglik
    -502.6944.
    """
    whole = ff.load_dataset("veteran").assign(arm=lambda d: d.trt.map({1: "standard", 2: "test"}))
    early = whole.assign(
        s=0, phase="early", status=whole.status * (whole.time <= 90), time=whole.time.clip(upper=90)
    )
    table = pd.concat([early, whole[whole.time > 90].assign(s=90, phase="late")])
    cohort = ff.Cohort(table, time="time", event="status", start="s", strata="phase")
    fit = ff.fit(ff.Frailty(ff.Cox(), formula="arm:phase"), cohort)
    assert fit.converged and abs(fit.log_likelihood + 502.6944) < 1e-3, fit.warnings


def test_rounding_error_does_not_break_ties():
    """The same durations typed exactly. R's coxph, with its default timefix, treats both alike."""
    table = ff.load_dataset("veteran")
    table["typed"] = np.ceil(table.time / 36.525) / 10
    table["subtracted"] = (table.age + table.typed) - table.age
    model = ff.Frailty(ff.Cox(), formula="karno")
    fits = [
        ff.fit(model, ff.Cohort(table, time=x, event="status")) for x in ("typed", "subtracted")
    ]
    found = [x.params["karno"] for x in fits]
    assert abs(found[0] - found[1]) < 1e-6, found


def test_spline_on_current_status_data():
    """The simulated Weibull, which the spline nests, gives S(10) = exp(-1)."""
    rng = np.random.default_rng(6)
    visit = rng.uniform(1, 20, 500)
    over = 10 * rng.weibull(1.5, 500) < visit
    table = {"lower": np.where(over, 0, visit), "upper": np.where(over, visit, np.inf)}
    fit = ff.fit(
        ff.Frailty(ff.Spline()), ff.Cohort.from_intervals(table, lower="lower", upper="upper")
    )
    assert fit.converged, fit.warnings
    row = ff.predict(fit, times=[10]).iloc[0]
    assert row.survival_lower < np.exp(-1) < row.survival_upper
