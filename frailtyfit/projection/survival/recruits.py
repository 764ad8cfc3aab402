"""The people whom a simulation follows, from its options."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import InputError
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.structure import Structure
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.request import people_wanted
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.regime import Regime, check_effects, settings_needed
from frailtyfit.projection.survival.scenarios import TargetPopulation
from frailtyfit.projection.treatment_arms import Arm, arms, effect_sizes


def _times(name: str, value: Any, n: int) -> Array:
    try:
        times = np.broadcast_to(np.asarray(value, dtype=float), n)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one time, or one for each of the {n:,} people.") from None
    if not (times >= 0).all():
        raise InputError(f"{name} must not be negative or missing.")
    return times


class Recruits:
    """Each person's row of the `target`, their `entry`, and their `censor` time.

    Attributes:
        as_given: Whether the target's rows are used once each, in order, and not resampled.
        subject: The model and the intervention's arms, for all the rows of the target.
        late: Whether entry is worth reporting.
    """

    def __init__(
        self,
        draws: Draws,
        n: int | None,
        rng: np.random.Generator,
        intervention: Intervention | None,
        options: Mapping[str, Any],
    ) -> None:
        if options.get("target") is None:
            n = people_wanted(n)
        stated, begins = Stated.of(intervention), Structure(draws.model).begins
        self.target = Target(draws, options.get("target"), options.get("target_weights"), stated)
        n = n or len(self.target.table)
        self.entry = entry = _times("entry", options.get("entry", begins), n)
        self.censor = _times("censor (or horizon)", options.get("censor", np.inf), n)
        if (self.censor <= entry).any() or (entry < begins).any():
            raise InputError(
                f"Each person's entry must be at least {begins:g}, and before their censor time."
            )
        self.late, start = "entry" in options or begins > 0, float(entry.min())
        split = [Arm(1.0, ())] if intervention is None else arms(intervention, start)
        settings = settings_needed(split)
        structure = self.target.structure(settings)
        values: dict[str, Array] = {}
        if (fitted := self.target.fitted) is not None:
            structure, values = fitted.projected(draws.values, exact=False)
            self.censor = np.minimum(self.censor, fitted.last_time)
        check_effects(split, structure)
        profiles = self.target.profiles(start, settings)
        self.as_given = bool(n == len(profiles) and np.ptp(profiles.weights) == 0)
        self.rows = (
            np.arange(n) if self.as_given else rng.choice(len(profiles), n, p=profiles.weights)
        )
        sizes = effect_sizes(draws, split)
        self.subject = TargetPopulation(structure, values, 1, profiles, 0.0, split, sizes)

    def assigned(self, rng: np.random.Generator) -> Array:
        """Each person's arm, drawn by the arms' shares."""
        shares = [arm.share for arm in self.subject.arms]
        return rng.choice(len(shares), len(self.entry), p=shares)

    def regime(self, arm: int, rows: Array) -> Regime:
        """One arm's hazards for some rows of the target."""
        subject = self.subject
        own = replace(subject, profiles=subject.profiles.take(rows), arms=[subject.arms[arm]])
        return own.regimes()[1][0]
