"""``frailtyfit fit``."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import frailtyfit as ff
from frailtyfit.cli import backgrounds, results, sources
from frailtyfit.cli.console import Console
from frailtyfit.cli.outputs import check_paths, write_csv
from frailtyfit.core.errors import InputError, number, whole
from frailtyfit.core.types import TableLike
from frailtyfit.hazards.base import Law
from frailtyfit.populations.model import Model
from frailtyfit.populations.survival import MAX_COMPONENTS
from frailtyfit.report.composing import compose
from frailtyfit.report.fit_sections import one_model
from frailtyfit.report.html import write_document

EFFECTS = ("formula", "aft", "shape_formula", "varying", "share_formula")
MODEL = ("baseline", "frailty", "components", "cure", *EFFECTS)
JOINT = ("terminal_baseline", "terminal_formula", "alpha", "clock")
# Settings, and whose they are.
SETTINGS = {"breaks": "Piecewise", "knots": "Spline", "ties": "Cox", "points": "Discrete"}
TWINS = ("structure", "monozygotic", "dizygotic")
SETTINGS |= dict.fromkeys(("correlation_by", *TWINS), "CorrelatedGamma")
LEVELS = ("outer", "inner")
SETTINGS |= dict.fromkeys(LEVELS, "Nested")
ARGUMENTS = {"correlation_by": "by"}  # the settings that Python calls something else
AVERAGE = ("formula", "variances")
SAMPLER = ("prior", "tune", "chains", "target_accept")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def taken(given: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove from `given` those of these options that it has."""
    return {name: given.pop(name) for name in names if name in given}


def _cohort(table: TableLike, given: dict[str, Any]) -> ff.Cohort:
    for name in given.keys() & {"zero_times", "origin", "width"}:
        given[name] = sources.number_or_text(given[name])
    if given.get("separator") in ("tab", r"\t"):
        given["separator"] = "\t"
    if "where" in given:
        given["where"] = sources.where_of(given["where"])
    for name in given.keys() & {"at_risk", "events"}:
        given[name] = sources.by_arm(flag(name), given[name])
    read = sources.constructor("Cohort", given)
    accepted = sources.keywords(read)
    needed = [name for name, x in accepted.items() if x.default is x.empty]
    if missing := [name for name in needed if name not in given]:
        raise InputError(
            f"Give {' and '.join(map(flag, missing))}. The outcome is --time (with --event), or "
            "--lower and --upper, or --age, --deaths and --exposure, or a curve's --time, "
            "--survival and --at-risk."
        )
    if extra := [name for name in given if name not in accepted]:
        raise InputError(f"{flag(extra[0])} cannot be used with {' and '.join(map(flag, needed))}.")
    return read(table, **given)


def read_cohort(file: str, given: dict[str, Any]) -> tuple[ff.Cohort, str]:
    """The cohort that these flags describe, and a sentence on where it came from."""
    table, origin = sources.table_source(file)
    cohort = _cohort(table, given)
    origin = sources.narrowed_origin(origin, given.get("where"))
    return cohort, sources.curve_origin(origin, cohort)


def average_of(**choices: Any) -> ff.Average:
    """The default candidates. They take no flag that chooses the form of one model."""
    if single := [name for name in choices if name not in AVERAGE]:
        raise InputError(
            f"{flag(single[0])} describes one model, and --average chooses its own. Leave one out, "
            "or list your candidates in a model file."
        )
    return ff.Average(**choices)


def _varying(pairs: Sequence[tuple[str, str]]) -> dict[str, str | list[float]]:
    """Each term's course: its times, if they are numbers. The model judges any other text."""
    courses: dict[str, str | list[float]] = {}
    for term, text in pairs:
        if term in courses:
            raise InputError(
                f"--varying names {term} twice. List its times together: {term}=90,180."
            )
        try:
            courses[term] = [float(time) for time in text.split(",")]
        except ValueError:
            courses[term] = text
    return courses


def _model(
    causes: tuple[str, ...],
    settings: dict[str, Any],
    baseline: str = "Weibull",
    frailty: str | None = None,
    components: int | None = None,
    cure: bool = False,
    **effects: Any,
) -> Model:
    if "varying" in effects:
        effects["varying"] = _varying(effects["varying"])
    mixed = cure or components is not None
    frailty = frailty or ("None" if mixed else "Gamma")
    for name in settings:
        if SETTINGS[name] not in (baseline, frailty):
            kind = getattr(ff, SETTINGS[name])
            owner = "--frailty" if issubclass(kind, Law) else "--baseline"
            raise InputError(f"{flag(name)} goes with {owner} {kind.command_name}.")
        if name in TWINS and "correlation_by" not in settings:
            raise InputError(f"{flag(name)} needs the column of zygosity: --correlation-by.")

    def built(name: str) -> Any:
        own = {ARGUMENTS.get(k, k): x for k, x in settings.items() if SETTINGS[k] == name}
        laws = {
            k: ff.Gamma(0) if own[k] == "None" else getattr(ff, own[k])()
            for k in LEVELS
            if k in own
        }
        return getattr(ff, name)(**own | laws)

    def by_cause(hazard: Any) -> Any:
        return dict.fromkeys(causes, hazard) if causes else hazard

    hazard, law = by_cause(built(baseline)), None if frailty == "None" else built(frailty)
    if not mixed:
        if "share_formula" in effects:
            raise InputError("--share-formula goes with --components or --cure.")
        return ff.Frailty(hazard, law, **effects)
    count = whole("--components", 1 if components is None else components, 1, MAX_COMPONENTS)
    cured = [by_cause(ff.Exponential(rate=0))] if cure else []
    group = ff.Frailty(hazard, law) if law else hazard
    return ff.Mixture(cured + [group] * count, **effects)


def _joint_model(
    settings: dict[str, Any],
    baseline: str = "Weibull",
    frailty: str = "Gamma",
    terminal_baseline: str | None = None,
    **others: Any,
) -> Model:
    kinds = baseline, terminal_baseline or baseline
    idle = [name for name in others if name not in ("formula", *JOINT)]
    idle += [name for name in settings if SETTINGS[name] not in kinds]
    if idle:
        raise InputError(
            f"{flag(idle[0])} does not apply to this joint model of events and death. Leave it "
            "out, or leave out --terminal to take death as censoring."
        )
    events, death = (
        getattr(ff, kind)(**{k: x for k, x in settings.items() if SETTINGS[k] == kind})
        for kind in kinds
    )
    law = None if frailty == "None" else getattr(ff, frailty)()
    return ff.JointFrailty(events, death, law, **others)


def main(
    console: Console,
    file: str,
    *,
    average: bool = False,
    bayes: bool = False,
    no_check: bool = False,
    json: bool = False,
    level: float = 0.95,
    save: str | None = None,
    report: str | None = None,
    export_draws: str | None = None,
    **given: Any,
) -> None:
    check_paths(
        {"--save": save, "--report": report, "--export-draws": export_draws},
        [file, given.get("background")],
    )
    number("--level", level, 0, 1, strict=True)
    if "variances" in given and not average:
        raise InputError("--variances goes with --average.")
    choices, settings = taken(given, *MODEL, *AVERAGE), taken(given, *SETTINGS)
    sampler = taken(given, *SAMPLER, "draws", "seed")
    sampling_only = SAMPLER if export_draws else (*SAMPLER, "draws")
    idle = [name for name in sampler if name in sampling_only]
    if idle and not bayes:
        raise InputError(f"{flag(idle[0])} is for sampling. Add --bayes, or leave it out.")
    if "draws" in sampler:
        whole("--draws", sampler["draws"], 1, 1e6)
    priors = dict(sampler.pop("prior", ()))
    known = backgrounds.from_flags(given)
    joint = taken(given, *JOINT)
    if joint and "terminal" not in given:
        raise InputError(f"{flag(next(iter(joint)))} goes with --terminal.")
    cohort, origin = read_cohort(file, given)
    if cohort.terminal is not None:
        joint |= dict.fromkeys(["average"] * average + ["background"] * bool(known), True)
        model = _joint_model(settings, **choices, **joint)
    elif average:
        model = replace(average_of(**choices, **settings), **known)
    else:
        model = replace(_model(cohort.cause_labels, settings, **choices), **known)  # type: ignore[type-var]
    result = results.estimate("bayes" if bayes else "ml", model, cohort, priors=priors, **sampler)
    console.save(result, save)
    seed = getattr(one_model(result), "seed", sampler.get("seed", 0))
    checked = results.check(result, not no_check)
    title = f"Fit to {os.path.basename(file)}"
    document = compose(title, [result], checks=[checked], level=level, seed=seed, source=origin)
    document.results = results.estimate_results(result, level) | results.check_results(checked)

    def draws(path: str) -> None:
        if not result.converged and not bayes:
            raise InputError(f"{path} was not written, as an unconverged fit has no draws.")
        write_csv(path, result.draws(None if bayes else sampler.get("draws"), seed=seed))

    writers = {export_draws: draws, report: lambda path: write_document(path, document)}
    console.deliver(document, json, writers)
