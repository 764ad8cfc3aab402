"""Simulation-based calibration of the posterior of `RiskDynamics`, on small untidy panels."""

import warnings

import joblib
import numpy as np
import pandas as pd

import frailtyfit as ff
from benchmarks.posterior_calibration import summary

PRIORS = {
    "intercept[x]": ("Normal", 0.0, 0.1),
    "noise[x, x]": ("LogNormal", -1.0, 0.4),
    "rate[death]": ("LogNormal", -2.5, 0.4),
    "slope[death]": ("Normal", 0.05, 0.03),
}
FORMS = {
    "Continuous": ({}, {"jitter": 0.3}),
    "Discrete, with a known error": ({"step": 1, "measurement_error": 0.2}, {}),
}


def ranks(form: str, seed: int) -> dict[str, float]:
    """The share of posterior draws below each true value."""
    rng, (given, design) = np.random.default_rng(seed), FORMS[form]
    priors = PRIORS | {"transition[x, x]": ("Normal", given.get("step", 0) - 0.3, 0.1)}
    true = {name: getattr(rng, law.lower())(*pair) for name, (law, *pair) in priors.items()}

    def model(values: dict[str, float], **start: float) -> ff.RiskDynamics:
        named = {name.partition("[")[0]: values.get(name) for name in priors}
        ageing = {name: named.pop(name) for name in ("rate", "slope")}
        hazard = ff.dynamics.QuadraticHazard(0.5, [-0.5], 1, **ageing)
        still = {"age": 50, "age_effect": 0, "age_transition": 0}
        return ff.RiskDynamics(["x"], hazard, **named, **still, **given, **start)

    truth = model(true, mean=0, covariance=1)
    table = ff.simulate(truth, 80, visits=5, attendance=0.8, seed=rng, **design)
    chosen = {name: ff.Prior(*prior) for name, prior in priors.items()}
    run = {"draws": 300, "tune": 150, "chains": 1, "seed": seed, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        draws = ff.sample(model({}), ff.Panel(table), priors=chosen, **run).draws()
    return {name: (draws[name] < value).mean() for name, value in true.items()}


def measure(replicates: int = 100, n_jobs: int = 1) -> pd.DataFrame:
    rows = []
    for form in FORMS:
        jobs = (joblib.delayed(ranks)(form, seed) for seed in range(replicates))
        rows += summary(form, pd.DataFrame(joblib.Parallel(n_jobs)(jobs)))
    return pd.DataFrame(rows)
