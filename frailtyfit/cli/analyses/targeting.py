"""Where saving lives adds the most, from a file with ``kind = "targeting"``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

import frailtyfit as ff
from frailtyfit.cli.analyses.life_table import Hidden, TableSource, table_section
from frailtyfit.cli.described import described, model_of
from frailtyfit.cli.settings import Settings, parse
from frailtyfit.core.digits import significant
from frailtyfit.core.errors import InputError
from frailtyfit.hazards.base import Baseline
from frailtyfit.populations.model import Model
from frailtyfit.report.caveats import FIXED
from frailtyfit.report.document import Document, Figure, Note, Part, Section, Table
from frailtyfit.report.plot.rankings import DAYS, target_words, targets
from frailtyfit.report.plot.style import Canvas, literal
from frailtyfit.report.wording import model_words, value_words

MOST_DRAWN = 25
TABLE_ONLY = {"frailty", "variance", "variance_age"}


class SecondChance(Settings):
    delta: float | None = None
    rescues: int = 1
    rescued: float | dict[str, Any] | None = None


class Shrink(Settings):
    delta: float | list[float] | dict[str, float] | None = None
    into: int | None = None


class TargetingFile(Hidden):
    title: str = "Where saving lives adds the most"
    time_unit: str = "years"
    table: TableSource | None = None
    model: dict[str, Any] | None = None
    delta: float = Field(0.01, gt=0, le=1)
    bands: list[float] | None = Field(None, alias="ages")
    second_chance: SecondChance = SecondChance()
    shrink: Shrink = Shrink()


def _source(given: TargetingFile, folder: Path) -> tuple[Model, Section]:
    if given.table is not None and given.model is None:
        if given.time_unit != "years":
            raise InputError("A [table]'s ages are in years, so leave out time_unit.")
        table = given.table.read(folder)
        law = given.law() if given.model_fields_set & TABLE_ONLY else None
        holds, _ = given.ages(table)
        return ff.table_model(table, law, age=holds), table_section(given.table, table, law, holds)
    if given.table is not None or given.model is None:
        raise InputError("Give either a [model] or a [table] of mortality.")
    for name in sorted(given.model_fields_set & TABLE_ONLY):
        raise InputError(f"{name} is for a [table]. A [model] has its own law.")
    model = model_of(given.model, "[model]", folder)
    return model, Section("Model", model_words(model))


def run(settings: dict[str, Any], folder: Path) -> Document:
    given = parse(TargetingFile, settings)
    source, opening = _source(given, folder)
    span: dict[str, Any] = {"from_age": given.from_age, "horizon": given.horizon}
    ranking = ff.targeting.rank(
        source, delta=given.delta, ages=given.bands, into=given.shrink.into, **span
    )
    unit = given.time_unit

    def draw(canvas: Canvas) -> None:
        ax = targets(ranking, most=MOST_DRAWN, days=unit == "years", ax=canvas.subplots())
        if unit != "years":
            ax.set_xlabel(f"{ax.get_xlabel()}, in {literal(unit)}")

    named = pd.Index([target_words(*key) for key in ranking.index], name="target")
    parts: list[Part] = [
        f"Each target's hazard is cut by {100 * given.delta:g}%, or a group's share is cut by as "
        "much at every age. The elasticity is the proportional gain for each proportional change, "
        "and the pooled entropy is the same if selection is ignored. Targets of different kinds "
        "overlap.",
        _shown(f"Gains in {unit}, from the largest:", ranking.set_axis(named)),
    ]
    document = given.document()
    if np.isfinite(ranking["exact_gain"]).all():
        size = (7.0, 1.6 + 0.24 * min(len(ranking), MOST_DRAWN))
        document.figure = Figure("What each target adds to life expectancy.", draw, size, "targets")
    document.sections = [Section("Targets", parts)]
    document.results = {"delta": given.delta, "ranking": ranking}
    document.finding = list(_ranking_words(ranking, given))
    document.trust = [FIXED]
    if given.model is not None and "time_unit" not in given.model_fields_set:
        assumed = "The model's time is taken to be in years. If it is not, give time_unit."
        document.trust.insert(0, Note(assumed))
    _add_rescues(document, source, given, span)
    if "shrink" in given.model_fields_set or "shrink" in ranking.index:
        delta = given.delta if given.shrink.delta is None else given.shrink.delta
        moves = ff.targeting.shrink_groups(source, delta=delta, into=given.shrink.into, **span)
        cut = value_words(delta)
        caption = f"Gains in {unit} if shares fall by {cut}, at every age or only at the start:"
        document.sections.append(Section("Shrinking the groups", [_shown(caption, moves)]))
        document.results["shrink_groups"] = moves
    document.sections.append(opening)
    return document


def _shown(caption: str, table: pd.DataFrame) -> Table:
    return Table(caption, table.drop(columns="life_years"))


def _add_rescues(
    document: Document, source: Model, given: TargetingFile, span: dict[str, Any]
) -> None:
    asked = given.second_chance
    delta, rescued = given.delta if asked.delta is None else asked.delta, asked.rescued
    after = "their own hazard" if rescued is None else f"{rescued} times their own hazard"
    if isinstance(rescued, dict):
        rescued = described(rescued, "second_chance.rescued", Baseline, "Exponential")
        after = f"a hazard that is {value_words(rescued)}"
    table = ff.targeting.second_chance(
        source, delta=delta, rescues=asked.rescues, rescued=rescued, **span
    )
    caption = (
        f"Gains in {given.time_unit} if {100 * delta:g}% of deaths are averted and the rescued go "
        f"on with {after}, by how often one person can be rescued:"
    )
    document.sections.append(Section("A second chance", [_shown(caption, table)]))
    document.results["second_chance"] = table


def _ranking_words(ranking: pd.DataFrame, given: TargetingFile) -> Iterator[str]:
    def gain(row: pd.Series) -> str:
        if given.time_unit == "years" and abs(row["exact_gain"]) < 1:
            return f"{significant(DAYS * row['exact_gain'])} days"
        return f"{significant(row['exact_gain'])} {given.time_unit}"

    whole = ranking.xs(("all", "all"))
    if np.isinf(whole["life_years"]):
        yield "Life expectancy is infinite, so targets cannot be ranked. Give a horizon."
        return
    limit = "" if given.horizon is None else f" up to {given.horizon:g}"
    yield (
        f"Cutting everyone's hazard by {100 * given.delta:g}% adds {gain(whole)} to a life "
        f"expectancy{limit} of {significant(whole['life_years'])} {given.time_unit}."
    )
    elasticity = significant(whole["elasticity"])
    said = f"The elasticity, or proportional gain for each proportional cut, is {elasticity}."
    if (excess := whole["pooled_entropy"] / whole["elasticity"] - 1) > 1e-4:
        said += (
            f" The pooled entropy, {significant(whole['pooled_entropy'])}, overstates that by "
            f"{significant(100 * excess)}%, because those who are saved are frailer than the rest."
        )
    yield said
    kinds = {"age": "ages", "cause": "causes", "group": "groups", "shrink": "changes of share"}
    best = [
        f'Of the {kinds[kind]}, "{target_words(kind, label)}" adds the most: {gain(row)}.'
        for (kind, label), row in ranking.groupby("kind", sort=False).head(1).iterrows()
        if kind in kinds
    ]
    yield from filter(None, [" ".join(best)])
