"""Interventions on risk factors (Tolley and Manton, 1991), and how a list of them acts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import FrozenMap, Given
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.populations.dynamics.system import System
from frailtyfit.projection.covariate_paths import Stated
from frailtyfit.projection.interventions import HazardRatio, Intervention
from frailtyfit.projection.treatment_arms import Arm, Effect

TIME_TOLERANCE = 1e-9  # ages this close count as the same
NODES, WIDTHS = special.roots_sh_legendre(8)


@dataclass(frozen=True, repr=False)
class _OnFactor(Intervention):
    factor: str

    def __post_init__(self) -> None:
        if not isinstance(self.factor, str):
            raise InputError(f"{type(self).__name__} takes a factor's name, not {self.factor!r}.")


@dataclass(frozen=True, repr=False)
class DriftControl(_OnFactor):
    """Shift everyone alike, so that survivors' mean of a risk factor stays at a target.

    The spread is left as it would be.

    Args:
        factor: The factor's name.
        target: The mean to hold. The default is the mean when the control begins.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> forecast = ff.assess(model, ff.dynamics.DriftControl("pressure"))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        2.4 years gained
    """

    target: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(target=None if self.target is None else number("target", self.target))


@dataclass(frozen=True, repr=False)
class VarianceControl(_OnFactor):
    """Bring everyone's factor to the survivors' mean, which still moves with age.

    Args:
        factor: The factor's name.
        keep: For partial control, the share of each person's distance from the mean that is left at
            the start, and from then on of the factor's noise and of the effect of their personal
            level.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> forecast = ff.assess(model, ff.dynamics.VarianceControl("pressure"))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        0.6 years gained
    """

    _: KW_ONLY
    keep: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(keep=number("keep", self.keep, 0, 1))


@dataclass(frozen=True, repr=False)
class FixFactor(_OnFactor):
    """Hold everyone's risk factor at one value, which is drift and variance control together.

    Args:
        factor: The factor's name.
        value: The value to hold, so ``FixFactor("cigarettes", 0)`` ends smoking. The default is the
            mean when the control begins.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> forecast = ff.assess(model, ff.dynamics.FixFactor("pressure", 130))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        5.0 years gained
    """

    value: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(value=None if self.value is None else number("value", self.value))


@dataclass(frozen=True, repr=False)
class ShiftFactor(_OnFactor):
    """Change each person's factor once, to ``scale * x + by``; the dynamics then act as usual.

    Args:
        factor: The factor's name.
        by: What is added, in the factor's own unit.
        scale: A number, or a dictionary of the weights on several factors.

    Example:
        >>> import frailtyfit as ff
        >>> hazard = ff.dynamics.QuadraticHazard(0.005, [120], [1e-5], slope=0.08)
        >>> model = ff.RiskDynamics(
        ...     ["pressure"], hazard, step=1, intercept=[15], transition=[0.9], noise=[40],
        ...     age_effect=0, age_transition=0, age=50, mean=[135], covariance=[200]
        ... )
        >>> forecast = ff.assess(model, ff.dynamics.ShiftFactor("pressure", -10))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        0.5 years gained
    """

    by: float = 0.0
    _: KW_ONLY
    scale: Given[float | Mapping[str, float]] = 1.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(by=number("by", self.by))
        if isinstance(self.scale, Mapping):
            self._set(scale=FrozenMap({k: number("scale", v) for k, v in self.scale.items()}))
        else:
            self._set(scale=number("scale", self.scale))


def _by_cause(effect: Effect, causes: Sequence[str], sizes: Mapping[int, Array]) -> Array:
    """A hazard ratio at full strength: rows (or one row) x causes."""
    action = cast(HazardRatio, effect.action)
    if not isinstance(action.ratio, float):
        raise InputError(
            "In this model a HazardRatio takes one number. For a ratio on each cause, add "
            "them: HazardRatio(0.5, cause='a') + HazardRatio(0.8, cause='b')."
        )
    if action.cause is not None and action.cause not in causes:
        raise unknown("cause", action.cause, causes)
    reached = [action.cause in (None, cause) for cause in causes]
    return np.where(reached, action.ratio * sizes.get(effect.key, np.ones(1))[:, None], 1.0)


class Ratios:
    """The hazard ratio on each of `causes` in one arm, or its mean over several.

    Args:
        sizes: For each uncertain effect's key, what multiplies its ratio in each row of the draws.
    """

    def __init__(
        self, arms: Sequence[Arm], causes: Sequence[str], sizes: Mapping[int, Array]
    ) -> None:
        self.arms, self.count = arms, len(causes)
        self.acting = [e for arm in arms for e in arm.effects if isinstance(e.action, HazardRatio)]
        self.ratios = {effect.key: _by_cause(effect, causes, sizes) for effect in self.acting}
        self.breakpoints = sorted({t for effect in self.acting for t in effect.breakpoints})

    def at(self, age: float, rows: Array | slice = slice(None)) -> Array:
        """Rows (or one row) x causes."""
        total = np.zeros((1, self.count))
        for arm in self.arms:
            part: Array | float = arm.share
            for effect in arm.effects:
                if (ratio := self.ratios.get(effect.key)) is not None:
                    own = ratio if len(ratio) == 1 else ratio[rows]
                    part = part * effect.multiplier(own, np.array(age))
            total = total + part
        return total / sum(arm.share for arm in self.arms)

    def weights(self, system: System, rows: Array, age: float, length: float = 0.0) -> Array:
        """`System.weights` with the ratios applied, for a system cut down to `rows`."""
        if not self.acting:
            return system.weights(age, length)
        if length == 0:
            ratios = self.at(age, rows)[:, system.owner]
            return np.where(ratios == 0, 0.0, ratios * system.weights(age))
        inside = [
            t for t in self.breakpoints if age + TIME_TOLERANCE < t < age + length - TIME_TOLERANCE
        ]
        if not inside and not any(effect.wanes for effect in self.acting):
            ratios = self.at(age + length / 2, rows)[:, system.owner]
            return np.where(ratios == 0, 0.0, ratios * system.weights(age, length))
        # In discrete steps a hazard is constant at its average, so a changing ratio is averaged.
        pieces = (
            (high - low) * width * self.weights(system, rows, low + (high - low) * node)
            for low, high in itertools.pairwise([age, *inside, age + length])
            for node, width in zip(NODES, WIDTHS, strict=True)
        )
        return sum(pieces, np.zeros(1)) / length


class Controls:
    """The effects on factors in one run of a projection, which must go forward in time."""

    def __init__(self, effects: Sequence[Effect], system: System) -> None:
        self.factors, self.size, self.states = list(system.factors), system.size, system.states
        self.effects: list[Any] = []
        for effect in effects:
            action = effect.action
            if isinstance(action, HazardRatio):
                continue
            if not isinstance(action, _OnFactor):
                raise InputError(
                    f"{type(action).__name__} has no meaning for RiskDynamics. Use HazardRatio, or "
                    "DriftControl, VarianceControl, FixFactor or ShiftFactor from ff.dynamics."
                )
            if effect.wanes:
                raise InputError(
                    f"{type(action).__name__} cannot wane. End it with .window(): the factor then "
                    "drifts back by its own dynamics."
                )
            self._place(action.factor)
            if system.step and not isinstance(action, ShiftFactor) and effect.start < effect.stop:
                steps = math.ceil((effect.start - TIME_TOLERANCE - system.start) / system.step)
                if system.start + steps * system.step + TIME_TOLERANCE >= effect.stop:
                    raise InputError(
                        f"The window of {action!r} lies between two steps, and controls act at "
                        "the start of a step. Widen it."
                    )
            if effect.start < effect.stop:
                self.effects.append(effect)
        self.effects.sort(key=lambda effect: not isinstance(effect.action, ShiftFactor))
        for a, b in itertools.combinations(self.effects, 2):
            alike = (_holds(a) and _holds(b)) or (_keep(a) < 1 and _keep(b) < 1)
            if (
                alike
                and a.action.factor == b.action.factor
                and max(a.start, b.start) < min(a.stop, b.stop)
            ):
                raise InputError(f"{a.action!r} and {b.action!r} control the same thing at once.")
        self.breakpoints = sorted({t for effect in self.effects for t in effect.breakpoints})
        self._targets: dict[int, Array] = {}  # by key, for the effects that have begun

    def _place(self, factor: str) -> int:
        if factor not in self.factors:
            raise unknown("factor", factor, self.factors)
        return self.factors.index(factor)

    def _active(self, age: float) -> list[Any]:
        return [
            effect for effect in self.effects if effect.start <= age + TIME_TOLERANCE < effect.stop
        ]

    def change(self, age: float, rows: Array, mean: Array) -> tuple[Array, Array]:
        """The K and c with which each person's x becomes Kx + c now, given the survivors' mean."""
        matrix, offset = np.eye(self.states), np.zeros_like(mean)
        for effect in self.effects:
            action, j = effect.action, self._place(effect.action.factor)
            new, once = effect.key not in self._targets, isinstance(action, ShiftFactor)
            if age + TIME_TOLERANCE < effect.start or (
                age + TIME_TOLERANCE >= effect.stop and not once
            ):
                continue
            now = mean @ matrix[j] + offset[:, j]
            if new:
                given = getattr(action, "target", getattr(action, "value", None))
                self._targets[effect.key] = np.zeros(self.size)
                self._targets[effect.key][rows] = now if given is None else given
            if once and new:
                scale = action.scale
                row = np.zeros(len(matrix))
                for factor, weight in (
                    scale if isinstance(scale, Mapping) else {action.factor: scale}
                ).items():
                    row[self._place(factor)] = weight
                matrix[j], offset[:, j] = row @ matrix, offset @ row + action.by
            # Partial control narrows the spread once: doing so at every step would compound.
            if (keep := _keep(effect)) == 0 or (keep < 1 and new):
                matrix[j], offset[:, j] = keep * matrix[j], keep * offset[:, j] + (1 - keep) * now
            if _holds(effect):
                offset[:, j] += self._targets[effect.key][rows] - now
        return matrix, offset

    def apply(self, age: float, rows: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        if not self.effects:
            return mean, covariance
        matrix, offset = self.change(age, rows, mean)
        return mean @ matrix.T + offset, matrix @ covariance @ matrix.T

    def freedom(self, age: float) -> tuple[Array, Array]:
        """From this age, whether each mean may move, and the share kept of each factor's noise."""
        moves, keep = np.ones(self.states), np.ones(self.states)
        for effect in self._active(age):
            moves[self._place(effect.action.factor)] *= not _holds(effect)
            keep[self._place(effect.action.factor)] *= _keep(effect)
        return moves, keep


def refuse_paths(stated: Stated) -> None:
    """Refuse a stated course of a covariate, since risk factors follow their own."""
    if stated.paths:
        raise InputError(
            "path= and SetCovariate are for covariates, and this model's risk factors follow their "
            "own dynamics. Steer them with FixFactor or ShiftFactor from ff.dynamics."
        )


def _holds(effect: Effect) -> bool:
    return isinstance(effect.action, DriftControl | FixFactor)


def _keep(effect: Effect) -> float:
    return 0.0 if isinstance(effect.action, FixFactor) else getattr(effect.action, "keep", 1.0)


def between(ages: Sequence[float], low: float, high: float = math.inf) -> list[float]:
    """The distinct ages strictly between two others, in order."""
    return sorted({age for age in ages if low + TIME_TOLERANCE < age < high - TIME_TOLERANCE})
