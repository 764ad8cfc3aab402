"""``frailtyfit run``."""

import importlib
import re
from pathlib import Path
from types import ModuleType
from typing import Any

from frailtyfit.cli import model_file, sources
from frailtyfit.cli.console import Console, progress
from frailtyfit.cli.outputs import check_paths
from frailtyfit.cli.terms import Terms
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.core.files import expanded, replacing
from frailtyfit.report.document import Document
from frailtyfit.report.html import write_document

USUAL = "fit-and-forecast"
KINDS = (USUAL, "life-table", "ruses", "targeting", "healthy-years", "demography")


def analysis_module(kind: str) -> ModuleType:
    if kind not in KINDS:
        raise unknown("kind of analysis", kind, KINDS)
    return importlib.import_module(f"frailtyfit.cli.analyses.{kind.replace('-', '_')}")


def _folder(output: str) -> Path:
    folder = expanded(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output}: {error.strerror}.") from None
    return folder


def _write(page: Path, document: Document, inputs: list[Path]) -> None:
    used: set[str] = set()
    for number, picture in enumerate(write_document(page, document), 1):
        name = re.sub(r"[^a-z0-9]+", "-", picture.figure.name.lower()).strip("-")
        name = name if name and name not in used else f"{name or 'figure'}-{number}"
        used.add(name)
        path = page.with_name(f"{page.stem}-{name}.png")
        check_paths({"--output": path}, inputs)
        with replacing(path) as partial:
            partial.write_bytes(picture.wide)
        progress(f"Wrote {path}")


def _narrowed(settings: dict[str, Any], where: dict[str, list[str]]) -> dict[str, Any]:
    """The file's table of data, with these conditions replacing its own on the same columns."""
    for name in ("data", "table"):
        table = settings.get(name)
        if isinstance(table, dict) and isinstance(own := table.get("where", {}), dict):
            return {name: table | {"where": own | where}}
    raise InputError("--where chooses rows of [data] or [table], and this analysis has neither.")


def main(
    console: Console,
    analysis: str,
    *,
    output: str = ".",
    seed: int | None = None,
    method: tuple[str, ...] = (),
    where: tuple[tuple[str, str], ...] = (),
    save: str | None = None,
    no_check: bool = False,
    json: bool = False,
) -> None:
    console.terms = Terms()
    file = model_file.read(model_file.locate(analysis))
    settings, inputs = dict(file.settings), file.inputs()
    kind = settings.pop("kind", USUAL)
    module = analysis_module(kind)
    if (method or save) and not (kind == USUAL and "data" in settings):
        raise InputError("--method and --save are for an analysis that fits a model to [data].")
    if method and isinstance(settings.get("fit", {}), dict):
        settings["fit"] = settings.get("fit", {}) | {"methods": list(method)}
    if no_check and "data" in settings and isinstance(settings.get("fit", {}), dict):
        settings["fit"] = settings.get("fit", {}) | {"check": False}
    if where:
        settings |= _narrowed(settings, sources.where_of(where))
    if seed is not None:
        settings["seed"] = seed
    page = _folder(output).absolute() / f"{file.path.stem}.html"
    check_paths({"--output": page, "--save": save}, inputs)
    if kind == USUAL:
        document = module.run(settings, file.folder, keep=lambda fit: console.save(fit, save))
    else:
        document = module.run(settings, file.folder)
    document.results = {"title": document.title, "seed": document.seed} | document.results
    console.deliver(document, json, {str(page): lambda _: _write(page, document, inputs)})
