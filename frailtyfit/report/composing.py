"""One Document from any fits, posteriors and forecasts."""

from collections.abc import Iterator, Sequence
from typing import Any

from frailtyfit.core.errors import ConvergenceWarning, SamplingWarning
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.model import Model
from frailtyfit.report import (
    average_sections,
    finding,
    fit_sections,
    forecast_sections,
    interpretation,
)
from frailtyfit.report.check_sections import Checked
from frailtyfit.report.document import Document, Part, Section
from frailtyfit.report.fit_sections import Result, one_model
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.wording import intervention_words, model_words

LONGEST_ASIDE = 100  # letters


def _source_words(shown: Shown) -> str:
    if shown.forecast.model is None:
        return "It rests on more than one model."
    draws = shown.forecast._source
    if draws.likelihood is None:
        return "Every parameter is fixed."
    method = "posterior" if draws.posterior else "maximum-likelihood fit"
    method = "average of the candidate models" if shown.averaged else method
    if draws.size == 1:
        return f"From the {method}, without its uncertainty."
    centre = "; figures are medians, which need not add up" if draws.posterior else ""
    return f"From {draws.size - 1:,} draws of the {method}{centre}."


def _about(model: Model, data: Any) -> tuple[object, ...]:
    """What two results share if one pair of figures can check them both."""
    return model, data.n, data.events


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
        repeated = shown.forecast._counts_events
        counts = [" ".join(interpretation.events_reading(shown.summary))] if repeated else []
        if "standardized" in shown.summary.index:
            subject = _subject(shown)
            sentences = list(interpretation.effect_reading(shown.summary, own, subject))
            if len(forecasts) == 1 or len(shown.sources_of_error) > 1:
                parts = shown.split.loc[shown.sources_of_error]
                gain = shown.summary.loc["standardized", "gain"]
                if (model := shown.forecast._source.leading.model) is not None:
                    sentences += interpretation.split_reading(parts, gain, model, own)
            sentences += counts
            yield from sentences if len(forecasts) == 1 else [" ".join(sentences)]
        else:
            yield from counts
    if len(forecasts) == 1 and forecasts[0].forecast._source.size > 1:
        only = forecasts[0].forecast
        form = "" if only.model is None else " They take the model's form as given."
        yield f"Figures in brackets are {100 * only.level:g}% intervals.{form}"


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


def _leads(forecasts: Sequence[Shown]) -> bool:
    """Whether the document is about one averaged forecast, whose gain then comes first."""
    return len(forecasts) == 1 and forecasts[0].averaged


def _checks_of(shown: Shown, checks: Sequence[Checked]) -> Checked | None:
    """Those of the result that a forecast was made from."""
    about = _about(shown.forecast.model, shown.forecast._source.likelihood.data)  # type: ignore[union-attr]
    return next((x for x in checks if _about(x.result.model, x.result.data) == about), None)


class _Sections:
    """Gathers sections, describing each data set and model only once."""

    def __init__(self, level: float, seed: int, unit: str | None) -> None:
        self.level, self.seed, self.unit = level, seed, unit
        self.made: list[Section] = []
        self._described: list[object] = []

    def _once(self, section: Section, about: object) -> None:
        if about not in self._described:
            self._described.append(about)
            self.made.append(section)

    def _model(self, model: Model, data: object) -> None:
        words = model_words(model, data)
        self._once(Section("Model", words), words)

    def estimate(self, result: Result, source: str | None, listed: bool) -> list[str]:
        """Add a result's data, model and estimates, and return what it says."""
        data = fit_sections.data_section(result, source)
        self._once(data, data.parts[0])
        self._model(result.model, result.data)
        if isinstance(result, AverageFit):
            self.made.append(average_sections.average_section(result, listed, self.level))
            return list(average_sections.average_reading(result))
        summary = result.summary(level=self.level)
        self.made.append(fit_sections.estimate_section(result, summary, self.level))
        return list(interpretation.fit_reading(result, summary, fit_sections.method_of(result)))

    def fit_to_data(self, result: Result, checks: list[Part]) -> None:
        self.made.append(fit_sections.check_section(result, checks, self.level, self.seed))

    def forecasts(self, forecasts: Sequence[Shown], described: bool) -> None:
        """Add the forecasts, each after its model unless that is `described` elsewhere."""
        for i, shown in enumerate(forecasts):
            forecast, unit = shown.forecast, self.unit or shown.forecast.time_unit
            if not described and forecast.model is not None:  # a contrast has two
                self._model(forecast.model, getattr(forecast._source.likelihood, "data", None))
            if not _comparable(forecasts):
                section = forecast_sections.forecast_section(shown, unit, _source_words(shown))
                name = f"Forecast {i + 1}" if len(forecasts) > 1 else section.title
                self.made.append(Section(name, section.parts))
                if shown.averaged:
                    self.made.append(average_sections.gains_section(shown, unit))
            elif i == 0:
                named = {x.name: x for x in forecasts}
                words = unit, _source_words(shown)
                self.made.append(forecast_sections.comparison_section(named, *words))


def _assumptions(estimates: Sequence[Result], forecasts: Sequence[Shown]) -> list[str]:
    """What the results take clusters to mean. Neither a posterior nor an average is robust."""
    fitted: list[tuple[Likelihood | None, bool]]
    fitted = [
        (one_model(x)._likelihood, not isinstance(x, Posterior | AverageFit)) for x in estimates
    ]
    fitted += [
        (x.forecast._source.likelihood, not (x.forecast._source.posterior or x.averaged))
        for x in forecasts
    ]
    return list(dict.fromkeys(text for x in fitted for text in fit_sections.assumptions(*x)))


def _judge(document: Document, estimates: Sequence[Result], forecasts: Sequence[Shown]) -> None:
    """Record whether everything converged, and the warnings."""
    for result in estimates:
        document.converged &= result.converged is not False  # None if it is not known
        document.failed |= result.converged is False and _failed(result._cautions)
    for cautions in (shown.forecast._source.cautions for shown in forecasts):
        doubts = ConvergenceWarning | SamplingWarning
        document.converged &= not any(isinstance(x, doubts) for x in cautions)
        document.failed |= _failed(cautions)
    document.caveats = _caveats(forecasts)
    results = [*estimates, *(shown.forecast for shown in forecasts)]
    document.warnings = list(dict.fromkeys(x for result in results for x in result.warnings))


def compose(
    title: str,
    estimates: Sequence[Result] = (),
    forecasts: Sequence[Shown] = (),
    *,
    checks: Sequence[Checked] = (),
    level: float = 0.95,
    seed: int | None = None,
    unit: str | None = None,
    source: str | None = None,
    remarks: Sequence[str] = (),
) -> Document:
    """Describe each data set and model once, and then each result.

    One forecast from an average comes first instead, led by its gain.

    Args:
        checks: Of any of the `estimates`, or of a fit that is shown only by its forecast.
        seed: For the figures' draws, and for the record.
        unit: The unit of time, if the data do not know it.
        source: A sentence on where the data came from.
        remarks: Sentences to read before those on the forecasts.
    """
    document, sections = Document(title, seed=seed), _Sections(level, seed or 0, unit)
    leads, said = _leads(forecasts), []
    if leads:
        sections.forecasts(forecasts, described=bool(estimates))
    waiting: list[Checked] = []  # for the section that follows the last of like results
    for result, following in zip(estimates, [*estimates[1:], None], strict=False):
        reading = sections.estimate(result, source, listed=leads)
        said += [] if leads and isinstance(result, AverageFit) else reading
        about = _about(result.model, result.data)
        waiting += [x for x in checks if x.result is result]
        if following is None or _about(following.model, following.data) != about:
            sections.fit_to_data(result, waiting[0].parts() if waiting else [])
            waiting = []
    for alone in (x for x in checks if not any(x.result is result for result in estimates)):
        sections.made.append(Section("Fit to the data", alone.parts()))
    if not leads:
        sections.forecasts(forecasts, described=False)
    said += _assumptions(estimates, forecasts)
    document.sections = sections.made
    document.failed_checks = list(dict.fromkeys(text for x in checks for text in x.failures()))
    _judge(document, estimates, forecasts)
    if leads:
        shown, own = forecasts[0], unit or forecasts[0].forecast.time_unit
        document.finding = [*finding.finding(shown, own), *remarks]
        document.reading = [*finding.trust(shown, _checks_of(shown, checks), own), *said]
        # What is among the warnings, which are shown with the reading, is not said twice.
        document.reading = [x for x in document.reading if x not in document.caveats]
    else:
        document.reading = [*said, *remarks, *_forecast_reading(forecasts, unit)]
    return document
