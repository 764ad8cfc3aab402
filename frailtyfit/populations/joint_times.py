"""Drawing the times of death, and of the events that recur until then."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.core.errors import InputError
from frailtyfit.core.progress import with_progress
from frailtyfit.hazards.joint_law import JointLaw
from frailtyfit.populations.event_times import EARLIEST, LATEST
from frailtyfit.populations.population import People, Population, log_total
from frailtyfit.populations.structure import DEATH, EVENT, Term

MOST_TURNS = 5000  # of one person's events and rows
SHORTEST = 1e-12  # no wait is a smaller share of the time at risk than this
MOMENT = 1e-7  # the shortest row, as a share of the time at which it opens

Curve = Callable[[Array], Array]
TermCurve = Callable[[Term, Array], Array]  # a term's log cumulative hazard at a column of times


def cumulative(
    population: Population, cause: str, frail: bool, of: TermCurve | None = None
) -> Curve:
    """A part's cumulative hazard for a column of people, each at a time of their own."""
    group, curve = population.structure.part(cause).groups[0], of or population.log_cumulative

    def at(t: Array) -> Array:
        logs = log_total(group, frail, lambda term: curve(term, np.maximum(t, EARLIEST)[:, None]))
        return np.where(t > 0, np.exp(np.ravel(logs)), 0.0)

    return at


def _reaches(curve: Curve, goal: Array, low: Array, high: Array) -> Array:
    """When a rising curve reaches its goal, or `high` if it does not by then.

    A cumulative hazard is nearly straight on log scales, so this follows chords there (the Illinois
    method), and halves the bracket at every fourth step in case it is not.
    """

    def excess(x: Array) -> Array:
        return np.log(curve(np.exp(x)) / goal)

    low, high = np.log(np.maximum(low, EARLIEST)), np.log(high)
    below, above = excess(low), excess(high)
    found, rose = np.where(below >= 0, low, high), np.zeros(len(goal))
    searching = (below < 0) & (above > 0)
    for step in range(1, 200):
        if not searching.any():
            break
        share = below / (below - above)
        x = low + (high - low) * np.where((share > 0) & (share < 1) & (step % 4 > 0), share, 0.5)
        miss = excess(x)
        past, found = miss >= 0, np.where(searching, x, found)
        shrink, rose = np.where(rose == np.sign(miss), 0.5, 1), np.sign(miss)
        low, below = np.where(past, low, x), np.where(past, below * shrink, miss)
        high, above = np.where(past, x, high), np.where(past, miss, above * shrink)
        searching &= (np.abs(miss) > 1e-8) & (high - low > 1e-12)
    return np.exp(found)


def _law_values(population: Population) -> dict[str, float]:
    own = population.law_values(population.structure.groups[0])
    return {name: float(np.ravel(x)[0]) for name, x in own.items()}


def entrants(rng: np.random.Generator, population: Population, entry: Array, rows: Array) -> Array:
    """The log frailties of the people at `rows`, who each survived until their `entry`."""
    law = population.structure.groups[0].law
    assert isinstance(law, JointLaw)
    return law.survivors(
        rng, cumulative(population, DEATH, True)(entry)[rows], _law_values(population)
    )


def deaths(
    rng: np.random.Generator,
    population: Population,
    log_z: Array,
    begin: Array,
    end: Array,
    of: TermCurve | None = None,
) -> Array:
    """For each row, the time of a death after `begin`; infinite if there is none by `end`."""
    frail, steady = (cumulative(population, DEATH, x, of) for x in (True, False))
    risk = np.exp(np.minimum(_law_values(population)["alpha"] * log_z, 600))

    def total(t: Array) -> Array:
        return risk * frail(t) + steady(t)

    goal, end = total(begin) + rng.exponential(size=len(begin)), np.minimum(end, LATEST)
    time = np.maximum(_reaches(total, goal, begin, end), begin * (1 + MOMENT))
    return np.where(total(end) > goal, np.minimum(time, end), np.inf)


@dataclass(frozen=True)
class AtRisk:
    """Stretches of time at risk of the event, each person's in turn and in order.

    Attributes:
        row: Each one's position in the population.
        person: Whose it is, numbered from 0.
    """

    row: Array
    person: Array
    opens: Array
    closes: Array

    def _rate(self, population: Population, spells: Array) -> Curve:
        people, rows = population.people, self.row[spells]
        predictors = {key: x[..., rows, :] for key, x in people.predictors.items()}
        own = People(predictors, None if people.stratum is None else people.stratum[rows])
        return cumulative(
            Population(NUMPY, population.structure, population.values, own), EVENT, True
        )

    def events(
        self,
        rng: np.random.Generator,
        population: Population,
        frailty: Array,
        origin: Array | None,
        share_kept: Curve | None = None,
    ) -> tuple[Array, Array]:
        """The stretch and the time of every event.

        Args:
            origin: When each person's gap clock starts; None for the calendar clock.
            share_kept: From a time for each person to the chance that an event then is not averted.
        """
        if not np.isfinite(self.closes).all():
            raise InputError("Some people never die, so give the end of follow-up as censor=.")
        spell = np.flatnonzero(np.diff(self.person, prepend=-1))
        last, now = np.append(spell[1:], len(self.row)) - 1, self.opens[spell]
        zero = np.zeros(len(spell)) if origin is None else origin.copy()
        active, found = np.arange(len(spell)), []
        for _ in with_progress(range(MOST_TURNS), "rounds of events"):
            own = spell[active]
            rate, end = self._rate(population, own), self.closes[own]
            begun, ends = now[active] - zero[active], end - zero[active]
            goal = rate(begun) + rng.exponential(size=len(own)) / frailty[active]
            comes = (rate(ends) > goal) & (now[active] < end)
            who, begun = active[comes], np.maximum(begun, SHORTEST * ends)
            if len(who):
                wait = _reaches(
                    self._rate(population, own[comes]), *(x[comes] for x in (goal, begun, ends))
                )
                now[who] = np.minimum(
                    np.maximum(zero[who] + wait, now[who] * (1 + MOMENT)), end[comes]
                )
            if share_kept is not None:
                who = who[rng.random(len(who)) < share_kept(now)[who]]
            found.append((spell[who], now[who]))
            if origin is not None:
                zero[who] = now[who]
            moving = active[~comes]
            spell[moving] += 1
            moving = moving[spell[moving] <= last[moving]]
            now[moving] = self.opens[spell[moving]]
            if not len(active := active[spell[active] <= last[active]]):
                spells, times = zip(*found, strict=True)
                return np.concatenate(spells), np.concatenate(times)
        raise InputError(
            f"Someone has over {MOST_TURNS:,} events under these parameters. End follow-up sooner, "
            "with censor=."
        )

    def split(self, spells: Array, times: Array, died: Array) -> dict[str, Array]:
        """Rows that end at each event, with the death of any person who `died` on their last."""
        spell, stop = np.append(spells, np.arange(len(self.row))), np.append(times, self.closes)
        event = np.arange(len(spell)) < len(spells)
        order = np.lexsort((stop, spell))
        spell, stop, event = spell[order], stop[order], event[order]
        start = np.where(np.diff(spell, prepend=-1) > 0, self.opens[spell], np.roll(stop, 1))
        kept = stop > start
        spell, start, stop, event = spell[kept], start[kept], stop[kept], event[kept]
        person = self.person[spell]
        death = (np.diff(person, append=-1) != 0) & died[person]
        outcomes = {"event": event.astype(int), "death": death.astype(int)}
        return {"row": self.row[spell], "id": person, "start": start, "stop": stop} | outcomes
