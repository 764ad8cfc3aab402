"""Which ways for covariates to act make sense together, and with which baselines."""

from collections.abc import Mapping

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, listing, unknown
from frailtyfit.data.design import Design
from frailtyfit.data.formulas import is_offset, names_term, parse_formula, term_label
from frailtyfit.hazards.base import Baseline
from frailtyfit.hazards.covariates import FLOOR_WIDTH, is_additive, is_power_law, shapes
from frailtyfit.hazards.flexible import Breslow, Cox
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Grouped, Structure
from frailtyfit.populations.varying import LOG_TIME, terms_by_course


def _own_terms(model: Grouped) -> list[tuple[str, Baseline]]:
    """The hazard terms that covariates act on and that are not 0, each with its baseline's name."""
    hazards = [group.baseline for group in model._groups()]
    baselines = [x for h in hazards for x in (h.values() if isinstance(h, Mapping) else [h])]
    return [
        (type(baseline).__name__, term)
        for baseline in baselines
        for term in baseline._terms()
        if term.frail and {p.value for p in term.parameters() if p.unit == "rate"} != {0}
    ]


def check_covariate_effects(model: Grouped) -> None:
    """Refuse `aft`, `shape_formula` or `varying` where it has no meaning."""
    if not isinstance(model.aft, bool):
        raise InputError(f"aft must be True or False, not {model.aft!r}.")
    if model.aft and any(isinstance(term, Cox) for _, term in _own_terms(model)):
        raise InputError(
            "A Cox baseline is estimated from the order of events, so it cannot be accelerated. "
            "For aft=True with a flexible baseline, use Spline()."
        )
    if model.shape_formula:
        _check_shape(model)
    if model.varying:
        _check_varying(model)


def _check_shape(model: Grouped) -> None:
    terms = _own_terms(model)
    shaped = [term for _, term in terms if shapes(term)]
    if terms and not shaped:
        raise InputError(
            f"{terms[0][0]} has no shape for shape_formula to act on. Use Weibull() or Spline(), "
            "give the Cohort strata=, or let an effect change with time through varying=."
        )
    if len(set(map(is_additive, shaped))) > 1:
        raise InputError(
            "shape_formula adds to a Gompertz slope but multiplies other shapes, so one model "
            "cannot have both. Use baselines of one kind."
        )


def _check_varying(model: Grouped) -> None:
    if model.aft:
        raise InputError(
            "varying changes hazard ratios, and aft=True has none. Leave one out, or let the time "
            "ratio differ between early and late events with shape_formula=."
        )
    terms = [term for term in parse_formula(model.formula) if not is_offset(term)]
    if not terms:
        raise InputError("varying names terms of the formula, so put them in formula= too.")
    for key in model.varying or {}:
        if not any(names_term(key, term) for term in terms):
            raise unknown("term of the formula to vary called", key, list(map(term_label, terms)))
    if "log" not in (model.varying or {}).values():
        return
    if model.shape_formula:
        raise InputError(
            'varying="log" and shape_formula both change the shape. Put all those covariates in '
            "one of them."
        )
    for name, term in _own_terms(model):
        if not (is_power_law(term) or isinstance(term, Cox | Breslow)):
            raise InputError(
                f"An effect that varies with log time changes the form of {name}. Use Weibull(), "
                "Spline() or Cox(), or give a list of times at which the effect steps."
            )


def has_tilted_baseline(structure: Structure) -> bool:
    """Whether an effect that varies with log time is added to the shape of some baseline."""
    return LOG_TIME.name in structure.courses and any(shapes(x.baseline) for x in structure.terms)


def negative_hazards(
    structure: Structure,
    estimate: Mapping[str, Array],
    designs: Mapping[str, Array],
    stratum: Array | None,
) -> str | None:
    """What to say if the `varying` effects would make some of these rows' hazards negative."""
    people = People.of_rows(structure, estimate, designs, stratum)
    population = Population.of_draws(structure, estimate, people)
    falling = np.zeros(designs["hazard"].shape[1], dtype=bool)
    for term in (term for term in structure.terms if term.frail):
        for shape in shapes(term.baseline):
            falling |= np.ravel(population.term_values(term)[shape.name]) < FLOOR_WIDTH / 2
    if not falling.any():
        return None
    terms = terms_by_course(structure.model.varying)[LOG_TIME]
    return (
        f"For {falling.sum():,} of {len(falling):,} rows, the change with log time in the effect "
        f"of {listing(terms)} would make the hazard negative. It is held at 0 there, so their "
        "results are unreliable. Let the effect step at a list of times, or use shape_formula=."
    )


def varying_designs(model: Grouped, designs: Mapping[str, Design]) -> dict[str, Design]:
    """For each course of time, the columns of the main design that follow it."""
    courses = terms_by_course(model.varying).items()
    return {course.name: designs["hazard"].part(terms) for course, terms in courses}
