"""New outcomes for a fitted cohort's people, under its own pattern of observation."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.data.cohort import Cohort
from frailtyfit.data.people import earliest
from frailtyfit.data.strata import each_column
from frailtyfit.likelihoods.survival import layout
from frailtyfit.likelihoods.survival.contributions import Bands
from frailtyfit.likelihoods.survival.model_frame import CohortLikelihood
from frailtyfit.likelihoods.survival.rows import RowHazards, pick
from frailtyfit.populations.event_times import EventTimes, hidden_traits, member_frailties
from frailtyfit.populations.population import People, Population, linear_predictors

MAX_PEOPLE = 20_000_000
MAX_EVENTS = 10_000  # for one interval of one person


def _designs(source: CohortLikelihood, rows: Array) -> dict[str, Array]:
    return {key: x.apply(source.data.table)[:, rows] for key, x in source.designs.items()}


def population_of(source: CohortLikelihood, values: Mapping[str, Array], rows: Array) -> Population:
    """The cohort's people at `rows`, as a column, under one row of parameter `values`."""
    structure, values = source.projected(values, exact=False)
    stratum, age = pick(source.data.strata, rows), pick(source.age, rows)
    people = People.of_rows(structure, values, _designs(source, rows), stratum, age)
    return Population.of_draws(structure, values, people)


def _censoring(
    cohort: Cohort, rows: Array, rng: np.random.Generator, begin: Array, final: Array
) -> Array:
    """When follow-up would have ended: as seen, or after an event, drawn as for those left.

    This is the conditional bootstrap of Davison and Hinkley (1997), with Nelson-Aalen censoring.
    """
    event = cohort.event[rows]
    time = np.where(event, cohort.upper[rows], cohort.lower[rows])
    times, ended = np.unique(time[~event & final], return_counts=True)
    # Those who die at a time are no longer at risk of being censored at it.
    gone = np.searchsorted(np.sort(time[event]), times, "right") + np.searchsorted(
        np.sort(time[~event]), times
    )
    at_risk = np.maximum(np.searchsorted(np.sort(begin), times) - gone, ended)
    running = np.append(0, np.cumsum(-np.log1p(-(ended / at_risk).clip(max=1 - 1e-15))))
    goal = running[np.searchsorted(times, time)] + rng.exponential(size=len(time))
    drawn = np.append(times, np.inf)[np.searchsorted(running[1:], goal)]
    return np.where(event & final, np.minimum(drawn, time.max()), time)


def _deaths(
    source: CohortLikelihood, values: Mapping[str, Array], rng: np.random.Generator
) -> Array:
    deaths = np.zeros(len(source.data.lower))
    structure, values = source.projected(values, exact=False)
    point = {name: float(x[0]) for name, x in values.items()}
    for block in layout.blocks(source, np.inf):
        assert isinstance(block, Bands)
        nodes = np.repeat(block.units, len(block.times) // len(block.units))
        predictors = linear_predictors(structure, values, _designs(source, nodes))
        people = People(
            {k: x[0] for k, x in predictors.items()}, block.rows.stratum, block.rows.age
        )
        population = Population(NUMPY, structure, point, people, 1e-200)
        log_rate = block.log_rate(RowHazards(NUMPY, population, block.rows.cause))
        deaths[block.units] = rng.poisson(block.exposure * np.exp(log_rate))
    return deaths


@dataclass(frozen=True)
class Replicate:
    """A simulated `table`, and a way to make the `cohort`, which needs at least one event.

    Attributes:
        rows: For each row of the table, the fitted cohort's row that it came from.
        outcomes: The simulated columns, by role.
    """

    table: pd.DataFrame
    cohort: Callable[[], Cohort]
    rows: Array
    outcomes: Mapping[str, Any]


@functools.singledispatch
def replicate(
    source: CohortLikelihood, values: Mapping[str, Array], rng: np.random.Generator
) -> Replicate:
    """The cohort simulated again, from one row of parameter `values`.

    The joint likelihood registers a version of its own.
    """
    cohort = source.data
    roles = {role: cohort.columns[role] for role in ("strata", "weights") if role in cohort.columns}
    kept = [name for named in roles.values() for name in each_column(named)]
    table = cohort.table[list(dict.fromkeys([*source.columns, *kept]))]
    with np.errstate(all="ignore"):
        if cohort.kind == "exposures":
            deaths = _deaths(source, values, rng)
            table = cohort._with(cohort.table, "deaths", deaths)
            return Replicate(
                table,
                lambda: cohort._changed(deaths=deaths, event=deaths > 0, table=table),
                np.arange(len(deaths)),
                {"deaths": deaths},
            )
        rows, columns = _lifetimes(source, values, rng)
    named: dict[str, Any] = {
        role: f"{role}_" if role in table else role for role in columns if columns[role] is not None
    }
    table = table.take(rows).reset_index(drop=True).assign(**{named[x]: columns[x] for x in named})
    if "subcluster" in named:
        named["cluster"] = [named["cluster"], named.pop("subcluster")]
    roles |= {"time_unit": cohort.time_unit, "truncation": cohort.truncation}
    if cohort.kind == "times":
        return Replicate(table, lambda: Cohort(table, **roles, **named), rows, columns)
    del named["time"], named["event"]
    return Replicate(table, lambda: Cohort.from_intervals(table, **roles, **named), rows, columns)


def _people(cohort: Cohort, rng: np.random.Generator) -> Array:
    """A row for each person. A fractional count is rounded at random."""
    if cohort.counts is None:
        return np.arange(len(cohort.lower))
    if cohort.n > MAX_PEOPLE:
        raise InputError(
            f"The cohort's counts add up to more than {MAX_PEOPLE:,} people to simulate."
        )
    counts = np.diff(np.floor(np.append(0, np.cumsum(cohort.counts)) + rng.uniform()))
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def _lifetimes(
    source: CohortLikelihood, values: Mapping[str, Array], rng: np.random.Generator
) -> tuple[Array, dict[str, Array | None]]:
    cohort = source.data
    rows = _people(cohort, rng)
    cluster = (
        np.arange(len(rows))
        if cohort.cluster is None
        else np.unique(cohort.cluster[rows], return_inverse=True)[1]
    )
    # A row's repeats are other people, unless its whole cluster is one person.
    repeat = np.arange(len(rows)) - np.searchsorted(rows, rows)
    if cohort.start is not None and cohort.cluster is not None and cohort._personal:
        repeat[:] = 0
    who = np.unique(cohort.person[rows] * (repeat.max() + 1) + repeat, return_inverse=True)[1]
    entry = np.zeros(len(rows)) if cohort.entry is None else cohort.entry[rows]
    begin, final = entry, np.ones(len(rows), dtype=bool)
    selecting = entry * (cohort._selecting[rows] > 0)
    followed = cohort.start is not None  # whether each person is seen over a run of intervals
    if cohort.start is not None:
        begin = cohort.start[rows]
        order = np.lexsort((begin, who))
        final[order[:-1]] = np.diff(who[order]) > 0
    population = population_of(source, values, rows)
    if (known := source.membership) is None:
        traits = hidden_traits(rng, population, population.log_shares(), cluster, selecting)
    else:  # no row is repeated
        recruited = None if known.recruiting is None else entry * known.recruiting
        members = cluster, known.member, known.kinds
        traits = 0 * rows, member_frailties(rng, population, *members, selecting, recruited)
    lives = EventTimes(population, *traits)
    end = _censoring(cohort, rows, rng, begin, final)
    recurrent = followed and np.bincount(who, cohort.event[rows]).max() > 1
    spells, open_ = [], np.ones(len(rows), dtype=bool)
    while open_.any():
        time, label = lives.next_event(rng, begin)
        event = time <= end
        spells.append(
            np.array([np.arange(len(rows)), begin, np.minimum(time, end), event, label])[:, open_]
        )
        open_, begin = open_ & (time < end) & recurrent, np.minimum(time, end)
        if len(spells) > MAX_EVENTS:
            raise InputError(
                f"Someone has over {MAX_EVENTS:,} events in one interval under these parameters."
            )
    joined = np.hstack(spells)
    person, begin, time, event, label = joined[:, np.lexsort(joined[1::-1])]
    person, event = person.astype(int), event.astype(bool)
    if followed and not recurrent:  # the first event ends a person's follow-up
        died = earliest(who[person], np.where(event, time, np.inf))
        person, begin, time, event, label = (
            x[begin < died] for x in (person, begin, time, event, label)
        )
    causes = np.take(source.structure.labels, label.astype(int))
    columns = {
        "time": time,
        "event": event.astype(int),
        "entry": None if cohort.entry is None else entry[person],
        "start": None if cohort.start is None else begin,
        "id": None if cohort.id is None else who[person],
        "cluster": None
        if cohort.cluster is None or not cohort._clustered
        else np.take(cohort.cluster_labels, cohort.cluster[rows[person]]),
        "subcluster": None if cohort.subcluster is None else cohort.subcluster[rows[person]],
        "cause": np.where(event, causes, "censored") if source.structure.competing else None,
    }
    if cohort.kind == "intervals":
        columns |= _inspected(cohort, rng, begin, time, event)
    return rows[person], columns


def _inspected(
    cohort: Cohort, rng: np.random.Generator, begin: Array, time: Array, event: Array
) -> dict[str, Array]:
    """Coarsen times to the grid of all the cohort's visits, leaving as many exact as it has."""
    coarse = cohort.lower < cohort.upper
    visits = np.unique([0, *cohort.lower[coarse], *cohort.upper[coarse], np.inf])
    after = np.searchsorted(visits, time)
    exact = (rng.uniform(size=len(time)) >= coarse[cohort.event].mean()) | np.isinf(visits[after])
    return {
        "lower": np.where(event & ~exact, np.maximum(visits[after - 1], begin), time),
        "upper": np.where(event, np.where(exact, time, visits[after]), np.inf),
    }
