"""People's own visits, followed by the ages to predict for, as steps of the filter."""

from dataclasses import dataclass, fields

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.likelihoods.dynamics.parameter_arrays import Layout, Parts
from frailtyfit.likelihoods.dynamics.records import Spans
from frailtyfit.likelihoods.dynamics.recursion import Kind
from frailtyfit.likelihoods.dynamics.steps import FilterSteps
from frailtyfit.populations.dynamics.system import System
from frailtyfit.projection.dynamics.controls import TIME_TOLERANCE


def past(spans: Spans, expected: Array, step: float | None, latent: bool) -> FilterSteps:
    """The steps up to each last measurement, from the latest point that needs nothing earlier."""
    steps = FilterSteps.of(spans, expected, step, True, latent)
    chain = np.cumsum(steps.opens)
    closes = np.diff(steps.person, append=-1) != 0
    return steps.take(np.isin(chain, chain[closes]))


@dataclass(frozen=True)
class Outlook:
    """Each person's past and future steps.

    Attributes:
        marks: People x ages: the step that ends at each age wanted.
        start: People x ages: with `length`, the time over which the hazard there is averaged.
    """

    steps: FilterSteps
    marks: Array
    start: Array
    length: float

    @classmethod
    def of(cls, before: FilterSteps, ages: Array, step: float | None) -> "Outlook":
        """Go on from each last measurement through its row of `ages`, which must not fall."""
        last = before.start[np.diff(before.person, append=-1) != 0][:, None]
        waits, lattice = np.maximum(ages - last, 0), np.zeros((len(ages), 0))
        start = last + waits
        if step is not None:
            # The dynamics act at whole steps from the visit, and an age on one comes just after.
            whole = np.floor(waits / step + TIME_TOLERANCE)
            waits, start = np.maximum(waits, whole * step), last + whole * step
            lattice = np.tile(step * np.arange(1, whole.max() + 1), (len(ages), 1))
        ends = np.hstack([lattice, waits])
        order = np.argsort(ends, axis=1, kind="stable")
        ends, moves = np.take_along_axis(ends, order, axis=1), order < lattice.shape[1]
        kept = ends <= waits[:, -1:]
        lived = np.diff(ends, axis=1, prepend=0)
        begins = ends - lived if step is None else step * (np.cumsum(moves, axis=1) - moves)
        count = int(kept.sum())
        nothing = np.full((count, before.before.shape[1]), np.nan)
        future = FilterSteps(
            person=np.nonzero(kept)[0],
            kind=np.full(count, Kind.PASSAGE),
            opens=np.zeros(count, dtype=bool),
            start=(last + begins)[kept],
            length=lived[kept] if step is None else np.full(count, step),
            lived=lived[kept],
            moves=1.0 * moves[kept],
            before=nothing,
            after=nothing,
            cause=np.full(count, -1),
        )
        names = [field.name for field in fields(future)]
        both = FilterSteps(*(np.concatenate([vars(before)[x], vars(future)[x]]) for x in names))
        by_person = np.argsort(both.person, kind="stable")
        marked = np.append(np.zeros(len(before), dtype=bool), ~moves[kept])[by_person]
        marks = np.flatnonzero(marked).reshape(ages.shape)
        return cls(both.take(by_person), marks, start, step or 0.0)


def flat_parameters(system: System, layout: Layout, age: float, level_line: Array) -> Array:
    """Rows of the filter's parameters, for a system in standardised factors.

    Args:
        age: The centre from which the filter counts ages.
        level_line: Rows x factors x 2: the levels' mean at that age, and its change with age.
    """
    count, n = layout.factors, layout.factors + 1
    drift = system.motion(age)[:, :count, :n] - np.eye(n)[1:] * layout.discrete
    hazard = system.hazard[..., :n, :n] * system.weights(age)[..., None, None]
    terms = [hazard.reshape(*system.slope.shape, -1), system.slope[..., None]]
    pieces = {
        "motion": np.concatenate([drift, system.age_drift[:, :count, :n]], axis=-1),
        "noise": system.noise[:, :count, :count],
        "terms": np.concatenate(terms, axis=-1),
        "error": system.error,
        "levels": system.levels,
        "level_slopes": system.level_slopes,
        "level_trend": level_line,
    }
    return np.hstack([pieces[name].reshape(system.size, -1) for name in Parts(layout).places])
