"""Risk factors that diffuse as the user says, in people who jump between states."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np

from frailtyfit.core.arrays import Array
from frailtyfit.core.description import NOT_GIVEN, FrozenMap, Given
from frailtyfit.core.errors import InputError, listing, number, unknown
from frailtyfit.core.types import Numbers
from frailtyfit.populations.dynamics import checks
from frailtyfit.populations.model import Model

Coefficient: TypeAlias = Callable[[Array, float], Any] | Numbers  # f(x, age), or a constant


@dataclass(frozen=True, repr=False)
class JumpDiffusion(Model):
    """Risk factors that move as you say, in people who jump between states.

    This is the general model of Tolley and Manton (1991), in which
    ``dx = drift dt + Normal(0, diffusion dt)``.

    Each function is called as ``f(x, age)``, where ``x[0]``, ``x[1]``, ... are arrays of the
    factors' values, and constants may stand in for functions. The model is projected and
    simulated, but not fitted.

    Args:
        factors: The risk factors' names.
        drift: Returns a list with each factor's mean change per unit of time. A dictionary gives
            one function for each living state.
        diffusion: Returns the covariance of the changes per unit of time, as a list of rows or as a
            list of variances; likewise by state.
        jumps: ``{from_state: {to_state: rate}}``. A destination that is not also an origin is a
            cause of death.
        mean: The mean of the normal distribution in which the factors start.
        covariance: Its covariance; by default everyone starts at the mean.
        age: The starting age.
        shares: The starting share in each living state; by default all are in the first.

    Example:
        >>> import frailtyfit as ff
        >>> import numpy as np
        >>> jumps = {"alive": {"death": lambda x, age: 0.02 * np.exp(x[0])}}
        >>> model = ff.dynamics.JumpDiffusion(
        ...     ["risk"], drift=[0.05], diffusion=[0.01], jumps=jumps, mean=[0], covariance=[0.2]
        ... )
        >>> forecast = ff.assess(model, horizon=20, method="grid", cells=100, steps=50)
        >>> print(f"{forecast.summary().loc['baseline', 'life_years']:.1f}")
        15.0
    """

    factors: Sequence[str]
    _: KW_ONLY
    drift: Coefficient | Mapping[str, Coefficient]
    diffusion: Coefficient | Mapping[str, Coefficient]
    jumps: Mapping[str, Mapping[str, Coefficient]]
    mean: float | Sequence[float] | Array
    covariance: Numbers = 0.0
    age: float = 0.0
    shares: Given[Mapping[str, float] | None] = NOT_GIVEN

    family = "dynamics"

    def __post_init__(self) -> None:
        factors = checks.names("factors", self.factors)
        jumps = self.jumps
        if not (isinstance(jumps, Mapping) and jumps) or not all(
            isinstance(rates, Mapping) for rates in jumps.values()
        ):
            raise InputError("jumps must look like {'alive': {'death': rate}}.")
        self._set(
            factors=factors,
            jumps=FrozenMap({state: _tidy_rates(state, rates) for state, rates in jumps.items()}),
            mean=checks.frozen(checks.vector("mean", self.mean, factors)),
            covariance=checks.frozen(checks.covariance("covariance", self.covariance, factors)),
            age=number("age", self.age, 0),
        )
        for name, check in (("drift", checks.vector), ("diffusion", checks.covariance)):
            self._set(**{name: self._by_state(name, check)})
        shares = {next(iter(self.jumps)): 1.0} if self.shares is None else self.shares
        if not isinstance(shares, Mapping):
            raise InputError("shares must be a dictionary by living state.")
        shares = FrozenMap(
            {key: number(f"The share in {key!r}", shares[key], 0, 1) for key in shares}
        )
        for state in shares.keys() - self.jumps.keys():
            raise unknown("living state", state, self.jumps)
        if abs(sum(shares.values()) - 1) > 1e-9:
            raise InputError(f"shares must add up to 1, not {sum(shares.values()):g}.")
        self._set(shares=shares)

    def _by_state(self, name: str, check: Callable[..., Array]) -> FrozenMap[Any]:
        given = getattr(self, name)
        parts = FrozenMap(given if isinstance(given, Mapping) else dict.fromkeys(self.jumps, given))
        if parts.keys() != self.jumps.keys():
            raise InputError(f"{name} needs one entry for each of {listing(self.jumps)}.")
        return FrozenMap(
            {
                state: part if callable(part) else checks.frozen(check(name, part, self.factors))
                for state, part in parts.items()
            }
        )

    def _free(self) -> list[str]:
        return []

    def _causes(self) -> list[str]:
        ends = [end for rates in self.jumps.values() for end in rates if end not in self.jumps]
        return list(dict.fromkeys(ends))

    def _in_state(self, name: str, state: str) -> Coefficient:
        """The drift or diffusion, which `_by_state` has given to every living state."""
        return getattr(self, name)[state]

    def _drift(self, state: str, x: Array, age: float) -> Array:
        """Factors x points."""
        what = f"drift of {state!r}"
        rows = self._each(what, _called(self._in_state("drift", state), x, age), x)
        return np.stack([evaluated(what, row, x, age) for row in rows])

    def _diffusion(self, state: str, x: Array, age: float) -> Array:
        """Points x factors x factors."""
        what, size = f"diffusion of {state!r}", len(x)
        if x.shape[1] == size > 1:  # the variances at these points would look like one matrix
            return self._diffusion(state, np.hstack([x, x[:, :1]]), age)[:-1]
        result = np.zeros((x.shape[1], size, size))
        given = _called(self._in_state("diffusion", state), x, age)
        # A bare array is one value per point, unless it comes from a matrix of constants.
        if isinstance(given, np.ndarray) and given.shape == (size, size):
            given = given.tolist()
        for i, row in enumerate(self._each(what, given, x)):
            if isinstance(row, list | tuple) or np.ndim(row) == 2:
                for j, entry in enumerate(self._each(what, row, x)):
                    result[:, i, j] = evaluated(what, entry, x, age)
            else:
                result[:, i, i] = evaluated(what, row, x, age)
        variance = np.diagonal(result, axis1=1, axis2=2)
        suspect = (variance < 0).any(axis=1) | ~np.isclose(result, result.mT, atol=0).all((1, 2))
        if np.count_nonzero(result) > np.count_nonzero(variance):
            suspect |= np.linalg.eigvalsh(result)[:, 0] < -checks.ROUNDING * variance.max(axis=1)
        if suspect.any():
            at = int(np.argmax(suspect))
            checks.semidefinite(f"The {what} at {_place(x, at, age)}", result[at])
        return result

    def _rates(self, state: str, x: Array, age: float) -> dict[str, Array]:
        rates = {}
        for end, rate in self.jumps[state].items():
            what = f"rate from {state!r} to {end!r}"
            rates[end] = evaluated(what, _called(rate, x, age), x, age)
            if rates[end].min(initial=0) < 0:
                at = int(np.argmin(rates[end]))
                raise InputError(
                    f"The {what} is negative ({rates[end][at]:.4g}) at {_place(x, at, age)}."
                )
        return rates

    def _each(self, what: str, given: Any, x: Array) -> Any:
        if len(x) == 1 and not isinstance(given, list | tuple) and np.ndim(given) < 2:
            return [given]
        if not np.iterable(given) or len(given := list(given)) != len(x):
            raise InputError(f"The {what} must give an entry for each of {listing(self.factors)}.")
        return given


def evaluated(what: str, given: Any, x: Array, age: float) -> Array:
    """A finite number for each point, from what a user's function returned."""
    try:
        result = np.broadcast_to(np.asarray(given, dtype=float), x.shape[1:])
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be a number, or an array shaped like x[0].") from None
    if not np.isfinite(result).all():
        at = int(np.argmin(np.isfinite(result)))
        raise InputError(f"The {what} is not finite at {_place(x, at, age)}.")
    return result


def _called(part: Any, x: Array, age: float) -> Any:
    return part(x, age) if callable(part) else part


def _place(x: Array, index: int, age: float) -> str:
    return f"x = ({', '.join(f'{value:.4g}' for value in x[:, index])}) and age {age:.4g}"


def _tidy_rates(state: Any, rates: Mapping[Any, Any]) -> FrozenMap[Any]:
    if state in rates:
        raise InputError(f"jumps has a rate from {state!r} to itself; leave it out.")
    return FrozenMap(
        {
            end: rate if callable(rate) else number(f"The rate from {state!r} to {end!r}", rate, 0)
            for end, rate in rates.items()
        }
    )
