"""CPU time and peak memory to read a clean 200 MB CSV file, beside pandas.read_csv."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import frailtyfit as ff
from benchmarks.memory import peak_bytes

SIZE = 200e6  # bytes
ROWS = 200_000  # drawn once, and written again and again under new identifiers
REPEATS = 3


def _cohort(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "time": rng.exponential(1000, ROWS),
            "status": rng.integers(2, size=ROWS),
            "age": rng.normal(60, 10, ROWS),
            "bmi": np.where(rng.random(ROWS) < 0.05, np.nan, rng.normal(26, 4, ROWS)),
            "dose": rng.integers(1, 9, ROWS),
        }
    )


def _register(rng: np.random.Generator) -> pd.DataFrame:
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(7000, size=ROWS), "D")
    labels = {"sex": ["female", "male"], "region": ["North East", "South", "West"]}
    words = {name: rng.choice(levels, ROWS) for name, levels in labels.items()}
    return _cohort(rng).round(2).assign(entered=days.strftime("%Y-%m-%d"), **words)


# How to draw each file's rows, how to write them, and what its identifiers start with.
FILES: dict[str, tuple[Callable[..., pd.DataFrame], dict[str, str], str | None]] = {
    "Numbers in full": (_cohort, {}, None),
    "Numbers to three decimals": (_cohort, {"float_format": "%.3f"}, None),
    "Numbers, labels and dates": (_register, {}, None),
    "The same, with text identifiers": (_register, {"na_rep": "NA"}, "P"),
}


def write(path: Path, name: str) -> None:
    draw, options, prefix = FILES[name]
    header, *lines = draw(np.random.default_rng(1)).to_csv(index=False, **options).splitlines()
    with path.open("w", encoding="utf-8") as file:
        file.write(f"id,{header}\n")
        first = 1
        while file.tell() < SIZE:
            file.writelines(f"{prefix or ''}{i},{line}\n" for i, line in enumerate(lines, first))
            first += ROWS


def one(reader: str, path: str) -> tuple[float, float]:
    """CPU seconds, and gigabytes of the whole process at its peak."""
    read = ff.read_table if reader == "frailtyfit" else pd.read_csv
    began = time.process_time()
    read(path)
    seconds = time.process_time() - began
    return seconds, peak_bytes() / 1e9


def _best(reader: str, path: Path) -> tuple[float, float]:
    command = [sys.executable, "-m", "benchmarks.reading", reader, str(path)]
    runs = [subprocess.run(command, capture_output=True, check=True) for _ in range(REPEATS)]
    seconds, peak = np.min([json.loads(run.stdout) for run in runs], axis=0)
    return seconds, peak


def measure() -> pd.DataFrame:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cohort.csv")
        for name in FILES:
            write(path, name)
            (seconds, peak), (theirs, their_peak) = _best("frailtyfit", path), _best("pandas", path)
            rows.append(
                {
                    "File": name,
                    "CPU time": f"{seconds:.2f} s",
                    "Times pandas' time": f"{seconds / theirs:.2f}",
                    "Peak memory": f"{peak:.2f} GB",
                    "Times pandas' peak": f"{peak / their_peak:.2f}",
                }
            )
    return pd.DataFrame(rows)


if __name__ == "__main__":
    print(json.dumps(one(sys.argv[1], sys.argv[2])))
