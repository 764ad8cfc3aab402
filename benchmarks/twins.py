"""How often the 95% intervals of a twin study cover the truth."""

import warnings

import pandas as pd

import frailtyfit as ff

COHORTS, PAIRS = 400, 500
LAW = ff.CorrelatedGamma(1.5, by="zygosity", structure="AE", heritability=0.6)
TRUTH = ff.Frailty(ff.Weibull(0.02, 2), LAW)
MODEL = ff.Frailty(ff.Weibull(), ff.CorrelatedGamma(by="zygosity", structure="AE"))
PEOPLE = pd.DataFrame({"zygosity": ["mz", "dz"]})


def measure(cohorts: int = COHORTS) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ff.FrailtyfitWarning):
        study = ff.simulation_study(
            TRUTH,
            MODEL,
            2 * PAIRS,
            replicates=cohorts,
            target=PEOPLE,
            cluster_size=2,
            censor=25,
        )
    return pd.DataFrame(
        {
            "Parameter": f"`{name}`",
            "Truth": f"{row['truth']:g}",
            "Mean estimate": f"{row['mean']:.3g}",
            "SD": f"{row['sd']:.2g}",
            "Coverage": f"{row['coverage']:.1%}",
            "Cohorts": f"{row['replicates']:.0f}",
        }
        for name, row in study.summary().iterrows()
    )
