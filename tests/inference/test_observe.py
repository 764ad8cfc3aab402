"""Our likelihood in the user's PyMC model, judged by its log density wherever that is enough."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import frailtyfit as ff
from frailtyfit.inference.geometry import default_mode
from frailtyfit.likelihoods.binding import bind
from tests.inference.open_cases import CASES, WEIBULL, kidney

pytestmark = pytest.mark.filterwarnings(
    "ignore:(?s).*BLAS", "ignore:The effect of Potentials", "ignore::frailtyfit.FrailtyfitWarning"
)
INTERPRETED = pytensor.compile.Mode(linker="py", optimizer="merge")
BY_YEAR = ff.Frailty(ff.Exponential(), formula="year")


def function(model, outputs):
    """Some tensors as a function of one vector of the sampler's values."""
    shapes = [x.shape.eval(mode=INTERPRETED) for x in model.free_RVs]
    compiled = model.compile_fn(
        model.replace_rvs_by_values(outputs),
        inputs=model.value_vars,
        point_fn=False,
        mode=INTERPRETED,
        on_unused_input="ignore",
    )
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]

    def at(point):
        with np.errstate(all="ignore"):
            return compiled(*map(np.reshape, np.split(np.asarray(point, float), ends), shapes))

    return at


def slopes(f, x, step):
    rises = [np.subtract(f(x + h), f(x - h)) for h in step * np.eye(len(x))]
    return np.transpose(rises) / (2 * step)


def by_year(a, b):
    """The log posterior of a log rate with a Normal(-5, 100) prior, and the year's coefficient."""
    year, time, event = (kidney().table[x].to_numpy(float) for x in ("year", "time", "status"))
    spread = np.sqrt(np.cov(year, aweights=event + time * event.sum() / time.sum(), ddof=0))
    logs = np.multiply.outer(b, year) + np.expand_dims(a, -1)
    priors = stats.norm.logpdf(a, -5, 100) + stats.norm.logpdf(b, 0, 2.5 / spread)
    return logs @ event - np.exp(logs) @ time + priors


def test_a_rate_far_from_the_data_has_the_exact_density_and_a_round_posterior():
    with pm.Model() as model:
        log_rate = pm.Normal("log_rate", -5, 100)
        found = ff.observe(BY_YEAR, kidney(), {"rate": pm.math.exp(log_rate)})
    at = function(model, [model.logp(), log_rate, found["year"]])
    for point in np.array([[-5, 0], [-60, 1], [30, -2.0]]):
        density, a, b = at(point)
        stretch = np.linalg.det(slopes(lambda x: at(x)[1:], point, 1e-3))
        assert density == pytest.approx(by_year(a, b) + np.log(abs(stretch)), abs=1e-6)
    # In the user's units the correlation is -0.999999.
    curvature = -slopes(lambda x: slopes(lambda y: at(y)[0], x, 0.1), np.array([-5.0, 0]), 0.1)
    assert abs(curvature[0, 1]) < 0.3 * np.sqrt(curvature[0, 0] * curvature[1, 1])
    assert 0.5 < curvature[1, 1] < 2


@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("years", ["rate", "sex"]),
        ("points", ["share[2]", "point[0]"]),
        ("mixture", ["share[1]", "rate[1]"]),
        ("states", ["rate[1->2]"]),
        ("annual", ["probability[a->a]", "year[b->d]"]),
        ("dynamics", ["noise[y, y]", "optimum[death, x]", "curvature[death, y, y]"]),
    ],
)
def test_any_parameter_can_be_given(case, names):
    likelihood = bind(*CASES[case]())
    usual = likelihood.reported(default_mode(likelihood)[0][None])
    with pm.Model() as model:
        own = pm.Normal("own", shape=len(names))
        given = {x: usual[x][0] * pm.math.exp(own[k] / 100) for k, x in enumerate(names)}
        found = ff.observe(*CASES[case](), given)
    assert list(found) == list(usual)
    total, coordinates = model.replace_rvs_by_values(
        [model["log_likelihood"], model["coordinates"]]
    )
    gradient = pytensor.grad(coordinates.sum(), model.rvs_to_values[own])
    at = function(model, [total, coordinates, gradient, *found.values()])
    for node in pytensor.graph.FunctionGraph(outputs=[total], clone=True).apply_nodes:
        if type(node.op).__module__.startswith("frailtyfit"):  # chains run in other processes
            assert type(pickle.loads(pickle.dumps(node.op))) is type(node.op)
    point = np.linspace(-0.1, 0.2, len(likelihood.coordinates))
    value, theta, slope, *values = at(point)
    np.testing.assert_allclose(
        values, np.hstack([*likelihood.reported(theta[None]).values()]), 1e-6
    )
    assert value == pytest.approx(likelihood.evaluate(theta, 0).value)
    rest = point[len(names) :]
    expected = slopes(lambda x: at([*x, *rest])[1].sum(), point[: len(names)], 0.01)
    np.testing.assert_allclose(slope, expected, rtol=1e-3, atol=1e-6)


def test_the_other_shares_keep_their_conditional_prior():
    """Under a flat Dirichlet, they are uniform over what the given one leaves."""
    with pm.Model() as model:
        mixture = ff.Mixture([ff.Exponential(x) for x in (0.001, 0.01, 0.03, 0.1)])
        found = ff.observe(mixture, kidney(), {"share[2]": pm.Beta("middle", 8, 2)})
    at = function(model, [model.logp(model.free_RVs), *found.values()])
    for point in np.array([[0, 0, 0], [2, -1, 0.5]]):
        density, *shares = at(point)
        stretch = np.linalg.det(slopes(lambda x: at(x)[1:4], point, 1e-5))
        exact = stats.beta(8, 2).pdf(shares[2]) * 2 / (1 - shares[2]) ** 2
        assert np.exp(density) == pytest.approx(exact * abs(stretch))
        assert sum(shares) == pytest.approx(1)


def test_numbers_and_values_out_of_range():
    data = kidney(cluster="id")
    with pm.Model() as model:
        shape = pm.Normal("shape", 1, 1)
        numbers = {"rate": 0.01, "variance": 0, "age": np.float32(0.5) / 64, "sex": np.array(-1)}
        ff.observe(WEIBULL, data, numbers | {"shape": shape})
    at = function(model, [model["log_likelihood"]])
    age, sex, time, event = (data.table[x] for x in ("age", "sex", "time", "status"))
    rate = 0.01 * np.exp(age / 128 - sex)
    fixed = ff.Frailty(
        ff.Weibull(0.01, 1.2), None, "age + sex", coefficients={"age": 1 / 128, "sex": -1}
    )
    assert at([1.2])[0] == pytest.approx(ff.fit(fixed, kidney()).log_likelihood)
    assert at([1.0])[0] == pytest.approx(event @ np.log(rate) - rate @ time)
    assert at([-0.1])[0] == -np.inf


@pytest.mark.parametrize("case", ["strata", "mixture", "causes"])
def test_survival_is_that_of_a_forecast(case):
    model, data = CASES[case]()
    with pm.Model() as own:
        found = ff.observe(model, data)
    old = {"age": 70}
    at = function(own, [found.survival([0, 30, 400]), found.survival(90, old), *found.values()])
    curve, single, *values = at(np.full(len(bind(model, data).coordinates), 0.1))
    posterior = ff.from_draws(model, data, {x: [v, v] for x, v in zip(found, values, strict=True)})

    def expected(times, target):
        table = ff.predict(posterior, data.table.assign(**target), times=times, draws=0)
        return table.groupby("time")["survival"].mean()

    np.testing.assert_allclose(curve, expected([0, 30, 400], {}), rtol=1e-6)
    np.testing.assert_allclose(single, expected([90], old), rtol=1e-6)


@pytest.fixture(scope="module")
def studies():
    """Two studies, with names that are easy to confuse, and draws of the right shape."""
    cohorts = {
        "a": kidney(cluster="id"),
        "b": kidney(cluster="id", entry="entry", truncation="person"),
    }
    with pm.Model():
        age, spread = pm.Normal("age", 0, 0.1), pm.Gamma("spread", 20, 20)
        ff.observe(WEIBULL, cohorts["a"], {"age": age / 10, "variance": spread, "shape": 1})
        ff.observe(WEIBULL, cohorts["b"], {"age": age, "variance": spread}, name="b")
        options = {"compile_kwargs": {"mode": INTERPRETED}, "random_seed": 1}
        return cohorts, pm.sample_prior_predictive(20, **options)


def test_each_study_gets_its_own_draws(studies):
    cohorts, idata = studies
    prior = idata["prior"]
    for form in (idata, prior):
        first, second = (ff.from_draws(WEIBULL, cohorts[x], form) for x in "ab")
        np.testing.assert_allclose(first._table["age"], prior["age"][0] / 10)
        np.testing.assert_allclose(second._table["age"], prior["age"][0])
        np.testing.assert_allclose(second._table["variance"], prior["spread"][0])
        np.testing.assert_allclose(second._table["rate"], prior["b::rate"][0])
    assert first.params["shape"] == pytest.approx(1)
    assert list(second.priors["source"]) == ["default", "default", "given", "given", "default"]
    assert repr(ff.from_draws(WEIBULL, cohorts["b"], idata, name="b")).startswith("Prior:")


def test_draws_of_another_study_are_refused(studies):
    cohorts, idata = studies
    other_law = ff.Frailty(ff.Weibull(), ff.InverseGaussian(), "age + sex")
    edited = idata["prior"].copy()
    edited["b::rate"] = 2 * edited["b::rate"]
    for model, data, draws, name, message in [
        (WEIBULL, cohorts["a"], idata, "b", "another model or other data.*name=None"),
        (WEIBULL, kidney(), idata, None, "another model or other data"),
        (other_law, cohorts["a"], idata, None, "another model or other data"),
        (WEIBULL, cohorts["b"], idata, "c", "no study in the draws called 'c'"),
        (WEIBULL, cohorts["b"], edited, None, "'b::rate' have been changed"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            ff.from_draws(model, data, draws, name=name)


def test_mistakes_are_explained_and_leave_the_model_alone():
    data, mixture = kidney(cluster="id"), ff.Mixture([ff.Exponential(0), ff.Exponential()])
    with pytest.raises(ff.InputError, match="inside 'with pm.Model"):
        ff.observe(WEIBULL, data)
    with pm.Model():
        foreign = pm.Normal("x")
    with pm.Model() as model:
        shape, half = pm.Gamma("shape", 2, 2), pm.Beta("half", 2, 2)
        vector = pm.Normal("vector", shape=2)
        for given, message in [
            ({"Age": 0}, "Did you mean 'age'"),
            ({"age": "Normal(0, 1)"}, "must be a variable"),
            ({"age": vector}, "one number"),
            ({"age": pm.Normal.dist()}, "not a variable of the open model"),
            ({"age": foreign}, "not a variable of the open model"),
            ({"variance": -1}, "at least 0"),
            ({"shape": 0}, "above 0"),
            ({"variance": -shape}, "outside its range"),
            ({"age": vector[0]}, "called 'shape', but it was not given"),
        ]:
            with pytest.raises(ff.InputError, match=message):
                ff.observe(WEIBULL, data, given)
        with pytest.raises(ff.InputError, match="must add up to 1"):
            ff.observe(mixture, data, {"share[0]": half, "share[1]": half})
        with pytest.raises(ff.InputError, match="decide it"):
            points = {"share[0]": half, "point[0]": 0.5, "point[1]": 2}
            ff.observe(ff.Frailty(ff.Exponential(), ff.Discrete(2)), data, points)
        assert list(model.named_vars) == ["shape", "half", "vector"]
        for name in (None, "a"):
            ff.observe(mixture, data, {"share[0]": half, "share[1]": 1 - half}, name=name)
            with pytest.raises(ff.InputError, match="already observes"):
                ff.observe(mixture, data, name=name)


@pytest.mark.sampling
def test_sampled_in_several_processes_against_a_grid():
    with pm.Model():
        rate = pm.LogNormal("level", -5, 100, initval=0.01)
        ff.observe(BY_YEAR, kidney(), {"rate": rate})
        options = {"cores": 2, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(600, tune=400, chains=2, nuts_sampler="pymc", random_seed=1, **options)
    posterior = ff.from_draws(BY_YEAR, kidney(), idata)
    level, slope = np.meshgrid(np.linspace(-6, -4, 81), np.linspace(-0.25, 0.25, 81))
    weights = special.softmax(by_year(level - 2004 * slope, slope))
    mean = (weights * slope).sum()
    spread = np.sqrt((weights * (slope - mean) ** 2).sum())
    assert posterior.params["year"] == pytest.approx(mean, abs=0.15 * spread)
    assert posterior.se["year"] == pytest.approx(spread, rel=0.12)
    assert posterior.summary()["ess_bulk"].min() > 400
