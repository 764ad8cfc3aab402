"""What results say, in plain sentences that stay true whatever their sign or size."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from frailtyfit.core.digits import decimals_of, interval, rounded
from frailtyfit.core.display import shared_places
from frailtyfit.populations.model import Model
from frailtyfit.projection.clock import unit_words
from frailtyfit.projection.families import family_of
from frailtyfit.projection.forecast import Forecast
from frailtyfit.report.names import joined, sentence_case
from frailtyfit.report.plot.forecasts import scenarios_of
from frailtyfit.report.vocabulary import ALIVE, Vocabulary

MOST_QUOTED = 12  # estimates
NEGLIGIBLE = 1e-6  # of the time lived, which is as accurate as a forecast is


def _figures(row: pd.Series, name: str, sign: float = 1.0) -> tuple[float, float, float]:
    """An estimate and its limits, negated if it is spoken of as a loss."""
    low, high = sorted(sign * row.get(f"{name}_{end}", math.nan) for end in ("lower", "upper"))
    return sign * row[name], low, high


def amount(
    row: pd.Series,
    name: str,
    unit: str | None,
    sign: float = 1.0,
    level: float | None = None,
    place: float = math.inf,
) -> str:
    """A length of time with its unit and interval."""
    suffix = f" {unit_words(unit)}"
    return interval(*_figures(row, name, sign), suffix=suffix, level=level, place=place)


def place_of(summary: pd.DataFrame) -> float:
    """The decimals that a forecast's times lived and gains share, in its table and in words."""
    return shared_places(summary).get("gain", math.inf)


def _spans_zero(row: pd.Series, name: str) -> bool:
    return bool(row.get(f"{name}_lower", math.nan) < 0 < row.get(f"{name}_upper", math.nan))


def baseline_reading(
    forecast: Forecast, summary: pd.DataFrame, words: Vocabulary, level: float | None = None
) -> str:
    row, start = summary.loc["baseline"], forecast.from_age
    opening = "without the intervention, " if len(scenarios_of(forecast)) > 1 else ""
    lived = amount(row, "life_years", words.unit, level=level, place=place_of(summary))
    if math.isinf(row["life_years"]):
        text = (
            f"{words.expectancy} is infinite, because too many people escape the event for too "
            "long. Give a horizon to get the restricted mean, which stops counting then."
        )
    elif math.isfinite(forecast.horizon) or words.state != ALIVE:
        text = f"the mean time {words.spent(start, forecast.horizon)} is {lived}."
    else:
        text = f"life expectancy{f' at {words.moment(start)}' if start else ''} is {lived}."
    return sentence_case(opening + text)


def _traditional(summary: pd.DataFrame, unit: str | None, tiny: float) -> str:
    right, usual, place = summary.loc["standardized"], summary.loc["traditional"], place_of(summary)
    gain, claimed = right["gain"], usual["gain"]
    opening = "Ignoring selection (the traditional assessment)"
    if math.isinf(claimed) or math.isnan(claimed):
        return f"{opening} gives an infinite mean time, so its error has no size."
    if abs(claimed - gain) <= tiny:
        return f"{opening} gives the same answer here."
    direction = math.copysign(1.0, gain)
    word = "gain" if gain > 0 else "loss"
    if abs(gain) <= tiny or claimed * direction < -tiny:
        shown = f"{'gain' if claimed > 0 else 'loss'} of "
        shown += amount(usual, "gain", unit, math.copysign(1.0, claimed))
        if abs(gain) <= tiny:
            return f"{opening} shows a {shown} where there is none."
        return f"{opening} gets the direction wrong: it turns this {word} into a {shown}."
    excess = math.copysign(1.0, claimed - gain)
    # A posterior's medians need not add up, and then neither direction can be claimed.
    if not usual["overstatement"] * excess > 0:
        return f"{opening} gives about the same {word}: {amount(usual, 'gain', unit, direction)}."
    like = decimals_of(*_figures(right, "gain"))
    claim = rounded(*_figures(usual, "gain", direction), like, place)[0]
    verb = "overstates" if excess == direction else "understates"
    error = amount(usual, "overstatement", unit, excess, place=place)
    text = f"{opening} {verb} the {word} by {error}"
    percent = usual["overstatement_percent"] * excess * direction
    if 0 < percent < math.inf and not _spans_zero(right, "gain"):
        text += f", or {rounded(*_figures(usual, 'overstatement_percent', excess * direction))[0]}%"
    text += f": it claims {claim} {unit_words(unit)}."
    if _spans_zero(usual, "overstatement"):
        text += " The direction of this error is uncertain."
    return text


def effect_reading(
    summary: pd.DataFrame,
    unit: str | None,
    subject: str,
    lived: str = "",
    level: float | None = None,
    expectancy: str = "life expectancy",
) -> Iterator[str]:
    """What the intervention, called `subject`, gains, and how the traditional assessment errs.

    Args:
        lived: What the gain is in, such as "life expectancy".
        level: That of the interval, if it is to be named.
        expectancy: What the mean time is called, if it has no horizon.
    """
    base, right = summary.loc["baseline", "life_years"], summary.loc["standardized"]
    gain, tiny = right["gain"], NEGLIGIBLE * min(base, right["life_years"])
    if math.isinf(base) or math.isinf(right["life_years"]) or math.isnan(gain):
        if math.isfinite(right["life_years"]):
            yield f"{subject} makes {expectancy} finite: {amount(right, 'life_years', unit)}."
        elif math.isfinite(base):
            yield f"{subject} makes {expectancy} infinite. Give a horizon to measure the gain."
        else:
            yield f"{subject} leaves {expectancy} infinite, so the gain needs a horizon."
        return
    if abs(gain) <= tiny:
        yield f"{subject} makes no difference to {lived or 'this'}" + (
            f" at the estimate: {amount(right, 'gain', unit)}."
            if _spans_zero(right, "gain")
            else "."
        )
    else:
        verb, sign = ("adds", 1.0) if gain > 0 else ("does harm: it takes away", -1.0)
        whose = f" {'to' if gain > 0 else 'from'} {lived}" if lived else ""
        size = amount(right, "gain", unit, sign, level, place_of(summary))
        text = f"{subject} {verb} {size}{whose}."
        if _spans_zero(right, "gain"):
            text += " The interval includes both a gain and a loss."
        yield text
    if "traditional" in summary.index:
        usual = summary.loc["traditional"]
        if abs(gain) > tiny or not abs(usual["gain"]) <= tiny:
            yield _traditional(summary, unit, tiny)


def events_reading(summary: pd.DataFrame) -> Iterator[str]:
    """How many repeated events there are, and how much of any change comes from longer lives."""

    def figure(scenario: str, name: str, sign: float = 1.0) -> str:
        return interval(*_figures(summary.loc[scenario], name, sign))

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
            size = figure("standardized", name, math.copysign(1.0, change))
            yield f"{cause} {up if change > 0 else down} {size}."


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
        yield f"All of the traditional assessment's error comes from {sources[parts.index[0]]}."
    elif len(parts) > 1:
        word, direction = ("gain", 1.0) if gain >= 0 else ("loss", -1.0)
        clauses = []
        for source, row in parts.iterrows():
            sign = math.copysign(1.0, row["overstatement"])
            verb = "overstates" if sign == direction else "understates"
            size = amount(row, "overstatement", unit, sign)
            clauses.append(f"{sources[source]} {verb} the {word} by {size}")
        yield f"In the traditional assessment, {'; '.join(clauses[:-1])}; and {clauses[-1]}."


def _hidden_variation(row: pd.Series, level: float, posterior: bool) -> str:
    size = interval(row["estimate"], row["lower"], row["upper"], level=level)
    if row["estimate"] == 0:
        return f"The data show no hidden differences in risk: the variance of frailty is {size}."
    if row["lower"] > 0 and not posterior:  # whose interval never reaches 0
        return f"The fit points to hidden differences in risk: the variance of frailty is {size}."
    doubt = ", so there may be no hidden differences in risk" if row["lower"] == 0 else ""
    return f"The variance of hidden frailty is {size}{doubt}."


def _safest(optima: Mapping[str, str]) -> Iterator[str]:
    """Where each hazard of a risk-dynamics model is lowest, given each optimum's figures."""
    profiles: dict[str, list[str]] = {}
    for name, figures in optima.items():
        *stratum, cause, factor = name.removeprefix("optimum[").removesuffix("]").split(", ")
        whose = f"{cause} in stratum {stratum[0]}" if stratum else cause
        profiles.setdefault(whose, []).append(f"{factor} is {figures}")
    for whose, values in profiles.items():
        yield f"The hazard of {whose} is lowest where {joined(values)}."


def fit_reading(result: Any, summary: pd.DataFrame, level: float) -> Iterator[str]:
    """What a Fit or Posterior says about hidden variation."""

    def estimate(name: str) -> str:
        return interval(*summary.loc[name, ["estimate", "lower", "upper"]])

    if result.model.family != "survival":
        safest = [x for x in summary.index if x.startswith("optimum[")]
        if 0 < len(safest) <= MOST_QUOTED:
            yield from _safest({name: estimate(name) for name in safest})
        return
    if "variance" in summary.index and "variance" in result._likelihood.profiled:
        yield _hidden_variation(summary.loc["variance"], level, "r_hat" in summary)
    if result._likelihood.structure.joint and "alpha" in summary.index:
        low, high = summary.loc["alpha", ["lower", "upper"]]
        meaning = "The data do not show whether people with more events die sooner or later"
        if low > 0 or high < 0:
            meaning = f"People with more events die {'sooner' if low > 0 else 'later'}"
        yield f"{meaning}: the power of frailty on death is {estimate('alpha')}."
    for name in summary.index:
        if found := re.fullmatch(r"correlation(?:\[(.*)\])?", name):
            pairs = f"\u201c{found[1]}\u201d pairs" if found[1] else "a pair"
            yield f"The correlation of frailty within {pairs} is {estimate(name)}."
    if "heritability" in summary.index:
        yield f"The heritability of frailty is {estimate('heritability')}."
    for depth, role in (("outer", "cluster"), ("inner", "subcluster")):
        if (name := f"variance[{depth}]") in summary.index:
            column = result.data.columns.get(role)
            whose = f"each \u201c{column}\u201d" if column else "each person"
            text = f"The variance of the {depth} frailty, that of {whose}, is {estimate(name)}."
            if summary.loc[name, "lower"] == 0:
                text += " The data are compatible with no variation at that level."
            yield text
    count = len(getattr(result.model, "components", ()))
    shares = [j for j in range(count) if f"share[{j}]" in summary.index]
    if shares and not result.model.share_formula:
        listed = ", ".join(f"{estimate(f'share[{j}]')} in group {j}" for j in shares[:6])
        more = ", and so on" * (len(shares) > 6)
        yield f"The hidden groups' starting shares are {listed}{more}."
