import dataclasses
import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import frailtyfit as ff
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.dynamics import QuadraticHazard
from tests.dynamics_cases import pbcseq, three_factors, true_values

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning")
GOMPERTZ = QuadraticHazard(rank=0)
PLAIN = {"age_effect": 0, "age_transition": 0}


def untidy(step, n, **options):
    """A simulated panel with late entry, skipped visits and missing measurements."""
    options = {"entry": (50, 65), "attendance": 0.8, "missing": 0.15, "follow_up": 7.4} | options
    uneven = {} if step else {"jitter": 0.3}
    return ff.simulate(three_factors(step), n, seed=3, **options, **uneven)


def test_published_discrete_likelihood_by_hand():
    table = pd.DataFrame(
        {
            "id": [1, 1, 2, 2],
            "time": [60, 62, 60, 62],
            "x": [1, 2, 3, 1],
            "exit": [63.5, 63.5, 63, 63],
            "event": ["a", "a", "censored", "censored"],
        }
    )
    causes = {
        "a": QuadraticHazard(0.1, [0], 0.2, slope=0),
        "b": QuadraticHazard(0.3, [0], 0, slope=0),
    }
    model = ff.RiskDynamics(["x"], causes, step=2, intercept=1, transition=0.5, noise=4, **PLAIN)
    # The hazards are 0.1 + 0.1 x^2 and 0.3. The second person is censored half way through a step.
    moves = stats.norm.logpdf([2, 1], [1.5, 2.5], 2)
    lived = moves - [2 * 0.5, 2 * 1.3 + 1 * 0.5]
    within = math.log((1 - math.exp(-2 * 0.8)) * 0.5 / 0.8)
    at_the_time = math.log(0.5) - 1.5 * 0.8
    for exact, death in ((False, within), (True, at_the_time)):
        likelihood = bind(dataclasses.replace(model, exact_deaths=exact), ff.Panel(table))
        np.testing.assert_allclose(likelihood.pointwise(np.zeros(0)), lived + np.array([death, 0]))


def slow_likelihood(model, rows):
    """One person's log-likelihood, by a general solver and textbook conditioning."""
    hazards = list(model.causes.values())

    def change(age, state, since):
        m, v = state[1:4], state[4:13].reshape(3, 3)
        pull, bend, rates = 0, 0, []
        for h in hazards:
            weight, away = math.exp(h.slope * (age - 50)), m - h.optimum
            if model.step:
                weight = math.exp(h.slope * (since - 50)) * math.expm1(h.slope) / h.slope
            b = weight * np.array(h.curvature)
            pull, bend = pull + b @ away, bend + b
            rates.append(weight * h.floor + (away @ b @ away + np.trace(b @ v)) / 2)
        dm, dv = -v @ pull, -v @ bend @ v
        if not model.step:
            u, f = motion(age)
            dm, dv = dm + u + f @ m, dv + f @ v + v @ f.T + model.noise
        return np.r_[-sum(rates), dm, dv.ravel(), np.multiply(rates, math.exp(state[0]))]

    def motion(age):
        shift = model.intercept + age * np.array(model.age_effect)
        return shift, model.transition + age * np.array(model.age_transition)

    values, end, event = (
        rows[["a", "b", "c"]].to_numpy(),
        rows["exit"].iloc[0],
        rows["event"].iloc[0],
    )
    times, total, m, v = rows["time"].to_numpy(), 0.0, values[0], np.zeros((3, 3))
    edges = np.append(np.arange(times[0], end, 1) if model.step else times, end)
    for start, stop in itertools.pairwise(edges):
        interval = stop == end and event != "censored" and model.step and not model.exact_deaths
        span, first = (start, start + 1 if interval else stop), np.r_[0, m, v.ravel(), 0, 0]
        last = integrate.solve_ivp(
            change, span, first, "DOP853", args=[start], rtol=1e-10, atol=1e-12
        ).y[:, -1]
        if stop == end and event != "censored":
            deaths = last if interval else change(stop, last, start)
            return total + math.log(deaths[13 + list(model.causes).index(event)])
        total, m, v = total + last[0], last[1:4], last[4:13].reshape(3, 3)
        if model.step:
            u, f = motion(start)
            m, v = u + f @ m, f @ v @ f.T + model.noise
        for y in values[np.isclose(times, stop)]:
            if (seen := ~np.isnan(y)).any():
                total += stats.multivariate_normal.logpdf(y[seen], m[seen], v[np.ix_(seen, seen)])
                gain = np.linalg.solve(v[np.ix_(seen, seen)], v[seen]).T
                m, v = m + gain @ (y - m)[seen], v - gain @ v[seen]
    return total


@pytest.mark.parametrize(("step", "exact"), [(None, False), (1, False), (1, True)])
def test_the_filter_matches_a_slow_likelihood(step, exact):
    model, table = (
        dataclasses.replace(three_factors(step), exact_deaths=exact),
        untidy(step, 14, follow_up=5.4),
    )
    fast = bind(model, ff.Panel(table)).pointwise(np.zeros(0))
    people = [rows for _, rows in table.groupby("id") if rows.iloc[0].notna().all()]
    assert {rows["event"].iloc[0] for rows in people} == {"censored", "heart", "other"}
    slow = [slow_likelihood(model, rows) for rows in people]
    np.testing.assert_allclose(fast[[rows["id"].iloc[0] - 1 for rows in people]], slow, atol=1e-8)


def test_a_missing_first_measurement_is_integrated_out():
    model, table = three_factors(1), untidy(1, 40, missing=0, attendance=1, follow_up=2)
    rows = table[table["id"] == 1].copy()
    table.loc[0, "b"] = np.nan
    first = table.groupby("id").head(1)
    x = np.column_stack([np.ones(40), first[["time", "a", "c"]]])
    slopes, squares = np.linalg.lstsq(x[1:], first["b"][1:])[:2]
    # EM's fixed point is the complete cases' regression, with the divisor of the joint covariance.
    mean, sd = x[0] @ slopes, math.sqrt(squares[0] / 37)
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    chances = []
    for node in nodes:
        rows.loc[0, "b"] = mean + sd * node
        chances.append(math.exp(slow_likelihood(model, rows)))
    expected = math.log(weights @ chances / weights.sum())
    assert bind(model, ff.Panel(table)).pointwise(np.zeros(0))[0] == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("options", "hazard"),
    [
        ({}, QuadraticHazard()),
        ({"noise": "diagonal", "transition": "diagonal"}, QuadraticHazard(additive=True)),
        ({"step": 1}, QuadraticHazard(rank=2, slope=0.05)),
        ({"step": 1, "exact_deaths": True}, QuadraticHazard(curvature="diagonal")),
        ({"step": 1, "age": 40}, QuadraticHazard(1, [0, 9, 95], 0.1, rate=None)),
        ({"age": 40}, QuadraticHazard(1, [0, 9, 95], 0.1, rate=None, additive=True)),
    ],
)
def test_derivatives_and_reported_parameters(options, hazard):
    model = ff.RiskDynamics(["a", "b", "c"], hazard, age_transition="diagonal", **options)
    panel = ff.Panel(untidy(model.step, 30, follow_up=3.4))
    likelihood = pickle.loads(pickle.dumps(bind(model, panel)))
    theta, way = np.random.default_rng(0).normal(0, 0.15, (2, len(likelihood.coordinates)))
    at = likelihood.evaluate(theta)
    up, down = (likelihood.evaluate(theta + h * way, 1) for h in (1e-5, -1e-5))
    assert at.gradient @ way == pytest.approx((up.value - down.value) / 2e-5, rel=1e-7)
    np.testing.assert_allclose(
        at.hessian @ way, (up.gradient - down.gradient) / 2e-5, rtol=1e-4, atol=1e-3
    )
    assert likelihood.pointwise(theta).sum() == pytest.approx(at.value, rel=1e-12)
    assert likelihood.evaluate(likelihood.relabel(theta), 0).value == pytest.approx(
        at.value, rel=1e-12
    )

    class Point:
        def _draws(self, count, rng):
            return Draws(likelihood.model, likelihood.values(theta[None]), 1, likelihood)

    # Written out in the user's units, the parameters give the same likelihood.
    fixed = dataclasses.replace(ff.dynamics.fixed_model(Point()), exact_deaths=model.exact_deaths)
    assert bind(fixed, panel).evaluate(np.zeros(0)).value == pytest.approx(at.value, rel=1e-9)


@pytest.fixture(scope="module")
def tidy():
    table = ff.simulate(three_factors(1), 4000, seed=1, visits=8, entry=(50, 70))
    return table, ff.fit(ff.RiskDynamics(step=1, age=50), ff.Panel(table))


def test_the_discrete_dynamics_are_least_squares(tidy):
    table, fit = tidy
    after = table.groupby("id")["b"].shift(-1).dropna()
    z = np.column_stack([np.ones(len(after)), table.loc[after.index, ["a", "b", "c"]]])
    x = np.hstack([z, z * table.loc[after.index, ["time"]].to_numpy()])
    slopes, squares = np.linalg.lstsq(x, after)[:2]
    names = ["intercept[b]", *(f"transition[b, {x}]" for x in "abc")]
    names += ["age_effect[b]", *(f"age_transition[b, {x}]" for x in "abc")]
    np.testing.assert_allclose(fit.params[names], slopes, rtol=1e-6)
    assert fit.params["noise[b, b]"] == pytest.approx(squares[0] / len(x))
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares[0] / len(x))
    np.testing.assert_allclose(fit.se[names], errors, rtol=1e-5)


def assert_recovered(estimate, truth, skip=()):
    z = (estimate.params - true_values(truth)[estimate.params.index]) / estimate.se
    z = z[~z.index.str.startswith(skip)]
    assert z.abs().max() < 3.5
    assert 0.6 < math.sqrt((z**2).mean()) < 1.4


def test_the_discrete_fit_recovers_the_truth(tidy):
    assert tidy[1].converged
    assert_recovered(tidy[1], three_factors(1))


def test_the_continuous_fit_recovers_the_truth_from_an_untidy_panel():
    table = untidy(None, 700, every=1.5, follow_up=4)
    fit = ff.fit(ff.RiskDynamics(age=50, age_transition="diagonal"), ff.Panel(table))
    assert fit.converged
    # The floor and the optimum follow from the rest, but with few deaths they are far from normal.
    assert_recovered(fit, three_factors(None), skip=("floor", "optimum"))


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::frailtyfit.SamplingWarning")
def test_the_posterior_recovers_the_truth():
    panel = ff.Panel(ff.simulate(three_factors(1), 800, seed=2, visits=6, entry=(50, 70)))
    model = ff.RiskDynamics(step=1, age=50, age_transition="diagonal")
    posterior = ff.sample(model, panel, seed=1, chains=1, tune=200, draws=200)
    summary = posterior.summary(level=0.99)
    truth = true_values(three_factors(1))[summary.index]
    assert truth.between(summary["lower"], summary["upper"]).mean() > 0.95
    years = ff.assess(posterior, horizon=80).summary().loc["baseline"]
    true_years = ff.assess(three_factors(1), horizon=80).summary().loc["baseline", "life_years"]
    assert years["life_years_lower"] < true_years < years["life_years_upper"]


def test_units_do_not_change_the_fit(tidy):
    table = tidy[0].query("id <= 500")
    other = table.assign(
        a=1000 * table["a"] + 5e4, time=12 * table["time"], exit=12 * table["exit"]
    )
    fits = [
        ff.fit(ff.RiskDynamics(["a", "b"], step=step, age=50 * step), ff.Panel(rows))
        for rows, step in ((table, 1), (other, 12))
    ]
    jacobian = (len(table) - 500) * math.log(1000)
    assert fits[1].log_likelihood + jacobian == pytest.approx(fits[0].log_likelihood, abs=1e-6)
    first, second = (fit.params for fit in fits)
    assert second["optimum[heart, a]"] == pytest.approx(1000 * first["optimum[heart, a]"] + 5e4)
    assert 12 * second["slope[heart]"] == pytest.approx(first["slope[heart]"])


def test_rank_zero_is_a_gompertz_fit_with_late_entry():
    table = untidy(None, 100, follow_up=4)
    panel = ff.Panel(table, causes={"heart": "death", "other": "death"})
    fit = ff.fit(ff.RiskDynamics(["a"], GOMPERTZ, age=0, **PLAIN), panel)
    people = table.groupby("id").head(1).assign(dead=lambda rows: rows["event"] != "censored")
    cohort = ff.Cohort(people, time="exit", event="dead", entry="time")
    plain = ff.fit(ff.Frailty(ff.Gompertz(), None), cohort)
    for name in ("params", "se"):
        ours, theirs = getattr(fit, name), getattr(plain, name)
        np.testing.assert_allclose(
            ours[["constant[death]", "slope[death]"]], theirs[["rate", "slope"]], rtol=1e-3
        )


def test_strata_are_separate_fits_and_are_saved(tidy, tmp_path):
    table = tidy[0].query("id <= 700").assign(sex=lambda rows: np.where(rows["id"] % 3, "f", "m"))
    model = ff.RiskDynamics(["a"], step=1, age=60)
    both = ff.fit(dataclasses.replace(model, by="sex"), ff.Panel(table))
    alone = {sex: ff.fit(model, ff.Panel(rows)) for sex, rows in table.groupby("sex")}
    assert both.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in alone.values()))
    assert both.se["slope[sex=m, heart]"] == pytest.approx(alone["m"].se["slope[heart]"])
    both.save(tmp_path / "fit.zip")

    def years(source, **options):
        return (
            ff.assess(source, horizon=80, draws=0, **options)
            .summary()
            .loc["baseline", "life_years"]
        )

    loaded = ff.load(tmp_path / "fit.zip")
    assert years(loaded, stratum="m") == pytest.approx(years(alone["m"]))
    assert years(loaded) == pytest.approx((467 * years(alone["f"]) + 233 * years(alone["m"])) / 700)
    assert set(ff.simulate(loaded, 30, seed=0, visits=2)["sex"]) == {"f", "m"}


def test_fixed_entries_stay_fixed(tidy):
    table = tidy[0].query("id <= 500")
    model = ff.RiskDynamics(
        ["a", "b"],
        GOMPERTZ,
        step=1,
        intercept=[None, 2],
        transition=[[None, 0], [None, 0.8]],
        **PLAIN,
    )
    fit = ff.fit(model, ff.Panel(table))
    before, after = table.groupby("id").head(-1), table.groupby("id").tail(-1)
    noise = np.array(ff.dynamics.fixed_model(fit).noise)
    estimate = fit.params
    residuals = [
        after["a"].to_numpy()
        - estimate["intercept[a]"]
        - estimate["transition[a, a]"] * before["a"].to_numpy(),
        after["b"].to_numpy()
        - 2
        - 0.8 * before["b"].to_numpy()
        - estimate["transition[b, a]"] * before["a"].to_numpy(),
    ]
    np.testing.assert_allclose(np.inner(residuals, residuals) / len(before), noise, rtol=1e-6)
    assert "intercept[b]" not in estimate


def test_an_estimate_on_the_edge_converges_and_is_announced():
    table = ff.load_dataset("pbcseq")
    with pytest.warns(ff.FrailtyfitWarning) as caught:
        fit = ff.fit(ff.RiskDynamics(step=1, **PLAIN), pbcseq())
    said = {warning.category: str(warning.message) for warning in caught}
    assert "floor of 0 for 'death' (rank 2), 'transplant' (rank 1)" in said[ff.BoundaryWarning]
    assert "only 29 deaths" in said[ff.IdentifiabilityWarning]
    assert "of 1,633 gaps" in said[ff.DataWarning]
    assert sorted(fit.warnings) == sorted(str(warning.message) for warning in caught)
    assert fit.converged
    assert (fit.summary().loc[["floor[death]", "floor[transplant]"], "lower"] == 0).all()
    assert fit.se["optimum[transplant, albumin]"] < table["albumin"].std()


def test_a_factor_without_memory_is_announced():
    table = ff.simulate(three_factors(1), 200, seed=1, visits=4)
    table["a"] = np.random.default_rng(1).normal(size=len(table))
    with pytest.warns(ff.FrailtyfitWarning) as caught:
        ff.fit(ff.RiskDynamics(["a"], **PLAIN), ff.Panel(table))
    assert any("forgets its value" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        (lambda t: t.assign(a=t["id"] % 2), {}, "'a' never changes within a person"),
        (lambda t: t.assign(c=t["a"] + t["b"]), {}, "'a', 'b', 'c' are collinear"),
        (lambda t: t.assign(a=t["a"].where(t["id"].duplicated())), {}, "never measured at a first"),
        (lambda t: t.groupby("id").head(1), {}, "two measurements"),
        (
            lambda t: t.query("event != 'heart'"),
            {"causes": ["heart", "other"]},
            "no deaths from 'heart'",
        ),
        (lambda t: t, {"causes": ["heart"]}, "panel has deaths from 'other'"),
        (lambda t: t, {"factors": ["d"]}, "no factor of the panel called 'd'"),
        (lambda t: t, {"by": "a"}, "'a' changes between visits"),
        (lambda t: t, {"noise": 0}, "must be positive definite"),
    ],
)
def test_what_cannot_be_fitted_is_named(tidy, change, model, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.RiskDynamics(**model), ff.Panel(change(tidy[0].query("id <= 100"))))


def test_a_floor_of_zero_is_on_the_boundary_and_has_an_interval():
    hazard = ff.dynamics.QuadraticHazard(0, [0], [[0.1]], slope=0)
    still = {"age": 50, "mean": [0], "covariance": [[1]], "age_effect": 0, "age_transition": 0}
    truth = ff.RiskDynamics(
        ["x"], {"death": hazard}, step=1, intercept=[0], transition=[[0.7]], noise=[[0.5]], **still
    )
    table = ff.simulate(truth, 300, visits=6, seed=1)
    with pytest.warns(ff.BoundaryWarning, match="floor of 0"):
        fit = ff.fit(ff.RiskDynamics(step=1), ff.Panel(table))
    row = fit.summary().loc["floor[death]"]
    assert fit.at_boundary == ("floor[death]",)
    assert np.isnan(row["se"])
    assert row["estimate"] == row["lower"] == 0
    # With no deaths at the lowest risk, the limit is about 2 over the time spent near it.
    assert 2 / len(table) < row["upper"] < 20 / len(table)
