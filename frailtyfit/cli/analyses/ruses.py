"""The gallery of selection effects, from a file with ``kind = "ruses"``."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import Field

from frailtyfit.analyses.gallery import SelectionEffect, selection_effect
from frailtyfit.cli.described import Described, Interventions, described, intervention_of, model_of
from frailtyfit.cli.model_file import within
from frailtyfit.cli.settings import Settings, parse
from frailtyfit.core.description import Description
from frailtyfit.core.progress import with_progress
from frailtyfit.report.document import Document, Figure, Section
from frailtyfit.report.plot.gallery import SIZE, draw


def _built(key: str, value: Any, folder: Path) -> Any:
    if key in ("model", "other"):
        return model_of(value, key, folder)
    if key in ("intervention", "disease"):
        return intervention_of(value, key)
    if key == "components":
        return [_built("component", item, folder) for item in value]
    return described(value, key, Description, "Gompertz") if isinstance(value, dict) else value


class Ruse(Settings):
    """One picture. The keys after `log` are the arguments of the function that `show` names."""

    title: str = ""
    lesson: str = ""
    show: str
    log: bool = False
    until: float = Field(gt=0, allow_inf_nan=False)
    model: Described | None = None
    other: Described | None = None
    intervention: Interventions | None = None
    disease: Interventions | None = None
    components: list[Described] | None = None
    common: Described | None = None
    needed: int | None = None
    rate: float | list[float] | None = None
    age: float | None = None
    start: float | None = None
    stop: float | None = None
    birth_rates: float | list[float] | None = None
    probability: float | None = None
    slope: float | None = None
    odds_ratios: list[float] | None = None
    risk_odds_ratios: list[float] | None = None
    share: float | None = None
    calibrated: str | None = None

    def effect(self, folder: Path) -> SelectionEffect:
        given = self.model_dump(exclude={"title", "lesson", "log"}, exclude_none=True)
        return selection_effect(**{key: _built(key, value, folder) for key, value in given.items()})


class Gallery(Settings):
    title: str = "Selection effects"
    description: str = ""
    seed: int | None = None  # accepted for --seed, though nothing here is random
    ruses: dict[str, Ruse] = Field(min_length=1)


def run(settings: dict[str, Any], folder: Path) -> Document:
    gallery = parse(Gallery, settings)
    document = Document(gallery.title, description=gallery.description)
    document.finding = [
        "Where people differ in hidden ways, what a population shows need not be true of anyone "
        "in it."
    ]
    document.trust = [
        "Each example is an illustration with assumed parameters. It shows what selection can "
        "do, and not that it does so in any real population."
    ]
    for name, ruse in with_progress(gallery.ruses.items(), "examples"):
        with within(f"[ruses.{name}]"):
            effect = ruse.effect(folder)
        title, lesson = ruse.title or name, " ".join(ruse.lesson.split())
        figure = Figure(title, functools.partial(draw, effect, ruse.log), SIZE, name)
        paragraphs = [text for text in (lesson, " ".join(effect.findings)) if text]
        if document.figure is None:
            document.figure = replace(figure, caption=f"{title}. {lesson}".strip())
        own = [figure] if document.sections else []
        document.sections.append(Section(title, [*paragraphs, *own]))
        document.results[name] = {"findings": list(effect.findings), "curves": effect.frame()}
    return document
