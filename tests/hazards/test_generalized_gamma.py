"""The generalised gamma and gamma baselines, and the incomplete gamma function behind them."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY
from frailtyfit.core.jets import JETS, seeds
from frailtyfit.core.tape.program import Program
from frailtyfit.hazards.gamma_tails import standard_log_cumulative, standard_log_hazard

FORMULAS = (standard_log_hazard, standard_log_cumulative)
TIMES = 10.0 ** np.array([-200, -50, -8, -1, 0, 0.3, 1, 3, 8, 50, 100])
POINTS = np.array([-300, -30, -12, -3, -0.4, 0, 0.4, 3, 12, 30, 300])


def logs(baseline, t=TIMES):
    p = baseline._fixed()
    return np.array([baseline.log_hazard(NUMPY, t, p), baseline.log_cumulative(NUMPY, t, p)])


def law_of_time(mu, sigma, q):
    """SciPy's generalised gamma, which has Stacy's parameters."""
    return stats.gengamma(q**-2, q / sigma, scale=np.exp(mu + 2 * sigma * np.log(abs(q)) / q))


@pytest.mark.parametrize("q", [-6, -2, -0.9, -0.3, -0.1, 0.1, 0.3, 0.9, 2, 6])
def test_it_agrees_with_scipy(q):
    law = law_of_time(1, 0.7, q)
    t = np.r_[law.ppf([1e-7, 1e-4, 0.05, 0.3]), law.isf([0.5, 0.1, 1e-4, 1e-7]), np.e]
    log_survival = np.where(law.cdf(t) < 0.5, np.log1p(-law.cdf(t)), np.log(law.sf(t)))
    expected = [law.logpdf(t) - log_survival, np.log(-log_survival)]
    np.testing.assert_allclose(logs(ff.GeneralizedGamma(1, 0.7, q), t), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("baseline", "same"),
    [
        (ff.GeneralizedGamma(0, 0.25, 1), ff.Weibull(1, 4)),
        (ff.GeneralizedGamma(1, 3, 0), ff.LogNormal(1, 3)),
        (ff.GeneralizedGamma(1, 3, -1e-14), ff.LogNormal(1, 3)),
        (ff.GammaBaseline(1, 4), ff.Exponential(0.25)),
    ],
    ids=repr,
)
def test_its_special_cases_hold_at_every_time(baseline, same):
    np.testing.assert_allclose(logs(baseline), logs(same), rtol=1e-11, atol=1e-11)


def test_a_gamma_of_shape_2_has_its_closed_form():
    x = TIMES / 3
    early = 2 * np.log(x) - np.log(2) + np.log1p(-2 / 3 * np.minimum(x, 1e-6))
    cumulative = np.where(x < 1e-6, early, np.log(np.maximum(x - np.log1p(x), 1e-300)))
    expected = [np.log(x / (1 + x) / 3), cumulative]
    np.testing.assert_allclose(logs(ff.GammaBaseline(2, 3)), expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize(("w", "q"), [(40, 0.05), (40, -0.05), (9, 1), (500, -0.4), (1.2, 5)])
def test_the_hazard_is_right_where_survival_underflows(w, q):
    def relative_density(u):
        return np.exp(u / q - np.exp(q * w) * np.expm1(q * u) / q**2)

    steepness = np.expm1(q * w) / q
    ratio = integrate.quad(relative_density, 0, 50 / steepness, epsabs=0, epsrel=1e-12)[0]
    assert standard_log_hazard(NUMPY, np.array(w), q) == pytest.approx(-np.log(ratio), abs=1e-11)


def derivatives(formula, q):
    """Each point's value, gradient and Hessian in a shift of w, and in Q."""
    shift, shape = seeds(np.array([0.0, q]), 2)
    found, (a,), (b,) = formula(JETS, POINTS + shift, shape), shift.first, shape.first
    second = [[found.second[a, a], found.second[a, b]], [found.second[a, b], found.second[b, b]]]
    return found.value, np.array([found.first[a], found.first[b]]), np.array(second)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("q", [-4, -0.6, -0.02, 0, 0.02, 0.6, 4])
def test_derivatives_are_those_of_the_values_in_both_tails(formula, q):
    value, gradient, hessian = derivatives(formula, q)
    step, size = 1e-7, 1 + np.abs(value)
    for i, (dw, dq) in enumerate(step * np.eye(2)):
        ends = [formula(NUMPY, POINTS + s * dw, q + s * dq) for s in (1, -1)]
        slope = np.subtract(*ends) / (2 * step)
        np.testing.assert_allclose(gradient[i] / size, slope / size, rtol=1e-5, atol=1e-5)
    above, below = (derivatives(formula, q + s * step)[1] for s in (1, -1))
    bend = (above - below) / (2 * step)
    np.testing.assert_allclose(hessian[1] / size, bend / size, rtol=1e-5, atol=1e-5)

    def total(tape, x):
        return tape.total(formula(tape, POINTS + x[0], x[1]), 1 / size)

    taped, taped_gradient = Program(total, 2)(np.array([0.0, q]))
    assert taped == pytest.approx(value @ (1 / size), rel=1e-11)
    np.testing.assert_allclose(taped_gradient, gradient @ (1 / size), rtol=1e-8, atol=1e-9)


def test_a_pytensor_graph_has_the_same_gradient():
    import pytensor
    import pytensor.tensor as pt

    from frailtyfit.inference.symbolic import PYTENSOR

    shift, q = pt.dscalars(2)
    value, gradient, _ = derivatives(standard_log_cumulative, 0.0)
    weights = 1 / (1 + np.abs(value))
    total = (standard_log_cumulative(PYTENSOR, POINTS + shift, q) * weights).sum()
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    with np.errstate(all="ignore"):
        found = pytensor.function([shift, q], pt.grad(total, [shift, q]), mode=mode)(0.0, 0.0)
    np.testing.assert_allclose(found, gradient @ weights, rtol=1e-8)


@pytest.mark.parametrize("shape", [(3, 1, 1), (1, 1, 5), (3, 1, 5), (5,), (4, 1), ()])
def test_the_shape_may_vary_along_any_axes(shape):
    rng = np.random.default_rng(1)
    w, q = rng.normal(size=(3, 4, 5)), rng.normal(size=shape)
    singly = np.vectorize(lambda w, q: standard_log_cumulative(NUMPY, w, q))(w, q)
    np.testing.assert_allclose(standard_log_cumulative(NUMPY, w, q), singly, atol=1e-13)
    assert standard_log_cumulative(NUMPY, w[:, :0], 0.5).shape == (3, 0, 5)


@pytest.mark.parametrize(
    ("baseline", "mean"),
    [
        (ff.GammaBaseline(0.3, 7), 2.1),
        (ff.GammaBaseline(400, 0.2), 80),
        (ff.GeneralizedGamma(1, 0.8, 2.5), law_of_time(1, 0.8, 2.5).mean()),
        (ff.GeneralizedGamma(1, 0.8, -1), np.e * special.gamma(0.2)),
        (ff.GeneralizedGamma(1, 0.8, -1.5), np.inf),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::frailtyfit.ForecastWarning")
def test_life_expectancy_is_the_known_mean(baseline, mean):
    years = ff.assess(ff.Frailty(baseline)).summary().loc["baseline", "life_years"]
    assert years == pytest.approx(mean, rel=1e-6)


def sample_of(q, size, seed):
    rng = np.random.default_rng(seed)
    time, end = law_of_time(2, 0.6, q).rvs(size, rng), rng.exponential(60, size)
    return pd.DataFrame({"time": np.minimum(time, end), "event": time < end})


@pytest.mark.parametrize("q", [-2, -0.4, 0.5, 2.5])
def test_the_default_call_finds_an_independent_maximum(q):
    table = sample_of(q, 300, seed=1)
    time, event = table["time"].to_numpy(), table["event"].to_numpy()

    def deviance(x):
        a, power, scale = x[2] ** -2, x[2] / x[1], np.exp(x[0] + x[1] * np.log(x[2] ** 2) / x[2])
        density = stats.gengamma.logpdf(time[event], a, power, scale=scale)
        return -density.sum() - stats.gengamma.logsf(time[~event], a, power, scale=scale).sum()

    best = optimize.minimize(deviance, [2, 0.6, q], method="Nelder-Mead", tol=1e-4)
    fit = ff.fit(ff.Frailty(ff.GeneralizedGamma()), ff.Cohort(table, time="time", event="event"))
    assert not fit.warnings
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.params[["mu", "sigma", "Q"]], best.x, atol=1e-3)


def test_a_gamma_fit_solves_its_likelihood_equations():
    time = np.random.default_rng(1).gamma(60, 500, 200)
    shape, _, scale = stats.gamma.fit(time, floc=0)
    fit = ff.fit(ff.Frailty(ff.GammaBaseline()), ff.Cohort({"time": time}, time="time"))
    np.testing.assert_allclose(fit.params[["shape", "scale"]], [shape, scale], rtol=1e-5)


def test_fixing_q_gives_the_weibull_and_log_normal_fits(kidney):
    for q, nested in ((1, ff.Weibull()), (0, ff.LogNormal())):
        models = [ff.Frailty(x, ff.Gamma(), "sex") for x in (ff.GeneralizedGamma(Q=q), nested)]
        own, other = (ff.fit(model, kidney).log_likelihood for model in models)
        assert own == pytest.approx(other, abs=1e-7)


@pytest.mark.parametrize("power", [1, -1])
def test_times_with_a_sharp_end_are_reported_as_q_running_off(power):
    cohort = ff.Cohort({"time": (np.arange(1, 41) / 40) ** power}, time="time")
    with pytest.warns(ff.ConvergenceWarning, match="'Q' runs off"):
        fit = ff.fit(ff.Frailty(ff.GeneralizedGamma()), cohort)
    assert not fit.converged
    assert fit.params["Q"] * power > 20


def test_it_joins_an_average_and_is_saved(kidney, tmp_path):
    models = [
        ff.Frailty(x, None, "sex", aft=True) for x in (ff.GeneralizedGamma(), ff.GammaBaseline())
    ]
    average = ff.fit(ff.Average(models), kidney)
    average.save(tmp_path / "average.fit")
    before, after = (
        ff.assess(x, ff.HazardRatio(0.5), horizon=300, draws=50).summary()
        for x in (average, ff.load(tmp_path / "average.fit"))
    )
    assert average.weights.min() > 0.05
    pd.testing.assert_frame_equal(before, after)
