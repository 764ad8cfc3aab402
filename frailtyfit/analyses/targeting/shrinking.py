"""The gain from moving people out of the high-risk groups."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.targeting.group_survival import GroupSurvival
from frailtyfit.analyses.targeting.integrals import LIFE, integrate
from frailtyfit.analyses.targeting.study import Rows, Targeting, row, scaled
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.inference.draws import Source

ALWAYS, AT_START = "every age", "start"


def shrink_groups(
    source: Source,
    *,
    delta: Numbers | Mapping[int, float] | Mapping[str, float] = 0.01,
    into: int | str | None = None,
    from_age: float | None = None,
    horizon: float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find the gain when each of a mixture's groups loses a share to the healthiest.

    People who move keep their covariates, and take on the hazard of the group they join.

    Args:
        source: A `Mixture` with every parameter fixed, or its fit or posterior.
        delta: The share that moves: one number, a list with one for each component, or a dictionary
            by component.
        into: The component that takes them in; by default the one that lives longest.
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
        The columns `life_years`, `elasticity`, `approximate_gain` and `exact_gain`, indexed by
        `when` and `group`. With ``"every age"`` the survivors' shares are held that much lower
        throughout, and the elasticity of ``"all"`` is Vaupel and Yashin's H1. With ``"start"``
        only the shares at `from_age` change. A group's own row moves that group alone.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Mixture([ff.Exponential(0.02), ff.Exponential(0.1)], shares=[0.5, 0.5])
        >>> ff.targeting.shrink_groups(model, delta=0.1).loc["start", "exact_gain"].round(
        ...     1
        ... ).to_dict()
        {'all': 2.0, '1': 2.0}
    """
    study = Targeting(
        source, from_age, horizon, target, target_weights, draws, seed, level, time_unit
    )
    if len(study.groups) == 1:
        raise InputError("There is only one group. To shrink some, describe them as a Mixture.")
    rows = shrink_rows(study, _deltas(delta, study.groups), receiving_group(study, into))
    return study.gains(rows, ["when", "group"])


def _position(label: int | str, groups: list[str]) -> int:
    if str(label) not in groups:
        raise unknown("component", label, groups)
    return groups.index(str(label))


def _deltas(delta: Any, groups: list[str]) -> list[float]:
    if isinstance(delta, Mapping):
        given = {_position(label, groups): x for label, x in delta.items()}
        delta = [given.get(j, 0.0) for j in range(len(groups))]
    elif isinstance(delta, str) or not np.iterable(delta):
        delta = [delta] * len(groups)
    deltas = [number("delta", x, 0, 1) for x in delta]
    if len(deltas) != len(groups):
        raise InputError(
            f"delta has {len(deltas)} values, but the model has {len(groups)} components. Give one "
            "number, one for each component, or a dictionary such as {1: 0.1}."
        )
    return deltas


def receiving_group(study: Targeting, into: int | str | None) -> int:
    """The position of `into`, or of the group in which the population would live longest."""
    if into is not None:
        return _position(into, study.groups)

    def integrands(lives: GroupSurvival) -> dict[Hashable, Array]:
        starters = np.exp(lives.log_weights).sum(axis=0)
        return {j: (starters * np.exp(x)).sum(axis=1) for j, x in enumerate(lives.log_survival)}

    with np.errstate(all="ignore"):
        years, _ = integrate(study.centre, integrands, study.horizon, (), 1e-6)
    return max(range(len(study.groups)), key=lambda j: years[j][0])


def shrink_rows(study: Targeting, deltas: list[float], into: int) -> Rows:
    others = [j for j in range(len(deltas)) if j != into]
    moves = {"all": others} | {study.groups[j]: [j] for j in others}

    def integrands(lives: GroupSurvival) -> dict[Hashable, Array]:
        starters = np.exp(lives.log_weights)
        living = np.exp(lives.log_living).sum(axis=0)
        shares = np.nan_to_num(special.softmax(lives.log_living, axis=0))
        hazards = [sum(terms) for terms in lives.hazards]
        own = [lives.accumulated(x * y) for x, y in zip(shares, hazards, strict=True)]
        moved = {j: lives.accumulated(shares[j] * hazards[into]) for j in others}
        values: dict[Hashable, Array] = {}
        for j in others:
            longer = np.exp(lives.log_survival[into]) - np.exp(lives.log_survival[j])
            values[AT_START, j] = (starters[j] * longer).sum(axis=1)
            values[ALWAYS, j] = (living * (own[j] - moved[j])).sum(axis=1)
        for label, movers in moves.items():
            # Summed from terms that are all positive, so that it stays so where they are huge.
            after = sum(
                (1 - deltas[j]) * x + deltas[j] * moved[j] if j in movers else x
                for j, x in enumerate(own)
            )
            change = np.exp(-after) - np.exp(-sum(own))
            values[label] = (starters.sum(axis=0) * change).sum(axis=1)
        return values

    totals = study.integrals(integrands)
    rows: Rows = {}
    for when in (ALWAYS, AT_START):
        for label, movers in moves.items():
            with np.errstate(invalid="ignore"):
                slope = np.sum([totals[when, j] for j in movers], axis=0)
                linear = np.sum([scaled(deltas[j], totals[when, j]) for j in movers], axis=0)
            exact = totals[label] if when == ALWAYS else linear
            rows[when, label] = row(totals[LIFE], {"elasticity": slope}, linear, exact)
    return rows
