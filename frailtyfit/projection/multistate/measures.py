"""The epidemiological measures of a cohort's survivors (Tolley and Manton, 1991, corrected).

Each takes a fixed model, a Fit or a Posterior, and returns a row for each of `ages` (by default
the start). A *risk* is an annual probability in an annual model and a rate otherwise, averaged over
the people in a set of states. An `event` is a cause of death, a state to enter, a list of these, or
None for any death. `unexposed` defaults to the living states that are not `exposed`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import Labels, Numbers
from frailtyfit.inference.draws import Source, recentred
from frailtyfit.projection.multistate.asking import Options, Question
from frailtyfit.projection.multistate.forecast import marcher, plan_for, rough, survivors
from frailtyfit.projection.multistate.totals import ArmPlan


@dataclass(frozen=True)
class _StateSurvivors:
    """Those alive at the plan's start: draws x groups x states. Sets of states are masks."""

    plan: ArmPlan
    mass: Array

    def states(self, names: Labels) -> Array:
        network = self.plan.rates.network
        every = np.arange(network.size)
        return np.isin(every, every if names is None else network.find(names))

    def sides(self, exposed: Labels, unexposed: Labels) -> tuple[Array, Array]:
        first = self.states(exposed)
        second = ~first if unexposed is None else self.states(unexposed)
        if not second.any():
            raise InputError("Every living state is exposed, so there is nobody to compare with.")
        return first, second

    def ends(self, event: Labels) -> Array:
        """A mask over the living states and then the causes."""
        network = self.plan.rates.network
        if event is None and not network.causes:
            raise InputError("The model has no deaths. Name a state to enter as event=.")
        every = np.arange(len(network.labels))
        return (
            every >= network.size if event is None else np.isin(every, network.find(event, "state"))
        )

    def count(self, states: Array) -> Array:
        return self.mass[..., states].sum(axis=(1, 2))

    def risks(self, event: Labels) -> Array:
        """Draws x groups x states: the risk of the event, 0 for those who already have it."""
        plan, ends = self.plan, self.ends(event)
        age = np.array([max(plan.start, 1e-300)])
        rates = plan.rates.untreated(plan.people, plan.rows, age)[:, :, 0]
        return (rates * (ends[plan.rates.targets] & ~ends[plan.rates.sources])) @ plan.rates.leave

    def risk(self, states: Array, event: Labels) -> Array:
        free = states & ~self.ends(event)[: len(states)]
        return (self.mass * self.risks(event))[..., free].sum(axis=(1, 2)) / self.count(free)

    def chance(self, states: Array, event: Labels) -> Array:
        """The probability of having had the event one unit of time later."""
        plan, ends = self.plan, self.ends(event)
        free = states & ~ends[: len(states)]
        count = self.count(free)
        if plan.rates.network.annual or not count.all():
            return self.risk(states, event)
        year = replace(plan, times=np.array([plan.start + 1]))
        curves = marcher(year, self.mass * free / count[:, None, None]).run().curves
        later = np.concatenate(
            [curves["survival"][..., None] * curves["mix"], curves["deaths"]], -1
        )
        return later[0, :, 0] @ ends

    def prevalence(self, condition: Labels, among: Array) -> Array:
        return self.count(among & self.states(condition)) / self.count(among)


def _by_age(
    source: Source,
    ages: Numbers | None,
    options: Options,
    **measures: Callable[[_StateSurvivors], Array],
) -> pd.DataFrame:
    listed = [] if ages is None else [number("An age", x, 0) for x in np.atleast_1d(ages).tolist()]
    question = Question.of(source, min(listed, default=None), options)
    index = pd.Index(sorted(set(listed)) or [question.age], name="age")
    question.reaches(index[-1])
    plan = plan_for(question.draws, question.people, question.rng, start=question.age)

    def measured(plan: ArmPlan) -> Array:
        known, results = None, []
        for age in index:
            now = replace(plan, start=age, horizon=age)
            known = age, survivors(now, known)
            with np.errstate(divide="ignore", invalid="ignore"):
                results.append(
                    [measure(_StateSurvivors(now, known[1])) for measure in measures.values()]
                )
        return np.transpose(results, (1, 2, 0))

    results = measured(replace(plan, rows=plan.rows[:1]))
    if np.isnan(results[0]).all():
        raise InputError(
            f"The {next(iter(measures)).replace('_', ' ')} is undefined at age {index[0]:g}: a "
            "group is empty or has no risk. Choose later ages=, or fill its states with shares=."
        )
    if len(plan.rows) > 1:
        results = recentred(results, measured(rough(plan)), 1)
    return question.table(index, **dict(zip(measures, results, strict=True)))


def prevalence(
    source: Source,
    condition: Labels,
    *,
    among: Labels = None,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The share of the living, or of those `among` some states, who are in `condition`."""
    return _by_age(
        source, ages, options, prevalence=lambda s: s.prevalence(condition, s.states(among))
    )


def incidence(
    source: Source,
    event: Labels = None,
    *,
    among: Labels = None,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The risk of `event` for those who are without it, and are `among` some states if given."""
    return _by_age(source, ages, options, incidence=lambda s: s.risk(s.states(among), event))


def relative_risk(
    source: Source,
    exposed: Labels,
    unexposed: Labels = None,
    *,
    event: Labels = None,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The exposed's risk of `event` over the unexposed's."""

    def measure(s: _StateSurvivors) -> Array:
        return np.divide(*(s.risk(side, event) for side in s.sides(exposed, unexposed)))

    return _by_age(source, ages, options, relative_risk=measure)


def excess_mortality(
    source: Source,
    exposed: Labels,
    unexposed: Labels = None,
    *,
    event: Labels = None,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The exposed's risk of `event` minus the unexposed's."""

    def measure(s: _StateSurvivors) -> Array:
        return np.subtract(*(s.risk(side, event) for side in s.sides(exposed, unexposed)))

    return _by_age(source, ages, options, excess_mortality=measure)


def prevalence_ratio(
    source: Source,
    exposed: Labels,
    unexposed: Labels = None,
    *,
    condition: Labels,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The prevalence of `condition` among the exposed over that among the unexposed."""

    def measure(s: _StateSurvivors) -> Array:
        return np.divide(*(s.prevalence(condition, side) for side in s.sides(exposed, unexposed)))

    return _by_age(source, ages, options, prevalence_ratio=measure)


def odds_ratio(
    source: Source,
    exposed: Labels,
    unexposed: Labels = None,
    *,
    event: Labels = None,
    condition: Labels = None,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The odds ratio of `event` one unit of time on, or of being in `condition` now."""
    if event is not None and condition is not None:
        raise InputError("Give event= for odds of what happens next, or condition=, not both.")

    def measure(s: _StateSurvivors) -> Array:
        first, second = (
            s.chance(side, event) if condition is None else s.prevalence(condition, side)
            for side in s.sides(exposed, unexposed)
        )
        return first * (1 - second) / (second * (1 - first))

    return _by_age(source, ages, options, odds_ratio=measure)


def attributable_fraction(
    source: Source,
    counterparts: Mapping[Any, Any],
    *,
    event: Labels = None,
    ages: Numbers | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """(observed - expected) / observed events, and as ``relative_excess`` the same over expected.

    Expected events give each exposed state the risk of its unexposed counterpart, as in
    ``counterparts={"smoker": "well", "hypertensive smoker": "hypertensive"}``.
    """
    if not isinstance(counterparts, Mapping) or not counterparts:
        raise InputError(
            "counterparts maps each exposed state to its unexposed one, as {'a': 'b'}."
        )

    def ratio(s: _StateSurvivors) -> Array:
        network, risks = s.plan.rates.network, s.risks(event)
        like = np.arange(network.size)
        for exposed, unexposed in counterparts.items():
            like[network.find(exposed)] = network.find([unexposed])
        return np.divide(*((s.mass * x).sum(axis=(1, 2)) for x in (risks, risks[..., like])))

    return _by_age(
        source,
        ages,
        options,
        attributable_fraction=lambda s: 1 - 1 / ratio(s),
        relative_excess=lambda s: ratio(s) - 1,
    )
