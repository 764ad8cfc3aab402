"""What to do about a hazard ratio that changes with time, written out for the model in hand."""

import json
from dataclasses import replace

import numpy as np

from frailtyfit.analyses.scoring.inputs import weighted_quantiles
from frailtyfit.core.errors import InputError
from frailtyfit.data.formulas import Term, names_term, term_label
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood, event_times

MOST_GROUPS = 6  # a number with more values than this is a measurement, and makes poor strata


def _term_of(source: CohortLikelihood, coefficient: str) -> Term:
    structure = source.structure
    each = (structure.predictors[cause].names for cause in structure.causes)
    names = next(names for names in each if coefficient in names)
    return source.designs["hazard"]._terms[names.index(coefficient)]


def _drifts_with_log_time(source: CohortLikelihood, key: str) -> bool:
    """Whether the model's baselines let the term's effect follow log time."""
    try:
        replace(source.model, aft=False, varying={key: "log"})  # type: ignore[type-var]
    except InputError:
        return False
    return True


def _step_time(source: CohortLikelihood) -> float:
    """A round time with about half of the events on either side."""
    times, counts = event_times(source.data)
    median = weighted_quantiles(times, counts, np.array([0.5]))[0]
    rounded = (float(f"{median:.{digits}g}") for digits in (2, 3, 4))
    return next((x for x in rounded if times.min() <= x < times.max()), float(times.min()))


def _varying_remedy(source: CohortLikelihood, term: Term) -> str:
    model, key = source.model, term_label(term)
    for given, how in (model.varying or {}).items():
        if names_term(given, term):
            change = "steps at a list of times" if how == "log" else "more steps, or other ones,"
            return f"Its effect needs {change} in varying="
    course = "log" if _drifts_with_log_time(source, key) else [_step_time(source)]
    setting = f"varying={json.dumps({**(model.varying or {}), key: course}, ensure_ascii=False)}"
    return f"Let its effect change with {setting}{' in place of aft=True' * model.aft}"


def _grouping_column(source: CohortLikelihood, term: Term) -> str | None:
    """The column whose few values the term compares, if there is one."""
    design = source.designs["hazard"]
    columns = {design._sources[name] for factor in term for name in factor.variables}
    if len(columns) > 1:
        return None
    column = columns.pop()
    values = source.data.table[column]
    few = values.dtype.kind not in "fiu" or values.nunique() <= MOST_GROUPS
    return column if few else None


def drift_remedy(source: CohortLikelihood, coefficient: str) -> str:
    """A sentence that gives the `varying` to try and, for a term with groups, the `strata`."""
    term = _term_of(source, coefficient)
    remedy, column = _varying_remedy(source, term), _grouping_column(source, term)
    if column is None:
        return f"{remedy}."
    return f"{remedy}, or move {column!r} from the formula to the cohort's strata=."
