"""The sections of a report that show the candidates of a model average."""

from collections.abc import Iterator, Mapping

import pandas as pd

from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.projection.clock import unit_words
from frailtyfit.report.document import Figure, Note, Part, Section, Table, plotting
from frailtyfit.report.finding import failed_candidates, separation
from frailtyfit.report.fit_sections import ratio_parts
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.plot import candidates as plots


def _failures(failures: Mapping[str, str]) -> list[Part]:
    return [Note(f'Failed, "{name}": {cause}') for name, cause in failures.items()]


def _by_weight(caption: str, table: pd.DataFrame) -> Iterator[Table]:
    """The candidates that count, and then as a detail those that do not."""
    counts, table = table["weight"] > 0, table.round({"weight": 3})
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
    table = table.round({"weight": 3, "delta_aic": 1, "variance": 3})
    method = "sampled" if isinstance(average.best, Posterior) else "fitted by maximum likelihood"
    parts: list[Part] = [f"{average._tally()} Those with a weight were {method}."]
    if listed:
        parts.append(Table("Each candidate's fit", table, True))
    else:
        parts += [*_by_weight("Candidates:", table), *_failures(average.failures)]
    if len(average.params):
        shared = pd.concat([average.params, average.se], axis=1)
        caption = "Coefficients, averaged. Their errors include the candidates' differences:"
        parts.append(Table(caption, shared))
    return Section("Model average", [*parts, *ratio_parts(average, level)])


def average_reading(average: AverageFit) -> Iterator[str]:
    """What a fitted average says by itself."""
    name = average.weights.index[0]
    yield f'{average._tally()} The heaviest is "{name}", with {average.weights[name]:.0%}.'
    yield from separation(average)
    yield from failed_candidates(average.failures)


def gains_section(shown: Shown, unit: str | None) -> Section:
    """What each candidate forecasts."""
    table, treated = shown.forecast.table("models").set_index("model"), len(shown.summary) > 1
    failed = table["failure"] != ""
    numbers = table[~failed].filter(regex="^(weight|gain)" if treated else "^(weight|life_years)")
    numbers = numbers.rename(columns={"life_years": "time_lived"})
    what = "gain" if treated else "mean time lived"
    parts: list[Part] = [*_by_weight(f"Each one's {what}, in {unit_words(unit)}:", numbers)]
    parts += _failures(table.loc[failed, "failure"].to_dict())
    if treated:
        size = plots.size_for(int((table["weight"] > 0).sum()))
        caption = "The gain under each candidate that has a weight, and under their average."
        parts.append(Figure(caption, plotting(plots.models, shown.forecast), size, "models"))
    return Section("Candidate models", parts)
