"""Interventions, which each act on individuals, and how they compose."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, replace
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import special

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import Description, FrozenMap, Given
from frailtyfit.core.errors import InputError, number, unknown
from frailtyfit.inference.draws import Draws
from frailtyfit.projection.fading import Fade, Halving, StraightDecline

HAZARDS = ("individual", "population")  # whose hazard ratio can wane
REQUIRED: Any = MISSING  # no default, written out because mypy reads `Given` only beside one


class Intervention(Description):
    """Something done to people. Add two with ``+``, or list them, to do both."""

    def __add__(self, other: "Intervention") -> "Intervention":
        return Combined([self, other])

    def window(self, start: float = 0.0, stop: float = math.inf) -> "Intervention":
        """Act only for a stretch of the model's clock.

        Args:
            start: The time or age at which it begins. It is not counted from `from_age`.
            stop: The time or age just before which it ends; by default, never.

        Returns:
            A new intervention.
        """
        return Window(self, start, stop)

    def waning(
        self,
        half_life: float | None = None,
        after: float = 0.0,
        *,
        until: float | None = None,
        hazard: str = "individual",
    ) -> "Intervention":
        """Act in full for a time `after` it begins, and then fade. Give `half_life` or `until`.

        Args:
            half_life: The effect, 1 - ratio, halves in each such time.
            after: How long it acts in full, counted from when it begins.
            until: The ratio moves in a straight line to 1, and reaches it this long after the
                intervention begins.
            hazard: "individual" fades each person's own ratio. Under frailty the treated survivors
                are then the frailer, so their hazard as a group passes the untreated one.
                "population" fades the ratio of the two groups' hazards, so that these meet. It also
                serves where treatment changes the cured share, and must come last.

        Returns:
            A new intervention.
        """
        return Waning(self, half_life, after, until=until, hazard=hazard)

    def coverage(self, share: float) -> "Intervention":
        """Reach only some people, chosen at random when the forecast starts.

        Args:
            share: The share who are reached, from 0 to 1.

        Returns:
            A new intervention.
        """
        return Coverage(self, share)

    def _uncertain(self) -> "PublishedRatio | None":
        """The ratio that is drawn afresh for each parameter draw, if it has one."""
        return None


# One intervention, several to apply together, or None for doing nothing.
InterventionLike: TypeAlias = Intervention | Sequence[Intervention] | None


@dataclass(frozen=True)
class PublishedRatio:
    """A ratio with its interval. The same numbers are one estimate, wherever they are used."""

    ratio: float
    interval: tuple[float, float]
    level: float

    def factors(self, size: int, rng: np.random.Generator, *, fresh: bool = False) -> Array:
        """What to multiply `ratio` by in each of `size` rows; 1 in the first.

        The rows take evenly spaced quantiles in random order, or if `fresh` independent ones.
        """
        if size == 1:
            return np.ones(1)
        chances = rng.random(size - 1) if fresh else (rng.permutation(size - 1) + 0.5) / (size - 1)
        z = special.ndtri(chances) / special.ndtri((1 + self.level) / 2)
        below, above = np.abs(np.log(np.divide(self.interval, self.ratio)))
        return np.exp(np.append(0.0, z * np.where(z < 0, below, above)))


# One number, or one for each component or living state, in order or by name.
ByGroup: TypeAlias = float | Sequence[float] | Array | Mapping[Any, float] | pd.Series


def _amounts(name: str, value: Any, low: float) -> Any:
    if isinstance(value, Mapping | pd.Series):
        return FrozenMap({key: number(name, item, low) for key, item in value.items()})
    if isinstance(value, str) or not np.iterable(value):
        return number(name, value, low)
    return tuple(number(name, item, low) for item in value)


@dataclass(frozen=True, repr=False)
class HazardRatio(Intervention):
    """An intervention that multiplies each person's hazard.

    Like any intervention, it can be limited with `window`, `waning` and `coverage`, and combined
    with another by ``+``.

    Args:
        ratio: One number, or a list with one per mixture component or living state. It is the
            individual ratio, which is further from 1 than the ratio a trial observes.
            `targeting.individual_ratio` converts the one to the other.
        interval: A published (lower, upper) interval for a single ratio. The ratio is then drawn
            from a distribution with that median and those limits, normal in logs on each side. The
            same ratio and interval, used more than once in a forecast, share each draw.
        level: The coverage of `interval`.
        cause: Act on this cause alone. A ratio of 0 eliminates it.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Gompertz(rate=1e-4, slope=0.09), ff.Gamma(0.25))
        >>> drug = ff.HazardRatio(0.5)
        >>> for plan in (drug, drug.window(stop=70), drug.coverage(0.3)):
        ...     forecast = ff.assess(model, plan, from_age=60)
        ...     print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        5.7 years gained
        1.8 years gained
        1.7 years gained
    """

    ratio: Given[ByGroup] = REQUIRED
    _: KW_ONLY
    interval: tuple[float, float] | None = None
    level: float = 0.95
    cause: str | None = None

    def __post_init__(self) -> None:
        self._set(
            ratio=_amounts("A hazard ratio", self.ratio, 0),
            level=number("level", self.level, 0, 1, strict=True),
            cause=None if self.cause is None else str(self.cause),
        )
        if self.interval is None:
            return
        limits = _amounts("A hazard ratio's limit", self.interval, 0)
        pair = isinstance(limits, tuple) and len(limits) == 2 and isinstance(self.ratio, float)
        if not (pair and 0 < limits[0] <= self.ratio <= limits[1]):
            raise InputError(
                f"interval must be (lower, upper), above 0 and around a single ratio; "
                f"got {self.interval!r} around {self.ratio!r}."
            )
        self._set(interval=limits)

    def _uncertain(self) -> PublishedRatio | None:
        if self.interval is None:
            return None
        return PublishedRatio(self.ratio, self.interval, self.level)


@dataclass(frozen=True, repr=False)
class AbsoluteReduction(Intervention):
    """An intervention that subtracts the same amount from each person's hazard.

    Args:
        amount: Events per unit of time: one number, or a list with one per mixture component. A
            negative one adds to the hazard.
        cause: Act on this cause alone.

    Example:
        >>> import frailtyfit as ff
        >>> model = ff.Frailty(ff.Exponential(0.05))
        >>> forecast = ff.assess(model, ff.AbsoluteReduction(0.01))
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.1f} years gained")
        5.0 years gained
    """

    amount: Given[ByGroup] = REQUIRED
    _: KW_ONLY
    cause: str | None = None

    def __post_init__(self) -> None:
        self._set(
            amount=_amounts("An absolute reduction", self.amount, -math.inf),
            cause=None if self.cause is None else str(self.cause),
        )


@dataclass(frozen=True, repr=False)
class SetCovariate(Intervention):
    """An intervention that gives everyone one value of a covariate.

    The forecast takes the fitted coefficient as the causal effect.

    Args:
        column: A column that the model's formula uses.
        value: The value that everyone has with the intervention.
        against: The value that everyone has without the intervention, so that
            ``SetCovariate("arm", 1, against=0)`` compares everyone treated with nobody. By default
            people keep their own.

    Example:
        >>> import frailtyfit as ff
        >>> cohort = ff.Cohort(ff.load_dataset("veteran"), time="time", event="status")
        >>> fit = ff.fit(ff.Frailty(ff.Weibull(), None, "karno"), cohort)
        >>> forecast = ff.assess(fit, ff.SetCovariate("karno", 70, against=50), draws=0)
        >>> print(f"{forecast.summary().loc['standardized', 'gain']:.0f} days gained")
        83 days gained
    """

    column: str
    value: Any
    _: KW_ONLY
    against: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not np.isscalar(self.value):
            raise InputError("SetCovariate takes a column's name and one value, as in ('arm', 1).")
        if self.against is not None and not np.isscalar(self.against):
            raise InputError(f"against must be one value of {self.column!r}, as in against=0.")


@dataclass(frozen=True, repr=False)
class Combined(Intervention):
    """Several interventions at once. Ratios multiply, and reductions are subtracted after."""

    parts: Sequence[Intervention]

    def __post_init__(self) -> None:
        self._set(parts=tuple(as_intervention(part) for part in self.parts))

    def __repr__(self) -> str:
        return "(" + " + ".join(map(repr, self.parts)) + ")" if self.parts else "no intervention"


@dataclass(frozen=True, repr=False)
class Window(Intervention):
    """What `Intervention.window` returns."""

    of: Intervention
    start: float = 0.0
    stop: float = math.inf

    def __post_init__(self) -> None:
        start = number("start", self.start, 0)
        stop = number("stop", self.stop, start, strict=True, infinite=True)
        self._set(of=as_intervention(self.of), start=start, stop=stop)

    def __repr__(self) -> str:
        return f"{self.of!r}.window({self.start:g}, {self.stop:g})"


@dataclass(frozen=True, repr=False)
class Waning(Intervention):
    """What `Intervention.waning` returns."""

    of: Intervention
    half_life: float | None = None
    after: float = 0.0
    _: KW_ONLY
    until: float | None = None
    hazard: str = "individual"

    def __post_init__(self) -> None:
        if (self.half_life is None) == (self.until is None):
            raise InputError(
                "Waning takes either a half_life, or the time until which some effect is left, as "
                "in waning(after=2, until=5)."
            )
        if self.hazard not in HAZARDS:
            raise unknown("choice of hazard=", self.hazard, HAZARDS)
        self._set(of=as_intervention(self.of), after=number("after", self.after, 0))
        if self.until is None:
            self._set(half_life=number("half_life", self.half_life, 0, strict=True))
        else:
            self._set(until=number("until", self.until, self.after, strict=not self.after))

    @property
    def _fade(self) -> Fade:
        if self.until is None:
            return Halving(self.after, cast(float, self.half_life))
        return StraightDecline(self.after, self.until)

    def __repr__(self) -> str:
        if self.until is None:
            timing = f"{self.half_life:g}, after={self.after:g}"
        else:
            timing = f"after={self.after:g}, until={self.until:g}"
        whose = "" if self.hazard == "individual" else f", hazard={self.hazard!r}"
        return f"{self.of!r}.waning({timing}{whose})"


@dataclass(frozen=True, repr=False)
class Coverage(Intervention):
    """What `Intervention.coverage` returns."""

    of: Intervention
    share: float

    def __post_init__(self) -> None:
        self._set(of=as_intervention(self.of), share=number("Coverage", self.share, 0, 1))

    def __repr__(self) -> str:
        return f"{self.of!r}.coverage({self.share:g})"


@dataclass(frozen=True, repr=False)
class _ChangeOfArm(Intervention):
    """What a contrast has in place of an intervention."""

    def __repr__(self) -> str:
        return "(treated arm against control)"


def as_intervention(value: InterventionLike) -> Intervention:
    """Accept an intervention, a list of them, or None for doing nothing."""
    if isinstance(value, Intervention):
        return value
    if value is None or isinstance(value, list | tuple):
        return Combined(value or ())
    raise InputError(f"Expected an intervention such as HazardRatio(0.5), not {value!r}.")


def actions(intervention: Intervention) -> Iterator[Intervention]:
    """The simple interventions within a composition, in order."""
    if isinstance(intervention, Combined):
        for part in intervention.parts:
            yield from actions(part)
    elif isinstance(intervention, Window | Waning | Coverage):
        yield from actions(intervention.of)
    else:
        yield intervention


def population_waning(intervention: Intervention) -> Waning | None:
    """The whole intervention, if the last thing done to it is waning of the population's hazard."""
    while isinstance(intervention, Combined) and len(intervention.parts) == 1:
        intervention = intervention.parts[0]
    found = isinstance(intervention, Waning) and intervention.hazard == "population"
    return cast(Waning, intervention) if found else None


def uncertain_ratios(intervention: Intervention) -> list[PublishedRatio]:
    """The distinct ratios in an intervention that have an interval."""
    return list(dict.fromkeys(x for action in actions(intervention) if (x := action._uncertain())))


def with_sizes(
    draws: Draws, intervention: Intervention, rng: np.random.Generator, *, fresh: bool = False
) -> Draws:
    """The draws, with a size in every row for each uncertain ratio that does not yet have one."""
    new = [ratio for ratio in uncertain_ratios(intervention) if ratio not in draws.sizes]
    sizes = {ratio: ratio.factors(draws.size, rng, fresh=fresh) for ratio in new}
    return replace(draws, sizes=draws.sizes | sizes)


def drawn_size(draws: Draws, action: Intervention) -> Array:
    """What multiplies an action's ratio in each row of draws that came from `with_sizes`."""
    ratio = action._uncertain()
    return np.ones(draws.size) if ratio is None else draws.sizes[ratio]
