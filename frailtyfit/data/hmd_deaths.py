"""Deaths and exposures by period or birth cohort, from two Human Mortality Database files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pandas as pd

from frailtyfit.core.errors import DataWarning, InputError, listing, number, unknown, warn
from frailtyfit.core.types import TableLike
from frailtyfit.data.mortality_files import read_hmd
from frailtyfit.data.spelling import key

SEXES = ("female", "male", "total")
CELL = ["sex", "time", "age"]
# What a file holds, by the words of its title and by its name.
CONTENTS = {
    "life tables": r"life tables|lt(per|coh)",
    "death rates": r"death rates|mx_",
    "deaths": r"deaths",
    "exposures": r"exposure",
    "population sizes": r"population size|population5?\.",
}
LAYOUTS = {
    "cohort": r"\(cohort|(?<![a-z])c(mx|exposures)_",
    "period": r"\(period|(?<![a-z])(mx|deaths|exposures)_\d",
}
TRIANGLES = "Lexis triangle"
DIAGONALS = (
    "These cohorts are an approximation, read along the diagonals of period files. Each cell mixes "
    "two years of birth, so cohort c stands for those born in c - 1 and c, and the open age is "
    "left out. For exact cohorts, use cMx with cExposures, or the files of Lexis triangles."
)


def read_hmd_deaths(
    deaths: TableLike,
    exposures: TableLike,
    *,
    by: Literal["period", "cohort"] | None = None,
    sex: str | None = None,
    from_age: float = 0,
) -> pd.DataFrame:
    """Deaths and person-years by period or birth cohort, from two Human Mortality Database files.

    The result is ready for ``Cohort.from_exposures`` and ``fit_by``. Ages that a cohort has not
    reached have no rows. Files of different countries, layouts or bands of age are refused.

    Args:
        deaths: A file of deaths (``Deaths_1x1``, ``Deaths_lexis``) or of death rates (``Mx_1x1``,
            ``cMx_1x1``), in any grouping of ages and years, or its table from ``read_hmd``. Rates
            are multiplied by the exposures.
        exposures: The matching file of exposures (``Exposures_1x1``, ``cExposures_1x1``,
            ``Exposures_lexis``).
        by: ``"period"`` or ``"cohort"``; by default, as the files are laid out. Lexis triangles
            give either exactly. Period files give cohorts along their diagonals, which is an
            approximation and is warned of.
        sex: ``"female"``, ``"male"`` or ``"total"``. By default both of the first two.
        from_age: The youngest age to keep. Laws of adult mortality do not hold in childhood.

    Returns:
        A row for each sex, year and age. ``year`` is the calendar year, or the first of a group of
        years; for cohorts it is replaced by ``cohort``, the year of birth. ``age`` is where the
        band starts, ``width`` is its length (NaN for the last), and ``open_interval`` marks the
        last, which has no upper end. ``deaths`` and ``exposure`` may be fractional or 0.

    Example:
        >>> import frailtyfit as ff
        >>> cells = {"Year": [1900, 1900, 1901, 1901], "Age": [90, 91, 90, 91]}
        >>> rates = pd.DataFrame(cells | {"Female": [0.2, 0.25, 0.18, None]})
        >>> years = pd.DataFrame(cells | {"Female": [1000, 800, 1100, None]})
        >>> rates.attrs["title"] = "Utopia, Death rates (cohort 1x1)"
        >>> ff.read_hmd_deaths(rates, years)[["cohort", "age", "deaths", "exposure"]]
           cohort  age  deaths  exposure
        0    1900   90   200.0    1000.0
        1    1900   91   200.0     800.0
        2    1901   90   198.0    1100.0
    """
    if by not in (None, "period", "cohort"):
        raise unknown("choice of by=", by, ["period", "cohort"])
    events, at_risk = HmdFile.read(deaths, "deaths"), HmdFile.read(exposures, "exposures")
    _refuse_wrong_contents(events, at_risk)
    _refuse_mismatch(events, at_risk)
    layout = _shared_layout(events, at_risk, by)
    of_cohorts, sexes = layout == "cohort" or by == "cohort", _sexes(events, at_risk, sex)
    _check_years(events, at_risk)
    first, second = (x.cells(sexes, layout) for x in (events, at_risk))
    cells = first.rename(columns={"value": "deaths"}).merge(
        second[[*CELL, "value"]].rename(columns={"value": "exposure"}), on=CELL
    )
    if events.holds_rates:  # a rate is missing where nobody was exposed
        cells["deaths"] = (cells["deaths"] * cells["exposure"]).mask(cells["exposure"] == 0, 0.0)
    if cells["deaths"].sum() > 2 * cells["exposure"].sum():
        raise InputError("There are far more deaths than person-years. Give the deaths first.")
    if of_cohorts and layout == "period":
        cells = _along_diagonals(cells, events)
    cells = cells[cells["age"] >= number("from_age", from_age, 0)].sort_values(CELL)
    cells = _without_unexposed_deaths(_without_missing(cells, of_cohorts))
    if cells.empty:
        raise InputError(f"The files have no figures in common from age {from_age:g} on.")
    columns = [*CELL, "width", "open_interval", "deaths", "exposure"]
    named = cells[columns].rename(columns={"time": "cohort" if of_cohorts else "year"})
    return named.reset_index(drop=True)


@dataclass(frozen=True)
class HmdFile:
    """One file, with its column names in lower case, and what its title or else its name says.

    Attributes:
        label: What messages call it.
    """

    table: pd.DataFrame
    label: str
    title: str
    name: str

    @classmethod
    def read(cls, source: TableLike, role: str) -> Self:
        name = Path(source).name if isinstance(source, str | Path) else ""
        table = read_hmd(source)
        title = " ".join(str(table.attrs.get("title", "")).split())
        file = cls(table.rename(columns=key), name or f"the table of {role}", title, name)
        if "year" not in file.table:
            raise InputError(f"There is no column 'Year' in {file.label}. Give it as downloaded.")
        return file

    def _stated(self, patterns: dict[str, str]) -> str | None:
        texts = (self.title.lower(), self.name.lower())
        found = (kind for text in texts for kind, x in patterns.items() if re.search(x, text))
        return next(found, None)

    @property
    def contents(self) -> str | None:
        return "life tables" if "lx" in self.table else self._stated(CONTENTS)

    @property
    def holds_rates(self) -> bool:
        """Where nothing says, rates are told from counts by being mostly below 1."""
        if self.contents is not None:
            return self.contents == "death rates"
        values = self.table[self.sexes].to_numpy(float)
        return bool((values > 0).any() and np.median(values[values > 0]) < 1)

    @property
    def layout(self) -> str | None:
        return TRIANGLES if "cohort" in self.table else self._stated(LAYOUTS)

    @property
    def sexes(self) -> list[str]:
        return [sex for sex in SEXES if sex in self.table]

    @property
    def years(self) -> pd.Series:
        """Each row's year as it is written, such as "1950" or "1950-1959"."""
        return self.table["year"].astype(str).str.strip().str.removesuffix(".0")

    @property
    def grouped_years(self) -> bool:
        return bool(self.years.str.fullmatch(r"\d+-\d+").any())

    def cells(self, sexes: list[str], layout: str) -> pd.DataFrame:
        """A `value` for each sex, time and age. Triangles are added up into cells of `layout`."""
        table, starts = self.table, np.unique(self.table["age"])
        first_years = self.years.str.extract(r"^(\d+)(?:-\d+)?$")[0]
        for year in self.years[first_years.isna()]:
            raise InputError(f"Column 'Year' of {self.label} has {year!r}, which is not a year.")
        widths = np.append(np.diff(starts), np.diff(starts)[-1:] if len(starts) > 1 else 1)
        table = table.assign(
            time=first_years.astype(int),
            width=np.where(
                table["openinterval"], np.nan, widths[starts.searchsorted(table["age"])]
            ),
            open_interval=table["openinterval"],
        )
        keys = ["time", "age", *["cohort"] * (self.layout == TRIANGLES)]
        for row in table[table.duplicated(keys)].itertuples():
            raise InputError(
                f"Age {row.age} in {row.time} is listed twice in {self.label}. Keep the rows of "
                "one population."
            )
        if self.layout == TRIANGLES:
            table = _joined_triangles(table, sexes, layout)
        return table.melt(["time", "age", "width", "open_interval"], sexes, "sex", "value")


def _joined_triangles(table: pd.DataFrame, sexes: list[str], layout: str) -> pd.DataFrame:
    """Pairs of triangles. A cohort's cell needs both, which the first and last year lack."""
    if layout == "cohort":
        table = table[~table["open_interval"]]
        table = table.assign(time=pd.to_numeric(table["cohort"]).astype(int))
    pairs = table.groupby(["time", "age"])
    joined = pairs[sexes].sum().where(~pairs[sexes].count().lt(pairs.size(), axis=0))
    joined = joined.join(pairs[["width", "open_interval"]].first())
    return joined[(pairs.size() == 2) | (layout == "period")].reset_index()


def _refuse_wrong_contents(events: HmdFile, at_risk: HmdFile) -> None:
    if events.contents not in (None, "deaths", "death rates"):
        remedy = "Give a file of Deaths, Mx or cMx first, and its exposures second."
        if events.contents == "life tables":
            remedy = (
                f"Their rates are smoothed at old ages, and LifeTable.read opens them. {remedy}"
            )
        raise InputError(f"There are {events.contents} in {events.label}. {remedy}")
    if at_risk.contents not in (None, "exposures") or at_risk.holds_rates:
        raise InputError(
            f"There are {at_risk.contents or 'death rates'} in {at_risk.label}, and not "
            "person-years. Give the matching file of Exposures or cExposures second."
        )
    if events.holds_rates and events.layout == TRIANGLES:
        raise InputError("Rates in triangles cannot be added up. Give Deaths_lexis instead.")


def _differing(pattern: str, *texts: str) -> list[str]:
    """What the pattern finds in each text, if it is found in all and is not the same."""
    found = [match[1] for text in texts if (match := re.search(pattern, text))]
    return found if len(found) == len(texts) and len(set(found)) > 1 else []


def _refuse_mismatch(events: HmdFile, at_risk: HmdFile) -> None:
    titles, names = (events.title, at_risk.title), (events.name, at_risk.name)
    in_title, in_name = r"^(.+?), (?:Death|Exposure)", r"^([A-Z_]{3,7})\."
    if places := _differing(in_title, *titles) or _differing(in_name, *names):
        raise InputError(f"The files are of different populations: {listing(places)}.")
    bands = [
        set(zip(x.table["age"], x.table["openinterval"], strict=True)) for x in (events, at_risk)
    ]
    for age, _ in sorted(bands[0] ^ bands[1]):
        raise InputError(
            f"The band that starts at age {age:g} is not the same in {events.label} and "
            f"{at_risk.label}. Give files with one grouping of ages, such as both 1x1."
        )
    if dates := _differing(r"Last modified: ([^;,]+)", *titles):
        message = (
            f"The files were last modified on different dates ({' and '.join(dates)}), so one may "
            "have been revised without the other. Download them together."
        )
        warn(DataWarning(message))


def _shared_layout(events: HmdFile, at_risk: HmdFile, by: str | None) -> str:
    """Whether the cells that the files are matched in are of a "period" or of a "cohort"."""
    stated = {x.layout for x in (events, at_risk)} - {None, TRIANGLES}
    if len(stated) > 1:
        raise InputError(
            f"{events.label} is by {events.layout} and {at_risk.label} is by {at_risk.layout}. "
            "Give cMx with cExposures, or Deaths or Mx with Exposures."
        )
    if stated == {"cohort"} and by == "period":
        raise InputError("These files are by birth cohort. For periods, give the period files.")
    if events.layout == at_risk.layout == TRIANGLES:
        return by or "period"
    return "cohort" if "cohort" in stated else "period"


def _sexes(events: HmdFile, at_risk: HmdFile, sex: str | None) -> list[str]:
    shared = [name for name in events.sexes if name in at_risk.sexes]
    if not shared:
        raise InputError("The files share none of the columns Female, Male and Total.")
    if sex is None:
        return [name for name in shared if name != "total"] or shared
    others = {"f": "female", "women": "female", "m": "male", "men": "male", "both": "total"}
    if (wanted := others.get(key(sex), key(sex).removesuffix("s"))) not in shared:
        raise unknown("sex", sex, shared)
    return [wanted]


def _check_years(events: HmdFile, at_risk: HmdFile) -> None:
    first, second = set(events.years), set(at_risk.years)
    alone = sorted(first ^ second)
    regrouped = len({year.partition("-")[0] for year in alone}) < len(alone)
    if events.grouped_years != at_risk.grouped_years or regrouped:
        raise InputError(
            f"The years are grouped differently in {events.label} and {at_risk.label} "
            f"({listing(alone, 4)}). Give files of one grouping and one date, such as both 1x1."
        )
    if {events.layout, at_risk.layout} == {TRIANGLES, "cohort"}:  # their years mean other things
        return
    if not first & second:
        raise InputError(f"{events.label} and {at_risk.label} have no year in common.")
    if alone:
        warn(DataWarning(f"Only one of the files has {listing(alone)}, which is left out."))


def _along_diagonals(cells: pd.DataFrame, events: HmdFile) -> pd.DataFrame:
    closed = cells[~cells["open_interval"]]
    if events.grouped_years or (closed["width"] != 1).any():
        raise InputError(
            "Cohorts can be followed only through single years of age and time. Give 1x1 files, "
            "or the cohort files cMx and cExposures."
        )
    warn(DataWarning(DIAGONALS))
    return closed.assign(time=closed["time"] - closed["age"])


def _named(cells: pd.DataFrame) -> str:
    names = [f"{x.sex} {x.time} age {x.age}" for x in cells.itertuples()]
    return f"{len(cells):,} {'cell' if len(cells) == 1 else 'cells'} ({listing(names, 3)})"


def _without_missing(cells: pd.DataFrame, of_cohorts: bool) -> pd.DataFrame:
    """A cohort is rightly missing before the series begins and after it ends."""
    missing = cells[["deaths", "exposure"]].isna().any(axis=1)
    unexpected = missing
    if of_cohorts:
        seen = (~missing).groupby([cells["sex"], cells["time"]])
        unexpected = missing & (seen.cumsum() > 0) & (seen.cumsum() < seen.transform("sum"))
    if unexpected.any():
        warn(DataWarning(f"Left out {_named(cells[unexpected])} with a missing figure."))
    return cells[~missing]


def _without_unexposed_deaths(cells: pd.DataFrame) -> pd.DataFrame:
    unexposed = (cells["deaths"] > 0) & (cells["exposure"] == 0)
    if unexposed.any():
        message = (
            f"Left out the {cells.loc[unexposed, 'deaths'].sum():g} deaths in "
            f"{_named(cells[unexposed])} with an exposure of 0, from which no rate follows."
        )
        warn(DataWarning(message))
    return cells.assign(deaths=cells["deaths"].mask(unexposed, 0.0))
