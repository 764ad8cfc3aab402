"""The sections of a report that describe data, a model and its estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from frailtyfit.core.digits import head_count, rounded, short, standard_error
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.panel import Panel
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.nonparametric import events_recur
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.ratio_table import kind_of_ratio
from frailtyfit.inference.ratio_terms import BASIS
from frailtyfit.report.document import Figure, Note, Part, Section, Table, plotting
from frailtyfit.report.names import Glossary, joined, ratio_label
from frailtyfit.report.prose import in_words
from frailtyfit.report.vocabulary import Vocabulary

Result = Fit | Posterior | AverageFit
TRUNCATIONS = {
    "cluster": "Late entry is taken as truncation of the cluster: all its members had to survive "
    "for it to be seen, as with twins.",
    "person": "Late entry is taken as truncation of the person: each was recruited if alive, as in "
    "a hospital, so entry says nothing of the cluster's frailty.",
}
ROLES = {
    "time": "the time",
    "event": "the event",
    "start": "the start of each episode",
    "entry": "the time of entry",
    "id": "the person",
    "cluster": "the cluster",
    "subcluster": "the inner cluster",
    "strata": "the stratum",
    "terminal": "death",
    "cause": "the cause",
    "lower": "the start of the event's interval",
    "upper": "its end",
    "counts": "the number of people in a row",
    "weights": "the sampling weight",
}
SIMULATED = 30  # cohorts in a predictive check
MOST_DRAWN = 16  # ratios in the leading figure


def one_model(result: Result) -> Fit | Posterior:
    """The result or, for an average, its heaviest candidate, which has the same data."""
    return cast(Fit | Posterior, result.best) if isinstance(result, AverageFit) else result


def method_of(result: Result) -> str:
    if isinstance(result, AverageFit):
        return "the average"
    if isinstance(result, Fit):
        return "the maximum-likelihood fit"
    return "the prior" if result._run["prior_only"] else "the posterior"


def _cohort_words(cohort: Cohort) -> Iterator[str]:
    unit = f" {cohort.time_unit}" if cohort.time_unit else ""
    if cohort.exposure is not None:
        yield (
            f"There are {head_count(cohort.events)} deaths in {short(cohort.exposure.sum())}"
            f"{unit or ' units'} of exposure, in {len(cohort):,} rows from age "
            f"{cohort.lower.min():g}."
        )
        return
    last = np.where(cohort.event, cohort.upper, cohort.lower).max()
    events, people = f"{head_count(cohort.events)} events", int(cohort.person.max()) + 1
    size = f"{len(cohort):,} rows"
    if people < len(cohort):  # a row that ends without an event need not end anyone's follow-up
        size += f" of {people:,} people"
    else:
        events += f" and {head_count(cohort.n - cohort.events)} censored"
    if cohort.terminal is not None:
        events += f" and {np.count_nonzero(cohort.terminal):,} deaths"
    if cohort.counts is not None:
        size = (
            f"{head_count(cohort.n)} people in {size}"
            if people == len(cohort)
            else f"{size} (before counts)"
        )
    if cohort._clustered:
        size += f" in {len(cohort.cluster_labels):,} clusters"
    end = Vocabulary.of_data(cohort).moment(last)
    yield f"There are {size}, with {events}, and the longest follow-up ends at {end}."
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
            f"Standard errors and intervals are cluster-robust, by \u201c{role}\u201d "
            f"({len(cohort.cluster_labels):,} clusters)."
        )
    late = cohort.entry is not None and cohort.entry.any()
    if late and fitted.structure.latent and not cohort._personal:
        yield TRUNCATIONS[cohort.truncation or "cluster"]
    yield from map(Note, fitted.notes())


def data_size(data: Any) -> str:
    """How much there is, as in "76 records with 58 events"."""
    if isinstance(data, Panel):
        return f"{len(data._age):,} visits of {data.n:,} people, with {data.events:,.0f} events"
    if not isinstance(data, Cohort):
        return f"{len(data.table):,} records with {data.events:,.0f} changes of state"
    if data.exposure is not None:
        return f"{head_count(data.events)} deaths"
    people = int(data.person.max()) + 1
    size = f"{people:,} people" if people < len(data) else f"{head_count(data.n)} records"
    return f"{size} with {head_count(data.events)} events"


def _visit_words(data: Any) -> str:
    if not isinstance(data, Panel):
        return f"There are {data_size(data)}. The states are {joined(list(data.states))}."
    missing = int(np.isnan(data._values).sum())
    gaps = f" Of their values, {missing:,} are missing." if missing else ""
    return f"There are {data_size(data)}. They measure {joined(list(data.factors))}.{gaps}"


def data_section(result: Result, source: str | None) -> Section:
    data, origin = result.data, [source] if source else []
    if not isinstance(data, Cohort):
        return Section("Data", [" ".join([*origin, _visit_words(data)])])
    roles = [
        f"\u201c{x}\u201d for {ROLES.get(role, f'the {role}')}" for role, x in data.columns.items()
    ]
    parts: list[Part] = [
        " ".join([*origin, *_cohort_words(data)]),
        f"The columns are {joined(roles)}.",
    ]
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
    shown = shown.rename(index=ratio_label)
    return [Table(f"{table.attrs['heading']}:", shown), *map(Note, table.attrs["notes"])]


def ratio_figure(result: Result, level: float) -> Figure | None:
    """The forest plot, unless the ratios are too many or some mean nothing by themselves."""
    from frailtyfit.report import plot

    table = ratios_of(result, level)
    if table is None or not 0 < len(table) <= MOST_DRAWN or BASIS in table.attrs["notes"]:
        return None
    kind = table.attrs["kind"]
    meaning = "raises the risk" if kind == "hazard" else "lengthens the time to the event"
    caption = f"The {kind} ratio of each covariate. A ratio above 1 {meaning}."
    size = (7.0, 1.3 + 0.36 * len(table))
    return Figure(caption, plotting(plot.hazard_ratios, result, level=level), size, "ratios")


def in_words_table(summary: pd.DataFrame, glossary: Glossary) -> pd.DataFrame:
    """Estimates with their intervals and errors, and any median to the same decimal place."""
    table = summary.filter(["estimate", "lower", "upper", "median", "se"])
    errors = table[["se", "estimate", "lower", "upper"]].to_numpy(float)
    table = table.assign(se=[standard_error(*row) for row in errors])
    if "median" in table:
        rows = table[["median", "lower", "upper"]].to_numpy()
        table = table.assign(median=[rounded(*row)[0] for row in rows])
    table = table.rename(columns={end: f"estimate_{end}" for end in ("lower", "upper")})
    return table.rename(index=glossary.labels(list(table.index))).rename_axis("parameter")


def _fit_parts(result: Fit, summary: pd.DataFrame, level: float, names: Glossary) -> list[Part]:
    kind = "Partial log-likelihood" if result._likelihood.kind == "partial" else "Log-likelihood"
    bic = "" if np.isnan(result.bic) else f", BIC {result.bic:.1f}"
    state = "The search reached a maximum."
    if not result.converged:
        state = f"NOT CONVERGED: {result._optimum.problem}."
    if result.at_boundary:
        state += f" On the edge of its range: {joined([names[x] for x in result.at_boundary])}."
    outcome = f"{kind} {result.log_likelihood:.2f}, AIC {result.aic:.1f}{bic}. {state}"
    if summary.empty:
        return ["Every parameter is fixed.", Note(outcome)]
    if (profiled := summary["interval"] == "profile").any():
        which = [names[x] for x in summary.index[profiled]]
        listed = (
            f"{len(which)} parameters" if len(which) > 4 else joined([f"the {x}" for x in which])
        )
        outcome += f" The profile likelihood gives the limits of {listed}."
    robust = "cluster-robust errors and " if result._likelihood.clustered else ""
    caption = f"Parameters, with {robust}{100 * level:g}% intervals:"
    return [Table(caption, in_words_table(summary, names)), Note(outcome)]


def _posterior_parts(
    result: Posterior, summary: pd.DataFrame, level: float, names: Glossary
) -> list[Part]:
    run = f"There are {result._provenance()}."
    if not result._run["prior_only"]:
        run += f" {result._verdict()}"

    def of_draws(table: pd.DataFrame) -> pd.DataFrame:
        worded = in_words_table(table, names)
        return worded.rename(columns=lambda x: x.replace("estimate", "mean")).rename(
            columns={"se": "sd"}
        )

    priors = pd.DataFrame(result.priors).map(lambda x: in_words(x, names))
    priors = priors.assign(name=priors.index).rename(index=names.labels(list(priors.index)))
    diagnostics = summary[["r_hat", "ess_bulk", "ess_tail"]]
    diagnostics = diagnostics.rename(index=names.labels(list(summary.index)))
    hyperparameters = result.hyperparameters(level=level)
    return [
        Table(f"Parameters, with {100 * level:g}% credible intervals:", of_draws(summary)),
        *([Table("Hyperparameters:", of_draws(hyperparameters))] if len(hyperparameters) else []),
        Note(run),
        Table("Priors:", priors, typed=("name",)),
        Table("Diagnostics of each parameter", diagnostics, True),
    ]


def estimate_section(result: Fit | Posterior, summary: pd.DataFrame, level: float) -> Section:
    names = Glossary.of([result._likelihood])
    if isinstance(result, Fit):
        title, parts = "Estimates by maximum likelihood", _fit_parts(result, summary, level, names)
    else:
        title = "Prior" if result._run["prior_only"] else "Bayesian estimates"
        parts = _posterior_parts(result, summary, level, names)
    if (ratios := ratio_parts(result, level)) and isinstance(table := parts[0], Table):
        caption = f"{table.caption[:-1]}. Those of covariates are on the log scale:"
        parts[0] = replace(table, caption=caption)
    return Section(title, [*ratios, *parts])


def _covariates_change(cohort: Cohort, columns: Sequence[str]) -> bool:
    """Whether they change within lifetimes that an event ends."""
    if cohort.start is None or not columns or events_recur(cohort):
        return False
    values = cohort.table[list(columns)].groupby(cohort.person).nunique()
    return bool(values.max(axis=None) > 1)


def check_section(
    result: Result,
    checks: list[Part],
    level: float,
    seed: int | None,
    words: Vocabulary | None = None,
) -> Section:
    """The fit beside its data. The figures' modules load only if they are drawn."""
    from frailtyfit.report import plot

    cohort, parts = isinstance(result.data, Cohort), [*checks]
    # The fitted curve of repeated events is the median of simulated cohorts, which are slow to
    # make. One figure of those shows as much as two.
    repeated = cohort and (events_recur(result.data) or result.data.terminal is not None)
    if not repeated and (cohort or result.data._survival_frame() is not None):
        caption = (
            f"The curve of {method_of(result)}, over the one that the data show by themselves."
        )
        draw = plotting(plot.fit, result, level=level, seed=seed)
        parts.append(Figure(caption, draw, name="fit", words=words))
    if cohort:
        caption = (
            "If the model suits the data, they look like one of the cohorts simulated from it."
        )
        if _covariates_change(result.data, one_model(result)._likelihood.columns):
            caption += (
                " They may not here, even under the right model: covariates change, and someone "
                "simulated to live longer can only keep their last values."
            )
        draw = plotting(plot.predictive_check, result, draws=SIMULATED, seed=seed)
        parts.append(Figure(caption, draw, name="predictive-check", words=words))
    return Section("Fit to the data", parts)
