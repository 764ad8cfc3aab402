"""`backtest`: fit to early follow-up, and judge the forecast by what came after."""

from typing import cast

import numpy as np
import pandas as pd

from frailtyfit.analyses.backtesting.observed import Observation, observation_of
from frailtyfit.analyses.backtesting.predicted import predicted_survival
from frailtyfit.analyses.backtesting.straddling import ended_by
from frailtyfit.analyses.backtesting.verdict import judged
from frailtyfit.core.arrays import Array
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import (
    ForecastWarning,
    InputError,
    listing,
    number,
    warn,
    whole,
)
from frailtyfit.core.types import Numbers
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.cutting import cut_at, held_at
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.hazards.flexible import Cox, Piecewise, Spline
from frailtyfit.inference.draws import MAX_DRAWS, Draws, draws_of
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.fitting import fit
from frailtyfit.likelihoods.survival.model_frame import model_columns
from frailtyfit.populations.average import Average
from frailtyfit.populations.model import Model
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.assessment import checked_times

STEPS = 48  # of the curves behind the table
DEFAULT_TIMES = 4


def _candidates(model: object, cohort: object) -> list[SurvivalModel]:
    """The models that will be fitted, having checked that they can be back-tested."""
    if isinstance(model, Estimate):
        raise InputError(
            "backtest fits the model itself, so pass the model as you wrote it, not its fit, "
            "which has seen the later follow-up."
        )
    models: list[object] = [model]
    if isinstance(model, Average):  # one default candidate stands for all, as they read alike
        models = [*model._own_candidates().values()] or [model._like(Exponential())]
    if not isinstance(models[0], SurvivalModel):
        raise InputError(
            "backtest takes a Frailty, a Mixture or an Average of them, not "
            f"{type(models[0]).__name__}."
        )
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"backtest needs a Cohort, not {type(cohort).__name__}. Name the columns first: "
            "Cohort(table, time=..., event=...)."
        )
    return cast(list[SurvivalModel], models)


def _refuse_shapes_that_stop(model: SurvivalModel, cut: float) -> None:
    """Refuse a baseline that the follow-up until `cut` cannot carry past it."""
    for baseline in (term.baseline for term in Structure(model).terms):
        if isinstance(baseline, Cox):
            raise InputError(
                "A Cox baseline says nothing of the time after the cut, so it cannot be "
                "back-tested. Use Spline(), a parametric baseline or Average()."
            )
        if isinstance(baseline, Piecewise | Spline) and baseline._estimated():
            last = max(baseline._breakpoints(), default=0.0)
            if last > cut or (last == cut and isinstance(baseline, Piecewise)):
                name = type(baseline).__name__
                raise InputError(
                    f"The {name} baseline changes at {last:g}, which follow-up cut at {cut:g} "
                    f"cannot estimate. List earlier times, or write {name}() to have them chosen "
                    "from the early events."
                )


def _checked_cut(cut: float | None, seen: Observation) -> float:
    cut = seen.start + (seen.end - seen.start) / 3 if cut is None else number("cut", cut, 0)
    if not seen.start < cut < seen.end:
        raise InputError(
            f"cut={cut:g} must lie within follow-up, which runs from {seen.start:g} to "
            f"{seen.end:g}. It is a time on the cohort's clock, not counted from each entry."
        )
    return float(seen.last_look(np.array([cut]))[0])


def _checked_times(times: Numbers | None, cut: float, seen: Observation) -> Array:
    if (given := checked_times(times)) is None:
        last = seen.last_reliable(cut)
        even = seen.last_look(np.linspace(cut, last if last > cut else seen.end, DEFAULT_TIMES + 1))
        return np.unique(even[even > cut])
    if given[0] < cut or given[-1] > seen.end * (1 + 1e-12):
        raise InputError(
            f"times must lie between the cut at {cut:g} and the end of follow-up at {seen.end:g}, "
            "where there is something later to compare with. They are on the cohort's clock, not "
            "counted from the cut."
        )
    return given


def _early(cohort: Cohort, cut: float, formula: str | None) -> Cohort:
    early = cut_at(cohort, cut, ended_by(cohort, cut, formula))
    if not len(early) or not early.events:
        raise InputError(f"There are no events by the cut at {cut:g}. Choose a later cut=.")
    return early


def _as_forecast(cohort: Cohort, cut: float, columns: list[str]) -> Cohort:
    held, changed = held_at(cohort, cut, columns)
    if changed:
        message = (
            f"{listing(changed)} changed within people after the cut. The forecast holds each "
            "person's last earlier value, so it can miss even under the right model. To test the "
            "model given the later values, pass later_covariates=True."
        )
        warn(ForecastWarning(message))
    return held


def _forecast(
    result: Estimate, later: Cohort, seen: Observation, grid: Array, draws: Draws
) -> Array:
    """Survival on the grid in each row of the draws, with any doubt that the fit did not raise."""
    for caution in draws.cautions:
        if str(caution) not in result.warnings:
            warn(caution)
    return draws.evaluate(lambda one: predicted_survival(one, later, seen, grid))


def backtest(
    model: Model,
    cohort: Cohort,
    *,
    cut: float | None = None,
    times: Numbers | None = None,
    later_covariates: bool = False,
    level: float = 0.95,
    draws: int = 1000,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Fit to follow-up cut short, and set the forecast beside what was later observed.

    Survival is freedom from any event, or from the first if they recur. It runs from the start of
    follow-up, or under late entry from when ten people are at risk. `plot.backtest` draws it.

    Args:
        model: A `Frailty`, `Mixture` or `Average` to fit by maximum likelihood. Its knots, centres
            and weights come from the early follow-up alone.
        cohort: The `Cohort`, with all of its follow-up.
        cut: The time on the cohort's clock at which everybody is censored. Those who enter later
            are not fitted. By default it is a third of the way through follow-up. With intervals or
            bands of age, it moves back to the end of one.
        times: Where to compare. By default, four times spread evenly from the cut to the last time
            at which ten people are at risk, or a quarter of those at the cut if that is fewer.
        later_covariates: Whether the forecast is told how covariates changed after the cut. By
            default each person keeps their last earlier values.
        level: The coverage of the intervals.
        draws: How many draws of the parameters give the forecast's interval.
        seed: The seed of the random numbers. The default makes the result repeat exactly.

    Returns:
        A row for each `time`, with the forecast `survival` and the `observed` one, each with
        `_lower` and `_upper`. `agrees` is false if they differ by more than chance allows at this
        `level`, given that both are uncertain and that they share the data up to the cut. It is
        always true if either lies within the other's interval. `attrs` has the `cut` that was
        used, the `start` of the curves, and the `method` behind `observed`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> table = ff.backtest(ff.Frailty(ff.Weibull()), cohort, cut=100, times=[200, 300])
        >>> table[["time", "survival", "observed", "agrees"]].round(2)
            time  survival  observed  agrees
        0  200.0      0.19      0.21    True
        1  300.0      0.09      0.12    True
    """
    level, count = checked_level(level), whole("draws", draws, 20, MAX_DRAWS)
    candidates, rng = _candidates(model, cohort), np.random.default_rng(seed)
    columns = [name for x in candidates for name in model_columns(x, cohort.table)]
    cohort = cohort._complete(list(dict.fromkeys(columns)))
    seen = observation_of(cohort)
    cut = _checked_cut(cut, seen)
    for candidate in candidates:
        _refuse_shapes_that_stop(candidate, cut)
    times = _checked_times(times, cut, seen)
    early = _early(cohort, cut, candidates[0].formula)
    later = cohort if later_covariates else _as_forecast(cohort, cut, columns)
    if unseen := [x for x in later.strata_labels if x not in early.strata_labels]:
        raise InputError(
            f"Nobody in stratum {listing(unseen)} of {cohort.columns['strata']!r} was followed "
            f"before the cut at {cut:g}. Choose a later cut=, or leave those rows out."
        )
    even = seen.start + (seen.end - seen.start) * np.linspace(0, 1, STEPS + 1) ** 1.5
    grid = np.unique([*even[:-1], cut, *times, seen.end])
    result = fit(model, early)
    drawn = draws_of(result, count, rng, averaged=True)
    rows = _forecast(result, later, seen, grid, drawn)
    forecast = pd.DataFrame({"time": grid, **drawn.summarise("survival", rows, level)})
    curves = judged(forecast, rows[1:], seen.at(grid, level, rng), cut)
    table = Readable(curves.iloc[grid.searchsorted(times)].reset_index(drop=True))
    table.attrs = {"cut": cut, "start": seen.start, "method": seen.method, "level": level}
    table.attrs |= {"time_unit": cohort.time_unit, "curves": curves.to_dict("list")}
    table.attrs["observed"] = seen.steps().to_dict("list")
    fitted_to = f"{cut:g} {cohort.time_unit or ''}".strip()
    table.attrs["caption"] = f"Survival forecast from follow-up to {fitted_to}, and as observed."
    return table
