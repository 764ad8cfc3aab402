"""How long `RiskDynamics` takes, once its loops have been compiled and cached."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import frailtyfit as ff
from benchmarks.risk_dynamics import panels
from tests.dynamics_cases import pbcseq


def measure(framingham: Path | None = None) -> pd.DataFrame:
    warnings.simplefilter("ignore", ff.FrailtyfitWarning)
    rows = []

    def timed(job: str, run: Callable, *arguments, **options):
        wall, cpu = time.perf_counter(), time.process_time()
        result = run(*arguments, **options)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        rows.append([job, f"{wall:.1f}", f"{cpu:.1f}"])
        if not getattr(result, "converged", True):
            rows[-1][0] += " (did not converge)"
        return result

    discrete, continuous = ff.RiskDynamics(step=panels.STEP), ff.RiskDynamics()
    fit = timed("Discrete fit, 318 parameters", ff.fit, discrete, panels.simulated())
    timed("Its life table, for 1,000 draws", ff.assess, fit, draws=1000)
    ff.fit(panels.PBCSEQ_MODEL, pbcseq())  # which loads the loops
    timed("Discrete fit, 2% missing", ff.fit, discrete, panels.simulated(missing=0.02))
    timed("Continuous fit of the complete panel", ff.fit, continuous, panels.simulated())
    irregular = panels.simulated(irregular=True)
    timed("The same with every visit at a different age", ff.fit, continuous, irregular)
    if framingham is not None:
        job, panel = "Continuous fit, Framingham, 254 parameters", panels.framingham(framingham)
        timed(job, ff.fit, panels.FRAMINGHAM_MODEL, panel)
    hidden = dataclasses.replace(panels.PBCSEQ_MODEL, measurement_error=True, personal_levels=True)
    fit = timed("pbcseq with errors and levels", ff.fit, hidden, pbcseq())
    timed("Its 312 patients' predictions, 2,000 draws", ff.predict, fit, times=2, ahead=True)
    posterior = timed("pbcseq posterior", ff.sample, panels.PBCSEQ_MODEL, pbcseq(), seed=1)
    summary = posterior.summary()
    worst, least = summary["r_hat"].max(), summary[["ess_bulk", "ess_tail"]].min(axis=None)
    rows[-1][0] += f": R-hat at most {worst:.3f}, effective size at least {least:,.0f}"
    return pd.DataFrame(rows, columns=["Job", "Seconds", "CPU seconds"])
