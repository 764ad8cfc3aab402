"""Fitting and forecasting on behalf of a command, and what ``--json`` says of the results."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

import frailtyfit as ff
from frailtyfit.cli.console import progress, silently
from frailtyfit.core.errors import InputError
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.draws import Source
from frailtyfit.populations.model import Model
from frailtyfit.projection.interventions import Intervention
from frailtyfit.report.check_sections import Checked, checked
from frailtyfit.report.document import Table
from frailtyfit.report.fit_sections import Result, one_model, ratios_of
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.vocabulary import Vocabulary

Data = ff.Cohort | ff.Panel | ff.Transitions


def estimate(method: str, model: Model, data: Data, **sampler: Any) -> Result:
    if method == "ml":
        candidates = " each candidate model" if isinstance(model, ff.Average) else ""
        progress(f"Fitting{candidates} by maximum likelihood ...")
        return ff.fit(model, data)
    progress("Sampling the posterior (compiling the model takes a little while) ...")
    return ff.sample(model, data, **sampler)


def check(result: Result, wanted: bool) -> Checked:
    if wanted and isinstance(result.data, ff.Cohort):
        progress("Checking the fit against its data ...")
    return checked(result, wanted)


def check_results(made: Checked | None) -> dict[str, Any]:
    if made is None:
        return {"checks": [], "not_tested": {}}
    return {"checks": made.table, "not_tested": made.not_tested}


def estimate_results(result: Result, level: float) -> dict[str, Any]:
    method = "ml" if isinstance(one_model(result), ff.Fit) else "bayes"
    more: dict[str, Any]
    if isinstance(result, AverageFit):
        more = {name: getattr(result, name) for name in ("weights", "failures", "variances")}
    elif isinstance(result, ff.Fit):
        more = {name: getattr(result, name) for name in ("aic", "bic", "at_boundary")}
    else:
        more = {"priors": result.priors, "seed": result.seed}
    height = None if isinstance(result, AverageFit) else ff.log_likelihood(result)
    own = {"method": method, "log_likelihood": height}
    common = {name: getattr(result, name) for name in ("params", "se", "n", "events", "converged")}
    summary = {"level": level, "summary": result.summary(level=level), "model": result.model}
    if (ratios := ratios_of(result, level)) is not None:
        summary[f"{ratios.attrs['kind']}_ratios"] = ratios
    return own | common | more | summary


def aside(
    source: Source, intervention: Intervention | None, options: Mapping[str, Any], **changes: Any
) -> ff.Forecast:
    """A variation on the forecast that was asked for, which gives the warnings itself."""
    with silently():
        return ff.assess(source, intervention, **{**options, **changes})


def forecast(
    source: Source, intervention: Intervention | None, options: Mapping[str, Any], name: str = ""
) -> Shown:
    progress(f"Forecasting {name} ..." if name else "Forecasting ...")
    return Shown(ff.assess(source, intervention, **options), name)


def forecast_results(shown: Shown) -> dict[str, Any]:
    made = shown.forecast
    names = ("intervention", "from_age", "horizon", "level", "notes", "time_unit")
    results = {name: getattr(made, name) for name in names} | {
        "summary": made.summary(),
        "overstatement": shown.split,
        "curves": made.curves,
        "tables": shown.tables,
        "model_share": made.model_share,
    }
    return results | ({"models": made.table("models")} if shown.averaged else {})


def events_table(events: pd.DataFrame, people: int, name: str, words: Vocabulary) -> Table:
    """The last rows of `Forecast.events`."""
    end = events["time"].max()
    last = events[events["time"] == end].drop(columns="time").set_index("scenario")
    last = last.drop(index="simple", errors="ignore")
    under = f" under {name}" if name else ""
    return Table(
        f"Events by {words.moment(end)} among {people:,} new people{under}. The intervals cover "
        f"chance as well as the parameters{events.attrs.get('exception', '')}:",
        last.round(),
    )


def assessment_results(shown: Shown, made: Checked | None, seed: int | None) -> dict[str, Any]:
    """What `assess` and `forecast` print alike."""
    return forecast_results(shown) | {"seed": seed} | check_results(made)


def beyond_horizon(source: Source, options: Mapping[str, Any]) -> Iterator[str]:
    """Say so if a horizon hides an infinite life expectancy."""
    survival = isinstance(getattr(source, "model", source), ff.Frailty | ff.Mixture)
    if not survival or not np.isfinite(options.get("horizon", np.inf)):
        return
    try:
        whole_life = aside(source, None, options, horizon=None, outcomes=(), draws=0)
    except InputError:  # as under a Cox baseline, which says nothing of the whole life
        return
    if np.isinf(whole_life.summary().loc["baseline", "life_years"]):
        yield (
            "Life expectancy is infinite under this model: too many people escape the event for "
            "the time until it to have a mean. So the forecast gives the restricted mean, up to "
            "its horizon."
        )
