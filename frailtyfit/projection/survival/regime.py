"""Individual hazards under the effects that one arm of an intervention receives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from frailtyfit.core.arrays import NUMPY, Array, log_increase
from frailtyfit.core.errors import InputError, unknown
from frailtyfit.populations.population import People, Population
from frailtyfit.populations.structure import Structure, Term
from frailtyfit.projection.interventions import AbsoluteReduction, HazardRatio, SetCovariate
from frailtyfit.projection.survival.compression import Setting, Stages
from frailtyfit.projection.treatment_arms import Arm, Effect

Curve = Callable[[Array], Array]
NODES, WEIGHTS = special.roots_sh_legendre(6)
# While an effect wanes, time is cut at its own steps, and at even ratios of age.
EVEN_RATIOS = 1.5 ** -np.arange(52.0)


def settings_of(arm: Arm) -> dict[int, Setting]:
    """For each effect that sets a covariate, all those set so far: terms may interact."""
    changes = [(e, e.action) for e in arm.effects if isinstance(e.action, SetCovariate)]
    if len({(e.start, e.stop, e.wanes) for e, _ in changes}) > 1:
        raise InputError("Covariates that are set together must share one window and waning.")
    return {e.key: tuple(x for _, x in changes[: i + 1]) for i, (e, _) in enumerate(changes)}


def settings_needed(split: Sequence[Arm], path: Stages = ()) -> list[Setting]:
    """Every setting of the covariates under which these arms and this path need their people."""
    own = [(), *(setting for arm in split for setting in settings_of(arm).values())]
    stages = [(), *(setting for _, setting in path)]
    return [x for x in dict.fromkeys(stage + setting for stage in stages for setting in own) if x]


def check_effects(arms: Sequence[Arm], structure: Structure) -> None:
    groups = [group.label for group in structure.groups]
    for action in (effect.action for arm in arms for effect in arm.effects):
        if isinstance(action, SetCovariate):
            continue
        if not isinstance(action, HazardRatio | AbsoluteReduction):
            raise InputError(
                f"{type(action).__name__} does not apply to a {type(structure.model).__name__}. "
                "Use HazardRatio, AbsoluteReduction or SetCovariate."
            )
        if action.cause is not None and action.cause not in structure.labels:
            raise unknown("cause", action.cause, structure.labels)
        size = action.ratio if isinstance(action, HazardRatio) else action.amount
        if isinstance(size, tuple) and len(size) != len(groups):
            raise InputError(
                f"{action!r} has {len(size)} values, but the model has {len(groups)} "
                "component(s). Give one number, or one for each component."
            )
        for label in size.keys() - set(groups) if isinstance(size, Mapping) else ():
            raise unknown("component", label, groups)


def _for_group(size: Any, j: int, default: float) -> float:
    if isinstance(size, Mapping):
        return size.get(str(j), size.get("all", default))
    return size[j] if isinstance(size, tuple) else size


class _Scaled:
    """The log of the integral of factor(t) h(t), where `factor` is smooth between `edges`.

    Each cell adds its exact increase in H times the h-weighted mean of the factor. That is exact
    where the factor is constant, and loses nothing where h is infinite or overflows.
    """

    def __init__(
        self, log_cumulative: Curve, log_hazard: Curve, factor: Curve, edges: Array, steps: bool
    ) -> None:
        self.log_cumulative, self.log_hazard, self.factor = log_cumulative, log_hazard, factor
        self.edges, self.steps = edges, steps
        cells = self._cell(edges[:-1], edges[1:])
        cells = cells.reshape((1,) * (3 - cells.ndim) + cells.shape)
        self.before = np.logaddexp.accumulate(np.insert(cells, 0, -np.inf, axis=-1), axis=-1)

    def _cell(self, low: Array, high: Array) -> Array:
        upper = self.log_cumulative(np.maximum(high, 1e-300))
        lower = np.where(low > 0, self.log_cumulative(np.maximum(low, 1e-300)), -np.inf)
        increase = log_increase(lower, upper)
        if self.steps:
            return increase + np.log(self.factor(low))
        times = [low + (high - low) * node + 1e-300 for node in NODES]
        factors = np.array(np.broadcast_arrays(*map(self.factor, times), low)[:-1])
        if np.ndim(low) != 1:
            return increase + np.log(self._mean(factors, times))
        # Hazards are costly, and are not needed before an effect starts to fade or once it is gone.
        fading = (factors != factors[0]).any(axis=tuple(range(factors.ndim - 1)))
        scaled = increase + np.log(factors[0])
        if fading.any():
            mean = self._mean(factors[..., fading], [t[fading] for t in times])
            scaled[..., fading] = increase[..., fading] + np.log(mean)
        return scaled

    def _mean(self, factors: Array, times: Sequence[Array]) -> Array:
        """The mean of the `factors` at a cell's nodes, weighted by the hazard."""
        logs = np.maximum([self.log_hazard(t) for t in times], -1e300)
        weights = [w * np.exp(x) for w, x in zip(WEIGHTS, logs - logs.max(axis=0), strict=True)]
        return np.divide(sum(w * x for w, x in zip(weights, factors, strict=True)), sum(weights))

    def __call__(self, t: Array) -> Array:
        cell = np.searchsorted(self.edges, t, side="right") - 1
        index = cell.reshape((1,) * (3 - cell.ndim) + cell.shape)
        return np.logaddexp(
            np.take_along_axis(self.before, index, -1), self._cell(self.edges[cell], t)
        )


class Regime:
    """A population, shaped draws x profiles x times, under an arm's effects.

    Args:
        sizes: By effect key, what an uncertain ratio is multiplied by in each draw.
        people: The profiles under a setting of their covariates.
        path: The changes in covariates that happen with or without the effects.
    """

    def __init__(
        self,
        population: Population,
        arm: Arm,
        sizes: Mapping[int, Array],
        people: Callable[[Setting], People],
        path: Stages = (),
    ) -> None:
        self.population, self.arm, self.sizes = population, arm, sizes
        self._scaled: dict[Any, _Scaled] = {}
        # Each change of covariates, while it acts, with what it adds to each predictor.
        self.changes: list[tuple[Effect, dict[Any, Array]]] = []
        effects, settings = {effect.key: effect for effect in arm.effects}, settings_of(arm)
        stages = [(0.0, ()), *path]
        for (begin, stage), end in zip(stages, [*(t for t, _ in path), np.inf], strict=True):
            before = people(stage) if stage else population.people
            if stage:
                step = Effect(stage[0], -1, begin, end)
                self.changes.append((step, _added(population.people, before)))
            for key, setting in settings.items():
                after = people(stage + setting)
                self.changes.append(
                    (replace(effects[key], during=(begin, end)), _added(before, after))
                )
                before = after
            if not begin:
                at_start = before
        self.moves_shares = any(
            x.any() for k, x in _added(population.people, at_start).items() if isinstance(k, int)
        )
        if self.moves_shares and not all(_always(effects[key]) for key in settings):
            raise InputError(
                "A covariate in share_formula decides people's groups at time 0, so it cannot be "
                "set from a later age, within a window or with waning of each person's hazard. To "
                "let the treated arm's hazard converge on the control arm's, use "
                '.waning(hazard="population").'
            )
        start = Population(NUMPY, population.structure, population.values, at_start)
        self.log_shares = start.log_shares()

    def _ratios(self, j: int, term: Term) -> list[tuple[Effect, Any]]:
        ratios: list[tuple[Effect, Any]] = []
        for effect in self.arm.effects:
            action = effect.action
            if isinstance(action, HazardRatio) and action.cause in (None, term.label):
                ratios.append(
                    (effect, _for_group(action.ratio, j, 1.0) * self.sizes.get(effect.key, 1.0))
                )
        for effect, added in self.changes if term.frail else ():
            if term.cause in added:
                ratios.append((effect, np.exp(added[term.cause])))
        return ratios

    def factor(self, j: int, term: Term, t: Array) -> Any:
        """What a term of group j is multiplied by."""
        factor: Any = 1.0
        for effect, ratio in self._ratios(j, term):
            factor = factor * (ratio if _always(effect) else effect.multiplier(ratio, t))
        return factor

    def log_hazard(self, j: int, term: Term, t: Array) -> Array:
        baseline = self.population.baseline_log_hazard(term, t) + np.log(self.factor(j, term, t))
        return baseline + self.population.log_ratio(term)

    def log_cumulative(self, j: int, term: Term, t: Array) -> Array:
        population, effects = self.population, [effect for effect, _ in self._ratios(j, term)]
        if all(map(_always, effects)):
            baseline = population.baseline_log_cumulative(term, t) + np.log(self.factor(j, term, t))
            return baseline + population.log_ratio(term)
        if (j, id(term)) not in self._scaled:
            staggered = term.known and population.structure.staggered
            kinks = () if staggered else term.baseline._breakpoints()
            self._scaled[j, id(term)] = _Scaled(
                lambda t: population.baseline_log_cumulative(term, t),
                lambda t: population.baseline_log_hazard(term, t),
                lambda t: self.factor(j, term, t),
                *_cells(effects, kinks),
            )
        return self._scaled[j, id(term)](t) + population.log_ratio(term)

    def _reductions(self, j: int) -> list[tuple[Effect, str | None, float]]:
        found = [(e, e.action) for e in self.arm.effects if isinstance(e.action, AbsoluteReduction)]
        return [(e, x.cause, amount) for e, x in found if (amount := _for_group(x.amount, j, 0.0))]

    def reductions(self, j: int, t: Array) -> list[tuple[str | None, Array]]:
        """What is subtracted from group j's hazard, with the cause it is taken from."""
        return [
            (cause, amount * effect.strength(t)) for effect, cause, amount in self._reductions(j)
        ]

    def reduced(self, j: int, t: Array) -> Any:
        """The integral of all that is subtracted."""
        total: Any = 0.0
        for effect, _, amount in self._reductions(j):
            if effect.key not in self._scaled:
                self._scaled[effect.key] = _Scaled(
                    np.log, np.zeros_like, effect.strength, *_cells([effect], ())
                )
            total = total + amount * np.exp(self._scaled[effect.key](t))
        return total


def _always(effect: Effect) -> bool:
    whole = effect.start <= 0 and effect.stop == np.inf and effect.during == (0, np.inf)
    return whole and not effect.wanes


def _added(before: People, after: People) -> dict[Any, Array]:
    return {key: x - before.predictors[key] for key, x in after.predictors.items()}


def _cells(effects: Sequence[Effect], kinks: Sequence[float]) -> tuple[Array, bool]:
    """Edges between which the effects are smooth, and whether they are constant there."""
    edges = [0.0, *(t for effect in effects for t in effect.breakpoints)]
    for effect in effects:
        for fade in effect.wanes:
            steps = effect.start + fade.cuts
            ratios = steps[-1] * EVEN_RATIOS
            edges += [*steps, *ratios[ratios > steps[0]], *kinks]
    return np.unique([t for t in edges if t < np.inf]), not any(e.wanes for e in effects)
