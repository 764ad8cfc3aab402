"""One source's measures in every draw, with what has to be said of each."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.analyses.demography.schedule import Schedule, form_of
from frailtyfit.analyses.targeting.group_survival import GroupSurvival
from frailtyfit.analyses.targeting.integrals import LIFE, integrate
from frailtyfit.core.arrays import Array
from frailtyfit.core.errors import ForecastWarning, InputError
from frailtyfit.data.dates import per_year
from frailtyfit.hazards.flexible import Cox
from frailtyfit.inference.draws import Draws, recentred
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.populations.structure import Structure
from frailtyfit.populations.survival import SurvivalModel
from frailtyfit.populations.table_frailty import TableHazard
from frailtyfit.projection.context import Context
from frailtyfit.projection.grids import round_gap
from frailtyfit.projection.quadrature import LADDER
from frailtyfit.projection.survival.forecast import subjects, time_when
from frailtyfit.projection.survival.profiles import Target, observed_ages
from frailtyfit.projection.survival.scenarios import Scenarios, TargetPopulation
from frailtyfit.projection.target import TargetLike

TOTALS = ("life_expectancy", "e_dagger", "entropy")
PEAKS = ("modal_age", "deceleration_age")
RATES = ("individual_ageing_rate", "population_ageing_rate")
MAY_BE_INFINITE = ("deceleration_age", "plateau")
CENTRAL_POINTS, DRAWN_POINTS = 4000, 160
EFFORT = 300  # about how many times' worth of a forecast's work each draw costs
TAIL = 0.05  # a total with more than this share past the data rests on those ages
NEARLY = 0.9  # a hazard that is this share of its plateau has shown it
BEYOND, BEFORE = "rests on ages beyond the data", "rests on ages before the data"
NOT_RULED_OUT = "none at the estimate, but the interval allows one"


def row_labels(start: float, ages: Array) -> pd.DataFrame:
    """The `measure` and `age` of each row of the table."""
    rows = [(name, start) for name in (*TOTALS, *PEAKS, "plateau")]
    rows += [(name, age) for name in RATES for age in ages.tolist()]
    return pd.DataFrame(rows, columns=["measure", "age"])


def checked_structure(draws: Draws) -> Structure:
    """The layout of a model of one whole lifetime."""
    if not isinstance(draws.model, SurvivalModel):
        raise InputError(
            "mortality_measures takes a LifeTable, Frailty or Mixture, or a fit of one, not a "
            f"{type(draws.model).__name__}. For its life expectancy, use assess()."
        )
    structure = Structure(draws.model)
    if any(isinstance(term.baseline, Cox) for term in structure.terms):
        raise InputError(
            "A Cox baseline has no smooth hazard and ends with the data, so it has no mode, rate "
            "of ageing or life expectancy. Fit Gompertz(), Kannisto() or Spline()."
        )
    return structure


@dataclass(frozen=True)
class KnownAges:
    """The ages that the data or the table cover, in every stratum of some people.

    Attributes:
        last_hazard: Where they stop showing the hazard.
        last_lived: Where they stop showing time lived, which an open band of exposures includes.
    """

    first: float
    last_hazard: float
    last_lived: float

    @classmethod
    def of(cls, draws: Draws, target: TargetLike, target_weights: str | None) -> Self:
        structure, people = checked_structure(draws), Target(draws, target, target_weights)
        if people.fitted is None:
            tables = [x.baseline for x in structure.terms if isinstance(x.baseline, TableHazard)]
            last = min((float(x.table.ages[-1]) for x in tables), default=np.inf)
            return cls(structure.begins, last, last)
        cohort, strata = people.fitted.data, np.unique(people._strata()[people.weights > 0])
        firsts = [float(seen.gaps[0, 1]) for seen in observed_ages(cohort, strata).values()]
        closed = np.where(np.isfinite(cohort.upper), cohort.upper, cohort.lower)
        ends = pd.DataFrame({"hazard": closed, "lived": closed})
        ends["stratum"] = 0 if cohort.strata is None else cohort.strata
        if cohort.exposure is not None:
            ends = ends.assign(lived=cohort.upper)[cohort.exposure > 0]
        lasts = ends.groupby("stratum").max().reindex(strata).min()
        return cls(max([structure.begins, *firsts]), lasts["hazard"], lasts["lived"])


def _weighted_median(values: Array, weights: Array) -> float:
    """Of those values that are defined."""
    order = np.argsort(values)
    reached = np.cumsum(np.where(np.isnan(values), 0, weights)[order])
    return float(values[order][np.searchsorted(reached, reached[-1] / 2)])


class MortalitySummary:
    """The measures of a context's one source, for people alive at `start`."""

    def __init__(
        self, context: Context, start: float, target: TargetLike, target_weights: str | None
    ) -> None:
        self.context, self.start, self.target = context, start, (target, target_weights)
        leading = context.draws.leading
        self.structure = checked_structure(leading)
        self.year = per_year(leading.time_unit)
        self.known = KnownAges.of(leading, *self.target)
        self.centre = subjects(leading.rows(slice(1)), Target(leading, *self.target), start, None)[
            0
        ]
        with np.errstate(all="ignore"):
            scenarios = Scenarios(self.centre)
            if np.min(scenarios.origin) < -1e6:
                raise InputError(f"Nobody survives to {start:g}. Give an earlier from_age.")
            if not scenarios.at(LADDER[-1:])["baseline"].log_survival.any():
                raise InputError(f"Nobody dies after {start:g}, so there is nothing to measure.")

    def usual_ages(self) -> Array:
        """A few round ages among those at which most of these people die."""
        with np.errstate(all="ignore"):
            early, late = self.start + time_when(self.centre, [0.25, 0.998], np.inf)
        step = round_gap((late - early) / 5)
        return step * np.arange(np.ceil(early / step), np.floor(late / step) + 1)

    def table(self, ages: Array) -> pd.DataFrame:
        """A row for each measure. The warnings are left with the context."""
        context, labels = self.context, row_labels(self.start, ages)
        with np.errstate(all="ignore"):
            rows = self._in_each_draw(ages, labels["measure"])
        *tails, reached = rows[0, len(labels) :]
        columns = context.rows.summarise("estimate", rows[:, : len(labels)], context.level)
        table = labels.assign(
            estimate=columns["estimate"],
            lower=columns.get("estimate_lower", np.nan),
            upper=columns.get("estimate_upper", np.nan),
        )
        if self._everyone_alike_by_assumption:
            table.loc[table["measure"] == RATES[0], ["estimate", "lower", "upper"]] = np.nan
        shown = dict(zip(TOTALS, np.less_equal(tails, TAIL), strict=True))
        unbounded = np.isinf(table.loc[table["measure"] == "plateau", "upper"].item())
        shown["plateau"] = reached >= NEARLY and not unbounded
        table["note"] = [
            self._note(name, age, value, shown)
            for name, age, value in table[["measure", "age", "estimate"]].itertuples(index=False)
        ]
        # An estimate on the edge, as where a cohort is too young to show a bend, rules nothing out.
        absent = table["note"].str.startswith("none") & table["estimate"].notna()
        table.loc[absent & (table["lower"] < table["upper"]), "note"] = NOT_RULED_OUT
        certain = table["upper"] - table["lower"] < 1e-6 * table["estimate"]
        table.loc[certain & (table["measure"] == "plateau"), "note"] = "fixed by the model"
        self._warn_of_reach(table)
        return table

    @property
    def _everyone_alike_by_assumption(self) -> bool:
        tabled = all(isinstance(term.baseline, TableHazard) for term in self.structure.terms)
        return tabled and not self.structure.latent

    def _in_each_draw(self, ages: Array, names: pd.Series) -> Array:
        """A limit may be infinite in one candidate, so an average's is their weighted median."""
        draws = self.context.draws
        if not isinstance(draws, MixedDraws):
            return self._of_one_model(draws, ages)
        results = {name: self._of_one_model(part, ages) for name, part in draws.parts().items()}
        rows, weights = draws.pool(results), np.array([draws.weights[name] for name in results])
        for i in np.flatnonzero(names.isin(MAY_BE_INFINITE)):
            rows[0, i] = _weighted_median(np.array([x[0, i] for x in results.values()]), weights)
        return rows

    def _of_one_model(self, draws: Draws, ages: Array) -> Array:
        """The measures, and then how much of each total and of the plateau the data cover."""
        checked_structure(draws)
        people = Target(draws, *self.target)
        centre, everyone = subjects(draws, people, self.start, None, EFFORT)
        self.context.keep(people.cautions_over(self.start, np.inf))
        exact = self._measures(centre, centre, ages, CENTRAL_POINTS, 1e-8)
        if everyone is None:
            return np.hstack(exact)
        rough = self._measures(everyone, centre, ages, DRAWN_POINTS, 1e-4)
        totals, peaks, plateau, rates, covered = (
            recentred(x, y, signed=signed)
            for x, y, signed in zip(exact, rough, (False, True, False, True, True), strict=True)
        )
        peaks = np.where(rough[1] == self.start, self.start, np.maximum(peaks, self.start))
        peaks[0] = exact[1][0]
        return np.hstack([totals, peaks, plateau, rates, covered])

    def _measures(
        self,
        subject: TargetPopulation,
        centre: TargetPopulation,
        ages: Array,
        points: int,
        tolerance: float,
    ) -> list[Array]:
        """Draws x measures: the totals, peaks, plateau, rates of ageing and what is covered."""
        schedule = Schedule(subject, centre, points, self.year)
        totals, tails = self._totals(subject, tolerance)
        peaks = np.column_stack([schedule.modal_age(), schedule.deceleration_age()])
        plateau, reached = schedule.plateau()[:, None], np.ones((subject.size, 1))
        if self.known.last_hazard < np.inf:
            last = schedule.scenarios.at(np.array([self.known.last_hazard]))["baseline"].hazard
            reached = np.minimum(last / plateau, plateau / last)
        rates = np.hstack(schedule.ageing_rates(ages))
        return [totals, peaks, plateau, rates, np.hstack([tails, reached])]

    def _totals(self, subject: TargetPopulation, tolerance: float) -> tuple[Array, Array]:
        """Life expectancy, e-dagger and their ratio, with the share of each from past the data."""

        def integrands(lives: GroupSurvival) -> dict[Hashable, Array]:
            alive, t = np.minimum(lives.survival, 1), lives.panels.times
            lost = special.entr(alive)
            return {
                "lost": lost,
                "lived late": alive * (t > self.known.last_lived),
                "lost late": lost * (t > self.known.last_hazard),
            }

        found, settled = integrate(subject, integrands, np.inf, [self.known.last_hazard], tolerance)
        if not settled:
            message = (
                "A hazard changes too abruptly to integrate closely, so life expectancy and "
                "e-dagger may be right to only about 4 digits."
            )
            self.context.keep([ForecastWarning(message)])
        life, lost = found[LIFE], np.where(np.isinf(found[LIFE]), np.inf, found["lost"])
        late = [found["lived late"] / life, *[found["lost late"] / lost] * 2]
        return np.column_stack([life, lost, lost / life]), np.column_stack(late)

    def _note(self, name: str, age: float, value: float, shown: dict[str, bool]) -> str:
        if np.isnan(value):
            return self._why_undefined(name)
        if name == "plateau" and value in (0, np.inf):
            return "none: the hazard " + ("rises for ever" if value else "falls towards 0")
        if np.isinf(value):
            endless = "none: the rate of ageing never falls"
            return endless if name in PEAKS else "too many live to any age"
        where = value if name in PEAKS else age
        if where < self.known.first and name != "plateau":
            return BEFORE
        if name in PEAKS and value == self.start:
            return "at or before this age"
        return "" if shown.get(name, where <= self.known.last_hazard) else BEYOND

    def _why_undefined(self, name: str) -> str:
        form = form_of(self.structure)
        if name in TOTALS:
            return "life expectancy is infinite"
        if name == RATES[0] and self._everyone_alike_by_assumption:
            return "needs table_model(table, law)"
        if form == "smooth" and name in PEAKS and self.structure.breakpoints:
            return "a spline's knots would decide it"
        if form == "smooth":
            return "none: the hazard never rises" if name in PEAKS else "the hazard is 0"
        if form == "banded" and name in ("modal_age", *RATES):
            return "the bands of age do not show it"
        return "needs a smooth hazard"

    def _warn_of_reach(self, table: pd.DataFrame) -> None:
        """A plateau is a limit, so that it lies beyond the data is noted but is no surprise."""
        beyond = table.loc[(table["note"] == BEYOND) & (table["measure"] != "plateau"), "measure"]
        if len(beyond):
            fitted = self.context.draws.likelihood is not None
            what = "the model's shape" if fitted else "the open band's one rate"
            names = [x.replace("e_dagger", "e-dagger").replace("_", " ") for x in beyond.unique()]
            message = (
                f"The data end at age {self.known.last_hazard:.5g}, but later ages matter to "
                f"{', '.join(names)}. For those ages there is only {what}, and no interval "
                "allows for its being wrong."
            )
            self.context.keep([ForecastWarning(message)])
