"""The sections of a report that describe data, a model and its estimates."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.display import short
from frailtyfit.data.cohort import Cohort
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.nonparametric import events_recur
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.ratio_table import kind_of_ratio
from frailtyfit.report.document import Figure, Note, Part, Section, Table, plotting

Result = Fit | Posterior | AverageFit
TRUNCATIONS = {
    "cluster": "Late entry is taken as truncation of the cluster: all its members had to survive "
    "for it to be seen, as with twins.",
    "person": "Late entry is taken as truncation of the person: each was recruited if alive, as in "
    "a hospital, so entry says nothing of the cluster's frailty.",
}


def one_model(result: Result) -> Fit | Posterior:
    """The result or, for an average, its heaviest candidate, which has the same data."""
    return cast(Fit | Posterior, result.best) if isinstance(result, AverageFit) else result


def method_of(result: Result) -> str:
    if isinstance(result, AverageFit):
        return "The average"
    if isinstance(result, Fit):
        return "Maximum likelihood"
    return "The prior" if result._run["prior_only"] else "The posterior"


def _cohort_words(cohort: Cohort) -> Iterator[str]:
    unit = f" {cohort.time_unit}" if cohort.time_unit else ""
    if cohort.exposure is not None:
        yield (
            f"{cohort.events:,.10g} deaths in {short(cohort.exposure.sum(), 6)}{unit or ' units'} "
            f"of exposure, in {len(cohort):,} rows from age {cohort.lower.min():g}."
        )
        return
    last = np.where(cohort.event, cohort.upper, cohort.lower).max()
    events, people = f"{cohort.events:,.10g} events", int(cohort.person.max()) + 1
    size = f"{len(cohort):,} rows"
    if people < len(cohort):  # a row that ends without an event need not end anyone's follow-up
        size += f" of {people:,} people"
    else:
        events += f" and {cohort.n - cohort.events:,.10g} censored"
    if cohort.terminal is not None:
        events += f" and {np.count_nonzero(cohort.terminal):,} deaths"
    if cohort.counts is not None:
        size = (
            f"{cohort.n:,.10g} people in {size}"
            if people == len(cohort)
            else f"{size} (before counts)"
        )
    if cohort._clustered:
        size += f" in {len(cohort.cluster_labels):,} clusters"
    yield f"{size}, with {events}, followed to at most {short(last, 5)}{unit}."
    if cohort.kind == "intervals":
        yield "Events are known to lie in intervals."
    if cohort.weights is not None:
        yield "Sampling weights are applied, with sandwich errors."


def assumptions(fitted: Any, may_be_robust: bool) -> Iterator[str]:
    """What the likelihood behind a result, if any, takes the cohort's clusters to mean."""
    cohort = getattr(fitted, "data", None)
    if not isinstance(cohort, Cohort):
        return
    if fitted.clustered and may_be_robust:
        role = cohort.columns.get("cluster") or cohort.columns["id"]
        yield (
            f"Standard errors and intervals are cluster-robust, by {role} "
            f"({len(cohort.cluster_labels):,} clusters)."
        )
    late = cohort.entry is not None and cohort.entry.any()
    if late and fitted.structure.latent and not cohort._personal:
        yield TRUNCATIONS[cohort.truncation or "cluster"]
    yield from fitted.notes()


def data_section(result: Result, source: str | None) -> Section:
    data, origin = result.data, [source] if source else []
    if not isinstance(data, Cohort):
        counts = re.sub(r"^\w+\((.*)\)$", r"\1.", repr(data)).strip("<>")
        return Section("Data", [" ".join([*origin, counts])])
    roles = ", ".join(f"{role} = {column}" for role, column in data.columns.items())
    parts: list[Part] = [" ".join([*origin, *_cohort_words(data), f"Columns: {roles}."])]
    numbers = data.table[list(one_model(result)._likelihood.columns)].select_dtypes("number")
    if len(numbers.columns):
        spread = numbers.astype(float).agg(["mean", "std", "min", "median", "max"]).T
        parts.append(Table("Numeric covariates, over the rows", spread.rename_axis("column"), True))
    return Section("Data", parts)


def ratios_of(result: Result, level: float) -> pd.DataFrame | None:
    """The result's hazard ratios or time ratios; None if its family has neither."""
    return result._ratios(None, level) if kind_of_ratio(result._fitted_coefficients()) else None


def ratio_parts(result: Result, level: float) -> list[Part]:
    """The table of ratios, and how to read it."""
    if (table := ratios_of(result, level)) is None or table.empty:
        return []
    name = f"{table.attrs['kind']}_ratio"
    shown = pd.DataFrame(table).set_axis(
        [name, f"{name}_lower", f"{name}_upper", "p_value"], axis=1
    )
    return [Table(f"{table.attrs['heading']}:", shown), *map(Note, table.attrs["notes"])]


def _fit_parts(result: Fit, summary: pd.DataFrame, level: float) -> list[Part]:
    kind = "Partial log-likelihood" if result._likelihood.kind == "partial" else "Log-likelihood"
    bic = "" if np.isnan(result.bic) else f", BIC {result.bic:.2f}"
    state = "Converged: the gradient vanishes and the curvature is that of a maximum."
    if not result.converged:
        state = f"NOT CONVERGED: {result._optimum.problem}."
    if result.at_boundary:
        state += f" On the edge of its range: {', '.join(result.at_boundary)}."
    parts: list[Part] = [f"{kind} {result.log_likelihood:.5f}, AIC {result.aic:.2f}{bic}. {state}"]
    if summary.empty:
        return [*parts, "Every parameter is fixed."]
    robust = "cluster-robust errors and " if result._likelihood.clustered else ""
    return [*parts, Table(f"Estimates, with {robust}{100 * level:g}% intervals:", summary)]


def _posterior_parts(result: Posterior, summary: pd.DataFrame, level: float) -> list[Part]:
    run = f"{result._provenance()}."
    if not result._run["prior_only"]:
        run += f" {result._verdict()}"
    hyperparameters = result.hyperparameters(level=level)
    diagnostics = summary[["r_hat", "ess_bulk", "ess_tail"]]
    return [
        run,
        Table("Priors:", result.priors),
        Table(
            f"Means (estimate), SDs (se), medians and {100 * level:g}% credible intervals:",
            summary.drop(columns=diagnostics.columns),
        ),
        *([Table("Hyperparameters:", hyperparameters)] if len(hyperparameters) else []),
        Table("Diagnostics of each parameter", diagnostics.round(3), True),
    ]


def estimate_section(result: Fit | Posterior, summary: pd.DataFrame, level: float) -> Section:
    if isinstance(result, Fit):
        title, parts = "Maximum likelihood", _fit_parts(result, summary, level)
    else:
        title = "Prior" if result._run["prior_only"] else "Bayesian posterior"
        parts = _posterior_parts(result, summary, level)
    return Section(title, [*parts, *ratio_parts(result, level)])


def _covariates_change(cohort: Cohort, columns: Sequence[str]) -> bool:
    """Whether they change within lifetimes that an event ends."""
    if cohort.start is None or not columns or events_recur(cohort):
        return False
    values = cohort.table[list(columns)].groupby(cohort.person).nunique()
    return bool(values.max(axis=None) > 1)


def check_section(result: Result, checks: list[Part], level: float, seed: int | None) -> Section:
    """The fit beside its data. The figures' modules load only if they are drawn."""
    from frailtyfit.report import plot

    cohort, parts = isinstance(result.data, Cohort), [*checks]
    if cohort or result.data._survival_frame() is not None:
        caption = f"{method_of(result)}: the fitted curve over the observed one."
        parts.append(
            Figure(caption, plotting(plot.fit, result, level=level, seed=seed), name="fit")
        )
    if cohort:
        caption = "Predictive check: the data should look like one of the simulated cohorts."
        if _covariates_change(result.data, one_model(result)._likelihood.columns):
            caption += (
                " It may not here, even under the right model: covariates change, and someone "
                "simulated to live longer can only keep their last values."
            )
        draw = plotting(plot.predictive_check, result, seed=seed)
        parts.append(Figure(caption, draw, name="predictive-check"))
    return Section("Fit to the data", parts)
