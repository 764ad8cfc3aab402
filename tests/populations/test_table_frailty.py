import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import frailtyfit as ff
from frailtyfit.core.description import describe, rebuild

AGES = [0, 1, 20, 40, 60, 75, 90]
RATES = [0.01, 0.0, 0.001, 0.004, 0.02, 0.08, 0.3]
CANCER = [0.0, 0.0, 0.0002, 0.002, 0.008, 0.02, 0.03]
TABLE = ff.LifeTable(AGES, RATES)
BY_CAUSE = ff.LifeTable(AGES, RATES, {"cancer": CANCER, "other": np.subtract(RATES, CANCER)})
LAWS = [
    None,
    *map(ff.Gamma, [0, 1e-9, 0.25, 1, 2]),
    ff.InverseGaussian(1.5),
    ff.PowerVariance(1, 0.2),
    ff.PowerVariance(1, 0),
    ff.PowerVariance(0, -1),
    ff.PositiveStable(0.4),
    ff.LogNormalFrailty(1),
    ff.LogNormalFrailty(3, centre="median"),
    ff.Discrete([0.001, 3], [0.2, 0.8]),
]


def years(survival, start):
    edges = [start, *(x for x in AGES if x > start), 120, 300]
    return sum(integrate.quad(survival, *edges[i : i + 2])[0] for i in range(len(edges) - 1))


@pytest.mark.parametrize("law", LAWS, ids=repr)
@pytest.mark.parametrize(("table", "age"), [(TABLE, None), (BY_CAUSE, 50.5)])
def test_the_population_is_the_table_under_any_law(law, table, age):
    times = np.array([50.5, 60, 61.3, 90, 140])
    forecast = ff.assess(ff.table_model(table, law, age=age), times=times)
    curves = forecast.curves.query("scenario == 'baseline'")
    expected = table.survival(times) / table.survival(age or 0)
    np.testing.assert_allclose(curves["survival"], expected, rtol=1e-9)
    np.testing.assert_allclose(curves["hazard"], table.hazard(times), rtol=1e-9)
    life = forecast.summary().loc["baseline", "life_years"]
    assert life == pytest.approx(table.life_expectancy(age), rel=1e-8)


@pytest.mark.parametrize("variance", [1e-4, 0.25, 1, 2])
@pytest.mark.parametrize("start", [0, 60])
def test_gamma_gain_matches_the_hand_formula(variance, start):
    def treated(t):
        alive = TABLE.survival(t) / TABLE.survival(start)
        return (1 + 0.7 * (alive**-variance - 1)) ** (-1 / variance)

    model = ff.table_model(TABLE, ff.Gamma(variance))
    life = ff.assess(model, ff.HazardRatio(0.7), from_age=start).summary()["life_years"]
    assert life["standardized"] == pytest.approx(years(treated, start), rel=1e-7)
    usual = years(lambda t: (TABLE.survival(t) / TABLE.survival(start)) ** 0.7, start)
    assert life["traditional"] == pytest.approx(usual, rel=1e-7)


def test_one_open_band_has_a_closed_form():
    # With variance 1, survival is 1 / (1 + c (e^(rt) - 1)), whose integral is -log c / (r (1 - c)).
    model = ff.table_model(ff.LifeTable([30], [0.05]), ff.Gamma(1))
    life = ff.assess(model, ff.HazardRatio(0.5)).summary().loc["standardized", "life_years"]
    assert life == pytest.approx(math.log(2) / 0.025, rel=1e-8)


def test_the_law_holds_at_the_age_given():
    def variance(age):
        model = ff.table_model(TABLE, ff.InverseGaussian(1), age=age)
        mix = ff.assess(model, from_age=75, times=[75]).table("risk_mix").iloc[0]
        return mix["frailty_variance"] / mix["mean_frailty"] ** 2

    assert variance(75) == pytest.approx(1)
    assert variance(0) == pytest.approx(1 / (1 + TABLE.cumulative_hazard(75)))


def test_removing_a_cause_matches_a_direct_integration():
    def treated(t):  # s is exp(C) - 1, and each band adds the other causes' share of its rise
        rises = np.diff(np.expm1(TABLE.cumulative_hazard(np.minimum([*AGES, np.inf], t))))
        return 1 / (1 + rises @ (1 - np.divide(CANCER, np.maximum(RATES, 1e-9))))

    model = ff.table_model(BY_CAUSE, ff.Gamma(1))
    forecast = ff.assess(model, ff.HazardRatio(0, cause="cancer"), times=[80])
    life = forecast.summary().loc["standardized", "life_years"]
    assert life == pytest.approx(years(treated, 0), rel=1e-7)
    causes = forecast.table("causes").query("scenario == 'baseline'")
    np.testing.assert_allclose(causes["hazard"], [0.02, 0.06])


@pytest.mark.parametrize(
    "law", [ff.Discrete([0, 1], [0.5, 0.5]), ff.PowerVariance(2 / math.log(2), -1)]
)
def test_a_cured_share_is_refused_with_the_age(law):
    with pytest.raises(ff.InputError, match=r"share 0\.5 has frailty 0.*past age 6\.931"):
        ff.table_model(ff.LifeTable([0], [0.1]), law)
    plateau = ff.LifeTable([0, 5], [0.1, 0])  # 61% never die, so half may be cured
    life = ff.assess(ff.table_model(plateau, law), horizon=10).summary()["life_years"]
    assert life["baseline"] == pytest.approx(10 - 5 * math.exp(-0.5), rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "age", "message"),
    [
        ((TABLE, ff.Gamma()), None, "give 'variance' a number"),
        ((TABLE, 0.25), None, "frailty law such as"),
        ((TABLE.to_frame(),), None, "Expected a LifeTable"),
        ((ff.LifeTable([30], [0.1]),), 20, "at least 30"),
    ],
)
def test_bad_input(arguments, age, message):
    with pytest.raises(ff.InputError, match=message):
        ff.table_model(*arguments, age=age)


def test_it_can_be_described_and_simulated():
    model = ff.table_model(BY_CAUSE, ff.Gamma(0.5), age=60)
    assert rebuild(describe(model)) == model
    lives = ff.simulate(model, 20_000, seed=1)["time"] - 60
    assert abs(lives.mean() - TABLE.life_expectancy(60)) < 4 * lives.sem()


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.lists(st.floats(1e-5, 2), min_size=1, max_size=6),
    st.floats(0, 2),
    st.sampled_from([ff.Gamma, ff.InverseGaussian]),
)
def test_any_table_is_kept_and_selection_only_lessens_a_gain(rates, variance, law):
    table = ff.LifeTable(np.arange(len(rates)) * 7.0, rates)
    summary = ff.assess(ff.table_model(table, law(variance)), ff.HazardRatio(0.6)).summary()
    life = summary.loc["baseline", "life_years"]
    assert life == pytest.approx(table.life_expectancy(), rel=1e-6)
    assert (
        0 < summary.loc["standardized", "gain"] <= summary.loc["traditional", "gain"] * (1 + 1e-7)
    )
