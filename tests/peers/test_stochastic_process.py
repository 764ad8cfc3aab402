"""The one-factor model of R's stpm on pbcseq, against a separate maximisation of its likelihood.

stpm 1.7.12 itself scores carried-forward values as measurements, so its own answer is no target.
"""

import math

import numpy as np
import pytest

import frailtyfit as ff


def test_pbcseq_log_bilirubin():
    table = ff.load_dataset("pbcseq")
    # The reference was computed from values rounded to six decimals.
    table = table.assign(
        time=table["age"] + table["day"] / 365.25,
        exit=table["age"] + table["futime"] / 365.25,
        y=np.log(table["bili"]),
    ).round(6)
    panel = ff.Panel(table, event="status", causes={2: "death"}, censored=[0, 1], factors=["y"])
    hazard = ff.dynamics.QuadraticHazard(additive=True)
    fit = ff.fit(ff.RiskDynamics(causes=hazard, age=0, age_effect=0, age_transition=0), panel)
    estimate = fit.params
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-1518.32917866, abs=1e-7)
    assert {
        "a": estimate["transition[y, y]"],
        "b": math.sqrt(estimate["noise[y, y]"]),
        "q": estimate["curvature[death, y, y]"] / 2,
        "f": estimate["optimum[death, y]"],
        "f1": -estimate["intercept[y]"] / estimate["transition[y, y]"],
        "mu0": estimate["floor[death]"],
        "theta": estimate["slope[death]"],
    } == pytest.approx(
        {
            "a": -0.0170826323512,
            "b": 0.538607927078,
            "q": 0.0336925707933,
            "f": -0.211464525882,
            "f1": 8.49937748919,
            "mu0": 1.32494349334e-07,
            "theta": 0.175119605248,
        },
        rel=1e-4,
    )
