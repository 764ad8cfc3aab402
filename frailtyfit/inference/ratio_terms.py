"""Which of a model's coefficients are the logs of ratios, and how those are to be read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from frailtyfit.core.errors import listing
from frailtyfit.data.term_labels import TermLabel, term_labels
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.populations.structure import Structure

INDIVIDUAL = (
    "These are individual (conditional) ratios, between people of the same hidden risk. Ratios "
    "between groups of survivors change with time, as the frail leave: see assess()."
)
EXCESS = "They are ratios of the excess hazard. The background is the same at every value."
INTERACTION = (
    "A row with 'x' is a ratio of ratios. The terms within it have their own rows' ratios only "
    "where the others are 0 or at their reference level."
)
BASIS = "The columns of a spline or polynomial describe a curve together. Read it from predict()."


@dataclass(frozen=True)
class LogRatio:
    """A sum of some estimated coefficients, and of a part that is `known`."""

    names: list[str]
    known: float


@dataclass
class RatioTerms:
    """The ratios of one model.

    Attributes:
        kind: "hazard" or "time", or None if its coefficients are neither.
        fixed: The coefficients that were given, by name.
        sums: For each label, the coefficients that add up to the log of the ratio.
    """

    kind: str | None
    fixed: Mapping[str, float] = field(default_factory=dict)
    sums: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add(self, label: TermLabel, qualifier: str, names: list[str]) -> None:
        self.sums[label.text + qualifier] = names
        self.notes += [INTERACTION] * label.interacts + [BASIS] * label.joint

    def log_ratio(self, label: str) -> LogRatio:
        names = self.sums.get(label, [])
        known = sum(self.fixed[name] for name in names if name in self.fixed)
        return LogRatio([name for name in names if name not in self.fixed], known)


def _periods(structure: Structure, column: str, suffix: str) -> Iterator[tuple[str, list[str]]]:
    """For an effect that only steps: each period in words, with the coefficients that act in it."""
    kinds, names = structure.coefficient_kinds, [column + suffix]
    courses = {
        own: course.step
        for key, course in structure.courses.items()
        if (own := f"{column}:{key}{suffix}") in kinds
    }
    if not courses or None in courses.values() or getattr(structure.model, "shape_formula", None):
        return
    steps = [f"{step:g}" for step in courses.values()]
    yield f", up to time {steps[0]}", names
    for name, begin, end in zip(courses, steps, [*steps[1:], None], strict=True):
        names = [*names, name]
        yield (f", from time {begin} to {end}" if end else f", after time {begin}"), names


def _of_cohort(fitted: CohortLikelihood) -> RatioTerms:
    structure, model = fitted.structure, fitted.model
    terms = RatioTerms("time" if model.aft else "hazard", structure.coefficients)
    kinds = structure.coefficient_kinds
    if structure.latent and terms.kind == "hazard":
        terms.notes.append(INDIVIDUAL)
    if not all(term.frail for term in structure.terms):
        terms.notes.append(EXCESS.replace("hazard", "hazard's clock") if model.aft else EXCESS)
    if structure.joint:
        terms.notes.append("A ratio for the event is of its rate while alive, not of its total.")
    elif structure.competing:
        terms.notes.append("Each acts on one cause's hazard, not on its cumulative incidence.")
    changing = []
    for cause in structure.causes:
        suffix, whose = (f"[{cause}]", f" ({cause})") if structure.competing else ("", "")
        main = structure.predictors.get(cause)
        labels = {} if main is None else term_labels(fitted.designs[main.design])
        for column, label in labels.items():
            if kinds[column + suffix] == terms.kind:
                terms.add(label, whose, [column + suffix])
            elif periods := list(_periods(structure, column, suffix)):
                for words, names in periods:
                    terms.add(label, words + whose, names)
            elif kinds[column + suffix] != "offset":
                changing.append(label.text)
    if changing:
        terms.notes.append(
            f"There is no single ratio for {listing(dict.fromkeys(changing))}, as it changes with "
            "time. See summary() for the coefficients, and predict() for the hazards."
        )
    if "share" in fitted.designs:
        terms.notes.append(
            "The effects of share_formula are log odds ratios, and are in summary()."
        )
    return terms


def _of_transitions(fitted: Any) -> RatioTerms:
    terms = RatioTerms("hazard")
    for edge in (edge for edge in fitted.network.edges if edge.formula):
        labels = term_labels(fitted.designs[edge.formula])
        for label, name in zip(labels.values(), edge.coefficients(list(labels)), strict=True):
            terms.add(label, f" ({edge.tag})", [name])
    return terms


def ratio_terms(fitted: Likelihood) -> RatioTerms:
    """The ratios of a model of any family. Annual models have odds ratios, which are neither."""
    if isinstance(fitted, CohortLikelihood):
        return _of_cohort(fitted)
    if fitted.model.family == "multistate" and not fitted.model.annual:  # type: ignore[attr-defined]
        return _of_transitions(fitted)
    return RatioTerms(None)
