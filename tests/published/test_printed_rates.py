"""A misprinted rate of Vaupel and Yashin (1987), taken as printed."""

import pytest

import frailtyfit as ff


def test_vy87_eq82():
    """With the printed exponent, quitting is far commoner than the text's 10 and 22 percent."""
    model = ff.MultiState({"smoker": {"quitter": ff.Gompertz(0.02, 0.05)}})
    rates = ff.multistate.incidence(model, "quitter", ages=[0, 40, 60])["incidence"]
    assert rates.tolist() == pytest.approx([0.02, 0.147781122, 0.401710738], rel=1e-6)
    assert (rates[1:] > [1.4 * 0.10, 1.8 * 0.22]).all()


def test_the_corrected_exponent_gives_the_rates_in_the_text():
    model = ff.MultiState({"smoker": {"quitter": ff.Gompertz(0.02, 0.04)}})
    rates = ff.multistate.incidence(model, "quitter", ages=[0, 40, 60])["incidence"]
    assert rates.round(2).tolist() == [0.02, 0.10, 0.22]
