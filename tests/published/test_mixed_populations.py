"""Shepard and Zeckhauser (1980), at the values recomputed from the paper's inputs."""

import functools

import numpy as np
import pytest
from scipy import optimize, stats

import frailtyfit as ff

YEARS, FREE = [1, 5, 10], [0.97, 0.935, 0.919]
HALF = ff.HazardRatio(0.5)
GAMMA = ff.Frailty(ff.Exponential(0.0552), ff.Gamma((0.3296 / 0.0552) ** 2))
TWO_GROUPS = ff.Mixture([ff.Exponential(-np.log(0.99)), ff.Exponential(-np.log(0.75))], [0.5, 0.5])
COMPLIANCE = ff.Mixture([ff.Exponential(0.2), ff.Exponential(1.0)], [0.5, 0.5])
ASSESSMENTS = ("baseline", "traditional", "standardized")
LOGISTIC = {"slope": 0.037931, "from_age": 50, "last_age": 111}

# Untreated over treated odds and the risk factor's odds ratio: the gain, and its overstatement.
TABLE_4 = {
    (1.2, 1.2): (2.72519436, 0.366028654),
    (1.2, 1.6): (2.68534074, 2.38836043),
    (1.2, 2): (2.631043, 5.07499637),
    (1.2, 4): (2.35506448, 18.3242815),
    (1.2, 10): (1.9015423, 42.5422241),
    (1.6, 1.2): (7.02090448, 0.421609306),
    (1.6, 1.6): (6.93258732, 2.71998298),
    (1.6, 2): (6.80957421, 5.70496825),
    (1.6, 4): (6.145112, 19.7604726),
    (1.6, 10): (4.9486065, 44.760143),
    (2, 1.2): (10.2461276, 0.476097051),
    (2, 1.6): (10.1379097, 3.03074307),
    (2, 2): (9.98362066, 6.26552015),
    (2, 4): (9.09599916, 20.7902082),
    (2, 10): (7.34424455, 45.8679633),
    (4, 1.2): (18.99474, 0.725220477),
    (4, 1.6): (18.9182961, 4.27047823),
    (4, 2): (18.7940158, 8.24276136),
    (4, 4): (17.8154418, 23.125183),
    (4, 10): (14.9183998, 45.7650191),
    (10, 1.2): (26.9823801, 1.26407047),
    (10, 1.6): (27.0237712, 6.11687833),
    (10, 2): (27.0568132, 10.5844554),
    (10, 4): (26.8091117, 24.3961976),
    (10, 10): (24.4470111, 41.4818305),
}


def close(value):
    return pytest.approx(value, rel=1e-6)


def curve(model, column, times, *scenarios, intervention=HALF):
    curves = ff.assess(model, intervention, times=times, horizon=10).curves.set_index("scenario")
    return curves.loc[list(scenarios or ["baseline"]), column].tolist()


def mix(model, times, scenario):
    table = ff.assess(model, HALF, times=times).table("risk_mix")
    return table.loc[table["scenario"] == scenario, "share"].to_numpy()


def interval_probabilities(survival):
    table = ff.LifeTable.from_survivors(
        [0, *YEARS], [1, *survival], widths=[1, 4, 5, 5], last_expectancy=100
    )
    return table, -1000 * np.expm1(-table.hazard([0, 1, 5]))


def hernia():
    data = ff.load_dataset("hernia")
    return ff.Cohort.from_intervals(data, lower="lower", upper="upper", counts="count")


@functools.cache
def saturated():
    return ff.fit(ff.Frailty(ff.Piecewise([1, 5])), hernia())


def test_sz80_crude_e():
    summary = ff.assess(ff.Frailty(ff.Exponential(0.0067))).summary()
    assert summary.loc["baseline", "life_years"] == close(149.253731)


def test_sz80_t1_survival():
    curves = ff.assess(saturated(), times=YEARS, draws=0).curves
    assert curves["survival"].iloc[:3].tolist() == close(FREE)


def test_sz80_t1_rates():
    expected = close([30.0, 9.14531048, 3.4461298])
    assert interval_probabilities(FREE)[1].tolist() == expected
    assert (-1000 * np.expm1(-saturated().params)).tolist() == expected


def test_sz80_constant_rate_test():
    constant = ff.fit(ff.Frailty(ff.Exponential()), hernia())
    statistic = 2 * (saturated().log_likelihood - constant.log_likelihood)
    found = [constant.params["rate"], statistic, stats.chi2.sf(statistic, 2)]
    assert found == close([0.00859025297, 30.8858611, 1.96435724e-07])


@pytest.mark.parametrize(
    ("group", "survivors"),
    [
        pytest.param(0, [99.0, 95.099005, 90.4382075], id="sz80-t2-low"),
        pytest.param(1, [75.0, 23.7304688, 5.63135147], id="sz80-t2-high"),
    ],
)
def test_two_groups(group, survivors):
    shares = mix(TWO_GROUPS, YEARS, "baseline").reshape(2, 3)[group]
    assert (200 * shares * curve(TWO_GROUPS, "survival", YEARS)).tolist() == close(survivors)


def test_sz80_t2_rates():
    rates = interval_probabilities(curve(TWO_GROUPS, "survival", YEARS))[1]
    assert rates.tolist() == close([130.0, 90.9375242, 41.6319548])


def test_sz80_gamma_survival():
    assert curve(GAMMA, "survival", YEARS) == close([0.969947182, 0.935339154, 0.918546207])


def test_hernia_simple():
    """sz80-hernia-simple-baseline, sz80-hernia-simple-treated and sz80-hernia-simple-gain."""
    # The paper halves the first year's probability, not its hazard.
    halved = ff.HazardRatio(np.log(0.985) / np.log(0.97))
    table = interval_probabilities(FREE)[0]
    (treated,), (gain,) = (
        curve(table, column, [10], "simple", intervention=halved)
        for column in ("survival", "survival_gain")
    )
    assert [treated - gain, treated, gain] == close([0.737424127, 0.859730442, 0.122306315])


@pytest.mark.parametrize(
    ("scenario", "column", "percent"),
    [
        pytest.param("traditional", "survival", 95.8644877, id="sz80-hernia-traditional"),
        pytest.param("traditional", "survival_gain", 3.96448769, id="sz80-hernia-traditional-gain"),
        pytest.param("standardized", "survival", 93.5339154, id="sz80-hernia-standardized"),
        pytest.param(
            "standardized", "survival_gain", 1.67929465, id="sz80-hernia-standardized-gain"
        ),
    ],
)
def test_hernia_halved(scenario, column, percent):
    source = GAMMA if scenario == "standardized" else interval_probabilities(FREE)[0]
    assert curve(source, column, [10], scenario) == close([percent / 100])


COMPLIANCE_CURVES = {
    "sz80-compliance-survival-1": ("survival", 1, ASSESSMENTS[::2], [0.593305097, 0.755684039]),
    "sz80-compliance-survival-3": (
        "survival",
        3,
        ASSESSMENTS,
        [0.299299352, 0.547082583, 0.48197419],
    ),
    "sz80-compliance-hazard-baseline": ("hazard", 3, ["baseline"], [0.266538157]),
    "sz80-compliance-hazard-traditional": ("hazard", 3, ["traditional"], [0.133269079]),
    "sz80-compliance-hazard-standardized": ("hazard", 3, ["standardized"], [0.192590087]),
    "sz80-compliance-hazards-3.5": ("hazard", 3.5, ASSESSMENTS[1:], [0.12292967, 0.179126445]),
    "sz80-compliance-reduction-3": ("hazard_ratio", 3, ["standardized"], [1 - 0.277438965]),
}


@pytest.mark.parametrize("name", COMPLIANCE_CURVES)
def test_compliance_curves(name):
    column, time, scenarios, expected = COMPLIANCE_CURVES[name]
    assert curve(COMPLIANCE, column, [time], *scenarios) == close(expected)


@pytest.mark.parametrize(
    ("scenario", "shares"),
    [
        pytest.param(
            "baseline", [0.916827304, 0.0831726965], id="sz80-compliance-prevalence-baseline"
        ),
        pytest.param(
            "standardized", [0.768524783, 0.231475217], id="sz80-compliance-prevalence-treated"
        ),
    ],
)
def test_compliance_shares(scenario, shares):
    assert mix(COMPLIANCE, [3], scenario).tolist() == close(shares)


def test_sz80_compliance_mean():
    years = ff.assess(COMPLIANCE, HALF).summary()["life_years"]
    assert years[list(ASSESSMENTS)].tolist() == close([3.0, 7.42415194, 6.0])


def bias(time):
    return ff.assess(COMPLIANCE, HALF, times=[time], horizon=10).bias().iloc[0]


@pytest.mark.parametrize(
    ("time", "percent"),
    [
        pytest.param(3, 30.8016934, id="sz80-compliance-bias-3"),
        pytest.param(3.5, 31.3726844, id="sz80-compliance-bias-3.5"),
    ],
)
def test_compliance_bias(time, percent):
    assert 100 * bias(time)["relative_bias"] == close(percent)


def test_sz80_compliance_bias_peak():
    peak = optimize.minimize_scalar(lambda t: -bias(t)["relative_bias"], bracket=(3, 3.5, 4))
    assert peak.x == close(3.48371434)


def test_sz80_covariance_identity():
    assert bias(3)[["bias", "covariance"]].tolist() == close([0.059321008] * 2)


@functools.cache
def table_4():
    ratios = np.array([1.2, 1.6, 2, 4, 10])
    table = ff.selection.logistic_gains(
        0.00894, 1 / ratios, risk_odds_ratios=ratios, calibrated="treated", **LOGISTIC
    )
    return table.set_index(["odds_ratio", "risk_odds_ratio"])


@pytest.mark.parametrize("cell", TABLE_4, ids=lambda x: f"sz80-t4-gain-{x[0]}-{x[1]}")
def test_logistic_gain(cell):
    assert table_4().loc[(1 / cell[0], cell[1]), "gain"] == close(TABLE_4[cell][0])


@pytest.mark.parametrize("cell", TABLE_4, ids=lambda x: f"sz80-t4-percent-{x[0]}-{x[1]}")
def test_logistic_overstatement(cell):
    assert table_4().loc[(1 / cell[0], cell[1]), "overstatement_percent"] == close(TABLE_4[cell][1])


def test_sz80_t4_calibration():
    summary = ff.selection.logistic(0.00894, 0.5, risk_odds_ratios=[1, 2], **LOGISTIC).summary()
    assert summary.loc["standardized", "gain"] == close(9.11341655)


def test_sz80_t8_crossover():
    table = ff.load_dataset("sweden_us_life_expectancy_1972").set_index(["sex", "age"])
    found = [
        ff.selection.crossovers(table.loc[sex, "sweden"], table.loc[sex, "usa"])["age"].item()
        for sex in ("male", "female")
    ]
    assert found == close([75.8536585, 63.6923077])


def test_air_bags_act_on_one_cause():
    """The paper gives no inputs. These give its tenfold overstatement of about 0.3 years."""
    ageing = {"other": ff.Gompertz(0.0001, 0.1)}
    drivers = ff.Mixture([ageing, ageing | {"crash": ff.Exponential(0.3)}], [0.99, 0.01])
    summary = ff.assess(drivers, ff.HazardRatio(0.5, cause="crash")).summary()
    assert summary.loc["baseline", "life_years"] == close(62.778270)
    assert summary["gain"][list(ASSESSMENTS[1:])].round(6).tolist() == [0.299502, 0.033224]


def test_relative_survival_can_rise():
    healthy = ff.Mixture([ff.Exponential(0.02), ff.Exponential(0.2)], [0.5, 0.5])
    disease = ff.AbsoluteReduction([-0.005, -0.8])
    table = ff.selection.relative_survival(healthy, disease, times=[2.736279, 10])
    assert table["relative_survival"].tolist() == close([0.654759, 0.816344])
    turns = ff.selection.crossovers(healthy, intervention=disease, until=40)["age"]
    assert turns.round(4).tolist() == [2.7363, 19.7519]
