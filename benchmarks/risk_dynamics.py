"""Speed, calibration and real-data fit of `RiskDynamics`. Times are CPU seconds.

Run ``OMP_NUM_THREADS=1 python benchmarks/risk_dynamics.py``. It times a simulated panel of 5,000
people, 10 visits, 8 factors and 3 causes, and exits with 1 if a target is missed.
"""

import argparse
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import frailtyfit as ff

ROOT = Path(__file__).parents[1]
CASES = runpy.run_path(str(ROOT / "tests" / "dynamics_cases.py"))
PEOPLE, VISITS, FACTORS, STEP = 5_000, 10, 8, 2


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


def timed(label, job, target=None):
    began = time.process_time()
    result = job()
    seconds = time.process_time() - began
    verdict = (
        ""
        if target is None
        else f"  (target {target} s: {'met' if seconds < target else 'MISSED'})"
    )
    print(f"{label:<62}{seconds:7.2f} s{verdict}")
    return result, target is None or seconds < target


def coverage(panels=100):
    """How often 95% intervals hold the truth, with 2,000 people, 3 factors and 2 causes."""
    truth, held = CASES["three_factors"](1), []
    change, span = ff.dynamics.FixFactor("b", 9), {"horizon": 85, "times": [85]}
    totals = ff.assess(truth, change, from_age=60, **span).summary().loc["standardized"]
    for seed in range(1, panels + 1):
        table = ff.simulate(truth, 2000, seed=seed, visits=8, entry=(50, 70))
        fit = ff.fit(ff.RiskDynamics(step=1, age=50), ff.Panel(table))
        rows = fit.summary()
        hits = CASES["true_values"](truth)[rows.index].between(rows["lower"], rows["upper"])
        found = (
            ff.assess(fit, change, start_age=60, draws=200, **span).summary().loc["standardized"]
        )
        for name in ("life_years", "gain"):
            hits[name] = found[f"{name}_lower"] < totals[name] < found[f"{name}_upper"]
        held.append(hits.groupby(lambda name: name.split("[")[0]).mean())
    print(pd.DataFrame(held).mean().round(3).to_string())


def against_kaplan_meier(name, model, panel, years):
    """Print the fitted and observed survival, and draw them in docs/images."""
    from lifelines import KaplanMeierFitter

    from frailtyfit.projection.dynamics import observed_and_fitted

    fit, _ = timed(f"{name}: {panel}", lambda: ff.fit(model, panel))
    curve, people = observed_and_fitted(fit._draws(0, None)), panel._survival_frame()
    observed = KaplanMeierFitter().fit(people["time"], people["event"])
    table = observed.confidence_interval_.asof(years).assign(
        observed=observed.predict(years),
        fitted=np.interp(years, curve["time"], curve["survival"]),
        at_risk=[(people["time"] >= year).sum() for year in years],
    )
    gap = np.abs(observed.predict(curve["time"]).to_numpy() - curve["survival"]).max()
    print(f"converged: {fit.converged}; largest gap {gap:.3f}\n{table.round(3).to_string()}")
    axes = ff.plot.fit(fit)
    axes.set_xlabel("Years since the first visit")
    axes.figure.savefig(
        ROOT / "docs" / "images" / f"risk-dynamics-{name}.png", dpi=80, bbox_inches="tight"
    )


def real_panels(framingham):
    model = ff.RiskDynamics(causes=ff.dynamics.QuadraticHazard(rank=1), age=50, age_transition=0)
    against_kaplan_meier("pbcseq", model, CASES["pbcseq"](), [2.0, 5.0, 10.0, 13.0])
    table = pd.read_csv(framingham)
    table["end"] = np.where(
        table["DEATH"] == 0, "alive", np.where(table["CVD"], "after_cvd", "other")
    )
    factors = {x: x for x in ("SYSBP", "DIABP", "TOTCHOL", "BMI", "CIGPDAY", "log(GLUCOSE)")}
    clock = {"time": "TIME", "exit": "TIMEDTH", "age": "AGE", "unit": "days"}
    panel = ff.Panel(table, id="RANDID", event="end", factors=factors, **clock)
    model = ff.RiskDynamics(by="SEX", age_transition=0)
    against_kaplan_meier("framingham", model, panel, [6.0, 12.0, 18.0, 24.0])


def speed(filtered):
    truth = true_model(np.random.default_rng(1))
    table = ff.simulate(truth, PEOPLE, seed=1, visits=VISITS, entry=(40, 56))
    print(ff.Panel(table))

    def fitted(model, rows):
        fit = ff.fit(model, ff.Panel(rows))
        assert fit.converged
        return fit

    def life_table(fit, intervention=None):
        return ff.assess(fit, intervention, draws=1000).table("life_table")

    discrete = ff.RiskDynamics(step=STEP)
    fit, fast = timed("discrete fit, 318 parameters", lambda: fitted(discrete, table), 10)
    _, quick = timed("life table, 1,000 draws", lambda: life_table(fit), 5)
    elimination = ff.HazardRatio(0, cause="circulatory")
    timed(
        "with a cause eliminated both ways (three life tables)",
        lambda: life_table(fit, elimination),
    )
    if filtered:
        gappy = ff.simulate(truth, PEOPLE, seed=1, visits=VISITS, entry=(40, 56), missing=0.02)
        timed("discrete fit, 2% of measurements missing", lambda: fitted(discrete, gappy))
    return 0 if fast and quick else 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filter", action="store_true", help="also time a fit through the filter")
    parser.add_argument("--coverage", action="store_true", help="measure coverage instead")
    parser.add_argument("--real", metavar="FRAMINGHAM.CSV", help="fit the real panels instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FrailtyfitWarning)
    if arguments.coverage:
        return coverage()
    return real_panels(arguments.real) if arguments.real else speed(arguments.filter)


if __name__ == "__main__":
    sys.exit(main())
