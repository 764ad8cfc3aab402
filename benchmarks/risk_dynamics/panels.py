"""The panels and models that these benchmarks share."""

import numpy as np
import pandas as pd

import frailtyfit as ff

PEOPLE, VISITS, FACTORS, STEP = 5_000, 10, 8, 2
PBCSEQ_MODEL = ff.RiskDynamics(causes=ff.dynamics.QuadraticHazard(rank=1), age=50, age_transition=0)
FRAMINGHAM_MODEL = ff.RiskDynamics(by="SEX", age_transition=0)


def true_model(rng):
    def covariance():
        root = np.eye(FACTORS) + 0.15 * rng.standard_normal((FACTORS, FACTORS))
        return root @ root.T

    causes = {
        name: ff.dynamics.QuadraticHazard(
            0.001, rng.normal(0, 0.7, FACTORS), 0.0003 * covariance(), slope=slope
        )
        for name, slope in (("circulatory", 0.08), ("cancer", 0.06), ("other", 0.07))
    }
    return ff.RiskDynamics(
        [f"x{i}" for i in range(FACTORS)],
        causes,
        step=STEP,
        intercept=-0.1,
        transition=0.7 * np.eye(FACTORS) + 0.03 * rng.standard_normal((FACTORS, FACTORS)),
        age_effect=0.003,
        age_transition=0.0005,
        noise=0.4 * covariance(),
        age=40,
        mean=0,
        covariance=covariance(),
    )


def simulated(missing: float = 0.0, irregular: bool = False) -> ff.Panel:
    """5,000 people with up to 10 visits, 8 factors and 3 causes."""
    rng = np.random.default_rng(1)
    design = {"visits": VISITS, "entry": (40, 56), "missing": missing}
    table = ff.simulate(true_model(rng), PEOPLE, seed=1, **design)
    if irregular:
        table["time"] -= rng.uniform(0, STEP / 4, len(table))
    return ff.Panel(table)


def framingham(path) -> ff.Panel:
    table = pd.read_csv(path)
    table["end"] = np.where(
        table["DEATH"] == 0, "alive", np.where(table["CVD"], "after_cvd", "other")
    )
    factors = {x: x for x in ("SYSBP", "DIABP", "TOTCHOL", "BMI", "CIGPDAY", "log(GLUCOSE)")}
    clock = {"time": "TIME", "exit": "TIMEDTH", "age": "AGE", "unit": "days"}
    return ff.Panel(table, id="RANDID", event="end", factors=factors, **clock)
