"""Simulated people from a `JointFrailty`, with a row for each interval between events."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.survival.model_frame import model_columns
from frailtyfit.likelihoods.survival.replicate import replicate
from frailtyfit.populations.joint_times import AtRisk, deaths, entrants
from frailtyfit.populations.structure import EVENT, Structure
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.interventions import Arm, Intervention, arms, effect_sizes
from frailtyfit.projection.request import people_wanted
from frailtyfit.projection.survival.joint.counts import refuse_reductions
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.regime import Regime, _always, check_effects, settings_needed
from frailtyfit.projection.survival.scenarios import TargetPopulation
from frailtyfit.projection.survival.simulation import _times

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
    if options.get("target") is None:
        n = people_wanted(n)
    stated, begins = Stated.of(intervention), Structure(draws.model).begins
    target = Target(draws, options.get("target"), options.get("target_weights"), stated)
    n = n or len(target.table)
    entry = _times("entry", options.get("entry", begins), n)
    censor = _times("censor (or horizon)", options.get("censor", np.inf), n)
    if (censor <= entry).any() or (entry < begins).any():
        raise InputError(
            f"Each person's entry must be at least {begins:g}, and before their censor time."
        )
    split = [Arm(1.0, ())] if intervention is None else arms(intervention, float(entry.min()))
    settings = settings_needed(split)
    structure, values = target.structure(settings), {}
    if fitted is not None:
        structure, values = fitted.projected(draws.values, exact=False)
    refuse_reductions(split)
    check_effects(split, structure)
    profiles = target.profiles(float(entry.min()), settings)
    as_given = n == len(profiles) and np.ptp(profiles.weights) == 0
    rows = np.arange(n) if as_given else rng.choice(len(profiles), n, p=profiles.weights)
    subject = TargetPopulation(
        structure, values, 1, profiles, 0.0, split, effect_sizes(draws, split)
    )
    arm, parts = rng.choice(len(split), n, p=[x.share for x in split]), []
    for a in np.unique(arm):
        here = np.flatnonzero(arm == a)
        own = replace(subject, profiles=profiles.take(rows[here]), arms=[split[a]])
        with np.errstate(all="ignore"):
            found = _followed(
                own.regimes()[1][0], rng, entry[here], censor[here], draws.model.clock == "gap"
            )
        parts.append(pd.DataFrame(found | {"id": here[found["id"]]}).drop(columns="row"))
    people = pd.concat(parts).sort_values("id", kind="stable", ignore_index=True)
    if "entry" in options or begins > 0:
        people.insert(1, "entry", entry[people["id"]])
    covariates = target.table.take(rows[people["id"]]).reset_index(drop=True)
    used = model_columns(draws.model, covariates)
    people = people.rename(columns=lambda name: f"{name}_" if name in used else name)
    return pd.concat([people, covariates.drop(columns=people.columns, errors="ignore")], axis=1)
