"""The sections of a report that show forecasts."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyfit.analyses.alternatives import compare_forecasts, outcome_columns, with_ends
from frailtyfit.core.arrays import Array
from frailtyfit.core.display import short, with_units
from frailtyfit.core.errors import InputError
from frailtyfit.projection.clock import unit_words
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.request import COUNTS
from frailtyfit.report.document import Figure, Note, Part, Section, Table
from frailtyfit.report.interpretation import NEGLIGIBLE
from frailtyfit.report.plot import forecasts as plots
from frailtyfit.report.plot import marks, style
from frailtyfit.report.wording import intervention_words

MEANINGS = {
    "baseline": "baseline is without it",
    "standardized": "standardized lets it change who survives, and so allows for selection",
    "traditional": "traditional keeps the baseline's mix of survivors",
    "simple": "simple holds the starting rates for ever, and measures its gain from the same "
    "extrapolation without the intervention",
}
# The column that stands for each further table in the terminal, and what it is.
HEADLINES = {
    ("risk_mix", "share"): "Share of survivors",
    ("risk_mix", "mean_frailty"): "Mean frailty of survivors",
    ("causes", "deaths"): "Cumulative share dead of each cause",
    ("events", "events"): "Mean events so far for each person",
    ("risk_factors", "mean"): "Mean risk factors of survivors",
}
EVERY_TIME = 6  # up to this many times are all shown in the terminal


@dataclass
class Shown:
    """A forecast to report.

    Attributes:
        name: What it is called among several.
    """

    forecast: Forecast
    name: str = ""

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        return self.forecast.summary().loc[plots.scenarios_of(self.forecast)]

    @functools.cached_property
    def split(self) -> pd.DataFrame:
        """The traditional assessment's error by its source; empty if there is no such error."""
        if "traditional" not in self.summary.index:
            return pd.DataFrame(columns=["overstatement"], dtype=float)
        return self.forecast.overstatement()

    @functools.cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The further tables over time. An average has those that its candidates have in common."""
        tables = {}
        for name in (x for x in self.forecast.tables if x != "models"):
            with contextlib.suppress(InputError):
                tables[name] = self.forecast.table(name)
        return tables

    @property
    def averaged(self) -> bool:
        return "models" in self.forecast.tables

    @property
    def sources_of_error(self) -> list[str]:
        """The rows of `split` that have a size worth a mention."""
        sizes = self.split["overstatement"].abs()
        if not np.isfinite(sizes).all():
            return []
        worth = sizes > NEGLIGIBLE * self.summary["life_years"].iloc[:2].min()
        return [source for source in sizes.index[worth] if source != "total"]


def _headed(frame: pd.DataFrame, shown: Shown, unit: str | None) -> pd.DataFrame:
    return with_units(frame, unit, shown.forecast._quality_units(unit).get("qalys", unit))


def _some_times(forecast: Forecast, most: int) -> Array:
    """All the times, or a few evenly spaced ones that end with the last."""
    times = forecast.curves["time"].unique()
    if len(times) <= most:
        return times
    count = 4 if most <= EVERY_TIME else 20
    return times[np.ceil(np.arange(1, count + 1) * len(times) / count).astype(int) - 1]


def _rows(forecast: Forecast, table: pd.DataFrame, most: int) -> pd.DataFrame:
    chosen = table["time"].isin(_some_times(forecast, most))
    chosen &= table["scenario"].isin(plots.scenarios_of(forecast))
    return table[chosen].sort_values("time", kind="stable")


def span_words(forecast: Forecast, unit: str | None) -> str:
    end = "on" if forecast.horizon == np.inf else f"to {forecast.horizon:g}"
    spread = f", with {100 * forecast.level:g}% intervals" if forecast._source.size > 1 else ""
    return f"Mean time lived from {forecast.from_age:g} {end}, in {unit_words(unit)}{spread}"


def _totals(shown: Shown, unit: str | None) -> Iterator[Table]:
    summary, treated = shown.summary, len(shown.summary) > 1
    names = ["life_years", "gain"] if treated else ["life_years"]
    yield Table(
        f"{span_words(shown.forecast, unit)}:", _headed(with_ends(summary, *names), shown, unit)
    )
    if wrong := [name for name in summary.index if name in ("traditional", "simple")]:
        errors = with_ends(summary.loc[wrong], "overstatement", "overstatement_percent")
        yield Table(f"The gain less the standardized gain, in {unit_words(unit)}:", errors)
    if len(parts := shown.sources_of_error) > 1:
        caption = (
            f"Where the traditional assessment's overstatement comes from, in {unit_words(unit)}:"
        )
        yield Table(caption, shown.split.loc[[*parts, "total"]])
    if shown.forecast._counts_events:
        caption = "Events for each person"
        if treated:
            caption += ". Those averted are those prevented, less those added by longer lives"
        yield Table(f"{caption}:", with_ends(summary, *COUNTS[: None if treated else 1]))
    if outcomes := [outcome.name for outcome in shown.forecast._outcomes]:
        changes = outcome_columns(shown.forecast)[len(COUNTS) * shown.forecast._counts_events :]
        outcomes = changes if treated else outcomes
        values = _headed(with_ends(summary, *outcomes), shown, unit)
        units = "".join(
            f", with {name} in {unit_words(own)}"
            for name, own in shown.forecast._quality_units(unit).items()
            if name != "qalys"  # whose heading says its unit
        )
        yield Table(f"Outcomes for each person, discounted to the start{units}:", values)


def _over_time(shown: Shown, unit: str | None) -> Iterator[Table]:
    forecast, tables = shown.forecast, shown.tables
    brief = _rows(forecast, forecast.curves, EVERY_TIME).set_index(["time", "scenario"])
    clock = f"time in {unit}" if unit else "time"
    yield Table(f"Survival and hazard, by {clock}:", with_ends(brief, "survival", "hazard"))
    for (name, column), caption in HEADLINES.items():
        if name not in tables or column not in tables[name]:
            continue
        table = _rows(forecast, tables[name], EVERY_TIME)
        label = table.columns[2]
        if column == "share" and table[label].nunique() == 1:
            continue
        table = table[table["scenario"].isin(["baseline", "standardized"])]
        wide = table.pivot_table(column, [label, "scenario"], "time", sort=False, dropna=False)
        wide = wide.loc[list(table[label].unique())]
        yield Table(f"{caption}, by {clock}:", wide.rename(columns=lambda t: short(t, 5)))
    for name, table in {"curves": forecast.curves, **tables}.items():
        keys = ["time", *table.select_dtypes(exclude="number")]
        caption = f"{name.replace('_', ' ').capitalize()} in detail"
        yield Table(caption, _rows(forecast, table, 50).set_index(keys), True)


def _figures(shown: Shown, unit: str | None) -> Iterator[Figure]:
    def figure(name: str, caption: str, plot: Callable[..., style.Axes], **options: str) -> Figure:
        def draw(canvas: style.Canvas) -> None:
            ax = plot(shown.forecast, ax=canvas.subplots(), **options)
            ax.set_xlabel(style.time_label(unit))

        return Figure(caption, draw, name=name)

    yield figure("forecast", "Survival under each assessment.", plots.forecast)
    yield figure("hazard", "The population's hazard.", plots.forecast, column="hazard")
    if plots.mix_of(shown.forecast) is not None:
        yield figure("risk-mix", "Who is left among the survivors.", plots.risk_mix)


def _opening(forecast: Forecast, source: str) -> str:
    scenarios = plots.scenarios_of(forecast)
    if len(scenarios) == 1:
        return f"{source} There is no intervention.".strip()
    meanings = "; ".join(MEANINGS[name] for name in scenarios if name in MEANINGS)
    words = intervention_words(forecast.intervention)
    return f"{source} The intervention {words}. Of the scenarios, {meanings}.".strip()


def forecast_section(shown: Shown, unit: str | None, source: str) -> Section:
    forecast = shown.forecast
    totals, figures = list(_totals(shown, unit)), list(_figures(shown, unit))
    simple = "simple" in shown.summary.index
    notes = [Note(x) for x in forecast.notes if simple or "simple assessment" not in x]
    parts: list[Part] = [_opening(forecast, source), *totals, *notes, *figures]
    title = f"Forecast: {shown.name}" if shown.name else "Forecast"
    return Section(title, [*parts, *_over_time(shown, unit)])


def comparison_section(alternatives: Mapping[str, Shown], unit: str | None, source: str) -> Section:
    """Several interventions on one population, side by side."""
    first = next(iter(alternatives.values()))

    def draw(canvas: style.Canvas) -> None:
        ax = style.axes(canvas.subplots())
        for i, (name, shown) in enumerate(alternatives.items()):
            curves, (lap, colour) = shown.forecast._smooth.curves, divmod(i, len(style.PALETTE))
            look = {"color": style.PALETTE[colour], "linestyle": ("-", "--", ":")[lap % 3]}
            own = curves[curves["scenario"] == "standardized"]
            style.line(ax, own, "time", "survival_gain", label=style.literal(name), **look)
        marks.mark_data(ax, first.forecast)
        ax.set_ylabel("Gain in survival")
        ax.legend(frameon=False, fontsize="small")
        ax.set_xlabel(style.time_label(unit))

    compared = compare_forecasts({name: x.forecast for name, x in alternatives.items()})
    words = [intervention_words(x.forecast.intervention) for x in alternatives.values()]
    notes = dict.fromkeys(note for x in alternatives.values() for note in x.forecast.notes)
    parts: list[Part] = [
        f"{source} Each alternative is compared with the same baseline. Its gain is the "
        "standardized one, which lets it change who survives. The traditional gain keeps the "
        "baseline's mix of survivors.".strip(),
        Table("", pd.DataFrame({"alternative": list(alternatives), "intervention": words})),
        Table(f"{span_words(first.forecast, unit)}:", _headed(compared, first, unit)),
        *map(Note, notes),
        Figure("What each alternative adds to survival.", draw, name="alternatives"),
    ]
    for name, shown in alternatives.items():
        if len(shown.sources_of_error) > 1:
            parts.append(Table(f"Sources of the overstatement of {name}", shown.split, True))
        parts.append(
            Table(f"Every assessment of {name}", _headed(shown.summary, shown, unit), True)
        )
    return Section("Alternatives", parts)
