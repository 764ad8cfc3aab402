"""How often the default average's interval for the gain covers the truth, and how wide it is."""

import warnings

import joblib
import numpy as np
import pandas as pd

import frailtyfit as ff
from benchmarks.unknown_form.designs import INSIDE, RATIO, REPORTED, Design

DRAWS = 1000


def gain(result: object, design: Design) -> np.ndarray:
    """The forecast gain and its interval, which is undefined if the fit did not converge."""
    options: dict = {"times": [design.horizon], "draws": DRAWS}
    table = ff.assess(result, ff.HazardRatio(RATIO), horizon=design.horizon, **options).summary()
    return table.loc["standardized"].reindex(["gain", "gain_lower", "gain_upper"]).to_numpy()


def trial(design: Design, replicate: int) -> dict[str, float]:
    """One cohort's forecasts. Errors and widths are fractions of its true gain."""
    cohort = design.cohort(replicate)
    truth = design.gain(cohort.table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        average = ff.fit(ff.Average(formula=design.formula), cohort)
        estimate, lower, upper = gain(average, design) / truth
        found = {
            "error": estimate - 1,
            "covers": lower <= 1 <= upper,
            "width": upper - lower,
            "assumed": average.variances is not None,
            "failures": len(average.failures),
        }
        if design.cluster > 1:
            ends = gain(ff.fit(design.true_model, cohort), design)[1:] / truth
            found["true_width"] = np.ptp(ends)
    return found


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """From a row for each trial, with the position of its `design`."""
    means, rows = results.astype(float).groupby("design").mean(), []
    for position, x in means.iterrows():
        design, relative = REPORTED[int(position)], x["width"] / x["true_width"]
        rows.append(
            {
                "Truth": design.name,
                "A candidate": "yes" if design in INSIDE else "no",
                "Cohort": design.setting,
                "Covers": f"{x['covers']:.0%}",
                "Error": f"{round(100 * x['error']):+d}%",
                "Width": f"{x['width']:.0%}",
                "Against the true model": f"{relative:.2f}" if design.cluster > 1 else "",
                "Range assumed": f"{x['assumed']:.0%}",
            }
        )
    overall = {"Truth": "**All**", "Covers": f"**{means['covers'].mean():.1%}**"}
    return pd.DataFrame([*rows, overall]).fillna("")


def measure(replicates: int = 100, n_jobs: int = -1) -> pd.DataFrame:
    jobs = [(i, replicate) for i in range(len(REPORTED)) for replicate in range(replicates)]
    found = joblib.Parallel(n_jobs)(joblib.delayed(trial)(REPORTED[i], r) for i, r in jobs)
    return summarise(pd.DataFrame(found).assign(design=[i for i, _ in jobs]))
