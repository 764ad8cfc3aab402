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
    """Find the share of the living who have a condition.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        condition: The living state, or list of them, that counts as the condition.
        among: The states that make up the denominator; by default all the living ones.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`, with the `prevalence`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.prevalence(model, "ill", ages=[10, 50])["prevalence"].round(2).to_dict()
        {10.0: 0.13, 50.0: 0.22}
    """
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
    """Find the risk of an event for those who are without it.

    A risk is a rate or, in an annual model, a probability.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        event: A cause of death, a state to enter, or a list of these. None is any death.
        among: The states of the people who are counted; by default all the living ones.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`, with the `incidence`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({"well": {"ill": 0.02}}, deaths={"well": 0.01, "ill": 0.1})
        >>> ff.multistate.incidence(model, ages=[10, 50])["incidence"].round(3).to_dict()
        {10.0: 0.021, 50.0: 0.03}
    """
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
    """Divide the exposed's risk of an event by the unexposed's.

    A risk is a rate or, in an annual model, a probability.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        exposed: The living state, or list of them, that counts as exposed.
        unexposed: The states to compare with; by default all the other living ones.
        event: A cause of death, a state to enter, or a list of these. None is any death.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`, with the `relative_risk`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({}, deaths={"never": 0.01, "smoker": 0.03}, shares=[0.75, 0.25])
        >>> ff.multistate.relative_risk(model, "smoker")["relative_risk"].round(1).tolist()
        [3.0]
    """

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
    """Subtract the unexposed's risk of an event from the exposed's.

    A risk is a rate or, in an annual model, a probability.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        exposed: The living state, or list of them, that counts as exposed.
        unexposed: The states to compare with; by default all the other living ones.
        event: A cause of death, a state to enter, or a list of these. None is any death.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`, with the `excess_mortality`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({}, deaths={"never": 0.01, "smoker": 0.03}, shares=[0.75, 0.25])
        >>> ff.multistate.excess_mortality(model, "smoker")["excess_mortality"].round(3).tolist()
        [0.02]
    """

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
    """Divide the prevalence of a condition among the exposed by that among the unexposed.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        exposed: The living state, or list of them, that counts as exposed.
        unexposed: The states to compare with; by default all the other living ones.
        condition: The living states, exposed or not, that count as the condition.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`, with the `prevalence_ratio`.
    """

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
    """Divide the exposed's odds of an event, or of a condition, by the unexposed's.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        exposed: The living state, or list of them, that counts as exposed.
        unexposed: The states to compare with; by default all the other living ones.
        event: A cause of death, a state to enter, or a list of these. None is any death. Its odds
            are those of having had it one unit of time on.
        condition: In place of `event`, the living states whose odds now are compared.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`, with the `odds_ratio`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({}, deaths={"never": 0.01, "smoker": 0.03}, shares=[0.75, 0.25])
        >>> ff.multistate.odds_ratio(model, "smoker")["odds_ratio"].round(2).tolist()
        [3.03]
    """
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
    """Find the share of events that would not happen at the unexposed's risks.

    Args:
        source: A `MultiState` with every parameter fixed, or its fit or posterior.
        counterparts: For each exposed state, the unexposed one whose risk gives its expected
            events, as in ``{"smoker": "well", "hypertensive smoker": "hypertensive"}``.
        event: A cause of death, a state to enter, or a list of these. None is any death.
        ages: The ages at which to measure; by default the start.
        **options: `shares`, `target`, `target_weights`, `draws`, `seed`, `level` and `time_unit`,
            as in `assess`.

    Returns:
        A row for each `age`. `attributable_fraction` is observed less expected events, over
        observed, and `relative_excess` is the same over expected.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.MultiState({}, deaths={"never": 0.01, "smoker": 0.03}, shares=[0.75, 0.25])
        >>> table = ff.multistate.attributable_fraction(model, {"smoker": "never"})
        >>> table.iloc[0].round(2).to_dict()
        {'attributable_fraction': 0.33, 'relative_excess': 0.5}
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
