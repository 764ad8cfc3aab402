"""What leads a report: the answer in a sentence, a few more on what it means, and one figure."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from frailtyfit.core.digits import interval, short
from frailtyfit.data.dates import per_year
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.ratio_terms import INTERACTION
from frailtyfit.report import interpretation
from frailtyfit.report.actions import intervention_words
from frailtyfit.report.fit_sections import Result, data_size, ratios_of
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.names import joined, ratio_label
from frailtyfit.report.prose import candidate_words
from frailtyfit.report.vocabulary import ALIVE, Vocabulary
from frailtyfit.report.wording import model_name

MOST_RATIOS = 4  # that are quoted


def _in_days(row: pd.Series, words: Vocabulary) -> Iterator[str]:
    """A gain of under a year, in a unit that is easier to picture."""
    if words.unit == "years" and 1 / per_year("days") < abs(row["gain"]) < 0.5:
        yield f"That is about {short(abs(row['gain']) * per_year('days'), 2)} days."


def of_forecast(shown: Shown, words: Vocabulary) -> list[str]:
    """The gain with its interval, what it is a gain in, and what ignoring selection would say."""
    forecast, summary = shown.forecast, shown.summary
    counts = list(interpretation.events_reading(summary)) if forecast._counts_events else []
    counts = [" ".join(counts)] * bool(counts)
    if not shown.treated:
        reading = interpretation.baseline_reading(forecast, summary, words, forecast.level)
        return [reading, *_whose(shown, words), *counts]
    baseline, lived = (
        interpretation.baseline_reading(forecast, summary, words),
        _lived(shown, words),
    )
    measure = "life expectancy" if lived.startswith("life") else "the mean time"
    if math.isfinite(summary["life_years"].iloc[:2].sum()):
        place = interpretation.place_of(summary)
        time = interpretation.amount(summary.loc["baseline"], "life_years", words.unit, place=place)
        baseline = f"Without it, {measure} is {time}."
    effect, *error = interpretation.effect_reading(
        summary, words.unit, "The intervention", lived, forecast.level, words.expectancy
    )
    what = f"The intervention {intervention_words(forecast.intervention)}."
    context = [*_in_days(summary.loc["standardized"], words), what, baseline, *_whose(shown, words)]
    return [effect, " ".join(context), *error, *counts]


def _whose(shown: Shown, words: Vocabulary) -> Iterator[str]:
    """A forecast that starts late leaves out those who had the event before then."""
    if (start := shown.forecast.from_age) and not _lived(shown, words).startswith("life"):
        yield f"The figures are for those who are still {words.state} at {words.moment(start)}."


def _lived(shown: Shown, words: Vocabulary) -> str:
    """What a gain is a gain in."""
    if words.state == ALIVE and math.isinf(shown.forecast.horizon):
        start = shown.forecast.from_age
        return f"life expectancy at {words.moment(start)}" if start else "life expectancy"
    return f"a person's mean time {words.spent(shown.forecast.from_age, shown.forecast.horizon)}"


def of_alternatives(alternatives: Mapping[str, Shown], words: Vocabulary) -> list[str]:
    """Which adds the most, and what each does. They share a baseline."""
    treated = {name: shown for name, shown in alternatives.items() if shown.treated}
    first = next(iter(alternatives.values()))
    said = [interpretation.baseline_reading(first.forecast, first.summary, words)]
    for name, shown in treated.items():
        effect = next(interpretation.effect_reading(shown.summary, words.unit, f'"{name}"'))
        if shown.forecast._counts_events:
            said.append(" ".join([effect, *interpretation.events_reading(shown.summary)]))
        else:
            said[-1] += f" {effect}"
    gains = {name: x.summary.loc["standardized", "gain"] for name, x in treated.items()}
    if not gains or not np.isfinite(list(gains.values())).all():
        return said
    most = max(gains.values())
    best = [name for name, gain in gains.items() if math.isclose(gain, most, rel_tol=1e-6)]
    row = treated[best[0]].summary.loc["standardized"]
    amount = interpretation.amount(row, "gain", words.unit, level=first.forecast.level)
    names = joined([f'"{name}"' for name in best])
    verb = "does" if len(best) == 1 else "do"
    lead = f"Of {len(alternatives)} alternatives, {names} {verb} best"
    change = "gain" if most > 0 else "change"
    return [f"{lead}, with a {change} of {amount} in {_lived(first, words)}.", *said]


def _term(label: str) -> str:
    step = "" if re.search(r" against |, per ", label) else "each unit of "
    return f"{step}\u201c{ratio_label(label)}\u201d"


def _ratios(result: Result, level: float) -> Iterator[str]:
    """The ratios that are clearest, or all of them if they are few."""
    if (table := ratios_of(result, level)) is None:
        return
    if INTERACTION in table.attrs["notes"]:  # no ratio can then be quoted by itself
        yield "Some covariates interact, so their ratios are to be read together, in the table."
        return
    table, kind = table[~table.index.str.contains(r"\)\[\d+\]")], table.attrs["kind"]
    clear = table[(table["lower"] > 1) | (table["upper"] < 1)].sort_values("p_value")
    quoted = table if len(table) <= MOST_RATIOS else clear.head(MOST_RATIOS)
    figures = [
        f"{interval(x.ratio, x.lower, x.upper)} for {_term(str(x.Index))}"
        for x in quoted.sort_values("p_value").itertuples()
    ]
    if len(quoted) < len(table):
        some = (
            "one has an interval that excludes"
            if len(clear) == 1
            else f"{len(clear)} have intervals that exclude"
        )
        verdict = some if len(clear) else "every interval includes"
        lead = f"Of the {len(table)} {kind} ratios, {verdict} 1."
        yield f"{lead} The clearest: {joined(figures)}." if figures else lead
    elif figures:
        yield f"The {kind} ratio is {joined(figures)}."


def of_estimate(result: Result, summary: pd.DataFrame, level: float) -> list[str]:
    """What a fit says of hidden variation and of the covariates, and what it was fitted to."""
    fitted = f"This rests on {model_name(result.model)}, fitted to {data_size(result.data)}."
    if result.converged is False and isinstance(result, Fit):
        return ["The fit did not converge, so no estimate should be relied on.", fitted]
    if isinstance(result, AverageFit):
        name, weight = result.weights.index[0], result.weights.iloc[0]
        count = len(result._weighted)
        said: Sequence[str] = [
            f"The average draws on {count} candidate model{'s' * (count > 1)}. The heaviest is "
            f"\u201c{candidate_words(name)}\u201d, with {weight:.0%} of the weight."
        ]
        said = [*_ratios(result, level), *said]
    else:
        hidden = list(interpretation.fit_reading(result, summary, level))
        said = [*hidden[:1], *filter(None, [" ".join(hidden[1:])]), *_ratios(result, level)]
    if not said:
        return [fitted.replace("This rests on", "These are the estimates of")]
    if getattr(result, "_run", {}).get("prior_only"):
        return ["These are draws from the priors alone, and say nothing of the data.", *said]
    brackets = f" Figures in brackets are {100 * level:g}% intervals."
    return [*said, fitted + brackets]
