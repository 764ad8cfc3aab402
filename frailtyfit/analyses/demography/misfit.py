"""Whether a fitted law is too far from the deaths by age for its measures to describe them."""

import numpy as np
import pandas as pd

from frailtyfit.core.errors import ForecastWarning
from frailtyfit.inference.average_fit import AverageFit
from frailtyfit.inference.checking.departures import stratum_of
from frailtyfit.inference.fit_result import Fit
from frailtyfit.inference.posterior import Posterior
from frailtyfit.inference.residual import central_coordinates, expected_deaths
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood

# A nation's deaths reject every law, so the gap has to be large as well as more than chance.
LARGE, CHANCE = 0.1, 2.0  # as a share of all deaths; in Poisson standard deviations at each age


def misfit(source: object) -> list[Warning]:
    """A warning if the deaths that a fit expects at each age are far from those observed."""
    result = source.best if isinstance(source, AverageFit) else source
    if not isinstance(result, Fit | Posterior):
        return []
    fitted = result._likelihood
    if not isinstance(fitted, CohortLikelihood) or (cohort := fitted.data).deaths is None:
        return []
    with np.errstate(all="ignore"):
        expected = expected_deaths(fitted, central_coordinates(result))
    rows = pd.DataFrame({"deaths": cohort.deaths, "expected": expected, "age": cohort.lower})
    cells = rows.assign(stratum=stratum_of(cohort)).groupby(["stratum", "age"]).sum()
    gaps, total = (cells["deaths"] - cells["expected"]).abs(), cells["deaths"].sum()
    if not gaps.sum() - CHANCE * np.sqrt(cells["expected"]).sum() > LARGE * total:
        return []
    worst = cells.iloc[[gaps.argmax()]].reset_index().iloc[0]
    message = (
        f"The model misses the deaths by age by {gaps.sum() / total:.0%} in all: at age "
        f"{worst['age']:.5g} it expects {worst['expected']:,.0f}, and there were "
        f"{worst['deaths']:,.0f}. So these measures and intervals do not describe the data. Fit "
        "only the ages at which the law holds, such as 65 and over, or a more flexible baseline."
    )
    return [ForecastWarning(message)]
