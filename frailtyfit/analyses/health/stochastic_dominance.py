"""Stochastic dominance in one attribute, and in two (Atkinson and Bourguignon, 1982).

Every condition is linear in the difference between the two distributions, and between the pooled
values it is constant or bilinear. So checking on their grid is exact.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from frailtyfit.analyses.health.weighted import ColumnNames, Weighted, names
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.types import TableLike

BLOCK = 30_000  # points of the grid that are held at once
MAX_GRID = 2_000_000_000
RESULTS = {
    (True, False): "first",
    (False, True): "second",
    (False, False): "equal",
    (True, True): "neither",
}
Check = tuple[int, str, Array]  # an order, a class of valuations, and the first's advantage


def _integral(steps: Array, grid: Array) -> Array:
    """The integral, up to each point, of a function that holds its value until the next."""
    result = np.zeros_like(steps)
    np.cumsum(steps[..., :-1] * np.diff(grid), axis=-1, out=result[..., 1:])
    return result


def _joint(
    mass: Array, grids: list[Array], places: list[Array], margins: list[Array]
) -> Iterator[Check]:
    """The conditions on the joint distribution, for a block of the grid's rows at a time."""
    (xs, ys), order = grids, np.argsort(places[0])
    row, column, mass = places[0][order], places[1][order], mass[order]
    areas = [_integral(margin, grid) for margin, grid in zip(margins, grids, strict=True)]
    widths, height = np.append(np.diff(xs), 0), max(BLOCK // len(ys), 1)
    below, volume = np.zeros((2, len(ys)))
    for top in range(0, len(xs), height):
        rows = slice(top, top + height)
        own = slice(*np.searchsorted(row, [top, top + height]))
        size = len(xs[rows]) * len(ys)
        cells = np.bincount((row[own] - top) * len(ys) + column[own], mass[own], size)
        joint = below + cells.reshape(-1, len(ys)).cumsum(axis=1).cumsum(axis=0)
        slabs = _integral(joint, ys) * widths[rows, None]
        shortfall = volume + slabs.cumsum(axis=0) - slabs  # E (s - X)+ (t - Y)+
        below, volume = joint[-1], shortfall[-1] + slabs[-1]
        yield 1, "substitutes", -joint
        yield 1, "complements", joint - margins[0][rows, None] - margins[1]
        yield 2, "substitutes", -shortfall
        yield 2, "complements", shortfall - areas[0][rows, None] * ys - xs[rows, None] * areas[1]


def dominance(
    first: TableLike,
    second: TableLike,
    attributes: ColumnNames,
    *,
    weights: str | None = None,
    tolerance: float = 1e-10,
) -> pd.DataFrame:
    """Find whether one population is better for every valuation of health in a class.

    Order 1 covers all valuations that rise with health, and order 2 those that also dislike
    inequality. With two attributes, `substitutes` value one less where the other is high, and
    `complements`, such as quality x life, value it more. This compares the tables as they are, and
    is not a test of significance.

    Args:
        first, second: A table for each population.
        attributes: One column, or two. Larger is better. Two attributes are measured from 0, or
            from their least value if that is negative.
        weights: A column of both tables.
        tolerance: The difference, as a share of the greatest possible, that counts as a tie.

    Returns:
        A row for each order and class. `dominant` is "first", "second", "equal" or "neither".
        `first_ahead` and `second_ahead` are the largest margins by which each leads anywhere, on
        the scale of `tolerance`.

    Example:
        With equal means, the more even population is better only if inequality is disliked.

        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> even, uneven = pd.DataFrame({"years": [40, 60]}), pd.DataFrame({"years": [20, 80]})
        >>> ff.health.dominance(even, uneven, "years")["dominant"].tolist()
        ['neither', 'first']
    """
    columns, tolerance = names(attributes), number("tolerance", tolerance, 0, 1)
    if len(columns) not in (1, 2):
        raise InputError(f"Name one attribute or two, not {len(columns)}.")
    tables = [Weighted(table, weights) for table in (first, second)]
    mass = np.concatenate(
        [sign * x.weights / x.weights.sum() for sign, x in zip((1, -1), tables, strict=True)]
    )
    grids, places, held = [], [], mass != 0
    for column in columns:
        values = np.concatenate([table.values(column) for table in tables])[held]
        grid, place = np.unique(values, return_inverse=True)
        grid = grid - (grid[0] if len(columns) == 1 else min(grid[0], 0))
        grids.append(grid / (grid[-1] or 1))
        places.append(place)
    if len(columns) == 2 and len(grids[0]) * len(grids[1]) > MAX_GRID:
        raise InputError(
            f"The attributes take {len(grids[0]):,} and {len(grids[1]):,} values, whose grid is "
            f"past the limit of {MAX_GRID:,} points. Round them to their real precision."
        )
    margins = [np.bincount(place, mass[held]).cumsum() for place in places]
    classes = ["all"] if len(columns) == 1 else ["substitutes", "complements"]
    ahead = {(order, kind): np.zeros(2) for order in (1, 2) for kind in classes}

    def note(order: int, kind: str, advantage: Array) -> None:
        ahead[order, kind] = np.maximum(ahead[order, kind], [advantage.max(), -advantage.min()])

    for kind in classes:
        for margin, grid in zip(margins, grids, strict=True):
            note(1, kind, -margin)
            note(2, kind, -_integral(margin, grid))
    for check in _joint(mass[held], grids, places, margins) if len(columns) == 2 else ():
        note(*check)
    leads = {key: np.where(x > tolerance, x, 0.0) for key, x in ahead.items()}
    results = {key: RESULTS[bool(x[0]), bool(x[1])] for key, x in leads.items()}
    for kind in classes:  # the first order implies the second, even by less than the tolerance
        if results[1, kind] in ("first", "second"):
            results[2, kind] = results[1, kind]
    return pd.DataFrame(
        [(results[key], *x) for key, x in leads.items()],
        index=pd.MultiIndex.from_tuples(list(leads), names=["order", "valuations"]),
        columns=["dominant", "first_ahead", "second_ahead"],
    )
