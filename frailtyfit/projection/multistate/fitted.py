"""The survival curve that a fit expects of its own data, to be drawn over Kaplan-Meier."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.projection.multistate.forecast import carry_out, plan_for
from frailtyfit.projection.multistate.people import people_of

POINTS = 40
MOST_COHORTS = 15
MOST_DRAWS = 300


def observed_and_fitted(draws: Draws, level: float = 0.95) -> pd.DataFrame:
    """Expected survival of those fitted, each from the state and covariates first seen.

    With late entry, each stretch of ages counts those who had entered by then, as Kaplan-Meier
    does. Many distinct entry times are gathered into `MOST_COHORTS` cohorts.
    """
    likelihood: Any = draws.likelihood
    if likelihood is None or likelihood.data._kind != "visits":
        raise InputError("A comparison with Kaplan-Meier needs a fit to individuals' visits.")
    draws = draws.rows(slice(MOST_DRAWS + 1))
    spells, data = likelihood.spells, likelihood.data
    first = data._entries()
    entry, end = spells.start[first], spells.stop.max()
    cohorts = np.unique(entry)
    if len(cohorts) > MOST_COHORTS and not draws.model.annual:
        levels = np.arange(MOST_COHORTS) / MOST_COHORTS
        cohorts = np.unique(np.quantile(entry, levels, method="lower"))
    times = np.unique([*np.linspace(entry.min(), end, POINTS), *cohorts])
    if draws.model.annual:
        times = entry.min() + np.arange(round(end - entry.min()) + 1)
    cohort = np.searchsorted(cohorts, entry, side="right") - 1
    before, after = np.zeros((2, draws.size, len(times) - 1))
    for k, age in enumerate(cohorts):
        members = data.table.iloc[spells.first[first[cohort == k]]]
        at = int(np.argmin(np.abs(times - age)))
        people = replace(people_of(draws, members), start=times[at])
        plan = plan_for(draws, people, np.random.default_rng(0), times=times[at:])
        alive = len(members) * carry_out(plan, work=0).curves["survival"][0]
        before[:, at:] += alive[:, :-1]
        after[:, at:] += alive[:, 1:]
    ratios = np.divide(after, before, out=np.zeros_like(after), where=before > 0)
    survival = np.cumprod(np.insert(ratios, 0, 1, axis=1), axis=1)
    return pd.DataFrame({"time": times, **draws.summarise("survival", survival, level)})
