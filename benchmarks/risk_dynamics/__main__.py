"""The figures of docs/risk-dynamics.md: ``python -m benchmarks.risk_dynamics``."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import frailtyfit as ff
from benchmarks.risk_dynamics.panels import FRAMINGHAM_MODEL, PBCSEQ_MODEL, framingham
from tests.dynamics_cases import pbcseq, three_factors, true_values

ROOT = Path(__file__).parents[2]


def coverage(panels=100):
    """How often 95% intervals hold the truth, with 2,000 people, 3 factors and 2 causes."""
    truth, held = three_factors(1), []
    change, span = ff.dynamics.FixFactor("b", 9), {"horizon": 85, "times": [85]}
    totals = ff.assess(truth, change, from_age=60, **span).summary().loc["standardized"]
    for seed in range(1, panels + 1):
        table = ff.simulate(truth, 2000, seed=seed, visits=8, entry=(50, 70))
        fit = ff.fit(ff.RiskDynamics(step=1, age=50), ff.Panel(table))
        rows = fit.summary()
        hits = true_values(truth)[rows.index].between(rows["lower"], rows["upper"])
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

    print(f"{name}: {panel}")
    fit = ff.fit(model, panel)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    job = parser.add_mutually_exclusive_group(required=True)
    job.add_argument("--coverage", action="store_true", help="measure the intervals' coverage")
    job.add_argument("--real", metavar="FRAMINGHAM.CSV", help="fit the real panels")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FrailtyfitWarning)
    if arguments.coverage:
        coverage()
        return
    against_kaplan_meier("pbcseq", PBCSEQ_MODEL, pbcseq(), [2.0, 5.0, 10.0, 13.0])
    panel = framingham(arguments.real)
    against_kaplan_meier("framingham", FRAMINGHAM_MODEL, panel, [6.0, 12.0, 18.0, 24.0])


if __name__ == "__main__":
    main()
