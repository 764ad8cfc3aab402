"""Relative survival, split into individual excess and selection (Shepard and Zeckhauser, 1980)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses.selection.sources import Comparison, listed, with_limits
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.hazards.base import NO_FRAILTY
from frailtyfit.inference.draws import Source
from frailtyfit.populations.structure import EVENT, Term
from frailtyfit.projection.interventions import (
    HazardRatio,
    Intervention,
    InterventionLike,
    as_intervention,
)
from frailtyfit.projection.limits import TINY
from frailtyfit.projection.survival.regime import Regime
from frailtyfit.projection.survival.scenarios import Scenarios, State, TargetPopulation
from frailtyfit.projection.treatment_arms import Arm


class _Spared(Regime):
    """The survivors of one regime, at the hazards they would now have under another."""

    def __init__(self, past: Regime, present: Regime) -> None:
        population = present.population
        super().__init__(population, Arm(past.arm.share, ()), {}, lambda _: population.people)
        self.past, self.present, self.log_shares = past, present, past.log_shares

    def log_cumulative(self, j: int, term: Term, t: Array) -> Array:
        return self.past.log_cumulative(j, term, t)

    def reduced(self, j: int, t: Array) -> Array | float:
        return self.past.reduced(j, t)

    def log_hazard(self, j: int, term: Term, t: Array) -> Array:
        return self.present.log_hazard(j, term, t)


def _split(diseased: State, reference: State, spared: Array) -> dict[str, Array]:
    """`spared` is the mean reference hazard of the diseased survivors."""
    if any(x.negative is not None and x.negative[0].any() for x in (diseased, reference)):
        raise InputError(
            "The absolute reduction takes a hazard below 0. A disease that adds to the hazard is "
            "a negative reduction, as in AbsoluteReduction(-0.05)."
        )
    return {
        "relative_survival": np.exp(diseased.log_survival - reference.log_survival),
        "excess_hazard": diseased.hazard - reference.hazard,
        "individual_excess": diseased.hazard - spared,
        "selection": spared - reference.hazard,
    }


def _of_intervention(t: Array, subject: TargetPopulation) -> dict[str, Array]:
    scenarios = Scenarios(subject)
    states = scenarios.at(t)
    scenarios.treated = [_Spared(regime, scenarios.untreated) for regime in scenarios.treated]
    spared = scenarios.at(t)["standardized"].hazard
    return _split(states["standardized"], states["baseline"], spared)


def _of_background(t: Array, subject: TargetPopulation) -> dict[str, Array]:
    if any(not (term.frail or term.known) for term in subject.structure.terms):
        raise InputError(
            "Makeham's constant could belong to the disease or to the reference. Use Gompertz(), "
            "or give the reference and the patients as two sources."
        )
    # The "treatment" removes the disease, and the traditional scenario keeps the patients' mix.
    states = Scenarios(subject).at(t)
    return _split(states["baseline"], states["standardized"], states["traditional"].hazard)


def _of_two(t: Array, reference: TargetPopulation, diseased: TargetPopulation) -> dict[str, Array]:
    groups = reference.structure.groups
    alike = len(reference.profiles) == 1 and all(group.law is NO_FRAILTY for group in groups)
    if not alike or len(groups) not in (1, len(diseased.structure.groups)):
        raise InputError(
            "Two models do not say which patient is which person of the reference, unless the "
            "reference is a life table or has the same groups and no differences within them. "
            "Describe the disease as an intervention, such as HazardRatio(3)."
        )
    healthy, ill = (Scenarios(x).at(t)["baseline"] for x in (reference, diseased))
    population = reference.regimes()[0].population
    after = np.maximum(t, TINY) * (1 + 4e-16)  # as in a forecast: continuous from the right
    own = [sum(np.exp(population.log_hazard(x, after)) for x in group.terms) for group in groups]
    shares = np.moveaxis(ill.shares, 1, 0)
    spared: Any = sum(x[:, None] * own[j % len(own)] for j, x in enumerate(shares))
    return _split(ill, healthy, spared[:, 0])


def relative_survival(
    source: Source,
    disease: InterventionLike | Source = None,
    *,
    times: Numbers,
    from_age: float | None = None,
    target: TableLike | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> pd.DataFrame:
    """Find patients' survival relative to a reference's, and split its slope in two.

    The slope is not the patients' own excess risk, because the disease also changes who survives.

    Args:
        source: The reference population. Without `disease`, a model of the patients whose
            ``background`` is their reference mortality.
        disease: What the disease does to individuals, such as ``HazardRatio(3)`` or
            ``AbsoluteReduction([-0.005, -0.8])``; or the patients' own source, with the same groups
            as the reference.
        times: The times at which to report, on the model's clock.
        from_age: When the disease begins, among the survivors to then.
        target: A table of people to average over in place of the fitted cohort, or a dictionary of
            values to give them all, as in `assess`.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A row for each `time`, with `relative_survival`; the `excess_hazard`, which is minus the
        slope of its log; and that hazard's two parts. `individual_excess` is the mean of what the
        disease adds for the patients still alive. `selection` is the difference that their changed
        mix would make even at the reference's hazards, and is usually negative.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Mixture([ff.Exponential(0.02), ff.Exponential(0.1)], shares=[0.5, 0.5])
        >>> table = ff.selection.relative_survival(model, ff.HazardRatio(3), times=[10])
        >>> table[["excess_hazard", "individual_excess", "selection"]].round(3)
           excess_hazard  individual_excess  selection
        0          0.035              0.053     -0.018
    """
    t = np.unique(listed("A time", times, 0))
    measure: Callable[..., dict[str, Array]]
    if disease is None:
        study = Comparison([source], [target], draws, seed, level, time_unit)
        if getattr(study.draws.model, "background", None) is None:
            raise InputError(
                "Give the disease, as an intervention such as HazardRatio(3) or as a second "
                "model; or give a model whose background= is the reference mortality."
            )
        cure = HazardRatio(0.0, cause=EVENT)
        pairs, measure = [study.populations[0].subjects(from_age, t[-1], cure)], _of_background
    elif isinstance(disease, Intervention | Sequence):
        harm = as_intervention(disease)
        study = Comparison([source], [target], draws, seed, level, time_unit, harm)
        pairs, measure = [study.populations[0].subjects(from_age, t[-1], harm)], _of_intervention
    else:
        study = Comparison([source, disease], [None, target], draws, seed, level, time_unit)
        if from_age is None:
            from_age = max(x.start for x in study.populations)
        pairs, measure = [x.subjects(from_age, t[-1]) for x in study.populations], _of_two
    if t[0] < (start := pairs[0][0].start):
        raise InputError(f"The comparison starts at {start:g}, so it has no time {t[0]:g}.")
    results = study.over_draws(lambda *x: with_limits(lambda at: measure(at, *x), t), *pairs)
    return study.table(pd.Index(t, name="time"), **results).reset_index()
