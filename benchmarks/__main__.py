"""Measure, and write the tables of docs/benchmarks.md: ``python -m benchmarks [PART ...]``."""

import argparse
import importlib
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

# Before NumPy loads, so that frailtyfit and its peers all get one thread.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
PARTS = (
    "speed",
    "posteriors",
    "fit_profile",
    "scale",
    "after_the_fit",
    "reading",
    "digitised_curves",
    "forecast_error",
    "robustness",
    "calibration",
    "posterior_calibration",
    "twins",
    "nested_frailty",
    "risk_dynamics.speed",
    "risk_dynamics.dilution",
    "risk_dynamics.pbcseq",
    "risk_dynamics.calibration",
    "average",
    "average_speed",
    "weighting",
    "fading_ratio",
    "check",
    "backtests",
    "joint_frailty",
    "dependent_checks",
)
ELSEWHERE = {
    "average": "unknown_form.coverage",
    "average_speed": "unknown_form.timing",
    "weighting": "unknown_form.weighting",
    "check": "unknown_form.checks",
    "backtests": "unknown_form.backtests",
}
PACKAGES = ("numpy", "scipy", "pandas", "pymc", "nutpie", "lifelines", "surpyval")


def write(part: str, text: str) -> None:
    """Replace what stands between a part's markers."""
    pattern = re.compile(rf"(<!-- {part} -->\n).*?(<!-- end -->)", re.DOTALL)
    PAGE.write_text(pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", PAGE.read_text()))


def markdown(table) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    processor = named[1] if named else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--peers", type=Path, help="the folder of R's answers, to compare with")
    parser.add_argument("--framingham", type=Path, help="the Framingham teaching set, to time")
    parser.add_argument("--other-python", help="a Python with another PyMC, to time posteriors on")
    arguments = parser.parse_args()
    if wrong := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {wrong.pop()!r}")
    if arguments.peers:
        from benchmarks import peer_answers

        write("peer_answers", markdown(peer_answers.measure(arguments.peers)))
    for part in arguments.parts or (() if arguments.peers else PARTS):
        module = importlib.import_module(f"benchmarks.{ELSEWHERE.get(part, part)}")
        files = {"backtests": [arguments.peers], "risk_dynamics.speed": [arguments.framingham]}
        files["posteriors"] = [arguments.other_python]
        table = markdown(module.measure(*files.get(part, [])))
        write(part, table)
        if part == "speed":
            write("machine", machine())
        print(table, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
