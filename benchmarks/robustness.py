"""Whether the default call reaches the maximum, on varied simulated data.

The maximum to beat comes from a separate likelihood, written here, and general-purpose SciPy
optimisers started at the truth, at the fit, and at random points.
"""

import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from scipy import optimize, special

import frailtyfit as ff

BASELINES = {"exponential": ff.Exponential, "weibull": ff.Weibull, "gompertz": ff.Gompertz}
LAWS = {"none": None, "gamma": ff.Gamma, "inverse Gaussian": ff.InverseGaussian, "mixture": None}
SHORTFALL = 1e-4


@dataclass
class Case:
    """Parameters are (log H at time 1, shape or slope) for each group, then hidden, then slopes."""

    baseline: str
    law: str
    table: pd.DataFrame  # in the unit of time in which the truth is of order 1
    unit: float
    truth: np.ndarray
    design: str

    @property
    def groups(self) -> int:
        return 2 if self.law == "mixture" else 1


def _hazards(
    baseline: str, level: float, shape: float, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log hazard and the cumulative hazard."""
    if baseline == "gompertz":
        rate = np.exp(level) / special.exprel(shape)
        return np.log(rate) + shape * t, rate * t * special.exprel(shape * t)
    power = np.exp(shape) if baseline == "weibull" else 1.0
    return level + np.log(power) + (power - 1) * np.log(t), np.exp(level) * t**power


def _moment(law: str, v: float, k: np.ndarray, s: np.ndarray) -> np.ndarray:
    if law == "gamma":
        rising = np.cumsum(np.log1p(np.arange(-1, k.max()).clip(0) * v))[k]
        return rising - (1 / v + k) * np.log1p(v * s)
    if law == "inverse Gaussian":
        root = np.sqrt(1 + 2 * v * s)
        at = np.minimum(root / v, 1e9)
        return (
            -2 * s / (1 + root)
            - k * np.log(root)
            + np.log(special.kve(k - 0.5, at) / special.kve(0.5, at))
        )
    return -s


def likelihood(case: Case):
    table = case.table
    time, event, entry = (table[x].to_numpy() for x in ("time", "event", "entry"))
    cluster, x = np.unique(table["cluster"], return_inverse=True)[1], table[["a", "b"]].to_numpy()
    k = np.bincount(cluster, event).astype(int)

    def value(theta: np.ndarray) -> float:
        eta, hidden, seen, required = x @ theta[-2:], theta[-3], [], []
        for j in range(case.groups):
            log_h, lived = _hazards(case.baseline, *theta[2 * j : 2 * j + 2], time)
            before = _hazards(case.baseline, *theta[2 * j : 2 * j + 2], entry)[1]
            share = special.log_expit(hidden * (1 - 2 * j)) if case.groups > 1 else 0
            s, s0 = (np.bincount(cluster, h * np.exp(eta)) for h in (lived, before))
            events = np.bincount(cluster, event * (log_h + eta))
            seen.append(share + events + _moment(case.law, np.exp(hidden), k, s))
            required.append(share + _moment(case.law, np.exp(hidden), 0 * k, s0))
        total = np.sum(np.logaddexp.reduce(seen) - np.logaddexp.reduce(required))
        exact = np.abs(required).max() < 1e6  # past this the difference is rounding error
        return total if np.isfinite(total) and exact else -1e12

    return value


def make_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    baseline, law = rng.choice(list(BASELINES)), rng.choice(list(LAWS))
    n, size = int(10 ** rng.uniform(2, 3.4)), rng.choice([1, 1, 2, 5, 12])
    shape = rng.uniform(-0.7, 2) if baseline == "weibull" else rng.uniform(-1, 9)
    levels = [-1.2, rng.uniform(0.7, 2)] if law == "mixture" else [0.0]
    hidden = rng.uniform(-1, 1) if law == "mixture" else rng.uniform(-3, 1.2)
    slopes = rng.normal(0, 0.5, 2)
    parts = [
        {
            "exponential": lambda h: ff.Exponential(h),
            "weibull": lambda h: ff.Weibull(h, np.exp(shape)),
            "gompertz": lambda h: ff.Gompertz(h / special.exprel(shape), shape),
        }[baseline](np.exp(level))
        for level in levels
    ]
    terms = {"formula": "a + b", "coefficients": dict(zip("ab", slopes, strict=True))}
    if law == "mixture":
        model = ff.Mixture(parts, [special.expit(hidden), None], **terms)
    else:
        model = ff.Frailty(parts[0], LAWS[law] and LAWS[law](np.exp(hidden)), **terms)
    people = {"a": rng.normal(size=n), "b": rng.integers(2, size=n)}
    times = ff.simulate(model, target=people, censor=50, seed=rng)["time"]
    end = times.quantile(rng.uniform(0.4, 0.98))
    late = rng.uniform() < 0.3
    entry = rng.uniform(0, times.quantile(0.25), n) * late
    censor = np.maximum(end * rng.uniform(0.7, 1.3, n), 1.1 * entry)
    table = ff.simulate(
        model, target=people, cluster_size=size, entry=entry, censor=censor, seed=rng
    )
    truth = np.array([*(x for level in levels for x in (level, shape)), hidden, *slopes])
    design = f"n={n}, clusters of {size}" + ", late entry" * late
    return Case(str(baseline), str(law), table, 10 ** rng.uniform(-3, 5), truth, design)


def trial(seed: int) -> dict[str, object]:
    case, rng = make_case(seed), np.random.default_rng(seed)
    table, baseline = case.table, BASELINES[case.baseline]()
    table = table.assign(time=table["time"] * case.unit, entry=table["entry"] * case.unit)
    table = table.assign(a=table["a"] * 10 ** rng.uniform(-3, 3))
    clustered = table["cluster"].duplicated().any()
    cohort = ff.Cohort(
        table, time="time", event="event", entry="entry", cluster="cluster" if clustered else None
    )
    model = ff.Mixture([baseline] * 2, formula="a + b")
    if case.law != "mixture":
        model = ff.Frailty(baseline, LAWS[case.law] and LAWS[case.law](), "a + b")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        fit, value, best = ff.fit(model, cohort), likelihood(case), -np.inf
        for spread in (0, 0.5, 1)[: 1 if case.law == "none" else 3]:
            start = case.truth + rng.normal(0, spread, len(case.truth))
            # The bounds keep a mixture's component from collapsing onto one time.
            bounds = [(x - 25, x + 25) for x in case.truth]
            for j in range(case.groups if case.baseline == "weibull" else 0):
                bounds[2 * j + 1] = (-4, case.truth[1] + 1.5)
            found = optimize.minimize(
                lambda x: -value(x),
                start,
                method="L-BFGS-B",
                bounds=bounds,
                options={"ftol": 1e-13},
            )
            if all(
                x < high - 1e-6
                for x, (_, high) in zip(found.x[1:-3:2], bounds[1:-3:2], strict=True)
            ):
                best = max(best, -found.fun)
    ours = fit.log_likelihood + cohort.events * np.log(case.unit)
    return {
        "seed": seed,
        "model": case.law,
        "case": f"{case.baseline}, {case.design}",
        "converged": fit.converged,
        "shortfall": best - ours,
        "warning": fit.warnings[0][:140] if fit.warnings else "",
    }


def trials(count: int = 2000, first: int = 0, n_jobs: int = 1) -> pd.DataFrame:
    return pd.DataFrame(
        joblib.Parallel(n_jobs)(joblib.delayed(trial)(first + i) for i in range(count))
    )


def measure(count: int = 2000, n_jobs: int = -1) -> pd.DataFrame:
    results = trials(count, 200_000, n_jobs)
    reached = results["shortfall"] < SHORTFALL
    counts = pd.DataFrame(
        {
            "Data sets": 1,
            "Reached the maximum": reached,
            "Converged there": reached & results["converged"],
            "Said it had not converged": ~results["converged"],
            "Converged at a lower peak": ~reached & results["converged"],
        }
    ).astype(int)
    table = counts.groupby(results["model"].rename("Hidden variation")).sum()
    table.loc["all"] = table.sum()
    return table.reset_index()
