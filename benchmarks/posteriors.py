"""How long a posterior takes at the default settings, as a whole process on all cores.

A cold process starts with empty caches of machine code, and the warm one after it reuses them.
Both find Python's bytecode ready, as they would after `pip install`.
Another Python, such as one with the other generation of PyMC, can be timed beside this one.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.speed import FORMULA, cohort_table

ROOT = Path(__file__).parents[1]
# Each script is all that its process runs. The first argument is the path of a table.
FRAILTY = f"""
import frailtyfit as ff
model = ff.Frailty(ff.Weibull(), ff.Gamma(), {FORMULA!r})
data = ff.Cohort(sys.argv[1], time="time", event="event", cluster="cluster")
"""
CAV = """
import frailtyfit as ff
model = ff.MultiState({1: [2], 2: [1, 3], 3: [2]}, {1: [4], 2: [4], 3: [4]})
data = ff.Transitions(ff.load_dataset("cav"), id="PTNUM", time="years", state="state")
"""
SAMPLE = """
posterior = ff.sample(model, data, seed=1)
found = {"converged": posterior.converged, "ess": posterior.summary()["ess_bulk"].min()}
"""
AGAIN = """
from numba.core import event
data = ff.Cohort(data.table.iloc[300:], time="time", event="event", cluster="cluster")
with event.install_recorder("numba:compile") as compiling:
    began, used = time.perf_counter(), time.process_time()
    ff.sample(model, data, seed=2)
    found = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - used}
found["compiled"] = len(compiling.buffer)
"""
VERSIONS = """
from importlib.metadata import version
found = {"pymc": version("pymc"), "python": "{}.{}".format(*sys.version_info)}
"""


def run(python: str, script: str, folder: str) -> tuple[float, dict[str, Any]]:
    """The wall time of a process whose caches are in `folder`, and what it found."""
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": folder}
    code = f"import json, sys, time\n{script}\nprint(json.dumps(found))"
    began = time.perf_counter()
    done = subprocess.run(
        [python, "-c", code, str(Path(folder, "cohort.csv"))],
        cwd=ROOT,  # so that every Python imports this copy of frailtyfit
        env=os.environ | caches,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began, json.loads(done.stdout.splitlines()[-1])


def timed_row(python: str, work: str, script: str, folder: str) -> dict[str, str]:
    before = os.times()
    seconds, found = run(python, script + SAMPLE, folder)
    after = os.times()
    cpu = sum(after[2:4]) - sum(before[2:4])  # the children's user and system times
    return {
        "Work": work,
        "Wall time": f"{seconds:.1f} s",
        "CPU time": f"{cpu:.1f} s",
        "Smallest ESS": f"{found['ess']:,.0f}" + ("" if found["converged"] else ", not converged"),
    }


def rows(python: str) -> Iterator[dict[str, str]]:
    subprocess.run([python, "-m", "compileall", "-q", str(ROOT / "frailtyfit")], check=True)
    with tempfile.TemporaryDirectory() as folder:
        cohort_table(2000, "weibull", 0.5, 4).to_csv(Path(folder, "cohort.csv"), index=False)
        yield timed_row(python, "Weibull-gamma, 2,000 rows in 500 clusters, cold", FRAILTY, folder)
        yield timed_row(python, "The same, warm", FRAILTY, folder)
        found = run(python, FRAILTY + SAMPLE + AGAIN, folder)[1]
        compiling = "compiling again" if found["compiled"] else "with no compiling"
        yield {
            "Work": f"A second posterior in that process, on 1,700 rows, {compiling}",
            "Wall time": f"{found['seconds']:.1f} s",
            "CPU time": f"{found['cpu']:.1f} s",
            "Smallest ESS": "",
        }
    with tempfile.TemporaryDirectory() as folder:
        yield timed_row(python, "`MultiState` on cav, cold", CAV, folder)
        yield timed_row(python, "The same, warm", CAV, folder)


def measure(other_python: str | None = None) -> pd.DataFrame:
    others = [os.path.abspath(shutil.which(x) or x) for x in [other_python] if x]
    versions = {x: run(x, VERSIONS, tempfile.gettempdir())[1] for x in [sys.executable, *others]}
    return pd.DataFrame(
        {"PyMC": its["pymc"], "Python": its["python"]} | row
        for python, its in versions.items()
        for row in rows(python)
    )
