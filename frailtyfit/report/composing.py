"""One Document from any fits, posteriors and forecasts."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from frailtyfit.core.errors import ConvergenceWarning, SamplingWarning
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.likelihoods.base import Likelihood
from frailtyfit.populations.model import Model
from frailtyfit.report import average_sections, caveats, finding, fit_sections, forecast_sections
from frailtyfit.report.check_sections import Checked
from frailtyfit.report.document import Document, Figure, Part, Section
from frailtyfit.report.fit_sections import Result, one_model
from frailtyfit.report.forecast_sections import Shown
from frailtyfit.report.names import Glossary
from frailtyfit.report.vocabulary import Vocabulary
from frailtyfit.report.wording import model_words


def _source_words(shown: Shown) -> str:
    if shown.forecast.model is None:
        return "It rests on more than one model."
    draws = shown.forecast._source
    if draws.likelihood is None:
        return "Every parameter is fixed."
    method = "posterior" if draws.posterior else "maximum-likelihood fit"
    method = "average of the candidate models" if shown.averaged else method
    if draws.size == 1:
        return f"The figures are from the {method}, without its uncertainty."
    centre = "; they are medians, which need not add up" if draws.posterior else ""
    return f"The figures are from {draws.size - 1:,} draws of the {method}{centre}."


def _about(model: Model, data: Any) -> tuple[object, ...]:
    """What two results share if one pair of figures can check them both."""
    return model, data.n, data.events


def _comparable(forecasts: Sequence[Shown]) -> bool:
    """Whether these are named alternatives, which share a baseline."""
    return len(forecasts) > 1 and all(shown.name for shown in forecasts)


def _owned_warnings(forecasts: Sequence[Shown]) -> list[str]:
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


def _judge(document: Document, estimates: Sequence[Result], forecasts: Sequence[Shown]) -> None:
    """Record whether everything converged, and the warnings."""
    for result in estimates:
        document.converged &= result.converged is not False  # None if it is not known
        document.failed |= result.converged is False and _failed(result._cautions)
    for cautions in (shown.forecast._source.cautions for shown in forecasts):
        doubts = ConvergenceWarning | SamplingWarning
        document.converged &= not any(isinstance(x, doubts) for x in cautions)
        document.failed |= _failed(cautions)
    document.caveats = _owned_warnings(forecasts)
    results = [*estimates, *(shown.forecast for shown in forecasts)]
    document.warnings = list(dict.fromkeys(x for result in results for x in result.warnings))


def _assumptions(estimates: Sequence[Result], forecasts: Sequence[Shown]) -> Iterator[str]:
    """What the results take clusters to mean. Neither a posterior nor an average is robust."""
    fitted: list[tuple[Likelihood | None, bool]]
    fitted = [
        (one_model(x)._likelihood, not isinstance(x, Posterior | AverageFit)) for x in estimates
    ]
    fitted += [
        (x.forecast._source.likelihood, not (x.forecast._source.posterior or x.averaged))
        for x in forecasts
    ]
    return (text for x in fitted for text in fit_sections.assumptions(*x))


def _trust(
    estimates: Sequence[Result],
    forecasts: Sequence[Shown],
    checks: Sequence[Checked],
    unit: str | None,
) -> list[str]:
    """What could move the answer, and after that what supports it."""
    moving: list[str] = []
    steady: list[str] = []
    for checked in checks:
        (steady if checked.passed else moving).extend(checked.verdict())
    results = [*estimates, *(x.result for x in checks)]
    averages = [x for x in results if isinstance(x, AverageFit)]
    for i, shown in enumerate(forecasts[: 1 if _comparable(forecasts) else None]):
        far, said = caveats.extrapolation(shown, shown.words(unit))
        several = len(forecasts) > 1 and not _comparable(forecasts)
        whose = f"Forecast {i + 1}. " if several and far else ""
        (moving if far else steady).extend(whose + sentence for sentence in said)
    moving += [x for average in averages for x in caveats.separation(average)]
    moving += _assumptions(estimates, forecasts)
    for shown in forecasts:
        moving += caveats.notes(shown.forecast, separated=bool(averages))
        moving += caveats.given_effect(shown.forecast)
    for shown in forecasts[: 1 if _comparable(forecasts) else None]:
        moving += caveats.choice_of_model(shown)
        moving += caveats.failed_candidates(dict(getattr(shown.forecast._source, "failures", {})))
    moving += [x for average in averages for x in caveats.failed_candidates(average.failures)]
    if not forecasts and not averages:
        moving.append(caveats.ONE_FORM)
    return list(dict.fromkeys([*moving, *steady]))


class _Composer:
    """Gathers the findings and sections, describing each data set and model only once."""

    def __init__(self, level: float, seed: int, unit: str | None) -> None:
        self.level, self.seed, self.unit = level, seed, unit
        self.finding: list[str] = []
        self.figure: Figure | None = None
        self.results: list[Section] = []
        self.methods: list[Section] = []  # the data and the model, which come last

    def _once(self, section: Section) -> None:
        def texts(own: Section) -> list[str]:
            return [part for part in own.parts if isinstance(part, str)]

        if texts(section) not in map(texts, self.methods):
            self.methods.append(section)

    def forecasts(self, forecasts: Sequence[Shown]) -> None:
        first = forecasts[0]
        if _comparable(forecasts):
            named, words = {x.name: x for x in forecasts}, first.words(self.unit)
            self.finding = finding.of_alternatives(named, words)
            self.figure = forecast_sections.comparison_figure(named, words)
            self.results.append(forecast_sections.comparison(named, words, _source_words(first)))
            return
        self.figure = forecast_sections.survival_figure(first, first.words(self.unit))
        for i, shown in enumerate(forecasts):
            words, name = shown.words(self.unit), f"Forecast {i + 1}"
            said = finding.of_forecast(shown, words)
            sections = forecast_sections.sections(shown, words, _source_words(shown), lead=i == 0)
            if shown.averaged:
                sections.insert(1, average_sections.gains_section(shown, words.unit))
            if len(forecasts) > 1:
                said = [f"{name}. {said[0]}", *filter(None, [" ".join(said[1:])])]
                sections = [Section(f"{name}: {x.title.lower()}", x.parts) for x in sections]
            self.finding += said
            self.results += sections

    def estimate(self, result: Result, source: str | None, listed: bool) -> pd.DataFrame:
        """Add a result's estimates, data and model, and return its summary."""
        self._once(fit_sections.data_section(result, source))
        self.model(result.model, result.data)
        if isinstance(result, AverageFit):
            self.results.append(average_sections.average_section(result, listed, self.level))
            return pd.DataFrame()
        summary = result.summary(level=self.level)
        self.results.append(fit_sections.estimate_section(result, summary, self.level))
        return summary

    def model(self, model: Model, data: object) -> None:
        self._once(Section("Model", model_words(model, data)))

    def fit_to_data(self, result: Result, checks: list[Part], leads: bool) -> None:
        """Add the checks and figures. If the result `leads`, so do its ratios or its curve."""
        words = Vocabulary.of_data(result.data, self.unit)
        section = fit_sections.check_section(result, checks, self.level, self.seed, words)
        if leads:
            curve = next((x for x in section.parts if isinstance(x, Figure)), None)
            self.figure = fit_sections.ratio_figure(result, self.level) or curve
        parts = [part for part in section.parts if part is not self.figure]
        self.results.append(Section(section.title, parts))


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
    """The finding, its caveats, and then each result, data set and model once.

    The finding is that of the forecasts or, if there are none, of the last estimate.

    Args:
        checks: Of any of the `estimates`, or of a fit that is shown only by its forecast.
        seed: For the figures' draws, and for the record.
        unit: The unit of time, if the data do not know it.
        source: A sentence on where the data came from.
        remarks: Sentences to put first among the caveats.
    """
    made = _Composer(level, seed or 0, unit)
    if forecasts:
        made.forecasts(forecasts)
    listed = any(x.averaged for x in forecasts) and not _comparable(forecasts)
    waiting: list[Checked] = []  # for the section that follows the last of like results
    for result, following in zip(estimates, [*estimates[1:], None], strict=False):
        summary = made.estimate(result, source, listed)
        if leads := following is None and not forecasts:
            made.finding = finding.of_estimate(result, summary, level)
        about = _about(result.model, result.data)
        waiting += [x for x in checks if x.result is result]
        if following is None or _about(following.model, following.data) != about:
            made.fit_to_data(result, waiting[0].parts() if waiting else [], leads)
            waiting = []
    for alone in (x for x in checks if not any(x.result is result for result in estimates)):
        made.results.append(Section("Fit to the data", alone.parts()))
    sources = [shown.forecast._source for shown in forecasts]
    for shown, own in zip(forecasts, sources, strict=True):
        if shown.forecast.model is not None and not (shown.averaged and estimates):
            made.model(shown.forecast.model, getattr(own.likelihood, "data", None))
    fitted = [
        x for result in (*estimates, *(x.result for x in checks)) for x in result._likelihoods
    ]
    fitted += [x.likelihood for x in sources if x.likelihood is not None]
    document = Document(
        title,
        finding=made.finding,
        figure=made.figure,
        failed_checks=list(dict.fromkeys(text for x in checks for text in x.failures())),
        trust=[*remarks, *_trust(estimates, forecasts, checks, unit)],
        sections=[*made.results, *made.methods],
        seed=seed,
        glossary=Glossary.of(fitted),
    )
    _judge(document, estimates, forecasts)
    return document
