"""A law of mortality fitted to each year or cohort, from a file with ``kind = "demography"``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import Field

import frailtyfit as ff
from frailtyfit.cli import sources
from frailtyfit.cli.console import progress
from frailtyfit.cli.described import Described, model_of
from frailtyfit.cli.settings import AnalysisFile, Settings, parse
from frailtyfit.core.digits import interval
from frailtyfit.core.errors import InputError
from frailtyfit.inference.groups import GroupFits
from frailtyfit.report.document import Document, Figure, Part, Section, Table, plotting
from frailtyfit.report.names import Glossary
from frailtyfit.report.plot.years import MEASURES, USUAL
from frailtyfit.report.wording import model_name, model_words

COLUMNS = {role: role for role in ("age", "deaths", "exposure", "width")}
FIGURES = ["estimate", "lower", "upper"]


class HmdSource(Settings):
    """Two files of the Human Mortality Database, and which of their rows to fit."""

    deaths: str
    exposures: str
    by: Literal["period", "cohort"] | None = None
    sex: str | None = None
    from_age: float = Field(ge=0)
    years: list[int] | None = Field(None, min_length=2, max_length=2)

    def read(self, folder: Path) -> tuple[pd.DataFrame, str]:
        """The deaths and exposures, and the name of their column of years."""
        files = (sources.beside(folder, name) for name in (self.deaths, self.exposures))
        table = ff.read_hmd_deaths(*files, by=self.by, sex=self.sex, from_age=self.from_age)
        time = "cohort" if "cohort" in table else "year"
        chosen = table if self.years is None else table[table[time].between(*self.years)]
        if chosen.empty:
            raise InputError(
                f"years gives the first and the last to fit, and the files run from "
                f"{table[time].min()} to {table[time].max()}."
            )
        return chosen, time


class DemographyFile(AnalysisFile):
    title: str = "Mortality over the years"
    hmd: HmdSource
    model: Described
    ages: list[float] | None = None
    draws: int | None = Field(None, ge=0)
    level: float = Field(0.95, gt=0, lt=1)


def run(settings: dict[str, Any], folder: Path) -> Document:
    given = parse(DemographyFile, settings)
    model, (table, time) = model_of(given.model, "[model]", folder), given.hmd.read(folder)
    within = "average" if (table["width"] > 1).any() else "midpoint"
    progress(f"Fitting each {time} by maximum likelihood ...")
    data = COLUMNS | {"within": within, "time_unit": "years"}
    fits = ff.fit_by(model, table, by=["sex", time], data=data)
    measures = ff.mortality_measures(
        fits, ages=given.ages, draws=given.draws, seed=given.seed, level=given.level
    )
    parameters = fits.summary(level=given.level)

    document = given.document()
    document.finding = list(_finding(measures, time))
    document.figure = _figure(measures, "modal_age", time)
    document.trust = [
        f"Each {time} was fitted from age {table['age'].min():g} with {model_name(model)}. The "
        f"{given.level:.0%} intervals allow for chance alone, and not for the choice of that model "
        "or that age, which in a large population matters more."
    ]
    figures: list[Part] = [_figure(measures, name, time) for name in USUAL if name != "modal_age"]
    worded = parameters.assign(parameter=parameters["parameter"].map(Glossary()))
    estimates = _estimates(worded, ["sex", time, "parameter"])
    drawn = [_parameter_figure(fits, name, time, given.level) for name in fits.params]
    every_measure = Table("Every measure, with its notes", _worded(measures, time), True)
    document.sections = [
        Section("Measures", [_overview(measures, time), *figures, every_measure]),
        Section("Model", [*model_words(model), *drawn, Table("Every parameter", estimates, True)]),
    ]
    failures = fits.failures.reset_index()
    if len(failures):
        document.sections.append(Section("Failed fits", [Table("These have no result:", failures)]))
    document.results = {"measures": measures, "parameters": parameters, "failures": failures}
    return document


def _finding(measures: pd.DataFrame, time: str) -> Iterator[str]:
    """For each sex, the modal age in the first and the last year that the data show it."""
    modes = measures[(measures["measure"] == "modal_age") & measures["converged"]]
    for sex, rows in modes.groupby("sex"):
        who = {"female": "women", "male": "men"}.get(str(sex), "both sexes")
        when = "for those born in" if time == "cohort" else "in"
        shown = rows[rows["note"] == ""]
        ends = pd.concat([shown.head(1), shown.tail(1)]).drop_duplicates(time)
        ages = [f"{interval(*row[FIGURES])} {when} {row[time]}" for _, row in ends.iterrows()]
        who += f" who reached {rows['age'].iloc[0]:g}"
        if ages:
            yield f"Among {who}, the commonest age at death was {', and '.join(ages)}."
        else:
            yield f"Among {who}, the commonest age at death lies outside the ages that were fitted."


def _title(measure: str, age: float) -> str:
    return MEASURES[measure][0].format(age)


def _figure(measures: pd.DataFrame, name: str, time: str) -> Figure:
    caption = f"{_title(name, measures['age'].iloc[0])}, by {time}."
    return Figure(caption, plotting(_untitled, measures, name, x=time), name=name)


def _parameter_figure(fits: GroupFits, name: str, time: str, level: float) -> Figure:
    words = Glossary()[name]
    caption = f"{words[:1].upper()}{words[1:]}, by {time}."
    return Figure(caption, plotting(_untitled, fits, name, x=time, level=level), name=name)


def _untitled(result: GroupFits | pd.DataFrame, name: str, **options: Any) -> None:
    """One panel, without the title that its caption would repeat."""
    (ax,) = ff.plot.trends(result, name, **options)
    ax.set_title("", loc="left")


def _overview(measures: pd.DataFrame, time: str) -> Table:
    """The measures that are in years, side by side."""
    columns = {}
    for name in ("life_expectancy", "modal_age", "e_dagger"):
        rows = measures[measures["measure"] == name].set_index(["sex", time])
        title = _title(name, rows["age"].iloc[0])
        for ending, figure in zip(("", "_lower", "_upper"), FIGURES, strict=True):
            columns[title + ending] = rows[figure]
    return Table("In years:", pd.DataFrame(columns))


def _estimates(table: pd.DataFrame, keys: list[str], *others: str) -> pd.DataFrame:
    ends = {"lower": "estimate_lower", "upper": "estimate_upper"}
    return table.set_index(keys)[[*FIGURES, *others]].rename(columns=ends)


def _worded(measures: pd.DataFrame, time: str) -> pd.DataFrame:
    titles = list(map(_title, measures["measure"], measures["age"]))
    return _estimates(measures.assign(measure=titles), ["sex", time, "measure"], "note")
