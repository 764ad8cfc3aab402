"""The sections of a report that show the candidates of a model average."""

from collections.abc import Iterator, Mapping

import pandas as pd

from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.projection.clock import unit_words
from frailtyfit.report.document import Figure, Note, Part, Section, Table, plotting
from frailtyfit.report.fit_sections import in_words_table, ratio_parts
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.names import Glossary
from frailtyfit.report.plot import candidates as plots
from frailtyfit.report.prose import candidate_words


def _failures(failures: Mapping[str, str]) -> list[Part]:
    return [Note(f'Failed, "{name}": {cause}') for name, cause in failures.items()]


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=candidate_words).rename_axis("model")


def _by_weight(caption: str, table: pd.DataFrame) -> Iterator[Table]:
    """The candidates that count, and then as a detail those that do not."""
    table = _named(table)
    counts = table["weight"] > 0
    yield Table(caption, table[counts])
    if not counts.all():
        yield Table("Candidates with no weight", table[~counts].drop(columns="weight"), True)


def average_section(average: AverageFit, listed: bool, level: float) -> Section:
    """Each candidate's fit, and the coefficients that they share.

    Args:
        listed: Whether the candidates and their failures are already shown with a forecast.
    """
    table = average.summary().drop(index=list(average.failures), columns="failure")
    table = table.astype({"parameters": int}).drop(columns=["log_likelihood", "aic"])
    table = table.assign(variance=table["variance"].round(2))
    table = table.rename(columns={"variance": "variance_of_frailty"})
    method = "sampled" if isinstance(average.best, Posterior) else "fitted by maximum likelihood"
    parts: list[Part] = [f"{average._tally()} Those with a weight were {method}."]
    if listed:
        parts.append(Table("Each candidate's fit", _named(table), True))
    else:
        parts += [*_by_weight("Candidates:", table), *_failures(average.failures)]
    parts += (ratios := ratio_parts(average, level))
    if len(average.params):
        shared = in_words_table(average._parameters(level=level), Glossary.of(average._likelihoods))
        caption = "Coefficients, averaged. Their errors include the candidates' differences"
        parts.append(Table(caption, shared, detail=bool(ratios)))
    return Section("Model average", parts)


def gains_section(shown: Shown, unit: str | None) -> Section:
    """What each candidate forecasts."""
    table, treated = shown.forecast.table("models").set_index("model"), len(shown.summary) > 1
    failed = table["failure"] != ""
    numbers = table[~failed].filter(regex="^(weight|gain)" if treated else "^(weight|life_years)")
    numbers = numbers.rename(columns={"life_years": "time_lived"})
    what = "gain" if treated else "mean time lived"
    parts: list[Part] = [*_by_weight(f"Each candidate's {what}, in {unit_words(unit)}:", numbers)]
    parts += _failures(table.loc[failed, "failure"].to_dict())
    if treated:
        size = plots.size_for(int((table["weight"] > 0).sum()))
        caption = "The gain under each candidate that has a weight, and under their average."
        parts.append(Figure(caption, plotting(plots.models, shown.forecast), size, "models"))
    return Section("Candidate models", parts)
