"""The terms whose effects a test of proportional hazards lets drift."""

from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.data.formulas import term_label
from frailtyfit.hazards.baselines import Exponential, Weibull
from frailtyfit.inference.checking.departures import departs, event_counts
from frailtyfit.inference.checking.ratios import Untestable
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.populations.structure import Structure

FEWEST_EVENTS = 10  # `check` tests a cause's effects if it has this many events,
EVENTS_PER_TERM = 3  # and this many for each coefficient


@dataclass(frozen=True)
class Tested:
    """Some estimated coefficients of one cause.

    Attributes:
        terms: The term of the formula that each belongs to.
        loadings: Scaled columns x coefficients: the user's columns, in terms of the scaled ones.
    """

    cause: str
    names: tuple[str, ...]
    terms: tuple[str, ...]
    loadings: Array

    def of_term(self, term: str) -> "Tested":
        own = [k for k, label in enumerate(self.terms) if label == term]
        names = tuple(self.names[k] for k in own)
        return Tested(self.cause, names, (term,) * len(own), self.loadings[:, own])


def _require_proportional(structure: Structure) -> None:
    """Of the accelerated models, only Weibull's has proportional hazards too."""
    model = structure.model
    own = [term.baseline for term in structure.terms if departs(term)]
    weibull = all(type(baseline) in (Exponential, Weibull) for baseline in own)
    alike = weibull and len(own) == len(structure.causes) and not structure.strata
    if model.shape_formula or (model.aft and (structure.coefficients or not alike)):
        setting = "shape_formula" if model.shape_formula else "aft=True"
        raise Untestable(
            f"with {setting} the model does not assume them. To test them, fit it with Cox()"
        )


def estimated_effects(source: CohortLikelihood, enough: bool = False) -> list[Tested]:
    """For each cause with events, or with `enough` to trust a test, the coefficients to test.

    Offsets and fixed coefficients are left out, as their trends would depend on the clock's origin.
    """
    structure, found = source.structure, []
    _require_proportional(structure)
    for cause in structure.causes:
        slopes = source.map.predictors.get(cause)
        if slopes is not None and slopes.free:
            suffix = f"[{cause}]" if structure.competing else ""
            names, terms = structure.predictors[cause].names, source.designs["hazard"]._terms
            own = tuple(term_label(terms[names.index(name)]) + suffix for name in slopes.free)
            loadings = slopes._axes @ np.linalg.inv(slopes._inverse)
            found.append(Tested(cause, tuple(slopes.free), own, loadings))
    if not found:
        raise Untestable("the model estimates no effect of a covariate on the hazard")
    most = max(len(x.names) for x in found)
    needed = max(FEWEST_EVENTS, EVENTS_PER_TERM * most) if enough else 1
    found = [x for x in found if event_counts(source, x.cause).sum() >= needed]
    if not found:
        raise Untestable(f"it takes {needed} events to test this many terms")
    return found
