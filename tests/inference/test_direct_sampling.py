"""Sampling without PyMC's graph: the density that is sampled, and how a run can end."""

import _thread
import itertools
import signal
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

import frailtyfit as ff
from frailtyfit.core.prior import FAMILIES
from frailtyfit.hazards.base import Baseline, rate
from frailtyfit.inference.compiled import CompiledDensity
from frailtyfit.inference.graph import sampleable
from frailtyfit.inference.nuts import SamplerSettings, sample_density
from frailtyfit.inference.prior_densities import PriorDensity
from frailtyfit.likelihoods.binding import bind

SHORT = {"draws": 30, "tune": 30, "chains": 3}
LAWS = {
    "Beta(0.7, 2)": stats.beta(0.7, 2),
    "Cauchy(0.3, 2)": stats.cauchy(0.3, 2),
    "Exponential(3)": stats.expon(scale=1 / 3),
    "Gamma(2, 5)": stats.gamma(2, scale=0.2),
    "HalfCauchy(2)": stats.halfcauchy(scale=2),
    "HalfNormal(0.5)": stats.halfnorm(scale=0.5),
    "InverseGamma(3, 2)": stats.invgamma(3, scale=2),
    "LogNormal(-1, 0.6)": stats.lognorm(0.6, scale=np.exp(-1)),
    "Normal(0.2, 1.5)": stats.norm(0.2, 1.5),
    "StudentT(4, 0.1, 2)": stats.t(4, 0.1, 2),
    "Uniform(-0.5, 0.9)": stats.uniform(-0.5, 1.4),
}
pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")


def test_every_family_is_tried():
    assert [text.split("(")[0] for text in LAWS] == list(FAMILIES)


@pytest.mark.parametrize("text", LAWS)
def test_the_density_is_the_priors_times_the_likelihood(text, kidney):
    """The parameters cover every range, and the Jacobian is found by differences."""
    model = ff.Mixture(
        [ff.Exponential(0.001), ff.Frailty(ff.Weibull(), ff.PowerVariance()), ff.Exponential(0.02)],
        formula="I(sex - 1.5) + I(age / 50)",
    )
    own = ["share[0]", "rate[1]", "power[1]", "I(sex - 1.5)"]
    priors = sampleable(model, kidney, dict.fromkeys(own, text))
    likelihood, prior = priors.likelihood, PriorDensity(priors)
    axes, size = likelihood.coordinates, len(likelihood.coordinates)
    points = np.random.default_rng(0).uniform(-1, 0, (3, size))
    density, steps = CompiledDensity(likelihood, points[0], prior), 1e-6 * np.eye(size)
    assert density.recorded is not None

    gaps = []
    for point in points:
        theta = prior.coordinates(np.vstack([point, point + steps, point - steps]))
        values, columns = likelihood.reported(theta), []
        expected = likelihood.evaluate(theta[0], 0).value
        for axis, u in zip(axes, theta.T, strict=True):
            numbers = axis.prior.arguments.values()
            if axis.name in own:
                x, law = values[axis.name], LAWS[text]
            elif axis.prior.family == "Beta":
                x, law = special.expit(u), stats.beta(*numbers)
            else:
                x, law = u, stats.norm(*numbers)
            expected += law.logpdf(x[0])
            columns.append(np.subtract(*np.split(x[1:], 2)) / 2e-6)
        value, gradient = density(point)
        gaps.append(value - expected - np.linalg.slogdet(columns)[1])
        slopes = [(density(point + h)[0] - density(point - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.sampling
def test_priors_that_rule_out_the_estimates_against_a_grid():
    """The clock is in seconds, and the covariate is far from 0."""
    truth = ff.Frailty(ff.Exponential(2e-7), formula="x", coefficients={"x": -0.5})
    table = ff.simulate(truth, 40, target={"x": [0, 1]}, seed=0).eval("x = x + 10")
    model, cohort = ff.Frailty(ff.Exponential(), formula="x"), ff.Cohort(table, time="time")
    result = ff.sample(
        model, cohort, priors={"rate": "Gamma(2, 1e9)", "x": "Uniform(0.2, 1)"}, seed=1, chains=2
    )
    slope = 0.2 + 0.8 * (np.arange(2000) + 0.5) / 2000
    exposure = 1e9 + np.exp(np.outer(slope, table["x"])) @ table["time"]
    weights = special.softmax(slope * table["x"].sum() - 42 * np.log(exposure))
    for name, exact in {"x": weights @ slope, "rate": weights @ (42 / exposure)}.items():
        assert result.params[name] == pytest.approx(exact, abs=0.15 * result.se[name])


@pytest.mark.sampling
def test_vast_uniform_priors_act_as_flat_ones(kidney):
    """The flat rate integrates out to a gamma function."""
    model, table = ff.Frailty(ff.Exponential(), formula="sex"), kidney.table
    kidney = ff.Cohort(table, time="time", event="status")
    priors = {"rate": "Uniform(0, 1e300)", "sex": "Uniform(-1e9, 3e9)"}
    result = ff.sample(model, kidney, priors=priors, seed=1, chains=2)
    slope = np.linspace(-3, 1, 801)
    exposure = np.exp(np.outer(slope, table["sex"])) @ table["time"]
    weights = special.softmax(slope * (table["sex"] @ table["status"]) - 59 * np.log(exposure))
    assert result.params["sex"] == pytest.approx(weights @ slope, abs=0.15 * result.se["sex"])
    with pytest.raises(ff.InputError, match="'sex' is so much wider"):
        ff.sample(model, kidney, priors={"sex": "Uniform(-1e20, 1e20)"})


@dataclass(frozen=True, repr=False)
class Awkward(Baseline):
    """A constant hazard, written in ways that a tape cannot follow."""

    rate: float | None = None
    how: str = ""

    def parameters(self):
        return (rate(self.rate),)

    def log_hazard(self, xp, t, p):
        log_rate = xp.log(p["rate"]) + 0 * t
        if self.how == "reads":
            return log_rate + 0 * np.sin(xp.constant(log_rate))
        if self.how == "differs":
            return log_rate + xp.traced
        return xp.where(t > 0, log_rate, xp.log(p["rate"] * (0 * t)))

    def log_cumulative(self, xp, t, p):
        return xp.log(p["rate"]) + xp.log(t)


@pytest.mark.parametrize("how", ["reads", "differs", "has an undefined branch"])
def test_a_formula_that_a_tape_cannot_follow_is_evaluated(how, kidney):
    theta = np.array([0.3])
    expected = bind(ff.Frailty(ff.Exponential()), kidney).evaluate(theta, 1)
    value, gradient = CompiledDensity(bind(ff.Frailty(Awkward(how=how)), kidney), theta)(theta)
    assert (value, *gradient) == pytest.approx((expected.value, *expected.gradient))


@pytest.mark.sampling
def test_a_seed_repeats_whatever_the_threads_do(kidney_fit, kidney):
    first, second, third = (
        ff.sample(kidney_fit.model, kidney, seed=seed, **SHORT)._theta for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, second)
    assert not np.isin(first, third).any()
    assert not np.isin(first[0], first[1]).any()


def _refuse():
    raise ff.InputError("Not there.")


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores interrupts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.sampling
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(
    ("accident", "error"), [(_thread.interrupt_main, KeyboardInterrupt), (_refuse, ff.InputError)]
)
def test_an_interrupt_or_an_error_ends_the_run_with_no_result(accident, error):
    calls = itertools.count()

    def density(x):
        if next(calls) == 500:
            accident()
        return -x @ x / 2, -x

    with pytest.raises(error):
        sample_density(
            density, np.zeros(2), np.eye(2), SamplerSettings(2, 10**5, 20, 1, 0.8, False)
        )
