"""The joint likelihood of repeated events and death, against one written on a fine grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import frailtyfit as ff
from frailtyfit.hazards import joint_integral
from frailtyfit.inference.compiled import CompiledDensity
from frailtyfit.likelihoods.binding import bind
from tests import joint_reference as reference
from tests.joint_reference import ROLES, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")
TABLE = reference.people(150, 1)


def awkward(clock):
    """Late entry, gaps in follow-up, a covariate that changes, and events at the time of death."""
    table = reference.people(50, 2, clock=clock, entry=1.5)
    later = table["id"].duplicated()
    table = table[~(later & table["id"].duplicated(keep="last") & (table.index % 4 == 0))].copy()
    table.loc[later & (table.index.to_series() % 3 == 0), "w"] += 1
    table.loc[(table["death"] == 1) & (table["id"] % 2 == 0), "event"] = 1
    return table


@pytest.mark.parametrize(
    ("law", "clock", "alpha", "variance"),
    [
        (ff.Gamma, "calendar", 1.4, 0.7),
        (ff.Gamma, "gap", -0.6, 0.5),
        (ff.Gamma, "calendar", 1, 2.0),
        (ff.Gamma, "gap", 4.0, 2.5),
        (ff.Gamma, "calendar", 0, 0.02),
        (ff.LogNormalFrailty, "gap", 1, 3.0),
        (ff.LogNormalFrailty, "calendar", -2.0, 1.0),
    ],
)
def test_the_likelihood_is_the_integral(law, clock, alpha, variance):
    table, p = awkward(clock), TRUTH | {"alpha": alpha, "variance": variance}
    fit = ff.fit(reference.fixed(p, law, clock), ff.Cohort(table, **ROLES))
    expected = reference.log_likelihood(table, p, clock, law is ff.LogNormalFrailty)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)


def test_a_death_may_come_from_a_background_outside_frailty():
    table, p = awkward("calendar"), TRUTH | {"shape[death]": 1.0, "background[death]": 0.07}
    model = replace(reference.fixed(p), terminal=ff.GompertzMakeham(p["rate[death]"], 0.0, 0.07))
    fit = ff.fit(model, ff.Cohort(table, **ROLES))
    assert fit.log_likelihood == pytest.approx(reference.log_likelihood(table, p), abs=1e-6)


@pytest.mark.parametrize("law", [ff.Gamma(), ff.LogNormalFrailty()])
@pytest.mark.parametrize("log_variance", [0.2, -9.5])
def test_derivatives_are_exact(law, log_variance):
    likelihood = bind(reference.model(law), ff.Cohort(awkward("calendar"), **ROLES))
    theta = np.linspace(-0.4, 0.5, 9)
    theta[[axis.name for axis in likelihood.coordinates].index("variance")] = log_variance
    at, way = likelihood.evaluate(theta), np.cos(np.arange(9))
    up, down = (likelihood.evaluate(theta + step * way) for step in (1e-5, -1e-5))
    assert (up.value - down.value) / 2e-5 == pytest.approx(at.gradient @ way, rel=1e-6)
    np.testing.assert_allclose(
        (up.gradient - down.gradient) / 2e-5, at.hessian @ way, rtol=1e-4, atol=1e-6
    )


def test_a_fit_ends_at_the_peak_even_with_a_negative_power():
    truth = TRUTH | {"alpha": -0.8, "variance": 0.5}
    table = reference.people(200, 3, truth)
    fit = ff.fit(reference.model(), ff.Cohort(table, **ROLES))
    assert fit.converged and not fit.warnings and fit.params["alpha"] < 0
    assert fit.log_likelihood == pytest.approx(
        reference.log_likelihood(table, fit.params), abs=1e-6
    )
    assert ((fit.params - pd.Series(truth)).abs() < 3 * fit.se).all()


def test_with_a_power_of_zero_the_parts_are_separate_fits():
    table = TABLE.assign(centre=TABLE["id"] % 3 == 0)
    roles = {"time": "stop", "start": "start", "id": "id", "strata": "centre"}
    model = ff.JointFrailty(ff.Spline(1), ff.Gompertz(), formula="x", terminal_formula="w", alpha=0)
    joint = ff.fit(model, ff.Cohort(table, **roles, event="event", terminal="death"))
    events = ff.fit(
        ff.Frailty(ff.Spline(1), ff.Gamma(), "x"), ff.Cohort(table, **roles, event="event")
    )
    deaths = ff.fit(ff.Frailty(ff.Gompertz(), None, "w"), ff.Cohort(table, **roles, event="death"))
    assert joint.log_likelihood == pytest.approx(events.log_likelihood + deaths.log_likelihood)
    assert joint.params["w[death]"] == pytest.approx(deaths.params["w"], rel=1e-4)
    assert joint.se["variance"] == pytest.approx(events.se["variance"], rel=1e-4)
    assert list(joint.hazard_ratios().index) == ["x (event)", "w (death)"]


def test_without_frailty_the_variance_ends_on_its_edge():
    table = reference.people(150, 4, TRUTH | {"variance": 1e-9, "shape[event]": 2.0}, clock="gap")
    cohort = ff.Cohort(table, **ROLES)  # such regular events vary less than Poisson counts
    fit, plain = ff.fit(reference.model(alpha=0.5), cohort), replace(reference.model(), law=None)
    assert fit.converged and fit.at_boundary == ("variance",)
    assert fit.log_likelihood == pytest.approx(ff.fit(plain, cohort).log_likelihood)
    assert ff.heterogeneity_test(fit).p_value == 1


def test_a_peak_that_rests_on_a_poor_integral_is_not_converged(monkeypatch):
    monkeypatch.setattr(joint_integral, "FEWEST_NODES", 11)
    monkeypatch.setattr(joint_integral, "MOST_NODES", 11)
    with pytest.warns(ff.ConvergenceWarning, match="integral over frailty is not accurate"):
        assert not ff.fit(reference.fixed(TRUTH), ff.Cohort(TABLE, **ROLES)).converged


@pytest.mark.sampling
def test_the_sampler_replays_the_same_likelihood():
    likelihood = bind(reference.model(), ff.Cohort(awkward("calendar"), **ROLES))
    theta = likelihood.starts()[0]
    density = CompiledDensity(likelihood, theta)
    assert density.recorded is not None
    (value, gradient), at = density(theta + 0.2), likelihood.evaluate(theta + 0.2)
    assert value == pytest.approx(at.value, abs=1e-6)
    np.testing.assert_allclose(gradient, at.gradient, atol=1e-5)


def test_check_passes_the_right_model_and_names_what_is_wrong():
    right = ff.check(ff.fit(reference.model(), ff.Cohort(TABLE, **ROLES)))
    assert len(right) == 3 and right["passed"].all()
    table = reference.people(500, 5, TRUTH | {"variance": 4.0, "rate[event]": 4.0}, normal=True)
    wrong = ff.check(ff.fit(reference.model(), ff.Cohort(table, **ROLES))).set_index("test")
    assert not wrong.loc["frailty law", "passed"]
    assert "LogNormalFrailty()" in wrong.loc["frailty law", "finding"]


def test_what_the_rows_leave_open_is_warned_of():
    table = awkward("gap").eval("start = (start + stop) / 2")
    with pytest.warns(ff.DataWarning) as caught:
        ff.fit(reference.fixed(TRUTH, clock="gap"), ff.Cohort(table, **ROLES))
    said = " ".join(str(x.message) for x in caught)
    assert "at risk of death in them" in said and "start at each one's entry" in said


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ff.JointFrailty(ff.Weibull(), ff.Cox()), "Spline"),
        (lambda: ff.JointFrailty(ff.GompertzMakeham(), ff.Weibull()), "only death"),
        (lambda: ff.JointFrailty(ff.Weibull(), ff.Gamma()), "one for death"),
        (lambda: reference.model(ff.PositiveStable()), "LogNormalFrailty"),
        (lambda: reference.model(clock="gaps"), "Did you mean 'gap'"),
        (lambda: ff.Cohort(TABLE, **ROLES | {"id": None}), "id="),
        (lambda: ff.Cohort(TABLE, **ROLES | {"terminal": "event"}), "terminal_value="),
        (lambda: ff.Cohort(TABLE.assign(death=TABLE["death"] + 1), **ROLES), "terminal_value=2"),
        (lambda: ff.Cohort(TABLE.assign(death=1), **ROLES), "before the last row"),
    ],
)
def test_bad_descriptions_are_refused(attempt, message):
    with pytest.raises(ff.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("table", "roles", "message"),
    [
        (TABLE, {"terminal": None}, "terminal="),
        (TABLE, {"cluster": "x"}, "belongs to one person"),
        (TABLE, {"start": None}, "overlap"),
        (TABLE.assign(death=0), {}, "no deaths"),
        (TABLE.assign(event=0), {}, "no events"),
        (TABLE.assign(n=2), {"counts": "n"}, "repeats rows"),
    ],
)
def test_cohorts_that_it_cannot_read_are_refused(table, roles, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(reference.model(), ff.Cohort(table, **ROLES | roles))


def test_a_peak_on_a_coefficients_way_to_infinity_is_not_called_converged():
    """After late entry, survivors' hazards level off however large a ratio is."""
    known = {"formula": "x", "alpha": 1.2}
    slopes = {"x[event]": 6, "x[death]": 7}
    baselines = ff.Weibull(0.5, 1.2), ff.Weibull(0.1, 1.4)
    truth = ff.JointFrailty(*baselines, ff.Gamma(2), **known, coefficients=slopes)
    table = ff.simulate(truth, 80, target=pd.DataFrame({"x": [0, 1]}), entry=1, censor=4, seed=6)
    cohort = ff.Cohort(table, id="id", start="start", time="stop", event="event", terminal="death")
    model = ff.JointFrailty(ff.Weibull(), ff.Weibull(), **known)

    with pytest.warns(ff.ConvergenceWarning, match="no finite best value"):
        fit = ff.fit(model, cohort)
    further = ff.fit(replace(model, coefficients={"x[event]": 40}), cohort)
    assert not fit.converged
    assert further.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
