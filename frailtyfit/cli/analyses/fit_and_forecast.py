"""The usual kind of model file: data, a model, fits and forecasts, for any family of models."""

import difflib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
import pydantic

import frailtyfit as ff
from frailtyfit.cli import backgrounds, results, sources
from frailtyfit.cli.described import Interventions, described, intervention_of, model_of
from frailtyfit.cli.model_file import within
from frailtyfit.cli.settings import AnalysisFile, Settings, parse
from frailtyfit.core.description import rebuild
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.core.types import TableLike
from frailtyfit.data.dates import unit_name
from frailtyfit.inference.draws import Source
from frailtyfit.likelihoods.survival.joint_replicate import simulated_roles
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.valuation import Outcome
from frailtyfit.report.composing import compose
from frailtyfit.report.document import Document, Section
from frailtyfit.report.fit_sections import Result
from frailtyfit.report.wording import model_name

MAX_ALTERNATIVES, MAX_SIMULATED = 50, 10_000_000
Table = dict[str, Any]


class Open(Settings):
    """A table whose other keys go to a function, which checks them."""

    model_config = pydantic.ConfigDict(extra="allow")

    def others(self, *reserved: str) -> Table:
        known = type(self).model_fields
        for name in self.model_extra or {}:
            if name in reserved or difflib.get_close_matches(name, known, cutoff=0.85):
                raise unknown("key", name, known)
        return dict(self.model_extra or {})


class Simulate(Open):
    model: Table
    n: Annotated[int, pydantic.Field(ge=1, le=MAX_SIMULATED)]
    seed: pydantic.NonNegativeInt | None = None
    intervention: Interventions | None = None


class DataSection(Open):
    type: Literal["Cohort", "Panel", "Transitions"] = "Cohort"
    layout: str | None = None
    dataset: str | None = None
    file: str | None = None
    simulate: Simulate | None = None


class Fitting(Settings):
    methods: list[Literal["ml", "bayes"]] = pydantic.Field(default=["ml"], min_length=1)
    priors: dict[str, str] = pydantic.Field(default={})
    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    target_accept: float = 0.85
    check: bool = True


class Forecasting(Open):
    times: list[float] | None = None
    horizon: float | None = None
    from_age: float | None = None
    target: str | Table | None = None
    path: dict[str, list[list[Any]]] | None = None
    time_unit: str | None = None
    outcomes: list[Table] = pydantic.Field(default=[])
    people: Annotated[int, pydantic.Field(ge=1, le=10**15)] | None = None
    repeated: bool | Literal["gap"] | None = None
    draws: int | None = None
    level: Annotated[float, pydantic.Field(gt=0, lt=1)] = 0.95


class ForecastFile(AnalysisFile):
    title: str = "Survival analysis"
    time_unit: str | None = None
    data: DataSection | None = None
    model: Table
    fit: Fitting | None = None
    intervention: Interventions | None = None
    alternatives: Annotated[
        dict[str, Interventions], pydantic.Field(max_length=MAX_ALTERNATIVES)
    ] = pydantic.Field(default={})
    forecast: Forecasting | None = None

    def clock(self) -> str | None:
        """The unit of time, if it is one of the calendar's. Any other word is only a label."""
        try:
            return unit_name(self.time_unit)
        except InputError:
            return None


def _with_target(options: Table, folder: Path) -> Table:
    if isinstance(options.get("target"), str):
        return options | {"target": sources.beside(folder, options["target"])}
    return options


def forecast_options(analysis: ForecastFile, folder: Path) -> Table:
    """The keyword arguments of `assess`."""
    table = analysis.forecast or Forecasting()
    with within("[forecast]"):
        others = table.others("source", "intervention", "seed")
    options = table.model_dump(exclude_none=True, exclude={*others, "people", "repeated"}) | others
    if unit := analysis.clock():
        options.setdefault("time_unit", unit)
    if "background" in options:
        with within("[forecast]"):
            known = backgrounds.from_file(options["background"], folder)
            options["background"] = rebuild(known)
    place = "[[forecast.outcomes]]"
    options["outcomes"] = [described(x, place, Outcome, "Quality") for x in table.outcomes]
    return _with_target(options | {"seed": analysis.seed}, folder)


def _simulated(table: Simulate, folder: Path, seed: int) -> tuple[pd.DataFrame, str]:
    model = model_of(table.model, "[data.simulate.model]", folder)
    intervention = intervention_of(table.intervention, "[data.simulate.intervention]")
    seed = seed if table.seed is None else table.seed
    with within("[data.simulate]"):
        options = _with_target(table.others("source", "draws"), folder)
        people = ff.simulate(model, table.n, intervention=intervention, seed=seed, **options)
    return (
        people,
        f"SIMULATED data, not real: {table.n:,} people from {model_name(model)}, with seed {seed}.",
    )


def _data(table: DataSection, folder: Path, analysis: ForecastFile) -> tuple[results.Data, str]:
    """The data, and a sentence on where they came from."""
    with within("[data]"):
        options = table.others()
        if sum(x is not None for x in (table.dataset, table.file, table.simulate)) != 1:
            raise InputError("Give exactly one of dataset, file and [data.simulate].")
        if table.layout not in (None, *sources.LAYOUTS[table.type]):
            raise unknown(
                f"layout of a {table.type} called", table.layout, sources.LAYOUTS[table.type]
            )
    source: TableLike
    if table.simulate is not None:
        source, origin = _simulated(table.simulate, folder, analysis.seed)
        if table.type == "Cohort":
            roles = [x for x in ("time", "event", "entry", "cluster", "cause") if x in source]
            named: Table = {x: f"{x}_" if f"{x}_" in source else x for x in roles}
            if "subcluster" in source and "cluster" in named:
                named["cluster"] = [named["cluster"], "subcluster"]
            joint = isinstance(model_of(table.simulate.model, "", folder), ff.JointFrailty)
            options = (simulated_roles(source) if joint else named) | options
    elif table.file is not None:
        source, origin = sources.beside(folder, table.file), f"Read from {Path(table.file).name}."
    else:
        source, origin = sources.dataset(str(table.dataset))
    read = sources.constructor(table.type, options, table.layout)
    sources.check_keys("data", read, options)
    if table.type == "Cohort" and (unit := analysis.clock()):
        options.setdefault("time_unit", unit)
    data = read(source, **options)
    own = "years" if table.type == "Panel" else getattr(data, "time_unit", None)
    if own and analysis.time_unit and analysis.clock() != own:
        raise InputError(
            f"time_unit is {analysis.time_unit!r}, but the times of [data] are in {own}. It names "
            "the unit and converts nothing, so leave it out or make the two agree."
        )
    return data, sources.curve_origin(sources.narrowed_origin(origin, options.get("where")), data)


def _interventions(analysis: ForecastFile) -> dict[str, Intervention | None]:
    """What to forecast, by name. A model without data is there to be forecast."""
    if analysis.alternatives and analysis.intervention:
        raise InputError(
            "Give [[intervention]] tables, which are applied together, or [alternatives.NAME] "
            "tables, which are compared; not both."
        )
    if analysis.alternatives:
        return {
            k: intervention_of(x, f"[alternatives.{k}]") for k, x in analysis.alternatives.items()
        }
    wanted = analysis.intervention or analysis.forecast is not None or analysis.data is None
    return {"": intervention_of(analysis.intervention, "[[intervention]]")} if wanted else {}


def run(
    settings: Table, folder: Path, keep: Callable[[Result], object] = lambda result: None
) -> Document:
    """Fit by each method, and forecast from the last fit, which is first handed to `keep`."""
    analysis = parse(ForecastFile, settings)
    model = model_of(analysis.model, "[model]", folder)
    source: Source = model
    interventions, options = _interventions(analysis), forecast_options(analysis, folder)
    estimates: dict[str, Result] = {}
    origin, checked, level = None, None, options["level"]
    if analysis.data is not None:
        data, origin = _data(analysis.data, folder, analysis)
        fitting = analysis.fit or Fitting()
        sampler = fitting.model_dump(exclude={"methods", "check"}) | {"seed": analysis.seed}
        for method in dict.fromkeys(fitting.methods):
            if estimates:  # find any fault in the forecast's settings before the slower fit
                for intervention in interventions.values():
                    results.aside(source, intervention, options, draws=0)
            source = estimates[method] = results.estimate(method, model, data, **sampler)
        keep(estimates[method])
        # Every method fits one model, which is checked at its maximum likelihood.
        checked = results.check(estimates.get("ml", estimates[method]), fitting.check)
    elif analysis.fit is not None:
        raise InputError("[fit] needs a [data] table to fit the model to.")
    elif free := model._free():
        raise InputError(
            f"[model] leaves {listing(free)} to be estimated. Give each a number, or add a [data] "
            "table to fit it to."
        )
    forecasts = {
        name: results.forecast(source, x, options, name) for name, x in interventions.items()
    }
    unit = analysis.clock() or analysis.time_unit
    document = compose(
        analysis.title,
        list(estimates.values()),
        list(forecasts.values()),
        checks=[checked] if checked else [],
        level=level,
        seed=analysis.seed,
        unit=unit,
        source=origin,
        remarks=list(results.beyond_horizon(source, options)) if forecasts else [],
    )
    simulated = analysis.data is not None and analysis.data.simulate is not None
    if simulated:
        document.notices = ["The data are simulated, so this shows only the method."]
    document.description = analysis.description
    fits = {name: results.estimate_results(x, level) for name, x in estimates.items()}
    document.results = {"simulated": simulated, "fits": fits, **results.check_results(checked)}
    if analysis.alternatives:
        document.results["comparison"] = ff.compare_forecasts(
            {k: x.forecast for k, x in forecasts.items()}
        )
        document.results["alternatives"] = {
            k: results.forecast_results(x) for k, x in forecasts.items()
        }
    elif forecasts:
        document.results["forecast"] = results.forecast_results(forecasts[""])
    if analysis.forecast is not None and (people := analysis.forecast.people):
        tables = []
        for name, shown in forecasts.items():
            events = shown.forecast.events(
                people, repeated=analysis.forecast.repeated, seed=analysis.seed
            )
            own = document.results["alternatives"][name] if name else document.results["forecast"]
            own["events"] = events
            tables.append(results.events_table(events, people, name, shown.words(unit)))
        document.sections.insert(1, Section("Predictive forecast", tables))
    return document
