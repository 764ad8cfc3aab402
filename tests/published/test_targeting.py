"""Vaupel and Yashin (1987), sections 2 to 5.1. Figures are recomputed: some are misprinted."""

import numpy as np
import pytest
from scipy import special

import frailtyfit as ff

TABLE_2 = {  # age: H1; life expectancy of non-smokers, smokers and all; days from 1 percent
    35: (0.0768903705, [40.7851144, 34.2247738, 37.5049441], 10.5329664),
    45: (0.0953846878, [31.3913493, 25.2188664, 28.3051079], 9.86128933),
    55: (0.119850023, [22.6158758, 17.1257711, 19.8708234], 8.69849684),
    65: (0.150384718, [14.903571, 10.4535072, 12.6785391], 6.96407029),
    75: (0.18463056, [8.76276867, 5.61578731, 7.18927799], 4.84818395),
    85: (0.217179913, [4.51751193, 2.64365234, 3.58058214], 2.84029547),
}


def groups(age=35, risks=(1, 2), shares=(0.5, 0.5)):
    rate = 0.001 * np.exp(0.1 * (age - 35))
    return ff.Mixture([ff.Gompertz(rate * risk, 0.1) for risk in risks], shares)


ALCOHOL = groups(risks=(1, 2, 4), shares=(0.5, 0.3, 0.2))


def shrunk(model):
    return ff.targeting.shrink_groups(model, delta=0.01).loc[("every age", "all")]


def expectancies(model):
    parts = [*map(ff.Frailty, model.components), model]
    return [ff.targeting.entropy(part).loc["all", "life_years"] for part in parts]


def close(recomputed):
    return pytest.approx(recomputed, rel=1e-6)


def weibull(entropy, life):
    """A hazard with this entropy and life expectancy, where the paper gives only those."""
    return ff.Weibull((special.gamma(1 + entropy) / life) ** (1 / entropy), 1 / entropy)


@pytest.mark.parametrize("age", TABLE_2, ids="vy87-t2-H1-{}".format)
def test_vy87_t2_h1(age):
    assert shrunk(groups(age))["elasticity"] == close(TABLE_2[age][0])


@pytest.mark.parametrize("age", TABLE_2, ids="vy87-t2-e-{}".format)
def test_vy87_t2_e(age):
    assert expectancies(groups(age)) == close(TABLE_2[age][1])


@pytest.mark.parametrize("age", TABLE_2, ids="vy87-t2-days-{}".format)
def test_vy87_t2_days(age):
    assert 365.25 * shrunk(groups(age))["approximate_gain"] == close(TABLE_2[age][2])


def test_vy87_eq54_sign():
    assert shrunk(groups())["exact_gain"] == close(0.0288726088)


def test_vy87_alcohol_e():
    assert expectancies(ALCOHOL) == close([40.7851144, 34.2247738, 27.9068814, 36.2413656])


def test_vy87_alcohol_h1():
    assert shrunk(ALCOHOL)["elasticity"] == close(0.107762006)


def test_vy87_alcohol_days():
    assert 365.25 * shrunk(ALCOHOL)["approximate_gain"] == close(14.2646278)


def test_vy87_eq44_sign():
    model = ff.Frailty({"c": ff.Gompertz(0.0003, 0.1), "other": ff.Gompertz(0.0007, 0.1)})
    assert ff.targeting.entropy(model, by="cause").loc["c", "elasticity"] == close(0.0705562482)


def test_vy87_second_chance():
    result = ff.targeting.second_chance(ff.Frailty(ff.Gompertz(0.001, 0.1)), delta=0.5)
    assert list(result.loc[1, ["life_years", "elasticity"]]) == close([40.7851144, 0.235187494])
    assert list(result["exact_gain"]) == close([4.79607443, 6.71273667])


def test_vy87_sex_group_h():
    model = ff.Mixture([weibull(0.193, 70), weibull(0.155, 77.4)], [0.5, 0.5])
    result = ff.targeting.entropy(model, by="group")
    assert list(result["elasticity"]) == close([0.0916553596, 0.0813907734])
    assert result["pooled_entropy"].sum() > result["elasticity"].sum()


@pytest.mark.filterwarnings("ignore:Life expectancy can be infinite")  # if always rescued
def test_vy87_sweden_years():
    result = ff.targeting.second_chance(ff.Frailty(weibull(0.15, 72)), delta=1)
    assert result.loc[1, "exact_gain"] == close(10.8)


def test_changing_only_the_starting_shares():
    result = ff.targeting.shrink_groups(groups())
    assert result.loc[("start", "all"), "elasticity"] == close(40.7851144 / 37.5049441 - 1)
