"""The demographer's measures, against closed forms and independent quadrature."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import frailtyfit as ff

A, B, C, V = 1e-5, 0.11, 0.004, 0.16
AGES = np.arange(65.0, 105)
COLUMNS = {"age": "age", "deaths": "deaths", "exposure": "exposure"}
MAKEHAM = ff.Frailty(ff.GompertzMakeham(A, B, C), ff.Gamma(V))


def measures(source, column="estimate", **options):
    table = ff.mortality_measures(source, **{"ages": [90]} | options)
    return table.set_index("measure")[column]


def senescent(x, variance=V):
    return A * np.exp(B * x) / (1 + variance * A * np.expm1(B * x) / B)


def survival(x, variance=V, background=0.0):
    return (1 + variance * A * np.expm1(B * x) / B) ** (-1 / variance) * np.exp(-background * x)


def counts(variance=V, people=2e5, ages=AGES, seed=0):
    exposure = people * survival(ages + 0.5, variance)
    deaths = np.random.default_rng(seed).poisson(exposure * senescent(ages + 0.5, variance))
    return pd.DataFrame({"age": ages, "deaths": deaths, "exposure": exposure})


@functools.cache
def fitted():
    cohort = ff.Cohort.from_exposures(counts(), **COLUMNS)
    return ff.fit(ff.Frailty(ff.Gompertz(), ff.Gamma()), cohort)


@pytest.mark.parametrize(
    ("model", "level"),
    [
        (ff.Frailty(ff.Gompertz(A, B)), B),
        (ff.Frailty(ff.Kannisto(A, B)), B),
        (ff.Frailty(ff.Gompertz(A, B), ff.Gamma(V)), B - A * V),
        (ff.Frailty(ff.GompertzMakeham(A, B, C)), (B - 2 * C + np.sqrt(B * B - 4 * B * C)) / 2),
    ],
)
@pytest.mark.parametrize("start", [0, 65])
def test_the_mode_has_its_closed_form(model, level, start):
    found = measures(model, from_age=start)["modal_age"]
    assert found == pytest.approx(np.log(level / A) / B, abs=1e-4)


def test_the_mode_is_the_adult_one_or_else_the_first_age():
    bathtub = ff.Frailty(ff.WeibullGompertz(0.2, 0.2, A, B))

    def minus_log_density(x):
        cumulative = 0.2 * x**0.2 + A * np.expm1(B * x) / B
        return cumulative - np.log(0.04 * x**-0.8 + A * np.exp(B * x))

    peak = optimize.minimize_scalar(minus_log_density, bounds=(60, 100), method="bounded").x
    assert measures(bathtub)["modal_age"] == pytest.approx(peak, abs=1e-3)
    assert measures(bathtub, from_age=90)["modal_age"] == 90
    assert measures(bathtub, "note", from_age=90)["modal_age"] == "at or before this age"


def test_gamma_gompertz_makeham_by_hand():
    found = measures(MAKEHAM, from_age=65)

    def alive(x):
        return survival(x, V, C) / survival(65, V, C)

    def lost(x):  # deaths at each age, times the life expectancy there
        return (senescent(x) + C) * integrate.quad(alive, x, 250)[0]

    life, dagger = (integrate.quad(f, 65, 200)[0] for f in (alive, lost))
    top, now = B / V, senescent(90)
    turning = optimize.brentq(lambda x: senescent(x) + C - np.sqrt(C * C + C * top), 65, 120)
    expected = {
        "life_expectancy": life,
        "e_dagger": dagger,
        "entropy": dagger / life,
        "deceleration_age": turning,
        "plateau": top + C,
        "individual_ageing_rate": B,
        "population_ageing_rate": B * now * (1 - now / top) / (now + C),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (ff.Frailty(ff.Kannisto(A, B)), 1),
        (ff.Frailty(ff.Gompertz(A, B)), np.inf),
        (ff.Frailty(ff.Gompertz(A, B), ff.Gamma(0)), np.inf),
        (ff.Frailty(ff.Weibull(1e-15, 8), ff.Gamma(0)), np.inf),
        (ff.Frailty(ff.Gompertz(A, B), ff.InverseGaussian(V)), np.inf),
        (ff.Frailty(ff.Gompertz(A, B), ff.LogNormalFrailty(V)), np.inf),
        (ff.Frailty(ff.Gompertz(A, B), ff.PowerVariance(V, -0.5)), 0),
        (ff.Frailty(ff.Weibull(1e-15, 8), ff.Gamma(V)), 0),
        (ff.Frailty(ff.Kannisto(A, B), ff.Gamma(V)), 0),
        (ff.Frailty(ff.Kannisto(A, B), ff.Discrete([0.5, 1.5], [0.5, 0.5])), 0.5),
        (ff.Frailty(ff.LogLogistic(80, 9), background=ff.Exponential(C)), C),
        (ff.Mixture([ff.Exponential(0.02), ff.Gompertz(A, B)], [0.01, 0.99]), 0.02),
        (ff.Frailty({"a": ff.Gompertz(A, B), "b": ff.Gompertz(1e-3, 0.03)}, ff.Gamma(V)), B / V),
    ],
    ids=repr,
)
def test_the_plateau_or_its_absence(model, limit):
    row = ff.mortality_measures(model, ages=90).set_index("measure").loc["plateau"]
    assert row["estimate"] == pytest.approx(limit, rel=1e-8)
    assert row["note"].startswith("none") == (limit in (0, np.inf))


def test_what_does_not_exist_is_said():
    assert measures(ff.Frailty(ff.Gompertz(A, B)))["deceleration_age"] == np.inf
    flat = measures(ff.Frailty(ff.Exponential(0.05)))
    assert flat[["e_dagger", "entropy", "modal_age"]].tolist() == pytest.approx([20, 1, 0])
    assert np.isnan(flat["deceleration_age"])
    spline = ff.Frailty(ff.Spline([60, 80, 100], 1e-15, [6, 9]))
    assert "knots" in measures(spline, "note")["deceleration_age"]
    cured = ff.Mixture([ff.Exponential(0), ff.Gompertz(A, B)], [0.1, 0.9])
    assert measures(cured)[["life_expectancy", "e_dagger"]].tolist() == [np.inf] * 2
    assert measures(cured)["individual_ageing_rate"] == pytest.approx(B)


def test_covariates_shift_the_mode_and_pooling_them_slows_the_population():
    model = ff.Frailty(ff.Gompertz(A, B), None, "x", coefficients={"x": 0.55})
    shifted = measures(model, target={"x": 1})["modal_age"]
    assert shifted == pytest.approx((np.log(B / A) - 0.55) / B, abs=1e-4)
    both = measures(model, target=pd.DataFrame({"x": [0, 1]}))
    ratios = np.exp([0, 0.55])
    alive = np.exp(-ratios * A * np.expm1(B * 90) / B)
    hazards = ratios * A * np.exp(B * 90)
    selection = np.cov(hazards, aweights=alive, ddof=0) / np.average(hazards, weights=alive)
    assert both["individual_ageing_rate"] == pytest.approx(B)
    assert both["population_ageing_rate"] == pytest.approx(B - selection, rel=1e-6)


def test_a_life_table_gives_the_figures_of_its_columns():
    ages = np.arange(111.0)
    rates = senescent(ages + 0.5) + 0.3 * 0.5**ages
    table = ff.LifeTable.from_rates(ages, rates)
    deaths, rates = -np.diff(table.survival(ages)), table.hazard(ages)
    x = 10 + deaths[10:].argmax()
    up, down = deaths[x] - deaths[x - 1], deaths[x] - deaths[x + 1]
    found = measures(table)
    assert found["modal_age"] == pytest.approx(x + up / (up + down))
    assert found["population_ageing_rate"] == pytest.approx(np.log(rates[90] / rates[89]))
    assert found["entropy"] == pytest.approx(ff.targeting.entropy(table)["pooled_entropy"].item())
    assert found[["plateau", "individual_ageing_rate", "deceleration_age"]].isna().all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        old = ff.LifeTable.from_rates(ages, senescent(ages + 0.5))
    individual = measures(ff.table_model(old, ff.Gamma(V)))["individual_ageing_rate"]
    assert individual == pytest.approx(B, rel=2e-3)


def test_a_table_that_closes_early_hides_its_mode():
    table = ff.LifeTable.from_rates(np.arange(81.0), senescent(np.arange(81) + 0.5))
    with pytest.warns(ff.ForecastWarning, match="end at age 80.*life expectancy.*open band"):
        assert np.isnan(measures(table, ages=70)["modal_age"])


def test_intervals_agree_with_the_delta_method():
    fit = fitted()
    table = ff.mortality_measures(fit, ages=90, draws=2000).set_index("measure")
    assert table["age"].iloc[0] == 65
    rate, slope, variance = fit.params
    slopes = {
        "plateau": [0, 1 / variance, -slope / variance**2],
        "individual_ageing_rate": [0, 1, 0],
        "modal_age": [-1 / rate / slope, (1 - np.log(slope / rate)) / slope**2, 0],
    }
    for name, gradient in slopes.items():
        width = 2 * 1.96 * np.sqrt(np.dot(gradient, fit.cov @ gradient))
        assert table.loc[name, "upper"] - table.loc[name, "lower"] == pytest.approx(width, rel=0.06)


def test_a_variance_that_may_be_zero_leaves_the_plateau_without_an_upper_end():
    cohort = ff.Cohort.from_exposures(counts(0.02, 3000, seed=1), **COLUMNS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.BoundaryWarning)
        fit = ff.fit(ff.Frailty(ff.Gompertz(), ff.Gamma()), cohort)
    row = ff.mortality_measures(fit, ages=90, draws=200).set_index("measure").loc["plateau"]
    assert 0.3 < row["lower"] < row["upper"] == np.inf


def test_days_give_the_same_answers_as_years():
    table, year = counts(), 365.25
    table[["age", "exposure"]] *= year
    days = ff.Cohort.from_exposures(table, **COLUMNS, time_unit="days")
    found = ff.mortality_measures(ff.fit(fitted().model, days), ages=90 * year, draws=100)
    expected = ff.mortality_measures(fitted(), ages=90, draws=100)
    scale = year ** np.array([1, 1, 0, 1, 1, -1, -1, -1])[:, None]
    figures = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(found[figures] / scale, expected[figures], rtol=1e-4)


def test_a_posterior_is_summarised_by_its_draws():
    rng = np.random.default_rng(0)
    slope, variance = rng.normal(B, 0.002, 400), rng.uniform(0.1, 0.2, 400)
    draws = pd.DataFrame({"rate": A, "slope": slope, "variance": variance})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)  # they are not from the posterior
        posterior = ff.from_draws(fitted().model, fitted().data, draws)
        table = ff.mortality_measures(posterior, ages=90).set_index("measure")
    modes = np.log(slope / A - variance) / slope
    for name, values in {"plateau": slope / variance, "modal_age": modes}.items():
        found = table.loc[name, ["estimate", "lower", "upper"]].to_numpy(float)
        np.testing.assert_allclose(found, np.quantile(values, [0.5, 0.025, 0.975]), rtol=1e-4)


def test_an_average_weighs_its_candidates():
    models = [ff.Frailty(ff.Kannisto()), ff.Frailty(ff.Gompertz(), ff.Gamma())]
    average = ff.fit(ff.Average(models), ff.Cohort.from_exposures(counts(people=5000), **COLUMNS))
    each = {name: measures(fit, draws=0) for name, fit in average.fits.items()}
    expected = sum(average.weights[name] * found for name, found in each.items())
    limits = ["plateau", "deceleration_age"]
    expected[limits] = each[average.weights.idxmax()][limits]
    np.testing.assert_allclose(measures(average, draws=100), expected, rtol=1e-6)


def test_each_stratum_answers_for_its_own_ages():
    table = pd.concat([counts().assign(s="whole"), counts(ages=AGES[5:15]).assign(s="part")])
    fit = ff.fit(ff.Frailty(ff.Kannisto()), ff.Cohort.from_exposures(table, **COLUMNS, strata="s"))
    assert measures(fit, "age", target={"s": "whole"}, draws=0)["modal_age"] == 65
    with pytest.warns(ff.ForecastWarning, match="end at age 80"):
        assert measures(fit, "age", target={"s": "part"}, draws=0)["modal_age"] == 70


@functools.cache
def cohorts():
    parts = {1900: counts(), 1901: counts().assign(deaths=0), 1902: counts(ages=AGES[:15])}
    table = pd.concat([x.assign(cohort=year) for year, x in parts.items()])
    with pytest.warns(ff.ConvergenceWarning, match="cohort=1901"):
        return ff.fit_by(ff.Frailty(ff.Kannisto()), table, by="cohort", **COLUMNS)


def test_groups_mark_a_failed_fit_and_an_unfinished_cohort():
    with pytest.warns(ff.ForecastWarning, match=r"1 of 3 groups \(cohort=1902\).*end at age 80"):
        table = ff.mortality_measures(cohorts(), ages=90, draws=50)
    rows = table.set_index(["cohort", "measure"]).sort_index()
    alone = measures(cohorts()[1900], draws=50)
    assert rows.loc[1900, "estimate"].to_dict() == alone.to_dict()
    assert rows.loc[1901, "estimate"].isna().all()
    assert rows["converged"].groupby("cohort").all().tolist() == [True, False, True]
    assert rows.loc[(1900, "modal_age"), "note"] == ""
    assert rows.loc[(1900, "plateau"), "note"] == "fixed by the model"
    assert "beyond the data" in rows.loc[(1902, "modal_age"), "note"]

    from matplotlib import pyplot

    for result, name in ((table, "modal_age"), (cohorts(), "slope")):
        (ax,) = ff.plot.trends(result, name)
        marks = {line.get_gid(): list(line.get_xdata()) for line in ax.lines}
        assert marks["failed"] == [1901]
        assert marks["noted"] == ([1902] if name == "modal_age" else [])
        pyplot.close(ax.figure)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), cohorts().params["slope"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ff.mortality_measures(MAKEHAM, from_age=65, ages=[60]), "before the start"),
        (lambda: ff.mortality_measures(ff.Frailty(ff.Gompertz())), "to be estimated"),
        (lambda: ff.mortality_measures(ff.Frailty(ff.Gompertz(A, B)), from_age=500), "Nobody"),
        (lambda: ff.mortality_measures(ff.Frailty(ff.Exponential(0))), "Nobody dies"),
        (lambda: ff.plot.trends(fitted()), "fit_by"),
        (lambda: ff.plot.trends(cohorts(), "slop"), "Did you mean 'slope'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ff.InputError, match=message):
        call()
