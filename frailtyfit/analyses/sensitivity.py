"""A forecast repeated over assumptions about frailty."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses.targeting import individual_ratio
from frailtyfit.core import display
from frailtyfit.core.errors import InputError, number
from frailtyfit.data.dates import unit_name
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Law
from frailtyfit.hazards.laws import Gamma
from frailtyfit.hazards.nested.law import INNER, Nested
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.fitting import quiet_fit
from frailtyfit.inference.parallel import run
from frailtyfit.inference.refitting import converged, required_fit, riskless
from frailtyfit.likelihoods.binding import bind
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty, Mixture, SurvivalModel
from frailtyfit.populations.table_frailty import TableHazard, table_model
from frailtyfit.projection.assessment import assess
from frailtyfit.projection.interventions import (
    Combined,
    Coverage,
    HazardRatio,
    Intervention,
    Waning,
    Window,
    actions,
    as_intervention,
)

VARIANCES = (0.0, 0.1, 0.25, 0.5, 1.0, 2.0)
TRIAL_OPTIONS = ("from_age", "target", "target_weights", "draws", "seed")  # of `assess`


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _varied(law: Any) -> Any:
    """The law whose variance is varied. Of two levels, clusters say less about the inner."""
    return law.inner if isinstance(law, Nested) else law


def _at_variance(law: Any, variance: float | None) -> Any:
    if isinstance(law, Nested):
        return replace(law, inner=_at_variance(law.inner, variance))
    return replace(law, variance=variance) if hasattr(law, "variance") else law


def _laws(own: Law | None, laws: Any, variances: Any, refit: bool) -> Iterator[Law | None]:
    """Every law to try: each as given, or at each variance if it leaves its variance open."""
    if laws is None:
        laws = [_at_variance(own, None)] if own else []
        if not hasattr(_varied(own), "variance"):
            laws.append(Gamma())
    if variances is None:
        variances = (None, *VARIANCES) if refit else VARIANCES
    variances = [x if x is None else number("A variance", x, 0) for x in _listed(variances)]
    if not variances or not _listed(laws):
        raise InputError("Give at least one variance and one law, or leave them out.")
    for law in _listed(laws):
        law = law() if isinstance(law, type) and issubclass(law, Law) else law
        if law is not None and not isinstance(law, Law):
            raise InputError(f"Expected a frailty law such as Gamma(), or None, not {law!r}.")
        if getattr(_varied(law), "variance", 0) is None:
            yield from (_at_variance(law, x) for x in variances)
        else:
            yield law


def unless_degenerate(law: Law | None) -> Law | None:
    """No law in place of one of variance 0, whose other parameters would be undetermined."""
    return None if getattr(law, "variance", None) == 0 else law


def _with_law(model: Any, law: Law | None) -> SurvivalModel:
    """The model with this law, which in a mixture acts within each group that is at risk."""
    law = unless_degenerate(law)
    if isinstance(model, Frailty):
        return replace(model, law=law)
    parts = [part if riskless(part) else replace(part, law=law) for part in model._groups()]
    return replace(model, components=parts)


def _table_of(source: Any) -> tuple[LifeTable, float | None]:
    if isinstance(source, LifeTable):
        return source, None
    if isinstance(source, Frailty):
        hazard = Structure(source).terms[0].baseline
        if isinstance(hazard, TableHazard) and source == table_model(
            hazard.table, source.law, age=hazard.age
        ):
            return hazard.table, hazard.age
    raise InputError(
        "sensitivity holds the data fixed while the frailty changes, so it needs a Fit, a "
        "LifeTable or the result of table_model(). To vary another model, call assess() on each."
    )


def hazard_ratios_in(intervention: Intervention) -> list[HazardRatio]:
    """The hazard ratios within a composition, in order."""
    return [action for action in actions(intervention) if isinstance(action, HazardRatio)]


def _check_convertible(intervention: Intervention, options: Mapping[str, Any]) -> None:
    if not hazard_ratios_in(intervention):
        raise InputError("population_ratio_over needs a hazard ratio to convert.")
    if options.get("path") is not None:
        raise InputError(
            "A trial's ratio is converted for people whose covariates stay as they are, so "
            "population_ratio_over cannot be used with path=. Call targeting.individual_ratio() "
            "on the trial's population, and pass its result."
        )


def with_individual_ratios(
    source: Fit | SurvivalModel, intervention: Intervention, over: float, options: Mapping[str, Any]
) -> Intervention:
    """The intervention with each hazard ratio converted from that of its own trial.

    Args:
        over: How long the trials followed people.
        options: Those of `assess`, which say who the people are and when they start.
    """
    _check_convertible(intervention, options)
    trial = {name: options[name] for name in TRIAL_OPTIONS if name in options}

    def converted(part: Intervention) -> Intervention:
        if isinstance(part, HazardRatio):
            return individual_ratio(source, part, over=over, **trial)
        if isinstance(part, Combined):
            return Combined([converted(x) for x in part.parts])
        if isinstance(part, Window | Waning | Coverage):
            return replace(part, of=converted(part.of))
        return part

    return converted(intervention)


def _variant(
    model: Any,
    data: Any,
    intervention: Intervention,
    over: float | None,
    options: Mapping[str, Any],
    law: Any,
    _: np.random.Generator,
) -> pd.DataFrame:
    found = {}
    if isinstance(data, LifeTable):
        source: Any = table_model(data, unless_degenerate(law), age=model)
    else:
        source = converged(quiet_fit(bind(_with_law(model, law), data)))
        found = {"log_likelihood": source.log_likelihood, "aic": source.aic}
        name = INNER if isinstance(law, Nested) else "variance"
        if name in source.params and getattr(_varied(law), "variance", 0) is None:
            found["variance"] = source.params[name]
    if over is not None:
        intervention = with_individual_ratios(source, intervention, over, options)
        found["individual_ratio"] = hazard_ratios_in(intervention)[0].ratio
    return assess(source, intervention, **options).summary().reset_index().assign(**found)


def sensitivity(
    source: Fit | LifeTable | Frailty,
    intervention: Intervention | Sequence[Intervention] | None = None,
    *,
    variances: Sequence[float | None] | None = None,
    laws: Sequence[Law | None] | None = None,
    population_ratio_over: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Show how a forecast moves with the assumed amount and law of frailty.

    The other parameters of a `Fit` are estimated again under each assumption. A `LifeTable`, or
    the result of `table_model`, keeps the table's mortality under each.

    Args:
        source: A `Fit` of a `Frailty` or `Mixture`, a `LifeTable`, or what `table_model` returned.
        intervention: As in `assess`.
        variances: The frailty variances to assume. By default 0, 0.1, 0.25, 0.5, 1 and 2, and for a
            fit also None, which is estimated.
        laws: The laws to try; by default the source's own, or gamma. One that leaves its variance
            open is tried at each of `variances`, and any other once. In a `Mixture` it acts within
            the groups. Under `Nested`, the variance is the inner one.
        population_ratio_over: Take each `HazardRatio` as what a trial of this length observed in
            the population being forecast. It is converted to each person's ratio afresh under every
            assumption, as by `targeting.individual_ratio`.
        n_jobs: Worker processes, or -1 for all cores. By default joblib's active setting.
        progress: Whether to show a bar on standard error; by default, only for slow work.
        **options: Those of `assess`.

    Returns:
        A row for each `law`, `variance` and `scenario`, with the columns of `Forecast.summary`. A
        fit adds whether the variance was `estimated`, `log_likelihood` and `aic`. A conversion
        adds the `individual_ratio`, of the first hazard ratio if there are several. An assumption
        that could not be fitted or projected has one row, with its cause in `failure`.

    Example:
        >>> import frailtyfit as ff
        >>> table = ff.LifeTable.from_rates([60, 70, 80, 90], [0.01, 0.03, 0.08, 0.2])
        >>> rows = ff.sensitivity(table, ff.HazardRatio(0.5), variances=[0, 0.25, 1])
        >>> rows[rows["scenario"] == "standardized"]["gain"].round(1).tolist()
        [7.4, 5.7, 3.9]
    """
    treatment, over = as_intervention(intervention), population_ratio_over
    if over is not None:
        over = number("population_ratio_over", over, 0, strict=True)
        _check_convertible(treatment, options)
    if refit := isinstance(source, Estimate):
        fit = required_fit(source, "sensitivity")
        model, data = fit.model, fit.data
        if not isinstance(model, Frailty | Mixture):
            raise InputError(
                f"sensitivity is for Frailty and Mixture. Fit a {type(model).__name__} with other "
                "fixed values, and call assess() on each fit."
            )
        own = next((part.law for part in model._groups() if part.law), None)
    else:
        (data, model), own = _table_of(source), getattr(source, "law", None)
    tried = list(dict.fromkeys(_laws(own, laws, variances, refit)))
    task = functools.partial(_variant, model, data, treatment, over, options)
    names = list(map(repr, tried))
    batch = run(task, tried, "assumptions", names=names, n_jobs=n_jobs, progress=progress)
    frames = []
    for i, law in enumerate(tried):
        variance = 0.0 if law is None else getattr(_varied(law), "variance", math.nan)
        row = {"law": repr(_at_variance(law, None)).removesuffix("()")}
        row |= {"variance": math.nan if variance is None else variance}  # type: ignore[dict-item]
        first = row | ({"estimated": variance is None} if refit else {})
        frame = batch.results.get(i, pd.DataFrame({"scenario": [""]}))
        frame = frame.assign(**{key: x for key, x in first.items() if key not in frame})
        frames.append(frame.assign(failure=batch.failures["cause"].get(i, "")))
    table = pd.concat(frames, ignore_index=True)
    order = [
        "law",
        "variance",
        "estimated",
        "log_likelihood",
        "aic",
        "individual_ratio",
        "scenario",
    ]
    middle = [name for name in table if name not in (*order, "failure")]
    table = table[[*(name for name in order if name in table), *middle, "failure"]]
    result = display.Readable(table)
    own_unit = "years" if isinstance(data, LifeTable) else data.time_unit
    result.attrs["time_unit"] = own_unit or unit_name(options.get("time_unit"))
    return result
