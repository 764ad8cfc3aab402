"""Redundant systems and last survivors (Vaupel and Yashin, 1985)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from frailtyfit.analyses.selection.sources import Comparison, one_each, with_limits
from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import ForecastWarning, InputError, number, whole
from frailtyfit.core.types import Numbers, TableLike
from frailtyfit.hazards.base import Baseline
from frailtyfit.inference.draws import Draws, Source
from frailtyfit.projection.assessment import _checked_outcomes, checked_times
from frailtyfit.projection.clock import on_clock
from frailtyfit.projection.context import checked_horizon
from frailtyfit.projection.forecast import Forecast
from frailtyfit.projection.interventions import Intervention
from frailtyfit.projection.quadrature import LADDER
from frailtyfit.projection.request import Projection, Request
from frailtyfit.projection.survival.lifetimes import IntegrationPlan, follow
from frailtyfit.projection.survival.scenarios import Scenarios, State, TargetPopulation
from frailtyfit.projection.valuation import Outcome

MAX_COMPONENTS = 100
CAUSES = ("components", "common")
KEPT = ("life_years", "log_survival", "remaining_life", "shares", "flows", "deaths", "outcome")


@dataclass(frozen=True, repr=False)
class _Requirement(Intervention):
    """What a system's forecast names in its heading, where others name an intervention."""

    needed: int
    count: int

    def __repr__(self) -> str:
        return f"the time for which at least {self.needed} of {self.count} survive"


class _RedundantSystem:
    """Independent lives, and after them any common cause, as one scenario."""

    def __init__(self, subjects: Sequence[TargetPopulation], count: int, needed: int) -> None:
        self.lives = [Scenarios(subject) for subject in subjects]
        self.count, self.needed = count, needed

    def at(self, t: Array, moments: bool = False, people: bool = False) -> dict[str, State]:
        states = [life.at(life.subject.start + t)["baseline"] for life in self.lives]
        shape = (max(len(state.log_survival) for state in states), len(t))
        # By the number alive: its log probability, and the log of that times their total hazard.
        chance, dying = np.full((2, self.count + 1, *shape), -np.inf)
        chance[0] = 0.0
        for state in states[: self.count]:
            alive = np.maximum(state.log_survival, -1e250)
            dead = np.where(alive < 0, NUMPY.log1mexp(alive), -np.inf)
            joined = np.logaddexp(dying[:-1], chance[:-1] + np.log(state.hazard.clip(max=1e300)))
            for table, added in ((dying, joined + alive), (chance, chance[:-1] + alive)):
                table += dead
                table[1:] = np.logaddexp(table[1:], added)
        top = chance[self.needed :].max(axis=0)
        shares = np.exp(chance[self.needed :] - top)
        total = shares.sum(axis=0)
        shares, log_survival = np.moveaxis(shares / total, 0, 1), top + np.log(total)
        flows = np.zeros((*shares.shape[:2], 1 + len(states) - self.count, len(t)))
        flows[:, 0, 0] = np.exp(dying[self.needed] - top) / total
        # Once the logs are too large to subtract, the system fails as its hardiest members do.
        hardiest = np.sort(np.broadcast_arrays(*[x.hazard for x in states[: self.count]]), axis=0)
        flows[:, 0, 0] = np.where(top < -1e6, hardiest[: self.needed].sum(axis=0), flows[:, 0, 0])
        for common in states[self.count :]:
            log_survival = log_survival + common.log_survival
            flows[:, :, 1] = np.where(shares > 0, shares * common.hazard[:, None], 0)
        return {"baseline": State(np.minimum(log_survival, 0), shares, flows)}


def _default_times(system: _RedundantSystem, horizon: float) -> Array:
    span = horizon
    if span == math.inf:
        ladder = LADDER[0] * 10 ** np.arange(0, 200, 0.05)
        dead = -np.expm1(system.at(ladder)["baseline"].log_survival[0])
        early, late = (ladder[np.argmax(dead >= x * dead[-1])] for x in (0.1, 0.995))
        span = min(late, 50 * early) if dead[-1] else 1.0
    return span * np.arange(1, 101) / 100


def last_survivor(
    components: Sequence[Source | Baseline],
    *,
    needed: int = 1,
    common: Source | Baseline | None = None,
    ages: Sequence[float | None] | None = None,
    times: Numbers | None = None,
    horizon: float | None = None,
    outcomes: Sequence[Outcome] | Outcome = (),
    targets: Sequence[TableLike | None] | None = None,
    draws: int | None = None,
    seed: int | None = 0,
    level: float = 0.95,
    time_unit: str | None = None,
) -> Forecast:
    """Forecast the lifetime of a system of independent components, such as a couple.

    Times, the horizon and outcomes' schedules count from when the system starts.

    Args:
        components: A source, or a fixed baseline, for each.
        needed: How many must be alive for the system to work. 1 is the last survivor, and all of
            them the first death.
        common: An independent cause that ends everything at once, on the system's clock.
        ages: Each component's age at the start.
        times, horizon: As in `assess`.
        outcomes: As in `assess`. An amount may be a dictionary by the number alive, as in
            ``Annuity({2: 1.0, 1: 0.6})``.
        targets: The `target` of each component.
        draws: How many draws of the parameters give the intervals. The default is 2,000, or all of
            a posterior's, and 0 gives no intervals.
        seed: The seed of the random numbers. The default makes the result repeat exactly.
        level: The coverage of the intervals.
        time_unit: The unit of a clock that does not have one from its data: "days", "weeks",
            "months" or "years".

    Returns:
        A `Forecast` with the one scenario ``baseline``. Its table ``risk_mix`` gives the shares
        of working systems by the number alive.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> couple = ff.selection.last_survivor([model, model], ages=[65, 62])
        >>> print(
        ...     f"{couple.summary().loc['baseline', 'life_years']:.1f} years until both have died"
        ... )
        19.6 years until both have died
    """
    if not isinstance(components, list | tuple) or not 1 <= len(components) <= MAX_COMPONENTS:
        raise InputError(f"components must be a list of from 1 to {MAX_COMPONENTS} sources.")
    count, extra = len(components), [] if common is None else [common]
    needed = whole("needed", needed, 1, count)
    end = checked_horizon(horizon)
    t, outcomes = checked_times(times), tuple(_checked_outcomes(outcomes))
    people = one_each("targets", targets, count, "component") + [None] * len(extra)
    starts = one_each("ages", ages, count, "component") + [None] * len(extra)
    starts = [None if age is None else number("An age", age, 0) for age in starts]
    study = Comparison([*components, *extra], people, draws, seed, level, time_unit)
    clocked = on_clock(outcomes, Draws(None, stated_unit=study.rows.time_unit), None)
    outcomes = clocked.outcomes
    reach = max(end, 0 if t is None else t[-1])
    pairs = [
        x.subjects(age, (age or 0) + reach)
        for x, age in zip(study.populations, starts, strict=True)
    ]
    if t is None:
        with np.errstate(all="ignore"):
            t = _default_times(_RedundantSystem([pair[0] for pair in pairs], count, needed), end)
    kinks = [
        age - centre.start
        for centre, _ in pairs
        for term in centre.structure.terms
        for age in (*term.baseline._breakpoints(), *centre.structure.steps)
    ]
    kinks += [age for outcome in outcomes for age in outcome._breakpoints()]
    alive, causes = [str(k) for k in range(needed, count + 1)], CAUSES[: 1 + len(extra)]
    plan = IntegrationPlan(0.0, t, end, outcomes, alive, causes, kinks, 1e-8)

    def measure(*subjects: TargetPopulation) -> dict[str, Array]:
        size = max(subject.size for subject in subjects)

        def courses(rows: Array | slice) -> _RedundantSystem:
            return _RedundantSystem(
                [x.rows(rows) if x.size > 1 else x for x in subjects], count, needed
            )

        at_once = max(1000 // max(len(x.profiles) for x in subjects) // count, 8)
        own = plan if size == 1 else replace(plan, tolerance=1e-3)
        results, settled = follow(courses, size, own, at_once)
        if not settled and size == 1:
            study.keep([ForecastWarning("The mean lifetime may be right to only 4 digits.")])
        if t[0] == 0:
            whole_system = courses(slice(None))
            first = with_limits(lambda x: {"flows": whole_system.at(x)["baseline"].flows}, t[:1])
            results["baseline", "flows"][..., :1] = first["flows"]
        return {key: x for (_, key), x in results.items() if key.startswith(KEPT)}

    projection = _projection(plan, study.over_draws(measure, *pairs))
    study.keep(clocked.cautions)
    projection.notes += clocked.notes
    request = Request(t, end, None, None, outcomes, study.rng)
    return study.forecast(projection, _Requirement(needed, count), request)


def _projection(plan: IntegrationPlan, results: dict[str, Array]) -> Projection:
    flows = results["flows"].sum(axis=1)
    curves = {
        "survival": np.exp(results["log_survival"]),
        "hazard": flows.sum(axis=1),
        "remaining_life": results["remaining_life"],
    }
    totals = {x.name: results[f"outcome {x.name}"] for x in plan.outcomes}
    shares = results["shares"].clip(max=1)
    tables = {
        "risk_mix": {("baseline", x): {"share": shares[:, j]} for j, x in enumerate(plan.groups)}
    }
    if len(plan.causes) > 1:
        tables["causes"] = {
            ("baseline", cause): {"hazard": flows[:, c], "deaths": results["deaths"][:, c]}
            for c, cause in enumerate(plan.causes)
        }
    return Projection(
        0.0,
        plan.times,
        {"baseline": curves},
        {"baseline": {"life_years": results["life_years"], **totals}},
        tables,
        {"risk_mix": "alive", "causes": "cause"},
    )
