"""The individual hazard behind a life table, for a given amount of hidden variation.

A table gives the population's cumulative hazard C. With frailty, C = -log L(s), where L is the
law's Laplace transform and s the cumulative hazard of someone of frailty 1. Inverting L gives s,
and the individual hazard is the table's divided by the survivors' mean frailty (Vaupel, Manton
and Stallard, 1979). Under gamma frailty s grows as exp(variance C), so all of it is done in logs.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import elementwise

from frailtyfit.core.arrays import NUMPY, Array, Namespace, Value, log_increase
from frailtyfit.core.errors import InputError, listing, number, unknown
from frailtyfit.data.life_table import LifeTable
from frailtyfit.hazards.base import NO_FRAILTY, Baseline, Law, Parameter, Values
from frailtyfit.hazards.laws import Gamma, InverseGaussian, PositiveStable, PowerVariance
from frailtyfit.populations.survival import MAX_CAUSES, Frailty

LEAST = 1e-250  # stands for a cumulative hazard of 0, at which a stable law's mean is infinite
OTHER = "other causes"
LINEAR = 1e-10  # below this the cumulative hazard is s times the mean frailty, to rounding
BRACKETS = np.sinh(np.linspace(-7, 14.5, 20_000))  # values of log s, from -550 to a million


def table_model(table: LifeTable, law: Law | None = None, *, age: float | None = None) -> Frailty:
    """Find the frailty model whose population has exactly a life table's mortality.

    The table alone cannot tell how much people differ, so the law is an assumption. It changes
    nothing until an intervention acts on individuals. Causes, if the table has them, share one
    frailty. Of more than 50, the rarest are pooled as "other causes".

    Args:
        table: The population's `LifeTable`.
        law: The distribution of frailty with every parameter given, such as ``Gamma(0.25)``. None
            means that all are alike.
        age: The age at which the living have this law, and at which the model starts; by default
            the table's first. For a gamma law it has no effect on a forecast from a later age.

    Returns:
        A `Frailty` with every parameter fixed, for `assess`, `predict` or `simulate`.

    Example:
        The population's hazard is level, but each person's rises.

        >>> import frailtyfit as ff
        >>> table = ff.LifeTable.from_rates([0, 50], [0.02, 0.02])
        >>> model = ff.table_model(table, ff.Gamma(0.5))
        >>> ff.predict(model, times=[10, 40])["hazard"].round(3).tolist()
        [0.02, 0.02]
        >>> ff.predict(model, times=[10, 40], frailty=1)["hazard"].round(3).tolist()
        [0.022, 0.03]
    """
    whole = TableHazard(table, law, age=age)
    if table.causes is None:
        return Frailty(whole, law)
    table = _with_rarest_pooled(table, table.causes)
    return Frailty({c: TableHazard(table, law, age=age, cause=c) for c in table.causes or ()}, law)


def _with_rarest_pooled(table: LifeTable, causes: Mapping[str, Sequence[float]]) -> LifeTable:
    """The table with no more causes than a model can have."""
    if len(causes) <= MAX_CAUSES:
        return table
    dying = -np.diff(table.survival(table.ages), append=0)
    deaths = {c: np.divide(x, np.maximum(table.rates, LEAST)) @ dying for c, x in causes.items()}
    common = sorted(causes.keys() - {OTHER}, key=lambda c: (-deaths[c], c))[: MAX_CAUSES - 1]
    rest = np.sum([x for c, x in causes.items() if c not in common], axis=0)
    return replace(table, causes={c: x for c, x in causes.items() if c in common} | {OTHER: rest})


def check_table_reach(model: object, until: float) -> None:
    """Refuse to follow a model past the end of a life table that has no open age."""
    parts = [getattr(model, "baseline", None), *getattr(model, "components", ())]
    while parts:
        part = parts.pop()
        if isinstance(part, TableHazard):
            stop = f", or stop the forecast with horizon={part.table.ages[-1]:g}"
            part.table._check_reach(until, "This result", stop)
        elif isinstance(part, Mapping):
            parts += part.values()
        elif isinstance(part, Frailty):
            parts.append(part.baseline)


@dataclass(frozen=True, repr=False)
class TableHazard(Baseline):
    """The hazard, or one cause's, of someone of frailty 1 in `table_model`."""

    table: LifeTable
    law: Law | None = None
    _: KW_ONLY
    age: float | None = None
    cause: str | None = None
    formula_text = "the individual hazard that reproduces a life table"

    def __post_init__(self) -> None:
        if not isinstance(self.table, LifeTable):
            raise InputError(
                f"Expected a LifeTable, not {type(self.table).__name__}. "
                "Build one with LifeTable.read(...)."
            )
        if self.law is not None and not isinstance(self.law, Law):
            raise InputError(f"Expected a frailty law such as Gamma(0.25), not {self.law!r}.")
        if free := self._law._estimated():
            raise InputError(
                f"A life table cannot determine the frailty law, so give {listing(free)} a "
                "number, as in Gamma(0.25). sensitivity() tries several."
            )
        if self.age is not None:
            self._set(age=number("The age at which the law holds", self.age, self.table.ages[0]))
        if self.cause is not None and self.cause not in (self.table.causes or ()):
            raise unknown("cause", self.cause, self.table.causes or ())
        self._check_reach()

    def _check_reach(self) -> None:
        limit = _greatest_cumulative(self._law, self._values)
        ages, rates, cumulative = self._bands
        if limit == math.inf or (not rates[-1] and cumulative[-1] < limit):
            return
        i = np.searchsorted(cumulative, limit) - 1
        raise InputError(
            f"Under {self.law!r} a share {math.exp(-limit):.3g} has frailty 0 and never dies, but "
            f"fewer than that survive the table past age "
            f"{ages[i] + (limit - cumulative[i]) / rates[i]:.4g}. Use a law under which everyone "
            "is at risk, such as Gamma."
        )

    def parameters(self) -> Sequence[Parameter]:
        return ()

    def _begins(self) -> float:
        return self.table.ages[0] if self.age is None else self.age

    def _breakpoints(self) -> Sequence[float]:
        return [age for age in self._bands[0].tolist() if age > 0]

    @property
    def _law(self) -> Law:
        return self.law or NO_FRAILTY

    @functools.cached_property
    def _values(self) -> Values:
        return self._law._floored(self._law._fixed())

    @functools.cached_property
    def _bands(self) -> tuple[Array, Array, Array]:
        """The ages from the start on, with the population's rate and cumulative hazard at each."""
        ages = np.array([self._begins(), *(x for x in self.table.ages if x > self._begins())])
        rates = self.table.hazard(ages)
        return ages, rates, np.append(0.0, np.cumsum(rates[:-1] * np.diff(ages)))

    @functools.cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """For each band: this cause's log share, and log s at its start, in all and its own."""
        ages, rates, _ = self._bands
        own = rates
        if self.table.causes is not None and self.cause is not None:
            own = np.array(self.table.causes[self.cause][-len(ages) :])
        log_shares = np.log(np.divide(own, rates, np.zeros(len(ages)), where=rates > 0))
        log_s = np.append(-np.inf, self._log_s(ages[1:])[1])
        gained = log_shares[:-1] + log_increase(log_s[:-1], log_s[1:])
        return log_shares, log_s, np.logaddexp.accumulate(np.append(-np.inf, gained))

    def _log_s(self, t: Array) -> tuple[Array, Array]:
        """The band that each time is in, and the log cumulative hazard from all causes."""
        ages, rates, cumulative = self._bands
        # Times within rounding of the start count as one, since a hazard may rise steeply from 0.
        t = np.maximum(t, ages[0] * (1 + 1e-14))
        band = np.maximum(np.searchsorted(ages, t, side="right") - 1, 0)
        population = cumulative[band] + rates[band] * np.clip(t - ages[band], 0, 1e150)
        return band, _inverse(self._law, self._values, np.maximum(population, LEAST))

    def log_hazard(self, xp: Namespace, t: Array, p: Values) -> Value:
        with np.errstate(all="ignore"):
            band, log_s = self._log_s(t)
            rates = np.log(self._bands[1]) + self._parts[0]
            result = rates[band] - self._law.log_moment(NUMPY, 1, log_s, self._values)
        return np.where(t < self._begins(), -np.inf, result)

    def log_cumulative(self, xp: Namespace, t: Array, p: Values) -> Value:
        with np.errstate(all="ignore"):
            band, log_s = self._log_s(t)
            if self.cause is None:
                return log_s
            log_shares, starts, before = self._parts
            return np.logaddexp(before[band], log_shares[band] + log_increase(starts[band], log_s))


def _greatest_cumulative(law: Law, p: Values) -> float:
    """Minus the log of the share whose frailty is 0."""
    if isinstance(law, PowerVariance) and law.variance and p["power"] < 0:
        return (p["power"] - 1) / (p["power"] * p["variance"])
    with np.errstate(divide="ignore"):
        cured = sum(np.exp(share) for share, point in law._atoms(NUMPY, p) if point == -np.inf)
    return -math.log(cured) if cured else math.inf


def _inverse(law: Law, p: Values, population: Array) -> Array:
    """The log s at which the law's Laplace transform is exp(-population)."""
    if law is NO_FRAILTY or getattr(law, "variance", None) == 0:
        return np.log(population)
    if isinstance(law, PositiveStable):
        return np.log(population) / (1 - p["tau"])
    if not isinstance(law, Gamma | InverseGaussian | PowerVariance):
        return _solved(law, p, population)
    power = 0.0 if isinstance(law, Gamma) else law._power(p)
    w = p["variance"] / (1 - power)
    x = w * power * population
    scaled = population * np.where(np.abs(x) > 1e-20, np.log1p(x) / x, 1.0)  # log(1 + w s) / w
    return np.log(scaled) + NUMPY.log_exprel(w * scaled)


def _log_population(law: Law, log_s: Array) -> Array:
    return np.log(np.maximum(-law.log_laplace(NUMPY, log_s, law._floored(law._fixed())), LEAST))


@functools.lru_cache(maxsize=32)
def _tabulated(law: Law) -> tuple[Array, Array, CubicSpline]:
    """Values of log s, the population's log cumulative hazard at each, and a curve through them."""
    reached = _log_population(law, BRACKETS)
    kept = np.isfinite(reached) & (reached > math.log(LINEAR) - 2)
    reached, first = np.unique(np.maximum.accumulate(reached[kept]), return_index=True)
    return BRACKETS[kept][first], reached, CubicSpline(reached, BRACKETS[kept][first])


def _solved(law: Law, p: Values, population: Array) -> Array:
    """`_inverse` for a law with no closed form: interpolated, checked, and where need be solved."""
    points, reached, curve = _tabulated(law)
    # Survival at the last point is far below anything that a number can hold.
    wanted = np.log(np.ravel(population)).clip(math.log(LINEAR), reached[-2])
    log_s = curve(wanted)
    off = np.abs(_log_population(law, log_s) - wanted)
    if (rough := ~(off < 1e-12 + 1e-15 / np.exp(wanted))).any():
        above = np.searchsorted(reached, wanted[rough])
        log_s[rough] = elementwise.find_root(
            lambda x, y: _log_population(law, x) - y,
            (points[np.maximum(above - 2, 0)], points[above + 1]),
            args=(wanted[rough],),
            tolerances={"xatol": 1e-13, "fatol": 1e-13},
        ).x
    log_mean = np.squeeze(law.log_moment(NUMPY, 1, np.array([math.log(LEAST)]), p))
    return np.where(
        population < LINEAR, np.log(population) - log_mean, log_s.reshape(np.shape(population))
    )
