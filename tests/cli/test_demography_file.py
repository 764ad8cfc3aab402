"""A model file of the kind "demography", on made-up files with exactly Kannisto's rates."""

from pathlib import Path

import numpy as np
import pytest

FILE = """
kind = "demography"
draws = 50
hmd = { deaths = "cMx_1x1.txt", exposures = "cExposures_1x1.txt", from_age = 70, years = %s }
model = { type = "Frailty", baseline = "kannisto" }
"""
RATES = {1899: 3e-5, 1900: 2e-5, 1901: 0.0, 1902: 1e-5}


def write(years):
    cells = [(born, age) for born in RATES for age in range(60, 110)]
    odds = np.array([RATES[born] * np.exp(0.11 * (age + 0.5)) for born, age in cells])
    for name, values in {"cMx": odds / (1 + odds), "cExposures": np.full(len(odds), 5e3)}.items():
        rows = [f"{born}  {age}  {x:.8f}" for (born, age), x in zip(cells, values, strict=True)]
        Path(f"{name}_1x1.txt").write_text("\n".join(["Year  Age  Female", *rows]))
    Path("study.toml").write_text(FILE % years)


def test_each_cohort_gets_its_measures(command):
    write([1900, 1902])
    found = command("run study.toml --json").json
    modes = {x["cohort"]: x["estimate"] for x in found["measures"] if x["measure"] == "modal_age"}
    expected = {born: np.log(0.11 / RATES[born]) / 0.11 for born in (1900, 1902)}
    assert modes == pytest.approx(expected | {1901: None}, abs=1e-3)
    assert [x["cohort"] for x in found["failures"]] == [1901]
    page = Path("study.html").read_text()
    assert "who reached 70, the commonest age at death was 78." in page
    assert "(sex female, cohort 1901)" in page
    assert page.count(", by cohort.</figcaption>") == 6  # four measures and two parameters


def test_years_outside_the_files_are_refused(command):
    write([1950, 1960])
    assert "from 1899 to 1902" in command("run study.toml", status=2).stderr
