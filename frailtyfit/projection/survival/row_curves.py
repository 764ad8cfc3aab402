"""The cumulative hazard and hazard of given rows, averaged over what is hidden about them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, TINY, Array, log_increase
from frailtyfit.hazards.base import NO_FRAILTY
from frailtyfit.inference.frailties.conditional import Evidence
from frailtyfit.inference.frailties.histories import (
    Hazards,
    Histories,
    Rows,
)
from frailtyfit.likelihoods.survival.rows import pick
from frailtyfit.projection.limits import NOBODY, limit_at_zero


@dataclass(frozen=True)
class Conditions:
    """What is known of each row besides its covariates. `begin` is always there.

    Attributes:
        about: With a `cluster`, a fitted row of the member in question, or `FURTHER`.
    """

    begin: Array
    selects: bool
    frailty: Array | None
    group: Array | None
    cluster: Array | None
    about: Array | None = None

    def take(self, rows: Array) -> "Conditions":
        known = (pick(x, rows) for x in (self.frailty, self.group, self.cluster, self.about))
        return Conditions(self.begin[rows], self.selects, *known)


class ChangingRows(Rows):
    """People whose covariates change: the same rows as they are from each of some times on."""

    def __init__(self, times: Sequence[float], stages: Sequence[Rows]) -> None:
        self.stages = list(zip(times, [*times[1:], np.inf], stages, strict=True))
        self.population = stages[0].population  # groups are decided at time 0

    def log_cumulative(self, j: int, t: Array, frail: bool) -> Array:
        parts = [
            log_increase(
                *(
                    rows.log_cumulative(j, x, frail)
                    for x in (t.clip(begin, begin), t.clip(begin, end))
                )
            )
            for begin, end, rows in self.stages
        ]
        return functools.reduce(np.logaddexp, parts)

    def log_hazard(self, j: int, t: Array, frail: bool, cause: Any = None) -> Array:
        result = np.full(t.shape, -np.inf)
        for begin, _, rows in self.stages:
            result = np.where(t >= begin, rows.log_hazard(j, t, frail, cause), result)
        return result


def _beliefs(hazards: Hazards, rows: Rows, given: Conditions, units: Any) -> tuple[Any, Any]:
    """For each group: what is known of frailty, and the log weight."""
    groups, population = hazards.structure.groups, rows.population
    if given.cluster is not None:
        index, starts = units.rows(given.cluster)
        histories = Histories(hazards, index, starts, about=given.about)
        evidence, weights = histories.evidence, histories.log_weights
    else:
        laws = [group.law if given.frailty is None else NO_FRAILTY for group in groups]
        evidence = [
            Evidence(x, population.law_values(g)) for x, g in zip(laws, groups, strict=True)
        ]
        weights = population.log_shares()
    if given.group is not None:
        weights = [np.where(given.group[:, None] == j, 0, -np.inf) for j in range(len(groups))]
    return evidence, weights if len(groups) > 1 else [0.0]


def _from_beginning(given: Conditions, times: Array) -> Array:
    """Each row's beginning, and then the times, which may be shared or each row's own."""
    begin = given.begin[:, None]
    # A shared beginning lets every row share the baseline's values.
    earliest = begin if np.ptp(begin) else begin[:1]
    return np.maximum(np.insert(times, 0, 0, axis=-1), earliest).clip(TINY)


def _survivors(
    hazards: Hazards, rows: Rows, given: Conditions, units: Any, t: Array
) -> tuple[list[Array], list[Array]]:
    """For each group: the log chance of being in it and alive, and the log mean frailty then."""
    log_z = 0.0 if given.frailty is None else np.log(given.frailty[:, None])
    alive, means = [], []
    for j, (evidence, weight) in enumerate(
        zip(*_beliefs(hazards, rows, given, units), strict=True)
    ):
        log_s, steady = rows.log_cumulative(j, t, True), np.exp(rows.log_cumulative(j, t, False))
        if not given.selects:
            gained = log_s + NUMPY.log1mexp(np.minimum(log_s[..., :1] - log_s, 0))
            log_s, steady = np.fmax(gained, -np.inf), steady - steady[..., :1]
        chance, mean = evidence.after(log_s if given.frailty is None else log_s + log_z)
        alive.append(np.fmax(chance - (steady - weight), NOBODY))
        means.append(mean if given.frailty is None else mean + log_z)
    return alive, means


def row_cumulative(
    hazards: Hazards, rows: Rows, given: Conditions, units: Any, times: Array
) -> Array:
    """The cumulative hazard alone, at shared times or at rows x times of their own."""
    alive, _ = _survivors(hazards, rows, given, units, _from_beginning(given, times))
    total = NUMPY.logaddexp(alive)
    return np.maximum(total[..., :1] - total[..., 1:], 0)


def row_curves(
    hazards: Hazards, rows: Rows, given: Conditions, units: Any, times: Array
) -> dict[str, Array]:
    """Draws x rows x times. The first time is each row's own beginning."""
    begin, structure, t = given.begin[:, None], hazards.structure, _from_beginning(given, times)
    after = t * (1 + 4e-16)  # hazards are continuous from the right, as in a forecast
    alive, means = _survivors(hazards, rows, given, units, t)
    total = NUMPY.logaddexp(alive)
    shares = [x - total for x in alive] if len(alive) > 1 else [0.0]

    def hazard(cause: int | None) -> Array:
        parts = [
            np.exp((x + mean if frail else x) + rows.log_hazard(j, after, frail, cause))
            for j, (x, mean) in enumerate(zip(shares, means, strict=True))
            for frail in {term.frail for term in structure.groups[j].terms}
        ]
        total, begun = (
            NUMPY.add([np.fmax(part[..., 1:], 0) for part in parts]),
            times >= begin - TINY,
        )
        return total if begun.all() else total * begun

    curves = {
        "cumulative_hazard": np.maximum(total[..., :1] - total[..., 1:], 0),
        "hazard": hazard(None),
    }
    for i, cause in enumerate(structure.causes if structure.competing else ()):
        curves[f"hazard[{cause}]"] = hazard(i)
    return curves


def with_limit_at_zero(name: str, values: Array) -> Array:
    """Drop the second time, after using it to find a hazard's limit at 0."""
    result = np.delete(values, 1, axis=-1)
    if name != "cumulative_hazard":
        result[..., 0] = limit_at_zero(values)
    return result
