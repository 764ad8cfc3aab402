"""What leads the output of an averaged forecast: the gain, and then how far to trust it."""

import math
from collections.abc import Iterator

import pandas as pd

from frailtyfit.analyses.data_reach import data_reach, share_of_gain_after
from frailtyfit.core.display import short
from frailtyfit.data.dates import per_year
from frailtyfit.inference.average_fit import AverageFit, unseparated
from frailtyfit.projection.clock import unit_words
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.reach import OF_RANGE
from frailtyfit.report import interpretation
from frailtyfit.report.check_sections import Checked
from frailtyfit.report.document import Note
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.wording import intervention_words

DIGITS, MOST_DECIMALS = 3, 8
MOST_NAMES = 4  # of failed candidates


def _figures(row: pd.Series, name: str, unit: str | None, level: float, sign: int = 1) -> str:
    """An estimate and its interval, all to one number of decimals."""
    value = sign * row[name]
    ends = sorted(sign * row.get(f"{name}_{end}", math.nan) for end in ("lower", "upper"))
    size = max(abs(value), (ends[1] - ends[0]) / 2 if math.isfinite(ends[1] - ends[0]) else 0)
    decimals = max(DIGITS - 1 - math.floor(math.log10(size)), 0) if size else 0

    def written(x: float) -> str:
        plain = math.isfinite(x) and decimals <= MOST_DECIMALS
        return f"{round(x, decimals) + 0.0:,.{decimals}f}" if plain else short(x, DIGITS)

    text = f"{written(value)} {unit_words(unit)}"
    if any(map(math.isnan, ends)):
        return text
    return f"{text} ({100 * level:g}% interval {written(ends[0])} to {written(ends[1])})"


def _span(forecast: Forecast, unit: str | None) -> str:
    start, clock = short(forecast.from_age, 5), f" {unit}" if unit else ""
    if math.isfinite(forecast.horizon):
        return f"between {start} and {short(forecast.horizon, 5)}{clock}"
    return f"for life from {start}{clock}" if forecast.from_age else "for life"


def finding(shown: Shown, unit: str | None) -> Iterator[str]:
    """The gain with its interval, and then what it is a gain in."""
    forecast, summary = shown.forecast, shown.summary
    base, span, level = summary.loc["baseline"], _span(forecast, unit), forecast.level
    treated = "standardized" in summary.index
    gain = summary.loc["standardized", "gain"] if treated else 0.0
    if not math.isfinite(base["life_years"] + gain):
        yield interpretation.baseline_reading(forecast, summary, unit)
        if treated:
            yield from interpretation.effect_reading(summary, unit, "The intervention")
        return
    lived = _figures(base, "life_years", unit, level)
    if not treated:
        yield f"Mean time free of the event {span}: {lived}."
        return
    right, sign = summary.loc["standardized"], 1 if gain >= 0 else -1
    word = "Gain" if gain >= 0 else "Loss"
    yield f"{word}: {_figures(right, 'gain', unit, level, sign)} for each person, on average."
    text = (
        f"That is the change in the time free of the event {span}, if the intervention "
        f"{intervention_words(forecast.intervention)}."
    )
    if unit == "years" and 1 / per_year("days") < abs(gain) < 1:
        text += f" It is about {short(abs(gain) * per_year('days'), 2)} days."
    if right.get("gain_lower", math.nan) < 0 < right.get("gain_upper", math.nan):
        text += " The interval includes both a gain and a loss."
    text += f" Without the intervention that time is {lived}."
    if "traditional" in summary.index and math.isfinite(summary.loc["traditional", "gain"]):
        usual = _figures(summary.loc["traditional"], "gain", unit, level, sign)
        text += f" The traditional calculation, which ignores selection, gives {usual}."
    yield text


def _extrapolation(forecast: Forecast, unit: str | None) -> Iterator[str]:
    if (reach := data_reach(forecast)) is None:
        return
    end = short(reach.end, 5) + (f" {unit}" if unit else "")
    if forecast.horizon <= reach.end + OF_RANGE * (reach.end - reach.begin):
        beyond = "hardly goes" if forecast.horizon > reach.end else "does not go"
        text = f"The data end at {end}, and the forecast {beyond} past them."
    else:
        share = share_of_gain_after(forecast, reach.end)
        part = "The rest" if share is None else f"About {share:.0%} of the gain comes later, and"
        text = f"The data end at {end}. {part} is extrapolated, where no check can reach."
    if reach.shortest is not None and forecast.horizon > reach.shortest[1]:
        text += f" Those of stratum {reach.shortest[0]!r} end at {short(reach.shortest[1], 5)}."
    yield text


def separation(average: AverageFit) -> Iterator[str]:
    """Whether the size of the hidden frailty was estimated or assumed."""
    if average.variances is not None:
        yield from map(Note, unseparated(average.variances))
    elif average.model.candidates is None:
        cohort = average.data
        if cohort._personal:
            source = "covariates" if cohort._one_lifetime else "repeated events"
            yield (
                f"The {source} in these data help to separate frailty from the shape of the "
                "baseline, so its size was estimated and not assumed."
            )
        else:
            yield (
                f"The frailty shared within each {cohort.columns['cluster']} was estimated. Any "
                "differences among its members are not allowed for, and would lower the gain."
            )


def _choice_of_model(shown: Shown) -> Iterator[str]:
    forecast, treated = shown.forecast, len(shown.summary) > 1
    weights = forecast._source.weights  # type: ignore[attr-defined]
    name, count = max(weights, key=weights.get), sum(x > 0 for x in weights.values())
    if count == 1:
        yield f"One candidate model has all the weight: {name}."
        return
    text = f"{count} candidate models have a weight, and the heaviest has {weights[name]:.0%}."
    if forecast.model_share is not None:
        what = "gain" if treated else "forecast"
        text += (
            f" The choice among them makes {forecast.model_share:.0%} of the uncertainty in the "
            f"{what}, and the interval includes it."
        )
    yield text


def failed_candidates(failures: dict[str, str]) -> Iterator[str]:
    if failures:
        names = ", ".join(f'"{name}"' for name in list(failures)[:MOST_NAMES])
        more = f" and {len(failures) - MOST_NAMES} more" if len(failures) > MOST_NAMES else ""
        yield f"Left out because the fit failed: {names}{more}. The causes are listed below."


def trust(shown: Shown, checked: Checked | None, unit: str | None) -> Iterator[str]:
    """What the forecast of an average rests on. `checked` has that average, if it is at hand."""
    forecast = shown.forecast
    yield from checked.verdict() if checked else ()
    yield from _extrapolation(forecast, unit)
    if checked and isinstance(checked.result, AverageFit):
        yield from separation(checked.result)
    yield from _choice_of_model(shown)
    yield from failed_candidates(dict(forecast._source.failures))  # type: ignore[attr-defined]
