"""How often `check` fails a right model of twins, of nested clusters, or of events and death."""

import warnings

import pandas as pd

import frailtyfit as ff
from benchmarks import joint_frailty, nested_frailty, twins

COHORTS = 200
NESTED = ff.Frailty(ff.Weibull(), ff.Nested(ff.Gamma(), ff.Gamma()), "arm + score")
DESIGNS = {
    "Twins": (twins.MODEL, twins.study),
    "Nested frailty": (NESTED, nested_frailty.trial),
    "Repeated events and death": (joint_frailty.MODEL, joint_frailty.cohort),
}


def row(name, model, simulated):
    tables = [ff.check(ff.fit(model, simulated(seed))) for seed in range(COHORTS)]
    failed = 1 - pd.concat(tables).groupby("test")["passed"].mean()
    return {
        "Design": name,
        "Any test fails": f"{sum(not x['passed'].all() for x in tables) / COHORTS:.1%}",
        "By test": ", ".join(f"{test} {share:.1%}" for test, share in failed.items()),
    }


def measure() -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ff.FrailtyfitWarning):
        return pd.DataFrame(row(name, *design) for name, design in DESIGNS.items())
