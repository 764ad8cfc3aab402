"""A person's chance of death in a coming period, given their events so far."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import TINY, Array
from frailtyfit.core.errors import InputError, warn
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.columns import Columns
from frailtyfit.hazards.joint_law import NONE, JointLaw
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.frailties.joint_records import JointRows, log_exposures
from frailtyfit.inference.mixed_draws import MixedDraws
from frailtyfit.likelihoods.survival.joint_spells import JointSpells, joint_cohort
from frailtyfit.likelihoods.survival.model_frame import model_columns
from frailtyfit.populations.structure import DEATH
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.limits import NEAR_ZERO, limit_at_zero
from frailtyfit.projection.row_intervals import summarised_curves
from frailtyfit.projection.survival.profiles import Target, columns_read
from frailtyfit.projection.survival.subjects import _clusters, _numbers, _table, pooled_curves

FEWEST_DRAWS, WORK = 200, 60_000  # by default, draws x people x times is held to about this


def _until(spells: JointSpells, begin: Array) -> JointSpells:
    """What was known of each person at a time of their own, at which they were alive."""
    cut = begin[spells.person]
    opens, closes, since, until = (
        np.minimum(x, cut) for x in (spells.opens, spells.closes, spells.since, spells.until)
    )
    until[spells.last] = begin
    event = spells.event & (spells.closes <= cut)
    return replace(spells, opens=opens, closes=closes, since=since, until=until, event=event)


def _alive_at(spells: JointSpells, begin: Array | None) -> tuple[Array, Array]:
    """Each person's time of prediction, by default their last, and if they were alive and seen."""
    end, died = spells.closes[spells.last], spells.died[spells.last]
    begin = end if begin is None else begin
    return begin, ~(died & (end <= begin)) & (spells.entry[spells.starts] <= begin)


class JointSubjects:
    """The people to predict for, as one model reads them.

    Attributes:
        labels: The columns that say who each person is in the result.
        past: Their records up to `begin`, with those rows' designs and strata; or None.
    """

    def __init__(
        self, draws: Draws, table: Any, times: Array, known: Mapping[str, Any], ahead: bool
    ) -> None:
        fitted: Any = draws.likelihood
        self.past: tuple[JointSpells, dict[str, Array], Array] | None = None
        if table is None and fitted is not None and known["frailty"] is known["cluster"] is None:
            table = fitted.data
        if isinstance(table, Cohort):
            target, present = self._from_histories(draws, table, known)
        else:
            target = self._from_table(draws, table, known)
            present = np.arange(len(target.table))
        self.structure = target.structure()
        self.designs = {key: x[:, present] for key, x in target.design_columns().items()}
        self.strata = target._strata()[present]
        self.times = times + self.begin[:, None] * ahead
        if times[0] < self.begin.min() and not ahead and known["from_age"] is not None:
            raise InputError(
                f"The prediction starts at {self.begin.min():g}, so no time can be earlier. Times "
                "are on the model's clock: to count them from there, give ahead=True."
            )
        first = np.full(len(target.table), self.begin.min())
        self.cautions = target.cautions_over(first, float(self.times.max()))
        rows = 0 if self.past is None else self.past[0].sizes
        self.costs = np.full(len(present), 50 * (len(times) + 1)) + rows

    def _remember(self, draws: Draws, cohort: Cohort, spells: JointSpells) -> Target:
        fitted: Any = draws.likelihood
        read = columns_read(fitted) if fitted else model_columns(draws.model, cohort.table)
        target = Target(
            draws, cohort.table[[Columns(cohort.table).name(x) for x in read]].assign(_=0)
        )
        target.structure()
        self.past = _until(spells, self.begin), target.design_columns(), target._strata()
        return target

    def _from_histories(
        self, draws: Draws, cohort: Cohort, known: Mapping[str, Any]
    ) -> tuple[Target, Array]:
        if known["frailty"] is not None or known["cluster"] is not None:
            raise InputError(
                "A Cohort's records estimate frailty. Leave out frailty= and cluster=."
            )
        if cohort.time_unit and draws.time_unit and cohort.time_unit != draws.time_unit:
            raise InputError(
                f"These records are in {cohort.time_unit}, and the model's clock is in "
                f"{draws.time_unit}. Build the Cohort in the model's unit."
            )
        cohort, self.frailty = joint_cohort(cohort), None
        spells = JointSpells.of(cohort, draws.model.clock)
        last = Columns(cohort.table.take(spells.index[spells.last]))
        begin, alive = _alive_at(spells, _numbers(last, "from_age", known["from_age"], 0))
        if not alive.any():
            raise InputError("Nobody is alive and under follow-up then. Give another from_age=.")
        spells, self.begin = spells.of_people(np.flatnonzero(alive)), begin[alive]
        opened = np.add.reduceat(1 * (spells.opens <= self.begin[spells.person]), spells.starts)
        present = spells.index[spells.starts + np.maximum(opened - 1, 0)]
        self.labels = {"id": cohort.table[cohort.columns["cluster"]].take(present).to_numpy()}
        return self._remember(draws, cohort, spells), present

    def _from_table(self, draws: Draws, table: Any, known: Mapping[str, Any]) -> Target:
        target = Target(draws, _table(draws, table, Stated()))
        columns, self.labels = Columns(target.table), {"row": target.table.index.to_flat_index()}
        begin = _numbers(columns, "from_age", known["from_age"], 0)
        self.frailty = _numbers(columns, "frailty", known["frailty"], 0)
        if known["cluster"] is None:
            self.begin = np.zeros(len(target.table)) if begin is None else begin
            return target
        if self.frailty is not None:
            raise InputError(
                "A person's history estimates their frailty. Give cluster= or frailty=."
            )
        people = _clusters(draws, columns, known["cluster"])
        fitted: Any = draws.likelihood
        spells = fitted.spells.of_people(people)
        self.begin, alive = _alive_at(spells, begin)
        if not alive.all():
            raise InputError(
                f"By the start of the prediction, the people in {columns.rows(~alive)} had died or "
                "had not entered. Leave them out, or give a from_age= within their follow-up."
            )
        self._remember(draws, fitted.data, spells)
        return target

    def under(self, draws: Draws) -> Callable[[Array], dict[str, Array]]:
        """From the positions of some people to their curves, as draws x people x times."""
        fitted: Any = draws.likelihood
        values = {} if fitted is None else fitted.projected(draws.values, True)[1]
        return functools.partial(self._curves, values, draws.size)

    def _curves(self, values: Mapping[str, Array], size: int, some: Array) -> dict[str, Array]:
        rows = JointRows(self.structure, values, self.designs, self.strata, some)
        begin, times = self.begin[some, None], self.times[some]
        t = np.maximum(np.maximum(times, begin), TINY)
        lived = rows.between(DEATH, True, begin, t)
        evidence: tuple[Any, ...] = 0.0, NONE, rows.log_between(DEATH, 0 * begin, begin)
        if self.past is not None:
            spells = self.past[0].of_people(some)
            past = JointRows(self.structure, values, *self.past[1:], spells.index)
            evidence = log_exposures(past, spells)

        def hazard_at(t: Array, lived: Array) -> tuple[Array, Array]:
            alive, mean = self._survivors(rows, some, evidence, lived)
            frail, steady = (rows.hazard(DEATH, x, t * (1 + 4e-16)) for x in (True, False))
            return alive, frail * mean + steady

        alive, hazard = hazard_at(t, lived)
        if (t == TINY).any():
            near = np.array([NEAR_ZERO])
            first = limit_at_zero(hazard_at(near, rows.between(DEATH, True, 0 * begin, near))[1])
            hazard = np.where(t == TINY, first[..., None], hazard)
        risk = np.maximum(rows.between(DEATH, False, begin, t) - alive, 0) * (times > begin)
        curves = {"cumulative_hazard": risk, "hazard": np.where(times >= begin, hazard, 0)}
        return {name: np.broadcast_to(x, (size, *times.shape)) for name, x in curves.items()}

    def _survivors(
        self, rows: JointRows, some: Array, evidence: tuple[Any, ...], lived: Array
    ) -> tuple[Array, Array]:
        """The log chance of surviving a further cumulative hazard, and the mean of Z^alpha then."""
        law, p = self.structure.groups[0].law, rows.law_values
        assert isinstance(law, JointLaw)
        if self.frailty is not None:
            risk = self.frailty[some, None] ** p["alpha"]
            return -risk * lived, risk
        events, log_s, log_h = evidence
        later = np.logaddexp(log_h, np.log(lived))
        now, alive, dying = (
            rows.log_joint(events + power, log_s, h)
            for power, h in ((0.0, log_h), (0.0, later), (p["alpha"], later))
        )
        return alive - now, np.exp(dying - alive)


def predict_deaths(
    draws: Draws,
    table: Any,
    times: Array,
    known: Mapping[str, Any],
    ahead: bool,
    level: float,
    every_draw: bool,
) -> pd.DataFrame:
    """The table that `predict` returns for a `JointFrailty`."""
    if idle := [name for name in ("start", "group", "path") if known[name] is not None]:
        raise InputError(
            f"A JointFrailty's prediction takes no {idle[0]}=. Give from_age= for the time when "
            "people are alive, and a Cohort of their records. For changing covariates use assess()."
        )
    parts = draws.parts() if isinstance(draws, MixedDraws) else {"": draws}
    subjects = {name: JointSubjects(x, table, times, known, ahead) for name, x in parts.items()}
    for caution in {str(x): x for own in subjects.values() for x in own.cautions}.values():
        warn(caution)
    first = next(iter(subjects.values()))
    most = max(WORK // first.times.size, FEWEST_DRAWS)
    if not every_draw and draws.size > most + 1:
        draws = draws.rows(np.append(0, np.linspace(1, draws.size - 1, most).astype(int)))

    def under(positions: Array) -> Callable[[Array], dict[str, Array]]:
        if isinstance(some := draws.rows(positions), MixedDraws):
            each = {name: subjects[name].under(x) for name, x in some.parts().items()}
            return functools.partial(pooled_curves, some, each)
        return subjects[""].under(some)

    with np.errstate(all="ignore"):
        curves = summarised_curves(under, draws, first.costs, level, None)
    who = first.labels | {"from_age": first.begin}
    columns = {name: x.repeat(len(times)) for name, x in who.items()} | {
        "time": first.times.ravel()
    }
    ends = [("", ""), ("_lower", "_upper"), ("_upper", "_lower")][: 3 if draws.size > 1 else 1]
    risks = {end: curves[f"cumulative_hazard{end}"].ravel() for end, _ in ends}
    columns |= {f"death{end}": -np.expm1(-risks[end]) for end, _ in ends}
    columns |= {f"survival{end}": np.exp(-risks[other]) for end, other in ends}
    order = sorted(curves, key=lambda name: name.startswith("cumulative"))
    return pd.DataFrame(columns | {name: curves[name].ravel() for name in order})
