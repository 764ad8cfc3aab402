"""What a result rests on, in the order in which it could move the answer."""

import re
from collections.abc import Iterator, Mapping

from frailtyfit.analyses.data_reach import data_reach, share_of_gain_after
from frailtyfit.inference.average_fit import AverageFit, unseparated
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import HazardRatio
from frailtyfit.projection.reach import OF_RANGE
from frailtyfit.report.document import Note
from frailtyfit.report.forecast_sections import Shown, about_simple
from frailtyfit.report.vocabulary import Vocabulary

MOST_NAMES = 4  # of failed candidates
# An average's own notes, which the sentences here say at more length.
_SAID_HERE = re.compile(r"^Candidate models: |of the variance of the")
_END_OF_DATA = re.compile(r"^Follow-up( of stratum .*)? ends at ")  # as `extrapolation` says too
ONE_FORM = (
    "The intervals take the model's form as given. A model of another form may differ by more."
)
FIXED = (
    "Every parameter is assumed, and none is estimated, so the figures are only as good as those."
)


def _most_left(shown: Shown, time: float) -> float:
    """The highest survival to this time in any scenario."""
    curves = shown.forecast._smooth.curves
    curves = curves[curves["scenario"].isin(shown.scenarios) & (curves["time"] <= time)]
    return float(curves.groupby("scenario")["survival"].min().max())


def extrapolation(shown: Shown, words: Vocabulary) -> tuple[bool, list[str]]:
    """Whether the forecast goes well past the data, and a sentence that says how far."""
    forecast = shown.forecast
    if (reach := data_reach(forecast)) is None:
        return False, []
    end = words.moment(reach.end)
    far = forecast.horizon > reach.end + OF_RANGE * (reach.end - reach.begin)
    if not far:
        beyond = "hardly goes" if forecast.horizon > reach.end else "does not go"
        text = f"The data end at {end}, and the forecast {beyond} past them."
    else:
        share = share_of_gain_after(forecast, reach.end) if shown.treated else None
        if share is not None and share < 0.005:
            far, later = False, "Under 1% of the gain comes later."
        elif share is None and _most_left(shown, reach.end) < 0.01:
            far = False
            later = "Under 1% of people get that far, and their later course is extrapolated."
        else:
            part = (
                "The rest" if share is None else f"About {share:.0%} of the gain comes later, and"
            )
            later = f"{part} is extrapolated, where no check can reach."
        text = f"The data end at {end}. {later}"
    if reach.shortest is not None and forecast.horizon > reach.shortest[1]:
        name, last = reach.shortest
        return True, [f"{text} Those of stratum \u201c{name}\u201d end at {words.moment(last)}."]
    return far, [text]


def separation(average: AverageFit) -> Iterator[str]:
    """Whether the size of the hidden frailty was estimated or assumed."""
    if average.variances is not None:
        # A saved average has this warning in the words of the version that fitted it.
        warned = {warning.partition(". ")[0] for warning in average.warnings}
        for message in map(str, unseparated(average.variances)):
            if message.partition(". ")[0] not in warned:
                yield Note(message)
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
                f"The frailty shared within each \u201c{cohort.columns['cluster']}\u201d was "
                "estimated. Any differences among its members are not allowed for, and would lower "
                "the gain."
            )


def choice_of_model(shown: Shown) -> Iterator[str]:
    """Whether the interval allows for the model's being of another form."""
    forecast, source = shown.forecast, shown.forecast._source
    if not shown.averaged:
        if source.likelihood is None and forecast.model is not None:
            yield from [FIXED] * (data_reach(forecast) is None)
        elif source.size == 1:
            yield "No intervals were computed, so the figures are less sure than they look."
        else:
            yield ONE_FORM
        return
    weights = source.weights  # type: ignore[attr-defined]
    name, count = max(weights, key=weights.get), sum(x > 0 for x in weights.values())
    if count == 1:
        yield Note(f'One candidate model has all the weight: "{name}".')
        return
    text = f"{count} candidate models have a weight, and the heaviest has {weights[name]:.0%}."
    if forecast.model_share is not None:
        what = "gain" if shown.treated else "forecast"
        text += (
            f" The choice among them makes {forecast.model_share:.0%} of the uncertainty in the "
            f"{what}, and the interval includes it."
        )
    yield text


def failed_candidates(failures: Mapping[str, str]) -> Iterator[str]:
    if failures:
        names = ", ".join(f'"{name}"' for name in list(failures)[:MOST_NAMES])
        more = f" and {len(failures) - MOST_NAMES} more" if len(failures) > MOST_NAMES else ""
        yield Note(f"Left out because the fit failed: {names}{more}. The causes are listed below.")


def given_effect(forecast: Forecast) -> Iterator[str]:
    """Say so if the size of the effect was assumed, and its uncertainty is in no interval."""
    item: object = forecast.intervention
    while (inner := getattr(item, "of", None) or _only_part(item)) is not None:
        item = inner
    if isinstance(item, HazardRatio) and not item.interval and forecast._source.size > 1:
        yield (
            "The hazard ratio is taken as given, and as each person's own. The intervals do not "
            "allow for any doubt about it."
        )


def _only_part(item: object) -> object:
    parts = list(getattr(item, "parts", ()))
    return parts[0] if len(parts) == 1 else None


def notes(forecast: Forecast, separated: bool = False) -> Iterator[str]:
    """The forecast's own assumptions. If `separated`, that of shared frailty is said elsewhere."""
    for note in forecast.notes:
        said = _SAID_HERE.search(note) or (separated and note.startswith("Only the frailty shared"))
        repeated = _END_OF_DATA.search(note) and data_reach(forecast) is not None
        if not said and not repeated and not about_simple(note):
            yield Note(note)
