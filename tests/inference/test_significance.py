"""Tests of heterogeneity and of the number of components."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frailtyfit as ff

pytestmark = [
    pytest.mark.filterwarnings("ignore::frailtyfit.BoundaryWarning"),
    pytest.mark.filterwarnings("ignore::frailtyfit.IdentifiabilityWarning"),
]
LOW, HIGH, CURED, OPEN = ff.Exponential(0.1), ff.Exponential(1), ff.Exponential(0), ff.Exponential()


def simulated(truth, n, seed=0, **options):
    table = ff.simulate(truth, n, seed=seed, **options)
    return ff.Cohort(
        table, time="time", event="event", cluster="cluster" if "cluster" in table else None
    )


@pytest.mark.parametrize("baseline", [ff.Weibull(), ff.Cox()])
@pytest.mark.parametrize("law", [ff.Gamma(), ff.PositiveStable(), ff.PowerVariance(power=0.3)])
def test_one_parameter_gets_half_chi_squared(kidney, baseline, law):
    full, null = (ff.fit(ff.Frailty(baseline, x, "age + C(sex)"), kidney) for x in (law, None))
    test = ff.heterogeneity_test(full)
    statistic = 2 * (full.log_likelihood - null.log_likelihood)
    assert test.method == "asymptotic"
    assert test.statistic == pytest.approx(statistic, abs=1e-6)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 1) / 2 if statistic > 1e-6 else 1)
    assert test.null.model == null.model


@pytest.mark.parametrize(
    ("model", "method", "null"),
    [
        (ff.Mixture([LOW, HIGH]), "asymptotic", ff.Frailty(LOW)),
        (ff.Mixture([CURED, OPEN]), "asymptotic", ff.Frailty(OPEN)),
        (ff.Frailty(OPEN, ff.Discrete([0, 1])), "asymptotic", ff.Frailty(OPEN, ff.Discrete([1]))),
        (ff.Mixture([OPEN, OPEN]), "bootstrap", ff.Frailty(OPEN)),
        (ff.Mixture([OPEN, OPEN], [0.5, 0.5]), "bootstrap", ff.Frailty(OPEN)),
        (ff.Frailty(OPEN, ff.Discrete(2, [0.5, 0.5])), "bootstrap", ff.Frailty(OPEN)),
        (ff.Frailty(OPEN, ff.PowerVariance()), "bootstrap", ff.Frailty(OPEN)),
    ],
)
def test_the_null_and_method_suit_the_model(model, method, null):
    fit = ff.fit(model, simulated(ff.Mixture([LOW, HIGH], [0.5, 0.5]), 300, censor=12))
    test = ff.heterogeneity_test(fit, replicates=1)
    assert (test.method, test.null.model) == (method, null)
    if method == "bootstrap":
        assert test.p_value == 1 / 2
        with pytest.raises(ff.InputError, match="method='bootstrap'"):
            ff.heterogeneity_test(fit, method="asymptotic")
    else:
        assert test.p_value < 1e-4


def test_simulated_statistics_are_half_chi_squared():
    cohort = simulated(ff.Frailty(LOW, ff.Gamma(0.1)), 400, censor=10)
    fit = ff.fit(ff.Frailty(LOW, ff.Gamma()), cohort)
    test = ff.heterogeneity_test(fit, method="bootstrap", replicates=60)
    assert (test.replicates["statistic"] < 1e-6).mean() == pytest.approx(0.5, abs=0.15)
    assert test.p_value == pytest.approx(
        ff.heterogeneity_test(fit).p_value, abs=3 * test.p_value_mcse
    )
    assert "bootstrap" in repr(test)


def test_an_estimate_of_no_heterogeneity_has_a_p_value_of_one():
    cohort = simulated(ff.Frailty(ff.Weibull(1, 2)), 100)
    test = ff.heterogeneity_test(ff.fit(ff.Frailty(OPEN, ff.Gamma()), cohort), method="bootstrap")
    assert test.summary().iloc[0][["statistic", "p_value", "replicates"]].tolist() == [0, 1, 0]


def test_sampling_weights_are_allowed_for():
    model = ff.Frailty(OPEN, ff.Gamma())
    table = ff.simulate(ff.Frailty(HIGH, ff.Gamma(0.1)), 3000, censor=3, seed=2)
    plain = ff.heterogeneity_test(ff.fit(model, ff.Cohort(table, time="time", event="event")))
    # Rows of next to no weight halve the effective size, and must not double the evidence.
    padded = pd.concat([table.assign(w=50.0), table.assign(w=1e-6)], ignore_index=True)
    fit = ff.fit(model, ff.Cohort(padded, time="time", event="event", weights="w"))
    assert ff.heterogeneity_test(fit).statistic == pytest.approx(plain.statistic, rel=0.1)
    with pytest.raises(ff.InputError, match="sampling weights"):
        ff.heterogeneity_test(fit, method="bootstrap")


def test_components_are_counted():
    cohort = simulated(ff.Mixture([LOW, HIGH], [0.5, 0.5]), 300, cluster_size=3, seed=1)
    two = ff.components_test(ff.fit(ff.Mixture([OPEN] * 2), cohort), replicates=2)
    assert two.statistic > 10 * two.replicates["statistic"].max()
    mixture, points = ff.Mixture([OPEN] * 3), ff.Frailty(OPEN, ff.Discrete(3))
    three = [ff.components_test(ff.fit(x, cohort), replicates=1) for x in (mixture, points)]
    assert [x.null.model for x in three] == [
        ff.Mixture([OPEN] * 2),
        ff.Frailty(OPEN, ff.Discrete(2)),
    ]
    assert three[0].statistic == pytest.approx(three[1].statistic, abs=1e-4)
    assert three[0].statistic < 6


def test_covariates_of_the_shares_reach_the_simulated_cohorts():
    table = ff.simulate(ff.Mixture([CURED, HIGH], [0.3, 0.7]), 150, censor=5, seed=0)
    cohort = ff.Cohort(table.assign(w=np.arange(150) % 2), time="time", event="event")
    test = ff.components_test(
        ff.fit(ff.Mixture([CURED, OPEN], share_formula="w"), cohort), replicates=2
    )
    assert len(test.replicates) == 2


def test_models_with_nothing_to_test_are_refused(kidney, kidney_fit):
    for law in (None, ff.Gamma(0.5)):
        with pytest.raises(ff.InputError, match="estimates no heterogeneity"):
            ff.heterogeneity_test(ff.fit(ff.Frailty(OPEN, law), kidney))
    with pytest.raises(ff.InputError, match="heterogeneity_test"):
        ff.components_test(kidney_fit)
    with pytest.raises(ff.InputError, match="fixed shares"):
        ff.components_test(ff.fit(ff.Mixture([LOW, OPEN], [0.1, 0.9]), kidney))
