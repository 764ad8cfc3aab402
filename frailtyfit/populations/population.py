"""A structure with values for its parameters: the hazards of given people."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.hazards.base import Formula
from frailtyfit.hazards.covariates import (
    floored,
    is_additive,
    is_power_law,
    reshaped,
    shapes,
    tilted,
)
from frailtyfit.hazards.flexible import Breslow
from frailtyfit.populations.background import StartingAges, known_cumulative, known_log_hazard
from frailtyfit.populations.structure import Group, Key, Structure, Term, tagged
from frailtyfit.populations.varying import (
    LOG_TIME,
    TiltedBreslow,
    TimeCourse,
    event_time_at,
    last_event_by,
    stepped_log_cumulative,
)

# A rate at covariates of 0 can overflow, as it may for a calendar year. So fitted values also hold
# each rate and share at the covariates' mean, and each predictor's step from there to 0.
CENTRED, ORIGIN = "(centred) ", "(origin) "


def linear_predictors(
    structure: Structure, values: Mapping[str, Array], designs: Mapping[str, Array]
) -> dict[Key, Array]:
    """Each predictor as draws x rows, from arrays of draws and designs of columns x rows."""
    known: dict[str, Value] = {**structure.coefficients, **values}
    predictors = {}
    for key, predictor in structure.predictors.items():
        slopes = np.broadcast_arrays(*[np.ravel(known[name]) for name in predictor.names])
        predictors[key] = np.column_stack(slopes) @ designs[predictor.design]
    return predictors


def log_total(group: Group, frail: bool, log_term: Callable[[Term], Value]) -> Value:
    """The log of the sum of a group's terms that frailty multiplies, or of the steady rest.

    It is the scalar -inf if the group has no such term.
    """
    logs = [log_term(term) for term in group.terms if term.frail == frail]
    return NUMPY.logaddexp(logs) if logs else -np.inf


@dataclass(frozen=True)
class People:
    """What distinguishes some rows. Arrays broadcast against the parameters and the times.

    Attributes:
        predictors: The value of each of the structure's predictors.
        stratum: Each row's position among the structure's strata.
        age: Where each row starts in a known background, if that differs between people.
    """

    predictors: Mapping[Any, Value] = field(default_factory=dict)
    stratum: Array | None = None
    age: StartingAges | None = None

    @classmethod
    def of_rows(
        cls,
        structure: Structure,
        values: Mapping[str, Array],
        designs: Mapping[str, Array],
        stratum: Array | None = None,
        age: StartingAges | None = None,
    ) -> "People":
        """Rows of design columns under arrays of draws, shaped draws x rows x 1."""
        predictors = linear_predictors(structure, values, designs)
        return cls(
            {key: x[..., None] for key, x in predictors.items()},
            None if stratum is None else stratum[:, None],
            None if age is None else age[:, None],
        )

    @property
    def strata_present(self) -> tuple[list[int], Array]:
        """The strata that some row is in, and each row's position among those."""
        if self.stratum is None:
            return [0], np.zeros(1, dtype=int)
        stratum = np.asarray(self.stratum)
        occurs = np.bincount(stratum.ravel()) > 0
        return np.flatnonzero(occurs).tolist() or [0], (np.cumsum(occurs) - 1)[stratum]


class Population:
    """Formulas for `people`, evaluated in the namespace `xp`.

    Args:
        values: The free parameters by name.
        zero: What a parameter fixed at 0 is replaced by. Derivatives need its log to be finite.
    """

    def __init__(
        self,
        xp: Namespace,
        structure: Structure,
        values: Mapping[str, Value],
        people: People | None = None,
        zero: float = 0.0,
    ) -> None:
        self.xp, self.structure, self.values, self.zero = xp, structure, values, zero
        self.people = people or People()
        self._known: dict[int, dict[str, Value]] = {}
        self._tilted: dict[int, TiltedBreslow] = {}

    @classmethod
    def of_draws(
        cls, structure: Structure, values: Mapping[str, Array], people: People, zero: float = 0.0
    ) -> "Population":
        """`people` under arrays of draws. Results broadcast to draws x rows x times."""
        columns = {name: np.reshape(x, (-1, 1, 1)) for name, x in values.items()}
        return cls(NUMPY, structure, columns, people, zero)

    def _lookup(self, formula: Formula, tags: tuple[str, ...]) -> dict[str, Value]:
        fixed = {name: value or self.zero for name, value in formula._fixed().items()}
        names = {name: tagged(name, tags) for name in formula._estimated()}
        return fixed | {name: self._free_value(x) for name, x in names.items()}

    def law_values(self, group: Group) -> dict[str, Value]:
        return group.law._floored(self._lookup(group.law, group.tags))

    def term_values(self, term: Term) -> dict[str, Value]:
        if id(term) not in self._known:
            present, place = self.people.strata_present
            tags = [self.structure.tags_in(term, stratum) for stratum in present]
            copies = [self._lookup(term.baseline, own) for own in tags]
            p = copies[0]
            if len(copies) > 1:
                p = p | {
                    name: self.xp.choose(place, [copy[name] for copy in copies])
                    for name in term.baseline._estimated()
                }
            self._known[id(term)] = self._with_own_shape(term, p) if self._bent(term) else p
        return self._known[id(term)]

    def _bent(self, term: Term) -> bool:
        """Whether covariates change a term's course over time, and not only its level."""
        return term.frail and not self.structure.proportional

    def _with_own_shape(self, term: Term, p: dict[str, Value]) -> dict[str, Value]:
        xp, baseline, model = self.xp, term.baseline, self.structure.model
        if not shapes(baseline):
            return p
        if model.shape_formula:
            return dict(reshaped(xp, baseline, p, self._shape_shift(term), model.aft))
        if LOG_TIME.name in self.structure.courses:
            power = self._predictor((LOG_TIME.name, term.cause))
            return dict(floored(xp, baseline, tilted(baseline, p, power)))
        return p

    def log_ratio(self, term: Term) -> Value:
        """What the covariates add to a term's log hazard at all times alike.

        Unless the structure is `proportional`, they also act within the baseline's two formulas.
        """
        return self._predictor(term.cause) if term.frail and not self.structure.model.aft else 0.0

    def varying(self, term: Term) -> list[tuple[TimeCourse, Value]]:
        """Each function of time, with what the covariates multiply it by."""
        courses = self.structure.courses.items() if term.frail else ()
        return [(course, self._predictor((name, term.cause))) for name, course in courses]

    def _predictor(self, key: Key) -> Value:
        """A linear predictor, measured from where the rates or shares in use are given."""
        value, origin = self.people.predictors.get(key, 0.0), f"{ORIGIN}{key!r}"
        return value + self.values[origin] if origin in self.values else value

    def _free_value(self, name: str) -> Value:
        return self.values.get(CENTRED + name, self.values[name])

    def _shape_shift(self, term: Term) -> Value:
        """What the covariates add to the log of a term's shape, or to its slope."""
        key, clock = ("shape", term.cause), self.values.get(f"{ORIGIN}{term.cause!r}")
        if clock is None or not (self.structure.model.aft and is_additive(term.baseline)):
            return self._predictor(key)
        # The slope in use is on the clock of average covariates, and its coefficients are not.
        own = self.people.predictors.get(key, 0.0) * self.xp.exp(clock)
        return own + self.values[f"{ORIGIN}{key!r}"]

    def _own_time(self, term: Term, t: Array) -> Value:
        """How far each row has come on the baseline's clock, which `aft` slows or hastens."""
        xp, slowing = self.xp, self._predictor(term.cause)
        return t * np.exp(-slowing) if xp is NUMPY else xp.exp(xp.log(t) - slowing)

    def _bent_log_hazard(self, term: Term, t: Array) -> Value:
        xp, baseline, p = self.xp, term.baseline, self.term_values(term)
        if self.structure.model.aft:
            return baseline.log_hazard(xp, self._own_time(term, t), p) - self._predictor(term.cause)
        varying = self.varying(term)
        if isinstance(baseline, Breslow):
            added = [x * course.at(event_time_at(baseline, t)) for course, x in varying]
        else:  # a power of time is in the shape already
            added = [x * course.at(t) for course, x in varying if course.step is not None]
        return xp.add([baseline.log_hazard(xp, t, p), *added])

    def _bent_log_cumulative(self, term: Term, t: Array) -> Value:
        xp, baseline, p = self.xp, term.baseline, self.term_values(term)
        if self.structure.model.aft:
            return baseline.log_cumulative(xp, self._own_time(term, t), p)
        steps = [(course.step, x) for course, x in self.varying(term) if course.step is not None]
        if isinstance(baseline, Breslow):
            steps = [(last_event_by(baseline, time), x) for time, x in steps]
            if LOG_TIME.name in self.structure.courses:
                if id(term) not in self._tilted:
                    power = self._predictor((LOG_TIME.name, term.cause))
                    self._tilted[id(term)] = TiltedBreslow(baseline, p["row"], power)
                return stepped_log_cumulative(xp, self._tilted[id(term)].log_cumulative, steps, t)
        return stepped_log_cumulative(xp, lambda t: baseline.log_cumulative(xp, t, p), steps, t)

    def baseline_log_hazard(self, term: Term, t: Array) -> Value:
        if self._bent(term):
            return self._bent_log_hazard(term, t)
        if term.known and self.people.age is not None:
            return known_log_hazard(term.baseline, t, self.people.age)
        return term.baseline.log_hazard(self.xp, t, self.term_values(term))

    def baseline_log_cumulative(self, term: Term, t: Array) -> Value:
        if self._bent(term):
            return self._bent_log_cumulative(term, t)
        if term.known and self.people.age is not None:
            lived = known_cumulative(term.baseline, t, self.people.age)
            return np.log(np.maximum(lived, self.zero))
        return term.baseline.log_cumulative(self.xp, t, self.term_values(term))

    def _with_covariates(self, term: Term, baseline: Value) -> Value:
        ratio = self.log_ratio(term)
        return baseline if isinstance(ratio, float) and ratio == 0 else baseline + ratio

    def log_hazard(self, term: Term, t: Array) -> Value:
        """A term's log hazard for someone of frailty 1."""
        return self._with_covariates(term, self.baseline_log_hazard(term, t))

    def log_cumulative(self, term: Term, t: Array) -> Value:
        return self._with_covariates(term, self.baseline_log_cumulative(term, t))

    def log_local_shape(self, term: Term, t: Array) -> Value | None:
        """log(t h / H), if that is less work than the hazard, as it is for a power law.

        Covariates that multiply the hazard or stretch time leave it as the baseline's own.
        """
        altered = type(self) is not Population or self.structure.courses or term.known
        if altered or not is_power_law(term.baseline):
            return None
        t = self._own_time(term, t) if self._bent(term) and self.structure.model.aft else t
        return term.baseline._log_local_shape(self.xp, t, self.term_values(term))

    def log_shares(self) -> list[Value]:
        """Each group's log share at time 0."""
        xp, predictors = self.xp, self.people.predictors
        shares = [
            xp.log(self._free_value(f"share[{j}]")) if share is None else np.log(share or self.zero)
            for j, share in enumerate(self.structure.shares)
        ]
        if 0 not in predictors and f"{ORIGIN}0" not in self.values:
            return shares
        odds = [share + self._predictor(j) for j, share in enumerate(shares)]
        total = xp.logaddexp(odds)
        return [x - total for x in odds]
