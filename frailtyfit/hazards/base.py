"""What a baseline hazard or a frailty law has to supply."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value
from frailtyfit.core.description import Description
from frailtyfit.core.errors import InputError, number
from frailtyfit.core.links import LOG, Link

Values = Mapping[str, Value]
MAX_TRIES = 5000  # rounds of rejection sampling


@dataclass(frozen=True)
class Parameter:
    """One parameter of a baseline or law, and how to search for it.

    The search runs on ``link.free(value)`` after taking out the data's scale of time.

    Attributes:
        value: The number it is fixed at, or None if it is estimated.
        unit: ``time`` and ``rate`` shift the linked value by the log of a typical time or of the
            crude event rate. ``slope`` divides it by the spread of the times.
        level: Whether the hazard is proportional to it, so that it can absorb a covariate's mean.
        start: Where the search starts, and the centre of the default prior.
        spread: The standard deviation of the default prior.
        edges: The ends of its range (-1, +1) that are valid values.
        limit: A search that goes further than this from 0 has gone astray.
        local: Whether it shapes only a stretch of time, of which the data may say nothing.
        grows_by: The slope at which a rate at time 0 grows exponentially, if it is not a `level`.
            The search then runs on what the rate has become at a typical time.
    """

    name: str
    value: float | None
    link: Link = LOG
    unit: Literal["", "time", "rate", "slope"] = ""
    level: bool = False
    start: float = 0.0
    spread: float = 1.0
    edges: tuple[int, ...] = ()
    limit: float = 12.0
    local: bool = False
    grows_by: str = ""

    def check(self, owner: str) -> None:
        if self.value is None:
            return
        name = f"{owner}'s {self.name}"
        value = number(name, self.value, self.link.low, self.link.high)
        for edge, end in ((-1, self.link.low), (1, self.link.high)):
            if value == end and edge not in self.edges:
                raise InputError(f"{name} must be {'above' if edge < 0 else 'below'} {end:g}.")


@dataclass(frozen=True)
class Nest:
    """A simpler model that a formula becomes when some parameters are `fixed` or `tied` equal.

    It applies only if all of those are estimated. One that has a unit can be fixed only at 0.
    """

    name: str
    fixed: Mapping[str, float] = field(default_factory=dict)
    tied: Sequence[str] = ()


def rate(value: float | None, name: str = "rate") -> Parameter:
    """A parameter that multiplies the hazard, and may be 0."""
    return Parameter(name, value, unit="rate", level=True, spread=3, edges=(-1,), limit=math.inf)


def variance(value: float | None) -> Parameter:
    """A frailty variance. Its default prior has 95% of its mass between 0.012 and 82."""
    return Parameter("variance", value, spread=2.25, edges=(-1,))


def as_tuple(name: str, values: Any) -> tuple[Any, ...]:
    """An argument that must be a list, with NumPy's numbers turned into Python's."""
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return tuple(item.item() if isinstance(item, np.generic) else item for item in values)


class Formula(Description, ABC):
    """A formula with parameters. Its methods receive their values, by name, as `p`.

    Attributes:
        command_name: What the command line calls a bundled class, such as "log-normal".
        formula_text: How reports write it. Without this, they write its constructor.
    """

    command_name: ClassVar[str] = ""
    formula_text: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        """A subclass may change the formula, so it inherits neither its name nor its text."""
        super().__init_subclass__()
        for label in {"command_name", "formula_text"} - vars(cls).keys():
            setattr(cls, label, "")

    @abstractmethod
    def parameters(self) -> Sequence[Parameter]: ...

    def __post_init__(self) -> None:
        for parameter in self.parameters():
            parameter.check(type(self).__name__)

    def _nests(self) -> Sequence[Nest]:
        """The simpler models inside this one. A fit never ends below theirs."""
        return ()

    def _report(self, xp: Namespace, searched: Values) -> dict[str, Value]:
        """The parameters that formulas use and users see, if not those that are searched."""
        return dict(searched)

    @functools.cached_property
    def _parameters(self) -> tuple[Parameter, ...]:
        """Its `parameters`, listed once, since every evaluation of a likelihood reads them."""
        return tuple(self.parameters())

    def _fixed(self) -> dict[str, float]:
        """The reported parameters that were given a number."""
        return {p.name: float(p.value) for p in self._parameters if p.value is not None}

    def _estimated(self) -> dict[str, Link]:
        """The other reported parameters, with their ranges."""
        return {p.name: p.link for p in self._parameters if p.value is None}


class Baseline(Formula):
    """A hazard as a function of time.

    A subclass lists its `parameters` and writes the two formulas against the namespace `xp`.
    Times `t` are positive NumPy arrays, which broadcast against the parameters. While a model with
    ``aft=True`` is fitted, they are values of the namespace instead.
    """

    frail: ClassVar[bool] = True  # whether frailty and covariates multiply it
    shape_parameter: ClassVar[str] = "shape"  # what `shape_formula` acts on, if it has one so named
    _traceable: ClassVar[bool] = True  # whether its formulas make a PyTensor graph of sensible size

    @abstractmethod
    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value: ...

    @abstractmethod
    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value: ...

    def _log_local_shape(self, xp: Namespace, t: Array, p: Values) -> Value:
        """log(t h / H): the log of the shape of the Weibull that it resembles at each time."""
        return self.log_hazard(xp, t, p) - self.log_cumulative(xp, t, p) + xp.log(t)

    def _terms(self) -> tuple["Baseline", ...]:
        """The baselines that add up to this one."""
        return (self,)

    def _breakpoints(self) -> Sequence[float]:
        """Times at which the hazard is not smooth."""
        return ()

    def _begins(self) -> float:
        """The earliest time that it describes."""
        return 0.0

    def _adapted(self, event_times: Array) -> "Baseline":
        """This baseline with any knots that were left open placed among the event times."""
        return self


class Law(Formula):
    """The distribution of frailty Z, which multiplies a hazard.

    Formulas take the log of the cumulative hazard s, which stays finite at any age. The number
    of events `k` is an integer, or a NumPy array of them with one per row.
    """

    continuous: ClassVar[bool] = True  # whether some people's frailty is arbitrarily close to 0
    cost: ClassVar[int] = 1  # how many numbers its formulas hold for each row

    @abstractmethod
    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        """log E[exp(-s Z)]: the population's log survival."""

    @abstractmethod
    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        """log E[Z^k] among those who survived s."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        """Draw frailties, for scalar parameters."""

    def _spreads(self) -> list[str]:
        """The parameters, such as a variance, whose value of 0 means no frailty."""
        return [p.name for p in self._parameters if p.edges == (-1,)]

    def _nests(self) -> Sequence[Nest]:
        spreads = self._spreads()
        return [Nest("no frailty", dict.fromkeys(spreads, 0.0))] if spreads else []

    def _floored(self, p: Values) -> dict[str, Value]:
        """Its values with no exact 0 to divide by. At 1e-20, results equal their limits."""
        plain = [name for name in self._spreads() if isinstance(p.get(name), float | np.ndarray)]
        return {**p, **{name: np.maximum(p[name], 1e-20) for name in plain}}

    def _log_integral(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        """log E[Z^k exp(-s Z)]: a cluster's part of the likelihood."""
        survival = self.log_laplace(xp, log_s, p)
        k = k.astype(int) if isinstance(k, np.ndarray) else k  # a likelihood counts in floats
        return survival + self.log_moment(xp, k, log_s, p) if np.any(k) else survival

    def _survivors(self, log_s: Array, p: Values, moments: int) -> list[Any]:
        """`log_laplace` and the first log `moments` in NumPy, for a law that can share the work."""
        higher = [self.log_moment(NUMPY, k, log_s, p) for k in range(1, moments + 1)]
        return [self.log_laplace(NUMPY, log_s, p), *higher]

    def _sample_survivors(self, rng: np.random.Generator, s: Array, p: Values) -> Array:
        """One frailty for each cumulative hazard in `s`, from among those who survived it."""
        if atoms := self._atoms(NUMPY, p):
            odds = np.array([share - np.exp(point) * s for share, point in atoms])
            return np.exp([point for _, point in atoms])[
                np.argmax(odds + rng.gumbel(size=odds.shape), axis=0)
            ]
        frailty, waiting = np.zeros(len(s)), np.arange(len(s))
        for _ in range(MAX_TRIES):
            if not len(waiting):
                return frailty
            trials = np.repeat(waiting, max(min(len(s), 100_000) // len(waiting), 1))
            z = self.sample(rng, len(trials), p)
            survived = z * s[trials] < rng.exponential(size=len(trials))
            frailty[trials[survived]] = z[survived]
            waiting = np.setdiff1d(waiting, trials[survived])
        raise InputError(
            f"Almost nobody survives to entry under {self!r}, so the entrants cannot be simulated. "
            "Use earlier entry times, or Gamma or InverseGaussian frailty."
        )

    def _log_kernel(self, xp: Namespace, u: Array, p: Values) -> Value | None:
        """The log density of log Z at `u`, up to a constant; None if it has no closed form."""
        return None

    @property
    def _has_kernel(self) -> bool:
        return type(self)._log_kernel is not Law._log_kernel

    def _atoms(self, xp: Namespace, p: Values) -> list[tuple[Value, Value]]:
        """Each point's log share and log value, if the law is not `continuous`."""
        return []

    def _individual(self, xp: Namespace, log_population: Value, p: Values) -> Value:
        """The log s behind a population's log cumulative hazard.

        It only shapes the search, so any increasing function is valid.
        """
        return log_population

    def _population(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        """The population's log cumulative hazard, which undoes `_individual` if that is exact."""
        return xp.log(-self.log_laplace(xp, log_s, p))

    def _traceable(self, events: int) -> bool:
        """Whether a cluster with this many events makes a PyTensor graph of sensible size."""
        return True


@dataclass(frozen=True, repr=False)
class _NoFrailty(Law):
    """Everyone has frailty 1: what a law of None stands for."""

    continuous = False

    def parameters(self) -> Sequence[Parameter]:
        return ()

    def log_laplace(self, xp: Namespace, log_s: Value, p: Values) -> Value:
        return -xp.exp(log_s)

    def log_moment(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        return 0.0

    def _log_integral(self, xp: Namespace, k: Any, log_s: Value, p: Values) -> Value:
        return self.log_laplace(xp, log_s, p)

    def sample(self, rng: np.random.Generator, size: int, p: Values) -> Array:
        return np.ones(size)

    def _atoms(self, xp: Namespace, p: Values) -> list[tuple[Value, Value]]:
        return [(0.0, 0.0)]

    def __reduce__(self) -> str:
        return "NO_FRAILTY"


NO_FRAILTY = _NoFrailty()
