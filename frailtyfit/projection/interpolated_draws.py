"""Intervals for many rows' curves, from a few dozen of the draws in place of thousands.

As a function of the draw, the log of every row's curve at every time is very nearly a combination
of the same few patterns. Some pilot rows, evaluated under all the draws, reveal those patterns. Any
other row is evaluated under just enough draws to find its combination, which then stands in for it
under the rest. This is empirical interpolation (Barrault et al., 2004).

Each row is checked on further draws. One that the patterns do not fit goes on to another round with
new pilots, and in the end is evaluated under every draw.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from frailtyfit.core.arrays import Array
from frailtyfit.inference.draws import quantiles

# For positions among the draws, a way to get some rows' curves by name, as draws x rows x times.
Curves = Callable[[Array], Callable[[Array], dict[str, Array]]]
# For each curve, its quantiles: probabilities x rows x times.
Quantiles = dict[str, Array]

PILOT_ROWS = 10
MOST_PATTERNS = 120
UNEXPLAINED = 0.02  # what the patterns may leave of a pilot's value, in its SD over the draws
CHECKING_DRAWS = 5
MISFIT = 0.2  # the same for any row, at the draws evaluated, which are the most extreme
ANCHOR_MISFIT = 0.2  # what interpolating over time may move a pilot's quantile by, in SDs
# Past this SD a log's errors are magnified in the curve. Then no quantile is interpolated over
# time, and the misfit allowed stops growing with the SD.
WIDE, MOST_MISFIT = 0.5, 0.04
TURN = 0.65  # radians by which a curve's combination turns between times with their own quantiles
PRECISION = 1e-6  # of a log in single precision
CELLS = 120_000  # array elements worked on at once, which the cache holds


@dataclass(frozen=True)
class Patterns:
    """Columns that vary over the draws, with mean 0 and variance 1, and the draws that tell them.

    Attributes:
        chosen: Positions of the draws to evaluate.
        solve: From values at those draws to their mean and each pattern's coefficient.
        check: From the same values to the errors of that fit.
    """

    chosen: Array
    columns: Array
    solve: Array
    check: Array

    @classmethod
    def of(cls, standardized: Array) -> "Patterns | None":
        """The patterns in a matrix of draws x cells; None if there are too many to be of use."""
        count = len(standardized)
        for most in (MOST_PATTERNS // 3, MOST_PATTERNS):
            # A randomised singular value decomposition (Halko, Martinsson and Tropp, 2011).
            probes = np.random.default_rng(0).standard_normal((standardized.shape[1], most + 10))
            span = linalg.qr(standardized @ probes.astype(np.float32), mode="economic")[0]
            within = (span.T @ standardized).astype(float)
            axes = linalg.eigh(within @ within.T)[1][:, ::-1]
            explained = np.cumsum((axes.T @ within) ** 2, axis=0).min(axis=1) / count
            if (enough := np.flatnonzero(explained[:most] > 1 - UNEXPLAINED**2)).size:
                return cls._with_draws(span @ axes[:, : enough[0] + 1] * np.sqrt(count))
        return None

    @classmethod
    def _with_draws(cls, columns: Array) -> "Patterns":
        """Choose the draws that tell the patterns apart best, and some others to check them by."""
        design = np.column_stack([np.ones(len(columns)), columns])
        telling = linalg.qr(design.T, mode="r", pivoting=True)[1][: design.shape[1]]
        chosen = np.append(telling, np.setdiff1d(np.arange(len(design)), telling)[:CHECKING_DRAWS])
        solve = np.linalg.pinv(design[chosen])
        check = linalg.null_space(design[chosen].T).T
        return cls(chosen, *(x.astype(np.float32) for x in (columns, solve, check)))


def _spread_out(rows: Array, risk: Array) -> Array:
    """Pilots: some evenly spaced through the table, and the others from least to most at risk."""
    places = np.linspace(0, len(rows) - 1, PILOT_ROWS // 2).astype(int)
    return np.union1d(rows[places], rows[np.argsort(risk[rows], kind="stable")[places]])


def _log_ratios(values: Array) -> Array:
    """Each draw's values against the first's, in logs. Single precision is enough, and quicker."""
    return np.log((values / values[0]).astype(np.float32))


def _distance_turned(standardized: Array) -> Array:
    """At each time, the angle through which the pilots' combinations have turned so far."""
    correlation = (standardized[..., 1:] * standardized[..., :-1]).mean(axis=0)
    return np.append(0, np.cumsum(np.arccos(correlation.clip(-1, 1)).mean(axis=0)))


def _order_statistics(values: Array, probabilities: Sequence[float]) -> Array:
    """The values nearest to these increasing quantiles of each row, which is reordered in place."""
    found, passed = [], 0
    for rank in np.round((values.shape[1] - 1) * np.array(probabilities)).astype(int):
        values[:, passed:].partition(rank - passed)
        found.append(values[:, rank].copy())
        passed = rank
    return np.array(found)


def _length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


class _Curve:
    """What the pilots show of one curve, from its `values` as draws x pilots x times."""

    def __init__(self, values: Array, probabilities: Sequence[float]) -> None:
        self.values, self.probabilities = values[:, 0], probabilities
        self.quantiles = np.array(quantiles(values, list(probabilities)))
        logs = _log_ratios(values)
        centre, spread = logs.mean(axis=0), logs.std(axis=0)
        self.varying = spread > 100 * PRECISION
        self.standardized = np.where(self.varying, (logs - centre) / spread, 0)
        in_sds = (np.log(self.quantiles / values[0]) - centre) / spread
        self.wide = bool((spread > WIDE).any())
        self.anchors, self.blend = self._anchors(in_sds)
        # At time 0 a hazard may be 0 or infinite, by draw but alike for everyone.
        self.common = (values == values[:, :1]).all(axis=(0, 1))

    def _anchors(self, in_sds: Array) -> tuple[Array, Array]:
        """Times between which the pilots' quantiles, `in_sds`, can be interpolated; and how."""
        turned = _distance_turned(self.standardized)
        stretches = max(round(turned[-1] / TURN), 1)
        while True:
            middles = (np.arange(stretches) + 0.5) * turned[-1] / stretches
            anchors = np.unique(np.searchsorted(turned, middles))
            if stretches >= len(turned) or self.wide:
                return np.arange(len(turned)), np.eye(len(turned))
            blend = np.array([np.interp(turned, turned[anchors], x) for x in np.eye(len(anchors))])
            known = np.nan_to_num(in_sds[..., anchors], posinf=0, neginf=0)
            checked = self.varying & (~self.varying[:, anchors] @ blend == 0)
            if np.abs(known @ blend - in_sds).max(initial=0, where=checked) <= ANCHOR_MISFIT:
                return anchors, blend
            stretches *= 2

    def _in_sds(self, patterns: Patterns, combination: Array, begins: Array) -> Array:
        """Quantiles in SDs from the mean, which change only as a row's combination turns.

        So they are found at a few times, none before the row's curve `begins`, and interpolated.
        """
        anchors = np.maximum(self.anchors, begins[:, None])
        chosen = np.take_along_axis(combination, anchors[..., None], axis=1)
        spread = _length(chosen)
        unit = chosen / np.maximum(spread, 1e-30)[..., None]
        stand_ins = unit.reshape(spread.size, -1) @ patterns.columns.T
        found = _order_statistics(stand_ins, self.probabilities).reshape(-1, *spread.shape)
        found = np.where(spread > 0, found, special.ndtri(self.probabilities)[:, None, None])
        return found @ self.blend

    def interpolated(self, patterns: Patterns, values: Array) -> tuple[Array, Array]:
        """Other rows' quantiles, from their `values` at the chosen draws; and which rows fit."""
        common = self.common & (values == self.values[patterns.chosen, None]).all(axis=0)
        certain = (values == values[0]).all(axis=0)
        logs = _log_ratios(values)
        logs[:, common | certain] = 0
        coefficients = np.tensordot(logs, patterns.solve, (0, 1))
        mean, combination = coefficients[..., 0], coefficients[..., 1:]
        spread = _length(combination)
        errors = _length(np.tensordot(logs, patterns.check, (0, 1))) / np.sqrt(CHECKING_DRAWS)
        in_sds = self._in_sds(patterns, combination, np.argmax(spread > 0, axis=1))
        found = np.where(certain, values[0], values[0] * np.exp(mean + spread * in_sds))
        # The chosen draws are extreme, so a larger spread than theirs is itself a misfit.
        seen = np.minimum(spread, np.abs(logs).max(axis=0) / 2)
        close = errors <= np.minimum(MISFIT * seen, MOST_MISFIT) + PRECISION
        fits = (close & (self.wide | (spread <= WIDE))).all(axis=1)
        return np.where(common, self.quantiles[:, :1], found), fits


def interpolated_quantiles(
    curves: Curves,
    everything: Callable[[Array], dict[str, Array]],
    draws: int,
    left: Array,
    risk: Array,
    cost: int,
    probabilities: Sequence[float],
) -> Iterator[tuple[Array, Quantiles]]:
    """Yield some rows with their quantiles over draws 1 to `draws`, for as long as that saves time.

    Args:
        everything: The `curves` under all the draws.
        left: The rows to try, which must depend on the same parameters, as those of a stratum do.
        risk: A number for each row of the table, by which to spread the pilots.
        cost: About how many numbers one row needs under one draw.
    """
    while len(left) > 4 * PILOT_ROWS:
        pilots = _spread_out(left, risk)
        each = [everything(pilot) for pilot in pilots[:, None]]
        known = {
            name: _Curve(np.hstack([x[name][1:] for x in each]), probabilities) for name in each[0]
        }
        yield pilots, {name: curve.quantiles for name, curve in known.items()}
        left = np.setdiff1d(left, pilots)
        cells = np.hstack([curve.standardized[:, curve.varying] for curve in known.values()])
        patterns = Patterns.of(cells) if cells.size else None
        if patterns is None or len(patterns.chosen) > draws / 4:
            return
        few, misfits = curves(np.append(0, 1 + patterns.chosen)), []
        pieces = min(len(left) * cost * len(patterns.chosen) // CELLS + 1, len(left))
        for rows in np.array_split(left, pieces):
            found = {
                name: known[name].interpolated(patterns, x[1:]) for name, x in few(rows).items()
            }
            fits = np.all([fit for _, fit in found.values()], axis=0)
            yield rows[fits], {name: x[:, fits] for name, (x, _) in found.items()}
            misfits.append(rows[~fits])
        tried, left = len(left), np.concatenate(misfits)
        if (tried - len(left)) * draws < 2 * tried * len(patterns.chosen):
            return
