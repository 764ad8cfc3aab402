"""Cohorts with frailty at two levels, simulated without the package."""

import functools

import numpy as np
import pandas as pd

import frailtyfit as ff

GAMMAS = ff.Nested(ff.Gamma(), ff.Gamma())
CGD = {"time": "tstop", "start": "tstart", "event": "status", "cluster": ["center", "id"]}


@functools.cache
def cgd_fit(law=GAMMAS):
    cohort = ff.Cohort(ff.load_dataset("cgd"), **CGD)
    return ff.fit(ff.Frailty(ff.Weibull(), law, "treat"), cohort)


@functools.cache
def centres(count=30, size=8, ward=1, outer=0.4, inner=0.8, seed=0):
    """One lifetime each. `ward` people share each inner frailty, whose labels repeat by centre."""
    rng, people = np.random.default_rng(seed), np.arange(count * size)
    centre, x = people // size, rng.integers(-2, 3, len(people))
    frailty = rng.gamma(1 / outer, outer, count)[centre] if outer else 1.0
    if inner:
        frailty = frailty * rng.gamma(1 / inner, inner, len(people))[people // ward]
    life = 3 * (rng.exponential(size=len(people)) / frailty / np.exp(0.7 * x)) ** (1 / 1.5)
    time, late = life.clip(max=8), rng.uniform(size=len(people)) < 0.5
    return pd.DataFrame(
        {
            "time": time,
            "event": (life < 8).astype(int),
            "entry": 0.5 * time * rng.uniform(size=len(people)) * late,
            "cause": np.where(life < 8, rng.choice(["a", "b"], len(people)), "censored"),
            "centre": centre,
            "ward": people % size // ward,
            "site": np.where(people % 3, "north", "south"),
            "x": x.astype(float),
        }
    )
