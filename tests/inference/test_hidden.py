"""Individual frailties and Kendall's tau, against direct integration and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import frailtyfit as ff
from frailtyfit.core.arrays import NUMPY
from frailtyfit.inference.frailties.conditional import Evidence
from frailtyfit.inference.frailties.densities import atoms_of

UNIT = ff.Exponential(1)
ENDS = ["frailty", "frailty_lower", "frailty_upper"]
DENSITIES = {
    ff.Gamma(0.5): stats.gamma(2, scale=0.5),
    ff.InverseGaussian(0.5): stats.invgauss(0.5, scale=2),
    ff.LogNormalFrailty(0.5): stats.lognorm(np.log(1.5) ** 0.5, scale=1.5**-0.5),
    ff.PositiveStable(0.5): stats.levy(scale=0.5),
    ff.PowerVariance(0.5, 0.5): stats.invgauss(0.5, scale=2),
}
LAWS = [
    *DENSITIES,
    ff.PowerVariance(0.8, -0.7),
    ff.PositiveStable(0.1),
    ff.Discrete([0, 1, 3], [0.2, 0.5, 0.3]),
]


def known(law, table, baseline=UNIT, **columns):
    return ff.fit(
        ff.Frailty(baseline, law), ff.Cohort.from_intervals(table, lower="a", upper="b", **columns)
    )


def integrated(density, log_likelihood):
    """The mean and the central 95% of a density times a likelihood."""
    u = np.linspace(-16, 7, 60_001)
    logs = density.logpdf(np.exp(u)) + u + log_likelihood(np.exp(u))
    weights = np.exp(logs - logs.max())
    running = integrate.cumulative_trapezoid(weights, initial=0)
    return [
        weights @ np.exp(u) / weights.sum(),
        *np.exp(np.interp([0.025, 0.975], running / running[-1], u)),
    ]


@pytest.mark.parametrize("law", DENSITIES, ids=repr)
def test_intervals_are_those_of_the_conditional_distribution(law):
    rows = [("quiet", 3, np.inf), ("mixed", 1, 2), ("mixed", 0.5, 0.5), ("mixed", 0, 0.3)]
    rows += [("busy", 0.1, 0.1)] * 500 + [("pair", 0.2, 0.2), ("pair", 0.7, np.inf)]
    table = pd.DataFrame(rows, columns=["id", "a", "b"]).sample(frac=1, random_state=0)
    likelihoods = {
        "busy": lambda z: 500 * np.log(z) - 50 * z,
        "mixed": lambda z: np.log(z * np.expm1(-z) * np.expm1(-0.3 * z)) - 1.5 * z,
        "pair": lambda z: np.log(z) - 0.9 * z,
        "quiet": lambda z: -3 * z,
    }
    for names in (
        list(likelihoods),
        ["busy", "quiet"],
        ["pair", "quiet"],
    ):  # each takes another route
        found = ff.frailties(known(law, table[table["id"].isin(names)], cluster="id"), draws=0)
        assert found.index.tolist() == names
        expected = np.array([integrated(DENSITIES[law], likelihoods[name]) for name in names])
        np.testing.assert_allclose(found["frailty"], expected[:, 0], rtol=1e-5)
        np.testing.assert_allclose(found[ENDS], expected, rtol=5e-4)


def test_a_background_hazard_takes_some_of_the_blame():
    table = pd.DataFrame({"id": 0, "a": [1, 2, 3], "b": [1, 2, np.inf]})
    fit = known(ff.Gamma(0.5), table, ff.GompertzMakeham(0.4, 0, 0.3), cluster="id")
    expected = integrated(DENSITIES[ff.Gamma(0.5)], lambda z: 2 * np.log(0.4 * z + 0.3) - 2.4 * z)
    np.testing.assert_allclose(ff.frailties(fit, draws=0).loc[0, ENDS], expected, rtol=5e-4)


@pytest.mark.parametrize(
    ("columns", "events", "exposure"),
    [
        ({"cluster": "id", "entry": "opened"}, [1], [7]),
        ({"cluster": "id", "start": "opened"}, [1], [3]),
        ({"cluster": "id", "counts": "k"}, [3], [11]),
        ({"counts": "k"}, [1, 0], [2, 5]),
    ],
)
def test_entry_is_evidence_and_a_gap_is_not(columns, events, exposure):
    table = pd.DataFrame({"id": 1, "opened": [1, 3], "a": [2, 5], "b": [2, np.inf], "k": [3, 1]})
    found = ff.frailties(known(ff.Gamma(1), table, **columns), draws=0)
    gamma = stats.gamma(np.add(events, 1), scale=1 / np.add(exposure, 1))
    np.testing.assert_allclose(found[ENDS].T, [gamma.mean(), *gamma.interval(0.95)])
    assert found["events"].tolist() == events


@given(
    st.one_of(
        st.builds(ff.PositiveStable, st.floats(1e-4, 0.9)),
        st.builds(ff.PowerVariance, st.floats(1e-3, 10), st.floats(-20, 0.97)),
        st.builds(ff.Gamma, st.floats(1e-6, 50)),
    ),
    st.integers(0, 30),
    st.floats(0.01, 30),
)
def test_the_grid_has_the_law_s_own_transform(law, k, s):
    p = law._fixed()
    with np.errstate(all="ignore"):
        atoms = atoms_of(law, p, np.array([k]), np.array([s]), 0.05)
        found = np.logaddexp.reduce(atoms.log_masses + k * atoms.u - s * np.exp(atoms.u), axis=None)
    expected = law._log_integral(NUMPY, k, np.log([s]), p)
    assert found == pytest.approx(expected[0], abs=2e-4)


@pytest.mark.parametrize("law", LAWS[-3:], ids=repr)
def test_other_laws_against_simulated_survivors(law):
    rng = np.random.default_rng(0)
    z = law.sample(rng, 400_000, law._fixed())
    survivors = z[z * 0.8 < rng.exponential(size=len(z))]
    fit = known(law, pd.DataFrame({"a": [0.8, 1], "b": [np.inf, 1]}))
    found = ff.frailties(fit, draws=0, level=0.8).loc[0, ENDS]
    np.testing.assert_allclose(
        found, [survivors.mean(), *np.quantile(survivors, [0.1, 0.9])], rtol=0.015
    )


def test_draws_are_averaged_as_distributions():
    variances, exposures = np.array([1e-20, 0.1, 0.5, 2]), np.array([1, 2, 3, 0.5])
    columns = [x[:, None, None] for x in (variances, exposures)]
    gammas = stats.gamma(1 / variances[1:] + 2, scale=1 / (1 / variances[1:] + exposures[1:]))
    for law, more in ((ff.Gamma(), {}), (ff.PowerVariance(), {"power": 0.0})):
        evidence = Evidence(law, {"variance": columns[0], **more}, np.array([[2]]), columns[1])
        with np.errstate(all="ignore"):
            low, high = evidence.quantiles([0.025, 0.975], slice(None))[0]
        assert gammas.cdf(low).sum() / 4 == pytest.approx(0.025, abs=2e-5)
        assert gammas.sf(high).sum() / 4 == pytest.approx(0.025, abs=2e-5)


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()])
def test_intervals_cover_true_frailties_under_the_user_s_labels(baseline):
    table = ff.simulate(
        ff.Frailty(ff.Weibull(0.1, 1.5), ff.Gamma(0.6)), 1200, cluster_size=4, censor=9, seed=1
    )
    table = table.assign(family=[f"f{997 - x}" for x in table["cluster"]]).sample(
        frac=1, random_state=0
    )
    fit = ff.fit(
        ff.Frailty(baseline, ff.Gamma()),
        ff.Cohort(table, time="time", event="event", cluster="family"),
    )
    found = ff.frailties(fit, draws=50)
    truth = table.groupby("family")["frailty"].first()[found.index]
    assert truth.between(found["frailty_lower"], found["frailty_upper"]).mean() == pytest.approx(
        0.95, abs=0.03
    )
    assert found["frailty"].mean() == pytest.approx(1, abs=1e-5)  # the score of the rate is 0
    plain = ff.frailties(fit, draws=0)
    assert (found["frailty_upper"] > plain["frailty_upper"]).mean() > 0.9


def test_a_variance_of_zero_still_has_intervals():
    table = ff.simulate(ff.Frailty(ff.Weibull(1, 1.1)), 60, cluster_size=3, seed=3)
    cohort = ff.Cohort(table, time="time", cluster="cluster")
    for law in (ff.Gamma(), ff.InverseGaussian(), ff.PositiveStable()):
        with pytest.warns(ff.BoundaryWarning):
            fit = ff.fit(ff.Frailty(ff.Exponential(), law), cohort)
        np.testing.assert_allclose(ff.frailties(fit, draws=0)[ENDS], 1, rtol=1e-9)
        found = ff.frailties(fit, draws=30)
        assert ((found["frailty_lower"] < 1) & (found["frailty_upper"] > 1)).all()
        assert ff.kendall_tau(fit)[["tau", "tau_lower"]].tolist() == [0, 0]


def test_membership_follows_bayes_rule():
    model = ff.Mixture([ff.Exponential(0.1), ff.Exponential(1)])
    table = ff.simulate(ff.Mixture(model.components, [0.4, 0.6]), 200, censor=4, seed=0)
    table.index = table.index[::-1] * 10
    fit = ff.fit(model, ff.Cohort(table, time="time", event="event"))
    found, ratio = ff.frailties(fit), 0.1 ** table["event"] * np.exp(0.9 * table["time"])
    shares = fit.summary().loc["share[0]"]
    for column, end, error in (
        ("", "estimate", 1e-9),
        ("_lower", "lower", 2e-3),
        ("_upper", "upper", 2e-3),
    ):
        expected = 1 / (1 + (1 / shares[end] - 1) / ratio)
        pd.testing.assert_series_equal(
            found[f"group[0]{column}"], expected, check_names=False, atol=error
        )
    np.testing.assert_allclose(found["group[0]"] + found["group[1]"], 1)


def test_results_without_individual_frailties_are_refused(kidney):
    with pytest.raises(ff.InputError, match="no frailty"):
        ff.frailties(ff.fit(ff.Frailty(ff.Exponential()), kidney))
    table = pd.DataFrame({"age": [0, 1], "d": [3, 5], "e": 10})
    bands = ff.Cohort.from_exposures(table, age="age", deaths="d", exposure="e")
    with pytest.raises(ff.InputError, match="risk_mix"):
        ff.frailties(ff.fit(ff.Frailty(ff.Exponential(), ff.Gamma(1)), bands))
    with pytest.raises(ff.InputError, match=r"fit\(\)"):
        ff.frailties(ff.Frailty(ff.Exponential(1), ff.Gamma(1)))


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_tau_is_concordance_less_discordance(law):
    rng = np.random.default_rng(0)
    with np.errstate(divide="ignore"):
        times = rng.exponential(size=(2, 200_000)) / law.sample(rng, 200_000, law._fixed())
    one, other = np.split(np.minimum(times, 1e300), 2, axis=1)
    assert ff.kendall_tau(law)["tau"] == pytest.approx(
        np.sign(one - other).prod(axis=0).mean(), abs=0.01
    )


@given(st.floats(1e-4, 30))
def test_tau_has_its_closed_forms(variance):
    assert ff.kendall_tau(ff.PowerVariance(variance, 0))["tau"] == pytest.approx(
        variance / (variance + 2), abs=1e-9
    )
    # Hougaard (2000): 1/2 - 1/v + 2 exp(2/v) E1(2/v) / v^2, here integrated by parts.
    tail = integrate.quad(lambda x: np.exp(-x) * x * x / (x + 2 / variance) / 2, 0, np.inf)[0]
    assert ff.kendall_tau(ff.InverseGaussian(variance))["tau"] == pytest.approx(tail, abs=1e-7)


def test_tau_s_interval_follows_the_variance_s(kidney_fit):
    variance = kidney_fit.summary().loc["variance", ["estimate", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(ff.kendall_tau(kidney_fit), variance / (variance + 2), atol=2e-3)
    assert ff.kendall_tau(ff.Frailty(ff.Weibull(), ff.Gamma(2))).to_dict() == {"tau": 0.5}
    with pytest.raises(ff.InputError, match="variance"):
        ff.kendall_tau(ff.Gamma())
    with pytest.raises(ff.InputError, match="Discrete"):
        ff.kendall_tau(ff.Mixture([ff.Exponential(1), ff.Exponential(2)], [0.5, 0.5]))
