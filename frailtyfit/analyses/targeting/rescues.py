"""The second chance: deaths averted once, a few times, or whenever they come."""

import math
import numbers
from collections.abc import Hashable

import numpy as np
import pandas as pd

from frailtyfit.analyses.targeting.group_survival import GroupSurvival, HazardComponent
from frailtyfit.analyses.targeting.integrals import LIFE
from frailtyfit.analyses.targeting.study import Targeting, row, scaled
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, whole
from frailtyfit.core.types import TableLike
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import Baseline
from frailtyfit.inference.draws import Source
from frailtyfit.populations.survival import Frailty
from frailtyfit.projection.limits import NOBODY
from frailtyfit.projection.quadrature import Panels, power_tail
from frailtyfit.projection.survival.scenarios import Scenarios

MAX_RESCUES = 30
UNLIMITED = "unlimited"
ELAPSED = np.geomspace(1e-30, 1e100, 3000)  # a tenth apart, so a hazard is tame between them
STEP = Panels(0.0, np.geomspace(1e-10, 1, 21), 8)  # for survival that may fall at once


def second_chance(
    source: Source,
    *,
    delta: float = 0.01,
    rescues: int = 1,
    rescued: float | Baseline | LifeTable | None = None,
    from_age: float | None = None,
    horizon: float | None = None,
    target: TableLike | None = None,
    target_weights: str | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find the gain when each death may be averted, up to a limit for each person.

    Args:
        source: A model with every parameter fixed, a `LifeTable`, a `Fit` or a `Posterior`.
        delta: The chance that a death is averted.
        rescues: There is a row for each limit from 1 to this, and one for ``"unlimited"``.
        rescued: The hazard after a rescue. None is the person's own, with their own frailty; a
            number multiplies that; a `LifeTable` or a fixed baseline replaces it.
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
        A row for each limit on `rescues`, with `life_years`, `elasticity`, `approximate_gain` and
        `exact_gain`, as in `entropy`. The two gains agree for one rescue. The rise from one row to
        the next is the time lived after exactly that many rescues, and unlimited rescues are a cut
        in the hazard.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> ff.targeting.second_chance(model, delta=0.5, rescues=2)["exact_gain"].round(1).to_dict()
        {1: 5.5, 2: 6.9, 'unlimited': 7.7}
    """
    delta, rescues = number("delta", delta, 0, 1), whole("rescues", rescues, 1, MAX_RESCUES)
    if rescued is not None and rescues > 1:
        raise InputError(
            "With rescued=, the limits on offer are one rescue and no limit. Leave out rescues=."
        )
    study = Targeting(
        source, from_age, horizon, target, target_weights, draws, seed, level, time_unit
    )
    if rescued is None or isinstance(rescued, numbers.Real):
        ratio = 1.0 if rescued is None else number("rescued", rescued, 0)
        totals = study.integrals(lambda lives: _own_hazard(lives, ratio, delta, rescues))
    else:
        once, again = (_Remaining(rescued, study, x) for x in (1.0, 1 - delta))
        totals = study.integrals(
            lambda lives: {1: once.saved(lives), UNLIMITED: again.saved(lives)}, once.kinks
        )
    gains: dict[Hashable, Array] = {}
    for count in range(1, rescues + 1):
        gains[count] = gains.get(count - 1, 0.0) + scaled(delta**count, totals[count])
    gains[UNLIMITED] = scaled(delta, totals[UNLIMITED])
    rows = {k: row(totals[LIFE], {"elasticity": totals[1]}, gains[1], x) for k, x in gains.items()}
    return study.gains(rows, ["rescues"])


def _own_hazard(
    lives: GroupSurvival, ratio: float, delta: float, rescues: int
) -> dict[Hashable, Array]:
    def alive(r: float) -> Array:
        # Of those with survival l, the share (l^r - l) / (1 - r) has died once and lives on at r
        # times the hazard. At r = 1 it is -l log l.
        return (
            lives.rescued(HazardComponent())
            if abs(1 - r) < 1e-8
            else lives.gained(HazardComponent(), r) / (1 - r)
        )

    later: dict[Hashable, Array] = {
        k: lives.rescued(HazardComponent(), k) for k in range(2, rescues + 1)
    }
    return {1: alive(ratio), UNLIMITED: alive(ratio * (1 - delta))} | later


class _Remaining:
    """Remaining life up to a study's horizon, at any age, under `ratio` times a known hazard.

    It is built backwards from one age to the next, since survival from the start can underflow
    at ages at which people are still being rescued.
    """

    def __init__(self, hazard: object, study: Targeting, ratio: float) -> None:
        if not isinstance(hazard, Baseline | LifeTable):
            raise InputError(
                "rescued must be a hazard ratio, a LifeTable, or a fixed baseline such as "
                f"Exponential(rate=0.2), not {type(hazard).__name__}."
            )
        source = hazard if isinstance(hazard, LifeTable) else Frailty(hazard)
        subject = Targeting(source, None, None, None, None, 0, 0, study.level, None).centre
        if subject.start > study.start:
            raise InputError(
                f"The hazard of the rescued starts at age {subject.start:g}, after the analysis "
                f"does. Give from_age={subject.start:g}, or a hazard for the earlier ages."
            )
        self.scenarios, self.ratio = Scenarios(subject), ratio
        self.kinks = subject.structure.breakpoints
        end = min(study.horizon, study.start + ELAPSED[-1])
        self.ages = np.unique(np.clip([*study.start + ELAPSED, *self.kinks], study.start, end))
        with np.errstate(all="ignore"):
            self.years, survived = self._between(self.ages[:-1], self.ages[1:])
            power = -np.log(survived[-1]) / np.log(self.ages[-1] / self.ages[-2])
        tail = power_tail(end, power - 1) if study.horizon == math.inf else 0.0
        self.years = np.append(self.years, tail)
        for i in np.flatnonzero(survived)[::-1]:
            self.years[i] += survived[i] * self.years[i + 1]
        self._last: tuple[Panels, Array] | None = None

    def _between(self, low: Array, high: Array) -> tuple[Array, Array]:
        """For someone alive at `low`: the time lived before `high`, and survival to it."""
        t = low[:, None] + (high - low)[:, None] * np.r_[0, STEP.times, 1]
        logs = self.scenarios.at(t.ravel())["baseline"].log_survival.reshape(t.shape)
        logs = np.where(logs > NOBODY / 10, np.minimum(logs - logs[:, :1], 0), NOBODY)
        survival = np.exp(self.ratio * logs)
        return (high - low) * (survival[:, 1:-1] @ STEP.weights), survival[:, -1]

    def saved(self, lives: GroupSurvival) -> Array:
        """The deaths at each node, times the life that a rescue there would bring."""
        if self._last is None or self._last[0] is not lives.panels:
            t = lives.panels.times
            after = np.searchsorted(self.ages[:-1], t)
            lived, survived = self._between(t, self.ages[after])
            onward = np.where(survived > 0, survived * self.years[after], 0)
            self._last = lives.panels, lived + onward
        deaths = lives.survival * lives.pooled_hazard(HazardComponent())
        return np.where(deaths > 0, deaths * self._last[1], 0)
