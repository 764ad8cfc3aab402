"""The gain from cutting the hazard: all of it, or by age, cause or group."""

import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses.targeting.group_survival import GroupSurvival, HazardComponent
from frailtyfit.analyses.targeting.integrals import LIFE
from frailtyfit.analyses.targeting.study import Rows, Targeting, row, scaled
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.hazards.base import as_tuple
from frailtyfit.inference.draws import Source
from frailtyfit.projection.grids import round_gap
from frailtyfit.projection.survival.forecast import time_when

MAX_BANDS = 200
USUAL_BANDS = 12


def entropy(
    source: Source,
    *,
    by: str | None = None,
    ages: Numbers | None = None,
    delta: float = 0.01,
    from_age: float | None = None,
    horizon: float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find how life expectancy responds when a share of each person's hazard is removed.

    Args:
        source: A fixed model, a `LifeTable`, a `Fit` or a `Posterior`.
        by: ``"age"``, ``"cause"`` or ``"group"`` for a row each; without it, one row, ``"all"``.
            The rows' elasticities add up to that row's, and so do their pooled entropies.
        ages: Where the bands start. The first begins at `from_age` and the last runs to `horizon`.
        delta: The share that is removed.
        from_age, horizon: The ages between which life is counted, as in `assess`.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        target_weights: A column of `target` that says how many people each row stands for.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each part of the hazard. `life_years` is of the whole population before the cut,
        and `elasticity` is their proportional rise per proportional cut in individuals' hazards.
        `pooled_entropy` is the life table's H, which is the elasticity only if all are alike and
        overstates a cut for everyone otherwise. `approximate_gain` is
        ``delta * elasticity * life_years``, and stands beside the `exact_gain`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> ff.targeting.entropy(model).loc["all", ["elasticity", "pooled_entropy"]].round(
        ...     3
        ... ).to_dict()
        {'elasticity': 0.156, 'pooled_entropy': 0.177}
    """
    delta = number("delta", delta, 0, 1)
    if by not in (None, "age", "cause", "group"):
        raise unknown("way to split called", by, ["age", "cause", "group"])
    if ages is not None and by != "age":
        raise InputError('ages= sets the bands of by="age", so give that too.')
    study = Targeting(
        source, from_age, horizon, target, target_weights, draws, seed, level, time_unit
    )
    parts = split(study, by, ages)
    if by in ("cause", "group") and len(parts) == 1:
        remedy = "a table or model with causes" if by == "cause" else "a Mixture"
        raise InputError(f"There is only one {by}. To split by {by}, use {remedy}.")
    table = study.gains(cut_rows(study, parts, delta), [by or "target"])
    if by == "age":
        table.insert(0, "age_start", [part.low for part in parts.values()])
        table.insert(1, "age_end", [part.high for part in parts.values()])
    return table


def split(study: Targeting, by: str | None, ages: Numbers | None) -> dict[Any, HazardComponent]:
    """The parts of the hazard, by label."""
    if by == "cause":
        return {label: HazardComponent(cause=label) for label in study.structure.labels}
    if by == "group":
        return {label: HazardComponent(group=j) for j, label in enumerate(study.groups)}
    if by is None:
        return {"all": HazardComponent()}
    inner = [x for x in _band_starts(study, ages) if study.start < x < study.horizon]
    return {
        f"{low:.10g}" + (f"-{high:.10g}" if high < math.inf else "+"): HazardComponent(
            low=low, high=high
        )
        for low, high in itertools.pairwise([study.start, *inner, study.horizon])
    }


def _band_starts(study: Targeting, ages: Numbers | None) -> list[float]:
    if ages is not None:
        starts = [number("Each of the ages", x, 0, infinite=True) for x in as_tuple("ages", ages)]
        if not 0 < len(starts) <= MAX_BANDS or not (np.diff(starts) > 0).all():
            raise InputError(f"ages must be from 1 to {MAX_BANDS} numbers, in increasing order.")
        return starts
    with np.errstate(all="ignore"):
        middle, late = time_when(study.centre, [0.5, 0.99], study.horizon)
    span = min(late, 8 * middle)
    step = round_gap(span / USUAL_BANDS)
    first, last = (math.floor(x / step + 1e-9) for x in (study.start, study.start + span))
    return [step * i for i in range(first + 1, last + 1)]


def cut_rows(study: Targeting, parts: Mapping[Any, HazardComponent], delta: float) -> Rows:
    def integrands(lives: GroupSurvival) -> dict[Hashable, Array]:
        values: dict[Hashable, Array] = {}
        for part in parts.values():
            values[part, "individual"] = lives.rescued(part)
            values[part, "pooled"] = lives.survival * lives.accumulated(lives.pooled_hazard(part))
            values[part, "exact"] = lives.gained(part, 1 - delta)
        return values

    totals = study.integrals(integrands, [x for p in parts.values() for x in (p.low, p.high)])
    return {
        label: row(
            totals[LIFE],
            {"elasticity": totals[part, "individual"], "pooled_entropy": totals[part, "pooled"]},
            scaled(delta, totals[part, "individual"]),
            totals[part, "exact"],
        )
        for label, part in parts.items()
    }
