"""``frailtyfit forecast``."""

import os
from dataclasses import replace
from typing import Any, cast

from frailtyfit.analyses.data_reach import DataReach, data_reach
from frailtyfit.cli import backgrounds, fitting, flags, forecast_flags, results
from frailtyfit.cli.console import Console
from frailtyfit.cli.cycle_files import CycleFile
from frailtyfit.cli.fitting import taken
from frailtyfit.cli.outputs import check_paths, write_csv
from frailtyfit.core.errors import InputError, number
from frailtyfit.data.cohort import Cohort
from frailtyfit.projection.reach import OF_RANGE
from frailtyfit.report.composing import compose
from frailtyfit.report.document import Note
from frailtyfit.report.html import write_document

CLOCKS = ("time", "upper", "age")  # the roles of the column that is in the clock's unit


def _remarks(cohort: Cohort, horizon_given: bool) -> list[str]:
    """What the command decided, or could not know, for want of a flag."""
    remarks = []
    if not horizon_given:
        remarks.append("No --horizon was given, so the forecast stops at the end of follow-up.")
    if cohort.time_unit is None:
        column = next(cohort.columns[role] for role in CLOCKS if role in cohort.columns)
        remarks.append(f"Times are in the units of column {column!r}. Name them with --time-unit.")
    return list(map(Note, remarks))


def main(
    console: Console,
    file: str,
    *,
    json: bool = False,
    no_check: bool = False,
    save: str | None = None,
    report: str | None = None,
    export_curves: str | None = None,
    export_draws: str | None = None,
    **given: Any,
) -> None:
    cycles = CycleFile(given)
    outputs = {"--save": save, "--report": report, "--export-cycles": cycles.path}
    outputs |= {"--export-curves": export_curves, "--export-draws": export_draws}
    check_paths(outputs, [file, given.get("target"), given.get("background")])
    number("--level", given.get("level", 0.95), 0, 1, strict=True)
    if "terminal" in given:
        raise InputError(
            "`forecast` averages models of one lifetime. For repeated events and death, use "
            "`frailtyfit fit --terminal ... --save FIT`, and then `frailtyfit assess FIT`."
        )
    model = fitting.average_of(**taken(given, *fitting.AVERAGE))
    if "background_rule" not in given:
        if "background_from" in given:
            raise InputError("--background-from goes with --background-rule.")
        model = replace(model, **backgrounds.from_flags(given))
    cohort, origin = fitting.read_cohort(file, taken(given, *flags.DATA_FLAGS))
    # The forecast's flags are read before the fit, so that a slip in one costs no wait.
    intervention = forecast_flags.intervention(given, cohort, cause_flag="on_cause")
    options = forecast_flags.options(given, cohort, {"seed": 0})
    average = results.estimate("ml", model, cohort)
    console.save(average, save)
    remarks = _remarks(cohort, "horizon" in options)
    reach = cast(DataReach, data_reach(average))
    options.setdefault("horizon", reach.end)
    if "from_age" not in options and OF_RANGE * reach.end < reach.begin < options["horizon"]:
        options["from_age"] = reach.begin
        start = f"the forecast starts with the data, at {reach.begin:.4g}"
        remarks.append(Note(f"No --from-age was given, so {start}."))
    shown = results.forecast(average, intervention, options)
    checked = results.check(average, not no_check)
    document = compose(
        f"Forecast from {os.path.basename(file)}",
        [average],
        [shown],
        checks=[checked],
        level=shown.forecast.level,
        seed=options["seed"],
        source=origin,
        remarks=remarks,
    )
    document.results = results.assessment_results(shown, checked, document.seed)
    writers = {
        export_curves: lambda path: write_csv(path, shown.forecast.curves),
        export_draws: lambda path: write_csv(path, shown.forecast.draws()),
        cycles.path: lambda path: cycles.write(shown.forecast, path),
        report: lambda path: write_document(path, document),
    }
    console.deliver(document, json, writers)
