"""Plots that set a fit beside the data that it was fitted to."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, whole
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.data.panel import Panel
from frailtyfit.inference import nonparametric
from frailtyfit.inference.draws import Draws, draws_of, quantiles
from frailtyfit.inference.estimate import Estimate, checked_level
from frailtyfit.inference.nonparametric import Records
from frailtyfit.likelihoods.survival.replicate import replicate
from frailtyfit.projection.families import family_of
from frailtyfit.report.plot import along_histories, style
from frailtyfit.report.plot.expected import Expected

DARK = "#222222"
DRAWS, POINTS = 400, 80
SIMULATED_ROWS = 400_000  # in all cohorts together, times the terms of the hazard
MOST_GROUPS = len(style.PALETTE)
MOST_STEPS = 2000  # of a drawn curve


def _draws(result: Any, count: int, rng: np.random.Generator) -> Draws:
    if not isinstance(result, Estimate):
        raise InputError(f"This plot takes a Fit or a Posterior, not {type(result).__name__}.")
    return draws_of(result, count, rng)


class _Groups:
    """The split of a cohort by a column. A measurement is cut into thirds."""

    def __init__(self, cohort: Cohort, by: str | None) -> None:
        if by is None and 1 < len(cohort.strata_labels) <= MOST_GROUPS:
            by = cohort.columns["strata"]
        self.column, self.edges, self.labels = by, None, [""]
        if by is None:
            return
        columns = Columns(cohort.table)
        self.column, self.levels = columns.name(by), list(columns.labels(by)[1])
        names = [f"= {level}" for level in self.levels]
        if len(names) > MOST_GROUPS:
            if not pd.api.types.is_numeric_dtype(columns.series(by)):
                raise InputError(
                    f"{by!r} has {len(names):,} values; at most {MOST_GROUPS} can be drawn."
                )
            self.edges = cuts = np.unique(np.quantile(columns.numbers(by), [1 / 3, 2 / 3]))
            names = [f"up to {cuts[0]:.4g}", f"{cuts[0]:.4g} to {cuts[-1]:.4g}"][: len(cuts)]
            names.append(f"over {cuts[-1]:.4g}")
        self.labels = [f"{self.column} {name}" for name in names]

    def codes(self, table: pd.DataFrame) -> Array:
        if self.column is None:
            return np.zeros(len(table), dtype=int)
        if self.column not in table:
            raise InputError(
                f"Simulated cohorts have only the model's columns, so cannot be split by "
                f"{self.column!r}. Choose a covariate or the strata."
            )
        if self.edges is not None:
            return self.edges.searchsorted(Columns(table).numbers(self.column))
        codes, levels = Columns(table).labels(self.column)
        return np.array([self.levels.index(level) for level in levels])[codes]


@dataclass(frozen=True)
class _Series:
    """One curve of a plot: a group, and one cause or all."""

    label: str
    colour: str
    group: int
    cause: str | None
    span: tuple[float, float]


class _View:
    """The curves that suit a cohort, which can then be drawn from it or from a replicate."""

    def __init__(self, draws: Draws, by: str | None) -> None:
        fitted: Any = draws.likelihood
        self.draws, self.fitted = draws, fitted
        self.cohort, self.groups = fitted.data, _Groups(fitted.data, by)
        cohort = self.cohort
        self.causes = fitted.structure.causes if fitted.structure.competing else ()
        self.spells = records = self._spells(cohort)
        codes = self.groups.codes(cohort.table)
        if cohort.kind == "exposures":
            self.method, self.measure = "Observed", "Death rate"
        elif nonparametric.events_recur(cohort):
            self.method, self.measure = "Nelson-Aalen", "Mean cumulative events"
        elif self.causes:
            self.method, self.measure = "Aalen-Johansen", "Cumulative incidence"
        else:
            self.method, self.measure = "Kaplan-Meier" if records.exact else "Turnbull", "Survival"
        self.series, colours = [], itertools.cycle(style.PALETTE)
        for group in np.unique(codes[records.weight > 0]):
            span = (0.0, 0.0)
            if cohort.kind != "exposures":
                span = records.take(codes == group).span()
            for cause in self._commonest(records) or [None]:
                label = ", ".join(filter(None, [self.groups.labels[group], cause]))
                self.series.append(_Series(label, next(colours), group, cause, span))
        if cohort.kind != "exposures":  # curves that start together can be compared
            begin = max(series.span[0] for series in self.series)
            if begin < min(series.span[1] for series in self.series):
                self.series = [replace(x, span=(begin, x.span[1])) for x in self.series]

    def _spells(self, cohort: Cohort) -> Records:
        """The rows, joined wherever follow-up was split with no change in what is drawn."""
        columns = [*self.fitted.columns, cohort.columns.get("strata"), self.groups.column]
        return Records.of_spells(cohort, [name for name in cohort.table if name in columns])

    def _commonest(self, records: Records) -> list[Any]:
        """The causes to draw: as many as have their own colour."""
        events = records.weight if self.cohort.deaths is None else self.cohort.deaths
        ranked = sorted(self.causes, key=lambda cause: -events[records.cause == cause].sum())
        return [cause for cause in self.causes if cause in ranked[:MOST_GROUPS]]

    def rows(self, cohort: Cohort) -> Iterator[Array]:
        codes = self.groups.codes(cohort.table)
        for series in self.series:
            chosen = codes == series.group
            if cohort.kind == "exposures":
                chosen &= cohort.exposure > 0  # type: ignore[operator]
                if series.cause is not None:
                    chosen &= np.take(cohort.cause_labels, cohort.cause) == series.cause  # type: ignore[arg-type]
            yield np.flatnonzero(chosen)

    def observed(self, cohort: Cohort) -> list[pd.DataFrame]:
        records, curves = self._spells(cohort), []
        for series, rows in zip(self.series, self.rows(cohort), strict=True):
            if cohort.kind == "exposures":
                ages, band, exposure = _bands(cohort, rows)
                rates = np.bincount(band, cohort.deaths[rows]) / exposure  # type: ignore[index]
                curves.append(pd.DataFrame({"time": ages, "value": rates}))
            else:
                curves.append(self._estimate(records.take(rows[records.weight[rows] > 0]), series))
        return curves

    def _estimate(self, records: Records, series: _Series) -> pd.DataFrame:
        if self.method == "Nelson-Aalen":
            return nonparametric.mean_events(records, series.span, series.cause)
        if self.method == "Aalen-Johansen":
            return nonparametric.incidence(records, series.span, series.cause)
        if self.method == "Turnbull":
            return nonparametric.turnbull(records, series.span)
        return nonparametric.kaplan_meier(records, series.span)

    def replicates(self, rng: np.random.Generator, fewest: int) -> Iterator[list[pd.DataFrame]]:
        """The curves of a simulated cohort for each draw, or if it is large for the `fewest`."""
        work = self.cohort.n * len(self.fitted.structure.terms)
        for i in range(min(self.draws.size - 1 or DRAWS, max(int(SIMULATED_ROWS / work), fewest))):
            values = self.draws.rows([min(i + 1, self.draws.size - 1)]).values
            again = replicate(self.fitted, values, rng)
            try:
                cohort = again.cohort()
            except InputError:  # it has no events
                nothing = 1.0 if self.measure == "Survival" else 0.0
                yield [pd.DataFrame({"time": x.span, "value": nothing}) for x in self.series]
            else:
                yield self.observed(cohort)

    @functools.cached_property
    def needs_more_than_the_row(self) -> bool:
        """Whether what is known of a spell's frailty depends on other rows.

        It does if the spell begins after time 0, unless it is that of one person who was seen
        because they survived until then.
        """
        cohort, spells = self.cohort, self.spells
        late = (spells.begin > 0) & (spells.weight > 0)
        if cohort.kind == "exposures" or not (self.fitted.structure.latent and late.any()):
            return False
        if cohort.entry is None or not cohort._personal:
            return True
        return bool(((spells.begin != cohort.entry) | (cohort._selecting == 0))[late].any())

    @property
    def needs_simulation(self) -> bool:
        """Whether the expected curve is taken from simulated cohorts, for want of a formula."""
        if self.method == "Nelson-Aalen":
            return True
        own_histories = self.method == "Kaplan-Meier" and self.cohort._personal
        return self.needs_more_than_the_row and not own_histories

    def expected(self, level: float, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
        grids = [x.span[0] + np.ptp(x.span) * np.linspace(0, 1, POINTS) ** 1.5 for x in self.series]
        if self.needs_simulation:
            for times, curves in zip(
                grids, zip(*self.replicates(rng, 20), strict=True), strict=True
            ):
                values = np.array([_at(curve, times) for curve in curves])
                ends = quantiles(values, [0.5, (1 - level) / 2, (1 + level) / 2])
                names = ("value", "value_lower", "value_upper")
                yield pd.DataFrame({"time": times, **dict(zip(names, ends, strict=True))})
            return
        model, known = Expected(self.draws, self.spells), {}
        for series, rows, times in zip(self.series, self.rows(self.cohort), grids, strict=True):
            if self.cohort.kind == "exposures":
                times, band, exposure = _bands(self.cohort, rows)
                values = model.deaths(rows, band) / exposure
            elif self.needs_more_than_the_row:
                values = along_histories.survival(self.draws, self.fitted, rows, times)
            else:
                if series.group not in known:
                    known[series.group] = model.curves(rows, times, self.causes)
                own = known[series.group]
                values = own[:, self.causes.index(series.cause)] if self.causes else 1 - own[:, 0]
            yield pd.DataFrame({"time": times, **self.draws.summarise("value", values, level)})

    def draw(self, ax: Any, curve: pd.DataFrame, **look: Any) -> None:
        if self.cohort.kind == "exposures":
            curve = curve[curve["value"] > 0]
            ax.plot(curve["time"], curve["value"], "o", markersize=3.5, **look)
        elif self.method == "Turnbull":  # it says nothing of where in an interval the events fell
            marker = "o" if len(curve) <= 40 else ""
            ax.plot(curve["time"], curve["value"], marker=marker, markersize=3.5, **look)
        else:
            _steps(ax, curve, **look)

    def legend(self, ax: Any, width: float, model: str, **look: Any) -> None:
        """A key to any colours, to the data's line of this `width`, and to the model's."""
        from matplotlib.lines import Line2D

        seen: dict[str, Any] = {"label": self.method, "color": DARK, "linewidth": width}
        if self.method in ("Observed", "Turnbull"):
            seen |= {"marker": "o", "markersize": 3.5}
        if self.method == "Observed":
            seen["linewidth"] = 0
        entries: list[Any] = [
            {"label": style.literal(x.label), "color": x.colour, "linewidth": 5}
            for x in self.series
            if x.label
        ]
        entries += [seen, {"label": model, "color": DARK if entries else style.PALETTE[0], **look}]
        ax.legend(handles=[Line2D([], [], **x) for x in entries], frameon=False, fontsize="small")

    def label(self, ax: Any) -> None:
        begins, measure = {series.span[0] for series in self.series}, self.measure
        if max(begins) > 0:
            start = f"{max(begins):.4g}" if len(begins) == 1 else "each curve's start"
            measure += f" from {start}"
        unit = self.cohort.time_unit
        if self.cohort.kind == "exposures":
            per = f" (per {unit.removesuffix('s')})" if unit else ""
            ax.set(xlabel=style.time_label(unit, "Age"), ylabel=measure + per, yscale="log")
        else:
            ax.set(xlabel=style.time_label(unit), ylabel=measure)


def _bands(cohort: Any, rows: Array) -> tuple[Array, Array, Array]:
    """The middle of each band of age, the band of each of `rows`, and each band's exposure."""
    lower, upper = cohort.lower[rows], cohort.upper[rows]
    ages, band = np.unique(
        np.where(upper < np.inf, (lower + upper) / 2, lower), return_inverse=True
    )
    return ages, band, np.bincount(band, cohort.exposure[rows])


def _at(curve: pd.DataFrame, times: Array) -> Array:
    position = curve["time"].to_numpy().searchsorted(times, "right") - 1
    return curve["value"].to_numpy()[position.clip(0)]


def _steps(ax: Any, curve: pd.DataFrame, **look: Any) -> None:
    curve = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, MOST_STEPS).astype(int))]
    ax.step(curve["time"], curve["value"], where="post", **look)


def _other_family(draws: Draws, level: float, ax: Any) -> Any:
    """The same plot for a Panel or Transitions, whose family supplies the fitted curve."""
    fitted = family_of(draws.model).fitted(draws, level)  # type: ignore[misc]
    data = draws.likelihood.data  # type: ignore[union-attr]
    records = Records.of_frame(data._survival_frame())
    begin, end = records.span()
    fitted = fitted[(fitted["time"] >= begin - 1e-9 * abs(begin)) & (fitted["time"] <= end)]
    begin, columns = max(fitted["time"].iloc[0], begin), fitted.columns.drop("time")
    fitted = fitted.assign(**(fitted[columns] / fitted[columns].iloc[0]))
    late = begin > records.begin.min()
    if late:  # the band is of survival from the first entry, and cannot be conditioned afterwards
        fitted = fitted[["time", "survival"]]
    ax = style.axes(ax)
    curve = nonparametric.kaplan_meier(records, (begin, end))
    _steps(ax, curve, color=DARK, linewidth=1, label="Kaplan-Meier")
    label = f"Fitted, with {100 * level:g}% band" if "survival_lower" in fitted else "Fitted"
    style.line(ax, fitted, "time", "survival", color=style.PALETTE[0], label=label)
    ax.set_xlabel(style.time_label("years" if isinstance(data, Panel) else None))
    ax.set_ylabel(f"Survival from {begin:.4g}" if begin else "Survival")
    ax.legend(frameon=False, fontsize="small")
    return ax


def fit(
    result: Any, *, by: str | None = None, level: float = 0.95, seed: int | None = 0, ax: Any = None
) -> Any:
    """The fitted curve and its band, over the curve that the data show without a model.

    That is Kaplan-Meier's survival, or Turnbull's for intervals; cumulative incidence for (the
    seven commonest) competing causes; mean cumulative events for repeated events; and death rates
    for exposures. Under late entry both curves start when ten people are at risk. The fitted curve
    and band are the median and range of simulated cohorts for repeated events, and for a frailty
    with late entry into clusters or with changing covariates and several causes.

    Args:
        result: A `Fit` or a `Posterior`.
        by: A column of the cohort, to draw a pair of curves for each value, or for each third of a
            measurement. The default is the strata.
    """
    level, rng = checked_level(level), np.random.default_rng(seed)
    draws = _draws(result, DRAWS, rng)
    if not isinstance(result.data, Cohort):
        if by is not None:
            raise InputError("by= splits a Cohort. Leave it out for other data.")
        return _other_family(draws, level, ax)
    view = _View(draws, by)
    if view.needs_simulation or view.needs_more_than_the_row:  # each draw is costly
        view.draws = draws.rows(slice(101))
    pairs = list(zip(view.observed(view.cohort), view.expected(level, rng), strict=True))
    ax = style.axes(ax)
    for series, (seen, fitted) in zip(view.series, pairs, strict=True):
        name = style.literal(f"{series.label}: " if series.label else "")
        colour = series.colour if series.label else DARK
        view.draw(ax, seen, color=colour, linewidth=0.9, zorder=3, label=name + view.method)
        style.line(ax, fitted, "time", "value", color=series.colour, label=f"{name}Fitted")
    key = f"Fitted, with {100 * level:g}% band" if draws.size > 1 else "Fitted"
    if view.needs_simulation:
        key = f"Fitted, with {100 * level:g}% of simulated cohorts"
    if not result.converged:
        key += " (NOT CONVERGED)"
    view.legend(ax, 0.9, key, linewidth=1.8)
    view.label(ax)
    return ax


def predictive_check(
    result: Any, *, draws: int = 50, by: str | None = None, seed: int | None = 0, ax: Any = None
) -> Any:
    """The observed curve in front of the curves of cohorts simulated from the result.

    Each has a fresh draw of the parameters, and the real cohort's covariates, clusters, entry and
    pattern of censoring. If the model suits the data, the observed curve looks like one of them.

    Args:
        result: A `Fit` or a `Posterior` of a `Cohort`. With ``prior_only`` it checks the priors.
        draws: How many cohorts to simulate. Fewer are drawn of a very large one.
        by: As in `fit`.
    """
    count, rng = whole("draws", draws, 1, 10_000), np.random.default_rng(seed)
    rows = _draws(result, count, rng)
    if not isinstance(result.data, Cohort):
        raise InputError("A predictive check needs a Cohort. For other data use plot.fit().")
    view = _View(rows, by)
    replicates, ax = list(itertools.islice(view.replicates(rng, 3), count)), style.axes(ax)
    for series, seen, *curves in zip(
        view.series, view.observed(view.cohort), *replicates, strict=True
    ):
        for curve in curves:
            view.draw(ax, curve, color=series.colour, alpha=0.18, linewidth=0.7, markeredgewidth=0)
        colour = series.colour if series.label else DARK
        view.draw(ax, seen, color=colour, linewidth=1.8, zorder=3, label=view.method)
    view.legend(ax, 1.8, f"{len(replicates)} simulated cohorts", alpha=0.4, linewidth=0.7)
    view.label(ax)
    return ax
