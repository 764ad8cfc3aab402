"""Any `Frailty` or `Mixture` in one form: groups, each with a law and a sum of hazard terms.

Likelihoods, forecasts and simulations are all written for this form, which is why every baseline,
law, cause, stratum and background combines with every other.
"""

import copy
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self, TypeAlias

from frailtyfit.core.errors import InputError, unknown
from frailtyfit.data.ages import LAST_TABULATED
from frailtyfit.data.dates import per_year
from frailtyfit.data.formulas import is_offset, parse_formula
from frailtyfit.hazards.base import NO_FRAILTY, Baseline, Formula, Law
from frailtyfit.hazards.covariates import shapes
from frailtyfit.hazards.flexible import Cox
from frailtyfit.hazards.joint_law import JointLaw
from frailtyfit.hazards.shares import free_positions
from frailtyfit.populations.background import background_baseline, first_table
from frailtyfit.populations.model import Model
from frailtyfit.populations.varying import Varying, terms_by_course

EVENT = "event"  # the name of the only cause, in a model that names none
BACKGROUND = "background"
DEATH, TERMINAL = "death", "terminal"  # the cause that ends repeated events, and its design
MAIN_DESIGNS = ("hazard", TERMINAL)  # those whose predictors go by the name of their cause
# Of a predictor: a cause, the position of a group, or another design together with a cause.
Key: TypeAlias = str | int | tuple[str, str]


class Component(Protocol):
    """A hidden group: a baseline, or a dictionary of them by cause, and a law."""

    @property
    def baseline(self) -> Any: ...

    @property
    def law(self) -> Law | None: ...


class Grouped(Model):
    """A model that a `Structure` can lay out."""

    _numbered_groups: ClassVar[bool] = False  # whether parameters' names carry their group's number
    formula: str | None
    aft: bool
    shape_formula: str | None
    varying: Varying | None
    coefficients: Mapping[str, float] | None
    background: Any
    background_age: str | None
    background_by: str | None
    background_year: str | None

    @abstractmethod
    def _groups(self) -> Sequence[Component]: ...

    def _shares(self) -> tuple[float | None, ...]:
        return (1.0,)

    def _formulas(self) -> dict[str, str]:
        """The formulas in use, by what they act on."""
        given = {"hazard": self.formula, "shape": self.shape_formula}
        return {design: formula for design, formula in given.items() if formula}

    def _free(self) -> list[str]:
        slopes = any(not _only_offsets(formula) for formula in self._formulas().values())
        unknown = ["the coefficients"] if slopes and not self.coefficients else []
        structure = Structure(self)
        if any(isinstance(term.baseline, Cox) for term in structure.terms):
            unknown.append("the Cox baseline")
        return structure.free_names() + unknown


def _offsets(formula: str | None) -> list[str]:
    """The names of a formula's offsets."""
    terms = parse_formula(formula) if "offset" in (formula or "") else ()
    return [term[0].text for term in terms if is_offset(term)]


def _only_offsets(formula: str) -> bool:
    return bool(_offsets(formula)) and all(map(is_offset, parse_formula(formula)))


def tagged(name: str, tags: Sequence[str]) -> str:
    """``rate`` with tags 0 and cancer is ``rate[0,cancer]``; an index of its own comes last."""
    stem, _, own = name.removesuffix("]").partition("[")
    indices = [*tags, own] if own else tags
    return f"{stem}[{','.join(indices)}]" if indices else stem


@dataclass(frozen=True)
class Term:
    """One part of a group's hazard.

    Attributes:
        cause: The cause that its events count as in the data.
        label: The cause that an intervention or outcome calls it by.
        frail: Whether frailty and covariates multiply it.
        known: Whether it is the known background, which runs on the clock of age.
    """

    baseline: Baseline
    tags: tuple[str, ...]
    cause: str
    label: str
    frail: bool
    known: bool = False


@dataclass(frozen=True)
class Group:
    law: Law
    tags: tuple[str, ...]
    terms: tuple[Term, ...]

    @property
    def label(self) -> str:
        return self.tags[0] if self.tags else "all"


@dataclass(frozen=True)
class Predictor:
    """A linear predictor, of one cause or one group.

    Attributes:
        design: "hazard" is the main formula: a log hazard ratio or, with `aft`, a log time ratio.
            The others are "shape", "share" for a group's log odds, the name of a `TimeCourse`, and
            "terminal", which is the main formula of death in a joint model.
    """

    design: str
    names: tuple[str, ...]


def age_scale(model: Grouped, time_unit: str | None) -> float:
    """How many units of the clock make one of the background's units of age.

    A life table is in years. Any other background is on the clock already.
    """
    table = first_table(model.background)
    in_years = table is not None and table.ages[-1] <= LAST_TABULATED
    return per_year(time_unit) if in_years else 1.0


class Structure:
    """A model laid out for the strata and design columns of some data.

    Args:
        strata: The labels of the strata, which each have their own baseline parameters.
        designs: The names of the design's columns, for each of the model's formulas.
        time_unit: The unit of the clock, to which a life table in the background is converted.
    """

    def __init__(
        self,
        model: Grouped,
        strata: Sequence[str] = (),
        designs: Mapping[str, Sequence[str]] | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.time_unit = time_unit
        self.model, self.strata, self.shares = model, tuple(strata), model._shares()
        parts = model._groups()
        self.competing = isinstance(parts[0].baseline, Mapping)
        self.groups = tuple(
            self._group(part, (str(j),) if model._numbered_groups else ())
            for j, part in enumerate(parts)
        )
        self.joint = isinstance(self.groups[0].law, JointLaw)  # whether events recur until death
        self.terms = [term for group in self.groups for term in group.terms]
        self.causes = tuple(dict.fromkeys(term.cause for term in self.terms))
        self.labels = tuple(dict.fromkeys(term.label for term in self.terms))
        self.courses = {course.name: course for course in terms_by_course(model.varying)}
        # Whether covariates do no more than multiply each hazard by a constant.
        self.proportional = not (
            (model.aft and model.formula) or model.shape_formula or model.varying
        )
        self.predictors: dict[Key, Predictor] = {}
        self._columns = designs = designs or {}
        patterns = dict.fromkeys(MAIN_DESIGNS, "{}")
        patterns |= {**{x: "{}:" + x for x in self.courses}, "shape": "shape:{}"}
        for design, pattern in patterns.items():
            for cause in self._causes_with(design) if designs.get(design) else ():
                suffix = f"[{cause}]" if self.competing else ""
                names = tuple(pattern.format(name) + suffix for name in designs[design])
                key = cause if design in MAIN_DESIGNS else (design, cause)
                self.predictors[key] = Predictor(design, names)
        if designs.get("share"):
            for j in range(len(self.groups) - 1):
                names = tuple(f"share[{j}]:{name}" for name in designs["share"])
                self.predictors[j] = Predictor("share", names)
        self.coefficients = dict(model.coefficients or {})
        self.offsets: list[str] = []
        for predictor in self.predictors.values():
            count = len(_offsets(model._formulas().get(predictor.design)))
            self.offsets += predictor.names[len(predictor.names) - count :]
        if designs:
            self._check_names()
        self.coefficients |= dict.fromkeys(self.offsets, 1.0)

    def _causes_with(self, design: str) -> list[str]:
        """The causes that a design acts on. Those with no shape have no coefficients for it."""
        if self.joint:
            return [DEATH if design == TERMINAL else EVENT]
        if design != "shape":
            return list(self.causes)
        shaped = {term.cause for term in self.terms if term.frail and shapes(term.baseline)}
        return [cause for cause in self.causes if cause in shaped]

    @property
    def coefficient_kinds(self) -> dict[str, str]:
        """What each coefficient is, by name.

        It is the log of a "hazard" or "time" ratio; "partial", if its covariate also acts on the
        shape or varies with time; "varying", "shape" or "share"; or that of an "offset".
        """
        model, kinds = self.model, {}
        on_shape = {
            x for term in parse_formula(model.shape_formula) for f in term for x in f.variables
        }
        factors = [
            f.text
            for term in parse_formula(model.formula if on_shape else None)
            for f in term
            if on_shape & set(f.variables)
        ]
        varied = {name for design in self.courses for name in self._columns.get(design, ())}
        for predictor in self.predictors.values():
            for name, column in zip(predictor.names, self._columns[predictor.design], strict=True):
                kind = "varying" if predictor.design in self.courses else predictor.design
                kind = "hazard" if kind in MAIN_DESIGNS else kind
                if kind == "hazard":
                    shaped = any(
                        re.search(rf"(^|:){re.escape(x)}($|[:\[])", column) for x in factors
                    )
                    kind = (
                        "partial" if shaped or column in varied else "time" if model.aft else kind
                    )
                kinds[name] = kind
        return kinds | dict.fromkeys(self.offsets, "offset")

    @property
    def coefficient_meanings(self) -> dict[str, object]:
        """For each coefficient, something that is equal in models where it measures one thing.

        A ratio does so under any baseline. Other kinds depend on how its shape is written.
        """
        model = self.model
        form = [type(term.baseline) for term in self.terms if model.shape_formula]
        whole = (model.aft, model.shape_formula, model.varying, form)
        return {
            name: kind if kind in ("hazard", "time", "share") else (kind, whole)
            for name, kind in self.coefficient_kinds.items()
        }

    def _group(self, part: Component, tags: tuple[str, ...]) -> Group:
        terms = []
        by_cause = part.baseline if self.competing else {EVENT: part.baseline}
        for cause, baseline in by_cause.items():
            for term in baseline._terms():
                own = (*tags, cause) if self.competing else tags
                label = cause if term.frail or self.competing else BACKGROUND
                terms.append(Term(term, own, cause, label, term.frail))
        if self.model.background is not None:
            background = background_baseline(self.model, age_scale(self.model, self.time_unit))
            terms.append(Term(background, (), EVENT, BACKGROUND, frail=False, known=True))
        return Group(part.law or NO_FRAILTY, tags, tuple(terms))

    def part(self, cause: str) -> Self:
        """One cause of a joint model by itself, with its parameters' names unchanged."""
        part = copy.copy(self)
        part.terms = [term for term in self.terms if term.cause == cause]
        part.groups = (replace(self.groups[0], terms=tuple(part.terms)),)
        part.causes = part.labels = (cause,)
        part.predictors = {key: x for key, x in self.predictors.items() if key == cause}
        return part

    def lifetime(self, exact: bool = True) -> Self:
        """What decides survival: all of it or, in a joint model, death with its own frailty."""
        if not isinstance(law := self.groups[0].law, JointLaw):
            return self
        part = self.part(DEATH)
        part.groups = (replace(part.groups[0], law=law.on_death(exact)),)
        return part

    def _check_names(self) -> None:
        terms = [name for predictor in self.predictors.values() for name in predictor.names]
        for name in self.coefficients.keys() - set(terms):
            raise unknown("term of the formula called", name, terms)
        for name in self.coefficients.keys() & set(self.offsets):
            raise InputError(f"{name} has no coefficient to fix. Multiply inside its parentheses.")
        for name, count in Counter(self.free_names()).items():
            if count > 1:
                raise InputError(
                    f"The covariate {name!r} has the name of one of the model's parameters. "
                    f"Rename the column, or write I({name})."
                )

    def copies(self, term: Term) -> list[tuple[str, ...]]:
        """The tags of a term's parameters in each stratum."""
        return [(*term.tags, stratum) for stratum in self.strata] or [term.tags]

    def tags_in(self, term: Term, stratum: int) -> tuple[str, ...]:
        """The tags of a term's parameters in one stratum."""
        return (*term.tags, self.strata[stratum]) if self.strata else term.tags

    def free_names(self) -> list[str]:
        """The parameters that are searched, one for each coordinate."""

        def free(formula: Formula, tags: tuple[str, ...]) -> list[str]:
            return [tagged(p.name, tags) for p in formula.parameters() if p.value is None]

        names = [f"share[{j}]" for j in free_positions(self.shares)[:-1]]
        for group in self.groups:
            for term in group.terms:
                names += [x for tags in self.copies(term) for x in free(term.baseline, tags)]
            names += free(group.law, group.tags)
        for predictor in self.predictors.values():
            names += [name for name in predictor.names if name not in self.coefficients]
        return names

    @property
    def cost(self) -> int:
        """How many numbers the dearest law's formulas hold for each row."""
        return max(group.law.cost for group in self.groups)

    @property
    def staggered(self) -> bool:
        """Whether people meet the steps of the background at different times."""
        return self.model.background_age is not None or self.model.background_year is not None

    @property
    def breakpoints(self) -> list[float]:
        """The times at which a hazard is not smooth, as far as they are the same for everyone."""
        shared = [term for term in self.terms if not (term.known and self.staggered)]
        return [t for term in shared for t in term.baseline._breakpoints()] + self.steps

    @property
    def steps(self) -> list[float]:
        """The times at which some covariate's effect steps."""
        return [course.step for course in self.courses.values() if course.step is not None]

    @property
    def begins(self) -> float:
        """The earliest time that the model describes."""
        return max(term.baseline._begins() for term in self.terms)

    @property
    def latent(self) -> bool:
        """Whether people differ in any hidden way."""
        return len(self.groups) > 1 or self.groups[0].law is not NO_FRAILTY
