"""Where the time of a large fit goes."""

from typing import Any

import pandas as pd

import frailtyfit as ff
from benchmarks.speed import FORMULA, cohort_table, seconds, timed
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.likelihoods.binding import bind

CASES = {
    "Weibull, 1,000,000 rows": (1_000_000, ff.Weibull(), None, 1),
    "Weibull-gamma, per person": (100_000, ff.Weibull(), ff.Gamma(), 1),
    "Gompertz-gamma, per person": (100_000, ff.Gompertz(), ff.Gamma(), 1),
    "Gompertz-gamma, clusters of 5": (100_000, ff.Gompertz(), ff.Gamma(), 5),
}


def stages(n: int, baseline: Any, law: Any, size: int) -> dict[str, str]:
    table = cohort_table(n, type(baseline).__name__.lower(), 0.5 if law else 0, size)
    roles = {"time": "time", "event": "event", "cluster": "cluster" if size > 1 else None}
    reading, cohort = timed(lambda: ff.Cohort(table, **roles), 0.3)
    binding, likelihood = timed(lambda: bind(ff.Frailty(baseline, law, FORMULA), cohort), 0.3)
    screening, starts = timed(likelihood.starts, 0.3)
    climbing, _ = timed(lambda: quiet_fit(likelihood, starts), 1)
    one, _ = timed(lambda: likelihood.evaluate(starts[0]), 0.5)
    return {
        "Checking the cohort": seconds(reading),
        "Design and blocks": seconds(binding),
        "Subsets and the first step": seconds(screening),
        "Newton from there": seconds(climbing),
        "One gradient and Hessian": seconds(one),
    }


def measure() -> pd.DataFrame:
    return pd.DataFrame([{"Fit": name} | stages(*case) for name, case in CASES.items()])
