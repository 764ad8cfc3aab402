"""Life expectancy and entropy from real files, beside the published figures.

    python benchmarks/life_tables.py FOLDER

FOLDER holds the Human Mortality Database's FRATNP.fltper_1x1.txt, SWE.Deaths_1x1.txt and
SWE.Exposures_1x1.txt, and Social Security's PerLifeTables_F_Hist_TR2020.csv.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

import frailtyfit as ff

PUBLISHED = {  # life expectancy at birth and at 65, from each file's own column
    ("FRATNP.fltper_1x1.txt", 2019): {0: 85.59, 65: 23.42},
    ("PerLifeTables_F_Hist_TR2020.csv", 2017): {0: 80.96, 65: 20.45},
}
TOTALS = {"male": 0.15270, "female": 0.12622}  # Vaupel and Yashin (1987), Table 1
TOLERANCE = 0.02


def expectancies(folder: Path) -> pd.DataFrame:
    rows = []
    for (name, year), figures in PUBLISHED.items():
        table = ff.LifeTable.read(folder / name, year=year)
        for age, published in figures.items():
            row = {"file": name, "age": age, "published": published}
            for variance in (0, 0.25, 2):
                forecast = ff.assess(ff.table_model(table, ff.Gamma(variance)), from_age=age)
                row[f"variance {variance}"] = forecast.summary().loc["baseline", "life_years"]
            rows.append(row)
    return pd.DataFrame(rows)


def swedish_entropy(folder: Path) -> pd.DataFrame:
    published, columns = ff.load_dataset("sweden_entropy_by_age_1982"), {}
    for sex, total in TOTALS.items():
        table = ff.LifeTable.read(
            folder / "SWE.Deaths_1x1.txt",
            exposures=folder / "SWE.Exposures_1x1.txt",
            year=1982,
            sex=sex,
        )
        bands = ff.targeting.entropy(table, by="age", ages=range(0, 101, 5))["pooled_entropy"]
        printed = pd.Series([*published[sex], total], [*bands.index[:-1], "all"])
        columns[sex, "computed"] = pd.concat([bands, pd.Series({"all": bands.sum()})])
        columns[sex, "published"] = printed
        columns[sex, "difference"] = columns[sex, "computed"] - printed
    return pd.concat(columns, axis=1, sort=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    years = expectancies(folder)
    worst = years.filter(like="variance").sub(years["published"], axis=0).abs().max(axis=None)
    print(years.round(4).to_string(index=False), f"Largest difference: {worst:.4f}\n", sep="\n")
    print(swedish_entropy(folder).to_string(float_format="{:.5f}".format, na_rep="-"))
    sys.exit(int(not worst <= TOLERANCE))


if __name__ == "__main__":
    main()
