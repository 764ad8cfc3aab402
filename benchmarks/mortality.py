"""Gamma-Gompertz-Makeham for every year and sex of two national series, from the default call.

    python benchmarks/mortality.py FOLDER [--jobs N]

FOLDER holds the Human Mortality Database's SWE.Deaths_1x1.txt, SWE.Exposures_1x1.txt,
DNK.Mx_1x1.txt and DNK.Exposures_1x1.txt. Each fit is checked against a multi-start SciPy search of
a likelihood written out here. The exit status is 1 if a Swedish fit fails, or if any fit that
claims convergence is below that search.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import optimize, special

import frailtyfit as ff

FIRST_AGE, STARTS, TOLERANCE = 65, 8, 1e-4
MODEL = ff.Frailty(ff.GompertzMakeham(), ff.Gamma())
NODES, WEIGHTS = special.roots_laguerre(60)


def series(folder: Path, country: str, measure: str) -> pd.DataFrame:
    def long(name: str, column: str) -> pd.DataFrame:
        table = ff.read_hmd(folder / f"{country}.{name}_1x1.txt")
        return table.melt(["Year", "Age", "OpenInterval"], ["Female", "Male"], "Sex", column)

    table = long(measure, "deaths").merge(long("Exposures", "exposure"))
    if measure == "Mx":  # a rate is missing where nobody was exposed
        table["deaths"] = (table["deaths"] * table["exposure"]).where(table["exposure"] > 0, 0.0)
    return table[table["Age"] >= FIRST_AGE]


def log_likelihood(x: np.ndarray, rows: pd.DataFrame | dict[str, np.ndarray]) -> float:
    """Poisson, at the hazard at mid-year or, in the open band, 1 / life expectancy.

    `x` is the log hazard at 80, ten times the slope, 100 times the background, and the variance.
    """
    slope, background, variance = x[1] / 10, x[2] / 100, max(x[3], 1e-12)
    level = np.exp(x[0] - 80 * slope)

    def crowding(age: np.ndarray) -> np.ndarray:
        return np.log1p(variance * level * np.expm1(slope * age) / slope)

    def hazard(age: np.ndarray) -> np.ndarray:
        return level * np.exp(slope * age - crowding(age)) + background

    rates = hazard(rows["Age"] + 0.5)
    for i in np.flatnonzero(rows["OpenInterval"]):
        age = rows["Age"][i]
        later = NODES / hazard(age)
        lasting = (crowding(age) - crowding(age + later)) / variance - background * later
        rates[i] = hazard(age) / (WEIGHTS @ np.exp(NODES + lasting))
    deaths, expected = rows["deaths"], rates * rows["exposure"]
    return float(np.sum(special.xlogy(deaths, expected) - expected - special.gammaln(deaths + 1)))


def searched(table: pd.DataFrame) -> float:
    """The highest log-likelihood that SciPy finds from scattered starts."""
    rows = {name: column.to_numpy() for name, column in table[table["exposure"] > 0].items()}
    rng, best = np.random.default_rng(0), -np.inf

    def loss(x: np.ndarray) -> float:
        return np.nan_to_num(-log_likelihood(x, rows), nan=1e12, posinf=1e12)

    bounds = [(-8, 4), (0.05, 8), (0, 20), (0, 10)]
    with np.errstate(all="ignore"):
        for start in rng.uniform([-3.5, 0.6, 0, 0], [-1.5, 2, 2, 0.6], (STARTS, 4)):
            options = {"ftol": 1e-14, "gtol": 1e-7}
            end = optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options)
            best = max(best, -end.fun)
    return best


def report(name: str, table: pd.DataFrame, jobs: int) -> tuple[int, int]:
    """Print how one country went, and return the numbers of failed fits and of missed maxima."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ff.FrailtyfitWarning)  # counted below
        columns = {"age": "Age", "deaths": "deaths", "exposure": "exposure"}
        result = ff.fit_by(MODEL, table, by=["Sex", "Year"], n_jobs=jobs, **columns)
    seconds, groups = time.perf_counter() - began, table.groupby(["Sex", "Year"])
    peers = joblib.Parallel(jobs)(
        joblib.delayed(searched)(groups.get_group(x)) for x in result.fits
    )
    lead = (
        pd.Series([fit.log_likelihood for fit in result.fits.values()], list(result.fits)) - peers
    )
    edges = sum(bool(fit.at_boundary) for fit in result.fits.values())
    print(f"{name}: {len(result.fits)} of {groups.ngroups} converged in {seconds:.1f} s")
    print(f"  {edges} have a variance or background of 0")
    print(f"  log-likelihood less SciPy's best: from {lead.min():.2g} to {lead.max():.2g}")
    for key, cause in result.failures["cause"].items():
        print(f"  {key}: {cause}")
    for key, gap in lead[lead < -TOLERANCE].items():
        print(f"  {key}: MISSED the maximum by {-gap:.3g}")
    return len(result.failures), int((lead < -TOLERANCE).sum())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    swedish = report("Sweden", series(arguments.folder, "SWE", "Deaths"), arguments.jobs)
    danish = report("Denmark", series(arguments.folder, "DNK", "Mx"), arguments.jobs)
    return int(any(swedish) or danish[1] > 0)


if __name__ == "__main__":
    sys.exit(main())
