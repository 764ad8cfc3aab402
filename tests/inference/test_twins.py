"""Correlated gamma frailty from the user's side: zygosity, edges, simulation and refusals."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import frailtyfit as ff
from frailtyfit.likelihoods.binding import bind
from tests.twins import CORRELATIONS, RATE, SHAPE, VARIANCE, twins

pytestmark = pytest.mark.filterwarnings("ignore::frailtyfit.FrailtyfitWarning")

BY = ff.CorrelatedGamma(by="zygosity")
TRUTH = ff.Frailty(ff.Weibull(RATE, SHAPE), ff.CorrelatedGamma(VARIANCE, CORRELATIONS, "zygosity"))
KINDS = pd.DataFrame({"zygosity": ["mz", "dz"]})


def pairs(table=None, **roles):
    table = twins(400, 2) if table is None else table
    return ff.Cohort(table, time="time", event="event", **{"cluster": "pair"} | roles)


def model(law=BY):
    return ff.Frailty(ff.Weibull(), law, "x")


@functools.cache
def fitted(law=BY):
    return ff.fit(model(law), pairs())


def test_heritability_is_falconers_with_a_profile_interval():
    fit = fitted()
    contrast = pd.Series({"correlation[mz]": 2, "correlation[dz]": -2})
    names = contrast.index
    assert fit.params["heritability"] == pytest.approx(fit.params[names] @ contrast)
    assert fit.se["heritability"] ** 2 == pytest.approx(
        contrast @ fit.cov.loc[names, names] @ contrast
    )
    assert fit.aic == pytest.approx(12 - 2 * fit.log_likelihood)
    lower = fit.summary().loc["heritability", "lower"]
    grid = fit.params[names].mean() + np.array([-0.05, 0, 0.05])
    laws = [replace(BY, correlation={"mz": r + lower / 4, "dz": r - lower / 4}) for r in grid]
    parabola = np.polyfit(grid, [fitted(law).log_likelihood for law in laws], 2)
    best = np.polyval(parabola, -parabola[1] / (2 * parabola[0]))
    assert 2 * (fit.log_likelihood - best) == pytest.approx(3.841, abs=0.03)
    printed = " ".join(repr(fit).split())
    assert "lean heavily on the baseline" in printed and "zygosity = mz as monozygotic" in printed


def test_the_ae_structure_halves_the_dizygotic_correlation():
    fit = fitted(replace(BY, structure="AE"))
    h = fit.params["heritability"]
    same = fitted(replace(BY, correlation={"mz": h, "dz": h / 2}))
    assert same.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-7)
    assert "heritability" not in same.params


@pytest.mark.parametrize(
    ("column", "labels", "stated", "expected"),
    [
        ("zyg", ("MZ", "DZ"), {}, "MZ"),
        ("type", ("Identical", "non-identical"), {}, "Identical"),
        ("mz", (1.0, 0.0), {}, "1"),
        ("is_dz", (False, True), {}, "False"),
        ("zyg", (2, 1), {"monozygotic": 2.0}, "2"),
        ("zyg", ("b", "a"), {"dizygotic": "a"}, "b"),
        ("zyg", (1, 2), {}, None),
        ("zyg", (1, 0), {}, None),
        ("mz", (1, 2), {}, None),
        ("sex", ("m", "f"), {}, None),
        ("zyg", ("mz", "unknown"), {}, None),
    ],
)
def test_zygosity_is_read_only_from_labels_that_say_it(column, labels, stated, expected):
    table = twins(20)
    table = table.assign(**{column: np.where(table["zygosity"] == "mz", *labels)})
    law = ff.CorrelatedGamma(by=column, **stated)
    likelihood = bind(model(law), pairs(table))
    assert likelihood.model.law.monozygotic == expected
    assert ("heritability" in likelihood.links) == (expected is not None)
    if expected is None:
        with pytest.raises(ff.InputError, match="monozygotic=|does not know"):
            bind(model(replace(law, structure="AE")), pairs(table))


def test_a_correlation_is_tested_at_either_edge():
    fit = fitted()
    for kind, end in (("dz", 0), ("mz", 1)):
        test = ff.heterogeneity_test(fit, null={f"correlation[{kind}]": end})
        null = fitted(replace(BY, correlation={"dz": None, "mz": None} | {kind: end}))
        assert test.statistic == pytest.approx(2 * (fit.log_likelihood - null.log_likelihood))
        assert test.p_value == pytest.approx(special.chdtrc(1, test.statistic) / 2)
    for null in (None, {"correlation": 1}):  # neither is one parameter on its edge
        assert ff.heterogeneity_test(fit, null=null, replicates=1).method == "bootstrap"
    with pytest.raises(ff.InputError, match="only at an end"):
        ff.heterogeneity_test(fit, null={"correlation": 0.5})


@pytest.mark.parametrize(("end", "order"), [(1, np.arange(200) // 2), (0, np.r_[:100, 99:-1:-1])])
def test_a_correlation_on_its_edge_has_a_profile_interval(end, order):
    """Neighbouring lifetimes make the most alike of pairs, and opposite ones the least."""
    table = twins(100, lone=0).sort_values("time").assign(pair=order)
    fit = ff.fit(ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(1)), pairs(table))
    assert fit.converged and fit.at_boundary == ("correlation",)
    ends = fit.summary().loc["correlation", ["lower", "upper"]].tolist()
    assert fit.params["correlation"] == ends[end] == end
    other = ff.fit(ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(1, ends[1 - end])), pairs(table))
    assert 2 * (fit.log_likelihood - other.log_likelihood) == pytest.approx(3.841, abs=0.03)


def test_separately_simulated_pairs_agree_with_the_forecast_and_tau():
    table, ratio = twins(40_000, lone=0).sort_values("person"), 0.5
    waits = np.random.default_rng(0).exponential(size=len(table))
    life = (waits / (RATE * table["frailty"].to_numpy())) ** (1 / SHAPE)
    forecast = ff.assess(TRUTH, ff.HazardRatio(ratio), horizon=30).summary()["life_years"]
    assert forecast["baseline"] == pytest.approx(life.clip(max=30).mean(), abs=0.12)
    treated = life / ratio ** (1 / SHAPE)
    assert forecast["standardized"] == pytest.approx(treated.clip(max=30).mean(), abs=0.12)
    taus = ff.kendall_tau(TRUTH)
    for kind in CORRELATIONS:
        both = life[table["zygosity"] == kind].reshape(-1, 2).T
        assert taus[f"tau[{kind}]"] == pytest.approx(stats.kendalltau(*both)[0], abs=0.015)


@pytest.mark.parametrize("variance", [1e-3, 0.5, 5, 60])
def test_tau_runs_from_nothing_to_that_of_shared_frailty(variance):
    ends = [ff.kendall_tau(ff.CorrelatedGamma(variance, r))["tau"] for r in (0, 1)]
    assert ends == pytest.approx([0, variance / (variance + 2)], rel=1e-5)


def test_simulated_pairs_have_the_joint_survival_of_those_who_both_entered():
    table = ff.simulate(TRUTH, 20_000, target=KINDS, entry=5, seed=1)
    assert (table.groupby("cluster")["zygosity"].agg(["nunique", "size"]) == [1, 2]).all(axis=None)
    for kind, r in CORRELATIONS.items():

        def both_alive(t, r=r):
            load = VARIANCE * RATE * t**SHAPE
            return (1 + 2 * load) ** (-r / VARIANCE) * (1 + load) ** (-2 * (1 - r) / VARIANCE)

        first = table[table["zygosity"] == kind].groupby("cluster")["time"].min()
        assert (first > 12).mean() == pytest.approx(both_alive(12) / both_alive(5), abs=0.02)


@pytest.mark.parametrize("truncation", ["cluster", "person"])
def test_a_fit_recovers_the_cohort_that_it_simulates(truncation):
    table = twins(3000).assign(entry=6.0, time=25.0, event=lambda t: t.index == 0)
    fixed = ff.fit(TRUTH, pairs(table, entry="entry", truncation=truncation))
    again = pairs(
        ff.simulate(fixed, seed=1), cluster="cluster", entry="entry", truncation=truncation
    )
    fit = ff.fit(replace(TRUTH, law=BY), again)
    truth = pd.Series({"variance": VARIANCE, "correlation[dz]": 0.3, "correlation[mz]": 0.7})
    assert ((fit.params - truth) / fit.se)[truth.index].abs().lt(3).all()


def test_what_follows_a_fit_knows_that_frailty_is_not_shared():
    fit = fitted()
    checked = ff.check(fit)
    assert checked["passed"].all() and "frailty law" in checked.attrs["not_tested"]
    forecast = ff.assess(fit, ff.HazardRatio(0.5), horizon=20, target={"x": 0}, draws=0)
    assert "rests heavily on the baseline" in repr(forecast)
    sizes = fit.data.table.groupby("pair").size()
    with pytest.warns(ff.ForecastWarning, match="person="):
        ff.predict(fit, {"x": 0}, times=[5], cluster=sizes.idxmax(), draws=0)
    with pytest.raises(ff.InputError, match="leave out from_age"):
        ff.predict(fit, {"x": 0}, times=[50], person=0, from_age=30)


@pytest.mark.sampling
def test_the_posterior_is_near_the_fit():
    fit, posterior = fitted(), ff.sample(model(), pairs(), draws=200, tune=200, chains=1, seed=1)
    assert ((posterior.params - fit.params).abs() < fit.se).all()
    own, other = (ff.frailties(x, draws=20)["frailty"] for x in (posterior, fit))
    assert own.to_numpy() == pytest.approx(other.to_numpy(), abs=0.3)


def changed(column, row, value):
    table = twins(20, lone=0).sort_values("person", ignore_index=True)
    table.loc[row, column] = value
    return table


REFUSALS = {
    "more than 2 people in rows 0, 1, 5": lambda: bind(
        model(), pairs(changed("pair", 5, 0)[:6].assign(zygosity="mz"))
    ),
    "differs within a cluster in rows 2, 3": lambda: bind(
        model(), pairs(changed("zygosity", 3, "dz"))
    ),
    "does not know in row": lambda: bind(model(replace(BY, correlation={"mz": None})), pairs()),
    "name the clusters": lambda: bind(model(), pairs(cluster=None)),
    "has both its members": lambda: bind(model(), pairs(twins().drop_duplicates("pair"))),
    "repeats rows": lambda: bind(model(), pairs(twins().assign(n=2), counts="n")),
    "Spline": lambda: bind(ff.Frailty(ff.Cox(), BY), pairs()),
    "cannot be a component": lambda: ff.Mixture([ff.Frailty(ff.Weibull(), BY), ff.Weibull()]),
    "wrong way round": lambda: replace(BY, monozygotic="DZ"),
    "no value of 'zygosity' called 'MZ'": lambda: bind(
        model(replace(BY, monozygotic="MZ")), pairs()
    ),
    "as a dictionary": lambda: replace(BY, correlation=0.5),
    "by='zygosity'": lambda: ff.CorrelatedGamma(structure="AE"),
    "correlation must be": lambda: ff.CorrelatedGamma(1, 1.2),
    "give a target": lambda: ff.simulate(TRUTH, 10),
    "cluster_size": lambda: ff.simulate(TRUTH, 9, target=KINDS, cluster_size=3),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_has_no_meaning_is_refused(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()
