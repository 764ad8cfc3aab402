"""Whether a forecast's background would give another answer if it applied to each person.

The rule acts on a whole arm's mean hazard. Where the model tells people apart, an old person of low
modelled risk can then outlive the life table, because others hold that mean above the floor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning
from frailtyfit.inference.draws import Draws
from frailtyfit.populations.background import background_columns
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.request import Request
from frailtyfit.projection.survival.adjusted import Adjustments
from frailtyfit.projection.survival.forecast import subjects
from frailtyfit.projection.survival.general_population import RULES
from frailtyfit.projection.survival.pooled_hazards import EXTINCT, PooledHazard
from frailtyfit.projection.survival.profiles import Target
from frailtyfit.projection.survival.regime import settings_needed
from frailtyfit.projection.survival.scenarios import Scenarios
from frailtyfit.projection.survival.trial_people import TrialPeople, columns_of

MOST_PEOPLE, STEPS = 400, 120
MATERIAL = 0.05  # the relative change in the time lived, or in the gain, that is worth a warning
SLIGHT = 0.01  # a gain under this share of the time lived is too small to compare


def _sample(people: TrialPeople) -> tuple[pd.DataFrame, Array]:
    """Everyone with a weight, or if they are many a sample of them."""
    rows, shares = np.flatnonzero(people.weights > 0), people.weights / people.weights.sum()
    if len(rows) <= MOST_PEOPLE:
        return people.table.take(rows), shares[rows]
    rows = np.random.default_rng(0).choice(len(shares), MOST_PEOPLE, p=shares)
    return people.table.take(rows), np.full(MOST_PEOPLE, 1 / MOST_PEOPLE)


def _own_steps(
    draws: Draws, table: pd.DataFrame, effect: Intervention | None, stated: Stated, grid: Array
) -> list[Array]:
    """Each person's cumulative hazard across each cell: untreated, and under any `effect`."""
    estimate = draws.rows(slice(1))
    target = Target(estimate, table, stated=stated)
    centre, _ = subjects(estimate, target, grid[0], effect)
    profiles = target.profiles(grid[0], settings_needed(centre.arms, target.path))
    apart = centre.rows(np.zeros(len(table), dtype=int))
    states = Scenarios(replace(apart, profiles=profiles.one_for_each_row(1))).at(grid)
    names = ["baseline"] if effect is None else ["baseline", "standardized"]
    return [np.diff(np.fmin(-states[name].log_survival, EXTINCT)).clip(0) for name in names]


def _pooled(steps: Array, shares: Array) -> Array:
    """The steps of the people together, whose mix changes as they die."""
    alive = shares @ PooledHazard(steps, steps).survival
    return -np.diff(np.log(np.maximum(alive, 1e-300)))[None]


def _time_lived(arms: Sequence[Array], adjustments: Adjustments, grid: Array) -> Array:
    """By the control arm and the treated one, after any waning."""
    hazards: Mapping[str, PooledHazard] = {
        name: PooledHazard(steps, np.zeros(len(grid)))
        for name, steps in zip(("baseline", "standardized"), arms, strict=True)
    }
    alive = np.concatenate([x.survival for x in adjustments.waned(hazards, grid).values()])
    return (alive[:, 1:] + alive[:, :-1]) / 2 @ np.diff(grid)


def differs_by_person(
    adjustments: Adjustments, sources: Sequence[Draws], effect: Intervention, request: Request
) -> list[Warning]:
    """A warning if the rule matters, at the estimate. An average's heaviest model stands for it.

    Args:
        sources: The draws of one model, on which the `effect` acts, or those of two arms.
    """
    general, leading = adjustments.background, [x.leading for x in sources]
    columns = columns_of(leading, request)
    tells_apart = columns or any(x.model._formulas() for x in leading)
    stepped = any(getattr(x.likelihood, "kind", None) == "partial" for x in leading)
    if general is None or not tells_apart or stepped or request.horizon == np.inf:
        return []
    columns = list(dict.fromkeys([*columns, *background_columns(general.draws.model)]))
    table, shares = _sample(TrialPeople.of(sources, columns, request))
    start = general.hazards.start
    grid = start + (request.horizon - start) * np.linspace(0, 1, STEPS + 1) ** 2
    acting, rule = effect if len(sources) == 1 else None, RULES[general.rule]
    with np.errstate(all="ignore"):
        arms = [x for own in leading for x in _own_steps(own, table, acting, request.stated, grid)]
        if all(np.allclose(x, x[0]) for x in arms):
            return []
        known = _own_steps(general.draws, table, None, Stated(), grid)[0]
        known = known * (grid[:-1] >= general.since)
        together = [rule(_pooled(x, shares), _pooled(known, shares)) for x in arms]
        apart = [_pooled(rule(x, known), shares) for x in arms]
        used, personal = (_time_lived(x, adjustments, grid) for x in (together, apart))
    changes = {"the baseline's time lived": personal[0] / used[0] - 1}
    if abs(used[1] - used[0]) > SLIGHT * used[0]:
        changes["the gain"] = (personal[1] - personal[0]) / (used[1] - used[0]) - 1
    if max(map(abs, changes.values())) <= MATERIAL:
        return []
    moved = " and ".join(f"{name} by about {change:+.0%}" for name, change in changes.items())
    message = (
        "The background is set against each whole group's hazard, but these people's risks differ. "
        f"Set against each person's, it would change {moved}. To give everyone their own, put the "
        "background in the fit."
    )
    return [ForecastWarning(message)]
