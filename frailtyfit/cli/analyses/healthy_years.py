"""Healthy years, their cost and their spread, from a file with ``kind = "healthy-years"``."""

import math
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import Field

from frailtyfit.analyses import health
from frailtyfit.cli.analyses.life_table import TableSource
from frailtyfit.cli.described import Interventions, intervention_of, model_of
from frailtyfit.cli.settings import AnalysisFile, Settings, parse
from frailtyfit.cli.sources import StoredTable
from frailtyfit.core.digits import interval, significant
from frailtyfit.core.errors import InputError
from frailtyfit.data.columns import Columns
from frailtyfit.hazards.laws import Gamma
from frailtyfit.populations.model import Model
from frailtyfit.populations.table_frailty import table_model
from frailtyfit.projection.assessment import assess
from frailtyfit.projection.valuation import Quality, StateCost
from frailtyfit.report.actions import intervention_words
from frailtyfit.report.document import Document, Figure, Part, Section, Table, plotting
from frailtyfit.report.plot import style
from frailtyfit.report.plot.economics import acceptability
from frailtyfit.report.vocabulary import Vocabulary

Schedule = float | list[list[float]]
Amount = Schedule | dict[str, Schedule]
Names = str | list[str]
SULLIVAN = (
    "Mortality and the quality of life at each age are taken as given, and as the same in the "
    "future as now. No interval allows for doubt about either."
)
ASSESSED = {"standardized": "Allowing for selection,", "traditional": "Ignoring selection,"}


class Treatment(Settings):
    """`cost` is paid once and `annual_cost` for life, if treated; `care_cost` is paid by all."""

    intervention: Interventions
    from_age: float | None = None
    horizon: float | None = None
    discount: float = 0.0
    cost: float = 0.0
    annual_cost: Amount = 0.0
    care_cost: Amount = 0.0
    willingness: float | None = None
    draws: int | None = None


class PeopleSection(StoredTable):
    """Quality and length of life, for people or cells. `compare` has the two groups to rank."""

    quality: str
    life: str
    weights: str | None = None
    by: Names | None = None
    quality_by: Names | None = None
    life_by: Names | None = None
    compare: str | None = None


class HealthyYears(AnalysisFile):
    title: str = "Years of healthy life"
    time_unit: Literal["years"] = "years"  # of a [model], whose results are all called years
    quality: Amount | None = None
    ages: list[float] | None = None
    model: dict[str, Any] | None = None
    table: TableSource | None = None
    variance: float | None = Field(None, ge=0)  # of gamma frailty behind the table
    treatment: Treatment | None = None
    people: PeopleSection | None = None


def run(settings: dict[str, Any], folder: Path) -> Document:
    given = parse(HealthyYears, settings)
    document = given.document()
    mortality = [given.model, given.table, given.quality, given.ages, given.treatment]
    if given.people is None or any(x is not None for x in mortality):
        source = _source(given, folder)
        document.finding.append(_expectancy(document, source, given))
        document.trust = [SULLIVAN]
        if given.treatment is not None:
            document.finding += _value(document, source, given, given.treatment)
    if given.people is not None:
        document.finding.append(_spread(document, given.people, folder))
    return document


def _source(given: HealthyYears, folder: Path) -> Model:
    if (given.model is None) == (given.table is None) or given.quality is None:
        raise InputError("Give quality, and either a [model] or a [table] of mortality.")
    if given.table is None:
        if given.variance is not None:
            raise InputError("variance is for a [table]. A [model] has its own law.")
        return model_of(given.model or {}, "[model]", folder)
    if given.variance is None and given.treatment is not None:
        raise InputError(
            "What a treatment gains depends on how much people differ, which a life table cannot "
            "show. Give the variance of frailty to assume, such as 0.25, or 0 for none."
        )
    return table_model(given.table.read(folder), Gamma(given.variance) if given.variance else None)


def _expectancy(document: Document, source: Model, given: HealthyYears) -> str:
    table = health.healthy_years(source, given.quality, ages=given.ages)

    def draw(figure: style.Canvas) -> None:
        ax = style.axes(figure.subplots())
        for column, color in zip(("life_years", "healthy_years"), style.PALETTE, strict=False):
            label = "Years of life" if column == "life_years" else "Healthy years"
            style.line(ax, table.reset_index(), "age", column, color=color, marker="o", label=label)
        ax.set(xlabel="Age", ylabel="Years remaining", ylim=(0, None))
        ax.legend(frameon=False)

    caption = "The years of life that remain at each age, and their worth in full health."
    document.figure = Figure(caption, draw, name="remaining")
    parts = [Table("Remaining years, by Sullivan's method", table)]
    document.sections.append(Section("Healthy years", parts))
    document.results["healthy_years"] = table
    life, healthy = map(significant, table[["life_years", "healthy_years"]].iloc[0])
    return (
        f"At age {table.index[0]:g}, the {life} years of life that remain are worth {healthy} in "
        "full health."
    )


def _value(
    document: Document, source: Model, given: HealthyYears, treatment: Treatment
) -> list[str]:
    outcomes = [
        Quality(given.quality, discount=treatment.discount),
        StateCost(treatment.care_cost, discount=treatment.discount, name="care"),
        StateCost(treatment.annual_cost, discount=treatment.discount, name="upkeep"),
    ]
    forecast = assess(
        source,
        intervention_of(treatment.intervention, "[treatment.intervention]"),
        from_age=treatment.from_age,
        horizon=treatment.horizon,
        outcomes=outcomes,
        draws=treatment.draws,
        seed=given.seed,
    )
    document.caveats = list(forecast.warnings)
    draws = forecast.draws().query("scenario != 'simple'")  # it ignores ageing
    result = health.cost_effectiveness(
        draws,
        effect="qalys",
        cost="care",
        treatment_cost=[treatment.cost, "upkeep"],
        willingness=treatment.willingness,
    )
    summary = result.summary()
    benefits = summary.columns.str.startswith(("net_", "probability"))
    parts: list[Part] = [
        f"The treatment {intervention_words(forecast.intervention)}. Costs and quality-adjusted "
        f"years are discounted at {100 * treatment.discount:.3g}% a year.",
        Table("Cost and effect beyond those of no treatment", summary.loc[:, ~benefits]),
    ]
    if benefits.any():
        caption = f"Net benefit at {treatment.willingness:,.10g} a healthy year"
        parts.append(Table(caption, summary.loc[:, benefits].round({"probability": 2})))
    if draws["draw"].nunique() > 1:
        document.results["acceptability"] = result.acceptability()
        caption = "The probability that the treatment is worth its cost"
        draw = plotting(acceptability, result)
        parts.append(Figure(f"{caption}.", draw, name="acceptability", words=Vocabulary()))
    document.sections.append(Section("Cost-effectiveness", parts))
    document.results["cost_effectiveness"] = summary
    return [_value_words(str(scenario), row) for scenario, row in summary.iterrows()]


def _value_words(scenario: str, row: pd.Series) -> str:
    def figure(name: str) -> str:
        return interval(
            row[name], *(row.get(f"{name}_{end}", math.nan) for end in ("lower", "upper"))
        )

    price = f", or {figure('icer')} for each year" if row["icer"] > 0 else ""
    return (
        f"{ASSESSED.get(scenario, '')} the treatment changes quality-adjusted years by "
        f"{figure('extra_effect')} and costs by {figure('extra_cost')}{price}."
    )


def _spread(document: Document, people: PeopleSection, folder: Path) -> str:
    source = Columns(people.located(folder, "[people]"), where=people.where)
    options = people.model_dump(exclude={"file", "dataset", "where", "by", "compare"})
    overall = health.covariance(source, **options)
    parts = [Table("Everyone", overall)]
    document.results["covariance"] = overall
    if people.by is not None:
        cells = health.covariance(source, by=people.by, **options)
        document.results["covariance_by_cell"] = cells
        parts.append(Table("By cell", cells))
    if people.compare is not None:
        document.results["dominance"] = ranked = _ranked(source, people)
        parts.append(Table("Dominance in quality and length of life", ranked))
    document.sections.append(Section("Quality and length of life together", parts))
    apart, together = map(significant, overall[["product_of_means", "mean_product"]].iloc[0])
    return (
        f"In the table of people, mean quality times mean life is {apart}, but the mean of their "
        f"product is {together}."
    )


def _ranked(source: Columns, people: PeopleSection) -> pd.DataFrame:
    codes, labels = source.labels(people.compare)
    if len(labels) != 2:
        raise InputError(f"people.compare needs a column of two groups, not of {len(labels)}.")
    first, second = (source.keep(codes == k) for k in (0, 1))
    ranked = health.dominance(first, second, [people.quality, people.life], weights=people.weights)
    return ranked[["dominant"]].replace({"first": labels[0], "second": labels[1]})
