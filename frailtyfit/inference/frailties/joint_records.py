"""What a person's events and death say of their frailty, under a `JointFrailty`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtyfit.core.arrays import NUMPY, TINY, Array
from frailtyfit.core.progress import with_progress
from frailtyfit.hazards.joint_integral import Span
from frailtyfit.hazards.joint_law import NONE, JointLaw
from frailtyfit.inference.draws import Draws
from frailtyfit.inference.frailties.conditional import CELLS, runs
from frailtyfit.likelihoods.survival.joint import JointLikelihood
from frailtyfit.likelihoods.survival.joint_spells import JointSpells
from frailtyfit.populations.population import People, Population, log_total
from frailtyfit.populations.structure import DEATH, EVENT, Structure

NODES = 97  # on which a person's distribution is read


class JointRows:
    """The hazards of the rows at `index`. Results broadcast to draws x rows x times."""

    def __init__(
        self,
        structure: Structure,
        values: Mapping[str, Array],
        designs: Mapping[str, Array],
        strata: Array | None,
        index: Array,
    ) -> None:
        own = {key: x[:, index] for key, x in designs.items()}
        stratum = strata[index] if structure.strata and strata is not None else None
        people = People.of_rows(structure, values, own, stratum)
        self.population = Population.of_draws(structure, values, people)
        self.parts = {cause: structure.part(cause).groups[0] for cause in (EVENT, DEATH)}
        self.law_values = self.population.law_values(self.parts[DEATH])
        law = structure.groups[0].law
        assert isinstance(law, JointLaw)
        self.law = law

    def hazard(self, cause: str, frail: bool, t: Array) -> Array:
        logs = log_total(self.parts[cause], frail, lambda x: self.population.log_hazard(x, t))
        return np.exp(logs) * np.ones((1, *t.shape))

    def between(self, cause: str, frail: bool, begin: Array, end: Array) -> Array:
        """The cumulative hazard that frailty multiplies, or the rest, from one time to another."""

        def by(t: Array) -> Array:
            group, safe = self.parts[cause], np.maximum(t, TINY)
            logs = log_total(group, frail, lambda x: self.population.log_cumulative(x, safe))
            return np.where(t[None] > 0, np.exp(logs), 0)

        return np.maximum(by(end) - by(begin), 0)

    def log_between(
        self, cause: str, begin: Array, end: Array, starts: Array | None = None
    ) -> Array:
        """The log of the part that frailty multiplies, summed over any runs of rows."""
        each = self.between(cause, True, begin, end)
        total = each if starts is None else np.add.reduceat(each, starts, axis=1)
        return np.fmax(np.log(total), NONE)

    def log_joint(self, power: Any, log_s: Any, log_h: Array) -> Array:
        """log E[Z^power exp(-s Z - h Z^alpha)]."""
        power, log_s, log_h = np.broadcast_arrays(power, log_s, log_h, *self.law_values.values())[
            :3
        ]
        return self.law.log_joint(NUMPY, power, log_s, log_h, self.law_values)


def log_exposures(rows: JointRows, spells: JointSpells) -> tuple[Array, Array, Array]:
    """Each person's events, and the log cumulative hazards of events and death that they lived."""
    at_risk = (x[:, None] - spells.origin[:, None] for x in (spells.opens, spells.closes))
    log_s = rows.log_between(EVENT, *at_risk, starts=spells.starts)  # type: ignore[misc]
    log_h = rows.log_between(DEATH, spells.since[:, None], spells.until[:, None], spells.starts)
    return np.add.reduceat(spells.event * 1.0, spells.starts)[:, None], log_s, log_h


class _FrailtyGivenRecords:
    """The distribution of each person's log frailty, in an array of draws x people x ways to die.

    With a background hazard there are two such ways, since a death may owe nothing to frailty.
    """

    def __init__(self, rows: JointRows, spells: JointSpells, size: int) -> None:
        events, log_s, log_h = log_exposures(rows, spells)
        died, end = spells.died[spells.last, None], spells.closes[:, None]
        ways = sorted({term.frail for term in rows.parts[DEATH].terms})
        hazards = np.dstack(np.broadcast_arrays(*(rows.hazard(DEATH, x, end) for x in ways)))
        power = events + died * np.array(ways) * rows.law_values["alpha"] + np.zeros((size, 1, 1))
        self.location, integrand = rows.law.integrand(NUMPY, power, log_s, log_h, rows.law_values)
        self.span: Span = integrand.span(NUMPY)
        self.scale, (z, logs) = integrand.scale, integrand.terms(NUMPY, self.span, NODES)
        total = NUMPY.logsumexp(logs)
        odds = total + power * self.location + np.where(died, np.log(hazards[:, spells.last]), 0)
        self.shares = np.exp(odds - np.logaddexp.reduce(odds, axis=-1, keepdims=True))
        self.density, self.nodes = np.exp(logs - total), self.location + self.scale * z
        # The trapezoid rule's partial sums, with Euler and Maclaurin's first correction.
        self.below = np.cumsum(self.density, axis=0) - self.density / 2
        self.below -= np.gradient(self.density, axis=0) / 12

    def means(self) -> Array:
        """Draws x people."""
        return ((self.density * np.exp(self.nodes)).sum(axis=0) * self.shares).sum(axis=-1)

    def _chance_below(self, u: Array) -> Array:
        span = self.span
        x = np.arcsinh(((u[:, None] - self.location) / self.scale - span.mode) / span.width)
        place = np.clip((x - span.low) / (span.high - span.low), 0, 1) * (NODES - 1)
        node = np.clip(place.astype(int), 0, NODES - 2)[None]
        (a, b), (da, db) = (
            [np.take_along_axis(table, node + k, 0)[0] for k in (0, 1)]
            for table in (self.below, self.density)
        )
        t = place - node[0]  # Hermite's cubic
        chance = a + t * (da + t * (3 * (b - a) - 2 * da - db + t * (2 * (a - b) + da + db)))
        return (chance * self.shares).sum(axis=-1)

    def quantile(self, probability: float, draws: slice) -> Array:
        """Of each person's frailty, in the average of its distributions over some draws."""
        low, high = np.nanmin(self.nodes[0], axis=(0, 2)), np.nanmax(self.nodes[-1], axis=(0, 2))
        for _ in range(30):
            middle = (low + high) / 2
            past = np.nanmean(self._chance_below(middle)[draws], axis=0) > probability
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return np.exp((low + high) / 2)


def joint_frailties(source: JointLikelihood, draws: Draws, level: float) -> pd.DataFrame:
    """The table that `frailties` returns for a `JointFrailty`."""
    cohort, spells, parts = source.data, source.spells, []
    structure, values = source.projected(draws.values, True)
    designs = {key: design.apply(cohort.table) for key, design in source.designs.items()}
    drawn = slice(min(draws.size - 1, 1), None)
    batches = runs(spells.sizes + NODES, CELLS / draws.size)
    with np.errstate(all="ignore"):
        for some in with_progress(batches, "groups of frailties"):
            own = spells.of_people(np.arange(some.start, some.stop))
            rows = JointRows(structure, values, designs, cohort.strata, own.index)
            belief = _FrailtyGivenRecords(rows, own, draws.size)
            means = belief.means()
            columns = {
                "events": np.add.reduceat(own.event * 1, own.starts),
                "died": own.died[own.last],
                "frailty": means[drawn].mean(axis=0) if draws.posterior else means[0],
                "frailty_lower": belief.quantile((1 - level) / 2, drawn),
                "frailty_upper": belief.quantile((1 + level) / 2, drawn),
            }
            parts.append(pd.DataFrame(columns))
    labels = cohort.table[cohort.columns["cluster"]].take(spells.index[spells.starts])
    return pd.concat(parts).set_axis(pd.Index(labels))
