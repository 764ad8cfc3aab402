"""Multi-state and risk-dynamics fits do not depend on how covariates and times are written."""

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.core.newton import optimise, pulled
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.inference.priors import default_moments
from frailtyfit.likelihoods.binding import bind

KINDS = ("histories", "visits", "annual")
YEAR = "year * arm", "I(year - 2017) * arm"
SQUARE = "arm + year + I(year**2)", "arm + I(year - 2017) + I((year - 2017)**2)"
HEIGHT = "height + I(height**2)", "I(height - 170) + I((height - 170)**2)"


def lives(kind, n=600):
    """One row at entry and one at death or censoring, with an effect of arm that grows by year."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": range(n), "year": rng.integers(2012, 2022, n)})
    table = table.assign(arm=rng.integers(0, 2, n), height=rng.normal(170, 8, n))
    table["x"] = rng.normal(size=n)
    risk = np.exp(0.5 * table.x - table.arm * (0.5 + 0.15 * (table.year - 2017)))
    time = 10 * rng.exponential(size=n) / risk
    end = np.minimum(time if kind == "histories" else np.ceil(time), 6)
    ends = table.assign(time=end, state=np.where(time < 6, "dead", "alive"))
    return pd.concat([table.assign(time=0.0, state="alive"), ends], ignore_index=True)


def fitted(kind, formula, table=None, rate=None):
    data = ff.Transitions(
        lives(kind) if table is None else table, exact="all" if kind == "histories" else "none"
    )
    deaths = {"alive": {"dead": rate}}
    return ff.fit(ff.MultiState({}, deaths, formula=formula, annual=kind == "annual"), data)


def posterior_mode(fit):
    likelihood = fit._likelihood
    means, spreads = default_moments(likelihood)
    mode = optimise(pulled(likelihood.evaluate, means, spreads**-2), fit._optimum.theta).theta
    return pd.Series({name: x[0] for name, x in likelihood.reported(mode[None]).items()})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("formulas", [HEIGHT, YEAR, SQUARE])
def test_multistate_results_ignore_centring(kind, formulas):
    raw, centred = (fitted(kind, formula) for formula in formulas)
    assert raw.converged and raw.log_likelihood == pytest.approx(centred.log_likelihood)
    assert raw.se.iloc[-1] == pytest.approx(centred.se.iloc[-1], rel=1e-4)
    assert posterior_mode(raw).iloc[-1] == pytest.approx(posterior_mode(centred).iloc[-1], rel=1e-4)
    assert abs(posterior_mode(raw).iloc[-1] - raw.params.iloc[-1]) < 0.1 * raw.se.iloc[-1]
    person = {"year": 2020, "arm": 1} if "arm" in formulas[0] else {"height": 180}
    first, second = (
        ff.assess(x, ff.HazardRatio(0.5), horizon=6, target=person, draws=100, seed=1).summary()
        for x in (raw, centred)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_survivor_with_an_outlying_covariate_changes_nothing(kind):
    """At x = -9999 the fitted risk is 0, so the person adds nothing to the likelihood."""
    table = lives(kind)
    odd = table.id == table.id[(table.time == 6) & (table.state == "alive")].iloc[0]
    without = fitted(kind, "x", table[~odd])
    fit = fitted(kind, "x", table.assign(x=table.x.mask(odd, -9999)))
    assert fit.converged and np.allclose(fit.params, without.params, rtol=1e-4)
    assert abs(posterior_mode(fit).iloc[-1] - fit.params.iloc[-1]) < 0.1 * fit.se.iloc[-1]


def test_a_fixed_coefficient_beside_free_ones():
    free = fitted("histories", "year * arm")
    name = "arm[alive->dead]"
    model = ff.MultiState(
        {},
        {"alive": {"dead": None}},
        formula="year * arm",
        coefficients={name: free.params[name]},
    )
    fit = ff.fit(model, free.data)
    assert np.allclose(fit.params, free.params[fit.params.index], rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "formula"), [("visits", "C(state)"), ("annual", "x:state"), ("histories", "x + time")]
)
def test_the_outcome_is_refused_as_a_covariate(kind, formula):
    with pytest.raises(ff.InputError, match="which is the outcome"):
        fitted(kind, formula)


@pytest.mark.parametrize("rate", [ff.Piecewise([0.3, 0.9]), ff.Piecewise(pieces=3)])
def test_rounding_error_moves_no_transition_across_a_break(rate):
    table = lives("visits").assign(time=lambda d: (0.3 * d.time).round(1))
    age = np.random.default_rng(0).uniform(20, 80, len(table))
    exact, rounded = (
        fitted("histories", "x", x, rate)
        for x in (table, table.assign(time=age + table.time - age))
    )
    assert np.allclose(exact.params, rounded.params, rtol=1e-8)


@pytest.fixture(scope="module")
def visits():
    hazard = ff.dynamics.QuadraticHazard(0.02, [-0.5, 0], [0.04, 0.01], slope=0.05)
    motion = {"intercept": [0.1, 0], "transition": [0.8, 0.7], "noise": [0.4, 0.5]}
    people = {"age": 50, "mean": [0, 0], "covariance": np.eye(2)}
    truth = ff.RiskDynamics(
        ["x", "y"], {"death": hazard}, step=1, age_effect=0, age_transition=0, **motion, **people
    )
    return ff.simulate(truth, 300, visits=8, seed=1)


def dynamics(table, factors=("x", "y"), step=1):
    return ff.fit(ff.RiskDynamics(step=step), ff.Panel(table, factors=factors))


@pytest.mark.parametrize("origin", [170, 500])
def test_dynamics_ignore_the_origin_of_a_squared_factor(visits, origin):
    factors = {"x": "x", "square": "x**2"}
    centred, raw = (dynamics(visits.assign(x=visits.x + x), factors) for x in (0, origin))
    assert raw.converged and raw.log_likelihood == pytest.approx(centred.log_likelihood, abs=1e-3)
    assert raw.se["slope[death]"] == pytest.approx(centred.se["slope[death]"], rel=1e-2)
    name = "transition[x, square]"
    assert raw.params[name] == pytest.approx(centred.params[name], rel=1e-3)
    assert posterior_mode(raw)[name] == pytest.approx(posterior_mode(centred)[name], rel=1e-2)


def test_version_1_of_the_coordinates_describes_the_same_dynamics(visits):
    fit = dynamics(visits.assign(y=visits.y + 2 * visits.x))
    old = quiet_fit(bind(fit.model, fit.data, version=1))
    assert not np.allclose(old._optimum.theta, fit._optimum.theta, atol=0.1)
    assert np.allclose(old.params, fit.params, rtol=1e-3, atol=1e-6)


def test_rounding_error_does_not_tip_a_gap_of_half_steps(visits):
    table = visits.assign(time=visits.time * 0.3, exit=visits.exit * 0.3 + 1e-3)
    age = np.random.default_rng(0).uniform(20, 80, len(table))
    with pytest.warns(ff.DataWarning, match="gaps between visits"):
        exact, rounded = (
            dynamics(x, step=0.2) for x in (table, table.assign(time=age + table.time - age))
        )
    assert rounded.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-5)


def test_rounding_error_in_a_panel_is_no_inconsistency(visits):
    age = np.random.default_rng(0).uniform(20, 80, len(visits))
    rounded = visits.assign(time=age + visits.time - age, exit=age + visits.exit - age)
    assert np.allclose(dynamics(rounded).params, dynamics(visits).params, rtol=1e-6)


def test_a_wild_measurement_is_named(visits):
    with pytest.warns(ff.DataWarning, match="variance of 'y'.*-9999"):
        dynamics(visits.assign(y=visits.y.mask(visits.index == 10, -9999)))
    assert not any("extreme values" in str(x) for x in dynamics(visits).warnings)


def test_time_is_refused_as_a_factor(visits):
    with pytest.raises(ff.InputError, match="'time' only counts time"):
        dynamics(visits, ["x", "time"])
