"""Check real files of statistics offices against their known values.

    python benchmarks/published_tables.py FOLDER

FOLDER holds the files and an ``expected.json``: a list of cases, each with a `file`, what a user
would `select`, a `tolerance`, and some of `e0`, `e65`, `survival_65` and `survival_85`.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import frailtyfit as ff

FIGURES = {
    "e0": lambda table: table.life_expectancy(0),
    "e65": lambda table: table.life_expectancy(65),
    "survival_65": lambda table: table.survival(65),
    "survival_85": lambda table: table.survival(85),
}
OPTIONS = ("year", "sex", "sheet", "issue_age")
COLUMNS = {"country": "name"}  # the cases' word for a column, and the files' own


def options_of(case: dict[str, Any]) -> dict[str, Any]:
    """What a user selects, as the options of `LifeTable.read`."""
    chosen = dict(case["select"])
    options = {name: chosen.pop(name) for name in OPTIONS if name in chosen}
    if "column" in chosen:
        options["columns"] = {"probability": chosen.pop("column")}
    if chosen:
        options["where"] = {COLUMNS.get(name, name): value for name, value in chosen.items()}
    if "/ 100,000" in case["basis"]:  # which the files themselves do not say
        options["per"] = 100_000
    return options


def cases_in(folder: Path) -> list[dict[str, Any]]:
    cases = json.loads((folder / "expected.json").read_text())
    return [case for case in cases if case.keys() & FIGURES.keys()]


def is_right(folder: Path, case: dict[str, Any]) -> bool:
    """Read one case, and print how it went."""
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            table = ff.LifeTable.read(folder / case["file"], **options_of(case))
            errors = {x: float(read(table)) - case[x] for x, read in FIGURES.items() if x in case}
        except ff.InputError as error:
            print(f"REFUSED {case['file']}: {error}")
            return False
    right = all(abs(error) <= case["tolerance"] for error in errors.values())
    shown = ", ".join(f"{name} {error:+.4f}" for name, error in errors.items())
    seconds = time.process_time() - start
    print(f"{'right' if right else 'WRONG':7} {case['file']:38} {seconds:5.2f} s  {shown}")
    for warning in caught or ():
        print(f"        warning: {warning.message}")
    return right


def main(folder: Path) -> int:
    results = [is_right(folder, case) for case in cases_in(folder)]
    print(f"{sum(results)} of {len(results)} cases are right.")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
