"""Survival and hazard for new rows."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, warn
from frailtyfit.core.types import Label, Numbers
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.panel import Panel
from frailtyfit.inference.draws import Draws, Source
from frailtyfit.inference.estimate import checked_level
from frailtyfit.inference.frailties.estimates import cautious_draws
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.populations.dynamics import RiskDynamics
from frailtyfit.populations.joint import JointFrailty
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.projection.assessment import checked_times
from frailtyfit.projection.context import check_cells
from frailtyfit.projection.row_intervals import summarised_curves
from frailtyfit.projection.survival.subjects import Subjects, pooled_curves
from frailtyfit.projection.target import TargetLike


def _has_visits(draws: Draws) -> bool:
    return isinstance(draws.leading.model, RiskDynamics)


def predict(
    source: Source,
    table: TargetLike | Panel | Cohort = None,
    *,
    times: Numbers,
    from_age: float | str | None = None,
    start: float | str | None = None,
    frailty: float | str | None = None,
    group: int | str | None = None,
    cluster: Label = None,
    person: Label = None,
    path: Mapping[str, Any] | pd.DataFrame | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
    ahead: bool = False,
) -> pd.DataFrame:
    """Predict survival, hazard and cumulative hazard for people with given covariates.

    By default these are the population's: the average over the hidden frailty or group of people
    with the row's covariates. Each of `from_age`, `start`, `frailty`, `group`, `cluster` and
    `person` says more of who is meant, and is one value or the name of a column of `table`.

    For `RiskDynamics`, `table` is a `Panel`, by default the fit's own. Each person is predicted
    from their visits up to the last, or up to `from_age`, given that they were alive then. The
    result also has their `id`, that `from_age`, and ``factor[name]``: the true factor if they live,
    whose interval covers their own chance course as well as the parameters.

    For a `JointFrailty`, `table` may be a `Cohort` of people's records, by default the fit's own.
    Each person is predicted from their events up to their last record, or up to `from_age`. Those
    who had died by then, or had not entered, have no rows. The result also has their `id`, that
    `from_age` and the chance of `death`. Many people get as few as 200 draws by default.

    Args:
        source: A model with every parameter fixed, a `Fit`, a `Posterior`, an `AverageFit` or a
            `LifeTable`. For a `MultiState`, use `assess` with a `target`.
        table: A table of covariates, or a dictionary for one person. A model without covariates
            needs none.
        times: The times at which to predict, on the model's own clock.
        from_age: Given survival to this time, which selects the frailty as late entry does.
        start: For an at-risk interval that opens at this time and selects nothing, such as the wait
            for a fitted cluster's next event.
        frailty: Given this frailty. 1 gives the individual hazard that the parameters describe.
        group: Given this component of a mixture, counted from 0.
        cluster: Given all the records of this fitted cluster. Where members have frailties of their
            own, it is for a further member, such as the partner of a twin who was fitted alone.
        person: For this fitted member, as `frailties` labels them, given their own records and the
            rest of their cluster's. It starts where their records end, unless `start` is given.
            With two cluster columns it is an inner label, and takes `cluster` too if those repeat.
        path, time_unit: As in `assess`.
        draws, seed, level: As in `assess`. The intervals cover the parameters' uncertainty.
        ahead: For `RiskDynamics` and `JointFrailty`, count `times` from each person's last record
            or `from_age`.

    Returns:
        A row for each `row` of the table and `time`, with `survival`, `hazard`,
        `cumulative_hazard`, and ``hazard[cause]`` for competing causes. With uncertainty each has
        `_lower` and `_upper`. Before a row's `from_age` or `start`, its hazard is 0.

    Example:
        >>> import frailtyfit as ff
        >>> kidney = ff.load_dataset("kidney")
        >>> cohort = ff.Cohort(kidney, time="time", event="status", cluster="id")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), ff.Gamma(), "C(sex)"), cohort)
        >>> curves = ff.predict(fit, {"sex": 2}, times=[30, 180])
        >>> curves[["time", "survival"]].round(2)
            time  survival
        0   30.0      0.85
        1  180.0      0.34
    """
    level = checked_level(level)
    rows = cautious_draws(source, draws, seed, averaged=True).in_unit(time_unit)
    if not isinstance(rows.leading.model, SurvivalModel | JointFrailty) and not _has_visits(rows):
        raise InputError(
            f"predict is for Frailty, Mixture and RiskDynamics. For one person under a "
            f"{type(rows.leading.model).__name__}, use assess(source, target=...)."
        )
    if (wanted := checked_times(times)) is None:
        raise InputError("Give the times at which to predict.")
    check_cells(rows, len(wanted))
    known = {
        "from_age": from_age,
        "start": start,
        "frailty": frailty,
        "group": group,
        "cluster": cluster,
        "person": person,
    }
    if isinstance(rows.leading.model, JointFrailty):
        from frailtyfit.projection.survival.joint.prediction import predict_deaths

        asked = known | {"path": path, "cluster": person if cluster is None else cluster}
        return predict_deaths(rows, table, wanted, asked, ahead, level, draws is not None)
    if isinstance(table, Cohort):
        raise InputError("A Cohort of records is for a JointFrailty. Give a table of covariates.")
    if _has_visits(rows):
        from frailtyfit.projection.dynamics.prediction import predict_people

        return predict_people(rows, table, wanted, known | {"path": path}, ahead, level)
    if ahead or isinstance(table, Panel):
        raise InputError("A Panel and ahead= are for RiskDynamics. Give a table, and plain times.")
    parts = rows.parts() if isinstance(rows, MixedDraws) else {"": rows}
    subjects = {name: Subjects(x, table, wanted, path, known) for name, x in parts.items()}
    for caution in {str(x): x for own in subjects.values() for x in own.cautions}.values():
        warn(caution)

    def under(positions: Array) -> Callable[[Array], dict[str, Array]]:
        if isinstance(some := rows.rows(positions), MixedDraws):
            each = {name: subjects[name].under(x) for name, x in some.parts().items()}
            return functools.partial(pooled_curves, some, each)
        return subjects[""].under(some)

    first = next(iter(subjects.values()))
    with np.errstate(all="ignore"):
        strata = first.strata if cluster is None and person is None else None
        columns = summarised_curves(under, rows, first.costs, level, strata)
    flat = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    return _tidy(flat, first.target.table.index, wanted)


def _tidy(curves: pd.DataFrame, index: pd.Index, times: Array) -> pd.DataFrame:
    front = {"row": index.to_flat_index().repeat(len(times)), "time": np.tile(times, len(index))}
    for own, other in (("", ""), ("_lower", "_upper"), ("_upper", "_lower")):
        if f"cumulative_hazard{other}" in curves:
            front[f"survival{own}"] = np.exp(-curves[f"cumulative_hazard{other}"])
    order = sorted(curves, key=lambda name: ("[" in name, name.startswith("cumulative")))
    return pd.concat([pd.DataFrame(front), curves[order]], axis=1)
