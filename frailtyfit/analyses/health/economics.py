"""Cost-effectiveness of treatments against a baseline, from people or from draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.health.weighted import ColumnNames, Weighted, names, quantiles
from frailtyfit.analyses.selection.sources import listed
from frailtyfit.core import display
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.core.types import Label, Numbers, TableLike
from frailtyfit.data.columns import FILL_IN
from frailtyfit.data.spelling import key, label
from frailtyfit.inference.estimate import checked_level
from frailtyfit.projection.forecast import Forecast

TreatmentCost = float | str | Sequence[float | str] | None
ROUNDING = 1e-12  # a difference this small beside its terms is no difference
# By the signs of the extra cost and the extra effect.
VERDICTS = {(1, 1): "costs more, gains more", (-1, -1): "costs less, gains less", (0, 0): "equal"}


@dataclass(frozen=True)
class _Normal:
    """Mean differences (cost, effect), with their sampling covariance; None if they are exact."""

    mean: Array
    covariance: Array | None

    @property
    def uncertain(self) -> bool:
        return self.covariance is not None

    def _error(self, weights: Array) -> float:
        return math.sqrt(max(weights @ self.covariance @ weights, 0))  # type: ignore[operator]

    def interval(self, weights: Array, tail: float) -> Array:
        return weights @ self.mean + special.ndtri([tail, 1 - tail]) * self._error(weights)

    def positive(self, weights: Array) -> float:
        mean, error = weights @ self.mean, self._error(weights)
        return float(special.ndtr(mean / error) if error else mean > 0)

    def ratio_interval(self, tail: float) -> Array:
        """Fieller's: the ratios r at which the interval for cost - r x effect includes 0."""
        form = np.outer(self.mean, self.mean) - special.ndtri(tail) ** 2 * self.covariance
        root = math.sqrt(max(form[0, 1] ** 2 - form[0, 0] * form[1, 1], 0))
        return (form[0, 1] + np.array([-root, root])) / form[1, 1]


@dataclass(frozen=True)
class _Drawn:
    """Differences (cost, effect) in each draw."""

    points: Array
    weights: Array
    uncertain = True

    @property
    def mean(self) -> Array:
        return self.weights @ self.points / self.weights.sum()

    def interval(self, weights: Array, tail: float) -> Array:
        return quantiles(self.points @ weights, self.weights, [tail, 1 - tail])

    def positive(self, weights: Array) -> float:
        return float(self.weights @ (self.points @ weights > 0) / self.weights.sum())

    def ratio_interval(self, tail: float) -> Array:
        """By angle, since a draw whose effect changes sign lies beyond every finite ratio."""
        cost, effect = (self.points * np.sign(self.mean[1])).T
        with np.errstate(all="ignore"):
            ratios = np.where(effect > 0, cost / effect, np.copysign(np.inf, cost))
        return quantiles(ratios, self.weights, [tail, 1 - tail])


Difference = _Normal | _Drawn


def _row(difference: Difference, value: float | None, tail: float) -> dict[str, Any]:
    row: dict[str, Any] = {}

    def add(name: str, weights: Numbers) -> None:
        row[name] = float(np.dot(weights, difference.mean))
        if difference.uncertain:
            row[f"{name}_lower"], row[f"{name}_upper"] = difference.interval(
                np.array(weights), tail
            )

    add("extra_cost", [1, 0])
    add("extra_effect", [0, 1])
    cost, effect = difference.mean
    row["icer"] = cost / effect if effect else math.nan
    if difference.uncertain:
        clear = np.sign(row["extra_effect_lower"]) * np.sign(row["extra_effect_upper"]) > 0
        limits = difference.ratio_interval(tail) if clear else (-math.inf, math.inf)
        row["icer_lower"], row["icer_upper"] = limits
    signs = int(np.sign(cost)), int(np.sign(effect))
    row["verdict"] = VERDICTS.get(signs, "dominant" if signs[1] > signs[0] else "dominated")
    if value is not None:
        add("net_health_benefit", [-1 / value, 1])
        add("net_monetary_benefit", [-1, value])
        if difference.uncertain:
            row["probability"] = difference.positive(np.array([-1, value]))
    return row


class CostEffectiveness:
    """Each treatment's mean cost and effect beyond the baseline's, from `cost_effectiveness`.

    Attributes:
        willingness: The money value of a unit of effect, if one was given.
        warnings: Those of the forecast that it came from.
    """

    def __init__(
        self,
        differences: list[Difference],
        index: pd.Index,
        willingness: float | None,
        level: float,
        basis: str,
        warnings: tuple[str, ...],
    ) -> None:
        self._differences, self._index, self._basis = differences, index, basis
        self.willingness, self.level, self.warnings = willingness, level, warnings

    def summary(self) -> pd.DataFrame:
        """Tabulate each treatment's extra cost and effect, and their ratio.

        `icer` is `extra_cost` over `extra_effect`, a ratio of means. Its sign is ambiguous, so read
        it with the `verdict`. Its interval is unbounded if that of the effect includes 0. With a
        willingness to pay there are also the `net_health_benefit`, the `net_monetary_benefit` and
        the `probability` that they are positive.

        Returns:
            A row for each treatment, with those columns and, where there is uncertainty, their
            intervals.
        """
        rows = [_row(x, self.willingness, (1 - self.level) / 2) for x in self._differences]
        return pd.DataFrame(rows, index=self._index)

    def acceptability(self, willingness: Numbers | None = None) -> pd.DataFrame:
        """Find the probability that each treatment beats the baseline, by willingness to pay.

        For people's data it is the normal approximation: 1 less a one-sided p-value.

        Args:
            willingness: The money values of a unit of effect. By default 201 of them, from 0 to
                three times the largest ratio or half as much again as the value chosen, if that is
                more.

        Returns:
            A row for each treatment and `willingness`, with the `probability`.
        """
        if not all(x.uncertain for x in self._differences):
            raise InputError(
                "There is one draw, so nothing is uncertain. Assess a Fit or a Posterior, or give "
                "the intervention an interval, as in HazardRatio(0.7, interval=(0.6, 0.82))."
            )
        if willingness is None:
            ratios = [abs(x.mean[0] / x.mean[1]) for x in self._differences if x.mean[1]]
            top = max([3 * x for x in ratios] + [1.5 * (self.willingness or 0)])
            willingness = np.linspace(0, top or 1.0, 201)
        values = np.unique(listed("A willingness to pay", willingness, 0))
        table = self._index.repeat(len(values)).to_frame(index=False)
        table["willingness"] = np.tile(values, len(self._index))
        table["probability"] = [
            x.positive(np.array([-1, value])) for x in self._differences for value in values
        ]
        return table

    def _shown(self) -> tuple[list[str], pd.DataFrame, tuple[str, ...]]:
        heading = [f"Cost-effectiveness {self._basis}"]
        if self._differences[0].uncertain:
            heading[0] += f", with {self.level:.0%} intervals"
        if self.willingness is not None:
            heading.append(f"A unit of effect is valued at {self.willingness:,.10g}")
        return heading, self.summary(), self.warnings

    def __repr__(self) -> str:
        return display.text(*self._shown())

    def _repr_html_(self) -> str:
        return display.html(*self._shown())


def cost_effectiveness(
    source: Forecast | TableLike,
    *,
    effect: str,
    cost: ColumnNames | None = None,
    treatment_cost: TreatmentCost = None,
    arm: str | None = None,
    baseline: Label | None = None,
    willingness: float | None = None,
    weights: str | None = None,
    counts: str | None = None,
    by: ColumnNames | None = None,
    level: float = 0.95,
) -> CostEffectiveness:
    """Find each arm's incremental cost-effectiveness ratio and net benefit against a baseline.

    Args:
        source: A `Forecast`, whose scenarios are the arms. Or a table with a row for each person,
            in independent arms and followed to the end. Or, if it has a column ``draw`` as
            `Forecast.draws` does, a table with each arm's means in each draw.
        effect: The column or outcome, such as "qalys" or "life_years".
        cost: The columns or outcomes, if any, that are paid in every arm.
        treatment_cost: What is paid only outside the baseline: a sum for each person at the start,
            a column or outcome (such as a `StateCost` for a lifelong drug), or a list of these.
        arm, baseline: The column of arms, and the arm that the others are compared with.
        willingness: The money value of a unit of effect.
        weights, counts: Sampling weights, and the number of people that a row stands for.
        by: Columns within whose cells the arms are compared.
        level: The coverage of the intervals.

    Returns:
        A `CostEffectiveness`. Print it, or read its `summary` and `acceptability`.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> forecast = ff.assess(model, ff.HazardRatio(0.5), from_age=60, outcomes=ff.Quality(0.8))
        >>> value = ff.health.cost_effectiveness(forecast, effect="qalys", treatment_cost=50_000)
        >>> print(f"{value.summary().loc['standardized', 'icer']:,.0f} for each QALY")
        10,932 for each QALY
    """
    level = checked_level(level)
    value = None if willingness is None else number("willingness", willingness, 0, strict=True)
    if cost is None and treatment_cost is None:
        raise InputError("Name the costs: cost= for those of every arm, or treatment_cost=.")
    warnings = source.warnings if isinstance(source, Forecast) else ()
    rows = Weighted(source.draws() if isinstance(source, Forecast) else source, weights)
    drawn = "draw" in map(key, rows.source.table.columns)
    if drawn:
        arm, baseline = arm or "scenario", "baseline" if baseline is None else baseline
    if arm is None or baseline is None:
        raise InputError("Name the column of arms with arm=, and the one to beat with baseline=.")
    cells, arms = rows.cells([*names(by), arm]), rows.source.labels(arm)
    if label(baseline) not in arms[1]:
        raise unknown("arm", baseline, arms[1])
    if len(arms[1]) == 1:
        raise InputError(f"Every row is in the arm {baseline!r}, so there is nothing to compare.")
    treated = arms[0] != arms[1].index(label(baseline))
    # A forecast has its own differences, as the simple scenario has its own baseline.
    ready = drawn and label(baseline) == "baseline" and "overstatement" in rows.source.table
    if drawn and not ready and "simple" in arms[1]:
        raise InputError(
            "The scenario 'simple' has a baseline of its own. Remove its rows, or keep all the "
            "columns of Forecast.draws() and compare with 'baseline'."
        )
    points, sizes = _points(rows, effect, cost, treatment_cost, treated, ready), rows.sizes(counts)
    strata, members = rows.cells(by), cells.members()
    bases = {strata.codes[own[0]]: own for own in members if not treated[own[0]]}
    kept = [i for i, own in enumerate(members) if treated[own[0]]]
    compare = _paired if drawn else _independent
    differences = []
    for i in kept:
        if (base := bases.get(strata.codes[members[i][0]])) is None:
            raise InputError(
                f"The cell {cells.index[i]!r} has no baseline arm. Merge it with another."
            )
        differences.append(compare(rows, points, sizes, members[i], base))
    basis = f"against {label(baseline)!r}, per unit of {effect}"
    order = np.argsort([members[i][0] for i in kept]) if drawn else np.arange(len(kept))
    index = cells.index[kept][order]
    return CostEffectiveness([differences[i] for i in order], index, value, level, basis, warnings)


def _points(
    rows: Weighted,
    effect: str,
    cost: ColumnNames | None,
    treatment_cost: TreatmentCost,
    treated: Array,
    ready: bool,
) -> Array:
    """Each row's total cost and its effect; if `ready`, as changes from the baseline."""
    source = rows.source

    def read(column: str) -> Array:
        values = source.numbers(column, allow_missing=ready, infinite=ready)
        remedy = "Give the forecast a horizon or the outcomes a discount, so that it is finite."
        source.refuse(~np.isfinite(values), column, "is infinite or undefined", remedy)
        return values

    def change(column: str) -> Array:
        name = source.name(column)
        twins: Mapping[str, int] = {f"{name}_gain": 1, f"{name}_saved": -1}
        for twin, sign in ({"gain": 1} if name == "life_years" else twins).items():
            if ready and twin in source.table:
                return sign * read(twin)
        return read(column)

    total = sum((change(column) for column in names(cost)), np.zeros(len(treated)))
    for part in names(treatment_cost):
        paid = read(part) if isinstance(part, str) else number("treatment_cost", part)
        total = total + paid * treated
    return np.column_stack([total, change(effect)])


def _less(own: Array, base: Array) -> Array:
    return np.where(np.abs(own - base) > ROUNDING * np.abs(base), own - base, 0.0)


def _independent(rows: Weighted, points: Array, counts: Array, *arms: Array) -> Difference:
    means, covariance = [], np.zeros((2, 2))
    for own in arms:
        mass = rows.weights[own] * counts[own]
        if counts[own][mass > 0].sum() < 2:
            alone = np.isin(np.arange(len(points)), own)
            raise InputError(
                f"An arm has fewer than two people, in {rows.source.rows(alone)}, so its variance "
                "is unknown. Use wider cells. For means that are exact, add a column draw of 0."
            )
        means.append(mass @ points[own] / mass.sum())
        centred = points[own] - means[-1]
        covariance += (centred.T * mass * rows.weights[own]) @ centred / mass.sum() ** 2
    return _Normal(_less(*means), covariance)


def _paired(rows: Weighted, points: Array, counts: Array, *arms: Array) -> Difference:
    draw = rows.source.levels("draw")[0]
    rows.source.refuse(draw < 0, "draw", "has missing values", FILL_IN)
    own, base = (x[np.argsort(draw[x])] for x in arms)
    if not np.array_equal(draw[own], draw[base]) or (np.diff(draw[own]) == 0).any():
        raise InputError(
            "A table with a column 'draw' needs one row for each arm in each draw. If its rows "
            "are people, average them within each draw, or rename the column."
        )
    changes = _less(points[own], points[base])
    return (
        _Drawn(changes, (rows.weights * counts)[own]) if len(own) > 1 else _Normal(changes[0], None)
    )
