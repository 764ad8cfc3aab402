"""How often 95% intervals cover the truth, and how often the test of heterogeneity errs."""

import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import joblib
import numpy as np
import pandas as pd

import frailtyfit as ff

HALF = ff.HazardRatio(0.5)
DRAWS = 500  # for each forecast's interval


def late_entry(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.uniform(0, 25, n)


@dataclass(frozen=True)
class Design:
    name: str
    truth: Any
    model: Any
    sizes: tuple[int, int]
    horizon: float
    options: dict[str, Any] = field(default_factory=dict)
    null: Any = None  # the same people with no hidden variation


TREATMENT = {"formula": "x", "coefficients": {"x": 0.5}}
DYNAMICS = {
    "intercept": [0.1],
    "transition": [[0.8]],
    "age_effect": 0,
    "age_transition": 0,
    "noise": [[0.4]],
}
DESIGNS = [
    Design(
        "Shared gamma",
        ff.Frailty(ff.Weibull(0.05, 1.4), ff.Gamma(0.5), **TREATMENT),
        ff.Frailty(ff.Weibull(), ff.Gamma(), "x"),
        (200, 2000),
        10,
        {"cluster_size": 4, "censor": 10, "target": {"x": [0, 1]}},
        ff.Frailty(ff.Weibull(0.05, 1.4), **TREATMENT),
    ),
    Design(
        "Gamma-Gompertz, late entry",
        ff.Frailty(ff.Gompertz(0.012, 0.12), ff.Gamma(0.25)),
        ff.Frailty(ff.Gompertz(), ff.Gamma()),
        (500, 5000),
        45,
        {"entry": late_entry, "censor": 50},
        ff.Frailty(ff.Gompertz(0.012, 0.12)),
    ),
    Design(
        "Two-point share",
        ff.Mixture([ff.Exponential(0.01), ff.Exponential(0.25)], [0.3, 0.7]),
        ff.Mixture([ff.Exponential(0.01), ff.Exponential(0.25)]),
        (100, 2000),
        10,
        {"censor": 10},
        ff.Frailty(ff.Exponential(0.25)),
    ),
    Design(
        "Gompertz mixture",
        ff.Mixture([ff.Gompertz(1e-4, 0.11), ff.Gompertz(0.01, 0.08)], [0.6, 0.4]),
        ff.Mixture([ff.Gompertz()] * 2),
        (500, 3000),
        80,
        {"censor": 80},
    ),
    Design(
        "Risk dynamics",
        ff.RiskDynamics(
            ["x"],
            {"death": ff.dynamics.QuadraticHazard(0.02, [-0.5], [[0.04]], slope=0.05)},
            step=1,
            age=50,
            mean=[0],
            covariance=[[1]],
            **DYNAMICS,
        ),
        ff.RiskDynamics(
            ["x"], step=1, age=50, mean=[0], covariance=[[1]], age_effect=0, age_transition=0
        ),
        (300, 2000),
        65,
        {"visits": 10},
    ),
]


def study(design: Design, n: int, replicates: int, n_jobs: int) -> Any:
    return ff.simulation_study(
        design.truth,
        design.model,
        n,
        replicates=replicates,
        intervention=HALF,
        forecast={"horizon": design.horizon, "times": [design.horizon], "draws": DRAWS},
        seed=n,
        n_jobs=n_jobs,
        progress=False,
        **design.options,
    )


def coverage(design: Design, n: int, replicates: int, n_jobs: int) -> dict[str, str]:
    result = study(design, n, replicates, n_jobs)
    covered = 100 * result.summary()["coverage"].dropna().drop("share[1]", errors="ignore")
    shown = {name: f"{x:.1f}" if 93 <= x <= 97 else f"**{x:.1f}**" for name, x in covered.items()}
    return {
        "Gain": shown.pop("gain"),
        "Parameters": ", ".join(f"`{name}` {x}" for name, x in shown.items()),
        "Not converged": str(len(result.failures)),
    }


def _rejects(design: Design, n: int, seed: int) -> bool:
    rng = np.random.default_rng([n, seed])
    options = {name: x(rng, n) if callable(x) else x for name, x in design.options.items()}
    table = ff.simulate(design.null, n, seed=rng, **options)
    roles = {role: role for role in ("entry", "cluster") if role in table}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)
        result = ff.fit(design.model, ff.Cohort(table, time="time", event="event", **roles))
        return result.converged and ff.heterogeneity_test(result).p_value < 0.05


def false_rejections(design: Design, n: int, replicates: int, n_jobs: int) -> float:
    jobs = (joblib.delayed(_rejects)(design, n, seed) for seed in range(replicates))
    return float(np.mean(joblib.Parallel(n_jobs)(jobs)))


def measure(
    replicates: int = 1000, n_jobs: int = -1, designs: list[Design] = DESIGNS
) -> pd.DataFrame:
    rows = []
    for design in designs:
        for n in design.sizes:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ff.FrailtyfitWarning)
                row = {"Design": design.name, "People": f"{n:,}"} | coverage(
                    design, n, replicates, n_jobs
                )
            level = false_rejections(design, n, replicates, n_jobs) if design.null else np.nan
            rows.append(row | {"Test's level": "" if np.isnan(level) else f"{100 * level:.1f}"})
            print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    return pd.DataFrame(rows)
