"""Vaupel and Yashin (1985). The figures print inputs only, so these values are recomputed."""

import numpy as np
import pytest
from scipy import optimize

import frailtyfit as ff

E, G = ff.Exponential, ff.Gompertz
AGES = [0, 25, 50, 75]


def close(value):
    return pytest.approx(value, rel=1e-6, abs=1e-15)


def two(first, second, share):
    return ff.Mixture([first, second], [share, 1 - share])


def hazard(model, times, intervention=None):
    curves = ff.assess(model, intervention, times=times, horizon=100).curves
    return curves.loc[curves["scenario"] == "standardized", "hazard"].to_numpy()


def turning_point(curve, near):
    """The age, within a year of `near`, at which a curve is level; and its value there."""
    age = optimize.brentq(
        lambda x: np.diff(curve([x - 1e-4, x + 1e-4]))[0], near - 1, near + 1, xtol=1e-7
    )
    return [age, curve([age])[0]]


# Each figure's model, its hazard at AGES, and its turning points.
FIGURES = {
    "vy85-fig1": (two(E(0.06), E(0.01), 0.8), [0.05, 0.0367010471, 0.0223590344, 0.0142991261], []),
    "vy85-fig2": (
        two({"constant": E(0.14)}, {"constant": E(0.001), "wear": ff.Weibull(0.00075, 2)}, 0.5),
        [0.0705, 0.0432851481, 0.0763975842, 0.113553337],
        [[16.1680643, 0.0383242307]],
    ),
    "vy85-fig3": (
        two(G(0.0001, 0.2), G(0.0001, 0.1), 0.5),
        [0.0001, 0.00781690955, 0.0148831232, 0.180804241],
        [[39.5628079, 0.0619781092], [48.0574291, 0.0131761406]],
    ),
    "vy85-fig4": (
        two(G(0.01, 0.04), G(0.002, 0.04), 0.8),
        [0.0084, 0.021514846, 0.0459359422, 0.0531628854],
        [[64.6769012, 0.0536999839], [72.7871604, 0.0529493105]],
    ),
    "vy85-fig5": (
        two(ff.Weibull(0.001, 2), E(0), 0.95),
        [0.0, 0.0455237111, 0.0609316241, 0.00961952956],
        [[43.688166, 0.0644868383]],
    ),
}


@pytest.mark.parametrize("name", FIGURES)
def test_two_hidden_groups(name):
    model, hazards, turns = FIGURES[name]
    assert hazard(model, AGES).tolist() == close(hazards)
    for turn in turns:
        assert turning_point(lambda t: hazard(model, t), round(turn[0])) == close(turn)


def test_vy85_fig6():
    better, worse = (two(G(rate, 0.04), G(0.002, 0.04), 0.7) for rate in (0.0025, 0.01))
    assert hazard(better, [0, 48, 96]).tolist() == close([0.00235, 0.0159763943, 0.106290054])
    assert hazard(worse, [0, 48, 96]).tolist() == close([0.0076, 0.0366385291, 0.0931474101])
    assert ff.selection.crossovers(better, worse)["age"].tolist() == close([76.2175422])


def test_vy85_crossover_by_share():
    fewer, more = (two(G(0.01, 0.04), G(0.002, 0.04), share) for share in (0.5, 0.9))
    assert (hazard(more, range(97)) - hazard(fewer, range(97))).min() == close(0.00033044261)
    assert ff.selection.crossovers(fewer, more, until=200).empty


def test_vy85_fig7():
    heart = G(0.005, 0.04)
    model = two(*({"cancer": G(rate, 0.04), "heart": heart} for rate in (0.01, 0.0025)), 0.8)
    causes = ff.assess(model, times=[0, 48, 96]).table("causes")
    cancer = causes.query("scenario == 'baseline' and cause == 'cancer'")["hazard"]
    assert cancer.tolist() == close([0.0085, 0.0463750142, 0.116587416])
    # Heart risk is the same in both groups, so it does not select.
    alone = two(G(0.01, 0.04), G(0.0025, 0.04), 0.8)
    assert ff.selection.crossovers(alone, heart)["age"].tolist() == close([62.3102005])


def system(*components):
    return lambda t: ff.selection.last_survivor(components, times=t).curves["hazard"].to_numpy()


def test_vy85_fig8():
    curve = system(E(0.1), E(0.05))
    assert curve([0, 16, 32, 64]).tolist() == close([0, 0.0518251861, 0.0551833844, 0.0518015141])
    assert optimize.brentq(lambda x: curve([x])[0] - 0.05, 10, 20) == close(13.8629436)
    assert turning_point(curve, 29) == close([28.8727095, 0.0552786405])


def test_vy85_fig9():
    curve = system(G(0.00333, 0.2), G(0.01, 0.2))
    assert curve([0, 10, 20, 30]).tolist() == close([0, 0.011792511, 0.203213605, 1.34342187])
    crossing = optimize.brentq(lambda x: curve([x])[0] - 0.00333 * np.exp(0.2 * x), 10, 20)
    assert crossing == close(16.1584146)


def test_vy85_fig10():
    model, ages = two(G(0.05, 0.025), G(0.02, 0.025), 0.5), [0, 12, 24, 48, 72]
    before = [0.035, 0.0430560668, 0.0512887555, 0.0721979922, 0.12141581]
    after = [0.0175, 0.0225638289, 0.0571666036, 0.0755541092, 0.121684426]
    assert hazard(model, ages).tolist() == close(before)
    assert hazard(model, ages, ff.HazardRatio(0.5).window(0, 24)).tolist() == close(after)


@pytest.mark.parametrize(
    ("start", "early", "turns"),
    [
        pytest.param(
            None, [0.0193638414, 0.0145306782, 0.0162081957], [28, 75], id="vy85-fig11-extended"
        ),
        pytest.param(0, [0.0211539762, 0.0154870249, 0.0164418288], [32, 75], id="vy85-fig11-flat"),
    ],
)
def test_progress(start, early, turns):
    model = two(G(0.002, 0.07), G(0.0001, 0.07), 0.5)
    table = ff.selection.progress(model, 0.02, years=range(176), ages=75, start=start, stop=100)
    observed = table["observed_hazard"]
    late = [0.0180758622, 0.0161761236, 0.0182611438, 0.0188780569]
    assert observed[[0, 25, 50, 75, 100, 120, 175]].tolist() == close(early + late)
    assert (1 + np.flatnonzero(np.diff(np.sign(np.diff(observed[:100]))))).tolist() == turns
    assert table["persistent_hazard"][100] == close(late[-1])


def test_vy85_growing():
    table = ff.selection.growing_population(
        two(E(0.03), E(0.01), 0.3), ff.AbsoluteReduction([0.006, 0.002]), times=[0, 100, 500]
    )
    assert table["death_rate"].tolist() == close([0.0128, 0.0142400547, 0.020160066])
    assert table["baseline_death_rate"].tolist() == close([0.016] * 3)


def trial(model):
    times = [0, 5, 10, 20, 50]
    return (hazard(model, times) - hazard(model, times, ff.AbsoluteReduction([0.05, 0]))).tolist()


def test_vy85_trial_fading():
    model = two(E(0.2), E(0.05), 0.5)
    expected = [0.025, 0.0103691282, 0.000469686434, -0.00480641123, -0.000586368297]
    assert trial(model) == close(expected)
    found = ff.selection.crossovers(model, intervention=ff.AbsoluteReduction([0.05, 0]))
    assert found["age"].tolist() == close([10.3478884])


def test_vy85_trial_growing():
    expected = [0.025, 0.028108825, 0.0311229666, 0.0365529289, 0.046207091]
    assert trial(two(E(0.2), E(0.2), 0.5)) == close(expected)


def test_vy85_pi0_likelihood():
    people = {"time": [0.5, 1, 2, 3, 5, 8, 10, 10, 10, 10], "event": [1] * 6 + [0] * 4}
    fit = ff.fit(ff.Mixture([E(0.02), E(0.3)]), ff.Cohort(people, time="time", event="event"))
    found = [fit.params["share[0]"], fit.se["share[0]"], fit.log_likelihood]
    assert found == close([0.461032583, 0.199671734, -19.4123708])
