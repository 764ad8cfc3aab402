"""Background mortality that is brought in at the forecast, for a model that was fitted without it.

The group's hazard is set against that of people of the same ages and sexes in the general
population, whose mix changes as they die (Ederer's first method).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, unknown
from frailtyfit.data.ages import LAST_TABULATED
from frailtyfit.data.cohort import Cohort
from frailtyfit.hazards.baselines import Exponential
from frailtyfit.inference.draws import Draws
from frailtyfit.likelihoods.survival.starting_ages import (
    NEWBORN,
    age_counted_twice,
    background_ages,
)
from frailtyfit.populations.background import SETTINGS, background_columns, first_table
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import Frailty
from frailtyfit.projection.clock import AttainedAge, clock_is_age
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.request import Request
from frailtyfit.projection.survival.pooled_hazards import ModelHazards, PooledHazard
from frailtyfit.projection.survival.trial_people import WEIGHT, TrialPeople

OPTIONS = (*SETTINGS, "background_rule", "background_from")
RULES = {"floor": np.fmax, "add": np.add}


@dataclass(frozen=True)
class GeneralPopulation:
    """The people of a forecast, had they only the background's mortality.

    Attributes:
        draws: The model that has only the background.
        rule: A key of `RULES`.
        since: The time from which the rule applies.
    """

    draws: Draws
    hazards: ModelHazards
    rule: str
    since: float
    attained: AttainedAge | None
    notes: list[str]
    cautions: list[Warning]

    def applied(self, arms: Mapping[str, PooledHazard], grid: Array) -> dict[str, PooledHazard]:
        """Each arm's hazard under the rule."""
        known, acts = self.hazards.at(grid, False)["baseline"], grid >= self.since
        known = PooledHazard(np.where(acts[:-1], known.steps, 0), np.where(acts, known.rates, 0))
        return {name: PooledHazard.of(RULES[self.rule], x, known) for name, x in arms.items()}


def background_model(options: Mapping[str, Any]) -> Frailty | None:
    """A model with only the background that these options of `assess` give, if they give one."""
    given = [name for name in OPTIONS if options.get(name) is not None]
    if not given:
        return None
    if "background" not in given:
        raise InputError(f"{given[0]} needs a background, such as a LifeTable.")
    settings: dict[str, Any] = {name: options.get(name) for name in SETTINGS}
    return Frailty(Exponential(0), **settings)


def in_years_unless_stated(draws: Draws, model: Frailty) -> tuple[Draws, list[str]]:
    """The draws with a unit to which a life table can be converted, and a note if it is assumed."""
    if draws.time_unit is not None or first_table(model.background) is None:
        return draws, []
    data = getattr(draws.likelihood, "data", None)
    if isinstance(data, Cohort) and data.lower.max() > LAST_TABULATED:
        raise InputError(
            f"Follow-up runs to {data.lower.max():g}, so it is not in years as the life table is. "
            'State its unit, as in time_unit="days".'
        )
    note = "The clock is taken to be in years, as the life table is. If not, state time_unit=."
    return draws.in_unit("years"), [note]


def _as_at_time_zero(model: Frailty, people: TrialPeople, start: float, unit: str | None) -> Array:
    """The people's weights without the selection that they went through before they entered."""
    if people.entry is None or not start:
        return people.weights
    structure = Structure(model, time_unit=unit)
    ages = background_ages(model, people.table, start, unit)
    population = Population(NUMPY, structure, {}, People(age=ages))
    seen = np.clip(people.entry, TINY, start)
    return people.weights * np.exp(np.exp(population.log_cumulative(structure.terms[-1], seen)))


def _described(rule: str, since: float, fitted: bool) -> str:
    begins = f" from {since:g} on" if since else ""
    matched = "that of a matched general population"
    if rule == "floor":
        return f"Each group's hazard is not let fall below {matched}{begins}."
    twice = " Deaths from other causes in the data then count twice." if fitted else ""
    return f"To each group's hazard is added {matched}{begins}, as if independent of it.{twice}"


def general_population(
    model: Frailty, sources: list[Draws], request: Request, unit: str | None
) -> GeneralPopulation:
    """The match for the people of `sources`, which are the draws of one model or of two arms."""
    if any(getattr(x.leading.model, "background", None) is not None for x in sources):
        raise InputError(
            "The model has a background already, and its hazard cannot fall below that. Leave "
            "background= out of the forecast."
        )
    rule = request.options.get("background_rule") or "floor"
    if rule not in list(RULES):
        raise unknown("background_rule", rule, RULES)
    since = number("background_from", request.options.get("background_from") or 0, 0)
    begins = max(Structure(x.leading.model).begins for x in sources)
    start = begins if request.from_age is None else request.from_age
    people = TrialPeople.of(sources, background_columns(model), request)
    with np.errstate(all="ignore"):
        weights = _as_at_time_zero(model, people, start, unit)
    own = replace(
        request,
        from_age=start,
        target=people.table.assign(**{WEIGHT: weights}),
        options={"target_weights": WEIGHT},
        outcomes=(),
        stated=Stated(),
    )
    draws = Draws(model, stated_unit=unit)
    hazards = ModelHazards(draws, None, own)
    ages, cautions = hazards.centre.profiles.ages, list(hazards.cautions)
    fitted = [x.leading for x in sources if x.likelihood is not None]
    tabulated = hazards.kinks or first_table(model.background) is not None
    if ages is None and tabulated and not all(clock_is_age(x, start) for x in fitted):
        cautions.append(ForecastWarning(NEWBORN))
    seen = start if people.entry is None else people.entry
    starting = background_ages(model, people.table, start, unit)
    cautions += map(ForecastWarning, age_counted_twice(model, starting, seen, unit))
    attained = None if ages is None else AttainedAge(str(model.background_age), start + ages.min())
    notes = [_described(rule, since, bool(fitted))]
    return GeneralPopulation(draws, hazards, rule, since, attained, notes, cautions)
