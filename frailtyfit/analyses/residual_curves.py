"""The summaries of residuals by which a model is judged."""

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.data.columns import Columns
from frailtyfit.inference.estimate import Estimate
from frailtyfit.inference.nonparametric import events_recur
from frailtyfit.inference.residual import residuals

KINDS = ("cox_snell", "martingale", "deviance")
MOST_BANDS = 12


class Residuals:
    """One `kind` of a result's residuals, and what they are set `against`.

    Attributes:
        x: For each row, the value of that column, or the position of its label among the `levels`.
    """

    def __init__(
        self, result: Estimate, kind: str | None, against: str | None, conditional: bool
    ) -> None:
        self.table, self.cohort = residuals(result, conditional=conditional), result.data
        cohort, banded = self.cohort, self.cohort.kind == "exposures"
        usual = "cox_snell" if against is None else "martingale"
        self.kind = kind or ("deviance" if banded else usual)
        if self.kind not in KINDS:
            raise unknown("kind of residual", kind, KINDS)
        if self.kind == "cox_snell" and (banded or against is not None):
            raise InputError(
                "Cox-Snell residuals are drawn for individuals, against their own cumulative "
                "hazard. Use kind='martingale' or 'deviance'."
            )
        self.weights = np.ones(len(cohort)) if cohort.counts is None else cohort.counts
        if cohort.weights is not None:
            self.weights = self.weights * cohort.weights / cohort.weights.mean()
        self.levels: tuple[str, ...] = ()
        columns = Columns(cohort._named_table)
        if against is None:
            self.x = cohort.lower if banded else np.arange(len(cohort))
        elif pd.api.types.is_numeric_dtype(columns.series(against)):
            self.x = columns.numbers(against)
        else:
            self.x, self.levels = columns.labels(against)

    def _lifetimes(self) -> tuple[pd.DataFrame, Array]:
        """Each person's residuals added up, so that splitting their follow-up changes nothing."""
        if self.cohort.start is None or events_recur(self.cohort):
            return self.table, self.weights
        parts = self.table.filter(regex="^(events|cox_snell)")
        totals = parts.groupby([self.cohort.person, self.weights]).sum()
        return totals, totals.index.get_level_values(1).to_numpy()

    def cumulative_hazard(self) -> pd.DataFrame:
        """Nelson and Aalen's, of the Cox-Snell residuals. It should follow the diagonal."""
        table, weights = self._lifetimes()
        values = table["cox_snell"].to_numpy()
        if "cox_snell_from" in table:
            # Means would bunch them, so each is placed at random in its interval.
            low, high = table["cox_snell_from"].to_numpy(), table["cox_snell_to"].to_numpy()
            chance = np.random.default_rng(0).uniform(size=len(table))
            values = low - np.log1p(chance * np.expm1(low - high))
        points, place = np.unique(values, return_inverse=True)
        at_risk = np.maximum(np.bincount(place, weights)[::-1].cumsum()[::-1], 1e-300)
        jumps = np.bincount(place, weights * table["events"]) / at_risk
        hazard, reach = jumps.cumsum(), special.ndtri(0.975) * np.sqrt(np.cumsum(jumps / at_risk))
        columns = {
            "cox_snell": points,
            "cumulative_hazard": hazard,
            "cumulative_hazard_lower": (hazard - reach).clip(0),
            "cumulative_hazard_upper": hazard + reach,
        }
        return pd.DataFrame({name: np.append(0, x[jumps != 0]) for name, x in columns.items()})

    def local_means(self) -> pd.DataFrame:
        """The means of `x` and of the residual in each band of `x`."""
        cuts, bands = np.unique(self.x), int(np.clip(len(self.x) // 10, 1, MOST_BANDS))
        if len(cuts) > MOST_BANDS and not self.levels:
            cuts = np.quantile(self.x, np.arange(bands) / bands)
        band = np.searchsorted(cuts, self.x, "right")
        total = np.bincount(band, self.weights)
        sums = {
            name: np.bincount(band, self.weights * values)[total > 0]
            for name, values in (("x", self.x), (self.kind, self.table[self.kind]))
        }
        return pd.DataFrame(sums).div(total[total > 0], axis=0)


def residual_curve(
    result: Estimate,
    kind: str | None = None,
    *,
    against: str | None = None,
    conditional: bool = False,
) -> pd.DataFrame:
    """Tabulate the line through a model's residuals that `plot.residuals` draws.

    Args:
        result: A `Fit`, `Posterior` or bootstrap of a `Frailty` or `Mixture`.
        kind: "cox_snell", "martingale" or "deviance". By default the first, the second with
            `against`, and the third for deaths and exposures.
        against: A column of the cohort's table. By default, the row's position, or its age band.
        conditional: As in `residuals`.

    Returns:
        For Cox-Snell residuals, their `cumulative_hazard` at each `cox_snell`, with a rough 95%
        band; under the right model the two are equal. Otherwise the mean `martingale` or `deviance`
        residual at each `x`: a label of `against`, or its mean in one of at most 12 bands.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> ff.residual_curve(fit, against="celltype").round(2)
                   x  martingale
        0      adeno        0.43
        1      large       -0.12
        2  smallcell        0.17
        3   squamous       -0.48
    """
    chosen = Residuals(result, kind, against, conditional)
    if chosen.kind == "cox_snell":
        return chosen.cumulative_hazard()
    means = chosen.local_means()
    if chosen.levels:
        means["x"] = np.take(chosen.levels, means["x"].round().astype(int))
    return means
