"""Time and memory from one million rows to ten million, each in a process of its own."""

import json
import subprocess
import sys
import time

import pandas as pd

import frailtyfit as ff
from benchmarks.memory import peak_bytes
from benchmarks.speed import cohort_table, fit

MODELS = {"Weibull": (None, 0, 1), "Weibull-gamma, clusters of 5": (ff.Gamma(), 0.5, 5)}


def one(name: str, n: int) -> tuple[float, float, float]:
    """Seconds, and gigabytes of the table and of the whole process at its peak."""
    law, variance, size = MODELS[name]
    table = cohort_table(n, "weibull", variance, size)
    fit(table.head(1000), ff.Weibull())  # so that imports are not timed
    began = time.perf_counter()
    fit(table, ff.Weibull(), law, "cluster" if size > 1 else None)
    return time.perf_counter() - began, table.memory_usage().sum() / 1e9, peak_bytes() / 1e9


def measure() -> pd.DataFrame:
    rows = []
    for name in MODELS:
        for n in (1_000_000, 3_000_000, 10_000_000):
            command = [sys.executable, "-m", "benchmarks.scale", name, str(n)]
            seconds, table, peak = json.loads(
                subprocess.run(command, capture_output=True, check=True).stdout
            )
            rows.append(
                {
                    "Model": name,
                    "Rows": f"{n:,}",
                    "Time": f"{seconds:.2f} s",
                    "Per million rows": f"{seconds * 1e6 / n:.2f} s",
                    "The user's table": f"{table:.2f} GB",
                    "Peak of the whole process": f"{peak:.2f} GB",
                }
            )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print(json.dumps(one(sys.argv[1], int(sys.argv[2]))))
