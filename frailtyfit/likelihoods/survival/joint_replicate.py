"""New events and deaths for a joint fit's people, under their own pattern of observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import Array
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.strata import each_column
from frailtyfit.likelihoods.survival.joint import JointLikelihood
from frailtyfit.likelihoods.survival.replicate import (
    Replicate,
    _censoring,
    population_of,
    replicate,
)
from frailtyfit.populations.joint_times import MOMENT, AtRisk, deaths, entrants
from frailtyfit.populations.structure import DEATH

ROLES = {"id": "id", "start": "start", "stop": "time", "event": "event", "death": "terminal"}


def simulated_roles(table: pd.DataFrame) -> dict[str, Any]:
    """The keywords of `Cohort` for a table that `simulate` made from a `JointFrailty`."""
    names = [name for name in (*ROLES, "entry") if name in table]
    return {ROLES.get(x, x): f"{x}_" if f"{x}_" in table else x for x in names}


def _lives(
    source: JointLikelihood, values: Mapping[str, Array], rng: np.random.Generator, kind: Array
) -> dict[str, Array]:
    """Rows that meet are joined if they are of one `kind`, since the events that split them go."""
    spells = source.spells
    person, final = spells.person, np.isin(np.arange(len(spells.index)), spells.last)
    closes = _censoring(source.part(DEATH).data, spells.index, rng, spells.opens, final)
    population = population_of(source, values, spells.index)
    log_z = entrants(rng, population, spells.entry, spells.starts)
    begin, until = np.maximum(spells.since, spells.entry), np.where(final, closes, spells.until)
    times = deaths(rng, population, log_z[person], begin, until)
    death = np.minimum.reduceat(times, spells.starts)
    goes_on = ~final & (closes == until) & (kind == np.roll(kind, -1))
    row = np.flatnonzero(~np.roll(goes_on, 1))
    opens, ends = spells.opens[row], np.minimum(closes[~goes_on], death[person[row]])
    # A death while off risk of the event needs a row of its own, which lasts a moment.
    unseen = (times == death[person]) & (times < np.inf)
    unseen = np.flatnonzero(unseen & ((times <= spells.opens) | (times > closes)))
    floor = np.where(times > closes, closes, begin)[unseen]
    kept = ends > opens
    row, ends = np.append(row[kept], unseen), np.append(ends[kept], times[unseen])
    opens = np.append(opens[kept], np.maximum(times[unseen] * (1 - MOMENT), floor))
    order = np.lexsort((opens, person[row]))
    at_risk = AtRisk(row[order], person[row[order]], opens[order], ends[order])
    origin = spells.entry[spells.starts] if source.joint.clock == "gap" else None
    events = at_risk.events(rng, population, np.exp(log_z), origin)
    return at_risk.split(*events, np.isfinite(death))


@replicate.register
def _joint_replicate(
    source: JointLikelihood, values: Mapping[str, Array], rng: np.random.Generator
) -> Replicate:
    cohort, index = source.data, source.spells.index
    roles = {role: cohort.columns[role] for role in ("strata", "weights") if role in cohort.columns}
    kept = [name for named in roles.values() for name in each_column(named)]
    table = cohort.table[list(dict.fromkeys([*source.columns, *kept]))]
    codes = [np.zeros(len(table)), *(pd.factorize(table[name])[0] for name in table)]
    with np.errstate(all="ignore"):
        kind = np.unique(codes, axis=1, return_inverse=True)[1].ravel()[index]
        columns = _lives(source, values, rng, kind)
    rows = index[columns.pop("row")]
    columns["id"] = np.take(cohort.cluster_labels, columns["id"])
    if cohort.entry is not None:
        columns["entry"] = cohort.entry[rows]
    names = {name: f"{name}_" if name in table else name for name in columns}
    table = table.take(rows).reset_index(drop=True).assign(**{names[x]: columns[x] for x in names})
    named: dict[str, Any] = {ROLES.get(x, x): name for x, name in names.items()} | roles
    outcomes = {ROLES.get(name, name): x for name, x in columns.items()}
    return Replicate(
        table, lambda: Cohort(table, **named, time_unit=cohort.time_unit), rows, outcomes
    )
