"""``frailtyfit assess``."""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import frailtyfit as ff
from frailtyfit.cli import backgrounds, commands, forecast_flags, model_file, results, table_flags
from frailtyfit.cli.analyses import fit_and_forecast as usual
from frailtyfit.cli.console import Console
from frailtyfit.cli.cycle_files import CycleFile
from frailtyfit.cli.described import intervention_of, model_of
from frailtyfit.cli.fitting import flag, taken
from frailtyfit.cli.outputs import check_paths, write_csv
from frailtyfit.cli.running import USUAL, analysis_module
from frailtyfit.cli.settings import parse
from frailtyfit.cli.sources import dataset_words, is_bundled
from frailtyfit.cli.terms import Terms
from frailtyfit.core.description import describe
from frailtyfit.core.errors import InputError, listing
from frailtyfit.data.dates import unit_name
from frailtyfit.populations.model import Model
from frailtyfit.projection.interventions import Intervention
from frailtyfit.report.composing import compose
from frailtyfit.report.document import Document
from frailtyfit.report.fit_sections import Result
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.html import write_document

TABLE = ("year", "sex", *(x for x in table_flags.NAMES if x not in ("where", "per")))
TABLE_ONLY = ("variance", "frailty", "population_ratio_over", *TABLE)
OTHER_INPUTS = ("target", "exposures", "background", "background_exposures", "control")
_MODEL_TABLE = re.compile(rb"^\s*(\[model[].]|model\s*[=.]|kind\s*=)", re.MULTILINE)


def _kind(name: str) -> tuple[str, Path]:
    """Whether a file is a saved "fit", a "model" file or a "table", from how it begins."""
    path = Path(os.path.expanduser(name))
    if not os.path.isfile(path):
        if name.lower().replace("_", "-") in model_file.analyses():
            return "model", model_file.locate(name)
        if is_bundled(name):
            return "table", path
        raise InputError(
            f"There is no file {name}. Give a fit saved by `frailtyfit fit --save`, a model file "
            "or a life table."
        )
    try:
        with path.open("rb") as file:
            opening = file.read(2**16)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    if opening.startswith(b"PK") and b"manifest.json" in opening:
        return "fit", path
    if path.suffix.lower() == ".toml" or _MODEL_TABLE.search(opening):
        return "model", path
    return "table", path


def _life_table(path: Path, given: dict[str, Any]) -> Document:
    intervention = forecast_flags.intervention(given)
    bundled = is_bundled(str(path))
    table = backgrounds.reading_options(taken(given, *TABLE, "where", "per"))
    table["dataset" if bundled else "file"] = str(path)
    if str(table.get("year")).isdecimal():
        table["year"] = int(table["year"])
    if unit_name(given.pop("time_unit", "years")) != "years":
        raise InputError("A life table's ages are in years, so leave out --time-unit.")
    settings = taken(given, *TABLE_ONLY, "from_age", "horizon", "seed")
    if given:
        raise InputError(
            f"{flag(next(iter(given)))} is for a saved fit or a model file, not a life table."
        )
    if "variance" not in settings and "frailty" not in settings:
        raise InputError(
            f"{path} is not a saved fit or a model file. If it is a life table, give the variance "
            "of frailty to assume, as in --variance 0.25."
        )
    name = dataset_words(path.name) if bundled else path.name
    settings |= {"title": f"Forecast from {name}", "table": table}
    settings["intervention"] = [] if intervention is None else [describe(intervention)]
    return analysis_module("life-table").run(settings, Path())


def _fixed_model(
    file: model_file.ModelFile, flagged: bool
) -> tuple[Model, Intervention | None, dict[str, Any], str | None]:
    """A model file's model, intervention, forecast settings and unit of time."""
    settings = dict(file.settings)
    if settings.pop("kind", USUAL) != USUAL:
        raise InputError(f"{file.path.name} is a whole analysis. Use `frailtyfit run` on it.")
    analysis = parse(usual.ForecastFile, settings)
    model = model_of(analysis.model, "[model]", file.folder)
    if free := model._free():
        raise InputError(
            f"{file.path.name} leaves {listing(free)} to be estimated. Fit it with "
            "`frailtyfit run ANALYSIS --save FIT`, and assess that."
        )
    intervention = intervention_of(analysis.intervention, "[[intervention]]")
    if analysis.alternatives and not flagged:
        raise InputError(
            f"{file.path.name} compares [alternatives]. Use `frailtyfit run` on it, or give one "
            "intervention, such as --hazard-ratio 0.5."
        )
    unit = analysis.clock() or analysis.time_unit
    return model, intervention, usual.forecast_options(analysis, file.folder), unit


def main(
    console: Console,
    source: str,
    *,
    json: bool = False,
    no_check: bool = False,
    report: str | None = None,
    **given: Any,
) -> None:
    kind, path = _kind(source)
    if kind == "fit":  # a forecast repeats its fit's warnings, which name the flags of that command
        console.terms = commands.terms_of(commands.fit, commands.assess)
    file = model_file.read(path) if kind == "model" else None
    inputs = [*(file.inputs() if file else [path]), *map(given.get, OTHER_INPUTS)]
    cycles = CycleFile(given)
    curves, draws = given.get("export_curves"), given.get("export_draws")
    exports = {"--export-curves": curves, "--export-draws": draws, "--export-cycles": cycles.path}
    check_paths({"--report": report} | exports, inputs)
    writers: dict[str | None, Callable[[str], object]] = {}
    if kind == "table":
        if cycles.path is not None:
            raise InputError(
                "--export-cycles is for a saved fit or a model file, not a life table."
            )
        given.pop("export_curves", None)
        document = page = _life_table(path, given)
        writers[curves] = lambda path: write_csv(path, document.results["curves"])
    else:
        taken(given, "export_curves", "export_draws")
        if idle := taken(given, *TABLE_ONLY):
            raise InputError(
                f"{flag(next(iter(idle)))} is for a life table, and {source} is not one."
            )
        flagged = any(given.get(action) not in (None, ()) for action in forecast_flags.ACTIONS)
        of_flags, console.terms = console.terms, Terms() if file else console.terms
        loaded, usual_one, options, unit = (  # a fault in a model file is mended by its own keys
            _fixed_model(file, flagged) if file else (ff.load(path), None, {"seed": 0}, None)
        )
        console.terms = of_flags
        if "time_unit" in given:
            unit = None  # the forecast's own, in place of the file's word
        if "control" in given:
            control, waning = ff.load(given.pop("control")), forecast_flags.contrast_waning(given)
            options = forecast_flags.options(given, loaded, options)
            shown = Shown(ff.health.contrast(loaded, control, waning=waning, **options))
        else:
            intervention = forecast_flags.intervention(given, loaded, usual_one)
            options = forecast_flags.options(given, loaded, options)
            shown = results.forecast(loaded, intervention, options)
        checked = results.check(loaded, not no_check) if isinstance(loaded, Result) else None
        composed = functools.partial(
            compose,
            f"Forecast from {path.name}",
            forecasts=[shown],
            checks=[checked] if checked else [],
            level=shown.forecast.level,
            seed=options["seed"],
            unit=unit,
            remarks=list(results.beyond_horizon(loaded, options)),
        )
        document = page = composed()
        if isinstance(loaded, Result):
            document.warnings += loaded.warnings
            page = composed([loaded]) if report else page  # a report has to stand by itself
        document.results = results.assessment_results(shown, checked, document.seed)
        writers[curves] = lambda path: write_csv(path, shown.forecast.curves)
        writers[draws] = lambda path: write_csv(path, shown.forecast.draws())
        writers[cycles.path] = functools.partial(cycles.write, shown.forecast)
    writers[report] = lambda path: write_document(path, console.adopt(page))
    console.deliver(document, json, writers)
