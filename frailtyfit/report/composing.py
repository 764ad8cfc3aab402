"""One Document from any fits, posteriors and forecasts."""

from collections.abc import Iterator, Sequence

from frailtyfit.core.errors import ConvergenceWarning, SamplingWarning
from frailtyfit.inference.posterior import Posterior
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.model import Model
from frailtyfit.report import fit_sections, forecast_sections, interpretation
from frailtyfit.report.document import Document, Section
from frailtyfit.report.fit_sections import Result
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.wording import intervention_words, model_words

LONGEST_ASIDE = 100  # letters


def _source_words(shown: Shown) -> str:
    draws = shown.forecast._source
    if draws.likelihood is None:
        return "Every parameter is fixed."
    method = "posterior" if draws.posterior else "maximum-likelihood fit"
    if draws.size == 1:
        return f"From the {method}, without its uncertainty."
    centre = "; figures are medians, which need not add up" if draws.posterior else ""
    return f"From {draws.size - 1:,} draws of the {method}{centre}."


def _about(result: Result) -> tuple[object, ...]:
    """What two results share if one pair of figures can check them both."""
    return result.model, result.n, result.events


def _comparable(forecasts: Sequence[Shown]) -> bool:
    """Whether these are named alternatives, which share a baseline."""
    return len(forecasts) > 1 and all(shown.name for shown in forecasts)


def _subject(shown: Shown) -> str:
    """What the sentences on an intervention call it."""
    if shown.name:
        return f'"{shown.name}"'
    words = intervention_words(shown.forecast.intervention)
    if len(words) > LONGEST_ASIDE:
        return "The intervention"
    return f"The intervention, which {words},"


def _forecast_reading(forecasts: Sequence[Shown], unit: str | None) -> Iterator[str]:
    for i, shown in enumerate(forecasts):
        own = unit or shown.forecast.time_unit
        prefix = f"Forecast {i + 1}. " if len(forecasts) > 1 and not _comparable(forecasts) else ""
        if prefix or i == 0:
            yield prefix + interpretation.baseline_reading(shown.forecast, shown.summary, own)
        if "standardized" in shown.summary.index:
            subject = _subject(shown)
            sentences = list(interpretation.effect_reading(shown.summary, own, subject))
            if len(forecasts) == 1 or len(shown.sources_of_error) > 1:
                parts = shown.split.loc[shown.sources_of_error]
                gain = shown.summary.loc["standardized", "gain"]
                sentences += interpretation.split_reading(parts, gain, shown.forecast.model, own)
            yield from sentences if len(forecasts) == 1 else [" ".join(sentences)]
    if len(forecasts) == 1 and forecasts[0].forecast._source.size > 1:
        yield (
            f"Figures in brackets are {100 * forecasts[0].forecast.level:g}% intervals. They take "
            "the model's form as given."
        )


def _caveats(forecasts: Sequence[Shown]) -> list[str]:
    """The forecasts' warnings. One that is not common to all says whose it is."""
    owners: dict[str, list[str]] = {}
    for i, shown in enumerate(forecasts):
        for warning in dict.fromkeys(shown.forecast.warnings):
            owners.setdefault(warning, []).append(shown.name or f"Forecast {i + 1}")
    return [
        warning if len(names) == len(forecasts) else f"{', '.join(names)}: {warning}"
        for warning, names in owners.items()
    ]


def _failed(cautions: Sequence[Warning]) -> bool:
    return any(isinstance(caution, ConvergenceWarning) for caution in cautions)


def compose(
    title: str,
    estimates: Sequence[Result] = (),
    forecasts: Sequence[Shown] = (),
    *,
    level: float = 0.95,
    seed: int | None = None,
    unit: str | None = None,
    source: str | None = None,
    remarks: Sequence[str] = (),
) -> Document:
    """Describe each data set and model once, and then each result.

    Args:
        seed: For the figures' draws, and for the record.
        unit: The unit of time, if the data do not know it.
        source: A sentence on where the data came from.
        remarks: Sentences to read before those on the forecasts.
    """
    document = Document(title, seed=seed)
    said: list[str] = []
    described: list[object] = []

    def describe(model: Model, data: object) -> None:
        if (words := model_words(model, data)) not in described:
            described.append(words)
            document.sections.append(Section("Model", words))

    for result, following in zip(estimates, [*estimates[1:], None], strict=False):
        if (data := fit_sections.data_section(result, source)).parts[0] not in described:
            described.append(data.parts[0])
            document.sections.append(data)
        describe(result.model, result.data)
        summary = result.summary(level=level)
        document.sections.append(fit_sections.estimate_section(result, summary, level))
        if following is None or _about(following) != _about(result):
            document.sections.append(fit_sections.check_section(result, level, seed or 0))
        said += interpretation.fit_reading(result, summary, fit_sections.method_of(result))
        document.converged &= result.converged is not False
        document.failed |= _failed(result._cautions)
    for i, shown in enumerate(forecasts):
        forecast = shown.forecast
        describe(forecast.model, getattr(forecast._source.likelihood, "data", None))
        doubts = ConvergenceWarning | SamplingWarning
        document.converged &= not any(isinstance(x, doubts) for x in forecast._source.cautions)
        document.failed |= _failed(forecast._source.cautions)
        words = unit or forecast.time_unit, _source_words(shown)
        if not _comparable(forecasts):
            section = forecast_sections.forecast_section(shown, *words)
            name = f"Forecast {i + 1}" if len(forecasts) > 1 else section.title
            document.sections.append(Section(name, section.parts))
        elif i == 0:
            named = {x.name: x for x in forecasts}
            document.sections.append(forecast_sections.comparison_section(named, *words))
    fitted: list[tuple[Likelihood | None, bool]]
    fitted = [(x._likelihood, isinstance(x, Posterior)) for x in estimates]
    fitted += [(x.forecast._source.likelihood, x.forecast._source.posterior) for x in forecasts]
    said += dict.fromkeys(text for x in fitted for text in fit_sections.assumptions(*x))
    document.reading = [*said, *remarks, *_forecast_reading(forecasts, unit)]
    document.caveats = _caveats(forecasts)
    results = [*estimates, *(shown.forecast for shown in forecasts)]
    document.warnings = list(dict.fromkeys(x for result in results for x in result.warnings))
    return document
