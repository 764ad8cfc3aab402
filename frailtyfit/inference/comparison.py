"""Ranking models of the same data: AIC and BIC for fits, leave-one-out for posteriors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.digits import shortened
from frailtyfit.core.display import Readable
from frailtyfit.core.errors import ConvergenceWarning, InputError, SamplingWarning, listing, warn
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.posterior import Posterior, loo_summary

SPELLING = ("roles", "types", "decimal", "categories")  # settings that say how data were written
Content = dict[str, Array]


def _named(results: tuple[Any, ...]) -> dict[Any, Any]:
    given = results[0] if len(results) == 1 else results
    if isinstance(given, AverageFit):
        given = {name: x for name, x in given.fits.items() if type(x) is type(given.best)}
    if not isinstance(given, Mapping | list | tuple) or len(given) < 2:
        raise InputError("compare needs at least two results: several, a list or a dictionary.")
    for result in given.values() if isinstance(given, Mapping) else given:
        if not isinstance(result, Fit | Posterior | AverageFit):
            raise InputError(f"compare needs fits or posteriors, not a {type(result).__name__}.")
    if isinstance(given, Mapping):
        return dict(given)
    models = [shortened(repr(result.model)) for result in given]
    names = [x if models.count(x) == 1 else f"{x} #{i}" for i, x in enumerate(models)]
    return dict(zip(names, given, strict=True))


def _parts(result: Estimate) -> list[tuple[float, Any]]:
    """A result as weighted fits or posteriors: an average's candidates, or itself alone."""
    if isinstance(result, AverageFit):
        return [(result.weights[name], x) for name, x in result._weighted.items()]
    return [(1, result)]


def _content(result: Any) -> Content:
    """Everything that the likelihood is the probability of, or is conditional on, by row."""
    data, likelihood = result.data, result._likelihood
    if not isinstance(data, Cohort):
        table, settings = data._stored()
        terms = repr({key: x for key, x in settings.items() if key not in SPELLING})
        columns = {f"records ({i})": x for i, (_, x) in enumerate(table.items())}
        content = {
            name: x.to_numpy(dtype=float if x.dtype.kind in "fiub" else str)
            for name, x in columns.items()
        }
        return content | {
            "settings": np.full(len(table), hash(terms)),
            "counts": np.ones(len(table)),
        }

    def filled(values: Array | None, default: float) -> Array:
        return np.full(len(data), default, dtype=float) if values is None else values.astype(float)

    causes = strata = np.full(len(data), "")
    if likelihood.structure.joint and data.terminal is not None:
        causes = np.where(data.terminal, "death", "")
    elif likelihood.structure.competing:
        causes = np.array([*data.cause_labels, ""])[data.cause]
    if likelihood.kind == "partial" and data.strata is not None:
        # A stratum is known by its times, whatever it is called.
        strata = pd.Series(data.lower).groupby(data.strata).transform(math.fsum).to_numpy()
    return {
        "times or events": data.lower,
        "times or events (upper ends)": data.upper,
        "deaths": filled(data.deaths, -1),
        "exposures": filled(data.exposure, -1),
        "causes (one model tells them apart, or their labels differ)": causes,
        "entry times": filled(data.entry, 0),
        "meanings of late entry (truncation=)": filled(data.entry, 0) * _unselected(data),
        "start times": filled(data.start, 0),
        "strata, which set a partial likelihood's risk sets": strata,
        "weights": filled(data.weights, 1),
        "counts": filled(data.counts, 1),
    }


def _unselected(cohort: Cohort) -> bool:
    """Whether entry is taken to say nothing of frailty, which changes what is conditioned on."""
    return cohort.entry is not None and not cohort._selecting.any()


def _equal(a: Content, b: Content) -> bool:
    return a.keys() == b.keys() and all(pd.Series(a[x]).equals(pd.Series(b[x])) for x in a)


def _tally(content: Content, names: list[str]) -> Content:
    """How often each distinct row occurs, so that neither order nor grouping matters."""
    total = pd.DataFrame(content).groupby(names, dropna=False)["counts"].sum()
    total = total[total > 0].round(9).reset_index()
    return {name: total[name].to_numpy() for name in total}


def _difference(a: Content, b: Content) -> str | None:
    """The first way in which two sets of rows differ, in any order."""
    if _equal(a, b):
        return None
    if a.keys() != b.keys():
        return "kinds of record"
    if not math.isclose(a["counts"].sum(), b["counts"].sum(), rel_tol=1e-9):
        return (
            f"numbers of rows, with any counts ({a['counts'].sum():,g} and {b['counts'].sum():,g})"
        )
    names = [name for name in a if name != "counts"]
    if _equal(_tally(a, names), _tally(b, names)):
        return None
    return next(
        name.partition(" (")[0] if name.startswith(("times", "records")) else name
        for i, name in enumerate(names, 1)
        if not _equal(_tally(a, names[:i]), _tally(b, names[:i]))
    )


def _kept_by_one(a: Any, b: Any) -> bool:
    """Whether `a` has rows that `b` dropped, which equal outcomes could hide."""
    if not isinstance(b.data, Cohort) or b.data._missing != "drop":
        return False
    shared = [column for column in b._likelihood.columns if column in a.data.table]
    return bool(a.data.table[shared].isna().any(axis=None))


def refuse_different_data(results: Mapping[Any, Estimate]) -> None:
    """Refuse results whose likelihoods are not of the same observations."""
    (first_name, first), *others = ((name, _parts(x)[0][1]) for name, x in results.items())
    content = _content(first)
    for name, other in others:
        pair = f"{first_name!r} and {name!r}"
        if isinstance(first, Fit) != isinstance(other, Fit):
            raise InputError(
                f"{pair} are a fit and a posterior, whose criteria differ. Use fit() for all the "
                "models, or sample() for all."
            )
        kinds = first._likelihood.kind, other._likelihood.kind
        if type(first.data) is type(other.data) and kinds[0] != kinds[1]:
            remedy = "Fit every model to the same outcomes."
            if "partial" in kinds:
                remedy = "Compare Cox baselines with each other, or use Piecewise() or Spline()."
            raise InputError(
                f"{pair} have likelihoods of different kinds ({' and '.join(kinds)}), which are "
                f"not on one scale. {remedy}"
            )
        differing = _difference(content, _content(other))
        if not differing and (_kept_by_one(first, other) or _kept_by_one(other, first)):
            differing = "rows dropped for missing values"
        if differing:
            raise InputError(
                f"{pair} were fitted to different data: they differ in their {differing}. Fit "
                "both to one cohort, without the rows that either model would drop."
            )
        if len({getattr(x._likelihood, "adjusts_ties", False) for x in (first, other)}) > 1:
            raise InputError(
                f"{pair} use different rules for ties, and Efron's gives the higher likelihood "
                "whatever the model. Fit both with the same ties=."
            )


def _criteria(result: Estimate) -> list[float]:
    """The parameters, log-likelihood, AIC and BIC. Those of an average are weighted means."""
    rows = [
        [weight * x for x in (len(own._optimum.theta), own.log_likelihood, own.aic, own.bic)]
        for weight, own in _parts(result)
    ]
    return [sum(column) for column in zip(*rows, strict=True)]


def _by_information(results: Mapping[Any, Estimate]) -> pd.DataFrame:
    rows = [(*_criteria(x), x.converged) for x in results.values()]
    columns = ["parameters", "log_likelihood", "aic", "bic", "converged"]
    table = pd.DataFrame(rows, list(results), columns)
    sound = table.pop("converged")
    for name in ("aic", "bic"):
        table[f"delta_{name}"] = table[name].where(sound) - table[name].where(sound).min()
    table["weight"] = math.nan
    if sound.any():
        table.loc[sound, "weight"] = special.softmax(-table["delta_aic"][sound] / 2)
    if not sound.all():
        warn(
            ConvergenceWarning(
                f"{listing(table.index[~sound])} did not converge, and is listed last without a "
                "rank. Its true criteria may be lower."
            )
        )
    return table.assign(converged=sound).sort_values("delta_aic", kind="stable")


def _left_out(result: Estimate) -> pd.DataFrame:
    """Each unit's predictive densities. Those of an average mix its candidates'."""
    weights, each = zip(*((weight, x._left_out) for weight, x in _parts(result)), strict=True)
    mixed = {
        name: special.logsumexp([x[name] for x in each], axis=0, b=np.array(weights)[:, None])
        for name in ("elpd", "fitted")
    }
    return each[0].assign(**mixed, pareto_k=np.max([x["pareto_k"] for x in each], axis=0))


def _units(result: Estimate) -> tuple[pd.DataFrame, Content]:
    """The units left out, in their order of appearance, and the rows that make up each."""
    units, cluster = _left_out(result), getattr(result.data, "cluster", None)
    if cluster is None:
        cluster = np.arange(len(result.data) if isinstance(result.data, Cohort) else 0)
    else:
        cluster, order = pd.factorize(cluster)
        units = units.iloc[order]
    return units, _content(_parts(result)[0][1]) | {"clusters": cluster}


def _by_leaving_out(results: Mapping[Any, Estimate]) -> pd.DataFrame:
    found = [_units(result) for result in results.values()]
    for name, (units, content) in zip(results, found, strict=True):
        if not _equal(content, found[0][1]) or len(units) != len(found[0][0]):
            raise InputError(
                f"{name!r} differs from {next(iter(results))!r} in its clusters or the order of "
                "its rows, so LOO would leave out different units. Sample every model on one "
                "cohort: a model without frailty accepts cluster= too."
            )
    table = pd.DataFrame([loo_summary(units) for units, _ in found], list(results))
    best = found[int(table["elpd"].argmax())][0]
    repeats = best["repeats"].to_numpy()
    gaps = np.array([best["elpd"].to_numpy() - units["elpd"].to_numpy() for units, _ in found])
    behind = gaps @ repeats
    spread = (gaps - behind[:, None] / repeats.sum()) ** 2 @ repeats
    table = table.assign(
        delta_elpd=behind,
        delta_se=np.sqrt(spread),
        unreliable=table["unreliable"].astype(int),
        converged=[result.converged for result in results.values()],
    )
    if names := listing(name for name, result in results.items() if result.converged is False):
        warn(SamplingWarning(f"The sampler's checks failed for {names}, so its rank is in doubt."))
    order = ["parameters", "elpd", "se", "delta_elpd", "delta_se", "unreliable", "converged"]
    return table[order].sort_values("delta_elpd", kind="stable")


def compare(*results: Estimate | Sequence[Estimate] | Mapping[Any, Estimate]) -> pd.DataFrame:
    """Rank models of the same data, by AIC for fits and by leave-one-out for posteriors.

    Results of different data, or whose likelihoods are not on one scale, are refused.

    Args:
        *results: Several results, a list of them, or a dictionary of them by name. An average
            counts as one, with the weighted mean of its candidates' criteria. Given alone, its
            candidates are ranked.

    Returns:
        A row for each model, the best first. A delta is how far a model is behind the best, so none
        is negative.

        Fits have `parameters`, `log_likelihood`, `aic`, `bic`, `delta_aic`, `delta_bic`, the Akaike
        `weight` and `converged`. Posteriors have the effective `parameters`, `elpd` (higher is
        better), its `se`, `delta_elpd` with its paired `delta_se`, the number of `unreliable` units
        and `converged`.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> baselines = {"Weibull": ff.Weibull(), "log-normal": ff.LogNormal()}
        >>> fits = {name: ff.fit(ff.Frailty(x), cohort) for name, x in baselines.items()}
        >>> ff.compare(fits)["delta_aic"].round(1).to_dict()
        {'Weibull': 0.0, 'log-normal': 2.8}
    """
    named = _named(results)
    refuse_different_data(named)
    fits = isinstance(_parts(next(iter(named.values())))[0][1], Fit)
    table = _by_information(named) if fits else _by_leaving_out(named)
    table.index = table.index.to_flat_index().rename("model")
    return Readable(table)
