"""What `assess` asks of a family of models, and what it gets back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError, unknown
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.limits import NEGLIGIBLE
from frailtyfit.projection.valuation import Outcome

Table = dict[tuple[str, str], dict[str, Array]]
# The totals of a model whose events recur until death.
COUNTS = ("events", "events_averted", "events_prevented", "events_added")


@dataclass(frozen=True)
class Request:
    """The checked arguments of `assess`.

    Attributes:
        times: Increasing times on the model's own clock at which to report curves; None to let
            the family choose.
        horizon: The time, on the same clock, at which life-years and outcomes stop; may be inf.
        from_age: Where the forecast starts, among those who survived to it untreated; None for
            the model's own start.
        target: The people to average over, as the user gave them; None for those fitted.
        outcomes: Costs and quality measures to total beside life-years.
        rng: The source of any further randomness, such as an uncertain hazard ratio.
        options: Keyword arguments that only this family understands.
        stated: The covariates that `path` and a comparator decide.
        each_draw: Whether every draw must be projected, and none read off a response surface.
        share: The part of an average's draws that these are, and so of the work that they may cost.
    """

    times: Array | None
    horizon: float
    from_age: float | None
    target: Any
    outcomes: Sequence[Outcome]
    rng: np.random.Generator
    options: Mapping[str, Any] = field(default_factory=dict)
    stated: Stated = field(default_factory=Stated)
    each_draw: bool = False
    share: float = 1.0

    def check_start(self, start: float, slack: float = 0.0) -> None:
        """Refuse a horizon or times that come before the forecast starts."""
        if self.horizon <= start or (self.times is not None and self.times[0] < start - slack):
            raise InputError(
                f"The forecast starts at age {start:g}, so the horizon must be later and no "
                "time can be earlier. Both are on the model's clock, not counted from from_age."
            )

    def accept(self, *names: str) -> None:
        """Refuse any option that is not among `names`."""
        check_options("assess", self.options, names)


def check_options(caller: str, options: Mapping[str, Any], known: Sequence[str]) -> None:
    """Refuse a keyword argument that a family does not have."""
    for name in options:
        if name not in known:
            raise unknown(f"option of {caller}, for this model, called", name, known)


def people_wanted(n: int | None) -> int:
    """How many people to simulate, where the source cannot say."""
    if n is None:
        raise InputError("Say how many people to simulate, as in simulate(model, 1000).")
    return n


def overstatement_parts(
    total: Array, error_left: Callable[[bool], Array], partial: bool, varied: bool, hidden: bool
) -> dict[str, Array]:
    """Split the `total` overstatement in each row by repeating it with less and less pooled.

    Args:
        error_left: The overstatement if each arm of a coverage is assessed by itself and, given
            True, each kind of person within it too.
        partial, varied, hidden: Whether there are several arms, several kinds of people, and any
            differences among people of one kind.
    """
    within_arms, frailty = total, np.zeros_like(total)
    with np.errstate(all="ignore"):
        if partial:
            within_arms = error_left(False) if varied or hidden else np.zeros_like(total)
        if hidden:
            frailty = error_left(True) if varied else within_arms
        parts = {"covariates": within_arms - frailty, "frailty": frailty}
        return parts | ({"coverage": total - within_arms} if partial else {})


def clipped_reduction(share: float) -> Warning:
    """The warning for this share of draws, in which a reduction left a hazard below 0."""
    return ForecastWarning(
        f"In {share:.1%} of the draws the absolute reduction exceeds someone's hazard, so the "
        "intervals may overstate its benefit."
    )


@dataclass
class Projection:
    """Results for every row of the draws. Each array's first axis has one entry per row (or 1).

    Scenarios are ``baseline``, ``standardized`` and, where they have a meaning, ``traditional``
    and ``simple``.

    Attributes:
        start: The time at which everyone is alive.
        times: The times of the curves.
        curves: scenario -> column -> rows x times. At least ``survival`` and ``hazard``.
        totals: scenario -> ``life_years`` and each outcome's name -> rows.
        tables: table -> (scenario, label) -> column -> rows x times, for results that are split
            further. `Forecast.table` shows them. The usual ones are ``risk_mix`` (column
            ``share``, labelled by group or state) and ``causes`` (columns ``hazard`` and
            cumulative ``deaths``).
        labels: table -> the name of its label column.
        own_baselines: Totals to measure a scenario's gain from, if not the baseline's.
        notes: Assumptions worth printing beside the results.
        cautions: Warnings to give, and keep.
        deferred: More tables, worked out only if they are asked for.
        split: From the traditional overstatement in each row to its parts, by what is pooled.
        models: For a model average, from a level to the table of its candidates.
        model_share: For a model average, the share of the gain's variance that lies between them.
        step: For a model that moves in steps from the start, their length.
    """

    start: float
    times: Array
    curves: dict[str, dict[str, Array]] = field(default_factory=dict)
    totals: dict[str, dict[str, Array]] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    own_baselines: dict[str, dict[str, Array]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[Warning] = field(default_factory=list)
    deferred: dict[str, Callable[[], Table]] = field(default_factory=dict)
    split: Callable[[Array], dict[str, Array]] | None = None
    models: Callable[[float], pd.DataFrame] | None = None
    model_share: float | None = None
    step: float | None = None

    def add(
        self,
        scenario: str,
        totals: Mapping[str, Array],
        *,
        survival: Array,
        hazard: Array,
        remaining_life: Array,
        **others: Array,
    ) -> None:
        """Record a scenario, with the curves that every family must give."""
        self.totals[scenario] = dict(totals)
        curves = {"survival": survival, "hazard": hazard, "remaining_life": remaining_life}
        self.curves[scenario] = curves | others

    def add_table(
        self, name: str, by: str, scenario: str, labels: Sequence[str], **columns: Array
    ) -> None:
        """Record a scenario's part of a table. Each column is rows x times x `labels`."""
        for k, label in enumerate(labels):
            self.labels[name] = by
            own = {column: values[..., k] for column, values in columns.items()}
            self.tables.setdefault(name, {})[scenario, label] = own


def remaining_life(years: Array, survival: Array) -> Array:
    """The mean time left to survivors at each time; NaN where there are too few to say.

    `years` holds the time lived before the first time, between the times, and after the last.
    """
    ahead = np.cumsum(years[..., ::-1], axis=-1)[..., -2::-1]
    with np.errstate(all="ignore"):
        return np.where(np.log(survival) > NEGLIGIBLE + 20, ahead / survival, np.nan)
