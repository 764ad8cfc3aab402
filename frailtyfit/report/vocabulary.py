"""What a study's clock and event are called, for its sentences and the axes of its figures."""

import math
import re
from dataclasses import dataclass
from typing import Any

from frailtyfit.analyses.data_reach import data_reach
from frailtyfit.core.digits import short
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.indicators import marks_censoring
from frailtyfit.data.panel import Panel
from frailtyfit.projection.clock import unit_words
from frailtyfit.projection.forecast import Forecast
from frailtyfit.report.names import scenario_words, sentence_case
from frailtyfit.report.plot import style

ALIVE, EVENT_FREE = "alive", "free of the event"
DEATHS = {"death", "deaths", "dead", "died", "deceased", "mortality", "dth"}
# Names that say nothing of what the event is.
FLAGS = {"event", "events", "status", "cens", "censor", "censored", "cnsr", "delta", "observed"}
FLAGS |= {"outcome", "fail", "failed", "failure", "indicator", "flag", "stat", "fustat", "type"}
# Words by which a name takes in more than death, or says who had no event.
OTHERS = {"or", "and", "relapse", "recurrence", "progression", "transplant", "composite", "mi"}
NEGATIONS = {"no", "not", "non", "free", "without", "still", "remission"}
CLOCK_ROLES = ("time", "upper", "age", "entry", "start", "lower")


def _words_in(column: object) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).lower()))


def _marks(cohort: Cohort, column: str | None) -> list[str]:
    """The values of the event's column in the rows that end in an event."""
    if column is None or column not in cohort.table:
        return []
    return [str(x).removesuffix(".0") for x in cohort.table[column][cohort.event].unique()]


def _state(name: str) -> str:
    """What someone is before the event that a column, or a value in it, is named for."""
    words = _words_in(name)
    if words & NEGATIONS or marks_censoring(name):
        return EVENT_FREE
    if words & DEATHS and not words & OTHERS:
        return ALIVE
    if not words or words & FLAGS or max(map(len, words)) < 4:
        return EVENT_FREE
    return f"free of \u201c{name}\u201d"


def _event(cohort: Cohort) -> tuple[str, str | None]:
    """What someone is before the event, and the event's column if that phrase does not name it."""
    column = cohort.columns.get("event")
    if cohort.kind == "exposures" or cohort.terminal is not None:
        return ALIVE, None
    marks = _marks(cohort, column)
    state = _state(column or "")
    if {x.lower() for x in marks} & {"0", "false", "no", "n"}:  # the column names the opposite
        state = ALIVE if _words_in(column) & {"alive", "living", "survived"} else EVENT_FREE
    elif marks and {_state(x) for x in marks} == {ALIVE}:
        state = ALIVE
    elif state == EVENT_FREE and len(marks) == 1 and marks[0].lower() != "true":
        state = _state(marks[0])
    if cohort.cause is not None and state != ALIVE:
        return "free of any event", cohort.columns.get("cause")
    return state, column if state == EVENT_FREE else None


@dataclass(frozen=True)
class Vocabulary:
    """The reader's terms for one study.

    Attributes:
        clock: "age", "follow-up" or, if the data do not show which, "time".
        state: What someone is until the event, such as "alive".
        time_column, event_column: The columns, to name where nothing better is known.
    """

    unit: str | None = None
    clock: str = "time"
    state: str = EVENT_FREE
    time_column: str | None = None
    event_column: str | None = None

    @classmethod
    def of_data(cls, data: Any, unit: str | None = None) -> "Vocabulary":
        unit = unit or getattr(data, "time_unit", None)
        if isinstance(data, Panel):
            return cls("years", "age", ALIVE)
        if not isinstance(data, Cohort):
            column = getattr(data, "_settings", {}).get("time")
            return cls(unit, "age" if "age" in _words_in(column) else "time", ALIVE, column)
        columns = [data.columns[role] for role in CLOCK_ROLES if role in data.columns]
        clock = "time" if data.entry is not None and data.entry.all() else "follow-up"
        if data.kind == "exposures" or any("age" in _words_in(x) for x in columns):
            clock = "age"
        state, event = _event(data)
        return cls(unit, clock, state, next(iter(columns), None), event)

    @classmethod
    def of_forecast(cls, forecast: Forecast, unit: str | None = None) -> "Vocabulary":
        unit, source = unit or forecast.time_unit, forecast._source
        if source.likelihood is not None:
            return cls.of_data(source.likelihood.data, unit)
        family = getattr(forecast.model, "family", "survival")
        if family == "dynamics" or data_reach(forecast) is not None:  # which is then a life table's
            return cls(unit, "age", ALIVE)
        mortal = family == "multistate" or forecast._counts_events
        return cls(unit, "time", ALIVE if mortal else EVENT_FREE)

    @property
    def units(self) -> str:
        return unit_words(self.unit)

    @property
    def expectancy(self) -> str:
        """What the mean time until the event is called."""
        return "life expectancy" if self.state == ALIVE else f"the mean time {self.state}"

    def moment(self, time: float) -> str:
        """As in "age 60" or "365 days"."""
        if self.clock == "age" and self.unit in (None, "years"):
            return f"age {short(time)}"
        unit = self.unit.removesuffix("s") if self.unit and time == 1 else self.unit
        return f"{short(time)} {unit}" if unit else f"time {short(time)}"

    def spent(self, start: float, end: float) -> str:
        """What follows "the mean time", such as "alive in the first 365 days"."""
        return f"{self.state} {self._span(start, end)}".strip()

    def _span(self, start: float, end: float) -> str:
        """As in "in the first 365 days" or "from age 60 on"."""
        if math.isinf(end):
            return f"from {self.moment(start)} on" if start else ""
        if start:
            return f"between {self.moment(start)} and {self.moment(end)}"
        first = self.clock != "age" and self.unit is not None
        return (
            f"in the first {self.moment(end).removeprefix('1 ')}"
            if first
            else f"up to {self.moment(end)}"
        )

    @property
    def time_axis(self) -> str:
        name = sentence_case(self.clock)
        if self.unit:
            return f"{name} ({self.unit})"
        if self.time_column is None or self.time_column.lower() == self.clock:
            return name
        return f"{name} (\u201c{self.time_column}\u201d)"

    @property
    def survival_axis(self) -> str:
        column = f" (\u201c{self.event_column}\u201d)" if self.event_column else ""
        return f"Share {self.state}{column}"

    def relabel(self, ax: style.Axes) -> None:
        """Put the axes and legend of one of the package's plots in these terms."""
        if re.fullmatch(r"(Time|Age)( \(.*\))?", ax.get_xlabel()):
            ax.set_xlabel(style.literal(self.time_axis))
        label = ax.get_ylabel()
        if label.startswith("Survival"):
            since = label.removeprefix("Survival")
            ax.set_ylabel(style.literal(self.survival_axis + ("," + since if since else "")))
        elif label.startswith("Hazard"):
            name = "Death rate" if self.state == ALIVE else "Rate of the event"
            ax.set_ylabel(
                name + (f" (per {style.literal(self.unit).removesuffix('s')})" if self.unit else "")
            )
        if (legend := ax.get_legend()) is not None:
            texts = legend.get_texts()
            for text, words in zip(
                texts, scenario_words([x.get_text() for x in texts]), strict=True
            ):
                text.set_text(words)
