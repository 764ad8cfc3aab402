"""What results say, in plain sentences that stay true whatever their sign or size."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from frailtyfit.core.display import interval, short
from frailtyfit.populations.model import Model
from frailtyfit.projection.clock import unit_words
from frailtyfit.projection.families import family_of
from frailtyfit.projection.forecast import Forecast
from frailtyfit.report.plot.forecasts import scenarios_of

NEGLIGIBLE = 1e-6  # of the time lived, which is as accurate as a forecast is


def _amount(row: pd.Series, name: str, unit: str | None, sign: float = 1.0) -> str:
    """A figure with its unit and interval, negated if it is spoken of as a loss."""
    low, high = sorted(sign * row.get(f"{name}_{end}", math.nan) for end in ("lower", "upper"))
    return interval(sign * row[name], low, high, suffix=f" {unit_words(unit)}")


def _spans_zero(row: pd.Series, name: str) -> bool:
    return bool(row.get(f"{name}_lower", math.nan) < 0 < row.get(f"{name}_upper", math.nan))


def baseline_reading(forecast: Forecast, summary: pd.DataFrame, unit: str | None) -> str:
    row, start = summary.loc["baseline"], forecast.from_age
    opening = "Without the intervention, " if len(scenarios_of(forecast)) > 1 else ""
    if math.isinf(row["life_years"]):
        text = (
            "life expectancy is infinite, because too many people escape the event at every age. "
            "Give a horizon to get the restricted mean: the time lived up to then."
        )
    elif math.isfinite(forecast.horizon):
        state = "alive" if forecast._counts_events else "free of the event"
        text = (
            f"the mean time {state} between {start:g} and {forecast.horizon:g} (the "
            f"restricted mean) is {_amount(row, 'life_years', unit)}."
        )
    else:
        what = f"remaining at {start:g}" if start else "to the event"
        text = f"the mean time {what} (life expectancy) is {_amount(row, 'life_years', unit)}."
    return opening + text if opening else text[0].upper() + text[1:]


def _traditional(right: pd.Series, usual: pd.Series, unit: str | None, tiny: float) -> str:
    gain, claimed = right["gain"], usual["gain"]
    opening = "Ignoring selection (the traditional assessment)"
    if math.isinf(claimed) or math.isnan(claimed):
        return f"{opening} gives an infinite life expectancy, so its error has no size."
    if abs(claimed - gain) <= tiny:
        return f"{opening} gives the same answer here."
    direction = math.copysign(1.0, gain)
    word = "gain" if gain > 0 else "loss"
    if abs(gain) <= tiny or claimed * direction < -tiny:
        shown = f"{'gain' if claimed > 0 else 'loss'} of "
        shown += _amount(usual, "gain", unit, math.copysign(1.0, claimed))
        if abs(gain) <= tiny:
            return f"{opening} shows a {shown} where there is none."
        return f"{opening} gets the direction wrong: it turns this {word} into a {shown}."
    excess = math.copysign(1.0, claimed - gain)
    # A posterior's medians need not add up, and then neither direction can be claimed.
    if not usual["overstatement"] * excess > 0:
        return f"{opening} gives about the same {word}: {_amount(usual, 'gain', unit, direction)}."
    verb = "overstates" if excess == direction else "understates"
    text = f"{opening} {verb} the {word} by {_amount(usual, 'overstatement', unit, excess)}"
    percent = usual["overstatement_percent"] * excess * direction
    if 0 < percent < math.inf and not _spans_zero(right, "gain"):
        text += f", or {short(percent, 3)}%"
    text += f": it claims {short(direction * claimed)} {unit_words(unit)}."
    if _spans_zero(usual, "overstatement"):
        text += " The direction of this error is uncertain."
    return text


def effect_reading(summary: pd.DataFrame, unit: str | None, subject: str) -> Iterator[str]:
    """What the intervention, called `subject`, gains, and how the traditional assessment errs."""
    base, right = summary.loc["baseline", "life_years"], summary.loc["standardized"]
    gain, tiny = right["gain"], NEGLIGIBLE * min(base, right["life_years"])
    if math.isinf(base) or math.isinf(right["life_years"]) or math.isnan(gain):
        if math.isfinite(right["life_years"]):
            yield f"{subject} makes life expectancy finite: {_amount(right, 'life_years', unit)}."
        elif math.isfinite(base):
            yield f"{subject} makes life expectancy infinite. Give a horizon to measure the gain."
        else:
            yield f"{subject} leaves it infinite, so the gain cannot be measured without a horizon."
        return
    if abs(gain) <= tiny:
        yield f"{subject} makes no difference to this" + (
            f" at the estimate: {_amount(right, 'gain', unit)}."
            if _spans_zero(right, "gain")
            else "."
        )
    else:
        verb, sign = ("adds", 1.0) if gain > 0 else ("does harm: it takes away", -1.0)
        text = f"{subject} {verb} {_amount(right, 'gain', unit, sign)}."
        if _spans_zero(right, "gain"):
            text += " The interval includes both a gain and a loss."
        yield text
    if "traditional" in summary.index:
        usual = summary.loc["traditional"]
        if abs(gain) > tiny or not abs(usual["gain"]) <= tiny:
            yield _traditional(right, usual, unit, tiny)


def events_reading(summary: pd.DataFrame) -> Iterator[str]:
    """How many repeated events there are, and how much of any change comes from longer lives."""

    def figure(scenario: str, name: str, sign: float = 1.0) -> str:
        row = summary.loc[scenario]
        low, high = sorted(sign * row.get(f"{name}_{end}", math.nan) for end in ("lower", "upper"))
        return interval(sign * row[name], low, high, digits=3)

    text = f"In that time a person has {figure('baseline', 'events')} events on average"
    if "standardized" not in summary.index:
        yield f"{text}."
        return
    yield f"{text} without it, and {figure('standardized', 'events')} with it."
    for name, cause, (up, down) in (
        ("events_prevented", "The change in the rate of events", ("prevents", "adds")),
        ("events_added", "The change in survival", ("adds", "removes")),
    ):
        if change := summary.loc["standardized", name]:
            amount = figure("standardized", name, math.copysign(1.0, change))
            yield f"{cause} {up if change > 0 else down} {amount}."


def split_reading(
    parts: pd.DataFrame, gain: float, model: Model, unit: str | None
) -> Iterator[str]:
    """Where the traditional assessment's error comes from, given its `parts` that are not 0."""
    sources = {
        "covariates": "pooling people whose observed covariates differ",
        "frailty": family_of(model).hidden,
        "coverage": "pooling those whom the intervention reaches with the rest",
    }
    if len(parts) == 1 and model.family == "survival":
        yield f"All of that error comes from {sources[parts.index[0]]}."
    elif len(parts) > 1:
        word, direction = ("gain", 1.0) if gain >= 0 else ("loss", -1.0)
        clauses = []
        for source, row in parts.iterrows():
            sign = math.copysign(1.0, row["overstatement"])
            verb = "overstates" if sign == direction else "understates"
            amount = _amount(row, "overstatement", unit, sign)
            clauses.append(f"{sources[source]} {verb} the {word} by {amount}")
        yield f"In that assessment, {'; '.join(clauses[:-1])}; and {clauses[-1]}."


def fit_reading(result: Any, summary: pd.DataFrame, method: str) -> Iterator[str]:
    """What a Fit or Posterior says about hidden variation."""
    if result.converged is False:
        yield f"{method} did not converge, so none of its estimates should be relied on."
        return

    def estimate(name: str) -> str:
        value, low, high = summary.loc[name, ["estimate", "lower", "upper"]]
        return interval(value, low, high, digits=3)

    if result.model.family != "survival":
        return
    if "variance" in summary.index and "variance" in result._likelihood.profiled:
        row = summary.loc["variance"]
        if row["estimate"] == 0:
            yield f"{method} finds no hidden variation: its variance is {estimate('variance')}."
        else:
            text = f"{method} puts the variance of hidden frailty at {estimate('variance')}."
            if row["lower"] == 0:
                text += " The data are also compatible with no hidden variation."
            yield text
    if result._likelihood.structure.joint and "alpha" in summary.index:
        low, high = summary.loc["alpha", ["lower", "upper"]]
        meaning = "the data do not show whether people with more events die sooner or later"
        if low > 0 or high < 0:
            meaning = f"people with more events die {'sooner' if low > 0 else 'later'}"
        yield f"Its power on death, alpha, is {estimate('alpha')}: {meaning}."
    for level in ("outer", "inner"):
        if (name := f"variance[{level}]") in summary.index:
            text = f"{method} puts the variance of the {level} frailty at {estimate(name)}."
            if summary.loc[name, "lower"] == 0:
                text += " The data are compatible with no variation at that level."
            yield text
    count = len(getattr(result.model, "components", ()))
    shares = [j for j in range(count) if f"share[{j}]" in summary.index]
    if shares and not result.model.share_formula:
        listed = ", ".join(f"{estimate(f'share[{j}]')} in group {j}" for j in shares[:6])
        yield f"{method} puts the starting shares at {listed}{', ...' if len(shares) > 6 else '.'}"
