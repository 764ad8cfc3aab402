"""Measurement error and personal levels: their likelihood, their fit and their forecasts."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.dynamics import QuadraticHazard
from frailtyfit.projection.dynamics import observed_and_fitted
from tests.dynamics_cases import cell, hidden_states, pbcseq, true_values

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
BOTH = {"measurement_error": True, "personal_levels": True, "age_transition": 0}
FORMS = pytest.mark.parametrize("step", [None, 1])


def written_out(model):
    """The same people with their levels as ordinary factors, which the older code handles."""
    still, slopes, spread = (
        model.step is not None,
        *map(np.array, (model.level_slopes, model.covariance)),
    )
    zero, crossed = np.zeros((2, 2)), slopes @ spread
    causes = {
        name: QuadraticHazard(
            x.floor, [*x.optimum, 0, 0], linalg.block_diag(x.curvature, zero), slope=x.slope
        )
        for name, x in model.causes.items()
    }
    return ff.RiskDynamics(
        ["a", "b", "u", "v"],
        causes,
        step=model.step,
        intercept=[*model.intercept, 0, 0],
        transition=np.block([[np.array(model.transition), np.eye(2)], [zero, still * np.eye(2)]]),
        age_effect=[*model.age_effect, 0, 0],
        age_transition=0,
        noise=linalg.block_diag(model.noise, zero),
        age=50,
        mean=[*model.mean, 0, 0],
        covariance=np.block(
            [[spread, crossed.T], [crossed, crossed @ slopes.T + model.personal_levels]]
        ),
    )


def test_the_likelihood_is_one_large_gaussian_integral():
    """In steps, a whole path is normal, and survival multiplies it by exp(-quadratic)."""
    hazard = QuadraticHazard(0.02, [-1, 9], [[0.05, 0.01], [0.01, 0.02]], slope=0)
    model = hidden_states(1, causes={"death": hazard}, level_trend=[0.01, -0.02], exact_deaths=True)
    table = ff.simulate(model, 30, seed=1, entry=(50, 60), visits=4, follow_up=3.5)
    later = table["id"].duplicated()
    table.loc[later & (table.index % 3 == 0), "b"] = np.nan
    first, wide = table[~later], written_out(model)
    design = np.column_stack([np.ones(30), first["time"]])
    line = np.linalg.lstsq(design, first[["a", "b"]])[0]
    true = np.cov((first[["a", "b"]] - design @ line).T, ddof=2) - model.measurement_error
    start = np.array(written_out(dataclasses.replace(model, covariance=true)).covariance)
    expected = []
    for _, rows in table.groupby("id"):
        ages, count = rows["time"].to_numpy(), len(rows)
        means = [np.append([1, ages[0]] @ line, np.multiply(model.level_trend, ages[0] - 50))]
        for age in ages[:-1]:
            means.append(
                wide.intercept + age * np.array(wide.age_effect) + wide.transition @ means[-1]
            )
        paths = np.linalg.inv(np.eye(4 * count) - np.kron(np.eye(count, k=-1), wide.transition))
        factors = np.kron(np.eye(count), np.eye(2, 4))
        spread = factors @ paths @ linalg.block_diag(start, *[wide.noise] * (count - 1))
        spread, mean = spread @ paths.T @ factors.T, factors @ np.ravel(means)
        y = rows[["a", "b"]].to_numpy().ravel()
        seen = ~np.isnan(y)
        measured = (spread + np.kron(np.eye(count), model.measurement_error))[np.ix_(seen, seen)]
        value = stats.multivariate_normal.logpdf(y[seen], mean[seen], measured)
        value -= stats.multivariate_normal.logpdf(y[:2], mean[:2], measured[:2, :2])
        gain = np.linalg.solve(measured, spread[seen]).T
        away = mean + gain @ (y - mean)[seen] - np.tile(hazard.optimum, count)
        spread = spread - gain @ spread[seen]
        lived = np.diff(ages, append=rows["exit"].iloc[0])
        bend = np.kron(np.diag(lived), hazard.curvature)
        widened = np.eye(2 * count) + spread @ bend
        left, after = np.linalg.solve(widened, away), np.linalg.solve(widened, spread)
        value -= (
            hazard.floor * lived.sum() + (away @ bend @ left + np.linalg.slogdet(widened)[1]) / 2
        )
        if rows["event"].iloc[0] == "death":
            squares = np.outer(left, left) + after
            value += np.log(hazard.floor + (squares[-2:, -2:] * hazard.curvature).sum() / 2)
        expected.append(value)
    assert set(table["event"]) == {"death", "censored"}
    found = bind(model, ff.Panel(table)).pointwise(np.zeros(0))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_continuous_time_is_the_limit_of_short_steps():
    model = hidden_states(None, level_trend=0)
    table = ff.simulate(model, 20, seed=1, visits=3, missing=0.1, entry=(50, 55))

    def stepped(h):
        scaled = {x: h * np.array(getattr(model, x)) for x in ("intercept", "age_effect", "noise")}
        return dataclasses.replace(
            model,
            step=h,
            exact_deaths=True,
            transition=np.eye(2) + h * np.array(model.transition),
            personal_levels=h * h * np.array(model.personal_levels),
            level_slopes=h * np.array(model.level_slopes),
            **scaled,
        )

    exact, coarse, fine = (
        bind(x, ff.Panel(table)).pointwise(np.zeros(0))
        for x in (model, stepped(0.002), stepped(0.001))
    )
    np.testing.assert_allclose(2 * fine - coarse, exact, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        BOTH,
        BOTH | {"step": 1},
        {"measurement_error": "diagonal", "by": "sex"},
        {
            "personal_levels": "diagonal",
            "level_slopes": "diagonal",
            "measurement_error": [0.1, 0.2],
        },
    ],
)
def test_derivatives_and_reported_parameters(options):
    model = ff.RiskDynamics(["a", "b"], **options)
    table = ff.simulate(
        hidden_states(model.step), 90, seed=2, visits=4, missing=0.1, entry=(50, 60)
    )
    panel = ff.Panel(table.assign(sex=table["id"] % 2))
    likelihood = pickle.loads(pickle.dumps(bind(model, panel)))
    theta, way = np.random.default_rng(0).normal(0, 0.15, (2, len(likelihood.coordinates)))
    at = likelihood.evaluate(theta, 1)
    up, down = (likelihood.evaluate(theta + h * way, 0).value for h in (1e-5, -1e-5))
    assert at.gradient @ way == pytest.approx((up - down) / 2e-5, rel=1e-6)
    assert likelihood.pointwise(likelihood.relabel(theta)).sum() == pytest.approx(at.value)

    class Point:
        def _draws(self, count, rng):
            return Draws(likelihood.model, likelihood.values(theta[None]), 1, likelihood)

    if model.by is None:
        fixed = ff.dynamics.fixed_model(Point())
        assert rebuild(describe(fixed)) == fixed
        assert bind(fixed, panel).evaluate(np.zeros(0)).value == pytest.approx(at.value, rel=1e-9)


@pytest.fixture(scope="module")
def study():
    table = ff.simulate(hidden_states(1), 2500, seed=1, visits=8, missing=0.05)
    return table, ff.fit(ff.RiskDynamics(step=1, age=50, **BOTH), ff.Panel(table))


def test_the_fit_recovers_the_truth(study):
    truth, fit = hidden_states(1), study[1]
    true = true_values(truth := dataclasses.replace(truth, age_transition=[0, 0]))
    for name in ("measurement_error", "personal_levels", "level_slopes"):
        for (i, j), value in np.ndenumerate(getattr(truth, name)):
            true[f"{name}[{'ab'[i]}, {'ab'[j]}]"] = value
    z = ((fit.params - true[fit.params.index]) / fit.se).filter(regex="^(?!floor|optimum)")
    assert fit.converged
    assert z.abs().max() < 3.5
    assert 0.6 < np.sqrt((z**2).mean()) < 1.4


def test_ignoring_errors_understates_the_gain_from_control():
    hazard = QuadraticHazard(0.005, [-1.5], 0.03, slope=0)
    still = {"step": 1, "age": 50, "age_effect": 0, "age_transition": 0}
    dynamics = {"intercept": 0, "transition": 0.95, "noise": 0.1, "mean": 0, "covariance": 1}
    truth = ff.RiskDynamics(["x"], hazard, measurement_error=1, **dynamics, **still)
    panel = ff.Panel(ff.simulate(truth, 4000, seed=1, visits=8))

    def gain(source):
        forecast = ff.assess(source, ff.dynamics.ShiftFactor("x", -1), horizon=60, draws=200)
        return forecast.summary().loc["standardized"]

    naive, aware = (
        gain(ff.fit(ff.RiskDynamics(measurement_error=x, **still), panel)) for x in (False, True)
    )
    assert aware["gain_lower"] < gain(truth)["gain"] < aware["gain_upper"]
    assert naive["gain_upper"] < gain(truth)["gain"] / 2


def test_units_and_origins_do_not_change_the_fit(study):
    table = study[0].query("id <= 400")
    table = table.assign(time=table["time"] + table["id"] % 7, exit=table["exit"] + table["id"] % 7)
    other = table.assign(
        a=1e3 * table["a"] + 5e4, time=365 * table["time"], exit=365 * table["exit"]
    )
    first, second = (
        ff.fit(ff.RiskDynamics(["a"], age=age, **BOTH), ff.Panel(rows))
        for rows, age in ((table, 50), (other, 55 * 365))
    )
    scales = {"measurement_error[a, a]": 1e6, "personal_levels[a, a]": 1e6 / 365**2}
    for name, scale in (scales | {"level_trend[a]": 1e3 / 365**2}).items():
        assert second.params[name] == pytest.approx(scale * first.params[name], rel=1e-4)
    years = [
        ff.assess(fit, start_age=53 * unit, horizon=60 * unit, draws=0).summary()["life_years"]
        / unit
        for fit, unit in ((first, 1), (second, 365))
    ]
    np.testing.assert_allclose(*years, rtol=1e-6)


def test_a_saved_fit_forecasts_and_predicts_as_before(study, tmp_path):
    study[1].save(tmp_path / "fit.zip")
    both, control = (study[1], ff.load(tmp_path / "fit.zip")), ff.dynamics.FixFactor("a", -1)
    pd.testing.assert_frame_equal(
        *(ff.assess(x, control, horizon=60, draws=20).summary() for x in both)
    )
    pd.testing.assert_frame_equal(*(ff.predict(x, times=60, draws=2) for x in both))


def test_the_fitted_curve_is_the_mean_prediction_from_first_visits(study):
    table = study[0].query("id <= 300")
    table = table.assign(time=table["time"] + table["id"] % 7, exit=table["exit"] + table["id"] % 7)
    for step in (None, 1):
        fit = ff.fit(
            ff.RiskDynamics(causes=QuadraticHazard(rank=1), step=step, **BOTH), ff.Panel(table)
        )
        curve, first = (
            observed_and_fitted(fit._draws(0, None)),
            ff.Panel(table.groupby("id").head(1)),
        )
        each = ff.predict(fit, first, times=curve["time"], ahead=True, draws=0)
        np.testing.assert_allclose(
            each.groupby("time")["survival"].mean(), curve["survival"], rtol=1e-6
        )


@FORMS
def test_levels_are_forecast_as_factors_that_never_change(step):
    model, cost = hidden_states(step), ff.dynamics.QuadraticCost(curvature={"a": 2})
    control = ff.dynamics.FixFactor("a", -1).window(52, 56) + ff.HazardRatio(0.5, cause="other")
    options = {"horizon": 62, "times": [60], "outcomes": [cost], "target": {"a": 1, "b": 9}}
    ours, theirs = (ff.assess(x, control, **options) for x in (model, written_out(model)))
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), rtol=1e-8)
    assert set(ours.table("risk_factors")["factor"]) == {"a", "b"}


@FORMS
def test_simulated_people_follow_the_forecast_under_partial_control(step):
    model, control = hidden_states(step), ff.dynamics.VarianceControl("a", keep=0.5)
    forecast = ff.assess(model, control, times=[56], horizon=56)
    table = ff.simulate(
        model, 12_000, intervention=control, seed=1, every=6, visits=2, follow_up=6.5
    )
    alive = table.query("time > 55")["a"]
    mean, sd = (cell(forecast, "risk_factors", "standardized", "a", x, 56) for x in ("mean", "sd"))
    assert alive.mean() == pytest.approx(mean, abs=0.025)
    assert alive.var() == pytest.approx(sd**2 + 0.3, rel=0.05)
    assert sd == pytest.approx(
        cell(forecast, "risk_factors", "baseline", "a", "sd", 56) / 2, rel=0.12
    )


def test_errors_on_pbcseq_and_none_where_there_are_none():
    panel = pbcseq(bili="log(bili)")
    plain, errors = (
        ff.fit(ff.RiskDynamics(age_transition=0, measurement_error=x), panel) for x in (False, True)
    )
    assert errors.log_likelihood - plain.log_likelihood == pytest.approx(144, abs=0.5)
    # A running mean is smoother than the dynamics, so the best variance of errors is 0.
    table = ff.simulate(hidden_states(1, measurement_error=False), 300, seed=1, visits=6)
    table["a"] = table.groupby("id")["a"].transform(lambda x: x.rolling(2, min_periods=1).mean())
    with pytest.warns(ff.BoundaryWarning, match=r"measurement_error\[a, a\]' is 0"):
        fit = ff.fit(ff.RiskDynamics(["a"], step=1, measurement_error=True), ff.Panel(table))
    row = fit.summary().loc["measurement_error[a, a]"]
    assert fit.converged
    assert row["estimate"] == row["lower"] == 0 < row["upper"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.groupby("id").head(2), BOTH, "Nobody has three measurements of 'a'"),
        (lambda t: t.assign(a=t["a"].where(t["time"] > 50, 0)), BOTH, "do not differ in 'a'"),
        (lambda t: t, {"measurement_error": 50}, "varies more than the first measurements"),
        (lambda t: t, {"measurement_error": -1}, "not positive semidefinite"),
        (lambda t: t, {"measurement_error": "yes"}, "must be numbers"),
        (lambda t: t, {"level_slopes": 0}, "Add personal_levels=True"),
    ],
)
def test_what_cannot_be_fitted_is_named(study, change, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.RiskDynamics(["a"], **options), ff.Panel(change(study[0].query("id <= 100"))))


def test_a_fixed_model_needs_its_level_slopes():
    with pytest.raises(ff.InputError, match="leaves 'level_slopes' to be estimated"):
        ff.simulate(hidden_states(1, level_slopes=None), 10)
