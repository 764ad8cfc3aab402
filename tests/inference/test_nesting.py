"""A model never ends below one that it nests, and a spline outlasts gaps in the data."""

import numpy as np
import pytest

import frailtyfit as ff

WEIBULL, GOMPERTZ, CURED = ff.Weibull(), ff.Gompertz(), ff.Exponential(rate=0)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def late_entry(seed, n=400, unit=1.0, **roles):
    """Weibull lives of shape 9, followed for ten years from an age between 60 and 80."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(60, 80, n)
    age = (entry**9 + rng.exponential(size=n) * 84.0**9) ** (1 / 9)
    table = {"entry": entry * unit, "t": np.minimum(age, entry + 10) * unit, "e": age < entry + 10}
    table |= {"sex": np.arange(n) % 2, "pair": np.arange(n) // 2}
    return ff.Cohort(table, time="t", event="e", entry="entry", **roles)


def current_status(seed, n=500):
    rng = np.random.default_rng(seed)
    visit = rng.uniform(1, 20, n)
    over = 10 * rng.weibull(1.5, n) < visit
    table = {"lower": np.where(over, 0, visit), "upper": np.where(over, visit, np.inf)}
    return ff.Cohort.from_intervals(table, lower="lower", upper="upper")


def exposures(seed):
    age = np.arange(60, 100.0)
    exposure = 3000 * np.exp(-(((age - 55) / 25) ** 3))
    deaths = np.random.default_rng(seed).poisson(exposure * 2e-5 * np.exp(0.1 * age))
    table = {"age": age, "deaths": deaths, "exposure": exposure}
    return ff.Cohort.from_exposures(table, age="age", deaths="deaths", exposure="exposure")


DATA = {
    "late entry": late_entry,
    "days": lambda seed: late_entry(seed, unit=365.25),
    "strata": lambda seed: late_entry(seed, strata="sex"),
    "clusters": lambda seed: late_entry(seed, cluster="pair"),
    "current status": current_status,
    "exposures": exposures,
}
# Each model in a chain nests the one before it.
CHAINS = {
    "spline": [ff.Frailty(x) for x in (ff.Exponential(), WEIBULL, ff.Spline(3))]
    + [ff.Frailty(ff.Spline(3), ff.Gamma())],
    "bands": [ff.Frailty(ff.Exponential()), ff.Frailty(ff.Piecewise())],
    "makeham": [ff.Frailty(x) for x in (ff.Exponential(), GOMPERTZ, ff.GompertzMakeham())],
    "power": [ff.Frailty(GOMPERTZ, x) for x in (None, ff.Gamma(), ff.PowerVariance())],
    "inverse": [ff.Frailty(WEIBULL, x) for x in (None, ff.InverseGaussian(), ff.PowerVariance())],
    "points": [ff.Frailty(WEIBULL, x) for x in (None, ff.Discrete(2), ff.Discrete(3))],
    "cure": [ff.Frailty(WEIBULL), ff.Mixture([CURED, WEIBULL]), ff.Mixture([CURED, ff.Spline()])],
}
# The dearer chains each get one kind of data.
DEAR = {"power": "days", "inverse": "current status", "points": "exposures", "cure": "late entry"}


@pytest.mark.parametrize(
    ("kind", "chain"),
    [(kind, chain) for kind in DATA for chain in CHAINS if DEAR.get(chain, kind) == kind],
)
def test_a_model_is_no_worse_than_one_that_it_nests(kind, chain):
    cohort = DATA[kind](3)
    found = [ff.fit(model, cohort).log_likelihood for model in CHAINS[chain]]
    assert (np.diff(found) > -1e-5).all(), found


@pytest.mark.parametrize("seed", range(12, 20))
def test_a_spline_under_late_entry_agrees_with_the_true_weibull(seed):
    cohort = late_entry(seed, 1000)
    spline, weibull = (ff.fit(ff.Frailty(x), cohort) for x in (ff.Spline(), WEIBULL))
    assert spline.converged and spline.log_likelihood > weibull.log_likelihood - 1e-5
    own, true = (ff.predict(x, times=[80], from_age=65, draws=200) for x in (spline, weibull))
    assert own.survival_lower.item() < true.survival.item() < own.survival_upper.item()
    own_width, true_width = ((x.survival_upper - x.survival_lower).item() for x in (own, true))
    assert 0.8 * true_width < own_width < 1.7 * true_width


def test_a_spline_converges_with_knots_where_nobody_was_observed(tmp_path):
    cohort = late_entry(0, 1000)
    fit = ff.fit(ff.Frailty(ff.Spline([5, 20, 40, 55, 75, 90])), cohort)
    assert fit.converged and any("do not determine 'shape[0]'" in str(x) for x in fit.warnings)
    assert fit.log_likelihood > ff.fit(ff.Frailty(WEIBULL), cohort).log_likelihood - 1e-5
    assert fit.log_likelihood == pytest.approx(fit._likelihood.evaluate(fit._optimum.theta).value)
    fit.save(tmp_path / "fit")
    row, again = (
        ff.predict(x, times=[80], from_age=65).iloc[0] for x in (fit, ff.load(tmp_path / "fit"))
    )
    truth = np.exp((65 / 84) ** 9 - (80 / 84) ** 9)
    assert truth - 0.15 < row.survival_lower < truth < row.survival_upper < truth + 0.15
    assert again.survival_lower == pytest.approx(row.survival_lower)


def test_a_spline_that_the_data_determine_is_not_penalised():
    time = 10 * np.random.default_rng(0).weibull(1.5, 400)
    cohort = ff.Cohort({"t": time, "e": time > 0}, time="t", event="e")
    fit = ff.fit(ff.Frailty(ff.Spline()), cohort)
    assert not fit._optimum.cautions()
    assert np.abs(fit._likelihood.evaluate(fit._optimum.theta).gradient).max() < 1e-4


def test_the_end_of_a_ridge_is_not_taken_for_a_nested_maximum():
    """Without clusters, positive stable frailty only changes a Weibull's parameters."""
    fit = ff.fit(ff.Frailty(WEIBULL, ff.PositiveStable()), late_entry(0))
    assert not fit.converged


@pytest.mark.parametrize("seed", [2, 4, 9])
def test_a_multistate_spline_is_no_worse_than_weibull(seed):
    cohort = late_entry(seed, 600)
    table = {
        "id": np.tile(np.arange(600), 2),
        "age": np.append(cohort.entry, cohort.lower),
        "state": np.append(["alive"] * 600, np.where(cohort.event, "dead", "alive")),
    }
    data = ff.Transitions(table, id="id", time="age", state="state", exact="all")
    spline, weibull = (
        ff.fit(ff.MultiState({}, {"alive": {"dead": x}}), data) for x in (ff.Spline(), WEIBULL)
    )
    assert spline.converged and spline.log_likelihood > weibull.log_likelihood - 1e-5
