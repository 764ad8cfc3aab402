"""A made-up population's life tables, and ways to write them to files."""

import csv
import functools

import numpy as np
import openpyxl
import pandas as pd

SINGLE = tuple(range(101))
ABRIDGED = (0, 1, *range(5, 101, 5))


@functools.cache
def truth(sex="female", year=2019, ages=SINGLE):
    """The table of a Siler hazard that differs by sex and year, summed on a fine grid."""
    level = {"female": 1.2, "total": 1.5, "male": 1.8}[sex] * 1.05 ** (2019 - year)
    x = np.arange(0, 130, 0.01)
    alive = np.exp(level * (0.004 * np.expm1(-4 * x) - 2e-4 * x - 2e-4 * np.expm1(0.1 * x)))
    onward = (alive[::-1].cumsum()[::-1] - alive / 2) * 0.01
    lx, tx = (1e5 * values[np.multiply(ages, 100)] for values in (alive, onward))
    dx, lived = -np.diff(lx, append=0), -np.diff(tx, append=0)
    columns = {"mx": dx / lived, "qx": dx / lx, "lx": lx, "dx": dx, "Lx": lived, "ex": tx / lx}
    return (
        pd.DataFrame(columns, index=ages)
        .round({"mx": 6, "qx": 6})
        .round({"lx": 1, "dx": 1, "Lx": 1, "ex": 2})
    )


def assert_is(table, sex="female", year=2019, tolerance=0.04):
    """Neighbouring years and sexes differ by at least 0.3 years."""
    expected = truth(sex, year)["ex"][[0, 65]]
    np.testing.assert_allclose(table.life_expectancy([0, 65]), expected, atol=tolerance)


def write_text(path, rows, separator=",", encoding="utf-8"):
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    return path


def write_book(path, sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(path)
    return path


def registry_export(path, years=(2018, 2019), separator="\t"):
    """Deaths by year, sex and cause with rows of totals, and no population from age 85."""
    rows = [["Notes", "Year", "Year Code", "Five-Year Age Groups", "Five-Year Age Groups Code"]]
    rows[0] += ["Sex", "Sex Code", "ICD-10 Cause List", "Deaths", "Population", "Crude Rate"]
    causes = {
        "#Tumours (C00-C97)": 0.25,
        "Tumours of lung (C33-C34)": 0.1,
        "The rest (D00-Y89)": 0.75,
    }
    for year in years:
        for age, end in zip(ABRIDGED, (*ABRIDGED[1:], None), strict=True):
            name = "< 1 year" if not age else f"{age}-{end - 1} years" if end else "100+ years"
            band, people = [year, year, name, max(age, 1)], 10**7 if age < 85 else "Not Applicable"
            for sex in ("Female", "Male"):
                deaths = round(truth(sex.lower(), year, ABRIDGED)["mx"][age] * 1e7)
                for cause, share in causes.items():
                    rows.append(
                        ["", *band, sex, sex[0], cause, deaths * share, people, "Unreliable"]
                    )
                rows.append(["Total", *band, sex, sex[0], "", deaths, people, "Unreliable"])
            rows.append(["Total", *band, "", "", "", 99, people, "1.0 (Unreliable)"])
        unknown = ["Female", "F", "The rest (D00-Y89)", "Suppressed", *["Not Applicable"] * 2]
        rows.append(["", year, year, "Not Stated", "NS", *unknown])
        rows.append(["Total", year, year, "", "", "", "", "", 999, 9999, 1.5])
    rows += [["Total", *[""] * 7, 999, 9999, 1.5], ["---"], ["Calculate Rates Per: 100,000"]]
    return write_text(path, [*rows, ["---"], ["1. A caveat, about 85 years."]], separator)
