"""Priors given as PyMC objects, and names that PyMC or ArviZ would take for their own."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import frailtyfit as ff
from frailtyfit.core.prior import FAMILIES
from frailtyfit.inference.prior_variables import as_prior

pytestmark = pytest.mark.filterwarnings("ignore:This rests on the priors")

MODEL = ff.Frailty(ff.Weibull(), ff.Gamma(), "age + sex")
SHORT = {"draws": 10, "chains": 1}
AWKWARD = [
    *("chain", "chain_", "draw", "coordinate", "coordinates", "scaled", "scaled_of", "fractions"),
    *("log_likelihood", "observed", "unit", "fractions_logodds__", "a/b", "a div b", "a:::b", "c:"),
]


def prior(data, priors, model=MODEL, **more):
    settings = {"draws": 500, "chains": 2, "seed": 1} | more
    return ff.sample(model, data, priors=priors, prior_only=True, **settings)


def test_parameters_with_one_distribution_are_independent(kidney):
    for shared in (pm.Normal.dist(1, 2), 1 + 2 * pm.Normal.dist()):
        draws = prior(kidney, {"age": shared, "sex": shared}).draws()
        assert abs(draws["age"].corr(draws["sex"])) < 0.1
        assert stats.kstest(draws["sex"], stats.norm(1, 2).cdf).pvalue > 0.001


@pytest.mark.parametrize("form", ["one object", "two objects", "not centred", "nested"])
def test_a_hyperparameter_is_shared(form, kidney):
    """A common Normal(0, 2) mean under unit noise gives a correlation of 4/5."""
    mean = pm.Normal.dist(0, 2)
    if form == "nested":
        mean = pm.Normal.dist(pm.Normal.dist(0, 3**0.5), 1)
    age, sex = (
        mean + pm.Normal.dist() if form == "not centred" else pm.Normal.dist(mean, 1) for _ in "ab"
    )
    draws = prior(kidney, {"age": age, "sex": age if form == "one object" else sex}).draws()
    assert draws["age"].corr(draws["sex"]) == pytest.approx(0.8, abs=0.05)
    assert stats.kstest(draws["age"], stats.norm(0, 5**0.5).cdf).pvalue > 0.001


def test_a_prior_may_be_centred_on_another_parameter(kidney):
    sex = pm.Normal.dist(0, 5)
    draws = prior(kidney, {"age": pm.Normal.dist(sex, 0.1), "sex": sex}).draws()
    assert (draws["age"] - draws["sex"]).std() == pytest.approx(0.1, rel=0.1)


def test_a_mixtures_components_are_not_hyperparameters(kidney):
    spread = pm.HalfNormal.dist(1)
    slab = pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(0, 0.1), pm.Normal.dist(0, spread)])
    model = ff.pymc_model(MODEL, kidney, {"age": slab})
    assert [x.name for x in model.free_RVs] == ["scaled", "hyperparameter_1", "age"]
    density = model.compile_fn(model.logp(model["age"]), mode="FAST_COMPILE")
    assert density({"hyperparameter_1_log__": np.log(2), "age": 0.2}) == pytest.approx(
        np.log(0.3 * stats.norm.pdf(0.2, 0, 0.1) + 0.7 * stats.norm.pdf(0.2, 0, 2))
    )


def test_a_hierarchical_prior_is_cut_off_at_its_range(kidney):
    draws = prior(kidney, {"variance": pm.Normal.dist(0, pm.Uniform.dist(1, 3))}).draws()
    assert draws["variance"].min() > 0
    assert draws["variance"].mean() == pytest.approx(2 * (2 / np.pi) ** 0.5, rel=0.1)


def test_the_callers_model_is_untouched(kidney):
    with pm.Model() as own:
        spread = pm.HalfNormal("spread", 1)
        slope = pm.Normal("slope", 0, spread)
        ours = ff.pymc_model(MODEL, kidney, {"age": slope})
        prior(kidney, {"age": slope}, **SHORT)
    assert list(own.named_vars) == [x.name for x in own.free_RVs] == ["spread", "slope"]
    assert [x.name for x in ours.free_RVs] == ["scaled", "spread", "age"]
    assert ours["spread"] is not spread
    own.logp(), ours.logp()


@pytest.mark.parametrize("flat", [pm.Flat, pm.HalfFlat])
def test_a_flat_prior_keeps_to_its_range(flat, kidney):
    model = ff.Mixture([ff.Exponential(0), ff.Exponential()], formula="age")
    graph = ff.pymc_model(model, kidney, {x: flat.dist() for x in ("share[0]", "rate[1]", "age")})
    values = graph.replace_rvs_by_values([graph[x] for x in ("share[0]", "rate[1]", "age")])
    at = graph.compile_fn(values, inputs=graph.value_vars, mode="FAST_COMPILE")
    found = at({x.name: -2.0 for x in graph.value_vars})
    age = -2 if flat is pm.Flat else np.exp(-2)
    assert found == pytest.approx([special.expit(-2), np.exp(-2), age])
    with pytest.raises(ff.InputError, match="cannot be drawn from"):
        prior(kidney, {"age": flat.dist()})


@pytest.mark.parametrize("family", FAMILIES)
def test_a_distribution_is_shown_as_its_text_would_be(family, kidney):
    arguments = dict(zip(FAMILIES[family], [2, 4, 5], strict=False))
    table = ff.priors(MODEL, kidney, {"age": getattr(pm, family).dist(**arguments)})
    assert table.loc["age", "prior"] == repr(ff.Prior(family, **arguments))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_plain_distribution_is_sampled_as_its_text_would_be(family):
    arguments = dict(zip(FAMILIES[family], [2, 4, 5], strict=False))
    distribution = getattr(pm, family).dist(**arguments)
    assert as_prior(distribution) == ff.Prior(family, **arguments)
    random = arguments | {FAMILIES[family][-1]: pm.Uniform.dist(3, 5)}
    assert as_prior(getattr(pm, family).dist(**random)) is None


def test_only_plain_distributions_are_sampled_as_text(kidney):
    gamma = pm.Gamma.dist(mu=0.5, sigma=0.25)
    for other in (pm.Truncated.dist(gamma, upper=3), 2 * gamma, pm.Flat.dist(), pm.Wald.dist(1, 1)):
        assert as_prior(other) is None
    with pytest.warns(ff.SamplingWarning):
        first, second = (
            ff.sample(MODEL, kidney, priors={"variance": x}, seed=1, tune=20, **SHORT).draws()
            for x in (gamma, "Gamma(4, 8)")
        )
    pd.testing.assert_frame_equal(first, second)


def test_other_distributions_show_their_numbers(kidney):
    def shown(distribution):
        return ff.priors(MODEL, kidney, {"age": distribution}).loc["age", "prior"]

    gamma = pm.Gamma.dist(2, 4)
    assert shown(pm.Normal.dist(0, gamma)) == "Normal(mu=0, sigma=Gamma(alpha=2, beta=4))"
    assert shown(pm.Truncated.dist(gamma, upper=3)) == "Gamma(alpha=2, beta=4) from -inf to 3"
    assert shown(pm.Laplace.dist(0, 1 / 3)) == "Laplace(0, 0.3333)"
    assert shown(pm.Weibull.dist(2, 3)) == "Weibull(2, 3)"
    assert shown(pm.Flat.dist()) == "Flat()"
    assert "[0.3, 0.7], Gamma(alpha=2" in shown(pm.Mixture.dist([0.3, 0.7], [gamma, gamma]))


def test_priors_with_no_meaning_are_explained(kidney):
    normal, product = pm.Normal.dist(), pm.Normal.dist() * pm.Normal.dist()
    for priors, message in [
        ({"age": pm.Poisson.dist(2)}, "discrete"),
        ({"age": pm.Normal.dist(pm.Bernoulli.dist(0.5))}, "discrete"),
        ({"age": pm.math.exp(1.0)}, "constant"),
        ({"variance": 1 + normal}, "reaches outside its range"),
        ({"age": product, "sex": product}, "make them equal"),
        ({"age": normal, "sex": normal, "shape": pm.LogNormal.dist(normal)}, "any of them"),
    ]:
        with pytest.raises(ff.InputError, match=message):
            ff.pymc_model(MODEL, kidney, priors)


def test_a_posterior_pickles_whatever_it_holds(kidney):
    custom = pm.CustomDist.dist(1.0, dist=lambda mu, size: pm.Normal.dist(mu, size=size))
    for given in (pm.Normal.dist(0, pm.HalfNormal.dist()), custom):
        result = prior(kidney, {"age": given}, **SHORT)
        assert "age" in result.pymc_model.named_vars and "age" in result.idata["prior"]
        again = pickle.loads(pickle.dumps(result))
        assert repr(again) == repr(result)
        assert again.idata["prior"]["age"].equals(result.idata["prior"]["age"])


def test_no_name_is_lost_or_taken_for_anothers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, len(AWKWARD))), columns=AWKWARD)
    data = ff.Cohort(table.assign(t=rng.exponential(size=60)), time="t")
    formula = " + ".join(f"`{name}`" for name in AWKWARD)
    model = ff.Mixture([ff.Exponential(0), ff.Exponential()], formula=formula)
    result = prior(data, {"draw": "Normal(0, 1)", "scaled": "Normal(0, 1)"}, model, **SHORT)
    draws, stored = result.draws(), result.idata["prior"]
    assert set(AWKWARD) < set(draws)
    np.testing.assert_array_equal([stored[x][0] for x in stored.data_vars], draws.T)
    assert set(stored.data_vars) < set(result.pymc_model.named_vars)
    assert {"chain_", "chain__", "draw_", "observed", "coordinates"} < set(stored.data_vars)


@pytest.mark.sampling
def test_hierarchical_and_flat_priors_against_a_grid(tmp_path, monkeypatch):
    """One run serves the names, and the likelihood's cautions, as each would cost a compilation."""
    from frailtyfit.likelihoods.binding import bind

    truth = ff.Frailty(ff.Exponential(0.2), formula="chain", coefficients={"chain": 1})
    table = ff.simulate(truth, 30, target={"chain": [0, 1]}, censor=6, seed=0)
    model = ff.Frailty(ff.Exponential(), formula="chain")
    data = ff.Cohort(table, time="time", event="event")
    priors = {"rate": pm.Flat.dist(), "chain": pm.Normal.dist(0, pm.Uniform.dist(0.3, 1))}
    monkeypatch.setattr(type(bind(model, data)), "cautions", lambda *_: [ff.DataWarning("Look.")])
    with pytest.warns(ff.DataWarning, match="Look"):
        result = ff.sample(model, data, priors=priors, seed=1, target_accept=0.95)

    # The flat rate integrates out to a gamma function.
    slope, spread = np.linspace(-3, 4, 701)[:, None], np.linspace(0.3, 1, 141)
    x, time, event = (table[name].to_numpy(float) for name in ("chain", "time", "event"))
    exposure = np.exp(slope * x) @ time
    weights = special.softmax(
        slope[:, 0] * (x @ event)
        - (event.sum() + 1) * np.log(exposure)
        + np.log(stats.norm.pdf(slope, 0, spread).mean(axis=1))
    )
    exact = {"rate": weights @ ((event.sum() + 1) / exposure), "chain": weights @ slope[:, 0]}
    for name, value in exact.items():
        assert result.params[name] == pytest.approx(value, abs=0.1 * result.se[name])
    stored, log_prior = result.idata["posterior"], result.idata["log_prior"]
    assert list(stored.data_vars) == ["rate", "chain_", "hyperparameter_1"]
    np.testing.assert_allclose(
        log_prior["chain_"], stats.norm.logpdf(stored["chain_"], 0, stored["hyperparameter_1"])
    )
    spreads = special.softmax(stats.norm.logpdf(slope, 0, spread), axis=1) @ spread

    result.save(tmp_path / "x")
    for each in (result, ff.load(tmp_path / "x"), pickle.loads(pickle.dumps(result))):
        assert each.converged
        assert each.hyperparameters()["estimate"].item() == pytest.approx(weights @ spreads, 0.03)
        assert each.warnings == ("Look.",)
        with pytest.warns(ff.DataWarning, match="Look"):
            assert "Look." in ff.assess(each, ff.HazardRatio(0.5), horizon=5, draws=20).warnings


@pytest.mark.skipif(os.name == "nt", reason="the caches are not in HOME")
def test_pymc_starts_without_a_writable_home_and_leaves_nothing(tmp_path):
    home, spare = tmp_path / "a file", tmp_path / "spare"
    home.touch()
    spare.mkdir()
    script = (
        "import os, frailtyfit as ff; before = os.environ['HOME']\n"
        "data = ff.Cohort({'t': [1, 2, 3]}, time='t')\n"
        "print(*ff.pymc_model(ff.Frailty(ff.Exponential()), data).named_vars)\n"
        "assert os.environ['HOME'] == before"
    )
    environment = {k: x for k, x in os.environ.items() if not k.startswith(("XDG_", "PYTENSOR"))}
    environment |= {"HOME": str(home), "TMPDIR": str(spare)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"log_likelihood" in done.stdout and done.returncode == 0, done.stderr
    assert not list(spare.glob("frailtyfit*"))


def test_a_rate_that_overflows_at_covariates_of_0_is_not_taken_for_poor_sampling(tmp_path):
    from frailtyfit.likelihoods.binding import bind

    table, rng = ff.load_dataset("kidney"), np.random.default_rng(0)
    data = ff.Cohort(table.assign(x=table["sex"] + 2000), time="time", event="status")
    model = ff.Frailty(ff.Exponential(), formula="x")
    theta = rng.normal([0, -0.4], 0.1, (4, 1000, 2))
    run = {"seed": 0, "prior_only": False}
    statistics = {"diverging": np.zeros((4, 1000), dtype=bool)}
    result = ff.Posterior(bind(model, data), theta, statistics, ff.priors(model, data), run, {})
    result.save(tmp_path / "x")
    for each in (result, ff.load(tmp_path / "x")):
        assert each.converged
        assert ["'rate' are too extreme" in text for text in each.warnings] == [True]
        assert each.summary().loc["rate", "upper"] == np.inf
        assert np.isfinite(each.summary().loc["x"]).all()
