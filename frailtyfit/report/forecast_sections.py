"""The sections of a report that show forecasts."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from frailtyfit.analyses.alternatives import compare_forecasts, outcome_columns, with_ends
from frailtyfit.core.arrays import Array
from frailtyfit.core.digits import decimals_of, rounded, short
from frailtyfit.core.display import adds_up, with_units
from frailtyfit.core.errors import InputError
from frailtyfit.projection.clock import unit_words
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.request import COUNTS
from frailtyfit.report.actions import intervention_words
from frailtyfit.report.document import ONLY_SIMPLE, Figure, Note, Part, Section, Table, plotting
from frailtyfit.report.interpretation import NEGLIGIBLE, amount, split_reading
from frailtyfit.report.names import heading
from frailtyfit.report.plot import forecasts as plots
from frailtyfit.report.plot import marks, style
from frailtyfit.report.vocabulary import ALIVE, Vocabulary

ASSESSMENTS = (
    "The standardized assessment lets the intervention change who survives, and so allows for "
    "selection. The traditional one keeps the mix of survivors that there would be without it."
)
ROUNDING = "Each figure is rounded by itself, so sums may differ in the last digit."
SOURCES = {
    "covariates": "Pooling people whose covariates differ",
    "frailty": "Hidden differences",
    "coverage": "Pooling those reached with the rest",
    "total": "Total",
}
# The column that stands for each further table in the terminal, and what it is.
HEADLINES = {
    ("risk_mix", "share"): "The mix of survivors",
    ("risk_mix", "mean_frailty"): "Mean frailty of survivors",
    ("causes", "deaths"): "The share who have had each event",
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

    def words(self, unit: str | None = None) -> Vocabulary:
        """Its study's terms, with the `unit` of time if the forecast does not know it."""
        return Vocabulary.of_forecast(self.forecast, unit)

    @property
    def scenarios(self) -> list[str]:
        """Those in the tables and figures. The simple one is only remarked on, at the end."""
        return [name for name in self.summary.index if name != "simple"]

    @property
    def treated(self) -> bool:
        return "standardized" in self.summary.index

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


def about_simple(message: str) -> bool:
    """Whether a note or a warning concerns only the simple assessment."""
    return "simple assessment" in message or bool(ONLY_SIMPLE.search(message))


def _headed(frame: pd.DataFrame, shown: Shown, words: Vocabulary) -> pd.DataFrame:
    """The table with headings that name the unit, and do not say "lived" of another event."""
    unit = words.unit
    frame = with_units(frame, unit, shown.forecast._quality_units(unit).get("qalys", unit))
    if words.state == ALIVE:
        return frame
    lived = rf"^(life_years|{re.escape(unit or 'time')}_lived)"
    return frame.rename(
        columns=lambda x: re.sub(lived, lambda _: f"{unit or 'time'} {words.state}", x)
    )


def _some_times(forecast: Forecast, most: int) -> Array:
    """All the times, or a few evenly spaced ones that end with the last."""
    times = forecast.curves["time"].unique()
    if len(times) <= most:
        return times
    count = 4 if most <= EVERY_TIME else 20
    return times[np.ceil(np.arange(1, count + 1) * len(times) / count).astype(int) - 1]


def _rows(shown: Shown, table: pd.DataFrame, most: int) -> pd.DataFrame:
    chosen = table["time"].isin(_some_times(shown.forecast, most))
    chosen &= table["scenario"].isin(shown.scenarios)
    return table[chosen].sort_values("time", kind="stable")


def _span_caption(forecast: Forecast, words: Vocabulary) -> str:
    spread = f", with {100 * forecast.level:g}% intervals" if forecast._source.size > 1 else ""
    span = words.spent(forecast.from_age, forecast.horizon)
    unit = "" if span.endswith(words.units) else f", in {words.units}"
    return f"Mean time {span}{unit}{spread}:"


def _without_own_differences(frame: pd.DataFrame) -> pd.DataFrame:
    """The baseline gains nothing on itself, which a dash says better than a 0."""
    frame = pd.DataFrame(frame).copy()
    if "baseline" in frame.index:
        differences = frame.filter(regex="gain|saved|averted|prevented|added|overstatement").columns
        frame.loc["baseline", differences[frame.loc["baseline", differences] == 0]] = np.nan
    return frame


def _sources(shown: Shown, words: Vocabulary) -> Iterator[str]:
    if (model := shown.forecast._source.leading.model) is not None and shown.treated:
        gain = shown.summary.loc["standardized", "gain"]
        yield from split_reading(shown.split.loc[shown.sources_of_error], gain, model, words.unit)


def _totals(shown: Shown, words: Vocabulary) -> Iterator[Part]:
    forecast, unit, treated = shown.forecast, words.unit, shown.treated
    summary = _without_own_differences(shown.summary.loc[shown.scenarios])
    lived = with_ends(summary, *["life_years", "gain"][: 1 + treated])
    yield Table(_span_caption(forecast, words), _headed(lived, shown, words))
    if treated and not forecast._source.posterior and not adds_up(shown.summary):
        yield ROUNDING  # of a posterior, it has been said that medians need not add up
    yield from _sources(shown, words)
    if len(parts := shown.sources_of_error) > 1:
        caption = f"Where the traditional assessment's overstatement comes from, in {words.units}"
        yield Table(caption, shown.split.loc[[*parts, "total"]].rename(index=SOURCES), True)
    if forecast._counts_events:
        caption = "Events for each person"
        if treated:
            caption += ". Those averted are those prevented, less those added by longer lives"
        yield Table(f"{caption}:", with_ends(summary, *COUNTS[: None if treated else 1]))
    if outcomes := [outcome.name for outcome in forecast._outcomes]:
        changes = outcome_columns(forecast)[len(COUNTS) * forecast._counts_events :]
        values = _headed(with_ends(summary, *(changes if treated else outcomes)), shown, words)
        units = "".join(
            f", with {name.replace('_', ' ')} in {unit_words(own)}"
            for name, own in forecast._quality_units(unit).items()
            if name != "qalys"  # whose heading says its unit
        )
        yield Table(f"Outcomes for each person, discounted to the start{units}:", values)


def _by_time(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """One measure with a column for each time, to the digits that its interval supports."""
    label = table.columns[2]
    rows = table.reindex(columns=[column, f"{column}_lower", f"{column}_upper"]).to_numpy(float)
    like = min(decimals_of(*row) for row in rows)
    figures = [rounded(value, low, high, like)[0] for value, low, high in rows]
    wide = table.assign(figure=figures).pivot(
        index=[label, "scenario"], columns="time", values="figure"
    )
    order = [(x, name) for x in table[label].unique() for name in table["scenario"].unique()]
    wide = wide.loc[[row for row in order if row in wide.index]].rename(columns=short)
    return wide.droplevel(label) if list(table[label].unique()) == ["all"] else wide


def _over_time(shown: Shown, words: Vocabulary) -> Iterator[Table]:
    forecast, tables = shown.forecast, shown.tables
    clock = f"{words.clock} in {words.unit}" if words.unit else words.clock
    brief = _rows(shown, forecast.curves, EVERY_TIME).set_index(["time", "scenario"])
    brief = with_ends(brief, "survival", "hazard").rename_axis(index={"time": words.clock})
    yield Table(f"The share {words.state} and the hazard, by {clock}:", brief)
    for (name, column), caption in HEADLINES.items():
        if name not in tables or column not in tables[name]:
            continue
        table = _rows(shown, tables[name], EVERY_TIME)
        if name == "causes" and table.iloc[:, 2].nunique() == 1:
            continue
        if column != "share" or table.iloc[:, 2].nunique() > 1:
            table = table[table["scenario"].isin(["baseline", "standardized"])]
            yield Table(f"{caption}, by {clock}:", _by_time(table, column))
    for name, table in {"curves": forecast.curves, **tables}.items():
        keys = ["time", *table.select_dtypes(exclude="number")]
        rows = _rows(shown, table, 50).set_index(keys).rename_axis(index={"time": words.clock})
        yield Table(f"{heading(name)} in detail", rows, True)


def _simple(shown: Shown, words: Vocabulary) -> Iterator[Note]:
    if "simple" not in shown.summary.index:
        return
    row = shown.summary.loc["simple"]
    text = (
        "For comparison only, the simple assessment holds the starting rates for ever, as if "
        "nobody aged and nothing selected. It can be far from plausible."
    )
    if np.isfinite([row["life_years"], row["gain"]]).all():
        text += (
            f" With the intervention it gives {amount(row, 'life_years', words.unit)}, a gain of "
            f"{amount(row, 'gain', words.unit)} on the same calculation without."
        )
    messages = (*shown.forecast.notes, *shown.forecast.warnings)
    yield Note(" ".join([text, *filter(about_simple, messages)]))


def _curves(shown: Shown, column: str) -> Callable[[style.Canvas], object]:
    def draw(canvas: style.Canvas) -> None:
        ax = plots.forecast(
            shown.forecast, column=column, scenarios=shown.scenarios, ax=canvas.subplots()
        )
        for band in ax.collections[2:]:  # a third would hide the other two
            band.remove()

    return draw


def survival_figure(shown: Shown, words: Vocabulary) -> Figure:
    caption = f"The share of people who are still {words.state}."
    if shown.treated:
        caption += " The gain is the area between the two solid lines."
    if "traditional" in shown.scenarios:
        caption += " The dashed line ignores selection: that those most at risk leave first."
    return Figure(caption, _curves(shown, "survival"), name="forecast", words=words)


def _figures(shown: Shown, words: Vocabulary) -> Iterator[Figure]:
    caption = f"The hazard of the population: the rate among those who are still {words.state}."
    yield Figure(caption, _curves(shown, "hazard"), name="hazard", words=words)
    if plots.mix_of(shown.forecast) is not None:
        draw = plotting(plots.risk_mix, shown.forecast)
        yield Figure("Who is left among the survivors.", draw, name="risk-mix", words=words)


def sections(shown: Shown, words: Vocabulary, source: str, lead: bool = True) -> list[Section]:
    """The totals, and then the course over time. A forecast that leads has had its first figure."""
    opening = " ".join(filter(None, [ASSESSMENTS * ("traditional" in shown.scenarios), source]))
    totals: list[Part] = [*filter(None, [opening]), *_totals(shown, words)]
    totals += [] if lead else [survival_figure(shown, words)]
    course: list[Part] = [
        *_figures(shown, words),
        *_over_time(shown, words),
        *_simple(shown, words),
    ]
    title = f"Forecast: {shown.name}" if shown.name else "Forecast"
    return [Section(title, totals), Section("Over time", course)]


def comparison_figure(alternatives: Mapping[str, Shown], words: Vocabulary) -> Figure:
    def draw(canvas: style.Canvas) -> None:
        ax = style.axes(canvas.subplots())
        for i, (name, shown) in enumerate(alternatives.items()):
            curves, (lap, colour) = shown.forecast._smooth.curves, divmod(i, len(style.PALETTE))
            look = {"color": style.PALETTE[colour], "linestyle": ("-", "--", ":")[(i + lap) % 3]}
            own = curves[curves["scenario"] == "standardized"]
            style.line(ax, own, "time", "survival_gain", label=style.literal(name), **look)
        marks.mark_data(ax, next(iter(alternatives.values())).forecast)
        ax.set(
            xlabel=style.literal(words.time_axis),
            ylabel=style.literal(f"Rise in the share {words.state}"),
        )
        ax.legend(frameon=False, fontsize="small")

    caption = f"What each alternative adds to the share {words.state}. Its gain is the area below."
    return Figure(caption, draw, name="alternatives")


def comparison(alternatives: Mapping[str, Shown], words: Vocabulary, source: str) -> Section:
    """Several interventions on one population, side by side."""
    first = next(iter(alternatives.values()))
    compared = compare_forecasts({name: x.forecast for name, x in alternatives.items()})
    lived = with_ends(compared, "life_years", "gain", "traditional_gain", "overstatement_percent")
    does = [intervention_words(x.forecast.intervention) for x in alternatives.values()]
    parts: list[Part] = [
        f"Each alternative is compared with no intervention. {ASSESSMENTS} {source}".strip(),
        Table(_span_caption(first.forecast, words), _headed(lived, first, words)),
        Table("What each does:", pd.DataFrame({"alternative": list(alternatives), "action": does})),
    ]
    if len((others := compared.drop(columns=lived.columns)).columns):
        parts.insert(2, Table("Other outcomes for each person:", _headed(others, first, words)))
    for name, shown in alternatives.items():
        if len(shown.sources_of_error) > 1:
            split = shown.split.rename(index=SOURCES)
            parts.append(Table(f"Sources of the overstatement of {name}", split, True))
        every = _headed(_without_own_differences(shown.summary), shown, words)
        parts.append(Table(f"Every assessment of {name}", every, True))
    parts += map(Note, filter(about_simple, (*first.forecast.notes, *first.forecast.warnings)))
    return Section("Alternatives", parts)
