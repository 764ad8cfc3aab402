"""Simulated people from a `JointFrailty`, with a row for each interval between events."""

import math
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.survival.model_frame import model_columns
from frailtyfit.likelihoods.survival.replicate import replicate
from frailtyfit.populations.joint_times import AtRisk, deaths, entrants
from frailtyfit.populations.structure import EVENT
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.survival.joint.counts import refuse_reductions
from frailtyfit.projection.survival.recruits import Recruits
from frailtyfit.projection.survival.regime import Regime, _always

OPTIONS = ("target", "target_weights", "entry", "censor")


def _followed(
    regime: Regime, rng: np.random.Generator, entry: Array, censor: Array, gap: bool
) -> dict[str, Array]:
    """The rows of one arm. Events are drawn at their highest rate, and then thinned."""
    population, everyone = regime.population, np.arange(len(entry))
    term = population.structure.part(EVENT).terms[0]
    log_z = entrants(rng, population, entry, everyone)
    death = deaths(
        rng, population, log_z, entry, censor, lambda x, t: regime.log_cumulative(0, x, t)
    )
    ratios = (x if _always(effect) else np.maximum(x, 1) for effect, x in regime._ratios(0, term))
    highest = np.ravel(math.prod(ratios)) * np.ones(len(entry))

    def share_kept(t: Array) -> Array:
        return np.ravel(regime.factor(0, term, t[:, None])) / highest

    at_risk = AtRisk(everyone, everyone, entry, np.minimum(death, censor))
    rate = np.exp(log_z) * highest
    events = at_risk.events(rng, population, rate, entry if gap else None, share_kept)
    columns = at_risk.split(*events, np.isfinite(death))
    return columns | {"frailty": np.exp(log_z)[columns["id"]]}


def simulate(
    draws: Draws,
    n: int | None,
    rng: np.random.Generator,
    intervention: Intervention | None = None,
    **options: Any,
) -> pd.DataFrame:
    fitted: Any = draws.likelihood
    if n is None and fitted is not None and not options and intervention is None:
        return replicate(fitted, draws.values, rng).table
    recruits = Recruits(draws, n, rng, intervention, options)
    refuse_reductions(recruits.subject.arms)
    rows, entry, censor = recruits.rows, recruits.entry, recruits.censor
    arm, gap, parts = recruits.assigned(rng), draws.model.clock == "gap", []
    for a in np.unique(arm):
        here = np.flatnonzero(arm == a)
        with np.errstate(all="ignore"):
            found = _followed(recruits.regime(a, rows[here]), rng, entry[here], censor[here], gap)
        parts.append(pd.DataFrame(found | {"id": here[found["id"]]}).drop(columns="row"))
    people = pd.concat(parts).sort_values("id", kind="stable", ignore_index=True)
    if recruits.late:
        people.insert(1, "entry", entry[people["id"]])
    covariates = recruits.target.table.take(rows[people["id"]]).reset_index(drop=True)
    used = model_columns(draws.model, covariates)
    people = people.rename(columns=lambda name: f"{name}_" if name in used else name)
    return pd.concat([people, covariates.drop(columns=people.columns, errors="ignore")], axis=1)
