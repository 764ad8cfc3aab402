"""Hazards under an arm's effects, when covariates do more than multiply them.

At each time a person has the hazard of someone who always had their present covariates, which is
also how the likelihood reads a row with ``start=``. A change that is waning mixes the two hazards.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Term
from frailtyfit.projection.interventions import HazardRatio
from frailtyfit.projection.survival.compression import Setting, Stages
from frailtyfit.projection.survival.regime import Regime, _always, _cells, _Scaled, settings_of
from frailtyfit.projection.treatment_arms import Arm, Effect


@dataclass(frozen=True)
class _Spell:
    """The people with one set of covariates, and when their hazard counts.

    Attributes:
        acting: Effects by whose strength it is multiplied.
        lapsed: An effect by whose lack of strength it is multiplied.
    """

    population: Population
    acting: tuple[Effect, ...]
    lapsed: tuple[Effect, ...] = ()

    def weight(self, t: Array) -> Array:
        shares = [x.strength(t) for x in self.acting] + [1 - x.strength(t) for x in self.lapsed]
        return np.prod(shares, axis=0)


class Switching(Regime):
    """A `Regime` in which each setting of the covariates has a hazard of its own shape."""

    def __init__(
        self,
        population: Population,
        arm: Arm,
        sizes: Mapping[int, Array],
        people: Callable[[Setting], People],
        path: Stages = (),
    ) -> None:
        super().__init__(population, arm, sizes, people, path)
        self.changes = []  # none of them is a ratio

        def under(setting: Setting) -> Population:
            own = people(setting) if setting else population.people
            return Population(NUMPY, population.structure, population.values, own)

        settings, self.spells = settings_of(arm), list[_Spell]()
        change = [effect for effect in arm.effects if effect.key in settings][-1:]
        ends = [*(t for t, _ in path), np.inf]
        for (begin, stage), end in zip([(0.0, ()), *path], ends, strict=True):
            window = Effect(HazardRatio(1.0), -1, begin, end)
            if change:
                treated = under(stage + settings[change[0].key])
                self.spells.append(_Spell(treated, (window, *change)))
            if not (change and _always(change[0])):
                self.spells.append(_Spell(under(stage), (window,), tuple(change)))

    def log_hazard(self, j: int, term: Term, t: Array) -> Array:
        if not term.frail:
            return super().log_hazard(j, term, t)
        weighted = [(x.weight(t), x.population.log_hazard(term, t)) for x in self.spells]
        parts = [np.where(weight > 0, log + np.log(weight), -np.inf) for weight, log in weighted]
        return NUMPY.logaddexp(parts) + np.log(self.factor(j, term, t))

    def log_cumulative(self, j: int, term: Term, t: Array) -> Array:
        if not term.frail:
            return super().log_cumulative(j, term, t)
        return NUMPY.logaddexp([self._during(spell, j, term, t) for spell in self.spells])

    def _during(self, spell: _Spell, j: int, term: Term, t: Array) -> Array:
        """The log of what a spell adds to the cumulative hazard."""
        population = spell.population
        effects = [*spell.acting, *spell.lapsed, *(effect for effect, _ in self._ratios(j, term))]
        if all(map(_always, effects)):
            return population.log_cumulative(term, t) + np.log(self.factor(j, term, t))
        if (key := (j, id(term), id(spell))) not in self._scaled:
            self._scaled[key] = _Scaled(
                lambda t: population.log_cumulative(term, t),
                lambda t: population.log_hazard(term, t),
                lambda t: self.factor(j, term, t) * spell.weight(t),
                *_cells(effects, population.structure.breakpoints),
            )
        return self._scaled[key](t)
