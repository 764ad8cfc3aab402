"""Speed of `RiskDynamics` on a simulated panel: 5,000 people, 10 visits, 8 factors, 3 causes.

Run ``OMP_NUM_THREADS=1 python benchmarks/risk_dynamics.py``; add ``--filter`` for the slower fits
that need the filter. Times are CPU seconds. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
import warnings

import numpy as np

import frailtyfit as ff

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filter", action="store_true", help="also time fits through the filter")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FrailtyfitWarning)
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
    if arguments.filter:
        gappy = ff.simulate(truth, PEOPLE, seed=1, visits=VISITS, entry=(40, 56), missing=0.02)
        timed("discrete fit, 2% of measurements missing", lambda: fitted(discrete, gappy))
        smooth, _ = timed("continuous fit", lambda: fitted(ff.RiskDynamics(), table))
        timed("continuous life table, 1,000 draws", lambda: life_table(smooth))
    return 0 if fast and quick else 1


if __name__ == "__main__":
    sys.exit(main())
