"""Every baseline, law, model and kind of data, in fit, sample, simulate and assess.

The table in docs/models.md describes this list.
"""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.hazards import catalogue
from frailtyfit.hazards.members import MemberLaw
from frailtyfit.likelihoods.binding import bind
from tests.reference import Reference

BASELINES = {name: kind() for name, kind in catalogue.BASELINES.items()}
BASELINES |= {"piecewise": ff.Piecewise(pieces=3), "spline": ff.Spline(1)}  # smaller, for speed
BASELINES |= {"weibull-gompertz": ff.WeibullGompertz(late_slope=0.2)}  # the data have no late rise
# `Reference` gives a cluster one frailty. Laws that do not have references of their own.
SHARED = {name: kind for name, kind in catalogue.LAWS.items() if not issubclass(kind, MemberLaw)}
LAWS = {"none": None} | {name: kind() for name, kind in SHARED.items()}
TABLE = ff.LifeTable.from_rates(np.arange(0, 100, 10), 0.002 * 1.35 ** np.arange(10))
CURED = ff.Exponential(rate=0)
MODELS = {
    f"{b}-{law}": ff.Frailty(BASELINES[b], LAWS[law], "x") for b in BASELINES for law in LAWS
} | {
    # With these data a free power has no finite best value under a constant hazard: see below.
    "exponential-power-variance": ff.Frailty(ff.Exponential(), ff.PowerVariance(power=-0.5), "x"),
    "mixture": ff.Mixture([ff.Weibull(), ff.Exponential()], formula="x"),
    "cure": ff.Mixture([CURED, ff.Weibull()], formula="x", share_formula="w"),
    "cure-frailty": ff.Mixture([CURED, ff.Frailty(ff.Weibull(), ff.Gamma())], [0.1, 0.9], "x"),
    "background": ff.Frailty(ff.Weibull(), ff.Gamma(), "x", background=TABLE, background_age="age"),
    "causes": ff.Frailty({"a": ff.Weibull(), "b": ff.GompertzMakeham(slope=0.1)}, ff.Gamma(), "x"),
    "causes-cox": ff.Frailty({"a": ff.Cox(), "b": ff.Cox()}, ff.Gamma(), "x"),
    "causes-mixture": ff.Mixture(
        [{"a": ff.Exponential()}, {"a": ff.Exponential(), "b": ff.Weibull()}]
    ),
}
DATA = ("single", "entry", "start", "intervals", "single-intervals", "strata", "counts", "weights")
ACROSS_DATA = ["gompertz-makeham-gamma", "spline-none", "piecewise-log-normal", "gompertz-discrete"]
ACROSS_DATA += ["weibull-inverse-gaussian", "cox-gamma", "cure", "background"]
CASES = [(name, "clusters") for name in MODELS] + [(m, d) for m in ACROSS_DATA for d in DATA]
CASES += [
    (m, d)
    for m in ("weibull-positive-stable", "weibull-power-variance")
    for d in ("entry", "start", "intervals")
]
CASES += [
    (m, d) for m in ("causes", "causes-cox") for d in ("single", "entry", "strata", "weights")
]
CASES = [(m, d) for m, d in CASES if not ("cox" in m and "intervals" in d)]
everything = pytest.mark.parametrize(("name", "data"), CASES)
parametric = pytest.mark.parametrize(("name", "data"), [c for c in CASES if "cox" not in c[0]])


@functools.cache
def table(data, size=600):
    """Simulated clusters of three, in no order, with the columns that `Reference` reads."""
    rng, cluster = np.random.default_rng(7), np.arange(size) // 3
    x, z = rng.normal(1, 1, size), rng.gamma(1.25, 0.8, size // 3)[cluster]
    z = z * (rng.uniform(size=size // 3) > 0.15)[cluster] + 1e-30
    time = (rng.exponential(size=size) / (0.03 * z * np.exp(0.8 * x))) ** (1 / 1.6)
    end = rng.uniform(6, 20, size)
    rows = pd.DataFrame({"x": x, "w": cluster % 2, "age": 50.0 + cluster % 7, "cluster": cluster})
    rows["lower"], rows["upper"] = np.minimum(time, end), np.where(time < end, time, np.inf)
    rows["cause"] = np.where(time < end, rng.choice(["a", "b"], size), "censored")
    if "intervals" in data:
        coarse = (time < end) & (np.arange(size) % 4 > 0)
        rows.loc[coarse, "lower"] = 2 * np.floor(time[coarse] / 2)
        rows.loc[coarse, "upper"] = rows["lower"] + 2
    if data in ("entry", "start"):
        rows[data] = rng.uniform(-0.5, 1.5, size).clip(0)
        late = rows[data] >= rows["lower"]
        rows = rows[~(late.groupby(cluster).transform("any") if data == "entry" else late)]
    extra = {"strata": ("stratum", np.where(np.arange(size) % 2, "p", "q"))}
    extra |= {
        "counts": ("count", 1 + (np.arange(size) % 5 == 0)),
        "weights": ("weight", 1 + cluster % 3),
    }
    if data in extra:
        rows[extra[data][0]] = extra[data][1]
    rows = rows.drop(columns="cluster") if "single" in data else rows
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def cohort(name, rows):
    names = {"entry": "entry", "start": "start", "cluster": "cluster", "strata": "stratum"}
    names |= {"counts": "count", "weights": "weight"} | (
        {"cause": "cause"} if "causes" in name else {}
    )
    return ff.Cohort.from_intervals(
        rows, lower="lower", upper="upper", **{k: c for k, c in names.items() if c in rows}
    )


@functools.cache
def fitted(name, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.BoundaryWarning)
        warnings.simplefilter("ignore", ff.IdentifiabilityWarning)
        return ff.fit(MODELS[name], cohort(name, table(data)))


def small(name, data):
    """A likelihood on a few rows, and a point that is nothing special."""
    likelihood = bind(MODELS[name], cohort(name, table(data, 36)))
    return likelihood, np.random.default_rng(3).uniform(-0.6, 0.4, len(likelihood.coordinates))


@parametric
def test_the_likelihood_is_that_of_the_printed_parameters(name, data):
    likelihood, theta = small(name, data)
    params = {key: x[0] for key, x in likelihood.values(theta[None]).items()}
    rows = table(data, 36)
    rows = rows.loc[rows.index.repeat(rows["count"])] if "count" in rows else rows
    expected = Reference(likelihood.model, params).log_likelihood(rows)
    assert likelihood.evaluate(theta, 0).value * likelihood.scale == pytest.approx(
        expected, abs=1e-6
    )
    assert np.sum(likelihood.pointwise(theta) * likelihood.scale) == pytest.approx(
        expected, abs=1e-6
    )


@everything
def test_derivatives_agree_with_differences(name, data):
    likelihood, theta = small(name, data)
    at, steps = likelihood.evaluate(theta), 1e-4 * np.eye(len(theta))
    ups, downs = ([likelihood.evaluate(theta + sign * h, 1) for h in steps] for sign in (1, -1))
    slopes = [(up.value - down.value) / 2e-4 for up, down in zip(ups, downs, strict=True)]
    bends = [(up.gradient - down.gradient) / 2e-4 for up, down in zip(ups, downs, strict=True)]
    np.testing.assert_allclose(at.gradient, slopes, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(at.hessian, bends, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(
        likelihood.scores(theta).sum(axis=0), at.gradient, rtol=1e-6, atol=1e-6
    )


@parametric
def test_the_tape_for_sampling_has_the_same_value_and_gradient(name, data):
    from frailtyfit.inference.compiled import CompiledDensity

    likelihood, theta = small(name, data)
    recorded, at = CompiledDensity(likelihood, theta / 2).recorded, likelihood.evaluate(theta, 1)
    value, gradient = recorded(theta)
    assert value == pytest.approx(at.value, rel=1e-10)
    np.testing.assert_allclose(gradient, at.gradient, rtol=1e-7, atol=1e-8)


def assert_the_graph_agrees(name, data, optimizer):
    import pytensor
    import pytensor.tensor as pt

    from frailtyfit.inference.symbolic import log_likelihood

    likelihood, theta = small(name, data)
    point = pt.dvector(shape=(len(theta),))
    value = log_likelihood(likelihood, [point[i] for i in range(len(theta))])
    mode = pytensor.compile.Mode(linker="py", optimizer=optimizer)
    with np.errstate(all="ignore"):
        found, gradient = pytensor.function([point], [value, pt.grad(value, point)], mode=mode)(
            theta
        )
    at = likelihood.evaluate(theta)
    assert found == pytest.approx(at.value, rel=1e-10)
    np.testing.assert_allclose(gradient, at.gradient, rtol=1e-7, atol=1e-8)


@parametric
def test_the_graph_for_pymc_has_the_same_value_and_gradient(name, data):
    assert_the_graph_agrees(name, data, None)


@everything
def test_it_fits_simulates_and_forecasts(name, data):
    result = fitted(name, data)
    assert result.converged
    forecast = ff.assess(result, ff.HazardRatio(0.5), times=[2, 5], horizon=5, draws=40)
    curves = forecast.curves.set_index("scenario")
    assert np.isfinite(forecast.summary()).all(axis=None)
    assert (curves["survival_lower"] >= 0).all()
    assert (curves["survival_upper"] <= 1).all()
    right = curves.loc["standardized"]
    assert (
        (right["survival_lower"] < right["survival"])
        & (right["survival"] < right["survival_upper"])
    ).all()

    people = ff.simulate(result, 4000, intervention=ff.HazardRatio(0.5), censor=6, seed=1)
    alive = [(people["time"] > t).mean() for t in (2, 5)]
    np.testing.assert_allclose(alive, right["survival"], atol=4 * 0.5 / np.sqrt(4000))
    again = ff.simulate(result, seed=1)
    assert again["event"].sum() == pytest.approx(result.events, rel=0.3)


@pytest.mark.parametrize(
    "name", ["log-logistic-gamma", "spline-discrete", "cure", "causes", "background"]
)
def test_forecasts_redraw_from_the_printed_parameters(name):
    result, rows = fitted(name, "clusters"), table("clusters").head(2)
    reference = Reference(result.model, result.params)
    forecast = ff.assess(result, ff.HazardRatio(0.4), times=[1, 7], horizon=7, target=rows, draws=0)
    for scenario, ratio in (("baseline", 1), ("standardized", 0.4)):
        records = rows.to_dict("records")
        expected = [np.mean([reference.survival(row, t, ratio) for row in records]) for t in (1, 7)]
        np.testing.assert_allclose(
            forecast.curves.query("scenario == @scenario")["survival"], expected, rtol=1e-7
        )
        years = np.mean([reference.life_years(row, 7, ratio) for row in records])
        assert forecast.summary().loc[scenario, "life_years"] == pytest.approx(years, rel=1e-6)


@pytest.mark.parametrize(
    ("action", "model", "data", "alternative"),
    [
        (ff.sample, MODELS["cox-gamma"], "clusters", "Piecewise"),
        (ff.sample, MODELS["weibull-gamma"], "weights", r"fit\(\)"),
        (ff.fit, MODELS["cox-gamma"], "intervals", "Spline"),
        (ff.fit, ff.Mixture([CURED, ff.Cox()]), "clusters", "Discrete"),
        (ff.fit, ff.Frailty(ff.Cox(), background=TABLE), "clusters", "Spline"),
        (ff.fit, ff.Frailty(ff.Cox(), ff.Gamma()), "single", "Spline"),
        (ff.fit, MODELS["causes"], "intervals", "MultiState"),
    ],
)
def test_meaningless_combinations_name_the_alternative(action, model, data, alternative):
    with pytest.raises(ff.InputError, match=alternative):
        action(model, cohort("causes" if model == MODELS["causes"] else "", table(data, 36)))


def test_a_power_that_runs_off_is_named():
    model = ff.Frailty(ff.Exponential(), ff.PowerVariance(), "x")
    with pytest.warns(ff.ConvergenceWarning, match="'power' runs off"):
        assert not ff.fit(model, cohort("", table("clusters"))).converged


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")
@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("log-normal-log-normal", "clusters"),
        ("spline-positive-stable", "clusters"),
        ("gompertz-makeham-gamma", "intervals"),
    ],
)
def test_the_graph_compiles_and_samples(name, data):
    """These use every operation between them. test_jets.py takes each on to machine code."""
    from pytensor.graph.rewriting.db import RewriteDatabaseQuery

    assert_the_graph_agrees(name, data, RewriteDatabaseQuery(["fast_run"], exclude=["fusion"]))
    people = cohort(name, table(data))
    posterior = ff.sample(MODELS[name], people, draws=400, tune=150, chains=1, seed=1)
    best = fitted(name, data)
    assert abs(posterior.params["x"] - best.params["x"]) < best.se["x"]
    assert posterior.se["x"] == pytest.approx(best.se["x"], rel=0.4)
