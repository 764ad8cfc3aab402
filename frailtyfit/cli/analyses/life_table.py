"""An intervention on a life table with hidden frailty, from a file with ``kind = "life-table"``."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeFloat

import frailtyfit as ff
from frailtyfit.analyses.sensitivity import (
    VARIANCES,
    hazard_ratios_in,
    unless_degenerate,
    with_individual_ratios,
)
from frailtyfit.cli import results, sources
from frailtyfit.cli.console import silently
from frailtyfit.cli.described import Interventions, described, intervention_of
from frailtyfit.cli.settings import AnalysisFile, parse
from frailtyfit.core.arrays import Array
from frailtyfit.core.digits import significant
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.hazards.base import Law
from frailtyfit.projection.interventions import Intervention, as_intervention
from frailtyfit.report import caveats, finding, forecast_sections
from frailtyfit.report.document import Document, Figure, Note, Part, Section, Table
from frailtyfit.report.plot import style
from frailtyfit.report.prose import in_words
from frailtyfit.report.vocabulary import Vocabulary

LAWS = {"gamma": "Gamma", "inverse-gaussian": "InverseGaussian", "lognormal": "LogNormalFrailty"}


class TableSource(sources.StoredTable):
    """Where a life table is, and which one to take."""

    exposures: str | None = None
    year: int | str | None = None
    sex: str | None = None
    columns: dict[str, str] | None = None
    per: float | None = None
    issue_age: float | None = None
    open_age: float | None = None
    last_expectancy: float | None = None
    sheet: str | int | None = None
    header: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None

    def read(self, folder: Path) -> ff.LifeTable:
        options = self.model_dump(exclude={"file", "dataset"})
        if self.exposures is not None:
            options["exposures"] = sources.beside(folder, self.exposures)
        return ff.LifeTable.read(self.located(folder, "[table]"), **options)

    def words(self) -> str:
        if self.file is None:
            name = f"the bundled {sources.dataset_words(str(self.dataset))}"
        else:
            name = Path(self.file).name
        chosen = [name, None if self.sheet is None else f"sheet {self.sheet}", self.sex, self.year]
        chosen += [*(self.columns or {}).values(), sources.where_words(self.where) or None]
        chosen += [None if self.issue_age is None else f"selected at age {self.issue_age:g}"]
        return ", ".join(str(x) for x in chosen if x is not None)


class Hidden(AnalysisFile):
    """What an analysis of a life table assumes about frailty. The law holds at `variance_age`."""

    frailty: str | dict[str, Any] = "gamma"
    variance: float | None = Field(None, ge=0)
    variance_age: float | None = None
    from_age: float | None = None
    horizon: float | None = None

    def law(self) -> Law | None:
        if isinstance(self.frailty, dict):
            if self.variance is not None:
                raise InputError("frailty describes the whole law, so leave out variance.")
            return described(self.frailty, "frailty", Law, "Gamma")
        names = {name.replace("-", ""): kind for name, kind in LAWS.items()}
        name = "".join(filter(str.isalnum, self.frailty)).lower().removesuffix("frailty")
        if name == "none":
            if self.variance:
                raise InputError("Without frailty there is no variance. Leave one of them out.")
            return None
        if name not in names:
            raise unknown("law that a variance alone sets, called", self.frailty, [*LAWS, "none"])
        if self.variance is None:
            raise InputError(
                "A life table cannot show how much people differ, so give the variance of frailty "
                "to assume, such as 0.25."
            )
        return getattr(ff, names[name])(self.variance)

    def ages(self, table: ff.LifeTable) -> tuple[float, float]:
        """The age at which the law holds, and that at which the analysis starts."""
        given = [x for x in (self.from_age, self.variance_age) if x is not None]
        start, holds = (given[0], given[-1]) if given else (table.ages[0],) * 2
        if min(start, holds) < table.ages[0]:
            raise InputError(
                f"The table starts at age {table.ages[0]:g}, so it says nothing of age "
                f"{min(start, holds):g}."
            )
        if holds > start:
            raise InputError(f"variance_age cannot be later than from_age, which is {start:g}.")
        return holds, start


class LifeTableFile(Hidden):
    title: str = "Forecast from a life table"
    table: TableSource
    intervention: Interventions = Field(default_factory=list)
    population_ratio_over: float | None = Field(None, gt=0)
    variances: list[NonNegativeFloat] | None = None


def assumption_words(law: Any, age: float) -> str:
    if law is None:
        return "Everyone is assumed to have the same risk."
    names = {kind: name for name, kind in LAWS.items()} | {"InverseGaussian": "inverse Gaussian"}
    name = names.get(type(law).__name__)
    what = in_words(repr(law)) if name is None else f"{name} with variance {law.variance:g}"
    return (
        f"Frailty is assumed to be {what} among those alive at age {age:g}. The table cannot "
        "confirm this: every variance reproduces it exactly."
    )


def table_section(source: TableSource, table: ff.LifeTable, law: Law | None, age: float) -> Section:
    causes = f", by {len(table.causes)} causes" if table.causes else ""
    last = f"{table.ages[-1]:g}{'+' * table.open_ended}"
    span = f"From {source.words()}: ages {table.ages[0]:g} to {last}{causes}."
    frame = table.to_frame().set_index("age").dropna(axis=1, how="all")
    return Section("Life table", [span, assumption_words(law, age), Table("In full", frame, True)])


def run(settings: dict[str, Any], folder: Path) -> Document:
    given = parse(LifeTableFile, settings)
    table, law = given.table.read(folder), given.law()
    holds, start = given.ages(table)
    stated = as_intervention(intervention_of(given.intervention, "[[intervention]]"))
    model = ff.table_model(table, unless_degenerate(law), age=holds)
    options: dict[str, Any] = {"from_age": start, "horizon": given.horizon, "seed": given.seed}
    over = given.population_ratio_over
    acting = stated if over is None else with_individual_ratios(model, stated, over, options)
    shown = results.forecast(
        model, acting, options | {"times": _times(table, start, given.horizon)}
    )

    document, words = given.document(), shown.words("years")
    document.finding = finding.of_forecast(shown, words)
    document.figure = forecast_sections.survival_figure(shown, words)
    document.sections = forecast_sections.sections(shown, words, "")
    document.results = results.forecast_results(shown) | {"law": law, "variance_age": holds}
    document.warnings = list(shown.forecast.warnings)
    if shown.treated:
        sweep = _sweep(given, model, law, stated, options)
        document.sections.insert(1, _sweep_section(sweep, law, holds, over))
        document.results["sweep"] = sweep
        document.trust = [
            " ".join([assumption_words(law, holds), *_range_words(sweep)]),
            *_ratio_words(stated, acting, start, over),
            *_usual_words(sweep, over),
        ]
    document.trust += [*caveats.notes(shown.forecast), *caveats.extrapolation(shown, words)[1]]
    document.sections.append(table_section(given.table, table, law, holds))
    return document


def _times(table: ff.LifeTable, start: float, horizon: float | None) -> Array:
    """Times for the curves, until few are left, whose quarters are whole ages."""
    spans = np.arange(4.0, 204, 4)
    ages = np.minimum(start + spans, np.inf if table.open_ended else table.ages[-1])
    dead = table.cumulative_hazard(ages) - table.cumulative_hazard(start)
    span = spans[np.searchsorted(dead[:-1], 6.0)]
    if horizon is not None and horizon > start:
        span = min(span, horizon - start)
    return np.minimum(start + span * np.arange(1, 101) / 100, start + span)


def _ratio_words(
    stated: Intervention, acting: Intervention, start: float, over: float | None
) -> Iterator[str]:
    pairs = list(zip(hazard_ratios_in(stated), hazard_ratios_in(acting), strict=True))
    if over is None and pairs:
        yield (
            "The hazard ratio is taken as each person's own. A trial's ratio is nearer 1 than "
            "that, so if this one is from a trial, give its follow-up to have it converted."
        )
    for seen, own in pairs if over is not None else ():
        yield (
            f"A trial's hazard ratio of {seen.ratio:g}, over {over:g} years from age {start:g}, "
            f"means a ratio of {significant(own.ratio)} for each person. Both assessments use "
            "that one."
        )


def _sweep(
    given: LifeTableFile,
    model: ff.Frailty,
    law: Any,
    stated: Intervention,
    options: dict[str, Any],
) -> pd.DataFrame:
    """The table of `sensitivity`, narrowed to a row for each variance."""
    own = [law.variance] if hasattr(law, "variance") else []
    with silently():
        table = ff.sensitivity(
            model,
            stated,
            variances=sorted({0.0, *(given.variances or VARIANCES), *own}),
            laws=[replace(law, variance=None) if own else ff.Gamma()],
            population_ratio_over=given.population_ratio_over,
            draws=0,
            **options,
        ).set_index("variance")
    right, usual = (table[table["scenario"] == name] for name in ("standardized", "traditional"))
    columns = [
        right.filter(["individual_ratio", "gain"]),
        usual["gain"].rename("traditional_gain"),
        usual[["overstatement", "overstatement_percent"]],
    ]
    failures = table.loc[table["failure"] != "", "failure"]
    return pd.concat([*columns, failures] if len(failures) else columns, axis=1).sort_index()


def _sweep_section(sweep: pd.DataFrame, law: Law | None, age: float, over: float | None) -> Section:
    def draw(canvas: style.Canvas) -> None:
        ax, frame = style.axes(canvas.subplots()), sweep.reset_index()
        for name, column in (("standardized", "gain"), ("traditional", "traditional_gain")):
            style.line(
                ax, frame, "variance", column, marker="o", label=name, **style.SCENARIOS[name]
            )
        ax.axhline(0, color="#333333", linewidth=0.8)
        ax.set(xlabel=f"Variance of frailty at age {age:g}", ylabel="Years gained")
        ax.legend(frameon=False, fontsize="small")

    frailty = "frailty" if hasattr(law, "variance") else "gamma frailty"
    converted = "" if over is None else ", with the ratio converted afresh for each"
    caption = f"Gains in years by variance of {frailty} at age {age:g}{converted}:"
    parts: list[Part] = [Table(caption, sweep.drop(columns="failure", errors="ignore"))]
    if "failure" in sweep:
        parts += [Note(f"At variance {x:g}: {why}") for x, why in sweep["failure"].dropna().items()]
    parts.append(
        Figure("The gain under each assumed variance.", draw, name="variances", words=Vocabulary())
    )
    return Section("Other variances", parts)


def _usual_words(sweep: pd.DataFrame, over: float | None) -> Iterator[str]:
    gains = sweep["gain"].dropna()
    if over is not None and 0 in gains.index:
        yield (
            "Applying the trial's ratio straight to the table, as is usual, changes life "
            f"expectancy by {significant(gains[0.0])} years."
        )


def _range_words(sweep: pd.DataFrame) -> Iterator[str]:
    if len(gains := sweep["gain"].dropna()) > 1:
        yield (
            f"The gain is {significant(gains.iloc[0])} years at a variance of {gains.index[0]:g}, "
            f"and {significant(gains.iloc[-1])} at {gains.index[-1]:g}."
        )
