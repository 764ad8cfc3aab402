"""Numbers that summarise a distribution of health, overall or within cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.analyses.health import weighted
from frailtyfit.analyses.health.weighted import ColumnNames, Weighted
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, number, whole
from frailtyfit.core.types import Numbers, TableLike


def summarise(
    table: TableLike,
    health: str,
    *,
    weights: str | None = None,
    by: ColumnNames | None = None,
    quantiles: Numbers = (0.1, 0.5, 0.9),
    threshold: float | None = None,
    moments: int = 0,
) -> pd.DataFrame:
    """Summarise the distribution of a measure of health, overall or within cells.

    Args:
        table: A DataFrame, or the path of a file, with a row for each person.
        health: The column to summarise.
        weights: A column of weights. By default all rows count alike.
        by: The columns whose values make the cells. By default there is one, of everybody.
        quantiles: Each gives ``quantile[p]``, the least health that a share p do not exceed.
        threshold: Adds `share_below` and `share_above`. Those exactly at it are in neither.
        moments: Adds the mean of each power up to this one, as ``moment[r]``.

    Returns:
        A row for each cell, with `weight`, `mean`, `variance` and `minimum` (the maximin
        criterion), and then the columns that were asked for.

    Example:
        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> table = pd.DataFrame({"quality": [0.2, 0.6, 0.8, 1.0]})
        >>> summary = ff.health.summarise(table, "quality", threshold=0.5).iloc[0]
        >>> summary[["mean", "minimum", "share_below"]].round(2).to_dict()
        {'mean': 0.65, 'minimum': 0.2, 'share_below': 0.25}
    """
    people = Weighted(table, weights)
    values, cells = people.values(health), people.cells(by)
    levels = [number("A quantile", p, 0, 1) for p in np.ravel(quantiles).tolist()]
    found = np.transpose(
        [weighted.quantiles(values[i], cells.weights[i], [0, *levels]) for i in cells.members()]
    )
    columns = {
        "weight": cells.total(cells.weights),
        "mean": cells.mean(values),
        "variance": cells.mean(cells.centred(values) ** 2),
        "minimum": found[0],
    }
    columns |= {f"quantile[{p:g}]": x for p, x in zip(levels, found[1:], strict=True)}
    if threshold is not None:
        threshold = number("threshold", threshold)
        columns["share_below"] = cells.mean(values < threshold)
        columns["share_above"] = cells.mean(values > threshold)
    for r in range(1, whole("moments", moments, 0, 20) + 1):
        columns[f"moment[{r}]"] = cells.mean(values**r)
    return pd.DataFrame(columns, index=cells.index)


def mean_variance(
    table: TableLike,
    means: Mapping[str, float] | str,
    *,
    penalty: float,
    spread: Mapping[str, float] | str | None = None,
    weights: str | None = None,
    by: ColumnNames | None = None,
) -> pd.DataFrame:
    """Score a population by trading its average health against inequality.

    Args:
        table: A DataFrame, or the path of a file, with a row for each person.
        means: A column, or a coefficient for each of several attributes, whose sum is averaged.
        penalty: What a unit of variance costs. A negative one rewards variance.
        spread: The column or coefficients whose sum's variance is taken, if not those of `means`.
        weights, by: As in `summarise`.

    Returns:
        A row for each cell, with the `mean`, the `variance`, and the `score`, which is
        ``mean - penalty * variance``.

    Example:
        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> table = pd.DataFrame({"quality": [0.4, 0.8]})
        >>> ff.health.mean_variance(table, "quality", penalty=2).iloc[0].round(2).to_dict()
        {'mean': 0.6, 'variance': 0.04, 'score': 0.52}
    """
    people = Weighted(table, weights)
    cells = people.cells(by)

    def combined(given: Any) -> Any:
        terms = given if isinstance(given, Mapping) else dict.fromkeys(weighted.names(given), 1.0)
        if not terms:
            raise InputError("Name a column, or give a coefficient for each of some columns.")
        return sum(
            number(f"The coefficient of {k}", x) * people.values(k) for k, x in terms.items()
        )

    mean = cells.mean(combined(means))
    variance = cells.mean(cells.centred(combined(means if spread is None else spread)) ** 2)
    score = mean - number("penalty", penalty) * variance
    return pd.DataFrame({"mean": mean, "variance": variance, "score": score}, index=cells.index)


def covariance(
    table: TableLike,
    *,
    quality: str,
    life: str,
    weights: str | None = None,
    by: ColumnNames | None = None,
    quality_by: ColumnNames | None = None,
    life_by: ColumnNames | None = None,
) -> pd.DataFrame:
    """Set mean quality-adjusted life beside the product of mean quality and mean life.

    Args:
        table: A DataFrame, or the path of a file, with a row for each person.
        quality: The column with each person's quality of life.
        life: The column with the years that they lived, or can expect to.
        weights: A column of weights. By default all rows count alike.
        by: The columns whose cells are reported.
        quality_by, life_by: Replace that variable by its mean within the cells of these columns, as
            when it is known only from a survey's cells or a life table. An empty list is one cell
            of everyone. Left out, the variable is used as observed.

    Returns:
        A row for each cell, with `weight`, `mean_quality`, `mean_life`, `product_of_means`,
        `mean_product`, their difference the `covariance`, the `correlation`, and `bias_percent`, by
        which the product of means exceeds the mean product.

    Example:
        >>> import frailtyfit as ff
        >>> import pandas as pd
        >>> table = pd.DataFrame({"quality": [0.5, 0.9], "years": [10, 30]})
        >>> means = ff.health.covariance(table, quality="quality", life="years").iloc[0]
        >>> means[["product_of_means", "mean_product"]].round(1).to_dict()
        {'product_of_means': 14.0, 'mean_product': 16.0}
    """
    people = Weighted(table, weights)
    q, years = people.quality(quality), people.values(life, "Fill them in, or remove those rows.")
    people.source.refuse(years < 0, life, "is negative", "Give the years lived or expected.")

    def known(values: Array, grouping: ColumnNames | None) -> Any:
        if grouping is None:
            return values
        groups = people.cells(grouping)
        return groups.mean(values)[groups.codes]

    q, years, cells = known(q, quality_by), known(years, life_by), people.cells(by)
    # What is constant within a cell is left with rounding alone, which must not correlate.
    dq, dyears = (
        np.where(np.abs(x := cells.centred(v)) > 1e-12 * np.abs(v), x, 0.0) for v in (q, years)
    )
    together, mean_product = cells.mean(dq * dyears), cells.mean(q * years)
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "weight": cells.total(cells.weights),
            "mean_quality": cells.mean(q),
            "mean_life": cells.mean(years),
            "product_of_means": cells.mean(q) * cells.mean(years),
            "mean_product": mean_product,
            "covariance": together,
            "correlation": together / np.sqrt(cells.mean(dq**2) * cells.mean(dyears**2)),
            "bias_percent": 0 - 100 * together / mean_product,
        }
    return pd.DataFrame(columns, index=cells.index)
