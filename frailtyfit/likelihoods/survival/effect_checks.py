"""Whether a cohort can support `aft`, `shape_formula` and `varying`, and what to warn of."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import DataWarning, InputError, listing
from frailtyfit.core.jets import JETS, seeds
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.design import Design
from frailtyfit.hazards.base import Baseline
from frailtyfit.hazards.covariates import is_power_law, shapes
from frailtyfit.hazards.flexible import Cox, Piecewise, Spline
from frailtyfit.likelihoods.survival.checks import FAR_FROM_ZERO
from frailtyfit.likelihoods.survival.pivots import has_powered_shape
from frailtyfit.populations.structure import Structure

SAMPLE_ROWS = 20_000


def _is_estimated(structure: Structure, design: str) -> bool:
    names = (name for x in structure.predictors.values() if x.design == design for name in x.names)
    return any(name not in structure.coefficients for name in names)


def _takes_any_time(baseline: Baseline) -> bool:
    """Whether its formulas can be differentiated in time."""
    p = baseline._fixed() | dict.fromkeys(baseline._estimated(), 1.0)
    t = JETS.exp(seeds(np.zeros(1), 2)[0] + np.zeros(2))
    try:
        found = [formula(JETS, t, p) for formula in (baseline.log_hazard, baseline.log_cumulative)]
    except (TypeError, ValueError):
        return False
    return all(np.asarray(JETS.constant(x)).dtype.kind == "f" for x in found)


def refuse_unsmooth_acceleration(structure: Structure) -> None:
    """A time ratio can be estimated only if the likelihood is smooth in it."""
    if not (structure.model.aft and _is_estimated(structure, "hazard")):
        return
    for baseline in (term.baseline for term in structure.terms if term.frail):
        if isinstance(baseline, Piecewise):
            raise InputError(
                "Under aft=True the breaks of a Piecewise hazard move with the coefficients, so "
                "the likelihood jumps whenever one passes an event, and gives no standard errors. "
                "Use Spline(), which is as flexible and smooth, or fix the coefficients."
            )
        with np.errstate(all="ignore"):
            smooth = _takes_any_time(baseline)
        if not smooth:
            raise InputError(
                f"aft=True needs derivatives in time, which {type(baseline).__name__} does not "
                "give. Use another baseline or, in your own, apply xp to t in place of NumPy."
            )


def refuse_empty_periods(cohort: Cohort, structure: Structure) -> None:
    """A step in an effect needs events on either side of it."""
    lower, upper = cohort.lower[cohort.event], cohort.upper[cohort.event]
    for term, how in (structure.model.varying or {}).items():
        designs = [name for name, course in structure.courses.items() if course.step in list(how)]
        if isinstance(how, str) or not all(_is_estimated(structure, x) for x in designs):
            continue
        for begin, end in zip([0, *how], [*how, np.inf], strict=True):
            if not ((upper > begin) & (lower <= end)).any():
                raise InputError(
                    f"There are no events between times {begin:g} and {end:g}, so the effect of "
                    f"{term!r} then cannot be estimated. Put its steps among the events, which "
                    f"run from {lower.min():g} to {upper.max():g}."
                )


def arbitrary_origins(structure: Structure, designs: Mapping[str, Design]) -> Iterator[Warning]:
    """Knots and steps that belong to covariates of 0, where that is outside the data."""
    baselines = [
        term.baseline for term in structure.terms if term.frail and term.baseline._estimated()
    ]
    knotted = [x for x in baselines if isinstance(x, Spline) and len(shapes(x)) > 1]
    if structure.model.aft and "hazard" in designs and not all(x.centred for x in knotted):
        columns = designs["hazard"].columns
        far = np.abs(columns.mean(axis=1)) > FAR_FROM_ZERO / 2 * columns.std(axis=1)
        if (far := far & _excludes_zero(columns)).any():
            yield DataWarning(
                "Under aft=True, listed knots are the times of someone with covariates of 0, which "
                f"for {listing(np.array(designs['hazard'].names)[far])} is far from the data. "
                "Centre them, as in 'I(age - 60)', or pass Spline(knots, centred=True)."
            )
    outside: list[str] = []
    for name, course in structure.courses.items():
        follows = all(isinstance(x, Cox) or _breaks_at(x, course.step) for x in baselines)
        if course.step is not None and not follows and _is_estimated(structure, name):
            outside += np.array(designs[name].names)[_excludes_zero(designs[name].columns)].tolist()
    if outside:
        yield DataWarning(
            f"The effect of {listing(dict.fromkeys(outside))} steps, so the hazard is smooth only "
            "where that is 0, which is outside the data, and the fit depends on where 0 is. Centre "
            "it on a typical value, as in 'I(age - 60)', or use Cox() or a Piecewise() that "
            "breaks at the same times."
        )


def _excludes_zero(columns: Array) -> Array:
    return (columns.min(axis=1) > 0) | (columns.max(axis=1) < 0)


def _breaks_at(baseline: Baseline, time: float | None) -> bool:
    return isinstance(baseline, Piecewise) and time in baseline._breakpoints()


def arbitrary_unit(
    cohort: Cohort, structure: Structure, scaled: Mapping[str, Array]
) -> Iterator[Warning]:
    """A new unit multiplies rate t^shape by a power, which the rate's covariates must take up."""
    if not (has_powered_shape(structure) and _is_estimated(structure, "shape")):
        return
    powered = [term for term in structure.terms if term.frail and is_power_law(term.baseline)]
    if not any("rate" in term.baseline._estimated() for term in powered):
        return
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(cohort.lower))[:SAMPLE_ROWS]
    stratum = np.zeros(len(rows), dtype=int) if cohort.strata is None else cohort.strata[rows]
    logs = rng.uniform(0.2, 0.4, len(scaled["shape"])) @ scaled["shape"][:, rows]
    shape = np.exp(logs.clip(-5, 5)) * rng.uniform(1, 2, stratum.max() + 1)[stratum]
    table = pd.DataFrame(np.transpose([shape, *(x[rows] for x in scaled.get("hazard", ()))]))
    within = (table - table.groupby(stratum).transform("mean")).to_numpy()
    left = within[:, 0] - within[:, 1:] @ np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
    causes = [term.cause for term in structure.terms if term.frail and term.baseline._estimated()]
    if left.std() > 1e-6 * shape.std() or any(causes.count(x.cause) > 1 for x in powered):
        yield DataWarning(
            "This fit depends on the unit of time: shape_formula turns each cumulative hazard "
            "about its value at time 1, and the main formula cannot undo that. It can if there is "
            "one baseline, and the shape's covariates are categories that are also in the formula, "
            'with their interactions. Otherwise use aft=True, or varying={...: "log"}.'
        )
