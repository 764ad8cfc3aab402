"""A Posterior from draws that the user made, with any sampler."""

import math
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError, listing, unknown, warn
from frailtyfit.core.links import LOG, Link
from frailtyfit.core.progress import counting_steps
from frailtyfit.core.types import TableLike
from frailtyfit.data.kinds import DataSet
from frailtyfit.inference.compatibility import Names
from frailtyfit.inference.graph import DEFAULTS, with_posterior
from frailtyfit.inference.inversion import Form, Inversion
from frailtyfit.inference.outside_checks import far_from_data, unmixed_variables
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.priors import Priors
from frailtyfit.inference.solving import SUM_TOLERANCE
from frailtyfit.inference.studies import MARKED, checked_name, mark_of
from frailtyfit.inference.traces import LabelledDraws, SampledDraws, read_trace
from frailtyfit.likelihoods.base import EDGE, Likelihood
from frailtyfit.populations.model import Model

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import Dataset, DataTree

TINY = 1e-300  # stands for 0 while its logarithm is taken
# Draws agree with a model's values to this share of their size, plus this share of their SD.
ROUNDING, UNNOTICED = 1e-4, 0.01


def _where(wrong: Array) -> str:
    """Which draws, for a message."""
    chain, draw = np.argwhere(wrong)[0]
    first = f"draw {draw}" + (f" of chain {chain}" if len(wrong) > 1 else "")
    return f"in {wrong.sum():,} of {wrong.size:,} draws (first in {first}, counting from 0)"


def _numbers(name: str, values: Array) -> Array:
    flat = pd.to_numeric(pd.Series(values.ravel()), errors="coerce")
    numbers = flat.to_numpy(float, na_value=np.nan).reshape(values.shape)
    if (wrong := ~np.isfinite(numbers)).any():
        raise InputError(
            f"{name!r} is missing, infinite or not a number {_where(wrong)}. If the sampler was "
            "stopped early, leave those draws out."
        )
    return numbers


def _disagree(found: Array, given: Array) -> Array:
    size = np.abs(given).max() or 1.0
    with np.errstate(all="ignore"):
        allowed = ROUNDING * np.abs(given) + UNNOTICED * size * np.std(given / size) + 1e-12 * size
        # A value given at the end of its range is solved for just inside it.
        at_zero = ((given == 0) | (found == 0)) & (np.abs(found - given) < 1e-12)
        return ~((np.abs(found - given) <= allowed) | at_zero)


def _observed(
    trace: SampledDraws, likelihood: Likelihood, name: str
) -> tuple[str, LabelledDraws] | None:
    """The name and coordinates of the study that `observe` added, if the trace has any."""
    marked = {
        found["study"] or "": (float(found["mark"]), vector)
        for vector in trace.vectors.values()
        if (found := MARKED.fullmatch(vector.dimension))
    }
    if not marked:
        return None
    axes, mark = [axis.name for axis in likelihood.coordinates], mark_of(likelihood)
    matching = [
        study
        for study, (its, vector) in marked.items()
        if vector.labels == axes and math.isclose(its, mark, rel_tol=1e-9, abs_tol=1e-9)
    ]
    if name and name not in marked:
        raise unknown("study in the draws called", name, filter(None, marked))
    if not name and "" not in matching and len(matching) > 1:
        raise InputError(f"Studies {listing(matching)} have this model and data. Say which: name=.")
    if not name and matching:
        name = "" if "" in matching else matching[0]
    if name in matching:
        return name, marked[name][1]
    studies = [name] if name else list(marked)
    whose = f"The draws of {listing(studies)}" if any(studies) else "These draws"
    remedy = "Pass the model and data that observe() was given"
    if matching:
        remedy += f", or name={matching[0] or None!r}, whose they are"
    raise InputError(
        f"{whose} were made with another model or other data. {remedy}. To use them for these "
        "anyway, pass a DataFrame of the parameters."
    )


def _check_unedited(trace: SampledDraws, likelihood: Likelihood, theta: Array, prefix: str) -> None:
    """The coordinates are what is used, so a change to a parameter's draws must not pass unseen."""
    reported = likelihood.reported(theta.reshape(-1, theta.shape[-1]))
    for name, values in reported.items():
        # It has gained underscores if the user had a variable of its name.
        spellings = [x for x in (prefix + name + "_" * k for k in range(4)) if x in trace.scalars]
        stored = [trace.scalars[x].ravel() for x in spellings]
        if stored and np.isfinite(values).all() and all(_disagree(values, x).any() for x in stored):
            raise InputError(
                f"The draws of {spellings[0]!r} have been changed since they were sampled. To use "
                "changed draws, pass a DataFrame of the parameters."
            )


def _by_name(trace: SampledDraws, form: Form, prefix: str) -> dict[str, Array]:
    """The draws of each parameter that has any, having checked each alone."""
    names, found = Names(form.values), {}
    for name, link in form.links.items():
        spellings = [x for x in (prefix + name, prefix + names[name]) if x in trace.scalars]
        if not spellings:
            continue
        found[name] = values = _numbers(spellings[0], trace.scalars[spellings[0]])
        wrong = (values < link.low) | (values > link.high)
        if link is form.likelihood.link(name):  # otherwise it is a square, which may be 0
            for end in {link.low, link.high} - form.allowed_ends(name):
                wrong |= values == end
        if wrong.any():
            raise InputError(
                f"{name!r} is outside its range, {link.low:g} to {link.high:g}, {_where(wrong)}: "
                f"it is {values[wrong][0]:g}. Give draws in the data's units, not their logarithms."
            )
    return found


def _complete_shares(found: dict[str, Array], form: Form) -> None:
    """Check each set of shares, and work out the one that was left out, if any."""
    for simplex in form.simplexes():
        present = [name for name in simplex.members if name in found]
        absent = [name for name in simplex.members if name not in found]
        if len(absent) > 1:
            continue
        total: Array = np.sum([found[name] for name in present], axis=0)
        excess = total - simplex.total
        if (wrong := (excess if absent else np.abs(excess)) >= SUM_TOLERANCE).any():
            raise InputError(
                f"{listing(present)} must add up to {'at most ' * len(absent)}{simplex.total:.6g}, "
                f"but do not {_where(wrong)}: they make {total[wrong][0]:.6g}."
            )
        if absent:
            found[absent[0]] = np.maximum(-excess, 0)
        else:
            found |= {name: found[name] * (simplex.total / total) for name in present}


def _missing(names: Collection[str], trace: SampledDraws, prefix: str) -> InputError:
    studies = {x.rpartition("::")[0] for x in trace.scalars if x.rpartition("::")[2] in names}
    hint = f"They have {listing(trace.scalars) or 'nothing'}."
    if studies - {""}:
        hint = f"Say which study they are of with name=: {listing(sorted(studies - {''}))}."
    return InputError(
        f"The draws lack {listing(prefix + x for x in names)}. Every estimated parameter needs "
        f"draws, under the name that a fit prints. {hint}"
    )


def _solved(trace: SampledDraws, likelihood: Likelihood, prefix: str) -> Array:
    """The coordinates, chains x draws x axes, from the draws of the reported parameters."""
    form, axes = Form(likelihood), likelihood.coordinates
    found = _by_name(trace, form, prefix)
    _complete_shares(found, form)
    absent = [axis.name for axis in axes if axis.name not in found]
    if len(found) < len(axes) or (inversion := Inversion(likelihood, found, nearest=True)).free:
        raise _missing(absent, trace, prefix)
    shape = next(iter(found.values())).shape
    _check_size(shape)
    inside = {name: _off_the_ends(x.ravel(), form.links[name]) for name, x in found.items()}
    zeros = list(np.zeros((len(axes), math.prod(shape))))
    with counting_steps("reading draws"):
        theta = _at_edges(likelihood, np.transpose(inversion.solve(NUMPY, zeros, inside)))
    for axis, column in zip(axes, theta.T, strict=True):
        if -1 not in axis.edges or axis.name not in found or form.links[axis.name] is not LOG:
            continue
        if (wrong := (found[axis.name] == 0) & (column.reshape(shape) > -EDGE)).any():
            raise InputError(
                f"{axis.name!r} has underflowed to 0 {_where(wrong)}, because it refers to "
                "covariates of 0, far from the data. Centre them, as in 'I(year - 2000)', and "
                "sample again."
            )
    reported = likelihood.reported(theta)
    wrong_by_name = {x: _disagree(reported[x].reshape(shape), found[x]) for x in found}
    if culprits := [name for name, wrong in wrong_by_name.items() if wrong.any()]:
        raise InputError(
            f"No model of this form has the values of {listing(culprits)} "
            f"{_where(np.any(list(wrong_by_name.values()), axis=0))}. Frailty's points must rise "
            "and have mean 1, noise must be positive definite, a hazard must not be negative "
            "anywhere, and a parameter that others decide must agree with them."
        )
    return theta.reshape(*shape, -1)


def _off_the_ends(values: Array, link: Link) -> Array:
    return values.clip(link.low + TINY, np.nextafter(link.high, 0))


def _at_edges(likelihood: Likelihood, theta: Array) -> Array:
    """Coordinates past an edge moved on to it, where a parameter is exactly 0 or 1."""
    low, high = (
        np.array([side * (EDGE if side in x.edges else np.inf) for x in likelihood.coordinates])
        for side in (-1, 1)
    )
    return theta.clip(low, high)


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) < 2:
        raise InputError(
            "There must be at least two draws. For one set of values, give them to the model."
        )


def _with_defaults(trace: SampledDraws, prefix: str) -> list[str]:
    """The coordinates that `observe` gave their default priors."""
    dimension = re.compile(re.escape(prefix) + f"({'|'.join(DEFAULTS.values())})_*_of_*")
    return [x for v in trace.vectors.values() if dimension.fullmatch(v.dimension) for x in v.labels]


def _own_priors(likelihood: Likelihood, defaults: Collection[str]) -> pd.DataFrame:
    table = Priors(likelihood, None).table()
    for name in table.index.difference(list(defaults)):
        table.loc[name] = ["your own", f"{name} itself", "given"]
    return table


def from_draws(
    model: Model,
    data: DataSet,
    draws: "InferenceData | DataTree | Dataset | TableLike",
    *,
    name: str | None = None,
) -> Posterior:
    """Make a `Posterior` from draws that you sampled yourself.

    Args:
        model: The model whose parameters were drawn.
        data: The `Cohort`, `Panel` or `Transitions` that it was fitted to.
        draws: What a sampler returned for a model that called `observe`. Or any InferenceData,
            DataTree, Dataset, NetCDF file, table or dictionary with each parameter under the name
            that a fit prints, in the data's units. A table may have the columns `chain`, `draw` and
            `diverging`, and a dictionary may hold arrays of chains x draws.
        name: The study's name in `observe`. It is needed only if the data do not settle it.

    Returns:
        A `Posterior`, which summarises, forecasts, compares and saves like one from `sample`.

    Example:
        >>> import frailtyfit as ff
        >>> import numpy as np
        >>> import pandas as pd
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> draws = pd.DataFrame({"rate": np.random.default_rng(1).gamma(128, 1 / 16663, 1000)})
        >>> posterior = ff.from_draws(ff.Frailty(ff.Exponential()), cohort, draws)
        >>> ff.predict(posterior, times=[90])["survival"].round(2).tolist()
        [0.5]
    """
    likelihood, study = with_posterior(model, data), checked_name(name)
    axes = [axis.name for axis in likelihood.coordinates]
    parameters = list(likelihood.reported(np.zeros((1, len(axes)))))
    trace = read_trace(draws, [f"{study}::{x}" if study else x for x in parameters])
    observed, defaults = _observed(trace, likelihood, study), []
    if observed is None:
        theta, pinned = _solved(trace, likelihood, f"{study}::" if study else ""), parameters
    else:
        prefix, theta = f"{observed[0]}::" if observed[0] else "", observed[1].values
        _check_size(theta.shape[:2])
        if (wrong := ~np.isfinite(theta.sum(axis=-1))).any():
            raise InputError(
                f"The parameters are missing or outside their ranges {_where(wrong)}. Leave those "
                "draws out, or give variables that stay inside."
            )
        theta, defaults = _at_edges(likelihood, theta), _with_defaults(trace, prefix)
        _check_unedited(trace, likelihood, theta, prefix)
        pinned = [x for x in axes if x not in defaults]
        for simplex in Form(likelihood).simplexes():
            pinned += simplex.members if set(pinned) & set(simplex.members) else []
    theta = likelihood.relabel(theta.reshape(-1, len(axes)), pinned).reshape(theta.shape)
    run: dict[str, Any] = {"seed": None, "prior_only": trace.prior_only, "outside": True}
    if observed is not None:
        run["unmixed"] = unmixed_variables(trace, parameters)
    elif not trace.prior_only:
        run["far_from_data"] = far_from_data(likelihood, theta)
    priors = _own_priors(likelihood, defaults)
    posterior = Posterior(likelihood, theta, trace.statistics, priors, run, None)
    for caution in posterior._cautions:
        warn(caution)
    return posterior
