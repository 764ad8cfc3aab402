"""Whether deaths by age scatter about the fit by more than Poisson counts would."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.inference.checking.departures import stratum_of
from frailtyfit.inference.checking.ratios import Peak, Untestable
from frailtyfit.inference.residual import expected_deaths
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood

FEWEST_EXPECTED = 5.0  # rows that expect fewer deaths are pooled with their neighbours in age


@dataclass(frozen=True)
class Scatter:
    """The Poisson deviance, and its mean under the model as a multiple of its `df`."""

    statistic: float
    df: int
    bias: float

    @property
    def dispersion(self) -> float:
        return self.statistic / self.bias / self.df

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic / self.bias))


def _pooled(sparse: pd.DataFrame) -> list[Array]:
    """Deaths and expected deaths in runs of ages that expect enough, within a cause and stratum."""
    cells, running = list[Array](), np.zeros(2)
    by_age = sparse.groupby(["cause", "stratum", "age"])[["deaths", "expected"]].sum()
    for _, ages in by_age.groupby(level=["cause", "stratum"]):
        first = len(cells)
        for counts in ages.to_numpy():
            running = running + counts
            if running[1] >= FEWEST_EXPECTED:
                cells.append(running)
                running = np.zeros(2)
        if len(cells) > first:
            cells[-1], running = cells[-1] + running, np.zeros(2)
    return cells + [running] * bool(running[1] >= 1)


def dispersion_test(fitted: Peak) -> Scatter:
    source = fitted.likelihood
    assert isinstance(source, CohortLikelihood)
    cohort = source.data
    if cohort.deaths is None:
        raise Untestable(
            "it is for deaths and exposures. Among individuals, extra variation is frailty"
        )
    with np.errstate(all="ignore"):
        expected = expected_deaths(source, fitted.optimum.theta)
    rows = pd.DataFrame({"deaths": cohort.deaths, "expected": expected, "age": cohort.lower})
    rows = rows.assign(
        cause=0 if source.cause is None else source.cause, stratum=stratum_of(cohort)
    )
    enough = expected >= FEWEST_EXPECTED
    cells = [rows.loc[enough, ["deaths", "expected"]].to_numpy(), *_pooled(rows[~enough])]
    deaths, expected = np.vstack(cells).T
    df = len(deaths) - int(fitted.optimum.free.sum())
    if df < 1:
        raise Untestable("the model has as many parameters as there are bands with enough deaths")
    # A small count's deviance averages a little over 1 (Williams, 1976).
    bias = np.mean(1 + 1 / (6 * expected) + 1 / (6 * expected**2))
    return Scatter(float(2 * special.kl_div(deaths, expected).sum()), df, float(bias))
